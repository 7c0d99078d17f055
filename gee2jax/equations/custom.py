"""The `Distribution` of a user's `Family` and the `LinkFunctions` of a user's `Link`.

The properties that the user does not state are derived numerically from the traced function.
"""

import functools
import hashlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType

import jax
import numpy as np

from gee2jax.backend.jaxprs import TracedFunction
from gee2jax.backend.runtime import EitherArray, get_namespace, library_settings
from gee2jax.equations.families import (
    DISTRIBUTIONS,
    Distribution,
    Family,
    OutcomeCheck,
    choose_interior_mean,
)
from gee2jax.equations.links import LINKS, Link, LinkFunctions
from gee2jax.equations.registry import CustomName, LinkAlias
from gee2jax.errors import DataError

LINK_OF_SUPPORT = {(0.0, 1.0): "logit", (0.0, math.inf): "log", (-math.inf, math.inf): "identity"}
"""The links that give every mean of a support, and no other."""

_QUADRATURE_BATCH_ROWS = 2**14
_MAX_COMPARED_PREDICTOR = 30.0


# Families


class _CustomFamilyName(CustomName):
    binary_variant: CustomName | None = None
    """The family to use if all outcomes are 0 or 1."""


def define_custom_family(family: Family) -> CustomName:
    variance = TracedFunction(family.variance, "family: the variance")

    def create_name(variant: Family) -> _CustomFamilyName:
        key = repr((variance.digest, variant.support, bool(variant.binary))).encode()
        definition = _build_distribution(variant, variance)
        return _CustomFamilyName(variant.name, hashlib.sha256(key).hexdigest()[:32], definition)

    name = create_name(family)
    if family.binary is None and _identify_family(variance, family.support) == "binomial":
        name.binary_variant = create_name(replace(family, binary=True))
    return name


def resolve_binary_family(
    name: str, y: np.ndarray | None, global_all: Callable[[bool], bool] = bool
) -> str:
    """The family `name`, or its binary variant if `y` is binary. `y` is None for event counts.

    With the variance μ(1 − μ), outcomes of 0 and 1 have no scale to estimate. `global_all` is the
    logical AND over all processes.
    """
    if not isinstance(name, _CustomFamilyName) or name.binary_variant is None:
        return name
    is_binary = y is None or global_all(((y == 0) | (y == 1) | np.isnan(y)).all())
    return name.binary_variant if is_binary else name


def _build_distribution(family: Family, variance: TracedFunction) -> Distribution:
    """Its functions are module-level objects and partials, so that a fit can be pickled."""
    (low, high), builtin = family.support, _identify_family(variance, family.support)
    if builtin:
        default_link = DISTRIBUTIONS[builtin].links[0]
        quasi_likelihood = partial(_compute_builtin_quasi_likelihood, builtin)
    else:
        default_link = LINK_OF_SUPPORT.get((low, high), "identity")
        quasi_likelihood = partial(_integrate_quasi_likelihood, variance)
    is_proportion, is_binary = low >= 0 and high <= 1, bool(family.binary)
    allowed_links = LINKS if is_proportion else ("identity", "log", "inverse")
    effect_count = 3 if is_proportion else 2 if low >= 0 else 1
    return Distribution(
        links=tuple(dict.fromkeys([default_link, *allowed_links])),
        variance=_SupportedVariance(variance, family.support),
        support=family.support,
        quasi_likelihood=quasi_likelihood,
        minus_twice_log_likelihood=partial(_compute_criterion, builtin, is_binary),
        variance_description=f"a {family.name} variance function",
        effects=("difference", "ratio", "odds ratio")[:effect_count],
        binary=is_binary,
        counts_events=is_binary or builtin == "poisson",
        has_dispersion=not is_binary,
        scale_has_units=builtin == "gaussian",
        outcome_check=OutcomeCheck(
            partial(_is_outside, low, high),
            f"is outside the family's support, {low:g} to {high:g},",
        ),
    )


