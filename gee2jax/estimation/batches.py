"""Batches of fits that share a design: resampled clusters, reallocated arms, or many outcomes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from gee2jax.backend.blocks import LocalMap
from gee2jax.backend.executor import Executor
from gee2jax.backend.layout import HostTiler
from gee2jax.backend.placement import ExecutionRequest
from gee2jax.backend.runtime import EitherArray, get_namespace, library_settings
from gee2jax.equations.estimators import AssignmentEquations
from gee2jax.estimation.assembly import StackedProblem, build_problem, create_strata_adjustment
from gee2jax.estimation.exposures import can_condense_exposures, condense_exposures
from gee2jax.estimation.outcome_covariates import EquationUpdates, OwnColumns
from gee2jax.estimation.prediction import LogitSummary, summarize_logits
from gee2jax.estimation.roots import (
    StageSolution,
    get_first_failure,
    get_observed_information,
    lengthen_series,
    solve_stage,
    solve_stages,
    stack_derivatives,
)
from gee2jax.estimation.stage import Equations, MappedTerm, compute_start, replace_nodes
from gee2jax.estimation.system import DerivativeLevel, System
from gee2jax.inference.sandwich import (
    MAX_BLEND_WEIGHT,
    Sandwich,
    WithinStrata,
    choose_blend,
    is_valid_covariance,
)
from gee2jax.preparation.study import Study, Subjects
from gee2jax.solvers import linear
from gee2jax.solvers.newton import TRUST_RADIUS, Control
from gee2jax.solvers.protocol import Status

_MAX_VECTORIZED_STEPS = 20
"""Fits that are solved together wait for the slowest, so the few that need more are retried."""
_RELATIVE_TOLERANCE = 1e-6
"""A resample's root is found to this fraction of its distance from the fit's."""
_MAX_CONDITION_NUMBER = 1e8
"""Of a mean's bread. Beyond it an outcome's own covariates may be collinear with the others."""


class BatchProblem(NamedTuple):
    """What the fits of a batch share."""

    models: Sequence[Equations]
    control: Control
    level: DerivativeLevel
    bread: str
    context: Any
    """Whatever else the batch's function needs."""

    def solve(
        self,
        executor: Executor,
        frequencies: EitherArray = None,
        get_start: Callable[[int, System], Any] = lambda index, system: None,
    ) -> list[StageSolution]:
        def solve(index: int, system: System) -> StageSolution:
            observed = get_observed_information(system.equations.role, self.bread)
            control = self.control._replace(observed_information=observed)
            return solve_stage(system, control, self.level, get_start(index, system))

        return solve_stages(self.models, executor, solve, frequencies)


class BatchResult(NamedTuple):
    status: EitherArray
    series_ratio: EitherArray
    values: Any

    @staticmethod
    def from_solutions(solutions: Sequence[StageSolution], values: Any) -> "BatchResult":
        return BatchResult(get_first_failure(solutions), solutions[-1].series_ratio, values)


def solve_batch(
    executor: Executor,
    function: Callable[[Executor, BatchProblem, Any], BatchResult],
    problem: BatchProblem,
    get_items: Callable[[np.ndarray], Any],
    count: int,
    label: str,
    select: Callable[[Any], Any] = lambda values: values,
) -> tuple[np.ndarray, Any]:
    """Which of `count` fits converged, and what `select` picks from their `BatchResult.values`."""

    def run(problem: BatchProblem, indices: np.ndarray) -> BatchResult:
        return executor.map_batch(
            function,
            problem,
            lambda subset: get_items(indices[subset]),
            len(indices),
            label,
            lambda result: result._replace(values=select(result.values)),
        )

    def retry(problem: BatchProblem, status: Status) -> None:
        if len(indices := np.flatnonzero(results.status == status)):
            for leaf, update in zip(
                *map(jax.tree.leaves, (results, run(problem, indices))), strict=True
            ):
                leaf[indices] = update

    is_capped = executor.batch_width > 1 and problem.control.max_steps > _MAX_VECTORIZED_STEPS
    capped = problem._replace(control=problem.control._replace(max_steps=_MAX_VECTORIZED_STEPS))
    results = run(capped if is_capped else problem, np.arange(count))
    if is_capped:
        retry(problem, Status.MAX_STEPS)
    ratios = results.series_ratio[results.status == Status.PAIR_WEIGHTS]
    if (longer := lengthen_series(problem.models[-1], ratios)) is not None:
        retry(problem._replace(models=(*problem.models[:-1], longer)), Status.PAIR_WEIGHTS)
    return results.status == Status.CONVERGED, results.values


