"""Your own estimating equations: `m_estimate`, and `m_solve` for jit, vmap and grad."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from gee2jax.backend.compilation import call_jitted
from gee2jax.backend.runtime import library_settings, require_float64
from gee2jax.data.source import RowColumns
from gee2jax.errors import DataError, check_count, warn
from gee2jax.estimation.m_function import ParameterLayout, trace_row_function
from gee2jax.estimation.m_problem import RowProblem, build_row_problem, require_indices_in_range
from gee2jax.estimation.m_solve import MSolution, fit_row_problem, solve_traced
from gee2jax.estimation.roots import SolverStrategy, choose_strategy
from gee2jax.postestimation.m_record import MRecord, list_row_warnings, validate_adjustment
from gee2jax.preparation.config import FitConfig
from gee2jax.preparation.m_clusters import RowClusters, apply_randomization, read_row_trial
from gee2jax.results.m_estimate import MEstimate
from gee2jax.solvers.chains import Stochastic
from gee2jax.solvers.implicit import isolate_failures
from gee2jax.solvers.newton import Newton
from gee2jax.trial.design import TrialDesign


def m_estimate(
    function: Callable[[Any, Any], Any],
    start: Any,
    data: Any,
    *,
    cluster: str | Sequence[str] | None = None,
    treatment: str | None = None,
    strata: str | Sequence[str] | None = None,
    solver: Newton | Stochastic | None = None,
    cov: str = "auto",
) -> MEstimate:
    """Solve your own estimating equations, with standard errors that allow for clustering.

    The estimates make the sum of `function(params, row)` over all rows 0. JAX differentiates the
    function. Where an equation is steep or jumps, as a quantile's does, the standard errors use its
    secant instead. If the equations have several roots, the one that is found depends on `start`.

    Args:
        function: One row's equations, written with `jax.numpy`. It gets the parameters in the
            structure of `start`, and a row in which `row["y"]` or `row.y` is a number and
            `row[["a", "b"]]` a vector. It returns as many numbers as there are parameters: an
            array, or a tuple or dict of numbers and arrays.
        start: Starting values: a number, an array, or a dict or other pytree of them. Its keys
            name the terms, and so do the labels of a pandas Series.
        data: A table, a `Trial`, or a mapping of arrays that have the rows on their first axis.
            The columns that the function reads must be numbers with none missing. The others may
            hold anything.
        cluster: The column, or columns, of the cluster ids. A `Trial` has its own.
        treatment: The arms' column. As in `gee`, the bootstrap then draws clusters within arms,
            and a balanced trial's arms pool their degrees of freedom. A `Trial` has its own.
        strata: The strata or pairs within which clusters were randomized. As in `gee`, the
            covariance then compares the arms within them. If the arms' shares differ between
            strata, each cluster's equations are weighted by the inverse of its arm's share, unless
            the function reads a column of those shares or weights. A `Trial` has its own.
        solver: `Newton()`, which is the default, or `Stochastic()` for chains on subsamples.
        cov: `"auto"`, `"robust"`, `"kc"`, `"md"`, `"fg"`, `"jackknife"` or `"bootstrap"`, as in
            `gee2`.

    Returns:
        An `MEstimate`, which has `tidy`, `vcov`, `contrast`, `wald_test` and `with_cov`.

    Raises:
        DataError: If a column cannot be read, JAX cannot trace the function, the equations do
            not number the same as the parameters, or they do not identify them.
        ConvergenceError: If no root is found.

    Examples:
        >>> awards = gj.datasets.achievement_awards()
        >>> def risk_difference(p, row):
        ...     residual = row.bagrut - p["control"] - p["difference"] * row.trt
        ...     return residual, residual * row.trt
        >>> start = {"control": 0.0, "difference": 0.0}
        >>> fit = gj.m_estimate(risk_difference, start, awards, cluster="school")
        >>> fit.tidy()[["term", "estimate", "std_error"]].round(3)
                 term  estimate  std_error
        0     control     0.219      0.032
        1  difference     0.047      0.049
    """
    role = "m_estimate"
    config = FitConfig.from_function_arguments(
        solver, data=data, cluster=cluster, treatment=treatment, strata=strata, cov=cov
    )
    with library_settings():
        columns, design = RowColumns(data, role), config.design
        design_columns = [*design.cluster_columns, design.treatment, *design.strata]
        _refuse_tracing(
            _has_tracers(jax.device_put(0)) or any(map(columns.is_traced, design_columns))
        )
        parameters, vector = ParameterLayout.from_start(start, role, as_written=True)
        trial = read_row_trial(columns, design, role)
        row_function = trace_row_function(function, parameters, columns, role, derivatives=1)
        _refuse_tracing(_has_tracers((vector, row_function.inputs)))
        row_clusters = apply_randomization(trial, row_function.columns)
        require_indices_in_range(row_function, vector, role)
        problem = build_row_problem(row_function, row_clusters, config.request)
        solution = fit_row_problem(problem, vector, _choose_row_strategy(problem, config))
        record = MRecord.from_solution(problem, solution)
        validate_adjustment(record, trial)
        covariance = record.compute_covariance(cov)
        warning_messages = tuple(list_row_warnings(record, bool(covariance.saturation)))
    fit = MEstimate(record, covariance, warning_messages)
    warn(fit.diagnostics.notes)
    return fit


def m_solve(
    function: Callable[[Any, Any], Any],
    start: Any,
    data: Any,
    *,
    cluster: str | Sequence[str] | None = None,
    clusters: int | None = None,
    solver: Newton | Stochastic | None = None,
    cov: str = "auto",
    key: Any = None,
) -> MSolution:
    """`m_estimate` as a pure function, which works under `jit`, `vmap` and `grad`, in float64.

    The starting values, a mapping's arrays and any value that the function captures may be traced.
    Gradients come from the implicit function theorem. Failure is a status, not an error, and leaves
    the other fits of a batch as they are. It gives no warnings, so try the function in
    `m_estimate` first.

    Args:
        function: As in `m_estimate`.
        start: As in `m_estimate`.
        data: As in `m_estimate`.
        cluster: As in `m_estimate`. Keep the ids out of the traced arguments where you can.
        clusters: How many clusters there are. It is needed only if the ids are traced, and they
            must then be integers from 0 to one less than this.
        solver: As in `m_estimate`. Chains need ids that are not traced.
        cov: `"auto"`, `"robust"`, `"kc"`, `"md"` or `"fg"`. Here `"auto"` keeps its correction
            however many clusters there are.
        key: A JAX random key for the chains, in place of the solver's seed.

    Returns:
        A named tuple. `params` and `std_errors` have the structure of `start`, and `vcov` is in
        the order of `jax.flatten_util.ravel_pytree(params)`. They are NaN unless `converged`, and
        `status` is the code of a `Status`.

    Examples:
        >>> import jax
        >>> awards = gj.datasets.achievement_awards()
        >>> def shifted_mean(shift):
        ...     mean = lambda p, row: row.awarded + shift * row.trt - p
        ...     return gj.m_solve(mean, 0.0, awards, cluster="school").params
        >>> with gj.float64():
        ...     print(f"{jax.grad(shifted_mean)(0.0):.3f}, {awards.trt.mean():.3f}")
        0.509, 0.509
    """
    role = "m_solve"
    config = FitConfig.from_function_arguments(solver, True, data=data, cluster=cluster, cov=cov)
    if key is not None and not config.request.has_chains:
        raise DataError(
            "key: only the chains of Stochastic() use random numbers. Give solver=Stochastic(), or "
            "leave key= out."
        )
    require_float64(role, start)
    with library_settings():
        columns = RowColumns(data, role)
        parameters, vector = ParameterLayout.from_start(start, role, as_written=False)
        row_clusters = _read_traced_clusters(columns, config.design, clusters)
        row_function = trace_row_function(function, parameters, columns, role, derivatives=3)
    inputs = row_function.inputs, (codes := row_clusters.traced_codes)
    require_float64(role, inputs)
    with library_settings():
        if not _has_tracers((inputs, vector, jax.device_put(0))):
            require_indices_in_range(row_function, vector, role)
        problem = build_row_problem(row_function, row_clusters, config.request)
        strategy = _choose_row_strategy(problem, config)
        is_valid = (
            np.True_ if codes is None else ((codes >= 0) & (codes < len(row_clusters.ids))).all()
        )
        pool = None if strategy.chains is None else problem.sampling_frame
        solve = isolate_failures(partial(solve_traced, parameters, strategy, cov))
        arguments = problem.equations, vector, is_valid, pool, key
        return call_jitted((role, parameters, strategy, cov), lambda tree: solve(*tree), arguments)


def _choose_row_strategy(problem: RowProblem, config: FitConfig) -> SolverStrategy:
    solver = config.solvers["target"]
    return choose_strategy(problem.equations, solver, config.bread, lambda: problem.sampling_frame)


def _read_traced_clusters(
    columns: RowColumns, design: TrialDesign, clusters: int | None
) -> RowClusters:
    if design.strata:
        raise DataError(
            "m_solve does not use a Trial's strata. Use m_estimate, or give trial.data and "
            "cluster= for the covariance without them."
        )
    count = None if clusters is None else check_count("clusters", clusters, 2)
    if not any(map(columns.is_traced, design.cluster_columns)):
        trial = read_row_trial(columns, TrialDesign(design.cluster), "m_solve")
        if count is not None and count < (data_count := len(trial.table.ids)):
            raise DataError(f"clusters={count:,} is fewer than the {data_count:,} in the data.")
        return RowClusters.from_trial(trial)
    codes = columns.get_traced_ids(design.cluster_columns[0])
    if count is None or len(design.cluster_columns) > 1 or codes.dtype.kind not in "iu":
        raise DataError(
            f"cluster: {design.cluster!r} is traced, so the clusters cannot be counted. Pass the "
            "ids as a NumPy array from outside the transformed function. Or make them one column "
            "of integers from 0, and give their number in clusters=."
        )
    return RowClusters(pd.RangeIndex(count), np.zeros(0, int), traced_codes=codes)


def _has_tracers(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _refuse_tracing(is_traced: bool) -> None:
    if is_traced:
        raise DataError(
            "m_estimate gives tables, so it cannot run under jit, vmap or grad. Use m_solve."
        )
