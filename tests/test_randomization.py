"""The randomization test, against plain loops of refits."""

import pickle
from itertools import combinations, permutations

import numpy as np
import pandas as pd
import pytest
from helpers import force_executor
from scipy.special import expit

import gee2jax as gj
from gee2jax.backend import executor
from gee2jax.inference import resampling as randomization

FIT_OPTIONS = {"cluster": "cluster", "family": "gaussian", "treatment": "arm"}
DOUBLY_ROBUST = {"missingness": "~ arm + x", "outcome": "~ arm * x"}
ORDINAL = {"family": "ordinal", "working": "independence"}


def simulate_small_trial(clusters=8, arms=2, seed=0):
    """Clusters 0 and 1 are a pair, and so on. The rows come in no order."""
    random = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(clusters), random.integers(8, 25, clusters))
    arm, x = cluster % arms, random.normal(size=len(cluster))
    y = random.normal(0.5 * arm + 0.5 * x + random.normal(0, 0.4, clusters)[cluster])
    partial_y = np.where(random.random(len(x)) < expit(1.2 + 0.5 * x), y, np.nan)
    columns = {
        "cluster": cluster,
        "arm": arm,
        "x": x,
        "y": y,
        "partial_y": partial_y,
        "pair": cluster // 2,
    }
    return pd.DataFrame(columns).sample(frac=1, random_state=seed)


def list_all_allocations(data):
    count = data.cluster.nunique()
    return [
        1 * np.isin(range(count), treated) for treated in combinations(range(count), count // 2)
    ]


def refit_in_loop(
    data, allocations, statistic=None, entry_point=gj.gee2, formula="y ~ arm", **options
):
    def compute_t_statistic(fit):
        row = fit.tidy().set_index(["part", "term"]).loc["mean", "arm"]
        return row.estimate / row.std_error

    fits = (
        entry_point(formula, data.assign(arm=np.array(arms)[data.cluster]), **FIT_OPTIONS | options)
        for arms in allocations
    )
    return np.array([*map(statistic or compute_t_statistic, fits)])


def list_three_allocations(data):
    """The trial's own allocation, and two others."""
    actual = data.groupby("cluster").arm.first().to_numpy()
    return [actual, np.sort(actual), np.roll(np.sort(actual), 1)]


def compute_p_value(statistics, observed_statistic):
    return np.mean(np.abs(statistics) > abs(observed_statistic) - 1e-6)


@pytest.mark.parametrize(
    "options", [{"icc": "~ arm"}, {"formula": "partial_y ~ arm", **DOUBLY_ROBUST}], ids=len
)
def test_enumeration_equals_a_loop_of_refits(options):
    data = simulate_small_trial(6)
    test = gj.gee2(data=data, **{"formula": "y ~ arm"} | FIT_OPTIONS | options).randomization_test()
    expected, observed_statistic = (
        refit_in_loop(data, list_all_allocations(data), **options),
        refit_in_loop(data, list_three_allocations(data)[:1], **options)[0],
    )
    assert (test.allocations, test.enumerated, test.failed) == (20, True, 0)
    np.testing.assert_allclose(np.sort(test.statistics), np.sort(expected), rtol=1e-5)
    assert test.statistic == pytest.approx(observed_statistic) and test.p_value == compute_p_value(
        expected, observed_statistic
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"formula": "y ~ arm + x", "icc_method": "reml", "cov": "robust", "bread": "observed"},
        {"formula": "I(y > 0) ~ arm", "family": "binomial", "icc_method": "maee", "cov": "fg"},
        {"formula": "partial_y ~ arm", "missingness": "~ arm * x", "offset": "0.1 * arm * x"},
        {"formula": "partial_y ~ arm + x", "outcome": "~ C(arm) * x", "p_treat": 0.5},
        {"formula": "partial_y ~ arm", "entry_point": gj.gee, **DOUBLY_ROBUST},
        {"formula": "I(1 * (y > 0) + (y > 1)) ~ x + arm", "entry_point": gj.gee, **ORDINAL},
        {"formula": "I((y**2) // 1) ~ arm", "entry_point": gj.gee, "family": "negative_binomial"},
        {"formula": "y ~ arm", "sampling_weights": "weight", "working": "independence"},
        {"formula": "y ~ arm", "estimand": "cluster", "working": "independence"},
        {"formula": "y ~ arm + x", "entry_point": gj.gee, "time": "visit", "working": "ar1"},
    ],
)
def test_each_estimator_follows_the_allocation(options):
    data = simulate_small_trial().assign(
        visit=lambda d: d.groupby("cluster").cumcount(), weight=lambda d: 1 + d.x**2
    )
    fit = refit_in_loop(data, list_three_allocations(data)[:1], lambda fit: fit, **options)[0]
    actual = fit.randomization_test(allocations=list_three_allocations(data)).statistics
    np.testing.assert_allclose(
        actual, refit_in_loop(data, list_three_allocations(data), **options), rtol=1e-5
    )


