"""Missing baseline covariates, against filling them by hand."""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same
from trials import (
    capture_warning_text,
    fit_model,
    make_stepped_wedge,
    mask_values,
    normalize_whitespace,
    simulate_clinics,
)

import gee2jax as gj

FILL, ARM = {"fill_covariates": True}, {"treatment": "arm"}


@pytest.fixture(scope="module")
def data():
    incomplete = mask_values(mask_values(simulate_clinics(), "bmi", seed=2), "diet", seed=3)
    return mask_values(incomplete).sample(frac=1, random_state=0)


def impute_manually(data):
    values = {"bmi": data.bmi.quantile(0.5, "lower"), "diet": data.diet.mode()[0]}
    return data.fillna(values).assign(no_bmi=1 * data.bmi.isna(), no_diet=1 * data.diet.isna())


@pytest.mark.slow
def test_it_equals_filling_by_hand(data):
    original, model = data.copy(), "~ arm * log(bmi) + diet"
    longer = model + " + arm * no_bmi + no_diet"
    fit = fit_model("y ~ arm + bmi", data, "gee2", missingness=model, outcome=model, **ARM | FILL)
    expected = fit_model(
        "y ~ arm + bmi + no_bmi",
        impute_manually(data),
        "gee2",
        missingness=longer,
        outcome=longer,
        **ARM,
    )
    assert_same(fit, expected)
    pd.testing.assert_frame_equal(data, original)
    assert ("mean", "arm:missing(bmi)") in fit.outcome.params
    for rows in (None, data[:30]):
        manually_imputed = None if rows is None else impute_manually(data)[:30]
        np.testing.assert_allclose(fit.predict(rows), expected.predict(manually_imputed))
    shifted = [item.sensitivity([-1, 1]).tidy().conf_low for item in (fit, expected)]
    np.testing.assert_allclose(*shifted)
    expected_text = f"bmi = {data.bmi.quantile(0.5, 'lower'):g} in {data.bmi.isna().sum()} rows"
    assert expected_text in normalize_whitespace(
        fit.summary()
    ) and expected_text in normalize_whitespace(gj.tables.methods(fit))
    assert "missing(diet)" in str(gj.missing.balance(fit))


def test_selection_and_prepare_take_the_indicators(data):
    model = gj.Model("~ arm + bmi + rural", select="backward")
    fit = fit_model("y ~ arm", data, outcome=model, **ARM | FILL)
    model = gj.Model("~ arm + bmi + rural + no_bmi", select="backward")
    assert_same(fit, fit_model("y ~ arm", impute_manually(data), outcome=model, **ARM))
    assert ("mean", "missing(bmi)") in fit_model("y ~ arm + bmi", data, "prepare", **FILL).names


def test_the_error_offers_it_only_where_it_helps(data):
    with pytest.raises(gj.DataError, match=r"fill_covariates=True.*drop_incomplete=True"):
        fit_model("y ~ arm + bmi", data)
    broken = {
        "y ~ arm + bmi": "arm",
        "y ~ arm + rural + bmi": "rural",
        "y ~ on + C(period) + bmi": "period",
    }
    for formula, column in broken.items():
        table = make_stepped_wedge(data)
        table[column] = table[column].mask(table.index == 5)
        options = {"icc": "~ rural"} | ARM if column == "rural" else {}
        options |= {"treatment": "on"} if column == "period" else {}
        with pytest.raises(gj.DataError, match=f"'{column}' is missing in 1 of") as caught:
            fit_model(formula, table, "gee2", **options | FILL)
        assert "fill_covariates" not in str(caught.value)


def test_indicators_that_cannot_be_estimated_are_left_out(data):
    together = data.assign(age=data.age.mask(data.bmi.isna()))
    terms = fit_model("y ~ arm + bmi + age", together, **FILL).params["mean"].index
    assert sum(term.startswith("missing(") for term in terms) == 1

    one_clinic = data.assign(rural=data.rural.mask(data.clinic == 3))
    fit = fit_model("y ~ arm + rural", one_clinic, **ARM | FILL)
    assert "cannot support an indicator in the marginal model" in normalize_whitespace(
        fit.summary()
    )
    assert_same(fit, fit_model("y ~ arm + rural", one_clinic.fillna({"rural": 0})))

    events = data.assign(y=(data.y > 9).astype(float).mask(data.bmi.isna(), 1.0))
    assert len(fit_model("y ~ arm + bmi", events, family="binomial", **FILL).params["mean"]) == 3


def test_gaps_that_deserve_a_second_look(data):
    dropped = data.assign(y=data.y.mask(data.bmi.isna()))
    assert "Filled" not in fit_model("y ~ arm + bmi", dropped, **FILL).summary()
    warning = capture_warning_text(
        lambda: fit_model("y ~ arm", dropped, missingness="~ bmi", **FILL)
    )
    assert "No row that lacks 'bmi' has an outcome" in warning
    missing_in_one_arm = data.assign(bmi=data.bmi.where(data.arm == 1, data.age))
    assert "0% with arm = 0" in capture_warning_text(
        lambda: fit_model("y ~ arm + bmi", missing_in_one_arm, **FILL)
    )


def test_refusals(data):
    fit = fit_model("y ~ arm * diet + I(bmi > 25)", data, **FILL | {"treatment": "arm"})
    for options in ({"by": "diet"}, {"by": "I(bmi > 25)"}, {"treatment": "diet"}):
        with pytest.raises(gj.DataError, match="was filled in"):
            fit.effects(**options)
    for formula, table, message in (
        ("y ~ arm + bmi + I(bmi.isna())", data, "would no longer see the missing values"),
        ("y ~ arm + bmi", data.assign(bmi=np.nan), "missing in every row"),
        ("y ~ rural + sex + bmi + a", data.assign(a=data.arm), "Name it in treatment="),
    ):
        with pytest.raises(gj.DataError, match=message):
            fit_model(formula, table, **FILL)


def test_rare_indicators_with_large_coefficients(reference, monkeypatch):
    """In the sanitation trial, full steps throw a few rows from end to end of the logit."""
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")
    example = importlib.import_module("sanitation")
    households = example.read(reference / "data" / "BD-SAN-FINAL.dta")
    first, second = (
        example.gee2(households, missingness=gj.Model(example.MISSINGNESS.mean, icc), **FILL)
        for icc in ("~ 0", "~ 1")
    )
    assert len(second.weights) == 4837 and second.missingness.diagnostics.chains is None
    np.testing.assert_allclose(first.weights, second.weights, rtol=1e-6)


@pytest.mark.parametrize(("term", "value"), [("C(code)", 3), ("code", 2)])
def test_a_code_gets_its_commonest_value(term, value):
    data = simulate_clinics()
    data = mask_values(data.assign(code=np.resize([1, 1, 2, 2, 3, 3, 3], len(data))), "code")
    assert (data.code.median(), data.code.mode()[0]) == (2, 3)
    fit = fit_model(f"y ~ arm + {term}", data, **ARM | FILL)
    assert f"code = {value} in {data.code.isna().sum()} rows" in normalize_whitespace(fit.summary())
