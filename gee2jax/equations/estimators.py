"""The terms of each estimator: for missing outcomes, dropout, sensitivity and M-estimation.

Write U_w(a) for the marginal model's equations with the weights w and the moments a instead of
the outcomes'. The doubly robust estimator (Prague et al. 2016; Chen et al. 2020) solves

    U_w(y) − U_w(m) + Σ_a p_a U(m under arm a) = 0,

where m are the outcome model's moments. Without that model it is IPW, and with w = R it is the
augmented estimator.
"""

from collections.abc import Callable
from math import isfinite
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gee2jax.backend.autodiff import apply_elementwise, compute_value_and_slope
from gee2jax.backend.blocks import Block, Local, Module, PerCluster, RowMask, Rows, Scalar
from gee2jax.equations.comparisons import Comparison, OutcomeMoments
from gee2jax.equations.correlations import lag_visits
from gee2jax.equations.families import Distribution
from gee2jax.equations.gee import predict_categories
from gee2jax.equations.regression import Regression, Response
from gee2jax.equations.terms import EquationSource, SourceValues, Term, Upstream
from gee2jax.equations.weights import JointWeights, LaterVisitWeights, Weights

_MAX_LOGIT = 100.0


# Missing outcomes


class CompleteCaseTerm(Term):
    """U(y), over the observed rows. Every nuisance model uses this term too."""

    def get_member_mask(self) -> RowMask:
        return self.rows.is_observed

    def build_comparison(self, upstream: Upstream) -> Comparison:
        weights = Weights(self.rows.weight * self.rows.is_observed, self.rows.frequencies)
        return self.compare_moments(weights, self.rows.compute_moments(self.model.regression.cuts))


class WeightedTerm(Term):
    """U_w(y) − U_w(m). Rows with a missing outcome stay in D and V.

    Upstream are the missingness model and then the outcome model, each only if it is set.
    """

    missingness: Regression | None
    outcome: Regression | None
    pair_terms: int = eqx.field(static=True, default=0)
    """The length of the series for G2 weights, or 0 for G1."""

    def compute_root_odds(self, upstream: Upstream) -> Rows:
        """√((1 − π)/π) in the observed rows."""
        if self.missingness is None:
            return jnp.zeros_like(self.rows.y)
        beta = self.missingness.split(upstream[0]).mean
        logit = self.missingness.compute_predictor(self.block, beta)
        return apply_elementwise(_compute_root_odds, self.rows.is_observed, logit)

    def compute_weights(self, upstream: Upstream) -> Weights:
        """w_j = R_j/π_j, times the sampling weight."""
        u = self.compute_root_odds(upstream)
        member = self.rows.weight * (self.rows.is_observed + u * u)
        if self.missingness is None or not self.pair_terms:
            return Weights(member, self.rows.frequencies)
        rho = self.missingness.compute_correlations(self.missingness.split(upstream[0]).icc)
        return JointWeights(member, None, u, rho, self.pair_terms)

    def predict_moments(self, upstream: Upstream) -> OutcomeMoments | None:
        if self.outcome is None:
            return None
        local = upstream[self.missingness is not None]
        return _predict_moments(self.outcome, self.block, local, self.rows.exists)

    def build_comparison(self, upstream: Upstream) -> Comparison:
        outcomes = self.rows.compute_moments(self.model.regression.cuts)
        return self.compare_moments(
            self.compute_weights(upstream), outcomes, self.predict_moments(upstream)
        )


class AugmentationTerm(Term):
    """p_a U(m), over all rows, with every design as it would be under arm a.

    Upstream are the outcome model, and then p_a.
    """

    outcome: Regression

    def predict_moments(self, upstream: Upstream) -> OutcomeMoments:
        return _predict_moments(self.outcome, self.block, upstream[0], self.rows.exists)

    def build_comparison(self, upstream: Upstream) -> Comparison:
        moments, probability = self.predict_moments(upstream), upstream[1][:, 0]
        return self.compare_moments(self.rows.sampling_weights, moments, factor=probability)


