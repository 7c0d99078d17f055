"""Families of outcomes. A built-in family is one `Distribution`, listed in `DISTRIBUTIONS`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gee2jax.backend.runtime import EitherArray
from gee2jax.equations.registry import Registry, check_definition
from gee2jax.errors import DataError, check_flag


@dataclass(frozen=True)
class Family:
    """A family of outcomes, defined by how the variance follows the mean: Var y = φ v(μ).

    Give it as `family=`. Each fit traces `variance` once, with the values that it captures at that
    moment, and JAX takes its derivatives. The default link is the canonical one, if that is among
    the built-in links. Otherwise it is the logit, the log or the identity, whichever fits the
    support. An outcome model's link always follows the support.

    Args:
        variance: v, as a JAX function of one mean. It must be positive inside the support.
        support: The least and the greatest outcome. Means lie strictly between them.
        name: What summaries and manuscripts call it.
        binary: Whether outcomes are 0 or 1, so that `gee2` has no scale φ to estimate. By default
            they count as binary if v is μ(1 − μ) and the data hold no other value.

    Examples:
        >>> tweedie = gj.Family(lambda mean: mean**1.5, support=(0, np.inf), name="Tweedie")
        >>> awards = gj.datasets.achievement_awards()
        >>> fit = gj.gee("awarded ~ trt", awards, cluster="school", family=tweedie)
        >>> list(fit.effects().effect)
        ['mean', 'mean', 'difference', 'ratio']
    """

    variance: Callable[[Any], Any]
    support: tuple[float, float] = (-math.inf, math.inf)
    name: str = "user-defined"
    binary: bool | None = None

    def __post_init__(self) -> None:
        check_definition("Family", "variance", self.variance, "lambda mean: mean**1.5", self.name)
        try:
            low, high = self.support
        except (TypeError, ValueError):
            low = high = math.nan
        if not (isinstance(low, Real) and isinstance(high, Real) and low < high):
            raise DataError(
                "Family: give support= as the least outcome and the greatest, such as "
                f"(0, math.inf), not {self.support!r}."
            )
        object.__setattr__(self, "support", (float(low), float(high)))
        if self.binary is not None:
            check_flag("Family: binary", self.binary)
        if self.binary and self.support != (0, 1):
            raise DataError(f"Family: binary=True needs support=(0, 1), not {self.support}.")


class Overdispersion(NamedTuple):
    """A factor on the variance, with a parameter κ = 1/θ. If κ is estimated, φ is fixed at 1."""

    factor: Callable[[Array], Array]
    """A JAX function of κμ."""
    quasi_likelihood: Callable[[np.ndarray, np.ndarray, float], np.ndarray]
    """A function of the outcomes, their means and a positive κ."""
    base_family: str
    """The name of the family at κ = 0."""


class OutcomeCheck(NamedTuple):
    is_invalid: Callable[[np.ndarray], np.ndarray]
    """The mask of the outcomes that the family cannot produce."""
    reason: str
    """The predicate of the error message about such an outcome."""


class Distribution(NamedTuple):
    """Every property of a family that the equations, the checks and the reports depend on."""

    links: tuple[str, ...]
    """The allowed links. The first is the default."""
    variance: Callable[[EitherArray, EitherArray], EitherArray]
    """v, as a function of μ and 1 − μ. It is negative outside the support."""
    support: tuple[float, float]
    quasi_likelihood: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """A function of the outcomes and their means, at scale 1."""
    minus_twice_log_likelihood: Callable[[float, np.ndarray], float]
    """From the deviance and the outcomes, up to a constant, plus 2 if it estimates a dispersion."""
    variance_description: str
    """The phrase for the variance function in a manuscript."""
    effects: tuple[str, ...] = ("difference", "ratio")
    """The contrasts between arms. The last one's scale also keeps a mean's interval in range."""
    canonical_link: str | None = None
    """The link whose slope ∂μ/∂η equals v, sign included, if `links` has one."""
    binary: bool = False
    """Whether outcomes are 0 or 1, so that the mean fixes the variance and there is no scale."""
    counts_events: bool = False
    """Whether a group can have no events, and so an infinite coefficient."""
    has_dispersion: bool = False
    """Whether the distribution itself has a free dispersion."""
    scale_has_units: bool = False
    """Whether the scale is in the outcome's units, so that it cannot be fixed at 1."""
    outcome_check: OutcomeCheck | None = None
    overdispersion: Overdispersion | None = None
    ordered: bool = False
    """Whether outcomes are ordered categories, whose cuts replace the mean's intercept."""

    @property
    def interior_mean(self) -> float:
        return choose_interior_mean(*self.support)

    @property
    def models_probabilities(self) -> bool:
        """Whether the fitted values are probabilities, which separation can drive to 0 or 1."""
        return self.binary or self.ordered


