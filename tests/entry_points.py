"""One small trial, and the three entry points that must all handle invalid data identically."""

import numpy as np
import pandas as pd

import gee2jax as gj

ENTRY_POINTS = ("gee2", "gee", "dropout_gee")


def make_clean_frame(seed=0):
    """60 clusters of 4 visits, with monotone dropout so that every entry point accepts it."""
    data = gj.simulate.dropout_trial(60, 4, seed)
    random = np.random.default_rng(seed)
    score = data.y.round(1)
    return data[["cluster", "arm", "time"]].assign(
        x=random.normal(size=len(data)).round(2),
        site=np.array(["east", "north", "west"])[data.cluster % 3],
        score=score,
        y=(score > 4.3).astype(float).where(score.notna()),
    )


def fit_entry_point(entry_point, data, formula="y ~ arm + x", model="~ arm + x", **options):
    """Fit with a model of missingness, and check that the data are left as they were."""
    options = {"cluster": "cluster"} | options
    if entry_point == "dropout_gee":
        options = {"time": "time", "dropout": model, "baseline": []} | options
    else:
        options = {"missingness": model} | options
    before = data.copy(deep=True) if isinstance(data, pd.DataFrame) else None
    try:
        return getattr(gj, entry_point)(formula, data, **options)
    finally:
        if before is not None:
            pd.testing.assert_frame_equal(data, before, check_exact=True)


def replace_values(data, column, value, rows=(4, 8)):
    """A copy with a value in the first visits of clusters 1 and 2."""
    values = data[column].to_numpy(object if isinstance(value, str) else None, copy=True)
    if isinstance(value, float) and values.dtype.kind == "i":
        values = values.astype(float)
    values[list(rows)] = value
    return data.assign(**{column: values})
