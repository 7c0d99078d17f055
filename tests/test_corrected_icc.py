"""`icc_method="corrected"`, against the analysis of variance and against known ICCs."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq
from scipy.special import expit
from test_icc_methods import simulate_unbalanced

import gee2jax as gj
from gee2jax.inference.icc import RATIO_FACTOR

pytestmark = pytest.mark.filterwarnings("ignore::gee2jax.Gee2Warning")

UNEQUAL_SIZES = [8, 15, 20, 30, 45, 70]


def fit_corrected(data, formula="y ~ arm", family="gaussian", **options):
    options = {"cluster": "cluster", "icc_method": "corrected", "working": "exchangeable"} | options
    return gj.gee2(formula, data, family=family, **options)


def make_rows(sizes):
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    columns = {"cluster": cluster, "arm": cluster % 2, "period": np.arange(len(cluster)) % 4}
    return pd.DataFrame(columns | {"x": np.cos(cluster + np.arange(len(cluster)) ** 2)})


def solve_replicates(data, outcomes, formula, **options):
    """The icc coefficients of each row of `outcomes`, or NaN where there is no root."""
    problem = gj.prepare(formula, data.assign(y=outcomes[0]), cluster="cluster", **options)
    with gj.float64():
        params = jax.vmap(lambda y: gj.solve(problem.with_outcome(y)).params)(outcomes)
    return np.asarray(params)[:, [name[-2] == "icc" for name in problem.names]]


def test_balanced_trial_matches_the_analysis_of_variance():
    """The estimate is the ANOVA's with the ratio's correction, and the interval is the F one."""
    rng, cluster_count, size = np.random.default_rng(0), 8, 12
    data = make_rows([size] * cluster_count)
    data["y"] = rng.normal(0, 0.7, cluster_count)[data.cluster] + rng.normal(size=len(data))
    means, between_df = data.groupby("cluster").y.transform("mean"), cluster_count - 2
    between = ((means - data.groupby("arm").y.transform("mean")) ** 2).sum()
    within_df = len(data) - cluster_count
    within = ((data.y - means) ** 2).sum()

    def compute_residual(rho):
        design_effect = 1 + (size - 1) * rho
        bias = RATIO_FACTOR * rho * (1 - rho) * design_effect * (size - 1) / size
        expected_between = between_df * design_effect - bias
        expected_total = between_df * design_effect + within_df * (1 - rho)
        return between / (between + within) - expected_between / expected_total

    table = fit_corrected(data).icc(0.8)
    assert table.icc.item() == pytest.approx(brentq(compute_residual, 0, 0.99), abs=1e-7)
    ratio = between / between_df / (within / within_df)
    limits = ratio / stats.f(between_df, within_df).ppf([0.9, 0.1])
    expected = (limits - 1) / (limits + size - 1)
    np.testing.assert_allclose(table[["conf_low", "conf_high"]].iloc[0], expected, atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "formula", "options"),
    [
        ("gaussian", "y ~ arm + x", {"working": "independence"}),
        ("binomial", "y ~ arm", {"working": "exchangeable"}),
        ("gaussian", "y ~ arm + C(period)", {"working": "exchangeable", "icc": "~ same(period)"}),
    ],
)
def test_bias_is_small_with_six_clusters(family, formula, options):
    """The standard error of each relative bias is about 1.5%. Under "pairs" the bias is -50%."""
    rng, data, count = np.random.default_rng(1), make_rows(UNEQUAL_SIZES), 5000
    expected = [0.1, 0.2] if "icc" in options else [0.1]
    if family == "binomial":
        outcomes = 1.0 * rng.binomial(1, rng.beta(2.7, 6.3, (count, 6))[:, data.cluster])
    else:
        outcomes = rng.normal(0, (1 - expected[-1]) ** 0.5, (count, len(data)))
        outcomes += rng.normal(0, 0.1**0.5, (count, 6))[:, data.cluster]
        cell_effects = rng.normal(0, (expected[-1] - 0.1) ** 0.5, (count, 6, 4))
        outcomes += cell_effects[:, data.cluster, data.period]
    options = options | {"family": family, "icc_method": "corrected"}
    estimates = np.tanh(solve_replicates(data, outcomes, formula, **options).cumsum(1))
    assert np.isnan(estimates).mean() < 0.002
    np.testing.assert_allclose(np.nanmean(estimates, 0), expected, rtol=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("icc", [0.0, 0.9])
def test_tiny_trials_always_have_a_root(icc):
    rng, data = np.random.default_rng(2), make_rows([1, 2, 3, 3, 9, 12])
    outcomes = rng.normal(0, icc**0.5, (500, 6))[:, data.cluster]
    outcomes += rng.normal(0, (1 - icc) ** 0.5, outcomes.shape)
    options = {"family": "gaussian", "icc_method": "corrected", "working": "independence"}
    assert np.isfinite(solve_replicates(data, outcomes, "y ~ arm + x", **options)).all()


def test_cluster_with_unit_leverage_has_a_root():
    data = simulate_unbalanced().assign(is_fifth=lambda d: 1 * (d.cluster == 4))
    assert 0 < fit_corrected(data, "y ~ arm + is_fifth", cov="robust").icc().icc.item() < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"missingness": "~ x", "outcome": "~ arm + x", "treatment": "arm"}]
)
def test_jackknife_equals_separate_fits(options):
    data, options = (
        simulate_unbalanced(),
        options | {"formula": "seen ~ arm" if options else "y ~ arm + x"},
    )
    refits = np.array([fit_corrected(data[data.cluster != k], **options).params for k in range(14)])
    covariance = fit_corrected(data, cov="jackknife", **options).vcov()
    np.testing.assert_allclose(covariance, 13 * np.cov(refits.T, bias=True), rtol=1e-5, atol=1e-9)


def test_counts_equal_their_rows():
    data = simulate_unbalanced("binomial")
    counts = data.groupby(["cluster", "arm"], as_index=False).y.agg(y="sum", n="size")
    by_count = fit_corrected(counts, family="binomial", trials="n")
    np.testing.assert_allclose(by_count.params, fit_corrected(data, family="binomial").params)


@pytest.mark.slow
def test_chains_approach_the_root():
    data = simulate_unbalanced()
    solver = gj.Stochastic(chains=32, steps=40, subsample=0.8, polish=False)
    expected = fit_corrected(data).icc().icc.item()
    assert fit_corrected(data, solver=solver).icc().icc.item() == pytest.approx(expected, abs=0.008)


@pytest.mark.slow
def test_gradient_equals_finite_differences():
    data = simulate_unbalanced("poisson")
    data["y"] += 1
    options = {"cluster": "cluster", "family": "poisson", "icc_method": "corrected"}
    problem, direction = gj.prepare("y ~ arm", data, **options), np.cos(np.arange(len(data)))

    def solve_icc(step):
        return gj.solve(problem.with_outcome(data.y.to_numpy() + step * direction)).params[-1]

    with gj.float64():
        expected = (solve_icc(1e-4) - solve_icc(-1e-4)) / 2e-4
        assert float(jax.grad(solve_icc)(0.0)) == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.slow
def test_rare_outcome_interval_covers_for_logit_normal_risks():
    """With the tail of beta risks alone, the upper limit is too low in 11% of such trials."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    mean, square = (np.average(expit(nodes - 4.36) ** k, weights=weights) for k in (1, 2))
    rng, limits = np.random.default_rng(3), []
    for _ in range(150):
        events = rng.binomial(150, expit(rng.normal(-4.36, 1, 40)))
        data = pd.DataFrame({"cluster": range(40), "y": events, "n": 150})
        limits.append(fit_corrected(data, "y ~ 1", "binomial", trials="n").icc().conf_high.item())
    assert np.mean(np.array(limits) < (square - mean**2) / (mean * (1 - mean))) < 0.06


