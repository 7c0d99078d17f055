"""The sanitation analysis of Chen, Tchetgen Tchetgen and Wang (2020), from the published file.

Download BD-SAN-FINAL.dta (Guiteras, Levinsohn and Mobarak, 2015) from the Harvard Dataverse, at
https://doi.org/10.7910/DVN/GJDUTV. As in the paper, clusters are neighbourhoods although villages
were randomized, and standard errors are the uncorrected sandwich's. The second table gives the
result with villages as clusters, which is the one to report. The paper's covariate "number of
doctors" is not in the file.
"""

import argparse
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import PAPERS, show

import gee2jax as gj

HOUSEHOLD = {
    "diarrhea": "cen_h_diarr_hh1wkD",
    "female_head": "cen_hh_s_femD",
    "age": "cen_hh_s_age",
    "edu": "cen_hh_s_edu",
    "muslim": "cen_h_s_muslimD",
    "bengali": "cen_h_s_bengaliD",
    "agri": "cen_hh_s_agriD",
    "meals": "cen_h_i_mealsD",
    "water": "cen_h_w_tubepipe_always",
    "phone": "cen_h_s_phoneD",
}
VILLAGE = {
    "vil_pop": "vil_pop",
    "landless": "vil_share_landless",
    "almost_landless": "vil_share_almostlandless",
    "electricity": "vil_share_electricity",
}
MISSINGNESS = gj.Model("~ supply + female_head + age + agri + meals + phone + landless")
OUTCOME = gj.Model(
    "~ supply * (diarrhea + age + meals + electricity) + female_head + edu + muslim + water + "
    "phone + vil_pop + landless + almost_landless"
)
# Table 1.7 of Chen (2018): the effect, the control arm's atanh ICC and the arms' difference in it.
TABLE_7 = {
    "complete case": "0.154 (0.163)  0.082 (0.017)  0.093 (0.046)",
    "IPW, G1": "0.264 (0.178)  0.091 (0.019)  0.062 (0.047)",
    "IPW, G2": "0.275 (0.182)  0.095 (0.019)  0.065 (0.048)",
    "AUG": "0.466 (0.073)  0.091 (0.014)  0.022 (0.017)",
    "DR": "0.481 (0.095)  0.095 (0.017)  0.042 (0.032)",
}
OPTIONS = {"cluster": "cid", "icc": "~ supply", "treatment": "supply", "cov": "robust"}
gee2 = partial(gj.gee2, "hyg_own ~ supply", **OPTIONS, **PAPERS)


def read(path):
    """The control and supply-only arms' households."""
    stata = pd.read_stata(path)
    stata = stata[stata.treat_cat_1.isin(["Control", "Supply Only"])]
    columns = {"cid": "cid", "vid": "vid", "hyg_own": "r4_hyg_own"} | HOUSEHOLD | VILLAGE
    answers = {"No": 0, "Yes": 1}
    data = pd.DataFrame(
        {name: [answers.get(v, v) for v in stata[column]] for name, column in columns.items()}
    )
    data["supply"] = (stata.treat_cat_1 == "Supply Only").to_numpy(int)
    return data


def headline(fit):
    odds, (control, supply) = fit.effects().iloc[-1], fit.icc().icc
    row = {"odds ratio": odds.estimate, **odds[["conf_low", "conf_high", "p_value"]]}
    return row | {"ICC control": control, "ICC supply": supply, "p equal": fit.icc_test().p_value}


def published(data):
    robust = partial(gee2, data, missingness=MISSINGNESS, outcome=OUTCOME)
    fits = {
        "complete case": gee2(data),
        "IPW": gee2(data, missingness=MISSINGNESS),
        "DR, Newton": robust(),
        "DR, 50 chains": robust(solver=gj.Stochastic(chains=50, polish=False)),
    }
    title = f"{len(data):,} households, {data.hyg_own.isna().mean():.1%} missing"
    table = pd.DataFrame(map(headline, fits.values()), list(fits))
    show(f"{title}. The published DR odds ratio is 1.58.", table, 3)


