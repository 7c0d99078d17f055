"""The pytrees that kernels take: a block of whole clusters, switches, and local maps.

A block's clusters are cut into tiles of one width, so that every block of a class has one shape,
however the clusters' sizes vary. Padding rows have a weight of 0. A kernel computes each cluster's
equations in a few local coefficients, and a local map relates those to the model's parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar, dataclass_transform

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from gee2jax.backend.cache import get_default_device
from gee2jax.backend.runtime import EitherArray, get_namespace, multiply_matrices

T = TypeVar("T")

Rows: TypeAlias = Float[Array, "tiles width"]
RowMask: TypeAlias = Bool[Array, "tiles width"]
Columns: TypeAlias = Float[Array, "tiles columns width"]
PerCluster: TypeAlias = Float[Array, " clusters"]
PerClass: TypeAlias = Float[Array, "clusters classes"]
Local: TypeAlias = Float[Array, "clusters coefficients"]
Scalar: TypeAlias = Float[Array, ""]

_MAX_FUSED_COLUMNS = 16
_MAX_INDICATOR_SIZE = 2**13
"""Up to this many tiles times clusters, a product with indicators compiles and runs faster than
indexing does."""


@dataclass_transform(eq_default=False, frozen_default=True, field_specifiers=(eqx.field,))
class Module:
    """The base class of the package's pytrees, which makes each subclass a frozen dataclass.

    A field that is declared with `eqx.field(static=True)` is part of the pytree's structure.
    Equinox's own base class validates every instance, which would take a tenth of a small fit.
    """

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False, repr=False)(cls))


class Switch(Module):
    """An option of a model that is either compiled into its executable, or passed to it as data."""

    data: Int[Array, ""] | None
    fixed: int = eqx.field(static=True, default=-1)
    """The option's index, if `data` is None."""

    @staticmethod
    def from_index(index: int) -> "Switch":
        """A switch that is data, for a function that is not evaluated by block."""
        data: Any = np.int32(index)
        return Switch(data)

    def choose(self, *options: Callable[[], T]) -> T:
        """The result of the selected option. If the switch is data, every option is computed."""
        if (index := self.data) is None:
            return options[self.fixed]()
        results = [option() for option in options]
        return jax.tree.map(lambda *cases: jax.lax.select_n(index, *cases), *results)

    def equals(self, index: int) -> Array | bool:
        return self.fixed == index if self.data is None else self.data == index


class Block(Module):
    """Sums over the members of each cluster in a block."""

    cluster_of_tile: Int[Array, " tiles"] | None
    """In ascending order. It is None if tile i is the whole of cluster i."""
    clusters: int = eqx.field(static=True)

    def _build_indicators(self) -> Bool[Array, "clusters tiles"] | None:
        assert self.cluster_of_tile is not None
        if self.clusters * len(self.cluster_of_tile) > _MAX_INDICATOR_SIZE:
            return None
        return jnp.arange(self.clusters, dtype=jnp.int32)[:, None] == self.cluster_of_tile

    def to_tiles(self, entries: Float[Array, "clusters ..."]) -> Float[Array, "tiles ..."]:
        if self.cluster_of_tile is None:
            return entries
        if (indicators := self._build_indicators()) is not None:
            return jnp.tensordot(indicators.astype(float), entries, (0, 0))
        return take(entries, self.cluster_of_tile)

    def to_rows(self, entries: PerCluster) -> Float[Array, "tiles 1"]:
        return self.to_tiles(entries)[:, None]

    def add_tiles(self, entries: Float[Array, "tiles ..."]) -> Float[Array, "clusters ..."]:
        if self.cluster_of_tile is None:
            return entries
        if (indicators := self._build_indicators()) is not None:
            return jnp.tensordot(indicators.astype(float), entries, 1)
        return add_at(entries, self.cluster_of_tile, self.clusters)

    def sum(self, rows: Float[Array, "tiles ... width"]) -> Float[Array, "clusters ..."]:
        """Σ_j a_j in each cluster."""
        return self.add_tiles(rows.sum(-1))

    def max(self, rows: Float[Array, "tiles ... width"]) -> Float[Array, "clusters ..."]:
        """max_j a_j in each cluster, or −∞ in one that has no tile."""
        if self.cluster_of_tile is None:
            return rows.max(-1)
        return jax.ops.segment_max(
            rows.max(-1), self.cluster_of_tile, self.clusters, mode="promise_in_bounds"
        )

    def predictor(self, basis: Columns, coefficients: Local) -> Rows:
        """b_j'β_i in each row."""
        if _prefers_fusion(basis):
            return (basis * self.to_tiles(coefficients)[..., None]).sum(1)
        return jnp.einsum("tk,tkw->tw", self.to_tiles(coefficients), basis)

    def project(self, basis: Columns, rows: Rows) -> Local:
        """Σ_j a_j b_j in each cluster."""
        return self.add_tiles(project_tiles(basis, rows))


def project_tiles(basis: Columns, rows: Rows) -> Float[Array, "tiles columns"]:
    if _prefers_fusion(basis):
        return (basis * rows[:, None]).sum(2)
    return jnp.einsum("tkw,tw->tk", basis, rows)


