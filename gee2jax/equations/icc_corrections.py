"""Small-sample corrections of the scale and ICC equations, one for each `icc_method`.

Fitting the mean reduces the residuals' squares and products, which with few clusters makes an ICC
too low. `"maee"` and `"reml"` add that loss back: first the squares', and then that of each class
of pairs. It is of order 1/clusters, and the bread treats it as fixed.

`"corrected"` has weights and bias terms that the design fixes.
For a cluster of size n with N_c pairs in class c, let S be its sum of squares and P_c its sum of
products. Fitting the mean lowers their expectations by φL and φL_c. The cluster contributes

    [(n − L) P_c − (ρ_c N_c − L_c − b_c) S] / (φ n (n − 1)),

where b_c offsets the bias of a ratio. The divisor gives every member the same weight, as in the
analysis of variance. Products are compared with the squares of the same rows, which keeps the root
below 1.

The mean's hat matrix is approximated by a multiple of the projection on each error stratum: the
cluster's mean, the contrasts between its subunits, and the contrasts within those. The loss is then
linear in ρ, with coefficients that are computed once, so Newton's derivative is exact.
"""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from gee2jax.backend.blocks import Block, Columns, Local, PerClass, PerCluster, project_tiles
from gee2jax.equations.comparisons import Comparison, ModelResiduals, SufficientStatistics
from gee2jax.equations.correlations import (
    CellSizes,
    CorrelationMatrix,
    CorrelationStructure,
    Levels,
)
from gee2jax.equations.regression import LocalCoefficients, MarginalModel, compute_mean_dispersion
from gee2jax.equations.weights import ColumnPairs, Weights

PerClusterMatrix = Float[Array, "clusters columns columns"]
Column: TypeAlias = Float[Array, "clusters 1"]

ICC_METHODS = ("pairs", "maee", "reml", "corrected")
MAX_SKEWNESS_BIAS = 0.28
"""The limit of the relative correction for skewed cluster means. It keeps the root unique."""


def compute_maee_correction(
    model: MarginalModel, residuals: ModelResiduals, influence: Local
) -> Local:
    """e_j e_k becomes (ẽ_j e_k + e_j ẽ_k)/2, with ẽ = e + D·influence/√v (Preisser et al. 2008).

    A cluster's `influence` is (A − A_i)⁻¹U_i, on the mean's equations.
    """
    terms, classes, block = residuals.mean, model.structure, residuals.mean.block
    shift = terms.slope * block.predictor(terms.basis, influence)
    squares = block.sum(shift * terms.residual)[:, None]
    left, right = (
        classes.sum_by_cell(block, rows.sum(1)[:, None, None])
        for rows in (shift * terms.members, terms.residual)
    )
    products = (classes.sum_cell_products(left, right)[:, 0] - squares * classes.within_cell) / 2
    return jnp.concatenate([squares, products], 1)


def compute_reml_correction(
    model: MarginalModel,
    residuals: ModelResiduals,
    coefs: LocalCoefficients,
    naive: PerClusterMatrix,
    variance: PerClusterMatrix,
) -> tuple[Local, PerClusterMatrix]:
    """ee' gains HC + CH − D·variance·D'/v, for H = D·naive·D'/v (Patterson and Thompson 1971).

    `naive` is A⁻¹, C is the correlation that V leaves out, and `variance` is that of the mean's
    coefficients. Where V leaves out none and clusters have no weights, the gain is just H. The
    second result is what that C and `BalanceWeights` add to the variance of the mean equation.
    """
    if model.reml_by_class:
        return _compute_multilevel_reml_correction(
            model, residuals, coefs, variance
        ), jnp.zeros_like(variance)
    terms, block, phi = residuals.mean, residuals.mean.block, model.regression.compute_scale(coefs)
    balance_weight = phi / compute_mean_dispersion(model, coefs)
    weight = model.factors[:, 0] * balance_weight
    weighted = terms.basis * (residuals.weight * terms.slope)[:, None]
    diagonal = block.add_tiles(weighted @ (terms.basis * terms.slope[:, None]).mT)
    slopes = block.project(terms.basis, terms.slope * terms.members)
    all_pairs = slopes[:, :, None] * block.sum(weighted)[:, None]
    ignored = model.regression.compute_correlations(coefs.icc)[:, 0] * model.correlated.equals(0)

    def compute_traces(matrix: PerClusterMatrix) -> list[Array]:
        return [(matrix * term).sum((1, 2)) for term in (diagonal, all_pairs)]

    (on_diagonal, in_all), (variance_diagonal, variance_all) = (
        compute_traces(naive),
        compute_traces(variance),
    )
    squares = 2 * weight * (on_diagonal + ignored * (in_all - on_diagonal)) - variance_diagonal
    total = 2 * weight * (1 + (terms.sizes[:, 0] - 1) * ignored) * in_all - variance_all
    factor = (weight * residuals.cluster_factor / phi)[:, None, None]
    excess = (weight * ignored)[:, None, None] * (all_pairs - diagonal)
    excess += (weight - model.factors[:, 0])[:, None, None] * diagonal
    correction = jnp.stack([squares, (total - squares) / 2], 1)
    return correction, factor * excess


