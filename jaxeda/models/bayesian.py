"""A Bayesian network of discrete variables: a chain, a tree, or any structure that raises the BIC score.

Counts are float32, which holds them exactly.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda.models import categorical, structure
from jaxeda.numerics import random
from jaxeda.numerics.linalg import gram, matmul


class Network(NamedTuple):
    """``order`` has parents first. ``tables`` go by variable, by its parents' values and by its own."""

    parents: Array
    order: Array
    tables: Array


def _plogp(counts: Array) -> Array:
    return counts * jnp.log(jnp.maximum(counts, 1))


class Data(NamedTuple):
    """Rows of codes, and for those that count, each variable's value as one 1 among 0s."""

    codes: Array
    indicators: Array
    sizes: np.ndarray

    @classmethod
    def of(cls, codes: Array, counts: Array, sizes: np.ndarray) -> "Data":
        return cls(codes, categorical.one_hot(codes, sizes.max(), np.float32) * counts[:, None, None], sizes)

    @property
    def num_rows(self) -> Array:
        return jnp.maximum(self.indicators[:, 0].sum(), 1)

    def joint_entropies(self) -> Array:
        """Of every pair. The diagonal has each variable's own."""
        rows, n, width = self.indicators.shape
        flat = self.indicators.swapaxes(1, 2).reshape(rows, -1)
        pairs = gram(flat).reshape(width, n, width, n)
        return jnp.log(self.num_rows) - _plogp(pairs).sum(axis=(0, 2)) / self.num_rows

    def mutual_information(self) -> Array:
        joint = self.joint_entropies()
        return jnp.diagonal(joint)[:, None] + jnp.diagonal(joint) - joint

    def cells(self, child: Array, parents: Array) -> Array:
        """For each row, the values of ``parents`` and ``child`` as one number."""
        family, width = jnp.append(parents, child), int(self.sizes.max())
        columns = self.codes.T.at[family].get(mode="fill", fill_value=0)
        return jnp.sum(
            columns * width ** np.arange(len(family), dtype=np.int32)[::-1, None], axis=0, dtype=np.int32
        )


def _with_tables(data: Data, parents: Array, order: Array) -> Network:
    width, weights = int(data.sizes.max()), data.indicators[:, 0].sum(axis=1)

    def counted(child: Array, own: Array) -> Array:
        return jnp.zeros(width ** (len(own) + 1), np.float32).at[data.cells(child, own)].add(weights)

    counts = jax.vmap(counted)(jnp.arange(len(parents), dtype=np.int32), parents).reshape(
        len(parents), -1, width
    )
    counts = counts + categorical.exists(data.sizes)[:, None].astype(np.float32)
    return Network(parents, order.astype(np.int32), counts / counts.sum(axis=-1, keepdims=True))


def _grown(data: Data, is_chain: bool) -> Network:
    """From the variable of least entropy, add the one that is best linked to the last, or to any before."""
    joint = data.joint_entropies()
    entropies, n = jnp.diagonal(joint), len(joint)
    merits = entropies[:, None] - joint + (0 if is_chain else entropies)

    def add(
        carry: tuple[Array, Array, Array], _: None
    ) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
        used, best, links = carry
        new = jnp.argmax(jnp.where(used, -jnp.inf, best)).astype(np.int32)
        is_better = is_chain | ~used.any() | (merits[new] > best)
        linked = jnp.where(is_better, merits[new], best), jnp.where(is_better, new, links)
        return (used.at[new].set(True), *linked), (new, links[new])

    _, (order, links) = lax.scan(add, (jnp.zeros(n, bool), -entropies, jnp.full(n, n, np.int32)), length=n)
    return _with_tables(data, jnp.zeros_like(links).at[order].set(links)[:, None], order)


chain, tree = partial(_grown, is_chain=True), partial(_grown, is_chain=False)


class _Family(NamedTuple):
    gains: Array


def _family(data: Data, child: Array, parents: Array) -> _Family:
    """The change in BIC from giving ``child`` each variable as a parent, or from taking it away."""
    (rows, n, width), slots, sizes = data.indicators.shape, len(parents), jnp.asarray(data.sizes, np.float32)
    cells = categorical.one_hot(data.cells(child, parents), width ** (slots + 1), np.float32)
    flat = data.indicators.swapaxes(1, 2).reshape(rows, -1)
    extended = matmul(cells.T, flat).reshape(-1, width, width, n)
    table = extended[..., 0].sum(axis=-1)

    def likelihood(counts: Array) -> Array:
        return _plogp(counts).sum() - _plogp(counts.sum(axis=-1)).sum()

    present = likelihood(table)
    added = _plogp(extended).sum(axis=(0, 1, 2)) - _plogp(extended.sum(axis=1)).sum(axis=(0, 1))
    dropped = jnp.stack(
        [likelihood(table.reshape((width,) * (slots + 1)).sum(axis=slot)) for slot in range(slots)]
    )
    parent_sizes = sizes.at[parents].get(mode="fill", fill_value=1)
    cost = jnp.log(data.num_rows) / 2 * (sizes[child] - 1) * parent_sizes.prod()
    gains = added - present - cost * (sizes - 1)
    return _Family(gains.at[parents].set(dropped - present + cost * (1 - 1 / parent_sizes), mode="drop"))


def climbed(data: Data, max_parents: int) -> Network:
    def families(children: Array, parents: Array) -> _Family:
        return lax.map(lambda family: _family(data, *family), (children, parents))

    found = structure.climb(families, structure.no_parents(len(data.sizes), max_parents), max_parents)
    return _with_tables(data, found.parents, jnp.argsort(found.ancestors.sum(axis=1)))


def sample(key: Array, network: Network, count: int) -> Array:
    (n, slots), width = network.parents.shape, network.tables.shape[-1]
    powers = width ** np.arange(slots, dtype=np.int32)[::-1, None]

    def draw(codes: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        variable, units = step
        rows = network.tables[variable][
            jnp.sum(codes[network.parents[variable]] * powers, axis=0, dtype=np.int32)
        ]
        drawn = (units < rows[:, 1]).astype(np.int32) if width == 2 else categorical.drawn(units, rows)
        return codes.at[variable].set(drawn), None

    # The last row stays 0, for the empty slots.
    steps = network.order, random.uniform(key, (n, count), np.float32)
    return lax.scan(draw, jnp.zeros((n + 1, count), np.int32), steps)[0][:n].T
