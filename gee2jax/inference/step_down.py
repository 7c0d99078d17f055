"""Randomization statistics of many outcomes, and Westfall and Young's step-down p-values."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gee2jax.inference.resampling import flag_extreme

StatisticFunction = Callable[[np.ndarray, slice], np.ndarray]
"""From some outcomes' indices and a range of allocations to (outcomes, allocations) statistics."""

_MAX_BLOCK_STATISTICS = 2**16
_VARIANCE_RATIOS = np.array([0, *4.0 ** np.arange(-1, 4)])
"""The candidates for a mean's variance between clusters over that within an average cluster."""


def compute_step_down(
    compute_statistics: StatisticFunction, outcome_count: int, allocation_count: int, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each outcome's p-value and its adjusted p-value, reading `width` allocations at a time.

    Allocation 0 is the trial's. A statistic of NaN counts as extreme.
    """
    observed = abs(compute_statistics(np.arange(outcome_count), slice(1)))
    order, width = np.argsort(observed[:, 0], kind="stable"), min(width, allocation_count)
    counts, height = np.zeros((2, outcome_count)), max(_MAX_BLOCK_STATISTICS // width, 1)
    for start in range(0, allocation_count, width):
        maxima: np.ndarray | float = 0.0
        for indices in np.split(order, range(height, outcome_count, height)):
            sizes = abs(compute_statistics(indices, slice(start, start + width)))
            counts[0, indices] += flag_extreme(sizes, observed[indices]).sum(1)
            for row in sizes:
                maxima = np.maximum(row, maxima, out=row)
            counts[1, indices] += flag_extreme(sizes, observed[indices]).sum(1)
    counts[1, order[::-1]] = np.maximum.accumulate(counts[1, order[::-1]])
    return counts[0] / allocation_count, counts[1] / allocation_count


class ClusterScores(NamedTuple):
    """Each cluster's score and information for its level, without any effect: (outcomes, clusters).

    Neither depends on the allocation, so any function of them gives an exact test.
    """

    residuals: np.ndarray
    information: np.ndarray

    def center_within_strata(self, strata: np.ndarray) -> "ClusterScores":
        """`strata` has each cluster's code, from 0 up."""
        order = np.argsort(strata, kind="stable")
        starts = np.flatnonzero(np.diff(strata[order], prepend=-1))
        residuals, information = (np.add.reduceat(array[:, order], starts, 1) for array in self)
        means = residuals / information.clip(1e-300)
        return self._replace(residuals=self.residuals - self.information * means[:, strata])

    def weight_by_precision(self, strata: np.ndarray) -> "ClusterScores":
        """With the weights of the most likely `_VARIANCE_RATIOS`, for normal random intercepts."""
        is_present = self.information > 0
        counts = is_present.sum(1, keepdims=True)
        relative = self.information / self.information.sum(1, keepdims=True) * counts

        def reweight(ratio: np.ndarray | float) -> ClusterScores:
            return ClusterScores(*(array / (1 + ratio * relative) for array in self))

        def compute_deviance(ratio: float) -> np.ndarray:
            residuals, information = reweight(ratio).center_within_strata(strata)
            squares = (residuals**2 / np.where(is_present, information, np.inf)).sum(1)
            return counts[:, 0] * np.log(squares + 1e-300) + np.log1p(ratio * relative).sum(1)

        best = np.argmin([*map(compute_deviance, _VARIANCE_RATIOS)], axis=0)
        return reweight(_VARIANCE_RATIOS[best, None])

    def compute_statistics(self, indices: np.ndarray, indicators: np.ndarray) -> np.ndarray:
        """The root of the score test's χ² that the arms have one level: (outcomes, allocations).

        `indicators` is (arms, clusters, allocations). The variance is the sandwich at the null fit.
        """
        residuals, information = self.residuals[indices], self.information[indices]
        squares = residuals**2
        squares += 1e-12 * squares.mean(1, keepdims=True) + 1e-100  # no arm's variance is 0
        totals, weights, variances = (a @ indicators for a in (residuals, information, squares))
        ratios, precisions = totals / variances, weights / variances
        common = (ratios * weights).sum(0) ** 2 / (precisions * weights).sum(0)
        return np.sqrt(abs((ratios * totals).sum(0) - common))
