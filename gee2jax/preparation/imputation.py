"""`fill_covariates=True`: single imputation of baseline covariates, with missingness indicators."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gee2jax.data.table import (
    OUTCOME,
    TRIALS,
    ClusterTable,
    format_row_count,
    get_member_counts,
    is_internal_column,
    sum_over_members,
)
from gee2jax.data.values import Column, get_missing_mask
from gee2jax.equations.families import Distribution
from gee2jax.equations.mean_model import PENALIZED_LOGISTIC
from gee2jax.errors import DataError, format_count, format_value
from gee2jax.formula import computed
from gee2jax.formula.basis import drop_collinear_columns
from gee2jax.formula.design import FormulaDesign
from gee2jax.formula.parsing import Formula, parse_one_sided
from gee2jax.preparation.reading import Reading
from gee2jax.preparation.treatment import describe_candidates, infer_treatment
from gee2jax.trial.arms import Arms
from gee2jax.trial.periods import find_switching_columns

MEAN_FORMULA_MODELS = {
    "formula": "marginal",
    "missingness formula": "missingness",
    "outcome formula": "outcome",
}
"""The formulas whose columns may be filled, and their models."""
_IMBALANCE_SIGNIFICANCE = 0.01


class Imputation(NamedTuple):
    name: str
    value: Any
    row_count: int = 0
    """Among those that are analysed."""
    models_without_indicator: tuple[str, ...] = ()
    """The models that use the column, but could not estimate a coefficient for its indicator."""
    unit: str = "row"
    """What `rows` counts."""

    @property
    def indicator(self) -> str:
        return f"missing({self.name})"

    def __str__(self) -> str:
        value = f"{self.value:g}" if isinstance(self.value, float) else format_value(self.value)
        models = " or ".join(self.models_without_indicator)
        return f"{self.name} = {value} in {format_count(self.row_count, self.unit)}" + (
            f" (the data cannot support an indicator in the {models} model)" if models else ""
        )


class IndicatorResult(NamedTuple):
    formulas: dict[str, Formula]
    imputations: tuple[Imputation, ...]
    warning_messages: list[str]


class _Response(NamedTuple):
    """What a model is fitted to."""

    rows: np.ndarray
    y: np.ndarray
    distribution: Distribution

    def can_estimate(self, table: ClusterTable, group: np.ndarray) -> bool:
        """Whether a coefficient for some rows would be finite, and rest on several clusters."""
        y, (low, high) = self.y[self.rows & group], self.distribution.support
        if self.distribution.ordered:
            low, high = self.y[self.rows].min(), self.y[self.rows].max()
        has_several_clusters = np.count_nonzero(table.sum_by_cluster(self.rows & group)) > 1
        return bool(has_several_clusters and (y > low).any() and (y < high).any())


def list_imputable_columns(
    reading: Reading, formulas: dict[str, Formula], treatment: str | None
) -> list[str]:
    """The caller's columns that have gaps, and serve only as covariates of the means."""
    table = reading.table
    other_formulas = [f for role, f in formulas.items() if role not in MEAN_FORMULA_MODELS]
    excluded = {
        treatment,
        *table.recipes,
        *(name for f in other_formulas for name in f.list_sources()),
    }
    return [
        name
        for name in reading.roles
        if name not in excluded and not is_internal_column(name) and table.has_missing(name)
    ]


def impute_covariates(
    reading: Reading,
    formulas: dict[str, Formula],
    treatment: str | None,
    time: str | None,
) -> tuple[Reading, list[Imputation]]:
    """The reading with its gaps filled, and with what its formulas compute from the new values."""
    table, mean = reading.table, formulas["formula"]
    if table.is_distributed:
        raise DataError(
            "fill_covariates: it is not available for a fit that is spread over several processes. "
            "Fill in the missing values beforehand."
        )
    names = [name for name in list_imputable_columns(reading, formulas, treatment) if name != time]
    for name in names:
        _require_imputable(reading, formulas, name)
    if not names:
        return reading, []
    complete_rows = np.flatnonzero(
        ~np.any([get_missing_mask(table.columns[n]) for n in reading.required_columns], axis=0)
    )
    if len(complete_rows):
        complete_table = table.take(complete_rows)
        treatment = treatment or infer_treatment(complete_table, mean)
    if treatment is None:
        raise DataError(
            f"fill_covariates: the treatment must never be filled in, but "
            f"{describe_candidates(table, mean)} Name it in treatment=."
        )
    design_columns = [
        treatment,
        *(find_switching_columns(complete_table, treatment, names) if len(complete_rows) else ()),
    ]
    coded_columns = {name for formula in formulas.values() for name in formula.levels}
    imputations = [
        Imputation(n, _choose_imputed_value(table, n, n in coded_columns))
        for n in names
        if n not in design_columns
    ]
    design_recipes = {
        n: recipe
        for n, recipe in table.recipes.items()
        if isinstance(recipe, computed.DesignRecipe)
    }
    table = computed.add_computed_columns(
        replace(apply_imputations(table, imputations), recipes=design_recipes), formulas
    )
    return reading.with_table(table), imputations


