"""`prepare` and `solve` inside JAX programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import COMPLETE_CASE_OPTIONS, DR, fit_doubly_robust, simulate_small_trial
from jax import export

import gee2jax as gj


@pytest.fixture(scope="module")
def problem():
    return gj.prepare("y ~ arm", simulate_small_trial(), **DR)


def draw_outcomes(trial, count):
    random = np.random.default_rng(0)
    return np.array([trial.y.where(random.random(len(trial)) < 0.9) for _ in range(count)])


def test_solve_equals_gee2(problem, trial):
    solution, fit = gj.solve(problem), fit_doubly_robust(trial)
    assert solution.converged and solution.params.dtype == np.float64
    assert list(problem.names) == list(fit.params.index)
    np.testing.assert_allclose(solution.params, fit.params, atol=1e-8)
    np.testing.assert_allclose(solution.vcov, fit.vcov(), rtol=1e-6)


def test_vmap_equals_single_fits_and_failures_spoil_no_other(problem, trial):
    ys = draw_outcomes(trial, 5)
    ys[1] = np.where(trial.arm == 1, 0 * ys[1], ys[1])
    ys[3, 0] = -99
    with gj.float64():
        batch = jax.device_get(jax.jit(jax.vmap(lambda y: gj.solve(problem.with_outcome(y))))(ys))
    assert batch.converged.tolist() == [True, False, True, False, True]
    assert batch.status[1] == gj.Status.DIVERGED and batch.status[3] == gj.Status.INVALID_OUTCOME
    assert np.isnan(batch.params[[1, 3]]).all()
    for k in (0, 2, 4):
        single = fit_doubly_robust(trial.assign(y=ys[k]))
        np.testing.assert_allclose(batch.params[k], single.params, atol=1e-8)
        np.testing.assert_allclose(batch.vcov[k], single.vcov(), rtol=1e-6)


@pytest.mark.slow
def test_grad_equals_finite_differences(problem, trial):
    y = trial.y.to_numpy()
    direction = np.random.default_rng(0).normal(size=len(y))

    def effect(y):
        return gj.solve(problem.with_outcome(y)).params[1::2].sum()

    with gj.float64():
        gradient = np.asarray(jax.jit(jax.grad(effect))(y))
    difference = (effect(y + 1e-4 * direction) - effect(y - 1e-4 * direction)) / 2e-4
    assert gradient @ direction == pytest.approx(difference, rel=1e-5)
    assert (gradient[np.isnan(y)] == 0).all()


def test_grad_of_a_standard_error(trial):
    problem, y = gj.prepare("y ~ arm", trial, **COMPLETE_CASE_OPTIONS), trial.y.to_numpy()
    direction = np.random.default_rng(0).normal(size=len(y))

    def error(y):
        return gj.solve(problem.with_outcome(y)).vcov[1, 1] ** 0.5

    with gj.float64():
        gradient = np.asarray(jax.jit(jax.grad(error))(y))
    difference = (error(y + 1e-4 * direction) - error(y - 1e-4 * direction)) / 2e-4
    assert gradient @ direction == pytest.approx(difference, rel=1e-5)


def test_from_arrays(trial):
    trial = trial.sample(frac=1, random_state=0)
    x, z = trial[["x1", "x2", "x3", "z"]].to_numpy(), trial[["z"]].to_numpy()

    def make_design_function(columns):
        return lambda arm: np.column_stack([arm**0, arm, columns, arm[:, None] * columns])

    adjust, by_arm = (
        (make_design_function(x), make_design_function(z)),
        make_design_function(x[:, :0]),
    )
    arrays = {"cluster": trial.cluster.to_numpy(), "treatment": trial.arm.to_numpy()}
    y = trial.y.to_numpy()
    problem = gj.Problem.from_arrays(
        y, by_arm, icc=by_arm, missingness=adjust, outcome=adjust, **arrays
    )
    fit, share = fit_doubly_robust(trial), trial.groupby("cluster").arm.first().mean()
    root = np.concatenate([fit.missingness.params, fit.outcome.params, [share], fit.params])
    scores = np.asarray(gj.estimating_functions(problem.with_outcome(y), root))
    assert (np.abs(scores.sum(0)) < 1e-8 * np.abs(scores).sum(0)).all()
    with pytest.raises(gj.DataError, match="Give a function instead"):
        gj.Problem.from_arrays(y, adjust[1](arrays["treatment"]), outcome=adjust, **arrays)


@pytest.mark.slow
def test_estimating_functions_rebuild_the_sandwich(trial):
    problem = gj.prepare("y ~ arm", trial, **DR, icc_method="pairs")
    stack = gj.solve(problem).stack
    scores = gj.estimating_functions(problem, stack)
    with gj.float64():
        total = jax.jit(jax.jacfwd(lambda s: gj.estimating_functions(problem, s).sum(0)))
        influence = np.linalg.solve(total(stack), scores.T)[-4:]
    assert scores.shape == (30, len(problem.stack_names))
    assert np.abs(influence.sum(1)).max() < 1e-8
    fit = fit_doubly_robust(trial, cov="robust", bread="observed", icc_method="pairs")
    np.testing.assert_allclose(influence @ influence.T, fit.vcov(), rtol=1e-5)


def test_float32_is_refused_with_the_reason(problem, trial):
    with pytest.raises(gj.DataError, match="needs float64"):
        jax.jit(lambda y: gj.solve(problem.with_outcome(y)).params)(trial.y.to_numpy())
    with gj.float64(), pytest.raises(gj.DataError, match="needs float64"):
        jax.jit(lambda y: problem.with_outcome(y))(jnp.zeros(len(trial), jnp.float32))
    with pytest.raises(gj.DataError, match="Give one value for each"):
        problem.with_outcome(np.zeros(5))


def test_the_whole_solve_lowers_for_cuda_without_the_host(problem):
    leaves, structure = jax.tree.flatten(problem)

    def solve(leaves, key):
        return tuple(gj.solve(jax.tree.unflatten(structure, leaves), gj.Stochastic(), key))

    with gj.float64():
        exported = export.export(jax.jit(solve), platforms=["cuda"])(leaves, jax.random.key(0))
    text = exported.mlir_module()
    assert "stablehlo.while" in text
    for word in (
        "callback",
        "infeed",
        "outfeed",
        "stablehlo.send",
        "stablehlo.recv",
        "pinned_host",
        "lapack",
    ):
        assert word not in text


@pytest.mark.slow
def test_masked_outcomes_are_missing():
    data = gj.simulate.parzen_trial(20, (8, 12))
    masked, x = np.ma.masked_array(data.y_full, data.y.isna()), np.c_[data.arm * 0 + 1, data.arm]
    problem = gj.Problem.from_arrays(data.y, x, cluster=data.cluster)
    expected = gj.solve(problem).params
    assert np.isfinite(expected).all()
    for same in (
        problem.with_outcome(masked),
        gj.Problem.from_arrays(masked, x, cluster=data.cluster),
    ):
        np.testing.assert_allclose(gj.solve(same).params, expected)
    with pytest.raises(gj.DataError, match="Give numbers"):
        problem.with_outcome(["yes"] * len(data))