def test_one_compiled_batch_gives_the_same(monkeypatch):
    fit = gj.gee2("y ~ arm + x", simulate_small_trial(), **FIT_OPTIONS)
    sequential = fit.randomization_test("pair")
    force_executor(monkeypatch, "device")
    monkeypatch.setattr(executor, "_MAX_CPU_CHUNK_SIZE", 5)
    np.testing.assert_allclose(
        fit.randomization_test("pair").statistics, sequential.statistics, 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"formula": "partial_y ~ arm", "entry_point": gj.gee, **DOUBLY_ROBUST}], ids=len
)
def test_the_intervals_ends_are_where_a_loop_with_offsets_begins_to_reject(options, monkeypatch):
    data = simulate_small_trial(seed=3)
    allocations = [list_three_allocations(data)[0], *list_all_allocations(data)[3::11]]
    fit = refit_in_loop(data, allocations[:1], lambda fit: fit, **options)[0]
    test = fit.randomization_test(allocations=allocations, level=0.75)
    monkeypatch.setattr("gee2jax.preparation.pipeline.check_proxies", lambda *_: [])
    assert test.conf_low < test.estimate < test.conf_high
    for end, outward in zip(test.interval(), (-1e-3, 1e-3), strict=True):
        for value, rejected in ((end, True), (end - outward, False)):
            shifted = data.assign(shift=value * data.arm)
            actual = refit_in_loop(shifted, allocations, offset="shift", **options)
            assert (compute_p_value(actual, actual[0]) <= 0.25) == rejected


def test_the_search_outlasts_allocations_that_return_to_the_count():
    def compute_statistics(distance, indices):
        other_statistics = np.array([1.0, 2.0, 2.2, 0.5 if distance < 1.8 else 3.0])
        return np.append(distance, other_statistics)[indices]

    end = randomization.find_rejection_boundary(compute_statistics, 5, alpha=0.4, start=1.5)
    assert end == pytest.approx(2.2, abs=1e-3)


def test_too_few_allocations_leave_the_interval_unbounded():
    test = gj.gee2("y ~ arm", simulate_small_trial(), **FIT_OPTIONS).randomization_test("pair")
    assert test.allocations == 16 and test.interval() == (-np.inf, np.inf)
    assert "within 4 pairs" in str(test) and "unbounded" in test._repr_html_()


@pytest.mark.parametrize(("formula", "arms"), [("y ~ arm * x", 2), ("y ~ C(arm)", 3)])
def test_several_coefficients_are_tested_together(formula, arms):
    def compute_wald_statistic(fit):
        keys = [key for key in fit.params.index if key[0] == "mean" and "arm" in key[1]]
        return fit.params[keys] @ np.linalg.solve(fit.vcov().loc[keys, keys], fit.params[keys]) / 2

    data = simulate_small_trial(12, arms)
    test = gj.gee2(formula, data, **FIT_OPTIONS).randomization_test(
        allocations=list_three_allocations(data)
    )
    np.testing.assert_allclose(
        test.statistics,
        refit_in_loop(data, list_three_allocations(data), compute_wald_statistic, formula=formula),
        1e-5,
    )
    assert "no interval" in str(test) and np.isnan(test.tidy().conf_low.item())
    with pytest.raises(gj.DataError, match="is not one number"):
        test.interval()


