"""Both executors give one answer, and the choice between them follows the work and the memory."""

import pickle
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import (
    COMPLETE_CASE_OPTIONS,
    DR,
    assert_same,
    fit_complete_cases,
    fit_doubly_robust,
    force_executor,
    simulate_small_trial,
)

import gee2jax as gj
from gee2jax.backend import cache, compilation, executor, layout, placement
from gee2jax.backend.placement import ExecutionRequest, Memory, Workload, choose_placement
from gee2jax.estimation import assembly, batches

ADJUSTED = {"missingness": "~ arm + x1", "outcome": "~ arm + x1", "treatment": "arm"}


def run_on_both(monkeypatch, function, block_rows=256):
    """The host's result, and the device's in several blocks."""
    force_executor(monkeypatch, "host")
    expected = function()
    force_executor(monkeypatch, "device")
    monkeypatch.setattr(layout, "BLOCK_ROWS", block_rows)
    return function(), expected


def assert_same_table(actual, expected):
    pd.testing.assert_frame_equal(actual, expected, rtol=1e-6, atol=1e-9)


def vectorize_batches(monkeypatch, width):
    """Solve `width` fits together under `vmap`, as an accelerator does."""
    initialize = executor.DeviceExecutor.__init__

    def initialize_vectorized(self, *arguments):
        initialize(self, *arguments)
        self.batch_width = self._capacity = width

    monkeypatch.setattr(executor.DeviceExecutor, "__init__", initialize_vectorized)


