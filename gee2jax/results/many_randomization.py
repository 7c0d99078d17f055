"""The randomization test of many outcomes, which all share the same allocations."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd

from gee2jax.backend.runtime import library_settings, track_progress
from gee2jax.errors import DataError, check_flag, format_count, suppress_warnings, warn
from gee2jax.estimation.assembly import build_problem
from gee2jax.estimation.batches import BatchProblem, solve_batch
from gee2jax.estimation.null_fits import (
    ConstrainedFit,
    compute_projector,
    create_independence_study,
    fit_constrained,
)
from gee2jax.estimation.system import DerivativeLevel
from gee2jax.inference.step_down import ClusterScores, StatisticFunction, compute_step_down
from gee2jax.postestimation.effects import extend_to_enrolled
from gee2jax.postestimation.outcome_batch import Batch
from gee2jax.postestimation.record import FitRecord
from gee2jax.preparation.study import Study
from gee2jax.results.fit import Fit
from gee2jax.results.randomization import (
    Allocations,
    create_refitter,
    find_tested_effect,
    generate_allocations,
    require_testable,
)
from gee2jax.solvers.newton import Control

_MAX_BLOCK_INDICATORS = 2**22


@library_settings()
def run_step_down_test(
    batches: Sequence[Batch],
    singles: dict[str, Fit],
    fit_alone: Callable[[str], Fit],
    strata: object,
    allocations: object,
    draws: int,
    seed: int,
    refit: bool,
) -> pd.DataFrame:
    """`p_value` and `p_adjusted`, indexed by the outcomes that could be tested."""
    check_flag("refit", refit)
    records = [FitRecord(batch.problem, []) for batch in batches]
    records += [fit._record for fit in singles.values()]
    if not records:
        raise DataError("No outcome could be fitted, so there is no test. See .status.")
    messages = [message for record in records for message in require_testable(record.study)]
    record = _find_covering_record(records)
    drawn = generate_allocations(record, strata, allocations, draws, seed)
    ids, count = record.study.table.ids, len(drawn.arms)
    if refit or any(_needs_refits(record.study) for record in records):
        names = [name for batch in batches if not batch.has_empty_arms for name in batch.names]
        names, compute_statistics = _refit_outcomes([*names, *singles], fit_alone, ids, drawn)
    else:
        names, compute_statistics = _score_outcomes(batches, singles, ids, drawn)
    width = max(_MAX_BLOCK_INDICATORS // len(ids), 1)
    p_values, adjusted = compute_step_down(compute_statistics, len(names), count, width)
    warn(dict.fromkeys(messages))
    return pd.DataFrame({"p_value": p_values, "p_adjusted": adjusted}, names)


def _find_covering_record(records: list[FitRecord]) -> FitRecord:
    """One that has every cluster in which some outcome is analysed."""
    ids = set().union(*(record.study.table.ids for record in records))
    enrolled = (extend_to_enrolled(record)[0] for record in records)
    for candidates in (records, enrolled):
        for record in candidates:
            if ids.issubset(record.study.table.ids):
                return record
    raise DataError(
        "randomization_test: the outcomes have their covariates in different clusters, so they "
        "cannot share allocations. Keep only the clusters that have covariates for every outcome."
    )


def _needs_refits(study: Study) -> bool:
    """Whether an allocation changes more than which clusters' residuals each arm has."""
    if study.missingness or study.outcome or study.switching or study.cuts:
        return True
    return study.create_scenario(0).offset is not study.offset


def _locate_clusters(study: Study, ids: pd.Index, drawn: Allocations) -> np.ndarray:
    """The index in `ids` of each of the study's clusters."""
    assert study.randomized is not None
    clusters = ids.get_indexer(study.table.ids)
    if (study.randomized.get_cluster_codes(study.table) != drawn.arms[0, clusters]).any():
        raise DataError(
            "randomization_test: some outcomes lack a whole arm or sequence, so they cannot share "
            "allocations with the others. Test them separately."
        )
    return clusters


