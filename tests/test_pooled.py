"""Pooled fits answer what a fit answers, and give its answers if the imputations agree."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import gee2jax as gj

TRIAL = {"cluster": "cluster", "treatment": "arm", "family": "gaussian"}
LIMITS = ["conf_low", "conf_high"]


def simulate_imputation(seed):
    """A third of the outcomes and of x differ between imputations."""
    random = np.random.default_rng(5)
    cluster = np.repeat(np.arange(16), random.integers(8, 30, 16))
    data = pd.DataFrame({"cluster": cluster, "arm": cluster % 2})
    data["site"], data["period"] = random.choice(list("abc"), len(data)), data.index % 3
    random_effects = (
        random.normal(0, 0.6, 16)[cluster] + random.normal(0, 0.4, (16, 3))[cluster, data.period]
    )
    imputation_noise, missing_mask = (
        random.normal(size=(2, len(data))),
        random.random(len(data)) < 1 / 3,
    )
    noise, x = np.where(
        missing_mask,
        np.random.default_rng(seed).normal(size=imputation_noise.shape),
        imputation_noise,
    )
    return data.assign(y=0.3 * data.arm + random_effects + noise, x=x)


@pytest.fixture(scope="module")
def fits():
    return [
        gj.gee2("y ~ arm * site", simulate_imputation(k), icc="~ arm", **TRIAL) for k in range(5)
    ]


@pytest.fixture(scope="module")
def periods():
    return [
        gj.gee2("y ~ arm", simulate_imputation(k), icc="~ same(period)", **TRIAL) for k in range(3)
    ]


def test_the_joint_test_is_d1(fits):
    pooled = gj.pool(fits).with_cov("kc")
    terms = [label for label in pooled.params.index if ":" in label[1]]
    estimates = np.array([fit.params[terms] for fit in pooled.fits])
    within = np.mean([fit.vcov().loc[terms, terms] for fit in pooled.fits], axis=0)
    between, mean = 1.2 * np.cov(estimates.T), estimates.mean(0)
    np.testing.assert_allclose(pooled.vcov().loc[terms, terms], within + between)
    r = np.trace(between @ np.linalg.inv(within)) / 2
    statistic = mean @ np.linalg.inv(within) @ mean / 2 / (1 + r)
    df = 1 / (1 / (6 * (1 + 1 / r) ** 2) + (1 + r) / (14 * 15 / 17))
    expected = (statistic, 2, df, stats.f.sf(statistic, 2, df))
    assert tuple(pooled.wald_test("arm:site")) == pytest.approx(expected)


def test_a_test_of_one_coefficient_is_that_of_tidy(fits):
    pooled = gj.pool(fits)
    tidy = pooled.tidy().set_index(["part", "term"])
    np.testing.assert_allclose(np.diag(pooled.vcov()), tidy.std_error**2)
    for label in [("mean", "arm"), ("scale", "arm"), ("icc", "Intercept")]:
        assert pooled.wald_test([label]).p_value == pytest.approx(tidy.p_value[label], rel=0.02)
    assert pooled.icc_test() == pytest.approx(pooled.wald_test("arm", part="icc"))
    limit = tidy.conf_low["icc", "Intercept"]
    assert pooled.wald_test("Intercept", limit, part="icc").p_value == pytest.approx(0.05, abs=0.01)


@pytest.mark.parametrize("cov", ["auto", "kc"])
def test_imputations_that_agree_give_the_fits_own_iccs(fits, periods, cov):
    for fit in (fits[0].with_cov(cov), periods[0].with_cov(cov)):
        pooled = gj.pool([fit] * 3)
        expected = fit.icc(0.9)
        pd.testing.assert_frame_equal(pooled.icc(0.9)[expected.columns], expected)
        expected = fit.tidy().query("part == 'icc'")
        pd.testing.assert_frame_equal(pooled.tidy().loc[expected.index, expected.columns], expected)
        term_keys = [*zip(expected.part, expected.term, strict=True)]
        assert pooled.wald_test(term_keys) == pytest.approx(fit.wald_test(term_keys))
    expected = fit.cac(0.8)
    pd.testing.assert_frame_equal(pooled.cac(0.8)[expected.columns], expected)


def test_a_joint_test_keeps_the_fits_allowance_for_few_clusters(fits):
    actual, expected = (model.wald_test("arm:site") for model in (gj.pool([fits[0]] * 2), fits[0]))
    assert actual.statistic == pytest.approx(expected.statistic)


@pytest.mark.parametrize("count", [2, 5])
def test_symmetric_intervals_of_iccs_are_pooled_as_rubin_pooled_them(fits, count):
    pooled = gj.pool(fits[:count]).with_cov("robust")
    fit_tables = [fit.tidy(0.999).query("part == 'icc'") for fit in pooled.fits]
    estimates, errors = (
        np.array([t[name] for t in fit_tables]) for name in ("estimate", "std_error")
    )
    r = (1 + 1 / count) * estimates.var(0, ddof=1) / (errors**2).mean(0)
    half = stats.t.ppf(0.9995, (count - 1) * (1 + 1 / r) ** 2) * errors.mean(0) * np.sqrt(1 + r)
    actual = pooled.tidy(0.999).query("part == 'icc'")[LIMITS].T
    np.testing.assert_allclose(actual, estimates.mean(0) + np.array([-half, half]), rtol=1e-4)


def test_imputations_that_differ_widen_the_autocorrelation(periods):
    actual, fit_rows = gj.pool(periods).cac().iloc[0], pd.concat(fit.cac() for fit in periods)
    assert fit_rows.cac.min() < actual.cac < fit_rows.cac.max()
    low, high = np.arctan(fit_rows[LIMITS]).mean()
    assert np.arctan(actual.conf_low) < low and high < np.arctan(actual.conf_high)


def test_predictions_follow_the_pooled_coefficients():
    tables = [simulate_imputation(k).assign(y=lambda d: 1 * (d.y > 0)) for k in range(3)]
    pooled = gj.pool(gj.gee("y ~ arm + x", table, cluster="cluster") for table in tables)
    new, x = pd.DataFrame({"arm": [1, 0], "x": [2, np.nan]}, ["a", "b"]), np.array([1, 1, 2])
    actual = pooled.predict(new, 0.9)
    eta, error = x @ pooled.params, np.sqrt(x @ pooled.vcov() @ x)
    expected = special.expit([eta, *stats.t.interval(0.9, actual.df["a"], eta, error)])
    np.testing.assert_allclose(actual.loc["a", ["estimate", *LIMITS]], expected)
    assert actual.loc["b"].isna().all()
    mean_predictor = np.mean([fit.predict(scale="link").estimate for fit in pooled.fits], axis=0)
    np.testing.assert_allclose(pooled.predict(scale="link").estimate, mean_predictor)
    shuffled = gj.gee("y ~ arm + x", tables[1][::-1], cluster="cluster")
    with pytest.raises(gj.DataError, match="another order"):
        gj.pool([pooled.fits[0], shuffled]).predict()


@pytest.mark.parametrize(
    ("option", "value"), [("cluster", "regrouped"), ("strata", "pair"), ("baseline", 0)]
)
def test_fits_of_different_designs_are_refused(option, value):
    data = simulate_imputation(0)
    data = data.assign(pair=data.cluster // 2, regrouped=2 * (data.index % 8) + data.arm)
    options = {"cluster": "cluster", "treatment": "arm", "family": "gaussian"}
    options |= {"working": "independence", "period": "period", "baseline": []}
    fits = [gj.gee("y ~ arm * C(period)", data, **options | o) for o in ({}, {option: value})]
    with pytest.raises(gj.DataError, match=f"differ in their {option}"):
        gj.pool(fits)


def test_compare_takes_pooled_fits(fits):
    pooled = gj.pool(fits)
    table = gj.compare({"one": fits[0], "all": pooled})
    assert table.notna().all(axis=None)
    np.testing.assert_allclose(table["all"].loc["effect"][LIMITS], pooled.effects()[LIMITS])
    np.testing.assert_allclose(table["all"].loc["ICC"][LIMITS], pooled.icc()[LIMITS])


def test_what_has_no_rule_is_refused_by_name(fits):
    pooled = pickle.loads(pickle.dumps(gj.pool(fits[:2])))
    for name in {name for name in dir(fits[0]) if name[0] != "_"} - set(dir(pooled)):
        with pytest.raises(gj.DataError, match=rf"{name}: .* pooled.fits\[0\]"):
            getattr(pooled, name)
    assert not hasattr(pooled, "randomization_test") and not hasattr(pooled, "anything")


def test_the_advice_for_a_subset_by_an_imputed_column_works():
    tables = [simulate_imputation(k) for k in range(3)]
    subsets = [
        gj.gee("y ~ arm", table[table.x > 0], working="independence", **TRIAL) for table in tables
    ]
    with pytest.raises(gj.DataError, match=r"effects\(by='I\(x > 0\)'\)"):
        gj.pool(subsets)
    full_fits = (
        gj.gee("y ~ arm * I(x > 0)", table, working="independence", **TRIAL) for table in tables
    )
    actual = gj.pool(full_fits).effects(by="I(x > 0)").estimate.iloc[-1]
    assert actual == pytest.approx(np.mean([fit.params["mean", "arm"] for fit in subsets]))
