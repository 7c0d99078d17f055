"""`gee2_many` on matrices, and with columns that differ by outcome, against one `gee2` each."""

import importlib
import pickle
import tracemalloc
from pathlib import Path
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import force_executor
from scipy import sparse

import gee2jax as gj
from gee2jax.api import outcome_fitter
from gee2jax.estimation.exposures import can_condense_exposures

NAMES = ["a", "b c", "d"]
DESIGN = {"cluster": "cluster", "treatment": "arm"}
RATE = DESIGN | {"family": "poisson", "offset": "log(size)"}


def simulate_rows():
    """The rows are shuffled, and keep their labels."""
    data = gj.simulate.parzen_trial(24, (8, 20), seed=2)[["cluster", "arm", "x1", "x2"]]
    return data.assign(size=1 + data.x2 / 5).sample(frac=1, random_state=0)


DATA = simulate_rows()
SHAPE = len(DATA), len(NAMES)


def simulate_predictor(random):
    by_cluster = random.normal(0, 0.5, (24, len(NAMES)))[DATA.cluster]
    return by_cluster + 0.3 * DATA.arm.to_numpy()[:, None]


def simulate_counts():
    random = np.random.default_rng(0)
    return random.poisson(0.3 * np.exp(simulate_predictor(random)))


def fit_in_batches(outcomes, formula, data=DATA, **options):
    with mock.patch.object(outcome_fitter, "fit_trial", autospec=True) as single_fit_spy:
        many = gj.gee2_many(outcomes, formula, data, **options)
    assert not single_fit_spy.called
    return many


def assert_as_single_fits(many, matrix, formula, covariates, data=DATA, **options):
    fits = {}
    for index, name in enumerate(NAMES):
        columns = {key: values[:, index] for key, values in ({"y": matrix} | covariates).items()}
        fits[name] = gj.gee2(f"y {formula}", data.assign(**columns), **options)
    for table in ("effects", "tidy", "icc"):
        actual = getattr(many, table)()
        for name, fit in fits.items():
            expected = getattr(fit, table)()
            rows = actual.loc[actual.outcome == name, expected.columns].reset_index(drop=True)
            pd.testing.assert_frame_equal(rows, expected, rtol=1e-6, atol=0, check_names=False)


def split_entries(matrix):
    """A COO matrix in which each entry is stored as two that sum to it."""
    entries = sparse.coo_array(matrix)
    values = np.r_[entries.data + 1, -np.ones_like(entries.data)]
    return sparse.coo_array((values, np.tile(entries.coords, 2)), matrix.shape)


FORMS = {
    "uint8": lambda y: y.astype(np.uint8),
    "float32 by column": lambda y: np.asfortranarray(y, np.float32),
    "JAX": jnp.asarray,
    "lists": lambda y: y.tolist(),
    "pandas": lambda y: pd.DataFrame(y, DATA.index),
    "polars": pl.DataFrame,
    "csr_matrix": sparse.csr_matrix,
    "csc_array": lambda y: sparse.csc_array(y.astype(np.float32)),
    "dok": sparse.dok_array,
    "duplicate entries": split_entries,
}


@pytest.fixture(scope="module")
def count_effects():
    many = fit_in_batches(simulate_counts() * 1.0, "~ arm", names=NAMES, **RATE)
    assert_as_single_fits(many, simulate_counts(), "~ arm", {}, **RATE)
    return many.effects()


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_matrix_gives_one_answer(form, count_effects):
    many = fit_in_batches(FORMS[form](simulate_counts()), "~ arm", names=pd.Index(NAMES), **RATE)
    pd.testing.assert_frame_equal(many.effects(), count_effects)


@pytest.mark.parametrize("convert", [np.array, sparse.csc_array])
def test_nan_is_missing_and_later_edits_change_nothing(convert):
    random = np.random.default_rng(1)
    counts = np.where(random.random(SHAPE) < 0.1, np.nan, simulate_counts()).astype(np.float32)
    pre = random.normal(size=SHAPE).astype(np.float32)
    matrices = convert(counts), convert(pre)
    many = fit_in_batches(
        matrices[0], "~ arm + pre", names=NAMES, covariates={"pre": matrices[1]}, **RATE
    )
    for matrix in matrices:
        (matrix.data if sparse.issparse(matrix) else matrix)[:] = 0
    assert many.status.observed.tolist() == np.isfinite(counts).sum(0).tolist()
    assert_as_single_fits(many, counts, "~ arm + pre", {"pre": pre}, **RATE)
    expected = many.tidy().query("outcome == 'd'").estimate
    np.testing.assert_allclose(many.fit("d").tidy().estimate, expected, rtol=1e-6)


