"""Every kind of heavy work through the public interface, on the default device and on the CPU."""

import os
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from timing import DR, MEAN, plain, race, robust, seconds, show

import gee2jax as gj

simulate_trial = gj.simulate.parzen_trial
DESIGN = {"cluster": "cluster", "treatment": "arm"}
TYPICAL_SIZES = (80, 140)


def build_fit(fit, cluster_count, sizes=TYPICAL_SIZES, **options):
    return partial(fit, simulate_trial(cluster_count, sizes), **options)


def build_shuffled():
    trial = simulate_trial(20_000, TYPICAL_SIZES).sample(frac=1, random_state=1)
    return partial(plain, trial.assign(cluster=trial.cluster.map("site {}".format)))


def build_wide(column_count=40):
    trial = simulate_trial(10_000, TYPICAL_SIZES)
    noise = np.random.default_rng(1).normal(size=(column_count, len(trial)))
    columns = {f"w{k}": values for k, values in enumerate(noise)}
    formula, data = " + ".join(["y_full ~ arm", *columns]), trial.assign(**columns)
    return lambda: gj.gee2(formula, data, **DESIGN).tidy()


def build_levels():
    trial = simulate_trial(20_000, TYPICAL_SIZES)
    data = trial.assign(period=np.arange(len(trial)) % 4)
    return lambda: gj.gee2(f"{MEAN} + C(period)", data, icc="~ same(period)", **DESIGN).tidy()


def build_serial():
    trial = simulate_trial(250_000, 4)
    data, options = trial.assign(visit=np.arange(len(trial)) % 4), {"working": "ar1"}
    return lambda: gj.gee("y_full ~ arm * visit", data, time="visit", **DESIGN | options).tidy()


def build_m_estimate():
    trial = simulate_trial(20_000, TYPICAL_SIZES)

    def compute_logistic_score(beta, row):
        x = jnp.hstack([1.0, row[["arm", "x2", "x3"]]])
        return (row.y_full - jax.nn.sigmoid(beta @ x)) * x

    return lambda: gj.m_estimate(compute_logistic_score, np.zeros(4), trial, **DESIGN).tidy()


def build_many(outcome_count, cluster_count, sizes):
    trial, random = simulate_trial(cluster_count, sizes), np.random.default_rng(1)
    risks = random.beta(4, 7, (cluster_count, outcome_count))[trial.cluster]
    outcomes = pd.DataFrame(random.binomial(1, risks).astype(float)).add_prefix("outcome")
    data = trial.join(outcomes)
    return lambda: gj.gee2_many(list(outcomes), "~ arm + x1", data, **DESIGN).effects()


def build_refits(refit, cluster_count, sizes, formula="y ~ arm", options=DR):
    fit = gj.gee2(formula, simulate_trial(cluster_count, sizes), **DESIGN | options)
    return partial(refit, fit)


def run_bootstrap(fit):
    return fit.with_cov("bootstrap", draws=999).tidy()


def run_randomization_test(fit):
    return fit.randomization_test(draws=1999)


def run_sensitivity(fit):
    return fit.sensitivity(dict.fromkeys([0, 1], np.linspace(-2, 2, 11))).tidy()


WORKLOADS = {
    "plain, 900 rows": partial(build_fit, plain, 30, (20, 40)),
    "DR, 900 rows": partial(build_fit, robust, 30, (20, 40)),
    "plain, 2.2 million rows": partial(build_fit, plain, 20_000),
    "DR, 2.2 million rows": partial(build_fit, robust, 20_000),
    "plain, 22 million rows": partial(build_fit, plain, 200_000),
    "DR, 22 million rows": partial(build_fit, robust, 200_000),
    "plain, 400,000 clusters of 3-7": partial(build_fit, plain, 400_000, (3, 7)),
    "DR, 30 clusters of 100,000": partial(build_fit, robust, 30, (90_000, 110_000)),
    "DR by chains, 2.2 million rows": partial(build_fit, robust, 20_000, solver=gj.Stochastic()),
    "shuffled text ids, 2.2 million rows": build_shuffled,
    "40 covariates, 1.1 million rows": build_wide,
    "4 periods, 2.2 million rows": build_levels,
    "AR(1), 1 million rows": build_serial,
    "m_estimate, 2.2 million rows": build_m_estimate,
    "5,000 outcomes of 900 rows": partial(build_many, 5000, 30, (20, 40)),
    "200 outcomes of 120,000 rows": partial(build_many, 200, 60, (1500, 2500)),
    "999 DR bootstrap draws of 11,000 rows": partial(
        build_refits, run_bootstrap, 100, TYPICAL_SIZES
    ),
    "1,999 allocations of 12,000 rows": partial(
        build_refits, run_randomization_test, 40, (200, 400), MEAN, {}
    ),
    "121 shifts of 110,000 rows": partial(build_refits, run_sensitivity, 1000, TYPICAL_SIZES),
}


def time_job(job, label):
    """The first call includes whatever must be compiled, or loaded from the disk's cache."""
    return {f"{label}, first": seconds(job), f"{label}, warm": race({"job": job}, 3).item()}


def workloads():
    """Where the library chooses to run each and, beside an accelerator, on the CPU alone."""
    rows = {}
    for name, build in WORKLOADS.items():
        rows[name] = time_job(job := build(), "default")
        if jax.default_backend() != "cpu":
            with jax.default_device(jax.devices("cpu")[0]):
                rows[name] |= time_job(job, "CPU")
    show("Seconds", pd.DataFrame(rows).T)


def crossover():
    """Both executors near the sizes at which the choice between them changes."""
    jobs = {
        f"{count} allocations of 900 rows": build_refits(
            lambda fit, count=count: fit.randomization_test(draws=count - 1), 30, (20, 40), MEAN, {}
        )
        for count in (10, 60, 1000)
    }
    jobs |= {f"plain, {count:,} clusters": build_fit(plain, count) for count in (2000, 20_000)}
    rows = {name: {} for name in jobs}
    for name, job in jobs.items():
        for executor in ("host", "device"):
            device = jax.devices("cpu")[0] if executor == "host" else jax.devices()[0]
            with mock.patch.dict(os.environ, GEE2JAX_EXECUTOR=executor), jax.default_device(device):
                rows[name] |= time_job(job, executor)
    show("Each executor, in seconds", pd.DataFrame(rows).T)
