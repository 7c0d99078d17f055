"""Columns that were computed from the treatment, and would not follow it when it is changed.

Augmentation and standardization evaluate a model with everyone moved to one arm. A relabelled copy
of the treatment, or its product with a covariate, stays behind and biases the effect.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from gee2jax import limits
from gee2jax.data.chunks import CHUNK_ROWS, sample_rows
from gee2jax.data.table import ClusterTable
from gee2jax.data.values import Column, get_comparable_values, get_missing_mask, is_categorical
from gee2jax.errors import DataError, format_value
from gee2jax.formula import computed
from gee2jax.formula.parsing import Formula
from gee2jax.trial.arms import Arms
from gee2jax.trial.periods import find_switching_columns, is_determined_by, is_function_of
from gee2jax.trial.sequences import Sequences

_MIN_CHANCE_PROBABILITY, _MIN_SEPARATION_ROWS = 1e-3, 20
_SCREENING_ROWS, _MAX_CANDIDATES = 2048, 200
_ROUNDING_TOLERANCE = 1e-4
"""The share of a product's variance that rounding it in a file may leave unexplained."""


class _Proxy(NamedTuple):
    """A column that appears to have been computed from the treatment."""

    name: str
    evidence: str
    probability: float
    """Of the evidence arising by chance."""


def check_proxies(
    table: ClusterTable, arms: Arms, formulas: dict[str, Formula], refuse: bool = True
) -> list[str]:
    """Refuse the proxies that chance cannot explain, and return a warning for each other one."""
    table, roles = _add_term_columns(table, arms, formulas)
    factors = {name for formula in formulas.values() for name in formula.levels}
    names, units = [name for name in roles if name != arms.name], table
    if not table.is_constant(arms.name):
        # A cluster's own traits, and the calendar, may decide when it switches.
        period_columns = find_switching_columns(table, arms.name, names)
        names = [
            name for name in names if name not in period_columns and not table.is_constant(name)
        ]
        calendar = (period_columns or find_switching_columns(table, arms.name))[:1]
        names = [n for n in names if not any(_is_calendar(table, n, p) for p in calendar)]
        units = replace(table, row_clusters=np.arange(len(table)), ids=pd.RangeIndex(len(table)))
    findings = [
        _Proxy(name, *evidence)
        for name in names
        for evidence in _find_arm_markers(
            units, arms, name, name in factors or is_categorical(table.columns[name])
        )
    ]
    if units is not table:
        findings += [
            _Proxy(n, "tells the arms apart", 0.0)
            for n in names
            if _has_disjoint_ranges(table, arms, n)
        ]
        findings += _find_exposure_proxies(table, arms, formulas, calendar)
    findings += _find_treatment_products(table, arms, formulas, names)
    hint = (
        f"If it was computed from the treatment, write it in terms of {arms.name!r}, as in "
        f"{arms.name}:x, so that it can be evaluated for each arm."
    )
    if units is not table:
        hint = (
            "If it is the time on treatment, write exposure_time() in its place. "
        ) + hint.replace("was computed", "was otherwise computed")
    for name, evidence, probability in findings:
        if refuse and probability < _MIN_CHANCE_PROBABILITY:
            role = roles.get(name, next(iter(formulas)))
            raise DataError(f"{role}: {name!r} {evidence}. {hint} Otherwise drop it.")
    return [
        f"{name!r} {evidence}, "
        f"{'perhaps by chance' if refuse else 'and was held fixed when the arms were compared'}. "
        f"{hint}"
        for name, evidence, _ in findings
    ]


