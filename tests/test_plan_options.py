"""Margins, covariates, strata, time on treatment and `detectable`, against literal formulas.

examples/power.py compares the same options with simulated trials.
"""

import inspect
import math
import warnings
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import gee2jax as gj
from gee2jax.design import clusters_needed, detectable, power
from gee2jax.design.assumptions import Adjustment

BINARY = {"sizes": 30, "means": (0.3, 0.45), "icc": 0.05}
NORMAL = {"sizes": 20, "means": (0, 0.4), "icc": 0.1, "sd": 1, "family": "gaussian"}
WEDGE = {"schedule": ["0111", "0011", "0001"], "cac": 0.7}


def compute_two_sided_power(shift, df):
    return stats.ncf(1, df, shift**2).sf(stats.f(1, df).ppf(0.95))


def compute_one_sided_power(shift, df):
    return stats.nct(df, shift).sf(stats.t(df).ppf(0.975))


@pytest.mark.parametrize(
    ("options", "distance", "variances"),
    [
        ({"margin": 0.1}, 0.08, [0.8 * 0.2, 0.78 * 0.22]),
        ({"margin": 0.1, "better": "lower"}, 0.12, [0.8 * 0.2, 0.78 * 0.22]),
        ({"margin": 0.9, "effect": "ratio"}, np.log(0.78 / 0.8 / 0.9), [0.2 / 0.8, 0.22 / 0.78]),
        (
            {"margin": 1.5, "effect": "odds ratio", "better": "lower"},
            np.log(1.5) + logit(0.8) - logit(0.78),
            [1 / 0.8 / 0.2, 1 / 0.78 / 0.22],
        ),
    ],
)
@pytest.mark.parametrize("periods", [{}, {"schedule": ["0", "1"]}])
def test_a_margin_gives_the_one_sided_t_test(options, distance, variances, periods):
    error = np.sqrt(sum(variances) * (1 + 29 * 0.05) / 30 / 20)
    actual = power(clusters=40, **BINARY | {"means": (0.8, 0.78)} | options | periods)
    assert actual == pytest.approx(compute_one_sided_power(distance / error, 38))


def test_at_the_margin_the_power_is_the_one_sided_level():
    assert power(clusters=40, **NORMAL | {"margin": 0.4, "better": "lower"}) == pytest.approx(0.025)


def test_a_margin_for_rates_is_per_unit_of_exposure():
    plan = {"clusters": 20, "sizes": 10, "icc": 0.05, "family": "poisson"}
    rates = power(means=(0.2, 0.2), exposure=5, margin=0.08, **plan)
    assert rates == pytest.approx(power(means=(1, 1), margin=0.4, **plan))


def compute_gls_covariance(schedule, size, covariance, predictor, by_time=False):
    """The coefficients' covariance from every person's row, with one cluster in each sequence."""
    information, periods = 0, len(schedule[0])
    for row, cell_sizes in zip(schedule, size, strict=True):
        cells = [(t, k) for t, arm in enumerate(row) if arm != "." for k in range(cell_sizes[t])]
        period, person = np.array(cells).T
        time = (period - row.index("1") + 1).clip(0) if "1" in row else 0 * period
        terms = np.eye(periods)[time, 1:] if by_time else time.clip(max=1)[:, None]
        d = np.hstack([np.eye(periods)[period], terms])
        if predictor is not None:
            mu = expit(d @ predictor)
            d *= np.sqrt(mu * (1 - mu))[:, None]
        same = (item == item[:, None] for item in (period, person))
        information += d.T @ np.linalg.solve(covariance(*same), d)
    return np.linalg.inv(information)


def compute_cross_sectional_covariance(period, person):
    return 0.07 + 0.03 * period + 0.9 * period * person


