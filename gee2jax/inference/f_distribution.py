"""The normal score of an F statistic, in NumPy or JAX."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special as jax_special

from gee2jax.backend.runtime import EitherArray, get_namespace

_LOG_STEP = 2e-4
_TOLERANCE, _MAX_STEPS = 1e-13, 2000


def compute_f_scores(x: EitherArray, df: EitherArray, denominator_df: EitherArray) -> EitherArray:
    """Φ⁻¹(P(F < x)), from whichever tail is on the side of `x`."""
    if get_namespace(x) is np:
        from scipy import special  # slow to import

        return _compute_scores(special.fdtr, special.ndtri, x, df, denominator_df)
    return _compute_traced_scores(jnp.log(jnp.stack(jnp.broadcast_arrays(x, df, denominator_df))))


def _compute_scores(
    compute_cdf: Callable[..., Any], invert_normal: Callable[..., Any], *arguments: EitherArray
) -> EitherArray:
    xp, (x, first, second) = get_namespace(*arguments), arguments
    is_low = x < 1
    dfs = xp.where(is_low, first, second), xp.where(is_low, second, first)
    deviate = invert_normal(compute_cdf(*dfs, xp.minimum(x, 1 / x)).clip(1e-305, 1 - 1e-16))
    return xp.where(is_low, deviate, -deviate)


@jax.custom_jvp
def _compute_traced_scores(logarithms: Array) -> Array:
    return _compute_scores(_compute_cdf, jax_special.ndtri, *jnp.exp(logarithms))


def _compute_cdf(df: Array, denominator_df: Array, statistic: Array) -> Array:
    """The incomplete beta function's continued fraction (DLMF 8.17.22), by Lentz's method.

    JAX's `betainc` asks for the last bit, and so nearly always runs to its limit of 600 steps.
    """
    a, b, odds = df / 2, denominator_df / 2, df * statistic / denominator_df
    is_swapped = odds > (a + 1) / (b + 1)
    a, b, odds = jnp.where(is_swapped, jnp.array([b, a, 1 / odds]), jnp.array([a, b, odds]))
    x = odds / (1 + odds)

    def take_two_steps(state: Sequence[Array]) -> Sequence[Array]:
        m, c, d, fraction, _ = state
        for numerator, offset in ((m * (b - m), -1), (-(a + m) * (a + b + m), 1)):
            term = numerator * x / ((a + 2 * m) * (a + 2 * m + offset))
            c, d = 1 + term / c, 1 / (1 + term * d)
            fraction *= c * d
        return m + 1, c, d, fraction, (abs(c * d - 1) > _TOLERANCE).any() & (m < _MAX_STEPS)

    first = 1 / (1 - (a + b) * x / (a + 1))
    start: Sequence[Array] = jnp.ones(()), jnp.ones_like(x), first, first, jnp.array(True)
    fraction = jax.lax.while_loop(lambda state: state[-1], take_two_steps, start)[3]
    log_beta = np.array([1, 1, -1]) @ jax.lax.lgamma(jnp.stack([a, b, a + b], -2))
    tail = jnp.exp(a * jnp.log(x) - b * jnp.log1p(odds) - log_beta) * fraction / a
    return jnp.where(is_swapped, 1 - tail, tail)


@_compute_traced_scores.defjvp
def _differentiate_scores(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """By central differences, since a loop of unknown length has no reverse-mode derivative."""
    (logarithms,), (tangent,) = primals, tangents
    steps = _LOG_STEP * np.hstack([np.zeros((3, 1)), np.eye(3), -np.eye(3)])
    scores = _compute_traced_scores(
        logarithms[..., None] + np.expand_dims(steps, tuple(range(1, logarithms.ndim)))
    )
    slopes = jnp.moveaxis(scores[..., 1:4] - scores[..., 4:], -1, 0) / (2 * _LOG_STEP)
    return scores[..., 0], (slopes * tangent).sum(0)
