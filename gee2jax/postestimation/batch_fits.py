"""The outcomes of a `Batch` as batched fits, whose tables have each outcome's rows in turn."""

from collections.abc import Iterator
from dataclasses import dataclass
from operator import itemgetter

import jax
import numpy as np

from gee2jax.data.matrices import SparseColumn
from gee2jax.estimation.batches import OutcomeFit
from gee2jax.estimation.stage import get_part_slices
from gee2jax.inference.sandwich import BlendedKind
from gee2jax.postestimation.covariance import Covariance, compute_covariance
from gee2jax.postestimation.model_fit import ModelFit
from gee2jax.postestimation.outcome_batch import Batch
from gee2jax.postestimation.precision import Precision, find_saturated_parts
from gee2jax.postestimation.record import FitRecord, OutcomeReducer, sum_powers
from gee2jax.preparation.leverage import MAX_ALWAYS_CORRECTED_CLUSTERS
from gee2jax.trial.arms import Arms

_MAX_DENSE_VALUES = 2**19
"""How many of the outcomes' values are held at once."""
_MIN_SCORE_SPECTRUM = 1e-6


@dataclass(frozen=True, eq=False)
class OutcomeRange:
    """The outcomes of `batch` at `indices`, with the `BatchMembers` methods that need no fit."""

    batch: Batch
    indices: np.ndarray

    @property
    def has_own_columns(self) -> bool:
        return self.batch.has_own_columns

    def get_basis_transforms(self) -> np.ndarray:
        return self.batch.get_basis_transforms(self.indices)

    def reduce_outcomes(self, reduce: OutcomeReducer) -> np.ndarray:
        if self.has_own_columns:
            studies = map(self.batch.create_row_study, self.indices)
            return np.concatenate([reduce(study, study.y[None]) for study in studies])
        study, count = self.batch.problem.study, len(self.indices)
        step = max(_MAX_DENSE_VALUES // len(study.table), 1)
        parts = (self.indices[start : start + step] for start in range(0, count, step))
        return np.concatenate([reduce(study, self.batch.get_outcomes(part)) for part in parts])

    def compute_moments(self) -> np.ndarray:
        """Those of complete sparse columns come from their stored entries alone."""
        study, columns = self.batch.problem.study, [self.batch.columns[k] for k in self.indices]
        vectors = [
            c.values for c in columns if c.is_complete and isinstance(c.values, SparseColumn)
        ]
        table, count = study.table, len(study.table.ids)
        is_plain = not self.has_own_columns and study.trials is None and table.origin.min() >= 0
        if len(vectors) < len(columns) or not is_plain:
            return self.reduce_outcomes(sum_powers)
        cluster_of_row = np.full(len(vectors[0]), count)
        cluster_of_row[table.origin] = table.cluster
        moments = np.tile(1.0 * table.sizes[:, None], (len(vectors), 1, 3))
        for sums, vector in zip(moments, vectors, strict=True):
            clusters, y = cluster_of_row[vector.rows], vector.entries.astype(float)
            sums[:, 1], sums[:, 2] = (np.bincount(clusters, v, count)[:count] for v in (y, y * y))
        return moments


@dataclass(frozen=True, eq=False)
class OutcomeChunk(OutcomeRange):
    """The `BatchMembers` of solved outcomes, with their stacked `fits`."""

    fits: OutcomeFit

    def select(self, mask: np.ndarray) -> "OutcomeChunk":
        fits = jax.tree.map(itemgetter(mask), self.fits)
        return OutcomeChunk(self.batch, self.indices[mask], fits)

    def iterate_records(self) -> Iterator[FitRecord]:
        for k, index in enumerate(self.indices):
            yield self.batch.create_record(self.batch.create_study(index), self.fits, k)

    def compute_margins(self, arms: Arms, rows: np.ndarray | bool) -> tuple[np.ndarray, np.ndarray]:
        return self.batch.compute_margins(self.indices, self.fits.solutions[-1].params, arms, rows)

    def create_fit(self) -> ModelFit:
        """One fit of them all, which needs none to be saturated."""
        fits, precision = self.fits, None
        record = FitRecord(self.batch.problem, fits.solutions, members=self)
        kind = BlendedKind.create(self.batch.cov_kind, fits.blend_weight)
        if kind == "auto":
            breads = [record[k, k] for k in range(len(record.stages))]
            precision = Precision(record, breads, fits.influence, fits.blend_weight)
        covariance = Covariance(
            kind, fits.covariance, fits.mean_influence, precision=precision, strata=record.strata
        )
        return ModelFit(record, -1, covariance, ())

    def flag_saturated(self) -> np.ndarray:
        """The fits in which one cluster alone determines some coefficient.

        Along such a direction every cluster's score is 0, unless the equation is augmented.
        """
        model, derivatives = self.batch.problem.stages[-1], self.fits.solutions[-1].derivatives
        assert derivatives is not None
        is_suspect = np.full(len(self.indices), self.batch.problem.study.outcome is not None)
        for span in get_part_slices(model.sizes):
            if (scores := derivatives.scores[..., span]).size:
                spectrum = np.linalg.eigvalsh(scores.mT @ scores)
                is_suspect |= spectrum[:, 0] <= _MIN_SCORE_SPECTRUM * spectrum[:, -1]
        records = self.select(is_suspect).iterate_records()
        is_suspect[is_suspect] = [bool(find_saturated_parts(record)) for record in records]
        return is_suspect


def iterate_model_fits(batch: Batch, can_batch: bool) -> Iterator[tuple[np.ndarray, ModelFit]]:
    """The indices of some outcomes with their fit, which is batched if it can be.

    Among many clusters, `cov="auto"` is corrected for some outcomes and not for others.
    """
    study = batch.problem.study
    has_many_clusters = study.table.cluster_count > MAX_ALWAYS_CORRECTED_CLUSTERS
    can_batch = can_batch and not (batch.cov_kind == "auto" and has_many_clusters)
    for indices, fits in batch.iterate_fits():
        chunk = OutcomeChunk(batch, indices, fits)
        is_batched = ~chunk.flag_saturated() if can_batch else np.zeros(len(indices), bool)
        if is_batched.any():
            yield indices[is_batched], chunk.select(is_batched).create_fit()
        records = chunk.select(~is_batched).iterate_records()
        for index, record in zip(indices[~is_batched], records, strict=True):
            covariance = compute_covariance(record, record.create_sandwich(), study.config.cov)
            yield np.array([index]), ModelFit(record, -1, covariance, ())
