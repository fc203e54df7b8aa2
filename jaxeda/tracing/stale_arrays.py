"""Finding a NumPy array of which JAX would use an outdated copy.

Without x64, JAX keeps one float32 copy of a float64 array for as long as any trace holds it. A change in
place is then missed by every new trace too, and only the holder of the copy can mend that.
"""

import functools
import types
from collections.abc import Iterator

import jax
import numpy as np

from jaxeda._jax_compat import attempted, has_stale_copy

_MOST_VISITED = 200  # the search is made at every call, so it stays near the function


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


def _contents(name: str, value: object) -> Iterator[tuple[str, object]]:
    """What ``value`` refers to directly, each with the name that the user knows it by."""
    if isinstance(value, types.FunctionType):
        known = value.__globals__
        yield from ((each, known[each]) for each in _names_in(value.__code__) if each in known)
        for each, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            try:
                yield each, cell.cell_contents
            except ValueError:  # not yet assigned
                continue
        yield f"a default of {name}", value.__defaults__
    elif isinstance(value, types.MethodType):
        yield from ((name, value.__func__), ("self", value.__self__))
    elif isinstance(value, functools.partial):
        yield from ((name, value.func), (f"an argument of {name}", (value.args, value.keywords)))
    elif isinstance(value, dict):
        yield from ((f"{name}[{key!r}]", item) for key, item in value.items() if isinstance(key, str | int))
    elif isinstance(value, list | tuple):
        yield from ((name, item) for item in value)
    elif not isinstance(value, type | types.ModuleType | np.ndarray):
        yield from ((f"{name}.{key}", item) for key, item in getattr(value, "__dict__", {}).items())


def stale_array(function: object, leaves: list[object]) -> str | None:
    """The name of an array that ``function`` refers to, and whose present values JAX would not see."""
    if jax.enable_x64.value:
        return None
    found: list[tuple[str, object]] = [("the function", function)]
    # An array among the leaves is given to the trace as an argument, so no copy stands in for it.
    seen = {id(leaf) for leaf in leaves if isinstance(leaf, np.ndarray)}
    for name, value in found:
        if type(value) is np.ndarray and value.dtype in (np.float64, np.int64, np.uint64, np.complex128):
            consequence = "a NumPy array that was changed in place may go unnoticed"
            if attempted(functools.partial(has_stale_copy, value), consequence):
                return name
        for _, pair in zip(range(_MOST_VISITED - len(found)), _contents(name, value), strict=False):
            if id(pair[1]) not in seen:
                seen.add(id(pair[1]))
                found.append(pair)
    return None
