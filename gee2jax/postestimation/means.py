"""A model's fitted mean in any rows, a chunk at a time. The default stage is the marginal model."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gee2jax.estimation.prediction import compute_moments
from gee2jax.formula.design import Design
from gee2jax.postestimation.record import FitRecord
from gee2jax.preparation.model_design import create_cut_selector, remove_cuts

_CHUNK_ROWS = 2**16


@np.errstate(all="ignore")
def compute_row_moments(
    record: FitRecord, eta: np.ndarray, y: np.ndarray | None = None, stage: int = -1
) -> list[np.ndarray]:
    """The mean, its slope, √v and, if there are outcomes, the quasi-likelihood."""
    model = record.stages[stage]
    family, scale = model.family, model.designs.scale
    if model.estimates_theta and scale:  # the clusters' average will do, where they differ
        gamma = model.bases.scale.basis_transform @ record.get_params(stage).scale
        family = replace(family, kappa=float((scale.by_cluster() @ gamma).mean()))
    mean, slope, sd = compute_moments(family, eta)
    return [mean, slope, sd, 0 * mean if y is None else family.compute_quasi_likelihood(y, mean)]


def get_design_transform(record: FitRecord, stage: int, cut: int) -> np.ndarray:
    """The map from inner mean coefficients to the design's; for an ordinal model, at `cut`."""
    model = record.stages[stage]
    basis_transform = model.bases.mean.basis_transform
    if not (cut_count := len(model.cuts)):
        return basis_transform
    return remove_cuts(basis_transform, cut_count) @ create_cut_selector(
        len(model.designs.mean.names), cut_count, cut
    )


def iterate_predictors(
    record: FitRecord,
    design: Design,
    offset: np.ndarray | None,
    rows: np.ndarray,
    stage: int = -1,
    cut: int = 0,
) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield each chunk of `rows`, with its inner design and its linear predictor.

    For an ordinal model they are those of exceeding `cut`.
    """
    basis_transform, beta = get_design_transform(record, stage, cut), record.get_params(stage).mean
    for start in range(0, len(rows), _CHUNK_ROWS):
        chunk = rows[start : start + _CHUNK_ROWS]
        x = design.columns(chunk).T @ basis_transform
        yield chunk, x, x @ beta + (0.0 if offset is None else offset[chunk])
