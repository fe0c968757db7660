"""DE-1 (Kjær 1965): Runge-Kutta-Merson over zones, with linear conditions met by NOLEQ3."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np

from qlest.errors import SolverError
from qlest.formula.compiler import for_point
from qlest.numerics.arrays import Array
from qlest.numerics.linear import SingularError
from qlest.programs.base import Context, Program
from qlest.programs.cards.kjaer.de1_deck import KEYS, Boundary, De1, read
from qlest.programs.cards.kjaer.de1_report import Pass, report
from qlest.programs.cards.kjaer.gier import cover_lines
from qlest.programs.cards.kjaer.noleq3 import noleq3
from qlest.report.layout import NOISE, denoised, general
from qlest.report.panels import Panel, Series
from qlest.report.result import Outcome, Table
from qlest.solvers.textbook.merson import Merson, StageLimitError

# The check: where it cuts each zone, the calls that it may add, and the relative size of a gross miss.
_CHECK_SHARES, _CHECK_CALLS, _GROSS = (0.146, 0.382, 0.707), 5000, 0.01
_PLOT_POINTS = 200


def solve(spec: De1, context: Context[De1]) -> Outcome:
    """A section that fails keeps its trials, and the rows that it reached."""
    passes: list[Pass] = []
    failure = None
    try:
        start = _meet_conditions(spec, spec.boundary, passes) if spec.boundary else spec.initial
        _integrate(spec, start, passes)
    except SolverError as error:
        failure = error
    # The last pass is the answer, or shows how far the integration came.
    trials, final = passes[:-1], passes[-1]
    if failure and not isinstance(failure, StageLimitError):
        tables = {"trials": _trial_table(passes)}
        return Outcome(
            tables=tables, text=lambda: report(spec, context.previous, passes, None), failure=failure
        )
    solution = {
        "x": spec.points[: len(final.rows)],
        **dict(zip(spec.names, np.array(final.rows).T, strict=True)),
    }
    return Outcome(
        values={"calls": final.calls, "trials": len(trials)},
        tables={"solution": solution} | ({"trials": _trial_table(trials)} if trials else {}),
        text=lambda: report(spec, context.previous, trials, final),
        panels=lambda: _panels(spec, final, solution),
        warnings=[] if failure else list(_deceived(spec, final)),
        failure=failure,
    )


def _merson(spec: De1, max_calls: int) -> Merson:
    rates = for_point([derivative.tree for derivative in spec.derivatives], "x", spec.names)
    return Merson(rates, spec.tolerances, max_calls)


def _in_pieces(spec: De1, final: Pass, shares: Sequence[float]) -> Iterator[Sequence[float]]:
    """Each zone again from its printed start, cut at these shares: [x, y1, ...] at every cut and zone end.

    It stops early if that takes far more calls than the final pass did.
    """
    merson = _merson(spec, 3 * final.calls + _CHECK_CALLS)
    with suppress(StageLimitError):
        for (x, end), y in zip(pairwise(spec.points), final.rows, strict=False):
            for left, right in pairwise([x, *(x + share * (end - x) for share in shares), end]):
                y = merson.advance(left, y, right, first=False)
                yield [right, *y]


def _panels(spec: De1, final: Pass, solution: Table) -> list[Panel]:
    pieces = math.ceil(_PLOT_POINTS / (len(spec.points) - 1))
    shares = [n / pieces for n in range(1, pieces)]
    x, *curves = np.array([[spec.points[0], *final.rows[0]], *_in_pieces(spec, final, shares)]).T
    return [
        Panel(
            "x", y, [Series(y, x, curve), Series("zone ends", solution["x"], solution[y], "points", group=y)]
        )
        for y, curve in zip(spec.names, curves, strict=True)
    ]


def _deceived(spec: De1, final: Pass) -> Iterator[str]:
    """Five stages across a whole zone can miss a pulse, or fall in step with a wave. Other zones do not.

    This judges the steps and not the growth of their errors.
    """
    cuts = list(_in_pieces(spec, final, _CHECK_SHARES))
    rows = [final.rows[0], *(cut[1:] for cut in cuts[len(_CHECK_SHARES) :: len(_CHECK_SHARES) + 1])]
    printed, checked = np.array(final.rows[: len(rows)]), np.array(rows)
    allowed = np.maximum(_GROSS * np.abs(checked).max(axis=0), np.array(spec.tolerances) / _GROSS)
    for row, n in np.argwhere(np.abs(printed - checked) > allowed)[:1]:
        yield (
            f"With shorter zones, {spec.names[n]} at x = {general(spec.points[row])} is "
            f"{general(checked[row, n], 3)}, not {general(printed[row, n], 3)}. Add `zones`, tighten "
            "`tolerances`, or use `program: ivp`, which confirms its error."
        )


def _integrate(spec: De1, start: Sequence[float], passes: list[Pass]) -> Array:
    """Add one pass to `passes`, finished or not, and return its boundary errors."""
    merson, rows = _merson(spec, spec.max_calls), [start]
    try:
        for x, end in zip(spec.points, spec.points[1:], strict=False):
            # DE-1 never clears RUKU3's `first`, so each zone begins by trying its whole length.
            rows.append(merson.advance(x, rows[-1], end, first=True))
    except StageLimitError as error:
        passes.append(Pass(rows, merson.stages))
        remedy = f"{error.remedy} Raise `max_calls`, or look there for a derivative that is not defined."
        raise StageLimitError(error.cause, remedy) from None
    errors = np.zeros(0)
    if spec.boundary:
        at_points = [rows[row] for row in spec.boundary.rows]
        terms = np.array(spec.boundary.coefficients) * np.append(at_points, -1.0)
        errors = denoised(terms.sum(axis=1), NOISE * np.abs(terms).max(axis=1))
    passes.append(Pass(rows, merson.stages, errors.tolist()))
    return errors


def _meet_conditions(spec: De1, boundary: Boundary, passes: list[Pass]) -> list[float]:
    varied = np.flatnonzero(boundary.increments)

    def corrected(corrections: Array) -> list[float]:
        start = np.array(spec.initial)
        start[varied] += corrections
        return start.tolist()

    try:
        root = noleq3(
            lambda corrections: _integrate(spec, corrected(corrections), passes),
            np.zeros(len(varied)),
            np.array(boundary.increments)[varied],
            np.array(boundary.tolerances)[varied],
            boundary.step_limit,
        )
    except SingularError:
        cause = "the boundary conditions do not determine the start values that vary"
        raise SolverError(cause, "Check `coefficients`, and which `increments` are not zero.") from None
    except StageLimitError:
        raise
    except SolverError as error:
        remedy = (
            f"A cycle moves at most {general(boundary.step_limit)} increments: raise `boundary.step_limit` "
            "or `increments`, improve `initial`, or use `program: bvp`, which needs no start."
        )
        raise SolverError(error.cause, remedy) from None
    return corrected(root)


def _trial_table(trials: Sequence[Pass]) -> Table:
    starts, errors = np.array([t.rows[0] for t in trials]).T, np.array([t.errors for t in trials]).T
    return {f"ystart{n}": column for n, column in enumerate(starts, 1)} | {
        f"error{n}": column for n, column in enumerate(errors, 1)
    }


PROGRAM = Program(
    about="DE-1 of Kjær (1965): simultaneous first-order ODEs by Runge-Kutta-Merson, with linear conditions "
    "at several points. The keys are the original data groups; `title` is group 1.",
    keys=KEYS,
    read=read,
    solve=solve,
    cover=lambda spec: cover_lines(
        spec.cover, "Solution of Ordinary Simultaneous Differential Equations", "DE-1"
    ),
    always_numbered=True,
)
