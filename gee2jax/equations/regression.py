"""One model's mean, scale and correlation, from each cluster's local coefficients."""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from gee2jax.backend.autodiff import compute_value_and_slope, stop_gradient_unless
from gee2jax.backend.blocks import (
    Block,
    Columns,
    Local,
    Module,
    PerClass,
    PerCluster,
    RowMask,
    Rows,
    Scalar,
    Switch,
)
from gee2jax.equations.correlations import CorrelationStructure
from gee2jax.equations.families import DISTRIBUTIONS
from gee2jax.equations.links import LINKS
from gee2jax.equations.registry import CustomName

ICC_LINKS = {"atanh": jnp.tanh, "log": jnp.exp, "identity": lambda alpha: alpha}
"""The inverse links of the ICC. An unstructured working correlation uses the identity."""


class FittedValues(NamedTuple):
    """A model's values in each row."""

    mean: Rows
    complement: Rows
    """1 − μ, to full relative precision."""
    inverse_sd: Rows
    """1/√v(μ)"""
    slope: Rows
    """(∂μ/∂η)/√v(μ)"""

    def compute_residual(self, y: Rows) -> Rows:
        """y − μ. The first form keeps its precision when the mean is next to 1."""
        return jnp.where(abs(self.complement) < 0.5, y - 1 + self.complement, y - self.mean)


class Response(Module):
    """A link and a variance function, each chosen from a list."""

    link: Switch
    distribution: Switch
    links: tuple[str, ...] = eqx.field(static=True)
    distributions: tuple[str, ...] = eqx.field(static=True)

    def evaluate(self, eta: Rows, present: RowMask, kappa: Rows | None = None) -> FittedValues:
        """μ = g⁻¹(η) and v(μ). A row that is not present gets a mean that every family allows.

        The negative binomial's variance is Poisson's times a factor of κμ, where κ is 1/θ.
        """

        def invert_link(index: int, name: str) -> tuple[Rows, Rows, Rows]:
            valid = jnp.where(present & self.link.equals(index), eta, LINKS[name].valid_predictor)
            (mean, complement), (slope, _) = compute_value_and_slope(LINKS[name].inverse, valid)
            return mean, complement, slope

        links = (partial(invert_link, *pair) for pair in enumerate(self.links))
        mean, complement, slope = self.link.choose(*links)
        families = [DISTRIBUTIONS[name] for name in self.distributions]
        if isinstance(self.distributions[0], CustomName) or isinstance(self.links[0], CustomName):
            mean = jnp.where(present, mean, families[0].interior_mean)
            complement = jnp.where(present, complement, 1 - families[0].interior_mean)
        variance = self.distribution.choose(
            *(lambda f=f: f.variance(mean, complement) for f in families)
        )
        if kappa is not None and (overdispersion := families[0].overdispersion):
            variance = variance * overdispersion.factor(kappa * mean)
        inverse_sd = 1 / jnp.sqrt(variance)
        return FittedValues(mean, complement, inverse_sd, slope * inverse_sd)


class LocalCoefficients(NamedTuple):
    """Each cluster's local coefficients by part, in the order of its equations."""

    mean: Local
    cuts: Local
    """An ordinal model's intercepts."""
    scale: Float[Array, "clusters 1"]
    icc: Local
    pooled_predictors: Local
    """The predictors of the scale and the ICC, averaged over all clusters; or no column.

    They have no equations."""


