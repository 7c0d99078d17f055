"""The back end's shortcuts, against JAX's own derivatives and plain linear algebra."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DR, assert_same

import gee2jax as gj
from gee2jax.backend import autodiff, blocks, layout, matrices
from gee2jax.backend import layout as tiling
from gee2jax.backend.blocks import BlockMap

RANDOM = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def enable_float64():
    with gj.float64():
        yield


def assert_same_derivatives(function, literal, *arguments):
    """The first and the second, in every argument."""
    numbers = tuple(range(len(arguments)))

    def compute_derivatives(f):
        first = jax.jacfwd(f, numbers)
        return jax.jit(lambda *a: (f(*a), first(*a), jax.jacrev(first, numbers)(*a)))(*arguments)

    for actual, expected in zip(
        *map(jax.tree.leaves, map(compute_derivatives, (function, literal))), strict=True
    ):
        np.testing.assert_allclose(actual, expected, atol=1e-12)


def test_elementwise():
    def rows(constants, x):
        return jnp.sin(constants[0] * x) * constants[1], jnp.exp(x)

    def shortcut(a, x):
        return autodiff.apply_elementwise(rows, (a, np.arange(3) > 0), x)

    arguments = RANDOM.normal(size=(2, 3))
    assert_same_derivatives(shortcut, lambda a, x: rows((a, np.arange(3) > 0), x), *arguments)


def test_powers():
    def literal(x):
        return jnp.stack([x**k for k in range(7)], 1)

    assert_same_derivatives(
        lambda x: autodiff.compute_powers(x, 7), literal, np.array([-1.2, 0.0, 0.7])
    )


@pytest.mark.parametrize("keep", [0.0, 1.0])
def test_stop_gradient_unless(keep):
    def product(hold):
        return jax.jacfwd(lambda x: jnp.sin(hold(x)) * x)(0.4)

    actual = product(lambda x: autodiff.stop_gradient_unless(x, keep))
    assert actual == pytest.approx(product(jnp.positive if keep else jax.lax.stop_gradient))


def test_cluster_jacobians():
    def equations(inputs):
        a, b = inputs
        return (jnp.sin(a) * b, (a * a).sum(1, keepdims=True)), None

    inputs = RANDOM.normal(size=(4, 3)), RANDOM.normal(size=(4, 1))
    actual = jax.jit(lambda x: autodiff.compute_cluster_jacobians(equations, x)[1])(inputs)
    full_jacobian = jax.jit(jax.jacfwd(lambda x: jnp.hstack(equations(x)[0])))(inputs)
    for by_cluster, dense in zip(actual, full_jacobian, strict=True):
        np.testing.assert_allclose(by_cluster, np.einsum("ieik->iek", dense))


@pytest.mark.parametrize("size", [3, 21])
def test_small_matrices(size):
    a = RANDOM.normal(size=(2, size, size))
    a = a @ a.mT + np.array([1.0, -5.0])[:, None, None] * np.eye(size)
    inverse, definite = jax.jit(matrices.sweep)(a)
    np.testing.assert_allclose(inverse, np.linalg.inv(a), atol=1e-8)
    assert definite.tolist() == [True, False]
    lowest = jax.jit(matrices.compute_min_eigenvalue)(a)[:, 0, 0]
    np.testing.assert_allclose(lowest, np.linalg.eigvalsh(a)[:, 0], atol=1e-6)


@pytest.mark.parametrize("features", [2, 30])
def test_both_orders_of_summing_jacobians(features):
    maps = BlockMap(RANDOM.normal(size=(9, features)), RANDOM.normal(size=(features, 3, 4)), None)
    local = RANDOM.normal(size=(9, 3, 3))
    m = np.einsum("ig,glp->ilp", maps.features, maps.matrix)
    expected = np.einsum("ilp,ilk,ikq->pq", m, local, m)
    np.testing.assert_allclose(maps.sum_jacobians(local, maps), expected)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_the_jacobian_of_a_projection(monkeypatch, platform):
    monkeypatch.setattr(blocks, "get_default_device", lambda: mock.Mock(platform=platform))
    owner = np.array([0, 0, 1])
    block, basis = blocks.Block(owner, 2), RANDOM.normal(size=(3, 4, 5))

    def equations(beta):
        return (blocks.Projection(block, basis, jnp.sin(block.predictor(basis, beta))),), None

    beta = RANDOM.normal(size=(2, 4))
    values, jacobians, _ = jax.jit(
        lambda beta: autodiff.compute_cluster_jacobians(equations, beta)
    )(beta)
    eta, indicators = np.einsum("tkw,tk->tw", basis, beta[owner]), np.eye(2)[owner]
    np.testing.assert_allclose(values, np.einsum("ti,tkw,tw->ik", indicators, basis, np.sin(eta)))
    expected = np.einsum("ti,tkw,tw,tlw->ikl", indicators, basis, np.cos(eta), basis)
    np.testing.assert_allclose(jacobians, expected)


def draw_sizes(seed):
    random = np.random.default_rng(seed)
    return np.ceil(random.lognormal(seed, seed / 3, 10 ** (4 - seed // 2))).astype(int)


@pytest.mark.parametrize("mode", layout.LayoutMode)
@pytest.mark.parametrize("seed", range(5))
def test_every_row_has_one_slot_in_its_own_cluster(mode, seed):
    sizes = draw_sizes(seed)
    tiles = layout.build_layout(sizes, 4, mode, layout.BLOCK_ROWS)
    partition, clusters = tiles.partition, np.arange(len(sizes))
    owner = (
        np.arange(partition.capacity) if tiles.cluster_of_tile is None else tiles.cluster_of_tile
    )
    owner = np.broadcast_to((owner + partition.bounds[:-1, None])[..., None], tiles.shape)
    assert (owner[tiles.member] == np.repeat(clusters, sizes)).all()
    assert (partition.join(partition.split(clusters)) == clusters).all()


@pytest.mark.parametrize("has_gaps", [False, True])
def test_both_tilers_put_each_row_in_its_slot(monkeypatch, has_gaps):
    monkeypatch.setattr(tiling, "_MIN_CHUNK_ROWS", 64)
    settings = 3, layout.LayoutMode.COMPACT, 512
    if has_gaps:
        tiles = layout.build_visit_layout(RANDOM.random((300, 5)) < 0.7, *settings)
    else:
        tiles = layout.build_layout(draw_sizes(2)[:150], *settings)
    a, b = RANDOM.normal(size=(2, tiles.member.sum()))
    mixing = RANDOM.normal(size=(4, 3))
    for tiler in tiling.HostTiler(tiles), tiling.DeviceTiler(tiles, jax.devices()[0]):
        rows = np.asarray(tiler.tile_rows(a, np.nan))
        assert (rows[tiles.member] == a).all() and np.isnan(rows[~tiles.member]).all()
        columns = np.asarray(tiler.tile_columns([(), (a,), (a, b)], mixing)).swapaxes(2, 3)
        np.testing.assert_allclose(columns[tiles.member].T, mixing @ [a**0, a, a * b])
        assert len(columns) > 1 and not columns[~tiles.member].any()


def test_coded_labels_are_factored_like_numbers(trial):
    """An arm in words gives columns that are multiplied out, yet only four are stored."""
    labeled = trial.assign(arm=trial.arm.map({0: "control", 1: "treated"}))
    fit, solver = gj.gee2("y ~ arm", labeled, **DR), gj.prepare("y ~ arm", labeled, **DR)
    assert solver._traced.models[1].terms[0].source.model.regression.basis.shape[2] == 4
    assert_same(fit, gj.gee2("y ~ arm", trial, **DR))


def test_columns_far_from_zero_keep_their_digits(trial):
    formula = "y ~ arm * (x1 + z) + x1:z"
    expected = gj.gee2(formula, trial, cluster="cluster").tidy().iloc[-2]
    moved = trial.assign(x1=trial.x1 + 1e5, z=trial.z + 1e5)
    actual = gj.gee2(formula, moved, cluster="cluster").tidy().iloc[-2]
    assert actual.term == "x1:z"
    np.testing.assert_allclose(
        actual[["estimate", "std_error"]].tolist(),
        expected[["estimate", "std_error"]].tolist(),
        1e-5,
    )
