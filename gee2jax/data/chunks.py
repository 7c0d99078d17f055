"""Passes over long arrays, in cache-sized chunks that are spread over threads."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from gee2jax.backend.threads import count_cores, map_parallel

T = TypeVar("T")
RowSelector: TypeAlias = np.ndarray | slice

CHUNK_ROWS = 2**17
SAMPLE_ROWS = 2**12
_MAX_LINEAR_SEARCH = 8
_MAX_CHUNKS = 64
"""Longer arrays get longer chunks, since every NumPy call competes for the interpreter's lock."""


def split_rows(row_count: int, max_chunks: int = _MAX_CHUNKS) -> list[slice]:
    """One or more slices of nearly equal length that cover the rows."""
    count = min(-(-row_count // CHUNK_ROWS), max_chunks)
    if count <= 1:
        return [slice(0, row_count)]
    return [slice(k * row_count // count, (k + 1) * row_count // count) for k in range(count)]


def split_rows_by_core(row_count: int) -> list[slice]:
    """At most one slice for each core, for work whose result does not depend on the chunks."""
    return split_rows(row_count, count_cores())


def map_chunks(function: Callable[[slice], T], row_count: int) -> list[T]:
    """`function` of each chunk's slice. The chunks do not depend on the number of cores."""
    return map_parallel(function, split_rows(row_count))


def map_rows(function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """An elementwise `function` of equally long arrays, without full-length temporaries."""
    if (row_count := len(arrays[0])) <= CHUNK_ROWS:
        return function(*arrays)
    result = np.empty(row_count, function(*(array[:1] for array in arrays)).dtype)

    def fill_chunk(rows: slice) -> None:
        result[rows] = function(*(array[rows] for array in arrays))

    map_chunks(fill_chunk, row_count)
    return result


def any_rows(predicate: Callable[..., np.ndarray], *arrays: np.ndarray) -> bool:
    """Whether an elementwise `predicate` of equally long arrays holds in any row."""
    return any(map_chunks(lambda rows: predicate(*(a[rows] for a in arrays)).any(), len(arrays[0])))


def find_rows(predicate: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
    """The indices of the rows in which an elementwise `predicate` holds."""
    chunks = split_rows(len(arrays[0]))
    parts = map_parallel(lambda rows: predicate(*(a[rows] for a in arrays)).nonzero()[0], chunks)
    if len(parts) == 1:
        return parts[0]
    ends = np.cumsum([len(part) for part in parts])
    indices = np.empty(ends[-1], int)
    targets = np.split(indices, ends[:-1])
    map_parallel(lambda k: np.add(parts[k], chunks[k].start, out=targets[k]), range(len(parts)))
    return indices


def is_broadcast(values: np.ndarray) -> bool:
    """Whether a vector repeats one stored value, as `np.broadcast_to` makes it."""
    return values.strides == (0,) and len(values) > 0


def take_rows(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`values[rows]` for a vector and integer indices."""
    if is_broadcast(values):
        return np.full(rows.shape, values[0], values.dtype)
    # `take` is the faster of the two, but it first copies a strided array in full.
    take: Any = values.take if values.flags.c_contiguous else values.__getitem__
    return map_rows(take, rows) if rows.ndim == 1 else take(rows)


def sample_rows(row_count: int, sample_size: int = SAMPLE_ROWS) -> np.ndarray:
    """`sample_size` row indices from a low-discrepancy sequence, in no order."""
    return (np.arange(sample_size) * 0.6180339887 % 1 * row_count).astype(int)


class ValueRange(NamedTuple):
    """`low` and `high` ignore NaN, and are NaN if there is no other value."""

    low: Any
    high: Any
    has_nan: bool
    is_binary: bool
    """Whether every value is 0, 1 or NaN."""

    @property
    def has_infinity(self) -> bool:
        return math.isinf(self.low) or math.isinf(self.high)


def _scan_chunk(values: np.ndarray) -> ValueRange:
    if not len(values):
        return ValueRange(math.nan, math.nan, False, True)
    low = values.min().item()
    if has_nan := low != low:
        with np.errstate(invalid="ignore"):
            values = values * 1.0  # R's NA is a signaling NaN, which `fmin` does not ignore
        low, high = np.fmin.reduce(values).item(), np.fmax.reduce(values).item()
    else:
        high = values.max().item()
    is_binary = not (low < 0 or high > 1)
    if is_binary and values.dtype.kind == "f":
        is_binary = not ((values > 0) & (values < 1)).any()
    return ValueRange(low, high, has_nan, is_binary)


def scan_range(values: np.ndarray, copy_to: np.ndarray | None = None) -> ValueRange:
    """The range of a numeric vector. With `copy_to`, the same pass copies it into that array."""
    if copy_to is None and is_broadcast(values):
        values = values[:1]

    def scan_rows(rows: slice) -> ValueRange:
        if copy_to is None:
            return _scan_chunk(values[rows])
        copy_to[rows] = values[rows]
        return _scan_chunk(copy_to[rows])

    parts = map_chunks(scan_rows, len(values))
    if len(parts) == 1:
        return parts[0]
    return ValueRange(
        min((part.low for part in parts if part.low == part.low), default=math.nan),
        max((part.high for part in parts if part.high == part.high), default=math.nan),
        any(part.has_nan for part in parts),
        all(part.is_binary for part in parts),
    )


def find_distinct(values: np.ndarray, value_range: ValueRange | None = None) -> np.ndarray:
    """The distinct values of a numeric vector other than NaN, ascending."""
    if len(values) > CHUNK_ROWS:
        low, high, _, is_binary = value_range or scan_range(values)
        sampled = find_distinct(values[sample_rows(len(values))[:CHUNK_ROWS]])
        if (is_binary or values.dtype.kind in "iu") and len(sampled) == high - low + 1:
            return sampled
        values = np.concatenate(map_chunks(lambda rows: pd.unique(values[rows]), len(values)))
    distinct = pd.unique(values)
    return np.sort(distinct[distinct == distinct])


def encode_integers(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's index among the distinct values, and those values, ascending."""
    low, high, _, _ = scan_range(values)
    if not high - low < max(len(values), SAMPLE_ROWS) or high >= 2**63:
        return pd.factorize(values, sort=True)
    is_present = np.zeros(high - low + 1, bool)

    def subtract_low(chunk: np.ndarray) -> np.ndarray:
        return np.subtract(chunk, low, dtype=np.int64, casting="unsafe")

    def mark_present(rows: slice) -> None:
        if not is_present.all():
            is_present[subtract_low(values[rows])] = True

    map_chunks(mark_present, len(values))
    ranks = is_present.cumsum() - 1
    codes = map_rows(lambda chunk: ranks.take(subtract_low(chunk)), values)
    return codes, (is_present.nonzero()[0] + low).astype(values.dtype)


def search_levels(levels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`np.searchsorted(levels, values)`. A few comparisons are faster than a binary search."""

    def search_chunk(chunk: np.ndarray) -> np.ndarray:
        if len(levels) > _MAX_LINEAR_SEARCH:
            return levels.searchsorted(chunk)
        indices = np.full(len(chunk), len(levels), np.int8)
        for level in levels:
            indices -= chunk <= level
        return indices.astype(int)

    return map_rows(search_chunk, values)


def count_codes(codes: np.ndarray, code_count: int) -> np.ndarray:
    """`np.bincount` of codes from 0 to `code_count` - 1."""
    parts = split_rows_by_core(len(codes))
    return np.sum(map_parallel(lambda rows: np.bincount(codes[rows], None, code_count), parts), 0)


def find_sort_order(keys: np.ndarray) -> np.ndarray | None:
    """The stable `argsort` of integer keys of 0 or more, or None if they ascend already."""
    if not any_rows(np.less, keys[1:], keys[:-1]):
        return None
    index_bits = len(keys).bit_length()
    if scan_range(keys).high.bit_length() + index_bits > 63:
        return np.argsort(keys, kind="stable")
    # With each row's index in the low bits, NumPy's vectorized unstable sort gives a stable order.
    packed = np.empty(len(keys), np.int64)

    def pack_keys(rows: slice) -> None:
        np.left_shift(keys[rows], index_bits, out=packed[rows], dtype=np.int64)
        packed[rows] |= np.arange(rows.start, rows.stop)

    def sort_part(part: np.ndarray) -> None:
        part.sort()
        part &= (1 << index_bits) - 1

    map_chunks(pack_keys, len(keys))
    parts = [packed]
    while len(parts) < count_cores() and len(parts[0]) > CHUNK_ROWS:
        map_parallel(lambda part: part.partition(len(part) // 2), parts)
        parts = [half for part in parts for half in np.split(part, [len(part) // 2])]
    map_parallel(sort_part, parts)
    return packed
