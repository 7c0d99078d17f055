"""The sentences of `tables.methods` on the model, the estimator and inference."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from gee2jax.data.table import PERSON
from gee2jax.equations.families import DISTRIBUTIONS
from gee2jax.errors import format_count
from gee2jax.formula.design import Design, FormulaDesign
from gee2jax.formula.parsing import EXPOSURE_TIME, Formula
from gee2jax.postestimation import participation
from gee2jax.postestimation.participation import (
    count_row_losses,
    count_truncated_weights,
    get_row_df,
)
from gee2jax.postestimation.record import FitRecord
from gee2jax.postestimation.variance_components import describe_pair_classes
from gee2jax.preparation.config import COVARIANCE_NAMES
from gee2jax.preparation.model_design import ModelDesign
from gee2jax.preparation.pipeline import has_stratum_terms
from gee2jax.preparation.study import Study, has_person_subjects
from gee2jax.reporting.formatting import Labels, format_level, join_phrases
from gee2jax.results.fit import Fit
from gee2jax.results.pooling import Pooled
from gee2jax.tables.analysis import (
    EFFECTS,
    Breakdown,
    OutcomeAnalysis,
    count_imputations,
    get_decay_gap,
    get_estimator_name,
    get_fits,
)
from gee2jax.tables.outcome_results import ADJUSTMENT_NAMES, OutcomeFamily
from gee2jax.tables.outcomes_table import format_margin

_FUNCTION_PHRASES = {
    "log": "the logarithm of",
    "log2": "the logarithm of",
    "log10": "the logarithm of",
    "sqrt": "the square root of",
    "bs": "a spline in",
    "cr": "a spline in",
    "cs": "a spline in",
    "cc": "a spline in",
    "poly": "a polynomial in",
    "center": "",
    "scale": "",
    "standardize": "",
}
_MAX_LISTED_CLASSES = 6
_ADJUSTMENT_CITATIONS = {"holm": "Holm, 1979", "fdr": "Benjamini and Hochberg, 1995"}
_COVARIANCE_CITATIONS = {
    "auto": "between those of Kauermann and Carroll, 2001, and Mancl and DeRouen, 2001",
    "robust": "Liang and Zeger, 1986",
    "kc": "Kauermann and Carroll, 2001",
    "md": "Mancl and DeRouen, 2001",
    "fg": "Fay and Graubard, 2001",
}


@dataclass(frozen=True, eq=False)
class MethodsContext:
    """The analysis that the methods describe, with the reporting options."""

    result: Fit | Pooled
    labels: Labels
    level: float
    analysis: OutcomeAnalysis | None
    """None if the model has no treatment."""
    effects: tuple[str, ...] = EFFECTS
    """Those that are reported."""
    breakdowns: list[Breakdown] = field(default_factory=list)
    margin: pd.DataFrame | None = None
    is_tabulated: bool = False
    """Whether the table of analyses gives the outcome, the mean's terms and the counts."""
    family: OutcomeFamily | None = None
    """If the fit stands for all the outcomes of a `ManyFits`."""

    @property
    def states_counts(self) -> bool:
        return not self.is_tabulated and self.family is None

    @property
    def fit(self) -> Fit:
        return get_fits(self.result, "methods")[0]

    @property
    def study(self) -> Study:
        return self.record.study

    @property
    def record(self) -> FitRecord:
        return self.fit._record

    @property
    def imputation_count(self) -> int:
        return count_imputations(self.result)

    @property
    def treatment(self) -> str | None:
        return self.record.treatment_name if self.analysis is None else self.analysis.treatment

    @cached_property
    def unit(self) -> str:
        """What a row is, in the singular."""
        return participation.get_counting_unit(self.fit)

    @property
    def people_noun(self) -> str:
        return self.labels.people or "participants"

    @property
    def row_noun(self) -> str:
        """What the rows are, in the user's word if that is for them."""
        has_people = PERSON in self.study.table.columns
        return f"{self.unit}s" if has_people or not self.labels.people else self.labels.people

    def format_row_count(self, row_count: int) -> str:
        return f"{row_count:,} {self.unit if row_count == 1 else self.row_noun}"

    def format_analysed(self) -> str:
        """Such as `1,424 observations of 712 patients from 106 clinics`."""
        cluster_count, row_count, _ = participation.count_analysed(self.fit)
        text = self.format_row_count(row_count)
        if person_count := participation.count_people(self.study.table):
            people = f"{person_count:,} {self.people_noun}"
            text = people if person_count == row_count else f"{text} of {people}"
        return f"{text} from {cluster_count:,} {self.labels.clusters}"

    def list_df(self) -> np.ndarray:
        """The degrees of freedom of the reported effects or coefficients, in ascending order."""
        if self.analysis is None:
            df = get_row_df(self.result, self.result.tidy(self.level).query("part == 'mean'"), "")
        else:
            table = self.analysis.effects if self.family is None else self.family.effects
            df = get_row_df(self.result, table, "mean")[table["effect"].isin(self.effects)]
        return np.sort(df[~np.isnan(df)])

    def format_terms(self, design: Design | None) -> str:
        """`design` must have a `formula`, as every design of a fit from a table does."""
        formula = cast(FormulaDesign, design).formula
        return _format_terms(formula, self.labels, self.treatment, self.record.filled_columns)


