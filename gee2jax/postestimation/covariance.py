"""The covariance that a fit reports: a sandwich, or the spread of refits on resampled clusters."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import compress, starmap
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd

from gee2jax.backend.placement import Location
from gee2jax.backend.processes import Distributed
from gee2jax.backend.runtime import EitherArray, get_namespace
from gee2jax.errors import ConvergenceError, DataError, format_value
from gee2jax.estimation.assembly import build_problem
from gee2jax.estimation.batches import RefitStart, refit_resamples
from gee2jax.inference import intervals, resampling
from gee2jax.inference.degrees_of_freedom import ClusterInformation
from gee2jax.inference.sandwich import (
    Sandwich,
    WithinStrata,
    blend_influences,
    choose_blend,
    is_valid_covariance,
)
from gee2jax.inference.saturation import Saturation
from gee2jax.postestimation.precision import Precision, describe_saturation, find_saturated_parts
from gee2jax.postestimation.record import FitRecord
from gee2jax.preparation.config import COVARIANCE_NAMES, refuse_conflicts
from gee2jax.preparation.leverage import needs_corrections
from gee2jax.preparation.model_design import format_reuse_warnings
from gee2jax.solvers.newton import Control

DEFAULT_DRAWS = 999


@dataclass(frozen=True, eq=False)
class Covariance:
    kind: str
    matrix: np.ndarray
    """Over the whole stack, in inner coordinates."""
    mean_influence: tuple[np.ndarray, ...]
    """Every cluster's influence on the marginal mean's coefficients, in the kind's two forms."""
    warning_messages: tuple[str, ...] = ()
    refit_count: int = 0
    failed_refit_count: int = 0
    precision: Precision | None = None
    """What gives each contrast its own reference distribution, under `cov="auto"`."""
    strata: WithinStrata | None = None
    refit_location: Location | None = None
    seed: int = 0
    saturation: dict[str, Saturation] = field(default_factory=dict)
    """By part of the model, the directions that one cluster determines."""

    def is_saturated(self, part: str, gradients: np.ndarray) -> np.ndarray:
        """Which contrasts of a part's inner coefficients have no standard error."""
        if part not in self.saturation:
            return np.zeros(gradients.shape[:-1], bool)
        return self.saturation[part].affects(gradients)

    @property
    def has_contrast_df(self) -> bool:
        return self.precision is not None

    def correct_influence(self, influence: EitherArray, shares: EitherArray) -> list[EitherArray]:
        """The clusters' influence on a weighted average, on its last axis, in the kind's forms."""
        forms = [influence * factor for factor in self._compute_inflation(shares)]
        if self.strata is None or len(self.strata.order) < shares.shape[-1]:  # with lost clusters
            return forms
        return [*map(self.strata.residuals, forms)]

    def _compute_inflation(self, shares: EitherArray) -> tuple[EitherArray, EitherArray]:
        plain, left_out = np.ones(shares.shape), 1 / (1 - shares).clip(1e-6)
        if self.kind in ("auto", "kc", "md"):
            return blend_influences(self.kind, plain, left_out)
        factor = {
            "fg": left_out.clip(max=4) ** 0.5,
            "jackknife": left_out * np.sqrt(1 - 1 / shares.shape[-1]),
            "robust": plain,
            "bootstrap": plain,
        }[self.kind]
        return factor, factor

    def compute_df(self, clusters: EitherArray, columns: EitherArray) -> EitherArray:
        if self.kind == "robust":
            return math.inf
        df = 1.0 * (clusters - columns)
        return df if self.strata is None else (df * self.strata.df_fraction).clip(1.0)


class Refits(NamedTuple):
    params: np.ndarray
    """(resamples, stacked parameters), with NaN where a refit failed."""
    location: Location
    warning_messages: tuple[str, ...] = ()


Resampler = Callable[[np.ndarray], np.ndarray]
"""From some resamples' indices to their clusters' frequencies."""


