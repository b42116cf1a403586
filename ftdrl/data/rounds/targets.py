"""The target column as labels or numbers."""

from collections import Counter

import numpy as np

from ftdrl.data.cells.numbers import NumberReader
from ftdrl.data.cells.text import category, tidy
from ftdrl.data.messages import listed, option, quoted
from ftdrl.data.table import Table
from ftdrl.exceptions import FtdrlError

_MISSING = "the target is missing. Fill it in or remove the row."
_NEGATIVE_WORDS = ("no", "not", "non", "none", "false", "neg", "negative", "bad", "fail", "failed", "off", "absent")


def read_response(table: Table, numbers: NumberReader, name: str) -> np.ndarray:
    values = numbers.read_unless_text(name)
    if values is None:
        raise FtdrlError(
            f"{table.source}: regression needs numbers, but the target {quoted(name)} holds text such as "
            f"{quoted(table.column(name)[-1])}. Pick another column with {option('target')}."
        )
    table.refuse(np.isnan(values), name, _MISSING)
    return values


def read_labels(table: Table, numbers: NumberReader, name: str) -> np.ndarray:
    """-1 and +1. The larger number is +1; of two words, the one that is no denial, else the later."""
    cells = table.column(name).tolist()
    spellings = {cell: tidy(cell) for cell in set(cells)}
    # A lone "-" marks a missing value, except as the opposite of "+".
    if set(spellings.values()) != {"+", "-"}:
        spellings = {cell: category(cell) for cell in spellings}
    keys = [spellings[cell] for cell in cells]
    table.refuse(np.array([not key for key in keys]), name, _MISSING)
    # Two spellings need no reading as numbers, which lets "0" and "1+" be classes.
    is_pair_with_word = len(set(keys)) == 2 and any(key[-1].isalpha() or key[-1] == "+" for key in set(keys))
    values = None if is_pair_with_word else numbers.read_unless_text(name)
    if values is None:
        labels: list = keys
        classes = sorted(set(keys), key=lambda word: (not _is_denial(word), word))
    else:
        table.refuse(np.isnan(values), name, _MISSING)
        labels = values.tolist()
        classes = sorted(set(labels))
    shown = [label if values is None else f"{label:g}" for label in classes]
    if len(classes) != 2:
        rarest = labels.index(Counter(labels).most_common()[-1][0])
        raise table.fault(
            rarest,
            name,
            f"classification needs two classes, but the target has {len(classes)}: {listed(shown)}"
            f"{'; the rarest is here' if len(classes) > 2 else ''}. "
            f"Correct the labels, pick another column with {option('target')}, or use regression.",
        )
    if classes != [-1, 1]:
        table.notes.append(f"In {quoted(name)}, {quoted(shown[1])} is +1 and {quoted(shown[0])} is -1.")
    return np.array([1.0 if label == classes[1] else -1.0 for label in labels])


def _is_denial(word: str) -> bool:
    return word == "-" or word.replace("-", " ").replace("_", " ").partition(" ")[0] in _NEGATIVE_WORDS