class RefitStart(NamedTuple):
    """A model's root and, if the fit kept them, its clusters' scores and breads there."""

    params: EitherArray
    scores: EitherArray = None
    breads: EitherArray = None

    @staticmethod
    def from_solution(solution: StageSolution) -> "RefitStart":
        derivatives = solution.derivatives
        if solution.exact_params is not None:
            return RefitStart(solution.exact_params)
        if derivatives is None or derivatives.by_cluster is None:
            return RefitStart(solution.params)
        return RefitStart(solution.params, derivatives.scores, derivatives.by_cluster[0])

    def take_first_step(self, frequencies: EitherArray) -> tuple[Any, Any]:
        """A resample's start, and whether that is a short Newton step from the root.

        The step only reweights the clusters' terms, so it needs no pass over the rows.
        """
        if self.scores is None:
            return self.params, False
        xp, count = get_namespace(frequencies), self.scores.shape[1]
        bread = xp.tensordot(frequencies, self.breads, 1)
        step = linear.solve(bread, (frequencies @ self.scores)[:, None])[:, 0]
        is_short = abs(step).max() < TRUST_RADIUS
        step = xp.pad(xp.where(is_short, step, 0.0), (0, len(self.params) - count))
        return self.params + step, is_short & (count == len(self.params))


def refit_resamples(
    executor: Executor,
    models: Sequence[Equations],
    starts: Sequence[RefitStart],
    control: Control,
    resample: Callable[[np.ndarray], np.ndarray],
    count: int,
    label: str,
) -> np.ndarray:
    """The stack's parameters for each of `count` resamples, with NaN where any model failed.

    `resample` gives the clusters' frequencies for some indices.
    """
    problem = BatchProblem(models, control, DerivativeLevel.BREAD, "observed", list(starts))
    with library_settings():
        converged, params = solve_batch(executor, _refit_resample, problem, resample, count, label)
    return np.where(converged[:, None], params, np.nan)


def _refit_resample(
    executor: Executor, problem: BatchProblem, frequencies: EitherArray
) -> BatchResult:
    def solve(index: int, system: System) -> StageSolution:
        root = problem.context[index]
        # Once an upstream model has moved, the root's scores and breads no longer give Newton's
        # step, and a step from them can lead to another root.
        start, is_near = (
            (root.params, False) if system.upstream else root.take_first_step(frequencies)
        )
        distance = abs(start - root.params).max()
        tol = get_namespace(distance).maximum(problem.control.tol, _RELATIVE_TOLERANCE * distance)
        # The breads omit the derivative of a leverage correction, so its steps shrink linearly.
        is_linear = system.equations.has_leverage_passes
        control = problem.control._replace(warm_start=is_near, tol=tol, evaluates_root=is_linear)
        return solve_stage(system, control, problem.level, start)

    solutions = solve_stages(problem.models, executor, solve, frequencies)
    params = [
        s.params[: model.stacked_count] for s, model in zip(solutions, problem.models, strict=True)
    ]
    return BatchResult.from_solutions(solutions, get_namespace(*params).concatenate(params))


