"""The algorithms, by the names under which runs and learners are stored."""

from ftdrl.guarantees.adaptive import AdaptiveLeader
from ftdrl.guarantees.pool import NEVER_MOVING
from ftdrl.guarantees.setting import AlgorithmGuarantee
from ftdrl.guarantees.trace import ADAPTIVE, Method
from ftdrl.guarantees.unknown import NoGuarantee
from ftdrl.learners.base import Learner
from ftdrl.learners.leader import FTDL, FTDRL, LinearisedFTDRL
from ftdrl.learners.mirror import DMD, DMDRSC, DOGD, DOGDSC, SDMD, SDMDRSC
from ftdrl.learners.pool import Pool

ALGORITHMS: dict[str, type[Learner]] = {
    cls.name: cls for cls in (FTDRL, LinearisedFTDRL, FTDL, DMD, DMDRSC, SDMD, SDMDRSC, DOGD, DOGDSC, Pool)
}


def guarantee_of(method: Method) -> AlgorithmGuarantee:
    if method.is_own or method.algorithm == NEVER_MOVING:
        return NoGuarantee()
    declared = ALGORITHMS[method.algorithm].guarantee
    return AdaptiveLeader(declared.theorem, declared.step_lemma) if method.eta == ADAPTIVE else declared
