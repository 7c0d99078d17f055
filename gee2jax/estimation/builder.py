"""Lays a study's rows out in blocks, and builds the pytrees of its equations from them."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, TypeAlias, TypeVar

import numpy as np

from gee2jax import limits
from gee2jax.backend.blocks import Block, LocalMap, Switch
from gee2jax.backend.layout import (
    Layout,
    LayoutMode,
    Partition,
    build_layout,
    build_visit_layout,
    multiply_factors,
)
from gee2jax.backend.placement import ExecutionRequest, Workload, choose_placement
from gee2jax.backend.runtime import round_up_size
from gee2jax.equations.correlations import (
    MIN_PERSON_VARIANCE_FRACTION,
    MIN_VARIANCE_FRACTION,
    SERIAL_STRUCTURES,
    Autoregressive,
    CorrelationStructure,
    Exchangeable,
    Levels,
    Unstructured,
)
from gee2jax.equations.mean_model import MeanModel
from gee2jax.equations.regression import BalanceWeights, MarginalModel, Regression, Response
from gee2jax.equations.terms import OutcomeRows, Term
from gee2jax.estimation.local_maps import (
    BasisColumns,
    FactoredModel,
    TiledBasis,
    TiledModel,
    compute_mixing,
    factor_study,
)
from gee2jax.estimation.stage import (
    Equations,
    MappedTerm,
    Stage,
    StageSpec,
    create_specs,
    get_part_slices,
)
from gee2jax.formula.pairs import PairDesign, get_rows_by_class, varies_between_clusters
from gee2jax.preparation.study import Study, Subjects, has_person_subjects

T = TypeVar("T")

UpstreamMap: TypeAlias = tuple[int | None, LocalMap]
"""An entry of `MappedTerm.upstream_indices`, with its map."""

_COMMON_LINKS = ("logit", "log", "identity")
_COMMON_DISTRIBUTIONS = ("binomial", "gaussian", "poisson", "gamma")
_JACOBIAN_COPIES = 6
"""The number of arrays as large as a block's Jacobians that are live while it is evaluated."""


