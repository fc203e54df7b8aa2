"""GSM-GEDA's generation in one stage, which is ours and not the paper's."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxeda.algorithms.gaussian.base import with_carried
from jaxeda.models import gaussian
from jaxeda.numerics.branching import select
from jaxeda.numerics.linalg import matmul
from jaxeda.operators.repair import reflect
from jaxeda.strategy import Batch, Stage
from jaxeda.strategy.contract.records import AnyParams, AnyState
from jaxeda.strategy.space import Space


class SingleBatch(NamedTuple):
    """The three candidates for the mean, then samples about the first and about the second of them.

    Attributes:
        candidates, shift_mean, keep_selection: The paper's steps.
    """

    space: Space
    size: int
    candidates: Callable[[Array, AnyState, AnyParams], tuple[Array, AnyState]]
    shift_mean: Callable[[Batch, AnyState], AnyState]
    keep_selection: Callable[[Batch, Batch, AnyState, AnyParams], AnyState]

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self.size, self._propose, self._absorb),)

    def _propose(self, key: Array, state: AnyState, params: AnyParams) -> tuple[Array, AnyState]:
        first, space = state.generation_counter == 0, self.space
        probes = space.clip(self.candidates(key, state, params)[0])
        shifts = jnp.where(first, 0, probes - state.mean)
        factors = jax.vmap(gaussian.moment_factor, (None, 0))(state.selected, probes[:2])
        factors = jnp.where(first, state.factor, factors)
        noise = gaussian.unit_noise(key, self.size, state.uniform).astype(space.dtype)
        middle = (self.size + len(probes) + 1) // 2
        halves = [shifts[i] + matmul(half, factors[i].T) for i, half in enumerate(jnp.split(noise, [middle]))]
        points = reflect(state.mean + jnp.concatenate(halves), space.lower, space.upper)
        points = points.at[: len(probes)].set(jnp.where(first, points[: len(probes)], probes))
        return points, state.replace(factor=factors[0])

    def _absorb(self, key: Array, batch: Batch, state: AnyState, params: AnyParams) -> AnyState:
        probes = Batch(batch.points[:3], batch.fitness[:3])
        state = select(state.generation_counter == 0, state, self.shift_mean(probes, state))
        pool = with_carried(batch, state.selected[:1], state.elite_fitness[None])
        return self.keep_selection(pool, batch, state, params)
