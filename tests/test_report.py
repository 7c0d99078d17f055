"""A whole report holds the data's and the fits' numbers, in the trial's words, in every format."""

import inspect
import re
import runpy
import shutil
import subprocess
from pathlib import Path

import docx
import numpy as np
import pandas as pd
import pytest

import gee2jax as gj

LABELS = {"y_raw": "pain score", "v_raw": "visit", "sex_raw": "female", "age_raw": "age"}
LABELS |= {"id_raw": "patient", "arm_raw": "allocation", "c_raw": "clinic"}
ARMS = {0: "Usual care", 1: "Therapy"}
DESIGN = {"cluster": "c_raw", "treatment": "arm_raw", "labels": LABELS, "arms": ARMS}
COHORT = {"period": "v_raw", "person": "id_raw", "baseline": 0}
MODEL = {"family": "gaussian", "working": "independence"}


def normalize_whitespace(text):
    return " ".join(str(text).split())


def get_cells(table):
    return {row.cells[0]: row.cells[1:] for row in table._block.rows}


def get_box_texts(flow):
    return [text.get_text() for text in flow.plot().axes[0].texts if text.get_text()]


@pytest.fixture(scope="module")
def data():
    """Six patients in each of 20 clinics, at three visits. Some visits have no row."""
    random, row = np.random.default_rng(5), np.arange(360)
    table = pd.DataFrame({"c_raw": row // 18, "id_raw": row // 3, "v_raw": row % 3})
    table = table.assign(arm_raw=table.c_raw % 2, sex_raw=table.id_raw % 2)
    table["age_raw"] = random.normal(50, 9, 120)[table.id_raw]
    table["y_raw"] = 5 + random.normal(size=120)[table.id_raw] + random.normal(size=360)
    table["y_raw"] -= 0.4 * table.arm_raw * table.v_raw
    table["y_raw"] = table.y_raw.mask((table.id_raw % 11 == 0) & (table.v_raw > 0))
    return table[(table.id_raw % 7 > 0) | (table.v_raw < 2)].reset_index(drop=True)


@pytest.fixture(scope="module")
def trial(data):
    return gj.Trial(data, **DESIGN, **COHORT)


@pytest.fixture(scope="module")
def fit(trial):
    return gj.gee("y_raw ~ (C(v_raw) + sex_raw) * arm_raw", trial, **MODEL)


@pytest.fixture(scope="module")
def report(trial, fit):
    loss_reasons = {"Usual care": {"Moved": 2}}
    options = {
        "excluded": {"Declined": 3.0},
        "lost": loss_reasons,
        "better": "lower",
        "margin": 0.5,
    }
    return gj.report(
        trial, [fit], ["age_raw", "sex_raw"], by="sex_raw", people="patients", **options
    )


@pytest.fixture(scope="module")
def wedge():
    plan = {"clusters": 18, "sizes": 6, "family": "gaussian"}
    table = gj.simulate.multilevel_trial(["0111", "0011", "0001"], **plan)
    table = table[(table.cluster != 0) | (table.period == 0)]  # its sequence cannot be told
    trial = gj.Trial(table, cluster="cluster", treatment="treated", period="period", baseline=0)
    return table, trial, gj.gee("y ~ C(period) + C(exposure_time())", trial, **MODEL)


def test_no_column_or_formula_comes_before_the_appendix(report):
    before, appendix = str(report).split("\nAppendix\n")
    drawn = [
        text.get_text()
        for figure in report.figures.values()
        for text in figure.findobj(lambda artist: hasattr(artist, "get_text"))
    ]
    assert not re.search(r"_raw|~|`", before + " ".join(drawn))
    assert "y_raw ~ (C(v_raw) + sex_raw) * arm_raw" in appendix
    numbered = re.findall(r"^\[?((?:Table|Figure) A?\d+)\.", str(report), re.MULTILINE)
    assert numbered[:6] == ["Table 1", "Figure 1", "Table 2", "Table 3", "Figure 2", "Table A1"]


def test_the_rows_by_visit_and_subgroup(report, fit, data):
    table = report.tables["outcomes"]
    numbers = table.to_frame().set_index(["group", "effect"])
    later = data[data.v_raw > 0]
    groups = {f"Visit {k}": (data[data.v_raw == k], "v_raw", k) for k in (1, 2)}
    groups["Female: yes"] = later[later.sex_raw == 1], "sex_raw", 1
    for label, (rows, by, value) in groups.items():
        label_rows = numbers.loc[label]
        crude = rows.groupby("arm_raw").y_raw.agg(["mean", "std", "count"])
        np.testing.assert_allclose(label_rows.loc["observed", ["estimate", "sd", "n"]], crude)
        expected = fit.effects(by=by).query(f"{by} == {value} and effect == 'difference'").iloc[0]
        assert label_rows.conf_low["difference"] == expected.conf_low
        assert f"{expected.estimate:.2f} (".replace("-", "−") in get_cells(table)[label][2]
    assert get_cells(table)["Female, test of interaction"][-1] == f"{expected.p_interaction:.3f}"
    assert get_cells(table)["Visit 0 (baseline)"][2:] == ("", "")
    assert gj.tables.outcomes(fit).to_frame().group.isna().all()


def test_the_results_state_the_effect(report, fit):
    row = fit.effects().iloc[-1]
    numbers = f"{row.estimate:.2f} (95% CI {row.conf_low:.2f} to {row.conf_high:.2f}; p"
    assert f"for Therapy against Usual care was {numbers}" in normalize_whitespace(report)
    assert "Figure 1 follows the 20 clusters and 120 patients" in normalize_whitespace(report)


def test_a_margin(report, fit):
    test = fit.noninferiority(0.5, better="lower").iloc[0]
    row = report.tables["outcomes"].to_frame().query("effect == 'margin'").iloc[0]
    assert (row.estimate, row.p_value) == (0.5, test.p_value) and test.noninferior
    assert get_cells(report.tables["outcomes"])["Non-inferiority, margin 0.5"][2] == "Shown"
    assert "margin of 0.5 for the difference, with lower values better" in report.methods
    strict = gj.tables.outcomes(fit, margin=0.01, better="higher")
    assert get_cells(strict)["Non-inferiority, margin −0.01"][2] == "Not shown"


def test_a_cohorts_flow_counts_people(report, data):
    flow, observed_rows = report.tables["flow"], data[data.v_raw > 0].dropna()
    numbers = flow.to_frame().set_index("stage")
    assert numbers.people["given"].tolist() == [60, 60]
    followed = observed_rows.groupby("arm_raw").id_raw.nunique()
    assert numbers.people["observed"].tolist() == followed.tolist()
    assert (
        numbers.observations["analysed"].tolist() == data.groupby("arm_raw").y_raw.count().tolist()
    )
    drawn, lost_count = get_box_texts(flow), 60 - followed[0]
    assert drawn[0] == "Assessed for eligibility\n23 clusters" and "Declined: 3" in drawn[1]
    assert drawn[2] == "Randomized\n20 clusters, 120 patients"
    assert (
        f"Lost: {lost_count} patients Moved: 2 Reason not given: {lost_count - 2}"
        in normalize_whitespace(drawn[4])
    )
    assert f"Visit 2: {len(observed_rows.query('v_raw == 2 and arm_raw == 0'))}" in drawn[4]


def test_a_treatment_that_starts_after_the_baseline_still_has_arms(data, report):
    coded = gj.Trial(data.assign(arm_raw=data.arm_raw * (data.v_raw > 0)), **DESIGN, **COHORT)
    fit = gj.gee("y_raw ~ C(v_raw) + arm_raw", coded, **MODEL)
    coded_report = gj.report(coded, fit, ["age_raw", "sex_raw"], people="patients")
    assert str(coded_report.tables["baseline"]) == str(report.tables["baseline"])
    for label in ("Visit 0 (baseline)", "Visit 2"):
        actual, expected = (
            get_cells(source.tables["outcomes"])[label] for source in (coded_report, report)
        )
        assert actual[:2] == expected[:2] and not actual[2]
    assert get_box_texts(coded_report.tables["flow"])[1] == get_box_texts(report.tables["flow"])[3]


def test_an_analysis_of_covariance(trial, data):
    fit = gj.gee("y_raw ~ arm_raw + baseline(y_raw)", trial, **MODEL)
    result = gj.report(trial, fit, "y_raw")
    assert "pain score at baseline" in result.methods and "analysis of covariance" in result.methods
    assert result.tables["flow"].to_frame().people[0] == 60
    means = result.tables["baseline"].to_frame()["mean"][3:5]
    np.testing.assert_allclose(means, data[data.v_raw == 0].groupby("arm_raw").y_raw.mean())


def test_imputed_outcomes_still_count_as_lost(trial, data, report):
    noise = np.random.default_rng(0).normal(5, 1, (2, len(data)))
    filled = (data.assign(y_raw=data.y_raw.fillna(pd.Series(draws))) for draws in noise)
    formula = "y_raw ~ (C(v_raw) + sex_raw) * arm_raw"
    pooled = gj.pool(gj.gee(formula, trial.with_data(draws), **MODEL) for draws in filled)
    actual, expected = (
        draws.tables["flow"].to_frame() for draws in (gj.report(trial, pooled), report)
    )
    assert actual.query("stage != 'analysed'").equals(expected.query("stage != 'analysed'"))
    assert (actual.query("stage == 'analysed'").observations.sum()) == len(data)


def test_what_analyses_share_is_said_once(trial, fit, data):
    women = gj.gee("y_raw ~ C(v_raw) * arm_raw", trial.with_data(data[data.sex_raw == 1]), **MODEL)
    result = gj.report(
        trial, {"Women": women, "All": fit}, estimands={"population": {"All": "Adults"}}
    )
    common_text, details = result.methods.split("Differences between the analyses")
    assert result.methods.count("identity link") == common_text.count("identity link") == 1
    assert "restricted" not in common_text and details.count("restricted") == 1
    assert result.tables["flow"].to_frame().people[0] == 60
    populations = result.tables["estimands"].to_frame().definition[:2].tolist()
    assert "60 of the 120 participants" in populations[0] and populations[1] == "Adults"


def test_a_wedge_by_time_on_treatment(wedge):
    table, trial, fit = wedge
    result = gj.report(trial, fit, "y")
    assert "3 sequences and 4 periods" in result.methods
    assert "records of 1 of the clusters did not tell" in result.methods
    assert "unweighted average over 3 times on treatment" in result.methods
    assert result.tables["baseline"]._block.header[-3:] == (
        "Sequence 3",
        "Sequence not known",
        "Overall",
    )
    expected = fit.effects(by="exposure_time").query("effect == 'difference'")
    for figure in (fit.plot("exposure_time"), result.figures["time on treatment: y"]):
        np.testing.assert_allclose(
            figure.axes[0].lines[1].get_xydata(), expected[["exposure_time", "estimate"]]
        )
        ends = np.array(figure.axes[0].collections[0].get_segments())[..., 1]
        np.testing.assert_allclose(ends, expected[["conf_low", "conf_high"]])
    since = table.period - table.cluster.map(
        table[table.treated == 1].groupby("cluster").period.min()
    )
    row = (
        result.tables["outcomes"].to_frame().query("group == '2 periods' and effect == 'observed'")
    )
    assert row.estimate.iloc[1] == pytest.approx(table.y[since == 1].mean())


def test_the_residuals_by_cluster(fit, data):
    residuals = (data.y_raw - fit.predict().estimate).groupby([data.arm_raw, data.c_raw])
    left, right = fit.plot("residuals").axes
    np.testing.assert_allclose(left.lines[1].get_xydata(), residuals.agg(["count", "mean"]).loc[1])
    first = (data.y_raw - fit.predict().estimate)[data.c_raw == 0].groupby(data.v_raw).mean()
    np.testing.assert_allclose(right.collections[0].get_segments()[0][:, 1], first)


@pytest.mark.parametrize(
    ("better", "left"),
    [
        ("lower", "Favours Therapy"),
        ("higher", "Favours Usual care"),
        (None, "Higher with Usual care"),
    ],
)
def test_the_forest_names_each_side(fit, better, left):
    *_, first, second = gj.tables.forest(fit, better=better).axes[0].texts
    assert (
        normalize_whitespace(first.get_text()) == left
        and first.get_ha() == "right" != second.get_ha()
    )


def test_no_figure_cuts_off_a_label(report, wedge):
    for figure in [*report.figures.values(), *gj.report(*wedge[1:]).figures.values()]:
        figure.draw_without_rendering()
        box, (wide, high) = figure.get_tightbbox(), figure.get_size_inches()
        assert min(box.x0, box.y0, wide - box.x1, high - box.y1) > -0.02


def test_the_baseline_with_weights_and_answers(data):
    table = data[data.v_raw == 0].assign(w=lambda d: 1 + d.id_raw % 3)
    table["smokes"] = np.where(table.id_raw % 5 == 0, "Yes", "No")
    actual = gj.tables.baseline(gj.Trial(table, **DESIGN), ["age_raw", "smokes"], weights="w")
    copies = table.loc[table.index.repeat(table.w)]
    numbers = actual.to_frame().set_index("variable")
    means = [*copies.groupby("arm_raw").age_raw.mean(), copies.age_raw.mean()]
    np.testing.assert_allclose(numbers["mean"]["age_raw"], means)
    sd = copies.age_raw.std(ddof=0) * np.sqrt(120 / 119)
    assert numbers.sd["age_raw"].iloc[-1] == pytest.approx(sd)
    assert get_cells(actual)["smokes, n (%)"][2] == f"24 ({(copies.smokes == 'Yes').mean():.1%})"
    assert "No" not in get_cells(actual)


def test_the_baseline_of_counts(data):
    counts = data.groupby(["c_raw", "arm_raw"], as_index=False).sex_raw.agg(k="sum", n="size")
    trial = gj.Trial(counts, cluster="c_raw", treatment="arm_raw")
    actual = gj.report(trial, gj.gee("k ~ arm_raw", trial, trials="n"), "k").tables["baseline"]
    assert get_cells(actual)["k, n (%)"][2] == f"{data.sex_raw.sum()} ({data.sex_raw.mean():.1%})"


def test_each_format_is_one_document(report, tmp_path):
    document = docx.Document(report.save(tmp_path / "r.docx"))
    headings = [p.text for p in document.paragraphs if p.style.name == "Heading 1"]
    assert headings == ["Statistical methods", "Results", "References", "Appendix"]
    assert len(document.inline_shapes) == len(report.figures) == 3
    intervals = [c.text for row in document.tables[2].rows for c in row.cells if "to" in c.text]
    assert len(intervals) > 3 and not any(" " in text.partition("(")[2] for text in intervals)
    assert report.save(tmp_path / "r.html").read_text("utf-8").count("data:image/png") == 3
    links = re.findall(r"!\[.*?\]\((.*?)\)", report.save(tmp_path / "my r.md").read_text("utf-8"))
    assert len(links) == 3 and all((tmp_path / link).is_file() for link in links)
    with pytest.raises(gj.DataError, match=r"\.docx, \.html"):
        report.save(tmp_path / "r.csv")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_the_latex_compiles_within_its_margins(report, tmp_path):
    report.save(tmp_path / "r.tex")
    command = ["pdflatex", "-draftmode", "-halt-on-error", "-no-shell-escape", "r"]
    process = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
    assert process.returncode == 0 and b"Overfull" not in process.stdout, process.stdout[-800:]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lost": {"Therapy": {"Moved": 99}}}, "add up to 99 people"),
        ({"lost": {"Other": {"Moved": 1}}}, "no column 'Other'"),
        ({"excluded": {"Declined": 1.5}}, "not a count"),
        ({"margin": 1.0}, "better='higher'"),
        ({"better": {"Pain": "lower"}}, "no fit has the label"),
        ({"by": "age_raw"}, "no fit lets the effect differ"),
        ({"estimands": {"people": "Adults"}}, "not an attribute"),
        ({"people": 3}, "plural noun"),
    ],
)
def test_what_a_report_refuses(trial, fit, options, message):
    with pytest.raises(gj.DataError, match=message):
        gj.report(trial, fit, **options)


def test_a_fit_of_another_trial_is_refused(trial, fit, data):
    for other_fit, message in [
        (data, "is a Trial"),
        (gj.Trial(data, **DESIGN, **COHORT, reference=1), "reference is 1"),
        (gj.Trial(data, **DESIGN, **COHORT | {"baseline": [0, 1]}), "fitted with baseline="),
        (trial.with_data(data[3:]), "flow needs a fit"),
        (trial.with_data(data[::-1]), "flow needs a fit"),
    ]:
        with pytest.raises(gj.DataError, match=message):
            gj.report(other_fit, fit)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "outcome"), [("ppact", "PEGS score"), ("hhn", "Screening for")])
def test_a_real_trial_reaches_its_report_in_25_lines(reference, name, outcome):
    example = runpy.run_path(str(Path(__file__).parents[1] / "examples/reports.py"))
    write_report = example[f"report_{name}"]
    assert len(inspect.getsourcelines(write_report)[0]) <= 25
    text = normalize_whitespace(write_report(reference / f"data/{name}.csv"))
    assert f"The primary analysis gave the following. {outcome}" in text
    assert "This analysis was restricted to" in text
