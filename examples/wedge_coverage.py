"""Trials with several periods or levels: coverage, double robustness and power."""

from functools import partial

import pandas as pd
from common import main, show

import gee2jax as gj

WEDGE = {"schedule": ["01111", "00111", "00011", "00001"], "sizes": (5, 45), "trend": 0.3}
NESTED = {"schedule": ["0000", "1111"], "sizes": (5, 45)}
DESIGNS = {
    "wedge of 12": WEDGE | {"clusters": 12},
    "wedge of 24": WEDGE | {"clusters": 24},
    "nested, 20": NESTED | {"clusters": 20},
}
ICC, CAC = 0.1, 0.5
FAMILIES = {"binomial": ((0.3, 0.4), 0.441833), "gaussian": ((0.0, 0.25), 0.25)}
"""The means, and the coefficient that they give."""
FIGURES = ["truth", "bias", "bias_mc", "empirical_se", "estimated_se", "coverage", "failures"]


def analysed(data, family, **options):
    """The effect and both ICCs, with their default intervals."""
    switches = data.groupby("cluster").treated.nunique().max() > 1
    fit = gj.gee2(
        "y ~ C(period) + treated" if switches else "y ~ treated",
        data,
        cluster="cluster",
        treatment="treated",
        icc="~ same(period)",
        family=family,
        **options,
    )
    iccs = fit.icc().rename(columns={"icc": "estimate"}).set_index("same(period)")
    effect = fit.tidy().set_index(["part", "term"]).loc["mean", "treated"]
    return pd.DataFrame({"effect": effect, "within": iccs.loc[1], "between": iccs.loc[0]}).T


def simulated(design, family, estimators, trials):
    means, effect = FAMILIES[family]

    def trial(seed):
        truth = {"means": means, "icc": ICC, "cac": CAC, "family": family}
        return gj.simulate.multilevel_trial(**design, **truth, seed=seed)

    truth = {"effect": effect, "within": ICC, "between": ICC * CAC}
    fits = {name: partial(analysed, family=family, **own) for name, own in estimators.items()}
    return gj.simulate.study(trial, fits, truth, trials=trials)


def coverage(trials=1000):
    for family, (means, _) in FAMILIES.items():
        for name, design in DESIGNS.items():
            found = simulated(design, family, {"default": {}}, trials).loc["default"]
            sd = 1 if family == "gaussian" else None
            planned = gj.design.power(**design, means=means, icc=ICC, cac=CAC, family=family, sd=sd)
            power = f"power {found.power['effect']:.3f}, planned {planned:.3f}"
            show(f"{name}, {family}, {trials} trials; {power}", found[FIGURES])


def robustness(trials=300, clusters=400):
    """Outcomes go missing by x, more steeply under the treatment. A wrong model leaves x out.

    The wrong outcome model also has one ICC for all pairs.
    """
    lost = {"clusters": clusters, "sizes": (5, 15), "explained": 0.6, "missing": 0.35}
    lost["missing_slope"] = (1.0, 1.4)
    outcome = gj.Model("~ C(period) + treated + x", icc="~ same(period)")
    right = {"missingness": "~ treated * x", "outcome": outcome}
    estimators = {
        "complete case": {},
        "DR, missingness wrong": right | {"missingness": "~ treated"},
        "DR, outcome wrong": right | {"outcome": "~ C(period) + treated"},
    }
    for name, design in {"wedge": WEDGE, "nested": NESTED}.items():
        found = simulated(design | lost, "gaussian", estimators, trials)
        show(f"{name} of {clusters}, {trials} trials", found[FIGURES])


if __name__ == "__main__":
    main(__doc__, coverage=coverage, robustness=robustness)
