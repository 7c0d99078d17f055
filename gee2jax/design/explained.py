"""The shares of variance that a finished trial's strata and covariates explained.

Each is an adjusted R², from an analysis of variance of the observed outcomes' residuals. So terms
that explain nothing get a share of 0 on average, however few the clusters.
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gee2jax.design.assumptions import PlanOptions
from gee2jax.design.period_layout import assign_group_codes
from gee2jax.design.previous_trial import OptionsAndWarnings, PreviousTrial
from gee2jax.errors import DataError
from gee2jax.trial.design import PeriodCorrelations, read_schedule

_MAX_EXPLAINED = 0.99
_PAULE_MANDEL_STEPS = 4


def merge_options(
    previous: PreviousTrial, fit_options: PlanOptions, overrides: PlanOptions
) -> OptionsAndWarnings:
    """The options from the fit and the caller, with what strata and covariates explain.

    The strata's share is always taken from the fit, and the covariates' only under `"fit"`.
    """
    explained: Any = overrides.get("explained", {})
    strata = overrides.get("strata")
    is_requested = isinstance(explained, str) and explained == "fit"
    unstratified = isinstance(strata, Real) and strata == 1
    if is_requested and unstratified and previous.strata is not None:
        raise DataError(
            "explained: 'fit' counts what this fit's strata explain, and strata=1 plans without "
            "them. Give the shares as numbers, or leave strata= out."
        )
    if not is_requested and (previous.strata is None or unstratified):
        return fit_options | overrides, []
    estimated = _estimate_explained(previous, is_requested)
    shares, messages = _cap_at_persistent(estimated["explained"], fit_options | overrides)
    if is_requested:
        return fit_options | estimated | overrides | {"explained": shares}, messages
    if not isinstance(explained, Mapping) or {"clusters", "both"} & {*explained}:
        return fit_options | estimated | overrides, []
    return fit_options | estimated | overrides | {"explained": shares | dict(explained)}, messages


def _estimate_explained(previous: PreviousTrial, include_covariates: bool) -> PlanOptions:
    cells, people, layout = previous.study.table.cluster, None, previous.periods
    if layout is None or layout.is_single_level:
        variances: Mapping[str, Any] = previous.get_parallel_options({}, False, False)[0]
    else:
        variances = previous.get_period_variances({"icc": 0, "cac": 0}, False)
        if "icc" not in variances:
            raise DataError(
                "explained: this fit's icc formula gives no single ICC within a period, so the "
                "share that the covariates explain cannot be estimated. Give explained= as "
                "numbers, and strata=1."
            )
    if layout is not None:
        cells = previous.cluster_periods
        if layout.roles.person is not None:
            people = previous.select_analysed_rows(
                assign_group_codes(previous.study, layout.roles.person)
            )
    return _analyse_variance(previous, variances, cells, people, include_covariates)


def _analyse_variance(
    previous: PreviousTrial,
    variances: Mapping[str, Any],
    cells: np.ndarray,
    people: np.ndarray | None,
    include_covariates: bool,
) -> PlanOptions:
    """The options `explained`, `strata` and, with `include_covariates`, `cluster_covariates`.

    `variances` has the fit's `scale` and `icc` without adjustment. `cells` numbers the rows'
    clusters and periods, and `people` those who are measured again.
    """
    study = previous.study
    study.table.require_single_process("explained: estimating the shares")
    is_observed, residuals = study.is_observed, previous.unadjusted.compute_residuals()
    members, cluster = study.count_members()[is_observed], study.table.cluster[is_observed]
    unadjusted = residuals.unadjusted[is_observed]
    row_variance = residuals.within_row_variance[is_observed]
    adjusted = residuals.adjusted[is_observed] if include_covariates else unadjusted

    def sum_squares(values: np.ndarray) -> float:
        groups = cells[is_observed]
        deviations = values - _compute_group_means(values, members, groups)[groups]
        return float(members @ (deviations**2 + row_variance))

    total_squares = sum_squares(unadjusted)
    people_share = 1 - sum_squares(adjusted) / total_squares if total_squares > 0 else 0.0
    scale, icc = np.asarray(variances["scale"]), np.clip(variances["icc"], 0, 1)
    between, personal = float(np.mean(scale * icc)), float(np.mean(scale * (1 - icc)))

    present, counts = np.unique(cluster), np.bincount(cluster, members)
    if people is not None:
        person_counts = pd.Series(people[is_observed]).groupby(cluster).nunique()
        counts = person_counts.reindex(range(len(counts))).to_numpy()
    planned, covariate_columns, strata = (
        matrix[present] for matrix in _build_cluster_columns(previous, include_covariates)
    )
    means = [
        _compute_group_means(values, members, cluster)[present] for values in (unadjusted, adjusted)
    ]
    noise = personal / counts[present]
    total_variance, _ = _estimate_between_variance(means[0], planned, noise, between)
    base_rank = np.linalg.matrix_rank(np.hstack([planned, strata]))
    x = np.hstack([planned, covariate_columns, strata])
    residual_variance, rank = _estimate_between_variance(
        means[1], x, noise * (1 - people_share), between
    )
    cluster_share = (
        1 - residual_variance / total_variance
        if between > 0 and total_variance > 0 and np.isfinite(residual_variance)
        else 0.0
    )

    shares = {"people": people_share, "clusters": cluster_share}
    options: PlanOptions = (
        {"cluster_covariates": int(rank - base_rank)} if include_covariates else {}
    )
    if previous.strata is not None:
        sizes = np.bincount(previous.strata)
        options["strata"] = "pairs" if np.median(sizes) == 2 else len(sizes)
    return options | {
        "explained": {k: float(np.clip(v, 0, _MAX_EXPLAINED)) for k, v in shares.items()}
    }


def _cap_at_persistent(
    shares: dict[str, float], options: PlanOptions
) -> tuple[dict[str, float], list[str]]:
    """The shares, capped at the variance that persists over the planned periods; and warnings."""
    if "schedule" not in options or not {"icc", "cac"} <= options.keys():
        return shares, []
    periods, decay = read_schedule(options["schedule"]).shape[1], options.get("decay", False)
    others, within_person = PeriodCorrelations.from_options(
        periods, options["icc"], options["cac"], options.get("within_person"), decay
    )
    parts = {"clusters": others} | (
        {"people": within_person - others} if "within_person" in options else {}
    )
    capped, messages = dict(shares), []
    for level, covariance in parts.items():
        persistent_fraction = (
            max(covariance.min() / covariance[0, 0], 0) if covariance[0, 0] else 1.0
        )
        capped[level] = min(
            shares[level], 0.0 if decay and persistent_fraction < 1 else float(persistent_fraction)
        )
        if shares[level] - capped[level] > 0.1:
            messages.append(
                f"This fit's strata or covariates explain {shares[level]:.0%} of the variance "
                f"between {level}. The plan counts {capped[level]:.0%}, because it assumes that "
                "only that part of the variance persists through all periods."
            )
    return capped, messages


def _compute_group_means(values: np.ndarray, members: np.ndarray, groups: np.ndarray) -> np.ndarray:
    return np.asarray(
        np.bincount(groups, members * values) / np.bincount(groups, members).clip(1e-300)
    )


def _build_cluster_columns(
    previous: PreviousTrial, include_covariates: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each cluster: the plan's own columns, the mean's cluster-level ones, and the strata's."""
    study = previous.study
    table, mean = study.table, study.marginal.mean
    no_columns = np.zeros((len(table.ids), 0))
    arm = (
        np.zeros(len(no_columns), int)
        if study.arms is None
        else study.arms.get_cluster_codes(table)
    )
    return (
        np.eye(arm.max() + 1)[arm],
        mean.by_cluster()[:, mean.constant] if include_covariates else no_columns,
        no_columns
        if previous.strata is None
        else np.eye(previous.strata.max() + 1)[previous.strata],
    )


def _estimate_between_variance(
    means: np.ndarray, x: np.ndarray, noise: np.ndarray, start: float
) -> tuple[float, int]:
    """The variance of the clusters' true means about a regression, and the rank of its columns.

    `noise` is each mean's sampling variance. This is Paule and Mandel's estimate, at which the
    residual mean square is 1 under inverse-variance weights.
    """
    between = start
    for _ in range(_PAULE_MANDEL_STEPS):
        root = (max(between, 0) + noise) ** -0.5
        scaled_x = x * root[:, None]
        scaled_x /= np.linalg.norm(scaled_x, axis=0).clip(1e-300)
        coefficients, _, rank, _ = np.linalg.lstsq(scaled_x, means * root, rcond=1e-10)
        if len(x) <= rank:
            return np.nan, int(rank)
        residuals = means * root - scaled_x @ coefficients
        between = (residuals @ residuals / (len(x) - rank) - np.mean(root**2 * noise)) / np.mean(
            root**2
        )
    return between, int(rank)
