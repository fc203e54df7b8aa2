"""From a study file's tables, and the command's overrides, to a ``Study``."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from jaxeda._checks import fold_name, known_name, real_number
from jaxeda.analysis.findings import Comparison
from jaxeda.studies.entries import algorithm_entry, count, keyed, plain, problem_entry, setting_names, text
from jaxeda.studies.study import AlgorithmEntry, ProblemEntry, Study, Task

_QUICK_KEYS = ("algorithms", "problems", "runs", "evals", "sweeps", "diagnostics")
_KEYS = ("title", "dims", "seed", "statistics", "quick", *_QUICK_KEYS)
_DEFAULT_RUNS, _QUICK_RUNS, _EVALS_PER_DIMENSION = 25, 3, 10_000

Entry = TypeVar("Entry", AlgorithmEntry, ProblemEntry)


class Overrides(NamedTuple):
    quick: bool = False
    algorithms: Sequence[str] | None = None
    problems: Sequence[str] | None = None
    runs: Any = None
    evals: Any = None


def _listed(name: str, value: Any) -> list[Any]:
    items = value if isinstance(value, list) else [value]
    if value is None or not items:
        raise ValueError(f"the study lists no {name}; add {name} = [...]")
    return items


def _by_label(kind: str, entries: list[Entry]) -> dict[str, Entry]:
    folded = [fold_name(entry.label) for entry in entries]
    for entry in entries:
        if folded.count(fold_name(entry.label)) > 1:
            raise ValueError(f"the {kind} {entry.label!r} is listed twice; give each its own label")
    return {entry.label: entry for entry in entries}


def _pick(
    kind: str, names: Any, known: dict[str, Entry], other: Callable[[str], Entry] | None = None
) -> list[Entry]:
    """The entries with these labels or names; all for None. ``other`` makes one that the study lacks."""
    if names is None:
        return list(known.values())
    picked: dict[str, Entry] = {}
    for name in (text(kind, name) for name in _listed(kind + "s", names)):
        by_label = [entry for entry in known.values() if fold_name(entry.label) == fold_name(name)]
        # "f10" is short for "cec2005-f10".
        by_name = [e for e in known.values() if f"-{fold_name(e.name)}".endswith(f"-{fold_name(name)}")]
        for entry in by_label or by_name or [other(name) if other else known[known_name(kind, name, known)]]:
            picked[entry.label] = entry
    return list(picked.values())


def _comparison(table: Any, algorithms: dict[str, AlgorithmEntry]) -> Comparison:
    keys = keyed("[statistics]", table, ("reference", "test", "alpha", "tolerance"))
    default = Comparison()
    return Comparison(
        reference=_pick("algorithm", keys.get("reference"), algorithms)[0].label,
        test=known_name("test", keys.get("test", default.test), ("wilcoxon", "cohen")),
        alpha=real_number("alpha", keys.get("alpha", default.alpha), 0, 1),
        tolerance=real_number("tolerance", keys.get("tolerance", default.tolerance), 0),
    )


def _extras(
    keys: dict[str, Any], algorithms: dict[str, AlgorithmEntry], problems: dict[str, ProblemEntry]
) -> Iterator[tuple[Any, AlgorithmEntry, ProblemEntry, dict[str, Any]]]:
    """The kind, the algorithm, the problem and the other fields of each sweep and each diagnostic."""
    sweeps = keys.get("sweeps", [])
    for table in sweeps if isinstance(sweeps, list) else [sweeps]:
        sweep = keyed("[[sweeps]]", table, ("algorithm", "setting", "values", "problems"))
        if missing := [key for key in ("algorithm", "setting", "values") if key not in sweep]:
            raise ValueError(f"a sweep has no {missing[0]}; give it an algorithm, a setting and values")
        for algorithm in _pick("algorithm", sweep["algorithm"], algorithms):
            for problem in _pick("problem", sweep.get("problems"), problems):
                names = setting_names(algorithm.name, problem, algorithm.settings)
                setting = known_name(f"setting of {algorithm.label}", sweep["setting"], names)
                values = plain("values", _listed("values", sweep["values"]))
                yield "sweep", algorithm, problem, {"setting": setting, "values": values}
    if "diagnostics" in keys:
        wanted = keyed("[diagnostics]", keys["diagnostics"], ("algorithms", "problems"))
        for problem in _pick("problem", wanted.get("problems"), problems):
            for algorithm in _pick("algorithm", wanted.get("algorithms"), algorithms):
                yield "diagnostics", algorithm, problem, {}


def define(table: dict[str, Any], default_title: str, overrides: Overrides) -> Study:
    keys = keyed("the study", table, _KEYS)
    dims = count("dims", keys["dims"]) if "dims" in keys else None
    problems = _by_label(
        "problem", [problem_entry(p, dims) for p in _listed("problems", keys.get("problems"))]
    )
    example = next(iter(problems.values()))
    typed = _listed("algorithms", keys.get("algorithms"))
    algorithms = _by_label("algorithm", [algorithm_entry(entry, example) for entry in typed])
    quick = keyed("[quick]", keys.get("quick", {}), _QUICK_KEYS)

    chosen: dict[str, Any] = keys | {
        "algorithms": None,
        "problems": None,
        "runs": count("runs", keys.get("runs", _DEFAULT_RUNS)),
    }
    if overrides.quick:
        chosen |= {"runs": min(chosen["runs"], _QUICK_RUNS)} | quick
    chosen |= {key: value for key, value in overrides._asdict().items() if value is not None}
    run_algorithms = _pick(
        "algorithm", chosen["algorithms"], algorithms, lambda name: algorithm_entry(name, example)
    )
    run_problems = _pick("problem", chosen["problems"], problems, lambda name: problem_entry(name, dims))
    runs, seed = count("runs", chosen["runs"]), count("seed", keys.get("seed", 0), minimum=0)

    wanted: list[Any] = [
        ("cell", algorithm, problem, {}) for problem in run_problems for algorithm in run_algorithms
    ]
    tasks: dict[Any, Task] = {}
    for kind, algorithm, problem, fields in [*wanted, *_extras(chosen, algorithms, problems)]:
        if algorithm in run_algorithms and problem in run_problems:
            evals = count("evals", chosen.get("evals", _EVALS_PER_DIMENSION * problem.dims))
            task = Task(kind, algorithm, problem, runs, evals, seed, **fields)
            if tasks.setdefault(task.place, task) != task:
                raise ValueError(f"{task} is listed twice; join the two lists of values")
    title = text("title", keys.get("title", default_title))
    return Study(title, _comparison(keys.get("statistics", {}), algorithms), list(tasks.values()))
