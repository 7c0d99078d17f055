"""The contents of the summary of a fit and of a `Trial`."""

import re
from contextlib import suppress
from functools import partial
from itertools import compress
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from gee2jax.data.reticulate import MISSING_INTEGER
from gee2jax.data.source import DataSource
from gee2jax.errors import DataError, format_count, warn
from gee2jax.formula.design import FormulaDesign
from gee2jax.formula.pairs import PairDesign
from gee2jax.postestimation.diagnostics import Diagnostics
from gee2jax.postestimation.effects import describe_baseline
from gee2jax.postestimation.marginal_icc import list_covariate_factors
from gee2jax.postestimation.margins import ARM_LEVEL_EFFECTS
from gee2jax.postestimation.outcome_scale import (
    choose_exposure_units,
    compute_observed_exposures,
    format_offset,
    format_rate_unit,
    get_exposure_name,
)
from gee2jax.postestimation.participation import describe_zero_weight_rows
from gee2jax.postestimation.record import FitRecord, sum_by_arm
from gee2jax.postestimation.refitting import compute_other_estimands
from gee2jax.postestimation.variance_components import (
    describe_theta,
    get_pair_classes,
    label_pair_classes,
)
from gee2jax.preparation.config import COVARIANCE_NAMES
from gee2jax.preparation.study import Study, Subjects, has_person_subjects
from gee2jax.preparation.treatment import list_candidates
from gee2jax.preparation.weighting import ESTIMAND_LABELS
from gee2jax.reporting.display import Summary, build_summary
from gee2jax.reporting.formatting import format_number, format_probability
from gee2jax.trial.data import TrialData

if TYPE_CHECKING:
    from gee2jax.results.fit import Fit

_MAX_TABLE_ROWS = 12
_EFFECT_COLUMNS = ["estimate", "std_error", "conf_low", "conf_high", "p_value", "df"]
_ESTIMAND_DESCRIPTIONS = {
    "participant": "the effect on the average participant; clusters are weighted by their size",
    "cluster": "the effect on the average cluster, whatever its size",
    "precision": "the average of the clusters' effects, weighted by their precision",
}
_MAX_LISTED_VALUES = 12


def get_arm_labels(record: FitRecord) -> list[str]:
    arms = record.study.arms
    return ["all"] if arms is None else [f"{arms.name} = {level}" for level in arms.levels]


def build_headline_tables(
    fit: "Fit", level: float, names_reference: bool = False
) -> dict[str, pd.DataFrame]:
    """The effects and the ICCs, where the fit has them, each indexed by a readable label."""
    tables, study = {}, fit._record.study
    with suppress(DataError):
        tables["effect"] = _label_effects(study, fit.effects(level), names_reference)
    if study.config.order == 2 and study.marginal.icc is not None:
        tables["ICC"] = _label_iccs(fit, level)
    return tables


def _label_effects(
    study: Study, effects: pd.DataFrame, names_reference: bool = False
) -> pd.DataFrame:
    arms = study.treatment
    assert arms is not None
    against = f" against {arms.levels[arms.reference]}" if names_reference else ""
    categories = effects["category"] if study.categories else [None] * len(effects)
    labels = [
        f"P({category}), {arms.name} = {arm}"
        if effect == "probability"
        else f"mean, {arms.name} = {arm}"
        if effect == "mean"
        else f"{effect}, {arms.name} = {arm}{against}"
        if names_reference or len(arms.levels) > 2
        else effect
        for effect, arm, category in zip(effects["effect"], effects["arm"], categories, strict=True)
    ]
    return _select_last_columns(effects[_EFFECT_COLUMNS], labels, _EFFECT_COLUMNS)


