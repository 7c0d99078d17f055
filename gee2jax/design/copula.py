"""Outcomes with given means, variances and correlations, from latent normal variables.

An outcome is its distribution's quantile at Φ(z). If two outcomes have the coefficients a and b on
the orthonormal Hermite polynomials, and their z have the correlation r, their covariance is
Σ a_k b_k r^k (Mehler's formula). Inverting that gives the r for a planned correlation.
"""

from functools import cache
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from gee2jax.backend.blocks import Module
from gee2jax.backend.runtime import EitherArray, get_namespace
from gee2jax.equations.families import Distribution
from gee2jax.errors import DataError

_MAX_SCORE = 7.0
_TABLE_SCORES = np.linspace(-_MAX_SCORE, _MAX_SCORE, 257)
_TABLE_SPACING = 4 * _MAX_SCORE
"""Each cell's table is shifted by this much from the last, so that one search serves them all."""
_QUADRATURE_SCORES = np.linspace(-_MAX_SCORE, _MAX_SCORE, 4000)
_DEGREES = np.arange(1, 257)
_LATENT_GRID = np.sin(np.linspace(0, np.pi / 2, 257))
_MAX_VARIANCE_ERROR = 0.05
_MAX_SHORTFALL = 0.02
"""By how much an attained correlation may differ from the planned one."""


class Quantiles(Module):
    """The outcome at each normal score, in each of several cells."""

    kind: str = eqx.field(static=True)
    """ "binary", "normal", "count" or "continuous"."""
    parameters: Float[EitherArray, "2 entries"]
    """The cells' thresholds; or their means and standard deviations; or scores and outcomes."""

    @staticmethod
    def from_moments(
        distribution: Distribution, is_binary: bool, means: np.ndarray, sds: np.ndarray
    ) -> "Quantiles":
        from scipy import special, stats  # slow to import

        if is_binary:
            return Quantiles("binary", -special.ndtri([means, means]))
        if distribution.support[0] < 0:
            return Quantiles("normal", np.array([means, sds]))
        tables, tails = [], special.ndtr(-_TABLE_SCORES)
        for cell, (mean, sd) in enumerate(zip(means, sds, strict=True)):
            scores = _TABLE_SCORES
            if distribution.counts_events:
                counts = _choose_count_distribution(mean, sd**2)
                values = counts.isf(tails)
                values = np.unique([values - 1, values])  # so that each step's ends are exact
                values = np.pad(values, (0, 2 * len(tails) - len(values)), "edge")
                scores = -special.ndtri(counts.sf(values)).clip(-_MAX_SCORE - 1, _MAX_SCORE + 1)
            else:
                values = stats.gamma.isf(tails, (mean / sd) ** 2, scale=sd**2 / mean).clip(1e-300)
            tables.append([scores + cell * _TABLE_SPACING, values])
        return Quantiles("count" if distribution.counts_events else "continuous", np.hstack(tables))

    def transform(self, z: EitherArray, cells: EitherArray) -> EitherArray:
        xp, (first, second) = get_namespace(z), self.parameters
        if self.kind == "binary":
            return 1.0 * (z > first[cells])
        if self.kind == "normal":
            return first[cells] + second[cells] * z
        values = xp.interp(z.clip(-_MAX_SCORE, _MAX_SCORE) + cells * _TABLE_SPACING, first, second)
        return xp.ceil(values).clip(0) if self.kind == "count" else values

    def compute_hermite_coefficients(self, cell_count: int) -> np.ndarray:
        """(cells, degrees), for the outcomes divided by their standard deviations."""
        weights, polynomials = _tabulate_hermite_polynomials()
        y = self.transform(_QUADRATURE_SCORES, np.arange(cell_count)[:, None])
        y = y - (y @ weights)[:, None]
        return np.asarray((y * weights) @ polynomials.T / np.sqrt(y**2 @ weights)[:, None])


def _choose_count_distribution(mean: float, variance: float) -> Any:
    """With less than Poisson's variance, the binomial whose variance is nearest."""
    from scipy import stats

    if abs(ratio := mean / variance - 1) < 1e-6:
        return stats.poisson(mean)
    if ratio < 0:
        return stats.nbinom(mean**2 / (variance - mean), mean / variance)
    trial_count = max(round(mean**2 / (mean - variance)), int(mean) + 1)
    if abs(mean * (1 - mean / trial_count) / variance - 1) > _MAX_VARIANCE_ERROR:
        raise DataError(
            f"sd: no binomial count has the mean {mean:.3g} and a standard deviation near "
            f"{variance**0.5:.3g}, so it cannot be simulated. Raise sd=, or give family='gaussian'."
        )
    return stats.binom(trial_count, mean / trial_count)


@cache
def _tabulate_hermite_polynomials() -> tuple[np.ndarray, np.ndarray]:
    """The normal weights of `_QUADRATURE_SCORES`, and the polynomials of `_DEGREES` there."""
    z = _QUADRATURE_SCORES
    weights, polynomials = np.exp(-(z**2) / 2), [np.ones_like(z), z]
    for k in _DEGREES[:-1]:
        polynomials.append((z * polynomials[k] - k**0.5 * polynomials[k - 1]) / (k + 1) ** 0.5)
    return weights / weights.sum(), np.array(polynomials[1:])


def compute_latent_correlations(coefficients: np.ndarray, planned: np.ndarray) -> np.ndarray:
    """For each matrix in `planned`, between the cells that have these Hermite `coefficients`."""
    curves = (coefficients[:, None] * coefficients) @ _LATENT_GRID ** _DEGREES[:, None]
    excess = (planned - curves[..., -1]) * (planned < 1)
    if excess.max() > _MAX_SHORTFALL:
        raise DataError(
            f"simulate_power: outcomes with these means cannot have a correlation of "
            f"{planned.flat[excess.argmax()]:.3g}. Lower icc= or within_person=."
        )
    interpolate = np.vectorize(np.interp, signature="(),(n),(n)->()")
    return np.where(planned < 1, interpolate(planned, curves, _LATENT_GRID), 1.0)


def compute_root(covariance: np.ndarray) -> np.ndarray:
    """An R for which RR' has the diagonal of `covariance`, and is near it elsewhere.

    Latent correlations differ a little with the means, which can make a singular matrix indefinite.
    """
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(values.clip(0))
    root *= np.sqrt(covariance.diagonal().clip(0) / (root**2).sum(1).clip(1e-300))[:, None]
    if abs(root @ root.T - covariance).max() > 2.5 * _MAX_SHORTFALL:
        raise DataError(
            "simulate_power: no latent normal variables give outcomes of these means such "
            "correlations. Lower cac=, within_person= or explained=."
        )
    return np.asarray(root)
