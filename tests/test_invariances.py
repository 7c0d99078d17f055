"""Seeded properties of every table that a fit gives, through each entry point."""

import functools
import pickle

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
from entry_points import ENTRY_POINTS, make_clean_frame

import gee2jax as gj

pytestmark = [
    pytest.mark.parametrize("entry_point", ENTRY_POINTS),
    pytest.mark.parametrize("seed", [1, 2]),
]
NUMBERS = ["estimate", "std_error", "conf_low", "conf_high"]


def create_frame(seed):
    data, random = make_clean_frame(seed), np.random.default_rng(seed)
    return data.assign(w=random.normal(size=len(data)), row=data.index).drop(columns="y")


def fit_model(entry_point, data, terms="arm + x + w", **options):
    """Each entry point's most general estimator. The nuisance models have the target's terms."""
    call = {"cluster": "cluster", "family": "gaussian", "treatment": "arm"} | options
    if entry_point == "dropout_gee":
        call |= {"time": "time", "dropout": f"~ {terms}", "outcome": "~ arm + lag(score)"}
        call["baseline"] = []
    else:
        call |= {"missingness": f"~ {terms}", "outcome": f"~ {terms}"}
    if entry_point == "gee2":
        call["icc"] = "~ arm"
    return getattr(gj, entry_point)(f"score ~ {terms}", data, **call)


def collect_tables(fit, rows=slice(None), terms=(1, 2, 3), unit=1.0, origin=0.0, x_unit=1.0):
    """Every table's numbers, in the units, and the order of rows and slopes, of the reference."""
    tidy, units = fit.tidy().iloc[list(terms)], unit / np.array([1, x_unit, 1])
    effects, predicted = fit.effects(), fit.predict()[NUMBERS].to_numpy()[rows]
    level = origin * np.array([1, 0, 1, 1])
    results = {
        "tidy": tidy[NUMBERS].to_numpy() / units[:, None],
        "tests": tidy[["statistic", "df", "p_value"]],
        "vcov": fit.vcov().to_numpy()[np.ix_(terms, terms)] / np.outer(units, units),
        "effects": (effects[NUMBERS].to_numpy() - np.outer([1, 1, 0], level)) / unit,
        "effects' test": effects.p_value[2:],
        "predict": (predicted - level) / unit,
        "weights": fit.weights.to_numpy()[rows],
        "influence": np.sort(fit.influence().to_numpy()[:, terms], axis=0),
        "wald_test": fit.wald_test(np.eye(len(fit.params))[list(terms)]),
        "md": fit.with_cov("md").tidy().statistic.to_numpy()[list(terms)],
        "missingness": fit.missingness.tidy().statistic.to_numpy()[list(terms)],
        "warnings": len(fit.diagnostics.notes),
    }
    if isinstance(fit, gj.FirstOrderFit):
        qic = fit.qic - fit.weights.sum() * np.log(unit**2)
        results["criteria"] = [fit.scale / unit**2, fit.cic, qic]
        results["working_correlation"] = fit.working_correlation
    else:
        results |= {"icc": fit.icc().iloc[:, 1:], "icc_test": fit.icc_test()}
    return results


@functools.cache
def fit_reference(entry_point, seed):
    return fit_model(entry_point, create_frame(seed))


def assert_matches_reference(results, entry_point, seed):
    for name, expected in collect_tables(fit_reference(entry_point, seed)).items():
        np.testing.assert_allclose(results[name], expected, rtol=1e-5, atol=1e-6, err_msg=name)


def test_the_order_of_rows(entry_point, seed):
    data = create_frame(seed).sample(frac=1, random_state=seed)
    fit = fit_model(entry_point, data)
    assert_matches_reference(
        collect_tables(fit, np.argsort(data.row.to_numpy())), entry_point, seed
    )
    assert fit.summary() == fit_reference(entry_point, seed).summary()


def test_the_order_of_terms(entry_point, seed):
    names = np.random.default_rng(seed + 1).permutation(["arm", "x", "w"]).tolist()
    assert names != ["arm", "x", "w"]
    fit = fit_model(entry_point, create_frame(seed), " + ".join(names))
    assert_matches_reference(
        collect_tables(fit, terms=[1 + names.index(n) for n in ("arm", "x", "w")]),
        entry_point,
        seed,
    )


def test_units_and_origins(entry_point, seed):
    random, data = np.random.default_rng(seed), create_frame(seed)
    unit, x_unit = 10.0 ** random.uniform(-5, 5, 2)
    origin = unit * random.uniform(-100, 100)
    fit = fit_model(
        entry_point, data.assign(score=data.score * unit + origin, x=(data.x + 7) * x_unit)
    )
    assert_matches_reference(
        collect_tables(fit, unit=unit, origin=origin, x_unit=x_unit), entry_point, seed
    )


@pytest.mark.parametrize("labels", [(1, 2), (False, True), ("usual", "new")])
def test_the_coding_of_arms_and_ids(entry_point, seed, labels):
    data, ids = create_frame(seed), np.random.default_rng(seed).permutation(60)
    names = [f"site {k}" for k in ids] if seed % 2 else ids * 0.5 - 9
    data = data.assign(arm=np.array(labels)[data.arm], cluster=np.array(names)[data.cluster])
    assert_matches_reference(
        collect_tables(fit_model(entry_point, data, reference=labels[0])), entry_point, seed
    )


@pytest.mark.parametrize(
    "convert", [polars.from_pandas, pyarrow.table, pd.DataFrame.convert_dtypes]
)
def test_the_frame_library(entry_point, seed, convert):
    fit = fit_model(entry_point, convert(create_frame(seed)))
    assert_matches_reference(collect_tables(fit), entry_point, seed)
    assert fit.summary() == fit_reference(entry_point, seed).summary()


def test_an_expression_against_its_column(entry_point, seed):
    data = create_frame(seed)
    data = data.assign(u=np.exp(data.x), v=data.w.where(data.w > 0), rest=data.w.clip(upper=0))
    fit = fit_model(entry_point, data, "arm + log(u) + {v.fillna(0) + rest}")
    assert_matches_reference(collect_tables(fit), entry_point, seed)


def test_effects_against_averaged_predictions(entry_point, seed):
    data = create_frame(seed)
    fit = fit_model(
        entry_point, data, "arm + arm:center(x) + cluster_mean(w)", offset="arm * w / 10"
    )
    means = [fit.predict(data.assign(arm=arm)).estimate.mean() for arm in (0, 1)]
    np.testing.assert_allclose(fit.effects().estimate, [*means, means[1] - means[0]])


def test_a_pickles_round_trip(entry_point, seed):
    data = create_frame(seed)
    fit = fit_model(entry_point, data, "C(arm) + center(x) + w")
    copy = pickle.loads(pickle.dumps(fit))
    assert_matches_reference(collect_tables(copy), entry_point, seed)
    assert copy.summary() == fit.summary()
    pd.testing.assert_frame_equal(copy.predict(data[:8]), fit.predict()[:8])
