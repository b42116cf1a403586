"""The solvers, in the order in which they are tried."""

from ftdrl.geometry import Geometry
from ftdrl.history.history import History
from ftdrl.numerics.arrays import Array
from ftdrl.solvers.base import SolverList
from ftdrl.solvers.clarabel import Clarabel
from ftdrl.solvers.closed_form import LinearHistory
from ftdrl.solvers.cutting_planes import CuttingPlanes
from ftdrl.solvers.newton.active_set import ActiveSet
from ftdrl.solvers.newton.barrier import BarrierNewton
from ftdrl.solvers.newton.continuation import Continuation
from ftdrl.solvers.newton.mirror import MirrorMemory, MirrorNewton
from ftdrl.solvers.objective import Objective
from ftdrl.solvers.quicker import BarrierOrClarabel
from ftdrl.solvers.solution import Solution
from ftdrl.solvers.surrogate import DualUpdate, OnSurrogate
from ftdrl.solvers.warm_start import FreshTangent, LastBound, WarmStart
from ftdrl.solvers.working_set import WorkingSet
from ftdrl.solvers.zeros import with_exact_zeros

ALL_SOLVERS = SolverList(
    LinearHistory(),
    DualUpdate(),
    WarmStart(),
    OnSurrogate(FreshTangent(), ActiveSet(), MirrorNewton(), BarrierNewton()),
    FreshTangent(),
    ActiveSet(),
    WorkingSet(FreshTangent(), MirrorNewton(), BarrierNewton()),
    MirrorNewton(),
    Continuation(),
    BarrierOrClarabel(),
    CuttingPlanes(),
    Clarabel(),
    finish=with_exact_zeros,
)
CLARABEL_ONLY = SolverList(LastBound(), Clarabel())
# What these find is proved by its `proposal`, or else by its tangent, so a checker can follow them.
NEWTON_ONLY = SolverList(LinearHistory(), FreshTangent(), MirrorNewton(), Continuation(), BarrierNewton())

# By a learner's `solver` argument.
SOLVER_LISTS = {"auto": ALL_SOLVERS, "clarabel": CLARABEL_ONLY}

minimise = ALL_SOLVERS.minimise


def psi_minimum(geometry: Geometry, regularisation: float = 1.0) -> Solution:
    return minimise(Objective(geometry, History.of(geometry.dim), regularisation))


def best_point(geometry: Geometry, history: History, guess: Array) -> Solution:
    """Minimise the history alone."""
    return minimise(Objective(geometry, history, 0.0), Solution(guess))


def after_rescaling(solution: Solution) -> Solution:
    """Return the solution as a start, without what depends on the scale of the history."""
    return solution.as_start().remembering(solution.memory.recall(MirrorMemory)._replace(inverse=None))
