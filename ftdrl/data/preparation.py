"""How a table's columns became features, kept so that new rows can be treated alike."""

from dataclasses import asdict, dataclass, field
from typing import Any

from ftdrl.data.recipe import Recipe, Role
from ftdrl.data.rounds.schedule import Timing
from ftdrl.data.seen import Seen
from ftdrl.data.table import Expected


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
    seen: Seen = field(default_factory=Seen)
    # Only `fit` makes one.
    recipe: Recipe | None = None

    @property
    def expected(self) -> Expected:
        columns = self.columns if self.recipe is None else self.recipe.columns_in(Role.NUMBER, Role.CATEGORY, Role.HOUR)
        return Expected([] if self.places else list(dict.fromkeys(columns)), list(self.categories))

    def to_document(self) -> dict[str, Any]:
        """An absent recipe is left out, so that the checksums of older folders still hold."""
        document = vars(self) | {"timing": asdict(self.timing), "seen": self.seen.to_document()}
        del document["recipe"]
        return document if self.recipe is None else document | {"recipe": self.recipe.to_document()}

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> "Preparation":
        seen = Seen.from_document(document["seen"])
        parts: Any = document | {"timing": Timing(**document["timing"]), "seen": seen}
        if "recipe" in document:
            parts["recipe"] = Recipe.from_document(document["recipe"])
        found = cls(**parts)
        lists: list[Any] = [found.columns]
        lists += [found.levels, found.fills, found.centres, found.scales] * (found.task != "portfolio")
        if any(len(each) != len(found.names) for each in lists):
            raise ValueError("the lists of its preparation differ in length")
        return found
