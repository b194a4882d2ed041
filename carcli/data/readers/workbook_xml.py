"""Reads from a workbook's XML what the calamine library does not report.

calamine holds a sheet as one rectangle, so a single distant cell can ask for more memory than there is, which ends the
process. Such a sheet must be noticed before it is loaded.
"""

import io
import re
import zipfile
from xml.etree import ElementTree

from carcli import limits
from carcli.errors import InputError, quoted

Range = tuple[tuple[int, int], tuple[int, int]]  # the first and the last (row, column), from 0
_SHEET = re.compile(r"xl/worksheets/[^/]+\.xml")
_ROW = re.compile(rb'<(\w+:|)row\b[^>]*?\br="(\d+)"')
_DIMENSION = re.compile(rb'dimension ref="(?:\w+:)?([A-Z]+)(\d+)"')
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c\b[^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)><(?!/)')
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


def first_rows(content: bytes, rows: int) -> bytes:
    """A copy of an .xlsx workbook in which every sheet ends after so many rows. Other formats are left whole."""
    book = _archive(content, "xl/workbook.xml")
    if book is None:
        return content
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as copy:
        for member in book.namelist():
            xml = book.read(member)
            later = (row for row in _ROW.finditer(xml) if int(row[2]) > rows)
            if _SHEET.fullmatch(member) and (row := next(later, None)):
                xml = xml[: row.start()] + b"</%ssheetData></%sworksheet>" % (row[1], row[1])
            copy.writestr(member, xml)
    return out.getvalue()


def check_extent(content: bytes, name: str, title: str) -> None:
    """Refuse an .xlsx sheet whose filled cells span too large a rectangle to load."""
    book = _archive(content, "xl/workbook.xml")
    if book is None:
        return
    xml = book.read(_sheet_member(book, title))
    stated = _DIMENSION.search(xml[:4096])
    if stated and 1 < _column_number(stated[1]) * int(stated[2]) <= limits.WORKSHEET_CELLS:
        return
    cells = _FILLED_CELL.findall(xml)  # the stated size also counts cells that are only formatted
    last_row = max((int(row) for _, row in cells), default=0)
    last_column = max({column for column, _ in cells}, key=_column_number, default=b"A")
    if last_row * _column_number(last_column) > limits.WORKSHEET_CELLS:
        raise InputError(
            f"{name}: sheet {quoted(title)} reaches to column {last_column.decode()} and row {last_row:,}, over the "
            f"limit of {limits.WORKSHEET_CELLS:,} cells. Delete any stray cell far from the data."
        )


def open_document_merges(content: bytes, title: str) -> list[Range]:
    """The merged ranges of a sheet in an OpenDocument workbook. For any other format the list is empty."""
    book = _archive(content, "content.xml")
    if book is None or b"-spanned" not in (xml := book.read("content.xml")):
        return []
    sheet = next(
        table for table in ElementTree.fromstring(xml).iter(f"{_TABLE}table") if table.get(f"{_TABLE}name") == title
    )
    ranges = []
    top = 0
    for row in sheet.iter(f"{_TABLE}table-row"):
        left = 0
        for cell in row:
            height, width = (int(cell.get(f"{_TABLE}number-{side}-spanned", 1)) for side in ("rows", "columns"))
            if height * width > 1:
                ranges.append(((top, left), (top + height - 1, left + width - 1)))
            left += int(cell.get(f"{_TABLE}number-columns-repeated", 1))
        top += int(row.get(f"{_TABLE}number-rows-repeated", 1))
    return ranges


def _archive(content: bytes, member: str) -> zipfile.ZipFile | None:
    book = zipfile.ZipFile(io.BytesIO(content)) if content.startswith(b"PK") else None
    return book if book and member in book.namelist() else None


def _sheet_member(book: zipfile.ZipFile, title: str) -> str:
    sheets = ElementTree.fromstring(book.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    attributes = next(sheet.attrib for sheet in sheets if sheet.get("name") == title)
    link = next(value for key, value in attributes.items() if key.endswith("}id"))
    links = ElementTree.fromstring(book.read("xl/_rels/workbook.xml.rels"))
    target = next(relation.attrib["Target"] for relation in links if relation.get("Id") == link)
    return target[1:] if target.startswith("/") else f"xl/{target}"


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))
