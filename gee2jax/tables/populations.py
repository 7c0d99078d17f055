"""A fit's rows, compared with those of the `Trial`: all of them, or which subset."""

from dataclasses import replace
from itertools import compress, product

import numpy as np
import pandas as pd

from gee2jax.api.trial import Trial
from gee2jax.data.source import DataSource
from gee2jax.data.values import get_missing_mask, read_covariate, read_numbers
from gee2jax.errors import DataError, format_value, suppress_warnings
from gee2jax.postestimation.participation import (
    count_people,
    count_row_losses,
    get_counting_unit,
    is_ancova,
)
from gee2jax.reporting.formatting import format_level, join_phrases
from gee2jax.tables.analysis import OutcomeAnalysis

_MAX_LISTED_VALUES = 3


def match_to_trial(trial: Trial, label: str, analysis: OutcomeAnalysis) -> OutcomeAnalysis:
    """Refuse a fit of another design. Add its subset, and which of its outcomes were imputed."""
    design, rows = trial._design, _list_analysable_rows(trial, analysis)
    hint = "Fit it to the Trial, or to trial.with_data(rows) for some of its rows."
    over_time = ("period", "person", "baseline", "sequence") * (not is_ancova(analysis.fits[0]))
    for name in ("cluster", "strata", *over_time):
        expected, actual = getattr(design, name), getattr(analysis.record.study.design, name)
        if expected and expected != actual:
            raise DataError(
                f"report: {label!r} was fitted with {name}={actual or None!r}, but the Trial has "
                f"{name}={expected!r}. {hint}"
            )
    if analysis.arms[0] != trial.reference:
        raise DataError(
            f"report: {label!r} compares the arms with {format_value(analysis.arms[0])}, but the "
            f"Trial's reference is {format_value(trial.reference)}. {hint}"
        )
    if len(analysis.record.provenance.index) < len(rows):
        return replace(analysis, subset=_describe_subset(trial, analysis, rows))
    name = analysis.record.outcome_name
    if not (analysis.imputation_count and name in trial._source and has_all_rows(trial, analysis)):
        return analysis
    outcome = read_covariate(trial._source.column(name, "outcome"), "outcome", True, [])
    return replace(analysis, was_observed=~get_missing_mask(outcome)[rows])


def _list_analysable_rows(trial: Trial, analysis: OutcomeAnalysis) -> np.ndarray:
    """The trial's rows that a fit to all of it has: under ANCOVA, those after the baseline."""
    table, periods = trial._trial_data.table.full_table, trial._trial_data.periods
    if periods is None or not is_ancova(analysis.fits[0]):
        return np.arange(len(table))
    return np.sort(table.origin[~np.append(periods.baseline, False)[periods.get_row_codes(table)]])


def has_all_rows(trial: Trial, analysis: OutcomeAnalysis) -> bool:
    """Whether the fit was given the trial's rows, in their order."""
    provenance, rows = analysis.record.provenance, _list_analysable_rows(trial, analysis)
    if len(provenance.index) != len(rows):
        return False
    table, trial_table = provenance.table, trial._trial_data.table.full_table
    has_origin = table.origin >= 0
    trial_clusters = trial_table.cluster[np.argsort(trial_table.origin)]
    expected = trial_table.ids[trial_clusters[rows[table.origin[has_origin]]]]
    return expected.astype(object).equals(table.ids[table.cluster[has_origin]].astype(object))


def select_flow_label(trial: Trial, analyses: dict[str, OutcomeAnalysis]) -> str:
    """The label of the first fit to the whole trial."""
    for label, analysis in analyses.items():
        if not has_all_rows(trial, analysis):
            continue
        if analysis.imputation_count and analysis.was_observed is None:
            raise DataError(
                f"report: the Trial has no column {analysis.record.outcome_name!r} to show which "
                "outcomes were imputed. Give it that column, with its missing values."
            )
        return label
    label, first = next(iter(analyses.items()))
    raise DataError(
        f"report: the flow needs a fit to the Trial's own {len(trial._source.index):,} rows, in "
        f"their order, but {label!r} was fitted to {len(first.record.provenance.index):,} other "
        "rows. Add a fit to the whole Trial, with its missing outcomes left in."
    )


