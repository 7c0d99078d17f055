"""The rows over which an arm's mean is averaged, and the checks of the mean against the periods."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gee2jax.data.table import OUTCOME, VISIT, ClusterTable
from gee2jax.data.values import is_categorical
from gee2jax.errors import DataError, format_value
from gee2jax.formula import computed
from gee2jax.formula.computed import get_numeric_column
from gee2jax.formula.design import Design, FormulaDesign
from gee2jax.preparation.model_design import list_term_variables, quote_name, spans_arms
from gee2jax.preparation.reading import read_offset
from gee2jax.preparation.study import Study
from gee2jax.trial.arms import Arms
from gee2jax.trial.data import TrialData
from gee2jax.trial.periods import Periods, find_shared_levels, is_function_of, measures_time

_CHUNK_ROWS = 2**16
_SAMPLE_ROWS = 2**13


class Population(NamedTuple):
    rows: Any = True
    """A mask of the rows that count, or True for all."""
    period: str | None = None
    baseline: tuple[Any, ...] = ()
    """The periods that are left out."""


def find_population(study: Study, arms: Arms, by: Sequence[str] = ()) -> Population:
    """All rows but the baseline's. `by` has the columns within whose values effects are taken.

    A `DataError` asks for `period=` or `baseline=` where the result depends on them.
    """
    table, formula = study.table, _get_mean(study).formula
    trial = study.trial.with_factor(arms, formula.list_sources())
    if trial is not study.trial:
        validate_mean(study, trial, arms)
    periods = trial.periods if trial.switching is None else trial.require_periods()
    if periods is None:
        if trial.design.baseline is None:
            _refuse_undeclared_baseline(study, arms, by)
            if not by:
                _require_main_effect(study, arms)
        return Population()
    if (
        trial.switching
        and study.config.weighting.estimand == "cluster"
        and not study.sizing_periods
    ):
        raise DataError(
            f"estimand='cluster' takes each cluster's size within a period, and {arms.name!r} "
            f"changes by {periods.name!r}. Fit again with treatment={arms.name!r} and "
            f"period={periods.name!r}."
        )
    if trial.design.baseline is not None:
        is_baseline = np.array(periods.baseline)
    elif trial.switching is not None:
        is_baseline = _find_untreated_periods(trial)
    else:
        is_baseline = _find_inert_periods(study, arms, periods)
        is_by_period = any(is_function_of(table, periods.column, name) for name in by)
        if not (is_baseline.any() or is_by_period or len(periods.values) == 1):
            raise DataError(
                f"baseline: the effect of {arms.name!r} is averaged over the "
                f"{len(periods.values)} values of {periods.name!r}, and a baseline among them "
                f"would dilute it. Fit again with baseline={format_value(periods.values[0])} if "
                "that period came before any treatment, or with baseline=[] if none did."
            )
    if not is_baseline.any():
        return Population(period=periods.name)
    excluded = tuple(periods.values[index] for index in np.flatnonzero(is_baseline))
    return Population(~is_baseline[periods.get_row_codes(table)], periods.name, excluded)


def extend_study(study: Study) -> tuple[Study, np.ndarray]:
    """The marginal mean on every row that it can predict, and the mask of the analysed clusters."""
    table = study.enrolled_table
    assert table is not None
    is_predictable = _find_predictable_rows(study, table)
    has_same_types = all(c.dtype == table.columns[n].dtype for n, c in study.table.columns.items())
    if not table.global_all(has_same_types and is_predictable.all()):
        table = table.take(np.flatnonzero(is_predictable))
    y = np.array(table.columns[OUTCOME])
    is_analysed = table.count_missing(OUTCOME) < table.sizes
    y[y == y] = study.y
    extended = replace(
        study,
        trial=study.trial.with_table(table),
        y=y,
        marginal=replace(study.marginal, mean=study.marginal.mean.on(table), scale=None, icc=None),
        offset=None if study.offset_formula is None else read_offset(table, study.offset_formula),
        visit_indices=None
        if study.visit_indices is None
        else np.asarray(table.columns[VISIT]).astype(int),
        structure=None,
        enrolled_table=None,
        # The strata's weights cover the analysed clusters alone, and all clusters need none.
        stratified_assignment=study.stratified_assignment if is_analysed.all() else None,
    )
    # Both describe the fitted model, and must not be derived from the added rows.
    extended.exposure_times, extended.estimand = study.exposure_times, study.estimand
    return extended, is_analysed


def validate_mean(study: Study, trial: TrialData, arms: Arms) -> None:
    """Refuse a mean in which time confounds the effect of `arms`, or a baseline dilutes it."""
    mean, periods = study.marginal.mean, trial.periods
    if not isinstance(mean, FormulaDesign) or arms.name not in mean.formula.list_sources():
        return
    if periods is None:
        if trial.switching and set(trial.period_candidates).isdisjoint(mean.formula.list_sources()):
            trial.require_periods()
        return
    term = f"C({quote_name(periods.name)})"
    if trial.switching is None and any(periods.baseline) and _is_diluted(study, arms, periods):
        raise DataError(
            f"formula: it gives {arms.name!r} the same effect at the baseline ({periods.name} = "
            f"{format_value(periods.values[periods.baseline.index(True)])}) as later, which "
            f"dilutes that effect. Write '{term} * {arms.name}', or code every cluster as "
            "untreated at the baseline."
        )
    if _has_period_term(study, arms, periods):
        return
    if trial.switching is None:
        is_baseline = np.array(periods.baseline)[periods.get_row_codes(study.table)]
        has_baseline = study.table.global_sum(is_baseline.sum()) > 0
        is_confounded = has_baseline or bool(_find_inert_periods(study, arms, periods).any())
    else:
        is_confounded = not trial.sequences.has_constant_allocation(study.table)
    if is_confounded:
        raise DataError(
            f"formula: the share of rows that {arms.name!r} affects differs between the "
            f"{len(periods.values)} values of {periods.name!r}, but the mean has no term for the "
            f"period, so any trend over time would be taken for an effect. Add {term} to the "
            "formula."
        )


def _get_mean(study: Study) -> FormulaDesign:
    assert isinstance(study.marginal.mean, FormulaDesign)
    return study.marginal.mean


def _list_arm_designs(study: Study, arms: Arms) -> list[Design]:
    """The mean's design under each arm."""
    return [study.create_scenario(arm, arms).mean for arm in range(len(arms.levels))]


