"""Covariance matrix adaptation, as in Hansen's tutorial (2016), with its negative weights.

The model is N(mean, std^2 S C S) with S = diag(scale). Keeping C near unit size lets it hold
coordinates of very different magnitude, in float32 too.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.models.diagonal import finite_size, narrowing
from jaxeda.numerics import random
from jaxeda.numerics.linalg import diagonal, eigh, gram, matmul, nonzero, padded_eigh


def default_population_size(n: int) -> int:
    return 4 + math.floor(3 * math.log(n))


def expected_length(n: Any) -> Any:
    """Of a standard normal vector."""
    return n**0.5 * (1 - 1 / (4 * n) + 1 / (21 * n**2))


class Rates(NamedTuple):
    """The weights and learning rates of the tutorial's table 1, for ``n`` dimensions. They may be traced."""

    n: int
    weights: np.ndarray
    mu_eff: float
    c_sigma: float
    d_sigma: float
    c_c: float
    c_1: float
    c_mu: float

    @classmethod
    def default(cls, population_size: int, n: int) -> "Rates":
        raw = math.log((population_size + 1) / 2) - np.log(np.arange(1, population_size + 1))
        positive, negative = raw[: population_size // 2], raw[population_size // 2 :]
        mu_eff, mu_eff_negative = (float(w.sum() ** 2 / (w**2).sum()) for w in (positive, negative))
        c_sigma = (mu_eff + 2) / (n + mu_eff + 5)
        d_sigma = 1 + 2 * max(0, math.sqrt((mu_eff - 1) / (n + 1)) - 1) + c_sigma
        c_c = (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n)
        c_1 = 2 / ((n + 1.3) ** 2 + mu_eff)
        c_mu = min(1 - c_1, 2 * (0.25 + mu_eff + 1 / mu_eff - 2) / ((n + 2) ** 2 + mu_eff))
        negative_mass = min(
            1 + c_1 / c_mu, 1 + 2 * mu_eff_negative / (mu_eff + 2), (1 - c_1 - c_mu) / (n * c_mu)
        )
        weights = np.concatenate([positive / positive.sum(), negative_mass * negative / -negative.sum()])
        return cls(n, weights, mu_eff, c_sigma, d_sigma, c_c, c_1, c_mu)

    @property
    def decomposition_gap(self) -> Any:
        """The generations that it takes to renew 1 / n of the covariance."""
        return 1 // (self.n * (self.c_1 + self.c_mu))


class Model(NamedTuple):
    """``axes`` and ``lengths`` are B and D of the last decomposition C = B D^2 B^T."""

    std: Array
    scale: Array
    C: Array
    axes: Array
    lengths: Array
    p_sigma: Array
    p_c: Array


def initial(std: Array) -> Model:
    identity, zeros = jnp.eye(len(std), dtype=std.dtype), jnp.zeros_like(std)
    return Model(std.max(), std / nonzero(std.max()), identity, identity, zeros + 1, zeros, zeros)


def sample_offsets(key: Array, model: Model, count: int) -> Array:
    noise = random.normal(key, (count, len(model.scale)), model.scale.dtype)
    return model.std * model.scale * matmul(noise * model.lengths, model.axes.T)


def update(model: Model, offsets: Array, rates: Rates, generation: Array) -> tuple[Array, Model]:
    """The move of the mean and the next model, from the points' ``offsets`` from the mean, best first.

    Coordinates beyond ``rates.n`` are padding, and have the scale 0.
    """
    n, dtype = rates.n, offsets.dtype
    info, weights = jnp.finfo(dtype), rates.weights.astype(dtype)
    unit = model.std * model.scale
    y = jnp.clip(jnp.where(unit != 0, offsets / nonzero(unit), 0), -1 / info.eps, 1 / info.eps)
    z = matmul(y, model.axes) * (1 / model.lengths)
    squared_norms = jnp.sum(z * z, axis=1)
    # A point that the user changed can lie far outside the model. Shorten it, as Hansen (2011) does,
    # but only past a length that no true sample has.
    shorten = jnp.minimum(1, (n**0.5 + 4) / jnp.sqrt(nonzero(squared_norms)))
    parents = weights.clip(0) * shorten
    step = matmul(parents, y)

    gain = (rates.c_sigma * (2 - rates.c_sigma) * rates.mu_eff) ** 0.5
    p_sigma = (1 - rates.c_sigma) * model.p_sigma + gain * matmul(model.axes, matmul(parents, z))
    relative_length = jnp.linalg.norm(p_sigma) / expected_length(n)
    warmed_up = 1 - (1 - rates.c_sigma) ** (2 * (generation.astype(dtype) + 1))
    steady = (relative_length < (1.4 + 2 / (n + 1)) * jnp.sqrt(warmed_up)).astype(dtype)
    variance = rates.c_c * (2 - rates.c_c)
    p_c = (1 - rates.c_c) * model.p_c + steady * (variance * rates.mu_eff) ** 0.5 * step

    rank_mu = weights * jnp.where(weights < 0, n / jnp.maximum(squared_norms, info.eps), shorten**2)
    decay = 1 + rates.c_1 * (1 - steady) * variance - rates.c_1 - rates.c_mu * weights.sum()
    covariance = (
        decay * model.C + rates.c_1 * jnp.outer(p_c, p_c) + gram(y, rates.c_mu * rank_mu[:, None] * y)
    )
    std = model.std * jnp.exp(jnp.minimum(1, rates.c_sigma / rates.d_sigma * (relative_length - 1)))
    return unit * step, model._replace(std=finite_size(std), C=covariance, p_sigma=p_sigma, p_c=p_c)


def limited(model: Model, max_std: Array) -> Model:
    """The model, narrowed in each coordinate whose deviation is above ``max_std``."""
    stds = model.std * jnp.abs(model.scale) * jnp.sqrt(diagonal(model.C))
    return model._replace(scale=model.scale * narrowing(stds, max_std))


def mirror(model: Model, coordinates: Array) -> Model:
    """The model's mirror image in the marked coordinates."""
    return model._replace(scale=jnp.where(coordinates, -model.scale, model.scale))


def decompose(model: Model, size: Array | None = None) -> Model:
    """The same distribution with C rescaled, and B and D brought up to date. Past ``size``, C is diagonal."""
    eps = jnp.finfo(model.C.dtype).eps
    variances = diagonal(model.C)
    largest = jnp.maximum(variances.max(), eps)
    # Differences between coordinates move into the scale once they would cost C half of its digits.
    uneven = variances.min() < math.sqrt(eps) * largest
    shrink = jnp.sqrt(jnp.where(uneven, jnp.maximum(variances, eps * largest), largest))
    covariance = model.C / jnp.outer(shrink, shrink)
    eigenvalues, axes = eigh(covariance) if size is None else padded_eigh(covariance, size)
    lift = jnp.maximum(eps * jnp.maximum(eigenvalues.max(), 1) - eigenvalues.min(), 0)
    scale = model.scale * shrink
    widest = jnp.abs(scale).max()
    return Model(
        std=finite_size(model.std * widest),
        scale=scale / nonzero(widest),
        C=covariance + lift * jnp.eye(len(scale), dtype=scale.dtype),
        axes=axes,
        lengths=jnp.sqrt(jnp.maximum(eigenvalues + lift, eps)),
        p_sigma=model.p_sigma,
        p_c=model.p_c / shrink,
    )
