"""The Python code inside a formula: which columns it reads, and how it reads them."""

import ast
import builtins
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from gee2jax.errors import DataError, suggest_name

QUOTED = re.compile(r"`([^`]*)`")
CODED_ARGUMENT = "_values"
"""What a call of C() names its first argument, once that has been computed."""

_NOT_COLUMNS = {"np", "contr", "int", "float", "bool", "str", CODED_ARGUMENT}
_CODINGS = {"C", "hashed"}
_CONTRASTS = {"Treatment", "Sum", "Helmert", "Poly", "Diff"}
_ELEMENTWISE_FUNCTIONS = {
    "C",
    "I",
    "log",
    "log2",
    "log10",
    "log1p",
    "exp",
    "exp2",
    "exp10",
    "abs",
    "sqrt",
}
_MISSING_AWARE_FUNCTIONS = {
    "fillna",
    "isna",
    "notna",
    "isnull",
    "notnull",
    "combine_first",
    "ffill",
    "bfill",
}
_MISSING_AWARE_FUNCTIONS |= {"interpolate", "isnan", "isfinite", "nan_to_num", "fmax", "fmin"}
_MASKING_METHODS = {"where", "mask", "replace"}
_ACCESSORS = {"str": pd.Series.str, "dt": pd.Series.dt, "cat": pd.Series.cat}
_R_FUNCTION_HINTS = {
    "factor": "Write C(x).",
    "relevel": "Write C(x, Treatment('level')), or give the arms' reference in reference=.",
    "offset": "Give it as an argument, as in offset='log(weeks)'.",
    "cbind": "Put the events on the left, and name the denominators in trials=.",
    "ns": "Write cr(x, df=3, constraints='center').",
    "ifelse": "Write np.where(condition, a, b).",
}


class Code(NamedTuple):
    """An expression in columns."""

    text: str
    source: str
    """The expression with its variables renamed _0, _1 and so on."""
    variables: tuple[str, ...]
    optional_variables: frozenset[str]
    """The variables whose missing values it deals with itself, as in x.fillna(0)."""
    label_variables: frozenset[str]
    """The variables that it treats as labels, as in site == '1'."""
    attributes: frozenset[str]
    """What it reads as an attribute, though a column could have that name: x.values."""
    calls: frozenset[str]
    needs_floats: bool
    """Whether integers must be cast to float, since their powers overflow silently."""
    sets_missing: bool
    """Whether it sets values to missing on purpose, as in x.mask(x == 99)."""
    as_levels: bool = False
    """Whether it stands inside C()."""

    @property
    def is_elementwise(self) -> bool:
        """Whether its functions are known to read no row but their own."""
        return not self.aggregate_calls

    @property
    def aggregate_calls(self) -> set[str]:
        """Its functions that may read other rows."""
        return {call.removeprefix("np.") for call in self.calls} - _ELEMENTWISE_FUNCTIONS


class Factor(NamedTuple):
    """One factor of a term."""

    column: str
    """The table's column that holds its values."""
    code: Code | None = None
    """What computes that column, unless it is there already."""
    coding: Code | None = None
    """The call of C() that turns the column into contrasts."""

    @property
    def variables(self) -> tuple[str, ...]:
        names = (self.column,) if self.code is None else self.code.variables
        return names + (self.coding.variables if self.coding else ())


def _parse_expression(text: str) -> ast.expr:
    return ast.parse(QUOTED.sub(lambda match: f"Q({match.group(1)!r})", text), mode="eval").body


def is_single_call(text: str) -> bool:
    tree = _parse_expression(text)
    return isinstance(tree, ast.Call) and bool(
        re.match(r"[\w.]+\(", text) and _split_dotted_name(tree.func)
    )


