"""Standard errors of estimating equations that are steep or discontinuous in the parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import gee2jax as gj

pytestmark = pytest.mark.filterwarnings("ignore:Cluster .* dominates")
ROW_COUNT = 600


def simulate_data(seed):
    """Independent standard normal outcomes, whose quantiles have known variances."""
    random, cluster = np.random.default_rng(seed), np.arange(ROW_COUNT) // 10
    return {"cluster": cluster, "arm": 1.0 * (cluster % 2), "y": random.normal(size=ROW_COUNT)}


def compute_median_score(median, row):
    return jax.nn.sigmoid(3000 * (median - row.y)) - 0.5


def fit_median(data, function=gj.m_estimate, **options):
    return function(compute_median_score, np.median(data["y"]), data, cluster="cluster", **options)


def test_a_median_has_its_asymptotic_standard_error():
    expected = 0.5 / norm.pdf(0) / np.sqrt(ROW_COUNT)
    errors = [fit_median(simulate_data(seed)).tidy().std_error[0] for seed in range(40)]
    assert np.mean(errors) == pytest.approx(expected, rel=0.1)
    assert expected / 2 < min(errors) and max(errors) < 2 * expected


@pytest.mark.slow
def test_a_difference_of_medians_has_its_asymptotic_standard_error():
    def compute_scores(params, row):
        return compute_median_score(params[0] + params[1] * row.arm, row) * jnp.array([1, row.arm])

    errors = []
    for data in map(simulate_data, range(20)):
        control, treated = (np.median(data["y"][data["arm"] == arm]) for arm in (0, 1))
        fit = gj.m_estimate(compute_scores, [control, treated - control], data, cluster="cluster")
        errors.append(fit.tidy().std_error[1])
    assert np.mean(errors) == pytest.approx(1 / norm.pdf(0) / np.sqrt(ROW_COUNT), rel=0.12)


@pytest.mark.slow
def test_a_comparison_with_a_parameter_counts_that_parameter_s_error():
    """The derivative alone gives the variance 1/4, where the share above the mean has less."""

    def compute_scores(params, row):
        return row.y - params[0], (row.y > params[0]) - params[1]

    errors = []
    for data in map(simulate_data, range(20)):
        fit = gj.m_estimate(compute_scores, [0.0, 0.5], data, cluster="cluster", cov="robust")
        totals = np.bincount(data["cluster"], data["y"] - data["y"].mean())
        assert fit.tidy().std_error[0] == pytest.approx(np.linalg.norm(totals) / ROW_COUNT)
        errors.append(fit.tidy().std_error[1])
    expected = np.sqrt((0.25 - norm.pdf(0) ** 2) / ROW_COUNT)
    assert np.mean(errors) == pytest.approx(expected, rel=0.1)


def test_a_curved_smooth_equation_keeps_its_derivative():
    data = simulate_data(0)
    data["y"] += 0.04 - data["y"].mean()  # so that the log of the mean has a standard error of 1
    fit = gj.m_estimate(lambda p, row: row.y - jnp.exp(p), -3.0, data, cluster="cluster")
    totals = np.bincount(data["cluster"], data["y"] - 0.04)
    expected = np.linalg.norm(totals) / ROW_COUNT / 0.04
    assert fit.with_cov("robust").tidy().std_error[0] == pytest.approx(expected)


def test_m_solve_agrees_with_m_estimate():
    data = simulate_data(1)
    expected = fit_median(data).tidy().std_error[0]
    assert float(fit_median(data, gj.m_solve).std_errors) == pytest.approx(expected)


def test_the_jackknife_of_a_median_is_refused():
    with pytest.raises(gj.DataError, match=r"nearly discontinuous.*cov='auto'"):
        fit_median(simulate_data(1), cov="jackknife")


def test_a_pole_within_one_standard_error_is_refused():
    def compute_scores(params, row):
        return row.y - params[0], row.arm / params[0] - params[1]

    data = simulate_data(0)
    data["y"] += 0.02 - data["y"].mean()
    with pytest.raises(gj.DataError, match=r"'result\[1\]' has no stable slope"):
        gj.m_estimate(compute_scores, [0.02, 25.0], data, cluster="cluster")