def test_time_on_treatment_against_every_persons_covariance():
    schedule, size = ["01.1", "0011", "0001"], [[6, 5, 0, 3], [4] * 4, [9] * 4]
    curve = (logit(0.5) - logit(0.3)) * np.array([0.4, 1, 1])
    beta = np.append(logit(0.3) + np.linspace(0, 0.6, 4), curve)
    v = (
        compute_gls_covariance(
            schedule, size, compute_cross_sectional_covariance, beta, by_time=True
        )
        / 20
    )
    plan = {"schedule": schedule, "clusters": 60, "means": (0.3, 0.5), "icc": 0.1, "cac": 0.7}
    plan |= {"trend": 0.6, "effect_curve": [0.4, 1], "df": 58}
    plan["sizes"] = {"by_sequence": [{"by_period": size[0]}, 4, 9]}
    assert power(**plan) == pytest.approx(
        compute_two_sided_power(curve.mean() / v[4:, 4:].mean() ** 0.5, 58)
    )

    def difference(b):
        rises = expit(b[:4] + b[4:, None]).mean(0) - expit(b[:4])
        return np.average(rises, weights=np.sum(size, 0))

    gradient = np.array([difference(beta + h) - difference(beta - h) for h in 1e-5 * np.eye(7)])
    error = np.sqrt(gradient @ v @ gradient) / 2e-5
    actual = power(margin=0.02, **plan)
    assert actual == pytest.approx(compute_one_sided_power((difference(beta) + 0.02) / error, 58))


def test_time_on_treatment_has_bell_and_mccaffreys_degrees_of_freedom():
    """Theirs exactly, from the whitened means of the clusters' periods. Ours approximate them."""
    root = np.linalg.inv(np.linalg.cholesky(0.07 + (0.03 + 0.9 / 20) * np.eye(4)))
    rows = [np.hstack([np.eye(4), np.eye(4)[(np.arange(4) - k).clip(0), 1:]]) for k in range(3)]
    x = np.vstack([root @ item for item in rows] * 3)
    influence = np.linalg.pinv(x)[4:].mean(0)
    residual_maker, columns = np.eye(36) - x @ np.linalg.pinv(x), []
    for block in np.arange(36).reshape(9, 4):
        values, vectors = np.linalg.eigh(residual_maker[np.ix_(block, block)])
        columns.append(
            residual_maker[:, block] @ (vectors / np.sqrt(values)) @ vectors.T @ influence[block]
        )
    g = np.array(columns) @ np.array(columns).T
    df, shift = g.trace() ** 2 / (g**2).sum(), 0.6 / np.linalg.norm(influence)
    actual = power(clusters=9, effect_curve=True, **NORMAL | WEDGE | {"means": (0, 0.6)})
    assert actual == pytest.approx(compute_two_sided_power(shift, df), abs=0.005)
    assert compute_two_sided_power(shift, 7) > actual + 0.02


def test_people_level_covariates_leave_the_clusters_variance():
    error = np.sqrt((0.1 + 0.9 * 0.6 / 20) * 4 / 20)
    actual = power(clusters=20, explained={"people": 0.4}, **NORMAL)
    assert actual == pytest.approx(compute_two_sided_power(0.4 / error, 18))


@pytest.mark.parametrize("periods", [{}, {"schedule": ["0", "1"]}])
def test_cluster_level_covariates_give_the_analysis_of_covariance(periods):
    """The average variance is from least squares on many draws of the covariates."""
    z = np.random.default_rng(0).normal(size=(20_000, 16, 5))
    z[..., 0], z[..., 1] = 1, np.arange(16) % 2
    variance = (0.1 + 0.9 / 20) * 0.5 * np.linalg.inv(z.mT @ z)[:, 1, 1].mean()
    plan = NORMAL | {"clusters": 16, "explained": {"both": 0.5}, "cluster_covariates": 3}
    actual = power(df=11, **plan | periods)
    assert actual == pytest.approx(compute_two_sided_power(0.4 / variance**0.5, 11), abs=0.002)
    assert power(**plan | periods) == pytest.approx(power(**plan))
    assert power(**plan) < actual - 0.04


def test_the_allowance_for_default_intervals_is_what_fits_show():
    random, cluster, actual = np.random.default_rng(0), np.repeat(np.arange(14), 10), []
    for _ in range(40):
        data = pd.DataFrame(random.normal(size=(14, 3))[cluster], columns=["u", "v", "y"])
        data = data.assign(y=data.y + random.normal(size=140), arm=cluster % 2, cluster=cluster)
        fit = gj.gee2("y ~ arm + u + v", data, cluster="cluster", family="gaussian")
        default, unbiased = (item.tidy().iloc[1] for item in (fit, fit.with_cov("kc")))
        actual.append([default.df / 10, (default.std_error / unbiased.std_error) ** 2])
    planned = Adjustment(covariates=2).compute_interval_factors(14)
    assert planned == pytest.approx(np.mean(actual, 0), abs=0.06)


