"""A column means the same whichever library holds it, and whichever of its rows are given."""

import io
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gee2jax as gj
from gee2jax.data.clusters import encode_clusters, encode_times, match_ids
from gee2jax.data.outcomes import read_binary
from gee2jax.data.source import DataSource
from gee2jax.data.values import is_categorical, read_covariate


def read_test_column(data, as_levels=False):
    warning_messages = []
    return read_covariate(
        DataSource(data).column("v", "formula"), "formula", as_levels, warning_messages
    ), warning_messages


def round_trip_stata(frame):
    buffer = io.BytesIO()
    frame.to_stata(buffer, write_index=False)
    buffer.seek(0)
    return pd.read_stata(buffer)


def convert_to_arrow_types(frame):
    return pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype)


def convert_to_enum(frame):
    text = [None if pd.isna(value) else value for value in frame.v]
    return pl.DataFrame({"v": pl.Series(text, dtype=pl.Enum(list(frame.v.cat.categories)))})


KEEP_ORDER = {
    "pandas": lambda d: d,
    "arrow": pa.table,
    "arrow in slices": lambda d: pa.concat_tables([pa.table(d)[:2], pa.table(d)[2:]]),
    "arrow types": convert_to_arrow_types,
    "arrow types in the index": lambda d: convert_to_arrow_types(d).set_index("v"),
    "polars enum": convert_to_enum,
    "stata": round_trip_stata,
    "a mapping of polars columns": lambda d: convert_to_enum(d).to_dict(),
    "a mapping of arrow columns": lambda d: {"v": pa.table(d)["v"]},
    "a mapping of arrow arrays": lambda d: {"v": pa.array(d.v)},
}


@pytest.mark.parametrize("form", KEEP_ORDER)
@pytest.mark.parametrize("levels", [["low", "mid", "unused", "high"], ["9", "10", "0", "2"]])
def test_a_categorical_keeps_its_levels_and_their_order(form, levels):
    column = pd.Categorical.from_codes([3, 0, -1, 1, 3], levels, ordered=True)
    data = KEEP_ORDER[form](pd.DataFrame({"v": column}))
    actual, warning_messages = read_test_column(data)
    assert list(actual.categories) == [levels[0], levels[1], levels[3]] and not warning_messages
    assert actual.codes.tolist() == [2, 0, -1, 1, 2]
    assert encode_times(DataSource(data).column("v", "time"))[0].tolist() == [2, 0, -1, 1, 2]


def test_arrow_chunks_with_levels_of_their_own():
    chunks = [pa.array(part).dictionary_encode("encode") for part in (["b", None], ["a", "b"])]
    column, _ = read_test_column(pa.table({"v": pa.chunked_array(chunks)}))
    assert list(column.categories) == ["b", "a"] and column.codes.tolist() == [0, -1, 1, 0]


@pytest.mark.parametrize("count", [3, 30])
def test_numbered_labels_stay_labels(count):
    frame = pd.DataFrame({"v": pd.Categorical([str(k) for k in range(count, 0, -1)])})
    for data in (frame, pl.from_pandas(frame), pa.table(frame), convert_to_arrow_types(frame)):
        column, warning_messages = read_test_column(data)
        assert column.equals(frame.v.array) and bool(warning_messages) == (count == 30)


@pytest.mark.parametrize(
    "column",
    [
        pd.Categorical(np.arange(20.0), ordered=True),
        pd.Categorical(range(20)),
        pd.Categorical([str(k) for k in range(20)], ordered=True),
        ["1", "2", "5", "A", "B", "C", "D"],
        ["01", "03", "A", "B", "C"],
    ],
)
@pytest.mark.parametrize("trimmed", [False, True])
def test_a_subset_means_the_same_or_says_so(column, trimmed):
    frame = pd.DataFrame({"v": column})
    for rows in range(3, len(frame)):
        part = frame[:rows]
        if trimmed and part.v.dtype == "category":
            part = part.assign(v=part.v.cat.remove_unused_categories())
        try:
            actual, warning_messages = read_test_column(part)
        except gj.DataError as error:
            actual, warning_messages = None, [str(error)]
        assert (
            is_categorical(actual) == is_categorical(read_test_column(frame)[0])
            or "C(v)" in warning_messages[0]
        )


def test_whole_numbers_beside_nulls_are_numbers_in_every_library():
    frame = pd.DataFrame({"v": pd.array([3, None, 1], "Int64")})
    for data in (frame, frame.astype(object), pl.from_pandas(frame), pa.table(frame)):
        np.testing.assert_array_equal(read_test_column(data, as_levels=True)[0], [3, np.nan, 1])


def test_numbers_as_other_programs_write_them():
    text = ["\ufeff1.5", "−2", "\u00a03\u200b", "\u200b", b"4", Decimal("5.0")]
    np.testing.assert_array_equal(read_test_column({"v": text})[0], [1.5, -2, 3, np.nan, 4, 5])
    answers = pd.Series([Decimal("1.00"), "0.00", b"Yes", "no\u200e", b" "])
    np.testing.assert_array_equal(read_binary(answers, "outcome"), [1, 0, 1, 0, np.nan])
    for odd in (["10²", "3", "4"], ["(1.5)", "(2.5)", "3"], ["-$1", "-$2", "$3"], ["a", "b", ".a"]):
        with pytest.raises(gj.DataError, match=r"other text|missing value"):
            read_test_column({"v": odd})


