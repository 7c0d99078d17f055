"""Converts one column to numbers or to a categorical, from any dtype."""

import re
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from gee2jax.backend.runtime import allocate_aligned
from gee2jax.backend.threads import map_parallel
from gee2jax.data.chunks import (
    ValueRange,
    encode_integers,
    map_rows,
    scan_range,
    split_rows_by_core,
    take_rows,
)
from gee2jax.data.normalization import (
    compute_coarse_keys,
    compute_similarity_key,
    fold_text,
    is_blank,
    is_plain_text,
    strip_invisible,
)
from gee2jax.errors import DataError, format_count, format_value

Column: TypeAlias = "np.ndarray | pd.Categorical"

_MISSING_CODES = {".", "..", "-", "--", "?", "n/a", "na", "n.a.", "nan", "<na>", "null"}
_MISSING_CODES |= {"#n/a", "#value!", "#div/0!", "#null!", "#num!", "#ref!", "#name?"}
_MISSING_CODES |= {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}  # Stata's and SAS's
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)")
_FORMATTED_NUMBER = re.compile(r"['(<>~≤≥]?=?[ +\-$€£¥₹]*\d[\d.,' ]*(e[+-]?\d+)? ?[%$€£)-]?")
_MAX_CODE_LEVELS = 12
"""A column with more distinct numbers than this is seldom a categorical code."""


def fill_masked(values: Any) -> np.ndarray:
    """`values` as an array, with NaN for masked entries. `np.asarray` would drop the mask."""
    if np.ma.is_masked(values):
        return np.ma.filled(values.astype(float), np.nan)
    return np.asarray(values)


def is_ordered_categorical(series: pd.Series) -> bool:
    return isinstance(series.dtype, pd.CategoricalDtype) and bool(series.dtype.ordered)


def is_categorical(column: Column) -> bool:
    return isinstance(column, pd.Categorical)


def get_missing_mask(column: Column) -> np.ndarray:
    if isinstance(column, pd.Categorical):
        return np.asarray(column.codes < 0)
    return map_rows(np.isnan, column) if column.dtype.kind == "f" else np.zeros(len(column), bool)


def get_comparable_values(column: Column) -> np.ndarray:
    """A numeric column itself, or a categorical column's codes."""
    return column.codes if isinstance(column, pd.Categorical) else column


def take_column(column: Column, rows: np.ndarray) -> Column:
    """`column[rows]` for integer indices."""
    if isinstance(column, pd.Categorical):
        codes = take_rows(column.codes, rows)
        return pd.Categorical.from_codes(codes, dtype=column.dtype, validate=False)
    return take_rows(column, rows)


def refuse_rows(
    series: pd.Series, is_invalid: np.ndarray, role: str, error_reason: str, hint: str
) -> None:
    """Raise a `DataError` with the count and the first example, if any row `is_invalid`."""
    if is_invalid.any():
        first_row = int(is_invalid.argmax())
        raise DataError(
            f"{role}: {series.name!r} {error_reason} in {int(is_invalid.sum()):,} of "
            f"{format_count(len(is_invalid), 'row')} (first: "
            f"{format_value(series.iloc[first_row])} at index "
            f"{format_value(series.index[first_row])}). {hint}"
        )


