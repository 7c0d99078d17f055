"""Classes of pairs, against every-pair equations, the expanded rows and other routes to one fit."""

import literal_levels as literal
import numpy as np
import pandas as pd
import pytest
from helpers import force_large_layout
from literal_levels import build_ones, compute_gaps, flag_same

import gee2jax as gj

pytestmark = pytest.mark.filterwarnings("ignore::gee2jax.Gee2Warning")

MEAN = "y ~ C(period) + treated"
STRUCTURES = {
    "nested": ("~ same(period)", lambda f: [build_ones(f), flag_same(f, "period")]),
    "block": (
        "~ same(period) + same(person)",
        lambda f: [build_ones(f), flag_same(f, "period"), flag_same(f, "person")],
    ),
    "decay": ("~ gap(period)", lambda f: [build_ones(f), compute_gaps(f, "period")]),
    "proportional": (
        "~ 0 + I(1 - same(person)) + gap(period)",
        lambda f: [1 - flag_same(f, "person"), compute_gaps(f, "period")],
    ),
    "three levels": (
        "~ same(ward) + same(ward, person)",
        lambda f: [build_ones(f), flag_same(f, "ward"), flag_same(f, "ward", "person")],
    ),
    "followed groups": (
        "~ same(period) * same(ward)",
        lambda f: [
            build_ones(f),
            flag_same(f, "period"),
            flag_same(f, "ward"),
            flag_same(f, "period", "ward"),
        ],
    ),
    "wards of a cohort": (
        "~ gap(period) + same(ward) + same(person)",
        lambda f: [
            build_ones(f),
            compute_gaps(f, "period"),
            flag_same(f, "ward"),
            flag_same(f, "person"),
        ],
    ),
    "by group": (
        "~ urban * same(period)",
        lambda f: [
            k * z for z in (build_ones(f), flag_same(f, "period")) for k in (1, f.urban.iloc[0])
        ],
    ),
}


def simulate_cohort(binary=False, seed=3, clusters=18):
    """An unbalanced cohort in a stepped wedge, shuffled, whose ids restart in each cluster."""
    rng, frames = np.random.default_rng(seed), []
    for cluster in range(clusters):
        person_count = rng.integers(4, 9)
        person, period = np.divmod(np.arange(3 * person_count), 3)
        ward = person % 2

        def draw_effects(person=person, period=period, ward=ward):
            drift = np.cumsum(rng.normal(size=3))[::-1] * 0.3
            return (rng.normal() * 0.5 + drift[period] + 0.5 * rng.normal(size=2)[ward]
                    + 0.6 * rng.normal(size=10)[person] + 0.3 * rng.normal(size=3)[period]
                    + rng.normal(size=len(person)))  # fmt: skip

        x, treated = rng.normal(size=len(person)), 1 * (period > cluster % 3 - 1)
        y = 0.3 * treated + 0.5 * x + draw_effects()
        y = np.where(0.6 * draw_effects() + 0.3 * x > -0.8, 1.0 * (y > 0) if binary else y, np.nan)
        columns = {"person": person, "period": period, "ward": ward, "x": x, "treated": treated}
        frame = pd.DataFrame(columns).assign(y=y, cluster=cluster, sequence=cluster % 3)
        frames.append(frame[(person == 0) | (rng.random(len(y)) < 0.85)].assign(urban=cluster % 2))
    return pd.concat(frames, ignore_index=True).sample(frac=1, random_state=seed)


def fit_levels(data, icc="~ same(period)", formula=MEAN, **options):
    binary = data.y.dropna().isin([0, 1]).all()
    defaults = {"family": "binomial" if binary else "gaussian", "treatment": "treated"}
    return gj.gee2(formula, data, cluster="cluster", icc=icc, **defaults | options)


def assert_same(actual, expected, rtol=1e-6):
    pd.testing.assert_frame_equal(actual, expected, rtol=rtol, atol=1e-8, check_dtype=False)


