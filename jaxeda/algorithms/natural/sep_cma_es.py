"""sep-CMA-ES: CMA-ES with a diagonal covariance."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxeda.algorithms.natural.paths import PathParams, PathState, WithPath
from jaxeda.models import diagonal
from jaxeda.models.cma import expected_length
from jaxeda.numerics.linalg import nonzero
from jaxeda.operators.selection import upper_half_weights
from jaxeda.strategy import Params, record
from jaxeda.strategy.contract.records import derived


@record
class SepCMAParams(PathParams):
    """Attributes:
    c_c, c_1, c_mu: The rates of the covariance's path, of its rank-one update and of its rank-mu update.
    chi_n: The expected length of a standard normal vector.
    """

    c_c: float = derived(0, 1)
    c_1: float = derived(0, 1)
    c_mu: float = derived(0, 1)
    chi_n: float = derived(0)


@record
class SepCMAState(PathState):
    """``p_c`` is the covariance's path, in units of each coordinate's ``scale``."""

    p_c: Array


class Sep_CMA_ES(WithPath):
    """sep-CMA-ES (Ros and Hansen 2008), CMA-ES with a diagonal covariance.

    That learns (D + 2) / 3 times as fast as a full one. Where a large population would make its rate more
    than 1, it is 1.

    Example:
        ``jaxeda.run(Sep_CMA_ES(None, np.ones(10)), lambda x: x @ x, 0, max_evals=10_000)``
    """

    params_type: ClassVar[type[Params]] = SepCMAParams

    def derived_params(self) -> dict[str, Any]:
        n, weights = (
            self.space.num_free,
            upper_half_weights(self.population_size, self.population_size // 2 + 1),
        )
        mu = 1 / (weights @ weights)
        c_std = (mu + 2) / (n + mu + 3)
        full = 2 / (n + math.sqrt(2)) ** 2 / mu + (1 - 1 / mu) * min(1, (2 * mu - 1) / ((n + 2) ** 2 + mu))
        c_cov = min(1, full * (n + 2) / 3)
        return {
            "weights": weights,
            "mu_eff": mu,
            "c_std": c_std,
            "d_std": 1 + 2 * max(0, math.sqrt((mu - 1) / (n + 1)) - 1) + c_std,
            "c_c": 4 / (n + 4),
            "c_1": c_cov / mu,
            "c_mu": c_cov * (1 - 1 / mu),
            "chi_n": expected_length(n),
        }

    def _first_state(self, key: Array, common: dict[str, Any], std: Array, params: Params) -> SepCMAState:
        return SepCMAState(**common, **self._first_model(std), p_c=jnp.zeros_like(std))

    def _offsets(self, key: Array, state: SepCMAState, params: SepCMAParams) -> Array:
        return state.std * state.scale * diagonal.noise(key, self.population_size, state.scale)

    def _update(self, offsets: Array, weights: Array, state: SepCMAState, params: Any) -> tuple[Array, Any]:
        step, widening = diagonal.moments(weights, offsets, state.std * state.scale)
        p_std = self._followed(state.p_std, step, params.c_std, params)
        length = jnp.linalg.norm(p_std) / params.chi_n
        warmed_up = 1 - (1 - params.c_std) ** (2 * (state.generation_counter.astype(step.dtype) + 1))
        steady = length < (1.4 + 2 / (len(step) + 1)) * jnp.sqrt(warmed_up)
        p_c = self._followed(state.p_c, jnp.where(steady, step, 0), params.c_c, params)
        variances = 1 + params.c_1 * (p_c**2 - 1) + params.c_mu * widening
        factors = jnp.sqrt(variances.clip(jnp.finfo(step.dtype).eps))
        widest = (state.scale * factors).max()
        std = self._sized(state.std * widest, params.c_std / params.d_std * (length - 1), params)
        changes = {"std": std, "scale": state.scale * factors / nonzero(widest), "p_c": p_c / factors}
        return params.c_mean * state.std * state.scale * step, state.replace(p_std=p_std, **changes)
