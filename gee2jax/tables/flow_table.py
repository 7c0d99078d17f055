"""`tables.flow`: the counts of clusters and people at each stage of a trial."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gee2jax.data.normalization import resolve_keys
from gee2jax.errors import DataError, format_count, format_value, suggest_name
from gee2jax.postestimation import participation
from gee2jax.postestimation.participation import (
    ParticipantFlow,
    count_analysed,
    count_row_losses,
    find_allocated_arms,
    list_sequence_columns,
)
from gee2jax.reporting.blocks import TableBlock, TableRow
from gee2jax.reporting.formatting import (
    Labels,
    capitalize_label,
    format_fixed,
    format_level,
    join_phrases,
    to_single_line,
)
from gee2jax.results.fit import Fit
from gee2jax.tables.analysis import (
    find_excluded_rows,
    format_period,
    get_estimator_name,
    get_fits,
    resolve_treatment,
)
from gee2jax.tables.flow_diagram import FlowDiagram, PeriodGrid, draw_flow_diagram
from gee2jax.tables.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STAGE_HEADINGS = {"given": "Allocated", "observed": "Followed up", "analysed": "Analysed"}
_MAX_BOX_VISITS = 12
ReasonCounts = dict[str, int]
_UNITS = ("clusters", "people")


@dataclass(frozen=True, eq=False)
class _FlowCounts:
    census: ParticipantFlow
    treatment: str
    unit: str
    labels: Labels

    @cached_property
    def is_by_person(self) -> bool:
        return bool(self.census.stages["given"].person.notna().any())

    @property
    def people_noun(self) -> str:
        counts_people = self.is_by_person or self.unit == "participant"
        return self.labels.people or ("people" if counts_people else f"{self.unit}s")

    @property
    def row_noun(self) -> str:
        return "observations" if self.is_by_person else self.people_noun

    @cached_property
    def conditions(self) -> list[str]:
        return self.labels.get_arm_names(self.treatment, self.census.arms)

    @property
    def is_by_sequence(self) -> bool:
        return (
            self.census.sequences is not None and find_allocated_arms(self.census.sequences) is None
        )

    @cached_property
    def columns(self) -> list[tuple[str, Any, list[int]]]:
        """Each one's heading, its arm or label, and the census's groups that it counts."""
        arms, names = self.census.arms, self.conditions
        if self.census.sequences is None:
            return [(name, arm, [arms.index(arm)]) for name, arm in zip(names, arms, strict=True)]
        return list_sequence_columns(
            self.census.sequences, lambda levels: [names[arms.index(a)] for a in levels]
        )

    @property
    def names(self) -> list[str]:
        return [name for name, _, _ in self.columns]

    @property
    def keys(self) -> list[Any]:
        return [key for _, key, _ in self.columns]

    def sum_by_column(self, records: pd.DataFrame) -> list[int]:
        """Each column's members among some records."""
        by_group = records.groupby("group").n.sum()
        return [int(by_group.reindex(groups).sum()) for _, _, groups in self.columns]

    def _summarize_stage(self, groups: list[int], stage: str) -> dict[str, Any]:
        records = self.census.stages[stage]
        records = records[records.group.isin(groups)]
        if self.is_by_person and stage == "observed":
            records = records[~records.period.isin(np.flatnonzero(self.census.periods.baseline))]
        clusters = records.groupby("cluster")
        sizes = clusters.person.nunique() if self.is_by_person else clusters.n.sum()
        statistics = {"stage": stage, "clusters": len(sizes), "people": int(sizes.sum())}
        statistics |= {"size_mean": sizes.mean(), "size_sd": sizes.std()}
        statistics |= {"size_min": sizes.min(), "size_max": sizes.max()}
        return statistics | ({"observations": len(records)} if self.is_by_person else {})

    def to_frame(self) -> pd.DataFrame:
        sequences = self.census.sequences
        labels = self.census.arms if sequences is None else sequences.levels
        return pd.DataFrame(
            {"arm": label} | self._summarize_stage([group], stage)
            for group, label in enumerate(labels)
            for stage in _STAGE_HEADINGS
        )

    @cached_property
    def _statistics(self) -> list[dict[str, dict[str, Any]]]:
        return [
            {s: self._summarize_stage(groups, s) for s in _STAGE_HEADINGS}
            for _, _, groups in self.columns
        ]

    def get_statistics(self, column: int, stage: str) -> dict[str, Any]:
        return self._statistics[column][stage]

    @cached_property
    def lost_counts(self) -> list[dict[str, int]]:
        """Each column's clusters and people without an outcome."""
        return [
            {
                u: self.get_statistics(k, "given")[u] - self.get_statistics(k, "observed")[u]
                for u in ("clusters", "people")
            }
            for k in range(len(self.names))
        ]

    @cached_property
    def visit_counts(self) -> dict[str, list[int]]:
        """Each period's outcomes in each arm. Those of sequences are in the diagram's cells."""
        if self.is_by_sequence:
            return {}
        periods, observed = self.census.periods, self.census.stages["observed"]
        return {
            format_period(self.labels, periods.name, value, is_baseline): self.sum_by_column(
                observed[observed.period == j]
            )
            for j, (value, is_baseline) in enumerate(
                zip(periods.values, periods.baseline, strict=True)
            )
        }

    def format_counts(self, clusters: int, people: int) -> list[str]:
        return [
            _format_plural(clusters, self.labels.clusters),
            _format_plural(people, self.people_noun),
        ]

    def build_enrolment_boxes(
        self, screened: dict[str, ReasonCounts], extra_lines: list[str]
    ) -> list[list[str]]:
        """The boxes of those who were assessed, excluded and randomized."""
        allocated = self.census.stages["given"]
        people = (
            allocated.person.nunique()
            if self.is_by_person
            else allocated.n.sum() + self.census.unassigned_count
        )
        totals = {"clusters": allocated.cluster.nunique(), "people": int(people)}
        nouns = {"clusters": self.labels.clusters, "people": self.people_noun}
        assessed, excluded = ["Assessed for eligibility"], ["Excluded"]
        for unit, reasons in screened.items():
            assessed.append(_format_plural(totals[unit] + sum(reasons.values()), nouns[unit]))
            excluded += [
                _format_plural(sum(reasons.values()), nouns[unit]),
                *_format_reasons(reasons),
            ]
        randomized = ["Randomized", ", ".join(self.format_counts(**totals)), *extra_lines]
        return [assessed * bool(screened), excluded * bool(screened), randomized]


