"""The root of a user's equations, whose parameters and equations may be in any units.

Newton and the chains need parameters in which a change of 1 is large. A formula's design gives
those, and here they come from the equations: a parameter's unit is the root mean square of the
rows' influence on it. That changes with the point, so a root is checked in its own units. The same
code runs on NumPy's arrays for `m_estimate`, and on JAX's inside `m_solve`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gee2jax.backend.executor import BlockPass, Executor
from gee2jax.backend.runtime import EitherArray, get_namespace
from gee2jax.backend.subsampling import SamplingFrame
from gee2jax.equations.estimators import ParameterScaling, RowEquations, sum_row_products
from gee2jax.estimation.m_problem import apply_scaling
from gee2jax.estimation.roots import SolverStrategy
from gee2jax.estimation.stage import Equations
from gee2jax.estimation.subsampling import run_chains
from gee2jax.estimation.system import DerivativeLevel, System, evaluate_local_jacobians
from gee2jax.inference.sandwich import Sandwich, StackedEquations, WithinStrata
from gee2jax.solvers import linear
from gee2jax.solvers.chains import PooledChains
from gee2jax.solvers.newton import Control, EvaluationPoint, find_root
from gee2jax.solvers.protocol import RUNNING, Status, run_solver
from gee2jax.solvers.steps import compute_newton_step

MAX_CONDITION_NUMBER = 1e12
"""The condition number past which the equations do not determine the parameters."""
_ATTEMPTS = np.array(
    [(1, 2, 0), (1, 2, 1), (1e30, np.inf, 0), (1e30, np.inf, 1)]
    + [(16.0**-k, 2, 0) for k in range(1, 6)]
)
"""Each one's factor on the longest step; the size of equations from which a step is taken back,
where they start at no more than 1; and whether stacked models are solved in turn."""
_MAX_SETTLED_STEP = 1e-4
"""Solved in turn, a parameter waits while one that it depends on takes longer steps than this."""
_MAX_PERTURBATIONS = 4
"""Moves away from a start at which the derivative is singular."""
_MAX_ROUNDS = 40
_NEGLIGIBLE_STEP = 1e-8


class Linearization(NamedTuple):
    """The equations at one point, in the user's coordinates."""

    params: EitherArray
    scores: EitherArray
    breads: EitherArray
    products: EitherArray
    """Each cluster's U_i, minus its derivative, and its `sum_row_products`."""
    row_count: EitherArray
    is_rough: EitherArray = None
    """Whether `smooth_breads` has replaced some equation's derivatives by secants."""

    @staticmethod
    def evaluate(params: EitherArray, model: Equations, executor: Executor) -> "Linearization":
        return executor.run(_linearize_clusters, model, params)

    @property
    def is_finite(self) -> EitherArray:
        total = self.scores.sum() + self.breads.sum() + self.products.sum()
        return get_namespace(total).isfinite(total)

    def equilibrate(self) -> tuple[EitherArray, EitherArray, EitherArray]:
        """The bread with entries of at most 1, and what its rows and its columns were divided by.

        The clusters' own sizes set the factors, so that a sum which cancels stays near 0.
        """
        xp, sizes = get_namespace(self.breads), abs(self.breads).sum(0)
        left, right = xp.ones((len(sizes), 1)), xp.ones((1, len(sizes)))
        for _ in range(8):  # Ruiz's equilibration
            across, down = ((sizes / left / right).max(axis, keepdims=True) for axis in (1, 0))
            left = left * xp.sqrt(xp.where(across > 0, across, 1.0))
            right = right * xp.sqrt(xp.where(down > 0, down, 1.0))
        return self.breads.sum(0) / left / right, left[:, 0], right[0]

    def invert_bread(self) -> EitherArray:
        """The inverse is NaN if the bread is numerically singular."""
        xp, (matrix, left, right) = get_namespace(self.breads), self.equilibrate()
        inverse = linear.solve(matrix, xp.eye(len(matrix)))
        return (
            xp.where(abs(inverse).max() < MAX_CONDITION_NUMBER, inverse, np.nan)
            / right[:, None]
            / left
        )

    def find_dependencies(self) -> EitherArray:
        """Whether each parameter (rows) rests on all of another's equations (columns), and more."""
        _, left, right = self.equilibrate()
        uses = 1.0 * (abs(self.invert_bread() * right[:, None] * left) > 1e-12)
        within = (1 - uses) @ uses.T == 0
        return within & ~within.T

    def compute_scaling(self) -> ParameterScaling:
        """Coordinates that are 0 here, and in which the bread is the identity."""
        xp, inverse, total = get_namespace(self.breads), self.invert_bread(), self.products.sum(0)
        # A parameter may have no variance, as the uptake of an arm that is offered nothing. Its
        # unit must then stay above the rounding errors of its variance, itself and the others.
        variance = ((inverse @ total) * inverse).sum(1)
        rounding = 1e-14 * ((abs(inverse) @ abs(total)) * abs(inverse)).sum(1)
        unit = xp.maximum(
            xp.sqrt(self.row_count * (abs(variance) + rounding)), 1e-7 * abs(self.params)
        )
        right = self.equilibrate()[2]
        unit = xp.where(unit == 0, 0.0, xp.maximum(unit, 1e-12 * (unit * right).max() / right))
        unit = xp.where(unit == 0, 1.0, unit)
        return ParameterScaling(self.params, unit, inverse / unit[:, None])

    def create_sandwich(
        self, scaling: ParameterScaling, strata: WithinStrata | None = None
    ) -> Sandwich:
        """In those coordinates. Fay and Graubard's factors are for the user's own equations."""
        breads = scaling.mixing @ self.breads * scaling.unit
        stack = StackedEquations(
            [self.scores @ scaling.mixing.T], {(0, 0): breads.sum(0)}, {(0, 0): breads}
        )
        return Sandwich(stack, [scaling.mixing.T], strata=strata)

    def perturb_params(self, moves: EitherArray) -> EitherArray:
        """A least squares step, which a singular bread allows. Later moves also leave a saddle."""
        xp, (matrix, left, right) = get_namespace(self.breads), self.equilibrate()
        normal = matrix.T @ matrix + 1e-10 * xp.eye(len(matrix))
        step = linear.solve(normal, matrix.T @ (self.scores.sum(0) / left)[:, None])[:, 0] / right
        aside = 0.1 * (1.5 + np.cos(np.arange(len(step)))) * (abs(self.params) + 1e-2)
        return self.params + step + (moves > 0) * aside


