"""A hash of content: equal for equal data, in any process."""

import dataclasses
import hashlib
import json
from typing import Any

import numpy as np
import scipy.sparse as sp


def fingerprint(item: Any) -> str:
    """Run folders hold fingerprints of numbers, text, lists, dicts and arrays, so how those are hashed is fixed."""
    arrays: list[np.ndarray] = []
    # An object met again is named by its number. Keeping it here keeps its id unique.
    seen: dict[int, tuple[int, Any]] = {}

    def tagged(item: Any) -> Any:
        kind = type(item)
        if item is None or kind in (bool, int, str):
            return item
        if isinstance(item, float):
            return ["float", repr(float(item))]
        if isinstance(item, np.generic):
            return tagged(item.item())
        if kind is np.ndarray:
            arrays.append(item)
            return ["array", len(arrays) - 1]
        if isinstance(item, tuple | list):
            return [kind.__name__, *map(tagged, item)]
        if kind is dict:
            return ["dict", {name: tagged(value) for name, value in item.items()}]
        if sp.issparse(item):
            rows = sp.csr_array(item)
            return ["sparse", *map(tagged, (rows.data, rows.indices, rows.indptr, rows.shape))]
        if id(item) in seen:
            return ["again", seen[id(item)][0]]
        seen[id(item)] = (len(seen), item)
        if dataclasses.is_dataclass(item):
            return [kind.__name__, *(tagged(getattr(item, field.name)) for field in dataclasses.fields(item))]
        return [kind.__name__, tagged(item.__getstate__())]

    digest = hashlib.sha256(json.dumps(tagged(item), sort_keys=True).encode())
    for array in arrays:
        digest.update(f"{array.dtype.str}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()
