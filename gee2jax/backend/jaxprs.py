"""Snapshots and digests of traced programs.

A function's name does not identify what it computes: two closures can share one, and a captured
value can change. So a user's function is traced once, and only that program is used afterwards.

A program is identified by its printed jaxpr and the bytes of its constants. The lowered module is
not sufficient: it omits `stop_gradient` and, from JAX 0.12, large constants, and lowering takes
several times as long as tracing.
"""

import functools
import hashlib
import itertools
import pickle
import re
import uuid
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.extend.linear_util import wrap_init

from gee2jax.backend.runtime import EitherArray, get_namespace, library_settings, pickle_function
from gee2jax.errors import DataError, summarize_error

_TRACE_ID, _TRACE_IDS = jax.make_user_context(0), itertools.count(1)
_CALLBACK = re.compile(r"\b(?!debug_)\w*callback\[")
_FUNCTION_ADDRESS = re.compile(r"(<function \S+) at 0x\w+")
_MAX_DERIVATIVE_ORDER = 3
"""A link's slope is in the bread, which `grad` may differentiate again."""
_BATCH_SIZE = 4096
_TRACING_HINT = (
    "Write it for one number, with jax.numpy in place of numpy and math, and jnp.where in place "
    "of if."
)


class OpaqueProgramError(Exception):
    """A traced program depends on a value or on code that its jaxpr does not contain."""


def bypass_trace_cache() -> AbstractContextManager[Any]:
    """A context in which JAX reuses no earlier trace.

    JAX otherwise caches the traces of jitted functions and of the branches of `lax.cond`, with the
    values that they captured when first traced.
    """
    return _TRACE_ID(next(_TRACE_IDS))


def copy_program(program: ClosedJaxpr) -> ClosedJaxpr:
    """`program` with copies of its NumPy constants, whose buffers JAX shares with the caller.

    Those of a `custom_jvp` rule are copied when the result is first differentiated.
    """

    def copy_constant(constant: Any) -> Any:
        is_immutable = isinstance(constant, jax.Array | np.generic | int | float | complex)
        return constant if is_immutable else np.array(constant)

    return _map_constants(copy_constant, program)


def compute_digest(*programs: ClosedJaxpr) -> str:
    """A digest that is equal only for `programs` that compute the same values.

    Raises:
        OpaqueProgramError: A program calls back to Python, or has a tracer as a constant.
    """
    hasher = hashlib.sha256()

    def hash_constant(constant: Any) -> Any:
        if isinstance(constant, jax.core.Tracer):
            raise OpaqueProgramError("it reads a value that jit, vmap or grad is tracing")
        is_key = isinstance(constant, jax.Array) and jnp.issubdtype(
            constant.dtype, jax.dtypes.prng_key
        )
        array = np.asarray(jax.random.key_data(constant) if is_key else constant)
        hasher.update(f"{array.dtype}{array.shape}".encode())
        hasher.update(array.tobytes())
        return constant

    # The rebuilt programs share no inner jaxpr, so their text does not depend on JAX's caches.
    text = "\n".join(str(_map_constants(hash_constant, program)) for program in programs)
    if _CALLBACK.search(text):
        raise OpaqueProgramError("it calls back to Python")
    hasher.update(_FUNCTION_ADDRESS.sub(r"\1", text).encode())
    return hasher.hexdigest()[:32]


