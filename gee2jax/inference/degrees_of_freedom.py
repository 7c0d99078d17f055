"""Degrees of freedom for each contrast, from how the information is spread over the clusters.

A sandwich variance is a quadratic form in the clusters' residuals. Matching its first two moments
under the working model to a chi-square's gives Bell and McCaffrey's (2002) degrees of freedom. With
A_i a cluster's information, H_i = A^−½ A_i A^−½, and c = A^−½ × the contrast, of unit length:

    G_ii = c'H_i c        h_i = c'H_i²c / G_ii        u_i = H_i c / √(1 − h_i)
    G_ik = −u_i'u_k       df = 1 / Σ_ik G_ik²

h_i is the cluster's leverage along the contrast. That is their formula exactly when all columns are
constant within clusters, and it needs no matrix root for each cluster when they are not.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gee2jax.backend.runtime import EitherArray, get_namespace
from gee2jax.inference.sandwich import MAX_BLEND_WEIGHT, WithinStrata
from gee2jax.solvers.linear import compute_inverse_root

POOLED_RATIO = 6.0
"""The ratio of two arms' variances up to which a balanced trial pools their degrees of freedom."""
_MAX_LEVERAGE_VARIATION = 0.25
"""The coefficient of variation of the leverages at which none are pooled."""
_MAX_DISPERSION_RATIO = 10.0
"""Scores have B = φA. This is how far φ may differ between contrasts, by chance or by arm."""
_MAX_BATCH_ELEMENTS = 2**18
_MAX_LEVERAGE = 0.999
_MAX_UNGROUPED = 1000
_TOLERANCE = 1e-9
_MIN_DIVISOR = 1e-100
"""Its square does not underflow, so a ratio of zeros has a finite derivative."""


