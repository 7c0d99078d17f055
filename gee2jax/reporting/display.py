"""`Summary`: a title, key-value pairs, tables and warnings, displayed as text or HTML."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import pandas as pd

from gee2jax.reporting.blocks import (
    Block,
    HeadingBlock,
    KeyValueBlock,
    TableBlock,
    TableRow,
    WarningsBlock,
)
from gee2jax.reporting.formatting import (
    format_number,
    format_probability,
    replace_control_characters,
)
from gee2jax.reporting.writers import render_html, render_text

_COLUMN_HEADINGS = {"std_error": "std. error", "design_effect": "design effect"}


class Summary(str):
    """A report. It is its own text, and shows as HTML in a notebook."""

    _blocks: tuple[Block, ...]

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return render_html(self._blocks)


class Reported(ABC):
    """A result that a notebook or a prompt shows as its summary."""

    @abstractmethod
    def summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _format_columns(table: pd.DataFrame, level: float) -> list[tuple[str, list[str]]]:
    """Each column's heading and its text. The index comes first."""
    columns = [(str(table.index.name or ""), list(map(str, table.index)))]
    for name, column in table.items():
        values = column.tolist()
        if name == "conf_low":
            limits = zip(values, table["conf_high"].tolist(), strict=True)
            texts = [
                "" if math.isnan(low) else f"{format_number(low)} to {format_number(high)}"
                for low, high in limits
            ]
            columns.append((f"{100 * level:g}% interval", texts))
        elif name == "p_value":
            columns.append(("p", list(map(format_probability, values))))
        elif name == "df":
            columns.append(("df", ["" if math.isnan(v) else f"{v:.1f}" for v in values]))
        elif name != "conf_high":
            heading = _COLUMN_HEADINGS.get(name, str(name))
            columns.append(
                (heading, [v if isinstance(v, str) else format_number(v) for v in values])
            )
    return columns


def build_summary(
    title: str,
    key_values: dict[str, str],
    tables: dict[str, pd.DataFrame],
    warning_messages: Sequence[str],
    level: float = 0.95,
) -> Summary:
    """Every piece of text is escaped, so labels that hold markup appear as they are."""
    items = tuple(
        (replace_control_characters(name), replace_control_characters(value))
        for name, value in key_values.items()
    )
    blocks: list[Block] = [HeadingBlock(replace_control_characters(title), 0), KeyValueBlock(items)]
    for heading, table in tables.items():
        header, columns = zip(*_format_columns(table, level), strict=True)
        rows = [TableRow(cells) for cells in zip(*columns, strict=True)]
        blocks.append(TableBlock.from_rows(heading, header, rows, [], "summary"))
    if warning_messages:
        blocks.append(WarningsBlock(tuple(map(replace_control_characters, warning_messages))))
    summary = Summary(render_text(blocks))
    summary._blocks = tuple(blocks)
    return summary
