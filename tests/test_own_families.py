"""Families and links from a user's JAX functions."""

import math
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gee2jax as gj
from gee2jax.backend import compilation
from gee2jax.backend.jaxprs import TracedFunction
from gee2jax.equations.links import LINKS
from gee2jax.equations.mean_model import parse_family, parse_link

POSITIVE = (0, math.inf)
SOFTPLUS = gj.Link(jax.nn.softplus, name="softplus")


def make_tweedie(p):
    return gj.Family(lambda mean: mean**p, POSITIVE, name="Tweedie")


@pytest.fixture(scope="module")
def data():
    random, cluster = np.random.default_rng(5), np.repeat(np.arange(24), 12)
    arm, x = cluster % 2, random.normal(size=len(cluster))
    mean = np.exp(0.6 + 0.3 * arm + 0.4 * x + 0.3 * random.normal(size=24)[cluster])
    count = random.poisson(mean)
    table = pd.DataFrame({"cluster": cluster, "arm": arm, "x": x, "count": count})
    table["cost"] = random.gamma(2 * count + 1e-300, 0.5)
    table["amount"], table["event"] = random.gamma(4, mean / 4), 1.0 * (count > 1)
    table["gaps"] = table.cost.where(random.random(len(x)) < 1 / (1 + np.exp(0.5 * x - 1.2)))
    return table


def fit_outcome(data, outcome="cost", function=gj.gee2, **options):
    return function(f"{outcome} ~ arm + x", data, cluster="cluster", treatment="arm", **options)


def assert_same(first, second, tolerance=1e-6):
    first, second = (table.select_dtypes("number") for table in (first, second))
    assert_allclose(first, second, tolerance, 1e-9)


@pytest.mark.parametrize("p", [1.2, 1.5])
def test_power_variances_equal_statsmodels(data, p):
    family = sm.families.Tweedie(var_power=p)
    peer = sm.GEE.from_formula("cost ~ arm + x", "cluster", data, family=family).fit(ctol=1e-12)
    result = fit_outcome(
        data, function=gj.gee, family=make_tweedie(p), working="independence", cov="robust"
    )
    assert_allclose(result.params, peer.params, 1e-7)
    assert_allclose(result.tidy().std_error, peer.bse, 1e-6)
    assert_allclose(
        result.qic - 2 * result.cic, family.deviance(data.cost, peer.fittedvalues), 1e-7
    )


@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    ("name", "outcome", "variance", "support"),
    [
        ("binomial", "event", lambda m: m * (1 - m), (0, 1)),
        ("gaussian", "cost", lambda m: 1.0, (-math.inf, math.inf)),
        ("poisson", "count", lambda m: m, POSITIVE),
        ("gamma", "amount", jnp.square, POSITIVE),
        ("negative_binomial", "count", lambda m: m + m**2 / 4, POSITIVE),
    ],
)
def test_a_copy_of_a_family_equals_ours(data, name, outcome, variance, support):
    options = {"theta": 4} if name == "negative_binomial" else {}
    builtin = fit_outcome(data, outcome, family=name, **options)
    copy = fit_outcome(data, outcome, family=gj.Family(variance, support))
    for table in ("tidy", "effects", "icc"):
        assert_same(getattr(copy, table)(), getattr(builtin, table)())


def test_a_link_solves_its_own_equation_in_any_units(data):
    scaled = data.assign(cost=data.cost * 1e5)
    for table in data, scaled:
        result = fit_outcome(
            table, function=gj.gee, family=make_tweedie(1.5), link=SOFTPLUS, working="independence"
        )
        x = np.column_stack([np.ones(len(table)), table.arm, table.x])
        eta = x @ result.params.to_numpy()
        mean = np.logaddexp(eta, 0)
        terms = x.T * np.exp(eta - mean) * ((table.cost - mean) / mean**1.5).to_numpy()
        assert_allclose(terms.sum(1) / np.abs(terms).sum(1), 0, atol=1e-7)
        assert_allclose(result.predict().estimate, mean)


def test_a_falling_link_keeps_its_intervals_in_order(data):
    falling = fit_outcome(data, "count", family="poisson", link=gj.Link(lambda eta: jnp.exp(-eta)))
    assert_same(falling.predict(), fit_outcome(data, "count", family="poisson").predict())


