"""Faults in the data give an error, or a warning, that names the cause and the way out."""

import numpy as np
import pandas as pd
import pytest
from entry_points import ENTRY_POINTS, fit_entry_point, make_clean_frame, replace_values
from helpers import PAPERS, assert_same, get_std_errors, load_r_dataset, record_compilations

import gee2jax as gj

parametrize_entry_points = pytest.mark.parametrize("entry_point", ENTRY_POINTS)
SITE, COUNT = {"formula": "y ~ arm + site"}, {"formula": "score ~ arm + x", "family": "poisson"}

# The change to the data, the options, and what the message must say.
REFUSED = {
    "missing id": (
        lambda d: replace_values(d, "cluster", np.nan),
        {},
        r"'cluster' is missing in 2 of 240 rows \(first: at index 4\).*drop_incomplete=True",
    ),
    "blank id": (lambda d: replace_values(d, "cluster", " "), {}, "'cluster' is missing in 2"),
    "rounded ids": (lambda d: d.assign(cluster=d.cluster + 2.0**60), {}, "too large to be exact"),
    "missing covariate": (
        lambda d: replace_values(d, "x", np.nan),
        {},
        r"'x' is missing in 2 of .*first: .*drop_incomplete=True",
    ),
    "missing label": (lambda d: replace_values(d, "site", None), SITE, "'site' is missing in 2"),
    "decimal commas": (
        lambda d: d.assign(x=d.x.astype(str).str.replace(".", ",")),
        {},
        r"'x' should hold numbers.* in 240 of 240 rows \(first: '0,13'.*decimal=','",
    ),
    "dots": (
        lambda d: replace_values(d, "x", "."),
        {},
        r"'x' .* in 2 of 240 rows \(first: '\.'.*na_val",
    ),
    "n/a": (lambda d: replace_values(d, "x", "n/a"), {}, r"'x' .* 2 of 240 rows \(first: 'n/a'"),
    "n/a among labels": (
        lambda d: replace_values(d, "site", "N/A"),
        SITE,
        "usually means a missing",
    ),
    "-99 in a binary": (
        lambda d: replace_values(d, "y", -99),
        {},
        r"'y' is not binary in 2 of 240 rows \(first: -99.0 at index 4\).*NaN",
    ),
    "-99 in a count": (
        lambda d: replace_values(d, "score", -99),
        COUNT,
        "'score' is negative.* 2 of",
    ),
    "infinite covariate": (lambda d: replace_values(d, "x", np.inf), {}, "'x' is infinite in 2 of"),
    "infinite outcome": (
        lambda d: replace_values(d, "score", np.inf),
        COUNT,
        "'score' is infinite",
    ),
    "log of a negative": (lambda d: d, {"formula": "y ~ log(x)"}, r"'log\(x\)' is not finite"),
    "coded 1 and 2": (lambda d: d.assign(y=d.y + 1), {}, "event is ambiguous.*Recode"),
    "alive or dead": (lambda d: d.assign(y=d.y.map({0: "alive", 1: "dead"})), {}, "ambiguous"),
    "labels' case": (lambda d: replace_values(d, "site", "North"), SITE, "'North' and 'north'"),
    "ids' spaces": (
        lambda d: replace_values(d.astype({"cluster": str}), "cluster", "1 "),
        {},
        "'1 '",
    ),
    "no events": (
        lambda d: d.assign(y=d.y * (1 - d.arm)),
        {},
        r"no events among the \d+ observed rows with arm = 1",
    ),
    "constant outcome": (lambda d: d.assign(y=0 * d.y + 1), {}, "'y' is constant"),
    "no outcomes": (lambda d: d.assign(y=np.nan), {}, "'y' is missing in every row"),
    "collinear": (
        lambda d: d.assign(w=2 * d.x - d.arm),
        {"formula": "y ~ arm + x + w"},
        "'w' is collinear with 'arm', 'x'",
    ),
    "one cluster in an arm": (
        lambda d: d.assign(arm=1 * (d.cluster == 0)),
        {},
        "too few clusters: arm = 1 has 1 cluster",
    ),
    "a coefficient per cluster": (
        lambda d: d,
        {"formula": "score ~ C(cluster)", "family": "gaussian"},
        "too few clusters: 60 clusters",
    ),
    "misspelt column": (lambda d: d, {"formula": "y ~ arms"}, "Did you mean 'arm'"),
    "misspelt cluster": (lambda d: d, {"cluster": "Cluster"}, "Did you mean 'cluster'"),
    "misspelt family": (lambda d: d, {"family": "binomal"}, "Did you mean 'binomial'"),
    "misspelt link": (lambda d: d, {"link": "logti"}, "Did you mean 'logit'"),
    "misspelt working": (lambda d: d, {"working": "independent"}, "Did you mean 'independence'"),
    "misspelt cov": (lambda d: d, {"cov": "jacknife"}, "Did you mean 'jackknife'"),
    "another name for a family": (lambda d: d, {"family": "normal"}, "Did you mean 'gaussian'"),
    "a flag as text": (lambda d: d, {"drop_incomplete": "no"}, "give True or False"),
    "a power outside I()": (lambda d: d, {"formula": "y ~ arm + x^2"}, r"write I\(x\*\*2\)"),
    "a function's power": (lambda d: d, {"model": "~ exp(x)**2"}, r"write I\(exp\(x\)\*\*2\)"),
    "R's power": (lambda d: d, {"formula": "y ~ C(time) + I(time^2):arm"}, "is not a power"),
    "a sum of comparisons": (lambda d: d, {"model": "~ I((x > 0) + (time > 1))"}, "logical or"),
    "a sum of flags": (
        lambda d: d.assign(**{"a": d.x > 0, "b c": d.x > 1}),
        {"formula": "y ~ arm + I(a + `b c`)"},
        "logical or",
    ),
    "a column named like a term": (
        lambda d: d.assign(Intercept=d.x),
        {"formula": "y ~ arm + Intercept"},
        "'Intercept' has the name of a term",
    ),
    "a column named like a product": (
        lambda d: d.assign(**{"arm:x": d.time}),
        {"formula": "y ~ arm * x + `arm:x`"},
        "'arm:x' has the name of a term",
    ),
    "R's offset": (lambda d: d, {"formula": "y ~ arm + offset(x)"}, "Give it as an argument"),
    "NumPy's function": (lambda d: d, {"formula": "y ~ arm + tanh(x)"}, "mean 'np.tanh'"),
    "broken formula": (lambda d: d, {"formula": "y ~ arm +"}, "cannot read"),
    "twin columns": (lambda d: pd.concat([d, d.x], axis=1), {}, "2 columns are named 'x'"),
    "no rows": (lambda d: d[:0], {}, "no rows"),
    "too many columns": (
        lambda d: d,
        {"formula": "y ~ C(x) * C(cluster)"},
        "past the limit of 500",
    ),
}


