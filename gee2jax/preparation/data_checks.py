"""Checks of the outcome, the offset and the clusters that need no `Study`."""

import math
import re
from functools import partial
from typing import Any

import numpy as np

from gee2jax import limits
from gee2jax.data.chunks import CHUNK_ROWS, map_chunks, sample_rows
from gee2jax.data.table import TRIALS, ClusterTable
from gee2jax.data.values import is_categorical
from gee2jax.equations.families import DISTRIBUTIONS
from gee2jax.errors import DataError, format_count, format_value
from gee2jax.formula.design import Design, FormulaDesign
from gee2jax.formula.parsing import Formula

_MAX_LOG_EXPOSURE_RANGE = 25.0
"""No two exposures differ by a factor of e to this power."""


def refuse_outcome_as_covariate(
    outcome: Formula, formulas: dict[str, Formula], lagged: bool = False
) -> None:
    """With `lagged`, the outcome may appear inside lag()."""
    for role, formula in formulas.items():
        current = formula.list_sources(("cluster_mean",) if lagged else ("cluster_mean", "lag"))
        current += [
            n
            for d in formula.helper_calls
            if d.helper == "cluster_mean" or d.argument.uses_helper("cluster_mean")
            for n in d.argument.list_sources()
        ]
        current += [name for term in formula.pairs for name in term.columns]
        for name in [outcome.column] if outcome.column or not lagged else outcome.list_sources():
            if name in current:
                hint = (
                    f"For the outcome at an earlier visit, write lag({name})."
                    if lagged
                    else "Use baseline covariates only."
                )
                raise DataError(
                    f"{role}: it uses the current or a later value of the outcome {name!r}. {hint}"
                )
            for derived in formula.helper_calls:
                if name in derived.argument.list_sources() and not derived.argument.is_elementwise:
                    raise DataError(
                        f"{role}: {derived.name} applies a function to {name!r} that uses other "
                        "rows, so it could depend on outcomes at later visits. Take the lag first "
                        f"and apply the function to it, as in center(lag({name}))."
                    )


def require_variation(table: ClusterTable, y: np.ndarray, name: str) -> None:
    low, high, _, _ = table.find_range(y)
    low = np.fmin.reduce(table.all_gather(low))
    high = np.fmax.reduce(table.all_gather(high))
    if np.isnan(low):
        raise DataError(
            f"outcome: {name!r} is missing in every row. Check how the column was read."
        )
    if low == high and (TRIALS not in table.columns or low in (0, 1)):
        events = ", so there are no events" if low == 0 else ""
        raise DataError(
            f"outcome: {name!r} is constant: it is {low:g} in every observed row{events}. "
            "There is nothing to estimate; check the column."
        )


def _count_and_sum_outcomes(
    table: ClusterTable, y: np.ndarray, names: list[str], levels: list[list[Any]], rows: Any
) -> np.ndarray:
    """In each cell of some factors, the number and the sum of the observed outcomes in `rows`."""
    cells, outcomes = table.get_cell_codes(names, levels, rows), y[rows]
    weights = outcomes == outcomes, np.nan_to_num(outcomes)
    return np.array([np.bincount(cells, w, math.prod(map(len, levels))) for w in weights])


def require_events(mean: FormulaDesign, y: np.ndarray, family: str) -> None:
    """Refuse a level, or a cell of an interaction, whose coefficient would be infinite."""
    distribution = DISTRIBUTIONS[family]
    if distribution.support[0] != 0 or family == "gamma":  # which has no zeros
        return
    table, formula, factor_levels = mean.table, mean.formula, {}
    for text, factor in formula.factors.items():
        is_multilevel = factor.coding or is_categorical(table.columns[factor.column])
        if levels := table.find_levels(factor.column, limits.MAX_COLUMNS if is_multilevel else 2):
            factor_levels[text] = factor.column, levels
    max_outcome, extreme_labels = float(distribution.binary), ("no events", "only events")
    if distribution.ordered:
        max_outcome = table.global_max(table.find_range(y).high)
        extreme_labels = (
            "only outcomes in the lowest category",
            "only outcomes in the highest category",
        )
    for term in formula.terms:
        if not term or not factor_levels.keys() >= set(term):
            continue
        names = [factor_levels[text][0] for text in term]
        levels = [factor_levels[text][1] for text in term]
        shape = [len(term_levels) for term_levels in levels]
        count_events = partial(_count_and_sum_outcomes, table, y, names, levels)
        if table.global_all(len(table) > CHUNK_ROWS):
            rows, events = table.global_sum(count_events(sample_rows(len(table))))
            if ((events > 0) & (events != rows * max_outcome)).all():
                continue  # a sample shows that no cell is extreme
        rows, events = table.global_sum(sum(map_chunks(count_events, len(table))))
        extreme = (rows > 0) & ((events == 0) | (events == rows * max_outcome))
        for cell in np.flatnonzero(extreme):
            observed = np.flatnonzero(y == y)
            if not mean.spans(table.get_cell_codes(names, levels, observed) == cell, observed):
                continue  # the cell has no coefficient of its own
            cell_label = " and ".join(
                f"{formula.format_name(name)} = {format_value(term_levels[k])}"
                for name, term_levels, k in zip(
                    names, levels, np.unravel_index(cell, shape), strict=True
                )
            )
            others = f" ({extreme.sum()} such groups in all)" if extreme.sum() > 1 else ""
            raise DataError(
                f"outcome: there are {extreme_labels[bool(events[cell])]} among "
                f"the {format_count(rows[cell], 'observed row')} with {cell_label}{others}, so its "
                "effect has no finite estimate. Merge that level with another or drop the term "
                f"{formula.format_name(':'.join(term))!r}, and report the counts or an exact test."
            )


