"""The warning for people who are given as clusters, though larger groups were randomized."""

import warnings

import numpy as np
import pandas as pd
import pytest
from test_people_in_clusters import simulate_cohort

import gee2jax as gj


@pytest.fixture
def data():
    return simulate_cohort()


def collect_nesting_warnings(data, function=gj.gee, formula="y ~ time * arm", **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(formula, data, cluster="cluster", time="time", family="gaussian", **options)
    return [str(item.message) for item in caught if "larger group" in str(item.message)]


def test_people_given_as_clusters_are_pointed_out(data):
    (message,) = collect_nesting_warnings(data, gj.dropout_gee, dropout="~ lag(y)")
    assert "175 clusters lie within 12 larger groups of 'clinic'" in message
    assert "cluster='clinic', with person='cluster'" in message
    assert collect_nesting_warnings(data.assign(pair=data.clinic // 2)) == [message]
    assert collect_nesting_warnings(
        data.assign(arm=data.arm * (data.time > 0)), formula="y ~ time + arm", treatment="arm"
    )


def test_they_are_pointed_out_without_visits_and_for_a_treatment_named_later(data):
    options = {"cluster": "cluster", "family": "gaussian"}
    with pytest.warns(gj.Gee2Warning, match="use cluster='clinic'"):
        gj.gee2("y ~ arm", data, **options)
    fit = gj.gee2("y ~ arm + sex", data.assign(sex=data.id % 2), **options)
    with pytest.warns(gj.Gee2Warning, match="use cluster='clinic'"):
        fit.effects(treatment="arm")


def test_no_alarm_where_people_were_randomized(data):
    random = np.random.default_rng(1)
    arm, age, centre = (random.integers(k, size=175).repeat(3) for k in (2, 4, 8))
    data = data.assign(
        arm=arm,
        label=np.where(arm, "drug", "placebo"),
        dose=arm * (1 + centre),
        therapist=pd.Series(centre).where(arm == 1),
        age=age,
        cell=2 * age + arm,
        centre=centre,
        record=data.cluster + 1000,
        household=data.cluster // 2,
        notes=[[1]] * len(data),
        unread=-(2**31),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        gj.gee("y ~ time * arm", data, cluster="cluster", time="time", family="gaussian")
