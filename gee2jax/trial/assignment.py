"""How clusters were randomized: the probabilities in `p_treat`, strata, and allowed allocations."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gee2jax.data.clusters import match_ids
from gee2jax.data.normalization import compute_identity_key, resolve_keys
from gee2jax.data.source import DataSource, Snapshot
from gee2jax.data.table import ClusterTable
from gee2jax.data.values import check_labels, encode_values, read_numbers, refuse_rows
from gee2jax.errors import DataError, format_count, format_value
from gee2jax.trial.arms import Arms
from gee2jax.trial.data import TrialData
from gee2jax.trial.sequences import Sequences

MIN_P_VALUE = 1e-3
"""An allocation that is less likely than this contradicts `p_treat`."""
_PROBABILITY_PREFIX = "<chance of assignment>"


_STRATA_FORMS = (
    "a column's name, one value for each row of the data, or a dict from cluster id to stratum"
)


def list_probability_columns(p_treat: Any) -> list[str]:
    stated_values = p_treat.values() if isinstance(p_treat, Mapping) else [p_treat]
    return [value for value in stated_values if isinstance(value, str)]


def read_probability_columns(source: DataSource, p_treat: Any) -> dict[str, np.ndarray]:
    """The columns that `p_treat` names, as the table is to hold them."""
    probability_columns = {}
    for name in list_probability_columns(p_treat):
        values = read_numbers(series := source.column(name, "p_treat"), "p_treat")
        hint = "Correct those values, or leave out the clusters that were not randomized."
        refuse_rows(
            series,
            ~((values > 0) & (values < 1)),
            "p_treat",
            "is not a probability above 0 and below 1",
            hint,
        )
        probability_columns[_PROBABILITY_PREFIX + name] = values
    return probability_columns


def get_declared_probabilities(table: ClusterTable, arms: Arms, p_treat: Any) -> np.ndarray:
    """The arms' probabilities: (arms,), or (clusters, arms) if `p_treat` names columns."""
    if not list_probability_columns(p_treat):
        return arms.parse_probabilities(p_treat)

    def read_by_cluster(declared: Any) -> np.ndarray:
        if not isinstance(declared, str):
            return np.full(len(table.ids), declared, float)
        values = np.asarray(table.columns[_PROBABILITY_PREFIX + declared])
        table.require_constant(
            declared,
            values,
            "p_treat",
            "Give all rows of a cluster the same probability of assignment.",
        )
        return values[table.first_rows]

    if not isinstance(p_treat, Mapping):
        arms.parse_probabilities(0.5)  # which refuses more than two arms
        treated = read_by_cluster(p_treat)[:, None]
        return np.where(np.arange(2) == arms.reference, 1 - treated, treated)
    arms.parse_probabilities(dict.fromkeys(p_treat, 1 / len(p_treat)))  # which refuses other arms
    p_treat = resolve_keys(arms.levels, p_treat, "p_treat")
    probabilities = np.column_stack([read_by_cluster(p_treat[level]) for level in arms.levels])
    if (is_invalid := (abs(probabilities.sum(1) - 1) > 1e-6) | (probabilities.min(1) <= 0)).any():
        raise DataError(
            f"p_treat: in {format_count(is_invalid.sum(), 'cluster')} the probabilities of "
            "assignment are not all positive, or do not add up to 1 (first: "
            f"{format_value(table.ids[is_invalid.argmax()])}). Check the columns."
        )
    return probabilities


def validate_allocation(table: ClusterTable, arms: Arms, p_treat: Any) -> None:
    """Refuse probabilities under which the clusters' arms would be very unlikely."""
    shape = len(table.ids), len(arms.levels)
    probabilities = np.broadcast_to(get_declared_probabilities(table, arms, p_treat), shape)
    is_assigned = arms.get_cluster_codes(table)[:, None] == np.arange(shape[1])
    average = table.global_sum(probabilities.sum(0)) / table.cluster_count
    # The second direction finds probabilities that are right on average, but not by cluster.
    for direction in (np.ones(shape), (probabilities - average).round(9)):
        sums = direction * (is_assigned - probabilities), direction**2 * probabilities
        score, variance = table.global_sum(np.sum([sums[0], sums[1] * (1 - probabilities)], 1))
        # The likelihood ratio of the tilted probabilities bounds the tail (Chernoff).
        tilts = np.multiply.outer([0.25, 0.5, 1, 2], score / np.maximum(variance, 1e-300))
        exponents = (tilts[:, None] * direction).clip(-50, 50)
        log_ratios = is_assigned * exponents - np.log1p(probabilities * np.expm1(exponents))
        if table.global_sum(log_ratios.sum(1)).max() > -np.log(MIN_P_VALUE):
            stated = dict(zip(arms.levels, average.round(3).tolist(), strict=True))
            raise DataError(
                f"p_treat gives the arms the average probabilities {stated}, under which their "
                f"{arms.sum_by_group(table).tolist()} clusters would be very unlikely to be "
                "allocated as they are. One number or column is the probability of the arm that "
                "is not the reference. Correct p_treat, or leave it out."
            )


