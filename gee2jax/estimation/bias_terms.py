"""The coefficients of `icc_method="corrected"`, from the design's sums over each cluster.

This is linear algebra on one row for each cluster, in NumPy or JAX as the executor dictates.
"""

from typing import Any, NamedTuple

import numpy as np

from gee2jax.backend.blocks import BlockMap
from gee2jax.backend.executor import BlockPass, Executor, Take
from gee2jax.backend.runtime import get_namespace, multiply_matrices
from gee2jax.equations.families import Distribution
from gee2jax.equations.icc_corrections import BiasTerms, DesignSums
from gee2jax.equations.terms import SummarizedTerm, Term
from gee2jax.estimation.stage import Equations, get_part_slices
from gee2jax.inference.icc import compute_ratio_coefficient
from gee2jax.solvers import linear

MAX_LEVERAGE = 0.95
"""A cluster that alone determines a coefficient has leverage 1, at which ρ has no unique root."""
REFERENCE_DESIGN_EFFECT = 100.0
"""That of an average cluster, at which ρ-dependent weights are evaluated for the slope in ρ."""
SKEWNESS_FACTOR, MAX_RARITY = 3.3, 20.0
"""The constants of the correction for skewness, calibrated by simulation with 6 to 20 clusters."""


class _Clusters(NamedTuple):
    """Some clusters' entries. A matrix has a column for each cluster."""

    size: Any
    weight: Any
    between_weight: Any
    """The weight of the cluster's mean in the mean equation, at `REFERENCE_DESIGN_EFFECT`."""
    inflation: Any
    """The factor by which weights and missing outcomes inflate the variance of that mean."""
    vectors: Any
    """√n_i times the mean of the cluster's rows of the design."""
    icc_vectors: Any


class _Totals(NamedTuple):
    """Sums over the clusters. The first four are weighted Gram matrices of `_Clusters.vectors`."""

    gram: Any
    excess: Any
    between_gram: Any
    meat: Any
    icc_gram: Any
    between_size: Any
    stratum_ranks: Any
    weighted_sums: Any


