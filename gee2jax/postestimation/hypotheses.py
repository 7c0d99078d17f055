"""Parsers of hypotheses, into C and c of `C @ params = c`, and of named contrasts.

Text is a term, a linear expression, an equation, a chain of equalities, or several of these with
commas between them. Everything else is refused.
"""

import ast
import re
from collections.abc import Iterator, Mapping, Set
from contextlib import suppress
from itertools import pairwise, permutations
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from gee2jax.errors import (
    DataError,
    check_choice,
    check_flag,
    format_count,
    format_value,
    suggest_name,
    warn,
)
from gee2jax.formula.design import FormulaDesign
from gee2jax.preparation.model_design import LearnedDesign

IndicesByName: TypeAlias = dict[str, tuple[int, ...]]
"""The indices in `params` of each coefficient, and of each term's coefficients."""
_SYMBOL_PATTERN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|==?|[-−+*/(),]", re.ASCII)
_SYNTAX_HINTS = {
    "wald_test": "Write 'a', 'a = -1', 'a = b = c', '(a + b) / 2 = 1', or a list of these.",
    "contrast": "Write 'a - b', '(a + b) / 2', or weights such as {'a': 0.5, 'b': 0.5}.",
}
_CONTRAST_EXAMPLE = "{'average': {'a': 0.5, 'b': 0.5}}"


class _Restriction(NamedTuple):
    """weights @ params + constant, which is 0 in an equation and otherwise equals `value`."""

    weights: np.ndarray
    constant: float = 0.0
    is_equation: bool = False


