"""How a model was solved."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gee2jax.backend.placement import Location
from gee2jax.postestimation.estimates import (
    SandwichEstimates,
)
from gee2jax.postestimation.record import FitRecord
from gee2jax.solvers.chains import PooledChains


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """How a model was solved, as a fit's `diagnostics` gives it.

    `chains`, `chains_converged`, `mc_error` and `traces` concern the `Stochastic` solver, and are
    None without it. Chains are *polished* if Newton's method finished the fit from their average.

    Attributes:
        converged: Always true, since a fit that fails raises an error.
        steps: The number of Newton steps. It is 0 for chains that were not polished.
        notes: The text of every warning that the fit gave.
        cov: The kind of covariance that was used. Where `"auto"` was asked for, this is `"robust"`
            if there are over 500 clusters and none has a leverage above 0.01.
        refits: The number of fits that the jackknife or the bootstrap made.
        failed_refits: How many of those failed, and were left out.
        chains: How many chains ran.
        chains_converged: How many of them converged, and were averaged.
        mc_error: For each coefficient, the Monte Carlo standard error of the chains' average. It
            includes the error that comes from nuisance models whose chains were not polished.
            Polished estimates do not have this error.
        traces: Each chain's coefficients at each step after the warm-up, as an array of shape
            (chains, steps, coefficients).
        executor: `"device"` if the whole solve ran compiled, and `"host"` if Python drove it.
        devices: Where it ran, such as `("gpu:0",)` or `("cpu:0",)`.
        refit_executor: The same as `executor` for the jackknife's or the bootstrap's refits, or
            None if there were none.
        refit_devices: Where those ran, or None.
    """

    converged: bool
    steps: int
    notes: tuple[str, ...]
    cov: str
    refits: int
    failed_refits: int
    chains: int | None = None
    chains_converged: int | None = None
    mc_error: pd.Series | None = None
    traces: np.ndarray | None = None
    executor: str = "host"
    devices: tuple[str, ...] = ()
    refit_executor: str | None = None
    refit_devices: tuple[str, ...] | None = None


def create_diagnostics(
    estimates: SandwichEstimates,
    warning_messages: tuple[str, ...],
    location: Location,
    step_count: int,
    chains: PooledChains | None,
    deviations: list[np.ndarray],
    transform: np.ndarray,
) -> Diagnostics:
    """`transform` maps the chains' leading parameters, and rows of `deviations`, to `params`."""
    covariance, refit_location = estimates.covariance, estimates.covariance.refit_location
    mc_error, traces = None, None
    if deviations:
        errors = np.linalg.norm(np.concatenate(deviations) @ transform.T, axis=0)
        mc_error = pd.Series(errors, estimates.names.create_index(), name="mc_error")
    if chains is not None:
        traces = np.asarray(chains.traces)[..., : len(transform)] @ transform.T
    return Diagnostics(
        converged=True,
        steps=step_count,
        notes=warning_messages + covariance.warning_messages,
        cov=str(covariance.kind),
        refits=covariance.refit_count,
        failed_refits=covariance.failed_refit_count,
        chains=None if chains is None else len(chains.traces),
        chains_converged=None if chains is None else int(chains.converged.sum()),
        mc_error=mc_error,
        traces=traces,
        executor=location.executor,
        devices=location.devices,
        refit_executor=refit_location.executor if refit_location else None,
        refit_devices=refit_location.devices if refit_location else None,
    )


def diagnose_stage(
    record: FitRecord, estimates: SandwichEstimates, warning_messages: tuple[str, ...]
) -> Diagnostics:
    """The Monte Carlo error includes that of upstream stages whose chains were not polished."""
    stage, solution = record.stages[estimates.stage_index], record.solutions[estimates.stage_index]
    chains = solution.chains
    deviations = [] if chains is None else [np.asarray(chains.deviations)[:, : stage.stacked_count]]
    bread, *cross_breads = record.get_derivatives(estimates.stage_index).breads
    for index, cross_bread in zip(stage.equations.dependencies, cross_breads, strict=True):
        upstream = record.solutions[index]
        if upstream.chains is not None and upstream.exact_params is not None:
            upstream_deviations = np.asarray(upstream.chains.deviations)[:, : cross_bread.shape[-1]]
            deviations.append(upstream_deviations @ np.linalg.solve(bread, cross_bread).T)
    return create_diagnostics(
        estimates,
        warning_messages,
        record.problem.location,
        int(solution.steps),
        chains,
        deviations,
        estimates.basis_transform,
    )
