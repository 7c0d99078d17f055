"""A stage is one model of the stack: its specification, its parameters and its equations.

`Equations` is the pytree that executables take. It holds no name and no design, so that one
executable serves many formulas. `Stage` pairs it with the `StageSpec` that reports need.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import scipy.linalg
from jaxtyping import Bool, Float, Int

from gee2jax.backend.blocks import LocalMap, Module
from gee2jax.backend.executor import Executor
from gee2jax.backend.layout import Partition
from gee2jax.backend.runtime import EitherArray, get_namespace
from gee2jax.equations.correlations import SERIAL_STRUCTURES
from gee2jax.equations.estimators import RowEquations, WeightedTerm
from gee2jax.equations.icc_corrections import BiasTerms
from gee2jax.equations.links import LINKS
from gee2jax.equations.mean_model import PENALIZED_LOGISTIC, MeanModel
from gee2jax.equations.terms import EquationSource, OutcomeRows, Term
from gee2jax.formula.basis import Basis, build_orthonormal_basis, require_full_rank
from gee2jax.formula.design import Design
from gee2jax.formula.pairs import PairDesign, build_pair_basis
from gee2jax.preparation.data_checks import require_clusters, require_pairs
from gee2jax.preparation.model_design import ModelDesign, add_cuts
from gee2jax.preparation.study import Study
from gee2jax.solvers.steps import ParameterGroups

T = TypeVar("T")

_MAX_STEP_SIZES = (2.0, 2.0, 0.5)
"""The longest steps of the mean, the log scale and the ICC's predictor."""
_START_TILE_COUNT = 512

NO_BASIS = Basis(np.eye(0), np.ones(0))


class Parts(NamedTuple, Generic[T]):
    """One value for each part of a parameter vector, in the vector's order."""

    mean: T
    scale: T
    icc: T


@functools.lru_cache(64)
def get_part_slices(sizes: Parts[int]) -> Parts[slice]:
    stops = [sum(sizes[: k + 1]) for k in range(len(sizes))]
    return Parts(*(slice(stop - size, stop) for size, stop in zip(sizes, stops, strict=True)))


class MappedTerm(Module):
    """A term on every block, with the maps that give its local coefficients."""

    source: EquationSource
    local_map: LocalMap
    upstream: tuple[LocalMap, ...]
    upstream_indices: tuple[int | None, ...] = eqx.field(static=True)
    """For each upstream map, an index in `Equations.dependencies`, or None if it is a constant."""
    partition: Partition
    class_count: int = eqx.field(static=True, default=1)
    """The number of its classes of pairs."""
    cluster_of_person: Int[np.ndarray, " people"] | None = None
    """If the term's blocks and maps are of people, and not of clusters: each one's cluster, in
    ascending order. A cluster's equations are then the sum of its people's."""

    @property
    def rows(self) -> int:
        """The capacity of a block, in rows."""
        if isinstance(self.source, RowEquations):
            return math.prod(self.source.weight.shape[1:])
        if not isinstance(self.source, Term):
            return self.partition.capacity
        return math.prod(self.source.rows.weight.shape[1:])


