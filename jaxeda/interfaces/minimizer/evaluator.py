"""Calling the user's function: under their own settings, within the budget, and counted."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxeda._types import Numbers
from jaxeda.engine.hardware.compiler import tuned
from jaxeda.engine.storage.fingerprint import values_at
from jaxeda.interfaces.minimizer.constraints import Constraints
from jaxeda.interfaces.minimizer.journal import Journal
from jaxeda.interfaces.minimizer.tally import Tally
from jaxeda.interfaces.minimizer.unknowns import Form
from jaxeda.interfaces.minimizer.workers import Workers, mapping
from jaxeda.strategy import Strategy
from jaxeda.strategy.space import unmasked
from jaxeda.strategy.staging.objective import Objective
from jaxeda.strategy.staging.program import program

Calls = Callable[[np.ndarray], Iterable[object]]

_MAX_BATCH_SCALARS = 2**22
_ROWS_A_CALL, _SCALARS_A_CALL = 64, 2**14


class OutOfBudget(Exception):
    """The budget or the target has cut a batch short."""


class UsersSettings:
    """Those that ``minimize`` changes for its own work, as they were when it was called."""

    def __init__(self) -> None:
        self._x64, self._errors = jax.enable_x64.value, np.geterr()

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        with jax.enable_x64(self._x64), np.errstate(**self._errors):
            yield


def number(returned: object) -> float:
    size = 1
    with contextlib.suppress(TypeError, ValueError):
        array = np.asarray(unmasked(returned))
        size = array.size
        if size == 1 and array.dtype.kind not in "cSU":
            return float(array.item())
    several = "; for several objectives use jaxeda.run with RM_MEDA" if size > 1 else ""
    raise TypeError(f"fun returns {returned!r}; make it return one real number{several}")


@partial(jax.tree_util.register_dataclass, data_fields=["fun", "args"], meta_fields=["form"])
@dataclasses.dataclass(frozen=True, eq=False)
class Function:
    """``x -> fun(x, *args)``, in a form that pickles. With a ``form``, ``fun`` gets the pytree of x."""

    fun: Callable[..., Any]
    args: tuple[object, ...]
    form: Form | None = None

    @property
    def __name__(self) -> str:
        return getattr(self.fun, "__name__", type(self.fun).__name__)

    def __call__(self, x: Numbers) -> Any:
        try:
            return self.fun(x if self.form is None else self.form(x), *self.args)
        except StopIteration as stop:  # which would pass for the end of a batch
            raise RuntimeError("fun raised StopIteration") from stop

    def of_rows(self, points: Numbers) -> Any:
        values = self(points)
        try:
            shape: object = np.shape(values)
        except ValueError:
            shape = "with parts of unequal length"
        if shape not in ((len(points),), (len(points), 1)):
            raise ValueError(
                f"fun returns shape {shape} for x of shape {points.shape}; with vectorized=True each "
                "row of x is a point, so return one value a row (if fun takes columns, call it on x.T)"
            )
        return values


@partial(jax.tree_util.register_dataclass, data_fields=["function"], meta_fields=[])
@dataclasses.dataclass(frozen=True)
class _Rows:
    """A JAX function of a batch, as a problem in evosax's style."""

    function: Function

    @property
    def __name__(self) -> str:
        return self.function.__name__

    def init(self, key: Array) -> None:
        return None

    def eval(self, key: Array, points: Array, state: None) -> tuple[Array, None, None]:
        return self.function.of_rows(points).ravel(), None, None


