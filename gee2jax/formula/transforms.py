"""Runs a formula's code, with formulaic's transforms extended by checks and frequency weights."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.transforms import TRANSFORMS
from formulaic.utils.cast import as_columns
from formulaic.utils.stateful_transforms import stateful_eval, stateful_transform

from gee2jax import limits
from gee2jax.data.chunks import map_rows
from gee2jax.data.values import Column
from gee2jax.errors import DataError, format_count, format_value
from gee2jax.formula.code import Code

FREQUENCY_WEIGHTS = "_frequency_weights"
"""The key of the rows' frequency weights in the evaluation context."""


class TermError(DataError):
    """Raised inside a formula's code. `translate_errors` adds the role and the term."""


@contextmanager
def translate_errors(role: str, text: str) -> Iterator[None]:
    """Raise any exception of a formula's code as a `DataError` that names `role` and `text`."""
    try:
        with np.errstate(all="ignore"):
            yield
    except TermError as error:
        raise DataError(f"{role}: in {text.removeprefix('0 + ')!r}, {error}") from None
    except DataError:
        raise
    except Exception as error:  # a formula is code, and can raise anything
        raise DataError(
            f"{role}: cannot evaluate {text.removeprefix('0 + ')!r} ({error}). Check that "
            "each term suits its column, or compute the term as a new column first."
        ) from error


def run_code(
    code: Code, columns: list[pd.Series], state: dict[str, Any], **extra_names: Any
) -> Any:
    """Evaluate `code`. Stateful transforms such as center() fill `state` on the first run."""
    names = {f"_{k}": column for k, column in enumerate(columns)}
    return stateful_eval(code.source, _FUNCTIONS | names | extra_names, None, state, None)


def restore_declared_dtype(column: Column, declared_dtype: Any, needs_floats: bool) -> pd.Series:
    """A copy of `column` in the dtype that it has in the caller's table."""
    if isinstance(declared_dtype, pd.BooleanDtype):
        return pd.Series(column).astype(declared_dtype)
    if isinstance(column, pd.Categorical):
        if declared_dtype is None:
            return pd.Series(np.asarray(column))
        return pd.Series(
            column.set_categories(declared_dtype.categories, ordered=declared_dtype.ordered)
        )
    dtype = float if needs_floats and column.dtype.kind == "i" else column.dtype
    return pd.Series(map_rows(lambda chunk: chunk.astype(dtype), column), copy=False)


def convert_to_column(values: Any, rows: int, as_levels: bool = False) -> Column:
    """The result of a formula's code, as a numeric or categorical column."""
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, pd.Series) and not values.index.equals(pd.RangeIndex(rows)):
        values = values.reindex(pd.RangeIndex(rows))
    if np.shape(values) != (rows,):
        raise ValueError("it does not give one value for each row")
    series = pd.Series(values).infer_objects()
    if series.dtype == object and all(
        isinstance(v, Real | np.bool_) for v in series.dropna().unique()
    ):
        series = series.astype(float)
    if series.dtype.kind == "c":
        raise ValueError("it gives complex numbers")
    if as_levels and series.dtype.kind == "b" and series.hasnans:
        return pd.Categorical(series.to_numpy(object, na_value=None))
    if series.dtype.kind not in "biuf":
        return pd.Categorical(series).remove_unused_categories()
    if series.hasnans:
        return series.to_numpy(float, na_value=np.nan)
    return np.asarray(series, getattr(series.dtype, "numpy_dtype", None))


def _fit_moments(x: np.ndarray, weights: np.ndarray, arguments: dict[str, Any], state: Any) -> None:
    center = arguments.get("center", True)
    scale = arguments.get("scale", arguments.get("rescale", False))
    if center is True:
        center = state["center"] = np.average(x, weights=weights)
    if scale is True:
        state["scale"] = np.sqrt(weights @ (x - center) ** 2 / (weights.sum() - arguments["ddof"]))


def _fit_polynomials(
    x: np.ndarray, weights: np.ndarray, arguments: dict[str, Any], state: Any
) -> None:
    """The three-term recurrence of the polynomials that are orthogonal under `weights`."""
    alpha, norms, previous, current = dict[int, float](), dict[int, float](), 0 * x, 0 * x + 1
    for k in range(arguments["degree"] + 1):
        norms[k] = weights @ current**2
        alpha[k] = weights @ (x * current**2) / norms[k]
        beta = norms[k] / norms[k - 1] if k else 0.0
        previous, current = current, (x - alpha[k]) * current - beta * previous
    state.update(alpha=alpha, norms2=norms)


def _fit_knots(x: np.ndarray, weights: np.ndarray, arguments: dict[str, Any], state: Any) -> None:
    """A B-spline's knots, at the weighted quantiles of `x`."""
    interior_count = (
        (arguments["df"] or 0) - arguments["degree"] - bool(arguments["include_intercept"])
    )
    if interior_count <= 0 or arguments["knots"] is not None:
        return
    low = x.min() if arguments["lower_bound"] is None else arguments["lower_bound"]
    high = x.max() if arguments["upper_bound"] is None else arguments["upper_bound"]
    counts = weights * (arguments["extrapolation"] == "extend" or (x >= low) & (x <= high))
    order = np.argsort(x)
    ends = counts[order].cumsum()
    ranks = np.linspace(0, ends[-1] - 1, interior_count + 2)[1:-1]
    below, above = (x[order][ends.searchsorted(f(ranks), "right")] for f in (np.floor, np.ceil))
    knots = [low, *(below + ranks % 1 * (above - below)), high]
    state["knots"] = np.pad(knots, arguments["degree"], mode="edge").tolist()


