"""The bread of a user's equation whose derivative at the root does not describe its slope.

A sandwich needs the slope of the equations over the estimates' sampling error. A quantile's
equation is a staircase on that scale, so its derivative depends on the few rows next to the root.
Secants over about two standard errors then replace it, as in Woodruff's (1952) interval.
The standard errors depend on the secants in turn, so the two are iterated, as in Brown and Wang's
(2005) induced smoothing. The same code runs on NumPy's arrays and on JAX's.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gee2jax.backend.executor import BlockPass, Executor
from gee2jax.backend.runtime import EitherArray, get_namespace
from gee2jax.equations.estimators import ParameterScaling, RowEquations
from gee2jax.estimation.m_problem import apply_scaling
from gee2jax.estimation.m_roots import Linearization
from gee2jax.estimation.stage import Equations
from gee2jax.estimation.system import evaluate_values
from gee2jax.solvers.protocol import while_loop

_GAP_TOLERANCE = 0.1
"""How far two estimates of a slope may differ, in standard deviations of the equation."""
_MIN_RADIUS = 2.0
"""In standard errors. With p parameters it is at least √p, the length of a typical error."""
_ERROR_TOLERANCE = 0.05
"""The iteration ends once no standard error changes by more than this fraction."""
_MAX_ITERATIONS = 40
_STEP_GROWTH, _MAX_GROWTH_STEPS = 3.0, 80
_MAX_HALVINGS = 60
_ROUNDING = 1e-11
"""A standard error below this fraction of its estimate is rounding error."""


class _Secants(NamedTuple):
    steps: EitherArray
    """(directions, parameters)"""
    odd: EitherArray
    """Each cluster's (U(θ − step) − U(θ + step))/2: (clusters, directions, equations)."""
    even: EitherArray
    """The total of (U(θ − step) + U(θ + step))/2: (directions, equations)."""


class _Iteration(NamedTuple):
    breads: EitherArray
    is_monotone: EitherArray
    change: EitherArray
    """The largest relative change of a standard error in the last update."""
    count: EitherArray


def smooth_breads(root: Linearization, model: Equations, executor: Executor) -> Linearization:
    """`root`, with secants as its breads if an equation is rough. Unstable ones are NaN."""
    xp = get_namespace(root.params)
    fixed = root if xp is np else jax.lax.stop_gradient(root)
    is_rough = _find_rough_equations(fixed, model, executor)
    if xp is np and not is_rough.any():
        return root
    fixed = fixed._replace(breads=_compute_initial_breads(fixed, is_rough, model, executor))
    secant_breads = _iterate_secants(fixed, is_rough, model, executor)
    breads = xp.where(is_rough[:, None], secant_breads, root.breads)
    return root._replace(breads=breads, is_rough=is_rough.any())


def _find_rough_equations(root: Linearization, model: Equations, executor: Executor) -> EitherArray:
    """The equations that vary by row, if the secants of one are not those of a smooth function.

    Richardson's extrapolations from two pairs of secants agree for a smooth function, even if a
    `stop_gradient` gives it another derivative. The steps come from the derivatives, so one rough
    equation can hide another, and all are marked together.
    """
    xp, deviations = get_namespace(root.params), _compute_deviations(root)
    steps = np.array([[1.0], [-1.0]]) ** np.arange(len(deviations)) @ _factor_covariance(root)[0].T
    # An equation that is the same in every row, such as a ratio's, keeps the delta method.
    magnitudes = abs(root.params) + xp.fmin(abs(steps).max(0), 1.0)
    has_variance = deviations > 1e-10 * abs(root.breads).sum(0) @ magnitudes

    def compute_gaps(*fractions: float) -> list[EitherArray]:
        all_steps = xp.concatenate([fraction * steps for fraction in fractions])
        secants = _compute_secants(root, all_steps, model, executor)
        gaps = xp.split(secants.odd - secants.steps @ root.breads.mT, len(fractions), axis=1)
        return [gap / fraction for gap, fraction in zip(gaps, fractions, strict=True)]

    def exceeds_tolerance(gaps: EitherArray) -> EitherArray:
        """The clusters' gaps are added in absolute value, so that none cancels by chance."""
        return has_variance & (abs(gaps).sum(0) > _GAP_TOLERANCE * deviations).any(0)

    is_singular = xp.isnan(steps).any()  # as where one of two quantiles lies in a wide gap
    if xp is np and not is_singular and not exceeds_tolerance(compute_gaps(1)[0]).any():
        return np.zeros_like(has_variance)
    whole, half, quarter = compute_gaps(1, 1 / 2, 1 / 4)
    is_irregular = exceeds_tolerance((4 * half - whole) / 3 - (4 * quarter - half) / 3)
    return has_variance & (is_singular | (is_irregular & exceeds_tolerance(whole)).any())


def _compute_initial_breads(
    root: Linearization, is_rough: EitherArray, model: Equations, executor: Executor
) -> EitherArray:
    """Secants along each parameter. They use no derivative, which may be off by any factor.

    A step grows until it moves some rough equation by a standard deviation.
    """
    xp, deviations = get_namespace(root.params), _compute_deviations(root)
    targets = xp.where(is_rough, deviations, np.inf)

    def grow_steps(state: tuple[EitherArray, ...]) -> tuple[EitherArray, ...]:
        lengths, _, is_growing, count = state
        lengths = xp.where(is_growing, _STEP_GROWTH * lengths, lengths)
        secants = _compute_secants(root, xp.diag(lengths), model, executor)
        actual = secants.steps.diagonal()
        is_short = (abs(secants.odd.sum(0)) < targets).all(1) & (actual == lengths)
        return actual, secants.odd.mT / actual, is_growing & is_short, count + 1

    is_growing = xp.ones(len(is_rough), bool) & is_rough.any()
    breads = while_loop(
        lambda state: state[2].any() & (state[3] < _MAX_GROWTH_STEPS),
        grow_steps,
        (1e-10 * abs(root.params) + 1e-20, root.breads, is_growing, xp.zeros((), int)),
    )[1]
    return xp.where(is_rough[:, None], breads, root.breads)


