"""The classes of pairs that `same()` and `gap()` define, and the design of an ICC over them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gee2jax import limits
from gee2jax.data.clusters import combine_keys
from gee2jax.data.table import IDENTITY, POSITION, ClusterTable, get_member_counts
from gee2jax.data.values import get_comparable_values
from gee2jax.errors import DataError, format_count, format_value
from gee2jax.formula import computed
from gee2jax.formula.basis import Basis, build_orthonormal_basis
from gee2jax.formula.design import Design, FormulaDesign
from gee2jax.formula.parsing import Formula, PairTerm

_MAX_TIMES, _MAX_GAPS = 100, 200
_MAX_VECTORIZED_PRODUCTS = 1000
"""Past this many in a cluster, a loop over the clusters takes less time and memory."""


@dataclass(frozen=True, eq=False)
class PairScheme:
    """A pair's class follows from the deepest group that it shares, and from its two times."""

    kinds: np.ndarray
    """The class at (level, time, time), or -1 for none. Level 0 is the cluster itself."""
    has_singleton_cells: bool
    """Whether the deepest groups have one member at each time, as a person has."""

    @property
    def classes(self) -> int:
        return int(self.kinds.max()) + 1

    @property
    def times(self) -> int:
        return self.kinds.shape[1]

    @cached_property
    def steps(self) -> np.ndarray:
        """Each class's indicator, less that of the level above: (levels, times, times, classes)."""
        indicators = self.kinds[..., None] == np.arange(self.classes)
        return np.diff(indicators.astype(float), axis=0, prepend=0)


@dataclass(frozen=True, eq=False)
class PairStructure:
    """A table's cells, which are runs of its rows, and the classes of pairs that occur in it."""

    first: np.ndarray
    """Each cell's first row."""
    cluster: np.ndarray
    ids: np.ndarray
    """Each cell's time, and then its group at each level, numbered within its cluster."""
    groups: np.ndarray
    """(clusters, levels): the number of groups at each level below the cluster."""
    scheme: PairScheme
    classes: dict[str, np.ndarray]
    """The value of each `same()` and `gap()` in each class."""
    time: str | None = None
    """The column that crosses the levels, if any does."""

    @cached_property
    def group_numbers(self) -> list[np.ndarray]:
        """At each level, each cell's group, numbered over the whole table."""
        starts = self.groups.cumsum(0) - self.groups
        return [self.cluster, *(starts[self.cluster] + self.ids[:, 1:]).T]

    def compute_size_products(self, members: np.ndarray) -> np.ndarray:
        """Σ n n' over a level's groups, for sizes n by time: (clusters, levels, times, times).

        `members` is the number that each row gives.
        """
        times = self.scheme.times
        counts = np.column_stack([np.ones(len(self.groups), int), self.groups])
        in_cells = np.add.reduceat(members, self.first, dtype=float)
        products = np.empty((*counts.shape, times, times))
        for level, (group, count) in enumerate(zip(self.group_numbers, counts.T, strict=True)):
            slot, starts = group * times + self.ids[:, 0], count.cumsum() - count
            n = np.bincount(slot, in_cells, count.sum() * times).reshape(-1, times)
            if len(n) * times**2 < _MAX_VECTORIZED_PRODUCTS * len(count):
                products[:, level] = np.add.reduceat(n[:, :, None] * n[:, None], starts)
            else:
                products[:, level] = [sizes.T @ sizes for sizes in np.split(n, starts[1:])]
        return products

    def is_constant_within_cells(self, by_row: np.ndarray) -> bool:
        """Whether some values are constant within every cell."""
        changes = np.append(False, by_row[1:] != by_row[:-1])
        changes[self.first] = False
        return not changes.any()

    def count_pairs(self, members: np.ndarray) -> np.ndarray:
        """(clusters, classes), from the number of members that each row gives."""
        steps = self.scheme.steps
        sizes = np.bincount(self.cluster, np.add.reduceat(members, self.first, dtype=float))
        with_selves = np.tensordot(self.compute_size_products(members), steps, 3)
        return (with_selves - sizes[:, None] * steps[:, 0, 0].sum(0)) / 2