def _map_constants(function: Callable[[Any], Any], tree: Any) -> Any:
    """`tree` with `function` applied to every array and literal, those of inner jaxprs included.

    `ClosedJaxpr.consts` alone omits scalars, and the arrays that an inner `jit` captured.
    """

    def map_params(params: dict[str, Any]) -> dict[str, Any]:
        mapped = _map_constants(function, params)
        if (rule := params.get("jvp_jaxpr_fun")) is not None:
            # JAX traces a custom rule only when it is first differentiated, so this is lazy too.
            @functools.cache
            def trace_rule(*is_zero: bool) -> Any:
                return _map_constants(function, rule.call_wrapped(*is_zero))

            mapped["jvp_jaxpr_fun"] = wrap_init(trace_rule, debug_info=rule.debug_info)
        return mapped

    def map_jaxpr(jaxpr: Jaxpr) -> Jaxpr:
        equations = [
            equation.replace(
                invars=[*map(map_leaf, equation.invars)],
                params=map_params(equation.params),
            )
            for equation in jaxpr.eqns
        ]
        return jaxpr.replace(eqns=equations, outvars=[*map(map_leaf, jaxpr.outvars)])

    def map_leaf(leaf: Any) -> Any:
        if isinstance(leaf, ClosedJaxpr):  # from JAX 0.11, every Jaxpr is one
            constants = [None if value is None else function(value) for value in leaf.consts]
            return ClosedJaxpr(map_jaxpr(leaf.jaxpr), constants)
        if isinstance(leaf, Jaxpr):
            return map_jaxpr(leaf)
        if isinstance(leaf, Literal):
            return Literal(function(leaf.val), leaf.aval)
        return function(leaf) if isinstance(leaf, np.ndarray | jax.Array) else leaf

    return jax.tree.map(map_leaf, tree)


