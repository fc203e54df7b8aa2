"""Checks of the values that users type into a study."""

import contextlib
import json
import math
from collections.abc import Iterable
from typing import Any

from jaxeda._checks import known_name, whole_number


def keyed(where: str, table: Any, keys: Iterable[str]) -> dict[str, Any]:
    """``table`` with each key spelt as in ``keys``."""
    if not isinstance(table, dict):
        raise TypeError(f"{where} is {table!r}; make it a table of keys and values")
    spelt = {known_name(f"key in {where}:", key, keys): value for key, value in table.items()}
    if len(spelt) < len(table):
        raise ValueError(f"{where} has one key twice, among {list(table)}; keep one spelling")
    return spelt


def unquoted(value: Any) -> Any:
    """The number or the flag that ``value`` spells, if it is text; also in a list."""
    if isinstance(value, list):
        return list(map(unquoted, value))
    if isinstance(value, str):
        for parse in (int, float):
            with contextlib.suppress(ValueError):
                return parse(value)
        return {"true": True, "false": False}.get(value.strip().lower(), value)
    return value


def count(name: str, value: Any, minimum: int = 1, maximum: float = math.inf) -> int:
    """A whole number, also as text such as "3e5" or "300_000"."""
    return whole_number(name, unquoted(value), minimum, maximum)


def text(name: str, value: Any) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ValueError(f"{name} is {value!r}; give some text in quotes")
    return " ".join("".join(c if c.isprintable() else " " for c in value).split())


def plain(name: str, value: Any) -> Any:
    """``value``, if a manifest can hold it and give it back equal."""
    with contextlib.suppress(TypeError):
        if "NaN" not in json.dumps(value):
            return value
    raise ValueError(f"{name} is {value!r}; give a number, true or false, text, or a list of them")
