"""Assembles a study's stages: missingness, outcome, assignment, and last the marginal model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gee2jax.backend.blocks import LocalMap
from gee2jax.backend.compilation import fetch_once
from gee2jax.backend.executor import Executor
from gee2jax.backend.layout import Layout, Partition
from gee2jax.backend.placement import ExecutionRequest, Location, Placement
from gee2jax.backend.runtime import library_settings
from gee2jax.backend.subsampling import SamplingFrame
from gee2jax.equations.correlations import SERIAL_STRUCTURES
from gee2jax.equations.estimators import (
    AssignmentEquations,
    AugmentationTerm,
    CompleteCaseTerm,
    WeightedTerm,
)
from gee2jax.equations.mean_model import PENALIZED_LOGISTIC, MeanModel
from gee2jax.estimation.attrition import build_dropout_stages
from gee2jax.estimation.builder import ProblemBuilder, UpstreamMap, follows_subjects
from gee2jax.estimation.local_maps import TiledModel
from gee2jax.estimation.prediction import compute_predictors
from gee2jax.estimation.stage import (
    NO_BASIS,
    Equations,
    MappedTerm,
    Stage,
    StageSpec,
    create_glm_spec,
    create_identity_basis,
)
from gee2jax.estimation.system import DerivativeLevel, System
from gee2jax.formula.design import Design
from gee2jax.inference.sandwich import WithinStrata
from gee2jax.preparation.study import Study
from gee2jax.preparation.weighting import Weighting

_FIRST_PAIR_TERMS, _FIRST_SHARED_PAIR_TERMS = 6, 12
"""The initial length of the series of pair weights, which is extended if it is too short. It
starts longer where one executable should serve many fits."""


@dataclass(eq=False)
class StackedProblem:
    """The stages of a fit, in the order of solution, with the layout of their rows."""

    study: Study
    layout: Layout
    placement: Placement
    stages: list[Stage]
    location: Location
    """The description of `placement`, which unpickling does not change."""

    def __getstate__(self) -> dict[str, Any]:
        """JAX would unpickle its own arrays as float32, so a pickle holds NumPy's."""
        pairs = zip(self.stages, fetch_once(self.equations), strict=True)
        return self.__dict__ | {
            "stages": [replace(stage, equations=model) for stage, model in pairs]
        }

    @property
    def equations(self) -> tuple[Equations, ...]:
        return tuple(stage.equations for stage in self.stages)

    def replace_equations(self, index: int, equations: Equations) -> None:
        """Replace the stage at `index` by a copy that has `equations`."""
        self.stages[index] = replace(self.stages[index], equations=equations)

    def create_executor(self) -> Executor:
        return self.placement.create_executor(self.layout, self.study.table)

    @cached_property
    def sampling_frame(self) -> SamplingFrame | None:
        """The frame that chains sample from, or None if the rows are laid out by visit."""
        study = self.study
        if study.marginal.working in SERIAL_STRUCTURES or follows_subjects(study):
            return None
        return SamplingFrame.from_layout(self.layout, study.table.sizes, study.is_observed.mean())

    def compute_predictor(self, index: int, params: np.ndarray, cut: int = 0) -> np.ndarray:
        """The linear predictor of the nuisance stage `index` in each row that it covers.

        An ordinal model's is the logit of exceeding `cut`.
        """
        term = self.stages[index].equations.terms[0]
        with library_settings():
            predictors, is_row = self.create_executor().run(compute_predictors, term, params)
        return predictors[cut][is_row]


def build_problem(
    study: Study,
    request: ExecutionRequest | None = None,
    condense: bool = True,
    *,
    specs: Sequence[StageSpec] | None = None,
    reallocate: bool = False,
    dose: np.ndarray | None = None,
) -> StackedProblem:
    """The stages of `specs` or, by default, of all the study's models.

    With `condense`, one row may represent all the members of a cell, which makes steps cheap. With
    `reallocate`, the designs are built under every arm, so that clusters can change arms. `dose`
    is then a second offset of the outcome's models.
    """
    with library_settings():
        request = request or ExecutionRequest()
        return assemble_problem(ProblemBuilder(study, request, specs, condense, reallocate, dose))


