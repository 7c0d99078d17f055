"""Strata and pairs reach the chances, the variance and the randomization test."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import gee2jax as gj
from gee2jax.inference.sandwich import WithinStrata

GAUSSIAN = {"family": "gaussian"}


def simulate_stratified(treated, size, size_range=(20, 20), seed=0):
    random = np.random.default_rng(seed)
    arm = np.concatenate([random.permutation(np.arange(size) < k) for k in treated]) * 1
    stratum = np.arange(len(treated)).repeat(size)
    mean = 0.4 * stratum + 0.3 * arm + random.normal(0, 0.2, len(arm))
    cluster = np.arange(len(arm)).repeat(random.integers(*size_range, len(arm), endpoint=True))
    x = random.normal(size=len(cluster))
    y = mean[cluster] + x + random.normal(size=len(x))
    columns = {"cluster": cluster, "stratum": stratum[cluster], "arm": arm[cluster], "x": x, "y": y}
    return pd.DataFrame(columns | {"seen": np.where(random.random(len(x)) < 0.8, y, np.nan)})


def build_trial(data, **more):
    return gj.Trial(data, cluster="cluster", treatment="arm", strata="stratum", **more)


def compute_difference_score(params, row):
    residual = row.y - params[0] - params[1] * row.arm
    return residual, residual * row.arm


def compute_stratified_difference(data):
    """The average of the strata's differences, for strata and clusters of equal sizes."""
    means = data.groupby(["arm", "stratum"]).y.mean()
    return (means[1] - means[0]).mean()


@pytest.fixture(scope="module")
def pairs():
    return simulate_stratified([1] * 8, 2)


@pytest.fixture(scope="module")
def unequal_strata():
    return simulate_stratified([2, 2, 6], 8, (10, 30))


@pytest.mark.parametrize("cov", ["auto", "kc", "jackknife"])
def test_equal_pairs_get_the_paired_t_test(pairs, cov):
    means = pairs.groupby(["arm", "stratum"]).y.mean()
    expected = stats.ttest_rel(means[1], means[0])
    actual = gj.gee2("y ~ arm", build_trial(pairs), cov=cov, **GAUSSIAN).effects().iloc[2]
    factor = (15 / 14) ** 0.5 if cov == "jackknife" else 1  # (n − 1)/n times Mancl and DeRouen's
    np.testing.assert_allclose(
        actual.estimate / actual.std_error * factor, expected.statistic, 1e-5
    )
    assert actual.df == pytest.approx(7)


def test_the_icc_stays_marginal(pairs):
    unstratified_fit = gj.gee2("y ~ arm", pairs, cluster="cluster", **GAUSSIAN)
    fit = gj.gee2("y ~ arm", build_trial(pairs), **GAUSSIAN)
    np.testing.assert_allclose(fit.params, unstratified_fit.params)
    assert fit.tidy().std_error[1] < unstratified_fit.tidy().std_error[1] / 2


def test_a_mean_with_the_strata_is_not_corrected_twice(pairs):
    formula = "y ~ arm + C(stratum)"
    unstratified_fit = gj.gee2(formula, pairs, cluster="cluster", treatment="arm", **GAUSSIAN)
    pd.testing.assert_frame_equal(
        gj.gee2(formula, build_trial(pairs), **GAUSSIAN).tidy(), unstratified_fit.tidy()
    )


@pytest.mark.parametrize("overrides", [None, "chance"])
def test_unlike_chances_give_the_post_stratified_difference(unequal_strata, overrides):
    data = unequal_strata.assign(chance=np.where(unequal_strata.stratum == 2, 0.75, 0.25))
    cells = data.groupby(["arm", "stratum", "cluster"]).y.mean().groupby(["arm", "stratum"])
    fit = gj.gee2("y ~ arm", build_trial(data, p_treat=overrides), estimand="cluster", **GAUSSIAN)
    actual = fit.effects().iloc[2]
    assert actual.estimate == pytest.approx((cells.mean()[1] - cells.mean()[0]).mean())
    assert "weighted by their inverse" in " ".join(fit.summary().split())
    assert actual.std_error == pytest.approx(
        (cells.var() / cells.size()).sum() ** 0.5 / 3, rel=0.25
    )


def test_the_map_and_its_degrees_of_freedom_against_matrices():
    random = np.random.default_rng(1)
    strata, arms = np.repeat(range(5), [2, 3, 7, 1, 6]), random.integers(3, size=19)
    order = random.permutation(19)
    strata, arms = strata[order], arms[order]
    within = WithinStrata.of(strata, arms, np.full((19, 3), 1 / 3))
    same = strata[:, None] == strata
    cell = same & (arms[:, None] == arms)
    part = cell / cell.sum(0) - same / same.sum(0)
    matrix = np.eye(19) - within.removed[:, None] * part
    matrix /= np.linalg.norm(matrix, axis=1, keepdims=True)  # so each variance is restored
    np.testing.assert_allclose(within.residuals(np.eye(19)).T, matrix, atol=1e-12)
    g = random.random(19)
    form = matrix.T @ matrix * g
    ratio = g.sum() ** 2 / (g @ g) * np.trace(form @ form) / np.trace(form) ** 2
    assert within.compute_df_loss(g) == pytest.approx(ratio)


