"""The effects of outcomes that have no events, or only events, in some arm.

A coefficient is then infinite, so there is no Wald test. The arms' means still have limits, and
the fit without the effect is finite, which gives a score test.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from gee2jax.estimation.null_fits import (
    ConstrainedFit,
    compute_projector,
    compute_row_space,
    create_independence_study,
    fit_constrained,
)
from gee2jax.estimation.roots import StageSolution
from gee2jax.postestimation import effects, interactions
from gee2jax.postestimation.batch_fits import OutcomeRange
from gee2jax.postestimation.covariance import Covariance
from gee2jax.postestimation.model_fit import ModelFit
from gee2jax.postestimation.outcome_batch import Batch
from gee2jax.postestimation.record import FitRecord
from gee2jax.trial.arms import Arms

_BOUNDARY_TOLERANCE = 1e-6
"""A mean this close to 0 or 1, relative to the other arms', is at its limit."""


@dataclass(frozen=True, eq=False)
class _LimitFits(OutcomeRange):
    """The `BatchMembers` of fits that have some means at the boundary."""

    params: np.ndarray

    def iterate_records(self) -> Iterator[FitRecord]:
        raise TypeError("An outcome with no events in an arm has no FitRecord of its own.")

    def compute_margins(self, arms: Arms, rows: np.ndarray | bool) -> tuple[np.ndarray, np.ndarray]:
        margins, shares = self.batch.compute_margins(self.indices, self.params, arms, rows)
        overall = margins
        if rows is not True:
            overall = self.batch.compute_margins(self.indices, self.params, arms, True)[0]
        means = margins[..., 0]
        for limit in range(1 + self.batch.problem.study.model_family.distribution.binary):
            spread = abs(overall[..., 0] - limit).max(0)
            means[abs(means - limit) < _BOUNDARY_TOLERANCE * spread] = limit
        return margins, shares


