"""`ClusterTable`: the analysis's copy of the data, sorted by cluster, and its internal columns."""

import copy
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gee2jax.backend.processes import ONE_PROCESS, Distributed, ProcessGroup
from gee2jax.backend.threads import map_parallel
from gee2jax.data.chunks import (
    RowSelector,
    ValueRange,
    find_distinct,
    is_broadcast,
    scan_range,
    search_levels,
    split_rows,
    take_rows,
)
from gee2jax.data.values import (
    Column,
    get_comparable_values,
    get_missing_mask,
    take_column,
)
from gee2jax.errors import DataError, format_count, format_value

OUTCOME, VISIT, CLUSTER = "<outcome>", "<visit>", "<cluster>"
"""The table's columns for the outcome as numbers, the rank of the time, and a missing id."""
STRATUM, PERSON = "<stratum>", "<person>"
"""Codes for the strata and the people that the design declares."""
PERIOD, SWITCH = "<period>", "<switch>"
"""The period's rank, and that of a start that `sequence=` or only rows of weight 0 give."""
IDENTITY, POSITION = "<same>", "<gap>"
"""Prefixes of a column's name, for the codes of its values and for their positions in time."""


TRIALS = "<trials>"
"""The table's column for the number of members that each row stands for."""
T = TypeVar("T")
_MIN_LEVEL_SEARCH = 20
"""`find_levels` searches for at least this many, so that one cached result serves most calls."""


def is_internal_column(column: Any) -> bool:
    """Whether the library added the column. Such names start with a word in angle brackets."""
    return re.match("<[a-z ]+>", str(column)) is not None


