"""Effects within subgroups and in factorial trials, with their tests of interaction."""

import math
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gee2jax.data.chunks import find_distinct
from gee2jax.data.table import OUTCOME, get_member_counts
from gee2jax.data.values import get_missing_mask
from gee2jax.errors import DataError, check_flag, format_count, format_value, suggest_name
from gee2jax.formula import computed
from gee2jax.formula.design import FormulaDesign
from gee2jax.formula.parsing import EXPOSURE_TIME, parse_one_sided
from gee2jax.inference import intervals
from gee2jax.postestimation import effects
from gee2jax.postestimation.effects import ArmMeans, get_population
from gee2jax.postestimation.margins import ARM_LEVEL_EFFECTS, EffectRow, transform_margins
from gee2jax.postestimation.model_fit import ModelFit
from gee2jax.postestimation.outcome_scale import get_exposure_name
from gee2jax.postestimation.record import FitRecord
from gee2jax.postestimation.refitting import refit_once
from gee2jax.preparation.imputation import refuse_imputed_column
from gee2jax.preparation.study import Scenario, Study
from gee2jax.trial.arms import Arms, count_informative_clusters

_MAX_SUBGROUPS = 40
_RESERVED_COLUMNS = {
    "effect",
    "estimand",
    "arm",
    "estimate",
    "std_error",
    "df",
    "n",
    "observed",
    "p_interaction",
}


class InteractionContrasts(NamedTuple):
    """The contrasts that are 0 without interaction, with their covariance and denominator df."""

    values: np.ndarray
    covariance: np.ndarray
    df: np.ndarray | float


class Subgroup(NamedTuple):
    key: dict[str, Hashable]
    rows: np.ndarray


class SubgroupEffects(NamedTuple):
    table: pd.DataFrame
    warning_messages: list[str]
    tests: dict[str, InteractionContrasts]
    """By kind of effect. It is empty if the model has no full interaction."""


def compute_effects_table(
    fit: ModelFit, level: float, treatment: Any, by: Any, lift: bool = False
) -> tuple[pd.DataFrame, list[str]]:
    """The table of `Fit.effects`, with a plot's metadata in `attrs`, and its warnings."""
    check_flag("lift", lift)
    if isinstance(treatment, list | tuple):
        if by is not None:
            raise DataError(
                "by: subgroup effects take one treatment at a time. Call effects once for each "
                "factor."
            )
        (table, warning_messages), reference = (
            _compute_factorial_effects(fit, level, treatment, lift),
            None,
        )
    else:
        arms = effects.resolve_arms(fit._record, treatment)
        treatment, reference = arms.name, arms.levels[arms.reference]
        table, warning_messages = (
            fit._compute_effects(level, treatment, lift)
            if by is None
            else compute_subgroup_effects(fit, level, treatment, by, lift)[:2]
        )
    table = table.assign(estimand=fit._record.study.estimand)
    table.attrs = {
        "outcome": fit._record.outcome_name,
        "family": str(fit._record.config.family),
        "treatment": treatment,
        "reference": reference,
        "level": level,
    }
    if (exposure := get_exposure_name(fit._record.study)) is not None:
        table.attrs["exposure"] = exposure
    design = fit._record.study.design
    if design.labels:
        table.attrs["labels"] = dict(design.labels)
    if design.arms and treatment == design.treatment:
        table.attrs["arms"] = dict(design.arms)
    return table, warning_messages


def can_batch_effects(
    record: FitRecord, treatment: str | Sequence[str] | None, by: str | Sequence[str] | None
) -> bool:
    """Whether `compute_effects_table` takes a batch of such records with these arguments."""
    if not isinstance(treatment, str | None):
        return False
    arms = effects.resolve_arms(record, treatment)
    if by is None or _is_by_exposure_time(record, arms, by):
        return by is None
    columns = tuple(_resolve_subgroup_columns(record, arms, by).values())
    return not _weights_within_subgroups(record.study, columns)