def _iterate_secants(
    root: Linearization, is_rough: EitherArray, model: Equations, executor: Executor
) -> EitherArray:
    """The clusters' breads whose standard errors are the widths of their own secants."""
    xp, deviations = get_namespace(root.params), _compute_deviations(root)
    radius = max(_MIN_RADIUS, len(is_rough) ** 0.5)

    def update_breads(state: _Iteration) -> _Iteration:
        factor, inverse_factor = _factor_covariance(root._replace(breads=state.breads))
        secants = _compute_secants(root, radius * factor.T, model, executor)
        gaps = secants.odd.mT - state.breads @ secants.steps.T
        # Full updates may cycle between two sets of rows, so later ones are damped.
        damping = 1 / (1 + state.count // 10)
        breads = state.breads + damping * is_rough[:, None] * (gaps @ inverse_factor) / radius
        before = xp.linalg.norm(factor, axis=1)
        after = xp.linalg.norm(root.scores @ root._replace(breads=breads).invert_bread().T, axis=0)
        change = (
            abs(after - before) / (before + 1e3 * _ROUNDING * abs(root.params) + 1e-100)
        ).max()
        # A monotone equation's even part is at most its odd part. A pole has no such bound.
        is_monotone = (abs(secants.even) <= 1.1 * radius * deviations).all(0)
        return _Iteration(breads, is_monotone, change, state.count + 1)

    last = while_loop(
        lambda state: (state.count < _MAX_ITERATIONS) & (state.change > _ERROR_TOLERANCE),
        update_breads,
        _Iteration(root.breads, is_rough, is_rough.any().astype(float), xp.zeros((), int)),
    )
    is_stable = last.is_monotone & (last.change <= _ERROR_TOLERANCE)
    return xp.where(is_stable[:, None], last.breads, np.nan)


def _compute_deviations(root: Linearization) -> EitherArray:
    """The standard deviation of each equation's total."""
    return get_namespace(root.scores).sqrt((root.scores**2).sum(0))


def _factor_covariance(root: Linearization) -> tuple[EitherArray, EitherArray]:
    """F with FF' the robust covariance, and its generalized inverse.

    F is the symmetric root of the correlations, so it does not depend on the parameters' units.
    """
    xp, influence = get_namespace(root.params), root.scores @ root.invert_bread().T
    errors = xp.maximum(xp.linalg.norm(influence, axis=0), _ROUNDING * abs(root.params) + 1e-100)
    standardized = xp.nan_to_num(influence / errors)
    values, vectors = xp.linalg.eigh(standardized.T @ standardized)
    is_kept = values > 1e-12
    roots = xp.sqrt(xp.where(is_kept, values, 1.0))
    factor = errors[:, None] * (is_kept * roots * vectors) @ vectors.T
    return factor, (is_kept / roots * vectors) @ vectors.T / errors


def _compute_secants(
    root: Linearization, steps: EitherArray, model: Equations, executor: Executor
) -> _Secants:
    """Each of `steps` is halved until the equations are finite at both of its ends."""
    xp, (count, size) = get_namespace(root.params), steps.shape
    term = apply_scaling(model, ParameterScaling(root.params, xp.ones(size), xp.eye(size))).terms[0]

    def evaluate_ends(state: tuple[EitherArray, ...]) -> tuple[EitherArray, ...]:
        secants, is_finite, attempt = state
        steps = xp.where((is_finite | (attempt == 0))[:, None], secants.steps, secants.steps / 2)
        points = xp.concatenate([-steps, steps])
        block_pass = BlockPass(
            _evaluate_block, term.source, term.partition, lambda take: (), constants=(points,)
        )
        below, above = xp.split(executor.map_blocks(block_pass)[1], 2, axis=1)
        even = (below + above).sum(0) / 2
        return _Secants(steps, (below - above) / 2, even), xp.isfinite(even).all(1), attempt + 1

    empty = _Secants(steps, xp.zeros((len(root.scores), count, size)), xp.zeros((count, size)))
    # A fit that failed has steps of NaN, which no halving mends.
    attempt_limit = xp.where(xp.isfinite(steps + root.params).all(), _MAX_HALVINGS, 1)
    return while_loop(
        lambda state: ~state[1].all() & (state[2] < attempt_limit),
        evaluate_ends,
        (empty, xp.zeros(count, bool), xp.zeros((), int)),
    )[0]


def _evaluate_block(source: RowEquations, points: EitherArray) -> EitherArray:
    """Each cluster's equations at each of `points`: (clusters, points, equations)."""

    def evaluate_point(point: EitherArray) -> EitherArray:
        local = jnp.broadcast_to(point, (source.block.clusters, len(point)))
        return evaluate_values(source, local, (), local, jnp.ones(()))[0]

    return jax.lax.map(evaluate_point, points).swapaxes(0, 1)
