"""Ending a population's run once it lies in one smooth basin, where a descent finishes far sooner."""

import math

import numpy as np

from jaxeda.engine.host.single import Evaluate
from jaxeda.interfaces.minimizer.descent import Descent
from jaxeda.interfaces.minimizer.ending import Ending
from jaxeda.interfaces.minimizer.evaluator import Evaluator
from jaxeda.interfaces.minimizer.landscape import Landscape
from jaxeda.strategy.wrappers.convergence import TerminationReason

# Descents are tried when the values' range has shrunk by the first factor, and again after each further one.
_FIRST_SHRINKING, _FURTHER_SHRINKING = 1e-3, 1e-2
_SAME_MINIMUM = 1e-6  # of that range
_EVALS_PER_DIMENSION = 60


class Handover:
    """Evaluates a run's batches with ``evaluate``, and gives no values once there is an ``ending``."""

    def __init__(
        self, evaluate: Evaluate, evaluator: Evaluator, landscape: Landscape, generator: np.random.Generator
    ) -> None:
        self._evaluate, self._evaluator, self._landscape, self._generator = (
            evaluate,
            evaluator,
            landscape,
            generator,
        )
        self._next_range = math.nan
        self.ending: Ending | None = None

    def _descent(self, start: np.ndarray) -> Ending:
        most = _EVALS_PER_DIMENSION * len(start)
        return Descent(self._landscape, start.copy(), most_evals=most).carry_out(
            self._evaluator, self._generator
        )

    def __call__(self, points: np.ndarray) -> list[float]:
        values = list(self._evaluate(points))
        if len(values) < len(points) or not math.isfinite(sum(values)):
            return values
        # The median, because a few points far up a wall say nothing of the basin.
        ordered = sorted(values)
        if not (spread := ordered[len(values) // 2] - ordered[0]):
            return values
        if math.isnan(self._next_range):
            self._next_range = _FIRST_SHRINKING * spread
        if spread < self._next_range:
            self._next_range = _FURTHER_SHRINKING * spread
            first = self._descent(points[values.index(ordered[0])])
            if first.verdict == TerminationReason.EQUAL_VALUES:
                second = self._descent(points[values.index(ordered[-1])])
                if (
                    second.verdict == TerminationReason.EQUAL_VALUES
                    and abs(first.fun - second.fun) <= _SAME_MINIMUM * spread
                ):
                    self.ending = min(first, second, key=lambda ending: ending.fun)
                    return []
        return values
