"""Simulation studies: many trials, several estimators, one table."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gee2jax.backend.runtime import track_progress
from gee2jax.data.reticulate import is_inside_r
from gee2jax.errors import (
    DataError,
    Gee2Error,
    check_between,
    check_count,
    suggest_name,
    suppress_warnings,
)
from gee2jax.results.compare import tabulate_estimates
from gee2jax.results.fit import Fit

_COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]


def study(
    trial: Callable[[int], Any],
    estimators: Mapping[str, Callable[[Any], Any]],
    truth: Mapping[Any, Any] | pd.Series,
    *,
    trials: int = 1000,
    seed: int = 0,
    level: float = 0.95,
) -> pd.DataFrame:
    """Apply every estimator to the same simulated trials, and measure how each performs.

    A `Gee2Error` counts as a failure, and the other figures are over the remaining trials. If an
    estimator fails in every trial, its error is raised. The fits' warnings are not shown.

    Args:
        trial: Makes one trial's data from a seed.
        estimators: Functions from the data to a `Fit`, or to a DataFrame that is indexed like
            `truth` and has the columns `estimate`, `std_error`, `conf_low` and `conf_high`.
        truth: The true values. For a `Fit` its keys are rows of `compare`, such as
            `("mean", "arm")` or `("ICC", "arm = 0")`. They may be nested instead, as in
            `{"mean": {"arm": 0.5}}`. An estimator need not have them all.
        trials: How many trials.
        seed: Decides the trials' seeds.
        level: The confidence level of a `Fit`'s intervals.

    Returns:
        A row per estimator and quantity: `truth`; `bias`, `empirical_se`, `estimated_se` (the
        mean standard error), `coverage`, `power` (the share of intervals without 0) and `length`,
        each followed by its Monte Carlo error, as in `bias_mc`; and the number of `failures`.

    Examples:
        >>> def trial(seed):
        ...     return gj.simulate.parzen_trial(20, 10, seed)
        >>> def complete_case(data):
        ...     return gj.gee2("y ~ arm", data, cluster="cluster", icc="~ arm")
        >>> truth = gj.simulate.parzen_truth()
        >>> table = gj.simulate.study(trial, {"complete case": complete_case}, truth, trials=3)
        >>> table.index[1], list(table.columns[:3])
        (('complete case', 'mean', 'arm'), ['truth', 'bias', 'bias_mc'])
    """
    trials = check_count("trials", trials, 2)
    seed = check_count("seed", seed, 0)
    check_between("level", level, 0, 1)
    if not isinstance(estimators, Mapping) or not all(map(callable, [trial, *estimators.values()])):
        raise DataError(
            "study: give a function from a seed to data, and a mapping from names to functions of "
            "the data, such as {'GEE2': lambda data: gee2('y ~ arm', data, cluster='cluster')}."
        )
    if isinstance(truth, Mapping) and all(isinstance(terms, Mapping) for terms in truth.values()):
        truth = {(part, term): v for part, terms in truth.items() for term, v in terms.items()}
    true_values = pd.Series(truth, dtype=float)
    if not any(true_values.index.names) and true_values.index.nlevels <= 2:
        true_values.index = true_values.index.set_names(
            ["part", "term"][-true_values.index.nlevels :]
        )
    results_by_estimator = {name: list[dict[Any, np.ndarray]]() for name in estimators}
    failures: dict[str, Gee2Error] = {}
    seed_limit = 2**31 if is_inside_r() else 2**62  # R's integers have 32 bits
    with suppress_warnings():
        for trial_index in track_progress(range(trials), "trials"):
            data = trial(int(np.random.default_rng([seed, trial_index]).integers(seed_limit)))
            for name, estimator in estimators.items():
                try:
                    result = estimator(data)
                except Gee2Error as error:
                    failures[name] = error
                else:
                    results_by_estimator[name].append(
                        _extract_estimates(result, list(true_values.index), level)
                    )

    rows = {}
    for name, results in results_by_estimator.items():
        if not results:
            raise failures[name]
        for key, value in true_values.items():
            if values := [result[key] for result in results if key in result]:
                label = (name, *key) if isinstance(key, tuple) else (name, key)
                rows[label] = _summarize_performance(np.array(values), value, trials)
    for key in true_values.index:
        if not any(key in results[0] for results in results_by_estimator.values()):
            available_keys = [
                result_key for results in results_by_estimator.values() for result_key in results[0]
            ]
            raise DataError(
                f"truth: no estimator gives {key!r}. {suggest_name(key, available_keys)}"
            )
    return pd.DataFrame(
        rows.values(), pd.Index(list(rows), name=("estimator", *true_values.index.names))
    )


def _extract_estimates(result: object, keys: list[Any], level: float) -> dict[Any, np.ndarray]:
    if isinstance(result, Fit):
        include_effects = any(
            isinstance(key, tuple) and key[0] in ("effect", "ICC") for key in keys
        )
        result = tabulate_estimates(result, level, include_effects)
    if not isinstance(result, pd.DataFrame) or "estimate" not in result:
        raise DataError(
            f"study: an estimator returned a {type(result).__name__}. Return a Fit, or a DataFrame "
            f"that is indexed like truth and has the columns {_COLUMNS}."
        )
    return dict(zip(result.index, result.reindex(columns=_COLUMNS).to_numpy(float), strict=True))


def _summarize_performance(values: np.ndarray, truth: float, trial_count: int) -> dict[str, float]:
    estimate, std_error, low, high = values[np.isfinite(values[:, 0])].T
    count, length = len(estimate), high - low

    def summarize_mean(name: str, samples: np.ndarray) -> dict[str, float]:
        observed = pd.Series(samples).dropna()
        return {name: observed.mean(), f"{name}_mc": observed.sem()}

    variance = summarize_mean(
        "variance", (estimate - estimate.mean()) ** 2 * count / max(count - 1, 1)
    )
    sd = variance["variance"] ** 0.5
    return {
        "truth": truth,
        **summarize_mean("bias", estimate - truth),
        "empirical_se": sd,
        "empirical_se_mc": variance["variance_mc"] / (2 * sd) if sd else 0.0,
        **summarize_mean("estimated_se", std_error),
        **summarize_mean(
            "coverage", np.where(np.isnan(length), np.nan, (low <= truth) & (truth <= high))
        ),
        **summarize_mean("power", np.where(np.isnan(length), np.nan, (low > 0) | (high < 0))),
        **summarize_mean("length", length),
        "failures": trial_count - count,
    }
