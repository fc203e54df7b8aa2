"""Putting the rows that are told back in the order in which they were asked.

Most algorithms tie a row to a parent, a particle or a sample, and a cluster returns rows as they finish. So
``ask`` leaves two words for each row in the state: a hash, whose lowest bit says that the row had NaN, and a
projection, which survives rounding.
"""

import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda._types import PyTree
from jaxeda.numerics import random
from jaxeda.numerics.branching import rare_cond
from jaxeda.numerics.elementary import golden_shares
from jaxeda.numerics.linalg import matmul
from jaxeda.strategy.contract.algorithm import Algorithm
from jaxeda.strategy.contract.records import State
from jaxeda.strategy.contract.stages import Proposal

# How many times closer than by chance a told row must come to an asked one, to pass for its rounded copy.
_CLOSER_THAN_CHANCE = 10


def remember_arrays(state: State, population: PyTree) -> None:
    object.__setattr__(state, "_asked_arrays", jax.tree.leaves(population))


def is_untouched(state: State, population: PyTree) -> bool:
    """Whether these are the arrays that came with ``state``. They cannot change, so need no matching."""
    asked, told = getattr(state, "_asked_arrays", ()), jax.tree.leaves(population)
    return len(asked) == len(told) and all(map(operator.is_, asked, told))


def nothing_asked(num_rows: int) -> Array:
    return jnp.zeros((2, num_rows), np.uint32)


def _hashes(points: Array) -> Array:
    """31 bits for each row."""
    return random.scrambled_words(lax.stop_gradient(points)).sum(axis=1, dtype=np.uint32) >> 1


def _projections(points: Array, centre: Array) -> Array:
    direction = (golden_shares(points.shape[1]) + 0.5).astype(points.dtype)
    return lax.stop_gradient(matmul(points - centre, direction)).astype(np.float32)


def row_marks(strategy: Algorithm, asked: Proposal, centre: Array) -> Array:
    """What to keep of the ``asked`` rows. ``centre`` is any point near them that ``tell`` has too."""
    if strategy.ignores_row_order:
        return nothing_asked(len(asked.points)).at[0].set(asked.had_nan.astype(np.uint32))
    projections = lax.bitcast_convert_type(_projections(asked.points, centre), np.uint32)
    return jnp.stack([_hashes(asked.points) << 1 | asked.had_nan.astype(np.uint32), projections])


def had_nan(marks: Array) -> Array:
    return (marks[0] & 1).astype(bool)


def _equal_rows(asked: Array, told: Array) -> Array:
    """For each asked hash, a told row that has it, or -1. Rows in place stay, and repeats keep order."""
    rows = jnp.arange(len(asked), dtype=np.int32)
    own = rows.astype(np.uint32) + np.uint32(2**31)
    (asked, slots), (told, sources) = (
        lax.sort_key_val(jnp.where(asked == told, own, hashes), rows) for hashes in (asked, told)
    )
    places = jnp.searchsorted(told, asked) + rows - jnp.searchsorted(asked, asked)
    is_found = (places < len(rows)) & (told[places] == asked)
    return rows.at[slots].set(jnp.where(is_found, sources[places], -1))


def _unrounded(marks: Array, hashes: Array, projections: Array) -> Array:
    """The told ``hashes``, with those of the asked rows where the told ones went through float32 or text."""
    asked, own = lax.bitcast_convert_type(marks[1], np.float32), marks[0] >> 1
    ascending = jnp.argsort(asked)
    above = jnp.searchsorted(asked[ascending], projections)
    neighbours = ascending[jnp.clip(jnp.stack([above - 1, above]), 0, len(own) - 1)]
    distances = jnp.abs(asked[neighbours] - projections)
    nearest, distance = jnp.where(distances[0] <= distances[1], *neighbours), distances.min(axis=0)
    # The median is the size of a rounding, even if the user has also replaced some rows.
    rounding = jnp.median(distance) + np.finfo(np.float32).eps * jnp.abs(asked).mean()
    reach, spacing = _CLOSER_THAN_CHANCE * rounding, jnp.abs(asked - asked.mean()).mean() / len(own)
    found = jnp.where(
        jnp.abs(asked - projections) <= jnp.minimum(reach, 2 * distance + rounding), own, own[nearest]
    )
    are_rounded = (reach < spacing) & (2 * jnp.isin(hashes, own, method="binary_search").sum() < len(own))
    return jnp.where(are_rounded & (distance <= reach), found, hashes)


def _sources(marks: Array, points: Array, centre: Array) -> Array:
    """For each asked row, the told row that answers it."""
    equal = _equal_rows(marks[0] >> 1, _unrounded(marks, _hashes(points), _projections(points, centre)))
    # The rows that the user has changed take the free places, in their order.
    is_taken = jnp.zeros(len(points) + 1, bool).at[equal].set(True)[:-1]
    return jnp.where(equal >= 0, equal, jnp.argsort(is_taken, stable=True)[jnp.cumsum(equal < 0) - 1])


def _worst_of_equal_rows(hashes: Array, values: Array) -> Array:
    groups = jnp.searchsorted(jnp.sort(hashes), hashes)
    finite = jnp.where(jnp.isfinite(values), values, -jnp.inf)
    worst = jnp.full_like(values, -jnp.inf).at[groups].max(finite)[groups]
    return jnp.where(jnp.isfinite(worst), worst, values)


def in_asked_order(
    marks: Array, points: Array, values: Array, centre: Array, num_live: Array
) -> tuple[Array, Array]:
    """The told ``points`` and their ``values``, each in the place of the row that it was asked as."""

    def rearranged(told: tuple[Array, Array]) -> tuple[Array, Array]:
        sources, rows = _sources(marks, points, centre), jnp.arange(len(points))
        # Once padding has moved, nothing tells it from the live row that it repeats. Its value may be junk.
        is_mixed, found = ((sources != rows) & (rows >= num_live)).any(), told[1][sources]
        return told[0][sources], jnp.where(is_mixed, _worst_of_equal_rows(marks[0], found), found)

    return rare_cond((marks[0] >> 1 != _hashes(points)).any(), rearranged, (points, values))
