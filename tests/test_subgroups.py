"""Effects within subgroups and in factorial trials, against cell means and coefficients."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gee2jax as gj

GAUSSIAN = {"cluster": "id", "family": "gaussian", "working": "independence"}


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(5)
    ids = np.repeat(np.arange(24), random.integers(8, 40, 24))
    d = pd.DataFrame({"id": ids, "a": ids % 2, "b": np.array(["no", "yes"])[ids // 2 % 2]})
    d = d.assign(site=random.choice(["x", "y", "z"], len(d)), age=random.normal(size=len(d)))
    d["sex"] = 1 * (d.age + random.normal(size=len(d)) > 0)
    d["y"] = d.a * (d.sex + (d.b == "yes")) + d.age + random.normal(size=24)[ids] / 2
    d["y"] += random.normal(size=len(d))
    return d.assign(event=1 * (d.y > 0.5)).sample(frac=1, random_state=0)


def select_effect(table, effect):
    return table[table.effect == effect]


def test_a_saturated_model_gives_the_cells_own_contrasts(data):
    fit = gj.gee("event ~ a * site", data, cluster="id", working="independence", treatment="a")
    table, cells = fit.effects(by="site"), data.groupby(["site", "a"]).event
    risks = cells.mean().unstack()
    assert list(table.columns[:3]) == ["site", "effect", "arm"]
    np.testing.assert_allclose(
        select_effect(table, "difference").estimate, risks[1] - risks[0], rtol=1e-7
    )
    np.testing.assert_allclose(
        select_effect(table, "ratio").estimate, risks[1] / risks[0], rtol=1e-7
    )
    np.testing.assert_allclose(
        select_effect(table, "mean")[["n", "observed"]], cells.agg(["size", "mean"])
    )
    odds = select_effect(table, "odds ratio")
    np.testing.assert_allclose(odds.p_interaction, fit.wald_test("a:site").p_value, rtol=1e-6)
    assert odds.p_value.iloc[0] == pytest.approx(fit.wald_test("a").p_value)


def test_each_subgroup_is_standardized_over_its_own_members(data):
    fit = gj.gee(
        "event ~ a * sex + age",
        data,
        cluster="id",
        treatment="a",
        reference=1,
        estimand="participant",
    )
    for row in select_effect(fit.effects(by="sex"), "mean").itertuples():
        predicted = fit.predict(data[data.sex == row.sex].assign(a=row.arm)).estimate
        assert row.estimate == pytest.approx(predicted.mean())
        assert row.n == ((data.sex == row.sex) & (data.a == row.arm)).sum()


def test_crossed_and_computed_subgroups(data):
    fit = gj.gee("y ~ a * sex * I(age > 0)", data, treatment="a", **GAUSSIAN)
    table = select_effect(fit.effects(by=["sex", "I(age > 0)"]), "difference")
    means = data.groupby(["sex", data.age > 0, "a"]).y.mean().unstack()
    np.testing.assert_allclose(table.estimate, means[1] - means[0], rtol=1e-7)
    test = fit.wald_test(["a:sex", "a:I(age > 0)", "a:sex:I(age > 0)"])
    np.testing.assert_allclose(table.p_interaction, test.p_value, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "message"), [("y ~ a + k", "no interaction"), ("y ~ a * k", "only part")]
)
def test_a_missing_interaction_raises_a_warning(data, formula, message):
    fit = gj.gee(formula, data.assign(k=data.site.map(ord)), treatment="a", **GAUSSIAN)
    with pytest.warns(gj.Gee2Warning, match=message + r".*a \* C\(k\)"):
        assert fit.effects(by="k").p_interaction.isna().all()


def test_a_subgroup_in_one_cluster_is_flagged(data):
    rare = data.assign(rare=(data.id < 6) & (data.id % 2 == 0) | (data.id == 1))
    fit = gj.gee("y ~ a + rare", rare, treatment="a", **GAUSSIAN)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit.effects(by="rare")
    assert any("a = 1 has 1 cluster" in str(warning.message) for warning in caught)


def test_invalid_subgroups_are_refused(data):
    fit = gj.gee("y ~ a * sex + age", data, treatment="a", **GAUSSIAN)
    for options, message in [
        ({"by": "site"}, "a \\* site"),
        ({"by": "age"}, "bands"),
        ({"by": "a"}, "is determined by"),
        ({"by": "y"}, "is determined by"),
        ({"by": []}, "list of different"),
        ({"by": data.sex}, "list of different"),
        ({"treatment": ["a", "a"]}, "list of different"),
        ({"treatment": ["a", "sex"], "by": "sex"}, "one treatment"),
    ]:
        with pytest.raises(gj.DataError, match=message):
            fit.effects(**options)


def test_subgroups_in_a_forest_plot(data):
    fit = gj.gee("event ~ a * site", data, cluster="id", treatment="a")
    table = fit.effects(0.9, by="site")
    axes = gj.tables.forest({"All": fit, "Site": table}, 0.9).axes[0]
    np.testing.assert_array_equal(
        axes.lines[1].get_xdata()[1:], select_effect(table, "ratio").estimate
    )
    cell = data.query("site == 'y' and a == 1").event
    expected = {
        f"{cell.sum()}/{len(cell)}",
        f"{select_effect(table, 'ratio').p_interaction.iloc[0]:.3f}",
    }
    assert expected <= {text.get_text() for text in axes.texts}
    with pytest.raises(gj.DataError, match=r"level=0\.9"):
        gj.tables.forest(table)


def test_subgroups_pooled_over_imputations(data):
    def fit_imputation(seed):
        noise = np.random.default_rng(seed).normal(size=len(data)) * (data.age > 0.5)
        fit = gj.gee("y ~ a * sex", data.assign(y=data.y + 2 * noise), treatment="a", **GAUSSIAN)
        return fit

    pooled = gj.pool(map(fit_imputation, range(4)))
    table, tidy = (
        select_effect(pooled.effects(by="sex"), "difference"),
        pooled.tidy().set_index("term"),
    )
    assert table.estimate.diff().iloc[1] == pytest.approx(tidy.estimate["a:sex"])
    np.testing.assert_allclose(table.p_interaction, tidy.p_value["a:sex"], rtol=1e-6)


@pytest.mark.parametrize("formula", ["y ~ a * b", "y ~ a + b + I(a * (b == 'yes'))"])
def test_a_factorial_trial(data, formula):
    incomplete = data.assign(y=data.y.mask(data.age > 1))
    fit = gj.gee(formula, incomplete, **GAUSSIAN)
    parts = dict(list(fit.effects(treatment=["a", "b"]).groupby("treatment")))
    for name in "ab":
        np.testing.assert_array_equal(parts[name].conf_low, fit.effects(treatment=name).conf_low)
    cells, means = incomplete.groupby(["a", "b"]).y.mean(), select_effect(parts["a:b"], "mean")
    assert list(means.arm) == list(cells.index)
    np.testing.assert_allclose(means.estimate, cells, rtol=1e-7)
    columns = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
    actual, coefficient = parts["a:b"].iloc[-1], fit.tidy().iloc[-1]
    assert actual.arm == (1, "yes") and list(actual[columns]) == pytest.approx(
        list(coefficient[columns])
    )


def test_a_factorial_trial_on_other_scales(data):
    fit = gj.gee("event ~ a * b + age", data, cluster="id", treatment="b", reference="yes")
    interaction_effects = fit.effects(treatment=["a", "b"]).query("treatment == 'a:b'")
    risks = {
        arm: fit.predict(data.assign(a=arm[0], b=arm[1])).estimate.mean()
        for arm in interaction_effects.arm
    }
    np.testing.assert_allclose(
        select_effect(interaction_effects, "mean").estimate, list(risks.values())
    )
    ratio = select_effect(interaction_effects, "ratio").iloc[0]
    expected = risks[1, "no"] / risks[0, "no"] / (risks[1, "yes"] / risks[0, "yes"])
    assert ratio.arm == (1, "no") and ratio.estimate == pytest.approx(expected)
    assert stats.gmean([ratio.conf_low, ratio.conf_high]) == pytest.approx(expected)
    with pytest.warns(gj.Gee2Warning, match="no interaction is reported"):
        additive = gj.gee("y ~ a + b", data, **GAUSSIAN).effects(treatment=["a", "b"])
    assert set(additive.query("treatment == 'a:b'").effect) == {"mean"}


def test_a_forest_finds_the_reference_in_any_order_of_rows(data):
    def get_plot_texts(entries):
        axes = gj.tables.forest(entries).axes[0]
        return axes.get_xlabel(), [text.get_text() for text in axes.texts]

    three = data.assign(t=np.array(["usual", "low", "high"])[data.id % 3])
    fit = gj.gee("y ~ t * sex", three, treatment="t", reference="usual", **GAUSSIAN)
    table = fit.effects(by="sex")
    reordered = table.sort_values(["sex", "arm"], ascending=[True, False])
    for variant in (reordered, table.sort_values(["sex", "arm"])):
        label, cells = get_plot_texts({"All": fit, "Sex": variant})
        expected = get_plot_texts({"All": fit, "Sex": table})[1]
        assert "against usual" in label and sorted(cells) == sorted(expected)
        counts = [[c for c in labels if c.isdigit()] for labels in (cells, expected)]
        assert counts[0] == counts[1] and len(counts[0]) == 9
    no_reference, no_contrast = (
        table.arm != "usual",
        (table.effect == "mean") | (table.arm == "low"),
    )
    for mask in (no_reference, no_contrast, no_reference & no_contrast):
        with pytest.raises(gj.DataError, match="does not show its reference"):
            gj.tables.forest(table[mask])


@pytest.mark.parametrize("term", ["I(age>0)", 'C(site=="x")', "{age>0}"])
def test_a_computed_subgroup_is_named_as_it_was_written(data, term):
    fit = gj.gee(f"y ~ a*{term}", data, treatment="a", **GAUSSIAN)
    group = data.age > 0 if "age" in term else data.site == "x"
    means, table = data.groupby([group, "a"]).y.mean().unstack(), fit.effects(by=term)
    np.testing.assert_allclose(select_effect(table, "difference").estimate, means[1] - means[0])
    assert table.columns[0] == term
    with pytest.raises(gj.DataError, match="has no column"):
        fit.effects(by="I(age>1)")
