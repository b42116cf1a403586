"""Choose the reader for a source. Files are recognised by content, since extensions mislead."""

import os
import re
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from ftdrl.data.formats.arff import is_arff, read_arff
from ftdrl.data.formats.bundled import BUNDLED, read_bundled
from ftdrl.data.formats.decoding import decode
from ftdrl.data.formats.delimited import read_delimited
from ftdrl.data.formats.frames import read_frame
from ftdrl.data.formats.libsvm import is_libsvm, read_libsvm
from ftdrl.data.formats.matlab import is_matlab, read_matlab
from ftdrl.data.formats.unpacking import ZIP_MARK, read_bytes
from ftdrl.data.formats.workbook import read_workbook
from ftdrl.data.messages import listed, option
from ftdrl.data.table import Table
from ftdrl.exceptions import FtdrlError

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_UNSUPPORTED = {
    rb"\xd0\xcf\x11\xe0": "an old (xls) or password-protected Excel workbook",
    rb"PAR1": "a Parquet file",
    rb"ARROW1": "an Arrow file",
    rb"\x89HDF": "an HDF5 file",
    rb"\x93NUMPY": "a NumPy file",
    rb"\x80[\x02-\x05]": "a pickle, which could run code",
    rb"%PDF": "a PDF document",
    rb"(?s).{257}ustar[\0 ]": "a tar archive",
    rb"(?i)\s*<(!doctype|html|\?xml)": "an HTML or XML page",
    rb'\s*(\[\s*)?\{\s*"|\s*\[\s*\[': "JSON",
    rb"version https://git-lfs": "a Git LFS pointer, not the data itself",
}


def read_table(source: Source, encoding: str | None, sheet: str | int | None) -> Table:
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
    return _read_file(path, encoding, sheet)


def _read_file(path: Path, encoding: str | None, sheet: str | int | None) -> Table:
    content, source = read_bytes(path), path.name
    if content.startswith(ZIP_MARK):
        return read_workbook(content, source, sheet)
    if is_matlab(content, source):
        return read_matlab(content, source, sheet)
    for mark, description in _UNSUPPORTED.items():
        if re.match(mark, content[:1000]):
            raise FtdrlError(f"{source} is {description}. Supply CSV, xlsx, LIBSVM, ARFF or MAT data.")
    if sheet is not None:
        raise FtdrlError(f"{source} is a text file, which has no sheets. Leave out {option('sheet')}.")
    notes: list[str] = []
    text = decode(content, source, encoding, notes)
    del content
    reader = read_arff if is_arff(text) else read_libsvm if is_libsvm(text) else read_delimited
    table = reader(text, source)
    table.notes[:0] = notes
    return table
