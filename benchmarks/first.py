"""What a user waits for: the first fits of a process, and models that are fitted only once."""

import tempfile
from functools import partial

import jax
import numpy as np
import pandas as pd
from peers import statsmodels
from timing import DR, MEAN, in_new_process, plain, seconds, show

import gee2jax as gj

IMPORTS = """
import time
start = time.perf_counter()
import formulaic, jax, pandas
imports, start = time.perf_counter() - start, time.perf_counter()
"""

TWELVE = """
import gee2jax as gj
d = gj.datasets.achievement_awards()
d["y"] = d.bagrut.where(d.index % 7 > d.lagscore / 50)
own, by_arm = {"cluster": "school", "treatment": "trt"}, {"icc": "~ trt"}
both, five = own | by_arm, "girl + siblings + immigrant + father_ed + lagscore"
for formula, data, options in [
    ("y ~ trt", d, both),
    ("y ~ trt", d, own),
    ("y ~ trt + lagscore", d, both),
    (f"y ~ trt + {five}", d, both),
    ("y ~ trt * girl", d, both),
    ("y ~ trt", d[d.immigrant == 0], both),
    ("y ~ trt", d, both | {"link": "log"}),
    ("lagscore ~ trt", d, both | {"family": "gaussian"}),
    ("y ~ trt + lagscore", d, None),
    ("y ~ trt", d, both | {"missingness": f"~ trt + {five}"}),
    ("y ~ trt", d, both | {"missingness": f"~ trt + {five}", "outcome": f"~ trt * ({five})"}),
    ("y ~ trt", d, both | {"missingness": "~ trt + lagscore", "outcome": "~ trt * lagscore"}),
]:
    fit = gj.gee2(formula, data, **options) if options else gj.gee(formula, data, **own)
    str(fit.summary())
print([imports, time.perf_counter() - start])
"""

LARGE = """
from peers import *
trial = gj.simulate.parzen_trial(2000, (80, 140))
print([seconds(lambda: statsmodels(trial)), seconds(lambda: plain(trial))])
"""


def _cold_and_cached(code, rounds):
    """Median results of a process with an empty cache, and of the one after it."""
    found = []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as folder:
            found.append([in_new_process(code, GEE2JAX_CACHE=folder) for _ in range(2)])
    return np.median(found, axis=0)


def first():
    processes = ["empty cache", "second process"]
    table = pd.DataFrame(_cold_and_cached(IMPORTS + TWELVE, 3), processes, ["imports", "ours"])
    title = "Importing gee2jax, then twelve models of the awards trial with summaries, in seconds"
    show(title, table.eval("ratio = ours / imports"))
    table = pd.DataFrame(_cold_and_cached(LARGE, 1), processes, ["statsmodels", "ours"])
    title = "The first plain fit of a process, 2,000 clusters of 80-140, in seconds"
    show(title, table.eval("ratio = ours / statsmodels"))


def once():
    """Each model is fitted one time, after a first fit of another."""
    plain(gj.simulate.parzen_trial(20, 10))
    compiled, rows = [], {}
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compiled.append(event.endswith("backend_compile_duration"))
    )
    for clusters, sizes in (30, (20, 40)), (30, (200, 400)), (300, (200, 400)):
        trial = gj.simulate.parzen_trial(clusters, sizes)
        fit = partial(gj.gee2, data=trial, cluster="cluster", icc="~ arm")
        statsmodels(trial)
        jobs = {
            "16 columns": partial(fit, "y ~ arm * (x1 * x2 * x3)"),
            "subset": partial(fit, MEAN, data=trial[trial.x1 > 30]),
            "probit": partial(fit, MEAN, link="probit"),
            "gamma": partial(fit, "x1 ~ arm + x2", family="gamma"),
            "DR": partial(fit, "y ~ arm", **DR),
        }
        peer = np.median([seconds(partial(statsmodels, trial)) for _ in range(3)])
        times = {name: seconds(lambda job=job: job().tidy()) for name, job in jobs.items()}
        rows[f"{clusters} of {sizes[0]}-{sizes[1]}"] = pd.Series(times) / peer
    title = f"A new model over one statsmodels fit; programs compiled: {sum(compiled)}"
    show(title, pd.DataFrame(rows).T)


MODELS = """
import itertools, json
from timing import *
trial, found = gj.simulate.parzen_trial(30, (20, 40)), {}
terms = ["x1", "x2", "x3", "z", "x1:x2", "x1:x3", "x2:x3", "arm:x1", "arm:x2"]
choices = [c for size in range(1, 10) for c in itertools.combinations(terms, size)]
for number, chosen in enumerate(choices[:500], 1):
    models = {"missingness": "~ " + " + ".join(chosen), "outcome": "~ arm + x1"}
    options = DR | models if number % 2 else {"link": ["logit", "probit"][number % 4 // 2]}
    formula = "y ~ " + " + ".join(["arm", *chosen])
    gj.gee2(formula, trial.iloc[number % 50 :], cluster="cluster", **options).tidy()
    if number in (10, 100, 250, 500):
        resident = int(open("/proc/self/status").read().split("VmRSS:")[1].split()[0]) / 2**20
        found[number] = {"GB": resident, "memory maps": len(open("/proc/self/maps").readlines())}
print(json.dumps(found))
"""


def models():
    show("One process, after so many different models", pd.DataFrame(in_new_process(MODELS)).T)