class Equations(Module):
    """The sum of some terms. Parameters are those of uncorrelated designs of unit size."""

    terms: tuple[MappedTerm, ...]
    constants: Float[EitherArray, " parameters"]
    """The coefficients that make each design's predictor 1."""
    start: Float[EitherArray, " parameters"]
    """The part of the starting values that does not depend on the outcomes."""
    cluster_weights: Float[EitherArray, " clusters"]
    """Each cluster's known weight in the mean's equation."""
    max_cluster_size: Float[EitherArray, ""]
    max_pair_fraction: Float[EitherArray, ""]
    """The size of the largest cluster, and its fraction of all pairs."""
    role: str = eqx.field(static=True)
    dependencies: tuple[int, ...] = eqx.field(static=True)
    """The indices of the earlier stages whose parameters enter these equations."""
    sizes: Parts[int] = eqx.field(static=True)
    stacked_count: int = eqx.field(static=True)
    """How many of the leading parameters are in the sandwich."""
    family: MeanModel | None = eqx.field(static=True, default=None)
    working: str = eqx.field(static=True, default="independence")
    """A working correlation, or "precision" for independence with precision weights."""
    icc_method: str = eqx.field(static=True, default="pairs")
    estimates_theta: bool = eqx.field(static=True, default=False)
    bias_terms: BiasTerms | None = None
    """The terms of `icc_method="corrected"`, once `System.attach_bias_terms` has computed them."""
    working_flags: dict[str, Bool[EitherArray, ""]] | None = None
    """If traced data choose `working`, whether they chose each value."""

    def has_working(self, name: str) -> EitherArray:
        return self.working == name if self.working_flags is None else self.working_flags[name]

    @property
    def has_leverage_passes(self) -> bool:
        """Whether each evaluation takes further passes, for the corrections of `leverage`."""
        return self.icc_method in ("maee", "reml")

    @property
    def groups(self) -> ParameterGroups:
        return ParameterGroups(tuple(self.sizes), _MAX_STEP_SIZES)

    @property
    def pair_terms(self) -> int:
        """The length of the series for its pair weights, or 0 if it has none."""
        source = self.terms[0].source
        return source.pair_terms if isinstance(source, WeightedTerm) else 0

    def with_pair_terms(self, count: int) -> "Equations":
        return replace_nodes(
            self, WeightedTerm, lambda t: replace(t, pair_terms=t.pair_terms and count)
        )

    def with_outcome(self, tiled_outcome: EitherArray) -> "Equations":
        return replace_nodes(self, OutcomeRows, lambda rows: replace(rows, y=tiled_outcome))


