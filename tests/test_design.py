"""Power and sample size. examples/power.py compares them with simulated trials."""

import json
import math
import os
from pathlib import Path

import numpy as np
import pytest
from helpers import fit_complete_cases
from scipy import stats
from scipy.special import expit, logit
from statsmodels.stats.power import TTestIndPower

import gee2jax as gj
from gee2jax.design import clusters_needed, power

BINARY = {"sizes": 30, "means": (0.3, 0.45), "icc": 0.05}


def test_equal_clusters_give_a_t_test_of_their_means():
    actual = power(
        clusters=30, sizes=20, means=(1, 2), sd=2, icc=0.1, family="gaussian", p_treat=1 / 3
    )
    spread = 2 * np.sqrt(0.1 + 0.9 / 20)
    assert actual == pytest.approx(TTestIndPower().power(1 / spread, 20, 0.05, ratio=0.5))


def test_unequal_iccs_sizes_and_missing_shares():
    sizes, variance, observed_counts = [5, 10, 60], 0, np.arange(61)
    for mean, icc, missing in ((0.3, 0.02, 0.1), (0.45, 0.2, 0.4)):
        probabilities = np.mean(
            [stats.binom(size, 1 - missing).pmf(observed_counts) for size in sizes], axis=0
        )
        variance += 1 / (
            20
            * mean
            * (1 - mean)
            * probabilities
            @ (observed_counts / (1 + (observed_counts - 1) * icc))
        )
    shift = np.log(0.45 / 0.55 * 0.7 / 0.3) / np.sqrt(variance)
    expected = stats.ncf(1, 38, shift**2).sf(stats.f(1, 38).ppf(0.95))
    options = {"sizes": sizes, "icc": (0.02, 0.2), "missing": (0.1, 0.4)}
    assert power(clusters=40, df=38, **BINARY | options) == pytest.approx(expected)
    assert power(clusters=40, cv=0.8, **BINARY) < power(clusters=40, **BINARY)


def test_clusters_needed_is_minimal():
    count = clusters_needed(power=0.9, **BINARY)
    assert power(clusters=count - 2, **BINARY) < 0.9 <= power(clusters=count, **BINARY)


def test_a_fit_supplies_the_numbers(trial):
    fit = fit_complete_cases(trial)
    numbers = {"means": fit.effects().estimate[:2], "icc": fit.icc().icc}
    numbers["sizes"] = trial.groupby("cluster").size().tolist()
    numbers["missing"] = trial.y.isna().groupby(trial.arm).mean()
    assert power(fit, clusters=80) == pytest.approx(power(clusters=80, **numbers))
    numbers["means"] = (0.5, 0.6)
    assert clusters_needed(fit, means=(0.5, 0.6)) == clusters_needed(**numbers)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"means": (0.3, 1.2)}, "means: give a number between 0 and 1"),
        ({"means": (0.3, 0.3)}, "practically equal"),
        ({"icc": None}, "give icc="),
        ({"family": "gaussian"}, "needs sd="),
        ({"family": "negative_binomial"}, "needs each arm's sd="),
        ({"family": "ordinal"}, "no power formula"),
        ({"sizes": 0}, "sizes"),
    ],
)
def test_invalid_options_are_rejected(options, message):
    with pytest.raises(gj.DataError, match=message):
        clusters_needed(**BINARY | options)


WEDGE = {"schedule": ["0111", "0011", "0001"], "sizes": 10, "means": (0.3, 0.5), "icc": 0.1}
DESIGNS = Path(os.environ.get("GEE2JAX_REFERENCE", "absent")) / "power.json"


def to_power_arguments(options):
    """A design of SteppedPower or swdpwr, in our terms."""
    plan = {
        "schedule": options["design"],
        "clusters": len(options["design"]),
        "sizes": options["size"],
    }
    if "tau" in options:
        cluster_variance = options["tau"] ** 2 + options.get("gamma", 0) ** 2
        total = cluster_variance + options["sigma"] ** 2 + options.get("psi", 0) ** 2
        plan |= {"family": "gaussian", "means": (0, options["effect"]), "sd": total**0.5}
        plan |= {
            "icc": cluster_variance / total,
            "cac": options.get("AR", options["tau"] ** 2 / cluster_variance),
        }
        return plan | {
            "decay": "AR" in options,
            "within_person": options.get("psi") and options["AR"],
        }
    link, inverse_link = (logit, expit) if options["link"] == "logit" else (float, float)
    start, end = link(options["meanresponse_start"]), link(options["meanresponse_end0"])
    plan |= {
        "means": (inverse_link(start), inverse_link(start + options["effectsize_beta"])),
        "trend": end - start,
    }
    plan |= {"icc": options["within"], "cac": options["between"] / options["within"]}
    plan |= {"family": options["family"], "link": options["link"], "sd": options.get("sigma2")}
    return plan | {"within_person": options["individual"]}


