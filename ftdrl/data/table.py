"""The form that every reader produces: named columns of raw cells that know where they came from."""

import difflib
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ftdrl.data.cells.text import folded
from ftdrl.data.messages import check_shape, listed, quoted
from ftdrl.exceptions import FtdrlError

Kind = Literal["number", "text", "index"]

# A matrix this narrow, or this full, is cheaper to hold and to learn on when dense.
_ALWAYS_DENSE_COLUMNS = 200
_DENSE_SHARE = 0.25
_DENSIFIED_ENTRIES = 50_000_000


class Expected(NamedTuple):
    """What is known of new rows from earlier ones: the columns that they need, and which of those hold categories."""

    names: Sequence[str]
    categories: Sequence[str]

    def is_header(self, cells: Sequence[object]) -> bool:
        wanted = set(map(loose, self.names))
        return 2 * len(wanted.intersection(loose(str(cell)) for cell in cells)) > len(wanted)


@dataclass
class Table:
    source: str
    columns: dict[str, np.ndarray]
    """Numbers, datetime64, or cells that are each a string or a number."""
    lines: Any
    """For each row, the line number or index label by which its owner would find it."""
    line_word: str = "line"
    label: str | None = None
    """The column that the format itself marks as the target."""
    kinds: dict[str, Kind] = field(default_factory=dict)
    """What the format declares about a column. The others are judged by their cells."""
    delimiter: str | None = None
    sparse: csr_array | None = None
    sparse_positions: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    has_names: bool = True
    """False where the columns are known only by their places."""
    omits_zeros: bool = False
    """Whether the format leaves out a column that is all zero."""
    has_tickers: bool = False
    """Whether each column but the time is known to be an asset."""

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def names(self) -> list[str]:
        return [*self.sparse_positions, *self.columns]

    def add_matrix(self, matrix: np.ndarray | csr_array, first_number: int = 1) -> None:
        """Put a matrix's columns first, named x1, x2, ..."""
        rows, width = matrix.shape
        names = [f"x{number}" for number in range(first_number, first_number + width)]
        if not isinstance(matrix, np.ndarray):
            is_full = width <= _ALWAYS_DENSE_COLUMNS or matrix.nnz >= _DENSE_SHARE * rows * width
            if not is_full or rows * width > _DENSIFIED_ENTRIES:
                self.sparse = matrix
                self.sparse_positions = {name: j for j, name in enumerate(names)}
                return
            check_shape(self.source, rows, width)
            matrix = matrix.toarray()
        check_distinct(self.source, [*names, *self.columns])
        self.columns = dict(zip(names, matrix.T)) | self.columns

    def column(self, name: str) -> np.ndarray:
        if self.sparse is None or name in self.columns:
            return self.columns[name]
        return self.sparse[:, [self.sparse_positions[name]]].toarray().ravel()

    def find(self, wanted: object, purpose: str) -> str:
        """The column that the user means, whatever the spacing, underscores and letter case."""
        text = str(wanted)
        if text in self.columns or text in self.sparse_positions:
            return text
        names = self.names
        key = loose(text)
        for spelling in (key, f"x{key}") if key.isdigit() else (key,):
            matches = [name for name in names if loose(name) == spelling]
            if len(matches) == 1:
                return matches[0]
            if matches:
                raise FtdrlError(f"{self.source}: {quoted(text)} could be {listed(matches)}. Spell it exactly.")
        close = difflib.get_close_matches(text, names[:1000], n=1)
        guess = f" Did you mean {quoted(close[0])}?" if close else ""
        raise FtdrlError(
            f"{self.source} has no column {quoted(text)} for {purpose}.{guess} Its columns are {listed(names, 20)}."
        )

    def note_lists(self, names: list[str]) -> None:
        if names:
            self.notes.append(f"Left out {listed(names)}: lists. Give each of their entries a column.")

    def fault(self, row: int, name: str, problem: str) -> FtdrlError:
        return FtdrlError(f"{self.source}, {self.line_word} {self.lines[row]}, column {quoted(name)}: {problem}")

    def refuse(self, is_bad: np.ndarray, name: str, problem: str) -> None:
        """Raise for the first marked row, if any. "{cell}" in `problem` stands for its content."""
        if is_bad.any():
            row = int(is_bad.argmax())
            others = int(is_bad.sum()) - 1
            problem = problem.replace("{cell}", quoted(self.column(name)[row]))
            raise self.fault(row, name, problem + (f" Other rows like it: {others}." if others else ""))

    def is_row_number(self, name: str, values: np.ndarray) -> bool:
        """Whether a numeric column only identifies the rows, as a saved index does."""
        is_named_so = re.fullmatch(r"(?i:(.*[ _.])?id|index|row|unnamed: 0|#)|.*[a-z]I[dD]", name)
        return bool(is_named_so and (values == np.round(values)).all() and len(np.unique(values)) == len(self))


def loose(name: str) -> str:
    return folded(name.replace("_", " "))


def check_distinct(where: str, names: Sequence[str]) -> None:
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise FtdrlError(f"{where}: more than one column is named {listed(repeated)}. Rename them.")
