"""One encoded object in a versioned zip file: `content.json`, and its arrays in NumPy's format."""

import json
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ftdrl.exceptions import FtdrlError
from ftdrl.storage.atomic import atomic_file
from ftdrl.storage.codec import Decoder, Encoder

DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError, AttributeError, RecursionError)


def require_version(path: Path, found: Any, supported: int) -> None:
    if found != supported:
        raise FtdrlError(f"{path} has format version {found!r}, and this ftdrl reads {supported}; upgrade ftdrl.")


def write_archive(path: Path, kind: str, version: int, item: Any) -> None:
    encoder = Encoder()
    content = json.dumps({"format": kind, "format_version": version, "content": encoder.encode(item)})
    with atomic_file(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr("content.json", content, zipfile.ZIP_DEFLATED)
        for number, array in enumerate(encoder.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(path: Path, kind: str, version: int, function: Callable[[], Any]) -> Any:
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read("content.json"))
            if header["format"] != kind:
                raise ValueError(f"it holds a {header['format']}")
            require_version(path, header["format_version"], version)

            def array(number: int) -> np.ndarray:
                with archive.open(f"{number}.npy") as member:
                    return np.lib.format.read_array(member, allow_pickle=False)

            return Decoder(array, function).decode(header["content"])
    except OSError as error:
        raise FtdrlError(f"Could not read {path}: {error.strerror or error}.") from error
    except DAMAGE as error:
        raise FtdrlError(f"{path} is not a saved {kind}, or is damaged ({error}).") from error
