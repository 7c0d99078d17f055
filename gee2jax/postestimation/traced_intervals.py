"""The intervals of a `TracedProblem`. They are those of a `Fit`, from the tiles alone."""

from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gee2jax.backend.blocks import Module, PerCluster, Switch
from gee2jax.backend.executor import TRACED, take_all
from gee2jax.backend.layout import HostTiler
from gee2jax.equations.correlations import Levels
from gee2jax.equations.estimators import CompleteCaseTerm
from gee2jax.equations.mean_model import MeanModel
from gee2jax.equations.regression import LocalCoefficients
from gee2jax.errors import DataError
from gee2jax.estimation.assembly import StackedProblem
from gee2jax.estimation.builder import create_response
from gee2jax.estimation.prediction import standardize_fit, tile_scenarios
from gee2jax.estimation.roots import StageSolution
from gee2jax.estimation.stage import Parts, get_part_slices
from gee2jax.estimation.system import evaluate_local_jacobians
from gee2jax.estimation.traced_fit import TiledPopulation, TracedProblem, evaluate_stages
from gee2jax.formula.design import FormulaDesign
from gee2jax.inference.degrees_of_freedom import (
    ClusterInformation,
    add_equal_cluster_model,
    choose_variance_weights,
)
from gee2jax.inference.intervals import compute_p_value, compute_standard_errors
from gee2jax.postestimation import effects, margins
from gee2jax.postestimation.covariance import Covariance, MeanUncertainty
from gee2jax.postestimation.estimates import compute_t_columns
from gee2jax.postestimation.outcome_scale import get_exposure_name
from gee2jax.postestimation.record import FitRecord
from gee2jax.postestimation.traced_icc import create_icc_tests
from gee2jax.solvers.protocol import Status
from gee2jax.trial.arms import Arms

_MAX_ATANH_CORRELATION = np.arctanh(0.999)


class IntervalTable(NamedTuple):
    """Each array has an entry for each coefficient, or for each effect."""

    estimate: Array
    std_error: Array
    df: Array
    conf_low: Array
    conf_high: Array
    p_value: Array


class Intervals(Module):
    """What `compute_intervals` returns. It is a pytree.

    Attributes:
        coefficients: The arrays `estimate`, `std_error`, `df`, `conf_low`, `conf_high` and
            `p_value`, in the order of `Problem.names`.
        converged: Whether the fit converged. If not, every number is NaN.
        status: The code of `Solution.status` or, if the fit converged but traced data do not define
            its effects, a code that says why. The effects are then NaN.
    """

    coefficients: IntervalTable
    _effects: IntervalTable | None
    converged: Array
    status: Array
    _effects_error: str = eqx.field(static=True)

    @property
    def effects(self) -> IntervalTable:
        """The same six arrays for the rows of `Problem.effect_names`."""
        if self._effects is None:
            raise DataError(self._effects_error)
        if not isinstance(self.status, jax.core.Tracer):
            statuses = np.asarray(self.status)[np.asarray(self.converged)]
            if len(statuses) and statuses.all():
                raise DataError(f"effects: {Status(int(statuses[0])).message}")
        return self._effects


def build_population(problem: StackedProblem) -> TiledPopulation:
    """The rows and the scenarios of `Fit.effects`. Raises a `DataError` where that would."""
    record, study, family = FitRecord(problem, []), problem.study, problem.study.model_family
    arms, rows = study.arms, True
    if isinstance(study.marginal.mean, FormulaDesign):
        arms = effects.resolve_arms(record, None)
        effects.get_design_warnings(record, arms)
        rows = effects.get_population(record, arms).rows
    if arms is None:
        raise DataError(f"effects: {Status.NO_TREATMENT.message}")
    groups = [study.list_scenarios(arm, arms) for arm in arms.report_order]
    is_rate = get_exposure_name(study) is not None
    tiled = tile_scenarios(
        study.table,
        [(s.mean, None if is_rate else s.offset) for group in groups for s in group],
        family,
        problem.stages[-1].bases.mean.basis_transform,
        effects.compute_row_shares(record, rows),
        problem.placement.request,
        condense=False,
    )
    scenarios = ((tiled.rows, local_map) for local_map in tiled.local_maps)
    return TiledPopulation(
        tuple(tuple(islice(scenarios, len(group))) for group in groups),
        tiled.layout.partition,
        HostTiler(tiled.layout).tile_rows(study.table.origin),
        study.has_precision_weights * (study.enrolled_sizes - 1.0),
        np.int32(0),
        tuple(arms.levels[arm] for arm in arms.report_order),
    )