@pytest.mark.sampled(4)
@pytest.mark.parametrize(
    ("name", "binary", "models", "options"),
    [
        *[(name, k % 2 == 1, "", {}) for k, name in enumerate(STRUCTURES)],
        *[
            pytest.param(
                name, k == 0, "missingness outcome", {}, marks=[pytest.mark.slow] * (k > 3)
            )
            for k, name in enumerate(STRUCTURES)
        ],
        ("block", False, "", {"bread": "observed"}),
        ("block", True, "missingness", {"bread": "observed"}),
        ("decay", False, "outcome", {"working": "independence"}),
    ],
)
def test_every_pair(name, binary, models, options):
    # The equations below have no floor, so the seed must give positive definite estimates.
    data, (icc, design) = (
        simulate_cohort(binary, 14 if name in ("by group", "followed groups") else 3),
        STRUCTURES[name],
    )
    log = name in ("decay", "proportional")
    scale = {} if binary else {"scale": "~ 1"}
    nuisance_icc, nuisance_design = STRUCTURES["nested"] if "group" in name else (icc, design)
    means = {"missingness": "~ x", "outcome": "~ C(period) + treated + x"}
    options = {"icc_method": "pairs"} | options
    nuisance = {
        role: gj.Model(means[role], nuisance_icc, "exchangeable") for role in models.split()
    }
    fit = fit_levels(
        data, icc, icc_link="log" if log else "atanh", cov="robust", **nuisance | scale | options
    )
    assert not any("positive definite" in message for message in fit.diagnostics.notes)

    target = literal.Model(data, MEAN[2:], design, binary, log, "working" not in options)
    parts = {
        role: literal.Model(
            data, means[role], nuisance_design, binary or role == "missingness", log
        )
        for role in nuisance
    }
    reference = literal.Trial(data, target, **parts)
    stack = np.concatenate(
        [
            *(getattr(fit, r).params for r in nuisance),
            reference.estimate_probabilities(),
            fit.params,
        ]
    )
    step, covariance = reference.compute_sandwich(stack, "bread" not in options)
    errors = np.sqrt(covariance.diagonal())
    assert np.abs(step / errors).max() < 1e-6
    np.testing.assert_allclose(fit.tidy().std_error, errors[-len(fit.params) :], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["nested", "block", pytest.param("wards of a cohort", marks=pytest.mark.slow)]
)
def test_reml_maximizes_the_restricted_likelihood(name):
    data, (icc, design) = simulate_cohort().dropna(), STRUCTURES[name]
    fit = fit_levels(
        data, icc, "y ~ treated + x", icc_method="reml", period="period", treatment=None
    )
    likelihood = literal.build_restricted_likelihood(
        data, data.assign(one=1)[["one", "treated", "x"]].to_numpy(), design
    )
    actual = fit.params.to_numpy()[3:]
    steps = 1e-5 * np.eye(len(actual))
    slopes = [(likelihood(actual + h) - likelihood(actual - h)) / 2e-5 for h in steps]
    assert np.abs(slopes).max() < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "bread"), [("pairs", "observed"), ("maee", "expected"), ("reml", "expected")]
)
def test_the_log_link_leaves_one_icc_as_it_is(method, bread):
    """The two links take different routes through the equations."""
    options = {
        "icc_method": method,
        "bread": bread,
        "cov": "md" if bread == "expected" else "robust",
    }
    fits = [
        fit_levels(simulate_cohort(), "~ 1", MEAN + " + x", icc_link=k, **options)
        for k in ("atanh", "log")
    ]
    assert_same(*(fit.effects() for fit in fits))
    assert fits[1].icc().icc.item() == pytest.approx(fits[0].icc().icc.item(), rel=1e-7)
    if bread == "expected":
        assert_same(*(fit.icc() for fit in fits))


