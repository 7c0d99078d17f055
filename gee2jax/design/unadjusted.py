"""The variance and the correlations that an adjusted fit's outcomes have without its covariates.

Let μ be a row's fitted mean, and m its mean under the plan's model, which has only the arm, the
period and the offset. With s = √(v(μ)/v(m)) and d = (μ − m)/√v(m), a residual from m has the scale
φ·E[s²] + E[d²], and two of them have the covariance φρ·E[s s'] + E[d d'].
"""

from typing import NamedTuple

import numpy as np

from gee2jax.postestimation.means import compute_row_moments, iterate_predictors
from gee2jax.postestimation.record import FitRecord

_NEWTON_STEPS = 8


class VarianceDecomposition(NamedTuple):
    """Averages of s² and d² over members, or of s s' and d d' over a class of pairs."""

    residual_factor: np.ndarray
    explained: np.ndarray

    def compute_total(self, residual: np.ndarray | float) -> np.ndarray:
        return np.asarray(residual * self.residual_factor + self.explained)


class _ScaledResiduals(NamedTuple):
    """For each analysed row, in units of the root of the family's variance function."""

    unadjusted: np.ndarray
    adjusted: np.ndarray
    within_row_variance: np.ndarray
    """The variance among a row's own members, where it holds a count of events."""


class UnadjustedModel:
    """`cells` numbers the analysed rows' groups, each of which has one mean in the plan's model."""

    def __init__(self, record: FitRecord, cells: np.ndarray) -> None:
        study = record.study
        self._global_sum, self._members = study.table.global_sum, study.count_members()
        chunks = iterate_predictors(record, study.marginal.mean, None, np.arange(len(study.table)))
        eta = np.concatenate([eta for _, _, eta in chunks])
        offset = 0.0 if study.offset is None else study.offset
        self._record, self._cells, self._eta, self._offset = record, cells, eta, offset
        self._weights = study.prior_weights
        self.levels = self._average_by_group(cells, eta)
        """Each cell's linear predictor in the plan's model, without the offset."""
        self.has_covariates = not study.table.global_all(
            np.abs(eta - self.levels[cells]).max() <= 1e-9 * np.abs(eta).max()
        )
        self._s, self._d = np.ones(len(eta)), np.zeros(len(eta))
        if not self.has_covariates:
            return
        mu, _, sd, _ = compute_row_moments(record, eta + offset)
        for _ in range(_NEWTON_STEPS):
            m, slope, unit, _ = compute_row_moments(record, self.levels[cells] + offset)
            gap, slope = self._average_by_group(cells, mu - m), self._average_by_group(cells, slope)
            step = gap / np.where(slope == 0, 1, slope)
            self.levels = self.levels + step
            if np.abs(step).max() <= 1e-8 * np.abs(self.levels).max():
                break
        self._s, self._d = sd / unit, (mu - m) / unit

    def compute_residuals(self) -> _ScaledResiduals:
        """From the plan's model, and from the fit's."""
        study = self._record.study
        mu = compute_row_moments(self._record, self._eta + self._offset)[0]
        m, _, unit, _ = compute_row_moments(self._record, self.levels[self._cells] + self._offset)
        row_variance = 0 * mu if study.trials is None else study.y * (1 - study.y)
        return _ScaledResiduals((study.y - m) / unit, (study.y - mu) / unit, row_variance / unit**2)

    def _average_by_group(self, groups: np.ndarray, values: np.ndarray) -> np.ndarray:
        sums = [np.bincount(groups, self._weights * vector, 2) for vector in (values, 1.0)]
        total, weight = self._global_sum(np.array(sums))
        return np.asarray(total / np.where(weight, weight, 1))

    def decompose_variance(self, arm: np.ndarray) -> VarianceDecomposition:
        """For each of two groups of rows."""
        return VarianceDecomposition(
            *(self._average_by_group(arm, vector**2) for vector in (self._s, self._d))
        )

    def sum_over_pairs(self, groups: np.ndarray, arm: np.ndarray) -> np.ndarray:
        """Sums of 1, s s' and d d' over the pairs within `groups`, in each arm: (3, arms)."""
        group_arms = np.zeros(groups.max() + 1, int)
        group_arms[groups] = arm
        sums = []
        for values in (1.0, self._s, self._d):
            total, squares = (np.bincount(groups, self._members * values**k) for k in (1, 2))
            sums.append(np.bincount(group_arms, total**2 - squares, 2))
        return np.asarray(self._global_sum(np.array(sums)))


def decompose_covariance(sums: np.ndarray) -> VarianceDecomposition:
    """From the result of `sum_over_pairs`, or a difference of two."""
    count, residual_factor, explained = sums
    return VarianceDecomposition(
        np.where(count, residual_factor, 1) / count.clip(1), explained / count.clip(1)
    )
