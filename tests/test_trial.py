"""A `Trial` says once what a call's arguments say each time."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gee2jax as gj

COHORT = {"cluster": "clinic", "treatment": "arm", "period": "visit", "person": "id", "baseline": 0}


def simulate_cohort(seed=0):
    """Twelve clinics of eight people at three visits, with ids that restart in each clinic."""
    random = np.random.default_rng(seed)
    rows = pd.MultiIndex.from_product([range(12), range(8), range(3)])
    data = rows.to_frame(False, ["clinic", "id", "visit"])
    data["arm"] = np.where(data.clinic % 2, "new", "usual")
    data["region"], data["age"] = data.clinic // 4, random.normal(size=96).repeat(3)
    data["frail"] = (random.random(96) < 0.4).repeat(3)
    data["treated"] = 1 * (data.visit > data.clinic % 2) * (data.clinic % 3 > 0)
    data["y"] = data.age + (data.arm == "new") * (data.visit > 0) + random.normal(size=288)
    data["y"] += random.normal(0, 0.4, 12)[data.clinic]
    return data.assign(y=data.y.mask((random.random(288) < 0.25) & (data.visit > 0)))


def draw_design(random):
    design = {"cluster": [["region", "clinic"], "clinic"][random.integers(2)], "treatment": "arm"}
    optional = {"reference": "usual", "p_treat": 0.5, "strata": "region", "period": "visit"}
    design |= {name: value for name, value in optional.items() if random.random() < 0.6}
    if "period" in design:
        design |= {name: COHORT[name] for name in ("person", "baseline") if random.random() < 0.7}
        design.setdefault("baseline", [])
    return design


def collect_tables(fit):
    actual = [fit.tidy(), fit.vcov(), fit.effects(), fit.effects(by="visit"), fit.predict()]
    return [*actual, fit.weights.to_frame(), fit.influence()]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_it_equals_the_arguments_spelled_out(seed):
    random = np.random.default_rng(seed)
    data, design = simulate_cohort(seed).sample(frac=0.95, random_state=seed), draw_design(random)
    function = (gj.gee2, gj.gee)[seed % 2]
    options = {"family": "gaussian"} | {"missingness": "~ age", "outcome": "~ arm + age"}
    options = dict([*options.items()][: 1 + seed % 3])
    trial = gj.Trial(data, **design)
    expected = function("y ~ C(visit) * arm", data, **design, **options)
    for repeated in ({}, design):
        actual = function("y ~ C(visit) * arm", trial, **repeated, **options)
        assert actual.summary() == expected.summary()
        for actual_table, expected_table in zip(
            collect_tables(actual), collect_tables(expected), strict=True
        ):
            pd.testing.assert_frame_equal(actual_table, expected_table)
    assert str(gj.tables.methods(actual)) == str(gj.tables.methods(expected))


def test_other_functions_take_it_too():
    data = simulate_cohort()
    trial, options = gj.Trial(data, cluster="clinic", treatment="arm"), {"family": "gaussian"}
    fit = gj.gee2("y ~ arm", data, cluster="clinic", **options)
    np.testing.assert_allclose(gj.solve(gj.prepare("y ~ arm", trial, **options)).params, fit.params)
    many = gj.gee2_many(["y"], "~ arm", trial, **options)
    np.testing.assert_allclose(many.effects().estimate, fit.effects().estimate, 1e-6)
    pd.testing.assert_frame_equal(fit.predict(trial), fit.predict(data))
    pd.testing.assert_frame_equal(
        gj.missing.describe(trial, "y").by_arm,
        gj.missing.describe(data, "y", treatment="arm", cluster="clinic").by_arm,
    )


@pytest.mark.slow
def test_a_visit_with_no_row_is_a_missing_outcome():
    data = simulate_cohort()
    without_rows, marked = (gj.Trial(item, **COHORT) for item in (data.dropna(), data))
    options = {
        "family": "gaussian",
        "missingness": "~ age + frail + visit",
        "outcome": "~ arm * age",
    }
    actual, expected = (gj.gee2("y ~ C(visit) * arm", t, **options) for t in (without_rows, marked))
    np.testing.assert_allclose(actual.tidy().iloc[:, 2:], expected.tidy().iloc[:, 2:], 1e-6)
    pd.testing.assert_series_equal(actual.weights, expected.weights[data.y.notna()])
    many = gj.gee2_many(["y"], "~ C(visit) * arm", without_rows, **options)
    np.testing.assert_allclose(many.tidy().estimate, actual.tidy().estimate, 1e-5)
    assert gj.missing.describe(without_rows, "y").by_arm.missing.sum() == data.y.isna().sum()
    assert f"no row for {data.y.isna().sum()} visits" in repr(without_rows)
    varying = gj.Trial(data.dropna().assign(mood=lambda d: np.sin(d.index)), **COHORT)
    with pytest.raises(gj.DataError, match=r"'mood' is unknown at .* with no row"):
        gj.gee2("y ~ arm", varying, family="gaussian", missingness="~ mood")


@pytest.mark.parametrize(("baseline", "later"), [(0, [1, 2]), ([0, 1], [2]), ([], [0, 1, 2])])
def test_the_overall_effect_leaves_out_the_baseline(baseline, later):
    data = simulate_cohort().assign(y=lambda d: d.y.fillna(0))
    trial = gj.Trial(data, **COHORT | {"baseline": baseline})
    fit = gj.gee("y ~ C(visit) * arm", trial, family="gaussian", working="independence")
    means = data[data.visit.isin(later)].groupby("arm").y.mean()
    np.testing.assert_allclose(fit.effects().estimate[:2], means)


def test_a_baseline_of_weight_zero_is_still_a_covariate():
    trial = gj.Trial(simulate_cohort().assign(w=lambda d: 1.0 * (d.visit > 0)), **COHORT)
    model = {"formula": "y ~ C(visit) * arm + baseline(y)", "data": trial, "family": "gaussian"}
    np.testing.assert_allclose(gj.gee(**model, sampling_weights="w").params, gj.gee(**model).params)


def test_it_cannot_be_changed():
    data, labels = simulate_cohort(), {"y": "Pain"}
    trial = gj.Trial(data, **COHORT, labels=labels)
    data.loc[0, "age"], labels["y"] = 99.0, "Other"
    trial.data.loc[1, "age"] = 99.0
    assert trial.data.age.max() < 99 and trial.labels == {"y": "Pain"}
    with pytest.raises(AttributeError, match="cannot be changed"):
        trial.cluster = "region"
    with pytest.raises(TypeError):
        trial.labels["y"] = "Other"
    assert repr(pickle.loads(pickle.dumps(trial))) == repr(trial)


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_other_tables_print_the_same(convert):
    assert repr(gj.Trial(convert(simulate_cohort()), **COHORT)) == repr(
        gj.Trial(simulate_cohort(), **COHORT)
    )


def test_it_prints_the_design():
    arms = {"usual": "Usual care", "new": "Coaching"}
    printed = repr(gj.Trial(simulate_cohort(), **COHORT, strata="region", arms=arms))
    for phrase in ("Parallel", "12 clusters", "3 strata of 4", "0, 1, 2", "96 (id)", "Coaching"):
        assert phrase in printed
    assert [*map(int, printed.split()[-2:])] == [
        *simulate_cohort().y.isna().groupby(simulate_cohort().arm).sum()
    ]
    wedge = repr(gj.Trial(simulate_cohort(), cluster="clinic", treatment="treated", period="visit"))
    assert "Stepped-wedge" in wedge and "0-0-1" in wedge


def test_labels_that_a_reader_left_are_the_default():
    data = simulate_cohort()
    data.attrs["column_names_to_labels"] = {"y": "Pain", "age": "Age", "id": None, "gone": "Gone"}
    trial = gj.Trial(data, **COHORT, labels={"age": "Age, years"})
    assert trial.labels == {"y": "Pain", "age": "Age, years"}


@pytest.mark.parametrize(
    "argument",
    [{"cluster": "region"}, {"treatment": "treated"}, {"baseline": 1}, {"reference": "new"}],
)
def test_an_argument_that_contradicts_it_is_an_error(argument):
    trial = gj.Trial(simulate_cohort(), **COHORT, reference="usual")
    with pytest.raises(gj.DataError, match=f"{next(iter(argument))}=.*contradicts"):
        gj.gee2("y ~ arm", trial, **argument)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cluster": None}, "name the column of the cluster ids"),
        ({"baseline": 7}, "no row is in period 7"),
        ({"baseline": [0, 1, 2]}, "every period"),
        ({"treatment": "treated", "baseline": [0, 1]}, "already treated in period 1"),
        ({"period": None}, "period="),
        ({"person": "frail"}, "several rows in one period"),
        ({"strata": "frail"}, "varies within"),
        ({"arms": {"old": "Usual care"}}, "no arm 'old'"),
        ({"labels": {"agee": "Age"}}, "Did you mean 'age'"),
        ({"treatment": "frail"}, "varies within a period"),
        ({"p_treat": 1.5}, "p_treat"),
    ],
)
def test_a_design_that_the_table_lacks_is_refused(change, message):
    with pytest.raises(gj.DataError, match=message):
        gj.Trial(simulate_cohort(), **COHORT | change)
