"""Learning-rate adaptation for CMA-ES (Nomura, Akimoto and Ono 2023).

The mean and the covariance each have a rate, which is steered so that its updates keep a constant ratio of
signal to noise.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxeda.models.cma import AnyModel
from jaxeda.models.diagonal import finite_size, over
from jaxeda.numerics.linalg import cholesky, matmul, nonzero

_ALPHA, _GAMMA, _BETA_MEAN, _BETA_COVARIANCE = 1.4, 0.1, 0.1, 0.03


class Rate(NamedTuple):
    """``eta``, and the moving averages of the update (E) and of its squared length (V)."""

    eta: Array
    E: Array
    V: Array

    def adapted(self, update: Array, beta: float, least: Array) -> "Rate":
        average = (1 - beta) * self.E + beta * update
        power, signal = (1 - beta) * self.V + beta * jnp.sum(update**2), jnp.sum(average**2)
        ratio = (signal - beta / (2 - beta) * power) / nonzero(power - signal)
        excess = jnp.clip(ratio / (_ALPHA * self.eta) - 1, -1, 1)
        eta = self.eta * jnp.exp(jnp.minimum(_GAMMA * self.eta, beta) * excess)
        return Rate(eta.clip(least, 1), average, power)


class Learning(NamedTuple):
    """``least`` is a floor under both rates. The paper has none."""

    mean: Rate
    covariance: Rate
    least: Array


def initial(model: AnyModel) -> Learning:
    one = jnp.ones_like(model.std)
    mean, covariance = (Rate(one, jnp.zeros_like(like), 0 * one) for like in (model.p_c, model.C))
    return Learning(mean, covariance, 0 * one)


def slowed(learning: Learning, old: AnyModel, move: Array, new: AnyModel) -> tuple[Array, AnyModel, Learning]:
    """The part of CMA-ES's ``move`` of the mean, and of its step from ``old`` to ``new``, to take."""
    whitening = old.whitening()
    change = (new.std / nonzero(old.std)) ** 2 * new.C - old.C
    local_change = matmul(matmul(whitening, change), whitening.T)
    local_move = matmul(whitening, jnp.sign(old.scale) * over(move, old.std * jnp.abs(old.scale)))
    rates = Learning(
        learning.mean.adapted(local_move, _BETA_MEAN, learning.least),
        learning.covariance.adapted(local_change / math.sqrt(2), _BETA_COVARIANCE, learning.least),
        learning.least,
    )
    # The step size takes the change in volume, and makes up for the change in the mean's rate.
    factor = cholesky(jnp.eye(len(move), dtype=move.dtype) + rates.covariance.eta * local_change)
    growth = jnp.exp(jnp.log(jnp.diagonal(factor)).mean().clip(-1, 1))
    std = finite_size(old.std * growth * learning.mean.eta / rates.mean.eta)
    model = new._replace(std=std, C=(old.C + rates.covariance.eta * change) / growth**2)
    return rates.mean.eta * move, model, rates