def _format_effects(fit: "Fit", effects: pd.DataFrame, level: float) -> dict[str, pd.DataFrame]:
    """The table of effects and, if the sizes are unequal, the other estimands', by heading."""
    study, arms = fit._record.study, fit._record.study.treatment
    assert arms is not None
    detail = ", standardized over the covariates" * (fit._record.mean_variables != (arms.name,))
    is_rate = (exposure := get_exposure_name(study)) is not None
    units = (
        choose_exposure_units(effects["estimate"][effects["effect"] == "mean"].max())
        if is_rate
        else 1
    )
    unit = "" if exposure is None else f", {format_rate_unit(exposure, units)}"

    def format_table(table: pd.DataFrame) -> pd.DataFrame:
        labelled = _label_effects(study, table)
        labelled.iloc[np.flatnonzero(table["effect"] != "ratio"), :4] *= units
        return labelled.rename(lambda label: re.sub("^mean", "rate", label) if is_rate else label)

    tables = {f"Effects of {arms.name}{unit}{detail}": format_table(effects)}
    other_estimands = {
        ESTIMAND_LABELS[name]: format_table(table[table["effect"] == first_contrast])
        for name, table in compute_other_estimands(study, partial(fit.effects, level)).items()
        for first_contrast in table["effect"][~table["effect"].isin(ARM_LEVEL_EFFECTS)][:1]
    }
    if other_estimands:
        table = pd.concat(other_estimands)
        labels = [f"{effect}, {estimand}" for estimand, effect in table.index]
        tables[f"Other estimands{unit}"] = table.set_axis(labels)
    return tables


def _label_iccs(fit: "Fit", level: float) -> pd.DataFrame:
    table = fit.icc(level)
    labels = get_icc_labels(fit._record, table.iloc[:, :-6])
    return _select_last_columns(table, labels, ["estimate", *table.columns[-5:]])


def _select_last_columns(table: pd.DataFrame, labels: list[str], names: list[str]) -> pd.DataFrame:
    """The last columns of a table, renamed."""
    return pd.DataFrame(table.iloc[:, -len(names) :].to_numpy(float), labels, names)


def get_icc_labels(record: FitRecord, variables: pd.DataFrame) -> list[str]:
    """For the rows of `icc()`, from the columns before its numbers."""
    if not record.study.marginal.has_pair_classes:
        return _format_row_labels(variables)
    terms = [term.name for term in get_pair_classes(record, -1).terms]
    return _format_row_labels(
        variables.drop(columns=terms), label_pair_classes(record) if terms else None
    )


def _format_row_labels(variables: pd.DataFrame, suffixes: Any = None) -> list[str]:
    values = [
        [f"{name} = {v:g}" if isinstance(v, float) else f"{name} = {v}" for v in column]
        for name, column in variables.items()
    ]
    values += [] if suffixes is None else [suffixes]
    return [", ".join(row) for row in zip(*values, strict=True)] or ["all clusters"]


