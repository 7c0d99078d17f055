"""The trial's arms."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gee2jax.data.chunks import RowSelector, is_broadcast, map_rows, search_levels
from gee2jax.data.normalization import resolve_keys, resolve_value
from gee2jax.data.table import ClusterTable
from gee2jax.data.values import Column, get_comparable_values, get_missing_mask, is_categorical
from gee2jax.errors import DataError, check_between, format_count, format_value, suggest_name
from gee2jax.formula import computed
from gee2jax.formula.computed import take_or_missing
from gee2jax.limits import MAX_ARMS


@dataclass(frozen=True)
class Arms:
    """A treatment column: its name, its levels, and the index of the reference among them."""

    name: str
    levels: list[Any]
    reference: int

    @property
    def report_order(self) -> list[int]:
        """The indices of `levels`, the reference first."""
        return sorted(range(len(self.levels)), key=self.reference.__ne__)

    def get_cluster_codes(self, table: ClusterTable) -> np.ndarray:
        """Each cluster's index in `levels`."""
        return table.get_level_codes(self.name, self.levels, table.first_rows)

    def get_row_codes(self, table: ClusterTable, rows: RowSelector = slice(None)) -> np.ndarray:
        """Each row's arm in any table of the trial, or -1 if it has none of them."""
        column = table.get_values(self.name, rows)
        if isinstance(column, pd.Categorical):
            return np.asarray(column.set_categories(self.levels).codes, int)
        levels = np.array(self.levels)

        def find_arms(values: np.ndarray) -> np.ndarray:
            codes = search_levels(levels[:-1], values)
            return np.where(levels[codes] == values, codes, -1)

        return map_rows(find_arms, column)

    def assign_clusters(self, table: ClusterTable, arm: int | np.ndarray) -> ClusterTable:
        """The counterfactual table under `arm`: one code, or one for each cluster.

        Columns that depend on the treatment are recomputed on the rows of `table.full_table`.
        """
        is_single_arm = np.ndim(arm) == 0
        by_row = np.broadcast_to(arm, len(table)) if is_single_arm else np.take(arm, table.cluster)
        if table.subset_of is None or not computed.find_dependent_columns(table, self.name):
            return computed.replace_column(table, self.name, self._build_column(table, by_row))
        full_table, rows = table.subset_of
        cluster_arms = np.full(len(full_table.ids), -1 if np.ndim(arm) else arm)
        cluster_arms[full_table.cluster[rows]] = by_row
        return self.assign_rows(table, cluster_arms[full_table.cluster])

    def assign_rows(self, table: ClusterTable, codes: np.ndarray) -> ClusterTable:
        """The counterfactual table under a code for each row of `full_table`; -1 keeps the arm."""
        full_table, rows = table.subset_of or (table, slice(None))
        codes = np.where(codes < 0, self.get_row_codes(full_table), codes)
        if table.subset_of is None or not computed.find_dependent_columns(table, self.name):
            return computed.replace_column(table, self.name, self._build_column(table, codes[rows]))
        reassigned = computed.replace_column(
            full_table, self.name, self._build_column(full_table, codes)
        )
        return table.with_columns(
            {
                name: computed.cast_like(column[rows], table.columns[name])
                for name, column in reassigned.columns.items()
                if column is not full_table.columns[name]
            }
        )

    def _build_column(self, table: ClusterTable, codes: np.ndarray) -> Column:
        column = table.columns[self.name]
        if isinstance(column, pd.Categorical):
            return take_or_missing(pd.Categorical(self.levels, dtype=column.dtype), codes)
        if is_broadcast(codes) and codes[0] >= 0:
            return np.broadcast_to(np.array(self.levels[codes[0]], column.dtype), len(codes))
        return take_or_missing(np.array(self.levels, column.dtype), codes)

    def sum_by_group(self, table: ClusterTable, by_cluster: np.ndarray | None = None) -> np.ndarray:
        """Sums over each arm's clusters, or their number."""
        return table.global_sum(
            np.bincount(self.get_cluster_codes(table), by_cluster, len(self.levels))
        )

    def parse_probabilities(self, p_treat: Any) -> np.ndarray:
        """Each arm's probability, from a number or a mapping of numbers."""
        if not isinstance(p_treat, Mapping):
            if len(self.levels) != 2:
                raise DataError(
                    f"p_treat: with {len(self.levels)} arms, give a mapping from each of "
                    f"{self.levels} to its probability."
                )
            check_between("p_treat", p_treat, 0, 1)
            return np.where(np.arange(2) == self.reference, 1 - p_treat, p_treat)
        p_treat = resolve_keys(self.levels, p_treat, "p_treat")
        if set(p_treat) != set(self.levels):
            raise DataError(
                f"p_treat: it has the arms {list(p_treat)}, but {self.name!r} has {self.levels}. "
                "Give one probability for each."
            )
        for level in self.levels:
            check_between(f"p_treat[{format_value(level)}]", p_treat[level], 0, 1)
        probabilities = np.array([p_treat[level] for level in self.levels], float)
        if abs(probabilities.sum() - 1) > 1e-6:
            raise DataError(
                f"p_treat: the probabilities add up to {probabilities.sum():g}. They must add up "
                "to 1."
            )
        return probabilities


