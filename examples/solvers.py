"""Exact, stochastic and parallel stochastic solvers in the three designs of Chen et al. (2020).

Every fit is doubly robust. The chains take 20 short steps, on the papers' subsamples, and are not
polished. It prints the effect's estimates, the failures and the times, and draws build/solvers.png.
"""

import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import PAPERS, RIGHT, gee2, main, show
from matplotlib import pyplot

import gee2jax as gj

DESIGNS = {
    "30 of 20-40": (30, (20, 40), 0.3),
    "300 of 20-40": (300, (20, 40), 0.3),
    "30 of 200-400": (30, (200, 400), 0.15),
}


def fits(trials):
    """A row for each design, trial and solver. One layout of clusters serves a design's trials."""
    for design, (clusters, sizes, share) in DESIGNS.items():
        trial = gj.simulate.parzen_trial(clusters, sizes)
        short = partial(gj.Stochastic, steps=20, subsample=share, polish=False)
        for seed, y in enumerate(gj.simulate.parzen_outcomes(trial, trials)):
            solvers = {f"{n} chain{'s' * (n > 1)}": short(chains=n, seed=seed) for n in (1, 20)}
            for name, solver in ({"Newton": gj.Newton()} | solvers).items():
                start, models = time.perf_counter(), {"missingness": RIGHT, "outcome": RIGHT}
                try:
                    fit = gee2(trial.assign(y=y), solver=solver, cov="robust", **PAPERS | models)
                    effect = fit.params["mean", "arm"]
                except gj.Gee2Error:
                    effect = np.nan
                yield design, name, effect, time.perf_counter() - start


def compare(trials=100):
    found = pd.DataFrame(fits(trials), columns=["design", "solver", "effect", "seconds"])
    table = found.groupby(["design", "solver"], sort=False).agg(
        mean=("effect", "mean"),
        sd=("effect", "std"),
        failures=("effect", lambda effects: effects.isna().sum()),
        milliseconds=("seconds", lambda seconds: 1000 * seconds.median()),
    )
    show(f"The arm's log odds ratio in {trials} trials", table)

    figure, panels = pyplot.subplots(1, 3, figsize=(9, 2.8), sharey=True, layout="constrained")
    for k, (solver, rows) in enumerate(table.groupby("solver", sort=False)):
        places, style = np.arange(len(DESIGNS)) + 0.2 * (k - 1), {"marker": "oDs"[k], "ls": ""}
        panels[0].errorbar(rows["mean"], places, xerr=rows["sd"], label=solver, **style)
        panels[1].plot(100 * rows["failures"] / trials, places, **style)
        panels[2].plot(rows["milliseconds"], places, **style)
    labels = "Log odds ratio, mean ± SD", "Fits that failed, %", "Milliseconds for a warm fit"
    for panel, label in zip(panels, labels, strict=True):
        panel.set_xlabel(label)
    panels[0].set(ylabel="Clusters", yticks=range(len(DESIGNS)), yticklabels=list(DESIGNS))
    panels[0].invert_yaxis()
    panels[2].set_xlim(left=0)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    Path("build").mkdir(exist_ok=True)
    figure.savefig("build/solvers.png", dpi=110)


if __name__ == "__main__":
    main(__doc__, compare=compare)
