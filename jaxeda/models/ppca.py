"""Probabilistic PCA by expectation maximisation (Tipping and Bishop 1999).

The model is N(mean, loadings loadings^T + noise_std^2 I). A pass over N points of D coordinates with M
latent variables costs O(NDM); no D x D matrix is formed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxeda._checks import whole_number
from jaxeda.models.gaussian import weighted_mean
from jaxeda.numerics import random
from jaxeda.numerics.linalg import cholesky, eigh, matmul, nonzero, norm, solve_lower

__all__ = ["PPCA", "fit"]


class PPCA(NamedTuple):
    """``loadings`` has a column per latent variable. They are orthogonal, and the longest is first."""

    mean: Array
    loadings: Array
    noise_std: Array


def _centred(points: Array) -> tuple[Array, Array, Array]:
    """The mean, the largest offset from it, and the offsets in that unit."""
    mean = weighted_mean(points)
    scale = jnp.abs(points - mean).max()
    return mean, scale, (points - mean) / nonzero(scale)


def _inverse(matrix: Array) -> Array:
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    root = solve_lower(cholesky(matrix), identity)
    return matmul(root.T, root)


def em_pass(offsets: Array, loadings: Array, variance: Array) -> tuple[Array, Array]:
    """The next loadings and noise variance, for centred points of about unit size."""
    count, dims = offsets.shape
    precision = _inverse(
        matmul(loadings.T, loadings) + variance * jnp.eye(loadings.shape[1], dtype=offsets.dtype)
    )
    latents = matmul(matmul(offsets, loadings), precision)
    cross = matmul(offsets.T, latents)
    loadings = matmul(cross, _inverse(count * variance * precision + matmul(latents.T, latents)))
    variance = (jnp.sum(offsets**2) - jnp.sum(loadings * cross)) / (count * dims)
    return loadings, jnp.maximum(variance, jnp.finfo(offsets.dtype).eps)


def fit(key: Array, points: Array, num_latent: int = 1, num_passes: int = 200) -> PPCA:
    """The model of the rows of ``points`` after ``num_passes`` of EM from random loadings."""
    points = jnp.asarray(points)
    if points.ndim != 2 or not jnp.issubdtype(points.dtype, jnp.floating):
        raise ValueError(
            f"points is {points.dtype} of shape {points.shape}; give floats, with a row per point"
        )
    num_latent = whole_number("num_latent", num_latent, 1, points.shape[1])
    return _fit(key, points, num_latent, whole_number("num_passes", num_passes))


@jax.jit(static_argnums=2)
def _fit(key: Array, points: Array, num_latent: int, num_passes: int) -> PPCA:
    mean, scale, offsets = _centred(points)
    spread = jnp.maximum(jnp.mean(offsets**2), jnp.finfo(points.dtype).eps)
    first = jnp.sqrt(spread) * random.normal(key, (points.shape[1], num_latent), points.dtype), spread
    loadings, variance = lax.fori_loop(0, num_passes, lambda _, model: em_pass(offsets, *model), first)
    rotation = eigh(matmul(loadings.T, loadings))[1][:, ::-1]
    return PPCA(mean, scale * matmul(loadings, rotation), scale * jnp.sqrt(variance))


def leading_axis(points: Array, axis: Array, num_passes: int) -> tuple[Array, Array]:
    """The mean, and the unit direction of one loading after ``num_passes`` of EM from ``axis``.

    With one latent variable EM turns the loading exactly as power iteration does, whatever the noise
    variance, so that is what runs. Points with no spread keep ``axis``.
    """
    mean, _, offsets = _centred(points)

    def turn(_: int, axis: Array) -> Array:
        pulled = matmul(matmul(offsets, axis), offsets)
        length = norm(pulled)
        return jnp.where(length > 0, pulled / nonzero(length), axis)

    return mean, lax.fori_loop(0, num_passes, turn, axis / norm(axis))
