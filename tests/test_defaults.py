"""Every public function and method works when given only its required arguments."""

import functools
import inspect

import jax
import numpy as np
import pytest
from entry_points import make_clean_frame

import gee2jax as gj
from gee2jax.backend import cache

NEEDS_MORE = {
    "gj.design.power": "or a fit to take it from",
    "gj.design.simulate_power": "or a fit to take it from",
    "gj.design.detectable": "or a fit to take it from",
    "gj.design.clusters_needed": "or a fit to take it from",
}
"""These take either a fit or numbers, so neither can be required."""
WITH_A_TABLE = {
    **dict.fromkeys(["Trial", "gee", "gee2", "gee2_many", "prepare"], ("cluster",)),
    **dict.fromkeys(["m_estimate", "m_solve"], ("cluster",)),
    **dict.fromkeys(["cut_at_first_gap", "dropout_gee"], ("cluster", "time")),
    **dict.fromkeys(["baseline", "describe"], ("cluster", "treatment")),
}
"""What a `Trial` would say, and a plain table leaves to the arguments."""
REFUSALS = {
    "icc": "icc",
    "icc_test": "icc",
    "effects": "baseline=",
    "effect_names": "treatment=",
    "noninferiority": "baseline=",
    "cac": "icc='~ ",
    "sensitivity": "sensitivity: it ",
    "size_test": "size_test: ",
    "proportional_odds_test": "needs family='ordinal'",
}
"""What the default model, or clusters of one size, give a method no answer to."""


def list_functions(module, name):
    for member in module.__all__:
        thing = getattr(module, member)
        if inspect.ismodule(thing):
            yield from list_functions(thing, f"{name}.{member}")
        elif inspect.isfunction(thing) or thing in (gj.Model, gj.Newton, gj.Stochastic, gj.Trial):
            yield f"{name}.{member}", thing


FUNCTIONS = dict(list_functions(gj, "gj")) | {"gj.Problem.from_arrays": gj.Problem.from_arrays}


@functools.cache
def make_shared_arguments():
    """A value for each name that a required argument has."""
    data = make_clean_frame()
    fit = gj.gee2("y ~ arm", data, cluster="cluster", icc="~ arm", missingness="~ arm + x")
    problem = gj.prepare("y ~ arm", data, cluster="cluster")
    columns = {name: name for name in ("cluster", "time", "event", "contact_time", "end")}
    return columns | {
        "formula": "y ~ arm",
        "data": data,
        "dropout": "~ lag(y)",
        "mean": "~ arm",
        "outcome": "y",
        "treatment": "arm",
        "columns": ["x", "site"],
        "fit": fit,
        "fits": {"one": fit},
        "problem": problem,
        "stack": np.zeros(len(problem.stack_names)),
        "y": data.y.to_numpy(),
        "x": np.ones((len(data), 1)),
        "hypotheses": "arm",
        "contrasts": {"the arm": {"arm": 1}},
        "margin": 0.1,
        "function": lambda params, row: row["x"] - params["arm"],
        "start": {"arm": 0.0},
        "kind": "md",
        "clusters": 40,
        "contacts": gj.simulate.contact_trial(),
        "times": [1, 2],
        "draws": 2,
        "delta": [0.0, 0.5],
    }


def make_specific_arguments(name):
    """The values that suit one function alone."""
    data, fit = make_shared_arguments()["data"], make_shared_arguments()["fit"]
    row = fit.tidy().set_index(["part", "term"])
    return {
        "gj.Problem.from_arrays": {"cluster": data.cluster.to_numpy()},
        "gj.compute_intervals": {"solution": gj.solve(make_shared_arguments()["problem"])},
        "gj.gee2_many": {"outcomes": ["y"], "formula": "~ arm"},
        "gj.m_solve": {"data": {"x": data.x.to_numpy(), "cluster": data.cluster.to_numpy()}},
        "gj.report": {"trial": gj.Trial(data, cluster="cluster", treatment="arm")},
        "gj.pool": {"fits": [fit, fit]},
        "gj.reliability.qn_icc": {"metrics": ["x", "score"]},
        "gj.reliability.remm_f": {"formula": "score ~ 1"},
        "gj.reliability.normality_test": {"formula": "score ~ 1"},
        "gj.simulate.correlated_binary": {"chance": [0.4] * 4, "icc": 0.1, "cluster": [0, 0, 1, 1]},
        "gj.simulate.parzen_outcomes": {"trial": gj.simulate.parzen_trial(4, (5, 9))},
        "gj.simulate.study": {
            "trial": int,
            "estimators": {"fixed": lambda _: row},
            "truth": {("mean", "arm"): 0.0},
        },
    }.get(name, {})


def call_with_required(function, values):
    required = [
        name
        for name, parameter in inspect.signature(function).parameters.items()
        if (parameter.default is parameter.empty and parameter.kind != parameter.VAR_KEYWORD)
        or name in WITH_A_TABLE.get(getattr(function, "__name__", None), ())
    ]
    return function(**{name: values[name] for name in required})


def exercise_result(result, values):
    """Read each public attribute of a result, and call each method."""
    for name in dir(result) if type(result).__module__.startswith("gee2jax") else ():
        if name.startswith("_") or not any(
            name in vars(kind) for kind in type(result).__mro__ if "gee2jax" in kind.__module__
        ):
            continue
        try:
            if inspect.ismethod(member := getattr(result, name)):
                call_with_required(member, values)
        except gj.DataError as error:
            assert name in REFUSALS and REFUSALS[name] in str(error), name


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_only_the_required_arguments(name, tmp_path, monkeypatch):
    values = (
        make_shared_arguments() | make_specific_arguments(name) | {"path": tmp_path / "table.html"}
    )
    if name == "gj.enable_cache":  # must not move the cache of the tests that follow
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
        monkeypatch.setattr(cache, "_enabled_directory", cache._enabled_directory)
        monkeypatch.setattr(jax.config, "update", lambda *_: None)
    if name in NEEDS_MORE:
        with pytest.raises(gj.DataError, match=NEEDS_MORE[name]):
            call_with_required(FUNCTIONS[name], values)
        result = call_with_required(functools.partial(FUNCTIONS[name], values["fit"]), values)
        assert getattr(result, "power", result) > 0
        return
    result = call_with_required(FUNCTIONS[name], values)
    assert result is not None and repr(result)
    exercise_result(result, values)
