"""Hwang 1970, Appendix 1: the constants of the Camp-Dobbins stream model, by quasilinearization."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qlest.deck.kinds import Group, Integer, Key, ListOf, Number
from qlest.errors import counted
from qlest.numerics.arrays import Array
from qlest.programs.base import Context, Program
from qlest.programs.cards.hwang import stream
from qlest.programs.cards.hwang.stream import MNEMONICS, STATES, Stream, field
from qlest.programs.cards.quasilinear import (
    MAX_ITERATIONS,
    Estimation,
    estimate_lines,
    linearisation,
    singular_warning,
)
from qlest.programs.cards.superposition import Approximation, MultipointProblem, Variant
from qlest.programs.cards.survey import require_readings
from qlest.report.layout import block, fixed
from qlest.report.panels import Panel, Series
from qlest.report.result import Outcome

EVERY = 5  # the listing reads its data at every fifth point
# The starts of K1, K2 and K3 in the listing's three homogeneous solutions, a column each. Any basis
# gives the same iterates, so this one serves only to print the listing's integration constants.
LISTED_BASIS = ((1, 1, 0.2), (0, 1, 0), (0.5, 0, 1))

KEYS = (
    Key("initial", stream.per_state(), "Card 1, C1 and C2: B and D at t = 0.", required=True, merge=True),
    Key(
        "constants",
        stream.PER_CONSTANT,
        "Card 1, G1, G2, G3, A and R: the known values; for generated data, all five true values.",
        merge=True,
    ),
    Key(
        "parameters",
        stream.PER_CONSTANT,
        "Card 1, G1N, G2N and G3N: the unknowns, each with its start. A and R can start at 0.",
        required=True,
        merge=True,
    ),
    Key("step", Number(above=0), "Card 2, DT: the Runge-Kutta step. For `data`, 1/100 of the record."),
    Key("noise", stream.NOISE, "Card 2, S1, S2 and B1: the noise of generated data.", merge=True),
    stream.points_key("Card 3"),
    Key(
        "iterations",
        Integer(least=1, most=MAX_ITERATIONS),
        "Card 3, NO: how many iterations. Without it, as many as it takes.",
    ),
    Key("every", Integer(least=1), f"Fixed in the listing: data are generated at one point in {EVERY}."),
    Key(
        "guess",
        stream.per_state(),
        "BN and DN: the level start curves; `initial` in the listing.",
        merge=True,
    ),
    stream.DATA,
    Key(
        "impose",
        ListOf(ListOf(Number()), least=0, most=MAX_ITERATIONS),
        "Not on the cards: rows of the unknowns, in the order K1, K2, K3, A, R, that replace the first "
        "iterations' results, to replay a printed table.",
        default=(),
    ),
)


@dataclass(frozen=True)
class StreamFit:
    stream: Stream
    guess: tuple[float, ...]
    iterations: int | None
    imposed: tuple[Array, ...]


def read(values: Group) -> StreamFit:
    """Raises DeckError for anything that can be known without solving."""
    case = stream.read_stream(values, values["every"] or EVERY)
    require_readings(values, case.survey, len(case.starts))
    for number, row in enumerate(values["impose"], 1):
        if len(row) != len(case.starts):
            cause = f"row {number} of `impose` has {counted(len(row), 'value')}"
            raise values.error("impose", cause, f"Write each row as [{', '.join(case.starts)}].")
    if len(values["impose"]) >= (values["iterations"] or MAX_ITERATIONS):
        raise values.error(
            "impose", "every iteration is imposed", "Raise `iterations`, or impose fewer rows."
        )
    guess = stream.pair(values["guess"]) or case.initial
    return StreamFit(case, guess, values["iterations"], tuple(map(np.array, values["impose"])))


def solve(spec: StreamFit, context: Context[StreamFit]) -> Outcome:
    """A run that fails keeps its table of iterations."""
    case, survey = spec.stream, spec.stream.survey
    linearised = linearisation(case.rates(), STATES, case.unknowns)
    start = Approximation(np.array(list(case.starts.values())), np.tile(spec.guess, (len(survey.grid), 1)))
    problem = MultipointProblem(linearised, survey.grid, np.array(case.initial), survey.readings())
    run = Estimation(problem, Variant(), case.unknowns, [start])
    run.advance(spec.iterations, imposed=spec.imposed)
    run.judge()
    singular = {n: rank for n, rank in run.singular_iterations().items() if n > len(spec.imposed)}
    iterations = run.iterations()
    iterations["imposed"] = (iterations["iteration"] > 0) & (iterations["iteration"] <= len(spec.imposed))
    tables = {"iterations": iterations, "data": case.data_table()}
    warnings = [*case.warnings, *singular_warning(singular, len(case.starts)), *run.warnings]
    notes = dict.fromkeys(singular, "singular") | dict.fromkeys(range(1, len(spec.imposed) + 1), "imposed")
    if run.failure:
        lines = [*_inputs(spec), *_convergence(run, notes)]
        return Outcome(tables=tables, text=lambda: lines, warnings=warnings, failure=run.failure)
    curves = run.history[-1].curves
    solution = {"t": survey.grid, **dict(zip(STATES, curves.T, strict=True))}
    paths = [Series(name, iterations["iteration"], iterations[name]) for name in case.unknowns]
    estimates = run.estimates()
    return Outcome(
        values=run.values(),
        tables={"solution": solution, "parameters": estimates, **tables},
        text=lambda: [*_report(spec, run, notes), *estimate_lines(estimates, 4)],
        panels=lambda: [*case.panels(curves), Panel("iteration", "estimate", paths)],
        warnings=warnings,
    )


def _report(spec: StreamFit, run: Estimation, notes: dict[int, str]) -> Iterator[str]:
    yield from _inputs(spec)
    for number, step in enumerate(run.history[1:], 1):
        yield from _iteration(spec.stream, number, step, notes.get(number) == "imposed")
    yield from _convergence(run, notes)


def _inputs(spec: StreamFit) -> Iterator[str]:
    case, survey = spec.stream, spec.stream.survey
    errors = "WITH" if case.noise or case.clean is None else "WITHOUT"
    yield from block(f"   ESTIMATION OF PARAMETERS {', '.join(case.starts)} {errors} EXPERIMENTAL ERRORS", ())
    yield from block(" ******", [" *DATA*", " ******", ""])
    counts = {"N": len(survey.grid), "NO": spec.iterations, "MN": len(case.starts)}
    yield from stream.echo(
        [
            *zip(("C1", "C2"), case.initial, strict=True),
            *((MNEMONICS[n], v) for n, v in case.constants.items()),
        ],
        [
            *((MNEMONICS[n] + "N", v) for n, v in case.starts.items()),
            *zip(("BN", "DN"), spec.guess, strict=True),
        ],
        [("DT", np.diff(survey.grid).max()), *stream.noise_echo(case.noise)],
        [(name, count) for name, count in counts.items() if count],
    )
    if case.clean is None:
        yield from block(f"          EXPERIMENTAL DATA: {len(survey.readings().values)} VALUES", [""])
        yield from _indexed(case, ("T", "BZ", "DZ"), np.column_stack([survey.times, survey.values]))
    else:
        yield from block("          EXPERIMENTAL DATA VS. NOISY EXPERIMENTAL DATA:", [""])
        yield from _indexed(case, ("BS", "DS", "BZ", "DZ"), np.hstack([case.clean, survey.values]))


def _iteration(case: Stream, number: int, step: Approximation, imposed: bool) -> Iterator[str]:
    yield from block(" " + "*" * 25, [f" * ITERATION {number:7d}     *", " " + "*" * 25])
    obtained = "IMPOSED" if imposed else "OBTAINED"
    listed = case.unknowns == ["K1", "K2", "K3"]
    constants = np.linalg.solve(LISTED_BASIS, step.parameters) if listed else step.parameters
    line = "".join(f"   A{n}={field(value)}" for n, value in enumerate(constants, 1))
    yield from block(f" THE INTEGRATION CONSTANTS ARE {obtained}:", [line])
    yield from block("     ***** THE GENERAL SOLUTIONS *****", [""])
    yield from _indexed(case, STATES, step.curves[case.survey.points])
    line = "".join(
        f"   {name}={field(value)}" for name, value in zip(case.starts, step.parameters, strict=True)
    )
    yield from block(f"     ***** THE ESTIMATED PARAMETERS ARE {obtained} *****", ["", line])


def _indexed(case: Stream, labels: tuple[str, ...], rows: Array) -> Iterator[str]:
    for point, row in zip(case.survey.points.tolist(), rows.tolist(), strict=True):
        yield "".join(
            f"     {label}({point + 1:3d})={field(v)}" for label, v in zip(labels, row, strict=True)
        )


def _convergence(run: Estimation, notes: dict[int, str]) -> Iterator[str]:
    """The table that the thesis types up from each run."""
    yield from block("CONVERGENCE RATES", ["  Iteration" + "".join(name.rjust(12) for name in run.names)])
    for number, step in enumerate(run.history):
        cells = "".join(" " + fixed(v, 4, 11) if abs(v) < 1e6 else field(v) for v in step.parameters)
        yield f"{number:11d}{cells}  {notes.get(number, '')}"


PROGRAM = Program(
    about="Appendix 1 of Hwang (1970): estimate any of K1, K2, K3, A and R in the Camp-Dobbins stream model, "
    "B' = -(K1 + K3)*B + R and D' = K1*B - K2*D - A, by quasilinearization. The data are measured, or "
    "generated as in the thesis. Each section is one of the ND data sets.",
    keys=KEYS,
    read=read,
    solve=solve,
    cover=lambda _: ["     STREAM QUALITY MODELING AND ESTIMATION BY QUASILINEARIZATION"],
)