@pytest.mark.skipif(not DESIGNS.exists(), reason="needs GEE2JAX_REFERENCE")
def test_schedules_agree_with_other_packages():
    cases = json.loads(DESIGNS.read_text())
    actual = {
        case["id"]: power(df=math.inf, **to_power_arguments(case["design"])) for case in cases
    }
    assert actual == pytest.approx({case["id"]: case["power"] for case in cases}, abs=1e-8)


def test_an_incomplete_cohort_against_every_persons_covariance():
    schedule, trend, information = ["0.11", "00.1", "000.", "000."], [0, 0.2, -0.1, 0.4], 0
    for row, size in ((row, size) for row in schedule for size in (2, 7)):
        cells = [(t, int(arm), k) for t, arm in enumerate(row) if arm != "." for k in range(size)]
        period, arm, person = np.array(cells).T
        gap, mu = (
            abs(period - period[:, None]),
            expit(logit(0.3 + 0.2 * arm) + np.take(trend, period)),
        )
        c = np.where(person == person[:, None], 0.5**gap, 0.1 * 0.7**gap)
        d = np.column_stack([np.eye(4)[period], arm]) * np.sqrt(mu * (1 - mu))[:, None]
        information += 5 * d.T @ np.linalg.solve(c, d)
    shift = (logit(0.5) - logit(0.3)) / np.linalg.inv(information)[-1, -1] ** 0.5
    options = WEDGE | {"schedule": schedule, "sizes": [2, 7], "trend": trend, "cac": 0.7}
    options |= {"within_person": 0.5, "decay": True}
    expected = stats.ncf(1, 38, shift**2).sf(stats.f(1, 38).ppf(0.95))
    assert power(clusters=40, **options) == pytest.approx(expected)
    count = clusters_needed(**options)
    assert count % 4 == 0
    assert power(clusters=count - 4, **options) < 0.8 <= power(clusters=count, **options)


def test_a_schedule_of_one_period_is_a_parallel_trial():
    parallel = power(clusters=20, **BINARY)
    assert power(clusters=20, schedule=["0", "1"], **BINARY) == pytest.approx(parallel)
    halves = BINARY | {"sizes": 30, "missing": 0.5, "schedule": ["00", "11"], "cac": 1}
    assert power(clusters=20, **halves) == pytest.approx(parallel)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cac": None}, "give cac="),
        ({"schedule": None}, "cac= applies only to"),
        ({"schedule": ["01", "01"]}, "cannot be told from a trend"),
        ({"schedule": "0011"}, "a row for each sequence"),
        ({"icc": (0.1, 0.2)}, "icc: give one number"),
        ({"icc": 0.4, "within_person": 0.95}, "not positive definite"),
        ({"p_treat": 0.3}, "repeat a row"),
        ({"link": "probit"}, "link"),
    ],
)
def test_invalid_schedule_options_are_rejected(options, message):
    with pytest.raises(gj.DataError, match=message):
        clusters_needed(**WEDGE | {"cac": 0.5} | options)


def fit_over_periods(icc, data=None, **options):
    if data is None:
        data = gj.simulate.multilevel_trial(icc=0.2, cac=0.5, within_person=0.5, missing=0.1)
    call = {"cluster": "cluster", "treatment": "treated", "icc": icc} | options
    return gj.gee2("y ~ C(period) + treated", data, **call), data


@pytest.mark.slow
@pytest.mark.parametrize(
    ("icc", "link", "rows"),
    [
        ("~ same(period)", "atanh", (1, 0, None)),
        ("~ same(period) + same(person)", "atanh", (2, 0, 1)),
        ("~ gap(period)", "log", (0, 1, None)),
        ("~ 0 + I(1 - same(person)) + gap(period)", "log", (0, 1, 5)),
    ],
)
def test_a_fit_supplies_its_schedule_and_correlations(icc, link, rows):
    fit, data = fit_over_periods(icc, icc_link=link)
    within, between, person = (None if k is None else fit.icc().icc[k] for k in rows)
    numbers = {"icc": within, "cac": between / within, "within_person": person}
    numbers |= {"schedule": np.triu(np.ones((4, 5)), 1), "decay": link == "log"}
    numbers |= {"sizes": (data.groupby("cluster").size() / 5).tolist()}
    numbers |= {"means": fit.effects().estimate[:2]}
    numbers |= {"missing": data.y.isna().groupby(data.treated).mean()}
    assert power(fit, clusters=16) == pytest.approx(power(clusters=16, **numbers))


@pytest.mark.slow
def test_counts_plan_as_their_rows_do():
    rows, data = fit_over_periods("~ same(period)", gj.simulate.multilevel_trial(icc=0.2, cac=0.5))
    counts = data.groupby(["cluster", "period", "treated"]).y.agg(y="sum", n="size").reset_index()
    fit, _ = fit_over_periods("~ same(period)", counts, trials="n")
    assert power(fit, clusters=16) == pytest.approx(power(rows, clusters=16))
    call = {
        "cluster": "cluster",
        "icc": "~ treated",
        "working": "exchangeable",
        "icc_method": "pairs",
    }
    data = gj.simulate.multilevel_trial(["00", "11"], icc=0.2)
    counts = data.groupby(["cluster", "period", "treated"]).y.agg(y="sum", n="size").reset_index()
    expected = power(gj.gee2("y ~ treated", data, **call), clusters=40)
    for table, extra_options in ((counts, {"trials": "n"}), (data, {"icc_link": "log"})):
        fit = gj.gee2("y ~ treated", table, **call, **extra_options)
        assert power(fit, clusters=40) == pytest.approx(expected)


