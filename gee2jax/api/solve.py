"""`solve`: a pure function from a `Problem` to its estimates, for jit, vmap and grad."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from gee2jax.api.problem import Problem
from gee2jax.backend.compilation import call_jitted
from gee2jax.backend.runtime import library_settings, require_float64
from gee2jax.backend.subsampling import SamplingFrame
from gee2jax.errors import DataError, check_between
from gee2jax.estimation.roots import (
    choose_strategy,
)
from gee2jax.estimation.traced_fit import (
    Solution,
    TracedProblem,
    evaluate_stacked_scores,
    fit_traced,
)
from gee2jax.postestimation.traced_intervals import Intervals, compute_traced_intervals
from gee2jax.preparation.config import SolverOptions, assign_solvers
from gee2jax.solvers.implicit import isolate_failures


def solve(problem: Problem, solver: SolverOptions = None, key: Array | None = None) -> Solution:
    """Solve a prepared problem. It works under JAX's `jit`, `vmap` and `grad`.

    Call those inside `with gee2jax.float64():`, or JAX will round the inputs to float32. A fit that
    fails raises no error: its numbers are NaN, its `status` says why, and the other fits of a batch
    are not affected. Gradients come from the implicit function theorem. A failed fit that is masked
    by `jnp.where(solution.converged, ...)` adds nothing to one.

    Args:
        problem: The result of `prepare` or of `Problem.from_arrays`.
        solver: As in `gee2`. The default is Newton's method, but unlike `gee2`, `solve` does not
            try another way if that fails.
        key: A JAX random key for the chains of `Stochastic`, in place of that solver's seed.

    Returns:
        A `Solution`, with `params`, `vcov`, `converged`, `status` and `stack`.

    Examples:
        >>> data = gj.simulate.parzen_trial(clusters=30, sizes=(20, 40), seed=1)
        >>> problem = gj.prepare("y ~ arm", data, cluster="cluster")
        >>> solution = gj.solve(problem)
        >>> bool(solution.converged), solution.vcov.shape
        (True, (3, 3))
    """
    _check_problem("solve", problem)
    require_float64("solve", problem)
    solvers, traced = assign_solvers(solver), problem._traced
    strategies = tuple(
        choose_strategy(model, solvers.get(model.role), traced.bread, lambda: _get_pool(traced))
        for model in traced.models
    )

    @isolate_failures
    def fit(traced: TracedProblem, key: Array | None) -> Solution:
        return fit_traced(traced, strategies, key)

    with library_settings():
        return call_jitted(strategies, fit, traced, key)


def _get_pool(traced: TracedProblem) -> SamplingFrame:
    if traced.pool is None:
        raise DataError(
            "solver: the chains of Stochastic() need the clusters' sizes before they are compiled. "
            "Call from_arrays outside jit and without clusters=, or use Newton()."
        )
    return traced.pool


def compute_intervals(problem: Problem, solution: Solution, level: float = 0.95) -> Intervals:
    """The intervals and tests of `gee2`. It works under JAX's `jit`, `vmap` and `grad`.

    They have the covariance and the degrees of freedom that `gee2` gives under the problem's `cov`,
    so by default they are right for few clusters too. A failed fit has NaN for every number, and
    adds nothing to a gradient if it is masked by `jnp.where(solution.converged, ...)`.

    Args:
        problem: The result of `prepare` or of `Problem.from_arrays`.
        solution: The result of `solve` for that problem.
        level: The confidence level.

    Returns:
        An `Intervals`, whose `coefficients` are the numbers of `Fit.tidy`, and whose `effects` are
        those of `Fit.effects`.

    Examples:
        >>> data = gj.simulate.parzen_trial(clusters=30, sizes=(20, 40), seed=1)
        >>> problem = gj.prepare("y ~ arm", data, cluster="cluster")
        >>> effects = gj.compute_intervals(problem, gj.solve(problem)).effects
        >>> row = problem.effect_names.index(("difference", 1))
        >>> bool(effects.conf_low[row] < effects.estimate[row] < effects.conf_high[row])
        True
    """
    _check_problem("compute_intervals", problem)
    check_between("level", level, 0, 1)
    if not isinstance(solution, Solution) or jnp.shape(solution.stack) != (
        len(problem.stack_names),
    ):
        raise DataError(
            "compute_intervals: solution must be the result of solve for this one problem. For a "
            "batch, call both inside the function that jax.vmap maps."
        )
    require_float64("compute_intervals", (problem, solution))
    compute = isolate_failures(partial(compute_traced_intervals, float(level)))
    with library_settings():
        return call_jitted(
            ("intervals", level), compute, problem._traced, solution.stack, solution.status
        )


def estimating_functions(problem: Problem, stack: Any) -> Array:
    """Each cluster's estimating equations, for every model, at the coefficients that you give.

    It is a pure JAX function. Append equations of your own to its columns, and their sandwich
    variance will allow for everything that the fit estimated.

    Args:
        problem: The result of `prepare` or of `Problem.from_arrays`.
        stack: The coefficients of every model, in the order of `problem.stack_names`.

    Returns:
        An array with a row for each cluster, in the order of the sorted ids, and a column for each
        equation. Each column sums to 0 at `solve(problem).stack`. The marginal model's columns are
        NaN if the pairs' weights do not exist at these coefficients, or if summing them needs a
        larger `pair_terms` in `prepare`.

    Examples:
        >>> data = gj.simulate.parzen_trial(clusters=30, sizes=(20, 40), seed=1)
        >>> problem = gj.prepare("y ~ arm", data, cluster="cluster")
        >>> equations = gj.estimating_functions(problem, gj.solve(problem).stack)
        >>> equations.shape, bool(np.abs(equations.sum(0)).max() < 1e-4)
        ((30, 3), True)
    """
    _check_problem("estimating_functions", problem)
    require_float64("estimating_functions", (problem, stack))
    if jnp.shape(stack) != (len(problem.stack_names),):
        raise DataError(
            f"estimating_functions: give the {len(problem.stack_names)} coefficients of "
            f"problem.stack_names, as in solve(problem).stack, not the shape {jnp.shape(stack)}."
        )
    with library_settings():
        return call_jitted(
            None, evaluate_stacked_scores, problem._traced, jnp.asarray(stack, float)
        )


def _check_problem(where: str, problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise DataError(
            f"{where}: give a Problem, from prepare or Problem.from_arrays, not a "
            f"{type(problem).__name__}."
        )