def _build_exchangeable_structure(table: ClusterTable) -> PairStructure:
    count = len(table.ids)
    cells = table.first_rows, np.arange(count), np.zeros((count, 1), int), np.zeros((count, 0), int)
    return PairStructure(*cells, PairScheme(np.zeros((1, 1, 1), int), False), {})


class _Cells(NamedTuple):
    cluster: np.ndarray
    codes: dict[str, np.ndarray]

    def encode_groups(self, *names: str) -> np.ndarray:
        """Numbers for those that share a cluster and some columns, in order of appearance."""
        key = self.cluster
        for name in names:
            key = combine_keys(key, self.codes[name])
        return pd.factorize(key)[0]

    def count_groups(self, *names: str) -> int:
        return int(self.encode_groups(*names).max()) + 1

    def encode_within_clusters(self, *names: str) -> np.ndarray:
        groups = self.encode_groups(*names)
        return groups - groups[np.searchsorted(self.cluster, self.cluster)]

    def find_nested_levels(
        self, terms: list[PairTerm], time: str | None
    ) -> list[tuple[str, ...]] | None:
        """What the terms group by beside the time, from the widest; or None unless that nests."""
        levels = sorted(
            {_list_grouping_columns(t, time) for t in terms} - {()},
            key=lambda n: (self.count_groups(*n), n),
        )
        is_nested = all(
            self.count_groups(*a, *b) == self.count_groups(*b) for a, b in pairwise(levels)
        )
        return levels if is_nested else None


def _list_grouping_columns(term: PairTerm, time: str | None) -> tuple[str, ...]:
    return tuple(sorted(set(term.columns) - {time}))


def find_structure(table: ClusterTable, formulas: dict[str, Formula]) -> PairStructure:
    """Every formula shares one structure."""
    terms = list({term.name: term for f in formulas.values() for term in f.pairs}.values())
    if not terms:
        return _build_exchangeable_structure(table)
    if table.is_distributed:
        raise DataError(
            f"icc formula: {terms[0].name} is not available for a fit that is spread over several "
            "processes. Fit the whole table in one process, with devices=jax.local_devices()."
        )
    names = list(dict.fromkeys(name for term in terms for name in term.columns))
    columns = {name: np.asarray(table.columns[IDENTITY + name]) for name in names}
    changes = np.any([c[1:] != c[:-1] for c in (table.cluster, *columns.values())], axis=0)
    first = np.append(0, np.flatnonzero(changes) + 1)
    cells = _Cells(table.cluster[first], {n: c[first].astype(int) for n, c in columns.items()})

    time, levels = _find_time_and_levels(cells, terms, formulas)
    time_indices, distances = _encode_cell_times(
        table, first, cells, time, any(t.helper == "gap" for t in terms)
    )
    inner = [cells.encode_within_clusters(*level) for level in levels]
    starts = np.searchsorted(cells.cluster, np.arange(len(table.ids)))
    ids = np.column_stack([time_indices, *inner]).astype(np.int32)
    groups = np.maximum.reduceat(ids[:, 1:], starts) + 1

    gaps, kinds = np.unique(distances, return_inverse=True)
    kinds = kinds.reshape(distances.shape) + len(gaps) * np.arange(len(levels) + 1)[:, None, None]
    limits.check_memory(
        f"icc formula: {len(distances)} times in each of {groups.sum():,} groups",
        8 * (groups.sum() + len(groups)) * len(distances) * max(len(distances), kinds.max()),
        "Merge the times into fewer periods.",
    )
    layout = first, cells.cluster, ids, groups
    member_counts = get_member_counts(table)
    counts = PairStructure(*layout, PairScheme(kinds, False), {}).count_pairs(member_counts).sum(0)
    level, gap = np.divmod(np.flatnonzero(counts), len(gaps))
    if not len(level):
        raise DataError(
            "icc formula: no cluster has two rows, so there is no ICC. Check that cluster= names "
            "what was randomized, and not each person. For a model without an ICC, use gee."
        )
    singles = not counts[kinds[-1, 0, 0]]
    if time is not None and levels and not singles:
        cell_sizes = np.add.reduceat(member_counts, first)
        _refuse_repeats(table, formulas, cells, cell_sizes, time, levels[-1])
    # Pairs that never occur get the correlation of the level above, which keeps the steps small.
    kinds = np.where(counts > 0, np.cumsum(counts > 0) - 1, -1)[kinds]
    for above, level_kinds in pairwise(kinds):
        level_kinds[level_kinds < 0] = above[level_kinds < 0]

    def compute_class_values(term: PairTerm) -> np.ndarray:
        if term.helper == "gap":
            return gaps[gap]
        grouping = _list_grouping_columns(term, time)
        is_shared = level > (levels.index(grouping) if grouping else -1)
        return (is_shared & ((gap == 0) | (time not in term.columns))).astype(int)

    return PairStructure(
        *layout, PairScheme(kinds, singles), {t.name: compute_class_values(t) for t in terms}, time
    )