class RandomizationStatistic(NamedTuple):
    """What is compared between allocations: t for one contrast, and F for several."""

    contrasts: np.ndarray
    """Of the marginal model's mean coefficients: (contrasts, coefficients)."""
    cov: str
    bread: str


class _Reallocation(NamedTuple):
    """What every allocation of a randomization test shares."""

    contrasts: EitherArray
    """Of the orthonormal coefficients."""
    cov: str
    basis_transforms: list[EitherArray]
    parts: list[str]
    """The part of each of the marginal model's reported parameters."""
    cluster_of_subject: EitherArray
    used_arms: EitherArray
    effect: EitherArray


class AllocationRefitter:
    """A study's statistic under any allocations. Each model keeps the fit's own terms.

    Where the treatment changes by period, an arm here is a sequence. `dose` is how many times each
    row had the effect, if there is one effect for all.
    """

    def __init__(
        self,
        study: Study,
        request: ExecutionRequest,
        statistic: RandomizationStatistic,
        dose: np.ndarray | None,
    ) -> None:
        self.study, self.request, self.statistic, self.dose = study, request, statistic, dose
        self._assembly: StackedProblem | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return AllocationRefitter, (self.study, self.request, self.statistic, self.dose)

    @library_settings()
    def __call__(self, allocations: np.ndarray, effect: float) -> np.ndarray:
        """A statistic for each row of arms, or NaN, once the `effect` is taken as an offset."""
        study, statistic = self.study, self.statistic
        if self._assembly is None:
            unweighted = replace(study, stratified_assignment=None)
            self._assembly = build_problem(
                unweighted, self.request, reallocate=True, dose=self.dose
            )
        assembly, marginal = self._assembly, self._assembly.stages[-1]
        assert study.randomized is not None
        context = _Reallocation(
            statistic.contrasts @ marginal.bases.mean.basis_transform,
            str(statistic.cov),
            [stage.basis_transform for stage in assembly.stages],
            [part for part, _ in marginal.labels],
            Subjects.from_table(study.table).cluster,
            np.flatnonzero(study.randomized.sum_by_group(study.table)),
            np.float64(effect),
        )

        def get_items(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
            """With the clusters' weights, if the assignment probabilities differ between strata."""
            arms, stratified = allocations[indices], study.stratified_assignment
            is_weighted = stratified is not None and stratified.weights is not None
            return arms, stratified.compute_weights(arms) if stratified and is_weighted else None

        is_plain = statistic.cov == "robust"
        level = DerivativeLevel.SANDWICH if is_plain else DerivativeLevel.BY_CLUSTER
        problem = BatchProblem(assembly.equations, Control(), level, statistic.bread, context)
        converged, statistics = solve_batch(
            assembly.create_executor(),
            _refit_allocation,
            problem,
            get_items,
            len(allocations),
            "refits",
        )
        return np.where(converged, statistics, np.nan)


def _refit_allocation(executor: Executor, problem: BatchProblem, item: Any) -> BatchResult:
    (arms, weights), context = item, problem.context
    models = _reallocate(problem.models, context, arms)
    solutions = problem._replace(models=models).solve(executor, weights)
    if weights is not None:
        solutions = [_weight_clusters(solution, weights) for solution in solutions]
    sandwich = Sandwich(stack_derivatives(solutions, models), context.basis_transforms)
    count, stacked_count = models[-1].sizes.mean, models[-1].stacked_count
    kind = choose_blend(sandwich, slice(count)) if context.cov == "auto" else context.cov
    covariance, xp = (
        sandwich.compute_covariance(kind)[-stacked_count:, -stacked_count:],
        sandwich.xp,
    )
    effects = context.contrasts @ solutions[-1].params[:count]
    variance = context.contrasts @ covariance[:count, :count] @ context.contrasts.T
    if len(effects) == 1:
        statistic = effects[0] / xp.sqrt(variance[0, 0])
    else:
        statistic = effects @ linear.solve(variance, effects[:, None])[:, 0] / len(effects)
    statistic = xp.where(is_valid_covariance(covariance, context.parts), statistic, np.nan)
    return BatchResult.from_solutions(solutions, statistic)


def _reallocate(
    models: Sequence[Equations], context: _Reallocation, arms: EitherArray
) -> Sequence[Equations]:
    """The models with each cluster in the arm that `arms` gives it."""
    arm_of_subject = arms[context.cluster_of_subject][:, None]
    offset_factors = get_namespace(arms).array([1.0, context.effect])

    def reallocate_map(local_map: LocalMap) -> LocalMap:
        features, offsets = local_map.features, local_map.offsets
        if local_map.arms:
            features = features * (arm_of_subject == np.array(local_map.arms))
        offsets = offsets * offset_factors[: offsets.shape[2]]
        return replace(local_map, features=features, offsets=offsets)

    def reallocate_term(term: MappedTerm) -> MappedTerm:
        if isinstance(term.source, AssignmentEquations):
            assigned = term.partition.split(1.0 * (arms[:, None] == context.used_arms[1:]))
            term = replace(term, source=replace(term.source, arm_indicators=assigned))
        local_map, *upstream = map(reallocate_map, (term.local_map, *term.upstream))
        return replace(term, local_map=local_map, upstream=tuple(upstream))

    return replace_nodes(models, MappedTerm, reallocate_term)


def _weight_clusters(solution: StageSolution, weights: EitherArray) -> StageSolution:
    """A frequency multiplies only the totals, and a weight each cluster's own terms too."""
    derivatives = solution.derivatives
    assert derivatives is not None
    scores, breads = weights[:, None] * derivatives.scores, derivatives.by_cluster
    breads = breads and [weights[:, None, None] * bread for bread in breads]
    return solution._replace(derivatives=derivatives._replace(scores=scores, by_cluster=breads))


class OutcomeFit(NamedTuple):
    solutions: list[StageSolution]
    is_regular: EitherArray
    """Whether the covariance exists, and no cluster alone determines a coefficient."""
    blend_weight: EitherArray
    """That of the leave-one-out influence under `cov="auto"`."""
    mean_influence: tuple[Any, Any]
    """Of the marginal mean's orthonormal coefficients, as in `Covariance`."""
    logits: dict[int, LogitSummary]
    """By the index of each logistic nuisance model."""
    covariance: EitherArray
    influence: EitherArray
    """Both are of the whole stack. The influence has no small-sample correction."""


class _OutcomeDesign(NamedTuple):
    """What the outcomes share, beside the models."""

    origin: EitherArray
    """Each slot's index in an outcome's column, or -1 for none."""
    trials: EitherArray
    cov: str
    basis_transforms: list[EitherArray]
    parts: list[str]
    strata: WithinStrata | None
    updates: EquationUpdates | None
    condense: Callable[[Equations], Equations] | None
    """Gives the same equations on fewer rows."""
    function: "OutcomeFunction"


OutcomeFunction: TypeAlias = Callable[[Executor, BatchProblem, Any], BatchResult]
"""A module-level function of one outcome's models, and of that outcome's further arguments."""


class OutcomeSolver:
    """`cov` is a kind of sandwich. The outcomes' columns are in the caller's order of rows."""

    def __init__(
        self, assembly: StackedProblem, cov: str, control: Control, updates: EquationUpdates | None
    ) -> None:
        study, tiler = assembly.study, HostTiler(assembly.layout)
        design = _OutcomeDesign(
            tiler.tile_rows(study.table.origin.astype(np.int32), -1),
            None if study.trials is None else tiler.tile_rows(study.trials, 1.0),
            cov,
            [stage.basis_transform for stage in assembly.stages],
            [part for part, _ in assembly.stages[-1].labels],
            create_strata_adjustment(study),
            updates,
            condense_exposures if can_condense_exposures(assembly) else None,
            fit_outcome,
        )
        level = DerivativeLevel.SANDWICH if cov == "robust" else DerivativeLevel.BY_CLUSTER
        self.problem = BatchProblem(assembly.equations, control, level, study.config.bread, design)
        self._executor = assembly.create_executor()

    def solve(
        self,
        function: OutcomeFunction,
        get_items: Callable[[np.ndarray], tuple[np.ndarray, OwnColumns | None, Any]],
        count: int,
        select: Callable[[Any], Any],
    ) -> tuple[np.ndarray, Any]:
        """As `solve_batch`. An item is an outcome, its own columns and `function`'s arguments."""
        problem = self.problem._replace(context=self.problem.context._replace(function=function))
        return solve_batch(
            self._executor, _apply_to_outcome, problem, get_items, count, "outcomes", select
        )


def substitute_outcome(
    problem: BatchProblem, column: EitherArray, own_columns: OwnColumns | None
) -> BatchProblem:
    """An `OutcomeSolver`'s problem, for one outcome."""
    design, xp = problem.context, get_namespace(column)
    y = xp.where(design.origin >= 0, column.take(design.origin, mode="clip").astype(float), np.nan)
    if own_columns is None:
        y = y if design.trials is None else y / design.trials
        return problem._replace(models=[model.with_outcome(y) for model in problem.models])
    return problem._replace(
        models=design.updates.apply(problem.models, own_columns, design.origin, y),
        context=design._replace(basis_transforms=own_columns.basis_transforms),
    )


def _apply_to_outcome(executor: Executor, problem: BatchProblem, item: Any) -> BatchResult:
    column, own_columns, arguments = item
    problem = substitute_outcome(problem, column, own_columns)
    return problem.context.function(executor, problem, arguments)


def fit_outcome(
    executor: Executor, problem: BatchProblem, starts: Sequence[EitherArray]
) -> BatchResult:
    """The `OutcomeFunction` that gives an `OutcomeFit`. A start of NaN stands for the default."""
    if problem.context.condense is not None:
        problem = problem._replace(models=[problem.context.condense(*problem.models)])
    design, models, xp = problem.context, problem.models, get_namespace(*starts)

    def get_start(index: int, system: System) -> Any:
        default = compute_start(executor, system.equations)
        return xp.where(xp.isnan(starts[index]), default, starts[index])

    solutions = problem.solve(executor, get_start=get_start)
    sandwich = Sandwich(
        stack_derivatives(solutions, models), design.basis_transforms, strata=design.strata
    )
    stacked_count, count = models[-1].stacked_count, models[-1].sizes.mean
    kind = choose_blend(sandwich, slice(count)) if design.cov == "auto" else design.cov
    factors = sandwich.compute_factors(kind)
    left, right = (factor[:, -stacked_count:] for factor in factors)
    stack_covariance = sandwich.multiply_factors(*factors)
    covariance = stack_covariance[-stacked_count:, -stacked_count:]
    logits = {
        index: summarize_logits(executor, model.terms[0], solutions[index].params, model.role)
        for index, model in enumerate(models[:-1])
        if model.family is not None and model.family.distribution.models_probabilities
    }
    is_regular = is_valid_covariance(covariance, design.parts) & ~xp.any(sandwich.has_unit_leverage)
    for index, model in enumerate(models) if design.updates is not None else ():
        mean = np.s_[: model.sizes.mean, : model.sizes.mean]
        norms = abs(sandwich.bread[index, index][mean]).max(), abs(sandwich.inverses[index][mean])
        is_regular &= norms[0] * norms[1].max() < _MAX_CONDITION_NUMBER
    fit = OutcomeFit(
        solutions,
        is_regular,
        kind.weight if design.cov == "auto" else MAX_BLEND_WEIGHT,
        (left[:, :count], right[:, :count]),
        logits,
        stack_covariance,
        sandwich.center_within_strata(sandwich.influence),
    )
    return BatchResult.from_solutions(solutions, fit)
