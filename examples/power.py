"""`design.power` beside the share of simulated trials that reject."""

from contextlib import suppress
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from common import gee2, main, show
from scipy import stats

import gee2jax as gj

BINARY = {"means": (0.3, 0.45)}
DESIGNS = {
    "equal": BINARY | {"clusters": 30, "sizes": 30, "icc": 0.05},
    "unequal ICCs": BINARY | {"clusters": 40, "sizes": 30, "icc": (0.02, 0.15)},
    "unequal sizes": BINARY | {"clusters": 40, "sizes": [5, 10, 20, 85], "icc": 0.05},
    "missing": BINARY | {"clusters": 60, "sizes": (5, 15), "icc": 0.1, "missing": (0.2, 0.4)},
    "gaussian": {"clusters": 20, "sizes": 20, "icc": 0.1, "means": (0, 0.5), "sd": 1},
    "gaussian, all unequal": {
        "clusters": 45,
        "sizes": (5, 60),
        "icc": (0.05, 0.2),
        "means": (0, 0.45),
        "sd": (1, 1.5),
        "p_treat": 2 / 3,
    },
}
FEW = {
    "gaussian": {"sizes": 30, "icc": 0.05, "means": (0, 0.7), "sd": 1},
    "common outcome": {"sizes": 30, "icc": 0.05, "means": (0.3, 0.6)},
    "rare outcome": {"sizes": 100, "icc": 0.02, "means": (0.05, 0.2)},
}
WEDGE = {"schedule": ["01111", "00111", "00011", "00001"], "clusters": 24, "sizes": (5, 25)}
WEDGE |= {"means": (0.3, 0.46), "trend": 0.3, "icc": 0.1, "cac": 0.7}
SCHEDULES = {
    "stepped wedge": (WEDGE, {"icc": "~ same(period)"}),
    "incomplete gaussian cohort, with decay": (
        WEDGE
        | {"schedule": ["0.111", "00.11", "000.1", "0000."], "means": (0, 0.3), "sd": 1}
        | {"within_person": 0.7, "decay": True, "family": "gaussian"},
        {"icc": "~ 0 + I(1 - same(person)) + gap(period)", "icc_link": "log"},
    ),
}

NORMAL = {"family": "gaussian", "sd": 1}
STEPS = {"schedule": WEDGE["schedule"], "clusters": 24, "sizes": 15, "icc": 0.1, "cac": 0.7}
BEFORE_AND_AFTER = {"schedule": ["00", "01"], "clusters": 24, "icc": 0.1, "cac": 0.8}
PARALLEL = {"clusters": 30, "sizes": 20, "icc": 0.1}
OPTIONS = {
    "margin: risk difference": PARALLEL | {"means": (0.8, 0.8), "margin": 0.15},
    "margin: risk ratio, lower is better": PARALLEL
    | {"means": (0.3, 0.28), "margin": 1.6, "effect": "ratio", "better": "lower"},
    "margin: gaussian, 12 clusters": PARALLEL
    | NORMAL
    | {"clusters": 12, "means": (0, -0.05), "margin": 0.7},
    "margin: risk difference in a wedge with a trend": STEPS
    | {"means": (0.3, 0.3), "trend": 0.6, "margin": 0.13},
    "sizes by period: gaussian": BEFORE_AND_AFTER
    | NORMAL
    | {"means": (0, 0.45), "sizes": {"by_period": [40, 10]}},
    "sizes by period: binary cohort in a wedge": STEPS
    | {"means": (0.3, 0.43), "sizes": {"by_period": [24, 20, 16, 12, 8]}, "within_person": 0.3},
    "explained: people": PARALLEL
    | NORMAL
    | {"icc": 0.03, "means": (0, 0.25), "explained": {"people": 0.5}},
    "explained: clusters, 12 clusters": PARALLEL
    | NORMAL
    | {"clusters": 12, "means": (0, 0.52), "explained": {"clusters": 0.6}},
    "explained: both, 3 cluster-level covariates": PARALLEL
    | NORMAL
    | {"clusters": 20, "means": (0, 0.38), "explained": {"both": 0.5}, "cluster_covariates": 3},
    "explained: both, binary": PARALLEL
    | {"means": (0.4, 0.56), "explained": {"people": 0.15, "clusters": 0.4}},
    "explained: both, cohort with a baseline": BEFORE_AND_AFTER
    | NORMAL
    | {"means": (0, 0.3), "sizes": 15, "within_person": 0.5}
    | {"explained": {"people": 0.3, "clusters": 0.6}},
    "strata: 4": PARALLEL
    | NORMAL
    | {"clusters": 24, "means": (0, 0.35), "explained": {"clusters": 0.6}, "strata": 4},
    "strata: 10 pairs": PARALLEL
    | NORMAL
    | {"clusters": 20, "means": (0, 0.4), "explained": {"clusters": 0.6}, "strata": "pairs"},
    "time on treatment: gaussian": STEPS
    | NORMAL
    | {"means": (0, 0.6), "effect_curve": [0.25, 0.5, 1]},
    "time on treatment: gaussian, 12 clusters": STEPS
    | NORMAL
    | {"clusters": 12, "means": (0, 0.9), "effect_curve": [0.25, 0.5, 1]},
    "time on treatment: binary": STEPS | {"means": (0.3, 0.55), "effect_curve": [0.5, 1]},
}


