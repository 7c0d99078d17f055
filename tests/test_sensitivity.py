"""Shifts in the missing outcomes, against the literal equations and against filled data."""

import literal
import numpy as np
import pandas as pd
import pytest
from helpers import PAPERS, fit_doubly_robust, get_figure_texts, simulate_small_trial
from scipy.special import expit, logit

import gee2jax as gj

NUMERIC_COLUMNS = ["estimate", "std_error", "conf_low", "conf_high", "p_value", "df"]
TRIAL = {"cluster": "cluster", "treatment": "arm"}
MEAN = "~ C(arm) + x"
SHIFT_FUNCTIONS = {
    "binomial": lambda m, delta: expit(logit(m) + delta),
    "gamma": lambda m, delta: m * np.exp(delta),
}


def simulate_three_arms(family="binomial", seed=0):
    random = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(18), random.integers(3, 14, 18))
    arm, x = cluster % 3, random.uniform(-1, 1, len(cluster))
    eta = 0.3 * arm + 0.6 * x + random.normal(0, 0.4, 18)[cluster]
    y = {
        "binomial": random.random(len(x)) < expit(eta - 0.3),
        "gaussian": random.normal(4 + eta),
        "gamma": random.gamma(4, np.exp(eta / 2) / 4),
    }[family]
    y = np.where(random.random(len(x)) < expit(1 + x), y, np.nan)
    visit = pd.Series(cluster).groupby(cluster).cumcount()
    data = pd.DataFrame({"cluster": cluster, "arm": arm, "x": x, "y": y, "visit": visit})
    counts = random.negative_binomial(2, expit(-eta)) + 0 * y
    return data.assign(copies=random.integers(1, 4, len(x)), counts=counts)


@pytest.fixture(scope="module")
def fit():
    return fit_doubly_robust(simulate_small_trial())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("entry_point", "formula", "options"),
    [
        ("gee2", "y ~ C(arm)", {"icc": "~ C(arm)", "icc_method": "reml", "reference": 2}),
        ("gee2", "y " + MEAN, {"bread": "observed", "link": "probit"}),
        ("gee2", "y ~ C(arm)", {"missingness": None, "family": "gaussian", "estimand": "cluster"}),
        ("gee2", "y " + MEAN, {"sampling_weights": "copies"}),
        ("gee", "counts " + MEAN, {"family": "negative_binomial", "bread": "observed"}),
        ("gee2", "counts ~ C(arm)", {"family": "negative_binomial"}),
        (
            "gee",
            "y " + MEAN,
            {"working": "ar1", "time": "visit", "family": "poisson", "baseline": []},
        ),
        ("gee", "y ~ C(arm)", {"p_treat": {0: 0.3, 1: 0.3, 2: 0.4}, "family": "poisson"}),
    ],
)
@pytest.mark.filterwarnings("ignore::gee2jax.Gee2Warning")
def test_no_shift_is_the_fit(entry_point, formula, options):
    models = {"missingness": MEAN, "outcome": MEAN, "solver": gj.Newton(tol=1e-11)}
    fit = getattr(gj, entry_point)(formula, simulate_three_arms(), **TRIAL | models | options)
    for kind in ("auto", "robust", "kc", "md", "fg"):
        variant = fit.with_cov(kind)
        actual = variant.sensitivity([0.5, 0]).tidy(0.9).query("delta == 0").reset_index(drop=True)
        assert list(actual) == ["delta", *variant.effects()]
        pd.testing.assert_frame_equal(
            actual.iloc[:, 1:], variant.effects(0.9), rtol=1e-8, atol=1e-8
        )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gee2jax.Gee2Warning")
