"""The manuscript's tables hold the data's and the fits' numbers, in every format."""

import csv
import inspect
import re
import runpy
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from markdown_it import MarkdownIt
from pylatexenc.latex2text import LatexNodes2Text

import gee2jax as gj
from gee2jax.reporting.formatting import format_fixed

TRIAL = {"cluster": "school", "treatment": "trt"}
SPECIAL_CHARACTER_LABELS = [
    r"=HYPERLINK(A1) 50% of $a_b$ & #1 {x} ~y^2 \input{z}",
    '<script>alert("x")</script> &amp; <b>',
    "[a](b) *c* _d_ `e` | ![f](g) www.h.org ~~i~~ \\| j--k",
    "@SUM(1);-2",
    "+ Größe ≥ 5 µg, β",
    "* 1. -",
]


@pytest.fixture(scope="module")
def pupils():
    return gj.datasets.achievement_awards()


@pytest.fixture(scope="module")
def binary_fit(pupils):
    return gj.gee2("bagrut ~ trt", pupils, icc="~ trt", **TRIAL)


@pytest.fixture(scope="module")
def gaussian_fit(pupils):
    return gj.gee2("awarded ~ trt + girl", pupils, family="gaussian", **TRIAL)


@pytest.fixture(scope="module")
def incomplete_pupils(pupils):
    """School 1 has no outcome, and some pupils of school 2 have no covariate, or no school."""
    data = pupils.assign(bagrut=pupils.bagrut.mask((pupils.school == 1) | (pupils.index % 7 == 0)))
    second = data.index[data.school == 2]
    data.loc[second[:9], "lagscore"] = np.nan
    return data.assign(school=data.school.mask(data.index.isin(second[9:12])))


