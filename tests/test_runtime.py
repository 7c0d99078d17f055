"""gee2jax leaves JAX as it found it, and compiles little."""

import subprocess
import sys
import time
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor

import jax
import jaxlib.version
import numpy as np
import pytest
from helpers import (
    COMPLETE_CASE_OPTIONS,
    DR,
    fit_complete_cases,
    fit_doubly_robust,
    record_compilations,
)

import gee2jax as gj
from gee2jax.backend import compilation

FRESH_PROCESS_SCRIPT = """
import gc, jax
before = dict(jax.config.values)
import gee2jax as gj
fit = gj.gee2("y ~ arm", gj.simulate.parzen_trial(20, 5), cluster="cluster")
assert dict(jax.config.values) == before
assert gc.isenabled()
assert jax.numpy.ones(1).dtype == "float32"
assert fit.params.dtype == fit.weights.dtype == fit.vcov().to_numpy().dtype == "float64"
"""


def test_the_callers_configuration_is_untouched():
    subprocess.run([sys.executable, "-c", FRESH_PROCESS_SCRIPT], check=True, timeout=300)


@pytest.mark.slow
def test_other_models_of_a_class_compile_nothing(trial):
    trial = trial.assign(cost=trial.x1 + trial.y, site=np.array([*"abc"])[trial.cluster % 3])
    fit_doubly_robust(trial).summary()
    with record_compilations() as made:
        for fit in (
            fit_doubly_robust(trial[trial.x1 > 30], missingness="~ site + x2", cov="jackknife"),
            fit_doubly_robust(
                gj.simulate.parzen_trial(60, (50, 90), 1), outcome="~ arm * (x1 + x3)"
            ),
            fit_complete_cases(trial, link="log"),
            gj.gee2("cost ~ arm * (x2 * x3 * z)", trial, cluster="cluster", family="gaussian"),
            gj.gee("y ~ arm + site * x1", trial, cluster="cluster", working="independence"),
        ):
            fit.summary()
    assert made == []


def test_large_trials_of_one_class_share_programs():
    def fit(formula, clusters):
        gj.gee2(formula, gj.simulate.parzen_trial(clusters, (80, 140)), cluster="cluster")

    fit("y_full ~ arm + x1", 1300)
    with record_compilations() as made:
        fit("y ~ arm * (x1 + x2 + x3) + z", 2500)
    assert made == []


def test_a_long_compilation_is_announced_on_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr(compilation, "is_interactive", lambda: True)
    monkeypatch.setattr(compilation, "_NOTICE_DELAY_SECONDS", 0.01)
    with ThreadPoolExecutor(1) as pool:
        assert (
            compilation.wait_for_executable(pool.submit(lambda: time.sleep(0.2) or "done"))
            == "done"
        )
    assert "is compiling" in capsys.readouterr().err


@pytest.mark.parametrize(
    "setting",
    [
        jax.disable_jit,
        lambda: jax.debug_nans(True),
        lambda: jax.numpy_rank_promotion("raise"),
        lambda: jax.numpy_dtype_promotion("strict"),
    ],
    ids=["no jit", "NaNs", "ranks", "types"],
)
def test_a_callers_settings_change_no_fit(trial, setting):
    def compute_results():
        solution = gj.solve(
            gj.prepare("y ~ arm", trial, **COMPLETE_CASE_OPTIONS).with_outcome(trial.y)
        )
        fit = fit_doubly_robust(trial)
        return solution.params, fit.effects().estimate, fit.sensitivity([1.0]).tidy().estimate

    expected = compute_results()
    with setting():
        np.testing.assert_array_equal(np.concatenate(compute_results()), np.concatenate(expected))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only there is fork the default")
def test_a_forked_worker_is_told_how_to_start():
    code = (
        FRESH_PROCESS_SCRIPT
        + """
import multiprocessing
def work(seed):
    gj.gee2("y ~ arm", gj.simulate.parzen_trial(20, 5, seed), cluster="cluster")
with multiprocessing.get_context("fork").Pool(1) as pool:
    try:
        pool.map_async(work, [1]).get(60)
    except gj.Gee2Error as error:
        print(error)
"""
    )
    process = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=300
    )
    assert "get_context('spawn')" in process.stdout


def test_trials_of_one_design_share_the_programs_of_solve():
    def get_shapes(seed):
        problem = gj.prepare("y ~ arm", gj.simulate.parzen_trial(30, (200, 400), seed), **DR)
        return jax.tree.structure(problem), *map(np.shape, jax.tree.leaves(problem))

    assert len(set(map(get_shapes, range(20)))) <= 3


def test_only_so_many_programs_of_exact_shape_are_kept(monkeypatch):
    monkeypatch.setattr(compilation, "_cache", OrderedDict())
    monkeypatch.setattr(compilation, "MAX_CACHE_ENTRIES", 2)
    built = []
    for key in "abacab":
        compilation.get_cached_executable(key, lambda key=key: built.append(key) or key)
    assert built == [*"abcb"] and [*compilation._cache] == [*"ab"]


def test_the_installed_jaxlib_accepts_the_options_of_every_level(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS", raising=False)
    lowered = jax.jit(lambda x: x + 1).lower(1)
    for level in compilation._OPTIONS:
        assert lowered.compile(compilation._get_options(level))(1) == 2


def test_an_unknown_jaxlib_gets_no_cpu_specific_option(monkeypatch):
    monkeypatch.setattr(jaxlib.version, "__version_info__", (99, 0, 0))
    names = [name for level in compilation._OPTIONS for name in compilation._get_options(level)]
    assert not [name for name in names if name.startswith("xla_cpu_")]
