"""Simulation studies: traced designs against a loop of `gee2`, and `simulate_power`."""

import importlib.util
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from timing import race, seconds, show

import gee2jax as gj

CLUSTERS, MAX_SIZE = 30, 40
PLAN = {"clusters": CLUSTERS, "sizes": (20, MAX_SIZE), "means": (0.3, 0.45), "icc": 0.05}
PEER_SAMPLE = 40
"""A loop's time is scaled up from this many trials."""


def draw_trials(count):
    """Outcomes, designs and ids. Each trial has its own sizes, allocation and covariate."""
    random, shape = np.random.default_rng(0), (count, CLUSTERS, MAX_SIZE)
    arm = random.permuted(np.tile(np.arange(CLUSTERS) % 2, (count, 1)), axis=1)[..., None]
    x, effects = random.normal(size=shape), random.normal(0, 0.45, arm.shape)
    y = 1.0 * (random.logistic(size=shape) < -0.85 + 0.65 * arm + 0.5 * x + effects)
    is_row = np.arange(MAX_SIZE) < random.integers(20, MAX_SIZE + 1, arm.shape)
    ids = np.where(is_row, np.arange(CLUSTERS)[:, None], -1)
    design = np.stack(np.broadcast_arrays(1.0, arm, x), -1)
    return y.reshape(count, -1), design.reshape(count, -1, 3), ids.reshape(count, -1)


def tabulate_trial(y, x, ids):
    return pd.DataFrame({"y": y, "arm": x[:, 1], "x": x[:, 2], "cluster": ids})[ids >= 0]


def traced():
    trace_count = 0

    @jax.jit
    @jax.vmap
    def analyse(y, x, ids):
        nonlocal trace_count
        trace_count += 1
        problem = gj.Problem.from_arrays(y, x, cluster=ids, clusters=CLUSTERS)
        return gj.compute_intervals(problem, gj.solve(problem))

    def analyse_batches(arrays):
        with gj.float64():
            batches = zip(*(np.split(a, len(a) // 1000) for a in arrays), strict=True)
            return jax.device_get([analyse(*map(jnp.asarray, batch)) for batch in batches])

    def fit_each():
        fits = [gj.gee2("y ~ arm + x", t, cluster="cluster", treatment="arm") for t in tables]
        return [(fit.tidy(), fit.effects()) for fit in fits]

    large = draw_trials(10_000)
    small = [array[:1000] for array in large]
    tables = [tabulate_trial(*trial) for trial in zip(*small, strict=True)][:PEER_SAMPLE]
    start = time.perf_counter()
    (intervals,) = analyse_batches(small)
    first = time.perf_counter() - start
    jobs = {"1,000": lambda: analyse_batches(small), "10,000": lambda: analyse_batches(large)}
    times = race(jobs | {"gee2": fit_each}, rounds=3)
    times["gee2"] *= 1000 / PEER_SAMPLE
    expected = np.array([effects.conf_low for _, effects in fit_each()])
    figures = {"first": first, **times, "gee2 / 1,000": times["gee2"] / times["1,000"]}
    figures |= {"traces": trace_count, "failed": (~intervals.converged).sum()}
    figures["largest difference"] = abs(intervals.effects.conf_low[:PEER_SAMPLE] - expected).max()
    show("Trials with their own designs, with every interval (s)", {"": figures})


def power():
    def fit_statsmodels():
        import statsmodels.api as sm

        for y, x, ids in trials:
            family, structure = sm.families.Binomial(), sm.cov_struct.Exchangeable()
            sm.GEE(y, x, ids, family=family, cov_struct=structure).fit().conf_int()

    def simulate(replicates):
        return lambda: gj.design.simulate_power(**PLAN, replicates=replicates)

    random, trials = np.random.default_rng(0), []
    for _ in range(PEER_SAMPLE):
        ids = np.arange(CLUSTERS).repeat(random.integers(20, MAX_SIZE + 1, CLUSTERS))
        y = gj.simulate.correlated_binary(np.take(PLAN["means"], ids % 2), PLAN["icc"], ids, random)
        trials.append((y, np.column_stack([np.ones(len(ids)), ids % 2]), ids))
    jobs, first = {"2,000": simulate(2000), "20,000": simulate(20_000)}, seconds(simulate(2000))
    peers = {"statsmodels": fit_statsmodels} if importlib.util.find_spec("statsmodels") else {}
    figures = {"first": first, **race(jobs | peers, rounds=3)}
    if peers:
        figures["statsmodels"] *= 2000 / PEER_SAMPLE
        figures["statsmodels / 2,000"] = figures["statsmodels"] / figures["2,000"]
    show("simulate_power (s)", {"": figures})
