"""The simulators have the truth that they claim, and the estimators find it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import fit_complete_cases, get_std_errors
from scipy.special import expit

import gee2jax as gj


def test_true_values_are_the_papers():
    truth = gj.simulate.parzen_truth
    np.testing.assert_allclose(truth(), [0.14127, 0.18081, 0.12382, 0.07549], atol=1e-5)
    expected = [0.13778, 0.14287, 0.03069, 0.10321]
    np.testing.assert_allclose(truth("random_intercept"), expected, atol=1e-5)


def test_correlated_binary():
    probability, count = np.array([0.2, 0.5, 0.6]), 100_000
    y = gj.simulate.correlated_binary(np.tile(probability, count), 0.3, np.repeat(range(count), 3))
    np.testing.assert_allclose(y.reshape(-1, 3).mean(0), probability, atol=0.006)
    np.testing.assert_allclose(np.corrcoef(y.reshape(-1, 3).T), 0.3 + 0.7 * np.eye(3), atol=0.012)
    with pytest.raises(gj.DataError, match="cannot be attained"):
        gj.simulate.correlated_binary(probability, 0.9, [0, 0, 0])


def test_double_robustness():
    """Beside the fit with nothing missing. examples/dissertation.py has the papers' design."""
    random, cluster = np.random.default_rng(0), np.repeat(range(8000), 16)
    trial = pd.DataFrame({"cluster": cluster, "arm": cluster % 2, "z": cluster // 2 % 2})
    trial["x"] = random.choice([-0.7, 0.7], len(trial))
    y, is_observed = (
        gj.simulate.correlated_binary(expit(logit), np.tanh(0.45 * trial.z), cluster, random)
        for logit in (trial.x + trial.arm / 2, trial.x - 0.3)
    )
    full, trial["y"] = fit_complete_cases(trial.assign(y=y)), np.where(is_observed, y, np.nan)
    right, wrong = gj.Model("~ arm + x", icc="~ z"), gj.Model("~ arm", icc="~ 1")

    def compute_z_scores(**models):
        fit = fit_complete_cases(trial, treatment="arm", **models)
        return ((fit.params - full.params) / get_std_errors(fit)).abs().to_numpy()

    assert compute_z_scores(missingness=right).max() < 2.5
    assert compute_z_scores(missingness=right, outcome=wrong).max() < 2.5
    assert compute_z_scores(missingness=wrong, outcome=right).max() < 2.5
    assert compute_z_scores(missingness=wrong, outcome=wrong)[[0, 2]].min() > 3.5
    assert compute_z_scores()[0] > 3.5
    assert compute_z_scores(working="exchangeable", icc_method="pairs")[[0, 2]].min() > 3.5
    g1 = compute_z_scores(missingness=replace(right, icc="~ 0"))
    assert g1[0] < 2.5 and g1[2] > 3.5


def test_study_measures_a_known_estimator():
    def estimate_mean(values):
        if values[0] > 1.5:
            raise gj.ConvergenceError("as if it had failed")
        estimate, error = values[1:].mean() + 0.02, 0.05
        bounds = {"conf_low": estimate - 1.96 * error, "conf_high": estimate + 1.96 * error}
        return pd.DataFrame({"estimate": estimate, "std_error": error} | bounds, ["mean"])

    def simulate_trial(seed):
        return np.random.default_rng(seed).normal(size=101)

    row = gj.simulate.study(
        simulate_trial, {"shifted": estimate_mean}, {"mean": 0}, trials=2000
    ).iloc[0]
    for name, value in {"bias": 0.02, "empirical_se": 0.1, "coverage": 0.6634}.items():
        assert row[name] == pytest.approx(value, abs=3 * row[f"{name}_mc"])
    assert row.bias_mc == pytest.approx(0.1 / (2000 - row.failures) ** 0.5, rel=0.05)
    assert row.estimated_se == pytest.approx(0.05) and 100 < row.failures < 170


def test_study_of_fits():
    def simulate_trial(seed):
        return gj.simulate.parzen_trial(30, (20, 40), seed)

    truth = {("mean", "arm"): 0.18, ("ICC", "arm = 0"): 0.12}
    table = gj.simulate.study(simulate_trial, {"plain": fit_complete_cases}, truth, trials=3)
    assert table.index.names == ["estimator", "part", "term"] and len(table.dropna()) == 2
    with pytest.raises(gj.DataError, match="no estimator gives"):
        gj.simulate.study(
            simulate_trial, {"plain": fit_complete_cases}, {("mean", "arms"): 0}, trials=2
        )


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
@pytest.mark.parametrize(("person", "decay"), [(None, False), (0.4, False), (0.5, True)])
def test_a_multilevel_trial_has_the_moments_that_it_was_given(family, person, decay):
    truth = {"icc": 0.2, "cac": 0.5, "within_person": person, "decay": decay, "family": family}
    data = gj.simulate.multilevel_trial(
        ["011"], clusters=60_000, sizes=2, trend=0.1, link="identity", explained=0.4, **truth
    )
    y = data.y.to_numpy().reshape(-1, 3, 2)
    assert y.mean((0, 2)) == pytest.approx([0.3, 0.45, 0.5], abs=0.012)
    correlations, steps = np.corrcoef(y.reshape(-1, 6).T)[0], np.array([0, 1, 2 if decay else 1])
    assert correlations[1::2] == pytest.approx(0.2 * 0.5**steps, abs=0.014)
    within_person = 0.2 * 0.5**steps if person is None else person**steps
    assert correlations[2::2] == pytest.approx(within_person[1:], abs=0.014)
    assert data[data.cluster == 0].person.nunique() == (6 if person is None else 2)


def test_a_multilevel_trial_keeps_its_schedule_and_loses_outcomes_by_x():
    data = gj.simulate.multilevel_trial(
        ["0.1", "001"], clusters=600, family="gaussian", explained=0.5, missing=(0.2, 0.3)
    )
    cells = data.groupby(["sequence", "period"]).treated.mean()
    assert cells.to_dict() == {(0, 0): 0, (0, 2): 1, (1, 0): 0, (1, 1): 0, (1, 2): 1}
    assert data.groupby("sequence").cluster.nunique().tolist() == [300, 300]
    assert np.polyfit(data.x, data.y_full, 1)[0] == pytest.approx((0.5 * 0.95) ** 0.5, abs=0.02)
    fit = gj.gee(
        "is_missing ~ 0 + C(treated) / x", data.assign(is_missing=data.y.isna()), cluster="cluster"
    )
    assert fit.params.to_numpy() == pytest.approx([-1.386, -0.847, 0.5, 1], abs=0.08)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"schedule": ["01", "001"]}, "all of one length"),
        ({"icc": 0.5, "cac": 0.1, "within_person": 0.9}, "not positive definite"),
        ({"means": (0.02, 0.9), "within_person": 0.6}, "cannot be given these correlations"),
        ({"link": "identity", "trend": 0.7}, "takes a mean to"),
    ],
)
def test_a_multilevel_trial_with_infeasible_options_is_rejected(options, message):
    with pytest.raises(gj.DataError, match=message):
        gj.simulate.multilevel_trial(**options)
