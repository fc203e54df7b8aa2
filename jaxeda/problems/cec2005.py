"""CEC 2005 (Suganthan et al. 2005). Where their report and their C code differ, this follows the code."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.numerics.elementary import cospi, sinpi
from jaxeda.numerics.linalg import matmul
from jaxeda.problems import cec2005_compositions as compositions
from jaxeda.problems import functions
from jaxeda.problems.cec2005_compositions import noise_factor
from jaxeda.problems.constants import load
from jaxeda.problems.problem import Formula, Problem

DIMENSIONS = (2, 10, 30, 50)

_BIASES = (
    -450, -450, -450, -450, -310, 390, -180, -140, -330, -330, 90, -460, -130, -300,
    120, 120, 120, 10, 10, 10, 360, 360, 360, 260, 260,
)  # fmt: skip
_START_BOXES = (
    dict.fromkeys((1, 2, 3, 4, 5, 6, 14), (-100, 100))
    | dict.fromkeys((9, 10, *range(15, 25)), (-5, 5))
    | {7: (0, 600), 8: (-32, 32), 11: (-0.5, 0.5), 12: (-math.pi, math.pi), 13: (-3, 1), 25: (2, 5)}
)
_UNBOUNDED = (7, 25)


def _largest_magnitude(z: Array) -> Array:
    return jnp.abs(z).max(axis=-1)


# Function, file of the shift, stem of the matrix's file.
_SHIFTED: dict[int, tuple[Callable[[Array], Array], str, str | None]] = {
    1: (functions.sphere, "sphere_func_data", None),
    2: (functions.schwefel_1_2, "schwefel_102_data", None),
    3: (functions.elliptic, "high_cond_elliptic_rot_data", "elliptic"),
    4: (functions.schwefel_1_2, "schwefel_102_data", None),
    6: (functions.centred_rosenbrock, "rosenbrock_func_data", None),
    7: (functions.griewank, "griewank_func_data", "griewank"),
    8: (functions.ackley, "ackley_func_data", "ackley"),
    9: (functions.rastrigin, "rastrigin_func_data", None),
    10: (functions.rastrigin, "rastrigin_func_data", "rastrigin"),
    11: (functions.weierstrass, "weierstrass_data", "weierstrass"),
    13: (functions.centred_griewank_rosenbrock, "EF8F2_func_data", None),
    14: (functions.expanded_scaffer, "E_ScafferF6_func_data", "E_ScafferF6"),
}


@dataclasses.dataclass(frozen=True)
class _Shifted:
    """function((x - shift) @ matrix), times 1 + noise |N|."""

    function: Callable[[Array], Array]
    noise: float = 0.0

    def __call__(self, x: Array, constants: Any, key: Array | None) -> Array:
        shift, matrix = constants
        values = self.function(x - shift if matrix is None else matmul(x - shift, matrix))
        return values * noise_factor(key, self.noise, values)


def _schwefel_2_13(x: Array, constants: Any, key: Array | None) -> Array:
    shift, a, b = constants
    # sin o - sin x and cos o - cos x as products, which are exactly 0 at x = o.
    middle, gap = (shift + x) / (2 * math.pi), 2 * sinpi((shift - x) / (2 * math.pi))
    return functions.sphere(matmul(gap * cospi(middle), a.T) - matmul(gap * sinpi(middle), b.T))


def _parts(number: int, d: int) -> tuple[Formula, Any, np.ndarray]:
    """A function's formula, its constants and its optimum."""
    if number >= 15:
        return compositions.parts(number, d)
    if number == 5:
        table = load("cec2005", "schwefel_206_data")
        shift = table[0, :d]
        shift[: math.ceil(d / 4)] = -100
        shift[max(3 * d // 4, 1) - 1 :] = 100
        return _Shifted(_largest_magnitude), (shift, table[1 : d + 1, :d].T), shift
    if number == 12:
        table = load("cec2005", "schwefel_213_data")
        return _schwefel_2_13, (table[200, :d], table[:d, :d], table[100 : 100 + d, :d]), table[200, :d]
    function, shift_file, stem = _SHIFTED[number]
    shift = load("cec2005", shift_file)[:d]
    if number == 8:
        shift[::2] = -32
    matrix = None if stem is None else load("cec2005", f"{stem}_M_D{d}")
    return _Shifted(function, 0.4 if number == 4 else 0.0), (shift, matrix), shift


def _build(number: int, num_dims: int = 30) -> Problem:
    name = f"cec2005-f{number}"
    if num_dims not in DIMENSIONS:
        raise ValueError(f"num_dims is {num_dims}, which {name} lacks; choose from 2, 10, 30 and 50")
    formula, constants, optimum = _parts(number, num_dims)
    return Problem(
        name=name,
        num_dims=num_dims,
        bias=float(_BIASES[number - 1]),
        success_error=1e-6 if number <= 5 else 1e-2 if number <= 16 else 1e-1,
        _formula=formula,
        _bounds=(-math.inf, math.inf) if number in _UNBOUNDED else _START_BOXES[number],
        _start_box=_START_BOXES[number],
        _constants=constants,
        _optimum=optimum,
    )


BUILDERS = {f"cec2005-f{number}": partial(_build, number) for number in range(1, 26)}
