"""The clusters and the randomization of the rows that a user's estimating function reads."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jax import Array

from gee2jax.data.clusters import find_donor_rows
from gee2jax.data.source import RowColumns
from gee2jax.errors import DataError
from gee2jax.preparation.reading import read_table
from gee2jax.preparation.treatment import read_trial_data, resolve_trial
from gee2jax.trial.assignment import (
    StratifiedAssignment,
    build_assignment,
    get_declared_probabilities,
    list_probability_columns,
)
from gee2jax.trial.data import TrialData
from gee2jax.trial.design import TrialDesign


@dataclass(frozen=True, eq=False)
class RowClusters:
    """What a result keeps of a `TrialData`."""

    ids: pd.Index
    sizes: np.ndarray
    """Each cluster's row count. It is empty if there are `traced_codes`."""
    order: np.ndarray | None = None
    """The indices that sort the caller's rows by cluster, or None if they are sorted."""
    arms: np.ndarray | None = None
    """Each cluster's arm, if whole clusters were assigned."""
    assignment: StratifiedAssignment | None = None
    """If they were assigned within strata."""
    weights: np.ndarray | None = None
    """Each cluster's, if the probabilities of assignment differ between clusters."""
    stratum_columns: tuple[str, ...] = ()
    """The columns that the function reads, and that tell strata apart."""
    traced_codes: Array | None = None
    """Each row's index in `ids`, if that is known only inside a trace."""

    @staticmethod
    def from_trial(trial: TrialData) -> "RowClusters":
        table = trial.table
        arms = None if trial.arms is None else trial.arms.get_cluster_codes(table)
        return RowClusters(table.ids, table.sizes, table.stored_origin, arms)


def read_row_trial(columns: RowColumns, design: TrialDesign, role: str) -> TrialData:
    """The resolved design. Every row is analysed, so one with no cluster or arm is refused.

    A treatment that varies within clusters has no effect on the covariance without strata, so its
    periods are resolved only with them.
    """
    name = design.treatment
    names = [*design.cluster_columns, *design.strata, *([] if name is None else [name])]
    source = columns.source(names, role)
    reading = read_table(source, design.cluster, {}, treatment=name)
    table = reading.require_complete(reading.required_columns, allow=False).table
    if len(table.ids) < 2:
        raise DataError(
            f"{role}: all rows are in one cluster, so the variation between clusters cannot be "
            "estimated. If the rows are independent, give each an id of its own."
        )
    if not design.strata and not list_probability_columns(design.p_treat):
        name = name if name is not None and table.is_constant(name) else None
        return resolve_trial(reading, TrialDesign(design.cluster, name))[1]
    trial = read_trial_data(source, design)[0]
    if lost_count := len(table) - len(trial.table):
        raise DataError(
            f"period: {design.period!r} is missing in {lost_count:,} of {len(table):,} rows. Fill "
            "those in, or drop the rows."
        )
    return trial


def apply_randomization(trial: TrialData, columns: Mapping[Hashable, np.ndarray]) -> RowClusters:
    """The clusters, with their assignment and its weights. The function reads `columns`."""
    table, p_treat, arms, strata = trial.table, trial.design.p_treat, trial.arms, trial.strata
    clusters, probabilities = RowClusters.from_trial(trial), None
    if p_treat is not None and arms is not None:
        probabilities = get_declared_probabilities(table, arms, p_treat)
    if strata is not None and strata.any():
        assignment = build_assignment(trial, probabilities)
        names = _find_stratum_columns(trial, assignment, columns)
        clusters = replace(clusters, assignment=assignment, stratum_columns=names)
    elif probabilities is not None and clusters.arms is not None:
        one_stratum, arm_count = np.zeros_like(clusters.arms), probabilities.shape[-1]
        assignment = StratifiedAssignment(one_stratum, clusters.arms, arm_count, probabilities)
    else:
        return clusters
    lacks_arms = assignment.is_incomplete_stratum.any() and not assignment.is_given_by_cluster
    if assignment.weights is None or lacks_arms:
        return clusters
    sorted_columns = (values[table.origin] for values in columns.values())
    if any(_holds_probabilities(values, assignment, table.cluster) for values in sorted_columns):
        return clusters
    return replace(clusters, weights=assignment.weights)


def _find_stratum_columns(
    trial: TrialData, assignment: StratifiedAssignment, columns: Mapping[Hashable, np.ndarray]
) -> tuple[str, ...]:
    """The columns that the arm, the period and the stratum determine, but not the first two."""
    table, strata = trial.table, assignment.strata
    group = assignment.arms[table.cluster]
    if trial.switching is not None:
        group = group + assignment.arm_count * trial.require_periods().get_row_codes(table)
    cell = group * (strata.max() + 1) + strata[table.cluster]
    if np.bincount(cell).max() == 1:  # the cell then determines every column
        return ()

    def is_determined(values: np.ndarray, codes: np.ndarray) -> bool:
        is_known = np.ones(len(codes), bool)
        return find_donor_rows(values[table.origin], is_known, codes, codes.max() + 1) is not None

    return tuple(
        str(name)
        for name, values in columns.items()
        if is_determined(values, cell) and not is_determined(values, group)
    )


def _holds_probabilities(
    values: np.ndarray, assignment: StratifiedAssignment, codes: np.ndarray
) -> bool:
    """Whether a column holds the probabilities of assignment, or multiples of their inverses."""
    if np.ndim(values) > 1:
        return any(_holds_probabilities(column, assignment, codes) for column in values.T)
    arms, probabilities = assignment.arms[codes], assignment.probabilities[codes]
    assigned_probabilities = probabilities[np.arange(len(arms)), arms]
    products = values * assigned_probabilities
    by_arm = np.bincount(arms, products) / np.bincount(arms).clip(1)
    is_inverse = (values > 0).all() and np.allclose(products, by_arm[arms], 1e-2, 0)
    return is_inverse or any(
        np.allclose(values, p, 1e-2, 0) for p in (assigned_probabilities, *probabilities.T)
    )