def check_sequence_proxies(
    table: ClusterTable, sequences: Sequences, formulas: dict[str, Formula]
) -> list[str]:
    """`check_proxies` for columns that the sequence determines, such as the switch date."""
    table, roles = _add_term_columns(table, sequences.arms, formulas)
    period, warning_messages = sequences.get_period_codes(table), []
    sequence = sequences.get_cluster_codes(table)
    degrees_of_freedom = table.cluster_count - sequences.sum_by_group(table).clip(0, 1).sum()
    for name, role in roles.items():
        values = pd.Series(get_comparable_values(table.columns[name]))
        by_period = values.groupby(period).nunique().max() <= 1
        by_cell = values.groupby([sequence[table.cluster], period]).nunique().max() <= 1
        if (
            name == sequences.name
            or not degrees_of_freedom
            or table.global_all(by_period)
            or not table.global_all(by_cell)
        ):
            continue
        # That each further cluster of a sequence matches the first, in the least likely period.
        modal_fractions = values.groupby(period).agg(
            lambda period_values: period_values.value_counts(normalize=True).max()
        )
        evidence = f"{name!r} is the same in all clusters of a sequence"
        hint = (
            "The outcome model predicts each cluster's outcomes under the other sequences too. If "
            f"this column was computed from {sequences.name!r}, it would keep its value under "
            "them, and the effect would be biased."
        )
        if table.global_max(modal_fractions.min()) ** degrees_of_freedom < _MIN_CHANCE_PROBABILITY:
            raise DataError(f"{role}: {evidence}. {hint} Drop it.")
        warning_messages.append(f"{evidence}, perhaps by chance. {hint}")
    return warning_messages


def _add_term_columns(
    table: ClusterTable, arms: Arms, formulas: dict[str, Formula]
) -> tuple[ClusterTable, dict[str, str]]:
    """The columns to check, each with its formula's role, in a table that has them all.

    They are the caller's own, and then the terms that formulas compute, under the names that the
    caller gave them. Where the treatment changes by period, a term that follows it is checked for
    what is left of it when everyone is in one arm, as `treated * (period - start)` leaves the time.
    """
    roles = {name: role for role, f in reversed(formulas.items()) for name in f.list_sources()}
    dependent_columns = computed.find_dependent_columns(table, arms.name)
    terms: dict[str, Column] = {}
    for role, formula in formulas.items():
        for text, factor in formula.factors.items():
            name, column = formula.format_name(text), factor.column
            if factor.code is None or column not in table.columns or name in roles:
                continue
            if column not in dependent_columns:
                terms[name], roles[name] = table.columns[column], role
            elif len(factor.variables) > 2 and not table.is_constant(arms.name):
                terms[name], roles[name] = arms.assign_clusters(table, 1).columns[column], role
    return table.with_columns(terms) if terms else table, roles


def _is_calendar(table: ClusterTable, name: str, period: str) -> bool:
    """Whether a column has one value in each period, as `period > 0` has."""
    return table.find_levels(name, _MAX_CANDIDATES) is not None and is_function_of(
        table, name, period
    )


def _find_exposure_proxies(
    table: ClusterTable, arms: Arms, formulas: dict[str, Formula], calendar: list[str]
) -> Iterator[_Proxy]:
    """Terms, such as a spline, that are functions of the period less the date of the switch."""
    for formula in formulas.values():
        for text, factor in formula.factors.items():
            if factor.code is None or factor.column not in table.columns:
                continue
            numbers = [n for n in factor.variables if not is_categorical(table.columns[n])]
            starts = [n for n in numbers if table.is_constant(n)]
            dates = [n for n in numbers if any(_is_calendar(table, n, p) for p in calendar)]
            for date, start in product(dates, starts):
                elapsed = 1.0 * np.asarray(table.columns[date]) - np.asarray(table.columns[start])
                values = get_comparable_values(table.columns[factor.column])
                if _has_disjoint_ranges(
                    table.assign(date, elapsed), arms, date
                ) and table.global_all(is_determined_by(np.zeros(len(table)), elapsed, values)):
                    yield _Proxy(
                        formula.format_name(text),
                        f"follows from {date} - {start}, which tells the arms apart",
                        0.0,
                    )


