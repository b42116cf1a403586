"""A request's data as JSON text. Losses are made from that text read back, so a restart sees the same numbers."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from ftdrl.exceptions import InvalidLoss

_NOT_FINITE = "it holds NaN or infinity"


def to_text(value: Any) -> str:
    return json.dumps(_plain(value), separators=(",", ":"))


def from_text(text: str) -> Any:
    return json.loads(text, object_hook=_restored)


def _plain(value: Any) -> Any:
    """Each JSON object has one key, which names what it stands for."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        raise InvalidLoss(_NOT_FINITE)
    if value is None or isinstance(value, int | float | str):
        return value
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, Mapping):
        if not all(isinstance(key, int | str | np.integer) for key in value):
            raise InvalidLoss("the keys of a dict must be whole numbers or text")
        return {"dict": [[_plain(key), _plain(entry)] for key, entry in value.items()]}
    if sp.issparse(value):
        entries = value.tocoo()
        return {"sparse": [entries.shape, [axis.tolist() for axis in entries.coords], _numbers(entries.data)]}
    if hasattr(value, "__array__"):
        return {"array": _numbers(np.asarray(value))}
    raise InvalidLoss(f"a {type(value).__name__} cannot be stored; use numbers, text, arrays, lists and dicts")


def _numbers(array: np.ndarray) -> Any:
    if array.dtype.kind not in "biuf":
        raise InvalidLoss("an array must hold only real numbers")
    if not np.isfinite(array).all():
        raise InvalidLoss(_NOT_FINITE)
    return array.tolist()


def _restored(tagged: dict[str, Any]) -> Any:
    ((kind, content),) = tagged.items()
    if kind == "dict":
        return dict(content)
    if kind == "array":
        return np.array(content)
    shape, coordinates, entries = content
    axes = tuple(np.array(axis, dtype=np.int64) for axis in coordinates)
    return sp.coo_array((np.array(entries, dtype=float), axes), shape=tuple(shape))
