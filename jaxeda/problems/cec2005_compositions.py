"""CEC 2005 f15 to f25: ten basic functions, blended by the distance to their centres."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.numerics import random
from jaxeda.numerics.linalg import matmul
from jaxeda.problems.constants import load
from jaxeda.problems.functions import (
    ackley,
    centred_griewank_rosenbrock,
    elliptic,
    expanded_scaffer,
    griewank,
    rastrigin,
    sphere,
    weierstrass,
)

Function = Callable[[Array], Array]

# Below this the organisers' exp gives 0 for every weight, and they weigh the components equally.
_LOG_UNDERFLOW = -745.1332


def noise_factor(key: Array | None, strength: float, like: Array) -> Array | float:
    """1 + strength |N|, with a new draw for each value."""
    if key is None or strength == 0:
        return 1.0
    return 1 + strength * jnp.abs(random.normal(key, like.shape, like.dtype))


def _snap_to_halves(x: Array, centre: Array | float = 0.0) -> Array:
    """The nearest multiple of 0.5, with ties away from zero, except within 0.5 of ``centre``."""
    return jnp.where(jnp.abs(x - centre) < 0.5, x, jnp.sign(x) * jnp.floor(2 * jnp.abs(x) + 0.5) / 2)


def _griewank_rosenbrock(z: Array) -> Array:
    return centred_griewank_rosenbrock(z - 1)


def _stepped_scaffer(z: Array) -> Array:
    return expanded_scaffer(_snap_to_halves(z))


def _stepped_rastrigin(z: Array) -> Array:
    return rastrigin(_snap_to_halves(z))


def _twice(*functions: Function) -> tuple[Function, ...]:
    return tuple(function for function in functions for _ in range(2))


# Family: the components, their widths sigma and their stretches lambda.
_FAMILIES: dict[int, tuple[tuple[Function, ...], list[float], list[float]]] = {
    1: (
        _twice(rastrigin, weierstrass, griewank, ackley, sphere),
        [1] * 10,
        [1, 1, 10, 10, 1 / 12, 1 / 12, 5 / 32, 5 / 32, 1 / 20, 1 / 20],
    ),
    2: (
        _twice(ackley, rastrigin, sphere, weierstrass, griewank),
        [1, 2, 1.5, 1.5, 1, 1, 1.5, 1.5, 2, 2],
        [5 / 16, 5 / 32, 2, 1, 1 / 10, 1 / 20, 20, 10, 1 / 6, 1 / 12],
    ),
    3: (
        _twice(expanded_scaffer, rastrigin, _griewank_rosenbrock, weierstrass, griewank),
        [1.0] * 5 + [2.0] * 5,
        [1 / 4, 1 / 20, 5, 1, 5, 1, 50, 10, 1 / 8, 1 / 40],
    ),
    4: (
        (
            *(weierstrass, expanded_scaffer, _griewank_rosenbrock, ackley, rastrigin, griewank),
            *(_stepped_scaffer, _stepped_rastrigin, elliptic, sphere),
        ),
        [2] * 10,
        [10, 1 / 4, 1, 5 / 32, 1, 1 / 20, 1 / 10, 1, 1 / 20, 1 / 20],
    ),
}
_FAMILY_OF = dict(zip(range(15, 26), (1, 1, 1, 2, 2, 2, 3, 3, 3, 4, 4), strict=True))


def _blend_weights(offsets: Array, widths: Array) -> Array:
    logs = -sphere(offsets) / (2 * offsets.shape[-1] * widths[:, None] ** 2)
    nearest = logs.max(axis=0)
    weights = jnp.where(logs == nearest, 1, jnp.exp(logs - nearest) * -jnp.expm1(10 * nearest))
    weights = jnp.where(nearest < _LOG_UNDERFLOW, 1, weights)
    return weights / weights.sum(axis=0)


@dataclasses.dataclass(frozen=True)
class _Composition:
    components: tuple[Function, ...]
    noise: float
    last_component_noise: float
    stepped: bool

    def __call__(self, x: Array, constants: Any, key: Array | None) -> Array:
        centres, matrices, widths, stretches = constants
        offsets = (_snap_to_halves(x, centres[0]) if self.stepped else x)[None] - centres[:, None]
        # The last row is the point (5, ..., 5), by whose value each component is normalised.
        z = jnp.concatenate([offsets, jnp.full((10, 1, x.shape[-1]), 5, x.dtype)], axis=1)
        z = z / stretches[:, None, None]
        z = z if matrices is None else matmul(z, matrices)
        pieces, start = [], 0
        for function, equals in itertools.groupby(self.components):
            stop = start + len(list(equals))
            pieces.append(function(z[start:stop]))
            start = stop
        raw = jnp.concatenate(pieces)
        heights = 2000 * raw[:, :-1] / raw[:, -1:]
        heights = heights.at[-1].multiply(noise_factor(key, self.last_component_noise, heights[-1]))
        floors = 100 * np.arange(10, dtype=x.dtype)[:, None]
        values = jnp.sum(_blend_weights(offsets, widths) * (heights + floors), axis=0)
        return values * noise_factor(key, self.noise, values)


def parts(number: int, d: int) -> tuple[_Composition, Any, np.ndarray]:
    """A composition's formula, its constants and its optimum."""
    family = _FAMILY_OF[number]
    components, sigma, stretch = _FAMILIES[family]
    widths, stretches = np.array(sigma, float), np.array(stretch, float)
    centres = load("cec2005", f"hybrid_func{family}_data")[:, :d]
    stem = f"hybrid_func{family}_{'HM' if number == 22 else 'M'}_D{d}"
    matrices = None if number == 15 else load("cec2005", stem).reshape(10, d, d)
    if family == 2:
        centres[9] = 0
    if number == 19:
        widths[0], stretches[0] = 0.1, 1 / 64
    if number == 20:
        centres[0, 1::2] = 5
    formula = _Composition(components, 0.2 * (number == 17), 0.1 * (family == 4), stepped=number == 23)
    return formula, (centres, matrices, widths, stretches), centres[0]