def summarize_fit(fit: "Fit", level: float) -> Summary:
    record: FitRecord = fit._record
    study, tidy, diagnostics = record.study, fit.tidy(level), fit.diagnostics
    name, assumption = record.estimator
    family = record.stages[-1].family
    estimates_theta = record.stages[-1].estimates_theta
    working = f"{record.working} working correlation"
    working += " with precision weights" * (study.config.weighting.estimand == "precision")
    working += " within people" * has_person_subjects(study.table)
    if (
        isinstance(icc := study.marginal.icc, PairDesign)
        and study.marginal.working != "independence"
    ):
        working = f"working correlation ~ {icc.formula.text}"
    key_values = {"Model": f"{fit.formula}; {family.name}, {family.link} link; {working}"}
    if study.trials is not None:
        key_values["Counts"] = (
            f"{format_count(study.trials.sum(), 'trial')} in "
            f"{format_count(len(study.table), 'row')}"
        )
    if study.offset_formula is not None:
        key_values["Offset"] = format_offset(study.offset_formula)
    key_values |= describe_theta(record)
    key_values |= _describe_weighting(record) | _describe_nuisance_models(fit)
    key_values["Right if"] = f"clusters are independent; {assumption}"
    if filled := record.provenance.imputations:
        key_values["Filled"] = "; ".join(map(str, filled))
        key_values["Right if"] += "; assignment did not affect which covariates are missing"
        if not study.is_observed.all():
            key_values["Right if"] += (
                "; the missing covariates' values do not affect which outcomes are missing"
            )
    key_values["Right if"] += _describe_icc_assumption(record) + _describe_learner_assumption(
        record
    )
    if study.dropout and (record.untruncated_weights > study.dropout.max_weight).any():
        key_values["Right if"] += (
            f"; truncating weights at {study.dropout.max_weight:g} causes no bias"
        )
    if len(study.categories) > 2:
        key_values["Right if"] += "; the odds are proportional"
    if study.categories:
        key_values["Order"] = (
            " < ".join(map(str, study.categories)) + "; odds are of a higher category"
        )
    if (arms := study.treatment) is not None:
        key_values["Reference"] = f"{arms.name} = {arms.levels[arms.reference]}"
    key_values |= _describe_strata(study)
    if study.assignment_probabilities is not None and study.assignment_probabilities.ndim > 1:
        key_values["Assignment"] = "probabilities given for each cluster"
    elif study.assignment_probabilities is not None:
        key_values["Assignment"] = ", ".join(
            f"{p:.3g} to {arm}"
            for p, arm in zip(study.assignment_probabilities, get_arm_labels(record), strict=True)
        )
    df = fit._get_df("mean")
    refits = (
        f" ({diagnostics.refits:,} refits, {diagnostics.failed_refits:,} failed)"
        if diagnostics.refits
        else ""
    )
    reference = "normal reference" if np.isinf(df) else f"t with {df:.0f} degrees of freedom"
    if tailored := fit._covariance.has_contrast_df:
        reference = "each row has its own degrees of freedom"
    key_values["Covariance"] = (
        f"{diagnostics.cov}: {COVARIANCE_NAMES[diagnostics.cov]}{refits}; {reference}"
    )
    key_values["Solver"] = _describe_convergence(diagnostics, tidy)

    tables, warning_messages = _tabulate_data(record), diagnostics.notes
    assert isinstance(study.marginal.mean, FormulaDesign)
    formula = study.marginal.mean.formula
    try:
        effects, effect_warnings = fit._compute_effects(level)
        warn(effect_warnings)
        warning_messages += tuple(effect_warnings)
        assert arms is not None
        if baseline := describe_baseline(record, arms):
            key_values["Baseline"] = f"{baseline}; the effects are averaged over the other periods"
        tables |= _format_effects(fit, effects, level)
    except DataError as error:
        if arms is not None or list_candidates(study.table, formula):
            key_values["No effects"] = str(error).removeprefix("effects: ")
    if study.config.order == 2 and study.marginal.icc is not None:
        iccs = _label_iccs(fit, level)
        tables[_format_icc_heading(fit, len(iccs))] = subsample_rows(iccs)
        with suppress(DataError):
            cac = fit.cac(level).rename(columns={"cac": "estimate"})
            ratios = _format_row_labels(cac.iloc[:, :-4], cac.ratio)
            tables["Cluster autocorrelation"] = subsample_rows(cac.iloc[:, -3:].set_axis(ratios))
    if study.config.order == 1:
        first_order_fit: Any = fit
        if not (study.categories or estimates_theta):
            key_values["Scale"] = format_number(first_order_fit.scale)
        key_values["QIC, CIC"] = f"{first_order_fit.qic:,.2f}, {first_order_fit.cic:.3f}"
        if study.marginal.working == "unstructured":
            tables["Working correlation"] = first_order_fit.working_correlation.rename(columns=str)
        elif study.marginal.working != "independence" or study.marginal.icc is not None:
            alpha = record.stages[-1].bases.icc.basis_transform @ record.get_params(-1).icc
            lag = " at lag 1" if study.marginal.working == "ar1" else ""
            key_values["Correlation"] = format_number(float(np.tanh(alpha[0]))) + lag
    units = {
        "cut": "cut",
        "mean": "mean",
        "scale": "log scale",
        "icc": f"{study.marginal.icc_link} ICC",
    }
    units |= {"scale": "1/theta"} if estimates_theta else {}
    labels = [f"{units[part]}: {term}" for part, term in zip(tidy.part, tidy.term, strict=True)]
    columns = ["estimate", "std_error", "conf_low", "conf_high", "p_value", "df"]
    tables["Coefficients"] = tidy[columns].set_axis(labels)
    if not tailored:
        tables = {key: table.drop(columns="df", errors="ignore") for key, table in tables.items()}
    return build_summary(
        f"{'GEE2' if study.config.order == 2 else 'GEE'}, {name}",
        key_values,
        tables,
        warning_messages,
        level,
    )


