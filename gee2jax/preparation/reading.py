"""Reads the caller's data into a `ClusterTable`, for every public function."""

import hashlib
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from gee2jax.backend.processes import LOCAL, Distributed
from gee2jax.data.chunks import (
    ValueRange,
    count_codes,
    find_rows,
    find_sort_order,
    map_rows,
    scan_range,
)
from gee2jax.data.clusters import (
    combine_keys,
    encode_clusters,
    encode_ids,
    encode_times,
    find_runs,
    read_time_positions,
)
from gee2jax.data.outcomes import check_outliers, is_valid_outcome, read_outcome, read_proportions
from gee2jax.data.source import DataSource
from gee2jax.data.table import (
    CLUSTER,
    IDENTITY,
    OUTCOME,
    PERSON,
    POSITION,
    STRATUM,
    TRIALS,
    VISIT,
    ClusterTable,
    take_columns,
)
from gee2jax.data.values import (
    Column,
    get_missing_mask,
    is_categorical,
    read_covariate,
    read_numbers,
)
from gee2jax.equations.families import DISTRIBUTIONS
from gee2jax.errors import DataError, check_flag, format_count, format_value
from gee2jax.formula.computed import (
    add_computed_columns,
    evaluate_expression,
    get_numeric_column,
    require_values,
)
from gee2jax.formula.parsing import Formula, parse_expression
from gee2jax.preparation.data_checks import refuse_outcome_as_covariate
from gee2jax.trial.design import TrialDesign

_MAX_PERIOD_LABELS = 200


class ColumnRole(NamedTuple):
    """Why a column is required, for error messages."""

    argument: str
    """The argument that first named the column."""
    label: str | None = None
    """How to refer to the column, if not by its name in the table."""


