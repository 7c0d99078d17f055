"""Intervals for ICCs that differ between classes of pairs, from an analysis of variance.

A cluster's outcomes split into strata: its means at each time, the contrasts between its groups at
each level, and what is left within cells. In a stratum the correlation is one matrix Λ over the
times, repeated μ times. That is exact if a cluster's groups are alike, and near it otherwise.

To first order a contrast of the icc coefficients is a quadratic form H in the outcomes, so it is a
sum of chi-squares weighted by the eigenvalues of HΛ. Those of one stratum and sign make a mean
square, with Satterthwaite's degrees of freedom, and with the loss from fitting the mean put back.
The contrast's limits combine the mean squares' own, as a profile likelihood would. What is not
normal is allowed for by the factor κ, as in `icc`. A rare outcome's least κ is that at the
estimate.
"""

from typing import NamedTuple

import numpy as np

from gee2jax.inference.icc import (
    MAX_ATANH,
    NORMAL_SCORES,
    UPPER_SCORE,
    ConfidenceCurves,
    compute_min_kappa,
    compute_rarity,
    compute_tail_kappa,
    shrink_kappa,
    subtract_curves,
    widen_to_estimates,
)

_MIN_SHAPE_DF = 4.0
"""Degrees of freedom that bound the skewness of a mean square's limits."""
_KAPPA_PRIOR_DF = 10.0
"""The degrees of freedom at which a mean square's own κ gets half of the weight."""
_CURVATURE_FRACTION = 2 / 3
"""The share of the curvature at the estimate that is used. It fades towards the upper limit."""


class MultilevelIccInputs(NamedTuple):
    """A fit's statistics for each cluster, from which `MultilevelIccTests` is built."""

    products: np.ndarray
    """Σ_g n_gt n_gs over each level's groups, for their sizes at times t and s."""
    z: np.ndarray
    """The icc design: (clusters, classes, columns)."""
    s: np.ndarray
    """The scale's design or, for a binary outcome, the one that it would have."""
    weight: np.ndarray
    """Its known weight in the ICC's equation."""
    influence: np.ndarray
    """Its first-order influence on the icc coefficients."""
    leverage: np.ndarray
    """Its share in fitting the mean: along the overall level, and in all."""
    moments: np.ndarray
    """As in `IccInputs`."""
    steps: np.ndarray
    """As in `PairScheme`, and common to all."""


