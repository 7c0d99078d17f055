"""`TrialData`: a table with its arms, periods, baseline, strata, people and sequences."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from gee2jax.data.clusters import combine_keys
from gee2jax.data.table import PERSON, STRATUM, SWITCH, TRIALS, ClusterTable, sum_over_members
from gee2jax.errors import DataError, format_count, format_value
from gee2jax.trial.arms import Arms
from gee2jax.trial.design import TrialDesign
from gee2jax.trial.periods import Periods, find_period_candidates, require_baseline, select_periods
from gee2jax.trial.sequences import Sequences, find_sequences

_MIN_ATTENDANCE = 0.25
"""The least mean fraction of people with a row, for times to count as planned visits."""


@dataclass(frozen=True, eq=False)
class TrialData:
    """The resolved design, which depends on declarations and values but on no name or label."""

    table: ClusterTable
    design: TrialDesign = field(default_factory=TrialDesign)
    """The caller's declarations."""
    arms: Arms | None = None
    """The treatment, if it is known and constant within clusters."""
    switching: Arms | None = None
    """The treatment, if it changes by period, as in a stepped wedge."""
    periods: Periods | None = None
    period_candidates: tuple[str, ...] = ()
    """The columns by which `switching` changes, if `period=` is not declared."""
    empty_cells: np.ndarray | None = None
    """For each row with 0 trials, the indices of rows with its cluster, period and arm."""

    @property
    def treatment(self) -> Arms | None:
        return self.arms or self.switching

    @property
    def randomized(self) -> Arms | Sequences | None:
        """The groups to which whole clusters were assigned."""
        return self.arms if self.switching is None else self.sequences

    def require_periods(self) -> Periods:
        if self.periods is None:
            names = " or ".join(map(repr, self.period_candidates))
            raise DataError(
                "period: it is not clear which column holds the periods"
                f"{f': it could be {names}' * bool(names)}. Name it in period=."
            )
        return self.periods

    @cached_property
    def sequences(self) -> Sequences:
        """Each cluster's treatment by period."""
        assert self.treatment is not None
        is_planned = self.design.sequence is not None and SWITCH in self.table.columns
        periods = self.require_periods()
        return find_sequences(self.table, self.treatment, periods, self.empty_cells, is_planned)

    @cached_property
    def strata(self) -> np.ndarray | None:
        """Each cluster's stratum of randomization, numbered from 0."""
        if not self.design.strata:
            return None
        return pd.factorize(self.table.get_first_values(STRATUM), sort=True)[0]

    @cached_property
    def person_counts(self) -> np.ndarray:
        """Each cluster's number of people, which is its row count unless `person=` is declared."""
        table = self.table
        if PERSON not in table.columns:
            return table.sizes
        return np.bincount(table.cluster[~pd.Index(table.columns[PERSON]).duplicated()])

    @cached_property
    def is_partly_nested(self) -> bool:
        """Whether some arms, but not all, have only clusters of one member."""
        if self.arms is None:
            return False
        is_clustered = self.arms.sum_by_group(self.table, sum_over_members(self.table) > 1) > 0
        return bool(is_clustered.any() and not is_clustered.all())

    @cached_property
    def incomplete_visits(self) -> Periods | None:
        """The periods, if they are the planned visits of people and some of those have no row."""
        table, periods = self.table, self.periods
        if periods is None or TRIALS in table.columns:
            return None
        visit_count, is_by_person = len(periods.values), self.design.person is not None
        if not table.global_all(is_by_person or table.sizes.max() <= visit_count):
            return None
        person_count = self.person_counts.sum() if is_by_person else len(table.ids)
        row_count, planned_count = table.global_sum(
            np.array([len(table), person_count * visit_count])
        )
        if not _MIN_ATTENDANCE * planned_count <= row_count < planned_count:
            return None
        is_cohort = (
            is_by_person
            or pd.Index(combine_keys(table.cluster, periods.get_row_codes(table))).is_unique
        )
        return periods if table.global_all(is_cohort) else None

    def with_table(self, table: ClusterTable) -> "TrialData":
        """The same design for a subset of the rows, or for other values of the columns."""
        return self if table is self.table else replace(self, table=table)

    def with_factor(self, factor: Arms, mean_columns: list[str]) -> "TrialData":
        """The design with `factor` as its treatment, for `effects(treatment=...)`.

        A factor that varies between people within a period is neither `arms` nor `switching`.
        """
        if self.treatment is not None and factor.name == self.treatment.name:
            return self
        table, design = self.table, replace(self.design, sequence=None)
        if table.is_constant(factor.name):
            return TrialData(table, design, arms=factor, periods=self.periods)
        candidates = find_period_candidates(table, factor.name, mean_columns, design.period)
        periods = self.periods or select_periods(table, design, candidates)
        return TrialData(table, design, None, factor if candidates else None, periods, candidates)

    def validate(self) -> None:
        """Refuse declared strata or a declared baseline that the table does not have."""
        if self.design.strata:
            _validate_strata(self.table, ", ".join(self.design.strata))
        if self.design.baseline:
            treated = None if self.switching is None else self.sequences.treated_periods
            require_baseline(self.design, [*self.require_periods().values], treated)


def _validate_strata(table: ClusterTable, names: str) -> None:
    codes = np.asarray(table.columns[STRATUM])
    table.require_single_process("strata=")
    if (is_missing := table.count_missing(STRATUM) > 0).any():
        raise DataError(
            f"strata: {names!r} is missing in {is_missing.sum():,} of "
            f"{format_count(len(is_missing), 'cluster')} (first: "
            f"{format_value(table.ids[is_missing.argmax()])}). Fill those in."
        )
    hint = "Whole clusters were randomized, so give each cluster one stratum."
    table.require_constant(names, codes, "strata", hint)
