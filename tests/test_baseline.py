"""The descriptive tables count people, however the rows hold them."""

import io

import numpy as np
import pandas as pd
import pytest

import gee2jax as gj

TRIAL = {"cluster": "school", "treatment": "trt"}
COLUMNS = ["arab", "girl", "siblings", "father_ed"]


@pytest.fixture(scope="module")
def pupils():
    data = gj.datasets.achievement_awards()
    return data.assign(
        bagrut=data.bagrut.mask(data.index % (3 + data.school % 5) == 0),
        father_ed=data.father_ed.mask(data.index % 11 == 0),
    )


@pytest.fixture(scope="module")
def counts(pupils):
    keys = ["school", "trt", "bagrut", *COLUMNS]
    rows = pupils.groupby(keys, dropna=False).size().rename("n").reset_index()
    return pd.concat([rows, rows[:9].assign(n=0, siblings=99)], ignore_index=True)


def test_counts_give_the_tables_of_their_people(pupils, counts):
    expected = gj.tables.baseline(pupils, COLUMNS, median="siblings", **TRIAL)
    actual = gj.tables.baseline(counts, COLUMNS, median="siblings", trials="n", **TRIAL)
    pd.testing.assert_frame_equal(actual.to_frame(), expected.to_frame())
    assert str(actual) == str(expected)
    quartiles = actual.to_frame().query("variable == 'cluster size'")[["q1", "median", "q3"]]
    sizes = pupils.groupby(["trt", "school"]).size().groupby("trt")
    np.testing.assert_allclose(quartiles, sizes.quantile([0.25, 0.5, 0.75]).unstack())

    expected = gj.missing.describe(pupils, "bagrut", COLUMNS, **TRIAL)
    actual = gj.missing.describe(counts, "bagrut", COLUMNS, trials="n", **TRIAL)
    for name in ("by_arm", "by_cluster", "by_covariate"):
        pd.testing.assert_frame_equal(getattr(actual, name), getattr(expected, name), rtol=1e-4)
    assert "of 3,821 people" in str(actual) and "rows" not in str(actual)


def test_a_row_for_each_cluster_still_counts_its_traits_over_clusters(pupils):
    schools = pupils.groupby(["school", "trt", "arab"]).size().rename("n").reset_index()
    actual = gj.tables.baseline(schools, "arab", trials="n", **TRIAL)
    assert str(actual) == str(gj.tables.baseline(pupils, "arab", **TRIAL))
    with pytest.raises(gj.DataError, match="'n' is no count in 39 of"):
        gj.tables.baseline(schools.assign(n=0.5), "arab", trials="n", **TRIAL)


def test_people_who_return_are_counted_once(pupils):
    first = pupils.assign(id=pupils.groupby("school").cumcount())
    later = first[first.girl == 1].assign(father_ed=np.nan, lagscore=-1)
    visits = pd.concat([first, later, later], ignore_index=True)
    actual = gj.tables.baseline(visits, COLUMNS, person="id", **TRIAL)
    assert str(actual) == str(gj.tables.baseline(pupils, COLUMNS, **TRIAL))
    with pytest.raises(gj.DataError, match="'lagscore' changes within 1,861 of the 3,821"):
        gj.tables.baseline(visits, "lagscore", person="id", **TRIAL)


def test_blank_rows_are_nobody(pupils):
    empty_row = "," * (pupils.shape[1] - 1) + "\n"
    data = pd.read_csv(io.StringIO(pupils.to_csv(index=False) + 3 * empty_row))
    for table in (
        lambda d: gj.tables.baseline(d, COLUMNS, **TRIAL),
        lambda d: gj.missing.describe(d, "bagrut", **TRIAL).by_arm[["rows", "missing"]],
    ):
        assert str(table(data)) == str(table(pupils))
    data.loc[len(data) - 1, "girl"] = 1861  # a line of totals
    with pytest.raises(gj.DataError, match="is missing in 1 of"):
        gj.tables.baseline(data, COLUMNS, **TRIAL)


def test_two_codes_are_not_silently_averaged(pupils):
    data = pupils.assign(number=pupils.girl + 1, text=(pupils.girl + 1).astype(str))
    numbers = gj.tables.baseline(data, "text", **TRIAL).to_frame().query("variable == 'text'")
    assert numbers["count"].tolist() == pd.crosstab(data.text, data.trt).stack().tolist()
    with pytest.warns(gj.Gee2Warning, match="only the values 1 and 2"):
        gj.tables.baseline(data, "number", **TRIAL)


def test_complete_imbalance_is_infinite_and_none_is_not(pupils):
    data = pupils.assign(urban=1 - pupils.trt, dose=0.1 + pupils.trt, same=0.1)
    numbers = gj.tables.baseline(data, ["urban", "dose", "same"], **TRIAL).to_frame()
    np.testing.assert_array_equal(numbers.std_difference[3::2], [-np.inf, np.inf, np.nan])
    look = gj.missing.describe(data.assign(moved=data.bagrut.isna()), "bagrut", "moved", **TRIAL)
    assert np.isposinf(look.by_covariate.std_difference).all()
    assert sum(line.get_marker() == ">" for line in look.plot().axes[1].lines) == 2