def choose_interior_mean(low: float, high: float) -> float:
    """A mean strictly between `low` and `high`, either of which may be infinite."""
    if math.isfinite(low):
        return (low + high) / 2 if math.isfinite(high) else low + max(0.5, abs(low))
    return high - max(0.5, abs(high)) if math.isfinite(high) else 0.5


def compute_category_probabilities(exceedances: list[EitherArray]) -> list[EitherArray]:
    """P(y = k) for each ordered category k, from P(y > k) at each cut."""
    return [1 - exceedances[0], *(a - b for a, b in pairwise(exceedances)), exceedances[-1]]


# The built-in families


def _multiply_by_log(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    from scipy.special import xlogy  # slow to import

    return xlogy(x, y)


def _compute_gaussian_criterion(deviance: float, y: np.ndarray) -> float:
    return len(y) * (math.log(2 * math.pi * deviance / len(y)) + 1) + 2


def _compute_gamma_criterion(deviance: float, y: np.ndarray) -> float:
    """The dispersion is the mean deviance."""
    shape = len(y) / deviance
    per_row = 2 * (math.lgamma(shape) - shape * math.log(shape) + shape) + 1
    return len(y) * per_row + 2 * np.log(y).sum() + 2


def _compute_overdispersion_factor(excess: Array) -> Array:
    """1 + κμ. Below 0 it continues as 1/(1 − κμ), so that the estimate of κ has no boundary."""
    return jnp.where(excess < 0, 1 / (1 + abs(excess)), 1 + excess)


BINOMIAL = Distribution(
    links=("logit", "probit", "cloglog", "log", "identity", "inverse"),
    variance=lambda mean, complement: mean * complement,
    support=(0.0, 1.0),
    quasi_likelihood=lambda y, mean: _multiply_by_log(y, mean) + _multiply_by_log(1 - y, 1 - mean),
    minus_twice_log_likelihood=lambda deviance, _: deviance,
    variance_description="binomial variance",
    effects=("difference", "ratio", "odds ratio"),
    canonical_link="logit",
    binary=True,
    counts_events=True,
)
GAUSSIAN = Distribution(
    links=("identity", "log", "inverse"),
    variance=lambda mean, _: 0 * mean + 1,
    support=(-math.inf, math.inf),
    quasi_likelihood=lambda y, mean: -((y - mean) ** 2) / 2,
    minus_twice_log_likelihood=_compute_gaussian_criterion,
    variance_description="constant variance",
    effects=("difference",),
    canonical_link="identity",
    has_dispersion=True,
    scale_has_units=True,
)
POISSON = Distribution(
    links=("log", "identity", "inverse"),
    variance=lambda mean, _: mean,
    support=(0.0, math.inf),
    quasi_likelihood=lambda y, mean: _multiply_by_log(y, mean) - mean,
    minus_twice_log_likelihood=lambda deviance, _: deviance,
    variance_description="variance proportional to the mean",
    canonical_link="log",
    counts_events=True,
    outcome_check=OutcomeCheck(lambda y: y < 0, "is negative, which no count is,"),
)
GAMMA = Distribution(
    links=("inverse", "log", "identity"),
    variance=lambda mean, _: mean * abs(mean),
    support=(0.0, math.inf),
    quasi_likelihood=lambda y, mean: -y / mean - np.log(mean),
    minus_twice_log_likelihood=_compute_gamma_criterion,
    variance_description="variance proportional to the squared mean",
    has_dispersion=True,
    outcome_check=OutcomeCheck(lambda y: y <= 0, "is not positive, as family='gamma' needs,"),
)
NEGATIVE_BINOMIAL = POISSON._replace(
    variance_description="negative binomial variance",
    canonical_link=None,
    overdispersion=Overdispersion(
        _compute_overdispersion_factor,
        lambda y, mean, kappa: _multiply_by_log(y, mean) - (y + 1 / kappa) * np.log1p(kappa * mean),
        base_family="poisson",
    ),
)
"""v = μ + μ²/θ, which is the Poisson variance times 1 + κμ."""
ORDINAL = BINOMIAL._replace(
    links=("logit",),
    support=(0.0, math.inf),
    variance_description="multinomial variance",
    effects=("odds ratio",),
    canonical_link=None,
    binary=False,
    ordered=True,
)
"""Categories 0 to K − 1, with logit P(y ≤ k) = cut_k − x'β.

Its variance and quasi-likelihood are those of exceeding one cut.
"""

DISTRIBUTIONS = Registry[Distribution](
    binomial=BINOMIAL,
    gaussian=GAUSSIAN,
    poisson=POISSON,
    gamma=GAMMA,
    negative_binomial=NEGATIVE_BINOMIAL,
    ordinal=ORDINAL,
)
