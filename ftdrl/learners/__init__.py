"""The online algorithms. They say which objective each round minimises, and leave the numerics to the solvers."""

from ftdrl.learners.base import Learner
from ftdrl.learners.doubling import Doubling
from ftdrl.learners.leader import FTDL, FTDRL, LinearisedFTDRL
from ftdrl.learners.mirror import DMD, DMDRSC, DOGD, DOGDSC, SDMD, SDMDRSC

# By the name under which runs and learners are stored.
ALGORITHMS: dict[str, type[Learner]] = {
    cls.name: cls for cls in (FTDRL, LinearisedFTDRL, FTDL, DMD, DMDRSC, SDMD, SDMDRSC, DOGD, DOGDSC)
}

__all__ = [
    "ALGORITHMS", "DMD", "DMDRSC", "DOGD", "DOGDSC", "FTDL", "FTDRL", "SDMD", "SDMDRSC", "Doubling", "Learner",
    "LinearisedFTDRL",
]  # fmt: skip