def compute_bias_terms(
    executor: Executor, model: Equations, design_pass: BlockPass, frequencies: Any
) -> BiasTerms:
    """`design_pass` gives the `DesignSums` of the model's first term."""
    local_map, parts = model.terms[0].local_map, get_part_slices(model.sizes)
    source = model.terms[0].source
    assert isinstance(source, Term | SummarizedTerm) and model.family is not None
    basis, distribution = source.model.regression.basis, model.family.distribution
    column_count = 1 if basis is None else basis.shape[-2]
    counts = np.ones(len(model.cluster_weights)) if frequencies is None else frequencies

    def reduce(take: Take, sums: DesignSums) -> tuple[Any, DesignSums]:
        """Sums the Gram matrices, and maps the column totals to the mean's parameters."""
        features, matrix, offsets = local_map.select(take)
        mean_map = BlockMap(features, matrix[:, :column_count, parts.mean], offsets)
        weighted_map = mean_map.scale(take(counts) * take(model.cluster_weights))
        grams = [weighted_map.sum_jacobians(gram, mean_map) for gram in sums.grams]
        totals = mean_map.compute_scores(sums.column_totals)
        return grams, sums._replace(column_totals=totals, grams=[])

    grams, sums = executor.map_blocks(design_pass._replace(reduce=reduce))
    xp, shape = get_namespace(sums.size), (len(model.cluster_weights), 2 * model.sizes.mean)
    grams, member_count, cluster_count = executor.global_sum(
        (grams, (counts * sums.size).sum(), (counts * (sums.size > 0)).sum())
    )

    def select_clusters(take: Take) -> _Clusters:
        size, weight, weighted_sums = (
            take(sums.size),
            take(model.cluster_weights),
            take(sums.weighted_sums),
        )
        design_effect = 1 + REFERENCE_DESIGN_EFFECT * size * cluster_count / member_count
        weight_sum, weight_squares = weighted_sums[:, 0], weighted_sums[:, 3]
        features, matrix, _ = local_map.select(take)
        return _Clusters(
            size,
            weight,
            weight / xp.where(model.has_working("independence"), 1.0, design_effect),
            (size * weight_squares / xp.where(weight_sum > 0, weight_sum, 1.0) ** 2).clip(1),
            take(sums.column_totals).T.copy() / xp.sqrt(size.clip(1)),
            multiply_matrices(matrix[:, column_count + 1, parts.icc].T, features.T),
        )

    def sum_clusters(take: Take) -> tuple[_Totals, None]:
        size, weight, between_weight, inflation, vectors, icc_vectors = select_clusters(take)
        count = take(counts)
        weights = weight, weight * (weight * inflation - 1), between_weight
        gram, excess, between_gram, meat = (
            (vectors * (count * w)) @ vectors.T for w in (*weights, between_weight**2 * size)
        )
        icc_gram = (icc_vectors * (count * (size - (size > 0)))) @ icc_vectors.T
        ranks = (count * weight) @ take(sums.stratum_ranks)
        others = count @ (between_weight * size), ranks, count @ take(sums.weighted_sums)
        return _Totals(gram, excess, between_gram, meat, icc_gram, *others), None

    totals = executor.global_sum(executor.map_entries(sum_clusters, *shape)[0])
    grams = [totals.gram, *grams]
    inverse = linear.invert(grams[-1])
    # A precision weight applies within its cluster too.
    within_weight = xp.where(model.has_working("precision"), totals.between_size / member_count, 1)
    between_inverse = linear.invert((grams[-1] - grams[0]) * within_weight + totals.between_gram)
    noise_variance = inverse + inverse @ totals.excess @ inverse
    shared_variance = between_inverse @ totals.meat @ between_inverse
    ridge = 1e-9 * totals.icc_gram.trace()  # since same() and gap() lower that matrix's rank
    icc_inverse = linear.invert(totals.icc_gram + ridge * np.eye(len(totals.icc_gram)))
    stratum_leverages = [
        (inverse * (grams[k] - grams[k - 1])).sum() / totals.stratum_ranks[k].clip(1e-9)
        for k in range(1, len(grams))
    ]
    rarity = _compute_rarity(distribution, totals.weighted_sums)

    def compute_terms(take: Take) -> tuple[None, BiasTerms]:
        size, weight, between_weight, inflation, vectors, icc_vectors = select_clusters(take)
        ranks = take(sums.stratum_ranks)
        # With C = (1 − ρ)I + ρ11', the loss of (Σe)²/n is (1 − ρ) noise_loss + nρ shared_loss.
        noise_loss = 2 * weight * inflation * _compute_quadratic_forms(vectors, inverse)
        noise_loss -= _compute_quadratic_forms(vectors, noise_variance)
        noise_loss = xp.minimum(noise_loss, MAX_LEVERAGE * inflation)
        shared_loss = 2 * between_weight * _compute_quadratic_forms(vectors, between_inverse)
        shared_loss -= _compute_quadratic_forms(vectors, shared_variance) / size.clip(1)
        shared_loss = xp.minimum(shared_loss, MAX_LEVERAGE)

        slopes = [(size > 1) * (size * shared_loss - noise_loss) / (size - 1).clip(1)]
        intercepts = [noise_loss - slopes[0]] + [0 * size] * len(stratum_leverages)
        for stratum, leverage in enumerate(stratum_leverages, 1):
            slopes.append(ranks[:, stratum] * xp.minimum(weight * leverage, MAX_LEVERAGE))
        losses = xp.stack([xp.stack(intercepts, 1), xp.stack(slopes, 1)], 2)
        patterns = take(sums.projection_sums) / ranks.clip(1)[..., None]

        icc_leverage = (size - 1).clip(0) * _compute_quadratic_forms(icc_vectors, icc_inverse)
        retained_fraction = 1 - shared_loss.clip(0)
        coefficients = [
            compute_ratio_coefficient(icc_leverage, retained_fraction, distribution.binary),
            SKEWNESS_FACTOR * rarity / (1 + rarity / MAX_RARITY) * noise_loss.clip(0, 1),
            retained_fraction,
        ]
        return None, BiasTerms(xp.concatenate([losses, patterns], 2), xp.stack(coefficients, 1))

    return executor.map_entries(compute_terms, *shape)[1]


def create_zero_terms(model: Equations) -> BiasTerms:
    """Zeros of the shapes that `compute_bias_terms` returns, with which kernels are precompiled."""
    term, cluster_count = model.terms[0], len(model.cluster_weights)
    assert isinstance(term.source, Term)
    stratum_count = 1 if term.source.model.regression.basis is None else 2 + (term.class_count > 1)
    shape = cluster_count, stratum_count, 2 + term.class_count
    return BiasTerms(np.zeros(shape), np.zeros((cluster_count, 3)))


def _compute_quadratic_forms(vectors: Any, matrix: Any) -> Any:
    return (multiply_matrices(matrix, vectors) * vectors).sum(0)


def _compute_rarity(distribution: Distribution, outcome_sums: Any) -> Any:
    """The squared skewness of a binary outcome, or half the squared CV of a non-negative one."""
    mean, mean_square = outcome_sums[1] / outcome_sums[0], outcome_sums[2] / outcome_sums[0]
    if distribution.binary:
        return (1 - 2 * mean) ** 2 / (mean * (1 - mean)).clip(1e-12)
    if distribution.support[0] == 0:
        return (mean_square / (mean**2).clip(1e-200) - 1) / 2
    return 0.0
