"""Derivatives of a root with respect to its data, from the implicit function theorem.

They do not depend on a solver's steps, so no loop is differentiated.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jaxtyping import PyTree

from gee2jax.backend.runtime import EitherArray, library_settings
from gee2jax.solvers.linear import invert

Data = TypeVar("Data")


class ImplicitRoot(NamedTuple):
    params: Array
    outputs: PyTree = ()
    """A differentiable function of the root and the data, which the solver evaluated."""
    diagnostics: PyTree = ()
    """Results whose derivatives are zero, such as the status and the number of steps."""


def solve_implicitly(
    solve: Callable[[Data, EitherArray], ImplicitRoot],
    compute_total: Callable[[Array, Data], Array],
    data: Data,
    start: Array | None,
    compute_outputs: Callable[[Array, Data], PyTree] = lambda params, data: (),
) -> ImplicitRoot:
    """`solve(data, start)`, which finds a root of `compute_total(params, data)`.

    The result is differentiable in the pytree `data`, so the functions must close over no traced
    array. `compute_outputs(params, data)` defines `ImplicitRoot.outputs` for their derivatives.
    """
    differentiable = jax.custom_jvp(lambda data, start: solve(data, start))

    @differentiable.defjvp
    @library_settings()
    def differentiate(primals: Any, tangents: Any) -> tuple[ImplicitRoot, ImplicitRoot]:
        (data, _), (data_tangent, _), root = primals, tangents, differentiable(*primals)
        bread = -jax.jacfwd(compute_total)(root.params, data)
        _, total_tangent = jax.jvp(partial(compute_total, root.params), (data,), (data_tangent,))
        params_tangent = invert(bread) @ total_tangent
        _, outputs_tangent = jax.jvp(
            compute_outputs, (root.params, data), (params_tangent, data_tangent)
        )
        zeros = jax.tree.map(_create_zero_tangent, root.diagnostics)
        return root, ImplicitRoot(params_tangent, outputs_tangent, zeros)

    return differentiable(data, start)


def attach_implicit_derivatives(
    compute_total: Callable[[Array, Data], Array], data: Data, root: Array
) -> Array:
    """A known `root` of `compute_total(params, data)`, as a differentiable function of `data`."""
    return solve_implicitly(
        lambda _, params: ImplicitRoot(params), compute_total, data, root
    ).params


def _create_zero_tangent(primal: Array) -> Array:
    is_float = jnp.issubdtype(primal.dtype, jnp.floating)
    return jnp.zeros(primal.shape, primal.dtype if is_float else jax.dtypes.float0)


def isolate_failures(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, whose result has `converged`, with a cotangent rule for when that is false.

    Reverse mode multiplies a failed fit's NaN derivatives by its cotangent, which gives NaN even
    if the caller masked that fit. Here a cotangent of 0 gives 0, and any other gives NaN.
    """

    def call_isolated(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)

        def call_flat(*leaves: Any) -> Any:
            return function(*jax.tree.unflatten(structure, leaves))

        @library_settings()
        def differentiate(primals: Any, tangents: Any) -> tuple[Any, Any]:
            indices = [k for k, leaf in enumerate(tangents) if not isinstance(leaf, SymbolicZero)]

            def call_perturbed(*values: Any) -> Any:
                replaced = dict(zip(indices, values, strict=True))
                return call_flat(*(replaced.get(k, leaf) for k, leaf in enumerate(primals)))

            result, linear_map = jax.linearize(call_perturbed, *(primals[k] for k in indices))
            output = linear_map(*(jnp.where(result.converged, tangents[k], 0) for k in indices))
            total = sum(tangents[k].sum() for k in indices)
            return result, jax.tree.map(
                lambda leaf: _add_failure_term(leaf, total, result.converged), output
            )

        wrapped = jax.custom_jvp(call_flat)
        wrapped.defjvp(differentiate, symbolic_zeros=True)
        return wrapped(*leaves)

    return call_isolated


def _add_failure_term(tangent: Array, total: Array | int, converged: Array) -> Array:
    """`tangent` plus 0. The transpose sends NaN to `total` for a failed fit's nonzero cotangent."""
    if tangent.dtype == jax.dtypes.float0:
        return tangent
    # This is JAX's one way to state a transpose that also works under vmap and forward mode.
    return tangent + jax.lax.custom_linear_solve(
        lambda vector: vector,
        jnp.broadcast_to(total, tangent.shape),
        solve=lambda _, vector: jnp.zeros_like(vector),
        transpose_solve=lambda _, vector: jnp.where(converged | (vector == 0), 0.0, jnp.nan),
    )
