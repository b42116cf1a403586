"""Schedules for the tolerance rho_t, where t is the round that is ending."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from ftdrl.exceptions import FtdrlError
from ftdrl.support import arguments


@dataclass(frozen=True)
class Decay:
    """rho_t = scale / t**power.

    >>> ftdrl.Decay(0.1, power=2)(10)
    0.001
    """

    scale: float
    power: float = 1.0

    def __post_init__(self) -> None:
        arguments.positive("The scale of rho", self.scale, or_zero=True)
        arguments.positive("The power of t in rho", self.power, or_zero=True)

    def __call__(self, t: int) -> float:
        return self.scale * float(t) ** -self.power

    def __str__(self) -> str:
        return f"{self.scale:.12g}/t^{self.power:.12g}"


@dataclass(frozen=True)
class TheoremRho:
    """A multiple of the tolerance that the learner's theorem asks for.

    >>> x = cp.Variable(2)
    >>> learner = ftdrl.FTDRL(ftdrl.Euclidean(x, radius=1), eta=1, rho=ftdrl.TheoremRho(10), lipschitz=2)
    >>> learner.update([x[0]]).rho
    5.0
    """

    multiple: float = 1.0

    def __post_init__(self) -> None:
        arguments.positive("The multiple of the theorem's rho", self.multiple, or_zero=True)

    def __str__(self) -> str:
        return "theorem" if self.multiple == 1 else f"{self.multiple:.12g}*theorem"


class AdaptiveRho(TheoremRho):
    """The tolerance that the adaptive rate sets for itself. Under any other rate it is the theorem's."""

    def __str__(self) -> str:
        return "adaptive"


Rho: TypeAlias = float | Callable[[int], float] | TheoremRho


def as_rho(rho: Rho | str | None) -> Rho:
    """Check a tolerance. Text may be 0.01, 1/t^1.5, theorem or 10*theorem."""
    if rho is None:
        return TheoremRho()
    if isinstance(rho, str):
        return _parse(rho)
    return rho if isinstance(rho, TheoremRho) or callable(rho) else arguments.positive("rho", rho, or_zero=True)


def _parse(text: str) -> Rho:
    compact = text.replace(" ", "").replace("**", "^").lower()
    if compact == "adaptive":
        return AdaptiveRho()
    try:
        if compact.endswith("theorem"):
            return TheoremRho(float(compact.removesuffix("theorem").rstrip("*x") or 1))
        if "/t" in compact:
            scale, power = compact.split("/t")
            return Decay(float(scale), float(power.removeprefix("^") or 1))
        return as_rho(float(compact))
    except ValueError:
        raise FtdrlError(f"rho must look like 0.01, 1/t^1.5, theorem or 10*theorem, not {text!r}.") from None


def tolerance(rho: Any, t: int, theorem: float) -> float:
    """A checked rho's value in round t, where the theorem's is as given."""
    if isinstance(rho, TheoremRho):
        return rho.multiple * min(theorem, 1e300)
    return arguments.positive(f"rho({t})", rho(t), or_zero=True) if callable(rho) else rho


def describe_rho(rho: Any) -> str:
    if isinstance(rho, float):
        return f"{rho:.12g}"
    return str(rho) if isinstance(rho, Decay | TheoremRho) else "a function of t"


def is_function(rho: Any) -> bool:
    """Say whether it is the user's own code, which cannot be stored."""
    return callable(rho) and not isinstance(rho, Decay | TheoremRho)
