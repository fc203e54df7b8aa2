"""A point with NaN in it is counted, never wins and is warned of, through every door."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxeda
from jaxeda.algorithms import PGPE, Restart
from jaxeda.strategy import Stage, State, Strategy

pytestmark = pytest.mark.xdist_group("nan")

KEY = jax.random.key(0)


class OneInFour(Strategy):
    """Every fourth row has NaN, in place of a point that would be the optimum."""

    rows: int = 8

    def initial_state(self, key, start, params):
        return State(**start.common)

    def stages(self):
        def propose(key, state, params):
            points = jax.random.uniform(key, (self.rows, self.num_dims), minval=1, maxval=2)
            return points.at[1::4].set(jnp.array([jnp.nan, 0])), state

        return (Stage(self.rows, propose, lambda key, batch, state, params: state),)


ES = OneInFour(8, np.zeros(2), lower=-2, upper=2)


def sphere(x):
    return jnp.sum(x**2, axis=-1)


def by_run(es):
    return jaxeda.run(es, sphere, 0, max_evals=40).state


def by_constrained_run(es):
    return jaxeda.run(Restart(es), sphere, 0, max_evals=40, constraints=lambda x: x[0] - 0.5).state


def by_step(es):
    state = es.init(KEY, None, es.default_params)
    for key in jax.random.split(KEY, 5):
        state, _ = es.step(key, sphere, state, es.default_params)
    return state


def by_ask_and_tell(es):
    state = es.init(KEY, None, es.default_params)
    while state.num_evals < 40:
        x, state = es.ask(KEY, state, es.default_params)
        assert np.abs(x).max() <= 2
        x = np.asarray(x)[::-1]
        state, _ = es.tell(KEY, x, sphere(x), state, es.default_params)
    return state


def by_asks_of_a_wide_stage(es):
    return by_ask_and_tell(es.with_settings(population_size=4, rows=20))


@pytest.mark.parametrize(
    "door", [by_run, by_constrained_run, by_step, by_ask_and_tell, by_asks_of_a_wide_stage]
)
def test_it_is_counted_and_warned_of_and_does_not_win(door):
    with pytest.warns(UserWarning, match="OneInFour.*proposed points with NaN"):
        state = door(ES)
    assert (state.num_evals, state.num_nan_proposals, state.num_nonfinite) == (40, 10, 10)
    assert np.all(state.best_solution >= 1)


def test_inside_jit_the_status_says_so_unless_the_target_is_reached():
    status = jax.jit(lambda target: jaxeda.run(ES, sphere, 0, max_evals=40, target=target).status)
    assert (status(0.0), status(9.0)) == (jaxeda.Status.PROPOSED_NAN, jaxeda.Status.TARGET_REACHED)


@pytest.mark.parametrize("jit", [False, True])
def test_minimize_counts_it_and_does_not_take_it_for_the_best(jit):
    with pytest.warns(UserWarning, match="proposed points with NaN"):
        result = jaxeda.minimize(sphere, [2, 2], method=ES, max_evals=41, jit=jit)
    assert (result.nfev, result.num_nonfinite, result.fun >= 2, result.success) == (41, 10, True, False)


@pytest.mark.parametrize("bounds", [{}, {"lower": -2, "upper": 2}], ids=["free", "bounded"])
def test_an_optimizer_that_makes_the_mean_nan_is_reported(bounds):
    with pytest.warns(UserWarning, match="PGPE.*proposed points with NaN"):
        state = by_run(PGPE(8, np.zeros(2), optimizer=optax.sgd(np.nan), **bounds))
    assert state.num_nan_proposals == 32


def test_a_study_has_it_as_the_status():
    table = {"algorithms": [{"name": OneInFour, "population_size": 8}], "problems": "yao-f1", "dims": 2}
    with pytest.warns(UserWarning, match="proposed points with NaN"):
        results = jaxeda.run_study(table | {"runs": 1, "evals": 40})
    assert results["status"] == ["proposed_nan"]
