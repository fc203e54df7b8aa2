"""What ``run`` returns."""

import dataclasses
import enum
from typing import Any

import jax
import numpy as np
from jax import Array

_MAX_SHOWN_RUNS = 10


class Status(enum.IntEnum):
    """Why a run ended."""

    TARGET_REACHED = 0
    BUDGET_SPENT = 1
    NO_FINITE_VALUE = 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """The outcome of ``run``, as a pytree. All but ``history_evals`` has a leading axis over runs.

    Attributes:
        best_fitness: The best value found, in the objective's own sign. Infinite if none was finite.
        best_solution: Where it was found, as a pytree like the solution.
        num_evals: Evaluations used.
        num_nonfinite: Those of them that were NaN or infinite.
        status: Integers of ``Status``.
        state: The strategy's last state. It always minimises.
        history_evals: 200 evenly spaced counts, from the first population to the budget.
        history_fitness: The best value among the batches completed by each of those counts.
    """

    best_fitness: Array
    best_solution: Any
    num_evals: Array
    num_nonfinite: Array
    status: Array
    state: Any
    history_evals: Array
    history_fitness: Array

    def __repr__(self) -> str:
        columns = (self.best_fitness, self.num_evals, self.status)
        concrete = all(
            isinstance(c, jax.Array | np.ndarray) and not isinstance(c, jax.core.Tracer) for c in columns
        )
        if not concrete or any(column.ndim != 1 for column in columns):
            return f"Result(best_fitness={self.best_fitness!r}, ...)"
        best, evals, status = map(np.asarray, columns)
        lines = [
            f"Result of {len(best)} run{'s' * (len(best) != 1)}",
            " run  best_fitness    num_evals  status",
        ]
        for run in range(min(len(best), _MAX_SHOWN_RUNS)):
            why = Status(status[run]).name.lower().replace("_", " ")
            lines.append(f"{run:4d}  {best[run]:12.4e}  {evals[run]:11,d}  {why}")
        if len(best) > _MAX_SHOWN_RUNS:
            lines.append(f" ... and {len(best) - _MAX_SHOWN_RUNS} more")
        if len(best) > 1:
            low, median, high = np.quantile(best, [0, 0.5, 1], method="nearest")
            lines.append(f"min {low:.4e}, median {median:.4e}, max {high:.4e}")
        return "\n".join(lines)
