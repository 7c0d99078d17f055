"""Read-only access to the caller's columns: in pandas, polars or Arrow, or in a mapping."""

import copy
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import jax
import narwhals as nw
import numpy as np
import pandas as pd

from gee2jax.data.chunks import ValueRange, any_rows
from gee2jax.data.lazy import LazyQuery, LazyTable
from gee2jax.data.reticulate import MISSING_INTEGER, check_logical_column, is_inside_r
from gee2jax.data.values import (
    copy_numbers,
    encode_values,
    fill_masked,
    parse_number,
    read_numbers,
    refuse_rows,
)
from gee2jax.errors import DataError, format_count, format_value, suggest_name, warn

_MAX_SNAPSHOT_CELLS = 10_000_000
"""Cells of a table that a fit may keep alive."""
_MISSING_VALUE_HINT = (
    "Drop those rows or, to model the missingness, fill them with 0 and add a column that says "
    "which were observed."
)
_HEADER_SEARCH_ROWS = 20
_EDITS_IN_PLACE = int(pd.__version__.split(".")[0]) < 3


class SourceHolder:
    """A base for objects that wrap a `DataSource` with a design, as `Trial` does."""

    _source: "DataSource"


@dataclass(frozen=True, eq=False)
class _ColumnStore:
    """A pandas, narwhals or lazy frame and the columns added to it. Sources may share it."""

    frame: Any
    index: pd.Index
    names: list[Any]
    """The names of the frame's columns and of those in `added_columns`."""
    index_levels: list[Any]
    """The named levels of `index` that no column shadows."""
    attrs: dict[Any, Any]
    """The `attrs` of a pandas frame, which pandas would otherwise copy with each column."""
    added_columns: dict[Any, pd.Series] = field(default_factory=dict)

    @cached_property
    def name_counts(self) -> Counter[Any]:
        return Counter(self.names)

    @cached_property
    def positions(self) -> dict[Any, int]:
        return {name: position for position, name in enumerate(self.frame.columns)}

    def copy_frame(self) -> Any:
        """A copy that no edit of `frame` changes. It shares memory where that is safe."""
        frame = self.frame
        return (
            frame.copy(deep=_EDITS_IN_PLACE) if isinstance(frame, pd.DataFrame) else frame.clone()
        )


def _build_store(data: Any, argument: str) -> _ColumnStore:
    try:
        if isinstance(data, Mapping):
            data = pd.DataFrame({name: _convert_mapping_entry(data[name]) for name in data})
        frame: Any = data
        if nw.dependencies.is_polars_lazyframe(data):
            frame = LazyTable(query := LazyQuery(data), query.names)
        elif not isinstance(data, pd.DataFrame):
            frame = nw.from_native(data, eager_only=True)
    except (TypeError, ValueError, nw.exceptions.NarwhalsError) as error:
        raise DataError(
            f"{argument}: cannot read a {type(data).__name__} as a table ({error}). Give a "
            "pandas or polars DataFrame, a polars LazyFrame or a pyarrow Table."
        ) from error
    attrs = data.attrs if isinstance(data, pd.DataFrame) else {}
    if attrs:
        frame = data.copy(deep=False)
        attrs, frame.attrs = frame.attrs, {}
    index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(len(frame))
    if len(index) == 0:
        raise DataError(f"{argument}: the table has no rows. Check the filter that made it.")
    names = list(frame.columns)
    index_levels = [name for name in index.names if name is not None and name not in names]
    return _ColumnStore(frame, index, names, index_levels, attrs)


