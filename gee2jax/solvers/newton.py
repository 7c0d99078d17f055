"""Damped Newton iteration, and Broyden's method for approaching a root with few derivatives."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from gee2jax.backend.runtime import EitherArray, get_namespace
from gee2jax.errors import check_between, check_count
from gee2jax.solvers import linear
from gee2jax.solvers.protocol import RUNNING, Status, run_solver
from gee2jax.solvers.steps import ParameterGroups, clip_step, compute_newton_step, compute_step_size

_MAX_RETREATS = 25
_MAX_DRIFT_STEPS = 45
_SHORT_STEP_SIZE = 0.05
TRUST_RADIUS = 0.5
"""A step shorter than this is followed by Newton's own."""
_MAX_BROYDEN_STEPS = 19
_CURVATURE = 4.0


@dataclass(frozen=True)
class Newton:
    """Solve the exact equations: damped scoring steps at first, Newton steps near the root.

    Args:
        tol: Stop when a step changes no predictor by more than this, in root mean square. For
            the identity and inverse links it is relative to the outcome's scale.
        max_steps: Give up after this many steps.

    Examples:
        >>> awards = gj.datasets.achievement_awards()
        >>> fit = gj.gee("bagrut ~ trt", awards, cluster="school", solver=gj.Newton(tol=1e-10))
        >>> fit.diagnostics.converged
        True
    """

    tol: float = 1e-8
    max_steps: int = 100

    def __post_init__(self) -> None:
        check_between("tol", self.tol, 0, 1)
        object.__setattr__(self, "max_steps", check_count("max_steps", self.max_steps))


class Control(NamedTuple):
    """Every field may be traced, so that one executable serves every restart."""

    tol: EitherArray = Newton.tol
    max_steps: EitherArray = Newton.max_steps
    observed_information: EitherArray = 1.0
    """The last evaluation's required `EvaluationPoint.observed`, or NaN for any."""
    force_newton: EitherArray = False
    """Whether every step is Newton's own. That reaches roots which repel scoring steps."""
    warm_start: EitherArray = False
    """Whether the start is so near the root that the first step is Newton's own."""
    max_step: EitherArray = 1.0
    """A factor on the longest step that may be taken."""
    evaluates_root: EitherArray = True
    """If not, it saves a pass once quadratic convergence puts the next step within `tol`."""


class Root(NamedTuple):
    params: Float[EitherArray, " parameters"]
    status: Int[EitherArray, ""]
    steps: Int[EitherArray, ""]
    bread: Float[EitherArray, "parameters parameters"]
    auxiliary: PyTree = None
    """With `bread`, the system's result at its last evaluation."""


class EvaluationPoint(NamedTuple):
    """Where a system is to be evaluated."""

    params: Float[EitherArray, " parameters"]
    observed: Float[EitherArray, ""]
    """With 1 the derivative must be exact. With 0 it may be one that is safer far from the root."""
    is_last: Bool[EitherArray, ""]
    """Whether this will be the last evaluation, if its step is short."""


Linearizer = Callable[[EvaluationPoint], tuple[EitherArray, EitherArray, PyTree]]
"""Gives the equations, minus their derivative, and any pytree for `Root.auxiliary`."""


class NewtonState(NamedTuple):
    root: Root
    base: EitherArray
    """The last point at which the system could be evaluated."""
    step: EitherArray
    size: EitherArray
    """The last step that was taken, and its length."""
    observed: EitherArray
    is_last: EitherArray
    """Both for the next evaluation, as in `EvaluationPoint`."""
    was_scoring: EitherArray
    trust_radius: EitherArray
    """Steps shorter than this are followed by Newton's own."""
    damping: EitherArray
    retreat_count: EitherArray
    drift_count: EitherArray
    """How many consecutive steps have continued in one direction without shrinking."""


def find_root(
    system: Linearizer, start: EitherArray, groups: ParameterGroups, control: Control
) -> Root:
    """A Python loop if `start` is a NumPy array, and a `lax.while_loop` if it is JAX's."""
    solver = NewtonSolver(system, groups, control, get_namespace(start))
    return run_solver(solver, solver.init(start)).root