def simulate_case(case):
    """The outcomes, formula, covariates and options."""
    random = np.random.default_rng(3)
    eta, pre = simulate_predictor(random), random.normal(size=SHAPE)
    probability, is_missing = 1 / (1 + np.exp(-eta - pre / 2)), random.random(SHAPE) < 0.15
    views = random.poisson(2.0, SHAPE)
    normal, binary = eta + pre + random.normal(size=SHAPE), 1.0 * random.binomial(1, probability)
    if case == "units":
        covariates = {"pre": pre * [1e-5, 1, 1e6] + [1e-3, 0, 1e8]}
        return normal, "~ arm * pre + x1", covariates, {"family": "gaussian"}
    if case == "computed":
        formula = "~ arm + center(pre) + log(w):x2 + cluster_mean(pre)"
        return binary, formula, {"pre": pre, "w": 1.0 + views}, {"cov": "fg"}
    if case == "variants":
        genotypes = random.integers(3, size=(24, len(NAMES)))[DATA.cluster]
        return normal, "~ arm + g", {"g": genotypes}, {"family": "gaussian", "icc": "~ arm"}
    if case == "missing with its covariate":
        y, pre = (np.where(is_missing, np.nan, values) for values in (binary, pre))
        return y, "~ arm + pre", {"pre": pre}, {}
    if case == "denominators":
        covariates = {"pre": pre, "views": views}
        return random.binomial(views, probability), "~ arm + pre", covariates, {"trials": "views"}
    if case == "exposures":
        options = {"family": "poisson", "offset": "log(views)"}
        return random.poisson(views * probability), "~ arm", {"views": views}, options
    options = {"missingness": "~ arm + pre", "outcome": "~ arm * pre"}
    return np.where(is_missing, np.nan, binary), "~ arm", {"pre": pre}, options


@pytest.mark.parametrize(
    "case",
    [
        "units",
        "computed",
        "variants",
        "missing with its covariate",
        "denominators",
        "exposures",
        "doubly robust",
    ],
)
def test_own_columns_are_batched_and_equal_single_fits(case):
    y, formula, covariates, options = simulate_case(case)
    many = fit_in_batches(y, formula, names=NAMES, covariates=covariates, **DESIGN, **options)
    assert_as_single_fits(many, y, formula, covariates, **DESIGN, **options)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["denominators", "exposures", "doubly robust"])
def test_own_columns_on_the_device_executor(case, monkeypatch):
    y, formula, covariates, options = simulate_case(case)
    with monkeypatch.context() as patch:
        force_executor(patch, "device")
        many = fit_in_batches(y, formula, names=NAMES, covariates=covariates, **DESIGN, **options)
        many.effects()
    assert_as_single_fits(
        pickle.loads(pickle.dumps(many)), y, formula, covariates, **DESIGN, **options
    )


@pytest.mark.parametrize("case", ["denominators", "exposures"])
def test_subgroups_with_own_columns_equal_single_fits(case):
    y, formula, covariates, options = simulate_case(case)
    formula, options = formula + " + arm * older", DESIGN | options
    data = DATA.assign(older=DATA.x1 > DATA.x1.median())
    many = fit_in_batches(y, formula, data, covariates=covariates, **options)
    columns = {key: values[:, 1] for key, values in ({"y": y} | covariates).items()}
    expected = gj.gee2(f"y {formula}", data.assign(**columns), **options).effects(by="older")
    actual = many.effects(by="older").query("outcome == 'y1'")[expected.columns]
    pd.testing.assert_frame_equal(
        actual.reset_index(drop=True), expected, rtol=1e-6, check_names=False
    )


@pytest.mark.parametrize("formula", ["~ arm + C(g)", "~ arm"])
def test_own_columns_that_cannot_be_batched_equal_single_fits(formula):
    y, _, covariates, options = simulate_case("variants")
    covariates, options = {"g": covariates["g"] + 1}, DESIGN | options
    options |= {"cluster_weights": "g"} if formula == "~ arm" else {}
    many = gj.gee2_many(y, formula, DATA, names=NAMES, covariates=covariates, **options)
    assert_as_single_fits(many, y, formula, covariates, **options)


