"""Covariates that are read for a descriptive table, and their summary statistics."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from gee2jax.api.trial import Trial
from gee2jax.data.source import DataSource
from gee2jax.data.table import TRIALS
from gee2jax.data.values import Column, get_missing_mask, read_covariate, read_numbers, refuse_rows
from gee2jax.errors import DataError, suggest_name
from gee2jax.preparation.treatment import read_trial_data
from gee2jax.reporting.formatting import format_level
from gee2jax.trial.data import TrialData
from gee2jax.trial.design import TrialDesign

Columns: TypeAlias = str | Sequence[str] | Mapping[str, str]
_MAX_CATEGORY_COUNT = 100
_QUARTILES = np.array([0.25, 0.5, 0.75])


def read_described_trial(
    data: object, design: TrialDesign, trials: str | None, roles: Mapping[str, str]
) -> tuple[TrialData, DataSource]:
    """The resolved design, and the caller's rows, which its `table.origin` indexes.

    `roles` maps each other column that will be read to its argument. A row that is blank in all of
    them is dropped. With `trials`, the table has that column and no row of 0 trials.
    """
    source = DataSource(data)
    if isinstance(data, Trial) and design == source.design:
        trial = data._trial_data
    else:
        keys = dict.fromkeys(design.cluster_columns, "cluster")
        keys[str(design.treatment)] = "treatment"
        is_missing = {
            name: source.column(name, role).isna().to_numpy()
            for name, role in (keys | dict(roles)).items()
        }
        is_blank = np.all([*is_missing.values()], axis=0)
        for name, role in keys.items():
            series, hint = source.column(name, role), "Fill those in, or drop them."
            refuse_rows(series, is_missing[name] & ~is_blank, role, "is missing", hint)
        source = source.take(np.flatnonzero(~is_blank))
        trial = read_trial_data(source, design)[0]
    if trials is None:
        return trial, source
    series = source.take(trial.table.origin).column(trials, "trials")
    counts = read_numbers(series, "trials")
    if isinstance(data, Trial):  # a fit accepts a row of unknown size, and the flow counts it
        counts = np.nan_to_num(counts)
    is_count = (counts >= 0) & (counts % 1 == 0) & (counts < 2**53)
    refuse_rows(series, ~is_count, "trials", "is no count", "Give each row's number of people.")
    if not counts.any():
        raise DataError(f"trials: {trials!r} is 0 in every row. Check the column.")
    return trial.with_table(trial.table.assign(TRIALS, counts).take(np.flatnonzero(counts))), source


def get_column_labels(columns: Columns, role: str = "columns") -> dict[str, str]:
    """Each column's name, and its label."""
    if isinstance(columns, Mapping):
        return {name: str(label) for name, label in columns.items()}
    if not np.iterable(columns) or isinstance(columns, pd.DataFrame | pd.Series):
        raise DataError(f"{role}: give a list of columns' names, not a {type(columns).__name__}.")
    return {name: str(name) for name in ([columns] if isinstance(columns, str) else columns)}


def read_columns(
    source: DataSource,
    names: Mapping[str, str],
    categorical: Columns,
    warning_messages: list[str],
) -> dict[str, Column]:
    categorical_names = select_columns(categorical, names, "categorical")
    columns = {}
    for name in names:
        try:
            series = source.column(name, "columns")
            column = read_covariate(series, "columns", name in categorical_names, warning_messages)
        except DataError as error:
            raise DataError(_rewrite_formula_hint(str(error))) from None
        if name in categorical_names:
            column = pd.Categorical(column)
        elif codes := _find_two_codes(column):
            if series.dtype.kind not in "iuf":  # text, which a model may take either way
                column = pd.Categorical(column)
            else:
                warning_messages.append(
                    f"{name!r} has only the values {codes[0]:g} and {codes[1]:g}, and was "
                    "averaged. If they are codes, list it in categorical=."
                )
        columns[name] = column
        if isinstance(column, pd.Categorical) and len(column.categories) > _MAX_CATEGORY_COUNT:
            raise DataError(
                f"columns: {name!r} has {len(column.categories):,} labels, too many for a row "
                f"each. Group them into at most {_MAX_CATEGORY_COUNT}, or leave the column out."
            )
    warning_messages[:] = map(_rewrite_formula_hint, warning_messages)
    return columns


