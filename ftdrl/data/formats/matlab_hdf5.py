"""MAT files of version 7.3, which are HDF5 with each matrix transposed."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from ftdrl.data.messages import check_bytes


def _stored(group: Any) -> Iterator[tuple[str, Any]]:
    """The members whose content is in this file. HDF5 can also point to others."""
    import h5py  # slow to import, and seldom needed

    for name in group:
        if isinstance(group.get(name, getlink=True), h5py.HardLink):
            member = group[name]
            if isinstance(member, h5py.Group) or not (member.external or member.is_virtual):
                yield name, member


def _opened(content: bytes) -> Any:
    import h5py

    return h5py.File(io.BytesIO(content), "r")


def listing(content: bytes) -> list[tuple[str, Any, str]]:
    """Each variable's name, shape and class, as scipy gives them for older files."""
    found: list[tuple[str, Any, str]] = []
    with _opened(content) as file:
        for name, member in _stored(file):
            kind = member.attrs.get("MATLAB_class", b"double")
            if "MATLAB_sparse" in member.attrs:
                found.append((name, (int(member.attrs["MATLAB_sparse"]), member["jc"].size - 1), "sparse"))
            elif hasattr(member, "shape") and not member.attrs.get("MATLAB_empty"):
                found.append((name, member.shape[::-1], kind.decode() if isinstance(kind, bytes) else str(kind)))
    return found


def variables(content: bytes, names: list[str], source: str) -> dict[str, Any]:
    with _opened(content) as file:
        return {name: _matrix(file[name], source) for name in names}


def _matrix(member: Any, source: str) -> Any:
    if "MATLAB_sparse" not in member.attrs:
        return member[()].T
    parts = dict(_stored(member))
    check_bytes(source, sum(part.nbytes for part in parts.values()))
    values, rows = (parts[name][()] if name in parts else np.zeros(0) for name in ("data", "ir"))
    shape = (int(member.attrs["MATLAB_sparse"]), parts["jc"].size - 1)
    return csc_array((values, rows.astype(np.int64), parts["jc"][()].astype(np.int64)), shape=shape)
