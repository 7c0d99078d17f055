"""Chunked, threaded and sampled passes over a table agree with the plain NumPy expressions."""

import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import polars as pl
import pytest

import gee2jax as gj
from gee2jax.backend import threads
from gee2jax.data import chunks, outcomes
from gee2jax.data.clusters import encode_clusters
from gee2jax.data.normalization import compute_coarse_keys, compute_similarity_key
from gee2jax.data.reticulate import MISSING_INTEGER
from gee2jax.data.source import DataSource
from gee2jax.formula import computed
from gee2jax.formula.design import FormulaDesign
from gee2jax.formula.parsing import parse_one_sided
from gee2jax.preparation.reading import read_table

DESIGN = {"cluster": "cluster", "treatment": "arm"}
ROW_COUNT = 1000
R_MISSING_REAL = np.array([0x7FF00000000007A2], np.uint64).view(float)[0]


@pytest.fixture(autouse=True)
def use_small_chunks(monkeypatch):
    for name, module in list(sys.modules.items()):
        if name.startswith("gee2jax.") and "CHUNK_ROWS" in vars(module):
            monkeypatch.setattr(module, "CHUNK_ROWS", 97)
        if name.startswith("gee2jax.") and "count_cores" in vars(module):
            monkeypatch.setattr(module, "count_cores", lambda: 3)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def frame(rng):
    sizes = np.append(rng.integers(1, 30, 59), 250)
    cluster = np.repeat(np.arange(60), sizes)
    columns = {"cluster": 3 * cluster, "arm": cluster % 2, "x": rng.normal(size=len(cluster))}
    columns["band"] = rng.choice(["low", "mid", "high"], len(cluster))
    columns["y"] = np.where(rng.random(len(cluster)) < 0.2, np.nan, rng.random(len(cluster)) < 0.4)
    return pd.DataFrame(columns)


def prepare_study(monkeypatch, formula, data, **options):
    """The study that `gee2` would solve."""
    monkeypatch.setattr("gee2jax.api.fitting.fit_study", lambda study: study)
    return gj.gee2(formula, data, **DESIGN, **options)


def test_map_parallel_nests_and_raises_the_first_error():
    def sum_products(factor):
        return sum(threads.map_parallel(lambda value: factor * value, range(10)))

    assert threads.map_parallel(sum_products, range(50)) == [45 * k for k in range(50)]
    with pytest.raises(KeyError, match="3"):
        threads.map_parallel({0: 0, 1: 1, 2: 2}.__getitem__, range(20))


def test_map_parallel_uses_threads_that_inherit_errstate():
    barrier = threading.Barrier(2, timeout=30)

    def get_setting(_):
        barrier.wait()
        return np.geterr()["divide"]

    with np.errstate(divide="raise"):
        assert threads.map_parallel(get_setting, range(2)) == ["raise", "raise"]


