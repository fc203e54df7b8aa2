"""The parts of the contract that the base class keeps for every algorithm."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda.algorithms import EMNA, GSM_GEDA, CoBiDE
from jaxeda.strategy import Stage, State, Strategy, record

KEY = jax.random.key(0)


def sphere(x):
    return jnp.sum((x - 1) ** 2, axis=-1)


@record
class TallyState(State):
    live: jax.Array
    total: jax.Array


class WideAndMasked(Strategy):
    """A stage of ten rows of which ever fewer are live, and then one of two. It sums what it is told."""

    def initial_state(self, key, start, params):
        return TallyState(**start.common, live=10, total=0.0)

    def stages(self):
        def propose(rows):
            return lambda key, state, params: (jax.random.normal(key, (rows, self.num_dims)), state)

        def absorb(key, batch, state, params):
            values = jnp.where(jnp.isfinite(batch.fitness), batch.fitness * batch.points[:, 0], 0)
            return state.replace(total=state.total + values.sum(), live=state.live - 2)

        return Stage(10, propose(10), absorb, lambda state: state.live), Stage(2, propose(2), absorb)


def test_a_wide_stage_takes_several_asks_and_a_mask_limits_them():
    es = WideAndMasked(4, jnp.zeros(2))
    params, pending = es.default_params, []
    state = stepped = es.init(KEY, None, params)
    for key in jax.random.split(KEY, 3):
        stepped, _ = es.step(key, sphere, stepped, params)
        for _ in range(4):
            population, state = es.ask(key, state, params)
            pending.append(int(es.num_pending(state)))
            fitness = np.where(np.arange(4) < pending[-1], sphere(population), -9)
            state, metrics = es.tell(key, population, fitness, state, params)
            assert metrics["best_fitness_in_generation"] >= 0
    assert pending == [4, 4, 2, 2, 4, 2, 0, 2, 2, 0, 0, 2]
    assert (state.num_evals, state.generation_counter, state.num_nonfinite) == (sum(pending), 3, 0)
    jax.tree.map(np.testing.assert_allclose, state, stepped)


def test_a_start_has_the_given_mean_and_spread_per_leaf():
    es = EMNA(4000, {"a": jnp.zeros(2), "b": 0.0})
    params = es.default_params.replace(std_init={"a": [0.1, 10], "b": 2})
    population, _ = es.ask(KEY, es.init(KEY, {"a": [5, -50], "b": 1}, params), params)
    np.testing.assert_allclose(population["a"].mean(0), [5, -50], rtol=0.02)
    np.testing.assert_allclose([*population["a"].std(0), population["b"].std()], [0.1, 10, 2], rtol=0.05)


def test_no_mean_is_uniform_in_the_box_and_around_the_solution_elsewhere():
    es = CoBiDE(4000, [0.0, 7.0], lower=[10, -np.inf], upper=[20, np.inf])
    np.testing.assert_array_equal(es.default_params.std_init, [3, 1])
    x = es.get_population(es.init(KEY, None, es.default_params))
    np.testing.assert_allclose(np.quantile(x, [0.16, 0.84], axis=0), [[11.6, 6], [18.4, 8]], atol=0.2)


def test_a_warm_start_keeps_its_points_and_fills_up_near_them():
    es = CoBiDE(30, jnp.zeros(2))
    points = 100 + 0.01 * np.random.default_rng(0).normal(size=(20, 2))
    fitness = np.where(np.arange(20) == 3, np.nan, sphere(points))
    state = es.init(KEY, population=points, fitness=fitness, params=es.default_params)
    assert (state.num_evals, state.num_nonfinite, state.fresh.sum()) == (20, 1, 11)
    np.testing.assert_array_equal(state.best_solution, points[np.nanargmin(fitness)])
    assert np.abs(state.population - 100).max() < 0.1


def test_narrow_leaves_stay_in_bounds_that_they_cannot_represent():
    es = EMNA(200, (jnp.zeros(2, jnp.bfloat16), jnp.zeros(2, jnp.float32)), lower=0.1, upper=0.3)
    params = es.default_params.replace(std_init=5)
    population, state = es.ask(KEY, es.init(KEY, (np.full(2, 9), np.zeros(2)), params), params)
    assert [leaf.dtype for leaf in population] == [jnp.bfloat16, jnp.float32]
    assert state.mean.dtype == jnp.float32
    assert all(0.1 <= float(leaf.min()) < float(leaf.max()) <= 0.3 for leaf in population)


@pytest.mark.slow
def test_shaping_changes_the_selection_but_never_the_best():
    from evosax.core.fitness_shaping import centered_rank_fitness_shaping_fn

    def outcome(shaping):
        return jaxeda.run(GSM_GEDA(30, jnp.zeros(2), fitness_shaping_fn=shaping), sphere, 0, max_evals=300)

    ranked, upside_down = outcome(centered_rank_fitness_shaping_fn), outcome(lambda x, f, state, params: -f)
    np.testing.assert_allclose(ranked.best_solution, outcome(None).best_solution)
    assert sphere(upside_down.state.mean) > 10 > sphere(ranked.state.mean)
    np.testing.assert_allclose(upside_down.best_fitness, sphere(upside_down.best_solution))


def test_metrics_have_evosaxs_names_or_are_the_users():
    from evosax.algorithms import CMA_ES

    def metrics(es):
        population, state = es.ask(KEY, es.init(KEY, jnp.zeros(2), es.default_params), es.default_params)
        return es.tell(KEY, population, sphere(population), state, es.default_params)[1]

    theirs = jax.eval_shape(lambda es=CMA_ES(8, jnp.zeros(2)): metrics(es))  # noqa: B008
    assert jax.tree.map(np.shape, metrics(EMNA(8, jnp.zeros(2)))) == jax.tree.map(np.shape, theirs)
    assert metrics(EMNA(8, jnp.zeros(2), metrics_fn=lambda key, x, f, state, params: {"n": len(f)})) == {
        "n": 8
    }


def test_equal_strategies_share_compiled_code(compilations):
    for _ in range(2):
        compilations.clear()
        es = EMNA(9, np.zeros(3), lower=-1)
        es.ask(KEY, es.init(KEY, None, es.default_params), es.default_params)
    assert compilations == []


@pytest.mark.slow
def test_importing_changes_no_setting_and_starts_nothing():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxeda
jaxeda.algorithms.GSM_GEDA(None, [0.0]), jaxeda.problems.get("cec2005-f1")
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "rich", "scipy.stats"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 2)  # refused once a back end has started
assert jaxeda.analysis.holm([0.5]) == [0.5]
"""
    subprocess.run([sys.executable, "-W", "error", "-c", script], check=True)