class Cells(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.rows, self.tags, self.inside = [], set(), False
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self.rows[-1].append("")
            self.inside = True

    def handle_endtag(self, tag):
        self.inside &= tag not in ("td", "th")

    def handle_data(self, text):
        if self.inside:
            self.rows[-1][-1] += text


def read_saved_table(path):
    """A saved table's cells, through a parser of its format."""
    return [[cell.replace("\xa0", " ") for cell in row] for row in parse_cells(path)]


def parse_cells(path):
    if path.suffix == ".docx":
        return [[c.text for c in row.cells] for row in docx.Document(path).tables[0].rows]
    text = path.read_text("utf-8-sig")
    if path.suffix == ".csv":
        rows = list(csv.reader(text.splitlines()))
        starts = {part.lstrip()[:1] for row in rows for cell in row for part in cell.split(";")}
        assert not starts & set("=+-@")
        return [[re.sub("(^|;)'", r"\1", cell) for cell in row] for row in rows]
    if path.suffix == ".tex":
        lines = [line[:-3] for line in text.splitlines() if line.endswith(r" \\")]
        latex_escapes = {r"\textbar": "|", r"\textasciigrave": "`", r"\textasciicircum": "^"}
        latex_escapes |= {r"\fontencoding{T1}\selectfont\textquotedbl": '"', r"\ensuremath{-}": "−"}
        latex_escapes |= {r"\textmu": "µ", r"\textless": "<", r"\textgreater": ">"}
        for macro, char in latex_escapes.items():
            lines = [line.replace(macro, char) for line in lines]
        lines = [re.sub(r"\\ensuremath(?=\{)", "", line) for line in lines]
        read = LatexNodes2Text().latex_to_text
        return [[read(cell).strip() for cell in line.split(" & ")] for line in lines]
    markdown = MarkdownIt().enable(["table", "strikethrough"])
    parser = Cells(text if path.suffix == ".html" else markdown.render(text))
    assert not parser.tags & {"script", "b", "a", "em", "code", "img", "s", "ul", "ol"}
    return [[cell.strip() for cell in row] for row in parser.rows]


def extract_numbers(cell):
    return [float(n) for n in re.findall(r"-?[\d.]+", cell.replace(",", "").replace("−", "-"))]


@pytest.mark.parametrize("ending", ["docx", "tex", "html", "md", "csv"])
def test_each_format_holds_the_fits_numbers_and_the_labels(
    binary_fit, gaussian_fit, pupils, ending, tmp_path
):
    fits = dict.fromkeys(SPECIAL_CHARACTER_LABELS, binary_fit) | {"Units": gaussian_fit}
    table = gj.tables.outcomes(
        fits, 0.9, arms={0: SPECIAL_CHARACTER_LABELS[0], 1: SPECIAL_CHARACTER_LABELS[2]}
    )
    header, *rows = read_saved_table(table.save(tmp_path / "new" / f"table.{ending}"))
    assert header[1:4] == [
        SPECIAL_CHARACTER_LABELS[0],
        SPECIAL_CHARACTER_LABELS[2],
        "Difference (90% CI)",
    ]
    assert [row[0] for row in rows[:14:2]] == [*SPECIAL_CHARACTER_LABELS, "Units"]

    ends = ["estimate", "conf_low", "conf_high"]
    effects = binary_fit.effects(0.9).set_index("effect")
    for k, (arm, arm_rows) in enumerate(pupils.groupby("trt"), 1):
        crude = [arm_rows.bagrut.sum(), len(arm_rows), 100 * arm_rows.bagrut.mean()]
        assert extract_numbers(rows[0][k]) == pytest.approx(crude, abs=0.05)
        crude = [arm_rows.awarded.mean(), arm_rows.awarded.std(), len(arm_rows)]
        assert extract_numbers(rows[12][k]) == pytest.approx(crude, abs=0.05)
        icc = binary_fit.icc(0.9).loc[arm, ["icc", *ends[1:]]]
        assert extract_numbers(rows[1][k]) == pytest.approx(list(icc), abs=5e-4)
    for cell, effect, factor in zip(rows[0][3:], effects.index[2:], (100, 1, 1), strict=False):
        expected = factor * effects.loc[effect, ends]
        assert extract_numbers(cell) == pytest.approx(
            list(expected), abs=0.05 if factor > 1 else 0.005
        )
    assert float(rows[0][6]) == pytest.approx(effects.p_value["difference"], abs=5e-4)
    expected = gaussian_fit.effects(0.9).iloc[2][ends]
    assert extract_numbers(rows[12][3]) == pytest.approx(list(expected), abs=0.05)
    assert rows[12][4:6] == ["", ""] and rows[13][0].startswith("Adjusted ICC")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_the_latex_compiles_alone_and_as_input(binary_fit, pupils, tmp_path):
    gj.tables.outcomes(dict.fromkeys(SPECIAL_CHARACTER_LABELS, binary_fit)).save(
        tmp_path / "a.tex", title=SPECIAL_CHARACTER_LABELS[0]
    )
    gj.tables.baseline(pupils, ["school"], categorical="school", **TRIAL).save(tmp_path / "b.tex")
    gj.tables.methods(binary_fit).save(tmp_path / "c.tex")
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{array,booktabs,longtable}\begin{document}"
        r"\input{a}\input{b}\input{c}\typeout{reached the end}\end{document}"
    )
    for name in ("a", "b", "paper"):
        command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "-interaction=nonstopmode"]
        process = subprocess.run([*command, name], cwd=tmp_path, capture_output=True)
        assert process.returncode == 0 and (tmp_path / f"{name}.pdf").exists(), process.stdout[
            -800:
        ]
    assert b"reached the end" in process.stdout


