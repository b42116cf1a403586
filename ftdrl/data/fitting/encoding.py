"""Columns to features, in the order of play. A number is measured from its first value, and a level is one column."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ftdrl.data.cells.numbers import NumberReader
from ftdrl.data.cells.text import category
from ftdrl.data.messages import check_shape, counted, listed, quoted
from ftdrl.data.preparation import Preparation
from ftdrl.data.recipe import Origin, Role
from ftdrl.data.rounds.new_rows import read_like
from ftdrl.data.rounds.scaling import column_means, fill_missing
from ftdrl.data.rounds.supervised import sparse_columns
from ftdrl.data.table import Table
from ftdrl.numerics.arrays import DENSE_WIDTH, Array, Matrix

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_HOUR = 3600e6
# 1 January 1970 was a Thursday.
_FIRST_WEEKDAY = 3
# This is the level of a missing cell, and of the feature that says where a number was missing.
_MISSING = ""
# No number is taken as more than so many times farther than all before it, once so many have differed from the first.
# A last outcome is only a hint, so it can be held sooner and more tightly.
_FOR_NUMBERS = (10, 30)
_FOR_OUTCOMES = (2, 3)


def hours_of(instants: Array) -> Array:
    return (instants // _HOUR % 24).astype(int)


def weekdays_of(instants: Array) -> Array:
    return ((instants // (24 * _HOUR) + _FIRST_WEEKDAY) % 7).astype(int)


class Encoder:
    """Gathers the features of some rows. If it `grows`, whatever the preparation lacks is added to that."""

    def __init__(self, table: Table, preparation: Preparation, order: Array, *, grows: bool) -> None:
        assert preparation.recipe is not None
        self._table = table
        self._order = order
        self._grows = grows
        self._earlier = preparation
        self._recipe = preparation.recipe
        self._names = list(preparation.names)
        self._fills = list(preparation.fills)
        self._centres = list(preparation.centres)
        keys = zip(preparation.columns, preparation.recipe.roles, preparation.levels)
        self._places = {key: place for place, key in enumerate(keys)}
        # These are whole columns of numbers by their place, and for each origin of levels, each row's place or -1.
        self._numbers: dict[int, Array] = {}
        self._levels: list[Array] = []
        self._stored: tuple[Matrix, Array] | None = None
        self._gaps: dict[str, int] = {}

    def add_columns(self, numbers: NumberReader, names: dict[str, str | None], instants: Array | None) -> None:
        """Add all but the last outcome. `names` has the table's name for each column. `instants` are local times."""
        table = self._table
        for origin in self._recipe.origins:
            name = names.get(origin.column)
            if origin.role in (Role.NUMBER, Role.SPARSE) and name in table.columns:
                is_first = not self._earlier.names
                values = (
                    numbers.read(name) if is_first else read_like(table, numbers, self._earlier, origin.column, name)
                )
                self.add_number(origin, values[self._order])
            elif origin.role is Role.NUMBER:
                self.add_number(origin, np.zeros(self._order.size) if name is None else table.column(name)[self._order])
            elif origin.role is Role.CATEGORY and name is not None:
                codes, cells = pd.factorize(table.column(name)[self._order].astype(object), use_na_sentinel=False)
                self.add_levels(origin, codes, [re.sub(r"(?<=^\d)(\d*)\.0*$", r"\1", category(cell)) for cell in cells])
            elif origin.role is Role.HOUR and instants is not None:
                self.add_levels(origin, hours_of(instants), [f"{hour:02}" for hour in range(24)])
            elif origin.role is Role.WEEKDAY and instants is not None:
                self.add_levels(origin, weekdays_of(instants), list(WEEKDAYS))
        stored = [column for column in self._recipe.columns_in(Role.SPARSE) if names[column] in table.sparse_positions]
        if stored:
            places = [self._place(Origin(column, Role.SPARSE), None) for column in stored]
            matrix = sparse_columns(table, [names[column] or "" for column in stored])[self._order]
            self._stored = (matrix, np.array(places))
        if self._gaps:
            total = counted(sum(self._gaps.values()), "missing value")
            table.notes.append(f"Filled {total} in {listed(list(self._gaps))} with the earlier rows' mean.")

    def add_number(self, origin: Origin, values: Array) -> None:
        is_missing = np.isnan(values)
        is_new = (*origin, None) not in self._places
        place = self._place(origin, None)
        if place < 0:
            return
        if is_new and not is_missing.all():
            self._centres[place] = 0.0 if origin.role is Role.SPARSE else float(values[is_missing.argmin()])
            self._fills[place] = float(column_means(values[:, None])[0])
            values = fill_missing(values[:, None], running=True)[:, 0] if is_missing.any() else values
        values = np.where(np.isnan(values), self._fills[place], values) - self._centres[place]
        self._numbers[place] = self._tamed(origin, values) if self._grows else values
        if is_missing.any() and origin.role is Role.NUMBER:
            self._gaps[origin.column] = int(is_missing.sum())
            # That it is missing may itself say something.
            self._levels.append(np.where(is_missing, self._place(origin, _MISSING), -1))

    def _tamed(self, origin: Origin, values: Array) -> Array:
        """One wild number, such as a faulty reading, would cost more than all the other rows together."""
        sizes = np.abs(values)
        wild, fewest = _FOR_OUTCOMES if origin.role is Role.LAST else _FOR_NUMBERS
        held = _held(sizes, wild, fewest)
        is_wild = held < sizes
        if not is_wild.any():
            return values
        table = self._table
        first = f"{table.line_word} {table.lines[int(self._order[is_wild.argmax()])]}"
        table.notes.append(
            f"Held {counted(int(is_wild.sum()), 'value')} of {quoted(_name_of(origin, None))} to {wild} times the "
            f"reach of the earlier ones, the first on {first}."
        )
        return np.sign(values) * held

    def add_levels(self, origin: Origin, codes: Array, levels: list[str]) -> None:
        """A code of -1 has no level. Levels take their places in the order in which they first come."""
        places = np.full(len(levels) + 1, -1)
        for code in pd.unique(codes[codes >= 0]).tolist():
            places[code] = self._place(origin, levels[code])
        self._levels.append(places[codes])
        is_unseen = (places[codes] < 0) & (codes >= 0)
        if is_unseen.any() and origin.role is Role.CATEGORY:
            unseen = [levels[code] or "(missing)" for code in pd.unique(codes[is_unseen])]
            self._table.notes.append(
                f"{quoted(origin.column)} has an unseen category in {counted(int(is_unseen.sum()), 'row')}, "
                f"which adds nothing to the score: {listed(unseen)}."
            )

    def matrix(self) -> Matrix:
        """Return the features, with the intercept last. They are sparse if they are wide and mostly levels."""
        count = self._order.size
        width = len(self._names) + 1
        numbers = self._numbers | {width - 1: np.ones(count)}
        each = np.arange(count)
        if self._stored is None and width <= max(DENSE_WIDTH, 2 * len(numbers)):
            check_shape(self._table.source, count, width)
            dense = np.zeros((count, width))
            for place, values in numbers.items():
                dense[:, place] = values
            for places in self._levels:
                dense[each[places >= 0], places[places >= 0]] = 1.0
            return dense

        entries = [(each, np.full(count, place), values) for place, values in numbers.items()]
        entries += [(each[places >= 0], places[places >= 0], np.ones((places >= 0).sum())) for places in self._levels]
        if self._stored is not None:
            stored = self._stored[0].tocoo()
            entries.append((stored.row, self._stored[1][stored.col], stored.data))
        rows, columns, values = map(np.concatenate, zip(*entries))
        matrix = sp.csr_array((values, (rows, columns)), shape=(count, width))
        matrix.eliminate_zeros()
        return matrix

    def preparation(self) -> Preparation:
        return replace(
            self._earlier,
            names=self._names,
            columns=[column for column, _, _ in self._places],
            levels=[level for _, _, level in self._places],
            fills=self._fills,
            centres=self._centres,
            scales=[1.0] * len(self._names),
            recipe=replace(self._recipe, roles=[role for _, role, _ in self._places]),
        )

    def _place(self, origin: Origin, level: str | None) -> int:
        """Return the feature's column, or -1 if it has none."""
        key = (*origin, level)
        if key not in self._places and self._grows:
            self._places[key] = len(self._names)
            self._names.append(_name_of(origin, level))
            self._fills.append(0.0)
            self._centres.append(0.0)
        return self._places.get(key, -1)


def _held(sizes: Array, wild: float, fewest: int) -> Array:
    """Hold each size to a multiple of the largest before it, as that was held. So a lasting jump comes in by steps."""
    is_judged = np.cumsum(sizes > 0) > fewest
    if not (is_judged[1:] & (sizes[1:] > wild * np.maximum.accumulate(sizes)[:-1])).any():
        return sizes
    held = sizes.tolist()
    first = int(is_judged.argmax())
    reach = max(held[:first])
    for row in range(first, len(held)):
        if held[row] > reach:
            reach = held[row] = min(held[row], wild * reach)
    return np.array(held)


def _name_of(origin: Origin, level: str | None) -> str:
    column, role = origin
    subject = f"last {column}" if role is Role.LAST else role.value if role in (Role.HOUR, Role.WEEKDAY) else column
    return subject if level is None else f"{subject}={level or '(missing)'}"
