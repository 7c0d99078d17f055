"""gee2jax beside statsmodels, geepack, networkGEE and pystatsbio, on the same data in one run."""

import shutil
import subprocess
import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import statsmodels.api as sm
from timing import DR, MEAN, in_new_process, plain, race, robust, seconds, show

import gee2jax as gj

EXCHANGEABLE = {"cluster": "cluster", "working": "exchangeable", "icc_method": "pairs"}
"""The estimator that the peers have."""

DESIGNS = {
    "30 of 20-40": (30, (20, 40)),
    "300 of 20-40": (300, (20, 40)),
    "30 of 200-400": (30, (200, 400)),
    "2,000 of 80-140": (2000, (80, 140)),
}
LARGE = {"20,000 of 80-140": (20_000, (80, 140)), "200,000 of 3-7": (200_000, (3, 7))}


def statsmodels(trial):
    options = {"family": sm.families.Binomial(), "cov_struct": sm.cov_struct.Exchangeable()}
    return sm.GEE.from_formula(MEAN, "cluster", trial, **options).fit().params


def in_r(package, script, trial):
    """The numbers that a script prints, line by line; or None unless R has the package."""
    probe = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        return None
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        trial.to_csv(file.name)
        output = subprocess.check_output(["Rscript", Path(__file__).with_name(script), file.name])
    return np.array([line.split() for line in output.splitlines()], float)


def require_agreement(ours, theirs):
    distance = np.abs(ours.estimate[: len(theirs)] - np.asarray(theirs)) / ours.std_error
    assert distance.max() < 0.02, f"the answers differ by {distance.max()} standard errors"


def warm():
    rows = {}
    for name, design in DESIGNS.items():
        trial = gj.simulate.parzen_trial(*design)
        jobs = {"plain": plain, "DR": robust, "statsmodels": statsmodels}
        rows[name] = race({key: partial(job, trial) for key, job in jobs.items()})
        one_icc = gj.gee2(MEAN, trial, **EXCHANGEABLE).tidy()  # as statsmodels has
        require_agreement(one_icc, statsmodels(trial))
        if len(trial) < 20_000 and (found := in_r("geepack", "geese.R", trial)) is not None:
            require_agreement(plain(trial), found[0, 1:])
            rows[name]["geese"] = found[0, 0]
    times = 1000 * pd.DataFrame(rows.values(), list(rows))
    show("Warm fits, in milliseconds", times)
    others = times.columns.drop(["plain", "DR"])
    ratios = {f"{peer} / plain": times[peer] / times.plain for peer in others}
    show("Ratios", ratios | {"statsmodels / DR": times.statsmodels / times.DR})
    draw(times)


def networkgee():
    """Both fit the plain mean with one exchangeable correlation, and the plain sandwich."""
    rows = {}
    for name, design in (DESIGNS | LARGE).items():
        trial = gj.simulate.parzen_trial(*design)
        if (found := in_r("networkGEE", "networkgee.R", trial)) is None:
            print("R does not have networkGEE, so that comparison is left out.")
            return

        def fit(trial=trial):
            return gj.gee2(MEAN, trial, **EXCHANGEABLE, cov="robust").tidy()

        ours = fit()
        require_agreement(ours, found[0, 1:])
        distance = (abs(ours.estimate[:6] - found[1, 1:]) / ours.std_error[:6]).max()
        rows[name] = [*1000 * np.append(race({"ours": fit}, 5), found[:, 0]), distance]
    columns = ["ours", "exact", "stochastic", "its distance / SE"]
    table = pd.DataFrame(rows.values(), list(rows), columns)
    ratios = {f"{solver} / ours": table[solver] / table.ours for solver in columns[1:3]}
    show("Warm fits beside networkGEE's two solvers, in milliseconds", table.assign(**ratios))


MANY = """
import json
from peers import *
trial = gj.simulate.parzen_trial(30, (20, 40))
random = np.random.default_rng(0)
y = random.binomial(1, random.beta(8, 12, (30, {count}))[trial.cluster])
table = trial.join(pd.DataFrame(y).add_prefix("gene"))
names = [*table.columns[-{count} :]]
def ours():
    formula = MEAN.split(maxsplit=1)[1]
    return gj.gee2_many(names, formula, table, cluster="cluster", treatment="arm").effects()
def theirs():
    return [statsmodels(trial.assign(y_full=table[name])) for name in names[:50]]
times = race({{"ours": ours, "theirs": theirs}}, {rounds})
peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 2**20
print(json.dumps([times.ours, times.theirs * {count} / 50, peak]))
"""


