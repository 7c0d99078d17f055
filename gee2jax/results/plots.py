"""The plots of a fit and of a sensitivity analysis."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from gee2jax.data.table import ClusterTable
from gee2jax.errors import DataError, check_choice, warn
from gee2jax.formula.parsing import parse_two_sided
from gee2jax.postestimation import participation
from gee2jax.postestimation.means import compute_row_moments, iterate_predictors
from gee2jax.postestimation.participation import get_input_table
from gee2jax.postestimation.record import FitRecord
from gee2jax.postestimation.variance_components import get_pair_classes
from gee2jax.reporting.figures import (
    COLORS,
    MAX_PERIOD_TICKS,
    add_legend,
    create_panels,
    draw_intervals,
    escape_label,
    get_color,
    plot_exposure_curve,
    plot_weight_histograms,
    resize_to_labels,
)
from gee2jax.reporting.formatting import Labels, capitalize_label, format_level
from gee2jax.results.summary import build_headline_tables, get_arm_labels, subsample_rows
from gee2jax.trial.periods import Periods

if TYPE_CHECKING:
    from gee2jax.results.fit import Fit
    from gee2jax.results.sensitivity import Sensitivity

_MAX_PANELS = 12
_TITLES = {
    "weights": "Weights for missing",
    "traces": "Chains for",
    "influence": "Clusters' influence on the model of",
    "residuals": "Clusters' residuals for",
}
_MAX_CLUSTER_LABELS = 40

_MARKERS = "o^sDvP"
_MAX_RESIDUAL_TICKS = 12
_SHIFT_UNITS = {"logit": "log odds", "log": "log mean", "identity": "mean"}


def plot_fit(fit: "Fit", kind: str, level: float) -> Any:
    without_intervals = {
        "weights": _plot_weights,
        "traces": _plot_traces,
        "influence": _plot_influence,
        "design": _plot_design,
    }
    without_intervals["residuals"] = _plot_residuals
    with_intervals = {
        "estimates": _plot_estimates,
        "decay": _plot_decay,
        "exposure_time": _plot_exposure_time,
    }
    check_choice("plot", kind, (*with_intervals, *without_intervals))
    figure = (
        without_intervals[kind](fit)
        if kind in without_intervals
        else with_intervals[kind](fit, level)
    )
    outcome = Labels.from_design(fit._record.study.design).get_label(
        parse_two_sided(fit.formula)[0].strip("` ")
    )
    figure.suptitle(escape_label(f"{_TITLES.get(kind, 'Outcome:')} {outcome}"), x=0.01, ha="left")
    figure.set_figheight(figure.get_figheight() + 0.3)
    return resize_to_labels(figure)


def _get_arm_names(fit: "Fit") -> list[str]:
    study = fit._record.study
    if study.arms is None or not (study.design.arms or study.design.labels):
        return get_arm_labels(fit._record)
    return Labels.from_design(study.design).get_arm_names(study.arms.name, study.arms.levels)


def _apply_labels(fit: "Fit", label: str) -> str:
    """A row's label from the summary, with the trial's words for its arms and columns."""
    study = fit._record.study
    labels, arms = Labels.from_design(study.design), study.treatment
    if arms is not None and (labels.arms or labels.columns):
        for level, name in zip(
            arms.levels, labels.get_arm_names(arms.name, arms.levels), strict=True
        ):
            label = name.join(
                re.split(rf"(?<![^ ]){re.escape(f'{arms.name} = {level}')}(?=,|$)", label)
            )
    return labels.format_pair_class(label)


def _plot_estimates(fit: "Fit", level: float) -> Any:
    tables, tidy = build_headline_tables(fit, level), fit.tidy(level)
    tables = {
        key: rows.rename(lambda label: _apply_labels(fit, label)) for key, rows in tables.items()
    }
    family = fit._stage_model.family
    noun = "Risk" if family.distribution.binary else "Mean"
    panel_contents: list[tuple[Any, str, float | None]] = []
    if (effects := tables.get("effect")) is not None and fit._record.study.categories:
        is_probability = effects.index.str.startswith("P(")
        panel_contents += [
            (effects[is_probability], "Probability", None),
            (effects[~is_probability], "Odds ratio", 1.0),
        ]
    elif effects is not None:
        means = effects[effects.index.str.startswith("mean")].rename(
            lambda label: label.removeprefix("mean, ")
        )
        differences = effects[effects.index.str.startswith("difference")].set_axis(means.index[1:])
        panel_contents += [
            (means, noun, None),
            (differences, f"{noun} difference from {means.index[0]}", 0.0),
        ]
    else:
        coefficients = tidy[tidy.part == "mean"].set_index("term")
        panel_contents.append((coefficients, f"Coefficients, {family.link} scale", 0.0))
    if "ICC" in tables:
        panel_contents.append((subsample_rows(tables["ICC"]), "ICC", 0.0))
    row_count = max(len(table) for table, _, _ in panel_contents)
    label_length = max(len(label) for table, _, _ in panel_contents for label in table.index)
    figure, axes = create_panels(
        len(panel_contents), 1.3 + 0.35 * row_count, width=3 + 0.11 * label_length
    )
    for panel, (table, title, null) in zip(axes, panel_contents, strict=True):
        draw_intervals(panel, table, title, null)
    figure.supxlabel(f"Estimates with {100 * level:g}% intervals", fontsize="medium")
    return figure


def _get_cluster_arms(fit: "Fit") -> np.ndarray:
    study = fit._record.study
    return (
        np.zeros(len(study.table.ids), int)
        if study.arms is None
        else study.arms.get_cluster_codes(study.table)
    )


def _plot_weights(fit: "Fit") -> Any:
    record = fit._record
    arm = _get_cluster_arms(fit)[record.study.table.cluster]
    groups = {
        label: record.weights[record.study.is_observed & (arm == k)]
        for k, label in enumerate(_get_arm_names(fit))
    }
    return plot_weight_histograms(groups, "Observed outcomes")


def _plot_traces(fit: "Fit") -> Any:
    traces, params = fit.diagnostics.traces, fit.params.iloc[:_MAX_PANELS]
    if traces is None:
        raise DataError(
            "plot: the marginal model was solved without chains, so it has no traces. Use "
            "solver=gee2jax.Stochastic()."
        )
    figure, axes = create_panels(
        len(params), 2.4, columns=2 if len(params) == 4 else 3, sharex=True
    )
    model = fit._stage_model
    scales = {"mean": f"{model.family.link} mean", "icc": f"{model.designs.icc_link} ICC"}
    scales["scale"] = "1/theta" if model.estimates_theta else "log scale"
    chains = fit._record.solutions[-1].chains
    assert chains is not None
    converged = chains.converged
    margins = 0.1 * np.sqrt(
        fit._estimates.compute_covariance().diagonal()
    )  # rounding must not fill a panel
    for k, (panel, ((part, term), estimate)) in enumerate(zip(axes, params.items(), strict=True)):
        panel.plot(traces[converged, :, k].T, color=get_color(0), linewidth=0.6, alpha=0.5)
        panel.axhline(estimate, color="black", linewidth=1)
        low, high = panel.get_ylim()
        panel.set_ylim(min(low, estimate - margins[k]), max(high, estimate + margins[k]))
        panel.ticklabel_format(useOffset=False)
        panel.plot(traces[~converged, :, k].T, color=get_color(1), linewidth=0.8)
        panel.set_title(escape_label(f"{scales.get(part, part)}: {term}"), loc="left")
    figure.supxlabel("Step of each chain; the line is the estimate", fontsize="medium")
    return figure


def _plot_influence(fit: "Fit") -> Any:
    influence, arm = fit.influence().iloc[:, :_MAX_PANELS], _get_cluster_arms(fit)
    sizes, count = fit._record.study.sizes, influence.shape[1]
    labels = _get_arm_names(fit)
    figure, axes = create_panels(
        count, 2.6, columns=2 if count == 4 else 3, sharex=True, sharey=True
    )
    for panel, ((part, term), values) in zip(axes, influence.items(), strict=True):
        panel.axhline(0, color="0.6", linewidth=1)
        for index in range(len(labels)):
            panel.plot(
                sizes[arm == index],
                values[arm == index],
                "o",
                markersize=4,
                color=get_color(index),
            )
        largest = int(np.abs(values.to_numpy()).argmax())
        is_right = 2 * sizes[largest] > sizes.min() + sizes.max()
        panel.annotate(
            escape_label(values.index[largest]),
            (sizes[largest], values.iloc[largest]),
            xytext=(-4 if is_right else 4, 2),
            ha="right" if is_right else "left",
            textcoords="offset points",
        )
        panel.set_title(escape_label(f"{part}: {term}"), loc="left")
    add_legend(figure, axes[0].lines[1:], labels, loc="outside right upper")
    figure.supxlabel("Cluster size", fontsize="medium")
    figure.supylabel("Influence, in standard errors", fontsize="medium")
    return figure


def _plot_design(fit: "Fit") -> Any:
    """Clusters by periods, coloured by treatment. A cell without an observed outcome stands out."""
    study = fit._record.study
    if study.treatment is None:
        raise DataError("plot: the design needs the treatment. Fit again with treatment=.")
    sequences, table, labels = study.sequences, study.table, Labels.from_design(study.design)
    if not sequences.is_ordered:
        warn([f"The periods may be drawn out of order: {sequences.unordered_message}"])
    full_table, rows = table.subset_of or (table, slice(None))
    counts = np.zeros(sequences.cells.shape)
    np.add.at(
        counts,
        (full_table.cluster[rows], sequences.get_period_codes(table)),
        study.count_members(study.is_observed),
    )
    order = np.argsort(sequences.sequence, kind="stable")[(sequences.sequence < 0).sum() :]
    cells, counts, arms = sequences.cells[order], counts[order], sequences.arms
    cluster_count, period_count = cells.shape
    height, width = (
        1.5 + 0.24 * min(cluster_count, _MAX_CLUSTER_LABELS),
        3.5 + 0.45 * min(period_count, MAX_PERIOD_TICKS),
    )
    figure, (axes,) = create_panels(1, height, width=width)

    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    colors = [get_color(k - (k > arms.reference)) for k in range(len(arms.levels))]
    colors[arms.reference] = "0.8"
    axes.pcolormesh(
        np.arange(period_count + 1) - 0.5,
        np.arange(cluster_count + 1) - 0.5,
        np.ma.masked_less(cells, 0),
        cmap=ListedColormap(colors),
        vmin=-0.5,
        vmax=len(colors) - 0.5,
        edgecolors="white" if cluster_count <= _MAX_CLUSTER_LABELS else "none",
    )
    handles: list[Any] = [
        Patch(color=color, label=name)
        for color, name in zip(colors, labels.get_arm_names(arms.name, arms.levels), strict=True)
    ]
    if (cells < 0).any():
        handles.append(Patch(facecolor="white", edgecolor="0.6", label="no rows"))
    if len(empty_cells := np.argwhere((cells >= 0) & (counts == 0))):
        handles += axes.plot(
            *empty_cells.T[::-1], "x", color="black", markersize=5, label="no outcomes"
        )
    if shows_counts := cluster_count <= _MAX_CLUSTER_LABELS and period_count <= MAX_PERIOD_TICKS:
        for i, j in np.argwhere(counts > 0):
            text_color = "black" if cells[i, j] == arms.reference else "white"
            axes.text(
                j, i, f"{counts[i, j]:,.0f}", ha="center", va="center", size=8, color=text_color
            )
    names = [
        str(period).removesuffix(" 00:00:00").removesuffix(".0") for period in sequences.periods
    ]
    ticks, is_rotated = (
        range(0, period_count, -(-period_count // MAX_PERIOD_TICKS)),
        max(map(len, names)) > 4,
    )
    rotation = {"rotation": 45, "ha": "right"} if is_rotated else {}
    axes.set_xticks(ticks, [escape_label(names[k]) for k in ticks], **rotation)
    ids = sequences.ids[order] if cluster_count <= _MAX_CLUSTER_LABELS else []
    axes.set_yticks(range(len(ids)), map(escape_label, ids))
    axes.set(
        xlabel=escape_label(capitalize_label(labels.columns.get(study.period, "Period"))),
        ylabel="Cluster",
        ylim=(cluster_count - 0.5, -0.5),
    )
    axes.set_title("Observed outcomes" if shows_counts else "Design", loc="left")
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)
    add_legend(
        figure, handles, [handle.get_label() for handle in handles], loc="outside right upper"
    )
    return figure


def _plot_decay(fit: "Fit", level: float) -> Any:
    """The ICC against the gap: a line for each group of clusters and each other class of pairs."""
    terms = (
        get_pair_classes(fit._record, -1).terms if fit._stage_model.designs.has_pair_classes else ()
    )
    if not (gaps := [term for term in terms if term.helper == "gap"]):
        raise DataError(
            "plot: this fit's ICC does not depend on a gap. Fit it with icc='~ gap(period)' and "
            "icc_link='log' or, for an ICC at each gap, with icc='~ C(gap(period))'."
        )
    table, gap, labels = fit.icc(level), gaps[0], Labels.from_design(fit._record.study.design)
    group_columns = [
        name for name in table.columns[: table.columns.get_loc("icc")] if name != gap.name
    ]
    lines = list(table.groupby(group_columns, observed=True)) if group_columns else [((), table)]
    if len(lines) > len(COLORS):
        raise DataError(
            f"plot: the icc formula gives {len(lines):,} lines, and {len(COLORS)} can be told "
            "apart. Draw those that you want from fit.icc()."
        )
    figure, (axes,) = create_panels(1, 3.4, width=5.2)
    axes.axhline(0, color="0.6", linewidth=1)
    for index, (values, group_rows) in enumerate(lines):
        label = ", ".join(
            f"{labels.get_label(name)} = {value}"
            for name, value in zip(group_columns, values, strict=True)
        )
        style = {"color": get_color(index)}
        axes.fill_between(
            group_rows[gap.name],
            group_rows.conf_low,
            group_rows.conf_high,
            alpha=0.15,
            lw=0,
            **style,
        )
        axes.plot(group_rows[gap.name], group_rows.icc, "o-", markersize=4, label=label, **style)
    if len(ticks := table[gap.name].unique()) <= MAX_PERIOD_TICKS:
        axes.set_xticks(ticks)
    axes.set(xlabel=escape_label(f"Gap in {labels.get_label(gap.columns[0])}"), ylabel="ICC")
    axes.set_title(f"ICC by gap, with {100 * level:g}% intervals", loc="left")
    if group_columns:
        add_legend(axes, axes.lines[1:], [line.get_label() for line in axes.lines[1:]])
    return figure


def _plot_exposure_time(fit: "Fit", level: float) -> Any:
    """The effect against the time since a cluster's treatment started."""
    study = fit._record.study
    if not study.exposure_times:
        raise DataError(
            "plot: this fit's effect does not depend on the time on treatment. Fit it with "
            "C(exposure_time()) in the formula."
        )
    table = fit.effects(level, by="exposure_time")
    available_effects = set(table["effect"])
    is_rate = "exposure" in table.attrs
    effect = next(
        name
        for name in ("ratio" if is_rate else "difference", "odds ratio")
        if name in available_effects
    )
    return plot_exposure_curve(
        table, effect, Labels.from_design(study.design), study.model_family.distribution.binary
    )


