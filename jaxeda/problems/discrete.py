"""Problems of bits and of permutations, all minimised. A seed and the size fix each instance."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.problems.problem import Formula, Problem
from jaxeda.strategy.space.variables import Binary, Permutation

_BLOCK, _NEIGHBOURS, _CLAUSES_PER_VARIABLE = 5, 4, 4.3
_MOST_BITS, _MOST_ITEMS = 100_000, 2_000

Generator = np.random.Generator
# The formula, its constants, the least value and a point that has it.
Instance = tuple[Formula, Any, float | None, np.ndarray | None]


def _onemax(x: Array, hidden: Array, key: object) -> Array:
    return jnp.abs(x - hidden).sum(axis=-1)


def _leading_ones(x: Array, constants: None, key: object) -> Array:
    places = np.arange(x.shape[-1], dtype=x.dtype)
    return x.shape[-1] - jnp.where(x == 0, places, x.shape[-1]).min(axis=-1)


def _traps(x: Array, blocks: Array, key: object) -> Array:
    ones = x.T[blocks].sum(axis=1)
    return jnp.where(ones == _BLOCK, 0, ones + 1).sum(axis=0)


def _nk(x: Array, constants: tuple[Array, Array], key: object) -> Array:
    neighbours, tables = constants
    cells = (x.T[neighbours].astype(np.int32) << np.arange(_NEIGHBOURS + 1, dtype=np.int32)[:, None]).sum(
        axis=1
    )
    return jnp.take_along_axis(tables, cells, axis=1).mean(axis=0)


def _ising(x: Array, bonds: Array, key: object) -> Array:
    spins = (2 * x - 1).reshape(len(x), *bonds.shape[1:])
    return -sum((bonds[axis] * spins * jnp.roll(spins, 1, axis + 1)).sum(axis=(1, 2)) for axis in (0, 1))  # type: ignore[return-value]


def _unsatisfied(x: Array, constants: tuple[Array, Array], key: object) -> Array:
    variables, wanted = constants
    return jnp.abs(x.T[variables] - wanted[..., None]).prod(axis=1).sum(axis=0)


def _tour(x: Array, cities: Array, key: object) -> Array:
    stops = cities[x.astype(np.int32)]
    return jnp.sqrt(((stops - jnp.roll(stops, 1, axis=1)) ** 2).sum(axis=-1)).sum(axis=-1)


def _assignment(x: Array, costs: Array, key: object) -> Array:
    return costs[np.arange(x.shape[-1]), x.astype(np.int32)].sum(axis=-1)


def onemax(n: int, draws: Generator) -> Instance:
    """The number of zeros."""
    return _onemax, np.ones(n), 0, np.ones(n, bool)


def leading_ones(n: int, draws: Generator) -> Instance:
    """The number of bits from the first zero on."""
    return _leading_ones, None, 0, np.ones(n, bool)


def traps(n: int, draws: Generator) -> Instance:
    """Shuffled blocks of five bits. A block costs 0 if all are ones, and else one more than its ones."""
    if n % _BLOCK:
        raise ValueError(f"num_dims is {n}; give a multiple of {_BLOCK} for traps")
    return _traps, draws.permutation(n).reshape(-1, _BLOCK).astype(np.int32), 0, np.ones(n, bool)


def nk(n: int, draws: Generator) -> Instance:
    """Kauffman's landscape: the mean of a random table for each bit and the next four on a shuffled ring."""
    neighbours = draws.permutation(n)[(np.arange(n)[:, None] + np.arange(_NEIGHBOURS + 1)) % n]
    return _nk, (neighbours.astype(np.int32), draws.random((n, 2 ** (_NEIGHBOURS + 1)))), None, None


def ising(n: int, draws: Generator) -> Instance:
    """The energy of spins on a square torus, whose bonds are 1 or -1 at random."""
    if (side := math.isqrt(n)) ** 2 != n:
        raise ValueError(f"num_dims is {n}; give a square number for ising, such as {side**2}")
    return _ising, draws.choice([-1.0, 1.0], (2, side, side)), None, None


def maxsat(n: int, draws: Generator) -> Instance:
    """The unsatisfied among 4.3 n random clauses of three literals. A hidden string satisfies all."""
    hidden, count = draws.random(n) < 0.5, round(_CLAUSES_PER_VARIABLE * n)
    variables, patterns = draws.integers(n, size=(count, 3)), draws.integers(1, 8, size=(count, 1))
    wanted = hidden[variables] == (patterns >> np.arange(3) & 1)
    return _unsatisfied, (variables.astype(np.int32), wanted.astype(float)), 0, hidden


def tour(n: int, draws: Generator) -> Instance:
    """The length of a round trip through random cities in the unit square."""
    return _tour, draws.random((n, 2)), None, None


def assignment(n: int, draws: Generator) -> Instance:
    """The cost of giving each position one item, above the least possible. Each pair has a random cost."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    costs = draws.integers(100, size=(n, n)).astype(float)
    positions, items = linear_sum_assignment(costs)
    return _assignment, costs - costs[positions, items][:, None], 0, items.astype(np.int32)


def _builder(make: Callable[[int, Generator], Instance], default: int, kind: Any) -> Callable[..., Problem]:
    def build(n: int = default, seed: int = 0) -> Problem:
        if n > (most := _MOST_BITS if kind is Binary else _MOST_ITEMS):
            raise ValueError(f"num_dims is {n:,}; give at most {most:,} for {make.__name__}")
        formula, constants, least, optimum = make(n, np.random.default_rng([seed, n]))
        variables = kind(n)
        return Problem(
            name=_name(make),
            num_dims=n,
            optimal_value=least,
            success_error=None if least is None else 0.0,
            _formula=formula,
            _bounds=(variables.low, variables.high),
            _start_box=(variables.low, variables.high),
            _constants=constants,
            _optimum=optimum,
            _variables=variables,
        )

    return build


def _name(make: Callable[..., Instance]) -> str:
    return make.__name__.replace("_", "-")


BUILDERS = {
    **{_name(make): _builder(make, 100, Binary) for make in (onemax, leading_ones, traps, nk, ising, maxsat)},
    **{_name(make): _builder(make, 30, Permutation) for make in (tour, assignment)},
}
