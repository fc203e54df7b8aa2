"""From a study's folder to what the repository keeps of it: a row for each cell, and the main figures."""

import dataclasses
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.reproduction import KEPT, write_rows
from jaxeda import problems
from jaxeda.algorithms.coevolution.decc_clv import bins_of
from jaxeda.algorithms.coevolution.groups import Groups
from jaxeda.analysis import igd, summarize
from jaxeda.analysis.findings import Findings, Sample, verdict
from jaxeda.analysis.plots import figures
from jaxeda.analysis.tables import MARKS, efforts
from jaxeda.problems import lsgo2013
from jaxeda.studies.results import outputs
from jaxeda.studies.storage.folder import Folder

# The report's name of each figure, and the numbers of its problems if it is not to show all.
FIGURES: dict[str, dict[str, tuple[int, ...]]] = {
    "gsm-geda": {"best-fitness": ()},
    "decc-clv": {"convergence": (), "section-2-convergence": (), "section-3-convergence": ()},
    "eda-dp": {"generations": (4, 6, 7, 9, 11, 12)},
    "kfmimic": {"section-2-evaluations": ()},
    "eda-de-eig": {"convergence": (1, 2, 3, 4, 5, 7, 8, 9, 10, 11, 12, 13)},
    "rm-meda": {"generations": ()},
}


def spread(errors: np.ndarray) -> dict[str, Any]:
    summary = summarize(errors)
    return {name: getattr(summary, name) for name in ("runs", "mean", "std", "best", "median", "worst")}


def _linked_pairs(sample: Sample) -> dict[str, float]:
    """The share of the pairs in a group that share a subcomponent, and the share of all pairs that do."""
    linked = np.zeros((sample.dims, sample.dims), bool)
    for block in lsgo2013.blocks_of(13 if int(sample.family.split("-f")[1]) <= 6 else 14):
        linked[np.ix_(block.variables, block.variables)] = True
    others, shares = ~np.eye(sample.dims, dtype=bool), []
    for projections in sample.projections:
        order = np.argsort(projections, kind="stable")
        labels = np.asarray(Groups.cut(order, 50, bins_of(projections[order], 0.2)).labels())
        shares.append(linked[(labels[:, None] == labels) & others].mean())
    return {"linked": np.mean(shares), "linked_by_chance": linked[others].mean()}


def _igd_by_reference(sample: Sample) -> dict[str, float]:
    references = {size: problems.get(sample.family).pareto_front(size) for size in (100, 5000)}
    return {
        f"igd_{size}": np.mean([igd(front, reference) for front in sample.fronts.found])
        for size, reference in references.items()
    }


def _cell_rows(part: Findings) -> Iterator[dict[str, Any]]:
    ours, theirs = part.outcomes(part.comparison.test), part.published_outcomes()
    for cell, sample in part.samples.items():
        row = {"algorithm": cell[0], "problem": cell[1], "evals": int(sample.history_evals[-1])}
        row |= spread(sample.errors) | {"note": sample.note}
        if paper := sample.published:
            row |= {"published_runs": paper.runs, "published_mean": paper.mean, "published_std": paper.std}
            row["verdict"] = verdict(sample.errors, paper, part.comparison.tolerance)
        for column, outcomes in (("mark", ours), ("published_mark", theirs)):
            row |= {column: MARKS[outcomes[cell]]} if cell in outcomes else {}
        for name, (measured, printed) in efforts(sample).items():
            # Times depend on what else the machine was doing.
            row |= {name: measured, f"published_{name}": printed} if name != "seconds" else {}
        if sample.projections is not None and cell[0] == "DECC_CLV" and sample.dims == 905:
            row |= _linked_pairs(sample)
        yield row | (_igd_by_reference(sample) if sample.fronts else {})


def _sweep_rows(findings: Findings) -> Iterator[dict[str, Any]]:
    for sweep in findings.sweeps:
        signs = findings.sweep_outcomes(sweep)
        for place, value in enumerate(sweep.values):
            row = {"algorithm": sweep.algorithm, "problem": sweep.problem, "part": f"{sweep.setting}={value}"}
            row |= spread(sweep.errors[place]) | ({"mark": MARKS[signs[place]]} if signs else {})
            yield row | (
                {} if sweep.evals_spent is None else {"evaluations": sweep.evals_spent[place].mean()}
            )


def _draw(study: str, findings: Findings) -> None:
    for name, numbers in FIGURES.get(study, {}).items():
        shown = {
            cell: sample
            for cell, sample in findings.samples.items()
            if not numbers or int(re.split("-f", cell[1])[1]) in numbers
        }
        every = figures(dataclasses.replace(findings, samples=shown))
        next(figure for stem, *_, figure in every if stem == name).savefig(
            KEPT / f"{study}-{name}.png", dpi=75
        )


def keep(path: Path) -> None:
    """The folder's name is the study's."""
    folder = Folder(path)
    manifest = folder.manifest()
    findings = outputs.findings(manifest.study, folder.load(manifest.study)[0], manifest.environment)
    if findings.gaps:
        raise SystemExit(f"{path} is incomplete, as {findings.gaps[0]}; run its study again")
    rows = [
        {"part": part.title if stem else ""} | row
        for stem, _, part in findings.parts()
        if part.samples
        for row in _cell_rows(part)
    ]
    write_rows(
        path.name, [row | {"jax": manifest.environment["jax"]} for row in [*rows, *_sweep_rows(findings)]]
    )
    _draw(path.name, findings)
