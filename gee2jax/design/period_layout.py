"""A fitted trial's periods: its schedule, its sizes, and the people who were measured again.

The trial's design names the period and person columns if the caller declared them. Otherwise they
are inferred from the icc formula.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gee2jax.data.table import CLUSTER, IDENTITY, OUTCOME, POSITION, get_member_counts
from gee2jax.data.values import get_comparable_values, get_missing_mask
from gee2jax.design.assumptions import PlanOptions
from gee2jax.design.sizes import PlannedSizes, has_group_differences
from gee2jax.errors import DataError
from gee2jax.formula.parsing import PairTerm
from gee2jax.preparation.study import Study
from gee2jax.trial.design import PeriodCorrelations, read_schedule

_MIN_CLOSED_OVERLAP = 0.9
"""A cohort whose periods share this much of their people is treated as closed."""


class PeriodRoles(NamedTuple):
    """What stands for the periods and for the people, in the rows as they were given."""

    period: str | None
    """The column, if there is one."""
    period_index: np.ndarray
    """Each row's period, or -1."""
    person: PairTerm | None
    """The term of the icc formula whose groups have one row in each period."""
    warning_messages: tuple[str, ...] = ()


class PeriodLayout:
    """`schedule` is the next trial's, if the caller gave one.

    In the `baseline` periods nobody counts as treated, whichever arm they were assigned to.
    """

    def __init__(self, study: Study, terms: tuple[PairTerm, ...], schedule: Any) -> None:
        periods = None if schedule is None else read_schedule(schedule).shape[1]
        self.study, self.terms, self.roles = study, terms, _find_roles(study, terms, periods)
        self.has_sequences = study.switching is not None or study.period is not None
        arms, whole = study.treatment, study.table.full_table
        assert arms is not None
        people, arm = get_member_counts(whole), arms.get_row_codes(whole)
        rows = pd.DataFrame({"cluster": whole.cluster, "when": self.roles.period_index})
        self.baseline = np.zeros(len(whole), bool)
        """For each row as it was given."""
        if self.has_sequences:
            self.baseline = np.array(study.sequences.trial_periods.baseline)[
                self.roles.period_index
            ]
        rows["arm"], rows["people"] = 1 * ((arm != arms.reference) & ~self.baseline), people
        rows["seen"] = people * ~np.isnan(whole.columns[OUTCOME])
        has_cluster = ~get_missing_mask(whole.columns.get(CLUSTER, whole.cluster))
        rows = rows[(rows.when >= 0) & (arm >= 0) & (people > 0) & has_cluster]
        rows = rows.assign(sequence=rows.arm)
        if self.has_sequences:
            # Where a whole sequence has no outcome, as in a transition period, none was meant.
            rows = rows.assign(sequence=study.sequences.sequence[rows.cluster])
            rows = rows[rows.groupby(["sequence", "when"]).seen.transform("sum") > 0]
        self.rows = rows
        keys = ["cluster", "when", "sequence", "arm"]
        self.cells = rows.groupby(keys)[["people", "seen"]].sum().reset_index()

    @property
    def has_periods(self) -> bool:
        """Whether anything in the fit stands for periods."""
        return self.roles.period is not None or self.roles.person is not None

    @property
    def is_single_level(self) -> bool:
        """Whether the fit has neither periods nor classes of pairs."""
        return not (self.has_periods or self.terms)

    @property
    def clusters(self) -> pd.Series:
        """The number in each sequence."""
        return self.cells.groupby("sequence").cluster.nunique()

    def get_options(self, overrides: PlanOptions) -> tuple[PlanOptions, list[str]]:
        """The options for `build_plan` that the rows determine, and warning messages."""
        study, period, whole = self.study, self.roles.period, self.study.table.full_table
        totals = self.cells.groupby("arm").sum()
        options: PlanOptions = {"missing": 1 - (totals.seen / totals.people).to_numpy()}
        messages = list(self.roles.warning_messages)
        if not self.has_periods:
            if "sizes" not in overrides:
                raise DataError(
                    "design: this fit does not say how its members are spread over periods. Give "
                    "sizes=, the members in each period, or fit again with period=."
                )
            return options, messages
        decay = overrides.get("decay", any(term.helper == "gap" for term in self.terms))
        if "schedule" not in overrides:
            if (
                self.has_sequences
                and (decay or "trend" in overrides)
                and not study.sequences.is_ordered
            ):
                raise DataError(
                    "design: a decay or a trend needs the periods' order. "
                    + study.sequences.unordered_message
                )
            options |= {"schedule": self._infer_schedule()}
            options["sequence_fractions"] = self.clusters.to_numpy() / self.clusters.sum()
        if decay and period is not None and POSITION + period in whole.columns:
            options |= _read_period_times(whole.columns[POSITION + period], period, overrides)
        options["sizes"], size_messages = self.get_sizes(
            read_schedule((options | overrides)["schedule"])
        )
        if "sizes" not in overrides:
            messages += size_messages
        elif any(self._size_differences) and not isinstance(overrides["sizes"], dict):
            messages.append(
                f"{self._size_difference_text}, but sizes= holds for all of them. To let them "
                "differ, write sizes={'by_period': ...} or sizes={'by_sequence': ...}; else "
                "{'typical': ...}."
            )
        if self.roles.person is not None:
            by_period = "sizes" not in overrides and options["sizes"].get_group(0).shape[1] > 1
            options["overlap"] = overlap = self._compute_overlap(by_period)
            messages += _check_open_cohort(overlap, decay)
        return options, messages

    def _infer_schedule(self) -> np.ndarray:
        cells, clusters = self.cells, self.clusters
        if not self.has_sequences:
            periods = round(len(cells) / clusters.sum())
            if any(term.helper == "gap" for term in self.terms):
                periods = cells.when.nunique()
            return np.repeat([[0.0], [1.0]], periods, axis=1)
        sequences = self.study.sequences
        if (clusters[(sequences.schedule[clusters.index] < 0).any(1)] < 2).any():
            raise DataError(
                "design: a cluster of this fit lacks some period, and may or may not be a sequence "
                "of its own. Give the next trial's schedule=."
            )
        return self._measured_schedule

    @cached_property
    def _measured_schedule(self) -> np.ndarray:
        """The treatment in each period in which a sequence has outcomes, and else NaN."""
        schedule = np.full(self.study.sequences.schedule.shape, np.nan)
        schedule[self.cells.sequence, self.cells.when] = self.cells.arm
        return schedule[self.clusters.index]

    @cached_property
    def _size_differences(self) -> tuple[bool, bool]:
        """Whether the sizes differ beyond chance between sequences, and between periods."""
        cells = self.cells.assign(log=np.log(self.cells.people))
        clusters = cells.groupby("cluster").agg(log=("log", "mean"), sequence=("sequence", "first"))
        centred = (cells.log - cells.groupby("cluster").log.transform("mean")).to_numpy()
        groups = cells.when if self.study.switching is None else 2 * cells.when + cells.arm
        return (
            has_group_differences(clusters.log.to_numpy(), clusters.sequence.to_numpy()),
            has_group_differences(centred, groups.to_numpy(), len(clusters) - 1),
        )

    @property
    def _size_difference_text(self) -> str:
        units = ["arms" if self.study.switching is None else "sequences", "periods"]
        which = " and ".join(
            unit for unit, differs in zip(units, self._size_differences, strict=True) if differs
        )
        return f"This fit's sizes differ between its {which}"

    def get_sizes(
        self, schedule: np.ndarray, column: str = "people"
    ) -> tuple[PlannedSizes, list[str]]:
        """Sizes that differ by design are kept apart, as far as the schedule is like the fit's."""
        by_sequence, by_period = self._size_differences
        clusters = self.cells.groupby("cluster").agg(
            size=(column, "mean"), sequence=("sequence", "first"), arm=("arm", "max")
        )
        if not (by_sequence or by_period):
            return PlannedSizes.from_groups(clusters["size"]), []
        table = clusters[["size"]]
        if self.has_sequences and schedule.shape[1] == self._measured_schedule.shape[1]:
            periods = self._pivot_by_period(column)
            sequence_by_row = dict(
                zip(map(str, self._measured_schedule.tolist()), self.clusters.index, strict=True)
            )
            rows = [sequence_by_row.get(str(row)) for row in schedule.tolist()]
            if None not in rows:
                return PlannedSizes.from_groups(
                    *(periods[clusters.sequence == k].fillna(0) for k in rows)
                ), []
            if by_period and self.study.sequences.is_ordered:
                table = periods.fillna(periods.mean()).fillna(self.cells[column].mean())
                by_period = False
        groups, arms = [table], np.nanmax(schedule, axis=1)
        if by_sequence and self.study.switching is None and (np.nanmin(schedule, 1) == arms).all():
            groups, by_sequence = [table[clusters.arm == arm] for arm in arms], False
        message = (
            f"{self._size_difference_text}. That could not be carried over to this schedule, so "
            "the plan takes their average. Give sizes={'by_period': ...} or sizes={'by_sequence': "
            "...}" + ("." if self.has_sequences else ", or fit again with period=.")
        )
        return PlannedSizes.from_groups(*groups), [message] if by_sequence or by_period else []

    def _pivot_by_period(self, column: str) -> pd.DataFrame:
        periods = self.cells.pivot_table(column, "cluster", "when", "sum")
        return periods.reindex(columns=range(self._measured_schedule.shape[1]))

    def get_observed_sizes(self, schedule: np.ndarray) -> PlannedSizes:
        """The outcomes that each cluster had in the fit's own schedule; by period, if known."""
        if not self.has_sequences or self.roles.person is not None:
            return self.get_sizes(schedule, "seen")[0]
        observed_counts = self._pivot_by_period("seen").fillna(0)
        sequences = self.cells.groupby("cluster").sequence.first()
        return PlannedSizes.from_groups(
            *(observed_counts[sequences == sequence] for sequence in self.clusters.index)
        )

    def compute_average_decay(self, cac: float, decay: bool) -> float:
        """The average ICC of a cluster's pairs of people, over the ICC within a period."""
        n = self.cells.pivot_table("people", "cluster", "when", "sum", fill_value=0).to_numpy(float)
        pairs = n.T @ n - np.diag(n.sum(0))
        if self.roles.person is not None:
            pairs = n.T @ n - np.array(
                [np.minimum(n, period_sizes[:, None]).sum(0) for period_sizes in n.T]
            )
        decay_factors = (
            PeriodCorrelations.from_options(len(pairs), 0.5, cac, None, decay).others / 0.5
        )
        return float(np.average(decay_factors, weights=pairs)) if pairs.diagonal().any() else 1.0

    def _compute_overlap(self, by_period: bool) -> float:
        """The people that two of a cluster's periods share, over the most that they could."""
        assert self.roles.person is not None
        people = assign_group_codes(self.study, self.roles.person)[self.rows.index]
        visits, cells = self.rows.groupby(people).when.nunique(), self.cells
        clusters = cells.groupby("cluster").people
        others = clusters.transform("size") - 1
        if by_period:  # each pair of periods can share the smaller one's people
            others = 2 * (clusters.rank(method="first", ascending=False) - 1)
        return float((visits * (visits - 1)).sum() / (cells.people * others).sum())


