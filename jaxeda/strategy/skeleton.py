"""A strategy taken apart: the structure that decides its programs, and what they are given."""

import copy
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda._types import Numbers
from jaxeda.strategy.algorithm import CACHES, SPACE_FIELDS, Algorithm
from jaxeda.strategy.identity import by_value

# A function of these packages that closes over nothing always computes the same.
_STATELESS_PACKAGES = ("jaxeda", "evosax")


class HookName(NamedTuple):
    """Stands for a setting that is a function of the user's."""

    path: str


class HookNames(NamedTuple):
    """Stands for a named tuple of such functions, such as an optax transformation."""

    kind: type
    paths: list[str]


def is_functions(value: Any) -> bool:
    return isinstance(value, tuple) and hasattr(value, "_fields") and all(map(callable, value))


class Skeleton:
    """A strategy without its hooks and, unless it is ``fixed``, without the numbers of its space."""

    def __init__(self, model: Algorithm, key: Hashable, fixed: bool) -> None:
        self._model, self._key, self._hash, self._fixed = model, key, hash(key), fixed

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Skeleton) and self._key == other._key)

    def filled(self, numbers: list[list[Array]], hook: Callable[[str], Callable[..., Any]]) -> Any:
        """A strategy to use inside one trace."""
        supply = iter(numbers)

        def fill(model: Algorithm) -> Algorithm:
            strategy = copy.copy(model)
            if not self._fixed:
                vars(strategy)["space"] = model.space.with_numbers(next(supply))
            for name, value in vars(model).items():
                if isinstance(value, HookName):
                    vars(strategy)[name] = hook(value.path)
                elif isinstance(value, HookNames):
                    vars(strategy)[name] = value.kind(*map(hook, value.paths))
                elif isinstance(value, Algorithm):
                    vars(strategy)[name] = fill(value)
            return strategy

        return fill(self._model)


class Parts(NamedTuple):
    """``numbers`` has vectors for the strategy and for each that it wraps; none if the skeleton is fixed."""

    skeleton: Skeleton
    numbers: list[list[Numbers]]
    hooks: dict[str, Callable[..., Any]]


def _can_change(function: object) -> bool:
    if not isinstance(function, types.FunctionType) or function.__closure__:
        return callable(function)
    return (function.__module__ or "").partition(".")[0] not in _STATELESS_PACKAGES


def members(strategy: Algorithm) -> Iterator[Algorithm]:
    """``strategy`` and those that it wraps."""
    yield strategy
    for value in vars(strategy).values():
        if isinstance(value, Algorithm):
            yield from members(value)


def _placed(vectors: list[Numbers]) -> list[Numbers]:
    """On the device, so that no call copies them again. Stacked, each would need a kernel to unstack it."""
    are_plain = all(isinstance(each, np.ndarray) and each.dtype == jnp.result_type(each) for each in vectors)
    if not (are_plain and jax.sharding.get_abstract_mesh().empty):
        return vectors
    with jax.core.eval_context():
        return jax.device_put([vector.copy() for vector in vectors])


def _take_apart(whole: Algorithm, fixed: bool) -> Parts:
    numbers: list[list[Numbers]] = []
    hooks: dict[str, Callable[..., Any]] = {}

    def strip(strategy: Algorithm, path: str) -> tuple[Algorithm, Hashable]:
        model, space = copy.copy(strategy), strategy.space
        key: list[object] = [type(strategy), space.fingerprint() if fixed else space.structure()]
        if not fixed:
            numbers.append(_placed(space.numbers()))
            vars(model)["space"] = space.with_numbers([None] * len(space.numbers()))
        for name, value in vars(strategy).items():
            if name in (*SPACE_FIELDS, "space", *CACHES):
                if name in SPACE_FIELDS and fixed:
                    key.append(by_value(value))
                elif name in SPACE_FIELDS:
                    vars(model).pop(name, None)
            elif isinstance(value, Algorithm):
                vars(model)[name], inner = strip(value, f"{path}{name}.")
                key.append((name, inner))
            elif name in strategy.function_settings and is_functions(value):
                paths = [f"{path}{name}.{field}" for field in value._fields]
                hooks.update(zip(paths, value, strict=True))
                vars(model)[name] = HookNames(type(value), paths)
                key.append((name, type(value)))
            elif name in strategy.function_settings and _can_change(value):
                hooks[path + name], vars(model)[name] = value, HookName(path + name)
                key.append(name)
            else:
                key.append((name, by_value(value)))
        return model, tuple(key)

    return Parts(Skeleton(*strip(whole, ""), fixed), numbers, hooks)


def parts_of(strategy: Algorithm, fixed: bool = False) -> Parts:
    """With ``fixed``, the space stays whole, for an algorithm that reads its bounds with NumPy."""
    if (parts := vars(strategy).get("_parts", {}).get(fixed)) is None:
        parts = _take_apart(strategy, fixed)
        if not any(isinstance(array, jax.core.Tracer) for array in jax.tree.leaves(parts.numbers)):
            vars(strategy).setdefault("_parts", {})[fixed] = parts
    return parts
