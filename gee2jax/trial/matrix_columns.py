"""The role of the treatment in a design that is a plain matrix. It runs in NumPy or JAX."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from gee2jax.backend.runtime import EitherArray, get_namespace

_MAX_SQUARED_CORRELATION = 1 - 1e-12


def find_ranges(matrix: EitherArray, is_row: EitherArray) -> tuple[EitherArray, EitherArray]:
    """Each column's least and greatest value. `is_row` may have several masks of the rows."""
    xp, mask = get_namespace(matrix, is_row), is_row[..., None]
    return xp.where(mask, matrix, np.inf).min(-2), xp.where(mask, matrix, -np.inf).max(-2)


def flag_cluster_level(
    matrix: Float[EitherArray, "rows columns"],
    first_rows: Int[EitherArray, " rows"],
    is_row: Bool[EitherArray, " rows"],
) -> Bool[EitherArray, " columns"]:
    """`first_rows` has the index of the first row of each row's cluster."""
    return ((matrix == matrix[first_rows]) | ~is_row[:, None]).all(0)


def infer_arms(
    matrix: Float[EitherArray, "rows columns"],
    is_cluster_level: Bool[EitherArray, " columns"],
    is_row: Bool[EitherArray, " rows"],
) -> Bool[EitherArray, "rows 2"]:
    """Indicators of the values of the one column that could be the treatment, or else all False.

    As in a formula, it must be the only cluster-level column and the only one with two values.
    """
    xp, (low, high) = get_namespace(matrix), find_ranges(matrix, is_row)
    is_factor = ((matrix == low) | (matrix == high) | ~is_row[:, None]).all(0)
    is_candidate = (low < high) & (is_cluster_level | is_factor)
    is_treatment = is_candidate & is_cluster_level & is_factor & (is_candidate.sum() == 1)
    indicators = [((matrix == value) & is_treatment).any(1) for value in (low, high)]
    return xp.stack(indicators, 1) & is_row[:, None]


class ArmColumns(NamedTuple):
    """The columns that take one value in each arm, which an assignment to an arm replaces."""

    is_arm_column: Bool[EitherArray, " columns"]
    means: Float[EitherArray, "arms columns"]
    is_ambiguous: Bool[EitherArray, " columns"]
    """The other columns that seem to involve the treatment. Like a product with it, each is
    constant, or a linear function of an earlier column, within some arm."""

    @staticmethod
    def from_matrix(
        matrix: Float[EitherArray, "rows columns"], indicators: Bool[EitherArray, "rows arms"]
    ) -> "ArmColumns":
        low, high = find_ranges(matrix, indicators.T)
        is_constant, weights = low >= high, 1.0 * indicators.T
        means = weights @ matrix / weights.sum(1, keepdims=True).clip(1)
        centered = (matrix - means[:, None]) * weights[..., None] * ~is_constant[:, None]
        products = centered.mT @ centered
        squares = products.diagonal(0, 1, 2)
        limits = _MAX_SQUARED_CORRELATION * squares[..., None] * squares[:, None]
        is_repeated = ((products**2 > limits) & np.tri(matrix.shape[1], k=-1, dtype=bool)).any(2)
        is_arm_column = is_constant.all(0)
        return ArmColumns(is_arm_column, means, (is_constant | is_repeated).any(0) & ~is_arm_column)

    def assign_arms(self, matrix: EitherArray, codes: EitherArray) -> EitherArray:
        """`matrix` had each row, or all rows, been in the arm with the index `codes`."""
        return get_namespace(matrix).where(self.is_arm_column, self.means[codes], matrix)
