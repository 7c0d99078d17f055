"""Contrasts and tests of non-inferiority, against refits, t tests and the tables they extend."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gee2jax as gj

NUMERIC_COLUMNS = ["estimate", "std_error", "statistic", "df", "p_value", "conf_low", "conf_high"]
TRIAL = {"cluster": "cluster", "treatment": "arm", "reference": "a"}
B, C = "arm[T.b]", "arm[T.c]"


def simulate_trial(seed=0, equal=False):
    """Three arms. A third of the noise differs between seeds, as between imputations."""
    random = np.random.default_rng(3)
    cluster = np.repeat(np.arange(24), 20 if equal else random.integers(8, 30, 24))
    data = pd.DataFrame({"cluster": cluster, "arm": np.array(list("abc"))[cluster % 3]})
    noise, is_imputed = random.normal(size=len(data)), random.random(len(data)) < 1 / 3
    noise = np.where(is_imputed, np.random.default_rng(seed).normal(size=len(data)), noise)
    y = 0.2 * (cluster % 3) + random.normal(0, 0.5, 24)[cluster] + noise
    return data.assign(y=y, event=1 * (y > 0.4), sex=data.index % 2)


def fit_trial(seed=0, outcome="event", **options):
    family = "binomial" if outcome == "event" else "gaussian"
    options = TRIAL | {"family": family, "icc": "~ arm"} | options
    return gj.gee2(f"{outcome} ~ arm", simulate_trial(seed), **options)


@pytest.fixture(scope="module")
def fit():
    return fit_trial()


@pytest.fixture(scope="module")
def pooled():
    return gj.pool(map(fit_trial, range(3)))


@pytest.mark.parametrize("cov", ["auto", "robust", "kc", "md", "jackknife"])
@pytest.mark.parametrize("part", ["mean", "icc"])
def test_a_contrast_is_the_coefficient_of_another_reference(fit, cov, part):
    releveled = fit_trial(reference="b").with_cov(cov).tidy(0.9).set_index(["part", "term"])
    actual = fit.with_cov(cov).contrast({"c - b": {C: 1, B: -1}}, 0.9, part=part)
    assert [*actual.columns] == NUMERIC_COLUMNS and [*actual.index] == ["c - b"]
    np.testing.assert_allclose(actual.iloc[0], releveled.loc[part, C], rtol=1e-4)


@pytest.mark.parametrize("part", ["mean", "icc"])
def test_a_pooled_contrast_is_the_coefficient_of_another_reference(pooled, part):
    releveled = (
        gj.pool(fit_trial(k, reference="b") for k in range(3)).tidy().set_index(["part", "term"])
    )
    actual = pooled.contrast(f"{C} - {B}", part=part)
    assert [*actual.columns] == [*NUMERIC_COLUMNS, "fmi"]
    np.testing.assert_allclose(actual.iloc[0], releveled.loc[part, C], rtol=1e-4)


@pytest.mark.parametrize("cov", ["auto", "fg", "bootstrap"])
def test_every_form_agrees_with_wald_test(fit, cov):
    variant = fit.with_cov(cov, draws=20)
    weights = pd.Series(0.0, variant.params.index)
    weights["mean", B] = weights["mean", C] = 0.5
    forms = [{B: 0.5, ("mean", C): 0.5}, f"({B} + {C}) / 2", weights, weights.to_numpy()]
    for row in variant.contrast(dict(enumerate(forms))).itertuples():
        test = variant.wald_test(forms[1])
        assert (row.statistic**2, row.df, row.p_value) == pytest.approx(test[:1] + test[2:])
    across = variant.contrast({"across": {B: 1, ("icc", B): 1}}).iloc[0]
    weights[:] = [term == B and part != "scale" for part, term in weights.index] * np.ones(1)
    assert across.p_value == pytest.approx(variant.wald_test(weights).p_value)


def test_exponentiated_it_is_the_odds_ratio(fit):
    columns = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
    expected = fit.effects().query("effect == 'odds ratio'")[columns]
    np.testing.assert_allclose(fit.contrast([B, C], exponentiate=True)[columns], expected, 1e-6)


@pytest.mark.parametrize(
    ("contrasts", "message"),
    [
        ({B: 1, C: -1}, "need a name"),
        ({}, "give a mapping"),
        ({"d": {"arm[T.d]": 1}}, "not a coefficient of the mean. Did you mean"),
        ({"d": {"arm": 1}}, "has 2 coefficients"),
        ({"d": "arm"}, "stands for 2"),
        ({"d": {B: 1, ("mean", B): 1}}, "same coefficient"),
        ({"d": {B: "1"}}, "Give a number"),
        ({"d": {B: np.nan}}, "not finite"),
        ({"d": {B: 0}}, "only weights of 0"),
        ({"d": f"{B} = {C}"}, "equals sign"),
        ({"d": f"{B} - 1"}, "constant"),
        ({"d": f"{B} * {C}"}, "contrast: .* not linear"),
        ({"d": [0, 1, -1]}, "numbers in the order"),
    ],
)
def test_unclear_contrasts_are_refused(fit, contrasts, message):
    with pytest.raises(gj.DataError, match=message):
        fit.contrast(contrasts)


@pytest.mark.parametrize(("better", "side"), [("higher", "greater"), ("lower", "less")])
def test_equal_clusters_get_the_shifted_t_test(better, side):
    data = simulate_trial(equal=True).query("arm != 'c'")
    fit = gj.gee2("y ~ arm", data, family="gaussian", **TRIAL)
    means = data.groupby(["arm", "cluster"]).y.mean()
    boundary = -0.4 if better == "higher" else 0.4
    expected = stats.ttest_ind(means["b"] - boundary, means["a"], alternative=side)
    actual = fit.noninferiority(0.4, better=better).iloc[0]
    assert (actual.boundary, actual.df) == pytest.approx((boundary, 14))
    assert actual.p_value == pytest.approx(expected.pvalue, rel=1e-5)


def test_an_odds_ratio_is_tested_as_its_coefficient(fit):
    actual = fit.noninferiority(0.6, "odds ratio")
    assert [*actual.arm] == ["b", "c"]
    expected = [fit.wald_test(term, np.log(0.6)).statistic for term in (B, C)]
    np.testing.assert_allclose(actual.statistic**2, expected, 1e-6)


@pytest.mark.parametrize("effect", ["difference", "ratio", "odds ratio"])
@pytest.mark.parametrize("better", ["higher", "lower"])
def test_a_margin_at_the_limit_has_the_one_sided_level(fit, pooled, effect, better):
    for variant in (fit, fit.with_cov("robust"), pooled):
        row = variant.effects(0.9).query("effect == @effect").iloc[0]
        limit = row.conf_low if better == "higher" else row.conf_high
        margin = abs(limit) if effect == "difference" else limit
        actual = variant.noninferiority(margin, effect, better, 0.9).iloc[0]
        assert (actual.limit, actual.p_value) == pytest.approx((limit, 0.05))
        wider = 1.01 if margin > 1 or effect == "difference" else 0.99
        assert variant.noninferiority(margin * wider, effect, better, 0.9).noninferior[0]
        assert not variant.noninferiority(margin / wider, effect, better, 0.9).noninferior[0]


def test_subgroups_and_ordinal_fits():
    data = simulate_trial().assign(grade=lambda d: np.digitize(d.y, [0, 1]))
    fit = gj.gee("grade ~ arm * sex", data, family="ordinal", **TRIAL)
    actual = fit.noninferiority(0.6, "odds ratio", by="sex")
    assert [*actual.columns[:4]] == ["sex", "effect", "arm", "estimate"] and len(actual) == 4
    assert actual.statistic[0] ** 2 == pytest.approx(fit.wald_test(B, np.log(0.6)).statistic, 1e-5)
    with pytest.raises(gj.DataError, match=r"no difference.*'odds ratio'"):
        fit.noninferiority(0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((-0.1,), "loss to accept or a gain to demand"),
        ((0,), "superiority"),
        ((5,), "percentage points give 0.05"),
        ((1.25, "ratio"), "better='lower'.*give 0.8"),
        ((0.8, "ratio", "lower"), "better='higher'.*give 1.25"),
        ((-0.2, "ratio"), "not a logarithm"),
        ((np.nan,), "one number"),
        ((0.1, "difference", "high"), "Did you mean 'higher'"),
    ],
)
def test_an_ambiguous_margin_is_refused(fit, pooled, arguments, message):
    for variant in (fit, pooled):
        with pytest.raises(gj.DataError, match=message):
            variant.noninferiority(*arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0.1, "ratio"), "give 0.9"),
        ((0.8,), "80 percentage points"),
        ((4, "ratio", "lower"), "the outcome cannot"),
    ],
)
def test_a_margin_on_a_doubtful_scale_raises_a_warning(fit, arguments, message):
    with pytest.warns(gj.Gee2Warning, match=message):
        fit.noninferiority(*arguments)