@pytest.mark.slow
def test_they_work_with_nuisance_models_refits_and_tables(data):
    options = {"missingness": "~ arm + x", "outcome": "~ arm + x"}
    copy = gj.Family(lambda m: m, POSITIVE, name="Tweedie")
    builtin, custom = (
        gj.gee2("gaps ~ arm", data, cluster="cluster", treatment="arm", family=family, **options)
        for family in ("poisson", copy)
    )
    assert_same(custom.effects(), builtin.effects())
    assert_same(custom.with_cov("jackknife").tidy(), builtin.with_cov("jackknife").tidy())
    assert "Tweedie, log link" in str(custom.summary())
    assert "Tweedie variance" in str(gj.tables.methods(custom))


def test_many_outcomes_and_pooling(data):
    many = gj.gee2_many(
        ["cost", "count"], "~ arm + x", data, cluster="cluster", family=make_tweedie(1.5)
    )
    fits = [
        fit_outcome(data.assign(cost=data[name]), family=make_tweedie(1.5))
        for name in ("cost", "count")
    ]
    assert_same(many.tidy(), pd.concat([result.tidy() for result in fits]), 1e-5)
    assert_allclose(gj.pool(fits).tidy().estimate, (fits[0].params + fits[1].params) / 2)
    with pytest.raises(gj.DataError, match="differ in their family"):
        gj.pool([fits[0], fit_outcome(data, family=make_tweedie(1.2))])


def test_a_captured_value_that_changes_gets_another_program(data):
    p = np.array(1.2)
    family = gj.Family(lambda mean: mean**p, POSITIVE, name="Tweedie")
    first = fit_outcome(data, family=family)
    p[...] = 1.5
    compilation._cache.clear()  # so that only the disk could give a wrong program
    assert_same(
        fit_outcome(data, family=family).tidy(),
        fit_outcome(data, family=make_tweedie(1.5)).tidy(),
        1e-9,
    )
    default_fit = fit_outcome(data, family=make_tweedie(1.2))
    assert_same(first.with_cov("jackknife").tidy(), default_fit.with_cov("jackknife").tidy(), 1e-9)
    assert abs(default_fit.params - fit_outcome(data, family=make_tweedie(1.5)).params).max() > 1e-3
    with pytest.raises(gj.DataError, match="no longer computes"):
        pickle.dumps(first)


def test_names_tell_functions_apart():
    def make_link(slope):
        function = jax.custom_jvp(jnp.exp2)
        function.defjvp(lambda x, t: (2 ** x[0], slope * 2 ** x[0] * t[0]))
        return gj.Link(function)

    def make_table_family(last):
        values = np.append(np.ones(5000), last)
        return gj.Family(jax.jit(lambda m: m * jnp.sum(values)), POSITIVE)

    for name, make in (
        (parse_link, make_link),
        (parse_family, make_table_family),
        (parse_family, make_tweedie),
    ):
        first, again, different = (name(make(value)) for value in (1.0, 1.0, 1.0 + 1e-15))
        assert first == again and repr(first) == repr(again)
        assert first != different and repr(first) != repr(different)
    assert parse_family(gj.Family(lambda m: m**1.5, POSITIVE, name="poisson")) != "poisson"


def test_pickles(data, monkeypatch):
    result = fit_outcome(data, family=make_tweedie(1.5))
    assert_same(pickle.loads(pickle.dumps(result)).effects(), result.effects(), 1e-12)
    monkeypatch.setitem(sys.modules, "cloudpickle", None)
    with pytest.raises(gj.DataError, match=r"cannot be pickled.*install cloudpickle"):
        pickle.dumps(result)


