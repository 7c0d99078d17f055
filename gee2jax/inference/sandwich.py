"""The stacked sandwich and its small-sample corrections.

With U_i a cluster's stacked equations, A_i minus their derivative and A = ΣA_i, a cluster's
influence is p_i = A⁻¹U_i, or q_i = (A − A_i)⁻¹U_i with that cluster left out. The same code
runs on NumPy arrays for a `Fit`, and on JAX arrays inside `solve`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gee2jax.backend.runtime import EitherArray, get_namespace, multiply_matrices
from gee2jax.solvers import linear

SANDWICHES = ("robust", "kc", "md", "fg")
MAX_BLEND_WEIGHT = 2 / 3
"""The largest weight of the leave-one-out influence under `cov="auto"`."""
_MAX_SOLUTION_SIZE = 1e6
_MAX_LEVERAGE = 0.75
_MAX_LOGIT_VARIANCE = 100.0


class StackedEquations(NamedTuple):
    """The stages' equations. A stage's depend only on its own and on earlier parameters."""

    scores: list[EitherArray]
    """For each stage: (clusters, equations)."""
    totals: dict[tuple[int, int], EitherArray]
    """A, over every process, by the stages of its equations and its parameters."""
    breads: Any
    """A_i, looked up likewise: (clusters, equations, parameters). Only corrections need it."""


class WithinStrata(NamedTuple):
    """The map from a cluster's influence φ to r, where clusters were randomized within strata.

    φ has three parts: its stratum's mean, its arm's departure from that mean, and a remainder. A
    stratum with a fixed number of clusters in each arm sums the second part to zero, so that part
    adds no variance. The sandwich therefore replaces φ by

        r = (φ − λ (mean of the stratum and arm − mean of the stratum)) / √(1 − h),

    where h is the fraction of φ's variance that fitting those means removes. That variance is
    assumed proportional to 1/p², for the cluster's probability p of its arm, as an effect's is. If
    p is equal, h = (1 − (1 − λ)²)(1/n_sa − 1/n_s). With λ = 1, matched pairs get the sandwich of
    the pairs' totals, which for equal clusters is the paired t test.

    A stratum whose counts differ from their expectation, as one of odd size must, keeps the
    fraction (1 − λ)² of the second part: the variance that its imbalance adds, over what simple
    randomization would add. That is Pearson's χ² per degree of freedom, minus what the stratum's
    mean and h already count. Each field has one entry, or one row, for each cluster.
    """

    order: EitherArray
    """The clusters by stratum and arm."""
    cell: EitherArray
    stratum: EitherArray
    """The start and stop indices in `order` of the cluster's cell, and of its stratum."""
    removed: EitherArray
    """λ."""
    scale: EitherArray

    @staticmethod
    def of(strata: np.ndarray, arms: np.ndarray, probabilities: np.ndarray) -> "WithinStrata":
        """`probabilities` has each cluster's probability of each arm."""
        count, shape = probabilities.shape[1], (strata.max() + 1, probabilities.shape[1])
        cells = strata * count + arms
        n = np.bincount(cells, minlength=shape[0] * count).reshape(shape)
        expected = np.column_stack([np.bincount(strata, column) for column in probabilities.T])
        size, free = n.sum(1), np.maximum((n > 0).sum(1) - 1, 1)
        chi_square = ((n - expected) ** 2 / np.maximum(expected, 1e-300)).sum(1)
        retained = np.minimum(chi_square / free * (1 - 1 / size) * (1 - free / size), 1)[strata]
        cell_size, stratum_size = n.ravel()[cells], size[strata]
        cell_end, stratum_end = n.cumsum()[cells], size.cumsum()[strata]
        removed = 1 - np.sqrt(retained)
        variances = (
            np.bincount(cells, probabilities[np.arange(len(arms)), arms] ** -2.0)[cells] / cell_size
        )
        in_other_arms = np.bincount(strata, variances)[strata] / variances - cell_size
        leverage = removed * (1 / cell_size - 1 / stratum_size)
        remaining = 1 - leverage * (2 - removed * (1 - cell_size / stratum_size))
        return WithinStrata(
            np.argsort(cells, kind="stable"),
            np.column_stack([cell_end - cell_size, cell_end]),
            np.column_stack([stratum_end - stratum_size, stratum_end]),
            removed,
            (remaining + (removed / stratum_size) ** 2 * in_other_arms) ** -0.5,
        )

    def _sum_cells_and_strata(self, values: EitherArray) -> tuple[EitherArray, EitherArray]:
        """Over each cluster's cell and over its stratum, along the last axis."""
        xp = values.__array_namespace__()
        sums = xp.cumsum(values[..., self.order], -1)
        sums = xp.concatenate([xp.zeros_like(sums[..., :1]), sums], -1)
        cell, stratum = (sums[..., e[:, 1]] - sums[..., e[:, 0]] for e in (self.cell, self.stratum))
        return cell, stratum

    @property
    def _sizes(self) -> tuple[EitherArray, EitherArray]:
        return self.cell[:, 1] - self.cell[:, 0], self.stratum[:, 1] - self.stratum[:, 0]

    def residuals(self, influence: EitherArray) -> EitherArray:
        """r, for φ that has the clusters on its last axis."""
        cell, stratum = self._sum_cells_and_strata(influence)
        cell_size, stratum_size = self._sizes
        return self.scale * (influence - self.removed * (cell / cell_size - stratum / stratum_size))

    @property
    def df_fraction(self) -> EitherArray:
        """The fraction of the degrees of freedom that remains if all clusters have equal weight."""
        return 1 / self.compute_df_loss(0 * self.scale + 1)

    def compute_df_loss(self, variances: EitherArray) -> EitherArray:
        """Satterthwaite's degrees of freedom of Σφ² over those of Σr², for independent φ.

        Σr² is φ'Qφ. Two clusters of one stratum, in arms a and b, have Q = d_a δ + u_a + u_b + v_a
        δ_ab, where d is the squared scale, so both of Q's sums follow from totals over cells.
        """
        g, d, removed = variances, self.scale**2, self.removed
        cell_size, stratum_size = self._sizes
        mean_d = self._sum_cells_and_strata(d)[1] / stratum_size
        u = removed / stratum_size * ((1 - removed) * d + removed * mean_d / 2)
        v = d * removed * (removed - 2) / cell_size
        in_cell, in_stratum = self._sum_cells_and_strata(g)
        weighted = self._sum_cells_and_strata(u * g)[1]
        shared = 2 * u * (u * in_stratum + weighted) + v * (4 * u + v) * in_cell
        squares = (g * (g * d * (d + 4 * u + 2 * v) + shared)).sum(-1)
        mean, plain = (g * (d + 2 * u + v)).sum(-1), (g * g).sum(-1)
        with np.errstate(invalid="ignore", divide="ignore"):
            return get_namespace(g).nan_to_num(squares / mean**2 * g.sum(-1) ** 2 / plain, nan=1.0)


