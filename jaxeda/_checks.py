"""Checks of plain arguments. Each error names the argument, the value and the mend."""

import difflib
import inspect
import math
import numbers
import operator
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np


def _scalar(value: Any) -> Any:
    """The Python number inside a NumPy or JAX scalar; anything else as it is."""
    if getattr(value, "shape", None) == ():
        try:
            return np.asarray(value).item()
        except TypeError:  # a tracer or a key
            return value
    return value


def whole_number(name: str, value: Any, minimum: int = 1, maximum: float = math.inf) -> int:
    """``value`` as an int. A whole float such as ``3e5`` passes."""
    number = _scalar(value)
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"{name} must be a whole number, but is {value!r}")
    if not math.isfinite(number) or number != math.floor(number):
        raise ValueError(f"{name} must be a whole number, but is {value!r}")
    whole: int = operator.index(math.floor(number))
    if whole < minimum:
        raise ValueError(f"{name} is {whole}; make it at least {minimum}")
    if whole > maximum:
        raise ValueError(f"{name} is {whole}; make it at most {maximum:,}")
    return whole


def real_number(name: str, value: Any, minimum: float = -math.inf, maximum: float = math.inf) -> float:
    """``value`` as a float in the closed interval."""
    number = _scalar(value)
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"{name} must be a number, but is {value!r}")
    if not minimum <= float(number) <= maximum:
        raise ValueError(f"{name} is {value!r}; give a number from {minimum} to {maximum}")
    return float(number)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be true or false, but is {value!r}")
    return bool(value)


def parameters_of(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """A function's parameters. Its annotations may name what only a type checker knows."""
    if sys.version_info >= (3, 14):
        from annotationlib import Format

        return inspect.signature(function, annotation_format=Format.FORWARDREF).parameters
    return inspect.signature(function).parameters


def own_annotations(cls: type) -> dict[str, Any]:
    """The annotations in the body of ``cls``, even those that name what only a type checker knows."""
    if sys.version_info >= (3, 14):
        from annotationlib import Format, get_annotations

        return get_annotations(cls, format=Format.FORWARDREF)
    return inspect.get_annotations(cls)


def fold_name(name: str) -> str:
    """A name as it is compared: any letter case, with ``-`` or ``_``."""
    return name.strip().casefold().replace("_", "-")


def known_name(kind: str, name: Any, choices: Iterable[str]) -> str:
    """The choice that ``name`` spells, or an error that suggests the nearest."""
    if not isinstance(name, str):
        raise TypeError(f"the {kind} must be a string, but is {name!r}")
    by_folded = {fold_name(choice): choice for choice in choices}
    if fold_name(name) in by_folded:
        return by_folded[fold_name(name)]
    nearest = difflib.get_close_matches(fold_name(name), by_folded, n=1, cutoff=0.5)
    if nearest:
        raise ValueError(f"unknown {kind} {name!r}; did you mean {by_folded[nearest[0]]!r}?")
    shown = list(by_folded.values())
    listing = ", ".join(shown[:12]) + (", ..." if len(shown) > 12 else "")
    raise ValueError(f"unknown {kind} {name!r}; choose from: {listing or 'none'}")
