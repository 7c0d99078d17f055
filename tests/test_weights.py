"""Sampling weights, cluster weights and estimands."""

import numpy as np
import pandas as pd
import pytest
from helpers import PAPERS, assert_same, force_large_layout
from scipy import optimize, special

import gee2jax as gj

pytestmark = pytest.mark.filterwarnings("ignore::gee2jax.Gee2Warning")

NUISANCE = {"missingness": "~ arm + x", "outcome": "~ arm * x", "treatment": "arm"}
WEIGHTS = {"sampling_weights": "w", "cluster_weights": "c"}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    sizes = rng.integers(5, 30, 24)
    cluster = np.repeat(np.arange(24), sizes)
    arm, x, size = cluster % 2, rng.normal(size=len(cluster)), sizes[cluster]
    full = x + arm * size / 10 + rng.normal(size=24)[cluster] / 2 + rng.normal(size=len(x))
    y = np.where(rng.random(len(x)) < special.expit(1.3 + x / 2), full, np.nan)
    columns = {"cluster": cluster, "arm": arm, "x": x, "size": size, "full": full, "y": y}
    columns |= {"w": rng.uniform(0.5, 3, len(x)), "c": rng.uniform(1, 4, 24)[cluster]}
    table = pd.DataFrame(columns).assign(visit=lambda d: d.groupby("cluster").cumcount())
    return table.sample(frac=1, random_state=0)


def fit_gaussian(data, formula="y ~ arm + x", entry_point=gj.gee2, **options):
    return entry_point(formula, data, cluster="cluster", family="gaussian", **options)


MODELS = [
    {"icc": "~ arm"},
    {"formula": "y ~ arm", "icc": "~ arm", **NUISANCE},
    {"icc_method": "reml", **NUISANCE},
    {"icc_method": "maee"},
    {"entry_point": gj.gee, "working": "ar1", "time": "visit", "baseline": []},
    {"entry_point": gj.gee, **NUISANCE, "outcome": gj.Model("~ arm * x + size", select="forward")},
]


