"""Cluster ids, and times within clusters, as integer codes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gee2jax.data.chunks import find_rows, map_rows, scan_range, take_rows
from gee2jax.data.normalization import compute_identity_key, compute_similarity_key
from gee2jax.data.source import DataSource
from gee2jax.data.values import (
    check_labels,
    encode_values,
    is_ordered_categorical,
    parse_number,
    read_numbers,
    refuse_rows,
)
from gee2jax.errors import DataError, format_count, format_value


def encode_clusters(
    source: DataSource, cluster: str | Sequence[str], role: str = "cluster"
) -> tuple[np.ndarray, pd.Index]:
    """Each row's index in the sorted ids, or -1 if its id is missing; and the ids."""
    names = list(cluster) if isinstance(cluster, list | tuple) else [cluster]
    if not names:
        raise DataError(
            "cluster: the list is empty. Name the column, or columns, of the cluster ids."
        )
    parts = [encode_ids(source.column(name, role), role) for name in names]
    if len(parts) == 1:
        return parts[0]
    rows = pd.MultiIndex(
        levels=[ids for _, ids in parts], codes=[codes for codes, _ in parts], names=names
    )
    combined = parts[0][0]
    for codes, ids in parts[1:]:
        pairs = np.where((combined < 0) | (codes < 0), -1, combined * len(ids) + codes)
        used, first_rows, combined = np.unique(pairs, return_index=True, return_inverse=True)
        if used[0] < 0:
            first_rows, combined = first_rows[1:], combined - 1
    return combined, rows[first_rows]


def find_runs(series: pd.Series) -> tuple[np.ndarray, pd.Index] | None:
    """The number of rows of each id, and the ids, if they are integers that ascend already."""
    if not isinstance(series.dtype, np.dtype) or series.dtype.kind not in "iu":
        return None
    values = series.to_numpy()
    probe = values[:: len(values) // 64 + 1]
    if (probe[1:] < probe[:-1]).any():
        return None
    first = np.append(0, find_rows(np.not_equal, values[1:], values[:-1]) + 1)
    ids = take_rows(values, first)
    if (ids[1:] < ids[:-1]).any():
        return None
    return np.diff(first, append=len(values)), pd.Index(ids, name=series.name)


def encode_ids(series: pd.Series, role: str = "cluster") -> tuple[np.ndarray, pd.Index]:
    """Each row's index in one column's sorted ids, or -1 if it is missing; and the ids."""
    if (runs := find_runs(series)) is not None:
        sizes, index = runs
        return np.repeat(np.arange(len(sizes)), sizes), index
    if series.dtype.kind == "f":
        max_exact_integer = 2.0 ** (24 if series.dtype.itemsize == 4 else 53)
        refuse_rows(
            series,
            np.abs(read_numbers(series, role)) >= max_exact_integer,
            role,
            "is a float too large to be exact, so different ids may have merged,",
            "Read the ids again as text or as integers.",
        )
    codes, ids = encode_values(series)
    check_labels(series, codes, ids, role)
    return codes, pd.Index(ids, name=series.name, tupleize_cols=False)


def combine_keys(key: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """An integer key that sorts by `key` and then by the non-negative `codes`."""
    if not len(key):
        return key
    count = scan_range(codes).high + 1
    if (scan_range(key).high + 1) * count >= 2**62:
        key = np.unique(key, return_inverse=True)[1]
    return map_rows(lambda major, minor: major.astype(np.int64) * count + minor, key, codes)


def find_donor_rows(
    values: np.ndarray, is_observed: np.ndarray, group: np.ndarray, group_count: int
) -> np.ndarray | None:
    """For each group, an observed row or -1. None if the observed values of a group differ."""
    rows, donor_rows = np.flatnonzero(is_observed), np.full(group_count, -1)
    donor_rows[group[rows]] = rows
    return donor_rows if (values[rows] == values[donor_rows[group[rows]]]).all() else None


def read_time_positions(series: pd.Series, role: str) -> np.ndarray:
    """The values that `gap()` subtracts: numbers, or the ranks of dates and categories."""
    codes, times = encode_times(series, role)
    is_ordered = is_ordered_categorical(series)
    is_numeric = not is_ordered and all(isinstance(time, int | float | np.number) for time in times)
    is_numeric = is_numeric and series.dtype.kind != "m"
    return np.append(np.array(times if is_numeric else range(len(times)), float), np.nan)[codes]


def match_ids(ids: Sequence[Any], reference_ids: Sequence[Any], role: str) -> np.ndarray:
    """Each id's index in `reference_ids`, whatever their types, or -1 if it is absent."""

    def compute_keys(values: Sequence[Any], key: Callable[[Any], Any]) -> list[tuple[Any, ...]]:
        return [tuple(map(key, v if isinstance(v, tuple) else (v,))) for v in values]

    index_by_key = {
        key: k for k, key in enumerate(compute_keys(reference_ids, compute_identity_key))
    }
    indices = np.array(
        [index_by_key.get(key, -1) for key in compute_keys(ids, compute_identity_key)], int
    )
    unmatched_references = [
        reference_ids[k] for k in np.setdiff1d(np.arange(len(reference_ids)), indices)
    ]
    id_by_fuzzy_key = dict(
        zip(
            compute_keys(unmatched_references, _compute_fuzzy_key),
            unmatched_references,
            strict=True,
        )
    )
    unmatched_ids = [ids[k] for k in np.flatnonzero(indices < 0).tolist()]
    pairs = zip(unmatched_ids, compute_keys(unmatched_ids, _compute_fuzzy_key), strict=True)
    if ambiguous_pairs := [
        (value, id_by_fuzzy_key[key]) for value, key in pairs if key in id_by_fuzzy_key
    ]:
        raise DataError(
            f"{role}: {format_count(len(ambiguous_pairs), 'value')} may or may not match an id in "
            f"the other table (first: {format_value(ambiguous_pairs[0][0])} and "
            f"{format_value(ambiguous_pairs[0][1])}). Spell them alike in both tables, or rename "
            "them if they differ."
        )
    return indices


def _compute_fuzzy_key(value: Any) -> Any:
    """A key that is invariant to letter case and to a round trip through float32."""
    number = parse_number(value)
    if number is None or not np.isfinite(number):
        return compute_similarity_key(value)
    return f"{number:.6g}" if number % 1 else str(int(number)) if abs(number) < 2**53 else value


def encode_times(series: pd.Series, role: str = "time") -> tuple[np.ndarray, list[Any]]:
    """Each row's rank among the distinct times, or -1 if it is missing; and the times."""
    codes, times = encode_values(series)
    if is_ordered_categorical(series):
        return codes, times
    if any(isinstance(time, str) for time in times):
        try:
            return encode_values(pd.Series(read_numbers(series, role)))
        except DataError:
            raise DataError(
                f"{role}: {series.name!r} holds text (first: {times[0]!r}), whose order is "
                "unknown. Give numbers, dates (pd.to_datetime) or pd.Categorical(..., "
                "categories=[...], ordered=True)."
            ) from None
    if series.dtype.kind == "f":
        read_numbers(series, role)  # refuses infinities
    if isinstance(series.dtype, pd.CategoricalDtype):
        return encode_values(series.astype(object))
    return codes, times
