"""Results do not depend on a caller's buffers, other threads, or the failed fits of a batch."""

import io
import pickle
import subprocess
import sys
import threading
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import optax
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import gee2jax as gj
from gee2jax.reporting.writers import render_image

DESIGN = {"cluster": "cluster", "treatment": "arm"}


def make_columns():
    cluster = np.repeat(np.arange(12), 5)
    return {"cluster": cluster, "arm": cluster % 2, "y": np.random.default_rng(0).normal(size=60)}


def make_indexed_frame(columns):
    index = pd.Index(columns["cluster"], name="cluster", copy=False)
    return pd.DataFrame({name: columns[name] for name in ("arm", "y")}, index, copy=False)


@pytest.mark.parametrize(
    "make_table",
    [
        dict,
        pl.DataFrame,
        pa.table,
        make_indexed_frame,
        lambda columns: pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype),
    ],
)
def test_a_trial_keeps_its_values_when_the_source_arrays_change(make_table):
    columns = make_columns()
    expected = columns["y"][columns["arm"] == 0].mean()
    trial = gj.Trial(make_table(columns), **DESIGN)
    for array in columns.values():
        array[:] = 0
    fit = gj.gee("y ~ arm", trial, family="gaussian")
    assert fit.params["mean", "Intercept"] == pytest.approx(expected)


def test_options_with_optax_closures_can_be_pickled():
    schedule = optax.linear_schedule(1.0, 0.0, 4)
    solver = gj.Stochastic(learning_rate=schedule, optimizer=optax.clip(0.2), seed=3)
    network = gj.Network(optimizer=optax.sgd(0.1))
    solver, network = pickle.loads(pickle.dumps((solver, network)))
    assert (float(solver.learning_rate(1)), solver.seed) == (0.75, 3)
    for optimizer, expected in (solver.optimizer, 0.2), (network.optimizer, -0.1):
        update, _ = optimizer.update(jnp.ones(()), optimizer.init(jnp.ones(())))
        assert float(update) == pytest.approx(expected)


def test_overlapping_saves_keep_the_caller_s_settings():
    barrier, font_types = threading.Barrier(2, timeout=30), []

    def save_figure(output: io.BytesIO, **options):
        barrier.wait()
        matplotlib.rcParams["lines.linewidth"] = 7  # as another thread might, during a save
        font_types.append(matplotlib.rcParams["pdf.fonttype"])

    picture = SimpleNamespace(figure=SimpleNamespace(savefig=save_figure))
    with matplotlib.rc_context({"pdf.fonttype": 3}):
        thread = threading.Thread(target=render_image, args=(picture, "pdf"))
        thread.start()
        render_image(picture, "pdf")
        thread.join()
        assert font_types == [42, 42]
        assert [matplotlib.rcParams[key] for key in ("pdf.fonttype", "lines.linewidth")] == [3, 7]


def test_a_thread_compiles_after_the_main_thread_has_ended():
    script = (
        "import threading, numpy as np, gee2jax as gj\n"
        "def print_mean():\n"
        "    threading.main_thread().join()\n"
        "    data = {'id': np.arange(9), 'y': np.arange(9.0)}\n"
        "    fit = gj.m_estimate(lambda p, row: row.y - p, 0.0, data, cluster='id')\n"
        "    print(fit.params.iloc[0])\n"
        "threading.Thread(target=print_mean).start()"
    )
    output = subprocess.check_output([sys.executable, "-c", script], text=True, timeout=300)
    assert float(output) == pytest.approx(4)


@pytest.mark.parametrize(
    "options", [{"width": 4096, "depth": 8}, {"steps": 200_000, "width": 4096, "depth": 32}]
)
def test_a_network_past_the_memory_limit_is_refused(options):
    model = gj.Model("~ arm + x", learner=gj.Network(**options))
    data = make_columns() | {"x": np.arange(60.0) % 7}
    with pytest.raises(gj.DataError, match=r"5 networks of [\d,]+ weights.*past the limit"):
        gj.gee("y ~ arm", data, family="gaussian", outcome=model, **DESIGN)


def make_solve(columns):
    problem = gj.prepare("y ~ 1", columns, cluster="cluster", family="gaussian")
    return lambda y: gj.solve(problem.with_outcome(y))


def make_m_solve(columns):
    def compute_residual(mean, row):
        return row.y - mean

    start = np.zeros(1)
    return lambda y: gj.m_solve(compute_residual, start, columns | {"y": y}, cluster="cluster")


@pytest.mark.slow
@pytest.mark.parametrize("make_solver", [make_solve, make_m_solve])
def test_a_failed_fit_enters_a_gradient_only_if_it_is_used(make_solver):
    columns = make_columns()
    solve, outcomes = make_solver(columns), np.stack([columns["y"], np.full(60, np.inf)])

    def sum_means(shift, is_used):
        return jnp.where(is_used, jax.vmap(solve)(outcomes + shift).params[:, 0], 0).sum()

    with gj.float64():
        compute_gradient = jax.jit(jax.grad(sum_means))
        assert float(compute_gradient(0.0, np.array([True, False]))) == pytest.approx(1)
        assert np.isnan(compute_gradient(0.0, np.array([True, True])))