class Sandwich:
    """A is block triangular, so every solve goes stage by stage.

    `basis_transforms` has a matrix for each stage. `global_sum` sums an array over the processes
    that hold the other clusters.
    """

    def __init__(
        self,
        stack: StackedEquations,
        basis_transforms: Sequence[EitherArray],
        global_sum: Callable[[EitherArray], EitherArray] = lambda x: x,
        strata: WithinStrata | None = None,
    ) -> None:
        self.stack, self.basis_transforms = stack, basis_transforms
        self.global_sum, self.strata = global_sum, strata
        self.xp = stack.scores[0].__array_namespace__()
        self.bread = stack.totals
        self.inverses = [linear.invert(self.bread[k, k]) for k in range(len(stack.scores))]
        self.influence = self._solve_stages(stack.scores)
        self.has_unit_leverage: EitherArray = np.False_
        """The clusters that alone determine some parameter, after `compute_leave_one_out`."""

    def compute_covariance(self, kind: str) -> EitherArray:
        """NaN for `kc` and `md` if A − A_i is singular for some cluster."""
        return self.multiply_factors(*self.compute_factors(kind))

    def compute_factors(self, kind: str) -> tuple[EitherArray, EitherArray]:
        """Each cluster's influence, in the two forms whose product is the kind's covariance."""
        left, right = self.correct_influence(kind)
        return self.center_within_strata(left), self.center_within_strata(right)

    def center_within_strata(self, influence: EitherArray) -> EitherArray:
        """`influence` without the part that randomizing within strata removes."""
        return influence if self.strata is None else self.strata.residuals(influence.mT).mT

    def correct_influence(self, kind: str) -> tuple[EitherArray, EitherArray]:
        """The two forms of `compute_factors`, before they are centered within strata."""
        left = right = self.influence
        if kind == "fg":
            left = right = self._solve_stages(
                [*map(self._inflate_scores, range(len(self.inverses)))]
            )
        elif kind != "robust":
            left, right = blend_influences(
                kind, self.influence, self.compute_leave_one_out(kind == "auto")
            )
        return left, right

    def multiply_factors(self, left: EitherArray, right: EitherArray) -> EitherArray:
        product = self.global_sum(left.mT @ right)
        return (product + product.mT) / 2

    def compute_leave_one_out(self, bounded: bool = False) -> EitherArray:
        """q_i for each cluster, from `solve_leave_one_out`. It also sets `has_unit_leverage`."""
        xp, influences = self.xp, list[EitherArray]()
        for k, inverse in enumerate(self.inverses):
            remainder = self.stack.scores[k]
            for j in self._list_upstream(k):
                others = self.bread[k, j] - self.stack.breads[k, j]
                remainder = remainder - (others * influences[j][..., None, :]).sum(-1)
            hat = multiply_matrices(inverse, self.stack.breads[k, k])
            influence, is_singular = solve_leave_one_out(hat, remainder @ inverse.mT, bounded)
            influences.append(influence)
            self.has_unit_leverage = self.has_unit_leverage | is_singular
        return xp.concatenate(influences, axis=-1)

    def _list_upstream(self, stage: int) -> list[int]:
        return [j for j in range(stage) if (stage, j) in self.bread]

    def _solve_stages(self, scores: list[EitherArray]) -> EitherArray:
        """A⁻¹ times each cluster's scores."""
        influences: list[EitherArray] = []
        for k, remainder in enumerate(scores):
            for j in self._list_upstream(k):
                remainder = remainder - influences[j] @ self.bread[k, j].mT
            influences.append(remainder @ self.inverses[k].mT)
        return self.xp.concatenate(influences, axis=-1)

    def compute_inflation(self, k: int) -> EitherArray:
        """Fay and Graubard's factors. They depend on the parametrization: here, the user's."""
        transform = self.basis_transforms[k]
        inverse_transform = linear.invert(transform)
        right = self.inverses[k] @ transform.T
        leverage = ((inverse_transform.T @ self.stack.breads[k, k]) * right.T).sum(-1)
        return (1 - self.xp.minimum(_MAX_LEVERAGE, leverage)) ** -0.5

    def _inflate_scores(self, k: int) -> EitherArray:
        transform = self.basis_transforms[k]
        return (
            self.stack.scores[k] @ linear.invert(transform) * self.compute_inflation(k)
        ) @ transform


