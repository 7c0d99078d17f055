"""A model's equations on random subsamples, and the chains that solve them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gee2jax import limits
from gee2jax.backend.blocks import Block, LocalMap
from gee2jax.backend.compilation import compile_function
from gee2jax.backend.executor import TRACED
from gee2jax.backend.layout import Partition
from gee2jax.backend.runtime import EitherArray, track_progress
from gee2jax.backend.subsampling import RandomDraw, SamplingFrame, draw_subsample, find_next_primes
from gee2jax.equations.correlations import SERIAL_STRUCTURES, Levels
from gee2jax.equations.estimators import RowEquations
from gee2jax.equations.regression import Regression
from gee2jax.equations.terms import Subsample, Term
from gee2jax.errors import DataError
from gee2jax.estimation.stage import Equations, MappedTerm, compute_start, replace_nodes
from gee2jax.estimation.system import DerivativeLevel, System
from gee2jax.solvers.chains import (
    ChainSolver,
    ChainsState,
    ChainStart,
    PooledChains,
    Stochastic,
    pool_chains,
)
from gee2jax.solvers.protocol import run_solver

_MIN_CLUSTERS_PER_STEP, _CLUSTERS_PER_PARAMETER = 64, 4
_STEPS_PER_DISPATCH = 16


class Sampling(NamedTuple):
    subsample: float
    cluster_count: int
    """The number of clusters that a step draws."""

    @staticmethod
    def from_solver(model: Equations, solver: Stochastic, pool: SamplingFrame) -> "Sampling":
        """Unpolished chains draw from every cluster, since their noise stays in the estimate."""
        count = len(model.cluster_weights)
        sample_size = max(_MIN_CLUSTERS_PER_STEP, _CLUSTERS_PER_PARAMETER * len(model.start))
        samples_clusters = solver.polish and count > 2 * sample_size and not _has_levels(model)
        counts_outcomes = solver.subsample > 1 and model.role != "missingness"
        subsample = solver.subsample * (pool.rows_per_outcome if counts_outcomes else 1)
        return Sampling(subsample, sample_size if samples_clusters else count)


def _get_first_term(model: Equations) -> Term:
    source = model.terms[0].source
    assert isinstance(source, Term)
    return source


def _has_levels(model: Equations) -> bool:
    source = model.terms[0].source
    return isinstance(source, Term) and isinstance(source.model.structure, Levels)


def explain_unsupported_model(model: Equations, serial: bool) -> str | None:
    """Why chains cannot solve `model`, or None. With `serial`, rows are laid out by visit."""
    if serial or model.working in SERIAL_STRUCTURES:
        return (
            "Stochastic()'s chains subsample a cluster's members, which a working correlation over "
            "visits does not allow. Use Newton(), or working='exchangeable' or 'independence'."
        )
    if _get_first_term(model).rows.frequencies is not None:
        return (
            "Stochastic()'s chains subsample a cluster's members, which they cannot do with "
            "trials=, where a row holds many people. Use Newton(), whose cost depends only on the "
            "number of rows."
        )
    if _get_first_term(model).model.reml_by_class:
        return (
            "with same() or gap(), icc_method='reml' weights each pair by all of its cluster's "
            "rows, and the chains of Stochastic() draw only some of them. Use Newton(), or "
            "icc_method='maee'."
        )
    if _has_levels(model) and model.terms[0].partition.block_count > 1:
        return (
            "the chains of Stochastic() cannot be used with same() or gap() when the rows are "
            "stored in several blocks, as they are here. Use Newton()."
        )
    return None


def check_chains(model: Equations, solver: Stochastic, pool: SamplingFrame | None) -> None:
    parameter_count = len(model.start)
    if isinstance(model.terms[0].source, RowEquations):
        column_count = parameter_count**2
    elif reason := explain_unsupported_model(model, pool is None):
        raise DataError(f"solver: {reason}")
    else:
        basis = _get_first_term(model).model.regression.basis
        column_count = 8 + (1 if basis is None else basis.shape[2])
    assert pool is not None
    sampling = Sampling.from_solver(model, solver, pool)
    entries_per_chain = (
        4
        * sampling.cluster_count
        * (
            len(model.terms) * pool.get_max_draws(sampling.subsample) * column_count
            + parameter_count**2
        )
    )
    limits.check_memory(
        f"solver: {solver.chains:,} chains of {solver.steps:,} steps",
        solver.chains * (entries_per_chain + 3 * solver.steps * parameter_count),
        "Use fewer chains or steps, or a smaller subsample.",
    )


def compute_cell_sizes(model: Equations) -> list[Array]:
    """For each term, the members of every cell: (blocks, groups, times)."""

    def compute_sizes(term: Term) -> Array:
        return term.model.structure.compute_cell_sizes(term.block, term.count_members())

    return [
        jax.vmap(compute_sizes)(term.source)
        for term in model.terms
        if isinstance(term.source, Term)
    ]


def subsample_equations(
    model: Equations,
    pool: SamplingFrame,
    term_cell_sizes: list[Array],
    sampling: Sampling,
    key: Array,
) -> tuple[Equations, Array]:
    """Equations on a fresh subsample, and the frequencies of its clusters that make them unbiased.

    Where the equations multiply two sums over members, each sum gets a draw of its own.
    """
    keys, count, has_levels = (
        jax.random.split(key, 3),
        len(model.cluster_weights),
        _has_levels(model),
    )
    cluster_indices, frequencies = jnp.arange(count), jnp.ones(count)
    if sampling.cluster_count < count:
        n, prime = jnp.array([count]), jnp.array(find_next_primes(np.array([count])))
        cluster_draw = draw_subsample(
            keys[2], n, prime, jnp.array([sampling.cluster_count]), sampling.cluster_count
        )
        cluster_indices, frequencies = (
            cluster_draw.ranks[0],
            cluster_draw.drawn[0] * cluster_draw.member_factor,
        )
    size, slots, width = (
        pool.sizes[cluster_indices],
        pool.positions[cluster_indices],
        pool.get_max_draws(sampling.subsample),
    )
    draw_counts = jnp.full_like(size, width)
    if sampling.subsample < 1:
        draw_counts = jnp.ceil(sampling.subsample * size - 1e-9).astype(int).clip(2)
    if isinstance(model.terms[0].source, RowEquations):
        drawn = draw_subsample(keys[0], size, pool.primes[cluster_indices], draw_counts, width)
        return _subsample_row_equations(
            model, cluster_indices, pool.first_rows[cluster_indices, None], drawn
        ), frequencies
    is_linear = model.working in ("independence", "precision") and not model.has_leverage_passes
    draws_twice = not is_linear and _get_first_term(model).model.regression.basis is not None
    draws = [
        draw_subsample(key, size, pool.primes[cluster_indices], draw_counts, width)
        for key in keys[: 1 + draws_twice]
    ]
    rows = pool.first_rows[cluster_indices, None] + jnp.hstack([draw.ranks for draw in draws])
    rows = rows if pool.row_slots is None else pool.row_slots[rows]
    factors = [draw.drawn * draw.member_factor[:, None] for draw in draws]
    weights = jnp.pad(factors[0], ((0, 0), (0, draws_twice * width)))
    members = jnp.pad(factors[-1], ((0, 0), (draws_twice * width, 0)))
    # Under levels each row is a tile, since a tile must lie within one cell.
    shape = (rows.size, 1) if has_levels else rows.shape
    tile, column = jnp.divmod(rows.reshape(shape), _get_first_term(model).rows.weight.shape[2])
    capacity = model.terms[0].partition.capacity if has_levels else len(cluster_indices)
    owner = (
        jnp.arange(len(cluster_indices), dtype=jnp.int32).repeat(rows.shape[1])[None]
        if has_levels
        else None
    )

    def select_rows(array: Array) -> Array:
        selected = array.reshape(-1, *array.shape[2:]).at[tile, ..., column]
        return jnp.moveaxis(selected.get(mode="promise_in_bounds"), 1, -1)[None]

    def select_clusters(array: Any) -> Any:
        if has_levels or array is None:
            return array
        return array.reshape(-1, *array.shape[2:])[slots][None]

    def subsample_regression(regression: Regression) -> Regression:
        basis = None if regression.basis is None else select_rows(regression.basis)
        return replace(regression, basis=basis, pair_design=select_clusters(regression.pair_design))

    def subsample_term(mapped: MappedTerm, cell_sizes: Array) -> MappedTerm:
        term: Any = replace_nodes(mapped.source, Regression, subsample_regression)
        outcomes = replace(
            term.rows, y=select_rows(term.rows.y), weight=select_rows(term.rows.weight)
        )
        first_block = jax.tree.map(lambda leaf: leaf[0], replace(term, rows=outcomes))
        pair_factor = jnp.pad(draws[0].pair_factor, (0, capacity - len(cluster_indices)))[None]
        member_weights = (first_block.get_member_mask() * members.reshape(shape))[None]
        outcomes = replace(
            outcomes,
            weight=outcomes.weight * weights.reshape(shape),
            subsample=Subsample(member_weights, select_clusters(cell_sizes), pair_factor),
        )
        balance = term.model.balance
        balance = replace(balance, partner_counts=select_clusters(balance.partner_counts))
        marginal = replace(term.model, factors=select_clusters(term.model.factors), balance=balance)
        if has_levels:
            cells = marginal.structure.cell_of_tile[:, tile[:, 0]]
            marginal = replace(marginal, structure=replace(marginal.structure, cell_of_tile=cells))
        term = replace(term, block=Block(owner, capacity), rows=outcomes, model=marginal)
        mapped = replace_nodes(
            mapped, LocalMap, lambda m: replace(m, features=m.features[cluster_indices])
        )
        return replace(
            mapped, source=term, partition=Partition.from_count(len(cluster_indices), capacity)
        )

    terms = tuple(map(subsample_term, model.terms, term_cell_sizes))
    bias_terms = jax.tree.map(lambda array: array[cluster_indices], model.bias_terms)
    return replace(
        model,
        terms=terms,
        cluster_weights=model.cluster_weights[cluster_indices],
        bias_terms=bias_terms,
    ), frequencies


def _subsample_row_equations(
    model: Equations, cluster_indices: Array, first_rows: Array, draw: RandomDraw
) -> Equations:
    """A user's own equations on a draw of rows. Each cluster is one tile."""
    (mapped,), count = model.terms, len(cluster_indices)
    source: Any = jax.tree.map(lambda leaf: leaf[:1], mapped.source)
    columns = tuple(
        column.reshape(-1, *column.shape[3:])[first_rows + draw.ranks][None]
        for column in mapped.source.columns  # type: ignore[attr-defined]
    )
    weight = (draw.drawn * draw.member_factor[:, None])[None]
    source = replace(source, block=Block(None, count), weight=weight, columns=columns)
    local_map = replace(mapped.local_map, features=mapped.local_map.features[:count])
    term = replace(
        mapped, source=source, local_map=local_map, partition=Partition.from_count(count, count)
    )
    return replace(model, terms=(term,), cluster_weights=model.cluster_weights[:count])


