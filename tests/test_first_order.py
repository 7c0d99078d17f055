"""`gee`, against geepack 1.3.9 and against its equations written out with dense matrices."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, get_std_errors, load_r_dataset

import gee2jax as gj

# geeglm(resp ~ age + smoke, binomial, ohio, id = id): estimates, standard errors, and then the
# scale, the first correlation, QIC and CIC.
GEEPACK = {
    "independence": (
        [-1.8837347289, -0.1134127667, 0.2721385645],
        [0.1142402018, 0.0438776672, 0.1779818453],
        [0.9991455282, 0, 1829.4930003693, 4.8018469677],
    ),
    "exchangeable": (
        [-1.8804252861, -0.1133849967, 0.2650757406],
        [0.1138927135, 0.0438552896, 0.1777465511],
        [0.9984646059, 0.3543049158, 1829.4829371018, 4.7951409367],
    ),
    "ar1": (
        [-1.9021864008, -0.1148929961, 0.2344724971],
        [0.1152503480, 0.0453893202, 0.1811950126],
        [1.0207127746, 0.4910089758, 1830.2555587013, 4.9945090984],
    ),
    "unstructured": (
        [-1.888563770, -0.114897214, 0.253487907],
        [0.113960010, 0.044238429, 0.178184290],
        [1.006363825, 0.350437816, 1829.596884566, 4.824720595],
    ),
}


@pytest.fixture(scope="module")
def ohio():
    return load_r_dataset("geepack", "ohio")


def fit_wheeze(data, working, time="age", **options):
    call = {"cluster": "id", "time": time, "working": working, "cov": "robust"}
    return gj.gee("resp ~ age + smoke", data, **call | options)


@pytest.mark.parametrize("working", GEEPACK)
def test_geepack(ohio, working):
    fit, (estimates, spread, other_values) = fit_wheeze(ohio, working), GEEPACK[working]
    np.testing.assert_allclose(fit.params, estimates, atol=1e-5)
    np.testing.assert_allclose(get_std_errors(fit), spread, rtol=1e-4)
    scale, correlation, qic, cic = other_values
    assert fit.scale == pytest.approx(scale, abs=1e-4)
    assert fit.working_correlation.iloc[0, 1] == pytest.approx(correlation, abs=1e-4)
    assert fit.qic - 2 * fit.cic == pytest.approx(qic - 2 * cic, abs=1e-3)

    def compute_penalty(at):
        x, mean = ohio.assign(one=1)[["one", "age", "smoke"]].to_numpy(), at.predict().estimate
        return np.trace(x.T * (mean * (1 - mean)).to_numpy() @ x @ fit.vcov().to_numpy()) / at.scale

    # We take the information at the fit's own estimates; geepack, at those under independence.
    assert fit.cic == pytest.approx(compute_penalty(fit))
    assert cic == pytest.approx(compute_penalty(fit_wheeze(ohio, "independence")), abs=1e-3)
    assert f"{fit.qic:,.2f}" in fit.summary()


@pytest.mark.parametrize("working", ["ar1", "unstructured"])
def test_gaps_and_any_row_order(ohio, working):
    data = ohio.sample(frac=0.97, random_state=0)
    fit = fit_wheeze(data, working)
    x = data.assign(one=1)[["one", "age", "smoke"]].to_numpy()
    mean, correlation = fit.predict().estimate.to_numpy(), fit.working_correlation
    sd = np.sqrt(mean * (1 - mean))
    e, scores, bread = (data.resp.to_numpy() - mean) / sd, [], 0
    for rows in data.groupby("id").indices.values():
        ages, d = data.age.iloc[rows], sd[rows, None] * x[rows]
        left = np.linalg.solve(correlation.loc[ages, ages], d).T
        scores.append(left @ e[rows])
        bread += left @ d
    influence = np.linalg.solve(bread, np.transpose(scores))
    np.testing.assert_allclose(influence.sum(1), 0, atol=1e-7)
    np.testing.assert_allclose(influence @ influence.T, fit.vcov(), rtol=1e-5)


def test_times_as_dates_or_ordered_categories(ohio):
    seasons = ["spring", "summer", "autumn", "winter"]
    data = ohio.assign(
        date=pd.Timestamp("2020-01-01") + pd.to_timedelta((ohio.age + 2) ** 2, "D"),
        season=pd.Categorical.from_codes(ohio.age + 2, seasons, ordered=True),
    ).sample(frac=1, random_state=0)
    for time in ("date", "season"):
        assert_same(fit_wheeze(data, "ar1", time), fit_wheeze(ohio, "ar1"))
    with pytest.raises(gj.DataError, match="order is unknown"):
        fit_wheeze(data.astype({"season": str}), "ar1", "season")


def test_refusals(ohio):
    with pytest.raises(gj.DataError, match=r"repeats within 1 cluster \(first: 7, at -2\)"):
        fit_wheeze(pd.concat([ohio, ohio[ohio.id == 7][:1]]), "ar1")
    with pytest.raises(gj.DataError, match="Name their column in time="):
        fit_wheeze(ohio, "ar1", None)
    with pytest.raises(gj.DataError, match="chains subsample"):
        fit_wheeze(ohio, "ar1", solver=gj.Stochastic())
    with pytest.raises(gj.DataError, match="past the limit of 30"):
        fit_wheeze(ohio.assign(day=ohio.index), "unstructured", "day")


@pytest.mark.slow
def test_chains_and_the_jackknife():
    data = gj.simulate.interference_trial(16, 30, seed=1)
    call = {"cluster": "cluster", "family": "gaussian", "missingness": "~ arm * x1"}
    exact = gj.gee("y ~ arm", data, cov="jackknife", **call)
    chains = {"target": gj.Stochastic(chains=8, steps=40, subsample=16, polish=False)}
    fit = gj.gee("y ~ arm", data, solver=chains, **call)
    assert 0 < np.abs((fit.params - exact.params) / get_std_errors(exact)).max() < 0.2
    assert len(fit.plot("traces").axes[0].lines) == 8 + 1
    refits = [gj.gee("y ~ arm", data[data.cluster != k], **call).params for k in range(16)]
    np.testing.assert_allclose(exact.vcov(), 15 * np.cov(refits, rowvar=False, bias=True), 1e-5)


def test_ar1_warns_of_times_that_clusters_do_not_share():
    data = gj.simulate.dropout_trial(60, 4)
    data["day"] = 30 * data.time + data.cluster / 10
    options = {"cluster": "cluster", "family": "gaussian", "working": "ar1"}
    by_visit = gj.gee("y_full ~ time", data, time="time", **options)
    assert not by_visit.diagnostics.notes
    with pytest.warns(gj.Gee2Warning, match="typically 60 lags apart"):
        by_day = gj.gee("y_full ~ time", data, time="day", **options)
    np.testing.assert_allclose(by_day.params, by_visit.params, rtol=1e-6)
    np.testing.assert_allclose(
        by_day.working_correlation.iloc[0, ::60], by_visit.working_correlation.iloc[0], rtol=1e-6
    )
