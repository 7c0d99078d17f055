"""Covariates, offsets and trials that differ between the outcomes of a batch.

One study is read, and its equations are built with random placeholders for the factors that
differ. Each outcome's factors are standardized and substituted for them (`substitution.py`), so
all outcomes share one executable and one orthonormal basis. Only the map from that basis to the
reported coefficients is the outcome's own.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from gee2jax.backend.blocks import Module
from gee2jax.backend.layout import stack_columns
from gee2jax.backend.placement import ExecutionRequest
from gee2jax.backend.runtime import EitherArray, get_namespace
from gee2jax.data.reticulate import MISSING_INTEGER
from gee2jax.data.table import TRIALS, ClusterTable, get_member_counts
from gee2jax.equations.regression import BalanceWeights, Regression
from gee2jax.equations.terms import OutcomeRows
from gee2jax.errors import DataError
from gee2jax.estimation.assembly import StackedProblem, assemble_problem
from gee2jax.estimation.builder import ProblemBuilder
from gee2jax.estimation.prepare import prepare_data
from gee2jax.estimation.stage import Equations, Stage, create_specs, replace_nodes
from gee2jax.estimation.substitution import BasisUpdate
from gee2jax.formula import computed
from gee2jax.formula.design import Design, FormulaDesign
from gee2jax.formula.pairs import varies_between_clusters
from gee2jax.formula.parsing import parse_expression
from gee2jax.preparation.config import FitConfig
from gee2jax.preparation.inputs import flag_unexposed_rows, list_structural_columns
from gee2jax.preparation.model_design import ModelDesign
from gee2jax.preparation.outcome_set import OutcomeSet, name_outcome
from gee2jax.preparation.study import Study

_ROLE_FIELDS = {"target": "marginal", "missingness": "missingness", "outcome": "outcome"}


class OwnColumns(NamedTuple):
    """One outcome's columns in the caller's order of rows, or those of several, stacked."""

    ratios: list[EitherArray]
    """To each placeholder."""
    member_counts: EitherArray
    """The trials or 1, and 0 in a row that has no exposure."""
    partner_counts: EitherArray
    """As in `BalanceWeights`."""
    offset_shift: EitherArray
    """The mean of the offset, less that of its placeholder."""
    basis_transforms: list[EitherArray]
    """For each stage."""


class EquationUpdates(Module):
    by_regression: list[BasisUpdate | None]
    """For each `Regression` of the models, in the order of the pytree."""

    def apply(
        self, models: Sequence[Equations], columns: OwnColumns, origin: EitherArray, y: EitherArray
    ) -> list[Equations]:
        """The models of one outcome. `y` is tiled, and `origin` is each slot's row, or -1."""
        xp, updates = get_namespace(y), iter(self.by_regression)
        ratios = [ratio.take(origin, mode="clip") for ratio in columns.ratios]
        counts = xp.where(origin >= 0, columns.member_counts.take(origin, mode="clip"), 0.0)
        y = xp.where(counts > 0, y / counts, np.nan)

        def update_regression(regression: Regression) -> Regression:
            if (update := next(updates)) is None:
                return regression
            return replace(regression, basis=update.apply(regression.basis, ratios))

        def update_rows(rows: OutcomeRows) -> OutcomeRows:
            return replace(rows, y=y, frequencies=None if rows.frequencies is None else counts)

        def update_model(model: Equations) -> Equations:
            if model.working == "precision":
                partner_counts = model.terms[0].partition.split(columns.partner_counts)
                model = replace_nodes(
                    model, BalanceWeights, lambda node: replace(node, partner_counts=partner_counts)
                )
            if model.role in ("target", "outcome"):
                is_mean = np.arange(len(model.start)) < model.sizes.mean
                shift = columns.offset_shift * model.constants * is_mean
                model = replace(model, start=model.start - shift)
            return replace_nodes(model, OutcomeRows, update_rows)

        return [*map(update_model, replace_nodes(models, Regression, update_regression))]


class _Rows(NamedTuple):
    """One outcome's values in each row of the study's `full_table`."""

    table: ClusterTable
    """With the outcome's covariates, and the columns that are computed from them."""
    y: np.ndarray
    member_counts: np.ndarray
    is_finite: np.ndarray
    """Whether the row has every factor and the offset."""
    is_analysed: np.ndarray


