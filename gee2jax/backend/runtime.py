"""How gee2jax runs JAX: in float64, in few array shapes, and without global side effects."""

import functools
import math
import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, Self, TypeAlias, TypeVar

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from threadpoolctl import ThreadpoolController

from gee2jax.errors import DataError, Gee2Error

T = TypeVar("T")

EitherArray: TypeAlias = Any
"""NumPy's on the host, and JAX's under a transformation."""

_HOST_TYPES = frozenset([np.ndarray, np.float64, float, int])
_MAX_FUSED_DIMENSION = 16


def float64() -> AbstractContextManager[Any]:
    """Make JAX compute in float64 within a `with` block, whatever its configuration.

    Use it around your own `jit`, `vmap` or `grad` of `solve`. Other functions of gee2jax do not
    need it.

    Returns:
        A context manager. It affects only the current thread, and only until the block ends.

    Examples:
        >>> import jax.numpy as jnp
        >>> with gj.float64():
        ...     print(jnp.ones(1).dtype)
        float64
    """
    module: Any = jax if jax.__version_info__ >= (0, 8) else jax.experimental
    return module.enable_x64(True)


class ProcessWideSetting:
    """A setting of the whole process, which the first thread to enter makes and the last undoes.

    `apply` makes the setting, and returns the function that undoes it.
    """

    def __init__(self, apply: Callable[[], Callable[[], object]]) -> None:
        self._apply, self._lock, self._thread_count = apply, threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._thread_count:
                self._undo = self._apply()
            self._thread_count += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._thread_count -= 1
            if not self._thread_count:
                self._undo()


@functools.cache
def _get_blas_controller() -> Any:
    return ThreadpoolController().select(user_api="blas")


# After each product, the idle threads of NumPy's BLAS spin, and take a core from our own.
_ONE_BLAS_THREAD = ProcessWideSetting(
    lambda: _get_blas_controller().limit(limits=1).restore_original_limits
)


@contextmanager
def library_settings() -> Iterator[None]:
    """float64, and none of the settings with which a caller may be checking their own JAX code."""
    if _forked_after_use:
        raise Gee2Error(
            "This process was forked from one that had already used JAX, and JAX would hang here. "
            "Start the workers with multiprocessing.get_context('spawn'), or use threads."
        )
    with (
        float64(),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        _ONE_BLAS_THREAD,
        np.errstate(all="ignore"),  # a step that leaves a model's range is told by its NaNs
    ):
        yield


def _record_fork() -> None:
    global _forked_after_use
    bridge = sys.modules.get("jax._src.xla_bridge")
    _forked_after_use = bool(getattr(bridge, "_backends", None))


_forked_after_use = False
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_record_fork)


def require_float64(where: str, tree: Any) -> None:
    """Refuse to run under a transformation that has already cut its inputs to float32."""
    traced = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    if jax.dtypes.canonicalize_dtype(float).itemsize == 8:
        is_truncated = any(leaf.dtype.kind in "fV" and leaf.dtype.itemsize < 8 for leaf in traced)
    else:
        is_truncated = bool(traced) or isinstance(jax.device_put(0), jax.core.Tracer)
    if is_truncated:
        raise DataError(
            f"{where} needs float64, but it is running under jit, vmap or grad with float32 "
            "inputs, which have already lost digits. Make the arrays and the call inside "
            "`with gee2jax.float64():`, or set jax_enable_x64 at the top of your program."
        )


def get_namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and else `numpy`."""
    for array in arrays:
        if type(array) not in _HOST_TYPES and isinstance(array, jax.Array):
            return jnp
    return np


def allocate_aligned(
    shape: tuple[int, ...], dtype: Any = float, allocate: Any = np.zeros
) -> np.ndarray:
    """An array from `allocate` that JAX's CPU backend can use without a copy."""
    size = math.prod(shape)
    buffer = allocate(size + 64, dtype)
    start = -buffer.ctypes.data % 64 // buffer.itemsize
    return buffer[start : start + size].reshape(shape)


def round_up_size(count: int, per_doubling: int = 2) -> int:
    """Round a count up, so that data of a similar size reuse a compiled executable."""
    step = max(1, (1 << max(int(count) - 1, 1).bit_length()) // (2 * per_doubling))
    return max(1, -(-int(count) // step) * step)


def multiply_matrices(left: Any, right: Any) -> Any:
    """`left @ right`. XLA fuses a short inner dimension written as a sum, but not as a product."""
    if get_namespace(left, right) is np or left.shape[-1] > _MAX_FUSED_DIMENSION:
        return left @ right
    return (left[..., None] * right[..., None, :, :]).sum(-2)


def pickle_function(function: Any, role: str) -> bytes:
    """Serialize a user's function. cloudpickle, if installed, handles lambdas and closures too."""
    try:
        try:
            import cloudpickle
        except ImportError:
            return pickle.dumps(function)
        return cloudpickle.dumps(function)
    except Exception as error:
        raise DataError(
            f"{role} cannot be pickled ({type(error).__name__}: {error}). Define it with def at "
            "the top of a module or, for a lambda or a closure, install cloudpickle."
        ) from error


class PicklesFunctions:
    """A base for frozen options whose fields may hold closures, as optax's objects do."""

    def __getstate__(self) -> bytes:
        return pickle_function(vars(self), f"{type(self).__name__}: a function among its arguments")

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def __deepcopy__(self, _: Any) -> Self:
        return self


def is_interactive() -> bool:
    """Whether a terminal or a notebook shows what we write."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def track_progress(items: Iterable[T], label: str) -> Iterable[T]:
    """Show a bar once work has lasted two seconds, if a terminal or a notebook is watching."""
    if not is_interactive():
        return items
    from tqdm import tqdm

    return tqdm(items, desc=label, delay=2, leave=False)
