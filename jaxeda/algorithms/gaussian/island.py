"""dEDA: UMDAc on islands that exchange their best points."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda._checks import real_number
from jaxeda.algorithms.truncation import Truncating, checked_parts, ranked_in_parts
from jaxeda.models import univariate
from jaxeda.models.gaussian import unit_noise, weighted_mean
from jaxeda.numerics import random
from jaxeda.numerics.branching import cond_any
from jaxeda.numerics.ranking import order
from jaxeda.operators.draws import permutation
from jaxeda.operators.selection import share_of
from jaxeda.strategy import Batch, Params, Stage, Start, State, number, record
from jaxeda.strategy.contract.stages import Admitting, Proposal, admitted


@record
class IslandParams(Params):
    """Attributes:
    migration_interval: Generations from one migration to the next.
    """

    migration_interval: float = number(20, 1, 2**30)


@record
class IslandState(State):
    """Attributes:
    means, stds: Each island's model. ``mean`` is the average of the former.
    uniform: Coordinates that the first batch draws uniformly from the starting box instead.
    """

    mean: Array
    means: Array
    stds: Array
    uniform: Array


class IslandEDA(Truncating):
    """The island model of Madera, Alba and Ochoa (2006), as the dEDA of Cheng, Wang and Hao (2010).

    ``population_size`` is the total, and row i of a batch belongs to island i mod ``num_islands``. In a
    migration each island draws its migrants from the best of all the others, and they replace its worst.

    Attributes:
        num_islands: How many copies of ``UMDA`` there are.
        migration_ratio: The share of an island that migrants replace. The paper calls it a probability.

    Example:
        ``jaxeda.run(IslandEDA(None, np.ones(10)), lambda x: x @ x, 0, max_evals=10_000)``
    """

    num_islands: int = 4
    migration_ratio: float = 0.2

    params_type: ClassVar[type[Params]] = IslandParams

    def __post_init__(self) -> None:
        super().__post_init__()
        self._settle(
            num_islands=checked_parts("num_islands", self.num_islands, self.population_size),
            migration_ratio=real_number("migration_ratio", self.migration_ratio, 0, 1),
        )

    def default_population_size(self) -> int:
        return 800

    def initial_state(self, key: Array, start: Start, params: IslandParams) -> IslandState:
        means, stds = (jnp.tile(part, (self.num_islands, 1)) for part in (start.centre, start.spread))
        return IslandState(**start.common, mean=start.centre, means=means, stds=stds, uniform=start.uniform)

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self.population_size, self._propose_samples, self._fit),)

    @Admitting
    def _propose_samples(
        self, key: Array, state: IslandState, params: IslandParams
    ) -> tuple[Proposal, IslandState]:
        rounds = -(-self.population_size // self.num_islands)
        noise = unit_noise(key, rounds * self.num_islands, state.uniform).reshape(rounds, *state.means.shape)
        points = (state.means + state.stds * noise).reshape(-1, self.num_dims)[: self.population_size]
        return admitted(self.space, points, made_of=state.means + state.stds), state

    def _migrate(self, key: Array, values: Array, ranked: Array) -> Array:
        """Each island's rows, best first, with migrants in place of its worst."""
        islands, size = ranked.shape
        count = share_of(self.migration_ratio, size, minimum=0)
        if islands == 1 or count == 0:
            return ranked

        def receive(island: Array) -> Array:
            pool = ranked[(island + np.arange(1, islands)) % islands, :count].ravel()
            migrants = pool[permutation(random.derive(key, island), len(pool))[:count]]
            rows = jnp.concatenate([ranked[island, : size - count], migrants])
            return rows[order(values[rows])]

        return jax.vmap(receive)(jnp.arange(islands))

    def _fit(self, key: Array, batch: Batch, state: IslandState, params: IslandParams) -> IslandState:
        values, generation = self.shaped(batch, state, params), state.generation_counter
        due = (generation + 1) % jnp.asarray(params.migration_interval).astype(generation.dtype) == 0
        ranked = ranked_in_parts(values, self.num_islands)
        ranked = cond_any(due, lambda ranked: self._migrate(key, values, ranked), ranked)
        selected = batch.points[ranked[:, : share_of(self.elite_ratio, ranked.shape[1], minimum=2)]]
        means, stds = jax.vmap(lambda points: univariate.fit(points, ddof=1))(selected)
        return state.replace(
            mean=weighted_mean(means), means=means, stds=stds, uniform=jnp.zeros_like(state.uniform)
        )