def many():
    """statsmodels' time is scaled up from 50 outcomes."""
    rows = {n: in_new_process(MANY.format(count=n, rounds=r)) for n, r in ((2000, 3), (20_000, 1))}
    table = pd.DataFrame(rows.values(), list(rows), ["ours", "statsmodels", "GB"])
    title = "gee2_many with effects(), binary outcomes on 30 clusters of 20-40, in seconds"
    show(title, table.eval("ratio = statsmodels / ours"))


def draw(times):
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(figsize=(7.5, 2.8), layout="constrained")
    names = {"plain": "gee2jax, plain", "DR": "gee2jax, doubly robust"}
    for (name, column), marker in zip(times.items(), "oDs^", strict=False):
        axes.semilogx(column, column.index, marker, label=names.get(name, name))
    axes.set(xlabel="milliseconds per warm fit", ylabel="clusters", ylim=(len(times) - 0.5, -0.5))
    axes.grid(color="0.9")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    Path("build").mkdir(exist_ok=True)
    figure.savefig("build/speed.png", dpi=110)


def batch():
    trial = gj.simulate.parzen_trial(30, (20, 40))
    problem = gj.prepare("y ~ arm", trial, cluster="cluster", **DR)
    outcomes = gj.simulate.parzen_outcomes(trial, 1000)
    fits = jax.jit(jax.vmap(lambda y: gj.solve(problem.with_outcome(y))))

    def ours():
        with gj.float64():
            return jax.device_get(fits(outcomes))

    times = race(
        {"gee2jax": ours, "statsmodels": lambda: [statsmodels(trial) for _ in range(50)]}, 3
    )
    each = 1000 * times / [1000, 50]
    title = f"1,000 DR fits of 30 clusters of 20-40 under vmap; {ours().converged.sum()} converged"
    show(title, {"milliseconds each": each, "share": each / each.statsmodels})


def longitudinal():
    data = gj.simulate.dropout_trial(50_000, 6)
    model, rows = "y_full ~ time * arm", {}
    structures = {
        "independence": sm.cov_struct.Independence,
        "exchangeable": sm.cov_struct.Exchangeable,
        "ar1": partial(sm.cov_struct.Autoregressive, grid=True),
        "unstructured": sm.cov_struct.Unstructured,
    }

    def ours(data, working):
        options = {"cluster": "cluster", "time": "time", "family": "gaussian"}
        return gj.gee(model, data, working=working, **options).tidy()

    def theirs(working):
        options = {"time": data.time.to_numpy(), "cov_struct": structures[working]()}
        found[working] = sm.GEE.from_formula(model, "cluster", data, **options).fit().params

    found = {}
    for working in structures:
        rows[working] = race({"gee2jax": partial(ours, data, working)})
        rows[working]["statsmodels"] = seconds(partial(theirs, working))
        require_agreement(ours(data, working), found[working])
    table = pd.DataFrame(rows).T
    show("50,000 subjects, 6 visits, in seconds", table.eval("ratio = statsmodels / gee2jax"))
    series = {visits: gj.simulate.dropout_trial(2000, visits) for visits in (6, 60, 600)}
    times = race({visits: partial(ours, data, "ar1") for visits, data in series.items()}, 3)
    show("AR(1), 2,000 subjects, by the number of visits", {"seconds": times})


def pystatsbio():
    """First-order exchangeable GEE beside pystatsbio's float64 fit on the GPU."""
    if jax.default_backend() != "gpu" or find_spec("pystatsbio") is None:
        return print("\nThe comparison with pystatsbio needs that package, PyTorch and a GPU.")
    from pystatsbio.gee import gee

    def fit_ours(trial):
        return gj.gee(MEAN, trial, cluster="cluster", working="exchangeable", cov="robust").tidy()

    def fit_theirs(y, x, ids):
        return gee(y, x, ids, family="binomial", scale_fix=1.0, backend="gpu_fp64").coefficients

    rows = {}
    for cluster_count, sizes in [
        (40_000, (5, 5)),
        (40_000, (3, 7)),
        (2_000, (100, 100)),
        (2_000, (80, 140)),
        (400_000, (5, 5)),
        (20_000, (80, 140)),
    ]:
        trial = gj.simulate.parzen_trial(cluster_count, sizes)
        x = np.column_stack([np.ones(len(trial)), trial[["arm", "x1", "x2", "x3", "z"]]])
        theirs = partial(fit_theirs, trial.y_full.to_numpy(float), x, trial.cluster.to_numpy())
        require_agreement(fit_ours(trial), theirs())
        times = race({"gee2jax": partial(fit_ours, trial), "pystatsbio": theirs}, 3)
        times["ratio"] = times["pystatsbio"] / times["gee2jax"]
        rows[f"{cluster_count:,} of {sizes[0]}-{sizes[1]}"] = times
    show("Warm first-order fits beside a GPU, in seconds", pd.DataFrame(rows).T)