def _linearize_clusters(executor: Executor, model: Equations, params: EitherArray) -> Linearization:
    xp, size = get_namespace(params), len(params)
    term = apply_scaling(model, ParameterScaling(params, xp.ones(size), xp.eye(size))).terms[0]
    block_pass = BlockPass(_linearize_block, term.source, term.partition, lambda take: ())
    scores, jacobians, products, row_counts = executor.map_blocks(block_pass)[1]
    return Linearization(params, scores, -jacobians, products, row_counts.sum())


def _linearize_block(source: RowEquations) -> tuple[EitherArray, ...]:
    """At the centre: each cluster's equations, their Jacobian, row products and row count."""
    origin = jnp.zeros((source.block.clusters, len(source.scaling.center)))
    scores, (jacobians,), _ = evaluate_local_jacobians(source, origin, (), origin, jnp.ones(()))
    return scores, jacobians, sum_row_products(source), source.block.sum(source.weight)


class RootSearch(NamedTuple):
    params: EitherArray
    status: EitherArray
    steps: EitherArray
    origin: EitherArray
    """Where Newton last started, and where the next attempt will."""
    unit: EitherArray
    first_step_length: EitherArray
    """The units there, and the length of the first step in them."""
    newton_status: EitherArray
    """The status with which Newton came to `params`, if it did."""
    first_end: EitherArray
    first_failure: EitherArray
    """Where the first attempt ended, and how, if it failed."""
    attempt: EitherArray
    perturbation_count: EitherArray
    round_count: EitherArray
    last_linearization: Linearization
    """The last evaluation, which precedes the step to `params`."""

    def linearize_root(self, model: Equations, executor: Executor) -> Linearization:
        """The equations at `params`, without another pass if the last step was negligible."""
        step = self.params - self.last_linearization.params
        if not (
            abs(step) <= _NEGLIGIBLE_STEP * self.last_linearization.compute_scaling().unit
        ).all():
            return Linearization.evaluate(self.params, model, executor)
        scores = self.last_linearization.scores - self.last_linearization.breads @ step
        return self.last_linearization._replace(params=self.params, scores=scores)


