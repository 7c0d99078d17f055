"""A user's own equations, against gee, statsmodels and closed forms."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from jax.lax import stop_gradient
from jax.scipy.stats import norm
from statsmodels.sandbox.regression.gmm import IV2SLS

import gee2jax as gj

NUMBERS = ["estimate", "std_error", "statistic", "df", "p_value", "conf_low", "conf_high"]
START = {"Intercept": 0.0, "arm": 0.0, "x": 0.0}
INVERSE = {"gaussian": lambda eta: eta, "binomial": jax.nn.sigmoid, "poisson": jnp.exp}
CLUSTER_OPTIONS = {"cluster": "cluster"}


def simulate_trial(clusters=24, sizes=(5, 40)):
    """Its rows are in no order."""
    random = np.random.default_rng(2)
    cluster = random.permutation(np.repeat(np.arange(clusters), random.integers(*sizes, clusters)))
    arm, (x, taste, noise) = cluster % 2, random.normal(size=(3, len(cluster)))
    eta = 0.4 * arm + 0.5 * x + random.normal(0, 0.4, clusters)[cluster]
    took = arm * (taste > -0.5)
    return pd.DataFrame(
        {
            "cluster": cluster,
            "arm": arm,
            "x": x,
            "took": took,
            "gaussian": eta + noise + taste,
            "binomial": 1 * (eta + noise > 0),
            "poisson": random.poisson(np.exp(eta)),
        }
    )


DATA = simulate_trial()


def make_score(family):
    def compute_row_score(p, row):
        mean = INVERSE[family](p["Intercept"] + p["arm"] * row.arm + p["x"] * row.x)
        return (row[family] - mean) * jnp.array([1, row.arm, row.x])

    return compute_row_score


def compute_complier_score(p, row):
    residual = row.gaussian - p["control"] - p["effect"] * row.took
    return residual, residual * row.arm


def compute_mean_score(p, row):
    return row["gaussian"] - p


def fit_both_ways(family, data=DATA, **options):
    options |= CLUSTER_OPTIONS | {"treatment": "arm"}
    expected = gj.gee(f"{family} ~ arm + x", data, family=family, working="independence", **options)
    return gj.m_estimate(make_score(family), START, data, **options), expected


@pytest.mark.parametrize("family", INVERSE)
def test_it_is_gee_under_every_covariance(family):
    fits = fit_both_ways(family)
    for cov in ("auto", "robust", "kc", "md", "fg", "jackknife", "bootstrap"):
        actual, expected = (fit.with_cov(cov, draws=16, seed=3) for fit in fits)
        assert [*actual.tidy().columns] == ["term", *NUMBERS] and [*actual.tidy().term] == [*START]
        np.testing.assert_allclose(
            actual.tidy()[NUMBERS], expected.tidy()[NUMBERS], 1e-5, err_msg=cov
        )
        np.testing.assert_allclose(actual.vcov(), expected.vcov(), 1e-5)
        np.testing.assert_allclose(
            *(f.wald_test(["arm", "x = 0.5"]) for f in (actual, expected)), 1e-5
        )
        np.testing.assert_allclose(*(f.contrast("arm + 2 * x") for f in (actual, expected)), 1e-5)
    np.testing.assert_allclose(*(fit.influence() for fit in fits), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bread", "held"), [("observed", jnp.asarray), ("expected", stop_gradient)]
)
def test_another_link_has_either_bread(bread, held):
    def probit(p, row):
        eta = p[0] + p[1] * row.x
        weight = held(norm.pdf(eta) / (norm.cdf(eta) * norm.cdf(-eta)))
        return weight * (row.binomial - norm.cdf(eta)) * jnp.array([1, row.x])

    options = {"link": "probit", "working": "independence", "bread": bread}
    expected = gj.gee("binomial ~ x", DATA, **options, **CLUSTER_OPTIONS).tidy()[NUMBERS[:2]]
    np.testing.assert_allclose(
        gj.m_estimate(probit, [0, 0], DATA, **CLUSTER_OPTIONS).tidy()[NUMBERS[:2]], expected, 1e-5
    )


def test_matched_pairs_reach_the_covariance_as_in_gee():
    data = DATA.assign(pair=DATA.cluster // 2)
    fits = fit_both_ways("gaussian", data, strata="pair")
    for cov in ("auto", "kc", "jackknife"):
        actual, expected = (fit.with_cov(cov).tidy()[NUMBERS] for fit in fits)
        np.testing.assert_allclose(actual, expected, 1e-5)
    with pytest.raises(gj.DataError, match="would ignore strata"):
        fits[0].with_cov("bootstrap")


def test_a_cluster_that_alone_determines_a_parameter_is_warned_of():
    data = DATA.assign(x=1.0 * (DATA.cluster == 5))
    with pytest.warns(gj.Gee2Warning, match="luster 5"):
        fit = gj.m_estimate(make_score("gaussian"), START, data, **CLUSTER_OPTIONS)
    assert fit.diagnostics.cov == "auto" and "alone determines 'x'" in fit.diagnostics.notes[0]
    with pytest.raises(gj.DataError, match="does not exist"):
        fit.with_cov("md")


def test_many_clusters_in_several_blocks_get_the_plain_sandwich():
    actual, expected = fit_both_ways("gaussian", simulate_trial(2500, (1, 12)))
    assert actual.diagnostics.cov == expected.diagnostics.cov == "robust"
    np.testing.assert_allclose(actual.tidy()[NUMBERS[:4]], expected.tidy()[NUMBERS[:4]], 1e-6)


def test_the_complier_effect_is_two_stage_least_squares():
    fit = gj.m_estimate(
        compute_complier_score, {"control": 0, "effect": 0}, DATA, cov="robust", **CLUSTER_OPTIONS
    )
    x, z = (np.column_stack([np.ones(len(DATA)), DATA[name]]) for name in ("took", "arm"))
    peer = IV2SLS(DATA.gaussian.to_numpy(), x, z).fit()
    scores = pd.DataFrame(peer.exog_hat * peer.resid[:, None]).groupby(DATA.cluster).sum().values
    bread = np.linalg.inv(peer.exog_hat.T @ peer.exog_hat)
    np.testing.assert_allclose(fit.params, peer.params, 1e-9)
    np.testing.assert_allclose(fit.vcov(), bread @ scores.T @ scores @ bread, 1e-8)


def test_the_order_and_units_of_equations_and_parameters_change_nothing():
    def rescaled_score(p, row):
        first, second = compute_complier_score({"control": 1e-9 * p[1], "effect": 1e7 * p[0]}, row)
        return -1e8 * second, 1e-6 * first

    fit = gj.m_estimate(
        compute_complier_score, {"control": 0, "effect": 0}, DATA, **CLUSTER_OPTIONS
    )
    rescaled_fit = gj.m_estimate(rescaled_score, [0, 0], DATA, **CLUSTER_OPTIONS)
    for cov in ("auto", "kc", "fg", "jackknife"):
        columns = ["statistic", "df"]
        actual = rescaled_fit.with_cov(cov).tidy()[columns][::-1]
        np.testing.assert_allclose(actual, fit.with_cov(cov).tidy()[columns], 1e-6)


def test_a_ratio_from_a_singular_start_has_the_delta_methods_error():
    def stacked_score(p, row):
        return {
            "ratio": p["ratio"] * p["means"][0] - p["means"][1],
            "means": jnp.array([1 - row.arm, row.arm]) * (row.poisson - p["means"]),
        }

    fit = gj.m_estimate(
        stacked_score, {"means": np.zeros(2), "ratio": 0}, DATA, cov="md", **CLUSTER_OPTIONS
    )
    options = {"family": "poisson", "working": "independence", "cov": "md", "treatment": "arm"}
    expected = gj.gee("poisson ~ arm", DATA, **CLUSTER_OPTIONS, **options).contrast(
        "arm", exponentiate=True
    )
    assert [*fit.tidy().term] == ["means[0]", "means[1]", "ratio"]
    np.testing.assert_allclose(fit.tidy().loc[2, NUMBERS[:2]].tolist(), expected.iloc[0, :2], 1e-6)
    assert fit.tidy().df[2] == 22
    assert fit.wald_test("means", 1).df == 2 and fit.pytree["means"].shape == (2,)


@pytest.mark.parametrize(
    ("family", "factor", "first"),
    [("poisson", 1e3, 0), ("poisson", 1e9, 0), ("poisson", 1, 25), ("binomial", 1, 8)],
)
def test_far_starts_reach_the_root(family, factor, first):
    near = gj.m_estimate(make_score(family), START, DATA, **CLUSTER_OPTIONS).params
    near["Intercept"] += np.log(factor)
    data = DATA.assign(**{family: DATA[family] * (factor if factor > 1 else 1)})
    far = gj.m_estimate(make_score(family), START | {"Intercept": first}, data, **CLUSTER_OPTIONS)
    np.testing.assert_allclose(far.params, near, 1e-8)


def test_stacked_models_are_solved_in_turn_if_need_be():
    """Newton's first step would make the variance negative."""

    def moments(p, row):
        return row.y - p["mean"], (row.y - p["mean"]) ** 2 - p["var"], p["var"] ** 0.5 - p["sd"]

    data = DATA.assign(y=1e4 + 50 * DATA.gaussian)
    fit = gj.m_estimate(moments, {"mean": 0, "var": 1, "sd": 1}, data, **CLUSTER_OPTIONS)
    assert fit.params["sd"] == pytest.approx(data.y.std(ddof=0), 1e-10)


