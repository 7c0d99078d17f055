"""`Study`: the options, data and design matrices of a fit, before anything is solved."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gee2jax.data.chunks import find_distinct, map_chunks, map_rows
from gee2jax.data.source import Snapshot
from gee2jax.data.table import (
    CLUSTER,
    OUTCOME,
    TRIALS,
    ClusterTable,
    count_missing_outcomes,
    get_member_counts,
    sum_over_members,
)
from gee2jax.data.values import get_missing_mask
from gee2jax.equations.mean_model import MeanModel
from gee2jax.formula.design import Design, FormulaDesign
from gee2jax.formula.pairs import PairStructure
from gee2jax.formula.parsing import EXPOSURE_TIME, Formula
from gee2jax.preparation.config import DropoutOptions, FitConfig
from gee2jax.preparation.imputation import Imputation
from gee2jax.preparation.model_design import LearnedDesign, LearnerReport, ModelDesign
from gee2jax.preparation.reading import read_offset
from gee2jax.preparation.weighting import DesignWeights, compute_population_sizes
from gee2jax.trial.arms import Arms
from gee2jax.trial.assignment import StratifiedAssignment
from gee2jax.trial.data import TrialData
from gee2jax.trial.design import TrialDesign
from gee2jax.trial.periods import Periods
from gee2jax.trial.sequences import Sequences, assign_exposure_time
from gee2jax.trial.size_imbalance import has_sizes_by_arm

SUBJECT = "<subject>"
"""The column that numbers the people, in a table whose rows are in order of person and visit."""


@dataclass(eq=False)
class DropoutDesign:
    """The designs of `dropout_gee`'s nuisance models, over the visits at risk."""

    retention: Design
    history: Design | None
    options: DropoutOptions

    @property
    def has_subject_weights(self) -> bool:
        return self.options.has_subject_weights

    @property
    def max_weight(self) -> float:
        return self.options.max_weight


@dataclass(frozen=True, eq=False)
class Provenance:
    index: pd.Index
    table: ClusterTable
    """Every row that was given or, under dropout, every planned visit."""
    arms: Arms | None
    warning_messages: list[str]
    snapshot: Snapshot
    imputations: tuple[Imputation, ...] = ()

    @property
    def counts(self) -> np.ndarray:
        """Clusters, rows and missing outcomes, by arm."""
        return self._counts[:, :-1]

    @property
    def missing_arm_counts(self) -> np.ndarray:
        """The same three counts for the rows whose arm is missing."""
        return self._counts[:, -1]

    @property
    def sizes(self) -> np.ndarray:
        return sum_over_members(self.table).astype(int)[self._has_id]

    @property
    def _has_id(self) -> np.ndarray:
        """Rows that lack an id are kept together in the table, but they are no cluster."""
        table = self.table
        if CLUSTER not in table.columns:
            return np.ones(len(table.ids), bool)
        return ~get_missing_mask(table.get_first_values(CLUSTER))

    @cached_property
    def _counts(self) -> np.ndarray:
        table, arms = self.table, self.arms
        codes = (*range(1 if arms is None else len(arms.levels)), -1)
        missing_counts = count_missing_outcomes(table)
        if arms is None or table.is_constant(arms.name):
            arm = (
                np.zeros(len(missing_counts), int)
                if arms is None
                else arms.get_row_codes(table, table.first_rows)
            )
            rows = np.equal.outer(codes, arm) * sum_over_members(table)
        else:  # some rows lack their cluster's arm, or were set aside with another
            arm = arms.get_row_codes(table)
            missing_counts = get_member_counts(table) * get_missing_mask(table.columns[OUTCOME])
            rows = np.array([sum_over_members(table, arm == k) for k in codes])
        missing_by_arm = np.roll(np.bincount(arm + 1, missing_counts, len(codes)), -1)
        has_rows = (rows > 0) & self._has_id
        has_rows[-1] &= ~has_rows[:-1].any(0)
        return table.global_sum(np.array([has_rows.sum(1), rows.sum(1), missing_by_arm], int))

    def scatter_to_index(
        self, table: ClusterTable, values: np.ndarray, otherwise: float
    ) -> np.ndarray:
        """A table's values in the order of the caller's rows."""
        out = np.full((len(self.index), *values.shape[1:]), otherwise)
        out[table.origin[table.origin >= 0]] = values[table.origin >= 0]
        return out


