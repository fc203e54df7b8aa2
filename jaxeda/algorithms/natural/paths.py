"""The strategies with one step size, which follows the length of a path of recent steps."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxeda._types import Numbers
from jaxeda.algorithms.natural.base import NaturalState, NaturalStrategy
from jaxeda.models import diagonal
from jaxeda.numerics.linalg import nonzero
from jaxeda.strategy import Params, number, record
from jaxeda.strategy.contract.records import AnyParams, AnyState, derived


@record
class PathParams(Params):
    """Attributes:
    std_min, std_max: Limits on the step size.
    weights, mu_eff: The weight of each rank, best first, and the inverse of the sum of their squares.
    c_mean: The learning rate of the mean.
    c_std, d_std: The rate of the step size's path, and the damping of its changes.
    """

    std_min: float = number(0.0, 0)
    std_max: float = number(1e38, 0)
    weights: Numbers = derived()
    mu_eff: float = derived(0)
    c_mean: float = number(1.0, 0)
    c_std: float = derived(0, 1)
    d_std: float = derived(0)


@record
class PathState(NaturalState):
    """Attributes:
    std, scale: The step size, and each coordinate's share of it.
    p_std: The path.
    """

    std: Array
    scale: Array
    p_std: Array


class WithPath(NaturalStrategy):
    elite_ratio = 0.5

    def _first_model(self, std: Array) -> dict[str, Any]:
        return {"std": std.max(), "scale": std / nonzero(std.max()), "p_std": jnp.zeros_like(std)}

    def _followed(self, path: Array, step: Array, rate: Array, params: AnyParams) -> Array:
        """``path`` after one more ``step``. Without selection it stays standard normal."""
        return (1 - rate) * path + jnp.sqrt(rate * (2 - rate) * params.mu_eff) * step

    def _stds(self, state: AnyState) -> Array:
        return state.std * state.scale

    def _limited(self, state: PathState, max_std: Array) -> PathState:
        factors = diagonal.narrowing(self._stds(state), max_std)
        return state.replace(
            std=state.std * factors.max(), scale=state.scale * (factors / nonzero(factors.max()))
        )

    def _sized(self, std: Array, exponent: Array, params: PathParams) -> Array:
        return diagonal.grown(std, exponent).clip(params.std_min, params.std_max)
