"""The target column as labels or numbers."""

import re
import warnings
from collections import Counter

import numpy as np

from ftdrl.data.cells.numbers import NumberReader
from ftdrl.data.cells.text import category, tidy
from ftdrl.data.messages import counted, listed, option, quoted
from ftdrl.data.table import Table
from ftdrl.exceptions import FtdrlError, FtdrlWarning

MAX_CLASSES = 100
_FEW = 6
_NEGATIVE_WORDS = ("no", "not", "non", "none", "false", "neg", "negative", "bad", "fail", "failed", "off", "absent")


def read_response(table: Table, numbers: NumberReader, name: str) -> np.ndarray:
    """NaN where it is missing."""
    values = numbers.read_unless_text(name)
    if values is None:
        raise FtdrlError(
            f"{table.source}: regression needs numbers, but the target {quoted(name)} holds text such as "
            f"{quoted(table.column(name)[-1])}. Pick another column with {option('target')}, or use classification."
        )
    return values


def read_labels(table: Table, numbers: NumberReader, name: str) -> tuple[list[str], np.ndarray]:
    """The classes as the file spells them, and each row's place among them, which is NaN where it is missing.

    Numbers are in their order. Words are in the alphabet's, after any that is a denial.
    """
    column = table.column(name)
    if column.dtype.kind in "iuf":
        return _numbered(numbers.read(name), None)
    cells = column.tolist()
    spellings = Counter(cells)
    keys = {cell: tidy(cell) for cell in spellings}
    # A lone "-" marks a missing value, except as the opposite of "+".
    if set(keys.values()) - {""} != {"+", "-"}:
        keys = {cell: category(cell) for cell in keys}
    words = sorted(set(keys.values()) - {""}, key=lambda word: (not _is_denial(word), word))
    # A word among a few numbers is a class like them, which lets "0", "1" and "2+" be classes.
    has_word = len(words) <= _FEW and any(word[-1].isalpha() or word[-1] == "+" for word in words)
    is_declared = table.kinds.get(name) == "text" and len(words) > 2
    values = None if has_word or is_declared else numbers.read_unless_text(name)
    if values is not None:
        return _numbered(values, cells)
    shown = {keys[cell]: tidy(cell) for cell, _ in reversed(spellings.most_common())}
    places = {word: float(place) for place, word in enumerate(words)}
    return [shown[word] for word in words], np.array([places.get(keys[cell], np.nan) for cell in cells])


def _numbered(values: np.ndarray, cells: list | None) -> tuple[list[str], np.ndarray]:
    known = np.unique(values[~np.isnan(values)])
    places = np.where(np.isnan(values), np.nan, np.searchsorted(known, values))
    if cells is None or known.size > MAX_CLASSES:
        return [category(value) for value in known.tolist()], places
    firsts = [cells[int((values == value).argmax())] for value in known]
    return [tidy(cell) if isinstance(cell, str) else category(cell) for cell in firsts], places


def check_classes(table: Table, name: str, classes: list[str], places: np.ndarray) -> None:
    """Refuses what is not a set of classes, and notes what is."""
    counts = np.bincount(places[~np.isnan(places)].astype(int), minlength=len(classes))
    are_amounts = len(classes) > 2 and any(re.fullmatch(r"[-+]?\d*[.,]\d*[1-9]\d*", label) for label in classes)
    if len(classes) < 2 or len(classes) > min(MAX_CLASSES, max(counts.sum() // 2, _FEW)) or are_amounts:
        raise FtdrlError(
            f"{table.source}: classification needs from 2 to {MAX_CLASSES} classes that recur, but the target "
            f"{quoted(name)} has {counted(len(classes), 'value')}: {listed(classes)}. "
            f"Pick another column with {option('target')}, or use regression."
        )
    if len(classes) == 2:
        if classes not in (["-1", "1"], ["-1", "+1"]):
            table.notes.append(f"In {quoted(name)}, {quoted(classes[1])} is +1 and {quoted(classes[0])} is -1.")
        return
    table.notes.append(f"{quoted(name)} has {len(classes)} classes: {listed(classes)}.")
    if counts.min() == 1 and counts.sum() >= 5 * len(classes):
        lone = int(counts.argmin())
        place = f"{table.line_word} {table.lines[int((places == lone).argmax())]}"
        doubt = f"The class {quoted(classes[lone])} is only on {place}; correct it if it is a mistake."
        table.notes.append(doubt)
        if (counts > 1).sum() == 2:
            warnings.warn(doubt, FtdrlWarning, stacklevel=2)


def places_among(table: Table, numbers: NumberReader, name: str, classes: list[str]) -> np.ndarray:
    """As `read_labels`, for classes that are known already."""

    def key(label: str) -> str | float:
        try:
            return float(label)
        except ValueError:
            return category(label) or label

    known = {key(label): float(place) for place, label in enumerate(classes)}
    own, places = read_labels(table, numbers, name)
    renumbered = np.array([*(known.get(key(label), -1.0) for label in own), np.nan])
    places = renumbered[np.nan_to_num(places, nan=-1).astype(int)]
    table.refuse(places == -1, name, f"{{cell}} is not among the earlier classes, {listed(classes)}. Start a new run.")
    return places


def coded(places: np.ndarray, classes: list[str]) -> np.ndarray:
    return 2 * places - 1 if len(classes) == 2 else places


def _is_denial(word: str) -> bool:
    return word == "-" or word.replace("-", " ").replace("_", " ").partition(" ")[0] in _NEGATIVE_WORDS
