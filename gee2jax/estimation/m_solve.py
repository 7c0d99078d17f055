"""Fits a user's own equations: from Python with errors, or as one pure function of JAX."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from gee2jax.backend.executor import TRACED
from gee2jax.backend.runtime import library_settings
from gee2jax.backend.subsampling import SamplingFrame
from gee2jax.errors import ConvergenceError
from gee2jax.estimation.m_errors import create_search_error, require_slopes, require_variation
from gee2jax.estimation.m_function import ParameterLayout
from gee2jax.estimation.m_problem import RowProblem, apply_scaling, get_row_source
from gee2jax.estimation.m_roots import Linearization, solve_row_equations
from gee2jax.estimation.m_secants import smooth_breads
from gee2jax.estimation.roots import SolverStrategy
from gee2jax.estimation.stage import Equations
from gee2jax.estimation.system import DerivativeLevel, System
from gee2jax.inference.sandwich import choose_blend
from gee2jax.inference.saturation import flag_saturated, mask_covariance
from gee2jax.solvers.chains import PooledChains
from gee2jax.solvers.implicit import attach_implicit_derivatives
from gee2jax.solvers.protocol import Status


class RowSolution(NamedTuple):
    root: Linearization
    steps: int
    chains: PooledChains | None
    exact_params: np.ndarray | None = None
    """Newton's root, when `root` is at the chains' average."""


def fit_row_problem(
    problem: RowProblem, start: np.ndarray, strategy: SolverStrategy
) -> RowSolution:
    """The root with its derivatives, or an error that says why there is none."""
    model, function, executor = problem.equations, problem.function, problem.create_executor()
    pool = None if strategy.chains is None else problem.sampling_frame
    search, chains = solve_row_equations(executor, model, start, strategy, pool)
    if search.status != Status.CONVERGED:
        if chains is not None:  # the equations' own faults come first
            search = solve_row_equations(executor, model, start, strategy._replace(chains=None))[0]
        if search.status == Status.CONVERGED:
            raise ConvergenceError(
                "m_estimate: the chains did not come near the root. Start nearer to it, or use a "
                "larger subsample, or leave out solver=."
            )
        at_failure = Linearization.evaluate(search.first_end, model, executor)
        raise create_search_error(search, start, at_failure, function, strategy.control.max_steps)
    if chains is not None and strategy.chains is not None and not strategy.chains.polish:
        root = Linearization.evaluate(chains.average, model, executor)
        steps, exact_params = 0, search.params
    else:
        root, steps, exact_params = search.linearize_root(model, executor), int(search.steps), None
    require_variation(root)
    root = smooth_breads(root, model, executor)
    require_slopes(root, function)
    return RowSolution(root, steps, chains, exact_params)


class MSolution(NamedTuple):
    """What `m_solve` found. The numbers are NaN unless it converged.

    Attributes:
        params: The estimates, in the structure of `start`.
        std_errors: Their standard errors, in the same structure. That of a parameter which rests
            on one cluster alone is NaN.
        vcov: Their covariance, in the order of `jax.flatten_util.ravel_pytree(params)`, which
            sorts a dict's keys.
        converged: Whether a root was found, and the covariance exists.
        status: The code of a `Status`.
    """

    params: PyTree
    std_errors: PyTree
    vcov: Array
    converged: Array
    status: Array


def _compute_total(params: Array, model: Equations) -> Array:
    return System(model, [], TRACED).evaluate(params, 1.0, DerivativeLevel.VALUES).total


@library_settings()
def solve_traced(
    parameters: ParameterLayout,
    strategy: SolverStrategy,
    cov: str,
    model: Equations,
    start: Array,
    is_valid: Array,
    pool: SamplingFrame | None,
    key: Array | None,
) -> MSolution:
    """`is_valid` says whether the clusters' numbers are in range."""
    fixed, start = jax.lax.stop_gradient((model, start))
    search, chains = solve_row_equations(TRACED, fixed, start, strategy, pool, key)
    chains_diverged = chains is not None and ~chains.converged.any()
    scaling = search.last_linearization.compute_scaling()
    params = search.params + scaling.unit * attach_implicit_derivatives(
        _compute_total, apply_scaling(model, scaling), jnp.zeros_like(start)
    )
    if chains is not None and strategy.chains is not None and not strategy.chains.polish:
        params = params + (chains.average - search.params)
    sandwich = smooth_breads(
        Linearization.evaluate(params, model, TRACED), fixed, TRACED
    ).create_sandwich(scaling)
    matrix = sandwich.compute_covariance(
        choose_blend(sandwich, slice(None)) if cov == "auto" else cov
    )
    exists = jnp.isfinite(matrix).all() & (matrix.diagonal() >= 0).all()
    exists &= (abs(sandwich.stack.breads[0, 0]).sum((1, 2)) > 0).sum() > 1

    for column in get_row_source(fixed).columns:
        is_valid &= jnp.isfinite(column).all()
    status = jnp.where(chains_diverged, Status.CHAINS_DIVERGED.value, search.status)
    status = jnp.where((status == Status.CONVERGED) & ~exists, Status.NO_COVARIANCE.value, status)
    status = jnp.where(is_valid, status, Status.INVALID_DATA.value).astype(jnp.int32)
    converged = status == Status.CONVERGED.value
    mask = jnp.where(converged, 1.0, jnp.nan)  # a factor, so that a failure's gradient is NaN too
    matrix = mask * matrix * jnp.outer(scaling.unit, scaling.unit)
    breads = sandwich.bread[0, 0], sandwich.stack.breads[0, 0]
    is_saturated = flag_saturated(*breads, jnp.eye(len(start)), False)
    errors = parameters.unflatten(jnp.where(is_saturated, jnp.nan, jnp.sqrt(matrix.diagonal())))
    vcov = mask_covariance(matrix, is_saturated)
    return MSolution(parameters.unflatten(mask * params), errors, vcov, converged, status)
