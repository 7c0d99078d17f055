"""The layout of rows whose cluster ids are traced. Its shape depends only on two static counts.

A cluster wastes less than one tile, so rows/width + clusters tiles hold any assignment of the rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int

from gee2jax.backend.blocks import Block, RowMask, take
from gee2jax.backend.layout import TILE_OVERHEAD
from gee2jax.backend.matrices import compute_if

_WIDTHS = (2, 4, 8, 16, 32, 128)


class TracedLayout(NamedTuple):
    """One block that has every cluster. A cluster's rows keep their order."""

    block: Block
    positions: Int[Array, "tiles width"]
    """Each slot's index among the caller's rows."""
    member: RowMask
    first_rows: Int[Array, " clusters"]
    """The index of each cluster's first row, or of any row if it has none."""

    @staticmethod
    def from_ids(
        ids: Int[Array, " rows"], is_row: Bool[Array, " rows"], cluster_count: int
    ) -> "TracedLayout":
        """Where `is_row`, `ids` must lie from 0 to below `cluster_count`."""
        row_count = len(ids)

        def count_tiles(width: int) -> int:
            return min((row_count + cluster_count * (width - 1)) // width, row_count)

        width = min(_WIDTHS, key=lambda width: count_tiles(width) * (width + TILE_OVERHEAD))
        keys = jnp.where(is_row, ids, cluster_count).astype(int)
        indices = jnp.arange(row_count)
        is_unsorted = (keys[1:] < keys[:-1]).any()
        order = compute_if(
            is_unsorted, lambda: jnp.sort(keys * row_count + indices) % row_count, indices
        )
        sizes = jnp.bincount(keys, length=cluster_count + 1)[:-1]
        starts, tile_counts = sizes.cumsum() - sizes, -(-sizes // width)
        tile_count = count_tiles(width)
        clusters = jnp.arange(cluster_count, dtype=jnp.int32)
        cluster_of_tile = jnp.repeat(clusters, tile_counts, total_repeat_length=tile_count)
        first_tiles = (tile_counts.cumsum() - tile_counts)[cluster_of_tile]
        ranks = (jnp.arange(tile_count) - first_tiles)[:, None] * width + jnp.arange(width)
        return TracedLayout(
            Block(cluster_of_tile, cluster_count),
            order.take(starts[cluster_of_tile, None] + ranks, mode="clip"),
            ranks < sizes[cluster_of_tile, None],
            order.take(starts, mode="clip"),
        )

    def tile_rows(self, values: Array, fill: float = 0.0) -> Array:
        """(rows,) to (tiles, width), or (rows, columns) to (tiles, columns, width)."""
        tiled = take(values, self.positions)
        if values.ndim == 1:
            return jnp.where(self.member, tiled, fill)
        return jnp.where(self.member[:, None], tiled.mT, fill)