def _require_imputable(reading: Reading, formulas: dict[str, Formula], name: str) -> None:
    if get_missing_mask(reading.table.columns[name]).all():
        raise DataError(f"fill_covariates: {name!r} is missing in every row. Drop that term.")
    if (indicator := Imputation(name, None).indicator) in reading.table.columns:
        raise DataError(
            f"fill_covariates: it adds a column {indicator!r}. Your data already have a column of "
            "that name, so rename it."
        )
    for code in (
        code for f in formulas.values() for code in f.codes if name in code.optional_variables
    ):
        raise DataError(
            f"fill_covariates: {code.text!r} would no longer see the missing values of {name!r}. "
            "Drop that term, since an indicator of missing values is added for you."
        )


def _choose_imputed_value(table: ClusterTable, name: str, is_code: bool) -> Any:
    """The commonest label or code, or the lower median: a value that every term can take."""
    rows = ~get_missing_mask(table.columns[name])
    observed, weights = table.columns[name][rows], get_member_counts(table)[rows]
    if isinstance(observed, pd.Categorical):
        return observed.categories[np.bincount(observed.codes, weights).argmax()]
    if is_code:
        values, indices = np.unique(observed, return_inverse=True)
        return float(values[np.bincount(indices, weights).argmax()])
    return float(np.quantile(observed, 0.5, method="inverted_cdf", weights=weights))


def apply_imputations(table: ClusterTable, imputations: Sequence[Imputation]) -> ClusterTable:
    """The table with each fill and its indicator, for those of the columns that it has."""
    columns: dict[str, Column] = {}
    for imputation in (
        imputation for imputation in imputations if imputation.name in table.columns
    ):
        column = table.columns[imputation.name].copy()
        is_missing = get_missing_mask(column)
        if is_missing.any():
            column[is_missing] = imputation.value
        columns |= {imputation.name: column, imputation.indicator: 1.0 * is_missing}
    return table.with_columns(columns)


def refuse_imputed_column(
    table: ClusterTable, imputations: Sequence[Imputation], name: str, role: str
) -> None:
    """A filled value serves for adjustment, but must not put a row in a group."""
    for imputation in imputations:
        if name in (imputation.name, *computed.find_dependent_columns(table, imputation.name)):
            raise DataError(
                f"{role}: {imputation.name!r} was filled in "
                f"{format_count(imputation.row_count, imputation.unit)}, so grouping by it could "
                "put them in the wrong group. Give the missing values a label of their own "
                "beforehand."
            )


