"""Descriptive counts of a fit's participants: those enrolled, observed, lost and analysed."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gee2jax.data.table import (
    CLUSTER,
    IDENTITY,
    OUTCOME,
    PERSON,
    TRIALS,
    VISIT,
    ClusterTable,
    get_member_counts,
)
from gee2jax.data.values import Column, get_missing_mask
from gee2jax.errors import DataError, format_count
from gee2jax.formula.design import FormulaDesign
from gee2jax.formula.parsing import parse_expression, parse_two_sided
from gee2jax.limits import MAX_ARMS
from gee2jax.postestimation.model_fit import ModelFit
from gee2jax.postestimation.outcome_scale import compute_observed_exposures, get_exposure_name
from gee2jax.preparation.model_design import LearnedDesign
from gee2jax.preparation.study import Study
from gee2jax.trial.arms import Arms
from gee2jax.trial.periods import Periods
from gee2jax.trial.sequences import Sequences


class CohortCounts(NamedTuple):
    """The subjects that are followed over time, among the input rows."""

    subjects: int
    times: int
    incomplete_count: int
    """How many have no row at some time."""


class ParticipantFlow(NamedTuple):
    """Who reached each stage of the trial."""

    arms: list[Any]
    sequences: Sequences | None
    """If the treatment changes by period, what the clusters were allocated to."""
    periods: Periods
    stages: dict[str, pd.DataFrame]
    """Each has the rows' `group` (their arm or sequence), `arm`, `cluster`, `period`, `person`
    and number of members `n`."""
    unassigned_count: int
    """Those who lack an arm or a cluster."""


class WeightedRows(NamedTuple):
    """The analysed rows, in the fit's own order."""

    columns: dict[str, Column]
    nuisance_variables: list[str]
    """The columns of the nuisance models."""
    weights: np.ndarray
    input_positions: np.ndarray
    """Each row's position in the caller's table."""
    labels: pd.Index
    """That table's index."""
    prior_weights: np.ndarray
    """The sampling, cluster and estimand's weights, which `weights` leaves out."""
    frequencies: np.ndarray
    """The number of members that each row represents. `prior_weights` includes this."""


def get_counting_unit(fit: ModelFit) -> str:
    """The noun for a row: "participant" only where no one can have two rows.

    A count with its exposure is a "record", since it may be one person's, one spell's or a whole
    cluster's.
    """
    record, study = fit._record, fit._record.study
    if study.times or record.has_pair_classes or study.switching or study.period:
        return "observation"
    return "record" if record.exposure else "participant"


def count_cohort(fit: ModelFit) -> CohortCounts | None:
    """From `person=` or `time=`, or from a group of the icc formula with a row in each period."""
    study, table = fit._record.study, get_input_table(fit, "methods")
    structure, keys = study.structure, {"cluster": table.cluster}
    if PERSON in table.columns:
        keys["person"], time = (
            np.asarray(table.columns[PERSON]),
            get_periods(fit).get_row_codes(table),
        )
    elif study.times:
        time = table.columns[VISIT]
    elif (
        structure
        and structure.time
        and structure.groups.size
        and structure.scheme.has_singleton_cells
    ):
        keys |= {n: np.asarray(c) for n, c in table.columns.items() if str(n).startswith(IDENTITY)}
        time = keys.pop(IDENTITY + structure.time)
    else:
        return None
    rows = (
        pd.DataFrame(keys | {"time": time})[_flag_rows_with_cluster(table)]
        .dropna()
        .drop_duplicates()
    )
    visits = rows.groupby(list(keys)).size()
    # Clusters may have their own dates, so that no one could have been seen at them all.
    planned = 0 if PERSON in table.columns else len(study.times)
    times = planned or int(rows.groupby("cluster").time.nunique().max())
    return CohortCounts(len(visits), times, int((visits < times).sum()))


def _flag_rows_with_cluster(table: ClusterTable) -> np.ndarray:
    return (
        ~get_missing_mask(table.columns[CLUSTER])
        if CLUSTER in table.columns
        else table.cluster >= 0
    )


