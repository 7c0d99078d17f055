"""A trial's periods: their column, order and baseline, and the visits of a cohort over them."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gee2jax import limits
from gee2jax.data.chunks import RowSelector
from gee2jax.data.clusters import combine_keys, encode_clusters, encode_ids, find_donor_rows
from gee2jax.data.normalization import resolve_values
from gee2jax.data.source import DataSource
from gee2jax.data.table import VISIT, ClusterTable, is_internal_column
from gee2jax.data.values import get_comparable_values, get_missing_mask, is_categorical
from gee2jax.errors import DataError, format_count, format_value
from gee2jax.formula.parsing import Formula, parse_expression, parse_one_sided
from gee2jax.limits import MAX_ARMS
from gee2jax.trial.arms import Arms
from gee2jax.trial.design import TrialDesign

_MAX_PERIODS = 200


class Periods(NamedTuple):
    """The periods of the full table, before any row was dropped."""

    name: str = ""
    """The caller's column."""
    column: str = ""
    """The table's column, which is `VISIT` for `time=`."""
    values: tuple[Any, ...] = ()
    baseline: tuple[bool, ...] = ()
    """Whether each value is declared in `baseline=`."""
    is_ordered: bool = True
    """Whether `values` are in order of time, which plain text does not tell."""

    def get_row_codes(self, table: ClusterTable, rows: RowSelector = slice(None)) -> np.ndarray:
        """Each row's index in `values`, or -1."""
        if not self.values:
            return np.zeros(len(table), int)[rows]
        if self.column == VISIT:
            return np.nan_to_num(np.asarray(table.columns[VISIT])[rows], nan=-1).astype(int)
        return Arms(self.column, [*self.values], 0).get_row_codes(table, rows).astype(int)


def select_periods(
    table: ClusterTable,
    design: TrialDesign,
    candidates: Sequence[str],
    time: str | None = None,
    times: Sequence[Any] = (),
) -> Periods | None:
    """Those of `period=`, or of `time=`, or of `candidates` if these all group the rows alike."""
    name = design.period
    if name is None and time is not None:
        return Periods(time, VISIT, tuple(times), tuple(get_baseline_mask(design, [*times])))
    if name is None:
        if not candidates:
            return None
        name, *others = candidates
        if not all(
            is_function_of(table, name, n) and is_function_of(table, n, name) for n in others
        ):
            return None
    full_table = table.full_table
    values = (
        full_table.find_levels(name, _MAX_PERIODS)
        or full_table.find_levels(name, len(full_table))
        or []
    )
    is_text = any(isinstance(value, str) for value in values)
    is_ordered = not is_text or getattr(full_table.declared_dtypes.get(name), "ordered", False)
    return Periods(name, name, tuple(values), tuple(get_baseline_mask(design, values)), is_ordered)


def find_period_candidates(
    table: ClusterTable, name: str, mean_columns: Sequence[str], period: str | None = None
) -> tuple[str, ...]:
    """The columns by which the factor `name` changes, for a whole cluster at a time.

    Unless `period` is declared, a change in under a quarter of the clusters is taken as miscoding.
    """
    values = get_comparable_values(table.columns[name])
    if period is not None:
        period_values = get_comparable_values(table.columns[period])
        return (period,) * table.global_all(is_determined_by(table.cluster, period_values, values))
    candidates = find_switching_columns(table, name, mean_columns) or find_switching_columns(
        table, name
    )
    changing_count = table.global_sum(len(table.find_varying_clusters(values))) if candidates else 0
    return tuple(candidates) if 4 * changing_count >= table.cluster_count else ()


def sort_text_periods(table: ClusterTable, design: TrialDesign) -> ClusterTable:
    """Order periods in plain text: the baseline first, then with digits compared as numbers."""
    name = design.period
    if name is None or name in table.declared_dtypes:
        return table
    if not isinstance(column := table.columns[name], pd.Categorical):
        return table
    labels = column.categories.tolist()
    if not all(isinstance(label, str) for label in labels):
        return table
    keys = {
        label: (not is_baseline, re.sub(r"\d+", lambda digits: digits[0].zfill(20), label))
        for label, is_baseline in zip(labels, get_baseline_mask(design, labels), strict=True)
    }
    return table.assign(name, column.reorder_categories(sorted(labels, key=keys.__getitem__)))