@pytest.mark.parametrize(
    ("family", "link", "mean", "bread", "cov"),
    [
        ("binomial", "cloglog", MEAN, "observed", "robust"),
        ("gamma", "log", "~ C(arm)", "expected", "md"),
    ],
)
def test_against_the_literal_equations(family, link, mean, bread, cov):
    data, deltas = simulate_three_arms(family), np.array([0.4, -0.7, 1.1])
    options = {"family": family, "link": link, "bread": bread, "cov": cov} | PAPERS
    fit = gj.gee2("y " + mean, data, missingness=MEAN, outcome=MEAN, **TRIAL | options)
    target = literal.Model(data, mean, "~ 1", family, link, "exchangeable")
    weights = literal.Model(data, MEAN, "~ 1", "binomial")
    outcome = literal.Model(data, MEAN, "~ 1", family, "log" if family == "gamma" else None)
    trial, count = literal.Trial(data, target, weights, outcome), target.sizes[0]

    def evaluate_shifted_equations(stack, params, held, rows):
        """`params` has each arm's average of what the shift adds, and then the coefficients."""
        averages, beta, row_arms = params[:3], params[3:], trial.arm[rows]
        of_r, of_y, assignment_probabilities, theta = np.split(stack, np.cumsum(trial.sizes))
        moved = np.append(beta, theta[count:])
        held, delta = moved if held is None else held, deltas[row_arms]
        r, y = 1.0 * trial.is_observed[rows], np.nan_to_num(trial.y[rows])
        pi, m = weights.get_moments(of_r, rows)[0], outcome.get_moments(of_y, rows)[0]
        slope = (
            SHIFT_FUNCTIONS[family](m + 1e-6, delta) - SHIFT_FUNCTIONS[family](m - 1e-6, delta)
        ) / 2e-6
        added = (1 - r) * (SHIFT_FUNCTIONS[family](m, delta) - m) - averages[row_arms]
        added += r * (1 - pi) / pi * (slope - 1) * (y - m)
        total = target.equations(moved, held, rows, r / pi * (y - m) + added, r, r)
        for arm, probability in enumerate(
            [1 - assignment_probabilities.sum(), *assignment_probabilities]
        ):
            residual = (
                outcome.get_moments(of_y, rows, arm)[0] - target.get_moments(moved, rows, arm)[0]
            )
            total += probability * target.equations(
                moved, held, rows, residual + averages[arm], r, r, arm
            )
        return np.append(np.bincount(row_arms, added, 3), total[:count])

    def compute_shifted_scores(stack, beta, held=None):
        return np.array(
            [evaluate_shifted_equations(stack, beta, held, rows) for rows in trial.clusters]
        )

    stack = np.concatenate(
        [fit.missingness.params, fit.outcome.params, trial.compute_arm_fractions(), fit.params]
    )
    beta = np.append(np.zeros(3), fit.params["mean"])
    for _ in range(5):
        beta = (
            beta
            + literal.compute_sandwich(lambda point: compute_shifted_scores(stack, point), beta)[0]
        )
    held = (stack, np.append(beta[3:], fit.params[count:])) if bread == "expected" else (None, None)

    def compute_deviations(point, means):
        theta = np.append(point[3:], fit.params[count:])
        mu = (
            np.array([target.get_moments(theta, slice(None), arm)[0] for arm in range(3)]).T - means
        )
        return np.array([mu[rows].sum(0) for rows in trial.clusters])

    def compute_scores(point):
        earlier, params, means = np.split(point, [len(stack), -3])
        parts = trial.scores(earlier, held[0]), compute_shifted_scores(earlier, params, held[1])
        return np.hstack([*parts, compute_deviations(params, means)])

    means = compute_deviations(beta, 0).sum(0) / len(data)
    matrix = literal.compute_sandwich(compute_scores, np.concatenate([stack, beta, means]))[1][cov]
    table = fit.sensitivity({0: [-1, 0.4], 1: [-0.7, 0, 2], 2: 1.1}).tidy()
    table = table[(table.delta == tuple(deltas)) & (table.effect == "mean")]
    np.testing.assert_allclose(table.estimate, means, rtol=1e-7)
    np.testing.assert_allclose(table.std_error, np.sqrt(matrix.diagonal()[-3:]), rtol=1e-4)


