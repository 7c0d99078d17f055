"""Each arm's standardized mean, the population that it averages over, and the arms' contrasts.

For a batched record, a margin (see `margins`) has a row for each fit.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from gee2jax.data.values import get_missing_mask
from gee2jax.errors import DataError, suggest_name
from gee2jax.estimation.prediction import Masks, StandardizedSums, standardize_means
from gee2jax.estimation.stage import get_part_slices
from gee2jax.formula.design import Design, FormulaDesign
from gee2jax.formula.parsing import Formula
from gee2jax.postestimation.covariance import Covariance, MeanUncertainty
from gee2jax.postestimation.estimates import stack_fits
from gee2jax.postestimation.margins import (
    EffectRow,
    compute_effect_columns,
    compute_margin,
    is_near_pole,
    list_effect_rows,
    summarize_predictors,
    transform_margins,
)
from gee2jax.postestimation.means import get_design_transform
from gee2jax.postestimation.outcome_scale import check_range, get_exposure_name, get_outcome_range
from gee2jax.postestimation.record import FitRecord
from gee2jax.preparation.imputation import refuse_imputed_column
from gee2jax.preparation.population import Population, extend_study, find_population
from gee2jax.preparation.study import Scenario, Study
from gee2jax.preparation.treatment import (
    check_larger_groups,
    check_split_clusters,
    describe_candidates,
    is_linear_in_arms,
)
from gee2jax.trial.arms import Arms, read_arms, require_replication
from gee2jax.trial.proxies import check_proxies

_ROUNDING_TOLERANCE = 1e-9
_POLE_CHUNK_ROWS = 2**12


class ArmMeans(NamedTuple):
    """The arms' standardized means over one population."""

    by_cut: np.ndarray
    """The margins: (an ordinal outcome's cuts or 1, arms, ·)."""
    cluster_shares: np.ndarray
    """Each cluster's share of the population."""

    @property
    def margins(self) -> np.ndarray:
        """An ordinal outcome's is the probability of exceeding a cut, at the cuts' mean logit."""
        if len(self.by_cut) == 1:
            return self.by_cut[0]
        logits = transform_margins("odds ratio", self.by_cut).mean(0)
        probability = 1 / (1 + np.exp(-logits[:, :1]))
        return np.hstack([probability, probability * (1 - probability) * logits[:, 1:]])


def resolve_arms(record: FitRecord, treatment: str | None) -> Arms:
    """The arms of the column `treatment`, or those of the fit's treatment if it is None."""
    study, fitted_arms = record.study, record.study.treatment
    assert isinstance(study.marginal.mean, FormulaDesign)
    formula = study.marginal.mean.formula
    if treatment is None and fitted_arms is None:
        raise DataError(
            f"effects: {describe_candidates(study.table, formula)} Name it, as in "
            "effects(treatment=...), or with treatment= in the fit."
        )
    name = fitted_arms.name if fitted_arms is not None and treatment is None else treatment
    if name not in (columns := formula.list_sources()):
        hint = (
            "Add it to the formula."
            if name in list(study.table.columns)
            else suggest_name(name, columns)
        )
        raise DataError(
            f"effects: {name!r} is not in the mean's formula, so it has no effect. {hint}"
        )
    if fitted_arms is not None and fitted_arms.name == name:
        return fitted_arms
    refuse_imputed_column(study.table, record.provenance.imputations, name, "effects")
    return record.get_cached(("arms", name), lambda: _read_factor_arms(study, name, formula))


def _read_factor_arms(study: Study, name: str, formula: Formula) -> Arms:
    table = study.table
    if get_missing_mask(table.columns[name]).any():
        raise DataError(f"effects: {name!r} is missing in some rows. Fill those in beforehand.")
    arms = read_arms(table, name, None, switching=True)[1]
    if is_linear_in_arms(table, arms, formula):
        raise DataError(
            f"effects: the formula fits a straight line to the {len(arms.levels)} values of "
            f"{name!r}. Write C({name}) for an effect of each arm, or I({name}) for a trend."
        )
    informative = study.observed_counts > 0 if table.is_constant(name) else study.is_observed
    require_replication(table, arms, informative, lost=False)
    return arms


def standardize_arms(record: FitRecord, arms: Arms, rows: np.ndarray | bool) -> ArmMeans:
    """Over the mask `rows`, or over all rows if it is True."""
    if record.members is not None:
        margins, shares = record.members.compute_margins(arms, rows)
        return ArmMeans(margins[None], shares)
    return standardize(record, list_scenarios(record, arms), compute_row_shares(record, rows))[0]