def test_one_outcome_is_fitted_for_each_variant_and_frames_are_paired_by_name():
    y, formula, covariates, options = simulate_case("variants")
    genotypes, options = pd.DataFrame(covariates["g"], DATA.index, NAMES), DESIGN | options
    many = fit_in_batches(
        "y", formula, DATA.assign(y=y[:, 0]), covariates={"g": genotypes}, **options
    )
    repeated = pd.DataFrame(y[:, [0, 0, 0]], DATA.index, NAMES)
    expected = fit_in_batches(repeated, formula, covariates=covariates, **options).tidy()
    pd.testing.assert_frame_equal(many.tidy(), expected)
    many = fit_in_batches(repeated, formula, covariates={"g": genotypes[NAMES[::-1]]}, **options)
    pd.testing.assert_frame_equal(many.tidy(), expected)


def test_a_degenerate_covariate_fails_only_its_outcome():
    y, pre = simulate_counts(), np.random.default_rng(0).normal(size=SHAPE)
    pre[:, 0], pre[:, 1] = 2.0, 3 * DATA.x1 + 1
    with pytest.warns(gj.Gee2Warning, match="2 of 3 outcomes could not be fitted"):
        status = gj.gee2_many(y, "~ arm + x1 + pre", DATA, covariates={"pre": pre}, **RATE).status
    assert status.status.tolist() == ["refused", "refused", "converged"]
    assert "is 2 in every analysed row" in status.message[0] and "collinear" in status.message[1]


def test_failures_take_no_single_fit():
    counts, data = simulate_counts()[:, 0], DATA.assign(site=DATA.cluster % 3 == 0)
    columns = [
        0 * counts,
        counts * data.arm,
        counts * data.site,
        counts - 1,
        counts * np.nan,
        counts,
    ]
    with pytest.warns(gj.Gee2Warning) as caught:
        many = fit_in_batches(sparse.csr_array(np.transpose(columns)), "~ arm + site", data, **RATE)
    assert [str(warning.message)[:6] for warning in caught] == ["4 of 6", "1 of 6"]
    causes = [
        "constant",
        "no events where arm = 0",
        "site = False",
        "negative",
        "missing in every",
        "",
    ]
    for message, cause in zip(many.status.message, causes, strict=True):
        assert cause in message
    assert many.status.status[[1, 5]].tolist() == ["no events in an arm", "converged"]


def test_outcomes_without_overdispersion_are_refitted_together():
    random = np.random.default_rng(0)
    counts = np.column_stack(
        [*random.binomial(4, 0.5, (2, len(DATA))), random.negative_binomial(2, 0.5, len(DATA))]
    )
    options = DESIGN | {"family": "negative_binomial"}
    with pytest.warns(gj.Gee2Warning, match="no overdispersion"):
        many = fit_in_batches(counts, "~ arm", names=NAMES, **options)
        assert_as_single_fits(many, counts, "~ arm", {}, **options)


def test_a_sparse_matrix_is_never_dense_as_a_whole():
    """Its outcomes are constant or invalid, so none needs solving."""
    rows = pd.DataFrame({"cluster": np.arange(20_000) % 20}).eval("arm = cluster % 2")
    matrix = -sparse.eye_array(20_000, 2000, k=1500, format="csr")
    tracemalloc.start()
    with pytest.warns(gj.Gee2Warning, match="2,000 of 2,000"):
        gj.gee2_many(matrix, "~ arm", rows, family="poisson", **DESIGN)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < 20_000 * 2000


@pytest.mark.parametrize("offset", ["log(size)", "log_size"])
def test_a_row_without_exposure_or_events_is_left_out(offset):
    counts, is_exposed = simulate_counts(), np.arange(len(DATA)) % 7 > 0
    data = DATA.assign(size=DATA["size"] * is_exposed, y=counts[:, 0] * is_exposed)
    data = data.assign(log_size=np.log(data["size"].where(is_exposed)).fillna(-np.inf))
    options = RATE | {"offset": offset}
    expected = gj.gee2("y ~ arm + center(x1)", data[is_exposed], **options)
    pd.testing.assert_frame_equal(
        gj.gee2("y ~ arm + center(x1)", data, **options).tidy(), expected.tidy()
    )
    counts[:, :2] *= is_exposed[:, None]
    with pytest.warns(gj.Gee2Warning, match="with events .* as if they had no exposure"):
        many = gj.gee2_many(counts, "~ arm + center(x1)", data, **options)
    assert many.status.converged.tolist() == [True, True, False]
    np.testing.assert_allclose(many.effects().p_value[:4], expected.effects().p_value, rtol=1e-6)


