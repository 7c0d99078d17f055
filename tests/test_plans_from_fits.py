"""A plan from a fit gives that fit's standard error at its own design, or says why not."""

import json
import math
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import gee2jax as gj

GAUSSIAN, POISSON = {"family": "gaussian"}, {"family": "poisson"}
PERIODS = {"icc": "~ same(period)"}
WEDGE = ["0111", "0011", "0001"]
CLUSTERS = 240


def simulate_parallel(sizes=None, treated=CLUSTERS // 2):
    """Outcomes of each kind, which depend on a cluster's z and a member's x."""
    random, arm = np.random.default_rng(3), 1 * (np.arange(CLUSTERS) < treated)
    sizes = random.integers(4, 17, CLUSTERS) if sizes is None else np.take(sizes, arm)
    cluster = np.repeat(np.arange(CLUSTERS), sizes)
    z, cluster_effect, weight = random.normal(size=(3, CLUSTERS))[:, cluster]
    x, noise = random.normal(size=(2, len(cluster)))
    eta = 0.2 * arm[cluster] + 0.3 * cluster_effect + 0.6 * z + 0.5 * x
    data = pd.DataFrame({"cluster": cluster, "treated": arm[cluster], "x": x, "z": z})
    data["score"], data["event"] = eta + noise, 1 * (eta + noise > 0.6)
    data["count"] = random.poisson(np.exp(eta / 2) * random.gamma(3, 1 / 3, len(x)))
    data["cost"], data["weight"] = random.gamma(3, np.exp(eta / 2)), np.exp(weight)
    data["years"] = np.where(data.treated, 0.5, 4.0) * random.uniform(0.9, 1.1, len(x))
    data["falls"] = random.poisson(data.years * np.exp(eta / 2))
    data["sometimes"] = data.score.mask(random.random(len(x)) < 0.2 + 0.3 * data.treated)
    data["closed"] = data.score.mask(cluster % 5 < 2)
    return data.assign(group=np.where(data.treated, "new", "usual"))


def simulate_periods(schedule=WEDGE, **truth):
    defaults = {"clusters": CLUSTERS, "sizes": 6, "means": (0.3, 0.34), "icc": 0.2, "cac": 0.5}
    return gj.simulate.multilevel_trial(schedule, **defaults | truth)


def fit_trial(formula, data, **options):
    return gj.gee2(formula, data, **{"cluster": "cluster", "treatment": "treated"} | options)


def get_effect_on_link_scale(fit):
    """The effect and its standard error. The last contrast is that of the plan's link."""
    row = fit.effects().iloc[-1]
    if row.effect == "difference":
        return row.estimate, row.std_error
    return np.log(row.estimate), row.std_error / row.estimate


def compute_planned_error(fit, **overrides):
    """The standard error that the plan's power implies, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        power = gj.design.power(fit, clusters=CLUSTERS, df=math.inf, alpha=1e-4, **overrides)
    bound = stats.norm.isf(0.5e-4)
    z = optimize.brentq(lambda z: stats.norm.sf(bound, [z, -z]).sum() - power, 0, 20)
    return abs(get_effect_on_link_scale(fit)[0]) / z, " ".join(
        str(warning.message) for warning in caught
    )


def assert_reproduced(fit, within=0.06, **overrides):
    error, messages = compute_planned_error(fit, **overrides)
    assert not messages
    assert error == pytest.approx(get_effect_on_link_scale(fit)[1], rel=within)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("score ~ treated", GAUSSIAN),
        ("score ~ treated", GAUSSIAN | {"icc": "~ treated", "icc_method": "reml"}),
        ("sometimes ~ treated", GAUSSIAN),
        ("event ~ treated", {"link": "log"}),
        ("event ~ treated", POISSON),
        ("event ~ group", {"treatment": "group", "reference": "usual"}),
        ("count ~ treated", POISSON),
        ("count ~ treated", {"family": "negative_binomial"}),
        ("count ~ treated", {"family": "negative_binomial", "theta": 2.0}),
        ("cost ~ treated", {"family": "gamma"}),
    ],
)
def test_a_parallel_trial_is_reproduced(formula, options):
    assert_reproduced(fit_trial(formula, simulate_parallel(), **options))


def test_each_arm_keeps_its_exposure():
    fit = fit_trial(
        "falls ~ treated", simulate_parallel(), offset="log(years)", icc="~ treated", **POISSON
    )
    assert_reproduced(fit)
    data = simulate_parallel()
    data.loc[::3, ["falls", "years"]] = np.nan
    assert_reproduced(
        fit_trial("falls ~ treated", data, offset="log(years)", icc="~ treated", **POISSON)
    )
    rates = np.exp(fit.params["mean"].cumsum())
    assert_reproduced(fit, means=rates, exposure=(4, 0.5))
    assert_reproduced(fit, means=rates)
    with pytest.raises(gj.DataError, match="could be rates"):
        gj.design.power(fit, clusters=20, means=rates, link="identity")


def test_exposure_multiplies_rates():
    plan = {"clusters": 20, "sizes": 10, "icc": 0.05} | POISSON
    actual = gj.design.power(means=(0.2, 0.3), exposure=5, **plan)
    assert actual == pytest.approx(gj.design.power(means=(1, 1.5), **plan))
    with pytest.raises(gj.DataError, match="exposure= is for rates"):
        gj.design.power(means=(0.2, 0.3), exposure=5, **plan | {"family": "binomial"})


def test_each_arm_keeps_its_sizes():
    assert_reproduced(fit_trial("score ~ treated", simulate_parallel((2, 20)), **GAUSSIAN))
    data = simulate_parallel((1, 10), treated=40)
    fit = fit_trial("score ~ treated", data, icc="~ 0 + I(treated == 1)", **GAUSSIAN)
    assert_reproduced(fit, p_treat=1 / 6)
    assert "Give p_treat=0.167" in compute_planned_error(fit)[1]
    assert not compute_planned_error(fit, p_treat=0.5)[1]
    assert "sizes= holds for both" in compute_planned_error(fit, sizes=10, p_treat=0.5)[1]


@pytest.mark.parametrize(
    ("outcome", "options"), [("score", GAUSSIAN), ("event", {}), ("count", POISSON)]
)
def test_an_adjusted_fit_plans_the_unadjusted_analysis(outcome, options):
    unadjusted, adjusted = (
        fit_trial(f"{outcome} ~ treated{terms}", simulate_parallel(), **options)
        for terms in ("", " + x + z")
    )
    error, messages = compute_planned_error(adjusted)
    assert error == pytest.approx(get_effect_on_link_scale(unadjusted)[1], rel=0.06)
    assert "adjusts for 'x', 'z'" in messages
    assert f"{error:.3g}, and the fit has {get_effect_on_link_scale(adjusted)[1]:.3g}" in messages


@pytest.mark.parametrize(
    ("outcome", "options", "reason"),
    [
        ("score", {"outcome": "~ treated + x + z"}, "augmented by an outcome model"),
        ("score", {"cluster_weights": "weight"}, "has weights"),
        ("score", {"icc": "~ 0"}, "icc formula may not describe"),
        ("closed", {}, "mostly from a few clusters"),
    ],
)
def test_a_plan_that_differs_says_why(outcome, options, reason):
    fit = fit_trial(f"{outcome} ~ treated", simulate_parallel(), **GAUSSIAN | options)
    error, messages = compute_planned_error(fit)
    assert reason in messages
    assert f"about {(get_effect_on_link_scale(fit)[1] / error) ** 2:.2f} times" in messages


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "options", "overrides"),
    [
        ({}, PERIODS, {}),
        ({"schedule": ["01", "10"]}, PERIODS, {}),
        ({"decay": True}, {"icc": "~ gap(period)", "icc_link": "log"}, {}),
        ({"within_person": 0.5}, {"icc": "~ same(period) + same(person)"}, {}),
        (
            {"schedule": ["000", "111"], "within_person": 0.5, "cac": 1},
            {"icc": "~ same(person)"},
            {"schedule": ["000", "111"]},
        ),
    ],
)
def test_a_trial_over_periods_is_reproduced(truth, options, overrides):
    """The sandwich's own relative error is 1/√(2·240), or 0.046."""
    fit = fit_trial("y ~ C(period) + treated", simulate_periods(**truth), **options)
    assert_reproduced(fit, within=0.1, **overrides)


def test_a_large_baseline_is_not_averaged_with_a_small_follow_up():
    data = simulate_periods(["00", "01"], sizes=20, **GAUSSIAN)
    data = data[(data.period == 0) | (data.groupby(["cluster", "period"]).cumcount() < 2)]
    assert_reproduced(fit_trial("y ~ C(period) + treated", data, **PERIODS, **GAUSSIAN), within=0.1)


def test_one_icc_over_periods_is_not_taken_as_that_within_a_period():
    data = simulate_periods(**GAUSSIAN)
    one, two = (
        fit_trial("y ~ C(period) + treated", data, icc=icc, **GAUSSIAN)
        for icc in ("~ 1", "~ same(period)")
    )
    error, messages = compute_planned_error(one, cac=two.cac().cac[0])
    assert error == pytest.approx(compute_planned_error(two)[0], rel=0.01) and not messages
    assert "one ICC within and between periods" in compute_planned_error(one, cac=1)[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "truth", "reason"),
    [
        ("y ~ C(period) + treated + x", {"explained": 0.9}, "adjusts for 'x', where"),
        ("y ~ C(period) + treated + sequence", {}, "correlated with the treatment"),
    ],
)
def test_a_plan_over_periods_that_differs_says_why(formula, truth, reason):
    fit = fit_trial(formula, simulate_periods(["00", "01"], **truth), **PERIODS)
    assert reason in compute_planned_error(fit)[1]


