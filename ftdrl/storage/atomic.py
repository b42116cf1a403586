"""Writes that either happen whole or leave what was there."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from ftdrl.exceptions import FtdrlError


def _sibling(path: Path, role: str) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.{role}")


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FtdrlError(f"Could not write {path}: {error.strerror or error}. What was there is unchanged.") from error


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    draft = _sibling(path, "partial")
    with _explained(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode())


def require_free(folder: Path, overwrite: bool, marker: str) -> None:
    """Refuse a folder in use. Even when asked to, replace only one that holds `marker`, and so is ours."""
    with _explained(folder):
        if not folder.exists() or (folder.is_dir() and not any(folder.iterdir())):
            return
    if not (folder / marker).is_file():
        raise FtdrlError(f"{folder} exists and is not a run folder; choose another place.")
    if not overwrite:
        raise FtdrlError(f"{folder} already holds a run; choose another place, or pass --overwrite (overwrite=True).")


@contextmanager
def atomic_folder(folder: Path, ours: frozenset[str]) -> Iterator[Path]:
    """Fill a draft, then swap it in. Files of the old folder that are not `ours` are kept."""
    folder = folder.resolve()
    draft, old = _sibling(folder, "partial"), _sibling(folder, "previous")
    with _explained(folder):
        draft.mkdir(parents=True)
        try:
            yield draft
            if not folder.exists():
                draft.rename(folder)
            elif not any(folder.iterdir()) or folder == Path.cwd():
                # Swapping would pull the folder from under the shell. The summary sorts last, and marks it whole.
                for name in ours - {file.name for file in draft.iterdir()}:
                    (folder / name).unlink(missing_ok=True)
                for file in sorted(draft.iterdir()):
                    file.replace(folder / file.name)
            else:
                _swap(folder, draft, old, ours)
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def _swap(folder: Path, draft: Path, old: Path, ours: frozenset[str]) -> None:
    def skip_ours(directory: str, names: list[str]) -> frozenset[str]:
        return ours if Path(directory) == folder else frozenset()

    shutil.copytree(folder, draft, symlinks=True, ignore=skip_ours, dirs_exist_ok=True)
    try:
        folder.rename(old)
        draft.rename(folder)
    finally:
        if not folder.exists():
            old.rename(folder)
    shutil.rmtree(old, ignore_errors=True)
