"""Rubin's rules: for symmetric intervals, for skewed ones, and for joint tests."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, expit, fdtrc, logit, ndtri

from gee2jax.backend.runtime import EitherArray
from gee2jax.inference.intervals import (
    WaldTest,
    compute_critical_value,
    compute_p_value,
    compute_wald_test,
    convert_to_f_test,
    convert_to_t,
)

_MIN_TAIL = 1e-12
"""A confidence level cannot be written much closer to 1 than this."""
_MAX_LEVEL_COUNT = 4


class RubinEstimate(NamedTuple):
    estimate: np.ndarray
    error: np.ndarray
    df: np.ndarray
    fmi: np.ndarray
    between_fraction: np.ndarray
    """The part of the variance that lies between the imputations."""

    def compute_half_width(self, level: float) -> np.ndarray:
        return compute_critical_value(level, self.df) * self.error

    @property
    def p_value(self) -> np.ndarray:
        return compute_p_value(self.estimate / self.error, self.df)


@np.errstate(divide="ignore")
def _compute_total_df(fraction: EitherArray, between: float, within: EitherArray) -> EitherArray:
    """Satterthwaite's, for a variance of which `fraction` is between the imputations."""
    return 1 / (fraction**2 / between + 1 / np.multiply(within, 1 - fraction))


def _compute_barnard_rubin_df(
    fraction: EitherArray, between: float, complete: EitherArray
) -> EitherArray:
    """Degrees of freedom that are below the complete data's even if the imputations agree."""
    return _compute_total_df(fraction, between, (1 - 2 / (complete + 3)) * complete)


@np.errstate(divide="ignore", invalid="ignore")
def apply_rubin_rules(estimates: np.ndarray, errors: np.ndarray, df: np.ndarray) -> RubinEstimate:
    """Combine (imputations, quantities) arrays, with Barnard and Rubin's degrees of freedom."""
    m, complete = len(estimates), df.mean(0)
    between = (1 + 1 / m) * estimates.var(0, ddof=1)
    total = (errors**2).mean(0) + between
    fraction = np.where(total == 0, 0.0, between / total)
    pooled = _compute_barnard_rubin_df(fraction, m - 1, complete)
    fmi = fraction + (1 - fraction) * 2 / (pooled + 3)
    return RubinEstimate(estimates.mean(0), np.sqrt(total), pooled, fmi, fraction)


class PoolingScale(NamedTuple):
    """A transformation under which an interval is symmetric, with its slope and its inverse."""

    forward: Callable[[EitherArray], EitherArray]
    slope: Callable[[EitherArray], EitherArray]
    inverse: Callable[[EitherArray], EitherArray]

    @np.errstate(divide="ignore", invalid="ignore")
    def combine(self, estimates: np.ndarray, errors: np.ndarray, df: np.ndarray) -> RubinEstimate:
        return apply_rubin_rules(self.forward(estimates), errors * self.slope(estimates), df)

    @np.errstate(over="ignore")
    def summarize(self, pooled: RubinEstimate, level: float) -> tuple[EitherArray, ...]:
        """The estimate, its standard error and its interval, on the original scale."""
        estimate, half = self.inverse(pooled.estimate), pooled.compute_half_width(level)
        limits = self.inverse(pooled.estimate - half), self.inverse(pooled.estimate + half)
        return estimate, pooled.error / self.slope(estimate), *limits


IDENTITY_SCALE = PoolingScale(np.asarray, np.ones_like, np.asarray)
LOG_SCALE = PoolingScale(np.log, np.reciprocal, np.exp)
LOGIT_SCALE = PoolingScale(logit, lambda p: 1 / (p * (1 - p)), expit)


def _build_variance_ratio_scale(partner_count: float) -> PoolingScale:
    """log((1 + mρ)/(1 − ρ)), for a member with m partners."""
    return PoolingScale(
        lambda rho: np.log((1 + partner_count * rho) / (1 - rho)),
        lambda rho: partner_count / (1 + partner_count * rho) + 1 / (1 - rho),
        lambda value: 1 - (1 + partner_count) / (np.exp(value) + partner_count),
    )


@np.errstate(divide="ignore", invalid="ignore")
def choose_icc_scale(
    rho: np.ndarray, design_effect: np.ndarray, partners: float | None
) -> PoolingScale:
    """A class's `partners` count for less, as the other classes add to the design effect."""
    far = np.abs(rho).argmax()
    partner_count = (design_effect[far] - 1) / rho[far]
    if partners is not None:
        partner_count = partners / max((design_effect - partners * rho).mean(), 1)
    return _build_variance_ratio_scale(
        partner_count if (1 + partner_count * rho > 0).all() else 1.0
    )