def _sample_rows(row_count: int) -> np.ndarray:
    if row_count <= _SAMPLE_ROWS:
        return np.arange(row_count)
    return np.sort(np.random.default_rng(0).integers(row_count, size=_SAMPLE_ROWS))


def _has_period_term(study: Study, arms: Arms, periods: Periods) -> bool:
    """Whether the mean can change over the periods, under every arm."""
    table, mean = study.table, _get_mean(study)
    treatment_columns = {arms.name, *computed.find_dependent_columns(table, arms.name)}
    names = [name for name in mean.formula.variables if name not in treatment_columns]
    if {periods.column} in (variables := list_term_variables(mean.formula)):
        return True
    time_columns = {name for name in names if measures_time(table, name, periods)}
    # A product with a number, unlike one with a factor, leaves some rows without a period effect.
    factors = {n for n in names if n in mean.formula.levels or is_categorical(table.columns[n])}
    allowed = time_columns | treatment_columns | factors
    terms = [
        index for index, term in enumerate(variables) if term & time_columns and term <= allowed
    ]
    if not terms or any(variables[index].isdisjoint(treatment_columns) for index in terms):
        return bool(terms)
    rows, columns = _sample_rows(len(table)), [c for index in terms for c in mean.terms[index]]
    is_varying = [np.ptp(d.columns(rows)[columns], 1).any() for d in _list_arm_designs(study, arms)]
    return bool(table.global_sum(np.array(is_varying, int)).all())


def _is_diluted(study: Study, arms: Arms, periods: Periods) -> bool:
    """Whether an effect of 0 at the baseline forces some later period's average effect to 0."""
    table, rows = study.table, _sample_rows(len(study.table))
    period_indices, is_baseline = periods.get_row_codes(table, rows), np.array(periods.baseline)
    indicators = np.flatnonzero(~is_baseline)[:, None] == period_indices
    first, *others = (design.columns(rows).T for design in _list_arm_designs(study, arms))
    for difference in (other - first for other in others):
        norms = np.sqrt(table.global_sum((difference**2).sum(0)))
        difference = difference / np.where(norms > 0, norms, 1)
        triangle = np.linalg.qr(difference * is_baseline[period_indices, None], "r")
        basis = np.vstack(table.all_gather(triangle)).T
        totals = table.global_sum(indicators @ difference).T
        residuals = totals - basis @ np.linalg.lstsq(basis, totals, 1e-11)[0]
        if (np.linalg.norm(residuals, axis=0) < 1e-8 * np.linalg.norm(totals, axis=0)).any():
            return True
    return False


