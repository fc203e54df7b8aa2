"""What a study found, as the plain data that tables, figures and the report are made from."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from jaxeda.analysis.statistics import TOLERANCE, summarize

VERDICT_RULE = (
    "agrees: both means are under the tolerance, or Welch's test on the two means and deviations gives "
    "p ≥ 0.01, allowing for the paper's three digits. close: not so, but within a factor of 2. "
    "better, worse: further apart. "
    "n/a: the dimension or the budget is not the paper's."
)


class Published(NamedTuple):
    source: str
    mean: float
    std: float
    runs: int
    same_protocol: bool


class Sample(NamedTuple):
    """The runs of one algorithm on one problem. Errors are the raw values where no optimum is known."""

    errors: np.ndarray
    history_evals: np.ndarray
    history_errors: np.ndarray
    success_error: float | None
    published: Published | None
    seconds_per_run: float | None = None
    note: str = ""


class Sweep(NamedTuple):
    """``errors`` has a row per value."""

    algorithm: str
    problem: str
    setting: str
    values: list[Any]
    errors: np.ndarray


@dataclasses.dataclass(frozen=True)
class Comparison:
    """How algorithms are compared: with ``reference``, or else with the first."""

    reference: str | None = None
    test: str = "wilcoxon"
    alpha: float = 0.05
    tolerance: float = TOLERANCE


def _in_order(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(names))


@dataclasses.dataclass(frozen=True)
class Findings:
    """``samples`` and ``diagnostics`` are keyed by (algorithm, problem). ``gaps`` says what is missing."""

    title: str
    facts: dict[str, str]
    comparison: Comparison
    samples: dict[tuple[str, str], Sample]
    sweeps: list[Sweep] = dataclasses.field(default_factory=list)
    diagnostics: dict[tuple[str, str], dict[str, np.ndarray]] = dataclasses.field(default_factory=dict)
    gaps: list[str] = dataclasses.field(default_factory=list)
    sections: list["Findings"] = dataclasses.field(default_factory=list)

    @property
    def algorithms(self) -> list[str]:
        return _in_order(algorithm for algorithm, _ in self.samples)

    @property
    def problems(self) -> list[str]:
        return _in_order(problem for _, problem in self.samples)

    @property
    def reference(self) -> str:
        return (
            self.comparison.reference if self.comparison.reference in self.algorithms else self.algorithms[0]
        )

    def parts(self) -> list[tuple[str, str, "Findings"]]:
        """The main findings and each section, with the prefixes of their files' names and of their titles."""
        return [
            ("", "", self),
            *((f"section-{n}-", f"{s.title}: ", s) for n, s in enumerate(self.sections, 1)),
        ]

    def on(self, problem: str) -> dict[str, Sample]:
        return {
            name: self.samples[name, problem] for name in self.algorithms if (name, problem) in self.samples
        }


def verdict(errors: np.ndarray, published: Published, tolerance: float) -> str:
    """A word on the measured against the published errors, by ``VERDICT_RULE``."""
    if not published.same_protocol:
        return "n/a"
    measured = summarize(errors)
    if not np.isfinite(measured.mean):
        return "worse"
    ours, theirs = (0.0 if abs(mean) < tolerance else mean for mean in (measured.mean, published.mean))
    if ours == theirs:
        return "agrees"
    half_digit = 0.005 * 10 ** math.floor(math.log10(abs(published.mean))) if published.mean else 0
    gap = abs(measured.mean - published.mean) - half_digit
    if gap <= 0:
        return "agrees"
    if measured.runs > 1 and (scale := max(measured.std, published.std)) > 0:
        figures = gap / scale, measured.std / scale, measured.runs, 0, published.std / scale, published.runs
        if stats.ttest_ind_from_stats(*figures, equal_var=False).pvalue >= 0.01:
            return "agrees"
    if abs(measured.mean - published.mean) <= min(abs(measured.mean), abs(published.mean)):
        return "close"
    return "better" if ours < theirs else "worse"
