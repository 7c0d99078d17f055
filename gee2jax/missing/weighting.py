"""Whether the weights make the observed rows resemble everyone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gee2jax.data.source import DataSource
from gee2jax.data.values import Column, is_categorical, read_covariate
from gee2jax.errors import DataError, warn
from gee2jax.missing.patterns import format_covariate_labels
from gee2jax.postestimation.participation import WeightedRows, get_weighted_rows
from gee2jax.reporting.blocks import TableBlock, TableRow
from gee2jax.reporting.figures import (
    add_legend,
    create_panels,
    escape_label,
    get_color,
    resize_to_labels,
)
from gee2jax.reporting.formatting import Labels, count_decimals, format_fixed, format_percent
from gee2jax.results.fit import Fit
from gee2jax.tables.covariates import (
    Columns,
    NumericVariable,
    expand_column,
    get_column_labels,
    read_columns,
    select_columns,
    standardize_difference,
)
from gee2jax.tables.table import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEAN_COLUMNS = ("everyone", "observed", "weighted")
_HEADER = ["Covariate", "Everyone", "Observed", "Weighted", "Std. difference before", "After"]
_FOOTNOTE = (
    "Means or percentages. A standardized difference is the mean among the rows with an outcome "
    "minus the mean of everyone in the arm, divided by everyone's standard deviation. It is given "
    "before and after weighting."
)


@dataclass(frozen=True, eq=False, repr=False)
class Balance(Table):
    """The covariates' balance before and after weighting, as `balance` returns it.

    It prints and saves like any `Table`, and `plot` draws it.
    """

    _arms: tuple[str, ...]

    def plot(self) -> "Figure":
        """Draw each covariate's standardized difference before and after weighting.

        There is a panel for each arm. Differences within 0.1 of 0 are shaded.

        Returns:
            A matplotlib `Figure`.

        Examples:
            >>> data = gj.simulate.parzen_trial(clusters=30, sizes=(20, 40), seed=1)
            >>> trial = gj.Trial(data, cluster="cluster", treatment="arm")
            >>> fit = gj.gee2("y ~ arm", trial, missingness="~ arm * (x3 + z)")
            >>> len(gj.missing.balance(fit).plot().axes)
            2
        """
        groups = [rows for _, rows in self._numbers.groupby("arm", sort=False, dropna=False)]
        labels = format_covariate_labels(groups[0])
        width = 3.4 + 0.08 * max(map(len, labels)) / len(groups)
        figure, axes = create_panels(
            len(groups), 1.9 + 0.28 * len(labels), width=width, sharex=True, sharey=True
        )
        positions = range(len(labels))
        for panel, rows, name in zip(axes, groups, self._arms, strict=True):
            panel.axvspan(-0.1, 0.1, color="0.93")
            panel.hlines(positions, rows["before"], rows["after"], color="0.7", linewidth=1)
            panel.plot(rows["before"], positions, "o", color=get_color(1), markerfacecolor="white")
            panel.plot(rows["after"], positions, "o", color=get_color(0))
            panel.axvline(0, color="0.6", linewidth=1, linestyle="--", zorder=1)
            panel.set_title(escape_label(name), loc="left")
            panel.set_xlabel("Observed less everyone (SDs)")
        axes[0].set_yticks(positions, map(escape_label, labels))
        axes[0].set_ylim(len(labels) - 0.5, -0.5)
        names = ["Unweighted", "Weighted"]
        add_legend(figure, axes[0].lines[:2], names, loc="outside lower center", ncols=2)
        figure.suptitle(escape_label(self._block.title), x=0.01, ha="left")
        return resize_to_labels(figure)


def balance(
    fit: Fit,
    columns: Columns | None = None,
    data: Any = None,
    *,
    categorical: Columns = (),
    arms: Mapping[Any, str] | None = None,
) -> Balance:
    """Check whether the weights make the people with an outcome resemble everyone in their arm.

    Good weights bring every standardized difference near 0. The missingness model's own terms
    nearly always get there. So a better check is a column that it leaves out, or a square or a
    product of its covariates.

    Args:
        fit: A fit of `gee2` or `gee` that has a missingness model.
        columns: The covariates to check: their names, or a mapping from each name to its label.
            The default is those of the missingness and outcome models.
        data: The table or `Trial` that was fitted. It is needed only for columns that the fit did
            not use.
        categorical: Those of `columns` whose numbers are codes for categories.
        arms: A heading for each arm, such as `{0: "Usual care", 1: "Intervention"}`.

    Returns:
        A `Balance` table. Its `to_frame()` has a row for each `arm`, each covariate (`variable`)
        and each `level` of a categorical one. `everyone` is the covariate's mean in the arm.
        `observed` and `weighted` are its means among the rows with an outcome, before and after
        weighting. `before` and `after` are those two means less `everyone`, in standard deviations
        of the whole arm.

    Examples:
        >>> data = gj.simulate.parzen_trial(clusters=30, sizes=(20, 40), seed=1)
        >>> trial = gj.Trial(data, cluster="cluster", treatment="arm")
        >>> fit = gj.gee2("y ~ arm", trial, missingness="~ arm * (x3 + z)")
        >>> table = gj.missing.balance(fit).to_frame()
        >>> bool(table.after.abs().max() < table.before.abs().max())
        True
    """
    if not isinstance(fit, Fit):
        raise DataError(f"balance: give a fit, not a {type(fit).__name__}.")
    record = fit._record
    if record.study.dropout:
        raise DataError(
            "balance: a dropout fit's weights depend on earlier outcomes, which are unknown after "
            "a person drops out, so the weighted sample cannot be compared with the full one. See "
            "fit.plot('weights')."
        )
    if record.formulas.missingness is None:
        raise DataError(
            "balance: this fit has no weights. Fit data that have missing outcomes with a "
            "missingness model, as in missingness='~ arm + age'."
        )
    rows = get_weighted_rows(fit)
    model_columns = [name for name in rows.nuisance_variables if name != record.treatment_name]
    labels = get_column_labels(model_columns if columns is None else columns)
    if not labels:
        raise DataError("balance: the models have no covariates. Name some columns, and give data.")
    values = _read_balance_columns(rows, labels, data, categorical)
    levels = list(record.arm_levels) or [None]
    names = (
        Labels.from_design(None, arms).get_arm_names(record.treatment_name, levels)
        if record.treatment_name
        else ["All rows"]
    )
    if arms and not record.treatment_name:
        raise DataError("arms: the fit has none. Fit it again with treatment=.")

    table_rows, records, everyone = [], [], np.ones(len(rows.input_positions), bool)
    for arm, name in zip(levels, names, strict=True):
        in_arm = (
            np.asarray(rows.columns[record.treatment_name] == arm)
            if record.treatment_name
            else everyone
        )
        table_rows.append(TableRow([name], is_heading=True))
        for variable, column in values.items():
            for measure in expand_column(column, rows.frequencies):
                key = {"arm": arm, "variable": labels[variable], "level": measure.level}
                numbers, cells = _compare_means(measure, in_arm, rows.weights, rows.prior_weights)
                records.append(key | numbers)
                table_rows.append(
                    TableRow([*format_covariate_labels(pd.DataFrame([key])), *cells], indent=1)
                )
    footnote = _FOOTNOTE + " Every mean is also weighted by the fit's known weights." * bool(
        np.ptp(rows.prior_weights / rows.frequencies)
    )
    footnote += " Filled covariates count with their filled values." * bool(record.filled_columns)
    block = TableBlock.from_rows(
        f"Balance of the weights for {record.outcome_name}", _HEADER, table_rows, [footnote]
    )
    return Balance(block, pd.DataFrame(records), tuple(names))


def _read_balance_columns(
    rows: WeightedRows, labels: dict[str, str], data: Any, categorical: Columns
) -> dict[str, Column]:
    """The columns, in the order of the fit's rows."""
    categorical_names, source = (
        select_columns(categorical, labels, "categorical"),
        None if data is None else DataSource(data),
    )
    fitted_columns = {
        name: pd.Categorical(rows.columns[name])
        if name in categorical_names
        else rows.columns[name]
        for name in labels
        if name in rows.columns
    }
    new_names = [name for name in labels if name not in fitted_columns]
    if source is None:
        if new_names:
            raise DataError(
                f"balance: the fit did not use {new_names[0]!r}. Give its table in data=."
            )
        return fitted_columns
    if (rows.input_positions < 0).any():
        if new_names:
            raise DataError(
                f"balance: the fit did not use {new_names[0]!r}, and some missed visits have no "
                "row in which to find it. Add those rows, or name only the models' columns."
            )
        return fitted_columns
    shared = {
        name: read_covariate(
            source.column(name, "data"), "data", is_categorical(rows.columns[name]), []
        )
        for name in rows.nuisance_variables
        if name in source
    }
    if not source.index.equals(rows.labels) or not all(
        _are_equal_columns(column[rows.input_positions], rows.columns[name])
        for name, column in shared.items()
    ):
        raise DataError(
            "data: its rows are not those that were fitted, or not in that order. Give the fitted "
            "table, with any new columns added to it."
        )
    warning_messages: list[str] = []
    new_columns = read_columns(
        source,
        get_column_labels(new_names),
        [name for name in categorical_names if name in new_names],
        warning_messages,
    )
    warn(warning_messages)
    return {
        name: fitted_columns[name]
        if name in fitted_columns
        else new_columns[name][rows.input_positions]
        for name in labels
    }