def _compute_multilevel_reml_correction(
    model: MarginalModel,
    residuals: ModelResiduals,
    coefs: LocalCoefficients,
    variance: PerClusterMatrix,
) -> Local:
    """The gain of `compute_reml_correction` under `Levels`, in the sums of C⁻¹e."""
    terms, block, levels = residuals.mean, residuals.mean.block, model.structure
    assert isinstance(levels, Levels)
    c = CorrelationMatrix.build(
        levels, terms.sizes, model.regression.compute_correlations(coefs.icc)
    )
    d = terms.basis * terms.slope[:, None]
    solved = c.solve(block, d, terms.members)
    scaled, count = block.to_tiles(variance) @ solved, d.shape[1]
    squares = block.sum((d * scaled).sum(1) * terms.members)
    weights = Weights(1.0 * (terms.members > 0), terms.members)
    column_pairs = ColumnPairs(tuple(range(count)), tuple(range(count, 2 * count)))
    products = weights.sum_pairs(
        block, levels, jnp.concatenate([solved, scaled], 1), column_pairs
    ).sum(1)
    return jnp.concatenate([squares[:, None], products], 1)


# The method "corrected"


class DesignSums(NamedTuple):
    """Each cluster's sums over its members, which do not depend on the model's parameters."""

    size: PerCluster
    weighted_sums: Float[Array, "clusters 4"]
    """Σw, Σwy, Σwy² and Σw²."""
    column_totals: Float[Array, "clusters columns"]
    grams: list[Float[Array, "clusters columns columns"]]
    """B'PB for the basis columns B, where P projects on the first 2, 3, ... strata together."""
    projection_sums: Float[Array, "clusters strata classes"]
    """Σ_{j<k} P_jk in each class, where P projects on one stratum."""
    stratum_ranks: Float[Array, "clusters strata"]


class BiasTerms(NamedTuple):
    """The coefficients of each cluster's corrections. Few arrays make a dispatch cheaper."""

    by_stratum: Float[ArrayLike, "clusters strata 2+classes"]
    """An intercept, a slope, and `DesignSums.projection_sums` over the stratum's rank.

    A stratum's sum of squares loses φ × (intercept + slope × its eigenvalue of C).
    """
    by_cluster: Float[ArrayLike, "clusters 3"]
    """The coefficients of the ratio's bias and of skewness, and 1 minus the cluster's leverage."""


def compute_design_sums(
    block: Block, structure: CorrelationStructure, basis: Columns | None, comparison: Comparison
) -> DesignSums:
    """From the rows. With a `basis` of None, the mean is constant within clusters."""
    weights, moments, members = comparison.weights, comparison.moments, comparison.members
    squares = moments.mean**2 + (
        0.0 if moments.within_variance is None else moments.within_variance
    )
    factors = jnp.stack([jnp.ones_like(members), moments.mean, squares, weights.member], 1)
    weighted_sums = block.add_tiles(project_tiles(factors, weights.total))
    sizes, size = comparison.sizes, structure.compute_cluster_sizes(comparison.sizes)
    cell_sizes = sizes[:, :, None, None]
    mean_projection = (
        structure.sum_cell_products(cell_sizes, cell_sizes)[:, 0] / size.clip(1)[:, None]
    )
    # The class sums of each cumulative projection, over ordered pairs and with its diagonal.
    projections, ranks = [mean_projection], [1.0 * (size > 0)]
    column_totals, grams = size[:, None], []
    if basis is not None:
        tile_totals = project_tiles(basis, members)
        column_totals = block.add_tiles(tile_totals)
        if isinstance(structure, Levels) and structure.class_count > 1:
            cell_totals = structure.sum_by_cell(block, tile_totals)
            gram, projection, rank = _project_on_subunits(structure, sizes, cell_totals)
            grams, projections, ranks = [gram], [*projections, projection], [*ranks, rank]
        grams.append(block.add_tiles((basis * members[:, None]) @ basis.mT))
        projections.append(size[:, None] * structure.within_cell)
        ranks.append(size)
    stratum_ranks = jnp.diff(jnp.stack(ranks, 1), axis=1, prepend=0.0)
    ordered_sums = jnp.diff(jnp.stack(projections, 1), axis=1, prepend=0.0)
    return DesignSums(
        size,
        weighted_sums,
        column_totals,
        grams,
        (ordered_sums - stratum_ranks[..., None] * structure.within_cell) / 2,
        stratum_ranks,
    )


