"""The report: one self-contained page, and its tables and figures as files."""

import base64
from importlib import resources

import jinja2

from jaxeda.analysis.findings import Findings
from jaxeda.analysis.markup import to_latex, to_markdown
from jaxeda.analysis.plots import all_pictures
from jaxeda.analysis.tables import all_tables


def report_files(findings: Findings) -> dict[str, bytes]:
    """The contents of each file, by its path inside the study's folder."""
    tables, pictures = all_tables(findings), all_pictures(findings)
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    template = environment.from_string(
        (resources.files("jaxeda.analysis") / "report.html").read_text("utf-8")
    )
    files = {"report.html": template.render(findings=findings, tables=tables, pictures=pictures).encode()}
    for table in tables:
        files[f"tables/{table.name}.md"] = to_markdown(table, findings.title).encode()
        files[f"tables/{table.name}.tex"] = to_latex(table, findings.title).encode()
    for picture in pictures:
        files[f"figures/{picture.name}.svg"], files[f"figures/{picture.name}.pdf"] = picture.svg, picture.pdf
    return files
