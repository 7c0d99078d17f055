"""Fits every stage of a problem from Python, with restarts and errors that name the cause."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gee2jax.backend.blocks import Switch
from gee2jax.backend.runtime import library_settings
from gee2jax.equations.regression import MarginalModel
from gee2jax.errors import ConvergenceError, DataError
from gee2jax.estimation.assembly import StackedProblem
from gee2jax.estimation.roots import (
    SolverStrategy,
    StageSolution,
    build_solve_call,
    choose_strategy,
    format_model_name,
    is_large,
    lengthen_series,
    solve_model,
    solve_stage,
    solve_stages,
)
from gee2jax.estimation.stage import (
    Equations,
    Stage,
    get_part_slices,
    replace_nodes,
)
from gee2jax.estimation.subsampling import explain_unsupported_model
from gee2jax.estimation.system import DerivativeLevel, System
from gee2jax.formula.pairs import get_rows_by_class
from gee2jax.preparation.leverage import MAX_ALWAYS_CORRECTED_CLUSTERS
from gee2jax.preparation.model_design import remove_cuts
from gee2jax.solvers.chains import Stochastic
from gee2jax.solvers.linear import invert
from gee2jax.solvers.protocol import Status

_RESTART_CHAINS = Stochastic(chains=8, steps=20)
_LARGE_CLUSTER_SIZE = 1000
_RARE_LEVEL_PEAK = 4.0
"""The design peak of an indicator that marks one row in 17."""
_MAX_BREAD_ENTRIES = 2**22
"""Up to so many entries, a small trial keeps each cluster's bread. Others compute it on request."""


def fit_problem(
    problem: StackedProblem, solved: Sequence[StageSolution] = ()
) -> list[StageSolution]:
    """Every model's root, or an error that says which model has none.

    `solved` has the solutions of the first stages, if they are known already.
    """
    config, models = problem.study.config, problem.equations
    strategies = [
        choose_strategy(
            model, config.solvers.get(model.role), config.bread, lambda: problem.sampling_frame
        )
        for model in models
    ]
    level = _choose_derivative_level(models, problem.study.table.cluster_count)

    def fit_stage(index: int, system: System) -> StageSolution:
        if index < len(solved):
            return solved[index]
        return _StageFitter(problem, index, system, strategies[index], level).fit()

    with library_settings():
        executor = problem.create_executor()
        for model, strategy in [*zip(models, strategies, strict=True)][len(solved) :]:
            upstream = [np.zeros(models[k].stacked_count) for k in model.dependencies]
            system = System(model, upstream, executor)
            if strategy.chains is None and len(models) > 1:
                system.precompile(*build_solve_call(system, strategy.control, level))
            if len(models) > 1 or is_large(system):
                early = [DerivativeLevel.BREAD, DerivativeLevel.VALUES][: 1 + is_large(system)]
                early = [] if system.can_summarize else early
                system.precompile_passes(*early, *[level] * bool(system.upstream))
        return solve_stages(models, executor, fit_stage)


def _choose_derivative_level(models: Sequence[Equations], cluster_count: int) -> DerivativeLevel:
    entry_count = cluster_count * sum(
        len(m.start) * (len(m.start) + sum(models[k].stacked_count for k in m.dependencies))
        for m in models
    )
    is_small = cluster_count <= MAX_ALWAYS_CORRECTED_CLUSTERS and entry_count <= _MAX_BREAD_ENTRIES
    return DerivativeLevel.BY_CLUSTER if is_small else DerivativeLevel.SANDWICH


