"""The negative binomial and ordinal families."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same
from scipy import optimize
from scipy.special import expit

import gee2jax as gj

pytestmark = pytest.mark.filterwarnings("ignore::gee2jax.Gee2Warning")

NUISANCE = {"missingness": "~ arm + x", "outcome": "~ arm + x", "treatment": "arm"}
LABELS = ["worse", "same", "better", "cured"]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(5)
    cluster = np.repeat(np.arange(24), rng.integers(8, 30, 24))
    rows, arm = len(cluster), cluster % 2
    x, u = rng.normal(size=rows), rng.normal(size=24)[cluster] / 3
    grade = np.searchsorted([-1, 0.2, 1.4], arm / 2 + x + u + rng.logistic(size=rows))
    count = rng.poisson(np.exp(1 - arm / 2 + x / 3 + u) * rng.gamma(2, 0.5, rows))
    is_observed, w = rng.random(rows) < expit(1.3 + x / 2), rng.uniform(1, 3, rows)
    table = pd.DataFrame(
        {"cluster": cluster, "arm": arm, "x": x, "w": w, "sex": rng.random(rows) < 0.5}
    )
    table = table.assign(grade=grade, count=count)
    return table.assign(
        grade=table.grade.where(is_observed), count=table["count"].where(is_observed)
    )


def fit_ordinal(data, formula="grade ~ arm + x", **options):
    return gj.gee(formula, data, cluster="cluster", family="ordinal", **options)


def fit_negative_binomial(data, formula="count ~ arm + x", entry_point=gj.gee2, **options):
    return entry_point(formula, data, cluster="cluster", family="negative_binomial", **options)


def solve_with_errors(equations, root):
    """The root of clusters' stacked equations, and its standard errors by finite differences."""
    root = optimize.root(lambda p: equations(p).sum(0), root, tol=1e-12).x
    steps = 1e-5 * np.eye(len(root))
    bread = np.array([(equations(root - h) - equations(root + h)).sum(0) / 2e-5 for h in steps]).T
    return root, np.linalg.norm(np.linalg.solve(bread, equations(root).T), axis=1)


@pytest.mark.parametrize("formula", ["count ~ arm", "count ~ arm + x"])
def test_theta_is_in_the_sandwich(data, formula):
    complete = data.dropna()
    fit = fit_negative_binomial(
        complete,
        formula,
        working="independence",
        icc_method="pairs",
        cov="robust",
        bread="observed",
    )
    x = np.column_stack([np.ones(len(complete)), complete.arm, complete.x])[
        :, : len(fit.params) - 2
    ]

    def equations(params):
        mean = np.exp(x @ params[:-2])
        sd = np.sqrt(mean + params[-2] * mean**2)
        e, rho, rows = (complete["count"].to_numpy() - mean) / sd, np.tanh(params[-1]), []
        for indices in complete.groupby("cluster").indices.values():
            pairs = np.triu(np.outer(e[indices], e[indices]) - rho, 1).sum()
            score = (e * mean / sd)[indices] @ x[indices]
            rows.append([*score, (e[indices] ** 2 - 1).sum(), (1 - rho**2) * pairs])
        return np.array(rows)

    root, errors = solve_with_errors(equations, fit.params + 0.01)
    np.testing.assert_allclose(fit.params, root, rtol=1e-6)
    np.testing.assert_allclose(fit.tidy().std_error, errors, rtol=1e-5)
    assert fit.theta == pytest.approx(1 / root[-2])
    first = fit_negative_binomial(
        complete, formula, gj.gee, working="independence", cov="robust", bread="observed"
    )
    np.testing.assert_allclose(first.tidy().std_error, errors[:-1], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("model", [{}, NUISANCE])
def test_a_huge_theta_is_poisson(data, model):
    poisson = gj.gee2("count ~ arm", data, cluster="cluster", family="poisson", **model)
    assert_same(fit_negative_binomial(data, "count ~ arm", theta=1e12, **model), poisson)


@pytest.mark.slow
def test_an_outcome_model_of_the_targets_form_changes_no_estimate(data):
    """Its predicted moments are the target's own, theta among them."""
    model = {"icc": "~ arm", "working": "independence", "icc_method": "pairs", "treatment": "arm"}
    unaugmented = fit_negative_binomial(data.dropna(), "count ~ arm", **model)
    augmented = fit_negative_binomial(data.dropna(), "count ~ arm", outcome="~ arm", **model)
    np.testing.assert_allclose(augmented.params, unaugmented.params, rtol=1e-6)
    assert [*unaugmented.theta.index] == [
        "arm = 0",
        "arm = 1",
    ] and "1/theta: arm" in unaugmented.summary()


def test_no_overdispersion_gives_the_poisson_fit(data):
    underdispersed = data.assign(count=np.random.default_rng(0).binomial(5, 0.4, len(data)))
    with pytest.warns(gj.Gee2Warning, match="no overdispersion"):
        actual = fit_negative_binomial(underdispersed, icc="~ arm")
    poisson = gj.gee2(
        "count ~ arm + x", underdispersed, cluster="cluster", family="poisson", icc="~ arm"
    )
    assert_same(actual, poisson)
    assert actual.theta == np.inf


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["grade ~ arm", "grade ~ arm + x"])
@pytest.mark.parametrize("model", [{}, NUISANCE | {"sampling_weights": "w", "estimand": "cluster"}])
def test_two_categories_are_the_logistic_fit(data, formula, model):
    two = data.assign(grade=(data.grade > 1).where(data.grade.notna()).astype(float))
    actual = fit_ordinal(two, formula, **model)
    logistic = gj.gee(formula, two, cluster="cluster", working="independence", **model)
    a, b = actual.tidy(), logistic.tidy()
    np.testing.assert_allclose(a.estimate * np.where(a.part == "cut", -1, 1), b.estimate, rtol=1e-6)
    np.testing.assert_allclose(a[["std_error", "df"]], b[["std_error", "df"]], rtol=1e-6)
    numbers = ["estimate", "std_error", "conf_low", "conf_high", "df"]
    expected = logistic.effects()[numbers].iloc[[0, 1, 4]]
    np.testing.assert_allclose(actual.effects()[numbers].iloc[[1, 3, 4]], expected, rtol=1e-6)
    top = actual.predict().xs(1, axis=1, level="category")
    np.testing.assert_allclose(top, logistic.predict(), rtol=1e-6)
    assert actual.cic == pytest.approx(logistic.cic * logistic.scale)