def _require_outcomes(names: list[str]) -> None:
    if not names:
        raise DataError("randomization_test: no outcome could be refitted. See .status.")


def _refit_outcomes(
    names: list[str], fit_alone: Callable[[str], Fit], ids: pd.Index, drawn: Allocations
) -> tuple[list[str], StatisticFunction]:
    """The statistics of `Fit.randomization_test`, for the outcomes that have the trial's own."""
    by_name = {}
    for name in track_progress(names, "outcomes"):
        with suppress_warnings():
            fit = fit_alone(name)
        study = fit._record.study
        refitter = create_refitter(fit, find_tested_effect(study), len(drawn.arms))
        values = refitter(drawn.arms[:, _locate_clusters(study, ids, drawn)], 0.0)
        if np.isfinite(values[0]):
            by_name[name] = values
    _require_outcomes([*by_name])
    statistics = np.array([*by_name.values()])
    if (is_failed := np.isnan(statistics)).any():
        warn(
            [
                f"Refits of {format_count(is_failed.any(1).sum(), 'outcome')} failed, under "
                f"{is_failed.any(0).sum():,} of {len(drawn.arms):,} allocations. Each counts as "
                "being as extreme as the trial, so the p-values are conservative."
            ]
        )
    return [*by_name], lambda indices, allocations: statistics[indices, allocations]


def _score_outcomes(
    batches: Sequence[Batch], singles: dict[str, Fit], ids: pd.Index, drawn: Allocations
) -> tuple[list[str], StatisticFunction]:
    """The score statistics, for the outcomes whose fit without the treatment converged."""
    names, parts = list[str](), []
    for study, fitted_names, converged, fits in _iterate_null_fits(batches, singles):
        arrays = np.zeros((2, converged.sum(), len(ids)))
        clusters = _locate_clusters(study, ids, drawn)
        arrays[..., clusters] = fits.residuals[converged], fits.information[converged]
        scores = ClusterScores(*arrays)
        if study.estimand == "precision":
            scores = scores.weight_by_precision(drawn.strata)
        parts.append(scores.center_within_strata(drawn.strata))
        names += [name for name, is_kept in zip(fitted_names, converged, strict=True) if is_kept]
    _require_outcomes(names)
    scores, arms = ClusterScores(*np.concatenate(parts, 1)), np.unique(drawn.arms[0])

    @lru_cache(1)
    def get_indicators(start: int | None, stop: int) -> np.ndarray:
        return (arms[:, None, None] == drawn.arms[start:stop].T).astype(float, "C")

    return names, lambda indices, span: scores.compute_statistics(
        indices, get_indicators(span.start, span.stop)
    )


def _iterate_null_fits(
    batches: Sequence[Batch], singles: dict[str, Fit]
) -> Iterator[tuple[Study, list[str], np.ndarray, ConstrainedFit]]:
    """A study, some of its outcomes, which of them converged, and their stacked null fits."""

    def create_null_study(study: Study) -> Study:  # the strata's weights depend on the allocation
        return create_independence_study(replace(study, stratified_assignment=None))

    for batch in batches:
        study = batch.problem.study
        null, contrasts = (
            batch.with_study(create_null_study(study)),
            find_tested_effect(study).contrasts,
        )
        for indices in null.split_outcomes():
            projectors = compute_projector(contrasts @ null.get_basis_transforms(indices))
            names = [batch.names[index] for index in indices]
            yield study, names, *null.map_outcomes(fit_constrained, indices, projectors)
    for name, fit in singles.items():
        study = fit._record.study
        assembly = build_problem(create_null_study(study), fit._record.problem.placement.request)
        contrasts = find_tested_effect(study).contrasts @ assembly.stages[-1].basis_transform
        problem = BatchProblem(assembly.equations, Control(), DerivativeLevel.BREAD, "", None)
        get_projectors = compute_projector(contrasts[None]).__getitem__
        executor = assembly.create_executor()
        yield study, [name], *solve_batch(executor, fit_constrained, problem, get_projectors, 1, "")