class AssignmentEquations(EquationSource):
    """1[A = a] − p_a for each arm but the first. The local coefficients are the probabilities p."""

    arm_indicators: Float[Array, "clusters arms"]
    weight: PerCluster

    def evaluate_equations(
        self, local: Local, upstream: Upstream, correction: Local, observed: Scalar
    ) -> SourceValues:
        return (self.weight[:, None] * (self.arm_indicators - local),), jnp.zeros((len(local), 2))


def _compute_root_odds(is_observed: RowMask, logit: Rows) -> Rows:
    return is_observed * jnp.exp(-jax.lax.clamp(-_MAX_LOGIT, logit, _MAX_LOGIT) / 2)


def _predict_moments(
    model: Regression, block: Block, local: Local, present: RowMask
) -> OutcomeMoments:
    """E y_j = m_j, Var y_j = φ v(m_j), and each pair's correlation is ρ."""
    coefs = model.split(local)
    if model.cuts:
        probabilities = predict_categories(model, block, coefs)
        return OutcomeMoments(
            jnp.broadcast_to(probabilities, (*probabilities.shape[:2], present.shape[1]))
        )
    eta = jnp.broadcast_to(model.compute_predictor(block, coefs.mean), present.shape)
    inputs = model.response, present, model.get_overdispersion(block, coefs)
    mean, sd = apply_elementwise(_compute_mean_and_sd, inputs, eta)
    sd = block.to_rows(jnp.sqrt(model.compute_scale(coefs))) * sd
    return OutcomeMoments(mean, sd, model.compute_correlations(coefs.icc))


def _compute_mean_and_sd(
    inputs: tuple[Response, RowMask, Rows | None], eta: Rows
) -> tuple[Rows, Rows]:
    fitted = inputs[0].evaluate(eta, *inputs[1:])
    return fitted.mean, 1 / fitted.inverse_sd


# Dropout


class SequentialRegressionTerm(CompleteCaseTerm):
    """Regresses the next visit's prediction of an outcome on the history before that visit.

    Each subject is one row, and upstream is that next regression, of the same family.
    """

    def build_comparison(self, upstream: Upstream) -> Comparison:
        is_observed = self.rows.is_observed
        predicted = self.model.regression.response.evaluate(upstream[0][:, :1], is_observed).mean
        return self.compare_moments(Weights(1.0 * is_observed), OutcomeMoments(predicted))


class ObservationWeightedTerm(Term):
    """U_w(y) over all planned visits, with w_t = R_t/(λ_2···λ_t) (Robins et al. 1995).

    Dropout is monotone, and each tile is one subject's planned visits in time order. λ_t is the
    probability that visit t is observed if the previous one was. Upstream is the model of λ.
    """

    retention_model: Regression
    max_weight: Scalar

    def _compute_inverse_probabilities(self, local: Local) -> Rows:
        """At each visit, 1/P(the subject's history of retention or dropout up to that visit)."""
        model, is_observed = self.retention_model, self.rows.is_observed
        logit = model.compute_predictor(self.block, model.split(local).mean)
        against = jnp.clip(jnp.where(is_observed, -logit, logit), -_MAX_LOGIT, _MAX_LOGIT)
        logarithms = lag_visits(1.0 * is_observed) * jnp.log1p(jnp.exp(against))
        return jnp.exp(logarithms @ jnp.tri(is_observed.shape[1]).T)

    def compute_untruncated_weights(self, upstream: Upstream) -> Rows:
        return self.rows.is_observed * self._compute_inverse_probabilities(upstream[0])

    def compute_weights(self, upstream: Upstream) -> Rows:
        w = self.compute_untruncated_weights(upstream)
        return jnp.where(w > self.max_weight, self.max_weight, w)

    def build_comparison(self, upstream: Upstream) -> Comparison:
        weights = LaterVisitWeights(
            self.compute_weights(upstream), None, 1.0 * self.rows.is_observed
        )
        return self.compare_moments(weights, self.rows.compute_moments(0))