@pytest.mark.sampled(2)
@pytest.mark.parametrize("columns", [["arm"], ["arm", "x"]])
def test_the_doubly_robust_ordinal_equations(data, columns):
    options = {"cov": "robust", "bread": "observed", "p_treat": 0.5, "sampling_weights": "w"}
    fit = fit_ordinal(data, f"grade ~ {' + '.join(columns)}", **NUISANCE, **options)
    is_observed, y = (
        data.grade.notna().to_numpy(),
        1.0 * (data.grade.to_numpy()[:, None] == range(4)),
    )
    z = np.column_stack([np.ones(len(data)), data.arm, data.x])

    def compute_probabilities(params, rows):
        x = rows[["arm", "x"][: len(params) - 3]].to_numpy()
        below = 1 / (1 + np.exp((x @ params[3:])[:, None] - params[:3]))
        return np.diff(below, prepend=0, append=1)

    def compute_score(params, rows, outcomes):
        moved = (
            np.log(compute_probabilities(params + 1e-20j * h, rows)) for h in np.eye(len(params))
        )
        return np.column_stack([(values.imag / 1e-20 * outcomes).sum(1) for values in moved])

    def equations(stack):
        gamma, eta, beta = np.split(stack, [3, 8])
        pi = expit(z @ gamma)
        target = compute_score(
            beta, data, (y - compute_probabilities(eta, data)) * (is_observed / pi)[:, None]
        )
        for rows in data.assign(arm=0), data.assign(arm=1):
            target += compute_score(beta, rows, compute_probabilities(eta, rows)) / 2
        values = np.hstack([z * (is_observed - pi)[:, None], compute_score(eta, data, y), target])
        return pd.DataFrame(values).mul(data.w, axis=0).groupby(data.cluster).sum().to_numpy()

    models = fit.missingness, fit.outcome, fit
    tidy = pd.concat([model.tidy() for model in models])
    root, errors = solve_with_errors(equations, tidy.estimate + 0.01)
    np.testing.assert_allclose(tidy.estimate, root, rtol=1e-6)
    np.testing.assert_allclose(tidy.std_error, errors, rtol=1e-5)


