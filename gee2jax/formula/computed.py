"""The columns that formulas compute, and the recipes that recompute them.

Each column is computed once, on all of the caller's rows in the caller's order, and with `trials=`
as if each row were repeated for each member. So it equals the column that the caller could have
computed beforehand. The table stores its recipe, which `replace_column` applies to other values of
an input, and `extend_to_new_rows` to other rows.
"""

from abc import ABC, abstractmethod
from copy import deepcopy
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from formulaic.materializers.types import FactorValues
from formulaic.utils.cast import as_columns

from gee2jax import limits
from gee2jax.data.chunks import scan_range
from gee2jax.data.table import TRIALS, ClusterTable, get_member_counts, sum_over_members
from gee2jax.data.values import Column, get_missing_mask, is_categorical, take_column
from gee2jax.errors import DataError, format_count, format_value
from gee2jax.formula.code import CODED_ARGUMENT, Code, Factor
from gee2jax.formula.parsing import Formula, HelperCall
from gee2jax.formula.transforms import (
    FREQUENCY_WEIGHTS,
    WEIGHTED_FITTERS,
    convert_to_column,
    require_levels,
    restore_declared_dtype,
    run_code,
    translate_errors,
)

_DEFAULT_CODINGS = {
    f"C({CODED_ARGUMENT}{arguments})"
    for coding in ("Treatment", "Treatment()", "contr.treatment", "contr.treatment()")
    for arguments in ("", f", {coding}", f", contrasts={coding}")
}


_MAX_PROBE_MEMBERS = 1_000_000
"""With more members, a scaled-down expansion first tests whether the code is elementwise."""


class CodeRecipe(NamedTuple):
    """The recipe of a column that a Python expression computes, with its transforms' state."""

    role: str
    code: Code
    state: dict[str, Any]
    parts: tuple[Any, ...] = ()
    """The names of its columns, if it gives several, as a spline does."""
    metadata: Any = None
    of_pairs: bool = False

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.code.variables


class _HelperRecipe(NamedTuple):
    """The recipe of a column that `lag()` or `cluster_mean()` computes."""

    role: str
    call: HelperCall
    visits: int | None

    @property
    def inputs(self) -> tuple[str, ...]:
        return tuple(factor.column for factor in self.call.argument.factors.values())


class DesignRecipe(ABC):
    """The recipe of a column that follows from the trial's design."""

    @property
    @abstractmethod
    def inputs(self) -> tuple[str, ...]: ...

    @abstractmethod
    def compute_column(self, table: ClusterTable) -> Column: ...


Recipe: TypeAlias = CodeRecipe | _HelperRecipe | DesignRecipe


def add_computed_columns(
    table: ClusterTable, formulas: dict[str, Formula], visits: int | None = None
) -> ClusterTable:
    """Add what formulas compute. `lag` needs a row for each of `visits` in every cluster."""
    for role, formula in formulas.items():
        for call in formula.helper_calls:
            if call.name not in table.recipes:
                table = add_computed_columns(table, {role: call.argument}, visits)
                table = apply_recipe(table, call.name, _HelperRecipe(role, call, visits))
        for factor in formula.factors.values():
            if formula.is_pair_factor(factor) and not formula.pair_names <= table.columns.keys():
                continue  # computed later, on the table of pair classes
            if factor.code is not None and factor.column not in table.recipes:
                recipe = CodeRecipe(role, factor.code, {}, of_pairs=formula.is_pair_factor(factor))
                table = apply_recipe(table, factor.column, recipe)
    return table


def add_missing_aware_columns(table: ClusterTable, formulas: dict[str, Formula]) -> ClusterTable:
    """Compute only the expressions that handle missing values, before rows are added."""
    for role, formula in formulas.items():
        for code in formula.codes:
            if code.optional_variables and table.columns.keys() >= set(code.variables):
                table = apply_recipe(table, f"={code.text}", CodeRecipe(role, code, {}))
    return table