class _HypothesisParser(NamedTuple):
    """Parses text about one part of a model.

    An expression is a matrix with a row for each coefficient that it names. Its columns are the
    `size` weights, and then the constant.
    """

    part: str
    names: IndicesByName
    size: int
    role: str = "wald_test"
    """The public method, which messages name."""

    def parse(self, text: str) -> list[_Restriction]:
        statements = (
            [[self._select_coefficients(text)]]
            if text in self.names
            else self._parse_statements(text)
        )
        if len({len(sides) > 1 for sides in statements}) > 1:
            raise DataError(
                f"{self.role}: {text!r} mixes equations and bare terms, so it is ambiguous. Give "
                "each hypothesis its own right-hand side, and write decimals with a point."
            )
        rows = [row for sides in statements for row in self._build_restrictions(text, sides)]
        if not all(row.weights.any() for row in rows):
            raise DataError(
                f"{self.role}: {text!r} has a part that tests no coefficient. "
                f"{_SYNTAX_HINTS[self.role]}"
            )
        return rows

    def _build_restrictions(self, text: str, sides: list[np.ndarray]) -> list[_Restriction]:
        if len(sides) == 1:
            return [_Restriction(row[:-1], row[-1]) for row in sides[0]]
        if all(len(side) == 1 for side in sides):
            differences = [left - right for left, right in pairwise(sides)]
        elif len(numbers := [side for side in sides if _is_constant(side)]) == 1:
            differences = [side - numbers[0] for side in sides if not _is_constant(side)]
        else:
            raise self._create_multicolumn_term_error(text)
        return [_Restriction(row[:-1], row[-1], True) for row in np.concatenate(differences)]

    def _create_multicolumn_term_error(self, text: str) -> DataError:
        return DataError(
            f"{self.role}: {text!r} has a term of several coefficients, which can only stand alone "
            "or equal a number. Name its coefficients as tidy() does."
        )

    def _select_coefficients(self, name: str) -> np.ndarray:
        return np.eye(self.size + 1)[list(self.names[name])]

    def _parse_statements(self, text: str) -> list[list[np.ndarray]]:
        """The sides of each statement between commas."""
        code, remainder, operands = "", text.strip(), dict[str, np.ndarray]()
        while remainder:
            name, length = self._match_name(remainder)
            symbol = _SYMBOL_PATTERN.match(remainder)
            if name is not None and length >= (symbol.end() if symbol else 0):
                self._check_unambiguous(remainder[:length], name, text)
                code += f" v{len(operands)} "
                operands[f"v{len(operands)}"] = self._select_coefficients(name)
            elif symbol:
                code += " " + symbol.group().replace("==", "=").replace("−", "-")
                length = symbol.end()
            else:
                raise self._create_syntax_error(text)
            remainder = remainder[length:].lstrip()
        try:
            return [
                [
                    self._evaluate(ast.parse(side.strip(), mode="eval").body, operands, text)
                    for side in statement.split("=")
                ]
                for statement in code.split(",")
            ]
        except (SyntaxError, RecursionError, OverflowError):
            raise self._create_syntax_error(text) from None

    def _match_name(self, text: str) -> tuple[str | None, int]:
        """The longest name that the text starts with, however it is spaced, and its length."""
        matches = [
            (match.end(), match.group().strip("`") == name, name)
            for name in self.names
            if text.lstrip("`")[:1] == name.lstrip("`")[:1]
            if (match := re.match(_build_name_pattern(name), text))
        ]
        if not matches:
            return None, 0
        length, is_exact, name = max(matches)
        candidates = {self.names[other] for end, _, other in matches if end == length}
        return (name, length) if is_exact or len(candidates) == 1 else (None, 0)

    def _check_unambiguous(self, token: str, name: str, text: str) -> None:
        """Refuse a name, such as a-b or 2020, that is also arithmetic."""
        others = {
            other: matches for other, matches in self.names.items() if matches != self.names[name]
        }
        try:
            self._replace(names=others)._parse_statements(token)
        except DataError:
            return
        raise DataError(
            f"{self.role}: in {text!r}, {token!r} could be a coefficient or arithmetic. Put "
            "`backticks` around each name, and write such a number in another way, as 2020.0."
        )

    def _evaluate(self, node: ast.expr, operands: dict[str, np.ndarray], text: str) -> np.ndarray:
        if isinstance(node, ast.Name):
            return operands[node.id]
        if isinstance(node, ast.Constant):
            return np.append(np.zeros(self.size), np.asarray(node.value, float))[None]
        parts = [
            self._evaluate(child, operands, text)
            for child in ast.iter_child_nodes(node)
            if isinstance(child, ast.expr)
        ]
        if any(len(part) > 1 for part in parts):
            raise self._create_multicolumn_term_error(text)
        match getattr(node, "op", None), parts:
            case ast.UAdd(), [only]:
                return only
            case ast.USub(), [only]:
                return -only
            case ast.Add(), [left, right]:
                return left + right
            case ast.Sub(), [left, right]:
                return left - right
            case ast.Mult(), [left, right] if _is_constant(left) or _is_constant(right):
                return left[0, -1] * right if _is_constant(left) else left * right[0, -1]
            case ast.Div(), [left, right] if _is_constant(right) and right[0, -1]:
                return left / right[0, -1]
        raise DataError(
            f"{self.role}: {text!r} is not linear in the coefficients. An interaction is written "
            f"'a:b'. {_SYNTAX_HINTS[self.role]}"
        )

    def _create_syntax_error(self, text: str) -> DataError:
        return DataError(
            f"{self.role}: {text!r} is not a term of the {self.part}, or a linear equation in "
            f"them. {suggest_name(text, self.names)} {_SYNTAX_HINTS[self.role]}"
        )