def _compute_factorial_effects(
    fit: ModelFit, level: float, names: Sequence[str], lift: bool
) -> tuple[pd.DataFrame, list[str]]:
    names = _read_column_names(names, "treatment")
    fit = fit._extend_to_enrolled()
    factors = [effects.resolve_arms(fit._record, name) for name in names]
    results = {name: fit._compute_effects(level, name, lift) for name in names}
    results |= {
        f"{a.name}:{b.name}": _tabulate_factor_pair(fit, a, b, level)
        for a, b in combinations(factors, 2)
    }
    tables = {name: table.astype({"arm": object}) for name, (table, _) in results.items()}
    table = pd.concat(tables, names=["treatment"]).reset_index(0).reset_index(drop=True)
    warning_messages = dict.fromkeys(
        message for _, messages in results.values() for message in messages
    )
    return table.rename_axis(columns=None), list(warning_messages)


def _read_column_names(value: Any, argument: str) -> list[str]:
    names = list(value) if isinstance(value, list | tuple) else [value]
    if not names or not all(isinstance(n, str) for n in names) or len(set(names)) < len(names):
        raise DataError(f"{argument}: give a column's name, or a list of different names.")
    return names


@np.errstate(over="ignore", invalid="ignore")
def _tabulate_factor_pair(
    fit: ModelFit, a: Arms, b: Arms, level: float
) -> tuple[pd.DataFrame, list[str]]:
    """Two factors' combinations: their means, and then the interactions."""
    tables, margins = [], []
    population_rows = get_population(fit._record, a).rows | get_population(fit._record, b).rows
    shares = effects.compute_row_shares(fit._record, population_rows)
    for k in a.report_order:
        record = _assign_factor_level(fit._record, a, k)
        (arm_means,) = effects.standardize(record, effects.list_scenarios(record, b), shares)
        effects_table = effects.tabulate_effects(record, b, arm_means, fit._uncertainty, level)
        means = effects_table[effects_table["effect"].isin(ARM_LEVEL_EFFECTS)]
        tables.append(means.assign(arm=[(a.levels[k], arm) for arm in means["arm"]]))
        margins.append(arm_means.margins[b.report_order])

    required_count = (len(a.levels) - 1) * (len(b.levels) - 1)
    if count_interaction_columns(fit._record, a.name, [b.name]) < required_count:
        message = (
            f"The model does not let {a.name!r} and {b.name!r} interact freely, so no interaction "
            f"is reported. To estimate it, put 'C({a.name}) * C({b.name})' in the formula."
        )
        return pd.concat(tables), [message]
    rows, kinds = (
        [],
        _list_contrast_kinds(effects_table),
    )
    for i, j, effect in product(range(1, len(a.levels)), range(1, len(b.levels)), kinds):
        cells = transform_margins(effect, np.array(margins))
        contrast = cells[i, j] - cells[i, 0] - cells[0, j] + cells[0, 0]
        rows.append(EffectRow(effect, tables[i]["arm"].unique()[j], contrast))
    interactions = effects.tabulate_effect_rows(
        fit._record, rows, fit._uncertainty, level, arm_means.cluster_shares
    )
    return pd.concat([*tables, interactions]), []


def _assign_factor_level(record: FitRecord, arms: Arms, arm: int) -> FitRecord:
    """The same estimates, for a trial in which every cluster has level `arm` of `arms`."""
    study = record.study
    table = arms.assign_clusters(study.table, arm)
    if table.subset_of is not None:  # from which the next factor's terms are computed again
        full_table, rows = table.subset_of
        table = table.with_columns({}, subset_of=(arms.assign_clusters(full_table, arm), rows))
    scenario = Scenario(study, table)
    trial, marginal = study.trial.with_table(table), scenario.get_model_design(study.marginal)
    assigned_study = replace(study, trial=trial, marginal=marginal, offset=scenario.offset)
    assigned_study.enrolled_sizes = study.enrolled_sizes
    return record.with_study(assigned_study)


