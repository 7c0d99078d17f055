"""Weights on members and on pairs. Sums over pairs are computed without enumerating the pairs."""

import math
from typing import NamedTuple, Protocol, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gee2jax.backend.autodiff import compute_powers
from gee2jax.backend.blocks import Block, Columns, Module, PerClass, PerCluster, RowMask, Rows

PairSums: TypeAlias = Float[Array, "clusters products classes"]
CellTotals: TypeAlias = Float[Array, "groups times columns terms"]

SERIES_TOLERANCE = 1e-9
"""The largest relative error allowed in any pair's weight."""
MIN_SERIES_TERMS, MAX_SERIES_TERMS = 12, 4096
"""The lengths of series that a user may ask for."""


class ColumnPairs(NamedTuple):
    """Which columns are multiplied: a = left[k] and b = right[k] make the k-th sum over pairs."""

    left: tuple[int, ...]
    right: tuple[int, ...]

    def select(self, columns: Array, axis: int = 1) -> tuple[Array, Array]:
        def take_columns(indices: tuple[int, ...]) -> Array:
            if indices == tuple(range(indices[0], indices[0] + len(indices))):
                return jax.lax.slice_in_dim(columns, indices[0], indices[-1] + 1, axis=axis)
            parts = [jax.lax.index_in_dim(columns, index, axis) for index in indices]
            return jnp.concatenate(parts, axis)

        return take_columns(self.left), take_columns(self.right)


class PairClasses(Protocol):
    """A cluster's pairs, sorted into classes by the cells that their members are in."""

    @property
    def within_cell(self) -> Float[Array, " classes"]:
        """Indicators of the class of two members of one cell."""

    def sum_by_cell(self, block: Block, by_tile: Float[Array, "tiles columns terms"]) -> CellTotals:
        """Sums over each cell."""

    def to_groups(self, entries: Float[Array, "clusters ..."]) -> Float[Array, "groups ..."]:
        """Each group takes its cluster's entries."""

    def sum_cell_products(self, left: CellTotals, right: CellTotals) -> PairSums:
        """Σ left·right over the terms, and over each class's ordered pairs of cells."""


class Weights(Module):
    """A pair's weight is its members' product, w_jk = w_j w_k, as under G1."""

    member: Rows
    """w_j, which is 0 where a row does not count."""
    frequencies: Rows | None = None
    """The number of members that each row represents, or None for one."""

    @property
    def total(self) -> Rows:
        """The weight of all of a row's members."""
        return self.member if self.frequencies is None else self.member * self.frequencies

    def compute_series_ratio(self, block: Block) -> PerCluster:
        """The convergence ratio of the series for w_jk, or 0 if there is no series."""
        return jnp.zeros(block.clusters)

    def sum_pairs(
        self, block: Block, classes: PairClasses, columns: Columns, products: ColumnPairs
    ) -> PairSums:
        """½ Σ_{j≠k} w_jk a_j b_k in each class, from the products of the cells' totals."""
        weighted = columns * self.total[:, None]
        totals = classes.sum_by_cell(block, weighted.sum(2)[..., None])
        left, right = products.select(totals, axis=2)
        squares = products.select(weighted)[0] * products.select(columns)[1]
        return _sum_distinct_pairs(classes, left, right, block.sum(squares * self.member[:, None]))


class LaterVisitWeights(Weights):
    """Under dropout, a pair of visits takes the weight of the later one."""

    is_observed: Rows | None = None

    def sum_pairs(
        self, block: Block, classes: PairClasses, columns: Columns, products: ColumnPairs
    ) -> PairSums:
        assert self.is_observed is not None
        earlier = (columns * self.is_observed[:, None]) @ jnp.tri(columns.shape[2], k=-1).T
        (a, b), (earlier_a, earlier_b) = products.select(columns), products.select(earlier)
        return block.sum(self.member[:, None] * (a * earlier_b + b * earlier_a))[..., None] / 2


