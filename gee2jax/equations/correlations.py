"""Correlation structures: exchangeable, serial and multilevel.

A structure assigns a cluster's pairs to classes, sums products over each class, and applies the
inverse of the working correlation matrix C. To add one, subclass `CorrelationStructure`.
"""

from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from gee2jax.backend import matrices
from gee2jax.backend.autodiff import compute_value_and_slope
from gee2jax.backend.blocks import (
    Block,
    Columns,
    Module,
    PerClass,
    PerCluster,
    Rows,
    Scalar,
    add_at,
    project_tiles,
    take,
)
from gee2jax.backend.matrices import Matrices, multiply_batches
from gee2jax.equations.weights import CellTotals, ColumnPairs, LaterVisitWeights, PairSums, Weights

CellSizes: TypeAlias = Float[Array, "groups times"]
"""The number of members in each cell."""
ByCell: TypeAlias = Float[Array, "groups times columns"]

UNORDERED_STRUCTURES = ("independence", "exchangeable")
SERIAL_STRUCTURES = ("ar1", "unstructured")
MIN_VARIANCE_FRACTION, MIN_PERSON_VARIANCE_FRACTION = 1 / 3, 1e-3
"""No level may reduce a variance below this fraction of it, which keeps C positive definite.

Correlations within a person can leave little variance at a later time, so their bound is lower.
"""


class MeanTerms(Module):
    """The rows of D'V⁻¹W(y − μ), with √v taken out of V and into D and the residual."""

    block: Block
    basis: Columns
    members: Rows
    """The number of each row's members in D and V."""
    sizes: CellSizes
    slope: Rows
    """d = (∂μ/∂η)/√v"""
    residual: Rows
    """Σ w (y − μ)/√v over the row's members."""
    score: Rows
    """d × `residual`, plus any penalty that keeps a nuisance model finite under separation."""


class DecorrelatedRows(NamedTuple):
    """diag(d) C⁻¹ r, as `rows` over each cluster's `divisor`."""

    rows: Rows
    divisor: PerCluster | float = 1.0
    is_raised: PerCluster | float = 0.0
    """1 in each cluster whose C had to be made positive definite."""


class CorrelationStructure(Module):
    """The base class, in which all pairs are of one class and a cluster is one cell."""

    @property
    def within_cell(self) -> Float[Array, " classes"]:
        return jnp.ones(1)

    def sum_by_cell(self, block: Block, by_tile: Float[Array, "tiles columns terms"]) -> CellTotals:
        return block.add_tiles(by_tile)[:, None]

    def to_groups(self, entries: Float[Array, "clusters ..."]) -> Float[Array, "groups ..."]:
        return entries

    def sum_cell_products(self, left: CellTotals, right: CellTotals) -> PairSums:
        return (left * right)[:, 0].sum(2, keepdims=True)

    def compute_cell_sizes(self, block: Block, members: Rows) -> CellSizes:
        return self.sum_by_cell(block, members.sum(1)[:, None, None])[:, :, 0, 0]

    def compute_cluster_sizes(self, sizes: CellSizes) -> PerCluster:
        return sizes[:, 0]

    def decorrelate(self, terms: MeanTerms, rho: PerClass) -> DecorrelatedRows:
        raise NotImplementedError

    def sum_pairs(
        self, block: Block, weights: Weights, columns: Columns, products: ColumnPairs, rho: PerClass
    ) -> PairSums:
        """½ Σ_{j≠k} w_jk a_j b_k in each class. `rho` is the one in the equations' weights."""
        return weights.sum_pairs(block, self, columns, products)

    def compute_expected_products(
        self, block: Block, weights: Weights, pairs: PerClass, rho: PerClass, working: PerClass
    ) -> PerClass:
        """The expectation of `sum_pairs` of standardized residuals, from the weights `pairs`."""
        return rho * pairs


class Exchangeable(CorrelationStructure):
    def decorrelate(self, terms: MeanTerms, rho: PerClass) -> DecorrelatedRows:
        """C⁻¹r = (r − c Σr/(1 + (n − 1)c))/(1 − c), with c = max(ρ, floor)."""
        block, size = terms.block, terms.sizes.clip(1)
        c = jnp.where(size > 1, jnp.maximum(rho, _compute_correlation_floor(size)), 0.0)
        shared = c / (1 + (size - 1) * c) * block.sum(terms.residual)[:, None]
        rows = terms.score - block.to_tiles(shared) * (terms.slope * terms.members)
        is_raised = (size > 1) & (c > rho)
        return DecorrelatedRows(rows, 1 - c[:, 0], 1.0 * is_raised[:, 0])


