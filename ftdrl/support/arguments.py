"""Checks on the numbers that users pass as options."""

import math
from numbers import Integral, Real
from typing import Any

from ftdrl.exceptions import FtdrlError


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (or_zero and number == 0)):
            return number
    raise FtdrlError(f"{name} must be a finite number {'>=' if or_zero else '>'} 0, not {value!r}.")


def optional_positive(name: str, value: Any) -> float | None:
    return None if value is None else positive(name, value)


def whole(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    if type(value) is int and least <= value <= most:  # Far quicker than the general test.
        return value
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    allowed = f">= {least}" if most == math.inf else f"from {least} to {most:,}"
    raise FtdrlError(f"{name} must be a whole number {allowed}, not {value!r}.")


def one_of(name: str, value: Any, choices: Any) -> str:
    if isinstance(value, str) and value in choices:
        return value
    raise FtdrlError(f"{name} must be one of {', '.join(choices)}; not {value!r}.")
