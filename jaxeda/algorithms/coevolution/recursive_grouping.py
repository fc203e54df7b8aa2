"""Recursive differential grouping that cuts chains (RDG3; Sun, Li, Ernst and Omidvar 2019), in batches.

A set A interacts with a set B if moving A from the box's low corner to its high one changes the value by
another amount once B is at the centre. A round finds A's partners among the unassigned variables by halving
them again and again, and adds them to A. A is closed when it has no partner, or is large enough.

Not in RDG3: a last round finds A's partners in the groups closed before it, where a chain was cut. A borrows
them, so that each group can move all the variables of the terms that it was grown from.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda.algorithms.coevolution.groups import Groups
from jaxeda.numerics.branching import cond_any

MIN_ROWS = 4
_UNASSIGNED = -1


class Survey(NamedTuple):
    """A batch holds the corner, A moved, and those two again for each of some sets B.

    Attributes:
        low, high: The box that is probed.
        labels: Each variable's group, counted from 0; the number of dimensions for those without a partner.
        joined: The round in which each variable joined its group.
        borrowers: The group that borrows each variable, or -1.
        borrowing: Whether this is A's last round.
        label, round: A's label, and the rounds so far.
        places: Each variable's place among those that the round tests, or -1.
        ends: For each place where an untested B begins, where it ends; elsewhere 0.
        remaining: The variables that are not in a closed group.
    """

    low: Array
    high: Array
    labels: Array
    joined: Array
    borrowers: Array
    borrowing: Array
    label: Array
    round: Array
    places: Array
    ends: Array
    remaining: Array

    @classmethod
    def of(cls, low: Array, high: Array) -> "Survey":
        zeros = jnp.zeros(len(low), np.int32)
        none, zero = zeros + _UNASSIGNED, zeros[0]
        first = cls(
            low, high, none.at[0].set(0), zeros, none, zero > 0, zero, zero, none, zeros, zero + len(low)
        )
        return first._new_round()

    @property
    def _closed(self) -> Array:
        return (self.labels != _UNASSIGNED) & (self.labels < self.label)

    def _new_round(self) -> "Survey":
        tested = jnp.where(self.borrowing, self._closed, self.labels == _UNASSIGNED)
        places = jnp.where(tested, jnp.cumsum(tested, dtype=np.int32) - 1, -1)
        ends = jnp.zeros_like(self.ends).at[0].set(tested.sum(dtype=np.int32))
        return self._replace(places=places, ends=ends, round=self.round + 1)

    def _next_sets(self, rows: int) -> tuple[Array, Array, Array]:
        """Where the sets of the next batch begin and end, and their members. Padding is empty."""
        dims = len(self.ends)
        begins = jnp.nonzero(self.ends, size=rows // 2 - 1, fill_value=dims)[0].astype(np.int32)
        ends = self.ends.at[begins].get(mode="fill", fill_value=0)
        return begins, ends, (begins[:, None] <= self.places) & (self.places < ends[:, None])

    def probes(self, rows: int) -> Array:
        members = jnp.pad(self._next_sets(rows)[2], ((1, rows % 2), (0, 0)))
        at_low = jnp.where(members, (self.low + self.high) / 2, self.low)
        at_high = jnp.where((self.labels == self.label) & (self.places < 0), self.high, at_low)
        return jnp.stack([at_low, at_high], axis=1).reshape(-1, len(self.low))[:rows]

    def num_probes(self, rows: int) -> Array:
        return 2 + 2 * jnp.minimum(rows // 2 - 1, jnp.count_nonzero(self.ends))

    def after(self, fitness: Array, enough: Array, borrow: bool) -> "Survey":
        """Having seen the probes' ``fitness``. A closes with ``enough`` variables or more."""
        dims, (begins, ends, members) = len(self.ends), self._next_sets(len(fitness))
        pairs = fitness[: len(fitness) // 2 * 2].reshape(-1, 2)
        effects, sizes = pairs[:, 0] - pairs[:, 1], jnp.abs(pairs).sum(axis=1)
        rounding = (math.sqrt(dims) + 2) * float(jnp.finfo(fitness.dtype).eps) / 2
        tolerance = rounding / (1 - rounding) * (sizes[0] + sizes[1:])
        # Where a value is not finite, nothing shows that the sets are separable.
        apart = (jnp.abs(effects[1:] - effects[0]) <= tolerance) & jnp.isfinite(tolerance)
        joins = (members & (~apart & (ends == begins + 1))[:, None]).any(axis=0)
        halved, middles = ~apart & (ends > begins + 1), (begins + ends) // 2
        untested = self.ends.at[begins].set(jnp.where(halved, middles, 0), mode="drop")
        survey = self._replace(
            labels=jnp.where(joins & ~self.borrowing, self.label, self.labels),
            joined=jnp.where(joins & ~self.borrowing, self.round, self.joined),
            borrowers=jnp.where(joins & self.borrowing, self.label, self.borrowers),
            ends=untested.at[jnp.where(halved, middles, dims)].set(ends, mode="drop"),
        )
        return cond_any(~survey.ends.any(), lambda done: done._close_round(enough, borrow), survey)

    def _close_round(self, enough: Array, borrow: bool) -> "Survey":
        inside, free = self.labels == self.label, self.labels == _UNASSIGNED
        grown = ~(inside & (self.places >= 0)).any() | (inside.sum() >= enough) | ~free.any()
        borrowing = borrow & grown & ~self.borrowing & (inside.sum() > 1) & self._closed.any()
        closes = grown & ~borrowing
        labels = jnp.where(inside & closes & (inside.sum() == 1), len(inside), self.labels)
        leads = closes & free & (np.arange(len(free)) == jnp.argmax(free))
        return self._replace(
            labels=jnp.where(leads, self.label + 1, labels),
            label=self.label + closes,
            borrowing=borrowing,
            remaining=jnp.where(closes, free.sum(dtype=np.int32), self.remaining),
        )._new_round()

    def groups(self, max_size: int, pool_size: int) -> Groups:
        """Twice as many places as variables: the groups with what they borrow, and then padding.

        A larger group is cut in the order of its growth. Variables without a partner are pooled.
        """
        dims, lent = len(self.labels), self.borrowers != _UNASSIGNED
        variables = jnp.arange(dims, dtype=np.int32)
        owned = (self.labels, self.joined, variables)
        borrowed = (
            jnp.where(lent, self.borrowers, dims + 1),
            self.joined + self.round,
            jnp.where(lent, variables, dims),
        )
        labels, _, order = lax.sort(
            [jnp.concatenate(pair) for pair in zip(owned, borrowed, strict=True)], num_keys=2
        )
        return Groups.cut(order, jnp.where(labels == dims, min(pool_size, max_size), max_size), labels)
