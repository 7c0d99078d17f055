"""The default equation and each estimand, against weighted regressions and known truths."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import gee2jax as gj

pytestmark = pytest.mark.filterwarnings("ignore::gee2jax.Gee2Warning")

DESIGN = {"cluster": "cluster", "treatment": "arm"}
GAUSSIAN = DESIGN | {"family": "gaussian"}


def make_rows(sizes, seed=0):
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    data = pd.DataFrame({"cluster": cluster, "arm": cluster % 2, "size": np.take(sizes, cluster)})
    return rng, data.assign(x=rng.normal(size=len(data)), u=rng.normal(size=len(sizes))[cluster])


@pytest.fixture(scope="module")
def data():
    """Size predicts the outcomes and the effect, and no formula below has the right mean."""
    rng, data = make_rows(np.tile([4, 4, 12, 12, 40, 40], 6))
    signal = 0.4 * data.u * (1 + data.arm) + data.arm * (data.x.abs() + data["size"] / 40) / 2
    data["years"] = rng.uniform(0.2, 1.5, len(data))
    data["event"] = 1.0 * (rng.random(len(data)) < expit(signal - 1.5))
    data["score"] = signal + rng.normal(size=len(data))
    data["count"] = rng.poisson(data.years * np.exp(signal) * rng.gamma(2, 0.5, len(data)))
    data["cost"] = rng.gamma(3, 1e5 * np.exp(signal / 2))
    data["observed"] = (rng.random(len(data)) < expit(1 + data.x)) & (data.cluster % 17 != 3)
    return data.assign(partial=data.event.where(data.observed))


def get_means(table):
    return table.query("effect == 'mean'").estimate.to_numpy()


def get_difference(fit, **options):
    return fit.effects(**options).query("effect == 'difference'").iloc[0]


def compute_precision_weights(data, rho):
    return 1 / (1 + (data["size"] - 1) * rho)


def standardize_means(model, data, weights):
    return [np.average(model.predict(data.assign(arm=arm)), weights=weights) for arm in (0, 1)]


@pytest.mark.parametrize("outcome", ["event", "partial"])
@pytest.mark.parametrize("icc", ["~ 1", "~ arm"])
def test_default_fit_is_a_weighted_regression_averaged_over_all_rows(data, outcome, icc):
    """Two clusters of `partial` have no observed outcome, one in each arm."""
    fit = gj.gee2(f"{outcome} ~ arm * x", data, icc=icc, **DESIGN)
    weights = compute_precision_weights(data, np.tanh(np.arctanh(fit.icc().icc).mean()))
    assert weights.min() < 0.9
    observed = data[outcome].notna()
    model = smf.glm(
        fit.formula, data[observed], family=sm.families.Binomial(), var_weights=weights[observed]
    ).fit(tol=1e-12)
    np.testing.assert_allclose(fit.params["mean"], model.params, rtol=1e-6)
    np.testing.assert_allclose(
        get_means(fit.effects()), standardize_means(model, data, weights), 1e-6
    )
    assert set(fit.effects().estimand) == {"precision"}

    x = model.model.exog
    mean, weights = model.fittedvalues.to_numpy(), weights[observed].to_numpy()
    scores = pd.DataFrame(x * (weights * (model.model.endog - mean))[:, None])
    influence = scores.groupby(data.cluster[observed].to_numpy()).sum().to_numpy()
    influence = influence @ np.linalg.inv(x.T * (weights * mean * (1 - mean)) @ x)
    errors = fit.with_cov("robust").tidy().query("part == 'mean'").std_error
    np.testing.assert_allclose(errors, np.linalg.norm(influence, axis=0), rtol=1e-5)


@pytest.mark.parametrize(
    ("outcome", "options"),
    [
        ("event", {"link": "probit"}),
        ("count", {"family": "negative_binomial", "offset": "log(years)"}),
        ("cost", {"family": "gamma", "link": "log"}),
        ("cost", {"family": "gamma", "link": "inverse"}),
        ("score", {"family": "gaussian", "scale": "~ size"}),
    ],
)
def test_each_arms_weighted_residuals_sum_to_zero(data, outcome, options):
    fit = gj.gee2(f"{outcome} ~ arm + x", data, **DESIGN, **options)
    weights = compute_precision_weights(data, fit.icc().icc[0])
    totals = (weights * data[outcome]).groupby(data.arm).sum()
    fitted = (weights * fit.predict().estimate).groupby(data.arm).sum()
    np.testing.assert_allclose(fitted, totals, rtol=1e-7)
    assert get_difference(fit).df > 10


@pytest.mark.parametrize("function", [gj.gee, gj.gee2])
def test_without_covariates_the_default_is_the_exchangeable_fit(data, function):
    default, explicit = (
        function("score ~ arm", data, working=working, **GAUSSIAN)
        for working in (None, "exchangeable")
    )
    pd.testing.assert_frame_equal(default.effects(), explicit.effects(), rtol=1e-5)


@pytest.mark.parametrize("working", [None, "exchangeable"])
def test_effects_give_each_estimand(data, working):
    fit = gj.gee2("score ~ arm", data, working=working, **GAUSSIAN)
    by_cluster = data.groupby(["arm", "cluster"]).score.mean()
    expected = {"participant": data.set_index("arm").score, "cluster": by_cluster}
    for estimand, scores in expected.items():
        table = fit.effects(estimand=estimand)
        np.testing.assert_allclose(get_means(table), scores.groupby("arm").mean(), rtol=1e-7)
        explicit = gj.gee2("score ~ arm", data, estimand=estimand, **GAUSSIAN)
        pd.testing.assert_frame_equal(table, explicit.effects(), rtol=1e-6)
        assert f"difference, {estimand} average" in str(fit.summary())
    with pytest.raises(gj.DataError, match="estimand: 'person'"):
        fit.effects(estimand="person")


def test_every_table_of_effects_names_its_estimand(data):
    options = DESIGN | {"missingness": "~ x", "outcome": "~ x", "estimand": "cluster"}
    fit = gj.gee2("partial ~ arm * I(x > 0)", data, **options)
    imputed = [data.assign(y=data.partial.fillna(data.event.shift(k)).fillna(0)) for k in (0, 1)]
    pooled = gj.pool(gj.gee2("y ~ arm", completed, **DESIGN) for completed in imputed)
    many = gj.gee2_many(["event", "partial"], "~ arm", data, **DESIGN)
    tables = [
        fit.effects(by="I(x > 0)"),
        fit.noninferiority(0.1),
        fit.sensitivity([0, 1]).tidy(),
        pooled.effects(estimand="cluster"),
        many.effects(estimand="cluster"),
    ]
    assert [set(table.estimand) for table in tables] == [{"cluster"}] * len(tables)


@pytest.mark.slow
def test_batches_and_traced_fits_equal_single_fits(data):
    options = DESIGN | {"icc": "~ arm"}
    data = data.assign(other=data.event.shift(fill_value=0).where(data.observed))
    many = gj.gee2_many(["event", "partial", "other"], "~ arm + x", data, **options).effects()
    for outcome, table in many.groupby("outcome"):
        fit = gj.gee2(f"{outcome} ~ arm + x", data, **options)
        table = table.drop(columns="outcome").reset_index(drop=True)
        pd.testing.assert_frame_equal(table, fit.effects(), rtol=1e-5)
    solution = gj.solve(gj.prepare(fit.formula, data, **options))
    np.testing.assert_allclose(solution.params, fit.params, rtol=1e-5)


def test_effects_and_margins_with_an_exposure_are_rates(data):
    options = DESIGN | {"family": "poisson", "offset": "log(years)", "estimand": "participant"}
    fit = gj.gee("count ~ arm", data, **options)
    totals = data.groupby("arm")[["count", "years"]].sum()
    rates = (totals["count"] / totals.years).to_numpy()
    np.testing.assert_allclose(get_means(fit.effects()), rates, rtol=1e-7)
    assert fit.noninferiority(1.0).estimate[0] == pytest.approx(rates[1] - rates[0])


def test_losses_that_differ_by_arm_do_not_create_an_effect():
    """Size predicts `y`. Weights from the observed sizes would give a difference near 0.2."""
    rng, data = make_rows(np.tile([8, 8, 40, 40], 100), seed=1)
    y = 4 * (data["size"] == 40) + 3 * data.x
    data["y"] = y.where(rng.random(len(data)) < np.where(data.arm, 0.3, 1.0))
    fit = gj.gee2("y ~ arm", data, **GAUSSIAN)
    explicit = gj.gee2("y ~ arm", data, working="exchangeable", **GAUSSIAN)
    assert abs(get_difference(fit).estimate) < 0.15 < get_difference(explicit).estimate


def test_unequal_sampling_weights_give_the_populations_average(data):
    data = data.assign(weight=1 + 4 * (data.x > 1))
    fit = gj.gee2("score ~ arm", data, sampling_weights="weight", **GAUSSIAN)
    sums = data.assign(total=data.score * data.weight).groupby("arm")[["total", "weight"]].sum()
    np.testing.assert_allclose(get_means(fit.effects()), sums.total / sums.weight, rtol=1e-7)
    assert set(fit.effects().estimand) == {"participant"}


@pytest.mark.parametrize("has_rows", [True, False])
def test_effects_average_over_the_planned_visits(has_rows):
    rng, data = make_rows([4] * 120, seed=2)
    data["visit"] = data.groupby("cluster").cumcount()
    y = data.arm * data.visit + data.u + rng.normal(size=len(data))
    data["y"] = y.where(data.visit <= rng.integers(4, size=120)[data.cluster])
    data = data if has_rows else data.dropna()
    fit = gj.gee("y ~ arm * C(visit)", data, period="visit", baseline=0, **GAUSSIAN)
    by_visit = fit.effects(by="visit").query("effect == 'difference' and visit > 0")
    assert get_difference(fit).estimate == pytest.approx(by_visit.estimate.mean())


def test_a_linear_cohort_model_keeps_its_correlation_against_dropout():
    """Treated people with a high first outcome leave. The effect is 0."""
    rng, data = make_rows([2] * 1200, seed=3)
    data["visit"] = data.groupby("cluster").cumcount()
    data["y"] = data.u + 0.5 * rng.normal(size=len(data))
    data = data[~((data.groupby("cluster").y.shift() > 0) & (data.arm == 1))]
    options = GAUSSIAN | {"time": "visit", "baseline": 0}
    default, explicit = (
        get_difference(gj.gee("y ~ arm * C(visit)", data, estimand=estimand, **options)).estimate
        for estimand in (None, "precision")
    )
    assert abs(default) < 0.2 < 0.5 < abs(explicit)


def test_an_outcome_model_gains_the_means_terms(data):
    fits = [
        gj.gee2("partial ~ arm + u", data, outcome=outcome, **DESIGN)
        for outcome in ("~ x", "~ x + arm + u", "~ 0 + C(arm) + x + I(2 * u)")
    ]
    assert fits[0].outcome.formula == "~ x + arm + u"
    for fit in fits[1:]:
        np.testing.assert_allclose(fit.params, fits[0].params, rtol=1e-6)
    selected = gj.Model("~ x + years", select="forward")
    assert "arm" in gj.gee("partial ~ arm", data, outcome=selected, **DESIGN).outcome.formula


@pytest.mark.slow
def test_a_partly_nested_trial_has_its_arms_icc_and_is_doubly_robust():
    rng, data = make_rows([8] * 150 + [1] * 1200, seed=4)
    data["arm"], data["z"] = 1 * (data.cluster < 150), rng.normal(size=len(data))
    data["complete"] = data.x + data.arm * (0.5 + 1.5 * data.u + rng.normal(0, 2, len(data)))
    fit = gj.gee2("complete ~ arm", data, **GAUSSIAN)
    treated_only = gj.gee2(
        "complete ~ 1", data[data.arm == 1], cluster="cluster", family="gaussian"
    )
    assert fit.icc().icc[0] == pytest.approx(treated_only.icc().icc[0], abs=0.005)
    assert not fit.diagnostics.notes

    data["y"] = data.complete.where(rng.random(len(data)) < expit(0.7 - data.x))
    robust = gj.gee2("y ~ arm", data, missingness="~ x", outcome="~ z", **GAUSSIAN)
    assert get_difference(robust).estimate == pytest.approx(get_difference(fit).estimate, abs=0.2)


@pytest.mark.parametrize(
    ("sizes", "design", "expected"),
    [
        ((6, 6), {"person": "person"}, "~ same(period) + same(person)"),
        ((6, 6), {}, "~ same(period)"),
        ((1, 1), {}, "~ 1"),
    ],
)
def test_the_default_icc_formula_follows_the_design(sizes, design, expected):
    data = gj.simulate.multilevel_trial(
        clusters=24, sizes=sizes, within_person=0.4, family="gaussian"
    )
    trial = gj.Trial(data, cluster="cluster", treatment="treated", period="period", **design)
    default, explicit = (
        gj.gee2("y ~ C(period) + treated", trial, family="gaussian", icc=icc)
        for icc in (None, expected)
    )
    pd.testing.assert_frame_equal(default.icc(), explicit.icc())


@pytest.mark.slow
def test_planned_power_is_that_of_the_default_analysis():
    """The rejection rate of 1,500 trials has a standard error of 0.012."""
    sizes = [4, 8, 12, 30, 50, 120]
    rng, data = make_rows(np.repeat(sizes, 2), seed=5)
    noise = rng.normal(0, 0.2, (12, 1500))[data.cluster] + rng.normal(size=(len(data), 1500))
    outcomes = pd.DataFrame(noise + 0.55 * data[["arm"]].to_numpy()).add_prefix("y")
    table = gj.gee2_many([*outcomes], "~ arm", data.join(outcomes), **GAUSSIAN).effects()
    expected = (table.query("effect == 'difference'").p_value < 0.05).mean()
    plan = {"means": (0, 0.55), "sd": 1.04**0.5, "icc": 0.04 / 1.04, "family": "gaussian"}
    assert gj.design.power(clusters=12, sizes=sizes, **plan) == pytest.approx(expected, abs=0.04)


def test_a_partly_nested_trial_compares_the_same_population():
    """Severely ill people meet in small groups, which precision weights would favour."""
    _, data = make_rows([4] * 150 + [20] * 30 + [1] * 1200, seed=6)
    data["arm"] = 1 * (data.cluster < 180)
    is_severe = np.where(data.arm, data["size"] == 4, data.cluster % 2)
    data["y"] = is_severe + 0.4 * data.arm * data.u + data.x / 2
    fit = gj.gee2("y ~ arm", data, **GAUSSIAN)
    expected = data.groupby("arm").y.mean().diff()[1]
    assert get_difference(fit).estimate == pytest.approx(expected) and abs(expected) < 0.12
    assert "Other estimands" not in fit.summary()


@pytest.mark.parametrize("formula", ["post + post:arm + x", "post + treated + x"])
def test_a_working_correlation_does_not_bias_the_risks_under_a_wrong_mean(formula):
    rng, data = make_rows([50] * 400, seed=7)
    data["post"] = data.index % 2
    data["treated"], control = data.arm * data.post, 0.5 * data.x + 1.5 * data.u - 1
    data["y"] = 1 * (rng.random(len(data)) < expit(control + data.treated * (0.5 + 2 * data.x)))
    design = {
        "treatment": "arm" if "arm" in formula else "treated",
        "period": "post",
        "baseline": 0,
    }
    expected = [expit(control).mean(), expit(control + 0.5 + 2 * data.x).mean()]
    default, explicit = (
        get_means(gj.gee(f"y ~ {formula}", data, cluster="cluster", working=w, **design).effects())
        for w in (None, "exchangeable")
    )
    assert abs(default - expected).max() < 0.02 < abs(explicit - expected).max()


def test_lost_clusters_stay_in_the_average_of_a_stratified_trial():
    _, data = make_rows([6] * 80, seed=8)
    data["stratum"], data["z"] = data.cluster // 40, data.cluster // 2 % 4
    is_lost = (data.z == 3) & (data.cluster % 40 > 8)
    data["y"] = (data.arm * data.z + data.u + data.x).mask(is_lost)
    unstratified, stratified = (
        gj.gee2("y ~ arm * z", data, strata=strata, **GAUSSIAN) for strata in (None, "stratum")
    )
    expected = unstratified.params["mean", "arm"] + 1.5 * unstratified.params["mean", "arm:z"]
    assert get_difference(stratified).estimate == pytest.approx(expected)
    assert get_difference(stratified).std_error == pytest.approx(
        get_difference(unstratified).std_error, 0.2
    )


def test_a_cohorts_default_effect_is_precision_weighted(data):
    data = data.assign(visit=data.index % 2, person=data.index // 2, large=1 * (data["size"] > 12))
    options = GAUSSIAN | {"period": "visit", "person": "person", "baseline": []}
    default, precision, participant = (
        get_difference(gj.gee2("score ~ arm * large", data, estimand=name, **options)).estimate
        for name in (None, "precision", "participant")
    )
    assert abs(default - precision) < abs(participant - precision) / 10