def _describe_strata(study: Study) -> dict[str, str]:
    """What the design's strata change in this fit."""
    if study.strata is None:
        return {}
    count, uses = format_count(study.strata.max() + 1, "group"), []
    if study.assignment_weights is not None:
        uses.append("clusters are weighted by their inverse chances of assignment")
    if study.stratified_assignment is not None and study.stratified_assignment.in_variance:
        uses.append("the variance is that of contrasts within strata")
    uses = uses or ["beyond any terms of the formulas, only a randomization test uses them"]
    return {"Strata": "; ".join([f"{', '.join(study.design.strata)} ({count})", *uses])}


def _describe_icc_assumption(record: FitRecord) -> str:
    """An ICC by level is only as right as a nuisance model's own, if that has one for all pairs."""
    study = record.study
    models = {"missingness": study.missingness, "outcome": study.outcome}
    exchangeable_roles = [
        role for role, model in models.items() if model and not isinstance(model.icc, PairDesign)
    ]
    if (
        not exchangeable_roles
        or not isinstance(study.marginal.icc, PairDesign)
        or study.is_observed.all()
    ):
        return ""
    return (
        "; for the ICCs, that model's correlation must be right too, and in the "
        f"{' and the '.join(exchangeable_roles)} model it is the same for all of a cluster's pairs "
        "(see Model's icc=)"
    )


def _describe_learner_assumption(record: FitRecord) -> str:
    study = record.study
    if len(study.learner_reports) == 2:
        return "; the intervals take the learners as fixed, which needs both to be nearly right"
    if study.learner_reports and study.is_observed.all():
        return (
            "; the intervals ignore the learner's error, which randomization keeps from biasing "
            "the estimates"
        )
    return "; the intervals ignore the learner's error" * len(study.learner_reports)


def _describe_weighting(record: FitRecord) -> dict[str, str]:
    study, weighting = record.study, record.config.weighting
    key_values = {"Estimand": _ESTIMAND_DESCRIPTIONS[study.estimand]}
    kinds = {"sampling": weighting.sampling_weights, "cluster": weighting.cluster_weights}
    if descriptions := [
        f"{kind} weights {name}" for kind, name in kinds.items() if name is not None
    ]:
        zero_weight_count = len(record.provenance.index) - len(record.provenance.table)
        squares, zero_weight_count = record.get_cached(
            "weighting",
            lambda: study.table.global_sum(
                np.array([(record.shares**2 / study.count_members()).sum(), zero_weight_count])
            ),
        )
        units = "rows" if study.trials is None else "trials"
        key_values["Weighted by"] = (
            f"{' and '.join(descriptions)}; the {units} have an effective sample size of "
            f"{1 / squares:,.0f}"
        )
        key_values["Weighted by"] += (
            f"; {describe_zero_weight_rows(study, zero_weight_count, 'row')} left out"
            * bool(zero_weight_count)
        )
    return key_values


def _describe_nuisance_models(fit: "Fit") -> dict[str, str]:
    attrition = fit._record.study.dropout
    if attrition is not None:
        designs = {"Dropout": attrition.retention, "Outcome": attrition.history}
        return {
            name: f"~ {cast(FormulaDesign, design).formula.text}"
            for name, design in designs.items()
            if design is not None
        }
    key_values = {}
    models: dict[str, Any] = {"Missingness": fit.missingness, "Outcome": fit.outcome}
    for name, model in models.items():
        if model is not None:
            icc_design = model._stage_model.designs.icc
            icc = None if icc_design is None else icc_design.formula
            key_values[name] = model.formula + (f"; icc ~ {icc.text}" if icc else "")
            if learned := fit._record.study.learner_reports.get(name.casefold()):
                key_values[name] += (
                    f" (learned by {learned.learner} in {learned.folds} folds; out-of-fold loss "
                    f"{learned.loss:.4g}, against {learned.linear_loss:.4g} for a linear model, as "
                    f"mean {learned.measure})"
                )
            if model.selection is not None:
                key_values[name] += (
                    f" (chosen by AIC in {format_count(len(model.selection) - 1, 'step')})"
                )
    return key_values


def _describe_convergence(diagnostics: Diagnostics, tidy: pd.DataFrame) -> str:
    parts = []
    if diagnostics.chains is not None:
        parts.append(f"{diagnostics.chains_converged} of {diagnostics.chains} chains converged")
    if diagnostics.mc_error is not None:
        max_ratio = np.nanmax(diagnostics.mc_error.to_numpy() / tidy.std_error.to_numpy())
        parts.append(f"Monte Carlo error at most {max_ratio:.2g} standard errors")
    if diagnostics.steps:
        parts.append(
            f"{'then ' * bool(diagnostics.chains)}Newton converged in "
            f"{format_count(diagnostics.steps, 'step')}"
        )
    return "; ".join(parts)


