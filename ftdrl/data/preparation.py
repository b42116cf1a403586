"""How a table's columns became features, kept so that new rows can be treated alike."""

import hashlib
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ftdrl.arrays import to_dense
from ftdrl.data.rounds.schedule import Timing
from ftdrl.data.table import Expected

# Rows are recognised by so many of the last ones.
_TAIL_ROWS = 50


@dataclass(frozen=True)
class Seen:
    """The rows that have been played. They may come again, as the first `counts` of a file that has grown."""

    counts: tuple[int, ...] = ()
    tail: int = 0
    digest: str = ""

    def after(self, features: Any) -> "Seen":
        rows = features.shape[0]
        counts = {rows, *(count + rows for count in self.counts)}
        return Seen(tuple(sorted(counts)), min(rows, _TAIL_ROWS), _digest(features[-_TAIL_ROWS:]))

    def count_in(self, features: Any) -> int:
        fitting = (count for count in reversed(self.counts) if count <= features.shape[0])
        return next((count for count in fitting if _digest(features[count - self.tail : count]) == self.digest), 0)


def _digest(rows: Any) -> str:
    """To single precision, since fitting and applying a scale differ in the last bits."""
    stored = rows if isinstance(rows, np.ndarray) else rows @ np.linspace(1, 2, rows.shape[1])
    with np.errstate(all="ignore"):
        return hashlib.sha256((np.round(to_dense(stored), 7).astype(np.float32) + 0).tobytes()).hexdigest()


@dataclass(frozen=True)
class Preparation:
    """Feature j is (value - centres[j]) / scales[j], where a missing value is fills[j].

    The value is the number in `columns[j]`, or whether that column holds `levels[j]`, one of its `categories`.
    """

    task: str
    names: list[str]
    columns: list[str]
    levels: list[str | None] = field(default_factory=list)
    categories: dict[str, list[str]] = field(default_factory=dict)
    fills: list[float] = field(default_factory=list)
    centres: list[float] = field(default_factory=list)
    scales: list[float] = field(default_factory=list)
    is_sparse: bool = False
    intercept: bool = False
    target: str | None = None
    target_centre: float = 0.0
    target_scale: float = 1.0
    # As the file spells them. The second of two is +1.
    classes: list[str] = field(default_factory=list)
    timing: Timing = field(default_factory=Timing)
    decimal: str | None = None
    percentages: list[str] = field(default_factory=list)
    # All the columns of a file that gave them no names.
    places: list[str] = field(default_factory=list)
    # For a portfolio: what the numbers are, and the prices that the next ones follow.
    quotes: str | None = None
    last_prices: list[float] = field(default_factory=list)
    seen: Seen = Seen()

    @property
    def expected(self) -> Expected:
        return Expected([] if self.places else list(dict.fromkeys(self.columns)), list(self.categories))

    def to_document(self) -> dict[str, Any]:
        return vars(self) | {"timing": asdict(self.timing), "seen": asdict(self.seen)}

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Preparation":
        seen: Any = document["seen"] | {"counts": tuple(document["seen"]["counts"])}
        parts: Any = document | {"timing": Timing(**document["timing"]), "seen": Seen(**seen)}
        found = cls(**parts)
        lists: list[Any] = [found.columns]
        lists += [found.levels, found.fills, found.centres, found.scales] * (found.task != "portfolio")
        if any(len(each) != len(found.names) for each in lists):
            raise ValueError("the lists of its preparation differ in length")
        return found
