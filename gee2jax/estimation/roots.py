"""The root of each stage's equations, by Newton's method or the chains, with one set of guards."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from gee2jax.backend.executor import Executor
from gee2jax.backend.runtime import EitherArray, get_namespace
from gee2jax.backend.subsampling import SamplingFrame
from gee2jax.equations.weights import MAX_SERIES_TERMS, SERIES_TOLERANCE, count_series_terms
from gee2jax.estimation.stage import Equations, compute_start, get_part_slices
from gee2jax.estimation.subsampling import check_chains, run_chains
from gee2jax.estimation.system import DerivativeLevel, Evaluation, System
from gee2jax.inference.sandwich import StackedEquations, has_unbounded_variance
from gee2jax.preparation.config import ROLES, SolverOption
from gee2jax.solvers.chains import PooledChains, Stochastic
from gee2jax.solvers.newton import (
    TRUST_RADIUS,
    BroydenSolver,
    Control,
    EvaluationPoint,
    Newton,
    Root,
    find_root,
)
from gee2jax.solvers.protocol import Status, run_solver
from gee2jax.solvers.steps import compute_newton_step

LARGE_ROW_COUNT = 2**16
"""From this many rows on, the host executor approaches the root with few derivative passes."""

_ROUGH_CONTROL = Control(tol=0.05, max_steps=12, observed_information=math.nan)
_MIN_SAMPLE_CLUSTERS = 40
_ACCURACY = 1e-5
"""On large data the sandwich is computed before the last step. That may change a standard error by
half of this fraction."""
_MAX_STEP_NEAR_ROOT = 0.05
"""A Newton step this short shows that a root is there."""
_MAX_NARROW_PARAMETERS = 24
"""With up to this many parameters, a pass with derivatives costs little more than one without."""


class Derivatives(NamedTuple):
    """What a model gives the sandwich. Breads are as in `Evaluation`."""

    scores: EitherArray
    breads: list[EitherArray]
    by_cluster: list[EitherArray] | None
    raised_count: EitherArray

    @staticmethod
    def from_evaluation(evaluation: Evaluation, stacked_count: int) -> "Derivatives":
        """Only the first `stacked_count` parameters are in the sandwich."""

        def trim(breads: list[EitherArray]) -> list[EitherArray]:
            return [
                breads[0][..., :stacked_count, :stacked_count],
                *(cross[..., :stacked_count, :] for cross in breads[1:]),
            ]

        assert evaluation.scores is not None
        by_cluster = evaluation.by_cluster and trim(evaluation.by_cluster)
        scores = evaluation.scores[:, :stacked_count]
        return Derivatives(scores, trim(evaluation.breads), by_cluster, evaluation.raised_count)


class StageSolution(NamedTuple):
    params: EitherArray
    status: EitherArray
    steps: EitherArray
    series_ratio: EitherArray
    """As in `Evaluation`."""
    derivatives: Derivatives | None
    chains: PooledChains | None = None
    exact_params: EitherArray = None
    """Newton's root, when the chains' average is reported in its place."""
    is_unstable: bool | None = None
    """Whether the equations' actual derivative is far from the expected one."""

    @property
    def converged(self) -> EitherArray:
        return self.status == Status.CONVERGED.value


class SolverStrategy(NamedTuple):
    """How one stage is solved: by Newton's method under `control`, after any `chains`."""

    control: Control
    chains: Stochastic | None = None
    allows_restarts: bool = False


def choose_strategy(
    model: Equations, solver: SolverOption, bread: str, get_pool: Callable[[], SamplingFrame | None]
) -> SolverStrategy:
    """Resolve the caller's `solver=`. Raises a `DataError` if it cannot solve `model`."""
    control = Control(observed_information=get_observed_information(model.role, bread))
    if isinstance(solver, Newton):
        control = control._replace(tol=float(solver.tol), max_steps=int(solver.max_steps))
        return SolverStrategy(control)
    if isinstance(solver, Stochastic):
        check_chains(model, solver, get_pool())
        return SolverStrategy(control, solver)
    return SolverStrategy(control, allows_restarts=True)