@pytest.mark.parametrize("control", [0, 1])
def test_an_extreme_shift_equals_constant_imputation(control):
    data = gj.simulate.parzen_trial(20, (25, 25), seed=2)
    options = TRIAL | {"working": "independence"}
    fit = gj.gee("y ~ arm", data, missingness="~ arm * x3", outcome="~ arm", **options)
    filled = data.assign(y=data.y.fillna(data.arm.map({0: control, 1: 1 - control})))
    actual = fit.sensitivity([[80 * control - 40], [40 - 80 * control]]).tidy()
    expected = gj.gee("y ~ arm", filled, **options).effects()
    np.testing.assert_allclose(actual.estimate, expected.estimate, rtol=1e-8)
    errors = [variant.with_cov("robust") for variant in (fit, gj.gee("y ~ arm", filled, **options))]
    actual = errors[0].sensitivity({0: 80 * control - 40, 1: 40 - 80 * control}).tidy()
    np.testing.assert_allclose(actual.std_error, errors[1].effects().std_error, rtol=1e-6)


def test_sampling_weights_stand_for_copies():
    data, options = (
        simulate_three_arms(),
        {"missingness": MEAN, "outcome": MEAN, "estimand": "cluster"},
    )
    fits = [
        gj.gee("y ~ C(arm)", data, sampling_weights="copies", **TRIAL | options),
        gj.gee("y ~ C(arm)", data.loc[data.index.repeat(data.copies)], **TRIAL | options),
    ]
    weighted, copied = (fit.sensitivity([-1, 2]).tidy()[NUMERIC_COLUMNS[:2]] for fit in fits)
    np.testing.assert_allclose(weighted, copied, rtol=1e-6)


def test_a_gaussian_shift_is_added_to_each_missing_outcome():
    data = simulate_three_arms("gaussian")
    options = TRIAL | {"family": "gaussian", "working": "independence"}
    fit = gj.gee("y ~ C(arm)", data, missingness=MEAN, outcome=MEAN, **options)
    means = fit.sensitivity([0, 30]).tidy().query("effect == 'mean'").estimate.to_numpy()
    missing_fractions = data.y.isna().groupby(data.arm).mean()
    np.testing.assert_allclose(means[3:] - means[:3], 30 * missing_fractions)


@pytest.mark.slow
@pytest.mark.parametrize("effect", ["difference", "odds ratio"])
def test_the_tipping_point_and_its_meaning(fit, effect):
    data, result = simulate_small_trial(), fit.sensitivity({0: [-4, 4], 1: [4, -4]})
    points = result.tipping_points(0.9, effect=effect)
    assert len(points) >= 2
    m = expit(literal.model_matrix(fit.outcome.formula, data) @ fit.outcome.params["mean"])
    for point in points.itertuples():
        at_tipping_point = (
            fit.sensitivity({point.shifted: point.delta}).tidy().set_index("effect").loc[effect]
        )
        assert [at_tipping_point.p_value, at_tipping_point.estimate] == pytest.approx(
            [0.1, point.estimate], rel=1e-5
        )
        missing_means = m[data.y.isna() & (data.arm == point.shifted)]
        expected = [missing_means.mean(), expit(logit(missing_means) + point.delta).mean()]
        assert [point.predicted, point.needed] == pytest.approx(expected)
    point, summary_text = result.tipping_points().iloc[-1], " ".join(str(result).split())
    assert (
        f"need a risk of {point.needed:.2g}, against {point.predicted:.2g} predicted"
        in summary_text
    )
    narrow = fit.sensitivity([-0.01, 0.01])
    assert narrow.tipping_points().empty and "No delta from -0.01 to 0.01" in " ".join(
        str(narrow).split()
    )


