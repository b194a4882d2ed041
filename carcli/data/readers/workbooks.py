"""Excel and OpenDocument workbooks."""

import io
from collections.abc import Collection
from typing import Any

from carcli.data.readers import workbook_xml
from carcli.data.readers.grid import (
    HEADER_SEARCH,
    Parsed,
    check_size,
    count_expected,
    damage_reported,
    header_row,
    parse_grid,
)
from carcli.data.readers.workbook_xml import Range
from carcli.errors import InputError, listed, quoted
from carcli.spec.sections.data import Reading
from carcli.spec.text.labels import find_label, label_of

WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_ENCRYPTED = "EncryptedPackage".encode("utf-16-le")


def read_workbook(content: bytes, name: str, options: Reading, expected: Collection[str]) -> Parsed:
    """Read the sheet that is named or that holds the data, giving every cell of a merged range its value."""
    from python_calamine import PasswordError

    protected = InputError(f"{name}: is protected by a password. Save a copy without one.")
    if _ENCRYPTED in content:
        raise protected
    with damage_reported(name, "workbook"):
        try:
            title = _chosen_sheet(_opened(workbook_xml.first_rows(content, HEADER_SEARCH)), name, options, expected)
        except PasswordError:
            raise protected from None
        workbook_xml.check_extent(content, name, title)
        sheet = _opened(content).get_sheet_by_name(title)
        check_size(name, sheet.height, sheet.width)
        rows = _cells(sheet)
        merged = sheet.merged_cell_ranges or workbook_xml.open_document_merges(content, title)
    _fill_merged(rows, merged, header_row(rows, name, expected))
    parsed = parse_grid(rows, list(range(1, len(rows) + 1)), name, "row", expected)
    parsed.detected["sheet"] = title
    return parsed


def _opened(content: bytes) -> Any:
    from python_calamine import CalamineWorkbook

    return CalamineWorkbook.from_filelike(io.BytesIO(content))


def _cells(sheet: Any, most_rows: int | None = None) -> list[list[str]]:
    rows = sheet.to_python(skip_empty_area=False, nrows=most_rows) if sheet.height else []
    return [list(map(label_of, row)) for row in rows]


def _chosen_sheet(book: Any, name: str, options: Reading, expected: Collection[str]) -> str:
    """The sheet that is named, or else the visible one that has the most of the spec's columns."""
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    worksheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    titles = [sheet.name for sheet in worksheets]
    remedy = f"Set data.sheet to one of {listed(titles)}."
    if options.sheet:
        position = find_label(options.sheet, titles)
        if position is None:
            raise InputError(f"{name}: has no sheet {quoted(options.sheet)}. {remedy}")
        return titles[position]
    visible = [sheet.name for sheet in worksheets if sheet.visible == SheetVisibleEnum.Visible]
    if len(titles) == 1:
        return titles[0]
    tops = {title: _cells(book.get_sheet_by_name(title), HEADER_SEARCH) for title in visible}
    fit = {title: max(count_expected(row, expected) for row in rows) for title, rows in tops.items() if rows}
    best = [title for title in fit if fit[title] == max(fit.values())]
    if len(best) != 1 or (expected and not fit[best[0]]):
        raise InputError(f"{name}: does not have exactly one visible sheet with the data. {remedy}")
    return best[0]


def _fill_merged(rows: list[list[str]], ranges: list[Range], header: int) -> None:
    """Copy a merged range's value to all its cells. It is stored in the first, but is seen as belonging to all."""
    for (top, left), (bottom, right) in ranges:
        if header < top < len(rows) and left < len(rows[top]):
            for row in rows[top : bottom + 1]:
                row[left : right + 1] = [rows[top][left]] * len(row[left : right + 1])
