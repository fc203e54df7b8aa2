"""What a search has found and spent."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxeda.operators.constraints import least_infeasible
from jaxeda.strategy import State


def is_feasible(place: float) -> bool:
    """Whether a place by the feasibility rules is that of a feasible point with a value."""
    return place <= least_infeasible(np.dtype(float))


@dataclasses.dataclass
class Tally:
    """The best point and the counts. With a Python function it is up to date after every evaluation.

    Attributes:
        fun: With constraints, the point's place by the feasibility rules.
        reserved: Evaluations that are kept back from the attempt in progress.
        history: The count and the value at each improvement.
        decoded: Gives a flat point the form that the user's function takes.
    """

    x: np.ndarray
    max_evals: int
    target: float
    fun: float = math.inf
    num_evals: int = 0
    num_nonfinite: int = 0
    generations: int = 0
    reserved: int = 0
    history: list[tuple[int, float]] = dataclasses.field(default_factory=list)
    decoded: Callable[[np.ndarray], Any] = np.asarray

    @property
    def first(self) -> float:
        """The first finite value, from which the search has come down."""
        return self.history[0][1] if self.history else math.inf

    @property
    def evals_left(self) -> int:
        return max(0, self.max_evals - self.reserved - self.num_evals)

    @property
    def reached_target(self) -> bool:
        return self.fun <= self.target and not self.has_no_feasible_point

    @property
    def has_no_feasible_point(self) -> bool:
        return False

    @property
    def is_over(self) -> bool:
        return self.reached_target or not self.evals_left

    def _improve(self, x: np.ndarray, value: float) -> None:
        self.x, self.fun = np.array(x), value if hasattr(value, "row") else float(value)
        self.history.append((self.num_evals, float(value)))

    def count(self, x: np.ndarray, value: float) -> None:
        self.num_evals += 1
        if not math.isfinite(value):
            self.num_nonfinite += 1
        elif value < self.fun:
            self._improve(x, value)

    def count_failures(self, count: int) -> bool:
        """Count points that could not be evaluated, and say whether the budget held them all."""
        counted = min(count, self.evals_left)
        self.num_evals += counted
        self.num_nonfinite += counted
        return counted == count

    def further_figures(self) -> dict[str, Any]:
        """Those that a result has only for some kinds of problem."""
        return {}

    def catch_up(self, before: "Tally", state: State) -> None:
        """Take in the ``state`` of a compiled run, which began when this tally was ``before``."""
        self.num_evals = before.num_evals + int(state.num_evals)
        self.num_nonfinite = before.num_nonfinite + int(state.num_nonfinite)
        if float(state.best_fitness) < self.fun:
            self._improve(np.asarray(state.best_solution), float(state.best_fitness))
