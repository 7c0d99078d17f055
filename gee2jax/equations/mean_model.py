"""The `family=` and `link=` arguments, validated and combined in a `MeanModel`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gee2jax.backend.runtime import EitherArray, get_namespace
from gee2jax.equations.custom import (
    LINK_OF_SUPPORT,
    compute_custom_unit,
    define_custom_family,
    define_custom_link,
    has_positive_means,
)
from gee2jax.equations.families import DISTRIBUTIONS, Distribution, Family
from gee2jax.equations.links import LINKS, Link
from gee2jax.equations.registry import CustomName, LinkAlias
from gee2jax.errors import DataError, check_choice

SEPARATION_LOGIT = 14.0
"""The logit beyond which a penalized model treats a probability as 0 or 1."""


def parse_family(family: Any) -> str:
    """The name for the `family=` argument. A user's function is traced now, and never again."""
    if isinstance(family, Family):
        return define_custom_family(family)
    if callable(family):
        raise DataError("family: give a variance function as gee2jax.Family(variance, support).")
    if not isinstance(family, CustomName):
        if str(family).casefold() == "normal":  # whose nearest spelling is "binomial"
            raise DataError(f"family: {family!r} is not an option. Did you mean 'gaussian'?")
        check_choice("family", family, DISTRIBUTIONS)
    return family


def parse_link(link: Any) -> str | None:
    """The name for the `link=` argument. A user's function is traced now, and never again."""
    if isinstance(link, Link):
        return define_custom_link(link)
    if callable(link):
        raise DataError("link: give the inverse of a link as gee2jax.Link(inverse).")
    if link is not None and not isinstance(link, CustomName):
        check_choice("link", link, LINKS)
    return link


@dataclass(frozen=True)
class MeanModel:
    """A distribution and a link.

    A penalized model, such as a logistic nuisance model, has a root even under separation: a small
    penalty applies to the rows whose logit exceeds `SEPARATION_LOGIT`, and to no others.
    """

    name: str
    link: str
    is_penalized: bool = False
    kappa: float | None = None
    """The negative binomial's 1/θ, if the user fixed it."""
    cuts: int = 0
    """For ordered categories, their number minus 1."""

    @classmethod
    def resolve(cls, family: Any, link: Any = None) -> "MeanModel":
        name = parse_family(family)
        allowed = DISTRIBUTIONS[name].links
        link = parse_link(link) or allowed[0]
        if link not in allowed and isinstance(link, LinkAlias):
            link = link.original_name
        if link not in allowed and len(allowed) == 1:
            raise DataError(f"link: family={name!r} has only the {allowed[0]} link. Leave it out.")
        if link not in allowed and not isinstance(link, CustomName):
            raise DataError(
                f"link: {link!r} keeps means below 1, so it suits only family='binomial'. "
                "Use 'identity', 'log' or 'inverse'."
            )
        return cls(name, link)

    @property
    def distribution(self) -> Distribution:
        """The family's, with the ratio among its effects if only the link keeps means positive."""
        distribution = DISTRIBUTIONS[self.name]
        if distribution.effects == ("difference",) and has_positive_means(self.link):
            return distribution._replace(effects=("difference", "ratio"))
        return distribution

    @property
    def is_canonical(self) -> bool:
        """Whether the slope ∂μ/∂η is the variance function, or the outcome is ordinal."""
        return bool(self.cuts) or DISTRIBUTIONS[self.name].canonical_link == self.link

    @property
    def has_rates(self) -> bool:
        """Whether an offset is the logarithm of an exposure, so that the effects are of rates."""
        return self.link == "log" and not self.distribution.models_probabilities

    def compute_predictor_unit(self, mean: EitherArray, sd: EitherArray) -> EitherArray:
        """A large change of the predictor, for outcomes of this mean and standard deviation."""
        if isinstance(self.link, CustomName):
            return compute_custom_unit(self.link, self.distribution.support, mean, sd)
        if self.link == "inverse":
            return 1 / (abs(mean) + (mean == 0))
        return sd if self.link == "identity" else 1.0

    def compute_score_unit(self, mean: EitherArray, sd: EitherArray) -> EitherArray:
        """`BalanceWeights.unit`, by a finite difference of the link. No root depends on it."""
        xp, (low, high) = get_namespace(mean), self.distribution.support
        if self.is_canonical:
            return xp.float64(1)
        step = 1e-3 * xp.array([sd, mean - low, high - mean]).min()
        lower, upper = (LINKS[self.link].start(mean + k * step, xp) for k in (-1, 1))
        unit = 2 * step / (upper - lower) / self.distribution.variance(mean, 1 - mean)
        return xp.where(xp.isfinite(unit), unit, 1.0)[()]

    def for_outcome_model(self, has_offset: bool) -> "MeanModel":
        """Its link keeps every prediction within the support, as the gamma's inverse does not.

        It is the marginal model's link if there is an offset, or no such link is built in.
        """
        link = LINK_OF_SUPPORT.get(self.distribution.support, self.link)
        link = self.link if has_offset else link
        return replace(self, link=link, is_penalized=link == "logit")

    def compute_quasi_likelihood(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        overdispersion = self.distribution.overdispersion
        if overdispersion is None or self.kappa is None or self.kappa <= 0:
            return self.distribution.quasi_likelihood(y, mean)
        return overdispersion.quasi_likelihood(y, mean, self.kappa)


PENALIZED_LOGISTIC = MeanModel("binomial", "logit", is_penalized=True)
"""The family of every model of the probability of being observed."""
