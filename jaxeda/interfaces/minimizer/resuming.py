"""Going on from a journal only if it is of this very problem."""

import contextlib
import warnings
from collections.abc import Iterator

import jax
import numpy as np

from jaxeda.engine.storage.checkpoint import described, strategy_settings
from jaxeda.interfaces.minimizer.evaluator import Evaluator, number
from jaxeda.interfaces.minimizer.journal import Journal, opened
from jaxeda.interfaces.minimizer.methods import Method
from jaxeda.strategy.contract.records import numbers_of
from jaxeda.tracing.jaxpr_key import digest_of

_ROUNDING = 1e-9
# Of the search. The first, which journals do not name, had eigendecompositions and no limit on a deviation.
_REVISION = 2


def _args_digest(args: tuple[object, ...]) -> str:
    """Of the numbers and the text among ``args``. Other objects can only be told apart by the values."""
    arrays = []
    with contextlib.suppress(ValueError, TypeError):  # a dict's keys may not sort
        kinds = np.ndarray | np.generic | jax.Array | int | float
        arrays = [
            a for a in jax.tree.leaves(args) if isinstance(a, kinds) and np.asarray(a).dtype.kind in "biufc"
        ]
    return "#" + digest_of(arrays)[:16]


def _settings(method: Method, args: tuple[object, ...], seed: object) -> dict[str, object]:
    x0, _, _, _, xtol, ftol = method.landscape
    space, params = method.first.space, numbers_of(method.attempt(method.first, x0).params)
    settings = {
        "num_dims": len(x0),
        "x0": x0,
        "lower": space.lower,
        "upper": space.upper,
        "args": _args_digest(args),
    }
    settings["kinds"] = space.kinds
    settings |= {"method": "the default" if method.is_default else type(method.first).__name__}
    settings |= strategy_settings(method.first) | params | {"xtol": xtol, "ftol": ftol}
    if isinstance(seed, int | np.integer):
        settings["seed"] = int(seed)
    return {name: described(value) for name, value in settings.items()}


def _check_function(journal: Journal, evaluator: Evaluator) -> None:
    """Evaluate the first and the last of the best points again. These evaluations are not counted."""

    def row(x: np.ndarray) -> np.ndarray:
        with evaluator.settings():
            value = number(next(iter(evaluator.calls(np.array([x])))))
            return np.append(value, evaluator.constraints(x) if evaluator.constraints else [])

    best = [(record.x, record.row) for record in journal.records if record.x is not None]
    for x, there in best[:1] + best[1:][-1:]:
        floor = 1e-6 * _ROUNDING * np.fmin(1, np.abs(best[0][1]))
        if np.isclose(here := row(x), there, _ROUNDING, floor, equal_nan=True).all():
            continue
        if np.array_equal(row(x), here, equal_nan=True):
            what = "another objective" + " or other constraints" * (len(here) > 1)
            raise journal.refusal(f"was made with {what} (at {x}: {there} there, {here} here)")
        warnings.warn(f"fun is noisy, so nothing shows that checkpoint {journal.path} is of it", stacklevel=2)
        return


@contextlib.contextmanager
def journal_for(
    path: object, method: Method, evaluator: Evaluator, args: tuple[object, ...], seed: object, is_noisy: bool
) -> Iterator[Journal]:
    """It also gives ``method`` the random numbers of the search that began the journal."""
    budget = evaluator.tally.max_evals
    source = method.generator.bit_generator
    state = (source if type(source) is np.random.PCG64 else np.random.PCG64(source.random_raw(2))).state
    source.random_raw()  # so that the user's next search differs
    constraints = evaluator.constraints
    kinds = {"row_size": 1 + (len(constraints.tolerances) if constraints else 0), "noisy": is_noisy}
    kinds["equalities"] = int(constraints.is_equality.sum()) if constraints else 0
    header = {"settings": _settings(method, args, seed) | kinds, "max_evals": budget, "generator": state}
    with opened(path, header | {"revision": _REVISION}) as journal:
        method.is_former = "revision" not in journal.header
        if len(journal.records) > budget:
            raise journal.refusal(f"holds {len(journal.records):,} evaluations, and max_evals is {budget:,}")
        _check_function(journal, evaluator)
        if constraints:
            journal.value_of = constraints.ranked
        method.generator = np.random.Generator(np.random.PCG64())
        method.generator.bit_generator.state = journal.header["generator"]
        yield journal