def get_observed_information(role: str, bread: str) -> float:
    """Only the marginal model's bread may be the expected one."""
    return float(role != "target" or bread == "observed")


def solve_stages(
    models: Sequence[Equations],
    executor: Executor,
    solve: Callable[[int, System], StageSolution],
    frequencies: EitherArray = None,
) -> list[StageSolution]:
    """Call `solve` with each model's index and system in turn. One that fails passes NaN on."""
    solutions: list[StageSolution] = []
    for index, model in enumerate(models):
        earlier = [(solutions[k], models[k].stacked_count) for k in model.dependencies]
        upstream = [
            get_namespace(s.params).where(s.converged, s.params[:n], np.nan) for s, n in earlier
        ]
        solutions.append(solve(index, System(model, upstream, executor, frequencies)))
    return solutions


def get_first_failure(solutions: Sequence[StageSolution]) -> EitherArray:
    """The status of the first model that did not converge, or else CONVERGED."""
    status = solutions[-1].status
    for solution in solutions[-2::-1]:
        status = get_namespace(status).where(solution.converged, status, solution.status)
    return status


def solve_stage(
    system: System,
    control: Control,
    level: DerivativeLevel,
    start: EitherArray = None,
    bread: EitherArray = None,
) -> StageSolution:
    """Newton's root, with the derivatives of `level`. `bread` is a rough one at `start`."""
    return system.run(*build_solve_call(system, control, level, start, bread))


def build_solve_call(
    system: System,
    control: Control,
    level: DerivativeLevel,
    start: EitherArray = None,
    bread: EitherArray = None,
) -> tuple[Any, ...]:
    """The arguments of `System.run` and `System.precompile` that solve a stage."""
    return _solve_stage, control, level, start, bread if is_large(system) else None


def _solve_stage(
    system: System, control: Control, level: DerivativeLevel, start: EitherArray, bread: EitherArray
) -> StageSolution:
    reduced = system.summarize().attach_bias_terms()
    model = replace(system.equations, bias_terms=reduced.equations.bias_terms)
    is_summarized, system = system.can_summarize, replace(system, equations=model)
    is_traced, needs_sandwich = system.executor.is_traced, level >= DerivativeLevel.SANDWICH
    # The last step's evaluation serves the sandwich, unless that needs cross breads too.
    reuses_last = needs_sandwich and not (system.upstream and (is_traced or is_summarized))

    def linearize(point: EvaluationPoint) -> tuple[Any, EitherArray, Evaluation]:
        is_full = reuses_last and (is_traced or point.is_last)
        step_level = level if is_full else DerivativeLevel.BREAD
        evaluation = reduced.evaluate(point.params, point.observed, step_level)
        return evaluation.total, evaluation.breads[0], evaluation

    if start is None:
        start = compute_start(system.executor, model)
    root = None
    if is_large(reduced) and control._replace(observed_information=1.0) == Control():
        params, inverse, steps = _approach_root(reduced, start, bread)
        if inverse is not None:
            total, *derivatives = linearize(
                EvaluationPoint(params, control.observed_information, True)
            )
            if abs(step := inverse @ total).max() < TRUST_RADIUS:
                start = params + step
            if abs(step).max() < _get_step_tolerance(model, params):
                root = Root(start, np.int64(Status.CONVERGED), np.int64(steps + 1), *derivatives)
        control = control._replace(warm_start=inverse is not None)
    root = root or find_root(linearize, start, model.groups, control)
    last = root.auxiliary
    if needs_sandwich and last.scores is None:
        last = system.evaluate(root.params, control.observed_information, level)
    return StageSolution(
        root.params,
        validate_root(model, root, last.series_ratio),
        root.steps,
        last.series_ratio,
        Derivatives.from_evaluation(last, model.stacked_count) if needs_sandwich else None,
    )


