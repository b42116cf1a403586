"""For a learner of the user's own, of which nothing is promised."""

import math
from collections.abc import Iterator

from ftdrl.guarantees.setting import AlgorithmGuarantee, Setting, Solved
from ftdrl.guarantees.verdicts import Bound

_REASON = "nothing is known of a learner of your own"


class NoGuarantee(AlgorithmGuarantee):
    bound_name = "Regret bound"

    def derived_bound(self, setting: Setting) -> Bound:
        return Bound(self.bound_name, None, _REASON)

    def theorem_bound(self, setting: Setting) -> Bound:
        return Bound("The paper's theorem", None, _REASON)

    def sampled(self, setting: Setting, count: int) -> Iterator[Solved]:
        return iter(())

    def typical_rho(self, setting: Setting, eta: float, steepest: float) -> float:
        return math.nan
