"""The compiled programs: one that starts every run, and one that advances them all."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxeda._types import PyTree
from jaxeda.engine.result import Result, Status
from jaxeda.numerics import random
from jaxeda.numerics.branching import quietly, select, when
from jaxeda.operators import pareto
from jaxeda.strategy import State, Strategy
from jaxeda.strategy.generation import absorb, evaluate_stage, first_state, first_turn
from jaxeda.strategy.objective import Objective
from jaxeda.strategy.program import program
from jaxeda.strategy.records import AnyParams, AnyState
from jaxeda.strategy.stages import StageKeys, only_rows, stage_keys
from jaxeda.strategy.start import about
from jaxeda.tracing.traced import Traced

RUNS = "runs"  # the axis of a mesh
PADDING = -1  # the number of a run that only fills a device, and its turn, which never comes
_MOST_QUIET = 63


class Plan(NamedTuple):
    """The data that all runs share. It is traced, so changing it never recompiles.

    A run stops at ``target``, and only notes when it passes ``milestone``. NaN stands for neither.
    ``objective`` is None where Python evaluates the batches.
    """

    objective: Objective | Any
    params: AnyParams
    key_data: Any
    max_evals: Any
    target: Any
    history_evals: Any
    milestone: Any
    true_front: Any

    @property
    def traced_computations(self) -> Hashable:
        return self.objective and self.objective.traced_computations


class Carry(NamedTuple):
    """One run between generations."""

    key_data: Array
    state: State
    objective_state: PyTree
    history: Array
    evals_to_milestone: Array
    igd_history: Array | None

    @classmethod
    def first(cls, plan: Plan, state: State, objective_key: Array, loop_key: Array) -> "Carry":
        history = jnp.broadcast_to(state.best_fitness, (len(plan.history_evals), *state.best_fitness.shape))
        return cls(
            key_data=jax.random.key_data(loop_key),
            state=state,
            objective_state=plan.objective and plan.objective.init(objective_key),
            history=history,
            evals_to_milestone=state.num_evals,
            igd_history=None if plan.true_front is None else history[:, 0],
        )

    @property
    def key(self) -> Array:
        """That of the present generation."""
        return random.derive(self.key_data, self.state.generation_counter)


class Layout(NamedTuple):
    """How runs are spread over the hardware. It changes results by rounding at most.

    Attributes:
        tile: The runs of one device that go through a generation together.
        block: The generations between two looks at whether to stop.
        mesh: The devices; None for the default one.
        swept: Whether ``params`` has a leading axis. A run then has that axis after its own.
    """

    tile: int = 1
    block: int = 1
    mesh: Mesh | None = None
    swept: bool = False


def _for_each_params(layout: Layout, function: Callable[..., Any], plan: Plan, *each: Any) -> Any:
    if not layout.swept:
        return function(plan, *each)
    return jax.vmap(lambda params, *each: function(plan._replace(params=params), *each))(plan.params, *each)


def _on_each_device(layout: Layout, function: Callable[[Any, Any], Any], shared: Any, runs: Any) -> Any:
    """``function(shared, runs)``, where each device takes its own runs and waits for no other."""
    if layout.mesh is None:
        return function(shared, runs)
    whole, split = PartitionSpec(), PartitionSpec(RUNS)
    sharded = jax.shard_map(
        function, mesh=layout.mesh, in_specs=(whole, split), out_specs=split, check_vma=False
    )
    return sharded(shared, runs)


def _in_tiles(function: Callable[[Any], Any], runs: PyTree, tile: int | None = None) -> Any:
    """``function`` of each run, for so many at once; by default all."""
    count = len(jax.tree.leaves(runs)[0])
    if count == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(jax.tree.map(lambda leaf: leaf[0], runs)))
    if tile is None or tile >= count:
        return jax.vmap(function)(runs)
    return lax.map(function, runs, batch_size=tile if tile > 1 else None)


def _begin_run(strategy: Strategy, number: Array, start: Array | None, plan: Plan) -> Carry:
    init_key, objective_key, loop_key = random.split(random.fold_in(plan.key_data, number), 3)
    state = first_state(strategy, init_key, about(strategy.space, plan.params.std_init, start), plan.params)
    state = state.replace(turn=jnp.where(number == PADDING, PADDING, state.turn))
    return Carry.first(plan, state, objective_key, loop_key)


@program(num_static=1)
def begin(strategy: Strategy, layout: Layout, plan: Plan, numbers: Array, starts: Array | None) -> Carry:
    """The runs with these ``numbers``, before their first generation."""

    def begin_runs(plan: Plan, runs: tuple[Array, Array | None]) -> Carry:
        return _in_tiles(
            lambda run: _for_each_params(layout, partial(_begin_run, strategy, *run), plan), runs
        )

    return _on_each_device(layout, begin_runs, plan, (numbers, starts))


def _at_or_below(strategy: Strategy, level: Array, state: State) -> Array:
    return jnp.all(strategy.attained_fitness(state) <= level)


def is_wanted(strategy: Strategy, plan: Plan, state: State) -> Array:
    """Whether the run has yet to reach its target, or to end by itself."""
    return ~(_at_or_below(strategy, plan.target, state) | strategy.run_is_over(state))


def can_go_on(strategy: Strategy, plan: Plan, state: State, stage: int) -> Array:
    """Whether ``stage`` is next, fits in the budget, and is still needed."""
    fits = plan.max_evals - state.num_evals >= strategy.stages()[stage].size
    return (state.turn == first_turn(strategy, stage)) & fits & is_wanted(strategy, plan, state)


def _do_stage(strategy: Strategy, plan: Plan, index: int, keys: StageKeys, carry: Carry) -> Carry:
    batch, state, objective_state = evaluate_stage(
        strategy, index, keys, plan.objective, carry.objective_state, carry.state, plan.params
    )
    state = absorb(strategy, index, keys.absorb, batch, state, plan.params)
    return booked(strategy, plan, carry._replace(objective_state=objective_state), state)


def booked(strategy: Strategy, plan: Plan, carry: Carry, state: State) -> Carry:
    """``carry`` with the ``state`` after a batch, and its histories brought up to date."""
    ahead = plan.history_evals >= state.num_evals
    history = jnp.where(ahead, strategy.attained_fitness(state)[..., None], carry.history.T).T
    evals = jnp.where(
        _at_or_below(strategy, plan.milestone, carry.state), carry.evals_to_milestone, state.num_evals
    )
    igd_history = carry.igd_history
    if igd_history is not None:
        # Only the last batch before a point of the grid shows in the history.
        shows = (ahead & (plan.history_evals - state.num_evals < strategy.population_size)).any()
        igd_history = when(shows, lambda old: jnp.where(ahead, _igd(plan, state), old), igd_history)
    return carry._replace(state=state, history=history, evals_to_milestone=evals, igd_history=igd_history)


def _igd(plan: Plan, state: AnyState) -> Array:
    return pareto.igd(only_rows(state.on_front, state.fitness), plan.true_front)


def _generation(strategy: Strategy, plan: Plan, carry: Carry, is_new: bool = True) -> Carry:
    for index, keys in enumerate(stage_keys(carry.key, len(strategy.stages()))):
        do = partial(_do_stage, strategy, plan, index, keys)
        if index > 0:
            carry = when(can_go_on(strategy, plan, carry.state, index), do, carry)
        elif is_new:
            carry = do(carry)
    return carry


@program(num_static=1)
def finish_generation(strategy: Strategy, layout: Layout, plan: Plan, carry: Carry) -> Carry:
    """The rest of a generation in which a smaller budget ran out."""

    def finish(plan: Plan, carry: Carry) -> Carry:
        rest = partial(_generation, strategy, is_new=False)
        return _in_tiles(partial(_for_each_params, layout, rest, plan), carry, layout.tile)

    return _on_each_device(layout, finish, plan, carry)


def num_quiet(strategy: Strategy) -> int:
    """The generations of a block that go without a branch, after each that has them."""
    return min(strategy.quiet_generations(), _MOST_QUIET)


def _advance_run(strategy: Strategy, block: int, pause_at: Array, plan: Plan, carry: Carry) -> Carry:
    def unfinished(carry: Carry) -> Array:
        return can_go_on(strategy, plan, carry.state, 0) & (carry.state.num_evals < pause_at)

    def full(_: Array | None, old: Carry) -> Carry:
        return select(unfinished(old), _generation(strategy, plan, old), old)

    def quiet(_: Array, old: Carry) -> Carry:
        # A run whose long step is due stays where it is, until the next full generation.
        new, is_due = quietly(_generation, strategy, plan, old)
        return select(unfinished(old) & ~is_due, new, old)

    def generations(carry: Carry) -> Carry:
        if block == 1:
            return _generation(strategy, plan, carry)
        if not (count := num_quiet(strategy)):
            return lax.fori_loop(0, block, full, carry)
        periods = max(1, block // (count + 1))
        return lax.fori_loop(
            0, periods, lambda _, old: lax.fori_loop(0, count, quiet, full(None, old)), carry
        )

    return lax.while_loop(unfinished, generations, carry)


def _outcome(strategy: Strategy, plan: Plan, carry: Carry) -> tuple[Result, Array]:
    """One run's result, without what the caller has already, and whether it is unfinished."""
    state, sign = carry.state, -1 if plan.objective.maximize else 1
    solutions, front = strategy.get_front(state) if hasattr(strategy, "get_front") else (None, None)
    result = Result(
        best_fitness=sign * state.best_fitness,
        best_solution=strategy.get_best_solution(state),
        num_evals=state.num_evals,
        num_nonfinite=state.num_nonfinite,
        status=_status(strategy, plan, state),
        state=None,
        history_evals=None,  # type: ignore[arg-type]
        history_fitness=sign * carry.history,
        front_solutions=solutions,
        front_fitness=None if front is None else sign * front,
        history_igd=carry.igd_history,
        max_violation=state.max_violation if strategy.num_constraints else None,  # type: ignore[attr-defined]
    )
    return result, can_go_on(strategy, plan, state, 0)


