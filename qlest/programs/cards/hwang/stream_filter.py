"""Hwang 1970, Appendix 2: the state and constants of the stream model, by invariant imbedding."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qlest.deck.kinds import Group, Integer, Key, ListOf, Number
from qlest.errors import SolverError, counted
from qlest.formula.compiler import for_point
from qlest.formula.derivative import jacobian
from qlest.formula.tree import ZERO
from qlest.numerics.arrays import Array
from qlest.programs.base import Context, Program
from qlest.programs.cards.hwang import stream
from qlest.programs.cards.hwang.imbedding import FilterPath, estimate
from qlest.programs.cards.hwang.stream import MNEMONICS, RK4_LIMIT, STATES, Stream, field
from qlest.programs.cards.quasilinear import estimate_lines
from qlest.programs.cards.survey import Survey
from qlest.report.layout import NOISE, block, general
from qlest.report.panels import Panel, Series
from qlest.report.result import Outcome

MAX_STEPS, MAX_UNASKED_STEPS = 500_000, 60_000
Q_EVERY, Q_PER_LINE = 5, 8  # the listing prints q at every fifth point, in eight columns
# A parameter whose q has fallen by less than this factor still owes a good part of its value to its start.
LEARNED = 0.02
# q(0) ties an estimate to the others if, were they known, less than this share of its variance would be left.
TIED = 0.1

KEYS = (
    Key(
        "constants",
        stream.PER_CONSTANT,
        "Card 2, G1, G2, G3, A and R: the known values; for generated data, all five true values.",
        merge=True,
    ),
    Key("step", Number(above=0), "Card 2, DEL: the Runge-Kutta step. For `data`, 1/100 of the record."),
    Key("initial", stream.per_state(), "Card 2, C1 and C2: the true B and D at t = 0.", merge=True),
    Key("noise", stream.NOISE, "Card 2, AM, S1 and S2: the noise of generated data.", merge=True),
    stream.points_key("Card 2"),
    Key(
        "q_diagonal",
        ListOf(Number(above=0)),
        "Card 3, A1: the diagonal of q(0): one number, or one each for B, D and the unknowns.",
        required=True,
    ),
    Key("guess", stream.per_state(), "Card 3, A2 and A3: e1(0) and e2(0). By default `initial`.", merge=True),
    Key("q_off_diagonal", Number(), "Card 3, A4: every other entry of q(0).", default=1.0),
    Key(
        "parameters",
        stream.PER_CONSTANT,
        "Card 3, A5 and A6: the unknowns, each with its start; they follow in the order K1, K2, K3, A, R.",
        required=True,
        merge=True,
    ),
    stream.DATA,
    Key(
        "substeps",
        Integer(least=1),
        "Not on the cards: Runge-Kutta steps to each `step`. 1, or for `data` as many as stability needs.",
    ),
)


@dataclass(frozen=True)
class StreamFilter:
    stream: Stream
    e: Array
    q: Array
    substeps: int
    may_refine: bool  # whether `substeps` is only the first to try
    state_is_guessed: bool  # whether B and D start from something other than their true values

    @property
    def names(self) -> list[str]:
        return [*STATES, *self.stream.starts]


def read(values: Group) -> StreamFilter:
    """Raises DeckError for anything that can be known without solving."""
    case = stream.read_stream(values)
    if not case.initial:
        raise values.error("guess", "`guess` is missing", "Give the estimates of B and D at t = 0.")
    e = np.array([*(stream.pair(values["guess"]) or case.initial), *case.starts.values()])
    if len(values["q_diagonal"]) not in (1, len(e)):
        cause = f"`q_diagonal` has {counted(len(values['q_diagonal']), 'value')}"
        raise values.error(
            "q_diagonal", cause, f"Give one, or one each for {', '.join([*STATES, *case.starts])}."
        )
    q = np.full((len(e), len(e)), values["q_off_diagonal"])
    np.fill_diagonal(q, values["q_diagonal"])
    if np.linalg.eigvalsh(_correlations(q))[0] < -NOISE:
        cause = "q(0) is not positive semidefinite, so it cannot weigh errors"
        raise values.error("q_diagonal", cause, "Raise `q_diagonal`, or write `q_off_diagonal: 0`.")
    substeps = values["substeps"] or 1
    if substeps * len(case.survey.grid) > MAX_STEPS:
        cause = f"the run would take more than the limit of {MAX_STEPS} steps"
        raise values.error("substeps", cause, "Lower `substeps`, or use `program: filter`.")
    return StreamFilter(
        case,
        e,
        q,
        substeps,
        may_refine=case.clean is None and not values["substeps"],
        state_is_guessed=stream.pair(values["initial"]) != tuple(e[: len(STATES)]),
    )


def _correlations(q: Array) -> Array:
    deviations = np.sqrt(q.diagonal())
    return q / deviations / deviations[:, None]


def solve(spec: StreamFilter, context: Context[StreamFilter]) -> Outcome:
    """On measured data, the substeps are doubled until the integration is stable."""
    case, grid = spec.stream, spec.stream.survey.grid
    rates = [*case.rates(), *[ZERO] * len(case.starts)]
    rows = [[*slopes, rate] for slopes, rate in zip(jacobian(rates, spec.names), rates, strict=True)]
    z = _continuous(case.survey)
    model = for_point([entry for row in rows for entry in row], spec.names)
    path = estimate(model, grid, z, spec.e, spec.q, spec.substeps)
    while spec.may_refine and _breakdown(spec, path) and 2 * spec.substeps * len(grid) <= MAX_UNASKED_STEPS:
        spec = replace(spec, substeps=2 * spec.substeps)
        path = estimate(model, grid, z, spec.e, spec.q, spec.substeps)
    if failure := _breakdown(spec, path):
        return Outcome(text=lambda: _inputs(spec, context.previous), warnings=case.warnings, failure=failure)
    # q is the covariance of e for white noise of unit density; the readings' is variance × spacing.
    misses = case.survey.values - path.e[case.survey.points, : len(STATES)]
    density = np.nanmean(misses**2) * grid[-1] / max(len(misses) - 1, 1)
    errors = np.sqrt(density * path.q[-1].diagonal())
    if tied := _tied(spec, path):
        errors[:] = np.nan  # q takes the tie for knowledge, so it understates them
    estimates = {"name": case.unknowns, "estimate": path.e[-1, 2:], "std_error": errors[2:]}
    if case.clean is not None:
        estimates["true"] = [case.constants[name] for name in case.unknowns]
    weights = {f"q{i + 1}{j + 1}": path.q[:, i, j] for i, j in np.ndindex(spec.q.shape)}
    return Outcome(
        values={"readings": len(case.survey.readings().values), "substeps": spec.substeps},
        tables={
            "solution": {"t": grid, **dict(zip(spec.names, path.e.T, strict=True))},
            "parameters": estimates,
            "q": {"t": grid, **weights},
            "data": case.data_table(),
        },
        text=lambda: [
            *_inputs(spec, context.previous),
            *_results(spec, path),
            *estimate_lines(estimates, 4),
        ],
        panels=lambda: [*case.panels(path.e), *_parameter_panels(case, path)],
        warnings=[*case.warnings, *_tie_warning(tied), *_unlearned(spec, path)],
    )


def _continuous(survey: Survey) -> Array:
    """z at every grid point: the mean of repeated readings, and straight lines across gaps."""
    z = np.full((len(survey.grid), len(STATES)), np.nan)
    points, states, values = survey.readings()
    for state in np.unique(states):
        read_at, which = np.unique(points[states == state], return_inverse=True)
        means = np.bincount(which, values[states == state]) / np.bincount(which)
        z[:, state] = np.interp(survey.grid, survey.grid[read_at], means, left=np.nan, right=np.nan)
    return z


def _breakdown(spec: StreamFilter, path: FilterPath) -> SolverError | None:
    """The errors of q die away at twice the rate of those of e, which is about the largest q of a state."""
    grid = spec.stream.survey.grid
    steps = np.diff(grid)[: len(path.q)]
    stiffness = (2 * np.linalg.eigvalsh(path.q[: len(steps), :2, :2])[:, -1] * steps).max()
    if len(path.q) == len(grid) and stiffness <= RK4_LIMIT * spec.substeps:
        return None
    needed = math.ceil(2 * np.linalg.eigvalsh(spec.q[:2, :2])[-1] * steps.max() / RK4_LIMIT)
    more = f"Write `substeps: {needed}`" if spec.substeps < needed < MAX_STEPS else "Raise `substeps`"
    where = (
        f"broke down after t = {general(grid[len(path.q) - 1])}" if len(path.q) < len(grid) else "is unstable"
    )
    return SolverError(
        f"the integration of q {where}: the step is too long for weights this large",
        f"{more}, lower `q_diagonal`, or use `program: filter`, which has no such limit.",
    )


def _tied(spec: StreamFilter, path: FilterPath) -> list[str]:
    """The estimates that a singular or nearly singular q(0) has kept from moving apart.

    The diagonal alone does not show this: what the record must outweigh is the variance that is left
    once the other estimates are known. A tie between a true B and D, as in the thesis, does no harm.
    """
    regular = _correlations(spec.q) + 2 * NOISE * np.eye(len(spec.q))
    left = 1 / np.linalg.inv(regular).diagonal()
    held = (left < TIED) & (path.q[-1].diagonal() > LEARNED * left * spec.q.diagonal())
    if held[len(STATES) :].any() or spec.state_is_guessed:
        return [name for name, is_held in zip(spec.names, held, strict=True) if is_held]
    return []


def _tie_warning(tied: Sequence[str]) -> Iterator[str]:
    if tied:
        yield (
            f"q(0) is singular or nearly so: it ties the errors of {', '.join(tied)} together, and no record "
            "can correct them apart. The estimates may be far off, and have no standard errors. "
            "Raise `q_diagonal`, or write `q_off_diagonal: 0`."
        )


def _unlearned(spec: StreamFilter, path: FilterPath) -> Iterator[str]:
    kept = (path.q[-1].diagonal() / spec.q.diagonal())[len(STATES) :]
    if names := [name for name, share in zip(spec.stream.starts, kept, strict=True) if share > LEARNED]:
        yield (
            f"The record has not outweighed the start of {', '.join(names)}: the result leans on it. "
            "Use a longer record, fewer unknowns, or a larger `q_diagonal`."
        )


def _parameter_panels(case: Stream, path: FilterPath) -> Iterator[Panel]:
    grid = case.survey.grid
    for name, estimates in zip(case.unknowns, path.e.T[len(STATES) :], strict=True):
        true = (
            []
            if case.clean is None
            else [Series("true", grid[[0, -1]], [case.constants[name]] * 2, "dashed")]
        )
        yield Panel("t", name, [Series("estimate", grid, estimates), *true])


def _inputs(spec: StreamFilter, previous: StreamFilter | None) -> Iterator[str]:
    case, survey = spec.stream, spec.stream.survey
    yield from block(
        f"   SIMULTANEOUS ESTIMATION OF STATE B, D, AND PARAMETERS {', '.join(case.starts)}", [""]
    )
    true_start = () if case.clean is None else zip(("C1", "C2"), case.initial, strict=True)
    yield from stream.echo(
        [
            *((MNEMONICS[name], value) for name, value in case.constants.items()),
            ("DEL", np.diff(survey.grid).max()),
        ],
        [*true_start, *stream.noise_echo(case.noise), ("N", len(survey.grid))],
        [(f"E{i}", value) for i, value in enumerate(spec.e, 1)],
        [*((f"Q{i}{i}", value) for i, value in enumerate(spec.q.diagonal(), 1)), ("QIJ", spec.q[0, 1])],
    )
    if previous and np.array_equal(previous.stream.survey.values, survey.values, equal_nan=True):
        return  # the listing prints its data once
    if case.clean is None:
        yield from _ruled(
            ("T", "BZ(I)", "DZ(I)"), survey.points, np.column_stack([survey.times, survey.values])
        )
    else:
        yield from _ruled(
            ("B(I)", "D(I)", "BZ(I)", "DZ(I)"), survey.points, np.hstack([case.clean, survey.values])
        )


def _results(spec: StreamFilter, path: FilterPath) -> Iterator[str]:
    points, size = range(len(path.e)), len(spec.e)
    yield from _ruled([f"E{i}-{name}" for i, name in enumerate(spec.names, 1)], points, path.e)
    rows = Q_PER_LINE // size
    for first in range(0, size, rows):
        part = path.q[::Q_EVERY, first : first + rows]
        labels = [f"Q{first + i + 1}{j + 1}" for i, j in np.ndindex(part.shape[1:])]
        yield from _ruled(labels, points[::Q_EVERY], part.reshape(len(part), -1))


def _ruled(labels: Sequence[str], points: Iterable[int], rows: Array) -> Iterator[str]:
    heading = "I".rjust(5) + "".join(label.rjust(14) for label in labels)
    lines = (
        f"{point + 1:5d}" + "".join(map(field, row)) for point, row in zip(points, rows.tolist(), strict=True)
    )
    return block(heading, ["*" * len(heading), *lines, "*" * len(heading)])


PROGRAM = Program(
    about="Appendix 2 of Hwang (1970): estimate B, D and any of K1, K2, K3, A and R in the Camp-Dobbins "
    "stream model as a continuous record comes in, by invariant imbedding. The data are measured, or "
    "generated as in the thesis. Each section is one of the M data sets of card 1.",
    keys=KEYS,
    read=read,
    solve=solve,
    cover=lambda _: ["     DYNAMIC MODELING OF STREAM QUALITY BY INVARIANT IMBEDDING"],
)