def test_labels_that_a_format_cannot_hold(binary_fit, tmp_path):
    table = gj.tables.outcomes({"two\nlines\x00here": binary_fit, "Успех": binary_fit})
    assert read_saved_table(table.save(tmp_path / "t.docx"))[1][0] == "two lines here"
    with pytest.warns(gj.Gee2Warning, match="LuaLaTeX"):
        assert "Успех" in table.save(tmp_path / "t.tex").read_text("utf-8")
    with pytest.raises(gj.DataError, match=r"\.docx, \.tex"):
        table.save(tmp_path / "t.doc")
    assert not Cells(
        gj.tables.outcomes({SPECIAL_CHARACTER_LABELS[1]: binary_fit})._repr_html_()
    ).tags & {"script", "b"}


def test_the_outcomes_as_numbers(binary_fit, pupils):
    table = gj.tables.outcomes(binary_fit, effects=["odds ratio", "difference"])
    numbers = table.to_frame().set_index("effect")
    effects = binary_fit.effects().set_index("effect")
    np.testing.assert_array_equal(numbers.conf_low.iloc[:5], effects.conf_low)
    np.testing.assert_array_equal(numbers.estimate["icc"], binary_fit.icc().icc)
    np.testing.assert_array_equal(numbers.events["observed"], pupils.groupby("trt").bagrut.sum())
    assert f"{effects.p_value['odds ratio']:.3f}" in str(table) and "Risk ratio" not in str(table)


def test_three_arms_with_another_reference(pupils):
    data = pupils.assign(group=np.array(["a", "b", "c"])[pupils.school % 3])
    options = {"cluster": "school", "treatment": "group", "reference": "b"}
    fit = gj.gee("bagrut ~ group", data, **options)
    rows = [row.cells for row in gj.tables.outcomes(fit, effects="ratio")._block.rows]
    assert extract_numbers(rows[0][1])[1] == (data.group == "b").sum()
    ratios = fit.effects().query("effect == 'ratio'").set_index("arm").estimate
    for row, arm in zip(rows[1:], "ac", strict=True):
        assert row[0] == f"{arm} vs b" and extract_numbers(row[4])[0] == round(ratios[arm], 2)
    assert gj.tables.baseline(data, "girl", **options)._block.header[1:4] == ("b", "a", "c")
    assert gj.tables.flow(fit).to_frame().arm.unique().tolist() == ["b", "a", "c"]
    points = gj.tables.forest(fit).axes[0].lines[1].get_xdata()
    np.testing.assert_allclose(points, ratios)


def test_outcomes_that_cannot_share_a_table(binary_fit, gaussian_fit, pupils):
    other_fit = gj.gee2("bagrut ~ trt", pupils, icc="~ trt", reference=1, **TRIAL)
    for call, message in [
        (lambda: gj.tables.outcomes({"a": binary_fit, "b": other_fit}), "one reference"),
        (lambda: gj.tables.forest({"a": binary_fit, "b": other_fit}), "one reference"),
        (lambda: gj.tables.outcomes([binary_fit, binary_fit]), "mapping"),
        (lambda: gj.tables.outcomes({"a": binary_fit.tidy()}), "not a DataFrame"),
        (lambda: gj.tables.outcomes(gaussian_fit, effects="ratio"), "has none"),
        (lambda: gj.tables.outcomes(binary_fit, arms={"2": "Control"}), "no arm '2'"),
        (lambda: gj.tables.forest({"a": binary_fit, "b": gaussian_fit}), "cannot share an axis"),
        (lambda: gj.tables.forest(gaussian_fit, effect="ratio"), "has no ratio"),
    ]:
        with pytest.raises(gj.DataError, match=message):
            call()