class NewtonSolver:
    """The `Solver` of `Newton`, on arrays of the namespace `xp`."""

    def __init__(
        self, system: Linearizer, groups: ParameterGroups, control: Control, xp: ModuleType
    ) -> None:
        # With `jit`, the loop reuses the trace from which `init` takes the auxiliary shapes.
        self._system = system if xp is np else jax.jit(system)
        self._groups, self._xp = groups, xp
        self._control = control = Control(*map(xp.asarray, control))
        self._near_size = 0.5 * control.tol**0.5
        self._accepts_any = xp.isnan(control.observed_information)
        self._final_observed = xp.where(self._accepts_any, 0.0, control.observed_information)

    def init(self, start: EitherArray) -> NewtonState:
        xp, control = self._xp, self._control
        zero, false = xp.zeros((), int), xp.zeros((), bool)
        state = NewtonState(
            root=Root(start, zero + RUNNING, zero, xp.zeros((len(start), len(start)))),
            base=start,
            step=xp.zeros_like(start),
            size=xp.asarray(math.inf, float),
            observed=(control.force_newton | control.warm_start).astype(float),
            is_last=false,
            was_scoring=false,
            trust_radius=xp.asarray(TRUST_RADIUS, float),
            damping=xp.ones(()),
            retreat_count=zero,
            drift_count=zero,
        )
        if xp is np:
            return state
        shapes = jax.eval_shape(self._system, EvaluationPoint(start, state.observed, false))[2]
        auxiliary = jax.tree.map(xp.zeros_like, shapes)
        return state._replace(root=state.root._replace(auxiliary=auxiliary))

    def step(self, state: NewtonState) -> NewtonState:
        xp, control, groups = self._xp, self._control, self._groups
        params, steps, last_size = state.root.params, state.root.steps + 1, state.size
        total, bread, auxiliary = self._system(
            EvaluationPoint(params, state.observed, state.is_last)
        )
        step = compute_newton_step(bread, total, groups)
        size = compute_step_size(step, params)
        failed = ~xp.isfinite(size + step.sum())
        is_exact, is_small = state.observed == 1, size < control.tol
        is_onward, is_lasting = step @ state.step > 0, size > 0.8 * last_size
        # Newton's step is trusted only while it shrinks; otherwise score from the same point. It
        # may be longer than a short scoring step that it continues, since those can fall short.
        continues = state.was_scoring & is_onward & (last_size < _SHORT_STEP_SIZE)
        max_size = xp.where(continues, 4 * last_size, last_size)
        stalled = is_exact & (size > max_size) & ~is_small & ~control.force_newton
        moves = ~failed & ~stalled

        oscillates = ~is_onward & is_lasting & ~is_small
        damping = xp.where(oscillates, state.damping / 2, xp.minimum(1.0, 1.5 * state.damping))
        damping = xp.where(moves, xp.where(is_exact, 1.0, damping), state.damping)
        trust_radius = xp.where(stalled, last_size / 4, state.trust_radius)
        drift_count = (state.drift_count + 1) * (is_onward & is_lasting)
        drift_count = xp.where(moves, drift_count, state.drift_count)
        retreat_count = state.retreat_count + failed
        is_last = moves & (is_small | (is_exact & (size < self._near_size)))
        is_trusted = moves & ((size < trust_radius) | control.force_newton)
        diverged = (failed & (steps == 1)) | (retreat_count > _MAX_RETREATS)
        diverged |= drift_count > _MAX_DRIFT_STEPS
        converged = (
            ~failed & is_small & (self._accepts_any | (state.observed == self._final_observed))
        )
        is_quadratic = moves & is_exact & ~state.was_scoring & (steps > 1) & (size < last_size / 10)
        next_size = size * xp.where(is_quadratic, size / last_size, 1.0) ** 2
        converged |= moves & (next_size < control.tol) & ~control.evaluates_root
        status = xp.where(steps >= control.max_steps, Status.MAX_STEPS.value, RUNNING)
        status = xp.where(diverged, Status.DIVERGED.value, status)
        status = xp.where(converged, Status.CONVERGED.value, status).astype(int)

        forward = params + damping * clip_step(step, params, groups, control.max_step)
        backward = xp.where(failed, (params + state.base) / 2, params)
        return NewtonState(
            Root(xp.where(moves, forward, backward), status, steps, bread, auxiliary),
            xp.where(failed, state.base, params),
            xp.where(moves, step, state.step),
            xp.where(moves, size, last_size),
            xp.where(is_last, self._final_observed, is_trusted.astype(float)),
            is_last,
            ~is_exact,
            trust_radius,
            damping,
            retreat_count,
            drift_count,
        )

    def terminate(self, state: NewtonState) -> EitherArray:
        return state.root.status != RUNNING


class BroydenState(NamedTuple):
    params: np.ndarray
    inverse_bread: np.ndarray
    total: np.ndarray
    """The equations before the last step."""
    step: np.ndarray
    step_size: float
    step_count: int
    status: int
    """With `Status.CONVERGED`, `params` should be within the tolerance of the root."""


@dataclass(frozen=True)
class BroydenSolver:
    """Approaches a root from a rough `bread`, mostly by the equations' values (Broyden 1965).

    `evaluate(params, may_differentiate)` gives the values in NumPy, and the exact bread or None.
    `may_differentiate` is true at the second step only.
    """

    evaluate: Callable[[np.ndarray, bool], tuple[np.ndarray, np.ndarray | None]]
    bread: np.ndarray
    tol: float

    def init(self, start: np.ndarray) -> BroydenState:
        inverse, empty = linear.invert(self.bread), np.zeros(0)
        return BroydenState(start, inverse, empty, empty, TRUST_RADIUS, 0, RUNNING)

    def step(self, state: BroydenState) -> BroydenState:
        count, inverse, step = state.step_count + 1, state.inverse_bread, state.step
        total, exact_bread = self.evaluate(state.params, count == 2)
        if exact_bread is not None:
            inverse = linear.invert(exact_bread)
        elif count > 1:
            predicted = inverse @ (state.total - total)
            inverse = inverse + np.outer(step - predicted, step @ inverse) / (step @ predicted)
        step = inverse @ total
        size = float(compute_step_size(step, state.params))
        if not size < min(2 * state.step_size, TRUST_RADIUS):
            return state._replace(step_count=count, status=Status.DIVERGED)
        # The next step should shrink as this one did or, after Newton's own, to about its square.
        contraction = size / state.step_size if exact_bread is None else _CURVATURE * size
        status = Status.MAX_STEPS if count == _MAX_BROYDEN_STEPS else RUNNING
        if size * (1.0 if count == 1 else contraction) < self.tol:
            status = Status.CONVERGED
        return BroydenState(state.params + step, inverse, total, step, size, count, status)

    def terminate(self, state: BroydenState) -> bool:
        return state.status != RUNNING
