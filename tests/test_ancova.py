"""`baseline(y)`, against the same analysis of a table that was reshaped by pandas."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same
from test_people_in_clusters import simulate_cohort

import gee2jax as gj

DESIGN = {"cluster": "clinic", "treatment": "arm", "person": "id", "period": "time", "baseline": 0}
GAUSSIAN = {"family": "gaussian"}


def reshape_data(data):
    first = data[data.time == 0].set_index("cluster").y
    return data.assign(y0=data.cluster.map(first))[data.time > 0]


@pytest.mark.sampled(4)
@pytest.mark.parametrize("visits", [2, 3])
@pytest.mark.parametrize("switching", [False, True])
def test_it_equals_the_reshaped_table(visits, switching):
    data = simulate_cohort().query("time < @visits")
    data = data.assign(arm=data.arm * (data.time >= switching))
    trial = gj.Trial(data.dropna().sample(frac=1, random_state=0), **DESIGN)
    formula = "y ~ arm + {0} + cluster_mean({0})" + " + C(time):arm + C(time)" * (visits > 2)

    def fit_model(term, table, **options):
        options |= {"missingness": f"~ {term}", "outcome": f"~ arm + {term}"}
        return gj.gee(formula.format(term), table, **GAUSSIAN, **options)

    fit = fit_model("baseline(y)", trial)
    expected = fit_model("y0", reshape_data(data), cluster="clinic", treatment="arm")
    assert_same(fit, expected)
    pd.testing.assert_series_equal(fit.weights.sort_index(), expected.weights[expected.weights > 0])
    assert ("mean", "baseline(y)") in fit.params.index
    pd.testing.assert_frame_equal(fit.effects(), expected.effects(), rtol=1e-6)
    assert fit._record.provenance.counts.tolist() == expected._record.provenance.counts.tolist()
    assert "baseline(y)" in fit.summary()


def test_people_who_are_the_clusters_lose_the_baseline_from_their_times():
    data = gj.simulate.dropout_trial(120, 3)
    options = {"cluster": "cluster", "time": "time", "working": "unstructured", **GAUSSIAN}
    fit = gj.gee("y ~ C(time) * arm + baseline(y)", data, baseline=0, **options)
    assert_same(fit, gj.gee("y ~ C(time) * arm + y0", reshape_data(data), **options))
    assert fit.working_correlation.index.tolist() == [1, 2]


@pytest.mark.parametrize("times", [["pre", "mid", "end"], pd.date_range("2024-01-01", periods=3)])
def test_visits_may_be_labels_or_dates(times):
    data, formula = simulate_cohort().dropna(), "y ~ arm + baseline(y)"
    relabeled = data.assign(time=np.asarray(times)[data.time])
    fit = gj.gee(formula, relabeled, **DESIGN | {"baseline": times[0]}, **GAUSSIAN)
    assert_same(fit, gj.gee(formula, data, **DESIGN, **GAUSSIAN))


def test_another_columns_baseline_keeps_every_visit():
    data = simulate_cohort().assign(x=lambda rows: np.cos(rows.index))
    data["x0"] = data.groupby("cluster").x.transform("first")
    fits = [
        gj.gee(f"y ~ time * arm + {term}", data, **DESIGN, **GAUSSIAN)
        for term in ("baseline(x)", "x0")
    ]
    assert_same(*fits)


def test_a_missed_baseline_is_a_missing_covariate():
    data = simulate_cohort().drop(index=[0, 3, 6, 9, 12]).assign(y=lambda rows: rows.y_full)
    with pytest.raises(gj.DataError, match=r"'baseline\(y\)' is missing in 10 of"):
        gj.gee("y ~ arm + baseline(y)", data, **DESIGN, **GAUSSIAN)
    options = {"fill_covariates": True, "estimand": "precision", **GAUSSIAN}
    expected = gj.gee(
        "y ~ arm + y0", reshape_data(data), cluster="clinic", treatment="arm", **options
    )
    fit = gj.gee("y ~ arm + baseline(y)", data, **DESIGN, **options)
    np.testing.assert_allclose(fit.effects().estimate, expected.effects().estimate, 1e-6)


def test_refusals():
    data, formula = simulate_cohort(), "y ~ arm + baseline(y)"
    for message, overrides in {
        "one baseline visit": {"baseline": None},
        "person=": {"person": None},
    }.items():
        with pytest.raises(gj.DataError, match=message):
            gj.gee2(formula, data, **DESIGN | overrides, **GAUSSIAN)
    trial = gj.Trial(data, **DESIGN)
    with pytest.raises(gj.DataError, match="one column by name"):
        gj.gee2("y ~ arm + baseline(log(y))", trial, **GAUSSIAN)
    with pytest.raises(gj.DataError, match="when another outcome takes"):
        gj.prepare(formula, trial, **GAUSSIAN)
    with pytest.raises(gj.DataError, match="keeps the baseline as an outcome"):
        gj.dropout_gee(formula, trial, dropout="~ lag(y)", **GAUSSIAN)


@pytest.mark.slow
def test_many_outcomes_equal_their_single_fits():
    trial, names = gj.Trial(simulate_cohort(), **DESIGN), ["y", "y_full"]
    actual = gj.gee2_many(names, "~ arm * time + baseline(y)", trial, **GAUSSIAN).tidy()
    fits = [gj.gee2(f"{name} ~ arm * time + baseline(y)", trial, **GAUSSIAN) for name in names]
    np.testing.assert_allclose(actual.estimate, pd.concat([item.params for item in fits]), 1e-6)
