"""Several devices, several processes and any size of batch give one answer."""

import json
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from helpers import assert_same, fit_complete_cases, fit_doubly_robust, force_large_layout

import gee2jax as gj
from gee2jax.estimation.system import DerivativeLevel, System


@contextmanager
def record_transfers():
    """Lists the device that each array of rows is moved to, and those on which programs run."""
    moved, execution_devices, put, call = [], set(), jax.device_put, jax.stages.Compiled.__call__

    def counted_put(array, device=None):
        moved.extend([device] * (np.ndim(array) == 3))
        return put(array, device)

    def counted_call(program, *arguments):
        results = call(program, *arguments)
        if isinstance(arguments[0], list):  # a block's data
            assert all(isinstance(a, jax.Array) for a in arguments[0] if a.ndim > 1) or not moved
            execution_devices.update(jax.tree.leaves(results)[0].devices())
        return results

    with (
        mock.patch.object(jax, "device_put", counted_put),
        mock.patch.object(jax.stages.Compiled, "__call__", counted_call),
    ):
        yield moved, execution_devices


def test_blocks_move_to_the_default_device_once_and_stay(trial, monkeypatch):
    """The three models share one basis, however many passes they take."""
    default_fit, second = fit_doubly_robust(trial), jax.devices()[1]
    force_large_layout(monkeypatch, 512)
    with jax.default_device(second), record_transfers() as (moved, execution_devices):
        actual = fit_doubly_robust(trial)
    assert moved == [second] * actual._record.problem.layout.shape[0] and execution_devices == {
        second
    }
    assert_same(actual, default_fit, 1e-5)


def test_two_devices_share_the_clusters(trial, monkeypatch):
    default_fit = fit_complete_cases(trial)
    force_large_layout(monkeypatch)
    with mock.patch.object(jax, "device_put", wraps=jax.device_put) as put:
        assert_same(fit_complete_cases(trial, devices=jax.devices()[2:]), default_fit, 1e-5)
    assert {call.args[1] for call in put.call_args_list} == {*jax.devices()[2:]}


def test_two_devices_share_the_chains(trial):
    solver = gj.Stochastic(chains=6, steps=20, subsample=10, polish=False)
    assert_same(
        fit_complete_cases(trial, solver=solver, devices=2),
        fit_complete_cases(trial, solver=solver),
        1e-8,
    )


@pytest.mark.parametrize("options", [{}, {"bread": "observed", "cov": "md"}], ids=str)
def test_few_passes_over_large_data_reach_the_same_root(monkeypatch, options):
    trial = gj.simulate.parzen_trial(900, [700] + [8] * 899, seed=0)
    options = options | {"cluster": "cluster", "family": "poisson", "offset": "x3 / 200"}
    exact = gj.gee2("y ~ arm + x2", trial, solver=gj.Newton(tol=1e-11), **options)
    force_large_layout(monkeypatch, 1024)
    with mock.patch.object(System, "evaluate", autospec=True, side_effect=System.evaluate) as spy:
        assert_same(gj.gee2("y ~ arm + x2", trial, **options), exact, 1e-5)
    full_passes = [call.args[3] for call in spy.call_args_list if call.args[0].blocks is None]
    assert DerivativeLevel.VALUES in full_passes and len(full_passes) < spy.call_count
    assert (
        full_passes.count(DerivativeLevel.BREAD) == full_passes.count(DerivativeLevel.SANDWICH) == 1
    )


@pytest.mark.slow
def test_two_processes_equal_one(tmp_path):
    """`jax.distributed` opens sockets, so this runs in a network namespace with loopback alone."""
    isolate = ["unshare", "--map-root-user", "--net", "sh", "-c"]
    if not (shutil.which("unshare") and shutil.which("ip")) or subprocess.call(
        [*isolate, "ip link set lo up"]
    ):
        pytest.skip("needs unshare, ip and the right to make a network namespace")
    worker = Path(__file__).with_name("process_worker.py")
    script = 'ip link set lo up && { "$0" "$1" 1 "$2" & "$0" "$1" 0 "$2" && wait $!; }'
    subprocess.run([*isolate, script, sys.executable, worker, tmp_path], check=True, timeout=300)

    import process_worker

    single_process_fit = process_worker.fit_trial(process_worker.simulate_trial())
    for process in (0, 1):
        actual = json.loads((tmp_path / f"{process}.json").read_text())
        for name, table in process_worker.collect_tables(single_process_fit).items():
            np.testing.assert_allclose(actual[name], table, rtol=1e-6)
        assert "In process 1" in actual["error"] or process == 1
        assert "'x1' is missing in 1 of" in actual["error"]


@pytest.mark.slow
@pytest.mark.parametrize("working", ["ar1", "unstructured", "exchangeable"])
def test_series_in_many_blocks_equal_one(monkeypatch, working):
    data = gj.simulate.dropout_trial(120, 3, seed=0)
    options = {"cluster": "cluster", "time": "time", "family": "gaussian", "working": working}

    def fit():
        if working == "ar1":
            return gj.gee("y ~ time * arm", data, **options)
        models = {"weights": "subject"} if working == "unstructured" else {"outcome": "~ lag(y)"}
        return gj.dropout_gee("y ~ time * arm", data, dropout="~ lag(y)", **models, **options)

    single_block_fit = fit()
    force_large_layout(monkeypatch, 128)
    assert_same(fit(), single_block_fit, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("job", ["chains", "DR"])
def test_many_small_clusters_get_a_tile_each_and_the_same_answer(monkeypatch, job):
    trial = gj.simulate.parzen_trial(200, (1, 8), seed=0)
    models = {"missingness": "~ arm + x1", "outcome": "~ arm + x1", "treatment": "arm"}

    def fit():
        if job == "chains":
            return fit_complete_cases(trial, solver=gj.Stochastic(chains=2, steps=10))
        return fit_doubly_robust(trial, **models)

    default_fit = fit() if job == "DR" else fit_complete_cases(trial)
    force_large_layout(monkeypatch)
    actual = fit()
    assert actual._record.problem.layout.cluster_of_tile is None
    assert_same(actual, default_fit, 1e-5)