@dataclass(frozen=True, eq=False)
class SolvedEquations(ABC):
    """What a covariance needs of stacked equations at their root: a study's, or a user's own."""

    sandwich: Sandwich
    scope: Distributed
    cluster_ids: pd.Index
    is_stratified: bool
    """Whether strata weight the clusters or change the variance."""
    mean_slice: slice
    """The marginal mean's parameters in the stack."""
    marginal_transform: np.ndarray
    """From the stack to the reported parameters."""
    noun: ClassVar[str] = "coefficient"

    @abstractmethod
    def get_cluster_arms(self) -> np.ndarray | None:
        """The groups within which the bootstrap draws."""

    @abstractmethod
    def needs_corrections(self) -> bool:
        """Whether `cov="auto"` is more than the plain sandwich."""

    @abstractmethod
    def is_valid(self, matrix: np.ndarray, kind: str) -> bool:
        """Whether a covariance exists, and gives no negative variance."""

    @abstractmethod
    def find_saturation(self) -> dict[str, tuple[Saturation, list[str]]]:
        """By block, the directions that one cluster determines, and the terms that they affect."""

    @abstractmethod
    def refit(self, resample: Resampler, count: int, kind: str) -> Refits: ...

    def create_precision(self, blend_weight: float) -> Precision | None:
        return None


def compute_covariance(
    record: FitRecord, sandwich: Sandwich, kind: str, draws: int = DEFAULT_DRAWS, seed: int = 0
) -> Covariance:
    table, marginal = record.study.table, record.get_slice(-1)
    equations = _StudyEquations(
        sandwich,
        table,
        table.ids,
        record.study.stratified_assignment is not None,
        record.get_slice(-1, "mean"),
        record.basis_transform[marginal],
        record,
    )
    return estimate_covariance(equations, kind, draws, seed)


def estimate_covariance(
    equations: SolvedEquations, kind: str, draws: int = DEFAULT_DRAWS, seed: int = 0
) -> Covariance:
    refuse_conflicts({"bootstrap": kind == "bootstrap", "strata": equations.is_stratified})
    saturated = equations.find_saturation()
    if kind in ("jackknife", "bootstrap"):
        covariance = _estimate_by_resampling(equations, kind, draws, seed)
    else:
        covariance = _estimate_by_sandwich(equations, kind, bool(saturated))
    messages = [*covariance.warning_messages, *starmap(describe_saturation, saturated.values())]
    saturation = {block: directions for block, (directions, _) in saturated.items()}
    return replace(
        covariance, warning_messages=tuple(dict.fromkeys(messages)), saturation=saturation
    )


def _estimate_by_sandwich(equations: SolvedEquations, kind: str, is_saturated: bool) -> Covariance:
    sandwich, scope, mean = equations.sandwich, equations.scope, equations.mean_slice
    used_kind, precision = kind, None
    if kind == "auto" and not equations.needs_corrections():
        used_kind = "robust"
    elif kind == "auto":
        used_kind = blend = choose_blend(sandwich, slice(mean.stop - mean.start))
        precision = equations.create_precision(blend.weight)
    factors = sandwich.compute_factors(used_kind)
    influence = tuple(scope.global_concatenate(factor[:, mean]) for factor in factors)
    matrix = sandwich.multiply_factors(*factors)
    covariance = Covariance(
        used_kind, matrix, influence, precision=precision, strata=sandwich.strata
    )
    if not equations.is_valid(matrix, used_kind):
        return replace(
            covariance, warning_messages=(_check_indefinite(equations, covariance, kind),)
        )
    if (
        used_kind != "auto"
        or is_saturated
        or scope.global_all(not sandwich.has_unit_leverage.any())
    ):
        return covariance
    message = (
        f"{_describe_unit_leverage(equations)}. Its standard error is too small, and so is that of "
        "any result that depends on it. Merge rare levels, or leave out a cluster that is alone in "
        "its stratum."
    )
    return replace(covariance, warning_messages=(message,))


def _check_indefinite(equations: SolvedEquations, covariance: Covariance, kind: str) -> str:
    """The warning for an invalid covariance whose variances are positive. Others raise."""
    name, transform = COVARIANCE_NAMES[covariance.kind], equations.marginal_transform
    condition = f"which can happen when there are few clusters for the number of {equations.noun}s"
    if not np.isfinite(covariance.matrix).all():
        cause = f"{_describe_unit_leverage(equations)}, so the {name} does not exist"
    elif kind == "auto" or (((transform @ covariance.matrix) * transform).sum(1) <= 0).any():
        cause = f"The {name} gives a negative variance, {condition}"
    else:
        return (
            f"The {name} is not positive definite, {condition}. Some contrast has a negative "
            "variance, and the variances of others may be too small. Prefer cov='auto'."
        )
    hint = "" if kind in ("auto", "fg") else ", or cov='auto'"
    raise DataError(f"cov: {cause}. Use fewer cluster-level terms or merge rare levels{hint}.")