@dataclass(frozen=True, eq=False)
class RescalingSolver:
    """Newton's method, which continues in new units for as long as it halves the distance left.

    When it does not, the next attempt returns to the last good point, and takes other steps. One
    `step` of this `Solver` is a linearization, followed by at most one run of `find_root`.
    """

    executor: Executor
    model: Equations
    control: Control

    def init(self, start: EitherArray) -> RootSearch:
        xp, size = get_namespace(start), len(start)
        zero, running = _encode_status(start, 0), _encode_status(start, RUNNING)
        units, square = (
            (xp.ones(size), xp.ones(())),
            xp.zeros((len(self.model.cluster_weights), size, size)),
        )
        unevaluated = Linearization(start, square[:, 0], square, square, xp.zeros(()))
        return RootSearch(
            start, running, zero, start, *units, running, start, zero, zero, zero, zero, unevaluated
        )

    def terminate(self, state: RootSearch) -> EitherArray:
        return state.status != RUNNING

    def step(self, state: RootSearch) -> RootSearch:
        xp = get_namespace(state.params)
        linearization = Linearization.evaluate(state.params, self.model, self.executor)
        scaling = linearization.compute_scaling()
        state = state._replace(round_count=state.round_count + 1, last_linearization=linearization)
        step = scaling.unit * (scaling.mixing @ linearization.scores.sum(0))
        is_regular = linearization.is_finite & xp.isfinite(step).all()
        # Where every residual is 0, the new units are rounding errors.
        tolerance = xp.maximum(100 * self.control.tol * scaling.unit, 1e-13 * state.unit)
        has_converged = (abs(step) <= tolerance).all() & (state.newton_status == Status.CONVERGED)
        continues = abs(step / state.unit).max() < state.first_step_length / 2
        continues &= (state.round_count < _MAX_ROUNDS) & (state.newton_status != Status.MAX_STEPS)
        after_newton = xp.where(
            is_regular & has_converged, 0, xp.where(is_regular & continues, 1, 2)
        )
        choice = xp.where(state.newton_status == RUNNING, xp.where(is_regular, 1, 3), after_newton)
        converged = _encode_status(step, Status.CONVERGED.value)
        branches: list[Callable[[], RootSearch]] = [
            lambda: state._replace(params=state.params + step, status=converged),
            lambda: self._run_newton(state, scaling, step),
            lambda: _start_next_attempt(state),
            lambda: _perturb_singular_point(state),
        ]
        return branches[int(choice)]() if xp is np else jax.lax.switch(choice, branches)

    def _run_newton(
        self, state: RootSearch, scaling: ParameterScaling, step: EitherArray
    ) -> RootSearch:
        """`scaling` and Newton's `step` are those of `state.last_linearization`."""
        xp, size, groups = get_namespace(step), len(step), self.model.groups
        max_step, ceiling, in_turn = xp.asarray(_ATTEMPTS)[state.attempt]
        system = System(apply_scaling(self.model, scaling), [], self.executor)
        earlier = in_turn * state.last_linearization.find_dependencies()

        def linearize(point: EvaluationPoint) -> tuple[EitherArray, EitherArray, None]:
            if xp is np and not point.params.any():  # `step` has this pass's results
                total, bread = step / scaling.unit, np.eye(size)
            else:
                total, (bread,), *_ = system.evaluate(point.params, 1.0, DerivativeLevel.BREAD)
            full_step = compute_newton_step(bread, total, groups)
            is_waiting = earlier @ (abs(full_step) > _MAX_SETTLED_STEP) > 0
            total = total - bread @ xp.where(is_waiting, full_step, 0.0)
            return xp.where(abs(total).max() <= ceiling, total, np.nan), bread, None

        control = self.control._replace(force_newton=True, max_step=max_step, evaluates_root=False)
        root = find_root(linearize, xp.zeros(size), groups, control)
        return state._replace(
            params=state.params + scaling.unit * root.params,
            steps=state.steps + root.steps,
            origin=state.params,
            unit=scaling.unit,
            first_step_length=abs(step / scaling.unit).max(),
            newton_status=_encode_status(step, root.status),
        )


