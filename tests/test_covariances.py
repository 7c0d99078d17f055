"""Covariances, intervals and tests, against literal refits and textbook formulas."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit_complete_cases, fit_doubly_robust, simulate_small_trial
from scipy import stats

import gee2jax as gj
from gee2jax.inference.resampling import draw_bootstrap_frequencies


@pytest.fixture(scope="module")
def fit():
    return fit_doubly_robust(simulate_small_trial())


def test_jackknife_equals_a_loop_of_refits(trial):
    fit = fit_doubly_robust(trial, icc="~ 1")
    refits = np.array(
        [fit_doubly_robust(trial[trial.cluster != k], icc="~ 1").params for k in range(30)]
    )
    expected = 29 * np.cov(refits, rowvar=False, bias=True)
    jackknife = fit.with_cov("jackknife")
    np.testing.assert_allclose(jackknife.vcov(), expected, rtol=1e-5, atol=1e-10)
    assert (jackknife.diagnostics.refits, jackknife.diagnostics.failed_refits) == (30, 0)
    assert jackknife.params.equals(fit.params) and fit.diagnostics.cov == "auto"


@pytest.mark.filterwarnings("ignore::gee2jax.Gee2Warning")
def test_jackknife_keeps_to_the_fits_root_when_nuisance_models_move():
    """An ICC near the working correlation's floor gives these equations several roots."""
    random = np.random.default_rng(14)
    cluster = np.repeat(np.arange(16), [1, 1, 2, 3, 5, 8, 60, 120, 9, 14, 30, 4, 22, 7, 45, 11])
    x, noise = random.normal(size=(2, len(cluster)))
    y = 0.4 * (x + random.normal(size=16)[cluster]) + noise
    y[random.logistic(size=len(y)) > 1 + 0.6 * x] = np.nan
    data = pd.DataFrame({"cluster": cluster, "arm": cluster % 2, "x": x, "y": y})
    options = {"cluster": "cluster", "treatment": "arm", "family": "gaussian", "icc": "~ arm"}
    options |= dict.fromkeys(["missingness", "outcome"], "~ arm + x")
    refits = [gj.gee2("y ~ arm", data[cluster != k], **options).params["mean"] for k in range(16)]
    fit = gj.gee2("y ~ arm", data, cov="jackknife", **options)
    expected = np.sqrt(15 * np.var(refits, axis=0))
    np.testing.assert_allclose(fit.tidy().std_error[:2], expected, rtol=0.01)


def test_bootstrap_equals_refits_of_copied_clusters(fit, trial):
    arm = trial.groupby("cluster").arm.first().to_numpy()
    refits = []
    for copies in draw_bootstrap_frequencies(np.arange(17), arm, seed=3).astype(int):
        assert (np.bincount(arm, copies) == np.bincount(arm)).all()
        drawn = [trial[trial.cluster == k] for k in np.repeat(range(30), copies)]
        refits.append(
            fit_doubly_robust(pd.concat(d.assign(cluster=k) for k, d in enumerate(drawn))).params
        )
    actual = fit.with_cov("bootstrap", draws=17, seed=3).vcov()
    np.testing.assert_allclose(actual, np.cov(refits, rowvar=False), rtol=1e-5, atol=1e-10)


def test_failed_refits_are_counted(trial):
    first = trial.cluster[trial.arm == 1].iloc[0]
    trial["y"] = trial.y_full.where((trial.arm == 0) | (trial.cluster == first), 0)
    with pytest.warns(gj.Gee2Warning, match="1 of 30 jackknife refits failed"):
        fit = fit_complete_cases(trial, icc="~ 1", cov="jackknife")
    assert "30 refits, 1 failed" in fit.summary()


def test_reference_distributions(fit):
    for kind, reference in (("kc", stats.t(28)), ("robust", stats.norm())):
        table = fit.with_cov(kind).tidy(level=0.9)
        half = reference.ppf(0.95) * table.std_error
        np.testing.assert_allclose(table.conf_high, table.estimate + half)
        np.testing.assert_allclose(table.p_value, 2 * reference.sf(table.statistic.abs()))


def test_icc_interval_of_a_named_covariance(fit, trial):
    fit = fit.with_cov("kc")
    table, alpha, covariance = fit.icc(), fit.params["icc"], fit.vcov().loc["icc", "icc"]
    for arm, rows in trial.groupby("arm"):
        z, clusters = np.array([1, arm]), rows.cluster.nunique()
        rho, m = np.tanh(z @ alpha), len(rows) / clusters - 1
        error = (1 - rho**2) * np.sqrt(z @ covariance @ z)
        half = stats.t(clusters - 1).ppf(0.975) * error * (m / (1 + m * rho) + 1 / (1 - rho))
        ratio = (1 + m * rho) / (1 - rho) * np.exp([-half, half])
        expected = [arm, rho, error, *(ratio - 1) / (ratio + m), 1 + m * rho, clusters - 1]
        np.testing.assert_allclose(table.loc[arm], expected)


def test_wald_tests(fit):
    fit = fit.with_cov("kc")
    table = fit.tidy()
    assert fit.wald_test("arm").p_value == pytest.approx(table.p_value[1])
    assert fit.icc_test().p_value == pytest.approx(table.p_value[3])
    assert fit.wald_test("arm", table.conf_low[1]).p_value == pytest.approx(0.05)
    joint_test = fit.wald_test(["arm", ("icc", "arm")])
    b, v = fit.params.to_numpy()[1::2], fit.vcov().to_numpy()[1::2, 1::2]
    statistic = b @ np.linalg.solve(v, b) / 2
    assert joint_test == pytest.approx((statistic, 2, 28, stats.f(2, 28).sf(statistic)))
    equation = fit.wald_test("Intercept + 2 * arm = 1")
    assert equation == pytest.approx(fit.wald_test([[1, 2, 0, 0]], 1))
    with pytest.raises(gj.DataError, match="Did you mean 'arm'"):
        fit.wald_test("arms")
    with pytest.raises(gj.DataError, match="repeat one another"):
        fit.wald_test(["arm", "arm"])
    with pytest.raises(gj.DataError, match="give terms"):
        fit.wald_test(None)
    with pytest.raises(gj.DataError, match="not finite"):
        fit.wald_test("arm", float("nan"))


def test_auto_gives_no_error_for_a_coefficient_that_one_cluster_determines(trial):
    trial["alone"] = trial.cluster == 0
    call = {"formula": "y ~ arm + alone", "data": trial, "cluster": "cluster"}
    with pytest.warns(gj.Gee2Warning, match="Cluster 0 alone determines 'alone'"):
        fit = gj.gee2(**call)
    assert fit.diagnostics.cov == "auto"
    assert fit.tidy().query("std_error.isna()").term.tolist() == ["alone"]
    with pytest.raises(gj.DataError, match="One cluster alone"):
        fit.with_cov("md")


def test_auto_is_robust_past_500_equal_clusters():
    trial = gj.simulate.parzen_trial(501, 4, seed=0).assign(y=lambda data: data.y_full)
    assert fit_complete_cases(trial).diagnostics.cov == "robust"
    assert fit_complete_cases(trial[trial.cluster < 500]).diagnostics.cov == "auto"
