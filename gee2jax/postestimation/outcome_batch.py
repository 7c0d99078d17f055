"""Outcomes that share one reading of the table, and are solved together.

A `Batch` keeps their coefficients, and their sandwiches if those are small. Otherwise each table
takes one more pass for the sandwich, a chunk of outcomes at a time.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from gee2jax import limits
from gee2jax.backend.compilation import fetch_once
from gee2jax.backend.layout import stack_columns
from gee2jax.data.outcomes import OutcomeColumn
from gee2jax.estimation.assembly import StackedProblem, build_problem
from gee2jax.estimation.batches import (
    BatchProblem,
    OutcomeFit,
    OutcomeFunction,
    OutcomeSolver,
    fit_outcome,
    substitute_outcome,
)
from gee2jax.estimation.outcome_covariates import (
    EquationUpdates,
    OutcomeCovariates,
    OwnColumns,
    adopt_designs,
)
from gee2jax.estimation.substitution import RowSubstitution
from gee2jax.postestimation import effects
from gee2jax.postestimation.outcome_scale import get_exposure_name
from gee2jax.postestimation.record import FitRecord
from gee2jax.preparation.leverage import MAX_ALWAYS_CORRECTED_CLUSTERS, needs_corrections
from gee2jax.preparation.outcome_set import name_outcome
from gee2jax.preparation.study import Study
from gee2jax.solvers.newton import Control
from gee2jax.trial.arms import Arms

_MAX_KEPT_BYTES = 2**29
"""Of the sandwiches that a batch keeps."""


@dataclass(eq=False)
class Batch:
    """The problem is that of an outcome which is observed wherever any of these is."""

    problem: StackedProblem
    names: list[str]
    columns: list[OutcomeColumn]
    control: Control
    covariates: OutcomeCovariates | None = None
    updates: EquationUpdates | None = None
    """Both are set if the outcomes have their own covariates, offset or trials."""
    has_empty_arms: bool = False
    """Whether the outcomes have no events in some arm, so that `gee2` would refuse them."""
    params: list[np.ndarray] = field(default_factory=list)
    """For each model: (outcomes, parameters). It is empty until the batch is solved."""
    fits: OutcomeFit | None = None

    @staticmethod
    def from_study(
        study: Study,
        columns: dict[str, OutcomeColumn],
        control: Control,
        covariates: OutcomeCovariates | None,
    ) -> "Batch":
        request, updates = study.config.request.for_batch(len(columns)), None
        if covariates is None:
            problem = build_problem(study, request, condense=False)
        else:
            covariates = replace(covariates, study=study)
            problem, updates = covariates.build_problem(request)
        return Batch(problem, [*columns], [*columns.values()], control, covariates, updates)

    def with_study(self, study: Study) -> "Batch":
        """The same outcomes, unsolved, under the models of `study`, which has the same rows."""
        columns = dict(zip(self.names, self.columns, strict=True))
        batch = Batch.from_study(study, columns, self.control, self.covariates)
        return replace(batch, has_empty_arms=self.has_empty_arms)

    def take(self, mask: np.ndarray) -> "Batch":
        """The outcomes in `mask`, with their solutions if they have any."""
        indices = np.flatnonzero(mask).tolist()
        params, fits = jax.tree.map(itemgetter(mask), (self.params, self.fits))
        names, columns = [self.names[k] for k in indices], [self.columns[k] for k in indices]
        batch = replace(self, names=names, columns=columns, params=params, fits=fits)
        if self.params:
            batch.cov_kind = self.cov_kind
        return batch

    def solve(self) -> np.ndarray:
        """Set `params`, and give the mask of the outcomes that have a root and a covariance."""
        keeps_fits = 8 * self._count_fit_floats() * len(self.names) <= _MAX_KEPT_BYTES

        def select(fit: OutcomeFit) -> tuple[Any, ...]:
            return [s.params for s in fit.solutions], fit.is_regular, fit if keeps_fits else None

        indices = np.arange(len(self.names))
        starts = [np.full((len(indices), len(m.start)), np.nan) for m in self.problem.equations]
        converged, values = self.map_outcomes(fit_outcome, indices, starts, select)
        self.params, is_regular, self.fits = values
        return converged & is_regular

    def map_outcomes(
        self,
        function: OutcomeFunction,
        indices: np.ndarray,
        extras: Any,
        select: Callable[[Any], Any] = lambda values: values,
    ) -> tuple[np.ndarray, Any]:
        """`solve_batch` of `function` for the outcomes at `indices`.

        Its models hold an outcome's values, and its last argument is that outcome's row of the
        pytree `extras`.
        """

        def get_items(positions: np.ndarray) -> tuple[np.ndarray, OwnColumns | None, Any]:
            arguments = jax.tree.map(itemgetter(positions), extras)
            return *self._stack_columns(indices[positions]), arguments

        return self._create_solver().solve(function, get_items, len(indices), select)

    def _create_solver(self) -> OutcomeSolver:
        return OutcomeSolver(self.problem, self.cov_kind, self.control, self.updates)

    def _stack_columns(self, indices: np.ndarray) -> tuple[np.ndarray, OwnColumns | None]:
        outcomes = stack_columns(self._vectors, indices, self._dtype)
        if self.covariates is None:
            return outcomes, None
        names = [self.names[index] for index in indices]
        return outcomes, self.covariates.stack_own_columns(names, self.problem.stages)

    @cached_property
    def _vectors(self) -> list[Any]:
        return [column.values for column in self.columns]

    @cached_property
    def _dtype(self) -> np.dtype:
        return np.result_type(*{vector.dtype for vector in self._vectors})

    def iterate_fits(self) -> Iterator[tuple[np.ndarray, OutcomeFit]]:
        """The indices of each chunk of outcomes, and their stacked fits."""
        for indices in self.split_outcomes():
            params, fits = jax.tree.map(itemgetter(indices), (self.params, self.fits))
            yield indices, fits or self.map_outcomes(fit_outcome, indices, params)[1]

    def split_outcomes(self) -> list[np.ndarray]:
        """Chunks of about equal size, whose derivatives take bounded memory."""
        count = len(self.names)
        chunk_count = 1 + int(8 * count * self._count_fit_floats() / limits.BATCH_BYTES)
        return np.array_split(np.arange(count), min(count, chunk_count))

    def _count_fit_floats(self) -> int:
        size = sum(len(model.start) for model in self.problem.equations)
        return len(self.problem.study.table.ids) * size * (8 + size * (self.cov_kind != "robust"))

    @cached_property
    def cov_kind(self) -> str:
        """`cov`, or "robust" if that is what "auto" comes to for every outcome."""
        study = self.problem.study
        if study.config.cov != "auto" or study.table.cluster_count <= MAX_ALWAYS_CORRECTED_CLUSTERS:
            return study.config.cov
        is_shared = (column.is_complete and not self.has_own_columns for column in self.columns)
        by_pattern = {-1 if shared else index: index for index, shared in enumerate(is_shared)}
        studies = map(self.create_study, by_pattern.values())
        return "auto" if any(map(needs_corrections, studies)) else "robust"

    @property
    def has_own_columns(self) -> bool:
        """If so, the designs, shares and sizes of `problem.study` are not the outcomes'."""
        return self.covariates is not None

    def get_outcome(self, index: int) -> np.ndarray:
        """In the table's order of rows, and as a proportion if the rows have trials."""
        if self.covariates is not None:
            return self.create_row_study(index).y
        study, values = self.problem.study, np.asarray(self.columns[index].values, float)
        y = np.where(study.table.origin >= 0, values[study.table.origin], np.nan)
        return y if study.trials is None else y / study.trials

    def get_outcomes(self, indices: np.ndarray) -> np.ndarray:
        """`get_outcome` for each of `indices`: (outcomes, rows)."""
        return np.array([*map(self.get_outcome, indices)])

    def get_basis_transforms(self, indices: np.ndarray) -> np.ndarray:
        """Each outcome's map from the marginal model's inner parameters to the reported ones."""
        stage = self.problem.stages[-1]
        if self.covariates is not None:
            return self.covariates.compute_basis_transforms([self.names[k] for k in indices], stage)
        return np.broadcast_to(stage.basis_transform, (len(indices), *stage.basis_transform.shape))

    def compute_margins(
        self, indices: np.ndarray, params: np.ndarray, arms: Arms, rows: np.ndarray | bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """`effects.compute_margins` of each arm, over the enrolled rows in the mask `rows`."""
        record, substitution = effects.extend_to_enrolled(FitRecord(self.problem, []))[0], None
        weights = effects.compute_precision_weights(record, params)
        if (covariates := self.covariates) is not None:
            study, names = record.study, [self.names[index] for index in indices]
            if study.has_precision_weights:  # which are 1/(1 + rho × partners)
                rho = (1 / weights - 1).max(1) / max(study.enrolled_sizes.max() - 1, 1)
                sizes = np.array([covariates.count_enrolled(name, study) for name in names])
                weights = 1 / (1 + rho[:, None] * (sizes - 1).clip(0))
            is_rate = get_exposure_name(study) is not None
            replaced, placeholders = covariates.insert_placeholders(study)
            record = record.with_study(replaced)
            substitution = RowSubstitution(
                placeholders,
                lambda k: covariates.compute_population_columns(names[k], study.table, is_rate),
            )
        return effects.compute_margins(
            record,
            effects.list_scenarios(record, arms),
            params[:, : record.stages[-1].sizes.mean],
            effects.compute_row_shares(record, rows),
            masks=substitution,
            cluster_weights=weights,
        )

    def create_study(self, index: int) -> Study:
        """A complete-case study may keep its rows of missing outcomes here, but counts none."""
        if self.covariates is not None:
            return self.covariates.read_study(self.names[index], not self.has_empty_arms)
        is_complete_case = len(self.problem.stages) == 1
        return self.problem.study.with_outcome(
            self.get_outcome(index), counts_observed_only=is_complete_case
        )

    def create_row_study(self, index: int) -> Study:
        """The shared study with one outcome's values, trials and offset, but not its designs.

        It serves sums over the shared rows, and does not read the table again.
        """
        assert self.covariates is not None
        return self.covariates.create_row_study(self.names[index])

    def create_record(self, study: Study, fits: OutcomeFit, position: int) -> FitRecord:
        """That of the outcome at `position` in `fits`, whose `create_study` gave `study`."""
        solutions, logits = jax.tree.map(itemgetter(position), (fits.solutions, fits.logits))
        record = FitRecord(replace(self.problem, study=study), solutions, logits)
        if self.covariates is None:
            return record
        index = self._indices_by_formula[study.config.formula]
        return replace(record, problem=self._substitute_stages(record.problem, index))

    @cached_property
    def _indices_by_formula(self) -> dict[str, int]:
        assert self.covariates is not None
        config = self.covariates.config
        return {name_outcome(config, name).formula: k for k, name in enumerate(self.names)}

    def _substitute_stages(self, problem: StackedProblem, index: int) -> StackedProblem:
        """With the designs, basis transforms and equations of the outcome at `index`."""
        outcome, own_columns = jax.tree.map(itemgetter(0), self._stack_columns(np.array([index])))
        models = substitute_outcome(self._host_problem, outcome, own_columns).models
        stages = []
        for stage, model, transform in zip(
            problem.stages, models, own_columns.basis_transforms, strict=True
        ):
            mean = np.s_[: stage.sizes.mean, : stage.sizes.mean]
            basis = stage.bases.mean._replace(basis_transform=transform[mean])
            stage = replace(stage, bases=stage.bases._replace(mean=basis), equations=model)
            stages.append(adopt_designs(stage, problem.study))
        return replace(problem, stages=stages)

    @cached_property
    def _host_problem(self) -> BatchProblem:
        return fetch_once(self._create_solver().problem)
