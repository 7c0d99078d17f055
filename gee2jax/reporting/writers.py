"""Render blocks as text, HTML, Markdown and CSV."""

import base64
import csv
import io
import re
import textwrap
from collections.abc import Sequence
from html import escape
from itertools import zip_longest

from gee2jax.reporting.blocks import (
    Block,
    FigureBlock,
    HeadingBlock,
    KeyValueBlock,
    ParagraphBlock,
    TableBlock,
    TableRow,
    WarningsBlock,
    insert_no_break_spaces,
)
from gee2jax.reporting.figures import TRUETYPE_FONTS
from gee2jax.reporting.formatting import (
    MATHJAX_IGNORE_CLASSES,
    escape_html,
    get_display_width,
    pad_cells,
    to_ascii,
    wrap_text,
)

_TEXT_WIDTH = 92
# Colours are inherited or translucent, so that it suits light and dark notebooks.
_CSS = """<style>
.gee2jax{max-width:64em;line-height:1.4;font-variant-numeric:tabular-nums}
.gee2jax h3{margin:.4em 0;font-size:1.3em}
.gee2jax h4{margin:1.4em 0 .3em;font-size:1.15em}
.gee2jax h5{margin:1.1em 0 .2em;font-size:1em}
.gee2jax dl{display:grid;grid-template-columns:max-content 1fr;gap:.1em 1em;margin:0}
.gee2jax dl>dt{opacity:.7;font-weight:400;width:auto;float:none;margin:0;padding:0}
.gee2jax dl>dd{margin:0;padding:0;width:auto;float:none}
.gee2jax .scroll{overflow-x:auto;margin-top:1em}
.gee2jax table{border-collapse:collapse;margin:0;color:inherit;font-size:inherit}
.gee2jax caption{caption-side:top;text-align:left;font-weight:600;padding:.3em 0}
.gee2jax table th,.gee2jax table td{padding:.2em .6em;text-align:right;vertical-align:top}
.gee2jax table td{white-space:nowrap}
.gee2jax table td[colspan]{text-align:center}
.gee2jax table tr>:first-child{text-align:left}
.gee2jax table thead th{vertical-align:bottom;border-bottom:1px solid}
.gee2jax tbody th{font-weight:400}
.gee2jax tbody .heading th{font-weight:600}
.gee2jax tbody .in1 th{padding-left:1.8em}
.gee2jax tbody .in2 th{padding-left:3em}
.gee2jax tbody .in3 th{padding-left:4.2em}
.gee2jax .journal,.gee2jax .prose{border-bottom:2px solid}
.gee2jax .journal thead,.gee2jax .prose thead{border-top:2px solid}
.gee2jax table.prose td,.gee2jax table.prose th{text-align:left;white-space:normal}
.gee2jax .summary th,.gee2jax .summary caption{white-space:nowrap}
.gee2jax .summary thead th{font-weight:400;opacity:.7;border-color:#8888}
.gee2jax .note{font-size:.85em;margin:.4em 0}
.gee2jax figure{margin:1.5em 0}
.gee2jax img{max-width:100%}
.gee2jax .warning{border-left:3px solid #d97706;background:#d9770622;
  padding:.3em .7em;margin:.5em 0}
</style>"""


def render_text(blocks: Sequence[Block]) -> str:
    """A blank line parts the blocks, except after a title."""
    parts = []
    for previous, block in zip([None, *blocks], blocks, strict=False):
        is_adjacent = previous is None or (
            isinstance(block, KeyValueBlock) and isinstance(previous, HeadingBlock)
        )
        parts += [""] * (not is_adjacent) + _render_text_lines(block)
    return "\n".join(parts)


def _wrap_with_hanging_indent(prefix: str, text: str) -> str:
    indents = {"initial_indent": prefix, "subsequent_indent": " " * get_display_width(prefix)}
    return textwrap.fill(text, _TEXT_WIDTH, break_on_hyphens=False, **indents)  # type: ignore[arg-type]


def _render_text_lines(block: Block) -> list[str]:
    match block:
        case HeadingBlock(text, level):
            return [text, "=-."[level] * min(get_display_width(text), _TEXT_WIDTH)]
        case ParagraphBlock():
            return [wrap_text(str(block).replace("−", "-").replace("\xa0", " "), _TEXT_WIDTH)]
        case KeyValueBlock(items):
            names = pad_cells([name for name, _ in items], True) if items else []
            return [
                _wrap_with_hanging_indent(f"{n}  ", value)
                for n, (_, value) in zip(names, items, strict=True)
            ]
        case WarningsBlock(messages):
            return [
                "Warnings",
                *(_wrap_with_hanging_indent("  - ", message) for message in messages),
            ]
        case FigureBlock(name, caption):
            return [wrap_text(f"[{name}. {caption}]", _TEXT_WIDTH)]
    footnotes = [wrap_text(footnote, _TEXT_WIDTH) for footnote in block.footnotes]
    if block.style == "summary":
        return [
            block.title,
            *(f"  {line}".rstrip() for line in _render_text_grid(block)),
            *footnotes,
        ]
    head, *body = _render_prose_table(block) if block.style == "prose" else _render_text_grid(block)
    rule = "-" * max(map(get_display_width, [head, *body]))
    return [*map(str.rstrip, [block.title, rule, head, rule, *body, rule]), *footnotes]