def _find_time_and_levels(
    cells: _Cells, terms: list[PairTerm], formulas: dict[str, Formula]
) -> tuple[str | None, list[tuple[str, ...]]]:
    """The time, and the levels. Without a gap(), the time is what lets the rest nest."""
    gap_columns = [term.columns[0] for term in terms if term.helper == "gap"]
    if len(gap_columns) > 1:
        raise DataError(
            f"icc formula: it has both gap({gap_columns[0]}) and gap({gap_columns[1]}). Use one of "
            "them, in every model."
        )
    if not gap_columns and (levels := cells.find_nested_levels(terms, None)) is not None:
        return None, levels

    def rank_period_candidate(name: str) -> tuple[Any, ...]:
        """Either of two crossed columns gives the same fit. The choice only names the classes."""
        is_declared, is_modelled = (
            role in formulas and name in formulas[role].list_sources()
            for role in ("period", "formula")
        )
        count = cells.encode_within_clusters(name).max() + 1
        return count > _MAX_TIMES, not is_declared, not is_modelled, count

    for time in gap_columns or sorted(cells.codes, key=rank_period_candidate):
        if (levels := cells.find_nested_levels(terms, time)) is not None:
            return time, levels
    raise DataError(
        f"icc formula: {', '.join(term.name for term in terms)} cross one another. Groups must "
        "be nested in one another, and only one column, such as the period, may be crossed with "
        "them. If an inner id restarts in each outer group, name both, as in same(school) + "
        "same(school, classroom)."
    )


