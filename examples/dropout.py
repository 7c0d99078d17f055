"""Dropout that depends on the last outcome: plain, weighted and augmented GEE.

`dropout` has people who were randomized one by one. The other parts have people within clinics.
"""

from functools import partial

import numpy as np
import pandas as pd
from common import main, show
from scipy.special import expit, ndtr

import gee2jax as gj

MODEL, OPTIONS = "y ~ time * arm", {"cluster": "cluster", "time": "time", "family": "gaussian"}
weighted = partial(gj.dropout_gee, MODEL, dropout="~ lag(y)", **OPTIONS)
ESTIMATORS = {
    "plain": partial(gj.gee, MODEL, **OPTIONS),
    "plain, independence": partial(gj.gee, MODEL, working="independence", **OPTIONS),
    "observation weights": weighted,
    "subject weights": partial(weighted, weights="subject"),
    "augmented": partial(weighted, outcome="~ arm + lag(y)"),
    "augmented, wrong dropout model": partial(weighted, outcome="~ arm + lag(y)", dropout="~ arm"),
    "augmented, wrong outcome model": partial(weighted, outcome="~ arm"),
    "augmented, both wrong": partial(weighted, outcome="~ arm", dropout="~ arm"),
}


def compare(trials=500):
    truth = {("mean", "time"): -0.3, ("mean", "time:arm"): -0.4}
    found = gj.simulate.study(
        partial(gj.simulate.dropout_trial, 1000, 4), ESTIMATORS, truth, trials=trials
    )
    columns = ["bias", "bias_mc", "empirical_se", "estimated_se", "coverage", "failures"]
    show(f"1,000 subjects, 4 visits, {trials} trials", found[columns])


MEANS = np.array([[0.0, -0.1, -0.2], [0.0, -0.3, -0.6]])
"""By arm and visit, on a scale whose standard deviation is 1. A binary outcome is its sign."""


def cohort(seed, family, clusters=30):
    """Half the clinics are treated. Treated people leave more often after a high outcome."""
    random = np.random.default_rng(seed)
    sizes = 5 + random.negative_binomial(2, 2 / 27, clusters)  # mean 30, sd 18
    clinic = np.repeat(np.arange(clusters), sizes)
    arm = random.permutation(np.arange(clusters) % 2)[clinic]
    lags = abs(np.arange(3)[:, None] - np.arange(3))
    shared = random.multivariate_normal(np.zeros(3), 0.05 * 0.8**lags, clusters)
    own = random.multivariate_normal(np.zeros(3), 0.95 * 0.7**lags, len(clinic))
    y = MEANS[arm] + shared[clinic] + own
    y = 1.0 * (y > 0) if family == "binomial" else y
    last = 2 * y[:, :-1] - 1 if family == "binomial" else y[:, :-1]
    stays = np.ones(y.shape, bool)
    stays[:, 1:] = random.random(last.shape) < expit(1.6 - (0.2 + 0.6 * arm[:, None]) * last)
    person = np.concatenate([np.arange(size) for size in sizes])
    table = pd.DataFrame({"clinic": clinic, "id": person, "arm": arm}).loc[np.arange(y.size) // 3]
    table = table.assign(visit=np.arange(y.size) % 3, y=y.ravel())
    return table[np.logical_and.accumulate(stays, 1).ravel()].reset_index(drop=True)


def true_effects(family):
    return np.diff(ndtr(MEANS) if family == "binomial" else MEANS, axis=0)[0]


def within_clusters(family):
    model, options = "y ~ C(visit) * arm", {"family": family, "treatment": "arm"}
    design = {"cluster": "clinic", "person": "id", "time": "visit"}
    people = partial(gj.dropout_gee, model, dropout="~ arm * lag(y)", **design, **options)
    history = "~ arm * lag(y) * lag(y, 2)" if family == "binomial" else "~ arm + lag(y) + lag(y, 2)"
    return {
        "unweighted": partial(gj.gee, model, cluster="clinic", working="independence", **options),
        "weighted": people,
        "augmented, wrong dropout model": partial(people, outcome=history, dropout="~ arm"),
        "augmented, wrong outcome model": partial(people, outcome="~ arm"),
    }


def by_visit(trials=1000):
    """The bias and coverage of each visit's difference, from `effects(by="visit")`."""
    for family in ("gaussian", "binomial"):
        truth, found, failures = true_effects(family), [], []
        for seed in range(trials):
            table = cohort(seed, family)
            for name, estimator in within_clusters(family).items():
                try:
                    effects = estimator(table).effects(by="visit")
                except gj.Gee2Error:
                    failures.append(name)
                    continue
                rows = effects[effects.effect == "difference"]
                covers = (rows.conf_low <= truth) & (truth <= rows.conf_high)
                found.append(rows.assign(name=name, error=rows.estimate - truth, covers=covers))
        groups = pd.concat(found).groupby(["name", "visit"], sort=False)
        columns = {
            "bias": groups.error.mean(),
            "bias_mc": groups.error.sem(),
            "empirical_se": groups.error.std(),
            "estimated_se": groups.std_error.mean(),
            "coverage": groups.covers.mean(),
        }
        title = f"{family}: 30 clinics, {trials} trials, true differences {truth.round(3)}"
        show(f"{title}, {len(failures)} failed fits {sorted(set(failures))}", columns)


def workings(clusters=3000):
    """One large trial, in which a bias would stand out. `--trials` sets its number of clinics."""
    table, estimators = cohort(0, "gaussian", clusters), within_clusters("gaussian")
    weighted = partial(estimators["weighted"], table, cov="robust")
    fits = {"unweighted": estimators["unweighted"](table)}
    for working in ("independence", "exchangeable", "ar1", "unstructured"):
        fits[working] = weighted(working=working)
    fits["subject weights"] = weighted(weights="subject")
    fits["people as clusters"] = weighted(cluster=["clinic", "id"], person=None)
    last = {name: fit.effects(by="visit").iloc[-1] for name, fit in fits.items()}
    found = pd.DataFrame(last).loc[["estimate", "std_error"]].T.astype(float)
    show(f"{clusters:,} clinics: the last visit's difference, which is truly -0.4", found)


if __name__ == "__main__":
    main(__doc__, dropout=compare, clusters=by_visit, working=workings)