def _compute_correlation_floor(size: Array) -> Array:
    """The lowest exchangeable working correlation for a cluster of this size.

    It keeps V positive definite, and a cluster's weight within twice that under independence.
    """
    return -0.5 / (size - 1).clip(0.5)


# Serial structures


class Autoregressive(CorrelationStructure):
    """ρ_jk = ρ^lag. Each tile is a whole cluster, with its visits in time order.

    Its one equation is Σ_{j<k} w_jk (∂ρ_jk/∂ρ)(e_j e_k − ρ_jk), as in geepack.
    """

    gap: Int[Array, "tiles width"] | None
    """Each visit's distance from the one before it; 1 at the first. None means 1 everywhere."""

    def _raise_to_gaps(self, rho: PerClass) -> Rows:
        return rho if self.gap is None else rho**self.gap

    def decorrelate(self, terms: MeanTerms, rho: PerClass) -> DecorrelatedRows:
        """C⁻¹ takes from each visit what the one before predicts, and then does so backwards."""
        has_previous = (terms.members > 0) & (jnp.arange(terms.members.shape[1]) > 0)
        step_correlation = has_previous * self._raise_to_gaps(rho)
        innovation = (terms.residual - step_correlation * lag_visits(terms.residual)) / (
            1 - step_correlation**2
        )
        solved = innovation - lag_visits(step_correlation * innovation, -1)
        return DecorrelatedRows(terms.slope * solved)

    def _sum_weighted_pairs(
        self, earlier: Columns, later: Columns, rho: PerClass, factors: Rows | float = 1.0
    ) -> PairSums:
        """Σ_{j<k} (∂ρ^lag/∂ρ) a_j b_k, each times the product of `factors` from j + 1 to k."""

        def sum_decayed_products(rho: PerClass) -> Array:
            decay = (self._raise_to_gaps(rho) * factors * jnp.ones(later.shape[2]))[:, None]
            products = later * decay * lag_visits(_accumulate_with_decay(decay, earlier))
            return products.sum(2, keepdims=True)

        return compute_value_and_slope(sum_decayed_products, rho)[1]

    def sum_pairs(
        self, block: Block, weights: Weights, columns: Columns, products: ColumnPairs, rho: PerClass
    ) -> PairSums:
        a, b = products.select(columns)
        earlier, later = a * _get_earlier_weights(weights)[:, None], b * weights.member[:, None]
        return self._sum_weighted_pairs(earlier, later, rho)

    def compute_expected_products(
        self, block: Block, weights: Weights, pairs: PerClass, rho: PerClass, working: PerClass
    ) -> PerClass:
        earlier, later = _get_earlier_weights(weights)[:, None], weights.member[:, None]
        return self._sum_weighted_pairs(earlier, later, working, self._raise_to_gaps(rho))[:, 0]


class Unstructured(CorrelationStructure):
    """One class for each pair of visits. Tiles are as in `Autoregressive`."""

    def decorrelate(self, terms: MeanTerms, rho: PerClass) -> DecorrelatedRows:
        """It is NaN where a cluster's C is not positive definite."""
        present, visits = terms.members > 0, terms.members.shape[1]
        j, k = jnp.triu_indices(visits, 1)
        pair = jnp.zeros((visits, visits), int).at[j, k].set(jnp.arange(len(j)))
        eye = jnp.eye(visits)
        is_pair = present[:, None] & present[:, :, None] & (eye == 0)
        c = jnp.where(is_pair, rho[:, pair + pair.T], eye)
        inverse, is_definite = matrices.sweep(c)
        inverse = jnp.where(is_definite[:, None, None], inverse, jnp.nan)
        solved = matrices.solve_with_inverses(c, inverse, terms.residual[..., None])[..., 0]
        return DecorrelatedRows(terms.slope * solved)

    def sum_pairs(
        self, block: Block, weights: Weights, columns: Columns, products: ColumnPairs, rho: PerClass
    ) -> PairSums:
        (a, b), (j, k) = products.select(columns), jnp.triu_indices(columns.shape[2], 1)
        return (a * _get_earlier_weights(weights)[:, None])[..., j] * (b * weights.member[:, None])[
            ..., k
        ]


def lag_visits(rows: Float[Array, "... width"], lag: int = 1) -> Float[Array, "... width"]:
    """The value `lag` visits earlier, or 0. A negative `lag` gives a later visit's."""
    sliced = rows[..., :-lag] if lag > 0 else rows[..., -lag:]
    return jnp.pad(sliced, [*[(0, 0)] * (rows.ndim - 1), (max(lag, 0), max(-lag, 0))])


