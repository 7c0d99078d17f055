"""Resolves a table's treatment and periods into a `TrialData`, and checks the clusters' nesting."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from gee2jax.data.normalization import resolve_keys
from gee2jax.data.source import DataSource
from gee2jax.data.table import CLUSTER, OUTCOME, PERSON, VISIT, ClusterTable
from gee2jax.data.values import get_comparable_values, is_categorical, read_numbers
from gee2jax.errors import DataError, format_count, suggest_name
from gee2jax.formula.parsing import Formula, with_factor_coded
from gee2jax.limits import MAX_ARMS
from gee2jax.preparation.reading import Reading, read_design_columns, read_table
from gee2jax.trial.arms import Arms, count_informative_clusters, read_arms, require_replication
from gee2jax.trial.assignment import read_probability_columns, validate_allocation
from gee2jax.trial.data import TrialData
from gee2jax.trial.design import TrialDesign, validate_design
from gee2jax.trial.periods import (
    build_period_formula,
    find_period_candidates,
    require_period,
    select_periods,
    sort_text_periods,
)
from gee2jax.trial.sequences import list_planned_periods, rank_periods, validate_starts

_SAMPLE_CLUSTERS = 512
"""Nearly every column shows a group with two arms among this many subjects."""
_GROUPING_SIGNIFICANCE = 1e-6
"""How unlikely the groups' single arms must be, had the subjects been randomized one by one."""
_MIN_GROUPS_PER_ARM = 3
"""In each of two arms. A recoded arm has one, and a dose has one in the control arm."""
_MIN_CLUSTERS = 20
"""With fewer, no grouping is as unlikely as `_GROUPING_SIGNIFICANCE` between two arms."""
_MAX_CROSSED_LEVELS = 4
_MAX_NAMED_COLUMNS = 3


def resolve_trial(
    reading: Reading,
    design: TrialDesign,
    mean: Formula | None = None,
    time: str | None = None,
    has_outcome_model: bool = False,
) -> tuple[Reading, TrialData]:
    """Read the treatment that is declared or that `mean` implies, and find the periods."""
    table, name = reading.table, design.treatment
    if name is None and mean is not None:
        name = infer_treatment(table, mean)
        if name is None and design.reference is not None:
            raise DataError(f"reference: {describe_candidates(table, mean)} Name it in treatment=.")
    arms, candidates = None, tuple[str, ...]()
    is_switching = name is not None and not table.is_constant(name)
    if name is not None:
        if design.period is not None:
            require_period(table, name, design.period)
        if is_switching:
            candidates = _require_switch_by_period(table, name, design, mean, has_outcome_model)
        table, arms = _read_replicated_arms(table, name, design)
    periods = select_periods(table, design, candidates, time, reading.times)
    constant, switching = (None, arms) if is_switching else (arms, None)
    trial = TrialData(table, design, constant, switching, periods, candidates)
    if arms is None:
        return reading.report_dropped_rows(None), trial
    if design.sequence is not None:
        validate_starts(table, arms, design.sequence)
    if design.p_treat is not None:
        validate_allocation(table, arms, design.p_treat)
    messages = check_split_clusters(table, arms.name) or check_larger_groups(reading.source, trial)
    return reading.with_table(table).report_dropped_rows(arms.name).with_warnings(*messages), trial


def list_design_columns(design: TrialDesign) -> set[str]:
    probabilities = (
        design.p_treat.values() if isinstance(design.p_treat, Mapping) else [design.p_treat]
    )
    names = (design.treatment, design.period, design.person, design.sequence, *probabilities)
    return {n for n in (*design.cluster_columns, *design.strata, *names) if isinstance(n, str)}


