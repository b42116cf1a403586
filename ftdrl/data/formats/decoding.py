"""Bytes to text with plain line ends."""

import codecs
import re
from collections.abc import Iterator

from ftdrl.data.messages import option
from ftdrl.exceptions import FtdrlError

# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Western text has accents among plain letters. Other scripts have runs of high bytes, or valid UTF-8.
_NOT_WESTERN = re.compile(
    rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{3}|[\xc2-\xdf][\x80-\xbf]|(?<![A-Za-z])[\xa1-\xff]{2}(?![A-Za-z])"
)
_TERMINAL_COLOUR = re.compile(r"\x1b\[[\d;]*m")
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")


def decode(content: bytes, source: str, encoding: str | None, notes: list[str]) -> str:
    declared = next((name for mark, name in _MARKS.items() if content.startswith(mark)), encoding)
    declared = declared or _unmarked_utf16(content)
    if declared is None and len(_CONTROL.findall(content[:4096])) > 2 + len(content[:4096]) // 100:
        raise FtdrlError(f"{source} is not text, nor an xlsx or MAT file. Save it as CSV.")
    try:
        text = content.decode(declared or "utf-8")
    except UnicodeDecodeError as error:
        if declared or _NOT_WESTERN.search(content):
            raise _undecodable(content, source, declared or "utf-8", error.start) from None
        text = content.decode("cp1252")
        notes.append(f"The file is not UTF-8; read it as cp1252. If names look wrong, pass {option('encoding')}.")
    except (LookupError, ValueError):
        raise FtdrlError(
            f"{encoding!r} is not a text encoding. Pass one such as {option('encoding', 'cp1252')}."
        ) from None
    text = _TERMINAL_COLOUR.sub("", text)
    # Old DOS tools end a file with Ctrl-Z, and fixed-width exports pad with NUL.
    return _plain_line_ends(text).lstrip("\ufeff").rstrip("\x1a").replace("\0", " ")


def split_lines(text: str) -> Iterator[str]:
    """Lines with their ends, one at a time. str.splitlines would also break at form feeds and the like."""
    return (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))


def _plain_line_ends(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _unmarked_utf16(content: bytes) -> str | None:
    even = content[:2000:2]
    odd = content[1:2000:2]
    for high, low, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return name
    return None


def _undecodable(content: bytes, source: str, encoding: str, position: int) -> FtdrlError:
    before = _plain_line_ends(content[:position].decode(encoding, errors="replace"))
    line = before.count("\n") + 1
    character = len(before) - before.rfind("\n")
    return FtdrlError(
        f"{source}, line {line}, character {character}: byte 0x{content[position]:02x} is not valid "
        f"{encoding}. Save the file as UTF-8, or name its encoding (cp1252, cp1251, gbk, cp932, ...) "
        f"with {option('encoding')}."
    )