def test_statas_own_missing_values_are_missing():
    buffer = io.BytesIO()
    pd.DataFrame({"v": [1.5, np.nan, 3]}).to_stata(buffer)
    buffer.seek(0)
    column, warning_messages = read_test_column(pd.read_stata(buffer, convert_missing=True))
    np.testing.assert_array_equal(column, [1.5, np.nan, 3])
    assert not warning_messages


def test_types_that_numpy_lacks():
    bands = pd.DataFrame({"v": pd.cut([9, 1, 20], [0, 5, 10, 30])})
    assert read_test_column(pa.table(bands))[0].equals(read_test_column(bands)[0])
    wide = pl.DataFrame({"v": pl.Series([2**70 + 1, 2**70, 2**70], dtype=pl.Int128)})
    assert encode_clusters(DataSource(wide), "v")[0].tolist() == [1, 0, 0]


def test_a_wrong_separator_is_named():
    with pytest.raises(gj.DataError, match="';' as its separator"):
        read_test_column(pd.read_csv(io.StringIO("v;y\n1;2")))


def encode_test_ids(values):
    return encode_clusters(DataSource({"v": pd.Series(values, dtype=object)}), "v")


@pytest.mark.parametrize(
    "twin",
    [
        *(f"Café{gap}1" for gap in ("\u00a0", "\u202f", "\u3000", "\t", "  ", " \u200b", "\r\n")),
        *(f"{mark}Café 1" for mark in "\ufeff\u200e\u2060\u00ad\ufe0f\u3164\x7f"),
        "Cafe\u0301 1",
        "\x1b[32mCafé 1\x1b[0m",
    ],
    ids=ascii,
)
def test_ids_that_print_alike_are_one_cluster(twin):
    codes, ids = encode_test_ids([twin, "Café 1", "Café 11", "\u200b"])
    assert codes.tolist() == [0, 0, 1, -1] and ids.tolist() == ["Café 1", "Café 11"]


@pytest.mark.parametrize(
    "pair",
    [
        ("7", "007"),
        (7.0, "7"),
        ("7", "7.0"),
        ("a-1", "a–1"),
        ("A1", "Ａ1"),
        ("a", "a\u00a0"),
        ("a", "<b>a</b>&nbsp;"),
        ("a", "**a**"),
        ("a1", "a1_x000D_"),
        ("Clinic 1", "Cli\tnic 1"),
        ("Clinic 1", "Clinic\u200b1"),
        ("C1", "\N{CYRILLIC CAPITAL LETTER ES}1"),
    ],
)
def test_ids_that_may_be_one_are_refused_with_a_remedy_that_works(pair):
    with pytest.raises(gj.DataError, match="would match another label") as caught:
        encode_test_ids(pair)
    remedy = str(caught.value).partition("Unify them with ")[2].partition(", or rename")[0]
    assert (
        len(encode_test_ids(eval("ids" + remedy, {"ids": pd.Series(pair, dtype=object)}))[1]) == 1
    )


def test_ids_that_differ_stay_apart():
    assert len(encode_test_ids(["1.1", "1.10", "1 12", "11 2", "10", "1", "-1", "1e1"])[1]) == 8


def test_ids_across_tables():
    day = pd.Timestamp("2021-03-04")
    reference_ids = [7, "b 1", 2**60 + 1, day, 1.5]
    ids = ["007", "b\u00a01", str(2**60 + 1), day.date(), "1.5", str(2**60), 8.0]
    assert match_ids(ids, reference_ids, "indexes").tolist() == [0, 1, 2, 3, 4, -1, -1]
    assert match_ids([(True, "2.0")], [(0, 2), (1, 2)], "indexes").tolist() == [1]
    for ambiguous_id in ("B 1", "1.50", "7e0", np.float32(1.1)):
        with pytest.raises(gj.DataError, match="may or may not"):
            match_ids([ambiguous_id], [*reference_ids, 1.1], "indexes")


def test_a_fit_reads_each_library_alike():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.arange(200) // 10, "y": random.normal(size=200)})
    data["arm"] = pd.Categorical.from_codes(data.id % 2, ["usual", "new"])
    data["site"] = pd.Categorical(random.choice(["1", "2", "5"], 200))
    enum = pl.from_pandas(data).with_columns(pl.col("arm").cast(pl.Enum(["usual", "new"])))
    with warnings.catch_warnings():
        warnings.simplefilter("error", gj.Gee2Warning)
        first, *variants = (
            gj.gee("y ~ arm + site", table, cluster="id", family="gaussian").params
            for table in (
                data,
                enum,
                pa.table(data),
                convert_to_arrow_types(data),
                round_trip_stata(data),
            )
        )
    assert list(first["mean"].index) == ["Intercept", "arm[T.new]", "site[T.2]", "site[T.5]"]
    for params in variants:
        pd.testing.assert_series_equal(params, first)