def _compute_fitted_means(record: FitRecord) -> np.ndarray:
    """Each row's fitted mean. An ordinal outcome's is its expected place among the categories."""
    study = record.study
    rows, means = np.arange(len(study.table)), np.zeros(len(study.table))
    for cut in range(len(study.cuts) or 1):
        for chunk, _, eta in iterate_predictors(
            record, study.marginal.mean, study.offset, rows, cut=cut
        ):
            means[chunk] += compute_row_moments(record, eta)[0]
    return means


def _get_allocated_arms(fit: "Fit", labels: Labels) -> tuple[np.ndarray, list[str]]:
    """Each cluster's allocated arm and the arms' names, or one group if clusters have no arm."""
    study = fit._record.study
    if (arms := study.arms) is not None:
        return arms.get_cluster_codes(study.table), labels.get_arm_names(arms.name, arms.levels)
    sequences = (
        None if study.switching is None else participation.find_sequences(fit, study.switching.name)
    )
    allocated = None if sequences is None else participation.find_allocated_arms(sequences)
    if sequences is None or not allocated or None in allocated:
        return np.zeros(len(study.table.ids), int), ["All"]
    arms, arm_indices = (
        sequences.arms,
        np.array([*map(sequences.arms.levels.index, allocated)]),
    )
    return arm_indices[sequences.get_cluster_codes(study.table)], labels.get_arm_names(
        arms.name, arms.levels
    )


