"""LIBSVM text: a label, then index:value pairs. scikit-learn's reader cannot say on which line it fails."""

import math
import re
from array import array
from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.sparse import csr_array

from ftdrl.data.formats.decoding import split_lines
from ftdrl.data.messages import check_shape, quoted
from ftdrl.data.table import Table
from ftdrl.exceptions import FtdrlError
from ftdrl.support import limits

_PAIR = re.compile(r"(qid|-?\d+):[^:;]*")
_LABEL = re.compile(r"[-+\u2212]?[\w.]+(e[-+]\d+)?(,\d+)*", re.IGNORECASE)
_VOWPAL_WABBIT = re.compile(r"\s*(?:[-+]?[\d.]+(?:[:,][-\d.]+)* +){0,3}(?:'?\w+)?(?<![\d.])\|[^,;\t\n]*\n?")
_LABELS_AND_PAIRS = re.compile(r"\s*\d+(?:, ?\d+)*(?: +\d+:[-+.\de]+)+\s*")


def is_libsvm(text: str) -> bool:
    rows = [tokens for _, tokens in islice(_token_rows(text), 200) if len(tokens) > 1]
    # The test of the label keeps out "2024-01-31 09:30,1.5".
    matching = sum(
        bool(_LABEL.fullmatch(row[0]) or _PAIR.fullmatch(row[0])) and all(map(_PAIR.fullmatch, row[1:4]))
        for row in rows
    )
    has_header = bool(rows) and "," in next(_token_rows(text))[1][0] and matching < len(rows)
    return matching > 0 and 2 * matching >= len(rows) and not has_header


def refuse_look_alikes(text: str, source: str) -> None:
    """Formats that would otherwise be blamed for their classes or their fields."""
    lines = [line for line in islice(split_lines(text[:200_000]), 200) if line.strip()]
    if (
        lines
        and all(map(_VOWPAL_WABBIT.fullmatch, lines[:-1] or lines))
        and any(re.search(r"\|.*[^\s\d]:-?\.?\d|\|\w+ \S", line) for line in lines)
    ):
        raise FtdrlError(f"{source} is in Vowpal Wabbit's text format, which is not read. Save it as LIBSVM or CSV.")
    pairs = [line for line in lines if _LABELS_AND_PAIRS.fullmatch(line)]
    several = next((line for line in pairs if re.match(r"\s*\d+(, \d|,\d+,\d)", line)), None)
    if several is not None and 2 * len(pairs) >= len(lines):
        raise FtdrlError(
            f"{source} is in the multi-label LIBSVM format, with several labels in {quoted(several.strip())}. "
            "Give each row one label."
        )


def read_libsvm(text: str, source: str, *, needs_labels: bool) -> Table:
    lines = []
    labels = []
    indices = array("i")
    values = array("d")
    row_ends = array("i", [0])
    for line, (label, *pairs) in _token_rows(text):
        where = f"{source}, line {line}"
        if ":" in label and not needs_labels:
            label, pairs = "", [label, *pairs]
        if ":" in label:
            raise FtdrlError(f"{where}: the label is missing before {quoted(label)}.")
        if "," in label:
            raise FtdrlError(
                f"{where}: the label {quoted(label)} must be one value, with a decimal point if any. "
                "The multi-label LIBSVM format is not read."
            )
        entries = _entries(pairs, where)
        lines.append(line)
        labels.append(label)
        indices.extend(entries)
        values.extend(entries.values())
        row_ends.append(len(values))
        check_shape(source, len(lines), 0)
    if not indices:
        raise FtdrlError(f"{source} has labels but no features.")
    columns = np.array(indices)
    first = min(int(columns.min()), 1)
    shape = (len(lines), int(columns.max()) + 1 - first)
    check_shape(source, *shape, dense=False)
    matrix = csr_array((np.array(values), columns - first, np.array(row_ends)), shape=shape)
    matrix.sort_indices()
    table = Table(source, {"label": np.array(labels, dtype=object)}, lines, label="label", omits_zeros=True)
    table.add_matrix(matrix, first)
    return table


def _token_rows(text: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(split_lines(text), start=1):
        if tokens := line.partition("#")[0].split():
            yield number, tokens


def _entries(pairs: list[str], where: str) -> dict[int, float]:
    entries: dict[int, float] = {}
    for field, pair in enumerate(pairs, start=2):
        index_text, _, value_text = pair.partition(":")
        if index_text == "qid":
            continue
        try:
            index = int(index_text)
            value = float(value_text)
        except ValueError:
            index = -1
            value = 0.0
        if index < 0 or "_" in pair:
            problem = "is not index:value, as in 3:0.5"
        elif index > limits.MAX_DIMENSION:
            problem = f"has an index past the limit of {limits.MAX_DIMENSION:,}. Renumber the features"
        elif index in entries:
            problem = "repeats an index of this line"
        elif not math.isfinite(value):
            problem = "is not a finite number"
        else:
            entries[index] = value
            continue
        raise FtdrlError(f"{where}, field {field}: {quoted(pair)} {problem}.")
    return entries
