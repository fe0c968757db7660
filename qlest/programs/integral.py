"""`integral`: a definite integral in one variable."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qlest.deck.kinds import Choice, Formula, Group, Integer, Key
from qlest.errors import SolverError, quoted
from qlest.formula.compiler import for_arrays
from qlest.formula.names import read_formula, read_number
from qlest.formula.parser import Source
from qlest.formula.tree import Expr
from qlest.model.system import declared_names
from qlest.numerics.arrays import Array
from qlest.programs.base import Context, Program
from qlest.programs.common import keys
from qlest.programs.common.ode_report import PLOT_POINTS, as_typed, echo
from qlest.report.layout import NOISE, block, bound, denoised, general, labelled, scientific, table_lines
from qlest.report.marks import BOTH_RUNS, Within, path, within
from qlest.report.panels import Panel, Series
from qlest.report.result import Outcome, Table
from qlest.solvers.integral.integrand import integral
from qlest.solvers.integral.quadrature import NoIntegralError, Quadrature
from qlest.solvers.ivp.confirmation import DEFAULT_TOLERANCE
from qlest.solvers.textbook.romberg import romberg

DEFAULT_LEVELS, MAX_LEVELS = 20, 24
ROMBERG_DECIMALS = 9
# Romberg's test is only an estimate. An error of more tolerances than this means that it was fooled.
FOOLED = 10

KEYS = (
    keys.DOMAIN._replace(help="The variable with its limits: {x: [0, 1]}. A limit may be inf or -inf."),
    Key("integrand", Formula(), "The formula to integrate.", required=True),
    keys.CONSTANTS,
    keys.INPUTS,
    Key(
        "method",
        Choice("auto", "romberg"),
        "`auto` copes with singular points, jumps and peaks. `romberg` is SIMPS2 of Kjær (1965).",
        default="auto",
    ),
    keys.TOLERANCE._replace(help="The error allowed, relative to the integral."),
    Key(
        "levels",
        Integer(least=2, most=MAX_LEVELS),
        f"For `romberg`: the last level to try, which has 2^levels intervals; {DEFAULT_LEVELS} by default.",
    ),
    Key("exact", Formula(), "A known value, to print with its difference from the result."),
)


@dataclass(frozen=True)
class Integral:
    integrand: Expr
    source: Source
    variable: str
    span: tuple[float, float]
    tolerance: float
    levels: int | None  # None for the default method
    exact: float | None
    echo: tuple[str, ...]


def read(values: Group) -> Integral:
    """Raises DeckError for anything that can be known without integrating."""
    if len(values["domain"]) != 1:
        raise values.error("domain", "`integral` takes one variable", "Write it as in {x: [0, 1]}.")
    scope = keys.read_scope(values, span=keys.read_limits)
    ((variable, span),) = scope.domain.items()
    source = values["integrand"]
    integrand = read_formula(source, declared_names(scope, variable), scope.callables())
    keys.refuse_short_inputs([integrand], scope, values["inputs"])
    if values["method"] == "romberg" and math.isinf(span[1] - span[0]):
        raise values.error("method", "`romberg` needs finite limits", "Leave out `method`.")
    if values["method"] != "romberg" and values.given("levels"):
        remedy = "Add `method: romberg`, or remove it; in a later section, write `levels: null`."
        raise values.error("levels", "`levels` does not apply to the method `auto`", remedy)
    return Integral(
        integrand,
        source,
        variable,
        span,
        values["tolerance"] or DEFAULT_TOLERANCE,
        values["levels"] or DEFAULT_LEVELS if values["method"] == "romberg" else None,
        read_number(values["exact"], scope.constants) if values["exact"] else None,
        echo([f"Integral of {as_typed(source)}"], scope),
    )


def solve(spec: Integral, context: Context[Integral]) -> Outcome:
    """By the default method, which also judges Romberg's."""
    if spec.levels:
        return _by_romberg(spec, spec.levels)
    found = _confirmed(spec, spec.tolerance)
    vanishes = abs(found.value) <= NOISE * found.size or abs(found.value) <= found.error
    error = found.error / ((found.size if vanishes else abs(found.value)) or 1)
    decimals = min(max(math.ceil(-math.log10(max(spec.tolerance, error))), 6), 12)
    allowed = Within(BOTH_RUNS * max(spec.tolerance, error) * (found.size if vanishes else abs(found.value)))
    noise = max(spec.tolerance, NOISE) * found.size
    lines = [
        ("Integral", within(scientific(0 if vanishes else found.value, decimals), allowed)),
        *(
            (label, within(text, Within(BOTH_RUNS * noise)) if label == "Difference" else text)
            for label, text in _beside_exact(spec, found.value, noise)
        ),
        (
            path(f"Estimated error, relative to the integral{' of its absolute value' * vanishes}"),
            bound(error, floor=spec.tolerance),
        ),
    ]
    return Outcome(
        values={"integral": found.value, "estimated_error": error},
        text=lambda: (*spec.echo, *block("RESULT", labelled(lines))),
        panels=lambda: _panels(spec),
        warnings=[f"Rounding keeps the error above the tolerance of {general(spec.tolerance)}."]
        * (error > spec.tolerance),
    )


