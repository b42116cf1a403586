"""Writes that either happen whole or leave what was there.

A save locks its draft. The system drops the lock when the process ends, so a draft that can be locked is stale.
"""

import os
import re
import shutil
import sys
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from ftdrl.exceptions import FtdrlError

if sys.platform != "win32":
    import fcntl

_DRAFT_NAME = re.compile(r"\.(?P<target>.+)\.ftdrl-[0-9a-f]{8}\.partial", re.DOTALL)


def _sibling(path: Path, role: str) -> Path:
    return path.with_name(f".{path.name}.ftdrl-{uuid.uuid4().hex[:8]}.{role}")


@contextmanager
def _locked(draft: Path, wait: bool) -> Iterator[int | None]:
    """The descriptor that holds the lock. None if the draft is gone or in use, or where there are no locks."""
    descriptor = held = None
    try:
        if sys.platform != "win32":
            with suppress(OSError):
                descriptor = os.open(draft, (os.O_RDONLY if draft.is_dir() else os.O_WRONLY) | os.O_NOFOLLOW)
                fcntl.flock(descriptor, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
                held = descriptor
        yield held
    finally:
        if descriptor is not None:
            os.close(descriptor)


def _discard(draft: Path) -> None:
    with suppress(OSError):
        if draft.is_dir():
            shutil.rmtree(draft, ignore_errors=True)
        else:
            draft.unlink()


def clear_stale_drafts(folder: Path, target: str | None = None) -> None:
    """Remove what killed saves left in `folder`: the drafts of the name `target`, or else all of them."""
    with suppress(OSError):  # Tidying is no reason for a save to fail.
        for name in os.listdir(folder):
            match = _DRAFT_NAME.fullmatch(name)
            if match and target in (None, match["target"]):
                with _locked(folder / name, wait=False) as lock:
                    if lock is not None:
                        _discard(folder / name)


@contextmanager
def _new_draft(path: Path, create: Callable[[Path], None]) -> Iterator[tuple[Path, int | None]]:
    """An empty draft of `path`, and its lock. Stale ones go first, as they may be what fills the disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    clear_stale_drafts(path.parent, path.name)
    while True:
        draft = _sibling(path, "partial")
        try:
            create(draft)
            with _locked(draft, wait=True) as lock:
                if draft.exists():  # Until it was locked, another save could take it for stale.
                    yield draft, lock
                    return
        finally:
            _discard(draft)


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FtdrlError(f"Could not write {path}: {error.strerror or error}. What was there is unchanged.") from error


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    with _explained(path), _new_draft(path, Path.touch) as (draft, lock):
        # On an SMB share, only the descriptor that holds the lock may write.
        with open(draft if lock is None else os.dup(lock), "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)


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
    with _explained(folder), _new_draft(folder, Path.mkdir) as (draft, _):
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
            _swap(folder, draft, ours)


def _swap(folder: Path, draft: Path, ours: frozenset[str]) -> None:
    def skip_ours(directory: str, names: list[str]) -> frozenset[str]:
        return ours if Path(directory) == folder else frozenset()

    shutil.copytree(folder, draft, symlinks=True, ignore=skip_ours, dirs_exist_ok=True)
    old = _sibling(folder, "previous")  # Never cleared by a later save, since it may be the only copy.
    try:
        folder.rename(old)
        draft.rename(folder)
    finally:
        if not folder.exists():
            old.rename(folder)
    with suppress(OSError):  # Renamed as a draft, so that what a kill leaves of it is cleared.
        old = old.rename(_sibling(folder, "partial"))
    _discard(old)
