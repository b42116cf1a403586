"""One document in a zip file: `content.json`, and its arrays in NumPy's format. Reading it runs no code."""

import json
import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from ftdrl.exceptions import FtdrlError

DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError, AttributeError, RecursionError)
_CONTENT = "content.json"


def require_version(path: Path, found: Any, newest: int) -> None:
    if found not in range(1, newest + 1):
        raise FtdrlError(f"{path} has format version {found!r}, and this ftdrl reads up to {newest}; upgrade ftdrl.")


def write_archive(file: IO[bytes], document: dict[str, Any]) -> None:
    arrays: list[np.ndarray] = []

    def plain(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: plain(value) for key, value in item.items()}
        if isinstance(item, list):
            return list(map(plain, item))
        if isinstance(item, np.ndarray):
            arrays.append(item)
            return {"array": f"{len(arrays) - 1}.npy"}
        item = item.item() if isinstance(item, np.generic) else item
        return {"float": repr(item)} if isinstance(item, float) and not math.isfinite(item) else item

    content = json.dumps(plain(document), allow_nan=False)
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_CONTENT, content, zipfile.ZIP_DEFLATED)
        for number, array in enumerate(arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


class Archive:
    def __init__(self, members: zipfile.ZipFile) -> None:
        self._members = members
        self.header = json.loads(members.read(_CONTENT))
        self.version = self.header["format_version"]

    def array(self, name: str) -> np.ndarray:
        with self._members.open(name) as member:
            return np.lib.format.read_array(member, allow_pickle=False)

    def document(self) -> dict[str, Any]:
        """As it was given to `write_archive`."""

        def restored(item: Any) -> Any:
            if isinstance(item, list):
                return list(map(restored, item))
            if not isinstance(item, dict):
                return item
            if item.keys() == {"array"}:
                return self.array(item["array"])
            return float(item["float"]) if item.keys() == {"float"} else {k: restored(v) for k, v in item.items()}

        return restored(self.header)


@contextmanager
def opened(path: Path, kind: str, content: IO[bytes] | None = None) -> Iterator[Archive]:
    """Whatever goes wrong in making sense of the file is reported as damage to it. `content` stands in for its own."""
    try:
        with zipfile.ZipFile(content or path) as members:
            archive = Archive(members)
            if archive.header["format"] != kind:
                raise ValueError(f"it holds a {archive.header['format']}")
            yield archive
    except OSError as error:
        raise FtdrlError(f"Could not read {path}: {error.strerror or error}.") from error
    except DAMAGE as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
        raise FtdrlError(f"{path} is not a saved {kind}, or is damaged ({cause}).") from error
