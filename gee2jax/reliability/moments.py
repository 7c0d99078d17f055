"""The restricted method of moments (REMM), and its parametric bootstrap.

The residuals ν = U + ε come from a linear or a kernel mean, where U is the subject effect and ε the
error. For r = 2, 3 and 4, the sums SE_r = Σ(ν_ij − ν̄_i)^r and ST_r = Σ n_i (ν̄_i − ν̄)^r are equated
to their expectations, which follow from the additivity of cumulants. The bootstrap draws U and ε
from Fleishman distributions.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee2jax import limits
from gee2jax.backend.compilation import compile_function
from gee2jax.backend.runtime import EitherArray, float64
from gee2jax.inference.resampling import map_in_batches

QUANTITIES = (
    "icc",
    "subject_variance",
    "error_variance",
    "subject_skewness",
    "error_skewness",
    "subject_kurtosis",
    "error_kurtosis",
)
VARIANCE, SKEWNESS, KURTOSIS = slice(1, 3), slice(3, 5), slice(5, 7)
"""The indices in `QUANTITIES` of each moment, for the subject effect and then the error."""


GRID_POINTS = {1: 65, 2: 21, 3: 9}
"""Grid points along each axis, by the number of covariates."""

_BANDWIDTHS = np.geomspace(0.04, 4, 13)
_FOLD_COUNT = 5


_MAX_SKEWNESS, _MAX_KURTOSIS = 6.5, 102.0
"""Just above a Fleishman distribution's maxima. A larger target would dominate the objective."""

_FLEISHMAN_STARTS = (
    (0.95, 0.15, 0.01),
    (0.6, 0.3, 0.1),
    (1.2, 0.3, -0.1),
    (0.1, 0.2, 0.22),
    (0.3, 0.65, 0.0),
)


class MomentCoefficients(NamedTuple):
    """The coefficients of the cumulants in the sums' expectations, which the design determines."""

    linear: EitherArray
    """By order from 2, then (ST, SE), then (U, ε)."""
    squares: EitherArray
    """The fourth sums' quadratic forms in the two variances, by (ST, SE)."""


class Smoother(NamedTuple):
    """Local linear regression with a Gaussian kernel, on a grid, so its cost is linear in rows.

    It bins each row to the corners of its cell, fits at the nodes, and interpolates back.
    """

    corner_index: EitherArray
    """(corners, rows)"""
    weights: EitherArray
    hat_matrix: EitherArray
    """From the nodes' totals to their fitted values."""

    def __call__(self, values: Array) -> Array:
        weights = self.weights[..., None]
        weighted = (weights * values).reshape(self.corner_index.size, -1)
        totals = jax.ops.segment_sum(weighted, self.corner_index.ravel(), len(self.hat_matrix))
        return (weights * (self.hat_matrix @ totals)[self.corner_index]).sum(0)


class Fleishman(NamedTuple):
    """The distribution of −c + bZ + cZ² + dZ³ for a standard normal Z, with variance 1."""

    b: EitherArray = 1.0
    c: EitherArray = 0.0
    d: EitherArray = 0.0

    def transform(self, z: EitherArray) -> EitherArray:
        return z * (self.b + z * (self.c + z * self.d)) - self.c

    def compute_moments(self) -> np.ndarray:
        """The variance and, when that is 1, the skewness and the excess kurtosis."""
        b, c, d = self
        variance = b * b + 6 * b * d + 2 * c * c + 15 * d * d
        skewness = 2 * c * (b * b + 24 * b * d + 105 * d * d + 2)
        tails = d * d * (12 + 48 * b * d + 141 * c * c + 225 * d * d)
        return np.array(
            [variance, skewness, 24 * (b * d + c * c * (1 + b * b + 28 * b * d) + tails)]
        )


class PaddedDesign(NamedTuple):
    """Rows are sorted by subject. Rows and subjects are padded with zeros."""

    subject: EitherArray
    sizes: EitherArray
    columns: EitherArray
    """The mean's orthonormal columns."""
    smoother: Smoother | None
    coefficients: MomentCoefficients

    def compute_residuals(self, y: Array) -> Array:
        residuals = y - self.columns @ (self.columns.T @ y)
        return residuals if self.smoother is None else residuals - self.smoother(residuals)

    def compute_estimates(self, y: Array) -> Array:
        return estimate_moments(
            self.compute_residuals(y), self.subject, self.sizes, self.coefficients
        )