@dataclass(frozen=True, eq=False)
class Reading:
    """A table while its rows are filtered, with the warnings about it.

    Each step returns a new reading. The unfiltered rows stay in `table.full_table`.
    """

    source: DataSource
    table: ClusterTable
    outcome: Formula | None
    times: list[Any]
    roles: dict[str, ColumnRole]
    """The columns that every analysed row must have, and the argument that first asked for each."""
    warning_messages: list[str]
    dropped: tuple[dict[str, Column], ...] = ()
    """The incomplete rows that were left out, and that a warning must count."""
    imputable_columns: Sequence[str] = ()
    """The columns whose gaps `fill_covariates=True` would fill."""
    imputations: tuple[Any, ...] = ()
    """The `Imputation` of each column that it filled."""

    @property
    def required_columns(self) -> list[str]:
        return sorted(self.roles, key=lambda name: name != CLUSTER)

    @property
    def is_outcome_missing(self) -> np.ndarray:
        """The rows whose outcome is missing."""
        return get_missing_mask(self.table.columns[OUTCOME])

    def with_table(self, table: ClusterTable) -> Self:
        return replace(self, table=table)

    def with_warnings(self, *messages: str) -> Self:
        return replace(self, warning_messages=[*self.warning_messages, *messages])

    def drop_rows(self, rows: np.ndarray, reported: np.ndarray | None = None) -> Self:
        """Remove the rows in the mask `rows`. A warning will count those in `reported`."""
        if self.table.global_all(not rows.any()):
            return self
        if rows.all():
            raise DataError(
                "data: no complete row is left. Check which columns are missing, and why."
            )
        dropped = self.dropped
        if reported is not None and reported.any():
            dropped += ({name: column[reported] for name, column in self.table.columns.items()},)
        return replace(
            self, table=self.table.take(find_rows(np.logical_not, rows)), dropped=dropped
        )

    def drop_missing_outcomes(self) -> Self:
        return self if self.is_complete([OUTCOME]) else self.drop_rows(self.is_outcome_missing)

    def is_complete(self, names: Iterable[str]) -> bool:
        """Whether no row of any process lacks any of these columns."""
        return self.table.global_all(not any(map(self.table.has_missing, names)))

    def require_complete(
        self, names: Collection[str], allow: bool, excused: np.ndarray | None = None
    ) -> Self:
        """Refuse rows that lack a cluster id or any of these columns, or drop them if allowed.

        Excused rows would not be analysed anyway, and are dropped without a warning.
        """
        check_flag("drop_incomplete", allow)
        if self.is_complete(names):
            return self
        is_incomplete = np.zeros(len(self.table), bool)
        for name in filter(self.table.has_missing, names):
            is_missing = get_missing_mask(self.table.columns[name])
            is_incomplete |= is_missing
            if not allow:
                self.refuse_missing(name, is_missing, excused)
        return self.drop_rows(
            is_incomplete, is_incomplete if excused is None else is_incomplete & ~excused
        )

    def refuse_missing(
        self, name: str, is_missing: np.ndarray, excused: np.ndarray | None = None
    ) -> None:
        rows = format_count(len(is_missing), "row")
        if excused is not None and (is_missing & excused).any():
            is_missing = is_missing & ~excused
            rows = f"the {format_count((~excused).sum(), 'row')} with an observed outcome"
        if is_missing.any():
            role, label = self.roles[name]
            if not len(source_rows := self.table.origin[is_missing & (self.table.origin >= 0)]):
                raise DataError(
                    f"{role}: {label or repr(name)} is unknown at "
                    f"{format_count(is_missing.sum(), 'missed visit')} with no row, since neither "
                    "the person nor the period determines it. Add rows that give its values "
                    "there, or leave it out of the model."
                )
            first = self.source.index[source_rows.min()]
            hint = "Fill those in, or drop those rows. When you fit a GEE,"
            if name in self.imputable_columns:
                hint = (
                    "If it is a baseline covariate of a randomized trial, fill_covariates=True "
                    "keeps those rows. Otherwise"
                )
            raise DataError(
                f"{role}: {label or repr(name)} is missing in {is_missing.sum():,} of {rows} "
                f"(first: at index {format_value(first)}). {hint} drop_incomplete=True leaves "
                "them out and counts them."
            )

    def report_dropped_rows(self, treatment: str | None) -> Self:
        if not self.dropped:
            return self
        by_arm, count = "", sum(len(rows[OUTCOME]) for rows in self.dropped)
        if treatment is not None:
            arms = pd.concat([pd.Series(rows[treatment]) for rows in self.dropped])
            counts = arms.value_counts(dropna=False, sort=False)
            parts = [
                f"{n:,} with {treatment} {'missing' if pd.isna(arm) else f'= {_format_arm(arm)}'}"
                for arm, n in counts.sort_index().items()
                if n
            ]
            by_arm = f" ({', '.join(parts)})"
        if TRIALS in self.table.columns:
            trial_count = sum(np.nansum(np.asarray(rows[TRIALS])) for rows in self.dropped)
            by_arm += f", which hold {format_count(trial_count, 'trial')}"
        return self.with_warnings(
            f"Dropped {format_count(count, 'row')} with a missing covariate or cluster id{by_arm}. "
            "The results hold only if those rows are missing completely at random."
        )