def test_map_parallel_runs_after_the_main_thread_has_ended():
    code = (
        "import runpy, threading\n"
        f"run = runpy.run_path({threads.__file__!r})['map_parallel']\n"
        "run.__globals__['count_cores'] = lambda: 3\n"
        "def work(): threading.main_thread().join(); print(run(abs, [-1, -2, -3]))\n"
        "threading.Thread(target=work).start()"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert result.stdout == "[1, 2, 3]\n"


@pytest.mark.parametrize("index", [0, 89, 90, 91, ROW_COUNT - 1])
def test_one_special_value_is_detected_in_any_chunk(rng, index):
    values = 1.0 * rng.integers(0, 2, ROW_COUNT)
    assert chunks.scan_range(values) == (0, 1, False, True)
    cases = {np.nan: (0, 1, True, True), 0.5: (0, 1, False, False), -2.0: (-2, 1, False, False)}
    for value, expected in cases.items():
        values[index], copied = value, np.empty(ROW_COUNT)
        assert chunks.scan_range(values, copy_to=copied) == expected
        np.testing.assert_array_equal(copied, values)


def test_a_signaling_nan_hides_no_extreme_value():
    for length in range(3, 40):
        values = np.zeros(length)
        values[:2], values[-2] = (-5.0, np.inf), R_MISSING_REAL if length > 3 else np.inf
        assert chunks.scan_range(values)[:2] == (-5.0, np.inf)


@pytest.mark.parametrize(
    ("low", "high", "dtype"),
    [(-128, 127, "i1"), (5, 9, "i8"), (0, 2**60, "i8"), (2**63, 2**63 + 9, "u8"), (0, 2, "?")],
)
def test_integer_codes_equal_those_of_unique(rng, low, high, dtype):
    values = rng.integers(low, high, ROW_COUNT, dtype)
    expected_distinct, expected_codes = np.unique(values, return_inverse=True)
    codes, distinct = chunks.encode_integers(values)
    np.testing.assert_array_equal(codes, expected_codes)
    np.testing.assert_array_equal(distinct, expected_distinct, strict=True)
    np.testing.assert_array_equal(chunks.find_distinct(values), expected_distinct)


@pytest.mark.parametrize("level_count", [0, 2, 8, 9])
def test_the_search_for_levels_equals_searchsorted(rng, level_count):
    levels, values = np.arange(level_count), np.append(rng.integers(-2, 24, ROW_COUNT) / 2, np.nan)
    np.testing.assert_array_equal(chunks.search_levels(levels, values), levels.searchsorted(values))


@pytest.mark.parametrize("high", [3, 500, 2**62])
def test_the_sort_order_is_stable(rng, high):
    keys = rng.integers(0, high, ROW_COUNT)
    np.testing.assert_array_equal(chunks.find_sort_order(keys), keys.argsort(kind="stable"))
    assert chunks.find_sort_order(np.sort(keys)) is None


@pytest.mark.parametrize("dtype", ["int64", object, "string", "category", "polars"])
@pytest.mark.parametrize("order", ["sorted", "shuffled", "last row moved"])
def test_rows_are_sorted_by_cluster(frame, dtype, order):
    if order == "shuffled":
        frame = frame.sample(frac=1, random_state=0)
    elif order == "last row moved":
        frame.loc[len(frame) - 1, "cluster"] = 6
    if dtype != "int64":
        frame["cluster"] = "c" + frame.cluster.astype(str)
    ids, codes = np.unique(frame.cluster.tolist(), return_inverse=True)
    data = pl.from_pandas(frame) if dtype == "polars" else frame.astype({"cluster": dtype})
    table = read_table(data, "cluster", {"formula": parse_one_sided("~ x + band", "formula")}).table
    origin = codes.argsort(kind="stable")
    assert table.ids.tolist() == ids.tolist()
    np.testing.assert_array_equal(table.origin, origin)
    np.testing.assert_array_equal(table.cluster, codes[origin])
    np.testing.assert_array_equal(table.columns["x"], frame.x.iloc[origin])
    assert table.columns["band"].tolist() == frame.band.iloc[origin].tolist()


def test_missing_text_ids_have_no_code():
    labels = ["b", None, "a", " "] * 100 + ["c"]
    codes, ids = encode_clusters(DataSource({"id": pd.Series(labels, dtype="string")}), "id")
    assert ids.tolist() == ["a", "b", "c"] and codes.tolist() == [1, -1, 0, -1] * 100 + [2]


def test_coarse_keys_merge_every_pair_that_likeness_merges(rng):
    labels = {"".join(rng.choice(list("001aA +-._"), rng.integers(1, 6))) for _ in range(4000)}
    labels = [label for label in labels if label.strip() and "  " not in label]
    expected = {label: compute_similarity_key(label).replace(" ", "") for label in labels}
    assert {label: compute_coarse_keys([label]).pop() for label in labels} == expected
    assert compute_coarse_keys(labels) == set(expected.values())


def test_statistics_by_cluster(frame):
    frame.loc[len(frame) - 1, "arm"] = 0
    table = read_table(frame, "cluster", {}, outcome="y", treatment="arm").table
    groups = frame.groupby("cluster")
    np.testing.assert_allclose(table.sum_by_cluster(frame.x.to_numpy()), groups.x.sum(), atol=1e-12)
    np.testing.assert_array_equal(table.count_missing("y"), groups.size() - groups.y.count())
    assert table.find_varying_clusters(table.columns["arm"]).tolist() == [59]
    rows = np.flatnonzero(frame.x > 1)
    subset = table.take(rows)
    np.testing.assert_array_equal(subset.ids[subset.cluster], frame.cluster[rows])
    np.testing.assert_array_equal(subset.origin, rows)


def test_the_table_shares_no_memory_with_the_caller(frame):
    arrays = {name: frame[name].to_numpy(copy=True) for name in ("cluster", "arm", "x", "y")}
    formulas = {"formula": parse_one_sided("~ arm + x", "formula")}
    table = read_table(pd.DataFrame(arrays, copy=False), "cluster", formulas, outcome="y").table
    for column in (*table.columns.values(), table.ids.to_numpy()):
        assert not any(np.shares_memory(column, array) for array in arrays.values())


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("x", np.inf, "'x' is infinite in 1 of"),
        ("x", np.nan, "'x' is missing in 1 of"),
        ("x", MISSING_INTEGER, "'x' is missing in 1 of"),
        ("y", 0.5, "'y' is not binary in 1 of"),
        ("arm", 0, "'arm' varies within 1 of 60"),
        ("band", "rare", "only events among the 1 observed row with band = 'rare'"),
    ],
)
@pytest.mark.filterwarnings("ignore::gee2jax.Gee2Warning")
def test_a_fault_in_the_last_row_is_refused(frame, name, value, message):
    frame.loc[len(frame) - 1, "y"] = 1.0
    frame.loc[len(frame) - 1, name] = value
    with pytest.raises(gj.DataError, match=message):
        gj.gee2("y ~ arm + x + band", frame, **DESIGN)


