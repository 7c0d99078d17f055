"""The layout of rows: clusters are cut into tiles of one width, which fill blocks of one shape.

Shapes are rounded up to a few size classes, so that other data can reuse the same executables.
A tiler moves a table's columns into the tiles: in NumPy, or compiled on a device.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from gee2jax.backend.blocks import Module, Switch
from gee2jax.backend.compilation import CompiledCall, report_exhausted_memory
from gee2jax.backend.runtime import (
    EitherArray,
    allocate_aligned,
    float64,
    get_namespace,
    multiply_matrices,
    round_up_size,
)
from gee2jax.backend.threads import count_cores, map_parallel

Product: TypeAlias = tuple[np.ndarray, ...]
"""A column, as the factors that multiply to give it. The constant has none."""

BLOCK_ROWS = 2**15
"""The most rows in a block on a CPU, whose caches should hold it."""
SHARED_BLOCKS = 4
"""Data that fill no more than this many small blocks share a few quickly compiled executables."""

_SMALL_TILES, _SMALL_WIDTH, _SMALL_CLUSTERS, _SMALL_COLUMNS = 128, 16, 64, 16
_BLOCK_FLOATS_PER_ROW = 64
"""The size of the largest array of a block's Jacobians, per row of the block's limit."""
_MAX_SUMMARY_CAPACITY = 4096
TILE_OVERHEAD = 6
"""What a tile costs beyond its rows, in rows."""
_MAX_WHOLE_WIDTH = 256
_MIN_CHUNK_ROWS = 2**17
_MAX_CHUNK_COUNT = 16
_MIN_THREAD_VALUES = 2**20


class LayoutMode(Enum):
    SHARED = auto()
    """For the host executor. Small data get shapes whose executables serve every formula."""
    TUNED = auto()
    """For the host executor, when running time matters more than compilation."""
    COMPACT = auto()
    """For the device executor: blocks of about equal size, and no padding columns."""
    ONE_BLOCK = auto()
    """Likewise, with every cluster in one block."""

    @property
    def is_compact(self) -> bool:
        return self in (LayoutMode.COMPACT, LayoutMode.ONE_BLOCK)


class Partition(Module):
    """The assignment of consecutive entries, which are clusters or people, to blocks."""

    bounds: Int[EitherArray, " blocks+1"]
    """Each block's first entry, and then the number of entries."""
    positions: Int[EitherArray, " entries"]
    """Each entry's index in the flattened (blocks, capacity) array."""
    capacity: int = eqx.field(static=True)

    @staticmethod
    def from_bounds(bounds: Any, capacity: int) -> "Partition":
        bounds = np.asarray(bounds, np.int32)
        shifts = np.arange(len(bounds) - 1, dtype=np.int32) * capacity - bounds[:-1]
        positions = np.arange(bounds[-1], dtype=np.int32) + shifts.repeat(np.diff(bounds))
        return Partition(bounds, positions, int(capacity))

    @staticmethod
    def from_count(entry_count: int, capacity: int) -> "Partition":
        return Partition.from_bounds([*range(0, entry_count, capacity), entry_count], capacity)

    @staticmethod
    def for_summaries(entry_count: int, is_compact: bool) -> "Partition":
        """For clusters that are only a few numbers each, and have no rows."""
        capacity = min(round_up_size(max(entry_count, 128), 1), _MAX_SUMMARY_CAPACITY)
        return Partition.from_count(entry_count, entry_count if is_compact else capacity)

    @property
    def block_count(self) -> int:
        return len(self.bounds) - 1

    def split(self, values: Any) -> Any:
        """(entries, ...) to (blocks, capacity, ...). A block is padded with its last entry."""
        if self.block_count == 1 and len(values) == self.capacity:
            return values[None]
        indices = self.bounds[:-1, None] + np.arange(self.capacity, dtype=np.int32)
        return values[get_namespace(indices).minimum(indices, self.bounds[1:, None] - 1)]

    def join(self, values: Any) -> Any:
        """The inverse of `split`."""
        if self.block_count == 1:
            return values[0, : len(self.positions)]
        return values.reshape(self.block_count * self.capacity, *values.shape[2:])[self.positions]