def solve_leave_one_out(
    hat: EitherArray, influence: EitherArray, bounded: bool
) -> tuple[EitherArray, EitherArray]:
    """(I − H_i)⁻¹ times each cluster's influence, and the clusters for which that does not exist.

    Those get NaN or, if `bounded`, three quarters of their H_i, which is Fay and Graubard's bound.
    """
    xp, size = hat.__array_namespace__(), hat.shape[-1]
    # A second, arbitrary right side shows a singular matrix, which the influence alone may not.
    probe = xp.broadcast_to(np.cos(np.arange(size) + 1.0), influence.shape)
    solved = linear.solve(xp.eye(size) - hat, xp.stack([influence, probe], axis=-1))
    is_singular = ~(xp.abs(solved[..., 1]).max(-1) < _MAX_SOLUTION_SIZE)
    if not bounded or (xp is np and not is_singular.any()):
        return xp.where(is_singular[..., None], xp.nan, solved[..., 0]), is_singular
    hat = hat * xp.where(is_singular, _MAX_LEVERAGE, 1.0)[..., None, None]
    return linear.solve(xp.eye(size) - hat, influence[..., None])[..., 0], is_singular


def has_unbounded_variance(bread: EitherArray, count: int) -> EitherArray:
    """Whether one of a binomial model's first `count` coefficients has almost no information."""
    return linear.invert(bread).diagonal(0, -2, -1)[..., :count].max(-1) > _MAX_LOGIT_VARIANCE


