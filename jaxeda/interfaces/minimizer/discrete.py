"""``minimize`` on discrete and mixed variables: populations that grow, each finished by a local search.

Its numbers were chosen on instances 3 to 6 of COCO's bbob-mixint.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from jaxeda.algorithms import EHBSA, GOMEA, NHBSA
from jaxeda.interfaces.minimizer import neighbours
from jaxeda.interfaces.minimizer.attempt import Attempt
from jaxeda.interfaces.minimizer.climb import Climb, on_the_reals
from jaxeda.interfaces.minimizer.conclusion import Stop
from jaxeda.interfaces.minimizer.ending import Ending
from jaxeda.interfaces.minimizer.evaluator import Evaluator, OutOfBudget
from jaxeda.interfaces.minimizer.inspection import Finding, Ground, are_noisy, inspect_best
from jaxeda.interfaces.minimizer.methods import Method
from jaxeda.interfaces.minimizer.search import Stopped
from jaxeda.interfaces.minimizer.sqp import calibrate
from jaxeda.interfaces.minimizer.standing import Standing
from jaxeda.strategy.space.variables import Kind
from jaxeda.strategy.wrappers.convergence import TerminationReason

_LISTED_UP_TO = 256  # a space of so few points is searched whole
_VOTES, _VOTES_PER_DISSENT, _MOST_BARREN = 4, 3, 10
_PATIENCE_PER_DIMENSION = 1_500
# A population has settled when its best discrete values have stood for so many generations.
_STILL_GENERATIONS, _STILL_PER_DIMENSION = 40, 20
_MOST_DOUBLINGS, _NARROW = 4, 0.3


class _Remembering(Evaluator):
    """Evaluates no point twice."""

    def __init__(self, evaluator: Evaluator, largest: float) -> None:
        vars(self).update(vars(evaluator))
        self._evaluator, self._dtype = evaluator, np.min_scalar_type(-int(largest) - 1)
        self.known: dict[bytes, float] = {}

    def __call__(self, points: np.ndarray) -> list[float]:
        keys, known = [row.tobytes() for row in points.astype(self._dtype)], self.known
        if new := {key: row for row, key in enumerate(keys) if key not in known}:
            known.update(zip(new, self._evaluator(points[list(new.values())] + 0), strict=False))
        return [known[key] for key in itertools.takewhile(known.__contains__, keys)]


class _UntilStill:
    """Evaluates a run's batches, and ends it when its best discrete values have stood for ``patience``."""

    def __init__(self, evaluator: Evaluator, is_discrete: np.ndarray, patience: float) -> None:
        self._evaluator, self._is_discrete, self._patience, self._waited = evaluator, is_discrete, patience, 0
        self.x, self.value = evaluator.tally.x, math.inf

    def __call__(self, points: np.ndarray) -> list[float]:
        if self._waited > self._patience or self._evaluator.tally.is_over:
            return []
        self._waited += 1
        for row, value in enumerate(values := self._evaluator(points)):
            if -math.inf < value < self.value:
                self._waited *= np.array_equal(points[row, self._is_discrete], self.x[self._is_discrete])
                self.x, self.value = points[row].copy(), value
        return values