class ProblemBuilder:
    """Factors a study's designs, chooses a placement and a layout, and tiles the columns.

    Its methods then give the parts from which terms and stages are assembled. `build_problem`
    describes the arguments.
    """

    def __init__(
        self,
        study: Study,
        request: ExecutionRequest,
        specs: Sequence[StageSpec] | None = None,
        condense: bool = False,
        reallocate: bool = False,
        dose: np.ndarray | None = None,
    ) -> None:
        self.study, self.subjects = study, Subjects.from_table(study.table)
        self.factored_study = factor_study(study, specs or create_specs(study), reallocate, dose)
        self._structure = study.structure if study.structure and study.structure.classes else None
        self._cell_rows = self._find_cell_rows() if condense else None
        self._cluster_of_person = (
            self.subjects.cluster if has_person_subjects(study.table) else None
        )
        self._cache: dict[Hashable, Any] = {}
        self._bases: list[TiledBasis] = []
        weighed, ones = study.design_weights, np.ones(len(study.table.ids))
        self.cluster_weights = np.column_stack([ones] * 4 if weighed is None else weighed.factors)
        """The known weights in the equations of assignment, the mean, the scale and the ICC."""
        self.intercept = ones[:, None].copy()
        """A feature of 1 for each cluster. Maps share it, so that it is transferred once."""

        self.placement = choose_placement(self._measure_workload(), request)
        self.layout = self._build_layout(self._max_column_count)
        self._check_memory(self._max_column_count)
        self._tiler = self.placement.create_tiler(self.layout)
        self.block = Block(self.layout.cluster_of_tile, self.layout.partition.capacity)
        self.outcomes = self._tile_outcomes()
        self._levels = self._structure and self._tile_levels()
        self.models = self._tile_models()
        """By role."""

    def _find_cell_rows(self) -> np.ndarray | None:
        """The first row of each cell, if that row can represent all the cell's members."""
        study, structure, factored = self.study, self._structure, self.factored_study
        if structure is None or list(factored.models) != ["target"]:
            return None
        if len(structure.first) == len(study.table):
            return None
        if study.design_weights is not None and study.design_weights.within is not None:
            return None
        products = (factored.row_columns.products[k] for k in factored.models["target"].slots)
        factors = (factor for product in products for factor in product)
        return structure.first if all(map(structure.is_constant_within_cells, factors)) else None

    @cached_property
    def _max_column_count(self) -> int:
        models = self.factored_study.models.values()
        return max(len(model.slots) + len(model.spec.cuts) for model in models)

    def _measure_workload(self) -> Workload:
        table, models = self.study.table, self.factored_study.models.values()
        row_count = len(table if self._cell_rows is None else self._cell_rows)
        parameter_count = sum(sum(model.spec.sizes) for model in models)
        derivative_count = len(table.ids) * parameter_count**2
        return Workload(row_count, self._max_column_count, len(models), derivative_count)

    def _build_layout(self, column_count: int) -> Layout:
        study, table, structure = self.study, self.study.table, self._structure
        mode = self.placement.layout_mode
        if self.placement.request.has_chains and structure:  # chains draw from all levels at once
            mode = LayoutMode.ONE_BLOCK
        settings = column_count, mode, self.placement.block_rows
        if study.marginal.working in SERIAL_STRUCTURES or follows_subjects(study):
            position, width, count = study.visit_indices, len(study.times), len(self.subjects.first)
            if study.marginal.working == "ar1" and not follows_subjects(study):
                position = np.arange(len(table)) - table.first_rows[table.cluster]
                width = round_up_size(max(table.sizes.max(), 4))
            limits.check_memory(
                f"time: {count:,} subjects padded to {width:,} visits",
                count * width * (column_count + 4),
                "Use working='exchangeable', or leave out the few longest series.",
            )
            is_present = np.zeros((count, width), bool)
            is_present[self.subjects.row_subjects, position] = True
            return build_visit_layout(is_present, *settings)
        if structure is None:
            return build_layout(table.sizes, *settings)
        sizes = np.diff(structure.first, append=len(table))
        sizes = sizes if self._cell_rows is None else np.ones_like(sizes)
        return build_layout(sizes, *settings, structure.cluster)

    def _check_memory(self, column_count: int) -> None:
        """Count the stored basis columns, and the Jacobians of up to four blocks."""
        block_count, tile_count, width = self.layout.shape
        stored_count = sum(map(len, {model.slots for model in self.factored_study.models.values()}))
        block_floats = _JACOBIAN_COPIES * tile_count * column_count * (column_count + width)
        limits.check_memory(
            f"{len(self.study.table):,} rows with {column_count} columns that vary within clusters",
            math.prod(self.layout.shape) * (stored_count + 2) + block_floats * min(block_count, 4),
            "Use fewer such terms, or more machines.",
        )

    def _tile_outcomes(self) -> OutcomeRows:
        study, tiler, weighed, cells = (
            self.study,
            self._tiler,
            self.study.design_weights,
            self._cell_rows,
        )
        y, member_counts, variance = study.y, study.trials, None
        if cells is not None:
            counts, y = study.count_members(study.is_observed), np.where(study.is_observed, y, 0.0)
            member_counts = np.add.reduceat(counts, cells)
            mean = np.add.reduceat(counts * y, cells) / member_counts.clip(1)
            squares = (y - mean.repeat(np.diff(cells, append=len(y)))) ** 2
            squares += 0.0 if study.trials is None else y * (1 - y)
            variance = np.add.reduceat(counts * squares, cells) / member_counts.clip(1)
            y = np.where(member_counts > 0, mean, np.nan)
        if weighed is not None and weighed.within is not None:
            weight = tiler.tile_rows(weighed.within)
        else:
            weight = self.layout.cast_weights(tiler.member)
        optional_columns = (
            None if values is None else tiler.tile_rows(1.0 * values)
            for values in (member_counts, variance)
        )
        of_missingness = self.layout.create_data_switch(0)
        return OutcomeRows(tiler.tile_rows(y, np.nan), weight, of_missingness, *optional_columns)

    @cached_property
    def missingness_outcomes(self) -> OutcomeRows:
        """`outcomes` for a model of whether each outcome is observed."""
        return replace(self.outcomes, of_missingness=self.layout.create_data_switch(1))

    def _tile_levels(self) -> Levels:
        structure, layout, cell = self._structure, self.layout, self.layout.cell_of_tile
        assert structure is not None and cell is not None
        first_cells = np.searchsorted(structure.cluster, layout.partition.bounds[:-1])
        groups, parents = structure.group_numbers, []
        for outer, inner in pairwise(groups):
            bounds = (*inner[first_cells].tolist(), int(inner.max()) + 1)
            parent = np.zeros(bounds[-1], int)
            parent[inner] = outer
            capacity = layout.pad_group_count(np.diff(bounds).max())
            tiled = Partition.from_bounds(bounds, capacity).split(parent) - outer[first_cells, None]
            parents.append(tiled.astype(np.int32))
        deepest, scheme = groups[-1][cell] - groups[-1][first_cells, None], structure.scheme
        return Levels(
            (deepest * scheme.times + structure.ids[cell, 0]).astype(np.int32),
            tuple(parents),
            layout.broadcast(scheme.kinds.astype(np.int32)),
            layout.broadcast(
                MIN_PERSON_VARIANCE_FRACTION
                if scheme.has_singleton_cells
                else MIN_VARIANCE_FRACTION
            ),
            layout.partition.capacity,
            scheme.classes,
        )

    def _tile_models(self) -> dict[str, TiledModel]:
        """The widest model is tiled first, so that the others can share its basis."""
        models, tiled = self.factored_study.models, {}
        for role in sorted(models, key=lambda role: -len(models[role].slots)):
            keep_basis = role != "target" or follows_subjects(self.study)
            if len(models) == 1:
                keep_basis = self.layout.should_include(keep_basis)
            tiled[role] = self.tile_model(models[role], keep_basis)
        return {role: tiled[role] for role in models}

    def tile_model(self, model: FactoredModel, keep_basis: bool) -> TiledModel:
        """Unless `keep_basis`, a mean that is constant within clusters gets no basis array."""
        spec, slots = model.spec, model.slots
        is_serial = spec.designs.working in SERIAL_STRUCTURES
        has_classes = self._has_pair_classes(spec)
        if keep_basis or slots != (0,) or is_serial or has_classes:
            basis = self._get_shared_basis(slots)
        else:
            basis = TiledBasis.create_identity()
        if has_classes:
            pair_basis = self._tile_pair_basis(model.pair_slots)
        else:
            pair_basis = TiledBasis.create_identity(spec.sizes.icc if is_serial else 1)
        is_balanced = self._is_balanced(spec)
        is_varying = any(map(varies_between_clusters, (spec.designs.scale, spec.designs.icc)))
        pooled_rows: tuple[np.ndarray, ...] = ()
        if self.layout.should_include(is_balanced and (is_varying or has_classes)):
            pooled_rows = (
                _compute_pooled_rows(self.study, spec) if is_balanced else (np.zeros(0),) * 2
            )
        return TiledModel(model, basis, pair_basis, pooled_rows)

    def _get_shared_basis(self, slots: tuple[int, ...]) -> TiledBasis:
        """A basis of the study's rows that has `slots`. It is tiled if there is none yet."""
        width = self.layout.pad_basis_width(len(slots))
        for basis in self._bases:
            if basis.width == width and set(slots) <= set(basis.slots):
                return basis
        self._bases.append(self.tile_basis(self.factored_study.row_columns, slots))
        return self._bases[-1]

    def tile_basis(
        self, columns: BasisColumns, slots: tuple[int, ...], occupancy: np.ndarray | None = None
    ) -> TiledBasis:
        """`occupancy` replaces the layout's, for `columns` of a table that has other rows."""
        width, r_factor = self.layout.pad_basis_width(len(slots)), columns.compute_r_factor(slots)
        tiler, products = self._tiler, [columns.products[slot] for slot in slots]
        if occupancy is not None:
            tiler = tiler.with_layout(replace(self.layout, occupancy=occupancy))
        if (rows := self._cell_rows) is not None:
            products = [tuple(factor[rows] for factor in product) for product in products]
        array = tiler.tile_columns(products, compute_mixing(r_factor, width))
        return TiledBasis(array, slots, r_factor, width)

    def _tile_pair_basis(self, slots: tuple[int, ...]) -> TiledBasis:
        columns, width = self.factored_study.pair_columns, self.layout.pad_pair_width(len(slots))
        r_factor, values = columns.compute_r_factor(slots), np.zeros((columns.row_count, width))
        products = (multiply_factors(columns.products[slot], slice(None)) for slot in slots)
        raw_columns = np.broadcast_arrays(values[:, 0], *products)[1:]
        values[:, : len(slots)] = np.transpose(raw_columns) @ np.linalg.inv(r_factor)
        array = self.layout.partition.split(values.reshape(len(self.study.table.ids), -1, width))
        return TiledBasis(array, slots, r_factor, width)

    def _has_pair_classes(self, spec: StageSpec) -> bool:
        """Whether the model sums its pairs by class."""
        is_paired = spec.role == "target" or isinstance(spec.designs.icc, PairDesign)
        return self._structure is not None and is_paired

    def _is_balanced(self, spec: StageSpec) -> bool:
        return spec.role == "target" and self.study.is_balanced

    def _is_precision_weighted(self, spec: StageSpec) -> bool:
        return spec.role == "target" and self.study.config.weighting.estimand == "precision"

    def _get_cached(self, create: Callable[..., T], *arguments: Hashable) -> T:
        """`create(*arguments)`, called once: modules are slow to construct, so terms share them."""
        if (key := (create.__name__, *arguments)) not in self._cache:
            self._cache[key] = create(*arguments)
        return self._cache[key]

    def _get_switch(self, index: int, is_generic: bool = True) -> Switch:
        return self._get_cached(self.layout.create_switch, index, is_generic)

    def get_regression(self, model: TiledModel, is_generic: bool = False) -> Regression:
        """With `is_generic`, the layout may pass the link and the distribution as data."""
        return self._get_cached(self._create_regression, model, is_generic)

    def _create_regression(self, model: TiledModel, is_generic: bool) -> Regression:
        spec = model.spec
        return Regression(
            model.basis.array,
            create_response(spec.family, self._get_switch if is_generic else None),
            model.pair_basis.array,
            None if spec.family.kappa is None else self.layout.broadcast(spec.family.kappa),
            spec.estimates_theta,
            "identity" if spec.designs.working == "unstructured" else spec.designs.icc_link,
            len(spec.cuts),
            len(model.pooled_rows),
        )

    def get_marginal(
        self,
        model: TiledModel,
        has_mean: bool = True,
        has_second_order: bool = True,
        is_generic: bool = False,
    ) -> MarginalModel:
        """The model with its mean equation, its scale and ICC equations, or both.

        With `is_generic`, the layout may include every equation and pass the options as data.
        """
        return self._get_cached(
            self._create_marginal, model, has_mean, has_second_order, is_generic
        )

    def _create_marginal(
        self, model: TiledModel, has_mean: bool, has_second_order: bool, is_generic: bool
    ) -> MarginalModel:
        spec, designs, sizes = model.spec, model.spec.designs, model.spec.sizes
        structure, regression = (
            self._create_correlation(spec),
            self.get_regression(model, is_generic),
        )
        is_generic = is_generic and designs.working not in SERIAL_STRUCTURES and not spec.cuts
        is_needed = (
            has_mean,
            has_second_order and sizes.scale > 0,
            has_second_order and sizes.icc > 0,
        )
        weights = self.cluster_weights
        if self._cluster_of_person is not None:
            weights = weights[self._cluster_of_person]
        is_reml = designs.icc_method == "reml"
        return MarginalModel(
            regression,
            structure,
            self.layout.partition.split(weights[:, 1:] * is_needed),
            self._get_switch(int(designs.working != "independence" and sizes.icc > 0), is_generic),
            self._get_switch(int(spec.family.is_penalized), is_generic),
            self._get_switch(is_reml * (1 + spec.family.distribution.binary), False),
            self._create_balance(spec, len(weights), is_generic),
            is_reml and isinstance(structure, Levels),
            tuple(map(self.layout.should_include, is_needed)) if is_generic else is_needed,
        )

    def _create_correlation(self, spec: StageSpec) -> CorrelationStructure:
        if spec.designs.working == "ar1":
            assert self.study.visit_indices is not None
            gap = np.diff(self.study.visit_indices, prepend=0).clip(1).astype(np.int32)
            # Powers of the correlation take much of a pass, so they are compiled only if needed.
            # A compact layout keeps them, so that the structure of a `Problem` is fixed.
            has_gaps = self.layout.should_include(self.layout.is_compact or bool(gap.max() > 1))
            return Autoregressive(self._tiler.tile_rows(gap, 1) if has_gaps else None)
        if spec.designs.working == "unstructured":
            return Unstructured()
        return self._levels if self._levels and self._has_pair_classes(spec) else Exchangeable()

    def _create_balance(self, spec: StageSpec, unit_count: int, is_generic: bool) -> BalanceWeights:
        is_used, study = self._is_balanced(spec), self.study
        is_precision = self._is_precision_weighted(spec)
        partner_counts = study.enrolled_sizes - 1.0 if is_precision else np.zeros(unit_count)
        family, unit = study.model_family, np.float64(1)
        if is_used and not family.is_canonical:
            unit = family.compute_score_unit(*study.outcome_mean_and_sd)
        return BalanceWeights(
            self._get_switch(int(is_used), is_generic),
            self.layout.partition.split(partner_counts),
            self.layout.broadcast(unit),
        )

    def map_term(
        self, term: Term, local_map: LocalMap, upstream: Sequence[UpstreamMap] = ()
    ) -> MappedTerm:
        structure, class_count = term.model.structure, 1
        if isinstance(structure, Levels):
            class_count = structure.class_count
        elif isinstance(structure, Unstructured):
            class_count = math.comb(len(self.study.times), 2)
        return MappedTerm(
            term,
            local_map,
            tuple(upstream_map for _, upstream_map in upstream),
            tuple(index for index, _ in upstream),
            self.layout.partition,
            class_count,
            self._cluster_of_person,
        )

    def build_stage(
        self, model: TiledModel, terms: Sequence[MappedTerm], dependencies: Sequence[int] = ()
    ) -> Stage:
        """The stage of a model of the study's rows."""
        study, spec = self.study, model.spec
        offset = (
            None
            if study.offset is None or spec.role == "missingness"
            else study.offset[study.is_observed]
        )
        equations = self.build_equations(spec, terms, dependencies, offset)
        return Stage.from_spec(spec, equations, model.pooled_rows)

    def build_equations(
        self,
        spec: StageSpec,
        terms: Sequence[MappedTerm],
        dependencies: Sequence[int] = (),
        offset: np.ndarray | None = None,
    ) -> Equations:
        """`offset` is that of the fitted rows. It only shifts the starting values."""
        start, slices, table = (
            np.zeros(sum(spec.sizes)),
            get_part_slices(spec.sizes),
            self.study.table,
        )
        if offset is not None:
            total, count = table.global_sum(np.array([offset.sum(), len(offset)]))
            start[slices.mean] = -total / count
        if spec.designs.icc_link == "log":
            start[slices.icc] = np.log(0.05)
        if spec.designs.working == "ar1":  # it has no slope at 0, so start at 0.3 over a mean gap
            assert self.study.visit_indices is not None
            gaps = np.diff(self.study.visit_indices)[np.diff(self.subjects.row_subjects) == 0]
            total, count = table.global_sum(np.array([gaps.sum(), len(gaps)]))
            start[slices.icc] = np.arctanh(0.3 ** (count / total))
        constants = np.concatenate([basis.constant for basis in spec.bases])
        return Equations(
            tuple(terms),
            constants,
            start * constants,
            self.cluster_weights[:, 1],
            *self._get_cached(self._measure_largest_cluster),
            spec.role,
            tuple(dependencies),
            spec.sizes,
            spec.stacked_count,
            spec.family,
            "precision" if self._is_precision_weighted(spec) else spec.designs.working,
            spec.designs.icc_method,
            spec.estimates_theta,
        )

    def _measure_largest_cluster(self) -> tuple[np.float64, np.float64]:
        """Its size, and its fraction of all pairs."""
        sizes, table = self.study.sizes.astype(float), self.study.table
        max_size = table.global_max(sizes.max())
        return max_size, max_size**2 / table.global_sum(sizes @ sizes)


