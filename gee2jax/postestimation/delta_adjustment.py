"""Delta adjustment: a fit's effects when the missing outcomes are shifted by δ.

It reads the grid of δ by arm, and solves the mean's equation at each point. The variance is that of
the stacked equations.
"""

import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gee2jax.backend.runtime import get_namespace, library_settings, multiply_matrices
from gee2jax.data.normalization import resolve_keys
from gee2jax.equations.estimators import choose_shift_scale
from gee2jax.errors import DataError, format_count, format_value, suggest_name
from gee2jax.estimation.prediction import shift_means
from gee2jax.estimation.roots import get_observed_information
from gee2jax.estimation.shifts import ShiftedSolution, solve_shifted
from gee2jax.inference.sandwich import (
    MAX_BLEND_WEIGHT,
    BlendedKind,
    WithinStrata,
    blend_influences,
    solve_leave_one_out,
)
from gee2jax.postestimation import effects
from gee2jax.postestimation.covariance import MeanUncertainty
from gee2jax.postestimation.margins import EffectRow, list_effect_rows
from gee2jax.postestimation.means import compute_row_moments, iterate_predictors
from gee2jax.postestimation.model_fit import ModelFit
from gee2jax.postestimation.record import FitRecord
from gee2jax.solvers import linear
from gee2jax.trial.arms import Arms

_MAX_GRID_POINTS = 20_000
_MAX_LOG_SHIFT = 100.0
"""On the log and logit scales."""
SHIFT_UNITS = {"logit": "log odds", "log": "log of the mean", "identity": "mean"}


