"""Solves the shifted mean equation at many δ, each as one fit of a batch."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gee2jax.backend.executor import Executor
from gee2jax.backend.runtime import get_namespace
from gee2jax.data.table import ClusterTable
from gee2jax.equations.estimators import (
    AugmentationTerm,
    AverageShiftTerm,
    ShiftedAugmentationTerm,
    ShiftedWeightedTerm,
    WeightedTerm,
    choose_shift_scale,
)
from gee2jax.equations.mean_model import MeanModel
from gee2jax.equations.terms import Term
from gee2jax.estimation.assembly import (
    StackedProblem,
    assemble_problem,
    build_augmentation_term,
    build_weighted_term,
)
from gee2jax.estimation.builder import ProblemBuilder, UpstreamMap
from gee2jax.estimation.local_maps import FactoredDesigns, FactoredModel, TiledModel
from gee2jax.estimation.stage import Equations, MappedTerm, create_glm_spec, create_identity_basis
from gee2jax.estimation.system import DerivativeLevel, System
from gee2jax.formula.design import Design
from gee2jax.solvers import linear
from gee2jax.solvers.newton import Control, EvaluationPoint, find_root
from gee2jax.solvers.protocol import Status
from gee2jax.solvers.steps import ParameterGroups

_MAX_DELTA = 700.0
"""It replaces an infinite δ. Its exponential is still finite."""
_TOLERANCE, _TOLERANCE_PER_MEMBER = 1e-8, 1e-14
"""On a Newton step, whose rounding error grows with the size of the largest cluster."""


class ShiftedSolution(NamedTuple):
    """One point of a grid. Its equations are those of each arm's c, and then the mean's."""

    beta: Any
    """NaN if the point has no root."""
    scores: Any
    """(clusters, equations)"""
    breads: Any
    """A_i in c and the point's coefficients: (clusters, equations, equations)."""
    cross: Any
    """A_i in the fit's stacked parameters: (clusters, equations, parameters)."""


class _ShiftGrid(NamedTuple):
    """The data that every point of the grid shares."""

    averages: Equations
    shifted: Equations
    upstream: list[Any]
    params: Any
    """The parameters of the fit's marginal model."""
    observed: Any


def solve_shifted(
    problem: StackedProblem,
    params: Sequence[np.ndarray],
    deltas: np.ndarray,
    observed: float,
    summarize: Callable[[Any, ShiftedSolution], Any],
    context: Any,
) -> Any:
    """`summarize(context, point)` for each row of `deltas`, which has a column for each arm.

    `params` are those of the fit's models, and `observed` is its bread's. `summarize` is compiled
    with the solve, so it must be a module-level function.
    """
    builder = ProblemBuilder(problem.study, problem.placement.request.for_batch(len(deltas)))
    grid_problem = assemble_problem(builder)
    *earlier, marginal = grid_problem.equations
    upstream = [
        vector[: model.stacked_count] for vector, model in zip(params, earlier, strict=False)
    ]
    grid = _ShiftGrid(*_build_equations(builder, marginal), upstream, params[-1], observed)
    deltas = np.nan_to_num(deltas, posinf=_MAX_DELTA, neginf=-_MAX_DELTA)
    return grid_problem.create_executor().map_batch(
        _solve_point, (grid, summarize, context), deltas.__getitem__, len(deltas), "shifts"
    )


def _solve_point(executor: Executor, shared: tuple[_ShiftGrid, Any, Any], delta: Any) -> Any:
    (grid, summarize, context), xp = shared, get_namespace(delta)
    averages = System(grid.averages, [*grid.upstream, delta], executor)
    at_zero = averages.summarize().evaluate(0 * delta, 1.0, DerivativeLevel.BREAD)
    c = linear.solve(at_zero.breads[0], at_zero.total[:, None])[:, 0]  # they are linear in c
    system = System(grid.shifted, [*grid.upstream, delta, c], executor)
    count, stacked_count = grid.shifted.sizes.mean, grid.shifted.stacked_count
    params, converged = _solve_mean(system, grid.params)
    c_evaluation: Any = averages.evaluate(c, 1.0, DerivativeLevel.BY_CLUSTER)
    mean_evaluation: Any = system.evaluate(params, grid.observed, DerivativeLevel.BY_CLUSTER)

    c_bread, *c_crosses, _ = c_evaluation.by_cluster
    bread, *crosses, _, in_c = (breads[:, :count] for breads in mean_evaluation.by_cluster)
    in_point = xp.block(
        [[c_bread, xp.zeros((*c_bread.shape[:2], count))], [in_c, bread[..., :count]]]
    )
    in_fixed = bread[..., :stacked_count] * (np.arange(stacked_count) >= count)
    cross = xp.block(
        [[*c_crosses, xp.zeros((*c_bread.shape[:2], stacked_count))], [*crosses, in_fixed]]
    )
    scores = xp.concatenate([c_evaluation.scores, mean_evaluation.scores[:, :count]], axis=1)
    beta = xp.where(converged, params[:count], np.nan)
    return summarize(context, ShiftedSolution(beta, scores, in_point, cross))


