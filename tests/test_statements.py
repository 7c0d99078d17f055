"""A manuscript's sentences state what the fit did, and nothing that comes from a NaN."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gee2jax as gj
from gee2jax.reporting.formatting import format_interval
from gee2jax.tables.analysis import analyze_outcome
from gee2jax.tables.outcome_results import OutcomeResults
from gee2jax.tables.results_text import describe_analysis

DESIGN = {"cluster": "cluster", "treatment": "arm"}


@pytest.fixture(scope="module")
def data():
    random, cluster = np.random.default_rng(0), np.repeat(np.arange(20), 6)
    y = random.normal(size=20)[cluster] + random.normal(size=120)
    return pd.DataFrame({"cluster": cluster, "arm": cluster % 2, "y": y, "event": 1 * (y > 0)})


@pytest.fixture(scope="module")
def fit(data):
    return gj.gee2("y ~ arm", gj.Trial(data, **DESIGN), family="gaussian")


def test_every_primary_effect_is_stated(fit, data):
    text = " ".join(str(gj.report(gj.Trial(data, **DESIGN), dict.fromkeys("ABCDE", fit))).split())
    expected = np.diff(data.groupby("arm").y.mean())[0]
    for label in "ABCDE":
        assert f"{label}: the difference for arm = 1 against arm = 0 was {expected:.2f} (" in text


@pytest.mark.parametrize(
    ("first_column", "expected"),
    [("estimate", "could not be estimated"), ("std_error", "no interval could be computed")],
)
def test_an_effect_without_an_interval_is_not_given_one(fit, first_column, expected):
    complete = analyze_outcome(fit, 0.95, None, "report")
    effects = complete.effects.copy()
    effects.loc[:, first_column:"df"] = np.nan
    text = describe_analysis(
        "A", OutcomeResults({"A": replace(complete, effects=effects)}, ["difference"]), False
    )
    assert expected in text and "CI" not in text and "=\xa0" not in text


def test_a_limit_just_below_zero_keeps_its_sign():
    row = {"estimate": -0.3873, "conf_low": -0.7721, "conf_high": -0.0026}
    assert format_interval(row, 2) == "−0.39 (−0.77 to −0.003)"


def test_reml_is_claimed_only_for_an_outcome_that_has_it(data):
    trial, claim = gj.Trial(data, **DESIGN), "restricted maximum likelihood"
    assert claim not in gj.tables.methods(gj.gee2("event ~ arm", trial, icc_method="reml"))
    assert claim in gj.tables.methods(
        gj.gee2("y ~ arm", trial, family="gaussian", icc_method="reml")
    )


def test_people_with_one_row_each_are_counted_once(data):
    data = data.assign(person=data.index // 2, visit=data.index % 2)
    trial = gj.Trial(data, **DESIGN, person="person", period="visit", baseline=0)
    text = gj.tables.methods(gj.gee2("y ~ arm + baseline(y)", trial, family="gaussian"))
    assert "The analysis included 60 participants from 20 clusters." in text


def test_a_label_that_repeats_its_column_s_name_gains_a_capital(data):
    trial = gj.Trial(data, **DESIGN, labels={"event": "event"})
    text = str(gj.tables.baseline(trial, ["event", "y"]))
    assert "Event, n (%)" in text and "y, mean (SD)" in text


def test_a_wedge_may_have_more_sequences_than_a_trial_has_arms():
    cluster, period = np.indices((24, 25)).reshape(2, -1).repeat(2, axis=1)
    x = np.random.default_rng(0).normal(size=len(cluster))
    data = pd.DataFrame({"cluster": cluster, "period": period, "arm": 1 * (period > cluster)})
    trial = gj.Trial(data.assign(x=x), **DESIGN, period="period")
    means = gj.tables.baseline(trial, ["x"], overall=False).to_frame().query("variable == 'x'")
    np.testing.assert_allclose(means["mean"], x.reshape(24, -1)[:, :2].mean(1))