def _list_contrast_kinds(table: pd.DataFrame) -> list[str]:
    return list(table["effect"][~table["effect"].isin(ARM_LEVEL_EFFECTS)].unique())


def count_interaction_columns(record: FitRecord, treatment: str, others: Sequence[str]) -> int:
    """How many of the mean's columns involve both the treatment and one of the others."""
    design = record.study.marginal.mean
    assert isinstance(design, FormulaDesign)
    count, fitted_treatment = 0, record.study.design.treatment
    for term, columns in zip(design.formula.terms, design.terms, strict=True):
        factors = [design.formula.factors[text] for text in term]
        names = {name for factor in factors for name in (factor.column, *factor.variables)}
        names |= {treatment} if EXPOSURE_TIME in names and treatment == fitted_treatment else set()
        count += len(columns) * (treatment in names and not names.isdisjoint(others))
    return count


def compute_subgroup_effects(
    fit: ModelFit, level: float, treatment: str | None, by: Any, lift: bool = False
) -> SubgroupEffects:
    record = fit._record
    arms = effects.resolve_arms(record, treatment)
    if _is_by_exposure_time(record, arms, by):
        return _compute_exposure_time_effects(fit._extend_to_enrolled(), level, arms, lift)
    columns = _resolve_subgroup_columns(record, arms, by)
    fit = _refit_within_subgroups(fit, tuple(columns.values()))._extend_to_enrolled()
    record = fit._record
    subgroups = list_subgroups(record, arms, by)
    means = effects.standardize_subgroups(record, arms, [rows for _, rows in subgroups])
    table, warning_messages = _tabulate_subgroups(fit, arms, subgroups, means, level, lift)

    required_count = (len(subgroups) - 1) * (len(arms.levels) - 1)
    contrast_count = count_interaction_columns(record, arms.name, list(columns.values()))
    if contrast_count < required_count or not required_count:
        interaction_term = " * ".join(
            [arms.name, *(f"C({n})" if n.isidentifier() else n for n in columns)]
        )
        extent = "only part of an interaction" if contrast_count else "no interaction"
        warning_messages.append(
            f"The model has {extent} between {arms.name!r} and {' and '.join(map(repr, columns))}. "
            "It therefore constrains how the subgroups' effects can differ, whatever the data "
            "say, and there is no test of interaction. To let them differ, put "
            f"'{interaction_term}' in the formula."
        )
        required_count = 0
    return _add_interaction_tests(fit, arms, table, means, warning_messages, required_count)


def list_subgroups(record: FitRecord, arms: Arms, by: str | Sequence[str]) -> list[Subgroup]:
    """Each with the rows that its effects average over."""
    columns = _resolve_subgroup_columns(record, arms, by)
    population, subgroups = get_population(record, arms, tuple(columns.values())), []
    for key, rows in _iterate_subgroups(record, columns):
        is_baseline = not record.study.table.global_sum((rows & population.rows).sum())
        subgroups.append(Subgroup(key, rows if is_baseline else rows & population.rows))
    return subgroups


def _tabulate_subgroups(
    fit: ModelFit,
    arms: Arms,
    subgroups: list[Subgroup],
    means: list[ArmMeans],
    level: float,
    lift: bool,
) -> tuple[pd.DataFrame, list[str]]:
    """Each subgroup's effects in turn, with the warnings. In a batch, each fit's come together."""
    record, tables = fit._record, []
    warning_messages = [*effects.get_design_warnings(record, arms)]
    observed = sum_observed(record, arms, [rows for _, rows in subgroups])
    for (key, rows), subgroup_means, sums in zip(subgroups, means, observed, strict=True):
        table = effects.tabulate_effects(
            record, arms, subgroup_means, fit._uncertainty, level, lift
        )
        warning_messages += effects.check_effect_ranges(record, table)
        warning_messages += _check_replication(record, arms, rows, key)
        keys = pd.DataFrame([key]).iloc[np.zeros(len(table), int)].set_axis(table.index)
        tables.append(pd.concat([keys, _add_observed_columns(record.study, sums, table)], axis=1))
    table = pd.concat(tables, ignore_index=True).rename_axis(columns=arms.name)
    fit_count = math.prod(record.params.shape[:-1])
    order = np.arange(len(table)).reshape(len(tables), fit_count, -1).swapaxes(0, 1).ravel()
    return table.iloc[order].reset_index(drop=True).assign(p_interaction=np.nan), warning_messages


