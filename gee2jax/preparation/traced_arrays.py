"""The arguments of `Problem.from_arrays` as a trial in JAX, with a `Status` in place of errors."""

import itertools
from functools import cached_property, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Bool, Float

from gee2jax.backend.blocks import PerCluster, Rows
from gee2jax.backend.runtime import EitherArray
from gee2jax.backend.traced_layout import TracedLayout
from gee2jax.equations.custom import resolve_binary_family
from gee2jax.equations.mean_model import MeanModel
from gee2jax.errors import DataError, check_count
from gee2jax.preparation.arrays import Arrays, list_arm_levels
from gee2jax.preparation.config import FitConfig
from gee2jax.preparation.leverage import MAX_ALWAYS_CORRECTED_CLUSTERS, NEGLIGIBLE_LEVERAGE
from gee2jax.preparation.model_design import (
    DesignTraits,
    apply_default_balance,
    apply_default_working,
    resolve_icc_method,
)
from gee2jax.preparation.weighting import ClusterFactors
from gee2jax.solvers.linear import orthonormalize
from gee2jax.solvers.protocol import Status
from gee2jax.trial.arms import Arms
from gee2jax.trial.matrix_columns import ArmColumns, find_ranges, flag_cluster_level, infer_arms

COLLINEARITY_TOLERANCE = 1e-11
CLUSTER_LEVEL_ROLES = ("icc", "scale", "missingness icc", "outcome icc")
_SPAN_TOLERANCE = 1e-8


class MeanEquation(NamedTuple):
    """What the options and the data decide about the marginal mean's equation."""

    is_exchangeable: EitherArray
    is_balanced: EitherArray
    is_precision: EitherArray
    is_participant: EitherArray
    has_precision_weights: EitherArray
    """As in `Study`."""


class ArrayOptions(NamedTuple):
    """Everything that is compiled into the executable, beside the arrays' shapes."""

    family: MeanModel
    cluster_count: int
    arm_levels: tuple[Any, ...]
    probabilities: tuple[float, ...] | None
    mean_equations: tuple[MeanEquation, ...]
    """For each combination of whether there are arms, and of the `DesignTraits`."""
    icc_method: str
    pair_terms: int
    cov: str
    bread: str


def resolve_array_options(
    config: FitConfig, arrays: Arrays, cluster_count: int | None
) -> tuple[ArrayOptions, Arrays]:
    """With the arrays whose ids and arms are codes."""
    treatment, probabilities = arrays.treatment, config.design.p_treat
    levels = list_arm_levels(arrays, cluster_count, probabilities)
    if cluster_count is not None:
        cluster_count = check_count("clusters", cluster_count, 2)
    elif isinstance(arrays.cluster, jax.core.Tracer):
        raise DataError(
            "clusters: under jit or vmap, from_arrays cannot count the ids. Give their number, as "
            "in clusters=40. The ids then run from 0 to 39, and -1 marks a row of padding."
        )
    else:
        codes, ids = pd.factorize(np.asarray(arrays.cluster), sort=True)
        arrays, cluster_count = arrays._replace(cluster=codes - (codes < 0)), len(ids)
        if treatment is not None and not isinstance(treatment, jax.core.Tracer):
            arrays = arrays._replace(treatment=pd.Index(levels).get_indexer(np.asarray(treatment)))
    for name, values in arrays.get_vectors().items():
        if values.dtype.kind not in "biuf":
            raise DataError(f"{name}: give numbers, not values of the type {values.dtype}.")
    if "outcome" in arrays.designs and treatment is None:
        raise DataError("outcome= needs to know the arms. Give each row's arm in treatment=.")
    y = None if isinstance(arrays.y, jax.core.Tracer) else arrays.y
    family = MeanModel.resolve(resolve_binary_family(config.family, y), config.link)
    if "x" not in arrays.designs:
        arrays.designs["x"] = [np.ones((len(arrays.y), 1))]
    has_icc = "icc" not in arrays.designs or arrays.designs["icc"][0].size > 0
    if probabilities is not None:
        probabilities = tuple(Arms("treatment", levels, 0).parse_probabilities(probabilities))
    options = ArrayOptions(
        family,
        cluster_count,
        tuple(levels),
        probabilities,
        _list_mean_equations(config, has_icc),
        resolve_icc_method(config.icc_method, has_icc),
        config.pair_terms,
        config.cov,
        config.bread,
    )
    return options, arrays


def _list_mean_equations(config: FitConfig, has_icc: bool) -> tuple[MeanEquation, ...]:
    def choose_equation(has_arms: bool, *traits: bool) -> MeanEquation:
        is_balanced, chosen = apply_default_balance(config, has_arms, False), config
        if config.working is None:
            chosen = apply_default_working(config, DesignTraits(*traits), has_icc)
        estimand = chosen.weighting.estimand
        is_exchangeable = chosen.working == "exchangeable" and has_icc
        return MeanEquation(
            is_exchangeable,
            is_balanced or estimand is not None,
            estimand == "precision",
            estimand == "participant",
            estimand == "precision" or (is_exchangeable and is_balanced and has_arms),
        )

    return tuple(itertools.starmap(choose_equation, itertools.product((False, True), repeat=4)))