def assemble_problem(builder: ProblemBuilder) -> StackedProblem:
    study, placement = builder.study, builder.placement
    stages = _build_stages(builder) if study.dropout is None else build_dropout_stages(builder)
    return StackedProblem(study, builder.layout, placement, stages, placement.describe())


def _build_stages(builder: ProblemBuilder) -> list[Stage]:
    study, models = builder.study, builder.models
    stages = [
        builder.build_stage(model, [_build_complete_case_term(builder, model)])
        for role, model in models.items()
        if role != "target"
    ]
    if (marginal := models.get("target")) is None:
        return stages
    if not stages:
        return [builder.build_stage(marginal, [_build_complete_case_term(builder, marginal)])]
    terms = [build_weighted_term(builder)]
    if "outcome" in models:
        if study.assignment_probabilities is None and not study.augments_as_assigned:
            stages.append(_build_assignment_stage(builder))
        terms += [
            build_augmentation_term(builder, arm) for arm in builder.factored_study.augmented_arms
        ]
    if marginal.spec.order == 1 and (marginal.spec.sizes.scale or marginal.spec.sizes.icc):
        # A first-order model takes its scale and correlation from the complete cases.
        terms.append(_build_complete_case_term(builder, marginal, has_mean=False))
    return [*stages, builder.build_stage(marginal, terms, range(len(stages)))]


def _build_complete_case_term(
    builder: ProblemBuilder, model: TiledModel, has_mean: bool = True
) -> MappedTerm:
    rows = builder.missingness_outcomes if model.spec.role == "missingness" else builder.outcomes
    marginal = builder.get_marginal(model, has_mean, is_generic=has_mean)
    return builder.map_term(
        CompleteCaseTerm(builder.block, rows, marginal), model.build_local_map()
    )


def build_weighted_term(builder: ProblemBuilder, has_second_order: bool = True) -> MappedTerm:
    """U_w(y) − U_w(m). Without `has_second_order`, it has only the mean's equation."""
    target = builder.models["target"]
    missingness, outcome = builder.models.get("missingness"), builder.models.get("outcome")
    has_joint_weights = missingness and missingness.spec.sizes.icc and target.spec.sizes.icc
    pair_terms = 0
    if has_joint_weights and has_second_order and builder.study.config.order == 2:
        is_long = builder.layout.should_include(builder.placement.request.fit_count > 1)
        pair_terms = _FIRST_SHARED_PAIR_TERMS if is_long else _FIRST_PAIR_TERMS
    source = WeightedTerm(
        builder.block,
        builder.outcomes,
        builder.get_marginal(target, has_second_order=has_second_order and target.spec.order == 2),
        builder.get_regression(missingness) if missingness else None,
        builder.get_regression(outcome) if outcome else None,
        pair_terms,
    )
    maps = [model.build_local_map(upstream=True) for model in (missingness, outcome) if model]
    return builder.map_term(source, target.build_local_map(), [*enumerate(maps)])


def build_augmentation_term(
    builder: ProblemBuilder, arm: int | None, has_second_order: bool = True
) -> MappedTerm:
    """p_a U(m under arm a), where `arm` is an entry of `FactoredStudy.augmented_arms`."""
    target, outcome = builder.models["target"], builder.models["outcome"]
    source = AugmentationTerm(
        builder.block,
        builder.outcomes,
        builder.get_marginal(target, has_second_order=has_second_order and target.spec.order == 2),
        builder.get_regression(outcome),
    )
    outcome_map = len(builder.models) - 2, outcome.build_local_map(arm, upstream=True)
    upstream = [outcome_map, _map_arm_probability(builder, arm)]
    return builder.map_term(source, target.build_local_map(arm), upstream)


