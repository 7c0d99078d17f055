"""A report follows the analysis plan: roles, subgroups, subsets, tipping points, many outcomes."""

import re

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.multitest import multipletests
from test_report import get_cells, normalize_whitespace

import gee2jax as gj

DESIGN = {"cluster": "clinic", "treatment": "arm", "arms": {0: "Usual care", 1: "Therapy"}}
DESIGN["labels"] = {"y": "pain", "z": "sleep", "x": "earlier pain", "dose": "number of sessions"}
WORDS = {"clusters": "clinics", "people": "patients"}
GAUSSIAN = {"family": "gaussian"}


@pytest.fixture(scope="module")
def data():
    random, clinic = np.random.default_rng(2), np.repeat(np.arange(20), 8)
    table = pd.DataFrame({"clinic": clinic, "arm": clinic % 2, "sex": ["Men", "Women"] * 80})
    table["x"] = random.normal(size=20)[clinic] + random.normal(size=160)
    table["y"] = table.x - table.arm + random.normal(size=160)
    table["z"] = random.normal(size=160)
    table["dose"] = table.arm * random.integers(0, 9, 160)
    return table.assign(y=table.y.mask(random.random(160) < 0.1 + 0.1 * table.arm))


@pytest.fixture(scope="module")
def trial(data):
    return gj.Trial(data, **DESIGN)


@pytest.fixture(scope="module")
def fits(trial, data):
    adherent = trial.with_data(data[(data.arm == 0) | (data.dose >= 4)])
    return {
        "primary": gj.gee2("y ~ arm + x", trial, outcome="~ arm * x", **GAUSSIAN),
        "sleep": gj.gee2("z ~ arm", trial, **GAUSSIAN),
        "subgroups": gj.gee2("y ~ arm * sex", trial, **GAUSSIAN),
        "per protocol": gj.gee2("y ~ arm", adherent, **GAUSSIAN),
    }


@pytest.fixture(scope="module")
def shifted(fits):
    return fits["primary"].sensitivity({1: [0, 4, 8]})


@pytest.fixture(scope="module")
def report(trial, fits, shifted):
    checks = {"Per protocol": fits["per protocol"], "Tipping point": shifted}
    secondary = [fits["sleep"], fits["subgroups"]]
    return gj.report(trial, fits["primary"], secondary=secondary, sensitivity=checks, **WORDS)


def format_estimate(fit):
    row = fit.effects().iloc[-1]
    return f"was {row.estimate:.2f} (95% CI {row.conf_low:.2f} to {row.conf_high:.2f};"


def test_each_role_states_its_effect(report, fits):
    text, comparison = normalize_whitespace(report), "the difference for Therapy against Usual care"
    assert "The primary outcome was pain. The secondary outcome was sleep." in text
    for lead, name in [
        ("The primary analysis gave the following. Pain", "primary"),
        ("Secondary analyses. Sleep", "sleep"),
        ("Sensitivity analyses. Per protocol", "per protocol"),
    ]:
        assert f"{lead}: {comparison} {format_estimate(fits[name])}" in text
    assert set(report.tables["sensitivity"].to_frame().outcome) == {"Per protocol"}


def test_subgroups_appear_under_their_outcome(report, fits):
    numbers = report.tables["outcomes"].to_frame()
    assert numbers.outcome.unique().tolist() == ["Pain", "Sleep"]
    actual = numbers.query("outcome == 'Pain' and effect == 'difference'").set_index("group")
    expected = fits["subgroups"].effects(by="sex").query("effect == 'difference'")
    np.testing.assert_allclose(actual.conf_low[["Men", "Women"]], expected.conf_low)
    assert actual.estimate.iloc[0] == fits["primary"].effects().estimate.iloc[-1]
    assert f"with sex gave p = {expected.p_interaction.iloc[0]:.3f}" in normalize_whitespace(report)


