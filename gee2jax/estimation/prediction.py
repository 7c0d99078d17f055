"""Evaluates a fitted model outside its equations.

It gives a family's moments at any linear predictors, the sums behind standardized means, and a
nuisance model's predictor in every row, with the counts that warnings need.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import starmap
from operator import or_
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from gee2jax.backend.blocks import Block, Columns, Local, LocalMap, Module, PerCluster, Rows, Switch
from gee2jax.backend.compilation import QUICK, TUNED, compile_function
from gee2jax.backend.executor import BlockPass, Executor, Take, take_all
from gee2jax.backend.layout import Layout, Partition, RowIndex, build_layout, stack_columns
from gee2jax.backend.placement import (
    ExecutionRequest,
    Placement,
    Workload,
    choose_placement,
    get_cpu_devices,
)
from gee2jax.backend.runtime import get_namespace, library_settings, multiply_matrices
from gee2jax.data.table import ClusterTable
from gee2jax.equations.estimators import SHIFTS
from gee2jax.equations.mean_model import SEPARATION_LOGIT, MeanModel
from gee2jax.equations.regression import Response
from gee2jax.equations.terms import Term
from gee2jax.estimation.builder import create_response
from gee2jax.estimation.local_maps import (
    BasisColumns,
    FactoredColumn,
    LocalMapBuilder,
    compute_mixing,
)
from gee2jax.estimation.stage import MappedTerm
from gee2jax.estimation.substitution import BasisUpdate, RowSubstitution
from gee2jax.formula.design import Design

Masks: TypeAlias = Sequence[np.ndarray] | RowSubstitution | None

HOPELESS_LOGIT = -math.log(999)
"""The logit of a probability of 0.1%."""

_SMALL_CHUNK_SIZE, _LARGE_CHUNK_SIZE = 2**10, 2**15
_MAX_SMALL_INPUT_SIZE = 8 * _SMALL_CHUNK_SIZE
_COST_IN_STAGES = 0.25
"""The time of a fit's standardized means, as a fraction of that of solving one model."""


def compute_moments(family: MeanModel, eta: np.ndarray) -> np.ndarray:
    """The mean, its slope in the predictor, and √v: (3, rows)."""
    kappa = None if family.kappa is None else np.array(family.kappa)
    is_small = len(eta) <= _MAX_SMALL_INPUT_SIZE
    response = create_response(family, Switch.from_index if is_small else None)
    return _map_chunks(_evaluate_moments, [response, kappa], eta)


def _evaluate_moments(response: Response, kappa: Any, eta: Any) -> Any:
    rows = response.evaluate(eta, jnp.ones(eta.shape, bool), kappa)
    return jnp.stack([rows.mean, rows.slope / rows.inverse_sd, 1 / rows.inverse_sd])


def shift_means(scale: str, means: np.ndarray, delta: float) -> np.ndarray:
    return _map_chunks(_apply_shift, [scale, float(delta)], means, "scale")


def _apply_shift(scale: str, delta: Any, means: Any) -> Any:
    return SHIFTS[scale](means, delta)