def read_trial_data(source: DataSource, design: TrialDesign) -> tuple[TrialData, list[str]]:
    """The validated design of the rows that have a cluster, an arm and a period; and warnings."""
    validate_design(design, design.period)
    name, period = design.treatment, design.period
    for argument in ("reference", "p_treat", "period", "arms"):
        if name is None and getattr(design, argument) not in (None, {}):
            raise DataError(f"{argument}= needs to know the arms. Name their column in treatment=.")
    source.load_columns(list_design_columns(design))
    formulas = {} if period is None else {"period": build_period_formula(period, {}, source)}
    columns: dict[str, Any] = read_design_columns(source, design)
    columns |= read_probability_columns(source, design.p_treat)
    if period is not None and design.sequence is not None:
        planned = list_planned_periods(source, period, design.sequence, "sequence")
        columns |= rank_periods(source, period, design.sequence, planned)
    unfiltered = read_table(source, design.cluster, formulas, columns=columns, treatment=name)
    unfiltered = unfiltered.with_table(sort_text_periods(unfiltered.table, design))
    reading = replace(
        unfiltered.require_complete(unfiltered.required_columns, allow=True), dropped=()
    )
    if incomplete_count := len(unfiltered.table) - len(reading.table):
        missing_part = "a cluster id" if CLUSTER in unfiltered.roles else "an arm or a period"
        reading = reading.with_warnings(
            f"{incomplete_count:,} of {format_count(len(unfiltered.table), 'row')} lack "
            f"{missing_part}. A fit will refuse them, unless it is given drop_incomplete=True."
        )
    reading, trial = resolve_trial(reading, design)
    if (arms := trial.treatment) is not None:
        labels = resolve_keys(arms.levels, design.arms, "arms")
        for value in (value for value in labels if value not in arms.levels):
            raise DataError(
                f"arms: {name!r} has no arm {value!r}. {suggest_name(value, arms.levels)}"
            )
        trial = replace(trial, design=replace(design, arms=labels))
    trial.validate()
    return trial, reading.warning_messages


def _is_factor(table: ClusterTable, name: str, mean: Formula) -> bool:
    is_coded = name in mean.levels or is_categorical(table.columns[name])
    return is_coded or len(table.find_levels(name, 2) or ()) == 2


def list_candidates(table: ClusterTable, mean: Formula) -> list[str]:
    """The formula's factors and cluster-level columns, any of which could be the treatment."""
    return [n for n in mean.list_sources() if table.is_constant(n) or _is_factor(table, n, mean)]


def infer_treatment(table: ClusterTable, mean: Formula) -> str | None:
    """The column that is both the formula's only factor and its only cluster-level column."""
    if len(candidates := list_candidates(table, mean)) != 1:
        return None
    name = candidates[0]
    is_cluster_factor = table.is_constant(name) and _is_factor(table, name, mean)
    has_arms = is_cluster_factor and 2 <= len(table.find_levels(name, MAX_ARMS) or ()) <= MAX_ARMS
    return name if has_arms and name in mean.variables else None


def describe_candidates(table: ClusterTable, mean: Formula) -> str:
    """A sentence on why no treatment was inferred."""
    names = " or ".join(map(repr, list_candidates(table, mean)))
    return "the treatment column is not clear from the formula" + (
        f": it could be {names}." if names else "."
    )


def _read_replicated_arms(
    table: ClusterTable, name: str, design: TrialDesign
) -> tuple[ClusterTable, Arms | None]:
    """An inferred factor of 3 or more levels, one in under 2 clusters, gives None."""
    is_switching = not table.is_constant(name)
    ordered, arms = read_arms(table, name, design.reference, is_switching)
    if OUTCOME not in table.columns:
        is_informative = np.ones(len(table if is_switching else table.ids), bool)
    elif is_switching:
        is_informative = ~np.isnan(table.columns[OUTCOME])
    else:
        is_informative = table.count_missing(OUTCOME) < table.sizes
    is_inferred = design.treatment is None and design.reference is None
    may_be_covariate = is_inferred and len(arms.levels) > 2
    if (
        may_be_covariate
        and min(count_informative_clusters(ordered, arms, is_informative).values()) < 2
    ):
        return table, None
    require_replication(ordered, arms, is_informative)
    return ordered, arms


def _require_switch_by_period(
    table: ClusterTable,
    name: str,
    design: TrialDesign,
    mean: Formula | None,
    has_outcome_model: bool,
) -> tuple[str, ...]:
    """The columns by which a treatment that varies within clusters could change."""
    values = get_comparable_values(table.columns[name])
    if design.period is not None:
        candidates: tuple[str, ...] = (design.period,)
    else:
        candidates = find_period_candidates(table, name, mean.list_sources() if mean else [])
    if not candidates:
        hint = "If it changes by period, as in a stepped wedge, name that column in period=."
        if design.p_treat is not None or has_outcome_model:
            option = "outcome" if design.p_treat is None else "p_treat"
            hint = f"{option}= needs whole clusters to be assigned. {hint}"
        elif mean is not None:
            hint += (
                " If members were assigned one by one, leave treatment= out and call "
                f"fit.effects(treatment={name!r})."
            )
        table.require_constant(name, values, "treatment", hint, like_arms=True)
    elif design.p_treat is not None:
        hint = (
            "p_treat= needs whole clusters to be assigned once and to stay in their arm, so "
            "leave it out."
        )
        table.require_constant(name, values, "treatment", hint)
    return candidates