def test_labels_keep_their_own_order(data):
    codes = data.grade.fillna(-1).astype(int)
    labeled = data.assign(grade=pd.Categorical.from_codes(codes, LABELS, ordered=True))
    fit, numbered = fit_ordinal(labeled), fit_ordinal(data.assign(grade=data.grade**2 * 10))
    np.testing.assert_allclose(fit.params, numbered.params)
    assert [*fit.params["cut"].index] == ["worse|same", "same|better", "better|cured"]
    treated = fit.predict(data.assign(arm=1)).estimate
    assert [*treated] == LABELS and np.allclose(treated.sum(axis=1), 1)
    np.testing.assert_allclose(fit.effects().estimate[4:8], treated.mean())
    assert fit.wald_test("arm").p_value == pytest.approx(fit.tidy().p_value[3])
    assert "P(cured), arm = 1" in pickle.loads(pickle.dumps(fit)).summary()
    assert "better" in repr(gj.tables.outcomes(fit)) and "worse < same" in gj.tables.methods(fit)
    for grade, message in [
        (labeled.grade.astype(object), "have no order"),
        (labeled.grade.cat.as_unordered(), "have no order"),
        (labeled.grade.cat.add_categories("risen"), "in the category 'risen'"),
        (labeled.grade.mask(data.arm == 1, "cured"), "only outcomes in the highest category"),
    ]:
        with pytest.raises(gj.DataError, match=message):
            fit_ordinal(data.assign(grade=grade))
    with pytest.warns(gj.Gee2Warning, match="No analysed outcome is 3"):
        fit_ordinal(data.assign(grade=data.grade.replace(3, 4)))


def test_ordinal_subgroups_and_factors(data):
    fit = fit_ordinal(data, "grade ~ arm * sex", treatment="arm")
    table, beta = fit.effects(by="sex"), fit.params["mean"]
    ratios = table.query("effect == 'odds ratio'")
    np.testing.assert_allclose(np.log(ratios.estimate), beta.iloc[[0, 2]].cumsum())
    assert ratios.p_interaction.iloc[0] == pytest.approx(fit.tidy().p_value.iloc[-1])
    assert table.observed[1] == (data.query("~sex & arm == 0").grade.dropna() == 1).mean()
    factorial_effects = fit.effects(treatment=["arm", "sex"])
    assert np.log(factorial_effects.estimate.iloc[-1]) == pytest.approx(beta.iloc[-1])


def test_the_test_of_proportional_odds(data):
    complete, influences, ratios = data.dropna(), [], []
    for cut in range(3):
        passed = 1.0 * (complete.grade > cut)
        p, n = (
            passed.groupby(complete.arm).transform(aggregation) for aggregation in ("mean", "size")
        )
        ratios.append((np.log(p / (1 - p)) / n) @ (2 * complete.arm - 1))
        influences.append(((passed - p) / (n * p * (1 - p))).groupby(complete.cluster).sum())
    differences, spread = np.diff(ratios), np.diff(influences, axis=0)
    actual = fit_ordinal(complete, "grade ~ arm", cov="robust").proportional_odds_test()
    assert actual.statistic == pytest.approx(
        differences @ np.linalg.solve(spread @ spread.T, differences) / 2
    )
    squeezed = complete.assign(
        grade=complete.grade.mask((complete.arm == 1) & (complete.x.abs() < 1.2), 2)
    )
    assert fit_ordinal(squeezed, "grade ~ arm").proportional_odds_test().p_value < 0.001


@pytest.mark.parametrize(
    ("entry_point", "options", "message"),
    [
        (gj.gee2, {"family": "ordinal"}, "Fit it with gee"),
        (gj.gee, {"family": "ordinal", "working": "exchangeable"}, "only working='independence'"),
        (gj.gee, {"family": "ordinal", "link": "probit"}, "only the logit link"),
        (gj.gee, {"family": "poisson", "theta": 2}, "'poisson' has no such"),
        (gj.gee, {"family": "negative_binomial", "theta": 0}, "above 0"),
    ],
)
def test_refusals(data, entry_point, options, message):
    with pytest.raises(gj.DataError, match=message):
        entry_point("grade ~ arm", data, cluster="cluster", **options)


@pytest.mark.slow
def test_selection_allows_for_overdispersion(data):
    noise = np.random.default_rng(1).normal(size=(len(data), 6))
    overdispersed = data.assign(
        count=data["count"] * 20, **{f"z{k}": noise[:, k] for k in range(6)}
    )
    model = gj.Model("~ arm + x + " + " + ".join(f"z{k}" for k in range(6)), select="backward")
    options = {"cluster": "cluster", "treatment": "arm", "outcome": model}
    term_counts = [
        gj.gee("count ~ arm", overdispersed, family=family, **options).outcome.formula.count("z")
        for family in ("poisson", "negative_binomial")
    ]
    assert term_counts[0] >= 4 and term_counts[1] <= 2
