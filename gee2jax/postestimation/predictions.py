"""Predicted means or category probabilities with intervals, for fitted rows or new ones."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from gee2jax.data.clusters import match_ids
from gee2jax.data.source import DataSource
from gee2jax.data.table import CLUSTER, ClusterTable
from gee2jax.data.values import Column, encode_values, get_missing_mask, read_numbers
from gee2jax.equations.families import compute_category_probabilities
from gee2jax.errors import (
    DataError,
    check_between,
    check_choice,
    format_count,
    format_value,
    suggest_name,
    warn,
)
from gee2jax.formula import computed
from gee2jax.formula.design import FormulaDesign
from gee2jax.formula.parsing import EXPOSURE_TIME, Formula
from gee2jax.inference import intervals
from gee2jax.postestimation.covariance import MeanUncertainty
from gee2jax.postestimation.means import compute_row_moments, iterate_predictors
from gee2jax.postestimation.outcome_scale import check_range, get_outcome_range
from gee2jax.postestimation.record import FitRecord
from gee2jax.preparation.imputation import apply_imputations
from gee2jax.preparation.reading import read_table
from gee2jax.preparation.study import Scenario

_PREDICTION_COLUMNS = ["estimate", "std_error", "conf_low", "conf_high", "df"]


def compute_predictions(
    record: FitRecord, data: Any, uncertainty: MeanUncertainty, level: float, scale: str
) -> pd.DataFrame:
    check_choice("scale", scale, ("response", "link"))
    check_between("level", level, 0, 1)
    study, provenance = record.study, record.provenance
    assert isinstance(study.marginal.mean, FormulaDesign)
    formulas = {"formula": study.marginal.mean.formula}
    formulas |= {} if study.offset_formula is None else {"offset": study.offset_formula}
    table, index = (
        (provenance.table, provenance.index)
        if data is None
        else _read_new_rows(record, data, formulas)
    )
    scenario = Scenario(
        study, _select_predictable_rows(table, study.table, formulas, strict=data is not None)
    )
    if study.categories:
        return _predict_ordinal(record, scenario, index, uncertainty, level, scale)
    values = np.full((len(index), len(_PREDICTION_COLUMNS)), np.nan)
    chunks = iterate_predictors(
        record, scenario.mean, scenario.offset, np.arange(len(scenario.table))
    )
    for chunk, x, eta in chunks:
        error = intervals.compute_standard_errors(x, uncertainty.matrix)
        error[uncertainty.covariance.is_saturated("mean", x)] = np.nan
        changes = np.append(True, (x[1:] != x[:-1]).any(1)) & uncertainty.covariance.has_contrast_df
        changes[0], runs = True, np.cumsum(changes[1:])  # equal rows mostly come in runs
        df = uncertainty.compute_df(x[changes])
        df, quantile = np.array([df, intervals.compute_critical_value(level, df)])[
            :, np.append(0, runs)
        ]
        estimate, limits = eta, np.array([eta - quantile * error, eta + quantile * error])
        if scale == "response":
            estimate, error, limits = transform_to_response(record, eta, error, limits)
        values[scenario.table.origin[chunk]] = np.column_stack([estimate, error, *limits, df])
    predictions = pd.DataFrame(values, index, _PREDICTION_COLUMNS)
    if scale == "response":
        warn(check_range(predictions, *get_outcome_range(study), "prediction"))
    return predictions


def _read_new_rows(
    record: FitRecord, data: Any, formulas: dict[str, Formula]
) -> tuple[ClusterTable, pd.Index]:
    source, input_table, columns = DataSource(data), record.provenance.table, dict[str, Column]()
    imputations = record.provenance.imputations
    sources = {
        name
        for formula in formulas.values()
        for name in formula.list_sources(("cluster_mean", "lag"))
    }
    for name in sources - {imputation.indicator for imputation in imputations}:
        series, fitted = source.column(name, "predict"), input_table.columns[name]
        if not isinstance(fitted, pd.Categorical):
            columns[name] = read_numbers(series, "predict")
            continue
        codes, values = encode_values(series)
        indices = match_ids(values, fitted.categories.tolist(), "predict")
        if (indices < 0).any():
            _refuse_level(name, values[indices.argmin()], fitted.categories)
        columns[name] = pd.Categorical.from_codes(np.append(indices, -1)[codes], dtype=fitted.dtype)
    if any(formula.uses_helper("exposure_time") for formula in formulas.values()):
        if "exposure_time" not in source:
            raise DataError(
                "predict: give each new row its time on treatment, in a column 'exposure_time'."
            )
        columns[EXPOSURE_TIME] = read_numbers(source.column("exposure_time", "predict"), "predict")
    by_cluster = any(d.name != EXPOSURE_TIME for f in formulas.values() for d in f.helper_calls)
    reading = read_table(
        source, record.config.design.cluster if by_cluster else None, {}, columns=columns
    )
    table = reading.require_complete({CLUSTER} & reading.roles.keys(), allow=False).table
    table = apply_imputations(table, imputations)
    for formula in formulas.values():
        table = computed.extend_to_new_rows(input_table, table, formula)
    return table, source.index


def _refuse_level(name: str, value: Any, levels: Any) -> None:
    raise DataError(
        f"predict: the fit never saw {name} = {format_value(value)}, so it has no coefficient for "
        f"it. {suggest_name(value, levels)}"
    )


def _select_predictable_rows(
    table: ClusterTable, fitted: ClusterTable, formulas: dict[str, Formula], strict: bool
) -> ClusterTable:
    """The rows of `table` that the model can predict, with columns of the types in `fitted`.

    A level that the fit never saw, or a term that cannot be computed, is refused if `strict`.
    """
    is_complete = table.origin >= 0
    for name in {name for formula in formulas.values() for name in formula.required}:
        is_complete &= ~get_missing_mask(table.columns[name])
    is_predictable, factors = is_complete.copy(), set()
    for formula in formulas.values():
        for factor in formula.factors.values():
            name, column = factor.column, table.columns[factor.column]
            fitted_column = fitted.columns[name]
            factors.add(name)
            if isinstance(fitted_column, pd.Categorical) or factor.coding:
                levels = pd.Series(fitted_column).drop_duplicates().tolist()
                is_usable = pd.Series(column).isin(levels).to_numpy()
                if (
                    strict
                    and (is_new_level := is_complete & ~is_usable & ~get_missing_mask(column)).any()
                ):
                    _refuse_level(formula.format_name(name), column[is_new_level.argmax()], levels)
            else:
                is_usable = np.isfinite(np.asarray(column, float))
                if strict and (is_invalid := is_complete & ~is_usable).any():
                    raise DataError(
                        f"predict: {formula.format_name(name)!r} is not finite in "
                        f"{is_invalid.sum():,} of {format_count(len(is_invalid), 'row')} (first: "
                        f"row {table.origin[is_invalid].min() + 1}). Correct or drop those rows."
                    )
            is_predictable &= is_usable | strict
    selected = table.to_local().take(np.flatnonzero(is_predictable))
    return selected.with_columns(
        {n: computed.cast_like(selected.columns[n], fitted.columns[n]) for n in factors}
    )


@np.errstate(all="ignore")
def _predict_ordinal(
    record: FitRecord,
    scenario: Scenario,
    index: pd.Index,
    uncertainty: MeanUncertainty,
    level: float,
    scale: str,
) -> pd.DataFrame:
    """Predictions for each category or cut. A probability's interval is on the logit scale."""
    labels = record.study.categories
    names = labels if scale == "response" else record.study.cuts
    values = np.full((len(index), len(_PREDICTION_COLUMNS), len(names)), np.nan)
    for chunk, x, eta in _iterate_cut_predictors(record, scenario, np.arange(len(scenario.table))):
        estimate, gradients = (
            _compute_probabilities(record, x, eta) if scale == "response" else (-eta, x)
        )
        error = intervals.compute_standard_errors(gradients, uncertainty.matrix)
        _, first, inverse = np.unique(eta[0], return_index=True, return_inverse=True)
        df = np.array([uncertainty.compute_df(gradient[first]) for gradient in gradients])
        half_width = (
            intervals.compute_critical_value(level, df)[:, inverse]
            * error
            * np.array([-1, 1])[:, None, None]
        )
        limits = estimate + half_width
        if scale == "response":
            limits = 1 / (
                1 + (1 / estimate - 1) * np.exp(-half_width / (estimate * (1 - estimate)))
            )
        stacked = np.array([estimate, error, *limits, df[:, inverse]])
        values[scenario.table.origin[chunk]] = stacked.transpose(2, 0, 1)
    columns = pd.MultiIndex.from_product(
        [_PREDICTION_COLUMNS, pd.Index(names, tupleize_cols=False)],
        names=[None, "category" if scale == "response" else "cut"],
    )
    return pd.DataFrame(values.reshape(len(index), -1), index, columns)


