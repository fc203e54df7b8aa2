"""The one way to drive runs: from pause to pause, whoever evaluates their batches."""

import enum
import time
from collections.abc import Callable, Iterator

from jaxeda.engine.job import Job

# Takes runs to the end of the generation in which they reach so many evaluations. Returns the count to go
# on from, and whether any run is unfinished.
Advance = Callable[[int], tuple[int, bool]]

_SECONDS_BETWEEN_PAUSES = 0.3


class Pauses(enum.Enum):
    NONE = enum.auto()
    TIMED = enum.auto()
    EVERY_GENERATION = enum.auto()


def next_stride(stride: int, seconds: float, least: int) -> int:
    """How far to go before the next pause, when the last ``stride`` took ``seconds``."""
    return max(least, int(stride * _SECONDS_BETWEEN_PAUSES / max(seconds, _SECONDS_BETWEEN_PAUSES / 8)))


def drive(job: Job, advance: Advance, pauses: Pauses, spent: int = 0) -> Iterator[int]:
    """Yields the evaluations spent, at each pause and at the end. Pauses change no result."""
    size, unfinished = job.strategy.population_size, True
    stride = {Pauses.NONE: job.max_evals, Pauses.TIMED: size, Pauses.EVERY_GENERATION: 1}[pauses]
    while unfinished:
        began = time.perf_counter()
        spent, unfinished = advance(min(spent + stride, job.max_evals))
        if pauses is Pauses.TIMED:
            stride = next_stride(stride, time.perf_counter() - began, size)
        yield spent
