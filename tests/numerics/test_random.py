import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxeda.numerics import random

KEY = jax.random.key(0)
COUNT = 400_000


def test_twenty_rounds_are_jaxs_threefry():
    words, counter = jnp.array([0x13198A2E, 0x03707344], jnp.uint32), jnp.arange(50, dtype=jnp.uint32)
    plain = jax.extend.random.threefry_2x32(words, jnp.concatenate([0 * counter, counter]))
    np.testing.assert_array_equal(jnp.concatenate(random._threefry(words, counter, rounds=20)), plain)


@pytest.mark.parametrize("number", [0, 7, 2**31 - 1])
def test_fold_in_is_jaxs(number):
    key = jax.random.key(2**40 + 3)
    plain = jax.random.key_data(jax.random.fold_in(key, number))
    np.testing.assert_array_equal(random.fold_in(key, jnp.int32(number)), plain)


def test_an_accelerator_makes_the_same_draws(either_platform):
    words = jax.random.key_data(KEY)
    first, second = random._threefry(words, jnp.arange(51, dtype=jnp.uint32))
    rows = [random._box_muller(first, second, np.uint32(quarters)) for quarters in (0, 1)]
    with jax.disable_jit():
        np.testing.assert_array_equal(random.bits(KEY, (101,)), np.concatenate([first, second])[:101])
        np.testing.assert_allclose(random.normal(KEY, (101,), float), np.concatenate(rows)[:101], atol=1e-6)


def test_bits_survive_their_passage_as_complex_numbers():
    words = random._threefry(jax.random.key_data(KEY), jnp.arange(COUNT // 2, dtype=jnp.uint32))
    np.testing.assert_array_equal(random.bits(KEY, (COUNT,)), np.concatenate(words))


def test_normal_is_plain_box_muller():
    first, second = np.asarray(random.bits(KEY, (2, COUNT // 2)), float)
    radius, angle = np.sqrt(-2 * np.log((first // 2 + 0.5) / 2**31)), 2 * np.pi * second / 2**32
    plain = radius * np.stack([-np.cos(angle), np.sin(angle)])
    np.testing.assert_allclose(random.normal(KEY, (2, COUNT // 2), float), plain, atol=1e-4, rtol=1e-5)


def test_normal_has_the_right_law_tails_included():
    draws = np.asarray(random.normal(KEY, (COUNT + 1,), float))
    assert stats.kstest(draws, "norm").pvalue > 1e-3
    assert stats.binomtest(int((np.abs(draws) > 3.5).sum()), len(draws), 2 * stats.norm.sf(3.5)).pvalue > 1e-3


def test_uniform_has_the_right_law_and_no_endpoint():
    draws = np.asarray(random.uniform(KEY, (COUNT,), np.float32), float)
    assert stats.kstest(draws, "uniform").pvalue > 1e-3
    assert 0 < draws.min() < draws.max() < 1


def test_a_pair_is_uniform_independent_and_of_full_resolution():
    one, other = np.asarray(random.uniform_pair(random.word_pairs(KEY, (COUNT,)), float))
    assert stats.chisquare(np.histogram2d(one, other, 16, [[0, 1]] * 2)[0].ravel()).pvalue > 1e-3
    for draws in (one, other):
        assert stats.chisquare(np.bincount((draws * 2**23).astype(int) % 128)).pvalue > 1e-3


@pytest.mark.parametrize("power", [1, 2])
def test_draws_of_one_key_are_independent(power):
    draws = np.asarray(random.normal(KEY, (COUNT,), float)) ** power
    for lag in (1, 2, 30, COUNT // 2):
        assert stats.pearsonr(draws[:-lag], draws[lag:]).pvalue > 1e-4


def test_draws_are_independent_across_seeds_and_derived_keys():
    seeds = [jax.random.key(seed) for seed in range(8)]
    children = [child for seed in seeds for child in random.split(seed, 4)]
    keys = jnp.stack([*seeds, *children, *(grandchild for c in children for grandchild in random.split(c))])
    draws = np.asarray(jax.vmap(lambda key: random.normal(key, (4000,), float))(keys))
    scores = np.corrcoef(draws)[np.triu_indices(len(keys), 1)] * np.sqrt(4000)
    assert stats.kstest(scores, "norm").pvalue > 1e-3
    assert np.abs(scores).max() < 5


def test_generations_of_nearby_seeds_get_distinct_keys_and_uniform_first_draws():
    seeds, labels = jax.vmap(jax.random.key)(jnp.arange(200)), jnp.arange(500)
    keys = jax.vmap(jax.vmap(random.derive, (None, 0)), (0, None))(seeds, labels).ravel()
    assert len(np.unique(jax.random.key_data(keys), axis=0)) == 100_000
    first = np.asarray(jax.vmap(lambda key: random.uniform(key, (), float))(keys))
    assert stats.kstest(first, "uniform").pvalue > 1e-3
    assert stats.pearsonr(first[1:], first[:-1]).pvalue > 1e-3


def test_any_style_of_key_works():
    np.testing.assert_array_equal(
        random.bits(jax.random.PRNGKey(5), (3,)), random.bits(jax.random.key(5), (3,))
    )
    assert len({int(random.bits(jax.random.key(seed, impl="rbg"), ())) for seed in range(4)}) == 4
