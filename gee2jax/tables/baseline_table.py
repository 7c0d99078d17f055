"""`tables.baseline`: the characteristics of each arm at baseline."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from gee2jax.data.source import DataSource
from gee2jax.data.table import PERSON, ClusterTable, get_member_counts, sum_over_members
from gee2jax.data.values import Column, get_missing_mask, is_categorical, read_numbers, refuse_rows
from gee2jax.errors import DataError, check_flag, format_value, warn
from gee2jax.postestimation.participation import find_allocated_arms, list_sequence_columns
from gee2jax.preparation.reading import read_design_columns
from gee2jax.reporting.blocks import TableBlock, TableRow
from gee2jax.reporting.formatting import (
    Labels,
    capitalize_label,
    count_decimals,
    format_fixed,
    format_level,
    format_percent,
    join_phrases,
)
from gee2jax.tables.covariates import (
    Columns,
    NumericVariable,
    expand_column,
    get_column_labels,
    read_columns,
    read_described_trial,
    select_columns,
)
from gee2jax.tables.table import Table
from gee2jax.trial.data import TrialData
from gee2jax.trial.design import resolve_design

_SIZE_COLUMN, _WEIGHT_COLUMN = "<size>", "<weight>"
_BOOLEAN_LEVELS = ({"no", "yes"}, {"n", "y"}, {"false", "true"})


class _BaselineLayout(NamedTuple):
    names: list[str]
    arms: list[Any]
    """Each column's arm, or its sequence's label."""
    cluster_groups: np.ndarray
    """Each cluster's index in `arms`."""
    has_differences: bool
    has_overall: bool = False
    median_columns: Sequence[str] = ()
    fraction_columns: Sequence[str] = ()
    """The columns that hold the share of a row's people who have a trait."""


