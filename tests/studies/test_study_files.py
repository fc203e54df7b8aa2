import codecs
import tomllib
from collections import defaultdict

import numpy as np
import pytest

from jaxeda.analysis import friedman
from jaxeda.studies.results.published import published
from jaxeda.studies.spec import source
from jaxeda.studies.spec.definition import Overrides, define

TEXT = """title = "Étude 研究"
runs = 2
evals = 300000
algorithms = ["GSM_GEDA", { name = "CMA_ES", label = "big", population_size = 50 }]
problems = ["cec2005-f1"]
"""


def study_of(text, **overrides):
    return define(tomllib.loads(text), "untitled", Overrides(**overrides))


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-le"),
        TEXT.encode("utf-16-be"),
        codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"),
        TEXT.encode("utf-32"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace("\n", "\r").encode(),
        *(TEXT.replace("300000", count).encode() for count in ("3e5", "300_000", '"3e5"', "300000.0")),
        TEXT.replace("GSM_GEDA", "gsm-geda").replace("cec2005-f1", " CEC2005_F1").encode(),
        TEXT.replace("runs", "Runs")
        .replace("population_size", "Population-Size")
        .replace("name", "NAME")
        .encode(),
    ],
    ids=range(14),
)
def test_a_file_reads_the_same_however_it_was_saved_or_typed(tmp_path, data):
    (path := tmp_path / "étude 一.toml").write_bytes(data)
    assert define(source.read(str(path)).table, "untitled", Overrides()) == study_of(TEXT)


def test_a_legacy_code_page_is_refused_by_line(tmp_path):
    (path := tmp_path / "old.toml").write_bytes('runs = 1\ntitle = "Étude"'.encode("cp1252"))
    with pytest.raises(ValueError, match=r"line 2.*save the file as UTF-8"):
        source.read(str(path))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT + "sead = 1", "'sead'; did you mean 'seed'"),
        (TEXT + "[statistics]\nalfa = 0.1", "did you mean 'alpha'"),
        (TEXT + "[statistics]\nreference = 'bog'", "did you mean 'big'"),
        (TEXT + "[quick]\nrun = 1", "did you mean 'runs'"),
        (TEXT + "RUNS = 3", "one key twice"),
        (TEXT.replace("population_size", "populaton_size"), "did you mean 'population_size'"),
        (TEXT.replace("300000", "2.5"), "evals must be a whole number"),
        (TEXT.replace("runs = 2", "runs = true"), "runs must be a whole number"),
        (TEXT.replace('"big"', '"gsm_geda"'), "listed twice"),
        (TEXT.replace('["cec2005-f1"]', "[]"), "lists no problems"),
        (TEXT.replace("cec2005-f1", "nowhere_at_all:f"), "cannot import 'nowhere_at_all'"),
        (TEXT.replace("cec2005-f1", "math:fsun"), "did you mean 'fsum'"),
        (TEXT.replace("cec2005-f1", "math:fsum"), "has no dims"),
        (TEXT + "[[sweeps]]\nalgorithm = 'GSM_GEDA'\nsetting = 'etaf'\nvalues = [1]", "did you mean 'eta_f'"),
        (TEXT + "[[sweeps]]\nalgorithm = 'GSM_GEDA'\nsetting = 'eta_f'", "no values"),
    ],
    ids=range(15),
)
def test_mistakes_are_named(text, message):
    with pytest.raises((ValueError, TypeError), match=message):
        study_of(text)


def test_the_papers_study_covers_table_1_and_its_figures():
    tasks = define(source.read("GSM_geda").table, "", Overrides()).tasks
    cells = [task for task in tasks if task.kind == "cell"]
    assert len(cells) == 98
    assert all(task.runs == 25 and published(task) for task in cells)
    assert [len(task.values) for task in tasks if task.kind == "sweep"] == [13, 13]


def test_overrides_choose_among_all_of_the_study_and_beyond():
    chosen = Overrides(quick=True, algorithms=["emna"], problems=["f1", "cec2005-f15"], evals="5e3")
    tasks = define(source.read("gsm-geda").table, "", chosen).tasks
    assert [(str(task), task.runs, task.evals) for task in tasks] == [
        ("EMNA on cec2005-f1", 3, 5000),
        ("EMNA on cec2005-f15", 3, 5000),
    ]
    assert published(tasks[0]) is None


def test_the_large_scale_study_has_its_table_and_its_sections():
    table = source.read("decc-clv").table
    study = define(table, "", Overrides())
    assert len(study.tasks) == 84 + 2 + 7 * 8 + 8
    assert all(task.runs == 25 and published(task) for task in study.tasks[:84])
    assert [(len(s.algorithms), len(s.problems)) for s in study.sections] == [(2, 2), (7, 8), (9, 1)]
    narrowed = define(table, "", Overrides(algorithms=["decc-clv", "Shuffled"], problems=["f1"]))
    assert list(map(str, narrowed.tasks)) == ["DECC_CLV on overlap-f1", "shuffled on overlap-f1"]


def test_changed_settings_are_not_set_beside_the_paper():
    as_published, changed = study_of(TEXT).tasks
    assert (published(as_published).mean, published(changed)) == (3.98e-27, None)


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("gsm-geda", [(14, 0, 0), (9, 2, 3), (12, 0, 2), (9, 1, 4), (9, 1, 4), (9, 1, 4)]),
        ("decc-clv", [(9, 3, 0), (7, 4, 1), (7, 4, 1), (4, 6, 2), (7, 4, 1), (8, 4, 0)]),
        ("eda-de-eig", [(3, 6, 4), (6, 5, 2)]),
    ],
)
def test_the_stored_marks_add_up_to_the_papers_last_row(name, counts):
    outcomes = defaultdict(list)
    for task in define(source.read(name).table, name, Overrides()).tasks:
        if task.kind == "cell" and (paper := published(task)) and paper.outcome is not None:
            outcomes[task.algorithm.label].append(paper.outcome)
    assert [tuple(map(signs.count, (1, 0, -1))) for signs in outcomes.values()] == counts


def test_the_ranks_of_the_stored_means_are_table_4_of_decc_clv():
    tasks = define(source.read("decc-clv").table, "", Overrides()).tasks[:84]
    means = np.reshape([published(task).mean + (task.problem.optimal_value or 0) for task in tasks], (12, 7))
    printed = [1.75, 4.79, 4.17, 4.08, 2.63, 4.33, 6.25]
    assert friedman(means, tolerance=0).ranks == pytest.approx(printed, abs=0.0051)