def _is_by_exposure_time(record: FitRecord, arms: Arms, by: Any) -> bool:
    study, names = record.study, list(by) if isinstance(by, list | tuple) else [by]
    matches = [n for n in names if isinstance(n, str) and n in ("exposure_time", EXPOSURE_TIME)]
    if not matches or (not study.exposure_times and matches[0] in study.table.columns):
        return False
    if not study.exposure_times:
        raise DataError(
            f"by: the model gives the treatment one effect at every time. Write C({EXPOSURE_TIME}) "
            f"in the formula, in place of {arms.name!r}."
        )
    if len(names) > 1 or arms != study.treatment:
        raise DataError(
            "by: 'exposure_time' cannot be combined with another column, or with a treatment= "
            "other than the fit's. Call effects(by='exposure_time') by itself."
        )
    return True


def _compute_exposure_time_effects(
    fit: ModelFit, level: float, arms: Arms, lift: bool
) -> SubgroupEffects:
    """The effect at each time on treatment, had every row been treated for that long."""
    record, study = fit._record, fit._record.study
    population, times = get_population(record, arms), study.table.columns[EXPOSURE_TIME]
    subgroups = [
        Subgroup({"exposure_time": time}, population.rows & ((times == 0) | (times == time)))
        for time in study.exposure_times
    ]
    means = effects.standardize_exposure_times(record, arms)
    table, warning_messages = _tabulate_subgroups(fit, arms, subgroups, means, level, lift)
    first, *later = (scenario.mean for scenario in study.list_scenarios(1 - arms.reference, arms))
    rows = np.unique(np.linspace(0, len(times) - 1, 512).astype(int))
    changes = np.array([design.columns(rows) for design in (first, *later)])
    changes = (changes[1:] - changes[0]).reshape(len(later), changes[0].size)
    changes = changes[:, changes.any(0)]
    contrast_count = int(np.linalg.matrix_rank(changes)) if changes.size else 0
    return _add_interaction_tests(fit, arms, table, means, warning_messages, contrast_count)


def sum_observed(record: FitRecord, arms: Arms, masks: list[np.ndarray]) -> np.ndarray:
    """Sums over the observed outcomes in each mask and arm: (masks, sums, ..., arms).

    They are of the members, of their exposures, and of the outcome or of each category's indicator.
    """
    table = (record.fitted_study or record.study).table
    if len(table) < len(record.study.table):
        is_fitted = ~get_missing_mask(record.study.table.columns[OUTCOME])
        masks = [mask[is_fitted] for mask in masks]
    is_rate = get_exposure_name(record.study) is not None

    def sum_cell(study: Study, y: np.ndarray, rows: np.ndarray) -> np.ndarray:
        y, frequencies = y.take(rows, 1), get_member_counts(study.table)[rows]
        is_observed = y == y
        exposures = (
            np.exp(study.offset[rows]) if is_rate and study.offset is not None else frequencies
        )
        values = [y == k for k in range(len(study.categories))] or [np.where(is_observed, y, 0.0)]
        sums = [is_observed @ frequencies, is_observed @ exposures]
        return np.array([*sums, *(value @ frequencies for value in values)])

    codes = arms.get_row_codes(table)
    cells = [[np.flatnonzero(mask & (codes == arm)) for arm in arms.report_order] for mask in masks]

    def sum_cells(study: Study, y: np.ndarray) -> np.ndarray:
        sums = [[sum_cell(study, y, rows) for rows in by_arm] for by_arm in cells]
        return np.transpose(sums, (3, 0, 2, 1))

    return np.moveaxis(table.global_sum(record.reduce_outcomes(sum_cells)), (-3, -2), (0, 1))


