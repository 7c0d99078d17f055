"""A user's parameters and estimating function, as one vector and one recorded program.

The function is traced anew in every call, and only that record is used afterwards. Compiled
programs are found by the record's digest, so neither a name nor a stale closure can mislead them.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from numbers import Real
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import KeyPath, PyTreeDef
from jaxtyping import PyTree

from gee2jax import limits
from gee2jax.backend.jaxprs import TracedRowFunction, bypass_trace_cache
from gee2jax.backend.runtime import EitherArray, get_namespace
from gee2jax.data.source import RowColumns
from gee2jax.errors import DataError, Gee2Error, format_count, summarize_error

_TRACING_HINT = (
    "Write it for one row, with jax.numpy in place of numpy and math, and jnp.where in place of if."
)


def _is_number_list(node: object) -> bool:
    """A list of numbers is taken as the vector that it spells."""
    return isinstance(node, list) and bool(node) and all(isinstance(v, Real) for v in node)


def _flatten_with_paths(tree: PyTree, as_written: bool) -> list[tuple[str, EitherArray]]:
    """Each leaf's path and value. JAX sorts a dict's keys, unless `as_written` is set."""

    def is_leaf(node: object) -> bool:
        return _is_number_list(node) or (as_written and type(node) is dict)

    def walk(prefix: KeyPath[object], node: PyTree) -> list[tuple[KeyPath[object], EitherArray]]:
        node = OrderedDict(node) if is_leaf(node) and type(node) is dict else node
        leaves = []
        for path, leaf in jax.tree.flatten_with_path(node, is_leaf)[0]:
            leaves += walk(prefix + path, leaf) if type(leaf) is dict else [(prefix + path, leaf)]
        return leaves

    def format_key(key: object) -> str:
        if isinstance(key, jax.tree_util.SequenceKey):
            return f"[{key.idx}]"
        return f".{getattr(key, 'key', getattr(key, 'name', key))}"

    return [
        ("".join(map(format_key, path)).removeprefix("."), leaf) for path, leaf in walk((), tree)
    ]


def _name_entries(path: str, leaf: EitherArray, stem: str) -> list[str]:
    if isinstance(leaf, pd.Series):
        return [f"{path}[{label}]" if path else str(label) for label in leaf.index]
    path = path if path[:1] not in ("", "[") else stem + path
    indices = np.ndindex(np.shape(leaf))
    return [f"{path}[{','.join(map(str, index))}]" if index else path for index in indices]


@dataclass(frozen=True)
class ParameterLayout:
    """How a pytree's numbers lie in one vector."""

    structure: PyTreeDef
    spans: tuple[tuple[int, int, tuple[int, ...]], ...]
    """For each leaf in JAX's order: where it starts and stops, and its shape."""
    paths: tuple[str, ...]
    """The leaves', in the vector's order."""
    names: tuple[str, ...]

    @staticmethod
    def from_start(
        start: PyTree, role: str, as_written: bool
    ) -> tuple["ParameterLayout", EitherArray]:
        """With the starting values, as such a vector."""
        try:
            leaves, in_jax_order = (
                _flatten_with_paths(start, as_written),
                _flatten_with_paths(start, False),
            )
            arrays = [_convert_leaf(path, leaf, role) for path, leaf in leaves]
        except (TypeError, ValueError) as error:
            if isinstance(error, DataError):
                raise
            raise DataError(
                f"{role}: start must be numbers or arrays, or dicts and tuples of them, as in "
                f"{{'effect': 0.0}} ({summarize_error(error)})."
            ) from error
        names = [name for path, leaf in leaves for name in _name_entries(path, leaf, "params")]
        if not 1 <= len(names) <= limits.MAX_COLUMNS:
            raise DataError(
                f"{role}: start holds {format_count(len(names), 'parameter')}. Give from 1 to "
                f"{limits.MAX_COLUMNS}, as in {{'effect': 0.0}}."
            )
        for texts in (names, [path for path, _ in leaves]):
            for name in (name for name in texts if texts.count(name) > 1):
                raise DataError(f"{role}: start has two parameters named {name!r}. Rename one.")
        stops = np.cumsum([array.size for array in arrays]).tolist()
        spans = {
            path: (stop - array.size, stop, array.shape)
            for (path, _), array, stop in zip(leaves, arrays, stops, strict=True)
        }
        jax_order_spans = tuple(spans[path] for path, _ in in_jax_order)
        layout = ParameterLayout(
            jax.tree.structure(start, _is_number_list), jax_order_spans, tuple(spans), tuple(names)
        )
        return layout, get_namespace(*arrays).concatenate([array.ravel() for array in arrays])

    def unflatten(self, vector: EitherArray) -> PyTree:
        leaves = [vector[start:stop].reshape(shape)[()] for start, stop, shape in self.spans]
        return jax.tree.unflatten(self.structure, leaves)

    @property
    def groups(self) -> dict[str, tuple[int, ...]]:
        """The indices of each named leaf, for a joint test of all its numbers."""
        pairs = zip(self.paths, sorted(self.spans), strict=True)
        return {path: tuple(range(a, b)) for path, (a, b, _) in pairs if path and b > a}


def _convert_leaf(path: str, leaf: object, role: str) -> EitherArray:
    if isinstance(leaf, jax.core.Tracer):
        return leaf.astype(float)
    if (array := np.asarray(leaf)).dtype.kind not in "iuf":
        raise TypeError(f"it holds a {type(leaf).__name__}")
    if not np.isfinite(array).all():
        raise DataError(f"{role}: start is not finite{f' at {path!r}' * bool(path)}. Give numbers.")
    return array.astype(float)


