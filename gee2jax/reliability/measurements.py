"""Reads repeated measurements, and fits their mean and moments."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gee2jax import limits
from gee2jax.backend.runtime import round_up_size
from gee2jax.data.table import OUTCOME
from gee2jax.data.values import is_categorical
from gee2jax.errors import DataError, check_between, check_choice, check_count, format_count
from gee2jax.formula.basis import build_orthonormal_basis
from gee2jax.formula.design import FormulaDesign
from gee2jax.formula.parsing import parse_two_sided
from gee2jax.preparation.data_checks import require_clusters, require_variation
from gee2jax.preparation.reading import read_table
from gee2jax.reliability.moments import (
    GRID_POINTS,
    KURTOSIS,
    QUANTITIES,
    SKEWNESS,
    VARIANCE,
    Fleishman,
    PaddedDesign,
    compute_moment_coefficients,
    fit_fleishman,
    fit_outcome,
    fit_smoother,
    simulate_estimates,
)

COMPONENTS = ("subject", "error")


@dataclass(frozen=True, eq=False)
class Measurements:
    """Repeated measurements, with their fitted mean and moments."""

    formula: str
    design: PaddedDesign
    standardized_fitted: np.ndarray
    standardized_estimates: np.ndarray
    """The estimates for the standardized outcome, in the order of `QUANTITIES`."""
    scale_factors: np.ndarray
    """They convert `standardized_estimates` to the outcome's units."""
    fitted: pd.Series
    bandwidth: float | None
    warning_messages: tuple[str, ...]

    @property
    def outcome(self) -> str:
        return self.formula.partition("~")[0].strip("` ")

    @property
    def sizes(self) -> np.ndarray:
        return self.design.sizes[self.design.sizes > 0]

    @property
    def estimates(self) -> pd.Series:
        return pd.Series(
            self.scale_factors * self.standardized_estimates, pd.Index(QUANTITIES, name="quantity")
        )

    @property
    def metadata(self) -> dict[str, str]:
        low, high = self.sizes.min(), self.sizes.max()
        size_range = f"{low:,}" if low == high else f"{low:,} to {high:,}"
        mean = "linear" if self.bandwidth is None else f"kernel, bandwidth {self.bandwidth:.3g} SD"
        data = (
            f"{self.sizes.sum():,} measurements of {len(self.sizes):,} subjects ({size_range} each)"
        )
        return {"Mean": f"{self.formula}; {mean}", "Data": data}

    def fit_distribution(self, component: int) -> tuple[Fleishman, bool]:
        """The distribution of the subject effect (0) or the error (1), and whether it is exact."""
        return fit_fleishman(*np.nan_to_num(get_shape(self.standardized_estimates, component)))

    def simulate(
        self, distributions: tuple[Fleishman, Fleishman], draw_count: int, seed: int
    ) -> np.ndarray:
        """The estimates of each bootstrap draw, in the outcome's units."""
        variances = self.standardized_estimates[VARIANCE]
        estimates = simulate_estimates(
            self.design, self.standardized_fitted, variances, distributions, draw_count, seed
        )
        return self.scale_factors * estimates[:, : len(QUANTITIES)]


def get_shape(estimates: np.ndarray, component: int) -> np.ndarray:
    """The skewness and the kurtosis of one component, along the last axis of `estimates`."""
    return estimates[..., [SKEWNESS.start + component, KURTOSIS.start + component]]


def check_bootstrap_options(draws: int, seed: int) -> tuple[int, int]:
    draws = check_count("draws", draws, 19, limits.MAX_DRAWS)
    return draws, check_count("seed", seed, 0, 2**63 - 1)