def _encode_status(like: EitherArray, code: EitherArray) -> EitherArray:
    """`code` as an int64 scalar in the namespace of `like`."""
    return get_namespace(like).asarray(code, np.int64)


def _perturb_singular_point(state: RootSearch) -> RootSearch:
    xp, linearization = get_namespace(state.params), state.last_linearization
    has_failed = ~linearization.is_finite | (state.perturbation_count == _MAX_PERTURBATIONS)
    is_undefined = ~linearization.is_finite & (state.perturbation_count == 0)
    status = xp.where(is_undefined, Status.INVALID_DATA.value, Status.UNIDENTIFIED.value)
    return state._replace(
        params=linearization.perturb_params(state.perturbation_count),
        status=_encode_status(state.params, xp.where(has_failed, status, RUNNING)),
        first_end=xp.where(linearization.is_finite, state.params, state.first_end),
        perturbation_count=state.perturbation_count + 1,
    )


def _start_next_attempt(state: RootSearch) -> RootSearch:
    xp, is_first, status = get_namespace(state.params), state.attempt == 0, state.newton_status
    status = xp.where(status == Status.CONVERGED, Status.DIVERGED.value, status)
    failure = xp.where(is_first, status, state.first_failure)
    return state._replace(
        params=state.origin,
        status=xp.where(state.attempt == len(_ATTEMPTS) - 1, failure, RUNNING),
        newton_status=_encode_status(state.params, RUNNING),
        first_end=xp.where(is_first, state.params, state.first_end),
        first_failure=failure,
        attempt=state.attempt + 1,
    )


def _search_root(
    executor: Executor, model: Equations, start: EitherArray, control: Control
) -> RootSearch:
    solver = RescalingSolver(executor, model, control)
    return run_solver(solver, solver.init(start))


def solve_row_equations(
    executor: Executor,
    model: Equations,
    start: EitherArray,
    strategy: SolverStrategy,
    pool: SamplingFrame | None = None,
    key: jax.Array | None = None,
) -> tuple[RootSearch, PooledChains | None]:
    """The search for the root, after any chains, which are given in the user's coordinates.

    It runs even after unpolished chains, since chains that drift look like any others. They all
    diverge if the bread is singular at `start`.
    """
    chains = None
    if strategy.chains is not None:
        assert pool is not None
        scaling = Linearization.evaluate(start, model, executor).compute_scaling()
        system = System(apply_scaling(model, scaling), [], executor)
        chains = run_chains(system, strategy.chains, pool, 0, key)[0]
        chains = chains._replace(
            traces=start + scaling.unit * chains.traces,
            average=start + scaling.unit * chains.average,
            deviations=scaling.unit * chains.deviations,
        )
        start = chains.average
    return executor.run(_search_root, model, start, strategy.control), chains