def _iterate_cut_predictors(
    record: FitRecord, scenario: Scenario, row_indices: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield each chunk of `row_indices`, with its inner design and logit at each cut."""
    cuts = range(len(record.study.categories) - 1)
    iterators = (
        iterate_predictors(record, scenario.mean, scenario.offset, row_indices, cut=k) for k in cuts
    )
    for by_cut in zip(*iterators, strict=True):
        chunks, x, eta = zip(*by_cut, strict=True)
        yield chunks[0], np.array(x), np.array(eta)


def _compute_probabilities(
    record: FitRecord, x: np.ndarray, eta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each category's probability, and its gradient."""
    above, slope = (a.reshape(eta.shape) for a in compute_row_moments(record, eta.ravel())[:2])
    gradients = -np.diff(slope[..., None] * x, axis=0, prepend=0, append=0)
    return np.array(compute_category_probabilities(list(above))), gradients


def transform_to_response(
    record: FitRecord, eta: np.ndarray, error: np.ndarray, limits: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The linear predictors `eta`, their `error` and their `limits`, on the mean's scale.

    A limit that lies past a pole of the link, as 0 is for the inverse link, is infinite.
    """
    mean, slope = compute_row_moments(record, eta)[:2]
    limits = np.array([compute_row_moments(record, end)[0] for end in limits])
    limits, sides = np.where(slope < 0, limits[::-1], limits), np.array([[-1.0], [1.0]])
    past_pole = sides * (limits - mean) < -1e-9 * np.abs(mean)
    return mean, error * np.abs(slope), np.where(past_pole, sides * np.inf, limits)


def compute_ordinal_criteria(record: FitRecord, weights: np.ndarray) -> tuple[float, ...]:
    """The multinomial log likelihood, the trace of `cic`, and the rows' total weight."""
    study, span, total = record.study, record.get_slice(-1, "mean"), np.zeros(3)
    robust = record.create_sandwich().compute_covariance("robust")[span, span]
    for chunk, x, eta in _iterate_cut_predictors(
        record, Scenario(study, study.table), np.flatnonzero(study.is_observed)
    ):
        probabilities, gradients = _compute_probabilities(record, x, eta)
        probabilities = probabilities.clip(1e-300)
        log_likelihood = np.log(probabilities[study.y[chunk].astype(int), np.arange(len(chunk))])
        trace = (intervals.compute_standard_errors(gradients, robust) ** 2 / probabilities).sum(0)
        total += np.array([log_likelihood, trace, np.ones(len(chunk))]) @ weights[chunk]
    return tuple(study.table.global_sum(total).tolist())