class SubjectWeightedTerm(ObservationWeightedTerm):
    """U(y) over the observed visits, times 1/P(this subject's time of dropout)."""

    def get_member_mask(self) -> RowMask:
        return self.rows.is_observed

    def compute_untruncated_weights(self, upstream: Upstream) -> Rows:
        return self.rows.is_observed * self._compute_inverse_probabilities(upstream[0])[:, -1:]

    def build_comparison(self, upstream: Upstream) -> Comparison:
        w = self.compute_weights(upstream)[:, 0]
        return self.compare_moments(
            Weights(1.0 * self.rows.is_observed), self.rows.compute_moments(0), factor=w
        )


class AugmentedDropoutTerm(ObservationWeightedTerm):
    """U(ỹ), with ỹ_t = w_t y_t + Σ_{s<t} (w_s − w_(s+1)) m_st (Bang and Robins 2005).

    After the model of λ, upstream has the regression that gives each m_st.
    """

    history: Regression
    """The family and the link of those regressions."""
    visits: tuple[tuple[int, int], ...] = eqx.field(static=True)
    """For each regression, the last visit s in its history, and the visit t that it predicts."""

    def build_comparison(self, upstream: Upstream) -> Comparison:
        w, eye = self.compute_weights(upstream), jnp.eye(self.rows.y.shape[1])
        history, predicted = (eye[jnp.array(indices)] for indices in zip(*self.visits, strict=True))
        eta = jnp.concatenate([local[:, :1] for local in upstream[1:]], 1)
        m = self.history.response.evaluate(eta, self.rows.is_observed @ history.T > 0).mean
        imputed = (
            w * self.rows.compute_moments(0).mean
            + ((w - lag_visits(w, -1)) @ history.T * m) @ predicted
        )
        return self.compare_moments(Weights(self.rows.weight), OutcomeMoments(imputed))


# Sensitivity to outcomes that are missing not at random


def _shift_logit(m: Rows, delta: Rows) -> Rows:
    up, down = jax.nn.sigmoid(delta), jax.nn.sigmoid(-delta)
    return m * up / (m * up + (1 - m) * down)


SHIFTS: dict[str, Callable[[Rows, Rows], Rows]] = {
    "logit": _shift_logit,
    "log": lambda m, delta: m * jnp.exp(delta),
    "identity": lambda m, delta: m + delta,
}
"""m_δ, for each g."""


def choose_shift_scale(distribution: Distribution) -> str:
    """The link g under which every δ keeps the mean in the family's range."""
    low, high = map(isfinite, distribution.support)
    return "logit" if high else "log" if low else "identity"


class AverageShiftTerm(WeightedTerm):
    """Σ (s − c) in each arm: a regression of the shift s on the arms. Last upstream is each δ.

    Suppose that the missing outcomes' mean is m_δ = g⁻¹(g(m) + δ), for the outcome model's m. With
    w = R/π, each row's weighted residual gains

        s = (1 − R)(m_δ − m) + (w − R)(∂m_δ/∂m − 1)(y − m).

    The arm's average c of s is subtracted from each row and added to that arm's augmentation.
    Otherwise the shift would be scaled by the arm's fraction of the members, over its assignment
    probability.
    """

    arms: Regression | None = None
    """Its design has each row's arm as indicators."""
    scale: str = eqx.field(static=True, default="identity")

    def expand_arm_values(self, local: Rows) -> Rows:
        assert self.arms is not None
        return self.arms.compute_predictor(self.block, self.arms.split(local).mean)

    def compute_residuals_and_shift(
        self, upstream: Upstream, delta: Rows
    ) -> tuple[Rows, Rows, Rows]:
        """m, w (y − m) and s."""
        predicted, is_observed = self.predict_moments(upstream), self.rows.is_observed
        assert predicted is not None
        m, odds = predicted.mean, self.compute_root_odds(upstream) ** 2
        shifted_mean, slope = compute_value_and_slope(lambda m: SHIFTS[self.scale](m, delta), m)
        residual = is_observed * (self.rows.compute_moments(0).mean - m)
        return (
            m,
            (1 + odds) * residual,
            ~is_observed * (shifted_mean - m) + odds * (slope - 1) * residual,
        )

    def build_comparison(self, upstream: Upstream) -> Comparison:
        shift = self.compute_residuals_and_shift(upstream, self.expand_arm_values(upstream[-1]))[2]
        return self.compare_moments(self.rows.sampling_weights, OutcomeMoments(shift))