def read_factor(text: str, role: str) -> Factor:
    tree, coding = _parse_expression(text), None
    if isinstance(tree, ast.Call) and ast.unparse(tree.func) in _CODINGS and tree.args:
        call, tree = tree, tree.args[0]
        call.args[0] = ast.Name(CODED_ARGUMENT)
        coding = _ColumnRewriter(role, call, outermost=call).build_code(text)
    if (column := _get_column_name(tree)) is not None:
        return Factor(column, None, coding)
    code = _ColumnRewriter(role, tree).build_code(text)
    # Levels keep the names that whole numbers give them.
    return Factor(
        f"={text}", code._replace(needs_floats=False, as_levels=True) if coding else code, coding
    )


def _split_dotted_name(node: ast.AST) -> list[str] | None:
    if isinstance(node, ast.Name):
        return [node.id]
    if isinstance(node, ast.Attribute) and (start := _split_dotted_name(node.value)):
        return [*start, node.attr]
    return None


def _get_column_name(node: ast.AST) -> str | None:
    """The column that a node names. Dots are part of a name, as in R, unless pandas needs them."""
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "Q" and node.args:
        return str(node.args[0].value) if isinstance(node.args[0], ast.Constant) else None
    parts = _split_dotted_name(node)
    if parts is None or parts[0] in _NOT_COLUMNS or (parts[1:] and parts[-1] == "values"):
        return None
    return (
        None if isinstance(node, ast.Attribute) and _get_accessor_subject(node) else ".".join(parts)
    )


def _get_accessor_subject(node: ast.Attribute) -> ast.expr | None:
    """The x of x.str.lower, x.dt.year or x.cat.codes."""
    inner = node.value
    if isinstance(inner, ast.Attribute) and hasattr(_ACCESSORS.get(inner.attr), node.attr):
        return inner.value
    return None


def _has_text(*nodes: ast.AST) -> bool:
    """Whether there is text to match a column's values with. A mapping matches by its keys."""
    for node in nodes:
        items = node.keys if isinstance(node, ast.Dict) else getattr(node, "elts", [node])
        if any(isinstance(item, ast.Constant) and isinstance(item.value, str) for item in items):
            return True
    return False


def _build_call(function: str, *arguments: ast.expr) -> ast.Call:
    """A call of one of the checks in `transforms`."""
    return ast.Call(ast.Name(function), list(arguments), [])