class DataSource:
    """Read-only access by name to the columns of a table, a `Trial` or another source."""

    design: Any = None
    """The `TrialDesign`, if the table came with one."""
    original_row_count: int | None = None
    """The number of the caller's rows, if other rows were appended."""
    _store: _ColumnStore
    _warned_columns: set[Any]

    def __init__(self, data: Any, argument: str = "data") -> None:
        source = data._source if isinstance(data, SourceHolder) else data
        if isinstance(source, DataSource):
            self._store, self._warned_columns = source._store, set(source._warned_columns)
            self.design, self.original_row_count = source.design, source.original_row_count
        else:
            self._store, self._warned_columns = _build_store(data, argument), set()

    @property
    def names(self) -> list[Any]:
        return self._store.names

    @property
    def index(self) -> pd.Index:
        return self._store.index

    @property
    def is_lazy(self) -> bool:
        return isinstance(self._store.frame, LazyTable)

    @property
    def loaded_names(self) -> list[Any]:
        """`names`, without the columns of a lazy frame that have not been collected."""
        if not self.is_lazy:
            return self.names
        loaded = {*self._store.frame.query.cached_names, *self._store.added_columns}
        return [name for name in self.names if name in loaded]

    def load_columns(self, names: Iterable[Any]) -> None:
        """Collect these columns of a lazy frame in one run of its query, instead of one each."""
        if self.is_lazy:
            self._store.frame.query.collect_columns(set(names) - set(self._store.added_columns))

    def __contains__(self, name: object) -> bool:
        return self.count_columns(name) > 0 or name in self._store.index_levels

    def count_columns(self, name: object) -> int:
        """The number of columns with this name."""
        return self._store.name_counts[name] if isinstance(name, Hashable) else 0

    def _replace_store(self, **changes: Any) -> "DataSource":
        source = copy.copy(self)
        source._store = replace(self._store, **changes)
        return source

    def take(self, rows: np.ndarray) -> "DataSource":
        """The rows at the integer indices `rows`, with their index labels."""
        frame = self._store.frame
        return self._replace_store(
            frame=frame.iloc[rows] if isinstance(frame, pd.DataFrame) else frame[rows],
            index=self.index[rows],
            added_columns={
                name: series.iloc[rows] for name, series in self._store.added_columns.items()
            },
        )

    def copy_columns(self, names: list[Any]) -> "DataSource":
        """A copy of some columns, which shares no buffer with the caller's table or arrays."""
        frame = self._store.frame
        if isinstance(frame, pd.DataFrame):
            frame = _copy_pandas_buffers(frame.loc[:, frame.columns.isin(names)])
        elif self.is_lazy:  # a column is copied when it is collected
            frame = frame.select(names)
        elif frame.implementation.is_pyarrow():
            frame = nw.from_native(copy.deepcopy(frame.select(names).to_native()))
        else:  # polars' `clone` shares the buffers, and a gather does not
            frame = frame.select(names)[np.arange(len(frame))]
        index = self.index.copy(deep=True)
        return self._replace_store(
            frame=frame, index=index, names=list(frame.columns), added_columns={}
        )

    def copy_table(self) -> Any:
        """A copy of the table, in the caller's own library."""
        frame = self._store.copy_frame()
        if not isinstance(frame, pd.DataFrame):
            return frame.to_native()
        frame.attrs = copy.deepcopy(self._store.attrs)
        return frame

    def with_column(self, series: pd.Series) -> "DataSource":
        """A source with `series` added, or replacing the column of that name."""
        names = [*(name for name in self.names if name != series.name), series.name]
        return self._replace_store(
            names=names, added_columns=self._store.added_columns | {series.name: series}
        )

    def require_column(self, name: Any, role: str) -> None:
        """Refuse a name that does not identify one column, or one level of the index."""
        if not isinstance(name, str | int):
            raise DataError(f"{role}: give the name of a column, not a {type(name).__name__}.")
        if name not in self:
            raise DataError(
                f"{role}: the data have no column {name!r}. {self._suggest_column(name)}"
            )
        if (count := self.count_columns(name)) > 1:
            raise DataError(
                f"{role}: {count} columns are named {name!r}. Rename or drop all but one."
            )

    def get_float_columns(self, names: Sequence[Any]) -> list[np.ndarray | None]:
        """Each numeric or boolean NumPy column as a read-only array, in its own dtype.

        The arrays may share the caller's memory, and are unchecked: they may hold infinities, and
        R's `MISSING_INTEGER`. None stands for a column that only `column` can read or refuse.
        """
        self.load_columns(names)
        return [self._get_array(name) for name in names]

    def _get_array(self, name: Any) -> np.ndarray | None:
        frame, is_extended = self._store.frame, self.original_row_count is not None
        if not isinstance(name, str | int) or self.count_columns(name) != 1 or is_extended:
            return None
        if name in self._store.added_columns:
            values = self._store.added_columns[name].values
        elif not isinstance(frame, pd.DataFrame):
            series = frame.get_column(name)
            is_plain = (dtype := series.dtype).is_float() or dtype == nw.Boolean
            is_plain = (is_plain and not series.null_count()) or _fits_numpy_integers(series)
            values = series.to_numpy() if is_plain else None
        elif hasattr(frame, "_get_column_array"):  # private, but it builds no Series
            values = frame._get_column_array(self._store.positions[name])
        else:
            values = frame.iloc[:, self._store.positions[name]].values
        if type(values) is not np.ndarray or values.dtype.kind not in "biuf":
            return None
        if values.dtype.kind == "b" and is_inside_r():  # `column` warns of logical NAs
            return None
        values = values.view()
        values.flags.writeable = False
        return values

    def copy_numeric(
        self, name: Any, as_float: bool = False
    ) -> tuple[np.ndarray, ValueRange] | None:
        """A numeric column's copy and range, from one pass. None if it needs `column`'s checks."""
        if (values := self._get_array(name)) is None:
            return None
        copied, value_range = copy_numbers(values, as_float)
        if value_range.has_infinity or value_range.low <= MISSING_INTEGER:
            return None
        return copied, value_range

    def column(self, name: Any, role: str) -> pd.Series:
        """A column, or failing that a named level of the index."""
        self.require_column(name, role)
        if name in self._store.added_columns:
            return self._store.added_columns[name]
        if name in self._store.index_levels:
            series = _to_pandas(pd.Series(self.index.get_level_values(name), self.index, name=name))
        elif isinstance(self._store.frame, pd.DataFrame):
            series = _to_pandas(self._store.frame.iloc[:, self._store.positions[name]])
        else:
            series = _to_pandas(self._store.frame.get_column(name)).set_axis(self.index)
        return self._mask_r_missing(series)

    def _mask_r_missing(self, series: pd.Series) -> pd.Series:
        kind = series.dtype.kind
        if kind == "b" and series.name not in self._warned_columns:
            self._warned_columns.add(series.name)
            warn(check_logical_column(series))
        if kind not in "if" and not (series.dtype == object and isinstance(series.iloc[0], int)):
            return series
        is_numpy = isinstance(series.dtype, np.dtype) and kind != "O"
        if is_numpy and not any_rows(_is_missing_integer, series.to_numpy()):
            return series
        is_missing = (
            _is_missing_integer(series.to_numpy()) if is_numpy else series.isin([MISSING_INTEGER])
        )
        if not is_missing.any():
            return series
        if series.name not in self._warned_columns:
            self._warned_columns.add(series.name)
            message = (
                f"{series.name!r} is {MISSING_INTEGER} in {format_count(is_missing.sum(), 'row')}. "
                "That is how R stores a missing integer, so those were read as missing."
            )
            warn([message])
        return (series.astype("Int64") if kind == "i" else series).mask(np.asarray(is_missing))

    def _suggest_column(self, name: Any) -> str:
        """A hint for an unknown column: a likely error in reading the file, or a similar name."""
        if self.is_lazy:
            return suggest_name(name, self.names)
        frame, is_unnamed = self._store.frame, self.names == list(range(len(self.names)))
        head = frame.head(_HEADER_SEARCH_ROWS)
        if isinstance(frame, pd.DataFrame):
            rows = [(k, *row) for k, row in zip(head.index, head.to_numpy(object), strict=True)]
        else:
            rows = head.rows()
        for header_row, row in enumerate(rows, 0 if is_unnamed else 1):
            # A title with no separators makes pandas take the other columns for an index.
            cells = [c for cell in row for c in (cell if isinstance(cell, tuple) else [cell])]
            parts = [p for c in cells if isinstance(c, str) for p in re.split("[;\t|,]", c)]
            if len(parts) > 1 and name in [part.strip(' "') for part in parts]:
                cause = (
                    "a title above the columns' names" if header_row else "been read without names"
                )
                return (
                    f"That name is a value in one of the first rows, so the file may have {cause}. "
                    f"Read it again with header={header_row} in pandas"
                    + (", or skip_rows= in polars." if header_row else ".")
                )
        if len(self.names) == 1 and (separator := re.search("[;\t|,]", str(self.names[0]))):
            return f"They have one column: read the file with {separator[0]!r} as its separator."
        return suggest_name(name, self.names)


