"""PSO: the global-best particle swarm."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxeda.algorithms.population import replace_members
from jaxeda.algorithms.swarm.base import ParticleSwarm, SwarmParams, SwarmState
from jaxeda.numerics import random
from jaxeda.numerics.elementary import clamp
from jaxeda.strategy import Batch, Params, Stage, Start
from jaxeda.strategy.contract.stages import Admitting, Proposal, admitted


class PSO(ParticleSwarm):
    """Particles drawn to their own best and the swarm's (Kennedy and Eberhart 1995).

    The constants are the usual constriction's. Particles start at rest. One that crosses a bound stops
    on it, in that coordinate.

    Example:
        ``jaxeda.run(PSO(None, np.ones(10)), lambda x: x @ x, 0, max_evals=10_000)``
    """

    params_type: ClassVar[type[Params]] = SwarmParams

    def default_population_size(self) -> int:
        return 50

    def initial_state(self, key: Array, start: Start, params: SwarmParams) -> SwarmState:
        return SwarmState(**self._first_swarm(key, start))

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self.population_size, self._fly, self._remember),)

    @Admitting
    def _fly(self, key: Array, state: SwarmState, params: SwarmParams) -> tuple[Proposal, SwarmState]:
        def pull(draws: Array) -> Array:
            own, social = random.uniform_pair(draws, self.space.dtype)
            return own * (state.population - state.position) + social * (state.best_solution - state.position)

        position, velocity = self._moved(pull, random.word_pairs(key, state.position.shape), state, params)
        proposal = admitted(self.space, position, made_of=velocity)
        if self.space.has_bounds:
            velocity = jnp.where(clamp(position, self.space.lower, self.space.upper) == position, velocity, 0)
        return proposal, state.replace(velocity=velocity)

    def _remember(self, key: Array, batch: Batch, state: SwarmState, params: SwarmParams) -> SwarmState:
        return replace_members(batch.fitness < state.fitness, batch, state).replace(position=batch.points)
