"""The default method. It looks only at how its own attempts ended, and never at the budget.

Its numbers were chosen on NIST's fits, and on instances 1 to 5 and 11 to 28 of COCO's bbob in 10 dimensions.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from jaxeda.algorithms import CMA_ES, AMaLGaM
from jaxeda.interfaces.minimizer.attempt import Attempt
from jaxeda.interfaces.minimizer.descent import Descent
from jaxeda.interfaces.minimizer.evaluator import Evaluator
from jaxeda.interfaces.minimizer.methods import Method
from jaxeda.interfaces.minimizer.penalised import Penalised
from jaxeda.interfaces.minimizer.sqp import SQP
from jaxeda.interfaces.minimizer.standing import Standing
from jaxeda.interfaces.minimizer.sweep import Sweep, is_rugged, is_separable
from jaxeda.interfaces.minimizer.tally import Tally
from jaxeda.strategy.wrappers.convergence import TerminationReason

AnyAttempt = Attempt | Descent | Sweep | SQP | Penalised
Attempts = Iterator[AnyAttempt]

_WIDE, _NARROW = 0.7, 0.1  # shares of std_init
_PROBATION_PER_DIMENSION, _DESCENT_PROBATION_PER_DIMENSION = 250, 40
_LOG_SPREADS, _BY_A_FACTOR = (0.2, 0.5, 1.5), 0.7
_SWEPT_SPREADS, _SWEEPS_IN_VAIN, _MOST_SWEEPS = 6, 3, 10
_MOST_DISSENT, _MOST_DESCENTS = 2, 10
_MAX_AMALGAM_DIMS = 30
_MAX_ASSISTED_DIMS, _ASSISTED_PER_DIMENSION = 50, 100
_FIRST_RUN_PER_TERM = 50  # evaluations for each of D (D + 5), which is about how CMA-ES's learning grows
_PENALISED_PER_TERM, _HOP_DECADES = 30, (-1, 0.2)
_AMALGAM_PER_DIMENSION, _FIRST_DOUBLINGS = 20, 3
_LEADERS_SHARE = 4


def polish(method: Method, tally: Tally) -> Descent:
    return Descent(method.landscape, tally.x, is_polish=True)


def _elsewhere(method: Method) -> np.ndarray:
    """Anywhere in the bounds. Without them, it is x0 times a factor or x0 plus an offset."""
    generator, (x0, spread, lower, upper, _, _), boxed = (
        method.generator,
        method.landscape,
        method.first.space.boxed,
    )
    noise = generator.normal(size=len(x0))
    factors = np.exp(generator.choice(_LOG_SPREADS) * (noise + generator.normal()))
    near = np.where((x0 != 0) & (generator.random() < _BY_A_FACTOR), x0 * factors, x0 + spread * noise)
    return np.where(boxed, generator.uniform(lower, upper), near).clip(lower, upper)


def _scale_like(method: Method) -> np.ndarray:
    """The coordinates that may be factors or rates: x0 gives them a size, and no box centres them on 0."""
    x0, _, lower, upper, _, _ = method.landscape
    return (x0 != 0) & ~(method.first.space.boxed & (lower < 0) & (upper > 0))


def _descents(method: Method, tally: Tally) -> Attempts:
    probation = _DESCENT_PROBATION_PER_DIMENSION * len(method.x0)
    for in_logs in itertools.cycle(np.outer([False, True], _scale_like(method))):
        yield Descent(method.landscape, _elsewhere(method), probation, in_logs, is_hasty=True)


def _box(method: Method) -> tuple[np.ndarray, np.ndarray]:
    """The bounds, and where there are none, some spreads to each side of x0."""
    (x0, spread, lower, upper, _, _), boxed = method.landscape, method.first.space.boxed
    reach = np.where(boxed, np.inf, _SWEPT_SPREADS * spread)
    return np.maximum(lower, x0 - reach), np.minimum(upper, x0 + reach)


def _sweeps(method: Method, standing: Standing, evaluator: Evaluator) -> Attempts:
    """On a separable function, until several in a row have found no other minimum."""
    (x0, spread, *_), boxed, tally = method.landscape, method.first.space.boxed, standing.tally
    low, high = _box(method)
    in_vain = (
        0 if math.isfinite(tally.fun) and is_separable(evaluator, low, high, method.generator) else math.inf
    )
    for _ in range(_MOST_SWEEPS):
        if in_vain >= _SWEEPS_IN_VAIN:
            return
        before = tally.fun
        in_vain += 1
        yield Sweep(low, high)
        if before - tally.fun > standing.resolution:
            in_vain = 0
            yield polish(method, tally)
        elif (
            in_vain == _SWEEPS_IN_VAIN
            and (boxed | (np.abs(tally.x - x0) < _SWEPT_SPREADS / 2 * spread)).all()
        ):
            standing.is_exhausted = True
            yield polish(method, tally)


def _small(method: Method, tally: Tally) -> Attempts:
    """Short searches, for functions whose minima say little about each other."""
    probation = _PROBATION_PER_DIMENSION * len(method.x0)
    while True:
        yield method.attempt(method.first, None, _NARROW, probation)
        yield method.attempt(method.first, tally.x, _NARROW / 3, probation)
        yield method.attempt(method.first, None, _NARROW / 5, probation)


def _large(method: Method, tally: Tally) -> Attempts:
    """Large populations, which see through ripples to the shape beneath."""
    if len(method.x0) <= _MAX_AMALGAM_DIMS:
        yield method.attempt(
            AMaLGaM(population_size=max(40, _AMALGAM_PER_DIMENSION * len(method.x0)), **method.space), None
        )
    for doublings in itertools.count(_FIRST_DOUBLINGS):
        yield method.attempt(method.grown(2**doublings), tally.x, 2 * _NARROW)
        yield method.attempt(method.grown(2**doublings), None, _WIDE)


def _in_turn(tally: Tally, leader: Attempts, *others: Attempts) -> Attempts:
    """The kinds share the evaluations, and the one that last improved the best value gets more."""
    spent = dict.fromkeys([others[0], leader, *others[1:]], 0)
    while True:
        kind = min(spent, key=lambda kind: spent[kind] / (_LEADERS_SHARE if kind is leader else 1))
        before, began = tally.fun, tally.num_evals
        yield next(kind)
        spent[kind] += tally.num_evals - began
        if before - tally.fun > 1e-9 * abs(tally.fun):
            leader = kind


def _penalised(method: Method, tally: Tally) -> Attempts:
    most = _PENALISED_PER_TERM * len(method.x0) * (len(method.x0) + 5)
    for doublings in itertools.count():
        for about, narrowing in ((tally.x, 2 * _NARROW), (None, _WIDE)):
            attempt = method.attempt(method.grown(2**doublings), about, narrowing)
            yield Penalised(attempt._replace(most_evals=most * 1.5**doublings), method.landscape)


def _hops(method: Method, tally: Tally) -> Attempts:
    """Short searches from about the best point, at a distance that stays while it brings gains."""
    generator, landscape, dims = method.generator, method.landscape, len(method.x0)
    while True:
        distance, before = 10 ** generator.uniform(*_HOP_DECADES), math.inf
        while before - tally.fun > 1e-9 * abs(tally.fun):
            before, moved = tally.fun, generator.random(dims) < generator.choice([1.5 / dims, 1])
            moved[generator.integers(dims)] = True
            start = tally.x + moved * distance * landscape.spread * generator.normal(size=dims)
            yield SQP(landscape, start.clip(landscape.lower, landscape.upper), to_beat=tally.fun)
            if math.isinf(before):
                break


def under_constraints(method: Method, standing: Standing) -> Attempts:
    landscape, tally = method.landscape, standing.tally
    yield SQP(landscape, method.x0)
    while standing.votes()[1] <= _MOST_DISSENT and len(standing.endings) < _MOST_DESCENTS:
        if standing.endings[-1].verdict == TerminationReason.STALLED:  # the function is not smooth enough
            break
        yield SQP(landscape, _elsewhere(method))
    yield from _in_turn(tally, _hops(method, tally), _penalised(method, tally))


def attempts(method: Method, standing: Standing, evaluator: Evaluator) -> Attempts:
    """``standing`` gains an ending for each attempt that is yielded."""
    tally, endings, dims = standing.tally, standing.endings, len(method.x0)
    yield Descent(method.landscape, method.x0)
    # The cheapest way to end is to find the same minimum again.
    if (
        standing.settled()
        and math.isnan(tally.target)
        and not is_rugged(evaluator, *_box(method), method.generator)
    ):
        while standing.votes()[1] <= _MOST_DISSENT and len(endings) < _MOST_DESCENTS:
            yield Descent(method.landscape, _elsewhere(method), 2 * endings[0].num_evals + 10 * dims)
    yield from _sweeps(method, standing, evaluator)
    if (in_logs := _scale_like(method)).any():
        if standing.settled() is None:
            yield Descent(method.landscape, tally.x, in_logs=in_logs, is_polish=True)
        yield Descent(method.landscape, method.x0, _PROBATION_PER_DIMENSION * dims, in_logs, is_hasty=True)
    if not isinstance(method.first, CMA_ES):
        yield from method.repeats()
    assisted = _ASSISTED_PER_DIMENSION * dims * (dims <= _MAX_ASSISTED_DIMS)
    first_run = method.attempt(method.first, method.x0, _WIDE)
    yield first_run._replace(assisted_evals=assisted, most_evals=_FIRST_RUN_PER_TERM * dims * (dims + 5))
    yield from _in_turn(tally, _large(method, tally), _descents(method, tally), _small(method, tally))
