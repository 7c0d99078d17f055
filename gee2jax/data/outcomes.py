"""Reads and validates outcomes for their family: one column, events out of trials, or a batch."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gee2jax.backend.threads import map_parallel
from gee2jax.data.chunks import (
    CHUNK_ROWS,
    ValueRange,
    any_rows,
    map_chunks,
    sample_rows,
    scan_range,
)
from gee2jax.data.matrices import ColumnMatrix, SparseColumn, Vector, compact_values
from gee2jax.data.normalization import fold_text
from gee2jax.data.reticulate import MISSING_INTEGER
from gee2jax.data.values import encode_values, parse_number, read_numbers, refuse_rows
from gee2jax.equations.families import DISTRIBUTIONS
from gee2jax.errors import DataError, format_count, format_value

_BINARY_WORDS = {"yes": 1.0, "y": 1.0, "true": 1.0, "t": 1.0}
_BINARY_WORDS |= {"no": 0.0, "n": 0.0, "false": 0.0, "f": 0.0}
_MISSING_CODE_HINT = "If that is a code for missing, replace it with NaN"


_CHUNK_VALUES = 2**17


def _parse_binary(value: object) -> float:
    """0 or 1, or NaN if the value is neither."""
    number = parse_number(value)
    return float(number == 1) if number in (0, 1) else _BINARY_WORDS.get(fold_text(value), np.nan)


def _build_ambiguity_error(series: pd.Series, values: list[object], role: str) -> DataError:
    return DataError(
        f"{role}: {series.name!r} has the two values {format_value(values[0])} and "
        f"{format_value(values[1])}, so which of them is the event is ambiguous. Recode it as 0 "
        "and 1, for example with "
        f"data[{series.name!r}].map({{{format_value(values[0])}: 0, "
        f"{format_value(values[1])}: 1}})."
    )


def read_binary(series: pd.Series, role: str) -> np.ndarray:
    """0 and 1, from numbers, booleans or yes and no, with NaN where missing."""
    hint = f"{_MISSING_CODE_HINT}. Give 0 and 1, booleans, or yes and no"
    if role == "outcome":
        hint += "; for counts or measurements set family='poisson' or 'gaussian'"
    if series.dtype.kind in "biuf":
        y = read_numbers(series, role)
        if scan_range(y).is_binary:
            return y
        is_invalid = (y != 0) & (y != 1) & ~np.isnan(y)
        if len(values := encode_values(series)[1]) == 2 and values[0] >= 0:
            raise _build_ambiguity_error(series, values, role)
    else:
        codes, values = encode_values(series)
        parsed = [_parse_binary(value) for value in values]
        y = np.array([*parsed, np.nan])[codes]
        is_invalid = np.isnan(y) & (codes >= 0)
        if len(values) == 2 and np.isnan(parsed).all():
            raise _build_ambiguity_error(series, values, role)
    refuse_rows(series, is_invalid, role, "is not binary", hint + ".")
    return y


def _require_order(series: pd.Series) -> None:
    """Refuse an ordinal outcome of unordered labels. `read_numbers` reports isolated text."""
    values = [] if series.dtype.kind in "biuf" else encode_values(series)[1]
    if values and 2 * sum(parse_number(value) is None for value in values) >= len(values):
        examples = ", ".join(map(format_value, values[:4])) + ", ..." * (len(values) > 4)
        raise DataError(
            f"outcome: the labels of {series.name!r} ({examples}) have no order, and alphabetical "
            "order is seldom the right one. Give numbers, or "
            f"pd.Categorical(data[{series.name!r}], [lowest, ..., highest], ordered=True)."
        )


def is_valid_outcome(y: np.ndarray, value_range: ValueRange, family: str) -> bool:
    """Whether `read_outcome` would accept these finite numbers."""
    distribution = DISTRIBUTIONS[family]
    if distribution.binary:
        return value_range.is_binary
    return distribution.outcome_check is None or not any_rows(distribution.outcome_check[0], y)


def read_outcome(series: pd.Series, family: str) -> np.ndarray:
    distribution = DISTRIBUTIONS[family]
    if distribution.binary:
        return read_binary(series, "outcome")
    if distribution.ordered and getattr(series.dtype, "ordered", False):
        return np.where(series.isna(), np.nan, series.cat.codes)
    if series.dtype.kind == "O" and all(
        _parse_binary(value) in (0, 1) for value in encode_values(series)[1]
    ):
        y = read_binary(series, "outcome")
    else:
        if distribution.ordered:
            _require_order(series)
        y = read_numbers(series, "outcome")
    if distribution.outcome_check is not None:
        impossible, error_reason = distribution.outcome_check
        hint = f"{_MISSING_CODE_HINT}; otherwise use family='gaussian'."
        refuse_rows(series, impossible(y), "outcome", error_reason, hint)
    return y


def _has_short_tails(y: np.ndarray) -> bool:
    """A sufficient condition for `check_outliers` to return nothing, without sorting `y`."""
    sample = y[sample_rows(len(y))]
    if not len(sample := np.sort(sample[sample == sample])):
        return False
    low, high = sample[len(sample) // 14], sample[-1 - len(sample) // 14]

    def count_chunk(rows: slice) -> list[Any]:
        chunk = y[rows]
        return [np.count_nonzero(mask) for mask in (chunk <= low, chunk >= high, chunk == chunk)]

    below, above, observed = np.sum(map_chunks(count_chunk, len(y)), 0)
    # The counts prove that the exact 5% and 95% quantiles lie outside of `low` and `high`.
    if min(below, above) <= max(1, observed // 20):
        return False
    value_range = scan_range(y)
    return bool(max(value_range.high - high, low - value_range.low) <= 5 * (high - low))


def check_outliers(y: np.ndarray, name: str) -> list[str]:
    """A warning if a few values lie more than five times the others' range away from them."""
    if len(y) > CHUNK_ROWS and _has_short_tails(y):
        return []
    observed = y[~np.isnan(y)]
    if (outliers := _find_outliers(np.sort(observed))) is None:
        return []
    sign, threshold, low, high = outliers
    is_outlier = sign * observed >= threshold
    return [
        f"{name!r} has {format_count(is_outlier.sum(), 'value')} far outside the rest (for "
        f"example {observed[is_outlier][0]:g}; most run from {low:g} to {high:g}). "
        f"{_MISSING_CODE_HINT}."
    ]


