"""`steady`: the root of algebraic equations, or the steady state of a dynamic model."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qlest.deck.kinds import Group
from qlest.errors import SolverError, suggest
from qlest.formula.compiler import for_arrays
from qlest.formula.names import read_number
from qlest.formula.tree import Expr, substitute, symbol, symbols
from qlest.model.equations import has_derivative, read_algebraic
from qlest.model.initial_value import InitialValueProblem, initial_value_problem
from qlest.model.notation import hidden, is_hidden
from qlest.model.scope import Scope
from qlest.model.system import AlgebraicSystem
from qlest.numerics.arrays import Array
from qlest.programs.base import Context, Program
from qlest.programs.common import keys
from qlest.programs.common.ode_deck import HISTORY, read_guess, read_ode_system, read_settling_start
from qlest.programs.common.ode_report import PLOT_POINTS, model_echo
from qlest.report.layout import block, bound, denoised, general, labelled, table_lines
from qlest.report.marks import BOTH_RUNS, Within, path
from qlest.report.panels import Panel, Series
from qlest.report.result import Outcome
from qlest.solvers.ivp.confirmation import DEFAULT_TOLERANCE
from qlest.solvers.roots import Root
from qlest.solvers.steady import MOST_ROOTS, Rest, rests_of, roots_of

MAX_UNKNOWNS = 1000
_SHOWN_EIGENVALUES = 10

KEYS = (
    keys.EQUATIONS._replace(help="Algebraic equations, or a dynamic model whose derivatives are to be zero."),
    keys.CONSTANTS,
    keys.GUESS._replace(help="Values near the root that is meant: {T: 350}. By default, 1."),
    keys.CONDITIONS._replace(
        required=False, help="A dynamic model's start, which fixes its conserved totals and where it settles."
    ),
    keys.DOMAIN._replace(
        required=False, help="A dynamic model's variable, if not t from 0. It is held at the end."
    ),
    keys.INPUTS._replace(help="Tables, interpolated linearly and called as cp(T)."),
    keys.TOLERANCE,
)


@dataclass(frozen=True)
class Steady:
    """`quantities` are formulas of the `unknowns`, and `guess` is NaN for an unknown that has none."""

    model: AlgebraicSystem | InitialValueProblem
    unknowns: tuple[str, ...]
    quantities: Mapping[str, Expr]
    guess: Array
    tolerance: float
    echo: tuple[str, ...]
    has_delays: bool = False
    warnings: tuple[str, ...] = ()


def read(values: Group) -> Steady:
    scope = keys.read_scope(values, variables=1)
    timed = (
        scope if scope.domain else replace(scope, domain={hidden("t") if "t" in scope else "t": (0.0, 1.0)})
    )
    spec = (
        _dynamic(values, timed) if has_derivative(values["equations"], timed) else _algebraic(values, scope)
    )
    if len(spec.unknowns) > MAX_UNKNOWNS:
        raise values.error(
            "equations", f"there are more than the limit of {MAX_UNKNOWNS} unknowns", "Use fewer."
        )
    return replace(spec, tolerance=values["tolerance"] or DEFAULT_TOLERANCE, echo=model_echo(values, scope))


def _algebraic(values: Group, scope: Scope) -> Steady:
    for key in filter(values.get, ("conditions", "domain")):
        raise values.error(key, f"`{key}` needs a differential equation, and there is none", "Remove it.")
    given = values["guess"] or {}
    system = read_algebraic(values["equations"], scope, given)
    quantities = {name: symbol(name) for name in system.unknowns} | dict(system.defined)
    for name in given.keys() - quantities:
        raise values["guess"].error(
            name, f"`{name}` is not an unknown of the equations", suggest(name, quantities)
        )
    guess = [
        read_number(given[name], scope.constants) if name in given else np.nan for name in system.unknowns
    ]
    return Steady(system, system.unknowns, quantities, np.array(guess), DEFAULT_TOLERANCE, ())


def _dynamic(values: Group, scope: Scope) -> Steady:
    ((variable, (_, end)),) = scope.domain.items()
    moving, warnings = read_ode_system({**values, HISTORY.name: None}, scope), []
    system = read_ode_system(values, scope, held_at=end)
    if variable in symbols(*moving.rates, *moving.invariants, *system.defined.values()) and not moving.pasts:
        if not values["domain"]:
            remedy = (
                f"Give `domain`: {variable} is held at its end. Or, if `{variable}` is a number, declare it."
            )
            raise values.error("equations", f"the equations change with `{variable}`", remedy)
        warnings.append(f"The equations change with {variable}, which is held at {general(end)}.")
    curves = read_guess(values["guess"], system, {})
    conditions = read_settling_start(values["conditions"] or (), system, values.place("conditions"), curves)
    guess = [substitute([curve], {variable: end})[0].value if curve else np.nan for curve in curves]
    guess = guess if values["guess"] else [np.nan] * len(guess)
    quantities = {name: symbol(name) for name in system.states if not is_hidden(name)}
    quantities |= zip(system.defined, substitute(list(system.defined.values()), {variable: end}), strict=True)
    problem = initial_value_problem(system, conditions, (), curves)
    parts = system.states, quantities, np.array(guess), DEFAULT_TOLERANCE, ()
    return Steady(problem, *parts, bool(moving.pasts), tuple(warnings))


def solve(spec: Steady, context: Context[Steady]) -> Outcome:
    rests: list[Rest] = []
    if isinstance(spec.model, AlgebraicSystem):
        roots, totals = roots_of(spec.model, spec.guess, spec.tolerance), np.empty((0, 0))
    else:
        rests, totals = rests_of(spec.model, spec.guess, spec.tolerance)
        roots, rests = [rest.root for rest in rests], [] if spec.has_delays else rests
    evaluate = for_arrays(list(spec.quantities.values()), spec.unknowns)
    found = np.column_stack([evaluate(root.x) for root in roots])
    errors = np.column_stack([_errors(evaluate, root) for root in roots])
    for name, value in zip(spec.quantities, found[:, 0], strict=True):
        if not np.isfinite(value):
            raise SolverError(f"`{name}` has no finite value", "Look for a zero divisor or a negative root.")
    shown = denoised(found, errors)
    tables: dict[str, Any] = {"solution": dict(zip(spec.quantities, found[:, :1], strict=True))}
    tables["roots"] = dict(zip(spec.quantities, found, strict=True))
    error = float((errors[:, 0] / np.where(shown[:, 0], np.abs(shown[:, 0]), np.inf)).max())
    values: dict[str, Any] = {"roots": len(roots), "estimated_error": error}
    if rests:
        values["stability"] = rests[0].stability
        tables["roots"] |= {"stability": [rest.stability for rest in rests]}
        tables["eigenvalues"] = {"real": rests[0].eigenvalues.real, "imaginary": rests[0].eigenvalues.imag}

    def text() -> Iterator[str]:
        yield from spec.echo
        allowed = Within(BOTH_RUNS * (errors[:, 0] + spec.tolerance * np.abs(found[:, 0])))
        answer = {"name": list(spec.quantities), "value": shown[:, 0]}
        yield from block("SOLUTION", table_lines(answer, within={"value": allowed}))
        if len(totals):
            kept = [(_total(row, spec.unknowns), general(float(row @ roots[0].x))) for row in totals]
            yield from block("CONSERVED", labelled(kept))
        if rests:
            yield from _stability_lines(rests[0], spec.tolerance)
        if len(roots) > 1:
            others = {"root": np.arange(2, len(roots) + 1)} | dict(
                zip(spec.quantities, shown[:, 1:], strict=True)
            )
            others |= {"stability": tables["roots"]["stability"][1:]} if rests else {}
            yield from path(block("OTHER ROOTS", table_lines(others)))
        estimate = bound(error, floor=spec.tolerance)
        yield from path(block("ACCURACY", labelled([("Estimated error, relative to each value", estimate)])))

    return Outcome(
        values, tables, text, lambda: _panels(spec, roots, rests), [*_warnings(spec, roots, rests)]
    )


def _errors(evaluate: Any, root: Root) -> Array:
    """Of the quantities."""
    moved = evaluate(root.x[:, None] + np.diag(root.error)).reshape(len(evaluate(root.x)), -1)
    return np.nan_to_num(np.abs(moved - evaluate(root.x)[:, None]), posinf=0).sum(axis=1)


def _total(shares: Array, names: Sequence[str]) -> str:
    terms = [f"{general(share)}*{name}" for share, name in zip(shares, names, strict=True) if share]
    return " + ".join(term.removeprefix("1*") for term in terms).replace("+ -1*", "- ").replace("+ -", "- ")


def _stability_lines(rest: Rest, tolerance: float) -> Iterator[str]:
    leading = rest.eigenvalues[rest.eigenvalues.imag >= 0][:_SHOWN_EIGENVALUES]
    table = {"eigenvalue": denoised(leading.real, rest.blur), "+/- i": denoised(leading.imag, rest.blur)}
    allowed = dict.fromkeys(table, Within(BOTH_RUNS * (rest.blur + 100 * tolerance * np.abs(leading))))
    lines = table_lines(table, within=allowed) if len(leading) else ()
    return block("STABILITY", [f"  The steady state is {rest.stability}.", *lines])


def _warnings(spec: Steady, roots: Sequence[Root], rests: Sequence[Rest]) -> Iterator[str]:
    yield from spec.warnings
    if len(roots) > 1:
        count = f"at least {MOST_ROOTS}" if len(roots) >= MOST_ROOTS else len(roots)
        yield path(f"There is more than one root: {count} were met. A `guess` picks among them.")
    if spec.has_delays:
        yield "The model has delays, so its stability is not judged. Follow it with `ivp`."
    elif rests and rests[0].stability == "unstable":
        yield "This steady state is unstable: the least disturbance leads away from it."
    elif rests and rests[0].stability == "marginal":
        yield "This steady state is marginal: there may be others beside it, and `conditions` decide."


def _panels(spec: Steady, roots: Sequence[Root], rests: Sequence[Rest]) -> list[Panel]:
    """The roots: on the residual's curve if there is one unknown, or else in the plane of the first two."""
    if not spec.unknowns:
        return []
    points, names = np.array([root.x for root in roots]).T, list(spec.unknowns[:2])
    series = []
    if len(points) == 1:
        model = spec.model
        residuals = model.residuals if isinstance(model, AlgebraicSystem) else model.system.rates
        margin = 0.2 * np.ptp(points) or 0.5 * abs(points[0, 0]) or 1.0
        x = np.linspace(points.min() - margin, points.max() + margin, PLOT_POINTS)
        series = [Series("", x, for_arrays(residuals, names[0])(x)[0])]
        points, names = np.vstack([points, 0 * points]), [*names, "residual"]
    kinds = [rest.stability for rest in rests] or ["root"] * len(roots)
    labels = np.array([f"solution ({kinds[0]})" if rests else "solution", *kinds[1:]])
    series += [
        Series(str(label), points[0, labels == label], points[1, labels == label], "points")
        for label in dict.fromkeys(labels)
    ]
    panels = [Panel(names[0], names[1], series)]
    if rests and len(rests[0].eigenvalues) > 1:
        spectrum = Series("eigenvalues", rests[0].eigenvalues.real, rests[0].eigenvalues.imag, "points")
        height = np.abs(rests[0].eigenvalues).max()
        edge = Series("edge of stability", [0, 0], [-height, height], "dashed")
        panels.append(Panel("real part", "imaginary part", [spectrum, edge]))
    return panels


PROGRAM = Program(
    about="The root of algebraic equations, or the steady state of a dynamic model and its stability.",
    keys=KEYS,
    read=read,
    solve=solve,
    path_is_result=lambda spec: False,
)
