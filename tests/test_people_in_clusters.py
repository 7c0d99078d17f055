"""`dropout_gee` for people within clusters, against its equations written out person by person."""

import literal
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, force_large_layout
from scipy.special import expit
from scipy.stats import ttest_rel
from test_dropout import compute_stacked_scores

import gee2jax as gj

DESIGN = {"cluster": "clinic", "person": "id", "time": "time"}
MODELS = {"dropout": "~ lag(y)", "family": "gaussian"}
SIZES = [4, 31, 9, 17, 1, 26, 12, 20, 7, 15, 23, 10]
"""With 175 people, one clinic's are in two blocks."""


def simulate_cohort(sizes=SIZES, seed=0):
    """`cluster` numbers the people throughout, and `id` within each clinic."""
    random, count = np.random.default_rng(seed), sum(sizes)
    clinic = np.repeat(np.arange(len(sizes)), sizes)
    person_columns = {"cluster": np.arange(count), "clinic": clinic, "arm": clinic % 2}
    person_columns["id"] = np.concatenate([np.arange(size) for size in sizes])
    y = random.normal(size=(count, 3)) + random.normal(size=(count, 1))
    y += 0.5 * random.normal(size=(len(sizes), 1))[clinic] - np.outer(clinic % 2, [0, 0.2, 0.4])
    stays = np.insert(random.random((count, 2)) < expit(1.5 - 0.5 * y[:, :2]), 0, True, 1)
    data = pd.DataFrame({name: values.repeat(3) for name, values in person_columns.items()})
    observed_y = np.where(np.logical_and.accumulate(stays, 1), y, np.nan)
    return data.assign(time=np.tile([0, 1, 2], count), y=observed_y.ravel(), y_full=y.ravel())


@pytest.fixture
def data():
    return simulate_cohort()


def fit_dropout(data, formula="y ~ time * arm", **options):
    return gj.dropout_gee(formula, data, **DESIGN | MODELS | options)


@pytest.mark.parametrize(
    ("weights", "working", "augmented", "max_weight"),
    [
        ("observation", "exchangeable", False, None),
        ("observation", "unstructured", False, 1.5),
        ("subject", "ar1", False, None),
        ("observation", "exchangeable", True, None),
    ],
)
def test_literal_equations(data, weights, working, augmented, max_weight):
    outcome = "~ lag(y)" if augmented else None
    options = {"weights": weights, "working": working, "outcome": outcome, "max_weight": max_weight}
    fit = fit_dropout(data.dropna().sample(frac=1, random_state=0), **options)
    history = [model.params for model in fit.outcome.values()] if augmented else []
    stack = np.concatenate([fit.missingness.params, *history, fit.params])
    arguments = fit.working_correlation.to_numpy(), weights, augmented, max_weight
    in_clinic = np.eye(len(SIZES)).repeat(SIZES, 1)
    step, covariances = literal.compute_sandwich(
        lambda at: in_clinic @ compute_stacked_scores(data, at, *arguments), stack
    )
    np.testing.assert_allclose(step, 0, atol=1e-6)
    for kind, expected in covariances.items():
        np.testing.assert_allclose(fit.with_cov(kind).vcov(), expected[-4:, -4:], 1e-4, 1e-8)
    single = fit_dropout(data, cluster="cluster", person=None, **options)
    np.testing.assert_allclose(fit.working_correlation, single.working_correlation, 1e-6)
    np.testing.assert_allclose(fit.weights, single.weights[fit.weights.index], 1e-6)


