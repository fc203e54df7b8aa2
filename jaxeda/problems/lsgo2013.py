"""CEC 2013 large-scale global optimization (Li et al. 2013), following the organisers' C++ code."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.numerics.elementary import central_exp, cospi, positive_log, sinpi
from jaxeda.numerics.linalg import matmul
from jaxeda.problems import functions
from jaxeda.problems.constants import load
from jaxeda.problems.problem import Problem

Function = Callable[[Array], Array]

OVERLAP = 5


def _oscillate(z: Array) -> tuple[Array, Array]:
    """The irregular map T_osz of ``z``, and the logarithm of its size."""
    size = positive_log(jnp.maximum(jnp.abs(z), jnp.finfo(z.dtype).tiny))
    fast, slow = (jnp.where(z > 0, up / math.pi, down / math.pi) for up, down in ((10, 5.5), (7.9, 3.1)))
    ripple = 0.049 * (sinpi(fast * size) + sinpi(slow * size))
    return z * central_exp(ripple), size + ripple


def _skew(z: Array) -> Array:
    """T_asy of T_osz. The logarithm that the one has taken serves the other's power."""
    y, log_size = _oscillate(z)
    growth = np.linspace(0, 0.2, z.shape[-1], dtype=z.dtype)
    return y * jnp.exp(growth * jnp.sqrt(jnp.where(y > 0, y, 0)) * log_size)


def _stretch(z: Array) -> Array:
    return _skew(z) * np.logspace(0, 0.5, z.shape[-1]).astype(z.dtype)


def elliptic(z: Array) -> Array:
    return functions.elliptic(_oscillate(z)[0])


def rastrigin(z: Array) -> Array:
    # In the organisers' order of operations, as weights of up to 1e9 magnify its rounding near the optimum.
    y = _stretch(z)
    return jnp.sum(y * y - 10 * cospi(2 * y) + 10, axis=-1)


def ackley(z: Array) -> Array:
    return functions.ackley(_stretch(z))


def schwefel(z: Array) -> Array:
    return functions.schwefel_1_2(_skew(z))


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
        stacks, rest = constants
        total = jnp.zeros(len(x), x.dtype)
        for variables, shifts, weights, rotation in stacks:
            offsets = _columns(x, variables) - shifts
            values = self.function(matmul(offsets.reshape(-1, len(rotation)), rotation))
            total += matmul(values.reshape(len(x), -1), weights)
        if self.function_of_rest is not None:
            variables, shift = rest
            total += self.function_of_rest((x if variables is None else _columns(x, variables)) - shift)
        return total


def _columns(x: Array, variables: Array) -> Array:
    return x.at[:, variables].get(mode="promise_in_bounds", wrap_negative_indices=False)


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
    """The variables, shifts, weights and transposed rotation of each size of block."""
    stacks = []
    for size in sorted({len(block.variables) for block in blocks}):
        variables, shifts, weights = zip(
            *(block for block in blocks if len(block.variables) == size), strict=True
        )
        rotation = load("lsgo2013", f"F{number}-R{size}").T.copy()
        stacks.append((np.concatenate(variables), np.concatenate(shifts), np.array(weights), rotation))
    return stacks


_FUNCTIONS: dict[int, Function] = (
    dict.fromkeys((1, 4, 8), elliptic)
    | dict.fromkeys((2, 5, 9), rastrigin)
    | dict.fromkeys((3, 6, 10), ackley)
    | dict.fromkeys((7, 11, 13, 14, 15), schwefel)
    | {12: functions.rosenbrock}
)


def _build(number: int, num_dims: int | None = None) -> Problem:
    name, dims, function = f"lsgo2013-f{number}", 905 if number in (13, 14) else 1000, _FUNCTIONS[number]
    if num_dims not in (None, dims):
        raise ValueError(f"num_dims is {num_dims}, which {name} lacks; it has {dims} dimensions only")
    shift = load("lsgo2013", f"F{number}-xopt")
    constants: Any
    if number in (1, 2, 3, 12, 15):
        formula, constants = BlockSum(function, function), ([], (None, shift))
    elif number <= 7:
        rest = load("lsgo2013", f"F{number}-p").astype(np.int32)[300:] - 1
        formula = BlockSum(function, functions.sphere if number == 7 else function)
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
