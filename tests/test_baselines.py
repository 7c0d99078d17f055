"""Baseline periods, the average cluster over time, and terms that follow the treatment's timing."""

import numpy as np
import pytest
from trials import (
    capture_warning_text,
    fit_model,
    get_difference,
    make_stepped_wedge,
    mask_values,
    simulate_clinics,
)

import gee2jax as gj

INDEPENDENCE = {"working": "independence"}


def simulate_before_and_after():
    """Period 0 is a baseline. Later the effect is 2, or 5 in rural clinics, which grow larger."""
    data = simulate_clinics(size=8)
    data["post"] = 1 * (data.period > 0)
    data["pre"], data["ronde"] = 1 - data.post, data.post
    data["treated"] = data.arm * data.post
    data["phase"] = np.where(data.post, "follow-up", "baseline")
    data["y"] += data.treated * (2 + 3 * data.rural) - data.arm
    return data[(data.rural == 1) | (data.index % 8 < 5) | (data.index % 8 == 7)]


def compute_arm_difference(data, by=()):
    """The difference between the arms' means, of rows or else of the means of some groups."""
    means = data.groupby(["arm", *by]).y.mean().groupby("arm").mean()
    return means[1] - means[0]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("post + post:arm", {"treatment": "arm", "period": "post"}),
        ("post * arm", {"treatment": "arm", "period": "post", "baseline": 0}),
        ("pre * arm", {"treatment": "arm", "period": "pre", "baseline": 1}),
        ("ronde + treated", {"treatment": "treated"}),
        ("phase * arm", {"treatment": "arm", "period": "phase", "baseline": "baseline"}),
        ("post + I(arm * post)", {"treatment": "arm", "period": "post"}),
        ("I(period > 0) + I(arm * (period > 0))", {"treatment": "arm", "period": "period"}),
        ("post + treated", {"treatment": "treated"}),
    ],
)
def test_the_effect_is_that_of_the_periods_after_the_baseline(formula, options):
    data = simulate_before_and_after()
    fit, later = fit_model(f"y ~ {formula}", data, **INDEPENDENCE | options), data[data.post == 1]
    np.testing.assert_allclose(fit.effects().estimate[:2], later.groupby("arm").y.mean())


@pytest.mark.slow
def test_subgroups_shifts_and_pooled_fits_leave_the_baseline_out_too():
    data, call = simulate_before_and_after(), {"treatment": "arm", "period": "post", **INDEPENDENCE}
    fit = fit_model("y ~ (post + post:arm) * rural", data, **call)
    actual = fit.effects(by="rural").query("effect == 'difference'").estimate
    np.testing.assert_allclose(
        actual, [compute_arm_difference(g) for _, g in data[data.post == 1].groupby("rural")]
    )
    assert get_difference(gj.pool([fit, fit])) == pytest.approx(get_difference(fit))
    fit = fit_model("y ~ post + post:arm", mask_values(data), outcome="~ post * arm + age", **call)
    shifted, columns = fit.sensitivity([0]).tidy(), ["estimate", "std_error"]
    np.testing.assert_allclose(shifted[columns], fit.effects()[columns], rtol=1e-6)


@pytest.mark.parametrize("period", [None, "post"])
def test_each_period_can_still_be_asked_for(period):
    data = simulate_before_and_after()
    fit = fit_model("y ~ post * arm", data, treatment="arm", period=period, **INDEPENDENCE)
    actual = fit.effects(by="post").query("effect == 'difference'").estimate
    np.testing.assert_allclose(
        actual, [compute_arm_difference(rows) for _, rows in data.groupby("post")]
    )


