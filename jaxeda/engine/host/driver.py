"""The one way to drive runs: from pause to pause, whoever evaluates their batches."""

import enum
import time
from collections.abc import Callable, Iterator

from jaxeda.engine.job import Job

# Takes runs to the end of the generation in which they reach so many evaluations. Returns the count to go
# on from, and whether any run is unfinished.
Advance = Callable[[int], tuple[int, bool]]

SECONDS_BETWEEN_PAUSES = 0.3
# A pause costs each call about half a millisecond, so many calls go further between pauses.
_CALLS_BETWEEN_PAUSES = 12


class Pauses(enum.Enum):
    NONE = enum.auto()
    TIMED = enum.auto()
    EVERY_GENERATION = enum.auto()


def next_stride(stride: int, seconds: float, least: int) -> int:
    """How far to go before the next pause, when the last ``stride`` took ``seconds``."""
    return max(least, int(stride * SECONDS_BETWEEN_PAUSES / max(seconds, SECONDS_BETWEEN_PAUSES / 8)))


def drive(job: Job, advance: Advance, pauses: Pauses, spent: int = 0, calls: int = 1) -> Iterator[int]:
    """Yields the evaluations spent, at each pause and at the end. Pauses change no result.

    ``calls`` is the number of programs that ``advance`` calls in turn.
    """
    size, unfinished = job.strategy.population_size, True
    stride = {Pauses.NONE: job.max_evals, Pauses.TIMED: size, Pauses.EVERY_GENERATION: 1}[pauses]
    while unfinished:
        began = time.perf_counter()
        spent, unfinished = advance(min(spent + stride, job.max_evals))
        if pauses is Pauses.TIMED:
            stride = next_stride(
                stride, (time.perf_counter() - began) / max(1, calls / _CALLS_BETWEEN_PAUSES), size
            )
        yield spent
