"""Rows are counted as given and as analysed, and setting some aside changes no other row."""

import numpy as np
import pytest
from helpers import assert_same
from trials import (
    capture_warning_text,
    fit_model,
    mask_values,
    normalize_whitespace,
    simulate_clinics,
)

import gee2jax as gj


def format_flow_line(input_rows, analysed):
    is_absent = input_rows.y.isna()
    return (
        f"{input_rows.clinic.nunique()} {len(input_rows)} {is_absent.sum()} "
        f"({is_absent.mean():.1%}) {analysed.clinic.nunique()} {len(analysed)}"
    )


@pytest.mark.parametrize("column", ["age", "clinic", "arm"])
@pytest.mark.parametrize("missingness", [None, "~ arm"])
def test_the_summary_counts_both(column, missingness):
    data = mask_values(mask_values(simulate_clinics()), column, 0.1, seed=2)
    data.loc[data.clinic == 5, "y"] = np.nan
    fit = fit_model("y ~ arm + age", data, missingness=missingness, drop_incomplete=True)
    used, summary = (
        data.dropna(subset=[column] + ["y"] * (not missingness)),
        normalize_whitespace(fit.summary()),
    )
    for arm in data.arm.dropna().unique():
        assert (
            f"arm = {arm} {format_flow_line(data[data.arm == arm], used[used.arm == arm])}"
            in summary
        )
    assert (f"no arm 0 {data.arm.isna().sum()} " in summary) == (column == "arm")


def test_a_cluster_mean_does_not_depend_on_which_other_columns_are_missing():
    data = mask_values(simulate_clinics())
    formula = "y ~ arm + bmi + cluster_mean(age)"
    incomplete = data.assign(bmi=data.bmi.mask(data.y.isna()))
    assert_same(fit_model(formula, incomplete), fit_model(formula, data))
    incomplete = mask_values(data, "bmi", seed=2)
    before = incomplete.assign(v=incomplete.groupby("clinic").age.transform("mean"))
    expected = fit_model("y ~ arm + bmi + v", before, drop_incomplete=True)
    assert_same(fit_model(formula, incomplete, drop_incomplete=True), expected)


def test_an_arm_does_not_vanish_with_its_rows():
    data = simulate_clinics().assign(arm=lambda d: np.array(list("abc"))[d.clinic % 3])
    data.loc[data.arm == "c", ["y", "age"]] = np.nan
    with pytest.raises(gj.DataError, match="arm = 'c' has 0 clusters"):
        fit_model("y ~ arm + age", data)


def test_planning_counts_the_outcomes_that_lack_a_covariate():
    data = mask_values(simulate_clinics())
    fits = (
        fit_model("y ~ arm + age", item, "gee2")
        for item in (data, data.assign(age=data.age.mask(data.y.isna())))
    )
    first, second = (gj.design.power(fit, clusters=20, means=(8, 9)) for fit in fits)
    assert first == pytest.approx(second)


def test_dropout_counts_the_subjects_that_it_drops():
    data = simulate_clinics().groupby(["clinic", "period"], as_index=False).first()
    data.loc[(data.clinic % 3 == 0) & (data.period > 1), "y"] = np.nan
    data.loc[4, "age"] = np.nan
    call = {"time": "period", "dropout": "~ 1", "drop_incomplete": True}
    summary = normalize_whitespace(
        fit_model("y ~ arm + age", data, "dropout_gee", **call).summary()
    )
    treated = data[data.arm == 1]
    assert f"arm = 1 {format_flow_line(treated, treated[treated.clinic != 1])}" in summary


def test_weights_of_one_are_explained_when_the_missing_rows_were_dropped():
    data = mask_values(mask_values(simulate_clinics()), "age")
    messages = capture_warning_text(
        lambda: fit_model("y ~ arm", data, missingness="~ age", drop_incomplete=True)
    )
    assert "no outcome is missing in the rows that are left" in messages