def read_table(
    data: Any,
    cluster: str | Sequence[str] | None,
    formulas: dict[str, Formula],
    *,
    outcome: str | None = None,
    family: str = "gaussian",
    columns: dict[str, Column] | None = None,
    treatment: str | None = None,
    time: str | None = None,
    scope: Distributed = LOCAL,
    compute: bool = True,
    of_design: Callable[[ClusterTable], ClusterTable] | None = None,
) -> Reading:
    """Copy the columns that an analysis uses, cleaned, and sorted by cluster, time and cell.

    With `compute`, add the columns that the formulas compute. No row is left out yet.
    `of_design` first adds those that follow from the trial's design.
    Rows with no cluster id come last, as a cluster of their own that is missing in `CLUSTER`.
    """
    source = data if isinstance(data, DataSource) else DataSource(data)
    runs = None
    if isinstance(cluster, str) and time is None and not any(f.pairs for f in formulas.values()):
        series = source.column(cluster, "cluster")
        runs = find_runs(series)
        codes, ids = encode_ids(series) if runs is None else (None, runs[1])
    elif cluster is None:
        codes, ids = np.zeros(len(source.index), int), pd.Index([0])
    else:
        codes, ids = encode_clusters(source, cluster)
    response = None if outcome is None else parse_expression(outcome, "formula", source)
    if response is not None and compute:
        refuse_outcome_as_covariate(response, formulas)
    roles = _collect_roles(formulas)
    if treatment is not None:
        source.require_column(treatment, "treatment")
        roles[treatment] = ColumnRole("treatment")
    table_columns, ranges, times = dict(columns or {}), dict[str, ValueRange](), list[Any]()
    if response is not None and response.column is not None:
        y, value_range = _read_outcome(source, response.column, family, table_columns.get(TRIALS))
        ranges = dict.fromkeys([OUTCOME, response.column], value_range)
        table_columns[OUTCOME] = table_columns[response.column] = y
    if TRIALS in table_columns:
        roles[TRIALS] = ColumnRole("trials", "the number of trials")
    table_columns, covariate_ranges, declared, messages = _read_covariates(
        source, table_columns, formulas, response, treatment, scope
    )
    keys = _add_pair_columns(source, formulas, table_columns, roles)
    if time is not None:
        ranks, times = encode_times(source.column(time, "time"))
        if scope.global_union([tuple(times)])[1:]:
            raise DataError(
                "time: the processes that share this fit hold different visit times. Give each "
                "process a row for every visit."
            )
        table_columns[VISIT], roles[VISIT] = (
            map_rows(_convert_codes_to_floats, ranks),
            ColumnRole("time", repr(time)),
        )
        keys.insert(0, ranks)
    if codes is not None and scan_range(codes).low < 0:
        table_columns[CLUSTER], roles[CLUSTER] = (
            np.where(codes < 0, np.nan, 0.0),
            ColumnRole("cluster", repr(cluster)),
        )
        codes = np.where(codes < 0, len(ids), codes)
        ids = ids.insert(len(ids), (None,) * ids.nlevels if ids.nlevels > 1 else "(missing)")
    _require_disjoint_clusters(ids, scope)

    origin = None
    if codes is None:
        assert runs is not None
        sizes = runs[0]
    else:
        sizes, key = count_codes(codes, len(ids)), codes
        for minor_key in keys:
            key = combine_keys(key, map_rows(lambda chunk: chunk + 1, minor_key))
        if (origin := find_sort_order(key)) is not None:
            take_columns(table_columns, origin)
    if source.original_row_count is not None:
        origin = np.arange(len(source.index)) if origin is None else origin
        origin = np.where(origin < source.original_row_count, origin, -1)
    table = ClusterTable.from_sizes(
        table_columns,
        sizes,
        ids,
        origin,
        ranges | covariate_ranges,
        scope,
        declared_dtypes=declared,
    )
    if response is not None:
        if response.column is None:
            y = _compute_outcome(table, source, str(outcome), response, family)
            table = table.assign(OUTCOME, y)
        if not DISTRIBUTIONS[family].binary:
            messages += check_outliers(np.asarray(table.columns[OUTCOME]), str(outcome))
    table = table if of_design is None else of_design(table)
    table = add_computed_columns(table, formulas) if compute else table
    return Reading(source, table, response, times, roles, messages)


def read_design_columns(source: DataSource, design: TrialDesign) -> dict[str, np.ndarray]:
    """The table's columns for each row's stratum and person, as codes."""
    codes_by_name = {}
    if design.strata:
        codes_by_name[STRATUM] = encode_clusters(source, design.strata, "strata")[0]
    if design.person is not None:
        columns = list(dict.fromkeys([*design.cluster_columns, design.person]))
        source.column(design.person, "person")
        codes_by_name[PERSON] = encode_clusters(source, columns, "person")[0]
    return {name: np.where(codes < 0, np.nan, codes) for name, codes in codes_by_name.items()}


