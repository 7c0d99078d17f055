"""Traced designs and their intervals, against `gee2` and against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import gee2jax as gj
from gee2jax.inference.f_distribution import compute_f_scores

CLUSTERS, ROWS = 12, 200
COLUMNS = ["estimate", "std_error", "df", "conf_low", "conf_high", "p_value"]


def draw_arrays(seed, cluster_count=CLUSTERS, missing=0.1):
    """Shuffled rows, with padding, and an allocation and sizes of their own."""
    random = np.random.default_rng(seed)
    ids = np.where(random.random(ROWS) < 0.15, -1, random.integers(cluster_count, size=ROWS))
    arm = random.permutation(np.arange(CLUSTERS) % 2)[ids]
    x, offset = random.normal(size=ROWS), random.uniform(-0.5, 0.5, ROWS)
    rate = np.exp(0.3 * arm + 0.3 * x + offset + random.normal(0, 0.4, CLUSTERS)[ids])
    is_missing = random.random(ROWS) < 2 * missing * special.expit(x)
    return {
        "y": np.where(is_missing, np.nan, random.poisson(rate)),
        "x": np.column_stack([np.ones(ROWS), arm, x]),
        "cluster": ids,
        "treatment": arm,
        "offset": offset,
        "sampling_weights": random.uniform(0.5, 2, ROWS),
    }


def tabulate_arrays(arrays):
    columns = arrays | {"x": arrays["x"][:, 2], "arm": arrays["treatment"]}
    return pd.DataFrame(columns).query("cluster >= 0")


def stack_arrays(trials):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trials)


def analyse_counts(arrays):
    problem = gj.Problem.from_arrays(**arrays, clusters=CLUSTERS, family="poisson")
    return gj.compute_intervals(problem, gj.solve(problem))


def assert_equals_fit(intervals, fit):
    for table, expected in (intervals.coefficients, fit.tidy()), (intervals.effects, fit.effects()):
        actual = np.transpose([getattr(table, name) for name in COLUMNS])
        np.testing.assert_allclose(actual, expected[COLUMNS], rtol=1e-5, atol=1e-7)


def replace_entry(arrays, name, value):
    """In one row that is not padding."""
    changed = arrays[name].copy()
    changed[np.argmax(arrays["cluster"] >= 0)] = value
    return arrays | {name: changed}


VALID = [draw_arrays(0), draw_arrays(1, missing=0), draw_arrays(2, CLUSTERS - 2)]
FAULTS = {
    gj.Status.INVALID_CLUSTER: replace_entry(VALID[0], "cluster", CLUSTERS),
    gj.Status.INVALID_DESIGN: replace_entry(VALID[0], "offset", np.nan),
    gj.Status.INVALID_TREATMENT: replace_entry(VALID[0], "treatment", 2),
    gj.Status.INVALID_OUTCOME: replace_entry(VALID[0], "y", -3),
    gj.Status.UNIDENTIFIED: VALID[0] | {"x": VALID[0]["x"][:, [0, 1, 1]]},
}


@pytest.fixture(scope="module")
def batch():
    with gj.float64():
        arrays = stack_arrays([*VALID, *FAULTS.values()])
        return jax.device_get(jax.jit(jax.vmap(analyse_counts))(arrays))


@pytest.mark.filterwarnings("ignore::gee2jax.Gee2Warning")
@pytest.mark.parametrize("index", range(len(VALID)))
def test_a_batch_of_designs_equals_gee2(batch, index):
    columns = {name: name for name in ("cluster", "offset", "sampling_weights")}
    data = tabulate_arrays(VALID[index])
    fit = gj.gee2("y ~ arm + x", data, treatment="arm", family="poisson", **columns)
    assert_equals_fit(jax.tree.map(lambda leaf: leaf[index], batch), fit)


def test_a_fault_in_traced_data_is_a_status(batch):
    assert batch.status.tolist() == [0] * len(VALID) + [*FAULTS]
    for table in batch.coefficients, batch.effects:
        assert np.isnan(np.array(table)[:, len(VALID) :]).all()


@pytest.mark.slow
def test_gradients_equal_finite_differences_and_skip_a_masked_failure():
    arrays = stack_arrays([VALID[2], FAULTS[gj.Status.INVALID_DESIGN]])
    reals = {name: arrays[name] for name in ("y", "x", "offset", "sampling_weights")}
    random = np.random.default_rng(0)

    def compute_loss(reals):
        intervals = jax.vmap(analyse_counts)(arrays | reals)
        effects = jax.tree.map(lambda column: column[:, 2:], intervals.effects)
        numbers = jnp.hstack([*intervals.coefficients, *effects])
        numbers = jnp.where(intervals.converged[:, None], numbers, 0)
        return (numbers @ np.cos(np.arange(numbers.shape[1]))).sum()

    with gj.float64():
        differentiate = jax.jit(jax.value_and_grad(compute_loss))
        gradients = jax.device_get(differentiate(reals)[1])
        for name, values in reals.items():
            step = 1e-4 * random.normal(size=values.shape)
            step = step * [0, 0, 1] if name == "x" else step
            high, low = (float(differentiate(reals | {name: values + s})[0]) for s in (step, -step))
            assert not gradients[name][1].any()
            assert np.vdot(gradients[name], step) == pytest.approx((high - low) / 2, rel=1e-4), name


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gee2jax.Gee2Warning")
def test_a_traced_doubly_robust_fit_equals_gee2():
    arrays = draw_arrays(3, missing=0.3)
    arrays["y"] = arrays["y"].clip(0, 1)

    @jax.jit
    def analyse(y, x, cluster, treatment, **unused):
        models = {"missingness": x, "outcome": x, "treatment": treatment}
        problem = gj.Problem.from_arrays(y, x[:, :2], cluster=cluster, clusters=CLUSTERS, **models)
        return gj.compute_intervals(problem, gj.solve(problem))

    with gj.float64():
        intervals = jax.device_get(analyse(**arrays))
    models = {"missingness": "~ arm + x", "outcome": "~ arm + x", "treatment": "arm"}
    assert_equals_fit(
        intervals, gj.gee2("y ~ arm", tabulate_arrays(arrays), cluster="cluster", **models)
    )


def test_a_prepared_problem_has_the_intervals_of_gee2(trial):
    options = {"cluster": "cluster", "treatment": "arm", "icc": "~ arm"}
    problem, fit = (f("y_full ~ arm", trial, **options) for f in (gj.prepare, gj.gee2))
    assert_equals_fit(gj.compute_intervals(problem, gj.solve(problem)), fit)
    assert problem.effect_names == tuple(zip(fit.effects().effect, fit.effects().arm, strict=True))
    with pytest.raises(gj.DataError, match="result of solve"):
        gj.compute_intervals(problem, fit)


@pytest.mark.filterwarnings("ignore::gee2jax.Gee2Warning")
def test_prepared_weights_and_strata_follow_the_observed_outcomes():
    data = tabulate_arrays(VALID[0])
    data["stratum"] = data.groupby("arm").cluster.rank("dense") % 2
    options = {"family": "gaussian", "estimand": "cluster", "treatment": "arm", "strata": "stratum"}
    options |= {name: name for name in ("cluster", "sampling_weights")}
    problem = gj.prepare("y ~ arm", data.fillna(0), **options)
    with gj.float64():
        masked, lost = map(problem.with_outcome, (data.y, data.y.mask(data.cluster == 0)))
    intervals = gj.compute_intervals(masked, gj.solve(masked))
    assert_equals_fit(intervals, gj.gee2("y ~ arm", data, **options))
    assert gj.solve(lost).status == gj.Status.EMPTY_CLUSTER


def test_ids_with_two_readings_are_refused():
    y, x, ids = (VALID[0][name] for name in ("y", "x", "cluster"))
    with pytest.raises(gj.DataError, match="the id -1 could be a cluster"):
        gj.Problem.from_arrays(y, x, cluster=ids, family="poisson")
    with gj.float64(), pytest.raises(gj.DataError, match="cannot count the ids"):
        jax.jit(lambda ids: gj.Problem.from_arrays(y, x, cluster=ids, family="poisson"))(ids)


def test_traced_f_scores_equal_scipy():
    random = np.random.default_rng(0)
    x, dfs = np.exp(random.normal(size=(5, 40))), np.exp(random.uniform(-3, 6, (2, 5, 40)))
    with gj.float64():
        scores = np.asarray(jax.jit(compute_f_scores)(x, *dfs))
    np.testing.assert_allclose(special.ndtr(scores), stats.f.cdf(x, *dfs), rtol=1e-9)
    np.testing.assert_allclose(special.ndtr(-scores), stats.f.sf(x, *dfs), rtol=1e-9)
