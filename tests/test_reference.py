"""Other packages' numbers on real data. GEE2JAX_REFERENCE names the cases' folder."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest
from helpers import force_executor, force_large_layout, sample_cases

import gee2jax as gj

REFERENCE_DIRECTORY = os.environ.get("GEE2JAX_REFERENCE")
TOPICS = ("icc methods", "weights", "families", "levels")


def load_cases():
    more = json.loads(Path(REFERENCE_DIRECTORY, "more-cases.json").read_text())
    return json.loads(Path(REFERENCE_DIRECTORY, "cases.json").read_text()) + [
        case for case in more if case["topic"] in TOPICS
    ]


CASES = load_cases() if REFERENCE_DIRECTORY else []


def get_id(parameter):
    return parameter if isinstance(parameter, str) else parameter["id"]


def flatten_terms(nested):
    return pd.Series(
        {(part, term): v for part, terms in nested.items() for term, v in terms.items()}
    ).rename_axis(["part", "term"])


def assert_within(actual, expected, allowed):
    """The parts that a case gives must be whole. Some give the ICC apart, and no scale."""
    actual = actual.loc[[*expected.index.unique("part")]]
    assert set(actual.index) == set(expected.index)
    excess = ((actual - expected).abs() / allowed).loc[expected.index]
    assert (excess <= 1).all(), excess


def get_std_errors(fit):
    return fit.tidy().set_index(["part", "term"]).std_error


def find_pair_class(fit, expected):
    table, where = fit.icc(), expected.get("where", {})
    (row,) = table[(table[[*where]] == [*where.values()]).all(axis=1)].itertuples()
    return row


@pytest.mark.sampled(5)
@pytest.mark.parametrize("case", CASES, ids=get_id)
def test_case(case, reference):
    check_case(case, reference)


@pytest.mark.slow
@pytest.mark.user_options
@pytest.mark.parametrize(("executor", "case"), sample_cases(CASES, host=4, device=5), ids=get_id)
def test_case_as_large_data(executor, case, reference, monkeypatch):
    force_executor(monkeypatch, executor)
    force_large_layout(monkeypatch, 1024)
    check_case(case, reference)


def check_case(case, reference):
    data = pd.read_csv(reference / "data" / f"{case['data']}.csv")
    call = {k: gj.Model(**v) if isinstance(v, dict) else v for k, v in case["call"].items()}
    fit = getattr(gj, case["function"])(data=data, cov="robust", **call)
    tolerance = case["tolerance"]
    unit = flatten_terms(case["se"]["robust"]) if case["se"] else get_std_errors(fit)
    assert_within(fit.params, flatten_terms(case["estimate"]), tolerance * unit)
    for kind, expected in case["se"].items():
        assert_within(
            get_std_errors(fit.with_cov(kind)),
            flatten_terms(expected),
            tolerance * flatten_terms(expected),
        )
    for expected in case.get("icc", []):
        actual = find_pair_class(fit, expected)
        assert actual.icc == pytest.approx(expected["icc"], rel=tolerance)
        for kind, error in expected.get("se", {}).items():
            assert find_pair_class(fit.with_cov(kind), expected).std_error == pytest.approx(
                error, rel=tolerance
            )
    for role, expected in case.get("nuisance", {}).items():
        model = getattr(fit, role)
        assert_within(model.params, flatten_terms(expected), tolerance * get_std_errors(model))
