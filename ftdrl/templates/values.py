"""The checks on the numbers that a template is given. What comes out is a copy, which the user cannot change."""

import math
from array import array
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ftdrl.exceptions import InvalidLoss
from ftdrl.numerics.arrays import DENSE_WIDTH, Array, canonical, dot, to_dense
from ftdrl.numerics.wide import SparseRow, stacked_rows

# Each declared sign, with its name and its test.
_SIGNS: dict[str, tuple[str, Any]] = {
    "nonneg": ("non-negative", np.greater_equal),
    "nonpos": ("non-positive", np.less_equal),
    "pos": ("positive", np.greater),
    "neg": ("negative", np.less),
}
_PLAIN_NUMBERS = (float, int, np.float64, np.int64)
_NOT_FINITE = "holds NaN or infinity"


class Place:
    """A template's place for one Parameter.

    A value is a float for a scalar, and a `SparseRow` for a long vector that was given sparsely. Any other is an array,
    dense or sparse.
    """

    def __init__(self, parameter: cp.Parameter, number: int) -> None:
        self.parameter = parameter
        self.shape: tuple[int, ...] = parameter.shape
        is_named = parameter.name() != f"param{parameter.id}"
        self._name = f"the Parameter {parameter.name()}" if is_named else f"Parameter {number}"
        declared = {name for name, value in parameter.attributes.items() if value is not None and value is not False}
        self._signs = [_SIGNS[name] for name in declared & _SIGNS.keys()]
        self._has_other_attributes = bool(declared - _SIGNS.keys())
        self._is_free = not declared
        self._is_long = len(self.shape) == 1 and self.shape[0] > DENSE_WIDTH

    def checked(self, value: Any) -> Any:
        """Return a copy of one value. The commonest kinds come first, since this runs in every round."""
        kind = type(value)
        if self._is_free:
            if not self.shape and kind in _PLAIN_NUMBERS and abs(value) < 1e300:
                return float(value)
            if kind is np.ndarray and value.shape == self.shape and value.ndim == 1 and value.dtype.char == "d":
                value = value.copy()
                if math.isfinite(dot(value, value)):
                    return value
            elif kind is dict and self._is_long and (row := _plain_row(value, self.shape[0])) is not None:
                return row
        try:
            value = self._converted(value)
            self._require_allowed(value)
        except InvalidLoss as error:
            raise InvalidLoss(f"The value for {self._name} {error}.") from None
        if type(value) is SparseRow and not self._is_long:
            return value.dense(self.shape[0])
        return value if self.shape else float(value)

    def column(self, values: Any) -> Any:
        """Return a copy of the values for many rows, as one array with a row for each. It is 2-D if it is sparse."""
        table = self._table(values)
        if table is not None and not self._has_other_attributes:
            try:
                self._require_allowed(table)
                return table
            except InvalidLoss:
                pass  # The rows are gone through below, to name the first at fault.
        elif table is None and (sp.issparse(values) or isinstance(values, str | Mapping) or not np.iterable(values)):
            raise InvalidLoss(f"The values for {self._name} must have one row, of shape {self.shape}, for each loss.")
        rows = []
        for number, value in enumerate(values if table is None else table, start=1):
            try:
                rows.append(self.checked(value))
            except InvalidLoss as error:
                raise InvalidLoss(f"Row {number}: {error}") from None
        if any(type(row) is SparseRow for row in rows):
            return stacked_rows([row if type(row) is SparseRow else _nonzeros(row) for row in rows], self.shape[0])
        return np.array([to_dense(row) for row in rows], dtype=float).reshape(len(rows), *self.shape)

    def _table(self, values: Any) -> Any:
        """Return them as one array, if they are one already."""
        if sp.issparse(values):
            is_table = values.ndim == 2 and values.shape[1:] == self.shape and values.dtype.kind in "biuf"
            return canonical(values) if is_table else None
        if not hasattr(values, "__array__") or np.ma.is_masked(values):
            return None
        if (table := np.asarray(values)).dtype.kind not in "biuf":
            return None
        if not table.ndim or table.shape[1:] != self.shape:
            raise InvalidLoss(
                f"The values for {self._name} have shape {table.shape}, and need a row of shape {self.shape} "
                "for each loss."
            )
        return np.array(table, dtype=float, order="C")

    def _converted(self, value: Any) -> Any:
        shape = self.shape
        if isinstance(value, dict | Mapping):
            return self._from_mapping(value)
        if sp.issparse(value):
            return self._from_sparse(value)
        if np.ma.is_masked(value):
            raise InvalidLoss("has masked entries; fill them in")
        try:
            numbers = np.asarray(None if isinstance(value, cp.Expression) else value)
        except (TypeError, ValueError):
            numbers = np.asarray(None)
        if numbers.dtype.kind not in "biuf":
            raise InvalidLoss(f"is of type {type(value).__name__}, and must hold only real numbers")
        is_one_row = len(shape) < 2 and numbers.shape == (1, *shape)
        if numbers.shape != shape and not is_one_row:
            raise InvalidLoss(f"has shape {numbers.shape}, and needs shape {shape}")
        return np.array(numbers, dtype=float, order="C").reshape(shape)

    def _from_mapping(self, value: Mapping[Any, Any]) -> SparseRow:
        if len(self.shape) != 1:
            raise InvalidLoss(f"is a dict, which can stand only for a vector, and needs shape {self.shape}")
        try:
            row = _row_of_mapping(value)
        except (TypeError, OverflowError):
            raise InvalidLoss("must map whole-number indices to real numbers") from None
        if value and not (min(value) >= 0 and max(value) < self.shape[0]):
            index = min(value) if min(value) < 0 else max(value)
            raise InvalidLoss(f"has the index {index}, and its indices run from 0 to {self.shape[0] - 1}")
        return row

    def _from_sparse(self, value: Any) -> Any:
        shape = self.shape
        if value.dtype.kind not in "biuf":
            raise InvalidLoss("must hold only real numbers")
        if len(shape) == 1 and value.shape in (shape, (1, *shape)):
            is_ready = value.format == "csr" and value.has_canonical_format
            row = value if is_ready else canonical(value.reshape((1, -1)))
            return SparseRow(row.indices.astype(np.int64), row.data.astype(float))
        if value.shape != shape:
            raise InvalidLoss(f"has shape {value.shape}, and needs shape {shape}")
        return canonical(value) if len(shape) == 2 else value.toarray().astype(float)

    def _require_allowed(self, value: Any) -> None:
        """It takes one value, or a table of them."""
        if type(value) is SparseRow:
            entries = value.entries
            has_zeros = entries.size < self.shape[0]
        else:
            entries = value if type(value) is np.ndarray else value.data
            has_zeros = entries.size < math.prod(value.shape)
        if not (math.isfinite(np.vdot(entries, entries)) or np.isfinite(entries).all()):
            raise InvalidLoss(_NOT_FINITE)
        for name, holds in self._signs:
            if not holds(entries, 0).all() or (has_zeros and not holds(0, 0)):
                raise InvalidLoss(f"must be {name}, as the Parameter declares")
        if self._has_other_attributes:
            self._require_other_attributes(value.dense(self.shape[0]) if type(value) is SparseRow else to_dense(value))

    def _require_other_attributes(self, value: Array) -> None:
        """cvxpy knows them all. It is asked about a twin, so that the user's Parameter keeps its value."""
        twin = object.__new__(type(self.parameter))
        vars(twin).update(vars(self.parameter))
        try:
            twin.value = value
        except ValueError as error:
            raise InvalidLoss(f"is against the Parameter's declaration ({str(error).rstrip('.')})") from None