class SkewedPooling(NamedTuple):
    """Rubin's rules for quantities whose intervals are not symmetric, such as ICCs.

    Rubin's interval is the estimate ± t·√(1 + r) complete-data standard errors, where r is the
    relative increase in variance. That is a complete-data interval at a higher level. So each limit
    is the average of the imputations' limits at that level, which keeps their skew and their
    range. If the imputations agree, the intervals and the tests are those of each imputation.
    """

    imputations: int
    between_fraction: np.ndarray
    """For each quantity, r/(1 + r)."""
    complete: np.ndarray
    """The complete data's degrees of freedom."""

    @property
    def df(self) -> np.ndarray:
        return _compute_total_df(self.between_fraction, self.imputations - 1, self.complete)

    @property
    def fmi(self) -> np.ndarray:
        return self.between_fraction + (1 - self.between_fraction) * 2 / (self.df + 3)

    def compute_statistic(self, statistics: np.ndarray, df: np.ndarray) -> np.ndarray:
        """The t statistic, from the imputations' `statistics`: (imputations, quantities).

        They are averaged as normal deviates, since one t on few degrees of freedom can be huge.
        """
        scores = np.copysign(
            ndtri((compute_p_value(statistics, df) / 2).clip(1e-300)), statistics
        ).mean(0)
        as_t = convert_to_t(scores, np.minimum(self.complete, 1e15))
        return np.where(np.isinf(self.complete), statistics.mean(0), as_t) * np.sqrt(
            1 - self.between_fraction
        )

    def compute_limits(
        self,
        level: float,
        estimate: np.ndarray,
        compute_average: Callable[[float], np.ndarray],
        bounds: tuple[float, float] = (-np.inf, np.inf),
    ) -> np.ndarray:
        """(2, quantities). `compute_average(level)` gives the imputations' average limits.

        Many quantities are interpolated between a few levels. Past the highest level that can be
        written, as two imputations can need, the limits go on in a straight line up to `bounds`.
        """
        critical_value = compute_critical_value(level, self.df) / np.sqrt(1 - self.between_fraction)
        tails = np.nan_to_num(compute_p_value(critical_value, self.complete), nan=1 - level)
        scores = compute_critical_value(1 - _MIN_TAIL, np.inf).clip(max=-ndtri(tails / 2))
        knots = np.unique(scores.round(12))
        if len(knots) > _MAX_LEVEL_COUNT:
            knots = np.linspace(knots[0], knots[-1], _MAX_LEVEL_COUNT)
        at_knots = np.array(
            [compute_average(float(1 - compute_p_value(knot, np.inf))) for knot in knots]
        )
        limits = np.array(
            [
                [np.interp(score.round(12), knots, ends) for ends in at_knots[..., k].T]
                for k, score in enumerate(scores)
            ]
        ).T
        stretch = critical_value / compute_critical_value(1 - _MIN_TAIL, self.complete)
        stretched = (estimate + stretch * (limits - estimate)).clip(*bounds)
        return np.where(stretch > 1, stretched, limits)


def _compute_variance_increase(values: np.ndarray, within: np.ndarray) -> float:
    """The average relative increase in variance, of (imputations, contrasts) values."""
    m, k = values.shape
    between = (1 + 1 / m) * np.atleast_2d(np.cov(values.T))
    spread = np.sqrt(np.outer(within.diagonal(), within.diagonal()))
    return float(np.trace(np.linalg.solve(within / spread, between / spread)) / k)


def _compute_between_df(imputations: int, contrasts: int) -> float:
    return (imputations - 1) * (contrasts + 1) / 2


def pool_wald_tests(imputations: Sequence[tuple[EitherArray, ...]]) -> WaldTest:
    """The Wald test on the average covariance, inflated by the average increase in variance.

    That is Li, Raghunathan and Rubin's statistic D1. Their cautious degrees of freedom between
    imputations join the complete data's as in Barnard and Rubin's rule, so one contrast has its t
    test. Each imputation gives its contrasts, their covariance and their degrees of freedom.
    """
    values, within, complete = map(np.array, zip(*imputations, strict=True))
    increase = _compute_variance_increase(values, within.mean(0))
    df = _compute_barnard_rubin_df(
        increase / (1 + increase), _compute_between_df(*values.shape), complete.mean()
    )
    return compute_wald_test(values.mean(0), (1 + increase) * within.mean(0), float(df))


def pool_skewed_tests(
    values: np.ndarray, within: np.ndarray, tests: Sequence[WaldTest]
) -> WaldTest:
    """A joint test from the imputations' F statistics, where those are not Wald statistics.

    The average of Wald statistics exceeds that of the average estimate by r(m − 1)/(m + 1), and so
    that is subtracted. One contrast's signed roots are averaged instead.
    """
    (m, k), increase = values.shape, _compute_variance_increase(values, within.mean(0))
    statistics, _, df, p_values = np.array(tests).T
    fraction, complete = increase / (1 + increase), df.mean()
    if k == 1:
        roots = np.sign(values) * np.sqrt(statistics)[:, None]
        statistic = (
            SkewedPooling(m, np.array(fraction), complete).compute_statistic(roots, df[:, None])[0]
            ** 2
        )
    else:
        average = statistics.mean()
        if np.isfinite(complete):  # as chi-squares, since one F can be huge
            chi_square = chdtri(k, p_values.clip(1e-300)).mean()
            average = convert_to_f_test(chi_square, k, complete).statistic
        statistic = max(average - increase * (m - 1) / (m + 1), 0) / (1 + increase)
    df = _compute_total_df(fraction, _compute_between_df(m, k), complete)
    tail = chdtrc(k, k * statistic) if df > 1e10 else fdtrc(k, df, statistic)
    return WaldTest(float(statistic), k, float(df), float(tail))