def _encode_cell_times(
    table: ClusterTable, first_rows: np.ndarray, cells: _Cells, time: str | None, is_ordered: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's time, and the distances between times; 1 if they have no order."""
    if time is None:
        return 0 * first_rows, np.zeros((1, 1))
    if is_ordered:
        positions, time_indices = np.unique(
            table.columns[POSITION + time][first_rows], return_inverse=True
        )
    else:
        time_indices = cells.encode_within_clusters(time)
    if (count := time_indices.max() + 1) > _MAX_TIMES:
        raise DataError(
            f"icc formula: {time!r} is crossed with the groups, and has {count:,} values, past the "
            f"limit of {_MAX_TIMES}. Merge them into periods."
        )
    if not is_ordered:
        return time_indices, 1 - np.eye(count)
    distances = np.abs(positions[:, None] - positions)
    # Differences that only rounding sets apart are one gap.
    distances = np.vectorize(lambda d: float(f"{d:.10g}"))(distances)
    if (count := len(np.unique(distances))) > _MAX_GAPS:
        raise DataError(
            f"icc formula: gap({time}) has {count:,} values, past the limit of {_MAX_GAPS}. "
            "Round the times, or merge them into periods."
        )
    return time_indices, distances.astype(int) if (distances % 1 == 0).all() else distances


def _refuse_repeats(
    table: ClusterTable,
    formulas: dict[str, Formula],
    cells: _Cells,
    sizes: np.ndarray,
    time: str,
    inner: tuple[str, ...],
) -> None:
    """Refuse rows that share both a crossed group and a time, unless a term models them."""
    is_repeated, crossed_columns = sizes > 1, {time, *inner}
    if cells.count_groups(*inner, time) == cells.count_groups(*inner):
        return
    for formula in formulas.values():
        columns = {term.name: term.columns for term in formula.pairs}
        for term in formula.terms:
            used = [v for text in term for v in formula.factors[text].variables]
            if crossed_columns <= {name for variable in used for name in columns.get(variable, ())}:
                return
        if is_repeated.mean() > 0.5 and any(term.helper == "gap" for term in formula.pairs):
            return
    unit = ", ".join(inner)
    raise DataError(
        f"icc formula: the same {unit} has several rows in one {time}, in "
        f"{format_count(is_repeated.sum(), 'case')} (first: in cluster "
        f"{format_value(table.ids[cells.cluster[is_repeated.argmax()]])}). If those are "
        f"duplicates, drop them. If the ids of {unit} restart in each {time}, name both in the "
        f"inner term: same({unit}, {time}). If {unit} is a group that is followed over {time}, "
        f"give those pairs an ICC of their own: same({unit}) * same({time})."
    )


class PairDesign(FormulaDesign):
    """An ICC design with a row for each cluster and class of pairs.

    `members` is the table of observations.
    """

    def __init__(
        self, table: ClusterTable, role: str, formula: Formula, structure: PairStructure
    ) -> None:
        self.members, self.structure, self.formula, self.role = table, structure, formula, role
        for factor in formula.factors.values():
            code, cluster_variables = factor.code, set(factor.variables) - formula.pair_names
            if (
                code
                and cluster_variables
                and not code.is_elementwise
                and formula.is_pair_factor(factor)
            ):
                raise DataError(
                    f"{role}: in {formula.format_name(code.text)!r} one cluster's value could "
                    "depend on the data of other clusters. Compute the cluster-level part as a "
                    "column beforehand."
                )
        for name in self.cluster_columns:
            hint = f"Use a cluster-level column, or a term for pairs such as same({name})."
            label = formula.format_name(name)
            table.require_constant(label, get_comparable_values(table.columns[name]), role, hint)
        super().__init__(self._build_class_table(table), role, formula)

    @property
    def cluster_columns(self) -> list[str]:
        formula, names = self.formula, list[str]()
        for factor in formula.factors.values():
            names += factor.variables if formula.is_pair_factor(factor) else [factor.column]
        return [name for name in dict.fromkeys(names) if name not in formula.pair_names]

    def _build_class_table(self, table: ClusterTable) -> ClusterTable:
        count, classes = self.structure.scheme.classes, self.structure.classes
        rows = np.repeat(table.first_rows, count)
        columns = {name: column[rows] for name, column in table.columns.items()}
        columns |= {name: np.tile(values, len(table.ids)) for name, values in classes.items()}
        paired = table.with_rows(columns, table.cluster[rows])
        return computed.add_computed_columns(paired, {self.role: self.formula})

    def by_cluster(self) -> np.ndarray:
        raise TypeError("A design over pairs has a row for each class: see get_rows_by_class.")

    def on(self, table: ClusterTable) -> Design:
        if all(table.columns[n] is self.members.columns[n] for n in self.cluster_columns):
            return self
        design = super().on(self._build_class_table(table))
        assert isinstance(design, PairDesign)
        design.members = table
        return design


def varies_between_clusters(design: Design | None) -> bool:
    """Whether a scale's or an ICC's design has a cluster-level term besides its intercept."""
    if isinstance(design, PairDesign):
        return bool(design.cluster_columns)
    return design is not None and any(design.products.values())


def get_rows_by_class(design: Design, classes: int) -> np.ndarray:
    """Any icc design, as (clusters, classes, columns)."""
    if isinstance(design, PairDesign):
        rows = design.columns(np.arange(len(design.table))).T
        return rows.reshape(-1, classes, rows.shape[1])
    return np.repeat(design.by_cluster()[:, None], classes, axis=1)


def build_pair_basis(design: PairDesign, members: np.ndarray) -> Basis:
    """Over the classes that have pairs of these members, in the clusters that have them."""
    has_pairs = design.structure.count_pairs(members) > 0
    classes, occurs = design.structure.classes, has_pairs.any(0)
    for term in design.formula.pairs:
        if len(values := np.unique(classes[term.name][occurs])) == 1:
            names = " and ".join(term.columns)
            is_shared = bool(values[0]) == (term.helper == "same")
            raise DataError(
                f"{design.role}: {term.name} is {values[0]:g} in every pair of observed rows of a "
                f"cluster, since {'all' if is_shared else 'none'} of them have the same {names}. "
                "So one of the kinds of pair that it defines never occurs, and its ICC cannot be "
                "estimated. Drop the term, or check the column."
            )
    row_description = " over the classes that have pairs of observed outcomes"
    return build_orthonormal_basis(design, np.flatnonzero(has_pairs), design.role, row_description)
