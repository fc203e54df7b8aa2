import re
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_the_examples_run(page):
    exec("\n".join(blocks(page, "python")), {"__name__": "__main__"})


def test_the_example_study_is_valid(tmp_path, monkeypatch):
    from jaxeda.studies.compute import prepare
    from jaxeda.studies.definition import Overrides, define

    algorithm = blocks(ROOT / "docs" / "algorithms.md", "python")[-1].partition("result =")[0]
    (tmp_path / "my_code.py").write_text(algorithm + "def loss(x): return x @ x")
    monkeypatch.syspath_prepend(tmp_path)
    tasks = define(tomllib.loads(blocks(ROOT / "docs" / "studies.md", "toml")[0]), "", Overrides()).tasks
    assert len([prepare(task) for task in tasks]) == 10


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