@dataclass(frozen=True, eq=False, repr=False)
class Flow(Table):
    """A `Table` of flow counts, which can also be drawn."""

    _diagram: FlowDiagram
    _caption: str

    def plot(self) -> "Figure":
        """Draw the flow diagram.

        A parallel trial has a column of boxes for each arm. A stepped wedge or a crossover has a
        row for each sequence, with a cell for each period that is shaded by its treatment.

        Returns:
            A matplotlib figure.

        Examples:
            >>> pupils = gj.datasets.achievement_awards()
            >>> trial = gj.Trial(pupils, cluster="school", treatment="trt")
            >>> figure = gj.tables.flow(gj.gee("bagrut ~ trt", trial)).plot()
            >>> figure.axes[0].texts[0].get_text().splitlines()
            ['Randomized', '39 clusters, 3,821 people']
        """
        return draw_flow_diagram(self._diagram)


def flow(
    fit: Any,
    *,
    treatment: str | None = None,
    arms: Mapping[Any, str] | None = None,
    clusters: str = "clusters",
    people: str | None = None,
    excluded: Mapping[str, Any] | None = None,
    lost: Mapping[Any, Any] | None = None,
) -> Flow:
    """The clusters and people who were randomized, allocated, followed up and analysed.

    These are the counts that CONSORT's extensions for cluster and stepped-wedge trials ask for.
    Every cluster and person in the fit's data counts as randomized, and those with an outcome as
    followed up. If the treatment changes by period, the columns are the allocated sequences.

    Args:
        fit: A fit to the whole trial, with its missing outcomes left in.
        treatment: The arms' column, if the fit was not told it.
        arms: A heading for each arm, such as `{0: "Usual care", 1: "Intervention"}`. The default
            is the `Trial`'s.
        clusters: What to call the clusters, in the plural.
        people: What to call the people, in the plural. Where no `person` tells them apart it names
            the rows, which by default are people; observations if someone may have several; and
            records for counts with an exposure.
        excluded: The clusters that were screened but not randomized, by reason, such as
            `{"Declined": 5}`. To count people too, give `{"clusters": {...}, "people": {...}}`.
        lost: For each arm or sequence, why people have no outcome, such as
            `{"Control": {"Moved": 4}}`. To explain lost clusters, give an arm
            `{"clusters": {...}, "people": {...}}`. The reasons may not exceed the data's losses.

    Returns:
        A `Table` with a `plot()`. Its `to_frame()` has a row for each `arm` and `stage` (`given`,
        `observed` or `analysed`), with `clusters`, `people`, and the clusters' `size_mean`,
        `size_sd`, `size_min` and `size_max`. A design with a `person` adds `observations`.

    Examples:
        >>> pupils = gj.datasets.achievement_awards()
        >>> trial = gj.Trial(pupils, cluster="school", treatment="trt")
        >>> flow = gj.tables.flow(gj.gee("bagrut ~ trt", trial), excluded={"Closed": 1})
        >>> flow.to_frame().query("stage == 'analysed'").people.tolist()
        [1876, 1945]
    """
    if get_fits(fit, "flow")[0] is not fit:
        raise DataError(
            "flow: imputed data do not show what was missing. Give a fit to the data before "
            "imputation."
        )
    labels = Labels.from_design(fit._record.study.design, arms, clusters, people)
    return build_flow(fit, treatment, labels, excluded, lost)


