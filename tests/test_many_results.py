"""The tables and tests of `ManyFits`, against each outcome's own `Fit`."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from statsmodels.stats.multitest import multipletests

import gee2jax as gj
from gee2jax.postestimation import batch_fits

NAMES = ["a", "b", "c"]


def simulate_outcomes(family="binomial", has_missing=True, clusters=18):
    """Three arms in `arm3`, two in `arm`, and subgroups within and between clusters."""
    data = gj.simulate.parzen_trial(clusters, (14, 20), seed=2).assign(arm=lambda d: d.cluster % 2)
    random, rows = np.random.default_rng(0), np.arange(len(data))
    data = data.assign(
        arm3=np.array(["x", "y", "z"])[data.cluster % 3],
        sex=rows % 2,
        band=np.array(["low", "middle", "high"])[rows % 3],
        region=data.cluster // 6,
        years=1 + data.x2 / 5,
    )
    for k, name in enumerate(NAMES):
        eta = (
            0.3 * k * data.arm + data.x2 / 10 - 0.5 + random.normal(0, 0.5, clusters)[data.cluster]
        )
        y = {
            "binomial": random.binomial(1, 1 / (1 + np.exp(-eta))),
            "gaussian": 5 + eta + random.normal(size=len(data)),
            "poisson": random.poisson(np.exp(eta)),
        }[family]
        data[name] = np.where(has_missing & (random.random(len(data)) < 0.1), np.nan, y)
    return data


def fit_both(formula, data, **options):
    options = {"cluster": "cluster", "treatment": "arm"} | options
    fits = {name: gj.gee2(f"{name} {formula}", data, **options) for name in NAMES}
    return gj.gee2_many(NAMES, formula, data, **options), fits


def assert_stacked(actual, expected_by_name):
    expected = pd.concat(expected_by_name, names=["outcome"]).reset_index(0).reset_index(drop=True)
    pd.testing.assert_frame_equal(actual, expected, rtol=1e-6, atol=1e-10, check_names=False)


@pytest.mark.parametrize(
    ("formula", "family", "options", "by"),
    [
        ("~ arm * band", "binomial", {"icc": "~ arm"}, "band"),
        ("~ arm3 * sex", "gaussian", {"treatment": "arm3", "cov": "robust"}, "sex"),
        ("~ arm * C(region)", "poisson", {"offset": "log(years)", "strata": "region"}, "region"),
        ("~ arm * sex", "binomial", {"missingness": "~ x2", "outcome": "~ arm * sex + x2"}, "sex"),
    ],
    ids=["icc by arm", "three arms", "rates in strata", "doubly robust"],
)
def test_every_table_equals_the_single_fits_without_building_them(formula, family, options, by):
    many, fits = fit_both(formula, simulate_outcomes(family), family=family, **options)
    terms = list(fits["a"].tidy().query("part == 'mean'").term[1:3])
    contrasts = {"sum": dict.fromkeys(terms, 1), "first": terms[0]}
    icc_terms = list(fits["a"].tidy().query("part == 'icc'").term)

    def tabulate_test(result, *arguments, **keywords):
        test = result.wald_test(*arguments, **keywords)
        return test if result is many else pd.DataFrame([test._asdict()])

    def tabulate_contrasts(result):
        table = result.contrast(contrasts, 0.9, exponentiate=True)
        return table if result is many else table.reset_index()

    for tabulate in (
        lambda result: result.effects(0.9, by=by, lift=True),
        lambda result: result.tidy(),
        lambda result: result.icc(),
        tabulate_contrasts,
        lambda result: tabulate_test(result, terms, [0.1, 0]),
        lambda result: tabulate_test(result, icc_terms, part="icc"),
    ):
        with mock.patch.object(batch_fits, "compute_covariance", side_effect=AssertionError):
            actual = tabulate(many)
        assert_stacked(actual, {name: tabulate(fit) for name, fit in fits.items()})


@pytest.mark.parametrize(
    ("options", "arguments"),
    [({"estimand": "cluster"}, {"by": "band"}), ({}, {"treatment": ["arm", "sex"]})],
    ids=["refit within subgroups", "factorial"],
)
def test_effects_that_take_one_outcome_at_a_time(options, arguments):
    data = simulate_outcomes(has_missing=False)
    many, fits = fit_both("~ arm * band + arm * sex", data, **options)
    expected = {name: fit.effects(**arguments) for name, fit in fits.items()}
    assert_stacked(many.effects(**arguments), expected)


def test_an_effect_that_rests_on_one_cluster_has_no_error_under_any_covariance():
    data = simulate_outcomes("gaussian", has_missing=False)
    data["site"] = 1.0 * (data.cluster < 3)
    many, fits = fit_both("~ arm * site", data, family="gaussian", cov="robust")
    table = many.effects(by="site")
    assert table.query("site == 1 and effect == 'difference'").std_error.isna().all()
    assert_stacked(table, {name: fit.effects(by="site") for name, fit in fits.items()})


def test_the_icc_intervals_of_a_sparse_matrix_equal_those_of_a_dense_one():
    data = simulate_outcomes("poisson", has_missing=False).sample(frac=1, random_state=0)
    counts = data[NAMES].to_numpy() * (data.x2 > 8).to_numpy()[:, None]
    options = {"names": NAMES, "cluster": "cluster", "family": "poisson"}
    dense, stored = (
        gj.gee2_many(y, "~ arm", data, **options) for y in (counts, sparse.csr_array(counts))
    )
    with mock.patch.object(batch_fits, "sum_powers", side_effect=AssertionError):
        actual = stored.icc()
    pd.testing.assert_frame_equal(actual, dense.icc(), rtol=1e-9)


def test_lift_is_the_ratio_minus_one_and_exists_for_a_gaussian_outcome():
    data = simulate_outcomes("poisson", has_missing=False)
    options = {"cluster": "cluster", "working": "independence"}
    table = gj.gee2("a ~ arm", data, family="poisson", **options).effects(lift=True)
    ratio, lift = (table[table.effect == kind].iloc[0, 2:-1] for kind in ("ratio", "lift"))
    np.testing.assert_allclose(np.array(ratio - lift, float), [1, 0, 1, 1, 0, 0], atol=1e-12)
    gaussian = gj.gee2("a ~ arm", data, family="gaussian", **options).effects(lift=True).iloc[-1]
    control_mean, treated_mean = data.groupby("arm").a.mean()
    assert gaussian.estimate == pytest.approx(treated_mean / control_mean - 1)
    assert gaussian.std_error == pytest.approx(lift.std_error, 1e-3)


@pytest.mark.parametrize(("adjust", "method"), [("holm", "holm"), ("fdr", "fdr_bh")])
def test_each_family_of_tests_is_adjusted_as_statsmodels_does(adjust, method):
    many, _ = fit_both("~ arm * band", simulate_outcomes(), icc="~ arm")
    effects = many.effects(by="band", adjust=adjust).query("effect != 'mean'")
    interactions = effects.query("band == 'low'").drop(columns=["p_value", "p_adjusted"])
    renamed = {"p_interaction": "p_value", "p_interaction_adjusted": "p_adjusted"}
    for table, family, size in (
        (effects, ["effect"], 9),
        (interactions.rename(columns=renamed), ["effect"], 3),
        (many.tidy(adjust=adjust), ["part", "term"], 3),
        (many.contrast(["arm", "Intercept + arm"], adjust=adjust), ["contrast"], 3),
        (many.wald_test("arm:band", adjust=adjust), ["df"], 3),
    ):
        for _, rows in table.groupby(family):
            assert len(rows) == size
            np.testing.assert_allclose(
                rows.p_adjusted, multipletests(rows.p_value, method=method)[1]
            )
    with pytest.raises(gj.DataError, match="adjust"):
        many.tidy(adjust="bonferroni")
