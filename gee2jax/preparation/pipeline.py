"""The steps from a `FitConfig` and a table to a `Study` that need no solver."""

from dataclasses import replace
from typing import Any

import numpy as np

from gee2jax.data.source import DataSource, Snapshot
from gee2jax.data.table import OUTCOME, VISIT, ClusterTable
from gee2jax.equations.families import DISTRIBUTIONS
from gee2jax.equations.mean_model import MeanModel
from gee2jax.errors import DataError, format_count
from gee2jax.formula.design import Design, FormulaDesign
from gee2jax.formula.parsing import Formula
from gee2jax.preparation.config import FitConfig, Model
from gee2jax.preparation.data_checks import (
    check_offset_scale,
    require_distinct_times,
    require_events,
)
from gee2jax.preparation.imputation import (
    Imputation,
    add_indicators,
    impute_covariates,
    list_imputable_columns,
)
from gee2jax.preparation.inputs import (
    add_baseline_columns,
    adjusts_outcome,
    allow_missing_offsets,
    check_skipped_categories,
    drop_baseline_rows,
    find_baseline_terms,
    find_missing_offsets,
    parse_formulas,
    read_categories,
    read_inputs,
    resolve_configured_trial,
    resolve_family,
)
from gee2jax.preparation.model_checks import (
    check_assignment_probabilities,
    check_icc_model,
    check_sampling_weights,
    require_visit_pairs,
    validate_pair_classes,
)
from gee2jax.preparation.model_design import (
    ModelDesign,
    ModelDesignBuilder,
    choose_icc_formula,
    choose_scale_formula,
)
from gee2jax.preparation.population import validate_mean
from gee2jax.preparation.reading import Reading, read_offset
from gee2jax.preparation.study import Provenance, Study
from gee2jax.preparation.treatment import code_numbered_arms, find_empty_cells
from gee2jax.trial.arms import Arms
from gee2jax.trial.assignment import (
    build_assignment,
    get_declared_probabilities,
    require_complete_strata,
)
from gee2jax.trial.data import TrialData
from gee2jax.trial.proxies import check_proxies, check_sequence_proxies

_SAMPLE_ROWS = 2**14


def build_study(config: FitConfig, data: Any, keep_rows: bool, one_outcome: bool) -> Study:
    """The study with each nuisance model's full design. `finalize_study` must follow.

    With `keep_rows`, the study stays ready for outcomes that are missing elsewhere.
    `one_outcome` says that the outcome will not be replaced.
    """
    models = config.nuisance_models
    source = data if isinstance(data, DataSource) else DataSource(data)
    outcome, formulas = parse_formulas(config, source)
    complete_case = not models and not keep_rows
    terms = find_baseline_terms(outcome, formulas, source)
    if terms and not one_outcome:
        raise DataError(
            f"{next(iter(terms))} is computed from the outcome, and would not be updated when "
            "another outcome takes its place. Use gee2 or gee, or compute that column beforehand."
        )
    source = add_baseline_columns(config, source, terms)

    reading, imputations = _impute_if_requested(
        config,
        read_inputs(config, source, outcome, formulas, True, scope=config.request),
        formulas,
    )
    if terms and adjusts_outcome(terms, outcome, source):
        config, reading, formulas = drop_baseline_rows(config, reading, formulas)
    config = resolve_family(config, reading)
    reading, has_missing_offsets = _resolve_missing_offsets(config, reading, formulas, keep_rows)
    complete = _require_complete_rows(config, reading, complete_case)
    resolved, trial = resolve_configured_trial(config, complete, formulas["formula"])
    formulas = code_numbered_arms(trial, formulas)
    analysed = resolved.drop_missing_outcomes() if complete_case else resolved
    active_models, unused_warnings = _drop_unused_models(models, analysed, keep_rows)
    if imputations:
        analysed, formulas = _add_imputation_indicators(
            config, analysed, formulas, imputations, trial.treatment
        )

    if config.order == 2 and config.icc is None:
        formulas = _apply_default_icc(config, formulas, models, analysed.table, trial)

    builder = ModelDesignBuilder(config, analysed.table, formulas)
    model, config = builder.build_marginal(trial, has_missing_offsets), builder.config
    marginal = create_study(config, analysed, formulas, model, trial, has_missing_offsets)
    proxy_warnings = _check_outcome_model(marginal, formulas) if "outcome" in active_models else []
    enrolled = None if analysed.table is resolved.table else resolved.table
    nuisance = {role: builder.build_nuisance(role, model) for role, model in active_models.items()}
    study = replace(
        marginal,
        structure=builder.structure,
        enrolled_table=enrolled,
        missingness=nuisance.get("missingness"),
        outcome=nuisance.get("outcome"),
        assignment_probabilities=read_assignment_probabilities(marginal),
    )
    study.add_warnings(*unused_warnings, *proxy_warnings)
    return study


