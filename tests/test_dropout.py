"""`dropout_gee`, against its equations written out for one subject at a time."""

import literal
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same
from scipy.special import expit

import gee2jax as gj

CALL = {"cluster": "cluster", "time": "time", "dropout": "~ lag(y)", "family": "gaussian"}
HISTORY = [(1, 2), (0, 1), (0, 2)]


@pytest.fixture
def data():
    return gj.simulate.dropout_trial(120, 3, seed=0)


def fit_dropout(data, formula="y ~ time * arm", **options):
    return gj.dropout_gee(formula, data, **CALL | options)


def add_intercept(values):
    return np.stack([np.ones_like(values), values], axis=-1)


def compute_stacked_scores(data, stack, correlation, weights, augmented, max_weight):
    y, is_observed = (v.to_numpy().reshape(-1, 3) for v in (data.y.fillna(0), data.y.notna()))
    x = data.assign(one=1, both=data.time * data.arm)[["one", "time", "arm", "both"]]
    x, past = x.to_numpy().reshape(-1, 3, 4), add_intercept(y[:, :-1])
    stays = expit(past @ stack[:2])
    scores = [np.einsum("it,itk->ik", is_observed[:, :-1] * (is_observed[:, 1:] - stays), past)]
    w = is_observed / np.cumprod(np.insert(stays, 0, 1, axis=1), axis=1)
    if weights == "subject":
        w = (
            is_observed
            / np.prod(np.where(is_observed[:, 1:], stays, 1 - stays) ** is_observed[:, :-1], 1)[
                :, None
            ]
        )
    w, mean = np.minimum(w, max_weight or np.inf), x @ stack[-4:]
    residual = w * (y - mean)
    if augmented:
        m, residual = {(t, t): y[:, t] for t in range(3)}, w * y - mean
        for (s, t), b in zip(HISTORY, stack[2:-4].reshape(-1, 2), strict=True):
            m[s, t] = past[:, s] @ b
            scores.append((is_observed[:, s + 1] * (m[s + 1, t] - m[s, t]))[:, None] * past[:, s])
            residual[:, t] += (w[:, s] - w[:, s + 1]) * m[s, t]
    target_scores = []
    for i, count in enumerate(is_observed.sum(1) if weights == "subject" else [3] * len(y)):
        target_scores.append(
            x[i, :count].T @ np.linalg.solve(correlation[:count, :count], residual[i, :count])
        )
    return np.column_stack([*scores, target_scores])


@pytest.mark.parametrize(
    ("weights", "working", "augmented", "max_weight"),
    [
        ("observation", "exchangeable", False, None),
        ("observation", "unstructured", False, 1.5),
        ("subject", "ar1", False, None),
        ("observation", "exchangeable", True, None),
    ],
)
def test_literal_equations(data, weights, working, augmented, max_weight):
    outcome = "~ lag(y)" if augmented else None
    fit = fit_dropout(
        data, weights=weights, working=working, outcome=outcome, max_weight=max_weight
    )
    history = [model.params for model in fit.outcome.values()] if augmented else []
    stack = np.concatenate([fit.missingness.params, *history, fit.params])
    arguments = fit.working_correlation.to_numpy(), weights, augmented, max_weight
    step, covariances = literal.compute_sandwich(
        lambda at: compute_stacked_scores(data, at, *arguments), stack
    )
    np.testing.assert_allclose(step, 0, atol=1e-6)
    for kind, expected in covariances.items():
        np.testing.assert_allclose(fit.with_cov(kind).vcov(), expected[-4:, -4:], 1e-4, 1e-8)
    assert "dropout" in fit.summary()


def test_max_weight_says_how_many_it_touched(data):
    count = (fit_dropout(data).weights > 1.5).sum()
    with pytest.warns(gj.Gee2Warning, match=f"truncated {count} of"):
        assert fit_dropout(data, max_weight=1.5).weights.max() == 1.5


def test_missed_visits_need_no_rows(data):
    data["root"] = data.time**0.5
    rows = data.dropna().sample(frac=1, random_state=0)
    fit = fit_dropout(rows, "y ~ root * arm")
    assert_same(fit, fit_dropout(data, "y ~ root * arm"))
    assert fit.weights.index.equals(rows.index)
    rows["dose"] = np.arange(len(rows))
    with pytest.raises(gj.DataError, match=r"'dose' is missing at \d+ missed visits"):
        fit_dropout(rows, "y ~ dose * arm")


def test_longer_lags_stop_at_the_first_visit():
    data = gj.simulate.dropout_trial(120, 4, seed=0)
    by_subject = data.groupby("cluster").y
    data["before"] = by_subject.shift(2).where(data.time >= 2, by_subject.transform("first"))
    assert_same(fit_dropout(data, dropout="~ lag(y, 2)"), fit_dropout(data, dropout="~ before"))


@pytest.mark.parametrize(
    "term",
    [
        "y",
        "I(y > 5)",
        "lag(y, 0)",
        "lag(y, -1)",
        "cluster_mean(y)",
        "lag(cluster_mean(y))",
        "cluster_mean(lag(y))",
    ],
)
@pytest.mark.parametrize("role", ["dropout", "outcome"])
def test_the_current_outcome_is_refused(data, role, term):
    with pytest.raises(gj.DataError, match="current or a later"):
        fit_dropout(data, **{role: f"~ {term}"})


@pytest.mark.parametrize("term", ["lag(y.shift(-1))", "lag(y - y.mean())", "lag(np.roll(y, -1))"])
def test_lag_cannot_smuggle_in_a_later_outcome(data, term):
    with pytest.raises(gj.DataError, match="other rows"):
        fit_dropout(data, dropout=f"~ {term}")


def test_gaps_are_refused_and_can_be_cut(data):
    stays = data.cluster[(data.time == 2) & data.y.notna()].to_numpy()
    incomplete = data[~(data.cluster.isin(stays[:2]) & (data.time == 1))]
    with pytest.raises(
        gj.DataError, match=rf"2 of 120 .* visit \(first: {stays[0]},.*cut_at_first"
    ):
        fit_dropout(incomplete)
    incomplete = incomplete[(incomplete.cluster != stays[2]) | (incomplete.time > 0)]
    with pytest.raises(gj.DataError, match="1 of 120 subjects miss the first visit"):
        fit_dropout(incomplete)
    cut = gj.cut_at_first_gap(incomplete, cluster="cluster", time="time", outcome="y")
    expected = incomplete[incomplete.cluster != stays[2]].copy()
    expected.loc[expected.cluster.isin(stays[:2]) & (expected.time == 2), "y"] = np.nan
    pd.testing.assert_frame_equal(cut, expected)
    assert np.isfinite(fit_dropout(cut).params).all()


def test_jackknife_refits_the_dropout_model(data):
    data = data[data.cluster < 32]
    refits = [fit_dropout(data[data.cluster != k], cov="robust").params for k in range(32)]
    expected = 31 * np.cov(refits, rowvar=False, bias=True)
    np.testing.assert_allclose(fit_dropout(data, cov="jackknife").vcov(), expected, 1e-4, 1e-8)


def test_a_visit_at_which_no_one_is_seen(data):
    with pytest.raises(gj.DataError, match="none of the 120 subjects is seen from time 2 on"):
        fit_dropout(data.assign(y=data.y.where(data.time < 2)))


def test_a_covariate_that_gives_dropout_away(data):
    with pytest.warns(gj.Gee2Warning, match="no chance of being observed"):
        fit = fit_dropout(data.assign(filled=data.y.fillna(0)), dropout="~ filled")
    assert "estimates stand" not in " ".join(fit.diagnostics.notes)