def check_offset_scale(
    table: ClusterTable, formula: Formula, offset: np.ndarray, y: np.ndarray, link: str
) -> list[str]:
    """Refuse, or note, an offset that looks like an exposure whose log was not taken."""
    name = formula.column or formula.text.removeprefix("0 + I(").removesuffix(")")
    if link not in ("log", "cloglog"):
        return []
    low, high = table.global_min(offset.min()), table.global_max(offset.max())
    if low < 0:
        return []
    quoted = f"`{name}`" if formula.column and not name.isidentifier() else name
    hint = (
        "An offset is added on the log scale, so if it is an exposure, write "
        f"offset='log({quoted})'."
    )
    if high - low > _MAX_LOG_EXPOSURE_RANGE:
        raise DataError(f"offset: {name!r} runs from {low:.3g} to {high:.3g}. {hint}")
    if not formula.column and re.search(r"\blog(2|10|1p)?\(", name):
        return []
    if low > _MAX_LOG_EXPOSURE_RANGE:
        return [
            f"The offset {name!r} is at least {low:.3g}, which is large for a logarithm. {hint}"
        ]
    is_used = (offset > 0) & (y >= 0)
    offset, y = offset[is_used], y[is_used]
    sums = [y @ offset, y @ np.log(offset), np.exp(offset).sum(), offset.sum()]
    *sums, total, count, squares = table.global_sum(np.array([*sums, y.sum(), len(y), y @ y]))
    if not total > 0 or low == high:
        return []
    # Poisson log likelihoods, for means in proportion to exp(offset), to the offset, and to 1.
    exponential, linear, constant = np.array([*sums[:2], 0.0]) - total * np.log([*sums[2:], count])
    dispersion = squares / total - total / count
    if linear - exponential > 10 * dispersion and linear > constant:
        return [
            f"The outcome grows in proportion to the offset {name!r} itself, and not to its "
            f"exponential. {hint}"
        ]
    return []


def require_clusters(design: Design, clusters: int, role: str) -> None:
    if clusters <= max(columns := int(design.constant.sum()), 1):
        raise DataError(
            f"{role}: too few clusters: {format_count(clusters, 'cluster')} with an observed "
            f"outcome for {format_count(columns, 'cluster-level coefficient')}. A standard error "
            "needs more clusters than that; check the cluster column, or use fewer cluster-level "
            "terms."
        )


def require_pairs(table: ClusterTable, counts: np.ndarray, role: str, order: int) -> None:
    if table.global_all(counts.max() < 2):
        hint = "icc='~ 0'" if order == 2 else "working='independence'"
        raise DataError(
            f"{role}: none of the {table.cluster_count:,} clusters has two observed outcomes, so "
            "there are no pairs from which to estimate a correlation. Check the cluster column, "
            f"or use {hint}."
        )


def require_distinct_times(
    table: ClusterTable, visit_indices: np.ndarray, times: list[Any], name: str
) -> None:
    repeated = (visit_indices[1:] == visit_indices[:-1]) & (table.cluster[1:] == table.cluster[:-1])
    if repeated.any():
        first = int(repeated.argmax())
        raise DataError(
            f"time: {name!r} repeats within "
            f"{format_count(len(np.unique(table.cluster[1:][repeated])), 'cluster')} (first: "
            f"{format_value(table.ids[table.cluster[first]])}, at {times[visit_indices[first]]}). "
            "Keep one row per cluster and time. If ids restart in each arm, add the arm to "
            "cluster=. If a cluster holds several people, give their ids to dropout_gee as "
            "person=, or fit gee2 without time=, and with icc='~ same(person)'."
        )
