"""LM-MA-ES: the limited-memory matrix adaptation evolution strategy."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda._types import Numbers
from jaxeda.algorithms.natural.paths import PathParams, PathState, WithPath
from jaxeda.models import cma, diagonal
from jaxeda.models.stretches import Stretches
from jaxeda.numerics.linalg import matmul
from jaxeda.operators.selection import upper_half_weights
from jaxeda.strategy import Params, record
from jaxeda.strategy.contract.records import derived


@record
class LMMAParams(PathParams):
    """``c_c`` has each direction's learning rate, and ``c_d`` its weight in a sample."""

    c_c: Numbers = derived(0, 1)
    c_d: Numbers = derived(0, 0.5)


@record
class LMMAState(PathState):
    """``M`` has the directions in its rows."""

    M: Array


class LM_MA_ES(WithPath):
    """LM-MA-ES (Loshchilov, Glasmachers and Beyer 2017), with 4 + 3 ln D directions on as many time scales.

    The paper's rates need at least twice as many dimensions as samples. With fewer dimensions, they are
    computed for that many.

    Example:
        ``jaxeda.run(LM_MA_ES(None, np.ones(10)), lambda x: x @ x, 0, max_evals=10_000)``
    """

    params_type: ClassVar[type[Params]] = LMMAParams

    def derived_params(self) -> dict[str, Any]:
        size, places = self.population_size, np.arange(cma.default_population_size(self.space.num_free))
        n, weights = max(self.space.num_free, 2 * size), upper_half_weights(size, size // 2 + 0.5)
        rates = {"c_std": 2 * size / n, "c_c": size / (4.0**places * n), "c_d": 1 / (1.5**places * n)}
        return {"weights": weights, "mu_eff": 1 / (weights @ weights), "d_std": 2.0} | rates

    def _first_state(self, key: Array, common: dict[str, Any], std: Array, params: Any) -> LMMAState:
        return LMMAState(**common, **self._first_model(std), M=jnp.zeros((len(params.c_d), len(std))))

    def _stretches(self, state: LMMAState, params: LMMAParams) -> Stretches:
        is_ready = np.arange(len(state.M), dtype=state.generation_counter.dtype) < state.generation_counter
        return Stretches.of(state.M, jnp.where(is_ready, params.c_d, 0))

    def _offsets(self, key: Array, state: LMMAState, params: LMMAParams) -> Array:
        z = diagonal.noise(key, self.population_size, state.scale)
        return state.std * state.scale * self._stretches(state, params).applied(z)

    def _update(self, offsets: Array, weights: Array, state: LMMAState, params: Any) -> tuple[Array, Any]:
        move = matmul(weights, offsets)
        step = self._stretches(state, params).undone(diagonal.standardized(move, state.std * state.scale))
        step = step.clip(-diagonal.FURTHEST, diagonal.FURTHEST)
        p_std = self._followed(state.p_std, step, params.c_std, params)
        std = self._sized(state.std, params.c_std / params.d_std * (jnp.mean(p_std**2) - 1), params)
        directions = self._followed(state.M, step[None], params.c_c[:, None], params)
        return params.c_mean * move, state.replace(std=std, p_std=p_std, M=directions)
