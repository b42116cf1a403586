"""Signs that a run has gone wrong, from its decisions and losses alone. Each warning names the likely remedy."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ftdrl.exceptions import FtdrlError
from ftdrl.geometry import Geometry
from ftdrl.geometry.bases import Ball
from ftdrl.geometry.region import Region
from ftdrl.guarantees.setting import Setting
from ftdrl.guarantees.trace import ADAPTIVE, spread_rounds
from ftdrl.numerics.arrays import Array, norm
from ftdrl.numerics.batches import lengths

# A note that begins so is a warning, and is shown ahead of everything else.
WARNING = "Warning: "

# A learner that went less than this share of the way to the best point has hardly moved.
_HARDLY = 0.25
_FEWEST_LOSSES = 10
_MOVES_SAMPLED = 500
# A decision at this share of the radius is on the edge, since a step may stop a little short of it.
_EDGE = 0.98
_BLOCKS = 40
# A decision on the edge is stretched by each of these in turn, while that lowers the loss.
_STRETCHES = (1.1, 1.25, 1.5, 2.0, 4.0, 16.0)
# Losses that still fall this far out have no minimum, as linear ones have none, so they need the radius.
_FAR_STRETCH = 1e4
# The radius matters if it costs this share of the regret, and this share of the losses' total size.
_SHARE_OF_REGRET = 0.5
_SHARE_OF_LOSS = 0.01


def run_warnings(setting: Setting, comparator_losses: Array) -> tuple[str, ...]:
    regret = float(setting.trace.losses.sum() - comparator_losses.sum())
    found = (_hardly_moved(setting, comparator_losses), _radius_binds(setting, regret))
    return tuple(WARNING + text for text in found if text is not None)


def _hardly_moved(setting: Setting, comparator_losses: Array) -> str | None:
    """The learner stayed near its start, and won less than half of what the best fixed point would have."""
    method = setting.method
    trace = setting.trace
    if method.is_own or method.eta == ADAPTIVE or not setting.guarantee.takes_eta or trace.known[-1] < _FEWEST_LOSSES:
        return None
    start = trace.decisions[0]
    moves = np.flatnonzero(trace.decisions.moved)
    moved = max(trace.decisions.distance(t, 0) for t in moves[spread_rounds(moves.size, _MOVES_SAMPLED) - 1].tolist())
    needed = float(lengths(setting.comparator - start))
    if not moved < _HARDLY * needed:
        return None
    resting = math.fsum(setting.losses.values(start))
    if not resting - trace.losses.sum() < (resting - comparator_losses.sum()) / 2:
        return None
    if moved and np.mean(trace.methods == "warm start") < 0.9:
        what = f"hardly moved ({moved / needed:.0%} of the way to the best fixed point): the rate is too cautious"
    else:
        what = f"{'hardly' if moved else 'never'} moved: rho is so loose at this rate that no step was needed"
    return f'The decision {what}. Use FTDRL with --eta adaptive (eta="adaptive"), which tunes both.'


def _radius_binds(setting: Setting, regret: float) -> str | None:
    ball = _ball_of_radius(setting.geometry)
    if ball is None or not math.isfinite(regret):
        return None
    saving = _saving_beyond(ball, setting)
    total_size = float(np.abs(setting.trace.losses).sum())
    if not saving > max(_SHARE_OF_REGRET * regret, _SHARE_OF_LOSS * total_size):
        return None
    return (
        f"The radius of {ball.radius:g} holds the decision back: going further out would have saved about "
        f"{saving:.3g} of loss. The regret does not show this, as the best fixed point has the same limit. "
        "Unless you need that limit, raise the radius or leave it out (--set radius=None in a built-in problem)."
    )


def _ball_of_radius(geometry: Geometry) -> Ball | None:
    """A ball that was written as a constraint is part of the user's model, and is not questioned."""
    ball = geometry.region.base
    if not isinstance(ball, Ball) or ball.radius == math.inf:
        return None
    written = geometry.as_written
    return ball if written is None or written.base == ball else None


def _saving_beyond(ball: Ball, setting: Setting) -> float:
    """The loss that would have been saved by stretching the decisions on the ball's edge outwards.

    Each block of rounds is played at its first decision, which has seen none of them. A solve in hindsight would
    instead blame the radius wherever it only prevents overfitting, as on nearly separable classes.
    """
    decisions = setting.trace.decisions
    ends = [0, *spread_rounds(len(decisions), _BLOCKS).tolist()]
    blocks = [
        (decisions[start], setting.losses.window(start, stop))
        for start, stop in pairwise(ends)
        if norm(decisions[start], ball.order) >= _EDGE * ball.radius
    ]
    if not blocks:
        return 0.0
    region = setting.geometry.region
    try:
        wider = Region(replace(ball, radius=math.inf), region.extra, region.domain)

        def total(stretch: float) -> float:
            return float(sum(losses.values(wider.restore(stretch * point)).sum() for point, losses in blocks))

        held = total(1.0)
        least = held
        for stretch in _STRETCHES:
            stretched = total(stretch)
            if not stretched < least:
                return held - least
            least = stretched
        is_bottomless = least - total(_FAR_STRETCH) > _STRETCHES[-1] * (held - least)
    except FtdrlError:  # A loss need not be usable outside X.
        return 0.0
    return 0.0 if is_bottomless else held - least
