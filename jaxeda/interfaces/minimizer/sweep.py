"""Looking along lines through the whole box: tests for a rugged or separable function, and a search."""

import math
from typing import NamedTuple

import numpy as np

from jaxeda.interfaces.minimizer.ending import Ending
from jaxeda.interfaces.minimizer.evaluator import Evaluator, OutOfBudget
from jaxeda.interfaces.minimizer.landscape import is_float32
from jaxeda.strategy.wrappers.convergence import TerminationReason

_ROUNDING, _ROUNDING_IN_FLOAT32 = 1e-12, 1e-5
_RUGGED_DIPS = 3
# Points over the whole range, then among the best of those, then at the parabolas of the lowest dips.
_WIDE_POINTS, _BEST_POINTS, _NARROW_POINTS, _DIPS, _PARABOLAS = 24, 5, 24, 4, 3


def is_separable(
    evaluator: Evaluator, low: np.ndarray, high: np.ndarray, generator: np.random.Generator
) -> bool:
    """Whether exchanging coordinates between two points keeps the sum of their values.

    The exchanges follow the bits of the coordinates' indices, so that one of them parts every pair.
    """
    a, b = pair = generator.uniform(low, high, (2, len(low)))
    try:
        values = evaluator.all_of(pair)
        for bit in range((len(low) - 1).bit_length()):
            taken = (np.arange(len(low)) >> bit) % 2 == 1
            four = np.append(
                values, evaluator.all_of(np.stack([np.where(taken, b, a), np.where(taken, a, b)]))
            )
            rounding = _ROUNDING_IN_FLOAT32 if is_float32(four) else _ROUNDING
            if not abs(four @ [1, 1, -1, -1]) < rounding * np.abs(four).sum():
                return False
    except OutOfBudget:
        return False
    return bool(np.isfinite(values).all() and values[0] != values[1])


def _stratified(low: float, high: float, count: int, generator: np.random.Generator) -> np.ndarray:
    return low + (high - low) * (np.arange(count) + generator.random()) / count


def is_rugged(
    evaluator: Evaluator, low: np.ndarray, high: np.ndarray, generator: np.random.Generator
) -> bool:
    """Whether a line between opposite corners goes through several dips."""
    shares = _stratified(0, 1, _WIDE_POINTS, generator)[:, None]
    try:
        values = evaluator.all_of(
            low + (high - low) * np.where(generator.random(len(low)) < 0.5, shares, 1 - shares)
        )
    except OutOfBudget:
        return False
    return ((values[1:-1] < values[:-2]) & (values[1:-1] < values[2:])).sum() >= _RUGGED_DIPS


def _lowest_of_dips(places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For the dips that promise most, where the parabola through each and its neighbours is lowest."""
    places, first = np.unique(places, return_index=True)
    values = values[first]
    slopes = np.diff(values) / np.diff(places)
    bends = np.diff(slopes) / (places[2:] - places[:-2])
    lowest = (places[:-2] + places[1:-1]) / 2 - slopes[:-1] / (2 * bends)
    promised = values[1:-1] - bends * (lowest - places[1:-1]) ** 2
    dips = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0) & np.isfinite(promised))
    return lowest[dips[np.argsort(promised[dips])[:_DIPS]]]


class Sweep(NamedTuple):
    """From the best point, each coordinate in turn is searched from ``low`` to ``high``."""

    low: np.ndarray
    high: np.ndarray

    def _search(self, evaluator: Evaluator, coordinate: int, generator: np.random.Generator) -> None:
        x, low, high = evaluator.tally.x, self.low[coordinate], self.high[coordinate]
        places, values = x[coordinate : coordinate + 1], np.array([evaluator.tally.fun])

        def visit(new: np.ndarray) -> None:
            nonlocal places, values
            points = np.tile(x, (len(new), 1))
            points[:, coordinate] = new
            places, values = np.append(places, new), np.append(values, evaluator.all_of(points))

        visit(_stratified(low, high, _WIDE_POINTS, generator))
        best, margin = places[np.argsort(values)[:_BEST_POINTS]], (high - low) / _WIDE_POINTS
        ends = np.clip([best.min() - margin, best.max() + margin], low, high)
        visit(_stratified(ends[0], ends[1], _NARROW_POINTS, generator))
        for _ in range(_PARABOLAS):
            visit(np.setdiff1d(_lowest_of_dips(places, values), places))
        evaluator.end_iteration()

    def carry_out(self, evaluator: Evaluator, generator: np.random.Generator) -> Ending:
        tally, began, verdict = evaluator.tally, evaluator.tally.num_evals, TerminationReason.STALLED
        try:
            for coordinate in np.flatnonzero(self.low < self.high) if math.isfinite(tally.fun) else ():
                self._search(evaluator, int(coordinate), generator)
        except OutOfBudget:
            verdict = TerminationReason.GOING
        return Ending(verdict, tally.fun, 0, tally.num_evals - began, is_local=True, is_polish=True)
