"""`mean_function`, against R's survival 3.5.3 and against a loop over contacts and times."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import get_figure_texts, load_r_dataset

import gee2jax as gj
from gee2jax.inference.resampling import draw_bootstrap_frequencies

COLUMNS = ["cluster", "time", "event", "contact_time", "end", "took_part", "dropped_out"]
MODELS = {"refusal": "~ arm + x1", "dropout": "~ arm + x1"}
TIMES = [0.5, 1, 2, 4, 9]


def fit_mean_function(contacts, **options):
    defaults = {name: name for name in COLUMNS} | {"treatment": "arm", "draws": 0}
    return gj.recurrent.mean_function(contacts, **defaults | options)


@pytest.fixture
def contacts():
    """With tied times, and index cases whose observation ends early."""
    data = gj.simulate.contact_trial(24, seed=0)
    data[["time", "contact_time"]] = (4 * data[["time", "contact_time"]]).round() / 4
    data["end"] = np.where(data.cluster % 4 == 0, 3.0, 10.0)
    data.loc[data.time > data.end, ["event", "dropped_out"]] = False
    return data.assign(time=data.time.clip(upper=data.end)).query("contact_time <= end")


def test_proportional_hazards_match_coxph():
    veteran = load_r_dataset("survival", "veteran").rename(
        columns={"status": "dropped_out", "trt": "arm"}
    )
    veteran = veteran.assign(cluster=veteran.index, event=0, contact_time=0, end=999, took_part=1)
    model = fit_mean_function(veteran, dropout="~ arm + karno + age").dropout
    expected = [0.18954644192338, -0.03444389683875, -0.00386441787397]
    np.testing.assert_allclose(model.params, expected, rtol=1e-6)
    baseline = [0.0811032935, 0.5234081087, 3.864856036, 6.799650869, 17.67010042, 60.04724784]
    np.testing.assert_allclose(model.baseline_hazard[[1, 8, 52, 100, 283, 999]], baseline, 1e-6)


def test_the_crude_curve_is_nelson_aalens():
    cgd = load_r_dataset("survival", "cgd")
    names = {"id": "cluster", "treat": "arm", "tstop": "time", "status": "event"}
    cgd = cgd.assign(end=cgd.groupby("id").tstop.transform("max")).rename(columns=names)
    cgd = cgd.assign(contact_time=0, took_part=1, dropped_out=0)
    placebo = [0.153846153846, 0.246642246642, 0.407932569223, 0.892971559174]
    treated = [0, 0.031746031746, 0.160283045000, 0.279480206623]
    expected = np.transpose([placebo, treated, np.subtract(treated, placebo)]).ravel()
    for fit in (
        fit_mean_function(cgd),
        fit_mean_function(cgd[cgd.event == 1], indexes=cgd.drop_duplicates("cluster")),
    ):
        np.testing.assert_allclose(fit.tidy([50, 100, 200, 300]).estimate, expected, atol=1e-10)


def compute_curves_by_loop(data):
    data = data.assign(followed=data.time - data.contact_time)
    x = sm.add_constant(data[["arm", "x1"]])
    data["probability"] = sm.Logit(1 * data.took_part, x).fit(disp=0).predict()
    ends, data = data.drop_duplicates("cluster"), data[data.took_part].copy()
    # An event at the time of a drop-out has already left the risk set.
    exit_time = 1 + data.followed - 0.01 * data.event
    cox = sm.PHReg(exit_time, data[["arm", "x1"]], 1 * data.dropped_out, ties="efron").fit()
    data["risk"], steps = np.exp(data[["arm", "x1"]] @ cox.params), {}
    for time, dropouts in data[data.dropped_out].groupby("followed"):
        at_risk = data.risk[exit_time >= 1 + time].sum()
        steps[time] = sum(1 / (at_risk - k * dropouts.risk.mean()) for k in range(len(dropouts)))
    curves = np.zeros((len(TIMES), 2))
    for row in data[data.event].itertuples():
        hazard = row.risk * sum(step for time, step in steps.items() if time < row.followed)
        at_risk_count = ((ends.arm == row.arm) & (ends.end >= row.time)).sum()
        for k, time in enumerate(TIMES):
            curves[k, row.arm] += (row.time <= time) / (
                row.probability * np.exp(-hazard) * at_risk_count
            )
    return np.column_stack([curves, curves[:, 1] - curves[:, 0]]).ravel()


def test_the_weighted_curve_equals_a_literal_loop(contacts):
    actual = fit_mean_function(contacts.sample(frac=1, random_state=0), **MODELS).tidy(TIMES)
    np.testing.assert_allclose(actual.estimate, compute_curves_by_loop(contacts), rtol=1e-6)


@pytest.mark.slow
def test_the_bootstrap_refits_both_models():
    data, refits = gj.simulate.contact_trial(24, seed=0), []
    arm = data.groupby("cluster").arm.first().to_numpy()
    for copies in draw_bootstrap_frequencies(np.arange(8), arm, seed=0).astype(int):
        resample = [data[data.cluster == k] for k in np.repeat(range(24), copies)]
        resample = pd.concat(
            (d.assign(cluster=k) for k, d in enumerate(resample)), ignore_index=True
        )
        refits.append(compute_curves_by_loop(resample))
    actual = fit_mean_function(data, draws=8, **MODELS).tidy(TIMES).std_error
    # Copies are weights here, but ties in the literal refits, which Efron's method treats apart.
    np.testing.assert_allclose(actual, np.std(refits, axis=0, ddof=1), rtol=0.01)


@pytest.mark.slow
def test_reports(contacts):
    fit = fit_mean_function(contacts, draws=8, **MODELS)
    assert (fit.weights[~contacts.took_part] == 0).all() and fit.weights[contacts.event].min() > 1
    assert fit.refusal.tidy().term.tolist() == ["Intercept", "arm", "x1"]
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()
    assert "arm = 1" in get_figure_texts(fit.plot()) and "Weight" in get_figure_texts(
        fit.plot("weights")
    )
    assert fit.tidy([11]).estimate.isna().all()


def test_extreme_weights_give_a_warning(contacts):
    rare = contacts.x1 > 0
    took_part = ~rare | (contacts.index == contacts.index[rare & contacts.event][0])
    data = contacts.assign(rare=rare, took_part=took_part)
    data.loc[~took_part, ["event", "dropped_out"]] = False
    with pytest.warns(gj.Gee2Warning, match="Extreme weights"):
        fit_mean_function(data, refusal="~ rare")


def test_no_refusals_and_no_dropouts_are_no_error(contacts):
    data = contacts[contacts.took_part & ~contacts.dropped_out]
    pd.testing.assert_frame_equal(
        fit_mean_function(data, **MODELS).tidy(TIMES), fit_mean_function(data).tidy(TIMES)
    )


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("contact_time", 2.9, "is before contact in 1 of"),
        ("time", 50, "is an event after the end"),
        ("took_part", False, "is set for someone who refused"),
        ("arm", 2, "'arm' varies within 1 of"),
        ("end", 40, "'end' varies within 1 of"),
        ("contact_time", -1, "is negative"),
    ],
)
def test_invalid_contacts_are_rejected(contacts, column, value, message):
    contacts.loc[contacts.index[contacts.event & (contacts.time < 2)][0], column] = value
    with pytest.raises(gj.DataError, match=message):
        fit_mean_function(contacts)


@pytest.mark.slow
def test_the_simulator_has_its_true_curves():
    models = dict.fromkeys(MODELS, "~ arm + x1 + x2")
    actual = fit_mean_function(gj.simulate.contact_trial(2000), draws=16, **models).tidy(TIMES)
    z_scores = (actual.estimate - gj.simulate.contact_truth(TIMES).to_numpy()) / actual.std_error
    assert z_scores.abs().max() < 4 and actual.std_error.max() < 0.4


@pytest.mark.parametrize(
    "omitted", [["took_part"], ["dropped_out"], ["took_part", "dropped_out"]], ids=" ".join
)
def test_the_optional_columns_may_be_left_out(contacts, omitted):
    data = contacts[contacts.took_part & ~contacts.dropped_out]
    required = {name: name for name in COLUMNS if name not in omitted}
    fit = gj.recurrent.mean_function(data.drop(columns=omitted), treatment="arm", **required)
    pd.testing.assert_series_equal(
        fit.tidy(TIMES).estimate, fit_mean_function(data).tidy(TIMES).estimate
    )
    assert "crude" in fit.summary() and (fit.weights == 1).all()


@pytest.mark.parametrize(
    "retype",
    [
        lambda d: d.astype({"cluster": float, "arm": bool}),
        lambda d: d.astype({"cluster": str, "arm": str}).astype({"arm": "category"}),
        lambda d: d.assign(cluster=d.cluster.map("\ufeff{:03d}".format)),
    ],
)
@pytest.mark.parametrize("cluster", ["cluster", ["arm", "cluster"]])
def test_index_cases_match_whatever_their_type(contacts, retype, cluster):
    indexes, subset = contacts.drop_duplicates("cluster"), contacts[contacts.cluster > 3]
    expected = fit_mean_function(subset, indexes=indexes).tidy(TIMES).estimate
    assert (expected != fit_mean_function(subset).tidy(TIMES).estimate).any()
    for left, right in [(subset, retype(indexes)), (retype(subset), indexes)]:
        actual = fit_mean_function(left, indexes=right, cluster=cluster).tidy(TIMES).estimate
        np.testing.assert_allclose(actual, expected)
