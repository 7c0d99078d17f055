"""From designs to local maps: each column is a cluster-level feature times a basis column.

The ten columns of `arm * (x1 + x2 + x3 + z)` are made from 1, x1, x2 and x3, if `arm` and `z` are
constant within clusters. Only those four are stored, and executables depend only on their number.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gee2jax.backend.blocks import LocalMap
from gee2jax.backend.layout import Product, multiply_factors
from gee2jax.backend.runtime import EitherArray
from gee2jax.estimation.stage import StageSpec, get_part_slices
from gee2jax.formula.design import Design
from gee2jax.formula.pairs import PairDesign
from gee2jax.preparation.model_design import remove_cuts
from gee2jax.preparation.study import Scenario, Study, Subjects
from gee2jax.trial.arms import Arms
from gee2jax.trial.sequences import Sequences

_SAMPLE_SIZE = 512
_RIDGE = 1e-4


class FactoredColumn(NamedTuple):
    slot: int
    """The index of its basis column. The constant has index 0."""
    feature: np.ndarray
    """The multiplier of the basis column in each cluster."""


class BasisColumns:
    """The basis columns of one table's designs. `first_rows` has each cluster's first row."""

    def __init__(self, first_rows: np.ndarray, row_count: int) -> None:
        self.first_rows, self.row_count = first_rows, row_count
        self.products: list[Product] = [()]
        self._samples = [np.ones((2, min(row_count, _SAMPLE_SIZE)))]
        self._slots: dict[tuple[int, ...], int] = {(): 0}
        self._cache: dict[Design, list[FactoredColumn]] = {}

    def factor_design(self, design: Design) -> list[FactoredColumn]:
        """The columns of `design`. The basis gains any column that they need."""
        if design not in self._cache:
            products = design.products.values()
            self._cache[design] = [self._factor_column(design, names) for names in products]
        return self._cache[design]

    def compute_r_factor(self, slots: Sequence[int]) -> np.ndarray:
        return _compute_r_factor(np.transpose([self._samples[slot][0] for slot in slots]))

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.diff(self.first_rows, append=self.row_count)

    @cached_property
    def _sample_pairs(self) -> np.ndarray:
        """A sample of rows, and for each of them another row of its cluster: (2, sample)."""
        rows = _sample_indices(self.row_count)
        cluster = np.searchsorted(self.first_rows, rows, "right") - 1
        partner = np.arange(len(rows)) * 0.7548776662 % 1 * self._sizes[cluster]
        return np.array([rows, self.first_rows[cluster] + partner.astype(int)])

    def _factor_column(self, design: Design, names: tuple[str, ...]) -> FactoredColumn:
        constant = tuple(design.factors[name] for name in names if design.is_constant_factor[name])
        varying = tuple(
            design.factors[name] for name in names if not design.is_constant_factor[name]
        )
        feature = np.ones(len(self.first_rows)) * multiply_factors(constant, self.first_rows)
        if (key := tuple(sorted(map(id, varying)))) not in self._slots:
            sample = 1.0 * multiply_factors(varying, self._sample_pairs)
            if (multiple := self._find_multiple(varying, sample)) is not None:
                return FactoredColumn(multiple.slot, feature * multiple.feature)
            self._slots[key] = len(self.products)
            self.products.append(varying)
            self._samples.append(sample)
        return FactoredColumn(self._slots[key], feature)

    def _find_multiple(self, product: Product, sample: np.ndarray) -> FactoredColumn | None:
        """`product` as a per-cluster multiple of an existing basis column, if it is one.

        Coded labels and matrices come multiplied out, so their factors are found numerically.
        """
        samples = np.array(self._samples)
        crossed = samples[:, 0] * sample[1], samples[:, 1] * sample[0]
        is_candidate = (abs(crossed[0] - crossed[1]) <= 1e-14 * abs(crossed[0])).all(1)
        is_candidate &= ((samples != 0) | (sample == 0)).all((1, 2)) & sample.any()
        for slot in np.flatnonzero(is_candidate[1:])[:2] + 1:
            column = multiply_factors(product, slice(None))
            candidate = multiply_factors(self.products[slot], slice(None))
            nonzero_rows = np.where(candidate != 0, np.arange(self.row_count), 0)
            rows = np.maximum(np.maximum.reduceat(nonzero_rows, self.first_rows), self.first_rows)
            ratio = column[rows] / np.where(candidate[rows] != 0, candidate[rows], np.inf)
            if (abs(ratio.repeat(self._sizes) * candidate - column) <= 1e-15 * abs(column)).all():
                return FactoredColumn(int(slot), ratio)
        return None


def _sample_indices(count: int) -> np.ndarray:
    """At most `_SAMPLE_SIZE` indices below `count`, from a low-discrepancy sequence."""
    if count <= _SAMPLE_SIZE:
        return np.arange(count)
    return (np.arange(_SAMPLE_SIZE) * 0.6180339887 % 1 * count).astype(int)


def _compute_r_factor(sample: np.ndarray) -> np.ndarray:
    """An invertible R for which these columns times R⁻¹ are nearly uncorrelated and of unit size.

    Any R gives the same equations. A well-conditioned one limits their rounding error.
    """
    size = np.sqrt((sample * sample).mean(0))
    size[size == 0] = 1.0
    scaled = np.vstack([sample / (size * len(sample) ** 0.5), _RIDGE * np.eye(len(size))])
    return np.linalg.qr(scaled, "r") * size


def compute_mixing(r_factor: np.ndarray, width: int) -> np.ndarray:
    """The matrix that takes raw columns to `width` tiled ones: R⁻¹', and then rows of 0."""
    return np.eye(width, len(r_factor)) @ np.linalg.inv(r_factor).T


