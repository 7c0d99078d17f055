"""An orthonormal basis of a design's columns, in which the solvers work, and rank checks."""

from typing import Any, NamedTuple

import numpy as np

from gee2jax.data.chunks import CHUNK_ROWS, map_chunks, sample_rows
from gee2jax.errors import DataError
from gee2jax.formula.design import Design

_RANK_SAMPLE_ROWS = 1024
_QR_BLOCK_ROWS = 2**13
_COLLINEARITY_TOLERANCE = 1e-11
_MIN_SAMPLED_RESIDUAL = 1e-6


class Basis(NamedTuple):
    basis_transform: np.ndarray
    """Maps the design to the orthonormal design, and orthonormal coefficients to the user's."""
    constant: np.ndarray
    """The orthonormal coefficients of the least-squares fit to a constant 1."""

    def rescale(self, unit: float) -> "Basis":
        return Basis(self.basis_transform * unit, self.constant / unit)


def _compute_r_factor(design: Design, rows: np.ndarray) -> np.ndarray:
    """R of the QR decomposition of [design, 1] over all processes, divided by sqrt(row count)."""
    width = len(design.names) + 1

    def factorize(part: slice) -> np.ndarray:
        r: Any = np.zeros((width, width))
        for start in range(part.start, part.stop, _QR_BLOCK_ROWS):
            columns = design.columns(rows[start : min(start + _QR_BLOCK_ROWS, part.stop)]).T
            r = np.linalg.qr(np.vstack([r, np.column_stack([columns, np.ones(len(columns))])]), "r")
        return r

    parts = map_chunks(factorize, len(rows))
    r: Any = parts[0] if len(parts) == 1 else np.linalg.qr(np.vstack(parts), "r")
    if design.table.is_distributed:
        r = np.linalg.qr(np.vstack(design.table.all_gather(r)), "r")
    return r / (np.linalg.norm(r[:, -1]) or 1.0)


def _compute_relative_residuals(r: np.ndarray) -> np.ndarray:
    """Each column's residual norm on the preceding columns, relative to its own norm."""
    r = r[:-1, :-1] / np.abs(r[:-1, :-1]).max(0, initial=1e-300)
    return np.abs(np.diag(r)) / np.linalg.norm(r, axis=0).clip(1e-300)


def _compute_sampled_r_factor(design: Design, rows: np.ndarray | None) -> np.ndarray:
    """The R factor of a sample of `rows` if that is well conditioned, or else of all `rows`."""
    row_count = len(design.table if rows is None else rows)
    for sample_size in (_RANK_SAMPLE_ROWS, 32 * _RANK_SAMPLE_ROWS):
        if design.table.global_all(row_count >= 2 * sample_size):
            sample = sample_rows(row_count, sample_size)
            r = _compute_r_factor(design, sample if rows is None else rows[sample])
            if (_compute_relative_residuals(r) > _MIN_SAMPLED_RESIDUAL).all():
                return r
    return _compute_r_factor(design, np.arange(row_count) if rows is None else rows)


def require_full_rank(design: Design, is_used: np.ndarray, role: str, row_description: str) -> None:
    """Refuse columns that are collinear over the rows where `is_used` is True."""
    if design.table.global_all(len(is_used) > CHUNK_ROWS):
        sample = sample_rows(len(is_used), 2 * _RANK_SAMPLE_ROWS)
        if (
            _compute_relative_residuals(_compute_r_factor(design, sample[is_used[sample]]))
            > _MIN_SAMPLED_RESIDUAL
        ).all():
            return
    build_orthonormal_basis(design, np.flatnonzero(is_used), role, row_description)


def build_orthonormal_basis(
    design: Design, rows: np.ndarray | None, role: str, row_description: str = ""
) -> Basis:
    """A basis for the design over `rows`, or over all if None. Refuses collinear columns."""
    r, names = _compute_sampled_r_factor(design, rows), design.names
    if len(dependent := np.flatnonzero(_compute_relative_residuals(r) <= _COLLINEARITY_TOLERANCE)):
        k = dependent[0]
        contributions = np.linalg.solve(r[:k, :k], r[:k, k]) * np.abs(r[:, :k]).max(0, initial=0)
        collinear_names = [
            names[j] for j in np.flatnonzero(np.abs(contributions) > 1e-7 * np.abs(r[:, k]).max())
        ]
        relation = (
            f"is collinear with {', '.join(map(repr, collinear_names))}"
            if collinear_names
            else "is always 0"
        )
        raise DataError(
            f"{role}: the design matrix is rank-deficient{row_description}: {names[k]!r} "
            f"{relation}. Drop that term, or merge sparse levels."
        )
    r = r[:-1] * np.sign(np.diag(r))[:-1, None]
    size = np.abs(r[:, :-1]).max(0, initial=0)
    return Basis(np.linalg.inv(r[:, :-1] / size) / size[:, None], r[:, -1])


def drop_collinear_columns(design: Design, rows: np.ndarray) -> Design:
    """The design without the columns that earlier ones explain over some rows."""
    while len(
        dependent := np.flatnonzero(
            _compute_relative_residuals(_compute_sampled_r_factor(design, rows))
            <= _COLLINEARITY_TOLERANCE
        )
    ):
        products = {
            name: p for k, (name, p) in enumerate(design.products.items()) if k != dependent[0]
        }
        design = Design(design.table, design.role, design.factors, products)
    return design