def format_df_range(df: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{round(v, int(v < 30)):,g}" for v in (*df[:1], *df[-1:])))


def _format_terms(
    formula: Formula, labels: Labels, treatment: str | None, filled: tuple[str, ...] = ()
) -> str:
    """Such as `terms for treatment and age, and the interaction of treatment with age`.

    The indicators of `filled` covariates are left to the sentence about filling.
    """
    indicators = {f"missing({name})" for name in filled}
    main_effects, products, categorical = list[str](), dict[tuple[str, ...], list[str]](), set()
    for term in formula.terms:
        factors = [formula.factors[text] for text in term]
        if not term or any(factor.column in indicators for factor in factors):
            continue
        names = [_format_factor(formula, text, labels, treatment) for text in term]
        categorical |= {n for n, factor in zip(names, factors, strict=True) if factor.coding} - {
            "treatment"
        }
        names.sort(key=lambda name: name != "treatment")
        (main_effects if len(names) == 1 else products.setdefault(tuple(names[:-1]), [])).append(
            names[-1]
        )
    main_effects = [
        f"{name} (as categories)" if name in categorical else name
        for name in dict.fromkeys(main_effects)
    ]
    parts = [
        f"{'terms' if len(main_effects) > 1 else 'a term'} for {join_phrases(main_effects)}"
    ] * bool(main_effects)
    for first, others in products.items():
        factor = "each of " * (len(others) > 1)
        parts.append(
            f"the interaction of {' and '.join(first)} with {factor}{join_phrases(others)}"
        )
    return ", plus ".join(parts) or "only an intercept"


def _format_factor(formula: Formula, text: str, labels: Labels, treatment: str | None) -> str:
    factor = formula.factors[text]
    if factor.code is None:
        return _format_variable(formula, factor.column, labels, treatment)
    if (source_text := formula.format_name(text)) in labels.columns:
        return labels.get_label(source_text)
    names = [_format_variable(formula, name, labels, treatment) for name in factor.code.variables]
    call = re.fullmatch(r"(?:np\.|numpy\.)?(\w+)\((?:`[^`]*`|\w+)(?:,[^()]*)?\)", text)
    phrase = _FUNCTION_PHRASES.get(call[1] if call else "", "a function of")
    return f"{phrase} {join_phrases(names) or 'no column'}".strip()


def _format_variable(formula: Formula, name: str, labels: Labels, treatment: str | None) -> str:
    if name == treatment:
        return "treatment"
    if name == EXPOSURE_TIME:
        return labels.get_label(name)
    for paired in (helper for helper in formula.pairs if helper.name == name):
        columns = join_phrases([labels.get_label(column) for column in paired.columns])
        return f"the gap in {columns}" if paired.helper == "gap" else f"sharing the same {columns}"
    for derived in (helper for helper in formula.helper_calls if helper.name == name):
        argument = derived.argument
        argument_text = join_phrases(
            [_format_factor(argument, text, labels, treatment) for text in argument.factors]
        )
        if derived.helper == "cluster_mean":
            return f"the cluster's mean of {argument_text}"
        if derived.helper == "lag":
            lag_text = (
                "at the previous visit" if derived.steps == 1 else f"{derived.steps} visits before"
            )
            return f"{argument_text} {lag_text}"
        return f"a function of {argument_text}"
    return labels.get_label(name)


def describe_model(context: MethodsContext) -> list[str]:
    record = context.record
    distribution, working = DISTRIBUTIONS[record.config.family], record.working_description
    variance, scale = distribution.variance_description, _describe_variation(context, "scale")
    if scale and not _estimates_theta(record) and distribution.scale_has_units:
        variance = "a variance unrelated to the mean"
    working = f"{'an' if working[0] in 'aeiou' else 'a'} {working}"
    if record.has_pair_classes and record.working != "independence":
        working = "the fitted correlations as the working correlation"
    if has_person_subjects(context.study.table):
        working += " among each person's visits"
    equations = (
        "second-order generalized estimating equations (Zhao and Prentice, 1990; Chen, 2018)"
        if record.config.order == 2
        else "generalized estimating equations (Liang and Zeger, 1986)"
    )
    sentences = [
        f"We used {equations}, with {working}.",
        f"The model had the {record.link} link and {variance}.",
    ]
    if not context.is_tabulated:
        terms = context.format_terms(context.study.marginal.mean)
        sentences.append(f"The model of the mean had {terms}.")
    family, is_correlated = context.study.model_family, record.working != "independence"
    is_standard = family.is_canonical and (family.link == "identity" or not is_correlated)
    if context.study.is_balanced and not is_standard:
        sentences.append(
            "The mean's equations did not weight the residuals by the variance, so that each arm's "
            "standardized mean is consistent even if that model is wrong."
        )
    label = context.labels.get_label
    if record.exposure and not record.exposure.startswith("exp("):
        sentences.append(f"The offset was the logarithm of {label(record.exposure)}.")
    elif record.formulas.offset:
        sentences.append(f"The offset was {label(record.formulas.offset.strip('`'))}.")
    sentences += _describe_family(record)
    if scale:
        parameter = "The inverse of theta" if _estimates_theta(record) else "The variance's scale"
        sentences.append(f"{parameter} was estimated {scale}.")
    return sentences + _describe_correlation(context)


def _describe_variation(context: MethodsContext, part: str) -> str:
    """How the scale or the ICC differs between clusters, if it does."""
    design, record = getattr(context.study.marginal, part), context.record
    if design is None or design.names == ["Intercept"]:
        return ""
    is_by_arm = design.formula.list_sources() == [record.treatment_name]
    if is_by_arm and len(design.names) == len(record.arm_levels):
        return "in each arm"
    return f"by a model with {context.format_terms(design)}"


def _describe_correlation(context: MethodsContext) -> list[str]:
    record = context.record
    if record.formulas.icc is None:
        return []
    if get_decay_gap(context.fit, record.config.icc_link) is not None:
        gap = context.study.marginal.icc.formula.pairs[0]  # type: ignore[union-attr]
        sentences = [
            "The intraclass correlation (ICC) decayed exponentially with the gap in "
            f"{context.labels.get_label(gap.columns[0])}; its value at no gap and its rate of "
            "decay were estimated jointly with the mean."
        ]
        return sentences + _describe_icc_method(record)
    if record.has_pair_classes:
        sentences = [_describe_pair_classes(context)]
    elif variation := _describe_variation(context, "icc"):
        sentences = [
            f"The intraclass correlation (ICC) was estimated jointly with the mean, {variation}."
        ]
    else:
        sentences = ["One intraclass correlation (ICC) was estimated jointly with the mean."]
    if record.config.icc_link == "log":
        sentences.append("The ICC was modelled on the log scale.")
    return sentences + _describe_icc_method(record)


def _describe_icc_method(record: FitRecord) -> list[str]:
    if record.study.marginal.icc_method == "pairs":
        return []
    if record.study.marginal.icc_method == "corrected":
        return [
            "The ICC's equations weighted every observation equally, and were corrected for the "
            "bias that arises with few clusters."
        ]
    if record.study.marginal.icc_method == "maee":
        return [
            "The ICC's equations were matrix-adjusted (MAEE), which corrects the residuals for the "
            "fitting of the mean."
        ]
    if (distribution := DISTRIBUTIONS[record.config.family]).binary:
        return [
            "The ICC's equations weighted each cluster's pairs by their precision, and were "
            "corrected for the fitting of the mean."
        ]
    return [
        "The ICC's equations were those of restricted maximum likelihood (REML), which allow for "
        "the fitting of the mean and for unequal cluster sizes"
        + ", in their form for normal outcomes" * (not distribution.scale_has_units)
        + "."
    ]


def _describe_pair_classes(context: MethodsContext) -> str:
    names = describe_pair_classes(context.fit)[1]
    classes = [context.labels.format_pair_class(name) for name in dict.fromkeys(names)]
    count, coefficients = len(classes), len(context.fit.params["icc"])
    if count > _MAX_LISTED_CLASSES:
        classes[_MAX_LISTED_CLASSES - 1 :] = [f"and {count - _MAX_LISTED_CLASSES + 1} more"]
    if coefficients == count == len(names):
        return (
            "An intraclass correlation (ICC) was estimated jointly with the mean for each class of "
            f"pairs of observations in a cluster ({'; '.join(classes)})."
        )
    return (
        f"The intraclass correlations (ICCs) of {count} classes of pairs ({'; '.join(classes)}) "
        f"followed a model with {context.format_terms(context.study.marginal.icc)}; its "
        f"{format_count(coefficients, 'coefficient')} were estimated jointly with the mean."
    )


def _estimates_theta(record: FitRecord) -> bool:
    return (
        DISTRIBUTIONS[record.config.family].overdispersion is not None
        and record.config.theta is None
    )


def _describe_family(record: FitRecord) -> list[str]:
    variance = "the mean plus its square divided by theta"
    if record.study.categories:
        order = " < ".join(map(format_level, record.study.categories))
        return [f"The model was of proportional odds, over the categories {order}."]
    if _estimates_theta(record):
        return [f"The variance was {variance}, which was estimated by the method of moments."]
    if record.config.theta == np.inf:
        return ["A negative binomial variance had been asked for, but there was no overdispersion."]
    if record.config.theta is not None:
        return [
            f"The variance was proportional to {variance}, with theta fixed at "
            f"{record.config.theta:g}."
        ]
    return []


def _describe_nuisance_model(context: MethodsContext, role: str) -> str:
    """What a model of being observed, or of the outcome, had in it."""
    study, record = context.study, context.record
    if study.dropout is not None:
        return context.format_terms(
            study.dropout.retention if role == "missingness" else study.dropout.history
        )
    model: ModelDesign = getattr(study, role)
    text = context.format_terms(model.mean) + ", chosen stepwise by AIC" * (
        role in record.selected_roles
    )
    if role in study.learner_reports:
        text = "a learner's prediction as a covariate"
    if model.icc is not None and model.icc.formula is not None:
        is_constant = model.icc.names == ["Intercept"]
        terms = context.format_terms(model.icc)
        text += "; it had one ICC" if is_constant else f"; its ICC had {terms}"
    return text


def describe_estimator(context: MethodsContext) -> list[str]:
    record, fit, sentences = context.record, context.fit, []
    missing_count = count_row_losses(fit)[1]
    if record.formulas.missingness is not None or record.formulas.outcome_model is not None:
        source = "Robins et al., 1995" if record.study.dropout else "Prague et al., 2016"
        source += "; Chen, 2018" * (record.config.order == 2)
        sentences.append(f"The estimator was {get_estimator_name(record)} ({source}).")
    elif missing_count:
        detail = ": every observation that had an outcome" * (context.unit == "observation")
        sentences.append(f"The analysis was of complete cases{detail}.")
    if record.formulas.missingness is not None:
        event = "remaining in the study" if record.study.dropout else "being observed"
        sentences.append(
            f"Observed outcomes were weighted by inverse probabilities of {event}, from a logistic "
            f"model with {_describe_nuisance_model(context, 'missingness')}."
        )
    if record.max_weight is not None:
        sentences.append(
            f"The weights were truncated at {record.max_weight:g}, which changed "
            f"{count_truncated_weights(fit) or 'none'} of them."
        )
    if record.formulas.missingness is not None and record.formulas.icc is not None:
        sentences.append(
            "A pair of outcomes was weighted by the inverse of its joint probability of being "
            "observed."
            if record.formulas.missingness_icc
            else "A pair of outcomes was weighted by the product of their weights."
        )
    if record.formulas.outcome_model is not None:
        terms = _describe_nuisance_model(context, "outcome")
        if (
            record.formulas.missingness
            and not record.learners
            and terms == _describe_nuisance_model(context, "missingness")
        ):
            terms = "the covariates of the logistic model"
        sentences.append(f"The equations were augmented by an outcome model with {terms}.")
    sentences += _describe_learners(context)
    if record.formulas.outcome_model is not None and not record.study.dropout:
        sentences.append(
            "The outcome model served only to stand in for the missing outcomes."
            if context.study.augments_as_assigned
            else "The probabilities of assignment were taken as "
            f"{_describe_assignment_probabilities(context)}."
        )
    if missing_count:
        assumption = record.estimator[1].removeprefix("no outcome is missing, or ")
        assumption = assumption.replace(" is right", " is correct")
        assumption += ", with the covariates taken as filled" * bool(record.filled_columns)
        start = "But for the truncation, the" if count_truncated_weights(fit) else "The"
        sentences.append(
            f"{start} {'effect ' * record.has_pair_classes}estimates are consistent if "
            f"{assumption}."
        )
    return sentences


def _describe_learners(context: MethodsContext) -> list[str]:
    sentences = []
    for role, learned in context.study.learner_reports.items():
        learner = "a neural network" if learned.learner == "Network" else learned.learner
        sources = getattr(context.study, role).mean.formula.list_sources()
        indicators = {fill.indicator for fill in context.record.provenance.imputations}
        inputs = [
            "treatment" if n == context.treatment else context.labels.get_label(n)
            for n in sources
            if n not in indicators
        ]
        sentences += [
            f"The {role} model's learner was {learner}, trained on {join_phrases(inputs)}, and "
            f"cross-fitted in {learned.folds} folds of whole clusters.",
            f"The {role} learner's out-of-fold mean {learned.measure} was {learned.loss:.3g}, "
            f"against {learned.linear_loss:.3g} for a generalized linear model.",
        ]
    return sentences


def _describe_assignment_probabilities(context: MethodsContext) -> str:
    record, strata = context.record, context.study.stratified_assignment
    if strata is not None and strata.weights is not None:
        return f"their averages over the {context.labels.clusters}, since those were weighted"
    if record.stated_probabilities == ():
        return "known for each cluster"
    if record.stated_probabilities is not None:
        names = context.labels.get_arm_names(str(record.treatment_name), record.arm_levels)
        pairs = zip(record.stated_probabilities, names, strict=True)
        return join_phrases([f"{p:.3g} for {name}" for p, name in pairs])
    groups = "sequences" if record.study.switching else "arms"
    return f"the {groups}' observed shares of {context.labels.clusters}"


def describe_inference(context: MethodsContext) -> list[str]:
    record, analysis, diagnostics = context.record, context.analysis, context.fit.diagnostics
    cov, df = diagnostics.cov, context.list_df()
    citation = f" ({_COVARIANCE_CITATIONS[cov]})" if cov in _COVARIANCE_CITATIONS else ""
    refits = f", with {diagnostics.refits - diagnostics.failed_refits:,} refits"
    refits *= bool(diagnostics.refits)
    sentences = [
        f"Standard errors came from the {COVARIANCE_NAMES[cov]} estimator{citation}{refits}."
    ]
    sentences += _describe_strata(context)
    if record.formulas.missingness or record.formulas.outcome_model:
        sentences.append(
            "The standard errors allowed for the estimation of every model"
            + ", though not for the choice of terms" * bool(record.selected_roles)
            + ", but took the learned predictions as fixed" * bool(record.learners)
            + "."
        )
    rules = ["adapted from Bell and McCaffrey, 2002"] * (cov == "auto")
    rules += ["Barnard and Rubin, 1999"] * bool(context.imputation_count)
    is_normal = bool(np.isinf(df).all()) if len(df) else cov == "robust"
    effects = [] if analysis is None else analysis.select_effects(context.effects)
    has_ratios = any("ratio" in e for e in (context.effects if context.is_tabulated else effects))
    sentences.append(
        f"Two-sided tests and {100 * context.level:g}% confidence intervals used the "
        f"{'normal' if is_normal else 't'} distribution"
        + f" ({'; '.join(rules)})" * bool(rules and not is_normal)
        + ", with ratios on the log scale" * has_ratios
        + "."
    )
    if len(df) and not is_normal and not context.is_tabulated:
        subject = "coefficients" if analysis is None else "overall effects"
        sentences.append(f"The {subject} had {format_df_range(df)} degrees of freedom.")
    if (family := context.family) is not None:
        sentences.append(
            f"The p-values were adjusted over all {len(family.status):,} outcomes by "
            f"{ADJUSTMENT_NAMES[family.adjust]} ({_ADJUSTMENT_CITATIONS[family.adjust]})."
        )
    if context.margin is not None and analysis is not None:
        margin = format_margin(context.margin, analysis.is_binary, " percentage points")
        margin = margin.replace("-", "−")
        sentences.append(
            f"Non-inferiority was tested against a margin of {margin} for the "
            f"{context.margin['effect'].iloc[0]}, with {context.margin.attrs['better']} values "
            f"better, at the one-sided {50 * (1 - context.level):.4g}% level."
        )
    if record.formulas.icc is not None and family is None:
        sentences += _describe_icc_intervals(context.fit, context.imputation_count)
    if diagnostics.chains is not None and not diagnostics.steps:
        sentences.append(
            f"The equations were solved by averaging {diagnostics.chains_converged} chains of "
            "stochastic approximation."
        )
    return sentences


def _describe_strata(context: MethodsContext) -> list[str]:
    study = context.study
    if study.strata is None or not study.strata.any():
        return []
    if study.stratified_assignment is not None and study.stratified_assignment.in_variance:
        return ["The standard errors were those of contrasts between the arms within strata."]
    if has_stratum_terms(study.marginal.mean, study.trial):
        return ["The model of the mean allowed for the strata."]
    if study.outcome is not None and has_stratum_terms(study.outcome.mean, study.trial):
        return ["The outcome model allowed for the strata."]
    return ["The strata did not enter the standard errors, except through any model terms."]


def _describe_icc_intervals(fit: Fit, imputation_count: int) -> list[str]:
    if fit.diagnostics.cov != "auto":
        method = "was formed on the log of the ratio of the variances between and within clusters"
    elif fit._record.study.marginal.has_pair_classes:
        method = (
            "combined the chi-square limits of the mean squares at each level of variation, "
            "rescaled by the sandwich to allow for non-normality"
        )
    else:
        method = (
            "inverted an F test of the variation between and within clusters, rescaled by the "
            "sandwich to allow for non-normality"
        )
    if not imputation_count:
        return [f"An ICC's interval {method}."]
    return [
        f"In each imputed data set, an ICC's interval {method}.",
        "The ICC's limits were averaged, at a confidence level raised to allow for the variance "
        "between imputations.",
    ]