def measures_time(table: ClusterTable, name: str, periods: Periods) -> bool:
    """Whether a column is a function of the period, or divides the periods as a date does."""
    if table.is_constant(name):
        return False
    if is_categorical(table.columns[name]):
        period = periods.column
        return is_function_of(table, name, period) or is_function_of(table, period, name)
    values, codes = np.asarray(table.columns[name], float), periods.get_row_codes(table)
    # The last entry is for the code -1. `fmin` and `fmax` skip missing values.
    low, high = np.full((2, len(periods.values) + 1), [[np.inf], [-np.inf]])
    np.fmin.at(low, codes, values)
    np.fmax.at(high, codes, values)
    low, high = table.global_min(low), table.global_max(high)
    order = np.argsort(low)[: np.count_nonzero(low <= high)]
    low, high = low[order], high[order]
    return bool((low == high).all() or (high[:-1] < low[1:]).all())


def build_period_formula(name: str, formulas: dict[str, Formula], source: DataSource) -> Formula:
    """Reads the column in `period=` as the other formulas do, or else as labels, even dates."""
    source.require_column(name, "period")
    if any(name in formula.list_sources() for formula in formulas.values()):
        return parse_expression(name, "period", source)
    return parse_one_sided(f"~ 0 + C(`{name}`)", "period")


def find_switching_columns(
    table: ClusterTable, name: str, among: Iterable[str] | None = None
) -> list[str]:
    """The columns between whose values a factor switches, for a whole cluster at a time.

    They are sought among all that the analysis reads, or among those given and the time.
    """
    if table.is_constant(name) or table.find_levels(name, MAX_ARMS) is None:
        return []
    excluded = {name, *filter(is_internal_column, table.columns), *table.recipes} - {VISIT}
    among = table.columns if among is None else (*among, VISIT)
    others = [n for n in among if n in table.columns and n not in excluded]
    values, switching_columns = get_comparable_values(table.columns[name]), []
    group = table.cluster
    for other in others:
        period_values = get_comparable_values(table.columns[other])
        if (
            table.global_all(is_determined_by(group[:256], period_values[:256], values[:256]))
            and find_shared_levels(table, other)
            and table.global_all(is_determined_by(group, period_values, values))
            and not table.global_all(is_determined_by(np.zeros(len(table)), period_values, values))
        ):
            switching_columns.append(other)
    return switching_columns


def find_shared_levels(table: ClusterTable, name: str) -> list[Any]:
    """A column's values if most clusters have most of them, as with periods and not with ages."""
    if table.is_constant(name) or not table.global_all(not table.has_missing(name)):
        return []
    if (levels := table.find_levels(name, _MAX_PERIODS)) is None:
        return []
    cells = len(pd.unique(table.cluster * len(levels) + table.get_level_codes(name, levels)))
    return levels if table.global_all(2 * cells >= len(levels) * len(table.ids)) else []


def is_determined_by(first: np.ndarray, second: np.ndarray, values: np.ndarray) -> bool:
    """Whether `values` is a function of the pair (`first`, `second`)."""
    order = np.lexsort((first, second))
    first, second, values = first[order], second[order], values[order]
    same = (first[1:] == first[:-1]) & (second[1:] == second[:-1])
    return not (same & (values[1:] != values[:-1])).any()


def is_function_of(table: ClusterTable, name: str, period: str) -> bool:
    """Whether a column has one value in each period, whatever the cluster."""
    period_values, values = (get_comparable_values(table.columns[n]) for n in (period, name))
    return table.global_all(is_determined_by(np.zeros(len(table)), period_values, values))