@dataclass(frozen=True, eq=False)
class StratifiedAssignment:
    """Clusters' strata and arms, as codes from 0."""

    strata: np.ndarray
    arms: np.ndarray
    arm_count: int
    declared_probabilities: np.ndarray | None
    """The probabilities in `p_treat`: (arms,) or (clusters, arms)."""
    in_variance: bool = True
    """False if a model's terms have taken the strata out of the clusters' influence already."""
    is_replicated: bool = True
    """False if many sequences have 1 cluster in a stratum, which leaves too few contrasts."""

    @cached_property
    def _counts(self) -> np.ndarray:
        """(strata, arms)"""
        size = (self.strata.max() + 1) * self.arm_count
        cells = np.bincount(self.strata * self.arm_count + self.arms, minlength=size)
        return cells.reshape(-1, self.arm_count)

    @property
    def is_given_by_cluster(self) -> bool:
        """Whether `p_treat` states probabilities that differ between clusters."""
        return self.declared_probabilities is not None and bool(
            np.ptp(np.atleast_2d(self.declared_probabilities), axis=0).any()
        )

    @property
    def is_incomplete_stratum(self) -> np.ndarray:
        """The strata that lack an arm."""
        return np.asarray((self._counts[:, self._counts.any(0)] == 0).any(1))

    @property
    def imbalance_p_value(self) -> float:
        """Pearson's test that the arms' shares are equal in all strata."""
        from scipy.special import chdtrc  # slow to import

        n = self._counts[:, self._counts.any(0)]
        expected, df = np.outer(n.sum(1), n.sum(0)) / n.sum(), (len(n) - 1) * (n.shape[1] - 1)
        return float(chdtrc(df, ((n - expected) ** 2 / expected).sum()))

    @cached_property
    def probabilities(self) -> np.ndarray:
        """(clusters, arms): those declared, or else the arms' fractions in the stratum."""
        if self.declared_probabilities is not None:
            return np.broadcast_to(self.declared_probabilities, (len(self.arms), self.arm_count))
        return (self._counts / self._counts.sum(1, keepdims=True))[self.strata]

    @cached_property
    def weights(self) -> np.ndarray | None:
        """Cluster weights that balance the strata, or None if the probabilities are common."""
        is_common = np.ptp(self.probabilities, axis=0).max() < 1e-12
        return None if is_common else self.compute_weights(self.arms)

    def compute_weights(self, arms: np.ndarray) -> np.ndarray:
        """`weights` under the allocations in `arms`, whose last axis is the clusters."""
        return (
            self.probabilities.mean(0)[arms] / self.probabilities[np.arange(len(self.arms)), arms]
        )


def build_assignment(trial: TrialData, probabilities: np.ndarray | None) -> StratifiedAssignment:
    """The assignment to arms or sequences. `probabilities` are those of `p_treat`, if given."""
    groups, strata = trial.randomized, trial.strata
    assert groups is not None and strata is not None
    assignment = StratifiedAssignment(
        strata, groups.get_cluster_codes(trial.table), len(groups.levels), probabilities
    )
    is_common = probabilities is not None and not assignment.is_given_by_cluster
    if is_common and assignment.imbalance_p_value < MIN_P_VALUE:
        raise DataError(
            "p_treat gives every cluster the same probabilities, but the arms' shares differ "
            f"between the {strata.max() + 1:,} strata of {_format_strata_names(trial)} by more "
            "than chance explains. Leave p_treat out, or name a column with each cluster's "
            "probability."
        )
    counts = assignment._counts[:, assignment._counts.any(0)]
    if trial.switching is not None and counts.shape[1] > 2 and counts.min() < 2:
        return replace(assignment, in_variance=False, is_replicated=False)
    return assignment


