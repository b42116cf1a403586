"""Weka's ARFF. scipy's reader lacks strings, sparse rows and line numbers."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from ftdrl.data.cells.text import category, tidy
from ftdrl.data.formats.decoding import split_lines
from ftdrl.data.messages import check_shape, counted, listed, quoted
from ftdrl.data.table import Kind, Table, check_distinct
from ftdrl.exceptions import FtdrlError

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.+)", re.IGNORECASE)
_PIECE = re.compile(rf"{_QUOTED}|%.*|[^,%'\"]+|.")
_KINDS: dict[str, Kind | None] = {
    "numeric": "number",
    "real": "number",
    "integer": "number",
    "string": "text",
    "date": None,
}

# By a run of one letter, or else by the letter.
_DATE_CODES = {
    **{"yy": "%y", "y": "%Y", "MMMM": "%B", "MMM": "%b", "M": "%m", "d": "%d", "D": "%j", "EEEE": "%A", "E": "%a"},
    **{"H": "%H", "h": "%I", "a": "%p", "m": "%M", "s": "%S", "S": "%f", "Z": "%z", "X": "%z"},
}


@dataclass(frozen=True)
class _Attribute:
    name: str
    kind: Kind | None
    levels: tuple[str, ...] = ()
    date_format: str | None = None


def is_arff(text: str) -> bool:
    return re.search(r"^[ \t]*@(relation|attribute)\s", text[:1_000_000], re.I | re.M) is not None


def read_arff(text: str, source: str) -> Table:
    remaining = _content_lines(text)
    attributes = _read_header(remaining, source)
    check_distinct(source, [attribute.name for attribute in attributes])
    records = list(remaining)
    if not records:
        raise FtdrlError(f"{source} has no data rows below @data.")
    check_shape(source, len(records), len(attributes))
    # What a sparse row leaves out is zero, or a nominal attribute's first value.
    defaults = [attribute.levels[0] if attribute.levels else "0" for attribute in attributes]
    grid = np.empty((len(records), len(attributes)), dtype=object)
    for row, (number, line) in enumerate(records):
        grid[row] = _read_row(line, defaults, f"{source}, line {number}")
    table = Table(source, {}, [number for number, _ in records])
    for attribute, cells in zip(attributes, grid.T):
        table.columns[attribute.name] = cells
        if attribute.date_format:
            table.columns[attribute.name] = _in_iso_form(table, attribute.name, attribute.date_format)
        if attribute.kind:
            table.kinds[attribute.name] = attribute.kind
        if attribute.levels:
            allowed = {"", *map(category, attribute.levels)}
            strays = {cell for cell in set(cells) if category(cell) not in allowed}
            problem = f"{{cell}} is not among the declared values, {listed(attribute.levels)}."
            table.refuse(np.array([cell in strays for cell in cells]), attribute.name, problem)
    return table


def _content_lines(text: str) -> Iterator[tuple[int, str]]:
    stripped = enumerate(map(str.strip, split_lines(text)), start=1)
    return ((number, line) for number, line in stripped if line and not line.startswith("%"))


def _read_header(lines: Iterator[tuple[int, str]], source: str) -> list[_Attribute]:
    attributes: list[_Attribute] = []
    for number, line in lines:
        if line.lower().startswith("@data") and attributes:
            return attributes
        if match := _ATTRIBUTE.fullmatch(line):
            attributes.append(_read_attribute(tidy(_unquoted(match[1])), match[2], f"{source}, line {number}"))
        elif not line.lower().startswith("@relation"):
            raise FtdrlError(f"{source}, line {number}: expected @attribute NAME TYPE or @data, not {quoted(line)}.")
    raise FtdrlError(f"{source} has no @data line. It may be cut short.")


def _read_attribute(name: str, declared: str, where: str) -> _Attribute:
    if declared.startswith("{") and "}" in declared:
        return _Attribute(name, "text", tuple(map(_unquoted, _fields(declared[1 : declared.rindex("}")]))))
    type_name = re.split(r"[\s%\[]", declared.lower())[0]
    if type_name not in _KINDS:
        raise FtdrlError(f"{where}: the type {quoted(declared)} is not one of {listed(list(_KINDS))} or {{a, b}}.")
    written = _fields(declared[len(type_name) :])[0] if type_name == "date" else ""
    return _Attribute(name, _KINDS[type_name], date_format=_unquoted(written) or None)


def _in_iso_form(table: Table, name: str, java_format: str) -> np.ndarray:
    """Dates in a format of Java's SimpleDateFormat."""

    def translated(piece: re.Match[str]) -> str:
        if not piece[1]:
            return piece[0].strip("'").replace("%", "%%") or "'"
        code = _DATE_CODES.get(piece[0][:4]) or _DATE_CODES.get(piece[1])
        if code is None:
            raise FtdrlError(
                f"{table.source}: {quoted(piece[0])} in the date format of {quoted(name)} is not supported."
            )
        return code

    def parsed(cell: str) -> str | None:
        try:
            return datetime.strptime(cell, python_format).isoformat() if category(cell) else ""
        except (ValueError, re.error):
            return None

    python_format = re.sub(r"'[^']*'|([A-Za-z])\1*|%", translated, java_format)
    dates = np.array([parsed(cell) for cell in table.columns[name]], dtype=object)
    problem = f"{{cell}} does not fit the declared date format, {quoted(java_format)}."
    table.refuse(np.array([date is None for date in dates]), name, problem)
    return dates


def _read_row(line: str, defaults: list[str], where: str) -> list[str]:
    fields = _fields(line)
    if len(fields) > 1 and fields[-1].startswith("{"):
        raise FtdrlError(f"{where}: row weights such as {quoted(fields[-1])} are not supported. Remove them.")
    if line.startswith("{"):
        return _read_sparse_row(fields, defaults, where)
    if len(fields) == 1 and len(defaults) > 1:
        fields = re.findall(rf"{_QUOTED}|\S+", fields[0])
    while len(fields) > len(defaults) and not fields[-1]:
        fields.pop()
    if len(fields) != len(defaults):
        raise FtdrlError(f"{where}: {counted(len(fields), 'value')} for {counted(len(defaults), 'attribute')}.")
    return [_unquoted(field) for field in fields]


def _read_sparse_row(fields: list[str], defaults: list[str], where: str) -> list[str]:
    if not fields[-1].endswith("}"):
        raise FtdrlError(f"{where}: the sparse row has no closing brace.")
    fields[0] = fields[0][1:]
    fields[-1] = fields[-1][:-1]
    cells = list(defaults)
    seen = set()
    for field in filter(None, map(str.strip, fields)):
        match = re.fullmatch(r"(\d{1,18})\s+(.+)", field)
        if not match or int(match[1]) >= len(cells) or int(match[1]) in seen:
            raise FtdrlError(f"{where}: {quoted(field)} must be a new index below {len(cells)} and a value.")
        seen.add(int(match[1]))
        cells[int(match[1])] = _unquoted(match[2])
    return cells


def _fields(line: str) -> list[str]:
    """Split at the commas outside quotes, and stop at a comment."""
    fields = [""]
    for piece in _PIECE.findall(line):
        if piece == ",":
            fields.append("")
        elif not piece.startswith("%"):
            fields[-1] += piece
    return [field.strip() for field in fields]


def _unquoted(field: str) -> str:
    is_quoted = len(field) > 1 and field[0] == field[-1] and field[0] in "'\""
    return re.sub(r"\\(.)", r"\1", field[1:-1]) if is_quoted else field
