"""Fits every stage of a problem as one pure function of JAX, with a `Status` for a failure."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from gee2jax.backend.blocks import LocalMap, Module, PerCluster
from gee2jax.backend.executor import TRACED, serialize_vmap_on_cpu
from gee2jax.backend.layout import Partition
from gee2jax.backend.runtime import EitherArray
from gee2jax.backend.subsampling import SamplingFrame
from gee2jax.equations.registry import CustomName
from gee2jax.equations.regression import MarginalModel
from gee2jax.equations.terms import OutcomeRows, Term
from gee2jax.equations.weights import SERIES_TOLERANCE
from gee2jax.estimation.prediction import PopulationRows
from gee2jax.estimation.roots import (
    Derivatives,
    SolverStrategy,
    StageSolution,
    get_first_failure,
    get_observed_information,
    solve_model,
    solve_stage,
    solve_stages,
    stack_derivatives,
)
from gee2jax.estimation.stage import (
    Equations,
    block_diagonal,
    replace_nodes,
)
from gee2jax.estimation.system import DerivativeLevel, System
from gee2jax.inference.sandwich import (
    BlendedKind,
    Sandwich,
    WithinStrata,
    choose_blend,
    is_valid_covariance,
)
from gee2jax.inference.saturation import flag_saturated, mask_covariance
from gee2jax.solvers.implicit import ImplicitRoot, solve_implicitly
from gee2jax.solvers.linear import invert
from gee2jax.solvers.newton import Control
from gee2jax.solvers.protocol import Status

_SUPPORT_TOLERANCE = 0.01
"""How far an outcome may lie outside its family's support, which allows finite differences."""


class Solution(NamedTuple):
    """The estimates that `solve` returns. They are all NaN unless it converged.

    Attributes:
        params: The marginal model's coefficients, in the order of `Problem.names`, which is that
            of `Fit.tidy()`.
        vcov: Their covariance matrix. It is NaN for a coefficient that one cluster determines,
            which `cov="robust"` cannot detect.
        converged: Whether every model converged, and the covariance exists.
        status: An integer code for how the solver ended. `Status(int(code)).message` explains it.
        stack: The coefficients of every model, including the missingness and outcome models, in
            the order of `Problem.stack_names`.
    """

    params: Array
    vcov: Array
    converged: Array
    status: Array
    stack: Array


class TiledPopulation(Module):
    """The rows over which each arm's mean is averaged."""

    scenarios: tuple[tuple[tuple[PopulationRows, LocalMap], ...], ...]
    """For each arm, the reference first: the scenarios that its mean is averaged over."""
    partition: Partition
    input_positions: Int[EitherArray, "1 tiles width"]
    partner_counts: PerCluster
    """As in `BalanceWeights`, for the clusters' weights in that average."""
    status: Int[EitherArray, ""]
    """Why traced data do not define the effects, or 0."""
    arm_levels: tuple[Any, ...] = eqx.field(static=True)


class KnownWeights(NamedTuple):
    """What `DesignWeights` is made from."""

    sampling: Float[EitherArray, "tiles width"]
    cluster: PerCluster


