"""A user's own words survive every way of showing them: LaTeX, figures, consoles and notebooks."""

import io
import re
import shutil
import subprocess
import time
import unicodedata
import warnings
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import simulate_small_trial
from matplotlib import rc_context

import gee2jax as gj

TRIAL = {"cluster": "cluster", "treatment": "arm"}
NON_ASCII_LABELS = [
    "Śląskie, Będzin, Łódź",
    "Þórshöfn, Ísafjörður",
    "« Cœur »\u202f: août",
    "Gəncə, Iași",
]
NON_ASCII_LABELS += ["⩾ 65, follow\u2011up", "„Việt“ PaO₂ 10⁹/l, 1⅓", "Đakovo, nº 5"]
needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")


@pytest.fixture(scope="module")
def awkward_labels():
    """Long labels, with what a legend, SVG and MathJax would each take for their own."""
    name = "_group to which the village was allocated"
    labels = {0: "_usual care\x0b at $0 to $5 for each visit", 1: "年齢 vouchers at $10 to $20"}
    data = simulate_small_trial().rename(
        columns={"y": "recovered within a year of the first visit"}
    )
    data[name] = data.arm.map(labels)
    options = {"cluster": "cluster", "treatment": name}
    models = {"outcome": f"~ `{name}` + x1", "missingness": "~ x1"}
    formula = f"`recovered within a year of the first visit` ~ `{name}`"
    return data, options, gj.gee(formula, data, working="independence", **options, **models)


def assert_compiles(directory, name):
    command = ["pdflatex", "-draftmode", "-halt-on-error", "-no-shell-escape", name]
    process = subprocess.run(command, cwd=directory, capture_output=True, stdin=subprocess.DEVNULL)
    assert process.returncode == 0, process.stdout[-800:]
    assert b"Missing character" not in (directory / f"{name}.log").read_bytes()


def save_tables(trial, labels, path):
    columns = {f"v{k}": label for k, label in enumerate(labels)}
    table = gj.tables.baseline(trial.assign(**dict.fromkeys(columns, trial.x1)), columns, **TRIAL)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return table.save(path).read_text("ascii")


@needs_latex
def test_european_labels_compile_alone_and_after_the_packages_named(trial, tmp_path):
    packages = re.search(
        r"\\usepackage\{.*?\}", save_tables(trial, NON_ASCII_LABELS, tmp_path / "a.tex")
    )[0]
    paper = rf"\documentclass{{article}}{packages}\begin{{document}}\input{{a}}\end{{document}}"
    (tmp_path / "paper.tex").write_text(paper)
    assert_compiles(tmp_path, "a")
    assert_compiles(tmp_path, "paper")


@needs_latex
def test_every_character_compiles_or_is_left_for_the_warning(trial, tmp_path):
    from gee2jax.reporting.documents import _escape_latex

    supported_characters = [c for c in map(chr, range(0xA0, 0x2B00)) if _escape_latex(c).isascii()]
    assert set("ĄąĘęŁłÞþÐðŒœŐőȘșİıß«»αβΩ≥≮ℕ€‰") <= set(supported_characters)
    labels = [
        " ".join(supported_characters[k : k + 30]) for k in range(0, len(supported_characters), 30)
    ]
    save_tables(trial, labels, tmp_path / "all.tex")
    assert_compiles(tmp_path, "all")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Glyph")
def test_figures_hold_their_labels(awkward_labels):
    data, options, fit = awkward_labels
    shifts = dict.fromkeys(data[options["treatment"]].unique(), (-1, 0, 1))
    outcome = "recovered within a year of the first visit"
    figures = [fit.plot("influence"), fit.sensitivity(shifts).plot()]
    figures += [gj.tables.forest(fit), gj.tables.flow(fit).plot(), gj.missing.balance(fit).plot()]
    figures.append(gj.missing.describe(data, outcome, "x1", **options).plot())
    for figure in figures:
        figure.draw_without_rendering()
        axis_texts = [[a.xaxis.label, a.yaxis.label, a._left_title, *a.texts] for a in figure.axes]
        texts = [
            text
            for text_group in (*axis_texts, figure.texts)
            for text in text_group
            if text.get_text()
        ]
        for artist in (*texts, *figure.legends):
            box = artist.get_window_extent()
            assert min(box.x0, box.y0) >= -1, artist
            assert box.x1 <= figure.bbox.x1 + 1 and box.y1 <= figure.bbox.y1 + 1, artist
    assert len(figures[0].legends[0].get_texts()) == len(figures[-1].legends[0].get_texts()) == 2
    with rc_context({"svg.fonttype": "none", "text.parse_math": False}):
        gj.tables.forest(fit).savefig(svg := io.BytesIO(), format="svg")
    assert "$0 to $5" in "".join(ElementTree.fromstring(svg.getvalue()).itertext())


def test_reports_line_up_and_hold_no_mathematics(awkward_labels):
    fit = awkward_labels[2]
    for report in (fit.summary(), gj.tables.outcomes(fit), fit.sensitivity([0, 1]).summary()):
        html = report._repr_html_()
        assert "mathjax_ignore" in html and not re.search(r"\$[^<>]*\$", html)
        assert "\x0b" not in html + str(report)
    rows = str(fit.summary()).split("\nData\n")[1].splitlines()[:3]
    assert len({len(row) + row.count("年") + row.count("齢") for row in rows}) == 1


def test_a_table_lines_up_beside_wide_characters_and_loose_accents(trial):
    labels = {"x1": "年齢", "x2": unicodedata.normalize("NFD", "âgée"), "x3": "Size"}
    rows = str(gj.tables.baseline(trial, labels, **TRIAL)).splitlines()[-8:]
    lengths = [len(row) for row in rows if "mean (SD)" in row][-3:]
    assert np.diff(lengths).tolist() == [4, -2]


def test_our_own_words_print_in_any_code_page(trial):
    fit = gj.gee("y ~ arm", trial, outcome="~ arm + x1", **TRIAL)
    data = trial.assign(urban=trial.arm, same=1.5, lost=1 * trial.y.isna())
    for report in (
        fit.summary(),
        fit.sensitivity({0: [0.5], 1: [-40, 0, 40]}),
        gj.tables.methods(fit),
        gj.tables.baseline(data, ["urban", "same"], **TRIAL),
        gj.missing.describe(data, "y", ["lost", "same"], **TRIAL),
    ):
        assert str(report).isascii()


def test_too_many_shifts_are_refused_before_any_is_read(awkward_labels):
    data, options, fit = awkward_labels
    arms, start = data[options["treatment"]].unique(), time.process_time()
    many = np.zeros(10**6)
    for delta in (
        many,
        [0.0] * 10**6,
        range(10**12),
        [many, many],
        dict.fromkeys(arms, range(200)),
    ):
        with pytest.raises(gj.DataError, match="at most 20,000"):
            fit.sensitivity(delta)
    assert time.process_time() - start < 0.5
