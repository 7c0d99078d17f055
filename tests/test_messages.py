"""A message counts rightly, blames the right term, and suggests only what has not been done."""

import numpy as np
import pytest
from trials import capture_warning_text, fit_model, mask_values, simulate_clinics

import gee2jax as gj


def capture_error_message(*arguments, **options):
    with pytest.raises(gj.DataError) as caught:
        fit_model(*arguments, **options)
    return str(caught.value)


@pytest.mark.parametrize("term", ["kind", "C(kind)", "arm * kind"])
def test_every_cluster_in_which_a_factor_varies_is_counted(term):
    data = simulate_clinics().assign(kind=lambda d: np.array(list("abcd"))[d.clinic // 2 % 4])
    data.loc[[0, 32, 33], "kind"] = ["b", "d", "a"]
    data.loc[48, "kind"] = "a"
    message = capture_error_message("y ~ arm", data, "gee2", icc=f"~ {term}")
    assert "'kind' varies within 3 of 24 clusters" in message
    assert "cluster_mean" not in message and "restart" not in message


def test_a_missing_covariate_is_counted_among_the_rows_that_need_it():
    data = mask_values(mask_values(simulate_clinics()), "age", 0.3)
    rows = data.dropna(subset="y")
    expected = f"in {rows.age.isna().sum()} of the {len(rows)} rows with an observed outcome"
    assert expected in capture_error_message("y ~ arm + age", data)


@pytest.mark.parametrize(
    ("terms", "empty", "expected_cell"),
    [
        ("arm * diet", "arm == 0 and diet == 'fish'", "arm = 0 and diet = 'fish', so"),
        ("arm * sex", "arm == 0 and sex == 1", "drop the term 'arm:sex'"),
        ("arm + C(age > 60)", "age > 60", "C(age > 60) = True"),
        ("arm + I(1 * (age > 60))", "age > 60", "drop the term 'I(1 * (age > 60))'"),
        ("arm + C(period)", "period > 1", "period = 2 (2 such groups in all)"),
    ],
)
def test_the_cell_without_events_is_named(terms, empty, expected_cell):
    data = simulate_clinics()
    data["y"] = (1 * (data.bmi > 26)).mask(data.eval(empty), 0)
    assert expected_cell in capture_error_message(f"y ~ {terms}", data, family="binomial")


def test_an_empty_cell_without_a_coefficient_is_no_fault():
    data = simulate_clinics().assign(y=lambda d: 1 * (d.bmi > 26) * (d.arm + d.sex > 0))
    assert len(fit_model("y ~ arm + arm:sex", data, family="binomial").params) == 3


@pytest.mark.parametrize(
    ("offset", "warned"), [("years", True), ("log(years)", False), ("z", False), ("fixed", True)]
)
def test_an_exposure_whose_log_was_not_taken(offset, warned):
    data, random = simulate_clinics(), np.random.default_rng(0)
    years = random.uniform(1, 6, len(data))
    data = data.assign(years=years, z=np.log(years), fixed=28, y=random.poisson(3 * years))
    warning_text = capture_warning_text(
        lambda: fit_model("y ~ arm", data, family="poisson", offset=offset, working="independence")
    )
    assert (f"offset='log({offset})'" in warning_text) == warned
    days = data.assign(**{"days in": 365 * years})
    assert "log(`days in`)" in capture_error_message(
        "y ~ arm", days, family="poisson", offset="days in"
    )
    logged = days.rename(columns={"days in": "days_logged"})
    assert "log(days_logged)" in capture_error_message(
        "y ~ arm", logged, family="poisson", offset="days_logged"
    )


def test_no_message_suggests_what_was_done():
    data = simulate_clinics()
    with pytest.raises(gj.DataError, match=r"Fit again with icc='~ arm'\.$"):
        fit_model("y ~ arm", data, "gee2", treatment="arm").icc_test()
    with pytest.raises(gj.DataError, match="Add it to the formula"):
        fit_model("y ~ age", data, treatment="arm").effects()
    few = data[data.clinic < 10]
    assert "jackknife" not in capture_warning_text(
        lambda: fit_model("y ~ arm", few, cov="jackknife")
    )


def test_dropped_rows_that_have_no_arm():
    data = mask_values(simulate_clinics(), "arm", 0.05)
    warning_text = capture_warning_text(lambda: fit_model("y ~ arm", data, drop_incomplete=True))
    assert f"({data.arm.isna().sum()} with arm missing)" in warning_text


def test_a_large_object_given_for_a_name_is_not_printed():
    family = {"family": "gaussian", "link": "identity", "linkfun": len, "linkinv": len}
    message = capture_error_message("y ~ arm", simulate_clinics(), family=family)
    assert message.startswith("family: an object in place of a name is not an option. Choose from")
