"""How time and memory grow, and where the time goes."""

from collections import Counter
from contextlib import ExitStack
from functools import partial
from itertools import product
from unittest import mock

import numpy as np
import pandas as pd
from timing import DR, peak_gigabytes, plain, race, robust, seconds, show

import gee2jax as gj
from gee2jax.api import fitting

trial_of = gj.simulate.parzen_trial


def rows():
    trials = {
        "10,000 of 80-140": trial_of(10_000, (80, 140)),
        "a tenth of the rows": trial_of(1000, (80, 140)),
        "clusters 100 times larger": trial_of(100, (8000, 14_000)),
        "half the rows in one cluster": trial_of(5001, [550_000] + [110] * 5000),
    }
    table = {}
    fits = {"DR": robust, "plain": plain, "independence": partial(plain, working="independence")}
    for name, fit in fits.items():
        times = race({key: partial(fit, trial) for key, trial in trials.items()}, 3)
        table |= {name: times, f"{name}, ratio": times / times.iloc[0]}
    show("Warm fits, in seconds", table | {"rows": {k: len(t) for k, t in trials.items()}})


WIDE = """
random = np.random.default_rng(0)
data = pd.DataFrame(random.normal(size=(100_000, 100))).add_prefix("x")
formula = "y ~ " + " + ".join(data.columns)
data = data.assign(cluster=data.index // 5, y=random.integers(2, size=len(data)))
gj.gee2(formula, data, cluster="cluster").tidy()
"""


def memory():
    designs = {
        "30 of 300": "30, 300",
        "2,000 of 80-140": "2000, (80, 140)",
        "30 of 30,000": "30, 30_000",
        "10 million rows, in clusters of 80-140": "91_000, (80, 140)",
    }
    peaks = {
        n: peak_gigabytes(f"robust(gj.simulate.parzen_trial({d}))") for n, d in designs.items()
    }
    peaks["plain, 100 columns in 20,000 clusters of five"] = peak_gigabytes(WIDE)
    show("Peak memory of a process that simulates a trial and fits DR", {"GB": peaks})


def shares():
    """Where a warm fit's time goes."""
    phases = {
        "reading the table": (fitting, "prepare_data"),
        "bases and tiles": (fitting, "build_problem"),
        "solving": (fitting, "fit_problem"),
        "covariance and warnings": (fitting, "create_fit"),
    }

    def clocked(spent, phase, function):
        def call(*arguments, **options):
            result = []
            spent[phase] += seconds(lambda: result.append(function(*arguments, **options)))
            return result[0]

        return call

    table = {}
    for design, (name, fit) in product(
        [(30, (200, 400)), (2000, (80, 140))], {"plain": plain, "DR": robust}.items()
    ):
        trial, spent = trial_of(*design), Counter()
        fit(trial)
        with ExitStack() as patches:
            for phase, (owner, function) in phases.items():
                timed = clocked(spent, phase, getattr(owner, function))
                patches.enter_context(mock.patch.object(owner, function, timed))
            total = sum(seconds(partial(fit, trial)) for _ in range(5))
        table[f"{design[0]:,} clusters, {name}"] = pd.Series(spent) / total
    show("Shares of a warm fit's time", pd.DataFrame(table).T)


def chains():
    """On very large clusters a step reads a tiny share of the rows."""
    fit = partial(gj.gee2, "y ~ arm", trial_of(30, 100_000), cluster="cluster", **DR)
    short = gj.Stochastic(chains=8, steps=10, subsample=128, warmup=4, polish=False)
    solvers = {"Newton": None, "chains": short}
    table = {"seconds": race({name: partial(fit, solver=s) for name, s in solvers.items()}, 3)}
    exact, noisy = fit().tidy(), fit(solver=short)
    errors = {
        "Monte Carlo error / SE": noisy.diagnostics.mc_error.to_numpy(),
        "distance / SE": abs(noisy.params.to_numpy() - exact.estimate),
    }
    table |= {name: {"chains": (error / exact.std_error).max()} for name, error in errors.items()}
    show("DR on 30 clusters of 100,000", table)
    rows = {}
    for clusters, sizes in (30, (200, 400)), (20_000, (80, 140)):
        fit = partial(robust, trial_of(clusters, sizes))
        jobs = {"Newton": fit, "Stochastic()": partial(fit, solver=gj.Stochastic())}
        rows[f"{clusters:,} of {sizes[0]}-{sizes[1]}"] = race(jobs, 3)
    show("Warm DR fits by the default chains, in seconds", pd.DataFrame(rows).T)


def refits():
    """What refits cost, in units of the fit that they start from."""
    trial, table = trial_of(30, (20, 40)), {}
    for name, options in {"complete case": {"icc": "~ arm"}, "DR": DR}.items():
        one = partial(gj.gee2, "y ~ arm", trial, cluster="cluster", **options)
        fit = one()
        jobs = {
            "one fit": lambda one=one: one().tidy(),
            "999 bootstrap draws": partial(fit.with_cov, "bootstrap"),
            "999 allocations": partial(fit.randomization_test, draws=999),
        }
        if name == "DR":
            grid = dict.fromkeys([0, 1], np.linspace(-2, 2, 21))
            jobs["21 x 21 shifts"] = lambda fit=fit, grid=grid: fit.sensitivity(grid).tidy()
        times = race(jobs, 3)
        table[name] = times / times["one fit"]
    show("Refits of 30 clusters of 20-40, over one warm fit", table)
