"""`MRecord`: a user's solved equations, with their covariance and warnings."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import compress

import numpy as np

from gee2jax.backend.placement import ExecutionRequest, Location
from gee2jax.backend.processes import LOCAL
from gee2jax.backend.runtime import library_settings
from gee2jax.equations.estimators import ParameterScaling
from gee2jax.errors import DataError
from gee2jax.estimation.batches import RefitStart, refit_resamples
from gee2jax.estimation.m_function import ParameterLayout, RowFunction
from gee2jax.estimation.m_problem import RowProblem, apply_scaling, build_row_problem
from gee2jax.estimation.m_roots import Linearization
from gee2jax.estimation.m_solve import RowSolution
from gee2jax.inference.degrees_of_freedom import (
    ParameterInformation,
    build_parameter_information,
    count_cluster_level_equations,
)
from gee2jax.inference.sandwich import BlendedKind, Sandwich, WithinStrata, is_valid_covariance
from gee2jax.inference.saturation import Saturation, find_hat_saturation
from gee2jax.postestimation.covariance import (
    DEFAULT_DRAWS,
    Covariance,
    Refits,
    Resampler,
    SolvedEquations,
    estimate_covariance,
)
from gee2jax.postestimation.estimates import CoefficientNames, SandwichEstimates
from gee2jax.postestimation.fit_warnings import check_cluster_count, check_variance_shares
from gee2jax.preparation.config import check_cov
from gee2jax.preparation.leverage import MAX_ALWAYS_CORRECTED_CLUSTERS, NEGLIGIBLE_LEVERAGE
from gee2jax.preparation.m_clusters import RowClusters
from gee2jax.solvers.newton import Control
from gee2jax.trial.assignment import require_complete_strata
from gee2jax.trial.data import TrialData

_MAX_CHAIN_DISTANCE = 0.25
"""Unpolished chains that end this many standard errors from the root are warned of."""
PART = "model"
"""The one part, and block, of a user's parameters."""


@dataclass(eq=False)
class MRecord:
    """Solved equations: what every table of an `MEstimate` is computed from."""

    parameters: ParameterLayout
    clusters: RowClusters
    solution: RowSolution
    columns: tuple[str, ...]
    location: Location
    function: RowFunction | None = field(repr=False)
    """For refits. JAX cannot pickle a trace, so a pickle leaves it out, and the rows with it."""

    def __reduce__(self) -> tuple[object, ...]:
        return MRecord, (
            self.parameters,
            self.clusters,
            self.solution,
            self.columns,
            self.location,
            None,
        )

    @staticmethod
    def from_solution(problem: RowProblem, solution: RowSolution) -> "MRecord":
        function, location = problem.function, problem.placement.describe()
        columns = tuple(map(str, function.columns))
        return MRecord(function.parameters, problem.clusters, solution, columns, location, function)

    @property
    def root(self) -> Linearization:
        return self.solution.root

    @cached_property
    def scaling(self) -> ParameterScaling:
        return self.root.compute_scaling()

    @cached_property
    def sandwich(self) -> Sandwich:
        return self.root.create_sandwich(self.scaling, self.strata)

    @cached_property
    def cluster_level_count(self) -> int:
        return count_cluster_level_equations(self.root.products)

    @cached_property
    def strata(self) -> WithinStrata | None:
        """None if the equations may have a term for each stratum."""
        assignment = self.clusters.assignment
        if assignment is None or not assignment.in_variance or self.has_stratum_terms:
            return None
        return WithinStrata.of(assignment.strata, assignment.arms, assignment.probabilities)

    @property
    def has_stratum_terms(self) -> bool:
        """Whether there are more cluster-level equations than strata, and some tell them apart."""
        assignment, columns = self.clusters.assignment, self.clusters.stratum_columns
        if assignment is None or not columns:
            return False
        return bool(self.cluster_level_count > assignment.strata.max() + 1)

    @library_settings()
    def compute_covariance(
        self, kind: str, draws: int = DEFAULT_DRAWS, seed: int = 0
    ) -> Covariance:
        check_cov(kind, LOCAL)
        ids, count = self.clusters.ids, self.cluster_level_count
        if len(ids) <= count:
            raise DataError(
                f"m_estimate: too few clusters: {len(ids)} for {count} equations that vary only "
                "between clusters, so no standard error can be estimated. Use fewer parameters."
            )
        is_stratified = self.strata is not None or self.clusters.weights is not None
        whole, transform = slice(0, len(self.root.params)), np.diag(self.scaling.unit)
        equations = _UserEquations(self.sandwich, LOCAL, ids, is_stratified, whole, transform, self)
        return estimate_covariance(equations, kind, draws, seed)

    def create_estimates(self, covariance: Covariance) -> SandwichEstimates:
        root, clusters, unit = self.root, self.clusters, np.asarray(self.scaling.unit)
        labels = [(PART, name) for name in self.parameters.names]
        designs = {PART: self.parameters.groups}

        def get_information(_: str) -> ParameterInformation:
            assert isinstance(covariance.kind, BlendedKind)
            information = build_parameter_information(
                root.breads,
                root.products,
                root.invert_bread(),
                clusters.sizes,
                covariance.kind.weight,
                clusters.arms,
                self.strata,
            )
            return information._replace(contrasts=information.contrasts / unit[:, None])

        return SandwichEstimates(
            CoefficientNames(labels, [PART] * len(labels), designs, shows_part=False),
            root.params,
            np.diag(unit),
            covariance.matrix,
            covariance,
            lambda _: covariance.compute_df(len(clusters.ids), self.cluster_level_count),
            get_information if covariance.kind == "auto" else None,
        )


