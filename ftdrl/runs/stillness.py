"""Notices a run whose rate or tolerance was so cautious that it hardly left its start."""

import math

import numpy as np

from ftdrl.arrays import Array
from ftdrl.batches import lengths
from ftdrl.guarantees.setting import Setting

# It went less than this share of the way to the best point, and won less than half of what that would have.
_HARDLY = 0.25


def stillness_note(setting: Setting, comparator_losses: Array) -> str | None:
    method, trace = setting.method, setting.trace
    if method.is_own or method.eta == "adaptive" or not setting.guarantee.takes_eta or trace.known[-1] < 10:
        return None
    start = trace.decisions[0]
    moved, needed = float(lengths(trace.decisions - start).max()), float(lengths(setting.comparator - start))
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