@pytest.mark.parametrize("schedule", [WEDGE, ["01", "10"], ["000", "011"]])
def test_a_trend_is_not_added_to_means_that_hold_it_already(schedule):
    data = simulate_periods(schedule, trend=3.5, means=(0.1, 0.13), icc=0.1)
    fit = fit_trial("y ~ C(period) + treated", data, **PERIODS)
    suggested_trend = json.loads(re.search(r"trend=(\[.*\])", compute_planned_error(fit)[1])[1])
    *shifts, effect = fit.params["mean"]
    assert suggested_trend == pytest.approx([0, *shifts[1:]], abs=0.006)
    first = special.expit([shifts[0], shifts[0] + effect])
    expected = gj.design.power(fit, clusters=CLUSTERS, means=first, trend=suggested_trend)
    with warnings.catch_warnings(action="error"):
        actual = gj.design.power(fit, clusters=CLUSTERS, trend=suggested_trend)
    assert actual == pytest.approx(expected, abs=0.002)


def test_periods_that_many_clusters_lack_are_named():
    data = simulate_periods(sizes=20, **GAUSSIAN)
    is_missing = np.random.default_rng(0).random((CLUSTERS, 4)) < 0.4
    data["y"] = data.y.mask(is_missing[data.cluster, data.period])
    fit = fit_trial("y ~ C(period) + treated", data, **PERIODS, **GAUSSIAN)
    assert "unevenly spread" in compute_planned_error(fit)[1]


