"""Intervals, tests and adjustments for multiplicity.

Infinite degrees of freedom mean the normal distribution.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from gee2jax.backend.runtime import EitherArray, get_namespace
from gee2jax.errors import DataError, check_between
from gee2jax.inference import student_t

ADJUSTMENTS = ("holm", "fdr")
"""The methods of Holm (1979), and of Benjamini and Hochberg (1995)."""


def _import_special() -> ModuleType:
    from scipy import special  # slow to import, and not needed until a fit is read

    return special


def compute_critical_value(level: float, df: EitherArray) -> EitherArray:
    check_between("level", level, 0, 1)
    if get_namespace(df) is not np:
        return student_t.compute_two_sided_quantile(level, df)
    tail = (1 + level) / 2
    special = _import_special()
    return np.where(np.isinf(df), special.ndtri(tail), special.stdtrit(np.minimum(df, 1e15), tail))


def compute_p_value(statistic: EitherArray, df: EitherArray) -> EitherArray:
    if get_namespace(statistic) is not np:
        return student_t.compute_two_sided_tail(statistic, df)
    tail = -np.abs(statistic)
    special = _import_special()
    return 2 * np.where(np.isinf(df), special.ndtr(tail), special.stdtr(np.minimum(df, 1e15), tail))


def compute_standard_errors(gradients: EitherArray, covariance: EitherArray) -> EitherArray:
    with np.errstate(invalid="ignore"):
        return get_namespace(covariance).sqrt(((gradients @ covariance) * gradients).sum(-1))


def compute_icc_interval(
    rho: EitherArray, error: EitherArray, partner_count: EitherArray, df: EitherArray, level: float
) -> tuple[EitherArray, EitherArray]:
    """An interval on the scale log((1 + mρ)/(1 − ρ)), where m is a member's `partner_count`.

    That is the log of the ratio of the variances between and within clusters, whose estimate is
    far less skewed than the ICC's. Where 1 + mρ is not positive, m = 1 gives the atanh scale.
    """
    m = np.where(1 + partner_count * rho > 0, partner_count, 1.0)
    center = np.log((1 + m * rho) / (1 - rho))
    half = compute_critical_value(level, df) * error * (m / (1 + m * rho) + 1 / (1 - rho))
    low, high = (
        1 - (1 + m) / (np.exp(np.minimum(f, 700)) + m) for f in (center - half, center + half)
    )
    return np.maximum(low, -1), high


class WaldTest(NamedTuple):
    """The result of a joint test of one or more hypotheses.

    Attributes:
        statistic: The F statistic. For a Wald test, it is the chi-square statistic divided by `df`.
        df: The numerator's degrees of freedom, which is the number of hypotheses.
        df_denominator: The denominator's degrees of freedom. It is infinite under `cov="robust"`,
            which makes this the chi-square test.
        p_value: The chance of a larger statistic if the hypotheses are true.
    """

    statistic: float
    df: int
    df_denominator: float
    p_value: float


def compute_wald_test(
    excess: np.ndarray, covariance: np.ndarray, df: np.ndarray | float
) -> WaldTest:
    """A first axis may hold several fits. Unless all are singular, those that are get NaN."""
    spread = np.sqrt(np.abs(covariance.diagonal(0, -2, -1))).clip(1e-300)
    correlation, count = covariance / spread[..., None] / spread[..., None, :], excess.shape[-1]
    is_singular = np.linalg.eigvalsh(np.nan_to_num(correlation))[..., 0] < 1e-12
    if is_singular.all():
        raise DataError(
            "wald_test: the hypotheses repeat one another, or are too many to test with this "
            "number of clusters. Test fewer at once."
        )
    correlation = np.where(is_singular[..., None, None], np.eye(count), correlation)
    solved = np.linalg.solve(correlation, (excess / spread)[..., None])[..., 0]
    statistic = np.where(is_singular, np.nan, np.vecdot(excess / spread, solved) / count)
    special = _import_special()
    tail = np.where(
        np.isinf(df), special.chdtrc(count, count * statistic), special.fdtrc(count, df, statistic)
    )
    return _create_wald_test(statistic, count, df, tail)


def _create_wald_test(
    statistic: EitherArray, count: int, df: EitherArray, p_value: EitherArray
) -> WaldTest:
    """One fit's numbers are floats, and a batch's are arrays."""
    statistic, df, p_value = (a if np.ndim(a) else float(a) for a in (statistic, df, p_value))
    return WaldTest(statistic, count, df, p_value)


def convert_to_t(score: EitherArray, df: EitherArray) -> EitherArray:
    """The t statistic that has the p-value of a normal one."""
    tail = np.maximum(_import_special().ndtr(-np.abs(score)), 1e-300)
    return np.copysign(_import_special().stdtrit(df, tail), score)


def convert_to_f_test(chi_square: EitherArray, count: int, df: EitherArray) -> WaldTest:
    """A chi-square test, with the F statistic that has its p-value."""
    tail = np.maximum(_import_special().chdtrc(count, chi_square), 1e-300)
    with np.errstate(divide="ignore"):
        return _create_wald_test(1 / _import_special().fdtri(df, count, tail), count, df, tail)


def summarize_draws(draws: np.ndarray, level: float) -> np.ndarray:
    """Each column's standard error and percentile interval, without its NaNs: (columns, 3)."""
    check_between("level", level, 0, 1)
    summaries = np.full((draws.shape[1], 3), np.nan)
    for row, column in zip(summaries, draws.T, strict=True):
        if len(values := column[~np.isnan(column)]) > 1:
            limits = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], method="weibull")
            row[:] = values.std(ddof=1), *limits
    return summaries


def adjust_p_values(p_values: np.ndarray, method: str) -> np.ndarray:
    """Adjust by `method`, one of `ADJUSTMENTS`. A NaN counts as a test with a p-value of 1."""
    filled = np.nan_to_num(p_values, nan=1.0)
    if method == "fdr":
        from scipy.stats import false_discovery_control  # slow to import

        adjusted = false_discovery_control(filled)
    else:
        order, adjusted = np.argsort(filled), np.empty(len(filled))
        adjusted[order] = np.maximum.accumulate(filled[order] * np.arange(len(filled), 0, -1))
    return np.where(np.isnan(p_values), np.nan, adjusted.clip(max=1))
