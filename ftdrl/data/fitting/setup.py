"""The preparation of a first file, from the user's choices and its columns. It has no features yet."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ftdrl.data.cells.durations import read_durations
from ftdrl.data.cells.numbers import NumberReader
from ftdrl.data.cells.text import folded, is_missing
from ftdrl.data.cells.times import holds_dates, read_times
from ftdrl.data.fitting import inference
from ftdrl.data.fitting.conversions import read_window
from ftdrl.data.fitting.encoding import hours_of, weekdays_of
from ftdrl.data.load import find_names, require_timing_options
from ftdrl.data.messages import option, quoted
from ftdrl.data.preparation import Preparation
from ftdrl.data.recipe import Origin, Recipe, Role
from ftdrl.data.rounds.schedule import Timing
from ftdrl.data.rounds.supervised import default_target
from ftdrl.data.rounds.targets import check_classes, read_labels
from ftdrl.data.table import Table
from ftdrl.exceptions import FtdrlError
from ftdrl.support import arguments

_WEEK = 7 * 24 * 3600e6
_MEDIAN = 0.5
Names = str | Sequence[str] | None


class Choices(NamedTuple):
    """The user's, as in `fit`."""

    target: str | None = None
    task: str | None = None
    loss: str | None = None
    quantile: float | None = None
    features: Names = None
    categorical: Names = None
    missing: Any = None
    time_column: Names = None
    feedback_column: str | None = None
    delay_column: str | None = None
    delay_unit: str | None = None
    delay: int | None = None
    window: Any = None
    date_order: str | None = None


def first_preparation(table: Table, numbers: NumberReader, choices: Choices) -> Preparation:
    """This also joins a date with its time of day, and blanks the markers, in the table."""
    require_timing_options(choices.feedback_column, choices.delay_column, choices.delay_unit, choices.date_order)
    feedback, delay_column, named = (
        None if name is None else table.find(name, option(keyword))
        for keyword in ("feedback_column", "delay_column", "target")
        for name in [getattr(choices, keyword)]
    )
    chosen = None if choices.features is None else find_names(table, choices.features, "features")
    time, clock = _time_columns(table, numbers, choices, [feedback, delay_column, named])
    timing = Timing(time, feedback, delay_column, choices.date_order, choices.delay_unit)
    taken = [*timing.columns, clock]
    free = [name for name in table.names if name not in taken and table.kinds.get(name) != "index"]
    target = named or default_target(table, free, chosen or [])
    if target in (*(chosen or []), time, clock) or (target == feedback and choices.window is None):
        raise FtdrlError(f"The target {quoted(target)} cannot also be a feature or a time. Change one of them.")

    columns = [name for name in chosen or free if name not in (target, time, clock)]
    markers = _markers(choices.missing)
    inference.blank_markers(table, markers, [name for name in table.names if name != time])
    inference.number_booleans(table, columns)
    task = choices.task or (
        "classification" if choices.window is not None else inference.infer_task(table, numbers, target)
    )
    origins = inference.find_origins(table, numbers, columns, _codes(table, choices, columns), chosen is not None)
    origins += _of_the_time(table, numbers, timing)
    # Under a window, the outcomes that are known soon are all positives.
    if choices.window is None and (time is not None or not origins):
        origins.append(Origin(target, Role.LAST))
        table.notes.append(f"Gave each row the last value of {quoted(target)} that was known at its time.")
    if task == "regression" and (values := numbers.read_unless_text(target)) is not None and not np.isnan(values).all():
        inference.note_markers(table, {target: values})

    window = _window(table, choices, timing, task)
    delay = _constant_delay(choices, timing)
    quantile = _MEDIAN if choices.quantile is None else choices.quantile
    recipe = Recipe(origins, choices.loss or "", quantile, markers=markers, clock=clock, delay=delay, window=window)
    return Preparation(
        task,
        [],
        [],
        categories={name: [] for name in recipe.columns_in(Role.CATEGORY)},
        intercept=True,
        target=target,
        classes=_classes(table, numbers, target, timing, window is not None) if task == "classification" else [],
        timing=timing,
        decimal=numbers.mark,
        percentages=sorted(numbers.percentages),
        places=[] if table.has_names else table.names,
        recipe=recipe,
    )


