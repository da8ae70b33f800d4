"""The solvers that a user can name. Each gets near the optimum; the exact finish is shared."""

from collections.abc import Callable
from typing import NamedTuple

from jaxnsts._base.arrays import Length
from jaxnsts._solvers import osqp
from jaxnsts._solvers.lp import quantile
from jaxnsts._solvers.lp.program import Program, Solution
from jaxnsts._solvers.qp import projection


class Solver(NamedTuple):
    """What starts the quantile program's finish, and what starts a projection's."""

    program: Callable[[Program, Length], Solution]
    guess: projection.Guess


INTERIOR = Solver(quantile.solve_program, projection.guess_weights)
SOLVERS = {"interior": INTERIOR, "osqp": Solver(osqp.solve_program, osqp.guess_weights)}