def add_indicators(
    table: ClusterTable,
    formulas: dict[str, Formula],
    imputations: list[Imputation],
    arms: Arms,
    distribution: Distribution,
) -> IndicatorResult:
    """`table` has the rows that are analysed."""
    y, arm = np.asarray(table.columns[OUTCOME]), arms.get_row_codes(table)
    is_observed, all_rows = ~np.isnan(y), np.ones(len(y), bool)
    extended_formulas, counted, messages = dict(formulas), list[Imputation](), list[str]()
    covered = dict.fromkeys(MEAN_FORMULA_MODELS, ~all_rows)
    for imputation in imputations:
        is_missing = np.asarray(table.columns[imputation.indicator]) > 0
        models_without_indicator = list[str]()
        by_arm = [is_missing & (arm == k) for k in range(len(arms.levels))]
        for role in (
            r
            for r in MEAN_FORMULA_MODELS
            if r in formulas and imputation.name in formulas[r].list_sources()
        ):
            response = _Response(is_observed, y, distribution)
            if MEAN_FORMULA_MODELS[role] == "missingness":
                if is_observed.all():  # the model will not be fitted
                    continue
                response = _Response(all_rows, 1.0 * is_observed, PENALIZED_LOGISTIC.distribution)
            # Its coefficient rests on the rows that no earlier indicator marks, if there are any.
            uncovered = is_missing & ~covered[role]
            supporting_rows = uncovered if (uncovered & response.rows).any() else is_missing
            if not (
                all(arm_rows.any() for arm_rows in by_arm)
                and response.can_estimate(table, supporting_rows)
            ):
                models_without_indicator.append(MEAN_FORMULA_MODELS[role])
                continue
            terms, covered[role] = [f"`{imputation.indicator}`"], covered[role] | is_missing
            if all(response.can_estimate(table, arm_rows & supporting_rows) for arm_rows in by_arm):
                terms += _list_indicator_products(table, formulas[role], imputation, arms.name)
            for term in terms:
                extended = parse_one_sided(f"~ {extended_formulas[role].text} + {term}", role)
                design = FormulaDesign(table, role, extended)
                if (
                    drop_collinear_columns(design, np.flatnonzero(response.rows)).names
                    == design.names
                ):
                    extended_formulas[role] = extended
        unit = "trial" if TRIALS in table.columns else "row"
        count = int(sum_over_members(table, is_missing).sum())
        counted.append(
            imputation._replace(
                row_count=count, models_without_indicator=tuple(models_without_indicator), unit=unit
            )
        )
        messages += (
            _check_missing_pattern(table, imputation.name, is_missing, is_observed, arms)
            if is_missing.any()
            else []
        )
    return IndicatorResult(
        extended_formulas,
        tuple(imputation for imputation in counted if imputation.row_count),
        messages,
    )


def _list_indicator_products(
    table: ClusterTable, formula: Formula, imputation: Imputation, treatment: str
) -> list[str]:
    """The indicator's product with the arm, if the formula has the covariate's."""
    dependent_columns = {imputation.name, *computed.find_dependent_columns(table, imputation.name)}
    variables = [[formula.factors[text].variables for text in term] for term in formula.terms]
    has_interaction = any(
        (treatment,) in term_variables
        and any(not dependent_columns.isdisjoint(names) for names in term_variables)
        for term_variables in variables
    )
    main_effects = [
        k for k, term_variables in enumerate(variables) if term_variables == [(treatment,)]
    ]
    return [
        f"{formula.format_term(k)}:`{imputation.indicator}`"
        for k in main_effects[:1]
        if has_interaction
    ]


def _check_missing_pattern(
    table: ClusterTable, name: str, is_missing: np.ndarray, is_observed: np.ndarray, arms: Arms
) -> Iterator[str]:
    from scipy.special import fdtrc  # slow to import

    if not is_observed[is_missing].any():
        yield (
            f"No row that lacks {name!r} has an outcome, so the models can only assume that those "
            f"{format_row_count(table, is_missing)} resemble the rows with the value that was "
            "filled in."
        )
    # An analysis of variance of the clusters' shares of gaps, between the arms.
    count, arm = len(arms.levels), arms.get_row_codes(table)
    cells, cell = np.unique(table.cluster * count + arm, return_inverse=True)
    member_counts = get_member_counts(table)
    missing_fractions = np.bincount(cell, is_missing * member_counts) / np.bincount(
        cell, member_counts
    )
    group = cells % count
    means = (np.bincount(group, missing_fractions, count) / np.bincount(group, None, count))[group]
    between = ((means - missing_fractions.mean()) ** 2).sum() / (count - 1)
    within = ((missing_fractions - means) ** 2).sum() / (len(cells) - count)
    if fdtrc(count - 1, len(cells) - count, between / max(within, 1e-12)) < _IMBALANCE_SIGNIFICANCE:
        by_arm = ", ".join(
            f"{np.average(is_missing, weights=member_counts * (arm == k)):.0%} with {arms.name} = "
            f"{format_value(level)}"
            for k, level in enumerate(arms.levels)
        )
        yield (
            f"{name!r} is missing more often in one arm than chance explains ({by_arm}). Filling "
            "is valid only if assignment did not affect which values are missing. If it did, drop "
            "that term."
        )