class FactoredDesigns(NamedTuple):
    """A model's designs in one scenario."""

    mean: list[FactoredColumn]
    offsets: list[list[FactoredColumn]]
    scale: list[FactoredColumn]
    icc: list[FactoredColumn]


class FactoredModel(NamedTuple):
    """A model's designs in every scenario that its equations need."""

    spec: StageSpec
    actual_designs: list[FactoredDesigns]
    """As observed or, if clusters are to be reallocated, under each arm."""
    counterfactual_designs: list[FactoredDesigns]
    """Under each arm that has clusters, for an augmentation."""

    @property
    def slots(self) -> tuple[int, ...]:
        """The basis columns of the mean and the offsets."""
        scenarios = *self.actual_designs, *self.counterfactual_designs
        designs = (
            design for scenario in scenarios for design in (scenario.mean, *scenario.offsets)
        )
        return tuple(sorted({column.slot for design in designs for column in design}))

    @property
    def pair_slots(self) -> tuple[int, ...]:
        scenarios = *self.actual_designs, *self.counterfactual_designs
        return tuple(
            sorted({column.slot for scenario in scenarios for column in scenario.icc} or {0})
        )


class FactoredStudy(NamedTuple):
    models: dict[str, FactoredModel]
    """By role."""
    row_columns: BasisColumns
    pair_columns: BasisColumns
    """Its rows are each cluster's classes of pairs."""
    used_arms: list[int]
    """The arms that have clusters. It is empty unless the fit is augmented or reallocated."""
    augmented_arms: Sequence[int | None]
    """The indices in `used_arms` that the augmentation averages over. None is the assigned arm."""
    reallocated_arms: Arms | Sequences | None


