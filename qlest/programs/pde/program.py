"""`pde`: PDEs in time and one space variable."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qlest.deck.kinds import Group
from qlest.numerics.arrays import Array
from qlest.programs.base import Context, Program
from qlest.programs.common import keys
from qlest.programs.common.ode_report import model_echo
from qlest.programs.common.pde_deck import GEOMETRY, read_pde
from qlest.programs.pde.report import outcome
from qlest.programs.textbook.schemes import METHOD, STEPS, Named, read_named, solve_named
from qlest.report.result import Outcome
from qlest.solvers.pde import refinement
from qlest.solvers.pde.march import Marcher
from qlest.solvers.pde.probes import Points, quantities

KEYS = (
    keys.DOMAIN._replace(help="The two independent variables with their ends: {x: [0, 1], t: [0, 5]}."),
    GEOMETRY,
    keys.EQUATIONS._replace(help="Such as u_t = div(D*u_x). A bare new name on the left defines a quantity."),
    keys.CONDITIONS._replace(help="Such as u(x, 0) = 1, u_x(0, t) = 0 or u(0, t) = u(1, t)."),
    keys.CONSTANTS,
    keys.INPUTS,
    keys.OUTPUT._replace(help="Where to print: {x: [0, 0.5], t: [1, 5]}, or evenly, with these keys."),
    METHOD,
    STEPS,
    keys.TOLERANCE,
)


@dataclass(frozen=True)
class Pde:
    marcher: Marcher
    x: Array
    t: Array
    tolerance: float
    echo: tuple[str, ...]


def read(values: Group) -> Pde | Named:
    scope = keys.read_scope(values, variables=2)
    problem = read_pde(values, scope)
    if named := read_named(values, problem):
        return named
    listed = keys.read_output(values["output"], scope)
    x, t = (listed.get(v, keys.default_points(scope.domain[v])) for v in (problem.space, problem.time))
    if len(x) * len(t) > keys.MAX_ROWS:
        cause = f"the output has {len(x) * len(t)} rows, more than the limit of {keys.MAX_ROWS}"
        raise values.error("output", cause, "Ask for fewer positions or times.")
    marcher = Marcher(problem)
    marcher.probes(quantities(problem))  # refuses a quantity that cannot be worked out
    return Pde(marcher, x, t, values["tolerance"] or refinement.DEFAULT_TOLERANCE, model_echo(values, scope))


def solve(spec: Pde | Named, context: Context[Pde | Named]) -> Outcome:
    if isinstance(spec, Named):
        return solve_named(spec)
    exprs = quantities(spec.marcher.problem)
    points = Points(np.tile(spec.x, len(spec.t)), np.repeat(spec.t, len(spec.x)))
    found = refinement.solve(spec.marcher, exprs, points, spec.tolerance, np.empty(0))
    return outcome(spec.marcher, found, points, len(spec.x), spec.echo)


PROGRAM = Program(
    about="PDEs in time and one space variable, in a slab, a cylinder or a sphere.",
    keys=KEYS,
    read=read,
    solve=solve,
    path_is_result=lambda spec: isinstance(spec, Named),
)