def test_a_cohorts_own_correlation_is_not_silently_counted_twice():
    fit = fit_trial("y ~ C(period) + treated", simulate_periods(within_person=0.6), **PERIODS)
    assert "already includes the correlation" in compute_planned_error(fit, within_person=0.6)[1]


def test_rows_that_lack_a_covariate_are_named():
    data = simulate_parallel().assign(
        other=np.random.default_rng(0).normal(size=len(simulate_parallel()))
    )
    data["other"] = data.other.mask(data.index % 3 > 0)
    fit = fit_trial("score ~ treated + other", data, drop_incomplete=True, **GAUSSIAN)
    assert (
        f"leaves out {data.other.isna().sum():,} observed outcomes" in compute_planned_error(fit)[1]
    )


def test_a_fit_without_periods_supplies_no_sizes_to_a_schedule():
    plan, data = {"schedule": ["00", "11"], "cac": 1}, simulate_periods(["00", "11"])
    with pytest.raises(gj.DataError, match="again with period="):
        compute_planned_error(fit_trial("y ~ treated", data), **plan)
    assert_reproduced(
        fit_trial("y ~ treated", data, period="period", baseline=[], icc="~ 1"), **plan
    )


def test_sizes_by_period_against_the_covariance_of_the_periods_means():
    plan = {"clusters": 20, "means": (0, 0.4), "sd": 1, "icc": 0.1, "cac": 0.7, "df": math.inf}
    plan |= GAUSSIAN | {"schedule": ["00", "01"]}
    before, after = 0.1 + 0.9 / 60, 0.1 + 0.9 / 8
    shift = 0.4 / np.sqrt((after - 0.07**2 / before) * 2 / 10)
    expected = special.ndtr(np.array([shift, -shift]) - special.ndtri(0.975)).sum()
    assert gj.design.power(sizes={"by_period": [60, 8]}, **plan) == pytest.approx(expected)
    with pytest.warns(gj.Gee2Warning, match="by_period"):
        typical = gj.design.power(sizes=[60, 8], **plan)
    assert gj.design.power(sizes={"typical": [60, 8]}, **plan) == typical != expected