def assert_same_tables(actual, expected):
    assert_same(actual, expected)
    pd.testing.assert_frame_equal(actual.tidy(), expected.tidy(), rtol=1e-5)
    effects = (item.effects().drop(columns="estimand") for item in (actual, expected))
    pd.testing.assert_frame_equal(*effects, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_the_unit_of_the_weights_is_nothing_and_equal_weights_are_none(data, model):
    rescaled = data.assign(w=data.w * 1e7, c=data.c / 1e5)
    assert_same_tables(
        fit_gaussian(rescaled, **model, **WEIGHTS), fit_gaussian(data, **model, **WEIGHTS)
    )
    assert_same_tables(
        fit_gaussian(data.assign(w=3, c=0.2), **model, **WEIGHTS), fit_gaussian(data, **model)
    )


def test_a_zero_weight_leaves_its_row_out(data):
    zeros = data.assign(w=data.w * (data.x < 1), c=data.c * (data.cluster != 4))
    model = {"formula": "y ~ arm + cluster_mean(x) + center(x)", "estimand": "cluster"}
    actual = fit_gaussian(zeros, **model, **NUISANCE, **WEIGHTS)
    retained = zeros.query("w > 0 and c > 0")
    expected = fit_gaussian(retained, **model, **NUISANCE, **WEIGHTS)
    assert_same_tables(actual, expected)
    pd.testing.assert_series_equal(actual.weights, expected.weights.reindex(data.index).fillna(0))
    assert f"{len(data) - len(retained)} rows of weight 0" in " ".join(actual.summary().split())


def test_the_equations_pair_by_pair(data):
    """Weighted for missingness too, with every matrix written out."""
    actual = fit_gaussian(data, missingness=gj.Model("~ arm + x", icc="~ 0"), **WEIGHTS, **PAPERS)
    x, is_observed = (
        np.column_stack([np.ones(len(data)), data.arm, data.x]),
        data.y.notna().to_numpy(),
    )
    row_weights = (data.w * data.c).to_numpy()
    gamma = optimize.root(
        lambda g: x.T @ (row_weights * (is_observed - special.expit(x @ g))), np.zeros(3)
    ).x
    np.testing.assert_allclose(actual.missingness.params, gamma, rtol=1e-6)
    w, y = data.w.to_numpy() * is_observed / special.expit(x @ gamma), data.y.fillna(0).to_numpy()
    *beta, log_phi, alpha = actual.params
    e, rho, terms = (y - x @ beta) / np.exp(log_phi / 2), np.tanh(alpha), []
    for rows in data.groupby("cluster").indices.values():
        inverse = np.linalg.inv(rho + (1 - rho) * np.eye(len(rows)))
        pairs = np.triu(np.outer(w[rows], w[rows]) * (np.outer(e[rows], e[rows]) - rho), 1)
        cluster_scores = [
            *x[rows].T @ inverse @ (w * e)[rows],
            w[rows] @ (e[rows] ** 2 - 1),
            pairs.sum(),
        ]
        terms.append(data.c.iloc[rows[0]] * np.array(cluster_scores))
    np.testing.assert_allclose(np.sum(terms, 0) / np.abs(terms).sum(0), 0, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["pairs", "maee"])
def test_a_cluster_weight_of_two_is_the_cluster_twice(data, method):
    doubled = data.assign(c=1 + (data.cluster % 3 == 0))
    twice = pd.concat([data, doubled.query("c == 2").assign(cluster=lambda d: d.cluster + 99)])
    model = {"formula": "y ~ arm + x", "icc": "~ arm", "icc_method": method, **NUISANCE}
    actual, expected = (
        fit_gaussian(doubled, **model, cluster_weights="c"),
        fit_gaussian(twice, **model),
    )
    # Leaving one copy out is not leaving both out, so there the two only come close.
    tolerance = 1e-6 if method == "pairs" else 0.02
    np.testing.assert_allclose(actual.params, expected.params, atol=tolerance)
    np.testing.assert_allclose(
        actual.effects().estimate, expected.effects().estimate, atol=tolerance
    )


def test_each_estimand_is_its_own_average(data):
    by_cluster = data.groupby(["arm", "cluster"]).full.mean().groupby("arm").mean()
    for estimand, means in (
        ("participant", data.groupby("arm").full.mean()),
        ("cluster", by_cluster),
    ):
        actual = fit_gaussian(data, "full ~ arm", icc="~ arm", estimand=estimand)
        np.testing.assert_allclose(actual.effects().estimate[:2], means)
        assert len(actual.icc()) == 2 and f"average {estimand}" in actual.summary()
        assert f"average {estimand}" in gj.tables.methods(actual)
    adjusted = fit_gaussian(data, "full ~ arm + x", estimand="cluster")
    treated = adjusted.predict(data.assign(arm=1)).estimate.groupby(data.cluster).mean().mean()
    assert adjusted.effects().estimate[1] == pytest.approx(treated)


@pytest.mark.parametrize("model", [{}, NUISANCE])
def test_a_clusters_size_counts_its_missing_outcomes(data, model):
    weighted = {"sampling_weights": "w", "working": "independence"}
    expected = fit_gaussian(
        data.assign(w=1 / data["size"]), entry_point=gj.gee, **model, **weighted
    )
    assert_same_tables(
        fit_gaussian(data, entry_point=gj.gee, estimand="cluster", **model), expected
    )


def test_the_size_test_is_the_stacked_difference(data):
    influences, estimates = [], []
    for weight in np.ones(len(data)), 1 / data["size"]:
        share = pd.Series(weight, data.index)
        share = share / share.groupby(data.arm).transform("sum")
        means = (share * data.full).groupby(data.arm).transform("sum")
        influences.append((share * (data.full - means)).groupby(data.cluster).sum())
        estimates.append((share * data.full) @ (2 * data.arm - 1))
    expected = np.diff(estimates)[0] ** 2 / ((influences[0] - influences[1]) ** 2).sum()
    assert fit_gaussian(data, "full ~ arm", cov="robust").size_test().statistic == pytest.approx(
        expected
    )
    assert fit_gaussian(data, **NUISANCE).size_test(["arm", "x"]).df == 2
    with pytest.raises(gj.DataError, match="same size"):
        fit_gaussian(data.query("visit < 5")).size_test()


def test_refits_keep_the_weights(data):
    model = {"estimand": "cluster", "icc_method": "pairs", **WEIGHTS}
    refits = np.array([fit_gaussian(data[data.cluster != k], **model).params for k in range(24)])
    actual = fit_gaussian(data, **model, cov="jackknife").tidy().std_error
    np.testing.assert_allclose(actual, refits.std(0) * 23**0.5, rtol=1e-5)


@pytest.mark.parametrize("options", [{"family": "poisson"}, {"family": "negative_binomial"}])
def test_an_estimand_is_met_under_a_wrong_mean(data, options):
    data = data.assign(k=np.round(np.exp(data.full / 2)), t=10 / data["size"])
    model = {"cluster": "cluster", "offset": "log(t)", "estimand": "participant"}
    actual = gj.gee("k ~ arm", data, **model, **options)
    rates = data.groupby("arm").k.sum() / data.groupby("arm").t.sum()
    assert np.exp(actual.params.iloc[1]) == pytest.approx(rates[1] / rates[0], rel=1e-6)


def test_large_data_keep_the_weights(data, monkeypatch):
    many = pd.concat([data.assign(cluster=data.cluster + 24 * k) for k in range(4)])
    expected = fit_gaussian(many, "full ~ arm + x", **WEIGHTS)
    force_large_layout(monkeypatch)
    assert_same(fit_gaussian(many, "full ~ arm + x", **WEIGHTS), expected)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (-1.0, {"sampling_weights": "w"}, "'w' is negative in 1 of .* index 7"),
        (np.nan, {"sampling_weights": "w", "drop_incomplete": True}, "is missing in 1 .* index 7"),
        (np.inf, {"sampling_weights": "w"}, "index 7"),
        (1.0, {"cluster_weights": "w"}, "varies within .* sampling_weights="),
        (1.0, {"weights": "w"}, "sampling_weights=.*cluster_weights=.*trials="),
        (1.0, {"estimand": "clusters"}, "Did you mean 'cluster'"),
        (1.0, {"estimand": "cluster", "working": "exchangeable"}, "Leave working= out"),
    ],
)
def test_refusals(data, change, options, message):
    with pytest.raises(gj.DataError, match=message):
        fit_gaussian(data.assign(w=data.w.mask(data.index == 7, change)), **options)