def _tabulate_data(record: FitRecord) -> dict[str, pd.DataFrame]:
    """The clusters and rows as given and as analysed, and the weights."""
    study, labels = record.study, get_arm_labels(record)
    input_counts = np.column_stack([record.provenance.counts, record.provenance.missing_arm_counts])
    analysed_counts = sum_by_arm(
        study.table, study.arms, np.ones(len(study.table.ids)), study.sizes
    )
    (clusters, rows, missing_counts), analysed_counts = (
        input_counts,
        np.pad(analysed_counts.astype(int), ((0, 0), (0, 1))),
    )
    columns = {
        "clusters": clusters,
        "rows": rows,
        "missing": [
            f"{a:,} ({a / max(n, 1):.1%})" for a, n in zip(missing_counts, rows, strict=True)
        ],
        "clusters analysed": analysed_counts[0],
        "rows analysed": analysed_counts[1],
    }
    if study.trials is not None:
        columns = {name.replace("rows", "trials"): column for name, column in columns.items()}
    if get_exposure_name(study) is not None:
        columns |= _sum_events_and_exposure(record)
    if has_person_subjects(table := record.provenance.table):
        first = Subjects.from_table(table).first
        arm = (
            np.zeros(len(first), int)
            if study.arms is None
            else study.arms.get_row_codes(table)[first]
        )
        people = np.bincount(arm % (len(labels) + 1), minlength=len(labels) + 1)
        columns = {"clusters": clusters, "people": people} | columns
    tables = {"Data": pd.DataFrame(columns, [*labels, "no arm"])[rows > 0]}
    if record.find_stage("missingness") is not None:
        low, high, effective = record.weight_summary
        weights = {
            "range": [f"{a:.2f} to {b:.2f}" for a, b in zip(low, high, strict=True)],
            "effective sample size": effective.round().astype(int),
        }
        tables["Weights"] = pd.DataFrame(weights, labels)
    return tables


def _sum_events_and_exposure(record: FitRecord) -> dict[str, Any]:
    """Of the analysed outcomes, by arm and then for the rows without one."""
    study = record.study
    row_values = np.nan_to_num(study.y), compute_observed_exposures(study)
    sums = sum_by_arm(study.table, study.arms, *map(study.table.sum_by_cluster, row_values))
    events, exposure = np.pad(sums, ((0, 0), (0, 1)))
    name = "events" if study.model_family.distribution.counts_events else "total"
    return {name: events if (events % 1).any() else events.astype(int), "exposure": exposure}


def _format_icc_heading(fit: "Fit", row_count: int) -> str:
    details = [f"{_MAX_TABLE_ROWS} of {row_count:,} rows"] if row_count > _MAX_TABLE_ROWS else []
    with suppress(DataError):
        if not np.isnan(p_value := fit.icc_test().p_value):
            details.append(
                f"equal in the arms: p = {format_probability(p_value)}".replace("= <", "< ")
            )
    treatment = str(fit._record.treatment_name)
    adjusted = ", adjusted for covariates" * bool(
        list_covariate_factors(fit._record.study, treatment)
    )
    return f"Intraclass correlation{adjusted}" + (f" ({'; '.join(details)})" if details else "")


def subsample_rows(table: pd.DataFrame) -> pd.DataFrame:
    return table.iloc[
        np.unique(np.linspace(0, len(table) - 1, _MAX_TABLE_ROWS).round().astype(int))
    ]


def _format_trial_value(value: Any) -> str:
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _format_trial_values(values: list[Any]) -> str:
    texts = [*map(_format_trial_value, values)]
    return ", ".join(texts if len(texts) <= _MAX_LISTED_VALUES else [*texts[:3], "...", texts[-1]])