def trial(seed, clusters, sizes, icc, means, sd=None, missing=0, p_treat=0.5):
    random = np.random.default_rng(seed)
    possible = range(sizes[0], sizes[1] + 1) if isinstance(sizes, tuple) else np.atleast_1d(sizes)
    cluster = np.repeat(range(clusters), random.choice(possible, clusters))
    arm = (cluster < round(clusters * p_treat)).astype(int)
    mean, rho, absent = (np.broadcast_to(each, 2)[arm] for each in (means, icc, missing))
    if sd is None:
        y = gj.simulate.correlated_binary(mean, rho, cluster, random)
    else:
        noise = random.normal(rho**0.5 * random.normal(size=clusters)[cluster], (1 - rho) ** 0.5)
        y = mean + np.broadcast_to(sd, 2)[arm] * noise
    y[random.random(len(y)) < absent] = np.nan
    return pd.DataFrame({"cluster": cluster, "arm": arm, "y": y})


def compare(trials=2000):
    rows = {}
    for name, design in DESIGNS.items():
        family = "gaussian" if "sd" in design else "binomial"
        estimators, null = {name: partial(gee2, family=family)}, {("mean", "arm"): 0}
        found = gj.simulate.study(partial(trial, **design), estimators, null, trials=trials)
        rows[name] = found.iloc[0][["power", "power_mc", "failures"]].to_dict()
        rows[name]["formula"] = gj.design.power(family=family, **design)
    show(f"Power in {trials} trials", pd.DataFrame(rows).T, 3)


def few(trials=1000):
    """With 6 and 8 equal clusters and the default intervals, on each scale of the effect."""
    rows, links = {}, {"difference": "identity", "odds ratio": "logit"}
    for clusters, (name, design) in product((6, 8), FEW.items()):
        family, found = "gaussian" if "sd" in design else "binomial", []
        for seed in range(trials):
            data = trial(seed, clusters, **design)
            means = data.groupby(["arm", "cluster"]).y.mean()
            arms = means.groupby("arm").agg(["mean", "std", "size"]).to_numpy()
            p_values = {"t test": stats.ttest_ind_from_stats(*arms.ravel()).pvalue}
            with suppress(gj.ConvergenceError, gj.DataError):  # a failure does not reject
                effects = gj.gee2("y ~ arm", data, cluster="cluster", family=family).effects()
                p_values |= dict(zip(effects.effect, effects.p_value, strict=True))
            found.append(p_values)
        rejected = (pd.DataFrame(found) < 0.05).mean()
        for effect in (effect for effect in links if effect in rejected):
            formula = gj.design.power(
                clusters=clusters, family=family, link=links[effect], **design
            )
            row = {"formula": formula, "simulated": rejected[effect], "t test": rejected["t test"]}
            rows[clusters, name, effect] = row
    show(f"Power in {trials} trials", pd.DataFrame(rows).T, 3)


def over_periods(trials=500):
    """With the default intervals."""
    rows, fit = {}, partial(gj.gee2, "y ~ C(period) + treated", cluster="cluster")
    for name, (design, options) in SCHEDULES.items():
        found = gj.simulate.study(
            lambda seed, design=design: gj.simulate.multilevel_trial(**design, seed=seed),
            {name: partial(fit, family=design.get("family", "binomial"), **options)},
            {("mean", "treated"): 0},
            trials=trials,
        )
        rows[name] = found.iloc[0][["power", "power_mc", "failures"]].to_dict()
        rows[name]["formula"] = gj.design.power(**design)
    show(f"Power in {trials} trials", pd.DataFrame(rows).T, 3)