def test_a_first_stage_whose_intercept_has_no_variance():
    def stacked_score(p, row):
        uptake = p["first"][0] + p["first"][1] * row.arm
        residual = row.gaussian - p["control"] - p["effect"] * row.took
        return (row.took - uptake) * jnp.array([1, row.arm]), residual, residual * uptake

    direct = gj.m_estimate(
        compute_complier_score, {"control": 0, "effect": 0}, DATA, cov="robust", **CLUSTER_OPTIONS
    )
    fit = gj.m_estimate(
        stacked_score, {"first": [0, 0], "control": 0, "effect": 0}, DATA, **CLUSTER_OPTIONS
    )
    assert fit.diagnostics.cov == "auto" and not fit.diagnostics.notes
    actual = fit.with_cov("robust").tidy()[NUMBERS[:2]][2:]
    np.testing.assert_allclose(actual, direct.tidy()[NUMBERS[:2]], 1e-7)


def test_every_kind_of_data_gives_one_answer():
    expected = gj.m_estimate(
        make_score("gaussian"), START, DATA, treatment="arm", **CLUSTER_OPTIONS
    ).tidy()
    mixed_types = DATA.assign(notes=[[None]] * len(DATA), gaps=np.nan, arm=DATA.arm == 1)
    mixed_types = mixed_types.assign(
        cluster=[f"c{k:02}" for k in DATA.cluster], x=DATA.x.astype("Float64")
    )
    arrays = {name: DATA[name].to_numpy() for name in DATA} | {"other": None, "short": [1]}
    for data in (mixed_types, arrays, pl.DataFrame(DATA.to_dict("list"))):
        actual = gj.m_estimate(
            make_score("gaussian"), START, data, treatment="arm", **CLUSTER_OPTIONS
        )
        pd.testing.assert_frame_equal(actual.tidy(), expected)
    described = gj.Trial(DATA, treatment="arm", **CLUSTER_OPTIONS)
    pd.testing.assert_frame_equal(
        gj.m_estimate(make_score("gaussian"), START, described).tidy(), expected
    )
    with pytest.raises(gj.DataError, match="contradicts the Trial"):
        gj.m_estimate(make_score("gaussian"), START, described, cluster="arm")
    arrays["X"] = np.column_stack([np.ones(len(DATA)), DATA.arm, DATA.x])
    linear = lambda p, row: row.X * (row.gaussian - row.X @ p)  # noqa: E731
    actual = gj.m_estimate(linear, pd.Series(START), arrays, treatment="arm", **CLUSTER_OPTIONS)
    pd.testing.assert_frame_equal(actual.tidy(), expected)


