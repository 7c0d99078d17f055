"""Compiled executables: from memory, else from the disk's cache, else from XLA."""

import gc
import os
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from enum import Enum
from functools import partial
from inspect import isfunction, signature
from typing import Any, TypeVar

import jax
import jaxlib.version
import numpy as np
from jax.sharding import Sharding

from gee2jax.backend import cache
from gee2jax.backend.runtime import (
    EitherArray,
    ProcessWideSetting,
    get_namespace,
    is_interactive,
    library_settings,
)
from gee2jax.backend.threads import count_cores, submit_task
from gee2jax.errors import DataError

T = TypeVar("T")

MAX_CACHE_ENTRIES = 48
"""Each executable takes up to a thousand of the 65,530 memory maps that Linux allows."""

# Each core has a block of its own, so an executable does not split its work any further. The
# optimization barriers of `autodiff` must be kept. XLA's older emitters compile in half the time.
_KERNEL_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
}
_OPTIONS: dict[int, dict[str, Any]] = {
    0: _KERNEL_OPTIONS
    | {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 0},
    1: _KERNEL_OPTIONS
    | {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1},
    2: _KERNEL_OPTIONS | {"xla_cpu_prefer_vector_width": 512},
    3: {"xla_cpu_multi_thread_eigen": False},
    4: {},
}
QUICK, MODERATE, TUNED, FOR_NETWORKS, FOR_ACCELERATORS = _OPTIONS
"""Optimization levels. QUICK compiles in half the time of MODERATE, and runs four times slower.

FOR_NETWORKS and FOR_ACCELERATORS keep XLA's defaults, which suit a neural network's matrix products
and a GPU.
"""
_OPTION_VERSIONS = {
    "xla_cpu_experimental_ynn_fusion_type": ((0, 8, 1), (0, 12, 2)),
    "xla_cpu_multi_thread_eigen": ((0, 7, 2), (0, 12, 2)),
    "xla_cpu_prefer_vector_width": ((0, 7, 2), (0, 12, 2)),
    "xla_cpu_use_fusion_emitters": ((0, 7, 2), (0, 10, 2)),
}
"""The first and last jaxlib known to accept each CPU option. XLA raises an error on an unknown
option, so other versions go without it, which affects only speed."""
_NOTICE_DELAY_SECONDS = 1.0
"""Seconds of compilation before the notice is printed to stderr."""
_NOTICE = "gee2jax is compiling, which it does once per machine for this kind of model..."

_cache: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.RLock()
_compilers = ThreadPoolExecutor(count_cores(), "gee2jax-compile")


def _pause_collector() -> Callable[[], object]:
    """Tracing makes many small objects, and Python would search them for cycles again and again."""
    resume = gc.enable if gc.isenabled() else gc.disable
    gc.disable()
    return resume


_PAUSED_COLLECTOR = ProcessWideSetting(_pause_collector)


def get_cached_executable(key: Hashable, build: Callable[[], T]) -> T:
    """The entry for `key` in the in-memory LRU cache, which `build` creates on a miss."""
    with _lock:
        _cache[key] = executable = _cache.pop(key, None) or build()
        while len(_cache) > MAX_CACHE_ENTRIES:
            _cache.popitem(last=False)
    return executable


def call_jitted(name: Hashable, function: Callable[..., T], tree: Any, *arguments: Any) -> T:
    """`function(tree, *arguments)` under `jit`. `name` must identify the function.

    Untraced results are NumPy arrays, since JAX's would not stay float64 outside `float64()`.
    """
    leaves, structure = jax.tree.flatten(tree)
    key = name, structure, tuple(map(np.shape, leaves))
    # JAX keeps a function's executables for as long as the function lives, so each key has its own.
    result = get_cached_executable(key, lambda: jax.jit(partial(function)))(tree, *arguments)
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result))
    return result if is_traced else jax.device_get(result)


