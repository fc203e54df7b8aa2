"""What these strategies share: a mean that moves by offsets, bounds, and weights by rank."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda.models import cma
from jaxeda.operators.repair import fold
from jaxeda.operators.selection import by_rank
from jaxeda.strategy import Batch, Stage, Start, State, Strategy, record
from jaxeda.strategy.contract.records import AnyParams, AnyState
from jaxeda.strategy.contract.stages import Admitting, Proposal, admitted


@record
class NaturalState(State):
    """Attributes:
    facing: With bounds, -1 in the coordinates where the model is seen in a mirror, and 1 in the others.
    asked, unfolded: With bounds, the last samples after and before they were folded into the box.
    """

    mean: Array
    facing: Array | None
    asked: Array | None
    unfolded: Array | None


class NaturalStrategy(Strategy):
    """A subclass models offsets from the mean, in the coordinates that the bounds leave free.

    As in ``CMA_ES``, the search runs unchanged on the function mirrored in its bounds.
    """

    compares_within_batch = True

    @property
    def ignores_row_order(self) -> bool:  # type: ignore[override]
        """With bounds, a row is matched with the sample that it was folded from."""
        return not self.space.has_bounds

    def default_population_size(self) -> int:
        return cma.default_population_size(self.num_dims)

    def _first_state(self, key: Array, common: dict[str, Any], std: Array, params: AnyParams) -> State:
        raise NotImplementedError

    def _offsets(self, key: Array, state: AnyState, params: AnyParams) -> Array:
        raise NotImplementedError

    def _utilities(self, batch: Batch, state: AnyState, params: AnyParams) -> Array:
        """What each row counts for. By default it is the entry of ``params.weights`` at its rank."""
        return by_rank(self._selected_by(batch, state, params), params.weights)

    def _update(self, offsets: Array, utilities: Array, state: AnyState, params: Any) -> tuple[Array, Any]:
        """The move of the mean, and the state with the next model."""
        raise NotImplementedError

    def _limited(self, state: AnyState, max_std: Array) -> AnyState:
        """The state with no deviation above ``max_std``, if the algorithm adapts them."""
        return state

    def _selected_by(self, batch: Batch, state: AnyState, params: AnyParams) -> Array:
        # evosax's shaping returns params.weights by rank, where higher is better. So it is given ranks.
        ranks = np.arange(self.population_size, dtype=self.space.dtype)
        return self.shaped(batch, state, params.replace(weights=jnp.asarray(ranks)))

    def initial_state(self, key: Array, start: Start, params: AnyParams) -> State:
        mean, bounded = jnp.where(start.uniform, start.sample(key, 1)[0], start.mean), self.space.has_bounds
        samples = jnp.tile(mean, (self.population_size, 1)) if bounded else None
        facing = jnp.ones_like(mean) if bounded else None
        common = start.common | {"mean": mean, "facing": facing, "asked": samples, "unfolded": samples}
        return self._first_state(key, common, self.space.free_part(start.std), params)

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self.population_size, self._propose_samples, self._learn),)

    @Admitting
    def _propose_samples(self, key: Array, state: NaturalState, params: AnyParams) -> tuple[Proposal, State]:
        offsets = self.space.from_free_part(self._offsets(key, state, params))
        model = state.replace(best_fitness=None, asked=None, unfolded=None), params
        if state.facing is None:
            return admitted(self.space, state.mean + offsets, made_of=model), state
        unfolded = state.mean + state.facing * offsets
        proposal = admitted(self.space, fold(unfolded, self.space.lower, self.space.upper)[0], made_of=model)
        return proposal, state.replace(asked=proposal.points, unfolded=unfolded)

    def _learn(self, key: Array, batch: Batch, state: AnyState, params: AnyParams) -> State:
        space, utilities = self.space, self._utilities(batch, state, params)
        if state.facing is None:
            move, state = self._update(batch.points - state.mean, utilities, state, params)
            return state.replace(mean=space.clip(state.mean + move))
        offsets = state.facing * (
            jnp.where(batch.points == state.asked, state.unfolded, batch.points) - state.mean
        )
        move, state = self._update(space.free_part(offsets), utilities, state, params)
        if (max_std := space.max_std) is not None:
            state = self._limited(state, space.free_part(max_std))
        mean, mirrored = fold(
            state.mean + state.facing * space.from_free_part(move), space.lower, space.upper
        )
        return state.replace(mean=space.clip(mean), facing=jnp.where(mirrored, -state.facing, state.facing))
