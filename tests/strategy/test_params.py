"""What the engine reads from ``params``, and writes into them."""

import dataclasses
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda.algorithms import GSM_GEDA, PSO, UMDA
from jaxeda.engine.job import Job
from jaxeda.strategy import Params, budget, number, record

ES, PROBLEM = GSM_GEDA(20, np.zeros(3)), jaxeda.problems.get("yao-f1", 3)
DEFAULT, ONES = ES.default_params, np.ones(3)


def spread(params):
    return Job.untraced(ES, PROBLEM, 0, max_evals=100, params=params).plan.params.std_init[0]


@pytest.mark.parametrize("transform", [lambda function: function, jax.jit], ids=["plain", "jit"])
@pytest.mark.parametrize(
    ("params", "expected"),
    [
        (DEFAULT, 60),
        (DEFAULT.replace(eta_f=3), 60),
        (dataclasses.replace(DEFAULT, eta_f=3), 60),
        (pickle.loads(pickle.dumps(DEFAULT)), 60),
        (jax.tree.map(np.array, DEFAULT), 60),
        (jax.tree.map(lambda leaf: 2 * leaf, DEFAULT), 2),
        (DEFAULT.replace(std_init=ONES), 1),
        (DEFAULT.replace(std_init=1.0).replace(eta_f=3), 1),
        (dataclasses.replace(DEFAULT, std_init=ONES), 1),
        (pickle.loads(pickle.dumps(DEFAULT.replace(std_init=ONES))), 1),
        (ES.params_type(std_init=ONES), 1),
    ],
)
def test_only_the_default_spread_follows_a_lent_box(params, expected, transform):
    assert transform(spread)(params) == pytest.approx(expected)


def test_a_sweep_gets_the_spreads_that_it_names():
    spreads = jnp.array([0.5, 1, 2])[:, None] * ONES
    axes = jax.tree.map(lambda _: None, DEFAULT).replace(std_init=0)
    assert jax.vmap(lambda std: spread(DEFAULT.replace(std_init=std)))(spreads).tolist() == [0.5, 1, 2]
    assert jax.vmap(spread, (axes,))(DEFAULT.replace(std_init=spreads)).tolist() == [0.5, 1, 2]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), DEFAULT, DEFAULT.replace(std_init=ONES))
    assert jax.vmap(spread)(stacked).tolist() == pytest.approx([60, 1])


def in_a_run(params_type, parent=UMDA, **changes):
    es = type("Mine", (parent,), {"params_type": params_type})(20, np.zeros(2))
    return Job.untraced(
        es, jnp.sum, 0, max_evals=100, params=es.default_params.replace(**changes)
    ).plan.params


def test_only_a_field_that_is_declared_as_the_budget_is_set_to_it():
    @record
    class Declared(Params):
        horizon: float = budget(7)
        max_evals: float = number(7)

    @record
    class Inherited(PSO.params_type):
        max_evals: float = number(7)

    @record
    class Named(Params):
        max_evals: float = number(7)

    with warnings.catch_warnings(action="error"):
        assert (in_a_run(Declared).horizon, in_a_run(Declared).max_evals) == (100, 7)
        assert (in_a_run(Inherited, PSO).max_evals, in_a_run(Named, max_evals=9).max_evals) == (100, 9)
    with pytest.warns(UserWarning, match=r"declare it as jaxeda\.strategy\.budget"):
        assert in_a_run(Named).max_evals == 7
