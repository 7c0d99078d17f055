"""Seeded properties: what must not change a result, and what must change it in a known way."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from entry_points import ENTRY_POINTS
from entry_points import fit_entry_point as through
from entry_points import make_clean_frame as clean_frame
from helpers import get_std_errors as errors
from hypothesis import given, settings
from hypothesis import strategies as st

import gee2jax as gj

pytestmark = pytest.mark.parametrize("door", ENTRY_POINTS)
SEEDS = st.integers(0, 200)
# Hypothesis derives its seed from the source of a test, so a rename there changes the examples.
seeded = settings(max_examples=12, derandomize=True, deadline=None, database=None)


@pytest.mark.slow
@seeded
@given(seed=SEEDS, power=st.integers(-9, 9), origin=st.floats(-1e3, 1e3))
def test_order_labels_and_units_change_nothing(door, seed, power, origin):
    data, random, unit = clean_frame(seed), np.random.default_rng(seed), 10.0**power
    labels = random.permutation(60).astype(str)
    other = data.assign(cluster=labels[data.cluster], x=(data.x + origin) * unit)
    expected, actual = through(door, data), through(door, other.sample(frac=1, random_state=random))
    units = np.array([1, unit, 1])[: len(actual.params) - 1]
    np.testing.assert_allclose(actual.params[1:] * units, expected.params[1:], atol=1e-7)
    np.testing.assert_allclose(errors(actual)[1:] * units, errors(expected)[1:], 1e-6)
    pd.testing.assert_series_equal(actual.weights.sort_index(), expected.weights)


@pytest.mark.slow
@seeded
@given(seed=SEEDS)
def test_swapping_the_arms_or_the_coding(door, seed):
    data = clean_frame(seed)
    fit = through(door, data)
    for column in ("arm", "y"):
        swapped = through(door, data.assign(**{column: 1 - data[column]}))
        a, b, c, *icc = fit.params
        expected = [a + b, -b, c, *icc] if column == "arm" else [-a, -b, -c, *icc]
        np.testing.assert_allclose(swapped.params, expected, atol=1e-7)
        np.testing.assert_allclose(errors(swapped)[1:], errors(fit)[1:], 1e-6)


ODD_VALUES = [np.nan, None, pd.NA, np.inf, -99, 0, 1, 2, 1e300, 1e-300, "", ".", "1", "x", True]
ODD_VALUES += [pd.Timestamp("2020-01-01"), (1, 2), 1j, b"a", 2**70]


def build_irregular_frame(random):
    data = clean_frame(int(random.integers(1000)))
    data = data[data.cluster < random.choice([1, 2, 3, 8, 60, 60, 60, 60])].copy()
    for column in random.choice(["cluster", "arm", "time", "x", "y"], random.integers(3)):
        odd, share = ODD_VALUES[random.integers(len(ODD_VALUES))], random.choice([0.01, 0.5, 1])
        values = [odd if random.random() < share else old for old in data[column]]
        data[column] = series = pd.Series(values, data.index, dtype=object)
        with suppress(TypeError):
            data[column] = [series, series.infer_objects(), series.astype("category")][
                random.integers(3)
            ]
    return data


@pytest.mark.slow
def test_awkward_frames_give_finite_numbers_or_our_error(door):
    results = 0
    for seed in range(100):
        data = build_irregular_frame(np.random.default_rng(seed))
        with suppress(gj.Gee2Error):
            fit = through(door, data, drop_incomplete=seed % 2 == 1)
            assert np.isfinite(fit.tidy()[["estimate", "std_error", "conf_low"]]).all(axis=None)
            results += "Coefficients" in fit.summary()
    assert 10 < results < 90