def count_empty_periods(fit: ModelFit) -> tuple[int, int]:
    """Where the treatment changes by period: the cluster-periods with no row, and all of them."""
    study = fit._record.study
    if study.switching is not None:
        with suppress(DataError):
            sequences, table = study.sequences, study.table.full_table
            period = sequences.get_period_codes(table)
            is_assigned = (period >= 0) & (sequences.sequence[table.cluster] >= 0)
            count = len(sequences.periods)
            cells = int((sequences.sequence >= 0).sum()) * count
            return cells - len(np.unique((table.cluster * count + period)[is_assigned])), cells
    return 0, 0


def count_rows_without_trials(fit: ModelFit) -> int:
    """The rows of counts whose number of trials is missing, so that their people are unknown."""
    columns = get_input_table(fit, "methods").columns
    return int(get_missing_mask(columns[TRIALS]).sum()) if TRIALS in columns else 0


def count_people(table: ClusterTable) -> int | None:
    """The number of distinct people, or None without `person=`."""
    if PERSON not in table.columns:
        return None
    codes = np.asarray(table.columns[PERSON])
    return len(np.unique(codes[~np.isnan(codes)]))


def is_ancova(fit: ModelFit) -> bool:
    """Whether a `baseline()` term reads the outcome, so that the fit has no baseline rows."""
    record, names = fit._record, [fit._record.outcome_name]
    with suppress(DataError):  # the name of a column need not be a valid expression
        outcome_text = parse_two_sided(record.config.formula)[0]
        names += parse_expression(outcome_text, "formula").list_sources()
    return any(f"baseline({name})" in record.study.table.columns for name in names)


def get_periods(fit: ModelFit) -> Periods:
    """The fit's periods, which have no `values` if it has none."""
    return fit._record.study.trial.periods or Periods()


def flag_period_rows(table: ClusterTable, periods: Periods, values: tuple[Any, ...]) -> np.ndarray:
    """The mask of the rows whose period is one of `values`."""
    is_selected = np.array([*(value in values for value in periods.values), False])
    return is_selected[periods.get_row_codes(table)]


def find_allocated_arms(sequences: Sequences) -> list[Any] | None:
    """Each sequence's arm, if the trial is parallel and its treatment starts after a baseline."""
    later = sequences.schedule[:, sequences.treated_periods].max(1)
    if sequences.kind != "parallel":
        return None
    arms = [None if k < 0 else sequences.arms.levels[k] for k in later]
    return arms if len(set(arms)) == len(arms) else None


def flag_undetermined_sequences(sequences: Sequences) -> np.ndarray:
    """The sequences that stand for a few clusters whose records do not tell which they followed.

    Where most clusters lack some period, that is the design, and their sequences are real.
    """
    partial = np.asarray((sequences.schedule < 0).any(1))
    clusters = partial[sequences.sequence[sequences.sequence >= 0]]
    return partial & (2 * clusters.sum() < len(clusters))


def list_sequence_columns(
    sequences: Sequences, arm_names: Callable[[list[Any]], list[str]]
) -> list[tuple[str, Any, list[int]]]:
    """A table's columns: each one's heading, its arm or label, and the sequences that it counts."""
    if (allocated := find_allocated_arms(sequences)) is not None:
        arms = [sequences.arms.levels[index] for index in sequences.arms.report_order]
        headings = zip([*arm_names(arms), "Arm not known"], [*arms, None], strict=True)
        return [(name, arm, [allocated.index(arm)]) for name, arm in headings if arm in allocated]
    is_undetermined = flag_undetermined_sequences(sequences)
    numbered = enumerate(np.flatnonzero(~is_undetermined).tolist(), 1)
    remainder = [("Sequence not known", "?", np.flatnonzero(is_undetermined).tolist())] * bool(
        is_undetermined.any()
    )
    return [
        (f"Sequence {k}", sequences.levels[sequence], [sequence]) for k, sequence in numbered
    ] + remainder