class ClusterRuns:
    """Consecutive runs of rows, one for each cluster.

    The arrays with an entry for each row are computed on first use. Tables with the same rows share
    one instance, so each of those arrays exists once at most.
    """

    def __init__(self, sizes: np.ndarray) -> None:
        self.sizes = sizes
        self.first_rows = sizes.cumsum() - sizes
        self._row_count = int(sizes.sum())

    def __len__(self) -> int:
        return self._row_count

    @cached_property
    def cluster_codes(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def row_indices(self) -> np.ndarray:
        return np.arange(len(self))


@dataclass(eq=False)
class ClusterTable(Distributed):
    """Columns whose rows are sorted by cluster. No column is edited in place."""

    columns: dict[str, Column]
    row_clusters: np.ndarray | ClusterRuns
    """The value of `cluster`, or its run-length encoding."""
    ids: pd.Index
    stored_origin: np.ndarray | None
    """The value of `origin`, or None if the rows are in the caller's order."""
    process_group: ProcessGroup = ONE_PROCESS
    declared_dtypes: dict[str, Any] = field(default_factory=dict)
    """The caller's dtype of each column that was categorical, or became float to hold NaN."""
    recipes: dict[str, Any] = field(default_factory=dict)
    """The `formula.computed.Recipe` of each computed column, in the order of computation."""
    subset_of: "tuple[ClusterTable, np.ndarray] | None" = None
    """The table that these rows were taken from, and their indices in it."""
    _cache: dict[tuple[str, str], Any] = field(default_factory=dict, init=False)
    """Statistics of the columns, by (column name, statistic)."""

    @staticmethod
    def from_sizes(
        columns: dict[str, Column],
        sizes: np.ndarray,
        ids: pd.Index,
        origin: np.ndarray | None,
        ranges: dict[str, ValueRange],
        scope: Distributed,
        declared_dtypes: dict[str, Any],
    ) -> "ClusterTable":
        """A table in the processes of `scope`, with `ranges` as its cached column ranges."""
        table = ClusterTable(
            columns, ClusterRuns(sizes), ids, origin, scope.process_group, declared_dtypes
        )
        table._cache = {(name, "range"): bounds for name, bounds in ranges.items()}
        return table

    def with_rows(self, columns: dict[str, Column], cluster: np.ndarray) -> "ClusterTable":
        """A table of the same clusters and column types, with other rows."""
        return replace(
            self, columns=columns, row_clusters=cluster, stored_origin=None, subset_of=None
        )

    def to_local(self) -> "ClusterTable":
        """This process's rows alone, so that no reduction waits for another process."""
        return replace(self, process_group=ONE_PROCESS)

    def __len__(self) -> int:
        return len(self.row_clusters)

    @cached_property
    def _runs(self) -> ClusterRuns:
        if isinstance(self.row_clusters, ClusterRuns):
            return self.row_clusters
        first_rows = np.searchsorted(self.row_clusters, np.arange(len(self.ids)))
        return ClusterRuns(np.diff(first_rows, append=len(self)))

    @property
    def cluster(self) -> np.ndarray:
        """Each row's index in `ids`, ascending."""
        clusters = self.row_clusters
        return clusters.cluster_codes if isinstance(clusters, ClusterRuns) else clusters

    @property
    def origin(self) -> np.ndarray:
        """Each row's index in the caller's data, or -1 for a row that was added."""
        return self._runs.row_indices if self.stored_origin is None else self.stored_origin

    @property
    def first_rows(self) -> np.ndarray:
        """The index of each cluster's first row."""
        return self._runs.first_rows

    @property
    def sizes(self) -> np.ndarray:
        return self._runs.sizes

    @cached_property
    def cluster_count(self) -> int:
        """The number of clusters over all processes."""
        return int(self.global_sum(len(self.ids)))

    def find_clusters(self, rows: np.ndarray) -> np.ndarray:
        """`cluster[rows]`, for a few rows."""
        return np.searchsorted(self.first_rows, rows, "right") - 1

    def map_clusters(self, function: Callable[[slice, np.ndarray], np.ndarray]) -> np.ndarray:
        """The concatenated results of `function(rows, starts)` over chunks of whole clusters.

        `starts` holds the index within `rows` of each cluster's first row, as `reduceat` takes it.
        """
        first_rows = self.first_rows
        if len(chunks := split_rows(len(self))) == 1:
            return function(chunks[0], first_rows)
        bounds = sorted(
            {*np.searchsorted(first_rows, [c.start for c in chunks]).tolist(), len(first_rows)}
        )

        def map_chunk(clusters: tuple[int, int]) -> np.ndarray:
            start, stop = clusters
            rows = slice(
                first_rows[start], first_rows[stop] if stop < len(first_rows) else len(self)
            )
            return function(rows, first_rows[start:stop] - rows.start)

        return np.concatenate(map_parallel(map_chunk, [*pairwise(bounds)]))

    def sum_by_cluster(self, values: np.ndarray) -> np.ndarray:
        return self.map_clusters(
            lambda rows, starts: np.add.reduceat(values[rows], starts, dtype=float)
        )

    def _get_cached(self, name: str, statistic: str, compute: Callable[[Any], T]) -> T:
        if (name, statistic) not in self._cache:
            self._cache[name, statistic] = compute(self.columns[name])
        return self._cache[name, statistic]

    def get_range(self, name: str) -> ValueRange:
        """The range of this process's values of a column, or of a categorical column's codes."""
        return self._get_cached(
            name, "range", lambda column: scan_range(get_comparable_values(column))
        )

    def find_range(self, values: np.ndarray) -> ValueRange:
        """The range of any vector, which is cached if it is one of the columns."""
        name = next((name for name, column in self.columns.items() if column is values), None)
        return scan_range(values) if name is None else self.get_range(name)

    def has_missing(self, name: str) -> bool:
        """Whether any of this process's rows lacks a value of a column."""
        if isinstance(column := self.columns[name], pd.Categorical):
            return self.get_range(name).low < 0
        return column.dtype.kind == "f" and self.get_range(name).has_nan

    def count_missing(self, name: str) -> np.ndarray:
        """The number of rows of each cluster that lack a value of a column."""

        def count_by_cluster(column: Column) -> np.ndarray:
            if not self.has_missing(name):
                return np.zeros(len(self.ids), np.int32)
            return self.map_clusters(
                lambda rows, starts: np.add.reduceat(
                    get_missing_mask(column[rows]), starts, dtype=np.int32
                )
            )

        return self._get_cached(name, "missing", count_by_cluster)

    def count_distinct(self, name: str) -> int:
        """The number of distinct values in this process's rows, where missing counts as one."""
        value_range = self.get_range(name)
        return (
            len(find_distinct(get_comparable_values(self.columns[name]), value_range))
            + value_range.has_nan
        )

    def get_first_values(self, name: str) -> Column:
        """A column's value in each cluster's first row."""
        return self._get_cached(name, "first", lambda column: take_column(column, self.first_rows))

    def take(self, rows: np.ndarray) -> "ClusterTable":
        """Some rows, without the clusters and the labels that none of them has.

        `rows` holds indices, in the order of the clusters.
        """
        sizes = np.diff(np.searchsorted(rows, self.first_rows), append=len(rows))
        columns = dict(self.columns)
        take_columns(columns, rows)
        columns = {name: self._drop_unused_categories(column) for name, column in columns.items()}
        full_table_rows = take_rows(self.subset_of[1], rows) if self.subset_of else rows
        return replace(
            self,
            columns=columns,
            row_clusters=ClusterRuns(sizes[sizes > 0]),
            ids=self.ids[sizes > 0],
            stored_origin=rows if self.stored_origin is None else take_rows(self.origin, rows),
            subset_of=(self.full_table, full_table_rows),
        )

    @property
    def full_table(self) -> "ClusterTable":
        """The table before `take` dropped any row."""
        return self if self.subset_of is None else self.subset_of[0]

    def _drop_unused_categories(self, column: Column) -> Column:
        if not isinstance(column, pd.Categorical):
            return column
        is_present = np.zeros(len(column.categories) + 1, int)  # the last is for the code -1
        is_present[find_distinct(column.codes)] = 1
        used = self.global_sum(is_present[:-1]) > 0
        return column if used.all() else column.set_categories(column.categories[used])

    def assign(self, name: str, column: Column) -> "ClusterTable":
        return self.with_columns({name: column})

    def with_columns(
        self,
        columns: dict[str, Column],
        recipes: dict[str, Any] | None = None,
        subset_of: "tuple[ClusterTable, np.ndarray] | None" = None,
    ) -> "ClusterTable":
        """A copy with `columns` added or replaced. `recipes` is merged into the table's."""
        table = copy.copy(self)
        table.columns = self.columns | columns
        table.recipes = self.recipes | recipes if recipes else self.recipes
        table.subset_of = subset_of or self.subset_of
        table._cache = {key: value for key, value in self._cache.items() if key[0] not in columns}
        return table

    def find_cluster_origins(self) -> np.ndarray:
        """Each cluster's last row in the caller's data, or -1 if all of its rows were added."""
        if self.stored_origin is None:
            return self.first_rows + self.sizes - 1
        return np.maximum.reduceat(self.origin, self.first_rows)

    def find_varying_clusters(self, values: np.ndarray) -> np.ndarray:
        """The clusters within which some values differ."""

        def find_varying(rows: slice, starts: np.ndarray) -> np.ndarray:
            chunk = values[rows]
            changes = np.empty(len(chunk), bool)
            changes[1:] = chunk[1:] != chunk[:-1]
            changes[starts] = False
            if not changes.any():
                return np.zeros(len(starts), bool)
            return np.logical_or.reduceat(changes, starts)

        return np.flatnonzero(self.map_clusters(find_varying))

    def is_constant_within_clusters(self, values: np.ndarray) -> bool:
        """Whether some values are constant within every cluster."""
        head = values[: min(self.sizes[0], 64)]
        return self.global_all(
            (head == head[0]).all()
            and (is_broadcast(values) or not len(self.find_varying_clusters(values)))
        )

    def is_constant(self, name: str) -> bool:
        return self._get_cached(
            name,
            "constant",
            lambda column: self.is_constant_within_clusters(get_comparable_values(column)),
        )

    def require_constant(
        self, name: str, values: np.ndarray, role: str, hint: str, like_arms: bool = False
    ) -> None:
        """Refuse `values` that vary within a cluster. `like_arms` adds causes to `hint`."""
        if len(varying := self.find_varying_clusters(values)):
            if like_arms and 4 * len(varying) > len(self.ids):
                hint += " " + format_restarting_ids_hint(name)
            elif like_arms:
                hint = f"If those rows are miscoded, correct them. {hint}"
            raise DataError(
                f"{role}: {name!r} varies within {len(varying):,} of "
                f"{format_count(len(self.ids), 'cluster')} (first: "
                f"{format_value(self.ids[varying[0]])}). {hint}"
            )

    def find_levels(self, name: str, max_count: int) -> list[Any] | None:
        """A column's values in order, or None if it is numeric and has more than `max_count`."""
        column = self.columns[name]
        if isinstance(column, pd.Categorical):
            return list(column.categories)
        search_limit, levels = self._cache.get((name, "levels"), (0, None))
        if levels is None and max_count > search_limit:
            search_limit = max(max_count, _MIN_LEVEL_SEARCH)
            values = np.asarray(self.get_first_values(name)) if self.is_constant(name) else column
            distinct = {
                value for value in values[: 2 * search_limit + 2].tolist() if value == value
            }
            if len(distinct) <= search_limit and len(values) > 2 * search_limit + 2:
                distinct = set(
                    find_distinct(values, self.get_range(name))[: search_limit + 1].tolist()
                )
            union = self.global_union(list(distinct))
            levels = sorted(union) if len(union) <= search_limit else None
            self._cache[name, "levels"] = search_limit, levels
        return list(levels) if levels is not None and len(levels) <= max_count else None

    def get_values(self, name: str, rows: RowSelector) -> Column:
        """A column's values in `rows`, which are cached if `rows` is `first_rows`."""
        return self.get_first_values(name) if rows is self.first_rows else self.columns[name][rows]

    def get_level_codes(
        self, name: str, levels: list[Any], rows: RowSelector = slice(None)
    ) -> np.ndarray:
        """The index in `levels` of the column's value in each of `rows`."""
        column = self.get_values(name, rows)
        if isinstance(column, pd.Categorical):
            return np.asarray(column.codes)
        return search_levels(np.array(levels), column)

    def get_cell_codes(
        self, names: list[str], levels: list[list[Any]], rows: RowSelector = slice(None)
    ) -> np.ndarray:
        """Each row's index in the Cartesian product of the columns' `levels`."""
        codes = [self.get_level_codes(*pair, rows) for pair in zip(names, levels, strict=True)]
        if len(codes) == 1:
            return codes[0]
        return np.asarray(np.ravel_multi_index(codes, [*map(len, levels)]))


def take_columns(columns: dict[str, Column], rows: np.ndarray) -> None:
    """Replace each column by some of its rows. Names that shared an array still do."""
    names_by_array: dict[int, list[str]] = {}
    for name, column in columns.items():
        names_by_array.setdefault(id(column), []).append(name)
    for names in names_by_array.values():
        columns.update(dict.fromkeys(names, take_column(columns[names[0]], rows)))


def format_restarting_ids_hint(name: str) -> str:
    return (
        f"If cluster ids restart in each arm, pass cluster=[{name!r}, <the id column>] to tell "
        "them apart."
    )


def get_member_counts(table: ClusterTable) -> np.ndarray:
    """The number of members that each row represents; 0 if its trials are missing."""
    if TRIALS not in table.columns:
        return np.broadcast_to(1.0, len(table))
    return np.nan_to_num(table.columns[TRIALS])


def sum_over_members(table: ClusterTable, values: np.ndarray | None = None) -> np.ndarray:
    """Sums over each cluster's members, or their number."""
    if TRIALS in table.columns:
        values = get_member_counts(table) * (1.0 if values is None else values)
    return table.sizes if values is None else table.sum_by_cluster(values)


def count_missing_outcomes(table: ClusterTable) -> np.ndarray:
    """Each cluster's members whose outcome is missing."""
    if TRIALS in table.columns:
        return sum_over_members(table, np.isnan(table.columns[OUTCOME]))
    return table.count_missing(OUTCOME)


def format_row_count(table: ClusterTable, rows: np.ndarray) -> str:
    """The count of the mask `rows` as text, with their trials if the table has any."""
    text = format_count(rows.sum(), "row")
    if TRIALS not in table.columns:
        return text
    return f"{text} ({format_count(get_member_counts(table) @ rows, 'trial')})"