def _overlaps_arms(table: ClusterTable, arms: Arms, name: str, is_factor: bool) -> bool:
    """Whether a sample of the rows proves that `_find_arm_markers` yields nothing.

    It does if the column varies within every arm and, for a factor, two arms share a level.
    """
    rows = sample_rows(len(table))
    values, arm = get_comparable_values(table.columns[name])[rows], arms.get_row_codes(table, rows)
    is_observed = ~get_missing_mask(table.columns[name][rows])
    distinct = [np.unique(values[is_observed & (arm == k)]) for k in range(len(arms.levels))]
    if min(map(len, distinct)) < 2:
        return False
    return not is_factor or len(np.unique(np.concatenate(distinct))) < sum(map(len, distinct))


def _find_arm_markers(
    table: ClusterTable, arms: Arms, name: str, is_factor: bool
) -> Iterator[tuple[str, float]]:
    """Each way in which a column identifies an arm, with its probability under randomization."""
    if table.global_all(len(table) > CHUNK_ROWS and _overlaps_arms(table, arms, name, is_factor)):
        return
    arm, count = arms.get_cluster_codes(table), len(arms.levels)
    values = get_comparable_values(table.columns[name])
    low, high = (end.reduceat(values, table.first_rows).astype(float) for end in (np.fmin, np.fmax))
    bounds = [
        [np.fmin.reduce(ends[arm == k], initial=np.inf) for ends in (low, -high)]
        for k in range(count)
    ]
    minima, maxima = table.global_min(bounds).T * [[1], [-1]]
    if not minima.min() < maxima.max():
        return
    if (minima == maxima).all() or (is_factor and _determines_arm(table, name, arm, count)):
        yield "tells the arms apart", 0.0
        return
    clusters = arms.sum_by_group(table)
    for k in np.flatnonzero(minima == maxima):
        differing = table.global_sum(((low < minima[k]) | (high > minima[k])).sum())
        # That every cluster with another value was assigned to some other arm.
        probability = np.prod(
            1 - clusters[k] / (table.cluster_count - np.arange(min(differing, 10_000)))
        )
        if differing + clusters[k] == table.cluster_count:  # marks the arm, however small the trial
            probability = 0.0
        yield f"has one value wherever {arms.name} = {format_value(arms.levels[k])}", probability


def _has_disjoint_ranges(table: ClusterTable, arms: Arms, name: str) -> bool:
    """Whether a number's ranges in the arms do not meet, as with the time from the switch."""
    if (
        is_categorical(column := table.columns[name])
        or table.global_sum(len(table)) < _MIN_SEPARATION_ROWS
    ):
        return False
    frame = pd.DataFrame({"arm": arms.get_row_codes(table), "value": 1.0 * column})
    ranges = pd.concat(table.all_gather(frame.groupby("arm").value.agg(["min", "max"])))
    ranges = ranges.groupby("arm").agg({"min": "min", "max": "max"}).sort_values("min").to_numpy()
    return len(ranges) > 1 and bool((ranges[:-1, 1] < ranges[1:, 0]).all())


def _determines_arm(table: ClusterTable, name: str, arm: np.ndarray, arms: int) -> bool:
    if (levels := table.find_levels(name, limits.MAX_COLUMNS)) is None:
        return False
    cell = table.get_level_codes(name, levels).astype(int) * arms + arm[table.cluster]
    cell = cell[~get_missing_mask(table.columns[name])]
    counts = table.global_sum(np.bincount(cell, minlength=len(levels) * arms))
    return bool(((counts.reshape(-1, arms) > 0).sum(1) <= 1).all())