def iterate_limit_effects(
    batch: Batch,
    level: float,
    treatment: str | Sequence[str] | None,
    by: str | Sequence[str] | None,
    lift: bool,
) -> Iterator[tuple[np.ndarray, pd.DataFrame]]:
    """The indices of some outcomes, with their estimates and score tests in a table of effects."""
    study = batch.problem.study
    # With missing outcomes, an outcome model that has no weights beside it cannot be left out.
    needs_outcome_model = study.outcome is not None and study.missingness is None
    if needs_outcome_model:
        batch = batch.take(np.array([column.is_complete for column in batch.columns]))
    shared = FitRecord(batch.problem, [])
    if not batch.names or not interactions.can_batch_effects(shared, treatment, by):
        return
    assert isinstance(treatment, str | None)
    batch = batch.with_study(create_independence_study(study))
    size = batch.problem.stages[-1].sizes.mean
    for indices in batch.split_outcomes():
        converged, fits = batch.map_outcomes(
            fit_constrained, indices, np.zeros((len(indices), size, size))
        )
        if not converged.any():
            continue
        fit = _create_limit_fit(batch, indices[converged], [p[converged] for p in fits.params])
        table = interactions.compute_effects_table(fit, level, treatment, by, lift)[0]
        p_values = _test_arms(fit._extend_to_enrolled()._record, treatment, by).ravel()
        is_contrast = table["effect"] != "mean"
        table.loc[is_contrast, "p_value"] = p_values.repeat(is_contrast.sum() // len(p_values))
        table.attrs = {}
        yield indices[converged], table.assign(df=np.nan)


def _create_limit_fit(batch: Batch, indices: np.ndarray, params: list[np.ndarray]) -> ModelFit:
    """Its covariance is NaN, so its tables have only estimates."""
    solutions = [StageSolution(stage_params, None, None, None, None) for stage_params in params]
    record = FitRecord(batch.problem, solutions, members=_LimitFits(batch, indices, params[-1]))
    size = record.params.shape[1]
    influence = np.zeros((len(indices), record.cluster_count, params[-1].shape[1]))
    matrix = np.full((len(indices), size, size), np.nan)
    return ModelFit(record, -1, Covariance("robust", matrix, (influence, influence)), ())


def _test_arms(
    record: FitRecord, treatment: str | None, by: str | Sequence[str] | None
) -> np.ndarray:
    """The p-value of each arm against the reference: (outcomes, subgroups, compared arms)."""
    arms, study = effects.resolve_arms(record, treatment), record.study
    masks = [effects.get_population(record, arms).rows & np.ones(len(study.table), bool)]
    if by is not None:
        masks = [subgroup.rows for subgroup in interactions.list_subgroups(record, arms, by)]
    reference, *others = (study.list_scenarios(arm, arms) for arm in arms.report_order)
    p_values = np.full((len(record.params), len(masks), len(others)), np.nan)
    for subgroup, sums in enumerate(interactions.sum_observed(record, arms, masks)):
        rows = np.flatnonzero(masks[subgroup])
        for arm, scenarios in enumerate(others):
            baseline = reference[0].mean.columns(rows)
            changes = np.hstack([scenario.mean.columns(rows) - baseline for scenario in scenarios])
            if not len(contrasts := compute_row_space(changes.T)):
                continue
            is_binary = study.model_family.distribution.binary
            floor = _compute_empty_arm_chance(sums[..., [0, arm + 1]], is_binary)
            # Several coefficients' test is the difference's only if one of the two arms is empty.
            is_testable = np.isfinite(floor) | (len(contrasts) == 1)
            p_value = np.maximum(_test_contrasts(record, contrasts), np.nan_to_num(floor))
            p_values[is_testable, subgroup, arm] = p_value[is_testable]
    return p_values


def _test_contrasts(record: FitRecord, contrasts: np.ndarray) -> np.ndarray:
    """Each outcome's p-value from the generalized score test that `contrasts @ β = 0`."""
    members = record.members
    assert isinstance(members, _LimitFits)
    contrasts = contrasts @ members.get_basis_transforms()
    fits: ConstrainedFit
    converged, fits = members.batch.map_outcomes(
        fit_constrained, members.indices, compute_projector(contrasts)
    )
    scores = contrasts @ np.where(converged[:, None, None], fits.influence, 0.0).mT
    strata, cluster_count = record.strata, record.cluster_count
    residuals, fraction = (strata.residuals(scores), strata.df_fraction) if strata else (scores, 1)
    df = cluster_count - record.stages[-1].designs.mean.constant.sum()
    p_values = _compute_score_p_value(
        scores.sum(-1), residuals @ residuals.mT, fraction * cluster_count, max(fraction * df, 1)
    )
    return np.where(converged, p_values, np.nan)


def _compute_score_p_value(
    totals: np.ndarray, products: np.ndarray, cluster_count: float, df: float
) -> np.ndarray:
    """The statistic over `cluster_count` is an R², so it is referred to a beta distribution.

    For two arms of equal clusters, that is the t test on the clusters' means, which has `df`.
    """
    from scipy.special import betaincc  # slow to import

    count = totals.shape[-1]
    solved = np.linalg.pinv(products, 1e-12, hermitian=True) @ totals[..., None]
    r_squared = (np.vecdot(totals, solved[..., 0]) / cluster_count).clip(0, 1)
    return betaincc(count / 2, max(df - count + 1, 1) / 2, r_squared)


def _compute_empty_arm_chance(sums: np.ndarray, is_binary: bool) -> np.ndarray:
    """Twice the chance that independent events all fall in one of two arms; NaN unless they did.

    `sums` has the members, exposures and events of `sum_observed`, each (outcomes, 2).
    """
    members, exposures, events = sums
    shares = exposures / exposures.sum(-1, keepdims=True).clip(1e-300)
    chance = np.full(len(shares), np.nan)
    for counts in (events, members - events)[: 1 + is_binary]:
        is_empty = counts.min(-1) <= 0
        chance = np.fmax(chance, np.where(is_empty, (shares ** counts.clip(0)).prod(-1), np.nan))
    return np.minimum(2 * chance, 1)
