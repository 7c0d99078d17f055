"""Inverses and eigenvalues of many small symmetric matrices, inside a compiled function.

LAPACK's wrappers compile several times slower, and two batched calls of them that run at once can
block every thread of a small machine indefinitely.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Float, Int

T = TypeVar("T")
Matrices: TypeAlias = Float[Array, "count n n"]

_PANEL_WIDTH = 8
"""Larger matrices are swept this many pivots at a time, so that products do most of the work."""
_SQUARING_COUNT = 40
_MIN_SHARED_SIZE = 17
"""Smaller matrices cost less to invert than the search for equal ones costs to compile and run."""
_MAX_BATCH_COUNT = 16


@jax.disable_jit(False)  # which would unroll the loop
def sweep(matrices: Matrices) -> tuple[Matrices, Bool[Array, " count"]]:
    """The inverses, by Goodnight's sweep, and which are positive definite. It has no derivative."""
    a, size = jax.lax.stop_gradient(matrices), matrices.shape[1]
    if size == 1:
        return 1 / a, a[:, 0, 0] > 0
    width = _PANEL_WIDTH if size > 2 * _PANEL_WIDTH else 1
    if extra := -size % width:
        rest = jnp.diag(1.0 * (jnp.arange(size + extra) >= size))
        inverses, definite = sweep(jnp.pad(a, ((0, 0), (0, extra), (0, extra))) + rest)
        return inverses[:, :size, :size], definite
    index = jnp.arange(size)

    def sweep_panel(k: Array, state: tuple[Matrices, Array]) -> tuple[Matrices, Array]:
        a, definite = state
        rows = jax.lax.dynamic_slice_in_dim(a, k * width, width, 1)
        pivot, positive = sweep(jax.lax.dynamic_slice_in_dim(rows, k * width, width, 2))
        is_pivot = index // width == k
        rows = jnp.where(is_pivot, -1.0 * (index % width == jnp.arange(width)[:, None]), rows)
        rest = jnp.where(is_pivot | is_pivot[:, None], 0.0, a)
        return rest - multiply_batches(rows.mT, multiply_batches(pivot, rows)), definite & positive

    swept, definite = jax.lax.fori_loop(0, size // width, sweep_panel, (a, jnp.ones(len(a), bool)))
    return -swept, definite


def multiply_batches(a: Float[Array, "count n k"], b: Float[Array, "count k m"]) -> Array:
    return a * b if a.shape[2] == 1 else a @ b


def solve_with_inverses(
    matrices: Matrices, inverses: Matrices, b: Float[Array, "count n m"]
) -> Array:
    """A⁻¹b from inverses that are known, with its derivatives in A and in b."""
    return jax.lax.custom_linear_solve(
        lambda x: multiply_batches(matrices, x),
        b,
        lambda _, y: multiply_batches(inverses, y),
        symmetric=True,
    )


@jax.custom_jvp
def attach_inverse_derivative(matrices: Matrices, inverses: Matrices) -> Matrices:
    """`inverses`, differentiable as the inverses of `matrices`. The value costs no product."""
    return inverses


@attach_inverse_derivative.defjvp
def _differentiate_inverse(
    primals: tuple[Matrices, Matrices], tangents: tuple[Matrices, Matrices]
) -> tuple[Matrices, Matrices]:
    inverses = attach_inverse_derivative(*primals)
    return inverses, -multiply_batches(inverses, multiply_batches(tangents[0], inverses))


@jax.disable_jit(False)
def compute_if(condition: Bool[Array, ""], function: Callable[[], T], default: T) -> T:
    """`function()` if `condition`, else `default`. It has no reverse-mode derivative.

    Under `vmap`, `lax.cond` always runs `function`. This runs it only if some member needs it.
    """
    return jax.lax.while_loop(
        lambda state: state[0], lambda _: (jnp.array(False), function()), (condition, default)
    )[1]


def compute_rarely(condition: Bool[Array, ""], function: Callable[..., T], *operands: Array) -> T:
    """`function(*operands)` if `condition`, else zeros. It has no derivative.

    Under `vmap` the members take turns, so only those that need `function` pay for it.
    """
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *operands))
    choose = sequential_vmap(
        lambda condition, operands, zeros: jax.lax.cond(
            condition, lambda: function(*operands), lambda: zeros
        )
    )
    return choose(condition, jax.lax.stop_gradient(operands), zeros)


@jax.disable_jit(False)
def map_distinct(
    function: Callable[..., T], operands: Sequence[Matrices], keys: Float[Array, "count k"] | None
) -> T:
    """`function(*operands)`, evaluated once for each distinct row of `keys`. It has no derivative.

    `function` must act on each index of the first axis independently, and equal keys must imply
    equal operands. Shapes are static: only the number of batches depends on the keys.
    """
    operands = jax.lax.stop_gradient(operands)
    count, size = operands[0].shape[:2]
    if keys is None or size < _MIN_SHARED_SIZE:
        return function(*operands)
    representatives, labels = _label_equal_rows(jax.lax.stop_gradient(keys))
    batch_size = -(-count // _MAX_BATCH_COUNT)

    def evaluate_batch(batch_index: Array, results: T) -> T:
        start = jnp.minimum(batch_index * batch_size, count - batch_size)
        indices = jax.lax.dynamic_slice_in_dim(representatives, start, batch_size)
        return jax.tree.map(
            lambda result, batch: jax.lax.dynamic_update_slice_in_dim(result, batch, start, 0),
            results,
            function(*(operand[indices] for operand in operands)),
        )

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *operands))
    results = jax.lax.fori_loop(0, labels.max() // batch_size + 1, evaluate_batch, zeros)
    return jax.tree.map(lambda result: result[labels], results)


def _label_equal_rows(
    keys: Float[Array, "count k"],
) -> tuple[Int[Array, " count"], Int[Array, " count"]]:
    """The index of one row for each label, padded with 0, and each row's label.

    Rows are sorted by a hash and then compared exactly, so a collision can only split a label.
    """
    order = jnp.argsort((keys * jnp.sin(1.0 + jnp.arange(keys.shape[1]) ** 2)).sum(1))
    sorted_keys = keys[order]
    sorted_labels = jnp.cumsum(jnp.append(False, (sorted_keys[1:] != sorted_keys[:-1]).any(1)))
    zeros = jnp.zeros_like(order)
    return zeros.at[sorted_labels].max(order), zeros.at[order].set(sorted_labels)


@jax.disable_jit(False)
def compute_min_eigenvalue(a: Matrices) -> Float[Array, "count 1 1"]:
    """Of matrices whose eigenvalues are real, by repeated squaring of a shift of each."""
    if a.shape[1] == 1:
        return a
    eye, shift = jnp.eye(a.shape[1]), abs(a).sum((1, 2), keepdims=True)

    def square_once(k: Array, state: tuple[Matrices, Array]) -> tuple[Matrices, Array]:
        trace = (state[0] * eye).sum((1, 2), keepdims=True)
        unit = state[0] / trace
        return unit @ unit, state[1] + jnp.log(trace) * 0.5**k

    _, logarithm = jax.lax.fori_loop(0, _SQUARING_COUNT, square_once, (shift * eye - a, 0 * shift))
    return shift - jnp.exp(logarithm)