def validate_root(model: Equations, root: Root, series_ratio: EitherArray) -> EitherArray:
    """The status, after the guards that a root must pass."""
    xp, status = get_namespace(root.params), root.status
    is_binomial = model.family is not None and model.family.distribution.models_probabilities
    if model.dependencies and model.role == "target" and is_binomial:
        # A nuisance model's penalty under separation can give the target a spurious root.
        is_spurious = has_unbounded_variance(
            root.bread[: model.stacked_count, : model.stacked_count], model.sizes.mean
        )
        status = xp.where(is_spurious & (status == Status.CONVERGED), Status.DIVERGED.value, status)
    if model.pair_terms:
        is_inaccurate = series_ratio**model.pair_terms > SERIES_TOLERANCE
        status = xp.where(is_inaccurate, Status.PAIR_WEIGHTS.value, status)
    return status


def lengthen_series(model: Equations, series_ratios: EitherArray) -> Equations | None:
    """The model with the longer series of pair weights that some ratio needs, if one would do."""
    needed = [n for n in map(count_series_terms, np.ravel(series_ratios)) if n <= MAX_SERIES_TERMS]
    if not model.pair_terms or max(needed, default=0) <= model.pair_terms:
        return None
    return model.with_pair_terms(min(4 ** math.ceil(math.log(max(needed), 4)), MAX_SERIES_TERMS))


def is_large(system: System) -> bool:
    """Whether the root should be approached with few passes that take derivatives."""
    if system.equations.has_leverage_passes:
        return False
    term = system.equations.terms[0]
    row_count = term.partition.block_count * term.rows
    return system.executor.should_minimize_passes(row_count >= LARGE_ROW_COUNT)


def _get_step_tolerance(model: Equations, params: np.ndarray) -> float:
    """A cluster's weight is 1/(1 + nρ), so it is most sensitive where n is large and ρ is small.

    A cluster that dominates has a score near 0, which is sensitive too.
    """
    icc, sensitivity = get_part_slices(model.sizes).icc, 0.0
    if model.sizes.icc:
        level = params[icc] @ model.constants[icc]
        lowest = level - 1.5 * np.linalg.norm(params[icc] - level * model.constants[icc])
        sensitivity = model.max_cluster_size / (
            1 + model.max_cluster_size * max(np.tanh(lowest), 0.0)
        )
    return _ACCURACY / (max(sensitivity, 5.0) + 300 * model.max_pair_fraction)


def _approach_root(
    system: System, start: EitherArray, bread: EitherArray
) -> tuple[Any, EitherArray, int]:
    """A point near the root, the inverse of the bread there or None, and the number of steps.

    Newton solves the equations of a few blocks, unless those have too few clusters. Passes over all
    blocks continue from there, and only one of them may take derivatives.
    """
    steps = 0
    if bread is None:
        sizes = np.diff(system.equations.terms[0].partition.bounds)
        count = math.ceil(0.7 * len(sizes) ** 0.5)
        blocks = ((np.arange(count) + 0.5) * len(sizes) / count).astype(int)
        sampled, total = system.executor.global_sum(np.array([sizes[blocks].sum(), sizes.sum()]))
        is_enough = sampled >= max(_MIN_SAMPLE_CLUSTERS, 2 * len(start))
        sample = replace(system, blocks=blocks.tolist()) if is_enough else system

        def linearize(point: EvaluationPoint) -> tuple[Any, EitherArray, None]:
            evaluation = sample.evaluate(point.params, point.observed, DerivativeLevel.BREAD)
            return evaluation.total, evaluation.breads[0], None

        root = find_root(linearize, start, system.equations.groups, _ROUGH_CONTROL)
        if root.status != Status.CONVERGED:
            return start, None, 0
        start, steps = root.params, int(root.steps)
        bread = root.bread * (total / sampled if is_enough else 1.0)

    def evaluate(params: np.ndarray, may_differentiate: bool) -> tuple[Any, EitherArray]:
        is_exact = may_differentiate and len(params) <= _MAX_NARROW_PARAMETERS
        level = DerivativeLevel.BREAD if is_exact else DerivativeLevel.VALUES
        evaluation = system.evaluate(params, 1.0, level)
        return evaluation.total, evaluation.breads[0] if is_exact else None

    tolerance = _get_step_tolerance(system.equations, start) / 2
    solver = BroydenSolver(evaluate, bread, tolerance)
    state = run_solver(solver, solver.init(start))
    inverse = state.inverse_bread if state.status == Status.CONVERGED else None
    return state.params, inverse, steps + state.step_count