def _solve_mean(system: System, params: Any) -> tuple[Any, Any]:
    """The root, with the scale and correlation held at `params`, and whether it converged."""
    model, reduced, xp = system.equations, system.summarize(), get_namespace(params)
    count = model.sizes.mean

    def linearize(point: EvaluationPoint) -> tuple[Any, Any, None]:
        vector = xp.concatenate([point.params, params[count:]])
        evaluation = reduced.evaluate(vector, point.observed, DerivativeLevel.BREAD)
        return evaluation.total[:count], evaluation.breads[0][:count, :count], None

    assert model.family is not None
    radius = np.inf if model.family.link == "identity" else model.groups.radii[0]
    control = Control(tol=_TOLERANCE + _TOLERANCE_PER_MEMBER * model.max_cluster_size)
    root = find_root(linearize, params[:count], ParameterGroups((count,), (radius,)), control)
    return xp.concatenate([root.params, params[count:]]), root.status == Status.CONVERGED.value


def _build_equations(builder: ProblemBuilder, marginal: Equations) -> tuple[Equations, Equations]:
    """The equations of c and of the mean. Upstream has the fit's own stages, δ, and then c."""
    arm_model, delta_index = _build_arm_model(builder), len(marginal.dependencies)
    arms, arm_map = builder.get_regression(arm_model), arm_model.build_local_map(upstream=True)
    delta_map, c_map = (delta_index, arm_map), (delta_index + 1, arm_map)
    scale = choose_shift_scale(builder.study.model_family.distribution)

    def extend_term(term: MappedTerm, source: Term, *extra_maps: UpstreamMap) -> MappedTerm:
        upstream = zip(term.upstream_indices, term.upstream, strict=True)
        return builder.map_term(source, term.local_map, [*upstream, *extra_maps])

    term = build_weighted_term(builder, has_second_order=False)
    weighted, block, rows = term.source, builder.block, builder.outcomes
    assert isinstance(weighted, WeightedTerm)
    nuisance = weighted.missingness, weighted.outcome, weighted.pair_terms
    average = AverageShiftTerm(block, rows, builder.get_marginal(arm_model), *nuisance, arms, scale)
    c_term = extend_term(replace(term, local_map=arm_model.build_local_map()), average, delta_map)
    shifted = ShiftedWeightedTerm(block, rows, weighted.model, *nuisance, arms, scale)
    terms = [extend_term(term, shifted, delta_map, c_map)]
    for arm in builder.factored_study.augmented_arms:
        term = build_augmentation_term(builder, arm, has_second_order=False)
        assert isinstance(term.source, AugmentationTerm)
        source = ShiftedAugmentationTerm(block, rows, term.source.model, term.source.outcome, arms)
        c_map = delta_index + 1, arm_model.build_local_map(arm, upstream=True)
        terms.append(extend_term(term, source, c_map))
    averages = builder.build_equations(arm_model.spec, [c_term])
    return averages, replace(marginal, terms=tuple(terms), icc_method="pairs")


def _build_arm_model(builder: ProblemBuilder) -> TiledModel:
    """A regression on each row's arm, which carries both δ and c."""
    study, arms = builder.study, builder.study.treatment
    assert arms is not None

    def build_design(table: ClusterTable) -> Design:
        codes = arms.get_row_codes(table)
        factors = {str(k): 1.0 * (codes == k) for k in range(len(arms.levels))}
        return Design(table, "delta", factors, {name: (name,) for name in factors})

    def factor_design(design: Design) -> FactoredDesigns:
        return FactoredDesigns(builder.factored_study.row_columns.factor_design(design), [], [], [])

    actual = build_design(study.table)
    used_arms = [] if study.augments_as_assigned else builder.factored_study.used_arms
    counterfactual = [
        build_design(study.create_scenario(arm, study.randomized).table) for arm in used_arms
    ]
    basis = create_identity_basis(len(arms.levels))
    spec = create_glm_spec("shift", actual, basis, MeanModel("gaussian", "identity"))
    model = FactoredModel(spec, [factor_design(actual)], [*map(factor_design, counterfactual)])
    return builder.tile_model(model, keep_basis=False)
