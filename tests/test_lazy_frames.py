"""A polars `LazyFrame`, of which only the needed columns may be evaluated."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import gee2jax as gj

DATA = gj.simulate.parzen_trial(24, (8, 20), seed=2)
DESIGN = {"cluster": "cluster", "treatment": "arm"}


def create_query(evaluations):
    """Its columns `unused` and `x1` append their names to `evaluations` when they are computed."""

    def record_evaluation(name):
        def record_series(series):
            evaluations.append(name)
            return series

        return pl.col("x1").map_batches(record_series, pl.Float64).alias(name)

    query = pl.from_pandas(DATA.astype({"x1": float})).lazy()
    return query.with_columns(map(record_evaluation, ["unused", "x1"]))


ANALYSES = {
    "gee2": lambda data: gj.gee2("y ~ arm + x1", data, **DESIGN).effects(),
    "gee": lambda data: gj.gee("y ~ arm + x1", data, **DESIGN).tidy(),
    "Trial": lambda data: gj.gee2("y ~ arm + x1", gj.Trial(data, **DESIGN)).effects(),
    "gee2_many": lambda data: gj.gee2_many(["y", "y_full"], "~ arm + x1", data, **DESIGN).tidy(),
    "baseline": lambda data: gj.tables.baseline(gj.Trial(data, **DESIGN), ["x1"]).to_frame(),
    "m_estimate": lambda data: gj.m_estimate(
        lambda theta, row: row["x1"] - theta, np.zeros(1), data, cluster="cluster"
    ).tidy(),
}


@pytest.mark.parametrize("analysis", ANALYSES)
def test_an_unneeded_column_is_never_evaluated(analysis):
    evaluations = []
    actual = ANALYSES[analysis](create_query(evaluations))
    assert evaluations == ["x1"]
    pd.testing.assert_frame_equal(actual, ANALYSES[analysis](DATA.astype({"x1": float})))


def test_rows_stay_paired_when_each_run_orders_them_differently():
    random = np.random.default_rng(0)
    query = (
        pl.from_pandas(DATA).lazy().map_batches(lambda rows: rows[random.permutation(len(rows))])
    )
    for analysis in ("Trial", "baseline"):
        pd.testing.assert_frame_equal(ANALYSES[analysis](query), ANALYSES[analysis](DATA))


def test_a_source_that_changes_under_a_trial_is_refused(tmp_path):
    DATA.to_csv(path := tmp_path / "trial.csv", index=False)
    trial = gj.Trial(pl.scan_csv(path), **DESIGN)
    DATA.assign(arm=1 - DATA.arm).to_csv(path, index=False)
    with pytest.raises(gj.DataError, match="gave other rows when it was run again"):
        gj.gee2("y ~ arm", trial)
