"""Tables 3 and 4 of Prague et al. (2016), ours beside theirs: covariate interference.

Their augmented estimator drops incomplete rows first, and their chance of assignment is known.
"""

from functools import partial

import numpy as np
import pandas as pd
from common import main, show

import gee2jax as gj

CANDIDATES = "x1 + x2 + x3 + mean1 + mean2 + mean3"
PS = {"TRUE": "~ arm * x1 + mean1", "MISS": "~ arm + x2", "NONE": "~ arm + x1 + mean1"}
OM = {"TRUE": "~ arm * (x1 + mean1)", "MISS": "~ arm * x2"}
PS["step"] = gj.Model(f"~ arm + {CANDIDATES}", select="forward")
OM["step"] = gj.Model(f"~ arm * ({CANDIDATES})", select="forward")

# By (outcome model, missingness model): their bias, empirical and estimated standard error, and
# coverage, under the exchangeable working correlation; with 10 clusters, and then with 100.
TABLE_3 = {
    (None, None): [(-1.7166, 0.5724, 0.4306, 7.2), (-1.7321, 0.1013, 0.0994, 0.0)],
    (None, "TRUE"): [(-0.1689, 1.1473, 0.8161, 84.7), (-0.0108, 0.2621, 0.2510, 93.9)],
    ("TRUE", None): [(-1.8134, 0.4148, 0.8699, 38.0), (-1.8024, 0.0664, 0.2550, 0.0)],
    ("MISS", "TRUE"): [(-0.0366, 2.6793, 1.3985, 92.0), (-0.0079, 0.3105, 0.3940, 99.1)],
    ("TRUE", "MISS"): [(0.0001, 0.1545, 0.1330, 87.5), (0.0014, 0.0259, 0.0257, 95.7)],
    ("TRUE", "TRUE"): [(-0.0022, 0.1838, 0.1447, 87.4), (0.0014, 0.0284, 0.0285, 96.0)],
    ("TRUE", "NONE"): [(-0.0003, 0.1608, 0.1368, 87.8), (0.0014, 0.0266, 0.0263, 95.1)],
}
# The same with stepwise selection and Fay's correction, by the clusters' standard deviation.
TABLE_4 = {
    0.05: {
        (None, "step"): [(-1.0130, 0.6842, 0.6766, 59.9), (-0.9952, 0.1517, 0.1592, 0.2)],
        ("step", "step"): [(0.0006, 0.1586, 0.1201, 86.2), (0.0017, 0.0265, 0.0264, 95.2)],
    },
    0.25: {
        (None, "step"): [(-1.0229, 0.7083, 0.7044, 61.5), (-0.9940, 0.1620, 0.1686, 0.2)],
        ("step", "step"): [(0.0062, 0.4407, 0.2614, 79.6), (0.0032, 0.0610, 0.0593, 94.6)],
    },
}
DESIGNS = [(10, (10, 20, 30)), (100, (90, 100, 110))]
FIGURES = ["bias", "empirical_se", "estimated_se", "coverage"]


def trial(clusters, sizes, cluster_sd, seed):
    sizes = list(np.random.default_rng([seed, 1]).choice(sizes, clusters))
    data = gj.simulate.interference_trial(clusters, sizes, seed, cluster_sd)
    # Computed here, not by cluster_mean(), so that they outlast the dropping of incomplete rows.
    means = data.groupby("cluster")[["x1", "x2", "x3"]].transform("mean")
    return data.join(means.rename(columns=lambda name: name.replace("x", "mean")))


def fit(outcome, missingness, cov, data):
    models = {"outcome": OM.get(outcome), "missingness": PS.get(missingness)}
    options = {"cluster": "cluster", "family": "gaussian", "treatment": "arm", "p_treat": 0.5}
    options["working"] = "exchangeable"
    return gj.gee("y ~ arm", data if missingness else data.dropna(), cov=cov, **options, **models)


def run(size, cluster_sd, rows, trials):
    """`rows` maps (outcome model, missingness model, cov) to their figures, or to None."""
    names = ["OM {}, PS {}, {}".format(*row) for row in rows]
    estimators = {name: partial(fit, *row) for name, row in zip(names, rows, strict=True)}
    data = partial(trial, *DESIGNS[size], cluster_sd)
    ours = gj.simulate.study(data, estimators, {("mean", "arm"): 2}, trials=trials)
    ours = ours.droplevel([1, 2]).assign(coverage=lambda table: 100 * table.coverage)
    theirs = [both[size] if both else [np.nan] * 4 for both in rows.values()]
    table = ours[[*FIGURES, "failures"]].join(
        pd.DataFrame(theirs, names, FIGURES).add_prefix("their ")
    )
    show(f"{DESIGNS[size][0]} clusters, cluster SD {cluster_sd}, {trials} trials", table, 3)


def table3(trials=500):
    for size in (0, 1):
        rows = {(*models, "robust"): theirs for models, theirs in TABLE_3.items()}
        rows |= {("TRUE", "NONE", cov): None for cov in ["auto", "jackknife"][: 2 - size]}
        run(size, 0.05, rows, trials)


def table4(trials=100):
    for cluster_sd, printed in TABLE_4.items():
        for size in (0, 1):
            rows = {(*models, "fg"): theirs for models, theirs in printed.items()}
            rows |= {("step", "step", "auto"): None} if size == 0 else {}
            run(size, cluster_sd, rows, trials)


if __name__ == "__main__":
    main(__doc__, table3=table3, table4=table4)