def _map_chunks(
    function: Callable[..., Any], arguments: list[Any], x: np.ndarray, *static_names: str
) -> np.ndarray:
    """`function(*arguments, chunk)`, by executables of two sizes. Rows are on the last axis."""
    is_small = len(x) <= _MAX_SMALL_INPUT_SIZE
    size = _SMALL_CHUNK_SIZE if is_small else _LARGE_CHUNK_SIZE
    executable = compile_function(
        function, *static_names, optimization_level=QUICK if is_small else TUNED
    )
    chunks = np.resize(np.asarray(x, float), (max(1, -(-len(x) // size)), size))
    with jax.default_device(get_cpu_devices()[0]):  # a transfer would cost more than the work
        results = [np.asarray(executable(*arguments, chunk)) for chunk in chunks]
    return np.concatenate(results, -1)[..., : len(x)]


class StandardizedSums(NamedTuple):
    """Each array has the fits on its first axis."""

    totals: np.ndarray
    """Σ share × μ in each cluster."""
    shares: np.ndarray
    """Σ share in each cluster."""
    gradient: np.ndarray
    """Of the sum of `totals`, in the coefficients."""


class PopulationRows(Module):
    block: Block
    basis: Columns
    response: Response
    shares: Rows


def _sum_means(rows: PopulationRows, local: Local) -> tuple[PerCluster, PerCluster, Local]:
    def sum_means(local: Local) -> tuple[Any, PerCluster]:
        eta = rows.block.predictor(rows.basis, local)
        totals = rows.block.sum(rows.shares * rows.response.evaluate(eta, rows.shares != 0).mean)
        return totals.sum(), totals

    gradient, totals = jax.grad(sum_means, has_aux=True)(local)
    return totals, rows.block.sum(rows.shares), gradient


def standardize_fit(
    executor: Executor,
    shared: tuple[PopulationRows, Partition, LocalMap, tuple[RowIndex, BasisUpdate | None] | None],
    item: Any,
) -> StandardizedSums:
    (rows, partition, local_map, substitution), (beta, columns, weights) = shared, item
    if substitution is not None:
        index, update = substitution
        factor, *ratios = map(index.gather, columns)
        basis = rows.basis if update is None else update.apply(rows.basis, ratios)
        rows = PopulationRows(rows.block, basis, rows.response, rows.shares * factor)

    def reduce_block(take: Take, results: tuple[Any, ...]) -> tuple[Any, Any]:
        (totals, shares, gradient), weight = results, take(weights)
        scores = local_map.select(take).sum_scores(gradient * weight[:, None])
        return scores, (totals * weight, shares * weight)

    gradient, (totals, shares) = executor.map_blocks(
        BlockPass(
            _sum_means,
            rows,
            partition,
            lambda take: (local_map.select(take).compute_coefficients(beta),),
            reduce_block,
        )
    )
    return StandardizedSums(totals, shares, gradient)


@library_settings()
def standardize_means(
    table: ClusterTable,
    scenarios: Sequence[tuple[Design, np.ndarray | None]],
    family: MeanModel,
    basis_transform: np.ndarray,
    betas: np.ndarray,
    shares: np.ndarray,
    masks: Masks,
    cluster_weights: np.ndarray,
    request: ExecutionRequest,
) -> list[StandardizedSums]:
    """The sums for each scenario, which is a design and an offset, at each row of `betas`.

    `basis_transform` times a row of `betas` gives the design's coefficients. `shares` weights the
    table's rows, and each fit leaves out those that are false in its entry of `masks`, or
    has its own if that is a `RowSubstitution`. Its row of `cluster_weights` multiplies the shares.
    """
    rows, local_maps, layout, placement, update = tile_scenarios(
        table,
        scenarios,
        family,
        basis_transform,
        shares,
        request.for_batch(len(betas)),
        masks is None,
        masks.placeholders if isinstance(masks, RowSubstitution) else (),
    )
    executor = placement.create_executor(layout)
    index = None if masks is None else (RowIndex.from_layout(layout), update)

    def get_items(indices: np.ndarray) -> tuple[Any, ...]:
        stacked: list[np.ndarray] = []
        if isinstance(masks, RowSubstitution):
            distinct, positions = np.unique(indices, return_inverse=True)
            by_column = zip(*map(masks.get_columns, distinct), strict=True)
            stacked = [stack_columns(column, positions, float) for column in by_column]
        elif masks is not None:
            stacked = [stack_columns(masks, indices, bool)]
        return betas[indices], stacked, cluster_weights[indices]

    inputs = ((rows, layout.partition, local_map, index) for local_map in local_maps)
    return [executor.map_batch(standardize_fit, x, get_items, len(betas), "means") for x in inputs]


class TiledScenarios(NamedTuple):
    rows: PopulationRows
    local_maps: list[LocalMap]
    """One for each scenario."""
    layout: Layout
    placement: Placement
    update: BasisUpdate | None


def tile_scenarios(
    table: ClusterTable,
    scenarios: Sequence[tuple[Design, np.ndarray | None]],
    family: MeanModel,
    basis_transform: np.ndarray,
    shares: np.ndarray,
    request: ExecutionRequest,
    condense: bool,
    placeholders: Sequence[np.ndarray] = (),
) -> TiledScenarios:
    """With `condense`, one row represents each cluster if no column varies within it."""
    columns = BasisColumns(table.first_rows, len(table))
    factored = [
        (columns.factor_design(design), _factor_offset(columns, table, o))
        for design, o in scenarios
    ]
    column_count, sizes = len(columns.products), table.sizes
    if column_count == 1 and condense:
        shares, sizes = table.sum_by_cluster(shares), np.ones_like(sizes)
    placement = choose_placement(Workload(len(shares), column_count, _COST_IN_STAGES), request)
    layout = build_layout(sizes, column_count, placement.layout_mode, placement.block_rows)
    tiler, r_factor = placement.create_tiler(layout), columns.compute_r_factor(range(column_count))
    width, parameter_count = layout.pad_basis_width(column_count), basis_transform.shape[1]
    rows = PopulationRows(
        Block(layout.cluster_of_tile, layout.partition.capacity),
        tiler.tile_columns(columns.products, compute_mixing(r_factor, width)),
        create_response(family, layout.create_switch),
        tiler.tile_rows(shares),
    )

    def build_local_map(mean: list[FactoredColumn], offset: list[FactoredColumn]) -> LocalMap:
        builder = LocalMapBuilder(width, parameter_count)
        for column, row in zip(mean, basis_transform, strict=True):
            builder.add(column.feature, r_factor[:, column.slot], 0, row)
        for column in offset:
            builder.add(column.feature, r_factor[:, column.slot], parameter_count)
        return builder.build()

    update = BasisUpdate.create(columns.products, r_factor, width, placeholders)
    return TiledScenarios(rows, [*starmap(build_local_map, factored)], layout, placement, update)


def _factor_offset(
    columns: BasisColumns, table: ClusterTable, offset: np.ndarray | None
) -> list[FactoredColumn]:
    return [] if offset is None else columns.factor_design(Design.from_offset(table, offset))


class WeightSummary(NamedTuple):
    """The count, sum, sum of squares and maximum of the observed rows' weights."""

    row_count: Any
    total: Any
    squares: Any
    maximum: Any

    @staticmethod
    def from_weights(weights: Any, is_observed: Any = True) -> "WeightSummary":
        xp = get_namespace(weights)
        weights, is_observed = xp.broadcast_arrays(xp.where(is_observed, weights, 0.0), is_observed)
        squares = xp.vdot(weights, weights)
        return WeightSummary(is_observed.sum(), weights.sum(), squares, weights.max(initial=0.0))


class LogitSummary(NamedTuple):
    """Counts of rows, by a logistic model's predictor."""

    certain_count: Any
    """The rows above `SEPARATION_LOGIT`."""
    extreme_count: Any
    """The rows beyond `SEPARATION_LOGIT` in either direction, at any cut of an ordinal model."""
    hopeless_count: Any
    weights: WeightSummary | None
    """For a model of missingness, the inverse probabilities."""


def compute_predictors(executor: Executor, term: MappedTerm, params: Any) -> tuple[list[Any], Any]:
    """The tiled predictor, or an ordinal model's for each cut, and the mask of its rows."""
    return _build_predictor(term, params)(take_all)


def _build_predictor(term: MappedTerm, params: Any) -> Callable[[Take], tuple[list[Any], Any]]:
    """`compute_predictors` for the blocks that a `Take` selects."""
    source = term.source
    assert isinstance(source, Term)
    regression, cluster_of_tile = source.model.regression, source.block.cluster_of_tile
    coefficients = term.partition.split(
        term.local_map.select(take_all).compute_coefficients(params)
    )
    assert regression.basis is not None
    count = regression.basis.shape[2]

    def compute_blocks(take: Take) -> tuple[list[Any], Any]:
        local = take(coefficients)
        if cluster_of_tile is not None:
            local = local[np.arange(len(local))[:, None], take(cluster_of_tile)]
        eta = multiply_matrices(local[..., None, :count], take(regression.basis))[..., 0, :]
        by_cut = [eta + local[..., count + cut, None] for cut in range(regression.cuts)]
        return by_cut or [eta], take(source.rows.weight) > 0

    return compute_blocks


def summarize_logits(executor: Executor, term: MappedTerm, params: Any, role: str) -> LogitSummary:
    source = term.source
    assert isinstance(source, Term)
    compute_blocks = _build_predictor(term, params)

    def summarize_blocks(take: Take) -> tuple[LogitSummary, Any]:
        """The second result is the largest weight, which is not summed."""
        predictors, is_row = compute_blocks(take)
        logits, xp = predictors[0], get_namespace(is_row)
        is_extreme = reduce(or_, (abs(eta) > SEPARATION_LOGIT for eta in predictors))
        masks = logits > SEPARATION_LOGIT, is_extreme, logits < HOPELESS_LOGIT
        certain, extreme, hopeless = (xp.count_nonzero(mask & is_row) for mask in masks)
        if role != "missingness":
            return LogitSummary(certain, extreme, hopeless, None), None
        is_observed = is_row & ~xp.isnan(take(source.rows.y))
        weights = WeightSummary.from_weights(1 + xp.exp(-logits.clip(-700)), is_observed)
        return LogitSummary(certain, extreme, hopeless, weights), weights.maximum[None]

    summary, maxima = executor.map_entries(summarize_blocks, term.partition.block_count, term.rows)
    weights = summary.weights and summary.weights._replace(maximum=maxima.max())
    return summary._replace(weights=weights)
