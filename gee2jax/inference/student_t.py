"""Student's t distribution in JAX, differentiable in the degrees of freedom too.

Craig's formula gives the two-sided tail for any ν > 0:

    P(|T| > t) = (2/π) ∫₀^∞ (1 + t² cosh²s / ν)^(−ν/2) / cosh s ds

The integrand is even and analytic, so the midpoint rule has a relative error near 1e-8, however
small the tail is.
"""

from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_NODES = np.arange(72) + 0.5
_MAX_SPACING = 0.25
_MAX_DF = 1e15
"""The distribution is normal to rounding from here on."""
_NEWTON_STEPS = 3


def compute_two_sided_tail(statistic: Array, df: Array) -> Array:
    squares, df = statistic[..., None] ** 2, jnp.minimum(df, _MAX_DF)[..., None]
    peak_width = jax.lax.stop_gradient(jnp.sqrt(1 / squares + 1 / df))
    spacing = jnp.minimum(0.7 * peak_width, _MAX_SPACING)
    growth = jnp.exp(spacing * _NODES)
    cosh = (growth + 1 / growth) / 2
    integrand = jnp.exp(-df / 2 * jnp.log1p(squares * cosh**2 / df)) / cosh
    return 2 / np.pi * (spacing * integrand).sum(-1)


def compute_two_sided_quantile(level: float, df: Array) -> Array:
    """The t with P(|T| < t) = `level`, by Newton's method on the logarithms of t and the tail."""

    def take_step(log_t: Array, df: Array) -> Array:
        def compute_log_tail(log_t: Array) -> Array:
            return jnp.log(compute_two_sided_tail(jnp.exp(log_t), df))

        log_tail, slope = jax.jvp(compute_log_tail, (log_t,), (jnp.ones_like(log_t),))
        return log_t - (log_tail - np.log1p(-level)) / jax.lax.stop_gradient(slope)

    fixed_df = jax.lax.stop_gradient(jnp.minimum(df, _MAX_DF))
    z = NormalDist().inv_cdf((1 + level) / 2)
    start = jnp.log(fixed_df * jnp.expm1(z**2 / (fixed_df - 0.4))) / 2  # after Wallace (1959)
    root = jax.lax.fori_loop(0, _NEWTON_STEPS - 1, lambda _, x: take_step(x, fixed_df), start)
    return jnp.exp(take_step(root, df))  # a step at the root has the root's derivative
