"""Replaces some factors of a design inside a compiled function.

The design is laid out once with nonzero placeholders for those factors. A fit then gives the ratio
of its own values to the placeholders, which rescales the basis columns that contain them.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gee2jax.backend.layout import Product
from gee2jax.backend.runtime import EitherArray, get_namespace, multiply_matrices
from gee2jax.estimation.local_maps import compute_mixing


class BasisUpdate(NamedTuple):
    """The raw columns of a tiled basis that contain a placeholder."""

    unmixing: EitherArray
    """From the basis to those columns: (columns, width)."""
    mixing: EitherArray
    """Their part in the basis: (width, columns)."""
    has_placeholder: EitherArray
    """(placeholders, columns)"""

    @staticmethod
    def create(
        products: Sequence[Product],
        r_factor: np.ndarray,
        width: int,
        placeholders: Sequence[np.ndarray],
    ) -> "BasisUpdate | None":
        """None if none of the raw columns `products` contains a placeholder."""
        has_placeholder = np.array(
            [[any(f is array for f in product) for product in products] for array in placeholders]
        )
        if not has_placeholder.any():
            return None
        is_updated = has_placeholder.any(0)
        return BasisUpdate(
            np.pad(r_factor.T, ((0, 0), (0, width - len(r_factor))))[is_updated],
            compute_mixing(r_factor, width)[:, is_updated],
            has_placeholder[:, is_updated],
        )

    def apply(self, basis: EitherArray, ratios: Sequence[EitherArray]) -> EitherArray:
        """`ratios` has a tiled column for each placeholder."""
        xp, factor = get_namespace(basis, *ratios), 1.0
        for mask, ratio in zip(self.has_placeholder, ratios, strict=True):
            factor = factor * xp.where(mask[:, None], ratio[..., None, :], 1.0)
        change = multiply_matrices(self.unmixing, basis) * (factor - 1)
        return basis + multiply_matrices(self.mixing, change)


class RowSubstitution(NamedTuple):
    """Each fit's own rows, for `standardize_means`."""

    placeholders: Sequence[np.ndarray]
    """The factors and the offset that are replaced, as the scenarios hold them."""
    get_columns: Callable[[int], Sequence[np.ndarray]]
    """For a fit's index: the factor on each row's share, and then the ratio to each placeholder."""
