"""Designs that break an assumption get the right answer, or a way out that works."""

import re

import numpy as np
import pytest
from trials import capture_warning_text, fit_model, mask_values, simulate_clinics

import gee2jax as gj


def simulate_partially_nested(labels=(0, 1)):
    data = simulate_clinics(count=12)
    clinic = np.where(data.arm == 0, 100 + data.index, data.clinic)
    return data.assign(clinic=clinic, arm=np.array(labels)[data.arm])


@pytest.mark.parametrize("labels", [(0, 1), (2, 1), ("alone", "group")])
def test_one_arm_is_clustered(labels):
    data = simulate_partially_nested(labels)
    with pytest.raises(gj.DataError, match="that arm has no ICC") as refusal:
        fit_model("y ~ arm", data, "gee2", icc="~ arm")
    (icc,) = re.findall('icc="(.*)"', str(refusal.value))
    assert "Partly clustered" in capture_warning_text(
        lambda: fit_model("y ~ arm", data, "gee2", icc="~ 1")
    )
    fit = fit_model("y ~ arm", data, "gee2", icc=icc, icc_method="pairs")
    table, grouped = fit.icc().set_index("arm"), data[data.arm == labels[1]]
    rho = fit_model("y ~ 1", grouped, "gee2", icc_method="pairs").icc().icc[0]
    assert table.icc[list(labels)].tolist() == pytest.approx([0, rho])
    assert table.design_effect[list(labels)].tolist() == pytest.approx([1, 1 + 7 * rho])
    unclustered_outcomes = data.y[data.arm == labels[0]]
    assert np.exp(fit.params["scale", "Intercept"]) == pytest.approx(
        unclustered_outcomes.var(ddof=0)
    )
    with pytest.raises(gj.DataError, match="that arm has no ICC"):
        fit.icc_test()
    assert "equal in the arms" not in fit.summary()


@pytest.mark.parametrize("cov", ["auto", "robust", "fg"])
@pytest.mark.parametrize("rows", [[9], [8, 9, 10]])
@pytest.mark.parametrize("level", ["air", "water"])
def test_a_level_that_one_cluster_holds(cov, rows, level):
    data = simulate_clinics()
    data.loc[rows, "diet"] = level
    warning_text = capture_warning_text(lambda: fit_model("y ~ diet", data, cov=cov))
    assert re.search(r"Cluster 1 alone determines .*diet", warning_text)


def test_such_a_level_under_weights():
    data = mask_values(simulate_clinics()).assign(rare=lambda d: 1 * (d.clinic == 4) * d.sex)
    call = {"missingness": "~ age", "cov": "robust"}
    assert "alone determines 'rare'" in capture_warning_text(
        lambda: fit_model("y ~ arm + rare", data, **call)
    )


def test_a_term_for_each_pair():
    data = simulate_clinics().assign(pair=lambda d: d.clinic // 2, block=lambda d: d.clinic // 8)
    fit = fit_model("y ~ arm + C(pair)", data, "gee2", icc="~ arm", treatment="arm")
    assert "Take the ICCs from a fit without C(pair)" in " ".join(fit.diagnostics.notes)
    assert "equal in the arms" not in fit.summary()
    with pytest.raises(gj.DataError, match="Only the difference within a pair"):
        fit.icc_test()
    assert "absorb" not in capture_warning_text(
        lambda: fit_model("y ~ arm + C(block)", data, "gee2", icc="~ arm")
    )


@pytest.mark.parametrize(
    ("cluster", "hint"),
    [
        (["clinic", "sex"], "cluster='clinic'"),
        (["period", "clinic"], "cluster='clinic'"),
        (["arm", "clinic", "sex"], "cluster='clinic'"),
        (["rural", "within", "sex"], "cluster=['rural', 'within']"),
        (["rural", "within"], None),
        (["arm", "clinic"], None),
        (["rural", "clinic"], None),
    ],
)
def test_ids_that_split_the_randomized_clusters(cluster, hint):
    data = simulate_clinics()
    data["within"] = (data.groupby("rural").clinic.rank("dense") + data.rural).astype(int)
    warning_text = capture_warning_text(lambda: fit_model("y ~ arm", data, cluster=cluster))
    assert hint in warning_text if hint else not warning_text


def test_split_clusters_are_noticed_when_the_treatment_is_named_late():
    data = simulate_clinics().rename(columns={"arm": "vouchers"})
    fit = fit_model("y ~ vouchers + rural", data, cluster=["clinic", "sex"])
    assert "by 'sex'" in capture_warning_text(lambda: fit.effects(treatment="vouchers"))


def test_an_icc_without_an_intercept_can_still_span_one():
    data = simulate_clinics()
    cell_means_fit = fit_model("y ~ arm", data, "gee2", icc="~ 0 + C(arm)")
    assert len(cell_means_fit.params["scale"]) == 2
    default_fit = fit_model("y ~ arm", data, "gee2", icc="~ arm")
    np.testing.assert_allclose(cell_means_fit.icc(), default_fit.icc(), 1e-6)
