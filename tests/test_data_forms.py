"""Data in every form that analysts hold them give the clean frame's result."""

import functools
import io

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from entry_points import ENTRY_POINTS, fit_entry_point, make_clean_frame
from helpers import assert_same, get_std_errors

import gee2jax as gj

parametrize_entry_points = pytest.mark.parametrize("entry_point", ENTRY_POINTS)


@functools.cache
def fit_clean_data(entry_point):
    return fit_entry_point(entry_point, make_clean_frame())


def label_arms(data):
    return data.assign(
        arm=data.arm.map({0: "control", 1: "treated"}),
        cluster=data.cluster.map("c{}".format),
        y=data.y.map({0: "no", 1: "yes"}),
    )


def vary_letter_case(data):
    spellings = [str.upper, str.title, " {} ".format]
    answers = enumerate(label_arms(data).y)
    return data.assign(y=[spellings[k % 3](v) if pd.notna(v) else None for k, v in answers])


def add_unused_levels(data):
    arm = pd.Categorical(label_arms(data).arm, ["absent", "control", "treated", "other"])
    return data.assign(arm=arm, cluster=pd.Categorical(data.cluster, range(99, -1, -1)))


FORMS = {
    "shuffled": lambda d: d.sample(frac=1, random_state=0),
    "duplicated index": lambda d: d.set_axis([7] * len(d)),
    "multi-level index": lambda d: d.set_index(["site", "score"]),
    "ids in the index": lambda d: d.set_index(["cluster", "time"]),
    "labels": label_arms,
    "categories": lambda d: label_arms(d).astype(
        dict.fromkeys(["arm", "cluster", "y"], "category")
    ),
    "unused levels": add_unused_levels,
    "ids past 2**53": lambda d: d.assign(cluster=2**60 - d.cluster),
    "ids past 2**64": lambda d: d.assign(cluster=[2**70 + k for k in d.cluster.tolist()]),
    "nullable": lambda d: d.convert_dtypes(),
    "nullable labels": lambda d: label_arms(d).convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow labels": lambda d: label_arms(d).convert_dtypes(dtype_backend="pyarrow"),
    "polars": lambda d: polars.from_pandas(d.assign(cluster=2**60 + d.cluster)),
    "polars labels": lambda d: polars.from_pandas(label_arms(d).astype({"arm": "category"})),
    "pyarrow": lambda d: pyarrow.table(label_arms(d).astype({"arm": "category"})),
    "objects": lambda d: d.astype(object),
    "numbers as text": lambda d: d.assign(x=d.x.astype(str)),
    "booleans": lambda d: d.assign(y=d.y.astype("boolean"), arm=d.arm == 1),
    "booleans as objects": lambda d: d.assign(y=d.y.map({0: False, 1: True})),
    "yes and no in any case": vary_letter_case,
}


@pytest.mark.slow
@parametrize_entry_points
@pytest.mark.parametrize("form", FORMS)
def test_same_result(entry_point, form):
    fit = fit_entry_point(entry_point, FORMS[form](make_clean_frame()))
    assert_same(fit, fit_clean_data(entry_point))
    np.testing.assert_allclose(
        fit.effects().estimate, fit_clean_data(entry_point).effects().estimate, 1e-6
    )
    assert len(fit.weights) == len(fit.predict()) == 240


