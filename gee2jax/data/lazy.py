"""A polars `LazyFrame`, of which only the columns that are requested are collected."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import narwhals as nw
import numpy as np

from gee2jax.errors import DataError

if TYPE_CHECKING:
    import polars as pl


class LazyQuery:
    """A query, with a cache of the columns that were collected from it.

    A join or a `group_by` may order its rows differently in each run. So a new column is collected
    together with the cached ones, and the rows are then put in the cached order.
    """

    def __init__(self, query: "pl.LazyFrame") -> None:
        self.query, self.names = query.clone(), query.collect_schema().names()
        self.row_count: int = nw.from_native(query).select(nw.len()).collect().item()
        self.cache: pl.DataFrame | None = None

    @property
    def cached_names(self) -> list[str]:
        return [] if self.cache is None else self.cache.columns

    def collect_columns(self, names: Iterable[object]) -> None:
        """Add those of `names` that the query has to `cache`, in one run."""
        cached, requested = self.cache, set(names).difference(self.cached_names)
        if not (new_names := [name for name in self.names if name in requested]):
            return
        selection = nw.from_native(self.query).select(*self.cached_names, *new_names)
        frame: pl.DataFrame = selection.collect().to_native()
        if len(frame) != self.row_count:
            raise self._build_change_error(new_names)
        rows = np.arange(len(frame))
        if cached is not None and not frame[cached.columns].equals(cached):
            rows[_find_row_order(cached)] = _find_row_order(frame[cached.columns])
        frame = frame[rows]  # a gather shares no buffer with the caller's arrays
        if cached is not None and not frame[cached.columns].equals(cached):
            raise self._build_change_error(new_names)
        self.cache = frame

    def _build_change_error(self, names: list[str]) -> DataError:
        return DataError(
            f"data: the lazy frame gave other rows when it was run again for {names[0]!r}. Its "
            "source has changed, or its query is not deterministic. Call .collect() on it first."
        )


def _find_row_order(frame: "pl.DataFrame") -> np.ndarray:
    """The indices that sort the rows by every column."""
    names = [f"column_{index}" for index in range(frame.width)]
    renamed = frame.rename(dict(zip(frame.columns, names, strict=True)))
    return renamed.with_row_index().sort(names, maintain_order=True)["index"].to_numpy()


@dataclass(frozen=True, eq=False)
class LazyTable:
    """Some rows and columns of a `LazyQuery`, with the narwhals methods that `DataSource` calls."""

    query: LazyQuery
    columns: list[str]
    rows: np.ndarray | None = None

    def __len__(self) -> int:
        return self.query.row_count if self.rows is None else len(self.rows)

    def __getitem__(self, rows: np.ndarray) -> "LazyTable":
        return replace(self, rows=rows if self.rows is None else self.rows[rows])

    def get_column(self, name: str) -> "nw.Series[pl.Series]":
        self.query.collect_columns([name])
        assert self.query.cache is not None
        series = self.query.cache[name]
        return nw.from_native(series if self.rows is None else series[self.rows], series_only=True)

    def select(self, names: Sequence[str]) -> "LazyTable":
        return replace(self, columns=list(names))

    def clone(self) -> "LazyTable":
        return self

    def to_native(self) -> "pl.LazyFrame":
        assert self.rows is None
        return nw.from_native(self.query.query).select(self.columns).to_native()
