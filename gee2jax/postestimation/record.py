"""`FitRecord`: a solved study, from which every result of a fit is computed."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from gee2jax import limits
from gee2jax.backend.runtime import library_settings
from gee2jax.data.table import ClusterTable
from gee2jax.errors import DataError
from gee2jax.estimation.assembly import StackedProblem, create_strata_adjustment
from gee2jax.estimation.prediction import LogitSummary, summarize_logits
from gee2jax.estimation.roots import (
    Derivatives,
    StageSolution,
    get_observed_information,
    stack_derivatives,
)
from gee2jax.estimation.stage import Parts, Stage, block_diagonal, get_part_slices
from gee2jax.estimation.system import DerivativeLevel, System, compute_dropout_weights
from gee2jax.formula.design import Design, FormulaDesign
from gee2jax.formula.pairs import PairDesign, get_rows_by_class
from gee2jax.formula.parsing import parse_two_sided
from gee2jax.inference.sandwich import Sandwich, WithinStrata
from gee2jax.postestimation.outcome_scale import format_offset, get_exposure_name
from gee2jax.preparation.config import FitConfig
from gee2jax.preparation.study import Provenance, Study, Subjects
from gee2jax.trial.arms import Arms

T = TypeVar("T")


def sum_by_arm(table: ClusterTable, arms: Arms | None, *by_cluster: np.ndarray) -> np.ndarray:
    """Each quantity's total in each arm, or overall if there are none: (quantities, arms)."""
    if arms is None:
        return table.global_sum(np.sum(by_cluster, axis=1, keepdims=True))
    return np.array([arms.sum_by_group(table, values) for values in by_cluster])


def sum_members(study: Study, values: np.ndarray) -> np.ndarray:
    """Each cluster's sum over its members, for `values` of the shape (outcomes, rows)."""
    values = values if study.trials is None else study.count_members(values)
    return study.table.sum_by_cluster(values.T).T


def sum_powers(study: Study, y: np.ndarray) -> np.ndarray:
    """The `OutcomeReducer` of `FitRecord.outcome_moments`."""
    is_observed, y = y == y, np.where(y == y, y, 0.0)
    squares = y if study.model_family.distribution.binary else y * y
    return np.stack([sum_members(study, values) for values in (is_observed, y, squares)], -1)


def _compute_dropout_weights(system: System) -> Any:
    return system.map_term(compute_dropout_weights, 0)


def _get_formula_text(design: Design | None) -> str | None:
    if design is None or design.formula is None:
        return None
    return " ".join(design.formula.text.split())


class FittedFormulas(NamedTuple):
    """The right-hand sides as they were fitted, after defaults and stepwise selection."""

    mean: str
    icc: str | None
    scale: str | None
    missingness: str | None
    outcome_model: str | None
    missingness_icc: str | None
    outcome_icc: str | None
    offset: str | None


OutcomeReducer = Callable[[Study, np.ndarray], np.ndarray]
"""From a study and some outcomes in its rows, (outcomes, rows), to a result for each outcome."""


class BatchMembers(Protocol):
    """What differs between the fits of a batched `FitRecord`, beside their solutions."""

    @property
    def has_own_columns(self) -> bool:
        """Whether each fit has its own covariates, offset or trials."""

    def iterate_records(self) -> Iterator["FitRecord"]:
        """Each fit's record, which has no batch axis."""

    def get_basis_transforms(self) -> np.ndarray:
        """Each fit's `Stage.basis_transform` of the marginal model."""

    def reduce_outcomes(self, reduce: OutcomeReducer) -> np.ndarray: ...

    def compute_moments(self) -> np.ndarray:
        """Each fit's `FitRecord.outcome_moments`."""

    def compute_margins(self, arms: Arms, rows: np.ndarray | bool) -> tuple[np.ndarray, np.ndarray]:
        """As `effects.compute_margins`, for each arm, over the mask `rows` of the enrolled."""