def _read_period_times(positions: Any, period: str, overrides: PlanOptions) -> PlanOptions:
    """Periods that are unevenly spaced, in units of the shortest gap, over which `cac` holds."""
    times = np.unique(positions[~np.isnan(positions)])
    times = times / np.diff(times).min()
    if np.allclose(np.diff(times), 1) or ("schedule" in overrides and "cac" in overrides):
        return {}
    if "schedule" in overrides:
        raise DataError(
            f"design: the values of {period!r} are unevenly spaced, so the fit does not say how "
            "much the ICC falls in one period of this schedule. Give that as cac=, and "
            "within_person= for a cohort."
        )
    return {"period_times": times}


def _check_open_cohort(overlap: float, decay: bool) -> list[str]:
    if overlap >= _MIN_CLOSED_OVERLAP:
        return []
    finding = f"Two of this fit's periods share {overlap:.0%} of their people"
    if decay:
        raise DataError(
            f"design: {finding.lower()}, and there is no formula here for such an open cohort with "
            "a decay. Plan from numbers, without within_person= to be conservative."
        )
    return [f"{finding}, and so does the plan. For a closed cohort, plan from numbers."]


def _find_roles(
    study: Study, terms: tuple[PairTerm, ...], planned_periods: int | None
) -> PeriodRoles:
    whole = study.table.full_table
    time_column = None if study.structure is None else study.structure.time
    if study.switching is not None or study.period is not None:
        period, period_index = study.sequences.period, study.sequences.get_period_codes(whole)
    elif planned_periods is None:
        raise DataError(
            "design: this fit has several levels, so give the next trial's schedule=. For three "
            "classes in each school, or three periods, that is ['000', '111']."
        )
    elif time_column:
        period = time_column
        period_index = np.nan_to_num(whole.columns[IDENTITY + time_column], nan=-1)
    elif [len(term.columns) for term in terms] == [1]:
        return _infer_roles_from_term(study, terms[0], planned_periods)
    else:
        return PeriodRoles(None, np.zeros(len(whole), int), None)
    person_terms = [term for term in terms if period not in term.columns]
    if (person := study.design.person) is not None:
        return _match_declared_person(
            study, person, person_terms, PeriodRoles(period, period_index, None)
        )
    if len(person_terms) == 1 and study.trials is None:
        analysed_periods = np.full(len(whole), -1)
        rows = slice(None) if study.table.subset_of is None else study.table.subset_of[1]
        analysed_periods[rows] = period_index[rows]
        if _is_unique_per_period(assign_group_codes(study, person_terms[0]), analysed_periods):
            return PeriodRoles(period, period_index, person_terms[0])
    return PeriodRoles(period, period_index, None)


