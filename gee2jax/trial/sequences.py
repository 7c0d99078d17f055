"""Treatments that change by period: sequences, planned starts, and time on treatment."""

from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from gee2jax.data.clusters import encode_times
from gee2jax.data.normalization import resolve_values
from gee2jax.data.source import DataSource
from gee2jax.data.table import CLUSTER, PERIOD, SWITCH, ClusterTable
from gee2jax.data.values import encode_values, get_missing_mask, is_ordered_categorical
from gee2jax.errors import DataError, format_count, format_value
from gee2jax.formula import computed
from gee2jax.formula.parsing import EXPOSURE_TIME
from gee2jax.trial.arms import Arms, read_arms
from gee2jax.trial.design import TrialDesign
from gee2jax.trial.periods import Periods


@dataclass(frozen=True, eq=False)
class Sequences:
    """The randomized groups, if the treatment changes by period. It has the interface of `Arms`.

    It is read from the full table, so a missing outcome does not remove a period.
    """

    arms: Arms
    trial_periods: Periods
    schedule: np.ndarray
    """(sequences, periods): indices in `arms.levels`, or -1 where the arm is unknown."""
    is_measured: np.ndarray
    """(sequences, periods): whether any of the sequence's clusters has a row."""
    cells: np.ndarray
    """(clusters of the whole table, periods): like `schedule`, with -1 wherever there is no row."""
    sequence: np.ndarray
    """For each cluster of the whole table, its row of `schedule`, or -1 if it has no usable row."""
    ids: pd.Index
    starts: np.ndarray | None = None
    """Each sequence's value of `SWITCH`, if `sequence=` is declared."""

    @property
    def period(self) -> str:
        """The table's column of periods."""
        return self.trial_periods.column

    @property
    def periods(self) -> list[Any]:
        return list(self.trial_periods.values)

    @property
    def is_ordered(self) -> bool:
        return self.trial_periods.is_ordered

    @property
    def unordered_message(self) -> str:
        return (
            f"{self.period!r} holds text (first: {format_value(self.periods[0])}), whose order is "
            "unknown. Give numbers, dates or pd.Categorical(..., categories=[...], ordered=True)."
        )

    @property
    def name(self) -> str:
        return self.arms.name

    @property
    def levels(self) -> list[str]:
        """A label for each sequence, such as `0-0-1`."""
        labels = [*map(_format_level, self.arms.levels), "?"]
        return ["-".join(labels[arm] for arm in row) for row in self.schedule]

    @property
    def treated_periods(self) -> np.ndarray:
        """The periods in which some cluster is not in the reference arm."""
        return np.asarray(((self.cells >= 0) & (self.cells != self.arms.reference)).any(0))

    @property
    def kind(self) -> str:
        """`"parallel"` after a baseline, `"stepped-wedge"`, `"crossover"` or `"multi-period"`."""
        rows = [row[row >= 0] for row in self.schedule]
        later = [row[row >= 0] for row in self.schedule[:, self.treated_periods]]
        if all((row == row[:1]).all() for row in later):
            return "parallel"
        if not self.is_ordered:
            return "multi-period"
        switches = {(a, b) for row in rows for a, b in pairwise(row.tolist()) if a != b}
        returns = any((b, a) in switches for a, b in switches)
        return "crossover" if returns else "stepped-wedge"

    @property
    def is_incomplete(self) -> bool:
        """Whether most sequences skip some periods, as they do by design."""
        return bool(2 * (~self.is_measured.all(1)).sum() > len(self.is_measured))

    @property
    def has_transitions(self) -> bool:
        """Whether this is a stepped wedge in which most sequences skip only their transition."""
        measured = np.where(self.is_measured, self.schedule, -1)
        unknown = (self.schedule if self.starts is None else _fill_monotone_patterns(measured)) < 0
        skips_only_transition = (unknown == ~self.is_measured).all(1) & unknown.any(1)
        return self.kind == "stepped-wedge" and bool(
            2 * skips_only_transition.sum() > len(skips_only_transition)
        )

    @property
    def filled_schedule(self) -> np.ndarray:
        """`schedule`, in which a transition period counts as the arm that clusters start in."""
        if not self.has_transitions:
            return self.schedule
        first = self.schedule[self.schedule[:, 0] >= 0, 0]
        start = np.bincount(first).argmax() if len(first) else self.arms.reference
        return np.where(self.schedule < 0, start, self.schedule)

    def get_cluster_codes(self, table: ClusterTable) -> np.ndarray:
        if table.subset_of is None:
            return self.sequence
        full_table, rows = table.subset_of
        return self.sequence[full_table.cluster[rows[table.first_rows]]]

    def get_period_codes(self, table: ClusterTable) -> np.ndarray:
        """Each row's index in `periods`, or -1."""
        return self.trial_periods.get_row_codes(table)

    def sum_by_group(self, table: ClusterTable, by_cluster: np.ndarray | None = None) -> np.ndarray:
        """Sums over each sequence's clusters, or their number."""
        return table.global_sum(
            np.bincount(self.get_cluster_codes(table), by_cluster, len(self.schedule))
        )

    def has_constant_allocation(self, table: ClusterTable) -> bool:
        """Whether each arm has the same share of the measured clusters in every period."""
        is_in_arm = self.cells[..., None] == np.arange(len(self.arms.levels))
        counts = table.global_sum(is_in_arm.sum(0))
        counts = counts[counts.any(1)]
        return bool((counts * counts[0].sum() == counts[0] * counts.sum(1, keepdims=True)).all())

    def assign_clusters(self, table: ClusterTable, sequence: int | np.ndarray) -> ClusterTable:
        """The counterfactual table under `sequence`: one code, or one for each cluster."""
        if SWITCH in table.columns and self.starts is None:
            raise DataError(
                "exposure_time(): some clusters begin treatment in a period whose rows all have "
                "weight 0 or no trials. An outcome model or a randomization test cannot put such a "
                "cluster on another sequence. Declare each cluster's start in Trial(sequence=)."
            )
        full_table, rows = table.subset_of or (table, slice(None))
        cluster_sequences = np.full(len(full_table.ids), -1 if np.ndim(sequence) else sequence)
        cluster_sequences[full_table.cluster[rows][table.first_rows]] = sequence
        row_sequences = cluster_sequences[full_table.cluster]
        period = self.get_period_codes(full_table)
        codes = np.where(
            (row_sequences < 0) | (period < 0), -1, self.filled_schedule[row_sequences, period]
        )
        if self.starts is not None:  # from which exposure_time() counts
            is_moved = (row_sequences >= 0) & (row_sequences != self.sequence[full_table.cluster])
            starts = np.where(is_moved, self.starts[row_sequences], full_table.columns[SWITCH])
            subset_of = table.subset_of and (full_table.assign(SWITCH, starts), table.subset_of[1])
            table = table.with_columns({SWITCH: starts[rows]}, subset_of=subset_of)
        return self.arms.assign_rows(table, codes)

    def require_exchangeable(self, role: str) -> list[str]:
        """Refuse unless any cluster can take any sequence. Returns warnings on inferred periods."""
        if self.has_transitions:
            return [
                "The sequences have unmeasured transition periods. When a cluster is reassigned to "
                "another sequence it keeps its own rows, and any of them that fall in that "
                "sequence's transition count as "
                f"{'untreated' if self.starts is None else 'sequence= plans'}. So the test is "
                "approximate, not exact."
            ]
        if self.is_incomplete:
            skips_periods = np.asarray(~self.is_measured.all(1))
            first = skips_periods.argmax()
            raise DataError(
                f"{role}: {skips_periods.sum():,} of "
                f"{format_count(len(skips_periods), 'sequence')} skip some periods (first: "
                f"{self.levels[first]} has no row in period "
                f"{format_value(self.periods[self.is_measured[first].argmin()])}), "
                "so on another sequence a cluster would have had other rows. This method needs "
                "every sequence to be measured in every period, except for a transition period. "
                "The fit's own confidence intervals do not need that."
            )
        has_rows = self.sequence >= 0
        unknown = (self.schedule[self.sequence] < 0) & has_rows[:, None]
        hint = (
            "declare Trial(sequence=), or give the cluster a row in that period, with its "
            "treatment and no outcome."
        )
        if (self.schedule < 0).any():
            raise DataError(
                f"{role}: the sequence of {format_count(unknown.any(1).sum(), 'cluster')} cannot "
                f"be told from the data, which lack some period{self._format_first_gap(unknown)}. "
                f"To say what was assigned, {hint}"
            )
        if self.starts is not None or not (filled := (self.cells < 0) & has_rows[:, None]).any():
            return []
        return [
            f"{filled.any(1).sum():,} of {format_count(has_rows.sum(), 'cluster')} lack some period"
            f"{self._format_first_gap(filled)}, and were put on the one sequence that fits their "
            f"rows, here {self.levels[self.sequence[filled.any(1).argmax()]]}. If that is wrong, "
            f"{hint}"
        ]

    def _format_first_gap(self, cells: np.ndarray) -> str:
        return "".join(
            f" (first: {format_value(self.ids[cluster])} has no row in period "
            f"{format_value(self.periods[period])})"
            for cluster, period in np.argwhere(cells)[:1]
        )


