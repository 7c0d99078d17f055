"""From the arms' standardized means to their contrasts and intervals, in NumPy or JAX.

A margin is a row that holds a standardized mean, its gradient in the inner mean coefficients, and
each cluster's sampling influence on it.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from gee2jax.backend.runtime import EitherArray, get_namespace
from gee2jax.equations.mean_model import MeanModel
from gee2jax.estimation.prediction import StandardizedSums
from gee2jax.inference import intervals
from gee2jax.postestimation.covariance import MeanUncertainty
from gee2jax.trial.arms import Arms

ARM_LEVEL_EFFECTS = ("mean", "probability")
"""The values of the column `effect` that describe one arm. The other values are contrasts."""
_MAX_SLOPE_SHARE, _MAX_RELATIVE_SLOPE = 0.02, 50


class EffectRow(NamedTuple):
    """One row of a table of effects, before its interval is computed."""

    effect: str
    arm: Any
    margin: EitherArray
    """The estimate and then its gradient and sampling influence; a ratio's are of its logarithm."""


def compute_margin(sums: StandardizedSums) -> EitherArray:
    """From the sums over every cluster."""
    total, share_total = (array.sum(-1, keepdims=True) for array in (sums.totals, sums.shares))
    sampling = sums.totals - sums.shares * total / share_total
    return get_namespace(total).concatenate([total, sums.gradient, sampling], -1) / share_total


def summarize_predictors(eta: EitherArray, family: MeanModel) -> tuple[EitherArray, EitherArray]:
    """Along the last axis: the distance from the inverse link's pole, and Σμ²."""
    distances = eta if family.distribution.support[0] >= 0 else abs(eta)
    return distances.min(-1), (abs(eta).clip(1e-100) ** -2).sum(-1)


def is_near_pole(distance: EitherArray, total: EitherArray, row_count: EitherArray) -> EitherArray:
    """Whether one row would decide a standardized mean. Its share of the slope follows μ²."""
    max_share = get_namespace(total).maximum(_MAX_SLOPE_SHARE, _MAX_RELATIVE_SLOPE / row_count)
    return distance < (max_share * total) ** -0.5


def transform_margins(effect: str, margins: EitherArray) -> EitherArray:
    """`margins` on the scale where `effect` is a difference."""
    values, slopes, _ = transform_means(effect, margins[..., :1])
    with np.errstate(invalid="ignore"):
        return get_namespace(margins).concatenate([values, slopes * margins[..., 1:]], axis=-1)


def transform_means(
    effect: str, means: EitherArray
) -> tuple[EitherArray, EitherArray, Callable[[EitherArray], EitherArray]]:
    """`means` on the scale where `effect` is a difference, the slopes, and the inverse map."""
    xp = get_namespace(means)
    if effect == "difference":
        return means, xp.ones_like(means), xp.asarray
    with np.errstate(divide="ignore", invalid="ignore"):
        if effect in ("ratio", "lift"):
            return xp.log(means), 1 / means, xp.exp
        odds = means / (1 - means)
        return xp.log(odds), 1 / (means * (1 - means)), lambda logit: 1 / (1 + xp.exp(-logit))


def list_effect_rows(contrasts: Sequence[str], arms: Arms, margins: EitherArray) -> list[EffectRow]:
    """From each arm's margin: the arms' means, and then their `contrasts` with the reference."""
    reference_index, *others = order = arms.report_order
    rows = [EffectRow("mean", arms.levels[arm], margins[arm]) for arm in order]
    for arm, effect in product(others, contrasts):
        treated, reference = (transform_margins(effect, margins[k]) for k in (arm, reference_index))
        with np.errstate(invalid="ignore"):
            rows.append(EffectRow(effect, arms.levels[arm], treated - reference))
    return rows


@np.errstate(over="ignore", invalid="ignore")  # an interval too wide for a float ends at infinity
def compute_effect_columns(
    rows: Sequence[EffectRow],
    mean_scale: str,
    uncertainty: MeanUncertainty,
    level: float,
    shares: EitherArray,
) -> dict[str, EitherArray]:
    """The estimate, interval and test of each of `rows`. `shares` are the clusters'.

    A mean's interval is symmetric on the scale of the contrast `mean_scale`.
    """
    xp, kind = get_namespace(shares), np.array([row.effect for row in rows])
    stacked = xp.stack([row.margin for row in rows], -2)
    error, df = uncertainty.compute_errors_and_df(stacked[..., 1:], shares)
    estimate, is_mean = stacked[..., 0], np.isin(kind, ARM_LEVEL_EFFECTS)
    half_width = intervals.compute_critical_value(level, df) * error
    offsets = xp.stack([-half_width, half_width])
    # Each branch of a `where` gets values in its domain, so that its derivative is finite.
    values, slopes, invert = transform_means(mean_scale, xp.where(is_mean, estimate, 0.5))
    limits = xp.where(is_mean, invert(values + is_mean * offsets * slopes), estimate + offsets)
    p_value = xp.where(is_mean, np.nan, intervals.compute_p_value(estimate / error, df))
    is_ratio = ~is_mean & (kind != "difference")
    estimate, limits = (xp.where(is_ratio, xp.exp(is_ratio * a), a) for a in (estimate, limits))
    error = xp.where(is_ratio, estimate * error, error)
    estimate, limits = (array - (kind == "lift") for array in (estimate, limits))
    columns = {"estimate": estimate, "std_error": error, "conf_low": limits[0]}
    return columns | {"conf_high": limits[1], "p_value": p_value, "df": df}
