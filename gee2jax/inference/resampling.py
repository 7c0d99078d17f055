"""Resampling of clusters: the jackknife, the bootstrap and the randomization test.

A jackknife or bootstrap resample is a frequency for each cluster. An allocation is an arm for each
cluster.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from typing import Any

import jax
import numpy as np

from gee2jax import limits
from gee2jax.backend.runtime import track_progress
from gee2jax.errors import check_count

RefitFunction = Callable[[float, np.ndarray], np.ndarray]
"""From a distance and some allocations' indices, of which 0 is the trial's, their statistics."""

_VALUES_PER_GENERATOR = 2**13
"""Seeding a generator takes as long as drawing this many values, so small resamples share one."""
_TIE_TOLERANCE = 1e-6
"""Statistics this close are equal: an allocation and its mirror image differ only by rounding."""
_MAX_DISTANCE, _DISTANCE_TOLERANCE = 1e3, 1e-4
"""The range and the tolerance of the search for an interval's limit, in standard errors."""


# The jackknife and the bootstrap


def plan_resampling(
    kind: str, clusters: int, arms: np.ndarray | None, draws: int, seed: int, parameters: int
) -> tuple[Callable[[np.ndarray], np.ndarray], int]:
    """The jackknife's or the bootstrap's frequencies as a function of indices, and their count."""
    if kind == "jackknife":
        return partial(build_jackknife_frequencies, clusters=clusters), clusters
    draws, seed = check_count("draws", draws, 10, limits.MAX_DRAWS), check_count("seed", seed, 0)
    limits.check_memory(f"draws: {draws:,} refits", 3 * draws * parameters, "Use fewer draws.")
    arm = np.zeros(clusters, int) if arms is None else arms
    return partial(draw_bootstrap_frequencies, arm=arm, seed=seed), draws


def build_jackknife_frequencies(indices: np.ndarray, clusters: int) -> np.ndarray:
    return (indices[:, None] != np.arange(clusters)).astype(float)


def draw_bootstrap_frequencies(indices: np.ndarray, arm: np.ndarray, seed: int) -> np.ndarray:
    """The bootstrap draws at `indices`. Each keeps every arm's number of clusters."""
    order, sizes = np.argsort(arm, kind="stable"), np.unique(arm, return_counts=True)[1]
    starts, counts = (sizes.cumsum() - sizes).repeat(sizes), sizes.repeat(sizes)
    group_size = max(_VALUES_PER_GENERATOR // len(arm), 1)
    groups, offsets = np.divmod(indices, group_size)
    frequencies = np.empty((len(indices), len(arm)))
    for group in np.unique(groups).tolist():
        uniform = np.random.default_rng([seed, group]).random((group_size, len(arm)))
        drawn = order[starts + (uniform * counts).astype(int)]
        drawn += len(arm) * np.arange(group_size)[:, None]
        totals = np.bincount(drawn.ravel(), minlength=drawn.size).reshape(drawn.shape)
        frequencies[groups == group] = totals[offsets[groups == group]]
    return frequencies


def map_in_batches(
    function: Callable[[np.ndarray], Any], count: int, batch: int, label: str
) -> Any:
    """Apply a function to the indices below `count`, a batch of one size at a time."""
    parts = [
        jax.device_get(function(np.arange(start, start + batch).clip(max=count - 1)))
        for start in track_progress(range(0, count, batch), label)
    ]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


def compute_jackknife_influence(refits: np.ndarray) -> np.ndarray:
    """Rows whose products sum to the covariance. A refit of NaN is assumed to be typical."""
    is_finite = np.isfinite(refits).all(1)
    influence = np.where(is_finite[:, None], refits[is_finite].mean(0) - refits, 0.0)
    return influence * np.sqrt((len(refits) - 1) / is_finite.sum())


def compute_bootstrap_covariance(refits: np.ndarray) -> np.ndarray:
    return np.atleast_2d(np.cov(refits, rowvar=False))


# The randomization test


def count_allocations(arms: np.ndarray, strata: np.ndarray) -> int:
    """How many allocations keep each stratum's number of clusters in each arm."""
    return math.prod(
        math.factorial(len(indices))
        // math.prod(map(math.factorial, np.bincount(arms[indices]).tolist()))
        for indices in _list_stratum_indices(strata)
    )


def enumerate_allocations(arms: np.ndarray, strata: np.ndarray) -> np.ndarray:
    allocations = arms[None]
    for indices in _list_stratum_indices(strata):
        orders = np.array(list(_generate_permutations(arms[indices])))
        allocations = np.repeat(allocations, len(orders), axis=0)
        allocations[:, indices] = np.tile(orders, (len(allocations) // len(orders), 1))
    return allocations


def draw_allocations(arms: np.ndarray, strata: np.ndarray, draws: int, seed: int) -> np.ndarray:
    allocations, generator = np.tile(arms, (draws, 1)), np.random.default_rng(seed)
    for indices in _list_stratum_indices(strata):
        allocations[:, indices] = generator.permuted(allocations[:, indices], axis=1)
    return allocations


def _list_stratum_indices(strata: np.ndarray) -> list[np.ndarray]:
    return [np.flatnonzero(strata == stratum) for stratum in np.unique(strata)]


def _generate_permutations(arms: np.ndarray) -> Iterator[np.ndarray]:
    """Each distinct permutation of `arms`."""
    first = arms.min()
    if not len(rest := arms[arms != first]):
        yield arms
        return
    others = list(_generate_permutations(rest))
    for indices in combinations(range(len(arms)), len(rest)):
        for other in others:
            order = np.full_like(arms, first)
            order[list(indices)] = other
            yield order


def flag_extreme(statistics: np.ndarray, observed: np.ndarray | None = None) -> np.ndarray:
    """Which statistics are as large as `observed`, which by default is the first of them.

    A failure counts, so it can only raise p.
    """
    size = np.abs(statistics[0] if observed is None else observed)
    return ~(np.abs(statistics) < size - _TIE_TOLERANCE * (1 + size))


def find_rejection_boundary(
    refits: RefitFunction, count: int, alpha: float, start: float, bound: float = math.inf
) -> float:
    """How many standard errors from the estimate the test begins to reject, on one side.

    As the tested value moves away, allocations drop out of the count one after another. So only
    those that drop out within the bracket are refitted. A last pass over them all confirms that
    the end is rejected. The search begins at `start`. The distance `bound` must be rejected.
    """
    max_extreme_count = math.floor(alpha * count + 1e-9)

    def flag_allocations(distance: float, mask: np.ndarray) -> np.ndarray:
        is_extreme, indices = np.zeros(count, bool), np.union1d(0, np.flatnonzero(mask))
        is_extreme[indices] = flag_extreme(refits(distance, indices))
        return is_extreme

    full_mask = np.ones(count, bool)
    near, at_near, far = 0.0, full_mask, min(start, bound)
    while True:
        while (at_far := flag_allocations(far, at_near)).sum() > max_extreme_count:
            near, at_near, far = far, at_far, min(max(1.5 * far, 1.0), bound)
            if near >= bound:
                return bound
            if far > _MAX_DISTANCE:
                return math.inf
        while far - near > _DISTANCE_TOLERANCE * max(1.0, near):
            middle = (near + far) / 2
            at_middle = at_far | flag_allocations(middle, at_near & ~at_far)
            if at_middle.sum() > max_extreme_count:
                near, at_near = middle, at_middle
            else:
                far, at_far = middle, at_middle
        if (at_near := flag_allocations(far, full_mask)).sum() <= max_extreme_count:
            return far
        near, far = far, min(1.5 * far, bound)