def baseline(
    data: Any,
    columns: Columns,
    *,
    treatment: str | None = None,
    cluster: str | Sequence[str] | None = None,
    reference: Any = None,
    arms: Mapping[Any, str] | None = None,
    categorical: Columns = (),
    median: Columns = (),
    trials: str | None = None,
    person: str | None = None,
    overall: bool | None = None,
    weights: str | None = None,
    events: Columns = (),
    clusters: str = "clusters",
    people: str | None = None,
) -> Table:
    """Each arm's clusters and people at baseline, with missing counts and standardized differences.

    A characteristic that a cluster's members share is counted over clusters. There are no
    p-values, since any difference between randomized arms is due to chance.

    A `Trial` supplies the arms, clusters, people and labels. If it names a baseline period, only
    that period's rows are described. A stepped wedge or a crossover has a column for each sequence.
    A stepped wedge's treated periods are never described.

    Args:
        data: A `Trial`, or a table with one row per person unless `trials` or `person` is given.
        columns: Their names, or a mapping from each name to its label. Text is counted by its
            values, a yes-or-no column on one line, and other numbers are averaged.
        treatment: The arms' column.
        cluster: The column, or columns, of the cluster ids.
        reference: The arm that comes first, and that the others are compared with.
        arms: A heading for each arm, such as `{0: "Usual care", 1: "Intervention"}`.
        categorical: The columns whose numbers are codes, to be counted.
        median: The columns to give as median and quartiles.
        trials: If the rows are counts, the column with each one's number of people.
        person: If people are measured again, the column of their ids within a cluster. Each is
            then counted once.
        overall: Whether to add a column for all arms together. By default a `Trial` has one.
        weights: A column of sampling weights. People's percentages, means, standard deviations and
            quartiles are then weighted. Counts are not.
        events: With `trials`, the columns that count how many of a row's people have a trait.
        clusters: What to call the clusters, in the plural.
        people: What to call the people, in the plural.

    Returns:
        A `Table`. Its `to_frame()` has a row for each `unit`, `variable`, `level` and `arm`, with
        `missing`, `n`, `count`, `mean`, `sd`, `q1`, `median`, `q3` and `std_difference`. The
        overall column's `arm` is `"Overall"`.

    Examples:
        >>> pupils = gj.datasets.achievement_awards()
        >>> trial = gj.Trial(pupils, cluster="school", treatment="trt")
        >>> table = gj.tables.baseline(trial, {"girl": "Girls"}, people="pupils")
        >>> table.to_frame().query("variable == 'girl'")["count"].tolist()
        [1026.0, 835.0, 1861.0]
    """
    source = DataSource(data)
    design = resolve_design(
        source, cluster=cluster, treatment=treatment, reference=reference, person=person
    )
    if trials is not None and design.person is not None:
        raise DataError(
            "person: with trials=, a row is several people. Give only one of person= and trials=."
        )
    overall = source.design is not None if overall is None else overall
    check_flag("overall", overall)
    if design.treatment is None:
        raise DataError("treatment: name the arms' column, here or in the Trial.")
    labels = Labels.from_design(design, arms, clusters, people)
    column_labels, warning_messages = get_column_labels(columns), list[str]()
    if not isinstance(columns, Mapping):
        column_labels = {name: labels.get_heading(name) for name in column_labels}
    # A TrialData has a person only together with a period.
    trial_design = design if design.period else replace(design, person=None)
    roles = dict.fromkeys(column_labels, "columns")
    trial, source = read_described_trial(data, trial_design, trials, roles)
    is_described, footnotes = _select_baseline_rows(trial, labels)
    table = trial.table.take(np.flatnonzero(is_described))
    source, layout = source.take(table.origin), _create_layout(trial.with_table(table), labels)

    values = {
        name: _read_event_fractions(source, name, trials)
        for name in select_columns(events, column_labels, "events")
    }
    layout = layout._replace(
        has_overall=overall,
        median_columns=select_columns(median, column_labels, "median"),
        fraction_columns=[*values],
    )
    covariates = {name: label for name, label in column_labels.items() if name not in values}
    values |= read_columns(source, covariates, categorical, warning_messages)
    for name in layout.median_columns:
        if name not in covariates or is_categorical(values[name]):
            raise DataError(
                f"median: {name!r} holds labels, which have no median. Leave it out of median=."
            )
    if weights is not None:
        values[_WEIGHT_COLUMN] = _read_sampling_weights(source, weights)
    spans_periods = trial.periods is not None and np.ptp(trial.periods.get_row_codes(table)) > 0
    noun = labels.people or ("observations" if spans_periods and not design.person else "people")
    if design.person is not None:
        person_codes = read_design_columns(source, design)[PERSON]
        series = source.column(design.person, "person")
        table, values = _collapse_to_people(table, series, person_codes, values)

    rows, records = _build_rows(table, values, column_labels, layout, labels.clusters, noun)
    reference_name, *other_names = layout.names
    header = ["Characteristic", *layout.names, *["Overall"] * overall]
    if any(record["missing"] for record in records):
        footnotes.append("Summaries are of those with a value.")
    if weights is not None:
        footnotes.append(
            f"Summaries of {noun} are weighted by {labels.get_label(weights)}; counts are not."
        )
    if layout.has_differences:
        header += ["Std. difference" + f", {n}" * (len(other_names) > 1) for n in other_names]
        footnotes.append(
            f"A standardized (std.) difference is the difference from {reference_name}, divided by "
            "the square root of the two arms' average variance."
        )
    warn(warning_messages)
    footnote = " ".join([*footnotes, "SD, standard deviation."])
    block = TableBlock.from_rows("Baseline characteristics", header, rows, [footnote])
    return Table(block, pd.DataFrame(records))


def _select_baseline_rows(trial: TrialData, labels: Labels) -> tuple[np.ndarray, list[str]]:
    """The mask of the rows to describe, and the footnotes that say which they are."""
    table, periods = trial.table, trial.periods
    is_described = np.ones(len(table), bool)
    if periods is None:
        return is_described, []
    label, is_baseline = labels.get_label(periods.name), np.array(periods.baseline)
    subject = "the baseline"
    if trial.switching is not None and not is_baseline.any():
        is_baseline = ~trial.sequences.treated_periods
        is_baseline = np.logical_and.accumulate(is_baseline) if periods.is_ordered else is_baseline
        subject = f"the time before any of the {labels.clusters} was treated"
    if is_baseline.any():
        is_described = is_baseline[periods.get_row_codes(table)]
        values = join_phrases([*map(format_level, compress(periods.values, is_baseline))])
        values = values if isinstance(periods.values[0], str) else f"{label} {values}"
        footnotes = [f"The values are those of {subject} ({values})."]
    elif trial.switching is not None and trial.sequences.kind == "stepped-wedge":
        is_described = trial.switching.get_row_codes(table) == trial.switching.reference
        footnotes = [f"The values are those of every {label} before a sequence was treated."]
    else:
        footnote = f"No baseline was named, so the table covers every {label}."
        return is_described, [footnote] * (trial.design.person is None)
    if absent_count := (table.sum_by_cluster(is_described) == 0).sum():
        footnotes.append(
            f"Of the {len(table.ids):,} {labels.clusters}, {absent_count:,} had no record then."
        )
    return is_described, footnotes


