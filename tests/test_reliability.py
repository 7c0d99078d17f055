"""REMM-F, KDE-boot and QN-ICC."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import get_figure_texts, load_r_dataset
from scipy import stats

import gee2jax as gj
from gee2jax.reliability import moments as fleishman
from gee2jax.reliability import normality_test, qn_icc, remm_f
from gee2jax.reliability.moments import compute_moment_coefficients
from gee2jax.simulate import repeated_measures


def fit_moments(data, formula="y ~ x", **options):
    return remm_f(formula, data, cluster="cluster", method="smith", **options)


@pytest.fixture(scope="module")
def skewed_data():
    return repeated_measures(500, (3, 4), subject="exponential")


def test_known_cumulants_on_an_unbalanced_design():
    sizes = np.random.default_rng(0).choice([1, 2, 2, 3, 12], 150_000)
    data = repeated_measures(len(sizes), sizes, icc=0.4, subject="gamma", error="exponential")
    # A gamma of shape k has skewness 2/√k and excess kurtosis 6/k.
    deviations = np.abs(fit_moments(data).params - [0.4, 0.4, 0.6, 1, 2, 1.5, 6])
    assert (deviations < [0.006, 0.01, 0.01, 0.06, 0.04, 0.35, 0.35]).all(), deviations


def test_sums_have_their_exact_expectations_in_a_tiny_design():
    """Over every value of skewed two-point components, with no sampling error."""
    sizes, probabilities = np.array([1, 2, 4]), np.repeat([0.2, 0.7], [3, 7])
    subject, bits = np.repeat(range(3), sizes), np.arange(2**10)[:, None] >> np.arange(10) & 1
    probability, draws = (
        np.where(bits, probabilities, 1 - probabilities).prod(1),
        bits - probabilities,
    )
    y = draws[:, subject] + draws[:, 3:]
    means = (np.add.reduceat(y, [0, 1, 3], axis=1) / sizes)[:, subject]
    p, expected = (
        probabilities[[0, -1]],
        compute_moment_coefficients(sizes, sizes[:, None] / 7**0.5),
    )
    variance = p * (1 - p)
    cumulants = variance * [[1, 1], 1 - 2 * p, 1 - 6 * variance]
    for r, linear, cumulant in zip((2, 3, 4), expected.linear, cumulants, strict=True):
        sums = [probability @ (d**r).sum(1) for d in (means - y.mean(1, keepdims=True), y - means)]
        squares = (r == 4) * expected.squares @ variance @ variance
        np.testing.assert_allclose(linear @ cumulant + squares, sums)


@pytest.mark.parametrize(
    ("package", "name", "outcome", "cluster"),
    [("lme4", "Dyestuff", "Yield", "Batch"), ("nlme", "Rail", "travel", "Rail")],
)
def test_the_anova_icc_on_balanced_data(package, name, outcome, cluster):
    data = load_r_dataset(package, name)
    anova = sm.stats.anova_lm(sm.OLS.from_formula(f"{outcome} ~ C({cluster})", data).fit())
    ratio, n, k = anova.F.iloc[0], len(data) // data[cluster].nunique(), data[cluster].nunique()
    icc = remm_f(f"{outcome} ~ 1", data, cluster=cluster, method="smith").tidy().iloc[0]
    assert icc.estimate == pytest.approx((ratio - 1) / (ratio + n - 1))
    # The delta method, on the large-sample variance of the log of an F ratio.
    slope = n * ratio / (ratio + n - 1) ** 2
    assert icc.std_error == pytest.approx(slope * np.sqrt(2 / (k - 1) + 2 / (k * (n - 1))))


def test_fleishman_coefficients():
    distribution, is_exact = fleishman.fit_fleishman(2, 6)
    assert is_exact and distribution == pytest.approx((0.8263, 0.3137, 0.0227), abs=5e-5)


def test_fleishman_recovers_moments_across_the_feasible_region():
    z, weights = np.polynomial.hermite_e.hermegauss(10)

    def integrate_moments(values):
        centred = values - np.average(values, weights=weights)
        variance, third, fourth = (np.average(centred**r, weights=weights) for r in (2, 3, 4))
        return variance, third / variance**1.5, fourth / variance**2 - 3

    for b, c, d in np.random.default_rng(0).normal(0, [1, 0.3, 0.12], (300, 3)):
        _, skewness, kurtosis = integrate_moments(b * z + c * z**2 + d * z**3)
        distribution, is_exact = fleishman.fit_fleishman(skewness, kurtosis)
        assert is_exact and integrate_moments(distribution.transform(z)) == pytest.approx(
            (1, skewness, kurtosis), 1e-6
        )


@pytest.mark.slow
def test_the_bootstrap_has_the_sampling_spread(skewed_data):
    sizes = skewed_data.groupby("cluster").size().tolist()
    trials = (repeated_measures(500, sizes, seed, subject="exponential") for seed in range(150))
    empirical_sd = np.std([fit_moments(trial).params["icc"] for trial in trials])
    large = repeated_measures(12_500, 25 * sizes, subject="exponential")
    error = {
        method: 5
        * remm_f("y ~ x", large, cluster="cluster", method=method, draws=128).tidy().std_error[0]
        for method in ("fleishman", "normal", "smith")
    }
    assert error["fleishman"] == pytest.approx(empirical_sd, rel=0.2)
    assert error["normal"] == pytest.approx(error["smith"], rel=0.2)
    assert error["smith"] < 0.85 * empirical_sd


def test_a_seed_gives_one_result_in_any_row_order(skewed_data):
    def fit(data, seed):
        return remm_f("y ~ x", data, cluster="cluster", draws=64, seed=seed)

    first = fit(skewed_data, 1)
    pd.testing.assert_frame_equal(first.tidy(), fit(skewed_data[::-1], 1).tidy())
    assert not first.tidy().equals(fit(skewed_data, 2).tidy())
    assert pickle.loads(pickle.dumps(first)).summary() == first.summary()
    assert "Skewness" in get_figure_texts(first.plot())


def test_a_kernel_mean_follows_a_curve(skewed_data):
    curved = skewed_data.assign(y=skewed_data.y + 2 * np.sin(2 * skewed_data.x))
    expected = fit_moments(skewed_data).params["icc"]
    assert fit_moments(curved).params["icc"] < expected - 0.2
    fit = remm_f("y ~ x", curved, cluster="cluster", mean="kernel", draws=64)
    assert fit.params["icc"] == pytest.approx(expected, abs=0.02)
    assert fit.tidy().conf_low[0] < expected < fit.tidy().conf_high[0]


def test_infeasible_moments_give_warnings(skewed_data):
    flat = skewed_data.assign(y=skewed_data.y - skewed_data.groupby("cluster").y.transform("mean"))
    with pytest.warns(gj.Gee2Warning, match="variance came out negative"):
        assert fit_moments(flat, "y ~ 1").params["icc"] == 0
    with pytest.warns(gj.Gee2Warning, match="No Fleishman distribution has the subject"):
        remm_f("y ~ x", flat.assign(y=flat.y + 9 * (flat.cluster % 2)), cluster="cluster", draws=64)


def test_kde_boot_finds_the_component_that_is_not_normal(skewed_data):
    test = normality_test("y ~ x", skewed_data, cluster="cluster", draws=199)
    subject, error = test.tidy().p_value
    assert subject == 1 / 200 and error > 0.05
    assert "subject: p = 0.005" in get_figure_texts(test.plot()) and "KDE-boot" in test.summary()


@pytest.fixture(scope="module")
def wide_data():
    rng = np.random.default_rng(0)
    values = rng.normal(rng.normal(size=(200, 1)), [0.5, 0.5, 2, 2]).round(1)
    return pd.DataFrame(values, columns=list("abcd")).mask(rng.random((200, 4)) < 0.05)


def test_qn_icc_ignores_increasing_transformations(wide_data):
    metrics = {"$poor$": ["c", "d"], "good": ["a", "b"]}
    fit = qn_icc(metrics, wide_data, draws=64)
    transformed = wide_data.assign(
        a=np.exp(wide_data.a), b=wide_data.b**3, c=pd.Categorical(wide_data.c, ordered=True)
    )
    pd.testing.assert_frame_equal(qn_icc(metrics, transformed, draws=64).tidy(), fit.tidy())
    assert fit.tidy().metric.tolist() == ["good", "$poor$"] and r"\$poor\$" in get_figure_texts(
        fit.plot()
    )


def test_qn_icc_is_the_icc_of_the_quantiles(wide_data):
    gamma = stats.gamma(4)
    ranks = stats.rankdata(wide_data, axis=0, nan_policy="omit") / (
        wide_data.count().to_numpy() + 1
    )
    long = wide_data.rename_axis("cluster").reset_index().melt("cluster", var_name="rater")
    expected = fit_moments(long.assign(y=gamma.ppf(ranks.T.ravel())), "y ~ 1").params["icc"]
    options = {"distribution": gamma, "method": "smith"}
    for fit in (
        qn_icc(list("abcd"), wide_data, **options),
        qn_icc("value", long, cluster="cluster", rater="rater", **options),
    ):
        assert fit.tidy().estimate[0] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data[data.cluster == 0], "measured in 1 subject"),
        (lambda data: data.drop_duplicates("cluster"), "has repeats"),
        (lambda data: data.assign(y=3.0), "is constant"),
    ],
)
def test_invalid_data_are_rejected(skewed_data, change, message):
    for function, first in ((remm_f, "y ~ 1"), (normality_test, "y ~ 1"), (qn_icc, "y")):
        with pytest.raises(gj.DataError, match=message):
            function(first, change(skewed_data), cluster="cluster")
