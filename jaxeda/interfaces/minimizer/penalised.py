"""A population's run under constraints, which a local search finishes."""

import math
from typing import NamedTuple

import jax
import numpy as np

from jaxeda.interfaces.minimizer.attempt import Attempt
from jaxeda.interfaces.minimizer.ending import Ending
from jaxeda.interfaces.minimizer.evaluator import Evaluator
from jaxeda.interfaces.minimizer.landscape import Landscape
from jaxeda.interfaces.minimizer.sqp import SQP
from jaxeda.interfaces.minimizer.tally import is_feasible
from jaxeda.operators.constraints import Lagrangian
from jaxeda.strategy.wrappers.convergence import TerminationReason

_ranked = jax.jit(Lagrangian.ranked, static_argnums=2)


class _Merits:
    """Attributes:
    leader: The best point of the last batch.
    lowest: The best place by the feasibility rules.
    """

    def __init__(self, evaluator: Evaluator, adapts: bool, start: np.ndarray) -> None:
        assert evaluator.constraints is not None
        self._evaluator, self._is_equality = evaluator, evaluator.constraints.is_equality
        self._lagrangian = Lagrangian.new(len(self._is_equality), np.dtype(float)) if adapts else None
        self.leader, self.lowest = start, math.inf

    def __call__(self, points: np.ndarray) -> list[float]:
        values = self._evaluator(points)
        if not values or len(values) < len(points):
            return values
        if self._lagrangian is None:
            if min(values) < self.lowest:
                self.leader, self.lowest = points[np.argmin(values)].copy(), min(values)
            return values
        rows = np.array([value.row for value in values])  # type: ignore[attr-defined]
        found, self._lagrangian = _ranked(self._lagrangian, rows, points.shape[1], self._is_equality)
        merits = np.asarray(found)
        self.leader, self.lowest = points[merits.argmin()].copy(), min(self.lowest, *values)
        # Merits rise as the multipliers are learnt. Only their range shows that a run is converging.
        return (merits - merits.min() + 1).tolist() if is_feasible(merits.min()) else merits.tolist()


class Penalised(NamedTuple):
    attempt: Attempt
    landscape: Landscape

    def carry_out(self, evaluator: Evaluator, generator: np.random.Generator) -> Ending:
        began, attempt = evaluator.tally.num_evals, self.attempt
        merits = _Merits(evaluator, attempt.strategy.strategy.compares_within_batch, attempt.mean)
        verdict = TerminationReason(int(attempt.run(evaluator, generator, merits).watch.verdict))
        ending = SQP(self.landscape, merits.leader).carry_out(evaluator, generator)
        is_local = verdict not in (TerminationReason.EQUAL_VALUES, TerminationReason.EQUAL_POINTS)
        spent = evaluator.tally.num_evals - began
        return ending._replace(fun=min(ending.fun, float(merits.lowest)), num_evals=spent, is_local=is_local)
