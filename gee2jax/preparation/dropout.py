"""The study of `dropout_gee`, on a grid of subjects by planned visits."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gee2jax import limits
from gee2jax.data.clusters import find_donor_rows
from gee2jax.data.source import DataSource
from gee2jax.data.table import CLUSTER, OUTCOME, PERSON, VISIT, ClusterTable
from gee2jax.data.values import get_comparable_values, get_missing_mask
from gee2jax.equations.mean_model import MeanModel
from gee2jax.errors import DataError, format_count, format_value
from gee2jax.formula.computed import (
    add_computed_columns,
    add_missing_aware_columns,
    take_or_missing,
)
from gee2jax.formula.design import FormulaDesign
from gee2jax.formula.parsing import Formula, parse_one_sided
from gee2jax.preparation.config import DropoutOptions, FitConfig
from gee2jax.preparation.data_checks import refuse_outcome_as_covariate, require_distinct_times
from gee2jax.preparation.inputs import (
    find_baseline_terms,
    parse_marginal_formulas,
    read_inputs,
    resolve_configured_trial,
    resolve_family,
)
from gee2jax.preparation.model_checks import check_assignment_probabilities
from gee2jax.preparation.model_design import build_working_model, needs_balance
from gee2jax.preparation.pipeline import (
    add_data_warnings,
    apply_strata,
    create_study,
    read_assignment_probabilities,
)
from gee2jax.preparation.reading import ColumnRole, Reading, read_design_columns, read_table
from gee2jax.preparation.study import SUBJECT, DropoutDesign, Study, Subjects
from gee2jax.preparation.treatment import code_numbered_arms
from gee2jax.trial.design import TrialDesign
from gee2jax.trial.periods import build_period_formula


def build_dropout_study(config: FitConfig, options: DropoutOptions, source: DataSource) -> Study:
    name, marginal = parse_marginal_formulas(config, source)
    if (period := config.design.period) is not None:
        marginal["period"] = build_period_formula(period, marginal, source)
    histories = {role: _parse_history(text, role) for role, text in options.formulas.items()}
    for term in find_baseline_terms(name, marginal | histories, source):
        raise DataError(
            f"{term}: dropout_gee keeps the baseline as an outcome, since the weights start from "
            "it. To adjust for it, give the treatment no effect there, as in 'y ~ C(visit) + "
            "arm:I(visit > 0)'. In dropout= and outcome=, refer to it as lag(y, k)."
        )
    # Under these options a missed visit enters neither D nor V, so it needs no covariates.
    observed_only = "outcome formula" not in histories and (
        options.has_subject_weights or config.working == "independence"
    )
    source_reading = read_inputs(config, source, name, marginal | histories, compute=False)
    config = resolve_family(config, source_reading)
    planned = _build_planned_visits(config, source_reading, marginal, histories)
    complete = _require_covariates(planned, config, marginal, histories, observed_only)
    resolved, trial = resolve_configured_trial(config, complete, marginal["formula"])
    marginal, histories = code_numbered_arms(trial, marginal), code_numbered_arms(trial, histories)
    dropout = _build_dropout_design(resolved, histories, options)

    columns = [resolved.table.columns[n] for formula in marginal.values() for n in formula.required]
    has_missing_covariates = any(get_missing_mask(column).any() for column in columns)
    analysed = (
        resolved.drop_rows(resolved.is_outcome_missing) if has_missing_covariates else resolved
    )
    mean = FormulaDesign(analysed.table, "formula", marginal["formula"])
    designs = build_working_model(mean, config.working or "exchangeable")
    link = MeanModel.resolve(config.family, config.link).link
    if link != "identity":  # whose ordinary equation is the same
        designs.is_balanced = needs_balance(config, mean, trial)
    config = replace(config, working=designs.working)
    study = create_study(config, analysed, marginal, designs, trial)
    no_dropout_warning = "A dropout model was given, but no outcome is missing. Every weight is 1."
    messages = [no_dropout_warning] if dropout is None else []
    probabilities = read_assignment_probabilities(study)
    study = apply_strata(replace(study, dropout=dropout, assignment_probabilities=probabilities))
    add_data_warnings(study, *messages, *check_assignment_probabilities(study))
    return study


def censor_after_first_gap(data: Any, design: TrialDesign, time: str, outcome: str) -> Any:
    """The implementation of `cut_at_first_gap`."""
    source = DataSource(data)
    values = source.column(outcome, "outcome")
    is_missing = (values.isna() | values.astype(object).eq("")).to_numpy(bool)
    columns: dict[str, Any] = {OUTCOME: np.where(is_missing, np.nan, 0.0)}
    columns |= read_design_columns(source, design)
    reading = read_table(source, design.cluster, {}, columns=columns, time=time)
    reading = require_identifiers(reading, design.person, drop_incomplete=False)
    table = build_visit_grid(reading, time, [OUTCOME], design.person)
    refuse_skipped_periods(table, reading.times, design.person)
    is_observed = ~np.isnan(table.columns[OUTCOME]).reshape(-1, len(reading.times))
    is_before_gap = np.logical_and.accumulate(is_observed, axis=1).ravel()
    is_source_row = table.origin >= 0
    is_kept, keeps_outcome = np.zeros((2, len(values)), bool)
    is_kept[table.origin[is_source_row]] = is_observed[:, 0].repeat(is_observed.shape[1])[
        is_source_row
    ]
    keeps_outcome[table.origin[is_source_row]] = is_before_gap[is_source_row]
    frame = source.copy_table()
    if not isinstance(frame, pd.DataFrame):
        frame = pd.DataFrame({name: source.column(name, "data") for name in source.names})
    cut = frame.assign(**{outcome: values.where(keeps_outcome).array})[is_kept]
    return data.with_data(cut) if source.design is not None else cut


def _parse_history(text: str, role: str) -> Formula:
    formula = parse_one_sided(text, role)
    if not len(formula.parsed_terms):
        raise DataError(f"{role}: it has no terms. Write '~ 1' for a constant.")
    return formula


def _build_planned_visits(
    config: FitConfig,
    source_reading: Reading,
    marginal: dict[str, Formula],
    histories: dict[str, Formula],
) -> Reading:
    """A row for every subject and planned visit, with the columns that the formulas compute."""
    assert source_reading.outcome is not None and config.time is not None
    refuse_outcome_as_covariate(source_reading.outcome, marginal)
    refuse_outcome_as_covariate(source_reading.outcome, histories, lagged=True)
    person = config.design.person
    reading = require_identifiers(source_reading, person, config.drop_incomplete)
    count = len(reading.times)
    if count < 2 or ("outcome formula" in histories and count > limits.MAX_AUGMENTED_VISITS):
        raise DataError(
            f"time: {config.time!r} has {format_count(count, 'distinct value')}. Dropout needs at "
            f"least 2 visits, and outcome= allows at most {limits.MAX_AUGMENTED_VISITS}. Give each "
            "row's planned visit."
        )
    reading = reading.with_table(add_missing_aware_columns(reading.table, marginal | histories))
    grid = build_visit_grid(
        reading, config.time, [OUTCOME, *source_reading.outcome.list_sources()], person
    )
    require_monotone(reading.with_table(grid), person)
    return reading.with_table(add_computed_columns(grid, marginal | histories, count))


def _build_dropout_design(
    reading: Reading, histories: dict[str, Formula], options: DropoutOptions
) -> DropoutDesign | None:
    is_observed, at_risk = _find_observed_and_at_risk(reading)
    if is_observed.all():
        return None
    at_risk_table = reading.table.take(np.flatnonzero(at_risk))
    retention, *history = (
        FormulaDesign(at_risk_table, role, formula) for role, formula in histories.items()
    )
    return DropoutDesign(retention, history[0] if history else None, options)


def _find_observed_and_at_risk(reading: Reading) -> tuple[np.ndarray, np.ndarray]:
    """The rows that are seen, and those at risk: each that follows one that is seen."""
    is_observed = ~np.isnan(reading.table.columns[OUTCOME])
    return is_observed, np.roll(is_observed, 1) & (reading.table.columns[VISIT] != 0)


def _require_covariates(
    reading: Reading,
    config: FitConfig,
    marginal: dict[str, Formula],
    histories: dict[str, Formula],
    observed_only: bool,
) -> Reading:
    """Refuse the subjects who lack a covariate where it is needed, or drop them if allowed."""
    table, (is_observed, at_risk) = reading.table, _find_observed_and_at_risk(reading)
    planned = is_observed if observed_only else np.ones_like(is_observed)
    requirements = [
        (role, name, planned) for role, formula in marginal.items() for name in formula.required
    ]
    requirements += [
        (role, name, at_risk) for role, formula in histories.items() for name in formula.required
    ]
    requirements += (
        [("treatment", config.design.treatment, planned)] if config.design.treatment else []
    )
    subjects = Subjects.from_table(table)
    incomplete = np.zeros(len(subjects.first), bool)
    for role, name, is_required in requirements:
        is_missing = is_required & get_missing_mask(table.columns[name])
        if config.drop_incomplete and (is_missing & is_observed).any():
            incomplete[subjects.row_subjects[is_missing & is_observed]] = True
        is_missing &= ~incomplete[subjects.row_subjects]
        if not is_missing.any():
            continue
        rows = is_missing & is_observed if (is_missing & is_observed).any() else is_missing
        first, name = rows.argmax(), name.removeprefix("=")
        subject = format_subject(reading.source, table, first, config.design.person)
        location = f"subject {subject} at time {reading.times[first % len(reading.times)]}"
        if is_observed[first]:
            raise DataError(
                f"{role}: {name!r} is missing in {rows.sum():,} of "
                f"{format_count(is_observed.sum(), 'observed visit')} (first: {location}). Fill "
                "those in, or pass drop_incomplete=True to leave those subjects out."
            )
        hint = f"use lag({name})"
        if role in marginal:
            hint = "use weights='subject' or working='independence'"
            hint = "leave outcome= out and " * ("outcome formula" in histories) + hint
        raise DataError(
            f"{role}: {name!r} is missing at {format_count(rows.sum(), 'missed visit')} (first: "
            f"{location}), and neither the subject nor the visit determines it. Add rows that give "
            f"its planned values, or {hint}."
        )
    dropped = incomplete[subjects.row_subjects]
    return reading.drop_rows(dropped, dropped & (table.origin >= 0))


def format_subject(source: DataSource, table: ClusterTable, row: Any, person: str | None) -> str:
    """For a message: whose row this is."""
    cluster = format_value(table.ids[table.cluster[row]])
    if person is None:
        return cluster
    source_row = table.origin[table.columns[PERSON] == table.columns[PERSON][row]].max()
    return f"{format_value(source.column(person, 'person').iloc[source_row])} of cluster {cluster}"


def require_identifiers(reading: Reading, person: str | None, drop_incomplete: bool) -> Reading:
    """The rows that have a cluster, a time and, if there are people, a person."""
    if person is not None:
        reading = replace(
            reading, roles=reading.roles | {PERSON: ColumnRole("person", repr(person))}
        )
    needed = [name for name in (CLUSTER, PERSON, VISIT) if name in reading.roles]
    return reading.require_complete(needed, drop_incomplete)


def build_visit_grid(
    reading: Reading, time: str, outcomes: Sequence[str], person: str | None = None
) -> ClusterTable:
    """A row for every subject and visit, in that order.

    At a missed visit, a covariate is filled in if the subject or the visit determines it or, for
    people within clusters, if the cluster and the visit do together.
    """
    table, visits = reading.table, len(reading.times)
    visit_indices = np.asarray(table.columns[VISIT]).astype(int)
    if person is None:
        require_distinct_times(table, visit_indices, reading.times, time)
        row_subjects, first = table.cluster, table.first_rows
    else:
        _, first, row_subjects = np.unique(
            table.columns[PERSON], return_index=True, return_inverse=True
        )
    subjects = len(first)
    limits.check_memory(
        f"time: {subjects:,} subjects at {visits:,} distinct times",
        subjects * visits * (len(table.columns) + 16),
        "Give the planned visit of each row, not its exact date.",
    )
    row, grid_indices = np.full(subjects * visits, -1), row_subjects * visits + visit_indices
    row[grid_indices] = np.arange(len(table))
    if len(repeats := np.flatnonzero(row[grid_indices] != np.arange(len(table)))):
        raise DataError(
            f"time: {time!r} repeats within {len(np.unique(row_subjects[repeats])):,} of "
            f"{subjects:,} people (first: "
            f"{format_subject(reading.source, table, repeats[0], person)}, at "
            f"{reading.times[visit_indices[repeats[0]]]}). Keep one row for each person and time. "
            "If cluster ids restart in each arm, add the arm to cluster=."
        )
    subject, visit = np.divmod(np.arange(len(row)), visits)
    cluster = table.cluster[first][subject]
    groupings = [(row_subjects, subject, subjects), (visit_indices, visit, visits)]
    if person is not None:
        cells = table.cluster * visits + visit_indices, cluster * visits + visit
        groupings.append((*cells, len(table.ids) * visits))
    is_missed = (row < 0) | np.isnan(table.columns[OUTCOME])[row]
    columns = {}
    for name, column in table.columns.items():
        source = row
        is_unknown = is_missed & ((row < 0) | get_missing_mask(column)[row])
        if is_unknown.any() and name not in outcomes:
            values, is_known = get_comparable_values(column), ~get_missing_mask(column)
            for row_groups, group, count in groupings:
                if (donor := find_donor_rows(values, is_known, row_groups, count)) is not None:
                    source = np.where(is_unknown, donor[group], row)
                    break
        columns[name] = take_or_missing(column, source)
    columns[VISIT] = visit.astype(float)
    if person is not None:
        columns[SUBJECT] = subject
    origin = np.where(row < 0, -1, table.origin[row])
    return ClusterTable(
        columns,
        cluster,
        table.ids,
        origin,
        declared_dtypes=table.declared_dtypes,
        recipes=table.recipes,
    )


def refuse_skipped_periods(table: ClusterTable, times: list[Any], person: str | None) -> None:
    """A period in which a whole cluster has no row, and after which it has some, is no dropout."""
    if person is None:
        return
    has_row = np.zeros((len(table.ids), len(times)), bool)
    is_source_row = table.origin >= 0
    has_row[table.cluster[is_source_row], np.asarray(table.columns[VISIT], int)[is_source_row]] = (
        True
    )
    skips = has_row[:, 1:] & ~has_row[:, :-1]
    if 2 * skips.any(1).sum() > len(skips):
        cluster, visit = np.argwhere(skips)[0]
        raise DataError(
            f"dropout: {skips.any(1).sum():,} of {format_count(len(skips), 'cluster')} have no row "
            f"at some time and are measured later (first: {format_value(table.ids[cluster])}, at "
            f"time {times[visit]}), as in a wedge with transition periods. Visits that were "
            "skipped by design are not dropout. Use gee2 or gee with missingness=, which allow "
            "for them."
        )


def require_monotone(reading: Reading, person: str | None) -> None:
    """Everyone is seen at first, no one returns, and someone stays to the end."""
    table, times = reading.table, reading.times
    refuse_skipped_periods(table, times, person)
    is_observed = ~np.isnan(table.columns[OUTCOME]).reshape(-1, len(times))
    columns = f"cluster=..., {'person=..., ' * (person is not None)}time=..., "
    has_period = reading.source.design is not None and reading.source.design.period is not None
    helper = (
        f"gee2jax.cut_at_first_gap({'trial, ' if has_period else 'data, ' + columns}outcome=...)"
    )

    def format_name(subject: Any) -> str:
        return format_subject(reading.source, table, subject * len(times), person)

    if (misses_first := ~is_observed[:, 0]).any():
        raise DataError(
            f"dropout: {misses_first.sum():,} of {format_count(len(misses_first), 'subject')} miss "
            f"the first visit, at time {times[0]} (first: {format_name(misses_first.argmax())}). "
            "The dropout model predicts each visit from the earlier ones, so everyone must be "
            f"seen at the first. Leave those subjects out, as {helper} does, or use gee with "
            "missingness=."
        )
    if (returns := is_observed[:, 1:] & ~is_observed[:, :-1]).any():
        subject, visit = np.argwhere(returns)[0]
        raise DataError(
            f"dropout: {returns.any(1).sum():,} of {format_count(len(is_observed), 'subject')} "
            f"return after a missed visit (first: {format_name(subject)}, who misses time "
            f"{times[visit]} and is seen at {times[visit + 1]}). Censor each at the first missed "
            f"visit with {helper}, impute the missing values, drop unplanned visits, or use gee "
            "with missingness=."
        )
    if not (attended := is_observed.any(0)).all():
        raise DataError(
            f"dropout: none of the {len(is_observed):,} subjects is seen from time "
            f"{times[attended.argmin()]} on, so there is no one to weight at those visits. Drop "
            "those visits' rows."
        )
