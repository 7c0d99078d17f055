"""`OutcomeSet`: the outcomes of `gee2_many`, and the columns that differ between them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from gee2jax.data.matrices import (
    ColumnMatrix,
    SparseColumn,
    Vector,
    compact_values,
    is_name_list,
    read_matrix,
)
from gee2jax.data.outcomes import OutcomeColumn, RejectedColumn, read_outcome_columns
from gee2jax.data.source import DataSource
from gee2jax.errors import DataError, format_count, suggest_name
from gee2jax.preparation.config import FitConfig
from gee2jax.preparation.inputs import find_input_columns
from gee2jax.preparation.model_design import quote_name

_UNBOUNDED_TRIALS = 2.0**52
"""Stands in for denominators that differ by outcome, which are checked with each outcome."""


@dataclass(frozen=True, eq=False)
class OutcomeSet:
    """It shares no memory with the caller's arrays."""

    source: DataSource
    """The table without the outcomes and `covariates`, unless an option names them."""
    columns: dict[str, OutcomeColumn | RejectedColumn]
    covariates: dict[str, dict[str, Vector | pd.Series]]
    """By the covariate's name, and then by the outcome's. A series holds labels."""

    @classmethod
    def read(
        cls,
        config: FitConfig,
        source: DataSource,
        outcomes: object,
        names: Iterable[str] | None,
        covariates: Mapping[str, object] | None,
    ) -> Self:
        """Errors of the call are raised here. `config.formula` has no outcome."""
        if not isinstance(covariates := {} if covariates is None else covariates, Mapping):
            raise DataError("covariates: give a mapping, such as {'pre': matrix}.")
        inputs = find_input_columns(name_outcome(config, "<outcome>"), source)
        _validate_covariate_names(covariates, inputs, source)
        listed = [values for values in (outcomes, *covariates.values()) if is_name_list(values)]
        listed_names = {name for values in listed for name in np.ravel(values).tolist()}  # type: ignore[call-overload]
        source.load_columns(inputs | listed_names)

        if (isinstance(outcomes, str) and "~" in outcomes) or (listed[:1] and not listed_names):
            raise DataError(
                "outcomes: give a list of the columns' names, such as ['pain', 'sleep'], or a "
                "matrix."
            )
        matrix = read_matrix(outcomes, source, "outcomes")
        matrices = {
            name: read_matrix(values, source, f"covariates[{name!r}]")
            for name, values in covariates.items()
        }
        is_repeated = len(matrix) == 1 and any(len(other) > 1 for other in matrices.values())
        labelled = next(iter(matrices.values())) if is_repeated else matrix
        outcome_names = _resolve_names(names, labelled)
        keeps_columns = names is None and is_name_list(outcomes) and not is_repeated
        if not keeps_columns and (shadowed := sorted(inputs.intersection(outcome_names))):
            raise DataError(
                f"outcomes: {shadowed[0]!r} is the name of an outcome and of a column that the "
                "model reads. Leave that outcome out, or rename it with names=."
            )

        unused = (listed_names | set(outcome_names)) - inputs
        shared = source.copy_columns([name for name in source.names if name not in unused])
        trials = None
        if config.trials in matrices:
            trials = pd.Series(_UNBOUNDED_TRIALS, source.index, name=config.trials)
        elif config.trials is not None:
            trials = source.column(config.trials, "trials")
        columns = read_outcome_columns(matrix, outcome_names[: len(matrix)], config.family, trials)
        if is_repeated:
            columns = dict.fromkeys(outcome_names, columns[outcome_names[0]])
        for name in inputs.intersection(outcome_names):  # its single fit gives the error
            columns[name] = RejectedColumn(source.column(name, "outcomes").copy(), None)
        own_columns = {
            name: _copy_covariate(
                values, name, labelled, outcome_names, values.table not in (None, source)
            )
            for name, values in matrices.items()
        }
        return cls(shared, columns, own_columns)

    def create_source(
        self, name: str, replacements: Mapping[str, np.ndarray] | None = None
    ) -> DataSource:
        """The table with the outcome `name` and its covariates, or else their `replacements`."""
        columns = {name: self.columns[name].values}
        columns |= {covariate: by_name[name] for covariate, by_name in self.covariates.items()}
        source = self.source
        for label, values in {**columns, **(replacements or {})}.items():
            if not isinstance(values, pd.Series):
                dtype = values.dtype if values.dtype.kind in "iu" else float
                values = pd.Series(np.asarray(values, dtype), source.index)
            source = source.with_column(values.rename(label))
        return source


