"""Tables and generated sentences say what was computed, of what was counted."""

import re

import numpy as np
import pandas as pd
import pytest
import sentences
from option_pairs import DEFAULT, OPTIONS
from test_option_pairs import CALLS, FORMULA, build_arguments, format_test_id, simulate_trial_for

import gee2jax as gj

pytestmark = pytest.mark.filterwarnings("ignore::gee2jax.Gee2Warning")

TRIAL = {"cluster": "village", "treatment": "arm"}
GAUSSIAN_OPTIONS = TRIAL | {"family": "gaussian"}
RATE = TRIAL | {"family": "poisson", "offset": "log(days)", "working": "independence"}
WEDGE = {"cluster": "cluster", "treatment": "treated", "family": "gaussian"}


def normalize_whitespace(report):
    return " ".join(str(report).split())


@pytest.fixture(scope="module")
def villages():
    """Six people in each of 20 villages, seen three times. Treated ones are followed longer."""
    random, row = np.random.default_rng(3), np.arange(360)
    data = pd.DataFrame({"village": row // 18, "person": row // 3, "visit": row % 3})
    data["arm"], data["x"] = data.village % 2, random.normal(size=360)
    cluster_effect = 0.4 * random.normal(size=20)[data.village]
    data["y"] = cluster_effect + random.normal(size=120)[data.person] + random.normal(size=360)
    data["days"] = random.uniform(100, 700, 360) * (1 + data.arm) * np.exp(cluster_effect)
    data["falls"] = random.poisson(
        data.days * np.exp(-6 - 0.4 * data.arm + cluster_effect + 0.5 * data.x)
    )
    return data.assign(sex=data.person % 2)


@pytest.fixture(scope="module")
def wedge():
    plan = {"clusters": 18, "sizes": 6, "icc": 0.3, "cac": 0.9, "decay": True, "family": "gaussian"}
    data = gj.simulate.multilevel_trial(["0111111", "0001111", "0000011"], **plan)
    data = data[(data.cluster != 0) | (data.period != 6)]
    data = data.assign(y=data.y.mask((data.cluster == 1) | (data.index % 9 == 0)))
    model = {"icc": "~ gap(period)", "icc_link": "log"}
    return data, gj.gee2("y ~ C(period) + treated", data, **model, **WEDGE)


def compute_standardized_rates(data, weights):
    """Both arms' rates and their difference, by a Poisson regression with weights by village."""
    x, w = np.column_stack([np.ones(len(data)), data.arm, data.x]), weights[data.village]
    days, beta = data.days.to_numpy(), np.array([-6.0, 0, 0])
    for _ in range(12):
        mean = days * np.exp(x @ beta)
        beta += np.linalg.solve(x.T * (w * mean) @ x, x.T @ (w * (data.falls.to_numpy() - mean)))
    control = np.average(np.exp(beta[0] + beta[2] * data.x), weights=w * days)
    return control * np.array([1, np.exp(beta[1]), np.exp(beta[1]) - 1])


def test_rates_and_their_errors_against_a_poisson_regression(villages):
    fit = gj.gee("falls ~ arm + x", villages, cov="robust", **RATE)
    table = gj.tables.outcomes(fit)
    numbers, ones = table.to_frame(), np.ones(20)
    influences = [
        compute_standardized_rates(villages, ones + step)
        - compute_standardized_rates(villages, ones - step)
        for step in 1e-4 * np.eye(20)
    ]
    rates = compute_standardized_rates(villages, ones)
    np.testing.assert_allclose(numbers.estimate[:3], rates, rtol=1e-6)
    np.testing.assert_allclose(
        numbers.std_error[:3], np.linalg.norm(influences, axis=0) / 2e-4, 1e-5
    )
    assert numbers.std_error[3] == pytest.approx(fit.effects().std_error[3])

    totals = villages.groupby("arm")[["falls", "days"]].sum()
    np.testing.assert_allclose(
        numbers.query("effect == 'observed'")[["events", "exposure"]], totals
    )
    cell, rate = f"{totals.falls[1]}/{totals.days[1]:,.0f}", 1000 * totals.falls[1] / totals.days[1]
    assert f"{cell} ({rate:.2f})" in str(table) and "per 1,000 units of days" in str(table)
    assert f"rate, arm = 1 {1000 * rates[1]:.4f}" in normalize_whitespace(fit.summary())
    assert "360 records" in gj.tables.methods(fit) and "participant" not in gj.tables.methods(fit)

    axes = gj.tables.forest(fit, effect="difference").axes[0]
    assert axes.lines[1].get_xdata() == pytest.approx([1000 * rates[2]])
    assert cell in [text.get_text() for text in axes.texts]
    pooled = gj.tables.outcomes(gj.pool([fit, fit])).to_frame()
    np.testing.assert_allclose(
        pooled[["estimate", "std_error"]], numbers[["estimate", "std_error"]]
    )


def test_differences_of_counts_and_of_rates_share_no_axis(villages):
    fit = gj.gee("falls ~ arm * sex", villages, **RATE)
    entries = {"All": fit, "By sex": fit.effects(by="sex")}
    axes, subset = gj.tables.forest(entries).axes[0], villages.query("sex == 1 and arm == 0")
    assert axes.get_xlabel().startswith("Rate ratio")
    assert f"{subset.falls.sum()}/{subset.days.sum():,.0f}" in [
        text.get_text() for text in axes.texts
    ]
    assert gj.pool([fit, fit]).effects(by="sex").total_exposure[4] == pytest.approx(
        subset.days.sum()
    )
    assert gj.tables.forest(entries, effect="difference").axes[0].get_xlabel().startswith("Rate d")
    entries["Counts"] = gj.gee("falls ~ arm", villages, **RATE | {"offset": None})
    with pytest.raises(gj.DataError, match="effect='ratio'"):
        gj.tables.forest(entries, effect="difference")


def test_a_wedge_flows_by_sequence(wedge):
    data, fit = wedge
    flow = gj.tables.flow(fit)
    start = data[data.treated == 1].groupby("cluster").period.min()
    labels = start.map(lambda k: "-".join("0" * k + "1" * (7 - k)))
    data = data.assign(sequence=data.cluster.map(labels))
    for row in flow.to_frame().itertuples():
        subset = data[(data.sequence == row.arm) & (data.y.notna() | (row.stage == "given"))]
        assert (row.clusters, row.people) == (subset.cluster.nunique(), len(subset))
    treated = data.dropna().groupby("sequence").treated.sum()[::-1]
    assert normalize_whitespace(flow).count(f"treated = 1 {' '.join(map(str, treated))} ") == 2
    boxes = [text.get_text() for text in flow.plot().axes[0].texts if text.get_text()]
    assert boxes[0].startswith("Randomized\n18 clusters")
    last = next(k for k, box in enumerate(boxes) if box.startswith("Sequence 3\n6 clusters"))
    cells = data[data.sequence == "0-0-0-0-0-1-1"].dropna().groupby("period").cluster
    assert boxes[last + 1 : last + 8] == [
        f"{subset.nunique()}\n{len(subset)}" for _, subset in cells
    ]


def test_a_decay_is_described_as_one(wedge):
    fit = wedge[1]
    table, icc, text = (
        normalize_whitespace(gj.tables.outcomes(fit)),
        fit.icc().icc,
        gj.tables.methods(fit),
    )
    assert f"within-period (95% CI) {icc[0]:.3f}" in table and "gap 1" not in table
    assert f"Decay per period (95% CI) {icc[1] / icc[0]:.3f}" in table
    assert "decayed exponentially" in text and "for each class" not in text
    assert "Of the 126 cluster-periods, 1 had no record" in text
    assert "F test" not in text and "participant" not in text and "of observations" in table


def test_a_cohorts_absent_visits_are_counted(villages):
    data = villages[villages.index % 7 > 0]
    fit = gj.gee2("y ~ arm", data, icc="~ same(visit) + same(person)", **GAUSSIAN_OPTIONS)
    incomplete_count = (data.groupby("person").size() < 3).sum()
    text = gj.tables.methods(fit)
    assert f"Of the 120 subjects, {incomplete_count} had no record at some of the 3 times" in text
    assert "No outcome was missing" not in text and "participant" not in text
    assert f"120 subjects, of whom {incomplete_count}" in normalize_whitespace(gj.tables.flow(fit))
    serial = gj.gee(
        "y ~ arm", data, **GAUSSIAN_OPTIONS | {"cluster": "person", "time": "visit"}, baseline=[]
    )
    assert f"Of the 120 subjects, {incomplete_count} had no record" in gj.tables.methods(serial)


@pytest.mark.parametrize(
    ("options", "expected_phrases", "forbidden_phrases"),
    [
        ({"icc": "~ 0"}, "independence working", "exchangeable"),
        ({"icc": "~ arm"}, "scale was estimated in each arm", "constant variance"),
        ({"icc": "~ arm", "scale": "~ 1"}, "constant variance", "scale was"),
        ({"icc_link": "log"}, "chi-square limits", "F test"),
        ({"missingness": "~ x"}, "No outcome was missing", "inverse probabilities"),
    ],
)
def test_sentences_follow_the_fit_and_not_its_options(
    villages, options, expected_phrases, forbidden_phrases
):
    fit = gj.gee2("y ~ arm", villages, **GAUSSIAN_OPTIONS, **options)
    assert expected_phrases in gj.tables.methods(fit)
    for report in (gj.tables.methods(fit), gj.tables.outcomes(fit), fit.summary()):
        assert forbidden_phrases not in normalize_whitespace(report)


def test_a_baseline_is_left_out_of_the_counts_as_of_the_effects(villages):
    data = villages.assign(post=1 * (villages.visit > 0))
    fit = gj.gee("falls ~ post + post:arm", data, period="post", **RATE)
    table, later = gj.tables.outcomes(fit), data[data.post == 1].groupby("arm").sum()
    numbers, crude = table.to_frame().set_index("effect"), later.falls / later.days
    assert numbers.events["observed"].tolist() == later.falls.tolist()
    assert numbers.estimate["difference"] == pytest.approx(crude[1] - crude[0])
    for report in (table, gj.tables.methods(fit), fit.summary()):
        assert "post = 0" in normalize_whitespace(report)


def test_visits_are_not_participants(villages):
    options = {"estimand": "cluster", "period": "visit", "baseline": []}
    fit = gj.gee2("y ~ C(visit) + arm", villages, **options, **GAUSSIAN_OPTIONS)
    text = gj.tables.methods(fit)
    assert "participant" not in text and "size in their period" in text
    assert "People" not in str(gj.tables.flow(fit))


def test_a_dose_in_the_icc_is_not_an_icc_for_each_arm(villages):
    data = villages.assign(arm=villages.village % 3)
    assert "in each arm" not in gj.tables.methods(
        gj.gee2("y ~ arm", data, icc="~ I(arm)", **GAUSSIAN_OPTIONS)
    )


def test_weighted_counts_are_worth_what_their_people_are(villages):
    person_rows = villages.assign(y=1 * (villages.y > 0), w=1 + 3 * villages.sex)
    counts = person_rows.groupby(["village", "arm", "w"], as_index=False).y.agg(y="sum", n="size")
    unknown = pd.concat([counts, counts[:1].assign(y=np.nan, n=np.nan)], ignore_index=True)
    fit = gj.gee2("y ~ arm", unknown, trials="n", sampling_weights="w", **TRIAL)
    assert (
        f"size of {person_rows.w.sum() ** 2 / (person_rows.w**2).sum():.0f}"
        in normalize_whitespace(fit.summary())
    )
    text = gj.tables.methods(fit)
    assert "unknown in 1 row" in text and "No outcome was missing" not in text
    assert "360 trials in each imputation" in normalize_whitespace(gj.pool([fit, fit]).summary())


def test_truncated_weights_are_not_called_consistent():
    visits = gj.simulate.dropout_trial(clusters=200, visits=3)
    options = {"cluster": "cluster", "time": "time", "family": "gaussian", "dropout": "~ lag(y)"}
    options["baseline"] = 0
    high_cap_fit, low_cap_fit = (
        gj.dropout_gee("y ~ time * arm", visits, max_weight=max_weight, **options)
        for max_weight in (99, 1.5)
    )
    assert f"changed {(high_cap_fit.weights > 1.5).sum()} of them" in gj.tables.methods(low_cap_fit)
    assert "changed none" in gj.tables.methods(high_cap_fit)
    for fit in (high_cap_fit, low_cap_fit):
        assert ("The estimates are consistent" in gj.tables.methods(fit)) == (fit is high_cap_fit)
        assert ("truncating weights" in normalize_whitespace(fit.summary())) == (fit is low_cap_fit)


def test_named_treatments_spell_out_their_sequences(wedge):
    data = wedge[0].assign(treated=wedge[0].treated.map({0: "wait-list", 1: "x-ray"}))
    fit = gj.gee("y ~ C(period) + treated", data, **WEDGE)
    flow = gj.tables.flow(fit, arms={"x-ray": "Imaging"})
    assert "Sequence 1: wait-list for 1 period, then Imaging for 6 periods" in normalize_whitespace(
        flow
    )


MORE_CALLS = [
    ("gee2", {"treatment": "wedge", "icc": "~ same(period)"}, {"period": "period", "baseline": 0}),
    (
        "gee2",
        {"treatment": "parallel", "family": "gaussian", "icc": "~ rural"},
        {"strata": "region"},
    ),
    ("gee", {"family": "ordinal", "drop_incomplete": "True"}, {}),
]
"""Values that the calls of every pair may leave out."""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("entry_point", "call", "more"),
    [(entry_point, call, {}) for entry_point, call in CALLS]
    + [(d, dict.fromkeys(OPTIONS[d], DEFAULT) | call, more) for d, call, more in MORE_CALLS],
    ids=format_test_id,
)
def test_each_sentence_against_the_fit_for_every_pair_of_options(entry_point, call, more):
    data, call_options = simulate_trial_for(call), build_arguments(entry_point, call) | more
    if call["treatment"] != "wedge" and not call_options.keys() & {"period", "time"}:
        call_options |= {"period": "period", "baseline": []}
    for option in ("solver", "devices"):  # they change no estimate, and so no sentence
        call_options.pop(option, None)
    if (
        call["treatment"] == "wedge" and "baseline" in call_options
    ):  # everyone starts in the reference arm
        call_options.pop("reference", None)
    trial = gj.Trial(data, cluster=call_options["cluster"], labels=sentences.LABELS)
    fit = getattr(gj, entry_point)(FORMULA + "cluster_mean(z)", trial, **call_options)
    text = gj.tables.methods(fit, treatment="treated")
    expected = sentences.Case(entry_point, call_options, data, fit).list_expected_sentences()
    assert sentences.find_unmatched(sentences.split_sentences(text), expected) == ([], [])
    before, appendix = text.split("\n\nAppendix")
    assert not re.search(r"~|`|\b(y|x|z|u|rural|region|treated|sampled|copies)\b", before)
    assert fit.formula.split(" + cluster_mean")[0] in appendix
    cited = set(re.findall(r"(\w+)(?: and \w+| et al\.)?, (\d{4})", before.split("References")[0]))
    assert cited == set(re.findall(r"^(\w+) [A-Z]+\b.*?\((\d{4})\)", before, re.MULTILINE))


class Average:
    """The simplest learner that uses its columns."""

    def fit(self, x, y):
        self.beta = np.linalg.lstsq(np.column_stack([np.ones(len(x)), x]), y)[0]
        return self

    def predict(self, x):
        return self.beta[0] + np.asarray(x) @ self.beta[1:]


def test_a_learner_is_not_called_a_model_in_its_inputs(villages):
    data = villages.assign(y=(villages.y + villages.x).mask(villages.index % 7 == 0))
    outcome = gj.Model("~ arm + x", learner=Average(), folds=4)
    text = gj.tables.methods(gj.gee("y ~ arm", data, outcome=outcome, **GAUSSIAN_OPTIONS))
    assert "was Average, trained on treatment and x, and cross-fitted in 4 folds" in text
    assert "took the learned predictions as fixed" in text and "terms for" not in text


def test_dropout_within_clusters_is_described_by_person(villages):
    data = villages[(villages.person % 5 > 0) | (villages.visit < 2)]
    trial = gj.Trial(data, **TRIAL, period="visit", person="person", baseline=0)
    fit = gj.dropout_gee("y ~ C(visit) * arm", trial, dropout="~ lag(y)", family="gaussian")
    text = gj.report(trial, fit).methods
    assert "of 120 participants from 20 clusters" in text and "each person's visits" in text
    assert "missing in 24 of 360 observations" in text and "no record" not in text