def finalize_study(study: Study) -> Study:
    """Apply the strata, and run the checks that need the final nuisance models."""
    study = apply_strata(study)
    messages = check_assignment_probabilities(study)
    validate_pair_classes(study)
    add_data_warnings(study, *messages, *check_icc_model(study), *check_sampling_weights(study))
    return study


def create_study(
    config: FitConfig,
    reading: Reading,
    formulas: dict[str, Formula],
    marginal: ModelDesign,
    trial: TrialData,
    has_missing_offsets: bool = False,
) -> Study:
    """A study of the marginal model alone, once its outcome has passed the checks."""
    source, table, offset = reading.source, reading.table, formulas.get("offset")
    y, categories = np.asarray(table.columns[OUTCOME]), tuple[Any, ...]()
    if DISTRIBUTIONS[config.family].ordered:
        y, categories = read_categories(reading)
    unused = reading.is_outcome_missing if has_missing_offsets else None
    trial = trial.with_table(table)
    if config.trials is not None:
        trial = replace(trial, empty_cells=find_empty_cells(reading.source, trial, config.trials))
    study = Study(
        config.without_learners(),
        trial,
        Provenance(
            source.index,
            table.full_table,
            trial.arms,
            reading.warning_messages,
            Snapshot(source),
            reading.imputations,
        ),
        y,
        marginal,
        offset=None if offset is None else read_offset(table, offset, unused),
        has_missing_offsets=has_missing_offsets,
        offset_formula=offset,
        visit_indices=None if config.time is None else np.asarray(table.columns[VISIT]).astype(int),
        times=reading.times,
        categories=categories,
    )
    config.weighting.validate(table)
    trial.validate()
    if trial.treatment is not None:
        validate_mean(study, trial, trial.treatment)
    if isinstance(marginal.mean, FormulaDesign):
        require_events(marginal.mean, study.y, config.family)
    if study.visit_indices is not None:
        require_visit_pairs(
            table, study.visit_indices, study.is_observed, study.times, marginal.working
        )
    return study


def read_assignment_probabilities(study: Study) -> np.ndarray | None:
    if study.arms is None or study.design.p_treat is None:
        return None
    return get_declared_probabilities(study.table, study.arms, study.design.p_treat)


def apply_strata(study: Study) -> Study:
    """The study with its assignment within strata, if that changes the weights or the variance.

    A model with a term for each stratum has removed the strata from the clusters' influence.
    """
    trial = study.trial
    if trial.strata is None or not trial.strata.any():
        return study
    assignment = build_assignment(trial, study.assignment_probabilities)
    is_adjusted = has_stratum_terms(study.marginal.mean, trial)
    if is_adjusted and assignment.is_incomplete_stratum.any():
        return study
    require_complete_strata(trial, assignment)
    if is_adjusted or (study.outcome and has_stratum_terms(study.outcome.mean, trial)):
        assignment = replace(assignment, in_variance=False)
    if assignment.weights is None and (is_adjusted or not assignment.is_replicated):
        return study
    probabilities = study.assignment_probabilities
    if probabilities is not None and probabilities.ndim > 1:  # those of the trial as it is weighted
        probabilities = probabilities.mean(0)
    return replace(study, stratified_assignment=assignment, assignment_probabilities=probabilities)


def has_stratum_terms(design: Design, trial: TrialData) -> bool:
    """Whether `design` has a level for each stratum; by period too, if the treatment switches."""
    table, strata, random = trial.table, trial.strata, np.random.default_rng(0)
    assert strata is not None
    if len(design.names) <= strata.max():
        return False
    levels = random.normal(size=strata.max() + 1)[strata]
    if trial.switching is None:
        x = design.by_cluster()[:, design.constant]
    else:
        periods, rows = trial.require_periods(), np.arange(len(table))
        rows = rows if len(rows) <= _SAMPLE_ROWS else np.sort(random.choice(rows, _SAMPLE_ROWS))
        by_period = random.normal(size=len(periods.values))[periods.get_row_codes(table, rows)]
        x, levels = design.columns(rows).T, levels[table.find_clusters(rows)] * by_period
    x = np.column_stack([x, np.ones(len(x))])
    x = x / np.abs(x).max(0).clip(1e-300)
    return bool(np.abs(x @ np.linalg.lstsq(x, levels)[0] - levels).max() < 1e-7)


def add_data_warnings(study: Study, *messages: str) -> None:
    """Add `messages`, and then the warnings that the offset and the categories call for."""
    if study.offset_formula is not None and study.offset is not None:
        link = study.model_family.link
        messages += tuple(
            check_offset_scale(study.table, study.offset_formula, study.offset, study.y, link)
        )
    study.add_warnings(*messages, *check_skipped_categories(study.categories))


