"""Chances of assignment that differ between strata."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same

import gee2jax as gj

CALL = {"cluster": "cluster", "treatment": "arm", "family": "gaussian", "cov": "robust"}
MEAN = "y ~ arm + C(site)"


def simulate_trial(allocation=((12, 4), (4, 12), (6, 6)), size=6, seed=0):
    """`allocation` has each site's number of clusters in each arm. Sites differ a great deal."""
    random, counts = np.random.default_rng(seed), np.array(allocation)
    site, arm = (a.ravel().repeat(counts.ravel()).repeat(size) for a in np.indices(counts.shape))
    cluster = np.arange(len(arm)) // size
    y = 0.5 * arm + 3 * site + random.normal(0, 0.3, cluster[-1] + 1)[cluster]
    data = pd.DataFrame(
        {"cluster": cluster, "site": site, "arm": arm, "x": random.normal(size=len(y))}
    )
    probability_columns = {f"p{k}": share[site] for k, share in enumerate(counts.T / counts.sum(1))}
    return data.assign(y=y + data.x + random.normal(size=len(y)), **probability_columns)


@pytest.mark.slow
def test_an_outcome_matrix_gains_the_means_columns():
    data = simulate_trial()
    expected = gj.gee2("y ~ arm + site", data, outcome="~ arm + site + x", **CALL)
    problem = gj.Problem.from_arrays(
        data.y,
        lambda arm: np.column_stack([np.ones(len(arm)), arm, data.site]),
        cluster=data.cluster,
        treatment=data.arm,
        family="gaussian",
        outcome=np.column_stack([np.ones(len(data)), data.x]),
    )
    np.testing.assert_allclose(gj.solve(problem).params, expected.params, atol=1e-6)


@pytest.mark.parametrize(
    ("allocation", "p_treat"),
    [(((12, 4), (4, 12)), "p1"), (((9, 3, 3), (3, 4, 8)), {0: "p0", 1: "p1", 2: "p2"})],
    ids=["two arms", "three"],
)
def test_chances_in_columns_leave_an_adjusted_effect_as_it_is(allocation, p_treat):
    data, call = simulate_trial(allocation), CALL | {"outcome": "~ C(arm) + x"}
    estimated = gj.gee2("y ~ C(arm) + site", data, **call)
    stated_fit = gj.gee2("y ~ C(arm) + site", data, p_treat=p_treat, **call)
    np.testing.assert_allclose(stated_fit.params.iloc[1], estimated.params.iloc[1], atol=1e-6)
    assert abs(stated_fit.params.iloc[1] - 0.5) < 3 * estimated.tidy().std_error[1] < 0.8
    assert "known for each cluster" in str(gj.tables.methods(stated_fit))


@pytest.mark.slow
def test_an_effect_that_differs_by_site_joins_the_outcome_model():
    data = simulate_trial(((140, 60), (40, 160))).eval("y = y + 2 * arm * site")
    fit = gj.gee("y ~ arm * site", data, outcome="~ arm + site + x", **CALL)
    effects = fit.effects(by="site").query("effect == 'difference'")
    assert (abs(effects.estimate - [0.5, 2.5]) < 3 * effects.std_error).all()
    assert effects.std_error.max() < 0.12


@pytest.mark.slow
@pytest.mark.parametrize("outcome", [None, "~ arm + C(site)"])
def test_chances_that_the_mean_does_not_allow_for(outcome):
    data = simulate_trial().assign(size=lambda d: np.sin(d.cluster))
    with pytest.raises(gj.DataError, match="no term that tells those clusters apart"):
        gj.gee("y ~ arm", data, outcome=outcome, p_treat="p1", **CALL)
    with pytest.warns(gj.Gee2Warning, match="may not fully allow"):
        fit = gj.gee("y ~ arm + size", data, outcome=outcome, p_treat="p1", **CALL)
    with pytest.raises(gj.DataError, match="Give the strata="):
        fit.randomization_test()


def test_a_constant_column_is_that_number():
    data, call = (
        simulate_trial().assign(p=0.4),
        CALL | {"outcome": "~ arm + x + C(site)", "reference": 1},
    )
    assert_same(gj.gee2(MEAN, data, p_treat="p", **call), gj.gee2(MEAN, data, p_treat=0.4, **call))


def test_an_outcome_model_that_has_the_strata_keeps_one_chance():
    problem = gj.prepare(MEAN, simulate_trial(), outcome="~ arm + C(site)", **CALL)
    assert [name[2] for name in problem.stack_names if name[1] == "shares"] == ["arm[1]"]


def test_the_chance_of_the_wrong_arm_is_refused():
    with pytest.raises(gj.DataError, match="very unlikely to be allocated"):
        gj.gee2(MEAN, simulate_trial(), outcome="~ arm + C(site)", p_treat="p0", **CALL)


@pytest.mark.parametrize(
    ("data", "p_treat", "message"),
    [
        (simulate_trial(((8, 8), (0, 6))), "p1", "is not a probability"),
        (simulate_trial().assign(p=lambda d: 0.3 + 0.1 * (d.x > 0)), "p", "varies within"),
        (simulate_trial(), {0: "p1", 1: "p1"}, "do not add up to 1"),
        (simulate_trial(((4, 4, 4), (4, 4, 4))), "p1", "give a mapping"),
    ],
)
def test_refusals(data, p_treat, message):
    with pytest.raises(gj.DataError, match=message):
        gj.gee2(MEAN, data, outcome="~ arm + x", p_treat=p_treat, **CALL)