def follows_subjects(study: Study) -> bool:
    """Whether each subject is a tile, with a slot for every planned visit."""
    return study.dropout is not None or has_person_subjects(study.table)


def create_response(family: MeanModel, create_switch: Callable[[int], Switch] | None) -> Response:
    """If `create_switch` gives switches that are data, the common families share an executable."""
    if create_switch and family.link in _COMMON_LINKS and family.name in _COMMON_DISTRIBUTIONS:
        link = create_switch(_COMMON_LINKS.index(family.link))
        if link.data is not None:
            distribution = create_switch(_COMMON_DISTRIBUTIONS.index(family.name))
            return Response(link, distribution, _COMMON_LINKS, _COMMON_DISTRIBUTIONS)
    return Response(Switch(None, 0), Switch(None, 0), (family.link,), (family.name,))


def _compute_pooled_rows(study: Study, marginal: StageSpec) -> tuple[np.ndarray, np.ndarray]:
    """The orthonormal designs of the scale and of the ICC, averaged over clusters.

    The ICC's is first averaged over each cluster's pairs, and leaves out clusters that have none.
    """
    designs, bases, table = marginal.designs, marginal.bases, study.table
    is_complete_case = study.missingness is None and study.outcome is None
    is_analysed = study.observed_counts > 0 if is_complete_case else study.sizes > 0

    def average(rows: np.ndarray, is_included: np.ndarray) -> np.ndarray:
        return table.global_sum(is_included @ rows) / max(table.global_sum(is_included.sum()), 1)

    scale_row = icc_row = np.zeros(0)
    if designs.scale is not None:
        scale_row = average(designs.scale.by_cluster(), is_analysed) @ bases.scale.basis_transform
    if isinstance(designs.icc, PairDesign):
        pair_counts = designs.icc.structure.count_pairs(
            study.count_members(study.is_observed | (not is_complete_case))
        )
        fractions = pair_counts / pair_counts.sum(1, keepdims=True).clip(1)
        rows = np.einsum(
            "ic,ick->ik", fractions, get_rows_by_class(designs.icc, fractions.shape[1])
        )
        icc_row = average(rows, pair_counts.sum(1) > 0) @ bases.icc.basis_transform
    elif designs.icc is not None:
        has_pairs = is_analysed & (study.enrolled_sizes > 1)
        icc_row = average(designs.icc.by_cluster(), has_pairs) @ bases.icc.basis_transform
    return scale_row, icc_row
