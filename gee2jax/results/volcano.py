"""The volcano plot of many outcomes."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from gee2jax.reporting.figures import create_panels, escape_label, get_color, resize_to_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_LABELS = 10
_MAX_VECTOR_POINTS = 2000
_ADJUSTMENT_NAMES = {"fdr": "FDR-adjusted p", "holm": "Holm-adjusted p", None: "p"}


def plot_volcano(table: pd.DataFrame, effect: str, adjust: str | None, alpha: float) -> "Figure":
    """From the rows of `ManyFits.effects` for one `effect`: a panel for each compared arm."""
    by_arm = table.groupby("arm", sort=False)
    figure, panels = create_panels(by_arm.ngroups, 4.2, columns=3, width=5.2, sharey=True)
    for axes, (arm, rows) in zip(panels, by_arm, strict=True):
        is_found = rows["p_adjusted" if adjust else "p_value"] <= alpha
        _draw_panel(axes, rows.assign(is_found=is_found).dropna(subset="p_value"), effect)
        title = f"{is_found.sum():,} of {len(rows):,} with {_ADJUSTMENT_NAMES[adjust]} ≤ {alpha:g}"
        axes.set_title(escape_label(f"{arm}: {title}" if len(panels) > 1 else title), loc="left")
    panels[0].set_ylabel("−log10 p-value")
    return resize_to_labels(figure)


def _draw_panel(axes: "Axes", rows: pd.DataFrame, effect: str) -> None:
    """An infinite estimate is a triangle beyond the finite ones."""
    x, y = rows["estimate"].to_numpy(), -np.log10(rows["p_value"].to_numpy().clip(1e-300))
    if is_ratio := effect.endswith("ratio"):
        with np.errstate(divide="ignore"):
            x = np.log2(x)
    edge = 1.1 * (abs(x[np.isfinite(x)]).max(initial=0) or 1)
    sides, x, is_found = np.sign(x) * np.isinf(x), x.clip(-edge, edge), rows["is_found"].to_numpy()
    axes.axvline(0, color="0.6", linewidth=1, linestyle="--")
    for is_colored, color in ((False, "0.65"), (True, get_color(1))):
        for side, marker in ((0, "o"), (-1, "<"), (1, ">")):
            if (mask := (is_found == is_colored) & (sides == side)).any():
                is_large = len(rows) > _MAX_VECTOR_POINTS
                axes.scatter(x[mask], y[mask], 12, color, marker=marker, lw=0, rasterized=is_large)
    axes.set(xlim=(-1.1 * edge, 1.1 * edge), ylim=(0, 1.1 * y.max(initial=1)))
    axes.set_xlabel(f"log2 {effect}" if is_ratio else effect.capitalize())
    labelled = list[int]()
    for index in np.flatnonzero(is_found)[np.argsort(-y[is_found])][: 10 * _MAX_LABELS].tolist():
        is_near = abs(x[labelled] - x[index]) < 0.4 * edge
        is_near &= abs(y[labelled] - y[index]) < 0.05 * y.max()
        if len(labelled) < _MAX_LABELS and not is_near.any():
            labelled.append(index)
            axes.annotate(
                escape_label(rows["outcome"].iloc[index]),
                (x[index], y[index]),
                xytext=(-4 if x[index] > 0 else 4, 1),
                textcoords="offset points",
                ha="right" if x[index] > 0 else "left",
                fontsize="small",
                in_layout=False,
            )