class _ChainData(NamedTuple):
    """The arrays that every step of the chains reads."""

    model: Equations
    upstream: Sequence[EitherArray]
    pool: SamplingFrame
    cell_sizes: list[Array]
    rates: EitherArray


def _advance_chains(
    data: _ChainData,
    state: ChainsState,
    stop: EitherArray,
    polish: EitherArray,
    sampling: Sampling,
    optimizer: Any,
) -> ChainsState:
    def evaluate_subsample(params: Array, key: Array) -> tuple[Array, Array]:
        model, frequencies = subsample_equations(
            data.model, data.pool, data.cell_sizes, sampling, key
        )
        system = System(model, data.upstream, TRACED, frequencies)
        evaluation = system.evaluate(params, 0.0, DerivativeLevel.BREAD)
        return evaluation.total, evaluation.breads[0]

    solver = ChainSolver(evaluate_subsample, data.model.groups, optimizer, data.rates, stop, polish)
    return run_solver(solver, state)


def _initialize_chains(
    model: Equations,
    start: EitherArray,
    seed: EitherArray,
    role_index: EitherArray,
    chain_indices: EitherArray,
    solver: Stochastic,
) -> tuple[list[Array], ChainsState]:
    """`seed` is a number or a key. A chain's key depends on its index, and not on its device."""
    is_number = jnp.issubdtype(seed.dtype, jnp.integer) and not seed.ndim
    key = jax.random.fold_in(jax.random.key(seed) if is_number else seed, role_index)
    keys = jax.vmap(lambda k: jax.random.key_data(jax.random.fold_in(key, k)))(chain_indices)
    state = ChainSolver.init(ChainStart(start, keys, solver))
    return compute_cell_sizes(model), state