def test_a_changed_closure_is_never_served_stale():
    held = {"number": 1.0, "array": np.zeros(40), "slope": 1.0}

    @jax.custom_jvp
    def identity(x):
        return x

    identity.defjvp(lambda x, dx: (x[0], held["slope"] * dx[0]))

    @jax.jit
    def shifted_score(p, row):
        return row.gaussian + held["number"] + jnp.sum(held["array"]) - identity(p)

    def fit_shifted():
        return gj.m_estimate(shifted_score, 0.0, DATA, cov="robust", **CLUSTER_OPTIONS)

    first, sample_mean = fit_shifted(), DATA.gaussian.mean()
    held["number"] = 1 + 1e-9
    assert fit_shifted().params.iloc[0] - first.params.iloc[0] == pytest.approx(1e-9, rel=1e-3)
    held["array"][20] = 2
    assert fit_shifted().params.iloc[0] == pytest.approx(sample_mean + 3)
    held["slope"] = 1.05
    assert fit_shifted().tidy().std_error[0] == pytest.approx(first.tidy().std_error[0] / 1.05)
    held["number"] = np.nan
    assert first.with_cov("jackknife").diagnostics.failed_refits == 0


def test_a_pickle_keeps_the_tables():
    fit = gj.m_estimate(lambda p, row: row.gaussian - p, 0.0, DATA, **CLUSTER_OPTIONS)
    copy = pickle.loads(pickle.dumps(fit))
    pd.testing.assert_frame_equal(copy.with_cov("kc").tidy(), fit.with_cov("kc").tidy())
    assert copy.summary() == fit.summary() and "24 clusters" in fit.summary()
    with pytest.raises(gj.DataError, match="before pickling"):
        copy.with_cov("jackknife")