def _fit_centring(
    x: np.ndarray, weights: np.ndarray, arguments: dict[str, Any], state: Any
) -> None:
    """A cubic spline's centring constraint. Its knots do not depend on `weights`."""
    if isinstance(arguments["constraints"], str):
        TRANSFORMS["cr"](x, _state=state, **arguments)
        free = TRANSFORMS["cr"](x, _state=state | {"constraints": None}, **arguments)
        means = [np.average(column, weights=weights) for column in free.values()]
        state["constraints"] = np.array([means])


WEIGHTED_FITTERS = {
    **dict.fromkeys(("center", "scale", "standardize"), _fit_moments),
    "poly": _fit_polynomials,
    "bs": _fit_knots,
    **dict.fromkeys(("cr", "cs", "cc"), _fit_centring),
}
"""For each stateful transform, the function that fits its state under frequency weights."""


def _check_basis_size(name: str, arguments: dict[str, Any], rows: int) -> None:
    """Refuse a basis that is too wide, from its arguments alone."""
    knots, degree = arguments.get("knots"), arguments.get("degree", 0)
    columns = arguments.get("df") or degree + (0 if knots is None else len(knots))
    if max(columns, degree) > limits.MAX_COLUMNS:
        raise TermError(
            f"{name}() would make at least {max(columns, degree):,} columns, past the limit of "
            f"{limits.MAX_COLUMNS} for one design matrix. Ask for fewer: 3 to 5 are usually enough."
        )
    limits.check_memory(f"{name}() with {columns:,} columns", 3 * rows * columns, "Ask for fewer.")


def _wrap_stateful_transform(name: str) -> Any:
    """The transform `name`, fitted to the finite values only. Other rows give NaN."""
    transform = TRANSFORMS[name]
    signature = inspect.signature(transform)

    def apply_transform(
        data: Any, *positional: Any, _state: Any = None, _context: Any = None, **keywords: Any
    ) -> Any:
        values = np.asarray(data, float)
        is_finite, bound = np.isfinite(values), signature.bind(None, *positional, **keywords)
        bound.apply_defaults()
        arguments = {key: v for key, v in list(bound.arguments.items())[1:] if key != "_state"}
        _check_basis_size(name, arguments, values.size)
        if not _state and (weights := (_context or {}).get(FREQUENCY_WEIGHTS)) is not None:
            WEIGHTED_FITTERS[name](values[is_finite], weights[is_finite], arguments, _state)
        if values.ndim != 1 or is_finite.all():
            return transform(values, *positional, _state=_state, **keywords)
        result = as_columns(transform(values[is_finite], *positional, _state=_state, **keywords))

        def restore_rows(column: Any) -> np.ndarray:
            return np.where(is_finite, np.asarray(column)[np.cumsum(is_finite) - 1], np.nan)

        if not isinstance(result, dict):
            return restore_rows(result)
        columns = {key: restore_rows(column) for key, column in result.items()}
        return FactorValues(columns, metadata=result.__formulaic_metadata__)  # type: ignore[attr-defined]

    return stateful_transform(apply_transform)


def require_levels(values: Any, levels: Any) -> None:
    """Refuse a value that is none of the levels, which formulaic would code as the reference."""
    series = pd.Series(getattr(values, "__wrapped__", values))
    if unknown_values := set(series.unique()) - set(levels):
        raise ValueError(
            f"it has {format_count(len(unknown_values), 'value')} outside its levels, such as "
            f"{format_value(min(unknown_values, key=str))}"
        )


def _require_few_levels(name: str, count: int) -> None:
    if count > limits.MAX_COLUMNS + 1:
        raise TermError(
            f"{name}() would have {count:,} levels, past the limit of {limits.MAX_COLUMNS} columns "
            "for one design matrix. Ask for fewer."
        )


def _encode_categorical(data: Any, *positional: Any, levels: Any = None, **keywords: Any) -> Any:
    if levels is not None:
        levels = levels if hasattr(levels, "__len__") else list(levels)
        _require_few_levels("C", len(levels))
        require_levels(data, levels)
    return TRANSFORMS["C"](data, *positional, levels=levels, **keywords)


def _encode_hashed(data: Any, levels: int, *positional: Any, **keywords: Any) -> Any:
    _require_few_levels("hashed", levels)
    return TRANSFORMS["hashed"](data, levels, *positional, **keywords)


def _check_statistic(value: Any) -> Any:
    """Refuse a summary that is NaN. A comparison with it is false, and clip() ignores it."""
    is_float = (
        isinstance(value, float | np.floating | np.ndarray) and np.result_type(value).kind == "f"
    )
    if is_float and np.size(value) and np.isnan(value).all():
        raise ValueError(
            "a statistic that it computes from the column is NaN; x.median() and x.quantile() skip "
            "missing values"
        )
    return value


def _is_boolean(value: Any) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", "") == "b" or isinstance(value, bool)


def _add_checked(first: Any, second: Any) -> Any:
    """Two conditions add up to their logical or in Python, and to their count in R and Stata."""
    if _is_boolean(first) and _is_boolean(second) and np.any(first & second):
        raise TermError(
            "it adds two booleans, which gives their logical or. Write 1 * a + 1 * b for a count, "
            "or a | b."
        )
    return first + second


def _negate_checked(value: Any) -> Any:
    if _is_boolean(value) and np.ndim(value):
        raise TermError("a minus before a boolean gives its logical not. Write -1 * a, or ~a.")
    return -value


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **TRANSFORMS,
    **{name: _wrap_stateful_transform(name) for name in WEIGHTED_FITTERS},
    "C": _encode_categorical,
    "hashed": _encode_hashed,
    "exp10": lambda x: np.power(10.0, x),  # formulaic's is x to the tenth
    "_check_statistic": _check_statistic,
    "_add_checked": _add_checked,
    "_negate_checked": _negate_checked,
}