def _format_level(level: Any) -> str:
    return f"{level:g}" if isinstance(level, float) else str(level)


def find_sequences(
    table: ClusterTable,
    arms: Arms,
    periods: Periods,
    empty_cells: np.ndarray | None,
    is_planned: bool,
) -> Sequences:
    """The sequences: from `SWITCH` if `is_planned`, and otherwise from the rows.

    `empty_cells` is that of `TrialData`. It is used only for cells that have no other row.
    """
    full_table, period_values = table.full_table, periods.values
    period_codes, arm = periods.get_row_codes(full_table), arms.get_row_codes(full_table)
    is_usable = (period_codes >= 0) & (arm >= 0)
    if CLUSTER in full_table.columns:
        is_usable &= ~get_missing_mask(full_table.columns[CLUSTER])
    cell_index = full_table.cluster[is_usable], period_codes[is_usable]
    cells = np.full((len(full_table.ids), len(period_values)), -1)
    cells[cell_index] = arm[is_usable]
    if (is_mixed := cells[cell_index] != arm[is_usable]).any():
        first = is_mixed.argmax()
        raise DataError(
            f"treatment: {arms.name!r} varies within a period in "
            f"{format_count(len(np.unique(cell_index[0][is_mixed])), 'cluster')} (first: "
            f"{format_value(full_table.ids[cell_index[0][first]])} in period "
            f"{format_value(period_values[cell_index[1][first]])}). Correct those rows, whether or "
            "not they have an outcome."
        )
    measured = cells >= 0
    if empty_cells is not None:
        cluster, empty_arms = full_table.cluster[empty_cells[0]], arm[empty_cells[2]]
        is_informative = (
            ~measured[cluster, period_codes[empty_cells[1]]]
            & measured[cluster].any(1)
            & (empty_arms >= 0)
        )
        cell_index = cluster[is_informative], period_codes[empty_cells[1]][is_informative]
        cells[cell_index] = empty_arms[is_informative]
        is_conflicting = cells[cell_index] != empty_arms[is_informative]
        cells[tuple(axis[is_conflicting] for axis in cell_index)] = -1
    has_rows, plans = measured.any(1), cells
    if is_planned:
        ranks, starts = np.full(len(period_values), -np.inf), np.full(len(full_table.ids), np.inf)
        ranks[period_codes[is_usable]] = full_table.columns[PERIOD][is_usable]
        starts[full_table.cluster[is_usable]] = full_table.columns[SWITCH][is_usable]
        is_treated = table.global_max(ranks) >= starts[:, None]
        plans = np.where(is_treated, 1 - arms.reference, arms.reference)
    patterns = np.unique(np.vstack(table.all_gather(plans[has_rows])), axis=0)
    completed = _complete_patterns(patterns, periods.is_ordered)
    schedule, pattern_sequences = np.unique(completed, axis=0, return_inverse=True)
    # Earliest to leave the reference first, as a stepped wedge is drawn.
    order = np.argsort(
        ((schedule < 0) | (schedule == arms.reference)).cumprod(1).sum(1), kind="stable"
    )
    schedule, pattern_sequences = schedule[order], np.argsort(order)[pattern_sequences.ravel()]
    sequence_by_pattern = dict(zip(map(bytes, patterns), pattern_sequences, strict=True))
    sequence = np.where(has_rows, [sequence_by_pattern.get(bytes(row), -1) for row in plans], -1)
    is_measured = np.zeros(schedule.shape, bool)
    np.logical_or.at(is_measured, sequence[has_rows], measured[has_rows])
    is_measured = np.any(table.all_gather(is_measured), axis=0)
    first_starts = None
    if is_planned:
        first_starts = np.full(len(schedule), np.inf)
        np.minimum.at(first_starts, sequence[has_rows], starts[has_rows])
        first_starts = table.global_min(first_starts)
    return Sequences(
        arms, periods, schedule, is_measured, cells, sequence, full_table.ids, first_starts
    )