def _accumulate_with_decay(decay: Array, a: Array) -> Array:
    """h_k = decay_k h_(k−1) + a_k, in as many rounds as the width has bits."""
    lag = 1
    while lag < a.shape[-1]:
        a, decay = a + decay * lag_visits(a, lag), decay * lag_visits(decay, lag)
        lag *= 2
    return a


def _get_earlier_weights(weights: Weights) -> Rows:
    """A pair's weight is this of its earlier visit, times w of its later one."""
    is_observed = weights.is_observed if isinstance(weights, LaterVisitWeights) else None
    return weights.member if is_observed is None else is_observed


# Multilevel structures


class Levels(CorrelationStructure):
    """Correlations that differ between levels and times. Level 0 is the cluster itself.

    A cluster's members form nested groups, and each member has one of a few times. A cell holds the
    members who share every group and the time, and each tile lies within one cell. A pair's class
    depends only on its deepest shared group and its two times, so its sums follow from each group's
    totals at each time.
    """

    cell_of_tile: Int[Array, " tiles"]
    """Its deepest group times the number of times, plus its time."""
    parents: tuple[Int[Array, " groups"], ...]
    """For each level below 0, each group's index in the level above."""
    class_indices: Int[Array, "levels times times"]
    """The class of a pair, by its deepest shared level and its two times, or -1 for none."""
    min_variance_fraction: Scalar
    """`MIN_VARIANCE_FRACTION`, or its replacement, for the deepest level."""
    clusters: int = eqx.field(static=True)
    class_count: int = eqx.field(static=True)

    @property
    def group_counts(self) -> list[int]:
        """The number of groups at each level."""
        return [self.clusters, *map(len, self.parents)]

    @property
    def within_cell(self) -> Float[Array, " classes"]:
        return 1.0 * (jnp.arange(self.class_count) == self.class_indices[-1, 0, 0])

    def compute_increment(self, rho: PerClass, level: int) -> Float[Array, "clusters times times"]:
        """Δ: the correlations at `level`, minus those at the level above."""
        by_class = jnp.pad(rho.T, ((1, 0), (0, 0)))
        increment = take(by_class, self.class_indices[level] + 1)
        if level:
            increment -= take(by_class, self.class_indices[level - 1] + 1)
        return jnp.moveaxis(increment, -1, 0)

    def sum_by_class(self, by_times: Float[Array, "... times times"], level: int) -> Array:
        """The transpose of `compute_increment`, of shape (..., classes)."""
        by_pair = jnp.moveaxis(by_times.reshape(*by_times.shape[:-2], -1), -1, 0)
        indices = self.class_indices.reshape(-1, len(by_pair)) + 1
        sums = add_at(by_pair, indices[level], self.class_count + 1)
        if level:
            sums -= add_at(by_pair, indices[level - 1], self.class_count + 1)
        return jnp.moveaxis(sums[1:], 0, -1)

    def sum_by_cell(self, block: Block, by_tile: Float[Array, "tiles ..."]) -> CellTotals:
        groups, times = self.group_counts[-1], self.class_indices.shape[1]
        totals = add_at(by_tile, self.cell_of_tile, groups * times)
        return totals.reshape(groups, times, *by_tile.shape[1:])

    def to_tiles(self, by_cell: ByCell) -> Float[Array, "tiles columns"]:
        return take(by_cell.reshape(-1, by_cell.shape[2]), self.cell_of_tile)

    def to_groups(self, entries: Float[Array, "clusters ..."], level: int | None = None) -> Array:
        for parent in self.parents[:level]:
            entries = take(entries, parent)
        return entries

    def to_parents(self, entries: Float[Array, "groups ..."], level: int) -> Array:
        return add_at(entries, self.parents[level - 1], self.group_counts[level - 1])

    def to_clusters(self, entries: Float[Array, "groups ..."], level: int | None = None) -> Array:
        for child_level in range(len(self.parents) if level is None else level, 0, -1):
            entries = self.to_parents(entries, child_level)
        return entries

    def compute_cluster_sizes(self, sizes: CellSizes) -> PerCluster:
        return self.to_clusters(sizes.sum(1))

    def sum_cell_products(self, left: CellTotals, right: CellTotals) -> PairSums:
        level_sums = []
        for level in reversed(range(len(self.class_indices))):
            level_sums.append(
                self.sum_by_class(self._sum_outer_products(left, right, level), level)
            )
            if level:
                left, right = self.to_parents(left, level), self.to_parents(right, level)
        return sum(level_sums[1:], level_sums[0])

    def _sum_outer_products(
        self, left: CellTotals, right: CellTotals, level: int
    ) -> Float[Array, "clusters products times times"]:
        """Over each cluster's groups at `level`, by whichever order has the smaller temporary."""
        if level and self.clusters * left.shape[3] < left.shape[1]:
            indicators = self.to_groups(jnp.eye(self.clusters), level)
            by_cluster = indicators[:, :, None, None, None] * left[:, None]
            return jnp.einsum("gctaf,gsaf->cats", by_cluster, right)
        return self.to_clusters(jnp.einsum("gtaf,gsaf->gats", left, right), level)

    def decorrelate(self, terms: MeanTerms, rho: PerClass) -> DecorrelatedRows:
        c, block = CorrelationMatrix.build(self, terms.sizes, rho), terms.block
        totals = self.sum_by_cell(block, terms.residual.sum(1, keepdims=True))
        b = self.to_tiles(c.predict_effects(totals))
        rows = terms.score - b * (terms.slope * terms.members)
        return DecorrelatedRows(rows, c.delta, c.is_raised)