def _describe_unit_leverage(equations: SolvedEquations) -> str:
    has_unit_leverage = equations.sandwich.has_unit_leverage
    cluster_id = format_value(equations.cluster_ids[has_unit_leverage.argmax()])
    example = f" (cluster {cluster_id})" if has_unit_leverage.sum() == 1 else ""
    return f"One cluster alone determines some {equations.noun}{example}"


def _estimate_by_resampling(
    equations: SolvedEquations, kind: str, draws: int, seed: int
) -> Covariance:
    sandwich = equations.sandwich
    cluster_count, parameter_count = sandwich.influence.shape
    resample, count = resampling.plan_resampling(
        kind, cluster_count, equations.get_cluster_arms(), draws, seed, parameter_count
    )
    refits = equations.refit(resample, count, kind)
    converged_params = refits.params[np.isfinite(refits.params).all(1)]
    failed_count = count - len(converged_params)
    if len(converged_params) < max(2, count / 2):
        raise ConvergenceError(
            f"cov={kind!r}: {failed_count:,} of {count:,} refits failed, so the models have too "
            "many terms for this number of clusters. Use fewer cluster-level terms, or cov='auto'."
        )
    messages = refits.warning_messages
    if failed_count:
        messages = (
            f"{failed_count:,} of {count:,} {kind} refits failed and were left out, which tends to "
            "make standard errors too small. Fewer terms would help.",
            *messages,
        )
    if kind == "jackknife":
        influence = resampling.compute_jackknife_influence(refits.params)
        influence = sandwich.center_within_strata(influence)
        matrix = influence.T @ influence
    else:
        influence = sandwich.influence
        matrix = resampling.compute_bootstrap_covariance(converged_params)
    return Covariance(
        kind,
        matrix,
        (influence[:, equations.mean_slice],) * 2,
        messages,
        refit_count=count,
        failed_refit_count=failed_count,
        strata=sandwich.strata,
        refit_location=refits.location,
        seed=seed,
    )


@dataclass(frozen=True, eq=False)
class _StudyEquations(SolvedEquations):
    record: FitRecord

    def get_cluster_arms(self) -> np.ndarray | None:
        study = self.record.study
        return None if study.arms is None else study.arms.get_cluster_codes(study.table)

    def needs_corrections(self) -> bool:
        return needs_corrections(self.record.study)

    def is_valid(self, matrix: np.ndarray, kind: str) -> bool:
        return _is_valid_for_stage(self.record, -1, matrix)

    def find_saturation(self) -> dict[str, tuple[Saturation, list[str]]]:
        record, stage, saturated = self.record, self.record.stages[-1], {}
        for block, directions in find_saturated_parts(record).items():
            span = record.get_slice(-1, block)
            labels = compress(stage.labels, [name == block for name in stage.blocks])
            is_affected = directions.affects(record.basis_transform[span, span])
            saturated[block] = directions, [term for _, term in compress(labels, is_affected)]
        return saturated

    def refit(self, resample: Resampler, count: int, kind: str) -> Refits:
        study, request = self.record.study, self.record.problem.placement.request
        starts = [*map(RefitStart.from_solution, self.record.solutions)]
        problem = build_problem(study, request.for_batch(count))
        executor, models = problem.create_executor(), problem.equations
        params = refit_resamples(executor, models, starts, Control(), resample, count, kind)
        messages = format_reuse_warnings(study.learner_reports, f"The {kind} refits")
        return Refits(params, problem.location, tuple(messages))

    def create_precision(self, blend_weight: float) -> Precision:
        sandwich = self.sandwich
        breads = [sandwich.stack.breads[k, k] for k in range(len(sandwich.inverses))]
        influence = sandwich.center_within_strata(sandwich.influence)
        precision = Precision(self.record, breads, influence, blend_weight)
        if self.scope.is_distributed:
            precision.gather_all()
        return precision


def _is_valid_for_stage(record: FitRecord, stage_index: int, matrix: np.ndarray) -> bool:
    span, labels = record.get_slice(stage_index), record.stages[stage_index].labels
    return bool(is_valid_covariance(matrix[span, span], [part for part, _ in labels]))


def get_nuisance_covariance(
    record: FitRecord, stage_index: int, covariance: Covariance
) -> Covariance:
    """The marginal model's covariance, unless it gives this richer model a negative variance."""
    saturation = record.get_cached(
        ("saturation", stage_index),
        # The regressions of `dropout_gee` have rows of their own.
        lambda: {} if record.study.dropout else find_saturated_parts(record, stage_index),
    )
    if covariance.kind != "kc" or _is_valid_for_stage(record, stage_index, covariance.matrix):
        return replace(covariance, saturation=saturation)
    message = (
        "cov='kc' gives this model a negative variance, so its own standard errors come from "
        "cov='md'."
    )
    matrix = record.create_sandwich().compute_covariance("md")
    return Covariance("md", matrix, (), (message,), strata=record.strata, saturation=saturation)


