"""Reads a matrix with a column for each outcome: NumPy, JAX, scipy.sparse or a table."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeAlias

import jax
import numpy as np
import numpy.typing as npt
import pandas as pd

from gee2jax.data.source import DataSource
from gee2jax.data.values import fill_masked
from gee2jax.errors import DataError, format_count


@dataclass(frozen=True, eq=False)
class SparseColumn:
    """The stored entries of one column. `np.asarray` gives the dense vector."""

    rows: np.ndarray
    entries: np.ndarray
    row_count: int

    @property
    def dtype(self) -> np.dtype:
        return self.entries.dtype

    def __len__(self) -> int:
        return self.row_count

    def __array__(self, dtype: npt.DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        dense = np.zeros(self.row_count, dtype or self.dtype)
        dense[self.rows] = self.entries
        return dense


Vector: TypeAlias = np.ndarray | SparseColumn


@dataclass(frozen=True, eq=False)
class ColumnMatrix:
    """Columns whose rows are those of the data. They may share the caller's dense arrays."""

    vectors: Sequence[Vector | None]
    """None for a column that only `get_series` can read, such as one of text."""
    index: pd.Index
    table: DataSource | None = None
    labels: Sequence[object] | None = None
    """If the columns are a table's, that table and their names in it."""

    def __len__(self) -> int:
        return len(self.vectors)

    def get_series(self, position: int, name: str, role: str) -> pd.Series:
        if self.table is None or self.labels is None:
            return pd.Series(np.asarray(self.vectors[position]), self.index, name=name)
        return self.table.column(self.labels[position], role).set_axis(self.index).rename(name)

    def take(self, positions: Sequence[int]) -> "ColumnMatrix":
        labels = None if self.labels is None else [self.labels[k] for k in positions]
        return ColumnMatrix([self.vectors[k] for k in positions], self.index, self.table, labels)


def is_sparse(values: object) -> bool:
    """scipy.sparse is slow to import, and no sparse matrix exists unless it was imported."""
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(values)


def is_name_list(values: object) -> bool:
    """Whether `values` is the name of a column, or a one-dimensional collection of names."""
    if isinstance(values, str):
        return True
    if is_sparse(values) or len(getattr(values, "shape", [0])) != 1:
        return False
    return hasattr(values, "__len__") and all(isinstance(name, str) for name in values)  # type: ignore[attr-defined]


def read_matrix(values: object, source: DataSource, role: str) -> ColumnMatrix:
    """`values` is a matrix with a row for each row of `source`, or the names of its columns."""
    row_count = len(source.index)
    if is_name_list(values):
        names = [str(name) for name in ([values] if isinstance(values, str) else values)]  # type: ignore[attr-defined]
        for name in names:
            source.require_column(name, role)
        return ColumnMatrix(source.get_float_columns(names), source.index, source, names)
    if is_sparse(values):
        _require_shape(np.shape(values), row_count, role)  # type: ignore[call-overload]
        return ColumnMatrix(_split_sparse_columns(values, role), source.index)
    if isinstance(values, np.ndarray | jax.Array | list | tuple):
        matrix = _convert_to_array(values, role)
        _require_shape(matrix.shape, row_count, role)
        _require_numbers(matrix.dtype, role)
        return ColumnMatrix([*matrix.T], source.index)
    if isinstance(values, pd.Series):
        values = values.to_frame()
    if not hasattr(values, "collect_schema") and not hasattr(values, "columns"):
        raise DataError(
            f"{role}: cannot read a {type(values).__name__}. Give a list of the columns' names, or "
            "a matrix in memory: NumPy, JAX, scipy.sparse or a DataFrame. For an AnnData, give .X, "
            "after .to_memory() if it is backed by a file."
        )
    table = DataSource(values, role)
    _require_shape((len(table.index), len(table.names)), row_count, role)
    if isinstance(values, pd.DataFrame) and not values.index.equals(source.index):
        raise DataError(
            f"{role}: its index differs from that of the data, so their rows could be paired by "
            "label or by position. Give frame.loc[data.index] for the first, or frame.to_numpy() "
            "for the second."
        )
    return ColumnMatrix(table.get_float_columns(table.names), source.index, table, table.names)


def _convert_to_array(values: object, role: str) -> np.ndarray:
    if isinstance(values, jax.core.Tracer):
        raise DataError(f"{role}: gee2_many cannot run under jit or vmap. Use prepare and solve.")
    try:
        matrix = fill_masked(values)
    except ValueError as error:
        raise DataError(f"{role}: its rows differ in length.") from error
    return matrix.astype(np.float32) if matrix.dtype.name in ("float16", "bfloat16") else matrix


def _require_shape(shape: tuple[int, ...], row_count: int, role: str) -> None:
    if len(shape) == 2 and shape[0] == row_count and shape[1] > 0:
        return
    hint = "It seems to be transposed: give its .T." if shape[1:] == (row_count,) else ""
    raise DataError(
        f"{role}: its shape is {shape}, and the data have {format_count(row_count, 'row')}. Give "
        f"a matrix with those rows and a column for each outcome. {hint}".strip()
    )


def _require_numbers(dtype: np.dtype, role: str) -> None:
    if dtype.kind not in "biuf":
        raise DataError(
            f"{role}: its dtype is {dtype}. Give real numbers or booleans, with NaN where a value "
            "is missing."
        )


def _split_sparse_columns(values: object, role: str) -> list[SparseColumn]:
    """Views of one copy in CSC format, in which duplicate entries are summed as SciPy does."""
    matrix = values.tocsc(copy=True)  # type: ignore[attr-defined]
    _require_numbers(matrix.dtype, role)
    matrix.sum_duplicates()
    rows, entries = matrix.indices, compact_values(matrix.data)
    spans = map(slice, *zip(*pairwise(matrix.indptr.tolist()), strict=True))
    return [SparseColumn(rows[span], entries[span], matrix.shape[0]) for span in spans]


def compact_values(values: np.ndarray) -> np.ndarray:
    """Floats as float32 if that is exact, and otherwise as float64. It may share their memory."""
    if values.dtype.kind != "f":
        return values
    with np.errstate(over="ignore"):
        narrow = values.astype(np.float32, copy=False)
    is_exact = narrow is values or np.array_equal(narrow, values, equal_nan=True)
    return narrow if is_exact else values.astype(float, copy=False)