def test_the_arms_coding_does_not_matter():
    data = simulate_small_trial()
    labeled = data.assign(arm=data.arm.map({0: "usual", 1: "new"}))
    expected, *variants = (
        gj.gee2(formula, table, **FIT_OPTIONS, reference=reference).randomization_test(
            "pair", draws=4
        )
        for formula, table, reference in (
            ("y ~ arm", data, None),
            ("y ~ arm", labeled, "usual"),
            ("y ~ 0 + arm", labeled, "usual"),
        )
    )
    for variant in variants:
        np.testing.assert_allclose(variant.statistics, expected.statistics, rtol=1e-6)
    np.testing.assert_allclose(variants[1].interval(0.5), expected.interval(0.5), rtol=1e-3)


def test_a_failed_refit_counts_against_rejecting():
    data = simulate_small_trial(6).assign(
        site=lambda d: 1 * (d.cluster < 3), y=lambda d: d.y + 9 * d.arm
    )
    with pytest.warns(gj.Gee2Warning, match="2 of 20 refits failed"):
        test = gj.gee(
            "y ~ arm + site", data, working="independence", **FIT_OPTIONS
        ).randomization_test()
    assert test.failed == 2 and test.p_value == 4 / 20


def test_allocations_are_all_distinct_and_draws_are_even():
    arms, strata = np.array([0, 1, 2, 1, 0, 1, 1]), np.array([0, 0, 0, 0, 1, 1, 1])
    expected = {a + b for a in permutations(arms[:4]) for b in permutations(arms[4:])}
    actual = randomization.enumerate_allocations(arms, strata)
    assert set(map(tuple, actual)) == expected
    assert len(actual) == randomization.count_allocations(arms, strata) == 36
    drawn = randomization.draw_allocations(arms, strata, 36_000, 0)
    kinds, counts = np.unique(drawn, axis=0, return_counts=True)
    assert set(map(tuple, kinds)) == expected and np.abs(counts - 1000).max() < 130


@pytest.fixture(scope="module")
def fit():
    return gj.gee("y ~ arm", simulate_small_trial(), working="independence", **FIT_OPTIONS)


def test_draws_follow_the_seed_and_count_the_trial_itself(fit):
    first, again, different = (fit.randomization_test(draws=9, seed=seed) for seed in (1, 1, 2))
    assert (first.allocations, first.possible, first.enumerated) == (10, 70, False)
    count = (np.abs(first.statistics[1:]) > abs(first.statistic) - 1e-6).sum()
    assert first.p_value == (1 + count) / (1 + 9)
    assert (first.statistics == again.statistics).all()
    assert (first.statistics != different.statistics).any()


def test_every_way_to_give_strata(fit):
    data = simulate_small_trial()
    by_id = data.groupby("cluster").pair.first()
    expected = fit.randomization_test("pair", draws=3)
    assert expected.possible == 16
    for strata in (["pair"], data.pair, data.pair.to_numpy(), by_id[::-1], by_id.to_dict()):
        assert (fit.randomization_test(strata, draws=3).statistics == expected.statistics).all()


def test_every_way_to_list_allocations(fit):
    allocation_matrix = np.array(list_three_allocations(simulate_small_trial()))
    table, expected = (
        pd.DataFrame(allocation_matrix),
        fit.randomization_test(allocations=allocation_matrix).statistics,
    )
    treated = [set(np.flatnonzero(row)) for row in allocation_matrix]
    for allocations in (
        table.iloc[:, ::-1],
        table.to_dict("records"),
        allocation_matrix == 1,
        treated,
    ):
        assert (fit.randomization_test(allocations=allocations).statistics == expected).all()


