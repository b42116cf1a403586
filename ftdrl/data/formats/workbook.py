"""Excel workbooks (xlsx)."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice, repeat
from typing import Any

from ftdrl.data.cells.text import folded, looks_like_value
from ftdrl.data.formats.layout import NumberedRow, table_from_rows
from ftdrl.data.messages import listed, option, quoted
from ftdrl.data.table import Expected, Table
from ftdrl.exceptions import FtdrlError


def read_workbook(content: bytes, source: str, sheet: str | int | None, expected: Expected | None) -> Table:
    try:
        with warnings.catch_warnings():
            # openpyxl warns about styles and extensions, which do not touch the values.
            warnings.filterwarnings("ignore", module="openpyxl")
            return _read(content, source, sheet, expected)
    except (FtdrlError, MemoryError):
        raise
    except Exception as error:  # openpyxl has no error type of its own for a damaged file
        raise FtdrlError(f"{source} is not a readable xlsx workbook ({error}). Save it again.") from None


def _read(content: bytes, source: str, wanted: str | int | None, expected: Expected | None) -> Table:
    sheets = _open_sheets(content, values=True)
    title = _only_table(sheets, source) if wanted is None else _named(list(sheets), wanted, source)
    formulas = _open_sheets(content, values=False)[title] if _has_formulas(content) else None
    where = f"{source}, sheet {quoted(title)}"
    rows = _rows(sheets[title], formulas, where, is_stale=formulas is not None and _awaits_calculation(content))
    table = table_from_rows(rows, where, expected, is_text=False)
    if len(sheets) > 1:
        table.notes.insert(0, f"Read sheet {quoted(title)}, of {len(sheets)}.")
    return table


def _open_sheets(content: bytes, *, values: bool) -> dict[str, Any]:
    import openpyxl  # slow to import, and seldom needed

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values, keep_links=False)
    for sheet in book.worksheets:
        # Some writers store too small a size, which would cut rows off.
        sheet.reset_dimensions()
    return {sheet.title: sheet for sheet in book.worksheets}


def _has_formulas(content: bytes) -> bool:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        return any(re.search(rb"[<:]f[ >]", part) for part in parts)


def _awaits_calculation(content: bytes) -> bool:
    """A program that cannot calculate says so, and stores 0 for each formula."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
        return any(re.search(rb"fullCalcOnLoad=.(1|true)|calcMode=.manual", part) for part in parts)


def _named(titles: list[str], wanted: str | int, source: str) -> str:
    for title in titles:
        if folded(title) == folded(wanted):
            return title
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(titles):
        return titles[int(wanted) - 1]
    raise FtdrlError(f"{source} has no sheet {quoted(wanted)}. Its sheets, counted from 1, are {listed(titles)}.")


def _only_table(sheets: dict[str, Any], source: str) -> str:
    visible = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
    tables = [title for title in visible if len(visible) == 1 or _holds_table(sheets[title])]
    if len(tables) != 1:
        raise FtdrlError(f"{source} has the sheets {listed(tables or list(sheets))}. Pick one with {option('sheet')}.")
    return tables[0]


def _holds_table(sheet: Any) -> bool:
    rows = ([folded(cell) for cell in cells if cell != ""] for _, cells in islice(_rows(sheet, None, ""), 200))
    return sum(len(row) > 1 and any(map(looks_like_value, row)) for row in rows) > 1


def _rows(sheet: Any, formulas: Any, where: str, *, is_stale: bool = False) -> Iterator[NumberedRow]:
    formula_rows = repeat(()) if formulas is None else formulas.iter_rows()
    for number, (cells, written) in enumerate(zip(sheet.iter_rows(), formula_rows), start=1):
        for cell, formula in zip(cells, written):
            is_empty = cell.value is None and cell.data_type == "n"
            # A 0 in a cell with the format of a date is read as midnight.
            if formula.data_type == "f" and (is_empty or (is_stale and cell.value in (0, None, datetime.time()))):
                raise FtdrlError(
                    f"{where}, cell {formula.coordinate}: the formula has no stored result. "
                    "Open the workbook in a spreadsheet program and save it."
                )
        values = [_plain(cell.value) for cell in cells]
        while values and values[-1] == "":
            values.pop()
        yield number, values


def _plain(value: object) -> object:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    return "" if value is None else str(value)