def factor_study(
    study: Study, specs: Sequence[StageSpec], reallocate: bool, dose: np.ndarray | None
) -> FactoredStudy:
    """Factor the designs of `specs` in every scenario. `build_problem` describes the options."""
    table, cluster_count = study.table, len(study.table.ids)
    class_count = 1 if study.structure is None else study.structure.scheme.classes
    row_columns = BasisColumns(Subjects.from_table(table).first, len(table))
    pair_columns = BasisColumns(np.arange(cluster_count) * class_count, cluster_count * class_count)
    offset_designs: dict[int, Design] = {}

    def factor_design(design: Design | None) -> list[FactoredColumn]:
        columns = pair_columns if isinstance(design, PairDesign) else row_columns
        return [] if design is None else columns.factor_design(design)

    def factor_offset(values: np.ndarray | None, role: str) -> list[FactoredColumn]:
        if values is None or role == "missingness":
            return []
        if id(values) not in offset_designs:
            offset_designs[id(values)] = Design.from_offset(table, values)
        return factor_design(offset_designs[id(values)])

    def factor_scenario(spec: StageSpec, scenario: Scenario | None) -> FactoredDesigns:
        designs = spec.designs if scenario is None else scenario.get_model_design(spec.designs)
        offset = study.offset if scenario is None else scenario.offset
        offsets = [offset] if dose is None else [offset, dose]
        return FactoredDesigns(
            factor_design(designs.mean),
            [factor_offset(values, spec.role) for values in offsets],
            factor_design(designs.scale),
            factor_design(designs.icc),
        )

    is_augmented = {"target", "outcome"} <= {spec.role for spec in specs}
    arms = study.randomized if is_augmented or reallocate else None
    used_arms = [] if arms is None else np.flatnonzero(arms.sum_by_group(table)).tolist()
    uses_assigned_arm = is_augmented and study.augments_as_assigned
    counterfactual_arms = used_arms if is_augmented and not uses_assigned_arm else []
    models = {
        spec.role: FactoredModel(spec, [] if reallocate else [factor_scenario(spec, None)], [])
        for spec in specs
    }
    for arm in range(len(arms.levels)) if reallocate and arms is not None else counterfactual_arms:
        scenario = study.create_scenario(arm, arms)
        for role, model in models.items():
            if reallocate:
                model.actual_designs.append(factor_scenario(model.spec, scenario))
            if arm in counterfactual_arms and role != "missingness":
                model.counterfactual_designs.append(factor_scenario(model.spec, scenario))
    augmented_arms: Sequence[int | None] = [None] if uses_assigned_arm else range(len(used_arms))
    return FactoredStudy(
        models, row_columns, pair_columns, used_arms, augmented_arms, arms if reallocate else None
    )


class TiledBasis(NamedTuple):
    """The basis columns `slots` times R⁻¹, in tiles, and padded to `width` with columns of 0."""

    array: EitherArray | None
    slots: tuple[int, ...]
    r_factor: np.ndarray
    width: int

    @staticmethod
    def create_identity(width: int = 1) -> "TiledBasis":
        """A basis without an array: the local coefficients are the predictors themselves."""
        return TiledBasis(None, tuple(range(width)), np.eye(width), width)

    def get_coefficients(self, slot: int) -> np.ndarray:
        """The local coefficients that give the original column `slot`."""
        return self.r_factor[:, self.slots.index(slot)]


