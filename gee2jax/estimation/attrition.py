"""The stages of a dropout analysis: retention, the regressions on history, the marginal model."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gee2jax.equations.estimators import (
    AugmentedDropoutTerm,
    CompleteCaseTerm,
    ObservationWeightedTerm,
    SequentialRegressionTerm,
    SubjectWeightedTerm,
)
from gee2jax.equations.mean_model import PENALIZED_LOGISTIC
from gee2jax.errors import DataError
from gee2jax.estimation.builder import ProblemBuilder
from gee2jax.estimation.local_maps import (
    BasisColumns,
    FactoredColumn,
    FactoredDesigns,
    FactoredModel,
    TiledBasis,
    TiledModel,
)
from gee2jax.estimation.stage import (
    MappedTerm,
    Stage,
    StageSpec,
    create_glm_spec,
    get_role_family,
    scale_to_outcome,
)
from gee2jax.formula.basis import build_orthonormal_basis, drop_collinear_columns
from gee2jax.formula.design import Design
from gee2jax.preparation.study import Study, Subjects


class _NuisanceModel(NamedTuple):
    tiled_model: TiledModel
    stage: Stage


def build_dropout_stages(builder: ProblemBuilder) -> list[Stage]:
    study, attrition, target = builder.study, builder.study.dropout, builder.models["target"]
    assert attrition is not None
    is_observed = np.zeros((len(builder.subjects.first), len(study.times)), bool)
    is_observed[builder.subjects.row_subjects, study.visit_indices] = study.is_observed
    is_at_risk = np.pad(is_observed[:, :-1], ((0, 0), (1, 0)))
    models = [_build_retention_model(builder, attrition.retention, is_at_risk)]
    stage_indices: dict[tuple[int, int], int] = {}
    if attrition.history:
        stage_indices = _append_regressions(
            builder, models, attrition.history, is_observed, is_at_risk
        )

    upstream = [*enumerate(model.tiled_model.build_local_map(upstream=True) for model in models)]
    block, rows, local_map = builder.block, builder.outcomes, target.build_local_map()
    retention = builder.get_regression(models[0].tiled_model)
    max_weight = builder.layout.broadcast(1.0 * attrition.max_weight)

    def build_weighted_term(
        term_type: type[ObservationWeightedTerm], has_mean: bool, has_second_order: bool
    ) -> MappedTerm:
        marginal = builder.get_marginal(target, has_mean, has_second_order)
        source = term_type(block, rows, marginal, retention, max_weight)
        return builder.map_term(source, local_map, upstream[:1])

    if attrition.has_subject_weights:
        # These weights count an early visit once for each time of dropout after it. In the scale
        # and correlation that would favour early visits, and can make V indefinite.
        complete = CompleteCaseTerm(block, rows, builder.get_marginal(target, has_mean=False))
        terms = [
            build_weighted_term(SubjectWeightedTerm, has_mean=True, has_second_order=False),
            builder.map_term(complete, local_map),
        ]
    elif stage_indices:
        marginal = builder.get_marginal(target, has_second_order=False)
        history = builder.get_regression(models[1].tiled_model), tuple(stage_indices)
        augmented = AugmentedDropoutTerm(block, rows, marginal, retention, max_weight, *history)
        terms = [
            builder.map_term(augmented, local_map, upstream),
            build_weighted_term(ObservationWeightedTerm, has_mean=False, has_second_order=True),
        ]
    else:
        terms = [build_weighted_term(ObservationWeightedTerm, has_mean=True, has_second_order=True)]
    stages = [model.stage for model in models]
    return [*stages, builder.build_stage(target, terms, range(len(stages)))]


def _build_scenario_designs(builder: ProblemBuilder, design: Design) -> list[Design]:
    """`design` as observed or, if clusters are to be reallocated, under each arm."""
    if (arms := builder.factored_study.reallocated_arms) is None:
        return [design]
    return [design.on(arms.assign_clusters(design.table, arm)) for arm in range(len(arms.levels))]


def _build_retention_model(
    builder: ProblemBuilder, design: Design, is_at_risk: np.ndarray
) -> _NuisanceModel:
    """The logistic model of being observed at a visit, given being observed at the one before."""
    table, shape = design.table, builder.layout.shape
    basis = build_orthonormal_basis(
        design, np.arange(len(table)), "dropout formula", " among the visits at risk"
    )
    spec = create_glm_spec("missingness", design, basis, PENALIZED_LOGISTIC)
    columns = BasisColumns(Subjects.from_table(table).first, len(table))
    scenarios = [
        FactoredDesigns(columns.factor_design(scenario), [], [], [])
        for scenario in _build_scenario_designs(builder, design)
    ]
    factored = FactoredModel(spec, scenarios, [])
    padding = (0, shape[0] * shape[1] - len(is_at_risk)), (0, 0)
    occupancy: Any = np.pad(is_at_risk, padding).reshape(shape)
    tiled_basis = builder.tile_basis(columns, factored.slots, occupancy)
    model = TiledModel(factored, tiled_basis, TiledBasis.create_identity())
    rows = replace(builder.missingness_outcomes, weight=occupancy)
    source = CompleteCaseTerm(builder.block, rows, builder.get_marginal(model))
    term = builder.map_term(source, model.build_local_map())
    return _NuisanceModel(model, builder.build_stage(model, [term]))


def _append_regressions(
    builder: ProblemBuilder,
    models: list[_NuisanceModel],
    history: Design,
    is_observed: np.ndarray,
    is_at_risk: np.ndarray,
) -> dict[tuple[int, int], int]:
    """Append the sequential regressions to `models`, from the last visit backwards.

    The result has each one's index, by the last visit in its history and the visit it predicts.
    """
    study, arms = builder.study, builder.factored_study.reallocated_arms
    scenarios, offsets = _build_scenario_designs(builder, history), [study.offset]
    if arms is not None:
        offsets = [study.create_scenario(arm, arms).offset for arm in range(len(arms.levels))]
    history_rows = (np.cumsum(is_at_risk) - 1).clip(0).reshape(is_at_risk.shape)
    indices: dict[tuple[int, int], int] = {}
    for visit in range(len(study.times) - 1, 0, -1):
        rows = history_rows[:, visit]
        spec = _create_history_spec(study, history, visit, rows[is_observed[:, visit]])
        column_indices = [history.names.index(name) for name in spec.designs.mean.names]
        histories = [design.columns(rows)[column_indices] for design in scenarios]
        for later_visit in range(visit, len(study.times)):
            role = f"outcome at {study.times[later_visit]} from {study.times[visit - 1]}"
            index = indices.get((visit, later_visit))
            upstream = {} if index is None else {index: models[index].tiled_model}
            indices[visit - 1, later_visit] = len(models)
            models.append(
                _build_regression(
                    builder,
                    replace(spec, role=role),
                    histories,
                    offsets,
                    visit,
                    later_visit,
                    upstream,
                )
            )
    return indices


def _create_history_spec(study: Study, history: Design, visit: int, rows: np.ndarray) -> StageSpec:
    """The regression on the history before `visit`, without the columns collinear in `rows`."""
    design = drop_collinear_columns(history, rows)
    if not design.names or len(rows) <= len(design.names):
        raise DataError(
            f"outcome formula: only {len(rows)} subjects are seen at time {study.times[visit]}, "
            f"too few for {len(history.names)} coefficients. Use fewer terms or visits."
        )
    family = get_role_family(study, "outcome")
    basis = build_orthonormal_basis(design, rows, "outcome formula")
    return create_glm_spec("outcome", design, scale_to_outcome(basis, study, family), family)


def _build_regression(
    builder: ProblemBuilder,
    spec: StageSpec,
    histories: list[np.ndarray],
    offsets: list[np.ndarray | None],
    visit: int,
    later_visit: int,
    upstream: dict[int, TiledModel],
) -> _NuisanceModel:
    """Regress the outcome at `later_visit`, or its prediction by the model in `upstream`.

    Each subject is one row. In each scenario, `histories` has the columns of that row, and
    `offsets` has the offset of every planned visit.
    """
    study, later_rows = builder.study, np.s_[later_visit :: len(builder.study.times)]

    def factor_scenario(history: np.ndarray, offset: np.ndarray | None) -> FactoredDesigns:
        mean_columns = [FactoredColumn(0, column) for column in history]
        offset_columns = [] if offset is None else [FactoredColumn(0, offset[later_rows])]
        return FactoredDesigns(mean_columns, [offset_columns], [], [])

    factored = FactoredModel(spec, [*map(factor_scenario, histories, offsets)], [])
    model = TiledModel(factored, TiledBasis.create_identity(), TiledBasis.create_identity())
    rows, visit_slot = builder.outcomes, np.s_[..., visit : visit + 1]
    rows = replace(rows, y=rows.y[visit_slot].copy(), weight=rows.weight[visit_slot].copy())
    term_type = SequentialRegressionTerm if upstream else CompleteCaseTerm
    term = builder.map_term(
        term_type(builder.block, rows, builder.get_marginal(model)),
        model.build_local_map(),
        [(0, earlier.build_local_map(upstream=True)) for earlier in upstream.values()],
    )
    offset = None if study.offset is None else study.offset[later_rows]
    equations = builder.build_equations(spec, [term], [*upstream], offset)
    return _NuisanceModel(model, Stage.from_spec(spec, equations))
