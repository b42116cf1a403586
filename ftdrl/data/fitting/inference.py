"""What a table's columns are, where the user has not said. Each guess goes into the table's notes."""

import re
import shlex
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ftdrl.data.cells.numbers import NumberReader
from ftdrl.data.cells.text import folded, has_leading_zero, is_missing
from ftdrl.data.cells.times import holds_dates, read_times
from ftdrl.data.messages import counted, listed, option, quoted, switch
from ftdrl.data.recipe import Origin, Role
from ftdrl.data.table import Table
from ftdrl.exceptions import FtdrlError

# A target of more than two whole numbers is taken for classes only if it has so few, and is named like one.
_FEW_CLASSES = 10
_CLASS_NAME = re.compile(r"(?<![a-z])(class|label|target|type|category|species|digit|cluster|group)(?![a-z])")
# Text is a name and no category if more than this share of the rows, and more than so many, have a value of their own.
_MOSTLY_DISTINCT = 0.9
_FEWEST_NAMES = 2
_CLOCK = re.compile(r"\d\d?[:.]\d\d([:.]\d\d(\.\d+)?)? ?([ap]m)?", re.ASCII)
_CLOCK_NAME = re.compile(r"time|clock|uhrzeit|heure|hora")
_CODE_NAME = re.compile(r"(?<![a-z])(id|code|zip|postcode|postal|sku|store|shop|type|category|class)(?![a-z])")
# Whole numbers that recur look like codes if their usual step is this many times smaller than their size.
_CODE_SIZE = 50
_MARKER = re.compile(r"-?9{2,}(\.9+)?|-(1|200|32768)|65535")
# A marker lies so many times the others' range beyond them, or else a negative one is the only such value.
_FAR_OUT = 3
_SAMPLE = 200
BOOLEANS = {"false": 0.0, "true": 1.0}


def infer_task(table: Table, numbers: NumberReader, target: str) -> str:
    values = None if table.kinds.get(target) == "text" else _numbers_or_none(table, numbers, target)
    if values is None:
        task, reason = "classification", "it holds labels"
    else:
        levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
        is_whole = bool((levels == np.round(levels)).all())
        is_named_so = target == table.label or _CLASS_NAME.search(_words(target)) is not None
        are_few = levels.size <= min(_FEW_CLASSES, counts.sum() / 3)
        is_classes = is_whole and levels.size > 1 and (levels.size == 2 or (is_named_so and are_few))
        task = "classification" if is_classes else "regression"
        reason = f"it has {counted(levels.size, 'different number')}"
    table.notes.append(
        f"Took the task for {task}, since the target is {quoted(target)} and {reason}; {option('task')} overrides this."
    )
    return task


