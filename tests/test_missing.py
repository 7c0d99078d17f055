"""The look at missing outcomes, the weights' balance, and pooling over imputations."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import get_figure_texts
from scipy import special, stats
from statsmodels.imputation.bayes_mi import MI

import gee2jax as gj

TRIAL = {"cluster": "cluster", "treatment": "arm"}


@pytest.fixture(scope="module")
def data():
    trial = gj.simulate.parzen_trial(30, (20, 40), seed=1).sample(frac=1, random_state=0)
    return trial.assign(band=np.where(trial.x1 > 45, "old", "young"))


def impute_outcomes(data, seed):
    donors = np.random.default_rng(seed).choice(data.y.dropna(), len(data))
    return data.assign(y=data.y.where(data.y.notna(), donors))


def fit_model(data, formula="y ~ arm + x1", **options):
    return gj.gee2(formula, data, **{"icc": "~ arm", **TRIAL, **options})


@pytest.fixture(scope="module")
def fits(data):
    return [fit_model(impute_outcomes(data, seed)) for seed in range(5)]


def pool_barnard_rubin(values, errors, complete):
    """Estimate, standard error, degrees of freedom and missing information, by the textbook."""
    m, within, between = len(values), np.mean(np.square(errors)), np.var(values, ddof=1)
    total = within + between + between / m
    increase = (total - within) / within
    old = (m - 1) * (1 + 1 / increase) ** 2
    df = old
    if np.isfinite(complete):
        observed = (complete + 1) / (complete + 3) * complete * within / total
        df = old * observed / (old + observed)
    return np.mean(values), total**0.5, df, (increase + 2 / (df + 3)) / (increase + 1)


def test_pooling_agrees_with_statsmodels(fits):
    tables = (fit.tidy() for fit in fits)

    def model():
        table = next(tables)
        result = SimpleNamespace(
            params=table.estimate, cov_params=lambda: np.diag(table.std_error**2)
        )
        return SimpleNamespace(fit=lambda: result, endog_names="y", exog_names=list(table.term))

    peer = MI(SimpleNamespace(data=None, update=lambda: None), model, nrep=len(fits)).fit()
    estimate, covariance = peer.params, peer.cov_params()
    tidy = gj.pool(fits).tidy()
    np.testing.assert_allclose(tidy.estimate, estimate, rtol=1e-12)
    np.testing.assert_allclose(tidy.std_error, np.sqrt(np.diag(covariance)), rtol=1e-12)
    np.testing.assert_allclose(gj.pool(fits).params, estimate, rtol=1e-12)


@pytest.mark.parametrize("cov", [None, "robust"])
def test_each_quantity_is_pooled_on_the_scale_of_its_interval(fits, cov):
    fits = [fit.with_cov(cov) for fit in fits] if cov else fits
    pooled, tables = gj.pool(fits).effects(0.9), [fit.effects(0.9) for fit in fits]
    scales = {"mean": (special.logit, special.expit), "difference": (np.asarray, np.asarray)}
    for k, row in pooled.iterrows():
        transform, inverse_transform = scales.get(row.effect, (np.log, np.exp))
        fit_rows = pd.DataFrame([table.iloc[k] for table in tables])
        df = fit_rows.df.to_numpy() if "df" in fit_rows else fits[0].tidy().df[0]
        errors = (
            (transform(fit_rows.conf_high) - transform(fit_rows.conf_low))
            / 2
            / stats.t.ppf(0.95, df)
        )
        centre, error, df, fmi = pool_barnard_rubin(
            transform(fit_rows.estimate), errors, np.mean(df)
        )
        expected = inverse_transform([centre, *stats.t.interval(0.9, df, centre, error)])
        assert [row.estimate, row.conf_low, row.conf_high] == pytest.approx(
            list(expected), rel=1e-8
        )
        assert [row.df, row.fmi] == pytest.approx([df, fmi], rel=1e-8)
        if row.effect != "mean":
            assert row.p_value == pytest.approx(2 * stats.t.sf(abs(centre / error), df))


def test_the_pooled_icc(fits):
    pooled, fit_rows = gj.pool(fits).icc().iloc[1], pd.DataFrame([f.icc().iloc[1] for f in fits])
    m = ((fit_rows.design_effect - 1) / fit_rows.icc).mean()
    ratio = np.log((1 + m * fit_rows.icc) / (1 - fit_rows.icc))
    slope = m / (1 + m * fit_rows.icc) + 1 / (1 - fit_rows.icc)
    centre, error, _, _ = pool_barnard_rubin(ratio, fit_rows.std_error * slope, 10)
    assert np.log((1 + m * pooled.icc) / (1 - pooled.icc)) == pytest.approx(centre)
    assert pooled.std_error * (m / (1 + m * pooled.icc) + 1 / (1 - pooled.icc)) == pytest.approx(
        error
    )
    assert (
        pooled.conf_low < fit_rows.conf_low.mean() and fit_rows.conf_high.mean() < pooled.conf_high
    )


def test_pooling_one_fit_with_itself_gives_that_fit_and_a_warning(fits):
    fit = fits[0].with_cov("robust")
    with pytest.warns(gj.Gee2Warning, match="own seed"):
        pooled = gj.pool([fit] * 3)
    for table in ("tidy", "effects", "icc"):
        expected = getattr(fit, table)()
        actual = getattr(pooled, table)()[expected.columns]
        pd.testing.assert_frame_equal(
            actual.drop(columns="df", errors="ignore"), expected.drop(columns="df", errors="ignore")
        )


def test_fits_of_different_models_are_refused(fits, data):
    one = impute_outcomes(data, 9)
    for other_fit, message in [
        (fit_model(one, "y ~ arm + x2"), "their mean"),
        (fit_model(one.rename(columns={"y": "w"}), "w ~ arm + x1"), "their outcome"),
        (fit_model(one, reference=1), "their arms"),
        (fit_model(one[1:]), "number of rows"),
        (fits[1].with_cov("md"), "their cov"),
        (fits[1].tidy(), "not of DataFrame"),
    ]:
        with pytest.raises(gj.DataError, match=message):
            gj.pool([fits[0], other_fit])
    for too_few_fits in (fits[0], fits[:1], []):
        with pytest.raises(gj.DataError, match="at least 2"):
            gj.pool(too_few_fits)


def test_pooled_fits_in_the_manuscript(fits):
    pooled = gj.pool(iter(fits))
    ratio = pooled.effects().estimate[3]
    assert f"{ratio:.4f}" in pooled.summary() and "5 imputations" in pooled._repr_html_()
    assert f"{ratio:.2f} (" in str(gj.tables.outcomes({"y": pooled}))
    assert gj.tables.forest(pooled).axes[0].lines[1].get_xdata() == pytest.approx([ratio])
    assert "each of 5 imputed" in gj.tables.methods(pooled)
    with pytest.raises(gj.DataError, match="before imputation"):
        gj.tables.flow(pooled)


def test_describe_against_pandas(data):
    description, is_missing = gj.missing.describe(data, "y", ["x1", "band"], **TRIAL), data.y.isna()
    np.testing.assert_allclose(description.by_arm.share, is_missing.groupby(data.arm).mean())
    np.testing.assert_array_equal(
        description.by_cluster.missing, is_missing.groupby(data.cluster).sum()
    )
    assert (
        description.by_arm.empty_clusters.sum() == is_missing.groupby(data.cluster).all().sum() == 1
    )
    arm_rows = data[data.arm == 1].assign(old=lambda d: d.band == "old")
    x1, old = description.by_covariate.query("arm == 1").iloc[:2].itertuples()
    groups = arm_rows.groupby(arm_rows.y.isna())
    assert [x1.observed, x1.missing] == pytest.approx(list(groups.x1.mean()))
    assert [old.observed, old.missing] == pytest.approx(list(groups.old.mean()))
    gap = groups.x1.mean().diff().iloc[1] / groups.x1.var().mean() ** 0.5
    assert x1.std_difference == pytest.approx(gap)
    assert "band = old" in str(description) and "y" in description.plot().get_suptitle()


def test_the_icc_of_being_missing_finds_its_truth():
    """A beta(a, b) chance for each cluster gives an ICC of 1/(a + b + 1)."""
    random, cluster = np.random.default_rng(0), np.arange(12_000) // 10
    chance = np.where(np.arange(1200) % 2, random.beta(1, 3, 1200), 0.25)[cluster]
    y = np.where(random.random(len(cluster)) < chance, None, "fine")
    description = gj.missing.describe(
        {"y": y, "cluster": cluster, "arm": cluster % 2}, "y", **TRIAL
    )
    assert list(description.by_arm.icc) == pytest.approx([0, 0.2], abs=0.035)


def test_describe_where_there_is_no_icc(data):
    cluster_missing = data.assign(
        y=np.where(data.cluster == data.cluster[data.arm == 1].iloc[0], np.nan, 1)
    )
    description = gj.missing.describe(cluster_missing, "y", "x1", **TRIAL)
    assert description.by_arm.icc.isna().all() and "only whole clusters" in str(description)
    assert "0 of 906" in str(gj.missing.describe(data, "x1", **TRIAL))
    with pytest.raises(gj.DataError, match="missing value"):
        gj.missing.describe(data.assign(y=data.y.astype(object).fillna(".")), "y", **TRIAL)


def test_balance_against_the_weights(data):
    fit = gj.gee("y ~ arm", data, missingness="~ arm * band", **TRIAL)
    assert gj.missing.balance(fit).to_frame().after.abs().max() < 1e-8  # the model is saturated
    assert str(gj.missing.balance(fit, data=data)) == str(gj.missing.balance(fit))
    table = gj.missing.balance(fit, {"x3": "Third"}, data)
    for row in table.to_frame().itertuples():
        arm_rows = data[data.arm == row.arm]
        means = (
            arm_rows.x3[arm_rows.y.notna()].mean(),
            np.average(arm_rows.x3, weights=fit.weights[arm_rows.index]),
        )
        expected = (np.array(means) - arm_rows.x3.mean()) / arm_rows.x3.std()
        assert [row.before, row.after] == pytest.approx(list(expected))
    drawn = table.plot().axes[1].lines[1].get_xdata()
    assert list(drawn) == [row.after] and "Third" in str(table)
    for arguments, message in [
        ((fit, ["x3"]), "data="),
        ((fit, ["x3"], data.sort_index()), "not those that were fitted"),
        ((fit, ["x3"], data.sort_index().set_axis(data.index)), "not those that were fitted"),
        ((gj.gee("y ~ arm", data, **TRIAL),), "no weights"),
    ]:
        with pytest.raises(gj.DataError, match=message):
            gj.missing.balance(*arguments)


def test_pooled_categories_are_logits(data):
    graded = [impute_outcomes(data, k).eval("grade = y + (x3 > 14)") for k in range(3)]
    fits = [gj.gee("grade ~ arm", table, family="ordinal", **TRIAL) for table in graded]
    pooled = gj.pool(fits)
    probabilities = np.array([fit.effects().estimate[:6] for fit in fits])
    table = pooled.effects()
    np.testing.assert_allclose(
        table.estimate[:6], special.expit(special.logit(probabilities).mean(0))
    )
    assert table.p_value.notna().tolist() == [False] * 6 + [True]
    assert "probability, arm = 1, category 2" in pooled.summary()
    assert f"{table.estimate[6]:.2f} (" in " ".join(get_figure_texts(gj.tables.forest(pooled)))


def test_balance_takes_sampling_weights_as_copies(data):
    data = data.assign(copies=1 + (data.x1 > 45))
    model = {"missingness": "~ arm + x3", "outcome": "~ x1"} | TRIAL
    weighted = gj.gee("y ~ arm", data, sampling_weights="copies", **model)
    copied = gj.gee("y ~ arm", data.loc[data.index.repeat(data.copies)], **model)
    actual, expected = (gj.missing.balance(fit).to_frame() for fit in (weighted, copied))
    means = ["everyone", "observed", "weighted"]
    np.testing.assert_allclose(actual[means], expected[means], rtol=1e-6)


def test_classes_of_pairs_pool_and_keep_their_names():
    trial = gj.simulate.multilevel_trial(sizes=(6, 12), icc=0.2, missing=0.2)
    options = {"cluster": "cluster", "treatment": "treated", "icc": "~ same(period)"}
    fits = [gj.gee2("y ~ treated + period", impute_outcomes(trial, k), **options) for k in range(2)]
    same, expected = gj.pool([fits[0]] * 2).icc(), fits[0].icc()
    np.testing.assert_allclose(same[["icc", "design_effect"]], expected[["icc", "design_effect"]])
    pooled = gj.pool(fits)
    for report in (pooled.summary(), gj.tables.outcomes(pooled), gj.tables.methods(pooled)):
        assert "between-period" in str(report) and "exchangeable" not in str(report)


def test_pooled_complete_cases_are_called_so(data, fits):
    noise = np.random.default_rng(0).normal(size=(2, len(data)))
    incomplete, complete = (
        gj.pool(fit_model(data.assign(x1=data.x1 + e)) for e in noise),
        gj.pool(fits),
    )
    for pooled in (incomplete, complete):
        summary_text = " ".join(pooled.summary().split())
        actual = [
            "missing completely at random" in summary_text,
            f"still missing: {data.y.isna().sum()} " in summary_text,
            "complete case" in " ".join(str(gj.tables.outcomes(pooled)).split()),
        ]
        assert actual == [pooled is incomplete] * 3


def test_pooling_names_a_fall_back_to_poisson(data):
    def fit_counts(y, **options):
        return gj.gee("y ~ arm", data.assign(y=y), family="negative_binomial", **TRIAL, **options)

    random = np.random.default_rng(0)
    wide, narrow = random.negative_binomial(2, 0.5, len(data)), random.binomial(4, 0.5, len(data))
    with pytest.warns(gj.Gee2Warning, match="overdispersion"):
        count_fits = [fit_counts(wide), fit_counts(narrow)]
    with pytest.raises(gj.DataError, match=r"1 of the 2 .* Poisson \(first: fits\[1\]\).*theta="):
        gj.pool(count_fits)
    assert len(gj.pool(fit_counts(y, theta=2) for y in (wide, narrow)).fits) == 2