@dataclasses.dataclass
class Evaluator:
    """Attributes:
    calls: From points to what ``fun`` returns for each, in order.
    one_by_one: Whether a batch can be left as soon as a value is on target.
    compiled: With ``jit``, the objective to put in the loop.
    is_watched: Whether a callback wants to see every generation.
    on_iteration: Shows progress and calls that callback. It raises to stop the search.
    journal: The checkpoint, which answers for ``fun`` until it has been replayed.
    constraints: If there are any, each value is a ``Ranked``.
    """

    tally: Tally
    calls: Calls
    one_by_one: bool
    settings: Callable[[], contextlib.AbstractContextManager[None]]
    compiled: Any = None
    is_watched: bool = False
    on_iteration: Callable[[], None] = lambda: None
    journal: Journal | None = None
    constraints: Constraints | None = None

    def __call__(self, points: np.ndarray) -> list[float]:
        """The values of as many ``points`` as the budget and the target allow."""
        tally, journal = self.tally, self.journal
        values = journal.replay(points, tally) if journal else []
        points = points[: len(values) + tally.evals_left]
        if len(points) == len(values) or tally.reached_target:
            return values
        with self.settings():
            # The function gets a copy, which it may keep or change.
            for returned in self.calls(points[len(values) :].copy()):
                x, value = points[len(values)], returned if isinstance(returned, float) else number(returned)
                if self.constraints:
                    value = self.constraints.ranked(np.append(value, self.constraints(x)))
                if journal:
                    journal.append(x, value, is_best=value < tally.fun)
                tally.count(x, value)
                values.append(value)
                if self.one_by_one and tally.reached_target:
                    return values
        if len(values) != len(points):
            raise ValueError(
                f"workers returned {len(values)} values for {len(points)} points; make it act like map"
            )
        return values

    def all_of(self, points: np.ndarray) -> np.ndarray:
        """The values of all ``points``, with +inf for those that are not finite."""
        values = np.array(self(points))
        if len(values) < len(points):
            raise OutOfBudget
        return np.where(np.isfinite(values), values, np.inf)

    def along_axes(self, x: np.ndarray, ends: np.ndarray, always: np.ndarray | bool = False) -> np.ndarray:
        """For each entry of ``ends``, the value at ``x`` with that one coordinate moved there.

        Where that is no move the value is NaN, unless the entry is marked in ``always``.
        """
        rows, columns = np.nonzero((ends != x) | always)
        values, size = np.full(ends.shape, np.nan), max(1, _MAX_BATCH_SCALARS // len(x))
        for start in range(0, len(rows), size):
            part = rows[start : start + size], columns[start : start + size]
            points = np.tile(x, (len(part[0]), 1))
            points[np.arange(len(points)), part[1]] = ends[part]
            values[part] = self.all_of(points)
        return values

    def end_iteration(self, count: int = 1) -> None:
        self.tally.generations += count
        if not (self.journal and self.journal.is_replaying):
            self.on_iteration()

    def objective_for(self, strategy: Strategy) -> Callable[[Sequence[int]], Objective | None]:
        return lambda sizes: self.compiled and Objective.of(strategy, self.compiled, sizes=sizes)


@program()
def _first_values(
    strategy: Strategy, objective: Objective, points: Array, count: Array, seed: Array
) -> Array:
    """The values of the first ``count`` rows, so that one program serves batches of any size."""

    def add(row: Array, values: Array) -> Array:
        return values.at[row].set(values_at.function(strategy, objective, points[row][None], seed + row)[0])

    return lax.fori_loop(0, count, add, jnp.zeros(len(points), points.dtype))


def in_jax(tally: Tally, function: Function, vectorized: bool, strategy: Strategy) -> Evaluator:
    """For ``jit=True``. Points that are not a strategy's go through a small program of their own."""
    # A problem keeps its own way of being called, and with it its noise.
    is_whole = not (function.args or vectorized or function.form)
    source = _Rows(function) if vectorized else function.fun if is_whole else function
    objective = jax.device_put(Objective.of(strategy, source, sizes=[1]))

    rows = np.zeros((np.clip(_SCALARS_A_CALL // strategy.num_dims, 1, _ROWS_A_CALL), strategy.num_dims))
    first_values = tuned(_first_values.bound(strategy, objective, rows, 0, 0), objective.longest_sum)

    def calls(points: np.ndarray) -> Iterator[float]:
        for start in range(0, len(points), len(rows)):
            count = len(part := points[start : start + len(rows)])
            rows[:count] = part
            yield from np.asarray(first_values(objective, rows, count, tally.num_evals))[:count].tolist()

    return Evaluator(tally, calls, True, contextlib.nullcontext, source)


@contextlib.contextmanager
def in_python(
    tally: Tally, function: Function, vectorized: bool, workers: Workers, users: UsersSettings
) -> Iterator[Evaluator]:
    if vectorized:
        yield Evaluator(
            tally, lambda x: np.ravel(unmasked(function.of_rows(x))).tolist(), False, users.restored
        )
        return
    with contextlib.ExitStack() as stack:
        # A worker that gets the user's own function need not import jaxeda.
        fun, args = (function, ()) if function.form else (function.fun, function.args)
        with users.restored():
            calls = stack.enter_context(mapping(function, fun, args, workers))
        yield Evaluator(tally, calls, workers == 1, users.restored)
