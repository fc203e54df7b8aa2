"""Two traces are the same computation exactly when they compute the same from their numbers."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from jaxeda.tracing.traced import trace_call

X = np.array([0.5, -2.0, 3.0])


def traced(function):
    return trace_call("f", function, X)


def in_a_scan(data):
    return lambda x: jax.lax.scan(lambda total, row: (total + row * x @ data, None), 0.0, data)[0]


def in_two_jits(data):
    inner = jax.jit(lambda x: x * data)
    return jax.jit(lambda x: inner(x).sum() + inner(x + data)[0])


def with_a_custom_gradient(data):
    shifted = jax.custom_jvp(lambda x: x - data)
    shifted.defjvps(lambda tangent, *_: tangent)
    return lambda x: jax.nn.relu(shifted(x)).sum()


HOLDERS = {
    "closure": lambda data: lambda x: x @ data,
    "JAX array": lambda data: (lambda held: lambda x: x @ held)(jnp.asarray(data)),
    "Partial": lambda data: Partial(lambda held, x: x @ held + held.mean(), data),
    "Partial of a float": lambda data: Partial(lambda held, x: x.sum() * held, float(data[0])),
    "Partial of an int": lambda data: Partial(lambda held, x: x.sum() * held, int(data[0])),
    "Partial of a dict": lambda data: Partial(lambda d, x: x @ next(iter(d.values())), {"b": data, "a": X}),
    "scan": in_a_scan,
    "jit in jit": in_two_jits,
    "custom_jvp": with_a_custom_gradient,
    "solve": lambda data: lambda x: jnp.linalg.solve(jnp.diag(data), x).sum(),
}


@pytest.mark.parametrize("holder", HOLDERS.values(), ids=HOLDERS)
def test_other_data_are_the_same_computation_with_other_numbers(holder):
    functions = [holder(np.array(data)) for data in ([1.0, 2, 3], [7.0, 5, 4])]
    first, second = map(traced, functions)
    assert first.computation is second.computation
    assert first.digest() != second.digest()
    np.testing.assert_allclose([first(X), second(X)], [function(X) for function in functions], rtol=1e-14)


def through_a_jit_in_a_loop(number):
    inner = jax.jit(lambda x: x * np.full(3, number, float))
    return lambda x: jax.lax.fori_loop(0, 2, lambda _, y: inner(y), x).sum()


KNOWERS = {
    "Python number": lambda n: lambda x: x.sum() * n,
    "sign of zero": lambda n: lambda x: jnp.copysign(x[0], 0.0 if n == 1 else -0.0),
    "index": lambda n: lambda x: x[n],
    "order of operands": lambda n: lambda x: x[0] - x[1] if n == 1 else x[1] - x[0],
    "length": lambda n: Partial(lambda length, x: x[:length].sum(), n),
    "branch": lambda n: Partial(lambda flag, x: x[0] if flag > 1.5 else x[1], float(n)),
    "large int": lambda n: Partial(lambda k, x: x[0] * (k**4 / 1e20), n * 10**5),
    "array for NumPy": lambda n: Partial(lambda a, x: x[0] * float(np.median(a)), np.full(3, n)),
    "jit in a loop": through_a_jit_in_a_loop,
}


@pytest.mark.parametrize("knower", KNOWERS.values(), ids=KNOWERS)
def test_what_the_function_must_know_makes_another_computation(knower):
    first, second = traced(knower(1)), traced(knower(2))
    assert first.computation != second.computation
    np.testing.assert_allclose([first(X), second(X)], [knower(1)(X), knower(2)(X)], rtol=1e-14)


def test_an_array_changed_in_place_is_seen_and_an_earlier_trace_keeps_its_own(without_x64):
    data = np.ones(3)

    def function(x):
        cycle = [x * data, data]
        cycle.append(cycle)
        return cycle[0].sum()

    first = traced(function)
    data *= 2
    assert (first(X), traced(function)(X)) == (1.5, 3)


def test_a_callback_defined_in_the_function_is_equal_until_its_variables_differ():
    def with_scale(scale):
        def rescale(to):
            nonlocal scale
            scale = to

        return lambda x: jax.pure_callback(
            lambda y: y * scale, jax.ShapeDtypeStruct((), x.dtype), x[0]
        ), rescale

    function, rescale = with_scale(2.0)
    assert traced(function).computation is traced(function).computation
    rescale(4.0)
    assert (traced(function)(X), traced(with_scale(2.0)[0])(X)) == (2, 1)


@pytest.mark.parametrize("shape", [None, 3])
def test_noise_from_numpy_is_not_frozen_in_silence(shape):
    generator = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="f differs each time"):
        traced(lambda x: jnp.cosh(x + generator.normal(size=shape)))


def test_only_the_users_sums_count_as_long():
    from jaxeda import problems

    problem = problems.get("cec2005-f3", 50)
    sums = [
        trace_call("f", function, np.ones(50)).longest_sum
        for function in (jnp.max, problem, jnp.mean, lambda x: jax.lax.map(lambda y: x[:40] @ x[10:], x))
    ]
    assert sums == [0, 0, 50, 40]


DIGEST = """
import jax, jax.numpy as jnp, numpy as np
from jaxeda.tracing.traced import trace_call
def f(x):
    jax.debug.callback(lambda x: None, x)
    y = jax.lax.scan(lambda c, _: (jax.nn.softplus(c), None), jnp.sort(x).at[0].add(1), length=2)[0]
    return jnp.linalg.solve(np.eye(3), y) @ jax.random.normal(jax.random.key(1), (3,))
print(trace_call("f", f, np.ones(3)).digest())
"""


@pytest.mark.slow
def test_the_digest_is_the_same_in_another_process():
    command = [sys.executable, "-c", DIGEST]
    first, second = (subprocess.check_output(command, timeout=100) for _ in range(2))
    assert (first, len(first.strip())) == (second, 64)
