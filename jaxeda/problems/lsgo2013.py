"""CEC 2013 large-scale global optimization (Li et al. 2013), following the organisers' C++ code."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda.numerics.elementary import central_exp, cospi, exp2, log_of_size, sine_of_turns, sinpi_squared
from jaxeda.numerics.fusion import entrywise, own_kernel
from jaxeda.numerics.linalg import matmul
from jaxeda.problems import functions
from jaxeda.problems.constants import load
from jaxeda.problems.problem import Problem

Function = Callable[[Array], Array]

OVERLAP = 5


# The functions below map (d, n) to (n,). With the variables first, sums over them run in vectors.


def _along_variables(values: np.ndarray, z: Array) -> np.ndarray:
    return values.astype(z.dtype)[:, None]


def _sum(terms: Array) -> Array:
    return matmul(np.ones(len(terms), terms.dtype), terms)


def _ripple(z: Array, log_size: Array) -> Array:
    rates = (jnp.where(z > 0, up / math.tau, down / math.tau) for up, down in ((10, 5.5), (7.9, 3.1)))
    fast, slow = (sine_of_turns(rate * log_size) for rate in rates)
    return 0.049 * (fast + slow)


def _oscillate(z: Array) -> tuple[Array, Array]:
    """The logarithm of the size of ``z``, and what the irregular map T_osz adds to it."""
    log_size = log_of_size(z)
    return log_size, entrywise(_ripple, z, log_size)


def _log2_of_gain(z: Array, log_size: Array, ripple: Array) -> Array:
    growth = _along_variables(np.linspace(0, 0.2, len(z)), z)
    root = jnp.sqrt(jnp.where(z > 0, z * central_exp(ripple), 0))
    return (ripple + growth * root * (log_size + ripple)) * math.log2(math.e)


def _skew(z: Array) -> Array:
    """T_asy of T_osz, as one factor. The logarithm that the one has taken serves the other's power."""
    return entrywise(lambda z, power: z * exp2(power), z, own_kernel(_log2_of_gain, z, *_oscillate(z)))


def _stretch(z: Array) -> Array:
    return _skew(z) * _along_variables(np.logspace(0, 0.5, len(z)), z)


def sphere(z: Array) -> Array:
    return _sum(z * z)


def elliptic(z: Array) -> Array:
    return matmul(np.logspace(0, 6, len(z)).astype(z.dtype), (z * central_exp(_oscillate(z)[1])) ** 2)


def rastrigin(z: Array) -> Array:
    # In the organisers' order of operations, as weights of up to 1e9 magnify its rounding near the optimum.
    y = _stretch(z)
    return _sum(y * y - 10 * cospi(2 * y) + 10)


def ackley(z: Array) -> Array:
    y = _stretch(z)
    return functions.ackley_of_means(_sum(y * y) / len(y), _sum(sinpi_squared(y)) / len(y))


def rosenbrock(z: Array) -> Array:
    return _sum(functions.valley_term(z[:-1] - 1, z[1:] - 1))


def schwefel(z: Array) -> Array:
    def add(sums: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], None]:
        prefix = sums[0] + row
        return (prefix, sums[1] + prefix * prefix), None

    def in_turn(y: Array) -> Array:
        return lax.scan(add, (jnp.zeros_like(y[0]),) * 2, y, unroll=25)[0][1]

    def at_once(y: Array) -> Array:
        return jnp.sum(matmul(np.tri(len(y), dtype=y.dtype), y) ** 2, axis=0)

    return lax.platform_dependent(_skew(z), cpu=in_turn, default=at_once)


class Block(NamedTuple):
    """One subcomponent: weight * function(rotation @ (x[variables] - shift))."""

    variables: np.ndarray
    shift: np.ndarray
    weight: float


