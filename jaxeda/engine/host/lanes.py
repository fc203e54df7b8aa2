"""Advancing a group's calls side by side, in strides that are short enough for Ctrl-C."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

import jax

from jaxeda.engine.host.driver import SECONDS_BETWEEN_PAUSES, next_stride

_SECONDS_BETWEEN_LOOKS = 0.1  # Windows notices Ctrl-C only between waits


class Pace:
    """How many evaluations a program makes in a moment. It is learnt, and lasts with the program."""

    def __init__(self, least: int) -> None:
        self.stride = self._least = least

    def advance(self, call: Callable[[int], bool], spent: int, goal: int, stopping: threading.Event) -> None:
        """Go from ``spent`` evaluations to ``goal``. ``call`` takes a count, and says if a run goes on."""
        while not stopping.is_set():
            began, stride = time.perf_counter(), min(self.stride, goal - spent)
            going, spent = call(spent + stride), spent + stride
            fitting = next_stride(stride, time.perf_counter() - began, self._least)
            # Runs that have ended say nothing of a longer stride, unless it was their budget that ended them.
            if going or spent >= goal:
                self.stride = (
                    fitting if stride == self.stride else max(fitting, min(self.stride, 8 * fitting))
                )
            if not going or spent >= goal:
                return


def in_lanes(
    work: Callable[[int, threading.Event], None], count: int, lanes: int, report: Callable[[float], None]
) -> None:
    """``work(index, stopping)`` for each index, in so many threads. An error or Ctrl-C sets ``stopping``.

    If that takes long, the calling thread gives ``report`` the share that is done.
    """
    stopping, has_x64, reported_at = threading.Event(), jax.enable_x64.value, time.monotonic()

    def report_if_due(num_done: int) -> None:
        nonlocal reported_at
        if num_done < count and time.monotonic() > reported_at + SECONDS_BETWEEN_PAUSES:
            report(num_done / count)
            reported_at = time.monotonic()

    if min(count, lanes) == 1:
        for index in range(count):
            work(index, stopping)
            report_if_due(index + 1)
        return

    def in_thread(index: int) -> None:
        with jax.enable_x64(has_x64):  # a setting of the calling thread alone
            work(index, stopping)

    pool = ThreadPoolExecutor(lanes, "jaxeda")
    try:
        pending = {pool.submit(in_thread, index) for index in range(count)}
        while pending:
            done, pending = wait(pending, _SECONDS_BETWEEN_LOOKS, FIRST_EXCEPTION)
            for future in done:
                future.result()
            report_if_due(count - len(pending))
    finally:
        stopping.set()
        pool.shutdown(wait=False, cancel_futures=True)
