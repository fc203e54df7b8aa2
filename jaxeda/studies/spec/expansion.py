"""A suite's name and a list of dimensions, each as the single problems that it stands for."""

from typing import Any

from jaxeda import problems
from jaxeda._checks import fold_name
from jaxeda.studies.spec import limits
from jaxeda.studies.spec.typed import count


def suites() -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for name in problems.names():
        found.setdefault(name.rpartition("-")[0], []).append(name)
    return found


def dimensions(typed: Any) -> list[int]:
    if typed == []:
        raise ValueError("dims is []; give a number, or a list of them")
    return [
        count("dims", item, 1, limits.MAX_DIMS) for item in (typed if isinstance(typed, list) else [typed])
    ]


def expanded(typed: Any, default_dims: Any) -> list[Any]:
    """With several dimensions, each problem's label says its own."""
    table = {"name": typed} if isinstance(typed, str) else typed
    keys = {fold_name(key): key for key in table} if isinstance(table, dict) else {}
    if not isinstance(name := table[keys["name"]] if "name" in keys else None, str):
        return [typed]  # its entry will say what is wrong
    rest = {key: value for key, value in table.items() if fold_name(key) not in ("name", "label", "dims")}
    label, dims = table.get(keys.get("label")), table[keys["dims"]] if "dims" in keys else default_dims
    members, sizes = suites().get(fold_name(name)), [] if dims is None else dimensions(dims)
    tables = []
    for member in members or [name]:
        own = {"name": member} | rest
        if label is not None:
            own["label"] = f"{label} {member.rpartition('-')[2]}" if members else label
        stem = own.get("label", member.rpartition(":")[2] if ":" in member else fold_name(member))
        named = len(sizes) > 1
        tables += [
            own | {"dims": size} | ({"label": f"{stem} D={size}"} if named else {}) for size in sizes
        ] or [own]
    return tables
