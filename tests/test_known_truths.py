"""A few trials of each design of examples/known_truths.py, which runs a thousand."""

import importlib
from pathlib import Path

import pytest

pytestmark = pytest.mark.filterwarnings("ignore::gee2jax.Gee2Warning")


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")
    return importlib.import_module("known_truths")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "estimator"),
    [
        ("stratified", "dr-gee"),
        ("pairs-unequal", "gee2"),
        ("nested-560", "gee2"),
        ("baseline", "gee"),
        ("rates", "ipw"),
        ("survey", "gee"),
    ],
)
def test_estimates_centre_on_the_truth(script, design, estimator):
    results, refusals = script.simulated(design, [estimator], 24)
    effect = results.loc[estimator].iloc[0]
    assert not refusals and not results.failures.any()
    assert abs(effect.bias) < 3 * effect.bias_mc < 0.4 * abs(effect.truth)
    assert (results.coverage > 0.8).all() and effect.power > 0.3


def test_a_refusal_is_reported(script, monkeypatch):
    monkeypatch.setitem(script.ESTIMATORS, "odd", (script.gj.gee, {"working": "ar1"}))
    results, refusals = script.simulated("equal-6", ["odd", "gee"], 2)
    assert list(refusals) == ["odd"] and "time" in refusals["odd"]
    assert results.index.get_level_values(0).tolist() == ["gee", "t test"]
