"""The treatment is inferred only where one reading is possible, and every table names it."""

import numpy as np
import pytest
from trials import (
    capture_warning_text,
    fit_model,
    get_difference,
    make_stepped_wedge,
    normalize_whitespace,
    simulate_clinics,
)

import gee2jax as gj


def simulate_treatment_columns():
    data = make_stepped_wedge(simulate_clinics())
    return data.assign(
        vouchers=data.arm,
        level=data.clinic % 3,
        dose=data.clinic * 2.5,
        pill=data.sex,
        region=np.where(data.clinic == 0, "isle", np.where(data.rural, "north", "south")),
    )


@pytest.mark.parametrize(
    ("formula", "treatment"),
    [
        ("y ~ vouchers + age", "vouchers"),
        ("y ~ C(level)", "level"),
    ],
)
def test_one_reading(formula, treatment):
    fit = fit_model(formula, simulate_treatment_columns())
    assert fit.effects().equals(fit.effects(treatment=treatment))
    assert treatment in fit.effects().to_string()
    assert f"Effects of {treatment}" in fit.summary()


@pytest.mark.parametrize(
    ("formula", "treatment"),
    [
        ("y ~ arm + rural", "arm"),
        ("y ~ on + rural", "on"),  # a stepped wedge
        ("y ~ pill + rural", "pill"),  # assigned within clinics
        ("y ~ arm + sex", "arm"),
        ("y ~ arm + C(period)", "arm"),
        ("y ~ arm + dose", "arm"),
        ("y ~ level + rural", "level"),  # three numbered arms
        ("y ~ I(level > 0) + rural", "level"),
        ("y ~ dose + rural", "dose"),
    ],
)
def test_two_readings(formula, treatment):
    fit = fit_model(formula, simulate_treatment_columns())
    with pytest.raises(gj.DataError, match=f"not clear.*'{treatment}' or .*treatment="):
        fit.effects()
    assert "difference" not in fit.summary() and "treatment=" in fit.summary()
    assert "effect" not in gj.compare({"only": fit}).index.get_level_values("part")


def test_neither_a_reference_nor_an_icc_formula_chooses():
    data = simulate_treatment_columns().assign(vouchers=lambda d: d.arm.map({0: "none", 1: "cash"}))
    with pytest.raises(gj.DataError, match="not clear"):
        fit_model("y ~ vouchers + diet", data, reference="none")
    with pytest.raises(gj.DataError, match="not clear"):
        fit_model("y ~ arm + rural", data, "gee2", icc="~ arm").icc_test()


def test_a_stepped_wedges_sequences_are_not_its_treatment():
    data = simulate_treatment_columns().assign(arm=lambda d: d.clinic // 4 % 3)
    with pytest.raises(gj.DataError, match="not clear"):
        fit_model("y ~ C(arm) + period + on", data).effects()


def test_a_stepped_wedge_may_name_its_treatment():
    data = simulate_treatment_columns().rename(columns={"on": "trt"})
    formula = "y ~ C(period) + rural + trt"
    assert not capture_warning_text(lambda: fit_model(formula, data))
    fit = fit_model(formula, data, treatment="trt")
    assert get_difference(fit) == pytest.approx(fit.params["mean", "trt"])
    assert "Effects of trt" in fit.summary() and "Reference trt = 0" in normalize_whitespace(
        fit.summary()
    )
    with pytest.raises(gj.DataError, match="p_treat= needs whole clusters"):
        fit_model(formula, data, treatment="trt", outcome="~ trt + age", p_treat=0.5)
    with pytest.raises(gj.DataError, match="a cluster has one ICC"):
        fit_model(formula, data, "gee2", treatment="trt", icc="~ trt")
    with pytest.raises(gj.DataError, match="name that column in period="):
        fit_model("y ~ trt", data, treatment="trt")


def test_a_slip_in_one_cluster_is_no_stepped_wedge():
    data = simulate_clinics()
    data.loc[(data.clinic == 2) & (data.period == 3), "arm"] = 1
    with pytest.raises(gj.DataError, match=r"1 of 24 clusters \(first: 2\). If those rows are mis"):
        fit_model("y ~ arm + period", data, treatment="arm")


def test_a_rare_level_is_refused_only_as_an_arm():
    data = simulate_treatment_columns()
    assert "Cluster 0 alone determines" in capture_warning_text(
        lambda: fit_model("y ~ region + age", data)
    )
    with pytest.raises(gj.DataError, match="region = 'isle' has 1 cluster"):
        fit_model("y ~ region + age", data, treatment="region")
    with pytest.raises(gj.DataError, match="region = 'isle' has 1 cluster"):
        fit_model("y ~ region + age", data).effects(treatment="region")


def test_compare_keeps_unlike_contrasts_apart():
    data = simulate_treatment_columns()
    fits = {name: fit_model("y ~ arm + rural", data, treatment=name) for name in ("arm", "rural")}
    fits["flipped"] = fit_model("y ~ arm + rural", data, treatment="arm", reference=1)
    table = gj.compare(fits).loc["effect"].xs("estimate", axis=1, level=1)
    contrasts = table[table.index.str.startswith("difference")]
    assert contrasts.count(axis=1).tolist() == [1, 1, 1]
    assert contrasts.loc["difference, rural = 1 against 0", "rural"] == get_difference(
        fits["rural"]
    )
