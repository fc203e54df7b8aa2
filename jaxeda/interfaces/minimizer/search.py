"""Making attempts until there is a reason to stop."""

import itertools
import math

import numpy as np

from jaxeda.interfaces.minimizer import schedule
from jaxeda.interfaces.minimizer.conclusion import Stop
from jaxeda.interfaces.minimizer.evaluator import Evaluator
from jaxeda.interfaces.minimizer.inspection import Ground, are_noisy, inspect_best
from jaxeda.interfaces.minimizer.methods import Method
from jaxeda.interfaces.minimizer.penalised import Penalised
from jaxeda.interfaces.minimizer.sqp import SQP, calibrate
from jaxeda.interfaces.minimizer.standing import Standing
from jaxeda.strategy.wrappers.convergence import TerminationReason

# It takes so many attempts that agree, or so many populations, and two more for each that does not.
_VOTES, _VOTES_PER_DISSENT = (4, 3), 2
# Kept back for polishing and inspecting the best point: this share of the budget, within these limits.
_RESERVED_SHARE, _RESERVED_PER_DIMENSION = 0.1, 100
# Evaluations without a gain: before giving up, and before trusting a minimum that was found many times.
_PATIENCE_PER_DIMENSION, _LONG_PATIENCE_PER_DIMENSION, _MANY_TIMES = 1_500, 5_000, 10
_MOST_POLISHES, _INSPECTED_PER_DIMENSION = 3, 7
_STRAYED = 1e5  # times the start's size


class Stopped(BaseException):
    """Ends the search from inside an attempt."""

    def __init__(self, stop: Stop) -> None:
        self.stop = stop