def assert_refused_before_fit(message, *arguments, **options):
    with record_compilations(needed=True) as programs, pytest.raises(gj.DataError, match=message):
        fit_entry_point(*arguments, **options)
    assert not programs


@parametrize_entry_points
@pytest.mark.parametrize("defect", REFUSED)
def test_refused_before_any_compilation(entry_point, defect):
    change, options, message = REFUSED[defect]
    assert_refused_before_fit(message, entry_point, change(make_clean_frame()), **options)


PROXIES = {
    "a relabelled copy": ("y ~ group", "~ arm + x", "formula: 'group' tells the arms apart"),
    "a copy in the outcome model": ("y ~ arm", "~ copy * x", "'copy' tells the arms apart"),
    "levels within arms": ("y ~ arm", "~ cell + x", "'cell' tells the arms apart"),
    "a product": ("y ~ arm", "~ arm + x + product", "'product' has one value wherever arm = 0"),
    "a product's mean": ("y ~ arm", "~ arm + cluster_mean(product)", "'product' has one value"),
}


def build_data_with_proxies():
    data = make_clean_frame()
    group = data.arm.map({0: "control", 1: "treated"})
    return data.assign(
        group=group, copy=data.arm, cell=group + data.site, product=data.arm * data.x
    )


@pytest.mark.parametrize("entry_point", ["gee2", "gee"])
@pytest.mark.parametrize("proxy", PROXIES)
def test_augmentation_refuses_a_column_computed_from_the_treatment(entry_point, proxy):
    formula, outcome, message = PROXIES[proxy]
    assert_refused_before_fit(
        message, entry_point, build_data_with_proxies(), formula, outcome=outcome, treatment="arm"
    )


