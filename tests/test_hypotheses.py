"""Every form that `wald_test` reads, against the matrix written out; and those it refuses."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gee2jax as gj


def fit_formula(formula):
    random = np.random.default_rng(3)
    data = pd.DataFrame(random.normal(size=(300, 4)), columns=["x", "w", "v", "y"])
    data = data.assign(id=data.index // 10, site=random.choice(["a", "b c", "d=e"], 300))
    data = data.assign(arm=data.id % 2, k=random.integers(1, 4, 300))
    data = data.assign(**dict.fromkeys(["x-w", "2020", "icc"], data.v), **{"my site": data.site})
    return gj.gee2(formula, data, cluster="id", icc="~ arm", family="gaussian", cov="robust")


@pytest.fixture(scope="module")
def fit():
    return fit_formula("y ~ arm + x + w + site + arm:site")


def assert_wald_test(fit, actual, rows):
    """Each row is ({coefficient: weight}, right side)."""
    terms = fit.params["mean"].index
    matrix = np.array([[weights.get(term, 0) for term in terms] for weights, _ in rows])
    difference = matrix @ fit.params["mean"].to_numpy() - [side for _, side in rows]
    covariance = matrix @ fit.vcov().loc["mean", "mean"].to_numpy() @ matrix.T
    chi_square = difference @ np.linalg.solve(covariance, difference)
    assert actual.df == len(rows) and actual.statistic == pytest.approx(chi_square / len(rows))
    assert actual.p_value == pytest.approx(stats.chi2.sf(chi_square, len(rows)))


def build_restrictions(names, side=0):
    return [({name: 1}, side) for name in names]


SITES = ["site[T.b c]", "site[T.d=e]"]
PRODUCTS = [f"arm:{name}" for name in SITES]
ACCEPTED = {
    "x = w = arm": [({"x": 1, "w": -1}, 0), ({"w": 1, "arm": -1}, 0)],
    "x = w = arm = -0.1": build_restrictions(["x", "w", "arm"], -0.1),
    "0.1 = x = w": build_restrictions(["x", "w"], 0.1),
    "x=-.5": build_restrictions(["x"], -0.5),
    "x == −1e-1": build_restrictions(["x"], -0.1),
    "-x = +0.2": build_restrictions(["x"], -0.2),
    "x - -w = -(1/4)": [({"x": 1, "w": 1}, -0.25)],
    "x = -2 * w": [({"x": 1, "w": 2}, 0)],
    "x - w - arm": [({"x": 1, "w": -1, "arm": -1}, 0)],
    "x / 2 / 4 + 1 = w * 3 + 1.1": [({"x": 0.125, "w": -3}, 0.1)],
    "2 * (x - (w + 0.1)) = x": [({"x": 1, "w": -2}, 0.2)],
    "x, w": build_restrictions(["x", "w"]),
    "x = 0.1, w = -0.1": build_restrictions(["x"], 0.1) + build_restrictions(["w"], -0.1),
    "site": build_restrictions(SITES),
    " site = 0.1": build_restrictions(SITES, 0.1),
    "site = x = 0": build_restrictions([*SITES, "x"]),
    "arm:site": build_restrictions(PRODUCTS),
    "site : arm": build_restrictions(PRODUCTS),
    "arm, arm:site": build_restrictions(["arm", *PRODUCTS]),
    "site[T.b c] = site[T.d=e]": [({SITES[0]: 1, SITES[1]: -1}, 0)],
    "arm + arm:site[T.d=e] = 0": [({"arm": 1, PRODUCTS[1]: 1}, 0)],
    "arm + `arm:site[T.d=e]`": [({"arm": 1, PRODUCTS[1]: 1}, 0)],
}


@pytest.mark.parametrize("text", ACCEPTED)
def test_forms_that_are_read(fit, text):
    assert_wald_test(fit, fit.wald_test(text), ACCEPTED[text])


REFUSED = ["x > 0", "x >= 0", "x != w", "x * w", "arm * site", "x / w = 1", "x ** 2", "x^2 = 1"]
REFUSED += ["2x", "2 (x)", "x w", "x =", "= 0", "", "x,", "x = x", "1 = 1", "x / 0", "exp(x) = 1"]
REFUSED += ["x = 0,5", "x, w = 1", "site = x", "site + x = 0", "x = 1e999", "x = 0 = 1", "x === 1"]
REFUSED += ["x = 1 000", "(x, w) = 0", "x // 2", "x = 5%", "x = ()", "xw", "x1", "x = 1_0"]
REFUSED += ["x = 1; w = 0", "x = 1\nw = 0", "site:arm = site", "x = 1" + "0" * 400]


@pytest.mark.parametrize(
    "hypotheses", [*REFUSED, {"x": 1}, [], [[1, 2], [3]], ["x", 1], [("mean",)], [()]], ids=repr
)
def test_forms_that_are_refused(fit, hypotheses):
    with pytest.raises(gj.DataError, match="wald_test"):
        fit.wald_test(hypotheses)


def test_a_value_belongs_to_what_is_not_an_equation(fit):
    rows = [
        *build_restrictions(["x"], 0.3),
        *build_restrictions(["w"], -0.1),
        *build_restrictions(["arm"], 0.3),
    ]
    for value in (0.3, [0.3, 0.3], [0.3, 0, 0.3]):
        assert_wald_test(fit, fit.wald_test(["x", "w = -0.1", "arm"], value), rows)
    assert_wald_test(
        fit,
        fit.wald_test("site", [1, 2]),
        build_restrictions(SITES[:1], 1) + build_restrictions(SITES[1:], 2),
    )
    with pytest.warns(gj.Gee2Warning, match="was not used"):
        assert_wald_test(fit, fit.wald_test("x = 0.1", 5), build_restrictions(["x"], 0.1))
    for hypotheses, value in [
        (["x", "w = 0"], [1, 1]),
        (["x", "w"], [1, 2, 3]),
        ({"x", "w"}, [1, 2]),
        (["x", "w"], pd.Series({"w": 1, "x": 2})),
        (["x", "w"], {"x": 1, "w": 2}),
    ]:
        with pytest.raises(gj.DataError, match="wald_test"):
            fit.wald_test(hypotheses, value)


def test_a_labelled_matrix_is_read_by_its_labels(fit):
    weights = pd.Series(0.0, fit.params.index)
    weights["mean", "x"] = 1
    assert_wald_test(fit, fit.wald_test(weights[::-1]), build_restrictions(["x"]))
    assert_wald_test(fit, fit.wald_test(weights[::-1].to_frame().T), build_restrictions(["x"]))


def test_other_parts(fit):
    assert fit.wald_test("arm = -0.1", part="icc") == fit.wald_test(("icc", "arm"), -0.1)
    assert fit.wald_test(("icc", "arm")).p_value == pytest.approx(fit.tidy().p_value.iloc[-1])


def test_terms_made_by_functions():
    fit = fit_formula("y ~ arm + C(k, Treatment(2)) + bs(x, df=3) + I(w**2)")
    terms = fit.params["mean"].index
    for text, start in [
        ("k", "C(k"),
        ("C(k,Treatment(2)) = 0", "C(k"),
        ("bs(x,df=3)", "bs"),
        ("I(w**2)", "I("),
    ]:
        assert_wald_test(
            fit, fit.wald_test(text), build_restrictions(terms[terms.str.startswith(start)])
        )


def test_a_quoted_factor():
    fit = fit_formula("y ~ arm + x + w + `my site` + arm:`my site`")
    for text in ("arm:`my site`", "my site:arm"):
        assert_wald_test(
            fit, fit.wald_test(text), build_restrictions(fit.params["mean"].index[-2:])
        )


@pytest.mark.parametrize(
    ("name", "ambiguous_text"), [("x-w", "x-w = 0"), ("2020", "x = 2020"), ("icc", ("icc", "arm"))]
)
def test_ambiguous_names_need_backticks(name, ambiguous_text):
    fit = fit_formula(f"y ~ arm + x + w + `{name}` + site + I(x * w)")
    with pytest.raises(gj.DataError, match=r"could be|name of both"):
        fit.wald_test(ambiguous_text)
    assert_wald_test(fit, fit.wald_test(name), build_restrictions([name]))
    assert_wald_test(fit, fit.wald_test(f"`{name}` = `x` - `w`"), [({name: 1, "x": -1, "w": 1}, 0)])