def fit_outcome(design: PaddedDesign, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The estimates, and the fitted mean."""
    with float64():
        return jax.device_get(compile_function(_fit_outcome)(design, y))


def _fit_outcome(design: PaddedDesign, y: Array) -> tuple[Array, Array]:
    return design.compute_estimates(y[:, None])[0], y - design.compute_residuals(y[:, None])[:, 0]


def estimate_moments(
    residuals: Array, subject: Array, sizes: Array, coefficients: MomentCoefficients
) -> Array:
    """`QUANTITIES`, and the subject variance before truncation, for each column of residuals.

    Rows past the sum of `sizes` are padding, and must be 0.
    """
    n, is_data_row = sizes[:, None], (jnp.arange(len(subject)) < sizes.sum())[:, None]
    totals = jax.ops.segment_sum(residuals, subject, len(sizes), indices_are_sorted=True)
    means = totals / n.clip(1)
    within = is_data_row * (residuals - means[subject])
    between = means - totals.sum(0) / sizes.sum()
    sums = [jnp.stack([(n * between**r).sum(0), (within**r).sum(0)]) for r in (2, 3, 4)]

    def solve_cumulants(order: int, sums: Array) -> Array:
        (a, b), (c, d) = coefficients.linear[order - 2]
        # Pairs alone say nothing about the error's third cumulant, which is then taken as 0.
        error = jnp.where(d > 1e-9, (a * sums[1] - c * sums[0]) / (a * d - b * c), 0.0)
        return jnp.stack([(sums[0] - b * error) / a, error])

    untruncated = solve_cumulants(2, sums[0])
    variance = untruncated.clip(0)
    products = (coefficients.squares[..., None] * variance[:, None] * variance).sum((1, 2))
    positive = jnp.where(variance > 0, variance, jnp.nan)
    skewness = solve_cumulants(3, sums[1]) / positive**1.5
    kurtosis = jnp.maximum(solve_cumulants(4, sums[2] - products) / positive**2, skewness**2 - 2)
    skewness = skewness.at[1].add(jnp.where(sizes.max() > 2, 0.0, jnp.nan))
    return jnp.concatenate(
        [variance[:1] / variance.sum(0), variance, skewness, kurtosis, untruncated[:1]]
    ).T


def compute_moment_coefficients(sizes: np.ndarray, by_subject: np.ndarray) -> MomentCoefficients:
    """`by_subject` has each subject's totals of the mean's orthonormal columns, 1 among them.

    The variances allow exactly for the degrees of freedom that those columns take.
    """
    n, row_count = sizes.astype(float), sizes.sum()
    fractions, linear = n / row_count, np.zeros((3, 2, 2))

    def expand_between(r: int) -> np.ndarray:
        factors = np.array([np.ones_like(n), n ** (1 - r)])
        return ((1 - fractions) ** r - (-fractions) ** r) * factors + (factors @ (-fractions) ** r)[
            :, None
        ]

    for r in (3, 4):
        linear[r - 2, 0] = expand_between(r) @ n
        linear[r - 2, 1, 1] = (n * ((1 - 1 / n) ** r + (n - 1) * (-1 / n) ** r)).sum()
    gram, weighted = by_subject.T @ by_subject, by_subject.T @ (by_subject / n[:, None])
    linear[0, 0] = (
        row_count - 2 * np.trace(gram) + (gram * weighted).sum(),
        len(n) - np.trace(weighted),
    )
    linear[0, 1] = np.array([row_count - np.trace(gram), row_count - len(gram)]) - linear[0, 0]
    within = np.diag([0, 3 * (n * (1 - 1 / n) ** 2).sum()])
    return MomentCoefficients(
        linear, np.array([3 * (expand_between(2) * n) @ expand_between(2).T, within])
    )


def compute_smith_std_error(rho: float, sizes: np.ndarray) -> float:
    """The large-sample standard error of the ANOVA ICC under normality (Smith's formula)."""
    n, df = sizes.astype(float), len(sizes) - 1
    row_count, squares = n.sum(), n @ n
    effective_size = (row_count - squares / row_count) / df
    size_dispersion = squares - 2 * (n**3).sum() / row_count + (squares / row_count) ** 2
    within = (1 + rho * (effective_size - 1)) ** 2 / (row_count - len(n))
    between = (
        df * (1 - rho) * (1 + rho * (2 * effective_size - 1)) + rho**2 * size_dispersion
    ) / df**2
    return float((1 - rho) / effective_size * np.sqrt(2 * (within + between)))


def simulate_estimates(
    design: PaddedDesign,
    fitted: np.ndarray,
    variances: np.ndarray,
    distributions: tuple[Fleishman, Fleishman],
    draw_count: int,
    seed: int,
) -> np.ndarray:
    """The estimates of each simulated data set, with the mean refitted."""
    corner_count = 0 if design.smoother is None else len(design.smoother.corner_index)
    batch_size = limits.choose_batch_size((8 + 2 * corner_count) * len(fitted), 32)
    with float64():
        model = jax.device_put(
            (design, fitted, np.sqrt(variances), jax.tree.map(np.float64, distributions))
        )
        simulate_batch = compile_function(_simulate_batch, "batch_size")
        return map_in_batches(
            lambda n: simulate_batch(*model, seed, n[0], batch_size),
            draw_count,
            batch_size,
            "bootstrap",
        )


def _simulate_batch(
    design: PaddedDesign,
    fitted: Array,
    sds: Array,
    distributions: tuple[Fleishman, Fleishman],
    seed: Array,
    first_draw: Array,
    batch_size: int,
) -> Array:
    subject_count, row_count = len(design.sizes), len(fitted)
    key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), first_draw)
    # Single precision makes the normals three times faster, and truncates only a tail of 1e-7.
    z = jax.random.normal(key, (subject_count + row_count, batch_size), jnp.float32).astype(float)
    effects = sds[0] * distributions[0].transform(z[:subject_count])
    noise = effects[design.subject] + sds[1] * distributions[1].transform(z[subject_count:])
    is_data_row = jnp.arange(row_count) < design.sizes.sum()
    return design.compute_estimates(fitted[:, None] + is_data_row[:, None] * noise)