class ShiftAxis(NamedTuple):
    """One axis of the grid: the `values` of δ, and the indices of the `arms` that they shift."""

    arms: tuple[int, ...]
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class _PointwiseUncertainty(MeanUncertainty):
    """For a table that has as many rows for each point, and a covariance for each."""

    mean_influence: tuple[np.ndarray, ...] = ()
    """As in `Covariance`, for each point."""

    def compute_errors_and_df(
        self, rows: np.ndarray, shares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        is_finite = np.isfinite(rows).all(1)
        gradients, sampling_influence = np.split(
            np.where(is_finite[:, None], rows, 0.0), [len(self.matrix)], 1
        )
        by_point = gradients.reshape(len(self.mean_influence[0]), -1, len(self.matrix))
        fitting = [
            (by_point @ influence.mT).reshape(sampling_influence.shape)
            for influence in self.mean_influence
        ]
        sampling = self.covariance.correct_influence(sampling_influence, shares)
        variances = (np.multiply(*forms).sum(1) for forms in (fitting, sampling))
        df = self._combine_df(self.compute_df(gradients), *variances, shares)  # type: ignore[call-arg]
        error = np.sqrt(((fitting[0] + sampling[0]) * (fitting[1] + sampling[1])).sum(1))
        return np.where(is_finite, error, np.nan), np.where(is_finite, df, np.nan)


class _FitInfluence(NamedTuple):
    """The clusters' influence on the fit's stack, in the forms that its covariance `kind` needs."""

    kind: str
    weight: Any
    """That of `leave_one_out` under the kind "auto"."""
    uncorrected_influence: Any
    leave_one_out: Any
    inflation: Any
    basis_transform: Any
    strata: WithinStrata | None

    @staticmethod
    def from_record(record: FitRecord, kind: str) -> "_FitInfluence":
        sandwich, last = record.create_sandwich(), len(record.solutions) - 1
        basis_transform = record.stages[-1].bases.mean.basis_transform
        return _FitInfluence(
            str(kind),
            kind.weight if isinstance(kind, BlendedKind) else MAX_BLEND_WEIGHT,
            sandwich.correct_influence(kind)[0] if kind == "fg" else sandwich.influence,
            None if kind in ("fg", "robust") else sandwich.compute_leave_one_out(kind == "auto"),
            sandwich.compute_inflation(last)[:, : len(basis_transform)] if kind == "fg" else None,
            basis_transform,
            sandwich.strata,
        )


def read_shift_axes(delta: Any, arms: Arms, scale: str) -> list[ShiftAxis]:
    order = arms.report_order
    is_sequence = isinstance(delta, list | tuple) or getattr(delta, "ndim", 0) == 2
    if not isinstance(delta, Mapping) and not (is_sequence and len(delta) == len(order)):
        _check_grid_size([delta])
    if is_sequence and any(
        isinstance(values, list | tuple | range) or np.ndim(values) for values in delta
    ):
        if len(delta) != len(order):
            raise DataError(
                f"delta: {format_count(len(delta), 'list')} for {len(order)} arms. Name each "
                f"list's arm, as in {{{format_value(arms.levels[order[1]])}: [-1, 0, 1]}}."
            )
        delta = {arms.levels[k]: values for k, values in zip(order, delta, strict=True)}
    if not isinstance(delta, Mapping):
        return [ShiftAxis(tuple(order), _read_shifts(delta, scale))]
    delta = resolve_keys(arms.levels, delta, "delta")
    for name in delta or [None]:
        if name not in arms.levels:
            raise DataError(
                f"delta: {format_value(name)} is not an arm of {arms.name!r}. "
                f"{suggest_name(name, arms.levels)}"
            )
    _check_grid_size(delta.values())
    return [ShiftAxis((k,), _read_shifts(delta.get(arms.levels[k], 0.0), scale)) for k in order]


def _check_grid_size(lists: Iterable[Any]) -> None:
    """Refuse too large a grid from the lengths of `lists`, before any value is read."""
    sized = (
        values for values in lists if hasattr(values, "__len__") and getattr(values, "ndim", 1) > 0
    )
    if (
        point_count := prod(getattr(values, "size", len(values)) for values in sized)
    ) > _MAX_GRID_POINTS:
        raise DataError(
            f"delta: {point_count:,} points are too many. Give at most {_MAX_GRID_POINTS:,}."
        )


def _read_shifts(shifts: Any, scale: str) -> np.ndarray:
    values = np.atleast_1d(np.asarray(shifts, object))
    if values.ndim > 1 or not len(values) or not all(map(_is_number, values)):
        raise DataError(
            "delta: give a list of numbers, or a mapping from arms to such lists, not "
            f"{reprlib.repr(shifts)}."
        )
    values = values.astype(float)
    if not (is_valid := abs(values) < (np.inf if scale == "identity" else _MAX_LOG_SHIFT)).all():
        raise DataError(
            f"delta: {values[~is_valid][0]:g} is too large, or otherwise not usable, as a shift in "
            f"the {SHIFT_UNITS[scale]}."
            + " A shift of ±40 already sets every missing outcome to 1 or 0."
            * (scale == "logit")
        )
    return values


def _is_number(value: Any) -> bool:
    return np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf"


@np.errstate(all="ignore")
def compute_shifted_effects(fit: ModelFit, deltas: np.ndarray, level: float) -> pd.DataFrame:
    """The rows of `Fit.effects` for each row of `deltas`, which has a column for each arm."""
    arms, uncertainty = fit._record.study.treatment, fit._uncertainty
    assert arms is not None
    record = fit._record
    params = [solution.params for solution in record.solutions]
    observed = get_observed_information("target", record.config.bread)
    with library_settings():
        influence = _FitInfluence.from_record(record, uncertainty.covariance.kind)
        beta, *influences = solve_shifted(
            record.problem, params, deltas, observed, _compute_point_influence, influence
        )
        margins, shares = effects.compute_margins(
            record,
            effects.list_scenarios(record, arms),
            beta,
            effects.compute_effect_shares(record, arms),
        )

    rows = list_effect_rows(effects.list_contrasts(record), arms, margins)
    point_rows = [
        EffectRow(row.effect, row.arm, row.margin[point])
        for point in range(len(beta))
        for row in rows
    ]
    pointwise = _PointwiseUncertainty(
        uncertainty.covariance,
        uncertainty.matrix,
        uncertainty.common_df,
        mean_influence=tuple(influences),
    )
    table = effects.tabulate_effect_rows(record, point_rows, pointwise, level, shares[0])
    return table.assign(estimand=record.study.estimand)


def _compute_point_influence(fit: _FitInfluence, point: ShiftedSolution) -> tuple[Any, ...]:
    """A point's coefficients, and the clusters' influence on them in the covariance's two forms.

    They are one more stage of the fit's stack, so δ = 0 has the fit's variance.
    """
    (beta, scores, breads, cross), mean = point, np.s_[:, -len(fit.basis_transform) :]
    inverse, total_cross = linear.invert(breads.sum(0)), cross.sum(0)
    if fit.inflation is not None:
        inflated = (
            scores[mean] @ linear.invert(fit.basis_transform) * fit.inflation
        ) @ fit.basis_transform
        scores = get_namespace(scores).concatenate([scores[:, : -len(beta)], inflated], axis=1)
    forms = (((scores - fit.uncorrected_influence @ total_cross.T) @ inverse.T)[mean],) * 2
    if fit.leave_one_out is not None:
        adjusted_scores = (
            scores - fit.leave_one_out @ total_cross.T + (cross * fit.leave_one_out[:, None]).sum(2)
        )
        hat = multiply_matrices(inverse, breads)
        leave_one_out = solve_leave_one_out(hat, adjusted_scores @ inverse.T, fit.kind == "auto")[0]
        forms = blend_influences(
            BlendedKind.create(fit.kind, fit.weight), forms[0], leave_one_out[mean]
        )
    return beta, *(form if fit.strata is None else fit.strata.residuals(form.T).T for form in forms)


def compute_missing_means(record: FitRecord, arm: int, deltas: list[float]) -> list[float]:
    """The average m_δ of an arm's missing outcomes at each δ, or NaN if it has none."""
    study, stage = record.study, record.find_stage("outcome")
    assert study.treatment is not None and study.outcome is not None and stage is not None
    rows = np.flatnonzero(~study.is_observed & (study.treatment.get_row_codes(study.table) == arm))
    if not len(rows):
        return [np.nan] * len(deltas)
    chunks = iterate_predictors(record, study.outcome.mean, study.offset, rows, stage)
    m = np.concatenate([compute_row_moments(record, eta, None, stage)[0] for _, _, eta in chunks])
    scale, shares = choose_shift_scale(study.model_family.distribution), record.shares[rows]
    return [float(np.average(shift_means(scale, m, delta), weights=shares)) for delta in deltas]