def test_the_plots(fit):
    grid = np.linspace(3, -3, 5)
    curve = fit.sensitivity({1: grid})
    figure = curve.plot(effect="ratio")
    drawn = curve.tidy().query("effect == 'ratio'")[["delta[1]", "estimate"]][::-1]
    np.testing.assert_allclose(figure.axes[0].lines[1].get_xydata(), drawn)
    assert "Risk ratio of y, with 95% interval" in get_figure_texts(figure)
    assert "Risk difference in y" in get_figure_texts(fit.sensitivity([grid, grid[1:]]).plot())
    with pytest.raises(gj.DataError, match="a plot shows one or two"):
        fit.sensitivity(1).plot()


@pytest.mark.slow
def test_shifts_that_leave_the_range():
    data = simulate_three_arms()
    fit = gj.gee("y ~ C(arm)", data, outcome=MEAN, family="poisson", **TRIAL)
    with pytest.warns(gj.Gee2Warning, match="which is impossible"):
        fit.sensitivity([0, 1])
    data.loc[data.arm == 0, "x"] = data.x.abs()
    fit = gj.gee("y ~ C(arm)", data, outcome=MEAN, family="gaussian", link="log", **TRIAL)
    with pytest.warns(gj.Gee2Warning) as caught:
        table = fit.sensitivity([-50, 0]).tidy()
    assert any("no root at 1 of 2 points" in str(warning.message) for warning in caught)
    assert table.estimate.isna().equals(table.delta < 0)


@pytest.mark.parametrize(
    ("delta", "message"),
    [
        ([], "list of numbers"),
        (["1"], "list of numbers"),
        ([True], "list of numbers"),
        ([0, np.nan], "not usable"),
        (np.inf, "±40 already"),
        ({"one": [0]}, "not an arm of 'arm'"),
        ([[0], [1], [2]], "3 lists for 2 arms"),
        ([np.zeros(200)] * 2, "too many"),
    ],
)
def test_bad_shifts(fit, delta, message):
    with pytest.raises(gj.DataError, match=message):
        fit.sensitivity(delta)


def test_fits_that_it_cannot_shift():
    data = simulate_three_arms()
    fits = {
        "family='ordinal'": gj.gee("copies ~ C(arm)", data, family="ordinal", **TRIAL),
        "has none": gj.gee("y ~ C(arm)", data, missingness=MEAN, **TRIAL),
        "no outcome is missing": gj.gee("y ~ C(arm)", data.dropna(), outcome=MEAN, **TRIAL),
        "cov='jackknife'": gj.gee("y ~ C(arm)", data, outcome=MEAN, cov="jackknife", **TRIAL),
    }
    for message, fit in fits.items():
        with pytest.raises(gj.DataError, match=message):
            fit.sensitivity([0, 1])


@pytest.mark.slow
def test_periods_classes_of_pairs_and_counts():
    """A δ follows each row's treatment, and a row of counts is its members."""
    trial = gj.simulate.multilevel_trial(clusters=12, sizes=(6, 12), explained=0.5, missing=0.25)
    trial["x"] = (trial.x > 0) * 1.0
    trial["z"] = trial.x.mask((trial.index % 5 == 0) & (trial.cluster % 3 > 0))
    keys = ["cluster", "period", "treated", "z", trial.y.isna().rename("lost")]
    counts = trial.groupby(keys, dropna=False).y.agg(y="mean", n="size").reset_index()
    counts["y"] = (counts.y * counts.n).round()
    options = {"cluster": "cluster", "treatment": "treated", "icc": "~ same(period)"}
    options |= {"outcome": "~ period + treated + z"}
    options |= {"fill_covariates": True, "solver": gj.Newton(tol=1e-11)}
    rows = gj.gee2("y ~ treated + period", trial, **options)
    counted = gj.gee2("y ~ treated + period", counts, trials="n", **options)
    actual, expected = (
        fit.sensitivity({1: [0, -1]}).tidy()[NUMERIC_COLUMNS] for fit in (counted, rows)
    )
    np.testing.assert_allclose(actual, expected, rtol=1e-6)
    robust = gj.gee2("y ~ treated + period", trial, missingness="~ treated + z", **options)
    actual = robust.sensitivity(0).tidy()
    np.testing.assert_allclose(
        actual[NUMERIC_COLUMNS], robust.effects()[NUMERIC_COLUMNS], rtol=1e-8
    )

    design_options = {
        "cluster": "cluster",
        "treatment": "treated",
        "period": "period",
        "family": "gaussian",
    }
    formula = "y ~ treated + period"
    fit = gj.gee(formula, trial, outcome="~ treated + x", working="independence", **design_options)
    effects = fit.sensitivity({1: [0, 3]}).tidy().query("effect == 'difference'").estimate
    missing_fraction = trial.y[trial.treated == 1].isna().mean()
    assert effects.diff().iloc[-1] == pytest.approx(3 * missing_fraction, 0.1)


