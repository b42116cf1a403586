"""Refusals past the limits, made before the memory is asked for."""

from ftdrl.exceptions import FtdrlError
from ftdrl.support import limits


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