class RowView:
    """One row: `row["y"]` or `row.y` is a number, and `row[["a", "b"]]` a vector."""

    __slots__ = ("__entry", "__has")

    def __init__(self, entry: Callable[[Hashable], Array], has: Callable[[object], bool]) -> None:
        self.__entry, self.__has = entry, has

    def __getitem__(self, name: Hashable | list[Hashable] | pd.Index) -> Array:
        if isinstance(name, list | tuple | pd.Index):
            return jnp.hstack([self.__entry(column) for column in name]).astype(float)
        return self.__entry(name)

    def __getattr__(self, name: str) -> Array:
        if name.startswith("__"):
            raise AttributeError(name)
        return self.__entry(name)

    def __contains__(self, name: object) -> bool:
        return self.__has(name)

    def __iter__(self) -> NoReturn:
        raise TypeError("a row is read by name, as in row['y'] or row[['a', 'b']]")


@dataclass(frozen=True)
class RowFunction:
    traced_function: TracedRowFunction
    parameters: ParameterLayout
    captured_values: tuple[Array, ...]
    columns: dict[Hashable, EitherArray]
    """Those that it reads, in the order in which `traced_function` takes their entries."""
    equation_names: tuple[str, ...]
    """Their names, for messages."""

    @property
    def inputs(self) -> list[EitherArray]:
        """Every array that the function reads, apart from the parameters."""
        return [*self.captured_values, *self.columns.values()]


def trace_row_function(
    function: Callable[[PyTree, RowView], PyTree],
    parameters: ParameterLayout,
    data: RowColumns,
    role: str,
    derivatives: int,
) -> RowFunction:
    """The first trace finds the columns that the function reads, and the second records it."""
    if not callable(function):
        raise DataError(
            f"{role}: give first a function of the parameters and one row, as in "
            f"lambda params, row: row['y'] - params['mean'], not a {type(function).__name__}."
        )
    names: list[str] = []

    def stack_equations(params: Array, entry: Callable[[Hashable], Array]) -> Array:
        with jax.disable_jit(), bypass_trace_cache():
            returned = function(parameters.unflatten(params), RowView(entry, data.__contains__))
        leaves = [(path, jnp.asarray(leaf)) for path, leaf in _flatten_with_paths(returned, True)]
        if sorted(path for path, _ in leaves) == sorted(parameters.paths):
            leaves.sort(key=lambda pair: parameters.paths.index(pair[0]))
        names[:] = [name for path, leaf in leaves for name in _name_entries(path, leaf, "result")]
        _require_square(len(names), len(parameters.names), role)
        if any(jnp.iscomplexobj(leaf) for _, leaf in leaves):
            raise DataError(f"{role}: the function gives complex numbers. Return real ones.")
        return jnp.concatenate([leaf.ravel().astype(float) for _, leaf in leaves])

    def get_entry_shape(name: Hashable) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(data[name].shape[1:], data[name].dtype)

    def discover_columns(params: Array) -> Array:
        return stack_equations(
            params, lambda name: jnp.ones(get_entry_shape(name).shape, get_entry_shape(name).dtype)
        )

    def call_on_entries(params: Array, *entries: Array) -> Array:
        return stack_equations(params, dict(zip(read, entries, strict=True)).__getitem__)

    try:
        jax.make_jaxpr(discover_columns)(
            vector := jax.ShapeDtypeStruct((len(parameters.names),), float)
        )
        read = dict(data.read)
        jaxpr = jax.make_jaxpr(call_on_entries)(vector, *map(get_entry_shape, read))
        traced_function = TracedRowFunction(jaxpr, derivatives)
        captured = tuple(value for value in jaxpr.consts if isinstance(value, jax.core.Tracer))
        # A while loop may have a derivative in forward mode alone.
        if "while" in traced_function.text:
            jax.eval_shape(
                jax.jacrev(traced_function, 1), captured, vector, [*map(get_entry_shape, read)]
            )
    except Gee2Error:
        raise
    except Exception as error:  # a user's code can raise anything
        if isinstance(error, KeyError | AttributeError | NameError):
            raise DataError(
                f"{role}: the function raised {summarize_error(error)}. Its first argument has the "
                f"structure of start (first term: {parameters.names[0]!r}), and its second a row."
            ) from error
        raise DataError(
            f"{role}: the function cannot be traced and differentiated by JAX "
            f"({summarize_error(error)}). {_TRACING_HINT}"
        ) from error
    if not read:
        raise DataError(
            f"{role}: the function reads no column of its row, so the estimates would not depend "
            "on the data. Read the columns from its second argument, as in row['y']."
        )
    return RowFunction(traced_function, parameters, captured, read, tuple(names))


def _require_square(equations: int, parameters: int, role: str) -> None:
    if equations == parameters:
        return
    hint = (
        "Add an equation for each parameter that lacks one."
        if equations < parameters
        else "The function must return one equation for each parameter, for a single row and not "
        "for the whole table. If you have more instruments than regressors, add the first-stage "
        "regression to the parameters and equations, and use its prediction as the instrument."
    )
    raise DataError(
        f"{role}: the function returns {format_count(equations, 'equation')} for "
        f"{format_count(parameters, 'parameter')}, and the two numbers must be equal. {hint}"
    )