def test_an_icc_in_a_copy_of_the_treatment_is_refused():
    options = {"outcome": "~ arm + x", "treatment": "arm", "icc": "~ copy"}
    assert_refused_before_fit(
        "icc formula: 'copy' tells", "gee2", build_data_with_proxies(), **options
    )


def test_a_rare_covariate_may_fall_in_one_arm_by_chance():
    data = make_clean_frame()
    data["rare"] = data.cluster.isin(data.cluster[data.arm == 1].unique()[:4]) * data.x
    with pytest.warns(gj.Gee2Warning, match="'rare' has one value wherever arm = 0, perhaps by"):
        fit_entry_point(
            "gee", data, "score ~ arm", outcome="~ arm + rare", treatment="arm", family="gaussian"
        )
    adjusted = fit_entry_point("gee", data, "score ~ arm + rare", family="gaussian")
    with pytest.warns(gj.Gee2Warning, match="perhaps by chance"):
        adjusted.effects()
    assert "'rare' has one value" in adjusted.summary()


def test_a_product_is_refused_in_the_smallest_trial():
    data = build_data_with_proxies()
    few = data[data.groupby("arm").cluster.rank("dense") <= 4]
    options = {"outcome": "~ arm + product", "treatment": "arm", "family": "gaussian"}
    assert_refused_before_fit("'product' has one value", "gee", few, "score ~ arm", **options)


@pytest.mark.slow
@parametrize_entry_points
def test_effects_refuse_a_product_that_the_coefficients_allow(entry_point):
    data = build_data_with_proxies()
    fit, written = (
        fit_entry_point(entry_point, data, f"y ~ arm + x + {term}") for term in ("product", "arm:x")
    )
    np.testing.assert_allclose(fit.params, written.params, atol=1e-7)
    assert len(written.effects()) == 5
    with pytest.raises(gj.DataError, match="effects: 'product' has one value wherever arm = 0"):
        fit.effects()
    assert "No effects" in fit.summary()


@parametrize_entry_points
def test_three_numbered_arms_are_categories(entry_point):
    data = make_clean_frame().assign(arm=lambda d: d.cluster % 3)
    expected = fit_entry_point(entry_point, data, "y ~ C(arm) + x", "~ C(arm) + x", treatment="arm")
    assert_same(fit_entry_point(entry_point, data, treatment="arm"), expected)


def test_a_column_may_have_the_name_of_a_contrast():
    data = make_clean_frame().assign(Treatment=lambda d: d.arm, Diff=lambda d: d.x)
    actual = fit_entry_point("gee", data, "y ~ C(Treatment, Sum) + exp(Diff)")
    expected = fit_entry_point("gee", data, "y ~ C(arm, contrasts=Sum) + exp(x)")
    np.testing.assert_allclose(actual.params, expected.params)


def test_powers_that_mean_something_are_read():
    formula = "y ~ (arm + x)^2 + I(x**2 + time) + `x^3`"
    data = make_clean_frame().assign(**{"x^3": lambda d: d.x**3})
    terms = fit_entry_point("gee", data, formula).params["mean"].index
    assert sorted(terms) == ["I(x ** 2 + time)", "Intercept", "arm", "arm:x", "x", "x^3"]


@parametrize_entry_points
def test_ids_that_restart_in_each_arm(entry_point):
    data = make_clean_frame()
    data["cluster"] = data.groupby("arm").cluster.rank("dense").astype(int)
    assert_refused_before_fit("ids restart in each arm", entry_point, data, treatment="arm")
    assert_same(
        fit_entry_point(entry_point, data, cluster=["arm", "cluster"]),
        fit_entry_point(entry_point, make_clean_frame()),
    )


def test_faults_of_the_correlation_model():
    data = make_clean_frame()
    expected_pattern = (
        r"icc formula: 'x' varies within 60 of 60 clusters \(first: 0\).*cluster_mean\(x\)"
    )
    assert_refused_before_fit(expected_pattern, "gee2", data, icc="~ x")
    for entry_point in ENTRY_POINTS[:2]:
        assert_refused_before_fit("no pairs", entry_point, data.assign(cluster=data.index))


def test_memory_limits():
    chains = gj.Stochastic(chains=10**7)
    for entry_point in ENTRY_POINTS[:2]:
        assert_refused_before_fit(
            "past the limit of 8 GB", entry_point, make_clean_frame(), solver=chains
        )
    with pytest.raises(gj.DataError, match=r"draws: .* past the limit"):
        fit_entry_point("gee2", make_clean_frame()).with_cov("bootstrap", draws=10**9)


