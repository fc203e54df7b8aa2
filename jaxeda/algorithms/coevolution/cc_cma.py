"""CC-CMA: cooperative coevolution with a CMA-ES for each group, for large overlapping problems."""

from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda._checks import flag, whole_number
from jaxeda._types import PyTree
from jaxeda.algorithms.coevolution.groups import Groups
from jaxeda.algorithms.coevolution.loop import (
    CoevolutionParams,
    LoopState,
    SurveyFirst,
)
from jaxeda.algorithms.coevolution.recursive_grouping import MIN_ROWS, Survey
from jaxeda.algorithms.limits import MAX_FULL_COVARIANCE_DIMS
from jaxeda.models import cma
from jaxeda.numerics.branching import before_rare, cond_any, in_place, rare_cond, select
from jaxeda.numerics.columns import columns
from jaxeda.numerics.elementary import clamp
from jaxeda.numerics.linalg import diagonal
from jaxeda.numerics.ranking import order
from jaxeda.operators.repair import fold
from jaxeda.strategy import Batch, Params, Start, number, record

_POOL_SIZE = 100
# The share of a large group's covariance that is renewed between two decompositions.
_RENEWED_SHARE = 0.05


@record
class CCCMAParams(CoevolutionParams):
    """Attributes:
    chain_length: A group stops growing along a chain once it has this many variables.
    extra_visits: After a round of all groups, this many visits a group go to whichever is gaining most.
    """

    chain_length: float = number(50, 1)
    extra_visits: float = number(1, 0, 2**10)


@record
class CCCMAState(LoopState):
    """What belongs to a group is filed under its place.

    Attributes:
        first_std: The spread that each variable's model begins with.
        centre, model: The active group's.
        unfolded: Its last samples, before they were folded into the box.
        shelf: Every group's model, in the rows from its place on.
        ages: Each group's generations.
        gains: Each group's gains, halved at each of its visits.
        opening_fitness: The context's value when the visit began, or its first one since.
        extra_left: The visits left for the best gainers; 0 during a round.
    """

    first_std: Array
    centre: Array
    model: cma.AnyModel
    unfolded: Array
    shelf: dict[str, Array]
    ages: Array
    gains: Array
    opening_fitness: Array
    extra_left: Array


