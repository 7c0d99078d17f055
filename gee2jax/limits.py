"""The sizes past which input is refused, before anything large is allocated."""

from gee2jax.errors import DataError

MAX_COLUMNS = 500
"""Columns of one design."""

MAX_CATEGORIES = 50
"""Categories of an ordinal outcome."""

MAX_ARMS = 20
"""Levels of the treatment."""

MAX_UNSTRUCTURED_VISITS = 30
"""Visits under an unstructured working correlation."""

MAX_AUGMENTED_VISITS = 20
"""Visits of the augmented dropout estimator, which fits a regression for each pair of them."""

MAX_DRAWS = 1_000_000
"""Bootstrap draws."""

MAX_BYTES = 8 * 2**30
"""Memory for any one of: a design, the clusters' derivatives, the chains, the kept draws."""

BATCH_BYTES = 2**26
"""Working memory that a batch of refits or draws aims for."""


def check_memory(description: str, float_count: float, hint: str) -> None:
    if 8 * float_count > MAX_BYTES:
        raise DataError(
            f"{description} would take {8 * float_count / 2**30:,.0f} GB, past the limit of "
            f"{MAX_BYTES // 2**30} GB. {hint}"
        )


def choose_batch_size(floats_per_item: float, max_size: int) -> int:
    """How many draws to run at once: a power of two, so that similar jobs share a program."""
    size = max(1, min(max_size, int(BATCH_BYTES / (8 * floats_per_item))))
    return 1 << (size.bit_length() - 1)
