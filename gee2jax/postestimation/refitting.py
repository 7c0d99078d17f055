"""Refits of a study: under another estimand, and for the tests that compare several fits."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from gee2jax.errors import (
    ConvergenceError,
    DataError,
    check_choice,
    format_value,
    suppress_warnings,
    warn,
)
from gee2jax.estimation.assembly import build_problem
from gee2jax.estimation.fitting import fit_problem
from gee2jax.estimation.roots import StageSolution
from gee2jax.formula.design import Design, FormulaDesign
from gee2jax.inference import intervals
from gee2jax.inference.intervals import WaldTest
from gee2jax.inference.sandwich import has_unbounded_variance
from gee2jax.postestimation import covariance
from gee2jax.postestimation.hypotheses import read_hypotheses
from gee2jax.postestimation.model_fit import ModelFit
from gee2jax.postestimation.record import FitRecord
from gee2jax.preparation.config import assign_solvers, refuse_conflicts
from gee2jax.preparation.model_design import ModelDesign, format_reuse_warnings
from gee2jax.preparation.study import Study, has_person_subjects
from gee2jax.preparation.weighting import ESTIMANDS

F = TypeVar("F", bound=ModelFit)


def refit_once(fit: F, study: Study, method_name: str, key: Hashable) -> F:
    """`fit` with the estimates of `study`, which are cached by `method_name` and `key`."""
    fit_covariance = fit._covariance
    refit = fit._record.get_cached(
        (
            method_name,
            key,
            fit_covariance.kind,
            fit_covariance.has_contrast_df,
            fit_covariance.refit_count,
            fit_covariance.seed,
        ),
        lambda: _refit_study(fit, study, method_name, needs_influence=False),
    )
    return replace(fit, _record=refit._record, _covariance=refit._covariance)


def _refit_study(
    fit: ModelFit, study: Study, method_name: str, needs_influence: bool = True
) -> ModelFit:
    """Another marginal model of the same rows, by Newton, with the fit's kind of covariance.

    The bootstrap keeps no influence of each cluster, so with `needs_influence` the jackknife
    replaces it.
    """
    study.table.require_single_process(f"{method_name}: this")
    if needs_influence:
        warn(format_reuse_warnings(study.learner_reports, f"The refits of {method_name}"))
    original = fit._record
    study = study.with_options(solvers=assign_solvers(None))
    problem = build_problem(study, original.problem.placement.request.for_batch(1))
    record = FitRecord(problem, fit_problem(problem, _get_reusable_solutions(original, study)))
    kind = "auto" if fit._covariance.has_contrast_df else fit._covariance.kind
    kind = "jackknife" if kind == "bootstrap" and needs_influence else kind
    draws, seed = fit._covariance.refit_count, fit._covariance.seed
    refit_covariance = covariance.compute_covariance(
        record, record.create_sandwich(), kind, draws, seed
    )
    return ModelFit(record, -1, refit_covariance, ())


def _get_reusable_solutions(record: FitRecord, study: Study) -> list[StageSolution]:
    """The solutions of the nuisance models, if `study` gives them the same equations and solver."""
    original = record.fitted_study or record.study
    shared_fields = "table", "y", "offset", "missingness", "outcome"
    if (
        any(getattr(study, name) is not getattr(original, name) for name in shared_fields)
        or any(variant.dropout or variant.design_weights for variant in (study, original))
        or study.model_family != original.model_family
        or study.config.solvers != original.config.solvers
    ):
        return []
    return record.solutions[: bool(study.missingness) + bool(study.outcome)]


def refit_for_estimand(fit: F, estimand: str | None) -> F:
    """The fit that the same call would give with `estimand=` and without `working=`."""
    study = fit._record.study
    has_no_other_fit = study.switching or study.dropout or study.categories
    if estimand is None or (estimand == study.estimand and (study.is_balanced or has_no_other_fit)):
        return fit
    return refit_once(fit, change_estimand(study, estimand), "estimand", estimand)


def compute_other_estimands(
    study: Study, compute_effects: Callable[..., pd.DataFrame]
) -> dict[str, pd.DataFrame]:
    """`compute_effects(estimand=)` for the average participant and cluster, if sizes differ."""
    if study.table.is_distributed or study.dropout or study.trial.is_partly_nested:
        return {}
    names, tables = ("participant", "cluster") if np.ptp(study.enrolled_sizes) else (), {}
    for estimand in (name for name in names if name != study.estimand):
        # A failure is not reported here: effects(estimand=) gives its cause.
        with suppress_warnings(), suppress(DataError, ConvergenceError):
            tables[estimand] = compute_effects(estimand=estimand)
    return tables


def change_estimand(study: Study, estimand: str) -> Study:
    check_choice("estimand", estimand, ESTIMANDS)
    refuse_conflicts({"ordinal": study.categories, "precision": estimand == "precision"})
    if study.dropout is not None:
        raise DataError(
            f"estimand={estimand!r}: dropout_gee weights every person alike, and has no other "
            "estimand. Leave estimand= out, or analyse one visit with gee."
        )
    marginal = replace(study.marginal, working="independence")
    if study.structure is not None and marginal.icc_method == "reml":  # which needs the correlation
        marginal.icc_method = "corrected"
    if study.config.order == 1:
        intercept = Design.create_intercept(study.table, marginal.mean.role)
        marginal.icc = intercept if estimand == "precision" else None
    elif marginal.icc is None and estimand == "precision":
        raise DataError("estimand='precision' needs an ICC. Fit again with icc='~ 1'.")
    return replace(study, marginal=marginal).with_options(
        weighting=study.config.weighting.with_estimand(estimand)
    )


def run_size_test(fit: ModelFit, terms: Any) -> WaldTest:
    study, table = fit._record.study, fit._record.study.table
    if study.dropout is not None:
        if has_person_subjects(table):
            raise DataError(
                "size_test: dropout_gee weights people, and has no estimand for the average "
                "cluster. Test one visit's outcomes with gee."
            )
        raise DataError(
            "size_test: in dropout_gee every subject has the same planned visits, so there are no "
            "cluster sizes to compare. Use gee."
        )
    matrix, marginal = _build_term_matrix(study, terms, "size_test"), study.marginal
    scale = marginal.scale and marginal.scale.create_intercept(table, marginal.scale.role)
    if study.categories:  # the cuts go with the intercept
        matrix = np.repeat(matrix, [len(study.cuts), *[1] * (matrix.shape[1] - 1)], axis=1)
    independence_study = replace(
        study, marginal=ModelDesign(marginal.mean, scale, None, "independence")
    )
    fits = [
        _refit_study(
            fit,
            independence_study.with_options(
                weighting=study.config.weighting.with_estimand(variant)
            ),
            "size_test",
        )
        for variant in ("participant", "cluster")
    ]
    participant_shares, cluster_shares = (
        table.sum_by_cluster(variant._record.shares) for variant in fits
    )
    if np.abs(participant_shares / cluster_shares - 1).max() < 1e-8:
        raise DataError(
            "size_test: every cluster has the same size, so the average participant's effect is "
            "the average cluster's. There is nothing to test."
        )
    df, factor = fits[1]._get_df("mean"), 1.0
    if (precision := fits[1]._covariance.precision) is not None:
        df, factor = precision.get_information(-1, "mean").compute_joint_df(
            matrix @ fits[1]._get_inner_estimates("mean")[0]
        )
    return _test_equal_coefficients(fits, matrix, "size_test", df, factor)


def _build_term_matrix(study: Study, terms: Any, method_name: str) -> np.ndarray:
    """Rows that pick the mean's coefficients: by default the treatment's, or else every slope."""
    design = study.marginal.mean
    assert isinstance(design, FormulaDesign)
    if terms is not None:
        labels = [("mean", name) for name in design.names]
        try:
            matrix, nulls = read_hypotheses(terms, 0.0, "mean", labels, study.marginal)
        except DataError as error:
            raise DataError(str(error).replace("wald_test", method_name)) from None
        if nulls.any():
            raise DataError(f"{method_name}: give terms, such as 'arm', with no values.")
        return matrix
    slopes, treated, formula = list[int](), list[int](), design.formula
    for term, columns in zip(formula.terms, design.terms, strict=True):
        names = {name for text in term for name in formula.factors[text].variables}
        slopes += columns if term else []
        treated += columns if study.treatment and study.treatment.name in names else []
    return np.eye(len(design.names))[treated or slopes or [0]]


def _test_equal_coefficients(
    fits: Sequence[ModelFit], matrix: np.ndarray, method_name: str, df: float, factor: float = 1.0
) -> WaldTest:
    """Test that some contrasts of the mean's coefficients are the same in all the fits."""
    estimates, influences = [], []
    for fit in fits:
        basis_transform, params, _ = fit._get_inner_estimates("mean")
        estimates.append(matrix @ basis_transform @ params)
        influences.append(np.array(fit._covariance.mean_influence) @ (matrix @ basis_transform).T)
    left, right = np.concatenate(np.diff(influences, axis=0), axis=2)
    variance = factor * (left.T @ right + right.T @ left) / 2
    try:
        return intervals.compute_wald_test(np.diff(estimates, axis=0).ravel(), variance, df)
    except DataError:
        raise DataError(
            f"{method_name}: {len(variance)} differences are too many to test with this number of "
            "clusters. Name fewer terms."
        ) from None


