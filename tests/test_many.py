"""`gee2_many`, against one `gee2` for each outcome."""

import pickle
from unittest import mock

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import COMPLETE_CASE_OPTIONS, DR, force_executor
from statsmodels.stats.multitest import multipletests

import gee2jax as gj
from gee2jax.api import outcome_fitter as module
from gee2jax.backend import executor

NAMES = ["a", "b", "c d", "e"]


def simulate_outcomes(family="binomial", clusters=24, sizes=(8, 20), has_missing=True):
    """Each outcome has a different missing mask."""
    data, random = gj.simulate.parzen_trial(clusters, sizes, seed=2), np.random.default_rng(0)
    data = data.assign(period=np.arange(len(data)) % 2, w=1 + data.x2 / 5, n=2 + data.cluster % 3)
    for k, name in enumerate(NAMES):
        eta = 0.3 * k * data.arm + data.x2 / 10 - 1 + random.normal(0, 0.6, clusters)[data.cluster]
        y = {
            "binomial": random.binomial(1, 1 / (1 + np.exp(-eta))),
            "counts": random.binomial(data.n, 1 / (1 + np.exp(-eta))),
            "gaussian": (eta + random.normal(size=len(data))) * 1e4 ** (k % 2 - 1),
            "poisson": random.poisson(np.exp(eta)),
        }[family]
        data[name] = np.where(has_missing & (random.random(len(data)) < data.x1 / 200), np.nan, y)
    return data


def assert_as_single_fits(many, formula, data, names=NAMES, **options):
    fits = {name: gj.gee2(f"`{name}` {formula}", data, **options) for name in names}
    for table in ("effects", "tidy", "icc"):
        actual = getattr(many, table)(0.9)
        assert actual.columns[0] == "outcome"
        for name, fit in fits.items():
            outcome_rows = actual[actual.outcome == name].iloc[:, 1:].reset_index(drop=True)
            expected = getattr(fit, table)(0.9)
            pd.testing.assert_frame_equal(
                outcome_rows, expected, rtol=1e-6, atol=1e-12, check_names=False
            )


@pytest.mark.parametrize(
    ("formula", "data", "options"),
    [
        ("~ arm + x1", simulate_outcomes(), COMPLETE_CASE_OPTIONS),
        (
            "~ arm",
            simulate_outcomes(),
            COMPLETE_CASE_OPTIONS | {"cov": "fg", "icc_method": "maee", "estimand": "participant"},
        ),
        (
            "~ arm * x2",
            simulate_outcomes("gaussian"),
            COMPLETE_CASE_OPTIONS | {"family": "gaussian", "cov": "robust"},
        ),
        (
            "~ arm",
            simulate_outcomes("poisson"),
            COMPLETE_CASE_OPTIONS | {"family": "poisson", "offset": "log(w)", "cov": "md"},
        ),
        ("~ arm", simulate_outcomes(), DR | {"missingness": "~ x1", "outcome": "~ arm + x2"}),
        (
            "~ arm + x2",
            simulate_outcomes(has_missing=False),
            COMPLETE_CASE_OPTIONS | {"sampling_weights": "w", "estimand": "cluster"},
        ),
        ("~ arm + x2", simulate_outcomes("counts"), COMPLETE_CASE_OPTIONS | {"trials": "n"}),
        (
            "~ arm + period",
            simulate_outcomes(has_missing=False),
            COMPLETE_CASE_OPTIONS | {"icc": "~ same(period)", "treatment": "arm"},
        ),
        (
            "~ arm + x2",
            simulate_outcomes(clusters=520, sizes=(6, 9), has_missing=False),
            COMPLETE_CASE_OPTIONS,
        ),
    ],
    ids=["plain", "maee", "units", "rate", "DR", "weights", "counts", "levels", "many clusters"],
)
def test_outcomes_solved_together_equal_single_fits(formula, data, options):
    with mock.patch.object(module, "fit_trial", autospec=True) as single_fit_spy:
        many = gj.gee2_many(NAMES, formula, data, **options)
    assert not single_fit_spy.called and many.status.converged.all()
    assert_as_single_fits(many, formula, data, **options)


@pytest.mark.slow
def test_programs_for_many_outcomes_at_once(monkeypatch):
    force_executor(monkeypatch, "device")
    monkeypatch.setattr(executor, "_MAX_CPU_CHUNK_SIZE", 2)
    data = simulate_outcomes()
    many = gj.gee2_many(NAMES, "~ arm + x1", pl.from_pandas(data), **COMPLETE_CASE_OPTIONS)
    assert_as_single_fits(
        pickle.loads(pickle.dumps(many)), "~ arm + x1", data, **COMPLETE_CASE_OPTIONS
    )


