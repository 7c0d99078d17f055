"""A learner's training data, the linear baseline, and learners with scikit-learn's interface.

scikit-learn itself is never imported. `fit_copy` passes the seed, the weights and the clusters to
the estimators and splitters inside a learner, whatever the global setting for metadata routing.
"""

import copy
import functools
import inspect
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from gee2jax.backend.runtime import EitherArray
from gee2jax.errors import DataError, format_count, summarize_error
from gee2jax.preparation.config import is_estimator

Predictor: TypeAlias = Callable[[np.ndarray, int], np.ndarray]
"""From inputs and a fold, the linear predictors of the learner trained without that fold."""

LOSSES = {"identity": "squared error", "logit": "binomial deviance", "log": "Poisson deviance"}
"""A learner works on one of these links. Each loss is least at the true mean, under any family."""

_RIDGE = 0.1
"""A small penalty, since some folds' rows may separate the outcomes, or lack a level."""
_MAX_NEWTON_STEPS = 50


MIN_MEAN_FRACTION = 0.02
"""Predicted means are at least this fraction of the average, since trees can predict 0."""


@dataclass(frozen=True, eq=False)
class LearningTask:
    """A learner's training data: the rows whose target is observed."""

    role: str
    link: str
    x: np.ndarray
    """(rows, inputs): the formula's columns, without its intercept."""
    y: np.ndarray
    offset: np.ndarray | None
    weights: np.ndarray
    """Their mean is 1."""
    cluster: np.ndarray
    arm: np.ndarray
    fold: np.ndarray
    fold_count: int
    seed: int

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        varies = np.ptp(self.x, axis=0) > 0
        return self.x.mean(0), np.where(varies, self.x.std(0), np.inf)

    @property
    def outcome_scale(self) -> float:
        """The outcomes' standard deviation under the identity link, and else their mean."""
        if self.link != "identity":
            return float(self.y.mean())
        return float((self.y - (0.0 if self.offset is None else self.offset)).std()) or 1.0

    @cached_property
    def predictor_scale(self) -> float:
        """The unit of the linear predictor, which only the identity link gives one."""
        return self.outcome_scale if self.link == "identity" else 1.0

    def standardize(self, x: np.ndarray) -> np.ndarray:
        centre, sd = self._moments
        return (x - centre) / sd

    def compute_loss(self, eta: np.ndarray) -> float:
        """The weighted mean loss, at linear predictors `eta` that exclude the offset."""
        y, eta = self.y, eta if self.offset is None else eta + self.offset
        if self.link == "identity":
            return float(np.average((y - eta) ** 2, weights=self.weights))
        parts = (y, 1 - y) if self.link == "logit" else (y,)
        saturated = sum(part * np.log(np.where(part > 0, part, 1.0)) for part in parts)
        deviance = 2 * (
            compute_cumulant(self.link, eta) - y * eta + saturated - y * (self.link == "log")
        )
        return float(np.average(deviance, weights=self.weights))

    def fit_linear_model(self, rows: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """A generalized linear model of some rows, as a function from inputs to predictors."""
        x = np.column_stack([np.ones(len(self.y)), self.standardize(self.x)])[rows]
        offset = np.zeros(len(x)) if self.offset is None else self.offset[rows]
        beta = _fit_ridge_glm(self.link, x, self.y[rows], offset, self.weights[rows])
        return lambda x: beta[0] + self.standardize(x) @ beta[1:]

    @cached_property
    def _linear_models(self) -> list[Callable[[np.ndarray], np.ndarray]]:
        return [self.fit_linear_model(self.fold != fold) for fold in range(self.fold_count)]

    def predict_linear(self, x: np.ndarray, fold: int) -> np.ndarray:
        """The `Predictor` of such a model."""
        return self._linear_models[fold](x)


def compute_mean(link: str, eta: np.ndarray) -> np.ndarray:
    if link == "identity":
        return eta
    return np.exp(eta.clip(max=700)) if link == "log" else 1 / (1 + np.exp(-eta.clip(-700)))


def compute_cumulant(link: str, eta: EitherArray, xp: ModuleType = np) -> EitherArray:
    """b(η), whose slope is the mean. Each loss is 2(b(η) − yη), up to a function of y."""
    if link == "identity":
        return eta**2 / 2
    return xp.exp(eta) if link == "log" else xp.logaddexp(eta, 0.0)


def assign_folds(groups: np.ndarray, fold_count: int, rng: np.random.Generator) -> np.ndarray:
    """A random fold for each unit, stratified by `groups`."""
    order = np.lexsort([rng.random(len(groups)), groups])
    return np.argsort(order) % fold_count


def _fit_ridge_glm(
    link: str, x: np.ndarray, y: np.ndarray, offset: np.ndarray, w: np.ndarray
) -> np.ndarray:
    """Penalized coefficients, by Newton's method. The first column is the intercept."""
    beta, outcome_mean = np.zeros(x.shape[1]), np.average(y, weights=w)
    if link != "identity":
        beta[0] = (
            np.log(outcome_mean / (1 - outcome_mean) if link == "logit" else outcome_mean)
            - offset.mean()
        )
    penalty = np.append(
        0.0, np.full(len(beta) - 1, _RIDGE * (outcome_mean if link == "log" else 1.0))
    )
    for _ in range(_MAX_NEWTON_STEPS):
        mean = compute_mean(link, x @ beta + offset)
        slope = 1.0 if link == "identity" else mean if link == "log" else mean * (1 - mean)
        information = (x.T * (w * slope)) @ x + np.diag(penalty)
        step = np.linalg.solve(information, x.T @ (w * (y - mean)) - penalty * beta)
        if link == "identity":
            return beta + step
        step_size = np.abs(x @ step).max()
        beta = beta + step / max(1.0, step_size / 3)
        if step_size < 1e-4:
            break
    return beta


def train_estimator(learner: Any, task: LearningTask) -> tuple[Predictor, bool]:
    """The predictor, and whether the learner had to be fitted without the task's weights.

    With an offset it learns y less the offset or, under the log link, the rate.
    """
    y, weights, name = task.y, task.weights, type(learner).__name__
    is_binary = bool(np.isin(y, (0, 1)).all())
    _check_estimator(learner, task, is_binary, is_fitted=False)
    if task.offset is not None and task.link == "log":
        exposure = np.exp(task.offset)
        y, weights = y / exposure, weights * exposure / exposure.mean()
    elif task.offset is not None:
        y = y - task.offset
    predicts_probabilities = is_binary and task.offset is None
    predicts_probabilities &= hasattr(learner, "predict_proba") or _is_classifier(learner)
    y, is_weighted = y.astype(int if predicts_probabilities else float), np.ptp(weights) > 1e-12
    fitted, outcome_mean = [], np.average(y, weights=weights)
    seeds = np.random.default_rng([task.seed, 1]).integers(2**31, size=task.fold_count)
    for fold, seed in enumerate(seeds):
        rows = task.fold != fold
        try:
            columns = task.x[rows], y[rows], weights[rows] if is_weighted else None
            estimator, has_weights = fit_copy(learner, *columns, task.cluster[rows], int(seed))
        except Exception as error:  # a user's code can raise anything
            raise DataError(
                f"{task.role}: {name} could not be fitted to {format_count(rows.sum(), 'row')} "
                f"({summarize_error(error)}). It is given an array of the formula's "
                f"{format_count(task.x.shape[1], 'column')}, without the intercept."
            ) from error
        _check_estimator(estimator, task, is_binary, is_fitted=True)
        fitted.append(estimator)

    def predict(x: np.ndarray, fold: int) -> np.ndarray:
        estimator, method = fitted[fold], "predict_proba" if predicts_probabilities else "predict"
        try:
            mean = np.asarray(getattr(estimator, method)(x.copy()), float)
            if predicts_probabilities and mean.shape == (len(x), 2):
                mean = mean[:, [*getattr(estimator, "classes_", (0, 1))].index(1)]
            mean = mean.reshape(len(x))
        except Exception as error:
            raise DataError(
                f"{task.role}: {name}.{method} did not give a prediction for each of "
                f"{format_count(len(x), 'row')} ({summarize_error(error)}). Correct the learner."
            ) from error
        mean = np.where(np.isfinite(mean), mean, np.nan)
        if task.link == "identity":
            return mean
        if task.link == "log":
            return np.log(mean.clip(MIN_MEAN_FRACTION * outcome_mean))
        mean = mean.clip(
            MIN_MEAN_FRACTION * outcome_mean, 1 - MIN_MEAN_FRACTION * (1 - outcome_mean)
        )
        return np.log(mean / (1 - mean))

    return predict, not has_weights and np.ptp(task.weights) > 1e-12


def _check_estimator(learner: Any, task: LearningTask, is_binary: bool, is_fitted: bool) -> None:
    name = type(learner).__name__
    if _is_classifier(learner) and not (is_binary and task.offset is None):
        reason = "there is an offset" if is_binary else "the outcome is not binary"
        raise DataError(f"{task.role}: {name} is a classifier, and {reason}. Give a regressor.")
    if is_fitted and _is_classifier(learner) and not hasattr(learner, "predict_proba"):
        raise DataError(
            f"{task.role}: {name} predicts classes and has no predict_proba, and the model needs "
            "probabilities. Give a classifier that has it, or a regressor."
        )
    if task.offset is not None and task.link == "logit":
        raise DataError(
            f"{task.role}: {name} cannot take offset= under the logit link. Use "
            "learner=gee2jax.Network(), which can."
        )


def _is_classifier(learner: Any) -> bool:
    if _is_scikit_learn(learner):
        return bool(sys.modules["sklearn.base"].is_classifier(learner))
    return hasattr(learner, "classes_") or not hasattr(learner, "predict")


def _is_scikit_learn(learner: Any) -> bool:
    base = sys.modules.get("sklearn.base")
    return base is not None and isinstance(learner, base.BaseEstimator)


def fit_copy(
    learner: Any,
    x: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray | None,
    clusters: np.ndarray,
    seed: int,
) -> tuple[Any, bool]:
    """A fitted copy of `learner`, and whether it received `weights`.

    Each `random_state` of None becomes `seed`, and each splitter has `clusters` as its groups.
    """
    unfitted = sys.modules["sklearn.base"].clone(learner) if _is_scikit_learn(learner) else learner
    learner = copy.deepcopy(unfitted)  # a frozen estimator's clone is the estimator itself
    arguments = (
        {"sample_weight": weights} if weights is not None and _takes_weights(learner) else {}
    )
    components = _list_components(learner)
    for component in components:
        _set_seed(component, seed)
        if _needs_groups(splitter := getattr(component, "cv", None)):
            component.cv = _ClusterSplitter(splitter, clusters)
        if arguments and _is_pipeline(component) and _takes_weights(component):
            component.__class__ = _create_weighted_pipeline_class(component.__class__)
    with _disable_routing(learner):
        try:
            learner.fit(x, y, **arguments)
        except ValueError as error:  # a few, such as RFECV, forward weights only under routing
            if not arguments or "enable_metadata_routing=True" not in str(error):
                raise
            return fit_copy(unfitted, x, y, None, clusters, seed)
    return learner, bool(arguments)


def _takes_weights(estimator: Any) -> bool:
    """Whether `fit` takes `sample_weight`, or forwards it to estimators that all do."""
    if _is_pipeline(estimator):
        return _takes_weights(estimator.steps[-1][1])
    try:
        parameters = inspect.signature(estimator.fit).parameters
    except (AttributeError, TypeError, ValueError):  # compiled code may have no signature
        return False
    if "sample_weight" in parameters:
        return True
    members = [*filter(is_estimator, _iterate_children(getattr(estimator, "__dict__", {})))]
    forwards_keywords = any(
        parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values()
    )
    return forwards_keywords and bool(members) and all(map(_takes_weights, members))


def _disable_routing(learner: Any) -> AbstractContextManager[Any]:
    if not _is_scikit_learn(learner):
        return nullcontext()
    return sys.modules["sklearn"].config_context(enable_metadata_routing=False)


def _iterate_children(value: Any) -> Iterator[Any]:
    """The estimators and splitters in a nest of lists, tuples and mappings."""
    if isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _iterate_children(item)
    elif not isinstance(value, type | str) and (hasattr(value, "fit") or hasattr(value, "split")):
        yield value


def _list_components(learner: Any) -> list[Any]:
    """`learner` and everything in it, including what `get_params` omits: splitters and grids."""
    components = [learner]
    for component in components:
        for child in _iterate_children(getattr(component, "__dict__", {})):
            if not any(child is other for other in components):
                components.append(child)
    return components


def _set_seed(component: Any, seed: int) -> None:
    if hasattr(component, "get_params") and hasattr(component, "set_params"):
        if component.get_params().get("random_state", seed) is None:
            component.set_params(random_state=seed)
    elif getattr(component, "random_state", seed) is None:
        component.random_state = seed


def _requests_metadata(component: Any, method: str, name: str) -> bool:
    get_routing = getattr(component, "get_metadata_routing", None)
    return get_routing is not None and bool(get_routing().consumes(method, [name]))


def _needs_groups(splitter: Any) -> bool:
    """A splitter that is not scikit-learn's cannot say, so it is given them."""
    if isinstance(splitter, str | _ClusterSplitter) or not hasattr(splitter, "get_n_splits"):
        return False
    is_foreign = not hasattr(splitter, "get_metadata_routing")
    return is_foreign or _requests_metadata(splitter, "split", "groups")


@dataclass(frozen=True, eq=False)
class _ClusterSplitter:
    """A splitter bound to its groups, which a stack or a `LassoCV` has no argument for."""

    splitter: Any
    clusters: np.ndarray

    def split(self, x: Any, y: Any = None, groups: Any = None) -> Any:
        if x.shape[0] != len(self.clusters):
            raise ValueError(
                f"a {type(self.splitter).__name__} inside another cross-validation cannot be given "
                "the clusters, so use an integer cv= there"
            )
        return self.splitter.split(x, y, self.clusters)

    def get_n_splits(self, x: Any = None, y: Any = None, groups: Any = None) -> int:
        return self.splitter.get_n_splits(x, y, self.clusters)


def _is_pipeline(estimator: Any) -> bool:
    return isinstance(steps := getattr(estimator, "steps", None), list) and bool(steps)


@functools.cache
def _create_weighted_pipeline_class(base: Any) -> type:
    """A subclass whose `fit` takes `sample_weight` with no prefix, as an ensemble passes it.

    The weights go to the last step, and to each step that asked for them by `set_fit_request`.
    """

    def fit(self: Any, x: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> Any:
        for name, step in self.steps if sample_weight is not None else ():
            if name == self.steps[-1][0] or _requests_metadata(step, "fit", "sample_weight"):
                params[f"{name}__sample_weight"] = sample_weight
        return base.fit(self, x, y, **params)

    return type(base.__name__, (base,), {"fit": fit})