class TracedProblem(Module):
    """The contents of a `Problem`. Its rows are in one block."""

    models: tuple[Equations, ...]
    basis_transforms: tuple[Float[EitherArray, "parameters parameters"], ...]
    input_positions: Int[EitherArray, "1 tiles width"]
    """Each tile entry's row in the caller's data."""
    row_count: Int[EitherArray, ""]
    pool: SamplingFrame | None
    """None if the cluster ids may be traced."""
    arms: Float[EitherArray, "clusters arms"] | None
    """Each cluster's arm as indicators. They are None, or all 0, if no treatment is known."""
    strata: WithinStrata | None
    data_status: Int[EitherArray, ""]
    """Why traced data cannot be fitted, or 0."""
    is_corrected: Bool[EitherArray, ""] | None
    """If traced data decide it, whether `cov="auto"` is more than the plain sandwich."""
    is_participant: Bool[EitherArray, ""]
    """Whether the estimand is the participant average."""
    cluster_level_counts: Int[EitherArray, "3"]
    """The columns that are constant within clusters, in each part of the marginal model."""
    cluster_columns: Float[EitherArray, "clusters columns"] | None
    """The mean's columns that are constant within clusters, beside columns of zeros. None if the
    ICC depends on the pair, since its tests then do not run in JAX."""
    population: TiledPopulation | None
    known_weights: KnownWeights | None
    """None unless the model is of complete cases, and weights differ within a cluster."""
    cov: str = eqx.field(static=True)
    bread: str = eqx.field(static=True)
    stack_names: tuple[tuple[str, str, str], ...] = eqx.field(static=True)
    effects_error: str = eqx.field(static=True, default="")
    """Why `population` is None."""
    has_learner: bool = eqx.field(static=True, default=False)
    needs_every_cluster: bool = eqx.field(static=True, default=False)
    """Whether strata were applied to clusters that `gee2` would drop if they had no outcomes."""

    @property
    def names(self) -> tuple[tuple[str, str], ...]:
        return tuple(
            name[1:] for name in self.stack_names if name[0] == "target" and name[1] != "shares"
        )

    @property
    def derivative_level(self) -> DerivativeLevel:
        return DerivativeLevel.SANDWICH if self.cov == "robust" else DerivativeLevel.BY_CLUSTER

    def get_marginal_term(self) -> Term:
        """The marginal model's first term, on its block."""
        return jax.tree.map(lambda leaf: leaf[0], self.models[-1].terms[0].source)

    def sum_by_cluster(self, rows: Array) -> PerCluster:
        """For values in the tiles of that term."""
        return self.get_marginal_term().block.sum(1.0 * rows)[: len(self.models[0].cluster_weights)]

    def normalize_weights(self) -> "TracedProblem":
        """Average each cluster's weights over its complete cases, as `gee2` does."""
        if (known := self.known_weights) is None:
            return self
        term, (model,) = self.get_marginal_term(), self.models
        members = term.count_members()
        counts = self.sum_by_cluster(members)
        within, sampling = (
            jnp.where(counts > 0, self.sum_by_cluster(members * weights) / counts.clip(1), 1.0)
            for weights in (term.rows.weight, known.sampling)
        )
        factors = model.cluster_weights * within, *(known.cluster * sampling**k for k in (1, 2))
        by_part = jnp.stack([factor / factor.mean(where=counts > 0) for factor in factors], 1)
        padding = 0, term.block.clusters - len(counts)
        row_weights = term.rows.weight / term.block.to_rows(jnp.pad(within, padding, "edge"))
        padded = jnp.pad(by_part, (padding, (0, 0))) * (term.model.factors > 0)
        model = replace_nodes(model, OutcomeRows, lambda r: replace(r, weight=row_weights[None]))
        model = replace_nodes(model, MarginalModel, lambda m: replace(m, factors=padded[None]))
        return replace(self, models=(replace(model, cluster_weights=by_part[:, 0]),))

    def create_sandwich(self, solutions: Sequence[StageSolution]) -> tuple[Sandwich, str]:
        """With the kind of its covariance."""
        stack = stack_derivatives(solutions, self.models)
        sandwich = Sandwich(stack, self.basis_transforms, strata=self.strata)
        if self.cov != "auto":
            return sandwich, self.cov
        kind = choose_blend(sandwich, slice(self.models[-1].sizes.mean))
        if self.is_corrected is None:
            return sandwich, kind
        return sandwich, BlendedKind.create(kind, self.is_corrected * kind.weight)

    def compute_status(self, solutions: Sequence[StageSolution], covariance: Array) -> Array:
        """`covariance` must end with the marginal model's parameters."""
        parts, marginal = [part for part, _ in self.names], self.get_marginal_term()
        covariance = jax.lax.stop_gradient(covariance)[-len(parts) :, -len(parts) :]
        exists = is_valid_covariance(covariance, parts)
        has_outcomes = self.sum_by_cluster(marginal.rows.is_observed) > 0
        if self.arms is not None:
            exists &= ((has_outcomes @ self.arms).min() > 1) | ~self.arms.any()
        status = get_first_failure(solutions)
        is_singular = (status == Status.CONVERGED) & ~exists
        status = jnp.where(is_singular, Status.NO_COVARIANCE.value, status)
        if self.needs_every_cluster:
            status = jnp.where(has_outcomes.all(), status, Status.EMPTY_CLUSTER.value)
        is_invalid = _flag_invalid_outcomes(self.models[-1], marginal).any()
        status = jnp.where(is_invalid, Status.INVALID_OUTCOME.value, status)
        return jnp.where(self.data_status > 0, self.data_status, status).astype(jnp.int32)

    def flag_saturated(self, solution: StageSolution, contrasts: Array) -> Array:
        """Which contrasts of the marginal model's inner parameters one cluster determines."""
        if (derivatives := solution.derivatives) is None or derivatives.by_cluster is None:
            return jnp.zeros(len(contrasts), bool)
        parts = np.array([part for part, _ in self.names])
        breads = (
            b[0] * (parts[:, None] == parts) for b in (derivatives.breads, derivatives.by_cluster)
        )
        return flag_saturated(next(breads), next(breads), contrasts, True)


class _SystemData(NamedTuple):
    """The arrays of a `System`, in which its root is differentiable."""

    equations: Equations
    upstream: Sequence[Array]