def is_valid_covariance(covariance: EitherArray, parts: list[str]) -> EitherArray:
    """Whether a model's covariance exists, and gives no negative variance within any part.

    `kc` can give one, since it is not a sum of squares.
    """
    xp, names = covariance.__array_namespace__(), np.array(parts)
    finite = xp.isfinite(covariance).all((-2, -1))
    blocks = xp.where(finite[..., None, None] & (names[:, None] == names), covariance, 0.0)
    ridge = 1e-12 * xp.trace(blocks, axis1=-2, axis2=-1)[..., None, None] * np.eye(len(names))
    return finite & linear.is_positive_definite(blocks + ridge)


class BlendedKind(str):
    """The kind "auto", with the weight that `choose_blend` chose for one fit."""

    weight: EitherArray

    @staticmethod
    def create(kind: str, weight: EitherArray) -> Any:
        """Any other `kind` has no weight, and is returned as it is."""
        if kind != "auto":
            return kind
        blend = BlendedKind(kind)
        blend.weight = weight
        return blend


def blend_influences(
    kind: str, plain: EitherArray, left_out: EitherArray
) -> tuple[EitherArray, EitherArray]:
    """`kc` is about unbiased if the working covariance is right, and `md` errs on the large side.

    `auto` averages the two influences, which makes it a sum of squares. The weight of q_i is
    that of a `BlendedKind`, and otherwise `MAX_BLEND_WEIGHT`.
    """
    if kind == "auto":
        weight: EitherArray = kind.weight if isinstance(kind, BlendedKind) else MAX_BLEND_WEIGHT
        weight = weight if np.ndim(weight) == 0 else weight[:, None, None]
        return (plain + weight * (left_out - plain),) * 2
    return {"kc": plain, "md": left_out}[kind], left_out


def choose_blend(sandwich: Sandwich, mean: slice) -> BlendedKind:
    """The first choice of `cov="auto"`. `mean` is the marginal mean's coefficients.

    A cluster of leverage h has q = p/(1 − h), and its unbiased influence is p/√(1 − h). The weight
    gives that at the typical leverage, so equal clusters get the t test on their means, and matched
    pairs the paired t test. Unequal clusters get a margin, because their weights are estimated from
    the same residuals as the sandwich. To second order that takes 4 Σ s_i d_i k_i of the variance,
    for a cluster's share s_i of the mean's information, its share k_i of the ICC's, and the
    relative excess d_i of its weight. The margin is the size of that sum: 4 sd(d) Σ s_i².
    """
    last = len(sandwich.inverses) - 1
    inverse = linear.invert(sandwich.bread[last, last][..., mean, mean])
    hat = multiply_matrices(inverse, sandwich.stack.breads[last, last][..., mean, mean])
    return BlendedKind.create("auto", compute_blend_weight(hat, sandwich.global_sum))


def compute_blend_weight(
    hat: EitherArray, global_sum: Callable[[EitherArray], EitherArray] = lambda sums: sums
) -> EitherArray:
    """The weight of `choose_blend`, from each cluster's A⁻¹A_i."""
    xp = get_namespace(hat)
    leverage, size = xp.trace(hat, axis1=-2, axis2=-1), hat.shape[-1]
    sums = [(leverage**2).sum(-1), (hat * hat.mT).sum((-3, -2, -1))]
    average, squares = global_sum(xp.stack(sums)) / size
    excess = leverage / average[..., None] - 1
    spread = xp.sqrt(global_sum((xp.abs(leverage) * excess**2).sum(-1)) / size + 1e-24)
    margin, h = 4 * spread * average / size, xp.clip(squares, 1e-9, 1 - 1e-9)
    return xp.minimum((xp.sqrt((1 + margin) * (1 - h)) - (1 - h)) / h, MAX_BLEND_WEIGHT)