def list_effect_names(problem: TracedProblem) -> tuple[tuple[str, Any], ...]:
    if (population := problem.population) is None:
        raise DataError(problem.effects_error)
    rows = _list_effect_rows(problem, np.full((len(population.scenarios), 1), 0.5))
    return tuple(row[:2] for row in rows)


def _list_effect_rows(problem: TracedProblem, arm_margins: Any) -> list[margins.EffectRow]:
    family, population = problem.models[-1].family, problem.population
    assert family is not None and population is not None
    arms = Arms("", [*population.arm_levels], 0)
    return margins.list_effect_rows(family.distribution.effects, arms, arm_margins)


def compute_traced_intervals(
    level: float, problem: TracedProblem, stack: Array, status: Array
) -> Intervals:
    """`stack` and `status` are those of the problem's `Solution`."""
    problem = problem.normalize_weights()
    solutions = evaluate_stages(problem, stack, problem.bread, problem.derivative_level)
    fit, converged = TracedFit(problem, solutions), status == Status.CONVERGED.value
    tables = [fit.tabulate_coefficients(level), None]
    if (population := problem.population) is not None:
        status = jnp.where(converged, fit.check_population(population), status)
        table = fit.tabulate_effects(population, level)
        tables[1] = jax.tree.map(lambda a: jnp.where(status == 0, a, np.nan), table)
    coefficients, effect_table = jax.tree.map(lambda a: jnp.where(converged, a, np.nan), tables)
    return Intervals(coefficients, effect_table, converged, status, problem.effects_error)


def _create_table(columns: dict[str, Array], is_saturated: Array) -> IntervalTable:
    """A contrast that one cluster determines keeps only its estimate."""
    others = (jnp.where(is_saturated, np.nan, columns[name]) for name in IntervalTable._fields[1:])
    return IntervalTable(columns["estimate"], *others)


def _limit_df(df: Array, is_corrected: Array | None) -> Array:
    return df if is_corrected is None else jnp.where(is_corrected, df, np.inf)


@dataclass(frozen=True, eq=False)
class _TracedUncertainty(MeanUncertainty):
    is_corrected: Array | None = None

    def compute_errors_and_df(self, rows: Array, shares: Array) -> tuple[Array, Array]:
        errors, df = super().compute_errors_and_df(rows, shares)
        return errors, _limit_df(df, self.is_corrected)


