"""What a fit tells its reader: effects, predictions, the summary, warnings and plots."""

import dataclasses
import pickle
import warnings
from html import escape

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import (
    ADJUST,
    fit_complete_cases,
    fit_doubly_robust,
    get_figure_texts,
    get_std_errors,
    simulate_small_trial,
)
from scipy.special import expit

import gee2jax as gj


@pytest.fixture(scope="module")
def fit():
    return fit_doubly_robust(simulate_small_trial())


@pytest.fixture(scope="module")
def adjusted_fit():
    return gj.gee2("y ~ arm + x1", simulate_small_trial(), cluster="cluster", icc="~ arm")


def test_effects_of_a_marginal_model(fit):
    compute_effects, arm = fit.effects(), fit.tidy().iloc[1]
    assert compute_effects.effect.tolist() == ["mean", "mean", "difference", "ratio", "odds ratio"]
    odds = compute_effects.iloc[-1]
    for column in ("estimate", "conf_low", "conf_high"):
        assert odds[column] == pytest.approx(np.exp(arm[column]))
    assert odds.p_value == pytest.approx(arm.p_value)


def test_effects_are_standardized_over_the_covariates(adjusted_fit, trial):
    rows, sizes = trial, trial.groupby("cluster").y.transform("size")
    treated = trial.dropna().groupby("cluster").arm.first().mean()
    precision = 1 / (1 + (sizes - 1) * np.tanh(adjusted_fit.params["icc"] @ [1, treated]))

    def compute_effects(b, weights=1):
        weights = weights * precision
        p0, p1 = (np.average(expit(b @ [1, arm, 0] + b[2] * rows.x1), 0, weights) for arm in (0, 1))
        return np.array([p0, p1, p1 - p0, p1 / p0, p1 * (1 - p0) / (p0 * (1 - p1))])

    robust_fit = adjusted_fit.with_cov("robust")
    b, influences = (
        robust_fit.params["mean"].to_numpy(),
        robust_fit.influence() * robust_fit.tidy().std_error.values,
    )
    influence = [
        (
            compute_effects(b + 1e-7 * influence, 1 + 1e-7 * (rows.cluster == cluster))
            - compute_effects(b)
        )
        / 1e-7
        for cluster, influence in zip(influences.index, influences["mean"].to_numpy(), strict=True)
    ]
    np.testing.assert_allclose(adjusted_fit.effects().estimate, compute_effects(b))
    np.testing.assert_allclose(
        robust_fit.effects().std_error, np.linalg.norm(influence, axis=0), 1e-5
    )


def test_predict(adjusted_fit, trial):
    new = pd.DataFrame({"arm": [0, 1, 1], "x1": [30, 50, None]}, index=list("abc"))
    x = sm.add_constant(new).to_numpy()
    eta = x @ adjusted_fit.params["mean"]
    error = np.sqrt(np.einsum("ij,jk,ik->i", x, adjusted_fit.vcov().to_numpy()[:3, :3], x))
    link = adjusted_fit.predict(new, scale="link")
    np.testing.assert_allclose(link[["estimate", "std_error"]].T, [eta, error])
    ends = ["estimate", "conf_low", "conf_high"]
    pd.testing.assert_frame_equal(adjusted_fit.predict(new)[ends], expit(link[ends]))
    pd.testing.assert_frame_equal(adjusted_fit.predict(), adjusted_fit.predict(trial))


def test_predict_keeps_the_fitted_meaning_of_a_term(trial):
    trial["arm"] = trial.arm.map({0: "control", 1: "treated"})
    fit = gj.gee2("y ~ arm + center(x1)", trial, cluster="cluster", icc="~ arm")
    pd.testing.assert_frame_equal(fit.predict(trial[:3]), fit.predict()[:3])
    with pytest.raises(gj.DataError, match="never saw arm = 'treatd'"):
        fit.predict({"arm": ["treatd"], "x1": [30]})
    fit = gj.gee2("y ~ arm + I(x1 - x1.mean())", trial, cluster="cluster", icc="~ arm")
    with pytest.raises(gj.DataError, match="depends on the other rows"):
        fit.predict(trial[:3])


def test_weights_are_on_the_callers_index(trial):
    trial = trial.sample(frac=1, random_state=0).assign(seen=lambda data: 1 * data.y.notna())
    chance = sm.GLM.from_formula("seen" + ADJUST.mean, trial, family=sm.families.Binomial()).fit()
    expected = (trial.seen / chance.fittedvalues).rename("weight")
    pd.testing.assert_series_equal(fit_doubly_robust(trial).weights, expected)