def test_the_methods_repeat_no_sentence(report):
    sentences = re.split(r"(?<=\.)\s+(?=[A-Z])", report.methods.partition("References")[0])
    assert len(sentences) == len(set(sentences)) > 20


def test_an_adjusted_icc_has_the_marginal_one_beside_it(report, trial, fits):
    numbers = report.tables["outcomes"].to_frame().set_index(["outcome", "effect"]).sort_index()
    unadjusted = gj.gee2("y ~ arm", trial, outcome="~ arm * x", **GAUSSIAN)
    for effect, fit in {"icc": fits["primary"], "marginal icc": unadjusted}.items():
        np.testing.assert_allclose(
            numbers.loc[[("Pain", effect)], ["estimate", "conf_low", "conf_high"]],
            fit.icc()[["icc", "conf_low", "conf_high"]],
            atol=1e-7,
        )
    names = [row.cells[0] for row in report.tables["outcomes"]._block.rows if "ICC" in row.cells[0]]
    assert [name.split()[0] for name in names] == ["Adjusted", "Marginal", "Marginal"]


def test_missing_outcomes_are_counted_by_arm(report, data):
    counts = data.y.isna().groupby(data.arm).sum()
    expected = tuple(f"{count}/80 ({count / 80:.1%})" for count in counts)
    assert get_cells(report.tables["outcomes"])["Missing"][:2] == expected


def test_a_subset_is_named(report, trial, fits, data):
    count = ((data.arm == 0) | (data.dose >= 4)).sum()
    assert (
        f"restricted to {count} of the 160 patients, in all 20 clinics (all in Usual care, and "
        "otherwise those whose number of sessions was at least 4)"
    ) in report.methods
    women = gj.gee2("y ~ arm", trial.with_data(data[data.sex == "Women"]), **GAUSSIAN)
    text = gj.report(trial, fits["sleep"], sensitivity=women).methods
    assert "80 of the 160 participants, in all 20 clusters (those whose sex was Women)" in text


def test_a_tipping_point_has_its_sentence_and_figure(report, shifted):
    delta = shifted.tipping_points().delta.item()
    assert f"That changes at delta = {delta:.3g} in Therapy" in normalize_whitespace(report)
    assert report.figures["tipping point: Tipping point"].axes[0].lines[-1].get_xdata()[0] == delta


def test_a_margin_reaches_the_sensitivity_analyses(trial, fits, shifted):
    checks = {"Per protocol": fits["per protocol"], "Shift": shifted}
    result = gj.report(trial, fits["primary"], sensitivity=checks, margin=0.5, better="lower")
    assert normalize_whitespace(result).count("of Therapy at the margin of 0.5 was") == 2
    delta = result.figures["tipping point: Shift"].axes[0].lines[-1].get_xdata()[0]
    at_delta = fits["primary"].sensitivity({1: delta}).tidy().iloc[-1]
    assert at_delta.conf_high == pytest.approx(0.5, abs=1e-3)


def test_a_tipping_point_ignores_the_limit_that_noninferiority_does_not_test(trial, fits):
    """With `better="higher"`, only `conf_high` crosses the boundary."""
    shifted = fits["primary"].sensitivity({1: [0, 2, 4]})
    rows = shifted.tidy().query("effect == 'difference'")
    boundary = rows.conf_high.iloc[0] + 0.01
    assert rows.conf_low.max() < boundary < min(rows.conf_high.iloc[-1], 0)
    options = {"margin": -boundary, "better": "higher"}
    text = normalize_whitespace(gj.report(trial, fits["primary"], sensitivity=shifted, **options))
    assert "interval does not show non-inferiority. No delta from 0 to 4" in text


def test_a_single_shift_is_not_given_the_unshifted_effect(trial, fits):
    worst = fits["primary"].sensitivity({1: 2})
    text = normalize_whitespace(gj.report(trial, fits["sleep"], sensitivity={"Worst": worst}))
    subject = "the difference for Therapy against Usual care"
    assert f"Worst, with no shift: {subject} {format_estimate(fits['primary'])}" in text
    estimate = worst.tidy().estimate.iloc[-1]
    assert f"Worst: with delta = 2 in Therapy, {subject} was {estimate:.2f} (" in text


