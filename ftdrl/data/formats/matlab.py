"""MATLAB files: one matrix, with any vectors of the same length as further columns."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.io
from scipy.sparse import csr_array, issparse

from ftdrl.data.formats import matlab_hdf5
from ftdrl.data.formats.matlab_structure import check_structure
from ftdrl.data.messages import check_shape, listed, option, quoted
from ftdrl.data.table import Table
from ftdrl.exceptions import FtdrlError

_NUMERIC = ("double", "single", "int", "uint", "logical", "sparse")
_LABEL_NAMES = ("y", "label", "labels", "target", "targets", "gnd")


def is_matlab(content: bytes, source: str) -> bool:
    has_header = content.startswith(b"MATLAB ") and content[126:128] in (b"IM", b"MI")
    # Version 4 has no mark of its own, but starts with a small binary number.
    return has_header or (".mat" in source.lower() and content[:4].count(0) >= 2 and b"\0\0" in content[:4])


def read_matlab(content: bytes, source: str, wanted: str | int | None) -> Table:
    is_hdf5 = content[124:128] in (b"\0\2IM", b"\2\0MI")
    with _reading(source):
        if not is_hdf5:
            check_structure(content, source)
        listing = matlab_hdf5.listing(content) if is_hdf5 else scipy.io.whosmat(io.BytesIO(content))
    classes = {name: kind for name, _, kind in listing}
    shapes = {name: shape for name, shape, kind in listing if kind.startswith(_NUMERIC) and len(shape) == 2}
    name = _choose_matrix(shapes, wanted, source)
    lengths = {other: max(shape) for other, shape in shapes.items() if other != name and min(shape) == 1}
    rows, width = shapes[name]
    labels = [other for other in lengths if other.lower() in _LABEL_NAMES]
    is_transposed = bool(labels) and lengths[labels[0]] == width != rows
    if is_transposed:
        rows, width = width, rows
    if labels and lengths[labels[0]] != rows:
        raise FtdrlError(
            f"{source}: {quoted(labels[0])} has {lengths[labels[0]]} values, but {quoted(name)} has {rows} rows."
        )
    vectors = [other for other, length in lengths.items() if length == rows]
    check_shape(source, rows, width + len(vectors), dense=classes[name] != "sparse")

    with _reading(source):
        if is_hdf5:
            loaded = matlab_hdf5.variables(content, [name, *vectors], source)
        else:
            loaded = scipy.io.loadmat(io.BytesIO(content), variable_names=[name, *vectors])
        arrays = {key: _as_real(loaded[key], f"{source}, variable {quoted(key)}") for key in (name, *vectors)}
    table = Table(source, {}, range(1, rows + 1), "row", has_names=False)
    for vector in vectors:
        table.columns[vector] = (arrays[vector].toarray() if issparse(arrays[vector]) else arrays[vector]).ravel()
    table.label = labels[0] if labels else None
    matrix = arrays[name].T if is_transposed else arrays[name]
    table.add_matrix(csr_array(matrix) if issparse(matrix) else matrix)
    table.notes.append(f"Read {listed([name, *vectors])} from the MAT file.")
    if is_transposed:
        table.notes.append(f"Transposed {quoted(name)} to match {quoted(labels[0])}.")
    return table


@contextmanager
def _reading(source: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # scipy only warns about a variable that it cannot read.
            warnings.simplefilter("error", UserWarning)
            warnings.simplefilter("ignore", DeprecationWarning)
            yield
    except FtdrlError:
        raise
    except Exception as error:  # scipy raises many kinds on a damaged file
        raise FtdrlError(f"{source} is not a readable MAT file; it may be damaged or cut short ({error}).") from None


def _choose_matrix(shapes: dict[str, tuple[int, int]], wanted: str | int | None, source: str) -> str:
    filled = [name for name, shape in shapes.items() if math.prod(shape) > 1 and min(shape) > 0]
    if not filled:
        raise FtdrlError(f"{source} holds no numeric matrix. Save one as a variable, outside any struct or cell.")
    if wanted is not None:
        if wanted not in filled:
            raise FtdrlError(f"{source} has no matrix {quoted(wanted)}. It has {listed(filled)}.")
        return str(wanted)
    matrices = [name for name in filled if min(shapes[name]) > 1]
    matrices = matrices or [name for name in filled if name.lower() not in _LABEL_NAMES] or filled
    if len(matrices) > 1:
        raise FtdrlError(f"{source} holds the matrices {listed(matrices)}. Pick one with {option('sheet')}.")
    return matrices[0]


def _as_real(array: Any, where: str) -> Any:
    if not hasattr(array, "dtype") or array.dtype.kind not in "biuf":
        raise FtdrlError(f"{where} must hold real numbers.")
    if issparse(array) and array.format == "csc":
        array.check_format(full_check=True)
    return array.astype(np.float64)
