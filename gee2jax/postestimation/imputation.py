"""The coefficients, effects, ICCs, predictions and tests of several imputations, combined."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gee2jax.equations.families import DISTRIBUTIONS
from gee2jax.errors import DataError, check_choice, warn
from gee2jax.inference import intervals
from gee2jax.inference.intervals import WaldTest
from gee2jax.inference.rubin import (
    IDENTITY_SCALE,
    LOG_SCALE,
    LOGIT_SCALE,
    PoolingScale,
    SkewedPooling,
    apply_rubin_rules,
    choose_icc_scale,
    pool_skewed_tests,
    pool_wald_tests,
)
from gee2jax.postestimation import predictions
from gee2jax.postestimation.estimates import (
    Estimates,
    NumericColumns,
    compute_t_columns,
)
from gee2jax.postestimation.margins import ARM_LEVEL_EFFECTS
from gee2jax.postestimation.model_fit import ModelFit
from gee2jax.postestimation.outcome_scale import check_range, get_outcome_range
from gee2jax.postestimation.participation import get_row_df
from gee2jax.postestimation.variance_components import (
    clip_ratio_limits,
    compute_icc_ratios,
    get_pair_classes,
)

_LIMIT_COLUMNS = ["conf_low", "conf_high"]
_ONE_STD_ERROR_LEVEL = 0.6827
"""The level of an interval that reaches one standard error to each side."""


def stack_column(tables: list[pd.DataFrame], name: str) -> np.ndarray:
    """One column of each imputation's table: (imputations, rows)."""
    return np.array([table[name] for table in tables], float)


def get_shared_labels(tables: list[pd.DataFrame], first_number: str, role: str) -> pd.DataFrame:
    """The columns that say what each row is, which every imputation must share."""
    first, *others = (table.iloc[:, : table.columns.get_loc(first_number)] for table in tables)
    for index, other in enumerate(others, 1):
        if not other.astype(object).equals(first.astype(object)):
            raise DataError(
                f"{role}: the table of results for fits[{index}] has other rows than that for "
                "fits[0], such as different subgroups, so they cannot be pooled. Define the groups "
                "by columns that have the same values in every imputation."
            )
    return first.reset_index(drop=True)


def _average_limits(
    tables: Callable[[float], list[pd.DataFrame]], rows: Any = slice(None), scale: Any = np.asarray
) -> Callable[[float], np.ndarray]:
    """From a level to the fits' average limits in some rows of their tables at that level."""

    def average(level: float) -> np.ndarray:
        return np.mean(
            scale([table[_LIMIT_COLUMNS].to_numpy()[rows].T for table in tables(level)]), axis=0
        )

    return average


@dataclass(frozen=True, eq=False)
class PooledEstimates(Estimates):
    """The `Estimates` of several imputations, combined by Rubin's rules."""

    members: Sequence[Estimates]

    @staticmethod
    def from_members(members: Sequence[Estimates]) -> "PooledEstimates":
        params = np.mean([member.params for member in members], axis=0)
        return PooledEstimates(members[0].names, params, members)

    def compute_covariance(self) -> np.ndarray:
        within = np.mean([member.compute_covariance() for member in self.members], axis=0)
        between = np.atleast_2d(np.cov(np.transpose([member.params for member in self.members])))
        return within + (1 + 1 / len(self.members)) * between

    def is_saturated(self, weights: np.ndarray) -> np.ndarray:
        return np.any([member.is_saturated(weights) for member in self.members], axis=0)

    def summarize(self, weights: np.ndarray, level: float) -> NumericColumns:
        def tabulate_members(level: float) -> list[pd.DataFrame]:
            return [pd.DataFrame(member.summarize(weights, level)) for member in self.members]

        tables = tabulate_members(level)
        df = stack_column(tables, "df")
        pooled = apply_rubin_rules(
            stack_column(tables, "estimate"), stack_column(tables, "std_error"), df
        )
        columns = compute_t_columns(pooled.estimate, pooled.error, pooled.df, level)
        columns["fmi"] = pooled.fmi
        if rows := self.names.group_rows(weights).get(("icc",)):
            skewed = SkewedPooling(len(tables), pooled.between_fraction[rows], df.mean(0)[rows])
            statistic = skewed.compute_statistic(
                stack_column(tables, "statistic")[:, rows], df[:, rows]
            )
            columns["statistic"][rows] = statistic
            columns["df"][rows], columns["fmi"][rows] = skewed.df, skewed.fmi
            columns["p_value"][rows] = intervals.compute_p_value(statistic, skewed.df)
            columns["conf_low"][rows], columns["conf_high"][rows] = skewed.compute_limits(
                level, pooled.estimate[rows], _average_limits(tabulate_members, rows)
            )
        return columns

    def test_jointly(self, weights: np.ndarray, null_values: np.ndarray) -> WaldTest:
        members = self.members
        tests = [member.test_jointly(weights, null_values) for member in members]
        excesses = np.array([weights @ member.params - null_values for member in members])
        within = np.array([weights @ member.compute_covariance() @ weights.T for member in members])
        if self.names.list_blocks(weights) == ("icc",):
            return pool_skewed_tests(excesses, within, tests)
        inflated_tests = []
        for excess, covariance, test in zip(excesses, within, tests, strict=True):
            # With few clusters, a fit's joint test inflates its covariance. That factor is kept.
            plain = intervals.compute_wald_test(excess, covariance, np.inf).statistic
            factor = plain / test.statistic if min(plain, test.statistic) > 1e-16 else 1.0
            inflated_tests.append((excess, factor * covariance, test.df_denominator))
        return pool_wald_tests(inflated_tests)