@dataclass(eq=False)
class Study:
    config: FitConfig
    trial: TrialData
    provenance: Provenance
    y: np.ndarray
    marginal: ModelDesign
    offset: np.ndarray | None = None
    missingness: ModelDesign | None = None
    outcome: ModelDesign | None = None
    assignment_probabilities: np.ndarray | None = None
    """Each arm's probability of assignment, if known: for all clusters, or a row for each."""
    visit_indices: np.ndarray | None = None
    """Each row's index in `times`."""
    times: list[Any] = field(default_factory=list)
    dropout: DropoutDesign | None = None
    offset_formula: Formula | None = None
    categories: tuple[Any, ...] = ()
    """An ordinal outcome's labels, into which `y` is an index."""
    structure: PairStructure | None = None
    """The classes of pairs, if any model needs them or the rows are counts."""
    has_missing_offsets: bool = False
    """Whether some missing outcomes lack their offset too. `offset` is a placeholder there."""
    subgroups: tuple[str, ...] = ()
    """The columns within whose values `estimand="cluster"` takes a cluster's size."""
    stratified_assignment: StratifiedAssignment | None = None
    """If the design's strata give the clusters weights, or change the variance."""
    enrolled_table: ClusterTable | None = None
    """If a complete-case fit left out missing outcomes, `table` with those rows too."""

    @staticmethod
    def from_table(table: ClusterTable, y: np.ndarray, designs: ModelDesign) -> "Study":
        """A logistic regression on a table that has no trial design."""
        trial = TrialData(table)
        config = FitConfig(order=1, formula="", design=trial.design)
        provenance = Provenance(pd.RangeIndex(len(table)), table, None, [], Snapshot())
        return Study(config, trial, provenance, y, designs)

    def with_options(self, **options: Any) -> "Study":
        """The same data and designs under other values of some `FitConfig` fields."""
        return replace(self, config=replace(self.config, **options))

    def with_outcome(self, y: np.ndarray, *, counts_observed_only: bool = False) -> "Study":
        """The same rows, designs and weights with the outcome `y`.

        With `counts_observed_only`, `sizes` leaves out the rows in which `y` is missing.
        """
        study = replace(self, y=y)
        study.design_weights, study.enrolled_sizes = self.design_weights, self.enrolled_sizes
        if counts_observed_only:
            study.sizes = study.observed_counts
        return study

    def add_warnings(self, *messages: str) -> None:
        """Append to this study's warnings. Studies that share its provenance do not change."""
        messages = (*self.provenance.warning_messages, *messages)
        self.provenance = replace(self.provenance, warning_messages=list(messages))

    @property
    def table(self) -> ClusterTable:
        return self.trial.table

    @property
    def design(self) -> TrialDesign:
        return self.trial.design

    @property
    def arms(self) -> Arms | None:
        return self.trial.arms

    @property
    def switching(self) -> Arms | None:
        return self.trial.switching

    @property
    def treatment(self) -> Arms | None:
        return self.trial.treatment

    @property
    def sequences(self) -> Sequences:
        return self.trial.sequences

    @property
    def randomized(self) -> Arms | Sequences | None:
        return self.trial.randomized

    @property
    def strata(self) -> np.ndarray | None:
        return self.trial.strata

    @property
    def period(self) -> str | None:
        """The periods' column, if the caller named it."""
        return self.design.period

    @property
    def learner_reports(self) -> dict[str, LearnerReport]:
        """The nuisance models that have a learner, by role."""
        models = {"missingness": self.missingness, "outcome": self.outcome}
        means = {role: model.mean for role, model in models.items() if model is not None}
        return {role: m.learning for role, m in means.items() if isinstance(m, LearnedDesign)}

    @property
    def cuts(self) -> tuple[str, ...]:
        return tuple(f"{low}|{high}" for low, high in pairwise(self.categories))

    @property
    def model_family(self) -> MeanModel:
        family = MeanModel.resolve(self.config.family, self.config.link)
        has_fixed_theta = (
            self.config.theta is not None and family.distribution.overdispersion is not None
        )
        kappa = 1 / float(self.config.theta or 1) if has_fixed_theta else None
        return replace(family, kappa=kappa, cuts=len(self.cuts))

    @property
    def trials(self) -> np.ndarray | None:
        """How many members each row stands for, if `y` is the share of them with the event."""
        return np.asarray(self.table.columns[TRIALS]) if TRIALS in self.table.columns else None

    @cached_property
    def sizes(self) -> np.ndarray:
        """Each cluster's members."""
        return sum_over_members(self.table)

    @cached_property
    def enrolled_sizes(self) -> np.ndarray:
        """`sizes` with the missing outcomes, so that no arm's losses change its weights."""
        trial = self.trial.with_table(self.enrolled_table or self.table)
        if self.design.person is None and (visits := trial.incomplete_visits) is not None:
            return np.full(len(self.table.ids), len(visits.values))
        if self.table.subset_of is None:
            return self.sizes
        table, (full_table, rows) = self.table, self.table.subset_of
        clusters = full_table.find_clusters(rows[table.first_rows])
        return (
            self.sizes
            - count_missing_outcomes(table)
            + count_missing_outcomes(full_table)[clusters]
        )

    @property
    def is_balanced(self) -> bool:
        return self.marginal.is_balanced or self.config.weighting.estimand is not None

    @property
    def has_precision_weights(self) -> bool:
        """Whether the effects average over the clusters with precision weights."""
        is_parallel = self.marginal.is_balanced and self.arms is not None
        return self.estimand == "precision" and (
            is_parallel or self.config.weighting.estimand is not None
        )

    @cached_property
    def estimand(self) -> str:
        """A working correlation weights clusters by their precision, and independence by size."""
        is_independent = (
            self.marginal.working == "independence"
            or (self.config.order == 2 and self.marginal.icc is None)
            or self.dropout is not None  # every subject has the same planned visits
        )
        return self.config.weighting.estimand or ("participant" if is_independent else "precision")

    def count_members(self, rows: Any = True) -> np.ndarray:
        """Each row's member count, or 0 outside the mask `rows`."""
        return rows * get_member_counts(self.table)

    @cached_property
    def design_weights(self) -> DesignWeights | None:
        periods = self.sizing_periods
        cells = (periods.column, *self.subgroups) if periods else self.subgroups
        return self.config.weighting.compute_weights(self.table, cells, self.assignment_weights)

    @property
    def assignment_weights(self) -> np.ndarray | None:
        """Each cluster's weight, if the probabilities of assignment differ between strata."""
        return None if self.stratified_assignment is None else self.stratified_assignment.weights

    @property
    def sizing_periods(self) -> Periods | None:
        """The periods within which `estimand="cluster"` takes a cluster's size.

        With `time=` alone, a cluster is one person's visits, and its size is their number.
        """
        if self.config.weighting.estimand != "cluster" or not (self.period or self.switching):
            return None
        return self.trial.require_periods()

    @cached_property
    def prior_weights(self) -> np.ndarray:
        """Each row's weight in the mean's equation, before any weight for being observed."""
        weights = self.design_weights
        return (
            self.count_members()
            if weights is None
            else self.count_members(weights.get_row_weights(self.table))
        )

    def create_scenario(
        self, arm: int | np.ndarray, arms: Arms | Sequences | None = None
    ) -> "Scenario":
        """The models had everyone been in one arm, or each cluster in the arm given for it.

        An arm is an index into `arms.levels`. The default `arms` are the study's treatment.
        """
        arms = arms or self.treatment
        assert arms is not None
        if self.exposure_times and arms == self.treatment and not np.ndim(arm):
            return self.list_scenarios(int(arm), arms)[0]
        return Scenario(self, arms.assign_clusters(self.table, arm))

    def list_scenarios(self, arm: int, arms: Arms) -> list["Scenario"]:
        """The scenarios that an arm's mean is averaged over: one, or one for each time treated."""
        if not self.exposure_times or arms != self.treatment:
            return [self.create_scenario(arm, arms)]
        times = [0] if arm == arms.reference else self.exposure_times
        return [Scenario(self, assign_exposure_time(self.table, arms, time)) for time in times]

    @cached_property
    def exposure_times(self) -> list[int]:
        """The times on treatment that the analysed rows have, if the mean's formula reads them."""
        mean = self.marginal.mean
        if not isinstance(mean, FormulaDesign) or not mean.formula.uses_helper("exposure_time"):
            return []
        times = find_distinct(np.asarray(self.table.columns[EXPOSURE_TIME])).tolist()
        return sorted(int(time) for time in self.table.global_union(times) if time > 0)

    @cached_property
    def augments_as_assigned(self) -> bool:
        """Whether a cluster's rows depend on its assignment, so no other can be averaged in."""
        if self.switching is not None:
            return self.sequences.is_incomplete
        if self.arms is None:
            return False
        codes, sizes = self.arms.get_cluster_codes(self.table), compute_population_sizes(self.table)
        indicators = np.eye(len(self.arms.levels))[self.table.global_concatenate(codes)]
        return bool(has_sizes_by_arm(indicators, self.table.global_concatenate(sizes)))

    @cached_property
    def is_observed(self) -> np.ndarray:
        return map_rows(np.equal, self.y, self.y)

    @cached_property
    def has_missing_outcomes(self) -> bool:
        """Whether this process has a row without an outcome."""
        return self.table.find_range(self.y).has_nan

    @cached_property
    def observed_counts(self) -> np.ndarray:
        if not self.has_missing_outcomes:
            return self.sizes
        if self.trials is None and self.y is self.table.columns.get(OUTCOME):
            return 1.0 * (self.sizes - self.table.count_missing(OUTCOME))
        return sum_over_members(self.table, self.is_observed)

    @cached_property
    def outcome_is_binary(self) -> bool:
        return self.table.global_all(self.table.find_range(self.y).is_binary)

    @cached_property
    def outcome_mean_and_sd(self) -> tuple[float, float]:
        """The observed outcomes' mean and standard deviation."""
        y, has_missing = self.y, self.has_missing_outcomes

        def compute_average(function: Callable[[np.ndarray], np.ndarray]) -> float:
            def sum_chunk(rows: slice) -> np.ndarray:
                observed = y[rows].compress(y[rows] == y[rows]) if has_missing else y[rows]
                return np.array([function(observed).sum(), len(observed)])

            total, count = self.table.global_sum(sum(map_chunks(sum_chunk, len(y))))
            return total / count

        mean = compute_average(np.asarray)
        return mean, compute_average(lambda observed: (observed - mean) ** 2) ** 0.5