def _get_options(optimization_level: int) -> dict[str, Any]:
    """The level's options that this jaxlib accepts, except those that `XLA_FLAGS` sets."""
    flags, version = os.environ.get("XLA_FLAGS", ""), jaxlib.version.__version_info__[:3]
    unsupported = {
        name for name, (first, last) in _OPTION_VERSIONS.items() if not first <= version <= last
    }
    return {
        name: value
        for name, value in _OPTIONS[optimization_level].items()
        if name not in unsupported and f"--{name}=" not in flags
    }


def load_or_compile(
    name: Any,
    function: Callable[..., Any],
    arguments: Sequence[Any],
    optimization_level: int = TUNED,
) -> Any:
    """The function compiled for such arguments.

    The text of `name` must tell both apart. With None, the executable is not cached on disk.
    """
    with library_settings():  # which hold for one thread only
        if (
            executable := None
            if name is None
            else cache.load_executable((name, optimization_level))
        ) is None:
            # An executable from JAX's own cache serializes without its machine code, and fails
            # when it runs. So one that will be stored gets a random name, which misses that cache.
            named: Any = partial(function)
            should_store = name is not None and cache.is_writable()
            named.__name__ = f"gee2jax_{os.urandom(8).hex()}" if should_store else "gee2jax"
            with _PAUSED_COLLECTOR:
                lowered = jax.jit(named).lower(*arguments)
            executable = lowered.compile(_get_options(optimization_level))
            if should_store:
                cache.store_executable((name, optimization_level), executable)
    return executable


def _get_array_type(array: EitherArray) -> tuple[tuple[int, ...], np.dtype, Sharding | None]:
    """Its shape, its dtype, and its sharding if that spans several devices."""
    is_sharded = get_namespace(array) is not np and array.sharding.num_devices > 1
    return array.shape, array.dtype, array.sharding if is_sharded else None


def compile_async(
    name: Hashable,
    function: Callable[..., Any],
    arguments: Any,
    optimization_level: int,
    device: Any,
    stored: bool = True,
) -> Future[Any]:
    """`load_or_compile` in a worker thread, so that several executables compile in parallel.

    `name` must identify the function. The arguments' structure and shapes are added to it.
    """
    leaves, structure = jax.tree.flatten(arguments)
    array_types = tuple(map(_get_array_type, leaves))
    optimization_level = optimization_level if device.platform == "cpu" else FOR_ACCELERATORS
    full_name = name, structure, array_types
    key = full_name, optimization_level, device, (settings := cache.get_jax_settings())

    def build() -> Any:
        shapes = [jax.ShapeDtypeStruct(*entry[:2], sharding=entry[2]) for entry in array_types]
        disk_name = full_name if stored and not any(a.sharding for a in shapes) else None
        try:
            with cache.apply_jax_settings(settings), jax.default_device(device):
                inputs = jax.tree.unflatten(structure, shapes)
                return load_or_compile(disk_name, function, inputs, optimization_level)
        except BaseException:
            with _lock:
                _cache.pop(key, None)
            raise

    return get_cached_executable(key, lambda: submit_task(_compilers, build))


def wait_for_executable(future: Future[Any]) -> Any:
    if not future.done() and is_interactive() and not wait([future], _NOTICE_DELAY_SECONDS).done:
        print(_NOTICE, end="\r", file=sys.stderr, flush=True)
        wait([future])
        print(" " * len(_NOTICE), end="\r", file=sys.stderr, flush=True)
    return future.result()


def _get_static_key(leaf: Any) -> Hashable | None:
    """The cache key of a leaf that is compiled in: text, an enum or a function of this package."""
    if isinstance(leaf, str | Enum):
        return repr(leaf)
    if isfunction(leaf) and leaf.__module__.startswith("gee2jax.") and "<" not in leaf.__qualname__:
        return f"{leaf.__module__}.{leaf.__qualname__}"
    return None