def fit_traced(
    problem: TracedProblem, strategies: Sequence[SolverStrategy], key: Array | None
) -> Solution:
    """Every model's root and the covariance, with a status in place of restarts and errors."""
    problem = problem.normalize_weights()
    models, transforms = problem.models, problem.basis_transforms
    level = problem.derivative_level

    def fit_stage(index: int, system: System) -> StageSolution:
        strategy = strategies[index]
        return solve_model(system, strategy, level, problem.pool, key, _solve_differentiably)

    solutions = solve_stages(models, TRACED, fit_stage)
    transform = block_diagonal(list(transforms), jnp)
    sandwich, kind = problem.create_sandwich(solutions)
    covariance = sandwich.compute_covariance(kind)
    status = problem.compute_status(solutions, covariance)
    converged = status == Status.CONVERGED.value

    mask = jnp.where(converged, 1.0, jnp.nan)  # a factor, so that a failure's gradient is NaN too
    stack = mask * (transform @ jnp.concatenate([solution.params for solution in solutions]))
    reported = transform[-len(problem.names) :]
    vcov = mask * (reported @ covariance @ reported.T)
    vcov = mask_covariance(vcov, problem.flag_saturated(solutions[-1], transforms[-1]))
    return Solution(stack[-len(reported) :], vcov, converged, status, stack)


def evaluate_stages(
    problem: TracedProblem, stack: Array, bread: str, level: DerivativeLevel
) -> list[StageSolution]:
    """Every model's derivatives at the user's coefficients `stack`, which need not be a root."""
    solutions: list[StageSolution] = []
    for model, transform in zip(problem.models, problem.basis_transforms, strict=True):
        start = sum(len(solution.params) for solution in solutions)
        params = invert(transform) @ stack[start : start + len(transform)]
        system = System(model, [solutions[k].params for k in model.dependencies], TRACED)
        evaluation = system.evaluate(params, get_observed_information(model.role, bread), level)
        derivatives = Derivatives.from_evaluation(evaluation, model.stacked_count)
        solutions.append(StageSolution(params, 0, 0, evaluation.series_ratio, derivatives))
    return solutions


def evaluate_stacked_scores(problem: TracedProblem, stack: Array) -> Array:
    """Each cluster's equations for every model, at the user's coefficients `stack`."""
    problem = problem.normalize_weights()
    solutions, columns = evaluate_stages(problem, stack, "observed", DerivativeLevel.SANDWICH), []
    for model, transform, solution in zip(
        problem.models, problem.basis_transforms, solutions, strict=True
    ):
        assert solution.derivatives is not None
        is_accurate = solution.series_ratio ** max(model.pair_terms, 1) <= SERIES_TOLERANCE
        scores = jnp.where(is_accurate, 1.0, jnp.nan) * solution.derivatives.scores
        columns.append(scores @ invert(transform))
    return jnp.concatenate(columns, axis=1)


def _solve_differentiably(
    system: System,
    control: Control,
    level: DerivativeLevel,
    start: Array | None = None,
    bread: None = None,
) -> StageSolution:
    """`solve_stage`, with derivatives from the implicit function theorem and not from its steps."""

    def solve(data: _SystemData, start: Array | None) -> ImplicitRoot:
        solution = solve_stage(System(*data, TRACED), control, level, start)
        diagnostics = solution.status, solution.steps, solution.series_ratio
        return ImplicitRoot(solution.params, solution.derivatives, diagnostics)

    def compute_total(params: Array, data: _SystemData) -> Array:
        return System(*data, TRACED).evaluate(params, 1.0, DerivativeLevel.VALUES).total

    def compute_derivatives(params: Array, data: _SystemData) -> Derivatives:
        evaluation = System(*data, TRACED).evaluate(params, control.observed_information, level)
        return Derivatives.from_evaluation(evaluation, data.equations.stacked_count)

    data = _SystemData(system.equations, system.upstream)
    params, derivatives, (status, steps, series_ratio) = solve_implicitly(
        serialize_vmap_on_cpu(solve), compute_total, data, start, compute_derivatives
    )
    return StageSolution(params, status, steps, series_ratio, derivatives)


def _flag_invalid_outcomes(model: Equations, term: Term) -> Array:
    family, y = model.family, term.rows.y
    assert family is not None
    low, high = family.distribution.support
    is_invalid = jnp.isinf(y) | (y < low - _SUPPORT_TOLERANCE) | (y > high + _SUPPORT_TOLERANCE)
    is_custom_binary = isinstance(family.name, CustomName) and family.distribution.binary
    if (
        is_custom_binary and term.rows.frequencies is None
    ):  # its scale is fixed for outcomes of 0 or 1
        is_invalid |= (y > _SUPPORT_TOLERANCE) & (y < 1 - _SUPPORT_TOLERANCE)
    return is_invalid
