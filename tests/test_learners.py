"""Nuisance models that are learned, and cross-fitted by cluster."""

import pickle
import re
from pathlib import Path
from typing import ClassVar

import equinox as eqx
import jax
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeRegressor

import gee2jax as gj

INPUTS = "~ arm + a + b"


@pytest.fixture(scope="module")
def data():
    rng, cluster = np.random.default_rng(3), np.repeat(np.arange(30), 40)
    arm, (a, b) = cluster % 2, rng.normal(size=(2, len(cluster)))
    curvature = np.minimum(a**2, 4) - 1
    full = 0.5 * arm + (0.5 + arm) * curvature + 0.3 * rng.normal(size=30)[cluster]
    full += 0.5 * rng.normal(size=len(a))
    observed = rng.random(len(a)) < 1 / (1 + np.exp(0.7 * curvature - 1))
    columns = {"cluster": cluster, "arm": arm, "a": a, "b": b, "full": full, "site": cluster // 10}
    return pd.DataFrame(columns | {"y": np.where(observed, full, np.nan), "w": 1 + (b > 0)})


def fit_trial(data, formula="y ~ arm", function=gj.gee2, **options):
    defaults = {"cluster": "cluster", "treatment": "arm", "family": "gaussian"}
    return function(formula, data, **defaults | options)


def make_models(learner, **options):
    return dict.fromkeys(["missingness", "outcome"], gj.Model(INPUTS, learner=learner, **options))


def make_tree():
    return DecisionTreeRegressor(min_samples_leaf=60)


def join_warnings(result):
    return " ".join(result.diagnostics.notes)


class FixedLearner:
    """A learner that knows its function beforehand, and records its inputs."""

    calls: ClassVar[list] = []

    def __init__(self, function):
        self.function = function

    def fit(self, x, y, sample_weight=None):
        self.calls.append((x, y, sample_weight))

    def predict(self, x):
        return self.function(*x.T)


@pytest.mark.slow
def test_a_known_function_equals_its_formula(data):
    learned = fit_trial(
        data,
        missingness=gj.Model("~ a", learner=FixedLearner(lambda a: 1 / (1 + np.exp(np.cos(a))))),
        outcome=gj.Model(INPUTS, learner=FixedLearner(lambda arm, a, b: (1 + arm) * a**2)),
    )
    explicit = fit_trial(
        data, missingness="~ arm + I(np.cos(a))", outcome="~ arm + I((1 + arm) * a**2)"
    )
    for table in (lambda f: f.tidy(), lambda f: f.sensitivity([0, 1]).tidy()):
        assert_allclose(
            *(table(item).select_dtypes("number") for item in (learned, explicit)), 1e-6
        )
    tests = (
        learned.outcome.wald_test(["arm", "learned prediction"]),
        explicit.outcome.wald_test(list(explicit.outcome.params["mean"].index[1:])),
    )
    assert_allclose(*(item.statistic for item in tests), 1e-6)


@pytest.mark.slow
def test_the_same_in_a_stepped_wedge_with_levels_and_an_offset(data):
    wedge = data.assign(period=np.tile(np.arange(4), 300), time=1 + data.b**2)
    wedge["arm"] = 1 * (wedge.period > wedge.cluster % 3)
    wedge["y"] = np.random.default_rng(0).poisson(wedge.time * np.exp(abs(wedge.a) * wedge.arm / 2))
    fixed_learner = FixedLearner(lambda arm, period, a: np.exp(arm * abs(a)))
    options = {"family": "poisson", "offset": "log(time)", "icc": "~ same(period)"}
    learned, explicit = (
        fit_trial(wedge, "y ~ period + arm", period="period", outcome=model, **options).tidy()
        for model in (
            gj.Model("~ arm + period + a", learner=fixed_learner),
            "~ arm + period + I(arm * abs(a))",
        )
    )
    assert_allclose(learned.select_dtypes("number"), explicit.select_dtypes("number"), 1e-6)
    _, rates, exposures = FixedLearner.calls[-1]
    counts = rates * exposures * wedge.time.mean()
    assert_allclose(counts, counts.round(), atol=1e-9)


@pytest.mark.slow
def test_folds_hold_whole_clusters_within_arms_and_losses_are_out_of_fold(data):
    class Leaky(FixedLearner):
        def fit(self, x, y):
            self.calls.append(set(x[:, 1]))
            self.clusters, self.mean = set(x[:, 1]), y.mean()

        def predict(self, x):
            return np.where(np.isin(x[:, 1], list(self.clusters)), 50.0, self.mean)

    FixedLearner.calls.clear()
    result = fit_trial(data, outcome=gj.Model("~ arm + cluster + a", learner=Leaky(None)))
    folds = [set(range(30)) - item for item in FixedLearner.calls]
    assert sorted(c for fold in folds for c in fold) == list(range(30))
    assert [(len(fold), sum(c % 2 for c in fold)) for fold in folds] == [(6, 3)] * 5
    observed, losses = data.dropna(), []
    for fold in folds:
        x, in_fold = observed[["arm", "cluster", "a"]], observed.cluster.isin(fold)
        linear = LinearRegression().fit(x[~in_fold], observed.y[~in_fold]).predict(x[in_fold])
        losses.append(
            np.column_stack(
                [observed.y[in_fold] - observed.y[~in_fold].mean(), observed.y[in_fold] - linear]
            )
        )
    expected = (np.vstack(losses) ** 2).mean(0)
    assert_allclose(result.learners[["loss", "linear_loss"]].iloc[0], expected, 1e-4)


def test_a_learner_without_information_leaves_the_variance_alone(data):
    """Each fold's mean must not come back through the other folds' predictions."""
    learned = fit_trial(data, "full ~ arm", outcome=gj.Model("~ arm", learner=LinearRegression()))
    assert_allclose(learned.vcov(), fit_trial(data, "full ~ arm", outcome="~ arm").vcov(), 1e-6)
    assert "predicts nothing" in join_warnings(learned) and "Only the" not in join_warnings(learned)


@pytest.mark.slow
def test_the_network_removes_the_bias_of_linear_models(data):
    learned, linear = (
        fit_trial(data, **make_models(gj.Network())),
        fit_trial(data, **make_models(None)),
    )
    full, effect = fit_trial(data, "full ~ arm").params["mean", "arm"], ("mean", "arm")
    assert abs(learned.params[effect] - full) < 0.05 < 0.2 < abs(linear.params[effect] - full)
    assert (learned.learners.loss < learned.learners.linear_loss).all()
    assert "learner" not in join_warnings(learned) and "learned by Network in 5 folds" in str(
        learned.summary()
    )
    assert_allclose(
        pickle.loads(pickle.dumps(learned)).effects().estimate, learned.effects().estimate
    )

    shuffled = fit_trial(data.sample(frac=1, random_state=0), **make_models(gj.Network()))
    assert_allclose(shuffled.params, learned.params, 1e-9)
    assert (
        abs(fit_trial(data, **make_models(gj.Network(), seed=1)).params - learned.params).max()
        > 1e-6
    )
    scaled = fit_trial(
        data.assign(y=1e9 + 1e4 * data.y, a=data.a / 1e6), **make_models(gj.Network())
    )
    assert_allclose(scaled.params[effect] / 1e4, learned.params[effect], 1e-3)


def test_a_users_module_and_optimizer_are_used_as_they_are_now(data):
    rate = [0.02]
    optimizer = optax.stateless(lambda g, _: optax.tree.scale(-rate[0], g))

    def module(inputs, key):
        return eqx.nn.MLP(inputs, "scalar", 8, 1, key=key)

    network = gj.Network(steps=320, module=module, optimizer=optimizer)
    trained = fit_trial(data, outcome=gj.Model(INPUTS, learner=network)).learners
    assert trained.loss[0] < 0.9 * trained.linear_loss[0]
    rate[0] = 1e6
    with pytest.raises(gj.DataError, match="training diverged"):
        fit_trial(data, outcome=gj.Model(INPUTS, learner=network))
    wide = gj.Network(module=lambda inputs, key: eqx.nn.Linear(inputs, 2, key=key))
    with pytest.raises(gj.DataError, match="one number"):
        fit_trial(data, outcome=gj.Model(INPUTS, learner=wide))


def test_the_callers_estimator_is_untouched_and_seeded(data):
    forest = make_pipeline(ExtraTreesRegressor(3, min_samples_leaf=20))
    before, original = pickle.dumps(forest), data.copy()
    first, repeated = (fit_trial(data, **make_models(forest)).params for _ in range(2))
    assert pickle.dumps(forest) == before and first.equals(repeated) and data.equals(original)


def test_a_classifier_gives_probabilities(data):
    result = fit_trial(
        data, missingness=gj.Model(INPUTS, learner=LogisticRegression(C=1e4, tol=1e-8))
    )
    assert_allclose(result.learners.loss, result.learners.linear_loss, 1e-4)
    assert "Only the missingness model is learned" in join_warnings(result)


def test_weights_reach_the_learner_or_a_note_says_that_they_do_not(data):
    fixed_learner = gj.Model(INPUTS, learner=FixedLearner(lambda arm, a, b: a**2))
    fit_trial(data, outcome=fixed_learner, sampling_weights="w")
    x, _, weights = FixedLearner.calls[-1]
    assert_allclose(weights / weights.min(), 1 + (x[:, 2] > 0))
    neighbours = gj.Model(INPUTS, learner=KNeighborsRegressor())
    assert "takes no sample_weight" in join_warnings(
        fit_trial(data, outcome=neighbours, sampling_weights="w")
    )


def test_strata_that_the_learner_names_stay_in_the_model(data):
    model = gj.Model(INPUTS + " + C(site)", learner=make_tree())
    result = fit_trial(data, "full ~ arm + C(site)", outcome=model)
    assert len(result.outcome.params["mean"]) == 5 and "does not" not in join_warnings(result)


def test_warnings(data):
    noisy = gj.Model(INPUTS, learner=FixedLearner(lambda arm, a, b: b))
    assert "worse than a linear model" in join_warnings(fit_trial(data, outcome=noisy))
    assert "Too few folds" in join_warnings(fit_trial(data, **make_models(make_tree(), folds=2)))
    assert "Too few clusters for" in join_warnings(
        fit_trial(data, **make_models(make_tree(), folds=16))
    )


@pytest.mark.slow
def test_refits_say_that_they_reuse_predictions_or_are_refused(data):
    options = make_models(make_tree())
    result = fit_trial(data, **options)
    for refit in (lambda: result.with_cov("jackknife"), lambda: result.sensitivity([0, 1])):
        with pytest.warns(gj.Gee2Warning, match="reuse the predictions"):
            refit()
    with pytest.raises(gj.DataError, match="learner= was trained under"):
        result.randomization_test()
    with pytest.warns(gj.Gee2Warning, match="reuse the predictions"):
        problem = fit_trial(data, function=gj.prepare, **options)
    with pytest.raises(gj.DataError, match="would not follow"):
        problem.with_outcome(data.full)

    perturbed_fit = fit_trial(data.assign(y=data.y + data.b**2), **options)
    table = data.assign(z=data.y + data.b**2)
    defaults = {"cluster": "cluster", "treatment": "arm", "family": "gaussian"}
    many = gj.gee2_many(["y", "z"], "~ arm", table, **defaults, **options)
    assert_allclose(many.tidy().estimate, [*result.params, *perturbed_fit.params], 1e-9)
    assert_allclose(
        gj.pool([result, perturbed_fit]).tidy().estimate, (result.params + perturbed_fit.params) / 2
    )
    with pytest.raises(gj.DataError, match="differ in their learned"):
        gj.pool([result, fit_trial(data, **make_models(None))])


@pytest.mark.parametrize(
    ("learner", "options", "message"),
    [
        (LogisticRegression(), {}, "is a classifier, and the outcome is not binary"),
        (RidgeClassifier(), {"formula": "I(full > 0) ~ arm"}, "no predict_proba"),
        (FixedLearner(lambda arm, a, b: np.where(a > 2, np.nan, a)), {}, "not a finite number in"),
        (FixedLearner(lambda arm, a, b: a[:3]), {}, "did not give a prediction for each"),
        (LinearRegression(tol=-1), {}, "could not be fitted"),
        (
            LinearRegression(),
            {"family": "ordinal", "function": gj.gee},
            "each category's probability",
        ),
        (LinearRegression(), {"family": "binomial", "trials": "w"}, "trials= with learner="),
        (LinearRegression(), {"link": "inverse", "offset": "b"}, "not under the inverse link"),
        (
            LinearRegression(),
            {"formula": "I(full > 0) ~ arm", "family": "binomial", "offset": "b"},
            "cannot take offset=",
        ),
    ],
)
def test_invalid_learners_are_rejected(data, learner, options, message):
    with pytest.raises(gj.DataError, match=message):
        fit_trial(data, outcome=gj.Model(INPUTS, learner=learner), **options)


def test_options_are_checked(data):
    network = gj.Network()
    for options, message in [
        ({"learner": LinearRegression}, "give learner="),
        ({"learner": network, "select": "backward"}, "learner= with select="),
        ({"learner": network, "folds": 1}, "at least 2"),
        ({"folds": 10}, "are for a learner"),
        ({"learner": network, "folds": 31}, "more than the 30 clusters"),
    ]:
        with pytest.raises(gj.DataError, match=message):
            fit_trial(data, outcome=gj.Model(INPUTS, **options))
    with pytest.raises(gj.DataError, match="needs covariates"):
        fit_trial(data, missingness=gj.Model("~ 1", learner=network))
    with pytest.raises(gj.DataError, match="nothing to learn"):
        fit_trial(data.assign(y=data.full.where(data.index > 0)), **make_models(network))


def test_scikit_learn_is_never_imported():
    for path in Path(gj.__file__).parent.rglob("*.py"):
        assert not re.search(r"(import|from) sklearn", path.read_text("utf-8")), path


@pytest.mark.slow
def test_predictions_beyond_a_bounded_support_do_not_spoil_the_outcome_model():
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(40), 100)
    arm, a = cluster % 2, rng.normal(size=4000)
    full = rng.binomial(10, 1 / (1 + np.exp(-0.5 * arm - 1.5 * a))) * 1.0
    observed = rng.random(4000) < 1 / (1 + np.exp(-0.5 - 1.2 * a * (2 * arm - 1)))
    data = {"cluster": cluster, "arm": arm, "a": a, "y": np.where(observed, full, np.nan)}

    class Line:
        def fit(self, x, y):
            self.slopes = np.linalg.lstsq(np.insert(x, 0, 1, 1), y)[0]

        def predict(self, x):
            return np.insert(x, 0, 1, 1) @ self.slopes

    result = gj.gee(
        "y ~ arm",
        gj.Trial(data, cluster="cluster", treatment="arm"),
        family=gj.Family(lambda mean: mean * (10 - mean), (0, 10)),
        link=gj.Link(lambda eta: 10 * jax.nn.sigmoid(eta)),
        outcome=gj.Model("~ arm + a", learner=Line()),
        working="independence",
    )
    expected = full[arm == 1].mean() - full[arm == 0].mean()
    assert result.effects().estimate[2] == pytest.approx(expected, abs=0.3)