def _find_affected_rows(study: Study, arms: Arms) -> np.ndarray | None:
    """The rows whose design differs between arms, or None if `arms` has a main effect."""
    if {arms.name} in list_term_variables(_get_mean(study).formula):
        return None
    first, *others = _list_arm_designs(study, arms)
    is_affected = np.zeros(len(study.table), bool)
    for rows in np.array_split(np.arange(len(is_affected)), 1 + len(is_affected) // _CHUNK_ROWS):
        for design in others:
            is_affected[rows] |= (design.columns(rows) != first.columns(rows)).any(0)
    return is_affected


def _find_inert_periods(study: Study, arms: Arms, periods: Periods) -> np.ndarray:
    """The periods that have rows, and in which the model gives `arms` no effect."""
    table, period_count = study.table, len(periods.values)
    if (is_affected := _find_affected_rows(study, arms)) is None:
        return np.zeros(period_count, bool)
    indices = periods.get_row_codes(table)
    counts = [np.bincount(indices, weights, period_count) for weights in (None, is_affected)]
    row_counts, affected_counts = table.global_sum(np.array(counts))
    return (row_counts > 0) & (affected_counts == 0) & affected_counts.any()


def _refuse_undeclared_baseline(study: Study, arms: Arms, by: Sequence[str]) -> None:
    """A level at which the model has no effect is a baseline or a subgroup, so ask which."""
    table = study.table
    if (is_affected := _find_affected_rows(study, arms)) is None:
        return
    for name in _get_mean(study).formula.list_sources():
        if name == arms.name or not (levels := find_shared_levels(table, name)):
            continue
        counts = np.bincount(table.get_level_codes(name, levels), is_affected, len(levels))
        is_inert = table.global_sum(counts) == 0
        if is_inert.any() and not any(is_function_of(table, name, column) for column in by):
            raise DataError(
                f"period: the model gives {arms.name!r} no effect where {name} = "
                f"{format_value(levels[is_inert.argmax()])}. If those rows are a baseline, fit "
                f"again with period={name!r} to leave them out of the average effect. If not, give "
                "baseline=[] to include them."
            )


def _require_main_effect(study: Study, arms: Arms) -> None:
    """In `x + arm:x`, the formula and not the data would set the effect where x is 0."""
    table, mean = study.table, _get_mean(study)
    if {arms.name} in list_term_variables(mean.formula):
        return
    if not spans_arms(mean, arms, _sample_rows(len(table))):
        raise DataError(
            f"formula: {arms.name!r} enters only in products with other columns, so the average "
            f"effect would rest on the assumption that it is 0 where those are. Add {arms.name} "
            "to the formula. If one of them is the time since a baseline, name it in period=."
        )


def _find_untreated_periods(trial: TrialData) -> np.ndarray:
    """The first periods, if all clusters share one treatment in them and keep an arm afterwards.

    A stepped wedge or a crossover has none: no set of its periods compares two fixed arms.
    """
    table, arms, periods = trial.table, trial.switching, trial.require_periods()
    assert arms is not None
    arm_count = len(arms.levels)
    period = periods.get_row_codes(table)
    arm = arms.get_row_codes(table)
    cells = np.bincount(period * arm_count + arm, minlength=len(periods.values) * arm_count)
    has_arm = table.global_sum(cells).reshape(-1, arm_count) > 0
    has_rows, is_untreated = has_arm.any(1), has_arm.sum(1) == 1
    if periods.is_ordered:
        is_untreated &= (has_arm == has_arm[has_rows.argmax()]).all(1)
        is_untreated &= np.logical_and.accumulate(is_untreated | ~has_rows)
    else:
        is_untreated &= has_arm[:, arms.reference]
    is_later = ~is_untreated[period]
    cluster, arm = table.cluster[is_later], arm[is_later]
    switches = (cluster[1:] == cluster[:-1]) & (arm[1:] != arm[:-1])
    return is_untreated & table.global_all(not switches.any()) & (has_rows & ~is_untreated).any()


def _find_predictable_rows(study: Study, table: ClusterTable) -> np.ndarray:
    """The rows with finite terms and offset, and only labels that some analysed row has."""
    mean = _get_mean(study)
    is_predictable = np.ones(len(table), bool)
    for factor in mean.formula.factors.values():
        column = table.columns[factor.column]
        if isinstance(column, pd.Categorical) or factor.coding:
            levels = study.table.find_levels(factor.column, len(mean.names) + 1)
            is_predictable &= True if levels is None else pd.Series(column).isin(levels).to_numpy()
        elif factor.column in table.recipes:
            is_predictable &= np.isfinite(column)
    if study.offset_formula is not None:
        is_predictable &= np.isfinite(get_numeric_column(table, "offset", study.offset_formula))
    return is_predictable