def _words(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()


def _numbers_or_none(table: Table, numbers: NumberReader, name: str) -> np.ndarray | None:
    """A word among a few numbers, as in 0, 1 and 2+, makes them all labels."""
    try:
        return numbers.read_unless_text(name)
    except FtdrlError:
        if len(set(table.column(name).tolist())) <= _FEW_CLASSES:
            return None
        raise


def find_time(table: Table, numbers: NumberReader, free: Sequence[str], date_order: str | None) -> str | None:
    """Return the column of dates that is nearest to being in order, or else the first. It must have no gap."""
    disorder = {}
    gaps = []
    for name in [name for name in free if holds_dates(table, name)]:
        trial = Table(table.source, {name: table.column(name)}, table.lines, table.line_word)
        try:
            ranks = read_times(trial, NumberReader(trial, numbers.decimal), [name], date_order).ranks[0]
        except FtdrlError as error:
            table.notes.append(f"Did not take {quoted(name)} for the time. {error}")
            continue
        if np.isnan(ranks).any():
            place = f"{table.line_word} {table.lines[int(np.isnan(ranks).argmax())]}"
            flags = f"{option('time_column', name)} and {switch('drop_incomplete')}"
            gaps.append(f"Did not take {quoted(name)} for the time, as {place} has none. To use it, pass {flags}.")
        else:
            steps = np.diff(ranks)
            disorder[name] = round(min((steps < 0).sum(), (steps > 0).sum()) / len(table), 1)
    if not disorder:
        table.notes += gaps
        return None
    found = min(disorder, key=disorder.__getitem__)
    table.notes.append(f"Took {quoted(found)} for each row's time; {option('time_column')} overrides this.")
    return found


def find_clock(table: Table, time: str, free: Sequence[str]) -> str | None:
    """Return the column with the time of day, if the time column has only dates."""
    dates = table.column(time)[:_SAMPLE]
    if dates.dtype.kind == "M":
        has_clock = bool((dates != dates.astype("datetime64[D]"))[~np.isnat(dates)].any())
    else:
        has_clock = any(re.search(r"[1-9]\d?:\d\d|:(?!00)\d\d", str(cell)) for cell in dates)
    if has_clock or not holds_dates(table, time):
        return None
    names = table.names
    for name in free:
        cells = [folded(cell) for cell in table.column(name)[:_SAMPLE].tolist()]
        cells = [cell for cell in cells if not is_missing(cell)]
        is_written_so = cells and all(_CLOCK.fullmatch(cell) and (":" in cell or cell.count(".") > 1) for cell in cells)
        # A length of time is written alike, so its name or its place must speak for it too.
        is_placed_so = _CLOCK_NAME.match(folded(name)) or names.index(name) == names.index(time) + 1
        if is_written_so and is_placed_so:
            return name
    return None


def join_clock(table: Table, time: str, clock: str) -> None:
    """Write the time of day into the column of dates."""
    dates = table.column(time)
    dates = dates.astype("datetime64[D]").astype(str) if dates.dtype.kind == "M" else dates
    joined = []
    for date, cell in zip(dates.tolist(), table.column(clock).tolist()):
        day = re.sub(r"[ T]00:00(:00(\.0+)?)?$", "", str(date).strip())
        hour = folded(cell) if ":" in str(cell) else folded(cell).replace(".", ":")
        joined.append("" if is_missing(folded(day)) or is_missing(hour) else f"{day} {hour}")
    table.columns[time] = np.array(joined, dtype=object)
    table.notes.append(f"Joined the dates in {quoted(time)} with the times of day in {quoted(clock)}.")


def blank_markers(table: Table, markers: Sequence[str], columns: Sequence[str]) -> None:
    """Make each cell that is a marker a missing one. A number counts however it is spelled."""
    if not markers:
        return
    words = set(map(folded, markers))
    values = {value for marker in markers if (value := _as_float(marker)) is not None}
    counts = {}
    for name in [name for name in columns if name in table.columns and table.columns[name].dtype.kind != "M"]:
        column = table.columns[name]
        if column.dtype.kind in "iuf":
            is_marked = np.isin(column, list(values))
            blanked = np.where(is_marked, np.nan, column)
        else:
            codes, cells = pd.factorize(column.astype(object), use_na_sentinel=False)
            is_marked = np.array([folded(cell) in words or _as_float(cell) in values for cell in cells])[codes]
            blanked = np.where(is_marked, "", column.astype(object))
        if is_marked.any():
            table.columns[name] = blanked
            counts[name] = int(is_marked.sum())
    if counts:
        cells = counted(sum(counts.values()), "cell")
        table.notes.append(f"Took {listed(markers)} for missing, in {cells} of {listed(list(counts))}.")


def number_booleans(table: Table, columns: Sequence[str]) -> None:
    """Text spells them as words, where other formats give 0 and 1. A model must take its rows from either."""
    for name in [name for name in columns if name in table.columns and table.columns[name].dtype.kind in "OT"]:
        column = table.columns[name]
        if not all(is_missing(key) or key in BOOLEANS for key in map(folded, column[:_SAMPLE].tolist())):
            continue
        codes, cells = pd.factorize(column.astype(object), use_na_sentinel=False)
        keys = [folded(cell) for cell in cells]
        if all(is_missing(key) or key in BOOLEANS for key in keys) and any(key in BOOLEANS for key in keys):
            table.columns[name] = np.array([BOOLEANS.get(key, np.nan) for key in keys])[codes]
            table.kinds.pop(name, None)


def _as_float(cell: object) -> float | None:
    try:
        return float(folded(cell).replace("\u2212", "-").replace(",", "."))
    except ValueError:
        return None


def find_origins(
    table: Table, numbers: NumberReader, columns: Sequence[str], codes: Sequence[str], are_chosen: bool
) -> list[Origin]:
    """A column that cannot be a feature is left out with a note, or is an error if the user chose it."""
    origins = []
    left_out: dict[str, list[str]] = defaultdict(list)
    for name in columns:
        found = Role.CATEGORY if name in codes else _role_of(table, numbers, name, are_chosen)
        if isinstance(found, Role):
            origins.append(Origin(name, found))
        elif are_chosen:
            raise FtdrlError(
                f"{table.source}: the column {quoted(name)} cannot be a feature, because it holds {found}. "
                f"Leave it out of {option('features')}."
            )
        else:
            left_out[found].append(name)
    if categories := [name for name, role in origins if role is Role.CATEGORY]:
        table.notes.append(f"Took {listed(categories, 20)} for categories.")
    table.notes.extend(f"Left out {listed(names)}: {reason}." for reason, names in left_out.items())
    quantities = {name: numbers.read(name) for name, role in origins if role is Role.NUMBER}
    if coded := [name for name, values in quantities.items() if _looks_like_codes(name, values)]:
        flag = f"--categorical {shlex.quote(','.join(coded))} (categorical=...)"
        table.notes.append(f"Took {listed(coded, 20)} for quantities. If they are codes, pass {flag}.")
    note_markers(table, quantities)
    return origins


def _role_of(table: Table, numbers: NumberReader, name: str, is_chosen: bool) -> Role | str:
    """Return the column's role, or else what it holds that makes it unusable."""
    if name in table.sparse_positions:
        return Role.SPARSE
    if holds_dates(table, name):
        return f"dates, which are used only as the row's time or as {option('feedback_column')}"
    column = table.column(name)
    cells = set(column.tolist()) if column.dtype.kind in "OT" else set()
    try:
        is_text = table.kinds.get(name) == "text" or any(map(has_leading_zero, cells))
        values = None if is_text else numbers.read_unless_text(name)
    except FtdrlError as error:
        raise FtdrlError(
            f"{error} If it marks a missing value, pass it as {option('missing')}; if the column holds codes, name "
            f"that in {option('categorical')}."
        ) from None
    if values is None:
        are_names = len(cells) > max(_MOSTLY_DISTINCT * len(table), _FEWEST_NAMES)
        return "text that differs in nearly every row" if are_names and not is_chosen else Role.CATEGORY
    if np.isnan(values).all():
        return "no values"
    return "row identifiers" if not is_chosen and table.is_row_number(name, values) else Role.NUMBER


def _looks_like_codes(name: str, values: np.ndarray) -> bool:
    known = values[~np.isnan(values)]
    if (known != np.round(known)).any() or known.min() < 0:
        return False
    levels, counts = np.unique(known, return_counts=True)
    if not 2 < levels.size <= known.size / 2:
        return False
    if _CODE_NAME.search(_words(name)):
        return True
    # Codes are large beside their steps, and neighbours are no more alike in how often they come than any two are.
    is_ragged = levels.size < 10 or np.abs(np.diff(counts)).mean() > 0.5 * counts.mean()
    return bool(levels[0] > _CODE_SIZE * np.diff(levels).min() and is_ragged and counts.max() > 10)


def note_markers(table: Table, columns: dict[str, np.ndarray]) -> None:
    suspects: dict[str, list[str]] = defaultdict(list)
    for name, values in columns.items():
        for end in {np.nanmin(values), np.nanmax(values)}:
            others = values[(values != end) & ~np.isnan(values)]
            if not _MARKER.fullmatch(f"{end:g}") or not np.ptp(others if others.size else [0]):
                continue
            distance = max(others.min() - end, end - others.max())
            is_lone_negative = end < -1 and others.min() >= 0
            if distance > _FAR_OUT * np.ptp(others) or is_lone_negative:
                suspects[f"{end:g}"].append(name)
    for marker, names in suspects.items():
        table.notes.append(
            f"Took {marker} in {listed(names)} for a number. If it marks a missing value, pass "
            f"{option('missing', marker)}."
        )
