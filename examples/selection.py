"""How often a doubly robust fit with stepwise models fails, in Prague et al.'s trials of 10.

Their clusters are assigned by a coin, so in 2.1% of trials an arm has fewer than two, and no
model could be fitted.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from common import main, show
from prague import DESIGNS, OM, PS, trial

import gee2jax as gj

OPTIONS = {"cluster": "cluster", "family": "gaussian", "treatment": "arm", "p_treat": 0.5}


def run(estimator, direction, trials=300):
    models = {
        role: replace(candidates["step"], select=direction)
        for role, candidates in (("missingness", PS), ("outcome", OM))
    }
    lopsided, errors, covered = 0, [], []
    for seed in range(trials):
        data = trial(*DESIGNS[0], 0.05, seed)
        if np.bincount(data.groupby("cluster").arm.first(), minlength=2).min() < 2:
            lopsided += 1
            continue
        try:
            effect = estimator("y ~ arm", data, **OPTIONS, **models).tidy().iloc[1]
        except gj.Gee2Error as error:
            print(f"seed {seed}: {error}", flush=True)
            continue
        errors.append(effect.estimate - 2)
        covered.append(effect.conf_low < 2 < effect.conf_high)
    figures = {
        "an arm under 2 clusters": lopsided,
        "other failures": trials - lopsided - len(errors),
        "bias": np.mean(errors),
        "empirical_se": np.std(errors),
        "coverage": 100 * np.mean(covered),
    }
    show(f"{estimator.__name__}, {trials} trials", {direction: figures}, 3)


if __name__ == "__main__":
    main(
        __doc__,
        forward=partial(run, gj.gee, "forward"),
        backward=partial(run, gj.gee, "backward"),
        forward2=partial(run, gj.gee2, "forward"),
        backward2=partial(run, gj.gee2, "backward"),
    )