@dataclass(eq=False)
class Layout:
    """Rows keep their order."""

    occupancy: np.ndarray
    """The number of leading slots of each tile that hold a row: (blocks, tiles). Where rows leave
    gaps, as missed visits do, it is a mask of the slots: (blocks, tiles, width)."""
    width: int
    partition: Partition
    shares_executables: bool
    """Whether the data are so few that compilation takes longer than evaluation. Shapes are then
    padded further and options are passed as data, so that one executable serves many models."""
    cluster_of_tile: EitherArray | None = None
    """As in `Block`, for each block."""
    cell_of_tile: np.ndarray | None = None
    """An index among all cells. A padding tile has its block's first."""
    is_compact: bool = False
    """As in `LayoutMode`."""

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.occupancy.shape[0], self.occupancy.shape[1], self.width

    @cached_property
    def row_counts(self) -> np.ndarray:
        """Of each tile: (blocks, tiles)."""
        return self.occupancy if self.occupancy.ndim == 2 else self.occupancy.sum(2)

    @cached_property
    def member(self) -> np.ndarray:
        """The mask of the slots that hold a row: (blocks, tiles, width)."""
        if self.occupancy.ndim == 3:
            return self.occupancy
        return np.arange(self.width, dtype=np.int32) < self.occupancy[..., None]

    def broadcast(self, value: Any) -> EitherArray:
        """One value for every block."""
        return get_namespace(value).broadcast_to(value, (self.shape[0], *np.shape(value)))

    def pad_basis_width(self, column_count: int) -> int:
        """The host executor adds columns of 0, so that one executable serves more formulas."""
        if self.is_compact:
            return column_count
        minimum = 8 if self.shares_executables else 4
        return round_up_size(max(column_count, minimum), 2 if column_count <= 16 else 8)

    def pad_pair_width(self, column_count: int) -> int:
        """The width of the basis of a design of pairs."""
        return round_up_size(max(column_count, 4)) if self.shares_executables else column_count

    def pad_group_count(self, group_count: int) -> int:
        """A block's capacity for the groups of one nested level."""
        return round_up_size(max(group_count, 32), 1 if self.shares_executables else 2)

    def cast_weights(self, mask: EitherArray) -> EitherArray:
        """Weights of 0 and 1, as floats if weighted data should have the same executable."""
        return 1.0 * mask if self.shares_executables else mask

    def should_include(self, is_needed: bool) -> bool:
        """Whether to compile an optional part of a model. A shared executable has every part."""
        return self.shares_executables or is_needed

    def create_switch(self, index: int, is_generic: bool = True) -> Switch:
        """A switch that is data if `is_generic` and executables are shared, and else fixed."""
        is_data = is_generic and self.shares_executables
        return self.create_data_switch(index) if is_data else Switch(None, index)

    def create_data_switch(self, index: int) -> Switch:
        return Switch(self.broadcast(np.int32(index)))


def _find_bounds(tile_counts: np.ndarray, tiles: int, capacity: int) -> list[int]:
    """Blocks of as many whole clusters as `tiles` and `capacity` allow."""
    ends, bounds = np.append(0, np.cumsum(tile_counts)), [0]
    while (start := bounds[-1]) < len(tile_counts):
        stop = int(np.searchsorted(ends, ends[start] + tiles, "right")) - 1
        bounds.append(min(stop, start + capacity))
    return bounds


def _get_tile_limit(
    row_count: int, width: int, column_count: int, mode: LayoutMode, block_rows: int
) -> int:
    """The host executor cuts medium data into smaller blocks, which keep several cores busy."""
    is_medium = row_count <= 4 * block_rows and not mode.is_compact
    by_rows = block_rows // (4 if is_medium else 1) // max(width, 4)
    floats = _BLOCK_FLOATS_PER_ROW * max(block_rows, 2**15)
    by_floats = floats // (column_count * (column_count + width))
    return 1 << max(min(by_rows, by_floats).bit_length() - 1, 4)