def pool_iccs(fits: Sequence[ModelFit], level: float) -> pd.DataFrame:
    tables = [fit.icc(level) for fit in fits]
    labels, record = get_shared_labels(tables, "icc", "icc"), fits[0]._record
    names = ("icc", "std_error", "design_effect", "df")
    rho, error, design_effect, df = (stack_column(tables, name) for name in names)
    classes = get_pair_classes(record, -1) if record.study.marginal.has_pair_classes else None
    rows = []
    for k in range(len(labels)):
        partners = None if classes is None else classes.partners[k]
        scale = choose_icc_scale(rho[:, k], design_effect[:, k], partners)
        pooled = scale.combine(rho[:, k], error[:, k], df[:, k])
        rows.append((*scale.summarize(pooled, level)[:2], pooled.between_fraction))
    estimate, pooled_error, share = np.array(rows).T
    skewed = SkewedPooling(len(fits), share, df.mean(0))
    bounds = (0.0 if record.study.marginal.icc_link == "log" else -1.0), 1.0
    limits = _average_limits(lambda level: [fit.icc(level) for fit in fits])
    low, high = skewed.compute_limits(level, estimate, limits, bounds)
    if classes is None:
        far = np.abs(rho).argmax(0), np.arange(len(labels))
        effect = 1 + (design_effect[far] - 1) * estimate / np.where(rho[far] == 0, 1, rho[far])
    else:
        effect = classes.compute_design_effects(estimate)
    numbers = {"icc": estimate, "std_error": pooled_error, "conf_low": low, "conf_high": high}
    fmi = np.where(pooled_error > 0, skewed.fmi, np.nan)  # a formula may fix an ICC at 0
    numbers |= {"design_effect": effect, "df": skewed.df, "fmi": fmi}
    return labels.join(pd.DataFrame(numbers))


def pool_autocorrelations(fits: Sequence[ModelFit], level: float) -> pd.DataFrame:
    """The ratio is pooled as its arctangent, which is finite where Fieller's limits are not."""
    fits[0]._require_icc()
    tables = [compute_icc_ratios(fit, _ONE_STD_ERROR_LEVEL) for fit in fits]
    labels = get_shared_labels(tables, "cac", "cac")
    angle, low, high = (np.arctan(stack_column(tables, name)) for name in ("cac", *_LIMIT_COLUMNS))
    df = np.ones_like(angle) * np.array([[fit.icc()["df"].min()] for fit in fits])
    pooled = apply_rubin_rules(
        angle, (high - low) / 2 / intervals.compute_critical_value(_ONE_STD_ERROR_LEVEL, df), df
    )
    skewed = SkewedPooling(len(fits), np.nan_to_num(pooled.between_fraction), df.mean(0))
    logged = fits[0]._record.study.marginal.icc_link == "log"
    bounds = (0.0 if logged else -np.pi / 2), np.pi / 2
    limits = _average_limits(
        lambda level: [compute_icc_ratios(fit, level) for fit in fits], scale=np.arctan
    )
    ends = skewed.compute_limits(level, pooled.estimate, limits, bounds)
    # A fit whose ICC within a period is not positive has no ratio, and then nothing bounds it.
    undefined = np.isnan(pooled.estimate)
    ends = np.where(undefined, np.array(bounds)[:, None], ends)
    low, high = np.where(np.abs(ends) < np.pi / 2 - 1e-12, np.tan(ends), np.copysign(np.inf, ends))
    numbers = {"cac": np.tan(pooled.estimate), "conf_low": low, "conf_high": high}
    numbers |= {"df": skewed.df, "fmi": np.where(undefined, np.nan, skewed.fmi)}
    return labels.join(clip_ratio_limits(pd.DataFrame(numbers)))