def test_pairs_give_the_paired_t_test():
    plan = NORMAL | {"explained": {"clusters": 0.6}}
    shift = 0.4 / np.sqrt(2 * (0.04 + 0.9 / 20) / 8)
    assert power(clusters=16, strata="pairs", **plan) == pytest.approx(
        compute_two_sided_power(shift, 7)
    )
    assert power(clusters=16, strata=4, **plan) == pytest.approx(compute_two_sided_power(shift, 11))


def test_baseline_covariates_explain_what_lasts_in_a_cohort():
    def residual(period, person):
        return 0.07 - 0.05 + 0.03 * period + (0.43 - 0.27) * person + 0.47 * period * person

    v = compute_gls_covariance(WEDGE["schedule"], [[20] * 4] * 3, residual, None)[-1, -1] / 2
    plan = NORMAL | WEDGE | {"within_person": 0.5, "explained": {"people": 0.3, "clusters": 0.5}}
    actual = power(clusters=6, cluster_covariates=0, **plan)
    assert actual == pytest.approx(compute_two_sided_power(0.4 / v**0.5, 4))


OPTIONS = {
    "margin": {"margin": 0.05},
    "ratio": {"effect": "ratio"},
    "explained": {"explained": {"people": 0.2, "clusters": 0.3}},
    "strata": {"strata": 3},
    "curve": {"effect_curve": [0.5, 1]} | WEDGE,
    "by period": {"sizes": {"by_period": [40, 30, 20, 10]}} | WEDGE,
    "cohort": {"within_person": 0.4} | WEDGE,
    "decay": {"decay": True} | WEDGE,
    "trend": {"trend": -0.1} | WEDGE,
    "cv": {"cv": 0.5},
    "missing": {"missing": (0.1, 0.3)},
    "allocation": {"p_treat": 1 / 3},
    "rates": {"family": "poisson", "exposure": (2, 1)},
    "link": {"link": "identity"},
    "normal test": {"df": math.inf, "alpha": 0.1},
}
NEW = list(OPTIONS)[:6]
REFUSED = {
    ("explained", "decay"): "explained: with decay=True",
    ("curve", "allocation"): "p_treat",
    ("by period", "allocation"): "p_treat",
}


@pytest.mark.slow
@pytest.mark.parametrize("pair", [p for p in combinations(OPTIONS, 2) if p[0] in NEW], ids=str)
def test_the_three_questions_agree_for_each_pair_of_options(pair):
    first, second = (OPTIONS[name] for name in pair)
    plan = BINARY | first | second | ({"margin": 0.9} if pair == ("margin", "ratio") else {})
    if message := REFUSED.get(pair):
        with pytest.raises(gj.DataError, match=message):
            clusters_needed(**plan)
        return
    count = clusters_needed(power=0.9, **plan)
    step = 3 if "schedule" in plan else 1 if "p_treat" in plan else 2
    actual = power(clusters=count, **plan)
    assert power(clusters=count - step, **plan) < 0.9 <= actual
    assert detectable(clusters=count, power=actual, **plan) == pytest.approx(0.45)
    without = {name: value for name, value in plan.items() if name != next(iter(first))}
    if pair not in [("ratio", "rates"), ("strata", "normal test")]:  # which change nothing
        assert power(clusters=count, **BINARY | without) != pytest.approx(actual)


def test_detectable_is_the_textbook_multiple_of_the_standard_error():
    plan = NORMAL | {"clusters": 20, "means": 5e6, "sd": 1e4, "df": math.inf}
    size = stats.norm.ppf([0.975, 0.8]).sum() * 1e4 * np.sqrt((0.1 + 0.9 / 20) * 4 / 20)
    assert detectable(**plan) - 5e6 == pytest.approx(size, rel=1e-5)
    assert detectable(better="lower", **plan) - 5e6 == pytest.approx(-size, rel=1e-5)
    assert detectable(**plan | {"means": (5e6, 0)}) == detectable(better="lower", **plan)
    assert detectable(**plan | {"means": (5e6, None)}) == detectable(**plan)
    assert detectable(margin=9e3, **plan) - 5e6 == pytest.approx(size - 9e3)
    assert detectable(margin=1e3, better="lower", **plan) - 5e6 == pytest.approx(1e3 - size)


