"""Text for a terminal."""

import re
import textwrap
from collections.abc import Sequence

_WIDTH = 100
_NO_BREAK = "\u00a0"


def printable(text: str) -> str:
    """Names from a user's files must not carry control codes to the terminal."""
    return "".join(char if char.isprintable() or char == "\n" else repr(char)[1:-1] for char in text)


def wrapped(label: str, text: str) -> str:
    """A paragraph that hangs from its label. A flag stays on one line with its value, so that it can be copied."""
    joined = re.sub(r"(--[\w-]+) ", rf"\1{_NO_BREAK}", printable(text))
    lines = textwrap.fill(
        joined, _WIDTH, initial_indent=label, subsequent_indent=" " * len(label), break_on_hyphens=False
    )
    return lines.replace(_NO_BREAK, " ")


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return printable("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows))