@dataclass(frozen=True, eq=False)
class MeanUncertainty:
    """`matrix` is the covariance of the inner mean coefficients.

    A standardized mean also varies with the people who happened to be sampled. So its gradient is
    followed by what each cluster's covariates add to its error, Σ_j share_j (μ_j − mean), and
    `shares` holds each cluster's share of those people.
    """

    covariance: Covariance
    matrix: np.ndarray
    common_df: float
    """Every contrast's, unless the covariance gives each its own."""
    information: ClusterInformation | None = None
    """That of several fits, which every array then has on its first axis."""

    @property
    def _information(self) -> ClusterInformation | None:
        precision = self.covariance.precision
        return self.information if precision is None else precision.get_information(-1, "mean")

    def compute_df(self, gradients: np.ndarray) -> np.ndarray:
        if self._information is None:
            return get_namespace(gradients).full(gradients.shape[:-1], self.common_df)
        return self._information.compute_df(gradients)

    def compute_errors_and_df(
        self, rows: EitherArray, shares: EitherArray
    ) -> tuple[EitherArray, EitherArray]:
        """Each row's standard error and degrees of freedom. A row that is not finite has NaN."""
        xp = get_namespace(rows)
        finite = xp.isfinite(rows).all(-1)
        gradients, *parts = self._split_variance(xp.where(finite[..., None], rows, 0.0), shares)
        finite &= ~self.covariance.is_saturated("mean", gradients)
        added, sampling = (part.diagonal(0, -2, -1) for part in parts)
        variance = intervals.compute_standard_errors(gradients, self.matrix) ** 2
        df = self._combine_df(self.compute_df(gradients), variance, sampling, shares)
        return xp.where(finite, xp.sqrt(variance + added), np.nan), xp.where(finite, df, np.nan)

    def compute_joint_covariance(
        self, rows: np.ndarray, shares: np.ndarray
    ) -> tuple[np.ndarray, EitherArray]:
        """The covariance and the denominator's degrees of freedom for the rows' F test."""
        gradients, added, sampling = self._split_variance(rows, shares)
        matrix = gradients @ self.matrix @ gradients.mT
        df, factor = np.asarray(self.common_df), np.ones(())
        if self.covariance.is_saturated("mean", gradients).any():
            return matrix * np.nan, self.common_df
        if self._information is not None:
            is_finite = np.isfinite(matrix).all((-2, -1), keepdims=True)
            df, factor = self._information.compute_joint_df(np.where(is_finite, gradients, 1.0))
        fitting, sampling = (part.trace(0, -2, -1)[..., None] for part in (matrix, sampling))
        df = self._combine_df(np.expand_dims(df, -1), fitting, sampling, shares)
        return np.expand_dims(factor, (-2, -1)) * (matrix + added), df[..., 0][()]

    def _split_variance(self, rows: EitherArray, shares: EitherArray) -> tuple[EitherArray, ...]:
        """The gradients; what the covariates add to the covariance; and their own part of that."""
        gradients, sampling_influence = get_namespace(rows).split(rows, [self.matrix.shape[-1]], -1)
        left, right = self.covariance.correct_influence(sampling_influence, shares[..., None, :])
        fitting_influence = [gradients @ form.mT for form in self.covariance.mean_influence]
        sampling = left @ right.mT
        added = sampling + fitting_influence[0] @ right.mT + left @ fitting_influence[1].mT
        return gradients, (added + added.mT) / 2, sampling

    def _combine_df(
        self, df: EitherArray, fitting: EitherArray, sampling: EitherArray, shares: EitherArray
    ) -> EitherArray:
        """Both variances are estimated from the same clusters, so their 1/df are averaged."""
        xp = get_namespace(sampling)
        if self._information is None or (xp is np and not sampling.any()):
            return xp.asarray(df)
        strata = self.covariance.strata
        sampling_df = ClusterInformation(shares[None, ..., None, None], strata=strata).compute_df(
            np.ones((1, 1))
        )
        sampling_df = sampling_df[0] if shares.ndim == 1 else sampling_df
        weight = sampling / xp.maximum(fitting + sampling, 1e-300)
        return 1 / ((1 - weight) / df + weight / sampling_df)