@pytest.mark.parametrize(
    ("function", "start", "message"),
    [
        (lambda p, r: r.gaps - p, 0, "'gaps' is missing in 1 of .* index 7"),
        (lambda p, r: r.site - p, 0, "'site' is not a number"),
        (lambda p, r: r.gausian - p, 0, "no column 'gausian'. Did you mean 'gaussian'"),
        (lambda p, r: 1 - p, 0, "reads no column"),
        (lambda p, r: r.x - p[0], [0, 0], "1 equation for 2 parameters"),
        (lambda p, r: (r.x - p, r.arm - p), 0, "2 equations for 1 parameter"),
        (lambda p, r: np.exp(r.x) - p, 0, "cannot be traced.*jax.numpy"),
        (lambda p, r: r.x - p if r.arm else 0, 0, "cannot be traced.*jnp.where"),
        (lambda p, r: r.x - jnp.log(p), 0, "at the start, 'result' is not finite"),
        (lambda p, r: r.x - p[r.cluster % 3] + 0 * p, [0, 0], "past the end"),
        (lambda p, r: (r.x < p) - 0.5, 0, "no equation changes with 'params'"),
        (lambda p, r: r[["x", "arm"]] * (r.x - p.sum()), [0, 0], r"identified: 'params\[0\]', "),
        (lambda p, r: r.x - p["b"], {"a": 0}, "raised KeyError: 'b'"),
        (lambda p, r: r.x * (1 - p), 0, "0 in every row"),
        (compute_mean_score, np.nan, "start is not finite"),
        (compute_mean_score, "zero", "start must be numbers"),
        (compute_mean_score, {}, "0 parameters"),
        ("y ~ x", 0, "give first a function"),
    ],
)
def test_what_cannot_be_solved_is_refused(function, start, message):
    data = DATA.assign(gaps=DATA.x.mask(DATA.index == 7), site="north")
    with pytest.raises(gj.DataError, match=message):
        gj.m_estimate(function, start, data, **CLUSTER_OPTIONS)