class ShiftedWeightedTerm(AverageShiftTerm):
    """The equation of w (y − m) + s − c. The last two upstream are each arm's δ and c."""

    def build_comparison(self, upstream: Upstream) -> Comparison:
        delta = self.expand_arm_values(upstream[-2])
        m, weighted, shift = self.compute_residuals_and_shift(upstream, delta)
        moments = OutcomeMoments(m + weighted + shift - self.expand_arm_values(upstream[-1]))
        return self.compare_moments(self.rows.sampling_weights, moments, OutcomeMoments(m))


class ShiftedAugmentationTerm(AugmentationTerm):
    """p_a U(m + c). Last upstream is each arm's c."""

    arms: Regression

    def predict_moments(self, upstream: Upstream) -> OutcomeMoments:
        average = self.arms.compute_predictor(self.block, self.arms.split(upstream[-1]).mean)
        return OutcomeMoments(super().predict_moments(upstream).mean + average)


# M-estimation


class ParameterScaling(Module):
    """θ = center + unit × the solvers' parameters, and the solvers solve mixing · ΣU_i = 0."""

    center: Float[Array, " parameters"]
    unit: Float[Array, " parameters"]
    mixing: Float[Array, "equations equations"]


class RowEquations(EquationSource):
    """A user's estimating function, U_i(θ) = Σ_j ψ(θ, row_ij) (Stefanski and Boos 2002)."""

    block: Block
    weight: Rows
    """0 in the padding of a tile. The padding repeats a real row, so ψ is finite."""
    columns: tuple[Array, ...]
    """The columns that the function reads: (tiles, width, ...)."""
    captured_values: tuple[Array, ...]
    """The values that it reads from a caller's `jit`, `vmap` or `grad`."""
    scaling: ParameterScaling
    function: Callable[[Any, Any, Any], Array] = eqx.field(static=True)
    """From those values, θ and one row's entries to ψ."""

    def _evaluate_rows(self, local: Local) -> Float[Array, "tiles width equations"]:
        params = self.scaling.center + self.scaling.unit * self.block.to_tiles(local)
        evaluate_tile = jax.vmap(self.function, (None, None, 0), axis_size=self.weight.shape[1])
        return jax.vmap(evaluate_tile, (None, 0, 0))(self.captured_values, params, self.columns)

    def evaluate_equations(
        self, local: Local, upstream: Upstream, correction: Local, observed: Scalar
    ) -> SourceValues:
        sums = self.block.add_tiles((self.weight[..., None] * self._evaluate_rows(local)).sum(1))
        return (sums @ self.scaling.mixing.T,), jnp.zeros((len(local), 2))


def sum_row_products(source: RowEquations) -> Float[Array, "clusters equations equations"]:
    """Σ_j ψ_ij ψ_ij' at the center: the variance that U_i would have if rows were independent."""
    values = source._evaluate_rows(jnp.zeros((source.block.clusters, len(source.scaling.center))))
    return source.block.add_tiles(jnp.einsum("tw,twp,twq->tpq", source.weight, values, values))
