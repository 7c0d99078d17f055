"""The analysis plan: each fit's label and role, and the options that it inherits."""

from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any, NamedTuple, TypeAlias

from gee2jax.data.values import is_categorical
from gee2jax.errors import DataError, check_choice, format_value, suggest_name
from gee2jax.postestimation.record import FitRecord
from gee2jax.preparation.weighting import ESTIMAND_LABELS
from gee2jax.reporting.formatting import Labels, join_phrases
from gee2jax.results.fit import Fit
from gee2jax.results.many import ManyFits
from gee2jax.results.pooling import Pooled
from gee2jax.results.sensitivity import Sensitivity
from gee2jax.tables.analysis import get_estimator_name, get_labels, get_record, has_interaction

Result: TypeAlias = Fit | Pooled | ManyFits | Sensitivity
Results: TypeAlias = Result | Sequence[Result] | Mapping[str, Result]


class PlanEntry(NamedTuple):
    result: Any
    """A `Result` or, for a forest plot, a table of effects."""
    role: str
    """`"primary"`, `"secondary"` or `"sensitivity"`."""
    host: int | None = None
    """For a subgroup model, the index of the entry under which its subgroups appear."""
    subgroups: tuple[str, ...] = ()

    @property
    def record(self) -> FitRecord | None:
        return get_record(self.result, "") if isinstance(self.result, Fit | Pooled) else None

    @property
    def outcome(self) -> str | None:
        return None if self.record is None else self.record.outcome_name


def read_subgroup_names(by: str | Sequence[str] | None) -> list[str]:
    names: Sequence[object] = [] if by is None else by if isinstance(by, list | tuple) else [by]
    if not all(isinstance(name, str) for name in names):
        raise DataError("by: give a column's name, or a list of names.")
    return [*map(str, names)]


def read_plan(
    fits_by_role: Mapping[str, Results],
    argument: str,
    by: Sequence[str] = (),
    treatment: str | None = None,
    labels: Labels | None = None,
) -> dict[str, PlanEntry]:
    """The entries by label. A fit outside a mapping is labelled by its outcome."""
    entries, keys = list[PlanEntry](), dict[int, str]()
    for role, fits in fits_by_role.items():
        results = [*fits.values()] if isinstance(fits, Mapping) else fits
        results = [results] if isinstance(results, Result) else results
        if not isinstance(results, list | tuple) or (role == "primary" and not results):
            raise DataError(
                f"{argument if role == 'primary' else role}: give a list of fits, or a mapping "
                "from labels to fits, such as {'Passed': fit}."
            )
        keys |= dict(enumerate(fits, len(entries))) if isinstance(fits, Mapping) else {}
        for result in results:
            if isinstance(result, Sensitivity) and role != "sensitivity":
                raise DataError(f"{argument}: give a Sensitivity to report, in sensitivity=.")
            entries.append(_attach_to_host(PlanEntry(result, role), entries, by, treatment))
    plan = dict[str, PlanEntry]()
    for index, entry in enumerate(entries):
        label = keys[index] if index in keys else _create_label(index, entries, argument, labels)
        if label in plan:
            raise DataError(
                f"{argument}: 2 fits have the label {label!r}, and need labels that tell them "
                "apart. Give a mapping, such as {'Main analysis': fit, 'Per protocol': other}."
            )
        plan[label] = entry
    return plan