class CC_CMA(SurveyFirst):
    """Groups by RDG3, a lasting CMA-ES for each, and more visits for the groups that gain most.

    It is our composition, after CC-RDG3 (Sun, Li, Ernst and Omidvar 2019) and contribution-based coevolution
    (Omidvar, Li and Yao 2011). Grouping comes first and counts: some 20 evaluations a variable. Bounds are
    treated as in ``CMA_ES``. Memory grows with the dimension times ``max_group_size``.

    Attributes:
        max_group_size: A larger group is cut. A generation costs nearly as much as for a group of this size.
        overlap: Where a chain was cut, the later group also moves the variables that it shares with the
            earlier one. ``get_groups`` names the earlier. False gives RDG3's own groups.
        decomposition: As in ``CMA_ES``.

    Example:
        ``jaxeda.run(CC_CMA(None, np.ones(10)), lambda x: x @ x, 0, max_evals=10_000)``
    """

    max_group_size: int = 150
    overlap: bool = True
    decomposition: str = "cholesky"

    former_defaults = (("decomposition", "eigen"),)
    params_type: ClassVar[type[Params]] = CCCMAParams
    min_population_size: ClassVar[int] = MIN_ROWS
    elite_ratio = 0.5

    def __post_init__(self) -> None:
        self._settle(
            max_group_size=whole_number("max_group_size", self.max_group_size, 1, MAX_FULL_COVARIANCE_DIMS)
        )
        self._settle(
            overlap=flag("overlap", self.overlap), decomposition=cma.checked_decomposition(self.decomposition)
        )
        super().__post_init__()

    @property
    def _width(self) -> int:
        return min(self.max_group_size, self.num_dims)

    def default_population_size(self) -> int:
        return cma.default_population_size(self._width)

    @property
    def _least_gap(self) -> int:
        """On an accelerator, a small group's decomposition costs as much as the largest one's."""
        return max(1, int(cma.Rates.default(self.population_size, self._width).decomposition_gap // 2))

    def rare_step_interval(self) -> int:
        return self._least_gap

    def get_mean(self, state: CCCMAState) -> PyTree:
        return self.space.unravel(state.context)

    def initial_state(self, key: Array, start: Start, params: CCCMAParams) -> CCCMAState:
        context = jnp.where(start.uniform, start.sample(key, 1)[0], start.common["best_solution"])
        model, places = cma.initial(start.std[: self._width], self.decomposition), 2 * self.num_dims
        rows, groups = places + self._width, Groups.cut(jnp.arange(places), self._width)
        first = self._first_context(start)
        first.update(context=context, groups=groups)
        return CCCMAState(
            **first,
            memory=Survey.of(*start.box()),
            visit_step=jnp.int32(0),
            centre=context[: self._width],
            first_std=jnp.where(self.space.free, start.std, 0),
            model=model,
            unfolded=jnp.zeros((self.population_size, self._width)),
            shelf=jax.tree.map(lambda leaf: jnp.zeros((rows, *leaf.shape[1:])), _lasting(model)),
            ages=jnp.zeros(places, np.uint32),
            gains=jnp.zeros(places),
            opening_fitness=jnp.zeros(()),
            extra_left=jnp.int32(0),
        )

    def _survey(self, fitness: Array, state: CCCMAState, params: CCCMAParams) -> CCCMAState:
        survey = state.memory.after(fitness, params.chain_length, self.overlap)
        groups = cond_any(
            survey.remaining == 0, lambda _: survey.groups(self._width, _POOL_SIZE), state.groups
        )
        return state.replace(memory=survey, groups=groups)

    def _survey_or_absorb(
        self, key: Array, batch: Batch, state: CCCMAState, params: CCCMAParams
    ) -> CCCMAState:
        state = super()._survey_or_absorb(key, batch, state, params)
        count = state.groups.members(state.place, self._width)[1]

        def shelve(rows: Array, leaf: Array) -> Array:
            own = (np.arange(self._width) < count).reshape(-1, *[1] * (rows.ndim - 1))
            new = jnp.where(own, leaf, lax.dynamic_slice_in_dim(rows, state.place, self._width))
            return lax.dynamic_update_slice_in_dim(rows, new, state.place, 0)

        def move_on(state: CCCMAState) -> CCCMAState:
            return self._open_visit(
                select(state.visit_step > 0, self._choose_group(count, state, params), state)
            )

        over = (state.visit_step == 0) | (state.visit_step >= params.generations_per_visit)
        over &= ~self.is_grouping(state)
        write = partial(in_place, over, lambda old: jax.tree.map(shelve, old, _lasting(state.model)))
        return rare_cond(over, move_on, state.replace(shelf=before_rare(write, state.shelf)))

    def _bounds(self, variables: Array) -> list[Array]:
        return [columns(bound, variables) for bound in (self.space.lower, self.space.upper)]

    def _propose_group(
        self, key: Array, variables: Array, count: Array, state: CCCMAState
    ) -> tuple[Array, CCCMAState]:
        unfolded = state.centre + cma.sample_offsets(key, state.model, self.population_size)
        return fold(unfolded, *self._bounds(variables))[0], state.replace(unfolded=unfolded)

    def _rates(self, n: Array) -> cma.Rates:
        each = (cma.Rates.default(self.population_size, size) for size in range(1, self._width + 1))
        table = (np.array(values, self.space.dtype) for values in zip(*each, strict=True))
        return cma.Rates(*(jnp.asarray(values)[jnp.maximum(n, 1) - 1] for values in table))  # type: ignore[arg-type]

    def _absorb_group(
        self, key: Array, variables: Array, count: Array, batch: Batch, state: CCCMAState, params: CCCMAParams
    ) -> CCCMAState:
        bounds, told = self._bounds(variables), columns(batch.points, variables)
        points = jnp.where(told == fold(state.unfolded, *bounds)[0], state.unfolded, told)
        live = (jnp.arange(self._width) < count) & (columns(state.first_std, variables) > 0)
        rates, age = self._rates(live.sum()), state.ages[state.place]
        move, model = cma.update(
            state.model, points[order(self.shaped(batch, state, params))] - state.centre, rates, age
        )
        renewal = _RENEWED_SHARE // (rates.c_1 + rates.c_mu)
        gap = jnp.maximum(jnp.maximum(renewal, rates.decomposition_gap), self._least_gap).astype(np.int32)
        steps = state.visit_step + 1
        due = (steps % gap == 0) & (steps < params.generations_per_visit)  # the next visit begins with one
        model = rare_cond(due, lambda model: cma.decompose(_padded(model, live), count), model)
        if (max_std := self.space.max_std) is not None:
            model = cma.limited(model, columns(max_std, variables))
        centre, mirrored = fold(state.centre + move, *bounds)
        unknown = state.opening_fitness == jnp.finfo(centre.dtype).max
        return state.replace(
            centre=clamp(centre, *(columns(end, variables) for end in self.space.finite_box)),
            model=cma.mirror(model, mirrored),
            opening_fitness=jnp.where(unknown, jnp.nan_to_num(state.context_fitness), state.opening_fitness),
            ages=state.ages.at[state.place].add(1),
            visit_step=state.visit_step + 1,
        )

    def _choose_group(self, count: Array, state: CCCMAState, params: CCCMAParams) -> CCCMAState:
        gain = jnp.maximum(state.opening_fitness - state.context_fitness, 0)
        gains = state.gains.at[state.place].set(jnp.nan_to_num(state.gains[state.place] / 2 + gain))
        in_round, following = state.extra_left == 0, state.place + count
        real = state.groups.order < self.num_dims
        round_ends = in_round & (following == real.sum())
        granted = jnp.round(params.extra_visits * (state.groups.opens & real).sum()).astype(np.int32)
        extra_left = jnp.where(round_ends, granted, jnp.maximum(state.extra_left - 1, 0))
        in_turn = jnp.where(in_round & ~round_ends, following, 0)
        return state.replace(
            gains=gains,
            extra_left=extra_left,
            place=jnp.where(extra_left > 0, jnp.argmax(gains).astype(np.int32), in_turn),
        )

    def _open_visit(self, state: CCCMAState) -> CCCMAState:
        variables, count = state.groups.members(state.place, self._width)
        inside = np.arange(self._width) < count
        std = jnp.where(inside, columns(state.first_std, variables), 0)
        rows = jax.tree.map(
            lambda rows: lax.dynamic_slice_in_dim(rows, state.place, self._width), state.shelf
        )
        kept = jax.tree.map(lambda leaf: jnp.where(inside, leaf.T, 0).T, rows)
        first = cma.initial(std, state.model.decomposition)
        model = select(state.ages[state.place] == 0, first, first._replace(**kept | {"std": rows["std"][0]}))
        return state.replace(
            centre=columns(state.context, variables),
            model=cma.decompose(_padded(model, std > 0), count),
            visit_step=jnp.int32(0),
            opening_fitness=jnp.nan_to_num(state.context_fitness),
        )


def _lasting(model: cma.AnyModel) -> dict[str, Array]:
    return {name: getattr(model, name) for name in ("std", "scale", "C", "p_sigma", "p_c")}


def _padded(model: cma.AnyModel, live: Array) -> cma.AnyModel:
    """With a variance in the other coordinates that is among the live ones', and so limits no precision."""
    variance = jnp.where(live.any(), diagonal(model.C)[jnp.argmax(live)], 1)
    return model._replace(
        C=jnp.where(live[:, None] & live, model.C, variance * np.eye(len(live), dtype=model.C.dtype))
    )