def test_a_binary_outcome_has_the_literal_equations(data):
    data["y"] = (data.y > 0).where(data.y.notna()).astype(float)
    fit = fit_dropout(data, family="binomial", outcome="~ lag(y)", working="independence")
    person_terms = [
        (group_rows.clinic.iloc[0], group_rows.arm.iloc[0], group_rows.y.dropna().to_numpy())
        for _, group_rows in data.groupby("cluster")
    ]

    def scores(stack):
        staying, *history, beta = np.split(stack, [2, 4, 6, 8])
        total = np.zeros((len(SIZES), len(stack)))
        for clinic, arm, y in person_terms:
            group_rows, w, filled = total[clinic], [1.0], np.zeros(3)
            for t in range(1, min(len(y) + 1, 3)):
                stays = expit(staying @ [1, y[t - 1]])
                group_rows[:2] += ((t < len(y)) - stays) * np.array([1, y[t - 1]])
                w.append((t < len(y)) * w[-1] / stays)
            filled[: len(y)] = y * w[: len(y)]
            m = {(t, t): value for t, value in enumerate(y)}
            for k, (s, t) in enumerate([(1, 2), (0, 1), (0, 2)]):
                if s < len(y):
                    m[s, t] = expit(history[k] @ [1, y[s]])
                    filled[t] += (w[s] - w[s + 1]) * m[s, t]
                if s + 1 < len(y):
                    group_rows[2 + 2 * k : 4 + 2 * k] = group_rows[2 + 2 * k : 4 + 2 * k] + (
                        m[s + 1, t] - m[s, t]
                    ) * np.array([1, y[s]])
            x = np.array([[1, t, arm, t * arm] for t in range(3)])
            group_rows[8:] += x.T @ (filled - expit(x @ beta))
        return total

    history = [model.params for model in fit.outcome.values()]
    stack = np.concatenate([fit.missingness.params, *history, fit.params])
    step, covariances = literal.compute_sandwich(scores, stack)
    np.testing.assert_allclose(step, 0, atol=1e-6)
    np.testing.assert_allclose(fit.with_cov("md").vcov(), covariances["md"][-4:, -4:], 1e-4)


def test_without_dropout_independence_is_plain_gee_of_the_clinics(data):
    options = {"working": "independence", "family": "gaussian", "treatment": "arm"}
    with pytest.warns(gj.Gee2Warning, match="no outcome is missing"):
        fit = fit_dropout(data, "y_full ~ C(time) * arm", dropout="~ 1", **options)
    gee_fit = gj.gee("y_full ~ C(time) * arm", data, cluster="clinic", **options)
    pd.testing.assert_frame_equal(fit.tidy(), gee_fit.tidy(), rtol=1e-6)
    pd.testing.assert_frame_equal(fit.effects(by="time"), gee_fit.effects(by="time"), rtol=1e-6)
    pd.testing.assert_frame_equal(fit.influence(), gee_fit.influence(), atol=1e-8)


