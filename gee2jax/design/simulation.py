"""Runs the analysis of `gee2` on many draws of a planned trial, in one executable.

A template trial with every row that a draw can have is prepared once, with the caller's options.
Each draw then replaces its outcomes, its rows' weights and its covariates on the device.
"""

import inspect
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from gee2jax.api.gee import gee2, prepare
from gee2jax.api.problem import convert_to_traced
from gee2jax.api.trial import Trial
from gee2jax.backend.blocks import LocalMap
from gee2jax.backend.executor import Executor
from gee2jax.backend.placement import ExecutionRequest, choose_placement
from gee2jax.backend.runtime import EitherArray, library_settings
from gee2jax.design.assumptions import PlanOptions
from gee2jax.design.plans import PlannedTrial
from gee2jax.design.trial_generator import DrawnTrial, TrialGenerator
from gee2jax.equations.regression import MarginalModel, Regression
from gee2jax.equations.terms import OutcomeRows
from gee2jax.errors import DataError, Gee2Error, check_choice, check_count, suppress_warnings
from gee2jax.estimation.assembly import build_problem
from gee2jax.estimation.batches import BatchProblem, BatchResult, solve_batch
from gee2jax.estimation.prediction import PopulationRows
from gee2jax.estimation.prepare import prepare_data
from gee2jax.estimation.stage import replace_nodes
from gee2jax.estimation.traced_fit import TracedProblem
from gee2jax.postestimation.traced_intervals import TracedFit, list_effect_names
from gee2jax.preparation.config import FitConfig
from gee2jax.solvers.newton import Control
from gee2jax.solvers.protocol import Status

ANALYSIS_OPTIONS = (
    *("icc", "scale", "working", "icc_method", "icc_link", "estimand", "cov", "bread", "theta"),
    *("missingness", "outcome", "p_treat", "pair_terms", "devices"),
)
"""The options of `gee2` that the plan does not decide."""


class _Context(NamedTuple):
    """What the replicates share, beside the template's models."""

    problem: TracedProblem
    generator: TrialGenerator
    template: DrawnTrial
    key_data: EitherArray
    effect_index: EitherArray
    size_exponent: EitherArray
    """A cluster's weight is its size to this power."""