def test_dates_and_ordered_labels_give_ranks_and_numbers_give_distances():
    data = simulate_cohort()
    expected = fit_levels(data, "~ gap(period)").icc()
    dates = pd.to_datetime(["2024-01-01", "2024-02-01", "2024-12-01"])[data.period]
    labels = pd.Categorical.from_codes(data.period, ["spring", "summer", "autumn"], ordered=True)
    for column in (dates, labels):
        actual = fit_levels(data.assign(when=column), "~ gap(when)").icc()
        assert_same(actual.rename(columns={"gap(when)": "gap(period)"}), expected)
    months = fit_levels(data.assign(month=np.array([0, 0.1, 0.4])[data.period]), "~ gap(month)")
    assert months.icc()["gap(month)"].tolist() == [0, 0.1, 0.3, 0.4]


@pytest.mark.slow
def test_inner_ids_may_restart_or_not():
    data, icc = simulate_cohort(), STRUCTURES["block"][0]
    unique_ids = data.assign(person=data.cluster.astype(str) + "/" + data.person.astype(str))
    assert_same(fit_levels(unique_ids, icc).icc(), fit_levels(data, icc).icc())


def test_the_report_names_the_classes_and_their_ratio():
    fit = fit_levels(simulate_cohort(), STRUCTURES["block"][0])
    icc, (cac,) = fit.icc().set_index(["same(period)", "same(person)"]), fit.cac().itertuples()
    assert icc.index.tolist() == [(0, 0), (0, 1), (1, 0)]
    assert cac.cac == pytest.approx(icc.icc[0, 0] / icc.icc[1, 0])
    assert cac.conf_low < cac.cac < cac.conf_high
    text = str(fit.summary())
    for name, row in (("between-period", (0, 0)), ("within-person", (0, 1))):
        assert any(line.split()[:2] == [name, f"{icc.icc[row]:.4f}"] for line in text.splitlines())
    assert "between-period / within-period" in text
    intercept = fit.tidy().set_index(["part", "term"]).loc["icc", "Intercept"]
    assert np.tanh(intercept.conf_high) == pytest.approx(icc.conf_high[0, 0])


@pytest.mark.slow
@pytest.mark.parametrize("icc", ["~ same(period) * same(ward)", "~ same(ward) * same(period)"])
def test_the_autocorrelation_is_over_periods_whatever_else_crosses_them(icc):
    fit = fit_levels(simulate_cohort(), icc)
    between, within = fit.icc().query("`same(ward)` == 0").icc
    assert fit.cac().cac.item() == pytest.approx(between / within)


@pytest.mark.slow
def test_under_decay_the_autocorrelation_is_the_gaps_coefficient():
    fit = fit_levels(simulate_cohort(), STRUCTURES["proportional"][0], icc_link="log")
    slope = fit.tidy().set_index("term").loc["gap(period)", ["estimate", "conf_low", "conf_high"]]
    np.testing.assert_allclose(fit.cac().iloc[0, -3:].tolist(), np.exp(slope.tolist()))


@pytest.mark.slow
def test_fiellers_limits_are_where_the_contrast_is_just_significant():
    fit = fit_levels(simulate_cohort(clusters=60), cov="robust")
    (a, b), covariance = fit.params["icc"], fit.vcov().loc["icc", "icc"].to_numpy()
    between, within = np.tanh([a, a + b])
    for r in fit.cac(0.5)[["conf_low", "conf_high"]].iloc[0]:
        slope = (1 - between**2) * np.array([1, 0]) - r * (1 - within**2)
        z = (between - r * within) / np.sqrt(slope @ covariance @ slope)
        assert abs(z) == pytest.approx(0.67449, abs=1e-4)