class ClusterInformation:
    """The clusters' information under one or more working models: (models, clusters, p, p).

    A contrast gets the fewest degrees of freedom that any of the models gives it. `weight` is that
    of the leave-one-out influence in the covariance that is tested. A second axis may hold several
    fits.

    Those are Welch's degrees of freedom if the arms' variances differ. A balanced trial does not
    need them: there the pooled t test nearly keeps its level, and has much more power. So given
    each cluster's `arms`, as codes or indicators, they move towards the pooled ones as the
    leverages become equal.

    `compute_df` also runs on JAX's arrays, where `is_analysed` masks the clusters that are padding.
    """

    def __init__(
        self,
        information: EitherArray,
        weight: EitherArray = MAX_BLEND_WEIGHT,
        arms: EitherArray | None = None,
        strata: WithinStrata | None = None,
        is_analysed: EitherArray | None = None,
    ) -> None:
        self._weight, xp = weight, get_namespace(information)
        symmetric = (information + information.mT) / 2
        self._root = compute_inverse_root(symmetric.sum(-3))
        root = self._root[..., None, :, :]
        hats = _group_small_clusters(root.mT @ symmetric @ root)
        *leading, self.clusters, size, _ = hats.shape
        self._hats = hats.reshape(*leading, -1, size).mT
        self._strata = strata if strata and len(strata.order) == self.clusters else None
        self._balance, self._arms = np.zeros(1), np.ones((self.clusters, 1))
        if is_analysed is None or len(is_analysed) != self.clusters:
            is_analysed = np.ones(self.clusters, bool)
        self._max_df = is_analysed.sum()
        if arms is not None and len(arms) == self.clusters:
            relative = hats.trace(0, -2, -1)
            relative = relative / relative.sum(-1, keepdims=True) * self._max_df
            variation = xp.sqrt((relative - 1) ** 2 @ is_analysed / self._max_df + 1e-30)
            self._arms = arms if arms.ndim == 2 else 1.0 * (arms[:, None] == np.unique(arms))
            balance = 1 - variation.max(0)[..., None] / _MAX_LEVERAGE_VARIATION
            self._balance = xp.maximum(balance, 0) * self._arms.any()

    def compute_df(self, contrasts: EitherArray) -> EitherArray:
        """For each row of `contrasts`. A row of zeros gets the maximum."""
        xp, totals = get_namespace(self._hats), []
        batch_size = max(1, _MAX_BATCH_ELEMENTS // self._hats.shape[-1])
        for start in range(0, max(contrasts.shape[-2], 1), batch_size):
            c = contrasts[..., start : start + batch_size, :] @ self._root
            c = c / xp.sqrt(xp.maximum((c * c).sum(-1, keepdims=True), 1e-300))
            influences = (c @ self._hats).reshape(*c.shape[:-1], self.clusters, c.shape[-1])
            variances = (influences @ c[..., None])[..., 0]
            squares = self._sum_stratified_squares(influences, variances).max(0)
            if xp is not np or self._balance.any():
                pooled = self._sum_pooled_squares(influences[0], variances[0])
                squares -= self._balance * xp.maximum(squares - pooled, 0)
            totals.append(squares)
        return xp.maximum(1 / xp.maximum(xp.concatenate(totals, -1), 1 / self._max_df), 1.0)

    def _sum_stratified_squares(
        self, influences: EitherArray, variances: EitherArray
    ) -> EitherArray:
        """Strata remove the same fraction of the degrees of freedom as if the mean were known."""
        squares = _sum_squares(influences, variances)
        if self._strata is None:
            return squares
        return squares * self._strata.compute_df_loss(variances)

    def _sum_pooled_squares(self, influences: EitherArray, variances: EitherArray) -> EitherArray:
        """Σ_ik G_ik², once each arm's share of the variance is raised towards the largest."""
        xp = get_namespace(variances)
        arm_variances = xp.maximum(variances @ self._arms, _MIN_DIVISOR)
        raised = xp.minimum(arm_variances.max(-1, keepdims=True), POOLED_RATIO * arm_variances)
        roots = xp.sqrt(raised / raised.sum(-1, keepdims=True) / arm_variances) @ self._arms.T
        return self._sum_stratified_squares(influences * roots[..., None], variances * roots**2)

    def compute_joint_df(
        self, contrasts: np.ndarray, repeats: int = 1
    ) -> tuple[EitherArray, EitherArray]:
        """For an F test of q contrasts: the denominator's degrees of freedom, and a factor.

        With the contrasts made orthonormal, each G_ik is a q×q matrix, and their covariance is
        near a Wishart on η = q(q + 1) / Σ_ik (tr(G_ik²) + tr(G_ik)²) (Pustejovsky and Tipton,
        2018). Here the terms with i ≠ k stand to those with i = k as they do for tr(G_ik)² alone,
        which is exact for cluster-level columns. Hotelling's test has η − q + 1 degrees of freedom,
        and multiplies an unbiased covariance by η/(η − q + 1). The factor is what remains of that
        after the margin that the default covariance already has over an unbiased one.

        With `repeats`, the test is of those contrasts in that many outcomes of the same clusters.
        """
        count = contrasts.shape[-2]
        if count * repeats == 1:
            return self.compute_df(contrasts)[..., 0][()], 1.0
        c = np.linalg.qr((contrasts @ self._root).mT)[0]
        influences = (c.mT @ self._hats).reshape(*c.shape[:-2], count, self.clusters, -1)
        influences = influences.swapaxes(-3, -2)
        blocks = influences @ c[..., None, :, :]
        influences, traces = influences.reshape(*blocks.shape[:-2], -1), blocks.trace(0, -2, -1)
        squares = self._sum_stratified_squares(influences, traces)
        squares = squares * (1 + (blocks**2).sum((-3, -2, -1)) / (traces**2).sum(-1))
        h = _compute_leverage((influences[0] ** 2).sum(-1), traces[0])
        margin = (1 - h + np.expand_dims(self._weight, -1) * h) ** 2 / (1 - h)
        total_count = count * repeats
        eta = np.clip(
            count * (count + 1) / squares.max(0), total_count, max(self.clusters, total_count)
        )
        df = eta - total_count + 1
        return df, np.maximum(eta / df * count / (traces[0] * margin).sum(-1), 1)


def _group_small_clusters(hats: EitherArray) -> EitherArray:
    """Keep the 1,000 clusters of most leverage, and sum the others in 1,000 groups.

    That bounds each contrast's cost, and lowers only degrees of freedom that are in the hundreds.
    """
    count = hats.shape[-3]
    if count <= 2 * _MAX_UNGROUPED:
        return hats
    order = (-hats.trace(0, 2, 3).max(0)).argsort(stable=True)
    groups = np.linspace(_MAX_UNGROUPED, count, _MAX_UNGROUPED, endpoint=False).astype(int)
    totals = hats[:, order].cumsum(1)[:, np.r_[1:_MAX_UNGROUPED, groups, count] - 1]
    return get_namespace(hats).diff(totals, axis=1, prepend=0.0)


def _compute_leverage(length: EitherArray, variances: EitherArray) -> EitherArray:
    xp = get_namespace(length)
    return xp.minimum(length / xp.maximum(abs(variances), _MIN_DIVISOR), _MAX_LEVERAGE)


def _sum_squares(influences: EitherArray, variances: EitherArray) -> EitherArray:
    """Σ_ik G_ik², from each cluster's H_i c and G_ii."""
    xp = get_namespace(influences)
    length = xp.einsum("...j,...j->...", influences, influences)
    factor = 1 / (1 - _compute_leverage(length, variances))
    u = influences * xp.sqrt(factor)[..., None]
    gram = u.swapaxes(-1, -2) @ u if u.shape[-1] <= u.shape[-2] else u @ u.swapaxes(-1, -2)
    return (variances**2 - (factor * length) ** 2).sum(-1) + (gram**2).sum((-1, -2))


def add_equal_cluster_model(information: EitherArray, constant: EitherArray) -> EitherArray:
    """The information as it is, and as if every cluster had equal information on the overall level.

    A small arm whose variance is by chance underestimated seems to matter little to a contrast,
    which raises the degrees of freedom just when the standard error is too small. The second model
    does not depend on estimated variances. `constant` is the coefficients of a predictor of 1.
    """
    xp = get_namespace(information)
    level = xp.einsum("...cjk,...j,...k->...c", information, constant, constant)
    largest = level.max(-1, keepdims=True)
    divisor = xp.where(largest > 0, xp.maximum(level, 1e-6 * largest), 1.0)
    return xp.stack([information, information / divisor[..., None, None]])


def choose_variance_weights(
    sizes: EitherArray,
    weights: EitherArray,
    is_participant: EitherArray,
    global_sum: Callable[[EitherArray], EitherArray] = lambda sums: sums,
) -> EitherArray:
    """What turns the information of a cluster with a known weight into its share of a variance.

    That is the weight if outcomes are independent, and the weight times the size if every
    cluster's mean is as variable. The average participant takes the second. Otherwise the mean
    takes whichever spreads the variance more evenly: a t test on equally weighted means keeps its
    level however unequal their variances are (Ibragimov and Müller, 2010).
    """
    xp = get_namespace(sizes)
    shares = xp.stack([sizes, sizes**2]) * weights**2
    totals, squares = global_sum(xp.stack([shares.sum(1), (shares**2).sum(1)]))
    by_weight, by_size = squares / totals**2
    return weights * xp.where(is_participant | (by_size < by_weight), sizes, 1.0)


def combine_df(variances: EitherArray, dfs: EitherArray) -> EitherArray:
    """Satterthwaite's degrees of freedom for a sum, over the first axis, of variance estimates."""
    return variances.sum(0) ** 2 / (variances**2 / dfs).sum(0).clip(1e-300)


# M-estimation


class ParameterInformation(NamedTuple):
    information: ClusterInformation
    contrasts: np.ndarray
    """Weights on the parameters, times this, are contrasts of `information`."""

    def compute_df(self, weights: np.ndarray) -> np.ndarray:
        return self.information.compute_df(weights @ self.contrasts)

    def compute_joint_df(self, weights: np.ndarray) -> tuple[float, float]:
        return self.information.compute_joint_df(weights @ self.contrasts)


def build_parameter_information(
    breads: np.ndarray,
    products: np.ndarray,
    inverse: np.ndarray,
    sizes: np.ndarray,
    weight: float,
    arms: np.ndarray | None,
    strata: WithinStrata | None,
) -> ParameterInformation:
    """The information for a user's equations, from each cluster's A_i and B_i, and A⁻¹.

    The degrees of freedom need a working model of each cluster's variance. For the score of a
    regression that is A_i. Other equations have no such identity, so their working model is
    B_i = Σ_j ψ_ij ψ_ij', the variance if rows were independent, which does not depend on the
    equations' order or units. `weight`, `arms` and `strata` are as in `ClusterInformation`.
    """
    signed, identity = breads * np.sign(breads.sum(0).diagonal())[:, None], np.eye(len(inverse))
    level = _find_intercept(signed, sizes) if _is_score_function(signed, products) else None
    if level is not None:
        models = add_equal_cluster_model(signed, identity[level])
        return ParameterInformation(ClusterInformation(models, weight, arms, strata), identity)
    variances = inverse @ products @ inverse.T
    total = variances.sum(0)
    spread = np.sqrt(np.abs(total.diagonal())).clip(1e-150)
    values, vectors = np.linalg.eigh(total / spread / spread[:, None])
    is_kept = values > 1e-13  # a parameter may be a function of the others
    root = vectors[:, is_kept] / np.sqrt(values[is_kept]) / spread[:, None]
    hats = root.T @ variances @ root
    models = np.array([hats, hats / sizes[:, None, None]])
    return ParameterInformation(ClusterInformation(models, weight, arms, strata), total @ root)


def _is_score_function(breads: np.ndarray, products: np.ndarray) -> bool:
    """Whether each A_i is symmetric and not negative, and B is roughly a multiple of A."""
    if not (diagonal := breads.sum(0).diagonal()).all():
        return False
    unit = np.sqrt(np.outer(diagonal, diagonal))
    scaled = breads / unit
    is_asymmetric = np.abs(scaled - scaled.mT).sum(0).max() > _TOLERANCE
    if is_asymmetric or np.linalg.eigvalsh(scaled).min() < -_TOLERANCE:
        return False
    dispersions = np.abs(np.linalg.eigvals(np.linalg.solve(scaled.sum(0), products.sum(0) / unit)))
    return bool(dispersions.max() < _MAX_DISPERSION_RATIO * dispersions.min())


def _find_intercept(breads: np.ndarray, sizes: np.ndarray) -> int | None:
    """The parameter on which a row's information varies least between clusters, if all have any."""
    per_row = breads.diagonal(0, 1, 2) / sizes[:, None]
    variation = np.where((per_row > 0).all(0), per_row.std(0) / per_row.mean(0), np.inf)
    return int(variation.argmin()) if np.isfinite(variation.min()) else None


def count_cluster_level_equations(products: np.ndarray) -> int:
    """The most equations that are multiples of one another within every cluster.

    In a regression, those are the equations of the columns that are constant within clusters.
    """
    squares, is_proportional = products.diagonal(0, 1, 2), np.ones(products.shape[1:], bool)
    for k, row in enumerate(is_proportional):
        both = squares[:, k, None] * squares
        row[:] = (both - products[:, k] ** 2 <= _TOLERANCE * both).all(0)
    # An equation that is the same in every row, as for a ratio of two parameters, is 0 at the root.
    candidates, max_count = is_proportional & squares.any(0), 1
    for mask in candidates[squares.any(0)]:
        remaining, count = mask.copy(), 0
        while remaining.any():
            k = remaining.argmax()
            remaining = remaining & is_proportional[k] & (np.arange(len(remaining)) != k)
            count += 1
        max_count = max(max_count, count)
    return max_count