class DiscreteSearch:
    """With ``may_give_up``, the default method ends once it has gone for long without a gain."""

    def __init__(self, method: Method, evaluator: Evaluator, may_give_up: bool) -> None:
        self._method, self._unknowns, self._tally = method, method.variables, evaluator.tally
        self._has_target, self._size = not math.isnan(self._tally.target), neighbours.size_of(self._unknowns)
        self._may_give_up, self._has_reals = may_give_up, Kind.REAL in self._unknowns.kinds
        largest = np.abs([*self._unknowns.box.values()]).max()
        self._evaluator = evaluator if self._has_reals else _Remembering(evaluator, largest)
        self.standing = Standing(self._tally)

    def carry_out(self) -> Stop:
        tally = self._tally
        try:
            stop = self._search()
        except OutOfBudget:
            stop = Stop.BUDGET_SPENT
        except Stopped as stopped:
            return Stop.TARGET_REACHED if tally.reached_target else stopped.stop
        if self._evaluator.journal:
            self._evaluator.journal.count_the_rest(tally)
        return Stop.TARGET_REACHED if tally.reached_target else stop

    def _attempts(self) -> Iterator[Attempt]:
        method, first = self._method, self._method.first
        if not method.is_default:
            yield from method.repeats()
        for number in itertools.count():
            # Each size compiles, so attempts that agree keep theirs until they are enough to end the search.
            level = number if self.standing.votes()[1] or number >= _VOTES else 0
            if isinstance(first, EHBSA):
                size = first.population_size * 2 ** min(level // 2, _MOST_DOUBLINGS)
                yield method.attempt((EHBSA, NHBSA)[number % 2](population_size=size, **method.space), None)
            elif isinstance(first, GOMEA):
                yield method.attempt(method.grown(2**level), None)
            else:
                grown = method.grown(2 ** min(level // 2, _MOST_DOUBLINGS))
                yield (
                    method.attempt(grown, self._tally.x, _NARROW)
                    if number % 2
                    else method.attempt(grown, None)
                )

    def _patience(self, attempt: Attempt) -> float:
        """In generations. Only a Gaussian model goes on for long after its discrete values have settled."""
        strategy, dims = attempt.strategy.strategy, len(self._method.x0)
        if not (self._method.is_default and Kind.REAL in strategy.searches):
            return math.inf
        return _STILL_GENERATIONS + _STILL_PER_DIMENSION * dims / strategy.population_size

    def _climb(self, start: np.ndarray, value: float, began: int, is_polish: bool = False) -> None:
        method, tally = self._method, self._tally
        to_beat = min((end.fun - 10 * end.variation for end in self.standing.endings), default=math.inf)
        climb = Climb(self._unknowns, method.landscape, self._evaluator, method.generator)
        climb.down(start, value)
        while method.is_default and climb.value == tally.fun < to_beat and climb.with_the_reals():
            climb.down(climb.x, climb.value)
        variation = 1e-10 * abs(climb.value) * self._has_reals
        self.standing.endings.append(
            Ending(
                TerminationReason.EQUAL_POINTS,
                climb.value,
                variation,
                tally.num_evals - began,
                False,
                is_polish,
            )
        )
        if climb.value == tally.fun < math.inf and self.standing.ground is not Ground.MINIMUM:
            self.standing.finding = self._finding(climb.is_flat)

    def _finding(self, is_flat: bool) -> Finding | None:
        """What the best point lies on, when none of its discrete neighbours is better."""
        tally = self._tally
        if self._has_reals and not self._has_target:
            found = inspect_best(
                self._evaluator, on_the_reals(self._unknowns, self._method.landscape, tally.x)
            )
            if found is None or is_flat or found.ground is not Ground.PLATEAU:
                return found
        is_plateau = is_flat and self._size > 1 and not tally.fun < tally.first
        return Finding(Ground.PLATEAU if is_plateau else Ground.MINIMUM, tally.fun, 0, is_smooth=True)

    def _is_enough(self) -> bool:
        agreeing, others = self.standing.votes()
        wait = (self._tally.num_evals - 2 * self.standing.last_gain_at()) / len(self._method.x0)
        is_over = agreeing >= _VOTES + _VOTES_PER_DISSENT * others or (
            self._may_give_up and wait > _PATIENCE_PER_DIMENSION
        )
        return is_over and self.standing.is_minimum and not self._has_target

    def _search(self) -> Stop:
        method, tally, evaluator, barren = self._method, self._tally, self._evaluator, 0
        values = evaluator(np.tile(method.x0, (1 + method.is_default, 1)))
        self.standing.is_noisy = bool(values) and are_noisy([getattr(v, "row", [v])[0] for v in values])
        if evaluator.constraints:
            calibrate(evaluator, on_the_reals(self._unknowns, method.landscape, method.x0))
        for attempt in itertools.islice(self._attempts(), method.max_attempts):
            if method.is_default and self._size <= min(
                tally.max_evals, max(_LISTED_UP_TO, 2 * tally.num_evals)
            ):
                evaluator.all_of(method.generator.permutation(neighbours.all_points(self._unknowns)))
                self._climb(tally.x, tally.fun, 0)
                break
            is_near_the_best = method.is_default and not attempt.anywhere
            began, run = (
                tally.num_evals,
                _UntilStill(evaluator, self._unknowns.kinds > 0, self._patience(attempt)),
            )
            if (
                not tally.is_over
                and attempt.run(evaluator, method.generator, run).watch.verdict == TerminationReason.DIVERGED
            ):
                return Stop.UNBOUNDED
            if tally.is_over:
                return Stop.BUDGET_SPENT
            self._climb(run.x, run.value, began, is_polish=is_near_the_best)
            if self.standing.ground in (None, Ground.SLOPE):
                self._climb(tally.x, tally.fun, tally.num_evals, is_polish=True)
            barren = barren + 1 if tally.num_evals == began else 0
            if barren >= _MOST_BARREN or self._is_enough():
                break
        return Stop.CONVERGED if self.standing.is_minimum else Stop.STALLED