def test_summary(fit, trial):
    summary, treated = fit.summary(), fit.weights[trial.arm == 1]
    for text in (
        "doubly robust (G2 weights)",
        "the missingness model or the outcome model is right",
        "bias-corrected sandwich",
        "Newton converged",
        f"({trial.y[trial.arm == 1].isna().mean():.1%})",
        f"to {treated.max():.2f}",
        f"{treated.sum() ** 2 / (treated**2).sum():.0f}",
        f"{fit.effects().estimate.iloc[-1]:.4f}",
        f"{fit.icc().icc[1]:.4f}",
    ):
        assert text in " ".join(summary.split()) and text in summary._repr_html_()
    assert "90% interval" in fit.summary(0.9)


def test_compare(fit, adjusted_fit):
    table = gj.compare({"DR": fit, "adjusted": adjusted_fit})
    assert table.loc[("mean", "arm"), ("DR", "std_error")] == get_std_errors(fit)[1]
    assert table.loc[("ICC", "arm = 1"), ("adjusted", "estimate")] == adjusted_fit.icc().icc[1]
    assert np.isnan(table.loc[("mean", "x1"), ("DR", "estimate")])


def test_a_fit_is_immutable_and_pickles(trial):
    fit = fit_doubly_robust(trial)
    before = fit.summary()
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.anything = 1
    params, weights = fit.params, fit.weights
    params[:], weights[:] = 0.0, 0.0
    trial.loc[:, "x1"] = 0.0
    copy = pickle.loads(pickle.dumps(fit))
    assert fit.summary() == copy.summary() == before and copy.weights.any()
    assert copy.with_cov("md").vcov().equals(fit.with_cov("md").vcov())


def test_a_sound_fit_has_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fit_complete_cases(simulate_small_trial()).diagnostics.notes == ()


def make_rare_outcome(trial):
    return trial.assign(y=trial.y_full.where((trial.x1 > 30) | (trial.index == trial.x1.idxmin())))


@pytest.mark.parametrize(
    ("fitted", "message"),
    [
        (lambda data: fit_complete_cases(data[data.cluster < 12]), "Few clusters: 12"),
        (
            lambda data: fit_complete_cases(pd.concat([data, *[data[data.cluster == 3]] * 15])),
            "3 dominates",
        ),
        (
            lambda data: fit_complete_cases(
                make_rare_outcome(data), missingness=gj.Model("~ x1", "~ 0")
            ),
            "Extreme weig",
        ),
    ],
)
def test_warnings_are_issued_and_repeated(trial, fitted, message):
    with pytest.warns(gj.Gee2Warning, match=message) as caught:
        summary = fitted(trial).summary()
    assert message in summary and message in summary._repr_html_()
    assert caught[0].filename.endswith("helpers.py")


def test_plots_draw_the_fits_numbers(fit):
    *_, icc = fit.plot().axes
    np.testing.assert_allclose(icc.lines[-1].get_xdata(), fit.icc().icc)
    bars = [bar.get_height() for axes in fit.plot("weights").axes for bar in axes.patches]
    assert sum(bars) == (fit.weights > 0).sum()
    points = np.concatenate([line.get_ydata() for line in fit.plot("influence").axes[1].lines[1:]])
    assert len(points) == 30 and points @ points == pytest.approx(1)
    with pytest.raises(gj.DataError, match="without chains"):
        fit.plot("traces")


def test_markup_stays_text(trial):
    name, labels = "<b>arm</b>", {0: "<script>alert(1)</script>", 1: r"_$\undefined$ & co"}
    trial[name], trial["cluster"] = trial.arm.map(labels), trial.cluster.map(r"$\no{}$".format)
    fit = gj.gee2(f"y ~ `{name}`", trial, cluster="cluster", icc=f"~ `{name}`")
    html = fit.summary()._repr_html_()
    assert "<script>" not in html and "<b>" not in html and escape(labels[0]) in html
    for kind in ("estimates", "weights", "influence"):
        unwrapped = [text.replace("\n", " ") for text in get_figure_texts(fit.plot(kind))]
        assert any(r"_\$\undefined\$ & co" in text for text in unwrapped)


def test_progress_shows_only_when_watched(monkeypatch, capsys):
    import sys

    from gee2jax.backend.runtime import track_progress

    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    items = range(3)
    assert track_progress(items, "work") is items
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    bar = track_progress(items, "work")
    assert bar.desc == "work" and list(bar) == [0, 1, 2]