class Regression(Module):
    """μ = g⁻¹(b'β), log φ = γ and ρ = h(z'α), for a cluster's local β, γ and α.

    An offset is a basis column whose coefficient is fixed. Where the negative binomial's θ is
    estimated, γ is 1/θ and φ is 1.
    """

    basis: Columns | None
    """None if the mean is constant within clusters, so that β is the predictor itself."""
    response: Response
    pair_design: Float[Array, "clusters classes coefficients"] | None = None
    """z for each class of pairs. With None, each class has an entry of α to itself."""
    kappa: Scalar | None = None
    """The negative binomial's 1/θ, if the user fixed it."""
    estimates_theta: bool = eqx.field(static=True, default=False)
    icc_link: str = eqx.field(static=True, default="atanh")
    cuts: int = eqx.field(static=True, default=0)
    pooled_count: int = eqx.field(static=True, default=0)
    """The columns of `LocalCoefficients.pooled_predictors`."""

    def split(self, local: Local) -> LocalCoefficients:
        columns = 1 if self.basis is None else self.basis.shape[1]
        scale, pooled = columns + self.cuts, local.shape[1] - self.pooled_count
        return LocalCoefficients(*jnp.split(local, [columns, scale, scale + 1, pooled], axis=1))

    def compute_predictor(self, block: Block, beta: Local) -> Rows:
        if self.basis is None:
            return block.to_rows(beta[:, 0])
        return block.predictor(self.basis, beta)

    def get_overdispersion(self, block: Block, coefs: LocalCoefficients) -> Rows | None:
        """The negative binomial's 1/θ, whether it is estimated or fixed."""
        return block.to_rows(coefs.scale[:, 0]) if self.estimates_theta else self.kappa

    def compute_scale(self, coefs: LocalCoefficients) -> PerCluster:
        """φ"""
        return jnp.ones(len(coefs.scale)) if self.estimates_theta else jnp.exp(coefs.scale[:, 0])

    def compute_pooled_moments(self, coefs: LocalCoefficients) -> tuple[PerCluster, PerCluster]:
        """φ̄ and ρ̄. Without pooled coefficients, all clusters have the same φ and ρ."""
        if not self.pooled_count:
            return self.compute_scale(coefs), self.compute_correlations(coefs.icc)[:, 0]
        phi = self.compute_scale(coefs._replace(scale=coefs.pooled_predictors[:, :1]))
        return phi, ICC_LINKS[self.icc_link](coefs.pooled_predictors[:, 1])

    def compute_correlations(self, alpha: Local) -> PerClass:
        """ρ in each class of pairs."""
        z = self.pair_design
        return ICC_LINKS[self.icc_link](alpha if z is None else (z * alpha[:, None]).sum(2))


class BalanceWeights(Module):
    """The mean equation w_i X'C⁻¹(y − μ) · unit/φ̄, with w_i = 1/(1 + partners_i · max(ρ̄, 0)).

    Each arm's weighted residuals then sum to 0 under any family and link, so a standardized mean
    is consistent even if the mean model is wrong. C is the working correlation.
    """

    is_used: Switch
    partner_counts: PerCluster
    """A cluster's size minus 1 for precision weights, and otherwise 0."""
    unit: Scalar
    """(∂μ/∂η)/v at the outcome's mean. It only gives the bread the information's sign and size."""


class MarginalModel(Module):
    """A model whose equations are to be solved."""

    regression: Regression
    structure: CorrelationStructure
    factors: Float[Array, "clusters 3"]
    """Known weights on each cluster's mean, scale and ICC equations."""
    correlated: Switch
    """Whether V has the model's correlations, or else independence."""
    is_penalized: Switch
    """Whether the mean's equation has the penalty that gives it a root under separation."""
    weighting: Switch
    """The weights of R2 and R3: GEE2's, REML's, or REML's for a binary outcome."""
    balance: BalanceWeights
    reml_by_class: bool = eqx.field(static=True, default=False)
    enabled_equations: tuple[bool, ...] = eqx.field(static=True, default=(True, True, True))
    """Which of the three equations are evaluated. The others are 0."""

    def compute_working_correlations(self, coefs: LocalCoefficients, observed: Scalar) -> PerClass:
        return self.regression.compute_correlations(stop_gradient_unless(coefs.icc, observed))


def compute_mean_dispersion(model: MarginalModel, coefs: LocalCoefficients) -> PerCluster:
    """The divisor of a cluster's mean equation: its φ, or φ̄/w_i under `BalanceWeights`."""

    def compute_pooled() -> PerCluster:
        phi, rho = model.regression.compute_pooled_moments(coefs)
        return phi * (1 + model.balance.partner_counts * jnp.maximum(rho, 0))

    return model.balance.is_used.choose(
        lambda: model.regression.compute_scale(coefs), compute_pooled
    )