def test_strata_are_the_columns_as_they_were_and_stay_out_of_a_pickle():
    data = simulate_small_trial().assign(name="Ada Lovelace")
    fit = gj.gee("y ~ arm", data, **FIT_OPTIONS)
    data["pair"] = 0
    assert fit.randomization_test("pair", draws=1).possible == 16
    packed = pickle.dumps(fit)
    assert b"Lovelace" not in packed
    with pytest.raises(gj.DataError, match=r"Pass strata=data\['pair'\]"):
        pickle.loads(packed).randomization_test("pair")


def test_a_cluster_with_no_outcome_keeps_its_arm():
    data = simulate_small_trial().assign(y=lambda d: d.y.where(d.cluster != 2))
    fit = gj.gee("y ~ arm", data, **FIT_OPTIONS)
    assert fit.randomization_test("pair", draws=1).possible == 8
    actual = fit.randomization_test(allocations=list_three_allocations(data)).statistics
    np.testing.assert_allclose(
        actual, refit_in_loop(data, list_three_allocations(data), entry_point=gj.gee), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"strata": "pairs"}, "Did you mean 'pair'"),
        ({"strata": "x"}, "'x' varies within 8 of 8 clusters"),
        ({"strata": "arm"}, "only the trial's own allocation"),
        ({"strata": [0, 0, 1, 1, 2, 2, 3, 3]}, "8 values for"),
        ({"strata": 3}, "not this int"),
        ({"strata": simulate_small_trial().pair.sort_index()}, "neither the fitted data's nor"),
        ({"strata": dict.fromkeys(range(7), 0)}, r"left out \(first: 7\)"),
        ({"strata": simulate_small_trial().pair.replace(3, np.nan)}, "missing in 2 of 8 clusters"),
        (
            {"strata": "pair", "allocations": list_three_allocations(simulate_small_trial())},
            "not both",
        ),
        (
            {"allocations": list_three_allocations(simulate_small_trial())[1:]},
            "the trial's own is not among these 2",
        ),
        ({"allocations": [[2] * 8]}, "2 is not a known arm"),
        ({"allocations": [[1, 3, 5, 9]]}, "9 is not an id"),
        ({"allocations": [[0, 1, 0, 1]]}, "some repeat"),
        ({"allocations": 500}, "give a pandas table"),
        ({"draws": 0}, "draws"),
        ({"level": 95}, "level"),
    ],
)
def test_bad_arguments(fit, arguments, message):
    with pytest.raises(gj.DataError, match=message):
        fit.randomization_test(**arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ x"}, "formula lacks 'arm'"),
        ({"formula": "y ~ x", "treatment": None}, "arms are not known"),
        ({"formula": "y ~ arm + x + product"}, "'product'.* write it in terms of 'arm'"),
        ({"outcome": gj.Model("~ arm + x", select="forward")}, "select= chose"),
        ({"cov": "jackknife"}, "would need its own jackknife"),
    ],
)
def test_unsupported_fits_are_refused(options, message):
    data = simulate_small_trial().eval("product = arm * x")
    fit = gj.gee(data=data, **{"formula": "y ~ arm"} | FIT_OPTIONS | options)
    with pytest.raises(gj.DataError, match=message):
        fit.randomization_test()


def test_an_outcome_model_on_another_link_has_a_test_but_no_interval():
    data = simulate_small_trial().eval("event = y > 0")
    options = {"family": "binomial", "link": "probit", "outcome": "~ arm + x"}
    test = gj.gee("event ~ arm", data, **FIT_OPTIONS | options).randomization_test(draws=2)
    with pytest.raises(gj.DataError, match="as an offset in the outcome model"):
        test.interval()


def test_a_reference_that_reverses_the_effect_is_pointed_out():
    fit = gj.gee2("y ~ arm", simulate_small_trial(6), **FIT_OPTIONS, reference=1)
    with pytest.warns(gj.Gee2Warning, match="opposite of the sign in effects.*reference is 1"):
        test = fit.randomization_test()
    assert test.estimate == pytest.approx(-fit.effects().estimate[2])
    assert "opposite" not in " ".join(
        gj.gee2("y ~ arm", simulate_small_trial(6), **FIT_OPTIONS)
        .randomization_test()
        ._warning_messages
    )