def is_linear_in_arms(table: ClusterTable, arms: Arms, formula: Formula) -> bool:
    """Whether 3 or more numbered arms enter only as a plain number, and so share one slope."""
    if len(arms.levels) == 2 or is_categorical(table.columns[arms.name]):
        return False
    factors = [f for f in formula.factors.values() if f.variables == (arms.name,)]
    return bool(factors) and not any(factor.code or factor.coding for factor in factors)


def code_numbered_arms(trial: TrialData, formulas: dict[str, Formula]) -> dict[str, Formula]:
    """The formulas with `C(arm)` wherever `is_linear_in_arms`. `I(arm)` stays a trend."""
    if (arms := trial.treatment) is None:
        return formulas
    return {
        role: with_factor_coded(formula, arms.name, role)
        if role != "offset" and is_linear_in_arms(trial.table, arms, formula)
        else formula
        for role, formula in formulas.items()
    }


def find_empty_cells(source: DataSource, trial: TrialData, trials: str) -> np.ndarray | None:
    """For each empty row, rows of `table.whole` with its cluster, its period and its treatment.

    An empty row is passed over if no other row has one of the three.
    """
    full_table, arms, periods = trial.table.full_table, trial.switching, trial.periods
    if arms is None or periods is None or len(full_table) == len(source.index):
        return None
    empty = np.flatnonzero(read_numbers(source.column(trials, "trials"), "trials") == 0)

    def find_matching_rows(*names: str) -> np.ndarray:
        columns = pd.DataFrame({n: source.column(n, "trials").array for n in names})
        codes = columns.groupby(list(columns), observed=True, sort=False).ngroup()
        codes = codes.fillna(-1).to_numpy(int)
        row = np.full(codes.max() + 2, -1)
        row[codes[full_table.origin]] = np.arange(len(full_table))
        row[-1] = -1
        return row[codes[empty]]

    rows = np.array(
        [
            find_matching_rows(*trial.design.cluster_columns),
            find_matching_rows(periods.name),
            find_matching_rows(arms.name),
        ]
    )
    return rows[:, (rows >= 0).all(0)]


class _SilentSource(DataSource):
    """It gives no warning about a column, since the analysis did not ask for any of these."""

    def __init__(self, source: DataSource) -> None:
        super().__init__(source)
        self._warned_columns = set(self.names)


def check_larger_groups(source: DataSource, trial: TrialData) -> list[str]:
    """A note if a column of the caller's puts the clusters in groups that each have one arm."""
    table, treatment = trial.table, trial.treatment
    if len(table.ids) < _MIN_CLUSTERS or table.is_distributed or treatment is None:
        return []
    if trial.switching is not None and trial.periods is None:
        return []
    assert trial.randomized is not None
    origin = table.find_cluster_origins()
    arm, origin = trial.randomized.get_cluster_codes(table)[origin >= 0], origin[origin >= 0]
    sampled = np.unique(np.linspace(0, len(origin) - 1, _SAMPLE_CLUSTERS).astype(int))
    names = [
        name for name in source.loaded_names if name != treatment.name and [name] != table.ids.names
    ]
    sample = dict(_encode_id_candidates(source, names, origin[sampled]))
    candidates = [
        name for name, group in sample.items() if _is_constant_in_groups(group, arm[sampled])
    ]
    group_counts = {
        name: len(np.unique(group[group >= 0]))
        for name, group in _encode_id_candidates(source, candidates, origin)
        if _is_constant_in_groups(group, arm)
        and _is_significant_grouping(group, arm)
        and not _is_derived_from_arm(name, sample, arm[sampled])
        and _is_constant_in_clusters(source, table, name)
    }
    if not group_counts:
        return []
    (name, count), *others = group_counts.items()
    other_names = ", ".join(repr(other) for other, _ in others[: _MAX_NAMED_COLUMNS - 1])
    return [
        f"The {len(table.ids):,} clusters lie within {format_count(count, 'larger group')} of "
        f"{name!r}, and each group has a single "
        f"arm{f' (so do those of {other_names})' * bool(others)}. If those groups were randomized, "
        f"the standard errors are too small{_format_regrouping_hint(table, name)}"
    ]


