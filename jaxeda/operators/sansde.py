"""Self-adaptive differential evolution with neighbourhood search (Yang, Tang and Yao 2008)."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxeda.numerics import random
from jaxeda.numerics.linalg import nonzero
from jaxeda.operators.differential import crossover_mask
from jaxeda.operators.draws import cauchy_from, distinct_others, normal_from

MIN_POPULATION_SIZE = 5

_REDRAW_PERIOD, _RATE_PERIOD, _CHOICE_PERIOD = 5, 25, 50
_RATE_SPREAD = 0.1


class Adaptation(NamedTuple):
    """There are two choices, each of two options: rand/1 or current-to-best/2, and a normal or a Cauchy F.

    Attributes:
        chances: Of the first option of each choice (p and fp).
        tallies: Successes and failures by choice and option, shape (2, 2, 2).
        mean_rate, rates: CRm, and each member's CR.
        gains: The sums of gain times CR, and of gain.
        first_option: What each member chose in this generation, shape (2, N).
    """

    generation: Array
    chances: Array
    tallies: Array
    mean_rate: Array
    rates: Array
    gains: Array
    first_option: Array


def initial(size: int, dtype: DTypeLike, mean_rate: Array | float = 0.5) -> Adaptation:
    return Adaptation(
        generation=jnp.zeros((), np.int32),
        chances=jnp.full(2, 0.5, dtype),
        tallies=jnp.ones((2, 2, 2), dtype),
        mean_rate=jnp.asarray(mean_rate, dtype),
        rates=jnp.zeros(size, dtype),
        gains=jnp.zeros(2, dtype),
        first_option=jnp.zeros((2, size), bool),
    )


def _truncated_rates(unit: Array, mean: Array) -> Array:
    ends = (np.array([0, 1], np.float32) - mean.astype(np.float32)) / (_RATE_SPREAD * math.sqrt(2))
    low, high = (1 + lax.erf(ends)) / 2
    return jnp.clip(normal_from(low + (high - low) * unit, mean, _RATE_SPREAD), 0, 1)


def trials(
    key: Array, x: Array, fitness: Array, adaptation: Adaptation, num_active: Array | int
) -> tuple[Array, Adaptation]:
    """A trial for each row of ``x``, before repair. Only the first ``num_active`` columns matter."""
    size = len(x)
    unit_key, mask_key = random.split(key)
    units = random.uniform(unit_key, (8, size), x.dtype)
    first_option = units[:2] < adaptation.chances[:, None]
    use_rand, use_normal = first_option
    scale = jnp.abs(jnp.where(use_normal, normal_from(units[2], 0.5, 0.3), cauchy_from(units[2], 0, 1)))
    redraw = adaptation.generation % _REDRAW_PERIOD == 0
    rates = jnp.where(redraw, _truncated_rates(units[3], adaptation.mean_rate), adaptation.rates)

    a, b, c, d = (x[rows] for rows in distinct_others(units[4:], size, np.arange(size)))
    towards_best = (x[jnp.argmin(fitness)] - x) + (a - b) + (c - d)
    mutants = jnp.where(use_rand[:, None], a + scale[:, None] * (b - c), x + scale[:, None] * towards_best)
    mask = crossover_mask(mask_key, rates, x.shape[1], num_active)
    return jnp.where(mask, mutants, x), adaptation._replace(rates=rates, first_option=first_option)


def wins(before: Array, after: Array) -> Array:
    return (after <= before) & jnp.isfinite(after)


def learn(adaptation: Adaptation, before: Array, after: Array, counted: Array | bool = True) -> Adaptation:
    """The adaptation after a generation: the parents had the values ``before``, the trials ``after``."""
    dtype, generation = before.dtype, adaptation.generation + 1
    won = wins(before, after)
    gain = jnp.where(won & counted & jnp.isfinite(before), before - after, 0)
    # One sum over the members gives the eight tallies, in the order of their axes, and the two gains.
    choice, option, outcome = np.indices(adaptation.tallies.shape, np.int32).reshape(3, -1, 1)
    first = jnp.where(choice == 0, *adaptation.first_option)
    events = ((first == (option == 0)) & (won == (outcome == 0)) & counted).astype(dtype)
    sums = jnp.concatenate([events, (gain * adaptation.rates)[None], gain[None]]).sum(axis=1)
    tallies = adaptation.tallies + sums[:-2].reshape(adaptation.tallies.shape)
    gains = jnp.nan_to_num(adaptation.gains + sums[-2:])

    rate_due, choice_due = generation % _RATE_PERIOD == 0, generation % _CHOICE_PERIOD == 0
    success = tallies[..., 0] / (tallies[..., 0] + tallies[..., 1])
    return adaptation._replace(
        generation=jnp.where(choice_due, 0, generation),
        chances=jnp.where(choice_due, success[:, 0] / (success[:, 0] + success[:, 1]), adaptation.chances),
        tallies=jnp.where(choice_due, 1, tallies),
        mean_rate=jnp.where(rate_due & (gains[1] > 0), gains[0] / nonzero(gains[1]), adaptation.mean_rate),
        gains=jnp.where(rate_due, 0, gains),
    )
