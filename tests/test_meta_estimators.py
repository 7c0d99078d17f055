"""The estimators and splitters inside a learner receive the weights, the clusters and the seed."""

from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import (
    AdaBoostRegressor,
    StackingClassifier,
    StackingRegressor,
    VotingRegressor,
)
from sklearn.feature_selection import RFECV
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    GroupShuffleSplit,
    KFold,
    LeaveOneGroupOut,
)
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor, ExtraTreeRegressor

import gee2jax as gj
from gee2jax.estimation.learners import fit_copy

RANDOM = np.random.default_rng(0)
CLUSTERS = np.repeat(np.arange(12), 10)
X = np.column_stack([CLUSTERS % 2, RANDOM.normal(size=(120, 2))])
Y = X[:, 1] + X[:, 2] ** 2 + RANDOM.normal(size=120)
WEIGHTS = np.exp(X[:, 2])
DATA = pd.DataFrame(X, columns=["arm", "a", "b"]).assign(cluster=CLUSTERS, y=Y, weight=WEIGHTS)


def make_scaled():
    return make_pipeline(StandardScaler(), LinearRegression())


def make_search(estimator, **options):
    return GridSearchCV(estimator, {}, **{"cv": 3} | options)


def predict(learner, weights=WEIGHTS, seed=0):
    return fit_copy(learner, X, Y, weights, CLUSTERS, seed)[0].predict(X)


LEAST_SQUARES = {
    "pipeline": make_scaled(),
    "nested pipeline": make_pipeline(StandardScaler(), make_scaled()),
    "search": make_search(LinearRegression(), scoring="neg_mean_squared_error"),
    "search of a pipeline": make_search(make_scaled(), cv=GroupKFold(3)),
    "pipeline of a search": make_pipeline(
        StandardScaler(), make_search(LinearRegression(), cv=LeaveOneGroupOut())
    ),
    "grid of steps": GridSearchCV(Pipeline([("last", Ridge())]), {"last": [make_scaled()]}),
    "vote": VotingRegressor([("scaled", make_scaled()), ("plain", LinearRegression())]),
    "transformed target": TransformedTargetRegressor(make_scaled(), transformer=StandardScaler()),
}


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("name", LEAST_SQUARES)
def test_wrapped_least_squares_is_weighted(name, routing):
    design, roots = np.column_stack([np.ones(120), X]), np.sqrt(WEIGHTS)
    expected = design @ np.linalg.lstsq(design * roots[:, None], Y * roots)[0]
    with sklearn.config_context(enable_metadata_routing=routing):
        np.testing.assert_allclose(predict(LEAST_SQUARES[name]), expected, atol=1e-8)


@pytest.mark.parametrize("routing", [False, True])
def test_ensembles_equal_their_direct_weighted_fits(routing):
    splits = list(GroupKFold(3).split(X, Y, CLUSTERS))
    tree = ("tree", DecisionTreeRegressor(max_depth=2, random_state=0))
    pairs = [
        (
            StackingRegressor([tree, ("linear", make_scaled())], cv=GroupKFold(3)),
            StackingRegressor([tree, ("linear", LinearRegression())], cv=splits),
        ),
        (LassoCV(cv=GroupKFold(3)), LassoCV(cv=splits)),
        (AdaBoostRegressor(n_estimators=3), AdaBoostRegressor(n_estimators=3, random_state=0)),
    ]
    for learner, direct in pairs:
        expected = direct.fit(X, Y, sample_weight=WEIGHTS).predict(X)
        with sklearn.config_context(enable_metadata_routing=routing):
            np.testing.assert_allclose(predict(learner), expected, atol=1e-8)


def test_a_transformer_receives_weights_only_on_request():
    with sklearn.config_context(enable_metadata_routing=True):
        requesting = StandardScaler().set_fit_request(sample_weight=True)
    for scaler, weights in (requesting, WEIGHTS), (StandardScaler(), None):
        fitted = fit_copy(make_pipeline(scaler, Ridge()), X, Y, WEIGHTS, CLUSTERS, 0)[0]
        np.testing.assert_allclose(fitted[0].mean_, np.average(X, 0, weights))


@pytest.mark.parametrize(
    "learner",
    [make_search(KNeighborsRegressor()), RFECV(LinearRegression(), cv=GroupKFold(3))],
)
def test_a_learner_that_cannot_take_weights_is_fitted_without_them(learner):
    fitted, has_weights = fit_copy(learner, X, Y, WEIGHTS, CLUSTERS, 0)
    assert not has_weights
    np.testing.assert_allclose(fitted.predict(X), predict(learner, None))


@pytest.mark.parametrize("splitter", [KFold(3, shuffle=True), GroupShuffleSplit(3)])
def test_the_seed_reaches_splitters_and_candidates(splitter):
    search = GridSearchCV(Pipeline([("last", Ridge())]), {"last": [ExtraTreeRegressor()]})
    search.set_params(cv=splitter)
    first, repeated, different = (
        fit_copy(search, X, Y, None, CLUSTERS, seed)[0].best_score_ for seed in (1, 1, 2)
    )
    assert first == repeated != different
    assert splitter.random_state is None and search.param_grid["last"][0].random_state is None


class RecordingSplitter(GroupKFold):
    calls: ClassVar[list] = []

    def split(self, X, y=None, groups=None):
        self.calls.append((X, groups))
        return super().split(X, y, groups)


def fit_augmented(learner, outcome="y", data=DATA, **options):
    model = gj.Model("~ arm + a + b", learner=learner)
    trial = gj.Trial(data, cluster="cluster", treatment="arm")
    return gj.gee(f"{outcome} ~ arm", trial, outcome=model, **options)


@pytest.mark.filterwarnings("ignore:.*worse than a linear")
def test_a_fit_passes_its_clusters_and_weights():
    options = {"family": "gaussian", "sampling_weights": "weight"}
    shuffled = DATA.sample(frac=1, random_state=0)
    search = make_search(make_scaled(), cv=RecordingSplitter(3))
    actual = fit_augmented(search, data=shuffled, **options).params
    np.testing.assert_allclose(actual, fit_augmented(LinearRegression(), **options).params)
    assert len(RecordingSplitter.calls) == 5
    for x, groups in RecordingSplitter.calls:
        np.testing.assert_array_equal(groups, DATA.set_index("a").cluster[x[:, 1]])


@pytest.mark.filterwarnings("ignore:.*worse than a linear")
def test_a_stack_that_gains_its_methods_in_fit_is_accepted():
    data, members = DATA.assign(event=1 * (Y > 1)), [("linear", LogisticRegression())]
    actual, expected = (
        fit_augmented(StackingClassifier(members, final, cv=2), "event", data).params
        for final in (None, LogisticRegression())
    )
    np.testing.assert_allclose(actual, expected)


def test_a_group_splitter_inside_another_cross_validation_is_refused():
    stack = StackingRegressor([("search", make_search(Ridge(), cv=GroupKFold(2)))])
    with pytest.raises(gj.DataError, match="GroupKFold inside another cross-validation"):
        fit_augmented(stack, family="gaussian")