def apply_recipe(table: ClusterTable, name: str, recipe: Recipe) -> ClusterTable:
    """The table with the column that a recipe gives."""
    if isinstance(recipe, DesignRecipe):
        columns = {name: recipe.compute_column(table)}
    elif isinstance(recipe, _HelperRecipe):
        columns = {name: _evaluate_helper(table, recipe)}
    else:
        order = None
        if not recipe.code.is_elementwise:  # rows that were added come last
            order = np.argsort(table.origin.astype(np.uint64), kind="stable")
        inputs = [table.columns[n] for n in recipe.inputs]
        member_counts = (
            get_member_counts(table) if TRIALS in table.columns and not recipe.of_pairs else None
        )
        is_added = table.origin < 0 if recipe.code.optional_variables else False
        results, recipe = _evaluate_for_members(
            table, recipe, inputs, member_counts, order, is_added
        )
        columns = dict(zip(_list_output_names(name, recipe), results, strict=True))
    return table.with_columns(columns, recipes={name: recipe})


def _list_output_names(name: str, recipe: CodeRecipe) -> list[str]:
    return [name, *(f"{name}[{part}]" for part in recipe.parts[1:])]


def _evaluate_helper(table: ClusterTable, recipe: _HelperRecipe) -> Column:
    role, (name, helper, argument, steps, _), visits = recipe
    if helper == "exposure_time":
        raise DataError(
            f"{role}: {name} cannot be computed here: it works only in the formulas of gee2 and "
            "gee. Remove it from this formula."
        )
    if helper == "lag":
        if visits is None:
            raise DataError(
                f"{role}: {name} cannot be computed here: it belongs in the dropout or outcome "
                "formula of dropout_gee. Remove it from this formula."
            )
        rows = np.arange(len(table))
        lagged = table.columns[argument.column] if argument.column else None
        lagged = get_numeric_column(table, role, argument) if lagged is None else lagged
        return lagged[rows - np.minimum(steps, rows % visits)]
    values = get_numeric_column(table, role, argument)
    # A mean over the visits that were attended would depend on dropout.
    missing_masks = [
        get_missing_mask(table.columns[n]) for n in argument.required if visits is None
    ]
    if not np.any(missing_masks):
        is_observed, totals = None, sum_over_members(table, values)
    else:
        is_observed = ~np.any(missing_masks, axis=0)
        totals = sum_over_members(table, np.where(is_observed, values, 0.0))
    with np.errstate(invalid="ignore"):
        return (totals / sum_over_members(table, is_observed))[table.cluster]


def find_dependent_columns(table: ClusterTable, name: str) -> list[str]:
    """The computed columns that depend on column `name`, in the order of computation."""
    names = [name]
    for dependent, recipe in table.recipes.items():
        names += [dependent] if not set(names).isdisjoint(recipe.inputs) else []
    return names[1:]


def replace_column(table: ClusterTable, name: str, column: Column) -> ClusterTable:
    """The table with other values in one column, and in every column that was computed from it."""
    updated = table.assign(name, column)
    for dependent in find_dependent_columns(table, name):
        recipe = table.recipes[dependent]
        updated = apply_recipe(updated, dependent, recipe)
        if not isinstance(recipe, CodeRecipe) or recipe.code.is_elementwise:
            continue
        is_unchanged = np.all(
            [_compare_columns(table.columns[n], updated.columns[n]) for n in recipe.inputs], axis=0
        )
        if not all(
            _compare_columns(table.columns[n], updated.columns[n])[is_unchanged].all()
            for n in _list_output_names(dependent, recipe)
        ):
            raise DataError(
                f"{recipe.role}: in {recipe.code.text!r} a row's value depends on the values of "
                f"{name!r} in other rows, so it cannot be evaluated for each arm. Use "
                f"center({name}), or the plain column."
            )
    return updated


def extend_to_new_rows(fitted: ClusterTable, new: ClusterTable, formula: Formula) -> ClusterTable:
    """Add a formula's computed columns to new rows, with the meaning that they had in the fit."""
    for call in formula.helper_calls:
        if call.helper == "lag":
            raise DataError(
                f"predict: {call.name} needs each subject's planned visits. Call predict() "
                "without data, or compute that column beforehand."
            )
        if call.helper == "exposure_time":  # the caller has given it
            continue
        new = apply_recipe(
            extend_to_new_rows(fitted, new, call.argument), call.name, fitted.recipes[call.name]
        )
    for name in (factor.column for factor in formula.factors.values() if factor.code):
        recipe, count = fitted.recipes[name], len(new)
        # New rows surround the fitted rows, so code that reads other rows gives unequal results.
        fitted_rows = np.argsort(fitted.origin.astype(np.uint64), kind="stable")
        fitted_rows = fitted_rows[:0] if recipe.code.is_elementwise else fitted_rows
        inputs = [
            _surround_with_new_rows(new.columns[n], fitted.columns[n][fitted_rows])
            for n in recipe.inputs
        ]
        member_counts = np.pad(get_member_counts(fitted)[fitted_rows], count, constant_values=1)
        counts = member_counts if TRIALS in fitted.columns else None
        results, _ = _evaluate_for_members(fitted, recipe._replace(role="predict"), inputs, counts)
        for part, result in zip(_list_output_names(name, recipe), results, strict=True):
            is_unchanged = _compare_columns(
                result[count:-count], fitted.columns[part][fitted_rows]
            )[member_counts[count:-count] > 0]
            if not (is_unchanged.all() and _compare_columns(result[:count], result[-count:]).all()):
                raise DataError(
                    f"predict: the value of {recipe.code.text!r} in one row depends on the other "
                    "rows, so in the new data it would not mean what it did in the fit. Use "
                    "center(x) or scale(x), or compute the column beforehand."
                )
            new = new.with_columns({part: result[:count]}, recipes={name: recipe})
    return new


