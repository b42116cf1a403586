"""Rows of cells, from delimited text or a worksheet, to a Table."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

from ftdrl.data.cells.text import tidy
from ftdrl.data.formats.header import find_start, is_second_heading, with_header_levels_joined
from ftdrl.data.formats.totals import refuse_totals
from ftdrl.data.messages import check_shape, counted, listed, quoted
from ftdrl.data.table import Expected, Table, check_distinct
from ftdrl.exceptions import FtdrlError

NumberedRow = tuple[int, list[Any]]

_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 200_000
_CHUNK_CELLS = 100_000


def table_from_rows(rows: Iterable[NumberedRow], source: str, expected: Expected | None, *, is_text: bool) -> Table:
    """In text, every row must have its fields. A worksheet leaves out the empty cells that end a row."""
    word = "line" if is_text else "row"
    comments: list[int] = []
    remaining = _filled(rows, keep_gaps=expected is not None and is_text)
    sample = with_header_levels_joined(_take_sample(remaining, source))
    named_at = (number for number, (_, cells) in enumerate(sample) if expected and expected.is_header(cells))
    known = next(named_at, None)
    start, has_header = find_start([cells for _, cells in sample]) if known is None else (known, True)
    first_line, first_cells = sample[start]
    body = sample[start + has_header :]
    if not body:
        raise FtdrlError(f"{source} has no data rows below {word} {first_line}.")
    if has_header and is_second_heading([cells for _, cells in body if known is None or any(cells)]):
        raise FtdrlError(
            f"{source}, {word} {body[0][0]}: {listed(body[0][1], 4)} look like units or more column names, "
            "not data. Keep one row of names."
        )

    width = len(first_cells) if is_text else max(len(cells) for _, cells in sample[start:])
    headings = [tidy(cell) for cell in first_cells] if has_header else []
    headings += [""] * (width - len(headings))
    # numpy.savetxt writes its header as a comment.
    headings[0] = headings[0].removeprefix("# ")
    # Either the header or the rows may end in a spare delimiter, but all rows alike.
    usual = Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    named = max((j + 1 for j, heading in enumerate(headings) if heading), default=width)

    def fitted() -> Iterator[NumberedRow]:
        for line, cells in chain(body, remaining):
            if len(cells) != width:
                if is_text and tidy(cells[0]).startswith(("# ", "##", "```")):
                    comments.append(line)
                    continue
                is_uneven = is_text and (len(cells) != usual or len(cells) < named)
                if is_uneven or any(map(tidy, cells[width:])):
                    raise FtdrlError(
                        f"{source}, {word} {line}: {counted(len(cells), 'field')} starting "
                        f"{quoted(cells[0])}, but {word} {first_line} has {width}. Complete or remove it, "
                        "and quote any value that holds the delimiter."
                    )
                cells = cells[:width] + [""] * (width - len(cells))
            yield line, cells

    lines, grid = _gather(fitted(), source, width, is_text)
    names = [heading or f"x{j + 1}" for j, heading in enumerate(headings)]
    kept = [j for j in range(width) if headings[j] or any(map(tidy, grid[:, j]))]
    if has_header and not headings[kept[0]]:
        names[kept[0]] = "unnamed: 0"
    check_distinct(f"{source}, {word} {first_line}", [names[j] for j in kept])
    table = Table(source, {names[j]: grid[:, j] for j in kept}, lines, word, has_names=has_header)
    refuse_totals(table)
    if start:
        table.notes.append(f"Skipped {counted(start, word)} above the table, from {quoted(sample[0][1][0])}.")
    if comments:
        table.notes.append(f"Skipped {counted(len(comments), 'comment line')}, the first on line {comments[0]}.")
    if not has_header:
        table.notes.append(f"{word.title()} {first_line} is data, so the columns are named x1, x2, ...")
    elif sum(heading.isdecimal() for heading in headings) > 1:
        table.notes.append(f"Took the numbers on {word} {first_line} as column names.")
    return table


def _filled(rows: Iterable[NumberedRow], *, keep_gaps: bool) -> Iterator[NumberedRow]:
    """Without blank rows. With `keep_gaps`, a row of empty fields between two others has missing values."""
    gaps: list[NumberedRow] = []
    has_begun = False
    for row in rows:
        if any(cell != "" and not str(cell).isspace() for cell in row[1]):
            yield from gaps
            yield row
            gaps = []
            has_begun = True
        elif keep_gaps and has_begun and len(row[1]) > 1:
            gaps.append(row)


def _take_sample(rows: Iterator[NumberedRow], source: str) -> list[NumberedRow]:
    sample = []
    cells = 0
    for row in rows:
        check_shape(source, 1, len(row[1]))
        sample.append(row)
        cells += len(row[1])
        if len(sample) >= _SAMPLE_ROWS or (cells > _SAMPLE_CELLS and len(sample) >= 10):
            break
    if not sample:
        raise FtdrlError(f"{source} is empty.")
    return sample


def _gather(rows: Iterator[NumberedRow], source: str, width: int, is_text: bool) -> tuple[list[int], np.ndarray]:
    # numpy's strings take a quarter of the memory of Python's, so convert as the rows come.
    dtype: Any = np.dtypes.StringDType() if is_text else object
    lines: list[int] = []
    blocks = [np.empty((0, width), dtype=dtype)]
    while chunk := list(islice(rows, max(1, _CHUNK_CELLS // width))):
        lines.extend(line for line, _ in chunk)
        check_shape(source, len(lines), width)
        blocks.append(np.array([cells for _, cells in chunk], dtype=dtype))
    if not lines:
        raise FtdrlError(f"{source} has no data rows.")
    return lines, np.concatenate(blocks)
