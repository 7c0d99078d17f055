"""Effects by time on treatment in stepped wedges, and wedges with transition periods."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import gee2jax as gj

MODEL = "y ~ C(period) + C(exposure_time())"
GAUSSIAN_INDEPENDENCE = {"family": "gaussian", "working": "independence"}


def build_wedge(clusters=12, periods=5, cell_size=6, seed=0, transition=False):
    random = np.random.default_rng(seed)
    cells = pd.MultiIndex.from_product([range(clusters), range(periods), range(cell_size)])
    data = cells.to_frame(False, ["cluster", "period", "member"])
    start = 1 + transition + data.cluster % (periods - 1 - transition)
    data["start"], data["since"] = start, (data.period - start + 1).clip(0)
    data["treated"], data["x"] = 1 * (data.since > 0), random.normal(size=len(data))
    data["y"] = 0.2 * data.period + 0.3 * data.since + data.x + random.normal(size=len(data))
    data["y"] += random.normal(0, 0.3, clusters)[data.cluster]
    return data[data.period != start - 1] if transition else data


def build_trial(data, **options):
    return gj.Trial(data, cluster="cluster", treatment="treated", period="period", **options)


@pytest.fixture(scope="module")
def data():
    return build_wedge().sample(frac=0.9, random_state=1)


@pytest.fixture(scope="module")
def fit(data):
    return gj.gee(MODEL, build_trial(data), cov="robust", **GAUSSIAN_INDEPENDENCE)


def select_differences(table):
    return table[table.effect == "difference"]


def test_it_equals_least_squares_with_precomputed_terms(data, fit):
    options = {"groups": data.cluster, "use_correction": False}
    peer = smf.ols("y ~ C(period) + C(since)", data).fit(cov_type="cluster", cov_kwds=options)
    actual = select_differences(fit.effects(by="exposure_time"))
    assert actual.exposure_time.tolist() == [1, 2, 3, 4]
    np.testing.assert_allclose(actual.estimate, peer.params.iloc[5:], 1e-6)
    np.testing.assert_allclose(actual.std_error, peer.bse.iloc[5:], 1e-6)
    terms = np.eye(9)[5:]
    average, overall = peer.t_test(terms.mean(0)), select_differences(fit.effects())
    np.testing.assert_allclose(overall.estimate, average.effect, 1e-6)
    np.testing.assert_allclose(overall.std_error, average.sd[0], 1e-6)
    constant = peer.wald_test(np.diff(terms, axis=0), use_f=False, scalar=True)
    np.testing.assert_allclose(actual.p_interaction, constant.pvalue, 1e-5)


def test_a_straight_line_tests_its_slope(data):
    fit = gj.gee(
        "y ~ C(period) + treated + exposure_time()", build_trial(data), **GAUSSIAN_INDEPENDENCE
    )
    actual, slope = select_differences(fit.effects(by="exposure_time")), fit.tidy().iloc[-1]
    np.testing.assert_allclose(np.diff(actual.estimate), slope.estimate)
    np.testing.assert_allclose(actual.p_interaction, slope.p_value, 1e-5)


def test_labels_dates_and_missing_outcomes_change_nothing(data, fit):
    padded_data = pd.concat([data, build_wedge().drop(data.index).assign(y=np.nan)])
    padded_data["treated"] = padded_data.treated.map({0: "usual", 1: "new"})
    padded_data["period"] = pd.Timestamp("2020-01-31") + padded_data.period * pd.Timedelta(days=30)
    actual = gj.gee(
        MODEL, build_trial(padded_data, reference="usual"), cov="robust", **GAUSSIAN_INDEPENDENCE
    )
    assert actual.effects().estimate[2] == pytest.approx(fit.effects().estimate[2], 1e-6)
    assert actual.params.index[-1][1] == "C(exposure_time())[T.4]"


def test_risks_are_standardized_over_every_row(data):
    fit = gj.gee(MODEL.replace("y", "I(y > 1)", 1), build_trial(data), working="independence")
    table = fit.effects(by="exposure_time")
    risks = table[(table.effect == "mean") & (table.arm == 1)].estimate
    expected = [fit.predict(data.assign(exposure_time=e)).estimate.mean() for e in range(1, 5)]
    np.testing.assert_allclose(risks, expected)
    assert fit.effects().estimate[1] == pytest.approx(np.mean(expected))


def test_each_allocation_recomputes_the_times(data):
    fit = gj.gee(
        "y ~ C(period) + exposure_time()", build_trial(data), cov="kc", **GAUSSIAN_INDEPENDENCE
    )
    test = fit.randomization_test(draws=2)
    for sequences, statistic in zip(test._drawn.arms, test.statistics, strict=True):
        moved = data.assign(since=(data.period - sequences[data.cluster]).clip(0))
        again = gj.gee(
            "y ~ C(period) + since", moved, cluster="cluster", cov="kc", **GAUSSIAN_INDEPENDENCE
        )
        assert statistic == pytest.approx(again.tidy().statistic.iloc[-1], 1e-5)


@pytest.mark.slow
def test_transition_periods_get_their_test_and_outcome_model():
    data = build_wedge(periods=6, transition=True)
    fit = gj.gee("y ~ C(period) + treated", build_trial(data), cov="kc", **GAUSSIAN_INDEPENDENCE)
    with pytest.warns(gj.Gee2Warning, match="approximate"):
        test = fit.randomization_test(draws=2)
    moved = data.assign(treated=1 * (data.period >= 2 + test._drawn.arms[1][data.cluster]))
    again = gj.gee(fit.formula, moved, cluster="cluster", cov="kc", **GAUSSIAN_INDEPENDENCE)
    assert test.statistics[1] == pytest.approx(again.tidy().statistic.iloc[-1], 1e-5)

    data["y"] = data.y.where(np.random.default_rng(3).random(len(data)) < 0.8 - 0.2 * (data.x > 0))
    fit = gj.gee(
        fit.formula,
        build_trial(data),
        missingness="~ x",
        outcome="~ treated + x",
        **GAUSSIAN_INDEPENDENCE,
    )
    predicted = smf.ols(fit.formula + " + x", data).fit().predict(data)
    filled = data.assign(y=predicted + fit.weights * (data.y - predicted).fillna(0))
    expected = smf.ols(fit.formula, filled).fit().params["treated"]
    assert fit.params["mean", "treated"] == pytest.approx(expected, 1e-6)
    np.testing.assert_allclose(fit.sensitivity([0]).tidy().std_error, fit.effects().std_error, 1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(treated=1 - d.treated), "name it in reference="),
        (lambda d: d.assign(treated=d.cluster % 2), "never changes"),
        (lambda d: d.assign(period="p" + d.period.astype(str)), "order is unknown"),
    ],
)
def test_designs_without_a_time_on_treatment_are_refused(data, change, message):
    with pytest.raises(gj.DataError, match=message):
        gj.gee(MODEL, build_trial(change(data)), **GAUSSIAN_INDEPENDENCE)


def test_unknown_times_are_refused(data):
    with pytest.raises(gj.DataError, match="treatment= and period="):
        gj.gee(MODEL, data, cluster="cluster", **GAUSSIAN_INDEPENDENCE)
    with pytest.raises(gj.DataError, match=r"start is unknown.*Trial\(sequence=\)"):
        gj.gee(
            MODEL,
            build_trial(data[(data.cluster != 1) | (data.period != 2)]),
            **GAUSSIAN_INDEPENDENCE,
        )
    with pytest.raises(gj.DataError, match="unevenly spaced"):
        gj.gee(MODEL, build_trial(data.assign(period=data.period**2)), **GAUSSIAN_INDEPENDENCE)


def encode_periods(data, kind):
    encode = {
        "numbers": lambda periods: periods,
        "dates": lambda periods: pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * periods, "D"),
        "categories": lambda periods: pd.Categorical.from_codes(
            periods.fillna(-1).astype(int), [*"uhxcma"], ordered=True
        ),
    }[kind]
    return data.assign(period=encode(data.period), start=encode(data.start))


@pytest.mark.parametrize("kind", ["numbers", "dates", "categories"])
def test_planned_starts_date_the_switch(kind):
    """No row has a time of 1, period 3 has no rows, and cluster 0 is never treated."""
    data = build_wedge(clusters=15, periods=6).query("since != 1 and period != 3")
    is_control = data.cluster == 0
    data = data.assign(start=data.start.mask(is_control), since=data.since.mask(is_control, 0))
    data["treated"] = 1 * (data.since > 0)
    expected = smf.ols("y ~ C(period) + C(since)", data).fit().params.filter(like="since")
    trial = build_trial(encode_periods(data, kind), sequence="start")
    actual = select_differences(
        gj.gee(MODEL, trial, **GAUSSIAN_INDEPENDENCE).effects(by="exposure_time")
    )
    assert actual.exposure_time.tolist() == [2, 3, 4, 5]
    np.testing.assert_allclose(actual.estimate, expected, 1e-6)


def test_planned_starts_follow_each_allocation():
    data = build_wedge(periods=6, transition=True).query("cluster > 0 or period != 2")
    trial = build_trial(data, sequence="start")
    fit = gj.gee("y ~ C(period) + exposure_time()", trial, cov="kc", **GAUSSIAN_INDEPENDENCE)
    test = fit.randomization_test(draws=2)
    for sequences, statistic in zip(test._drawn.arms, test.statistics, strict=True):
        moved = data.assign(since=(data.period - 1 - sequences[data.cluster]).clip(0))
        again = gj.gee(
            "y ~ C(period) + since", moved, cluster="cluster", cov="kc", **GAUSSIAN_INDEPENDENCE
        )
        assert statistic == pytest.approx(again.tidy().statistic.iloc[-1], 1e-5)
    many = gj.gee2_many(["y"], "~ C(period) + exposure_time()", trial, **GAUSSIAN_INDEPENDENCE)
    assert many.effects().estimate.iloc[2] == pytest.approx(fit.effects().estimate[2])


@pytest.mark.parametrize(
    ("get_start", "message"),
    [
        (lambda data: data.start + (data.cluster == 3), r"contradicts 'start' in 1 of 12.*: 3"),
        (lambda data: data.start + data.member, "varies within 12 of 12"),
        (lambda data: pd.to_datetime(data.start, unit="D"), "first treated period"),
    ],
)
def test_wrong_planned_starts_are_refused(data, get_start, message):
    with pytest.raises(gj.DataError, match=message):
        build_trial(data.assign(start=get_start), sequence="start")


def test_rows_of_weight_zero_date_the_switch(data):
    weighted = data.assign(w=1.0 * ((data.since != 1) | (data.cluster > 5)))
    fit = gj.gee(MODEL, build_trial(weighted), sampling_weights="w", **GAUSSIAN_INDEPENDENCE)
    peer = smf.ols("y ~ C(period) + C(since)", weighted[weighted.w > 0]).fit()
    np.testing.assert_allclose(fit.params, peer.params, 1e-6)
    counts = build_wedge(cell_size=1).assign(n=lambda d: 9 * ((d.since != 1) | (d.cluster > 0)))
    counts["y"] = (2 + counts.index % 5).where(counts.n > 0, 0)
    with pytest.raises(gj.DataError, match="no trials"):
        gj.gee(MODEL, build_trial(counts), trials="n", working="independence").randomization_test()


def test_subgroups_are_compared_on_their_average(data):
    fit = gj.gee(
        MODEL + " * half", build_trial(data.assign(half=data.member % 2)), **GAUSSIAN_INDEPENDENCE
    )
    actual = select_differences(fit.effects(by="half"))
    terms = {f"C(exposure_time())[T.{time}]:half": 0.25 for time in range(1, 5)}
    assert actual.p_interaction.iloc[0] == pytest.approx(fit.contrast({"d": terms}).p_value.iloc[0])


def test_a_transition_is_not_dropout():
    trial = build_trial(build_wedge(periods=6, transition=True), person="member")
    with pytest.raises(gj.DataError, match="skipped by design"):
        gj.cut_at_first_gap(trial, outcome="y")


def test_heart_health_now(reference):
    data = pd.read_csv(reference / "data/hhn.csv")
    first = data.period.where(data.trt == 1).groupby(data.site).transform("min")
    design = {"cluster": "site", "treatment": "trt", "period": "period", "sequence": "first"}
    trial = gj.Trial(data.assign(first=first), **design)
    formula = "events ~ C(period) + C(exposure_time())"
    fit = gj.gee(formula, trial, trials="trials", link="identity", working="independence")
    data["since"] = (data.period - first + 1).clip(0).fillna(0)
    peer = gj.gee(
        "events ~ C(period) + C(since)",
        data,
        cluster="site",
        trials="trials",
        link="identity",
        working="independence",
    )
    actual = select_differences(fit.effects(by="exposure_time"))
    np.testing.assert_allclose(actual.estimate, peer.params.iloc[11:], 1e-6)
