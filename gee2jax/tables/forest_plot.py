"""`tables.forest`: a forest plot over outcomes, estimators or subgroups."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from gee2jax.errors import DataError, check_between, check_choice
from gee2jax.postestimation.margins import ARM_LEVEL_EFFECTS
from gee2jax.postestimation.outcome_scale import choose_exposure_units, format_rate_unit
from gee2jax.reporting.figures import (
    add_legend,
    compute_ratio_ticks,
    create_panels,
    escape_label,
    get_color,
    resize_to_labels,
    wrap_label,
)
from gee2jax.reporting.formatting import (
    Labels,
    format_effect,
    format_effect_heading,
    format_p_value,
    join_phrases,
    to_single_line,
    wrap_text,
)
from gee2jax.results.many import ManyFits
from gee2jax.tables.analysis import (
    EFFECTS,
    OutcomeAnalysis,
    analyze_outcome,
    format_events,
    scale_difference,
)
from gee2jax.tables.outcome_results import OutcomeFamily, analyze_family
from gee2jax.tables.plan import read_plan

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_REQUIRED_COLUMNS = ["effect", "arm", "estimate", "std_error", "conf_low", "conf_high"]
MAX_FOREST_ROWS, _MAX_PANEL_ROWS = 24, 50
"""The rows that fit on a page, with and without their printed numbers."""
_LABEL_CHARACTERS = 34
"""The characters on one line of a row's label."""
_ROW_INCHES, _GAP_INCHES, _AXIS_INCHES = 0.3, 0.2, 2.6  # inches


class _ForestRow(NamedTuple):
    label: str
    counts: list[str]
    row: Any = None
    p_interaction: str = ""


class ForestEntry(NamedTuple):
    """One entry of the plot, as a table of effects with a column for each subgroup variable."""

    label: str | None
    table: pd.DataFrame
    outcome: str
    kind: str
    """What an arm's mean is: a risk, a rate or a mean."""
    treatment: str
    labels: Labels
    exposure: str | None = None
    exposure_units: int = 1

    @property
    def arms(self) -> list[Any]:
        """The reference comes first: it is the one arm without a contrast, in any order of rows."""
        arms = list(dict.fromkeys(self.table["arm"]))
        compared = set(self.table["arm"][~self.table["effect"].isin(ARM_LEVEL_EFFECTS)])
        references = [arm for arm in arms if arm not in compared]
        if len(references) != 1 or references[0] != self.table.attrs.get(
            "reference", references[0]
        ):
            raise DataError(
                "forest: the table does not show its reference, the one arm with a mean and no "
                "contrast. Keep the reference's rows, and keep or drop another arm's rows together."
            )
        return references + [arm for arm in arms if arm in compared]

    @property
    def by(self) -> list[str]:
        return list(self.table.columns[: self.table.columns.get_loc("effect")])