def name_outcome(config: FitConfig, name: str) -> FitConfig:
    """`config`, whose formula has no outcome, as that of the outcome `name`."""
    return replace(config, formula=f"{quote_name(name)} {config.formula.strip()}")


def _validate_covariate_names(names: Iterable[str], inputs: set[str], source: DataSource) -> None:
    for name in names:
        if name in source:
            raise DataError(
                f"covariates: {name!r} is also a column of the data, so a formula could mean "
                "either. Rename one of them."
            )
        if name not in inputs:
            raise DataError(
                f"covariates: no formula or option reads {name!r}. Add it to the formula, or name "
                f"it in offset= or trials=. {suggest_name(name, sorted(inputs))}"
            )


def _resolve_names(names: Iterable[str] | None, matrix: ColumnMatrix) -> list[str]:
    """`names`, or else the labels of the matrix's columns, or else y0, y1 and so on."""
    role = "outcomes" if names is None else "names"
    if isinstance(names, str | set | Mapping) or not isinstance(names, Iterable | None):
        raise DataError("names: give a list with a name for each column of the matrix.")
    labels = matrix.labels if names is None else names
    resolved = [f"y{k}" for k in range(len(matrix))] if labels is None else [*map(str, labels)]
    if len(resolved) != len(matrix):
        raise DataError(
            f"names: it has {format_count(len(resolved), 'name')} for "
            f"{format_count(len(matrix), 'outcome')}. Give one for each column of the matrix."
        )
    if (is_duplicate := pd.Index(resolved).duplicated()).any():
        raise DataError(
            f"{role}: {resolved[is_duplicate.argmax()]!r} is listed more than once. Give each "
            "outcome a name of its own."
        )
    for name in (name for name in resolved if "`" in name or not name.strip()):
        raise DataError(f"{role}: the name {name!r} is blank or has a backtick. Rename it.")
    return resolved


def _copy_covariate(
    matrix: ColumnMatrix, covariate: str, outcomes: ColumnMatrix, names: list[str], is_frame: bool
) -> dict[str, Vector | pd.Series]:
    """Columns are paired with the outcomes by position, unless a frame has their names."""
    role = f"covariates[{covariate!r}]"
    if len(matrix) != len(names):
        raise DataError(
            f"{role}: it has {format_count(len(matrix), 'column')} for "
            f"{format_count(len(names), 'outcome')}. Give a column for each outcome. A covariate "
            "that all outcomes share belongs in the data."
        )
    if is_frame:
        labels = pd.Index([*map(str, matrix.labels or ())])
        for keys in filter(None, ([*map(str, outcomes.labels or ())], names)):
            positions = labels.get_indexer(pd.Index(keys))
            if (positions >= 0).all():
                matrix = matrix.take(positions.tolist())
                break
            if (is_moved := (positions >= 0) & (positions != np.arange(len(keys)))).any():
                raise DataError(
                    f"{role}: its column {keys[is_moved.argmax()]!r} is not at the position of "
                    "that outcome, and other outcomes have no column of their name. Name all of "
                    "its columns after the outcomes, or give frame.to_numpy() to pair them by "
                    "position."
                )

    def copy_column(position: int, vector: Vector | None) -> Vector | pd.Series:
        if isinstance(vector, SparseColumn):
            return vector
        if vector is None:
            series = matrix.get_series(position, covariate, role)
            if series.dtype.kind not in "biuf":
                return series.copy()
            vector = series.to_numpy(float, na_value=np.nan)
        return compact_values(np.array(vector))

    return {name: copy_column(k, matrix.vectors[k]) for k, name in enumerate(names)}
