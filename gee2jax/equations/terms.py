"""A term of a model's estimating function: one comparison, on one block of clusters."""

from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, Float

from gee2jax.backend.blocks import (
    Block,
    Group,
    Local,
    Module,
    PerCluster,
    RowMask,
    Rows,
    Scalar,
    Switch,
)
from gee2jax.equations import gee
from gee2jax.equations.comparisons import (
    Comparison,
    ModelResiduals,
    OutcomeMoments,
    SufficientStatistics,
    subtract_sides,
)
from gee2jax.equations.correlations import CellSizes
from gee2jax.equations.regression import LocalCoefficients, MarginalModel
from gee2jax.equations.weights import Weights

Upstream: TypeAlias = tuple[Local, ...]
"""The local coefficients of the earlier models that a term needs."""
ClusterChecks: TypeAlias = Float[Array, "clusters 2"]
"""The ratio of the pair weights' series, and whether the working correlation was raised."""


SourceValues: TypeAlias = tuple[tuple[Group, ...], ClusterChecks]


class Subsample(Module):
    """What a subsample of the rows needs beyond its weights."""

    members: Rows
    """The number of members in D and V that each row represents. These rows are a second draw."""
    sizes: CellSizes
    """The cell sizes of the whole clusters."""
    pair_factor: PerCluster


class OutcomeRows(Module):
    y: Rows
    """NaN where it is missing."""
    weight: Rows
    """The sampling weight of each of the row's members, or 0 where there is no row."""
    of_missingness: Switch
    """Whether the modelled outcome is the indicator that y is observed, instead of y."""
    frequencies: Rows | None = None
    """The number of members that each row represents, or None if that is always 1."""
    within_variance: Rows | None = None
    """As in `OutcomeMoments`. If None while `frequencies` is set, y is a proportion of events."""
    subsample: Subsample | None = None

    @property
    def values(self) -> Rows:
        return self.of_missingness.choose(lambda: self.y, lambda: 1.0 * (self.y == self.y))

    @property
    def exists(self) -> RowMask:
        return self.weight > 0

    @property
    def is_observed(self) -> RowMask:
        return self.exists & ~jnp.isnan(self.values)

    @property
    def sampling_weights(self) -> Weights:
        return Weights(self.weight, self.frequencies)

    def compute_moments(self, cuts: int) -> OutcomeMoments:
        y = jnp.where(self.is_observed, self.values, 0.0)
        if cuts:
            return OutcomeMoments(1.0 * (y[:, None] == jnp.arange(cuts + 1.0)[:, None]))
        if self.frequencies is None:
            return OutcomeMoments(y)
        variance = y * (1 - y) if self.within_variance is None else self.within_variance
        return OutcomeMoments(y, within_variance=variance)


class EquationSource(Module):
    """The base class of everything that contributes equations for each cluster."""

    def evaluate_equations(
        self, local: Local, upstream: Upstream, correction: Local, observed: Scalar
    ) -> SourceValues:
        """Each cluster's equations, in groups. `correction` and `observed` are as in `gee`."""
        raise NotImplementedError


class SummarizedTerm(EquationSource):
    """A term whose rows have been reduced to a few sums for each cluster."""

    model: MarginalModel
    sums: SufficientStatistics
    series_ratio: PerCluster

    def compute_residuals(
        self, coefs: LocalCoefficients, upstream: Upstream, observed: Scalar
    ) -> ModelResiduals:
        return gee.compute_cluster_residuals(self.model, self.sums, coefs, observed)

    def evaluate_equations(
        self, local: Local, upstream: Upstream, correction: Local, observed: Scalar
    ) -> SourceValues:
        model, coefs = self.model, self.model.regression.split(local)
        if model.regression.cuts:
            block, counts = Block(None, len(local)), self.sums.first_moments[..., None]
            return _evaluate_ordinal(
                model, block, counts, self.sums.cluster_factor, coefs, observed
            )
        residuals = self.compute_residuals(coefs, upstream, observed)
        return _evaluate_gee(model, residuals, correction, coefs, observed, self.series_ratio)


