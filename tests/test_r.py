"""Use from R: the values that reticulate hands over and, where R has it, the real thing."""

import ast
import datetime
import functools
import os
import re
import shutil
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gee2jax as gj
from gee2jax.data import reticulate
from gee2jax.data.normalization import resolve_keys, resolve_value

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"```r\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
RSCRIPT = shutil.which("Rscript")


@functools.cache
def has_reticulate():
    check = [RSCRIPT, "-e", "library(reticulate)"]
    return RSCRIPT is not None and subprocess.run(check, capture_output=True).returncode == 0


def run_r(code, directory):
    if not has_reticulate():
        pytest.skip("needs Rscript on the PATH, with the package reticulate")
    (directory / "script.R").write_text(code, "utf-8")
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    env = os.environ | {"RETICULATE_PYTHON": sys.executable, "PYTHONPATH": paths}
    process = subprocess.run(
        [RSCRIPT, "script.R"], cwd=directory, env=env, capture_output=True, text=True, timeout=900
    )
    assert process.returncode == 0, process.stderr
    return process.stdout


def test_the_page(tmp_path):
    blocks = BLOCK.findall((ROOT / "docs/r.md").read_text("utf-8"))
    printed = run_r('cat("<end>")\n'.join(code for code, _ in blocks), tmp_path)
    assert printed.split("<end>") == [text for _, text in blocks]
    assert (tmp_path / "awards.docx").stat().st_size > 10_000


def test_formulas_and_missing_values_against_r_itself(tmp_path):
    run_r(Path(__file__).with_name("from_r.R").read_text("utf-8"), tmp_path)


def test_a_python_variable_named_r_does_not_hide_r(tmp_path):
    script = """
        reticulate::py_run_string("r = 0.3; import gc; gc.collect()")
        gj <- reticulate::import("gee2jax")
        data <- data.frame(id = rep(1:8, each = 3), y = c(TRUE, NA, FALSE, TRUE))
        fit <- gj$gee(y ~ 1, data, cluster = "id", working = "independence")
        stopifnot(abs(plogis(fit$tidy()$estimate[1]) - mean(data$y, na.rm = TRUE)) < 1e-6)
    """
    run_r(script, tmp_path)