def _impute_if_requested(
    config: FitConfig, reading: Reading, formulas: dict[str, Formula]
) -> tuple[Reading, list[Imputation]]:
    if config.fill_covariates:
        return impute_covariates(reading, formulas, config.design.treatment, config.time)
    return replace(
        reading,
        imputable_columns=list_imputable_columns(reading, formulas, config.design.treatment),
    ), []


def _apply_default_icc(
    config: FitConfig,
    formulas: dict[str, Formula],
    models: dict[str, Model],
    table: ClusterTable,
    trial: TrialData,
) -> dict[str, Formula]:
    icc = choose_icc_formula(config.design, table)
    defaults = {"icc formula": icc}
    if "outcome" in models and models["outcome"].icc is None:
        defaults["outcome model's icc formula"] = icc
    if config.scale is None and (scale := choose_scale_formula(trial)) is not None:
        defaults["scale formula"] = scale
    return formulas | defaults


def _resolve_missing_offsets(
    config: FitConfig, reading: Reading, formulas: dict[str, Formula], keep_rows: bool
) -> tuple[Reading, bool]:
    """With whether some missing outcomes lack their offset, which needs independence."""
    if config.missingness is None and config.outcome is None:
        return reading, False
    if not (count := reading.table.global_sum(find_missing_offsets(reading, formulas).sum())):
        return reading, False
    reason = f"The offset is unknown for {format_count(count, 'missing outcome')}"
    obstacles = {
        "outcome= needs it to predict them": config.outcome is not None,
        f"working={config.working!r} needs it": config.working not in (None, "independence"),
        "prepare keeps their rows for with_outcome": keep_rows,
    }
    for obstacle in (text for text, present in obstacles.items() if present):
        if config.drop_incomplete:
            return reading, False
        raise DataError(
            f"offset: {reason[0].lower()}{reason[1:]}, and {obstacle}. Give those rows their "
            "planned exposure; or weight for them in gee2 or gee, with missingness= alone and no "
            "working=."
        )
    return allow_missing_offsets(reading, formulas, config.drop_incomplete), True


def _add_imputation_indicators(
    config: FitConfig,
    reading: Reading,
    formulas: dict[str, Formula],
    imputations: list[Imputation],
    treatment: Arms | None,
) -> tuple[Reading, dict[str, Formula]]:
    if treatment is None or treatment.name in [imputation.name for imputation in imputations]:
        raise DataError(
            "fill_covariates: the treatment must never be filled in. Name its column in treatment=."
        )
    distribution = MeanModel.resolve(config.family, config.link).distribution
    result = add_indicators(reading.table, formulas, imputations, treatment, distribution)
    return replace(
        reading.with_warnings(*result.warning_messages), imputations=result.imputations
    ), result.formulas


def _require_complete_rows(config: FitConfig, reading: Reading, complete_case: bool) -> Reading:
    excused = (
        reading.is_outcome_missing
        if complete_case and not reading.is_complete(reading.required_columns)
        else None
    )
    reading = reading.require_complete(reading.required_columns, config.drop_incomplete, excused)
    if config.time is not None:
        ranks = np.asarray(reading.table.columns[VISIT]).astype(int)
        require_distinct_times(reading.table, ranks, reading.times, config.time)
    return reading


def _drop_unused_models(
    models: dict[str, Model], reading: Reading, keep_rows: bool
) -> tuple[dict[str, Model], list[str]]:
    """The models that have work to do, and a note on the other."""
    if "missingness" not in models or keep_rows or not reading.is_complete([OUTCOME]):
        return models, []
    among = " in the rows that are left" if reading.dropped else ""
    message = f"A missingness model was given, but no outcome is missing{among}. Every weight is 1."
    return {role: model for role, model in models.items() if role != "missingness"}, [message]


def _check_outcome_model(study: Study, formulas: dict[str, Formula]) -> list[str]:
    assert study.treatment is not None
    cluster_formulas = {
        role: f.drop_pair_terms(role)
        for role, f in formulas.items()
        if not role.startswith("missingness")
    }
    messages = check_proxies(study.table, study.treatment, cluster_formulas)
    if study.switching is not None and study.augments_as_assigned:
        messages.append(
            "Most sequences skip some periods, so on another sequence a cluster would have had "
            "other rows. The outcome model is therefore used only to predict missing outcomes, and "
            "not to adjust for covariates. To gain precision from its covariates, put them in the "
            "mean's formula too."
        )
    elif study.switching is not None:
        messages += study.sequences.require_exchangeable("outcome")
        messages += check_sequence_proxies(study.table, study.sequences, cluster_formulas)
    return messages