@pytest.mark.parametrize(
    ("convert", "arguments", "message"),
    [
        (np.transpose, {}, "transposed"),
        (lambda y: sparse.csr_array(y.T), {}, "transposed"),
        (lambda y: y[:, 0], {}, "a column for each outcome"),
        (pd.DataFrame, {}, "its index differs"),
        (lambda y: y * 1j, {}, "its dtype is complex"),
        (lambda y: None, {}, "cannot read a NoneType"),
        (np.array, {"names": ["a", "b"]}, "2 names for 3 outcomes"),
        (np.array, {"names": ["a", "b", "a"]}, "'a' is listed more than once"),
        (np.array, {"names": ["a", "b", "cluster"]}, "a column that the model reads"),
        (np.array, {"covariates": {"x1": np.ones(SHAPE)}}, "also a column of the data"),
        (np.array, {"covariates": {"pre": np.ones(SHAPE)}}, "no formula or option reads 'pre'"),
        (np.array, {"covariates": {"n": ["x1", "x2"]}, "offset": "n"}, "2 columns for 3 outcomes"),
    ],
)
def test_a_faulty_matrix_is_an_error(convert, arguments, message):
    with pytest.raises(gj.DataError, match=message):
        gj.gee2_many(convert(simulate_counts()), "~ arm", DATA, **RATE | arguments)


@pytest.mark.filterwarnings("ignore::gee2jax.Gee2Warning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"working": "exchangeable", "icc_method": "maee"}, marks=pytest.mark.slow),
        pytest.param({"icc_method": "reml", "icc": "~ arm", "cov": "md"}, marks=pytest.mark.slow),
        pytest.param({"estimand": "cluster", "bread": "observed"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_condensed_exposures_equal_single_fits(options, monkeypatch):
    """One cluster has a constant exposure, one a single row, and one exposures of 1e-4 to 1e4."""
    random = np.random.default_rng(4)
    size = DATA["size"].mask(DATA.cluster == 0, 2.0)
    size = size.mask(DATA.cluster == 1, 10 ** random.uniform(-4, 4, len(DATA)))
    data = DATA.assign(size=size, z=DATA.cluster % 5)
    counts = 1.0 * random.poisson(size.to_numpy()[:, None] * np.exp(simulate_predictor(random)))
    is_kept = (data.cluster != 2) | ~data.cluster.duplicated()
    data, counts = data[is_kept], counts[is_kept]
    if "estimand" not in options:
        counts[(random.random(len(data)) < 0.2) & (data.cluster != 2), 0] = np.nan
    with monkeypatch.context() as patch:
        force_executor(patch, "device")
        many = fit_in_batches(counts, "~ arm + z", data, names=NAMES, **RATE, **options)
    assert all(can_condense_exposures(batch.problem) for batch in many._batches)
    assert_as_single_fits(many, counts, "~ arm + z", {}, data, **RATE, **options)


@pytest.mark.parametrize("case", ["denominators", "exposures"])
def test_a_ratio_metric_is_each_arms_ratio_of_totals(case):
    y, _, covariates, options = simulate_case(case)
    views, options = covariates["views"], DESIGN | options | {"estimand": "participant"}
    many = fit_in_batches(y, "~ arm", covariates={"views": views}, **options)
    events, totals = (pd.DataFrame(a).groupby(DATA.arm.to_numpy()).sum() for a in (y, views))
    means = many.effects().query("effect == 'mean'").estimate
    np.testing.assert_allclose(means, (events / totals).T.to_numpy().ravel(), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gee2jax.Gee2Warning")
def test_sparse_counts_hold_their_level_with_five_clusters_an_arm(monkeypatch):
    """The upper bounds are the levels plus two Monte Carlo errors."""
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "examples")
    genes = importlib.import_module("many").simulate_scan(np.random.default_rng(1), 6000)
    for p_values in (genes.ratio.dropna(), genes.difference.dropna()):
        assert len(p_values) > 5900
        assert 0.02 < (p_values < 0.05).mean() < 0.056 and (p_values < 0.001).mean() < 0.0018