def convert_to_design_sums(statistics: SufficientStatistics) -> DesignSums:
    """The design sums of complete cases from their `statistics`, without a pass over the rows."""
    second, center, size = statistics.second_moments, statistics.center, statistics.sizes
    assert second is not None and center is not None
    weight = second.members
    weighted_sums = [weight, weight * center, second.squares + weight * center**2]
    weighted_sums.append(weight**2 - 2 * second.pairs[:, 0])
    projection_sums = (size - 1).clip(0)[..., None] / 2
    ranks = 1.0 * (size > 0)
    return DesignSums(size[:, 0], jnp.stack(weighted_sums, 1), size, [], projection_sums, ranks)


def _project_on_subunits(
    levels: Levels, sizes: CellSizes, cell_totals: Float[Array, "groups times columns"]
) -> tuple[Array, PerClass, PerCluster]:
    """B'PB, the class sums and the rank of the P that averages over each subunit.

    A subunit is a cluster at one time or, if there is only one time, a group of the deepest level.
    """
    time_count = sizes.shape[1]
    if time_count == 1:
        gram = levels.to_clusters(cell_totals.mT @ (cell_totals / sizes.clip(1)[..., None]))
        projection = levels.compute_cluster_sizes(sizes)[:, None] * levels.within_cell
        return gram, projection, levels.compute_cluster_sizes(1.0 * (sizes > 0))
    totals, counts = levels.to_clusters(cell_totals), levels.to_clusters(sizes)
    projection, group_sizes = jnp.zeros(()), sizes
    for level in reversed(range(len(levels.class_indices))):
        same_time = levels.to_clusters(group_sizes**2, level) / counts.clip(1)
        projection += levels.sum_by_class(same_time[..., None] * jnp.eye(time_count), level)
        group_sizes = levels.to_parents(group_sizes, level) if level else group_sizes
    return totals.mT @ (totals / counts.clip(1)[..., None]), projection, (counts > 0).sum(1) * 1.0


def correct_residuals(
    terms: BiasTerms, r2: Column, r3: PerClass, member_weight: Column, rho: PerClass, size: Column
) -> tuple[Column, PerClass]:
    """The scale's and the ICC's residuals. R2 is a sum of squares minus `member_weight`.

    Both are linear in a comparison's sums, so the terms of a doubly robust estimator add up.
    """
    by_stratum = jnp.asarray(terms.by_stratum)
    patterns, partners = by_stratum[..., 2:], by_stratum[:, 0, 2:]  # N_c/n
    ratio_coefficient, skewness_coefficient, retained_fraction = jnp.split(terms.by_cluster, 3, 1)
    eigenvalues = 1 + 2 * (patterns * rho[:, None]).sum(2)
    losses = by_stratum[..., 0] + by_stratum[..., 1] * eigenvalues
    squares_loss = losses.sum(1, keepdims=True)
    products_loss = (losses[..., None] * patterns).sum(1)
    skewness = skewness_coefficient * abs(rho)
    skewness = retained_fraction * skewness / (1 + skewness / MAX_SKEWNESS_BIAS)
    ratio_bias = ratio_coefficient * eigenvalues[:, :1] + size * skewness
    correction = products_loss + rho * partners * ((1 - rho) * ratio_bias - squares_loss)
    products = (size - squares_loss) * (r3 - rho * partners * r2)
    products += correction * (r2 + member_weight)
    return r2 + squares_loss * member_weight / size, products / (size * (size - 1).clip(1))