class _LevelFactors(NamedTuple):
    increment: Matrices
    """Δ, including any lift that keeps C positive definite."""
    m: Matrices
    gain: Matrices
    message: Matrices


class CorrelationMatrix(Module):
    """C under `Levels`, in a factored form. The full matrix is never built.

    Let Z_g mark the members of group g at each time, and Δ_g be the correlations at its level minus
    those at the level above. With δ = 1 minus the correlation within a cell,

        C = δ I + Σ_g Z_g Δ_g Z_g'        C⁻¹a = (a − b)/δ,

    where b is constant within cells: the sum of their groups' predicted effects. Woodbury's
    identity adds one level at a time, from the deepest. If W has the levels below g and
    M = Z_g'W⁻¹Z_g, a group's gain is G = Δ(I + MΔ)⁻¹ = M⁻¹ − (M + MΔM)⁻¹, and its message to its
    parent is M − MGM.
    """

    structure: Levels
    sizes: CellSizes
    delta: PerCluster
    levels: list[_LevelFactors]
    is_raised: PerCluster
    """1 where the correlations had to be raised."""

    @staticmethod
    def build(structure: Levels, sizes: CellSizes, rho: PerClass) -> "CorrelationMatrix":
        eye, deepest = jnp.eye(sizes.shape[1]), len(structure.parents)
        delta = jnp.maximum(1 - rho @ structure.within_cell, 1e-9)
        m = (sizes / structure.to_groups(delta)[:, None])[:, :, None] * eye
        levels, total_lift = list[_LevelFactors](), jnp.zeros(len(rho))
        for level in range(deepest, -1, -1):
            increment = structure.compute_increment(rho, level)
            min_fraction = (
                structure.min_variance_fraction
                if level == deepest
                else jnp.array(MIN_VARIANCE_FRACTION)
            )
            # A deepest group's matrices depend only on its cluster and on its sizes.
            clusters = structure.to_groups(jnp.arange(len(rho)))
            keys = jnp.column_stack([clusters, sizes]) if 0 < level == deepest else None
            increment = structure.to_groups(increment, level)
            factors, lift = _factorize_level(m, increment, min_fraction, level == deepest, keys)
            levels.insert(0, factors)
            total_lift += structure.to_clusters(lift[:, 0, 0], level)
            m = structure.to_parents(factors.message, level) if level else m
        return CorrelationMatrix(structure, sizes, delta, levels, 1.0 * (total_lift > 0))

    def predict_effects(self, totals: ByCell) -> ByCell:
        """b, from each cell's total of a. The totals x of C⁻¹a solve δx + n b(x) = a's totals."""
        n, delta = self.sizes[..., None], self.structure.to_groups(self.delta)[:, None, None]
        fixed = jax.lax.stop_gradient(self)
        x = jax.lax.custom_linear_solve(
            lambda x: delta * x + n * self._multiply_increments(x),
            totals,
            solve=lambda _, a: (a - n * fixed._sweep_levels(a / delta)) / delta,
            transpose_solve=lambda _, a: (a - fixed._sweep_levels(n * a / delta)) / delta,
        )
        # Not `_multiply_increments(x)`, since the rows would multiply x's rounding error by n.
        return (totals - delta * x) / jnp.where(n > 0, n, 1.0)

    def solve(self, block: Block, columns: Columns, members: Rows) -> Columns:
        """C⁻¹a for each column, in each row's members."""
        b = self.predict_effects(self.structure.sum_by_cell(block, project_tiles(columns, members)))
        solved = (columns - self.structure.to_tiles(b)[..., None]) * (members > 0)[:, None]
        return solved / block.to_rows(self.delta)[..., None]

    def _multiply_increments(self, x: ByCell) -> ByCell:
        """Σ_g Z_g Δ_g Z_g' x"""
        totals, structure = [x], self.structure
        for level in range(len(structure.parents), 0, -1):
            totals.insert(0, structure.to_parents(totals[0], level))
        effects = multiply_batches(self.levels[0].increment, totals[0])
        for factors, total, parent in zip(
            self.levels[1:], totals[1:], structure.parents, strict=True
        ):
            effects = take(effects, parent) + multiply_batches(factors.increment, total)
        return effects

    def _sweep_levels(self, scaled: ByCell) -> ByCell:
        """b, from the totals of a/δ: one sweep up the levels, and one down."""
        scores, structure = [scaled], self.structure
        for level in range(len(structure.parents), 0, -1):
            factors = self.levels[level]
            remainder = scores[0] - multiply_batches(
                factors.m, multiply_batches(factors.gain, scores[0])
            )
            scores.insert(0, structure.to_parents(remainder, level))
        b = multiply_batches(self.levels[0].gain, scores[0])
        for factors, score, parent in zip(
            self.levels[1:], scores[1:], structure.parents, strict=True
        ):
            b = take(b, parent)
            b = b + multiply_batches(factors.gain, score - multiply_batches(factors.m, b))
        return b

    def sum_off_diagonal(self) -> PerClass:
        """Σ_{j≠k} (C⁻¹)_jk in each class, from the variances of the groups' effects."""
        structure, eye = self.structure, jnp.eye(self.sizes.shape[1])
        inner, variance, class_sums = self.levels[0].message, self.levels[0].gain, jnp.zeros(())
        for level, (_, m, gain, message) in enumerate(self.levels):
            if level:
                parent_variance = take(variance, structure.parents[level - 1])
                inner = message - multiply_batches(
                    message, multiply_batches(parent_variance, message)
                )
                shrinkage = eye - multiply_batches(gain, m)
                variance = gain + multiply_batches(
                    shrinkage, multiply_batches(parent_variance, shrinkage.mT)
                )
            class_sums += structure.sum_by_class(structure.to_clusters(inner, level), level)
        shared = structure.to_clusters(((variance * eye).sum(2) * self.sizes).sum(1))
        trace = (structure.compute_cluster_sizes(self.sizes) - shared / self.delta) / self.delta
        return class_sums - trace[:, None] * structure.within_cell


