"""DECC-DG: cooperative coevolution with differential grouping."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda.algorithms.coevolution.decc import DECC, CoevolutionState, Scene
from jaxeda.algorithms.coevolution.groups import Groups
from jaxeda.algorithms.coevolution.loop import CoevolutionParams, SurveyFirst
from jaxeda.numerics.branching import cond_any
from jaxeda.strategy import Params, Start, number, record


@record
class DGParams(CoevolutionParams):
    """Attributes:
    epsilon: Two variables interact if one changes the other's effect by more than this. It is absolute.
    """

    epsilon: float = number(1e-3, minimum=0)


class Survey(NamedTuple):
    """Differential grouping under way. A round tests the first unassigned variable against the others.

    Attributes:
        low, high: The box that is probed.
        queue, remaining: The unassigned variables, ascending, in the first ``remaining`` places.
        done: The pairs of probes made in this round. The first pair moves the round's variable alone.
        effect: The difference in that first pair.
        labels: Each assigned variable's group, named by its first member; the number of dimensions for
            those without a partner, and -1 for the unassigned.
    """

    low: Array
    high: Array
    queue: Array
    remaining: Array
    done: Array
    effect: Array
    labels: Array

    def pairs(self, count: int) -> tuple[Array, Array]:
        """The next places of the queue, and their variables."""
        places = self.done + np.arange(count, dtype=np.int32)
        return places, self.queue.at[places].get(mode="clip")

    def probes(self, rows: int) -> Array:
        places, partners = self.pairs((rows + 1) // 2)
        columns = np.arange(len(self.low), dtype=np.int32)
        centred = (columns[None] == partners[:, None]) & (places > 0)[:, None]
        at_low = jnp.where(centred, (self.low + self.high) / 2, self.low)
        at_high = jnp.where(columns == self.queue[0], self.high, at_low)
        return jnp.stack([at_low, at_high], axis=1).reshape(-1, len(columns))[:rows]

    def num_probes(self, rows: int) -> Array:
        return 2 * jnp.minimum(rows // 2, self.remaining - self.done)

    def after(self, fitness: Array, epsilon: float) -> "Survey":
        count, dims, leader = len(fitness) // 2, len(self.labels), self.queue[0]
        places, partners = self.pairs(count)
        effects = fitness[0 : 2 * count : 2] - fitness[1 : 2 * count : 2]
        effect = jnp.where(self.done == 0, effects[0], self.effect)
        joins = (places < self.remaining) & (jnp.abs(effects - effect) > epsilon)
        labels = self.labels.at[jnp.where(joins, partners, dims)].set(leader, mode="drop")
        # An effect of NaN or infinity links nothing by itself, and is not kept.
        survey = self._replace(done=self.done + count, effect=jnp.nan_to_num(effect), labels=labels)
        return cond_any(survey.done >= survey.remaining, Survey._close_round, survey)

    def _close_round(self) -> "Survey":
        leader = self.queue[0]
        labels = self.labels.at[leader].set(
            jnp.where((self.labels == leader).any(), leader, len(self.labels))
        )
        queue = jnp.argsort(labels >= 0, stable=True).astype(np.int32)
        remaining = jnp.sum(labels < 0, dtype=np.int32)
        return self._replace(queue=queue, remaining=remaining, done=jnp.zeros_like(self.done), labels=labels)


class ByDifferences(NamedTuple):
    max_group_size: int

    def first_memory(self, key: Array, start: Start, population: Array) -> Survey:
        dims = self.max_group_size
        queue, zero = jnp.arange(dims, dtype=np.int32), jnp.zeros((), np.int32)
        return Survey(*start.box(), queue, zero + dims, zero, jnp.zeros(()), jnp.full(dims, -1, np.int32))

    def regroup(self, key: Array, memory: Survey, scene: Scene, params: Any) -> tuple[Groups, Survey]:
        labels, order = lax.sort_key_val(memory.labels, jnp.arange(len(memory.labels), dtype=np.int32))
        return Groups.cut(order, self.max_group_size, labels), memory


class DECC_DG(SurveyFirst, DECC):
    """Groups variables once, by testing pairs of them for interaction (Omidvar, Li, Mei and Yao 2014).

    The probes come first, through ``ask`` and ``tell`` like any batch, and count: from 2 D of them to
    D (D + 1) for a separable function. They never become the context. Links are not followed further, and
    variables without a partner share one last group. Where values are huge, rounding decides the links.

    Example:
        ``jaxeda.run(DECC_DG(None, np.ones(10)), lambda x: x @ x, 0, max_evals=10_000)``
    """

    params_type: ClassVar[type[Params]] = DGParams

    @property
    def grouper(self) -> ByDifferences:
        return ByDifferences(self.num_dims)

    def _survey(self, fitness: Array, state: CoevolutionState, params: DGParams) -> CoevolutionState:
        return state.replace(memory=state.memory.after(fitness, params.epsilon))