class MultilevelIccTests:
    """Curves and tests for contrasts of the icc coefficients `alpha`."""

    def __init__(
        self,
        inputs: MultilevelIccInputs,
        alpha: np.ndarray,
        method: str,
        link: str,
        binary: bool = False,
    ) -> None:
        self._alpha, self._influence, self._link = alpha, inputs.influence, link
        self._rows = np.unique(inputs.z.reshape(-1, len(alpha)), axis=0)
        rho, slope = _invert_icc_link(inputs.z @ alpha, link)
        within_cell, top = inputs.steps[:, 0, 0].sum(0), inputs.products[:, 0]
        sizes = np.sqrt(top.diagonal(0, 1, 2))
        unit = np.where(sizes > 0, sizes.clip(1e-300) ** -0.5, 0.0)[:, None]
        shared = inputs.products * unit[..., None] * unit[:, :, None]
        eye = (sizes > 0)[:, None, :, None] * np.eye(sizes.shape[1])

        def build_matrices(by_class: np.ndarray) -> np.ndarray:
            """The sum of the classes' indicator matrices: (columns, clusters, strata, t, s)."""
            levels = shared * np.einsum("ltsc,icq->qilts", inputs.steps, by_class)
            below = np.cumsum(
                np.pad(levels, [(0, 0), (0, 0), (0, 1), (0, 0), (0, 0)])[:, :, ::-1], 2
            )
            return below[:, :, ::-1] - (within_cell @ by_class).T[..., None, None, None] * eye

        cells = (sizes[:, None] / shared.diagonal(0, 2, 3).clip(1e-300)).sum(2)
        cells = np.column_stack([cells, sizes.sum(1)])
        self._repeats = np.diff(cells, prepend=0).clip(0) / (sizes > 0).sum(1, keepdims=True)
        self._loss_fractions = self._compute_loss_fractions(inputs.leverage, sizes)
        self._is_biased = method == "pairs"
        if method == "corrected":  # as in `IccTests`
            self._influence = self._influence * (1 - self._loss_fractions[:, 0, 0].mean())

        values, vectors = np.linalg.eigh(eye + build_matrices(rho[:, :, None])[0])
        values = np.maximum(values, 0.05 * np.maximum(1 - rho.max(1), 0.01)[:, None, None])
        root = vectors * np.sqrt(values)[:, :, None]
        variance = eye @ root @ root.mT
        # The average correlation in a cluster at one time, from the design effects of those means.
        effects, partner_counts = variance[:, 0].diagonal(0, 1, 2) - 1, (sizes - 1).clip(0)
        average = np.clip(
            (partner_counts * effects).sum() / max((partner_counts**2).sum(), 1), 0, 0.99
        )
        rarity = compute_rarity(inputs.moments, np.ones((1, len(sizes))), binary)[0]
        self._rarity, self._theta = rarity, average / (1 - average)
        self._min_kappa = compute_min_kappa(
            rarity, self._theta, 1 / sizes[sizes > 0].mean(), binary
        )
        by_scale = inputs.s.T[..., None, None, None]
        slopes = np.concatenate([build_matrices(slope[:, :, None] * inputs.z), by_scale * variance])
        if method == "reml":
            inverse = (vectors / values[:, :, None]) @ vectors.mT
            forms = inverse @ slopes @ inverse
        else:
            forms = np.concatenate([slopes[: len(alpha)], by_scale * eye + 0 * variance])
        divisor = (sizes.sum(1) - 1).clip(1) if method == "corrected" else 1.0
        forms = forms * (inputs.weight / divisor)[:, None, None, None]
        flat = (forms * self._repeats[..., None, None]).reshape(len(forms), -1)
        bread = flat @ slopes.reshape(len(forms), -1).T
        solver = np.linalg.pinv(bread)[: len(alpha)]
        self._forms = np.tensordot(solver, root.mT @ forms @ root, 1)
        # The coefficients' slopes in each class's correlation: the transpose of `build_matrices`.
        sensitivities = (solver @ flat).reshape(len(alpha), *forms.shape[1:])
        by_level = np.cumsum(sensitivities, 2)[:, :, :-1] * shared
        self._sensitivities = np.einsum("qilts,ltsc->qic", by_level, inputs.steps)
        self._sensitivities -= (sensitivities * eye).sum((2, 3, 4))[..., None] * within_cell
        self._z, self._slope = inputs.z, slope

    def _compute_loss_fractions(self, leverage: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The fraction of each chi-square that fitting the mean removes, by eigenvalue size."""
        level, times = leverage[:, 0].clip(0, 0.9), (sizes > 0).sum(1)
        fractions = np.zeros((*self._repeats.shape, sizes.shape[1]))
        remainder = (leverage[:, 1] - level).clip(0)
        if sizes.shape[1] > 1:
            fractions[:, 0] = (remainder / np.maximum(times - 1, 1)).clip(0, 0.9)[:, None]
        else:
            fractions[:, 1, 0] = (remainder / np.maximum(self._repeats[:, 1], 1)).clip(0, 0.9)
        fractions[:, 0, 0] = level
        return fractions

    def curves(self, contrasts: np.ndarray) -> ConfidenceCurves:
        """For each row of `contrasts`, on the scale of the link."""
        values, df = self.compute_linear_curves(contrasts)
        for index, contrast in enumerate(contrasts):
            # A class's own ICC is linear in the mean squares on the scale ρ/(1 − ρ).
            factors = self._rows @ contrast / (self._rows**2).sum(1).clip(1e-300)
            distances = np.abs(factors[:, None] * self._rows - contrast).max(1)
            if contrast.any() and distances.min() < 1e-9 * np.abs(contrast).max():
                factor, row = factors[distances.argmin()], self._rows[distances.argmin()]
                values[index] = factor * self._transform_class_limits(values[index] / factor, row)
            else:
                values[index] += contrast @ self._alpha
        return ConfidenceCurves(widen_to_estimates(values, contrasts @ self._alpha), df)

    def _compute_power(self, contrast: np.ndarray) -> float:
        """Under the log link, the power of a class's ICC that is linear in the mean squares.

        It is 1 if every class has a coefficient of its own. Under a decay the farthest ICC is
        extrapolated from the nearer ones, as a high power of their ratio, and this is below 1. It
        is the curvature of the estimate along the path on which the coefficients vary together.
        """
        flat = (self._forms * np.sqrt(self._repeats)[..., None, None]).reshape(len(contrast), -1)
        path = flat @ (contrast @ flat)
        along = self._z @ path / max(contrast @ path, 1e-300)
        return float(
            (np.tensordot(contrast, self._sensitivities, 1) * self._slope * along**2).sum()
        )

    def _transform_class_limits(self, changes: np.ndarray, row: np.ndarray) -> np.ndarray:
        rho, slope = _invert_icc_link(row @ self._alpha, self._link)
        if self._link == "log":
            power = 1 - _CURVATURE_FRACTION * (1 - np.clip(self._compute_power(row), 0, 1))
            changes = np.maximum(1 + power * changes, 0).clip(max=1e10) ** (1 / power) - 1
        ratio = np.maximum((1 + slope * changes / max(1 - rho, 1e-9)) / max(1 - rho, 1e-9), 1e-300)
        if self._link == "log":
            return np.log(np.maximum(1 - 1 / ratio, np.exp(-2 * MAX_ATANH)))
        return np.log(np.maximum(2 * ratio - 1, np.exp(-2 * MAX_ATANH))) / 2

    def compute_joint_statistic(
        self, contrasts: np.ndarray, nulls: np.ndarray
    ) -> tuple[float, float]:
        """A chi-square statistic, from uncorrelated contrasts that do not depend on the basis."""
        basis, triangle = np.linalg.qr(contrasts.T)
        forms = np.tensordot(basis.T, self._forms, 1) * np.sqrt(self._repeats)[..., None, None]
        flat = forms.reshape(len(forms), -1)
        rotation = np.linalg.eigh(flat @ flat.T)[1].T
        curves = self.curves(rotation @ basis.T)
        scores = curves.scores(rotation @ np.linalg.solve(triangle.T, nulls))
        return float(scores @ scores), float(curves.df.min())

    def compute_linear_curves(self, contrasts: np.ndarray) -> ConfidenceCurves:
        """Curves for the true value of each contrast minus its estimate, to first order."""
        curves = [self._compute_linear_curve(contrast) for contrast in contrasts]
        return ConfidenceCurves(
            np.array([curve[0] for curve in curves]), np.array([curve[1] for curve in curves])
        )

    def _compute_linear_curve(self, contrast: np.ndarray) -> tuple[np.ndarray, float]:
        from scipy import special

        values, vectors = np.linalg.eigh(np.tensordot(contrast, self._forms, 1))
        order = np.argsort(-np.abs(values), 2)
        values = np.take_along_axis(values, order, 2)
        repeats, retained = self._repeats[..., None], 1 - self._loss_fractions
        first = np.zeros(values.shape[1:], int)
        first[0, 0] = -1
        group = (2 * (np.arange(len(first))[:, None] + 1 + first) + (values < 0)).ravel()

        def sum_by_group(terms: np.ndarray) -> np.ndarray:
            return np.bincount(group, (terms * repeats).ravel())

        size, left, squares = map(sum_by_group, (values, values * retained, values**2 * retained))
        is_used = np.abs(size) > 1e-9 * np.abs(size).max()
        if not is_used.any():
            return 0 * NORMAL_SCORES, float(len(values))
        # Both signs of a stratum estimate its variance, so neither is as skewed as it is alone.
        pooled = np.bincount(np.arange(len(size)) // 2, np.abs(left)) ** 2
        pooled = pooled / np.bincount(np.arange(len(size)) // 2, squares).clip(1e-300)
        size, left, squares = size[is_used], left[is_used], squares[is_used]
        nu, center = np.maximum(left**2 / squares, 1), size**2 / left if self._is_biased else size
        parts = 2 * size**2 / nu
        df = parts.sum() ** 2 / (parts**2 / nu).sum()

        upper = self._bound_variance(contrast) / parts.sum()
        overall_kappa = max(min(upper, 1e3), shrink_kappa(self._min_kappa, upper, df))
        # The covariance of each coefficient with each mean square, over 2, for normal outcomes.
        diagonals = np.take_along_axis((self._forms @ vectors * vectors).sum(3), order[None], 3)
        covariances = np.array([sum_by_group(values * diagonal)[is_used] for diagonal in diagonals])
        kappa = self._estimate_relative_kappas(covariances, nu)
        kappa *= overall_kappa * parts.sum() / (kappa @ parts)
        # A mean square with a heavier tail than the others is also more skewed than a chi-square.
        skewness_factor = (kappa[:, None] / overall_kappa).clip(1)
        upper_theta = self._theta * np.exp(UPPER_SCORE * np.sqrt(2 / df))
        tail_kappa = compute_tail_kappa(self._rarity, upper_theta, df, upper)
        kappa = kappa[:, None] * np.where(NORMAL_SCORES > 0, max(tail_kappa / overall_kappa, 1), 1)

        nu, pooled = nu[:, None], pooled[np.flatnonzero(is_used) // 2, None]
        shape = np.maximum(np.maximum(nu, pooled) / (kappa * skewness_factor), _MIN_SHAPE_DF)
        half_shape, tails = shape / 2, special.ndtr(-np.abs(NORMAL_SCORES))
        quantiles = np.where(
            NORMAL_SCORES > 0,
            special.gammaincinv(half_shape, tails),
            special.gammainccinv(half_shape, tails),
        )
        stretch = center[:, None] * np.sqrt(shape * kappa / nu)
        limits = stretch * (half_shape / quantiles.clip(1e-30) - 1) + (center - size)[:, None]
        limits = np.where(size[:, None] > 0, limits, limits[:, ::-1])
        limits = np.maximum.accumulate(limits, 1)  # κ changes at the score 0
        total = limits[0]
        for other in limits[1:]:
            scores = NORMAL_SCORES[None]
            (total,) = subtract_curves((scores, total[None]), (scores, -other[None, ::-1]))
        return total, max(df / overall_kappa, 1.0)

    def _bound_variance(self, contrasts: np.ndarray) -> np.ndarray:
        """The upper 90% limit of the sandwich variance of a contrast, or of each column's."""
        squares = (self._influence @ contrasts) ** 2
        return squares.sum(0) + UPPER_SCORE * np.sqrt(len(squares) * squares.var(0))

    def _estimate_relative_kappas(self, covariances: np.ndarray, nu: np.ndarray) -> np.ndarray:
        """Each mean square's κ, up to a factor: that of the contrast most correlated with it.

        The mean square with the heaviest tail then gives the interval its skewness.
        """
        flat = (self._forms * np.sqrt(self._repeats)[..., None, None]).reshape(len(covariances), -1)
        contrasts = np.linalg.pinv(flat @ flat.T) @ covariances
        normal_variances = 2 * (contrasts * covariances).sum(0)
        kappas = self._bound_variance(contrasts) / normal_variances.clip(1e-300)
        return kappas.clip(1e-3, 1e3) ** (nu / (nu + _KAPPA_PRIOR_DF))


def _invert_icc_link(predictor: np.ndarray | float, link: str) -> tuple[np.ndarray, np.ndarray]:
    """ρ, and its slope."""
    rho = np.exp(predictor) if link == "log" else np.tanh(predictor)
    return rho, rho if link == "log" else 1 - rho**2