def _are_equal_columns(supplied: Column, fitted: Column) -> bool:
    """Whether two columns agree, however each was read, where the given one is known."""
    has_value = ~pd.isna(supplied)
    return np.array_equal(
        pd.factorize(supplied[has_value])[0], pd.factorize(fitted[has_value])[0]
    ) and (
        isinstance(supplied, pd.Categorical)
        or isinstance(fitted, pd.Categorical)
        or np.array_equal(supplied[has_value], fitted[has_value])
    )


def _compare_means(
    measure: NumericVariable, rows: np.ndarray, weights: np.ndarray, known_weights: np.ndarray
) -> tuple[dict[str, float], list[str]]:
    _, everyone, sd = measure.compute_moments(rows, known_weights)
    means = (
        everyone,
        *(
            measure.compute_moments(rows, known_weights * row_weights)[1]
            for row_weights in (weights > 0, weights)
        ),
    )
    before, after = (standardize_difference(mean - everyone, sd) for mean in means[1:])
    cells = [
        format_percent(mean) if measure.is_binary else format_fixed(mean, count_decimals(sd, 3))
        for mean in means
    ]
    numbers = dict(zip(_MEAN_COLUMNS, means, strict=True)) | {"before": before, "after": after}
    return numbers, [*cells, format_fixed(before, 2), format_fixed(after, 2)]