def standardize_subgroups(record: FitRecord, arms: Arms, masks: list[np.ndarray]) -> list[ArmMeans]:
    """`standardize_arms` for each of `masks`. One fit builds the designs once for them all."""
    if record.members is not None:
        return [standardize_arms(record, arms, mask) for mask in masks]
    return standardize(
        record, list_scenarios(record, arms), compute_row_shares(record, True), masks
    )


def standardize_exposure_times(record: FitRecord, arms: Arms) -> list[ArmMeans]:
    """For each time on treatment, with the treated arm's margin taken at that time."""
    by_arm = list_scenarios(record, arms)
    reference, treated = by_arm[arms.reference], by_arm[1 - arms.reference]
    groups = [reference, *([scenario] for scenario in treated)]
    (means,) = standardize(
        record, groups, compute_row_shares(record, get_population(record, arms).rows)
    )
    orders = ([index, 0] if arms.reference else [0, index] for index in range(1, len(groups)))
    return [means._replace(by_cut=means.by_cut[:, order]) for order in orders]


def standardize(
    record: FitRecord, groups: list[list[Scenario]], shares: np.ndarray, masks: Masks = None
) -> list[ArmMeans]:
    """One fit's margins of `groups`, for each of `masks` or else once. See `compute_margins`."""
    params = np.tile(record.solutions[-1].params, (1 if masks is None else len(masks), 1))
    beta, weights = (
        params[:, : record.stages[-1].sizes.mean],
        compute_precision_weights(record, params),
    )
    by_cut = [
        compute_margins(record, groups, beta, shares, cut, masks, weights)
        for cut in range(len(record.study.cuts) or 1)
    ]
    by_mask = np.moveaxis(np.array([margins for margins, _ in by_cut]), 2, 0)
    return [*map(ArmMeans, by_mask, by_cut[0][1])]


def list_scenarios(record: FitRecord, arms: Arms) -> list[list[Scenario]]:
    """For each arm, the scenarios that its mean is averaged over."""
    return [record.study.list_scenarios(arm, arms) for arm in range(len(arms.levels))]


def compute_cluster_shares(record: FitRecord, arms: Arms) -> np.ndarray:
    """`ArmMeans.cluster_shares` over all rows."""
    if record.members is not None:
        return standardize_arms(record, arms, True).cluster_shares
    table = record.study.table
    return table.global_concatenate(table.sum_by_cluster(_compute_weighted_shares(record, True)))


