"""Design matrices, stored as products of the table's columns until they are tiled."""

import copy
from collections import Counter
from functools import cache
from typing import Any, Self

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from gee2jax import limits
from gee2jax.data.chunks import encode_integers, is_broadcast, map_rows, split_rows, take_rows
from gee2jax.data.clusters import combine_keys
from gee2jax.data.table import ClusterTable
from gee2jax.data.values import Column, get_comparable_values, is_categorical
from gee2jax.errors import DataError
from gee2jax.formula import code, computed
from gee2jax.formula.parsing import Formula
from gee2jax.formula.transforms import translate_errors


class Design:
    """Named columns over a table's rows. Each is a product of some of `factors`."""

    formula: Formula | None = None
    """That from which the columns were built, if any."""

    def __init__(
        self,
        table: ClusterTable,
        role: str,
        factors: dict[str, np.ndarray],
        products: dict[str, tuple[str, ...]],
    ) -> None:
        self.table, self.role, self.factors, self.products = table, role, factors, products
        self._constancy_cache: dict[str, bool] = {}
        _check_width(role, len(products), len(table))

    @staticmethod
    def create_intercept(table: ClusterTable, role: str) -> "Design":
        return Design(table, role, {}, {"Intercept": ()})

    @staticmethod
    def from_offset(table: ClusterTable, offset: np.ndarray) -> "Design":
        return Design(table, "offset", {"offset": offset}, {"offset": ("offset",)})

    @property
    def names(self) -> list[str]:
        return list(self.products)

    def columns(self, rows: np.ndarray) -> np.ndarray:
        """Some rows, with the columns on a new first axis."""
        factor_values = {
            name: values[0] if is_broadcast(values) else take_rows(values, rows)
            for name, values in self.factors.items()
        }
        out = np.empty((len(self.products), *rows.shape))
        for column, names in zip(out, self.products.values(), strict=True):
            column[...] = factor_values[names[0]] if names else 1.0
            for name in names[1:]:
                column *= factor_values[name]
        return out

    def by_cluster(self) -> np.ndarray:
        return self.columns(self.table.first_rows).T

    @property
    def is_constant_factor(self) -> dict[str, bool]:
        """Whether each factor is constant within clusters."""
        table, cached = self.table, self._constancy_cache
        if len(cached) == len(self.factors):
            return cached
        by_array = {id(self.factors[name]): is_constant for name, is_constant in cached.items()}
        for name, values in self.factors.items():
            if name in cached:
                continue
            # Processes may share different arrays, and must make the same collective calls.
            if id(values) not in by_array or table.is_distributed:
                is_column = values is table.columns.get(name)
                by_array[id(values)] = (
                    table.is_constant(name)
                    if is_column
                    else table.is_constant_within_clusters(values)
                )
            cached[name] = by_array[id(values)]
        return cached

    @property
    def constant(self) -> np.ndarray:
        """Whether each column is constant within clusters."""
        is_constant = self.is_constant_factor.get
        return np.array([all(map(is_constant, names)) for names in self.products.values()], bool)

    def require_constant(self, role: str) -> None:
        if self.constant.all():
            return
        for name, column in self._get_source_columns().items():
            values = get_comparable_values(column)
            average = "" if is_categorical(column) else f", or cluster_mean({name})"
            has_few_values = name in self.table.columns and len(pd.unique(values[:10_000])) <= 6
            hint = f"Use a cluster-level column{average}."
            self.table.require_constant(name, values, role, hint, like_arms=has_few_values)

    def _get_source_columns(self) -> dict[str, Column]:
        """The columns that `require_constant` may report, by the names that the user wrote."""
        return dict(self.factors)

    def spans(self, values: np.ndarray, rows: np.ndarray) -> bool:
        """Whether some combination of the columns gives these values in these rows."""
        x = np.column_stack([self.columns(rows).T, values])
        r = np.vstack(self.table.all_gather(np.linalg.qr(x, "r")))
        r = r / np.linalg.norm(r, axis=0).clip(1e-300)
        residual = r[:, -1] - r[:, :-1] @ np.linalg.lstsq(r[:, :-1], r[:, -1], 1e-12)[0]
        return bool(residual @ residual < 1e-16)

    def with_constant(self) -> Self:
        """This cluster-level design, with an intercept unless its columns make one already."""
        first = self.table.first_rows
        if () in self.products.values() or self.spans(np.ones(len(first)), first):
            return self
        design = self._replace_factors(self.table, self.factors)
        design.products = {"Intercept": (), **self.products}
        return design

    def on(self, table: ClusterTable) -> "Design":
        """The same columns, for other rows or other values. It is `self` if nothing changes."""
        return self

    def _replace_factors(self, table: ClusterTable, factors: dict[str, np.ndarray]) -> Self:
        design = copy.copy(self)
        design.table, design.factors, design._constancy_cache = table, factors, {}
        if table.row_clusters is self.table.row_clusters and not self.table.is_distributed:
            design._constancy_cache = {
                name: is_constant
                for name, is_constant in self._constancy_cache.items()
                if factors.get(name) is self.factors[name]
            }
        return design