@dataclasses.dataclass(frozen=True)
class BlockSum:
    """Subcomponents of one size share a rotation, and are evaluated together."""

    function: Function
    function_of_rest: Function | None = None

    def __call__(self, x: Array, constants: Any, key: Array | None) -> Array:
        if len(x) == 0:
            return x[:, 0]
        (stacks, rest), total = constants, jnp.zeros(len(x), x.dtype)
        for variables, shifts, weights, rotation in stacks:
            block = own_kernel(_offsets, x, variables, shifts).reshape(len(rotation), -1)
            # No rotation changes a length.
            values = self.function(block if self.function is sphere else matmul(rotation, block))
            total += matmul(weights, values.reshape(len(weights), -1))
        if self.function_of_rest is None:
            return total
        return total + self.function_of_rest(own_kernel(_offsets, x, *rest))


def _offsets(x: Array, variables: Array, shifts: Array) -> Array:
    return x.T.at[variables].get(mode="promise_in_bounds", wrap_negative_indices=False) - shifts[:, None]


def blocks_of(number: int) -> list[Block]:
    order = load("lsgo2013", f"F{number}-p").astype(np.int32) - 1
    sizes, weights, shift = (load("lsgo2013", f"F{number}-{part}") for part in ("s", "w", "xopt"))
    blocks, total = [], 0
    for index, (size, weight) in enumerate(zip(sizes.astype(int), weights, strict=True)):
        begin = total - index * OVERLAP * (number >= 13)
        variables = order[begin : begin + size]
        # In f14 each subcomponent has a shift of its own, so neighbours disagree.
        blocks.append(
            Block(variables, shift[total : total + size] if number == 14 else shift[variables], weight)
        )
        total += size
    return blocks


def stacked(number: int, blocks: list[Block]) -> list[Any]:
    """For each size of block: the variables and shifts (the blocks interleaved), weights and rotation."""
    stacks = []
    for size in sorted({len(block.variables) for block in blocks}):
        variables, shifts, weights = zip(
            *(block for block in blocks if len(block.variables) == size), strict=True
        )
        rotation = load("lsgo2013", f"F{number}-R{size}")
        stacks.append((np.ravel(variables, "F"), np.ravel(shifts, "F"), np.array(weights), rotation))
    return stacks


_FUNCTIONS: dict[int, Function] = (
    dict.fromkeys((1, 4, 8), elliptic)
    | dict.fromkeys((2, 5, 9), rastrigin)
    | dict.fromkeys((3, 6, 10), ackley)
    | dict.fromkeys((7, 11, 13, 14, 15), schwefel)
    | {12: rosenbrock}
)


def _build(number: int, num_dims: int | None = None) -> Problem:
    name, dims, function = f"lsgo2013-f{number}", 905 if number in (13, 14) else 1000, _FUNCTIONS[number]
    if num_dims not in (None, dims):
        raise ValueError(f"num_dims is {num_dims}, which {name} lacks; it has {dims} dimensions only")
    shift = load("lsgo2013", f"F{number}-xopt")
    constants: Any
    if number in (1, 2, 3, 12, 15):
        formula, constants = BlockSum(function, function), ([], (np.arange(dims, dtype=np.int32), shift))
    elif number <= 7:
        rest = load("lsgo2013", f"F{number}-p").astype(np.int32)[300:] - 1
        formula = BlockSum(function, sphere if number == 7 else function)
        constants = stacked(number, blocks_of(number)), (rest, shift[rest])
    else:
        formula, constants = BlockSum(function), (stacked(number, blocks_of(number)), None)
    bound = 5 if function is rastrigin else 32 if function is ackley else 100
    return Problem(
        name=name,
        num_dims=dims,
        optimal_value=None if number == 14 else 0.0,
        _formula=formula,
        _bounds=(-bound, bound),
        _start_box=(-bound, bound),
        _constants=constants,
        _optimum=None if number == 14 else shift + (number == 12),
    )


BUILDERS = {f"lsgo2013-f{number}": partial(_build, number) for number in range(1, 16)}
