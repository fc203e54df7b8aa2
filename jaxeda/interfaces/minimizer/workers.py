"""Evaluating a batch in other processes."""

import contextlib
import io
import random
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from jaxeda._checks import whole_number
from jaxeda._jax_compat import config_values
from jaxeda.engine.hardware.cores import num_cores

Workers: TypeAlias = int | Callable[..., Iterable[object]]

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
# Those that can change what a function computes. A new process reads them from its environment.
_JAX_SETTINGS = (
    "jax_enable_x64",
    "jax_default_prng_impl",
    "jax_default_matmul_precision",
    "jax_threefry_partitionable",
    "jax_numpy_rank_promotion",
    "jax_numpy_dtype_promotion",
)


def _warn_of_copied_generators(function: Callable[..., object]) -> None:
    import cloudpickle

    found = []

    class Finder(cloudpickle.Pickler):
        def reducer_override(self, value: object) -> object:
            if isinstance(value, _GENERATORS):
                found.append(type(value).__name__)
            return super().reducer_override(value)

    with contextlib.suppress(Exception):  # the workers will say what does not pickle
        Finder(io.BytesIO()).dump(function)
    if found:
        warnings.warn(
            f"fun or args holds a random {found[0]}. Workers get a copy of a Generator with every point, "
            "so each evaluation draws the same numbers; create it inside fun, or leave workers at 1",
            stacklevel=2,
        )


def _uses_processes(workers: Callable[..., object]) -> bool:
    owner = type(getattr(workers, "__self__", None))
    packages = ("multiprocessing", "concurrent", "loky", "joblib", "mpi4py")
    return owner.__module__.partition(".")[0] in packages and "Thread" not in owner.__name__


def _for_a_worker(fun: Callable[..., Any], args: tuple[object, ...]) -> Callable[[np.ndarray], object]:
    """It is pickled whole, so that a worker need not import jaxeda and JAX."""
    errors = np.geterr()

    def evaluate(x: np.ndarray) -> object:
        import copyreg

        import cloudpickle

        def survives(error: Exception) -> bool:
            with contextlib.suppress(Exception):
                return str(cloudpickle.loads(cloudpickle.dumps(error))) == str(error)
            return False

        try:
            with np.errstate(**errors):
                return fun(x, *args)
        except Exception as error:
            if not survives(error):  # pickle calls the constructor with the message alone
                copyreg.pickle(
                    type(error), lambda e: (lambda cls, *a: cls.__new__(cls, *a), (type(e), *e.args), vars(e))
                )
            if not survives(error):
                raise RuntimeError(f"{type(error).__name__}: {error}") from error
            raise

    return evaluate


@contextlib.contextmanager
def mapping(
    function: Callable[[np.ndarray], object],
    fun: Callable[..., Any],
    args: tuple[object, ...],
    workers: Workers,
) -> Iterator[Callable[[np.ndarray], Iterable[object]]]:
    """A function from points to the values of ``function``, which is ``fun`` with its ``args``, in order."""
    if workers == 1:
        yield partial(map, function)
    elif callable(workers):
        if _uses_processes(workers):
            _warn_of_copied_generators(function)
        yield lambda points: workers(function, list(points))
    else:
        # Unlike multiprocessing, loky takes lambdas, needs no main guard, and does not fork JAX's threads.
        from loky import ProcessPoolExecutor

        _warn_of_copied_generators(function)
        values = config_values(_JAX_SETTINGS)
        settings = {name.upper(): str(getattr(v, "value", v)) for name, v in values.items() if v is not None}
        pool = ProcessPoolExecutor(
            num_cores() if workers == -1 else whole_number("workers", workers), env=settings
        )
        try:
            yield partial(pool.map, _for_a_worker(fun, args))
        finally:
            pool.shutdown(kill_workers=True)