def forest(
    fits: Any,
    level: float = 0.95,
    *,
    effect: str | None = None,
    treatment: str | None = None,
    arms: Mapping[Any, str] | None = None,
    outcome: str | None = None,
    better: str | None = None,
    adjust: str = "holm",
) -> "Figure":
    """A forest plot, with each arm's counts and the estimates printed beside it.

    Args:
        fits: A mapping from labels to fits, pooled fits or tables from `effects(by=...)`. Or one
            of these, a list of fits, or what `gee2_many` returns.
        level: The confidence level. A table must have been computed at it.
        effect: `"difference"`, `"ratio"` or `"odds ratio"`. The default is the ratio if every
            entry has one, and otherwise the difference, or the odds ratio.
        treatment: The arms' column, if the fits were not told it.
        arms: A heading for each arm, such as `{0: "Usual care", 1: "Intervention"}`. The default
            is the `Trial`'s.
        outcome: What the title calls the outcome, in place of its label.
        better: Whether `"higher"` or `"lower"` outcomes are better. Each side of the axis then says
            which arm it favours. Otherwise it says which arm has the higher outcome.
        adjust: For what `gee2_many` returns, `"holm"` or `"fdr"`, as in `ManyFits.effects`.

    Returns:
        A matplotlib figure.

    Examples:
        >>> pupils = gj.datasets.achievement_awards()
        >>> trial = gj.Trial(pupils, cluster="school", treatment="trt")
        >>> fit, arms = gj.gee("bagrut ~ trt", trial), {0: "Control", 1: "Awards"}
        >>> gj.tables.forest(fit, arms=arms, better="higher").axes[0].get_xlabel()
        'Risk ratio against Control (log scale)'
    """
    check_between("level", level, 0, 1)
    if better is not None:
        check_choice("better", better, ("higher", "lower"))
    analyze = partial(analyze_outcome, level=level, treatment=treatment, argument="forest")
    if isinstance(fits, ManyFits):
        family = analyze_family(fits, adjust, analyze, "forest")
        labels = Labels.from_design(family.model.record.study.design, arms)
        return draw_family_forest(family, effect, labels, better)
    inputs: dict[str | None, Any] = {None: fits}
    if not isinstance(fits, pd.DataFrame):
        inputs = {label: e.result for label, e in read_plan({"primary": fits}, "forest").items()}
    entries = [
        build_table_entry(label, item, level, treatment, outcome)
        if isinstance(item, pd.DataFrame)
        else build_fit_entry(label, analyze(item), outcome)
        for label, item in inputs.items()
    ]
    first_labels = next((entry.labels for entry in entries if entry.labels.arms), entries[0].labels)
    labels = replace(first_labels, arm_overrides=Labels.from_design(None, arms).arm_overrides)
    return draw_forest(entries, level, effect, labels, better, has_title=True)


def draw_forest(
    entries: list[ForestEntry],
    level: float,
    effect: str | None,
    labels: Labels,
    better: str | None,
    has_title: bool,
) -> "Figure":
    effect, first = _select_common_effect(entries, effect), entries[0]
    for entry in entries:
        has_same_arms = entry.arms[0] == first.arms[0] and set(entry.arms) == set(first.arms)
        if entry.treatment != first.treatment or not has_same_arms:
            raise DataError(
                f"forest: {first.label!r} compares {first.treatment} = {first.arms}, but "
                f"{entry.label!r} compares {entry.treatment} = {entry.arms}. Give them one "
                "treatment and one reference."
            )
    names = labels.get_arm_names(first.treatment, first.arms)
    exposure_units = max(entry.exposure_units for entry in entries)
    lines = [line for entry in entries for line in _build_rows(entry, effect, first.arms, names)]
    lines = [
        line if line.row is None else line._replace(row=scale_difference(line.row, exposure_units))
        for line in lines
    ]
    kinds = {entry.kind for entry in entries}
    is_binary, outcomes = kinds == {"risk"}, list(dict.fromkeys(entry.outcome for entry in entries))
    scale = format_effect_heading(effect, kinds)
    unit = _get_axis_unit(entries, effect, exposure_units, len(outcomes))
    count_format = " or ".join(sorted({_get_count_format(entry) for entry in entries}))
    left = {"": [_wrap_row_label(line.label) for line in lines]} | {
        f"{wrap_text(name, 14)}\n{count_format}": [line.counts[k] for line in lines]
        for k, name in enumerate(names)
    }
    texts = ["" if line.row is None else format_effect(line.row, is_binary) for line in lines]
    right = {f"{scale}\n({100 * level:g}% CI)": texts}
    right["p for\ninteraction"] = [line.p_interaction for line in lines]
    right["Adjusted p"] = [
        "" if line.row is None else format_p_value(line.row.get("p_adjusted", np.nan))
        for line in lines
    ]
    figure, axes = _create_forest_figure(
        *({k: v for k, v in side.items() if any(v)} for side in (left, right))
    )
    factor = 100 if is_binary and effect == "difference" else 1
    _draw_estimates(axes, [line.row for line in lines], "ratio" in effect, factor)
    pair = [names[0], names[1] if len(names) == 2 else "the row's arm"]
    prefix = "Favours" if better else "Higher with"
    sides = [f"{prefix} {name}" for name in (pair[::-1] if better == "lower" else pair)]
    title = f"Effect on {join_phrases(outcomes)}" if has_title else None
    _add_axis_labels(figure, axes, title, f"{scale} against {names[0]} ({unit})", sides)
    return figure