def require_period(table: ClusterTable, treatment: str, period: str) -> None:
    """Refuse a named period within which the treatment varies, or that is no period."""
    if period == treatment or table.is_constant(period):
        error_reason = (
            "is the treatment" if period == treatment else "never changes within a cluster"
        )
        raise DataError(
            f"period: {period!r} {error_reason}. Name the column that tells when each row was "
            "measured, or leave period= out."
        )
    if table.find_levels(period, _MAX_PERIODS) is None:
        raise DataError(
            f"period: {period!r} has over {_MAX_PERIODS} values. Give the period of the design "
            "that each row belongs to, not its exact time."
        )
    period_values, values = (get_comparable_values(table.columns[n]) for n in (period, treatment))
    order = np.lexsort((period_values, table.cluster))
    if table.has_missing(treatment):  # at visits that have no row
        order = order[~get_missing_mask(table.columns[treatment])[order]]
    cluster, period_values, values = table.cluster[order], period_values[order], values[order]
    is_mixed = (
        (cluster[1:] == cluster[:-1])
        & (period_values[1:] == period_values[:-1])
        & (values[1:] != values[:-1])
    )
    if is_mixed.any():
        row, count = order[is_mixed.argmax()], len(np.unique(cluster[1:][is_mixed]))
        raise DataError(
            f"period: {treatment!r} varies within a period in {count:,} of "
            f"{format_count(len(table.ids), 'cluster')} (first: "
            f"{format_value(table.ids[table.cluster[row]])}, at {period} = "
            f"{format_value(table.columns[period][row])}). Correct those rows, or name periods "
            "that end when a cluster switches."
        )


def get_baseline_mask(design: TrialDesign, periods: list[Any]) -> np.ndarray:
    """Which of some periods the design gives as the baseline."""
    baseline_values = resolve_values(periods, design.baseline or ())
    return np.array([period in baseline_values for period in periods], bool)


def require_baseline(
    design: TrialDesign, periods: list[Any], treated: np.ndarray | None = None
) -> None:
    """Refuse an invalid `baseline=`. `treated` marks the periods with a treated cluster."""
    for value in (v for v in resolve_values(periods, design.baseline or ()) if v not in periods):
        raise DataError(
            f"baseline: no row is in period {format_value(value)}. The periods are "
            f"{', '.join(map(format_value, periods[:12]))}{' and others' * (len(periods) > 12)}."
        )
    baseline = get_baseline_mask(design, periods)
    if baseline.all():
        raise DataError("baseline: every period is listed, so none is left to show an effect.")
    if treated is not None and (is_treated_baseline := baseline & treated).any():
        raise DataError(
            f"baseline: some clusters are already treated in period "
            f"{format_value(periods[is_treated_baseline.argmax()])}. List only the periods before "
            "anyone was treated, or name the control arm in reference=."
        )


class MissedVisits(NamedTuple):
    """The codes of the planned visits that have no row. A cell is one period of one cluster."""

    person: np.ndarray
    period: np.ndarray
    cell: np.ndarray


