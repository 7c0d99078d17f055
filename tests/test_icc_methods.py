"""`icc_method="maee"` and `"reml"`, against their equations with every matrix spelt out."""

import jax
import literal
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same
from scipy.special import expit

import gee2jax as gj

METHODS = ["maee", "reml"]


def simulate_unbalanced(family="gaussian", seed=0, sd=0.7):
    random = np.random.default_rng(seed)
    sizes = [1, 2, 3, 5, 24, 4, 9, 14, 7, 18, 11, 6, 20, 8]
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    arm, x = cluster % 2, random.uniform(-1, 1, len(cluster))
    eta = 0.3 * arm + 0.5 * x + random.normal(0, sd, len(sizes))[cluster]
    y = {
        "gaussian": lambda: random.normal(eta),
        "binomial": lambda: random.binomial(1, expit(1.5 * eta)),
        "poisson": lambda: random.poisson(np.exp(1 + eta / 2)),
    }[family]()
    is_observed = random.random(len(x)) < expit(1.3 + x)
    columns = {"cluster": cluster, "arm": arm, "x": x, "y": 1.0 * y}
    return pd.DataFrame(columns | {"seen": np.where(is_observed, y, np.nan)})


def fit_by_method(data, method, formula="y ~ arm + x", family="gaussian", **options):
    return gj.gee2(formula, data, cluster="cluster", family=family, icc_method=method, **options)


class DenseComparison:
    """One comparison in one cluster, in units of √v: its Wε, and its weighted εε' − Σ."""

    def __init__(self, model, theta, rows, arm, residuals, weights=None, probability=1.0):
        mu, sigma, self.rho, self.phi, d, self.s, self.z = model.get_moments(theta, rows, arm)
        n, root = len(rows), sigma / np.sqrt(self.phi)
        self.d, self.off, self.probability = d / root[:, None], 1 - np.eye(n), probability
        self.sigma = self.phi * (np.eye(n) + self.rho * self.off)
        self.independent = model.working == "independence"
        c = 0.0 if self.independent else max(self.rho, -0.5 / max(n - 1, 1))
        self.v = self.phi * (np.eye(n) + c * self.off)
        self.w = np.ones((n, n)) if weights is None else weights  # singles on the diagonal
        first, second, self.less = residuals(mu, self.sigma * np.outer(root, root))
        self.first, self.second = first / root, self.w * second / np.outer(root, root)
        self.left = probability * np.linalg.solve(self.v, self.d).T * np.diag(self.w)
        self.score, self.bread = self.left @ self.first, self.left @ self.d * (not self.less)


def generate_maee_terms(comparisons, all_comparisons):
    bread = sum(c.bread for c in all_comparisons) - sum(c.bread for c in comparisons)
    influence = np.linalg.solve(bread, sum(c.score for c in comparisons))
    for c in comparisons:
        added = np.outer(c.d @ influence, np.diag(c.w) * c.first)  # only a residual needs a weight
        excess = c.second + (added + added.T) / 2
        pairs = (c.off * excess).sum() / 2 / c.phi
        yield c.probability * np.append(c.s * np.trace(excess), c.z * (1 - c.rho**2) * pairs)


def generate_reml_terms(comparisons, all_comparisons, binary):
    inverse = np.linalg.inv(sum(c.bread for c in all_comparisons))
    spread = sum(c.left @ c.sigma @ c.left.T / c.probability for c in all_comparisons if not c.less)
    for c in comparisons:
        loss = c.d @ inverse @ c.d.T * np.diag(c.w)
        if c.independent:  # what a fit with the wrong covariance takes from εε'
            hat = loss @ np.linalg.solve(c.v, c.sigma)
            loss = hat + hat.T - c.d @ inverse @ spread @ inverse @ c.d.T
        excess, floor = c.second + loss * (not c.less), max(c.rho, 0)
        held = c.phi * (np.eye(len(loss)) + floor * c.off)
        precision, slope = np.linalg.inv(held), c.phi * (1 - c.rho**2) * c.off
        of_scale, of_icc = (np.trace(precision @ m @ precision @ excess) for m in (held, slope))
        if binary:
            of_icc = (slope * excess).sum() / (1 + (len(loss) - 1) * floor) ** 2
        yield c.probability * np.append(c.s * of_scale, c.z * of_icc)