@functools.lru_cache(64)
def _identify_family(variance: TracedFunction, support: tuple[float, float]) -> str | None:
    """The built-in family with this variance, if any. Raises unless `variance` is positive."""
    means, is_moderate = _sample_means(*support)
    variance.require_elementwise(means[is_moderate])
    values = variance(means)
    # At extreme means, a positive function may overflow or round to 0.
    if (is_invalid := ~(values >= 0) | (is_moderate & (values == 0))).any():
        raise DataError(
            f"family: the variance is not positive at {is_invalid.sum()} of the {len(means)} means "
            f"that were tried between {support[0]:g} and {support[1]:g} (first: it is "
            f"{values[is_invalid][0]:.4g} at a mean of {means[is_invalid][0]:.4g}). Correct it, or "
            "narrow the range, as in Family(..., support=(0, math.inf))."
        )
    for name, builtin in DISTRIBUTIONS.items():
        if builtin.support != support or builtin.ordered or builtin.overdispersion:
            continue
        if np.allclose(values, builtin.variance(means, 1 - means), 1e-9, 0):
            return name
    return None


def _sample_means(low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """Means throughout a support, with the moderate ones first, and the mask of those."""
    logs = np.array(sorted(np.arange(-120, 121) / 20, key=abs))
    steps, is_moderate = 10.0**logs, abs(logs) <= 1.5
    if math.isfinite(low) and math.isfinite(high):
        return low + (high - low) * steps / (1 + steps), is_moderate
    if math.isfinite(low) or math.isfinite(high):
        end, side = (low, 1) if math.isfinite(low) else (high, -1)
        return end + side * steps * max(1.0, abs(end)), is_moderate
    both = np.column_stack([steps, -steps]).ravel()
    return np.append(both, 0.0), np.append(is_moderate.repeat(2), True)


@dataclass(frozen=True, eq=False)
class _SupportedVariance:
    """A user's v, made negative outside the support so that a solver rejects such a step."""

    function: TracedFunction
    support: tuple[float, float]

    def __call__(self, mean: EitherArray, complement: EitherArray) -> EitherArray:
        xp, (low, high) = get_namespace(mean), self.support
        is_inside = (mean > low) & (mean < high)
        valid_mean = xp.where(is_inside, mean, choose_interior_mean(low, high))
        return xp.where(is_inside, self.function(valid_mean), -1.0)


def _integrate_quasi_likelihood(
    variance: TracedFunction, y: np.ndarray, mean: np.ndarray
) -> np.ndarray:
    """∫ (y − t)/v(t) dt from y to the mean (Wedderburn 1974), or −∞ if it does not exist.

    The tanh-sinh rule allows v(y) = 0, as where an outcome is 0.
    """
    u = np.arange(-40, 26) / 8
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(u)))
    weights = np.pi * np.cosh(u) * nodes * (1 - nodes) / 8
    y, mean = np.broadcast_arrays(y, mean)
    integrals = np.empty(y.shape)
    for start in range(0, len(y), _QUADRATURE_BATCH_ROWS):
        rows = slice(start, start + _QUADRATURE_BATCH_ROWS)
        lower, upper = y[rows, None], mean[rows, None]
        t = lower + (upper - lower) * nodes
        with np.errstate(all="ignore"):
            terms = np.where(t == lower, 0.0, (t - lower) / variance(t)) * (upper - lower) * weights
        total = terms.sum(1)
        integrals[rows] = np.where(terms[:, 0] <= 1e-6 * total, -total, -np.inf)
    return integrals


