"""A file's bytes, decompressed by content and never past the size limit."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO, Any

from ftdrl.data.messages import check_bytes, listed
from ftdrl.exceptions import FtdrlError

_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\x00": lzma.open}
ZIP_MARK = b"PK\x03\x04"
_MOST_LAYERS = 4
# zipfile raises RuntimeError for a password and for a method that it lacks.
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


def read_bytes(path: Path) -> bytes:
    """The content under any compression. A workbook, which is itself a zip archive, stays packed."""
    if path.is_dir():
        raise FtdrlError(f"{path} is a folder. Name a data file.")
    try:
        check_bytes(path.name, path.stat().st_size)
        with path.open("rb") as stream:
            content = _read_within_limit(stream, path.name)
    except OSError as error:
        raise FtdrlError(f"Cannot read {path}: {error.strerror}.") from None
    for _ in range(_MOST_LAYERS):
        try:
            inner = _unpack(content, path.name)
        except _DAMAGE as error:
            raise FtdrlError(f"Cannot unpack {path.name}; it may be damaged or cut short: {error}.") from None
        if inner is None:
            return content
        content = inner
    raise FtdrlError(f"{path.name} is compressed {_MOST_LAYERS} or more times over. Unpack it first.")


def _unpack(content: bytes, source: str) -> bytes | None:
    for mark, open_stream in _STREAMS.items():
        if content.startswith(mark):
            with open_stream(io.BytesIO(content)) as stream:
                return _read_within_limit(stream, source)
    if not content.startswith(ZIP_MARK):
        return None
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_bytes(source, sum(member.file_size for member in archive.infolist()))
        if "[Content_Types].xml" in archive.namelist():
            return None
        if "mimetype" in archive.namelist():
            raise FtdrlError(f"{source} is an OpenDocument file. Save it as xlsx or CSV.")
        members = [name for name in archive.namelist() if _may_hold_data(name)]
        if len(members) != 1:
            raise FtdrlError(
                f"{source} must hold one data file, but holds {listed(members) or 'none'}. "
                "Unpack it and name the file to use."
            )
        with archive.open(members[0]) as stream:
            return _read_within_limit(stream, source)


def _may_hold_data(member: str) -> bool:
    name = PurePosixPath(member).name.lower()
    return not (member.endswith("/") or "__MACOSX" in member or name.startswith((".", "readme", "licen")))


def _read_within_limit(stream: IO[bytes], source: str) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(2**20):
        content.write(chunk)
        check_bytes(source, content.tell())
    return content.getvalue()
