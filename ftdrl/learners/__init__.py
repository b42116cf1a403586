"""The online algorithms. They say which objective each round minimises, and leave the numerics to the solvers."""

# Importing every learner registers it as storable, so any saved one can be loaded.
from ftdrl.learners.base import Learner, load_learner
from ftdrl.learners.doubling import Doubling
from ftdrl.learners.leader import FTDL, FTDRL, LinearisedFTDRL
from ftdrl.learners.mirror import DMD, DMDRSC, DOGD, DOGDSC, SDMD, SDMDRSC

__all__ = [
    "DMD",
    "DMDRSC",
    "DOGD",
    "DOGDSC",
    "FTDL",
    "FTDRL",
    "SDMD",
    "SDMDRSC",
    "Doubling",
    "Learner",
    "LinearisedFTDRL",
    "load_learner",
]