def _surround_with_new_rows(new: Column, old: Column) -> Column:
    if isinstance(old, pd.Categorical):
        codes = pd.Categorical(new).set_categories(old.categories).codes
        return pd.Categorical.from_codes(np.concatenate([codes, old.codes, codes]), dtype=old.dtype)
    return np.concatenate([cast_like(new, old), old, cast_like(new, old)])


def cast_like(column: Column, fitted: Column) -> Column:
    """A column in the type of a fitted one, if it can be. A label that the fit lacks is missing."""
    if isinstance(fitted, pd.Categorical):
        return pd.Categorical(column).set_categories(fitted.categories)
    if is_categorical(column) or column.dtype == fitted.dtype or get_missing_mask(column).any():
        return column
    exact = np.asarray(column).astype(fitted.dtype)
    return exact if (exact == column).all() else column


def is_multicolumn(table: ClusterTable, name: str) -> bool:
    """Whether the column is the first of several that one expression gives, as a spline does."""
    return isinstance(recipe := table.recipes.get(name), CodeRecipe) and bool(recipe.parts)


def is_scalar_numeric(table: ClusterTable, name: str) -> bool:
    """Whether the column holds one number for each row."""
    return not is_categorical(table.columns[name]) and not is_multicolumn(table, name)


def get_numeric_column(table: ClusterTable, role: str, formula: Formula) -> np.ndarray:
    names = [factor.column for factor in formula.factors.values()]
    if len(names) != 1 or not is_scalar_numeric(table, names[0]):
        raise DataError(
            f"{role}: {formula.text.removeprefix('0 + ')!r} must give one number per row. Turn "
            "labels into numbers, as in site == 'north'."
        )
    return np.asarray(table.columns[names[0]], float)


def evaluate_expression(
    table: ClusterTable, role: str, formula: Formula, allow_missing: bool = False
) -> np.ndarray:
    """The one column of an expression. `allow_missing` exempts rows that lack an input."""
    values = checked = get_numeric_column(table, role, formula)
    if allow_missing:
        is_missing = np.any([get_missing_mask(table.columns[n]) for n in formula.required], axis=0)
        checked = np.where(is_missing, 0.0, values)
    require_values(table, role, formula.format_name(next(iter(formula.factors))), checked)
    return values


def require_values(table: ClusterTable, role: str, name: str, column: Column) -> None:
    if isinstance(column, np.ndarray):
        value_range = table.find_range(column)
        if not value_range.has_nan and not value_range.has_infinity:
            return
    is_invalid = (
        get_missing_mask(column) if isinstance(column, pd.Categorical) else ~np.isfinite(column)
    )
    if is_invalid.any():
        error_reason = "has no value" if is_categorical(column) else "is not finite"
        cause = "a value that its mapping leaves out"
        if ".map(" not in name and not is_categorical(column):
            cause = "a division by 0, or the log or root of a number that is not positive"
        raise DataError(
            f"{role}: {name!r} {error_reason} in {is_invalid.sum():,} of "
            f"{format_count(len(is_invalid), 'row')} (first: in cluster "
            f"{format_value(table.ids[table.cluster[is_invalid.argmax()]])}). Correct or drop "
            f"those rows; look for {cause}."
        )


