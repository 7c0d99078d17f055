"""Clocks, and the fits that several benchmarks time."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import gee2jax as gj

MEAN = "y_full ~ arm + x1 + x2 + x3 + z"
ADJUST = gj.Model("~ arm * (x1 + x2 + x3 + z)", icc="~ arm * z")
DR = {"icc": "~ arm", "missingness": ADJUST, "outcome": ADJUST, "treatment": "arm"}


def plain(trial, **options):
    return gj.gee2(MEAN, trial, cluster="cluster", icc="~ arm", **options).tidy()


def robust(trial, **options):
    return gj.gee2("y ~ arm", trial, cluster="cluster", **DR | options).tidy()


def seconds(job):
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def race(jobs, rounds=7):
    """Each job's median time when warm. They take turns, so that noise falls on all alike."""
    for job in jobs.values():
        job()
    times = [[seconds(job) for job in jobs.values()] for _ in range(rounds)]
    return pd.Series(np.median(times, axis=0), list(jobs))


def in_new_process(code, **variables):
    """Run code beside this file, and return the JSON on its last line of output."""
    command = [sys.executable, "-W", "ignore", "-c", code]
    place = {"cwd": Path(__file__).parent, "env": os.environ | variables}
    output = subprocess.check_output(command, text=True, **place)
    return json.loads(output.splitlines()[-1])


def peak_gigabytes(code):
    """The most memory that a new process holds, with Python, JAX and the data. Linux only."""
    peak = "open('/proc/self/status').read().split('VmHWM:')[1].split()[0]"
    return in_new_process(f"from timing import *\n{code}\nprint({peak})") / 2**20


def show(title, table):
    text = pd.DataFrame(table).to_string(float_format="{:.4g}".format, na_rep="")
    print(f"\n{title}\n{text}", flush=True)
