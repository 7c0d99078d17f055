"""Stepwise selection and `cluster_mean`."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import assert_same

import gee2jax as gj

TERMS = ["arm", "x1", "x2", "x3", "arm:x1", "arm:x2", "arm:x3"]
CALL = {"cluster": "cluster", "family": "gaussian", "treatment": "arm"}


@pytest.fixture(scope="module")
def data():
    return gj.simulate.interference_trial(30, 30, seed=0)


def select_stepwise(data, outcome, family, backward):
    """The literal search, on statsmodels' AIC."""

    def compute_aic(terms):
        formula = " + ".join([f"{outcome} ~ 1", *terms])
        return sm.GLM.from_formula(formula, data, family=family).fit().aic

    def is_hierarchical(terms):
        return all(set(term.split(":")) <= terms for term in terms)

    required = {"arm"} if outcome == "y" else set()
    chosen, path = set(TERMS) if backward else set(required), []
    while True:
        moves = [t for t in TERMS if (t in chosen) == backward and is_hierarchical(chosen ^ {t})]
        moves = [term for term in moves if term not in required]
        best = min(moves, key=lambda term: compute_aic(chosen ^ {term}), default=None)
        if best is None or compute_aic(chosen ^ {best}) >= compute_aic(chosen):
            return path, chosen
        chosen ^= {best}
        path.append(best)


@pytest.mark.parametrize("direction", ["backward", "forward"])
def test_selection_equals_a_literal_search(data, direction):
    full = gj.Model("~ arm * (x1 + x2 + x3)", select=direction)
    fit = gj.gee("y ~ arm", data, missingness=full, outcome=full, **CALL)
    data = data.assign(seen=1 * data.y.notna())
    for model, outcome, family in (
        (fit.missingness, "seen", sm.families.Binomial()),
        (fit.outcome, "y", sm.families.Gaussian()),
    ):
        path, chosen = select_stepwise(data, outcome, family, direction == "backward")
        assert path and model.selection.term[1:].tolist() == path
        assert set(model.tidy().term) == chosen | {"Intercept"}
        assert model.formula in fit.summary()
    chosen = {"missingness": fit.missingness.formula, "outcome": fit.outcome.formula}
    assert_same(fit, gj.gee("y ~ arm", data, **chosen, **CALL))


@pytest.mark.parametrize("direction", ["backward", "forward"])
def test_selection_leaves_out_what_cannot_be_fitted(data, direction):
    clusters = data.groupby("arm").cluster.unique()
    few = data[data.cluster.isin([*clusters[0][:7], *clusters[1][:2]])]
    full = "~ arm * (x1 + cluster_mean(x1) + cluster_mean(x2))"
    with pytest.raises(gj.DataError, match="rank-deficient"):
        gj.gee("y ~ arm", few, outcome=full, **CALL)
    with pytest.warns(gj.Gee2Warning, match=r"select= left 'arm:cluster_mean\(x1\)'.* outcome"):
        fit = gj.gee("y ~ arm", few, outcome=gj.Model(full, select=direction), **CALL)
    terms = set(fit.outcome.tidy().term)
    assert terms >= {"arm:x1", "cluster_mean(x1)"} and not any("arm:cluster" in t for t in terms)


def test_selection_drops_a_term_that_leaves_no_pair_weights():
    """In each pair just one is seen, but for one pair whose `x` makes that all but impossible."""
    random = np.random.default_rng(0)
    x = np.repeat(random.normal(size=300), 2) * np.tile([1, -1], 300)
    first = random.random(300) < 1 / (1 + np.exp(-x[::2]))
    is_observed = np.column_stack([first, ~first]).ravel() | (np.arange(600) < 40)
    x[:2] = -2.5
    cluster, y = np.arange(600) // 2, np.where(is_observed, random.normal(size=600), np.nan)
    pairs = {"cluster": cluster, "arm": cluster % 2, "x": x, "y": y}
    with pytest.raises(gj.DataError, match="pair weights do not exist"):
        gj.gee2("y ~ arm", pairs, missingness="~ x", **CALL)
    with pytest.warns(gj.Gee2Warning, match="left 'x' out of the missingness model.*for pairs"):
        fit = gj.gee2("y ~ arm", pairs, missingness=gj.Model("~ x", select="forward"), **CALL)
    assert fit.missingness.selection.action.tolist() == ["start", "add", "drop"]


def test_cluster_mean_counts_rows_whose_outcome_is_missing(data):
    data = data.assign(mean1=data.groupby("cluster").x1.transform("mean"))
    by_hand = gj.gee2("y ~ arm + mean1", data, icc="~ mean1", **CALL)
    helper_fit = gj.gee2("y ~ arm + cluster_mean(x1)", data, icc="~ cluster_mean(x1)", **CALL)
    assert_same(helper_fit, by_hand)
    np.testing.assert_allclose(helper_fit.predict(data), by_hand.predict())
    assert "cluster_mean(x1)" in helper_fit.params["icc"]