def stack_derivatives(
    solutions: Sequence[StageSolution], models: Sequence[Equations], by_cluster: Any = None
) -> StackedEquations:
    """`by_cluster` replaces the clusters' breads, if they were not kept."""
    scores, totals, breads = [], dict[Any, Any](), dict[Any, Any]()
    for index, (solution, model) in enumerate(zip(solutions, models, strict=True)):
        derivatives = solution.derivatives
        assert derivatives is not None
        keys = [(index, earlier) for earlier in (index, *model.dependencies)]
        scores.append(derivatives.scores)
        totals.update(zip(keys, derivatives.breads, strict=True))
        breads.update(zip(keys, derivatives.by_cluster or (), strict=False))
    return StackedEquations(scores, totals, breads if len(breads) == len(totals) else by_cluster)


def format_model_name(role: str) -> str:
    """What messages call a model. "target" is only the key of `solver=`."""
    return "marginal" if role == "target" else role


def solve_model(
    system: System,
    strategy: SolverStrategy,
    level: DerivativeLevel,
    pool: SamplingFrame | None = None,
    key: Array | None = None,
    solve: Callable[..., StageSolution] = solve_stage,
) -> StageSolution:
    """Chains draw from `pool`. `solve` is `solve_stage`, or a transformation of it."""
    control, solver = strategy.control, strategy.chains
    if solver is None:
        return solve(system, control, level)

    assert pool is not None
    model, corrected = system.equations, system
    if model.icc_method == "corrected":
        bias_terms = system.run(_compute_bias_terms)
        corrected = replace(system, equations=replace(model, bias_terms=bias_terms))
    chains, bread = run_chains(corrected, solver, pool, ROLES.index(model.role), key)
    system = system if system.executor.is_traced else corrected  # `solve` differentiates the terms
    xp, average = get_namespace(chains.average), chains.average

    def attach_chains(solution: StageSolution) -> StageSolution:
        status = xp.where(chains.converged.any(), solution.status, Status.CHAINS_DIVERGED.value)
        return solution._replace(status=status, chains=chains)

    if solver.polish:
        return attach_chains(solve(system, control, level, average, bread))
    evaluation = system.evaluate(average, control.observed_information, level)
    zero, ratio = xp.zeros((), int), evaluation.series_ratio
    step = compute_newton_step(evaluation.breads[0], evaluation.total, model.groups)
    status = validate_root(model, Root(average, zero, zero, evaluation.breads[0]), ratio)
    exact = average + step
    if not (
        is_large(system) and status == Status.CONVERGED and abs(step).max() < _MAX_STEP_NEAR_ROOT
    ):
        # Newton runs even so: chains that drift to infinity look like any others.
        root_level = level if system.executor.is_traced else DerivativeLevel.BREAD
        root = solve(system, control, root_level, average, bread)
        status, exact = root.status, root.params
    derivatives = Derivatives.from_evaluation(evaluation, model.stacked_count)
    return attach_chains(
        StageSolution(average, status, zero, ratio, derivatives, exact_params=exact)
    )


def _compute_bias_terms(system: System) -> EitherArray:
    return system.attach_bias_terms().equations.bias_terms
