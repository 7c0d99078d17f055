"""A user's estimating function as `Equations`, with its rows laid out in blocks."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from gee2jax import limits
from gee2jax.backend.blocks import Block, LocalMap
from gee2jax.backend.executor import Executor
from gee2jax.backend.layout import Layout, Partition, build_layout
from gee2jax.backend.placement import ExecutionRequest, Placement, Workload, choose_placement
from gee2jax.backend.runtime import EitherArray, get_namespace
from gee2jax.backend.subsampling import SamplingFrame
from gee2jax.equations.estimators import ParameterScaling, RowEquations
from gee2jax.errors import DataError, format_count
from gee2jax.estimation.m_function import RowFunction
from gee2jax.estimation.stage import Equations, MappedTerm, Parts
from gee2jax.preparation.m_clusters import RowClusters

_MAX_NARROW_PARAMETERS = 16
"""With more parameters, blocks are cut smaller: a row's derivatives take their number squared."""
_MAX_CHECKED_ROWS = 2**16


@dataclass(frozen=True, eq=False)
class RowProblem:
    function: RowFunction
    clusters: RowClusters
    equations: Equations
    """In the user's own coordinates. `apply_scaling` gives those that the solvers need."""
    layout: Layout
    placement: Placement

    def create_executor(self) -> Executor:
        return self.placement.create_executor(self.layout)

    @cached_property
    def sampling_frame(self) -> SamplingFrame:
        """The frame that chains sample from."""
        if self.clusters.traced_codes is not None:
            raise DataError(
                "solver: the chains of Stochastic() need cluster ids that are not traced. Use "
                "Newton()."
            )
        return SamplingFrame.from_layout(self.layout, self.clusters.sizes, 1.0)


def build_row_problem(
    function: RowFunction, clusters: RowClusters, request: ExecutionRequest
) -> RowProblem:
    size, cluster_count, order = len(function.equation_names), len(clusters.ids), clusters.order
    limits.check_memory(
        f"start: the derivatives of {size} parameters in {cluster_count:,} clusters",
        6 * cluster_count * size**2,
        "Use fewer parameters.",
    )
    shapes = [column.shape for column in function.columns.values()]
    row_count, column_count = shapes[0][0], sum(math.prod(shape[1:]) for shape in shapes)
    workload = Workload(row_count, max(size, column_count), 1, cluster_count * size**2)
    placement = choose_placement(workload, request)
    if clusters.traced_codes is None:
        width = size if size <= _MAX_NARROW_PARAMETERS else 4 * size
        layout = build_layout(clusters.sizes, width, placement.layout_mode, placement.block_rows)
    else:  # each row is a tile
        cluster_of_tile = clusters.traced_codes.clip(0, cluster_count - 1).astype(jnp.int32)[None]
        partition = Partition.from_count(cluster_count, cluster_count)
        layout = Layout(np.ones((1, row_count), int), 1, partition, False, cluster_of_tile)
    tiler = placement.create_tiler(layout)

    def tile_column(column: EitherArray) -> EitherArray:
        """Padding repeats the first row, at which the function is defined."""
        if isinstance(column, jax.core.Tracer):
            return column[tiler.tile_rows(np.arange(row_count) if order is None else order)]
        return tiler.tile_rows(column if order is None else column[order], column[0])

    weights = tiler.member
    if clusters.weights is not None:
        weights = tiler.tile_rows(clusters.weights.repeat(clusters.sizes))
    scaling = ParameterScaling(np.zeros(size), np.ones(size), np.eye(size))  # type: ignore[arg-type]
    source = RowEquations(
        Block(layout.cluster_of_tile, layout.partition.capacity),
        weights,
        tuple(map(tile_column, function.columns.values())),
        tuple(map(layout.broadcast, function.captured_values)),
        jax.tree.map(layout.broadcast, scaling),
        function.traced_function,
    )
    identity = LocalMap(np.ones((cluster_count, 1)), np.eye(size)[None], np.zeros((1, size, 1)))
    model = Equations(
        terms=(MappedTerm(source, identity, (), (), layout.partition),),
        constants=np.zeros(size),
        start=np.zeros(size),
        cluster_weights=np.ones(cluster_count),
        max_cluster_size=np.zeros(()),
        max_pair_fraction=np.zeros(()),
        role="target",
        dependencies=(),
        sizes=Parts(size, 0, 0),
        stacked_count=size,
    )
    return RowProblem(function, clusters, model, layout, placement)


def get_row_source(model: Equations) -> RowEquations:
    source = model.terms[0].source
    assert isinstance(source, RowEquations)
    return source


def apply_scaling(model: Equations, scaling: ParameterScaling) -> Equations:
    term, block_count = model.terms[0], model.terms[0].partition.block_count
    blocked = jax.tree.map(
        lambda leaf: get_namespace(leaf).broadcast_to(leaf, (block_count, *leaf.shape)), scaling
    )
    return replace(
        model, terms=(replace(term, source=replace(get_row_source(model), scaling=blocked)),)
    )


def require_indices_in_range(function: RowFunction, start: np.ndarray, role: str) -> None:
    """JAX takes an index past an array's end for its last, which would merge groups silently."""
    integer_columns = {
        name: column for name, column in function.columns.items() if column.dtype.kind == "i"
    }
    if not integer_columns or not any(
        word in function.traced_function.text for word in ("gather", "dynamic_slice")
    ):
        return

    keys = pd.DataFrame(
        np.hstack([column.reshape(len(column), -1) for column in integer_columns.values()])
    )
    rows = np.flatnonzero(~keys.duplicated())[:_MAX_CHECKED_ROWS]
    entries = [column[rows] for column in function.columns.values()]
    if error_text := function.traced_function.find_index_error(start, entries):
        ranges = ", ".join(f"{n!r} from {v.min()} to {v.max()}" for n, v in integer_columns.items())
        detail = error_text.splitlines()[0].partition(": ")[2].strip(" .")
        raise DataError(
            f"{role}: the function indexes past the end of an array ({detail}). It reads "
            f"{format_count(len(integer_columns), 'integer column')}: {ranges}. Number the groups "
            "from 0, and give the array an entry for each."
        )