@dataclass(eq=False)
class OutcomeCovariates:
    """`study` was read with `create_placeholders`, and `config.formula` has no outcome."""

    outcomes: OutcomeSet
    config: FitConfig
    study: Study
    _moments: dict[str, np.ndarray] = field(default_factory=dict)
    """For each outcome that was classified, its factors' centres and scales: (2, factors)."""

    # Which outcomes can share the study

    def classify_outcome(self, name: str) -> Hashable | None:
        """A key that equals `study_key` if `gee2` would build the same model for this outcome.

        It is None if the outcome must be fitted alone. A constant factor raises a `DataError`.
        """
        if any(isinstance(c[name], pd.Series) for c in self.outcomes.covariates.values()):
            return None
        try:
            rows = self._evaluate_rows(name)
        except DataError:
            return None
        if not self._has_valid_values(rows) or not self._has_shared_rows(rows):
            return None
        moments = np.zeros((2, len(self._factor_columns)))
        for index, column in enumerate(self._factor_columns):
            values = np.asarray(rows.table.columns[column])[rows.is_analysed]
            if values.min() == values.max():
                raise DataError(
                    f"covariates: {column.removeprefix('=')!r} is {values[0]:g} in every analysed "
                    f"row of {name!r}, so its coefficient cannot be estimated."
                )
            centre = values.mean() if self._can_centre[index] else 0.0
            moments[:, index] = centre, np.sqrt(np.mean((values - centre) ** 2))
        self._moments[name] = moments
        return self._describe_columns(rows.table, rows.is_analysed)

    @cached_property
    def study_key(self) -> Hashable:
        return self._describe_columns(self._table, self._is_in_study)

    def _describe_columns(self, table: ClusterTable, is_analysed: np.ndarray) -> Hashable:
        """What the defaults depend on: whether each column is cluster-level, and if binary."""

        def describe_column(name: str) -> tuple[bool, bool]:
            values = np.where(is_analysed, table.columns[name], np.nan)
            low, high = (f.reduceat(values, table.first_rows) for f in (np.fmin, np.fmax))
            is_binary = not ((values > np.nanmin(low)) & (values < np.nanmax(high))).any()
            return not (low < high).any(), is_binary and self.study.design.treatment is None

        sources = {n for _, d in self._list_models(self.study) for n in _list_sources(d.mean)}
        names = [name for name in self.outcomes.covariates if name in sources]
        return tuple(map(describe_column, dict.fromkeys([*names, *self._factor_columns])))

    @cached_property
    def is_supported(self) -> bool:
        """Whether the own columns are only numeric factors of means, the offset or the trials."""
        study, table, outcome_columns = self.study, self._table, self._own_columns
        shared_columns = list_structural_columns(replace(self.config, trials=None))
        if study.treatment is not None:
            name = study.treatment.name
            shared_columns |= {name, *computed.find_dependent_columns(table, name)}
        for _, designs in self._list_models(study):
            shared_columns |= {*_list_sources(designs.scale), *_list_sources(designs.icc)}
            assert isinstance(designs.mean, FormulaDesign)
            factors = designs.mean.formula.factors.values()
            shared_columns |= {factor.column for factor in factors if factor.coding}
            if () not in designs.mean.products.values():
                return False
        return (
            outcome_columns.isdisjoint(shared_columns)
            and all(computed.is_scalar_numeric(table, name) for name in self._replaced_columns)
            and all(np.isfinite(table.columns[name]).all() for name in self._replaced_columns)
            and bool((table.origin >= 0).all())
            and study.model_family.link != "inverse"
            and (self.config.trials not in outcome_columns or self._allows_own_rows)
        )

    @cached_property
    def _allows_own_rows(self) -> bool:
        """Whether no weight or computed column depends on which rows and members are present."""
        study = self.study
        return (
            not self.config.nuisance_models
            and not self.config.fill_covariates
            and study.design_weights is None
            and study.trial.periods is None
            and not study.marginal.has_pair_classes
            and all(
                isinstance(recipe, computed.CodeRecipe) and recipe.code.is_elementwise
                for recipe in self._table.recipes.values()
            )
        )

    def _has_valid_values(self, rows: _Rows) -> bool:
        """If not, the outcome's single fit says what is wrong."""
        for name in self.outcomes.covariates:
            values = np.asarray(rows.table.columns[name])
            is_invalid = np.isinf(values) | (values == MISSING_INTEGER)
            if name == self._offset_column and name not in self._factor_columns:
                is_invalid &= values != -np.inf
            if name == self.config.trials:
                is_invalid |= (values < 0) | (values % 1 > 0) | (rows.y > rows.member_counts)
                is_invalid |= np.isnan(values) & ~np.isnan(rows.y)
            if is_invalid.any():
                return False
        return bool(rows.is_analysed.any() and rows.is_finite[rows.is_analysed].all())

    def _has_shared_rows(self, rows: _Rows) -> bool:
        """Whether the outcome's members leave the clusters as they are in the study."""
        study, table = self.study, self._table
        if rows.is_finite.all() and np.array_equal(rows.member_counts, get_member_counts(table)):
            return True
        sizes = self._sum_by_cluster(rows.member_counts * rows.is_analysed, study.table)
        if not self._allows_own_rows or not sizes.all():
            return False
        if any(map(varies_between_clusters, (study.marginal.icc, study.marginal.scale))):
            has_pairs = self._count_enrolled(rows, study.table) > 1
            if not np.array_equal(has_pairs, study.enrolled_sizes > 1):
                return False
        is_clustered = study.arms is None or study.arms.sum_by_group(study.table, sizes > 1).all()
        return bool(is_clustered) and not study.trial.is_partly_nested

    # The columns

    @property
    def _table(self) -> ClusterTable:
        return self.study.table.full_table

    @cached_property
    def _is_in_study(self) -> np.ndarray:
        is_in_study = np.zeros(len(self._table), bool)
        is_in_study[_get_full_rows(self.study.table)] = True
        return is_in_study

    @cached_property
    def _own_columns(self) -> set[str]:
        names = self.outcomes.covariates
        return {
            *names,
            *(d for n in names for d in computed.find_dependent_columns(self._table, n)),
        }

    @cached_property
    def _factor_columns(self) -> list[str]:
        """The table's column of each factor that differs by outcome."""
        formulas = (designs.mean.formula for _, designs in self._list_models(self.study))
        columns = (f.column for formula in formulas if formula for f in formula.factors.values())
        return [column for column in dict.fromkeys(columns) if column in self._own_columns]

    @cached_property
    def _offset_column(self) -> str | None:
        """The table's column of the offset, if it differs by outcome."""
        factors = self.study.offset_formula.factors if self.study.offset_formula else {}
        return next((f.column for f in factors.values() if f.column in self._own_columns), None)

    @property
    def _replaced_columns(self) -> list[str]:
        return [*self._factor_columns, *filter(None, [self._offset_column])]

    @staticmethod
    def _list_models(study: Study) -> list[tuple[str, ModelDesign]]:
        """With the name of each one's field in `study`."""
        return [(n, d) for n in _ROLE_FIELDS.values() if (d := getattr(study, n)) is not None]

    def _evaluate_rows(self, name: str) -> _Rows:
        table, origin, covariates = self._table, self._table.origin, self.outcomes.covariates
        table = table.with_columns(
            {c: np.asarray(by_name[name], float)[origin] for c, by_name in covariates.items()}
        )
        for column, recipe in self._table.recipes.items():
            if column in self._own_columns:
                is_code = isinstance(recipe, computed.CodeRecipe)
                recipe = recipe._replace(state={}) if is_code else recipe
                table = computed.apply_recipe(table, column, recipe)
        y, counts = np.asarray(self.outcomes.columns[name].values)[origin], get_member_counts(table)
        if self.config.trials in covariates:
            counts = np.nan_to_num(table.columns[str(self.config.trials)])
        if self._offset_column is not None:
            offset = np.asarray(table.columns[self._offset_column])
            counts = counts * ~flag_unexposed_rows(self.config, offset, y)
        is_finite = np.ones(len(table), bool)
        for column in self._replaced_columns:
            is_finite &= np.isfinite(table.columns[column])
        return _Rows(table, y, counts, is_finite, self._is_in_study & (counts > 0) & (y == y))

    def _sum_by_cluster(self, values: np.ndarray, table: ClusterTable) -> np.ndarray:
        """Totals of a column of the full table, for the clusters of its subset `table`."""
        clusters = self._table.find_clusters(_get_full_rows(table)[table.first_rows])
        return self._table.sum_by_cluster(values)[clusters]

    def _count_enrolled(self, rows: _Rows, table: ClusterTable) -> np.ndarray:
        """The outcome's `Study.enrolled_sizes`, for the clusters of `table`."""
        is_enrolled = rows.is_analysed | np.isnan(rows.y)
        return self._sum_by_cluster(rows.member_counts * is_enrolled, table)

    def count_enrolled(self, name: str, study: Study) -> np.ndarray:
        """The outcome's `enrolled_sizes` in `study`, which may have the enrolled rows."""
        if not self._allows_own_rows:
            return study.enrolled_sizes
        return self._count_enrolled(self._evaluate_rows(name), study.table)

    def create_row_study(self, name: str) -> Study:
        """As `Batch.create_row_study`. The outcome is NaN in a row that has no exposure."""
        study, rows = self.study, self._evaluate_rows(name)
        table, offset, indices = study.table, study.offset, _get_full_rows(study.table)
        counts = rows.member_counts[indices]
        y = np.where(counts > 0, rows.y[indices] / counts.clip(1), np.nan)
        if self._offset_column is not None:
            offset = np.where(rows.is_finite, rows.table.columns[self._offset_column], 0.0)[indices]
        if study.trials is not None:
            table = table.with_columns({TRIALS: counts})
        return replace(study, trial=study.trial.with_table(table), y=y, offset=offset)

    # Substitution

    @cached_property
    def _placeholders(self) -> np.ndarray:
        """For each of `_replaced_columns`, values of about 1 and -1 in the full table's rows."""
        values = np.random.default_rng(0).uniform(
            -1, 1, (len(self._replaced_columns), len(self._table))
        )
        return values + np.copysign(0.5, values)

    def insert_placeholders(self, study: Study) -> tuple[Study, list[np.ndarray]]:
        """`study` with the placeholders, and their arrays in it."""
        arrays = [*self._placeholders[:, _get_full_rows(study.table)]]
        table = study.table.with_columns(dict(zip(self._factor_columns, arrays, strict=False)))
        models = {n: replace(d, mean=d.mean.on(table)) for n, d in self._list_models(study)}
        offset = study.offset if self._offset_column is None else arrays[-1]
        replaced = replace(study, trial=study.trial.with_table(table), offset=offset, **models)  # type: ignore[arg-type]
        replaced.estimand, replaced.enrolled_sizes = study.estimand, study.enrolled_sizes
        return replaced, arrays

    def build_problem(self, request: ExecutionRequest) -> tuple[StackedProblem, EquationUpdates]:
        """The stages have the study's designs, and the bases and equations of the placeholders."""
        create_specs(self.study)  # it refuses too few clusters for the cluster-level columns
        study, placeholders = self.insert_placeholders(self.study)
        builder = ProblemBuilder(study, request)
        problem, products = assemble_problem(builder), builder.factored_study.row_columns.products
        updates = {
            id(basis.array): BasisUpdate.create(
                [products[slot] for slot in basis.slots], basis.r_factor, basis.width, placeholders
            )
            for basis in (model.basis for model in builder.models.values())
        }
        nodes = jax.tree.leaves(problem.equations, lambda node: isinstance(node, Regression))
        by_regression = [updates[id(n.basis)] for n in nodes if isinstance(n, Regression)]
        stages = [adopt_designs(stage, self.study) for stage in problem.stages]
        return replace(problem, study=self.study, stages=stages), EquationUpdates(by_regression)

    def _compute_ratios(self, name: str, rows: _Rows) -> list[np.ndarray]:
        """Of the standardized factors and the offset to their placeholders, or 0 if not finite."""
        centres, scales = [*self._moments[name][0], 0.0], [*self._moments[name][1], 1.0]
        values = zip(self._replaced_columns, centres, scales, self._placeholders, strict=False)
        return [
            np.where(rows.is_finite, (rows.table.columns[c] - centre) / (scale * placeholder), 0.0)
            for c, centre, scale, placeholder in values
        ]

    def stack_own_columns(self, names: Sequence[str], stages: Sequence[Stage]) -> OwnColumns:
        """The items of a batch. A name that is repeated, as in padding, is evaluated once."""
        positions, distinct_names = pd.factorize(np.array(names, object))
        row_count, table = len(self.outcomes.source.index), self.study.table
        columns = np.zeros((len(self._placeholders) + 1, len(distinct_names), row_count))
        partner_counts = np.tile(self.study.enrolled_sizes - 1.0, (len(distinct_names), 1))
        shifts = np.zeros(len(distinct_names))
        for index, name in enumerate(distinct_names):
            rows = self._evaluate_rows(name)
            ratios = self._compute_ratios(name, rows)
            for column, values in zip(columns, (*ratios, rows.member_counts), strict=True):
                column[index, self._table.origin] = values
            if self._allows_own_rows:
                partner_counts[index] = self._count_enrolled(rows, table) - 1
            if self._offset_column is not None:
                shifts[index] = ((ratios[-1] - 1) * self._placeholders[-1])[rows.is_analysed].mean()
        *stacked_ratios, counts = (stack_columns([*c], positions, float) for c in columns)
        transforms = [self.compute_basis_transforms(names, stage) for stage in stages]
        return OwnColumns(
            stacked_ratios, counts, partner_counts[positions], shifts[positions], transforms
        )

    def compute_population_columns(
        self, name: str, table: ClusterTable, is_rate: bool
    ) -> list[np.ndarray]:
        """`RowSubstitution.get_columns` in the rows of `table`."""
        rows = self._evaluate_rows(name)
        ratios = self._compute_ratios(name, rows)
        factor = rows.is_finite * rows.member_counts / get_member_counts(self._table).clip(1)
        if is_rate and self._offset_column is not None:
            factor = factor * np.exp((ratios[-1] - 1) * self._placeholders[-1])
        return [column[_get_full_rows(table)] for column in (factor, *ratios)]

    # The reported coefficients

    def _find_lower_terms(self, design: Design, column: str) -> dict[int, int | None]:
        """For each column of `design` with this factor, the index of that column without it."""
        factor = id(np.asarray(self.study.table.columns[column]))
        products = [{id(design.factors[n]) for n in names} for names in design.products.values()]
        return {
            index: products.index(product - {factor}) if product - {factor} in products else None
            for index, product in enumerate(products)
            if factor in product
        }

    @cached_property
    def _can_centre(self) -> list[bool]:
        """For each factor, whether a shift of it leaves the span of every design as it is."""
        means = [designs.mean for _, designs in self._list_models(self.study)]
        return [
            all(None not in self._find_lower_terms(mean, column).values() for mean in means)
            for column in self._factor_columns
        ]

    def compute_basis_transforms(self, names: Sequence[str], stage: Stage) -> np.ndarray:
        """Each outcome's `stage.basis_transform`, which also undoes the standardization."""
        transforms = np.tile(stage.basis_transform, (len(names), 1, 1))
        centres, scales = np.array([self._moments[name] for name in names]).transpose(1, 2, 0)
        for column, centre, scale in zip(self._factor_columns, centres, scales, strict=True):
            for index, lower in self._find_lower_terms(stage.designs.mean, column).items():
                transforms[:, index] /= scale[:, None]
                if lower is not None:
                    transforms[:, lower] -= centre[:, None] * transforms[:, index]
        return transforms

    def read_study(self, name: str, is_solvable: bool) -> Study:
        """The study that `gee2` reads for the outcome, with the models that `study` has.

        Unless `is_solvable`, it is read with other events, since `gee2` would refuse its own.
        """
        y = np.asarray(self.outcomes.columns[name].values, float)
        replacements = {}
        if not is_solvable:
            analysed = self._table.origin[self._evaluate_rows(name).is_analysed]
            replacements[name] = y.copy()
            replacements[name][analysed] = np.arange(len(analysed)) % 2
        source = self.outcomes.create_source(name, replacements)
        study, shared = prepare_data(name_outcome(self.config, name), source), self.study
        marginal = replace(
            shared.marginal,
            mean=study.marginal.mean,
            scale=shared.marginal.scale and study.marginal.scale,
            icc=shared.marginal.icc and study.marginal.icc,
        )
        return replace(
            study,
            config=replace(shared.config, formula=study.config.formula),
            marginal=marginal,
            outcome=shared.outcome and study.outcome,
            y=y[study.table.origin] / get_member_counts(study.table),
        )


