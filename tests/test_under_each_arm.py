"""`effects()`, `predict()` and the outcome model agree on what everyone in one arm means."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same
from trials import (
    capture_warning_text,
    fit_model,
    get_difference,
    make_stepped_wedge,
    mask_values,
    simulate_clinics,
)

import gee2jax as gj

TERMS = [
    "arm + cluster_mean(arm * center(age))",
    "arm + I(arm * (age - age.mean()))",
    "center(arm) + cluster_mean(scale(age))",
    "C(arm) + np.where(arm == 1, age, 0)",
]


@pytest.mark.parametrize("terms", TERMS)
def test_effects_average_the_predictions(terms):
    data = mask_values(simulate_clinics())
    fit = fit_model(f"y ~ {terms}", data, offset="log(1 + arm * sex)", treatment="arm")
    means = [fit.predict(data.assign(arm=a)).estimate.mean() for a in (0, 1)]
    np.testing.assert_allclose(fit.effects().estimate[:2], means)


def test_a_term_that_reads_other_rows_arms_is_refused():
    fit = fit_model("y ~ I(arm - arm.mean()) + age", simulate_clinics())
    with pytest.raises(gj.DataError, match="values of 'arm' in other rows"):
        fit.effects()


@pytest.mark.parametrize("term", ["bmi.rank()", "bmi.cumsum()", "cluster_mean(bmi - bmi.mean())"])
def test_new_rows_cannot_take_a_term_that_reads_other_rows(term):
    data = simulate_clinics()
    fit = fit_model(f"y ~ arm + {term}", data)
    assert fit.predict().estimate.notna().all()
    with pytest.raises(gj.DataError, match="depends on the other rows"):
        fit.predict(data[:8])


def test_new_rows_keep_what_a_transform_learnt():
    data = mask_values(mask_values(simulate_clinics()), "bmi")
    fit = fit_model("y ~ arm + cluster_mean(scale(bmi))", data, offset="center(age)")
    new = data[data.clinic == 5]
    pd.testing.assert_frame_equal(fit.predict(new), fit.predict().loc[new.index])


def test_predict_refuses_a_level_of_numbers_that_it_never_saw():
    fit = fit_model("y ~ C(arm) + age", simulate_clinics())
    with pytest.raises(gj.DataError, match="never saw arm = 2"):
        fit.predict({"arm": [2], "age": [30]})
    with pytest.raises(gj.DataError, match=r"predict: 'log\(age\)' .* \(first: row 2\)"):
        fit_model("y ~ C(arm) + log(age)", simulate_clinics()).predict(
            {"arm": [0, 0], "age": [30, -1]}
        )
    assert fit.predict({"arm": [None], "age": [30]}).isna().all(axis=None)


def test_the_outcome_model_moves_the_offset():
    """An offset that is linear in the arm only shifts the arm's coefficient."""
    data = mask_values(simulate_clinics())
    options = {"treatment": "arm", "outcome": "~ arm * age"}
    unshifted, shifted = (
        fit_model("y ~ arm", data, offset=f"{k} * arm", **options) for k in (0, 3)
    )
    np.testing.assert_allclose(shifted.params + np.array([0, 3]), unshifted.params)
    pd.testing.assert_frame_equal(shifted.effects(), unshifted.effects(), rtol=1e-6)


def test_the_outcome_model_recomputes_a_helper():
    options = {"formula": "y ~ arm", "data": mask_values(simulate_clinics()), "treatment": "arm"}
    inside = fit_model(outcome="~ arm + age + cluster_mean(arm * age)", **options)
    assert_same(inside, fit_model(outcome="~ arm + age + arm:cluster_mean(age)", **options))


def test_an_offset_column_that_is_tied_to_the_arm_is_held_fixed_aloud():
    data = simulate_clinics().assign(shift=lambda d: 0.5 * d.arm)
    assert "'shift' tells the arms apart" in capture_warning_text(
        fit_model("y ~ arm", data, offset="shift").effects
    )


@pytest.mark.parametrize("coding", [(0, 1), (1, 2), (-1, 1), (10, 0.5)])
@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("age", lambda d: d.age - 45),
        ("bmi", lambda d: d.bmi.round(2)),
        ("sex", lambda d: 2 * d.sex - 1),
        ("log(bmi)", lambda d: np.log(d.bmi)),
        ("diet", lambda d: d.diet == "meat"),
        ("age:sex", lambda d: d.age * d.sex),
    ],
)
def test_a_product_is_found_however_the_arms_are_coded(coding, term, values):
    data = simulate_clinics().assign(arm=lambda d: np.array(coding)[d.arm])
    data["made"] = data.arm * values(data)
    with pytest.raises(gj.DataError, match=r"'made'.*computed from the treatment"):
        fit_model("y ~ arm", data, treatment="arm", outcome=f"~ arm + made + {term}")


def test_close_covariates_are_no_product():
    data = simulate_clinics().assign(year=lambda d: 2000 + d.period, square=lambda d: d.year**2)
    assert not capture_warning_text(fit_model("y ~ arm + year + square", data).effects)


def test_a_treatment_that_switches():
    data = make_stepped_wedge(simulate_clinics())
    fit = fit_model("y ~ period + on + cluster_mean(on)", data, treatment="on")
    assert get_difference(fit) == pytest.approx(fit.params.iloc[2:].sum())
    made = fit_model("y ~ period + on + made", data.assign(made=data.on * data.age), treatment="on")
    with pytest.raises(gj.DataError, match="'made' has one value wherever on = 0"):
        made.effects()


def test_clusters_can_be_assigned_anew():
    data = mask_values(simulate_clinics())
    data.loc[data.clinic == 3, "y"] = np.nan
    study = fit_model("y ~ arm + cluster_mean(arm * age)", data)._record.study
    arm = np.random.default_rng(0).integers(0, 2, 23)
    age = data.groupby("clinic").age.mean().drop(3)
    expected = np.column_stack([np.ones(23), arm, arm * age])
    np.testing.assert_allclose(study.create_scenario(arm).mean.by_cluster(), expected)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"working": "independence"}, {"weights": "subject"}])
def test_those_who_stay_stand_for_those_who_left(options):
    """Stayers have a high `x`, so their plain average is far from everyone's."""
    random, subject = np.random.default_rng(0), np.repeat(np.arange(1000), 3)
    data = pd.DataFrame({"clinic": subject, "arm": subject % 2, "time": np.arange(3000) % 3})
    data["x"] = random.normal(size=1000)[subject] + 0.1 * random.normal(size=3000)
    data["y"] = data.arm * data.time + data.x + 0.1 * random.normal(size=3000)
    stays = (data.time == 0) | (random.logistic(size=3000) < 0.8 + 0.7 * data.x.shift())
    is_observed = stays.groupby(subject).cummin()
    call = {"time": "time", "dropout": "~ lag(x)", "baseline": []} | options
    fit = fit_model("y ~ arm * time + x", data[is_observed], "dropout_gee", **call)
    standardized_means = [fit.predict(data.assign(arm=a)).estimate.mean() for a in (0, 1)]
    assert abs(data.x[is_observed].mean() - data.x.mean()) > 0.1
    np.testing.assert_allclose(fit.effects().estimate[:2], standardized_means, atol=0.04)
