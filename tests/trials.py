"""A small trial with every sort of column, for tests of how a model is read."""

import warnings

import numpy as np
import pandas as pd

import gee2jax as gj

CALL = {"cluster": "clinic", "family": "gaussian"}


def simulate_clinics(seed=0, count=24, size=8):
    """`size` people in each clinic, two in each of four periods. `y` is complete."""
    random = np.random.default_rng(seed)
    clinic = np.repeat(np.arange(count), size)
    rows = len(clinic)
    data = pd.DataFrame(
        {
            "clinic": clinic,
            "arm": clinic % 2,
            "rural": clinic // 2 % 2,
            "period": np.arange(rows) % size // 2,
            "age": random.integers(20, 70, rows),
            "bmi": random.normal(26, 3, rows),
            "sex": random.integers(0, 2, rows),
            "diet": random.choice(["fish", "meat", "plant"], rows),
        }
    )
    noise = random.normal(0, 0.6, count)[clinic] + random.normal(size=rows)
    return data.assign(y=data.arm + 2 * data.rural + data.age / 20 + data.bmi / 5 + noise)


def mask_values(data, column="y", share=0.2, seed=1):
    missing_mask = np.random.default_rng(seed).random(len(data)) < share
    return data.assign(**{column: data[column].mask(missing_mask)})


def make_stepped_wedge(data):
    """The clinics cross over in periods 1 to 3."""
    on = 1 * (data.period > data.clinic // 4 % 3)
    return data.assign(on=on, y=data.y + 3 * on)


def fit_model(formula, data, entry_point="gee", **options):
    return getattr(gj, entry_point)(formula, data, **CALL | options)


def get_difference(fit, **options):
    return fit.effects(**options).set_index("effect").estimate["difference"]


def capture_warning_text(call):
    """The text of the warnings that a call gives."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return " ".join(str(w.message) for w in caught if w.category is gj.Gee2Warning)


def normalize_whitespace(summary):
    return " ".join(summary.split())