def require_complete_strata(trial: TrialData, assignment: StratifiedAssignment) -> None:
    """Refuse strata that lack an arm or a sequence, since no weight can stand in for it."""
    if assignment.is_given_by_cluster or not assignment.is_incomplete_stratum.any():
        return
    is_incomplete = assignment.is_incomplete_stratum[assignment.strata]
    terms = ":".join(f"C({n if n.isidentifier() else f'`{n}`'})" for n in trial.design.strata)
    group, hint = "an arm", "Leave those clusters out, merge their strata with similar ones"
    if trial.switching is not None:
        group, terms = "a sequence", f"C({trial.require_periods().name}) * {terms}"
        hint += ", declare sequence= if missing periods hide a cluster's sequence"
    raise DataError(
        f"strata: {assignment.is_incomplete_stratum.sum():,} of "
        f"{len(assignment.is_incomplete_stratum):,} strata of {_format_strata_names(trial)} lack "
        f"{group} among the analysed clusters. Comparing their "
        f"{format_count(is_incomplete.sum(), 'cluster')} (first: "
        f"{format_value(trial.table.ids[is_incomplete.argmax()])}) with other strata could bias "
        f"the effect. {hint}, or add {terms} to the model."
    )


def _format_strata_names(trial: TrialData) -> str:
    return ", ".join(map(repr, trial.design.strata))


def read_strata(
    strata: Any, table: ClusterTable, snapshot: Snapshot, index: pd.Index
) -> np.ndarray:
    """Each analysed cluster's stratum, as a code. `index` is that of the caller's rows."""
    if isinstance(strata, str):
        return _reduce_row_strata(_get_strata_column(strata, table, snapshot, index), table)
    if isinstance(strata, Mapping) or _is_by_cluster(strata, table, index):
        series = pd.Series([stratum for _, stratum in strata.items()], name="strata")
        indices = _locate_clusters([key for key, _ in strata.items()], table, "strata")
        return _require_stratum_codes(_encode_strata(series)[indices], table)
    try:
        series = DataSource({"strata": strata}).column("strata", "strata")
    except DataError:
        raise DataError(
            f"strata: give {_STRATA_FORMS}, not this {type(strata).__name__}."
        ) from None
    if len(series) == len(index):
        return _reduce_row_strata(series, table)
    if all(isinstance(name, str) and name in snapshot.names for name in series):
        codes = [read_strata(name, table, snapshot, index) for name in series]
        return np.unique(codes, axis=1, return_inverse=True)[1].ravel()
    raise DataError(
        f"strata: there are {format_count(len(series), 'value')} for "
        f"{format_count(len(index), 'row')}. Give {_STRATA_FORMS}."
    )


def _get_strata_column(
    name: str, table: ClusterTable, snapshot: Snapshot, index: pd.Index
) -> pd.Series:
    if snapshot.source is not None:
        return snapshot.source.column(name, "strata")
    if name not in table.full_table.columns:
        raise DataError(
            f"strata: this fit has no column {name!r}. A fit that was pickled, or made from a very "
            f"large table, holds only the columns that it analysed. Pass strata=data[{name!r}]."
        )
    column = pd.Series(table.full_table.columns[name], table.full_table.origin, name=name)
    return column[table.full_table.origin >= 0].reindex(range(len(index)))


def _is_by_cluster(strata: Any, table: ClusterTable, index: pd.Index) -> bool:
    """Whether it is a Series on the cluster ids. One on other rows could be mistaken for that."""
    if not isinstance(strata, pd.Series):
        return False
    if strata.index.equals(index) and len(index) > len(table.full_table.ids):
        return False
    if list(strata.index.names) == list(table.ids.names):
        return True
    if strata.index.equals(index):
        return False
    if (match_ids(strata.index.tolist(), table.full_table.ids.tolist(), "strata") < 0).any():
        raise DataError(
            f"strata: the Series has {format_count(len(strata), 'value')}, on an index that is "
            f"neither the fitted data's nor the cluster ids. Give {_STRATA_FORMS}."
        )
    return True


def _encode_strata(series: pd.Series) -> np.ndarray:
    codes, values = encode_values(series)
    check_labels(series, codes, values, "strata")
    return codes


def _reduce_row_strata(series: pd.Series, table: ClusterTable) -> np.ndarray:
    table = table.take(np.flatnonzero(table.origin >= 0))  # without the visits that had no row
    codes = _encode_strata(series)[table.origin]
    _require_stratum_codes(np.minimum.reduceat(codes, table.first_rows), table)
    hint = "Whole clusters were randomized, so give each cluster one stratum."
    table.require_constant(str(series.name), codes, "strata", hint)
    return codes[table.first_rows]


def _require_stratum_codes(codes: np.ndarray, table: ClusterTable) -> np.ndarray:
    if (is_missing := codes < 0).any():
        raise DataError(
            f"strata: the stratum is missing in {is_missing.sum():,} of "
            f"{format_count(len(codes), 'cluster')} (first: "
            f"{format_value(table.ids[is_missing.argmax()])}). Fill those in."
        )
    return codes


