"""The default intervals are as wide as exact ones, and stay corrected while few clusters decide."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gee2jax as gj

pytestmark = pytest.mark.filterwarnings("ignore::gee2jax.Gee2Warning")
GAUSSIAN = {"cluster": "cluster", "treatment": "arm", "family": "gaussian"}


def simulate_trial(sizes, arms, seed=0):
    random, cluster = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    y = random.normal(random.normal(0, 0.3, len(sizes))[cluster])
    return pd.DataFrame({"cluster": cluster, "arm": np.asarray(arms)[cluster], "y": y})


def compute_cluster_means(data):
    means = data.groupby(["arm", "cluster"]).y.mean()
    return means[1].to_numpy(), means[0].to_numpy()


def assert_equals_test(test, fit):
    row = fit.effects().iloc[2]
    actual = [row.conf_low, row.conf_high, row.p_value, row.df]
    np.testing.assert_allclose(actual, [*test.confidence_interval(), test.pvalue, test.df], 1e-6)


@pytest.mark.parametrize("clusters", [6, 8, 30])
@pytest.mark.parametrize("estimator", [gj.gee, gj.gee2])
def test_equal_clusters_get_the_t_test_on_their_means(clusters, estimator):
    data = simulate_trial([17] * clusters, np.arange(clusters) % 2)
    assert_equals_test(
        stats.ttest_ind(*compute_cluster_means(data)), estimator("y ~ arm", data, **GAUSSIAN)
    )


@pytest.mark.parametrize("pairs", [4, 13])
def test_matched_pairs_get_the_paired_t_test(pairs):
    data = simulate_trial([17] * 2 * pairs, [0, 1] * pairs).assign(pair=lambda d: d.cluster // 2)
    assert_equals_test(
        stats.ttest_rel(*compute_cluster_means(data)),
        gj.gee2("y ~ arm + C(pair)", data, **GAUSSIAN),
    )


def test_the_randomization_test_studentizes_as_the_fit_does():
    data = simulate_trial([17] * 8, [0, 1] * 4)
    actual = gj.gee2("y ~ arm", data, **GAUSSIAN).randomization_test().statistic
    assert actual == pytest.approx(stats.ttest_ind(*compute_cluster_means(data)).statistic)


def test_tiny_clusters_leave_the_average_cluster_its_t_test():
    sizes = np.r_[1, 2, np.random.default_rng(0).integers(60, 140, 38)]
    data = simulate_trial(sizes, np.arange(40) % 2)
    data["inverse"], exact = 1 / sizes[data.cluster], stats.ttest_ind(*compute_cluster_means(data))
    assert_equals_test(exact, gj.gee("y ~ arm", data, estimand="cluster", **GAUSSIAN))
    for weights in ("cluster_weights", "sampling_weights"):
        by_hand = {weights: "inverse", "working": "independence"}
        assert_equals_test(exact, gj.gee("y ~ arm", data, **by_hand, **GAUSSIAN))


def simulate_large_trials():
    """Trials of 700 clusters, with the formula and options under which a few decide something."""
    index = np.arange(700)
    even = simulate_trial([4] * 700, index % 2).assign(period=lambda d: d.index % 2)
    few = even.assign(arm=1 * (even.cluster < 5))
    return {
        "a small arm": ("y ~ arm", few, {}),
        "a small arm, after baseline": ("y ~ period + arm:period", few, {}),
        "a rare stratum": ("y ~ arm + I(cluster < 6)", even, {}),
        "a rare stratum of the ICC": ("y ~ arm", even, {"icc": "~ I(cluster < 20)"}),
        "a few large clusters": (
            "y ~ arm",
            simulate_trial(np.where(index < 4, 200, 4), index % 2),
            {},
        ),
        "a few heavy clusters": (
            "y ~ arm",
            even.assign(weight=np.where(even.cluster < 4, 100, 1)),
            {"cluster_weights": "weight"},
        ),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", simulate_large_trials())
def test_a_few_clusters_among_many_keep_the_corrections(name):
    formula, data, options = simulate_large_trials()[name]
    fit = gj.gee2(formula, data, **options, **GAUSSIAN, icc_method="pairs")
    assert fit.diagnostics.cov == "auto" and fit.tidy().df.min() < 60


@pytest.mark.slow
def test_a_small_arm_has_welchs_variance_in_a_fit_and_under_solve():
    data = simulate_trial([10] * 700, 1 * (np.arange(700) < 5))
    fit = gj.gee2("y ~ arm", data, **GAUSSIAN)
    welch = stats.ttest_ind(*compute_cluster_means(data), equal_var=False)
    row = fit.effects().iloc[2]
    assert 1 <= welch.statistic / (row.estimate / row.std_error) < 1.05
    assert row.df == pytest.approx(4, abs=0.1)
    with gj.float64():
        solved = jax.device_get(gj.solve(gj.prepare("y ~ arm", data, **GAUSSIAN)).vcov)
    assert solved[1, 1] == pytest.approx(row.std_error**2)


def test_a_small_arm_has_its_degrees_of_freedom_among_thousands():
    arms = 1 * (np.arange(5000) % 800 == 7)
    fit = gj.gee("y ~ arm", simulate_trial(1 + 19 * arms, arms), **GAUSSIAN)
    control, treated = fit.effects().df[:2]
    assert treated == pytest.approx(arms.sum() - 1) and 1000 < control < 5000


def estimate_undercoverage(draw_trial, truth, count, formula, **options):
    """How often the upper limit of the last ICC falls short of the truth."""
    fits = (
        gj.gee2(formula, draw_trial(seed), cluster="cluster", **options) for seed in range(count)
    )
    return np.mean([fit.icc().conf_high.iloc[-1] < truth for fit in fits])


@pytest.mark.slow
def test_a_rare_outcomes_upper_limit_allows_for_skewed_risks():
    """With κ from the sandwich alone, it falls short in 13% of these trials."""

    def draw_trial(seed):
        random = np.random.default_rng(seed)
        events = random.binomial(150, random.beta(0.02 * 19, 0.98 * 19, 30))
        return pd.DataFrame({"cluster": range(30), "y": events, "n": 150})

    assert 0 < estimate_undercoverage(draw_trial, 0.05, 120, "y ~ 1", trials="n") < 0.07


@pytest.mark.slow
def test_the_farthest_iccs_upper_limit_allows_for_extrapolation():
    """Taken as linear in the mean squares, it falls short in 10% of these trials."""

    def draw_trial(seed):
        truth = {"icc": 0.2, "cac": 0.5, "decay": True, "family": "gaussian", "means": (0, 0)}
        return gj.simulate.multilevel_trial(
            ["0000000", "1111111"], clusters=16, sizes=10, **truth, seed=seed
        )

    model = {"icc": "~ gap(period)", "icc_link": "log", "family": "gaussian"}
    assert estimate_undercoverage(draw_trial, 0.2 * 0.5**6, 80, "y ~ 1", **model) < 0.07


@pytest.mark.parametrize("icc", ["~ 1", "~ arm"])
def test_a_balanced_trial_pools_its_arms_degrees_of_freedom(icc):
    """The arms' variances differ about threefold, which would give Welch's test 3.1."""
    data = pd.DataFrame({"cluster": range(6), "arm": [0, 1] * 3, "y": [2, 13, 5, 21, 9, 26]})
    fit = gj.gee2("y ~ arm", data.assign(n=100), cluster="cluster", trials="n", icc=icc)
    assert_equals_test(stats.ttest_ind(*compute_cluster_means(data.assign(y=data.y / 100))), fit)
    np.testing.assert_allclose(fit.effects().df, [2, 2, 4, 4, 4])
    assert fit.wald_test("arm").p_value == pytest.approx(fit.tidy().p_value[1])


@pytest.mark.parametrize(("arms", "spread"), [([0, 1] * 3, 30), ([0] * 9 + [1] * 3, 3)])
def test_unbalanced_arms_or_very_unequal_variances_keep_welchs(arms, spread):
    data = simulate_trial([17] * len(arms), arms).assign(y=lambda d: d.y * spread**d.arm)
    welch = stats.ttest_ind(*compute_cluster_means(data), equal_var=False)
    actual = gj.gee2("y ~ arm", data, icc="~ arm", **GAUSSIAN).effects().df[2]
    assert 2 <= actual < 1.05 * welch.df < 3
