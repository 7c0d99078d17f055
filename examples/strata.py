"""Matched pairs and stratified trials, described by `Trial(strata=...)` and fitted as `y ~ arm`.

No constant of the intervals was chosen on these designs.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from common import main, show
from scipy import stats

import gee2jax as gj


class Strata(NamedTuple):
    treated: list
    """In each stratum."""
    size: int
    """Clusters in each stratum. If it is odd, the arm of the odd one is drawn."""
    people: tuple
    effect: float
    between: float
    """The variance between the strata. A cluster adds `own`, and a person 1."""
    own: float = 0.03
    binary: bool = False
    missing: bool = False


DESIGNS = {
    "8 pairs, equal": Strata([1] * 8, 2, (30, 30), 0.35, 0.15),
    "8 pairs, sizes 15-60": Strata([1] * 8, 2, (15, 60), 0.35, 0.15),
    "8 pairs, poorly matched": Strata([1] * 8, 2, (15, 60), 0.35, 0.0),
    "8 pairs, binary": Strata([1] * 8, 2, (30, 90), 0.12, 0.01, 0.002, True),
    "10 strata of 3": Strata([1] * 10, 3, (15, 60), 0.25, 0.15),
    "3 strata of 8": Strata([4] * 3, 8, (15, 60), 0.25, 0.15),
    "4 strata of 8, at 1/4 and 3/4": Strata([2, 2, 6, 6], 8, (15, 60), 0.25, 0.15),
    "the same, binary": Strata([2, 2, 6, 6], 8, (30, 90), 0.08, 0.01, 0.002, True),
    "the same, doubly robust": Strata([2, 2, 6, 6], 8, (15, 60), 0.25, 0.15, missing=True),
}


def draw(design, random):
    """Pairs and small strata are drawn afresh. Large strata are fixed, and ordered by level."""
    count, size = len(design.treated), design.size
    fixed = np.linspace(-1, 1, count)
    level = fixed / fixed.std() if size > 3 else random.uniform(-1, 1, count) * 3**0.5
    treated = np.array(design.treated) + size % 2 * random.permutation(np.arange(count) % 2)
    arm = np.concatenate([random.permutation(np.arange(size) < k) for k in treated]) * 1
    stratum = np.arange(count).repeat(size)
    mean = design.between**0.5 * level[stratum] + design.effect * arm
    mean += random.normal(0, design.own**0.5, len(arm))
    cluster = np.arange(len(arm)).repeat(random.integers(*design.people, len(arm), endpoint=True))
    x = random.normal(size=len(cluster))
    if design.binary:
        y = 1.0 * (random.random(len(x)) < 0.4 + mean[cluster])
    else:
        y = mean[cluster] + 0.6 * x + random.normal(0, 0.8, len(x))
    if design.missing:
        y[random.random(len(x)) > 1 / (1 + np.exp(-1 - x * arm[cluster]))] = np.nan
    columns = {"cluster": cluster, "stratum": stratum[cluster], "arm": arm[cluster]}
    return pd.DataFrame(columns | {"x": x, "y": y})


def one_trial(design, random):
    data, shared = draw(design, random), design.between + design.own
    trial = gj.Trial(data, cluster="cluster", treatment="arm", strata="stratum")
    models = dict.fromkeys(["missingness", "outcome"] * design.missing, "~ arm * x")
    fit = gj.gee2("y ~ arm", trial, family="binomial" if design.binary else "gaussian", **models)
    effect, icc = fit.effects().iloc[2], fit.icc().iloc[0]
    risks = 0.4 + np.array([0, design.effect])
    true_icc = shared / ((risks * (1 - risks)).mean() if design.binary else 1 + shared)
    means = data.groupby(["arm", "stratum"]).y.mean()
    return {
        "bias": effect.estimate - design.effect,
        "covered": 100 * (effect.conf_low < design.effect < effect.conf_high),
        "power": 100 * (effect.p_value < 0.05),
        "paired t": 100 * (stats.ttest_rel(means[0], means[1]).pvalue < 0.05)
        if design.size == 2
        else np.nan,
        "true ICC": true_icc,
        "ICC": icc.icc,
        "ICC covered": 100 * (icc.conf_low < true_icc < icc.conf_high),
    }


def coverage(trials=1000):
    found = {}
    for number, (name, design) in enumerate(DESIGNS.items()):
        random = np.random.default_rng([27, number])
        each = pd.DataFrame([one_trial(design, random) for _ in range(trials)])
        found[name] = {"its error": each.bias.sem(), **each.mean()}
    show(f"The difference in {trials} trials of each design", pd.DataFrame(found).T, 3)


if __name__ == "__main__":
    main(__doc__, coverage=coverage)
