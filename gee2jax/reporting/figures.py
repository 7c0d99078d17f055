"""Matplotlib helpers, and the figures that several modules draw."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from gee2jax.backend.runtime import ProcessWideSetting
from gee2jax.errors import Gee2Error
from gee2jax.reporting.formatting import (
    Labels,
    capitalize_label,
    get_display_width,
    replace_control_characters,
    wrap_text,
)

COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MAX_PERIOD_TICKS = 16
_MIN_PANEL_INCHES = 3.0  # inches
_MAX_FILL_FRACTION = 0.92
"""Of its room, at most, since a text's length varies with the resolution and the format."""


def _select_truetype_fonts() -> Callable[[], object]:
    from matplotlib import rcParams

    previous, rcParams["pdf.fonttype"] = rcParams["pdf.fonttype"], 42
    return lambda: rcParams.update({"pdf.fonttype": previous})


TRUETYPE_FONTS = ProcessWideSetting(_select_truetype_fonts)
"""A context in which a PDF embeds TrueType fonts, since journals refuse the default of Type 3."""


def escape_label(label: object) -> str:
    """A label that matplotlib draws as it is, not as mathematics, and that SVG can hold."""
    from matplotlib import rcParams

    text = "\n".join(map(replace_control_characters, str(label).split("\n")))
    return text.replace("$", r"\$") if rcParams["text.parse_math"] else text


def add_legend(
    parent: Any, handles: Iterable[Any], labels: Iterable[object], **options: Any
) -> None:
    """Matplotlib would leave out a label that starts with an underscore."""
    handles = list(handles)
    legend = parent.legend(handles, ["key"] * len(handles), frameon=False, **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(escape_label(label))


def resize_to_labels(figure: Any) -> Any:
    """Wrap the labels that would be cut off, and enlarge the figure to make room for them."""
    legend_width = _get_max_width_inches(
        legend for legend in figure.legends if legend._outside_loc == "right"
    )
    top_row = [axes for axes in figure.axes if axes.get_subplotspec().is_first_row()]
    required_width = legend_width + sum(
        _get_max_width_inches(axes.get_yticklabels()) + _MIN_PANEL_INCHES for axes in top_row
    )
    figure.set_figwidth(
        max(
            figure.get_figwidth(),
            required_width,
            _get_max_width_inches(figure.legends) / _MAX_FILL_FRACTION,
        )
    )
    figure.get_layout_engine().execute(figure)
    width, height = figure.get_size_inches()
    row_count, column_count = figure.axes[0].get_gridspec().get_geometry()
    extra_width, extra_height = 0.0, 0.0
    for text in figure.texts:
        if text.get_rotation():
            extra_width += wrap_label(text, height)
        else:
            extra_height += wrap_label(text, width - legend_width)
    increments = []
    for axes in figure.axes:
        axes_width, axes_height = axes.get_window_extent().size / figure.dpi
        max_lengths = {
            axes.yaxis.label: axes_height + 0.4,
            axes.xaxis.label: axes_width + 0.3,
            axes._left_title: axes_width,
        }
        increments.append(
            [wrap_label(text, max_inches) for text, max_inches in max_lengths.items()]
        )
    left, below, above = np.max(increments, axis=0)
    figure.set_size_inches(
        width + extra_width + column_count * left,
        height + extra_height + row_count * (below + above),
    )
    return figure


def _get_max_width_inches(artists: Iterable[Any]) -> float:
    return max(
        (artist.get_window_extent().width / artist.figure.dpi for artist in artists), default=0
    )


def wrap_label(text: Any, max_inches: float) -> float:
    """Wrap a label that is longer than its room in inches, and give the thickness it gains."""

    def measure_text() -> np.ndarray:
        return (text.get_window_extent().size / text.figure.dpi)[
            :: -1 if text.get_rotation() else 1
        ]

    length, thickness = measure_text()
    if length <= _MAX_FILL_FRACTION * max_inches:
        return 0.0
    lines = text.get_text().replace(r"\$", "$").split("\n")
    for column_count in range(
        max(int(max(map(get_display_width, lines)) * max_inches / length), 8), 7, -1
    ):
        text.set_text(escape_label("\n".join(wrap_text(line, column_count) for line in lines)))
        if measure_text()[0] <= _MAX_FILL_FRACTION * max_inches:
            break
    return float(measure_text()[1] - thickness)


def get_color(index: int) -> str:
    return COLORS[index % len(COLORS)]


def create_panels(
    count: int, height: float, columns: int = 4, width: float = 3.6, **subplot_options: Any
) -> tuple[Any, list[Any]]:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise Gee2Error(
            "Plots need matplotlib. Install it, or install gee2jax with its `plot` extra."
        ) from error
    columns = min(count, columns)
    row_count = -(-count // columns)
    size = width * columns, height * row_count
    figure, grid = pyplot.subplots(
        row_count, columns, figsize=size, squeeze=False, layout="constrained", **subplot_options
    )
    for unused_axes in grid.flat[count:]:
        unused_axes.remove()
    for axes in grid.flat[:count]:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:count])