def _find_two_codes(column: Column) -> list[float]:
    """Its values if they are two neighbours, such as 1 and 2, other than an indicator's."""
    if isinstance(column, pd.Categorical) or column.dtype == bool:
        return []
    values = sorted(pd.unique(column[~get_missing_mask(column)]).tolist())
    are_consecutive = len(values) == 2 and values[0] % 1 == 0 and values[1] - values[0] == 1
    return values if are_consecutive and values[0] else []


def _rewrite_formula_hint(message: str) -> str:
    """Here `categorical` does what C(x) does in a formula."""
    message = re.sub(r"write C\(.*\)", "list it in categorical=", message)
    message = re.sub(
        r"Write C\(.*\) for a coefficient", "List it in categorical= for a row", message
    )
    return message.replace("one slope", "a mean")


def select_columns(selection: Columns, names: Mapping[str, str], role: str) -> list[str]:
    for name in get_column_labels(selection, role):
        if name not in names:
            raise DataError(
                f"{role}: {name!r} is not one of the columns. {suggest_name(name, names)}"
            )
    return list(get_column_labels(selection, role))


class NumericVariable(NamedTuple):
    """A number, or the indicator of one level, with NaN where it is missing."""

    level: str | None
    values: np.ndarray
    is_binary: bool
    frequencies: np.ndarray
    """How many each row stands for."""
    weights: np.ndarray | None = None
    """Each row's sampling weight, for each of its people."""

    @property
    def _total_weights(self) -> np.ndarray:
        return self.frequencies if self.weights is None else self.frequencies * self.weights

    def compute_moments(
        self, rows: np.ndarray, weights: np.ndarray | None = None
    ) -> tuple[int, Any, Any]:
        """The count, mean and standard deviation in some rows. That of a share p is √(p(1 − p)).

        Only the mean takes the argument `weights`. The count takes no weights at all.
        """
        rows = rows & ~np.isnan(self.values)
        values, frequencies = self.values[rows], self._total_weights[rows]
        count = int(self.frequencies[rows].sum())
        mean_weights = frequencies if weights is None else weights[rows]
        if not mean_weights.any():
            return 0, np.nan, np.nan
        if not np.ptp(values):  # exactly, so that rounding cannot pass for a difference
            return count, values[0], 0.0 if self.is_binary or count > 1 else np.nan
        mean = np.average(values, weights=mean_weights)
        if self.is_binary:
            return count, mean, np.sqrt(max(mean * (1 - mean), 0))
        squares = frequencies @ (values - np.average(values, weights=frequencies)) ** 2
        return count, mean, np.sqrt(squares / frequencies.sum() * count / (count - 1))

    def compute_quartiles(self, rows: np.ndarray) -> np.ndarray:
        """As `np.quantile` would give them from a row for each person, with any weights."""
        rows = rows & ~np.isnan(self.values)
        if self.weights is not None:
            weights = self._total_weights[rows]
            return np.quantile(
                self.values[rows], _QUARTILES, method="inverted_cdf", weights=weights
            )
        order = np.argsort(self.values[rows])
        values, cumulative_counts = self.values[rows][order], self.frequencies[rows][order].cumsum()
        fraction, rank = np.modf(_QUARTILES * (cumulative_counts[-1] - 1))
        low, high = (
            values[np.searchsorted(cumulative_counts, r, "right")]
            for r in (rank, rank + (fraction > 0))
        )
        return low + fraction * (high - low)

    def compute_std_difference(self, rows: np.ndarray, other_rows: np.ndarray) -> float:
        """The difference of two groups' means, over the root of their average variance."""
        _, mean, sd = self.compute_moments(rows)
        _, other_mean, other_sd = self.compute_moments(other_rows)
        return standardize_difference(mean - other_mean, np.sqrt((sd**2 + other_sd**2) / 2))


def standardize_difference(difference: float, sd: float) -> float:
    """Infinite for groups that differ, and have no spread."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.float64(difference) / sd)


def expand_column(column: Column, frequencies: np.ndarray) -> list[NumericVariable]:
    is_missing = get_missing_mask(column)
    if isinstance(column, pd.Categorical):
        nan_mask = np.where(is_missing, np.nan, 0)
        return [
            NumericVariable(format_level(level), nan_mask + (column.codes == k), True, frequencies)
            for k, level in enumerate(column.categories)
        ]
    values = column.astype(float)
    return [
        NumericVariable(None, values, bool(np.isin(values[~is_missing], (0, 1)).all()), frequencies)
    ]
