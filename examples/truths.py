"""The designs of `known_truths.py`. No constant of the default intervals was chosen on them.

Every trial has a baseline covariate `x` that predicts the outcome, the outcome `y`, and a copy
`y_seen` that lacks about a quarter of its values, at random given `x` and the arm.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import gee2jax as gj

SLOPE = 0.8
"""A risk or a rate changes by this share of itself as `x` goes from 0 to 1."""


class Known(NamedTuple):
    """A way to draw a trial, what is true of it, and the model that a statistician would fit."""

    draw: Callable
    truth: dict
    """By quantity: "difference", "log ratio", or "ICC" and "last ICC" for `icc()`'s end rows."""
    options: dict
    formula: str = "arm"
    icc_options: dict | None = None
    """For `gee2` alone."""
    exact: Callable | None = None
    """A t test on the clusters' means, to compare with."""
    plan: dict | None = None
    """The arguments of `design.power`."""


def outcomes(random, sizes, arm, means, icc, family="gaussian", time=False):
    """Clusters with these marginal means and ICCs. Risks follow a beta law, and rates a gamma.

    A gaussian outcome's variance is 1. With `time`, counts are over unequal follow-up times.
    """
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    x = random.uniform(-1, 1, len(cluster))
    data = pd.DataFrame({"cluster": cluster, "arm": arm[cluster], "x": x})
    if family == "binomial":
        risk = random.beta(means * (1 / icc - 1), (1 - means) * (1 / icc - 1))[cluster]
        y = random.binomial(1, risk + SLOPE * x * np.minimum(risk, 1 - risk))
    elif family == "poisson":
        by_x = SLOPE**2 / 3
        between = icc * (means + by_x * means**2) / (1 - icc * (1 + by_x))
        rate = random.gamma(means**2 / between, between / means)[cluster] * (1 + SLOPE * x)
        data["time"] = random.uniform(0.25, 2, len(x)) if time else 1.0
        y = random.poisson(rate * data.time)
    else:
        icc = np.broadcast_to(icc, len(sizes))
        within = np.sqrt(1 - icc)[cluster] * random.normal(x, np.sqrt(2 / 3))
        y = random.normal(means, np.sqrt(icc))[cluster] + within
    return data.assign(y=y * 1.0)


def with_gaps(data, random):
    seen = random.random(len(data)) < expit(1.5 - 1.2 * data.x - 0.4 * data.arm)
    return data.assign(y_seen=data.y.where(seen))


def lognormal_sizes(random, count, mean, cv):
    variance = np.log1p(cv**2)
    sizes = mean * random.lognormal(-variance / 2, np.sqrt(variance), count)
    return np.rint(sizes).clip(2).astype(int)


def t_test(data, paired=False):
    means = data.groupby(["arm", "cluster"]).y.mean()
    test = (stats.ttest_rel if paired else stats.ttest_ind)(means[1], means[0])
    return means[1].mean() - means[0].mean(), *test.confidence_interval()


def parallel(arms, size, cv, family, means, icc, tiny=0):
    """Two arms of lognormal sizes. The first `tiny` clusters of each have one member."""

    def draw(random):
        arm, sizes = np.repeat([0, 1], arms), lognormal_sizes(random, sum(arms), size, cv)
        sizes[np.r_[:tiny, arms[0] : arms[0] + tiny]] = 1
        return outcomes(random, sizes, arm, np.take(means, arm), icc, family)

    plan = {"clusters": sum(arms), "sizes": size, "means": means, "icc": icc, "family": family}
    plan |= {"sd": 1} if family == "gaussian" else {}
    truth, equal = {"difference": means[1] - means[0], "ICC": icc}, cv == 0
    known = Known(draw, truth, {"family": family}, exact=t_test if equal or tiny else None)
    return known._replace(plan=plan if equal else None)


def stratified(random):
    """Two strata of 24 clusters, of which a quarter and three quarters are treated."""
    stratum, arm = np.repeat([0, 1], 24), np.repeat([0, 1, 0, 1], [18, 6, 6, 18])
    sizes = lognormal_sizes(random, 48, 25, 0.5)
    data = outcomes(random, sizes, arm, 0.25 * arm + stratum, 0.06)
    return data.assign(stratum=stratum[data.cluster], chance=0.25 + stratum[data.cluster] / 2)