def read_measurements(
    formula_text: str,
    data: Any,
    cluster: str | Sequence[str],
    mean: str = "linear",
    bandwidth: float | None = None,
    drop_incomplete: bool = False,
) -> Measurements:
    check_choice("mean", mean, ("linear", "kernel"))
    if bandwidth is not None:
        check_between("bandwidth", bandwidth, 0, math.inf)
        if mean != "kernel":
            raise DataError(
                "bandwidth: a linear mean has no bandwidth. Add mean='kernel', or leave bandwidth= "
                "out."
            )
    outcome, formula = parse_two_sided(formula_text)
    reading = read_table(data, cluster, {"formula": formula}, outcome=outcome)
    require_variation(reading.table, np.asarray(reading.table.columns[OUTCOME]), outcome)
    reading = reading.require_complete(
        reading.required_columns, drop_incomplete, reading.is_outcome_missing
    )
    reading = reading.report_dropped_rows(None)
    table = reading.table
    y = np.asarray(table.columns[OUTCOME])
    # Sorted within subjects, so that a seed gives one answer whatever the order of the rows.
    table = table.take(np.lexsort((y, table.cluster)))
    table = table.take(np.flatnonzero(~np.isnan(table.columns[OUTCOME])))
    _require_repeats(table.sizes, outcome)

    y, rows = np.asarray(table.columns[OUTCOME]), np.arange(len(table))
    require_variation(table, y, outcome)
    design = FormulaDesign(table, "formula", formula)
    if "Intercept" not in design.names:
        raise DataError("formula: the mean needs its intercept. Leave out the 0 or the -1.")
    require_clusters(design, len(table.ids), "formula")
    x = design.columns(rows).T
    columns = np.linalg.qr(x @ build_orthonormal_basis(design, rows, "formula").basis_transform)[0]
    coefficients = compute_moment_coefficients(
        table.sizes, np.add.reduceat(columns, table.first_rows)
    )
    outcome_mean, outcome_sd, padding = y.mean(), y.std(), round_up_size(len(y), 8) - len(y)
    y, smoother = (y - outcome_mean) / outcome_sd, None
    if mean == "kernel":
        has_categorical_term = any(
            factor.coding or is_categorical(table.columns[factor.column])
            for factor in formula.factors.values()
        )
        if has_categorical_term or x.shape[1] - 1 not in GRID_POINTS:
            raise DataError(
                f"formula: mean='kernel' smooths over 1 to {max(GRID_POINTS)} numeric terms, and "
                f"cannot take '~ {formula.text}'. Use mean='linear', with bs(x, df=5) for a curve."
            )
        residuals = y - columns @ (columns.T @ y)
        smoother, bandwidth = fit_smoother(x[:, 1:], residuals, table.cluster, bandwidth)
        corner_index, weights = (np.pad(a, ((0, 0), (0, padding))) for a in smoother[:2])
        smoother = smoother._replace(corner_index=corner_index, weights=weights)
    padded_design = PaddedDesign(
        np.pad(table.cluster, (0, padding), "edge"),
        np.pad(table.sizes, (0, round_up_size(len(table.ids), 8) - len(table.ids))),
        np.pad(columns, ((0, padding), (0, 0))),
        smoother,
        coefficients,
    )
    estimates, fitted = fit_outcome(padded_design, np.pad(y, (0, padding)))
    if not estimates[2] > 1e-20 or coefficients.linear[0, 1, 1] < 0.5:
        raise DataError(
            f"outcome: after allowing for the formula's terms, {outcome!r} does not vary within "
            "any subject, so the ICC is 1 and has no interval. Check for duplicated rows, or use "
            "fewer terms."
        )
    fitted_by_row = np.full(len(reading.source.index), np.nan)
    fitted_by_row[table.origin] = outcome_mean + outcome_sd * fitted[rows]
    return Measurements(
        formula_text,
        padded_design,
        fitted,
        estimates[:-1],
        outcome_sd ** np.array([0, 2, 2, 0, 0, 0, 0]),
        pd.Series(fitted_by_row, reading.source.index, name="fitted"),
        bandwidth,
        (*reading.warning_messages, *_list_warnings(estimates[-1] * outcome_sd**2, table.sizes)),
    )


def _require_repeats(sizes: np.ndarray, name: str) -> None:
    if len(sizes) < 3:
        raise DataError(
            f"cluster: {name!r} is measured in {format_count(len(sizes), 'subject')}, and the "
            "variation between subjects needs at least 3. Check that cluster= names the subjects' "
            "column."
        )
    if sizes.max() < 2:
        raise DataError(
            f"cluster: none of the {len(sizes):,} subjects has repeats of {name!r}, so the "
            "measurement error cannot be told from the subject effect. Give a row for each "
            "measurement."
        )


def _list_warnings(subject_variance: float, sizes: np.ndarray) -> list[str]:
    messages = []
    if subject_variance <= 0:
        messages.append(
            f"The subject variance came out negative ({subject_variance:.3g}), and was set to 0. "
            "The ICC is then 0, and the subject effect has no skewness or kurtosis."
        )
    if sizes.max() < 3:
        messages.append(
            "The measurement error's skewness was taken as 0, because estimating it needs 3 "
            "repeats of some subject."
        )
    return messages
