"""The classification problem with gamma * psi added to each loss, which makes it strongly convex relative to psi."""

from typing import Any

from ftdrl.problems import classification
from ftdrl.problems.linear_model import strongly_convex

import ftdrl


def problem(*, gamma: float = 0.1, floor: float | None = None, **options: Any) -> ftdrl.Problem:
    return strongly_convex(classification.problem(floor=floor, **options), gamma)