def _add_observed_columns(study: Study, sums: np.ndarray, table: pd.DataFrame) -> pd.DataFrame:
    """Add each arm's count and crude mean of observed outcomes, from one mask's `sum_observed`."""
    is_mean = table["effect"].isin(ARM_LEVEL_EFFECTS).to_numpy()
    n, exposure, total = (
        sums[0].repeat(len(sums) - 2),
        sums[1].ravel(),
        np.moveaxis(sums[2:], 0, -1).ravel(),
    )
    columns = {"n": n, "observed": total / np.where(n, n, np.nan)}
    if get_exposure_name(study) is not None:
        columns |= {"observed": total / np.where(n, exposure, np.nan), "total_exposure": exposure}
    for name, mean_values in columns.items():
        column = np.full(len(table), np.nan)
        column[is_mean] = mean_values
        table[name] = column
    return table


def _check_replication(
    record: FitRecord, arms: Arms, rows: np.ndarray, key: dict[str, Any]
) -> list[str]:
    table, is_observed = record.study.table, rows & record.study.is_observed
    informative = (
        table.sum_by_cluster(is_observed) > 0 if table.is_constant(arms.name) else is_observed
    )
    condition = ", ".join(f"{name} = {format_value(value)}" for name, value in key.items())
    return [
        f"Where {condition}, {arms.name} = {format_value(level)} has "
        f"{format_count(count, 'cluster')} with an outcome, so that subgroup's intervals cannot be "
        "trusted. Merge it with another."
        for level, count in count_informative_clusters(table, arms, informative, lost=False).items()
        if count < 2
    ]


def _add_interaction_tests(
    fit: ModelFit,
    arms: Arms,
    table: pd.DataFrame,
    means: list[ArmMeans],
    warning_messages: list[str],
    contrast_count: int,
) -> SubgroupEffects:
    """Test that all subgroups have one effect. The model has `contrast_count` free contrasts."""
    tests = dict[str, InteractionContrasts]()
    if not contrast_count:
        return SubgroupEffects(table, list(dict.fromkeys(warning_messages)), tests)
    margins = np.array([subgroup_means.margins for subgroup_means in means])
    shares = effects.compute_cluster_shares(fit._record, arms)
    for effect in _list_contrast_kinds(table):
        contrasts = _compute_interaction_contrasts(fit, margins, shares, effect, contrast_count)
        try:
            if np.isfinite(contrasts.covariance).all((-2, -1)).any():
                p_values = np.ravel(intervals.compute_wald_test(*contrasts).p_value)
                is_effect = table["effect"] == effect
                table.loc[is_effect, "p_interaction"] = p_values.repeat(
                    is_effect.sum() // len(p_values)
                )
                tests[effect] = contrasts
        except DataError:
            warning_messages.append(
                f"The {len(margins)} subgroups are too many to compare with this number of "
                "clusters or this model, so there is no test of interaction. Merge some subgroups."
            )
    return SubgroupEffects(table, list(dict.fromkeys(warning_messages)), tests)


def _compute_interaction_contrasts(
    fit: ModelFit, margins: np.ndarray, shares: np.ndarray, effect: str, contrast_count: int
) -> InteractionContrasts:
    """From (subgroups, arms) margins: each subgroup's contrasts less the previous one's."""
    differences = np.diff(np.diff(transform_margins(effect, margins), axis=0), axis=1)
    contrasts = np.moveaxis(differences.reshape(-1, *margins.shape[2:]), 0, -2)
    # By time on treatment, a model may have fewer free contrasts, from which the others follow.
    if contrast_count < contrasts.shape[-2] and np.isfinite(contrasts).all():
        from scipy.linalg import qr

        gradients = contrasts[:, 1 : 1 + len(fit._uncertainty.matrix)]
        contrasts = contrasts[qr(gradients.T, pivoting=True)[2][:contrast_count]]
    covariance, df = fit._uncertainty.compute_joint_covariance(contrasts[..., 1:], shares)
    return InteractionContrasts(contrasts[..., 0], covariance, df)