def pairs(count, cv, effect):
    def draw(random):
        arm, sizes = np.tile([0, 1], count), lognormal_sizes(random, 2 * count, 35, cv)
        means = random.normal(0, 0.4, count).repeat(2) + effect * arm
        return outcomes(random, sizes, arm, means, 0.04).assign(pair=lambda d: d.cluster // 2)

    options, exact = {"family": "gaussian"}, partial(t_test, paired=True)
    return Known(draw, {"difference": effect}, options, "arm + C(pair)", exact=exact)


def partly_nested(singles):
    """Eight treated groups of about 30, beside controls who are each a cluster of one."""

    def draw(random):
        arm = np.repeat([0, 1], [singles, 8])
        sizes = np.r_[np.ones(singles, int), lognormal_sizes(random, 8, 30, 0.3)]
        return outcomes(random, sizes, arm, 0.4 * arm, 0.12 * arm)

    return Known(draw, {"difference": 0.4, "ICC": 0.12}, {"family": "gaussian"})


def over_periods(schedule, clusters, effect, icc, cac, decay=False):
    """New people in each period. `arm` is the treatment in that period."""

    def draw(random):
        given = {"clusters": clusters, "sizes": (15, 35), "means": (0, effect), "trend": 0.3}
        given |= {"icc": icc, "cac": cac, "decay": decay, "family": "gaussian", "explained": 0.3}
        data = gj.simulate.multilevel_trial(schedule, **given, seed=int(random.integers(2**62)))
        return data.rename(columns={"treated": "arm"}).assign(x=data.x / np.sqrt(3))

    if decay:
        truth = {"ICC": icc, "last ICC": icc * cac ** (len(schedule[0]) - 1)}
        model = {"icc": "~ gap(period)", "icc_link": "log"}
    else:
        truth, model = {"ICC": icc * cac, "last ICC": icc}, {"icc": "~ same(period)"}
    truth = {"difference": effect} | truth
    options = {"family": "gaussian", "period": "period"}
    if all(len(set(sequence)) == 1 for sequence in schedule):
        options["baseline"] = []
    return Known(draw, truth, options, "C(period) + arm", model)


def rates(random):
    arm, sizes = np.repeat([0, 1], 14), lognormal_sizes(random, 28, 45, 0.6)
    return outcomes(random, sizes, arm, 0.6 * 0.7**arm, 0.04, "poisson", time=True)


def survey(random):
    """Of 120 people in each of 36 clusters, all with x > ½ are sampled, and a fifth of the rest.

    The treatment does 0.4 more good where x > ½, so 0.3 on average.
    """
    arm = np.repeat([0, 1], 18)
    census = outcomes(random, np.full(36, 120), arm, 0.2 * arm, 0.05)
    high = census.x > 0.5
    census["y"] += 0.4 * census.arm * high
    census["weight"] = np.where(high, 1.0, 5.0)
    return census[random.random(len(census)) < 1 / census.weight]


def misspecified(family, cluster_count, **options):
    """The mean model omits the cluster's size, which predicts the outcome, and a step in `x`.

    The effect depends on `x` and not on the size, so all three estimands are equal.
    """
    unit = {"binomial": 0.2, "negative_binomial": 1.5, "gaussian": 1.0}[family]

    def draw(random):
        arm = np.arange(cluster_count) % 2
        sizes = lognormal_sizes(random, cluster_count, 40, 0.8)
        cluster = np.repeat(np.arange(cluster_count), sizes)
        level = 0.9 + 0.7 * (sizes > 40) + random.uniform(-0.3, 0.3, cluster_count) * (1 + arm)
        x, treated = random.uniform(-1, 1, len(cluster)), arm[cluster]
        mean = unit * (level[cluster] + 0.5 * (x < 0) * (1 - treated) + 2.4 * treated * (x > 0.5))
        y = {
            "binomial": lambda: random.binomial(1, mean),
            "negative_binomial": lambda: random.poisson(mean * random.gamma(4, 0.25, len(x))),
            "gaussian": lambda: random.normal(mean),
        }[family]()
        return pd.DataFrame({"cluster": cluster, "arm": treated, "x": x, "y": 1.0 * y})

    icc = {"icc": options.pop("icc")} if "icc" in options else None
    return Known(draw, {"difference": 0.35 * unit}, {"family": family} | options, "arm + x", icc)


DESIGNS = {
    "wrong-logit": misspecified("binomial", 30),
    "wrong-probit": misspecified("binomial", 60, link="probit"),
    "wrong-counts": misspecified("negative_binomial", 30),
    "wrong-linear": misspecified("gaussian", 40, icc="~ arm"),
    "stratified": Known(
        stratified, {"difference": 0.25, "ICC": 0.06}, {"family": "gaussian"}, "arm + C(stratum)"
    ),
    "pairs-equal": pairs(7, 0, 0.4),
    "pairs-unequal": pairs(11, 0.5, 0.3),
    "nested-480": partly_nested(480),
    "nested-560": partly_nested(560),
    "baseline": over_periods(["00", "01"], 22, 0.3, 0.08, 0.7),
    "rates": Known(rates, {"log ratio": np.log(0.7)}, {"family": "poisson", "offset": "log(time)"}),
    "survey": Known(
        survey,
        {"difference": 0.3},
        {"family": "gaussian", "sampling_weights": "weight"},
    ),
    "equal-6": parallel((3, 3), 45, 0, "gaussian", (0, 0.8), 0.04),
    "equal-8": parallel((4, 4), 60, 0, "binomial", (0.3, 0.55), 0.03),
    "tiny": parallel((25, 25), 70, 0.4, "gaussian", (0, 0.22), 0.04, tiny=1),
    "rare-24": parallel((12, 12), 160, 0.5, "binomial", (0.04, 0.025), 0.035),
    "rare-50": parallel((25, 25), 90, 0.7, "binomial", (0.025, 0.015), 0.02),
    "decay-wedge": over_periods(
        ["0" * k + "1" * (7 - k) for k in range(1, 7)], 18, 0.2, 0.12, 0.65, True
    ),
    "decay-parallel": over_periods(["00000", "11111"], 26, 0.25, 0.1, 0.6, True),
    "unequal-12": parallel((6, 6), 60, 0.8, "binomial", (0.4, 0.6), 0.04),
    "unequal-14": parallel((9, 5), 35, 0.6, "gaussian", (0, 0.5), 0.08),
    "unequal-18": parallel((9, 9), 40, 0.7, "poisson", (1.5, 2.1), 0.07),
    "unequal-32": parallel((16, 16), 75, 0.9, "binomial", (0.15, 0.22), 0.02),
    "unequal-90": parallel((45, 45), 20, 0.8, "gaussian", (0, 0.25), 0.15),
}