def _collect_product_candidates(
    table: ClusterTable, arms: Arms, formulas: dict[str, Formula], rows: np.ndarray
) -> dict[str, np.ndarray]:
    """The formulas' columns that could have been multiplied by the treatment, in `rows`."""
    dependent_columns = {arms.name, *computed.find_dependent_columns(table, arms.name)}
    candidates: dict[str, np.ndarray] = {}
    for formula in formulas.values():
        coded = {factor.column for factor in formula.factors.values() if factor.coding}
        for name in (*formula.list_sources(), *(f.column for f in formula.factors.values())):
            if name in dependent_columns or name not in table.columns:
                continue
            if not is_categorical(column := table.columns[name]):
                candidates[formula.format_name(name)] = np.asarray(column[rows], float)
            if is_categorical(column) or name in coded:
                for level in (table.find_levels(name, limits.MAX_ARMS) or [])[: limits.MAX_ARMS]:
                    candidates[f"{formula.format_name(name)} = {level}"] = 1.0 * (
                        column[rows] == level
                    )
    for formula in formulas.values():
        for term in formula.terms:
            names = [formula.format_name(text) for text in term if text != arms.name]
            if len(names) > 1 and candidates.keys() >= set(names):
                candidates[":".join(names)] = np.prod([candidates[name] for name in names], axis=0)
    return dict(list(candidates.items())[:_MAX_CANDIDATES])


def _compute_residual_fractions(
    table: ClusterTable, arms: Arms, x: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, ...]:
    """1 - R² for each pair of variables in `x`: the maximum over the arms, and pooled."""
    arm = table.get_level_codes(arms.name, arms.levels, rows)
    is_finite = np.isfinite(x).all(0)
    x = np.vstack([np.ones(len(rows)), x - table.all_gather(np.nan_to_num(x[:, :1]))[0]])
    parts = (x[:, is_finite & (arm == k)] for k in range(len(arms.levels)))
    sums = table.global_sum(np.array([part @ part.T for part in parts]))
    sums = np.concatenate([sums, sums.sum(0, keepdims=True)])
    with np.errstate(invalid="ignore", divide="ignore"):
        covariance = sums[:, 1:, 1:] - sums[:, 1:, :1] * sums[:, :1, 1:] / sums[:, :1, :1]
        variance = np.einsum("kii->ki", covariance)
        variance = np.where(variance > 1e-12 * np.einsum("kii->ki", sums)[:, 1:], variance, np.nan)
        residual_fractions = np.nan_to_num(
            1 - covariance**2 / variance[:, :, None] / variance[:, None], nan=1.0
        )
    return residual_fractions[:-1].max(0), residual_fractions[-1]


def _find_treatment_products(
    table: ClusterTable, arms: Arms, formulas: dict[str, Formula], names: list[str]
) -> Iterator[_Proxy]:
    """Columns that lie on one straight line in another column in each arm, but not in all at once.

    A product with the treatment does so, whichever numbers stand for the arms.
    """
    if not names:
        return

    def find_products(rows: np.ndarray) -> list[tuple[str, str, float, bool]]:
        columns = _collect_product_candidates(table, arms, formulas, rows)
        if len(labels := list(columns)) < 2:
            return []
        within, overall = _compute_residual_fractions(
            table, arms, np.array(list(columns.values())), rows
        )
        pairs = np.argwhere((within < _ROUNDING_TOLERANCE * overall) & (overall > 1e-8))[::-1]
        return [
            (
                labels[i],
                labels[j],
                within[i, j] / overall[i, j],
                len(np.unique(columns[labels[i]])) < 3,
            )
            for i, j in pairs
            if labels[i] in names
        ]

    sample = sample_rows(len(table), _SCREENING_ROWS)
    if not table.global_all(len(table) <= _SCREENING_ROWS) and not find_products(sample):
        return
    for name, multiplier, residual_fraction, is_binary in find_products(np.arange(len(table)))[:1]:
        unit_count = (
            table.cluster_count if table.is_constant(name) else table.global_sum(len(table))
        )
        if (degrees_of_freedom := unit_count - 2 * len(arms.levels)) > 0:
            probability = (
                0.5 if is_binary else max(residual_fraction, 0.0) ** 0.5
            ) ** degrees_of_freedom
            yield _Proxy(
                name,
                f"follows from {multiplier!r} by a rule that differs between the arms",
                probability,
            )