def simulate_counts():
    data = simulate_cohort(binary=True).dropna()
    data = data.assign(old=data.x > 0, w=1.0 + data.ward)
    keys = ["cluster", "period", "treated", "urban", "old", "w"]
    return data, data.groupby(keys, as_index=False).agg(y=("y", "sum"), n=("y", "size"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("entry_point", "options"),
    [
        (gj.gee2, {"icc": "~ urban"}),
        (gj.gee2, {"icc": "~ same(period)", "icc_method": "maee"}),
        (gj.gee2, {"icc": "~ gap(period)", "icc_link": "log", "cov": "jackknife"}),
        (gj.gee2, {"icc": "~ same(period)", "outcome": "~ C(period) + treated + old"}),
        (gj.gee2, {"icc": "~ same(period)", "sampling_weights": "w", "icc_method": "maee"}),
        (gj.gee, {"estimand": "cluster"}),
        (gj.gee, {}),
    ],
)
@pytest.mark.parametrize("formula", [MEAN, "y ~ C(period) + treated * old"])
def test_counts_equal_the_expanded_rows(entry_point, options, formula):
    expanded, rows = simulate_counts()
    rows = pd.concat([rows, rows.head(2).assign(y=0, n=0)])
    options = options | {"cluster": "cluster", "family": "binomial", "treatment": "treated"}
    fits = (
        entry_point(formula, rows, trials="n", **options),
        entry_point(formula, expanded, **options),
    )
    tables = [
        gj.Fit.tidy,
        gj.Fit.effects,
        gj.Fit.influence,
        *[gj.Fit.icc] * (entry_point is gj.gee2),
    ]
    tables += [lambda fit: fit.effects(by="old")] * ("old" in formula)
    for table in tables:
        assert_same(*map(table, fits))
    if entry_point is gj.gee:
        assert (fits[0].scale, fits[0].qic) == pytest.approx((fits[1].scale, fits[1].qic))


def test_tables_count_the_people_in_counts():
    expanded, rows = simulate_counts()
    options = {"cluster": "cluster", "icc": "~ same(period)", "treatment": "urban"}
    fits = (
        gj.gee2("y ~ urban", rows, trials="n", **options),
        gj.gee2("y ~ urban", expanded, **options),
    )
    assert_same(*(gj.tables.outcomes({"y": fit}).to_frame() for fit in fits))
    assert_same(*(gj.tables.flow(fit).to_frame() for fit in fits))


@pytest.mark.parametrize("options", [{"bread": "observed"}, {"sampling_weights": "w"}])
def test_the_program_for_large_data_agrees(options, monkeypatch):
    data = gj.simulate.multilevel_trial(family="gaussian", means=(0, 1), explained=0.3)
    data["w"] = 1.0 + (data.x > 0)
    expected = fit_levels(data, formula=MEAN + " + x", **options).tidy()
    force_large_layout(monkeypatch)
    actual = fit_levels(data, formula=MEAN + " + x", **options)
    assert actual._record.problem.layout.shape[0] > 2
    assert_same(actual.tidy(), expected)


@pytest.mark.slow
def test_solve_takes_counts():
    rows = simulate_counts()[1]
    options = {"cluster": "cluster", "icc": "~ same(period)", "cov": "robust", "trials": "n"}
    problem, fit = gj.prepare(MEAN, rows, **options), gj.gee2(MEAN, rows, **options)
    solution = gj.solve(problem)
    np.testing.assert_allclose(solution.params, fit.params, atol=1e-7)
    np.testing.assert_allclose(solution.vcov, fit.vcov(), atol=1e-7)
    complement = rows.assign(y=rows.n - rows.y)
    flipped = gj.solve(problem.with_outcome(complement.y))
    np.testing.assert_allclose(
        flipped.params, gj.gee2(MEAN, complement, **options).params, atol=1e-7
    )


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (
            lambda d: pd.concat([d, d.dropna().head(1)]),
            {"icc": STRUCTURES["block"][0]},
            "several rows in one period, in 1 case",
        ),
        (
            lambda d: d.assign(person=range(len(d))),
            {"icc": STRUCTURES["block"][0]},
            "none of them have the same person",
        ),
        (None, {"icc": "~ same(urban)"}, "all of them have the same urban"),
        (
            lambda d: d.assign(a=d.x > 0),
            {"icc": "~ same(a) + same(period) + same(ward)"},
            "cross one another",
        ),
        (None, {"icc": "~ gap(period) + gap(person)"}, "both gap"),
        (
            lambda d: d.assign(t=d.period.map(dict(enumerate("abc")))),
            {"icc": "~ gap(t)"},
            "order is unknown",
        ),
        (None, {"icc": "~ gap(x)"}, "Merge them into periods"),
        (None, {"icc": "~ same(period // 2)"}, "by name"),
        (None, {"icc": "~ same(perod)"}, "period"),
        (None, {"icc": "~ x + same(period)"}, "varies within"),
        (None, {"icc": "~ same(y)"}, "outcome"),
        (
            lambda d: d.assign(ward=d.ward.where(d.x < 2)),
            {"icc": "~ same(ward)"},
            "'ward' is missing",
        ),
        (None, {"formula": "y ~ treated + same(period)"}, "belongs in icc="),
        (None, {"scale": "~ same(period)"}, "belongs in icc="),
        (None, {"icc": "~ same(treated)", "outcome": "~ x"}, "must not depend on the treatment"),
        (None, {"icc_method": "reml", "missingness": "~ x"}, "reml.*missingness="),
        (None, {"icc_link": "logit"}, "icc_link"),
        (None, {"icc": "~ 0", "icc_link": "log"}, "no ICC to estimate"),
        (lambda d: d.assign(n=2), {"trials": "n"}, "binomial"),
    ],
)
def test_refusals(change, options, message):
    data = simulate_cohort()
    with pytest.raises(gj.DataError, match=message):
        fit_levels(change(data) if change else data, **options)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"y": lambda d: d.y / d.n}, {}, "not proportions"),
        ({"y": lambda d: d.y + 1}, {}, "exceeds 'n'"),
        ({"n": lambda d: -d.n}, {}, "negative"),
        ({"n": lambda d: d.n.where(d.index > 0)}, {}, "trials is missing in 1 of"),
        ({}, {"missingness": "~ 1"}, "all observed or all missing"),
        ({}, {"solver": gj.Stochastic()}, "a row holds many"),
        ({}, {"icc_method": "reml"}, "Leave icc_method= out"),
    ],
)
def test_refusals_of_counts(change, options, message):
    with pytest.raises(gj.DataError, match=message):
        gj.gee2(
            MEAN, simulate_counts()[1].assign(**change), cluster="cluster", trials="n", **options
        )


