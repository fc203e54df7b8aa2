"""The tables of ``docs/reproduction.md``, as Markdown. The page marks the place of each with two comments."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from scipy import stats

from benchmarks.reproduction import read_rows
from jaxeda.analysis import friedman

Row = dict[str, str]
Cells = dict[tuple[str, str], Row]  # by algorithm and problem

# Each paper's own algorithm, and the tolerance of its study.
PAPERS = {
    "gsm-geda": ("GSM_GEDA", 1e-8),
    "decc-clv": ("DECC_CLV", 0),
    "eda-dp": ("EDA_DP", 1e-8),
    "kfmimic": ("KFMIMIC", 0),
    "eda-de-eig": ("EDA_DE_EIG", 1e-14),
    "rm-meda": ("DES_RM_MEDA", 0),
}
SMALLER_POPULATION = "A population of 100 at the same budget"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(line)} |" for line in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def short(text: str, digits: int = 3) -> str:
    """A number as 1.23e4."""
    if not text or not float(text):
        return text and "0"
    mantissa, exponent = f"{float(text):.{digits - 1}e}".split("e")
    return f"{mantissa}e{int(exponent)}"


def whole(text: str) -> str:
    return text and f"{float(text):,.0f}"


def share(text: str) -> str:
    return text and f"{float(text):.0%}"


def number(problem: str) -> str:
    return re.sub(r"^\w+-", "", problem)


def cells(study: str, part: str = "") -> Cells:
    """Those of the main table, or of the section with this title."""
    return {
        (row["algorithm"], row["problem"]): row for row in read_rows(study) if row.get("part", "") == part
    }


def main_cells(study: str) -> Cells:
    """RM-MEDA's are from the population that fits its paper."""
    found = cells(study)
    if study == "rm-meda":
        found |= {
            (a.removesuffix(" of 100"), p): row for (a, p), row in cells(study, SMALLER_POPULATION).items()
        }
    return found


def algorithms_of(found: Cells) -> list[str]:
    return list(dict.fromkeys(algorithm for algorithm, _ in found))


def problems_of(found: Cells) -> list[str]:
    return list(dict.fromkeys(problem for _, problem in found))


def by_problem(found: Cells, text: Callable[[Row], str]) -> str:
    names = algorithms_of(found)
    rows = (
        [number(p), *(text(found[a, p]) if (a, p) in found else "" for a in names)]
        for p in problems_of(found)
    )
    return table(["", *names], rows)


def by_algorithm(found: Cells, text: Callable[[Row], str], first: Iterable[Sequence[str]] = ()) -> str:
    tests = problems_of(found)
    rows = ([a, *(text(found[a, p]) if (a, p) in found else "" for p in tests)] for a in algorithms_of(found))
    return table(["", *map(number, tests)], [*first, *rows])


def mean_and_std(row: Row, prefix: str = "") -> str:
    return f"{short(row[prefix + 'mean'])} ({short(row[prefix + 'std'], 1)})"


def mean_and_median(row: Row) -> str:
    return f"{short(row['mean'])} ({short(row['median'])})"


def success_and_evaluations(row: Row, prefix: str = "") -> str:
    return f"{share(row[prefix + 'success'])}, {whole(row[prefix + 'evaluations'])}"


def verdict(row: Row) -> str:
    """Where a paper gives only successes, Fisher's exact test at 0.01 takes the place of Welch's."""
    if row.get("verdict"):
        return row["verdict"]
    shares, runs = (float(row["success"]), float(row["published_success"])), int(row["runs"])
    counts = [[round(each * runs), round((1 - each) * runs)] for each in shares]
    if stats.fisher_exact(counts).pvalue >= 0.01:
        return "agrees"
    return "close" if max(shares) <= 2 * min(shares) else "better" if shares[0] > shares[1] else "worse"


def flagged(row: Row) -> str:
    return f" **{verdict(row)}**" * (verdict(row) != "agrees")


def tally(found: Cells, algorithm: str, column: str) -> list[int]:
    marks = Counter(row[column] for (name, _), row in found.items() if name == algorithm)
    return [marks[mark] for mark in "-≈+"]


def ranks(found: Cells, column: str, tolerance: float) -> list[str]:
    means = [[float(found[a, p][column]) for a in algorithms_of(found)] for p in problems_of(found)]
    return [f"{rank:.2f}" for rank in friedman(means, tolerance=tolerance)[0]]


