"""Pieces that messages and notes share."""

from collections.abc import Sequence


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
