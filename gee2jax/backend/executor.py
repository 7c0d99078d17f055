"""The executors, which apply kernels to blocks of clusters and functions to batches of fits.

A kernel is a pure JAX function of one block of clusters. An executor applies it to every block of a
source, which is a pytree whose arrays have the blocks on their first axis. Code that is written
against `Executor` runs either from Python in NumPy (`HostExecutor`) or compiled whole
(`DeviceExecutor`).
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from functools import partial
from operator import add, itemgetter
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxlib.xla_client import execution_stream_id
from jaxtyping import PyTree

from gee2jax.backend import compilation
from gee2jax.backend.compilation import (
    CompiledCall,
    flatten_distinct,
    report_exhausted_memory,
    transfer_once,
)
from gee2jax.backend.layout import Partition
from gee2jax.backend.processes import ProcessGroup
from gee2jax.backend.runtime import EitherArray, round_up_size, track_progress
from gee2jax.backend.threads import count_cores, map_parallel

T = TypeVar("T")

_MAX_BOUND_KERNELS = 16
_CHUNK_VALUES = 2**17
"""Temporary arrays of this size stay in a core's cache."""
BATCH_AXIS = "batch"
_CPU_CHUNK_ROWS = 2**21
"""The rows that one dispatch solves on a CPU. It bounds the delay of an interrupt."""
_MAX_CPU_CHUNK_SIZE = 256
_MAX_ACCELERATOR_WIDTH = 4096
S = TypeVar("S")

Take: TypeAlias = Callable[[Any], Any]
"""Selects one block's entries from an array that has one for every cluster."""


class BlockPass(NamedTuple):
    """`kernel(a block of source, *prepare(take), *constants)`, and the reduction of its results."""

    kernel: Callable[..., Any]
    source: Any
    partition: Partition
    prepare: Callable[[Take], tuple[Any, ...]]
    """Gives the kernel's arguments that have a row for each cluster."""
    reduce: Callable[[Take, Any], tuple[Any, Any]] = lambda _, results: ((), results)
    """From the kernel's results, a pytree to sum over the blocks, and one to concatenate."""
    constants: tuple[Any, ...] = ()
    is_repeated: bool = False
    """Whether it reads the rows at every step, so that it is worth optimizing for small data."""


class BatchSharding(NamedTuple):
    """How the items of a batch are spread over devices."""

    indices: np.ndarray
    """The items' indices, padded to a multiple of the number of devices."""
    replicated_sharding: Any
    partitioned_sharding: Any

    def replicate(self, tree: T) -> T:
        """Copy `tree` to every device."""
        return transfer_once(tree, self.replicated_sharding)

    def partition(self, tree: T) -> T:
        """Split the first axis of `tree`, which has an entry for each of `indices`."""
        return jax.device_put(tree, self.partitioned_sharding)