def test_baseline_against_pandas(pupils):
    data = pupils.assign(
        lagscore=pupils.lagscore.mask(pupils.index % 5 == 0),
        arab=pupils.arab.mask((pupils.index % 3 == 0) | (pupils.school == 4)),
        family=pd.cut(pupils.siblings, [-1, 1, 4, 99], labels=["small", "mid", "large"]),
    )
    columns = {"arab": "Arab", "lagscore": "Score", "family": "Family", "father_ed": "Father"}
    table = gj.tables.baseline(data, columns, median=["father_ed"], **TRIAL)
    numbers = dict(list(table.to_frame().groupby("variable")))

    schools = data.groupby("school").agg(trt=("trt", "first"), arab=("arab", "max"))
    arab = schools.groupby("trt").arab
    assert set(numbers["arab"].unit) == {"clusters"} and numbers["arab"].missing.sum() == 1
    np.testing.assert_allclose(numbers["arab"][["n", "count"]], arab.agg(["count", "sum"]))
    p = arab.mean()
    gap = p.diff()[1] / np.sqrt((p * (1 - p)).mean())
    assert numbers["arab"].std_difference.iloc[1] == pytest.approx(gap)

    score = data.groupby("trt").lagscore
    np.testing.assert_allclose(numbers["lagscore"][["mean", "sd"]], score.agg(["mean", "std"]))
    np.testing.assert_array_equal(numbers["lagscore"].missing, score.size() - score.count())
    gap = score.mean().diff()[1] / np.sqrt(score.var().mean())
    assert numbers["lagscore"].std_difference.iloc[1] == pytest.approx(gap)
    counts = pd.crosstab(data.family, data.trt).to_numpy().ravel()
    np.testing.assert_array_equal(numbers["family"]["count"], counts)
    np.testing.assert_array_equal(
        numbers["father_ed"]["median"], data.groupby("trt").father_ed.median()
    )
    assert "Father, median (quartiles)" in str(table) and str(table).count("Missing, n") == 2

    shuffled = pl.from_pandas(data.sample(frac=1, random_state=0))
    shuffled = shuffled.with_columns(pl.col("family").cast(pl.Enum(["small", "mid", "large"])))
    assert str(gj.tables.baseline(shuffled, columns, median="father_ed", **TRIAL)) == str(table)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(trt=d.girl), {}, "varies within"),
        (lambda d: d.assign(trt=d.trt.mask(d.index == 3)), {}, "is missing in 1 "),
        (lambda d: d.assign(school=d.school.mask(d.index == 3)), {}, "is missing in 1 "),
        (lambda d: d.assign(girl="p" + d.index.astype(str)), {}, "too many"),
        (lambda d: d.assign(girl=pd.Timestamp(0)), {}, "list it in categorical="),
        (lambda d: d, {"median": ["age"]}, "not one of the columns"),
        (lambda d: d, {"median": "girl", "categorical": "girl"}, "holds labels"),
        (lambda d: d, {"reference": 2}, "no arm 2"),
    ],
)
def test_baseline_refuses(pupils, change, options, message):
    with pytest.raises(gj.DataError, match=message):
        gj.tables.baseline(change(pupils), ["girl"], **TRIAL, **options)


@pytest.mark.parametrize("weighted", [False, True])
def test_flow_counts_what_was_given_observed_and_analysed(incomplete_pupils, weighted):
    options = {"missingness": "~ trt + lagscore"} if weighted else {}
    fit = gj.gee(
        "bagrut ~ trt + lagscore", incomplete_pupils, drop_incomplete=True, **TRIAL, **options
    )
    flow = gj.tables.flow(fit, people="pupils")
    input_rows = incomplete_pupils.dropna(subset="school")
    stages = {"given": input_rows, "observed": input_rows.dropna(subset="bagrut")}
    stages["analysed"] = input_rows.dropna(
        subset=["lagscore"] if weighted else ["lagscore", "bagrut"]
    )
    for row in flow.to_frame().itertuples(index=False):
        sizes = stages[row.stage].query("trt == @row.arm").groupby("school").size()
        expected = sizes.agg(["count", "sum", "mean", "std", "min", "max"])
        assert list(row[2:]) == pytest.approx(list(expected))
    assert "a cluster: 3" in str(flow)
    boxes = [text.get_text() for text in flow.plot().axes[0].texts if text.get_text()]
    assert len(boxes) == 7 and f"{len(incomplete_pupils):,} pupils" in boxes[0]
    assert f"{(stages['analysed'].trt == 1).sum():,} pupils" in boxes[-1]

    text = gj.tables.methods(fit)
    assert (
        f"missing in {incomplete_pupils.bagrut.isna().sum():,} of {len(incomplete_pupils):,}"
        in text
    )
    assert f"included {len(stages['analysed']):,} participants" in text and "left out" in text
    assert ("inverse probabilities" in text) == weighted == ("complete cases" not in text)


