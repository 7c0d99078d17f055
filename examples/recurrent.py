"""Table 3.1 of Chen (2018), ours beside theirs: events per index case, crude and weighted."""

from functools import partial

import numpy as np
from common import main, show

import gee2jax as gj

TIMES = [1, 2, 4, 6, 8, 10]
COLUMNS = ["cluster", "time", "event", "contact_time", "end", "took_part", "dropped_out"]
# By estimator and then by curve (control, treated, difference), at each of the times.
THEIR_BIAS = [
    [
        [-2.01, -3.15, -4.21, -4.68, -4.91, -5.03],
        [-0.55, -1.15, -2.21, -2.98, -3.53, -3.91],
        [1.46, 1.99, 2.00, 1.70, 1.38, 1.12],
    ],
    [
        [0.01, 0.01, -0.01, 0.00, 0.01, 0.00],
        [-0.01, -0.01, -0.01, -0.01, -0.02, -0.02],
        [-0.02, -0.02, 0.00, -0.01, -0.02, -0.02],
    ],
]
THEIR_COVERAGE = [
    [[0] * 6, [0] * 6, [0, 0, 0.3, 6.8, 27.1, 50.2]],
    [
        [93.4, 94.2, 91.3, 91.2, 91.7, 92.4],
        [93.5, 93.7, 92.8, 93.0, 93.0, 93.6],
        [93.0, 93.4, 93.9, 94.3, 93.9, 93.8],
    ],
]


def curves(contacts, **models):
    columns = {name: name for name in COLUMNS}
    fit = gj.recurrent.mean_function(contacts, treatment="arm", draws=199, **columns, **models)
    return fit.tidy(TIMES).set_index(["time", "curve"])


def table(trials=500):
    weighted = partial(curves, refusal="~ arm + x1 + x2", dropout="~ arm + x1 + x2")
    found = gj.simulate.study(
        partial(gj.simulate.contact_trial, 100),
        {"crude": curves, "weighted": weighted},
        gj.simulate.contact_truth(TIMES),
        trials=trials,
    )[["truth", "bias", "bias_mc", "coverage", "coverage_mc", "failures"]]
    found["their bias"] = np.swapaxes(THEIR_BIAS, 1, 2).ravel()
    found["their coverage"] = np.swapaxes(THEIR_COVERAGE, 1, 2).ravel() / 100
    show(f"100 index cases, {trials} trials of 199 draws", found, 3)


if __name__ == "__main__":
    main(__doc__, table=table)
