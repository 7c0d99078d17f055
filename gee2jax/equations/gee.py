"""The mean, scale and ICC equations of one cluster. Every estimator and model uses these.

They are those of Yan and Fine (2004), with the weights of Chen et al. (2020). With
e = (y − μ)/√v, the residuals of the scale and of each class of pairs are

    R2 = Σ_j w_j (e_j²/φ − 1)        R3 = Σ_{j<k} w_jk (e_j e_k/φ − ρ).

`observed` is 1 for the observed information. With 0 it gives the expected one, in which the
equations' weights, such as D'V⁻¹, are held fixed.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gee2jax.backend.autodiff import (
    apply_elementwise,
    compute_value_and_slope,
    stop_gradient_unless,
)
from gee2jax.backend.blocks import (
    Block,
    Local,
    PerClass,
    PerCluster,
    Projection,
    RowMask,
    Rows,
    Scalar,
    Switch,
)
from gee2jax.equations.comparisons import (
    Comparison,
    ModelResiduals,
    SufficientStatistics,
    subtract_sides,
)
from gee2jax.equations.correlations import CorrelationMatrix, DecorrelatedRows, Levels, MeanTerms
from gee2jax.equations.icc_corrections import BiasTerms, correct_residuals
from gee2jax.equations.links import LINKS
from gee2jax.equations.mean_model import SEPARATION_LOGIT
from gee2jax.equations.regression import (
    LocalCoefficients,
    MarginalModel,
    Regression,
    Response,
    compute_mean_dispersion,
)
from gee2jax.equations.weights import ColumnPairs

ByCategory = Float[Array, "tiles categories width"]

SEPARATION_PENALTY = 1e-8
_OUTER_CUT = 1000.0
"""The intercept of a cut that every outcome exceeds."""


def evaluate_mean_equation(
    model: MarginalModel,
    terms: MeanTerms,
    coefs: LocalCoefficients,
    observed: Scalar,
    weight: PerCluster,
) -> tuple[Projection, PerCluster]:
    """`weight` × D'V⁻¹W(y − μ), and 1 in each cluster whose working correlation was raised."""
    phi = stop_gradient_unless(compute_mean_dispersion(model, coefs), observed)
    rows, divisor, is_raised = DecorrelatedRows(terms.score)
    if model.correlated.fixed != 0:
        rho = model.compute_working_correlations(coefs, observed) * model.correlated.equals(1)
        slope, residual = model.balance.is_used.choose(
            lambda: (terms.slope, terms.residual), lambda: (jnp.ones_like(terms.slope), terms.score)
        )
        terms = replace(terms, slope=slope, residual=residual)
        rows, divisor, is_raised = model.structure.decorrelate(terms, rho)
    rows = rows * terms.block.to_rows(weight / (phi * divisor))
    return Projection(terms.block, terms.basis, rows), is_raised * jnp.ones(len(phi))


def evaluate_scale_and_icc_equations(
    model: MarginalModel,
    residuals: ModelResiduals,
    correction: Local | BiasTerms,
    coefs: LocalCoefficients,
    observed: Scalar,
) -> tuple[Local, Local]:
    """φ R2 and Σ_c (∂ρ_c/∂α) R3_c, or the same with REML's weights.

    `correction` is the loss in the squares and in each class's products from fitting the mean or,
    under `icc_method="corrected"`, the coefficients that give that loss.
    """
    phi = model.regression.compute_scale(coefs)[:, None]
    r2 = residuals.squares[:, None] / phi - residuals.expected_squares[:, None]
    r3 = residuals.products / phi - residuals.expected_products
    rho, pullback = jax.vjp(
        model.regression.compute_correlations, stop_gradient_unless(coefs.icc, observed)
    )
    if isinstance(correction, BiasTerms):
        size = model.structure.compute_cluster_sizes(residuals.mean.sizes)[:, None].clip(1)
        member_weight = residuals.expected_squares[:, None]
        rho = model.regression.compute_correlations(coefs.icc)
        r2, r3 = correct_residuals(correction, r2, r3, member_weight, rho, size)
        return phi * r2, pullback(r3)[0]
    r2, r3 = r2 + correction[:, :1] / phi, r3 + correction[:, 1:] / phi
    if model.reml_by_class:
        return r2, pullback(r3)[0]
    n = model.structure.compute_cluster_sizes(residuals.mean.sizes)[:, None].clip(1)
    c = jnp.maximum(rho, 0)
    scale, pairs = model.weighting.choose(
        lambda: (phi * r2, r3),
        lambda: _apply_reml_weights(r2, r3, c, n),
        lambda: (phi * r2, r3 / (1 + (n - 1) * c) ** 2),  # binary squares are too noisy to use
    )
    return scale, pullback(pairs)[0]