@pytest.mark.parametrize("options", [{}, {"sampling_weights": "w"}, {"cov": "jackknife"}], ids=str)
def test_outcomes_that_cannot_go_with_the_others(options):
    data = simulate_outcomes()
    data["a"] = data.a.where(data.cluster > 2)
    data["b"] = data.b.map({0: "no", 1: "yes"}).where(data.cluster > 2)
    many = gj.gee2_many(NAMES, "~ arm + x1", data, **COMPLETE_CASE_OPTIONS, **options)
    assert_as_single_fits(many, "~ arm + x1", data, **COMPLETE_CASE_OPTIONS, **options)


def test_a_failure_is_a_status_and_spoils_no_other():
    data = simulate_outcomes().assign(
        flat=0.0, coded=lambda d: d.a.fillna(-99), split=lambda d: d.a * d.arm
    )
    names = ["flat", "a", "coded", "split", "b"]
    with pytest.warns(gj.Gee2Warning, match="2 of 5 outcomes could not|1 of 5 .* an arm") as caught:
        many = gj.gee2_many(names, "~ arm", data, **COMPLETE_CASE_OPTIONS)
    assert len(caught) == 2 and many.status.converged.tolist() == [False, True, False, False, True]
    assert "-99" in many.status.message[2] and many.status.observed[1] == data.a.count()
    effects = many.effects(adjust="holm")
    assert effects.outcome.tolist() == np.repeat(names, 5).tolist()
    assert many.status.status[3] == "no events in an arm"
    assert effects.std_error.isna().tolist() == np.repeat(~many.status.converged, 5).tolist()
    assert effects[effects.outcome.isin(["flat", "coded"])].estimate.isna().all()
    differences = effects[effects.effect == "difference"]
    assert differences.p_adjusted.min() == pytest.approx(5 * differences.p_value.min())
    assert_as_single_fits(many, "~ arm", data, ["a", "b"], **COMPLETE_CASE_OPTIONS)
    with pytest.warns(gj.Gee2Warning, match="2 of 4 outcomes could not"):
        many = gj.gee2_many(["flat", "a", "coded", "b"], "~ arm", data, **COMPLETE_CASE_OPTIONS)
    with pytest.warns(gj.Gee2Warning, match="leaves out 2 outcomes"):
        table = gj.tables.outcomes(many).to_frame()
    expected = gj.tables.outcomes(
        {n: gj.gee2(f"{n} ~ arm", data, **COMPLETE_CASE_OPTIONS) for n in "ab"}
    )
    without_iccs = expected.to_frame().query("effect not in ('icc', 'missing')")
    columns = ["estimate", "conf_low", "p_value", "n"]
    np.testing.assert_allclose(table[columns], without_iccs[columns], rtol=1e-5)


@pytest.mark.parametrize(("adjust", "reference_method"), [("holm", "holm"), ("fdr", "fdr_bh")])
def test_adjustments_equal_those_of_statsmodels(adjust, reference_method):
    table = gj.gee2_many(NAMES, "~ arm", simulate_outcomes(), **COMPLETE_CASE_OPTIONS).effects(
        adjust=adjust
    )
    for effect, rows in table.groupby("effect"):
        expected = (
            np.nan if effect == "mean" else multipletests(rows.p_value, method=reference_method)[1]
        )
        np.testing.assert_allclose(rows.p_adjusted, expected)


def test_a_later_edit_of_the_table_changes_nothing():
    data = simulate_outcomes()
    many, expected = (
        gj.gee2_many(NAMES, "~ arm + x1", data, **COMPLETE_CASE_OPTIONS),
        gj.gee2("a ~ arm + x1", data, **COMPLETE_CASE_OPTIONS),
    )
    data.loc[:, ["a", "x1"]] = 0.0
    pd.testing.assert_series_equal(many.fit("a").params, expected.params)


@pytest.mark.parametrize(
    ("outcomes", "formula", "message"),
    [
        ("a ~ arm", "~ arm", "give a list"),
        (["a", "a"], "~ arm", "more than once"),
        (["a", "f"], "~ arm", "no column 'f'"),
        (["a"], "a ~ arm", "without an outcome"),
        (["a", "b"], "~ arm + age", "no column 'age'"),
    ],
)
def test_faults_of_the_call_are_errors(outcomes, formula, message):
    with pytest.raises(gj.DataError, match=message):
        gj.gee2_many(outcomes, formula, simulate_outcomes(), **COMPLETE_CASE_OPTIONS)


def test_an_outcome_is_not_adjusted_for_itself():
    status = gj.gee2_many(
        ["a", "b"], "~ arm + a", simulate_outcomes(has_missing=False), **COMPLETE_CASE_OPTIONS
    ).status
    assert status.status.tolist() == ["refused", "converged"]
