"""The cooperative-coevolution loop: one group of variables at a time, in the best point's context.

A step is one batch, whatever the phase, so runs with different groups spend their budget in lockstep.
"""

from typing import Any, ClassVar, Self, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxeda.algorithms.coevolution.groups import Groups
from jaxeda.numerics.branching import either
from jaxeda.numerics.linalg import nonfinite_rows
from jaxeda.strategy import Batch, Params, Stage, Start, State, Strategy, Termination, number, record
from jaxeda.strategy.contract.records import Evaluate
from jaxeda.strategy.contract.stages import Admitting, Proposal, admitted, keep_best


@record
class CoevolutionParams(Params):
    """Attributes:
    generations_per_visit: Of the optimiser on one group (T).
    """

    generations_per_visit: float = number(100, 0, 2**30)


@record
class LoopState(State):
    """Attributes:
    context, context_fitness: The best point, into which a group's variables are written.
    groups, memory: The grouper's last answer, and its memory.
    place: Where in ``groups`` the active group begins.
    visit_step: The batches done in this visit.
    """

    context: Array
    context_fitness: Array
    groups: Groups
    memory: Any
    place: Array
    visit_step: Array

    def revalued(self, evaluate: Evaluate) -> Self:
        return super().revalued(evaluate).with_values(evaluate, context_fitness=self.context)


StateT = TypeVar("StateT", bound=LoopState)


def with_context(state: StateT, batch: Batch) -> StateT:
    context, fitness = keep_best(batch, state.context, state.context_fitness)
    return state.replace(context=context, context_fitness=fitness)


class Coevolution(Strategy):
    """Visits to groups of variables. A subclass brings the groups, their optimiser and their order.

    It works on a window as wide as the largest group, of which the first ``count`` columns are real.
    """

    params_type: ClassVar[type[Params]] = CoevolutionParams

    @property
    def _width(self) -> int:
        raise NotImplementedError

    def _propose_group(self, key: Array, variables: Array, count: Array, state: Any) -> tuple[Array, Any]:
        """A batch of values for the active group's ``variables``."""
        raise NotImplementedError

    def _absorb_group(
        self, key: Array, variables: Array, count: Array, batch: Batch, state: Any, params: Any
    ) -> Any:
        """Learn from the whole points, and move on to another group when the visit is over."""
        raise NotImplementedError

    def get_groups(self, state: LoopState) -> Array:
        """The group of each flat variable, numbered in the order of the visits. Leading axes are kept."""
        labels = jnp.vectorize(lambda *groups: Groups(*groups).labels(), signature="(d),(d)->(d)")
        return labels(*state.groups)[..., : self.num_dims]

    def _first_context(self, start: Start) -> dict[str, Any]:
        return start.common | {
            "context": start.common["best_solution"],
            "context_fitness": start.common["best_fitness"],
            "groups": Groups.cut(jnp.arange(self.num_dims), self._width),
            "place": jnp.int32(0),
        }

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self.population_size, self._propose_batch, self._absorb_batch),)

    @Admitting
    def _propose_batch(self, key: Array, state: Any, params: Any) -> tuple[Proposal, Any]:
        variables, count = state.groups.members(state.place, self._width)
        values, state = self._propose_group(key, variables, count, state)
        points, had_nan = self.space.admit_with_columns(self._surroundings(state), variables, values)
        return Proposal(points, had_nan | nonfinite_rows(state.context)), state

    def _surroundings(self, state: Any) -> Array:
        """The values of the variables outside the group."""
        return state.context

    def _absorb_batch(self, key: Array, batch: Batch, state: Any, params: Any) -> Any:
        variables, count = state.groups.members(state.place, self._width)
        return self._absorb_group(key, variables, count, batch, with_context(state, batch), params)


class SurveyFirst(Coevolution):
    """Coevolution that begins with probes, which count as evaluations but never become the context.

    ``state.memory`` is a survey, with ``remaining``, ``probes(rows)`` and ``num_probes(rows)``.
    """

    def _survey(self, fitness: Array, state: Any, params: Any) -> Any:
        raise NotImplementedError

    def is_grouping(self, state: LoopState) -> Array:
        """Whether the probes are still going on, so that no search has begun."""
        return state.memory.remaining > 0

    def termination(self, state: LoopState) -> Termination:
        return Termination(is_probing=self.is_grouping(state))

    def get_caveats(self, state: LoopState) -> dict[str, Array]:
        return {"the budget ended during grouping": self.is_grouping(state)}

    def stages(self) -> tuple[Stage, ...]:
        return (Stage(self.population_size, self._probe_or_propose, self._survey_or_absorb, self._num_live),)

    def _num_live(self, state: LoopState) -> Array:
        return jnp.where(
            self.is_grouping(state), state.memory.num_probes(self.population_size), self.population_size
        )

    @Admitting
    def _probe_or_propose(self, key: Array, state: Any, params: Any) -> tuple[Proposal, Any]:
        return either(
            self.is_grouping(state),
            lambda: (admitted(self.space, state.memory.probes(self.population_size)), state),
            lambda: self._propose_batch.proposal(key, state, params),
        )

    def _survey_or_absorb(self, key: Array, batch: Batch, state: Any, params: Any) -> Any:
        return either(
            self.is_grouping(state),
            lambda: self._survey(batch.fitness, state, params),
            lambda: self._absorb_batch(key, batch, state, params),
        )
