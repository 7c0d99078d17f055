"""All the differentiation that the equations need. Every derivative here is JAX's own."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from gee2jax.backend.blocks import Group, Local, Projection, Scalar, join_groups

T = TypeVar("T")
Extra = TypeVar("Extra")


def compute_cluster_jacobians(
    function: Callable[[T], tuple[tuple[Group, ...], Extra]], inputs: T
) -> tuple[Local, T, Extra]:
    """Each cluster's equations, their Jacobian in each input, and whatever else is returned.

    A Jacobian is (clusters, equations, coefficients). Clusters are independent, so one backward
    pass for each equation serves them all. The function gives its equations in groups, and each
    group's passes visit only what that group depends on. A `Projection`'s passes start from its
    basis columns, which saves multiplying those by unit vectors.
    """

    def compute_outputs(inputs: T) -> tuple[list[Array], tuple[tuple[Group, ...], Extra]]:
        groups, extra = function(inputs)
        return [g.rows if isinstance(g, Projection) else g for g in groups], (groups, extra)

    _, linear, (groups, extra) = jax.linearize(compute_outputs, inputs, has_aux=True)

    def differentiate_group(index: int, group: Group) -> T:
        backward = jax.linear_transpose(lambda tangents: linear(tangents)[index], inputs)
        if isinstance(group, Projection):
            return jax.vmap(lambda column: backward(column)[0], 1, 1)(group.basis)
        if group.shape[1] == 1:
            return jax.tree.map(lambda a: a[:, None], backward(jnp.ones(group.shape))[0])
        unit_vectors = np.eye(group.shape[1])
        return jax.vmap(lambda u: backward(jnp.broadcast_to(u, group.shape))[0], 0, 1)(unit_vectors)

    by_group = [differentiate_group(*pair) for pair in enumerate(groups)]
    jacobians = jax.tree.map(lambda *rows: jnp.concatenate(rows, axis=1), *by_group)
    return join_groups(groups), jacobians, extra


def compute_value_and_slope(function: Callable[[Array], T], x: Array) -> tuple[T, T]:
    """An elementwise function's results, and their derivatives."""
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


@jax.custom_jvp
def stop_gradient_unless(value: Array, keep: Scalar) -> Array:
    """The same value, whose derivative stays if `keep` is 1, and vanishes if it is 0.

    Unlike `stop_gradient`, it leaves whole a derivative that is taken of that derivative, as when
    a caller differentiates a standard error.
    """
    return value


stop_gradient_unless.defjvp(lambda primals, tangents: (primals[0], primals[1] * tangents[0]))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def apply_elementwise(function: Callable[..., T], others: Any, *x: Array) -> T:
    """`function(others, *x)`, whose derivative in each x is computed once, not in every pass."""
    return function(others, *x)


@partial(apply_elementwise.defjvp, symbolic_zeros=True)
def _differentiate_elementwise(function: Any, primals: Any, tangents: Any) -> Any:
    (leaves, structure), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    active = [k for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    first_x, parts = len(leaves) - len(primals[1:]), []

    def evaluate_at(indices: list[int], *values: Array) -> Any:
        replacements = dict(zip(indices, values, strict=True))
        return function(
            *jax.tree.unflatten(structure, [replacements.get(*a) for a in enumerate(leaves)])
        )

    for k in (k for k in active if k >= first_x):
        results, slopes = compute_value_and_slope(partial(evaluate_at, [k]), leaves[k])
        slopes = jax.lax.optimization_barrier(slopes)  # or XLA repeats them in every pass
        parts.append(jax.tree.map(changes[k].__mul__, slopes))
    if others := [k for k in active if k < first_x]:
        arguments = [leaves[k] for k in others], [changes[k] for k in others]
        results, tangent = jax.jvp(partial(evaluate_at, others), *arguments)
        parts.append(tangent)
    return results, jax.tree.map(lambda first, *rest: sum(rest, first), *parts)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def compute_powers(base: Float[Array, "n ..."], count: int) -> Float[Array, "n count ..."]:
    """base^0 to base^(count − 1), by repeated squaring."""
    exponent, base = np.arange(count).reshape(-1, *[1] * (base.ndim - 1)), base[:, None]
    result = jnp.where(exponent & 1 == 1, base, 1.0)
    for bit in range(1, (count - 1).bit_length()):
        base = base * base
        result = result * jnp.where((exponent >> bit) & 1 == 1, base, 1.0)
    return result


@compute_powers.defjvp
def _differentiate_powers(count: int, primals: Any, tangents: Any) -> Any:
    """One product, in place of one for each squaring."""
    result = compute_powers(primals[0], count)
    exponent = np.arange(count, dtype=float).reshape(-1, *[1] * (result.ndim - 2))
    return result, exponent * jnp.roll(result, 1, axis=1) * tangents[0][:, None]