class Search:
    """With ``may_give_up``, the default method ends once it has gone for long without a gain."""

    def __init__(self, method: Method, evaluator: Evaluator, may_give_up: bool) -> None:
        self._method, self._evaluator, self._tally = method, evaluator, evaluator.tally
        self._has_target = not math.isnan(self._tally.target)
        self._may_give_up = may_give_up and not self._has_target
        self.standing = Standing(self._tally)

    def carry_out(self) -> Stop:
        tally, standing = self._tally, self.standing
        try:
            self._begin()
            ran_out = self._by_default() if self._method.is_default else self._by_name()
            if self._evaluator.journal:
                self._evaluator.journal.count_the_rest(tally)
        except Stopped as stopped:
            return Stop.TARGET_REACHED if tally.reached_target else stopped.stop
        if tally.reached_target:
            return Stop.TARGET_REACHED
        if ran_out:
            return Stop.BUDGET_SPENT
        return (
            Stop.CONVERGED
            if (standing.settled() if self._has_target else standing.is_minimum)
            else Stop.STALLED
        )

    def _begin(self) -> None:
        """A named method's evaluations are all its own, so only the default one tries the start twice."""
        method, evaluator, tally = self._method, self._evaluator, self._tally
        target, tally.target = tally.target, math.nan
        try:
            values = evaluator(np.tile(method.x0, (1 + method.is_default, 1)))
        finally:
            tally.target = target
        self.standing.is_noisy = bool(values) and are_noisy([getattr(v, "row", [v])[0] for v in values])
        if evaluator.constraints:
            calibrate(evaluator, method.landscape)

    def _make(self, attempt: schedule.AnyAttempt) -> bool:
        """Whether it came to its own end, with budget to spare."""
        if self._tally.is_over:
            return False
        self.standing.endings.append(ending := attempt.carry_out(self._evaluator, self._method.generator))
        if ending.verdict == TerminationReason.DIVERGED:
            raise Stopped(Stop.UNBOUNDED)
        return ending.verdict != TerminationReason.GOING and not self._tally.is_over

    def _inspect(self) -> None:
        """With a target, nothing else counts as success, so there is nothing to find out."""
        if self.standing.ground is None and not (self._has_target or self._tally.is_over):
            self.standing.finding = inspect_best(self._evaluator, self._method.landscape)
            self._evaluator.end_iteration()

    def _by_name(self) -> bool:
        """Whether the budget ran out."""
        method, is_constrained = self._method, self._evaluator.constraints is not None
        self._tally.reserved = self._reserve * is_constrained
        for attempt in itertools.islice(method.repeats(), method.max_attempts):
            if not self._make(Penalised(attempt, method.landscape) if is_constrained else attempt):
                break
            self._inspect()
        ran_out, self._tally.reserved = self._tally.is_over or self._was_cut_short(), 0
        if is_constrained:
            self._finish()
        return ran_out

    def _was_cut_short(self) -> bool:
        return any(end.verdict == TerminationReason.GOING for end in self.standing.endings[-1:])

    @property
    def _reserve(self) -> int:
        return int(min(_RESERVED_SHARE * self._tally.max_evals, _RESERVED_PER_DIMENSION * len(self._tally.x)))

    def _polish(self) -> None:
        """Descend from the best point, unless that has been done."""
        tally, standing, landscape = self._tally, self.standing, self._method.landscape
        is_constrained = self._evaluator.constraints is not None
        descents = standing.descents_settled()
        is_done = len(descents) > 1 or any(end.is_polish for end in descents) if is_constrained else descents
        if math.isfinite(tally.fun) and not is_done:
            kept = tally.reserved
            tally.reserved += _INSPECTED_PER_DIMENSION * (len(tally.x) + 1) * (not self._has_target)
            self._make(
                SQP(landscape, tally.x, True) if is_constrained else schedule.polish(self._method, tally)
            )
            tally.reserved = kept

    def _finish(self) -> None:
        """Take the best point to a minimum, and make sure of that."""
        for _ in range(_MOST_POLISHES):
            self._polish()
            self._inspect()
            if (
                self._tally.is_over
                or self.standing.finding is None
                or self.standing.finding.ground is not Ground.SLOPE
            ):
                return

    def _has_strayed(self) -> bool:
        """Attempts that follow an asymptote agree on its value too."""
        x0, spread = self._method.landscape[:2]
        return bool((np.abs(self._tally.x) > _STRAYED * np.maximum(np.abs(x0), spread)).any())

    def _is_enough(self) -> bool:
        """Whether most attempts have found the same minimum, or none has gained for long."""
        standing, spent = self.standing, self._tally.num_evals
        may_agree = not (self._has_target or self._has_strayed())
        is_exhausted, standing.is_exhausted = standing.is_exhausted, False
        wait = (spent - 2 * standing.last_gain_at()) / len(self._method.x0)
        is_familiar = standing.votes()[0] >= _MANY_TIMES and wait >= _LONG_PATIENCE_PER_DIMENSION
        by_all, by_populations = (
            agreeing >= needed + _VOTES_PER_DISSENT * others
            for needed, (agreeing, others) in zip(
                _VOTES, (standing.votes(), standing.votes(False)), strict=True
            )
        )
        is_agreed = may_agree and (by_all or is_exhausted or is_familiar)
        is_over = is_agreed or (self._may_give_up and wait >= _PATIENCE_PER_DIMENSION)
        if not (is_over or (may_agree and by_populations)):
            return False
        if standing.is_noisy:
            return is_over
        self._finish()
        # Descents stop short on a function with kinks, so there they have no vote.
        has_kinks = standing.finding is not None and not standing.finding.is_smooth
        return standing.is_minimum and standing.last_gain_at() <= spent and (is_over or has_kinks)

    def _by_default(self) -> bool:
        """Whether the budget ran out."""
        tally, method = self._tally, self._method
        if self._evaluator.constraints:
            planned = schedule.under_constraints(method, self.standing)
        else:
            planned = schedule.attempts(method, self.standing, self._evaluator)
        # The reserve holds from the second attempt. A first descent that it cut short would only begin again.
        attempts, reserve = itertools.islice(planned, method.max_attempts), self._reserve
        ran_out = False
        for attempt in attempts:
            if ran_out := not self._make(attempt):
                break
            if self._is_enough():
                return False
            if tally.num_evals >= tally.max_evals - reserve:
                ran_out = True
                break
            tally.reserved = reserve
        tally.reserved = 0
        self._finish()
        while ran_out and not self.standing.is_minimum and (further := next(attempts, None)):
            if not self._make(further):
                break
        return ran_out or tally.is_over