def assert_root(method, clusters, binary=False):
    """Each equation's total vanishes beside its spread over the clusters."""
    all_comparisons, scores = [c for comparisons in clusters for c in comparisons], []
    for comparisons in clusters:
        second = (
            generate_maee_terms(comparisons, all_comparisons)
            if method == "maee"
            else generate_reml_terms(comparisons, all_comparisons, binary)
        )
        scores.append(np.append(sum(c.score for c in comparisons), sum(second)))
    np.testing.assert_allclose(np.sum(scores, 0) / np.linalg.norm(scores, axis=0), 0, atol=1e-6)


def make_residual_function(y):
    return lambda mu, covariance: (y - mu, np.outer(y - mu, y - mu) - covariance, False)


def list_complete_cases(data, model, theta):
    groups, y = data.groupby("cluster").indices.values(), data.y.to_numpy()
    return [
        [DenseComparison(model, theta, rows, None, make_residual_function(y[rows]))]
        for rows in groups
    ]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize(
    ("mean", "icc", "working"),
    [
        ("~ arm", "~ arm", "exchangeable"),
        ("~ arm + x", "~ arm", "exchangeable"),
        ("~ arm + x", "~ 1", "independence"),
    ],
)
def test_the_literal_equations(method, family, mean, icc, working):
    data = simulate_unbalanced(family)
    fit = fit_by_method(data, method, f"y {mean}", family, icc=icc, working=working)
    model = literal.Model(data, mean, icc, family, working=working)
    clusters = list_complete_cases(data, model, fit.params.to_numpy())
    assert_root(method, clusters, family == "binomial")
    with pytest.raises(AssertionError):  # nor is it the other method's root
        assert_root(*set(METHODS) - {method}, clusters, family == "binomial")


@pytest.mark.parametrize("method", METHODS)
def test_a_negative_icc(method):
    data = simulate_unbalanced(sd=0)
    data["y"] -= 0.25 * data.groupby("cluster").y.transform("mean")
    fit = fit_by_method(data, method, working="exchangeable")
    assert fit.icc().icc.item() < 0
    model = literal.Model(data, "~ arm + x", "~ 1", "gaussian", working="exchangeable")
    assert_root(method, list_complete_cases(data, model, fit.params.to_numpy()))


def test_reml_is_a_mixed_models():
    data = simulate_unbalanced()
    fit = fit_by_method(data, "reml")
    mixed = sm.MixedLM.from_formula("y ~ arm + x", data, groups="cluster").fit(gtol=1e-10)
    between = mixed.cov_re.iloc[0, 0]
    np.testing.assert_allclose(fit.params["mean"], mixed.fe_params, rtol=1e-5)
    np.testing.assert_allclose(np.exp(fit.params["scale"]), between + mixed.scale, rtol=1e-5)
    np.testing.assert_allclose(fit.icc().icc, between / (between + mixed.scale), rtol=1e-5)


