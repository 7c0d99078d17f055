"""Every estimator against the literal, every-pair equations, on small and awkward random trials."""

import literal
import numpy as np
import pandas as pd
import pytest
from helpers import COMPLETE_CASE_OPTIONS, PAPERS
from scipy.special import expit

import gee2jax as gj

MEAN = "~ C(arm) + x"


def simulate_irregular_trial(seed, family="binomial", repel=False):
    """Three arms, skewed sizes, clusters of one, a cluster with no outcome, and π of 5-99%."""
    random = np.random.default_rng(seed)
    sizes = random.permutation([1] * 4 + [2, 3, 4, 5] * 8 + [8] * 8 + [12, 14, 20, 45])
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    arm, x = cluster % 3, random.uniform(-1, 1, len(cluster))
    eta = 0.2 * arm + 0.5 * x + random.normal(0, 0.4, len(sizes))[cluster]
    y = {
        "binomial": lambda: random.random(len(x)) < expit(eta - 0.8),
        "gaussian": lambda: random.normal(4 + eta),
        "poisson": lambda: random.poisson(np.exp(1 + eta)),
        "gamma": lambda: random.gamma(4, np.exp(eta / 2) / 4),
    }[family]()
    probability, draw = expit(0.83 + 3.77 * x), random.random(len(x))
    if repel:  # neighbours take opposite draws, so their missingness is negatively correlated
        draw[1::2] = 1 - draw[:-1:2]
    is_observed = (draw < probability) & (cluster != np.argmax(sizes == 2))
    columns = {"cluster": cluster, "arm": arm, "x": x, "y": np.where(is_observed, y, np.nan)}
    data = pd.DataFrame(columns).assign(exposure=random.uniform(0, 0.3, len(x)))
    return data.sample(frac=1, random_state=seed).reset_index(drop=True)


def assert_matches_literal(
    data, mean="~ C(arm)", icc="~ 1", weights=None, augment=False, bread="expected", **extra_options
):
    family, link, offset = (
        extra_options.get("family", "binomial"),
        extra_options.get("link"),
        extra_options.get("offset"),
    )
    nuisance = extra_options.pop("nuisance", "independence")
    fit = gj.gee2(
        "y " + mean,
        data,
        cluster="cluster",
        icc=icc,
        treatment="arm",
        missingness=weights and gj.Model(MEAN, weights, nuisance),
        outcome=gj.Model(MEAN, working=nuisance) if augment else None,
        cov="robust",
        bread=bread,
        **PAPERS | extra_options,
    )
    trial = literal.Trial(
        data,
        literal.Model(
            data, mean, icc, family, link, extra_options.get("working", "exchangeable"), offset
        ),
        weights and literal.Model(data, MEAN, weights, "binomial", working=nuisance),
        augment and literal.Model(data, MEAN, icc, family, None, nuisance, offset),
        list(extra_options["p_treat"].values()) if "p_treat" in extra_options else None,
    )
    models = [model.params for model in (fit.missingness, fit.outcome) if model]
    stack, parameter_count = (
        np.concatenate([*models, trial.compute_arm_fractions(), fit.params]),
        len(fit.params),
    )
    held = stack if bread == "expected" else None
    step, covariances = literal.compute_sandwich(lambda point: trial.scores(point, held), stack)
    assert np.abs(step / np.sqrt(np.diag(covariances["robust"]))).max() < 1e-6
    for kind, expected in covariances.items():
        expected = expected[-parameter_count:, -parameter_count:]
        if np.linalg.eigvalsh(expected)[0] > 0:
            actual = fit.with_cov(kind).vcov()
            np.testing.assert_allclose(actual, expected, atol=1e-5 * np.abs(expected).max())
    return fit


ESTIMATORS = {
    "complete case": {},
    "G1": {"weights": "~ 0"},
    "G2": {"weights": "~ 1"},
    "augmented": {"augment": True},
    "doubly robust": {"weights": "~ 1", "augment": True},
}


@pytest.mark.sampled(3)
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_estimators(estimator):
    for seed, bread in enumerate(["expected", "observed", "expected"]):
        assert_matches_literal(simulate_irregular_trial(seed), bread=bread, **ESTIMATORS[estimator])


def test_negative_missingness_correlation():
    fits = [
        assert_matches_literal(simulate_irregular_trial(seed, repel=True), weights="~ 1")
        for seed in (1, 2, 3, 4)
    ]
    assert sum(fit.missingness.params["icc", "Intercept"] < 0 for fit in fits) >= 2


@pytest.mark.slow
def test_a_mean_that_varies_within_clusters_with_known_chances():
    data = simulate_irregular_trial(3, "poisson")
    options = {"family": "poisson", "offset": "exposure", "p_treat": {0: 0.3, 1: 0.3, 2: 0.4}}
    for bread in ("expected", "observed"):
        assert_matches_literal(data, MEAN, "~ C(arm)", "~ 1", True, bread, **options)


@pytest.mark.slow
def test_exchangeable_nuisance_models():
    assert_matches_literal(
        simulate_irregular_trial(5, "gaussian"),
        weights="~ 1",
        augment=True,
        family="gaussian",
        nuisance="exchangeable",
    )


@pytest.mark.parametrize(
    ("family", "link"),
    [("binomial", "probit"), ("binomial", "cloglog"), ("gamma", "inverse"), ("gaussian", "log")],
)
def test_families_and_links(family, link):
    assert_matches_literal(
        simulate_irregular_trial(4, family), MEAN, family=family, link=link, bread="observed"
    )


def test_the_floor_acts_on_v_alone():
    data = simulate_irregular_trial(0, "gaussian").dropna()
    data["y"] -= (data.groupby("cluster").y.transform("mean") - 4) * 0.9
    with pytest.warns(gj.Gee2Warning, match="raised to a floor"):
        fit = assert_matches_literal(data, MEAN, family="gaussian")
    assert fit.icc().icc[0] < -0.5 / (data.groupby("cluster").size().max() - 1)


@pytest.mark.slow
def test_a_root_that_repels_scoring_steps():
    trial = gj.simulate.parzen_trial(20, (8000, 14_000), seed=2)
    with pytest.warns(gj.Gee2Warning, match="unstable under the exchangeable"):
        fit = gj.gee2("y_full ~ arm + x1 + x2 + x3 + z", trial, **COMPLETE_CASE_OPTIONS, **PAPERS)
    # From SciPy's hybrid Powell method, on the equations written in NumPy.
    assert fit.params["mean", "arm"] == pytest.approx(-0.108, abs=1e-3)
    np.testing.assert_allclose(fit.icc().icc, [0.095, 0.253], atol=1e-3)


def test_breads_that_disagree_give_a_warning():
    trial = gj.simulate.parzen_trial(20, (8000, 14_000), seed=8)
    with pytest.warns(gj.Gee2Warning, match="unstable under the exchangeable"):
        gj.gee2("y_full ~ arm + x1 + x2 + x3 + z", trial, **COMPLETE_CASE_OPTIONS, **PAPERS)
    trial["x1"] = np.random.default_rng(0).normal(size=len(trial))
    assert (
        "unstable" not in gj.gee2("y_full ~ arm + x1", trial, cluster="cluster", **PAPERS).summary()
    )
