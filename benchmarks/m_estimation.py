"""What a logistic regression costs as a user's own equations, beside `gee`."""

from functools import partial

import jax
import jax.numpy as jnp
from timing import race, show

import gee2jax as gj


def score(beta, row):
    x = jnp.array([1, row.arm, row.x1, row.x2])
    return x * (row.y - jax.nn.sigmoid(x @ beta))


def own(trial):
    return gj.m_estimate(score, [0, 0, 0, 0], trial, cluster="cluster").tidy()


def built_in(trial):
    return gj.gee("y ~ arm + x1 + x2", trial, cluster="cluster", working="independence").tidy()


def equations():
    table = {}
    for clusters, sizes in ((30, (20, 40)), (2000, (80, 140))):
        trial = gj.simulate.parzen_trial(clusters, sizes, seed=1).dropna(subset="y")
        jobs = {"m_estimate": partial(own, trial), "gee": partial(built_in, trial)}
        table[f"{len(trial):,} rows"] = race(jobs)
    show("Seconds for a warm fit", table)
