"""How an attempt ended."""

from typing import NamedTuple

from jaxeda.strategy.wrappers.convergence import TerminationReason


class Ending(NamedTuple):
    """How an attempt ended, its own best value, and the range of its last values.

    A local one is a descent. A polish began at the best point, so it is no second opinion on that point,
    unless it is confirmed: it then came back to the same value from some way off.
    """

    verdict: TerminationReason
    fun: float
    variation: float
    num_evals: int
    is_local: bool = False
    is_polish: bool = False
    is_confirmed: bool = False
