"""What summaries, tables and reports are made of. Every format is written from these blocks.

Each text in a block is one line with no markup. The writer of a format escapes it.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

from gee2jax.reporting.formatting import (
    get_display_width,
    replace_control_characters,
    to_single_line,
)

TableStyle: TypeAlias = Literal["journal", "summary", "prose"]
_NO_BREAK_PATTERN = re.compile(
    r"\((?:[^A-Za-z()]|to|CI|SD|e[−+]){1,60}\)|\d to [−\d-]|\d pp\b|\bn = \d|\bn \(%\)"
    r"|\d \([\d.,]+\),"
)
_PORTRAIT_CHARACTERS = 116
"""The characters of a table that fit across an upright page."""


class TableRow(NamedTuple):
    cells: Sequence[str]
    indent: int = 0
    """By how many steps."""
    is_heading: bool = False
    span: int = 1
    """How many columns the second cell covers. The cells that it hides are empty."""


@dataclass(frozen=True)
class TableBlock:
    """A table with its title and notes. Every row is as long as the header.

    A `"journal"` table has rules, a `"summary"` table has none, and a `"prose"` table holds
    sentences in place of numbers, in two or three columns.
    """

    title: str
    header: tuple[str, ...]
    rows: tuple[TableRow, ...]
    footnotes: tuple[str, ...]
    style: TableStyle = "journal"

    @classmethod
    def from_rows(
        cls,
        title: str,
        header: Sequence[str],
        rows: Sequence[TableRow],
        footnotes: Sequence[str],
        style: TableStyle = "journal",
    ) -> "TableBlock":
        sanitize = replace_control_characters if style == "summary" else to_single_line
        padded_rows = (
            row._replace(cells=(*map(sanitize, row.cells), *[""] * (len(header) - len(row.cells))))
            for row in rows
        )
        return cls(
            sanitize(title),
            tuple(map(sanitize, header)),
            tuple(padded_rows),
            tuple(map(to_single_line, footnotes)),
            style,
        )

    def _measure_columns(self) -> list[tuple[int, int]]:
        """Each column's width if its cells break wherever they may, and if none breaks."""
        column_widths = []
        for column, name in enumerate(self.header):
            cells = [
                "__" * row.indent * (not column) + row.cells[column]
                for row in self.rows
                if column != 1 or row.span == 1
            ]
            fragments = [
                fragment
                for cell in (name, *cells)
                for fragment in insert_no_break_spaces(cell).split(" ")
            ]
            min_width = min(max(map(get_display_width, fragments)), 28)
            full_width = max([min_width, *map(get_display_width, cells)])
            column_widths.append(
                (
                    3 + (min_width if column else max(min_width, min(full_width, 22))),
                    3 + min(full_width, 60),
                )
            )
        return column_widths

    @property
    def is_wide(self) -> bool:
        """Whether it needs a landscape page, so that no interval breaks across lines."""
        return sum(min_width for min_width, _ in self._measure_columns()) > _PORTRAIT_CHARACTERS

    def compute_width_fractions(self) -> list[float]:
        """Each column's share of the page's width."""
        if self.style == "prose":
            return [0.27, 0.73] if len(self.header) == 2 else [0.27, 0.45, 0.28]
        column_widths = self._measure_columns()
        page_width = _PORTRAIT_CHARACTERS * (1.45 if self.is_wide else 1)
        spare_width, required_width = (
            page_width - sum(low for low, _ in column_widths),
            sum(high - low for low, high in column_widths),
        )
        if spare_width >= required_width:
            widths = [float(full_width) for _, full_width in column_widths]
        else:
            # Numbers go on one line if all can. Otherwise the labels have the room.
            numeric_width = sum(high - low for low, high in column_widths[1:])
            spare_width -= min(column_widths[0][1] - column_widths[0][0], 12)
            widths = [
                float(high if numeric_width <= spare_width else low) for low, high in column_widths
            ]
            widths[0] = min(
                column_widths[0][1], max(column_widths[0][0], page_width - sum(widths[1:]))
            )
        return [width / sum(widths) for width in widths]


class HeadingBlock(NamedTuple):
    text: str
    level: int = 1
    """0 is the document's title."""
    new_page: bool = False


class ParagraphBlock(NamedTuple):
    text: str
    lead: str = ""
    """Words in bold that open the paragraph."""

    def __str__(self) -> str:
        return f"{self.lead} {self.text}" if self.lead else self.text


class KeyValueBlock(NamedTuple):
    """Short statements, each after its name."""

    items: tuple[tuple[str, str], ...]

    def to_table(self) -> TableBlock:
        return TableBlock.from_rows(
            "", ["", ""], [TableRow(item) for item in self.items], [], "prose"
        )


class WarningsBlock(NamedTuple):
    messages: tuple[str, ...]


class FigureBlock(NamedTuple):
    name: str
    """Such as `Figure 2`."""
    caption: str
    figure: Any
    """Matplotlib's."""


Block: TypeAlias = (
    TableBlock | HeadingBlock | ParagraphBlock | KeyValueBlock | WarningsBlock | FigureBlock
)


def get_landscape_flags(blocks: Sequence[Block]) -> list[bool]:
    """For each block, whether it goes on a landscape page. A heading stays with what it heads."""
    is_landscape = [isinstance(block, TableBlock) and block.is_wide for block in blocks]
    for index in reversed(range(len(blocks) - 1)):
        is_landscape[index] = (
            is_landscape[index + 1]
            if isinstance(blocks[index], HeadingBlock)
            else is_landscape[index]
        )
    return is_landscape


def insert_no_break_spaces(cell: str) -> str:
    """With no-break spaces inside each interval, and between a number and its unit."""
    return _NO_BREAK_PATTERN.sub(lambda match: match[0].replace(" ", "\xa0"), cell)
