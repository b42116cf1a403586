"""Text for a terminal."""

from collections.abc import Sequence


def printable(text: str) -> str:
    """Names from a user's files must not carry control codes to the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else repr(char)[1:-1] for char in text)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return printable("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows))