def fit_people_with_dropout():
    data = gj.simulate.dropout_trial(120, 3, seed=0)
    data = data.assign(person=data.cluster, cluster=2 * (data.cluster // 12) + data.arm)
    options = {"cluster": "cluster", "person": "person", "time": "time", "family": "gaussian"}
    return gj.dropout_gee("y ~ time * arm", data, dropout="~ lag(y)", **options)


def fit_levels():
    data = gj.simulate.multilevel_trial(clusters=24, sizes=(3, 8), family="gaussian")
    options = {"cluster": "cluster", "family": "gaussian", "icc_method": "maee"}
    return gj.gee2("y ~ x", data, icc="~ same(period)", **options)


def fit_m_estimate():
    def compute_score(beta, row):
        x = jnp.array([1.0, row.arm, row.x2])
        return x * (row.y_full - jax.nn.sigmoid(x @ beta))

    shuffled = simulate_small_trial().sample(frac=1, random_state=0)
    return gj.m_estimate(compute_score, np.zeros(3), shuffled, cluster="cluster")


@pytest.mark.slow
@pytest.mark.parametrize(
    "fit",
    [
        lambda: fit_doubly_robust(simulate_small_trial(), **ADJUSTED),
        lambda: fit_complete_cases(
            simulate_small_trial(), solver=gj.Stochastic(chains=3, steps=8, polish=False)
        ),
        fit_people_with_dropout,
        fit_levels,
        fit_m_estimate,
    ],
    ids=["DR", "chains", "dropout", "levels", "m_estimate"],
)
def test_a_fit_in_many_blocks_equals_the_hosts(monkeypatch, fit):
    actual, expected = run_on_both(monkeypatch, fit, 128)
    assert (actual.diagnostics.executor, expected.diagnostics.executor) == ("device", "host")
    assert actual.diagnostics.notes == expected.diagnostics.notes
    assert_same_table(actual.tidy(), expected.tidy())


def test_a_fit_takes_a_few_dispatches_however_many_blocks_it_has(monkeypatch):
    trial = gj.simulate.parzen_trial(100, (20, 40), seed=1)
    force_executor(monkeypatch, "device")
    monkeypatch.setattr(layout, "BLOCK_ROWS", 128)
    call = jax.stages.Compiled.__call__
    with mock.patch.object(jax.stages.Compiled, "__call__", autospec=True, side_effect=call) as spy:
        fit = fit_doubly_robust(trial, **ADJUSTED)
    assert fit._record.problem.layout.shape[0] > 3 and spy.call_count <= 12


@pytest.mark.slow
def test_a_pickle_keeps_every_digit_and_says_where_it_ran(monkeypatch, trial):
    force_executor(monkeypatch, "device")
    monkeypatch.setattr(layout, "BLOCK_ROWS", 128)
    fit = fit_doubly_robust(trial, devices=jax.devices()[1:2], **ADJUSTED)
    restored = pickle.loads(pickle.dumps(fit))
    assert restored.diagnostics.devices == fit.diagnostics.devices == ("cpu:1",)
    np.testing.assert_allclose(restored.weights, fit.weights, rtol=1e-13)


@pytest.mark.slow
def test_refits_equal_the_hosts_together_and_on_two_devices(monkeypatch, trial):
    def bootstrap(**options):
        return fit_complete_cases(trial, **options).with_cov("bootstrap", draws=21)

    actual, expected = run_on_both(monkeypatch, bootstrap)
    assert (actual.diagnostics.refit_executor, expected.diagnostics.refit_executor) == (
        "device",
        "host",
    )
    assert_same(actual, expected)
    monkeypatch.setattr(executor, "_MAX_CPU_CHUNK_SIZE", 4)
    sharded = bootstrap(devices=2)
    assert sharded.diagnostics.refit_devices == ("cpu:0", "cpu:1")
    assert_same(sharded, expected)


def test_slow_fits_of_a_vectorized_batch_are_retried_apart(monkeypatch, trial):
    fit = gj.gee2("y_full ~ arm + x1", trial, **COMPLETE_CASE_OPTIONS)
    expected = fit.randomization_test(draws=10).statistics
    force_executor(monkeypatch, "device")
    vectorize_batches(monkeypatch, 4)
    monkeypatch.setattr(batches, "_MAX_VECTORIZED_STEPS", 2)
    np.testing.assert_allclose(fit.randomization_test(draws=10).statistics, expected, rtol=1e-6)


def test_a_batch_lengthens_the_series_of_pair_weights(monkeypatch, trial):
    fit = gj.gee2("y ~ arm", trial, missingness=DR["missingness"], **COMPLETE_CASE_OPTIONS)
    expected = fit.with_cov("jackknife")
    monkeypatch.setattr(assembly, "_FIRST_SHARED_PAIR_TERMS", 1)
    assert fit.with_cov("jackknife").diagnostics.failed_refits == 0
    assert_same(fit.with_cov("jackknife"), expected)


@pytest.mark.slow
def test_a_sensitivity_grid_equals_the_hosts(monkeypatch, trial):
    fit = fit_doubly_robust(trial, **ADJUSTED)
    assert_same_table(*run_on_both(monkeypatch, lambda: fit.sensitivity({1: [-1, 0, 2]}).tidy()))


def test_two_devices_share_the_outcomes(monkeypatch, trial):
    random, names = np.random.default_rng(0), [*"abcde"]
    shape = len(names), len(trial)
    counts = np.where(random.random(shape) < 0.1, np.nan, random.poisson(2.0, shape))
    data = trial.assign(**dict(zip(names, counts, strict=True)))
    options = {"cluster": "cluster", "treatment": "arm", "family": "poisson"}
    monkeypatch.setattr(executor, "_MAX_CPU_CHUNK_SIZE", 2)
    table = gj.gee2_many(names, "~ arm + x1", data, devices=2, **options).effects()
    expected = [gj.gee2(f"{name} ~ arm + x1", data, **options).effects() for name in names]
    assert_same_table(table.drop(columns="outcome"), pd.concat(expected, ignore_index=True))


@pytest.fixture
def accelerator(monkeypatch):
    gpu = mock.Mock(platform="gpu")
    gpu.memory_stats.return_value = {"bytes_limit": 2**34, "bytes_in_use": 0}
    monkeypatch.delenv("GEE2JAX_EXECUTOR", raising=False)
    monkeypatch.setattr(cache, "get_default_device", lambda: gpu)
    return gpu


@pytest.mark.parametrize(
    ("row_count", "fit_count", "expected"),
    [
        (1_000, 1, ("host", "cpu", True)),
        (1_000, 10, ("host", "cpu", True)),
        (1_000, 100, ("device", "cpu", True)),
        (10_000, 2_000, ("device", "gpu", True)),
        (20_000_000, 1, ("device", "gpu", True)),
        (200_000_000, 1, ("host", "gpu", False)),
    ],
)
def test_the_choice_beside_an_accelerator(accelerator, row_count, fit_count, expected):
    chosen = choose_placement(Workload(row_count, 4), ExecutionRequest(fit_count=fit_count))
    assert (chosen.executor, chosen.devices[0].platform, chosen.is_resident) == expected


def test_a_batch_is_no_wider_than_the_memory_allows(accelerator):
    chosen = choose_placement(Workload(10**6, 4), ExecutionRequest(fit_count=10_000))
    tiles = layout.build_layout(np.full(10**4, 100), 4, chosen.layout_mode, chosen.block_rows)
    width = chosen.create_executor(tiles).batch_width
    assert 2**30 < width * 10**6 * chosen.workload.working_bytes_per_row <= 2**32


def test_data_that_exceed_the_memory_are_streamed(monkeypatch):
    trial = gj.simulate.parzen_trial(300, (20, 40), seed=1)
    expected = gj.gee2("y ~ arm + x1", trial, **COMPLETE_CASE_OPTIONS)
    force_executor(monkeypatch, "device")
    monkeypatch.setattr(layout, "SHARED_BLOCKS", 0)
    monkeypatch.setattr(placement, "get_memory", lambda _: Memory(2**19, 2**19))
    actual = gj.gee2("y ~ arm + x1", trial, devices=jax.devices()[1:2], **COMPLETE_CASE_OPTIONS)
    assert not actual._record.problem.placement.is_resident
    assert_same(actual, expected)


def test_a_cluster_that_cannot_fit_is_refused_before_any_transfer(monkeypatch):
    trial = gj.simulate.parzen_trial(10, 5000, seed=1)
    monkeypatch.setattr(placement, "get_memory", lambda _: Memory(2**20, 2**20))
    with (
        mock.patch.object(jax, "device_put") as put,
        pytest.raises(gj.DataError, match="must hold the largest cluster"),
    ):
        fit_complete_cases(trial)
    assert not put.called


def test_exhausted_memory_is_no_raw_error(monkeypatch, trial):
    force_executor(monkeypatch, "device")
    error = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
    monkeypatch.setattr(compilation, "wait_for_executable", mock.Mock(side_effect=error))
    with pytest.raises(gj.DataError, match="ran out of memory"):
        fit_complete_cases(trial)


def test_an_unknown_executor_is_refused(monkeypatch, trial):
    force_executor(monkeypatch, "gpu")
    with pytest.raises(gj.DataError, match="GEE2JAX_EXECUTOR: 'gpu' is not an option"):
        fit_complete_cases(trial)


def test_columns_of_jax_arrays_are_read_whole(trial):
    with gj.float64():
        arrays = jax.tree.map(jnp.asarray, {name: trial[name].to_numpy() for name in trial})
    fit = partial(gj.gee2, "y ~ arm + x1", **COMPLETE_CASE_OPTIONS)
    assert_same(fit(arrays), fit(trial), 1e-12)