class Snapshot:
    """The caller's table as it was, for a column that is named only after the fit.

    It shares the table's memory, except in pandas 2, where a later edit would reach a shared
    column. A very large table is not kept, and a pickle leaves the table out, since its other
    columns may identify people.
    """

    def __init__(self, source: DataSource | None = None) -> None:
        self.names, self.source = [] if source is None else source.names, None
        if source is not None and len(source.index) * len(source.names) <= _MAX_SNAPSHOT_CELLS:
            self.source = source._replace_store(frame=source._store.copy_frame())

    def __reduce__(self) -> tuple[Any, ...]:
        return Snapshot, ()


def _copy_pandas_buffers(frame: pd.DataFrame) -> pd.DataFrame:
    """`copy(deep=True)` alone shares the index, and Arrow buffers that may wrap a NumPy array."""
    frame = frame.copy(deep=True)
    frame.index = frame.index.copy(deep=True)
    for index, dtype in enumerate(frame.dtypes):
        if isinstance(dtype, pd.ArrowDtype):
            frame.isetitem(index, copy.deepcopy(frame.iloc[:, index].array))
    return frame


def _is_missing_integer(values: np.ndarray) -> np.ndarray:
    return values == np.int64(MISSING_INTEGER)


def _convert_mapping_entry(values: Any) -> Any:
    """A mapping's column. One from polars or Arrow has no index, and must gain none."""
    if isinstance(values, pd.Series):
        return values
    series = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        return _to_pandas(series).array
    return _convert_arrow_dictionary(values) if hasattr(values, "dictionary") else values