def compute_participant_flow(
    fit: ModelFit, treatment: str, was_observed: np.ndarray | None = None
) -> ParticipantFlow:
    """`was_observed` says which of the caller's rows had an outcome before it was imputed."""
    input_table, analysed = get_input_table(fit, "flow"), fit._record.study.table
    values = (
        input_table.find_levels(treatment, MAX_ARMS) if treatment in input_table.columns else None
    )
    if not values:
        raise DataError(
            f"treatment: the fit has no column {treatment!r} with at most {MAX_ARMS} arms. Fit it "
            "again with treatment=."
        )
    record = fit._record  # an arm that lost every row is not among the fit's
    arms = list(
        dict.fromkeys([*(record.arm_levels if treatment == record.treatment_name else ()), *values])
    )
    sequences = find_sequences(fit, treatment)
    times = get_periods(fit) if sequences is None else sequences.trial_periods

    def tabulate_rows(table: ClusterTable, rows: np.ndarray | bool) -> pd.DataFrame:
        arm = pd.Index(arms).get_indexer(pd.Index(table.columns[treatment]))
        group = arm if sequences is None else sequences.get_cluster_codes(table)[table.cluster]
        columns = {
            "group": group,
            "arm": arm,
            "cluster": table.cluster,
            "n": get_member_counts(table),
        }
        columns |= {
            "period": times.get_row_codes(table),
            "person": table.columns.get(PERSON, np.nan),
        }
        return pd.DataFrame(columns)[rows & (group >= 0) & (columns["n"] > 0)].astype({"n": int})

    is_observed = _flag_observed_rows(input_table, was_observed)
    stages = {
        "given": tabulate_rows(input_table, _flag_rows_with_cluster(input_table)),
        "observed": tabulate_rows(input_table, _flag_rows_with_cluster(input_table) & is_observed),
        "analysed": tabulate_rows(analysed, True),
    }
    unassigned_count = int(get_member_counts(input_table).sum() - stages["given"].n.sum())
    return ParticipantFlow(arms, sequences, times, stages, unassigned_count)


def find_sequences(fit: ModelFit, treatment: str) -> Sequences | None:
    """None if whole clusters have one arm, or if no period tells when they change."""
    study = fit._record.study
    if study.table.is_constant(treatment):
        return None
    arms = Arms(treatment, study.table.full_table.find_levels(treatment, MAX_ARMS) or [], 0)
    trial = study.trial.with_factor(arms, [*fit._record.mean_variables])
    try:
        return trial.sequences if trial.switching else None
    except DataError:
        return None


def tabulate_learners(fit: ModelFit) -> pd.DataFrame:
    """Each learner's out-of-fold loss, beside a linear model's."""
    names = ["learner", "folds", "measure", "loss", "linear_loss"]
    rows = [
        [role, *(getattr(learned, name) for name in names)]
        for role, learned in fit._record.study.learner_reports.items()
    ]
    return pd.DataFrame(rows, columns=["model", *names])


def count_analysed(fit: ModelFit) -> tuple[int, int, int]:
    """The numbers of clusters, rows and observed outcomes that enter the equations."""
    study = fit._record.study
    row_count, observed_count = study.table.global_sum(
        np.array([study.sizes.sum(), study.observed_counts.sum()])
    )
    return fit._record.cluster_count, int(row_count), int(observed_count)


def summarize_observed_outcomes(
    study: Study, treatment: str, arms: list[Any], among: np.ndarray | bool = True
) -> pd.DataFrame:
    """For each arm, the analysed outcomes' count `n`, `total`, `mean` and `sd`, unweighted.

    An ordinal fit adds each category's count, under its index. A model of a rate adds the total
    `exposure`. Only the rows in the mask `among` count.
    """
    global_sum, column = study.table.global_sum, study.table.columns[treatment]
    rows, category_indices = [], range(len(study.categories))
    for arm in arms:
        is_included = among & study.is_observed & np.asarray(column == arm)
        y, frequencies = study.y[is_included], study.count_members()[is_included]
        n, outcome_total = global_sum(np.array([frequencies.sum(), frequencies @ y]))
        within_variance = 0.0 if study.trials is None else y * (1 - y)
        with np.errstate(invalid="ignore", divide="ignore"):
            sd = np.sqrt(
                global_sum(frequencies @ ((y - outcome_total / n) ** 2 + within_variance)) / (n - 1)
            )
            counts = [global_sum((y == k).sum()) for k in category_indices]
            rows.append((int(n), outcome_total, outcome_total / n, sd, *counts))
    table = pd.DataFrame(rows, columns=["n", "total", "mean", "sd", *category_indices])
    if get_exposure_name(study) is not None:
        exposures = among * compute_observed_exposures(study)
        table["exposure"] = [global_sum(exposures @ np.asarray(column == arm)) for arm in arms]
    return table


