"""Reads and checks a table of contacts, and the index cases that they belong to."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gee2jax.data.clusters import match_ids
from gee2jax.data.outcomes import read_binary
from gee2jax.data.source import DataSource
from gee2jax.data.table import CLUSTER, ClusterTable
from gee2jax.data.values import get_missing_mask, read_numbers, refuse_rows
from gee2jax.errors import DataError, format_count, format_value, suggest_name
from gee2jax.formula.parsing import Formula
from gee2jax.preparation.reading import read_table
from gee2jax.trial.arms import Arms, read_arms, require_replication


class FollowUp(NamedTuple):
    """The columns that describe each contact's follow-up, cleaned."""

    took_part: np.ndarray
    event: np.ndarray
    dropped_out: np.ndarray
    time: np.ndarray
    """Since the index case's entry, truncated at `end`. It is 0 for a contact who refused."""
    duration: np.ndarray
    """The time since contact."""
    end: np.ndarray


@dataclass(frozen=True, eq=False)
class Contacts:
    """`arm` and `end` have an entry per index case: the table's, then those without contacts."""

    table: ClusterTable
    follow_up: FollowUp
    """In the order of `table`."""
    index: pd.Index
    arms: Arms
    arm: np.ndarray
    end: np.ndarray
    warning_messages: list[str]
    outcome: str
    """The name of the event column."""


def read_contacts(
    data: Any,
    cluster: str | Sequence[str],
    treatment: str,
    reference: Any,
    names: dict[str, str | None],
    formulas: dict[str, Formula],
    indexes: Any,
) -> Contacts:
    source = DataSource(data, "contacts")
    source.column(treatment, "treatment")
    follow_up = _read_follow_up(source, names)
    reading = read_table(source, cluster, formulas, treatment=treatment)
    follow_up = FollowUp(*(column[reading.table.origin] for column in follow_up))
    for name in reading.required_columns:
        is_always_required = name in (treatment, CLUSTER) or any(
            name in formula.list_sources() and (role == "refusal formula" or formula.helper_calls)
            for role, formula in formulas.items()
        )
        is_required = follow_up.took_part | is_always_required
        reading.refuse_missing(name, get_missing_mask(reading.table.columns[name]) & is_required)
    table, arms = read_arms(reading.table, treatment, reference)
    require_replication(table, arms, np.ones(len(table.ids)))
    end_name, event_name = str(names["end"]), str(names["event"])
    arm, end = arms.get_cluster_codes(table), _get_cluster_ends(table, follow_up.end, end_name)
    if indexes is not None:
        arm, end = _append_index_cases(table, arms, arm, end, indexes, cluster, end_name)
    return Contacts(
        table, follow_up, source.index, arms, arm, end, reading.warning_messages, event_name
    )


def _read_follow_up(source: DataSource, names: dict[str, str | None]) -> FollowUp:
    """In the order of `source`. A contact who refused needs no times and no event indicator."""
    series = {role: source.column(name, role) for role, name in names.items() if name is not None}

    def reject_rows(role: str, is_invalid: np.ndarray, reason: str, hint: str) -> None:
        if role in series:
            refuse_rows(series[role], is_invalid, role, reason, hint)

    def read_flag(role: str, default: bool, is_required: np.ndarray | bool) -> np.ndarray:
        if role not in series:
            return np.full(len(source.index), default)
        values = read_binary(series[role], role)
        is_missing = np.isnan(values) & is_required
        reject_rows(role, is_missing, "is missing", "Give 0 or 1 in each of them.")
        return values == 1

    def read_time(role: str, is_required: np.ndarray | bool) -> np.ndarray:
        values = read_numbers(series[role], role)
        is_missing = np.isnan(values) & is_required
        reject_rows(role, is_missing, "is missing", "Fill in or drop those rows.")
        hint = "Count every time from the index case's entry."
        reject_rows(role, values < 0, "is negative", hint)
        return values

    took_part = read_flag("took_part", True, True)
    event = read_flag("event", False, took_part)
    dropped_out = read_flag("dropped_out", False, took_part)
    time = read_time("time", took_part)
    contact_time = read_time("contact_time", took_part)
    end = read_time("end", True)

    reason = "is set for someone who refused"
    reject_rows("event", event & ~took_part, reason, "Correct that column, or took_part.")
    reject_rows("dropped_out", dropped_out & ~took_part, reason, "Set it to 0.")
    reason = "is set for someone who also has an event"
    reject_rows("dropped_out", dropped_out & event, reason, "Mark only whichever came first.")
    hint = "Count time, contact_time and end from the index case's entry."
    reject_rows("time", took_part & (time < contact_time), "is before contact", hint)
    reject_rows("time", event & (time > end), "is an event after the end of observation", hint)
    is_late = took_part & (contact_time > end)
    reject_rows("contact_time", is_late, "is after the end of observation", hint)

    dropped_out = dropped_out & (time <= end)
    time = np.where(took_part, np.minimum(time, end), 0.0)
    # Rounded, so that the subtraction's rounding error breaks no tie.
    resolution = 1e-10 * 2 ** np.ceil(np.log2(time.max() or 1.0))
    duration = np.round(np.where(took_part, time - contact_time, 0.0) / resolution) * resolution
    return FollowUp(took_part, event, dropped_out, time, duration, end)


def _get_cluster_ends(table: ClusterTable, end: np.ndarray, name: str) -> np.ndarray:
    table.require_constant(name, end, "end", "Give each index case one end of observation.")
    return end[table.first_rows]


def _append_index_cases(
    table: ClusterTable,
    arms: Arms,
    arm: np.ndarray,
    end: np.ndarray,
    data: Any,
    cluster: Any,
    name: str,
) -> tuple[np.ndarray, np.ndarray]:
    """`arm` and `end`, extended by the index cases in `data` that have no contacts."""
    source = DataSource(data, "indexes")
    series = source.column(name, "indexes")
    ends = read_numbers(series, "indexes")
    refuse_rows(series, ~(ends >= 0), "indexes", "is missing or negative", "Correct those rows.")
    reading = read_table(source, cluster, {}, treatment=arms.name)
    reading.require_complete(reading.required_columns, allow=False)
    cases = reading.table
    if (is_repeated := cases.sizes > 1).any():
        raise DataError(
            f"indexes: {format_count(is_repeated.sum(), 'index case')} appear more than once "
            f"(first: {format_value(cases.ids[is_repeated.argmax()])}). Give one row for each."
        )
    labels = np.asarray(cases.columns[arms.name]).tolist()
    ends = _get_cluster_ends(cases, ends[cases.origin], name)
    case_arm = match_ids(labels, arms.levels, "indexes")
    if (case_arm < 0).any():
        unknown = labels[case_arm.argmin()]
        raise DataError(
            f"indexes: no contact has {arms.name} = {format_value(unknown)}. "
            f"{suggest_name(unknown, arms.levels)}"
        )
    matches = match_ids(cases.ids.tolist(), table.ids.tolist(), "indexes")
    if (
        is_inconsistent := (matches >= 0)
        & ((case_arm != arm[matches]) | ~np.isclose(ends, end[matches]))
    ).any():
        raise DataError(
            f"indexes: {format_count(is_inconsistent.sum(), 'index case')} have a different arm or "
            "end of observation in the table of contacts (first: "
            f"{format_value(cases.ids[is_inconsistent.argmax()])}). Make the two tables agree."
        )
    return np.append(arm, case_arm[matches < 0]), np.append(end, ends[matches < 0])
