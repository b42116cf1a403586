"""Large delimited files: counted before they are parsed, and parsed by Arrow if they are plain.

The careful reader settles the layout from the first lines. At any doubt about the rest, it gets the whole file.
"""

import re
from dataclasses import replace

import numpy as np

from ftdrl.data.cells.numbers import is_plain_column
from ftdrl.data.cells.text import category, folded, has_leading_zero, is_missing
from ftdrl.data.formats.totals import refuse_totals
from ftdrl.data.messages import check_shape
from ftdrl.data.table import Expected, Table, loose
from ftdrl.support import limits

# Smaller files are read in a moment either way.
LARGE_BYTES = 200_000
_HEAD_LINES = 400
_BLOCK_BYTES = 2**24
# A column with no more values than this in the first lines may hold classes.
_FEW_VALUES = 20
_MISSING = ["", "NA", "N/A", "NaN", "nan", "NAN", "null", "NULL", "?"]
# The careful reader treats these specially: quotes, padding, colours, and an old end-of-file mark.
_NOT_PLAIN = (b'"', b"'", b"\0", b"\x1b", b"\x1a")


def head_of(content: bytes) -> bytes | None:
    """More lines than the careful reader looks at to find a layout, if the file goes on."""
    found = re.match(rb"(?:[^\n]*+\n){%d}" % _HEAD_LINES, content)
    return found[0] if found and len(content) > max(LARGE_BYTES, found.end()) else None


def refuse_if_too_large(content: bytes, head: Table) -> None:
    """`head` is the table of the first lines."""
    width = 1 if head.omits_zeros else len(head.columns)
    if len(content) // 2 <= min(limits.MAX_ROUNDS, limits.MAX_DENSE_ENTRIES // width):
        return
    lines = int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n")))
    if lines > limits.MAX_ROUNDS or lines * width > limits.MAX_DENSE_ENTRIES:
        check_shape(head.source, _count_rows(content, head.delimiter) - (head.lines[0] - 1), width)


def _count_rows(content: bytes, delimiter: str | None) -> int:
    """No more than there are: comments, blank lines and line ends inside quotes are left out."""
    codes = np.frombuffer(content, np.uint8)
    rows = 0
    quotes = 0
    is_filler = np.isin(np.arange(256), list(f"\n\r\t {delimiter or ' '}".encode()))
    is_mark = np.isin(np.arange(256), list(b"#%`"))
    for start in range(0, codes.size, _BLOCK_BYTES):
        block = codes[start : start + _BLOCK_BYTES]
        ends = np.flatnonzero(block == ord("\n"))
        marks = np.flatnonzero(block == ord('"'))
        ends = ends[(quotes + np.searchsorted(marks, ends)) % 2 == 0]
        firsts = np.append(0, ends[ends + 1 < block.size] + 1)[bool(start) :]
        if firsts.size:
            is_filled = np.logical_or.reduceat(~is_filler[block], firsts)
            rows += int(np.count_nonzero(is_filled & ~is_mark[block[firsts]]))
        quotes += marks.size
    return rows


def _has_own_spellings(cells: list[str]) -> bool:
    """Whether a plain column could be of classes or codes that a float would rename, such as +1, 01 or 1.0."""
    spellings = {cell for cell in cells if not is_missing(folded(cell))}
    if any(map(has_leading_zero, spellings)):
        return True
    return len(spellings) <= _FEW_VALUES and any(category(float(cell)) != cell for cell in spellings)


def _leaves_mark_open(columns: list[list[str]]) -> bool:
    """Whether the only points are as in 1.234, which means 1234 after a file with decimal commas."""
    pointed = [cells for cells in columns if "." in "".join(cells) and is_plain_column(cells, needs_proof=False)]
    return bool(pointed) and not any(is_plain_column(cells, needs_proof=True) for cells in pointed)


def read_plain(content: bytes, head: Table, expected: Expected | None) -> Table | None:
    """The whole table, just as the careful reader would read it, or None."""
    import pyarrow as pa  # slow to import, and needed only here
    from pyarrow import csv

    first = head.lines[0]
    above = re.match(rb"(?:[^\n]*+\n){%d}" % (first - 1), content)
    if above is None or head.delimiter in (None, " ") or head.lines[-1] - first + 1 != len(head):
        return None
    start = above.end() or 3 * content.startswith(b"\xef\xbb\xbf")
    stop = len(content)
    while content[stop - 1] in b"\r\n":
        stop -= 1
    if any(content.find(mark, start) >= 0 for mark in _NOT_PLAIN + (b",",) * (head.delimiter != ",")):
        return None
    categories = set(map(loose, expected.categories if expected else ()))
    is_number = {
        name: loose(name) not in categories
        and is_plain_column(cells.tolist(), needs_proof=head.delimiter == ";")
        and not _has_own_spellings(cells.tolist())
        for name, cells in head.columns.items()
    }
    if not any(is_number.values()) or (head.delimiter == ";" and not all(is_number.values())):
        return None
    if expected is not None and _leaves_mark_open([cells.tolist() for cells in head.columns.values()]):
        return None
    kinds = {name: pa.float64() if number else pa.string() for name, number in is_number.items()}
    try:
        parsed = csv.read_csv(
            pa.BufferReader(pa.py_buffer(content)[start:stop]),
            read_options=csv.ReadOptions(column_names=list(kinds)),
            parse_options=csv.ParseOptions(delimiter=head.delimiter, quote_char=False, ignore_empty_lines=False),
            convert_options=csv.ConvertOptions(column_types=kinds, null_values=_MISSING),
        )
    except pa.ArrowException:
        return None
    columns = {}
    is_blank = np.ones(parsed.num_rows, dtype=bool)
    for name, number in is_number.items():
        missing = parsed[name].null_count
        cells = parsed[name].to_numpy()
        parsed = parsed.drop_columns(name)
        columns[name] = cells if number else np.strings.lstrip(cells.astype(np.dtypes.StringDType()), " ")
        if number:
            is_absent = np.isnan(cells)
            # Arrow also reads C's spellings as NaN, such as -nan and nan(1), which are not marks of a missing value.
            if np.count_nonzero(is_absent) != missing:
                return None
            is_blank &= is_absent
            # A float cannot hold every digit of a larger number, such as a time in nanoseconds.
            if max(np.fmax.reduce(cells), -np.fmin.reduce(cells)) >= 2**53:
                return None
    pa.default_memory_pool().release_unused()
    if is_blank.any():
        return None
    table = replace(head, columns=columns, lines=range(first, first + is_blank.size))
    check_shape(table.source, len(table), len(columns))
    refuse_totals(table)
    return table