@dataclass(eq=False)
class _StageFitter:
    """Solves the stage at `index`. A restart returns its solution, or None if it does not apply."""

    problem: StackedProblem
    index: int
    system: System
    strategy: SolverStrategy
    level: DerivativeLevel

    def fit(self) -> StageSolution:
        solution = self._solve_with_accurate_weights()
        if solution.converged:
            return self._flag_instability(solution)
        restarts = (
            self._restart_with_short_steps,
            self._restart_from_independence,
            self._restart_from_chains,
        )
        for restart in restarts if self.strategy.allows_restarts else ():
            if (restarted := restart()) is not None and restarted.converged:
                return restarted
        raise _build_convergence_error(self._stage, solution, self.strategy)

    @property
    def _stage(self) -> Stage:
        return self.problem.stages[self.index]

    @property
    def _is_fragile(self) -> bool:
        """In very large clusters such a model's expected derivative can be far from the actual."""
        designs = self._stage.designs
        varies = not designs.mean.constant.all()
        return designs.working == "exchangeable" and varies and self.problem.study.dropout is None

    def _solve_with_accurate_weights(self) -> StageSolution:
        """Solves a second time if the series of pair weights was too short."""
        pool = None if self.strategy.chains is None else self.problem.sampling_frame
        solution = solve_model(self.system, self.strategy, self.level, pool)
        if (longer := lengthen_series(self.system.equations, solution.series_ratio)) is not None:
            self.problem.replace_equations(self.index, longer)
            self.system = replace(self.system, equations=longer)
            solution = solve_model(self.system, self.strategy, self.level, pool)
        if solution.status == Status.PAIR_WEIGHTS:
            raise DataError(
                "missingness model: its correlation is so negative in some cluster that a pair of "
                "observed rows has no chance, or next to none, of being observed together, so the "
                "pair weights do not exist. Give it a simpler icc formula, such as "
                "Model(..., icc='~ 1'), or icc='~ 0'."
            )
        return solution

    def _restart_with_short_steps(self) -> StageSolution | None:
        """A step that is short on average can move a rare level's rows to the end of the link."""
        if not (peak := _compute_design_peak(self._stage)) > _RARE_LEVEL_PEAK:
            return None
        control = self.strategy.control._replace(max_step=1 / peak)
        solution = solve_stage(self.system, control, self.level)
        return self._flag_instability(solution) if solution.converged else solution

    def _restart_from_independence(self) -> StageSolution | None:
        if not self._is_fragile:
            return None
        system, control = self.system, self.strategy.control
        independent = replace_nodes(system.equations, MarginalModel, _remove_correlation)
        start = solve_stage(replace(system, equations=independent), control, DerivativeLevel.BREAD)
        if not start.converged:
            return None
        solution = solve_stage(
            system, control._replace(force_newton=True), self.level, start.params
        )
        return solution._replace(is_unstable=True)

    def _restart_from_chains(self) -> StageSolution | None:
        """Under the log link the usual cause is an ICC of 0, which chains would only find again."""
        if (
            self.problem.study.table.is_distributed
            or self._stage.designs.icc_link == "log"
            or explain_unsupported_model(self.system.equations, serial=False)
            or self.problem.sampling_frame is None
        ):
            return None
        strategy = self.strategy._replace(chains=_RESTART_CHAINS)
        return solve_model(self.system, strategy, self.level, self.problem.sampling_frame)

    def _flag_instability(self, solution: StageSolution) -> StageSolution:
        return solution._replace(is_unstable=self._is_fragile and self._breads_disagree(solution))

    def _breads_disagree(self, solution: StageSolution) -> bool:
        """Whether the other bread would change a standard error of the mean by half or more."""
        stage, derivatives = self._stage, solution.derivatives
        table, transform = stage.designs.mean.table, stage.bases.mean.basis_transform
        if derivatives is None or table.global_all(table.sizes.max() < _LARGE_CLUSTER_SIZE):
            return False
        observed = 1 - self.strategy.control.observed_information
        alternative = self.system.evaluate(solution.params, observed, DerivativeLevel.BREAD)
        mean, errors = get_part_slices(stage.sizes).mean, []
        for bread in derivatives.breads[0], alternative.breads[0]:
            influence = derivatives.scores[:, mean] @ invert(bread[mean, mean]).T
            errors.append(table.global_sum(((influence @ transform.T) ** 2).sum(0)) ** 0.5)
        return bool((np.maximum(*errors) > 1.5 * np.minimum(*errors)).any())