def _complete_patterns(patterns: np.ndarray, is_ordered: bool) -> np.ndarray:
    """Fill the periods without rows, where exactly one complete pattern matches."""
    if (patterns >= 0).all():
        return patterns
    filled = _fill_monotone_patterns(patterns) if is_ordered else patterns.copy()
    complete = np.unique(filled[(filled >= 0).all(1)], axis=0)
    for row in filled:
        if len(matches := complete[((complete == row) | (row < 0)).all(1)]) == 1:
            row[:] = matches[0]
    return filled


def _fill_monotone_patterns(patterns: np.ndarray) -> np.ndarray:
    """If all switches are between the same two arms, fill the gaps that contain no switch."""
    frame = pd.DataFrame(np.where(patterns < 0, np.nan, patterns))
    before, after = frame.ffill(axis=1).to_numpy(), frame.bfill(axis=1).to_numpy()
    steps = np.stack([before[:, :-1].ravel(), before[:, 1:].ravel()], axis=1)
    switches = np.unique(steps[np.abs(steps[:, 0] - steps[:, 1]) > 0], axis=0)
    if len(switches) != 1:
        return patterns.copy()
    before, after = (
        np.nan_to_num(before, nan=switches[0, 0]),
        np.nan_to_num(after, nan=switches[0, 1]),
    )
    return np.where(before == after, before, -1).astype(patterns.dtype)