def test_a_held_shift_is_stated(fit):
    result = fit.sensitivity({0: [0.5], 1: [-4, 4]})
    assert "With delta held at 0.5 in arm = 0, and delta = 0 elsewhere" in " ".join(
        str(result).split()
    )
    assert "held at 0.5 in arm = 0" in result.plot().axes[0].get_title("left")
    point = result.tipping_points().iloc[0]
    assert (point["delta[0]"], point["delta[1]"]) == (0.5, point.delta)
    at_tipping_point = fit.sensitivity({k: point[f"delta[{k}]"] for k in (0, 1)}).tidy()
    assert at_tipping_point.set_index("effect").p_value["difference"] == pytest.approx(
        0.05, rel=1e-4
    )


@pytest.mark.slow
def test_shifts_converge_with_millions_of_trials_in_a_row():
    """Between 1e5 and 1e7 trials in each row, the same proportions have the same effects."""
    random, (cluster, period) = np.random.default_rng(2), np.indices((16, 3)).reshape(2, -1)
    risk = expit(random.normal(size=16)[cluster] + random.normal(0, 0.5, 48)).round(3)
    risk[::7] = np.nan
    data = pd.DataFrame({"cluster": cluster, "period": period, "arm": 1 * (period > cluster % 2)})
    tables = []
    for size in 10**5, 10**7:
        trial = gj.Trial(data.assign(n=size, y=(size * risk).round()), **TRIAL, period="period")
        options = {"trials": "n", "icc": "~ same(period)", "outcome": "~ C(period) + arm"}
        fit = gj.gee2("y ~ C(period) + arm", trial, **options)
        table = fit.sensitivity({1: [-1, 0]}).tidy()
        at_zero = table[table["delta[1]"] == 0]
        np.testing.assert_allclose(at_zero[NUMERIC_COLUMNS], fit.effects()[NUMERIC_COLUMNS], 1e-5)
        tables.append(table.estimate.to_numpy())
    np.testing.assert_allclose(*tables, atol=1e-3, equal_nan=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The mean equation has no root")
def test_no_conclusion_is_drawn_where_there_is_no_interval():
    data = simulate_three_arms("gaussian").query("arm < 2")
    fit = gj.gee("y ~ C(arm)", data, outcome=MEAN, family="gaussian", link="log", **TRIAL)
    text = " ".join(str(fit.sensitivity({0: -500, 1: [0, 1]})).split())
    assert "the difference has no interval" in text
    assert "cludes 0" not in text and "No delta" not in text

    shifted = fit.sensitivity([-500, 0])
    with pytest.warns(gj.Gee2Warning, match="no interval beyond delta = -"):
        shifted.tipping_points(level=1 - 1e-12)
    text = " ".join(shifted.summary(level=1 - 1e-12).split())
    assert "Beyond delta = -" in text and "No delta from -500" not in text