def _to_pandas(series: Any) -> pd.Series:
    """Any library's column, with every kind of categorical as pandas' own."""
    if isinstance(series, pd.Series):
        if series.dtype == object:
            return _mask_stata_missing(series)
        if not hasattr(getattr(series.dtype, "pyarrow_dtype", None), "index_type"):
            return series
        return pd.Series(_convert_arrow_dictionary(series.array), series.index, name=series.name)
    dtype = series.dtype
    if dtype == nw.Enum:
        values = pd.Categorical(series.to_list(), list(dtype.categories), ordered=True)
    elif dtype == nw.Categorical and series.implementation.is_pyarrow():
        values = _convert_arrow_dictionary(series.to_native())
    elif dtype == nw.Categorical:  # polars keeps no order of its own, and sorts by the text
        values = pd.Categorical(series.to_list())
    elif dtype == nw.String:
        return _convert_text(series)
    elif dtype.is_float() or dtype.is_temporal() or _fits_numpy_integers(series):
        values = np.asarray(series.to_numpy())
    else:  # through Python objects, so that large integers beside nulls keep every digit
        return pd.Series(series.to_list(), dtype=object, name=series.name)
    return pd.Series(values, name=series.name)


def _convert_text(series: Any) -> pd.Series:
    """A text column of polars or Arrow, without a Python object for each row if possible."""
    if find_spec("pyarrow") is None:
        return pd.Series(series.to_list(), dtype=object, name=series.name)
    text = series.to_arrow().cast("large_string")
    return pd.Series(pd.arrays.ArrowStringArray(text), name=series.name)


