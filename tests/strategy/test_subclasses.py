"""Algorithms as users write them."""

import pickle
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxeda
from jaxeda.algorithms import GSM_GEDA, JADE, UMDA, Restart
from jaxeda.strategy import Stage, State, Strategy, record

KEY = jax.random.key(0)


def sphere(x):
    return jnp.sum((x - 1) ** 2, axis=-1)


@record
class WalkState(State):
    mean: jax.Array
    step: jax.Array
    turns: jax.Array


class Walk(Strategy):
    elite_ratio: float = 0.25

    def initial_state(self, key, start, params):
        return WalkState(**start.common, mean=start.mean, step=1, turns=0)

    def stages(self):
        return (Stage(self.population_size, self.sample, self.fit),)

    def reach(self):
        return 1.0

    def sample(self, key, state, params):
        noise = jax.random.uniform(key, (self.population_size, self.num_dims), minval=-1)
        return state.mean + self.reach() * state.step * noise, state

    def fit(self, key, batch, state, params):
        best = batch.points[jnp.argsort(batch.fitness)[: self.num_elites]]
        return state.replace(mean=best.mean(axis=0), step=0.9 * state.step, turns=state.turns + 1)


class ReadsLower(Walk):
    def reach(self):
        return 1.0 if self.lower is None else -self.lower / 2


class ReadsTheSpaceWithNumPy(Walk):
    def reach(self):
        return float(np.max(self.space.upper)) / 2


class ReadsTheSpaceWithJax(Walk):
    def reach(self):
        return jnp.max(self.space.upper) / 2


class Derives(Walk):
    def __post_init__(self):
        super().__post_init__()
        object.__setattr__(self, "half", np.asarray(self.upper) / 2)

    def reach(self):
        return self.half


class JitsItsMethod(ReadsTheSpaceWithJax):
    @partial(jax.jit, static_argnums=0)
    def reach(self):
        return super().reach()


def widest_ask(kind, bound):
    es = kind(500, np.zeros(2), lower=-bound, upper=bound)
    assert (es.lower, es.upper) == (-bound, bound)
    return np.abs(es.ask(KEY, es.init(KEY, np.zeros(2), es.default_params), es.default_params)[0]).max()


@pytest.mark.parametrize(
    "kind", [ReadsLower, ReadsTheSpaceWithNumPy, ReadsTheSpaceWithJax, Derives, JitsItsMethod]
)
def test_however_it_reads_its_bounds_it_gets_its_own(kind):
    assert [widest_ask(kind, bound) for bound in (4, 100, 4)] == pytest.approx([2, 50, 2], rel=0.02)


def test_bounds_that_it_reads_with_jax_compile_nothing(compilations):
    widest_ask(ReadsTheSpaceWithJax, 4)
    compilations.clear()
    widest_ask(ReadsTheSpaceWithJax, 7)
    assert compilations == []


def test_one_that_needs_its_bounds_in_numpy_runs_wrapped_and_in_minimize():
    es = ReadsLower(20, np.zeros(2), lower=-4, upper=4)
    assert jaxeda.run(Restart(es), sphere, 0, max_evals=2000).best_fitness[0] < 1e-6
    assert pickle.loads(pickle.dumps(es)) == es
    assert jaxeda.minimize(
        sphere, [0, 0], method=ReadsTheSpaceWithNumPy(20, [0.0, 0], upper=4), seed=0
    ).success


def test_a_field_gets_the_dtype_of_what_is_put_in_it_unless_it_is_an_index():
    state = jaxeda.run(Walk(20, np.zeros(2)), sphere, 0, max_evals=40).state
    assert (state.step[0], state.turns.dtype.kind) == (pytest.approx(0.81), "i")

    class Indexes(Walk):
        def sample(self, key, state, params):
            return jnp.tile(state.mean[state.turns], (20, 2)), state

        def fit(self, key, batch, state, params):
            return state.replace(turns=jnp.floor(state.turns + 1.5))

    assert jaxeda.run(Indexes(20, np.zeros(2)), sphere, 0, max_evals=40).state.turns[0] == 2


