"""Intervals for the ICC, by inverting a test that is exact for normal outcomes.

An ICC's estimate is a weighted sum of squared cluster means, Q = Σ k_i r_i², over the variance
within clusters. With θ = ρ/(1 − ρ), a mean of m_i outcomes has the variance v_i = 1/m_i + θ in that
unit. If P is the projection that fitting the mean applies to the clusters' means, and
M = (I − P)' diag(k) (I − P), then Q has the cumulants 2^(j−1) (j − 1)! t_j, for

    t_j(θ) = tr((M diag(v))^j)

The estimate is below the one observed just when Q is, with k and P fixed at their estimates. So
x = Q/t_1(θ) is compared with F on ν = t_1²/t_2 and Σ(m_i − 1) degrees of freedom, after Jensen and
Solomon's (1972) power h = 1 − 2 t_1 t_3/(3 t_2²) has given it a chi-square's skewness. With equal
sizes that is the interval of the analysis of variance.

Outcomes that are not normal, weights and nuisance models change the variance by some factor κ, and
both degrees of freedom are divided by it. The sandwich estimates κ, but poorly, and worst when the
estimate is too low. So κ is the sandwich's upper 90% limit, and falls below 1 only as ν grows.

A rare outcome's cluster risks are skewed, more so the larger the ICC, and a trial that drew no
cluster of high risk shows neither. For beta risks or gamma rates, with r about 1/μ,

    κ = 1 + rρ (1 + θ/(2v))

That is the least κ of an ICC under test, until ν grows. Beyond θ's upper 90% limit it is held,
since the F distribution has too long a lower tail where κ is large. Logit-normal risks have
a heavier tail than beta risks, which gives a rare outcome's upper limit a second least κ.

A contrast of the icc model's coefficients is a weighted sum of the clusters' atanh ρ. Those with
positive weights make one such ICC, those with negative weights another, and the contrast is their
difference.

The curves run in NumPy, or in JAX if the coefficients are a JAX array.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gee2jax.backend.runtime import EitherArray, get_namespace
from gee2jax.inference.degrees_of_freedom import combine_df
from gee2jax.inference.f_distribution import compute_f_scores
from gee2jax.inference.intervals import compute_critical_value
from gee2jax.solvers import linear

RATIO_FACTOR, BINARY_RATIO_FACTOR = 1.7, 0.9
"""The first-order factor is 2 for normal cluster means (Olkin and Pratt 1958), and less for risks,
which are bounded. These values are calibrated by simulation with 6 clusters."""
UPPER_SCORE = 1.2816
"""The normal score of an upper 90% limit."""
MAX_ATANH = 18.0
"""An atanh ρ at which ρ is 1 to rounding."""
NORMAL_SCORES = np.sinh(np.linspace(-1, 1, 97) * np.arcsinh(37.0))
"""The normal scores at which a curve is tabulated. Beyond them a p-value underflows."""
_ANGLES = np.linspace(0, np.pi / 2, 17)[None, :, None]
_FIRST_SCORES, _SECOND_SCORES = np.cos(_ANGLES) * NORMAL_SCORES, -np.sin(_ANGLES) * NORMAL_SCORES
_MIN_COVERING_SCORE = 1.1
_SHRINKAGE_DF = 50
"""The degrees of freedom at which a sandwich below the normal variance gets half of the weight."""
_CUBIC_NODES = np.linspace(0, 1, 4)
_VALUES_TO_CUBIC = np.linalg.inv(np.vander(_CUBIC_NODES, increasing=True))
_STATISTIC_GRID = np.linspace(1, -1, 81)
_MIN_POWER = 1e-12
_MAX_BATCH_ELEMENTS = 2**19


class ConfidenceCurves(NamedTuple):
    """For each of several quantities, the confidence limit at each of `NORMAL_SCORES`.

    Intervals and p-values are interpolated in the same table, so they agree. A first axis may hold
    several fits.
    """

    values: EitherArray
    df: EitherArray

    def limits(self, level: float) -> EitherArray:
        """The lower limits, and the upper ones."""
        score = float(compute_critical_value(level, np.inf))
        rows = self.values.reshape(-1, len(NORMAL_SCORES))
        limits = _interpolate_rows(np.array([[-score, score]]), NORMAL_SCORES[None], rows)
        return limits.T.reshape(2, *self.df.shape)

    def scores(self, nulls: np.ndarray) -> EitherArray:
        """The normal deviate of each quantity's test, positive if the data lie above the null."""
        rows = self.values.reshape(-1, len(NORMAL_SCORES))
        nulls = np.broadcast_to(nulls, self.df.shape).ravel()
        return -_interpolate_rows(nulls, rows, NORMAL_SCORES[None]).reshape(self.df.shape)


