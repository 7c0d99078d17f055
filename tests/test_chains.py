"""Stochastic GEE2: unbiased subsamples, and chains that land on Newton's root."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import assert_same, fit_complete_cases, fit_doubly_robust, get_std_errors
from scipy import stats

import gee2jax as gj
from gee2jax.backend.executor import TRACED
from gee2jax.backend.subsampling import draw_subsample, find_next_primes
from gee2jax.estimation import fitting
from gee2jax.estimation.roots import solve_model
from gee2jax.estimation.subsampling import Sampling, compute_cell_sizes, subsample_equations
from gee2jax.estimation.system import DerivativeLevel, System
from gee2jax.solvers.chains import pool_chains

SHORT_CHAINS = {"chains": 8, "steps": 40, "subsample": 10}


MODELS = {"missingness": "~ x", "outcome": "~ treated + x", "treatment": "treated"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options", "sampling"),
    [
        ("y ~ treated + x", {}, Sampling(3, 12)),
        ("y ~ treated + x", MODELS, Sampling(0.3, 5)),
        ("y ~ treated", {"missingness": "~ x", "icc": "~ same(period)"}, Sampling(4, 12)),
    ],
    ids=["complete case", "DR", "levels"],
)
def test_subsamples_average_to_the_full_equations(formula, options, sampling):
    data = gj.simulate.multilevel_trial(clusters=12, sizes=(1, 4), family="gaussian", missing=0.2)
    data["treated"] = data.cluster % 2
    options = {"cluster": "cluster", "family": "gaussian", "icc_method": "pairs"} | options
    problem = gj.prepare(formula, data, **options)
    random, model, draws = np.random.default_rng(1), problem._traced.models[-1], 4000
    *upstream, params = (
        0.3 + random.normal(0, 0.1, m.stacked_count) for m in problem._traced.models
    )

    def sum_equations(model, frequencies=None):
        system = System(model, [*map(jnp.array, upstream)], TRACED, frequencies)
        return system.evaluate(jnp.array(params), 0.0, DerivativeLevel.VALUES).total

    def sum_subsample(key):
        return sum_equations(
            *subsample_equations(
                model, problem._traced.pool, compute_cell_sizes(model), sampling, key
            )
        )

    with gj.float64():
        draw_totals = np.asarray(
            jax.jit(jax.vmap(sum_subsample))(jax.random.split(jax.random.key(0), draws))
        )
        full = np.asarray(jax.jit(sum_equations)(model))
    error = draw_totals.std(0) / math.sqrt(draws)
    assert (np.abs(draw_totals.mean(0) - full) < 4 * error).all() and np.abs(
        full / error
    ).max() > 20


def test_every_member_and_every_pair_has_the_stated_chance():
    sizes, draws = np.array([6, 2, 40]), 40_000
    with gj.float64():
        keys = jax.random.split(jax.random.key(0), draws)
        arguments = map(jnp.array, (sizes, find_next_primes(sizes), [3, 3, 9]))
        actual = jax.device_get(
            jax.jit(jax.vmap(lambda k, g=[*arguments]: draw_subsample(k, *g, 9)))(keys)
        )
    for k, size in enumerate(sizes):
        times = (
            (actual.ranks[:, k, :, None] == np.arange(size)) & actual.drawn[:, k, :, None]
        ).sum(1)
        assert times.max() == 1
        member, pair = actual.member_factor[0, k], actual.pair_factor[0, k]
        inclusion_probabilities = np.where(np.eye(size), 1 / member, 1 / (member**2 * pair))
        spread = np.sqrt(inclusion_probabilities * (1 - inclusion_probabilities) / draws)
        assert (
            np.abs(times.T @ (1.0 * times) / draws - inclusion_probabilities) <= 4.5 * spread
        ).all()


@pytest.mark.slow
def test_chains_for_every_model(trial):
    exact = fit_doubly_robust(trial)
    fits = [
        fit_doubly_robust(trial, solver=gj.Stochastic(polish=False, seed=s, **SHORT_CHAINS))
        for s in (0, 0, 1)
    ]
    assert fits[0].params.equals(fits[1].params) and not fits[0].params.equals(fits[2].params)
    for fit in fits:
        assert np.abs((fit.params - exact.params) / get_std_errors(exact)).max() < 0.3
        assert (np.abs(fit.params - exact.params) < 6 * fit.diagnostics.mc_error).all()
    for model in (fits[0], fits[0].missingness, fits[0].outcome):
        diagnostics = model.diagnostics
        assert diagnostics.traces.shape == (8, 40, len(model.params))
        assert diagnostics.mc_error.index.equals(model.params.index)
        assert diagnostics.chains_converged == 8
        np.testing.assert_allclose(diagnostics.traces[:, -1].mean(0), model.params)
    assert_same(fit_doubly_robust(trial, solver=gj.Stochastic(**SHORT_CHAINS)), exact)
    mixed = fit_doubly_robust(trial, solver={"outcome": gj.Stochastic(**SHORT_CHAINS)})
    assert mixed.diagnostics.traces is None and mixed.outcome.diagnostics.chains == 8
    assert len(fits[0].plot("traces").axes) == 4


@pytest.mark.slow
def test_the_schedule_is_followed(trial):
    def compute_step_sizes(schedule):
        fit = fit_complete_cases(
            trial, solver=gj.Stochastic(learning_rate=schedule, polish=False, **SHORT_CHAINS)
        )
        return np.abs(np.diff(fit.diagnostics.traces, axis=1)).max((0, 2))

    stopping = compute_step_sizes(optax.piecewise_constant_schedule(0.5, {10: 0.0}))
    assert (stopping[:9] > 0).all() and (stopping[10:] == 0).all()
    with pytest.raises(gj.ConvergenceError, match="Every chain diverged"):
        compute_step_sizes(optax.constant_schedule(np.nan))


def test_any_function_of_the_step_is_a_learning_rate(trial):
    def traces(rate):
        return fit_complete_cases(
            trial, solver=gj.Stochastic(learning_rate=rate, polish=False, **SHORT_CHAINS)
        ).diagnostics.traces

    expected = traces(lambda t: jnp.where(t < 5, 0.5, 1 / jnp.sqrt(t + 1)))
    np.testing.assert_allclose(traces(lambda t: 0.5 if t < 5 else 1 / math.sqrt(t + 1)), expected)


def test_an_optax_transformation_acts_on_the_newton_direction(trial):
    def traces(**options):
        return fit_complete_cases(
            trial, solver=gj.Stochastic(polish=False, **SHORT_CHAINS, **options)
        ).diagnostics.traces

    halved = traces(learning_rate=lambda t: 0.5)
    np.testing.assert_allclose(
        traces(optimizer=optax.scale(0.25), learning_rate=lambda t: 2), halved
    )
    np.testing.assert_allclose(traces(learning_rate=optax.sgd(0.5)), halved)
    with pytest.raises(gj.DataError, match="rate of its own"):
        traces(optimizer=optax.sgd(0.5), learning_rate=lambda t: 1)


def test_chains_stop_once_newton_can_finish(trial):
    fit = fit_complete_cases(trial, solver=gj.Stochastic(**SHORT_CHAINS))
    assert 2 <= fit.diagnostics.traces.shape[1] < 20
    assert_same(fit, fit_complete_cases(trial))


@pytest.mark.slow
def test_the_monte_carlo_error_is_the_spread_over_seeds(trial):
    fits = [
        fit_complete_cases(trial, solver=gj.Stochastic(polish=False, seed=s, **SHORT_CHAINS))
        for s in range(30)
    ]
    reported_error = np.sqrt(np.mean([fit.diagnostics.mc_error**2 for fit in fits], 0))
    spread = np.std([fit.params for fit in fits], 0, ddof=1)
    assert ((spread / reported_error > 0.65) & (spread / reported_error < 1.45)).all()


def test_divergent_chains_are_left_out():
    ends = np.array([1.0, 1.1, 0.9, 1.05, 0.95, np.nan, 500.0])
    chains = pool_chains(jnp.array(ends)[:, None, None])
    assert chains.converged.tolist() == [True] * 5 + [False] * 2
    assert chains.average[0] == pytest.approx(1)
    assert np.linalg.norm(chains.deviations) == pytest.approx(stats.sem(ends[:5]), rel=1e-5)


@pytest.mark.slow
def test_newton_restarts_from_chains(trial, monkeypatch):
    exact = fit_complete_cases(trial)

    def solve_in_one_step(system, strategy, *arguments):
        if strategy.chains is None:
            strategy = strategy._replace(control=strategy.control._replace(max_steps=1))
        return solve_model(system, strategy, *arguments)

    monkeypatch.setattr(fitting, "solve_model", solve_in_one_step)
    with pytest.warns(gj.Gee2Warning, match="converged from .* parallel chains"):
        assert_same(fit_complete_cases(trial), exact)


@pytest.mark.slow
def test_first_order_chains(trial):
    options = {"cluster": "cluster", "missingness": "~ x1"}
    fit = gj.gee(
        "y ~ arm + x3", trial, solver=gj.Stochastic(polish=False, **SHORT_CHAINS), **options
    )
    exact = gj.gee("y ~ arm + x3", trial, **options)
    assert 0 < np.abs((fit.params - exact.params) / get_std_errors(exact)).max() < 0.4