def _check_width(role: str, columns: int, rows: int, cause: str = "") -> None:
    if columns > limits.MAX_COLUMNS:
        raise DataError(
            f"{role}: the design matrix would have {columns:,} columns{cause}, past the limit of "
            f"{limits.MAX_COLUMNS}. Use fewer terms or levels, and check that no id or measurement "
            "is being treated as a category."
        )
    limits.check_memory(f"{role}: the design", rows * columns, "Use fewer terms, or more machines.")


class FormulaDesign(Design):
    """Products of numeric columns are taken directly, and formulaic codes the rest.

    `table` must already hold the formula's computed columns: see `add_computed_columns`.
    """

    formula: Formula

    def __init__(self, table: ClusterTable, role: str, formula: Formula) -> None:
        self.table, self.role, self.formula, self._spec = table, role, formula, None
        terms = [tuple(map(formula.format_name, term)) for term in formula.terms]
        labels = ["Intercept", *(":".join(term) for term in terms if term)]
        if clash := next((label for label, count in Counter(labels).items() if count > 1), None):
            raise DataError(f"{role}: the column {clash!r} has the name of a term. Rename it.")
        if all(self._is_numeric_factor(text) for term in formula.terms for text in term):
            factors = self._get_numeric_factors(table)
            products = {":".join(term) or "Intercept": term for term in terms}
            self._term_columns = [[name] for name in products]
        else:
            self._check_levels()
            factors, self._spec = self._encode_factors(
                table, _disable_factor_evaluation(formula), {}
            )
            names = [*map(formula.format_name, self._spec.column_names)]
            self._term_columns = [
                [names[k] for k in self._spec.term_indices[t]] for t in formula.parsed_terms
            ]
            parts = {
                name: (name,) * (not all(map(self._is_numeric_factor, term)))
                + self._list_numeric_factors(term)
                for term, term_names in zip(formula.terms, self._term_columns, strict=True)
                for name in term_names
            }
            products = {name: parts[name] for name in names}
        if table.is_distributed and (
            not formula.is_elementwise or table.global_union([tuple(products)])[1:]
        ):
            raise DataError(
                f"{role}: '~ {formula.text}' could give each process different columns. Across "
                "processes use columns of the same types, C(column), I(), log() and exp(), and "
                "compute other terms beforehand."
            )
        super().__init__(table, role, factors, products)

    @property
    def terms(self) -> list[list[int]]:
        """The indices of each term's columns."""
        indices = {name: k for k, name in enumerate(self.products)}
        return [
            [indices[name] for name in names if name in indices] for names in self._term_columns
        ]

    def _is_numeric_factor(self, text: str) -> bool:
        factor = self.formula.factors.get(text)
        return bool(
            factor and not factor.coding and computed.is_scalar_numeric(self.table, factor.column)
        )

    def _list_numeric_factors(self, term: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(
            self.formula.format_name(text) for text in term if self._is_numeric_factor(text)
        )

    def _get_source_columns(self) -> dict[str, Column]:
        columns = {
            self.formula.format_name(factor.column): self.table.columns[factor.column]
            for factor in self.formula.factors.values()
        }
        return columns | self.factors

    def _check_levels(self) -> None:
        counts = {
            text: self.table.count_distinct(factor.column) - 1
            for text, factor in self.formula.factors.items()
            if is_categorical(self.table.columns[factor.column]) or factor.coding
        }
        if counts:
            widths = [
                np.prod([counts.get(f, 1) for f in t], dtype=float) for t in self.formula.terms
            ]
            widest = max(counts, key=counts.__getitem__)
            cause = f" ({widest!r} has {counts[widest] + 1:,} levels)"
            _check_width(self.role, int(sum(widths)), len(self.table), cause)

    def _require_values(self, table: ClusterTable) -> None:
        for text, factor in self.formula.factors.items():
            if factor.column in table.recipes:
                name = self.formula.format_name(text)
                computed.require_values(table, self.role, name, table.columns[factor.column])

    def _get_numeric_factors(self, table: ClusterTable) -> dict[str, np.ndarray]:
        self._require_values(table)
        return {
            self.formula.format_name(text): np.asarray(table.columns[factor.column])
            for text, factor in self.formula.factors.items()
            if self._is_numeric_factor(text)
        }

    def _encode_factors(
        self, table: ClusterTable, spec: Any, unchanged: dict[str, np.ndarray]
    ) -> tuple[dict[str, np.ndarray], Any]:
        """The numbers, and each column's part that comes from the other factors.

        Those are coded once for each combination of their labels, with every number set to 1.
        `unchanged` holds the parts that are already known.
        """
        numbers, formula = self._get_numeric_factors(table), self.formula
        others = {
            text: f for text, f in formula.factors.items() if not self._is_numeric_factor(text)
        }
        representatives, cell = _find_level_combinations(table, [*others.values()])
        with translate_errors(self.role, formula.text):
            values = dict.fromkeys(formula.factors, pd.Series(np.ones(len(representatives))))
            values |= {
                text: computed.prepare_factor_values(representatives, f, self.table)
                for text, f in others.items()
            }
            computed.require_codable(self.role, formula, values, spec)
            rows = pd.DataFrame(index=pd.RangeIndex(len(representatives)))
            matrix = formulaic.model_matrix(
                spec, rows, context=values, na_action="ignore", output="numpy"
            )
            columns, spec = np.asarray(matrix, float).T, matrix.model_spec
        codings = {
            formula.format_name(spec.column_names[k]): columns[k]
            for term, parsed in zip(formula.terms, formula.parsed_terms, strict=True)
            if not all(map(self._is_numeric_factor, term))
            for k in spec.term_indices[parsed]
        }
        # Equal parts share one array, and so one basis column in the solver.
        arrays = {codings[name].tobytes(): values for name, values in unchanged.items()}
        factors = {}
        for name, coding in codings.items():
            if (key := coding.tobytes()) not in arrays:
                arrays[key] = _expand_coding(coding, cell)
                if not np.isfinite(coding).all():
                    computed.require_values(table, self.role, name, arrays[key])
            factors[name] = unchanged.get(name, arrays[key])
        return numbers | factors, spec

    def on(self, table: ClusterTable) -> Design:
        changed = {
            factor.column
            for factor in self.formula.factors.values()
            if table.columns[factor.column] is not self.table.columns[factor.column]
        }
        if len(table) == len(self.table) and not changed:
            return self
        if self._spec is None:
            return self._replace_factors(table, self._get_numeric_factors(table))
        parts, is_complete = self._reuse_parts(table, changed)
        if is_complete:
            return self._replace_factors(table, self._get_numeric_factors(table) | parts)
        return self._replace_factors(table, self._encode_factors(table, self._spec, parts)[0])

    def _reuse_parts(
        self, table: ClusterTable, changed: set[str]
    ) -> tuple[dict[str, np.ndarray], bool]:
        """The coded parts for `table` that need no call to formulaic, and whether that is all.

        A term keeps its arrays if none of its labels is in `changed`. If its labels are constant,
        its parts are those of any row of this design that has the same labels.
        """
        factors = {t: f for t, f in self.formula.factors.items() if not self._is_numeric_factor(t)}
        if table.is_distributed or any(f.coding and f.coding.variables for f in factors.values()):
            return {}, False
        parts, is_complete = dict[str, np.ndarray](), True
        repeat = cache(lambda value: np.broadcast_to(value, len(table)))
        for term, names in zip(self.formula.terms, self._term_columns, strict=True):
            if not (columns := [factors[text].column for text in term if text in factors]):
                continue
            if changed.isdisjoint(columns):
                parts |= {name: self.factors[name] for name in names}
            elif (row := _find_matching_row(self.table, table, columns)) is not None:
                parts |= {name: repeat(float(self.factors[name][row])) for name in names}
            else:
                is_complete = False
        return parts, is_complete


def _find_matching_row(fitted: ClusterTable, table: ClusterTable, names: list[str]) -> int | None:
    """If the columns in `names` are constant in `table`, a row of `fitted` with their values."""
    for name in names:
        low, high, has_nan, _ = table.get_range(name)
        old, new = fitted.columns[name], table.columns[name]
        if (
            low != high
            or has_nan
            or computed.is_multicolumn(fitted, name)
            or old.dtype != new.dtype
        ):
            return None
        if isinstance(old, pd.Categorical) and not old.categories.equals(
            pd.Categorical(new).categories
        ):
            return None
    for rows in split_rows(len(fitted)):
        matches = [
            get_comparable_values(fitted.columns[n])[rows] == table.get_range(n).low for n in names
        ]
        if (is_match := np.all(matches, axis=0)).any():
            return rows.start + int(is_match.argmax())
    return None


def _expand_coding(coding: np.ndarray, cell: np.ndarray | None) -> np.ndarray:
    """`coding[cell]`, in a byte for each row if it is an indicator. None stands for every row."""
    if cell is None:
        return np.ascontiguousarray(coding)
    if len(coding) and (coding == coding[0]).all():
        return np.broadcast_to(coding[0], len(cell))
    if not ((coding == 0) | (coding == 1)).all():
        return take_rows(coding, cell)
    if len(ones := np.flatnonzero(coding).tolist()) == 1:
        return map_rows(lambda chunk: chunk == ones[0], cell)
    return take_rows(coding == 1, cell)


def _find_level_combinations(
    table: ClusterTable, factors: list[code.Factor]
) -> tuple[ClusterTable, np.ndarray | None]:
    """A row for each combination of some factors' labels, and each row's index among those.

    A spline, or a coding that reads other columns or other processes' levels, keeps every row.
    """
    columns = {factor.column: table.columns[factor.column] for factor in factors}
    has_multicolumn = any(computed.is_multicolumn(table, name) for name in columns)
    if (
        has_multicolumn
        or table.is_distributed
        or any(f.coding and f.coding.variables for f in factors)
    ):
        return table, None
    cell, cell_count = None, 0
    for values in map(get_comparable_values, columns.values()):
        if values.dtype.kind == "f":
            codes, distinct = pd.factorize(values, use_na_sentinel=False)
        else:
            codes, distinct = encode_integers(values)
        if cell is None or cell_count == 1:
            cell, cell_count = codes, len(distinct)
        elif len(distinct) > 1:
            cell, distinct = encode_integers(combine_keys(cell, codes))
            cell_count = len(distinct)
    assert cell is not None
    rows = np.full(cell_count, -1)
    for chunk in split_rows(len(table)):
        if (rows < 0).any():
            rows[cell[chunk]] = np.arange(chunk.start, chunk.stop)
    representatives = ClusterTable(
        {name: column[rows] for name, column in columns.items()},
        np.zeros(cell_count, int),
        pd.RangeIndex(1),
        None,
        declared_dtypes=table.declared_dtypes,
        recipes=table.recipes,
        subset_of=table.subset_of,
    )
    return representatives, cell


def _disable_factor_evaluation(formula: Formula) -> formulaic.SimpleFormula:
    """The same terms, with each factor to be looked up by its text and not evaluated."""
    terms = [
        Term(
            Factor(f.expr, eval_method="lookup") if f.expr in formula.factors else f
            for f in t.factors
        )
        for t in formula.parsed_terms
    ]
    return formulaic.SimpleFormula(terms, _ordering=formula.parsed_terms.ordering)
