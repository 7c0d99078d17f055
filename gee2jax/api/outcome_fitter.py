"""Sorts the outcomes of `gee2_many` into batches, failures and single fits."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from heapq import nlargest

import numpy as np
import pandas as pd

from gee2jax.api.fitting import fit_trial
from gee2jax.backend.runtime import library_settings, track_progress
from gee2jax.data.matrices import SparseColumn
from gee2jax.data.outcomes import OutcomeColumn, RejectedColumn, check_outliers
from gee2jax.data.table import ClusterTable
from gee2jax.equations.custom import resolve_binary_family
from gee2jax.equations.families import DISTRIBUTIONS
from gee2jax.errors import (
    ConvergenceError,
    DataError,
    format_count,
    format_value,
    suppress_warnings,
    warn,
)
from gee2jax.estimation.outcome_covariates import OutcomeCovariates, create_placeholders
from gee2jax.estimation.prepare import prepare_data
from gee2jax.formula.design import FormulaDesign
from gee2jax.inference.sandwich import SANDWICHES
from gee2jax.postestimation.fit_warnings import check_study_cluster_count, collect_fit_warnings
from gee2jax.postestimation.outcome_batch import Batch
from gee2jax.preparation.config import FitConfig
from gee2jax.preparation.data_checks import require_events, require_variation
from gee2jax.preparation.inputs import list_structural_columns
from gee2jax.preparation.outcome_set import OutcomeSet, name_outcome
from gee2jax.preparation.study import Study
from gee2jax.preparation.weighting import find_weighted_rows
from gee2jax.results.fit import Fit
from gee2jax.results.many import ManyFits
from gee2jax.solvers.newton import Control, Newton

Group = dict[str, OutcomeColumn]

_CONVERGED, _EMPTY_ARM = "converged", "no events in an arm"
_MAX_READ_ATTEMPTS = 3
"""How many outcomes are tried as the one that the table is read with."""
_MAX_IDENTICAL_FAILURES = 20
"""If so many outcomes fail with one message before any succeeds, the fault is the design's."""