def _fits_numpy_integers(series: Any) -> bool:
    dtype = series.dtype
    return dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128) and not series.null_count()


def _mask_stata_missing(series: pd.Series) -> pd.Series:
    """Stata's . and .a to .z, which `read_stata(convert_missing=True)` keeps, as missing."""
    values = series.to_numpy()
    if pd.api.types.infer_dtype(values) == "string":
        return series
    codes = [kind for kind in set(map(type, values)) if kind.__name__ == "StataMissingValue"]
    return series.mask([type(value) in codes for value in values]) if codes else series


def _convert_arrow_dictionary(column: Any) -> pd.Categorical:
    """An Arrow dictionary, whose chunks may have levels of their own, and nulls among them."""
    import pyarrow as pa  # installed, since the column is Arrow's

    array = column if isinstance(column, pa.ChunkedArray) else pa.array(column)
    chunks = getattr(array, "chunks", [array])
    entries = pd.Series(
        [v for chunk in chunks for v in _list_dictionary_values(chunk.dictionary)], dtype=object
    )
    level_codes, levels = pd.factorize(entries)
    ends = np.cumsum([len(chunk.dictionary) for chunk in chunks])
    codes = [
        np.append(chunk_codes, -1)[chunk.indices.cast(pa.int64()).fill_null(-1).to_numpy()]
        for chunk, chunk_codes in zip(chunks, np.split(level_codes, ends[:-1]), strict=True)
    ]
    return pd.Categorical.from_codes(np.concatenate(codes), list(levels), array.type.ordered)


def _list_dictionary_values(dictionary: Any) -> list[Any]:
    """Arrow holds pandas' intervals and periods in types that only pandas can read back."""
    is_pandas = getattr(dictionary.type, "extension_name", "").startswith("pandas.")
    return dictionary.to_pandas().tolist() if is_pandas else dictionary.to_pylist()


