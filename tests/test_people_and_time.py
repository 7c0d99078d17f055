"""A row of counts is its people, and a count may be missing with its follow-up time."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import assert_same
from scipy.special import expit
from statsmodels.genmod.families import Poisson
from trials import (
    capture_warning_text,
    fit_model,
    get_difference,
    make_stepped_wedge,
    simulate_clinics,
)

import gee2jax as gj

BINARY = {"family": "binomial", "working": "independence"}
RATES = {"family": "poisson", "offset": "log(years)", "missingness": "~ bmi + arm"}


def simulate_counts():
    """Older patients come in larger rows, so a summary over rows is far from the people's."""
    data, random = simulate_clinics(), np.random.default_rng(2)
    data["n"] = 1 + (data.age - 20) ** 2 // 200
    return data.assign(y=random.binomial(data.n, expit(data.y - data.y.mean())))


def expand_counts(data):
    rows = data.loc[data.index.repeat(data.n)]
    return rows.assign(y=1 * (rows.groupby(level=0).cumcount() < rows.y)).reset_index(drop=True)


@pytest.mark.parametrize(
    "term",
    [
        "cluster_mean(age)",
        "center(age)",
        "scale(age)",
        "scale(cluster_mean(age))",
        "cluster_mean(center(age) ** 2)",
        "poly(age, 2)",
        "bs(age, df=4)",
        "cr(age, df=3, constraints='center')",
        "I(age - age.mean())",
        "I(age > age.median())",
        "C(np.digitize(age, age.quantile([0.3, 0.6])))",
    ],
)
def test_a_term_of_counts_is_that_of_their_people(term):
    data = simulate_counts()
    actual = fit_model(f"y ~ arm + {term}", data, trials="n", **BINARY)
    assert_same(actual, fit_model(f"y ~ arm + {term}", expand_counts(data), **BINARY))


def test_predictions_keep_the_peoples_centre():
    data, new = simulate_counts(), pd.DataFrame({"arm": [0, 1], "age": [25, 60]})
    actual = fit_model("y ~ arm * scale(age)", data, trials="n", **BINARY).predict(new)
    expected = fit_model("y ~ arm * age", expand_counts(data), **BINARY).predict(new)
    np.testing.assert_allclose(actual, expected, rtol=1e-6)


def test_a_term_that_would_tell_a_rows_people_apart_is_refused():
    with pytest.raises(gj.DataError, match="would give them different values"):
        fit_model("y ~ arm + I(age.cumsum())", simulate_counts(), trials="n", **BINARY)


def test_dropped_and_filled_rows_are_counted_in_trials():
    data = simulate_counts()
    is_missing = data.index % 9 == 0
    data["bmi"] = data.bmi.mask(is_missing)
    call = {"trials": "n", "treatment": "arm", **BINARY}
    count = f"{data.n[is_missing].sum()} trials"
    assert count in capture_warning_text(
        lambda: fit_model("y ~ arm + bmi", data, drop_incomplete=True, **call)
    )
    assert count in str(fit_model("y ~ arm + bmi", data, fill_covariates=True, **call).summary())


@pytest.mark.parametrize("empty", [[(0, 1)], [(4, 1), (4, 2)], [(0, 1), (9, 2), (9, 3), (5, 0)]])
@pytest.mark.parametrize("labels", [[0, 1, 2, 3], ["jan", "feb", "mar", "apr"]])
def test_rows_of_no_trials_tell_the_sequence_as_rows_without_an_outcome_do(empty, labels):
    data = make_stepped_wedge(simulate_counts()).assign(y=simulate_counts().y)
    hit = pd.MultiIndex.from_frame(data[["clinic", "period"]]).isin(empty)
    data["period"] = np.array(labels)[data.period]
    tables = data.assign(y=data.y * ~hit, n=data.n * ~hit), data.assign(y=data.y.mask(hit))
    fits = [
        fit_model("y ~ C(period) + on", t, trials="n", treatment="on", **BINARY) for t in tables
    ]
    actual, expected = (fit._record.study.sequences for fit in fits)
    assert (actual.schedule >= 0).all() and len(actual.schedule) == 3
    np.testing.assert_array_equal(actual.sequence, expected.sequence)


def simulate_rates(missing_exposure=np.nan):
    data, random = simulate_clinics(), np.random.default_rng(3)
    data["years"] = random.uniform(0.5, 3, len(data))
    data["y"] = random.poisson(data.years * np.exp(data.y / 4 - 1))
    data["seen"] = 1 * (random.random(len(data)) < expit(1 + (data.bmi - 26) / 4))
    return data.assign(
        y=data.y.where(data.seen == 1), years=data.years.where(data.seen == 1, missing_exposure)
    )


@pytest.mark.parametrize(
    ("entry_point", "missing_exposure"), [("gee", np.nan), ("gee", 0.0), ("gee2", np.nan)]
)
def test_a_count_that_is_missing_with_its_exposure_is_weighted_for(entry_point, missing_exposure):
    data = simulate_rates(missing_exposure)
    data["w"] = 1 / smf.logit("seen ~ bmi + arm", data).fit(disp=0).predict()
    observed = data[data.seen == 1]
    glm = smf.glm(
        "y ~ arm",
        observed,
        family=Poisson(),
        exposure=observed.years,
        var_weights=observed.w,
    ).fit()
    fit = fit_model("y ~ arm", data, entry_point, estimand="participant", **RATES)
    np.testing.assert_allclose(fit.params[:2], glm.params, rtol=1e-6)
    rate = np.exp(glm.params.cumsum().to_numpy())
    assert get_difference(fit) == pytest.approx(np.diff(rate)[0])


def test_its_standard_errors_do_not_depend_on_the_unknown_exposure():
    assert_same(
        *(fit_model("y ~ arm", simulate_rates(t), working="independence", **RATES) for t in (0, 9))
    )


@pytest.mark.parametrize(
    "more", [{"working": "exchangeable"}, {"outcome": "~ arm + bmi", "treatment": "arm"}]
)
def test_what_needs_the_unknown_exposure_is_refused(more):
    with pytest.raises(gj.DataError, match=f"{next(iter(more))}=.*needs it.*planned exposure"):
        fit_model("y ~ arm", simulate_rates(), **RATES | more)


def test_an_observed_count_still_needs_its_exposure():
    data = simulate_rates()
    data.loc[data.seen.idxmax(), "years"] = np.nan
    with pytest.raises(gj.DataError, match="'years' is missing in 1 "):
        fit_model("y ~ arm", data, **RATES)