def test_the_variance_is_unbiased_under_unequal_allocation():
    strata, arms = np.repeat([0, 1], [3, 5]), np.array([0, 1, 1, 0, 0, 0, 0, 1])
    probabilities = np.array([[1 / 3, 2 / 3], [0.8, 0.2]])[strata]
    variances = probabilities[np.arange(8), arms] ** -2
    matrix = WithinStrata.of(strata, arms, probabilities).residuals(np.eye(8)).T
    np.testing.assert_allclose(matrix**2 @ variances, variances)


@pytest.mark.slow
def test_every_path_takes_the_strata(unequal_strata):
    trial, options = (
        build_trial(unequal_strata),
        {"missingness": "~ x", "outcome": "~ arm + x", **GAUSSIAN},
    )
    fit = gj.gee2("seen ~ arm", trial, **options)
    numbers, expected = ["estimate", "std_error", "df"], fit.effects()
    many = gj.gee2_many(["seen"], "~ arm", trial, **options).effects()
    np.testing.assert_allclose(many[numbers], expected[numbers], 1e-5)
    np.testing.assert_allclose(fit.sensitivity([0]).tidy()[numbers], expected[numbers], 1e-5)
    unstratified_fit = gj.gee2("y ~ arm", trial, **GAUSSIAN)
    solution = gj.solve(gj.prepare("y ~ arm", trial, **GAUSSIAN))
    np.testing.assert_allclose(solution.vcov, unstratified_fit.vcov(), 1e-4, 1e-9)