def get_input_table(fit: ModelFit, method_name: str) -> ClusterTable:
    """The table before any row was dropped. An error for several processes names `method_name`."""
    table = fit._record.provenance.table
    table.require_single_process(f"{method_name}: this")
    return table


def count_row_losses(fit: ModelFit) -> tuple[int, int, int]:
    """The numbers of input rows, of those without an outcome, and of those otherwise dropped."""
    input_table = get_input_table(fit, "methods")
    study, frequencies = fit._record.study, get_member_counts(input_table)
    row_count, missing_count = (
        int(frequencies.sum()),
        int(frequencies @ get_missing_mask(input_table.columns[OUTCOME])),
    )
    retains_missing = study.missingness is not None or study.outcome is not None
    retained_count = (
        study.sizes.sum() if retains_missing else missing_count + study.observed_counts.sum()
    )
    return row_count, missing_count, row_count - int(retained_count)


def count_missing_outcomes(fit: ModelFit) -> int:
    """The missing outcomes among the input rows, which a complete-case fit drops."""
    provenance = fit._record.provenance
    return int(provenance.counts[2].sum() + provenance.missing_arm_counts[2])


def count_missing_by_arm(
    fit: ModelFit,
    treatment: str,
    arms: list[Any],
    baseline: tuple[Any, ...],
    was_observed: np.ndarray | None = None,
) -> np.ndarray:
    """Each arm's missing and planned outcomes outside the periods in `baseline`: (arms, 2).

    `was_observed` says which of the caller's rows had an outcome before it was imputed.
    """
    table = fit._record.provenance.table
    counts = get_member_counts(table) * ~flag_period_rows(table, get_periods(fit), baseline)
    is_missing = ~_flag_observed_rows(table, was_observed)
    in_arm = np.array([np.asarray(table.columns[treatment] == arm) for arm in arms])
    return table.global_sum(in_arm @ np.column_stack([counts * is_missing, counts])).astype(int)


def _flag_observed_rows(table: ClusterTable, was_observed: np.ndarray | None) -> np.ndarray:
    is_observed = ~get_missing_mask(table.columns[OUTCOME])
    if was_observed is None:
        return is_observed
    return is_observed & np.append(was_observed, False)[table.origin]


def count_zero_weight_rows(fit: ModelFit) -> int:
    """The rows of weight 0. They are never read, so no other count includes them."""
    provenance, weighting = fit._record.provenance, fit._record.config.weighting
    if weighting.sampling_weights is None and weighting.cluster_weights is None:
        return 0
    return int(provenance.table.global_sum(len(provenance.index) - len(provenance.table)))


def count_truncated_weights(fit: ModelFit) -> int:
    """The dropout weights that `max_weight` changed."""
    dropout = fit._record.study.dropout
    if dropout is None:
        return 0
    return int((fit._record.untruncated_weights > dropout.max_weight).sum())


def get_weighted_rows(fit: ModelFit) -> WeightedRows:
    get_input_table(fit, "balance")
    record, study = fit._record, fit._record.study
    designs = [model.mean for model in (study.missingness, study.outcome) if model]
    formulas = [
        design.formula for design in designs if isinstance(design, FormulaDesign | LearnedDesign)
    ]
    names = [name for formula in formulas for name in formula.variables]
    table, index = study.table, record.provenance.index
    names, known_weights = list(dict.fromkeys(names)), study.prior_weights
    return WeightedRows(
        table.columns,
        names,
        record.weights,
        table.origin,
        index,
        known_weights,
        study.count_members(),
    )


def get_row_df(fit: Any, table: pd.DataFrame, part: str) -> np.ndarray:
    """The degrees of freedom of each row of one of a fit's tables."""
    if "df" in table:
        return table["df"].to_numpy(float)
    tidy = fit.tidy()
    return np.full(len(table), tidy.df[tidy.part == part].min())


def describe_zero_weight_rows(study: Study, count: int, noun: str) -> str:
    """Rows of 0 out of 0 are set aside with those of weight 0, and counted with them."""
    return f"{format_count(count, noun)} of weight 0" + " or no trials" * (study.trials is not None)