def test_the_methods_follow_the_fit(binary_fit, gaussian_fit, tmp_path):
    text = gj.tables.methods(binary_fit.with_cov("md"), 0.9)
    for part in ("3,821 participants from 39", "logit link", "in each arm", "90%", gj.__version__):
        assert part in text
    assert "Mancl LA" in text and "Kauermann" not in text and "standardized" not in text
    assert "normal distribution" in gj.tables.methods(binary_fit.with_cov("robust"))
    other_text = gj.tables.methods(gaussian_fit)
    assert "standardized over girl" in other_text and "odds ratio" not in other_text
    saved = docx.Document(other_text.save(tmp_path / "methods.docx"))
    assert "\n\n".join(paragraph.text for paragraph in saved.paragraphs) == other_text


def test_a_dropout_fit_is_described_as_one():
    visits = gj.simulate.dropout_trial(clusters=200, visits=3)
    options = {"cluster": "cluster", "time": "time", "family": "gaussian", "treatment": "arm"}
    options["baseline"] = []
    fit = gj.dropout_gee("y ~ time * arm", visits, dropout="~ lag(y)", max_weight=9, **options)
    text = gj.tables.methods(fit)
    assert "remaining in the study" in text and "a term for y at the previous visit" in text
    assert "truncated at 9" in text and "Robins JM" in text and "Dropout: ~ lag(y)" in text
    assert f"missing in {visits.y.isna().sum()} of 600" in text
    assert (
        "Observations" in str(gj.tables.flow(fit))
        and "3 times" in gj.tables.outcomes(fit)._repr_html_()
    )


def test_every_option_of_a_fit_is_known_to_the_methods_paragraph():
    """A new option needs a sentence, unless no reader needs to know it."""
    described = "formula cluster time family link offset working icc scale missingness outcome "
    described += "treatment reference p_treat solver cov drop_incomplete dropout weights max_weight"
    described += " fill_covariates icc_link trials period"
    described += " sampling_weights cluster_weights estimand theta strata person baseline"
    handled_options = {*described.split(), "icc_method", "data", "bread", "devices"}
    for entry_point in (gj.gee2, gj.gee, gj.dropout_gee):
        assert set(inspect.signature(entry_point).parameters) <= handled_options


def get_axis_texts(figure):
    return [text.get_text() for text in figure.axes[0].texts]


def test_a_forest_of_estimators(binary_fit, pupils):
    other_fit = gj.gee("bagrut ~ trt + lagscore", pupils, **TRIAL)
    figure = gj.tables.forest({"$a$": binary_fit, "b": other_fit}, 0.9, effect="difference")
    axes, rows = (
        figure.axes[0],
        pd.DataFrame([f.effects(0.9).iloc[2] for f in (binary_fit, other_fit)]),
    )
    np.testing.assert_allclose(axes.lines[1].get_xdata(), 100 * rows.estimate)
    ends = np.array(axes.collections[0].get_segments())[..., 0]
    np.testing.assert_allclose(ends, 100 * rows[["conf_low", "conf_high"]])
    assert "bagrut" in figure.get_suptitle() and "percentage points" in axes.get_xlabel()
    assert {r"\$a\$", "410/1,876", "517/1,945"} <= set(get_axis_texts(figure))
    assert gj.tables.forest(binary_fit).axes[0].get_xscale() == "log"


