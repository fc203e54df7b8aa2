"""The papers' tables, which ship with the package. See ``data/README.md``."""

import csv
import functools
from importlib import resources

from jaxeda.analysis.findings import Published
from jaxeda.studies.study import Task

_SOURCES = {
    "gsm-geda.csv": "Ren et al. (2018), table 1",
    "decc-clv.csv": "Wang, Dong and Dong (2018), table 3",
}


@functools.cache
def _rows() -> dict[tuple[str, str], tuple[str, dict[str, str]]]:
    folder = resources.files("jaxeda.studies") / "data"
    return {
        (row["algorithm"], row["problem"]): (source, row)
        for file, source in _SOURCES.items()
        for row in csv.DictReader((folder / file).read_text("utf-8").splitlines())
    }


def published(task: Task) -> Published | None:
    """The published errors for a cell. An algorithm with changed settings has none."""
    found = _rows().get((task.algorithm.name, task.problem.name))
    if found is None or task.algorithm.settings:
        return None
    source, row = found
    same_protocol = (task.problem.dims, task.evals) == (int(row["dims"]), int(row["evals"]))
    return Published(source, float(row["mean"]), float(row["std"]), int(row["runs"]), same_protocol)