@dataclass(frozen=True, eq=False)
class FitRecord:
    """The options, the data, and each stage with its solution. Stage -1 is the marginal model.

    Its lists and dicts only gain what is computed on demand, such as the clusters' breads.

    With `members`, it is a batch of fits to several outcomes. `study` is then the one that they
    share, and the solutions and every result have the fits on their first axis.
    """

    problem: StackedProblem
    solutions: list[StageSolution]
    logit_summaries: dict[int, LogitSummary] = field(default_factory=dict)
    """By stage, those that have been computed."""
    fitted_study: Study | None = None
    """The study that was solved, if `study` extends it to other rows."""
    members: BatchMembers | None = None
    _cache: dict[Any, Any] = field(default_factory=dict, init=False)

    def get_cached(self, key: Any, compute: Callable[[], T]) -> T:
        """Compute something, or refuse it, once. Only that first time needs every process."""
        if key not in self._cache:
            try:
                self._cache[key] = compute()
            except DataError as error:
                self._cache[key] = error
        if isinstance(entry := self._cache[key], DataError):
            raise DataError(*entry.args)
        return entry

    @property
    def study(self) -> Study:
        return self.problem.study

    def with_study(self, study: Study) -> Self:
        """The same estimates, cluster count and strata, for means over the rows of `study`."""
        return replace(
            self,
            problem=replace(self.problem, study=study),
            fitted_study=self.fitted_study or self.study,
        )

    @property
    def config(self) -> FitConfig:
        return self.study.config

    @property
    def provenance(self) -> Provenance:
        return self.study.provenance

    @property
    def stages(self) -> list[Stage]:
        return self.problem.stages

    @property
    def outcome_name(self) -> str:
        return parse_two_sided(self.config.formula)[0].strip("` ")

    @property
    def treatment_name(self) -> str | None:
        return None if self.study.treatment is None else self.study.treatment.name

    @property
    def arm_levels(self) -> tuple[Any, ...]:
        """The treatment's values, the reference first."""
        if (arms := self.study.treatment) is None:
            return ()
        return tuple(arms.levels[k] for k in arms.report_order)

    @property
    def stated_probabilities(self) -> tuple[float, ...] | None:
        """`p_treat` in the order of `arm_levels`. It is empty if each cluster has its own."""
        if (stated := self.study.assignment_probabilities) is None or self.study.treatment is None:
            return None
        return tuple(stated[self.study.treatment.report_order].tolist() if stated.ndim == 1 else ())

    @property
    def mean_variables(self) -> tuple[str, ...]:
        """The columns of the mean's formula."""
        mean = self.study.marginal.mean
        assert isinstance(mean, FormulaDesign)
        return tuple(mean.formula.list_sources())

    @property
    def formulas(self) -> FittedFormulas:
        study, attrition = self.study, self.study.dropout
        missingness, outcome = study.missingness, study.outcome
        means = (
            [model.mean if model else None for model in (missingness, outcome)]
            if attrition is None
            else [attrition.retention, attrition.history]
        )
        return FittedFormulas(
            str(_get_formula_text(study.marginal.mean)),
            _get_formula_text(study.marginal.icc),
            _get_formula_text(study.marginal.scale),
            _get_formula_text(means[0]),
            _get_formula_text(means[1]),
            _get_formula_text(missingness.icc if missingness else None),
            _get_formula_text(outcome.icc if outcome else None),
            None if study.offset_formula is None else format_offset(study.offset_formula),
        )

    @property
    def link(self) -> str:
        return self.stages[-1].family.link

    @property
    def exposure(self) -> str | None:
        """What the offset is the log of, if the model is of a rate."""
        return get_exposure_name(self.study)

    @property
    def working(self) -> str:
        """The working correlation in effect. GEE2's is independence if it has no ICC model."""
        marginal = self.study.marginal
        has_no_icc = self.config.order == 2 and marginal.icc is None
        return "independence" if has_no_icc else marginal.working

    @property
    def is_precision_weighted(self) -> bool:
        """Whether the mean's equation is that of precision-weighted independence."""
        return self.config.weighting.estimand == "precision"

    @property
    def has_pair_classes(self) -> bool:
        """Whether the ICC differs between classes of pairs."""
        return isinstance(self.study.marginal.icc, PairDesign)

    @property
    def working_description(self) -> str:
        if self.is_precision_weighted:
            return "independence working correlation with precision weights"
        if self.has_pair_classes and self.working != "independence":
            return "working correlation by class of pair"
        kind = "first-order autoregressive" if self.working == "ar1" else self.working
        return f"{kind} working correlation"

    @property
    def selected_roles(self) -> tuple[str, ...]:
        """The nuisance models whose terms were chosen by AIC."""
        models = {"missingness": self.study.missingness, "outcome": self.study.outcome}
        return tuple(role for role, m in models.items() if m and m.selection is not None)

    @property
    def learners(self) -> tuple[tuple[str, str, int], ...]:
        """For each nuisance model with a learner: its role, the learner's class and the folds."""
        return tuple((role, x.learner, x.folds) for role, x in self.study.learner_reports.items())

    @property
    def filled_columns(self) -> tuple[str, ...]:
        return tuple(fill.name for fill in self.provenance.imputations)

    @property
    def max_weight(self) -> float | None:
        attrition = self.study.dropout
        return attrition.max_weight if attrition and np.isfinite(attrition.max_weight) else None

    @cached_property
    def basis_transform(self) -> np.ndarray:
        transform = block_diagonal([c.basis_transform for c in self.stages])
        if self.members is not None and self.members.has_own_columns:
            marginal, span = self.members.get_basis_transforms(), self.get_slice(-1)
            transform = np.tile(transform, (len(marginal), 1, 1))
            transform[:, span, span] = marginal
        return transform

    @cached_property
    def params(self) -> np.ndarray:
        """The stack's inner parameters."""
        pairs = zip(self.stages, self.solutions, strict=True)
        return np.concatenate([solved.params[..., : c.stacked_count] for c, solved in pairs], -1)

    def reduce_outcomes(self, reduce: OutcomeReducer) -> np.ndarray:
        """`reduce` of the outcome or, in a batch, of each fit's. Its study is the fitted one."""
        if self.members is not None:
            return self.members.reduce_outcomes(reduce)
        study = self.fitted_study or self.study
        return reduce(study, study.y[None])[0]

    @cached_property
    def outcome_moments(self) -> np.ndarray:
        """Each cluster's count of observed outcomes, their sum and their sum of squares."""
        if self.members is None:
            return self.reduce_outcomes(sum_powers)
        return self.members.compute_moments()

    @cached_property
    def observed_counts(self) -> np.ndarray:
        """`Study.observed_counts`, for each fit."""
        if self.members is None:
            return self.study.observed_counts
        return self.outcome_moments[..., 0]

    @property
    def sizes(self) -> np.ndarray:
        """`Study.sizes`, for each fit. A complete-case fit counts only the observed outcomes."""
        if self.members is None:
            return self.study.sizes
        if len(self.stages) == 1:
            return self.observed_counts
        return self.reduce_outcomes(lambda study, y: np.tile(study.sizes, (len(y), 1)))

    def get_slice(self, stage: int, part: str | None = None) -> slice:
        """Where a stage's reported parameters, or one part of them, are in the stack."""
        stages = self.stages
        start = sum(c.stacked_count for c in stages[:stage])
        model = stages[stage]
        if part is None:
            return slice(start, start + model.stacked_count)
        where = getattr(get_part_slices(model.sizes), part)
        return slice(start + where.start, start + where.stop)

    def get_params(self, stage: int) -> Parts[np.ndarray]:
        """A stage's inner parameters, a first-order model's scale and correlation among them."""
        model = self.stages[stage]
        params = np.asarray(self.solutions[stage].params)
        return Parts(*(params[..., where] for where in get_part_slices(model.sizes)))

    def get_icc_design(self, stage: int) -> np.ndarray:
        """The inner one: (clusters, classes of pairs, columns)."""
        model, structure = self.stages[stage], self.study.structure
        assert model.designs.icc is not None
        classes = 1 if structure is None else structure.scheme.classes
        return get_rows_by_class(model.designs.icc, classes) @ model.bases.icc.basis_transform

    def compute_correlations(self, stage: int) -> np.ndarray:
        """Each cluster's fitted ICC in each class of pairs."""
        designs = self.stages[stage].designs
        return designs.compute_correlations(self.get_icc_design(stage) @ self.get_params(stage).icc)

    def find_stage(self, role: str) -> int | None:
        return next((k for k, c in enumerate(self.stages) if c.role == role), None)

    def get_derivatives(self, stage: int) -> Derivatives:
        derivatives = self.solutions[stage].derivatives
        assert derivatives is not None
        return derivatives

    def _create_system(self, stage: int) -> System:
        models = self.problem.equations
        upstream = [
            self.solutions[k].params[: models[k].stacked_count] for k in models[stage].dependencies
        ]
        return System(models[stage], upstream, self.problem.create_executor())

    def __getitem__(self, stages: tuple[int, int]) -> np.ndarray:
        """Each cluster's bread, as in `StackedEquations`. A large fit computes it lazily."""
        stage, model = stages[0], self.problem.equations[stages[0]]
        if (derivatives := self.get_derivatives(stage)).by_cluster is None:
            limits.check_memory(
                f"cov: corrections for {self.cluster_count:,} clusters and {model.stacked_count} "
                "coefficients",
                3 * len(derivatives.scores) * sum(bread.size for bread in derivatives.breads),
                "Use cov='robust', which so many clusters allow.",
            )
            observed, params = (
                get_observed_information(model.role, self.config.bread),
                self.solutions[stage].params,
            )
            with library_settings():
                evaluation = self._create_system(stage).evaluate(
                    params, observed, DerivativeLevel.BY_CLUSTER
                )
            by_cluster = Derivatives.from_evaluation(evaluation, model.stacked_count).by_cluster
            derivatives = derivatives._replace(by_cluster=by_cluster)
            self.solutions[stage] = self.solutions[stage]._replace(derivatives=derivatives)
        assert derivatives.by_cluster is not None
        return derivatives.by_cluster[[stage, *model.dependencies].index(stages[1])]

    def create_sandwich(self) -> Sandwich:
        stack = stack_derivatives(self.solutions, self.problem.equations, self)
        transforms = [component.basis_transform for component in self.stages]
        return Sandwich(stack, transforms, self.study.table.global_sum, self.strata)

    @cached_property
    def strata(self) -> WithinStrata | None:
        return create_strata_adjustment(self.fitted_study or self.study)

    @cached_property
    def cluster_count(self) -> int:
        """The clusters that enter the marginal model's equations."""
        return (self.fitted_study or self.study).table.cluster_count

    def get_logit_summary(self, stage: int) -> LogitSummary:
        """Of a logistic nuisance model's predictor, over the rows that it covers."""
        if stage not in self.logit_summaries:
            model, params = self.problem.equations[stage], self.solutions[stage].params
            with library_settings():
                self.logit_summaries[stage] = self.problem.create_executor().run(
                    summarize_logits, model.terms[0], params, model.role
                )
        return self.logit_summaries[stage]

    @cached_property
    def untruncated_weights(self) -> np.ndarray:
        study, is_observed = self.study, self.study.is_observed
        if study.dropout is not None:
            with library_settings():
                by_visit = self._create_system(-1).run(_compute_dropout_weights)
            return by_visit[Subjects.from_table(study.table).row_subjects, study.visit_indices]
        if (stage := self.find_stage("missingness")) is None:
            return is_observed.astype(float)
        weights = -self.problem.compute_predictor(stage, self.solutions[stage].params).clip(-700)
        np.exp(weights, out=weights)  # in place, since a large trial's memory peaks here
        weights += 1
        weights *= is_observed
        return weights

    @property
    def weights(self) -> np.ndarray:
        attrition = self.study.dropout
        return (
            self.untruncated_weights
            if attrition is None
            else self.untruncated_weights.clip(0, attrition.max_weight)
        )

    @cached_property
    def shares(self) -> np.ndarray:
        """Each row's share of the people whom an arm's mean is averaged over.

        Where missed visits lack covariates and so have no row, those who stayed stand for everyone
        at their visit, each by their weight.
        """
        study, table = self.study, self.study.table
        if study.dropout is not None and len(table) < len(Subjects.from_table(table).first) * len(
            study.times
        ):
            assert study.visit_indices is not None
            weights = self.untruncated_weights * study.prior_weights
            return (
                weights
                / np.bincount(study.visit_indices, weights)[study.visit_indices]
                / len(study.times)
            )
        if study.design_weights is not None or study.trials is not None:
            return study.prior_weights / table.global_sum(study.prior_weights.sum())
        return np.full(len(table), 1 / table.global_sum(len(table)))

    @cached_property
    def weight_summary(self) -> np.ndarray:
        """The observed rows' least and greatest weight, and Kish's effective number, by arm."""
        table, arms, w = self.study.table, self.study.arms, self.weights
        arm = np.zeros(len(table.ids), int) if arms is None else arms.get_cluster_codes(table)
        total, squares = sum_by_arm(
            table, arms, table.sum_by_cluster(w), table.sum_by_cluster(w * w)
        )
        low, high = np.full(len(total), np.inf), np.zeros(len(total))
        np.minimum.at(
            low,
            arm,
            np.minimum.reduceat(np.where(self.study.is_observed, w, np.inf), table.first_rows),
        )
        np.maximum.at(high, arm, np.maximum.reduceat(w, table.first_rows))
        return np.array(
            [
                table.global_min(low),
                table.global_max(high),
                total**2 / squares,
            ]
        )

    @property
    def estimator(self) -> tuple[str, str]:
        """The estimator's name, and when it is consistent."""
        study = self.study
        if study.dropout is not None:
            condition = "dropout depends only on the observed history, and "
            if study.dropout.history is not None:
                return (
                    "doubly robust for dropout",
                    condition + "the dropout model or the outcome model is right",
                )
            kind = "subject" if study.dropout.has_subject_weights else "observation"
            return (
                f"weighted for dropout ({kind} weights)",
                condition + "the dropout model is right",
            )
        condition = "missingness depends only on arm and baseline covariates, and "
        joint = study.missingness is not None and study.missingness.icc is not None
        pairs = "" if study.config.order == 1 else " (G2 weights)" if joint else " (G1 weights)"
        if study.missingness is None and study.outcome is None:
            return "complete case", "any missing outcomes are missing completely at random"
        if study.outcome is None:
            return (
                f"inverse-probability weighted{pairs}",
                condition + "the missingness model is right",
            )
        if study.missingness is None:
            return "augmented", f"no outcome is missing, or {condition}the outcome model is right"
        return (
            f"doubly robust{pairs}",
            condition + "the missingness model or the outcome model is right",
        )