def with_covariates(random, outcomes, clusters, sizes, icc, means, explained, **design):
    """One draw of members' x, and of clusters' z0, z1, ... or strata; and several outcomes.

    A gaussian outcome is a sum of normal parts. A binary one has a risk that is linear in parts of
    ±1, so that the shares explained hold on its own scale, at the arms' average variance.
    """
    strata, lasting = design.get("strata"), design.get("cac", 1)
    people, between = (explained.get(k, explained.get("both", 0)) for k in ("people", "clusters"))
    periods, count = 1 + ("schedule" in design), design.get("cluster_covariates", 1)
    cluster, person, period = np.indices((clusters, sizes, periods)).reshape(3, -1)
    stratum = cluster // (clusters // strata if isinstance(strata, int) else 2)

    def draw(*index, columns=outcomes):
        shape = [*(each.max() + 1 for each in index), columns]
        values = random.normal(size=shape) if "sd" in design else random.choice([-1, 1], shape)
        return values[index]

    x, z = draw(cluster, person, columns=1), draw(cluster, columns=count)
    data = pd.DataFrame(z).add_prefix("z").assign(cluster=cluster, person=person, period=period)
    data = data.assign(treated=cluster % 2 * (period == periods - 1), x=x, stratum=stratum)
    known = draw(stratum) if strata else z.sum(1, keepdims=True) / count**0.5
    parts = (icc * between) ** 0.5 * known + (icc * (lasting - between)) ** 0.5 * draw(cluster)
    parts += (icc * (1 - lasting)) ** 0.5 * draw(cluster, period) + ((1 - icc) * people) ** 0.5 * x
    mean = np.take(means, data.treated)[:, None]
    if "sd" not in design:
        risk = mean + np.mean([m * (1 - m) for m in means]) ** 0.5 * parts
        return data, 1.0 * (random.random(risk.shape) < risk)
    own = design.get("within_person", icc * lasting + (1 - icc) * people) - icc * lasting
    parts += max(own - (1 - icc) * people, 0) ** 0.5 * draw(cluster, person)
    return data, mean + parts + (1 - icc - own) ** 0.5 * draw(cluster, person, period)


def without_covariates(random, outcomes, **truth):
    """Trials whose clusters are of one size, with their rows in the same order."""
    trials = [
        gj.simulate.multilevel_trial(**{"schedule": ["0", "1"]} | truth, seed=random).sort_values(
            "sequence", kind="stable", ignore_index=True
        )
        for _ in range(outcomes)
    ]
    return trials[0], np.column_stack([each.y for each in trials])


def share_rejected(random, outcomes, margin=None, effect="difference", better="higher", **truth):
    """Of some trials that are analysed as their plan says, with the default intervals."""
    options, terms = {"family": truth.get("family", "binomial")}, ["treated"]
    if "effect_curve" in truth:
        terms = ["C(exposure_time())"]
    if "schedule" in truth:
        cohort = " + same(person)" * ("within_person" in truth)
        options |= {"period": "period", "icc": "~ same(period)" + cohort}
        terms.append("C(period)")
    explained = truth.get("explained", {})
    data, y = (with_covariates if explained else without_covariates)(random, outcomes, **truth)
    if "schedule" in truth and data.groupby("cluster").treated.nunique().max() == 1:
        options["baseline"] = []
    terms += ["x"] * bool({"people", "both"} & {*explained})
    if "strata" in truth:
        options["strata"] = "stratum"
    elif {"clusters", "both"} & {*explained}:
        terms += list(data.filter(like="z"))
    y, options = pd.DataFrame(y).add_prefix("y"), options | {"treatment": "treated"}
    fits = gj.gee2_many(
        list(y), "~ " + " + ".join(terms), data.join(y), cluster="cluster", **options
    )
    effects = fits.effects()
    if margin is None:  # the last effect is on the link's scale; a failed fit does not reject
        return (effects[effects.effect == effects.effect.iloc[-1]].p_value < 0.05).sum() / outcomes
    own = effects[effects.effect == effect]
    boundary = -margin if (effect, better) == ("difference", "higher") else margin
    return (
        own.conf_low > boundary if better == "higher" else own.conf_high < boundary
    ).sum() / outcomes


def with_options(trials=1600, kind=""):
    """Margins, sizes by period, covariates, strata and time on treatment.

    Trials are fitted in batches. Those of one batch share their covariates, so batches with
    covariates are small, and their Monte Carlo error comes from the spread between batches.
    """
    print(f"\nPower in {trials} trials: formula, simulated, Monte Carlo error")
    for number, (name, design) in enumerate(OPTIONS.items()):
        if name.startswith(kind):
            shared = "explained" in design and "strata" not in design
            random, batch = np.random.default_rng(number), 8 if shared else 64
            shares = [share_rejected(random, batch, **design) for _ in range(-(-trials // batch))]
            mean, formula = np.mean(shares), gj.design.power(**design)
            error = stats.sem(shares) if shared else np.sqrt(mean * (1 - mean) / trials)
            print(f"{name:<50}{formula:7.3f}{mean:7.3f}{error:7.3f}", flush=True)


if __name__ == "__main__":
    kinds = {name.split()[0].rstrip(":") for name in OPTIONS}
    options = {kind: partial(with_options, kind=kind) for kind in sorted(kinds)}
    main(__doc__, power=compare, few=few, periods=over_periods, **options)