def read_offset(
    table: ClusterTable, formula: Formula, unused: np.ndarray | None = None
) -> np.ndarray:
    """Rows that are `unused` and have no offset get the others' average, to keep sums finite."""
    values = get_numeric_column(table, "offset", formula)
    if (
        is_impossible := (values == -np.inf) & (np.asarray(table.columns.get(OUTCOME, 0)) > 0)
    ).any():
        raise DataError(
            f"offset: it is not finite in {format_count(is_impossible.sum(), 'row')} with events "
            f"(first: in cluster {format_value(table.ids[table.cluster[is_impossible.argmax()]])})"
            ", as if they had no exposure. Correct the exposure or the outcome of those rows."
        )
    if unused is None:
        return evaluate_expression(table, "offset", formula)
    is_finite = np.isfinite(values)
    values = np.where(
        unused & ~is_finite, values[is_finite].mean() if is_finite.any() else 0.0, values
    )
    require_values(table, "offset", formula.format_name(next(iter(formula.factors))), values)
    return values


def _format_arm(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else format_value(value)


def _read_outcome(
    source: DataSource, name: str, family: str, trials: "Column | None"
) -> tuple[np.ndarray, ValueRange]:
    if trials is not None:
        y = read_proportions(source.column(name, "formula"), np.asarray(trials))
    elif (numeric := source.copy_numeric(name, True)) and is_valid_outcome(*numeric, family):
        return numeric
    else:
        y = read_outcome(source.column(name, "formula"), family)
    return y, scan_range(y)


def _convert_codes_to_floats(codes: np.ndarray) -> np.ndarray:
    """Codes as floats, with NaN for -1."""
    return np.where(codes < 0, np.nan, codes)


def _collect_roles(formulas: dict[str, Formula]) -> dict[str, ColumnRole]:
    return {
        name: ColumnRole(role, repr(name[1:]) if name[:1] == "=" else None)
        for role, formula in reversed(formulas.items())
        for name in formula.list_required_sources()
    }


def _add_pair_columns(
    source: DataSource,
    formulas: dict[str, Formula],
    columns: dict[str, Column],
    roles: dict[str, ColumnRole],
) -> list[np.ndarray]:
    """Add what `same()` and `gap()` read to `columns` and `roles`, and give each column's codes."""
    keys = []
    for role, formula in formulas.items():
        for helper, name in [(t.helper, name) for t in formula.pairs for name in t.columns]:
            series = source.column(name, role)
            if helper == "gap":
                columns[POSITION + name] = read_time_positions(series, role)
            if IDENTITY + name not in columns:
                codes, ids = encode_ids(series, role)
                columns[IDENTITY + name] = map_rows(_convert_codes_to_floats, codes)
                roles[IDENTITY + name] = ColumnRole(role, repr(name))
                if name not in columns and len(ids) <= _MAX_PERIOD_LABELS:  # it may be the period
                    columns[name] = pd.Categorical.from_codes(codes, ids)
                keys.append(codes)
    return keys


def _read_covariates(
    source: DataSource,
    existing_columns: dict[str, Column],
    formulas: dict[str, Formula],
    response: Formula | None,
    treatment: str | None,
    scope: Distributed,
) -> tuple[dict[str, Column], dict[str, ValueRange], dict[str, Any], list[str]]:
    """Every column that is read, some of their ranges, the types that code must see, and notes."""
    role_formulas = [*([("formula", response)] if response else []), *reversed(formulas.items())]
    source_roles = {
        name: role for role, formula in role_formulas for name in formula.list_sources()
    }
    source_roles |= {} if treatment is None else {treatment: "treatment"}
    labels = {name for _, formula in role_formulas for name in formula.levels}
    for role, formula in role_formulas:
        for code in formula.codes:
            labels |= code.label_variables
            for name in sorted(name for name in code.attributes if name in source):
                raise DataError(
                    f"{role}: {name} is a column, and also an attribute in Python. For the "
                    f"column, write `{name}`."
                )
    columns, declared, messages = dict(existing_columns), {}, list[str]()
    ranges: dict[str, ValueRange] = {}
    for name, role in source_roles.items():
        if name in columns:
            continue
        is_offset = role == "offset" and name == formulas[role].column
        if not is_offset and (numeric := source.copy_numeric(name)) is not None:
            columns[name], ranges[name] = _unify_categories(numeric[0], scope), numeric[1]
            continue
        series = source.column(name, role)
        if isinstance(series.dtype, pd.CategoricalDtype | pd.BooleanDtype):
            declared[name] = series.dtype
        if is_offset:  # -inf is the log of no exposure
            is_unexposed = series.isin([-np.inf]).to_numpy() if series.dtype.kind == "f" else False
            finite = series.mask(is_unexposed) if np.any(is_unexposed) else series
            columns[name] = np.where(is_unexposed, -np.inf, read_numbers(finite, role))
        else:
            columns[name] = _unify_categories(
                read_covariate(series, role, name in labels, messages), scope
            )
            if name in labels and series.dtype == object and columns[name].dtype == float:
                kinds = {"boolean": np.dtype(bool), "integer": np.dtype(np.int64)}
                declared[name] = kinds.get(pd.api.types.infer_dtype(series))
    return columns, ranges, declared, messages


def _compute_outcome(
    table: ClusterTable, source: DataSource, text: str, formula: Formula, family: str
) -> np.ndarray:
    is_local = not table.is_distributed or formula.is_elementwise
    if formula.helper_calls or not formula.variables or not is_local:
        raise DataError(
            f"formula: the outcome {text!r} must be computed from each row's own, observed values. "
            "Compute it as a column beforehand."
        )
    table, (factor,) = add_computed_columns(table, {"outcome": formula}), formula.factors.values()
    y = table.columns[factor.column]
    if not is_categorical(y):
        y = evaluate_expression(table, "outcome", formula, allow_missing=True)
    elif DISTRIBUTIONS[family].ordered:
        raise DataError(
            f"formula: the outcome {text!r} gives labels, whose order is unknown. Compute it "
            "beforehand as a column of ordered categories, with pd.Categorical(..., "
            "categories=[...], ordered=True)."
        )
    return read_outcome(pd.Series(y, source.index[table.origin], name=text), family)


def _unify_categories(column: Column, scope: Distributed) -> Column:
    """Labels with the same levels, in the same order, in every process."""
    if not scope.is_distributed:
        return column
    lists = scope.all_gather(list(column.categories) if isinstance(column, pd.Categorical) else [])
    if not isinstance(column, pd.Categorical):
        return column
    levels = list(dict.fromkeys(level for part in lists for level in part))
    alphabetical = all(part == sorted(part, key=str) for part in lists)
    return column.set_categories(
        sorted(levels, key=str) if alphabetical else max([*lists, levels], key=len)
    )


def _require_disjoint_clusters(ids: pd.Index, scope: Distributed) -> None:
    if not scope.is_distributed:
        return
    digests = {
        hashlib.blake2b(repr(name).encode(), digest_size=8).digest(): name for name in ids.tolist()
    }
    parts = scope.all_gather(set(digests))
    shared = [name for digest, name in digests.items() if sum(digest in part for part in parts) > 1]
    if shared := [name for name in shared if name != "(missing)"]:
        raise DataError(
            f"cluster: {format_count(len(shared), 'id')} of this process are in another too "
            f"(first: {format_value(shared[0])}). Give each process whole clusters, with ids of "
            "their own."
        )