def _remove_correlation(model: MarginalModel) -> MarginalModel:
    flag = model.correlated.data
    return replace(model, correlated=Switch(None, 0) if flag is None else Switch(0 * flag))


def _compute_design_peak(stage: Stage) -> float:
    """The largest entry of the mean's orthonormal design, over their root mean square."""
    design = stage.designs.mean
    transform = remove_cuts(stage.bases.mean.basis_transform, len(stage.cuts))
    row_chunks = np.array_split(np.arange(len(design.table)), 1 + len(design.table) // 2**16)
    chunks = (transform.T @ design.columns(rows) for rows in row_chunks)
    peaks, squares = np.transpose([(abs(x).max(), (x * x).mean()) for x in chunks])
    return float(design.table.global_max(peaks.max() / np.sqrt(squares.mean())))


def _build_convergence_error(
    stage: Stage, solution: StageSolution, strategy: SolverStrategy
) -> ConvergenceError:
    status = Status(int(solution.status))
    designs = stage.designs
    cause = status.message
    alpha = solution.params[get_part_slices(stage.sizes).icc]
    if status == Status.DIVERGED and designs.working == "unstructured":
        cause = (
            "The unstructured correlation is not positive definite, or a mean ran off to infinity. "
            "The first happens when the variance changes over time, or when few clusters have some "
            "pair of visits. Use working='ar1' or 'exchangeable'."
        )
    elif status != Status.CHAINS_DIVERGED and len(alpha):
        z = (
            None
            if designs.icc is None
            else get_rows_by_class(designs.icc, stage.equations.terms[0].class_count)
        )
        rho = designs.compute_correlations(
            alpha if z is None else z @ stage.bases.icc.basis_transform @ alpha
        )
        rho = rho if z is None else rho[np.arange(len(rho)), np.abs(rho).argmax(1)]
        if designs.icc_link == "log" and (rho < 1).all():
            cause += (
                " Under icc_link='log' every ICC is positive, so there is no root if the data "
                "suggest an ICC of 0 or below. See what the default link gives, with same() in "
                "place of gap()."
            )
        elif (extreme := np.abs(rho) > 0.9999).any():
            where = "" if extreme.all() else f" in {extreme.sum():,} of the clusters"
            cause = (
                "The ICC equation has no root inside (-1, 1): the correlation ran to "
                f"{rho[extreme][0]:+.0f}{where}. "
                f"{_suggest_correlation_remedy(stage, rho[extreme][0])}"
            )
        elif designs.icc_method == "maee":
            cause += (
                " Also, icc_method='maee' cannot be computed if one cluster alone determines some "
                "coefficient. In that case leave icc_method= out."
            )
    if strategy.chains is None and not strategy.allows_restarts:
        cause += " Without solver=, other starting values are tried too."
    return ConvergenceError(f"The {format_model_name(stage.role)} model did not converge. {cause}")


def _suggest_correlation_remedy(stage: Stage, rho: float) -> str:
    """Only remedies that the fit does not use already."""
    designs = stage.designs
    if stage.order == 1:
        return "Use working='independence'."
    assert designs.icc is not None
    simple = len(designs.icc.names) == 1
    if designs.scale is not None and len(designs.scale.names) < len(designs.icc.names):
        return (
            "Groups that differ in variance but share a scale can imply a correlation above 1. "
            "Give scale= the terms of icc= (the default), or use icc='~ 1'."
        )
    if (
        rho > 0
        and stage.role == "target"
        and designs.icc_method in ("pairs", "maee")
        and designs.scale
    ):
        return (
            "With unequal sizes and a high ICC, the largest clusters dominate this equation, and "
            "can push the ICC to 1 if they vary more than the rest. Leave icc_method= out or, for "
            "repeated measurements, gee2jax.reliability.remm_f."
        )
    formula = "" if simple else " Or use a simpler icc formula, such as '~ 1'."
    return f"Check that the outcome varies within clusters, and that clusters differ.{formula}"