class TracedFunction:
    """A snapshot of a user's scalar function, which applies to arrays elementwise."""

    def __init__(self, function: Callable[[Any], Any], role: str) -> None:
        self.function, self.role = function, role

        def call_on_scalar(x: EitherArray) -> EitherArray:
            with bypass_trace_cache():
                value = jnp.asarray(function(x))
            if value.size != 1 or jnp.iscomplexobj(value):
                raise TypeError(f"it gives {value.dtype}{list(value.shape)} for one real number")
            return value.astype(float).reshape(())

        try:
            with library_settings():
                scalar = jax.ShapeDtypeStruct((), float)
                self._program = copy_program(jax.make_jaxpr(call_on_scalar)(scalar))
                programs = [self._program]
                derivative: Callable[[Any], Any] = self._apply_to_scalar
                for _ in range(_MAX_DERIVATIVE_ORDER if "custom_" in str(self._program) else 1):
                    derivative = _differentiate(derivative)
                    with bypass_trace_cache():
                        programs.append(jax.make_jaxpr(derivative)(scalar))
                self.digest = compute_digest(*programs)
        except OpaqueProgramError as error:
            raise DataError(
                f"{role} cannot be traced by JAX, since {error}. {_TRACING_HINT}"
            ) from None
        except Exception as error:  # a user's code can raise anything
            raise DataError(
                f"{role} cannot be traced and differentiated by JAX ({summarize_error(error)}). "
                f"{_TRACING_HINT}"
            ) from error

    def _apply_to_scalar(self, x: EitherArray) -> EitherArray:
        return jax.core.eval_jaxpr(self._program.jaxpr, self._program.consts, x)[0]

    def apply_in_jax(self, x: EitherArray) -> EitherArray:
        return jax.vmap(self._apply_to_scalar)(jnp.ravel(x).astype(float)).reshape(jnp.shape(x))

    def __call__(self, x: EitherArray) -> EitherArray:
        """A JAX array for a JAX array `x`, and otherwise a NumPy array."""
        if get_namespace(x) is jnp:
            return self.apply_in_jax(x)
        x = np.asarray(x, float)
        chunks = np.resize(x, (-(-x.size // _BATCH_SIZE), _BATCH_SIZE))
        with library_settings(), jax.ensure_compile_time_eval():
            values = np.array([_jit_function(self)(chunk) for chunk in chunks])
        return values.ravel()[: x.size].reshape(x.shape)

    def require_elementwise(self, x: np.ndarray) -> None:
        """Raise if the function's value for one element of `x` depends on the others."""
        try:
            with library_settings(), bypass_trace_cache():
                vectorized = np.asarray(jax.jit(lambda x: self.function(x))(x), float)
        except Exception:  # it accepts only scalars, and is only ever called with them
            return
        if vectorized.size in (1, x.size) and not np.allclose(vectorized, self(x), 1e-4, 0, True):
            raise DataError(
                f"{self.role} gives different results for a number alone and for the same number "
                "in an array, as a sum or a mean over the array would. Each value must depend on "
                "its own argument alone."
            )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TracedFunction) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __deepcopy__(self, _: object) -> "TracedFunction":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """JAX cannot pickle a trace, so the function is pickled instead and traced again."""
        _retrace_function(self.function, self.role, self.digest)
        return _unpickle_function, (
            pickle_function(self.function, self.role),
            self.role,
            self.digest,
        )


def _differentiate(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


@functools.lru_cache(8)
def _jit_function(traced: TracedFunction) -> Callable[[np.ndarray], jax.Array]:
    return jax.jit(lambda x: traced.apply_in_jax(x))


def _unpickle_function(function: bytes, role: str, expected_digest: str) -> TracedFunction:
    return _retrace_function(pickle.loads(function), role, expected_digest)


def _retrace_function(
    function: Callable[[Any], Any], role: str, expected_digest: str
) -> TracedFunction:
    if (traced := TracedFunction(function, role)).digest != expected_digest:
        raise DataError(
            f"{role} no longer computes what it did in the fit, so a pickle cannot restore the "
            "fit. A value that it reads has changed: put that value back, or fit again."
        )
    return traced


class TracedRowFunction:
    """ψ(captured, θ, a row's entries). Two are equal only if they compute the same."""

    def __init__(self, traced: ClosedJaxpr, derivatives: int) -> None:
        """So many orders of derivatives are compared too, since a custom rule shows only there."""
        captured = [value for value in traced.consts if isinstance(value, jax.core.Tracer)]
        fixed = [None if isinstance(value, jax.core.Tracer) else value for value in traced.consts]
        self._program = copy_program(ClosedJaxpr(traced.jaxpr, fixed))
        self._shapes = [
            jax.ShapeDtypeStruct(a.shape, a.dtype) for a in (*captured, *traced.in_avals)
        ]
        self.text = str(traced)
        self.digest = self._digest(len(captured), derivatives if "custom_" in self.text else 1)

    def _digest(self, captured: int, derivatives: int) -> str:
        def value(*inputs: Any) -> Any:
            return self(inputs[:captured], inputs[captured], inputs[captured + 1 :])

        function = value
        for _ in range(derivatives):
            function = _attach_derivative(function, None if derivatives > 1 else captured)
        try:
            with bypass_trace_cache():
                return compute_digest(self._program, jax.make_jaxpr(function)(*self._shapes))
        except OpaqueProgramError:  # so it shares no program
            return uuid.uuid4().hex

    def __call__(self, captured: Any, params: Any, entries: Any) -> Any:
        """Blocks hand indicators over as floats, so each input gets its own type back."""
        typed_inputs = zip((*captured, params, *entries), self._shapes, strict=True)
        inputs = iter(
            value.astype(s.dtype) if s.dtype == bool else value for value, s in typed_inputs
        )
        consts = [next(inputs) if value is None else value for value in self._program.consts]
        return jax.core.eval_jaxpr(self._program.jaxpr, consts, *inputs)[0]

    def find_index_error(self, params: Any, columns: list[Any]) -> str | None:
        """JAX's message for the first index out of range in any row of `columns`, or None."""
        from jax.experimental import checkify

        checked = checkify.checkify(lambda row: self((), params, row), checkify.index_checks)
        return jax.jit(jax.vmap(checked))(columns)[0].get()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TracedRowFunction) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"Recorded({self.digest})"


def _attach_derivative(function: Callable[..., Any], only: int | None) -> Callable[..., Any]:
    """Its value, and its derivative along `only` one input, or else all that are floats."""

    def call_with_derivative(*inputs: Any) -> Any:
        floats = [k for k, value in enumerate(inputs) if jnp.issubdtype(value.dtype, jnp.floating)]
        indices = floats if only is None else [only]

        def call_perturbed(*perturbed: Any) -> Any:
            replaced = dict(zip(indices, perturbed, strict=True))
            return function(*(replaced.get(k, value) for k, value in enumerate(inputs)))

        perturbed = [inputs[k] for k in indices]
        return jax.jvp(call_perturbed, perturbed, perturbed)

    return call_with_derivative