def test_detectable_finds_the_nearer_of_two_crossings():
    """The Wald test of a log odds ratio loses its power again as a risk nears 0."""
    plan = {"clusters": 12, "sizes": 30, "icc": 0.05}
    actual = detectable(means=0.3, better="lower", **plan)
    with warnings.catch_warnings(action="ignore"):
        powers = [power(means=(0.3, item), **plan) for item in (actual + 0.005, actual, 1e-4)]
    assert powers[0] < powers[1] == pytest.approx(0.8) and powers[2] < 0.8


def test_the_three_functions_share_their_arguments():
    common_parameters = [
        [item for item in inspect.signature(f).parameters.values() if item.name not in excluded]
        for f, excluded in (
            (power, "clusters"),
            (clusters_needed, "power"),
            (detectable, "clusters power"),
        )
    ]
    assert common_parameters[0] == common_parameters[1] == common_parameters[2]


def test_a_range_of_sizes_can_be_named():
    plans = [BINARY | {"sizes": item} for item in ((5, 60), {"range": [5.0, 60.0]})]
    assert power(clusters=20, **plans[0]) == power(clusters=20, **plans[1])


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (power, {"margin": -0.1}, "size of the loss"),
        (power, {"margin": 10}, "percentage points"),
        (power, {"margin": 1.2, "effect": "ratio"}, "better='lower'"),
        (power, NORMAL | {"margin": 0.8, "effect": "odds ratio"}, "has no odds ratio"),
        (power, {"family": gj.Family(variance=lambda mean: mean**2 + 1)}, "Family of your own"),
        (power, {"better": "lower"}, "Give margin="),
        (power, {"explained": 0.3}, "say which variance"),
        (power, {"explained": "fit"}, "With a fit"),
        (power, {"explained": {"person": 0.3}}, "'people'"),
        (power, {"explained": {"both": 1}}, "from 0 to below 1"),
        (power, {"explained": {"both": 0.2, "people": 0.1}}, "'both' alone"),
        (power, WEDGE | {"explained": {"clusters": 0.8}}, "only 0.7 of the variance"),
        (power, {"cluster_covariates": 9}, "too few.*need 13"),
        (power, {"strata": 7}, "too few.*need 14"),
        (power, {"strata": "site"}, "the number of strata"),
        (power, WEDGE | {"strata": "pairs"}, "two rows"),
        (power, {"effect_curve": [0.5, 1]}, "with several periods"),
        (power, WEDGE | {"effect_curve": [1] * 4}, "longest time on treatment is 3"),
        (power, WEDGE | {"effect_curve": "flat"}, "give the share"),
        (power, WEDGE | {"effect_curve": True, "schedule": ["01", "10"]}, "leaves the treatment"),
        (power, WEDGE | {"effect_curve": 1, "schedule": ["011", "00."]}, "some time on treatment"),
        (power, WEDGE | {"sizes": {"by_period": [5, 0, 5, 5]}}, "1 or more"),
        (detectable, {"means": 0.02, "better": "lower"}, "no lower mean than 0.02 reaches 80%"),
        (detectable, {"better": "lower"}, "reference arm's mean alone"),
        (detectable, {"means": None}, "give means="),
        (detectable, {"power": 0.03}, "power: give a number above 0.05"),
    ],
)
def test_invalid_options_are_rejected(function, options, message):
    with pytest.raises(gj.DataError, match=message):
        function(clusters=12, **BINARY | options)


def test_no_trial_shows_noninferiority_beyond_the_margin():
    with pytest.raises(gj.DataError, match="worse by the whole margin"):
        clusters_needed(margin=0.1, better="lower", **BINARY)


def test_the_simulator_follows_a_curve_and_sizes_by_period():
    options = {"clusters": 3000, "family": "gaussian", "means": (0, 2), "icc": 0.01}
    data = gj.simulate.multilevel_trial(
        ["011", "001"], sizes={"by_period": [1, 4, 2]}, effect_curve=[0.25, 1], **options
    )
    cells = data.groupby(["sequence", "period"]).y
    assert cells.mean().tolist() == pytest.approx([0, 0.5, 2, 0, 0, 0.5], abs=0.08)
    assert cells.size().tolist() == [1500, 6000, 3000] * 2