def run_proportional_odds_test(fit: ModelFit, terms: Any) -> WaldTest:
    study, method_name = fit._record.study, "proportional_odds_test"
    if len(study.categories) < 3:
        raise DataError(f"{method_name}: it needs family='ordinal', and at least three categories.")
    matrix, fits = _build_term_matrix(study, terms, method_name), []
    if matrix[:, 0].any():
        raise DataError(
            f"{method_name}: every cut point has its own intercept already, so the intercept "
            "cannot be tested. Test a covariate."
        )
    for cut, label in enumerate(study.categories[:-1]):
        is_above_cut = np.where(study.is_observed, study.y > cut, np.nan)
        try:
            fits.append(
                _refit_study(
                    fit,
                    replace(study, y=is_above_cut, categories=()).with_options(family="binomial"),
                    method_name,
                )
            )
            if has_unbounded_variance(
                bread := fits[-1]._record.get_derivatives(-1).breads[0], len(bread)
            ):
                raise ConvergenceError
        except ConvergenceError:
            raise DataError(
                f"{method_name}: the logistic model of being above {format_value(label)} has no "
                "finite coefficients, as when a group has no one on one side of that cut. Merge "
                "the rare category with its neighbour."
            ) from None
    df, factor = fits[0]._get_df("mean"), 1.0
    if (precision := fit._covariance.precision) is not None:
        slopes = np.pad(matrix, ((0, 0), (len(fits) - 1, 0))) @ fit._get_inner_estimates("mean")[0]
        df, factor = precision.get_information(-1, "mean").compute_joint_df(
            slopes, repeats=len(fits) - 1
        )
    return _test_equal_coefficients(fits, matrix, method_name, df, factor)