def test_ids_may_restart_or_not_and_be_of_any_kind(data):
    relabeled = data.assign(
        clinic="c" + (99 - data.clinic).astype(str), id="p" + data.id.astype(str)
    )
    assert_same(fit_dropout(relabeled), fit_dropout(data, person="cluster"))
    assert_same(
        fit_dropout(data.assign(clinic=data.clinic // 2), cluster=["arm", "clinic"]),
        fit_dropout(data),
    )


def test_many_blocks_give_the_same(data, monkeypatch):
    expected = fit_dropout(data)
    force_large_layout(monkeypatch)
    assert_same(fit_dropout(data), expected)


def test_resamples_are_of_whole_clinics(data):
    fit = fit_dropout(data, outcome="~ lag(y)")
    refits = [
        fit_dropout(data[data.clinic != k], outcome="~ lag(y)", cov="robust") for k in range(12)
    ]
    expected = 11 * np.cov([item.params for item in refits], rowvar=False, bias=True)
    np.testing.assert_allclose(fit.with_cov("jackknife").vcov(), expected, 1e-4, 1e-8)
    assert fit.influence().index.tolist() == list(range(12))
    # A person's copy adds nothing to what the clinics tell.
    twice = pd.concat([data, data.assign(id=data.id + 100)])
    drawn = [fit_dropout(item).with_cov("bootstrap", draws=10).vcov() for item in (data, twice)]
    np.testing.assert_allclose(*drawn, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("switching", [False, True])
def test_the_randomization_test_refits_every_model_for_each_allocation(switching):
    data = simulate_cohort([20, 31, 14, 17, 25, 26])
    data["time"] += 1

    def fit(arms):
        arm = np.array(arms)[data.clinic] * (data.time > switching)
        options = {"dropout": "~ arm * lag(y)", "outcome": "~ arm + lag(y)", "cov": "robust"}
        return fit_dropout(data.assign(arm=arm), "y ~ C(time) + arm", treatment="arm", **options)

    test = fit([0, 1] * 3).randomization_test()
    allocations = [bits for bits in np.ndindex(*[2] * 6) if sum(bits) == 3]
    expected = [fit(arms).tidy().set_index("term").statistic["arm"] for arms in allocations]
    np.testing.assert_allclose(np.sort(test.statistics), np.sort(expected), 1e-5)
    with pytest.raises(gj.DataError, match="no interval"):
        test.interval()


def test_counts_and_replication_are_of_clinics(data):
    with pytest.warns(gj.Gee2Warning, match="Few clusters: 12, with 6 in the smallest arm"):
        fit = fit_dropout(data)
    assert fit.tidy().df.max() <= 11
    with pytest.raises(gj.DataError, match="cluster"):
        fit_dropout(data.assign(arm=1 * (data.clinic == 3)), treatment="arm")


def test_a_covariate_is_filled_in_from_the_clinic_and_the_visit(data):
    data["staff"] = np.random.default_rng(0).normal(size=(12, 3))[data.clinic, data.time]
    data = data[data.clinic != 4]
    assert_same(*(fit_dropout(item, "y ~ time * arm + staff") for item in (data.dropna(), data)))


def test_drop_incomplete_leaves_out_people_and_not_their_clinics(data):
    data["x"] = np.cos(data.cluster).mask(data.cluster == 7)
    with pytest.raises(gj.DataError, match="first: subject 3 of cluster 1 at time 0"):
        fit_dropout(data, "y ~ time * arm + x")
    fit = fit_dropout(data, "y ~ time * arm + x", drop_incomplete=True)
    assert_same(fit, fit_dropout(data[data.cluster != 7], "y ~ time * arm + x"))


def test_effects_stand_for_everyone_where_missed_visits_lack_a_covariate(data):
    data["x"] = np.cos(np.arange(len(data)))
    fit = fit_dropout(
        data.dropna(), "y ~ C(time) * arm + x", working="independence", treatment="arm"
    )
    predicted = fit.predict(data.dropna().assign(arm=0)).iloc[:, 0]
    rows = data.dropna().assign(w=fit.weights, p=predicted)
    means = [
        np.average(group_rows.p, weights=group_rows.w) for _, group_rows in rows.groupby("time")
    ]
    actual = fit.effects(by="time").query("effect == 'mean' and arm == 0")
    np.testing.assert_allclose(actual.estimate, means, 1e-8)


def test_faults_name_the_person(data):
    with pytest.raises(gj.DataError, match=r"1 of 175 people \(first: 3 of cluster 1, at 0\)"):
        fit_dropout(pd.concat([data, data.iloc[[21]]]))
    with pytest.raises(gj.DataError, match="person: 'id' is missing in 3 of 525 rows"):
        fit_dropout(data.assign(id=data.id.mask(data.cluster == 7)))
    with pytest.raises(gj.DataError, match="person: the data have no column 'who'"):
        fit_dropout(data, person="who")
    with pytest.raises(gj.DataError, match="person: 'clinic' is in cluster= too"):
        fit_dropout(data, person="clinic")
    with pytest.raises(gj.DataError, match=r"repeats within .* as person="):
        fit_dropout(data, person=None)


def test_gaps_are_cut_person_by_person(data):
    full = data.assign(y=data.y_full)
    incomplete = full.drop(
        index=[21, 25]
    )  # person 7 misses the first visit, and person 8 the second
    with pytest.raises(gj.DataError, match=r"first visit.*\(first: 3 of cluster 1\).*person="):
        fit_dropout(incomplete)
    expected = incomplete[incomplete.cluster != 7].assign(y=full.y.mask(full.index == 26))
    pd.testing.assert_frame_equal(gj.cut_at_first_gap(incomplete, outcome="y", **DESIGN), expected)


@pytest.mark.parametrize("switching", [False, True])
def test_a_trial_says_what_the_arguments_would(data, switching):
    data = data.assign(arm=data.arm * (data.time >= switching), site=data.clinic // 4).dropna()
    design_options = {"treatment": "arm", "baseline": 0, "strata": "site"}
    trial = gj.Trial(data, cluster="clinic", person="id", period="time", **design_options)
    formula = "y ~ C(time) + arm" if switching else "y ~ C(time) * arm"
    fit, spelled = (
        gj.dropout_gee(formula, trial, **MODELS),
        fit_dropout(data, formula, **design_options),
    )
    assert str(fit.summary()) == str(spelled.summary())
    by_visit = fit.effects(by="time").query("effect == 'difference'").estimate
    overall = fit.effects().query("effect == 'difference'").estimate
    np.testing.assert_allclose(overall, by_visit.iloc[1:].mean())
    for name, conflicting_value in {"time": "y_full", "person": "cluster", "baseline": 1}.items():
        with pytest.raises(gj.DataError, match=f"{name}=.* contradicts the Trial"):
            gj.dropout_gee(formula, trial, **MODELS, **{name: conflicting_value})


def test_strata_with_unequal_shares_weight_the_clinics(data):
    site = np.array([0, 0, 0, 1, 0, 1, 0, 1, 1, 1, 0, 0])  # 2 of 7 are treated, and 4 of 5
    arm = np.arange(12) % 2
    share = np.array([np.mean(arm[site == s] == a) for s, a in zip(site, arm, strict=True)])
    data = data.assign(site=site[data.clinic])
    fit = fit_dropout(data, outcome="~ lag(y)", treatment="arm", strata="site")
    history = [model.params for model in fit.outcome.values()]
    stack = np.concatenate([fit.missingness.params, *history, fit.params])
    arguments = fit.working_correlation.to_numpy(), "observation", True, None
    weighted = np.diag(1 / share).repeat(SIZES, 1)
    step, _ = literal.compute_sandwich(
        lambda at: weighted @ compute_stacked_scores(data, at, *arguments), stack
    )
    np.testing.assert_allclose(step, 0, atol=1e-6)


def test_matched_pairs_give_the_paired_t_test():
    data = simulate_cohort([15] * 12).eval("pair = clinic // 2")
    options = {"dropout": "~ 1", "working": "independence", "treatment": "arm", "strata": "pair"}
    actual = fit_dropout(data, "y_full ~ arm", **options).tidy().iloc[1]
    means = data.groupby(["pair", "arm"]).y_full.mean().unstack()
    np.testing.assert_allclose(actual.p_value, ttest_rel(means[1], means[0]).pvalue, 1e-4)


def test_a_baseline_needs_no_declared_treatment(data):
    actual = fit_dropout(data, baseline=0).effects()
    expected = fit_dropout(data, baseline=0, treatment="arm").effects()
    pd.testing.assert_frame_equal(actual, expected)
    with pytest.raises(gj.DataError, match="baseline: no row is in period 5"):
        fit_dropout(data, baseline=5)
    with pytest.raises(gj.DataError, match="time: name the visits' column"):
        fit_dropout(data, time=None)


def test_unequal_chances_that_the_mean_ignores_are_refused(data):
    data["chance"] = np.where(data.clinic < 6, 0.4, 0.6)
    design = {"cluster": "clinic", "person": "id", "period": "time", "treatment": "arm"}
    with pytest.raises(gj.DataError, match="p_treat: the chances differ"):
        gj.dropout_gee("y ~ time * arm", gj.Trial(data, p_treat="chance", **design), **MODELS)


def test_a_trial_is_cut_into_a_trial(data):
    incomplete = data.assign(y=data.y_full).drop(index=[21, 25])
    design = {"cluster": "clinic", "person": "id", "period": "time", "treatment": "arm"}
    trial = gj.Trial(incomplete, labels={"y": "Pain"}, **design)
    with pytest.raises(gj.DataError, match=r"cut_at_first_gap\(trial, outcome="):
        gj.dropout_gee("y ~ time * arm", trial, **MODELS)
    cut = gj.cut_at_first_gap(trial, outcome="y")
    assert (cut.person, dict(cut.labels)) == ("id", {"y": "Pain"})
    pd.testing.assert_frame_equal(cut.data, gj.cut_at_first_gap(incomplete, outcome="y", **DESIGN))


def test_ppact_goes_from_its_long_table_to_effects_by_visit(reference):
    table = pd.read_csv(reference / "data" / "ppact_long.csv")
    trial = gj.Trial(
        table, cluster="cluster", person="person", period="period", treatment="trt", baseline=1
    )
    with pytest.warns(gj.Gee2Warning, match="no outcome is missing"):
        fit = gj.dropout_gee(
            "pegs ~ C(period) + trt", trial, dropout="~ lag(pegs)", family="gaussian"
        )
    effect = fit.effects(by="period").query("effect == 'difference' and period == 2")

    # Generalized least squares within people, and the sandwich of the clusters.
    rows = table.sort_values(["person", "period"])
    x = np.column_stack([np.ones(len(rows)), rows.period == 2, rows.trt]).reshape(-1, 2, 3)
    y, weighted = rows.pegs.to_numpy().reshape(-1, 2), x.mT @ np.linalg.inv(fit.working_correlation)
    bread = (weighted @ x).sum(0)
    beta = np.linalg.solve(bread, np.einsum("ikt,it->k", weighted, y))
    scores = pd.DataFrame(np.einsum("ikt,it->ik", weighted, y - x @ beta))
    influences = np.linalg.solve(bread, scores.groupby(rows.cluster.to_numpy()[::2]).sum().T)
    np.testing.assert_allclose(effect.estimate, beta[2], 1e-7)
    np.testing.assert_allclose(fit.with_cov("robust").vcov(), influences @ influences.T, 1e-6)