def _create_layout(trial: TrialData, labels: Labels) -> _BaselineLayout:
    """A column for each arm or sequence that has a cluster in `trial.table`."""
    table, arms = trial.table, trial.treatment
    assert arms is not None
    get_names = partial(labels.get_arm_names, arms.name)
    if trial.switching is None:
        codes, names = arms.get_row_codes(table, table.first_rows), get_names(arms.levels)
        columns = [(names[k], arms.levels[k], [k]) for k in arms.report_order]
    else:
        codes = trial.sequences.get_cluster_codes(table)
        columns = list_sequence_columns(trial.sequences, get_names)
    columns = [column for column in columns if np.isin(codes, column[2]).any()]
    names, keys, members = map(list, zip(*columns, strict=True))
    groups = np.argmax([np.isin(codes, group_codes) for group_codes in members], axis=0)
    is_by_arm = trial.switching is None or bool(find_allocated_arms(trial.sequences))
    return _BaselineLayout(names, keys, groups, is_by_arm and None not in keys)


def _collapse_to_people(
    table: ClusterTable, ids: pd.Series, codes: np.ndarray, columns: dict[str, Column]
) -> tuple[ClusterTable, dict[str, Column]]:
    """One row for each person, who may have given a value at only one visit."""
    refuse_rows(ids, np.isnan(codes), "person", "is missing", "Fill those in, or drop them.")
    person = pd.factorize(codes)[0]
    first_rows, person_columns = np.unique(person, return_index=True)[1], {}
    for name, column in columns.items():
        person_columns[name], is_changed = _collapse_column(column, person)
        if is_changed.any():
            raise DataError(
                f"columns: {name!r} changes within {len(np.unique(person[is_changed])):,} of the "
                f"{len(first_rows):,} people (first: {ids.name} = "
                f"{format_value(ids.iloc[is_changed.argmax()])}). Give only the baseline visit's "
                "rows."
            )
    return table.take(first_rows), person_columns


def _collapse_column(column: Column, group: np.ndarray) -> tuple[Column, np.ndarray]:
    """One value of each group, missing only if all are; and the rows that have another value."""
    rows, has_value = np.zeros(group.max() + 1, int), ~get_missing_mask(column)
    rows[group] = np.arange(len(group))
    rows[group[has_value]] = np.flatnonzero(has_value)
    return column[rows], has_value & np.asarray(column != column[rows[group]])


def _find_cluster_values(table: ClusterTable, column: Column) -> "Column | None":
    """Each cluster's value, if its members share one. A member's may be missing.

    In a column of one value and blanks, such as a tick box, the blanks must be shared too.
    """
    values, is_changed = _collapse_column(column, table.cluster)
    is_missing = get_missing_mask(column)
    if len(pd.unique(column[~is_missing])) == 1:
        is_changed = is_missing != get_missing_mask(values)[table.cluster]
    has_repeats = sum_over_members(table, ~is_missing).max() > 1
    return values if has_repeats and not is_changed.any() else None


def _read_event_fractions(source: DataSource, name: str, trials: str | None) -> Column:
    if trials is None:
        raise DataError(
            "events: a count of events needs its denominator. Name that column in trials=."
        )
    series, totals = source.column(name, "events"), source.column(trials, "trials")
    counts, frequencies = read_numbers(series, "events"), read_numbers(totals, "trials")
    is_invalid = (counts < 0) | (counts > frequencies) | (counts % 1 > 0)
    reason = "is not a whole number from 0 to the row's number of people"
    refuse_rows(series, is_invalid, "events", reason, "Correct those rows.")
    return counts / frequencies


def _read_sampling_weights(source: DataSource, name: str) -> np.ndarray:
    series = source.column(name, "weights")
    values = read_numbers(series, "weights")
    is_valid = np.isfinite(values) & (values >= 0)
    refuse_rows(series, ~is_valid, "weights", "is no weight", "Give each row 0 or more.")
    return values