class PlanSimulator:
    """Draws trials of a plan, and estimates the row `effect` of `effects()` in each."""

    @library_settings()
    def __init__(
        self,
        planned: PlannedTrial,
        options: PlanOptions,
        clusters: int,
        effect: str,
        analysis: Mapping[str, Any],
        key_data: np.ndarray,
    ) -> None:
        for name in analysis:
            check_choice("analysis", name, ANALYSIS_OPTIONS)
        self._planned, self._options, self._effect = planned, options, effect
        self._generator = generator = TrialGenerator.from_plan(planned, options, clusters)
        self._has_curve = options.get("effect_curve", False) is not False
        self._request = ExecutionRequest.from_devices(analysis.get("devices"))
        self.arguments = self._describe_analysis() | dict(analysis)
        is_cluster_average = analysis.get("estimand") == "cluster"
        if is_cluster_average and any(group.shape[1] > 1 for group in planned.sizes.groups):
            raise DataError(
                "analysis: estimand='cluster' cannot be simulated with sizes that differ by "
                "period. Give the same sizes= for every period."
            )
        template = self._create_template("missingness" in analysis)
        parameters = inspect.signature(prepare).parameters
        arguments = {name: entry.default for name, entry in parameters.items()} | self.arguments
        arguments |= {"data": (table := self.tabulate(template)), "devices": None}
        with suppress_warnings():
            config = FitConfig.from_arguments(2, arguments, is_traced=True)
            study = prepare_data(config, table, keep_rows=True)
            self._assembly = build_problem(study, config.request, condense=False)
        problem = convert_to_traced(self._assembly)
        self._context = _Context(
            replace(problem, pool=None),
            generator,
            template,
            key_data,
            np.array(list_effect_names(problem).index((effect, 1))),
            np.array(-1.0 * is_cluster_average),
        )

    def _describe_analysis(self) -> dict[str, Any]:
        """The arguments of `gee2` that follow from the plan, beside those of its `Trial`."""
        generator, family, terms = self._generator, self._planned.outcome.family, ["arm"]
        if self._planned.schedule.shape[1] > 1:
            terms = ["C(period)", "C(exposure_time())" if self._has_curve else "arm"]
        terms += [f"_z{k}" for k in range(generator.covariate_count)]
        terms += ["_x"] * generator.has_person_covariate
        return {
            "formula": f"y ~ {' + '.join(terms)}",
            "family": family.name,
            "link": family.link,
            "offset": "log_exposure" if "exposure" in self._options else None,
        }

    def _describe_design(self) -> dict[str, Any]:
        """The arguments of `Trial`."""
        design: dict[str, Any] = {"cluster": "cluster", "treatment": "arm"}
        design["strata"] = "stratum" if self._generator.strata.any() else None
        if (schedule := self._planned.schedule).shape[1] == 1:
            return design
        switches = (np.nanmin(schedule, 1) < np.nanmax(schedule, 1)).any()
        if self._has_curve and not switches:
            raise DataError(
                "effect_curve: it can be simulated only if some sequence starts untreated. Add a "
                "baseline period to the schedule, or leave effect_curve= out."
            )
        return design | {
            "period": "period",
            "baseline": None if switches else [],
            "person": "person" if "within_person" in self._options else None,
            "sequence": "start" if self._has_curve else None,
        }

    def _create_template(self, has_missing_outcomes: bool) -> DrawnTrial:
        """Its covariates are orthogonal to every other column, as `_replace_column` needs."""
        generator, rows = self._generator, self._generator.rows
        random = np.random.default_rng(0)
        y = generator.quantiles.transform(random.normal(size=len(rows.cell)), rows.cell)
        if generator.quantiles.kind in ("binary", "count"):  # so that even rare events occur
            y = abs(y - random.integers(2, size=len(y)))
        if has_missing_outcomes and generator.observed_fractions is not None:
            y[random.random(len(y)) < 0.2] = np.nan
        if generator.has_person_covariate and len(y) == len(generator.strata):
            raise DataError("explained: in clusters of one, give the share for 'clusters'.")
        x = pd.Series(random.normal(size=len(y)))
        x -= x.groupby(rows.cell).transform("mean")
        exposure = np.bincount(rows.cluster, self._get_arms()) / np.bincount(rows.cluster)
        noise = random.normal(size=(len(exposure), generator.covariate_count))
        columns = np.linalg.qr(np.column_stack([np.ones_like(exposure), exposure, noise]))[0]
        return DrawnTrial(
            y, np.ones(len(y), bool), x.to_numpy(), columns[:, 2:] * len(noise) ** 0.5
        )

    def _get_arms(self) -> np.ndarray:
        return np.asarray(self._planned.schedule.ravel()[self._generator.rows.cell], int)

    def tabulate(self, trial: DrawnTrial) -> Trial:
        """The data of `gee2(data=..., **self.arguments)`."""
        rows, arms = self._generator.rows, self._get_arms()
        times = self._options.get("period_times", np.arange(self._planned.schedule.shape[1]))
        is_treated = self._planned.schedule == 1
        starts = np.where(is_treated.any(1), times[is_treated.argmax(1)], np.nan)
        columns = {
            "start": starts[rows.cell // len(times)],
            "y": trial.y,
            "arm": arms,
            "cluster": rows.cluster,
            "period": times[rows.period],
            "person": rows.person,
            "stratum": self._generator.strata[rows.cluster],
            "log_exposure": np.log(self._planned.outcome.exposure)[arms],
            "_x": trial.person_covariate,
        }
        columns |= {f"_z{k}": z[rows.cluster] for k, z in enumerate(trial.cluster_covariates.T)}
        return Trial(pd.DataFrame(columns)[trial.is_row], **self._describe_design())

    def _create_executor(self, count: int) -> Executor:
        request, workload = self._request.for_batch(count), self._assembly.placement.workload
        placement = replace(choose_placement(workload, request), executor="device")
        return placement.create_executor(self._assembly.layout)

    @library_settings()
    def draw_trials(self, indices: np.ndarray) -> list[Trial]:
        count = len(indices)
        draws = self._create_executor(count).map_batch(
            _draw_trial, self._context, indices.take, count, "trials"
        )
        return [self.tabulate(DrawnTrial(*trial)) for trial in zip(*draws, strict=True)]

    def _fit_alone(self, trial: Trial) -> np.ndarray:
        """For a draw whose strata are not the template's."""
        try:
            with suppress_warnings():
                effects = gee2(data=trial, **self.arguments).effects().set_index("effect")
        except Gee2Error:
            return np.full(3, np.nan)
        return np.asarray(effects.loc[self._effect, ["estimate", "std_error", "df"]], float)

    @library_settings()
    def estimate_effects(self, replicates: int) -> np.ndarray:
        """The estimate, standard error and degrees of freedom in each replicate, or NaN.

        A ratio's are those of its logarithm.
        """
        traced = self._context.problem
        problem = BatchProblem(
            traced.models, Control(), traced.derivative_level, traced.bread, self._context
        )
        executor = self._create_executor(replicates)
        converged, results = solve_batch(
            executor, _analyse_trial, problem, np.asarray, replicates, "trials"
        )
        if len(indices := np.flatnonzero(results[:, 3] == Status.EMPTY_CLUSTER)):
            results[indices, :3] = [*map(self._fit_alone, self.draw_trials(indices))]
            converged[indices] = True
        estimate, error, df, _ = results.T
        if self._effect != "difference":
            with np.errstate(divide="ignore", invalid="ignore"):
                estimate, error = np.log(estimate), error / estimate
        return np.where(converged & np.isfinite(estimate + error), [estimate, error, df], np.nan)


def read_key_data(seed: int | Array) -> np.ndarray:
    """The two words of a Threefry key, from an integer or from any key of JAX's."""
    is_key = isinstance(seed, jax.Array) and (seed.ndim or seed.dtype.name.startswith("key"))
    key = seed if is_key else jax.random.key(check_count("seed", seed, 0, 2**32 - 1))
    return np.asarray(jax.random.bits(key, (2,), jnp.uint32))


def _draw_trial(executor: Executor, context: _Context, index: Array) -> DrawnTrial:
    key = jax.random.wrap_key_data(context.key_data, impl="threefry2x32")
    return context.generator.draw(jax.random.fold_in(key, index))


def _analyse_trial(executor: Executor, batch: BatchProblem, index: Array) -> BatchResult:
    context: _Context = batch.context
    problem = replace(context.problem, models=tuple(batch.models))
    problem = _insert_trial(problem, context, _draw_trial(executor, context, index))
    solutions = batch._replace(models=problem.models).solve(executor)
    fit = TracedFit(problem, solutions)
    assert problem.population is not None
    table = fit.tabulate_effects(problem.population, 0.95)
    values = jnp.stack([table.estimate, table.std_error, table.df])[:, context.effect_index]
    status = problem.compute_status(solutions, fit.matrix)
    return BatchResult(status, solutions[-1].series_ratio, jnp.append(values, status))


def _insert_trial(problem: TracedProblem, context: _Context, trial: DrawnTrial) -> TracedProblem:
    """The template's `problem` as it would have been prepared from `trial`."""
    generator, template, population = context.generator, context.template, problem.population
    assert population is not None
    positions, cluster = problem.input_positions, generator.rows.cluster
    is_slot = problem.get_marginal_term().rows.exists[None]
    is_row = is_slot & trial.is_row[positions]
    sizes, capacities = map(problem.sum_by_cluster, (is_row[0], is_slot[0]))
    weights = (sizes / capacities) ** context.size_exponent
    weights /= (weights * problem.models[-1].cluster_weights).mean()

    def replace_rows(rows: OutcomeRows) -> OutcomeRows:
        y = jnp.where(is_row, trial.y[positions], np.nan)
        return replace(rows, y=y, weight=rows.weight * is_row)

    def replace_weights(model: MarginalModel) -> MarginalModel:
        partners = model.balance.partner_counts
        padding = 0, partners.shape[1] - len(sizes)
        balance = replace(
            model.balance, partner_counts=(partners > 0) * jnp.pad(sizes - 1, padding)
        )
        factors = model.factors.at[..., 0].multiply(jnp.pad(weights, padding))
        return replace(model, balance=balance, factors=factors)

    def replace_basis(node: Any, positions: Array, mask: Array) -> Any:
        if node.basis is None or not generator.has_person_covariate:
            return node
        old, new = (t.person_covariate[positions] * mask for t in (template, trial))
        basis = _replace_column(node.basis.swapaxes(2, 3), old, new).swapaxes(2, 3)
        return replace(node, basis=basis)

    def replace_population(rows: PopulationRows) -> PopulationRows:
        rows = replace_basis(rows, population.input_positions, rows.shares != 0)
        factors = (trial.is_row * weights[cluster])[population.input_positions]
        return replace(rows, shares=rows.shares * factors)

    def replace_features(local_map: LocalMap) -> LocalMap:
        features = local_map.features
        for old, new in zip(template.cluster_covariates.T, trial.cluster_covariates.T, strict=True):
            features += _replace_column(local_map.features, old, new) - local_map.features
        return replace(local_map, features=features)

    problem = replace_nodes(problem, OutcomeRows, replace_rows)
    problem = replace_nodes(problem, MarginalModel, replace_weights)
    problem = replace_nodes(problem, Regression, lambda n: replace_basis(n, positions, is_slot))
    problem = replace_nodes(problem, PopulationRows, replace_population)
    problem = replace_nodes(problem, LocalMap, replace_features)
    assert problem.population is not None
    partner_counts = (population.partner_counts > 0) * (sizes - 1)
    return replace(
        problem,
        models=tuple(
            replace(m, cluster_weights=m.cluster_weights * weights) for m in problem.models
        ),
        population=replace(problem.population, partner_counts=partner_counts),
    )


def _replace_column(design: Array, old: Array, new: Array) -> Array:
    """`design`, had the covariate been `new`. Its last axis has linear functions of `old`.

    What else they hold must be orthogonal to `old`, so that a regression finds the slopes.
    """
    slopes = jnp.tensordot(old, design, old.ndim) / (old**2).sum()
    return design + (new - old)[..., None] * slopes
