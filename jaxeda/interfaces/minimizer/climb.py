"""A local search on discrete and mixed variables."""

import math
from collections.abc import Callable

import numpy as np

from jaxeda.interfaces.minimizer import neighbours
from jaxeda.interfaces.minimizer.descent import Descent
from jaxeda.interfaces.minimizer.evaluator import Evaluator, OutOfBudget
from jaxeda.interfaces.minimizer.landscape import Landscape
from jaxeda.interfaces.minimizer.sqp import SQP
from jaxeda.interfaces.minimizer.unknowns import Unknowns
from jaxeda.strategy.space.variables import Kind

_GAIN = 1e-10  # a share of the value; it ends the turns between the two kinds of variables
_PER_REAL = 100


def on_the_reals(unknowns: Unknowns, landscape: Landscape, x: np.ndarray) -> Landscape:
    """``landscape`` with the discrete variables fixed at those of ``x``."""
    fixed = unknowns.kinds > 0
    lower, upper = (np.where(fixed, x, end) for end in (landscape.lower, landscape.upper))
    return landscape._replace(x0=np.where(fixed, x, landscape.x0), lower=lower, upper=upper)


class _Noting(Evaluator):
    """Passes batches on, and shows each to ``note``."""

    def __init__(self, evaluator: Evaluator, note: Callable[[np.ndarray, list[float]], None]) -> None:
        vars(self).update(vars(evaluator))
        self._evaluator, self._note = evaluator, note

    def __call__(self, points: np.ndarray) -> list[float]:
        self._note(points, values := self._evaluator(points))
        return values


class Climb:
    """Changes one discrete variable at a time, in turn with descents on the real ones.

    Attributes:
        x, value: The best point that it has seen.
        is_flat: Whether all the last neighbours had that value too.
    """

    def __init__(
        self, unknowns: Unknowns, landscape: Landscape, evaluator: Evaluator, generator: np.random.Generator
    ) -> None:
        self._unknowns, self._landscape, self._generator = unknowns, landscape, generator
        self.evaluator = _Noting(evaluator, self._note)
        self._reals = int(np.sum((unknowns.kinds == Kind.REAL) & (landscape.lower < landscape.upper)))
        self.x, self.value, self.is_flat = unknowns.x0, math.inf, False

    def _note(self, points: np.ndarray, values: list[float]) -> None:
        for x, value in zip(points, values, strict=False):
            if -math.inf < value < self.value:
                self.x, self.value = x.copy(), value

    def descend(self, start: np.ndarray, to_the_end: bool = True) -> None:
        landscape = on_the_reals(self._unknowns, self._landscape, start)
        if self.evaluator.constraints:
            search: SQP | Descent = SQP(landscape, start)
        elif to_the_end:
            search = Descent(landscape, start, most_evals=_PER_REAL * (self._reals + 1) * self._reals)
        else:
            search = Descent(landscape, start, most_evals=_PER_REAL * self._reals, is_hasty=True)
        search.carry_out(self.evaluator, self._generator)
        if self.evaluator.tally.is_over:
            raise OutOfBudget

    def _over_the_neighbours(self) -> None:
        self.is_flat = True
        for place in self._generator.permutation(np.flatnonzero(self._unknowns.kinds)):
            value, points = self.value, neighbours.at_one_place(self._unknowns, self.x, place)
            self.is_flat &= bool(np.all(self.evaluator.all_of(points) == value))
        self.evaluator.end_iteration()

    def with_the_reals(self) -> bool:
        """Whether a step of one integer gains, if the reals may follow it."""
        x, before = self.x, self.value
        for place in self._generator.permutation(np.flatnonzero(self._unknowns.kinds)) if self._reals else ():
            points = neighbours.at_one_place(self._unknowns, x, place)
            is_near = (np.abs(points[:, place] - x[place]) == 1) | (
                self._unknowns.kinds[place] != Kind.INTEGER
            )
            for point in points[is_near]:
                self.descend(point, to_the_end=False)
                if before - self.value > _GAIN * abs(self.value):
                    return True
        return False

    def down(self, start: np.ndarray, value: float) -> None:
        """Go on until no neighbour is better. It raises ``OutOfBudget``."""
        self.x, self.value = start, value
        while True:
            if self._reals:
                self.descend(self.x)
            before, place = self.value, self.x
            while True:
                last = self.value
                self._over_the_neighbours()
                if not self.value < last:
                    break
            if self.x is place or not self._reals or before - self.value <= _GAIN * abs(self.value):
                return