def test_a_plan_warns_of_the_fewer_degrees_of_freedom_that_a_rare_outcome_leaves():
    events = np.array([0, 1, 2, 15, 20, 25])
    data = pd.DataFrame({"cluster": range(6), "treated": 1 * (events > 10), "y": events, "n": 100})
    df = fit_trial("y ~ treated", data, trials="n").effects().df.iloc[-1]
    plan = {"clusters": 6, "sizes": 100, "icc": 0.02, "means": (0.01, 0.2)}
    with warnings.catch_warnings(action="error"):
        lower = gj.design.power(df=df, **plan)
        gj.design.power(**plan | {"means": (0.05, 0.2)})
    with pytest.warns(gj.Gee2Warning, match=f"With {df:.2g} the power is {lower:.0%}"):
        gj.design.power(**plan)


def test_sizes_by_arm_give_welchs_test():
    parts = np.array([1 / 60, (0.2 + 0.8 / 10) / 6])
    df = parts.sum() ** 2 / (parts**2 / [59, 5]).sum()
    expected = stats.ncf(1, df, 0.7**2 / parts.sum()).sf(stats.f(1, df).ppf(0.95))
    plan = {"means": (0, 0.7), "sd": 1, "icc": 0.2, "p_treat": 6 / 66} | GAUSSIAN
    assert gj.design.power(clusters=66, sizes={"by_arm": [1, 10]}, **plan) == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ({"by_period": [5, 5]}, "with a schedule"),
        ({"by_arm": [5, 5, 5]}, "each of the 2 arms"),
        ({"by_arm": 5}, "each of the 2 arms"),
        ({"arms": [5, 5]}, "sizes"),
        ({}, "one key"),
    ],
)
def test_sizes_that_cannot_be_read_are_refused(sizes, message):
    with pytest.raises(gj.DataError, match=message):
        gj.design.power(clusters=20, means=(0.3, 0.4), icc=0.05, sizes=sizes)


@pytest.mark.parametrize(
    ("outcome", "options"), [("score", GAUSSIAN), ("event", {}), ("count", POISSON)]
)
def test_a_fit_supplies_what_its_covariates_explain(outcome, options):
    fit = fit_trial(f"{outcome} ~ treated + x + z", simulate_parallel(), **options)
    assert_reproduced(fit, explained="fit")
    assert not compute_planned_error(fit, explained={"people": 0.1})[1]


def test_covariates_over_periods_are_reproduced():
    data = simulate_periods(["00", "01"], explained=0.8, **GAUSSIAN)
    fit = fit_trial("y ~ C(period) + treated + x", data, **PERIODS, **GAUSSIAN)
    assert_reproduced(fit, within=0.1, explained="fit")


@pytest.mark.slow
def test_covariates_that_explain_nothing_gain_nothing():
    """By chance 40 of them fit a sixth of the clusters' variance, which would gain 9%."""
    data, ratios = simulate_parallel(), []
    for seed in range(6):
        noise = np.random.default_rng(seed).normal(size=(CLUSTERS, 40))[data.cluster]
        noise = pd.DataFrame(noise).add_prefix("u")
        fit = fit_trial("score ~ treated + " + " + ".join(noise), data.join(noise), **GAUSSIAN)
        ratios.append(
            compute_planned_error(fit, explained="fit", cluster_covariates=0)[0]
            / compute_planned_error(fit)[0]
        )
    assert np.mean(ratios) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize(("size", "terms"), [(2, ""), (40, ""), (40, " + C(stratum)")])
