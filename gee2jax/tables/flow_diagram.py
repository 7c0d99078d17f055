"""The flow diagram: boxes by arm or, where the treatment changes, by sequence and period."""

from typing import Any, NamedTuple

from gee2jax.reporting.figures import add_legend, create_panels, escape_label, get_color
from gee2jax.reporting.formatting import get_display_width, wrap_text

_FONT_POINTS, _LINE_INCHES, _PADDING_INCHES, _ARROW_INCHES = 9.0, 0.165, 0.09, 0.3
"""The type's points; then in inches a line's height, a box's margin and an arrow's length."""
_CHARACTER_INCHES = 0.074
"""The inches that a character of that size takes, with some to spare."""


class PeriodGrid(NamedTuple):
    """What each sequence had in each period."""

    title: str
    periods: list[str]
    cells: list[list[str]]
    arms: list[list[int]]
    """Indices in `names`, or -1 where the data do not tell."""
    names: list[str]
    """The reference comes first."""
    key: str


class FlowDiagram(NamedTuple):
    """Each box is its lines of text."""

    assessed: list[str]
    excluded: list[str]
    randomized: list[str]
    columns: list[list[list[str]]]
    """Each arm's or sequence's boxes: allocated, followed up and analysed."""
    grid: PeriodGrid | None


class _Canvas:
    """Its coordinates are inches from the top left corner."""

    def __init__(self, width: float) -> None:
        self.figure, (self.axes,) = create_panels(1, 1, width=width)
        self.figure.set_layout_engine("none")
        self.axes.set_position((0, 0, 1, 1))
        self.axes.set_axis_off()
        self.width = width

    def draw_box(
        self, left: float, top: float, width: float, lines: list[str], height: float = 0
    ) -> float:
        """Draw a box, and give its lower edge."""
        height = height or _get_box_height(lines, width)
        self.draw_rectangle(left, top, width, height, "white")
        text = escape_label("\n".join(_wrap_box_lines(lines, width)))
        self.axes.text(
            left + _PADDING_INCHES,
            top + _PADDING_INCHES,
            text,
            size=_FONT_POINTS,
            va="top",
            linespacing=1.3,
        )
        return top + height

    def draw_rectangle(
        self, left: float, top: float, width: float, height: float, fill: Any
    ) -> None:
        from matplotlib.patches import Rectangle

        self.axes.add_patch(Rectangle((left, top), width, height, fc=fill, ec="0.25", lw=0.7))

    def draw_arrow(self, *points: tuple[float, float]) -> None:
        """A line through some points, with an arrowhead at the last."""
        if len(points) > 2:
            self.axes.plot(*zip(*points[:-1], strict=True), color="0.25", linewidth=0.8)
        arrow = {"arrowstyle": "-|>", "color": "0.25", "shrinkA": 0, "shrinkB": 0, "lw": 0.8}
        self.axes.annotate("", points[-1], points[-2], arrowprops=arrow)

    def finalize(self, height: float) -> Any:
        self.figure.set_size_inches(self.width, height)
        self.axes.set(xlim=(0, self.width), ylim=(height, 0))
        return self.figure


def _wrap_box_lines(lines: list[str], width: float) -> list[str]:
    columns = int((width - 2 * _PADDING_INCHES) / _CHARACTER_INCHES) + 1
    return [
        "   " * line.startswith(" ") + part
        for line in lines
        for part in wrap_text(line.strip(), columns - 2 * line.startswith(" ")).split("\n")
    ]


def _get_box_height(lines: list[str], width: float) -> float:
    return 2 * _PADDING_INCHES + _LINE_INCHES * len(_wrap_box_lines(lines, width))


def _draw_enrolment(canvas: _Canvas, diagram: FlowDiagram, center: float, width: float) -> float:
    """The boxes above the allocation. It gives their lower edge."""
    top = 0.05
    if diagram.assessed:
        above = canvas.draw_box(center - width / 2, top, width, diagram.assessed)
        excluded_width = min(3.0, canvas.width - center - 0.45)
        below = canvas.draw_box(center + 0.4, above + 0.15, excluded_width, diagram.excluded)
        middle, top = (above + 0.15 + below) / 2, below + 0.2
        canvas.draw_arrow((center, middle), (center + 0.4, middle))
        canvas.draw_arrow((center, above), (center, top))
    return canvas.draw_box(center - width / 2, top, width, diagram.randomized)