@dataclass(frozen=True, eq=False)
class TiledModel:
    """A model whose basis columns are laid out, which fixes its local coefficients."""

    factored_model: FactoredModel
    basis: TiledBasis
    pair_basis: TiledBasis
    pooled_rows: tuple[np.ndarray, ...] = ()
    """As in `Stage`."""
    _maps: dict[tuple[int | None, int], LocalMap] = field(default_factory=dict, init=False)
    """By arm and parameter count, the maps that have been built."""

    @property
    def spec(self) -> StageSpec:
        return self.factored_model.spec

    def build_local_map(self, arm: int | None = None, upstream: bool = False) -> LocalMap:
        """The map as observed, or under the used arm with index `arm`.

        With `upstream` it is for a later stage, and takes only the parameters in the sandwich.
        """
        model = self.factored_model
        parameter_count = model.spec.stacked_count if upstream else sum(model.spec.sizes)
        if (key := (arm, parameter_count)) not in self._maps:
            scenarios = model.actual_designs if arm is None else [model.counterfactual_designs[arm]]
            maps = [self._map_scenario(designs, parameter_count) for designs in scenarios]
            self._maps[key] = maps[0] if len(maps) == 1 else _stack_arm_maps(maps)
        return self._maps[key]

    def _map_scenario(self, designs: FactoredDesigns, parameter_count: int) -> LocalMap:
        """The local coefficients are those of the basis, cuts, scale, pairs and pooled values."""
        spec, basis, cut_count = self.spec, self.basis, len(self.spec.cuts)
        slices = get_part_slices(spec.sizes)
        scale_index = basis.width + cut_count
        pooled_index = scale_index + 1 + self.pair_basis.width
        local_count = pooled_index + len(self.pooled_rows)
        builder = LocalMapBuilder(local_count, parameter_count, len(designs.offsets))
        ones = np.ones(len(designs.mean[0].feature))

        transform = remove_cuts(spec.bases.mean.basis_transform, cut_count)
        for cut in range(cut_count):  # the cuts replace the first orthonormal column
            builder.add(ones, basis.width + cut, cut, transform[0, :1])
        for column, row in zip(designs.mean, transform[:, bool(cut_count) :], strict=True):
            builder.add(column.feature, basis.get_coefficients(column.slot), cut_count, row)
        for start, offset in enumerate(designs.offsets, parameter_count):
            for column in offset:
                builder.add(column.feature, basis.get_coefficients(column.slot), start)

        if slices.scale.stop <= parameter_count:
            for column, row in zip(designs.scale, spec.bases.scale.basis_transform, strict=True):
                builder.add(column.feature, scale_index, slices.scale.start, row)
        if slices.icc.stop <= parameter_count:
            # A serial correlation has no design: its parameters are the local coefficients.
            columns = designs.icc or [FactoredColumn(k, ones) for k in range(spec.sizes.icc)]
            for column, row in zip(columns, spec.bases.icc.basis_transform, strict=True):
                coefficients = self.pair_basis.get_coefficients(column.slot)
                local = np.append(np.zeros(scale_index + 1), coefficients)
                builder.add(column.feature, local, slices.icc.start, row)
        for index, (row, part) in enumerate(zip(self.pooled_rows, slices[1:], strict=False)):
            if row.any() and part.stop <= parameter_count:
                builder.add(ones, pooled_index + index, part.start, row)
        return builder.build()


class LocalMapBuilder:
    """Accumulates a `LocalMap`, one column of a design at a time."""

    def __init__(self, local_count: int, parameter_count: int, offset_count: int = 1) -> None:
        self._parameter_count = parameter_count
        self._shape = local_count, parameter_count + offset_count
        self._features: dict[bytes, np.ndarray] = {}
        self._matrices: dict[bytes, np.ndarray] = {}

    def add(
        self,
        feature: np.ndarray,
        local: int | np.ndarray,
        start: int,
        row: np.ndarray | tuple[float] = (1.0,),
    ) -> None:
        """Add `feature` times `row` times the parameters from `start` on to local coefficients.

        `local` is the index of one coefficient, or the weights of the leading ones. The offsets
        come after the parameters.
        """
        if (key := feature.tobytes()) not in self._features:
            self._features[key], self._matrices[key] = feature, np.zeros(self._shape)
        columns = slice(start, start + len(row))
        if isinstance(local, np.ndarray):
            self._matrices[key][: len(local), columns] += np.outer(local, row)
        else:
            self._matrices[key][local, columns] += row

    def build(self) -> LocalMap:
        features = np.column_stack([*self._features.values()]).astype(float, copy=False)
        matrix = np.array([*self._matrices.values()])
        if len(matrix) > 1:
            r_factor = _compute_r_factor(features[_sample_indices(len(features))])
            features = features @ np.linalg.inv(r_factor)
            matrix = (r_factor @ matrix.reshape(len(matrix), -1)).reshape(matrix.shape)
        count = self._parameter_count
        return LocalMap(features, np.ascontiguousarray(matrix[..., :count]), matrix[..., count:])


def _stack_arm_maps(maps: Sequence[LocalMap]) -> LocalMap:
    """One map from those under each arm, whose features are to be masked by an allocation."""
    return LocalMap(
        np.hstack([np.asarray(local_map.features) for local_map in maps]),
        np.vstack([local_map.matrix for local_map in maps]),
        np.vstack([local_map.offsets for local_map in maps]),
        tuple(arm for arm, local_map in enumerate(maps) for _ in local_map.matrix),
    )