def build_flow(
    fit: Fit,
    treatment: str | None,
    labels: Labels,
    excluded: Any,
    lost: Any,
    was_observed: np.ndarray | None = None,
) -> Flow:
    """`was_observed` says which of the caller's rows had an outcome before it was imputed."""
    record = fit._record
    name = resolve_treatment(record, treatment, "flow")
    flow_counts = _FlowCounts(
        participation.compute_participant_flow(fit, name, was_observed),
        name,
        participation.get_counting_unit(fit),
        labels,
    )
    screened = _read_excluded(excluded)
    reasons = _read_lost(lost, flow_counts.keys, flow_counts.names, flow_counts.lost_counts)
    footnotes, extra_lines = _build_footnotes(fit, flow_counts, was_observed is not None), []
    excluded_count, causes = find_excluded_rows(fit)
    if excluded_count:
        left_out = f"{format_count(excluded_count, 'row')} {causes}"
        extra_lines.append(f"besides {left_out}")
        footnotes.append(
            f"Left out first, and counted at no stage: {left_out}, and any {labels.clusters} with "
            "no other rows."
        )
    assessed, excluded_box, randomized = flow_counts.build_enrolment_boxes(screened, extra_lines)
    layout = FlowDiagram(
        assessed,
        excluded_box,
        randomized,
        _build_boxes(flow_counts, reasons),
        _build_period_grid(flow_counts),
    )
    outcome = labels.get_label(record.outcome_name)
    caption = " ".join(
        [
            f"Flow of {labels.clusters} and {flow_counts.people_noun} through the trial. "
            f"Follow-up and analysis are for the outcome: {outcome}.",
            *footnotes,
        ]
    )
    box_footnotes = [
        f"{box[0]}: {'; '.join(map(str.strip, box[1:]))}."
        for box in (assessed, excluded_box, randomized)
        if box
    ]
    box_footnotes += [_describe_sequences(flow_counts)] if layout.grid else []
    rows = _build_rows(flow_counts, reasons)
    block = TableBlock.from_rows(
        f"Flow through the trial: {outcome}",
        ["Stage", *flow_counts.names],
        rows,
        box_footnotes + footnotes,
    )
    return Flow(block, flow_counts.to_frame(), layout, caption)


