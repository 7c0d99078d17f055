"""Whether the arms' cluster sizes differ by design, and not by chance. It runs in NumPy or JAX."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from gee2jax.backend.matrices import compute_rarely
from gee2jax.backend.runtime import EitherArray, get_namespace

_MIN_SIZE_RATIO = 1.1
"""Mean sizes that differ by a smaller factor cause a negligible bias."""
_SIZE_SIGNIFICANCE, _SEPARATION_SIGNIFICANCE = 0.001, 0.03
_MAX_PERMUTED_P_VALUE = 0.02
"""A larger p-value from the chi-square approximation needs no permutation test."""
_PERMUTATION_COUNT, _MAX_PERMUTED_CLUSTERS = 5000, 200


def has_sizes_by_arm(
    indicators: Float[EitherArray, "clusters arms"], sizes: Float[EitherArray, " clusters"]
) -> Bool[EitherArray, ""]:
    """If so, an augmentation must not put every cluster, at its own size, in every arm.

    A cluster whose `indicators` are all 0 does not count.
    """
    xp = get_namespace(indicators, sizes)
    means = sizes @ indicators / indicators.sum(0)
    is_unequal = means.max() >= _MIN_SIZE_RATIO * means.min()
    if xp is np and not is_unequal:
        return is_unequal
    in_small, in_large = (indicators[:, arm] > 0 for arm in (means.argmin(), means.argmax()))
    is_significant = _compute_kruskal_p_value(indicators, sizes) < _SIZE_SIGNIFICANCE
    return is_unequal & (_are_separated(sizes, in_small, in_large) | is_significant)


def _import_special(xp: ModuleType) -> ModuleType:
    from scipy import special  # slow to import

    return special if xp is np else jax.scipy.special


def _are_separated(sizes: EitherArray, in_small: EitherArray, in_large: EitherArray) -> EitherArray:
    """Whether a gap sets the arms apart, which shows a design in a trial too small for a test."""
    xp, small_count, large_count = get_namespace(sizes), in_small.sum(), in_large.sum()
    below, above = xp.where(in_small, sizes, 0).max(), xp.where(in_large, sizes, np.inf).min()
    counts = 1.0 + xp.stack([small_count, large_count, small_count + large_count])
    chance = 2 * xp.exp(_import_special(xp).gammaln(counts) @ np.array([1.0, 1.0, -1.0]))
    has_gap = (above >= 1.5 * below) & (small_count + large_count <= _MAX_PERMUTED_CLUSTERS)
    return xp.where(
        (below == 1) & (above > 1),
        (xp.minimum(small_count, large_count) > 2) | (small_count > large_count),
        has_gap & (chance < _SEPARATION_SIGNIFICANCE),
    )


def _compute_kruskal_p_value(indicators: EitherArray, sizes: EitherArray) -> EitherArray:
    """The p-value of Kruskal and Wallis's test: by permutation, unless it is plainly large."""
    xp, is_counted, counts = get_namespace(sizes), indicators.any(1), indicators.sum(0)
    ordered = xp.sort(xp.where(is_counted, sizes, np.inf))
    ranks = ordered.searchsorted(sizes, "left") + ordered.searchsorted(sizes, "right")
    ranks = is_counted * (ranks - counts.sum())
    ranks = ranks / xp.sqrt(ranks @ ranks / (counts.sum() - 1))
    statistic = ((ranks @ indicators) ** 2 / counts).sum()
    approximate = _import_special(xp).gammaincc((len(counts) - 1) / 2, statistic / 2)
    if len(sizes) > _MAX_PERMUTED_CLUSTERS:
        return approximate
    is_small, operands = approximate <= _MAX_PERMUTED_P_VALUE, (indicators, ranks, statistic)
    if xp is np:
        return _permute_ranks(*operands) if is_small else approximate
    return jnp.where(is_small, compute_rarely(is_small, _permute_ranks, *operands), approximate)


def _permute_ranks(
    indicators: EitherArray, ranks: EitherArray, statistic: EitherArray
) -> EitherArray:
    """The fraction of permutations whose statistic is at least `statistic`."""
    xp, is_counted = get_namespace(ranks), indicators.any(1)
    indices = np.tile(np.arange(len(ranks), dtype=np.int16), (_PERMUTATION_COUNT, 1))
    permutations = np.random.default_rng(0).permuted(indices, axis=1)
    counted_indicators = indicators[xp.argsort(~is_counted, stable=True)]
    assigned = counted_indicators[is_counted[permutations].cumsum(1) - 1]
    totals = (ranks[permutations][..., None] * assigned).sum(1)
    return ((totals**2 / indicators.sum(0)).sum(1) >= statistic - 1e-9).mean(dtype=float)
