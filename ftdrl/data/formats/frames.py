"""pandas DataFrames."""

import numbers

import numpy as np
import pandas as pd
from pandas.api import types

from ftdrl.data.cells.text import tidy
from ftdrl.data.messages import check_shape
from ftdrl.data.table import Table, check_distinct
from ftdrl.exceptions import FtdrlError


def read_frame(frame: pd.DataFrame, source: str = "The DataFrame") -> Table:
    if frame.empty:
        raise FtdrlError(f"{source} is empty: it has {len(frame)} rows and {frame.shape[1]} columns.")
    check_shape(source, *frame.shape)
    names = [tidy(" ".join(map(str, name)) if isinstance(name, tuple) else name) for name in frame.columns]
    check_distinct(source, names)
    table = Table(source, {}, frame.index, "row")
    for level, name in enumerate(frame.index.names):
        values = frame.index.get_level_values(level)
        is_dated = isinstance(values, pd.DatetimeIndex | pd.PeriodIndex)
        key = "index" if name is None else tidy(name)
        if (name is not None or is_dated) and key not in names:
            table.columns[key] = _cells(pd.Series(values))
            table.kinds[key] = "index"
    for name, (_, series) in zip(names, frame.items()):
        table.columns[name] = _cells(series)
        if _is_categorical(series):
            table.kinds[name] = "text"
    return table


def _is_categorical(series: pd.Series) -> bool:
    if isinstance(series.dtype, pd.ArrowDtype):
        import pyarrow as pa  # It is slow to import, but such a column has done so already.

        return bool(pa.types.is_dictionary(series.dtype.pyarrow_dtype))
    return isinstance(series.dtype, pd.CategoricalDtype)


def _cells(series: pd.Series) -> np.ndarray:
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iufM":
        return series.to_numpy()
    if types.is_bool_dtype(series.dtype) and not _is_categorical(series):
        return series.to_numpy(dtype=np.float64, na_value=np.nan)
    # Times with a zone become text, which keeps their offset.
    cells = np.empty(len(series), dtype=object)
    cells[:] = ["" if is_absent else _plain(cell) for cell, is_absent in zip(series, series.isna())]
    return cells


def _plain(cell: object) -> object:
    if isinstance(cell, bool | np.bool_):
        return str(cell)
    if isinstance(cell, numbers.Integral):
        return int(cell)
    return float(cell) if isinstance(cell, numbers.Real) else str(cell)
