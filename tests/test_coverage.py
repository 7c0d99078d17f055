"""The default intervals, as a fit gives them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gee2jax as gj

pytestmark = pytest.mark.filterwarnings("ignore::gee2jax.Gee2Warning")
SIZES = np.array([6, 11, 19, 42, 118, 9, 16, 27, 51, 97])


def simulate_trial(seed, sizes=SIZES, icc=0.05, treated=None):
    random, count = np.random.default_rng(seed), len(sizes)
    cluster = np.repeat(np.arange(count), sizes)
    y = random.normal(random.normal(0, icc**0.5, count)[cluster], (1 - icc) ** 0.5)
    arm = (cluster >= count - (treated or count // 2)) * 1
    z, x = random.normal(size=count)[cluster], random.normal(size=len(y))
    return pd.DataFrame({"cluster": cluster, "arm": arm, "z": z, "x": x, "y": y})


def fit_gaussian(data, formula="y ~ arm", **options):
    return gj.gee2(formula, data, cluster="cluster", family="gaussian", treatment="arm", **options)


def test_ten_unequal_clusters_cover():
    """The delta method covers the ICC in three quarters of these trials."""
    hits = []
    for seed in range(200):
        table = fit_gaussian(simulate_trial(seed)).tidy().iloc[[1, -1]]
        truth = [0, np.arctanh(0.05)]
        hits.append((table.conf_low <= truth) & (table.conf_high >= truth))
    assert ((np.mean(hits, 0) > 0.9) & (np.mean(hits, 0) < 0.99)).all(), np.mean(hits, 0)


@pytest.mark.parametrize("icc", ["~ 1", "~ arm", "~ arm + z"])
def test_every_interval_ends_where_its_test_turns(icc):
    result = fit_gaussian(simulate_trial(1, np.tile(SIZES, 2)), "y ~ arm + x", icc=icc)
    for row in result.tidy(0.9).itertuples():
        test = result.wald_test(row.term, part=row.part)
        np.testing.assert_allclose(test, [row.statistic**2, 1, row.df, row.p_value], 1e-6)
        assert row.p_value == pytest.approx(2 * stats.t.sf(abs(row.statistic), row.df))
        assert row.conf_low < row.estimate < row.conf_high
        for end in (row.conf_low, row.conf_high):
            assert result.wald_test(row.term, end, part=row.part).p_value == pytest.approx(0.1)


def test_the_tables_agree_with_one_another():
    result = fit_gaussian(simulate_trial(2), icc="~ arm")
    tidy, ends = result.tidy().set_index(["part", "term"]), ["conf_low", "conf_high"]
    assert result.icc_test().p_value == pytest.approx(tidy.p_value["icc", "arm"])
    first = result.icc().loc[0, ends].astype(float)
    np.testing.assert_allclose(np.arctanh(first), tidy.loc[("icc", "Intercept"), ends])
    effects, columns = result.effects(), ["estimate", "std_error", *ends, "df"]
    np.testing.assert_allclose(effects[columns].iloc[2], tidy.loc[("mean", "arm"), columns])
    predicted = result.predict({"arm": [0, 0, 1, 0]})
    np.testing.assert_allclose(predicted, effects[columns].iloc[[0, 0, 1, 0]])


@pytest.mark.parametrize("options", [{}, {"outcome": "~ arm + x"}])
def test_a_small_arm_has_few_degrees_of_freedom(options):
    data = simulate_trial(3, np.full(16, 12), treated=4)
    result = fit_gaussian(data, **options).effects()
    np.testing.assert_allclose(result.df, [11, 3, (1 / 12 + 1 / 4) ** 2 / (1 / 1584 + 1 / 48)])


def test_first_order_fits_have_their_own_degrees_of_freedom():
    data = simulate_trial(3, np.full(16, 12), treated=4)
    result = gj.gee("y ~ arm", data, cluster="cluster", family="gaussian")
    np.testing.assert_allclose(result.effects().df[:2], [11, 3])
    assert (result.with_cov("kc").effects().df == 14).all()


def test_standardized_means_count_the_sampling_of_the_covariates():
    data = simulate_trial(4, np.tile(SIZES, 2)).assign(y=lambda d: d.y + 2 * d.z * (1 + d.arm))
    options = {"cluster": "cluster", "family": "gaussian", "working": "independence"}
    result = gj.gee("y ~ arm * z", data, treatment="arm", **options)

    def standardize_means(weights):
        x = np.column_stack([np.ones(len(data)), data.arm, data.z, data.arm * data.z])
        b, z = np.linalg.solve(x.T * weights @ x, x.T * weights @ data.y), data.z @ weights
        control, gap = b[0] + b[2] * z / weights.sum(), b[1] + b[3] * z / weights.sum()
        return np.array([control, control + gap, gap])

    cluster_indicators, full_estimates = (
        np.eye(20)[:, data.cluster],
        standardize_means(np.ones(len(data))),
    )
    slopes = np.array(
        [
            (standardize_means(1 + 1e-6 * rows) - full_estimates) / 1e-6
            for rows in cluster_indicators
        ]
    )
    robust = result.with_cov("robust").effects().std_error
    np.testing.assert_allclose(robust, np.linalg.norm(slopes, axis=0), 1e-4)
    refits = np.array([standardize_means(1 - rows) for rows in cluster_indicators])
    for kind in ("jackknife", "md"):
        errors = result.with_cov(kind).effects().std_error
        np.testing.assert_allclose(errors, np.sqrt(19 * refits.var(0)), 0.05)


def test_planning_can_use_the_upper_limit():
    result, plan = fit_gaussian(simulate_trial(5), icc="~ arm"), {"means": (0, 0.3)}
    upper = gj.design.clusters_needed(result, icc="upper", **plan)
    assert upper == gj.design.clusters_needed(result, icc=tuple(result.icc().conf_high), **plan)
    assert upper > gj.design.clusters_needed(result, **plan)
    for arguments in ({"icc": "upper"}, {"fit": result, "icc": "lower"}):
        with pytest.raises(gj.DataError, match="with a fit, 'upper'"):
            gj.design.power(clusters=10, sizes=20, **plan, **arguments)


def test_effective_sizes_match_the_noise_that_weights_add():
    """Events are seen half the time and the rest always, so weighting doubles nearly all noise."""
    random, cluster = np.random.default_rng(0), np.repeat(np.arange(300), 200)
    y = (random.random(len(cluster)) < 0.05) * 1.0
    x = y + random.normal(0, 0.1, len(y))
    is_observed = random.random(len(y)) < 1 / (1 + np.exp(4 * x - 4))
    data = pd.DataFrame({"cluster": cluster, "x": x, "y": np.where(is_observed, y, np.nan)})
    result = gj.gee2("y ~ 1", data, cluster="cluster", missingness="~ x")
    means = (result.weights * (y - y.mean())).groupby(cluster).mean()
    sizes = result._covariance.precision.get_icc_tests(-1)._terms.observed_count
    assert sizes.mean() == pytest.approx(y.var() / means.var(), 0.2) and sizes.mean() < 120
