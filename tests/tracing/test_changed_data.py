"""Data that have changed are seen inside loops and branches too, and no old copy is left for JAX to find."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxeda.tracing.traced import trace_call

X = np.float32([0.5, 2])

pytestmark = pytest.mark.usefixtures("without_x64")


def scanned(read):
    def body(total, value):
        return total + value * read(), None

    return lambda x: lax.scan(body, 0.0, x)[0]


def counted(read):
    def body(_, total):
        return total + 1.25 * read()

    return lambda x: lax.fori_loop(0, 2, body, 0 * x[0])


def repeated(read):
    def body(pair):
        return pair[0] + 1, pair[1] + 1.25 * read()

    return lambda x: lax.while_loop(lambda pair: pair[0] < 2, body, (0, 0 * x[0]))[1]


def branched(read):
    def body(x):
        return x.sum() * read()

    return lambda x: lax.cond(x[0] > 0, body, jnp.sum, x)


def rematerialised(read):
    return jax.checkpoint(lambda x: x.sum() * read())


def nested(read):
    inner = scanned(read)

    def body(_, row):
        return None, inner(row)

    return lambda x: lax.scan(body, None, x[None])[1][0]


def jitted_in_a_loop(read):
    return lambda x: lax.map(jax.jit(lambda value: value * read()), x).sum()


def jitted_in_a_branch(read):
    return lambda x: lax.cond(x[0] > 0, lambda: jax.jit(lambda y: y.sum() * read())(x), lambda: x[0])


FORMS = [scanned, counted, repeated, branched, rematerialised, nested, jitted_in_a_loop, jitted_in_a_branch]


@pytest.mark.parametrize("is_array", [False, True], ids=["number", "array"])
@pytest.mark.parametrize("form", FORMS)
def test_a_body_that_lives_on_sees_the_data_as_they_are_now(form, is_array):
    data = np.ones(2)
    function = form(lambda: (jnp.ones(2) * data).mean() if is_array else float(data[0]))
    with warnings.catch_warnings(action="error"):
        kept = [trace_call("f", function, X) for data[:] in (1, 2)]
    assert [traced(X) for traced in kept] == [2.5, 5]
    data[:] = 3
    assert jax.jit(lambda x: x * data)(X).tolist() == [1.5, 6]
    assert jax.jit(lambda x: function(x))(X) == 7.5


def test_a_body_that_the_user_has_traced_before_is_traced_again():
    settings = {"weight": 1.0}
    function = scanned(lambda: settings["weight"])
    function(X)
    settings["weight"] = 2.0
    assert trace_call("f", function, X)(X) == 5


def test_a_copy_that_the_users_own_jit_holds_is_warned_of():
    weights = np.ones(2)
    theirs = jax.jit(lambda x: x @ weights)
    theirs(X)
    weights[:] = 2
    with pytest.warns(UserWarning, match="weights was changed in place"):
        assert trace_call("f", lambda x: x @ weights, X)(X) == theirs(X) == 2.5


def test_callbacks_that_differ_in_an_attribute_are_told_apart():
    def with_weight(weight):
        def simulate(x):
            return x * simulate.weight

        simulate.weight = weight
        return trace_call(
            "f", lambda x: jax.pure_callback(simulate, jax.ShapeDtypeStruct((), x.dtype), x[0]), X
        )

    assert [with_weight(weight)(X) for weight in (2, 4)] == [1, 2]
