"""A check of a MAT file's structure, because scipy's reader crashes the process on some damaged files."""

import struct
import zlib
from collections.abc import Iterator

from ftdrl.data.messages import check_bytes
from ftdrl.support import limits

_HEADER_BYTES = 128
_COMPRESSED = 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_SPARSE_CLASS = 5
_NUMBER_CLASSES = range(_SPARSE_CLASS, 16)
_LOGICAL_FLAG = 0x200
_COMPLEX_FLAG = 0x800


def check_structure(content: bytes, source: str) -> None:
    """Raise ValueError, struct.error or zlib.error unless each numeric variable has its parts."""
    if 0 in content[:4]:  # version 4, which scipy reads in plain Python
        return
    order = "<" if content[126:128] == b"IM" else ">"
    unpacked = 0
    for kind, variable in _elements(memoryview(content)[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            inflated = zlib.decompressobj().decompress(variable, limits.MAX_FILE_BYTES - unpacked + 1)
            unpacked += len(inflated)
            check_bytes(source, unpacked)
            variable = memoryview(inflated)[8:]
        if variable:
            _check_variable(variable, order)


def _check_variable(variable: memoryview, order: str) -> None:
    (flags,) = struct.unpack_from(order + "I", variable, 8)
    if flags & 0xFF in _NUMBER_CLASSES or flags & _LOGICAL_FLAG:
        # The shape and the name come between the flags and the numbers.
        kinds = [kind for kind, _ in _elements(variable[16:], order)][2:]
        needed = (3 if flags & 0xFF == _SPARSE_CLASS else 1) + bool(flags & _COMPLEX_FLAG)
        if flags & 0xFF not in _NUMBER_CLASSES or len(kinds) != needed or not _NUMBER_TYPES.issuperset(kinds):
            raise ValueError("a variable's parts do not match its type")


def _elements(view: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    position = 0
    while position + 8 <= len(view):
        kind, size = struct.unpack_from(order + "II", view, position)
        if kind >> 16:  # up to four bytes, packed into the tag
            yield kind & 0xFFFF, view[position + 4 : position + 8]
            position += 8
            continue
        if position + 8 + size > len(view):
            raise ValueError("a variable runs past the end")
        yield kind, view[position + 8 : position + 8 + size]
        position += 8 + size + (0 if kind == _COMPRESSED else -size % 8)