def _match_declared_person(
    study: Study, person: str, terms: list[PairTerm], roles: PeriodRoles
) -> PeriodRoles:
    for term in terms:
        if set(term.columns) - set(study.design.cluster_columns) == {person}:
            return roles._replace(person=term)
    message = (
        f"This trial followed people in {person!r}, but the icc formula lacks same({person}). "
        "So the plan is for new people in each period, and its ICC between periods includes "
        f"people's own correlation. To plan a cohort, add same({person}) to icc= and fit again."
    )
    return roles._replace(warning_messages=(message,))


def _infer_roles_from_term(study: Study, term: PairTerm, planned_periods: int) -> PeriodRoles:
    """The groups of `same(v)` may be periods or classes, or people who are measured again."""
    whole, name, groups = study.table.full_table, term.columns[0], assign_group_codes(study, term)
    codes = np.nan_to_num(whole.columns[IDENTITY + name], nan=-1)
    sizes = np.bincount(groups, get_member_counts(whole) * (codes >= 0))
    size, count = sizes[sizes > 0].mean(), np.count_nonzero(sizes) / len(whole.ids)
    formula = study.marginal.mean.formula
    modelled = [] if formula is None else formula.list_sources()
    if term.helper == "gap" or name in modelled or study.trials is not None:
        return PeriodRoles(name, codes, None)
    for other in modelled:
        period_index = np.where(
            codes < 0, -1, pd.factorize(get_comparable_values(whole.columns[other]))[0]
        )
        if period_index.max() + 1 == sizes.max() and _is_unique_per_period(groups, period_index):
            return PeriodRoles(other, period_index, term)
    shape = f"A cluster has about {count:.3g} values of {name!r}, with {size:.3g} rows for each."
    hint = "To say which column holds the periods, fit again with period=."
    if abs(np.log(size / planned_periods)) < abs(np.log(count / planned_periods)) - 1e-9:
        visit = np.where(codes < 0, -1, pd.Series(groups).groupby(groups).cumcount())
        message = f"{shape} They were taken as people who are measured in each of the periods."
        return PeriodRoles(None, visit, term, (f"{message} {hint}",))
    message = f"{shape} They were taken as the schedule's periods, not as people in a cohort."
    return PeriodRoles(name, codes, None, (f"{message} {hint}",) if size <= count else ())


def assign_group_codes(study: Study, term: PairTerm) -> np.ndarray:
    """A number for each of a term's groups in each cluster, in the rows as they were given."""
    whole = study.table.full_table
    keys = pd.DataFrame({name: whole.columns[IDENTITY + name] for name in term.columns})
    return keys.groupby([whole.cluster, *keys], dropna=False, sort=False).ngroup().to_numpy()


def _is_unique_per_period(groups: np.ndarray, period_index: np.ndarray) -> bool:
    return (
        not pd.DataFrame({"group": groups, "when": period_index})[period_index >= 0]
        .duplicated()
        .any()
    )