def list_planned_periods(
    source: DataSource, period: str, sequence: str | None, role: str
) -> list[Any]:
    """The periods in order of time, including those that have no row.

    Those are an ordered categorical's unused categories, and the starts in `sequence`.
    """
    series = source.column(period, "period")
    if is_ordered_categorical(series):
        return series.cat.categories.tolist()
    periods = encode_times(series, role)[1]
    if sequence is None:
        return periods
    starts = resolve_values(
        periods, encode_times(source.column(sequence, "sequence"), "sequence")[1]
    )
    try:
        return sorted({*periods, *(start for start in starts if start < periods[-1])})
    except TypeError as error:
        raise DataError(
            f"sequence: {sequence!r} has values such as {format_value(starts[0])}, but the periods "
            f"in {period!r} are like {format_value(periods[0])}. Give each cluster's first treated "
            "period."
        ) from error


def rank_periods(
    source: DataSource, period: str, sequence: str | None, planned: list[Any]
) -> dict[str, np.ndarray]:
    """The columns `PERIOD` and `SWITCH`, as indices into `planned`.

    A missing period is NaN. A start that is missing, or after the last period, is infinite.
    """
    series = source.column(period, "period")
    codes, periods = encode_times(series, "period")
    ranks = {value: rank for rank, value in enumerate(planned)}
    columns = {PERIOD: np.array([*(ranks[value] for value in periods), np.nan])[codes]}
    if sequence is None:
        return columns
    is_ordinal = is_ordered_categorical(series)
    series = source.column(sequence, "sequence")
    codes, starts = encode_values(series) if is_ordinal else encode_times(series, "sequence")
    starts = resolve_values(planned, starts)
    if is_ordinal and (unknown := [start for start in starts if start not in ranks]):
        raise DataError(
            f"sequence: {format_count(len(unknown), 'value')} of {sequence!r} are not categories "
            f"of {period!r} (first: {format_value(unknown[0])}). Give each cluster's first treated "
            "period, or a missing value if it is never treated."
        )
    return columns | {SWITCH: np.array([*(ranks.get(s, np.inf) for s in starts), np.inf])[codes]}


