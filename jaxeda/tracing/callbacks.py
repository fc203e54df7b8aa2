"""Comparing the Python functions that a traced computation calls back, as ``jax.pure_callback`` does."""

import dis
import functools
import numbers
import types

import jax
import numpy as np

from jaxeda._jax_compat import wrapped_by_jax

_BY_VALUE = (str, bytes, type(None), np.dtype, jax.ShapeDtypeStruct, jax.tree_util.PyTreeDef)


@functools.lru_cache(maxsize=256)
def _assigns_outside(code: types.CodeType) -> bool:
    stores = (step.argval for step in dis.get_instructions(code) if step.opname == "STORE_DEREF")
    inner = (constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return any(name in code.co_freevars for name in stores) or any(map(_assigns_outside, inner))


def _behaviour(value: object, above: tuple[int, ...] = ()) -> object:
    """Equal for two callables only if they run the same code on the same objects."""
    if id(value) in above:
        return "again", above.index(id(value))
    inside = functools.partial(_behaviour, above=(*above, id(value)))
    if isinstance(value, numbers.Number):
        return type(value), repr(value)
    if isinstance(value, _BY_VALUE):
        return type(value), value
    if isinstance(value, types.FunctionType):
        cells = value.__closure__ or ()
        closure = map(id if _assigns_outside(value.__code__) else inside, cells)
        defaults = value.__defaults__, tuple((value.__kwdefaults__ or {}).items())
        attributes = tuple(vars(value).items())
        return value.__code__, id(value.__globals__), tuple(closure), inside((defaults, attributes))
    if isinstance(value, types.CellType):
        try:
            return inside(value.cell_contents)
        except ValueError:  # not yet assigned
            return id(value)
    if isinstance(value, types.MethodType):
        return inside(value.__func__), id(value.__self__)
    if isinstance(value, functools.partial):
        return inside((value.func, value.args, tuple(value.keywords.items())))
    if type(value) is tuple:
        return tuple(map(inside, value))
    if (contents := wrapped_by_jax(value)) is not None:
        return inside(contents)
    return id(value)


class Callback:
    """A Python function as a value. One that is defined anew in every trace equals its earlier self.

    It reads its variables when it runs, so they are compared as they are now, not as they were.
    """

    def __init__(self, function: object) -> None:
        self._function = function

    def __hash__(self) -> int:
        return hash(type(self._function))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Callback) and _behaviour(self._function) == _behaviour(other._function)

    def __repr__(self) -> str:
        return "callback"