def draw_family_forest(
    family: OutcomeFamily, effect: str | None, labels: Labels, better: str | None
) -> "Figure":
    """Beyond `MAX_FOREST_ROWS` rows, panels side by side with no printed numbers."""
    model, members = family.model, family.members
    if len(members) * (len(model.arms) - 1) <= MAX_FOREST_ROWS:
        entries = [build_fit_entry(label, member, label) for label, member in members.items()]
        return draw_forest(entries, model.level, effect, labels, better, has_title=False)
    entry, alpha = build_fit_entry("", model), round(1 - model.level, 12)
    effect = _select_common_effect([entry], effect)
    reference, *names = labels.get_arm_names(model.treatment, model.arms)
    rows = {
        label + f", {name}" * (len(names) > 1): scale_difference(
            member.get_contrast(effect, arm), model.exposure_units
        )
        for label, member in members.items()
        for arm, name in zip(model.arms[1:], names, strict=True)
    }
    panel_count = min(-(-len(rows) // _MAX_PANEL_ROWS), 4)
    row_count = -(-len(rows) // panel_count)
    figure, panels = create_panels(panel_count, 1.2 + 0.125 * row_count, width=3.4, sharex=True)
    factor = 100 if model.is_binary and effect == "difference" else 1
    findings = {
        k: factor * r["estimate"] for k, r in enumerate(rows.values()) if r["p_adjusted"] < alpha
    }
    for start, axes in zip(range(0, len(rows), row_count), panels, strict=True):
        _draw_estimates(axes, [*rows.values()], "ratio" in effect, factor, size=3)
        (marks,) = axes.plot([*findings.values()], [*findings], "D", color=get_color(1), ms=4.5)
        shown = [escape_label(label) for label in [*rows][start : start + row_count]]
        axes.set_yticks(range(start, start + len(shown)), shown, size=7.5)
        axes.set_ylim(start + row_count - 0.5, start - 0.5)
    unit = _get_axis_unit([entry], effect, model.exposure_units, len(members))
    label = f"{format_effect_heading(effect, {model.kind})} against {reference} ({unit})"
    label += f"; {better} values favour {join_phrases(names)}" * bool(better)
    figure.supxlabel(escape_label(label), fontsize="medium")
    add_legend(figure, [marks], [f"Adjusted p below {alpha:g}"], loc="outside upper right")
    return resize_to_labels(figure)


def _wrap_row_label(label: str) -> str:
    indent = label[: len(label) - len(label.lstrip())]
    return "\n".join(
        indent + part for part in wrap_text(label.strip(), _LABEL_CHARACTERS).split("\n")
    )


def _get_axis_unit(
    entries: list[ForestEntry], effect: str, exposure_units: int, outcome_count: int
) -> str:
    if "ratio" in effect:
        return "log scale"
    kind, exposure = entries[0].kind, entries[0].labels.get_label(entries[0].exposure)
    if kind == "rate":
        return format_rate_unit(exposure, exposure_units)
    outcome_unit = entries[0].outcome if outcome_count == 1 else "in each outcome's unit"
    return "percentage points" if kind == "risk" else outcome_unit


def _get_count_format(entry: ForestEntry) -> str:
    if "total_exposure" in entry.table:
        return "events/exposure"
    return "events/n" if entry.kind == "risk" else "n"


def build_fit_entry(label: Any, analysis: OutcomeAnalysis, outcome: Any = None) -> ForestEntry:
    table = analysis.effects.filter([*_REQUIRED_COLUMNS, "p_adjusted"]).copy()
    means = table["effect"].isin(ARM_LEVEL_EFFECTS)
    observed = analysis.observed.iloc[[*map(analysis.arms.index, table["arm"][means])]]
    table.loc[means, "n"], table.loc[means, "observed"] = observed.n.values, observed["mean"].values
    if (exposure := analysis.record.exposure) is not None:
        table.loc[means, "total_exposure"] = observed["exposure"].to_numpy()
        table.loc[means, "observed"] = (observed["total"] / observed["exposure"]).to_numpy()
    name = to_single_line(outcome or analysis.labels.get_label(analysis.record.outcome_name))
    fields = analysis.kind, analysis.treatment, analysis.labels, exposure, analysis.exposure_units
    return ForestEntry(to_single_line(label), table, name, *fields)


def build_table_entry(
    label: Any, table: pd.DataFrame, level: float, treatment: str | None, outcome: Any
) -> ForestEntry:
    if (
        any(name not in table for name in _REQUIRED_COLUMNS)
        or not table["effect"].isin(ARM_LEVEL_EFFECTS).any()
    ):
        raise DataError(
            f"forest: give all that effects() returns: the means' rows, and {_REQUIRED_COLUMNS}."
        )
    attrs = table.attrs
    if attrs.get("level", level) != level:
        raise DataError(
            f"forest: the table's intervals are at level={attrs['level']}, not {level}. Pass that "
            "level."
        )
    if not (outcome or attrs.get("outcome")):
        raise DataError("forest: the table does not name its outcome. Give it in outcome=.")
    if not isinstance(attrs.get("treatment", ""), str):
        raise DataError(
            "forest: a factorial trial's factors have different arms. Plot the effects of each "
            "factor separately."
        )
    if treatment not in (None, attrs.get("treatment", treatment)):
        raise DataError(f"forest: the table is about {attrs['treatment']!r}, not {treatment!r}.")
    is_binary = attrs.get("family") == "binomial" or {"mean", "odds ratio"} <= set(table["effect"])
    exposure, treatment = attrs.get("exposure"), treatment or attrs.get("treatment", "arm")
    kind = "risk" if is_binary else "rate" if exposure else "mean"
    labels = Labels(attrs.get("labels", {}), attrs.get("arms", {}), treatment)
    name = to_single_line(outcome or labels.get_label(attrs["outcome"]))
    exposure_units = (
        choose_exposure_units(table["estimate"][table["effect"] == "mean"].max()) if exposure else 1
    )
    label = None if label is None else to_single_line(label)
    entry = ForestEntry(label, table, name, kind, treatment, labels, exposure, exposure_units)
    if table.duplicated(
        [*entry.by, *table.columns.intersection(["effect", "arm", "category"])]
    ).any():
        raise DataError("forest: the table repeats a row. Give each comparison as its own entry.")
    return entry


def _select_common_effect(entries: list[ForestEntry], effect: str | None) -> str:
    available = [set(entry.table["effect"]) for entry in entries]
    if effect is None:
        shared = set.intersection(*available)
        effect = next(
            (e for e in ("ratio", "difference", "odds ratio") if e in shared), "difference"
        )
    check_choice("effect", effect, EFFECTS)
    for entry, names in zip(entries, available, strict=True):
        if effect not in names:
            raise DataError(
                f"forest: {entry.label or entry.outcome!r} has no {effect}. Choose from "
                f"{[name for name in EFFECTS if name in names]}."
            )
    if effect == "difference" and len({(entry.kind, entry.exposure) for entry in entries}) > 1:
        if any(entry.exposure for entry in entries):
            raise DataError(
                "forest: these differences cannot share an axis, since they are not all per unit "
                "of one exposure. Use effect='ratio', or draw a plot of each."
            )
        raise DataError(
            "forest: differences in risk and in a measurement cannot share an axis. Draw a plot of "
            "each."
        )
    return effect


def _build_rows(
    entry: ForestEntry, effect: str, arms: list[Any], names: list[str]
) -> list[_ForestRow]:
    table, by, blank = entry.table, entry.by, [""] * len(names)
    contrasts = table[table["effect"] == effect]
    p = format_p_value(contrasts["p_interaction"].iloc[0]) if "p_interaction" in table else ""
    heading = entry.label or join_phrases([*map(entry.labels.get_heading, by)])
    lines = [_ForestRow(heading, blank, None, p)] * bool(by)
    groups = table.groupby(by, sort=False, observed=True, dropna=False) if by else [((), table)]
    for values, rows in groups:
        group_names = (
            entry.labels.format_group(
                name, v, set(table[name]) == {0, 1} and name != "exposure_time"
            )
            for name, v in zip(by, values, strict=True)
        )
        label = "   " + to_single_line(", ".join(group_names)) if by else entry.label
        means = {r["arm"]: r for r in rows.to_dict("records") if r["effect"] in ARM_LEVEL_EFFECTS}
        counts = [_format_counts(means.get(arm, {}), _get_count_format(entry)) for arm in arms]
        contrast_rows = rows[rows["effect"] == effect].to_dict("records")
        contrast = contrast_rows[0] if len(names) == 2 and contrast_rows else None
        lines.append(_ForestRow(label or entry.outcome, counts, contrast))
        if len(names) > 2:
            indent = "   " * (1 + bool(by))
            lines += [
                _ForestRow(indent + names[arms.index(r["arm"])], blank, r) for r in contrast_rows
            ]
    return lines


def _format_counts(mean: dict[str, Any], count_format: str) -> str:
    if np.isnan(n := mean.get("n", np.nan)):
        return ""
    denominator = mean.get("total_exposure", n)
    total = round(denominator * np.nan_to_num(mean.get("observed", np.nan)), 6)
    return f"{n:,.0f}" if count_format == "n" else format_events(total, denominator)


def _create_forest_figure(
    left: dict[str, list[str]], right: dict[str, list[str]]
) -> tuple[Any, Any]:
    """A figure as wide as its columns of text need, with the axes between them."""
    figure, (axes,) = create_panels(1, 1)
    figure.set_layout_engine("none")
    columns = [*left.items(), *right.items()]
    count, transform = len(columns[0][1]), axes.get_yaxis_transform()
    text_columns = [
        [
            axes.text(
                0, -0.7, escape_label(heading), va="bottom", weight="bold", transform=transform
            ),
            *(
                axes.text(0, y, escape_label(t), va="center", transform=transform)
                for y, t in enumerate(cells)
            ),
        ]
        for heading, cells in columns
    ]
    widths = [
        max(t.get_window_extent().width for t in texts) / figure.dpi + _GAP_INCHES
        for texts in text_columns
    ]
    top = 0.65 + max(texts[0].get_window_extent().height for texts in text_columns) / figure.dpi
    start, pitch = sum(widths[: len(left)]) + _GAP_INCHES, _ROW_INCHES
    if max_line_breaks := max(cell.count("\n") for _, cells in columns for cell in cells):
        pitch = 0.17 * max_line_breaks + 0.25
    width, height = sum(widths) + _AXIS_INCHES + 2 * _GAP_INCHES, top + pitch * count + 0.7
    figure.set_size_inches(width, height)
    axes.set_position((start / width, 0.7 / height, _AXIS_INCHES / width, pitch * count / height))
    axes.set(ylim=(count - 0.4, -0.6), yticks=[])
    axes.spines["left"].set_visible(False)
    for k, texts in enumerate(text_columns):
        edge = (
            sum(widths[: k + 1]) + (_AXIS_INCHES + _GAP_INCHES) * (k >= len(left))
            if k
            else _GAP_INCHES / 2
        )
        for text in texts:
            text.set(x=(edge - start) / _AXIS_INCHES, ha="right" if k else "left")
    return figure, axes


def _add_axis_labels(
    figure: Any, axes: Any, title: str | None, label: str, sides: list[str]
) -> None:
    """Add the title, the axis's label, and the words on each side of the line of no effect."""
    position, (width, initial_height) = axes.get_position(), figure.get_size_inches()
    null = (1.0 if axes.get_xscale() == "log" else 0.0, 0)
    null_fraction = axes.transAxes.inverted().transform(axes.transData.transform(null))[0]
    side_height = 0.0
    for text, sign, fraction in zip(
        sides, (-1, 1), (null_fraction, 1 - null_fraction), strict=True
    ):
        annotation = axes.annotate(
            escape_label(text),
            (null_fraction, 0),
            (6 * sign, -22),
            "axes fraction",
            "offset points",
            ha="right" if sign < 0 else "left",
            va="top",
            size="small",
        )
        side_height = max(side_height, wrap_label(annotation, fraction * _AXIS_INCHES + 1.2))
    axis_label = axes.set_xlabel(escape_label(label), labelpad=22 + 72 * side_height)
    centre = (position.x0 + position.x1) / 2
    bottom_margin = wrap_label(axis_label, 2 * width * min(centre, 1 - centre)) + side_height + 0.2
    title_text = None if title is None else figure.suptitle(escape_label(title), x=0.01, ha="left")
    figure.set_figheight(
        height := initial_height
        + bottom_margin
        + (wrap_label(title_text, width) if title_text else -0.35)
    )
    bottom = (position.y0 * initial_height + bottom_margin) / height
    axes.set_position(
        (position.x0, bottom, position.width, position.height * initial_height / height)
    )
    if title_text:
        title_text.set_y(1 - 0.1 / height)


def _draw_estimates(
    axes: Any, contrasts: list[Any], is_log_scale: bool, factor: float, size: float = 6
) -> None:
    """An end that is far beyond all the others is cut off at the frame, with an arrowhead."""
    rows = [y for y, contrast in enumerate(contrasts) if contrast is not None]
    names = ("estimate", "conf_low", "conf_high")
    values = factor * np.array([[contrasts[y][name] for y in rows] for name in names], float)
    null = 1.0 if is_log_scale else 0.0
    finite_values = values[
        (values > 1e-3) & (values < 1e3) if is_log_scale else np.isfinite(values)
    ]
    is_plottable = np.isfinite(values[0]) & ((values[0] > 0) | (not is_log_scale))
    visible_values = np.concatenate([finite_values, values[0][is_plottable], [null]])
    low, high = (np.log if is_log_scale else np.asarray)(
        [visible_values.min(), visible_values.max()]
    )
    # Each side of no effect keeps room for the words under it.
    low, high = min(low, -0.25 * high), max(high, -0.25 * low)
    margin = 0.06 * (high - low) or 1.0
    limits = (np.exp if is_log_scale else np.asarray)([low - margin, high + margin])
    if is_log_scale:
        axes.set_xscale("log")
        ticks = compute_ratio_ticks(*limits)
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        axes.minorticks_off()
    axes.axvline(null, color="0.6", linewidth=1, linestyle="--")
    ends = values[1:].clip(*limits)
    axes.hlines(rows, *ends, color=get_color(0), linewidth=0.3 * size)
    axes.plot(values[0], rows, "s", color=get_color(0), markersize=size)
    for end, limit_values, marker in zip(ends, values[1:], "<>", strict=True):
        is_clipped = (end != limit_values) & ~np.isnan(limit_values)
        if is_clipped.any():
            points = end[is_clipped], np.array(rows)[is_clipped]
            axes.plot(*points, marker, color=get_color(0), clip_on=False)
    axes.set_xlim(*limits)