@pytest.mark.slow
@pytest.mark.parametrize(("icc", "link"), [("~ same(period)", "atanh"), ("~ gap(period)", "log")])
def test_autocorrelation_interval_covers_within_the_unit_range(icc, link):
    truth = {"icc": 0.2, "cac": 0.8, "decay": link == "log", "family": "gaussian", "means": (0, 0)}
    options = {"formula": "y ~ C(period) + treated", "icc": icc, "icc_link": link}
    trials = (gj.simulate.multilevel_trial(sizes=10, seed=seed, **truth) for seed in range(40))
    table = pd.concat(fit_corrected(data, **options).cac() for data in trials)
    assert ((table.conf_low <= 0.8) & (table.conf_high >= 0.8)).mean() >= 0.875
    assert (table.conf_low >= 0).all()
    assert table.cac.between(table.conf_low, table.conf_high).all()
    assert (table.conf_high <= table.cac.clip(lower=1)).all()


@pytest.mark.slow
def test_the_default_falls_back_on_pairs_where_only_that_has_a_root():
    """Most members are in pairs of negative correlation, but most pairs are in large clusters."""
    rng = np.random.default_rng(0)
    cluster = np.arange(304).repeat([2] * 300 + [40] * 4)
    in_pairs = np.outer(rng.normal(size=300), [1, -0.8]).ravel()
    y = np.append(in_pairs, rng.normal(np.repeat([0.6, 0.6, -0.6, -0.6], 40)))
    data = pd.DataFrame({"cluster": cluster, "arm": cluster % 2, "y": y})
    options = {"cluster": "cluster", "family": "gaussian", "icc_link": "log"}
    with pytest.raises(gj.ConvergenceError):
        gj.gee2("y ~ arm", data, icc_method="corrected", **options)
    with pytest.warns(gj.Gee2Warning, match="uses icc_method='pairs'"):
        fit = gj.gee2("y ~ arm", data, **options)
    expected = gj.gee2("y ~ arm", data, icc_method="pairs", **options)
    pd.testing.assert_frame_equal(fit.tidy(), expected.tidy())
