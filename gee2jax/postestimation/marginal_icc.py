"""The refit without covariates, whose ICC is the marginal one that a trial is planned from."""

from dataclasses import replace

from gee2jax.formula.design import FormulaDesign
from gee2jax.formula.parsing import EXPOSURE_TIME, Formula, parse_one_sided
from gee2jax.postestimation.refitting import F, refit_once
from gee2jax.preparation.model_design import quote_name
from gee2jax.preparation.pipeline import apply_strata
from gee2jax.preparation.study import Study
from gee2jax.trial.periods import measures_time

_REMOVED = "\0"
"""The placeholder for a covariate's factor in the text of a term."""


def _get_mean_formula(study: Study) -> Formula:
    assert isinstance(study.marginal.mean, FormulaDesign)
    return study.marginal.mean.formula


def list_covariate_factors(study: Study, treatment: str) -> list[str]:
    """The factors of the mean that read anything besides the treatment and the time."""
    formula, periods = _get_mean_formula(study), study.trial.periods
    design_columns = {treatment, EXPOSURE_TIME}
    if periods is not None:
        design_columns.add(periods.name)
        others = [name for name in formula.variables if name not in design_columns]
        design_columns |= {name for name in others if measures_time(study.table, name, periods)}
    return [
        text for text, factor in formula.factors.items() if set(factor.variables) - design_columns
    ]


def refit_without_covariates(fit: F, treatment: str) -> F:
    """The same rows, weights and nuisance models, with a mean of the treatment and time alone."""
    study = fit._record.study
    formula = _get_mean_formula(study)
    removed = dict.fromkeys(list_covariate_factors(study, treatment), _REMOVED)
    terms = {
        frozenset(term).difference(removed): ":".join(
            part for part in formula.format_term(k, removed).split(":") if part != _REMOVED
        )
        for k, term in enumerate(formula.terms)
    }
    text = " + ".join(text for factors, text in terms.items() if factors) or quote_name(treatment)
    mean = FormulaDesign(study.table, "formula", parse_one_sided(text, "formula"))
    study = replace(study, marginal=replace(study.marginal, mean=mean))
    if study.stratified_assignment is None or not study.stratified_assignment.in_variance:
        study = apply_strata(study)  # the strata's terms may have left the mean
    return refit_once(fit, study, "marginal ICC", treatment)
