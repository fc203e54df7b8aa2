"""Hill climbing over the arcs of a network, for any score that is a sum over its variables.

A structure is an array of each variable's parents, with the number of variables in the empty slots.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda.numerics.branching import cond_any
from jaxeda.numerics.linalg import matmul

# In log-likelihood. Turning an arc often changes nothing, and rounding must not pass for a gain.
_LEAST_GAIN = 1e-2
_MOVES_PER_SLOT = 4

_Move = tuple[Array, Array, Array, Array]


class Search(NamedTuple):
    """``turned`` marks the pairs whose arc has been turned since the last gain."""

    parents: Array
    ancestors: Array
    families: Any
    turned: Array
    moves: Array


def no_parents(num_dims: int, max_parents: int) -> Array:
    return jnp.full((num_dims, max_parents), num_dims, np.int32)


def arcs_of(parents: Array) -> Array:
    """Entry (i, j) says that variable i is a parent of variable j. Leading axes are kept."""
    return (parents[..., None, :, :] == jnp.arange(parents.shape[-2])[:, None, None]).any(axis=-1)


def doublings(matrix: Array) -> int:
    return (len(matrix) - 1).bit_length()


def _ancestors(parents: Array) -> Array:
    """Entry (j, i) says that a path leads from i to j."""

    def double(_: Array, reach: Array) -> Array:
        return jnp.minimum(reach + matmul(reach, reach), 1)

    return lax.fori_loop(0, doublings(parents), double, arcs_of(parents).T.astype(np.float32)) > 0


def _best_move(search: Search, max_parents: int) -> _Move:
    """The gain, child and parent of the best arc to add, drop or turn, and whether it is to be turned.

    If no move gains, an arc is turned that costs nothing: that often frees another to be dropped.
    """
    parents, ancestors, families, turned, _ = search
    n, is_parent = len(parents), arcs_of(parents).T
    has_room = (parents < n).sum(axis=1) < max_parents
    may_add = has_room[:, None] & ~ancestors.T & ~jnp.eye(n, dtype=bool)
    has_detour = ancestors.at[parents].get(mode="fill", fill_value=False).any(axis=1)
    toggling = jnp.where(is_parent | may_add, families.gains, -jnp.inf)
    turning = jnp.where(is_parent & has_room & ~has_detour, families.gains + families.gains.T, -jnp.inf)
    toggling = jnp.where(toggling > _LEAST_GAIN, toggling, -jnp.inf)
    free = ~turned & (turning > -_LEAST_GAIN)
    turning = jnp.where(turning > _LEAST_GAIN, turning, jnp.where(free, 0, -jnp.inf))
    gains = jnp.maximum(toggling, turning)
    # The first of the near-best, so that rounding does not choose between an arc and its equal reverse.
    child, parent = jnp.divmod(jnp.argmax(gains >= gains.max() - _LEAST_GAIN / 2).astype(np.int32), n)
    return gains[child, parent], child, parent, turning[child, parent] > toggling[child, parent]


def _toggled(parents: Array, child: Array, parent: Array) -> Array:
    row, empty = parents[child], len(parents)
    present = (row == parent).any()
    slot = jnp.argmax(row == jnp.where(present, parent, empty))
    return parents.at[child, slot].set(jnp.where(present, empty, parent))


def climb(fitted: Callable[[Array, Array], Any], parents: Array, max_parents: int) -> Search:
    """Climb from the structure ``parents``, one arc at a time.

    ``fitted(children, their parents)`` gives a pytree with a row for each child, whose ``gains`` are the
    changes in the score from adding or dropping each variable as a parent.
    """
    variables = jnp.arange(len(parents), dtype=np.int32)

    def move(carry: tuple[Search, _Move]) -> tuple[Search, _Move]:
        search, (gain, child, parent, turn) = carry
        loses_arc = (search.parents[child] == parent).any()
        parents = _toggled(search.parents, child, parent)
        parents = jnp.where(turn, _toggled(parents, parent, child), parents)
        below, above = search.ancestors[:, child], search.ancestors[parent]
        ancestors = search.ancestors | (below | (variables == child))[:, None] & (
            above | (variables == parent)
        )
        ancestors = cond_any(loses_arc, lambda _: _ancestors(parents), ancestors)
        pair = jnp.stack([child, parent])
        families = jax.tree.map(
            lambda old, new: old.at[pair].set(new), search.families, fitted(pair, parents[pair])
        )
        turned = (search.turned & (gain == 0)).at[pair, pair[::-1]].set(turn)
        search = Search(parents, ancestors, families, turned, search.moves + 1)
        return search, _best_move(search, max_parents)

    def can_move(carry: tuple[Search, _Move]) -> Array:
        return (carry[1][0] >= 0) & (carry[0].moves < _MOVES_PER_SLOT * parents.size)

    ancestors = _ancestors(parents)
    search = Search(parents, ancestors, fitted(variables, parents), jnp.zeros_like(ancestors), jnp.int32(0))
    search, _ = lax.while_loop(can_move, move, (search, _best_move(search, max_parents)))

    return search
