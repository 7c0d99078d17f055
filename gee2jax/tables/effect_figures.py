"""A report's figures of effects. Each `FigureBlock` has its key in `Report.figures` as its name."""

from collections.abc import Mapping

from gee2jax.reporting.blocks import FigureBlock
from gee2jax.reporting.figures import plot_exposure_curve, resize_to_labels
from gee2jax.reporting.formatting import join_phrases
from gee2jax.results.sensitivity import Sensitivity
from gee2jax.tables.analysis import EXPOSURE_TIME_NAME, OutcomeAnalysis
from gee2jax.tables.forest_plot import (
    MAX_FOREST_ROWS,
    ForestEntry,
    build_fit_entry,
    build_table_entry,
    draw_family_forest,
    draw_forest,
)
from gee2jax.tables.outcome_results import OutcomeFamily, OutcomeResults


def _select_plot_effect(analysis: OutcomeAnalysis, effects: list[str]) -> str:
    """That of the table's first effect, except that rates are compared by their ratio."""
    available = analysis.select_effects(effects)
    return "ratio" if analysis.kind == "rate" and "ratio" in available else available[0]


def _format_caption(subject: str, level: float) -> str:
    return (
        f"Effect on {subject}. Points are the model's estimates, and lines are {100 * level:g}% "
        "confidence intervals."
    )


def draw_effect_figures(results: OutcomeResults, better: Mapping[str, str]) -> list[FigureBlock]:
    """A forest plot for the analyses that share an axis, and the curves by time on treatment."""
    plots_by_axis, curves = (
        dict[tuple[str, str | None, object], list[list[ForestEntry]]](),
        [],
    )
    analyses = results.select_roles("primary", "secondary", "sensitivity")
    outcomes = [analysis.record.outcome_name for analysis in analyses.values()]
    for label in sorted(analyses, key=lambda k: outcomes.index(analyses[k].record.outcome_name)):
        analysis = analyses[label]
        labels, level = analysis.labels, analysis.level
        effect = _select_plot_effect(analysis, results.effects)
        subgroup_effect = analysis.get_subgroup_effect(results.effects)
        entries = [build_fit_entry(label, analysis)]
        for breakdown in results.list_breakdowns(label):
            if (table := breakdown.table) is None:
                continue
            if breakdown.column == EXPOSURE_TIME_NAME:
                figure = plot_exposure_curve(table, subgroup_effect, labels, analysis.is_binary)
                figure.axes[0].set_title("", loc="left")
                subject = f"{entries[0].outcome} at each time on treatment"
                caption = _format_caption(subject, level)
                curves.append(
                    FigureBlock(f"time on treatment: {label}", caption, resize_to_labels(figure))
                )
            elif subgroup_effect == effect:
                if breakdown.is_by_visit:
                    table = table[~table[breakdown.column].isin(analysis.baseline_periods)]
                    table = table.drop(columns="p_interaction")
                entry = build_table_entry(
                    None, table, level, analysis.treatment, entries[0].outcome
                )
                entries.append(entry._replace(labels=labels))
        # Differences share an axis only in one unit.
        unit = effect != "difference" or analysis.is_binary or analysis.record.outcome_name
        kind = analysis.kind if effect == "difference" else None
        plots = plots_by_axis.setdefault((effect, kind, unit), [[]])
        if plots[-1] and _count_forest_rows(plots[-1] + entries) > MAX_FOREST_ROWS:
            plots.append([])
        plots[-1] += entries
    forests = list[FigureBlock]()
    for (axis_effect, *_), plots in plots_by_axis.items():
        for entries in plots:
            names = list(dict.fromkeys(entry.outcome for entry in entries))
            subject = join_phrases(names) if len(names) < 4 else f"{len(names)} outcomes"
            caption = f"{_format_caption(subject, level)} The counts are of observed outcomes."
            sides = {better.get(entry.label) for entry in entries if entry.label is not None}
            side = sides.pop() if len(sides) == 1 else None
            figure = draw_forest(entries, level, axis_effect, labels, side, False)
            key = "forest" + f" {len(forests) + 1}" * bool(forests)
            forests.append(FigureBlock(key, caption, figure))
    return forests + curves


def _count_forest_rows(entries: list[ForestEntry]) -> int:
    """About as many as the plot will have: one for each contrast, and one for each heading."""
    groups = [len(e.table[e.by].drop_duplicates()) + 1 if e.by else 1 for e in entries]
    return sum(groups) * (len(entries[0].arms) - 1)


def draw_family_figure(
    key: str, family: OutcomeFamily, effects: list[str], better: str | None
) -> FigureBlock:
    model = family.model
    figure = draw_family_forest(family, _select_plot_effect(model, effects), model.labels, better)
    caption = _format_caption(f"each of {len(family.members):,} outcomes", model.level)
    return FigureBlock(key, f"{caption} The intervals are not adjusted for multiplicity.", figure)


def draw_tipping_figure(
    label: str, result: Sensitivity, analysis: OutcomeAnalysis, effect: str
) -> FigureBlock | None:
    """None unless one or two shifts vary."""
    if len(result._varying_axes) not in (1, 2):
        return None
    outcome = analysis.labels.get_label(analysis.record.outcome_name)
    caption = f"The effect on {outcome} if its missing values are shifted by delta (δ)."
    if len(result._varying_axes) == 1:
        null = "no effect" if result._boundary is None else "the non-inferiority margin"
        caption += f" The band is the {100 * analysis.level:g}% confidence interval, and the "
        caption += f"dashed line is {null}."
    return FigureBlock(
        f"tipping point: {label}", caption, result.plot(analysis.level, effect=effect)
    )
