"""Certified online convex optimisation under unknown delays.

The public API is `__all__`. Names load on first use, so that the command line starts without cvxpy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ftdrl import delays, theory
    from ftdrl.analysis.problem import Problem
    from ftdrl.analysis.verdicts import Check
    from ftdrl.data import Dataset, load_data
    from ftdrl.exceptions import CertificationError, FtdrlError, FtdrlWarning, InvalidLoss
    from ftdrl.experiments.studies import Study, study
    from ftdrl.experiments.verification import Verification, verify
    from ftdrl.geometry import Entropic, Euclidean, Geometry, PNorm
    from ftdrl.learners.base import Learner, load_learner
    from ftdrl.learners.doubling import Doubling
    from ftdrl.learners.errors import Errors
    from ftdrl.learners.feedback import subgradient
    from ftdrl.learners.leader import FTDL, FTDRL, LinearisedFTDRL
    from ftdrl.learners.mirror import DMD, DMDRSC, DOGD, DOGDSC, SDMD, SDMDRSC
    from ftdrl.learners.step import Step
    from ftdrl.learners.tolerance import Decay, TheoremRho
    from ftdrl.losses.scalar import Match, ScalarLoss
    from ftdrl.result import Result, run
    from ftdrl.solvers.certificate import Certificate

__version__ = "0.1.0"
__all__ = [
    "DMD", "DMDRSC", "DOGD", "DOGDSC", "FTDL", "FTDRL", "SDMD", "SDMDRSC", "Certificate", "CertificationError",
    "Check", "Dataset", "Decay", "Doubling", "Entropic", "Errors", "Euclidean", "FtdrlError", "FtdrlWarning",
    "Geometry", "InvalidLoss", "Learner", "LinearisedFTDRL", "Match", "PNorm", "Problem", "Result", "ScalarLoss",
    "Step", "Study", "TheoremRho", "Verification", "delays", "load_data", "load_learner", "run", "study",
    "subgradient", "theory", "verify",
]  # fmt: skip

_HOMES = {
    "analysis.problem": "Problem",
    "analysis.verdicts": "Check",
    "data": "Dataset load_data",
    "exceptions": "CertificationError FtdrlError FtdrlWarning InvalidLoss",
    "experiments.studies": "Study study",
    "experiments.verification": "Verification verify",
    "geometry": "Entropic Euclidean Geometry PNorm",
    "learners": "DMD DMDRSC DOGD DOGDSC Doubling FTDL FTDRL Learner LinearisedFTDRL SDMD SDMDRSC load_learner",
    "learners.errors": "Errors",
    "learners.feedback": "subgradient",
    "learners.step": "Step",
    "learners.tolerance": "Decay TheoremRho",
    "losses.scalar": "Match ScalarLoss",
    "result": "Result run",
    "solvers.certificate": "Certificate",
}


def __dir__() -> list[str]:
    return list(__all__)


def _load(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'ftdrl' has no attribute {name!r}")
    home = next((module for module, names in _HOMES.items() if name in names.split()), None)
    globals()[name] = getattr(import_module(f"ftdrl.{home}"), name) if home else import_module(f"ftdrl.{name}")
    return globals()[name]


if not TYPE_CHECKING:  # Hidden, so that type checkers still catch a misspelt name.
    __getattr__ = _load