def draw_intervals(axes: Any, table: pd.DataFrame, title: str, null: float | None = None) -> None:
    """A point and an interval for each row, labelled by the index."""
    rows = range(len(table))
    if null is not None:
        axes.axvline(null, color="0.6", linewidth=1, linestyle="--")
    axes.hlines(rows, table["conf_low"], table["conf_high"], color=get_color(0), linewidth=2)
    axes.plot(table["estimate"], rows, "o", color=get_color(0))
    axes.set_yticks(rows, map(escape_label, table.index))
    axes.set_ylim(len(table) - 0.4, -0.6)
    axes.set_title(escape_label(title), loc="left")
    axes.locator_params(axis="x", nbins=5)


def compute_ratio_ticks(low: float, high: float) -> list[float]:
    """The finest round numbers that leave their labels room."""
    from matplotlib.ticker import MaxNLocator

    if high / low < 3:
        return [
            t
            for t in MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high)
            if low <= t <= high
        ]
    for steps in ([1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1]):
        ticks = [s * 10.0**k for k in range(-9, 10) for s in steps if low <= s * 10.0**k <= high]
        if len(ticks) <= 7:
            break
    return ticks


def plot_weight_histograms(groups: dict[str, np.ndarray], unit: str) -> Any:
    figure, axes = create_panels(len(groups), 2.8, sharex=True, sharey=True)
    edges = np.histogram_bin_edges(np.concatenate(list(groups.values())).round(6), 30)
    for index, (panel, (label, weights)) in enumerate(zip(axes, groups.items(), strict=True)):
        panel.hist(weights.round(6), edges, color=get_color(index), log=True)
        panel.set_title(escape_label(label), loc="left")
        panel.set_xlabel("Weight")
    axes[0].set_ylabel(f"{unit} (log scale)")
    return figure


def plot_exposure_curve(table: Any, effect: str, labels: Labels, is_binary: bool) -> Any:
    """From what `effects(by="exposure_time")` gave."""
    attrs, rows = table.attrs, table[table["effect"] == effect]
    compared_arms = rows["arm"].unique().tolist()
    reference, *names = labels.get_arm_names(
        attrs["treatment"], [attrs["reference"], *compared_arms]
    )
    in_percentage_points = is_binary and effect == "difference"
    figure, (axes,) = create_panels(1, 3.6, width=6.0)
    axes.axhline(float(effect != "difference"), color="0.6", linewidth=1, linestyle="--")
    for index, arm in enumerate(compared_arms):
        group_rows = rows[rows["arm"] == arm]
        times = group_rows["exposure_time"].to_numpy(float) + 0.08 * (
            index - (len(compared_arms) - 1) / 2
        )
        estimate, low, high = (100 if in_percentage_points else 1) * group_rows[
            ["estimate", "conf_low", "conf_high"]
        ].to_numpy(float).T
        axes.vlines(times, low, high, color=get_color(index), linewidth=1.5)
        axes.plot(times, estimate, "o-", markersize=5, linewidth=1, color=get_color(index))
    if effect != "difference":
        axes.set_yscale("log")
        ratios = compute_ratio_ticks(*axes.get_ylim())
        axes.set_yticks(ratios, [f"{tick:g}" for tick in ratios])
        axes.minorticks_off()
    if len(ticks := rows["exposure_time"].unique()) <= MAX_PERIOD_TICKS:
        axes.set_xticks(ticks)
    kind = "risk " * is_binary + "rate " * ("exposure" in attrs)
    scale = capitalize_label(kind * (effect != "odds ratio") + effect)
    unit = " (percentage points)" * in_percentage_points + " (log scale)" * (effect != "difference")
    axes.set(
        xlabel="Periods on treatment", ylabel=escape_label(f"{scale} against {reference}{unit}")
    )
    axes.set_title(
        f"Effect by time on treatment, with {100 * attrs['level']:g}% intervals", loc="left"
    )
    if len(compared_arms) > 1:
        add_legend(axes, axes.lines[1:], names)
    return figure
