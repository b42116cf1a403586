"""What `fit` adds to a preparation: where each feature comes from, and what was known at the end of the rows."""

from dataclasses import asdict, dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple


class Role(StrEnum):
    """What is taken from a column."""

    NUMBER = "number"
    # A number in a sparse matrix is neither centred nor ever missing.
    SPARSE = "sparse"
    CATEGORY = "category"
    HOUR = "hour"
    WEEKDAY = "weekday"
    # This is the last outcome that was known at the row's time.
    LAST = "last"


class Origin(NamedTuple):
    column: str
    role: Role


class LastOutcome(NamedTuple):
    """The outcome of the latest row that has one, with that row's time and the time at which it became known."""

    value: float
    time: float | None
    known_at: float | None


@dataclass(frozen=True)
class Recipe:
    """Each origin gives a feature for its number, or one for each of its levels. New levels add features.

    Attributes:
        roles: that of each feature's origin.
        markers: cells that mean a missing value.
        clock: the column with the time of day, if the time column has only the date.
        delay: one for all rows, in rounds.
        window: how long a conversion can take, in microseconds for dates and otherwise in the units of the times.
        usual_delay: the median, which stands in for that of a row whose outcome is only predicted.
        count, level: how many outcomes have been seen, and the running baseline after them.
    """

    origins: list[Origin]
    loss: str
    quantile: float
    roles: list[Role] = field(default_factory=list)
    markers: list[str] = field(default_factory=list)
    clock: str | None = None
    delay: int | None = None
    window: float | None = None
    usual_delay: int = 1
    last: LastOutcome | None = None
    count: int = 0
    level: list[float] = field(default_factory=list)

    def columns_in(self, *roles: Role) -> list[str]:
        return [column for column, role in self.origins if role in roles]

    def to_document(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Recipe":
        parts: Any = document | {
            "origins": [Origin(column, Role(role)) for column, role in document["origins"]],
            "roles": list(map(Role, document["roles"])),
            "last": document["last"] and LastOutcome(*document["last"]),
        }
        return cls(**parts)