def _prefers_fusion(basis: Columns) -> bool:
    """A GPU fuses a narrow product that is written as a sum. A CPU's matrix product is faster."""
    return get_default_device().platform != "cpu" and basis.shape[1] <= _MAX_FUSED_COLUMNS


class Projection(Module):
    """`block.project(basis, rows)`, left unevaluated for `compute_cluster_jacobians`."""

    block: Block
    basis: Columns
    rows: Rows


Group: TypeAlias = Local | Projection
"""Some of each cluster's equations."""


def join_groups(groups: tuple[Group, ...]) -> Local:
    values = [g.block.project(g.basis, g.rows) if isinstance(g, Projection) else g for g in groups]
    return jnp.concatenate(values, axis=1)


def take(entries: Float[Array, "n ..."], indices: Int[Array, " m"]) -> Float[Array, "m ..."]:
    return entries.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(
    entries: Float[Array, "m ..."], indices: Int[Array, " m"], count: int
) -> Float[Array, "count ..."]:
    """The sum of the entries that have each index."""
    return jax.ops.segment_sum(entries, indices, count, mode="promise_in_bounds")


class LocalMap(Module):
    """Cluster i's local coefficients are M_i θ + o_i, where θ are a model's parameters.

    M_i = Σ_g f_ig T_g, for a few features f of each cluster, and o_i likewise. If ψ_i are the
    cluster's equations in its local coefficients and J_i their Jacobian, then its equations in θ
    are M_i'ψ_i, with the Jacobian M_i' J_i M_i. These products run in NumPy under the host
    executor, and in JAX under the device executor.
    """

    features: Float[EitherArray, "clusters features"]
    matrix: Float[EitherArray, "features local parameters"]
    offsets: Float[EitherArray, "features local offsets"]
    """They are summed over the last axis."""
    arms: tuple[int, ...] = eqx.field(static=True, default=())
    """If clusters are to be reallocated, the arm in which each feature applies."""

    def select(self, take: Callable[[Any], Any]) -> "BlockMap":
        """The map of the clusters that `take` selects from a per-cluster array."""
        return BlockMap(take(self.features), self.matrix, self.offsets)


class BlockMap(NamedTuple):
    """The local map of one block's clusters."""

    features: Float[EitherArray, "clusters features"]
    matrix: Float[EitherArray, "features local parameters"]
    offsets: Float[EitherArray, "features local offsets"]

    @property
    def _flat(self) -> Float[EitherArray, "features*local parameters"]:
        features, local, parameters = self.matrix.shape
        return self.matrix.reshape(features * local, parameters)

    def compute_coefficients(self, params: Float[EitherArray, " parameters"]) -> Any:
        """M_i θ + o_i"""
        by_feature = (self._flat @ params).reshape(self.matrix.shape[:2])
        return multiply_matrices(self.features, by_feature + self.offsets.sum(2))

    def to_dense(self) -> Float[EitherArray, "clusters local parameters"]:
        flat = multiply_matrices(self.features, self.matrix.reshape(len(self.matrix), -1))
        return flat.reshape(len(flat), *self.matrix.shape[1:])

    def truncate(self, local_count: int) -> "BlockMap":
        """The map to the first `local_count` local coefficients."""
        return BlockMap(self.features, self.matrix[:, :local_count], self.offsets[:, :local_count])

    def scale(self, factors: Float[EitherArray, " clusters"]) -> "BlockMap":
        return self._replace(features=self.features * factors[:, None])

    def sum_scores(self, values: Float[EitherArray, "clusters local"]) -> Any:
        """Σ M_i'ψ_i"""
        return (self.features.T @ values).reshape(-1) @ self._flat

    def compute_scores(self, values: Float[EitherArray, "clusters local"]) -> Any:
        """M_i'ψ_i"""
        return _multiply_outer(self.features, values) @ self._flat

    def compute_jacobians(
        self, local: Float[EitherArray, "clusters local other"], right: "BlockMap"
    ) -> Any:
        """M_i' J_i N_i, where `right` is the map N of the parameters of differentiation."""
        return multiply_matrices(self.to_dense().mT, multiply_matrices(local, right.to_dense()))

    def sum_jacobians(
        self, local: Float[EitherArray, "clusters local other"], right: "BlockMap"
    ) -> Any:
        """Σ M_i' J_i N_i, in whichever order of products is cheaper."""
        (g, k, p), (h, m, q), count = self.matrix.shape, right.matrix.shape, len(local)
        if g * h * k * m > 4 * k * q * (m + p):
            products = multiply_matrices(local, right.to_dense())
            return self.to_dense().reshape(count * k, p).T @ products.reshape(count * k, q)
        sums = _multiply_outer(self.features, right.features).T @ local.reshape(count, k * m)
        ordered = sums.reshape(g, h, k, m).swapaxes(1, 2).reshape(g * k, h * m)
        return self._flat.T @ ordered @ right._flat


def _multiply_outer(left: Any, right: Any) -> Any:
    """Each row's outer product, flattened."""
    if get_namespace(left, right) is np:  # whose inner loop is fast only along a long axis
        return (left.T.copy()[:, None] * right.T.copy()).reshape(-1, len(left)).T
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)
