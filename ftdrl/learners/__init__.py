"""The online algorithms. They say which objective each round minimises, and leave the numerics to the solvers."""

from ftdrl.learners.algorithms import ALGORITHMS, guarantee_of
from ftdrl.learners.base import Learner
from ftdrl.learners.doubling import Doubling
from ftdrl.learners.leader import FTDL, FTDRL, LinearisedFTDRL
from ftdrl.learners.mirror import DMD, DMDRSC, DOGD, DOGDSC, SDMD, SDMDRSC
from ftdrl.learners.pool import Pool
from ftdrl.learners.saving import load_learner

__all__ = [
    "ALGORITHMS", "DMD", "DMDRSC", "DOGD", "DOGDSC", "FTDL", "FTDRL", "SDMD", "SDMDRSC", "Doubling", "Learner",
    "LinearisedFTDRL", "Pool", "guarantee_of", "load_learner",
]  # fmt: skip
