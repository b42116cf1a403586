"""CSV, TSV and columns separated by spaces."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

from ftdrl.data.cells.dates import parse_date
from ftdrl.data.cells.text import folded, looks_like_value
from ftdrl.data.formats.decoding import split_lines
from ftdrl.data.formats.layout import NumberedRow, table_from_rows
from ftdrl.data.table import Expected, Table
from ftdrl.exceptions import FtdrlError

# Ties go to the earlier one: commas also occur inside numbers.
_DELIMITERS = "\t;|,"
_QUOTE_SAMPLE = 200_000


def read_delimited(text: str, source: str, expected: Expected | None) -> Table:
    if hint := re.match(r'"?sep=([^\n"])"?[,;\t]*(?=\n)', text, re.IGNORECASE):
        delimiter = hint[1]
        text = text[hint.end() :]
    else:
        delimiter = _find_delimiter(text)
    quote = _find_quote(text[:_QUOTE_SAMPLE], delimiter)
    table = table_from_rows(_rows(text, delimiter, quote, source), source, expected, is_text=True)
    table.delimiter = delimiter
    if quote == "'":
        table.notes.append("Took the single quotes around values as quoting, not as part of them.")
    return table


def _find_quote(text: str, delimiter: str) -> str:
    """Single quotes, as Weka writes, if each field that opens with one is closed by one, and none has double quotes."""
    start = rf"(?:^|{re.escape(delimiter)}) *"
    end = rf"(?={re.escape(delimiter)}|$)"
    text = text if len(text) < _QUOTE_SAMPLE else text[: text.rfind("\n") + 1]
    others, closed = re.subn(rf"{start}'(?:[^'\\\n]|\\.|'')*+'{end}", delimiter, text, flags=re.MULTILINE)
    return "'" if closed and not re.search(rf"{start}['\"]", others, re.MULTILINE) else '"'


def _find_delimiter(text: str) -> str:
    """The one that splits the lines most evenly and into the most numbers. csv.Sniffer trips on titles."""
    lines = (line[:20_000] for line in split_lines(text) if line.strip() and not line.startswith("# "))
    sample = list(islice(lines, 100))
    scores = {delimiter: _score(sample, delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    if scores[best] <= 0 and sample[1:] and all(parse_date(folded(line)) for line in sample[1:]):
        return best
    # Spaces also occur inside names and timestamps, so they are the last resort.
    return best if scores[best] > 0 or _score(sample, " ") < 0.9 else " "


def _score(sample: list[str], delimiter: str) -> float:
    try:
        rows = list(csv.reader(_trimmed(sample, delimiter), delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return 0.0
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if 3 * widths.total() <= len(rows) or not widths:
        return 0.0
    cells = [folded(cell) for row in rows for cell in row[:50]]
    values = sum(looks_like_value(cell) and not cell.endswith(",") for cell in cells)
    return max(widths.values()) / len(rows) + 0.5 * values / len(cells)


def _trimmed(lines: Iterable[str], delimiter: str) -> Iterable[str]:
    if delimiter != " ":
        return lines
    # A no-break space keeps the mark of a commented header from counting as a column.
    return (re.sub("^# ", "#\u00a0", " ".join(line.split())) + "\n" for line in lines)


def _rows(text: str, delimiter: str, quote: str, source: str) -> Iterator[NumberedRow]:
    # The csv module, unlike pandas, reports each row's line and does not pad short rows.
    lines = _trimmed(split_lines(text), delimiter)
    escape = "\\" if quote == "'" and "\\'" in text else None
    reader = csv.reader(
        lines, delimiter=delimiter, quotechar=quote, escapechar=escape, skipinitialspace=True, strict=True
    )
    line = 1
    try:
        for cells in reader:
            if reader.line_num > line and _swallows_rows(cells, delimiter):
                raise csv.Error(f"a quoted value runs on to line {reader.line_num}, over whole rows")
            yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise FtdrlError(
            f"{source}, line {line}: cannot split the line into fields ({error}). "
            'Check that each quote is closed, and write a quote inside a value as "".'
        ) from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Two stray quotes make one valid cell of all between them, with a row's delimiters per line break."""
    return delimiter != " " and any(
        "\n" in cell and cell.count(delimiter) == cell.count("\n") * (len(cells) - 1) > 1 for cell in cells
    )