def _build_rows(
    table: ClusterTable,
    values: dict[str, Column],
    column_labels: dict[str, str],
    layout: _BaselineLayout,
    clusters: str,
    people: str,
) -> tuple[list[TableRow], list[dict[str, Any]]]:
    cluster_values = {
        n: None if n in layout.fraction_columns else _find_cluster_values(table, values[n])
        for n in column_labels
    }
    # The singular of the caller's noun for the clusters is unknown.
    size_label = f"{people} per cluster" if clusters == "clusters" else f"number of {people}"
    cluster_variables = [(_SIZE_COLUMN, capitalize_label(size_label), sum_over_members(table))]
    cluster_variables += [
        (n, column_labels[n], column) for n, column in cluster_values.items() if column is not None
    ]
    person_variables = [
        (n, column_labels[n], values[n]) for n, column in cluster_values.items() if column is None
    ]
    rows, records = list[TableRow](), list[dict[str, Any]]()
    arms, member_counts = layout.cluster_groups, get_member_counts(table).astype(int)
    for unit, noun, arm, frequencies, variables in (
        ("clusters", clusters, arms, np.ones(len(arms), int), cluster_variables),
        ("people", people, arms[table.cluster], member_counts, person_variables),
    ):
        groups = [(level, arm == k) for k, level in enumerate(layout.arms)]
        groups += [("Overall", arm >= 0)] * layout.has_overall
        counts = [f"n = {frequencies[members].sum():,}" for _, members in groups]
        rows.append(TableRow([capitalize_label(noun), *counts], is_heading=True))
        weights = cast(np.ndarray, values.get(_WEIGHT_COLUMN)) if unit == "people" else None
        for name, label, column in variables:
            measures = [m._replace(weights=weights) for m in expand_column(column, frequencies)]
            variable_rows, statistics = _build_variable_rows(
                name, label, column, measures, groups, layout
            )
            rows += variable_rows
            key = {"unit": unit, "variable": "cluster size" if name == _SIZE_COLUMN else name}
            records += [key | record for record in statistics]
    return rows, records


def _build_variable_rows(
    name: str,
    label: str,
    column: Column,
    measures: list[NumericVariable],
    groups: list[tuple[Any, np.ndarray]],
    layout: _BaselineLayout,
) -> tuple[list[TableRow], list[dict[str, Any]]]:
    missing_counts = [
        int(measures[0].frequencies[get_missing_mask(column) & members].sum())
        for _, members in groups
    ]
    levels = [str(entry.level).strip().lower() for entry in measures]
    is_boolean = len(levels) == 2 and set(levels) in _BOOLEAN_LEVELS
    rows = [TableRow([f"{label}, n (%)"])] * (is_categorical(column) and not is_boolean)
    records = []
    shows_median = name in layout.median_columns
    for measure, level in zip(measures, levels, strict=True):
        is_binary = name in layout.fraction_columns or (
            measure.is_binary and not shows_median and name != _SIZE_COLUMN
        )
        measure = measure._replace(is_binary=is_binary)
        statistics = [
            {"level": measure.level, "arm": arm, "missing": count}
            | _compute_statistics(measure, members, groups[0][1])
            for (arm, members), count in zip(groups, missing_counts, strict=True)
        ]
        for entry in (statistics[0], *statistics[len(layout.arms) :]):
            entry["std_difference"] = np.nan
        records += statistics
        if is_boolean and level[0] in "nf":
            continue
        digits = count_decimals(measure.compute_moments(np.ones(len(column), bool))[2], 3)
        cells = [_format_cell(entry, is_binary, shows_median, digits) for entry in statistics]
        cells += [
            format_fixed(entry["std_difference"], 2) for entry in statistics[1 : len(layout.arms)]
        ] * layout.has_differences
        kind = "n (%)" if is_binary else "median (quartiles)" if shows_median else "mean (SD)"
        is_single_row = measure.level is None or is_boolean
        row_label = f"{label}, {kind}" if is_single_row else str(measure.level)
        rows.append(TableRow([row_label, *cells], not is_single_row))
    if any(missing_counts):
        rows.append(TableRow(["Missing, n", *(f"{count:,}" for count in missing_counts)], indent=1))
    return rows, records


def _compute_statistics(
    measure: NumericVariable, members: np.ndarray, reference: np.ndarray
) -> dict[str, Any]:
    n, mean, sd = measure.compute_moments(members)
    quartiles = [np.nan] * 3 if measure.is_binary or not n else measure.compute_quartiles(members)
    return {
        "n": n,
        "count": np.nansum((measure.frequencies * measure.values)[members]).round()
        if measure.is_binary
        else np.nan,
        "mean": mean,
        "sd": sd,
        **dict(zip(("q1", "median", "q3"), quartiles, strict=True)),
        "std_difference": measure.compute_std_difference(members, reference),
    }


def _format_cell(
    statistics: dict[str, Any], is_binary: bool, shows_median: bool, digits: int
) -> str:
    if not statistics["n"]:
        return "–"
    if is_binary:
        return f"{statistics['count']:,.0f} ({format_percent(statistics['mean'])})"
    if shows_median:
        quartiles = [statistics[name] for name in ("median", "q1", "q3")]
        are_integers = all(value % 1 == 0 for value in quartiles)
        return "{} ({} to {})".format(
            *(format_fixed(v, 0 if are_integers else digits) for v in quartiles)
        )
    return f"{format_fixed(statistics['mean'], digits)} ({format_fixed(statistics['sd'], digits)})"
