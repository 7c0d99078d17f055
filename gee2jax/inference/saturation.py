"""Directions of the coefficients that one cluster determines.

The model fits that cluster exactly along such a direction, so no residual shows its variance. A
contrast that rests on one has no standard error.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee2jax.backend.matrices import compute_if
from gee2jax.backend.runtime import EitherArray, get_namespace, multiply_matrices
from gee2jax.solvers import linear

_MAX_VARIANCE_FRACTION = 0.2
"""A mean over many clusters takes less than this from any one, and keeps its standard error."""
_UNIT_LEVERAGE = 1 - 1e-9
_RIDGE, _MIN_DEPENDENCE, _MIN_TRACE = 1e-9, 1e-4, 0.999


class Saturation(NamedTuple):
    transform: np.ndarray
    """From a contrast's gradient to coordinates in which its squared norm is its variance."""
    directions: dict[Any, np.ndarray]
    """By cluster id, orthonormal columns in those coordinates."""
    max_variance_fraction: float = _MAX_VARIANCE_FRACTION

    def affects(self, gradients: np.ndarray) -> np.ndarray:
        """Whether one cluster has over `max_variance_fraction` of each contrast's variance."""
        whitened = gradients @ self.transform
        variances = [((whitened @ columns) ** 2).sum(-1) for columns in self.directions.values()]
        return np.asarray(np.max(variances, 0) > self.max_variance_fraction * (whitened**2).sum(-1))


def has_two_bases(
    x: np.ndarray, cluster: np.ndarray, global_sum: Callable[[np.ndarray], np.ndarray]
) -> bool:
    """Whether two disjoint sets of clusters each have full rank, so that none has unit leverage.

    A sample of the rows can show this. `global_sum` sums over processes.
    """
    is_first = cluster * 0.6180339887 % 1 < 0.5
    spectra = np.linalg.eigvalsh(
        global_sum(np.array([p.T @ p for p in (x[is_first], x[~is_first])]))
    )
    return bool((spectra[:, 0] > 1e-8 * spectra[:, -1]).all())


def find_saturation(
    x: np.ndarray, cluster: np.ndarray, ids: Any, gather: Callable[[Any], list[Any]]
) -> Saturation | None:
    """From a design's rows, with `cluster` ascending. None if no cluster has unit leverage.

    `gather` lists a value from each process that holds some of the clusters.
    """
    transform = np.linalg.pinv(np.linalg.qr(np.vstack(gather(np.linalg.qr(x, "r"))), "r"))
    q, directions = x @ transform, []
    for index in np.flatnonzero(np.bincount(cluster, (q * q).sum(1)) > _UNIT_LEVERAGE):
        rows = q[slice(*np.searchsorted(cluster, [index, index + 1]))]
        values, vectors = np.linalg.eigh(rows.T @ rows)
        if values[-1] > _UNIT_LEVERAGE:
            directions.append((ids[index], vectors[:, values > _UNIT_LEVERAGE]))
    directions_by_id = dict(pair for part in gather(directions) for pair in part)
    return Saturation(transform, directions_by_id) if directions_by_id else None


def find_hat_saturation(hat: np.ndarray, ids: Sequence[Hashable]) -> Saturation | None:
    """From each cluster's A⁻¹A_i, in coordinates where every parameter has unit size.

    General equations have no working variance, so any dependence on the cluster counts.
    """
    directions, identity = {}, np.eye(hat.shape[-1])
    for index in np.flatnonzero(np.abs(hat).sum(-1).max(-1) > 1 - 1e-6):
        _, values, vectors = np.linalg.svd(identity - hat[index])
        if values[-1] < 1e-8:
            directions[ids[int(index)]] = vectors[values < 1e-8].T
    return Saturation(identity, directions, 1e-12) if directions else None


def flag_saturated(bread: Array, breads: Array, contrasts: Array, has_variance: bool) -> Array:
    """`Saturation.affects` inside a trace, from A and each cluster's A_i.

    `has_variance` says that A⁻¹ is a working variance. If not, any dependence on a cluster counts.
    """
    bread, breads, contrasts = jax.lax.stop_gradient((bread, breads, contrasts))
    inverse = linear.invert(bread)

    def flag_contrasts() -> Array:
        # ε((1 + ε)I − H)⁻¹ tends to the projection on the eigenvectors of H whose eigenvalue is 1.
        shifted = (1 + _RIDGE) * np.eye(len(bread)) - multiply_matrices(inverse, breads)
        projected = contrasts @ (_RIDGE * linear.invert(shifted))
        if not has_variance:
            return abs(projected).max((0, 2)) > _MIN_DEPENDENCE * abs(contrasts).max(1)
        weights = contrasts @ inverse.T
        variances = (projected * weights).sum(2).max(0)
        return variances > _MAX_VARIANCE_FRACTION * (contrasts * weights).sum(1)

    has_high_leverage = (breads * inverse.T).sum((1, 2)).max() > _MIN_TRACE
    return compute_if(has_high_leverage, flag_contrasts, jnp.zeros(len(contrasts), bool))


def mask_covariance(covariance: EitherArray, is_saturated: EitherArray) -> EitherArray:
    """With NaN in the rows and columns of the saturated coefficients."""
    return get_namespace(covariance).where(is_saturated | is_saturated[:, None], np.nan, covariance)
