"""Tables 1.3 to 1.6 of Chen (2018), ours beside theirs, and a check of the default chains.

As there, standard errors are the uncorrected sandwich's.
"""

from dataclasses import replace
from functools import partial

import common
import numpy as np
import pandas as pd
from common import PAPERS, RIGHT, WRONG, main, show

import gee2jax as gj

gee2 = partial(common.gee2, **PAPERS)
MODELS = {
    "complete case": {},
    "G1": {"missingness": replace(RIGHT, icc="~ 0")},
    "G2": {"missingness": RIGHT},
    "DR": {"missingness": RIGHT, "outcome": RIGHT},
    "G1, wrong missingness": {"missingness": replace(WRONG, icc="~ 0")},
    "G2, wrong missingness": {"missingness": WRONG},
    "DR, wrong missingness": {"missingness": WRONG, "outcome": RIGHT},
    "DR, wrong outcome": {"missingness": RIGHT, "outcome": WRONG},
}
FIRST_ORDER = {
    "GEE1 complete case": {},
    "GEE1 IPW": {"missingness": RIGHT.mean},
    "GEE1 DR": {"missingness": RIGHT.mean, "outcome": RIGHT.mean},
    "GEE1 IPW, wrong missingness": {"missingness": WRONG.mean},
    "GEE1 DR, wrong missingness": {"missingness": WRONG.mean, "outcome": RIGHT.mean},
}
# Times 10,000: the biases, then the empirical standard errors, then the mean estimated ones.
TABLE_3 = {
    "complete case": "349 -239 113 -16  245 379 70 121  238 380 69 117",
    "G1": "-6 20 24 -8  257 398 64 112  249 400 64 111",
    "G2": "-5 19 -1 2  258 399 66 112  249 401 63 109",
    "DR": "-6 18 -3 3  262 399 61 111  297 389 60 108",
    "G1, wrong missingness": "341 -124 112 -18  255 414 68 116  255 411 68 117",
    "G2, wrong missingness": "326 -92 89 22  252 411 67 117  255 411 67 117",
    "DR, wrong missingness": "0 5 -2 -1  251 401 61 107  303 397 64 114",
    "GEE1 complete case": "413 -228  262 404  260 416",
    "GEE1 IPW": "-3 10  252 391  252 405",
    "GEE1 DR": "-4 10  251 391  246 404",
    "GEE1 IPW, wrong missingness": "341 -121  264 401  260 416",
    "GEE1 DR, wrong missingness": "-2 7  252 392  253 415",
}
TABLE_4 = {
    "complete case": "340 -266 -5 -4  143 291 22 71  140 284 22 70",
    "G1": "-1 -20 -2 3  148 295 23 70  143 297 22 71",
    "G2": "-1 -21 -1 2  150 296 23 70  143 297 22 71",
    "DR": "-1 -20 -1 3  149 294 23 70  212 248 22 71",
    "G1, wrong missingness": "328 -157 -5 -3  145 303 22 71  143 297 22 70",
    "G2, wrong missingness": "313 -128 -5 -5  145 304 22 71  142 297 22 71",
    "DR, wrong missingness": "-6 -6 -1 -1  145 296 22 70  211 247 22 69",
    "GEE1 complete case": "400 -239  145 303  143 299",
    "GEE1 IPW": "-2 3  143 297  143 299",
    "GEE1 DR": "0 3  139 297  137 299",
    "GEE1 IPW, wrong missingness": "327 -134  145 302  143 299",
    "GEE1 DR, wrong missingness": "-8 13  141 302  137 299",
}
TABLE_5 = {
    (30, (20, 40)): {
        "Newton": "67 -82 -153 10  2563 3973 629 1140  2541 3516 535 983",
        "one chain": "25 71 -41 -95  2724 4084 715 1203  2533 3513 580 1012",
    },
    (300, (20, 40)): {
        "Newton": "-4 -4 -21 4  707 1144 199 338  840 1106 199 339",
        "one chain": "15 46 -9 -2  759 1188 218 362  842 1109 201 339",
    },
    (30, (200, 400)): {
        "Newton": "-5 34 -124 -10  2103 3364 552 1033  2155 2970 388 782",
        "one chain": "-51 67 -83 -29  2141 3486 468 872  2170 2952 388 737",
    },
}
# Table 1.6: the percentage of trials in which either nuisance model, or else the target, failed.
TABLE_6 = [(15.4, 11.2), (1.3, 0.9), (23.4, 8.5)]
FIGURES = ["bias", "empirical_se", "estimated_se"]


def beside(title, ours, theirs):
    for name, text in theirs.items():
        printed = np.array(text.split(), float).reshape(3, -1).T / 1e4
        ours.loc[name, [f"their {figure}" for figure in FIGURES]] = printed
    columns = [c for figure in FIGURES for c in (figure, f"{figure}_mc", f"their {figure}")]
    show(title, ours[[*columns, "failures"]])


def large(outcome, theirs, trials=100):
    estimators = {name: partial(gee2, cov="robust", **given) for name, given in MODELS.items()}
    options = {"cluster": "cluster", "treatment": "arm", "working": "independence", "cov": "robust"}
    for name, given in FIRST_ORDER.items():
        estimators[name] = partial(gj.gee, "y ~ arm", **options, **given)
    trial = partial(gj.simulate.parzen_trial, 2000, (80, 140), outcome=outcome)
    ours = gj.simulate.study(trial, estimators, gj.simulate.parzen_truth(outcome), trials=trials)
    beside(f"2,000 clusters of 80-140, {outcome} outcomes, {trials} trials", ours, theirs)


def small(trials=1000):
    for ((clusters, sizes), theirs), failed in zip(TABLE_5.items(), TABLE_6, strict=True):
        share = 0.3 if sizes[1] < 100 else 0.15
        chain = gj.Stochastic(chains=1, steps=20, subsample=share, polish=False)
        solvers = {"Newton": None, "one chain": chain}
        fit = partial(gee2, cov="robust", **MODELS["DR"])
        ours = gj.simulate.study(
            partial(gj.simulate.parzen_trial, clusters, sizes),
            {name: partial(fit, solver=solver) for name, solver in solvers.items()},
            gj.simulate.parzen_truth(),
            trials=trials,
        )
        title = f"{clusters} clusters of {sizes}, {trials} trials; theirs failed in {failed}%"
        beside(title, ours, theirs)


def chains(seeds=12):
    trial = gj.simulate.parzen_trial(30, (200, 400), seed=0)
    exact = gee2(trial, cov="robust", **MODELS["DR"])
    solvers = (gj.Stochastic(polish=False, seed=seed) for seed in range(seeds))
    fits = [gee2(trial, solver=solver, **MODELS["DR"]) for solver in solvers]
    found = pd.DataFrame([fit.params for fit in fits])
    errors = pd.DataFrame([fit.diagnostics.mc_error for fit in fits]) / found.std()
    table = {
        "worst distance / SE": (found - exact.params).abs().max() / np.diag(exact.vcov()) ** 0.5,
        "least mc_error / spread": errors.min(),
        "greatest": errors.max(),
    }
    show(f"Stochastic(polish=False) against Newton, 30 clusters of 200-400, {seeds} seeds", table)


if __name__ == "__main__":
    main(
        __doc__,
        table3=partial(large, "parzen", TABLE_3),
        table4=lambda trials=50: large("random_intercept", TABLE_4, trials),
        table5=small,
        chains=chains,
    )