def _locate_clusters(ids: list[Any], table: ClusterTable, role: str) -> np.ndarray:
    """Each analysed cluster's index in `ids`, which may contain other clusters too."""
    cluster_indices = match_ids(ids, table.ids.tolist(), role)
    counts = np.bincount(cluster_indices[cluster_indices >= 0], minlength=len(table.ids))
    for error_reason, is_invalid in (
        ("left out", counts == 0),
        ("named more than once", counts > 1),
    ):
        if is_invalid.any():
            raise DataError(
                f"{role}: of the {len(counts):,} clusters, {is_invalid.sum():,} are {error_reason} "
                f"(first: {format_value(table.ids[is_invalid.argmax()])}). Give each cluster's id "
                "once."
            )
    return np.argsort(cluster_indices)[-len(table.ids) :]


def read_allocations(allocations: Any, table: ClusterTable, arms: Arms | Sequences) -> np.ndarray:
    """Each allowed allocation as a row of arms, in the order of the analysed clusters."""
    if not isinstance(allocations, pd.DataFrame):
        is_excluded = isinstance(allocations, str | Mapping) or hasattr(allocations, "columns")
        rows = list(allocations) if isinstance(allocations, Iterable) and not is_excluded else []
        if not rows or any(isinstance(r, str) or not hasattr(r, "__len__") for r in rows):
            raise DataError(
                "allocations: give a pandas table with a row for each allocation and a column for "
                "each cluster id, or a list with each allocation's treated clusters."
            )
        allocations = _build_allocation_table(rows, table, arms)
    cluster_columns = _locate_clusters(allocations.columns.tolist(), table, "allocations")
    entries = allocations.iloc[:, cluster_columns].to_numpy(object)
    codes, values = pd.factorize(entries.ravel(), use_na_sentinel=False)
    arm_by_key = {_compute_arm_key(level): arm for arm, level in enumerate(arms.levels)}
    if unknown_values := [value for value in values if _compute_arm_key(value) not in arm_by_key]:
        kind = "sequence" if isinstance(arms, Sequences) else "arm"
        raise DataError(
            f"allocations: {format_value(unknown_values[0])} is not a known {kind} of "
            f"{arms.name!r}. Give every cluster one of {arms.levels} in every allocation."
        )
    arm_by_code = np.array([arm_by_key[_compute_arm_key(value)] for value in values], np.int16)
    arm_codes = arm_by_code[codes].reshape(entries.shape)
    if not (arm_codes == arms.get_cluster_codes(table)).all(1).any():
        raise DataError(
            f"allocations: the trial's own is not among these {len(arm_codes):,}. List every "
            "allocation that could have been drawn, and check which cluster each column stands for."
        )
    return arm_codes


def _compute_arm_key(arm: Any) -> str:
    return compute_identity_key(int(arm) if isinstance(arm, bool | np.bool_) else arm)


def _build_allocation_table(
    rows: Sequence[Any], table: ClusterTable, arms: Arms | Sequences
) -> pd.DataFrame:
    """From dicts by cluster id, arms in the order of the sorted ids, or the treated clusters."""
    if all(isinstance(row, Mapping | pd.Series) for row in rows):
        return pd.DataFrame([dict(row.items()) for row in rows])
    for ids in (table.full_table.ids, table.ids):
        if all(len(row) == len(ids) and not isinstance(row, set | frozenset) for row in rows):
            return pd.DataFrame([list(row) for row in rows], columns=ids)
    ids, treated_ids = table.full_table.ids, [name for row in rows for name in row]
    if isinstance(arms, Sequences):
        raise DataError(
            f"allocations: give each of the {len(ids):,} clusters its sequence, written as in "
            f"{arms.levels[0]!r}, in a table with a column for each cluster id."
        )
    if len(arms.levels) > 2:
        raise DataError(
            f"allocations: with {len(arms.levels)} arms, give the arm of each of the "
            f"{len(ids):,} clusters, in a table with a column for each cluster id."
        )
    indices = match_ids(treated_ids, ids.tolist(), "allocations")
    treated = np.zeros((len(rows), len(ids)), bool)
    treated[np.repeat(np.arange(len(rows)), [len(row) for row in rows]), indices] = True
    if (indices < 0).any() or treated.sum() < len(treated_ids):
        error_reason = (
            f"{format_value(treated_ids[indices.argmin()])} is not an id of any cluster"
            if min(indices) < 0
            else "some repeat"
        )
        raise DataError(
            f"allocations: each allocation must hold the arms of all {len(ids):,} clusters, or "
            f"else the ids of its treated clusters, but {error_reason}. To leave no doubt, give a "
            "table with a column for each cluster id."
        )
    levels = np.array(arms.levels, object)
    return pd.DataFrame(levels[np.where(treated, 1 - arms.reference, arms.reference)], columns=ids)