def compute_margins(
    record: FitRecord,
    groups: list[list[Scenario]],
    beta: np.ndarray,
    shares: np.ndarray,
    cut: int = 0,
    masks: Masks = None,
    cluster_weights: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The margins for each row of inner coefficients in `beta`, and the clusters' shares.

    The first result is (groups, fits, ·), averaged over each group's scenarios. A fit leaves out
    the rows that are false in its entry of `masks`, and has its own row of `cluster_weights`. The
    margins of a rate leave out the offset, since `shares` holds the exposures.
    """
    study, table = record.study, record.study.table
    is_rate = get_exposure_name(study) is not None
    scenarios = [(s.mean, None if is_rate else s.offset) for group in groups for s in group]
    if cluster_weights is None:
        cluster_weights = np.broadcast_to(1.0, (len(beta), len(table.ids)))
    family, request = study.model_family, record.problem.placement.request
    design_transform = get_design_transform(record, -1, cut)
    if family.link == "inverse":
        _refuse_pole(study, scenarios, design_transform @ beta.T)
    sums = standardize_means(
        table, scenarios, family, design_transform, beta, shares, masks, cluster_weights, request
    )
    shares = table.global_concatenate(sums[0].shares.T).T

    def gather_sums(scenario: StandardizedSums) -> StandardizedSums:
        totals, gradient = table.global_concatenate(scenario.totals.T).T, scenario.gradient
        return scenario._replace(totals=totals, gradient=table.global_sum(gradient), shares=shares)

    margins = map(compute_margin, map(gather_sums, sums))
    averages = [np.mean([*islice(margins, len(group))], axis=0) for group in groups]
    # Where the model gives two arms one design, as at a baseline, they must differ by exactly 0.
    for earlier, later in combinations(averages, 2):
        first, second = (margin[:, 1 : 1 + beta.shape[1]] for margin in (earlier, later))
        is_same = abs(first - second).max(1) <= _ROUNDING_TOLERANCE * abs(first).max(1)
        is_same &= np.isclose(earlier[:, 0], later[:, 0], _ROUNDING_TOLERANCE, 0)
        later[is_same] = earlier[is_same]
    return np.array(averages), shares / shares.sum(1, keepdims=True)


def _refuse_pole(
    study: Study, scenarios: Sequence[tuple[Design, np.ndarray | None]], coefficients: np.ndarray
) -> None:
    """Under the inverse link, a predictor near 0 would decide a standardized mean.

    `coefficients` has a column for each fit.
    """
    table, family = study.table, study.model_family
    for design, offset in scenarios:
        min_eta, total = np.inf, 0.0
        for rows in np.array_split(np.arange(len(table)), 1 + len(table) // _POLE_CHUNK_ROWS):
            eta = coefficients.T @ design.columns(rows) + (0.0 if offset is None else offset[rows])
            distance, squares = summarize_predictors(eta, family)
            min_eta, total = np.minimum(min_eta, distance), total + squares
        min_eta, total = table.global_min(min_eta), table.global_sum(total)
        if is_near_pole(min_eta, total, table.global_sum(len(table))).any():
            raise DataError(
                "effects: under the inverse link, some rows' predicted means are negative or "
                "nearly infinite, so their average cannot be trusted. Fit again with link='log'."
            )


def compute_effects(
    record: FitRecord, treatment: str | None, uncertainty: MeanUncertainty, level: float, lift: bool
) -> tuple[pd.DataFrame, list[str]]:
    """The table of `Fit.effects`, and the warnings that go with it."""
    arms = resolve_arms(record, treatment)
    warning_messages, rows = get_design_warnings(record, arms), get_population(record, arms).rows
    means = record.get_cached(("means", arms.name), lambda: standardize_arms(record, arms, rows))
    table = tabulate_effects(record, arms, means, uncertainty, level, lift)
    return table, warning_messages + check_effect_ranges(record, table)


def get_design_warnings(record: FitRecord, arms: Arms) -> list[str]:
    return record.get_cached(("design_warnings", arms.name), lambda: _check_design(record, arms))


def _check_design(record: FitRecord, arms: Arms) -> list[str]:
    """The warnings that concern only the effects. A column that would bias them is refused."""
    study, table, mean = record.study, record.study.table, record.study.marginal.mean
    assert isinstance(mean, FormulaDesign)
    warning_messages = check_proxies(table, arms, {"effects": mean.formula})
    if study.offset_formula is not None:  # exposure may differ between the arms by design
        warning_messages += check_proxies(
            table, arms, {"offset": study.offset_formula}, refuse=False
        )
    warning_messages += check_split_clusters(table, arms.name)
    if arms != study.treatment and (source := record.provenance.snapshot.source) is not None:
        warning_messages += check_larger_groups(
            source, study.trial.with_factor(arms, mean.formula.list_sources())
        )
    return [
        message for message in warning_messages if message not in record.provenance.warning_messages
    ]


def check_effect_ranges(record: FitRecord, table: pd.DataFrame) -> list[str]:
    """Warnings for the estimates outside the outcome's range. A batch has no common range."""
    if record.members is not None:
        return []
    low, high = get_outcome_range(record.study)
    warning_messages = check_range(table, low, high, "arm mean", "mean")
    return warning_messages + check_range(table, low - high, high - low, "difference", "difference")


def tabulate_effect_rows(
    record: FitRecord,
    rows: list[EffectRow],
    uncertainty: MeanUncertainty,
    level: float,
    shares: np.ndarray,
) -> pd.DataFrame:
    """The estimate, interval and test of each of `rows`. `shares` are the clusters'."""
    columns = compute_effect_columns(rows, list_contrasts(record)[-1], uncertainty, level, shares)
    labels = {"effect": [row.effect for row in rows], "arm": [row.arm for row in rows]}
    return stack_fits(labels, columns)


def list_contrasts(record: FitRecord, lift: bool = False) -> list[str]:
    if lift and record.study.categories:
        raise DataError("lift=True: an ordinal outcome has no mean. Leave lift= out.")
    return [*record.study.model_family.distribution.effects, *["lift"] * lift]


def tabulate_effects(
    record: FitRecord,
    arms: Arms,
    means: ArmMeans,
    uncertainty: MeanUncertainty,
    level: float,
    lift: bool = False,
) -> pd.DataFrame:
    """The table of the arms' means and contrasts."""
    rows, arm_count = (
        list_effect_rows(list_contrasts(record, lift), arms, means.margins),
        len(arms.levels),
    )
    if categories := record.study.categories:
        probabilities = -np.diff(means.by_cut, axis=0, prepend=0, append=0)
        probabilities[0, :, 0] += 1
        rows[:arm_count] = [
            EffectRow("probability", arms.levels[arm], margin)
            for arm in arms.report_order
            for margin in probabilities[:, arm]
        ]
    table = tabulate_effect_rows(record, rows, uncertainty, level, means.cluster_shares)
    if categories:
        labels = [*categories * arm_count, *[None] * (arm_count - 1)]
        table.insert(2, "category", pd.Series(labels, dtype=object))
    return table.rename_axis(columns=arms.name)


def get_population(record: FitRecord, arms: Arms, by: tuple[str, ...] = ()) -> Population:
    return record.get_cached(
        ("population", arms.name, by), lambda: find_population(record.study, arms, by)
    )


def describe_baseline(record: FitRecord, arms: Arms) -> str:
    """The periods that the effects leave out, such as `visit = 0`, or nothing."""
    population = get_population(record, arms)
    values = (f"{v:.10g}" if isinstance(v, float) else str(v) for v in population.baseline)
    return f"{population.period} = {', '.join(values)}" if population.baseline else ""


def extend_to_enrolled(record: FitRecord) -> tuple[FitRecord, np.ndarray | None]:
    """The same estimates for `extend_study`, with the mask of every process's analysed clusters."""

    def extend_record() -> tuple[FitRecord, np.ndarray]:
        study, is_analysed = extend_study(record.study)
        return record.with_study(study), record.study.table.global_concatenate(is_analysed)

    if record.study.enrolled_table is None:
        return record, None
    return record.get_cached("enrolled", extend_record)


def pad_influence(covariance: Covariance, is_analysed: np.ndarray | None) -> Covariance:
    """With an influence of 0 for each cluster that has no observed outcome."""
    if is_analysed is None or is_analysed.all():
        return covariance
    indices = (is_analysed.cumsum() - 1).clip(0)
    mean_influence = tuple(
        influence[..., indices, :] * is_analysed[:, None] for influence in covariance.mean_influence
    )
    return replace(covariance, mean_influence=mean_influence)


def compute_row_shares(record: FitRecord, rows: np.ndarray | bool) -> np.ndarray:
    """Each row's weight in an arm's mean, before the clusters' precision weights.

    A rate weights a row by its exposure. Where missing outcomes lack theirs, the observed rows
    stand for everyone. Where subjects lack rows, those at each visit stand for all.
    """
    study = record.study
    shares = record.shares * record.weights if study.has_missing_offsets else record.shares
    if study.dropout is None and (periods := study.trial.incomplete_visits) is not None:
        visit = periods.get_row_codes(study.table)
        totals = study.table.global_sum(np.bincount(visit, shares, len(periods.values)))
        shares = shares / totals.clip(1e-300)[visit]
    if get_exposure_name(study) is not None:
        assert study.offset is not None
        shares = shares * np.exp(study.offset)
    return shares if rows is True else shares * rows


def compute_precision_weights(record: FitRecord, params: np.ndarray) -> np.ndarray:
    """The clusters' w_i in `BalanceWeights`, for each row of the marginal model's `params`."""
    study, marginal = record.study, record.stages[-1]
    if not study.has_precision_weights:
        return np.ones((len(params), len(study.table.ids)))
    row = marginal.pooled_rows[1] if marginal.pooled_rows else marginal.bases.icc.basis_transform[0]
    rho = marginal.designs.compute_correlations(
        params[:, get_part_slices(marginal.sizes).icc] @ row
    )
    return 1 / (1 + np.outer(rho.clip(0), study.enrolled_sizes - 1))


def compute_effect_shares(record: FitRecord, arms: Arms) -> np.ndarray:
    """Each row's share of an arm's mean in `Fit.effects`."""
    rows = get_population(record, arms).rows
    return record.get_cached(("shares", arms.name), lambda: _compute_weighted_shares(record, rows))


def _compute_weighted_shares(record: FitRecord, rows: np.ndarray | bool) -> np.ndarray:
    """`compute_row_shares` with the clusters' precision weights, scaled to sum to 1."""
    table, shares = record.study.table, compute_row_shares(record, rows)
    if record.study.has_precision_weights:
        (weights,) = compute_precision_weights(
            record, np.asarray(record.solutions[-1].params)[None]
        )
        shares = shares * weights.repeat(table.sizes)
    return shares / table.global_sum(shares.sum())
