"""Who lacks the outcome: by arm, by cluster and by covariate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gee2jax.api.gee import gee2
from gee2jax.data.source import DataSource
from gee2jax.data.table import ClusterTable, get_member_counts, sum_over_members
from gee2jax.data.values import get_missing_mask, read_covariate
from gee2jax.errors import DataError, Gee2Error, check_between, suppress_warnings, warn
from gee2jax.reporting.display import Reported, Summary, build_summary
from gee2jax.reporting.figures import (
    add_legend,
    create_panels,
    escape_label,
    get_color,
    resize_to_labels,
)
from gee2jax.reporting.formatting import Labels, format_fixed, format_percent, to_ascii
from gee2jax.tables.covariates import (
    Columns,
    expand_column,
    get_column_labels,
    read_columns,
    read_described_trial,
)
from gee2jax.trial.design import TrialDesign, resolve_design
from gee2jax.trial.periods import CohortIndex, CompletedSource

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_LISTED_CLUSTERS = 5
_ICC_COLUMNS = ["icc", "conf_low", "conf_high"]
_COVARIATE_COLUMNS = [
    "variable",
    "level",
    "arm",
    "observed",
    "missing",
    "std_difference",
    "unknown",
]


@dataclass(frozen=True, eq=False, repr=False)
class Missingness(Reported):
    """Who lacks the outcome, as `describe` returns it. It prints as its summary.

    Attributes:
        by_arm: A row for each `arm`. `clusters` counts its clusters, and `empty_clusters` those
            with no observed outcome. `rows` counts its rows, of which `missing` lack the outcome,
            and `share` is their ratio. `icc` is the ICC of being missing, with its interval in
            `conf_low` and `conf_high`.
        by_cluster: A row for each cluster, indexed by its id, with its `arm`, `rows`, `missing`
            and `share`.
        by_covariate: A row for each covariate (`variable`), each `level` of a categorical one, and
            each `arm`. `observed` and `missing` are the covariate's means among rows with and
            without the outcome. `std_difference` is the second less the first, in standard
            deviations. `unknown` counts the rows that lack the covariate itself.
    """

    by_arm: pd.DataFrame
    by_cluster: pd.DataFrame
    by_covariate: pd.DataFrame
    _outcome: str
    _arm_names: dict[Any, str]
    _warning_messages: tuple[str, ...]
    _level: float
    _has_counts: bool
    """Whether the data were counts, so that every `rows` is a number of people."""

    def summary(self) -> Summary:
        """A report of the missing outcomes by arm, by cluster and by covariate.

        Returns:
            Text, which shows as HTML in a notebook.

        Examples:
            >>> data = gj.simulate.parzen_trial(clusters=30, sizes=(20, 40), seed=1)
            >>> trial = gj.Trial(data, cluster="cluster", treatment="arm")
            >>> look = gj.missing.describe(trial, "y", ["x1", "x3"])
            >>> "434 of 906" in look.summary()
            True
        """
        arms, top_clusters = (
            self.by_arm,
            self.by_cluster.query("missing > 0").nlargest(_MAX_LISTED_CLUSTERS, "share"),
        )
        noun = "people" if self._has_counts else "rows"
        tables = {
            "By arm": _format_missing_counts(arms, ["clusters", "empty_clusters", "rows"])
            .rename(columns={"empty_clusters": "with no outcome"})
            .set_axis([*self._arm_names.values()])
        }
        if arms.icc.notna().any():
            icc = arms[_ICC_COLUMNS].rename(columns={"icc": "estimate"})
            tables["ICC of being missing"] = icc.set_axis([*self._arm_names.values()])
        if len(top_clusters):
            tables["The clusters with the most missing outcomes"] = _format_missing_counts(
                top_clusters, ["rows"]
            ).set_axis([f"{id_} ({self._arm_names[arm]})" for id_, arm in top_clusters.arm.items()])
        for arm, rows in self.by_covariate.groupby("arm", sort=False):
            table = rows[["observed", "missing"]].assign(
                **{"std. difference": [to_ascii(format_fixed(v, 2)) for v in rows.std_difference]}
            )
            if rows.unknown.any():
                table["covariate unknown"] = rows.unknown
            heading = (
                f"Covariates' means by whether the outcome is observed, {self._arm_names[arm]}"
            )
            tables[heading] = table.set_axis(format_covariate_labels(rows))
        tables = {key: table.rename(columns={"rows": noun}) for key, table in tables.items()}
        missing_count, total = arms.missing.sum(), arms.rows.sum()
        key_values = {
            "Missing": f"{missing_count:,} of {total:,} {noun} ({missing_count / total:.1%})"
        }
        return build_summary(
            f"Missing outcomes: {self._outcome}",
            key_values,
            tables,
            self._warning_messages,
            self._level,
        )

    def plot(self) -> "Figure":
        """Draw each cluster's share of missing outcomes against its size.

        If covariates were given, a second panel shows their standardized differences in each arm.

        Returns:
            A matplotlib `Figure`.

        Examples:
            >>> data = gj.simulate.parzen_trial(clusters=30, sizes=(20, 40), seed=1)
            >>> trial = gj.Trial(data, cluster="cluster", treatment="arm")
            >>> look = gj.missing.describe(trial, "y", ["x1", "x3"])
            >>> len(look.plot().axes)
            2
        """
        labels = list(dict.fromkeys(format_covariate_labels(self.by_covariate)))
        figure, axes = create_panels(
            1 + bool(labels), max(3.4, 1.5 + 0.28 * len(labels)), width=4.8
        )
        for k, arm in enumerate(self._arm_names):
            arm_clusters = self.by_cluster[self.by_cluster.arm == arm]
            style = {"color": get_color(k), "marker": "os^Dv"[k % 5], "linestyle": "", "alpha": 0.8}
            axes[0].plot(arm_clusters.rows, 100 * arm_clusters.share, **style, clip_on=False)
            if labels:
                differences = self.by_covariate.std_difference[self.by_covariate.arm == arm]
                axes[1].plot(differences, range(len(labels)), **style)
                _mark_infinite(axes[1], differences.to_numpy(), get_color(k))
        axes[0].set(xlabel="Cluster size", ylabel="Missing (%)", ylim=(0, None))
        axes[0].locator_params(axis="x", integer=True)
        if labels:
            axes[1].axvline(0, color="0.6", linewidth=1, linestyle="--")
            axes[1].set_yticks(range(len(labels)), map(escape_label, labels))
            axes[1].set(xlabel="Missing less observed (SDs)", ylim=(len(labels) - 0.5, -0.5))
        add_legend(
            figure, axes[0].lines, self._arm_names.values(), loc="outside lower center", ncols=4
        )
        figure.suptitle(escape_label(f"Missing outcomes: {self._outcome}"), x=0.01, ha="left")
        return resize_to_labels(figure)


def _mark_infinite(axes: Any, differences: np.ndarray, color: str) -> None:
    """An arrowhead at the frame, for a covariate that wholly decides who is missing."""
    for edge, end, marker in ((0, -np.inf, "<"), (1, np.inf, ">")):
        if len(rows := np.flatnonzero(differences == end)):
            options = {"transform": axes.get_yaxis_transform(), "clip_on": False}
            axes.plot([edge] * len(rows), rows, marker, color=color, **options)


def format_covariate_labels(rows: pd.DataFrame) -> list[str]:
    pairs = zip(rows["variable"], rows["level"], strict=True)
    return [name if pd.isna(level) else f"{name} = {level}" for name, level in pairs]


def _format_missing_counts(table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    pairs = zip(table.missing, table.share, strict=True)
    return table[columns].assign(
        missing=[f"{n:,} ({to_ascii(format_percent(share))})" for n, share in pairs]
    )


def describe(
    data: Any,
    outcome: str,
    columns: Columns = (),
    *,
    treatment: str | None = None,
    cluster: str | Sequence[str] | None = None,
    categorical: Columns = (),
    level: float = 0.95,
    trials: str | None = None,
) -> Missingness:
    """Describe who lacks the outcome, by arm, by cluster and by covariate.

    It reads only whether each outcome is there, not its value, so it does not reveal the effect.

    Args:
        data: A `Trial`, or a table with one row for each person, including those who have no
            outcome. If a `Trial` has `person`, a visit with no row counts as missing.
        outcome: The outcome's column.
        columns: Baseline covariates to compare between rows with and without the outcome: their
            names, or a mapping from each name to its label.
        treatment: The arms' column, unless a `Trial` gives it.
        cluster: The column, or columns, of the cluster ids, unless a `Trial` gives them.
        categorical: Those of `columns` whose numbers are codes for categories.
        level: The confidence level for the ICC of being missing.
        trials: If each row counts events, the column with its number of people. Every count in
            the result, including `rows`, is then a count of people.

    Returns:
        A `Missingness`, with the tables `by_arm`, `by_cluster` and `by_covariate`.

    Examples:
        >>> data = gj.simulate.parzen_trial(clusters=30, sizes=(20, 40), seed=1)
        >>> trial = gj.Trial(data, cluster="cluster", treatment="arm")
        >>> look = gj.missing.describe(trial, "y", ["x1", "x3"])
        >>> look.by_arm[["arm", "rows", "missing"]]
           arm  rows  missing
        0    0   551      257
        1    1   355      177
    """
    check_between("level", level, 0, 1)
    labels, warning_messages = get_column_labels(columns), list[str]()
    design, source = resolve_design(data, cluster=cluster, treatment=treatment), DataSource(data)
    if (treatment := design.treatment) is None:
        raise DataError("treatment: name the arms' column, or give a gee2jax.Trial that does.")
    source.column(outcome, "outcome")
    if design.person and len((cohort := CohortIndex(source, design, str(design.period))).missed[0]):
        completed, column_names = (
            CompletedSource(source, cohort, [outcome]),
            [outcome, treatment, *labels],
        )
        source = DataSource(
            {n: completed.column(n, "columns").array for n in column_names + design.cluster_columns}
        )
    labels = {n: design.label(n) if label == n else label for n, label in labels.items()}
    roles = {outcome: "outcome"} | dict.fromkeys(labels, "columns")
    arm_design = TrialDesign(design.cluster, treatment, design.reference)
    trial, source = read_described_trial(source, arm_design, trials, roles)
    assert trial.arms is not None
    table, source, order = trial.table, source.take(trial.table.origin), trial.arms.report_order
    levels = [trial.arms.levels[k] for k in order]
    arm_codes = np.argsort(order)[trial.arms.get_row_codes(table)]
    if outcome in labels:
        raise DataError(f"columns: {outcome!r} is the outcome. List baseline covariates only.")
    is_missing = get_missing_mask(
        read_covariate(source.column(outcome, "outcome"), "outcome", True, [])
    )
    values = read_columns(source, labels, categorical, warning_messages)
    warn(warning_messages)
    arm_names = Labels.from_design(None, design.arms).get_arm_names(treatment, levels)
    names = dict(zip(levels, arm_names, strict=True))
    sizes = sum_over_members(table).astype(int)
    missing_counts = sum_over_members(table, is_missing).astype(int)
    cluster_arms = arm_codes[table.first_rows]
    by_cluster = pd.DataFrame(
        {"arm": [levels[k] for k in cluster_arms], "rows": sizes}, table.ids
    ).assign(missing=missing_counts, share=missing_counts / sizes)

    by_arm, rows_by_arm = [], {arm: arm_codes == k for k, arm in enumerate(levels)}
    for k, arm in enumerate(levels):
        arm_clusters = by_cluster[cluster_arms == k]
        icc, message = _estimate_missingness_icc(table, is_missing, rows_by_arm[arm], level)
        warning_messages += [f"{names[arm]}: {message}"] * bool(message)
        counts = {
            "arm": arm,
            "clusters": len(arm_clusters),
            "empty_clusters": int((arm_clusters.share == 1).sum()),
        }
        counts |= {"rows": arm_clusters.rows.sum(), "missing": arm_clusters.missing.sum()}
        counts["share"] = arm_clusters.missing.sum() / arm_clusters.rows.sum()
        by_arm.append(counts | dict(zip(_ICC_COLUMNS, icc, strict=True)))
    by_covariate = _compare_covariates(table, rows_by_arm, is_missing, values, labels)
    tables = (
        pd.DataFrame(by_arm),
        by_cluster,
        pd.DataFrame(by_covariate, columns=_COVARIATE_COLUMNS),
    )
    return Missingness(
        *tables, str(outcome), names, tuple(warning_messages), level, trials is not None
    )


def _compare_covariates(
    table: ClusterTable,
    arms: dict[Any, np.ndarray],
    is_missing: np.ndarray,
    columns: dict[str, Any],
    labels: dict[str, str],
) -> list[tuple[Any, ...]]:
    frequencies = get_member_counts(table)
    return [
        (
            labels[name],
            measure.level,
            arm,
            measure.compute_moments(rows & ~is_missing)[1],
            measure.compute_moments(rows & is_missing)[1],
            measure.compute_std_difference(rows & is_missing, rows & ~is_missing),
            int(frequencies[get_missing_mask(column) & rows].sum()),
        )
        for name, column in columns.items()
        for measure in expand_column(column, frequencies)
        for arm, rows in arms.items()
    ]


def _estimate_missingness_icc(
    table: ClusterTable, is_missing: np.ndarray, rows: np.ndarray, level: float
) -> tuple[list[float], str]:
    """One arm's ICC of being missing and its interval, and what to say if it has none."""
    undefined = [np.nan] * 3
    frequencies, cluster = get_member_counts(table)[rows].astype(int), table.cluster[rows]
    frame = pd.DataFrame(
        {"absent": is_missing[rows] * frequencies, "people": frequencies, "cluster": cluster}
    )
    clusters = frame.groupby("cluster").sum()
    if not frame.absent.any() or clusters.people.max() == 1:
        return undefined, ""
    if is_missing[rows].all():
        return undefined, "every outcome is missing."
    if (clusters.absent / clusters.people).isin([0, 1]).all():
        return undefined, "only whole clusters are missing, so the ICC of being missing is 1."
    trials = "people" if frequencies.max() > 1 else None
    try:
        with suppress_warnings():  # warnings would be about a fit nobody sees
            fit = gee2("absent ~ 1", frame, cluster="cluster", trials=trials)
            return fit.icc(level)[_ICC_COLUMNS].iloc[0].tolist(), ""
    except Gee2Error:
        return undefined, (
            "too few clusters have both observed and missing outcomes to estimate the ICC of being "
            "missing."
        )
