"""Pieces that messages and notes share, and the refusals of data past the limits, made before memory is asked for."""

from collections.abc import Sequence

from ftdrl.exceptions import FtdrlError
from ftdrl.support import limits

# The note on a rescaled target begins so.
TARGET_STANDARDISED = "Standardised the target"


def option(keyword: str, value: str | None = None) -> str:
    """An option as both the command line and Python spell it."""
    flag = "--" + keyword.replace("_", "-")
    return f"{flag} ({keyword}=...)" if value is None else f"{flag} {value} ({keyword}={value!r})"


def switch(keyword: str) -> str:
    return f"--{keyword.replace('_', '-')} ({keyword}=True)"


def quoted(value: object) -> str:
    """A cell or name, cut short and with control characters escaped."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Sequence[object], most: int = 8) -> str:
    shown = ", ".join(quoted(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def check_bytes(source: str, size: int) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise FtdrlError(
            f"{source} holds more than the limit of {limits.MAX_FILE_BYTES:,} bytes, counted after "
            "decompression. Use fewer rows or columns."
        )


def check_shape(source: str, rows: int, columns: int, *, dense: bool = True) -> None:
    if rows > limits.MAX_ROUNDS:
        raise FtdrlError(f"{source} has more than the limit of {limits.MAX_ROUNDS:,} rows. Use fewer rows.")
    if columns > limits.MAX_DIMENSION:
        raise FtdrlError(
            f"{source} has {columns:,} columns, past the limit of {limits.MAX_DIMENSION:,}. Use fewer columns."
        )
    if dense and rows * columns > limits.MAX_DENSE_ENTRIES:
        raise FtdrlError(
            f"{source} needs {rows:,} x {columns:,} entries, past the limit of {limits.MAX_DENSE_ENTRIES:,}. "
            "Use fewer rows or columns, or the LIBSVM format if most entries are zero."
        )