@parametrize_entry_points
def test_nested_ids(entry_point):
    data = make_clean_frame().assign(school=lambda d: d.cluster // 3)
    assert_same(
        fit_entry_point(entry_point, data, cluster=["site", "school"]), fit_clean_data(entry_point)
    )


@parametrize_entry_points
def test_names_with_spaces_and_accents(entry_point):
    names = {"y": "guéri ?", "arm": "bras d'étude", "x": "âge (ans)", "cluster": "école n°"}
    right = "~ `bras d'étude` + `âge (ans)`"
    data = make_clean_frame().rename(columns=names)
    assert_same(
        fit_entry_point(entry_point, data, "`guéri ?`" + right, right, cluster="école n°"),
        fit_clean_data(entry_point),
    )


@parametrize_entry_points
@pytest.mark.parametrize(("unit", "origin"), [(1e12, 0), (1e-12, 0), (1, 2020), (1, 1e7)])
def test_units_and_origins(entry_point, unit, origin):
    fit = fit_entry_point(entry_point, make_clean_frame().assign(x=lambda d: d.x * unit + origin))
    np.testing.assert_allclose(
        fit.params[1:3] * [1, unit], fit_clean_data(entry_point).params[1:3], 1e-6
    )
    np.testing.assert_allclose(
        get_std_errors(fit)[1:3] * [1, unit], get_std_errors(fit_clean_data(entry_point))[1:3], 1e-6
    )


@parametrize_entry_points
def test_the_reference_arm_is_stated_and_open_to_choice(entry_point):
    data = label_arms(make_clean_frame())
    assert "Reference arm = control" in " ".join(
        fit_entry_point(entry_point, data).summary().split()
    )
    fit = fit_entry_point(entry_point, data, reference="treated")
    assert "Reference arm = treated" in " ".join(fit.summary().split())
    assert fit.params["mean", "arm[T.control]"] == pytest.approx(
        -fit_clean_data(entry_point).params["mean", "arm"]
    )


@pytest.mark.parametrize("term", ["arm", "C(arm)"])
@pytest.mark.parametrize("form", ["booleans", "labels", "nullable labels", "unused levels"])
def test_augmentation_sets_the_arm_whatever_its_type(form, term):
    def fit_augmented(data, term):
        options = {"outcome": f"~ {term} * x", "treatment": "arm", "icc": f"~ {term}"}
        return fit_entry_point("gee2", data, f"y ~ {term}", **options)

    assert_same(
        fit_augmented(FORMS[form](make_clean_frame()), term),
        fit_augmented(make_clean_frame(), "arm"),
    )


def round_trip(data, kind):
    buffer = io.BytesIO()
    getattr(data, f"to_{kind}")(buffer, index=False)
    buffer.seek(0)
    return getattr(pd, f"read_{kind}")(buffer)


@pytest.mark.parametrize("entry_point", ENTRY_POINTS[:2])
def test_sanitation_from_stata_and_through_other_formats(reference, entry_point):
    names = {"hyg_own": "r4_hyg_own", "supply": "treat_cat_1", "neighborhood": "cid"}
    names |= {"age": "cen_hh_s_age", "phone": "cen_h_s_phoneD", "meals": "cen_h_i_mealsD"}
    covariates = ["cen_h_diarr_hh1wkD", "cen_hh_s_femD", "cen_hh_s_edu", "cen_h_s_muslimD"]
    covariates += ["cen_h_s_bengaliD", "cen_hh_s_agriD", "cen_h_w_tubepipe_always"]
    stata = pd.read_stata(
        reference / "data/BD-SAN-FINAL.dta", columns=[*names.values(), *covariates]
    )
    stata = stata[stata.treat_cat_1.isin(["Control", "Supply Only"])]
    stata = stata.dropna(subset=stata.columns[1:])[list(names.values())].set_axis(names, axis=1)

    def fit(data):
        model = "~ supply + age + phone + meals"
        return fit_entry_point(entry_point, data, "hyg_own ~ supply", model, cluster="neighborhood")

    expected = fit(pd.read_csv(reference / "data/sanitation_supply.csv"))
    assert_same(fit(stata), expected)
    for kind in ("csv", "excel", "parquet"):
        assert_same(fit(round_trip(stata, kind)), expected)


def test_the_bundled_trial():
    pupils = gj.datasets.achievement_awards()
    assert (len(pupils), pupils.school.nunique()) == (3821, 39) and pupils.notna().all(axis=None)
    assert "Angrist" in gj.datasets.achievement_awards.__doc__