def _time_columns(
    table: Table, numbers: NumberReader, choices: Choices, taken: list[str | None]
) -> tuple[str | None, str | None]:
    """Return the time column, and any with its time of day."""
    free = [name for name in table.columns if name not in taken]
    named = [] if choices.time_column is None else find_names(table, choices.time_column, "time_column")
    if len(named) > 2:
        raise FtdrlError(f"{option('time_column')} takes one column, or a date and a time of day.")
    time = named[0] if named else inference.find_time(table, numbers, free, choices.date_order)
    if time is None:
        if choices.feedback_column is not None:
            raise FtdrlError(f"Feedback times need the times of the rows. Also pass {option('time_column')}.")
        return None, None
    clock = named[1] if named[1:] else inference.find_clock(table, time, [name for name in free if name != time])
    if clock is not None:
        inference.join_clock(table, time, clock)
    return time, clock


def _markers(missing: Any) -> list[str]:
    if missing is None:
        return []
    return [str(marker) for marker in (missing if np.iterable(missing) and not isinstance(missing, str) else [missing])]


def _codes(table: Table, choices: Choices, columns: list[str]) -> list[str]:
    if choices.categorical is None:
        return []
    if isinstance(choices.categorical, str) and choices.categorical == "all" and "all" not in table.columns:
        return columns
    codes = find_names(table, choices.categorical, "categorical")
    for name in codes:
        if name not in columns:
            raise FtdrlError(f"{quoted(name)} is in {option('categorical')}, but is not among the features.")
    return codes


def _of_the_time(table: Table, numbers: NumberReader, timing: Timing) -> list[Origin]:
    if timing.time is None or not holds_dates(table, timing.time):
        return []
    notes = table.notes.copy()
    instants = read_times(table, numbers, [timing.time], timing.date_order).instants[0]
    # The schedule reads them again, and says how.
    table.notes = notes
    instants = np.unique(instants[~np.isnan(instants)])
    if instants.size < 2:
        return []
    step = np.median(np.diff(instants))
    # Daily rows may differ in their hour by a change of the clocks alone.
    roles = (
        [Role.HOUR]
        if np.ptp(hours_of(instants)) and (step < _WEEK / 8 or np.unique(hours_of(instants)).size > 2)
        else []
    )
    if step < _WEEK and (roles or np.ptp(weekdays_of(instants))):
        roles.append(Role.WEEKDAY)
    if roles:
        table.notes.append(f"Took {' and '.join(f'the {role}' for role in roles)} from {quoted(timing.time)}.")
    return [Origin(timing.time, role) for role in roles]


def _constant_delay(choices: Choices, timing: Timing) -> int | None:
    if choices.delay is None:
        return None
    if timing.feedback is not None or timing.delay is not None:
        raise FtdrlError(f"The file gives its own delays. Leave out {option('delay')}.")
    return arguments.whole("delay", choices.delay, 1)


def _window(table: Table, choices: Choices, timing: Timing, task: str) -> float | None:
    if choices.window is None:
        return None
    if timing.feedback is None and timing.delay is None:
        raise FtdrlError(f"A window needs the time of each conversion. Also pass {option('feedback_column')}.")
    if task != "classification" or choices.loss not in (None, "logistic"):
        raise FtdrlError(f"{option('window')} is for two classes and the logistic loss.")
    counts_rounds = (
        timing.feedback is None and timing.delay_unit in (None, "rounds") and _is_numeric(table, timing.delay)
    )
    return read_window(
        choices.window, not counts_rounds and timing.time is not None and holds_dates(table, timing.time)
    )


def _is_numeric(table: Table, name: str | None) -> bool:
    return name is not None and read_durations(table, name) is None


def _classes(table: Table, numbers: NumberReader, target: str, timing: Timing, has_window: bool) -> list[str]:
    if target == timing.feedback:
        return ["no", "yes"]
    classes, places = read_labels(table, numbers, target)
    if has_window and len(classes) == 1:
        if classes[0] in ("0", "-1"):
            return [classes[0], "1"]
        return ["0" if classes[0] == "1" else "(silence)", classes[0]]
    check_classes(table, target, classes, places)
    if has_window and len(classes) > 2:
        raise FtdrlError(f"{option('window')} is for two classes, and {quoted(target)} has {len(classes)}.")
    if has_window:
        # The positive class is the one that reports, whatever it is called.
        cells = map(folded, table.column(timing.feedback or timing.delay or "").tolist())
        reports = np.array([not is_missing(cell) and cell != "inf" for cell in cells])
        if reports[places == 0].mean() > reports[places == 1].mean():
            table.notes[-1:] = [
                f"In {quoted(target)}, {quoted(classes[0])} is the positive class, as it has the feedback."
            ]
            return classes[::-1]
    return classes