def test_the_randomization_test_knows_the_pairs(pairs):
    unstratified_fit = gj.gee2("y ~ arm", pairs, cluster="cluster", treatment="arm", **GAUSSIAN)
    fit = gj.gee2("y ~ arm", build_trial(pairs), **GAUSSIAN)
    actual = fit.randomization_test(draws=19)
    assert actual.possible == 2**8
    np.testing.assert_allclose(
        actual.statistics, unstratified_fit.randomization_test("stratum", draws=19).statistics
    )
    with pytest.raises(gj.DataError, match="contradicts"):
        fit.randomization_test(pairs.stratum // 2)


def test_each_allocation_gets_its_own_weights(unequal_strata):
    options = {"cov": "kc", "icc_method": "pairs", **GAUSSIAN}
    actual = gj.gee2("y ~ arm", build_trial(unequal_strata), **options).randomization_test(draws=2)
    for arms, statistic in zip(actual._drawn.arms, actual.statistics, strict=True):
        data = unequal_strata.assign(arm=arms[unequal_strata.cluster].astype(int))
        chance = np.where((data.stratum == 2) == (data.arm == 1), 0.75, 0.25)
        data["w"] = np.where(data.arm, 10, 14) / chance
        fit = gj.gee2("y ~ arm", data, cluster="cluster", cluster_weights="w", **options)
        assert statistic == pytest.approx(fit.tidy().statistic[1], 1e-5)


def test_refusals(unequal_strata):
    with pytest.raises(gj.DataError, match=r"bootstrap.*strata"):
        gj.gee2("y ~ arm", build_trial(unequal_strata), cov="bootstrap", **GAUSSIAN)
    with pytest.raises(gj.DataError, match="one stratum"):
        build_trial(unequal_strata.assign(stratum=unequal_strata.x > 0))
    incomplete = unequal_strata[(unequal_strata.stratum > 0) | (unequal_strata.arm == 0)]
    with pytest.raises(gj.DataError, match="1 of 3 strata of 'stratum' lack an arm"):
        gj.gee2("y ~ arm", build_trial(incomplete), **GAUSSIAN)
    with pytest.raises(gj.DataError, match="more than chance explains"):
        gj.gee2("y ~ arm", build_trial(simulate_stratified([1, 11], 12), p_treat=0.5), **GAUSSIAN)


def test_a_broken_pair(pairs):
    broken, full = pairs[pairs.cluster > 0], pairs[pairs.stratum > 0]
    unobserved = pairs.assign(y=pairs.y.where(pairs.cluster > 0))
    for trial in build_trial(broken), build_trial(unobserved), build_trial(broken, p_treat=0.5):
        with pytest.raises(gj.DataError, match=r"lack an arm.*add C\(stratum\)"):
            gj.gee2("y ~ arm", trial, **GAUSSIAN)
    with pytest.raises(gj.DataError, match="lack an arm"):
        gj.m_estimate(compute_difference_score, np.zeros(2), build_trial(broken))
    means = full.groupby(["arm", "stratum"]).y.mean()
    fit = gj.gee("y ~ arm + C(stratum)", build_trial(broken), **GAUSSIAN)
    assert fit.tidy().std_error[1] == pytest.approx((means[1] - means[0]).sem(), 0.03)


@pytest.mark.parametrize("formula", ["y ~ arm", "y ~ arm + C(stratum)"])
@pytest.mark.parametrize(("treated", "size"), [([1, 1, 2, 2], 3), ([1, 2, 3], 4)])
def test_small_strata_give_the_average_of_their_differences(formula, treated, size):
    data = simulate_stratified(treated, size)
    fit = gj.gee2(formula, build_trial(data), working="independence", **GAUSSIAN)
    assert fit.effects().estimate[2] == pytest.approx(compute_stratified_difference(data))


def test_m_estimate_weights_the_strata_as_gee_does():
    data = simulate_stratified([1, 1, 2, 2], 3).sample(frac=1, random_state=0)
    fit = gj.m_estimate(compute_difference_score, np.zeros(2), build_trial(data))
    assert fit.params.iloc[1] == pytest.approx(compute_stratified_difference(data))
    expected = gj.gee("y ~ arm", build_trial(data), working="independence", **GAUSSIAN)
    for cov in "kc", "jackknife":
        actual = fit.with_cov(cov).tidy().std_error
        np.testing.assert_allclose(actual, expected.with_cov(cov).tidy().std_error, 1e-5)


@pytest.mark.slow
def test_m_estimate_applies_no_weight_twice():
    data = simulate_stratified([1, 1, 2, 2], 3)
    data["p"] = data.groupby("stratum").arm.transform("mean")
    data["w"], data["late"] = 1 / data.p.where(data.arm == 1, 1 - data.p), data.stratum // 2

    def estimate(get_weight, trial):
        def compute_score(params, row):
            return [get_weight(row) * value for value in compute_difference_score(params, row)]

        return gj.m_estimate(compute_score, np.zeros(2), trial).params.iloc[1]

    expected = pytest.approx(compute_stratified_difference(data))
    unstratified = gj.Trial(data, cluster="cluster", treatment="arm", p_treat="p")
    assert estimate(lambda row: 1, unstratified) == expected
    assert estimate(lambda row: row.w, build_trial(data)) == expected
    assert estimate(lambda r: r.arm / r.p + (1 - r.arm) / (1 - r.p), unstratified) == expected
    with pytest.raises(gj.DataError, match="reads 'late'"):
        estimate(lambda row: 1 + (row.arm != row.late), build_trial(data))


def build_stratified_wedge(starts):
    """Two strata with the given first treated periods, and period effects of their own."""
    rows = pd.MultiIndex.from_product([range(len(starts)), range(4), range(3)])
    data = rows.to_frame(False, ["cluster", "period", "member"])
    data["stratum"], data["start"] = 2 * data.cluster // len(starts), np.take(starts, data.cluster)
    data["arm"] = 1 * (data.period >= data.start)
    noise = np.random.default_rng(2).normal(size=len(data))
    return data.assign(y=5 * data.stratum * data.period**2 + noise)


def test_a_wedge_is_weighted_by_its_sequences_shares():
    data = build_stratified_wedge([1, 1, 1, 2, 2, 3, 1, 2, 2, 3, 3, 3])
    weights = 1 / data.groupby(["stratum", "start"]).cluster.transform("nunique")
    expected = smf.wls("y ~ C(period) + arm", data, weights=weights).fit().params["arm"]
    assert abs(expected) < 0.5  # the true effect is 0
    trial, options = build_trial(data, period="period"), {"working": "independence", **GAUSSIAN}
    fit = gj.gee("y ~ C(period) + arm", trial, **options)
    assert fit.params["mean", "arm"] == pytest.approx(expected)
    assert abs(gj.gee("y ~ C(period) + arm + stratum", trial, **options).effects().estimate[2]) < 1


def test_a_wedge_in_batches_needs_each_stratums_period_effects():
    data = build_stratified_wedge([1, 1, 1, 2, 2, 2, 2, 2, 2, 3, 3, 3])
    trial, options = build_trial(data, period="period"), {"working": "independence", **GAUSSIAN}
    with pytest.raises(gj.DataError, match=r"lack a sequence.*C\(period\) \* C\(stratum\)"):
        gj.gee("y ~ C(period) + arm + C(stratum)", trial, **options)
    formula = "y ~ C(period) * C(stratum) + arm"
    expected = smf.ols(formula, data).fit().params["arm"]
    assert gj.gee(formula, trial, **options).params["mean", "arm"] == pytest.approx(expected)