def call_numpy(mean):
    return jax.pure_callback(np.sqrt, jax.ShapeDtypeStruct((), float), mean)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": gj.Family(lambda m: np.sqrt(m), POSITIVE)}, "variance cannot be traced"),
        ({"family": gj.Family(lambda m: m if m > 1 else 1.0)}, "variance cannot be traced"),
        ({"family": gj.Family(call_numpy, POSITIVE)}, "variance cannot be traced"),
        ({"family": gj.Family(lambda m: jnp.ones(3))}, "for one real number"),
        ({"family": gj.Family(lambda m: m / jnp.mean(m), POSITIVE)}, "same number in an array"),
        ({"family": gj.Family(lambda m: -m, POSITIVE)}, "variance is not positive"),
        ({"family": gj.Family(lambda m: 0.0)}, "variance is not positive"),
        ({"family": gj.Family(lambda m: m**1.5)}, "not positive.*at a mean of -1"),
        ({"family": gj.Family(lambda m: m * (1 - m), (0, 1))}, "outside the family's support"),
        ({"family": jnp.square}, r"gee2jax.Family\(variance"),
        ({"family": make_tweedie(1.5), "theta": 2}, "family='Tweedie' has no such"),
        ({"family": "poisson", "link": gj.Link(math.exp)}, "inverse cannot be traced"),
        ({"family": "poisson", "link": gj.Link(jnp.sin)}, "changes direction"),
        ({"family": "poisson", "link": gj.Link(jax.nn.sigmoid)}, "its means run only from"),
        ({"family": "ordinal", "link": SOFTPLUS}, "only the logit link"),
    ],
)
def test_faults_are_named(data, options, message):
    with pytest.raises(gj.DataError, match=message):
        fit_outcome(data, **options)


def test_definitions_are_checked():
    for arguments in [(1.5,), (abs, (1, 0)), (abs, 3), (abs, POSITIVE, "own", True)]:
        with pytest.raises(gj.DataError, match="Family: "):
            gj.Family(*arguments)


def test_a_jitted_function_and_its_branches_are_read_anew():
    captured = {}

    def raise_to_power(mean):
        return mean ** captured["power"]

    variance = jax.jit(lambda mean: jax.lax.cond(mean > 0, raise_to_power, jnp.abs, mean))
    for captured["power"] in (1.1, 1.9):
        assert TracedFunction(variance, "variance")(np.array([2.0])) == pytest.approx(
            2 ** captured["power"]
        )


@pytest.mark.parametrize(
    ("inverse", "expected"),
    [
        (lambda eta: math.e**eta, "log"),
        (lambda eta: 0.5 + jnp.tanh(eta / 2) / 2, "logit"),
        (jax.scipy.stats.norm.cdf, "probit"),
        (lambda eta: 1 - jnp.exp(-jnp.exp(eta)), "cloglog"),
        (lambda eta: eta + 0, "identity"),
        (lambda eta: 2**eta, None),
        (lambda eta: jnp.exp(jnp.minimum(eta, 10)), None),
    ],
)
def test_a_link_is_identified_by_its_values_and_keeps_its_name(inverse, expected):
    link = parse_link(gj.Link(inverse, name="log"))
    assert next((name for name in LINKS if link == name), None) == expected
    assert f"{link}" == "log"


def test_an_exponential_link_gives_rates(data):
    data = data.assign(years=np.exp(data.x / 3))
    totals = data.groupby("arm")[["count", "years"]].sum()
    link, trial = gj.Link(jnp.exp, "growth"), gj.Trial(data, cluster="cluster", treatment="arm")
    options = {"family": "poisson", "offset": "log(years)", "working": "independence"}
    restored = pickle.loads(pickle.dumps(gj.gee("count ~ arm", trial, link=link, **options)))
    table = gj.tables.outcomes(restored)
    rates = totals["count"] / totals.years
    assert_allclose(table.to_frame().estimate[:3], [*rates, rates[1] - rates[0]])
    assert "growth link" in str(restored.summary())


@pytest.mark.parametrize("link", ["log", SOFTPLUS])
def test_a_gaussian_fit_with_positive_means_has_a_ratio(data, link):
    options = {"family": "gaussian", "link": link, "working": "independence", "cov": "robust"}
    result = gj.gee("amount ~ arm", data, cluster="cluster", treatment="arm", **options)
    family = sm.families.Gaussian(sm.families.links.Log())
    expected = sm.GEE.from_formula("amount ~ arm", "cluster", data, family=family).fit()
    ratio = result.effects().set_index("effect").loc["ratio"]
    assert ratio.estimate == pytest.approx(np.exp(expected.params["arm"]))
    assert ratio.std_error / ratio.estimate == pytest.approx(expected.bse["arm"], rel=1e-5)
