"""Notices when the barrier method is slower than Clarabel on a model, and then lets Clarabel go first for a while.

The costs are reckoned from the steps taken and the sizes of the problem. A clock would be more exact, but the same
losses would then not always give the same decisions. The unit is about a millisecond of the benchmark machine.
"""

from typing import NamedTuple

from ftdrl.atoms.quadratics import SQUARE
from ftdrl.atoms.spectral import MatrixAtom
from ftdrl.conic.cones import Semidefinite
from ftdrl.conic.program import Block
from ftdrl.numerics.arrays import DENSE_WIDTH, stored_entries
from ftdrl.solvers.base import Solver, SolverList, Task
from ftdrl.solvers.clarabel import Clarabel
from ftdrl.solvers.newton.barrier import BarrierNewton
from ftdrl.solvers.newton.sparse_system import Density
from ftdrl.solvers.objective import Objective
from ftdrl.solvers.solution import Solution

# A barrier step costs this, and more for each atom, each atom of a matrix, each stored number, and a dense n^3.
_STEP = 0.6
_STEP_PER_ATOM = 0.6
_STEP_PER_MATRIX_ATOM = 1.2
_STEP_PER_ENTRY = 5e-5
_STEP_PER_CUBE = 5e-8
# Clarabel's solve costs this, and more for each formula, each stored number, and each semidefinite cone's size cubed.
_SOLVE = 2.0
_SOLVE_PER_FORMULA = 0.12
_SOLVE_PER_ENTRY = 2.5e-3
_SOLVE_PER_CONE_CUBE = 3.5e-6
# Certifying its answer costs as much as so many barrier steps.
_STEPS_TO_CERTIFY = 1.5
# A row that is not a square takes about so many more numbers in conic form.
_ENTRIES_PER_ROW = 10

# The barrier method has lost if it cost this many times as much as Clarabel would have, or more.
_CLEARLY = 1.3
# After so many losses in a row, Clarabel gets the first number of solves. That doubles with each, up to the second.
_LOSSES_TO_NOTICE = 3
_FIRST_TURN = 8
_LONGEST_TURN = 256


class Turns(NamedTuple):
    """How often in a row the barrier method has lost, and for how many more solves Clarabel goes first."""

    losses: int = 0
    solves_left: int = 0


class BarrierOrClarabel(Solver):
    name = "barrier or clarabel"

    def __init__(self) -> None:
        self._barrier = BarrierNewton()
        self._clarabel = Clarabel()

    def applies(self, task: Task, best: Solution) -> bool:
        return self._barrier.applies(task, best)

    def solve(self, task: Task, best: Solution) -> Solution:
        turns = best.memory.recall(Turns)
        if turns.solves_left and task.rho:
            best = SolverList(self._clarabel).improve(task, best)
            if best.settles(task.rho):
                return best.remembering(turns._replace(solves_left=turns.solves_left - 1))
            turns = Turns()

        found = SolverList(self._barrier).improve(task, best)
        # Clarabel cannot reach what counts as exact any sooner.
        if not task.rho:
            return found
        step = _cost_of_step(task.objective, found.memory.recall(Density))
        theirs = _cost_of_clarabel(task.objective) + _STEPS_TO_CERTIFY * step
        ours = (found.iterations - best.iterations) * step + (0.0 if found.settles(task.rho) else theirs)
        if ours < _CLEARLY * theirs:
            return found.remembering(Turns())
        losses = turns.losses + 1
        if losses < _LOSSES_TO_NOTICE:
            return found.remembering(Turns(losses))
        return found.remembering(Turns(losses, min(_FIRST_TURN * 2 ** (losses - _LOSSES_TO_NOTICE), _LONGEST_TURN)))


def _cost_of_step(objective: Objective, density: Density) -> float:
    history = objective.history
    formulas = [*objective.geometry.region.extra.curved, *(group.first.formula for group in history.groups)]
    atoms = [call.atom for formula in formulas for call in formula.calls]
    entries = sum(stored_entries(rows.matrix).size for rows in history.row_sets)
    is_dense = density.is_dense or history.dim <= DENSE_WIDTH
    return (
        _STEP
        + _STEP_PER_ATOM * len(atoms)
        + _STEP_PER_MATRIX_ATOM * sum(isinstance(atom, MatrixAtom) for atom in atoms)
        + _STEP_PER_ENTRY * entries
        + (_STEP_PER_CUBE * history.dim**3 if is_dense else 0.0)
    )


def _cost_of_clarabel(objective: Objective) -> float:
    cost = _SOLVE + _cost_of_block(objective.geometry.region.extra_block)
    for rows in objective.history.row_sets:
        in_cones = 0 if rows.kind is SQUARE else _ENTRIES_PER_ROW * rows.offset.size
        cost += _SOLVE_PER_ENTRY * (stored_entries(rows.matrix).size + in_cones)
    for group in objective.history.groups:
        cost += len(group) * (_SOLVE_PER_FORMULA + _cost_of_block(group.first.formula.block))
    return cost


def _cost_of_block(block: Block) -> float:
    cubes = sum(cone.size**3 for cone in block.cones if type(cone) is Semidefinite)
    return _SOLVE_PER_ENTRY * block.values.size + _SOLVE_PER_CONE_CUBE * cubes
