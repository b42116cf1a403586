"""`fit`: a model from a table, with nothing to tune."""

import os
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

from ftdrl.data.formats.detect import Source
from ftdrl.result import Result
from ftdrl.runs.run_folder import require_free_folder
from ftdrl.storage.text import plain
from ftdrl.workflows.earlier import EarlierRun
from ftdrl.workflows.fit_problem import FIT
from ftdrl.workflows.plan import Plan
from ftdrl.workflows.run import run_named


def fit(
    data: Source,
    target: str | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    earlier: str | os.PathLike[str] | None = None,
    task: str | None = None,
    loss: str | None = None,
    quantile: float | None = None,
    features: str | Sequence[str] | None = None,
    categorical: str | Sequence[str] | None = None,
    missing: Any = None,
    time_column: str | Sequence[str] | None = None,
    feedback_column: str | None = None,
    delay_column: str | None = None,
    delay_unit: str | None = None,
    delay: int | None = None,
    window: timedelta | str | float | None = None,
    drop_incomplete: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | int | None = None,
    progress: bool = False,
) -> Result:
    """Learn a linear model from a file or a DataFrame, row by row, and score each row before its outcome is known.

    It infers what it is not told, and the result's notes say what. The keywords that are not below are `load_data`'s.

    Args:
        out: a folder to save the result in, which `predict`, `verify` and `earlier` take.
        earlier: such a folder, to go on from with new rows. It has settled all but how the file is read.
        task, loss, quantile: as for `LinearModel`, if they are not the evident ones.
        categorical: columns of numbers that are codes, or "all".
        missing: one or more cells that mean a missing value, such as -9999.
        time_column: the rows' time, or a date and a time of day. It gives the hour, the weekday and the last outcome.
        delay: one for all rows, in rounds. 1 is none.
        window: how long a positive can take to report. A row that stays silent for so long is a negative.

    >>> result = ftdrl.fit("diabetes", out="model")
    >>> ftdrl.predict("model", "diabetes").head(2).round(-1)
       prediction
    0       200.0
    1        70.0
    """
    if out is not None:
        require_free_folder(Path(out), overwrite)
    options = {
        "target": target,
        "task": task,
        "loss": loss,
        "quantile": quantile,
        "features": features,
        "categorical": categorical,
        "missing": missing,
        "time_column": time_column,
        "feedback_column": feedback_column,
        "delay_column": delay_column,
        "delay_unit": delay_unit,
        "delay": delay,
        "window": f"{window.total_seconds():f}s" if isinstance(window, timedelta) else window,
        "drop_incomplete": drop_incomplete or None,
        "encoding": encoding,
        "decimal": decimal,
        "date_order": date_order,
        "sheet": sheet,
    }
    given = {name: _as_stored(value) for name, value in options.items() if value is not None} | {"data": data}
    result = run_named(FIT, given, Plan(), 0, progress, None if earlier is None else EarlierRun.of(earlier))
    if out is not None:
        result.save(out, overwrite=overwrite)
    return result


def _as_stored(value: Any) -> Any:
    """`verify` builds the problem again from JSON, so the options must mean the same in that form."""
    return plain(list(value) if hasattr(value, "__iter__") and not isinstance(value, str) else value)