def beside(study: str) -> str:
    """Two rows for each problem, and then the counts of the marks and the Friedman ranks."""
    found, (own, tolerance) = main_cells(study), PAPERS[study]
    names, rows = algorithms_of(found), []
    kinds = {"measured": "", "published": "published_"}

    def text(row: Row, prefix: str) -> str:
        marked = f"{mean_and_std(row, prefix)} {row[prefix + 'mark']}".strip()
        return marked if prefix else marked + " †" * bool(row["note"]) + flagged(row)

    for problem in problems_of(found):
        for kind, prefix in kinds.items():
            rows.append(
                [number(problem) * (not prefix), kind, *(text(found[a, problem], prefix) for a in names)]
            )
    for kind, prefix in kinds.items():
        counts = (" / ".join(map(str, tally(found, a, prefix + "mark"))) * (a != own) for a in names)
        rows.append(["- / ≈ / +" * (not prefix), kind, *counts])
    for kind, prefix in kinds.items():
        rows.append(["rank" * (not prefix), kind, *ranks(found, prefix + "mean", tolerance)])
    return table(["", "", *names], rows)


def claim(study: str) -> str:
    """Every paper claims that its algorithm beats each rival on more problems than it loses on."""
    found, own = main_cells(study), PAPERS[study][0]
    rivals = [name for name in algorithms_of(found) if name != own]
    if study == "kfmimic":
        solved = [number(p) for p in problems_of(found) if float(found[own, p]["success"]) > 0.95]
        return f"only on {' and '.join(solved)}" if len(solved) < len(problems_of(found)) else "yes"
    if study == "rm-meda":  # its marks are against the rival
        lost, _, won = tally(found, own, "mark")
        return f"on {won} problems, and it loses on {lost}"
    unbeaten = [name for name in rivals if (counts := tally(found, name, "mark"))[0] <= counts[2]]
    return f"not against {' or '.join(unbeaten)}" if unbeaten else "yes"


def overview() -> str:
    words, rows = ("agrees", "close", "better", "worse"), []
    for study, (own, _) in PAPERS.items():
        verdicts = Counter(map(verdict, main_cells(study).values()))
        rows.append(
            [f"`{own}`", str(verdicts.total()), *(str(verdicts[word]) for word in words), claim(study)]
        )
    return table(["paper of", "cells", "agree", "close", "better", "worse", "Does it beat its rivals?"], rows)


def with_published(found: Cells, study: str, text: Callable[[Row, str], str], *algorithms: str) -> str:
    """Readings, under the rows of the paper that they should match."""
    main = main_cells(study)
    first = (
        [f"{a}, published", *(text(main[a, p], "published_") for p in problems_of(found))] for a in algorithms
    )
    return by_algorithm(found, lambda row: text(row, ""), first)


def _pair(row: Row, column: str, form: Callable[[str], str]) -> str:
    return f"{form(row[column]) or 'none'} ({form(row['published_' + column]) or 'none'})"


def _eda_dp_errors(row: Row) -> str:
    return "; ".join(
        _pair(row, column, partial(short, digits=2)) for column in ("halfway", "mean")
    ) + flagged(row)


def _eda_dp_reading(row: Row, prefix: str) -> str:
    errors = (
        short(row["published_mean"], 2) if prefix else f"{short(row['halfway'], 2)}, {short(row['mean'], 2)}"
    )
    return f"{errors}; {share(row[prefix + 'success'])}"


def _mean(row: Row, prefix: str) -> str:
    return short(row[prefix + "mean"])


def _linked() -> str:
    found = {cell: row for cell, row in cells("decc-clv").items() if cell[0] == "DECC_CLV"}
    columns = {"in a learnt group": "linked", "of all pairs": "linked_by_chance"}
    rows = (
        [label, *(f"{float(row[column]):.0%}" for row in found.values())] for label, column in columns.items()
    )
    return table(["", *map(number, problems_of(found))], rows)


def _decc_readings() -> str:
    def text(row: Row, prefix: str) -> str:
        mark = "" if prefix else row["mark"]
        return f"{mean_and_std(row, prefix)}, {row[prefix + 'runs']} runs {mark}".strip()

    other = {cell: row | {"mark": ""} for cell, row in cells("decc-clv-readings").items()}
    return with_published(cells("decc-clv", "Control") | other, "decc-clv", text, "DECC_CLV")


def _grid() -> str:
    found = cells("decc-clv", "The grid of tau and xi, where DECC_CLV is tau=0.2 xi=50")
    found["tau=0.2 xi=50", "overlap-f6"] = found["DECC_CLV", "overlap-f6"]
    taus, xis = ("0.1", "0.2", "0.4"), ("50", "100", "200")
    rows = (
        [f"tau = {t}", *(mean_and_median(found[f"tau={t} xi={x}", "overlap-f6"]) for x in xis)] for t in taus
    )
    return table(["", *(f"xi = {x}" for x in xis)], rows)