def test_a_forest_of_subgroups_from_a_table(binary_fit):
    table = pd.concat({"boys": binary_fit.effects(), "girls": binary_fit.effects()}, names=["sex"])
    table = table.reset_index(0).reset_index(drop=True)
    table.attrs = {}
    table.loc[8, ["estimate", "conf_high"]] = 1.5, np.inf
    with pytest.raises(gj.DataError, match="outcome="):
        gj.tables.forest(table)
    figure = gj.tables.forest(table, outcome="passing")
    np.testing.assert_allclose(figure.axes[0].lines[1].get_xdata(), table.estimate[[3, 8]])
    assert [text.strip() for text in get_axis_texts(figure)[1:4]] == ["sex", "boys", "girls"]
    assert np.isfinite(figure.axes[0].get_xlim()).all() and "∞" in get_axis_texts(figure)[-3]


@pytest.mark.slow
def test_the_example_writes_the_whole_manuscript(tmp_path, monkeypatch, capsys):
    example = Path(__file__).parents[1] / "examples/manuscript.py"
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(example))
    assert str(tmp_path.resolve() / "manuscript") in capsys.readouterr().out
    assert len(list(tmp_path.glob("manuscript/report.*"))) == 4
    assert len(example.read_text().splitlines()) < 25


@pytest.mark.parametrize("kind", ["sampling_weights", "cluster_weights"])
def test_rows_of_weight_0_are_stated(pupils, binary_fit, kind):
    data = pupils.assign(w=1.0 * (pupils.school != 2))
    fit, zeros = gj.gee("bagrut ~ trt", data, **{kind: "w"}, **TRIAL), (data.w == 0).sum()
    flow, expected_text = gj.tables.flow(fit), f"{zeros} rows of weight 0"
    assert (
        expected_text in " ".join(str(flow).split())
        and expected_text in flow.plot().axes[0].texts[0].get_text()
    )
    assert flow.to_frame().query("stage == 'given'").people.sum() + zeros == len(data)
    assert f"{zeros} records of weight 0" in gj.tables.methods(fit)
    assert "weight 0" not in f"{gj.tables.flow(binary_fit)} {gj.tables.methods(binary_fit)}"


@pytest.mark.parametrize("mark", ["yes", 1.0])
def test_a_tick_box_is_counted_over_those_who_tick_it(pupils, mark):
    ticks = pd.Series(mark, pupils.index)
    data = pupils.assign(own=ticks.where(pupils.girl == 1), shared=ticks.where(pupils.arab == 1))
    numbers = gj.tables.baseline(data, ["own", "shared"], **TRIAL).to_frame().set_index("variable")
    assert set(numbers.unit["own"]) == {"people"} and set(numbers.unit["shared"]) == {"clusters"}
    assert numbers["count"]["own"].tolist() == pupils.groupby("trt").girl.sum().tolist()


def test_rows_without_exposure_are_stated():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"ward": np.arange(120) // 10}).eval("arm = ward % 2")
    years = random.uniform(1, 2, (120, 2))
    years[:10, 0] = years[20:60:2, 1] = 0
    falls = random.poisson(years)
    falls[data.arm == 0, 1] = 0
    trial = gj.Trial(data, cluster="ward", treatment="arm")
    options = {"family": "poisson", "offset": "log(years)"}
    with pytest.warns(UserWarning):
        many = gj.gee2_many(falls, "~ arm", trial, covariates={"years": years}, **options)
        fit = many.fit("y0")
        table = " ".join(str(gj.tables.outcomes(many)).split())
    assert "10 rows with no exposure" in " ".join(str(gj.tables.flow(fit)).split())
    assert "10 records with no exposure" in gj.tables.methods(fit)
    assert "A complete outcome" not in table and "without precision weights" in table


def test_solver_error_does_not_decide_a_rounding_tie():
    assert format_fixed(43.75 - 1e-8, 1) == format_fixed(43.75, 1) == "43.8"