def generate_adjusted_cases(data, fit, family):
    """Every cluster's comparisons, at the fit's own nuisance models."""
    target = literal.Model(data, "~ arm", "~ 1", family, working="exchangeable")
    of_seen = literal.Model(data, "~ arm + x", "~ 0", "binomial")
    of_y, theta = literal.Model(data, "~ arm + x", "~ 1", family), fit.params.to_numpy()
    for rows in data.groupby("cluster").indices.values():
        y = data.seen.to_numpy()[rows]
        w = ~np.isnan(y) / of_seen.get_moments(fit.missingness.params.to_numpy(), rows)[0]
        weights, observed = (
            np.outer(w, w) + np.diag(w - w * w),
            make_residual_function(np.nan_to_num(y)),
        )
        if fit.outcome is None:
            yield [DenseComparison(target, theta, rows, None, observed, weights)]
            continue

        def predict_residuals(arm, rows=rows):
            m, t, rho, *_ = of_y.get_moments(fit.outcome.params.to_numpy(), rows, arm)
            covariance = np.outer(t, t) * np.where(np.eye(len(m)), 1, rho)
            return lambda mu, sigma: (m - mu, np.outer(m - mu, m - mu) + covariance - sigma, False)

        def subtract_prediction(mu, sigma, observed=observed, predict_residuals=predict_residuals):
            actual, expected = observed(mu, sigma), predict_residuals(None)(mu, sigma)
            return actual[0] - expected[0], actual[1] - expected[1], True

        arms = [
            DenseComparison(target, theta, rows, arm, predict_residuals(arm), probability=0.5)
            for arm in (0, 1)
        ]
        yield [DenseComparison(target, theta, rows, None, subtract_prediction, weights), *arms]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("outcome", [None, "~ arm + x"])
def test_with_weights_and_augmentation(method, family, outcome):
    data = simulate_unbalanced(family)
    options = {"missingness": gj.Model("~ arm + x", "~ 0"), "outcome": outcome, "p_treat": 0.5}
    fit = fit_by_method(data, method, "seen ~ arm", family, treatment="arm", **options)
    assert_root(method, list(generate_adjusted_cases(data, fit, family)), family == "binomial")


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_the_jackknife_refits_by_the_same_method(method):
    data = simulate_unbalanced()
    left_out = np.array([fit_by_method(data[data.cluster != k], method).params for k in range(14)])
    actual = fit_by_method(data, method, cov="jackknife").vcov()
    np.testing.assert_allclose(actual, 13 * np.cov(left_out.T, bias=True), rtol=1e-5, atol=1e-9)


# Each of the next three compiles a program for its method, so each takes just one.
def test_devices_share_the_correction(method="maee"):
    data = simulate_unbalanced()
    assert_same(
        fit_by_method(data, method, "y ~ arm", devices=4), fit_by_method(data, method, "y ~ arm")
    )


@pytest.mark.slow
def test_chains_find_the_methods_own_root(method="reml"):
    data = simulate_unbalanced()
    solver = gj.Stochastic(chains=32, steps=40, subsample=0.8, polish=False)
    exact, pairs = (fit_by_method(data, m, "y ~ arm").icc().icc.item() for m in (method, "pairs"))
    actual = fit_by_method(data, method, "y ~ arm", solver=solver).icc().icc.item()
    assert abs(actual - exact) < abs(pairs - exact) / 4


@pytest.mark.slow
def test_solve_and_its_gradient(method="reml"):
    data, call = (
        simulate_unbalanced(),
        {"cluster": "cluster", "family": "gaussian", "icc_method": method},
    )
    problem, direction = gj.prepare("y ~ arm", data, **call), np.cos(np.arange(len(data)))

    def solve_icc(y):
        solution = gj.solve(problem.with_outcome(y))
        return solution.params[-1], solution

    with gj.float64():
        gradient, solution = jax.device_get(
            jax.jit(jax.grad(solve_icc, has_aux=True))(data.y.to_numpy())
        )
    fit = fit_by_method(data, method, "y ~ arm")
    np.testing.assert_allclose(solution.params, fit.params, rtol=1e-6)
    np.testing.assert_allclose(solution.vcov, fit.vcov(), rtol=1e-5)
    up, down = (
        fit_by_method(data.assign(y=data.y + step * direction), method, "y ~ arm").params.iloc[-1]
        for step in (1e-4, -1e-4)
    )
    np.testing.assert_allclose(gradient @ direction, (up - down) / 2e-4, rtol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_no_icc_is_refused(method):
    with pytest.raises(gj.DataError, match=f"icc_method='{method}' has no ICC to estimate"):
        fit_by_method(simulate_unbalanced(), method, icc="~ 0")