def _factorize_level(
    m: Matrices, increment: Matrices, min_fraction: Scalar, is_diagonal: bool, keys: Array | None
) -> tuple[_LevelFactors, Array]:
    """One level, and the multiple of M that raises M + MΔM to at least `min_fraction` × M.

    Groups with equal rows of `keys` have equal M and Δ, and share one inversion.
    """
    eye = jnp.eye(m.shape[1])
    filled = m + (m == 0) * eye  # a time with no members gets a unit diagonal entry

    def multiply_by_m(a: Matrices) -> Matrices:
        if is_diagonal:
            return m.sum(2, keepdims=True) * a * m.sum(1, keepdims=True)
        return multiply_batches(m, multiply_batches(a, m))

    def lift_and_invert(widened: Matrices, m: Matrices, inverse: Matrices) -> tuple[Array, Array]:
        lift = matrices.compute_if(
            ~matrices.sweep(widened - fixed_fraction * m)[1].all(),
            lambda: (
                fixed_fraction - matrices.compute_min_eigenvalue(multiply_batches(inverse, widened))
            ).clip(0),
            jnp.zeros((len(m), 1, 1)),
        )
        return lift, matrices.sweep(widened + lift * m)[0]

    if is_diagonal:
        inverse = eye / filled.sum(2, keepdims=True)
    else:
        inverse = matrices.attach_inverse_derivative(filled, matrices.sweep(filled)[0])
    widened = filled + multiply_by_m(increment)
    fixed_fraction, fixed_inverse = jax.lax.stop_gradient((min_fraction, inverse))
    lift, narrowed = matrices.map_distinct(lift_and_invert, (widened, m, inverse), keys)
    narrowed = matrices.attach_inverse_derivative(widened + lift * m, narrowed)
    factors = _LevelFactors(
        increment + lift * fixed_inverse, m, inverse - narrowed, multiply_by_m(narrowed)
    )
    return factors, lift
