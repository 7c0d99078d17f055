"""Fits under linear constraints on the mean, from which the score tests are computed."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gee2jax.backend.executor import Executor
from gee2jax.backend.runtime import EitherArray, get_namespace
from gee2jax.estimation.batches import BatchProblem, BatchResult
from gee2jax.estimation.roots import (
    Derivatives,
    StageSolution,
    solve_stage,
    solve_stages,
    stack_derivatives,
)
from gee2jax.estimation.stage import compute_start
from gee2jax.estimation.system import DerivativeLevel, System
from gee2jax.inference.sandwich import Sandwich
from gee2jax.preparation.model_design import ModelDesign
from gee2jax.preparation.study import Study
from gee2jax.solvers.newton import Control, EvaluationPoint, find_root

_RELATIVE_RIDGE = 1e-10
"""A group without events then has a root, whose mean is about 1e-8 of the overall mean."""
_CONTROL = Control(tol=1e-5, observed_information=math.nan)


class ConstrainedFit(NamedTuple):
    params: list[EitherArray]
    """Each stage's inner parameters."""
    influence: EitherArray
    """On the marginal mean's inner coefficients. Its sum over clusters is the score's step."""
    residuals: EitherArray
    information: EitherArray
    """Each cluster's score and information for a shift of its linear predictor."""


def create_independence_study(study: Study) -> Study:
    """The same mean and weights, with no scale, ICC or outcome model to estimate."""
    distribution, options = study.model_family.distribution, {}
    if distribution.overdispersion is not None:
        options = {"family": distribution.overdispersion.base_family, "theta": math.inf}
    if distribution.counts_events and study.offset is None:
        options["link"] = None  # the default has no boundary
    if (weighting := study.config.weighting).estimand == "precision":
        options["weighting"] = replace(weighting, estimand=None)
    marginal = ModelDesign(study.marginal.mean, None, None, "independence")
    return replace(study, marginal=marginal, outcome=None).with_options(**options)


def compute_row_space(changes: np.ndarray) -> np.ndarray:
    """Independent contrasts that are 0 exactly when every row of `changes` times β is 0."""
    sizes = np.abs(changes).max(0)
    if not len(columns := np.flatnonzero(sizes)):
        return np.zeros((0, len(sizes)))
    _, values, vectors = np.linalg.svd(np.linalg.qr(changes[:, columns] / sizes[columns], "r"))
    contrasts = np.zeros((int((values > 1e-9 * values[0]).sum()), len(sizes)))
    contrasts[:, columns] = vectors[: len(contrasts)] * sizes[columns]
    return contrasts


def compute_projector(contrasts: np.ndarray) -> np.ndarray:
    """Onto the row space of `contrasts`, which may have leading axes."""
    basis = np.linalg.qr(contrasts.mT)[0]
    return basis @ basis.mT


def fit_constrained(
    executor: Executor, problem: BatchProblem, projector: EitherArray
) -> BatchResult:
    """The `ConstrainedFit` with `projector @ β = 0`, for a `create_independence_study`."""
    models, count = problem.models, len(projector)

    def solve(index: int, system: System) -> StageSolution:
        if index < len(models) - 1:
            return solve_stage(system, problem.control, DerivativeLevel.SANDWICH)
        return system.run(_solve_constrained, projector)

    solutions = solve_stages(models, executor, solve)
    derivatives, constant = solutions[-1].derivatives, models[-1].constants
    assert derivatives is not None and derivatives.by_cluster is not None
    fit = ConstrainedFit(
        [solution.params for solution in solutions],
        Sandwich(stack_derivatives(solutions, models), ()).influence[:, -count:],
        derivatives.scores @ constant,
        derivatives.by_cluster[0] @ constant @ constant,
    )
    return BatchResult.from_solutions(solutions, fit)


def _solve_constrained(system: System, projector: EitherArray) -> StageSolution:
    model, reduced = system.equations, system.summarize()
    start = compute_start(system.executor, model)
    identity = get_namespace(start).eye(len(start))
    free = identity - projector
    scale = reduced.evaluate(start, 0.0, DerivativeLevel.BREAD).breads[0].diagonal().mean()
    ridge = _RELATIVE_RIDGE * scale

    def linearize(point: EvaluationPoint) -> tuple[EitherArray, EitherArray, None]:
        evaluation = reduced.evaluate(point.params, point.observed, DerivativeLevel.BREAD)
        total = free @ (evaluation.total - ridge * (point.params - start))
        bread = free @ (evaluation.breads[0] + ridge * identity)
        return total - scale * projector @ point.params, bread + scale * projector, None

    root = find_root(linearize, free @ start, model.groups, _CONTROL)
    last = (system if system.upstream else reduced).evaluate(
        root.params, 0.0, DerivativeLevel.BY_CLUSTER
    )
    last = last._replace(breads=[last.breads[0] + ridge * identity, *last.breads[1:]])
    derivatives = Derivatives.from_evaluation(last, len(start))
    return StageSolution(root.params, root.status, root.steps, last.series_ratio, derivatives)
