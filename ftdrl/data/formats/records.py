"""JSON and JSON Lines. Python's parser reads them, since Arrow's takes no array, and no column of mixed types."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ftdrl.data.cells.text import tidy
from ftdrl.data.messages import check_shape, listed, quoted
from ftdrl.data.table import Table, check_distinct
from ftdrl.exceptions import FtdrlError

_SPACE = re.compile(r"[\s\ufeff]*")
_FORMS = "Give a list of objects, or one object on each line."


def is_json(text: str) -> bool:
    """Comments and a Markdown fence are no JSON, but are recognised so that the error can name them."""
    return re.match(r'(\s*(```|//|#).*\n)*\s*((\[\s*)?\{\s*["}]|\[\s*[\[\]])', text[:1000]) is not None


def read_json(text: str, source: str) -> Table:
    lines, values = map(list, zip(*_values(text, source)))
    rows = values if len(values) > 1 else _rows_of(values[0], source)
    if not rows:
        raise FtdrlError(f"{source} has no rows.")
    table = Table(source, {}, lines, "line") if len(values) > 1 else Table(source, {}, range(1, len(rows) + 1), "row")
    flat = []
    for line, row in zip(table.lines, rows):
        if not isinstance(row, dict):
            raise FtdrlError(f"{source}, {table.line_word} {line}: {quoted(row)} is not an object. {_FORMS}")
        flat.append(dict(_fields(row, "")))
    keys = list({key: None for row in flat for key in row})
    check_shape(source, len(flat), len(keys))
    check_distinct(source, [tidy(key) for key in keys])
    nested = []
    for key in keys:
        cells = [row.get(key) for row in flat]
        kinds = set(map(type, cells))
        if list in kinds:
            nested.append(key)
        else:
            table.columns[tidy(key)] = _column(cells, kinds)
    table.note_lists(nested)
    if not table.columns:
        raise FtdrlError(f"{source} has no field that holds a number or text. {_FORMS}")
    return table


def _values(text: str, source: str) -> Iterator[tuple[int, Any]]:
    """Yield each value at the top, with the line that it starts on."""

    def distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found = dict(pairs)
        if len(found) < len(pairs):
            check_distinct(source, [key for key, _ in pairs])
        return found

    decoder = json.JSONDecoder(object_pairs_hook=distinct)
    line = 1
    start = end = 0
    while (space := _SPACE.match(text, end)) and space.end() < len(text):
        line += text.count("\n", start, space.end())
        start = space.end()
        try:
            value, end = decoder.raw_decode(text, start)
        except json.JSONDecodeError as error:
            place = f"{source}, line {error.lineno}, character {error.colno}"
            found = quoted(text[error.pos : error.pos + 20])
            raise FtdrlError(f"{place}: this is not JSON ({error.msg}, at {found}). Correct it.") from None
        except (ValueError, RecursionError):
            raise FtdrlError(f"{source}, line {line}: a value is too long or too deeply nested.") from None
        yield line, value


def _rows_of(value: Any, source: str) -> list[Any]:
    """Besides a list, it takes an object around one, and the other ways in which pandas writes a table."""
    if isinstance(value, list):
        return value
    if isinstance(value.get("columns"), list) and isinstance(value.get("data"), list):
        names = list(map(str, value["columns"]))
        check_distinct(source, names)
        if not all(isinstance(row, list) and len(row) == len(names) for row in value["data"]):
            raise FtdrlError(f"{source}: each row of its data must have a value for each of its columns.")
        return [dict(zip(names, row)) for row in value["data"]]
    tables = [key for key, own in value.items() if isinstance(own, list) and own and isinstance(own[0], dict)]
    if len(tables) > 1:
        raise FtdrlError(f"{source} has several lists of objects: {listed(tables)}. Keep one.")
    if tables:
        return value[tables[0]]
    if value and all(isinstance(own, list) for own in value.values()):
        if len(set(map(len, value.values()))) > 1:
            raise FtdrlError(f"{source}: its columns differ in length.")
        return [dict(zip(value, row)) for row in zip(*value.values())]
    if not value or not all(isinstance(own, dict) for own in value.values()):
        return [value]
    labels = list({label: None for own in value.values() for label in own})
    if all(key.isdecimal() for key in value) and not all(label.isdecimal() for label in labels):
        return list(value.values())
    if not all(label[:1].isdecimal() for label in labels):
        raise FtdrlError(f"{source} is an object of objects, which could be rows or columns. {_FORMS}")
    return [{name: own.get(label) for name, own in value.items()} for label in labels]


def _fields(row: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """The fields of an inner object are named after it, with a dot."""
    for key, value in row.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _column(cells: list[Any], kinds: set[type]) -> np.ndarray:
    if kinds <= {float, bool, int, type(None)} and all(type(cell) is not int or abs(cell) < 2**53 for cell in cells):
        return np.array(cells, dtype=float)
    column = np.empty(len(cells), dtype=object)
    column[:] = ["" if cell is None else str(cell) if isinstance(cell, bool) else cell for cell in cells]
    return column