def _balance_tiles(tile_counts: np.ndarray, tile_limit: int) -> int:
    """The smallest size class of block that needs no more blocks than `tile_limit` does."""
    total, largest = int(tile_counts.sum()), int(tile_counts.max())
    tile_limit = min(max(tile_limit, largest), total)
    block_count = len(_find_bounds(tile_counts, tile_limit, tile_limit)) - 1
    tiles = round_up_size(max(-(-total // block_count), largest), 8)
    while len(_find_bounds(tile_counts, tiles, tiles)) - 1 > block_count:
        tiles = round_up_size(tiles + 1, 8)
    return tiles


def _choose_width(sizes: np.ndarray, widths: tuple[int, ...], whole_width: int) -> int:
    """At `whole_width` a tile is a whole cluster, which saves the sums over its tiles."""
    sample = sizes[:: max(1, len(sizes) // 2048)]
    overheads = [TILE_OVERHEAD * (width != whole_width or width <= 8) for width in widths]
    costs = [(-(-sample // w)).sum() * (w + o) for w, o in zip(widths, overheads, strict=True)]
    return widths[int(np.argmin(costs))]


def build_layout(
    sizes: np.ndarray,
    column_count: int,
    mode: LayoutMode,
    block_rows: int,
    cluster_of_cell: np.ndarray | None = None,
) -> Layout:
    """Cut clusters of these `sizes` into tiles, so that padding is bounded however the sizes vary.

    With `cluster_of_cell`, the sizes are those of cells, which no tile crosses.
    """
    by_cell, row_count = cluster_of_cell is not None, int(sizes.sum())

    def count_tiles(width: int) -> tuple[np.ndarray, np.ndarray]:
        """Of each cell, and of each cluster."""
        counts = -(-sizes // width)
        if cluster_of_cell is None:
            return counts, counts
        return counts, np.add.reduceat(counts, np.flatnonzero(np.diff(cluster_of_cell, prepend=-1)))

    is_small = mode is LayoutMode.SHARED and column_count <= _SMALL_COLUMNS
    is_small = is_small and row_count <= SHARED_BLOCKS * _SMALL_TILES * _SMALL_WIDTH
    if is_small and not by_cell:
        width, tiles, capacity = _SMALL_WIDTH, _SMALL_TILES, _SMALL_CLUSTERS
        cell_tiles, cluster_tiles = count_tiles(width)
        is_small = cluster_tiles.max() <= tiles
        is_small = (
            is_small and len(_find_bounds(cluster_tiles, tiles, capacity)) <= SHARED_BLOCKS + 1
        )
    is_whole = False
    if by_cell or not is_small:
        widths: tuple[int, ...] = (1, 4, 8, 32, 128) if by_cell else (8, 32, 128)
        whole_width = 8
        if mode is LayoutMode.COMPACT and not by_cell and sizes.max() <= _MAX_WHOLE_WIDTH:
            whole_width = 8 * round_up_size(-(-sizes.max() // 8), 8)
            widths = whole_width, *widths
        width = _choose_width(sizes, widths, whole_width)
        cell_tiles, cluster_tiles = count_tiles(width)
        total = int(cluster_tiles.sum())
        limit = _get_tile_limit(row_count, width, column_count, mode, block_rows)
        is_whole = not by_cell and width == whole_width and cluster_tiles.max() == 1
        if mode is LayoutMode.ONE_BLOCK:
            tiles = round_up_size(max(total, 16), 2 if total * width <= 2**17 else 16)
        elif mode is LayoutMode.COMPACT:
            tiles = total if is_whole and total <= limit else _balance_tiles(cluster_tiles, limit)
        elif total < limit and (by_cell or mode is LayoutMode.TUNED):
            tiles = round_up_size(max(total, 128 if is_small else 16), 1 if is_small else 2)
        else:
            tiles = max(limit, round_up_size(cluster_tiles.max(), 4))
        capacity = int(np.diff(_find_bounds(cluster_tiles, tiles, tiles)).max())
        if is_whole:
            capacity = tiles
        elif not mode.is_compact:
            minimum = (32 if is_small else 4) if by_cell else max(tiles // 16, 32)
            capacity = min(tiles, round_up_size(max(capacity, minimum), 1))
        elif total > tiles:
            capacity = round_up_size(capacity, 4)
    partition = Partition.from_bounds(_find_bounds(cluster_tiles, tiles, capacity), capacity)

    # Each tile's cell, row count and cluster, and then its index among the blocks.
    cell = np.repeat(np.arange(len(sizes), dtype=np.int32), cell_tiles)
    row_counts = np.full(len(cell), width, np.int32)
    row_counts[np.cumsum(cell_tiles) - 1] = sizes - (cell_tiles - 1) * width
    cluster = cell if cluster_of_cell is None else cluster_of_cell[cell]
    first_tile = cluster.searchsorted(np.asarray(partition.bounds))
    indices = first_tile[:-1, None] + np.arange(tiles)
    is_used = indices < first_tile[1:, None]
    indices = np.where(is_used, indices, first_tile[:-1, None])
    cluster_of_tile = None
    if not is_whole:
        in_block = cluster[indices] - partition.bounds[:-1, None]
        cluster_of_tile = np.where(is_used, in_block, capacity - 1).astype(np.int32)
    return Layout(
        row_counts[indices] * is_used,
        width,
        partition,
        bool(is_small),
        cluster_of_tile,
        cell[indices] if by_cell else None,
        mode.is_compact,
    )


def build_visit_layout(
    is_present: np.ndarray, column_count: int, mode: LayoutMode, block_rows: int
) -> Layout:
    """One tile for each subject, from the mask of its visits that have a row: (subjects, width)."""
    count, width = is_present.shape
    is_small = mode is LayoutMode.SHARED and column_count <= _SMALL_COLUMNS
    is_small = is_small and count <= SHARED_BLOCKS * _SMALL_TILES and width <= _SMALL_WIDTH
    tiles = _get_tile_limit(is_present.size, width, column_count, mode, block_rows)
    if is_small:
        tiles = _SMALL_TILES
    elif mode is LayoutMode.ONE_BLOCK or (mode is LayoutMode.TUNED and count < tiles):
        tiles = round_up_size(max(count, 16))
    elif mode is LayoutMode.COMPACT:
        tiles = _balance_tiles(np.ones(count, int), tiles)
    mask = np.pad(is_present, ((0, -count % tiles), (0, 0))).reshape(-1, tiles, width)
    return Layout(
        mask, width, Partition.from_count(count, tiles), is_small, is_compact=mode.is_compact
    )


class HostTiler:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    @property
    def member(self) -> EitherArray:
        """The mask of the slots that hold a row: (blocks, tiles, width)."""
        return self.layout.member

    def with_layout(self, layout: Layout) -> "HostTiler":
        return HostTiler(layout)

    def tile_rows(self, values: np.ndarray, fill: Any = 0) -> EitherArray:
        """(rows, ...) to (blocks, tiles, width, ...), with `fill` in the padding."""
        tiled = allocate_aligned((*self.layout.shape, *values.shape[1:]), values.dtype)

        def fill_block(block: int) -> None:
            tiled[block] = fill
            tiled[block][self.layout.member[block]] = values[self._row_slices[block]]

        map_parallel(fill_block, range(len(tiled)))
        return tiled

    def tile_columns(self, products: Sequence[Product], mixing: np.ndarray) -> EitherArray:
        """`mixing` times the columns: (blocks, tiles, len(mixing), width), padded with 0."""
        block_count, tile_count, width = self.layout.shape
        tiled = allocate_aligned((block_count, tile_count, len(mixing), width))

        def fill_block(block: int) -> None:
            columns, rows = np.zeros((len(products), tile_count * width)), self._row_slices[block]
            member = self.layout.member[block].ravel()
            for column, product in zip(columns, products, strict=True):
                column[member] = multiply_factors(product, rows)
            np.matmul(mixing, columns.reshape(-1, tile_count, width).swapaxes(0, 1), tiled[block])

        map_parallel(fill_block, range(block_count))
        return tiled

    @cached_property
    def _row_slices(self) -> list[slice]:
        stops = np.cumsum(self.layout.row_counts.sum(1)).tolist()
        return [*map(slice, [0, *stops], stops)]


def multiply_factors(product: Product, rows: Any) -> Any:
    if not product:
        return 1.0
    return math.prod((factor[rows] for factor in product[1:]), start=product[0][rows])


def stack_columns(columns: Sequence[np.ndarray], indices: np.ndarray, dtype: Any) -> np.ndarray:
    """The listed columns as rows, padded with 0 to a size class so that executables are reused."""
    row_count = len(columns[0])
    matrix = allocate_aligned((len(indices), round_up_size(row_count, 8)), dtype)

    def copy_rows(rows: np.ndarray) -> None:
        for row, index in zip(rows.tolist(), indices[rows].tolist(), strict=True):
            matrix[row, :row_count] = columns[index]

    part_count = min(count_cores(), 1 + matrix.size // _MIN_THREAD_VALUES)
    map_parallel(copy_rows, np.array_split(np.arange(len(indices)), part_count))
    return matrix


class RowIndex(NamedTuple):
    """What a compiled function needs to tile a column: the `Layout`, with each tile's first row."""

    occupancy: EitherArray
    first_rows: EitherArray
    slots: EitherArray
    """0 to the width less 1."""

    @staticmethod
    def from_layout(layout: Layout) -> "RowIndex":
        counts = layout.row_counts
        first_rows = counts.cumsum().reshape(counts.shape) - counts
        return RowIndex(layout.occupancy, first_rows, np.arange(layout.width, dtype=np.int32))

    @property
    def member(self) -> Any:
        return (
            self.occupancy if self.occupancy.ndim == 3 else self.slots < self.occupancy[..., None]
        )

    def gather(self, values: Any, fill: Any = 0) -> Any:
        """(rows, ...) to (blocks, tiles, width, ...), with `fill` in the padding."""
        member = self.member
        ranks = self.slots if self.occupancy.ndim == 2 else member.cumsum(2, np.int32) - 1
        tiled = values.take(self.first_rows[..., None] + ranks, 0, mode="clip")
        xp = np if isinstance(tiled, np.ndarray) else jnp
        return xp.where(member.reshape(*member.shape, *[1] * (values.ndim - 1)), tiled, fill)


class DeviceTiler(HostTiler):
    """The raw columns are transferred, and the results stay on the device."""

    def __init__(self, layout: Layout, device: Any) -> None:
        self.layout, self._device = layout, device
        self._index = jax.block_until_ready(jax.device_put(RowIndex.from_layout(layout), device))

    @cached_property
    def member(self) -> EitherArray:
        return self._run(_get_member_mask)

    def with_layout(self, layout: Layout) -> "DeviceTiler":
        return DeviceTiler(layout, self._device)

    def tile_rows(self, values: np.ndarray, fill: Any = 0) -> EitherArray:
        return self._run(_tile_rows, self._transfer([values])[0], np.array(fill, values.dtype))

    def tile_columns(self, products: Sequence[Product], mixing: np.ndarray) -> EitherArray:
        factors = {id(factor): factor for product in products for factor in product}
        chunks = dict(zip(factors, self._transfer([*factors.values()]), strict=True))
        return self._run(_tile_columns, [[chunks[id(f)] for f in p] for p in products], mixing)

    def _run(self, function: Any, *arguments: Any) -> Any:
        with report_exhausted_memory():
            return CompiledCall(
                (__name__, function.__name__), function, (self._index, *arguments), self._device
            )()

    def _transfer(self, columns: list[np.ndarray]) -> list[list[Any]]:
        """Each column in chunks whose size class, unlike the row count, recurs in other data."""
        row_count = len(columns[0]) if columns else 1
        size = min(round_up_size(row_count), _MIN_CHUNK_ROWS)
        size = max(size, round_up_size(-(-row_count // _MAX_CHUNK_COUNT), 1))

        def transfer_chunk(chunk: np.ndarray) -> Any:
            if len(chunk) < size:
                last_chunk, chunk = chunk, allocate_aligned((size, *chunk.shape[1:]), chunk.dtype)
                chunk[: len(last_chunk)] = last_chunk
            with float64():
                return jax.device_put(chunk, self._device)

        starts = range(0, row_count, size)
        with report_exhausted_memory():
            chunks = map_parallel(
                transfer_chunk, [column[k : k + size] for column in columns for k in starts]
            )
        return [chunks[k : k + len(starts)] for k in range(0, len(chunks), len(starts))]


def _get_member_mask(index: RowIndex) -> Any:
    return index.member


def _tile_rows(index: RowIndex, chunks: list[Any], fill: Any) -> Any:
    return index.gather(jnp.concatenate(chunks), fill)


def _tile_columns(index: RowIndex, products: list[list[list[Any]]], mixing: Any) -> Any:
    member = 1.0 * index.member
    columns = [
        math.prod((index.gather(jnp.concatenate(chunks)) for chunks in product), start=member)
        for product in products
    ]
    return multiply_matrices(mixing, jnp.stack(columns, 2))