@dataclass(eq=False)
class OutcomeFitter:
    """Fits the outcomes in batches where it can, and otherwise one by one."""

    config: FitConfig
    """Its formula has no outcome."""
    outcomes: OutcomeSet
    failures: dict[str, tuple[str, str]] = field(default_factory=dict)
    """The status and the message of each outcome that has no fit."""
    warning_messages: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    def fit_outcome(self, name: str) -> Fit:
        return fit_trial(name_outcome(self.config, name), self.outcomes.create_source(name))

    def fit_all(self) -> ManyFits:
        with library_settings(), suppress_warnings():
            self._refuse_invalid_outcomes()
            batches = [b for group in self._group_outcomes() for b in self._solve_group(group)]
            handled = {name for batch in batches for name in batch.names}.union(self.failures)
            remaining = [name for name in self.outcomes.columns if name not in handled]
            singles = self._fit_separately(remaining, has_other_fits=bool(batches))
        status = self._build_status_table()
        messages = [
            message
            for study in (batch.problem.study for batch in batches)
            for message in (*study.provenance.warning_messages, *check_study_cluster_count(study))
        ]
        warn([*dict.fromkeys(messages), *_summarize_status(status)])
        solved = tuple(batch for batch in batches if not batch.has_empty_arms)
        unsolved = tuple(batch for batch in batches if batch.has_empty_arms)
        return ManyFits(status, solved, singles, self.fit_outcome, self.refit, unsolved)

    def refit(self, estimand: str, working: str | None) -> ManyFits:
        """Fit every outcome again, for another `estimand`."""
        weighting = self.config.weighting.with_estimand(estimand)
        config = replace(self.config, weighting=weighting, working=working)
        config.validate()
        return OutcomeFitter(config, self.outcomes).fit_all()

    @property
    def _control(self) -> Control | None:
        """Newton's settings, or None if the options need each outcome to be fitted alone."""
        solvers, models = set(self.config.solvers.values()), self.config.nuisance_models.values()
        is_adaptive = any(model.select or model.learner is not None for model in models)
        shared_columns = list_structural_columns(replace(self.config, trials=None))
        if (
            is_adaptive
            or not shared_columns.isdisjoint(self.outcomes.covariates)
            or self.config.request.is_distributed
            or self.config.cov not in ("auto", *SANDWICHES)
        ):
            return None
        if len(solvers) > 1 or not isinstance(solver := solvers.pop() or Newton(), Newton):
            return None
        return Control(solver.tol, solver.max_steps)

    def _record_failure(self, name: str, error: Exception) -> None:
        self.failures[name] = "refused" if isinstance(error, DataError) else "no root", str(error)

    def _refuse_invalid_outcomes(self) -> None:
        """Those that `gee2` would refuse from their values alone."""
        weighting = self.config.weighting
        # A fit does not read the outcome in a row of weight 0.
        reads_all_rows = weighting.sampling_weights is None and weighting.cluster_weights is None
        table = ClusterTable({}, np.zeros(1, int), pd.RangeIndex(1), None)
        for name, column in self.outcomes.columns.items():
            if isinstance(column, RejectedColumn):
                if column.message is not None and reads_all_rows:
                    self._record_failure(name, DataError(column.message))
            elif column.std == 0 and not (self.config.trials and column.mean > 0):
                try:
                    require_variation(table, np.array([column.mean]), name)
                except DataError as error:
                    self._record_failure(name, error)

    def _group_outcomes(self) -> list[Group]:
        """Group the outcomes by magnitude, family and whether they need missingness weights."""
        groups = defaultdict[Hashable, Group](dict)
        for name, column in self.outcomes.columns.items() if self._control else ():
            if isinstance(column, OutcomeColumn) and name not in self.failures:
                family = resolve_binary_family(self.config.family, np.asarray(column.values))
                is_scaled = DISTRIBUTIONS[family].has_dispersion or self.config.link
                magnitude = round(math.log10(column.std or 1) / 2) if is_scaled else 0
                is_weighted = self.config.missingness is not None and not column.is_complete
                groups[magnitude, family, is_weighted][name] = column
        return [*groups.values()]

    def _solve_group(self, group: Group) -> Iterator[Batch]:
        """Yield batches for each set of outcomes that are observed in the same clusters."""
        if (study := self._read_shared_study(group)) is None:
            return
        names, other_groups = _split_by_pattern(study, group, self._find_unexposed_rows(study))
        covariates = None
        if self.outcomes.covariates:
            covariates = OutcomeCovariates(self.outcomes, self.config, study)
            names_by_key = self._classify_outcomes(covariates, names)
            names = names_by_key.pop(covariates.study_key, []) if names_by_key else []
            other_groups += names_by_key.values()
        if names:
            yield from self._solve_outcomes(
                study, {name: group[name] for name in names}, covariates
            )
        for other_names in other_groups:
            if 1 < len(other_names) < len(group):
                yield from self._solve_group({name: group[name] for name in other_names})

    def _read_shared_study(self, group: Group) -> Study | None:
        """Read the table with one of the outcomes, filled in wherever another is observed."""
        has_any_outcome = np.zeros(len(self.outcomes.source.index), bool)
        for column in group.values():
            if (has_any_outcome := has_any_outcome | ~np.isnan(column.values)).all():
                break
        for name, y in self._list_shared_outcomes(group, has_any_outcome):
            columns = create_placeholders(self.outcomes, self.config, name) | {name: y}
            try:
                source = self.outcomes.create_source(name, columns)
                study = prepare_data(name_outcome(self.config, name), source)
            except DataError:
                continue
            # These make the design, or the weights, depend on which outcomes are missing.
            is_sized = study.config.weighting.estimand in ("cluster", "precision")
            is_sized &= (
                len(study.table) < has_any_outcome.sum() - self._find_unexposed_rows(study).sum()
            )
            is_sized &= not all(column.is_complete for column in group.values())
            if study.provenance.imputations or study.has_missing_offsets or is_sized:
                return None
            return study
        return None

    def _list_shared_outcomes(
        self, group: Group, has_any_outcome: np.ndarray
    ) -> Iterator[tuple[str, np.ndarray]]:
        """Candidates for the outcome of the shared study, from the most informative."""

        def measure_information(name: str) -> tuple[bool, float]:
            column = group[name]
            return not column.may_have_outliers, column.observed_count * column.std

        for name in (names := nlargest(_MAX_READ_ATTEMPTS, group, key=measure_information)):
            y = np.array(group[name].values, float)
            # With a missingness model no row is set aside, and the model must stay needed.
            if self.config.missingness is None:
                is_placeholder = has_any_outcome & np.isnan(y)
                y[is_placeholder] = (
                    0.0 if self.config.trials else np.resize(y[y == y], is_placeholder.sum())
                )
            if self.config.trials in self.outcomes.covariates:
                y = np.where(y == y, np.minimum(y, 1), y)
            yield name, y
        # If they all lack events in some arm, the design is read with other events.
        if DISTRIBUTIONS[self.config.family].support[0] == 0 and not group[names[-1]].mean < 0:
            events = 1.0 * (np.random.default_rng(0).random(len(y)) < 0.5)
            yield names[-1], np.where(y == y, events, y)

    def _find_unexposed_rows(self, study: Study) -> np.ndarray:
        """The caller's rows that `study` left out for having no exposure and no events."""
        source = self.outcomes.source
        is_unexposed = np.zeros(len(source.index), bool)
        if self.config.offset is not None and self.config.trials is None:
            weighted_rows = find_weighted_rows(self.config.weighting.read_columns(source))
            is_unexposed[slice(None) if weighted_rows is None else weighted_rows] = True
            origin = study.table.full_table.origin
            is_unexposed[origin[origin >= 0]] = False
        return is_unexposed

    def _classify_outcomes(
        self, covariates: OutcomeCovariates, names: list[str]
    ) -> dict[Hashable, list[str]]:
        names_by_key = defaultdict[Hashable, list[str]](list)
        for name in names if covariates.is_supported else ():
            try:
                if (key := covariates.classify_outcome(name)) is not None:
                    names_by_key[key].append(name)
            except DataError as error:
                self._record_failure(name, error)
        return names_by_key

    def _solve_outcomes(
        self, study: Study, group: Group, covariates: OutcomeCovariates | None
    ) -> Iterator[Batch]:
        assert self._control is not None
        try:
            batch = Batch.from_study(study, group, self._control, covariates)
        except DataError:  # each single fit then reports it
            return
        has_empty_arm = self._flag_empty_arms(batch)
        if has_empty_arm.any():
            yield replace(batch.take(has_empty_arm), has_empty_arms=True)
        if not has_empty_arm.all():
            yield from self._solve_batch(batch.take(~has_empty_arm))

    def _flag_empty_arms(self, batch: Batch) -> np.ndarray:
        """The outcomes with no events, or only events, in some arm. Their status is recorded."""
        study, has_empty_arm = batch.problem.study, np.zeros(len(batch.names), bool)
        arms, distribution = study.treatment, study.model_family.distribution
        mean = study.marginal.mean
        assert isinstance(mean, FormulaDesign)
        if arms is None or distribution.support[0] != 0 or study.config.family == "gamma":
            return has_empty_arm
        if arms.name not in mean.formula.main_effects:
            return has_empty_arm
        table, codes = study.table, arms.get_row_codes(study.table)
        arm_of_row = np.full(len(self.outcomes.source.index), len(arms.levels))
        arm_of_row[table.origin[table.origin >= 0]] = codes[table.origin >= 0]

        def count_events(index: int) -> np.ndarray:
            """Each arm's rows with an event and, for a binary outcome, with a non-event."""
            values = batch.columns[index].values
            if isinstance(values, SparseColumn) and not distribution.binary:
                arms_by_kind = [arm_of_row[values.rows[values.entries > 0]]]
            else:
                y = batch.get_outcome(index)
                arms_by_kind = [codes[y > 0], codes[y < 1]][: 1 + distribution.binary]
            return np.array(
                [
                    np.bincount(k, minlength=len(arms.levels))[: len(arms.levels)]
                    for k in arms_by_kind
                ]
            )

        for index, name in enumerate(batch.names):
            counts = count_events(index)
            if counts.any(1).all() and not counts.all():
                kind, arm = np.argwhere(counts == 0)[0]
                has_empty_arm[index] = True
                self.failures[name] = (
                    _EMPTY_ARM,
                    (
                        f"{name!r} has {('no events', 'only events')[kind]} where {arms.name} = "
                        f"{format_value(arms.levels[arm])}, so its coefficients are not finite. "
                        "effects() has its difference and a score test, and other tables have NaN."
                    ),
                )
        return has_empty_arm

    def _solve_batch(self, batch: Batch) -> Iterator[Batch]:
        """The solved outcomes. Of the others, those that no single fit could solve are refused."""
        study, is_solved = batch.problem.study, batch.solve()
        for index in np.flatnonzero(~is_solved).tolist():
            assert isinstance(study.marginal.mean, FormulaDesign)
            try:
                if not batch.has_own_columns:
                    require_variation(
                        study.table, y := batch.get_outcome(index), batch.names[index]
                    )
                    require_events(study.marginal.mean, y, study.config.family)
            except DataError as error:
                self._record_failure(batch.names[index], error)
        is_poisson = is_solved & ~_flag_overdispersion(batch)
        if (is_kept := is_solved & ~is_poisson).any():
            yield (solved := batch if is_kept.all() else batch.take(is_kept))
            self._collect_warnings(solved)
        if is_poisson.any():
            overdispersion = study.model_family.distribution.overdispersion
            assert overdispersion is not None
            family = overdispersion.base_family
            simpler = batch.take(is_poisson).with_study(
                study.with_options(family=family, theta=math.inf)
            )
            for name in simpler.names:
                self.warning_messages[name].append(
                    f"There is no overdispersion, so it was fitted with family={family!r}."
                )
            yield from self._solve_batch(simpler)

    def _collect_warnings(self, batch: Batch) -> None:
        """Each outcome's own, about extreme weights and outlying values."""
        study = batch.problem.study
        for indices, fits in batch.iterate_fits() if len(batch.problem.stages) > 1 else ():
            for position, index in enumerate(indices):
                record = batch.create_record(batch.create_study(index), fits, position)
                self.warning_messages[batch.names[index]] += [
                    message
                    for message in collect_fit_warnings(record, record.create_sandwich())
                    if message not in study.provenance.warning_messages
                ]
        if not study.model_family.distribution.binary:
            has_all_rows = len(study.table) == len(self.outcomes.source.index)
            for index, (name, column) in enumerate(zip(batch.names, batch.columns, strict=True)):
                if column.may_have_outliers or not has_all_rows:
                    self.warning_messages[name] += check_outliers(batch.get_outcome(index), name)

    def _fit_separately(self, names: list[str], has_other_fits: bool) -> dict[str, Fit]:
        fits, messages = dict[str, Fit](), list[str]()
        for name in track_progress(names, "outcomes"):
            try:
                fits[name] = self.fit_outcome(name)
                self.warning_messages[name] = [*fits[name].diagnostics.notes]
            except (DataError, ConvergenceError) as error:
                self._record_failure(name, error)
                messages.append(str(error))
                if (
                    not (has_other_fits or fits)
                    and len(messages) == min(_MAX_IDENTICAL_FAILURES, len(names))
                    and len(set(messages)) == 1
                    and isinstance(error, DataError)
                    and repr(name) not in str(error)
                ):
                    raise
        return fits

    def _build_status_table(self) -> pd.DataFrame:
        rows = []
        for name, column in self.outcomes.columns.items():
            message = " ".join(self.warning_messages.get(name, ()))
            status, message = self.failures.get(name, (_CONVERGED, message))
            rows.append((name, status, status == _CONVERGED, column.observed_count, message))
        return pd.DataFrame(rows, columns=["outcome", "status", "converged", "observed", "message"])