def create_placeholders(
    outcomes: OutcomeSet, config: FitConfig, name: str
) -> dict[str, np.ndarray]:
    """The covariates of the outcome `name`, filled in so that reading them leaves out no row."""
    source = outcomes.create_source(name)
    offset = None if config.offset is None else parse_expression(config.offset, "offset", source)
    exposures = {config.trials, *(offset.list_sources() if offset else ())}
    columns = {}
    for covariate, by_name in outcomes.covariates.items():
        if not isinstance(by_name[name], pd.Series):
            values = np.asarray(by_name[name], float)
            is_usable = np.isfinite(values) & ((values != 0) | (covariate not in exposures))
            columns[covariate] = np.where(is_usable, values, values[is_usable.argmax()] or 1.0)
    return columns


def adopt_designs(stage: Stage, study: Study) -> Stage:
    """`stage` with the designs of its model in `study`."""
    if stage.role not in _ROLE_FIELDS:
        return stage
    return replace(stage, designs=getattr(study, _ROLE_FIELDS[stage.role]))


def _list_sources(design: Design | None) -> list[str]:
    if design is None or design.formula is None:
        return []
    pair_columns = [name for term in design.formula.pairs for name in term.columns]
    return [*design.formula.list_sources(), *pair_columns]


def _get_full_rows(table: ClusterTable) -> np.ndarray:
    """The index of each row in `table.full_table`."""
    return np.arange(len(table)) if table.subset_of is None else table.subset_of[1]