@program(num_static=1)
def advance(
    strategy: Strategy, layout: Layout, plan: Plan, carry: Carry, pause_at: Array
) -> tuple[Carry, Result, Array]:
    """Take every run to its end or to ``pause_at`` evaluations; also say which are unfinished."""

    def advance_runs(shared: tuple[Plan, Array], carry: Carry) -> tuple[Carry, Result, Array]:
        plan, go = shared[0], partial(_advance_run, strategy, layout.block, shared[1])
        carry = _in_tiles(partial(_for_each_params, layout, go, plan), carry, layout.tile)
        return carry, *_in_tiles(partial(_for_each_params, layout, partial(_outcome, strategy), plan), carry)

    return _on_each_device(layout, advance_runs, (plan, pause_at), carry)


@program()
def advance_one(strategy: Strategy, plan: Plan, carry: Carry, pause_at: Array) -> tuple[Carry, Array]:
    """``advance`` for a single run, which has no leading axis."""
    carry = _advance_run(strategy, 1, pause_at, plan, carry)
    return carry, can_go_on(strategy, plan, carry.state, 0)


def _status(strategy: Strategy, plan: Plan, state: AnyState) -> Array:
    ending = jnp.where(
        _at_or_below(strategy, plan.target, state), Status.TARGET_REACHED.value, Status.BUDGET_SPENT.value
    )
    ending = jnp.where(jnp.isinf(state.best_fitness).any(), Status.NO_FINITE_VALUE.value, ending)
    if strategy.num_constraints:
        ending = jnp.where(state.max_violation > 0, Status.INFEASIBLE.value, ending)
    return ending.astype(jnp.int32)


@program(num_static=2)
def watch(
    strategy: Strategy, tile: int, num_generations: int, measure: Traced, plan: Plan, carry: Carry
) -> PyTree:
    """``measure`` of every run's state after each generation."""

    def measured_generation(carry: Carry, _: None) -> tuple[Carry, Any]:
        carry = _generation(strategy, plan, carry)
        return carry, measure(carry.state)

    return _in_tiles(lambda run: lax.scan(measured_generation, run, length=num_generations)[1], carry, tile)