def _sweep(study: str, algorithm: str, setting: str, column: str, form: Callable[[str], str]) -> str:
    rows = (
        row
        for row in read_rows(study)
        if row["algorithm"] == algorithm and row["part"].startswith(f"{setting}=")
    )
    found = {(row["part"].replace("=", " = "), row["problem"]): row for row in rows}
    return by_algorithm(found, lambda row: f"{form(row[column])} {row.get('mark', '')}".strip())


def _rm_meda_readings() -> str:
    larger = {(f"{a}, 200 members", p): row for (a, p), row in cells("rm-meda").items()}
    found = cells("rm-meda-readings")
    found = {cell: row for cell, row in larger.items() if cell[1] in problems_of(found)} | found
    return with_published(
        dict(sorted(found.items(), key=lambda item: item[0][0])), "rm-meda", _mean, "DES_RM_MEDA", "RM_MEDA"
    )


def _reference_sizes() -> str:
    found = {cell: row for cell, row in cells("rm-meda").items() if cell[0] == "RM_MEDA"}
    columns = {"100 points": "igd_100", "500 or 990 points": "mean", "5,000 points": "igd_5000"}
    rows = ([label, *(short(row[column], 2) for row in found.values())] for label, column in columns.items())
    return table(["", *map(number, problems_of(found))], rows)


_two_digits = partial(short, digits=2)
TABLES: dict[str, Callable[[], str]] = {
    "overview": overview,
    **{study: partial(beside, study) for study in ("gsm-geda", "decc-clv", "eda-de-eig")},
    "eta_f": partial(_sweep, "gsm-geda", "GSM_GEDA", "eta_f", "mean", _two_digits),
    "linked pairs": _linked,
    "decc-clv plain": lambda: by_algorithm(
        cells("decc-clv-plain"),
        lambda row: mean_and_std(row) + f", p = {float(row['p']):.2f}" * (row["algorithm"] != "DECC_CLV"),
    ),
    "decc-clv readings": _decc_readings,
    "decc-clv scan": lambda: by_problem(cells("decc-clv", "Dimension scan"), lambda row: short(row["mean"])),
    "decc-clv grid": _grid,
    "eda-dp errors": lambda: by_problem(cells("eda-dp"), _eda_dp_errors),
    "eda-dp successes": lambda: by_problem(
        cells("eda-dp"), lambda row: f"{_pair(row, 'success', share)}; {_pair(row, 'generations', whole)}"
    ),
    "eda-dp readings": lambda: with_published(cells("eda-dp-readings"), "eda-dp", _eda_dp_reading, "EDA_DP"),
    "eda-dp shifted": lambda: by_algorithm(
        cells("eda-dp", "Shifted optima"), lambda row: _two_digits(row["mean"])
    ),
    "kfmimic": lambda: with_published(
        cells("kfmimic") | cells("kfmimic", "Options that are not in the paper"),
        "kfmimic",
        success_and_evaluations,
        "KFMIMIC",
        "MIMIC",
    ),
    "kfmimic readings": lambda: by_algorithm(cells("kfmimic-readings"), success_and_evaluations),
    "kfmimic scan": lambda: by_algorithm(cells("kfmimic", "Dimension scan"), success_and_evaluations),
    "kfmimic ratio": partial(_sweep, "kfmimic", "KFMIMIC", "elite_ratio", "evaluations", whole),
    "eda-de-eig readings": lambda: with_published(
        cells("eda-de-eig-readings"), "eda-de-eig", mean_and_std, "EDA_DE_EIG"
    ),
    "rm-meda": lambda: by_problem(
        main_cells("rm-meda"), lambda row: f"{_pair(row, 'mean', short)} {row['mark']}".strip() + flagged(row)
    ),
    "rm-meda readings": _rm_meda_readings,
    "rm-meda noise": lambda: with_published(
        cells("rm-meda-noise-readings"), "rm-meda", _mean, "RM_MEDA", "DES_RM_MEDA"
    ),
    "rm-meda references": _reference_sizes,
    "rm-meda extension": partial(_sweep, "rm-meda", "RM_MEDA", "extension", "median", _two_digits),
    "rm-meda scale": partial(_sweep, "rm-meda", "DES_RM_MEDA", "scale", "median", _two_digits),
}


def with_tables(page: str) -> str:
    def written(found: re.Match[str]) -> str:
        return f"<!-- table: {found[1]} -->\n\n{TABLES[found[1]]()}\n\n<!-- end -->"

    return re.sub(r"<!-- table: (.*?) -->.*?<!-- end -->", written, page, flags=re.DOTALL)
