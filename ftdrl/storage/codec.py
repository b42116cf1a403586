"""Turns a graph of known objects into JSON and arrays, and back.

Decoding only fills the fields of classes marked `storable`. It imports nothing and calls nothing that a file names.
The class and field names are the file format: changing one needs a new format version and a migration.
"""

import dataclasses
import hashlib
import json
from collections.abc import Callable
from enum import Enum
from fractions import Fraction
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from ftdrl.exceptions import FtdrlError

T = TypeVar("T", bound=type)
_CLASSES: dict[str, Any] = {}
_SINGLETONS: dict[str, Any] = {}


def storable(cls: T) -> T:
    _CLASSES[cls.__name__] = cls
    return cls


def register_singleton(name: str, instance: Any) -> None:
    _SINGLETONS[name] = instance


class Encoder:
    """Everything but null, booleans, integers and strings becomes [tag, ...]. Shared objects stay shared."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self._seen: dict[int, tuple[int, Any]] = {}

    def encode(self, item: Any) -> Any:
        kind, name = type(item), type(item).__name__
        if item is None or kind in (bool, int, str):
            return item
        if isinstance(item, float):
            return ["float", repr(float(item))]
        if isinstance(item, np.generic):
            return self.encode(item.item())
        if kind is np.ndarray:
            self.arrays.append(item)
            return ["array", len(self.arrays) - 1]
        if kind in (tuple, list):
            return [name, *map(self.encode, item)]
        if kind is dict:
            return ["dict", self._fields(item)]
        if _CLASSES.get(name) is kind:
            return self._instance(item, name)
        if isinstance(item, type) and item in _CLASSES.values():
            return ["class", item.__name__]
        if _SINGLETONS.get(name) is item:
            return ["singleton", name]
        if sp.issparse(item):
            rows = sp.csr_array(item)
            return ["sparse", *map(self.encode, (rows.data, rows.indices, rows.indptr, rows.shape))]
        if kind is slice:
            return ["slice", *map(self.encode, (item.start, item.stop, item.step))]
        if kind is Fraction:
            return ["fraction", item.numerator, item.denominator]
        if item is Ellipsis:
            return ["ellipsis"]
        if callable(item):
            return ["function"]
        raise FtdrlError(f"An object of type {name} cannot be stored in this format; use pickle for it.")

    def _fields(self, fields: dict[str, Any]) -> dict[str, Any]:
        return {name: self.encode(value) for name, value in fields.items()}

    def _instance(self, item: Any, name: str) -> Any:
        if isinstance(item, Enum):
            return ["member", name, item.name]
        if isinstance(item, tuple):
            return ["record", name, self._fields(item._asdict())]  # type: ignore[attr-defined]
        if id(item) in self._seen:
            return ["again", self._seen[id(item)][0]]
        self._seen[id(item)] = (len(self._seen), item)
        if dataclasses.is_dataclass(item):
            return ["object", name, self._fields({f.name: getattr(item, f.name) for f in dataclasses.fields(item)})]
        return ["object", name, self._fields(item.__getstate__())]


class Decoder:
    """`function` supplies a stand-in for each function, since code is never stored."""

    def __init__(self, array: Callable[[int], np.ndarray], function: Callable[[], Any]) -> None:
        self._objects: list[Any] = []
        self._readers: dict[str, Callable[..., Any]] = {
            "float": float,
            "array": array,
            "tuple": lambda *items: tuple(map(self.decode, items)),
            "list": lambda *items: list(map(self.decode, items)),
            "dict": self._fields,
            "class": _CLASSES.__getitem__,
            "singleton": _singleton,
            "sparse": self._sparse,
            "slice": lambda *items: slice(*map(self.decode, items)),
            "fraction": Fraction,
            "ellipsis": lambda: Ellipsis,
            "function": function,
            "member": lambda name, member: _CLASSES[name][member],
            "record": self._record,
            "again": self._objects.__getitem__,
            "object": self._object,
        }

    def decode(self, item: Any) -> Any:
        return self._readers[item[0]](*item[1:]) if isinstance(item, list) else item

    def _fields(self, fields: dict[str, Any]) -> dict[str, Any]:
        return {name: self.decode(value) for name, value in fields.items()}

    def _sparse(self, *parts: Any) -> Any:
        data, indices, pointers, shape = map(self.decode, parts)
        matrix = sp.csr_array((data, indices, pointers), shape=shape)
        matrix.check_format(full_check=True)
        return matrix

    def _record(self, name: str, fields: dict[str, Any]) -> Any:
        if not issubclass(_CLASSES[name], tuple):
            raise TypeError(f"{name} is not a record")
        return _CLASSES[name](**self._fields(fields))

    def _object(self, name: str, fields: dict[str, Any]) -> Any:
        item = object.__new__(_CLASSES[name])
        self._objects.append(item)
        for field, value in self._fields(fields).items():
            if field.startswith("__"):
                raise TypeError(f"{field} is not a field")
            object.__setattr__(item, field, value)
        return item


def _singleton(name: str) -> Any:
    if name not in _SINGLETONS:
        raise FtdrlError(f"The file uses the scalar loss {name}; import the module that defines it first.")
    return _SINGLETONS[name]


def fingerprint(item: Any) -> str:
    """A hash of content: equal for equal data, in any process."""
    encoder = Encoder()
    digest = hashlib.sha256(json.dumps(encoder.encode(item), sort_keys=True).encode())
    for array in encoder.arrays:
        digest.update(f"{array.dtype.str}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()