def _attach_to_host(
    entry: PlanEntry, earlier: list[PlanEntry], by: Sequence[str], treatment: str | None
) -> PlanEntry:
    """A subgroup model repeats an earlier fit's outcome and rows, and adds an interaction.

    The interaction is with a column of `by`. For a secondary fit, any discrete column counts too.
    """
    if (record := entry.record) is None or entry.role == "sensitivity":
        return entry
    table, treatment = record.study.table, treatment or record.treatment_name
    discrete_columns = [
        name
        for name in record.mean_variables * (entry.role == "secondary")
        if name not in (treatment, record.study.period)
        and (is_categorical(table.columns[name]) or table.find_levels(name, 2))
    ]
    for index, host in enumerate(earlier):
        if host.record is None or host.outcome != entry.outcome:
            continue
        if len(host.record.provenance.index) != len(record.provenance.index):
            continue
        shown = {name for other in earlier if other.host == index for name in other.subgroups}
        subgroups = tuple(
            name
            for name in dict.fromkeys([*by, *discrete_columns])
            if name not in shown
            and has_interaction(record, treatment, name)
            and not has_interaction(host.record, treatment, name)
        )
        return entry._replace(host=index, subgroups=subgroups) if subgroups else entry
    return entry


def _create_label(
    index: int, entries: list[PlanEntry], argument: str, labels: Labels | None
) -> str:
    """The outcome's label, and what sets the fit apart from the outcome's others."""
    entry = entries[index]
    if isinstance(entry.result, ManyFits):
        return f"{len(entry.result.status):,} outcomes"
    is_tipping = isinstance(entry.result, Sensitivity)
    fit = entry.result._fit if is_tipping else entry.result
    labels = labels or get_labels(fit, argument)
    name = labels.get_heading(get_record(fit, argument).outcome_name)
    if is_tipping:
        return f"{name}, tipping point"
    if entry.subgroups:
        return f"{name}, by {join_phrases([*map(labels.get_label, entry.subgroups)])}"
    fits = [
        other.result
        for k, other in enumerate(entries)
        if other.outcome == entry.outcome
        and not other.subgroups
        and (k < index or other.role == entry.role)
    ]
    row_count = max(len(get_record(other, argument).provenance.index) for other in fits)
    attributes = [_list_attributes(other, row_count) for other in fits]
    is_distinct = [len(set(values)) > 1 for values in zip(*attributes, strict=True)]
    return ", ".join([name, *filter(None, compress(_list_attributes(fit, row_count), is_distinct))])


def _list_attributes(fit: Fit | Pooled, max_row_count: int) -> tuple[str, ...]:
    record = get_record(fit, "")
    study = record.study
    covariates = set(record.mean_variables) - {record.treatment_name, study.period}
    unadjusted = "without covariates" if study.period in record.mean_variables else "unadjusted"
    return (
        "multiple imputation" if isinstance(fit, Pooled) else get_estimator_name(record),
        "adjusted" if covariates else "" if record.formulas.outcome_model else unadjusted,
        ESTIMAND_LABELS[study.estimand],
        "by time on treatment" * bool(study.exposure_times),
        "subset" * (len(record.provenance.index) < max_row_count),
    )


def broadcast_option(option: Any, labels: Sequence[str], argument: str) -> dict[str, Any]:
    """One value for all of `labels`, or a mapping from some of them."""
    if not isinstance(option, Mapping):
        return {} if option is None else dict.fromkeys(labels, option)
    for key in (key for key in option if key not in labels):
        raise DataError(
            f"{argument}: no fit has the label {format_value(key)}. {suggest_name(key, labels)}"
        )
    return {label: value for label, value in option.items() if value is not None}


def assign_option(option: Any, plan: Mapping[str, PlanEntry], argument: str) -> dict[str, Any]:
    """A single value is for the primary fits, since another outcome may have another scale."""
    primary = [label for label, e in plan.items() if e.role == "primary" and not e.subgroups]
    return broadcast_option(option, [*plan] if isinstance(option, Mapping) else primary, argument)


def read_directions(better: Any, plan: Mapping[str, PlanEntry]) -> dict[str, str]:
    """Each label's direction, which all fits of one outcome share unless they are given another."""
    directions = assign_option(better, plan, "better")
    for direction in directions.values():
        check_choice("better", direction, ("higher", "lower"))
    by_outcome = {plan[label].outcome: value for label, value in reversed(directions.items())}
    inherited = {label: by_outcome.get(e.outcome) for label, e in plan.items() if e.outcome}
    return {label: value for label, value in inherited.items() if value} | directions
