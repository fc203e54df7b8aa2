"""What a search tells the user: its figures, whether it succeeded, what happened and what to try."""

import enum
import math
from typing import Any

import numpy as np

from jaxeda.interfaces.minimizer.inspection import Ground
from jaxeda.interfaces.minimizer.standing import Standing
from jaxeda.interfaces.minimizer.tally import Tally, is_feasible
from jaxeda.strategy.wrappers.convergence import TerminationReason

_WHY_SETTLED = {
    TerminationReason.EQUAL_VALUES: "the values stopped changing (ftol)",
    TerminationReason.EQUAL_POINTS: "the points stopped changing (xtol)",
}
_WHY_NO_MINIMUM = {
    Ground.PLATEAU: "x is on a plateau, where fun is flat; start where it varies, or give tighter bounds",
    Ground.NOISE: "fun is noisy: it gave two values at one point, so x is a lucky draw; pass noisy=True",
}


class Stop(enum.IntEnum):
    """The first four and the last are those of ``jaxeda.Status``."""

    TARGET_REACHED = 0
    BUDGET_SPENT = 1
    NO_FINITE_VALUE = 2
    CONVERGED = 3
    STALLED = 4
    UNBOUNDED = 5
    CALLBACK = 6
    INTERRUPTED = 7
    FAILED = 8
    INFEASIBLE = 9


def _why_stalled(standing: Standing) -> str:
    ground = standing.ground or (standing.finding and standing.finding.ground)
    if ground in _WHY_NO_MINIMUM:
        return _WHY_NO_MINIMUM[ground]
    if all(end.fun > standing.tally.first for end in standing.endings):
        return "the search settled on nothing better than the start; lower options['std_init']"
    if ground is None:
        return "the values vary but no longer improve; if fun is noisy, pass noisy=True"
    return "the method stopped where fun still falls; start again from x, or try another method"


def _converged(standing: Standing) -> str:
    settled, (agreeing, others) = standing.settled(), standing.votes()
    why = _WHY_SETTLED[settled.verdict] if settled else "no step improves x"
    return why + f"; {agreeing} of {agreeing + others} attempts ended at this value" * (agreeing > 1)


def _so_far(standing: Standing) -> str:
    if standing.is_minimum:
        spare = standing.tally.max_evals - standing.tally.num_evals
        unused = f" except for {spare:,} evaluations that were kept for checking x" * (spare > 0)
        return f"{unused}; x is a local minimum, and a larger budget may find a lower one"
    if standing.ground in _WHY_NO_MINIMUM:
        return f"; {_WHY_NO_MINIMUM[standing.ground]}"
    return " before converging; raise it, and start from x or keep a checkpoint"


_UNDER_NOISE = {
    Stop.TARGET_REACHED: "Reached the target, by more than two standard errors",
    Stop.BUDGET_SPENT: "Spent the budget; x is the model's mean, and under noise a larger budget improves it",
    Stop.CONVERGED: "Converged: the model shrank to a point in spite of the noise",
    Stop.STALLED: "Stalled: the model stopped where fun may be flat or still fall; start again from x",
}


def _message(standing: Standing, stop: Stop) -> str:
    tally = standing.tally
    message = {
        Stop.TARGET_REACHED: f"Reached the target of {tally.target:g}",
        Stop.BUDGET_SPENT: f"Spent the budget (max_evals={tally.max_evals:,}){_so_far(standing)}",
        Stop.NO_FINITE_VALUE: f"No finite value in {tally.num_evals:,} evaluations; check fun and x0",
        Stop.CONVERGED: f"Converged: {_converged(standing)}",
        Stop.STALLED: f"Stalled: {_why_stalled(standing)}",
        Stop.UNBOUNDED: "Diverged: fun seems to be unbounded below; give bounds",
        Stop.CALLBACK: "Stopped by the callback",
        Stop.INTERRUPTED: "Interrupted; x is the best point so far",
        Stop.FAILED: "An error was raised; x is the best point so far",
        Stop.INFEASIBLE: "No feasible point was found, and x is the least violating; check that the "
        "constraints can hold together, or raise max_evals or options['ctol']",
    }[stop]
    if "fun_error" in tally.further_figures():
        message = _UNDER_NOISE.get(stop, message)
    missed = not math.isnan(tally.target) and stop != Stop.TARGET_REACHED
    return message + f". The target of {tally.target:g} was not reached" * missed + "."


def figures(tally: Tally) -> dict[str, Any]:
    common = {
        "x": tally.decoded(tally.x.copy()),
        "fun": float(tally.fun),
        "nfev": tally.num_evals,
        "nit": tally.generations,
    }
    return common | tally.further_figures()


def conclusion(standing: Standing, stop: Stop) -> dict[str, Any]:
    tally = standing.tally
    if stop < Stop.CALLBACK and math.isinf(tally.fun):
        stop = Stop.NO_FINITE_VALUE
    if stop < Stop.CALLBACK and tally.has_no_feasible_point:
        stop = Stop.INFEASIBLE
    if stop == Stop.TARGET_REACHED and standing.is_noisy:
        stop = Stop.STALLED
    converged = stop == Stop.CONVERGED or (stop == Stop.BUDGET_SPENT and standing.is_minimum)
    history = [
        entry for entry in tally.history if "maxcv" not in tally.further_figures() or is_feasible(entry[1])
    ]
    history += [(tally.num_evals, value) for count, value in history[-1:] if count < tally.num_evals]
    return figures(tally) | {
        "success": stop == Stop.TARGET_REACHED or (converged and math.isnan(tally.target)),
        "status": int(stop),
        "message": _message(standing, stop),
        "num_nonfinite": tally.num_nonfinite,
        "num_attempts": sum(standing.votes()),
        "history_evals": np.array([count for count, _ in history], np.int64),
        "history_fitness": np.array([value for _, value in history], np.float64),
    }