def test_collinearity_among_observed_rows_is_refused(frame):
    frame["copy"] = frame.x.where(frame.y.notna(), 0.0)
    with pytest.raises(gj.DataError, match="rank-deficient among the rows with an observed"):
        gj.gee2("y ~ arm", frame, outcome="~ arm + x + copy", **DESIGN)


def test_a_product_with_the_arm_is_refused(frame):
    frame["dose"] = frame.x * frame.arm
    with pytest.raises(gj.DataError, match="'dose' has one value wherever arm = 0"):
        gj.gee2("y ~ arm", frame, outcome="~ arm + dose", **DESIGN)


def test_counts_and_moments_of_the_outcome(monkeypatch, frame):
    study = prepare_study(monkeypatch, "y ~ arm", frame, missingness="~ x")
    by_arm = frame.groupby("arm")
    expected = [by_arm.cluster.nunique(), by_arm.size(), by_arm.size() - by_arm.y.count()]
    np.testing.assert_array_equal(study.provenance.counts, expected)
    np.testing.assert_array_equal(study.observed_counts, frame.groupby("cluster").y.count())
    np.testing.assert_allclose(
        study.outcome_mean_and_sd, (frame.y.mean(), frame.y.std(ddof=0)), 1e-12
    )


@pytest.mark.parametrize("extreme", [3.0, 15.0, 40.0, -999.0])
def test_the_outlier_screen_changes_no_warning(monkeypatch, rng, extreme):
    y = np.append(rng.normal(size=ROW_COUNT), [np.nan, extreme])
    warning_messages = outcomes.check_outliers(y, "y")
    monkeypatch.setattr(outcomes, "CHUNK_ROWS", 10**9)
    assert warning_messages == outcomes.check_outliers(y, "y") and bool(warning_messages) == (
        abs(extreme) > 30
    )


@pytest.mark.parametrize(
    "text", ["arm * band", "C(arm) * band", "C(arm, Sum) + band:x", "C(arm):x + bs(x, df=4)"]
)
def test_a_reused_design_equals_a_recoded_one(frame, text):
    formula = parse_one_sided(text, "formula")
    table = read_table(frame, "cluster", {"formula": formula}).table
    design, rows = FormulaDesign(table, "formula", formula), np.arange(len(table))
    steady = design.is_constant_factor
    for arm in (0, 1):
        moved = computed.replace_column(table, "arm", np.broadcast_to(arm, len(table)))
        reused = design.on(moved)
        recoded = design._replace_factors(moved, design._encode_factors(moved, design._spec, {})[0])
        np.testing.assert_array_equal(reused.columns(rows), recoded.columns(rows))
        assert reused.is_constant_factor == recoded.is_constant_factor
        assert all(reused.factors[n] is design.factors[n] for n in steady if "arm" not in n)


@pytest.mark.filterwarnings("ignore::gee2jax.Gee2Warning")
def test_a_trial_keeps_attrs_and_counts_coded_missing_values(frame):
    frame["coded"] = np.where(frame.index < 3, MISSING_INTEGER, 1)
    frame.attrs["labels"] = {"coded": "Coded score"}
    trial = gj.Trial(frame, **DESIGN)
    assert trial.data.attrs == frame.attrs == {"labels": {"coded": "Coded score"}}
    assert "Coded score" in trial.summary()


def test_numeric_columns_are_given_without_copies():
    values = np.array([1.0, np.inf])
    frame = pd.DataFrame({"x": values, "n": [1, 2], "flag": [True, False]}, copy=False)
    other_columns = {
        "text": ["a", "b"],
        "label": pd.Categorical([1, 2]),
        "nullable": pd.array([1, 2]),
    }
    frame = pd.concat(
        [frame, pd.DataFrame(other_columns), pd.DataFrame(np.eye(2), None, ["d", "d"])], axis=1
    )
    x, n, flag, *remaining_columns = DataSource(frame).get_float_columns(
        ["x", "n", "flag", *other_columns, "d", "absent"]
    )
    assert np.shares_memory(x, frame.x.to_numpy()) and not x.flags.writeable
    assert (x.tolist(), n.tolist(), flag.tolist()) == ([1, np.inf], [1, 2], [True, False])
    assert remaining_columns == [None] * 5
    x, nulls = DataSource(pl.DataFrame({"x": values, "nulls": [1, None]})).get_float_columns(
        ["x", "nulls"]
    )
    assert x.tolist() == [1, np.inf] and nulls is None