def _plot_residuals(fit: "Fit") -> Any:
    """Each cluster's mean residual: against its size, and by fitted mean or by period."""
    get_input_table(fit, "plot")
    study, labels = fit._record.study, Labels.from_design(fit._record.study.design)
    table, fitted_means, member_counts = (
        study.table,
        _compute_fitted_means(fit._record),
        study.count_members(study.is_observed),
    )
    residuals = member_counts * np.nan_to_num(study.y - fitted_means)
    sizes = table.sum_by_cluster(member_counts)
    has_outcomes, sizes = sizes > 0, sizes.clip(1e-300)
    mean_residuals, (arm, names) = (
        table.sum_by_cluster(residuals) / sizes,
        _get_allocated_arms(fit, labels),
    )
    figure, (left, right) = create_panels(2, 3.2, width=3.4, sharey=True)
    periods = participation.get_periods(fit)
    by_period = len(periods.values) > 1
    for axes, x in (
        (left, sizes),
        (right, table.sum_by_cluster(member_counts * fitted_means) / sizes),
    )[: 2 - by_period]:
        for k in range(len(names)):
            style = {"color": get_color(k), "markersize": 4, "alpha": 0.75}
            is_plotted = has_outcomes & (arm == k)
            axes.plot(
                x[is_plotted], mean_residuals[is_plotted], _MARKERS[k % len(_MARKERS)], **style
            )
    if len(names) > 1:
        add_legend(figure, left.lines, names, loc="outside lower center", ncols=min(len(names), 3))
    right.locator_params(axis="x", nbins=4)
    if by_period:
        _draw_residuals_by_period(right, periods, table, residuals, member_counts, arm)
    for axes in (left, right):
        axes.axhline(0, color="0.4", linewidth=1)
    unit = "categories" if study.categories else "observed less fitted"
    left.set(xlabel="Outcomes observed in the cluster", ylabel=f"Mean residual ({unit})")
    left.locator_params(axis="x", nbins=4, integer=True)
    left.xaxis.set_major_formatter("{x:,.0f}")
    right.set_xlabel(
        escape_label(labels.get_heading(periods.name or "Time"))
        if by_period
        else "Mean fitted value"
    )
    return figure