class CohortIndex:
    """Each row's cluster, person and period as codes, and the visits that were missed.

    Everyone is expected in every period. Where the treatment changes by period, they are expected
    only in the periods in which their cluster has a row, since a wedge may skip some by design.
    """

    def __init__(self, source: DataSource, design: TrialDesign, period: str) -> None:
        assert design.person is not None
        cluster, ids = encode_clusters(source, design.cluster)
        person_codes, person_ids = encode_ids(source.column(design.person, "person"), "person")
        period_codes, periods = encode_ids(source.column(period, "period"), "period")
        if (is_missing := (person_codes < 0) & (cluster >= 0)).any():
            raise DataError(
                f"person: {design.person!r} is missing in {is_missing.sum():,} of "
                f"{format_count(len(person_codes), 'row')} (first: at index "
                f"{format_value(source.index[is_missing.argmax()])}). Fill those in, or drop those "
                "rows."
            )
        is_located = (cluster >= 0) & (period_codes >= 0)
        self.person = np.full(len(person_codes), -1)
        self.person[is_located] = pd.factorize(
            combine_keys(cluster[is_located], person_codes[is_located]), sort=True
        )[0]
        self.period = np.where(is_located, period_codes, -1)
        self.cell = np.where(is_located, cluster * len(periods) + period_codes, -1)
        self.person_count = int(self.person.max()) + 1
        limits.check_memory(
            f"person: {self.person_count:,} people in {len(periods):,} periods",
            self.person_count * len(periods) * 16,
            "Give the planned visit of each row in period=, not its exact date.",
        )
        visit = (self.person * len(periods) + period_codes)[is_located]
        rows = np.bincount(visit, minlength=self.person_count * len(periods))
        if (is_duplicate := rows[visit] > 1).any():
            first_row = np.flatnonzero(is_located)[is_duplicate.argmax()]
            raise DataError(
                f"person: {len(np.unique(self.person[is_located][is_duplicate])):,} of "
                f"{self.person_count:,} people have several rows in one period (first: "
                f"{format_value(person_ids[person_codes[first_row]])} in cluster "
                f"{format_value(ids[cluster[first_row]])}, at {period} = "
                f"{format_value(periods[period_codes[first_row]])}). Keep one row for each person "
                "and period, or leave person= out."
            )
        person_clusters = np.zeros(self.person_count, int)
        person_clusters[self.person[is_located]] = cluster[is_located]
        person, period_codes = np.divmod(np.flatnonzero(rows == 0), len(periods))
        cell = person_clusters[person] * len(periods) + period_codes
        self.missed = MissedVisits(person, period_codes, cell)
        treatment = design.treatment
        if treatment is not None and _varies_within_clusters(source, treatment, cluster):
            is_planned = np.isin(cell, self.cell)
            self.missed = MissedVisits(*(codes[is_planned] for codes in self.missed))

    def find_donors(self, series: pd.Series) -> np.ndarray:
        """For each missed visit, a row that has its value of `series`, or -1 if none is known.

        The value is known if the column is a function of the person, the period or the cell.
        """
        codes, donor_rows = pd.factorize(series)[0], np.full(len(self.missed.person), -1)
        is_observed = (codes >= 0) & (self.person >= 0)
        for group, missed_groups in zip(
            (self.person, self.period, self.cell), self.missed, strict=True
        ):
            group_count = max(group.max(), missed_groups.max()) + 1
            if (donor := find_donor_rows(codes, is_observed, group, group_count)) is not None:
                donor_rows = np.where(donor_rows < 0, donor[missed_groups], donor_rows)
        return donor_rows


def _varies_within_clusters(source: DataSource, treatment: str, cluster: np.ndarray) -> bool:
    arm = pd.factorize(source.column(treatment, "treatment"))[0]
    is_observed = (arm >= 0) & (cluster >= 0)
    cluster, arm = cluster[is_observed], arm[is_observed]
    return len(np.unique(combine_keys(cluster, arm))) > len(np.unique(cluster))


class CompletedSource(DataSource):
    """A table with a row added for each missed visit, in which the outcome is missing."""

    def __init__(self, source: DataSource, cohort: CohortIndex, outcomes: Collection[str]) -> None:
        super().__init__(source)
        self._source, self._cohort, self._outcomes = source, cohort, outcomes
        self.original_row_count = len(source.index)
        labels = [*source.index, *["(a visit with no row)"] * len(cohort.missed.person)]
        self._store = replace(self._store, index=pd.Index(labels, tupleize_cols=False))

    def column(self, name: Any, role: str) -> pd.Series:
        series = self._source.column(name, role)
        rows = np.append(np.arange(len(series)), self._cohort.find_donors(series))
        if name in self._outcomes:
            rows[len(series) :] = -1
        if (rows < 0).any() and isinstance(series.dtype, np.dtype) and series.dtype.kind == "b":
            series = series.astype("boolean")
        values = pd.api.extensions.take(series.array, rows, allow_fill=True)
        return pd.Series(values, self.index, name=name)