def _interpolate_rows(x: EitherArray, nodes: EitherArray, values: EitherArray) -> EitherArray:
    """`interp` for each index of the first axis. An argument with one row serves them all."""
    xp, count = get_namespace(x, nodes, values), max(len(nodes), len(values))
    rows = [xp.broadcast_to(array, (count, *array.shape[1:])) for array in (x, nodes, values)]
    return np.array([*map(np.interp, *rows)]) if xp is np else jax.vmap(jnp.interp)(*rows)


def subtract_curves(
    first: tuple[EitherArray, EitherArray], second: tuple[EitherArray, EitherArray]
) -> EitherArray:
    """The curves of differences of independent quantities, given as rows of (scores, limits).

    The limit at score z is the most extreme difference among the pairs of limits whose scores have
    z₁² + z₂² = z², as in a profile likelihood.
    """
    candidates = _interpolate_rows(_FIRST_SCORES, *first) - _interpolate_rows(
        _SECOND_SCORES, *second
    )
    return get_namespace(candidates).where(NORMAL_SCORES > 0, candidates.max(1), candidates.min(1))


def widen_to_estimates(values: EitherArray, estimates: EitherArray) -> EitherArray:
    """Widen curves so that intervals of 80% or more contain the estimate, even a biased one."""
    xp, bounds = get_namespace(values), estimates[:, None] + 1e-12 * NORMAL_SCORES
    values = xp.where(NORMAL_SCORES < -_MIN_COVERING_SCORE, xp.minimum(values, bounds), values)
    return xp.where(NORMAL_SCORES > _MIN_COVERING_SCORE, xp.maximum(values, bounds), values)


class IccInputs(NamedTuple):
    """A fit's statistics for each cluster, from which `IccTests` is built.

    Any of the arrays may have a first axis of several fits.
    """

    size: EitherArray
    """The number of rows in its equations. A cluster with none is ignored."""
    observed_count: EitherArray
    """The observed outcomes or, under weights, their effective number."""
    x: EitherArray
    """The mean's columns that are constant within clusters."""
    z: EitherArray
    """The icc design."""
    influence: EitherArray
    """Its first-order influence on the icc coefficients."""
    mean_weight: EitherArray = 1.0
    icc_weight: EitherArray = 1.0
    """Its known weights in those two equations."""
    moments: EitherArray | None = None
    """For an outcome that is bounded below, its count, sum and sum of squares: (clusters, 3)."""


def compute_effective_sizes(
    weights: EitherArray,
    marginal_residuals: EitherArray,
    residuals: EitherArray,
    sum_by_cluster: Callable[[EitherArray], EitherArray],
    global_sum: Callable[[EitherArray], EitherArray],
) -> EitherArray:
    """The number of unweighted outcomes that would make each cluster's mean as noisy as it is.

    Kish's (Σw)²/Σw² takes the weights to multiply the variance by Σw²/Σw. That is rescaled to the
    factor found over all clusters, 1 + Σw(w − 1)r²/Σwe², where e is the marginal residual,
    and r that from the outcome model if there is one. It is larger if rare events are often missed.
    """
    xp, totals, squares = (
        get_namespace(weights),
        sum_by_cluster(weights),
        sum_by_cluster(weights**2),
    )
    excess = xp.vdot(weights * (weights - 1), residuals**2)
    sums = squares.sum(), totals.sum(), excess, xp.vdot(weights, marginal_residuals**2)
    sums = global_sum(xp.array(sums))
    factor = sums[0] / sums[1] / (1 + sums[2] / sums[3])
    return factor * totals**2 / xp.where(squares > 0, squares, 1.0)