@dataclass(frozen=True, eq=False)
class _UserEquations(SolvedEquations):
    record: MRecord
    noun = "parameter"

    @property
    def _hat_matrices(self) -> np.ndarray:
        """Each cluster's A⁻¹A_i, since the bread is the identity in the solver's coordinates."""
        return self.sandwich.stack.breads[0, 0]

    def get_cluster_arms(self) -> np.ndarray | None:
        return self.record.clusters.arms

    def needs_corrections(self) -> bool:
        """As for `gee`, but a cluster's leverage is the largest eigenvalue of A⁻¹A_i."""
        if len(hat := self._hat_matrices) <= MAX_ALWAYS_CORRECTED_CLUSTERS:
            return True
        candidates = hat[np.abs(hat).sum(-1).max(-1) > NEGLIGIBLE_LEVERAGE]
        return bool(np.abs(np.linalg.eigvals(candidates)).max(initial=0) > NEGLIGIBLE_LEVERAGE)

    def is_valid(self, matrix: np.ndarray, kind: str) -> bool:
        """A user's parameter may have no variance, and only `kc` is no sum of squares."""
        if kind != "kc" or not matrix.any():
            return bool(np.isfinite(matrix).all())
        return bool(is_valid_covariance(matrix, [PART] * len(matrix)))

    def find_saturation(self) -> dict[str, tuple[Saturation, list[str]]]:
        names = self.record.parameters.names
        saturation = find_hat_saturation(self._hat_matrices, self.cluster_ids)
        if saturation is None:
            return {}
        return {PART: (saturation, [*compress(names, saturation.affects(np.eye(len(names))))])}

    def refit(self, resample: Resampler, count: int, kind: str) -> Refits:
        record = self.record
        if record.function is None:
            raise DataError(
                f"cov={kind!r} solves the equations again, and a pickled result no longer has "
                "them. Ask for it before pickling, or call m_estimate again."
            )
        request = ExecutionRequest(fit_count=count)
        problem = build_row_problem(record.function, record.clusters, request)
        params = refit_resamples(
            problem.create_executor(),
            [apply_scaling(problem.equations, record.scaling)],
            [RefitStart(np.zeros(len(record.root.params)))],
            Control(force_newton=True),
            resample,
            count,
            kind,
        )
        failed_count = int((~np.isfinite(params).all(1)).sum())
        # The jackknife is inconsistent for a quantile, and the refits that fail are the farthest.
        if record.root.is_rough and (failed_count or kind == "jackknife"):
            raise DataError(
                f"cov={kind!r}: an equation is nearly discontinuous at the estimates, so refits do "
                f"not measure their variance ({failed_count:,} of {count:,} failed). Use "
                "cov='auto'."
            )
        return Refits(params, problem.placement.describe())


def validate_adjustment(record: MRecord, trial: TrialData) -> None:
    """Refuse strata that lack an arm, and equations that may compute the weights themselves."""
    clusters = record.clusters
    if clusters.assignment is None or record.has_stratum_terms:
        return
    require_complete_strata(trial, clusters.assignment)
    is_ambiguous = clusters.stratum_columns and not clusters.assignment.is_given_by_cluster
    if clusters.weights is not None and is_ambiguous:
        raise DataError(
            "strata: the arms' shares differ between the strata, so m_estimate would weight each "
            f"cluster, but the function reads {clusters.stratum_columns[0]!r}, from which it "
            "could compute such weights itself. Name the probabilities' column in Trial(p_treat=): "
            "weights are then added unless the function reads that column."
        )


def list_row_warnings(record: MRecord, is_saturated: bool) -> Iterator[str]:
    """Of chains that end far from the root and, as in `gee`, of few or dominant clusters."""
    ids, arms, names = record.clusters.ids, record.clusters.arms, record.parameters.names
    influence, solution = record.sandwich.influence, record.solution
    if solution.exact_params is not None:
        errors = record.scaling.unit * np.linalg.norm(influence - influence.mean(0), axis=0)
        distance = np.abs(record.root.params - solution.exact_params) / errors.clip(1e-300)
        if not distance.max() < _MAX_CHAIN_DISTANCE:
            yield (
                f"The chains' average of {names[distance.argmax()]!r} is {distance.max():.2g} "
                "standard errors from the root. Use more steps, or polish=True."
            )
    counts = np.array([len(ids)]) if arms is None else np.bincount(arms)
    yield from check_cluster_count(counts, "The intervals may be too narrow.")
    if not is_saturated:
        fractions = influence**2 / (influence**2).sum(0).clip(1e-12)
        hint = "Solve again without it, and see influence()."
        yield from check_variance_shares(fractions, ids, names, len(ids), hint)
