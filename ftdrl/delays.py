"""Delay patterns. A delay of 1 means that a round's feedback arrives as that round ends; infinity means never."""

import math
from typing import Any

import numpy as np

from ftdrl.exceptions import FtdrlError
from ftdrl.numerics.arrays import Array
from ftdrl.support import arguments
from ftdrl.support.limits import MAX_ROUNDS

__all__ = ["bursty", "constant", "geometric", "heavy_tailed", "uniform"]


def _rounds(rounds: int) -> int:
    return arguments.whole("rounds", rounds, 1, MAX_ROUNDS)


def _generator(seed: int) -> np.random.Generator:
    # A stream of its own, so that delays are independent of losses drawn from the same seed.
    return np.random.default_rng([arguments.whole("seed", seed, 0), 1])


def _delay(name: str, value: int) -> int:
    return arguments.whole(f"{name} (1 means no delay)", value, 1, 10**15)


def constant(rounds: int, delay: int) -> Array:
    """The same delay in every round.

    >>> ftdrl.delays.constant(4, delay=3)
    array([3, 3, 3, 3])
    """
    return np.full(_rounds(rounds), _delay("delay", delay))


def uniform(rounds: int, max_delay: int, seed: int = 0) -> Array:
    """Uniform on 1 to `max_delay`.

    >>> ftdrl.delays.uniform(8, max_delay=5)
    array([5, 3, 5, 5, 1, 2, 4, 1])
    """
    return 1 + (_generator(seed).random(_rounds(rounds)) * _delay("max_delay", max_delay)).astype(int)


def geometric(rounds: int, mean: float, seed: int = 0) -> Array:
    """Geometric on 1, 2, ..., with the given mean.

    >>> ftdrl.delays.geometric(8, mean=3)
    array([6, 3, 4, 8, 1, 1, 4, 1])
    """
    if arguments.positive("mean", mean) < 1:
        raise FtdrlError(f"The mean delay must be at least 1, which is no delay; not {mean!r}.")
    return _generator(seed).geometric(1 / mean, _rounds(rounds))


def heavy_tailed(rounds: int, exponent: float = 1.5, seed: int = 0) -> Array:
    """Pareto: a delay is at least k with probability k**-exponent. Capped at `rounds`.

    >>> ftdrl.delays.heavy_tailed(8, exponent=1)
    array([8, 2, 1, 2, 1, 2, 8, 1])
    """
    draws = 1 + _generator(seed).pareto(arguments.positive("exponent", exponent), _rounds(rounds))
    return np.minimum(draws, rounds).astype(int)


def bursty(rounds: int, max_delay: int, seed: int = 0) -> Array:
    """Feedback is held for 1 to `max_delay` rounds at a time, and then arrives all at once.

    >>> ftdrl.delays.bursty(8, max_delay=4)
    array([4, 3, 2, 1, 3, 2, 1, 4])
    """
    ends = np.cumsum(uniform(rounds, max_delay, seed).astype(float))
    played = np.arange(1, rounds + 1)
    return (ends[np.searchsorted(ends, played)] - played + 1).astype(int)


PATTERNS = ("uniform", "constant", "geometric", "heavy-tailed", "bursty")


def by_name(pattern: str, rounds: int, max_delay: int, seed: int) -> Array:
    """A pattern whose delays are at most `max_delay`. The geometric one has a quarter of that as its mean."""
    _delay("max_delay", max_delay)
    if arguments.one_of("The delay pattern", pattern, PATTERNS) == "constant":
        return constant(rounds, max_delay)
    if pattern == "geometric":
        return np.minimum(geometric(rounds, max(1.0, max_delay / 4), seed), max_delay)
    if pattern == "heavy-tailed":
        return np.minimum(heavy_tailed(rounds, 1.0, seed), max_delay)
    return (uniform if pattern == "uniform" else bursty)(rounds, max_delay, seed)


def checked(delays: Any) -> Array:
    """Delays as floats, with infinity for None. One number gives an array with no axes."""
    try:
        listed = [math.inf if delay is None else delay for delay in delays] if np.iterable(delays) else delays
        values = np.array(1 if listed is None else listed, dtype=float)
    except (TypeError, ValueError):
        raise FtdrlError("delays must be whole numbers, one for each loss.") from None
    if values.ndim > 1:
        raise FtdrlError(f"delays must be one number for each loss, not an array of shape {values.shape}.")
    bad = np.flatnonzero(~(values >= 1) | (values != np.floor(values)))
    if bad.size:
        raise FtdrlError(
            f"The delay of round {bad[0] + 1} is {values.flat[bad[0]]:g}. Delays are whole numbers of at least 1: "
            "1 means no delay, so add 1 to delays counted from 0, and infinity or None means never."
        )
    return values


def require_same_length(delays: int, losses: int | str) -> None:
    if delays != losses:
        raise FtdrlError(f"There are {losses} losses but {delays} delays; give one delay for each loss.")
