"""Formulas and arguments that contradict the design give the right value, or are refused."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from trials import fit_model, get_difference, make_stepped_wedge, mask_values, simulate_clinics

import gee2jax as gj

INDEPENDENCE = {"working": "independence"}
COHORT = {"cluster": "cluster", "treatment": "arm", "person": "person", "period": "visit"}


def build_cohort(visit_count):
    rows = pd.MultiIndex.from_product([range(12), range(6), range(visit_count)])
    data = rows.to_frame(False, ["cluster", "person", "visit"])
    return data.assign(arm=data.cluster % 2, y=np.random.default_rng(0).normal(size=len(data)))


def test_numbered_arms_are_categories_in_every_formula():
    data = mask_values(simulate_clinics()).eval("dose = clinic % 3")
    actual, expected = (
        fit_model(
            f"y ~ {arm}",
            data,
            "gee2",
            treatment="dose",
            icc=f"~ {arm}",
            missingness=f"~ {arm} + age",
            outcome=f"~ {arm} * age",
        )
        for arm in ("dose", "C(dose)")
    )
    pd.testing.assert_frame_equal(actual.tidy(), expected.tidy())
    means = fit_model("y ~ dose", data, treatment="dose", **INDEPENDENCE).effects().estimate[:3]
    np.testing.assert_allclose(means, data.groupby("dose").y.mean())


def test_a_trend_over_the_arms_must_be_explicit():
    data = simulate_clinics().eval("dose = clinic % 3")
    fit = fit_model("y ~ I(dose)", data, treatment="dose", **INDEPENDENCE)
    np.testing.assert_allclose(fit.params, smf.ols("y ~ dose", data).fit().params)
    with pytest.raises(gj.DataError, match="straight line to the 3 values of 'dose'"):
        fit_model("y ~ dose", data).effects(treatment="dose")


@pytest.mark.parametrize(
    ("treated_count", "p_treat", "is_refused"),
    [(12, 0.05, True), (6, 0.75, True), (6, 0.25, False), (8, 0.5, False), (3, 0.02, False)],
)
def test_p_treat_must_agree_with_the_allocation(treated_count, p_treat, is_refused):
    data = simulate_clinics().assign(arm=lambda rows: 1 * (rows.clinic < treated_count))
    design = {"cluster": "clinic", "treatment": "arm", "p_treat": p_treat}
    if is_refused:
        with pytest.raises(gj.DataError, match="very unlikely"):
            gj.gee("y ~ arm", data, family="gaussian", **design)
    else:
        assert gj.Trial(data, **design).p_treat == p_treat


def test_noninferiority_of_labelled_arms_needs_a_reference():
    data = simulate_clinics().assign(care=lambda rows: rows.arm.map({0: "usual", 1: "new"}))
    with pytest.raises(gj.DataError, match="name the control arm in reference="):
        fit_model("y ~ care", data).noninferiority(0.5)
    with pytest.raises(gj.DataError, match="treatment='care'"):
        fit_model("y ~ care + rural", data, treatment="rural").noninferiority(0.5, treatment="care")
    actual = fit_model("y ~ care", data, reference="usual").noninferiority(0.5)
    assert actual.p_value[0] == pytest.approx(
        fit_model("y ~ arm", data).noninferiority(0.5).p_value[0]
    )


@pytest.mark.parametrize("cov", ["auto", "robust"])
def test_a_coefficient_from_one_cluster_has_no_standard_error(cov):
    data = simulate_clinics().eval("site = 1 * (clinic == 0)")
    fit = fit_model("y ~ arm + site", data, treatment="arm", cov=cov, **INDEPENDENCE)
    table = fit.tidy().set_index("term")
    assert table.drop(columns=["part", "estimate"]).loc["site"].isna().all()
    assert np.isnan(fit.vcov().to_numpy().diagonal()).tolist() == [False, False, True]
    assert fit.predict().std_error.isna().tolist() == (data.site == 1).tolist()
    assert fit.effects().std_error.notna().all()
    assert fit.effects(by="site").std_error.isna().tolist() == [0, 0, 0, 1, 1, 0]
    with pytest.raises(gj.DataError, match="one cluster alone determines"):
        fit.wald_test(["arm", "site"])
    assert np.isnan(gj.pool([fit, fit]).tidy().std_error).tolist() == [False, False, True]
    subset_fit = fit_model("y ~ arm", data[data.site == 0], cov="robust", **INDEPENDENCE)
    robust = fit.with_cov("robust").tidy().std_error[:2]
    np.testing.assert_allclose(robust, subset_fit.tidy().std_error)


def test_other_models_give_no_standard_error_from_one_cluster():
    data = (
        simulate_clinics().eval("site = 1 * (clinic == 0)").assign(grade=lambda rows: rows.age % 3)
    )

    def compute_score(params, row):
        residual = row.y - params[0] - params[1] * row.arm - params[2] * row.site
        return residual, residual * row.arm, residual * row.site

    fit = gj.m_estimate(compute_score, np.zeros(3), data, cluster="clinic")
    assert fit.tidy().std_error.isna().tolist() == [False, False, True]
    table = fit_model("grade ~ arm + site", data, family="ordinal").tidy()
    assert table.term[table.std_error.isna()].tolist() == ["site"]
    fit = fit_model("y ~ arm", data, "gee2", icc="~ site", icc_method="pairs")
    assert fit.icc().conf_low.isna().tolist() == [False, True]


def test_a_crossover_cluster_may_lack_its_last_period():
    data = build_cohort(2).assign(arm=lambda rows: (rows.cluster + rows.visit) % 2)
    data = data.query("visit == 0 or (cluster != 2 and person > 0)")
    options = {"dropout": "~ 1", "family": "gaussian", **INDEPENDENCE}
    fit = gj.dropout_gee("y ~ C(visit) + arm", gj.Trial(data, **COHORT), **options)
    weights = 1 / data.groupby("visit").y.transform("size")
    np.testing.assert_allclose(fit.params, smf.wls(fit.formula, data, weights=weights).fit().params)


@pytest.mark.parametrize("terms", ["arm", "arm + baseline(y)"])
def test_the_outcome_may_be_the_change_from_baseline(terms):
    data = build_cohort(2).query("visit == 0 or person > 0")
    wide = data.pivot(index=["cluster", "person", "arm"], columns="visit", values="y")
    wide = wide.set_axis(["before", "after"], axis=1).reset_index()
    peer = smf.ols(f"I(after - before) ~ {terms.replace('baseline(y)', 'before')}", wide).fit()
    trial = gj.Trial(data, **COHORT, baseline=0)
    options = {"family": "gaussian", "missingness": "~ 1", **INDEPENDENCE}
    fit = gj.gee(f"I(y - baseline(y)) ~ {terms}", trial, **options)
    np.testing.assert_allclose(fit.params, peer.params)


def test_text_visits_are_ordered_by_their_numbers_after_the_baseline():
    labels, data = ["Screening", "Month 3", "Month 12"], build_cohort(3)
    means = data.groupby(["visit", "arm"]).y.mean().unstack()
    trial = gj.Trial(data.assign(visit=np.take(labels, data.visit)), **COHORT, baseline=labels[0])
    fit = gj.gee("y ~ C(visit) * arm", trial, family="gaussian", **INDEPENDENCE)
    table = fit.effects(by="visit").query("effect == 'difference'")
    assert table.visit.tolist() == labels and ", ".join(labels) in trial.summary()
    np.testing.assert_allclose(table.estimate, means[1] - means[0])
    np.testing.assert_allclose(fit.predict(trial.data).estimate, fit.predict().estimate)


def test_solve_and_nuisance_models_give_no_error_for_a_coefficient_from_one_cluster():
    data = mask_values(simulate_clinics()).eval("site = 1 * (clinic == 0)")
    options = {"cluster": "clinic", "treatment": "arm", "family": "gaussian"}
    solution = gj.solve(gj.prepare("y ~ arm + site", data, **options))
    assert solution.converged
    assert np.isnan(solution.vcov.diagonal()).tolist() == [False, False, True, False, False]
    models = {"missingness": "~ arm + site", "outcome": "~ arm + site + age"}
    fit = gj.gee("y ~ arm", data, **options, **models)
    for model in fit.missingness, fit.outcome:
        assert model.tidy().query("std_error.isna()").term.tolist() == ["site"]


@pytest.mark.slow
def test_m_solve_gives_no_error_for_a_parameter_from_one_cluster():
    data = simulate_clinics().eval("site = 1 * (clinic == 0)")

    def compute_score(beta, row):
        x = jnp.array([1.0, row["arm"], row["site"]])
        return x * (row["y"] - x @ beta)

    solution = gj.m_solve(compute_score, np.zeros(3), data, cluster="clinic", cov="robust")
    subset_fit = smf.ols("y ~ arm", data[data.site == 0])
    groups = {"groups": data.clinic[data.site == 0], "use_correction": False}
    expected = [*subset_fit.fit(cov_type="cluster", cov_kwds=groups).bse, np.nan]
    np.testing.assert_allclose(solution.std_errors, expected, rtol=1e-6)
    with pytest.raises(gj.DataError, match="name of a column"):
        gj.m_solve(compute_score, np.zeros(3), dict(data), cluster=data.clinic.to_numpy())


@pytest.mark.parametrize("options", [{"missingness": "~ age"}, {"outcome": "~ age"}])
def test_nuisance_models_give_no_error_to_a_coefficient_from_one_cluster(options):
    data = mask_values(simulate_clinics()).eval("site = 1 * (clinic == 3)")
    fit = fit_model("y ~ arm + site", data, treatment="arm", **options)
    assert fit.tidy().query("std_error.isna()").term.tolist() == ["site"]


@pytest.mark.parametrize("formula", ["y ~ arm + arm:visit", "y ~ arm + arm:C(visit)"])
def test_a_period_term_in_one_arm_is_refused_after_a_baseline(formula):
    with pytest.raises(gj.DataError, match=r"Add C\(visit\)"):
        gj.gee(formula, build_cohort(2), family="gaussian", baseline=0, **COHORT)


def test_a_product_with_a_number_is_no_period_term():
    data, options = make_stepped_wedge(simulate_clinics()), {"treatment": "on", "period": "period"}
    with pytest.raises(gj.DataError, match=r"Add C\(period\)"):
        fit_model("y ~ on + period:age", data, **options)
    fit = fit_model("y ~ on + C(period):C(rural)", data, **options, **INDEPENDENCE)
    expected = smf.ols("y ~ on + C(period):C(rural)", data).fit().params["on"]
    assert get_difference(fit) == pytest.approx(expected)


def test_effects_need_the_main_effect_of_the_treatment():
    data = simulate_clinics()
    with pytest.raises(gj.DataError, match="Add arm to the formula"):
        fit_model("y ~ bmi + arm:bmi", data, treatment="arm").effects()
    nested, crossed = (
        fit_model(formula, data, treatment="arm")
        for formula in ("y ~ diet / arm", "y ~ diet * arm")
    )
    assert get_difference(nested) == pytest.approx(get_difference(crossed))


def draw_costs(slope):
    """The arm's effect is steep in `x` if `slope` is large. Each person has 3 visits."""
    rng = np.random.default_rng(0)
    cluster, person, visit = np.indices((40, 60, 3)).reshape(3, -1)
    arm, x = cluster % 2, rng.normal(size=(40, 60))[cluster, person]
    means = np.exp(0.8 * x - np.array([[0], [1]]) * (0.3 + slope * x))
    cost = np.where(arm * visit > 0, *means[::-1]) * rng.gamma(4, 0.25, len(x))
    columns = {"cluster": cluster, "person": person, "visit": visit, "arm": arm, "x": x}
    return pd.DataFrame(columns | {"cost": cost}), np.diff(means.mean(1))[0]


def test_gamma_effects_are_right_or_refused():
    data, truth = draw_costs(0)
    data, options = data[data.visit > 0], {"cluster": "cluster", "family": "gamma"}
    with pytest.raises(gj.DataError, match="link='log'"):
        gj.gee("cost ~ arm + x", data, **options).effects()
    effect = gj.gee("cost ~ arm", data, treatment="arm", outcome="~ x", **options).effects().iloc[2]
    assert effect.std_error < 0.04 and effect.estimate == pytest.approx(truth, abs=0.08)


def test_dropout_effects_need_no_correct_model_of_the_covariates():
    data, truth = draw_costs(1)
    data = data[(data.visit < 2) | (data.person % 10 > 0)]
    trial = gj.Trial(data, baseline=0, **COHORT)
    options = {"family": "gamma", "link": "log", "dropout": "~ 1"}
    fit = gj.dropout_gee("cost ~ C(visit) * arm + x", trial, **options)
    assert get_difference(fit) == pytest.approx(truth, abs=0.12)
    ordinary = gj.dropout_gee("cost ~ C(visit) * arm + x", trial, working="exchangeable", **options)
    assert abs(get_difference(ordinary) - truth) > 0.3
