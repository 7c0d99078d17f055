"""Random draws that the simulators share: generators, cluster sizes and correlated outcomes."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gee2jax import limits
from gee2jax.errors import DataError, check_count, is_integer_valued


def expit(eta: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-eta))


def make_generator(seed: int | np.random.Generator) -> np.random.Generator:
    if not isinstance(seed, np.random.Generator):
        seed = check_count("seed", seed, 0)
    return np.random.default_rng(seed)


def draw_cluster_sizes(
    rng: np.random.Generator, cluster_count: int, sizes: ArrayLike
) -> np.ndarray:
    """One size for all, a tuple (least, most) to draw from uniformly, or a size per cluster."""
    size_array = np.asarray(sizes)
    is_range = size_array.shape == (2,) and (isinstance(sizes, tuple) or cluster_count != 2)
    if (
        not all(map(is_integer_valued, size_array.ravel().tolist()))
        or not (is_range or size_array.shape in ((), (cluster_count,)))
        or size_array.min() < 1
        or (is_range and size_array[0] > size_array[1])
    ):
        raise DataError(
            f"sizes: give a positive whole number, a pair (least, most), or {cluster_count} sizes, "
            f"not {sizes!r}."
        )
    size_array = size_array.astype(int)
    limits.check_memory(
        f"A trial of {cluster_count:,} clusters",
        12 * cluster_count * size_array.mean(),
        "Use fewer or smaller clusters.",
    )
    return (
        rng.integers(size_array[0], size_array[1] + 1, cluster_count)
        if is_range
        else np.broadcast_to(size_array, cluster_count)
    )


def correlated_binary(
    chance: Any, icc: Any, cluster: Any, seed: int | np.random.Generator = 0
) -> np.ndarray:
    """Binary draws with given means and one correlation within each cluster (Parzen's method).

    Args:
        chance: Each row's mean.
        icc: The correlation: one number, or one per row that is constant within clusters.
        cluster: Each row's cluster id.
        seed: A seed, or a NumPy generator.

    Returns:
        An array of 0.0 and 1.0, with a value for each row.

    Examples:
        >>> cluster = np.repeat(np.arange(2000), 10)
        >>> y = gj.simulate.correlated_binary(np.full(len(cluster), 0.3), 0.1, cluster)
        >>> round(float(y.mean()), 1)
        0.3
    """
    rng, chance = make_generator(seed), np.asarray(chance, float)
    code, ids = pd.factorize(np.asarray(cluster))
    if chance.shape != code.shape or code.min() < 0 or not ((chance > 0) & (chance < 1)).all():
        raise DataError(
            "correlated_binary: give each row a cluster id, and a probability between 0 and 1."
        )
    rho = np.zeros(len(ids))
    min_probability = np.ones(len(ids))
    max_probability = np.zeros(len(ids))
    rho[code] = icc
    np.minimum.at(min_probability, code, chance)
    np.maximum.at(max_probability, code, chance)
    low = -np.sqrt(min_probability / (1 - min_probability))
    high = np.sqrt((1 - max_probability) / max_probability)
    if (is_infeasible := ~((rho >= 0) & (rho < -low * high))).any():
        raise DataError(
            f"icc: {rho[is_infeasible][0]:.3g} cannot be attained in {is_infeasible.sum():,} "
            f"clusters (first: {ids[is_infeasible][0]}, whose probabilities allow 0 to "
            f"{(-low * high)[is_infeasible][0]:.3g}). Lower it, or narrow the range of the "
            "probabilities."
        )
    k = (-low * high - rho) / ((high - low) * rho.clip(1e-12))
    shift = low + (high - low) * rng.beta(-low * k, high * k)
    return (rng.random(len(code)) < chance + shift[code] * np.sqrt(chance * (1 - chance))).astype(
        float
    )