def test_equations_without_a_root_are_an_error():
    with pytest.raises(gj.ConvergenceError, match="no root"):
        gj.m_estimate(lambda p, row: row.x**2 + p**2, 0.0, DATA, **CLUSTER_OPTIONS)
    with pytest.raises(gj.ConvergenceError, match=r"no root.*separates"):
        gj.m_estimate(
            make_score("binomial"),
            START,
            DATA.assign(binomial=DATA.binomial * DATA.arm),
            **CLUSTER_OPTIONS,
        )


def test_chains_land_on_the_root():
    exact = gj.m_estimate(make_score("binomial"), START, DATA, **CLUSTER_OPTIONS)
    settings = {"chains": 8, "steps": 60, "subsample": 10}
    polished, rough = (
        gj.m_estimate(
            make_score("binomial"),
            START,
            DATA,
            solver=gj.Stochastic(polish=polish, **settings),
            **CLUSTER_OPTIONS,
        )
        for polish in (True, False)
    )
    pd.testing.assert_frame_equal(polished.tidy(), exact.tidy())
    gap, error = (rough.params - exact.params).abs(), rough.diagnostics.mc_error
    assert (gap > 0).all() and (gap < 4 * error).all() and (error < 0.02).all()


@pytest.mark.slow
def test_m_solve_under_jit_and_vmap_with_traced_ids():
    expected = gj.m_estimate(make_score("binomial"), START, DATA, **CLUSTER_OPTIONS)
    data = {name: np.tile(DATA[name], (3, 1)) * 1 for name in ("cluster", "arm", "x", "binomial")}
    data["x"][1, 5], data["arm"][2] = np.nan, 0

    def solve(data):
        return gj.m_solve(make_score("binomial"), START, data, clusters=24, **CLUSTER_OPTIONS)

    with gj.float64():
        actual = jax.device_get(jax.jit(jax.vmap(solve))(data))
    assert [*actual.status] == [0, gj.Status.INVALID_DATA, gj.Status.UNIDENTIFIED]
    np.testing.assert_allclose([v[0] for v in actual.params.values()], expected.params, 1e-8)
    np.testing.assert_allclose(actual.vcov[0], expected.vcov(), 1e-7)
    assert np.isnan(actual.std_errors["x"][1:]).all()
    with pytest.raises(gj.DataError, match="needs float64"):
        jax.jit(solve)(jax.tree.map(lambda leaf: leaf[0], data))


@pytest.mark.slow
def test_m_solve_differentiates_estimates_and_errors_in_a_captured_value():
    def make_tilted_score(tilt):
        return lambda p, row: jnp.exp(tilt * row.x) * (row.poisson - jnp.exp(p))

    def solve(tilt):
        solution = gj.m_solve(make_tilted_score(tilt), 0.0, DATA, cov="md", **CLUSTER_OPTIONS)
        return jnp.array([solution.params, solution.std_errors])

    with gj.float64():
        slopes = np.asarray(jax.jit(jax.jacrev(solve))(0.3))
        with pytest.raises(gj.DataError, match="Use m_solve"):
            jax.grad(
                lambda tilt: gj.m_estimate(make_tilted_score(tilt), 0.0, DATA, **CLUSTER_OPTIONS)
            )(0.3)
    low, high = (
        gj.m_estimate(make_tilted_score(tilt), 0.0, DATA, cov="md", **CLUSTER_OPTIONS)
        .tidy()[NUMBERS[:2]]
        .to_numpy()[0]
        for tilt in (0.3 - 1e-4, 0.3 + 1e-4)
    )
    np.testing.assert_allclose(slopes, (high - low) / 2e-4, 1e-6)