def check_split_clusters(table: ClusterTable, name: str) -> list[str]:
    """A note if some of several id columns make larger groups, each of them wholly in one arm."""
    ids = table.ids
    if not isinstance(ids, pd.MultiIndex) or not table.is_constant(name):
        return []
    arm = pd.factorize(get_comparable_values(table.columns[name])[table.first_rows])[0]
    others = [k for k, column in enumerate(ids.names) if column != name]
    sizes = range(1, min(len(others), ids.nlevels - 1) + 1)
    for id_levels in (id_levels for size in sizes for id_levels in combinations(others, size)):
        group = np.unique([ids.codes[k] for k in id_levels], axis=1, return_inverse=True)[1].ravel()
        count, max_arm_fraction = group.max() + 1, np.bincount(arm).max() / len(arm)
        has_single_arms = len(np.unique([group, arm], axis=1).T) == count
        if (
            has_single_arms
            and count > arm.max() + 1
            and max_arm_fraction ** (len(ids) - count) < 0.05
        ):
            names = [ids.names[k] for k in id_levels]
            groups = names[0] if len(names) == 1 else names
            other_columns = ", ".join(repr(ids.names[k]) for k in others if k not in id_levels)
            return [
                f"cluster= splits {format_count(count, 'group')} into {len(ids):,} clusters by "
                f"{other_columns}, but each group has a single value of {name!r}. If those groups "
                "were randomized, the standard errors are too "
                f"small{_format_regrouping_hint(table, groups)}"
            ]
    return []


def _format_regrouping_hint(table: ClusterTable, groups: Any) -> str:
    """How to make some groups the clusters. It ends a sentence."""
    if VISIT not in table.columns or PERSON in table.columns:
        return f": use cluster={groups!r}."
    outer = groups if isinstance(groups, list) else [groups]
    inner = [name for name in table.ids.names if name not in outer]
    person = repr(inner[0]) if len(inner) == 1 else "<the people's column>"
    quoted = ", ".join(n if str(n).isidentifier() else f"`{n}`" for n in inner)
    return (
        f". Use cluster={groups!r}, with person={person} in dropout_gee, or with "
        f"icc='~ same({quoted})' in gee2."
    )


def _encode_id_candidates(
    source: DataSource, names: list[Any], rows: np.ndarray
) -> Iterator[tuple[Any, np.ndarray]]:
    """Codes in some rows for each column that could hold ids. A missing value is -1."""
    get_subset = cache(lambda: _SilentSource(source).take(rows))
    for name, array in zip(names, source.get_float_columns(names), strict=True):
        try:
            column = get_subset().column(name, "data") if array is None else array[rows]
            codes, values = pd.factorize(column)
        except (DataError, TypeError, NotImplementedError):  # such as a column of lists
            continue
        if values.dtype.kind != "f" or (np.asarray(values, float).round() == values).all():
            yield name, codes


def _is_constant_in_groups(group: np.ndarray, other: np.ndarray) -> bool:
    """Whether the subjects of each group share their value of `other`."""
    group, other = group[group >= 0], other[group >= 0]
    value = np.zeros(group.max(initial=0) + 1, other.dtype)
    value[group] = other
    return bool((value[group] == other).all())


def _is_significant_grouping(group: np.ndarray, arm: np.ndarray) -> bool:
    """Whether two arms have several groups of one arm each, and more than chance could give."""
    group, arm = group[group >= 0], arm[group >= 0]
    _, first, sizes = np.unique(group, return_index=True, return_counts=True)
    if (np.bincount(arm[first][sizes > 1]) >= _MIN_GROUPS_PER_ARM).sum() < 2:
        return False
    # A column that is known only for some, such as the treated, is judged by their own shares.
    log_fractions = np.log(np.unique(arm, return_counts=True)[1] / len(arm))
    return bool(
        np.logaddexp.reduce(sizes[:, None] * log_fractions, 1).sum()
        < math.log(_GROUPING_SIGNIFICANCE)
    )


def _is_derived_from_arm(name: Any, sample: dict[Any, np.ndarray], arm: np.ndarray) -> bool:
    """Whether a column only crosses the arm with another, as one for arm by age group does.

    Matched pairs cross with the arm to give the clusters too. So the other column must have few
    values.
    """
    group = sample[name]
    for other in sample.values():
        if other.max() < _MAX_CROSSED_LEVELS and not _is_constant_in_groups(other, arm):
            crossed = np.where(group < 0, -1, (other + 1) * (arm.max() + 1) + arm)
            if _is_constant_in_groups(crossed, group):
                return True
    return False


def _is_constant_in_clusters(source: DataSource, table: ClusterTable, name: Any) -> bool:
    rows = np.flatnonzero(table.origin >= 0)
    return any(
        _is_constant_in_groups(table.cluster[rows[codes >= 0]], codes[codes >= 0])
        for _, codes in _encode_id_candidates(source, [name], table.origin[rows])
    )
