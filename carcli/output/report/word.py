"""A report as a Word file, with Word's own headings, tables and captions."""

import io
import zipfile
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import docx
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Mm, Pt, RGBColor

from carcli.output.blocks import Box, Grid, Heading, Paragraph, Picture
from carcli.output.report.content import ReportContent
from carcli.output.terminal import printable

_PAGE = (210, 297)  # A4, in millimetres
_MARGIN = 20
_WIDTH = _PAGE[0] - 2 * _MARGIN
_TALLEST_PICTURE = 225
_UNBROKEN_ROWS = 16  # a shorter table stays on one page
_NO_DATE = datetime(2000, 1, 1)  # so that the same inputs give the same bytes


def report_docx(content: ReportContent) -> bytes:
    """The report as the bytes of a Word file. The same content always gives the same bytes."""
    document = _styled_document(printable(content.title))
    document.add_paragraph(printable(content.title), "Title")
    document.add_paragraph(content.kind, "Subtitle")
    document.add_paragraph(printable(content.lead))
    for block in content.blocks:
        if isinstance(block, Heading):
            heading = document.add_heading(printable(block.text), block.level)
            heading.paragraph_format.page_break_before = block.starts_page
        elif isinstance(block, Paragraph):
            document.add_paragraph(printable(block.text), "Table Footnote" if block.is_note else None)
        elif isinstance(block, Box):
            document.add_heading(printable(block.title), 2)
            for text in block.paragraphs:
                document.add_paragraph(printable(text), "Warning" if block.is_warning else "Conclusion")
        elif isinstance(block, Picture):
            _add_picture(document, block)
        else:
            _add_table(document, block)
    out = io.BytesIO()
    document.save(out)
    return _without_dates(out)


def _styled_document(title: str) -> Any:
    document = docx.Document()
    about = document.core_properties
    about.title = title[:255]
    about.author = about.last_modified_by = "carcli"
    about.comments = ""
    about.created = about.modified = _NO_DATE
    (section,) = document.sections
    section.page_width, section.page_height = map(Mm, _PAGE)
    section.left_margin = section.right_margin = section.top_margin = section.bottom_margin = Mm(_MARGIN)
    footer = section.footer.paragraphs[0]
    footer.alignment = WD_ALIGN_PARAGRAPH.RIGHT
    footer._p.append(_element("fldSimple", instr="PAGE"))

    def style(name: str, size: float, after: float, fill: str | None = None) -> Any:
        styles = document.styles
        made: Any = styles[name] if name in styles else styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        if fill:
            made.element.get_or_add_pPr().append(_element("shd", val="clear", fill=fill))
        made.font.name = "Arial"
        made.font.size = Pt(size)
        made.font.color.rgb = RGBColor(0x1C, 0x25, 0x30)
        made.paragraph_format.space_after = Pt(after)
        made.paragraph_format.line_spacing = 1.05
        return made

    for name, size, after in (("Normal", 10, 6), ("Title", 20, 4), ("Heading 1", 14, 5), ("Heading 2", 11, 3)):
        style(name, size, after)
    style("Conclusion", 10, 5, "EEF6FB")
    style("Warning", 9, 5, "FDF6E9")
    style("Table Text", 8.5, 1.5).paragraph_format.space_before = Pt(1.5)
    style("Table Heading", 8.5, 1.5).font.bold = True
    style("Table Footnote", 8, 6)
    style("Table Gap", 3, 2)
    style("Caption", 8, 8).font.bold = False
    return document


def _add_picture(document: Any, picture: Picture) -> None:
    paragraph = document.add_paragraph()
    paragraph.paragraph_format.keep_with_next = True
    shape = paragraph.add_run().add_picture(io.BytesIO(picture.rendered("png")), width=Mm(_WIDTH))
    scale = min(1, Mm(_TALLEST_PICTURE) / shape.height)
    shape.width = int(shape.width * scale)
    shape.height = int(shape.height * scale)
    shape._inline.docPr.set("descr", printable(picture.caption))
    document.add_paragraph(printable(picture.caption), "Caption")


def _add_table(document: Any, grid: Grid) -> None:
    """Add a table with rules around its header, which is repeated on each page, and below its last row."""
    lines = [grid.header, *grid.rows]
    table = document.add_table(0, len(grid.header))
    table.autofit = False
    for column, width in zip(table.columns, _widths(lines), strict=True):
        column.width = Mm(width)
    for number, texts in enumerate(lines):
        row = table.add_row()
        properties = row._tr.get_or_add_trPr()
        properties.append(_element("cantSplit"))
        if number == 0:
            properties.append(_element("tblHeader"))
        ruled = ("top", "bottom") if number == 0 else ("bottom",) if number == len(grid.rows) else ()
        stays_with_next = number == 0 or (len(lines) <= _UNBROKEN_ROWS and number < len(grid.rows))
        for position, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
            (paragraph,) = cell.paragraphs
            paragraph.add_run(printable(text))
            paragraph.style = "Table Text" if number else "Table Heading"
            paragraph.alignment = WD_ALIGN_PARAGRAPH.LEFT if position < grid.labels else WD_ALIGN_PARAGRAPH.RIGHT
            paragraph.paragraph_format.keep_with_next = stays_with_next
            if ruled:
                borders = _element("tcBorders")
                borders.extend(_element(side, val="single", sz="6", color="1C2530") for side in ruled)
                cell._tc.get_or_add_tcPr().append(borders)
    document.add_paragraph(style="Table Gap")  # or Word would join it to a table that follows


def _widths(lines: Sequence[Sequence[str]]) -> list[float]:
    """The columns' widths in millimetres. Each fits its longest word, and spare room goes to long lines."""
    columns = list(zip(*lines, strict=True))
    words = [4.5 + 2 * max(len(word) for cell in column for word in [*cell.split(), ""]) for column in columns]
    whole = [4.5 + 2 * max(len(line) for cell in column for line in cell.split("\n")) for column in columns]
    if not sum(words) < _WIDTH < sum(whole):
        widths = words if sum(words) >= _WIDTH else whole
        return [width * _WIDTH / sum(widths) for width in widths]
    stretch = (_WIDTH - sum(words)) / (sum(whole) - sum(words))
    return [least + stretch * (most - least) for least, most in zip(words, whole, strict=True)]


def _element(name: str, **attributes: str) -> Any:
    return OxmlElement(f"w:{name}", {qn(f"w:{key}"): value for key, value in attributes.items()})


def _without_dates(package: io.BytesIO) -> bytes:
    out = io.BytesIO()
    with zipfile.ZipFile(package) as dated, zipfile.ZipFile(out, "w") as undated:
        for name in dated.namelist():
            undated.writestr(zipfile.ZipInfo(name), dated.read(name), zipfile.ZIP_DEFLATED)
    return out.getvalue()