def test_no_table_or_figure_lacks_the_users_words(report):
    tables = [block for block in report._blocks if hasattr(block, "rows")]
    cells = [cell for t in tables for row in (t.header, *(r.cells for r in t.rows)) for cell in row]
    drawn = [
        text.get_text()
        for figure in report.figures.values()
        for text in figure.findobj(lambda artist: hasattr(artist, "get_text"))
    ]
    pattern = re.compile(r"\b(clusters|people|participants|rows)\b|arm = \d", re.IGNORECASE)
    assert [text for text in cells + drawn if pattern.search(text)] == ["arm = 0", "arm = 1"]


@pytest.mark.parametrize("baseline", [None, 0])
def test_a_wedges_baseline_table_has_no_treated_period(baseline):
    cluster, period = np.indices((9, 4)).reshape(2, -1).repeat(2, axis=1)
    table = pd.DataFrame({"clinic": cluster, "period": period, "arm": 1 * (period > cluster % 3)})
    table["treated"] = 10.0 * table.arm + np.arange(72) % 2 * 3
    trial = gj.Trial(table, cluster="clinic", treatment="arm", period="period", baseline=baseline)
    means = gj.tables.baseline(trial, "treated").to_frame().query("variable == 'treated'")["mean"]
    np.testing.assert_allclose(means, [1.5] * 4)


@pytest.mark.parametrize(
    ("count", "adjust", "method"), [(3, "holm", "holm"), (60, "fdr", "fdr_bh")]
)
def test_many_outcomes_have_one_table_and_one_forest_plot(data, count, adjust, method):
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(160, count))).add_prefix("g")
    table = data.join(noise.assign(g1=noise.g1 + 2 * data.arm))
    trial = gj.Trial(table, **DESIGN)
    many = gj.gee2_many([*noise], "~ arm", trial, **GAUSSIAN)
    result = gj.report(trial, many, adjust=adjust)
    assert [*result.figures] == ["flow", "forest"]
    numbers = result.tables["outcomes"].to_frame()
    tests = numbers.query("effect == 'difference'")
    np.testing.assert_allclose(tests.p_adjusted, multipletests(tests.p_value, method=method)[1])
    crude = table.groupby("arm")[[*noise]].mean()
    np.testing.assert_allclose(tests.estimate, crude.diff().iloc[1])
    np.testing.assert_allclose(numbers.query("effect == 'observed'").estimate, crude.unstack())
    text = normalize_whitespace(result)
    assert f"Of the {count} outcomes, {(tests.p_adjusted < 0.05).sum()} had an adjusted p" in text
    assert "The smallest p was that of g1" in text


@pytest.mark.filterwarnings("ignore::gee2jax.Gee2Warning")
def test_an_outcome_with_no_events_in_an_arm_is_reported(data):
    table = data.assign(a=1 * (data.z > 0), b=(data.z > 0) * (1 - data.arm), c=-99 * data.dose)
    trial = gj.Trial(table, **DESIGN)
    many = gj.gee2_many(["a", "b", "c"], "~ arm", trial)
    result = gj.report(trial, many, effects="ratio")
    cells, text = get_cells(result.tables["outcomes"]), normalize_whitespace(result)
    assert [*cells] == ["a", "b"] and cells["b"][1] == "0/80 (0.0%)"
    assert "that of b: the risk ratio for Therapy against Usual care was 0.00 (no interval" in text
    assert "from a score test" in text and "left out: 1 outcome" in text
    assert np.isfinite(np.log(result.figures["forest"].axes[0].get_xlim())).all()


def test_a_sensitivity_result_has_no_other_role(trial, fits, shifted):
    with pytest.raises(gj.DataError, match="in sensitivity="):
        gj.report(trial, fits["primary"], secondary=shifted)