def _confirmed(spec: Integral, tolerance: float) -> Quadrature:
    """The default method's integral: within the tolerance, or at least the default one, or of rounding."""
    try:
        found = integral(spec.integrand, spec.variable, *spec.span)
    except NoIntegralError as error:
        raise (_divergent if error.diverges else _undefined)(spec, error.point) from None
    allowed = max(tolerance, DEFAULT_TOLERANCE)
    vanishes = abs(found.value) <= found.error <= allowed**1.5 * found.size
    if not (found.error <= max(allowed * abs(found.value), NOISE * found.size) or vanishes):
        cause = f"the integral does not settle to the tolerance {_near(spec, found.worst)}"
        remedy = "It may diverge, converge very slowly or oscillate. Move the limit, or change the variable."
        raise SolverError(cause, remedy, spec.source.place)
    if not math.isfinite(found.size):
        raise SolverError("the integral is too large to hold", "Scale the integrand.", spec.source.place)
    return found


def _near(spec: Integral, point: float) -> str:
    if math.isinf(point):
        return f"as {spec.variable} goes to {'-' * (point < 0)}∞"
    return f"near {spec.variable} = {general(point)}"


def _divergent(spec: Integral, point: float) -> SolverError:
    cause = f"the integral of {quoted(spec.source.text)} diverges {_near(spec, point)}"
    return SolverError(cause, "Check the formula and the limits.", spec.source.place)


def _undefined(spec: Integral, point: float) -> SolverError:
    cause = f"{quoted(spec.source.text)} has no finite value at {spec.variable} = {general(point)}"
    remedy = "Look for a zero divisor, an overflow, or a root or logarithm of a negative number."
    if spec.levels:
        remedy += " The default method can integrate up to a singular point."
    return SolverError(cause, remedy, spec.source.place)


def _beside_exact(spec: Integral, value: float, noise: float) -> Iterator[tuple[str, str]]:
    if spec.exact is not None:
        yield "Exact value", scientific(spec.exact, ROMBERG_DECIMALS)
        yield "Difference", scientific(float(denoised(value - spec.exact, noise)), 5)


def _by_romberg(spec: Integral, max_level: int) -> Outcome:
    function = for_arrays([spec.integrand], spec.variable)

    def sampled(points: Array) -> Array:
        values = function(points)[0]
        for point in points[~np.isfinite(values)][:1]:
            raise _undefined(spec, point)
        return values

    trapezoids, estimates, converged = romberg(sampled, *spec.span, spec.tolerance, max_level)
    truth, value, level = _confirmed(spec, spec.tolerance), estimates[-1], len(estimates) - 1
    noise = NOISE * truth.size
    gap = max(abs(value - truth.value) - truth.error - noise, 0)
    error = gap / (max(abs(truth.value), noise) or 1)
    failure = None
    if not converged:
        remedy = "Raise `levels`, or leave out `method`: a corner or a steep end slows this method."
        failure = SolverError(f"Romberg's estimates have not settled by level {max_level}", remedy)
    elif error > FOOLED * spec.tolerance:
        remedy = "Its points miss a feature of the integrand. Tighten `tolerance`, or leave out `method`."
        failure = SolverError(f"Romberg's estimates agree at level {level}, but on a wrong value", remedy)
    numbers = np.arange(level + 1)
    table: Table = {"level": numbers, "intervals": 2**numbers, "trapezoid": trapezoids, "estimate": estimates}

    def digits(number: float) -> str:
        return scientific(float(denoised(number, noise)), ROMBERG_DECIMALS, ROMBERG_DECIMALS + 7)

    lines = [
        ("Levels allowed", str(max_level)),
        ("Levels needed", str(level) if converged else f"at least {max_level + 1}"),
        ("Last estimate" if failure else "Integral", digits(value).strip()),
        *_beside_exact(spec, value, noise),
        ("Relative error, against the default method", bound(error, floor=spec.tolerance)),
    ]

    def text() -> Iterator[str]:
        yield from spec.echo
        yield from block("LEVELS", table_lines(table, {"trapezoid": digits, "estimate": digits}))
        yield from block("NO RESULT" if failure else "RESULT", labelled(lines))

    late = not failure and error > spec.tolerance
    return Outcome(
        values={} if failure else {"integral": value, "estimated_error": error, "level": level},
        tables={"levels": table},
        text=text,
        panels=lambda: _panels(spec),
        warnings=["Romberg's test passed, but the error is above the tolerance."] * late,
        failure=failure,
    )


def _panels(spec: Integral) -> list[Panel]:
    """The integrand. An infinite domain is drawn as far as the curve can be seen."""
    function = for_arrays([spec.integrand], spec.variable)
    low, high = sorted(spec.span)
    if math.isinf(high - low):
        reach = np.geomspace(1e-30, 1e30, 6001)
        points = np.clip(min(max(0.0, low), high) + np.r_[-reach[::-1], reach], low, high)
        weights = np.nan_to_num(np.abs(function(points)[0]), posinf=0) * np.gradient(points)
        shares = np.cumsum(weights) / (weights.sum() or 1)
        first, last = points[np.minimum(shares.searchsorted([0.002, 0.998]), len(points) - 1)]
        low, high = (limit if math.isfinite(limit) else seen for limit, seen in ((low, first), (high, last)))
    points = np.linspace(low, high, 3 * PLOT_POINTS)
    values = function(points)[0]
    curve = Series("integrand", points, np.where(np.isfinite(values), values, np.nan))
    return [Panel(spec.variable, "integrand", [curve], zero_line=True)]


PROGRAM = Program(
    about="A definite integral in one variable, with its error confirmed.",
    keys=KEYS,
    read=read,
    solve=solve,
    path_is_result=lambda spec: spec.levels is not None,
)