def flatten_distinct(tree: Any) -> tuple[list[Any], Callable[[Sequence[Any]], Any], Hashable]:
    """A pytree's distinct arrays, the function that rebuilds it from them, and its cache key."""
    leaves, structure = jax.tree.flatten(tree)
    arrays, index_by_id, static_leaves = list[Any](), dict[Hashable, int](), dict[Any, Any]()
    references: list[Hashable] = []
    for position, leaf in enumerate(leaves):
        is_array = isinstance(leaf, np.ndarray | jax.Array)
        if not is_array and (static_key := _get_static_key(leaf)) is not None:
            static_leaves[static_key] = leaf
            references.append(static_key)
            continue
        index = index_by_id.setdefault(id(leaf) if is_array else (position,), len(arrays))
        if index == len(arrays):
            arrays.append(leaf if is_array else np.asarray(leaf))
        references.append(index)

    def rebuild(new_arrays: Sequence[Any]) -> Any:
        values = static_leaves | dict(enumerate(new_arrays))
        return jax.tree.unflatten(structure, [values[reference] for reference in references])

    return arrays, rebuild, (structure, tuple(references))


def transfer_once(tree: T, destination: Any = None) -> T:
    """Copy each distinct array of a pytree to a device or a sharding, or to the default device."""
    arrays, rebuild, _ = flatten_distinct(tree)
    with library_settings():
        return rebuild(jax.device_put(arrays, destination))


def fetch_once(tree: T) -> T:
    """Copy each distinct array of a pytree to the host."""
    arrays, rebuild, _ = flatten_distinct(tree)
    return rebuild(jax.device_get(arrays))


@contextmanager
def report_exhausted_memory() -> Iterator[None]:
    """Work is sized to the device beforehand, but another program can take its memory meanwhile."""
    try:
        yield
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        raise DataError(
            "The device ran out of memory. Delete other arrays and fits that it holds, or run on "
            "the CPU with devices=jax.devices('cpu')."
        ) from error


class CompiledCall:
    """`function(*arguments)` as one executable. It starts compiling when it is constructed.

    `name` must identify the function. Text, enums and this package's functions among the arguments
    are static, and every other leaf is an array.
    """

    def __init__(
        self,
        name: Hashable,
        function: Callable[..., Any],
        arguments: Sequence[Any],
        device: Any,
        optimization_level: int = TUNED,
        stored: bool = True,
    ) -> None:
        self._arrays, rebuild, key = flatten_distinct(arguments)
        self._device = device
        self._future = compile_async(
            (name, key),
            lambda *arrays: function(*rebuild(arrays)),
            self._arrays,
            optimization_level,
            device,
            stored,
        )

    def __call__(self) -> Any:
        """The results stay on the device."""
        return wait_for_executable(self._future)(*self._arrays)

    def wait_for_inputs(self) -> "CompiledCall":
        """Finish the transfers. A CPU then runs the call in this thread and not in JAX's queue."""
        with library_settings():
            self._arrays = jax.block_until_ready(jax.device_put(self._arrays, self._device))
        return self


def compile_function(
    function: Callable[..., Any], *static: str, optimization_level: int = TUNED, stored: bool = True
) -> Callable[..., Any]:
    """One of this package's functions, compiled for its arguments' shapes on the default device.

    It must not be `stored` if a `static` argument holds a user's function, which has no key.
    """
    names = list(signature(function).parameters)

    def call(*arguments: Any) -> Any:
        dynamic = dict(zip(names, arguments, strict=False))
        fixed = {name: dynamic.pop(name) for name in static}
        settings = repr(fixed) if stored else tuple(fixed.items())
        with library_settings():
            return CompiledCall(
                (function.__module__, function.__qualname__, settings),
                lambda keywords: function(**keywords, **fixed),
                [dynamic],
                cache.get_default_device(),
                optimization_level,
                stored,
            )()

    return call