def compute_start(executor: Executor, model: Equations) -> Float[EitherArray, " parameters"]:
    """Parameters under which every row has the outcome's overall mean and variance."""
    source, family = model.terms[0].source, model.family
    if family is None or not isinstance(source, Term):
        return model.start
    block_count, tile_count, _ = source.rows.weight.shape
    uses_all_tiles = family.cuts or executor.is_traced or block_count < 3
    stride = 1 if uses_all_tiles else max(1, block_count * tile_count // _START_TILE_COUNT) | 1
    mean, variance, *above = _average_outcomes(
        executor, source.rows, model.role, family.cuts, stride
    )
    xp, (low, high) = get_namespace(mean), family.distribution.support
    mean = xp.where(mean <= low, low + 1e-3, xp.where(mean >= high, high - 1e-3, mean))
    eta = LINKS[family.link].start(mean, xp) * xp.ones(model.sizes.mean)
    if family.cuts:
        fractions = xp.concatenate(above)
        eta = xp.pad(xp.log(fractions / (1 - fractions)), (0, len(eta) - family.cuts))
    log_phi = xp.log(variance / family.distribution.variance(mean, 1 - mean))
    if model.estimates_theta:  # the covariates may explain much of the excess
        log_phi = xp.maximum(xp.expm1(log_phi), 0.0) / mean / 4
    elif family.kappa is not None:
        log_phi = log_phi - xp.log1p(family.kappa * mean)
    predictors = [eta, log_phi * xp.ones(model.sizes.scale), xp.zeros(model.sizes.icc)]
    return model.start + model.constants * xp.concatenate(predictors)


def _average_outcomes(
    executor: Executor, rows: OutcomeRows, role: str, cut_count: int, stride: int
) -> list[Any]:
    """In every `stride`-th tile: the mean, the variance, and the fraction above each cut."""
    tiles = np.s_[:, ::stride]
    y = rows.y[tiles]
    y = 1.0 * (y == y) if role == "missingness" else y
    counts = (rows.weight[tiles] > 0) & (y == y)
    y = get_namespace(y).where(counts, y, 0.0)
    counts = counts if rows.frequencies is None else counts * rows.frequencies[tiles]

    def sum_members(values: Any) -> Any:
        return executor.global_sum((values * counts).sum()[None])

    count = sum_members(1.0)
    mean = sum_members(y) / count
    variance = (
        sum_members(
            (y - mean) ** 2 + (0.0 if rows.within_variance is None else rows.within_variance[tiles])
        )
        / count
    )
    if stride > 1 and not (variance > 0).all():  # the tiles missed a rare outcome
        return _average_outcomes(executor, rows, role, cut_count, 1)
    return [mean, variance, *(sum_members(y > k) / count for k in range(cut_count))]


def replace_nodes(tree: T, node_type: type[Any], transform: Callable[[Any], Any]) -> T:
    """A copy of `tree` with `transform` applied to every node of `node_type`."""
    return jax.tree.map(
        lambda node: transform(node) if isinstance(node, node_type) else node,
        tree,
        is_leaf=lambda node: isinstance(node, node_type),
    )


@dataclass(frozen=True, eq=False)
class StageSpec:
    """A model and its parameters, which do not depend on how the rows are laid out."""

    role: str
    designs: ModelDesign
    bases: Parts[Basis]
    family: MeanModel
    order: int = 1
    """1 if the scale and correlation only serve V, and are held fixed in the sandwich; else 2."""
    cuts: tuple[str, ...] = ()
    """The names of an ordinal model's cuts, which replace its intercept."""
    arm_names: tuple[str, ...] = ()
    """The names of the assignment model's parameters, which are not reported."""

    @functools.cached_property
    def sizes(self) -> Parts[int]:
        return Parts(*(len(basis.constant) for basis in self.bases))

    @property
    def estimates_theta(self) -> bool:
        is_overdispersed = self.family.distribution.overdispersion is not None
        return is_overdispersed and self.family.kappa is None and self.sizes.scale > 0

    @property
    def parts(self) -> tuple[str, ...]:
        """The parts that are in the sandwich."""
        return Parts._fields[: 3 if self.order == 2 else 2 if self.estimates_theta else 1]

    @property
    def stacked_count(self) -> int:
        """The number of parameters in `parts`."""
        return sum(self.sizes[: len(self.parts)])

    @functools.cached_property
    def basis_transform(self) -> np.ndarray:
        """The matrix from the orthonormal parameters in `parts` to the designs' coefficients."""
        return block_diagonal([basis.basis_transform for basis in self.bases[: len(self.parts)]])

    @property
    def labels(self) -> list[tuple[str, str]]:
        """The (part, term) of each reported parameter."""
        if self.arm_names:
            return []
        designs = self.designs.mean, self.designs.scale, self.designs.icc
        labels = [
            (part, name)
            for part, design in zip(self.parts, designs, strict=False)
            if design is not None
            for name in design.names
        ]
        return [("cut", name) for name in self.cuts] + labels[bool(self.cuts) :]

    @property
    def index(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_tuples(self.labels, names=["part", "term"])

    @property
    def blocks(self) -> list[str]:
        """The part of the equations that each reported parameter is in. Cuts are in the mean's."""
        return ["mean" if part == "cut" else part for part, _ in self.labels]

    @property
    def stack_names(self) -> list[tuple[str, str, str]]:
        """The (model, part, term) of each parameter in the sandwich."""
        arm_labels = [("target", "shares", name) for name in self.arm_names]
        return arm_labels or [(self.role, *label) for label in self.labels]


@dataclass(frozen=True, eq=False, kw_only=True)
class Stage(StageSpec):
    """A specification with its equations on the laid-out rows."""

    equations: Equations
    pooled_rows: tuple[np.ndarray, ...]
    """The rows that multiply the scale's and the ICC's parameters to give their pooled values."""

    @staticmethod
    def from_spec(
        spec: StageSpec, equations: Equations, pooled_rows: tuple[np.ndarray, ...] = ()
    ) -> "Stage":
        return Stage(
            spec.role,
            spec.designs,
            spec.bases,
            spec.family,
            spec.order,
            spec.cuts,
            spec.arm_names,
            equations=equations,
            pooled_rows=pooled_rows,
        )


def create_specs(study: Study) -> list[StageSpec]:
    """The marginal model, and the missingness and outcome models that `study` has."""
    roles = {"target": study.marginal, "missingness": study.missingness, "outcome": study.outcome}
    cache: dict[Design, Basis] = {}
    return [create_spec(study, role, designs, cache) for role, designs in roles.items() if designs]


def create_spec(
    study: Study, role: str, designs: ModelDesign, basis_cache: dict[Design, Basis] | None = None
) -> StageSpec:
    """Check the rank of each design on the rows that the model fits, and orthonormalize it.

    The missingness model fits every row, and the others the rows with an observed outcome. Calls
    that share `basis_cache` orthonormalize a design only once.
    """
    table, family, uses_all_rows = study.table, get_role_family(study, role), role == "missingness"
    prefix = "" if role == "target" else f"{role} model's "
    counts = study.sizes if uses_all_rows else study.observed_counts
    cache = {} if basis_cache is None else basis_cache

    def build_basis(
        design: Design | None, label: str, is_used: np.ndarray, subset_label: str
    ) -> Basis:
        """`is_used` is a mask of the rows or of the clusters."""
        if design is None:
            return NO_BASIS
        require_clusters(design, design.table.global_sum((study.observed_counts > 0).sum()), label)
        if design not in cache:
            distinct_rows = design.table.first_rows if design.constant.all() else None
            cache[design] = build_orthonormal_basis(design, distinct_rows, label)
        _require_rank_in_subset(design, is_used, label, subset_label)
        return cache[design]

    if uses_all_rows or designs.mean.constant.all():
        is_used = counts > 0
    elif table.global_all(not study.has_missing_outcomes):
        is_used = np.ones(len(counts), bool)
    else:
        is_used = study.is_observed
    mean_basis = build_basis(
        designs.mean, designs.mean.role, is_used, " among the rows with an observed outcome"
    )
    if designs.icc is not None or designs.working in SERIAL_STRUCTURES:
        require_pairs(table, counts, f"{prefix}icc", study.config.order)
    for part, design in (("icc", designs.icc), ("scale", designs.scale)):
        if design is not None and not isinstance(design, PairDesign):
            design.require_constant(f"{prefix}{part} formula")
    if isinstance(designs.icc, PairDesign):
        icc_basis = build_pair_basis(
            designs.icc, study.count_members(uses_all_rows or study.is_observed)
        )
    else:
        subset_label = " where there are pairs of observed outcomes"
        icc_basis = build_basis(designs.icc, f"{prefix}icc formula", counts > 1, subset_label)
    scale_basis = build_basis(
        designs.scale, f"{prefix}scale formula", counts > 0, " where outcomes are observed"
    )
    if designs.working in SERIAL_STRUCTURES:
        pair_count = math.comb(len(study.times), 2)
        icc_basis = create_identity_basis(1 if designs.working == "ar1" else pair_count)
    if family.cuts:
        mean_basis = add_cuts(mean_basis, designs.mean, family.cuts)
    bases = Parts(scale_to_outcome(mean_basis, study, family), scale_basis, icc_basis)
    cuts = study.cuts if family.cuts else ()
    return StageSpec(role, designs, bases, family, study.config.order, cuts)


def _require_rank_in_subset(
    design: Design, is_used: np.ndarray, label: str, subset_label: str
) -> None:
    table = design.table
    if table.global_all(is_used.all()):
        return
    if table.global_all(len(is_used) == len(table.ids)):
        build_orthonormal_basis(design, table.first_rows[is_used], label, subset_label)
    else:
        require_full_rank(design, is_used, label, subset_label)


def create_glm_spec(role: str, design: Design, basis: Basis, family: MeanModel) -> StageSpec:
    """A generalized linear model, which has no scale or correlation parameters."""
    designs = ModelDesign(design, None, None, "independence")
    return StageSpec(role, designs, Parts(basis, NO_BASIS, NO_BASIS), family)


def get_role_family(study: Study, role: str) -> MeanModel:
    if role == "outcome":
        return study.model_family.for_outcome_model(study.offset is not None)
    return PENALIZED_LOGISTIC if role == "missingness" else study.model_family


def scale_to_outcome(basis: Basis, study: Study, family: MeanModel) -> Basis:
    """Rescale `basis` so that a change of 1 is large, if the link has the outcome's unit."""
    if family.link in ("logit", "log"):  # which saves a pass over the outcomes
        return basis
    return basis.rescale(family.compute_predictor_unit(*study.outcome_mean_and_sd))


def create_identity_basis(size: int) -> Basis:
    return Basis(np.eye(size), np.ones(size))


def block_diagonal(blocks: Sequence[Any], xp: Any = np) -> Any:
    """`block_diag` of SciPy or, if `xp` is not NumPy, of JAX, which imports it on first use."""
    return (scipy if xp is np else jax.scipy).linalg.block_diag(*blocks)
