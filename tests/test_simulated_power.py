"""`simulate_power`: its trials have the plan's moments, and its fits are those of `gee2`."""

import jax
import numpy as np
import pytest

import gee2jax as gj
from gee2jax.design.assumptions import choose_tested_effect
from gee2jax.design.plans import build_plan
from gee2jax.design.simulation import PlanSimulator, read_key_data
from gee2jax.design.trial_generator import TrialGenerator

pytestmark = pytest.mark.filterwarnings("ignore::gee2jax.Gee2Warning")

NORMAL = {"sizes": 10, "family": "gaussian", "means": (0, 0.6), "sd": 1, "icc": 0.1}
WEDGE = {"schedule": ["011", "001"], "cac": 0.6, "sizes": (4, 8), "icc": 0.1}


def complete_options(plan):
    return {"cv": 0.0, "p_treat": 0.5} | plan


def draw_trials(plan, clusters, count):
    options = complete_options(plan)
    generator = TrialGenerator.from_plan(build_plan(options).trial, options, clusters)
    with gj.float64():
        draw = jax.jit(jax.vmap(TrialGenerator.draw, (None, 0)))
        trials = draw(generator, jax.random.split(jax.random.key(0), count))
    return generator.rows, jax.device_get(trials)


def test_it_agrees_with_the_exact_formula():
    """With equal sizes and normal outcomes, the analysis is the t test of the clusters' means."""
    options = {"clusters": 12, "replicates": 6000, "analysis": {"cov": "kc"}}
    result = gj.design.simulate_power(**NORMAL, **options)
    assert abs(result.power - gj.design.power(clusters=12, **NORMAL)) < 3 * result.mc_error
    assert abs(result.coverage - 0.95) < 3 * result.coverage_mc_error and result.failed == 0

    margin = NORMAL | {"means": (0, 0), "margin": 0.5, "better": "lower"}
    curve = gj.design.simulate_power(
        **margin, **options | {"clusters": [12]}, seed=jax.random.key(1)
    )
    assert abs(curve.power[0] - gj.design.power(clusters=12, **margin)) < 3 * curve.mc_error[0]
    np.testing.assert_array_equal(curve.plot().axes[0].lines[0].get_xydata(), [[12, *curve.power]])


@pytest.mark.parametrize(
    "outcome",
    [
        {"means": (0.1, 0.3)},
        {"family": "poisson", "means": (1, 2), "sd": (1.5, 2**0.5)},
        {"family": "gamma", "means": (2, 3), "sd": (2, 1)},
    ],
)
def test_a_cohort_has_the_planned_moments(outcome):
    plan = outcome | {"schedule": ["00", "11"], "sizes": 2, "icc": 0.2, "cac": 0.5}
    plan |= {"within_person": 0.5, "explained": {"both": 0.3}, "missing": (0, 0.2)}
    rows, trials = draw_trials(plan, 8, 100_000)
    means = np.array(outcome["means"])
    for arm, sd in enumerate(outcome.get("sd", abs(means * (1 - means)) ** 0.5)):
        y = trials.y[:, rows.cell // 2 == arm].reshape(-1, 4)  # 2 periods of 2 people
        assert np.isnan(y).mean() == pytest.approx(0.2 * arm, abs=0.005)
        y = (y[~np.isnan(y).any(1)] - means[arm]) / sd
        assert abs(y.mean()) < 0.015
        np.testing.assert_allclose(y[:, 0] @ y / len(y), [1, 0.2, 0.5, 0.1], atol=0.03)


def test_sizes_have_the_planned_distribution():
    rows, trials = draw_trials(NORMAL | {"cv": 0.5, "p_treat": 0.25}, 40, 500)
    sizes = trials.is_row @ np.eye(40)[rows.cluster]
    assert (sizes.mean(), sizes.std()) == pytest.approx((10, 5), rel=0.02)
    assert len(np.unique(rows.cluster[rows.cell == 1])) == 10


ADJUSTED = {"means": (0.3, 0.5), "sizes": (1, 9), "icc": 0.1, "missing": (0.2, 0.4), "strata": 2}
ADJUSTED |= {"explained": {"both": 0.3}, "cluster_covariates": 2}
COUNTS = WEDGE | {"family": "poisson", "means": (1, 2), "exposure": (1, 2), "trend": 0.3}


@pytest.mark.parametrize(
    ("plan", "analysis"),
    [
        (ADJUSTED, {"estimand": "cluster"}),
        pytest.param(COUNTS, {}, marks=pytest.mark.slow),
    ],
)
def test_each_fit_is_that_of_gee2(plan, analysis):
    options = complete_options(plan)
    effect, planned = choose_tested_effect(options), build_plan(options).trial
    simulator = PlanSimulator(planned, options, 16, effect, analysis, read_key_data(0))
    results = simulator.estimate_effects(5)
    for actual, data in zip(results.T, simulator.draw_trials(np.arange(5)), strict=True):
        row = gj.gee2(data=data, **simulator.arguments).effects().set_index("effect").loc[effect]
        expected = np.log(row.estimate), row.std_error / row.estimate, row.df
        np.testing.assert_allclose(actual, expected, rtol=1e-5)


@pytest.mark.parametrize(
    "plan",
    [{"schedule": ["000", "111"]}, {"schedule": ["0.11", "00.1", "000."], "effect_curve": True}],
)
def test_a_schedule_describes_its_own_baseline_and_sequences(plan):
    options = complete_options(NORMAL | {"cac": 0.8} | plan)
    planned = build_plan(options).trial
    simulator = PlanSimulator(planned, options, 12, "difference", {}, read_key_data(0))
    scenarios = simulator._context.problem.population.scenarios
    assert [*map(len, scenarios)] == [1, 2 if "effect_curve" in plan else 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"analysis": {"family": "poisson"}}, "analysis"),
        ({"analysis": {"cov": "bootstrap"}}, "cov"),
        ({"analysis": "kc"}, "analysis: give a dict"),
        ({"strata": 4, "p_treat": 0.25}, "each of 4 strata needs a cluster"),
        ({"family": "poisson", "means": (3, 3.2), "sd": 0.5}, "no binomial count"),
        ({"schedule": ["00", "11"], "cac": 0.8, "effect_curve": True}, "starts untreated"),
        ({"replicates": 0}, "replicates"),
        ({"clusters": []}, "the list is empty"),
        ({"clusters": [12, 3]}, "clusters"),
        ({"explained": {"clusters": 0.5}, "cluster_covariates": 0}, "needs terms that explain"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(gj.DataError, match=message):
        gj.design.simulate_power(**NORMAL | {"clusters": 12} | options)
