"""Small linear systems, written out in JAX.

LAPACK's wrappers compile several times slower, and two batched calls of them that run at once
can block every thread of a small machine indefinitely.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee2jax.backend.runtime import EitherArray


def solve(a: EitherArray, b: EitherArray, min_pivot: float = 0.0) -> EitherArray:
    """X with `a` X = `b`, for one system or a stack, in NumPy or JAX. NaN where `a` is singular.

    A pivot of at most `min_pivot` counts as singular. NumPy reports no pivots, so there the
    criterion is an entry of the inverse of at least 1 / `min_pivot`.
    """
    if isinstance(a, jax.Array):
        return _solve_in_jax(a, b, min_pivot)
    if min_pivot:
        inverse = solve(a, _create_identity(a))
        is_regular = abs(inverse).max((-2, -1), keepdims=True) < 1 / min_pivot
        return np.where(is_regular, inverse @ b, np.nan)
    try:
        return np.linalg.solve(a, b)
    except np.linalg.LinAlgError:
        return np.array(list(map(solve, a, b))) if a.ndim > 2 else b * np.nan


def invert(matrix: EitherArray) -> EitherArray:
    """The inverse of one matrix or of a stack of them, after scaling the rows."""
    size = abs(matrix.diagonal(0, -2, -1))
    size = size + 1e-8 * abs(matrix).max(-1, initial=0.0)  # a user's may have 0 on the diagonal
    return solve(matrix / size[..., None], _create_identity(matrix)) / size[..., None, :]


def _create_identity(matrix: EitherArray) -> np.ndarray:
    """An identity matrix for each matrix of the stack `matrix`."""
    eye = np.eye(matrix.shape[-1])
    return eye if matrix.ndim == 2 else np.broadcast_to(eye, matrix.shape)


def is_positive_definite(matrix: EitherArray) -> EitherArray:
    """Whether a finite, symmetric matrix is positive definite."""
    if not isinstance(matrix, jax.Array):
        return np.linalg.eigvalsh(matrix)[..., 0] > 0

    def step(a: Array, k: Array) -> tuple[Array, Array]:
        return a - a[k][:, None] * a[k] / a[k, k], a[k, k] > 0

    return jax.lax.scan(step, matrix, jnp.arange(len(matrix)))[1].all()


def compute_inverse_root(matrix: EitherArray) -> EitherArray:
    """An R for which R'AR is the identity, for each symmetric A. Negative directions give −1."""
    xp = np if isinstance(matrix, np.ndarray) else jnp
    unit = xp.abs(matrix.diagonal(0, -2, -1))[..., None] ** -0.5
    matrix, size = unit * matrix * unit.mT, matrix.shape[-1]
    if xp is np:
        values, vectors = np.linalg.eigh(matrix)
        return unit * vectors / np.sqrt(np.maximum(np.abs(values), 1e-14))[..., None, :]

    def eliminate(stacked: Array, k: Array) -> tuple[Array, Array]:
        """Eigenvectors have no derivative at equal eigenvalues, so this is Cholesky's method."""
        column, row = stacked[..., k, None], stacked[..., k, None, :]
        pivot = row[..., k, None]
        root_column = column[..., size:, 0] / jnp.sqrt(jnp.maximum(abs(pivot[..., 0]), 1e-14))
        return stacked - column * row / pivot, root_column

    stacked = jnp.concatenate([matrix, jnp.broadcast_to(np.eye(size), matrix.shape)], -2)
    return unit * jnp.moveaxis(jax.lax.scan(eliminate, stacked, jnp.arange(size))[1], 0, -1)


def orthonormalize(columns: Array, tolerance: float) -> tuple[Array, Array]:
    """A triangular T for which T'`columns` has orthonormal rows, and the independent columns' mask.

    `columns` is (columns, rows). One whose residual on the earlier ones is at most `tolerance` of
    its norm is dependent, and gets the identity's column of T. The results have no derivative.
    """
    columns, count = jax.lax.stop_gradient(columns), len(columns)
    index, min_norms = jnp.arange(count), tolerance * jnp.linalg.norm(columns, axis=1)

    def project_out(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Any]:
        residuals, weights = state
        products = residuals @ residuals[k]
        is_independent = products[k] > min_norms[k] ** 2
        square = jnp.where(is_independent, products[k], 1.0)
        loadings = (products / square * (is_independent & (index > k)))[:, None]
        column = jnp.where(is_independent, weights[k] / jnp.sqrt(square), 1.0 * (index == k))
        state = residuals - loadings * residuals[k], weights - loadings * weights[k]
        return state, (column, is_independent)

    transposed, is_independent = jax.lax.scan(project_out, (columns, jnp.eye(count)), index)[1]
    return transposed.T, is_independent


@partial(jax.jit, static_argnums=2)
def _solve_in_jax(a: Array, b: Array, min_pivot: float) -> Array:
    eliminate = jnp.vectorize(partial(_eliminate, min_pivot=min_pivot), signature="(n,m)->(n,k)")
    return eliminate(jnp.concatenate([a, b], axis=-1))


def _eliminate(system: Array, min_pivot: float) -> Array:
    """X from [A, B] with A X = B, by Gauss–Jordan elimination. NaN if a pivot is too small."""
    size = len(system)
    index = jnp.arange(size)

    def step(k: Array, a: Array) -> Array:
        def get_row(row_index: Array) -> Array:
            return jax.lax.dynamic_index_in_dim(a, row_index, 0, allow_negative_indices=False)

        def get_column(rows: Array) -> Array:
            return jax.lax.dynamic_index_in_dim(rows, k, 1, allow_negative_indices=False)

        best = jnp.argmax(jnp.abs(get_column(a)[:, 0]) * (index >= k))
        pivot = get_column(get_row(best))
        lead = get_row(best) / jnp.where(jnp.abs(pivot) > min_pivot, pivot, jnp.nan)
        swapped = jnp.where((index == best)[:, None], get_row(k), a)
        return jnp.where((index == k)[:, None], lead, swapped - get_column(swapped) * lead)

    return jax.lax.fori_loop(0, size, step, system)[:, size:]