def _flag_overdispersion(batch: Batch) -> np.ndarray:
    """Whether each outcome's θ is finite, or is not estimated."""
    marginal = batch.problem.stages[-1]
    if not marginal.estimates_theta or (scale := marginal.designs.scale) is None:
        return np.ones(len(batch.names), bool)
    gamma = batch.params[-1][:, marginal.sizes.mean :][:, : marginal.sizes.scale]
    return (gamma @ (scale.by_cluster() @ marginal.bases.scale.basis_transform).T > 0).any(1)


def _summarize_status(status: pd.DataFrame) -> Iterable[str]:
    is_converged, has_empty_arm = status["converged"], status["status"] == _EMPTY_ARM
    for rows, description in (
        (~is_converged & ~has_empty_arm, "could not be fitted, and got NaN"),
        (has_empty_arm, "had no events in an arm"),
        (is_converged & (status["message"] != ""), "had warnings"),
    ):
        if rows.any():
            first = status[rows].iloc[0]
            yield (
                f"{rows.sum():,} of {format_count(len(status), 'outcome')} {description}; see "
                f".status. The first is {first['outcome']!r}: {first['message']}"
            )


def _split_by_pattern(
    study: Study, group: Group, is_unexposed: np.ndarray
) -> tuple[list[str], list[list[str]]]:
    """The outcomes observed in the same clusters as the study's, and the others' groups."""
    table, is_complete_case = study.table, study.missingness is None and study.outcome is None
    # These fits' intervals depend on which rows stay, and not only on which clusters do.
    is_by_row = is_complete_case and (
        study.design_weights is not None or study.marginal.has_pair_classes
    )
    is_caller_row, unexposed_rows = table.origin >= 0, np.flatnonzero(is_unexposed)

    def encode_pattern(is_observed: np.ndarray) -> bytes:
        pattern = (
            is_observed if is_by_row else np.logical_or.reduceat(is_observed, table.first_rows)
        )
        return np.packbits(pattern).tobytes()

    complete_pattern = encode_pattern(is_caller_row)

    def get_pattern(column: OutcomeColumn) -> bytes:
        pattern = complete_pattern
        if not column.is_complete:
            pattern = encode_pattern(is_caller_row & ~np.isnan(column.values)[table.origin])
        if (
            len(unexposed_rows)
            and (is_used := np.asarray(column.values)[unexposed_rows] != 0).any()
        ):
            return pattern + is_used.tobytes()
        return pattern

    names_by_pattern = defaultdict[bytes, list[str]](list)
    for name, column in group.items():
        names_by_pattern[get_pattern(column)].append(name)
    return names_by_pattern.pop(encode_pattern(study.is_observed), []), [*names_by_pattern.values()]
