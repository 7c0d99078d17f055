"""No conclusion depends on units, and no result leaves its range in silence."""

import numpy as np
import pytest
from trials import capture_warning_text, fit_model, mask_values, simulate_clinics

import gee2jax as gj


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
@pytest.mark.parametrize("missingness", [None, "~ age"])
def test_differences_in_qic_have_no_units(family, missingness):
    def compute_qic_gain(unit):
        data = mask_values(simulate_clinics()).assign(y=lambda d: d.y * unit)
        call = {"family": family, "missingness": missingness}
        return (
            fit_model("y ~ arm + age", data, **call).qic
            - fit_model("y ~ arm + sex", data, **call).qic
        )

    assert compute_qic_gain(1e-3) == pytest.approx(compute_qic_gain(1e3))


def test_the_gaussian_qic():
    data = simulate_clinics()
    fit = fit_model("y ~ arm + age", data)
    squares = ((data.y - fit.predict().estimate) ** 2).mean()
    assert fit.qic == pytest.approx(len(data) * (1 + np.log(squares)) + 2 * fit.cic)


def test_no_default_fixes_a_variance():
    def fit_in_units(unit):
        data = mask_values(simulate_clinics()).assign(y=lambda d: d.y * unit)
        call = {"icc": "~ 0 + arm", "outcome": "~ arm + age", "treatment": "arm"}
        fit = fit_model("y ~ arm", data, "gee2", **call)
        return [*fit.params["mean"] / unit, *fit.params["icc"], *fit.outcome.params["icc"]]

    np.testing.assert_allclose(fit_in_units(0.01), fit_in_units(100), 1e-6)


def test_arrays_fix_no_variance_either():
    data = simulate_clinics()
    x = np.column_stack([np.ones(len(data)), data.arm])
    call = {"cluster": data.clinic, "icc": x[:, 1:], "family": "gaussian"}
    assert ("scale", "Intercept") in gj.Problem.from_arrays(data.y, x, **call).names


def test_a_scale_formula_that_would_fix_one_is_refused():
    with pytest.raises(gj.DataError, match="depend on the outcome's units"):
        fit_model("y ~ arm", simulate_clinics(), "gee2", scale="~ 0 + arm")


def simulate_events():
    data = simulate_clinics(count=48)
    chance = 0.15 + 0.3 * data.arm + (data.age - 20) / 150
    return data.assign(y=1 * (np.random.default_rng(0).random(len(data)) < chance))


@pytest.mark.parametrize(
    ("family", "link", "age", "message"),
    [
        ("binomial", "log", 200, "1 of 2 predictions goes outside 0 to 1"),
        ("binomial", "identity", -100, "outside 0 to 1"),
        ("poisson", "log", 200, "outside 0 to 1"),
        ("gaussian", "identity", 200, "outside 0 to 1"),
        ("binomial", "logit", 200, None),
    ],
)
def test_a_risk_out_of_range(family, link, age, message):
    fit = fit_model("y ~ arm + age", simulate_events(), family=family, link=link)
    messages = capture_warning_text(lambda: fit.predict({"arm": [1, 1], "age": [40, age]}))
    assert message in messages if message else not messages


def test_a_negative_count_and_an_interval_past_its_limit():
    data = simulate_events().assign(y=lambda d: d.y * (1 + d.sex))
    fit = fit_model("y ~ arm + age", data, family="poisson", link="identity")
    assert "goes below 0" in capture_warning_text(lambda: fit.predict({"arm": [0], "age": [-200]}))
    edge = -fit.params.iloc[0] / fit.params.iloc[2] + 1
    assert "the interval of 1" in capture_warning_text(
        lambda: fit.predict({"arm": [0], "age": [edge]})
    )


def test_an_arms_mean_out_of_range():
    data = simulate_events().assign(y=lambda d: d.y.mask((d.arm == 1) & (d.index > 9), 1))
    fit = fit_model("y ~ arm + age", data.assign(y=data.y.mask(data.index == 8, 0)))
    assert "Out of range" in capture_warning_text(fit.effects) and "Out of range" in fit.summary()


def test_a_negative_design_effect():
    data = simulate_clinics().assign(y=lambda d: d.y - d.groupby("clinic").y.transform("mean"))
    data["clinic"] = data.clinic.mask(data.index >= 184, 22)
    data = data[(data.clinic < 20) | (data.clinic == 22)].assign(arm=lambda d: d.clinic % 2)
    fit = fit_model("y ~ arm", data, "gee2", working="independence", cov="robust")
    assert ("design effect is negative" in capture_warning_text(fit.icc)) == (
        fit.icc().design_effect[0] < 0
    )