def _describe_subset(trial: Trial, analysis: OutcomeAnalysis, rows: np.ndarray) -> str:
    """Such as `640 of the 712 patients, in 104 of the 106 clinics (those whose age was ...)`."""
    provenance, labels = analysis.record.provenance, analysis.labels
    table = trial._trial_data.table
    counts, noun = (count_people(provenance.table), count_people(table)), labels.people
    if None in counts or counts[0] == counts[1]:
        counts, unit = (len(provenance.index), len(rows)), get_counting_unit(analysis.fits[0])
        if (trials := analysis.record.config.trials) and trials not in trial._source:
            noun = "rows of counts"
        elif trials:
            sizes = read_numbers(trial._source.column(trials, "trials"), "trials")
            counts = count_row_losses(analysis.fits[0])[0], int(np.nansum(sizes[rows]))
        if trial.person or not noun:
            noun = f"{unit}s"
    cluster_count, total = len(provenance.sizes), len(table.ids)
    text = (
        f"{counts[0]:,} of the {counts[1]:,} {noun or 'participants'}, in "
        f"{'all' if cluster_count == total else f'{cluster_count:,} of the'} {total:,} "
        f"{labels.clusters}"
    )
    if (subset := provenance.snapshot.source) is None:
        return text
    with suppress_warnings():  # about columns that no model reads
        criterion = _find_criterion(trial._source.take(rows), subset, analysis)
    return text + f" ({criterion})" * bool(criterion)


def _find_criterion(source: DataSource, subset: DataSource, analysis: OutcomeAnalysis) -> str:
    """A condition on a column that selects exactly `subset`, perhaps apart from whole arms."""
    tables = source, subset
    arm_columns = [table.column(analysis.treatment, "treatment") for table in tables]
    is_whole = [
        len({(column == arm).sum() for column in arm_columns}) == 1 for arm in analysis.arms
    ]
    names = [n for n in source.names if source.count_columns(n) == subset.count_columns(n) == 1]
    names.sort(key=lambda name: name not in analysis.labels.columns)
    for whole_arms in ([], [*compress(analysis.arms, is_whole)])[: 1 + any(is_whole)]:
        masks = [~column.isin(whole_arms).to_numpy() for column in arm_columns]
        for find_condition, name in product((_find_level_condition, _find_range_condition), names):
            values, kept = (t.column(name, "data")[m] for t, m in zip(tables, masks, strict=True))
            if condition := find_condition(values, kept):
                arm_names = join_phrases([*compress(analysis.arm_names, is_whole)])
                prefix = f"all in {arm_names}, and otherwise " * bool(whole_arms)
                return f"{prefix}those whose {analysis.labels.get_label(name)} was {condition}"
    return ""


def _find_level_condition(values: pd.Series, kept: pd.Series) -> str:
    if kept.isna().any() or (is_kept := values.isin(kept)).sum() != len(kept):
        return ""
    levels, excluded = kept.unique().tolist(), values[~is_kept].dropna().unique().tolist()
    if not excluded:
        return "recorded"
    if {*levels, *excluded} == {0, 1}:
        return "yes" if levels[0] else "no"
    if len(levels) <= min(len(excluded), _MAX_LISTED_VALUES):
        return " or ".join(map(format_level, levels))
    is_listable = len(excluded) <= _MAX_LISTED_VALUES and values.notna().all()
    is_listable = is_listable and values.nunique() <= len(values) / 2  # not a measurement or an id
    return f"not {' or '.join(map(format_level, excluded))}" if is_listable else ""


def _find_range_condition(values: pd.Series, kept: pd.Series) -> str:
    if values.dtype.kind not in "iuf" or kept.isna().any():
        return ""
    if (values >= kept.min()).sum() == len(kept):
        return f"at least {kept.min():g}"
    return f"at most {kept.max():g}" if (values <= kept.max()).sum() == len(kept) else ""