def _build_rows(
    flow_counts: _FlowCounts, reasons: list[dict[str, dict[str, int]]]
) -> list[TableRow]:
    rows, count = [], len(flow_counts.names)
    units = {"clusters": flow_counts.labels.clusters, "people": flow_counts.people_noun}
    for stage, heading in _STAGE_HEADINGS.items():
        statistics = [flow_counts.get_statistics(k, stage) for k in range(count)]
        cells = [
            (capitalize_label(noun), [f"{r[unit]:,}" for r in statistics])
            for unit, noun in units.items()
        ]
        if flow_counts.is_by_person and stage == "analysed":
            cells.append(("Observations", [f"{r['observations']:,}" for r in statistics]))
        cells += [
            (
                "Size, mean (SD)",
                [
                    f"{format_fixed(r['size_mean'], 1)} ({format_fixed(r['size_sd'], 1)})"
                    for r in statistics
                ],
            ),
            (
                "Size, range",
                [
                    f"{format_fixed(r['size_min'], 0)} to {format_fixed(r['size_max'], 0)}"
                    for r in statistics
                ],
            ),
        ]
        records = flow_counts.census.stages[stage]
        if flow_counts.is_by_sequence:
            for arm, condition in enumerate(flow_counts.conditions):
                counts = flow_counts.sum_by_column(records[records.arm == arm])
                cells.append(
                    (
                        f"{capitalize_label(flow_counts.row_noun)}, {condition}",
                        [f"{n:,}" for n in counts],
                    )
                )
        if stage == "observed":
            for name, counts in flow_counts.visit_counts.items():
                cells.append((f"With an outcome: {name}", [f"{n:,}" for n in counts]))
            for unit, noun in units.items():
                unit_reasons = [arm_reasons.get(unit, {}) for arm_reasons in reasons]
                for reason in dict.fromkeys(
                    reason for arm_reasons in unit_reasons for reason in arm_reasons
                ):
                    texts = [
                        f"{arm_reasons.get(reason, 0):,}" if arm_reasons else ""
                        for arm_reasons in unit_reasons
                    ]
                    cells.append((f"{capitalize_label(noun)} lost: {reason}", texts))
        rows.append(TableRow([heading], is_heading=True))
        rows += [TableRow([label, *texts], indent=1) for label, texts in cells]
    return rows


def _describe_sequences(flow_counts: _FlowCounts) -> str:
    sequences = flow_counts.census.sequences
    assert sequences is not None
    names = dict(zip(flow_counts.census.arms, flow_counts.conditions, strict=True))
    arm_names = [*(names[level] for level in sequences.arms.levels), "not known"]

    def describe_schedule(row: np.ndarray) -> str:
        runs = np.split(np.arange(len(row)), np.flatnonzero(np.diff(row)) + 1)
        return ", then ".join(
            f"{arm_names[row[r[0]]]} for {format_count(len(r), 'period')}" for r in runs
        )

    sentences = [
        f"{name}: the records of these {flow_counts.labels.clusters} do not tell their sequence."
        if key == "?"
        else f"{name}: {describe_schedule(sequences.schedule[groups[0]])}."
        for name, key, groups in flow_counts.columns
    ]
    order = f"The periods are taken in the order {join_phrases([*map(str, sequences.periods)])}."
    return " ".join(sentences + [order] * (not sequences.is_ordered))