@dataclass(eq=False)
class Scenario:
    """A study's designs and offset for other values of its columns, each made when asked for.

    A design or an offset that those values leave alone is the study's own object.
    """

    study: Study
    table: ClusterTable
    _designs: dict[Design, Design] = field(default_factory=dict, init=False)

    def get_design(self, design: Design) -> Design:
        if design not in self._designs:
            self._designs[design] = design.on(self.table)
        return self._designs[design]

    def get_model_design(self, model: ModelDesign) -> ModelDesign:
        scale, icc = (design and self.get_design(design) for design in (model.scale, model.icc))
        return replace(model, mean=self.get_design(model.mean), scale=scale, icc=icc)

    @property
    def mean(self) -> Design:
        """The marginal model's mean."""
        return self.get_design(self.study.marginal.mean)

    @cached_property
    def offset(self) -> np.ndarray | None:
        formula, study_columns = self.study.offset_formula, self.study.table.columns
        if formula is None or all(
            self.table.columns[f.column] is study_columns[f.column]
            for f in formula.factors.values()
        ):
            return self.study.offset
        unused = np.ones(len(self.table), bool) if self.study.has_missing_offsets else None
        return read_offset(self.table, formula, unused)


def has_person_subjects(table: ClusterTable) -> bool:
    """Whether the subjects are people within the clusters, as in `dropout_gee` with `person=`."""
    return SUBJECT in table.columns


class Subjects(NamedTuple):
    """Those who make the visits, and within whom a working correlation over visits holds."""

    first: np.ndarray
    """Each one's first row."""
    cluster: np.ndarray
    """Each one's index among the table's clusters."""
    row_count: int

    @staticmethod
    def from_table(table: ClusterTable) -> "Subjects":
        if not has_person_subjects(table):
            return Subjects(table.first_rows, np.arange(len(table.ids)), len(table))
        first = np.flatnonzero(np.diff(np.asarray(table.columns[SUBJECT]), prepend=-1))
        return Subjects(first, table.cluster[first], len(table))

    @property
    def row_subjects(self) -> np.ndarray:
        return np.arange(len(self.first)).repeat(np.diff(self.first, append=self.row_count))