@pytest.mark.slow
def test_correlations_that_no_cluster_can_have_are_named():
    data = simulate_cohort().dropna()
    centred = data.assign(y=data.y - data.groupby(["cluster", "period"]).y.transform("mean"))
    with pytest.warns(gj.Gee2Warning, match="not positive definite"):
        fit_levels(centred)
    with pytest.raises(gj.ConvergenceError, match="every ICC is positive"):
        fit_levels(centred, icc_link="log")


@pytest.mark.slow
def test_counts_with_many_columns_equal_their_people():
    """Clusters have unequal numbers of rows, and each row is a tile of its own."""
    expanded = gj.simulate.multilevel_trial(
        schedule=["01111111", "00011111", "00000011"],
        clusters=12,
        sizes=(20, 40),
        means=(0.3, 0.4),
        icc=0.1,
        cac=0.5,
    ).query("cluster != period")
    counts = (
        expanded.groupby(["cluster", "period", "treated"]).y.agg(y="sum", n="size").reset_index()
    )
    expanded = expanded.assign(w=1.0 + 1e-12 * np.arange(len(expanded)) / len(expanded))
    call = {
        "cluster": "cluster",
        "icc": "~ same(period)",
        "cov": "robust",
        "working": "exchangeable",
    }
    # Weights that vary keep the people's rows from being condensed.
    expected = gj.gee2("y ~ C(period) + treated", expanded, sampling_weights="w", **call)
    actual = gj.gee2("y ~ C(period) + treated", counts, trials="n", **call)
    np.testing.assert_allclose(actual.params, expected.params, atol=1e-8)
    np.testing.assert_allclose(actual.vcov(), expected.vcov(), atol=1e-8)