def _build_footnotes(fit: Fit, flow_counts: _FlowCounts, is_imputed: bool) -> list[str]:
    record, counts, footnotes = fit._record, flow_counts.census, []
    if flow_counts.is_by_person:
        period_text = " after the baseline" * any(counts.periods.baseline)
        footnotes.append(f"Those with at least one outcome{period_text} count as followed up.")
    elif (cohort := participation.count_cohort(fit)) is not None:
        incomplete_text = (
            f", of whom {cohort.incomplete_count:,} have no row at some of the {cohort.times} times"
        )
        footnotes.append(
            f"The {flow_counts.row_noun} in the data are of {cohort.subjects:,} subjects"
            f"{incomplete_text * bool(cohort.incomplete_count)}."
        )
    if is_imputed:
        footnotes.append("Missing outcomes were imputed for the analysis.")
    elif count_analysed(fit)[1] > count_analysed(fit)[2]:
        footnotes.append(
            f"The estimator is {get_estimator_name(record)}, so the analysis includes "
            f"{flow_counts.row_noun} without an outcome."
        )
    if record.study.dropout and not flow_counts.is_by_person:
        footnotes.append("Every planned visit counts as allocated, whether or not it has a row.")
    if dropped_count := count_row_losses(fit)[2]:
        footnotes.append(
            f"Left out for a missing covariate or identifier: {dropped_count:,} "
            f"{flow_counts.row_noun}."
        )
    if unknown_count := participation.count_rows_without_trials(fit):
        footnotes.append(
            f"Counted at no stage: {format_count(unknown_count, 'row')} with no number of trials."
        )
    if counts.unassigned_count:
        footnotes.append(
            f"In no column, for want of an arm or a cluster: {counts.unassigned_count:,}."
        )
    if (counts.stages["given"].groupby("cluster").group.nunique() > 1).any():
        footnotes.append(
            f"{flow_counts.labels.get_heading(flow_counts.treatment)} varies within "
            f"{flow_counts.labels.clusters}, which count in each arm that they have. If it changes "
            "by period, fit with period= to count them by sequence."
        )
    return footnotes


def _format_plural(count: int, plural: str) -> str:
    """The user's word has no singular that we know of."""
    if count != 1:
        return f"{count:,} {plural}"
    singulars = {"people": "person"} | {
        f"{noun}s": noun for noun in ("cluster", "participant", "observation", "record")
    }
    return f"1 {singulars[plural]}" if plural in singulars else f"1 of the {plural}"


def _format_reasons(reasons: ReasonCounts) -> list[str]:
    return [f" {reason}: {count:,}" for reason, count in reasons.items()]


def _build_boxes(
    flow_counts: _FlowCounts, reasons: list[dict[str, ReasonCounts]]
) -> list[list[list[str]]]:
    boxes = []
    for k, name in enumerate(flow_counts.names):
        allocated, observed, analysed = (
            flow_counts.get_statistics(k, stage) for stage in _STAGE_HEADINGS
        )
        counts = [
            flow_counts.format_counts(row["clusters"], row["people"])
            for row in (allocated, observed, analysed)
        ]
        nouns, losses = (
            {"clusters": flow_counts.labels.clusters, "people": flow_counts.people_noun},
            [],
        )
        for unit, count in flow_counts.lost_counts[k].items():
            lines = [
                f"Lost: {_format_plural(count, nouns[unit])}",
                *_format_reasons(reasons[k].get(unit, {})),
            ]
            losses += lines * bool(count)
        if flow_counts.is_by_sequence:
            boxes.append([[name, *counts[0]], [], ["Analysed", *counts[2], *losses]])
            continue
        visits = [
            f" {visit}: {visit_counts[k]:,}"
            for visit, visit_counts in flow_counts.visit_counts.items()
        ]
        visits = ["With an outcome at", *visits] * (0 < len(visits) <= _MAX_BOX_VISITS)
        rows = [f"{analysed['observations']:,} observations"] if flow_counts.is_by_person else []
        boxes.append(
            [
                [f"Allocated to {name}", *counts[0], *_format_sizes(allocated)],
                ["Followed up", *counts[1], *visits, *(losses or ["Lost: none"])],
                ["Analysed", *counts[2], *rows, *_format_sizes(analysed)],
            ]
        )
    return boxes


def _format_sizes(row: dict[Any, Any]) -> list[str]:
    mean, sd = format_fixed(row["size_mean"], 1), format_fixed(row["size_sd"], 1)
    low, high = format_fixed(row["size_min"], 0), format_fixed(row["size_max"], 0)
    return [f"Mean size {mean} (SD {sd})", f"Range {low} to {high}"] * bool(row["clusters"])