@dataclass(eq=False)
class TracedFit:
    """The counterpart of a `FitRecord` with its `Covariance` and `Precision`."""

    problem: TracedProblem
    solutions: list[StageSolution]

    def __post_init__(self) -> None:
        self.model, self.term = self.problem.models[-1], self.problem.get_marginal_term()
        self.params, self.slices = self.solutions[-1].params, get_part_slices(self.model.sizes)
        self.local_map = self.model.terms[0].local_map.select(take_all)
        self.local = self.local_map.compute_coefficients(self.params)
        self.coefs: LocalCoefficients = self.term.model.regression.split(self.local)
        self.sizes = self.problem.sum_by_cluster(self.term.count_members())
        sandwich, kind = self.problem.create_sandwich(self.solutions)
        factors = [factor[:, -len(self.params) :] for factor in sandwich.compute_factors(kind)]
        influence = tuple(factor[:, self.slices.mean] for factor in factors)
        self.influence = sandwich.center_within_strata(sandwich.influence)[:, -len(self.params) :]
        self.matrix = sandwich.multiply_factors(*factors)
        self.covariance = Covariance(kind, self.matrix, influence, strata=self.problem.strata)

    def tabulate_coefficients(self, level: float) -> IntervalTable:
        transform, dfs = self.problem.basis_transforms[-1], []
        for part, span in self.slices._asdict().items():
            if span.stop > span.start:
                dfs.append(self._get_uncertainty(part).compute_df(transform[span, span]))
        errors, df = compute_standard_errors(transform, self.matrix), jnp.concatenate(dfs)
        columns = compute_t_columns(
            transform @ self.params, errors, _limit_df(df, self.problem.is_corrected), level
        )
        if self.covariance.kind == "auto" and self.model.sizes.icc:
            span, is_corrected = self.slices.icc, self.problem.is_corrected
            for name, values in self._test_icc(transform[span, span], level).items():
                if is_corrected is not None:
                    values = jnp.where(is_corrected, values, columns[name][span])
                columns[name] = jnp.concatenate([columns[name][: span.start], values])
        return _create_table(columns, self.problem.flag_saturated(self.solutions[-1], transform))

    def _test_icc(self, contrasts: Array, level: float) -> dict[str, Array]:
        """The columns that come from inverting the ICC's test."""
        names = "df", "conf_low", "conf_high", "p_value"
        if self.problem.cluster_columns is None:
            return dict.fromkeys(names, jnp.full(len(contrasts), np.nan))
        params = [solution.params for solution in self.solutions]
        curves = create_icc_tests(self.problem, params, self.influence).curves(contrasts)
        p_value = compute_p_value(curves.scores(np.zeros(len(contrasts))), jnp.array(np.inf))
        return dict(zip(names, (curves.df, *curves.limits(level), p_value), strict=True))

    def tabulate_effects(self, population: TiledPopulation, level: float) -> IntervalTable:
        rho = self.term.model.regression.compute_pooled_moments(self.coefs)[1]
        weights = 1 / (1 + population.partner_counts * jnp.maximum(rho, 0))
        item, arm_margins = (self.params[self.slices.mean], None, weights), []
        for scenarios in population.scenarios:
            inputs = (
                (rows, population.partition, local_map, None) for rows, local_map in scenarios
            )
            sums = [standardize_fit(TRACED, shared, item) for shared in inputs]
            arm_margins.append(sum(map(margins.compute_margin, sums)) / len(sums))
        rows, shares = _list_effect_rows(self.problem, arm_margins), sums[0].shares
        columns = margins.compute_effect_columns(
            rows, rows[-1].effect, self._get_uncertainty("mean"), level, shares / shares.sum()
        )
        gradients = jnp.stack([row.margin[1:][self.slices.mean] for row in rows])
        gradients = jnp.pad(gradients, ((0, 0), (0, len(self.params) - gradients.shape[1])))
        return _create_table(columns, self.problem.flag_saturated(self.solutions[-1], gradients))

    def check_population(self, population: TiledPopulation) -> Array:
        """The code of `Intervals.status` for a fit that converged."""
        status, family = population.status, self.model.family
        assert family is not None
        for rows, local_map in chain(*population.scenarios) if family.link == "inverse" else ():
            rows = jax.tree.map(lambda leaf: leaf[0], rows)
            local = local_map.select(take_all).compute_coefficients(self.params[self.slices.mean])
            eta, is_row = rows.block.predictor(rows.basis, local), rows.shares != 0
            lowest, total = margins.summarize_predictors(
                jnp.where(is_row, eta, np.inf).ravel(), family
            )
            status = jnp.where(
                margins.is_near_pole(lowest, total, is_row.sum()), Status.NEAR_POLE.value, status
            )
        return status

    def _get_uncertainty(self, part: str) -> MeanUncertainty:
        span, count = (
            getattr(self.slices, part),
            self.problem.cluster_level_counts[Parts._fields.index(part)],
        )
        common_df = self.covariance.compute_df((self.sizes > 0).sum(), count)
        information = self._build_information(part) if self.covariance.kind == "auto" else None
        return _TracedUncertainty(
            self.covariance,
            self.matrix[span, span],
            common_df,
            information,
            self.problem.is_corrected,
        )

    def _build_information(self, part: str) -> ClusterInformation:
        """As `Precision.get_information`."""
        span, derivatives = getattr(self.slices, part), self.solutions[-1].derivatives
        assert derivatives is not None and derivatives.by_cluster is not None
        block = derivatives.by_cluster[0][:, span, span]
        weights = self.term.model.factors[: len(block), Parts._fields.index(part)]
        if part == "mean":
            is_augmented = any(model.role == "outcome" for model in self.problem.models)
            ratios = self._compute_variance_ratios()[:, None, None]
            block = self._compute_linear_information() if is_augmented else block / ratios
            weights = choose_variance_weights(self.sizes, weights, self.problem.is_participant)
        models = add_equal_cluster_model(block, self.model.constants[span])
        models = jnp.concatenate([models, models[:1] * weights[:, None, None]])
        arms = self.problem.arms if part == "mean" else None
        return ClusterInformation(
            models, arms=arms, strata=self.problem.strata, is_analysed=self.sizes > 0
        )

    def _compute_variance_ratios(self) -> PerCluster:
        """Each cluster's fitted variance over the one that `BalanceWeights` gives it."""
        model, regression = self.term.model, self.term.model.regression
        phi, pooled_rho = regression.compute_pooled_moments(self.coefs)
        ratios, rho = (
            regression.compute_scale(self.coefs) / phi,
            regression.compute_correlations(self.coefs.icc),
        )
        if rho.shape[1] == 1:
            partners = model.balance.partner_counts[: len(phi)]
            ratios *= (1 + partners * rho[:, 0].clip(0)) / (1 + partners * pooled_rho.clip(0))
        return jnp.where(model.balance.is_used.equals(1), ratios, 1.0)

    def _compute_linear_information(self) -> Array:
        """X'C⁻¹X over each cluster's observed rows, as the bread of a linear model."""
        model, rows, coefs = self.term.model, self.term.rows, self.coefs
        balance = replace(model.balance, unit=jnp.ones(()))
        if not isinstance(model.structure, Levels):
            is_correlated = self.model.has_working("exchangeable") | self.model.has_working(
                "precision"
            )
            coefs = coefs._replace(icc=is_correlated * coefs.icc.clip(0, _MAX_ATANH_CORRELATION))
            model = replace(model, correlated=Switch(None, 1))
            balance = replace(balance, is_used=Switch(None, 0))
        response = create_response(MeanModel("gaussian", "identity"), None)
        regression = replace(model.regression, response=response, kappa=None, estimates_theta=False)
        model = replace(
            model, regression=regression, balance=balance, enabled_equations=(True, False, False)
        )
        term = CompleteCaseTerm(self.term.block, replace(rows, weight=1.0 * rows.exists), model)
        pooled = coefs.pooled_predictors * np.arange(coefs.pooled_predictors.shape[1])
        local = jnp.hstack(coefs._replace(scale=0 * coefs.scale, pooled_predictors=pooled))
        zeros = jnp.zeros((len(local), 1 + self.model.terms[0].class_count))
        values, (jacobians,), _ = evaluate_local_jacobians(term, local, (), zeros, jnp.zeros(()))
        breads = -self.local_map.truncate(values.shape[1]).compute_jacobians(
            jacobians, self.local_map
        )
        return breads[:, self.slices.mean, self.slices.mean]
