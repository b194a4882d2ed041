"""One self-contained HTML file, for an analysis or a simulation."""

import base64
from importlib.resources import files

from jinja2 import Environment, StrictUndefined

from carcli.output.report.content import ReportContent
from carcli.output.terminal import printable


def report_html(content: ReportContent) -> bytes:
    """The report as one HTML file, with its plots embedded as SVG."""
    environment = Environment(
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    environment.filters |= {
        "kind": lambda block: type(block).__name__,
        "base64": lambda data: base64.b64encode(data).decode(),
    }
    page = environment.from_string(files("carcli.output.report").joinpath("report.html").read_text(encoding="utf-8"))
    return page.render(title=content.title, kind=content.kind, lead=content.lead, blocks=content.blocks).encode()
