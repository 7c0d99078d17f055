"""Every pair of options of `gee2` and `gee` is refused from one table, or equals another fit.

The other fit does without the options that can be written into the table: it has a row for each
trial, repeated clusters and rows in place of weights, gaps dropped or filled beforehand, and so on.
Set GEE2JAX_PAIRS to a seed to run every pair of the options' values, which takes some minutes.
"""

import inspect
import os
import re

import numpy as np
import pandas as pd
import pytest
from option_pairs import DEFAULT, OPTIONS, generate_covering_calls, generate_refused_calls
from scipy.special import expit

import gee2jax as gj
from gee2jax.preparation.config import CONFLICTS

SEED = os.environ.get("GEE2JAX_PAIRS")
CALLS = [
    (d, c) for d in OPTIONS for c in generate_covering_calls(d, int(SEED or 10), SEED is not None)
]
FORMULA = "y ~ treated + rural + C(period) + x + "
OTHER_LINK = {"binomial": "probit", "gaussian": "log", "poisson": "identity", "gamma": "log"}


def simulate_trial_for(call):
    """Clinics of five or six visits in three periods, with what the call's options need."""
    random, count = np.random.default_rng(3), 180 if call["working"] == "unstructured" else 60
    clinic = np.repeat(np.arange(count), 6)
    data = pd.DataFrame({"clinic": clinic, "visit": np.tile(np.arange(6), count)})
    data = data.assign(
        region=2 * clinic // count, number=clinic % (count // 2), rural=clinic // 2 % 2
    )
    data = data.assign(period=data.visit // 2, copies=random.integers(1, 3, count)[clinic])
    data = data.assign(stratum=clinic // 6, person=data.visit % 2)
    data["treated"] = 1 * (data.period >= clinic % 3 + 1 if call["treatment"] == "wedge" else 0)
    data["treated"] += clinic % 2 * (call["treatment"] != "wedge")
    data["x"], data["z"], data["u"] = random.uniform(-1, 1, (3, len(data)))
    data["sampled"], data["n"] = random.integers(1, 4, (2, len(data)))
    random_effects = (
        random.normal(size=count)[clinic] + random.normal(0, 0.5, count * 3)[data.index // 2]
    )
    eta = 0.4 * data.treated + 0.9 * data.x + 0.7 * data.rural + random_effects - 0.5
    mean = 8 * np.exp(eta / 5)
    data["y"] = (
        1.0
        * {
            DEFAULT: random.binomial(data.n if call["trials"] != DEFAULT else 1, expit(eta)),
            "gaussian": mean + random.normal(0, 2, len(data)),
            "poisson": random.poisson(mean),
            "negative_binomial": random.poisson(mean**2 / 4 * random.gamma(9, 1 / 9, len(data))),
            "gamma": mean * random.gamma(12, 1 / 12, len(data)),
            "ordinal": np.digitize(eta + random.logistic(size=len(data)), [-0.7, 0.7]),
        }[call["family"]]
    )
    data["y"] = data.y.where(random.random(len(data)) < expit(2 + data.x))
    if call["drop_incomplete"] != DEFAULT or call["fill_covariates"] != DEFAULT:
        data["x"] = data.x.mask(random.random(len(data)) < 0.1)
    if call["person"] != DEFAULT:  # an absent row would be a missed visit, with no covariates
        return data
    return data[(data.index % 30 != 3) & (data.index % 42 != 4)].reset_index(drop=True)


def build_arguments(entry_point, call):
    call_options = {
        o: OPTIONS[entry_point][o][value] for o, value in call.items() if value != DEFAULT
    }
    if "link" in call_options:
        call_options["link"] = OTHER_LINK[call_options.get("family", "binomial")]
    if call["treatment"] != "wedge" and call_options.keys() & {"period", "time"}:
        call_options["baseline"] = []  # FORMULA gives fixed arms one effect in every period
    return {"cluster": "clinic"} | call_options


def repeat_rows(data, times):
    """Each row as many times as a column says, with the number of each copy."""
    longer = data.loc[data.index.repeat(data[times])]
    return longer.assign(copy=longer.groupby(level=0).cumcount()).reset_index(drop=True)


def build_equivalent_call(data, call_options, default_method):
    """A formula, a table and arguments for the same fit, and the parts that must agree.

    The parts include `errors` if the standard errors must agree too.
    """
    options, parts = call_options | {"cluster": "clinic"}, {"mean", "scale", "icc", "errors"}
    formula, models = FORMULA + "mean_z", {"missingness", "outcome"} & options.keys()
    if "person" in options and not default_method:
        options.setdefault("icc", "~ same(period) + same(person)")
    is_linear = options.get("link", options.get("family")) in ("identity", "gaussian")
    has_default = not options.keys() & {"estimand", "sampling_weights", *models}
    if is_linear and has_default and options.keys() & {"person", "time"}:
        options.setdefault("working", None if options.get("icc") == "~ rural" else "exchangeable")
    for option in ("solver", "devices", "person"):
        options.pop(option, None)
    if options.pop("reference", None) and "p_treat" in options:
        options["p_treat"] = 1 - options["p_treat"]
    if options.get("working") not in ("ar1", "unstructured"):
        options.pop("time", None)
    if options.pop("trials", None):
        data = repeat_rows(data, "n")
        data["y"] = (1.0 * (data["copy"] < data.y)).where(data.y.notna())
    data = data.assign(mean_z=data.groupby("clinic").z.transform("mean"))
    if "offset" in options:
        data, options["offset"] = data.assign(known=0.2 * data.u), "known"

    selects = getattr(options.get("outcome"), "select", None)
    if "fill_covariates" in options:
        data = data.assign(gap=1 * data.x.isna())
        data["x"] = data.x.fillna(data.x.quantile(interpolation="lower"))
        formula += " + gap"
        for role in models:
            model = gj.Model(m) if isinstance(m := options[role], str) else m
            options[role] = gj.Model(model.mean + " + gap", model.icc, model.working, model.select)
    options.pop("fill_covariates", None)
    if options.pop("drop_incomplete", None):
        data = data[data.x.notna()]

    # A copy has a leverage of its own, and adds to a likelihood, as a weight does not.
    if options.get("icc_method", default_method) == "pairs" and not selects:
        if "strata" not in options and options.pop("cluster_weights", None):
            data = repeat_rows(data, "copies")
            data["clinic"] += 1000 * data["copy"]
            parts -= {"errors"}
        # Copies of a person make pairs, so the ICC differs, and whatever depends on it.
        unpaired = (
            options.get("estimand", "precision") != "precision"
            or options.get("working") == "independence"
        )
        unpaired &= options.get("estimand") != "precision"
        unpaired |= options.get("family") == "ordinal"
        unpaired &= getattr(options.get("outcome"), "working", "independence") == "independence"
        if unpaired and options.pop("sampling_weights", None):
            data, parts = repeat_rows(data, "sampled"), parts - {"errors", "icc"}
    if "sampling_weights" in options:
        data = data.assign(sampled=7 * data.sampled)
    return formula, data.sample(frac=1, random_state=0), options, parts


def assert_agree(actual, expected, errors):
    unit = actual.std_error.to_numpy()
    assert np.isfinite(unit).all() and len(actual) == len(expected)
    np.testing.assert_allclose(actual.estimate / unit, expected.estimate / unit, rtol=0, atol=1e-5)
    if errors:
        np.testing.assert_allclose(expected.std_error, unit, rtol=1e-5)


def format_test_id(value):
    if isinstance(value, dict):
        return ",".join(f"{o}={v}" for o, v in value.items() if v != DEFAULT)


@pytest.mark.parametrize("entry_point", OPTIONS)
def test_no_option_is_left_out(entry_point):
    """`weights=` is refused whatever comes with it."""
    parameters = inspect.signature(getattr(gj, entry_point)).parameters
    assert parameters.keys() == {"formula", "data", "weights", *OPTIONS[entry_point]}


def test_refusals_come_from_the_table_and_name_an_option():
    """A learner is an option of `Model`, and its refusals are in `test_learners.py`."""
    texts = [text for features, text in CONFLICTS.items() if "learne" not in " ".join(features)]
    patterns = {re.sub(r"\\{.*?\\}", ".+", re.escape(text)) for text in texts}
    used = set()
    for entry_point in OPTIONS:
        for rule, call in generate_refused_calls(entry_point):
            with pytest.raises(gj.DataError) as caught:
                getattr(gj, entry_point)(
                    FORMULA + "z", simulate_trial_for(call), **build_arguments(entry_point, call)
                )
            message = str(caught.value)
            matching_patterns = {p for p in patterns if re.fullmatch(p, message)}
            assert matching_patterns, (rule, message)
            assert any(o in message or call[o] in message for o in rule), (rule, message)
            used |= matching_patterns
    assert used == patterns


@pytest.mark.slow
@pytest.mark.parametrize(("entry_point", "call"), CALLS, ids=format_test_id)
def test_other_pairs_equal_an_equivalent_fit(entry_point, call):
    data, call_options = simulate_trial_for(call), build_arguments(entry_point, call)
    fit = getattr(gj, entry_point)(FORMULA + "cluster_mean(z)", data, **call_options)
    formula, table, options, parts = build_equivalent_call(
        data, call_options, "pairs" * (entry_point == "gee")
    )
    equivalent_fit = getattr(gj, entry_point)(formula, table, **options)
    assert_agree(
        *(f.tidy()[f.tidy().part.isin(parts)] for f in (fit, equivalent_fit)), "errors" in parts
    )

    effects = [item.effects(treatment="treated") for item in (fit, equivalent_fit)]
    means = [e[e.p_value.isna()].sort_values("arm", kind="stable") for e in effects]
    assert_agree(*means, "errors" in parts)

    pooled = gj.pool([fit, fit])
    assert_agree(pooled.tidy(), fit.tidy(), errors=True)
    assert_agree(pooled.effects(treatment="treated"), effects[0], errors=True)
