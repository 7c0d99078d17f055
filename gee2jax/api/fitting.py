"""From a `FitConfig` to a `Fit`: data preparation, solving and the covariance."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

from gee2jax.backend.runtime import library_settings
from gee2jax.errors import ConvergenceError, DataError, suppress_warnings, warn
from gee2jax.estimation.assembly import build_problem
from gee2jax.estimation.fitting import fit_problem
from gee2jax.estimation.prepare import prepare_data
from gee2jax.postestimation.covariance import compute_covariance
from gee2jax.postestimation.fit_warnings import collect_fit_warnings
from gee2jax.postestimation.record import FitRecord
from gee2jax.postestimation.variance_components import compute_kappas
from gee2jax.preparation.config import FitConfig
from gee2jax.preparation.study import Study
from gee2jax.results.fit import FirstOrderFit, Fit

_PAIRS_FALLBACK_WARNING = (
    "The default ICC equations have no root in these data, so the fit uses icc_method='pairs', "
    "whose ICC tends to be too low with few clusters."
)


def fit_trial(config: FitConfig, data: Any) -> Fit:
    with library_settings():
        with config.request.synchronize_errors():
            study = prepare_data(config, data, one_outcome=True)
        try:
            return fit_study(study)
        except ConvergenceError as error:
            is_default = config.icc_method is None and config.solvers["target"] is None
            if not is_default or study.marginal.icc_method != "corrected":
                raise
            study = replace(study, marginal=replace(study.marginal, icc_method="pairs"))
            study.add_warnings(_PAIRS_FALLBACK_WARNING)
            try:
                with suppress_warnings():  # a second failure must not announce the other method
                    fit = fit_study(study)
            except ConvergenceError:
                raise error from None
    warn(fit._warnings + fit._covariance.warning_messages)
    return fit


def fit_study(study: Study) -> Fit:
    request = study.config.request
    with request.synchronize_errors():
        problem = build_problem(study, request, condense=not request.has_chains)
    try:
        record = FitRecord(problem, fit_problem(problem))
    except ConvergenceError:
        warn(study.provenance.warning_messages)  # they often hold the cause
        raise
    marginal = record.stages[-1]
    overdispersion = marginal.family.distribution.overdispersion
    if overdispersion and marginal.estimates_theta and (kappa := compute_kappas(record).max()) <= 0:
        family = overdispersion.base_family
        message = (
            f"There is no overdispersion: the estimate of 1/theta is {kappa:.3g}. So the model was "
            f"fitted with family={family!r} instead."
        )
        study = study.with_options(family=family, theta=math.inf)
        study.add_warnings(message)
        return fit_study(study)
    return create_fit(record)


def create_fit(record: FitRecord) -> Fit:
    sandwich, cov = record.create_sandwich(), record.config.cov
    fit_class = Fit if record.config.order == 2 else FirstOrderFit
    fit = fit_class(
        record,
        -1,
        compute_covariance(record, sandwich, cov),
        collect_fit_warnings(record, sandwich),
    )
    if record.study.table.is_distributed:
        # Gather now what the report needs, so that one process can print it without the others.
        _ = fit.missingness, fit.outcome
        with suppress(DataError):
            fit.summary()
    warn(fit._warnings + fit._covariance.warning_messages)
    return fit