def _draw_residuals_by_period(
    axes: Any, periods: Periods, table: ClusterTable, residuals: Any, member_counts: Any, arm: Any
) -> None:
    """A line for each cluster, broken where it has no outcome."""
    from matplotlib.collections import LineCollection

    period_count, period = len(periods.values), periods.get_row_codes(table)
    cell, has_period = table.cluster * period_count + period, period >= 0
    total, n = (
        np.bincount(cell[has_period], v[has_period], len(arm) * period_count)
        for v in (residuals, member_counts)
    )
    means = (total / np.where(n > 0, n, np.nan)).reshape(-1, period_count)
    points = np.stack([np.broadcast_to(np.arange(period_count), means.shape), means], -1)
    style = {"colors": [*map(get_color, arm)], "alpha": min(0.7, 4 / len(arm) ** 0.5)}
    axes.add_collection(LineCollection(list(points), linewidths=0.7, **style))
    axes.autoscale_view()
    ticks = range(0, period_count, -(-period_count // _MAX_RESIDUAL_TICKS))
    names = [escape_label(format_level(periods.values[k])) for k in ticks]
    rotation = {"rotation": 45, "ha": "right"} if sum(map(len, names)) > 30 else {}
    axes.set_xticks(ticks, names, **rotation)


def plot_sensitivity(result: "Sensitivity", level: float, effect: str) -> Any:
    compared, varying = result._list_compared_arms(effect), result._varying_axes
    if len(varying) not in (1, 2):
        raise DataError(
            f"plot: δ varies along {len(varying)} lists, and a plot shows one or two. Give one "
            "list, or a list for each of two arms."
        )
    arms, labels = result._arms, Labels.from_design(result._fit._record.study.design)
    outcome = labels.get_label(result._fit._record.outcome_name)
    is_risk = result.scale == "logit"
    figure, axes = create_panels(len(compared), 4.4, columns=2, width=6.0)
    axis_labels = [
        escape_label(
            f"δ: shift in the {_SHIFT_UNITS[result.scale]} of the missing, {result._label(axis)}"
        )
        for axis in varying
    ]
    held = f"\nδ held at {result._held_shifts_text}" * bool(result._held_shifts_text)
    origin = "No shift in these two" if held else "Missing at random"
    for panel, arm in zip(axes, compared, strict=True):
        rows = result._select_effect_rows(result._get_effects_table(level), effect, arm)
        estimates = rows[["estimate", "conf_low", "conf_high"]].to_numpy().T
        estimates = estimates.reshape(3, *(len(axis.values) for axis in varying))
        values: list[np.ndarray] = []
        for k, axis in enumerate(varying):
            ascending, indices = np.unique(axis.values, return_index=True)
            estimates, values = estimates.take(indices, k + 1), [*values, ascending]
        null = result._get_null(effect)
        scale = f"risk {effect}" if is_risk and effect != "odds ratio" else effect
        name = f"{scale.capitalize()} {'in' if effect == 'difference' else 'of'} {outcome}"
        if len(varying) == 1:
            crossings = result._find_crossings(varying[0], effect, arm, level)
            _draw_tipping_curve(panel, values[0], estimates, null, crossings)
            panel.set_ylabel(escape_label(f"{name}, with {100 * level:g}% interval"))
        else:
            _draw_tipping_contours(panel, values, estimates, null, name, level, origin)
            panel.set_ylabel(axis_labels[1])
        panel.set_xlabel(axis_labels[0])
        pair = [arm, arms.levels[arms.reference]]
        names = (
            labels.get_arm_names(arms.name, pair)
            if labels.arms
            else [f"{arms.name} = {arm}", pair[1]]
        )
        panel.set_title(escape_label(f"{names[0]} against {names[1]}{held}"), loc="left")
    return resize_to_labels(figure)


def _draw_tipping_curve(
    axes: Any, deltas: Any, estimates: Any, null: float, crossings: Any
) -> None:
    axes.axhline(null, color="0.6", linewidth=1, linestyle="--")
    axes.fill_between(deltas, *estimates[1:], color=get_color(0), alpha=0.2, linewidth=0)
    axes.plot(deltas, estimates[0], color=get_color(0))
    for index, (delta, _) in enumerate(crossings):
        axes.axvline(delta, color=get_color(1), linewidth=1)
        axes.annotate(
            f"tipping point, {delta:.3g}",
            (delta, 0.97 - 0.06 * index),
            xycoords=axes.get_xaxis_transform(),
            xytext=(4 if delta < deltas[[0, -1]].mean() else -4, 0),
            textcoords="offset points",
            ha="left" if delta < deltas[[0, -1]].mean() else "right",
            va="top",
            color=get_color(1),
        )


def _draw_tipping_contours(
    axes: Any, deltas: Any, estimates: Any, null: float, name: str, level: float, origin: str
) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    estimate, low, high = np.ma.masked_invalid(estimates.mT)
    for margin in (low - null, null - high):
        if margin.max() > 0:
            axes.contourf(*deltas, margin, [0, np.inf], colors=[get_color(0)], alpha=0.2)
        if margin.min() < 0 < margin.max():
            axes.contour(*deltas, margin, [0], colors=[get_color(1)], linewidths=2)
    lines = axes.contour(*deltas, estimate, colors="0.3", linewidths=0.8, linestyles="solid")
    axes.clabel(lines, fontsize="small")
    limits = axes.axis()
    axes.plot(
        0, 0, "o", color="black", clip_on=all(values[0] > 0 or values[-1] < 0 for values in deltas)
    )
    axes.axis(limits)
    handles = {
        name: Line2D([], [], color="0.3", linewidth=0.8),
        f"{100 * level:g}% interval excludes {null:g}": Patch(color=get_color(0), alpha=0.2),
        "Tipping points": Line2D([], [], color=get_color(1), linewidth=2),
        origin: Line2D([], [], color="black", marker="o", linestyle=""),
    }
    # Figure-level, so that a label of several lines cannot run into it. The panels share it.
    location = {"loc": "outside lower center"}
    axes.figure.legends.clear()
    add_legend(axes.figure, handles.values(), handles, ncols=2, fontsize="small", **location)
