"""Weighted comparisons of some moments with the marginal model's.

Every estimator is a sum of these. The complete case compares the outcomes with the model. The
doubly robust one subtracts the outcome model's comparison, and adds it back for each arm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gee2jax.backend.blocks import Block, Module, PerClass, PerCluster, Rows
from gee2jax.equations.correlations import CellSizes, CorrelationStructure, MeanTerms
from gee2jax.equations.weights import ColumnPairs, Weights


class OutcomeMoments(Module):
    """Outcomes, or a model's predictions of them."""

    mean: Rows | Float[Array, "tiles categories width"]
    """For an ordinal outcome, each category's indicator or probability."""
    sd: Rows | None = None
    correlation: PerClass | None = None
    """With `sd`, a model's: its covariances are ρ sd_j sd_k."""
    within_variance: Rows | None = None
    """If `mean` is that of several members, their variance about it."""


class SecondMoments(NamedTuple):
    """A cluster's sums of some residuals a, to which a model adds its variances and covariances."""

    squares: PerCluster
    """Σ w_j a_j²"""
    products: PerClass
    """Σ_{j<k} w_jk a_j a_k"""
    members: PerCluster
    """Σ w_j"""
    pairs: PerClass
    """Σ_{j<k} w_jk"""
    partners: PerClass
    """Σ_{j<k} w_jk (a_j + a_k)"""


class Comparison(Module):
    """The marginal model's comparison with `moments`, minus that with any `subtracted_moments`."""

    members: Rows
    """The number of each row's members in D and V."""
    sizes: CellSizes
    weights: Weights
    moments: OutcomeMoments
    subtracted_moments: OutcomeMoments | None = None
    cluster_factor: PerCluster | float = 1.0
    """A factor on the cluster's equations, such as the probability of an arm."""
    pair_factor: PerCluster | None = None
    """The factor that keeps a subsample's sums over pairs unbiased."""

    @property
    def sides(self) -> list[OutcomeMoments]:
        return (
            [self.moments]
            if self.subtracted_moments is None
            else [self.moments, self.subtracted_moments]
        )

    @property
    def net_weight(self) -> Rows:
        """The weight on the marginal model's moments, which cancel between two sides."""
        return (
            self.weights.total if self.subtracted_moments is None else jnp.zeros_like(self.members)
        )

    def compute_second_moments(
        self,
        block: Block,
        structure: CorrelationStructure,
        residuals: list[Rows],
        unit: Rows | float,
        rho: PerClass,
        with_partners: bool = False,
    ) -> SecondMoments:
        """From each side's residuals, which are its means minus a center, times `unit`."""
        weights, ones = self.weights, jnp.ones_like(self.members)
        columns, factors, squares = list[Rows](), list[PerClass | float](), list[Rows]()
        for sign, side, a in zip((1.0, -1.0), self.sides, residuals, strict=False):
            columns, factors = [*columns, a], [*factors, sign]
            if side.sd is not None and side.correlation is not None:
                columns, factors = [*columns, side.sd * unit], [*factors, sign * side.correlation]
            squares.append(a * a + (0.0 if side.sd is None else columns[-1] ** 2))
        count = len(columns)
        left = right = tuple(range(count + (self.subtracted_moments is None)))
        if with_partners:
            sides = tuple(range(len(residuals)))  # only the second side can be a model's
            left, right = left + sides, right + (count,) * len(sides)
        columns += [ones] * (self.subtracted_moments is None or with_partners)
        sums = structure.sum_pairs(
            block, weights, jnp.stack(columns, 1), ColumnPairs(left, right), rho
        )
        if self.pair_factor is not None:
            sums = sums * self.pair_factor[:, None, None]
        products = sum((factor * sums[:, k] for k, factor in enumerate(factors)), jnp.zeros(()))
        square, zeros = subtract_sides(squares), jnp.zeros_like(products)
        if self.moments.within_variance is not None:
            within_squares = self.moments.within_variance * unit**2
            diagonal = block.sum(weights.total * weights.member * within_squares)
            square = square + within_squares
            products = products - diagonal[:, None] * structure.within_cell / 2
        return SecondMoments(
            block.sum(weights.total * square),
            products,
            block.sum(self.net_weight),
            sums[:, count] if self.subtracted_moments is None else zeros,
            2 * subtract_sides(list(sums[:, -len(residuals) :].swapaxes(0, 1)))
            if with_partners
            else zeros,
        )

    def summarize(self, block: Block, structure: CorrelationStructure) -> "SufficientStatistics":
        """The sufficient statistics of a marginal model if its mean is constant within clusters."""
        total, factor = self.weights.total, self.cluster_factor * jnp.ones(block.clusters)
        if self.moments.mean.ndim == 3:
            counts = block.sum(total[:, None] * subtract_sides([side.mean for side in self.sides]))
            return SufficientStatistics(self.sizes, factor, counts, None, None)
        weight, outcomes = block.sum(jnp.stack([total, total * self.moments.mean], 1)).T
        center = jax.lax.stop_gradient(outcomes / jnp.where(weight > 0, weight, 1.0))
        residuals = [side.mean - block.to_rows(center) for side in self.sides]
        unused = jnp.zeros((block.clusters, 1))
        second = self.compute_second_moments(
            block, structure, residuals, 1.0, unused, with_partners=True
        )
        first = block.sum(total * subtract_sides(residuals))[:, None]
        return SufficientStatistics(self.sizes, factor, first, center, second)


class SufficientStatistics(NamedTuple):
    """A comparison's sums of a = y − center, for a value near each cluster's outcomes."""

    sizes: CellSizes
    cluster_factor: PerCluster
    first_moments: Float[Array, "clusters categories"]
    """Σ w_j a_j; for an ordinal outcome, the weight of each category."""
    center: PerCluster | None
    second_moments: SecondMoments | None

    def recenter(self, distance: PerCluster, unit: PerCluster) -> SecondMoments:
        """The sums of (a + distance)·unit, as in the parallel axis theorem."""
        sums, d = self.second_moments, distance[:, None]
        assert sums is not None
        squares = sums.squares + distance * (2 * self.first_moments[:, 0] + distance * sums.members)
        products = sums.products + d * (sums.partners + d * sums.pairs)
        partners = (sums.partners + 2 * d * sums.pairs) * unit[:, None]
        return SecondMoments(
            squares * unit**2, products * unit[:, None] ** 2, sums.members, sums.pairs, partners
        )


class ModelResiduals(Module):
    """A comparison, at the marginal model's coefficients."""

    mean: MeanTerms
    weight: Rows
    """Each row's weight on the model's mean."""
    cluster_factor: PerCluster | float
    squares: PerCluster
    expected_squares: PerCluster
    products: PerClass
    expected_products: PerClass
    """R2 is `squares`/φ minus its expected value, and R3 is the same of `products`."""


def subtract_sides(sides: list[Array]) -> Array:
    """A comparison's first side, minus its second if it has one."""
    return sides[0] if len(sides) == 1 else sides[0] - sides[1]