def _apply_reml_weights(r2: Array, r3: Array, c: Array, n: Array) -> tuple[Array, Array]:
    """tr C⁻¹(ee'/φ − C) and ½ tr C⁻¹(∂C/∂ρ)C⁻¹(ee'/φ − C) (Patterson and Thompson 1971).

    Each C⁻¹ is exchangeable with c = max(ρ, 0), so that a negative estimate stays possible.
    """
    mean_square, inflation = (r2 + 2 * r3) / n, 1 + (n - 1) * c
    between, within = (n - 1) * mean_square / inflation**2, (r2 - mean_square) / (1 - c) ** 2
    return (r2 - c * n * mean_square / inflation) / (1 - c), (between - within) / 2


# Residuals


class _RowInputs(NamedTuple):
    """The inputs of a row's terms, other than its linear predictor."""

    response: Response
    is_penalized: Switch
    is_balanced: Switch
    unit: Scalar
    kappa: Rows | None
    is_present: RowMask
    means: list[Rows]
    """The means of a comparison's sides."""
    weight: Rows
    observed: Scalar


def compute_row_residuals(
    model: MarginalModel,
    block: Block,
    comparison: Comparison,
    coefs: LocalCoefficients,
    observed: Scalar,
) -> ModelResiduals:
    regression, weights, members = model.regression, comparison.weights, comparison.members
    assert regression.basis is not None
    means = [side.mean for side in comparison.sides]
    kappa = regression.get_overdispersion(block, coefs)
    present = members + weights.member > 0
    settings = regression.response, model.is_penalized, model.balance.is_used, model.balance.unit
    row_inputs = _RowInputs(*settings, kappa, present, means, weights.total, observed)
    *mean_rows, pearson, inverse_sd = apply_elementwise(
        _evaluate_rows, row_inputs, regression.compute_predictor(block, coefs.mean)
    )
    mean = MeanTerms(block, regression.basis, members, comparison.sizes, *mean_rows)
    rho = regression.compute_correlations(coefs.icc)
    working = model.compute_working_correlations(coefs, observed)
    if model.reml_by_class:
        second = _compute_reml_moments(
            model, block, comparison, pearson[0], inverse_sd, coefs, observed
        )
    else:
        sums = comparison.compute_second_moments(
            block, model.structure, pearson, inverse_sd, working
        )
        expected = model.structure.compute_expected_products(
            block, weights, sums.pairs, rho, working
        )
        second = sums.squares, sums.members, sums.products, expected
    return ModelResiduals(mean, comparison.net_weight, comparison.cluster_factor, *second)


def _evaluate_rows(inputs: _RowInputs, eta: Rows) -> tuple[Rows, Rows, Rows, list[Rows], Rows]:
    """The last three fields of `MeanTerms`, each side's Pearson residual e, and 1/√v."""
    fitted = inputs.response.evaluate(eta, inputs.is_present, inputs.kappa)
    raw = [fitted.compute_residual(mean) for mean in inputs.means]
    slope, fixed_inverse_sd = (
        stop_gradient_unless(a, inputs.observed) for a in (fitted.slope, fitted.inverse_sd)
    )
    residual = inputs.weight * subtract_sides(raw) * fixed_inverse_sd
    score = inputs.is_balanced.choose(
        lambda: slope * residual, lambda: inputs.unit * inputs.weight * subtract_sides(raw)
    )
    if inputs.is_penalized.fixed != 0:
        score += inputs.weight * _compute_penalty(inputs.is_penalized, eta)
    return slope, residual, score, [side * fitted.inverse_sd for side in raw], fitted.inverse_sd


def compute_cluster_residuals(
    model: MarginalModel, sums: SufficientStatistics, coefs: LocalCoefficients, observed: Scalar
) -> ModelResiduals:
    """The residuals if the mean is constant within clusters, with each cluster as one row."""
    assert sums.center is not None
    regression, block, eta = model.regression, Block(None, len(coefs.mean)), coefs.mean
    is_present, kappa = sums.sizes > 0, regression.get_overdispersion(block, coefs)
    fitted = regression.response.evaluate(eta, is_present, kappa)
    distance = fitted.compute_residual(sums.center[:, None])
    second = sums.recenter(distance[:, 0], fitted.inverse_sd[:, 0])
    weight, slope = second.members[:, None], stop_gradient_unless(fitted.slope, observed)
    raw = sums.first_moments + distance * weight
    residual = raw * stop_gradient_unless(fitted.inverse_sd, observed)
    score = model.balance.is_used.choose(lambda: slope * residual, lambda: model.balance.unit * raw)
    rows = slope, residual, score + weight * _compute_penalty(model.is_penalized, eta)
    mean = MeanTerms(block, jnp.ones((len(eta), 1, 1)), sums.sizes, sums.sizes, *rows)
    expected = regression.compute_correlations(coefs.icc) * second.pairs
    return ModelResiduals(
        mean, weight, sums.cluster_factor, second.squares, second.members, second.products, expected
    )