def fit_fleishman(skewness: float, kurtosis: float) -> tuple[Fleishman, bool]:
    """The distribution with these moments and True, or the nearest one and False.

    Nearness is Chen's weighted sum of squares. The result is then rescaled, so that a bootstrap
    keeps the estimated variances.
    """
    from scipy.optimize import leastsq

    target = np.array([1, min(abs(skewness), _MAX_SKEWNESS), min(kurtosis, _MAX_KURTOSIS)])
    weights = np.sqrt([3 * max(1, target[1] / 2, abs(target[2]) / 4), 0.5, 0.25])

    def compute_residuals(coefficients: np.ndarray) -> np.ndarray:
        return weights * (Fleishman(*coefficients.tolist()).compute_moments() - target)

    best, best_norm = np.array(Fleishman()), np.inf
    for start in _FLEISHMAN_STARTS:
        solution = leastsq(
            compute_residuals, start, full_output=True, xtol=1e-12, ftol=1e-10, maxfev=400
        )[0]
        if (norm := float(np.linalg.norm(compute_residuals(solution)))) < 0.999 * best_norm:
            best, best_norm = solution, norm
        if best_norm < 1e-8:
            break
    b, c, d = best / np.sqrt(Fleishman(*best).compute_moments()[0])
    distribution = Fleishman(abs(b), np.copysign(1, skewness) * c, np.copysign(1, b) * d)
    return distribution, bool(best_norm < 1e-8)


def fit_smoother(
    x: np.ndarray, y: np.ndarray, subject: np.ndarray, bandwidth: float | None
) -> tuple[Smoother, float]:
    """The bandwidth is in standard deviations. None cross-validates it, by whole subjects."""
    nodes, corner_index, weights = _build_grid((x - x.mean(0)) / x.std(0))

    def sum_by_node(values: np.ndarray) -> np.ndarray:
        return np.bincount(corner_index.ravel(), (weights * values).ravel(), len(nodes))

    def compute_validation_loss(width: float) -> float:
        total = 0.0
        for fold in range(_FOLD_COUNT):
            is_training = subject % _FOLD_COUNT != fold
            fitted = _compute_hat_matrix(nodes, sum_by_node(is_training), width) @ sum_by_node(
                is_training * y
            )
            total += ((y - (weights * fitted[corner_index]).sum(0))[~is_training] ** 2).sum()
        return total

    if bandwidth is None:
        bandwidth = float(min(_BANDWIDTHS[2 * (x.shape[1] - 1) :], key=compute_validation_loss))
    return Smoother(
        corner_index, weights, _compute_hat_matrix(nodes, sum_by_node(np.ones(len(y))), bandwidth)
    ), bandwidth


def _build_grid(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes, half evenly spaced and half at quantiles; and the rows' corners and weights."""
    point_count, cells, fractions, axes = GRID_POINTS[x.shape[1]], [], [], []
    for column in x.T:
        steps = np.linspace(0, 1, point_count)
        uniform_points = column.min() + np.ptp(column) * steps[::2]
        axis = np.sort(np.append(uniform_points, np.quantile(column, steps[1::2])))
        cell = (np.searchsorted(axis, column) - 1).clip(0, point_count - 2)
        fractions.append(((column - axis[cell]) / np.diff(axis).clip(1e-300)[cell]).clip(0, 1))
        cells.append(cell)
        axes.append(axis)
    offsets = np.array(list(itertools.product((0, 1), repeat=len(axes))))[..., None]
    corner_index = np.ravel_multi_index(
        tuple((cells + offsets).swapaxes(0, 1)), (point_count,) * len(axes)
    )
    weights = np.where(offsets, fractions, 1 - np.array(fractions)).prod(1)
    return np.array(list(itertools.product(*axes))), corner_index, weights


def _compute_hat_matrix(nodes: np.ndarray, counts: np.ndarray, bandwidth: float) -> np.ndarray:
    scaled_offsets = (nodes - nodes[:, None]) / bandwidth
    distance = np.where(counts > 0, (scaled_offsets**2).sum(-1), np.inf)
    kernel = np.exp((distance.min(1, keepdims=True) - distance) / 2)
    local_design = np.concatenate([np.ones_like(scaled_offsets[..., :1]), scaled_offsets], axis=-1)
    gram = (local_design * (kernel * counts)[..., None]).swapaxes(1, 2) @ local_design
    # Where the neighbours do not determine a slope, this ridge shrinks the fit to their mean.
    gram += np.diag([0.0] + [1e-2] * nodes.shape[1]) * np.minimum(gram[:, :1, :1], 1)
    return kernel * (local_design @ np.linalg.inv(gram)[..., :1])[..., 0]