def validate_starts(table: ClusterTable, arms: Arms, sequence: str) -> None:
    """Refuse planned starts that vary within a cluster, or that the treatment contradicts."""
    starts, ranks = np.asarray(table.columns[SWITCH]), np.asarray(table.columns[PERIOD])
    if len(arms.levels) > 2:
        raise DataError(
            f"sequence: a first treated period defines a sequence only with 2 arms, and "
            f"{arms.name!r} has {len(arms.levels)}. Leave sequence= out."
        )
    hint = "Give all rows of a cluster its planned first treated period."
    table.require_constant(sequence, starts, "sequence", hint)
    is_wrong = (arms.get_row_codes(table) != arms.reference) != (ranks >= starts)
    if (is_contradicted := table.sum_by_cluster(is_wrong) > 0).any():
        raise DataError(
            f"sequence: {arms.name!r} contradicts {sequence!r} in {is_contradicted.sum():,} of "
            f"{format_count(len(table.ids), 'cluster')} (first: "
            f"{format_value(table.ids[is_contradicted.argmax()])}). It must be the reference arm "
            f"{format_value(arms.levels[arms.reference])} before the period in {sequence!r}, and "
            "the other arm from then on. Give the treatment as it was planned, or name the "
            "control arm in reference=."
        )


def find_uneven_step(periods: list[Any]) -> int | None:
    """The index of the longest step, if numbers or dates are unevenly spaced. Months are even."""
    if all(isinstance(period, int | float | np.number) for period in periods):
        steps, tolerance = np.diff(np.array(periods, float)), 1e-9
    elif all(isinstance(period, date | np.datetime64) for period in periods):
        steps, tolerance = np.diff([pd.Timestamp(period).value for period in periods]), 0.2
    elif all(isinstance(period, pd.Period) for period in periods):
        steps, tolerance = np.diff([period.ordinal for period in periods]), 0.0
    else:
        return None
    return int(steps.argmax()) if len(steps) and np.ptp(steps) > tolerance * steps.max() else None


