"""Counting what one turn of a compiled loop asks of a GPU, from the text of its optimised HLO."""

import math
import re
from collections import Counter
from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

_HEADING = re.compile(r"(?:ENTRY )?%(\S+) \(.*\{$")
_LINE = re.compile(r"\s+(ROOT )?%(\S+) = (.*?) ([a-z][a-z0-9-]*)\((.*?)\)(.*)")
_FREE = {
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "opt-barrier",
    "async-done",
    "copy-done",
}
_READS_A_PART, _WRITES_A_PART = (
    {"slice", "dynamic-slice", "gather"},
    {"dynamic-update-slice": 1, "scatter": 2},
)


class Instruction(NamedTuple):
    is_root: bool
    size: int
    kind: str
    operands: list[str]
    attributes: str

    def called(self, key: str) -> list[str]:
        found = re.search(rf"\b{key}=(\{{.*?\}}|%[^\s,]+)", self.attributes)
        return re.findall(r"%([^\s,}]+)", found[1]) if found else []

    @property
    def turns(self) -> int | None:
        found = re.search(r'known_trip_count":\{"n":"(\d+)', self.attributes)
        return int(found[1]) if found else None


Computation = dict[str, Instruction]


def _size(shapes: str) -> int:
    arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shapes)
    return sum(int(bits or 8) // 8 * math.prod(int(n) for n in dims.split(",") if n) for bits, dims in arrays)


class Module:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, Computation] = {}
        for line in text.splitlines():
            if heading := _HEADING.match(line):
                present = self.computations[heading[1]] = {}
                if line.startswith("ENTRY"):
                    self.entry = heading[1]
            elif found := _LINE.match(line):
                root, name, shapes, kind, operands, attributes = found.groups()
                present[name] = Instruction(
                    bool(root), _size(shapes), kind, re.findall(r"%([^\s,]+)", operands), attributes
                )

    def _bytes(self, instruction: Instruction, around: Computation) -> int:
        """What it reads and writes. Of an array that it only slices or updates in place, only that part."""
        inside = self.computations[instruction.called("calls")[0]] if instruction.kind == "fusion" else None
        steps, sizes = (inside, inside) if inside else ({"": instruction._replace(is_root=True)}, around)
        given = (
            [name for name, step in steps.items() if step.kind == "parameter"]
            if inside
            else instruction.operands
        )

        def touched(name: str, step: Instruction) -> int:
            if step.operands[0] == name and step.kind in _READS_A_PART:
                return step.size
            return 0 if step.operands[0] == name and step.kind in _WRITES_A_PART else sizes[name].size

        def written(step: Instruction) -> int:
            if step.kind in ("tuple", "bitcast"):
                return sum(written(sizes[name]) for name in step.operands)
            return (
                sizes[step.operands[_WRITES_A_PART[step.kind]]].size
                if step.kind in _WRITES_A_PART
                else step.size
            )

        read = (
            min(
                sizes[name].size, sum(touched(name, step) for step in steps.values() if name in step.operands)
            )
            for name in given
        )
        return sum(read) + written(next(step for step in steps.values() if step.is_root))

    def counts(self, name: str, side: Callable[..., Counter[str]] = min) -> Counter[str]:
        """A branch counts the ``side`` that has the fewest kernels, or with ``max`` the most, and one wait.

        A loop that depends on data counts one turn and two waits.
        """
        total: Counter[str] = Counter()
        for step in (around := self.computations[name]).values():
            if step.kind == "while":
                body = self.counts(step.called("body")[0], side)
                total += Counter({key: value * (step.turns or 1) for key, value in body.items()})
                total["syncs"] += 0 if step.turns else 2
            elif step.kind == "conditional":
                sides = [
                    each
                    for key in ("branch_computations", "true_computation", "false_computation")
                    for each in step.called(key)
                ]
                total += side((self.counts(each, side) for each in sides), key=itemgetter("kernels"))
                total["syncs"] += 1
            elif step.kind in ("call", "async-start"):
                total += self.counts((step.called("to_apply") or step.called("calls"))[0], side)
            elif step.kind not in _FREE:
                total.update(kernels=int(not step.kind.startswith("copy")), bytes=self._bytes(step, around))
        return total

    def library_calls(self) -> list[str]:
        steps = (step for each in self.computations.values() for step in each.values())
        return [name for step in steps for name in re.findall(r'custom_call_target="(.*?)"', step.attributes)]

    def of_the_loop(self, turns: int, side: Callable[..., Counter[str]] = min) -> Counter[str]:
        """The counts for one turn of the largest loop that has so many."""
        loops = [step for each in self.computations.values() for step in each.values() if step.turns == turns]
        return max(
            (self.counts(loop.called("body")[0], side) for loop in loops),
            key=lambda counts: counts["kernels"],
        )
