"""Cells to numbers, whichever decimal mark and thousands separator they use."""

import re
import unicodedata
from collections import Counter
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ftdrl.data.cells.text import folded, is_missing, tidy
from ftdrl.data.messages import option, quoted
from ftdrl.data.table import Table

_SIGNS = "$\u20ac\u00a3\u00a5%"
_DRESSED = re.compile(rf"([-+]?) ?([{_SIGNS}]?) ?([-+]?)([\d.,][\d.,' ]*?(?:e[-+]?\d+)?) ?([{_SIGNS}]?)(-?)")
_PLAIN_FORMS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})
_SPELLINGS = {
    mark: re.compile(
        rf"(?:\d+|[1-9]\d{{0,2}}([{other}' ])(?:\d\d\d\1|\d\d,)*\d\d\d|(?=[{mark}]\d))"
        rf"(?:[{mark}]\d*)?(?:e[-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_EVIDENCE_ROWS = 1000


class _Reading(NamedTuple):
    """A cell's value under each decimal mark, None where it has none, and its currency or percent sign."""

    point: float | None
    comma: float | None
    sign: str = ""

    @property
    def proves(self) -> str | None:
        if (self.point is None) == (self.comma is None):
            return None
        return "," if self.point is None else "."


_ABSENT = _Reading(np.nan, np.nan)
_WORD = _Reading(None, None)


class NumberReader:
    """Reads the columns of one table, so that one column can settle the decimal mark of another."""

    def __init__(self, table: Table, decimal: str | None, usual_mark: str | None = None) -> None:
        """`usual_mark` is that of earlier rows, for where these do not show theirs."""
        self.table = table
        self.decimal = decimal
        self.mark = decimal or usual_mark
        self._usual_mark = usual_mark
        self.percentages: set[str] = set()
        self._converted: dict[str, np.ndarray] = {}

    def read(self, name: str, *, allow_infinite: bool = False) -> np.ndarray:
        """The column as float64, with NaN where a value is missing."""
        values = self._numbers(name, must_be_numeric=True)
        assert values is not None
        return values if allow_infinite else self._finite(values, name)

    def read_unless_text(self, name: str) -> np.ndarray | None:
        """None if most cells are not numbers. A few words among numbers are mistakes, not categories."""
        values = self._numbers(name, must_be_numeric=self.table.kinds.get(name) == "number")
        return None if values is None else self._finite(values, name)

    def _finite(self, values: np.ndarray, name: str) -> np.ndarray:
        self.table.refuse(np.isinf(values), name, "{cell} is not a finite number. Correct it.")
        return values

    def _numbers(self, name: str, must_be_numeric: bool) -> np.ndarray | None:
        """Converting text is slow, so it is done once for a column."""
        if name not in self._converted and (values := self._convert(name, must_be_numeric)) is not None:
            self._converted[name] = values
        return self._converted.get(name)

    def _convert(self, name: str, must_be_numeric: bool) -> np.ndarray | None:
        column = self.table.column(name)
        if column.dtype.kind in "iuf":
            return column.astype(np.float64, copy=False)
        cells = (column.astype(str) if column.dtype.kind == "M" else column).tolist()
        if (plain := self._convert_plain(cells)) is not None:
            return plain
        readings = {cell: _read_cell(cell) for cell in dict.fromkeys(cells)}
        rows = [readings[cell] for cell in cells]
        is_word = np.array([reading is _WORD for reading in rows])
        if not must_be_numeric and 2 * is_word.sum() > sum(reading is not _ABSENT for reading in rows):
            return None
        self.table.refuse(is_word, name, "{cell} is not a number. Correct it.")
        self._check_signs(name, rows)
        mark = self.decimal or self._find_mark(name, rows)
        if any(reading is not _ABSENT and reading.point != reading.comma for reading in rows):
            self.mark = mark
        values = [reading.point if mark == "." else reading.comma for reading in rows]
        problem = f"{{cell}} does not fit the decimal mark {mark!r}. Correct it, or set {option('decimal')}."
        self.table.refuse(np.array([value is None for value in values]), name, problem)
        return np.array(values, dtype=np.float64)

    def _convert_plain(self, cells: list[Any]) -> np.ndarray | None:
        """The fast way, for a column that Python reads as it stands and that cannot mean anything else."""
        try:
            values = np.array([float(cell) if cell != "" else np.nan for cell in cells])
        except (ValueError, OverflowError):
            return None
        texts = [cell for cell in cells if isinstance(cell, str)]
        joined = "".join(texts)
        if "_" in joined:
            return None
        if "." not in joined or self.decimal == ".":
            return values
        is_proved = self.decimal is None and any("." in text and _read_cell(text).proves for text in texts)
        return values if is_proved else None

    def _check_signs(self, name: str, rows: list[_Reading]) -> None:
        signs = Counter(reading.sign for reading in rows if reading.sign)
        if signs:
            usual = signs.most_common(1)[0][0]
            # A bare 12 among prices is a price, but among percentages it could be 12 or 0.12.
            allowed = (usual,) if usual == "%" else (usual, "")
            differs = np.array([reading is not _ABSENT and reading.sign not in allowed for reading in rows])
            self.table.refuse(differs, name, f"{{cell}} lacks the {usual} of other cells. Use one unit.")
            if usual == "%" and name not in self.percentages:
                self.percentages.add(name)
                self.table.notes.append(f"Read the percentages in {quoted(name)} as fractions.")

    def _find_mark(self, name: str, rows: list[_Reading]) -> str:
        if proofs := Counter(filter(None, (reading.proves for reading in rows))):
            return proofs.most_common(1)[0][0]
        doubtful = next((i for i, row in enumerate(rows) if row is not _ABSENT and row.point != row.comma), None)
        if doubtful is None:
            return "."
        if len(self._marks_in_table) == 1:
            return next(iter(self._marks_in_table))
        if self._usual_mark and not self._marks_in_table:
            return self._usual_mark
        cell = self.table.column(name)[doubtful]
        # 1.234 is a fraction unless something hints at decimal commas, as semicolons do.
        if "," not in cell and not self._marks_in_table and self.table.delimiter != ";":
            return "."
        raise self.table.fault(
            doubtful,
            name,
            f"{quoted(cell)} could be {rows[doubtful].point:g} or {rows[doubtful].comma:g}. "
            f"Pass {option('decimal', '.')} or {option('decimal', ',')}.",
        )

    @cached_property
    def _marks_in_table(self) -> set[str]:
        marks: set[str] = set()
        for column in self.table.columns.values():
            if column.dtype.kind in "OT":
                readings = [_read_cell(cell) for cell in set(column[:_EVIDENCE_ROWS].tolist())]
                if not any(reading is _WORD for reading in readings):
                    marks.update(filter(None, (reading.proves for reading in readings)))
        return marks


def is_plain_column(cells: list[str], *, needs_proof: bool) -> bool:
    """Whether each cell is missing or a number as Python writes it. A proof is one with a clear decimal point."""
    present = [cell for cell in cells if not is_missing(folded(cell))]
    if not present or not all(_PLAIN.fullmatch(cell) for cell in present):
        return False
    return not needs_proof or any("." in cell and _read_cell(cell).proves for cell in present)


def _read_cell(cell: Any) -> _Reading:
    if not isinstance(cell, str):
        # By way of text, an integer too large for a float becomes infinite instead of raising.
        value = float(str(cell))
        return _ABSENT if np.isnan(value) else _Reading(value, value)
    key = folded(cell).translate(_PLAIN_FORMS)
    if is_missing(key):
        return _ABSENT
    if key.lstrip("+-") in ("inf", "infinity"):
        value = -np.inf if "-" in key else np.inf
        return _Reading(value, value)
    if key.startswith("(") and key.endswith(")"):
        key = "-" + key[1:-1]
    match = _DRESSED.fullmatch(key) if len(key) < 400 else None
    # Folding turns a superscript into a digit, and so 10 squared into 102.
    if not match or any(unicodedata.category(character) == "No" for character in tidy(cell)):
        return _WORD
    minus = match[1] + match[3] + match[6]
    sign = match[2] + match[5]
    divisor = (-1 if minus == "-" else 1) * (100 if sign == "%" else 1)
    point, comma = (_read_digits(match[4], mark, divisor) for mark in ".,")
    return _WORD if len(minus) > 1 or len(sign) > 1 or point is comma is None else _Reading(point, comma, sign)


def _read_digits(digits: str, mark: str, divisor: int) -> float | None:
    match = _SPELLINGS[mark].fullmatch(digits)
    if not match or digits.count(mark) > 1:
        return None
    try:
        return float(digits.replace(match[1] or " ", "").replace(mark, ".")) / divisor
    except ValueError:
        return None