def _compute_reml_moments(
    model: MarginalModel,
    block: Block,
    comparison: Comparison,
    e: Rows,
    inverse_sd: Rows,
    coefs: LocalCoefficients,
    observed: Scalar,
) -> tuple[PerCluster, PerCluster, PerClass, PerClass]:
    """Both sides of REML's traces under `Levels`, as sums of u = C⁻¹e for the working C."""
    levels, weights = model.structure, comparison.weights
    rho = model.regression.compute_correlations(coefs.icc)
    assert isinstance(levels, Levels)
    working = model.compute_working_correlations(coefs, observed)
    c = CorrelationMatrix.build(levels, comparison.sizes, working)
    u = c.solve(block, e[:, None], weights.total)
    squares = block.sum(weights.total * u[:, 0] * e)
    products = weights.sum_pairs(block, levels, u, ColumnPairs((0,), (0,)))[:, 0]
    if (within_variance := comparison.moments.within_variance) is not None:
        within_squares = block.sum(weights.total * within_variance * inverse_sd**2) / c.delta
        squares = squares + within_squares
        products = products - (within_squares / c.delta)[:, None] * levels.within_cell / 2
    inverse = CorrelationMatrix.build(levels, comparison.sizes, rho).sum_off_diagonal()
    # To first order in ρ minus its working value, E uu'/φ is twice the working C⁻¹ minus the true.
    size = levels.compute_cluster_sizes(comparison.sizes) + ((rho - working) * inverse).sum(1)
    return squares, size, products, stop_gradient_unless(inverse, observed) - inverse / 2


def _compute_penalty(is_penalized: Switch, eta: Array) -> Array:
    """A small restoring term for a logit beyond `SEPARATION_LOGIT`, and otherwise 0."""
    strength = SEPARATION_PENALTY * is_penalized.equals(1)
    return strength * (jax.lax.clamp(-SEPARATION_LOGIT, eta, SEPARATION_LOGIT) - eta)


# Ordinal outcomes


class _CategoryInputs(NamedTuple):
    counts: ByCategory
    total: Float[Array, "tiles 1 width"]
    is_penalized: Switch
    observed: Scalar


def evaluate_ordinal_equation(
    model: MarginalModel,
    block: Block,
    counts: ByCategory,
    coefs: LocalCoefficients,
    observed: Scalar,
) -> tuple[Local, Local]:
    """The score of the proportional odds model (McCullagh 1980), with independent members.

    The logit of exceeding cut k is η_k = a_k + b'β. A category lies between two cuts, so its
    probability is p = expit(η_lower) − expit(η_upper). The score is Σ_c (∂p_c/∂η)(n_c − n p_c)/p_c,
    for a weight n_c in category c. The slopes' equations come first, and then the cuts'.
    """
    inputs = _CategoryInputs(counts, counts.sum(1, keepdims=True), model.is_penalized, observed)
    at_lower, at_upper = apply_elementwise(
        _compute_category_scores, inputs, *_compute_cut_logits(model.regression, block, coefs)
    )
    basis = model.regression.basis
    shared: Rows = (at_lower + at_upper).sum(1)
    slopes = block.sum(shared)[:, None] if basis is None else block.project(basis, shared)
    return slopes, block.sum(at_lower)[:, 1:] + block.sum(at_upper)[:, :-1]


def _compute_category_scores(
    inputs: _CategoryInputs, lower: ByCategory, upper: ByCategory, gap: ByCategory
) -> tuple[ByCategory, ByCategory]:
    """(∂p/∂η)(n_c − n p)/p at each of a category's two cuts."""
    p = _compute_probability(lower, upper, gap)
    residual = (inputs.counts - inputs.total * p) / stop_gradient_unless(p, inputs.observed)
    slopes = (compute_value_and_slope(LINKS["logit"].inverse, eta)[1][0] for eta in (lower, upper))
    at_lower, at_upper = (
        stop_gradient_unless(slope, inputs.observed) * residual for slope in slopes
    )
    if inputs.is_penalized.fixed != 0:
        at_lower += jnp.where(
            lower < _OUTER_CUT / 2, inputs.total * _compute_penalty(inputs.is_penalized, lower), 0
        )
    return at_lower, -at_upper


def predict_categories(
    regression: Regression, block: Block, coefs: LocalCoefficients
) -> ByCategory:
    return apply_elementwise(
        lambda _, *logits: _compute_probability(*logits),
        (),
        *_compute_cut_logits(regression, block, coefs),
    )


def _compute_cut_logits(
    regression: Regression, block: Block, coefs: LocalCoefficients
) -> tuple[ByCategory, ByCategory, ByCategory]:
    """η_lower, η_upper and 1 − exp(η_upper − η_lower), which is NaN if cuts are out of order."""
    ends = jnp.pad(
        coefs.cuts, ((0, 0), (1, 1)), constant_values=((0, 0), (_OUTER_CUT, -_OUTER_CUT))
    )
    gap = -jnp.expm1(jnp.diff(ends, axis=1))
    lower, upper, gap = (block.to_tiles(a)[..., None] for a in (ends[:, :-1], ends[:, 1:], gap))
    eta = regression.compute_predictor(block, coefs.mean)[:, None]
    return eta + lower, eta + upper, jnp.where(gap > 0, gap, jnp.nan)


def _compute_probability(lower: ByCategory, upper: ByCategory, gap: ByCategory) -> ByCategory:
    """The difference as a product, which avoids cancellation."""
    expit = LINKS["logit"].inverse
    return expit(lower)[0] * expit(upper)[1] * gap