class JointWeights(Weights):
    """G2 (Chen et al. 2020): w_jk = R_j R_k/P(both observed) = w_j w_k K_jk.

    Here K_jk = 1/(1 + ρ u_j u_k), where u = √((1 − π)/π), and R has the correlation ρ.
    With b = 1/(1 + ρ c u) and s = (u − c) b, for any c,

        K_jk = (1 + ρ c²) b_j b_k Σ_m (−ρ s_j s_k)^m,

    so that each term is a product of two sums over members. Where c is the middle of the cluster's
    range of u, the ratio |ρ| max s² is below 1, and its power bounds the relative error. A negative
    ρ can make the largest u impossible as a partner of itself, so that row's pairs are summed
    directly.
    """

    root_odds: Rows | None = None
    """u"""
    correlation: PerClass | None = None
    """ρ, for all pairs or for each class."""
    terms: int = eqx.field(static=True, default=MIN_SERIES_TERMS)

    def compute_series_ratio(self, block: Block) -> PerCluster:
        """It is infinite where some 1 + ρ u_j u_k is not positive."""
        assert self.correlation is not None
        return jax.vmap(self._find_range(block).compute_center, 1)(self.correlation)[2].max(0)

    def sum_pairs(
        self, block: Block, classes: PairClasses, columns: Columns, products: ColumnPairs
    ) -> PairSums:
        assert self.correlation is not None and self.root_odds is not None
        extent, u, weighted = (
            self._find_range(block),
            self.root_odds,
            columns * self.member[:, None],
        )
        top_u = block.to_rows(block.sum(extent.is_top * u))

        def sum_for_correlation(rho: PerCluster) -> PairSums:
            center, radius, _ = extent.compute_center(rho)
            r, c, unit = block.to_tiles(jnp.stack([rho, center, 1 / radius], 1)).T[..., None]
            v = jnp.where(extent.is_other, u, c)
            b = 1 / (1 + r * c * v)
            series = compute_powers((v - c) * b * unit, self.terms) * (extent.is_other * b)[:, None]
            direct = jnp.stack([1.0 * extent.is_top, extent.is_other / (1 + r * top_u * v)], 1)
            sums = weighted @ jnp.concatenate([series, direct], 1).mT
            left, right = products.select(classes.sum_by_cell(block, sums), axis=2)
            coefficients = (1 + rho * center**2)[:, None] * compute_powers(
                -rho * radius**2, self.terms
            )
            coefficients = classes.to_groups(coefficients)[:, None, None]
            terms, top = jnp.split(right, [self.terms], axis=-1)
            right = jnp.concatenate([coefficients * terms, top[..., ::-1]], -1)
            a, partner = products.select(weighted)
            diagonal = block.sum(a * partner * (extent.is_other / (1 + r * v * v))[:, None])
            return _sum_distinct_pairs(classes, left, right, diagonal)

        if self.correlation.shape[1] == 1:
            return sum_for_correlation(self.correlation[:, 0])
        return jax.vmap(sum_for_correlation, 1, 3)(self.correlation).diagonal(0, 2, 3)

    def _find_range(self, block: Block) -> "_RootOddsRange":
        assert self.root_odds is not None
        u, is_observed = jax.lax.stop_gradient(self.root_odds), self.member > 0
        highest = block.max(jnp.where(is_observed, u, 0.0)).clip(0)
        is_top = is_observed & (u >= block.to_rows(highest))
        is_top = is_top & (block.to_rows(block.sum(1.0 * is_top)) == 1)
        is_other = is_observed & ~is_top
        ends = block.max(jnp.where(is_other[:, None], jnp.stack([-u, u], 1), -jnp.inf))
        low, high = jnp.where(ends > -jnp.inf, abs(ends), 0.0).T
        return _RootOddsRange(is_top, is_other, low, high, highest)


class _RootOddsRange(NamedTuple):
    """The row with each cluster's largest u, unless there is a tie, and the range of the others."""

    is_top: RowMask
    is_other: RowMask
    low: PerCluster
    high: PerCluster
    max_root_odds: PerCluster

    def compute_center(self, rho: PerCluster) -> tuple[PerCluster, PerCluster, PerCluster]:
        """The c from which s is equally far to both ends, that distance, and the series' ratio."""
        rho, low, high = jax.lax.stop_gradient(rho), self.low, self.high
        at_low, at_high = jnp.sqrt(1 + rho * low**2), jnp.sqrt(1 + rho * high**2)
        center = (low * at_high + high * at_low) / (at_low + at_high)
        radius = (high - center) / (1 + rho * center * high)
        is_feasible = 1 + rho * high * self.max_root_odds > 0
        ratio = jnp.where(is_feasible, abs(rho) * radius**2, jnp.inf)
        radius = jnp.where(is_feasible & (radius > 1e-8), radius, 1.0)
        return jnp.where(is_feasible, center, 0.0), radius, ratio


def _sum_distinct_pairs(
    classes: PairClasses, left: CellTotals, right: CellTotals, diagonal: Array
) -> PairSums:
    """Half of the sum over all ordered pairs, without `diagonal`, the terms that have j = k."""
    return (classes.sum_cell_products(left, right) - diagonal[..., None] * classes.within_cell) / 2


def count_series_terms(ratio: float) -> float:
    """The shortest series that is within `SERIES_TOLERANCE`."""
    if not ratio < 1:
        return math.inf
    return math.ceil(math.log(SERIES_TOLERANCE) / math.log(max(ratio, 1e-300)))
