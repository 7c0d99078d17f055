"""The formulas and columns that a `FitConfig` names, including `baseline()` terms and offsets."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gee2jax import limits
from gee2jax.backend.processes import LOCAL, Distributed
from gee2jax.data.clusters import encode_clusters, encode_ids
from gee2jax.data.outcomes import read_trials
from gee2jax.data.source import DataSource
from gee2jax.data.table import OUTCOME, TRIALS, VISIT
from gee2jax.data.values import get_missing_mask
from gee2jax.equations.custom import resolve_binary_family
from gee2jax.equations.mean_model import MeanModel
from gee2jax.errors import DataError, format_value
from gee2jax.formula.computed import get_numeric_column
from gee2jax.formula.parsing import (
    EXPOSURE_TIME,
    Formula,
    parse_expression,
    parse_one_sided,
    parse_two_sided,
    with_treatment_named,
)
from gee2jax.preparation.config import FitConfig
from gee2jax.preparation.data_checks import require_variation
from gee2jax.preparation.model_design import format_icc_formula, list_levels
from gee2jax.preparation.reading import Reading, read_design_columns, read_table
from gee2jax.preparation.treatment import list_design_columns, resolve_trial
from gee2jax.preparation.weighting import find_weighted_rows
from gee2jax.trial.arms import Arms
from gee2jax.trial.assignment import read_probability_columns
from gee2jax.trial.data import TrialData
from gee2jax.trial.periods import (
    CohortIndex,
    CompletedSource,
    build_period_formula,
    get_baseline_mask,
    require_baseline,
    sort_text_periods,
)
from gee2jax.trial.sequences import list_planned_periods, rank_periods, with_exposure_time


def parse_formulas(config: FitConfig, source: DataSource) -> tuple[str, dict[str, Formula]]:
    """The outcome's expression, and every formula by role."""
    models = config.nuisance_models
    outcome, formulas = parse_marginal_formulas(config, source)
    texts = {f"{role} formula": model.mean for role, model in models.items()}
    if config.order == 2:
        icc = format_icc_formula(list_levels(config.design)) if config.icc is None else config.icc
        texts |= {"icc formula": icc} | (
            {} if config.scale is None else {"scale formula": config.scale}
        )
        cluster_level = (
            "~ " + parse_one_sided(icc, "icc formula").drop_pair_terms("icc formula").text
        )
        defaults = {"outcome": icc, "missingness": cluster_level}
        texts |= {f"{r} model's icc formula": m.icc or defaults[r] for r, m in models.items()}
    formulas |= {role: parse_one_sided(text, role) for role, text in texts.items()}
    for role in (*models, "scale"):
        if f"{role} formula" in formulas and not len(formulas[f"{role} formula"].parsed_terms):
            raise DataError(f"{role}: the formula has no terms. Write '~ 1' for a constant.")
    for role, formula in formulas.items():
        if config.design.treatment is not None and formula.uses_helper("exposure_time"):
            formulas[role] = with_treatment_named(formula, config.design.treatment, role)
    if config.design.period is not None:
        formulas["period"] = build_period_formula(config.design.period, formulas, source)
    return outcome, formulas


def parse_marginal_formulas(
    config: FitConfig, source: DataSource
) -> tuple[str, dict[str, Formula]]:
    outcome, mean = parse_two_sided(config.formula)
    if not len(mean.parsed_terms):
        raise DataError(
            f"formula: {config.formula!r} has no terms. Write '{outcome} ~ 1' for a mean alone."
        )
    formulas = {"formula": mean}
    if config.offset is not None:
        formulas["offset"] = parse_expression(config.offset, "offset", source)
    return outcome, formulas


def find_input_columns(config: FitConfig, source: DataSource) -> set[str]:
    """The names that the formulas and the options read, apart from the outcome."""
    outcome, formulas = parse_formulas(config, source)
    names = list_structural_columns(config)
    names.update(find_baseline_terms(outcome, formulas, source).values())
    for formula in formulas.values():
        names.update(formula.list_sources(), *(term.columns for term in formula.pairs))
    return names


def list_structural_columns(config: FitConfig) -> set[str]:
    """The columns that the design and the options name, outside of any formula."""
    weighting = config.weighting
    names = config.time, config.trials, weighting.sampling_weights, weighting.cluster_weights
    return list_design_columns(config.design) | {name for name in names if name is not None}