def test_a_stratified_trial_is_reproduced(size, terms):
    data = simulate_parallel()
    ranks = data.groupby("cluster")[["treated", "z"]].first().groupby("treated").z.rank()
    data["stratum"] = data.cluster.map((ranks - 1) // (size // 2))
    fit = fit_trial("score ~ treated" + terms, data, strata="stratum", **GAUSSIAN)
    assert_reproduced(fit)
    unstratified = get_effect_on_link_scale(fit_trial("score ~ treated", data, **GAUSSIAN))[1]
    assert compute_planned_error(fit, strata=1)[0] == pytest.approx(unstratified, rel=0.06)
    assert unstratified > 1.4 * get_effect_on_link_scale(fit)[1]


def test_pairs_with_a_triple_are_planned_and_checked():
    data = simulate_parallel().query("cluster != 239")
    data = data.assign(pair=data.cluster % 120 % 119)
    fit = fit_trial("score ~ treated", data, strata="pair", outcome="~ treated + z", **GAUSSIAN)
    assert "augmented by an outcome model" in compute_planned_error(fit)[1]


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_effects_by_time_on_treatment_are_reproduced(family):
    data, options = (
        simulate_periods(effect_curve=[0, 2], family=family),
        PERIODS | {"family": family},
    )
    fit = fit_trial("y ~ C(period) + C(exposure_time())", data, period="period", **options)
    assert_reproduced(fit, within=0.1)
    assert compute_planned_error(fit, effect_curve=False)[0] < 0.8 * compute_planned_error(fit)[0]


def test_a_margin_and_detectable_from_a_fit():
    fit = fit_trial("event ~ treated", simulate_parallel(), icc="~ treated")
    reference, difference = fit.effects().iloc[0].estimate, fit.effects().iloc[2]
    actual = gj.design.power(fit, clusters=CLUSTERS, margin=0.03, df=math.inf)
    shift = stats.norm.ppf(actual) + stats.norm.ppf(0.975)
    assert (difference.estimate + 0.03) / shift == pytest.approx(difference.std_error, rel=0.06)
    mean = gj.design.detectable(fit, clusters=60, better="lower")
    assert mean < reference
    assert gj.design.power(fit, clusters=60, means=(reference, mean)) == pytest.approx(0.8)


def simulate_baseline_cohort():
    data = simulate_periods(["000", "011"], within_person=0.5, cac=0.8, **GAUSSIAN)
    return data.assign(arm=data.sequence, person=data.person + 100 * data.cluster)


@pytest.mark.slow
def test_a_declared_baseline_is_planned_as_untreated():
    data, icc = simulate_baseline_cohort(), "~ same(period) + same(person)"
    roles = {"cluster": "cluster", "period": "period", "person": "person", "baseline": 0}
    by_arm, by_period = (gj.Trial(data, treatment=name, **roles) for name in ("arm", "treated"))
    constrained = gj.gee2("y ~ C(period) + I(arm * (period > 0))", by_arm, icc=icc, **GAUSSIAN)
    switching = gj.gee2("y ~ C(period) + treated", by_period, icc=icc, **GAUSSIAN)
    assert_reproduced(constrained, within=0.1)
    assert compute_planned_error(constrained)[0] == pytest.approx(
        compute_planned_error(switching)[0], rel=1e-3
    )
    free = gj.gee2("y ~ C(period) * arm", by_arm, icc=icc, **GAUSSIAN)
    assert "lets the arms differ at baseline" in compute_planned_error(free)[1]


def test_declared_people_whom_the_icc_formula_lacks_are_named():
    trial = {"period": "period", "person": "person"} | PERIODS | GAUSSIAN
    fit = fit_trial("y ~ C(period) + treated", simulate_baseline_cohort(), **trial)
    assert "add same(person) to icc=" in compute_planned_error(fit)[1]
