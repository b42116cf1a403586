"""Progress bars on standard error, for the phases that can be long."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")


def with_progress(
    items: Iterable[Item], shown: bool, phase: str, unit: str, total: int | None = None
) -> Iterable[Item]:
    """A phase that ends within a second shows nothing. A log gets a line only now and then."""
    if not shown:
        return items
    from tqdm import tqdm

    interval = 0.1 if sys.stderr.isatty() else 10
    return tqdm(items, phase, total, leave=False, unit=unit, mininterval=interval, delay=1)


@contextmanager
def announced(phase: str, shown: bool) -> Iterator[None]:
    """For a phase whose steps cannot be counted."""
    from tqdm import tqdm

    with tqdm(desc=phase, bar_format="{desc} ...", leave=False, disable=not shown):
        yield