def _format_range(values: np.ndarray) -> str:
    low, high = values.min(), values.max()
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def _get_randomized_groups(trial: TrialData) -> tuple[list[str], np.ndarray]:
    """The names of the arms or sequences, and each cluster's."""
    table, arm_names = trial.table, trial.design.arms
    if trial.switching is not None:
        return trial.sequences.levels, trial.sequences.get_cluster_codes(table)
    if trial.arms is None:
        return ["all"], np.zeros(len(table.ids), int)
    return [
        arm_names.get(arm, _format_trial_value(arm)) for arm in trial.arms.levels
    ], trial.arms.get_cluster_codes(table)


def _describe_trial(trial: TrialData, missed_visit_count: int) -> dict[str, str]:
    design, table, arms = trial.design, trial.table, trial.treatment
    ids, unit = ", ".join(map(str, design.cluster_columns)), "people" if design.person else "rows"
    size_range = _format_range(trial.person_counts)
    key_values = {"Clusters": f"{len(table.ids):,} clusters ({ids}), of {size_range} {unit}"}
    if arms is not None:
        reference = arms.levels[arms.reference]
        key_values["Treatment"] = (
            f"{arms.name}; the reference is "
            f"{design.arms.get(reference, _format_trial_value(reference))}"
        )
    if design.p_treat is not None:
        key_values["Chance"] = str(design.p_treat)
    if trial.strata is not None:
        sizes = np.bincount(trial.strata)
        description = (
            "matched pairs" if (sizes == 2).all() else f"strata of {_format_range(sizes)} clusters"
        )
        key_values["Strata"] = f"{len(sizes):,} {description} ({', '.join(design.strata)})"
    if (periods := trial.periods) is not None:
        key_values["Periods"] = (
            f"{len(periods.values)} ({periods.name}): {_format_trial_values([*periods.values])}"
        )
        if any(periods.baseline):
            key_values["Baseline"] = _format_trial_values(
                [*compress(periods.values, periods.baseline)]
            )
    if design.sequence is not None:
        key_values["Starts"] = f"as planned in {design.sequence}"
    if design.person is not None:
        key_values["People"] = f"{trial.person_counts.sum():,} ({design.person}), measured again"
        if missed_visit_count:
            key_values["People"] += f"; no row for {format_count(missed_visit_count, 'visit')}"
    return key_values


def _count_missing_values(
    trial: TrialData, source: DataSource, names: list[str], group: np.ndarray
) -> pd.DataFrame:
    """The columns that have missing values, with their counts by arm."""
    table, counts = trial.table, {}
    names, group = (names, group) if trial.switching is None else (["all"], group * 0)
    for name, values in zip(source.names, source.get_float_columns(source.names), strict=True):
        # The minimum is NaN if any value is, so most columns need no Series.
        is_complete = values is not None and values.min().item() > MISSING_INTEGER
        if is_complete or source.count_columns(name) > 1:
            continue
        if isinstance(name, str | int) and (is_missing := source.column(name, "data").isna()).any():
            cluster_totals = table.sum_by_cluster(is_missing.to_numpy()[table.origin])
            counts[trial.design.label(name)] = np.bincount(
                group, cluster_totals, len(names)
            ).astype(int)
    return pd.DataFrame([*counts.values()], [*counts], names)


def summarize_trial(
    trial: TrialData, source: DataSource, missed_visit_count: int, warning_messages: list[str]
) -> Summary:
    names, group = _get_randomized_groups(trial)
    counts = {"clusters": np.bincount(group, minlength=len(names))}
    if trial.design.person is not None:
        counts["people"] = np.bincount(group, trial.person_counts, len(names)).astype(int)
    counts["rows"] = np.bincount(group, trial.table.sizes, len(names)).astype(int)
    tables = {"Sequences" if trial.switching else "Arms": pd.DataFrame(counts, names)}
    if len(missing_counts := _count_missing_values(trial, source, names, group)):
        suffix = (
            f", in the first {_MAX_LISTED_VALUES} of {len(missing_counts)} columns that have any"
        )
        tables["Missing values" + suffix * (len(missing_counts) > _MAX_LISTED_VALUES)] = (
            missing_counts[:_MAX_LISTED_VALUES]
        )
    kind = "Parallel" if trial.switching is None else trial.sequences.kind.capitalize()
    title = (
        "Cluster randomized trial"
        if trial.treatment is None
        else f"{kind} cluster randomized trial"
    )
    return build_summary(
        title, _describe_trial(trial, missed_visit_count), tables, warning_messages
    )