def run_chains(
    system: System, solver: Stochastic, pool: SamplingFrame, role_index: int, key: Array | None
) -> tuple[PooledChains, np.ndarray | None]:
    """The chains of the model whose role has `role_index`, and their average bread.

    The system must have its bias terms from all rows, since a subsample's would be biased.
    """
    model, executor, optimizer = system.equations, system.executor, solver.optimizer
    sampling, rates = Sampling.from_solver(model, solver, pool), solver._compute_rates()
    start = executor.run(compute_start, model)
    seed = np.int64(solver.seed) if key is None else key
    if executor.is_traced:
        model, upstream, start = jax.lax.stop_gradient((model, system.upstream, start))
        indices = np.arange(solver.chains)
        cell_sizes, state = _initialize_chains(model, start, seed, role_index, indices, solver)
        data = _ChainData(model, upstream, pool, cell_sizes, jnp.asarray(rates))
        state = _advance_chains(data, state, solver.steps, solver.polish, sampling, optimizer)
        return pool_chains(state.finalize_traces()), None

    # The seed and the schedule are data, and only the optimizer is the user's own code.
    settings = replace(solver, seed=0, learning_rate=None, chains=1, subsample=2, polish=True)
    initialize = compile_function(_initialize_chains, "solver", stored=optimizer is None)
    advance = compile_function(_advance_chains, "sampling", "optimizer", stored=optimizer is None)
    with executor.shard_batch(solver.chains) as batch:
        model, upstream, pool = batch.replicate((model, system.upstream, pool))
        indices = batch.partition(batch.indices)
        cell_sizes, state = initialize(model, start, seed, role_index, indices, settings)
        data = _ChainData(model, upstream, pool, cell_sizes, rates)
        stops = [*range(_STEPS_PER_DISPATCH, solver.steps, _STEPS_PER_DISPATCH), solver.steps]
        for stop in track_progress(stops, "chains"):
            state = state._replace(chains=batch.partition(state.chains))
            state = advance(data, state, stop, solver.polish, sampling, optimizer)
            if state.is_near_root:
                break
        state = jax.device_get(state)
    pooled = pool_chains(state.finalize_traces()[: solver.chains, : int(state.step_index)])
    breads = state.chains.bread[: solver.chains][pooled.converged]
    return pooled, breads.sum(0) / max(len(breads), 1)