@pytest.mark.parametrize(
    ("formula", "period", "message"),
    [
        ("C(period) * arm", "period", r"baseline=0 .* baseline=\[\]"),
        ("C(period) + arm", "period", r"baseline=0 .* baseline=\[\]"),
        ("post + post:arm", None, "no effect where post = 0.*period='post'"),
    ],
)
def test_an_undeclared_baseline_is_asked_for(formula, period, message):
    data, options = (
        simulate_before_and_after(),
        {"treatment": "arm", "period": period, **INDEPENDENCE},
    )
    with pytest.raises(gj.DataError, match=message):
        fit_model(f"y ~ {formula}", data, **options).effects()
    fit = fit_model(f"y ~ {formula}", data, baseline=[], **options)
    predictions = [fit.predict(data.assign(arm=arm)).estimate.mean() for arm in (0, 1)]
    np.testing.assert_allclose(fit.effects().estimate[:2], predictions)


@pytest.mark.parametrize(
    "formula", ["arm", "C(period) + arm", "period + arm * age", "C(period) + arm * I(period == 3)"]
)
def test_a_formula_that_shares_the_effect_with_the_baseline_is_refused(formula):
    with pytest.raises(gj.DataError, match=r"same effect at the baseline \(period = 0\)"):
        fit_model(
            f"y ~ {formula}",
            simulate_before_and_after(),
            treatment="arm",
            period="period",
            baseline=0,
        )


def test_an_effect_that_is_linear_in_calendar_time_may_start_from_the_baseline():
    data = simulate_before_and_after().eval("year = 2020 + period")
    fit = fit_model(
        "y ~ year * arm", data, treatment="arm", period="year", baseline=2020, **INDEPENDENCE
    )
    slopes = fit.params["mean"]
    expected = slopes["arm"] + slopes["year:arm"] * data.year[data.post == 1].mean()
    assert get_difference(fit) == pytest.approx(expected)


def test_a_wedge_has_no_baseline_to_leave_out():
    data = make_stepped_wedge(simulate_clinics())
    fit = fit_model("y ~ C(period) + on", data, treatment="on", **INDEPENDENCE)
    assert fit.effects().estimate[0] == pytest.approx(
        (data.y - get_difference(fit) * data.on).mean()
    )
    assert not capture_warning_text(fit.effects)


@pytest.mark.slow
@pytest.mark.parametrize("entry_point", ["gee", "gee2"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("post + treated", {"treatment": "treated"}),
        ("post * arm", {"period": "post", "baseline": 0}),
    ],
)
def test_the_average_cluster_is_sized_within_the_period(entry_point, formula, options):
    data = simulate_before_and_after()
    fit = fit_model(
        f"y ~ {formula}", data, entry_point, estimand="cluster", **{"treatment": "arm"} | options
    )
    assert get_difference(fit) == pytest.approx(
        compute_arm_difference(data[data.post == 1], ["clinic"])
    )


def test_a_period_that_only_effects_finds_asks_for_another_fit():
    fit = fit_model("y ~ ronde + treated", simulate_before_and_after(), estimand="cluster")
    with pytest.raises(gj.DataError, match="Fit again with treatment='treated' and period='ronde'"):
        fit.effects(treatment="treated")


def test_the_average_cluster_is_sized_within_a_subgroup():
    data = simulate_before_and_after().assign(old=lambda d: 1 * (d.index % 8 >= 4))
    fit = fit_model("y ~ arm * old", data, treatment="arm", estimand="cluster")
    actual = fit.effects(by="old").query("effect == 'difference'").estimate
    np.testing.assert_allclose(
        actual, [compute_arm_difference(rows, ["clinic"]) for _, rows in data.groupby("old")]
    )


@pytest.mark.parametrize(
    "term",
    [
        "I(period >= start)",
        "on:I(period - start)",
        "I((period - start + 1).clip(0))",
        "np.maximum(period - start + 1, 0)",
        "C(np.maximum(period - start + 1, 0).clip(0, 2))",
        "bs((period - start + 1).clip(0), df=3)",
    ],
)
def test_a_term_that_gives_the_treatment_away_is_refused_as_its_column_would_be(term):
    data = make_stepped_wedge(simulate_clinics()).assign(start=lambda d: 1 + d.clinic // 4 % 3)
    fit = fit_model(f"y ~ C(period) + on:age + {term}", data, treatment="on")
    with pytest.raises(gj.DataError, match="If it is the time on treatment"):
        fit.effects()
