"""Weights that are fixed before fitting, and the cluster sizes on which they depend."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gee2jax.backend.runtime import EitherArray
from gee2jax.data.clusters import combine_keys
from gee2jax.data.source import DataSource
from gee2jax.data.table import OUTCOME, ClusterTable, get_member_counts, sum_over_members
from gee2jax.data.values import read_numbers, refuse_rows
from gee2jax.errors import DataError

ESTIMAND_LABELS = {
    "participant": "participant average",
    "cluster": "cluster average",
    "precision": "precision-weighted average",
}
ESTIMANDS = tuple(ESTIMAND_LABELS)
SAMPLING_WEIGHT, CLUSTER_WEIGHT = "<sampling weight>", "<cluster weight>"
"""The table's columns for the two kinds."""


class ClusterFactors(NamedTuple):
    """What multiplies each of a cluster's equations. Each averages 1 over the clusters."""

    shares: EitherArray
    mean: EitherArray
    scale: EitherArray
    icc: EitherArray


class DesignWeights(NamedTuple):
    """A sampling weight is its cluster's average, which joins `factors`, times what is `within`."""

    within: np.ndarray | None
    """For each row, or None if no cluster's members differ in weight."""
    factors: ClusterFactors

    def get_row_weights(self, table: ClusterTable) -> np.ndarray:
        """Each row's whole weight in the mean's equation."""
        return self.factors.mean.repeat(table.sizes) * (1.0 if self.within is None else self.within)


@dataclass(frozen=True)
class Weighting:
    """The arguments as they were given. `estimand` is None if a working correlation is in use."""

    sampling_weights: str | None = None
    cluster_weights: str | None = None
    estimand: str | None = None

    def read_columns(self, source: DataSource) -> dict[str, np.ndarray]:
        roles = {SAMPLING_WEIGHT: "sampling_weights", CLUSTER_WEIGHT: "cluster_weights"}
        return {
            column: _read_weights(source.column(name, role), role)
            for column, role in roles.items()
            if (name := getattr(self, role)) is not None
        }

    def validate(self, table: ClusterTable) -> None:
        if self.cluster_weights is not None:
            table.require_constant(
                self.cluster_weights,
                np.asarray(table.columns[CLUSTER_WEIGHT]),
                "cluster_weights",
                "A weight for each member belongs in sampling_weights=.",
            )

    def with_estimand(self, estimand: str) -> "Weighting":
        return replace(self, estimand=estimand)

    def compute_weights(
        self,
        table: ClusterTable,
        cells: Sequence[str] = (),
        assignment_weights: np.ndarray | None = None,
    ) -> DesignWeights | None:
        """None if every equation has the weight 1.

        The average cluster's size is taken within each combination of the columns in `cells`.
        `assignment_weights` has the clusters' weights for their chances of assignment.
        """
        is_unweighted = self.sampling_weights is None and self.cluster_weights is None
        if is_unweighted and self.estimand != "cluster" and assignment_weights is None:
            return None
        cluster_weights = mean_sampling_weights = np.ones(len(table.ids))
        within = None
        if self.cluster_weights is not None:
            cluster_weights = _normalize_mean(
                table, np.asarray(table.columns[CLUSTER_WEIGHT])[table.first_rows]
            )
        cluster_weights = (
            cluster_weights if assignment_weights is None else cluster_weights * assignment_weights
        )
        if self.sampling_weights is not None:
            weights = np.asarray(table.columns[SAMPLING_WEIGHT])
            mean_sampling_weights = sum_over_members(table, weights) / sum_over_members(table)
            if not table.is_constant_within_clusters(weights):
                within = (1 / mean_sampling_weights).repeat(table.sizes)
                within *= weights
        mean = (
            mean_sampling_weights / compute_population_sizes(table)
            if self.estimand == "cluster"
            else mean_sampling_weights
        )
        if self.estimand == "cluster" and cells:
            rows = table.columns.get(SAMPLING_WEIGHT, 1.0) / _compute_cell_populations(table, cells)
            mean = sum_over_members(table, rows) / sum_over_members(table)
            within = rows / mean.repeat(table.sizes)
            within = None if table.global_all(np.abs(within - 1).max() < 1e-12) else within
        mean_sampling_weights = _normalize_mean(table, mean_sampling_weights)
        factors = (
            _normalize_mean(table, cluster_weights * factor)
            for factor in (1.0, mean, mean_sampling_weights, mean_sampling_weights**2)
        )
        return DesignWeights(within, ClusterFactors(*factors))


def _normalize_mean(table: ClusterTable, by_cluster: np.ndarray) -> np.ndarray:
    return by_cluster / (table.global_sum(by_cluster.sum()) / table.cluster_count)


def _compute_size_contributions(table: ClusterTable) -> tuple[np.ndarray, np.ndarray]:
    """What each row of the full table adds to a cluster size, and `table`'s row indices in it."""
    full_table = table.full_table
    rows = np.arange(len(table)) if table.subset_of is None else table.subset_of[1]
    is_counted = np.isnan(full_table.columns[OUTCOME])
    is_counted[rows] = True
    return is_counted * np.asarray(full_table.columns.get(SAMPLING_WEIGHT, 1.0)), rows


def compute_population_sizes(table: ClusterTable) -> np.ndarray:
    """Each cluster's members, or the sum of their sampling weights. Missing outcomes count too."""
    if table.subset_of is None:
        return sum_over_members(table, table.columns.get(SAMPLING_WEIGHT))
    weights, rows = _compute_size_contributions(table)
    return sum_over_members(table.full_table, weights)[
        table.full_table.cluster[rows[table.first_rows]]
    ]


def _compute_cell_populations(table: ClusterTable, names: Sequence[str]) -> Any:
    """For each row, the same for the part of its cluster that shares its values of some columns."""
    full_table, (weights, rows) = table.full_table, _compute_size_contributions(table)
    cell = full_table.cluster
    for name in names:
        cell = pd.factorize(combine_keys(cell, pd.factorize(full_table.columns[name])[0] + 1))[0]
    return np.bincount(cell, weights * get_member_counts(full_table))[cell[rows]]


def _read_weights(series: pd.Series, role: str) -> np.ndarray:
    weights = read_numbers(series, role)
    hint = "Give every row a weight above 0, or 0 to leave it out."
    if weights.min() > 0:
        return weights
    refuse_rows(series, np.isnan(weights), role, "is missing", hint)
    refuse_rows(series, weights < 0, role, "is negative", hint)
    if not weights.any():
        raise DataError(f"{role}: {series.name!r} is 0 in every row. {hint}")
    return weights


def find_weighted_rows(columns: dict[str, np.ndarray]) -> np.ndarray | None:
    """The places of the rows with no weight of 0, or None if that is all of them."""
    if all(weights.min() > 0 for weights in columns.values()):
        return None
    is_weighted = np.all([weights != 0 for weights in columns.values()], axis=0)
    if not is_weighted.any():
        raise DataError(
            "sampling_weights: every row has either a sampling weight of 0 or a cluster weight of "
            "0, so no row is left. Check both columns."
        )
    return None if is_weighted.all() else np.flatnonzero(is_weighted)
