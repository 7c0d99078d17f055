"""Trials in which a cluster's size follows its arm, or its sample's size follows its members."""

import numpy as np
import pandas as pd
import pytest
from trials import capture_warning_text, simulate_clinics

import gee2jax as gj

UNEQUAL, STATED = "Leave working= out", {"working": "exchangeable"}


def collect_warnings(data, **options):
    """The warnings of reading alone, which needs no fit."""
    return capture_warning_text(
        lambda: gj.prepare("y ~ arm", data, cluster="clinic", family="gaussian", **options)
    )


@pytest.mark.parametrize(
    ("weights", "options", "warned"),
    [
        ("1 + 4 * sex", STATED, True),
        ("1 + 4 * rural", STATED, True),
        ("1 + 4 * sex", {}, False),
        ("1 + 4 * sex", {"working": "independence"}, False),
        ("1 + 4 * sex", {"estimand": "participant"}, False),
        ("1 + 4 * sex", STATED | {"icc": "~ 0"}, False),
        ("5 + 0 * sex", STATED, False),
    ],
)
def test_unequal_sampling_weights_under_a_working_correlation(weights, options, warned):
    data = simulate_clinics().eval(f"w = {weights}")
    assert (UNEQUAL in collect_warnings(data, sampling_weights="w", **options)) == warned


def estimates_assignment(data):
    """Only an augmentation that sets each cluster to every arm needs their probabilities."""
    options = {"cluster": "clinic", "treatment": "arm", "family": "gaussian", "icc": "~ 0"}
    problem = gj.prepare("y ~ arm", data, outcome="~ x", **options)
    return any(part == "shares" for _, part, _ in problem.stack_names)


def create_sized_trial(control, treated, *more):
    arms = [control, treated, *more]
    clinic = np.repeat(np.arange(sum(map(len, arms))), np.concatenate(arms))
    arm = np.repeat(np.arange(len(arms)), [len(sizes) for sizes in arms])[clinic]
    x, y = np.random.default_rng(0).normal(size=(2, len(clinic)))
    return pd.DataFrame({"clinic": clinic, "arm": arm, "x": x, "y": x + y})


@pytest.mark.parametrize(
    "sizes",
    [
        ([1] * 200, [10] * 20),
        ([1] * 12, [4] * 3),
        ([5] * 10, [8, 9] * 5),
        ([*range(10, 40)], [*range(25, 55)]),
        ([10] * 10, [10] * 10, [1] * 100),
    ],
    ids=["partly nested", "small", "two sizes", "overlapping", "three arms"],
)
def test_an_outcome_model_where_the_arm_decides_a_clusters_size(sizes):
    assert not estimates_assignment(create_sized_trial(*sizes))


def test_sizes_that_differ_by_chance_are_averaged_over_the_arms():
    random = np.random.default_rng(0)
    for clusters in (4, 6, 10, 20, 50) * 4:
        sizes = 2 + random.lognormal(2, 0.8, (2, clusters)).astype(int)
        assert estimates_assignment(create_sized_trial(*sizes))