@pytest.mark.slow
def test_a_fit_that_no_plan_describes_is_refused():
    for icc, message in (("~ C(gap(period))", "gives another pattern"), ("~ 1", "give cac=")):
        fit, _ = fit_over_periods(icc)
        with pytest.raises(gj.DataError, match=message):
            power(fit, clusters=16)
        assert 0.05 < power(fit, clusters=16, icc=0.1, cac=0.5) < 1
    data = gj.simulate.multilevel_trial(["000", "111"], icc=0.2, cac=0.5, sizes=10)
    fit = gj.gee2("y ~ treated", data, cluster="cluster", icc="~ same(period)")
    with pytest.raises(gj.DataError, match="give the next trial's schedule="):
        power(fit, clusters=16)
    (between, within), plan = fit.icc().icc, {"schedule": ["00", "11"], "means": (0.3, 0.5)}
    expected = power(clusters=16, sizes=10, icc=within, cac=between / within, **plan)
    assert power(fit, clusters=16, **plan) == pytest.approx(expected)


def test_a_fit_supplies_its_period_layout():
    wedge, options = ["0111", "0011", "0001"], {"means": (0.3, 0.4), "icc": 0.05, "cac": 0.6}
    options |= {"clusters": 12}
    uneven = [wedge[0]] * 2 + wedge
    data = gj.simulate.multilevel_trial(uneven, clusters=15, sizes=12, icc=0.2, cac=0.7, decay=True)
    step = np.array([1, 1, 1, 2, 3])[data.sequence]
    fit, _ = fit_over_periods(
        "~ same(period)", data.assign(y=data.y.mask((data.period == step) & (step < 3)))
    )
    transitions = ["0.11"] * 3 + ["00.1", "0001"]
    assert power(fit, **options) == pytest.approx(power(schedule=transitions, sizes=12, **options))

    spaced = data.assign(period=data.period.map({0: 0, 1: 2, 2: 8, 3: 10}))
    fit, _ = fit_over_periods("~ gap(period)", spaced, icc_link="log")
    padded = {"schedule": [row[:2] + ".." + row[2:] for row in uneven], "sizes": 12, "decay": True}
    assert power(fit, **options) == pytest.approx(power(**padded, **options))
    with pytest.raises(gj.DataError, match="unevenly spaced"):
        power(fit, clusters=12, schedule=wedge)

    months = data.assign(period=np.array(["Jan", "Feb", "Mar", "Apr"])[data.period])
    fit, _ = fit_over_periods("~ same(period)", months)
    assert power(fit, **options) == pytest.approx(power(schedule=uneven, sizes=12, **options))
    with pytest.raises(gj.DataError, match="order is unknown"):
        power(fit, decay=True, **options)
    with pytest.warns(gj.Gee2Warning, match="out of order"):
        fit.plot("design")


@pytest.mark.slow
def test_an_open_cohort_is_planned_with_its_overlap():
    data = gj.simulate.multilevel_trial(sizes=10, icc=0.1, cac=0.5, within_person=0.5)
    data["person"] += 100 * data.period * (data.person >= 2)
    fit, _ = fit_over_periods("~ same(period) + same(person)", data)
    options = {"clusters": 24, "means": (0.3, 0.4), "icc": 0.1, "cac": 0.5}
    with pytest.warns(gj.Gee2Warning, match="share 20% of their people"):
        actual = power(fit, within_person=0.55, **options)
    layout = {"schedule": np.triu(np.ones((4, 5)), 1), "sizes": 10}
    assert actual == pytest.approx(
        power(within_person=0.8 * 0.05 + 0.2 * 0.55, **layout, **options)
    )
    assert "Observations" in str(gj.tables.flow(fit))


@pytest.mark.parametrize("option", [{"estimand": "participant"}, {"working": "independence"}])
def test_a_plan_says_what_weighting_rows_alike_costs(option):
    pupils = gj.datasets.achievement_awards()
    fit = gj.gee2("bagrut ~ trt", pupils, cluster="school", **option)
    blocks = [0.9 * np.eye(n) + 0.1 for n in (10, 90)]
    unweighted_variance = sum(v.sum() for v in blocks) / 100**2
    optimal_variance = 1 / sum(np.linalg.inv(v).sum() for v in blocks)
    with pytest.warns(
        gj.Gee2Warning,
        match=f"{next(iter(option))}.*{unweighted_variance / optimal_variance:.2f} times",
    ):
        gj.design.clusters_needed(fit, sizes=[10, 90], icc=0.1)