def by_village(data):
    """The same doubly robust fit with the default intervals, in both kinds of cluster."""
    robust = partial(gee2, data, missingness=MISSINGNESS, outcome=OUTCOME, cov="auto")
    units = {"neighbourhoods": "cid", "villages": "vid"}
    rows = {f"{data[c].nunique()} {name}": headline(robust(cluster=c)) for name, c in units.items()}
    show("Villages were randomized, and each holds several neighbourhoods", pd.DataFrame(rows).T, 3)


def selected(data):
    full = gj.Model(f"~ supply * ({' + '.join(HOUSEHOLD | VILLAGE)})", select="backward")
    fit = gee2(data, missingness=full, outcome=full)
    return gj.Model(fit.missingness.formula), gj.Model(fit.outcome.formula), fit


def stepwise(data):
    missingness, outcome, fit = selected(data)
    print(f"\nBackward selection\nmissingness {missingness.mean}\noutcome {outcome.mean}")
    show("DR with those models", pd.DataFrame([headline(fit)], ["DR"]), 3)


def with_more_missing(data, seed):
    """Remove outcomes by Parzen's method, with the paper's coefficients."""
    logit = data.eval(
        "0.7 + 0.003 * age + 0.3 * (1 - female_head + muslim + bengali + agri + meals + phone)"
        " - 0.00048 * vil_pop - 0.407 * landless - 0.555 * almost_landless + supply * (-0.7"
        " - 0.6 * (muslim + bengali + meals) + 0.904 * landless + 1.11 * almost_landless)"
    )
    fisher = data.eval(
        "0.35 + 0.0000645 * vil_pop + 0.0543 * landless + 0.074 * almost_landless"
        " + supply * (-0.10 - 0.120 * landless - 0.148 * almost_landless)"
    )
    chance = 1 / (1 + np.exp(-logit))
    print(f"\nRemoving an expected {1 - chance.mean():.0%} of the outcomes; the paper lost 26%")
    kept = gj.simulate.correlated_binary(chance, np.tanh(fisher), data.cid, seed)
    return data.assign(hyg_own=data.hyg_own.where(kept == 1))


def induced(data):
    data = with_more_missing(data, seed=0)
    missingness, outcome, robust = selected(data)
    fits = [
        gee2(data),
        gee2(data, missingness=replace(missingness, icc="~ 0")),
        gee2(data, missingness=missingness),
        gee2(data.dropna(), outcome=outcome),
        robust,
    ]
    ours = [
        "  ".join(f"{row.estimate:6.3f} ({row.std_error:.3f})" for row in rows.itertuples())
        for rows in (fit.tidy()[1:] for fit in fits)
    ]
    title = f"{data.hyg_own.isna().mean():.0%} missing: effect, atanh ICC and its difference"
    show(title, {"ours": pd.Series(ours, list(TABLE_7)), "theirs, from another draw": TABLE_7})


def everyone(data):
    """The paper's models with no household dropped, and the default intervals."""
    robust = partial(gee2, missingness=MISSINGNESS, outcome=OUTCOME, cov="auto")
    complete, fit = data.dropna(subset=[*HOUSEHOLD, *VILLAGE]), robust(data, fill_covariates=True)
    title = f"All {len(data):,} households, {len(data) - len(complete)} of which lack a covariate"
    show(title, pd.DataFrame([headline(fit)], ["DR"]), 3)

    print("\nEvery missing outcome at its worst: owners in control, and none under supply")
    print(fit.sensitivity({0: 40, 1: -40}).tidy().iloc[2:, 1:-2].round(3).to_string(index=False))
    shifts = np.linspace(-4, 4, 9)
    print(robust(with_more_missing(complete, seed=0)).sensitivity({1: shifts}))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, help="BD-SAN-FINAL.dta")
    if not (path := parser.parse_args().path).is_file():
        parser.error(f"no file {path}. Download it from https://doi.org/10.7910/DVN/GJDUTV")
    households = read(path)
    for part in (published, by_village, stepwise, induced):
        part(households.dropna(subset=[*HOUSEHOLD, *VILLAGE]))
    everyone(households)