def test_no_count_is_checked_and_then_used_as_it_was_given():
    for path in Path(gj.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
                assert ast.unparse(node.value.func) != "check_count", f"{path}:{node.lineno}"


@pytest.fixture(scope="module")
def data():
    return gj.simulate.parzen_trial(12, 10)


def fit_model(data, **options):
    return gj.gee2("y ~ arm", data, **{"cluster": "cluster", "treatment": "arm"} | options)


@pytest.mark.parametrize(
    "call",
    [
        lambda n: gj.simulate.parzen_trial(n(6), [n(3), n(9)], n(1)),
        lambda n: gj.simulate.parzen_outcomes(gj.simulate.parzen_trial(4, 3), n(2), n(1)).tolist(),
        lambda n: gj.simulate.interference_trial(n(6), n(3), n(1)),
        lambda n: gj.simulate.dropout_trial(n(6), n(3), n(1)),
        lambda n: gj.simulate.repeated_measures(n(6), n(3), n(1)),
        lambda n: gj.simulate.contact_trial(n(6), n(1)),
        lambda n: gj.simulate.multilevel_trial(clusters=n(4), sizes=n(3), seed=n(1)),
        lambda n: gj.design.power(
            clusters=n(20),
            sizes=n(9),
            means=[0.3, 0.5],
            icc=0.1,
            strata=n(2),
            cluster_covariates=n(1),
        ),
        lambda n: gj.Newton(max_steps=n(9)),
        lambda n: gj.Stochastic(chains=n(2), steps=n(9), subsample=n(8), seed=n(1), warmup=n(2)),
    ],
)
def test_whole_floats_are_counts(call):
    assert repr(call(float)) == repr(call(int))


def test_whole_floats_in_a_fit(data):
    fit = fit_model(data, reference=1.0, devices=1.0)
    assert fit.effects().arm.tolist()[:2] == [1, 0]
    floats, ints = (fit.with_cov("bootstrap", draws=n(20), seed=n(1)).tidy() for n in (float, int))
    pd.testing.assert_frame_equal(floats, ints)
    floats, ints = (fit.randomization_test(draws=n(19), seed=n(1)) for n in (float, int))
    assert floats.statistics.tolist() == ints.statistics.tolist()


@pytest.mark.parametrize("value", [2.5, np.nan, np.inf, 1e30, True, -(2**31), "3"])
def test_other_numbers_and_r_missing_values_are_no_counts(value):
    with pytest.raises(gj.DataError, match="seed: give a whole number"):
        gj.simulate.dropout_trial(seed=value)


@pytest.mark.parametrize(
    ("values", "name", "expected"),
    [
        ([0, 1], "1", 1),
        ([0.0, 2.5], "0", 0.0),
        (["0", "1"], 1.0, "1"),
        ([100_000], "1e+05", 100_000),
        ([False, True], "TRUE", True),
        (["FALSE", "TRUE"], False, "FALSE"),
        ([pd.Timestamp("2020-03-01")], datetime.date(2020, 3, 1), pd.Timestamp("2020-03-01")),
        ([datetime.date(2020, 3, 1)], "2020-03-01", datetime.date(2020, 3, 1)),
        (["1", 1], "1", "1"),
        (["01", "02"], 1, 1),
    ],
)
def test_a_value_may_be_named_as_r_writes_it(values, name, expected):
    actual = resolve_value(values, name)
    assert actual == expected and type(actual) is type(expected)


def test_two_names_for_one_value_are_refused():
    with pytest.raises(gj.DataError, match="arms: '1' and 1 name the same value"):
        resolve_keys([0, 1], {"1": "a", 1: "b"}, "arms")


def test_named_lists_and_factors(data):
    probabilities = [{"0": 0.4, "1": 0.6}, {0: 0.4, 1: 0.6}]
    from_list, expected = (
        fit_model(data, outcome="~ arm + x1", p_treat=variant) for variant in probabilities
    )
    assert from_list.params.equals(expected.params)
    assert from_list.sensitivity({"1": 0.5}).tidy().equals(expected.sensitivity({1: [0.5]}).tidy())
    assert "Award" in str(gj.tables.flow(from_list, arms={"0": "Control", "1": "Award"}))
    factor = data.assign(arm=pd.Categorical(data.arm.astype(str)))
    assert fit_model(factor, reference=1.0).effects().arm[0] == "1"
    trial = gj.Trial(data, cluster="cluster", treatment="arm", arms={"0": "Control"})
    assert trial.arms == {0: "Control"}


def test_a_vector_of_one_outcome(data):
    assert gj.gee2_many("y", "~ arm", data, cluster="cluster").tidy().outcome.unique() == ["y"]


def test_a_schedule_with_missing_values_of_each_type():
    plan = {"clusters": 12, "sizes": 5, "means": [0.3, 0.5], "icc": 0.1, "cac": 0.8}
    matrix = np.array([[0, 1, -(2**31)], [0, 0, 1]], np.int32)
    frame = pd.DataFrame({"a": [0, 0], "b": [1, 0], "c": [None, 1]}, dtype="Float64")
    actual = {
        gj.design.power(schedule=variant, **plan) for variant in (matrix, frame, ["01.", "001"])
    }
    assert len(actual) == 1


def test_nullable_columns_are_read_as_plain_ones(data):
    nullable = data.astype({"y": "boolean", "arm": "Int32", "cluster": "string"})
    assert fit_model(nullable).params.to_numpy() == pytest.approx(fit_model(data).params.to_numpy())


def test_a_logical_column_that_may_have_lost_its_missing_values_draws_a_warning(data, monkeypatch):
    option = "isTRUE(getOption('reticulate.pandas_use_nullable_dtypes'))"
    monkeypatch.setitem(sys.modules, "rpycall", types.ModuleType("rpycall"))
    monkeypatch.setattr(reticulate, "_session", {option: False})
    with pytest.warns(gj.Gee2Warning, match="'y' is logical.*any NA in it has become FALSE"):
        fit_model(data.assign(y=data.y == 1))
