"""Digests tell traced programs apart, and snapshots do not follow a caller's arrays."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gee2jax as gj
from gee2jax.backend.jaxprs import OpaqueProgramError, TracedFunction, compute_digest


def wrap_in_cond(function):
    return lambda x: jax.lax.cond(x > 0, function, jnp.abs, x)


def wrap_in_scan(function):
    return lambda x: jax.lax.scan(lambda carry, _: (function(carry), None), x, length=1)[0]


def wrap_in_while(function):
    def update_state(state):
        return state[0] + 1, function(state[1])

    return lambda x: jax.lax.while_loop(lambda state: state[0] < 1, update_state, (0, x))[1]


def wrap_in_linear_solve(function):
    return lambda x: jax.lax.custom_linear_solve(lambda v: v, x, lambda _, b: function(b))


WRAPPERS = {
    "plain": lambda function: function,
    "jit": jax.jit,
    "checkpoint": jax.checkpoint,
    "cond": wrap_in_cond,
    "jit in cond": lambda function: wrap_in_cond(jax.jit(function)),
    "scan": wrap_in_scan,
    "while": wrap_in_while,
    "linear solve": wrap_in_linear_solve,
}


def get_digest(function):
    return TracedFunction(function, "function").digest


@pytest.mark.parametrize("shape", [(), (3,), (5000,)])
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_mutated_array_changes_the_digest_and_not_the_snapshot(wrapper, shape):
    factors = np.ones(shape)
    function = WRAPPERS[wrapper](lambda x: jnp.sum(x * factors))
    snapshot = TracedFunction(function, "function")
    assert get_digest(function) == snapshot.digest
    factors.flat[factors.size // 2] = np.nextafter(1, 2)
    assert get_digest(function) != snapshot.digest
    factors[...] = 7
    with gj.float64():
        assert float(snapshot.apply_in_jax(jnp.array(2.0))) == 2 * factors.size


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (lambda x: x * x, lambda x: x * jax.lax.stop_gradient(x)),
        (lambda x: x**2, lambda x: x**3),
        (lambda x: x - jnp.sin(x), lambda x: jnp.sin(x) - x),
        (lambda x: x / 0.0, lambda x: x / -0.0),
        (lambda x: x.astype(jnp.float32), lambda x: x.astype(jnp.float16)),
    ],
)
def test_different_operations_have_different_digests(first, second):
    assert get_digest(first) != get_digest(second)


def test_captured_random_keys_are_compared_by_value():
    def make_function(seed):
        key = jax.random.key(seed)
        return jax.jit(lambda x: x + jax.random.normal(key))

    first, repeated, different = (get_digest(make_function(seed)) for seed in (0, 0, 1))
    assert first == repeated != different


def test_a_jitted_function_in_a_custom_rule_is_traced_again():
    captured = {"slope": 1.0}
    scale_tangent = jax.jit(lambda tangent: captured["slope"] * tangent)
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda primals, tangents: (primals[0], scale_tangent(tangents[0])))
    first = TracedFunction(function, "function")
    captured["slope"] = 3.0
    second = TracedFunction(function, "function")
    assert first != second
    with gj.float64():
        slopes = [float(jax.grad(traced.apply_in_jax)(1.0)) for traced in (first, second)]
    assert slopes == [1.0, 3.0]


@pytest.mark.parametrize("wrapper", ["plain", "jit"])
@pytest.mark.parametrize("shape", [(), (3,)])
def test_an_array_in_a_custom_rule_is_copied(wrapper, shape):
    factors = np.ones(shape)
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda primals, tangents: (primals[0], jnp.mean(factors * tangents[0])))
    first = TracedFunction(WRAPPERS[wrapper](function), "function")
    factors[...] = 3
    second = TracedFunction(WRAPPERS[wrapper](function), "function")
    assert first != second
    with gj.float64():
        slopes = [float(jax.grad(traced.apply_in_jax)(1.0)) for traced in (first, second)]
    assert slopes == [1.0, 3.0]


def test_callbacks_and_tracers_are_opaque_and_debug_prints_are_not():
    def call_numpy(x):
        return jax.pure_callback(np.sqrt, jax.ShapeDtypeStruct((), x.dtype), x)

    def print_value(x):
        jax.debug.callback(print, x)
        return x

    with pytest.raises(OpaqueProgramError, match="calls back"):
        compute_digest(jax.make_jaxpr(wrap_in_cond(call_numpy))(1.0))
    with pytest.raises(OpaqueProgramError, match="is tracing"):
        jax.jit(lambda a: compute_digest(jax.make_jaxpr(lambda x: a * x)(1.0)))(2.0)
    assert get_digest(print_value) == get_digest(print_value)


def test_a_digest_is_the_same_in_another_process():
    source = (
        "lambda x: jax.nn.softplus(x) * jax.scipy.stats.norm.cdf(x * np.array(1 / 3)) "
        "+ jax.checkpoint(jnp.sin, policy=lambda *_, **__: True)(x) "
        "+ jnp.interp(x, np.arange(9.0), np.sqrt(np.arange(9.0)))"
    )
    code = (
        "import jax, jax.numpy as jnp, numpy as np; np.set_printoptions(precision=2); "
        "from gee2jax.backend.jaxprs import TracedFunction; "
        f"print(TracedFunction({source}, '').digest)"
    )
    environment = os.environ | {"PYTHONHASHSEED": "1"}
    output = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert output.strip() == get_digest(eval(source))