def require_codable(role: str, formula: Formula, values: dict[str, Any], spec: Any) -> None:
    """Refuse unknown levels and terms that are too wide, in `prepare_factor_values`' results."""
    for text, (_, state) in getattr(spec, "encoder_state", {}).items():
        if "categories" in state:
            require_levels(values[text], state["categories"])
    widths = {
        text: len(factor_values)
        for text, factor_values in values.items()
        if isinstance(factor_values, dict)
    }
    for term in (term for term in formula.terms if not widths.keys().isdisjoint(term)):
        column_count = 1
        for text in term:
            factor_values = getattr(values[text], "__wrapped__", values[text])
            is_coded = formula.factors[text].coding or isinstance(
                getattr(factor_values, "array", 0), pd.Categorical
            )
            column_count *= widths.get(text) or (
                len(pd.unique(factor_values)) - 1 if is_coded else 1
            )
        if column_count > limits.MAX_COLUMNS:
            raise DataError(
                f"{role}: the term {formula.format_name(':'.join(term))!r} would have "
                f"{column_count:,} columns, past the limit of {limits.MAX_COLUMNS}. Give its "
                "splines fewer degrees of freedom."
            )


def prepare_factor_values(table: ClusterTable, factor: Factor, fitted: ClusterTable) -> Any:
    """A factor's values, as formulaic takes them to make a design's columns.

    Levels take the type that the caller gave them in `fitted`, so that True is not named 1.0.
    """
    column, recipe = table.columns[factor.column], table.recipes.get(factor.column)
    if isinstance(recipe, CodeRecipe) and recipe.parts:
        if factor.coding:
            raise ValueError("C() takes one column")
        names = zip(recipe.parts, _list_output_names(factor.column, recipe), strict=True)
        parts = {part: table.columns[name] for part, name in names}
        return parts if recipe.metadata is None else FactorValues(parts, metadata=recipe.metadata)
    if factor.coding is None:
        return pd.Series(column if is_categorical(column) else column.astype(float, copy=False))
    if isinstance(declared := fitted.declared_dtypes.get(factor.column), np.dtype):
        column = cast_like(column, np.empty(0, declared))
    if isinstance(column, pd.Categorical):
        if factor.coding.source not in _DEFAULT_CODINGS:  # a trend ignores the reference arm
            order = pd.Categorical(table.full_table.columns[factor.column]).categories
            column = column.reorder_categories(order[order.isin(column.categories)])
    elif table.is_distributed:
        column = pd.Categorical(column, table.find_levels(factor.column, limits.MAX_COLUMNS))
    others = [
        restore_declared_dtype(table.columns[n], table.declared_dtypes.get(n), False)
        for n in factor.coding.variables
    ]
    return run_code(factor.coding, others, {}, **{CODED_ARGUMENT: pd.Series(column)})


def _evaluate_for_members(
    table: ClusterTable,
    recipe: CodeRecipe,
    inputs: list[Column],
    member_counts: np.ndarray | None,
    order: np.ndarray | None = None,
    is_added: np.ndarray | bool = False,
) -> tuple[list[Column], CodeRecipe]:
    """The code's columns, as if each row were repeated for each of its `member_counts`."""
    code = recipe.code
    if member_counts is None or code.aggregate_calls <= WEIGHTED_FITTERS.keys():
        return _evaluate_recipe(table, recipe, inputs, order, is_added, member_counts)
    rows = np.arange(len(member_counts)) if order is None else order

    def evaluate_repeated(
        counts: np.ndarray, state: dict[str, Any]
    ) -> tuple[list[Column], CodeRecipe]:
        repeated_rows = np.repeat(rows, counts[rows].astype(int))
        return _evaluate_recipe(
            table, recipe._replace(state=state), inputs, repeated_rows, is_added
        )

    def matches_unweighted(columns: list[Column]) -> bool:
        return all(
            _compare_columns(a, b)[member_counts > 0].all()
            for a, b in zip(unweighted, columns, strict=False)
        )

    unweighted, unweighted_recipe = _evaluate_recipe(
        table, recipe._replace(state=deepcopy(recipe.state)), inputs, order, is_added
    )
    if member_counts.sum() > _MAX_PROBE_MEMBERS:
        probe_counts = np.ceil(member_counts * _MAX_PROBE_MEMBERS / member_counts.sum())
        if matches_unweighted(evaluate_repeated(probe_counts, deepcopy(recipe.state))[0]):
            return unweighted, unweighted_recipe
        limits.check_memory(
            f"{recipe.role}: {code.text!r} for each of {member_counts.sum():,.0f} people",
            member_counts.sum() * (8 + len(inputs) + 3 * len(unweighted)),
            "Use center(x) or scale(x), or compute the column beforehand.",
        )
    columns, weighted_recipe = evaluate_repeated(member_counts, recipe.state)
    if matches_unweighted(columns):
        return unweighted, unweighted_recipe
    return columns, weighted_recipe


