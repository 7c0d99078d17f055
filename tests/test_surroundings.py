"""Threads, oversize requests, misread files, R's codes, and advice that can be followed."""

import io
import re
import threading
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import assert_same
from trials import capture_warning_text, fit_model, simulate_clinics

import gee2jax as gj
from gee2jax.errors import suppress_warnings, warn


def test_quiet_in_one_thread_leaves_the_others_and_the_filters_alone():
    inside, finished, before = threading.Event(), threading.Event(), list(warnings.filters)

    def work():
        with suppress_warnings():
            inside.set()
            finished.wait(10)

    thread = threading.Thread(target=work)
    thread.start()
    inside.wait(10)
    during, warning_text = list(warnings.filters), capture_warning_text(lambda: warn(["heard"]))
    finished.set()
    thread.join()
    assert (warning_text, during) == ("heard", before)
    with suppress_warnings():
        assert not capture_warning_text(lambda: warn(["unheard"]))


def test_nothing_in_the_package_changes_the_warning_filters():
    """They belong to the whole process, so a change in one thread outlasts it in another."""
    changing = re.compile(r"(catch_warnings|simplefilter|filterwarnings)\(")
    paths = Path(gj.__file__).parent.rglob("*.py")
    assert not [path.name for path in paths if changing.search(path.read_text("utf-8"))]


def test_a_value_outside_the_stated_levels_is_not_taken_for_the_reference():
    with pytest.raises(gj.DataError, match="outside its levels, such as 'plant'"):
        fit_model("y ~ arm + C(diet, levels=['fish', 'meat'])", simulate_clinics())


def test_nor_is_a_level_that_only_another_arm_would_give():
    fit = fit_model(
        "y ~ arm + C(np.where(age > 45, 1 + arm * (clinic == 0), 0))", simulate_clinics()
    )
    with pytest.raises(gj.DataError, match="outside its levels"):
        fit.effects(treatment="arm")


@pytest.mark.parametrize(
    "term",
    [
        "bs(bmi, df=40000)",
        "bs(bmi, degree=40000)",
        "bs(bmi, knots=np.linspace(24, 28, 40000))",
        "cr(bmi, 40000)",
        "cc(bmi, df=40000)",
        "poly(bmi, 40000, raw=True)",
        "hashed(diet, levels=40000)",
        "C(sex, levels=range(10**9))",
        "bs(bmi, df=200):bs(age, df=200)",
        "bs(bmi, df=400):C(clinic)",
        " * ".join(f"log(age + {k})" for k in range(30)),
        "(age + bmi + sex)**40",
    ],
    ids=lambda term: term[:30],
)
def test_too_wide_a_term_is_refused_before_it_is_built(term):
    data = simulate_clinics()
    tracemalloc.start()
    try:
        with pytest.raises(gj.DataError, match="500"):
            fit_model(f"y ~ arm + {term}", data)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["parzen_trial", "dropout_trial", "interference_trial"])
def test_too_large_a_simulated_trial_is_refused_before_it_is_built(name):
    with pytest.raises(gj.DataError, match="past the limit"):
        getattr(gj.simulate, name)(clusters=10**13)


@pytest.mark.parametrize("title", ["Trial 7\n", "Trial 7,,,,,,,,\n", "Trial 7\n\nExported today\n"])
def test_a_title_above_the_names_gets_advice_that_works(title):
    text = simulate_clinics().to_csv(index=False)
    if title.count("\n") > 1:
        title = re.sub("(.)\n", r"\1,,,,,,,,\n", title)
    with pytest.raises(gj.DataError, match="title") as caught:
        fit_model("y ~ arm", pd.read_csv(io.StringIO(title + text)))
    header = int(re.search(r"header=(\d+)", str(caught.value))[1])
    assert list(pd.read_csv(io.StringIO(title + text), header=header)) == list(simulate_clinics())


def test_names_that_were_read_as_a_row_get_a_hint():
    text = simulate_clinics().to_csv(index=False)
    with pytest.raises(gj.DataError, match="header=0"):
        fit_model("y ~ arm", pd.read_csv(io.StringIO(text), header=None))
    with pytest.raises(gj.DataError, match="skip_rows"):
        fit_model("y ~ arm", pl.read_csv(io.StringIO("Trial 7,,,,,,,,\n" + text)))


@pytest.mark.parametrize(
    ("column", "kind"),
    [("age", "int32"), ("age", float), ("y", "Int64"), ("clinic", "int32"), ("arm", object)],
)
def test_the_missing_integer_of_r_is_missing(column, kind):
    data, missing_mask = simulate_clinics().round({"y": 0}), np.arange(192) % 11 == 3
    coded = data.assign(**{column: data[column].mask(missing_mask, -(2**31)).astype(kind)})
    with pytest.warns(gj.Gee2Warning, match=f"'{column}' is -2147483648 in 18 rows"):
        actual = fit_model("y ~ arm + age", coded, drop_incomplete=True)
    expected = data.assign(y=data.y.mask(missing_mask)) if column == "y" else data[~missing_mask]
    assert_same(actual, fit_model("y ~ arm + age", expected))


@pytest.mark.parametrize(
    "term",
    ["a + ~b", "(a & b) + (a | b)", "a + diet.isin(['fish'])", "np.add(a, b)", "a.add(b)", "-a"],
)
def test_arithmetic_that_python_reads_as_logic_is_refused(term):
    data = simulate_clinics().assign(a=lambda d: d.age > 40, b=lambda d: d.sex == 1)
    with pytest.raises(gj.DataError, match="logical"):
        fit_model(f"y ~ arm + I({term})", data)


def test_conditions_that_exclude_one_another_may_be_added():
    data = simulate_clinics().assign(v=lambda d: 1 * (d.age < 30) + 1 * (d.age > 60))
    assert_same(
        fit_model("y ~ arm + I((age < 30) + (age > 60))", data), fit_model("y ~ arm + v", data)
    )


def test_the_advice_on_people_within_clusters_can_be_followed():
    data = simulate_clinics().assign(person=np.arange(192) % 2)
    call = {"cluster": ["clinic", "person"], "time": "period"}
    advice = capture_warning_text(lambda: fit_model("y ~ arm", data, **call))
    cluster, icc = re.search("Use cluster='(.*?)', .* icc='(.*?)' in gee2", advice).groups()
    assert len(fit_model("y ~ arm", data, "gee2", cluster=cluster, icc=icc).icc()) == 2
    with pytest.raises(gj.DataError, match=r"icc='~ same\(person\)'"):
        fit_model("y ~ arm", data, time="period")


def test_strata_are_read_as_they_were_at_the_fit():
    data = simulate_clinics()
    fit = fit_model("y ~ arm", data)
    before = fit.randomization_test(strata="rural", draws=3).possible
    data.loc[:, "rural"] = 0
    assert fit.randomization_test(strata="rural", draws=3).possible == before
