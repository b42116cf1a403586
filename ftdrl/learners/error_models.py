"""Error models: which of the points that rho permits a learner plays."""

from dataclasses import dataclass

import numpy as np

from ftdrl.exceptions import FtdrlError
from ftdrl.numerics.arrays import Array
from ftdrl.support import arguments

MODES = ("lazy", "random", "adversarial", "shift")


@dataclass(frozen=True)
class Errors:
    """How a learner errs. Where the defaults do, pass the mode alone, as in `errors="random"`.

    Args:
        mode: `lazy` stops as soon as rho is certified. `random` and `adversarial` play a point whose true gap is
            between 0.9 rho and rho, in a random direction or in the one that most raises the coming loss. `shift`
            solves exactly, adds scale / t**power to each coordinate, and projects back onto X.
        seed: seeds the random directions.
        scale: the paper's C, for `shift`.
        power: the exponent of t, for `shift`.

    >>> x = cp.Variable(2)
    >>> learner = ftdrl.FTDRL(ftdrl.Euclidean(x), eta=1, rho=0.1, errors=ftdrl.Errors("random", seed=1))
    >>> 0.09 <= learner.update([cp.square(x[0] - 1)]).certificate.gap <= 0.1
    True
    """

    mode: str = "lazy"
    seed: int = 0
    scale: float = 1.0
    power: float = 1.5

    def __post_init__(self) -> None:
        arguments.one_of("errors", self.mode, MODES)
        arguments.whole("seed", self.seed, 0)
        arguments.positive("The scale of the shift", self.scale, or_zero=True)
        arguments.positive("The power of the shift", self.power, or_zero=True)

    def random_direction(self, dim: int, t: int, inner: int) -> Array:
        # Seeded by position, so a saved learner needs no generator state.
        return np.random.default_rng([self.seed, t, inner]).normal(size=dim)

    def leaves_exact(self, steps_to_come: int) -> bool:
        """Whether an exact step stays so, with this many more in its round. A shift comes once, after the last."""
        return self.mode == "lazy" or (self.mode == "shift" and bool(steps_to_come or not self.scale))

    def shift(self, t: int) -> float:
        return self.scale * float(t) ** -self.power

    def __str__(self) -> str:
        return f"shift:{self.scale:.12g}/t^{self.power:.12g}" if self.mode == "shift" else self.mode


def as_errors(errors: Errors | str, seed: int = 0) -> Errors:
    """Text is a mode, or shift:C/t^a."""
    if isinstance(errors, Errors):
        return errors
    if not (isinstance(errors, str) and errors.startswith("shift:")):
        return Errors(errors, seed)
    scale, decays, power = errors.removeprefix("shift:").replace(" ", "").replace("**", "^").partition("/t")
    try:
        return Errors("shift", seed, float(scale), float(power.removeprefix("^") or 1) if decays else Errors.power)
    except ValueError:
        raise FtdrlError(f"A shift must look like shift:0.5/t^1.5, not {errors!r}.") from None
