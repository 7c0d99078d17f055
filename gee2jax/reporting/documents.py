"""Save blocks in the format of a file's suffix, and render them as LaTeX and Word.

The LaTeX compiles alone, and can also be `\\input` into a document.
"""

import io
import os
import re
import unicodedata
from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import groupby
from pathlib import Path
from typing import Any

from gee2jax.errors import DataError, Gee2Error, warn
from gee2jax.reporting.blocks import (
    Block,
    FigureBlock,
    HeadingBlock,
    KeyValueBlock,
    ParagraphBlock,
    TableBlock,
    TableRow,
    WarningsBlock,
    get_landscape_flags,
    insert_no_break_spaces,
)
from gee2jax.reporting.writers import (
    _render_markdown_block,
    render_csv,
    render_html_page,
    render_image,
    render_text,
)

FILE_SUFFIXES = (".docx", ".tex", ".html", ".md", ".csv", ".txt")
_FIGURE_FORMATS = {".tex": "pdf", ".md": "png"}
"""The formats that keep their figures in files of their own."""
_MAX_LATEX_FLOAT_ROWS = 35
_LATEX_FIGURE_INCHES = 6.9, 7.6
"""The inches of width and height that a figure may take."""
_END_MINIPAGE = r"\end{minipage}\par\medskip"
# What the encoder leaves alone, though it would start an option, form a ligature or change shape.
_LATEX_OVERRIDES = {
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "|": r"{\textbar}",
    "`": r"{\textasciigrave}",
}
_LATEX_OVERRIDES |= {
    '"': r"{\fontencoding{T1}\selectfont\textquotedbl}",
    "^": r"{\textasciicircum}",
}
_LATEX_OVERRIDES |= {"−": r"\ensuremath{-}", "<": r"{\textless}", ">": r"{\textgreater}"}
_LATEX_OVERRIDES |= {
    "\u2011": r"\mbox{-}",
    "\u202f": r"\,",
    "\xa0": "~",
    "⩾": r"\ensuremath{\geq}",
    "⩽": r"\ensuremath{\leq}",
}
_LATEX_OVERRIDES |= {
    "ə": r"\rotatebox[origin=c]{180}{e}",
    "ɛ": r"\ensuremath{\varepsilon}",
    "ʻ": "{`}",
    "⁄": "/",
}
# The next three were found by compiling every command that the encoder writes.
_T1_ONLY_CHARACTERS = "«»‹›‚„˛ÐðÞþĐđŊŋĄąĘęĮįŲų"
_UNSUPPORTED_CHARACTERS = "ŉƕƞɸʔʞΐϒℋℐℒℛℬℰℱℳ⅓⅔⅕⅖⅗⅘⅙⅚⅛⅜⅝⅞↜↝⇅⇵∟∯∰∱∻∾≆≋≌≙≛≸≹⊧⊨⊫⊶⊷⊹⊾⋘⋙⋨⋰⌆⌕♩♭♮♯⨏⨖"
_BUILTIN_SYMBOLS = "−≤≥⩽⩾≠≈→←∞√′"
_ACCENT_COMMANDS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307", "`'^~=u.", strict=True))
_ACCENT_COMMANDS |= dict(zip("\u0308\u030a\u030b\u030c\u0323\u0327\u0331", '"rHvdcb', strict=True))
_ACCENT_COMMANDS |= {"\u0326": "textcommabelow"}
_LATEX_PACKAGES = ["array", "booktabs", "longtable"]
_FONT, _CELL_STYLE = "Times New Roman", "Table Text"
_WORD_FIGURE_INCHES = 6.7, 7.6
"""The inches of width and height that a figure may take."""
_MAX_WORD_PAGE_ROWS = 35


def save_blocks(
    blocks: Sequence[Block],
    title: str,
    path: str | os.PathLike[str],
    suffixes: Sequence[str] = FILE_SUFFIXES,
) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"save: give a file's name, not a {type(path).__name__}.")
    path = Path(path).expanduser()
    if (suffix := path.suffix.lower()) not in suffixes:
        raise DataError(
            f"save: {path.name!r} names no format. End it with one of {', '.join(suffixes)}."
        )
    figures = [
        block for block in blocks if isinstance(block, FigureBlock) and suffix in _FIGURE_FORMATS
    ]
    directory_stem = re.sub(
        r"[^A-Za-z0-9_-]", lambda m: f"{ord(m[0]):x}", path.stem.replace(" ", "-")
    )
    figure_paths = {
        figure.name: f"{directory_stem}-figures/{figure.name.lower().replace(' ', '-')}"
        f".{_FIGURE_FORMATS[suffix]}"
        for figure in figures
    }
    content = {
        ".docx": lambda: render_word(blocks, title),
        ".tex": lambda: render_latex(blocks, figure_paths),
        ".html": lambda: render_html_page(blocks, title),
        ".md": lambda: (
            "\n\n".join(_render_markdown_block(block, figure_paths) for block in blocks) + "\n"
        ),
        ".csv": lambda: render_csv(blocks),
        ".txt": lambda: render_text(blocks) + "\n",
    }[suffix]()
    path.parent.mkdir(parents=True, exist_ok=True)
    for figure in figures:
        (figure_path := path.parent / figure_paths[figure.name]).parent.mkdir(exist_ok=True)
        figure_path.write_bytes(render_image(figure, _FIGURE_FORMATS[suffix]))
    path.write_bytes(content if isinstance(content, bytes) else str(content).encode())
    return path


def _escape_latex(text: str) -> str:
    encoded = "".join(map(_encode_character, unicodedata.normalize("NFC", text)))
    # A lone tilde is a formula's.
    encoded = re.sub(r"(?<![^ ])\{\\textasciitilde\} ", r"\\ensuremath{\\sim} ", encoded)
    return re.sub(r"([-',])(?=\1)", r"\1{}", encoded)


def _encode_character(char: str) -> str:
    """Commands that need no change of the document's fonts, or failing that the character."""
    try:
        from pylatexenc.latexencode import unicode_to_latex
    except ImportError as error:
        raise Gee2Error(
            "Saving as .tex needs pylatexenc. Install it, or gee2jax with its `tables` extra."
        ) from error
    if char in _LATEX_OVERRIDES or _is_other_script(char):
        return _LATEX_OVERRIDES.get(char, char)
    if char not in _UNSUPPORTED_CHARACTERS and char <= "\uffff":
        encoded = unicode_to_latex(
            char, replacement_latex_protection="braces-all", unknown_char_warning=False
        )
        if encoded.isascii() and r"\cyr" not in encoded:
            return (
                rf"{{\fontencoding{{T1}}\selectfont{encoded}}}"
                if char in _T1_ONLY_CHARACTERS
                else encoded
            )
    return _encode_decomposition(char)


def _encode_decomposition(char: str) -> str:
    """A letter with its accents, a raised or lowered digit, or a fraction."""
    parts = unicodedata.normalize("NFKD", char)
    if parts == char:
        return char
    if parts[0].isascii() and all(mark in _ACCENT_COMMANDS for mark in parts[1:]):
        encoded = _encode_character(parts[0])
        # TeX sets one accent above a letter, and those below around the result.
        for mark in sorted(parts[1:], key=unicodedata.combining, reverse=True):
            encoded = rf"\{_ACCENT_COMMANDS[mark]}{{{encoded}}}"
        if sum(unicodedata.combining(mark) == 230 for mark in parts) > 1:
            return char
    elif any(map(unicodedata.combining, parts)):
        return char
    else:
        encoded = "".join(map(_encode_character, parts))
    kind = unicodedata.decomposition(char).partition(" ")[0]
    command = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}.get(kind, "")
    return f"{' ' * (kind == '<fraction>')}{command}{{{encoded}}}" if encoded.isascii() else char


def _is_other_script(char: str) -> bool:
    is_symbol = char in "µªºʼ" or "\u2070" <= char <= "\u214f"
    is_latin = unicodedata.name(char, "").startswith(("LATIN", "GREEK"))
    return char.isalpha() and not (is_symbol or is_latin)


def _list_latex_packages(blocks: Sequence[Block], in_report: bool) -> list[str]:
    characters = set(unicodedata.normalize("NFC", "".join(map(_get_block_text, blocks))))
    rare_characters = {char for char in characters if char > "ω" and char not in _BUILTIN_SYMBOLS}
    needs_ams = any(r"\ensuremath" in _encode_character(char) for char in rare_characters)
    needs_landscape = in_report and any(
        isinstance(block, TableBlock) and block.is_wide for block in blocks
    )
    optional_packages = ["amsmath", "amssymb"] * needs_ams + ["graphicx"] * (
        in_report or "ə" in characters
    )
    return _LATEX_PACKAGES + optional_packages + ["pdflscape"] * needs_landscape


def _get_block_text(block: Block) -> str:
    if isinstance(block, TableBlock):
        cells = (cell for row in block.rows for cell in row.cells)
        return "".join([block.title, *block.header, *block.footnotes, *cells])
    return block.caption if isinstance(block, FigureBlock) else str(tuple(block))


def _render_latex_row(row: TableRow) -> str:
    label, *cells = (_escape_latex(insert_no_break_spaces(cell)) for cell in row.cells)
    if row.span > 1:
        cells[: row.span] = [rf"\multicolumn{{{row.span}}}{{c}}{{{cells[0]}}}"]
    indent = rf"\setlength{{\hangindent}}{{{row.indent:d}em}}" * bool(row.indent)
    indent += r"\quad " * row.indent
    return (
        " & ".join([rf"\textbf{{{label}}}" if row.is_heading else indent + label, *cells]) + r" \\"
    )


def _render_latex_table(table: TableBlock, in_report: bool) -> list[str]:
    """A table alone floats, and LaTeX numbers it. A report's stay in place, under its numbers."""
    alignment = "raggedright" if table.style == "prose" else "raggedleft"
    columns = "".join(
        rf">{{\{alignment if k else 'raggedright'}\arraybackslash}}"
        rf"p{{\dimexpr{fraction - 5e-4:.3f}\linewidth-2\tabcolsep\relax}}"
        for k, fraction in enumerate(table.compute_width_fractions())
    )
    head = [
        r"\toprule",
        *[_render_latex_row(TableRow(table.header)), r"\midrule"] * any(table.header),
    ]
    body = [*map(_render_latex_row, table.rows), r"\bottomrule"]
    size = r"\footnotesize\setlength{\tabcolsep}{5pt}\renewcommand{\arraystretch}{1.2}"
    footnotes = [
        r"\par\smallskip\raggedright",
        *(_escape_latex(n) + r"\par" for n in table.footnotes),
    ]
    title = _escape_latex(table.title)
    caption = rf"\textbf{{\small {title}}}" if in_report else rf"\caption{{{title}}}"
    if len(table.rows) <= _MAX_LATEX_FLOAT_ROWS:
        environment = [rf"\noindent\begin{{tabular}}{{{columns}}}", *head, *body, r"\end{tabular}"]
        content = [caption + r"\par\smallskip" + size, *environment, *footnotes]
        if not in_report:
            return [r"\begin{table}[htbp]", *content, r"\end{table}"]
        return [r"\par\medskip\noindent\begin{minipage}{\linewidth}", *content, _END_MINIPAGE]
    if in_report:
        caption = rf"\multicolumn{{{len(table.header)}}}{{@{{}}p{{.98\linewidth}}}}{{{caption}}}"
    head = [caption + r" \\", *head, r"\endfirsthead", *head, r"\endhead"]
    environment = [rf"\begin{{longtable}}{{{columns}}}", *head, *body, r"\end{longtable}"]
    return [r"\begingroup" + size, *environment, *footnotes, r"\endgroup"]


def _render_latex_block(block: Block, figure_paths: dict[str, str], in_report: bool) -> list[str]:
    match block:
        case HeadingBlock(text, 0):
            return [rf"\noindent{{\raggedright\LARGE\bfseries {_escape_latex(text)}\par}}\medskip"]
        case HeadingBlock(text, level, new_page):
            command = "sub" * (level - 1) + "section"
            return [r"\clearpage" * new_page + rf"\{command}*{{{_escape_latex(text)}}}"]
        case ParagraphBlock(text, lead):
            return [rf"\textbf{{{_escape_latex(lead)}}} " * bool(lead) + _escape_latex(text) + "\n"]
        case KeyValueBlock():
            return _render_latex_table(block.to_table(), True)
        case WarningsBlock(messages):
            return [
                rf"{{\small\textbf{{Warning.}} {_escape_latex(message)}\par}}"
                for message in messages
            ]
        case FigureBlock(name, caption, figure):
            width, height = figure.get_size_inches()
            fraction = min(
                1,
                width / _LATEX_FIGURE_INCHES[0],
                width / height * _LATEX_FIGURE_INCHES[1] / _LATEX_FIGURE_INCHES[0],
            )
            return [
                r"\par\medskip\noindent\begin{minipage}{\linewidth}",
                rf"\centerline{{\includegraphics[width={fraction:.3f}\linewidth]{{{figure_paths[name]}}}}}",
                rf"\smallskip\small\textbf{{{name}.}} {_escape_latex(caption)}",
                _END_MINIPAGE,
            ]
    return _render_latex_table(block, in_report)


def render_latex(blocks: Sequence[Block], figure_paths: dict[str, str]) -> str:
    """`figure_paths` has each picture's path."""
    first = blocks[0]
    in_report = isinstance(first, HeadingBlock)
    body = []
    for is_landscape, group in groupby(
        zip(get_landscape_flags(blocks), blocks, strict=True), lambda pair: pair[0]
    ):
        group_lines = [
            line
            for _, block in group
            for line in _render_latex_block(block, figure_paths, in_report)
        ]
        body += (
            [r"\begin{landscape}", *group_lines, r"\end{landscape}"]
            if is_landscape and in_report
            else group_lines
        )
    if unsupported := re.findall(r"[^\x00-\x7f]", "".join(body)):
        warn(
            [
                f"The labels hold characters that pdfLaTeX lacks (first: {unsupported[0]!r}). "
                "Compile with LuaLaTeX or XeLaTeX, and a font that has them."
            ]
        )
    packages = rf"\usepackage{{{','.join(_list_latex_packages(blocks, in_report))}}}"
    landscape = isinstance(first, TableBlock) and first.is_wide
    lines = [
        rf"% Compile this file alone, or \input it after {packages}.",
        r"\expandafter\ifx\csname @nodocument\endcsname\relax\def\geejaxend{}\else",
        r"\documentclass{article}",
        r"\IfFileExists{lmodern.sty}{\usepackage{lmodern}\usepackage[T1]{fontenc}}{}",
        packages,
        rf"\usepackage[margin=2cm{',landscape' * landscape}]{{geometry}}",
        r"\setlength{\parindent}{0pt}\setlength{\parskip}{6pt}\raggedbottom\emergencystretch3em",
        r"\def\geejaxend{\end{document}}\begin{document}\fi",
        *body,
        r"\geejaxend",
    ]
    return "\n".join(lines) + "\n"


def render_word(blocks: Sequence[Block], title: str) -> bytes:
    try:
        import docx
    except ImportError as error:
        raise Gee2Error(
            "Saving as .docx needs python-docx. Install it, or gee2jax with its `tables` extra."
        ) from error

    document = docx.Document()
    properties = document.core_properties
    properties.title, properties.author, properties.comments = title[:255], "", ""
    properties.created = properties.modified = datetime.now(UTC)
    _set_word_styles(document)
    is_landscape = get_landscape_flags(blocks)
    section = document.sections[0]
    if isinstance(blocks[0], HeadingBlock):
        _add_page_numbers(section)
    for index, block in enumerate(blocks):
        if not index or is_landscape[index] != is_landscape[index - 1]:
            section = document.add_section() if index else section
            _set_orientation(section, is_landscape[index])
        _add_word_block(document, block, section)
    buffer = io.BytesIO()
    document.save(buffer)
    return buffer.getvalue()


def _set_word_styles(document: Any) -> None:
    from docx.enum.style import WD_STYLE_TYPE
    from docx.shared import Pt, RGBColor

    sizes = {"Normal": 11, "Title": 18, "Heading 1": 13, "Heading 2": 11, "Caption": 10}
    for name, size in sizes.items():
        style = document.styles[name]
        # The template's theme fonts and borders would overrule the settings below.
        for element in style.element.xpath(".//w:rFonts | .//w:pBdr"):
            element.getparent().remove(element)
        font, layout = style.font, style.paragraph_format
        font.name, font.size, font.color.rgb = _FONT, Pt(size), RGBColor(0, 0, 0)
        font.bold, layout.space_after = name not in ("Normal", "Caption"), Pt(6)
        layout.space_before = Pt(14 if name.startswith("Heading") else 0)
        layout.line_spacing = 1.05
    cell = document.styles.add_style(_CELL_STYLE, WD_STYLE_TYPE.PARAGRAPH)
    cell.base_style, cell.font.size = document.styles["Normal"], Pt(9)
    cell.paragraph_format.space_before = cell.paragraph_format.space_after = Pt(2)


def _set_orientation(section: Any, is_landscape: bool) -> None:
    from docx.enum.section import WD_ORIENT
    from docx.shared import Cm

    sides = sorted([section.page_width, section.page_height], reverse=is_landscape)
    section.orientation = WD_ORIENT.LANDSCAPE if is_landscape else WD_ORIENT.PORTRAIT
    section.page_width, section.page_height = sides
    section.left_margin = section.right_margin = section.top_margin = section.bottom_margin = Cm(2)


def _add_page_numbers(section: Any) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    paragraph = section.footer.paragraphs[0]
    paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
    paragraph._p.append(OxmlElement("w:fldSimple", {qn("w:instr"): "PAGE"}))


def _add_word_block(document: Any, block: Block, section: Any) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Inches, Pt

    def add_paragraph(lead: str, text: str, style: str | None = None, size: int = 0) -> Any:
        paragraph = document.add_paragraph(style=style)
        if lead:
            paragraph.add_run(lead + " " * bool(text)).bold = True
        paragraph.add_run(text)
        for run in paragraph.runs if size else ():
            run.font.size = Pt(size)
        return paragraph.paragraph_format

    match block:
        case HeadingBlock(text, level, new_page):
            document.add_heading(text, level).paragraph_format.page_break_before = new_page
        case ParagraphBlock(text, lead):
            add_paragraph(lead, text)
        case KeyValueBlock():
            _add_word_block(document, block.to_table(), section)
        case WarningsBlock(messages):
            for message in messages:
                add_paragraph("Warning.", message, size=9).space_before = Pt(6)
        case FigureBlock(name, caption, figure):
            width, height = figure.get_size_inches()
            inches = min(width, _WORD_FIGURE_INCHES[0], _WORD_FIGURE_INCHES[1] * width / height)
            picture = document.add_picture(io.BytesIO(render_image(block, "png")), Inches(inches))
            picture._inline.docPr.set("descr", caption)
            layout = document.paragraphs[-1].paragraph_format
            layout.alignment, layout.keep_with_next = WD_ALIGN_PARAGRAPH.CENTER, True
            layout.space_before = Pt(12)
            add_paragraph(f"{name}.", caption, "Caption").keep_together = True
        case TableBlock():
            if block.title:
                layout = add_paragraph(block.title, "", "Caption")
                layout.keep_with_next, layout.space_before = True, Pt(12)
            _add_word_table(document, block, section.page_width - 2 * section.left_margin)
            for k, footnote in enumerate(block.footnotes, 1):
                layout = add_paragraph("", footnote, size=8)
                layout.space_before, layout.keep_with_next = Pt(3), k < len(block.footnotes)
                layout.space_after = Pt(8 * (k == len(block.footnotes)))


def _add_word_table(document: Any, block: TableBlock, width: int) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH as Align
    from docx.oxml import OxmlElement
    from docx.shared import Pt

    table, has_header = document.add_table(0, len(block.header)), any(block.header)
    table.autofit, style = False, document.styles[_CELL_STYLE]
    for column, fraction in zip(table.columns, block.compute_width_fractions(), strict=True):
        column.width = int(width * fraction)
    rows = [TableRow(block.header, is_heading=True)] * has_header + [*block.rows]
    for row_index, row in enumerate(rows):
        word_row, is_last = table.add_row(), row_index == len(rows) - 1
        word_row._tr.get_or_add_trPr().append(OxmlElement("w:cantSplit"))
        if row.span > 1:
            word_row.cells[1].merge(word_row.cells[row.span])
        borders = ["top"] * (row_index == 0) + ["bottom"] * (
            is_last or (has_header and row_index == 0)
        )
        keep_with_next = (
            bool(block.footnotes) if is_last else len(rows) <= _MAX_WORD_PAGE_ROWS or row.is_heading
        )
        for column_index, (cell, text) in enumerate(zip(word_row.cells, row.cells, strict=True)):
            if 1 < column_index <= row.span:
                continue
            paragraph = cell.paragraphs[0]
            paragraph._p.style = style.style_id  # the public setter searches the styles each time
            run, layout = (
                paragraph.add_run(insert_no_break_spaces(text)),
                paragraph.paragraph_format,
            )
            run.bold = row.is_heading and (not column_index or not row_index)
            layout.alignment = (
                Align.RIGHT if column_index and block.style != "prose" else Align.LEFT
            )
            if column_index == 1 and row.span > 1:
                layout.alignment = Align.CENTER
            layout.left_indent, layout.keep_with_next = (
                Pt(10 * row.indent * (not column_index)),
                keep_with_next,
            )
            _add_cell_borders(cell, borders)
    if has_header:
        table.rows[0]._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))  # on every page


def _add_cell_borders(cell: Any, sides: list[str]) -> None:
    """python-docx has no call for a cell's borders."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    if sides:
        borders = OxmlElement("w:tcBorders")
        for side in sides:
            borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"}))
        cell._tc.get_or_add_tcPr().append(borders)
