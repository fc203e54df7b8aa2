"""``tell`` finds the place of each row, whatever a cluster has done to them."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxeda.algorithms import GSM_GEDA, JADE, Constrained
from jaxeda.strategy.contract.stages import Proposal
from jaxeda.strategy.stepping import row_order

KEY, SIZE = jax.random.key(0), 24
ES = JADE(SIZE, np.zeros(3))


@jax.jit
def places(asked, told):
    marks = row_order.row_marks(ES, Proposal(asked, jnp.zeros(SIZE, bool)), asked[0])
    return row_order.in_asked_order(marks, told, jnp.arange(1.0 * SIZE), asked[0], SIZE)[1].astype(int)


def samples():
    for seed in range(40):
        draws = np.random.default_rng(seed)
        yield draws, draws.normal(size=(SIZE, 3)), draws.permutation(SIZE)


JOURNEYS = pytest.mark.parametrize(
    "journey",
    [lambda x: x, lambda x: x.astype(np.float32).astype(float), lambda x: x.round(6)],
    ids=["exact", "through float32", "through text"],
)


@JOURNEYS
def test_shuffled_rows_find_their_places(journey):
    for _, asked, shuffle in samples():
        np.testing.assert_array_equal(shuffle[places(asked, journey(asked[shuffle]))], np.arange(SIZE))


def test_rows_that_differ_in_their_last_bit_or_a_tiny_coordinate_are_told_apart():
    for draws, asked, shuffle in samples():
        asked = np.column_stack([np.full(SIZE, 1e9), 1 + np.arange(SIZE) * 2.0**-52, np.zeros(SIZE)])
        asked[:, draws.integers(1, 3)] *= 1e-30
        np.testing.assert_array_equal(shuffle[places(asked, asked[shuffle])], np.arange(SIZE))


@JOURNEYS
def test_a_replaced_row_takes_the_place_that_is_left(journey):
    for draws, asked, shuffle in samples():
        told = asked[shuffle]
        told[draws.integers(SIZE)] = draws.normal(size=3)
        np.testing.assert_array_equal(shuffle[places(asked, journey(told))], np.arange(SIZE))


@JOURNEYS
def test_two_rows_that_have_changed_places_are_found(journey):
    for _, asked, _ in samples():
        shuffle = np.r_[1, 0, 2:SIZE]
        np.testing.assert_array_equal(places(asked, journey(asked[shuffle])), shuffle)


@pytest.mark.parametrize("repair", [np.round, np.negative, lambda x: x.clip(-0.5, 0.5), lambda x: x + 0.01])
def test_repaired_rows_stay_where_they_are(repair):
    for _, asked, _ in samples():
        np.testing.assert_array_equal(places(asked, repair(asked)), np.arange(SIZE))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_discrete_rows_share_a_hash_no_more_often_than_by_chance(dtype):
    for rows in (itertools.permutations(range(8)), itertools.product([0, 1], repeat=15)):
        hashes = row_order._hashes(jnp.array(list(rows), dtype))
        assert len(hashes) - len(np.unique(hashes)) <= 4  # chance gives about 0.4


def test_padding_is_not_taken_for_the_live_row_that_it_repeats():
    for draws, asked, _ in samples():
        asked = asked[np.arange(SIZE) % 5]
        shuffle = np.r_[draws.permutation(5), 5:SIZE]
        np.testing.assert_array_equal(shuffle[places(asked, asked[shuffle])], np.arange(SIZE))
        np.testing.assert_array_equal(places(asked, np.r_[asked[:5] + 1, asked[5:]]), np.arange(SIZE))


@pytest.mark.parametrize("junk", [0, np.nan, np.inf])
def test_made_up_values_of_padding_that_is_shuffled_too_are_ignored(junk):
    es = GSM_GEDA(20, np.zeros(2), lower=-1, upper=1)

    def last_state(rows):
        state = es.init(KEY, None, params := es.default_params)
        for key in jax.random.split(KEY, 4):
            x, state = es.ask(key, state, params)
            values = np.where(np.arange(20) < es.num_pending(state), 10 + (x**2).sum(1), junk)
            state, _ = es.tell(key, np.asarray(x)[rows], values[rows], state, params)
        return state

    jax.tree.map(np.testing.assert_array_equal, last_state(np.arange(20)[::-1]), last_state(np.arange(20)))


def test_a_pytree_and_its_constraints_are_matched_in_float32_under_jit_and_vmap(without_x64):
    es = Constrained(JADE(8, {"a": np.zeros(2), "b": 0.0}, lower=-2, upper=2), 1)
    params = es.default_params

    def search(shuffle):
        def generation(state, key):
            x, state = es.ask(key, state, params)
            x = jax.tree.map(lambda leaf: leaf[shuffle], x)
            return es.tell(key, x, (x["a"] ** 2).sum(1) + x["b"], state, params, constraints=-x["b"])[0], None

        return jax.lax.scan(generation, es.init(KEY, None, params), jax.random.split(KEY, 20))[
            0
        ].inner.population

    in_order, shuffled = jax.jit(jax.vmap(search))(np.array([np.arange(8), [3, 0, 7, 1, 2, 6, 5, 4]]))
    np.testing.assert_array_equal(in_order, shuffled)