def read_arms(
    table: ClusterTable, name: str, reference: Any, switching: bool = False
) -> tuple[ClusterTable, Arms]:
    """The arms, and the table with a labelled treatment's reference as its first level.

    With `switching`, the treatment may vary within clusters.
    """
    column = table.columns[name]
    if not switching and not table.is_constant(name):
        hint = "Whole clusters must be assigned to an arm."
        table.require_constant(
            name, get_comparable_values(column), "treatment", hint, like_arms=True
        )
    levels = table.find_levels(name, MAX_ARMS)
    if levels is None or not 2 <= len(levels) <= MAX_ARMS:
        description = (
            f"only {format_value(levels[0])}"
            if levels and len(levels) == 1
            else f"over {MAX_ARMS} values"
        )
        raise DataError(
            f"treatment: {name!r} has {description}. Name a column with 2 to {MAX_ARMS} arms."
        )
    reference = resolve_value(levels, reference)
    if reference is not None and reference not in levels:
        raise DataError(
            f"reference: {name!r} has no arm {reference!r}. {suggest_name(reference, levels)}"
        )
    reference_index = 0 if reference is None else levels.index(reference)
    if is_categorical(column) and reference_index:
        levels.insert(0, levels.pop(reference_index))
        reference_index = 0
        # The full table keeps the natural order, which a trend across the arms needs.
        table = table.with_columns(
            {name: pd.Categorical(column).reorder_categories(levels)},
            subset_of=table.subset_of or (table, np.arange(len(table))),
        )
    return table, Arms(name, levels, reference_index)


def count_informative_clusters(
    table: ClusterTable, arms: Arms, informative: np.ndarray, lost: bool = True
) -> dict[Any, int]:
    """Each arm's number of informative clusters.

    `informative` is by cluster, or by row if the treatment varies within clusters. With `lost`, an
    arm whose rows were all set aside is listed too.
    """
    if table.is_constant(arms.name):
        counts = arms.sum_by_group(table, informative)
    else:
        codes = table.get_level_codes(arms.name, arms.levels)
        has_arm = [
            table.sum_by_cluster(informative & (codes == k)) > 0 for k in range(len(arms.levels))
        ]
        counts = table.global_sum(np.sum(has_arm, axis=1))
    dropped_levels, full_table = [], table.full_table
    # Every process must reach `find_levels` or none may, since it is a collective call.
    has_dropped_rows = lost and not table.global_all(len(full_table) == len(table))
    if has_dropped_rows and full_table.find_levels(arms.name, MAX_ARMS) != arms.levels:
        column = full_table.columns[arms.name]
        is_dropped = (arms.get_row_codes(full_table) < 0) & ~get_missing_mask(column)
        dropped_levels = column[is_dropped].tolist()
    dropped_counts = dict.fromkeys(table.global_union(dropped_levels), 0)
    return dict(zip(arms.levels, counts, strict=True)) | dropped_counts


def require_replication(
    table: ClusterTable, arms: Arms, informative: np.ndarray, lost: bool = True
) -> None:
    """Refuse an arm with fewer than 2 informative clusters."""
    for level, count in count_informative_clusters(table, arms, informative, lost).items():
        if count < 2:
            raise DataError(
                f"treatment: too few clusters: {arms.name} = {format_value(level)} has "
                f"{format_count(count, 'cluster')} with an observed outcome and its covariates, "
                "and a standard error needs at least 2. Check the cluster column, or merge or "
                "drop that arm."
            )
