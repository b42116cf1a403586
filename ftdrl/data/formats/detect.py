"""Choose the reader for a source. Files are recognised by content, since extensions mislead."""

import os
import re
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd

from ftdrl.data.formats.arff import is_arff, read_arff
from ftdrl.data.formats.bundled import BUNDLED, read_bundled
from ftdrl.data.formats.columnar import is_columnar, read_columnar
from ftdrl.data.formats.decoding import decode
from ftdrl.data.formats.delimited import read_delimited
from ftdrl.data.formats.frames import read_frame
from ftdrl.data.formats.large_text import head_of, read_plain, refuse_if_too_large
from ftdrl.data.formats.libsvm import is_libsvm, read_libsvm, refuse_look_alikes
from ftdrl.data.formats.matlab import is_matlab, read_matlab
from ftdrl.data.formats.records import is_json, read_json
from ftdrl.data.formats.unpacking import ZIP_MARK, read_bytes
from ftdrl.data.formats.workbook import read_workbook
from ftdrl.data.messages import listed, option
from ftdrl.data.table import Expected, Table
from ftdrl.exceptions import FtdrlError

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_UNSUPPORTED = {
    rb"\xd0\xcf\x11\xe0": "an old (xls) or password-protected Excel workbook",
    rb"\x89HDF": "an HDF5 file",
    rb"\x93NUMPY": "a NumPy file",
    rb"\x80[\x02-\x05]": "a pickle, which could run code",
    rb"%PDF": "a PDF document",
    rb"(?s).{257}ustar[\0 ]": "a tar archive",
    rb"(?i)\s*<(!doctype|html|\?xml)": "an HTML or XML page",
    rb"version https://git-lfs": "a Git LFS pointer, not the data itself",
}


class Reading(NamedTuple):
    """What the user, or an earlier file, says of a source."""

    encoding: str | None = None
    sheet: str | int | None = None
    decimal: str | None = None
    expected: Expected | None = None


def read_table(source: Source, reading: Reading) -> Table:
    if isinstance(source, pd.DataFrame):
        return read_frame(source)
    if not isinstance(source, str | os.PathLike):
        raise FtdrlError(f"The data must be a path, a DataFrame or a bundled name, not {type(source).__name__}.")
    path = Path(os.path.expanduser(source))
    name = str(path).lower().replace("-", "_")
    if name in BUNDLED and not path.is_file():
        return read_bundled(name)
    if not os.path.exists(path):
        raise FtdrlError(f"There is no file {str(path)!r}. Name a local file, or one of {listed(BUNDLED)}.")
    return _read_file(path, reading)


def _read_file(path: Path, reading: Reading) -> Table:
    content = read_bytes(path)
    source = path.name
    sheet = reading.sheet
    if content.startswith(ZIP_MARK):
        return read_workbook(content, source, sheet, reading.expected)
    if is_matlab(content, source):
        return read_matlab(content, source, sheet)
    for mark, description in _UNSUPPORTED.items():
        if re.match(mark, content[:1000]):
            raise FtdrlError(
                f"{source} is {description}. Supply CSV, xlsx, Parquet, Arrow, JSON, LIBSVM, ARFF or MAT data."
            )
    if sheet is not None:
        kind = "holds one table, and" if is_columnar(content) else "is a text file, which"
        raise FtdrlError(f"{source} {kind} has no sheets. Leave out {option('sheet')}.")
    if is_columnar(content):
        return read_columnar(content, source)
    if (head := _head_table(content, source, reading)) is not None:
        refuse_if_too_large(content, head)
        is_usual = reading.encoding is None and reading.decimal != "," and (content.isascii() or _is_utf8(content))
        if is_usual and (table := read_plain(content, head, reading.expected)) is not None:
            return table
    notes: list[str] = []
    text = decode(content, source, reading.encoding, notes)
    del content
    table = _read_text(text, source, reading.expected)
    table.notes[:0] = notes
    return table


def _head_table(content: bytes, source: str, reading: Reading) -> Table | None:
    """Of the first lines of a large file. Any fault in them is left to the reader of the whole."""
    head = head_of(content)
    if head is None or b"\0" in head or is_json(head.decode("utf-8-sig", "replace")):
        return None
    try:
        return _read_text(decode(head, source, reading.encoding, []), source, reading.expected)
    except FtdrlError:
        return None


def _is_utf8(content: bytes) -> bool:
    try:
        content.decode()
    except UnicodeDecodeError:
        return False
    return True


def _read_text(text: str, source: str, expected: Expected | None) -> Table:
    if is_json(text):
        return read_json(text, source)
    if is_arff(text):
        return read_arff(text, source)
    refuse_look_alikes(text, source)
    if is_libsvm(text):
        return read_libsvm(text, source, needs_labels=expected is None)
    return read_delimited(text, source, expected)
