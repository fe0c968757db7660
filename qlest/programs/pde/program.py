"""`pde`: PDEs in time and one space variable."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qlest.deck.kinds import Group
from qlest.model.pde.evolution import Evolution
from qlest.model.pde.quantities import quantities
from qlest.numerics.arrays import Array
from qlest.programs.base import Context, Program
from qlest.programs.common import keys
from qlest.programs.common.ode_deck import FIELD_EVENTS
from qlest.programs.common.ode_report import model_echo
from qlest.programs.common.pde_deck import GEOMETRY, read_pde
from qlest.programs.pde.report import outcome
from qlest.programs.textbook.schemes import METHOD, STEPS, Named, read_named, solve_named
from qlest.report.result import Outcome
from qlest.solvers.pde import refinement
from qlest.solvers.pde.half_line import first_reach, solve_unbounded
from qlest.solvers.pde.march import Marcher
from qlest.solvers.pde.probes import Points

KEYS = (
    keys.DOMAIN._replace(help="The two independent variables with their ends: {x: [0, 1], t: [0, 5]}."),
    GEOMETRY,
    keys.EQUATIONS._replace(help="Such as u_t = div(D*u_x). A bare new name on the left defines a quantity."),
    keys.CONDITIONS._replace(help="Such as u(x, 0) = 1, u_x(0, t) = 0 or u(0, t) = u(1, t)."),
    keys.CONSTANTS,
    keys.INPUTS,
    FIELD_EVENTS,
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
    scope = keys.read_scope(values, variables=2, span=keys.read_span)
    problem = read_pde(values, scope)
    if (problem.events or problem.unbounded) and values["method"] != "auto":
        what = "events" if problem.events else "infinite domain"
        raise values.error("method", f"a named scheme takes no {what}", "Leave out `method` and `steps`.")
    if named := read_named(values, problem):
        return named
    listed = keys.read_output(values["output"], scope)
    if problem.unbounded and problem.space not in listed:
        remedy = f"List them, as in output: {{{problem.space}: [0, 1, 2]}}."
        raise values.error("output", "an infinite domain has no even points to print at", remedy)
    x, t = (
        listed[v] if v in listed else keys.default_points(scope.domain[v])
        for v in (problem.space, problem.time)
    )
    if len(x) * len(t) > keys.MAX_ROWS:
        cause = f"the output has {len(x) * len(t)} rows, more than the limit of {keys.MAX_ROWS}"
        raise values.error("output", cause, "Ask for fewer positions or times.")
    marcher = Marcher(problem)
    marcher.probes(quantities(problem))  # refuses a quantity that cannot be worked out
    return Pde(marcher, x, t, values["tolerance"] or refinement.DEFAULT_TOLERANCE, model_echo(values, scope))


def solve(spec: Pde | Named, context: Context[Pde | Named]) -> Outcome:
    if isinstance(spec, Named):
        return solve_named(spec)
    marcher, problem, nothing = spec.marcher, spec.marcher.problem, np.empty(0)
    # After a stop, every time is read at the stop.
    t = np.append(spec.t, problem.span[1]) if any(event.stops for event in problem.events) else spec.t
    exprs, points = quantities(problem), Points(np.tile(spec.x, len(t)), np.repeat(t, len(spec.x)))
    if problem.unbounded:
        reach = first_reach(marcher, spec.x, nothing)
        _, marcher, found = solve_unbounded(marcher, list(exprs), points, spec.tolerance, nothing, reach)
    else:
        found = refinement.solve(marcher, exprs, points, spec.tolerance, nothing)
    if len(t) > len(spec.t):
        found, points = _up_to_the_stop(problem, found, points, len(spec.x))
    return outcome(marcher, found, points, len(spec.x), spec.echo)


def _up_to_the_stop(
    problem: Evolution, found: refinement.PdeSolution, points: Points, per_time: int
) -> tuple[refinement.PdeSolution, Points]:
    """The rows before a stop, and the profile at it, which is the last of the points."""
    kept = np.arange(len(points.t)) < len(points.t) - per_time
    if (stop := found.stop(problem)) is not None:
        kept = ~kept | (problem.sign * (stop - points.t) > found.firing_error)
        points = points._replace(t=np.append(points.t[:-per_time], np.full(per_time, stop)))
    chosen = {name: getattr(found, name)[:, kept] for name in ("values", "errors", "printed_sizes")}
    return found._replace(**chosen), Points(points.x[kept], points.t[kept])


PROGRAM = Program(
    about="PDEs in time and one space variable, in a slab, a cylinder or a sphere.",
    keys=KEYS,
    read=read,
    solve=solve,
    path_is_result=lambda spec: isinstance(spec, Named),
)