def _evaluate_recipe(
    table: ClusterTable,
    recipe: CodeRecipe,
    inputs: list[Column],
    order: np.ndarray | None = None,
    is_added: np.ndarray | bool = False,
    member_counts: np.ndarray | None = None,
) -> tuple[list[Column], CodeRecipe]:
    """The code's columns. They are missing where an input is, unless the code handles that."""
    code, count = recipe.code, len(inputs[0]) if inputs else len(table)
    input_by_name = dict(zip(code.variables, inputs, strict=True))
    is_missing = np.zeros(count, bool)
    for name, column in input_by_name.items():
        if column is table.columns.get(name) and not table.has_missing(name):
            continue
        if name not in code.optional_variables:
            is_missing |= get_missing_mask(column)
        elif name not in table.recipes:  # an added row is not imputed
            is_missing |= get_missing_mask(column) & is_added

    def evaluate_rows(rows: np.ndarray | None) -> tuple[list[Column], CodeRecipe]:
        series = [
            restore_declared_dtype(
                column if rows is None else column[rows],
                table.declared_dtypes.get(n),
                code.needs_floats,
            )
            for n, column in input_by_name.items()
        ]
        with translate_errors(recipe.role, code.text):
            counts = member_counts if member_counts is None or rows is None else member_counts[rows]
            result = as_columns(run_code(code, series, recipe.state, **{FREQUENCY_WEIGHTS: counts}))
            has_parts = isinstance(result, dict)
            parts = (
                {k: v for k, v in result.items() if str(k)[:2] != "__"}
                if has_parts
                else {0: result}
            )
            size = count if rows is None else len(rows)
            columns = [convert_to_column(values, size, code.as_levels) for values in parts.values()]
        if code.as_levels and is_missing.any() and not table.is_distributed:
            columns = [pd.Categorical(column) for column in columns]  # so NaN does not cast bools
        if rows is not None or is_missing.any():
            indices = np.full(count, -1)
            indices[slice(None) if rows is None else rows] = np.arange(size)
            if TRIALS in table.columns and rows is not None:
                _require_equal_within_rows(recipe, columns, indices[rows])
            columns = [
                take_or_missing(column, np.where(is_missing, -1, indices)) for column in columns
            ]
        metadata = getattr(result, "__formulaic_metadata__", None) if has_parts else None
        return columns, recipe._replace(parts=tuple(parts) if has_parts else (), metadata=metadata)

    try:
        return evaluate_rows(order)
    except DataError:
        if not is_missing.any() or is_missing.all():
            raise
        # Some code, such as x.astype(int) or np.median(x), cannot pass a missing value on.
        return evaluate_rows(
            np.flatnonzero(~is_missing) if order is None else order[~is_missing[order]]
        )


def _require_equal_within_rows(
    recipe: CodeRecipe, columns: list[Column], last_members: np.ndarray
) -> None:
    """`last_members` is, for each person, the last person of the same row."""
    if not all(_compare_columns(column, column[last_members]).all() for column in columns):
        raise DataError(
            f"{recipe.role}: with trials= each row stands for several people, and "
            f"{recipe.code.text!r} would give them different values. Compute the column beforehand."
        )


def take_or_missing(column: Column, rows: np.ndarray) -> Column:
    """Some rows of a column, with -1 giving a missing value."""
    if not scan_range(rows).low < 0:
        return take_column(column, rows)
    if isinstance(column, pd.Categorical):
        return column.take(rows, allow_fill=True)
    return np.where(rows >= 0, column[rows], np.nan)


def _compare_columns(first: Column, second: Column) -> np.ndarray:
    """Elementwise equality, to a relative tolerance of 1e-10. Missing values are equal."""
    if is_categorical(first) or is_categorical(second):
        is_equal = np.asarray(first, object) == np.asarray(second, object)
        return is_equal | (get_missing_mask(first) & get_missing_mask(second))
    return np.isclose(np.asarray(first, float), np.asarray(second, float), 1e-10, 0, equal_nan=True)