def _build_assignment_stage(builder: ProblemBuilder) -> Stage:
    """Its parameters are the fractions of clusters in each used arm but the first."""
    table, arms = builder.study.table, builder.study.randomized
    assert arms is not None
    estimated_arms, weights = builder.factored_study.used_arms[1:], builder.cluster_weights[:, 0]
    design, basis = (
        Design.create_intercept(table, "p_treat"),
        create_identity_basis(len(estimated_arms)),
    )
    spec = replace(
        create_glm_spec("assignment", design, basis, PENALIZED_LOGISTIC),
        arm_names=tuple(f"{arms.name}[{arms.levels[arm]}]" for arm in estimated_arms),
    )
    indicators = 1.0 * (arms.get_cluster_codes(table)[:, None] == estimated_arms)
    partition = Partition.for_summaries(len(table.ids), builder.layout.is_compact)
    source = AssignmentEquations(partition.split(indicators), partition.split(weights))
    local_map = _create_affine_map(builder.intercept, np.eye(len(estimated_arms)), 0.0)
    equations = builder.build_equations(spec, [MappedTerm(source, local_map, (), (), partition)])
    start = table.global_sum(weights @ indicators) / table.cluster_count
    return Stage.from_spec(spec, replace(equations, start=start, family=None))


def _map_arm_probability(builder: ProblemBuilder, arm: int | None) -> UpstreamMap:
    """Each cluster's probability of the used arm with index `arm`, or 1 if `arm` is None."""
    study, used_arms = builder.study, builder.factored_study.used_arms
    ones = builder.intercept
    if arm is None:
        return None, _create_affine_map(ones, np.zeros((1, 0)), 1.0)
    if study.assignment_probabilities is not None:
        probabilities = ones * study.assignment_probabilities[..., used_arms[arm], None]
        return None, _create_affine_map(probabilities, np.zeros((1, 0)), 1.0)
    # The first arm's probability is 1 less the others'.
    row = np.eye(len(used_arms))[arm]
    return len(builder.models) - 1, _create_affine_map(ones, row[None, 1:] - row[0], row[0])


def _create_affine_map(feature: np.ndarray, matrix: np.ndarray, offset: float) -> LocalMap:
    """The local coefficients are `feature` times (`matrix` times the parameters, plus `offset`)."""
    return LocalMap(feature, matrix[None], np.full((1, len(matrix), 1), offset))


def create_strata_adjustment(study: Study) -> WithinStrata | None:
    """The projection that removes the randomization strata from the clusters' influence."""
    if (assignment := study.stratified_assignment) is None or not assignment.in_variance:
        return None
    return WithinStrata.of(assignment.strata, assignment.arms, assignment.probabilities)


def compute_linear_information(study: Study, marginal: Stage, alpha: np.ndarray) -> np.ndarray:
    """Each cluster's X'C⁻¹X over its observed rows, for an augmented fit's degrees of freedom.

    It is the bread of a linear model whose correlation parameters are `alpha`.
    """
    designs = replace(marginal.designs, scale=None, icc_method="pairs")
    bases, count = marginal.bases._replace(scale=NO_BASIS), marginal.sizes.mean
    spec = StageSpec("target", designs, bases, MeanModel("gaussian", "identity"))
    estimand = "precision" if study.config.weighting.estimand == "precision" else None
    unweighted = replace(study, offset=None).with_options(weighting=Weighting(estimand=estimand))
    with library_settings():
        problem = build_problem(unweighted, specs=[spec])
        system = System(problem.equations[0], [], problem.placement.create_executor(problem.layout))
        params = np.append(np.zeros(count), alpha)
        breads = system.evaluate(params, 0.0, DerivativeLevel.BY_CLUSTER).by_cluster
    assert breads is not None
    return breads[0][:, :count, :count]