@pytest.mark.slow
def test_an_icc_with_no_root():
    wide = load_r_dataset("geepack", "seizure").rename(columns={"base": "y0"}).rename_axis("id")
    long = pd.wide_to_long(wide.reset_index(), "y", "id", "visit").reset_index()
    long = long.assign(post=1 * (long.visit > 0), weeks=np.where(long.visit > 0, 2, 8))
    call = {"cluster": "id", "family": "poisson", "offset": "log(weeks)", "icc": "~ trt"}
    with pytest.raises(gj.ConvergenceError, match=r"no root inside \(-1, 1\).*Give scale="):
        gj.gee2("y ~ post * trt", long, scale="~ 1", **call, **PAPERS)
    assert gj.gee2("y ~ post * trt", long, **call).icc().icc.between(0, 1).all()


@pytest.mark.slow
def test_a_failure_to_converge_gives_no_number():
    data = make_clean_frame()
    with pytest.raises(gj.ConvergenceError, match="ran out of steps"):
        fit_entry_point("gee2", data, solver=gj.Newton(max_steps=1))
    for entry_point in ENTRY_POINTS:
        with pytest.raises(gj.ConvergenceError, match="marginal model did not converge"):
            fit_entry_point(entry_point, data.assign(y=0 * data.y + (data.x > 0)))


@parametrize_entry_points
def test_drop_incomplete_reports_by_arm(entry_point):
    data = replace_values(make_clean_frame(), "x", np.nan)
    dropped = data.cluster.isin([1, 2]) if entry_point == "dropout_gee" else data.x.isna()
    arm, count = next(data.arm[dropped].value_counts().items())
    with pytest.warns(
        gj.Gee2Warning, match=f"Dropped {dropped.sum()} rows.*{count} with arm = {arm}"
    ):
        fit = fit_entry_point(entry_point, data, drop_incomplete=True)
    assert_same(fit, fit_entry_point(entry_point, data[~dropped]))
    assert (fit.weights[dropped] == 0).all()


@parametrize_entry_points
def test_nothing_missing(entry_point):
    data = make_clean_frame()
    full = data.y.fillna(data.x.gt(0).astype(float))
    options = {
        "cluster": "cluster",
        "working": "exchangeable" if entry_point == "dropout_gee" else None,
    }
    with pytest.warns(gj.Gee2Warning, match="no outcome is missing. Every weight is 1"):
        fit = fit_entry_point(entry_point, data.assign(y=full), **options)
    unweighted = gj.gee2 if entry_point == "gee2" else gj.gee
    assert_same(fit, unweighted("y ~ arm + x", data.assign(y=full), **options))
    with pytest.warns(gj.Gee2Warning, match="no outcome is missing where arm = 1"):
        fit = fit_entry_point(entry_point, data.assign(y=data.y.where(data.arm == 0, full)))
    np.testing.assert_allclose(fit.weights[data.arm == 1], 1, atol=1e-5)
    assert (get_std_errors(fit) < 1).all()


@parametrize_entry_points
def test_separation_in_the_missingness_model(entry_point):
    data = make_clean_frame()
    complete_clusters = data.cluster[(data.time == 3) & data.y.notna()]
    data["small"] = 1 * data.cluster.isin(complete_clusters[:4])
    with pytest.warns(gj.Gee2Warning, match="certain to be observed, and are weighted 1"):
        fit = fit_entry_point(entry_point, data, model="~ arm + small")
    np.testing.assert_allclose(fit.weights[data.small == 1], 1, atol=1e-5)
    assert (get_std_errors(fit) < 1).all()
    data["small"] = 1 * (data.y.isna() & (data.cluster < 12))
    with pytest.warns(gj.Gee2Warning, match="the weights cannot be trusted"):
        fit_entry_point(entry_point, data, model="~ arm + small")


@pytest.mark.slow
@parametrize_entry_points
def test_a_value_far_outside_the_rest(entry_point):
    call = {"formula": "score ~ arm + x", "family": "gaussian"}
    with pytest.warns(gj.Gee2Warning, match=r"1 value far outside the rest \(for example 999"):
        fit_entry_point(entry_point, replace_values(make_clean_frame(), "score", 999, [4]), **call)
    assert "far outside" not in fit_entry_point(entry_point, make_clean_frame(), **call).summary()
