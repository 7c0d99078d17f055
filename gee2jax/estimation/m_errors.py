"""The errors that say why a user's equations have no usable root."""

from collections.abc import Sequence

import jax
import numpy as np
from jax import Array

from gee2jax.backend.runtime import EitherArray
from gee2jax.errors import ConvergenceError, DataError, Gee2Error, format_count
from gee2jax.estimation.m_function import RowFunction
from gee2jax.estimation.m_roots import MAX_CONDITION_NUMBER, Linearization, RootSearch
from gee2jax.solvers.protocol import Status

_ROW_BATCH_SIZE = 2**12


def _format_names(names: Sequence[str], is_selected: np.ndarray) -> str:
    texts = [repr(names[k]) for k in np.flatnonzero(is_selected).tolist()]
    return ", ".join(texts[:6]) + f" and {len(texts) - 6} more" * (len(texts) > 6)


def create_search_error(
    search: RootSearch,
    start: np.ndarray,
    linearization: Linearization,
    function: RowFunction,
    max_steps: int,
) -> Gee2Error:
    """`linearization` is at `search.first_end`."""
    if search.status == Status.INVALID_DATA:
        return DataError(f"m_estimate: {_describe_non_finite(function, linearization.params)}")
    if search.status == Status.UNIDENTIFIED:
        return DataError(f"m_estimate: {_describe_unidentified(linearization, function)}")
    distance = np.abs(search.first_end - start) / (1 + np.abs(start))
    k = int(np.nan_to_num(distance, nan=np.inf).argmax())
    went = f"{function.parameters.names[k]!r} went from {start[k]:.4g} to {search.first_end[k]:.4g}"
    if search.status == Status.MAX_STEPS:
        went += f" in {format_count(max_steps, 'step')}, which Newton(max_steps=...) can raise"
    return ConvergenceError(
        "m_estimate: no root of the equations was found, with either long or short steps "
        f"({went}). The equations may have none, as when a term separates the outcomes. If they "
        "have one, check their signs, and start nearer to it."
    )


def _describe_non_finite(function: RowFunction, start: np.ndarray) -> str:
    def evaluate_row(entries: list[Array]) -> tuple[Array, Array]:
        def compute_values(params: EitherArray) -> Array:
            return function.traced_function((), params, entries)

        return compute_values(start), jax.jacrev(compute_values)(start).sum(1)

    values, slopes = jax.lax.map(
        evaluate_row, [*function.columns.values()], batch_size=_ROW_BATCH_SIZE
    )
    for what, array in (("", values), ("the derivative of ", slopes)):
        if (bad := ~np.isfinite(array)).any():
            rows, first_row = bad.any(1), int(bad.any(1).argmax())
            read = ", ".join(f"{n} = {column[first_row]}" for n, column in function.columns.items())
            advice = (
                "Start where the function is smooth. Both branches of a jnp.where need a finite "
                "derivative, in every row."
                if what
                else "Start where every logarithm, root and division is defined."
            )
            return (
                f"at the start, {what}{_format_names(function.equation_names, bad.any(0))} is not "
                f"finite in {int(rows.sum()):,} of {format_count(len(rows), 'row')} (first: row "
                f"{first_row}, where {read}). {advice}"
            )
    return "at the start, the equations are too large to add up. Start nearer to the root."


def _describe_unidentified(linearization: Linearization, function: RowFunction) -> str:
    sizes, opening = np.abs(linearization.breads).sum(0), "the parameters are not identified"
    names = function.parameters.names
    jumps = (
        "A comparison such as y < quantile has no derivative, so smooth it with jax.nn.sigmoid. A "
        "function such as expit is flat far from 0, so start nearer to the root."
    )
    if (unused := ~sizes.any(0)).any():
        return (
            f"{opening}: no equation changes with {_format_names(names, unused)}. Use "
            f"it or take it out of start, and look for a column that is always 0. {jumps}"
        )
    if (idle := ~sizes.any(1)).any():
        return (
            f"{opening}: {_format_names(function.equation_names, idle)} changes with no parameter. "
            f"Look for a column that is always 0. {jumps}"
        )
    left, values, right = np.linalg.svd(linearization.equilibrate()[0])
    null = values <= max(values[-1], 10 / MAX_CONDITION_NUMBER)
    free, repeated = (np.linalg.norm(vectors[null], axis=0) > 1e-4 for vectors in (right, left.T))
    return (
        f"{opening}: {_format_names(names, free)} can move without changing any "
        f"equation, and the derivatives of {_format_names(function.equation_names, repeated)} are "
        "linearly dependent. Look for collinear columns, an equation given twice, or an "
        "instrument that predicts nothing. If a covariate is far from 0 for its spread, centre it."
    )


def require_variation(root: Linearization) -> None:
    spread = np.sqrt(root.row_count * root.products.sum(0).diagonal())
    if (spread <= 1e-13 * np.abs(root.breads).sum(0) @ np.abs(root.params)).all():
        raise DataError(
            "m_estimate: every equation is 0 in every row at the root, so no standard error can be "
            "estimated. Check that the outcome varies, and is not among its own predictors."
        )


def require_slopes(root: Linearization, function: RowFunction) -> None:
    """Refuse equations for which `smooth_breads` found no secant."""
    if (has_no_slope := np.isnan(root.breads).any((0, 2))).any():
        raise DataError(
            f"m_estimate: {_format_names(function.equation_names, has_no_slope)} has no stable "
            "slope within two standard errors of the estimates, so no standard error can be "
            "estimated. If the function divides by something that could be 0, multiply the "
            "equation through by that denominator. If it has a steep jax.nn.sigmoid, make that "
            "less steep."
        )