class _ClusterTerms(NamedTuple):
    """What the tests need of each cluster. Every array starts with the axes (fits, clusters)."""

    is_present: EitherArray
    observed_count: EitherArray
    atanh_icc: EitherArray
    inflation: EitherArray
    noise: EitherArray
    """What a squared mean is equated to, beside θ."""
    x: EitherArray
    weighted_x: EitherArray
    """P is `x` times the transpose of this."""
    sensitivity: EitherArray
    """The derivative of the icc coefficients in the cluster's atanh ρ."""
    influence: EitherArray
    moments: EitherArray | None

    @property
    def mean_size(self) -> EitherArray:
        return (self.observed_count * self.is_present).sum(1, keepdims=True) / self.cluster_count

    @property
    def cluster_count(self) -> EitherArray:
        return self.is_present.sum(1, keepdims=True)


class IccTests:
    """Curves and tests for contrasts of the icc coefficients `alpha`.

    If `alpha` has a row for each of several fits, every result has them on its first axis.
    """

    def __init__(
        self,
        clusters: IccInputs,
        alpha: EitherArray,
        method: str,
        is_exchangeable: EitherArray,
        binary: bool = False,
    ) -> None:
        self._batch_shape, self._is_binary = alpha.shape[:-1], binary
        xp = get_namespace(alpha)
        self._alpha = xp.atleast_2d(alpha)
        shape = len(self._alpha), clusters.size.shape[-1]

        def broadcast_rows(rows: EitherArray) -> EitherArray:
            return xp.broadcast_to(rows, (*shape, rows.shape[-1]))

        n, z = xp.broadcast_to(clusters.size, shape), broadcast_rows(clusters.z)
        self._z, influence = z[0], broadcast_rows(clusters.influence)
        m = xp.minimum(xp.maximum(clusters.observed_count, 1.5), n.clip(1))
        atanh_icc = (z @ self._alpha[..., None])[..., 0]
        rho = xp.tanh(atanh_icc)
        # A cluster's weight in the mean's equation, and in the ICC's.
        shared = is_exchangeable * xp.maximum(rho * (n - 1), -0.5)
        weight, pairs = clusters.mean_weight * n / (1 + shared), clusters.icc_weight * n * (n - 1)
        if method == "reml":
            pairs = pairs / (1 + (n - 1).clip(0) * xp.maximum(rho, 0)) ** 2
        elif method == "corrected":
            pairs = pairs / xp.maximum(n - 1, 1)
        x = _orthonormalize(clusters.x, weight)
        weighted_x, fitted = weight[..., None] * x, (x**2).sum(2)
        retained, noise = 1 - weight * fitted, 1 / m
        inflation = 1 / xp.maximum(retained, 1e-6) if method == "maee" else xp.ones(shape)
        if method in ("reml", "corrected"):
            v = 1 / m + rho / (1 - rho)
            spread = (x @ (weighted_x.mT * v[:, None] @ weighted_x) * x).sum(2)
            is_unweighted = ((clusters.mean_weight == 1) | (n == 0)).all()
            is_efficient = (method == "reml") & is_exchangeable & is_unweighted
            noise += xp.where(is_efficient, -fitted / (1 - rho), spread - 2 * weight * fitted * v)
        weighted_z = z * (pairs * (1 - rho**2) ** 2)[..., None]
        sensitivity = linear.solve(weighted_z.mT @ z, weighted_z.mT).mT
        if method == "corrected":  # the test needs Q, so it removes the ratio's correction too
            coefficient = compute_ratio_coefficient((sensitivity * z).sum(2), retained, binary)
            noise = noise - coefficient * rho * (1 / m + rho / (1 - rho))
            # Its bread includes the leverage, for which the influence has been corrected already.
            influence = influence * xp.average(retained, 1, m * (n > 0))[:, None, None]
        moments = None if clusters.moments is None else broadcast_rows(clusters.moments)
        self._terms = _ClusterTerms(
            n > 0, m, atanh_icc, inflation, noise, x, weighted_x, sensitivity, influence, moments
        )

    def curves(self, contrasts: EitherArray) -> ConfidenceCurves:
        """For each row of `contrasts`, on the scale of atanh ρ."""
        (fit_count, size), count = self._alpha.shape, contrasts.shape[-2]
        xp = get_namespace(self._alpha)
        rows = xp.broadcast_to(contrasts, (fit_count, count, size)).reshape(-1, size)
        fits = np.arange(fit_count).repeat(count)
        elements_per_cluster = 12 + 2 * size + 4 * self._terms.x.shape[2] ** 2
        elements_per_row = len(self._z) * elements_per_cluster + 16 * len(_STATISTIC_GRID)
        batch_size = max(1, _MAX_BATCH_ELEMENTS // elements_per_row)
        parts = [
            self._compute_batch_curves(rows[k : k + batch_size], fits[k : k + batch_size])
            for k in range(0, len(rows), batch_size)
        ]
        values, df = map(xp.concatenate, zip(*parts, strict=True))
        shape = *self._batch_shape, count
        return ConfidenceCurves(values.reshape(*shape, -1), df.reshape(shape))

    def compute_joint_statistic(
        self, contrasts: np.ndarray, nulls: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A chi-square statistic for several contrasts, and the least of their degrees of freedom.

        Each distinct row of the icc design moves the contrasts in one direction. The statistic is
        the sum of those directions' squared normal deviates, each weighted by its leverage. That is
        Wald's statistic when the curves are straight, however the hypotheses are written.
        """
        terms = self._terms
        rho = np.tanh(terms.atanh_icc).mean(1, keepdims=True).clip(0)
        spread = (1 / terms.observed_count + rho / (1 - rho)) * (terms.observed_count > 1)
        sensitivities = terms.sensitivity @ contrasts.mT * spread[..., None]
        directions = sensitivities @ np.linalg.inv(sensitivities.mT @ sensitivities)
        group = np.unique(self._z, return_inverse=True, axis=0)[1].ravel()
        order = np.argsort(group, kind="stable")
        starts = np.flatnonzero(np.diff(group[order], prepend=-1))
        leverage = np.add.reduceat((directions * sensitivities).sum(2)[:, order], starts, 1)
        is_kept = leverage > 1e-10
        directions = np.add.reduceat(directions[:, order], starts, 1) * is_kept[..., None]
        shape = *self._batch_shape, len(starts)
        curves = self.curves(directions @ contrasts)
        squares = curves.scores((directions @ nulls).reshape(shape)) ** 2
        statistic = ((leverage * is_kept).reshape(shape) * squares).sum(-1)
        return statistic, np.where(is_kept.reshape(shape), curves.df, np.inf).min(-1)

    def _compute_batch_curves(self, contrasts: EitherArray, fits: EitherArray) -> ConfidenceCurves:
        """`fits` has the index of each contrast's fit."""
        xp, count = get_namespace(self._alpha), len(contrasts)
        weights = (self._terms.sensitivity[fits] @ contrasts[..., None])[..., 0]
        weights = weights * (abs(weights) >= 1e-9 * abs(weights).max(1, keepdims=True))
        is_member = weights != 0
        sign = xp.where((weights > 0).any(1, keepdims=True), 1, -1)
        has_side, has_both = is_member.any(1), (sign * weights < 0).any(1)
        # A side that has no clusters is computed from a placeholder, and then ignored.
        sides = [xp.where(has_side[:, None], sign * weights, self._terms.is_present[fits])]
        if has_both.any() if xp is np else contrasts.shape[1] > 1:
            sides.append(xp.where(has_both[:, None], -weights, sides[0]))
        rows, weights = np.arange(len(sides) * count) % count, xp.concatenate(sides).clip(0)
        terms, mass = jax.tree.map(itemgetter(fits[rows]), self._terms), weights.sum(1)[:, None]
        # A cluster on neither side has influence through a nuisance model. The sides share it.
        fraction = (weights > 0) + (~is_member / (1.0 + has_both[:, None]))[rows]
        squares = fraction * ((terms.influence @ contrasts[rows, :, None])[..., 0] / mass) ** 2
        scores, limits, variance, df = self._invert_tests(terms, weights / mass, squares)
        first = scores[:count], (limits * mass)[:count]
        values, dfs = sign * _interpolate_rows(sign * NORMAL_SCORES, *first), df[:count]
        if len(sides) > 1:
            difference = subtract_curves(first, (scores[count:], (limits * mass)[count:]))
            values = xp.where(has_both[:, None], difference, values)
            pairs = (array.reshape(2, count) for array in (variance * mass[:, 0] ** 2, df))
            dfs = xp.where(has_both, combine_df(*pairs), dfs)
        else:  # in JAX, for one column that takes both signs
            values, dfs = values * (mask := xp.where(has_both, xp.nan, 1.0))[:, None], dfs * mask
        values = widen_to_estimates(values, (contrasts * self._alpha[fits]).sum(1))
        return ConfidenceCurves(values * has_side[:, None], xp.maximum(dfs * has_side, 1))

    def _invert_tests(
        self, terms: _ClusterTerms, weights: EitherArray, squares: EitherArray
    ) -> tuple[EitherArray, ...]:
        """For weighted means of atanh ρ: scores, their limits, a variance and its ν/κ.

        `terms` has an entry for each row of `weights`.
        """
        xp, m, mean_size = get_namespace(weights), terms.observed_count, terms.mean_size
        k = weights * (m / xp.maximum(m - 1, 0.5))
        k = k / k.sum(1, keepdims=True)
        theta = xp.expm1(2 * (weights * terms.atanh_icc).sum(1, keepdims=True)) / 2
        statistic = xp.maximum((k * terms.noise).sum(1, keepdims=True) + theta, 1e-9 / mean_size)
        cubics = _VALUES_TO_CUBIC @ _compute_traces(terms, k * terms.inflation)
        level, slope = cubics[:, :1, 0] / mean_size, cubics[:, :2, 0].sum(1, keepdims=True)
        is_informative = slope > 1e-8
        slope = xp.where(is_informative, slope, 1.0)
        within = ((weights > 0) * (m - 1)).sum(1, keepdims=True)

        positive = xp.maximum(theta, 0)
        nu, _ = _compute_shape(terms, cubics, positive)
        normal = 2 / nu + 2 / within
        total = squares.sum(1, keepdims=True)
        sandwich_variance = (squares**2).sum(1, keepdims=True) - total**2 / terms.cluster_count
        upper = total + UPPER_SCORE * xp.sqrt(xp.maximum(sandwich_variance, 1e-300))
        upper = upper * (1 + 2 * theta) ** 2 / normal
        expected = xp.maximum(level + slope * positive, 1e-300)
        floor = shrink_kappa(1.0, upper / statistic**2, nu)
        measured = xp.maximum(xp.minimum(upper / expected**2, 1e3 * nu), floor)
        rarity = compute_rarity(terms.moments, weights > 0, self._is_binary)[:, None]
        noise = (k / m).sum(1, keepdims=True)

        def compute_kappa(theta: EitherArray) -> EitherArray:
            min_kappa = compute_min_kappa(rarity, theta, noise, self._is_binary)
            return xp.maximum(measured, shrink_kappa(min_kappa, upper / statistic**2, nu))

        kappa = compute_kappa(positive)
        highest = (statistic * xp.exp(UPPER_SCORE * xp.sqrt(normal)) - level) / slope
        spread = xp.sqrt(normal * kappa)
        log_x = spread * xp.sinh(_STATISTIC_GRID * xp.arcsinh(xp.minimum(45, 30 / spread)))
        thetas = (statistic * xp.exp(-log_x) - level) / slope
        tested_nu, power = _compute_shape(terms, cubics, xp.maximum(thetas, 0))
        held_thetas = xp.maximum(xp.minimum(thetas, highest), 0)
        tested_kappa = compute_kappa(held_thetas)
        tail_kappa = compute_tail_kappa(rarity, held_thetas, nu, upper / statistic**2)
        tested_kappa = xp.where(log_x < 0, xp.maximum(tested_kappa, tail_kappa), tested_kappa)
        scores = _compute_normal_scores(
            log_x, tested_nu / tested_kappa, power, within / tested_kappa
        )
        limits = xp.log(xp.maximum(1 + 2 * thetas, xp.exp(-2 * MAX_ATANH))) / 2
        limits = xp.where(is_informative, limits, xp.where(scores > 0, MAX_ATANH, -MAX_ATANH))
        variance = normal * kappa * (expected / (1 + 2 * positive)) ** 2
        return scores, limits, variance[:, 0], (nu / kappa)[:, 0]


def _compute_traces(terms: _ClusterTerms, k: EitherArray) -> EitherArray:
    """t_1, t_2 and t_3 at v = (1 − τ) m̄/m + τ, for τ in `_CUBIC_NODES`: (sides, nodes, 3).

    M is diag(k) + L R' for thin L and R, so the cost is linear in the clusters.
    """
    xp = get_namespace(k)
    kx, y = k[..., None] * terms.x, terms.weighted_x
    left = xp.concatenate([y @ (terms.x.mT @ kx) - kx, -y], 2)
    right = xp.concatenate([y, kx], 2)
    tau = _CUBIC_NODES[:, None]
    v = (1 - tau) * (terms.mean_size / terms.observed_count)[:, None] + tau
    d = k[:, None] * v
    rank, square = left.shape[2], d * d
    outer = (right[..., None] * left[:, :, None]).reshape(*k.shape, rank**2)
    s0, s1, s2 = (xp.array([v, v * d, v * square]) @ outer).reshape(3, len(k), -1, rank, rank)
    s0_squared = s0 @ s0
    small = xp.array([s0, 2 * s1 + s0_squared, 3 * s2 + (3 * s1 + s0_squared) @ s0])
    return (xp.array([d, square, d * square]).sum(3) + small.trace(0, 3, 4)).transpose(1, 2, 0)


def _compute_shape(
    terms: _ClusterTerms, cubics: EitherArray, theta: EitherArray
) -> tuple[EitherArray, EitherArray]:
    """ν and h at some θ ≥ 0."""
    xp, tau = get_namespace(theta), theta / (theta + 1 / terms.mean_size)
    powers = xp.stack([xp.ones_like(tau), tau, tau * tau, tau * tau * tau], 1)
    t1, t2, t3 = xp.maximum(cubics.mT @ powers, 1e-90).swapaxes(0, 1)
    nu = xp.minimum(xp.maximum(t1**2 / t2, 1), terms.cluster_count)
    return nu, xp.minimum(xp.maximum(1 - 2 * t1 * t3 / (3 * t2**2), 0), 1 / 3)


def compute_ratio_coefficient(
    icc_leverage: EitherArray, retained_fraction: EitherArray, binary: bool
) -> EitherArray:
    """The coefficient of a ratio's bias, which `icc_method="corrected"` offsets.

    The upper bound keeps the root unique where the mean's leverage is near 1.
    """
    factor = BINARY_RATIO_FACTOR if binary else RATIO_FACTOR
    return get_namespace(icc_leverage).minimum(factor * icc_leverage, 2 * retained_fraction)


def shrink_kappa(expected: EitherArray, measured: EitherArray, nu: EitherArray) -> EitherArray:
    """The κ that a model expects, shrunk towards a lower one that the sandwich measured."""
    return expected - nu / (nu + _SHRINKAGE_DF * expected) * get_namespace(measured).maximum(
        expected - measured, 0
    )


def compute_rarity(moments: EitherArray | None, masks: EitherArray, binary: bool) -> EitherArray:
    """The r of `compute_min_kappa`, over the clusters in each row of `masks`.

    For a risk it is 1/(μ(1 − μ)) − 6, and 0 for risks between 21% and 79%. For a count it is the
    variance within clusters over the squared mean: 1/μ if they are Poisson, and free of the unit.
    """
    xp = get_namespace(masks)
    if moments is None:
        return xp.zeros(len(masks))
    count, total, squares = xp.moveaxis(moments, -1, 0)
    mean = (xp.vecdot(masks, total) / xp.maximum(xp.vecdot(masks, count), 1)).clip(1e-100)
    if binary:
        return xp.maximum(1 / xp.maximum(mean * (1 - mean), 1e-100) - 6, 0)
    within = xp.vecdot(masks, squares - total**2 / xp.maximum(count, 1))
    return within.clip(0) / xp.maximum(xp.vecdot(masks, xp.maximum(count - 1, 0)), 1) / mean**2


def compute_min_kappa(
    rarity: EitherArray, theta: EitherArray, noise: EitherArray, binary: bool
) -> EitherArray:
    """κ for beta risks or gamma rates, to first order. A mean's variance is θ + `noise`."""
    between = theta / (1 + theta) if binary else theta
    return 1 + rarity * between * (1 + theta / (2 * (theta + noise)))


def compute_tail_kappa(
    rarity: EitherArray, theta: EitherArray, nu: EitherArray, measured_kappa: EitherArray
) -> EitherArray:
    """The least κ of an upper limit, for logit-normal risks or lognormal rates.

    The sum of `nu` squares has a far shorter lower tail than their kurtosis implies, so κ is
    bounded. The constants are calibrated by simulation, with risks of 2% to 6%.
    """
    xp = get_namespace(theta)
    excess = xp.minimum(10 * rarity * theta * rarity / (rarity + 60), nu / (6 + xp.sqrt(nu)))
    return shrink_kappa(1 + excess, measured_kappa, nu)


def _orthonormalize(x: EitherArray, weight: EitherArray) -> EitherArray:
    """Columns that span those of x, and are orthonormal under the weights. Zeros stay zeros."""
    xp = get_namespace(x, weight)
    x = xp.broadcast_to(x, (*weight.shape, x.shape[-1]))
    if xp is np:
        root = xp.sqrt(weight)[..., None]
        return xp.linalg.qr(root * x)[0] / root
    roots = xp.sqrt(jax.lax.stop_gradient(weight))[:, None]
    transform, is_independent = jax.vmap(linear.orthonormalize, (0, None))(x.mT * roots, 1e-11)
    x, dependent = x @ transform * is_independent[:, None], ~is_independent[:, None]
    # `transform` has no derivative. This step is the identity, and supplies it.
    return x @ linear.compute_inverse_root(
        x.mT * weight[:, None] @ x + dependent * xp.eye(x.shape[2])
    )


def _compute_normal_scores(
    log_x: EitherArray, nu: EitherArray, power: EitherArray, within: EitherArray
) -> EitherArray:
    """The normal score of each x, which falls along a row, so that the scores rise."""
    xp, power = get_namespace(log_x), power.clip(_MIN_POWER)
    transformed = xp.expm1(power * log_x) / power + (1 / 3 - power) / nu
    scores = -compute_f_scores(xp.maximum(1 + transformed / 3, 1e-30) ** 3, nu, within)
    scores = np.maximum.accumulate(scores, 1) if xp is np else jax.lax.cummax(scores, 1)
    return scores + 1e-12 * xp.arange(scores.shape[1])
