"""The default intervals' arithmetic, against literal formulas and exact cases."""

import numpy as np
import pytest
from scipy import linalg, stats

from gee2jax.inference.degrees_of_freedom import ClusterInformation, add_equal_cluster_model
from gee2jax.inference.icc import IccInputs, IccTests, _compute_traces


def build_rank_one(x, weight):
    return weight[:, None, None] * x[:, :, None] * x[:, None]


def compute_literal_blocks(x, weight, contrasts):
    """Each G_ik of the bias-reduced sandwich, from the full hat matrix."""
    x = x * np.sqrt(weight)[:, None]
    inverse = np.linalg.inv(x.T @ x)
    residual_projection = np.eye(len(x)) - x @ inverse @ x.T
    contrasts = np.linalg.solve(linalg.sqrtm(contrasts @ inverse @ contrasts.T), contrasts)
    g = x @ inverse @ contrasts.T / np.sqrt(np.diag(residual_projection))[:, None]
    return np.einsum("ik,is,kt->ikst", residual_projection, g, g)


@pytest.mark.parametrize("seed", range(3))
def test_degrees_of_freedom_are_bell_and_mccaffreys(seed):
    random = np.random.default_rng(seed)
    x, weight = random.normal(size=(14, 4)) * [1, 1e3, 1, 1e-3], random.gamma(2, size=14)
    contrasts = random.normal(size=(3, 4)) * [1, 1e3, 1, 1e-3]
    information = ClusterInformation(build_rank_one(x, weight)[None])
    expected = [1 / (compute_literal_blocks(x, weight, c[None]) ** 2).sum() for c in contrasts]
    np.testing.assert_allclose(information.compute_df(contrasts), expected, 1e-8)
    blocks = compute_literal_blocks(x, weight, random.normal(size=(3, 3)) @ contrasts)
    spread = np.einsum("ikst,ikts", blocks, blocks) + (blocks.trace(0, 2, 3) ** 2).sum()
    assert information.compute_joint_df(contrasts)[0] == pytest.approx(12 / spread - 2, 1e-6)


def test_two_arms_get_welchs_degrees_of_freedom():
    arm = np.repeat([0, 1], [12, 4])
    x, contrasts = np.column_stack([np.ones(16), arm]), np.array([[0.0, 1], [1, 0], [1, 1]])

    def compute_welch_df(variances):
        parts = np.divide(variances, [12, 4])
        return parts.sum() ** 2 / (parts**2 / [11, 3]).sum()

    information = build_rank_one(x, 1 / np.array([5.0, 1.0])[arm])
    actual = ClusterInformation(information[None]).compute_df(contrasts)
    np.testing.assert_allclose(actual, [compute_welch_df([5, 1]), 11, 3])
    capped = ClusterInformation(add_equal_cluster_model(information, np.array([1.0, 0])))
    np.testing.assert_allclose(capped.compute_df(contrasts), [compute_welch_df([1, 1]), 11, 3])


def build_icc_tests(sizes, z, rho, method="reml", x=None, spread=1.0):
    """Clusters have equal influence, with `spread` times the variance that normal outcomes give."""
    count, partner_count = len(sizes), sizes.mean() - 1
    alpha = np.linalg.lstsq(z, np.arctanh(rho) * np.ones(count))[0]
    variance = 2 * ((1 + partner_count * rho) / (1 + rho) / (partner_count + 1)) ** 2
    variance = variance * (1 / (count - 1) + 1 / (count * partner_count)) * (1 - 1 / count) ** 2
    influence = np.sqrt(spread * variance / count) * np.ones_like(z)
    clusters = IccInputs(sizes, sizes, z if x is None else x, z, influence)
    return IccTests(clusters, alpha, method, True)


@pytest.mark.parametrize(("count", "size", "ratio"), [(5, 20, 3.0), (30, 4, 1.7), (12, 2, 9.0)])
@pytest.mark.parametrize("level", [0.8, 0.95, 0.99])
def test_equal_sizes_give_the_interval_of_the_analysis_of_variance(count, size, ratio, level):
    def convert_to_icc(f):
        return (f - 1) / (f + size - 1)

    tests = build_icc_tests(np.full(count, float(size)), np.ones((count, 1)), convert_to_icc(ratio))
    curves, law = tests.curves(np.eye(1)), stats.f(count - 1, count * (size - 1))
    exact = convert_to_icc(ratio / law.ppf([(1 + level) / 2, (1 - level) / 2]))
    np.testing.assert_allclose(np.tanh(curves.limits(level)[:, 0]), exact, atol=3e-3)
    assert curves.scores(np.zeros(1))[0] == pytest.approx(stats.norm.isf(law.sf(ratio)), abs=0.01)
    assert curves.df[0] == pytest.approx(count - 1)


def test_traces_equal_those_of_the_full_matrices():
    random = np.random.default_rng(0)
    sizes, k = random.integers(3, 200, 9) * 1.0, random.random((1, 9))
    x = np.column_stack([np.ones(9), random.normal(size=(9, 2))])
    tests, weight = build_icc_tests(sizes, x[:, :1], 0.1, x=x), sizes / (1 + (sizes - 1) * 0.1)
    residual_projection = np.eye(9) - x @ np.linalg.solve(x.T * weight @ x, x.T * weight)
    for tau, actual in zip(np.linspace(0, 1, 4), _compute_traces(tests._terms, k)[0], strict=True):
        form = (
            residual_projection.T
            * k
            @ residual_projection
            * ((1 - tau) * sizes.mean() / sizes + tau)
        )
        np.testing.assert_allclose(
            actual, [np.linalg.matrix_power(form, j).trace() for j in (1, 2, 3)]
        )


@pytest.mark.parametrize("spread", [0.6, 1.0, 2.5])
def test_many_clusters_give_the_sandwichs_interval(spread):
    count, rho = 20_000, 0.2
    tests = build_icc_tests(np.full(count, 10.0), np.ones((count, 1)), rho, "pairs", spread=spread)
    half = np.diff(tests.curves(np.eye(1)).limits(0.95)[:, 0])[0] / 2
    assert half == pytest.approx(1.96 * np.linalg.norm(tests._terms.influence), 0.01)


def test_limits_and_tests_agree_however_the_hypotheses_are_written():
    random = np.random.default_rng(1)
    arm, sizes = np.arange(15) % 3, random.integers(5, 90, 15) * 1.0
    z = np.column_stack([np.ones(15), arm == 1, arm == 2])
    clusters = IccInputs(sizes, sizes, z, z, random.normal(size=(15, 3)) / 80)
    tests = IccTests(clusters, np.array([0.05, 0.2, -0.03]), "pairs", True)
    curves = tests.curves(np.eye(3))
    low, high = curves.limits(0.95)
    np.testing.assert_allclose([curves.scores(low), -curves.scores(high)], 1.959964, 1e-6)
    np.testing.assert_allclose(tests.curves(-2 * np.eye(3)).limits(0.95), [-2 * high, -2 * low])
    one = tests.compute_joint_statistic(np.eye(3)[1:2], low[1:2])[0]
    assert one == pytest.approx(1.959964**2, 1e-6)
    hypothesis_matrix, mixing = np.eye(3)[1:], random.normal(size=(2, 2))
    nulls = np.array([0.02, 0.0])
    np.testing.assert_allclose(
        tests.compute_joint_statistic(mixing @ hypothesis_matrix, mixing @ nulls),
        tests.compute_joint_statistic(hypothesis_matrix, nulls),
    )