def row_of(table: Any, t: int) -> Any:
    """Return one value from what `Place.column` gave."""
    if type(table) is np.ndarray:
        return table.item(t) if table.ndim == 1 else table[t]
    own = slice(table.indptr.item(t), table.indptr.item(t + 1))
    row = SparseRow(table.indices[own], table.data[own])
    return row if table.shape[1] > DENSE_WIDTH else row.dense(table.shape[1])


def as_constant(value: Any, shape: tuple[int, ...]) -> Any:
    """Return a value as cvxpy takes it."""
    if type(value) is SparseRow:
        return sp.coo_array((value.entries, (value.columns,)), shape=shape)
    return np.asarray(value) if isinstance(value, float) else value


def _row_of_mapping(value: Mapping[Any, Any]) -> SparseRow:
    """Unlike NumPy's arrays, Python's refuse text, and an index that is not whole."""
    entries = list(value.values())
    # NumPy's complex numbers would pass for their real parts.
    if isinstance(sum(entries), complex | np.complexfloating):
        raise TypeError
    return SparseRow(np.asarray(array("q", list(value))), np.asarray(array("d", entries)))


def _plain_row(value: dict[Any, Any], size: int) -> SparseRow | None:
    """Return None if anything is amiss with it."""
    try:
        row = _row_of_mapping(value)
        return row if min(value) >= 0 and max(value) < size and math.isfinite(dot(row.entries, row.entries)) else None
    except (TypeError, ValueError, OverflowError):
        return None


def _nonzeros(row: Array) -> SparseRow:
    columns = np.flatnonzero(row)
    return SparseRow(columns, row[columns])