class RowColumns:
    """The columns that a user's estimating function reads, each validated on first access.

    `data` is a table or a mapping. The entries of a mapping may have several axes, or be JAX
    tracers.
    """

    def __init__(self, data: Any, role: str) -> None:
        self._role, self._mapping = role, data if isinstance(data, Mapping) else None
        self._source = None if self._mapping is not None else DataSource(data)
        self._first_entry: tuple[Any, int] | None = None
        self._first_indexed_entry: tuple[Any, pd.Index] | None = None
        self.read: dict[Any, Any] = {}

    def __contains__(self, name: object) -> bool:
        return name in (self._mapping if self._source is None else self._source)  # type: ignore[operator]

    def is_traced(self, name: Any) -> bool:
        return self._mapping is not None and isinstance(self._mapping.get(name), jax.core.Tracer)

    def get_traced_ids(self, name: Any) -> Any:
        return _require_vector(name, self._get_entry(name, "cluster"), "cluster")

    def source(self, names: Sequence[Any], role: str) -> DataSource:
        """A table that has these columns, whatever else the data hold."""
        if self._source is not None:
            return self._source
        entries = {name: self._get_entry(name, role) for name in names}
        return DataSource({n: _require_vector(n, values, role) for n, values in entries.items()})

    def _get_entry(self, name: Any, role: str) -> Any:
        """Entries are paired by position, so their lengths and any indexes must agree."""
        assert self._mapping is not None
        if name not in self._mapping:
            raise DataError(
                f"{role}: the data have no column {name!r}. {suggest_name(name, self._mapping)}"
            )
        values = self._mapping[name]
        try:
            shape = np.shape(values)
        except ValueError:  # lists of unequal lengths
            shape = ()
        if not shape:
            raise DataError(
                f"{role}: {name!r} is not an array with an entry for each row. If it is a "
                "constant, define it outside the data, and use it in the function directly."
            )
        first, length = self._first_entry = self._first_entry or (name, shape[0])
        if shape[0] != length:
            raise DataError(
                f"{role}: {name!r} has {format_count(shape[0], 'row')}, and {first!r} has "
                f"{length:,}. Give every array the rows on its first axis."
            )
        if isinstance(values, pd.Series | pd.DataFrame):
            self._first_indexed_entry = self._first_indexed_entry or (name, values.index)
            other, index = self._first_indexed_entry
            if not index.equals(values.index):
                raise DataError(
                    f"{role}: {name!r} and {other!r} have different indexes, so their rows cannot "
                    "be paired. Join them into one table first."
                )
        is_concrete = isinstance(values, jax.Array) and not isinstance(values, jax.core.Tracer)
        return fill_masked(values) if is_concrete or np.ma.isMaskedArray(values) else values

    def __getitem__(self, name: Any) -> Any:
        """Integers stay integers, so that they can index. Everything else is float64."""
        if name not in self.read:
            self.read[name] = self._read_column(name)
        return self.read[name]

    def _read_column(self, name: Any) -> Any:
        if self._mapping is not None:
            values = self._get_entry(name, self._role)
            if isinstance(values, jax.core.Tracer):
                return values.astype(float) if values.dtype == bool else values
            if np.ndim(values) > 1:
                return self._convert_array(name, fill_masked(values))
        source = self.source([name], self._role)
        values, value_range = source.copy_numeric(name) or (None, None)
        if values is None or value_range is None or value_range.has_nan:
            return self._convert_series(source.column(name, self._role))
        is_index = values.dtype.kind == "i" and max(-value_range.low, value_range.high) < 2**31
        return values if is_index else values.astype(float, copy=False)

    def _convert_series(self, series: pd.Series) -> np.ndarray:
        is_integer = series.dtype.kind in "iu"
        if series.dtype.kind not in "biuf":
            codes, values = encode_values(series)
            refuse_rows(
                series,
                np.array([parse_number(value) is None for value in values] + [False])[codes],
                self._role,
                "is not a number",
                "The function can read only numbers. Code labels as columns of 0 and 1, as "
                "pd.get_dummies does, and dates as days.",
            )
            is_integer = all(type(value) is int for value in values)
        numeric = read_numbers(series, self._role)
        refuse_rows(series, np.isnan(numeric), self._role, "is missing", _MISSING_VALUE_HINT)
        return numeric.astype(np.int64) if is_integer and abs(numeric).max() < 2**31 else numeric

    def _convert_array(self, name: Any, values: np.ndarray) -> np.ndarray:
        try:
            if values.dtype.kind not in "biufO":
                raise TypeError
            numeric = values.astype(float)
        except (TypeError, ValueError):
            raise DataError(
                f"{self._role}: {name!r} holds {values.dtype} values that are missing or are not "
                "numbers. The function can read only numbers."
            ) from None
        if (is_invalid := ~np.isfinite(numeric).reshape(len(numeric), -1).all(1)).any():
            raise DataError(
                f"{self._role}: {format_value(name)} is missing or infinite in "
                f"{int(is_invalid.sum()):,} of {format_count(len(is_invalid), 'row')} (first: row "
                f"{is_invalid.argmax()}). {_MISSING_VALUE_HINT}"
            )
        is_integer = values.dtype.kind in "iu" and abs(numeric).max(initial=0) < 2**31
        return numeric.astype(np.int64) if is_integer else numeric


def _require_vector(name: Any, values: Any, role: str) -> Any:
    if np.ndim(values) > 1:
        raise DataError(
            f"{role}: {name!r} has several values in each row. Give a column with one value in "
            "each row."
        )
    return values