def load_input_columns(config: FitConfig, source: DataSource) -> None:
    """Collect every column that the fit reads from a lazy frame, in one run of its query."""
    if source.is_lazy:
        outcome = parse_expression(parse_two_sided(config.formula)[0], "formula", source)
        source.load_columns([*outcome.list_sources(), *find_input_columns(config, source)])


def read_inputs(
    config: FitConfig,
    source: DataSource,
    outcome: str,
    formulas: dict[str, Formula],
    adds_missed_visits: bool = False,
    compute: bool = True,
    scope: Distributed = LOCAL,
    exposed_rows: np.ndarray | None = None,
) -> Reading:
    """With `adds_missed_visits`, each visit that a person of the design missed gets a row.

    Rows with a weight of 0, with no trials, or with no exposure and no events are left out. The
    last are known only once the offset is computed, and a second reading then gets the others'
    indices as `exposed_rows`.
    """
    design, original_source = config.design, source
    add_design_columns = None
    columns = config.weighting.read_columns(source)
    columns |= _read_trials_column(source, outcome, config.trials)
    # Rows of weight 0 are removed before any formula can read them.
    weighted_rows = find_weighted_rows(columns) if exposed_rows is None else exposed_rows
    if weighted_rows is not None:
        source = source.take(weighted_rows)
        columns = {name: w[weighted_rows] for name, w in columns.items()}
    if adds_missed_visits and design.person is not None:
        cohort = CohortIndex(source, design, design.period or str(config.time))
        if len(cohort.missed[0]):
            names = parse_expression(outcome, "formula", source).list_sources()
            outcomes = [name for name in names if not name.startswith("baseline(")]
            source = CompletedSource(source, cohort, outcomes)
            columns = config.weighting.read_columns(source)
    columns |= read_probability_columns(source, design.p_treat)
    columns |= read_design_columns(source, design)
    period = design.period or config.time
    uses_exposure_time = adds_missed_visits and any(
        f.uses_helper("exposure_time") for f in formulas.values()
    )
    if uses_exposure_time and (design.treatment is None or period is None):
        raise DataError(
            f"{EXPOSURE_TIME} needs the treatment and the periods. Name their columns in "
            "treatment= and period=, or give a Trial that has them."
        )
    if period is not None and (uses_exposure_time or design.sequence is not None):
        role = EXPOSURE_TIME if uses_exposure_time else "sequence"
        planned = list_planned_periods(original_source, period, design.sequence, role)
        columns |= rank_periods(source, period, design.sequence, planned)
    if period is not None and uses_exposure_time:
        unfiltered_table = None
        if weighted_rows is not None and design.sequence is None:
            ranks: Any = rank_periods(original_source, period, None, planned)
            unfiltered_table = read_table(
                original_source, design.cluster, {}, columns=ranks, treatment=design.treatment
            ).table
        add_design_columns = partial(
            with_exposure_time,
            design=design,
            periods=planned,
            period_dtype=original_source.column(period, "period").dtype,
            every_row=unfiltered_table,
        )

    reading = read_table(
        source,
        design.cluster,
        formulas,
        outcome=outcome,
        family=config.family,
        columns={**columns},
        treatment=design.treatment,
        time=config.time,
        scope=scope,
        compute=compute,
        of_design=add_design_columns,
    )
    reading = replace(
        reading, source=original_source, table=sort_text_periods(reading.table, design)
    )
    if weighted_rows is not None:
        origin = np.append(weighted_rows, -1)[reading.table.origin]
        reading = reading.with_table(replace(reading.table, stored_origin=origin))
    if compute and exposed_rows is None:
        exposed_rows = _find_exposed_rows(config, reading, formulas)
        if exposed_rows is not None:
            arguments = outcome, formulas, adds_missed_visits, compute, scope, exposed_rows
            return read_inputs(config, original_source, *arguments)
    require_variation(reading.table, np.asarray(reading.table.columns[OUTCOME]), outcome)
    return reading