def _compute_builtin_quasi_likelihood(name: str, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return DISTRIBUTIONS[name].quasi_likelihood(y, mean)


def _compute_criterion(
    builtin: str | None, is_binary: bool, deviance: float, y: np.ndarray
) -> float:
    if is_binary or builtin not in (None, "binomial"):
        return DISTRIBUTIONS[builtin or "binomial"].minus_twice_log_likelihood(deviance, y)
    # The extended quasi-likelihood (Nelder and Pregibon 1987), at its optimal scale.
    return len(y) * math.log(deviance / len(y)) + 2


def _is_outside(low: float, high: float, y: np.ndarray) -> np.ndarray:
    return (y < low) | (y > high)


# Links


@dataclass(frozen=True, eq=False)
class _InverseLink:
    function: TracedFunction

    def __call__(self, eta: EitherArray) -> tuple[EitherArray, EitherArray]:
        mean = self.function(eta)
        return mean, 1 - mean


@dataclass(frozen=True, eq=False)
class _TabulatedLink:
    """A link tabulated at ascending means, which is accurate enough for starting values."""

    means: np.ndarray
    predictors: np.ndarray

    def __call__(self, mean: EitherArray, xp: ModuleType) -> EitherArray:
        return xp.interp(mean, self.means, self.predictors)


def define_custom_link(link: Link) -> str:
    inverse = TracedFunction(link.inverse, "link: the inverse")
    table = _tabulate_link(inverse)
    low, high = table.means[[0, -1]]
    typical_mean = 0.5 if low < 0.5 < high else table.means[abs(abs(table.predictors) - 1).argmin()]
    functions = LinkFunctions(_InverseLink(inverse), table, float(table(typical_mean, np)))
    original = CustomName(link.name, inverse.digest, functions)
    if (name := _identify_link(inverse)) is None:
        return original
    alias = LinkAlias(name)
    alias.original_name = original
    return alias


@functools.lru_cache(64)
def _tabulate_link(inverse: TracedFunction) -> _TabulatedLink:
    """Tabulate the longest monotone segment. Of two, as in 1/η, use the one with positive η."""
    steps = 10.0 ** (np.arange(-480, 481) / 40)
    eta = np.concatenate([-steps[::-1], [0.0], steps])
    inverse.require_elementwise(eta[(abs(eta) > 0.1) & (abs(eta) < 3)])
    means = inverse(eta)
    eta, means = eta[np.isfinite(means)], means[np.isfinite(means)]
    # Differences at the level of rounding errors do not determine the direction.
    has_changed = np.abs(np.diff(means, prepend=np.inf)) > 1e-9 * np.abs(means)
    eta, means = eta[has_changed], means[has_changed]
    turning_points = np.flatnonzero(np.diff(np.sign(np.diff(means)))) + 1
    segments = [*map(slice, [0, *turning_points], [*(turning_points + 1), len(eta)])]
    segments = [segment for segment in segments if segment.stop - segment.start > 2]
    if not 1 <= len(segments) <= 2:
        reason = "is constant, or has no value"
        if segments:
            reason = f"changes direction near {min(eta[turning_points], key=abs):.3g}"
        raise DataError(
            f"link: the inverse {reason}. It must only rise or only fall, so that each mean has "
            "one linear predictor."
        )
    segment = max(segments, key=lambda part: np.count_nonzero((eta[part] > 0) & (eta[part] < 10)))
    order = np.argsort(means[segment])
    return _TabulatedLink(means[segment][order], eta[segment][order])


@functools.lru_cache(64)
def _identify_link(inverse: TracedFunction) -> str | None:
    """The built-in link that has the values and the slopes of `inverse`, if there is one."""
    magnitudes = np.append(np.geomspace(1e-6, _MAX_COMPARED_PREDICTOR, 200), 10.0 ** np.r_[2:13])
    eta = np.concatenate([-magnitudes, magnitudes])

    def evaluate_links(eta: jax.Array) -> list[tuple[EitherArray, EitherArray]]:
        functions = [inverse.apply_in_jax, *(link.inverse for link in LINKS.values())]
        return [jax.jvp(function, (eta,), (0 * eta + 1,)) for function in functions]

    with library_settings(), jax.ensure_compile_time_eval():
        actual, *candidates = jax.device_get(jax.jit(evaluate_links)(eta))
    for name, (means, slopes) in zip(LINKS, candidates, strict=True):
        # The predictor of these two links has the outcome's units, so it may be of any size.
        is_compared = (abs(eta) <= _MAX_COMPARED_PREDICTOR) | (name in ("identity", "inverse"))
        if np.isclose(actual, (means[0], slopes[0]), 1e-9, 1e-14)[:, is_compared].all():
            return name
    return None


def has_positive_means(link: str) -> bool:
    """Whether every mean that `link` gives is positive, whatever the family."""
    return link.definition.start.means[0] >= 0 if isinstance(link, CustomName) else link == "log"


def compute_custom_unit(
    link: CustomName, support: tuple[float, float], mean: EitherArray, sd: EitherArray
) -> EitherArray:
    """A large change of the predictor, near an average outcome that the link must reach."""
    table: _TabulatedLink = link.definition.start
    if (xp := get_namespace(mean)) is np and not table.means[0] < mean < table.means[-1]:
        raise DataError(
            f"link: its means run only from {table.means[0]:.4g} to {table.means[-1]:.4g}, and "
            f"the outcomes average {mean:.4g}. Use a link that can give them."
        )
    slopes = xp.asarray(np.diff(table.means) / np.diff(table.predictors))
    distances = abs(mean - np.array([*support, *table.means[[0, -1]]]))
    return xp.minimum(sd, distances.min()) / abs(slopes[xp.searchsorted(table.means, mean) - 1])
