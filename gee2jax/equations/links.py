"""Link functions. A built-in link is one entry of `LINKS`."""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gee2jax.backend.runtime import EitherArray
from gee2jax.equations.registry import Registry, check_definition


@dataclass(frozen=True)
class Link:
    """A link, defined by its inverse: the mean as a function of the linear predictor.

    Give it as `link=`, with any family but the ordinal. Each fit traces `inverse` once, with the
    values that it captures at that moment, and JAX takes its derivatives. The link itself is never
    needed.

    Args:
        inverse: A JAX function of one linear predictor, which only rises or only falls.
        name: What summaries and manuscripts call it.

    Examples:
        >>> import jax.numpy as jnp
        >>> cauchit = gj.Link(lambda eta: 0.5 + jnp.arctan(eta) / jnp.pi, name="cauchit")
        >>> awards = gj.datasets.achievement_awards()
        >>> fit = gj.gee("bagrut ~ trt", awards, cluster="school", link=cauchit)
        >>> "cauchit link" in str(fit.summary())
        True
    """

    inverse: Callable[[Any], Any]
    name: str = "user-defined"

    def __post_init__(self) -> None:
        check_definition("Link", "inverse", self.inverse, "jax.nn.softplus", self.name)


class LinkFunctions(NamedTuple):
    """What the equations and the solvers need of a link."""

    inverse: Callable[[Array], tuple[Array, Array]]
    """The mean and one minus the mean, each to full relative precision."""
    start: Callable[[EitherArray, ModuleType], EitherArray]
    """An approximate link for starting values. It takes a mean, and `numpy` or `jax.numpy`."""
    valid_predictor: float = -0.5
    """A predictor whose mean suits every family."""


def _clamp_value(eta: Array, low: float, high: float) -> Array:
    """Clamp `eta` against overflow but keep its derivative at 1, so that no row drops out."""
    constant = jax.lax.stop_gradient(eta)
    return jax.lax.clamp(low, constant, high) + (eta - constant)


def _invert_logit(eta: Array) -> tuple[Array, Array]:
    odds_against = jnp.exp(-_clamp_value(eta, -100.0, 100.0))
    mean = 1 / (1 + odds_against)
    return mean, odds_against * mean


def _invert_probit(eta: Array) -> tuple[Array, Array]:
    eta = _clamp_value(eta, -20.0, 20.0)
    is_negative = eta < 0
    tail = jax.lax.erfc(jax.lax.select(is_negative, -eta, eta) * 0.5**0.5) / 2
    return jax.lax.select(is_negative, tail, 1 - tail), jax.lax.select(is_negative, 1 - tail, tail)


def _invert_cloglog(eta: Array) -> tuple[Array, Array]:
    hazard = jnp.exp(_clamp_value(eta, -100.0, 5.0))
    return -jnp.expm1(-hazard), jnp.exp(-hazard)


def _invert_log(eta: Array) -> tuple[Array, Array]:
    return jnp.exp(eta), -jnp.expm1(eta)


def _approximate_probit(mean: EitherArray, _: ModuleType) -> EitherArray:
    return 4.91 * (mean**0.14 - (1 - mean) ** 0.14)


LINKS = Registry[LinkFunctions](
    {
        "logit": LinkFunctions(_invert_logit, lambda mean, xp: xp.log(mean / (1 - mean))),
        "probit": LinkFunctions(_invert_probit, _approximate_probit),
        "cloglog": LinkFunctions(_invert_cloglog, lambda mean, xp: xp.log(-xp.log1p(-mean))),
        "log": LinkFunctions(_invert_log, lambda mean, xp: xp.log(mean)),
        "identity": LinkFunctions(lambda eta: (eta, 1 - eta), lambda mean, _: mean, 0.5),
        "inverse": LinkFunctions(lambda eta: (1 / eta, 1 - 1 / eta), lambda mean, _: 1 / mean, 2.0),
    }
)