def _find_outliers(ordered: np.ndarray) -> tuple[int, float, float, float] | None:
    """From sorted values: the outliers' sign, their least signed value, and the others' range."""
    if len(ordered) < 10:
        return None
    tail_count = max(1, len(ordered) // 20)
    low, high = ordered[tail_count], ordered[-tail_count - 1]
    for sign, far_bound in ((1, low), (-1, high)):
        tail = sign * ordered[::sign][-tail_count - 1 :]
        spans = tail[:-1] - sign * far_bound
        if (is_gap := (np.diff(tail) > 5 * spans) & (spans > 0)).any():
            return sign, tail[1:][is_gap][0], low, high
    return None


def _read_counts(series: pd.Series, role: str, hint: str) -> np.ndarray:
    values = read_numbers(series, role)
    refuse_rows(series, values < 0, role, "is negative", "Use NaN for a missing count.")
    refuse_rows(series, values % 1 > 0, role, "is not a whole number", hint)
    return values


def read_trials(series: pd.Series, events: pd.Series) -> np.ndarray:
    """The denominators. Refuses `series` and `events` unless they are consistent counts."""
    if series.name == events.name:
        raise DataError(
            f"trials: {series.name!r} is the outcome. Name the column that holds the denominators."
        )
    trials = _read_counts(
        series,
        "trials",
        "Give whole numbers of people. If these are weights, give them in sampling_weights=.",
    )
    counts = _read_counts(
        events, "outcome", "With trials=, give numbers of events, not proportions."
    )
    refuse_rows(events, counts > trials, "outcome", f"exceeds {series.name!r}", "Correct them.")
    if not (trials > 0).any():
        raise DataError(f"trials: {series.name!r} is 0 or missing in every row. Check the column.")
    return trials


def read_proportions(events: pd.Series, trials: np.ndarray) -> np.ndarray:
    """Events whose trials are missing stay observed, so that the row is refused as incomplete."""
    counts = read_numbers(events, "outcome")
    return np.where(np.isnan(trials), counts.clip(0, 1), counts / trials)


class OutcomeColumn(NamedTuple):
    values: Vector
    """A copy in the caller's row order, with NaN where missing. Its dtype is the narrowest of bool,
    float32 and float64 that is exact."""
    observed_count: int
    std: float
    """Of the observed values."""
    mean: float
    may_have_outliers: bool
    """If it is false, `check_outliers` would find nothing."""

    @property
    def is_complete(self) -> bool:
        return self.observed_count == len(self.values)


class RejectedColumn(NamedTuple):
    """An outcome that cannot be batched, as the caller gave it."""

    values: pd.Series | SparseColumn
    message: str | None
    """The error of reading its values, if there was one."""

    @property
    def observed_count(self) -> int:
        values = self.values
        entries = values.entries if isinstance(values, SparseColumn) else values
        return len(values) - int(pd.isna(entries).sum())


def read_outcome_columns(
    matrix: ColumnMatrix, names: Sequence[str], family: str, trials: pd.Series | None
) -> dict[str, OutcomeColumn | RejectedColumn]:
    """Each column of `matrix`, by its name in `names`. A sparse column stays sparse."""
    trial_counts = None
    with suppress(DataError):  # a fault of the denominators is reported when the table is read
        trial_counts = None if trials is None else read_numbers(trials, "trials")
    accepts_binary = trials is None and _screen_outcomes(np.array([[0.0, 1.0]]), family, None)[0]

    def summarize_sparse(column: SparseColumn) -> OutcomeColumn | None:
        """From the stored entries and one zero, which stands for the others."""
        entries = np.append(column.entries.astype(float), 0.0)
        counts = None if trial_counts is None else np.append(trial_counts[column.rows], 0.0)
        if not _screen_outcomes(entries[None], family, counts)[0]:
            return None
        negative, others = np.split(np.sort(entries[:-1]), [np.count_nonzero(entries < 0)])
        zeros = np.zeros(len(column) - len(column.entries))
        return _summarize_ordered(column, np.concatenate([negative, zeros, others]))

    def summarize_chunk(positions: list[int]) -> Sequence[OutcomeColumn | None]:
        vectors = [matrix.vectors[position] for position in positions]
        if sparse := [vector for vector in vectors if isinstance(vector, SparseColumn)]:
            return [*map(summarize_sparse, sparse)]
        values = np.array(vectors)
        if accepts_binary and (binary := _summarize_binary(values)):
            return binary
        values = values.astype(float, copy=False)
        pairs = zip(
            _summarize_outcomes(values), _screen_outcomes(values, family, trial_counts), strict=True
        )
        return [column if is_valid else None for column, is_valid in pairs]

    def read_column(position: int) -> OutcomeColumn | RejectedColumn:
        series = matrix.get_series(position, names[position], "outcomes")
        try:
            if trials is None:
                return _summarize_outcomes(np.array([read_outcome(series, family)], float))[0]
            read_trials(trials, series)
            return _summarize_outcomes(np.array([read_numbers(series, "outcome")]))[0]
        except DataError as error:
            vector = matrix.vectors[position]
            values = vector if isinstance(vector, SparseColumn) else series.copy()
            return RejectedColumn(values, str(error))

    numeric = [position for position, vector in enumerate(matrix.vectors) if vector is not None]
    size = max(_CHUNK_VALUES // len(matrix.index), 1)
    chunks = map_parallel(
        summarize_chunk, [numeric[k : k + size] for k in range(0, len(numeric), size)]
    )
    screened = dict(zip(numeric, (column for chunk in chunks for column in chunk), strict=True))
    return {name: screened.get(k) or read_column(k) for k, name in enumerate(names)}


def _screen_outcomes(matrix: np.ndarray, family: str, trials: np.ndarray | None) -> np.ndarray:
    """The rows of `matrix` that are certain to pass the checks on a single outcome."""
    distribution = DISTRIBUTIONS[family]
    if trials is None and distribution.binary:
        return ((matrix == 0) | (matrix == 1) | (matrix != matrix)).all(1)
    is_invalid = np.isinf(matrix) | (matrix == MISSING_INTEGER)
    if trials is not None:
        is_invalid |= (matrix < 0) | (matrix > trials) | (matrix > np.floor(matrix))
    elif distribution.outcome_check is not None:
        is_invalid |= distribution.outcome_check[0](matrix)
    return ~is_invalid.any(1)


def _summarize_binary(matrix: np.ndarray) -> list[OutcomeColumn] | None:
    """None unless every value is 0 or 1."""
    is_one = matrix == 1
    if not (is_one | (matrix == 0)).all():
        return None
    row_count = matrix.shape[1]
    fractions = np.array([*map(np.count_nonzero, is_one)]) / row_count
    stds = np.sqrt(fractions * (1 - fractions)).tolist()
    summaries = zip(is_one, stds, fractions.tolist(), strict=True)
    return [OutcomeColumn(values, row_count, std, mean, False) for values, std, mean in summaries]


def _summarize_outcomes(matrix: np.ndarray) -> list[OutcomeColumn]:
    return [*map(_summarize_ordered, compact_values(matrix), np.sort(matrix))]


def _summarize_ordered(values: Vector, ordered: np.ndarray) -> OutcomeColumn:
    """`ordered` has the sorted `values`, with NaN last."""
    observed = ordered[: np.searchsorted(ordered, np.nan)]
    mean = float(observed.mean()) if len(observed) else np.nan
    std = 0.0 if not len(observed) or observed[0] == observed[-1] else float(observed.std())
    return OutcomeColumn(values, len(observed), std, mean, _find_outliers(observed) is not None)
