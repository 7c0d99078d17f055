"""`Trial`: a table with its design and labels."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import pandas as pd

from gee2jax.data.source import DataSource, SourceHolder
from gee2jax.errors import DataError, suggest_name, warn
from gee2jax.preparation.treatment import read_trial_data
from gee2jax.reporting.display import Reported, Summary
from gee2jax.results.summary import summarize_trial
from gee2jax.trial.data import TrialData
from gee2jax.trial.design import DESIGN_ARGUMENTS, TrialDesign, resolve_design
from gee2jax.trial.periods import CohortIndex

_LABEL_ATTRIBUTES = ("column_names_to_labels", "variable_labels", "labels")


class Trial(SourceHolder, Reported):
    """A trial's table, with its design and the words for its columns.

    It goes wherever `data` does, and what it says need not be said again. An argument that
    contradicts it is an error. It is checked when it is made, and it cannot be changed, not even
    by editing the table that it was made from. Printed, it shows the design that it found.

    Args:
        data: A pandas or polars DataFrame, or a pyarrow Table, with a row for each person, or for
            each person and period. A polars LazyFrame stays lazy, and each column is collected
            when it is first needed.
        cluster: The column, or the columns, that identify what was randomized.
        treatment: The arms' column. It may change by period, as in a stepped wedge.
        reference: The arm that the others are compared with. The default is the first, in sorted
            or categorical order. A non-inferiority test of labelled arms needs it.
        p_treat: The chance of assignment to the other arm, as in `gee2`.
        strata: The column, or the columns, within whose values the clusters were randomized.
            Matched pairs are strata of two. They enter the chances of assignment, the variance and
            the randomization test, and the ICC stays the marginal one.
        period: The column of the planned visit or period.
        person: The column that tells who is measured in every period. Ids may restart in each
            cluster. A visit that has no row counts as a missing outcome.
        baseline: The period, or the periods, before anyone was treated. Overall effects leave
            them out. `[]` says that there is none. A parallel trial with periods needs either.
        labels: A mapping from columns to the words that tables and figures use for them. Labels
            that a reader has left in the frame's `attrs`, as `pd.read_spss` does, are the default.
        arms: A mapping from the treatment's values to the words for them.
        sequence: In a stepped wedge, the column of each cluster's planned first treated period,
            which is missing for a cluster that is never treated. The sequences and
            `exposure_time()` then follow the plan, whichever periods have rows.

    Raises:
        DataError: The table does not have the design that the arguments describe.

    Examples:
        >>> awards = gj.datasets.achievement_awards()
        >>> trial = gj.Trial(awards, cluster="school", treatment="trt", strata="pair")
        >>> trial.cluster, trial.strata
        ('school', ('pair',))
    """

    _trial_data: TrialData
    _warning_messages: list[str]
    _missed_visit_count: int

    def __init__(
        self,
        data: Any,
        *,
        cluster: str | Sequence[str] | None = None,
        treatment: str | None = None,
        reference: Any = None,
        p_treat: float | str | Mapping[Any, float | str] | None = None,
        strata: str | Sequence[str] | None = None,
        period: str | None = None,
        person: str | None = None,
        baseline: Any = None,
        labels: Mapping[str, str] | None = None,
        arms: Mapping[Any, str] | None = None,
        sequence: str | None = None,
    ) -> None:
        arguments = {name: value for name, value in locals().items() if name in DESIGN_ARGUMENTS}
        original_source = DataSource(data)
        column_labels = _read_embedded_labels(data, original_source) | _parse_labels(
            "labels", labels
        )
        for name in (name for name in column_labels if name not in original_source):
            raise DataError(
                f"labels: the data have no column {name!r}. "
                f"{suggest_name(name, original_source.names)}"
            )
        source = original_source.copy_columns(original_source.names)
        source.design = resolve_design(
            original_source, **arguments, labels=column_labels, arms=_parse_labels("arms", arms)
        )
        trial, messages = read_trial_data(source, source.design)
        source.design = design = trial.design
        missed = CohortIndex(source, design, str(design.period)).missed[0] if design.person else ()
        vars(self).update(
            _source=source,
            _trial_data=trial,
            _warning_messages=messages,
            _missed_visit_count=len(missed),
        )
        warn(messages)

    def __setattr__(self, name: str, value: Any = None) -> None:
        raise AttributeError(f"A Trial cannot be changed. Make another, to give it a new {name}.")

    __delattr__ = __setattr__

    @property
    def _design(self) -> TrialDesign:
        return self._source.design

    @property
    def data(self) -> Any:
        """A copy of the table."""
        return self._source.copy_table()

    @property
    def cluster(self) -> str | tuple[str, ...]:
        """The column, or the columns, of the cluster ids."""
        names = self._design.cluster
        return tuple(names) if isinstance(names, list) else names

    @property
    def treatment(self) -> str | None:
        """The arms' column."""
        return self._design.treatment

    @property
    def reference(self) -> Any:
        """The arm that the others are compared with."""
        arms = self._trial_data.treatment
        return None if arms is None else arms.levels[arms.reference]

    @property
    def p_treat(self) -> Any:
        """The chances of assignment, if they were given."""
        probabilities = self._design.p_treat
        return MappingProxyType(probabilities) if isinstance(probabilities, dict) else probabilities

    @property
    def strata(self) -> tuple[str, ...]:
        """The strata's columns."""
        return self._design.strata

    @property
    def period(self) -> str | None:
        """The periods' column."""
        return self._design.period

    @property
    def person(self) -> str | None:
        """The column that tells who is measured again."""
        return self._design.person

    @property
    def baseline(self) -> tuple[Any, ...]:
        """The periods that were given as the baseline."""
        return self._design.baseline or ()

    @property
    def sequence(self) -> str | None:
        """The column of each cluster's planned first treated period."""
        return self._design.sequence

    @property
    def labels(self) -> Mapping[str, str]:
        """The words for the columns."""
        return MappingProxyType(self._design.labels)

    @property
    def arms(self) -> Mapping[Any, str]:
        """The words for the treatment's values."""
        return MappingProxyType(self._design.arms)

    def with_data(self, data: Any) -> "Trial":
        """The same design and labels for another table, such as a subset or an imputation.

        Args:
            data: The table. It is checked as the first one was.

        Returns:
            A new `Trial`.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> trial = gj.Trial(awards, cluster="school", treatment="trt")
            >>> trial.with_data(awards[awards.girl == 1]).cluster
            'school'
        """
        source, design = DataSource(data), self._design
        labels = {name: label for name, label in design.labels.items() if name in source}
        arguments = {name: getattr(design, name) for name in DESIGN_ARGUMENTS}
        return Trial(data, **arguments, labels=labels, arms=design.arms)

    def summary(self) -> Summary:
        """The design that was found: arms or sequences, clusters, people, periods and strata.

        Returns:
            Text, which shows as HTML in a notebook. Its last table counts each column's missing
            values by arm.

        Examples:
            >>> awards = gj.datasets.achievement_awards()
            >>> "39 clusters" in gj.Trial(awards, cluster="school", treatment="trt").summary()
            True
        """
        return summarize_trial(
            self._trial_data, self._source, self._missed_visit_count, self._warning_messages
        )


def _parse_labels(argument: str, labels: Any) -> dict[Any, str]:
    if labels is None:
        return {}
    if not isinstance(labels, Mapping) or not all(isinstance(v, str) for v in labels.values()):
        example = "{'sbp': 'Blood pressure'}" if argument == "labels" else "{0: 'Usual care'}"
        raise DataError(f"{argument}: give a mapping whose values are text, such as {example}.")
    return {key: label for key, label in labels.items() if label.strip()}


def _read_embedded_labels(data: Any, source: DataSource) -> dict[str, str]:
    """The labels in a pandas frame's `attrs`, or in the metadata of an Arrow table's fields."""
    labels = dict[Any, Any]()
    if isinstance(data, pd.DataFrame):
        for key in _LABEL_ATTRIBUTES:
            labels |= attribute if isinstance(attribute := data.attrs.get(key), Mapping) else {}
    elif not source.is_lazy and hasattr(getattr(data, "schema", None), "field"):
        labels = {f.name: (f.metadata or {}).get(b"label", b"").decode() for f in data.schema}
    return {k: v for k, v in labels.items() if k in source and isinstance(v, str) and v.strip()}