class Term(EquationSource):
    """A comparison of `model` with the moments that a subclass chooses, on the rows of `block`."""

    block: Block
    rows: OutcomeRows
    model: MarginalModel

    def build_comparison(self, upstream: Upstream) -> Comparison:
        raise NotImplementedError

    def get_member_mask(self) -> RowMask:
        """The rows in D and V."""
        return self.rows.exists

    def count_members(self) -> Rows:
        frequencies = self.rows.frequencies
        return (
            1.0 * self.get_member_mask()
            if frequencies is None
            else self.get_member_mask() * frequencies
        )

    def compare_moments(
        self,
        weights: Weights,
        moments: OutcomeMoments,
        subtracted: OutcomeMoments | None = None,
        factor: PerCluster | float = 1.0,
    ) -> Comparison:
        if (sample := self.rows.subsample) is not None:
            factors = factor, sample.pair_factor
            return Comparison(sample.members, sample.sizes, weights, moments, subtracted, *factors)
        sizes = self.model.structure.compute_cell_sizes(self.block, members := self.count_members())
        return Comparison(members, sizes, weights, moments, subtracted, factor)

    def compute_sufficient_statistics(
        self, upstream: Upstream
    ) -> tuple[SufficientStatistics, PerCluster]:
        """The statistics, and the convergence ratio of the pair weights' series."""
        comparison = self.build_comparison(upstream)
        sums = comparison.summarize(self.block, self.model.structure)
        return sums, comparison.weights.compute_series_ratio(self.block)

    def summarize(self, upstream: Upstream) -> SummarizedTerm:
        return SummarizedTerm(self.model, *self.compute_sufficient_statistics(upstream))

    def compute_residuals(
        self, coefs: LocalCoefficients, upstream: Upstream, observed: Scalar
    ) -> ModelResiduals:
        if self.model.regression.basis is None:
            return self.summarize(upstream).compute_residuals(coefs, (), observed)
        comparison = self.build_comparison(upstream)
        return gee.compute_row_residuals(self.model, self.block, comparison, coefs, observed)

    def evaluate_equations(
        self, local: Local, upstream: Upstream, correction: Local, observed: Scalar
    ) -> SourceValues:
        model, coefs = self.model, self.model.regression.split(local)
        if model.regression.basis is None:
            return self.summarize(upstream).evaluate_equations(local, (), correction, observed)
        comparison = self.build_comparison(upstream)
        if model.regression.cuts:
            means, factor = [side.mean for side in comparison.sides], comparison.cluster_factor
            counts = comparison.weights.total[:, None] * subtract_sides(means)
            return _evaluate_ordinal(model, self.block, counts, factor, coefs, observed)
        residuals = gee.compute_row_residuals(model, self.block, comparison, coefs, observed)
        ratio = comparison.weights.compute_series_ratio(self.block)
        return _evaluate_gee(model, residuals, correction, coefs, observed, ratio)


def _evaluate_gee(
    model: MarginalModel,
    residuals: ModelResiduals,
    correction: Local,
    coefs: LocalCoefficients,
    observed: Scalar,
    series_ratio: PerCluster,
) -> SourceValues:
    weights = [model.factors[:, k] * residuals.cluster_factor for k in range(3)]
    groups: list[Group] = [jnp.zeros_like(part) for part in (coefs.mean, coefs.scale, coefs.icc)]
    is_raised = jnp.zeros(len(coefs.mean))
    if model.enabled_equations[0]:
        groups[0], is_raised = gee.evaluate_mean_equation(
            model, residuals.mean, coefs, observed, weights[0]
        )
    if any(model.enabled_equations[1:]):
        second_order = gee.evaluate_scale_and_icc_equations(
            model, residuals, correction, coefs, observed
        )
        for k, values in enumerate(second_order, 1):
            groups[k] = weights[k][:, None] * values if model.enabled_equations[k] else groups[k]
    return tuple(groups), jnp.stack([series_ratio, is_raised], 1)


def _evaluate_ordinal(
    model: MarginalModel,
    block: Block,
    counts: gee.ByCategory,
    factor: PerCluster | float,
    coefs: LocalCoefficients,
    observed: Scalar,
) -> SourceValues:
    """An ordinal model has no scale or ICC equations."""
    slopes, cuts = gee.evaluate_ordinal_equation(model, block, counts, coefs, observed)
    weight = (model.factors[:, 0] * factor)[:, None]
    groups = weight * slopes, weight * cuts, jnp.zeros_like(coefs.scale), jnp.zeros_like(coefs.icc)
    return groups, jnp.zeros((len(weight), 2))
