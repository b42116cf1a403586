"""JSON and CSV that other programs read as they were meant."""

import json
import math
import re
from typing import Any

import numpy as np
import pandas as pd

# A label such as -1 is no formula.
_NUMBER = re.compile(r"[-+]\d+(\.\d+)?", re.ASCII)


def plain(item: Any) -> Any:
    """The same data in JSON's types. JSON has no infinity or NaN, so those become null."""
    if isinstance(item, dict):
        return {str(key): plain(value) for key, value in item.items()}
    if isinstance(item, np.ndarray | np.generic):
        return plain(item.tolist())
    if isinstance(item, list | tuple):
        return [plain(value) for value in item]
    if isinstance(item, float):
        return item if math.isfinite(item) else None
    return item if item is None or isinstance(item, int | str) else str(item)


def to_json(item: Any) -> str:
    return json.dumps(plain(item), indent=2, allow_nan=False) + "\n"


def to_csv(table: pd.DataFrame, *, header: bool = True) -> str:
    """A spreadsheet would run text that starts like a formula, so that gets a leading apostrophe."""

    def as_text(cell: Any) -> Any:
        is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if is_formula and not _NUMBER.fullmatch(cell) else cell

    words = {name: column.map(as_text) for name, column in table.items() if not pd.api.types.is_numeric_dtype(column)}
    return table.assign(**words).rename(columns=as_text).to_csv(index=False, header=header, lineterminator="\n")