class _ColumnRewriter(ast.NodeTransformer):
    """Classifies names as columns or functions, and renames the columns to _0, _1 and so on."""

    def __init__(self, role: str, tree: ast.expr, outermost: ast.Call | None = None) -> None:
        self.role, self.tree, self.outermost = role, tree, outermost
        nodes = list(ast.walk(tree))
        self.local_names = {n.arg for n in nodes if isinstance(n, ast.arg)}
        self.local_names |= {
            n.id
            for n in nodes
            if isinstance(n, ast.Name) and isinstance(getattr(n, "ctx", None), ast.Store)
        }
        self.needs_floats = any(isinstance(n, ast.Pow | ast.Mult | ast.Invert) for n in nodes)
        self.columns_read: list[str] = []
        self.optional_variables: set[str] = set()
        self.label_variables: set[str] = set()
        self.attributes: set[str] = set()
        self.calls: set[str] = set()
        self.sets_missing = False

    def build_code(self, text: str) -> Code:
        source = ast.unparse(self.visit(self.tree))
        return Code(
            text,
            source,
            tuple(dict.fromkeys(self.columns_read)),
            frozenset(self.optional_variables),
            frozenset(self.label_variables),
            frozenset(self.attributes),
            frozenset(self.calls),
            self.needs_floats or any(call.startswith("np.") for call in self.calls),
            self.sets_missing,
        )

    def visit(self, node: ast.AST) -> ast.AST:
        if (_split_dotted_name(node) or [""])[0] in self.local_names:
            return node
        if (name := _get_column_name(node)) is None:
            return super().visit(node)
        self.columns_read.append(name)
        return ast.Name(f"_{list(dict.fromkeys(self.columns_read)).index(name)}")

    def _mark_as_labels(self, *nodes: ast.AST) -> None:
        self.label_variables.update(
            name for node in nodes if (name := _get_column_name(node)) is not None
        )

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if parts := _split_dotted_name(node):
            self.attributes.add(".".join(parts))
            self.sets_missing |= parts == ["np", "nan"]
        self._visit_receiver(node)
        return node

    def _visit_receiver(self, node: ast.Attribute) -> None:
        if (subject := _get_accessor_subject(node)) is not None:
            assert isinstance(node.value, ast.Attribute)
            self._mark_as_labels(subject)
            node = node.value
        node.value = self.visit(node.value)  # type: ignore[assignment]

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        self.calls.add("[]")
        if isinstance(text := node.value, ast.Attribute) and text.attr == "str":
            self._mark_as_labels(text.value)
            text.value = self.visit(text.value)  # type: ignore[assignment]
            return node
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if _has_text(node.left, *node.comparators):
            self._mark_as_labels(node.left, *node.comparators)
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            raise DataError(f"{self.role}: inside a function, ^ is not a power. Write ** instead.")
        self.generic_visit(node)
        return (
            _build_call("_add_checked", node.left, node.right)
            if isinstance(node.op, ast.Add)
            else node
        )

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        is_unchecked = not isinstance(node.op, ast.USub) or isinstance(node.operand, ast.Constant)
        return node if is_unchecked else _build_call("_negate_checked", node.operand)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function, read_count = ast.unparse(node.func), len(self.columns_read)
        self.calls.add(function)
        if isinstance(node.func, ast.Name):
            self._check_function(function, node)
        elif isinstance(node.func, ast.Attribute):
            if _has_text(*node.args[:1]):
                self._mark_as_labels(node.func.value)
            self.sets_missing |= node.func.attr in _MASKING_METHODS and not function.startswith(
                "np."
            )
            self._visit_receiver(node.func)
        ufunc = getattr(np, function.removeprefix("np."), None)
        if isinstance(ufunc, np.ufunc) and len(node.args) > ufunc.nin:
            raise DataError(
                f"{self.role}: {function}() takes {ufunc.nin} and was given {len(node.args)} "
                "arguments. For a logarithm in another base, write log2(x) or log(x) / log(base)."
            )

        def visit_argument(value: ast.expr) -> ast.expr:
            is_contrast = node is self.outermost and ast.unparse(value) in _CONTRASTS
            return value if is_contrast else self.visit(value)  # type: ignore[return-value]

        node.args = [visit_argument(value) for value in node.args]
        for keyword in node.keywords:
            keyword.value = visit_argument(keyword.value)
        if function.rpartition(".")[2] in _MISSING_AWARE_FUNCTIONS:
            self.optional_variables.update(self.columns_read[read_count:])
        if isinstance(node.func, ast.Attribute) and node.func.attr == "add" and not node.keywords:
            return _build_call(
                "_add_checked", *[node.func.value] * (function != "np.add"), *node.args
            )
        reads_columns = self.columns_read[read_count:] or (
            self.local_names and function.startswith("np.")
        )
        if reads_columns and function not in TRANSFORMS and not isinstance(ufunc, np.ufunc):
            return _build_call("_check_statistic", node)  # one missing value could spoil a summary
        return node

    def _check_function(self, function: str, node: ast.Call) -> None:
        if function in _CODINGS and node is not self.outermost:
            raise DataError(
                f"{self.role}: {function}() must be the outermost function of its term, as in "
                "C(age > 50)."
            )
        if function not in TRANSFORMS and not hasattr(builtins, function):
            hint = _R_FUNCTION_HINTS.get(function) or suggest_name(
                function, [*TRANSFORMS, "cluster_mean", "exposure_time"]
            )
            if hasattr(np, function):
                hint = f"Did you mean 'np.{function}'?"
            raise DataError(f"{self.role}: there is no function {function!r}. {hint}")