class Executor:
    """The base class calls functions directly, for use under `jit`."""

    is_traced = True
    devices: Sequence[Any] = ()
    batch_width = 1
    """How many fits of a batch `vmap` solves together. They all wait for the slowest."""

    def run(self, function: Callable[..., T], *arguments: Any) -> T:
        """`function(an executor, *arguments)`, for a module-level function of this package."""
        return function(self, *arguments)

    def choose_kernel(self, specialized: T, general: T) -> T:
        """The kernel to run, where `general` computes all that `specialized` does and more."""
        return specialized

    def should_minimize_passes(self, has_many_rows: bool) -> bool:
        """Whether a solver gains by passes over a sample of the blocks, or without derivatives."""
        return False

    @contextmanager
    def shard_batch(self, count: int) -> Iterator["BatchSharding"]:
        """Spread `count` items over the devices. Within the block, calls compile for those."""
        devices = self.devices[:count]
        indices = pad_entries(np.arange(count), -(-count // len(devices)) * len(devices))
        with jax.default_device(devices[0]), report_exhausted_memory():
            yield BatchSharding(indices, *_create_shardings(devices))

    def precompile(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Start compiling what `run` will need for such arguments."""

    def precompile_pass(self, block_pass: BlockPass) -> None:
        """Start compiling what `map_blocks` will need for such a pass."""

    def map_batch(
        self,
        function: Callable[..., Any],
        shared: Any,
        get_items: Callable[[np.ndarray], Any],
        count: int,
        label: str,
        select: Callable[[Any], Any] = lambda results: results,
    ) -> Any:
        """`function(an executor, shared, item)` for each of `count` items, as stacked NumPy arrays.

        `get_items` gives the stacked items for some indices. Only what `select` picks from the
        results is returned. `label` names the progress bar.
        """

        def run_item(index: int) -> Any:
            item = jax.tree.map(lambda leaf: leaf[0], get_items(np.array([index])))
            return select(function(self, shared, item))

        results = [*map(run_item, track_progress(range(count), label))]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *results)

    def map_blocks(
        self, block_pass: BlockPass, blocks: Sequence[int] | None = None
    ) -> tuple[Any, Any]:
        """The two results of `block_pass.reduce`, over the listed `blocks` or else over all."""
        partition, capacity = block_pass.partition, block_pass.partition.capacity
        leaves, structure = jax.tree.flatten(block_pass.source)

        def run_kernel(block: list[Any], arguments: Any) -> Any:
            kernel, constants = block_pass.kernel, block_pass.constants
            return _apply_kernel_once(kernel, structure, block, *arguments, *constants)

        if partition.block_count == 1:
            arguments = jax.tree.map(
                lambda a: pad_entries(a, capacity), block_pass.prepare(take_all)
            )
            results = run_kernel([leaf[0] for leaf in leaves], arguments)
            count = len(partition.positions)
            return block_pass.reduce(take_all, jax.tree.map(lambda a: a[:count], results))

        def run_block(block: list[Any], start: Any, stop: Any) -> tuple[Any, Any]:
            indices = start + np.arange(capacity, dtype=np.int32)

            def take(values: Any) -> Any:
                return jnp.asarray(values)[jnp.minimum(indices, stop - 1)]

            def clear_padding(values: Any) -> Any:
                return jnp.where((indices < stop).reshape(-1, *[1] * (values.ndim - 1)), values, 0)

            results = run_kernel(block, block_pass.prepare(take))
            return block_pass.reduce(take, jax.tree.map(clear_padding, results))

        def add_block(totals: Any, block: Any) -> tuple[Any, Any]:
            block_totals, entries = run_block(*block)
            return jax.tree.map(add, totals, block_totals), entries

        inputs = leaves, partition.bounds[:-1], partition.bounds[1:]
        shapes = jax.eval_shape(lambda x: run_block(*jax.tree.map(lambda a: a[0], x))[0], inputs)
        totals, entries = jax.lax.scan(add_block, jax.tree.map(jnp.zeros_like, shapes), inputs)
        return totals, jax.tree.map(partition.join, entries)

    def map_entries(
        self, function: Callable[[Take], tuple[Any, Any]], count: int, entry_size: int
    ) -> tuple[Any, Any]:
        """`function` of a `Take` for arrays of `count` entries, of about `entry_size` values each.

        It returns a pytree to sum and one to concatenate, since the entries may come in chunks.
        """
        return function(take_all)

    def global_sum(self, tree: T) -> T:
        """The sum over the processes that hold the other clusters."""
        return tree

    def all_gather(self, item: T) -> list[T]:
        return [item]


TRACED = Executor()


def serialize_vmap_on_cpu(function: Callable[..., T]) -> Callable[..., T]:
    """A CPU takes a batch's fits in turn: each stays in cache, and none waits for the slowest."""
    return sequential_vmap(function) if jax.default_backend() == "cpu" else function


def take_all(values: T) -> T:
    return values


def pad_entries(values: Any, capacity: int) -> Any:
    """Repeat the last row up to `capacity` rows."""
    return values if len(values) == capacity else values.take(np.arange(capacity), 0, mode="clip")


@jax.disable_jit()  # tracing takes a third less time if JAX's own functions are inlined
def apply_kernel(
    kernel: Callable[..., Any], structure: Any, leaves: list[Any], *arguments: Any
) -> Any:
    """Masks are stored as booleans, and reach the kernel as floats."""
    numbers = [leaf.astype(float) if leaf.dtype == bool else leaf for leaf in leaves]
    return kernel(structure.unflatten(numbers), *arguments)


_apply_kernel_once = jax.jit(apply_kernel, static_argnums=(0, 1))
"""Terms and steps of one shape share a trace."""


class HostExecutor(Executor):
    """Python drives the solver, and only the kernels are compiled.

    A kernel sees no formula, so with `shares_executables` a few quickly compiled executables serve
    every small fit. Blocks go to the `devices` in turn, and stay there if `is_resident`.
    """

    is_traced = False

    def __init__(
        self,
        shares_executables: bool,
        devices: Sequence[Any],
        processes: ProcessGroup,
        is_resident: bool,
    ) -> None:
        self._shares_executables, self.devices = shares_executables, devices
        self._processes, self._is_resident = processes, is_resident
        is_cpu = devices[0].platform == "cpu"
        self._host_device = jax.local_devices(backend="cpu")[0] if is_cpu else None
        self._stream_count = count_cores() if is_cpu else 1
        self._depth = 2 * max(self._stream_count, len(devices))
        self._kernels: dict[Any, _BoundKernel] = {}
        self._transferred: dict[tuple[int, int], tuple[Any, Any]] = {}

    def choose_kernel(self, specialized: T, general: T) -> T:
        return general if self._shares_executables else specialized

    def should_minimize_passes(self, has_many_rows: bool) -> bool:
        return all(self.all_gather(has_many_rows and not self._shares_executables))

    def precompile_pass(self, block_pass: BlockPass) -> None:
        kernel = self._bind(block_pass)
        kernel.compile_async(self.devices[0], self._get_inputs(kernel, block_pass, 0))

    def map_blocks(
        self, block_pass: BlockPass, blocks: Sequence[int] | None = None
    ) -> tuple[Any, Any]:
        kernel, bounds = self._bind(block_pass), block_pass.partition.bounds

        def start(block: int) -> Callable[[], tuple[Any, Any]]:
            inputs = self._get_inputs(kernel, block_pass, block)
            count = bounds[block + 1] - bounds[block]
            future = kernel.compile_async(self._get_device(block), inputs)
            results = compilation.wait_for_executable(future)(*inputs)
            return lambda: block_pass.reduce(
                _select_block(block_pass, block),
                jax.tree.map(lambda a: np.asarray(a)[:count], results),
            )

        if len(blocks := blocks or range(len(bounds) - 1)) == 1:
            return start(blocks[0])()
        return _combine_results(run_pipeline(start, blocks, self._stream_count, self._depth))

    def map_entries(
        self, function: Callable[[Take], tuple[Any, Any]], count: int, entry_size: int
    ) -> tuple[Any, Any]:
        if count <= (step := max(_CHUNK_VALUES // entry_size, 1)):
            return function(take_all)
        takes = [itemgetter(slice(start, start + step)) for start in range(0, count, step)]
        return _combine_results(map_parallel(function, takes))

    def global_sum(self, tree: T) -> T:
        if self._processes.size == 1:
            return tree
        return jax.tree.map(lambda first, *rest: sum(rest, first), *self._processes.gather(tree))

    def all_gather(self, item: T) -> list[T]:
        return self._processes.gather(item)

    def _bind(self, block_pass: BlockPass) -> "_BoundKernel":
        level = compilation.MODERATE if block_pass.is_repeated else compilation.QUICK
        level = level if self._shares_executables else compilation.TUNED
        key = block_pass.kernel, id(block_pass.source), level
        if key not in self._kernels:
            if len(self._kernels) > _MAX_BOUND_KERNELS:
                self._kernels.clear()
            self._kernels[key] = _BoundKernel(block_pass.kernel, block_pass.source, level)
        return self._kernels[key]

    def _get_device(self, block: int) -> Any:
        return self.devices[block % len(self.devices)]

    def _get_inputs(
        self, kernel: "_BoundKernel", block_pass: BlockPass, block: int
    ) -> tuple[PyTree, ...]:
        device = self._get_device(block)
        if device is self._host_device or not self._is_resident:
            leaves = [leaf[block] for leaf in kernel.leaves]
        else:
            leaves = [self._transfer(leaf, block, device) for leaf in kernel.leaves]
        pad = partial(pad_entries, capacity=block_pass.partition.capacity)
        arguments = jax.tree.map(pad, block_pass.prepare(_select_block(block_pass, block)))
        return leaves, *arguments, *block_pass.constants

    def _transfer(self, leaf: np.ndarray, block: int, device: jax.Device) -> EitherArray:
        """A resident block of rows moves to its device once, however many models read it."""
        if leaf.ndim < 3:
            return leaf[block]
        if (key := (id(leaf), block)) not in self._transferred:
            self._transferred[key] = leaf, jax.device_put(leaf[block], device)
        return self._transferred[key][1]


def _combine_results(results: Iterable[tuple[Any, Any]]) -> tuple[Any, Any]:
    """Sum the first pytree of each pair, and concatenate the second."""
    totals, entries = None, list[Any]()
    for addition, part in results:
        totals = jax.tree.map(add, totals, addition) if entries else addition
        entries.append(part)
    return totals, jax.tree.map(lambda *parts: np.concatenate(parts), *entries)


def _select_block(block_pass: BlockPass, block: int) -> Take:
    bounds = block_pass.partition.bounds
    return itemgetter(slice(bounds[block], bounds[block + 1]))


class _BoundKernel:
    """A kernel with its flattened source. Holding `source` keeps its id from being reused."""

    def __init__(self, kernel: Callable[..., Any], source: Any, optimization_level: int) -> None:
        self._kernel, self._source, self._optimization_level = kernel, source, optimization_level
        self.leaves, self._structure = jax.tree.flatten(source)
        self._futures: dict[Any, Future[Any]] = {}

    def compile_async(self, device: Any, inputs: tuple[Any, ...]) -> Future[Any]:
        if device not in self._futures:
            name = self._kernel.__module__, self._kernel.__qualname__, self._structure
            function = partial(apply_kernel, self._kernel, self._structure)
            self._futures[device] = compilation.compile_async(
                name, function, inputs, self._optimization_level, device
            )
        return self._futures[device]


class DeviceExecutor(Executor):
    """Compiles a whole solve, or a chunk of a batch of them, into one executable.

    `devices` shard a batch of about `fit_count` fits, each of which has `row_count` rows.

    A device's memory holds the intermediate arrays of `max_width` fits. One dispatch on a CPU
    returns at most `max_chunk_size` fits.
    """

    is_traced = False

    def __init__(
        self,
        devices: Sequence[Any],
        row_count: int,
        fit_count: int,
        max_width: int,
        max_chunk_size: int,
    ) -> None:
        self.devices = devices
        if devices[0].platform == "cpu":  # independent of fit_count, so that batches share code
            capacity = min(_CPU_CHUNK_ROWS // row_count, _MAX_CPU_CHUNK_SIZE, max_chunk_size)
            self._capacity = _round_down(capacity)
        else:
            per_device = round_up_size(-(-fit_count // len(devices)), 1)
            width = _round_down(min(per_device, _MAX_ACCELERATOR_WIDTH, max_width))
            self._capacity = self.batch_width = width

    def run(self, function: Callable[..., T], *arguments: Any) -> T:
        with report_exhausted_memory():
            return jax.device_get(self._compile(function, arguments).wait_for_inputs()())

    def precompile(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._compile(function, arguments)

    def _compile(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> CompiledCall:
        return CompiledCall("run", TRACED.run, (function, *arguments), self.devices[0])

    def map_batch(
        self,
        function: Callable[..., Any],
        shared: Any,
        get_items: Callable[[np.ndarray], Any],
        count: int,
        label: str,
        select: Callable[[Any], Any] = lambda results: results,
    ) -> Any:
        device, device_count = self.devices[0], len(self.devices)
        width, capacity = self.batch_width, self._capacity
        stream_count = count_cores() if device.platform == "cpu" and device_count == 1 else 1
        chunk_count = -(-count // (capacity * device_count))
        chunk_count = min(-(-chunk_count // stream_count) * stream_count, -(-count // width))
        run_chunk: Any = partial(_run_chunk, width > 1)
        replicated, split = _create_shardings(self.devices)
        if device_count > 1:
            run_chunk = partial(_shard_chunk, run_chunk, split.mesh)

        def start(indices: np.ndarray) -> Callable[[], Any]:
            items = get_items(pad_entries(indices, capacity * device_count))
            counts = (len(indices) - capacity * np.arange(device_count)).clip(0, capacity)
            arguments = function, shared, *jax.device_put((items, counts), split)
            results = select(CompiledCall(("batch", width), run_chunk, arguments, device)())
            return lambda: jax.tree.map(lambda a: a[: len(indices)], jax.device_get(results))

        with report_exhausted_memory():
            shared = transfer_once(shared, replicated)
            chunks = track_progress(np.array_split(np.arange(count), chunk_count), label)
            results = [*run_pipeline(start, chunks, stream_count, 2 * stream_count)]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


def _create_shardings(devices: Sequence[Any]) -> tuple[Any, Any]:
    """That of an array which every device holds whole, and of one split along its first axis."""
    if len(devices) == 1:
        return devices[0], devices[0]
    mesh = Mesh(np.array(devices), (BATCH_AXIS,))
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec(BATCH_AXIS))


def _round_down(count: int) -> int:
    """To a power of two, and to at least 1."""
    return 1 << max(count.bit_length() - 1, 0)


def _shard_chunk(
    run_chunk: Callable[..., Any], mesh: Mesh, function: Any, shared: Any, items: Any, counts: Any
) -> Any:
    (arrays, rebuild, _), split = flatten_distinct(shared), PartitionSpec(BATCH_AXIS)
    return jax.shard_map(
        lambda arrays, items, counts: run_chunk(function, rebuild(arrays), items, counts),
        mesh=mesh,
        in_specs=(PartitionSpec(), split, split),
        out_specs=split,
        check_vma=False,
    )(arrays, items, counts)


def _run_chunk(
    is_vectorized: bool, function: Callable[..., Any], shared: Any, items: Any, counts: Any
) -> Any:
    """Apply `function` to all of the `items` together, or to the first `counts[0]` in turn.

    A CPU takes them in turn: each fit stays in its cache, and none waits for the slowest.
    """
    if is_vectorized:
        return jax.vmap(partial(function, TRACED, shared))(items)

    @jax.jit  # so that `eval_shape` and the loop share a trace
    def run_item(index: Any) -> Any:
        return function(TRACED, shared, jax.tree.map(lambda leaf: leaf[index], items))

    def store_item(index: Any, results: Any) -> Any:
        store = partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
        return jax.tree.map(store, results, run_item(index))

    zero, capacity = jnp.zeros((), counts.dtype), len(jax.tree.leaves(items)[0])
    shapes = jax.eval_shape(run_item, zero)
    results = jax.tree.map(lambda leaf: jnp.zeros((capacity, *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(zero, counts[0], store_item, results)


def run_pipeline(
    start: Callable[[S], Callable[[], T]], items: Iterable[S], stream_count: int, depth: int
) -> Iterator[T]:
    """The results in order, with at most `depth` calls in flight.

    `start` dispatches a call, and returns the function that waits for its result. A CPU runs the
    calls of one stream one after another, so each of `stream_count` streams occupies one core.
    """
    pending = deque[Callable[[], T]]()
    for index, item in enumerate(items):
        with execution_stream_id(index % stream_count):
            pending.append(start(item))
        if len(pending) >= depth:
            yield pending.popleft()()
    while pending:
        yield pending.popleft()()