def draw_flow_diagram(diagram: FlowDiagram) -> Any:
    if diagram.grid is not None:
        return _draw_period_grid(diagram, diagram.grid)
    arm_count = len(diagram.columns)
    step = max(6.9 / arm_count, 2.2)
    canvas, width = _Canvas(step * arm_count), step - (0.35 if arm_count < 3 else 0.12)
    above = _draw_enrolment(canvas, diagram, canvas.width / 2, 3.0)
    heights = [
        max(_get_box_height(arm_boxes[k], width) for arm_boxes in diagram.columns) for k in range(3)
    ]
    for k, boxes in enumerate(diagram.columns):
        center, top = (k + 0.5) * step, above + 1.5 * _ARROW_INCHES
        fork = above + 0.6 * _ARROW_INCHES
        canvas.draw_arrow(
            (canvas.width / 2, above), (canvas.width / 2, fork), (center, fork), (center, top)
        )
        for stage, (lines, height) in enumerate(zip(boxes, heights, strict=True)):
            if stage:
                canvas.draw_arrow((center, top - _ARROW_INCHES), (center, top))
            top = canvas.draw_box(center - width / 2, top, width, lines, height) + _ARROW_INCHES
    return canvas.finalize(top - _ARROW_INCHES + 0.05)


def _draw_period_grid(diagram: FlowDiagram, grid: PeriodGrid) -> Any:
    from matplotlib.colors import to_rgba
    from matplotlib.patches import Patch

    parts = [part for row in grid.cells for cell in row for part in cell.split("\n")]
    cell, box_width = max(0.4, 0.06 * max(map(get_display_width, parts)) + 0.06), 1.35
    start = 0.3 + box_width + 0.08
    end = start + cell * len(grid.periods)
    canvas = _Canvas(max(end + box_width + 0.13, 5.0))
    above = _draw_enrolment(canvas, diagram, 1.85, 3.6)
    is_rotated = 0.068 * max(map(get_display_width, grid.periods)) > cell
    top = above + 0.5 + is_rotated * 0.068 * max(map(get_display_width, grid.periods))
    text = canvas.axes.text
    text((start + end) / 2, above + 0.22, escape_label(grid.title), size=_FONT_POINTS, ha="center")
    for j, name in enumerate(grid.periods):
        rotation = {"rotation": 90 * is_rotated, "va": "bottom", "ha": "center"}
        text(start + (j + 0.5) * cell, top - 0.04, escape_label(name), size=8, **rotation)
    colors = ["white", *(to_rgba(get_color(k), 0.3) for k in range(len(grid.names) - 1)), "0.85"]
    for (allocated, _, analysed), cells, arms in zip(
        diagram.columns, grid.cells, grid.arms, strict=True
    ):
        height = max(_get_box_height(allocated, box_width), _get_box_height(analysed, box_width))
        canvas.draw_arrow((0.12, above), (0.12, top + height / 2), (0.3, top + height / 2))
        canvas.draw_box(0.3, top, box_width, allocated, height)
        for j, (counts, arm) in enumerate(zip(cells, arms, strict=True)):
            canvas.draw_rectangle(start + j * cell, top, cell, height, colors[arm])
            text(
                start + (j + 0.5) * cell, top + height / 2, counts, size=7, ha="center", va="center"
            )
        top = canvas.draw_box(end + 0.08, top, box_width, analysed, height) + 0.06
    names = [*grid.names, *["Not known"] * any(min(row) < 0 for row in grid.arms)]
    handles = [Patch(fc=fill, ec="0.25", lw=0.7) for fill in colors[: len(names)]]
    caption = wrap_text(grid.key, int((canvas.width - 0.4) / _CHARACTER_INCHES))
    text(0.3, top + 0.05, escape_label(caption), size=_FONT_POINTS, va="top")
    add_legend(
        canvas.axes, handles, names, loc="lower left", fontsize=_FONT_POINTS, borderaxespad=0.2
    )
    return canvas.finalize(top + 0.2 + _LINE_INCHES * (1 + caption.count("\n")) + 0.19 * len(names))