def flag_unexposed_rows(config: FitConfig, offset: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The rows with no exposure and no events. They carry no information about a rate."""
    is_rate = MeanModel.resolve(config.family, config.link).link in ("log", "cloglog")
    return (offset == -np.inf) & (y == 0) & is_rate


def _find_exposed_rows(
    config: FitConfig, reading: Reading, formulas: dict[str, Formula]
) -> np.ndarray | None:
    """The caller's rows that are left without `flag_unexposed_rows`, or None if it flags none."""
    if "offset" not in formulas:
        return None
    table = reading.table
    offset = get_numeric_column(table, "offset", formulas["offset"])
    is_unexposed = flag_unexposed_rows(config, offset, np.asarray(table.columns[OUTCOME]))
    if table.global_all(not is_unexposed.any()):
        return None
    if is_unexposed.all():
        raise DataError(f"offset: {config.offset!r} gives no row any exposure. Check the column.")
    return np.sort(table.origin[~is_unexposed & (table.origin >= 0)])


def _read_trials_column(
    source: DataSource, outcome: str, trials: str | None
) -> dict[str, np.ndarray]:
    if trials is None:
        return {}
    if (events := parse_expression(outcome, "formula", source).column) is None:
        raise DataError(f"trials: the outcome {outcome!r} must be a column. Compute it beforehand.")
    return {TRIALS: read_trials(source.column(trials, "trials"), source.column(events, "formula"))}


def resolve_configured_trial(
    config: FitConfig, reading: Reading, mean: Formula
) -> tuple[Reading, TrialData]:
    return resolve_trial(reading, config.design, mean, config.time, config.outcome is not None)


def resolve_family(config: FitConfig, reading: Reading) -> FitConfig:
    """With a user's family made binary, if its variance and the outcomes say so."""
    y = np.asarray(reading.table.columns[OUTCOME])
    if (
        family := resolve_binary_family(config.family, y, reading.table.global_all)
    ) is config.family:
        return config
    (resolved := replace(config, family=family)).validate()
    return resolved


def find_baseline_terms(
    outcome: str, formulas: dict[str, Formula], source: DataSource
) -> dict[str, str]:
    """The column that each `baseline()` reads, by the term's name."""
    all_formulas = [parse_expression(outcome, "formula", source), *formulas.values()]
    names = (name for formula in all_formulas for name in formula.list_sources())
    calls = (re.fullmatch(r"baseline\((.*)\)", name) for name in names if name not in source)
    return {call[0]: call[1] for call in calls if call}


def adjusts_outcome(terms: dict[str, str], outcome: str, source: DataSource) -> bool:
    """Whether one of those terms reads the outcome."""
    return not set(terms.values()).isdisjoint(
        parse_expression(outcome, "formula", source).list_sources()
    )


def _find_baseline_rows(config: FitConfig, source: DataSource, term: str) -> np.ndarray:
    design, period = config.design, config.design.period or config.time
    if period is None or len(design.baseline or ()) != 1:
        raise DataError(
            f"{term} needs the visits' column and one baseline visit. Give period= and baseline=, "
            "or a Trial that has them."
        )
    codes, periods = encode_ids(source.column(period, "period"), "period")
    require_baseline(design, list(periods))
    return np.append(get_baseline_mask(design, list(periods)), False)[codes]


def add_baseline_columns(
    config: FitConfig, source: DataSource, terms: dict[str, str]
) -> DataSource:
    """The source with a column for each term. It is missing for those who missed the baseline."""
    if not terms:
        return source
    design, first = config.design, next(iter(terms))
    is_baseline = _find_baseline_rows(config, source, first)
    columns = [*design.cluster_columns, *filter(None, [design.person])]
    person, ids = encode_clusters(source, list(dict.fromkeys(columns)))
    rows = np.flatnonzero(is_baseline & (person >= 0))
    donor = np.full(len(ids) + 1, -1)
    donor[person[rows]] = rows
    if len(repeated := np.unique(person[rows][donor[person[rows]] != rows])):
        unit = "clusters" if design.person is None else "people"
        raise DataError(
            f"{first} is one person's value, but {len(repeated):,} of {len(ids):,} {unit} have "
            f"several rows at the baseline (first: {format_value(ids[repeated[0]])}). Name the "
            "people's column in person=, with one row for each person and visit."
        )
    for term, name in terms.items():
        series = source.column(name, term)
        series = series.astype("boolean") if series.dtype == bool else series
        values = pd.api.extensions.take(series.array, donor[person], allow_fill=True)
        source = source.with_column(pd.Series(values, source.index, name=term))
    return source


def drop_baseline_rows(
    config: FitConfig, reading: Reading, formulas: dict[str, Formula]
) -> tuple[FitConfig, Reading, dict[str, Formula]]:
    """The trial of the later visits alone, since the baseline's outcomes are now covariates."""
    if any(formula.uses_helper("exposure_time") for formula in formulas.values()):
        raise DataError(
            "baseline() of the outcome with exposure_time(): time on treatment is counted from "
            "every period's rows. Keep the baseline as an outcome, with a term for its period."
        )
    table, design, times = reading.table, config.design, reading.times
    # A baseline whose rows all have weight 0 is not in the table.
    if design.period is not None:  # the table's own column covers the visits that had no row
        periods = table.find_levels(design.period, len(table)) or []
        codes = Arms(design.period, periods, 0).get_row_codes(table)
    else:
        periods, codes = times, np.nan_to_num(table.columns[VISIT], nan=-1).astype(int)
    first = get_baseline_mask(design, periods)
    rows = np.append(first, False)[codes]
    table = reading.drop_rows(rows).table
    is_later = ~_find_baseline_rows(config, reading.source, "baseline()")
    origin = np.append(np.cumsum(is_later) - 1, -1)[table.origin]
    table = replace(table, stored_origin=origin, subset_of=None)
    source = reading.source.take(np.flatnonzero(is_later))
    if config.time == (design.period or config.time) and get_baseline_mask(design, times).any():
        rank = int(get_baseline_mask(design, times).argmax())
        visit = np.asarray(table.columns[VISIT])
        table, times = table.assign(VISIT, visit - (visit > rank)), times[:rank] + times[rank + 1 :]
    design = replace(design, baseline=())
    if (~first).sum() == 1:  # one visit is left, so no one is measured again
        design = replace(design, period=None, person=None, baseline=None, sequence=None)
        formulas = {role: formula for role, formula in formulas.items() if role != "period"}
    return (
        replace(config, design=design),
        replace(reading, source=source, table=table, times=times),
        formulas,
    )


def find_missing_offsets(reading: Reading, formulas: dict[str, Formula]) -> np.ndarray:
    """The rows that lack both their outcome and their offset, as when no time was observed.

    Under missingness weights and an independence working correlation, such a row adds nothing to
    the marginal model's equations, so its offset is never used.
    """
    if "offset" not in formulas:
        return np.zeros(0, bool)
    return reading.is_outcome_missing & ~np.isfinite(
        get_numeric_column(reading.table, "offset", formulas["offset"])
    )


def allow_missing_offsets(reading: Reading, formulas: dict[str, Formula], allow: bool) -> Reading:
    """Require the columns that only the offset reads in the rows with an outcome, and no others."""
    other_columns = {
        n for role, f in formulas.items() if role != "offset" for n in f.list_required_sources()
    }
    offset_columns = [
        n for n in formulas["offset"].list_required_sources() if n not in other_columns
    ]
    offset_columns = [n for n in offset_columns if reading.roles[n].argument != "treatment"]
    for name in offset_columns:
        is_missing = get_missing_mask(reading.table.columns[name]) & ~reading.is_outcome_missing
        if not allow:
            reading.refuse_missing(name, is_missing)
        reading = reading.drop_rows(is_missing, is_missing)
    return replace(
        reading, roles={n: role for n, role in reading.roles.items() if n not in offset_columns}
    )


def read_categories(reading: Reading) -> tuple[np.ndarray, tuple[Any, ...]]:
    """Each row's place among the categories, or NaN; and their labels, from the lowest."""
    assert reading.outcome is not None
    y, name = np.asarray(reading.table.columns[OUTCOME]), reading.outcome.column
    values = sorted(reading.table.global_union(pd.unique(y[~np.isnan(y)]).tolist()))
    labels: list[Any] = [int(v) for v in values] if not np.mod(values, 1).any() else values
    dtype = None if name is None else reading.source.column(name, "formula").dtype
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        labels = dtype.categories.tolist()
        if empty := [format_value(label) for k, label in enumerate(labels) if k not in values]:
            raise DataError(
                f"outcome: no analysed row of {name!r} is in the category {' or '.join(empty)}, so "
                "one of the model's cut points cannot be estimated. Merge that category with a "
                f"neighbour, or drop it, as with data[{name!r}].cat.remove_unused_categories()."
            )
    if len(labels) > limits.MAX_CATEGORIES:
        raise DataError(
            f"outcome: it has {len(labels):,} distinct values, past the limit of "
            f"{limits.MAX_CATEGORIES} for family='ordinal'. Group them, or use family='gaussian'."
        )
    return np.where(np.isnan(y), np.nan, np.searchsorted(values, y)), tuple(labels)


def check_skipped_categories(labels: tuple[Any, ...]) -> list[str]:
    """A note if a scale that mostly counts in ones has a few values that no one took."""
    if not labels or not all(type(label) is int for label in labels):
        return []
    low, high = min(labels), max(labels)
    if not len(labels) <= high - low < 2 * len(labels) - 2:
        return []
    empty = " or ".join(str(k) for k in range(low, high) if k not in labels)
    return [f"No analysed outcome is {empty}, so the model has no such category."]
