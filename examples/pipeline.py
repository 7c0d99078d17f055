"""gee2jax inside JAX: a thousand trials in one call, and the effect's gradient in each outcome."""

import jax
import numpy as np
import pandas as pd
from common import RIGHT, show

import gee2jax as gj

trial = gj.simulate.parzen_trial(30, (20, 40), seed=0)
models = {"missingness": RIGHT, "outcome": RIGHT, "treatment": "arm"}
problem = gj.prepare("y ~ arm", trial, cluster="cluster", icc="~ arm", **models)
outcomes = gj.simulate.parzen_outcomes(trial, 1000)


def fit(y):
    return gj.solve(problem.with_outcome(y))


with gj.float64():
    batch = jax.device_get(jax.jit(jax.vmap(fit))(outcomes))
    slopes = np.asarray(jax.jit(jax.grad(lambda y: fit(y).params[1]))(trial.y.to_numpy()))

good = batch.converged
figures = {
    "mean estimate": batch.params[good].mean(0),
    "spread": batch.params[good].std(0),
    "mean standard error": np.sqrt(batch.vcov[good].diagonal(0, 1, 2)).mean(0),
}
title = f"{good.sum():,} of {len(good):,} fits converged, with fresh outcomes for the same people"
show(title, pd.DataFrame(figures, pd.MultiIndex.from_tuples(problem.names)))

rows = trial.assign(slope=slopes).iloc[np.argsort(-np.abs(slopes))[:5]]
show("The outcomes that move the effect most", rows[["cluster", "arm", "y", "slope"]])