def _factorize(series: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Codes and the values in use, in their natural order. A missing value has code -1."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iu":
        codes, integers = encode_integers(series.to_numpy())
        return codes, integers.tolist()
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes, used = encode_integers(series.array.codes)
        if len(used) and used[0] < 0:
            codes, used = codes - 1, used[1:]
        return codes, _to_list(series.dtype.categories[used])
    # Arrow hashes text without the interpreter's lock, so each core can take a part.
    is_arrow_text = getattr(series.dtype, "storage", None) == "pyarrow" and _is_text(series)
    chunks = split_rows_by_core(len(series)) if is_arrow_text else [slice(0, len(series))]
    if len(chunks) == 1:
        chunk_codes, uniques = pd.factorize(series)
        parts, merged = [(chunk_codes, uniques)], np.arange(len(uniques))
    else:
        parts = map_parallel(lambda rows: series.array[rows].factorize(), chunks)
        merged, uniques = pd.factorize(pd.concat([pd.Series(part) for _, part in parts]))
    if is_arrow_text:
        order = uniques.argsort()
        values = _to_list(uniques[order])
    else:
        values = _to_list(uniques)
        try:
            order = sorted(range(len(values)), key=values.__getitem__)
        except TypeError:
            order = sorted(range(len(values)), key=lambda k: str(values[k]))
        values = [values[k] for k in order]
    ranks, codes = np.empty(len(values), int), np.empty(len(series), int)
    ranks[order] = np.arange(len(values))
    lookups = np.split(ranks[merged], np.cumsum([len(part) for _, part in parts])[:-1])
    map_parallel(
        lambda k: np.append(lookups[k], -1).take(parts[k][0], out=codes[chunks[k]], mode="wrap"),
        range(len(chunks)),
    )
    return codes, values


def _is_text(values: pd.Series | pd.Index) -> bool:
    """Whether the dtype is one of text. pandas supports too little of Arrow's `string_view`."""
    return str(values.dtype).removesuffix("[pyarrow]") in ("str", "string", "large_string")


def _to_list(values: pd.Index) -> list[Any]:
    """pandas' own `tolist` converts Arrow's text one value at a time."""
    return (values.to_numpy(object) if _is_text(values) else values).tolist()


def encode_values(series: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Codes and the values in use, in their natural order. Blank text is missing, code -1.

    Texts that print alike are one value.
    """
    try:
        codes, values = _factorize(series)
    except TypeError as error:
        raise DataError(
            f"{series.name!r} holds lists or other compound values. Give one value per row."
        ) from error
    if set(map(type, values)) <= {int} or is_plain_text(values):
        return codes, values
    order = [k for k, value in enumerate(values) if not is_blank(value)]
    duplicates = _find_invisible_duplicates(values, order)
    order = [k for k in order if k not in duplicates]
    if len(order) == len(values):
        return codes, values
    rank = np.full(len(values) + 1, -1)
    rank[order] = np.arange(len(order))
    rank[list(duplicates)] = rank[list(duplicates.values())]
    return take_rows(rank, codes), [values[k] for k in order]


def _find_invisible_duplicates(values: list[Any], order: list[int]) -> dict[int, int]:
    """Map the index of each text that renders like another to that of the canonical one."""
    cleaned_texts = {
        k: text
        for k in order
        if isinstance(values[k], str) and (text := strip_invisible(values[k])) != values[k]
    }
    index_by_text = {values[k]: k for k in order} if cleaned_texts else {}
    return {
        k: duplicate
        for k, text in cleaned_texts.items()
        if (duplicate := index_by_text.setdefault(text, k)) != k
    }


def check_labels(series: pd.Series, codes: np.ndarray, values: Sequence[Any], role: str) -> None:
    """Refuse labels that are really missing values, or that are one label spelt two ways."""
    if len(kinds := set(map(type, values))) <= 1 and not kinds & {str, np.str_, bytes}:
        return
    coarse_keys = compute_coarse_keys(values)
    if len(coarse_keys) == len(values) and coarse_keys.isdisjoint(_MISSING_CODES):
        return
    keys = [compute_similarity_key(value) for value in values]
    if not isinstance(series.dtype, pd.CategoricalDtype):
        refuse_rows(
            series,
            np.array([fold_text(value) in _MISSING_CODES for value in values] + [False])[codes],
            role,
            "holds text that usually means a missing value",
            "Replace it with NaN or, if it is a real label, make the column categorical.",
        )
    index_by_key: dict[str, int] = {}
    for k, key in enumerate(keys):
        if (duplicate := index_by_key.setdefault(key, k)) != k:
            pair = values[duplicate], values[k]
            hint = ".astype(str).str.strip().str.lower()"
            if len({str(value).strip().lower() for value in pair}) > 1:
                hint = (
                    f".astype(object).replace({{{format_value(pair[1])}: {format_value(pair[0])}}})"
                )
            raise DataError(
                f"{role}: {series.name!r} has {format_count(len(keys) - len(set(keys)), 'label')} "
                "that would match another label except for letter case, spaces, typography, "
                f"leading zeros or type (first: {format_value(pair[0])} and "
                f"{format_value(pair[1])}). Unify them with {hint}, or rename them if they "
                "differ."
            )


def parse_number(value: Any) -> float | None:
    if isinstance(value, Real | Decimal | np.bool_):
        return float(value)
    is_text = isinstance(value, str | bytes)
    return float(text) if is_text and _NUMBER.fullmatch(text := fold_text(value)) else None


def copy_numbers(values: np.ndarray, as_float: bool = False) -> tuple[np.ndarray, ValueRange]:
    """A copy of a numeric or boolean array as float64, int64 or bool; and its range."""
    kind = values.dtype.kind
    as_float = as_float or kind == "f" or (kind == "u" and scan_range(values).high >= 2**63)
    dtype = float if as_float else bool if kind == "b" else np.int64
    copied = allocate_aligned((len(values),), dtype, np.empty)
    return copied, scan_range(values, copy_to=copied)


def _copy_numeric_series(series: pd.Series, role: str, as_float: bool = False) -> np.ndarray | None:
    """A finite copy of a column whose type is numeric or boolean."""
    kind = series.dtype.kind
    if kind not in "biuf":
        return None
    if isinstance(series.dtype, np.dtype):
        values = series.to_numpy()
    elif kind == "f" or series.hasnans:
        values = series.to_numpy(dtype=float, na_value=np.nan)
    else:
        values = series.to_numpy(dtype={"b": bool, "i": np.int64, "u": np.uint64}[kind])
    copied, value_range = copy_numbers(values, as_float)
    return _require_finite(series, copied, role) if value_range.has_infinity else copied


def _require_finite(series: pd.Series, numbers: np.ndarray, role: str) -> np.ndarray:
    hint = "Correct those values, or set them to NaN if they are missing."
    refuse_rows(series, np.isinf(numbers), role, "is infinite", hint)
    return numbers


def _decode_numbers(
    series: pd.Series, codes: np.ndarray, values: list[Any], role: str
) -> np.ndarray:
    """`values[codes]` as numbers. Refuses text that is no number."""
    parsed = [parse_number(value) for value in values]
    refuse_rows(
        series,
        np.array([number is None for number in parsed] + [False])[codes],
        role,
        "should hold numbers, but holds other text",
        "Read the file with decimal=',' or thousands=',' for such numbers, and na_values=[...] for "
        f"codes that mean missing. For a covariate of labels, write C({series.name}).",
    )
    if (codes >= 0).all():
        for kind in (bool, int):
            if all(isinstance(value, kind) and abs(value) < 2**63 for value in values):
                return np.array(values, kind)[codes]
    return _require_finite(series, np.array([*parsed, np.nan], float)[codes], role)


def read_numbers(series: pd.Series, role: str) -> np.ndarray:
    """A column that must be numeric, as float64 with NaN where it is missing."""
    if (copied := _copy_numeric_series(series, role, as_float=True)) is not None:
        return copied
    return _decode_numbers(series, *encode_values(series), role).astype(float, copy=False)


def read_covariate(
    series: pd.Series, role: str, as_levels: bool, warning_messages: list[str]
) -> Column:
    """A column of numbers or labels. With `as_levels`, text is taken as labels, as in C(x)."""
    if (copied := _copy_numeric_series(series, role)) is not None:
        return copied
    codes, values = encode_values(series)
    has_categories = isinstance(series.dtype, pd.CategoricalDtype)
    if not has_categories and all(isinstance(v, int | float) and abs(v) < 2**53 for v in values):
        return _decode_numbers(series, codes, values, role)
    if not as_levels:
        if any(hasattr(value, "isoformat") or hasattr(value, "days") for value in values[:1]):
            raise DataError(
                f"{role}: {series.name!r} holds dates or times (first: {values[0]}). Turn them "
                f"into numbers, such as days since the start, or write C({series.name}) to treat "
                "each date as a category."
            )
        if _is_mostly_numeric(codes, values):
            as_numbers, is_ambiguous = _classify_numeric_text(series, values)
            if is_ambiguous and (as_numbers or role != "treatment"):
                warning_messages.append(_format_ambiguity_warning(series, values, as_numbers))
            if as_numbers:
                return _decode_numbers(series, codes, values, role)
    check_labels(series, codes, values, role)
    categories = pd.Index(values, tupleize_cols=False)
    code_type = np.min_scalar_type(-len(values) - 2)
    codes = map_rows(lambda chunk: chunk.astype(code_type), codes)
    return pd.Categorical.from_codes(codes, categories, validate=False)


def _is_mostly_numeric(codes: np.ndarray, values: list[Any]) -> bool:
    numeric = np.array(
        [
            parse_number(v) is not None or bool(_FORMATTED_NUMBER.fullmatch(fold_text(v)))
            for v in values
        ],
        bool,
    )
    if not values or numeric.mean() > 0.5:
        return True
    return bool(numeric.any() and numeric[codes[codes >= 0]].mean() > 0.5)


def _classify_numeric_text(series: pd.Series, values: list[Any]) -> tuple[bool, bool]:
    """Whether numeric-looking `values` are read as numbers, and whether to warn.

    The warning is due if another subset of the column's rows could have been read as labels
    instead, or the reverse.
    """
    if not values:
        return True, False
    parsed = [number for value in values if (number := parse_number(value)) is not None]
    is_equivalent = len(parsed) == len(values) and len(set(parsed)) <= 2 and np.ptp(parsed) <= 1
    texts = [fold_text(value) for value in values if isinstance(value, str | bytes)]
    if not isinstance(series.dtype, pd.CategoricalDtype):
        is_zero_padded = any(re.fullmatch(r"0\d+", text) for text in texts)
        resembles_codes = bool(texts) and (is_zero_padded or len(values) <= _MAX_CODE_LEVELS)
        return True, resembles_codes and not is_equivalent
    categories = series.dtype.categories
    if series.dtype.ordered and any(isinstance(value, Real) for value in categories):
        # As pandas reads a Stata variable that has value labels, whether it is a code or not.
        as_numbers = len(categories) > _MAX_CODE_LEVELS
        return as_numbers, as_numbers or not is_equivalent
    return False, len(values) > _MAX_CODE_LEVELS


def _format_ambiguity_warning(series: pd.Series, values: list[Any], as_numbers: bool) -> str:
    kind = "categorical" if isinstance(series.dtype, pd.CategoricalDtype) else "text"
    return (
        f"{series.name!r} is {kind}, with {len(values):,} numeric values, and was read as "
        f"{'a number' if as_numbers else 'labels'}. Write C({series.name}) for a coefficient per "
        "value, or convert it with pd.to_numeric for one slope."
    )