def test_the_plain_use_of_start_gives_each_run_its_own_place_in_the_box():
    es = Walk(4, np.array([0.0, 7]), lower=[10, -np.inf], upper=[20, np.inf])
    means = jax.vmap(lambda key: es.init(key, None, es.default_params).mean)(jax.random.split(KEY, 2000))
    np.testing.assert_allclose(np.quantile(means, [0, 0.3, 1], axis=0), [[10, 7], [13, 7], [20, 7]], atol=0.3)
    assert es.init(KEY, np.array([11.0, 1]), es.default_params).mean.tolist() == [11, 1]


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are lazy from Python 3.14")
def test_annotations_may_name_what_only_a_type_checker_knows():
    @record
    class Lazy(WalkState):
        more: Unknown = None  # noqa: F821

    class Mine(Walk):
        schedule: Unknown = None  # noqa: F821
        elite_ratio = 0.5

    def callback(intermediate_result: Unknown):  # noqa: F821
        return intermediate_result.nfev > 0

    assert (Mine(8, np.zeros(2), schedule=3).schedule, Mine(8, np.zeros(2)).num_elites, Lazy.more) == (
        3,
        4,
        None,
    )
    assert jaxeda.minimize(sphere, [0, 0], callback=callback).status == 6


def test_an_override_without_an_annotation_counts():
    @record
    class Timid(GSM_GEDA.params_type):
        eta_f = 1.25
        std_init = 0.01

    class Mine(GSM_GEDA):
        population_size = 50
        elite_ratio = 0.1
        lower = -3
        params_type = Timid

    es = Mine(solution=np.zeros(2))
    assert (es.population_size, es.num_elites, es.lower, es.space.lower[0]) == (50, 5, -3, -3)
    assert (es.default_params.eta_f, es.default_params.std_init) == (1.25, 0.01)
    assert Mine(30, np.zeros(2), elite_ratio=0.5).num_elites == 15
    with pytest.raises(ValueError, match="eta_f is -1"):
        es.init(KEY, None, es.default_params.replace(eta_f=-1))


def test_a_model_that_samples_nan_is_no_success():
    class Broken(Walk):
        def reach(self):
            return jnp.nan

    with pytest.warns(UserWarning, match="proposed points with NaN"):
        assert not jaxeda.minimize(sphere, [5, 5], method=Broken(20, np.zeros(2)), seed=0).success


class Counting:
    def __init__(self, weight):
        self.weight = weight

    def init(self, key):
        return {"calls": 0, "centre": jnp.ones(2)}

    @partial(jax.jit, static_argnums=0)
    def eval(self, key, x, state):
        drift = self.weight * state["calls"] if self.weight else 0
        return sphere(x - state["centre"]) - drift, state | {"calls": state["calls"] + 1}, {}


def test_step_refuses_a_problem_only_if_its_values_depend_on_a_changing_state():
    es = UMDA(20, np.zeros(2))
    state = es.init(KEY, None, es.default_params)
    assert es.step(KEY, Counting(0), state, es.default_params)[0].num_evals == 20
    with pytest.raises(TypeError, match=r"cannot carry; use jaxeda\.run"):
        es.step(KEY, Counting(1), state, es.default_params)


def test_a_warm_start_keeps_only_distinct_points_inside_the_bounds_with_their_own_values():
    es = JADE(8, np.zeros(2), lower=0, upper=3)
    inside = [[0.0, 2], [2, 0], [-0.0, 2], [2, 2], [2, 0], [3, 3]]
    points = np.array([[1, -0.1], *inside, [1, 3.5], [0, 2], [2.5, 3]])
    state = es.init(KEY, points, sphere(points), es.default_params)
    kept = np.asarray(state.population)[~state.fresh]
    assert sorted(kept.tolist()) == [[0, 2], [2, 0], [2, 2], [2.5, 3], [3, 3]]
    np.testing.assert_array_equal(state.fitness[~state.fresh], sphere(kept))
    assert (state.num_evals, state.num_nonfinite, state.best_fitness) == (10, 0, 2)


def test_a_masked_fitness_is_a_failed_one():
    es = UMDA(4, np.zeros(2))
    x, state = es.ask(KEY, es.init(KEY, None, es.default_params), es.default_params)
    state, _ = es.tell(KEY, x, np.ma.masked_less([-1.0, 3, 2, 5], 0), state, es.default_params)
    assert (state.best_fitness, state.num_nonfinite) == (2, 1)


FLAX = """
import jax, numpy as np
{before}
import jaxeda
es = jaxeda.algorithms.Restart(jaxeda.algorithms.CMA_ES(8, np.zeros(2, np.float32)))
first, other = (es.init(jax.random.key(0), np.full(2, x), es.default_params) for x in (1, 2))
from flax import serialization
saved = serialization.to_bytes((first, es.default_params))
state, params = serialization.from_bytes((other, es.default_params), saved)
jax.tree.map(np.testing.assert_array_equal, state, first)
"""


@pytest.mark.parametrize("before", ["import flax", ""], ids=["flax first", "flax last"])
@pytest.mark.slow
def test_states_and_params_go_through_flax_serialization(before):
    assert subprocess.run([sys.executable, "-c", FLAX.format(before=before)], timeout=100).returncode == 0