def _render_prose_table(table: TableBlock) -> list[str]:
    rows = [TableRow(table.header), *table.rows]
    labels = pad_cells(["  " * row.indent + row.cells[0] for row in rows], True)
    fractions = table.compute_width_fractions()[1:]
    text_width = max(_TEXT_WIDTH - get_display_width(labels[0]), _TEXT_WIDTH // 2)
    widths = [round(text_width * fraction / sum(fractions)) - 2 for fraction in fractions]
    cells = [
        [
            [label],
            *(
                wrap_text(text, w).split("\n")
                for text, w in zip(row.cells[1:], widths, strict=True)
            ),
        ]
        for label, row in zip(labels, rows, strict=True)
    ]
    lines = [line for row_cells in cells for line in zip_longest(*row_cells, fillvalue="")]
    columns = [pad_cells([*column], True) for column in zip(*lines, strict=True)]
    return ["  ".join(line).rstrip() for line in zip(*columns, strict=True)]


def _render_text_grid(table: TableBlock) -> list[str]:
    """The header and the rows, with the columns lined up."""
    body = [
        ["  " * r.indent + r.cells[0].replace("−", "-"), *map(to_ascii, r.cells[1:])]
        for r in table.rows
    ]
    grid, spans = [[*table.header], *body], [1, *(row.span for row in table.rows)]
    widths = [
        max(
            get_display_width(row[k])
            for row, span in zip(grid, spans, strict=True)
            if k != 1 or span == 1
        )
        for k in range(len(table.header))
    ]
    for row, span in zip(grid, spans, strict=True):
        if span > 1:
            widths[1] += max(
                0, get_display_width(row[1]) - sum(widths[1 : 1 + span]) - 2 * (span - 1)
            )
    lines = []
    for row, span in zip(grid, spans, strict=True):
        cells = [
            " " * (column_width - get_display_width(cell)) + cell
            for cell, column_width in zip(row, widths, strict=True)
        ]
        cells[0] = row[0] + " " * (widths[0] - get_display_width(row[0]))
        if span > 1:
            cells[1 : 1 + span] = [row[1].center(sum(widths[1 : 1 + span]) + 2 * (span - 1))]
        lines.append("  ".join(cells))
    return lines


def render_html(blocks: Sequence[Block]) -> str:
    """A summary's warnings come before its tables, where they are seen without scrolling."""
    ordered = list(blocks)
    if (
        len(ordered) > 2
        and isinstance(ordered[1], KeyValueBlock)
        and isinstance(ordered[-1], WarningsBlock)
    ):
        ordered.insert(2, ordered.pop())
    parts = [
        _CSS,
        f'<div class="gee2jax {MATHJAX_IGNORE_CLASSES}">',
        *map(_render_html_block, ordered),
        "</div>",
    ]
    return "\n".join(parts)


def _render_html_block(block: Block) -> str:
    match block:
        case HeadingBlock(text, level):
            return f"<h{level + 3}>{escape_html(text)}</h{level + 3}>"
        case ParagraphBlock(text, lead):
            return (
                f"<p>{f'<strong>{escape_html(lead)}</strong> ' * bool(lead)}{escape_html(text)}</p>"
            )
        case KeyValueBlock(items):
            pairs = (
                f"<dt>{escape_html(name)}</dt><dd>{escape_html(value)}</dd>"
                for name, value in items
            )
            return f"<dl>{''.join(pairs)}</dl>"
        case WarningsBlock(messages):
            return "".join(f'<p class="warning">{escape_html(message)}</p>' for message in messages)
        case FigureBlock(name, caption, figure):
            data = base64.b64encode(render_image(block, "png", 150)).decode()
            return (
                f'<figure><img alt="{name}" width="{96 * figure.get_figwidth():.0f}" '
                f'src="data:image/png;base64,{data}"><figcaption><strong>{name}.</strong> '
                f"{escape_html(caption)}</figcaption></figure>"
            )
    header = "".join(f'<th scope="col">{escape_html(name)}</th>' for name in block.header)
    return "\n".join(
        [
            f'<div class="scroll"><table class="{block.style}">',
            f"<caption>{escape_html(block.title)}</caption>",
            f"<thead><tr>{header}</tr></thead><tbody>",
            *map(_render_html_row, block.rows),
            "</tbody></table></div>",
            *(f'<p class="note">{escape_html(footnote)}</p>' for footnote in block.footnotes),
        ]
    )


def _render_html_row(row: TableRow) -> str:
    style = (
        ' class="heading"' if row.is_heading else f' class="in{row.indent:d}"' * bool(row.indent)
    )
    cells = [f"<td>{escape_html(cell)}</td>" for cell in row.cells[1:]]
    if row.span > 1:
        cells[: row.span] = [f'<td colspan="{row.span}">{escape_html(row.cells[1])}</td>']
    return f'<tr{style}><th scope="row">{escape_html(row.cells[0])}</th>{"".join(cells)}</tr>'


def render_image(block: FigureBlock, image_format: str, dpi: int = 300) -> bytes:
    with TRUETYPE_FONTS:
        block.figure.savefig(buffer := io.BytesIO(), format=image_format, dpi=dpi)
    return buffer.getvalue()


def render_html_page(blocks: Sequence[Block], title: str) -> str:
    return (
        f'<!doctype html>\n<html lang="en">\n<head><meta charset="utf-8">'
        f'<title>{escape(title)}</title></head>\n<body style="font-family:sans-serif;margin:2em">\n'
        f"{render_html(blocks)}\n</body>\n</html>\n"
    )


def _escape_markdown(text: str) -> str:
    """Backslashes where every dialect reads them, and character references elsewhere."""
    text = re.sub(r"[&<>~$^@{}\\|]|:(?=\S)|(?<=www)\.", lambda m: f"&#{ord(m[0])};", text)
    return re.sub(r"[`*_\[\]]|^[#+-]", r"\\\g<0>", text)


def _escape_markdown_paragraph(text: str) -> str:
    return re.sub(r"^(\d+)([.)])", r"\1\\\2", _escape_markdown(text))


def _render_markdown_block(block: Block, figure_paths: dict[str, str]) -> str:
    match block:
        case HeadingBlock(text, level):
            return f"{'#' * (level + 1)} {_escape_markdown(text)}"
        case ParagraphBlock(text, lead):
            return f"**{_escape_markdown(lead)}** " * bool(lead) + _escape_markdown_paragraph(text)
        case KeyValueBlock(items):
            return "\n".join(
                f"- **{_escape_markdown(name)}**: {_escape_markdown(value)}"
                for name, value in items
            )
        case WarningsBlock(messages):
            return "\n\n".join(f"**Warning.** {_escape_markdown(message)}" for message in messages)
        case FigureBlock(name, caption):
            return f"![{name}]({figure_paths[name]})\n\n**{name}.** {_escape_markdown(caption)}"
    alignment = ":--" if block.style == "prose" else "--:"
    rows = [[*map(_escape_markdown, block.header)], [":--", *[alignment] * (len(block.header) - 1)]]
    for row in block.rows:
        label, *cells = map(
            _escape_markdown, [row.cells[0], *map(insert_no_break_spaces, row.cells[1:])]
        )
        rows.append([f"**{label}**" if row.is_heading else "&emsp;" * row.indent + label, *cells])
    table = "\n".join(f"| {' | '.join(cells)} |" for cells in rows)
    return "\n\n".join(
        [
            f"**{_escape_markdown(block.title)}**",
            table,
            *map(_escape_markdown_paragraph, block.footnotes),
        ]
    )


def _escape_csv_formula(cell: str) -> str:
    """A spreadsheet runs what starts like a formula, unless an apostrophe comes first.

    Where it parts cells by semicolons, what follows one starts a cell too.
    """
    return re.sub(r'(^|;)(?=[\s"]*[=+\-@＝＋－＠])', r"\1'", cell)


def render_csv(blocks: Sequence[Block]) -> str:
    """With a byte-order mark, without which Excel misreads UTF-8."""
    rows, buffer = list[Sequence[str]](), io.StringIO()
    for block in blocks:
        if isinstance(block, TableBlock):
            blank = [""] * (len(block.header) - 1)
            rows += [block.header, *(row.cells for row in block.rows)]
            rows += [[footnote, *blank] for footnote in block.footnotes]
        elif isinstance(block, ParagraphBlock | HeadingBlock):
            rows.append([str(block) if isinstance(block, ParagraphBlock) else block.text])
    csv.writer(buffer).writerows([*map(_escape_csv_formula, row)] for row in rows)
    return "\ufeff" + buffer.getvalue()