def read_hypotheses(
    hypotheses: Any, value: Any, part: str, labels: list[tuple[str, str]], designs: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The matrix C and its right side c. `designs` is as in `index_names_by_part`."""
    parts = index_names_by_part(labels, designs)
    if (texts := _list_hypothesis_texts(hypotheses, part, parts)) is None:
        rows = [_Restriction(weights) for weights in _read_matrix(hypotheses, labels)]
    else:
        rows = []
        for text_part, text in texts:
            check_choice("wald_test: part", text_part, parts)
            rows += _HypothesisParser(text_part, parts[text_part], len(labels)).parse(text)
    if isinstance(hypotheses, Set) and np.size(value) > 1:
        raise DataError(
            "wald_test: a set has no order, so its hypotheses cannot be matched to the values. "
            "Give a list."
        )
    _check_value_order(value, rows, labels)
    matrix = np.array([row.weights for row in rows])
    target = _read_null_values(value, rows) - np.array([row.constant for row in rows])
    if not (np.isfinite(matrix).all() and np.isfinite(target).all()):
        raise DataError("wald_test: the matrix or the value is not finite. Give numbers.")
    return matrix, target


def _list_hypothesis_texts(
    hypotheses: Any, part: str, parts: dict[str, IndicesByName]
) -> list[tuple[str, str]] | None:
    """The (part, text) of each hypothesis, or None if they are not text."""

    def is_pair(item: Any) -> bool:
        return (
            isinstance(item, tuple) and [isinstance(element, str) for element in item] == [True] * 2
        )

    if isinstance(hypotheses, Mapping):
        raise DataError(
            "wald_test: it is unclear whether a mapping's numbers are weights or null values. "
            "Write the equations, as in ['a = 1', 'b = 2'] or 'a + 2 * b = 0'."
        )
    if isinstance(hypotheses, str):
        return [(part, hypotheses)]
    if is_pair(hypotheses) and hypotheses[0] in parts:
        if all(name in parts.get(part, ()) for name in hypotheses):
            raise DataError(
                f"wald_test: {hypotheses[0]!r} is the name of both a part of the model and a term. "
                f"Write {list(hypotheses)} for two terms, or {[hypotheses]} for one."
            )
        return [hypotheses]
    if isinstance(hypotheses, pd.DataFrame) or not np.iterable(hypotheses):
        return None
    items = list(hypotheses)
    if not items or not all(isinstance(item, str) or is_pair(item) for item in items):
        return None
    return [(part, str(item)) if isinstance(item, str) else item for item in items]


def _read_matrix(hypotheses: Any, labels: list[tuple[str, str]]) -> np.ndarray:
    """A numeric matrix. If its columns are labelled, the labels decide their order."""
    if isinstance(hypotheses, pd.Series):
        hypotheses = hypotheses.to_frame().T
    if isinstance(hypotheses, pd.DataFrame) and hypotheses.columns.dtype.kind == "O":
        if len(hypotheses.columns) == len(labels) and set(hypotheses.columns) == set(labels):
            hypotheses = hypotheses[labels]
        elif list(hypotheses.columns) != [term for _, term in labels]:
            raise DataError(
                "wald_test: the matrix's labels are not those of params. Label it with "
                "fit.params.index, or write equations."
            )
    with suppress(ValueError):
        matrix = np.atleast_2d(np.asarray(hypotheses))
        if len(matrix) and matrix.shape[1:] == (len(labels),) and matrix.dtype.kind in "iuf":
            return matrix.astype(float)
    raise DataError(f"wald_test: give terms, or a numeric matrix with {len(labels)} columns.")


def _check_value_order(value: Any, rows: list[_Restriction], labels: list[tuple[str, str]]) -> None:
    """Refuse a Series `value` whose labels are not the coefficients that `rows` test."""
    if not isinstance(value, pd.Series):
        return
    tested_labels = [
        labels[int(np.abs(row.weights).argmax())] for row in rows if not row.is_equation
    ]
    valid_labels = {*labels, *(term for _, term in labels)}
    for value_label, label in zip(value.index, tested_labels, strict=False):
        if value_label in valid_labels and value_label not in (label, label[1]):
            raise DataError(
                f"wald_test: the value labelled {value_label!r} is in the position where "
                f"{label[1]!r} is tested. Put the values in the order of the hypotheses."
            )


def _read_null_values(value: Any, rows: list[_Restriction]) -> np.ndarray:
    """What each row equals. An equation has its own right side, and takes no value."""
    takes_value = np.array([not row.is_equation for row in rows])
    values = np.zeros(len(rows))
    try:
        null_values = np.atleast_1d(np.asarray(value, float))
        if (
            len(rows) > 1
            and null_values.shape == takes_value.shape
            and not null_values[~takes_value].any()
        ):
            null_values = null_values[takes_value]
        values[takes_value] = null_values
    except (TypeError, ValueError):
        raise DataError(
            "wald_test: value must be one number, or one for each of the "
            f"{format_count(takes_value.sum(), 'restriction')} written without an equals sign, not "
            f"{value!r}."
        ) from None
    if not takes_value.any() and null_values.any():
        warn(
            [
                f"wald_test: equations state their own values, so value={value!r} was not used. "
                "Leave value= out."
            ]
        )
    return values


def index_names_by_part(labels: list[tuple[str, str]], designs: Any) -> dict[str, IndicesByName]:
    """Every name of a coefficient or a term, in each part of the (part, term) `labels`.

    `designs` has each part's design as an attribute. For parameters without a formula, it maps each
    part to the indices of its named groups of coefficients.
    """
    names_by_part = {}
    for part in dict(labels):
        indices = {name: k for k, (label_part, name) in enumerate(labels) if label_part == part}
        if isinstance(designs, Mapping):
            terms = dict(designs[part])
        elif isinstance(design := getattr(designs, part, None), FormulaDesign | LearnedDesign):
            terms = _index_formula_terms(design, indices)
        else:
            terms = {}
        names_by_part[part] = terms | {name: (k,) for name, k in indices.items()}
    return names_by_part


def _index_formula_terms(
    design: FormulaDesign | LearnedDesign, indices: dict[str, int]
) -> IndicesByName:
    """The indices of each term's coefficients, under each spelling of the term."""
    terms: IndicesByName = {}
    for term, columns in zip(design.formula.parsed_terms, design.terms, strict=True):
        factors = [design.formula.format_name(f.expr) for f in term.factors if f.expr != "1"]
        term_indices = tuple(indices[design.names[k]] for k in columns if factors)
        if factors and term_indices:
            terms |= {name: term_indices for name in _list_spellings(factors) if name not in terms}
            terms[":".join(factors)] = term_indices
    return terms


def _list_spellings(factors: list[str]) -> Iterator[str]:
    """A term with its factors in any order, without C(), and with backticks."""
    bare = [re.sub(r"^C\((?:`([^`]*)`|([\w.]+))(,.*)?\)$", r"\1\2", f) for f in factors]
    quoted = [f if re.fullmatch(r"[\w.]+(\(.*\))?", f) else f"`{f}`" for f in factors]
    for spelling in (factors, bare, quoted):
        yield from map(":".join, permutations(spelling) if len(factors) < 5 else [spelling])


def read_contrasts(
    contrasts: Any, part: str, labels: list[tuple[str, str]], designs: Any
) -> tuple[list[Any], np.ndarray]:
    """The contrasts' names and weights. `designs` is as in `index_names_by_part`."""
    parts, weights_by_name = index_names_by_part(labels, designs), _normalize_contrasts(contrasts)
    check_choice("contrast: part", part, parts)
    rows = []
    for name, weights in weights_by_name.items():
        if isinstance(weights, str):
            row = _parse_contrast_text(weights, part, parts, len(labels))
        elif isinstance(weights, Mapping | pd.Series):
            row = _read_weight_mapping(name, weights, part, parts, labels)
        else:
            row = _read_weight_array(name, weights, len(labels))
        if not np.isfinite(row).all():
            raise DataError(f"contrast: {format_value(name)} has a weight that is not finite.")
        if not row.any():
            raise DataError(
                f"contrast: {format_value(name)} has only weights of 0. Give some coefficient "
                "another weight."
            )
        rows.append(row)
    return list(weights_by_name), np.array(rows)


def _normalize_contrasts(contrasts: Any) -> Mapping[Any, Any]:
    texts = [contrasts] if isinstance(contrasts, str) else contrasts
    if isinstance(texts, list) and all(isinstance(text, str) for text in texts):
        contrasts = {text: text for text in texts}
    if not isinstance(contrasts, Mapping) or not contrasts:
        raise DataError(
            f"contrast: give a mapping from names to weights, as in {_CONTRAST_EXAMPLE}, or text "
            "such as 'a - b', or a list of such texts."
        )
    if all(isinstance(value, Real) for value in contrasts.values()):
        raise DataError(
            f"contrast: these weights need a name. Write {{'my contrast': {dict(contrasts)!r}}}."
        )
    return contrasts


def _parse_contrast_text(
    text: str, part: str, parts: dict[str, IndicesByName], size: int
) -> np.ndarray:
    first, *others = _HypothesisParser(part, parts[part], size, "contrast").parse(text)
    if others:
        raise DataError(
            f"contrast: {text!r} stands for {len(others) + 1} coefficients or sums, and a contrast "
            "must be a single one. Name the coefficients as tidy() does, or test them jointly with "
            "wald_test."
        )
    if first.is_equation or first.constant:
        raise DataError(
            f"contrast: {text!r} has an equals sign or a constant, and a contrast is a weighted "
            "sum of coefficients. To test that it has some value, use wald_test."
        )
    return first.weights


def _read_weight_mapping(
    name: Any,
    weights: Any,
    part: str,
    parts: dict[str, IndicesByName],
    labels: list[tuple[str, str]],
) -> np.ndarray:
    row, keys_by_index = np.zeros(len(labels)), dict[int, Any]()
    for key, weight in weights.items():
        key_part, term = key if isinstance(key, tuple) and len(key) == 2 else (part, key)
        check_choice("contrast: part", key_part, parts)
        if term not in parts[key_part]:
            other_parts = [other for other in parts if term in parts[other]]
            hint = (
                f"Write {(other_parts[0], term)!r} for that of the {other_parts[0]}."
                if other_parts
                else suggest_name(term, [label for other, label in labels if other == key_part])
            )
            raise DataError(
                f"contrast: in {format_value(name)}, {format_value(term)} is not a coefficient of "
                f"the {key_part}. " + hint
            )
        index, *others = parts[key_part][term]
        if others:
            raise DataError(
                f"contrast: in {format_value(name)}, {term!r} has {len(others) + 1} coefficients "
                f"(first: {labels[index][1]!r}). Give each its own weight."
            )
        if index in keys_by_index:
            raise DataError(
                f"contrast: in {format_value(name)}, {keys_by_index[index]!r} and {key!r} are the "
                "same coefficient. Give it one weight."
            )
        if isinstance(weight, bool) or not isinstance(weight, Real):
            raise DataError(
                f"contrast: in {format_value(name)}, the weight of {key!r} is {weight!r}. Give a "
                "number."
            )
        row[index], keys_by_index[index] = weight, key
    return row


def _read_weight_array(name: Any, weights: Any, size: int) -> np.ndarray:
    try:
        row = np.asarray(weights)
    except ValueError:
        row = np.empty(0)
    if row.shape != (size,) or row.dtype.kind not in "iuf":
        raise DataError(
            f"contrast: {format_value(name)} needs weights by name, as in {_CONTRAST_EXAMPLE}, or "
            f"text such as 'a - b', or {size} numbers in the order of params."
        )
    return row.astype(float)


@np.errstate(over="ignore")  # an interval too wide for a float ends at infinity
def tabulate_contrasts(
    names: list[Any], numbers: dict[str, np.ndarray], exponentiate: bool
) -> pd.DataFrame:
    """The numeric columns of `tidy()`, indexed by the contrasts' names, for each fit in turn."""
    check_flag("contrast: exponentiate", exponentiate)
    if exponentiate:
        ratios = {name: np.exp(numbers[name]) for name in ("estimate", "conf_low", "conf_high")}
        numbers = numbers | ratios | {"std_error": ratios["estimate"] * numbers["std_error"]}
    labels = names * (numbers["estimate"].size // len(names))
    columns = {name: values.ravel() for name, values in numbers.items()}
    return pd.DataFrame(columns, pd.Index(labels, name="contrast", tupleize_cols=False))


def _is_constant(expression: np.ndarray) -> bool:
    return not expression[:, :-1].any()


def _build_name_pattern(name: str) -> str:
    spaced = r"\s*".join(map(re.escape, re.findall(r"\w+|\S", name))).replace("'", "['\"]")
    return f"`{spaced}`|{spaced}"