class TracedTrial:
    """The rows in tiles, with what `TrialData` and `Study` resolve for a table.

    Values that are not finite become 0, so that a failed fit has finite derivatives.
    """

    def __init__(self, arrays: Arrays, options: ArrayOptions) -> None:
        self.options, self._failures = options, dict[Status, Array]()
        ids, count = arrays.cluster, options.cluster_count
        is_valid_id = (ids >= 0) & (ids < count) & (ids == jnp.floor(ids))
        self.require(Status.INVALID_CLUSTER, is_valid_id | (ids == -1))
        self._is_row, weights = is_valid_id, jnp.ones(len(ids))
        if arrays.sampling_weights is not None:
            weights = self._sanitize(arrays.sampling_weights)
            self.require(Status.INVALID_DESIGN, weights >= 0)
            self._is_row &= weights > 0
        codes = jnp.where(self._is_row, ids, 0).astype(int)
        self.layout = layout = TracedLayout.from_ids(codes, self._is_row, count)
        self._first_rows = layout.first_rows[codes]
        self._designs = {
            role: [*map(self._sanitize, matrices)] for role, matrices in arrays.designs.items()
        }
        self.y = layout.tile_rows(arrays.y.astype(float), np.nan)
        self.offset = None
        if arrays.offset is not None:
            self.offset = layout.tile_rows(self._sanitize(arrays.offset))
        self.weights = layout.tile_rows(weights)
        self.has_weights = arrays.sampling_weights is not None
        self.is_observed = self.y == self.y
        self.sizes = layout.block.sum(1.0 * layout.member)
        self.observed_counts = layout.block.sum(1.0 * self.is_observed)
        is_complete_case = not ("missingness" in self._designs or "outcome" in self._designs)
        self._is_analysed_row = self.is_observed if is_complete_case else layout.member
        self.analysed_counts = self.observed_counts if is_complete_case else self.sizes
        self._is_cluster_level = self._flag_cluster_level(self._designs["x"][0])
        self._row_arms = self._read_arms(arrays.treatment)
        self.arms = 1.0 * self.get_cluster_values(self._row_arms)
        """Each cluster's arm as indicators, which are all 0 if no treatment is known."""
        for role in filter(self.has_design, CLUSTER_LEVEL_ROLES):
            for matrix in self._designs[role]:
                self.require(Status.VARYING_DESIGN, self._flag_cluster_level(matrix))

    def require(self, status: Status, is_valid: Array) -> None:
        """Report `status` unless all of `is_valid` holds."""
        self._failures[status] = self._failures.get(status, False) | ~is_valid.all()

    def get_status(self) -> Array:
        """That of the first requirement that failed."""
        return jnp.select([*self._failures.values()], [*map(int, self._failures)]).astype(jnp.int32)

    def _sanitize(self, values: Array) -> Array:
        is_row, is_finite = self._is_row.reshape(-1, *[1] * (values.ndim - 1)), jnp.isfinite(values)
        self.require(Status.INVALID_DESIGN, is_finite | ~is_row)
        return jnp.where(is_finite & is_row, values, 0.0).astype(float)

    def _flag_cluster_level(self, matrix: Array) -> Array:
        return flag_cluster_level(matrix, self._first_rows, self._is_row)

    def _read_arms(self, treatment: Array | None) -> Bool[Array, "rows arms"]:
        if treatment is None:
            return infer_arms(self._designs["x"][0], self._is_cluster_level, self._is_row)
        indicators = treatment[:, None] == jnp.arange(len(self.options.arm_levels))
        self.require(Status.INVALID_TREATMENT, indicators.any(1) | ~self._is_row)
        self.require(Status.INVALID_TREATMENT, self._flag_cluster_level(indicators))
        indicators &= self._is_row[:, None]
        self.require(Status.INVALID_TREATMENT, indicators.any(0))
        return indicators

    def has_design(self, role: str) -> bool:
        return role in self._designs

    def get_cluster_values(self, matrix: Array) -> Array:
        """Each cluster's first row, or zeros."""
        return matrix[self.layout.first_rows] * (self.sizes > 0)[:, None]

    def list_scenarios(self, role: str, by_arm: bool) -> tuple[list[Array], Array]:
        """The matrix as observed and, with `by_arm`, under each arm; and if those are known."""
        matrices = self._designs[role]
        if len(matrices) > 1 or not by_arm:
            return matrices if by_arm else matrices[:1], jnp.array(True)
        columns = ArmColumns.from_matrix(matrices[0], self._row_arms)
        assigned = [columns.assign_arms(matrices[0], arm) for arm in range(self.arms.shape[1])]
        return matrices + assigned, ~columns.is_ambiguous.any()

    def get_cluster_columns(self) -> Array:
        """The mean's design for each cluster, with zeros for the columns that vary within one."""
        return self.get_cluster_values(self._designs["x"][0]) * self._is_cluster_level

    def count_cluster_level_columns(self) -> Array:
        return self._is_cluster_level.sum()

    def average_clusters(self, values: Array, is_included: Array | bool = True) -> Array:
        """The mean over the analysed clusters, which are on the first axis."""
        weights = 1.0 * ((self.analysed_counts > 0) & is_included)
        return weights @ values / weights.sum().clip(1)

    @cached_property
    def design_weights(self) -> tuple[Rows, ClusterFactors]:
        """As `Weighting.compute_weights` gives them."""
        block, ones = self.layout.block, jnp.ones(len(self.sizes))
        if not self.has_weights:
            return self.weights, ClusterFactors(1.0 * (self.sizes > 0), ones, ones, ones)
        totals = block.sum(self.weights * self._is_analysed_row)
        means = jnp.where(totals > 0, totals / self.analysed_counts.clip(1), 1.0)
        first, second = (m / self.average_clusters(m).clip(1e-100) for m in (means, means**2))
        factors = ClusterFactors(1.0 * (self.sizes > 0), first, first, second)
        return self.weights / block.to_rows(means), factors

    def choose_mean_equation(self, basis: Float[Array, "tiles columns width"]) -> MeanEquation:
        """`basis` has the mean's columns, orthonormal over the observed rows.

        A field is a Python bool if the options decide it whatever the data are.
        """
        has_arms, weights = self.arms.any(), jax.lax.stop_gradient(self.weights)
        is_unequal = weights.max() > jnp.where(self.layout.member, weights, np.inf).min()
        is_clustered = (self.sizes > 1) @ self.arms > 0
        indicators = self.layout.block.to_tiles(self.arms)[..., None] * self.is_observed[:, None]
        loadings = jnp.einsum("tkw,taw->ka", basis, indicators) / self.observed_counts.sum()
        residuals = indicators - jnp.einsum("tkw,ka->taw", basis, loadings)
        spans_arms = (abs(residuals) * self.is_observed[:, None]).max() < _SPAN_TOLERANCE
        has_cluster_terms = (self._is_cluster_level & self._flag_nonconstant_columns("x")).any()
        traits = DesignTraits(
            is_unequal | (is_clustered.any() & ~is_clustered.all()),
            self._is_cluster_level.all() | jnp.where(has_arms, spans_arms, has_cluster_terms),
            self.has_design("icc") and self._flag_nonconstant_columns("icc").any(),
        )
        index = reduce(lambda index, flag: 2 * index + flag, traits, 1 * has_arms)
        return MeanEquation._make(
            options[0] if len(set(options)) == 1 else jnp.array(options)[index]
            for options in zip(*self.options.mean_equations, strict=True)
        )

    def _flag_nonconstant_columns(self, role: str) -> Array:
        low, high = find_ranges(self._designs[role][0], self._is_row)
        return low < high

    def needs_corrections(self) -> Array | None:
        """As the function of that name for a `Study`; None if the count of clusters decides."""
        if self.options.cov != "auto" or len(self.sizes) <= MAX_ALWAYS_CORRECTED_CLUSTERS:
            return None

        def compute_max_hat_value(design: Array, weights: PerCluster) -> Array:
            columns = design.T * jnp.sqrt(weights)
            transform, is_independent = orthonormalize(columns, COLLINEARITY_TOLERANCE)
            return (is_independent @ (transform.T @ columns) ** 2).max()

        x, counts, (within, factors) = (
            self._designs["x"][0],
            self.observed_counts,
            self.design_weights,
        )
        cluster_terms = self.get_cluster_columns()
        icc = self.get_cluster_values(self._designs.get("icc", [jnp.ones((len(x), 1))])[0])
        centres = jnp.nanmedian(jnp.where(self._is_row[:, None], x, np.nan), 0)
        weights = within * self.is_observed * self.layout.block.to_rows(factors.mean)
        squares = self.layout.block.sum(
            self.layout.tile_rows((x - centres) ** 2) * weights[:, None]
        )
        leverages = [
            compute_max_hat_value(cluster_terms, factors.mean * counts),
            compute_max_hat_value(cluster_terms, factors.mean * (counts > 0)),
            compute_max_hat_value(icc, factors.icc * counts * (counts - 1)) if icc.size else 0.0,
            (~self._is_cluster_level * squares.max(0) / squares.sum(0).clip(1e-100)).max(),
        ]
        is_few = (self.analysed_counts > 0).sum() <= MAX_ALWAYS_CORRECTED_CLUSTERS
        return is_few | (jnp.array(leverages).max() > NEGLIGIBLE_LEVERAGE)