def _resolve_subgroup_columns(
    record: FitRecord, arms: Arms, by: str | Sequence[str]
) -> dict[str, str]:
    """The table's column for each name: one of the data's, or one that the formula computes."""
    table, design = record.study.table, record.study.marginal.mean
    assert isinstance(design, FormulaDesign)
    formula = design.formula
    names = _read_column_names(by, "by")
    columns_by_name = {name: name for name in table.columns if name[0] not in "<="}
    columns_by_name |= {
        formula.format_name(text): factor.column for text, factor in formula.factors.items()
    }
    columns_by_name |= {
        n: columns_by_name[_normalize_factor_name(n)]
        for n in names
        if n not in columns_by_name and _normalize_factor_name(n) in columns_by_name
    }
    outcome = record.config.formula.partition("~")[0].strip("` ")
    for name in names:
        if name not in columns_by_name:
            raise DataError(
                f"by: the fit has no column {name!r}. Put '{arms.name} * {name}' in its formula. "
                f"{suggest_name(name, formula.list_sources())}"
            )
        if columns_by_name[name] in (
            outcome,
            arms.name,
            *computed.find_dependent_columns(table, arms.name),
        ):
            raise DataError(
                f"by: {name!r} is determined by the treatment, so its groups are not comparable "
                "across arms. Name a baseline characteristic."
            )
        if name in _RESERVED_COLUMNS or (name == "category" and record.study.categories):
            raise DataError(
                f"by: the table of effects has its own column {name!r}. Rename that column in your "
                "data."
            )
        refuse_imputed_column(table, record.provenance.imputations, columns_by_name[name], "by")
        if table.has_missing(columns_by_name[name]):
            raise DataError(
                f"by: {name!r} is missing in some rows. Give those a label of their own."
            )
    return {name: columns_by_name[name] for name in names}


def _normalize_factor_name(name: str) -> str:
    """A computed factor as a parsed formula spells it, whatever its spaces and quotes."""
    with suppress(DataError):
        if "(" in name or "{" in name:
            formula = parse_one_sided(name, "by")
            if len(formula.factors) == 1:
                return formula.format_name(*formula.factors)
    return name


def _weights_within_subgroups(study: Study, columns: tuple[str, ...]) -> bool:
    is_by_cluster = study.config.weighting.estimand == "cluster"
    return is_by_cluster and not all(map(study.table.is_constant, columns))


def _refit_within_subgroups(fit: ModelFit, columns: tuple[str, ...]) -> ModelFit:
    """Under `estimand="cluster"`, refit with equal cluster weights within each subgroup."""
    study = fit._record.study
    if not _weights_within_subgroups(study, columns):
        return fit
    subgroup_study = replace(study, subgroups=columns)
    if study.table.global_all(
        np.allclose(subgroup_study.prior_weights, study.prior_weights, 1e-10, 0)
    ):
        return fit
    return refit_once(fit, subgroup_study, "by", columns)


def _iterate_subgroups(
    record: FitRecord, columns: dict[str, str]
) -> Iterator[tuple[dict[str, Any], np.ndarray]]:
    """Yield each combination of values that occurs, with the mask of its rows."""
    table = record.study.table
    levels: list[Any] = [table.find_levels(column, _MAX_SUBGROUPS) for column in columns.values()]
    if None in levels or np.prod([*map(len, levels)]) > _MAX_SUBGROUPS:
        raise DataError(
            f"by: {list(columns)} would make over {_MAX_SUBGROUPS} subgroups. Cut a measurement "
            "into bands first, and put those in the formula."
        )
    cells = table.get_cell_codes(list(columns.values()), levels)
    for cell in sorted(table.global_union(find_distinct(cells).tolist())):
        indices = np.unravel_index(cell, [*map(len, levels)])
        yield (
            {n: values[k] for n, values, k in zip(columns, levels, indices, strict=True)},
            cells == cell,
        )