def _build_period_grid(flow_counts: _FlowCounts) -> PeriodGrid | None:
    census, sequences = flow_counts.census, flow_counts.census.sequences
    if sequences is None or not flow_counts.is_by_sequence:
        return None
    arm_indices, cells, arms = (
        np.array([*map(census.arms.index, sequences.arms.levels), -1]),
        [],
        [],
    )
    for _, _, groups in flow_counts.columns:
        observed = census.stages["observed"]
        periods = observed[observed.group.isin(groups)].groupby("period")
        clusters, rows = periods.cluster.nunique(), periods.n.sum()
        cells.append(
            [
                f"{clusters[j]:,}\n{rows[j]:,}" if j in rows else "–"
                for j in range(len(census.periods.values))
            ]
        )
        schedules = sequences.schedule[groups]
        arms.append(
            arm_indices[np.where((schedules == schedules[0]).all(0), schedules[0], -1)].tolist()
        )
    return PeriodGrid(
        flow_counts.labels.get_heading(census.periods.name or "Period"),
        [*map(format_level, census.periods.values)],
        cells,
        arms,
        flow_counts.conditions,
        f"Each period shows the {flow_counts.labels.clusters} (above) and {flow_counts.row_noun} "
        "(below) that had an outcome.",
    )


def _read_reasons(entries: Any, argument: str) -> ReasonCounts:
    if not isinstance(entries, Mapping):
        raise DataError(
            f"{argument}: give a mapping from reasons to counts, such as {{'Moved': 4}}."
        )
    for reason, count in entries.items():
        if isinstance(count, bool) or not isinstance(count, Real) or count < 0 or count % 1:
            raise DataError(
                f"{argument}: {format_value(reason)} has {count!r}, which is not a count. Give a "
                "whole number, 0 or more."
            )
    return {to_single_line(reason): int(count) for reason, count in entries.items()}


def _read_reasons_by_unit(
    entries: Any, argument: str, default_unit: str
) -> dict[str, ReasonCounts]:
    """Reasons alone are of the `default_unit` unit."""
    if isinstance(entries, Mapping) and any(isinstance(v, Mapping) for v in entries.values()):
        for key in (key for key in entries if key not in _UNITS):
            raise DataError(f"{argument}: {format_value(key)} is neither 'clusters' nor 'people'.")
        return {unit: _read_reasons(entries[unit], argument) for unit in _UNITS if unit in entries}
    return {default_unit: _read_reasons(entries, argument)}


def _read_excluded(excluded: Any) -> dict[str, ReasonCounts]:
    return {} if excluded is None else _read_reasons_by_unit(excluded, "excluded", "clusters")


def _read_lost(
    lost: Any, keys: Sequence[Any], names: Sequence[str], totals: Sequence[dict[str, int]]
) -> list[dict[str, ReasonCounts]]:
    """Each group's reasons, which must fit in the losses that the data show."""
    by_column: list[dict[str, ReasonCounts]] = [{} for _ in names]
    if not isinstance(lost, Mapping | None):
        raise DataError("lost: give each arm's reasons, such as {'Control': {'Moved': 4}}.")
    for key, entries in resolve_keys([*keys, *names], lost or {}, "lost").items():
        if key not in names and key not in keys:
            raise DataError(
                f"lost: the flow has no column {format_value(key)}. {suggest_name(key, names)}"
            )
        k = names.index(key) if key in names else keys.index(key)
        if by_column[k]:
            raise DataError(f"lost: {names[k]!r} is given twice. Keep one of its entries.")
        by_column[k] = _read_reasons_by_unit(entries, "lost", "people")
        for unit, reasons in by_column[k].items():
            if (unexplained_count := totals[k][unit] - sum(reasons.values())) < 0:
                raise DataError(
                    f"lost: the reasons in {names[k]!r} add up to {sum(reasons.values()):,} {unit}"
                    f", but the data show {totals[k][unit]:,} without an outcome. Correct the "
                    f"counts, or give the lost {unit} rows with a missing outcome."
                )
            if unexplained_count:
                reasons["Reason not given"] = reasons.get("Reason not given", 0) + unexplained_count
    return by_column