def pool_predictions(fits: Sequence[ModelFit], data: Any, level: float, scale: str) -> pd.DataFrame:
    check_choice("scale", scale, ("response", "link"))
    record = fits[0]._record
    is_probability = bool(record.study.categories) and scale == "response"
    pooling_scale = "response" if is_probability else "link"
    tables = [
        predictions.compute_predictions(f._record, data, f._uncertainty, level, pooling_scale)
        for f in fits
    ]
    if data is None:
        _require_same_rows(fits)
    pooled = apply_rubin_rules(
        *(stack_column(tables, name) for name in ("estimate", "std_error", "df"))
    )
    estimate, error = pooled.estimate, pooled.error
    sides = np.array([-pooled.compute_half_width(level), pooled.compute_half_width(level)])
    ends = estimate + sides
    if is_probability:
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = LOGIT_SCALE.inverse(
                LOGIT_SCALE.forward(estimate) + sides * LOGIT_SCALE.slope(estimate)
            )
    elif scale == "response":
        estimate, error, ends = predictions.transform_to_response(record, estimate, error, ends)
    names = ["estimate", "std_error", *_LIMIT_COLUMNS, "df", "fmi"]
    numbers = dict(zip(names, [estimate, error, *ends, pooled.df, pooled.fmi], strict=True))
    first = tables[0]
    if record.study.categories:
        labels = first["estimate"].columns
        return pd.concat(
            {n: pd.DataFrame(v, first.index, labels) for n, v in numbers.items()}, axis=1
        )
    table = pd.DataFrame(numbers, first.index)
    if scale == "response":
        warn(check_range(table, *get_outcome_range(record.study), "prediction"))
    return table


def _require_same_rows(fits: Sequence[ModelFit]) -> None:
    """Rows are paired by position. Imputations cut from one long table have their own labels."""

    def identify_rows(fit: ModelFit) -> tuple[pd.Index, np.ndarray]:
        provenance = fit._record.provenance
        return provenance.index, provenance.scatter_to_index(
            provenance.table, provenance.table.cluster, -1
        )

    index, clusters = identify_rows(fits[0])
    for position, (other_index, other_clusters) in enumerate(map(identify_rows, fits)):
        if not np.array_equal(other_clusters, clusters) or (
            other_index.isin(index).all() and not other_index.equals(index)
        ):
            raise DataError(
                f"predict: fits[{position}] has other rows than fits[0], or has them in another "
                "order. Sort the imputations alike, or give the rows to predict in data=."
            )


def pool_effects(
    fits: Sequence[ModelFit], tables: list[pd.DataFrame], level: float
) -> pd.DataFrame:
    """From each fit's table of effects."""
    labels, family = get_shared_labels(tables, "estimate", "effects"), fits[0]._record.config.family
    estimates, errors = stack_column(tables, "estimate"), stack_column(tables, "std_error")
    df = np.array([get_row_df(*pair, "mean") for pair in zip(fits, tables, strict=True)])
    rows = []
    for k, effect in enumerate(labels["effect"]):
        scale = _choose_pooling_scale(effect, family, estimates[:, k])
        pooled = scale.combine(estimates[:, k], errors[:, k], df[:, k])
        p_value = np.nan if effect in ARM_LEVEL_EFFECTS else pooled.p_value
        rows.append((*scale.summarize(pooled, level), p_value, pooled.df, pooled.fmi))
    names = ["estimate", "std_error", "conf_low", "conf_high", "p_value", "df", "fmi"]
    return labels.join(pd.DataFrame(np.array(rows), columns=names))


def _choose_pooling_scale(effect: str, family: str, estimates: np.ndarray) -> PoolingScale:
    if "ratio" in effect:
        return LOG_SCALE
    if (
        effect not in ARM_LEVEL_EFFECTS
        or DISTRIBUTIONS[family].support[0] < 0
        or estimates.min() <= 0
    ):
        return IDENTITY_SCALE
    return (
        LOG_SCALE
        if not DISTRIBUTIONS[family].models_probabilities
        else LOGIT_SCALE
        if estimates.max() < 1
        else IDENTITY_SCALE
    )