@dataclass(frozen=True)
class _ExposureTimeRecipe(computed.DesignRecipe):
    """Time on treatment: 0 before a cluster's switch, then 1, 2 and so on, in planned periods."""

    arms: Arms

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.arms.name,)

    def find_switches(self, table: ClusterTable) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's period, or NaN if it lacks that or its arm; and its cluster's two periods.

        Those are the last that is seen untreated, or -1, and the first that is seen treated.
        """
        arm = self.arms.get_row_codes(table)
        period = np.where(arm < 0, np.nan, table.columns[PERIOD])
        treated = arm != self.arms.reference
        last = np.fmax.reduceat(np.where(treated, -1, period), table.first_rows)
        first = np.fmin.reduceat(np.where(treated, period, np.inf), table.first_rows)
        return period, last[table.cluster], first[table.cluster]

    def compute_column(self, table: ClusterTable) -> np.ndarray:
        period, _, first = self.find_switches(table)
        first = table.columns.get(SWITCH, first)
        time = np.maximum(period - first + 1, 0)
        return time if np.isnan(time).any() else time.astype(int)


@dataclass(frozen=True)
class _FixedExposureRecipe(_ExposureTimeRecipe):
    time: int

    def compute_column(self, table: ClusterTable) -> np.ndarray:
        return np.broadcast_to(np.array(self.time, table.columns[EXPOSURE_TIME].dtype), len(table))


def with_exposure_time(
    table: ClusterTable,
    design: TrialDesign,
    periods: list[Any],
    period_dtype: Any,
    every_row: ClusterTable | None = None,
) -> ClusterTable:
    """The table with the column `EXPOSURE_TIME`.

    `periods` are the planned periods, which `PERIOD` indexes. `every_row` includes the rows of
    weight 0, which still determine when treatment began.
    """
    name = str(design.treatment)
    if table.global_union([tuple(periods)])[1:]:
        raise DataError(f"{EXPOSURE_TIME}: give each process a row in every period.")
    arms = read_arms(table, name, design.reference, switching=True)[1]
    if len(arms.levels) > 2 or table.is_constant(name):
        error_reason = (
            "never changes within a cluster" if len(arms.levels) == 2 else "has more than two arms"
        )
        raise DataError(
            f"{EXPOSURE_TIME} counts the periods since a cluster left the reference arm for the "
            f"other, and {name!r} {error_reason}. For effects by visit, write {name} * C(<the "
            "period>)."
        )
    recipe = _ExposureTimeRecipe(arms)
    _, last, first = (values[table.first_rows] for values in recipe.find_switches(table))
    if every_row is not None:
        first_rows = every_row.first_rows[every_row.ids.get_indexer(table.ids)]
        weighted_first = first
        _, last, first = (values[first_rows] for values in recipe.find_switches(every_row))
        if (first[np.isfinite(weighted_first)] < weighted_first[np.isfinite(weighted_first)]).any():
            table = table.assign(SWITCH, first[table.cluster])
    if (is_reverted := last > first).any():
        raise DataError(
            f"{EXPOSURE_TIME}: {is_reverted.sum():,} of "
            f"{format_count(len(is_reverted), 'cluster')} are in the reference arm "
            f"{format_value(arms.levels[arms.reference])} after being treated (first: "
            f"{format_value(table.ids[is_reverted.argmax()])}). If the other arm is the control, "
            "name it in reference=. In a crossover, time on treatment is not defined."
        )
    if design.sequence is None and (is_unknown := np.isfinite(first) & (first > last + 1)).any():
        cluster = is_unknown.argmax()
        raise DataError(
            f"{EXPOSURE_TIME}: {is_unknown.sum():,} of {format_count(len(first), 'cluster')} have "
            "no row in the period before their first treated row (first: "
            f"{format_value(table.ids[cluster])}, in period "
            f"{format_value(periods[int(first[cluster])])}), so their start is unknown. Name the "
            "column of each cluster's planned first treated period in Trial(sequence=)."
        )
    is_ordinal = getattr(period_dtype, "ordered", False)
    if not is_ordinal and (index := find_uneven_step(periods)) is not None:
        raise DataError(
            f"{EXPOSURE_TIME}: the {len(periods)} periods are unevenly spaced "
            f"({format_value(periods[index])} is followed by {format_value(periods[index + 1])}), "
            "so a planned period may have no row. List every planned period in "
            "pd.Categorical(..., categories=[...], ordered=True), whose categories count as one "
            "step each."
        )
    return computed.apply_recipe(table, EXPOSURE_TIME, recipe)


def assign_exposure_time(table: ClusterTable, arms: Arms, time: int) -> ClusterTable:
    """The counterfactual table in which every row has been on treatment for `time` periods."""
    arm = 1 - arms.reference if time else arms.reference
    fixed = {EXPOSURE_TIME: _FixedExposureRecipe(arms, time)}

    subset_of = table.subset_of and (table.full_table.with_columns({}, fixed), table.subset_of[1])
    return arms.assign_clusters(table.with_columns({}, fixed, subset_of), arm)
