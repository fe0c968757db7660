"""A whole deck: read every section, solve each in turn, and assemble the report."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qlest.deck.nodes import Document
from qlest.deck.overrides import Override
from qlest.deck.sections import DeckSection, program_name, read_sections
from qlest.errors import SolverError, explain
from qlest.programs.base import Context, Program
from qlest.programs.output_limit import refuse_long_output, refuse_past_limit, values_in
from qlest.programs.registry import PROGRAMS, load
from qlest.report.layout import printable, wrapped
from qlest.report.marks import Report, is_path, path
from qlest.report.panels import Panel
from qlest.report.result import Outcome, Result, as_section
from qlest.workers.mapper import Mapper, in_this_process


@dataclass(frozen=True)
class Run:
    """A solved deck. `surprises` has a message for each section that did not end as the deck expects."""

    result: Result
    surprises: tuple[str, ...]
    program: Program[Any]
    specs: tuple[Any, ...]
    outcomes: tuple[Outcome, ...]

    def text(self) -> str:
        with np.errstate(all="ignore"):  # as in `run_deck`: reports and plots compute too
            return "".join(line.rstrip() + "\n" for line in self._lines())

    def report(self) -> Report:
        """The text with its marks, for `check`."""
        with np.errstate(all="ignore"):
            lines = [
                part for line in self._lines() for part in (line.split("\n") if "\n" in line else [line])
            ]
        headlines = [self.result.title, *(section.title for section in self.result.sections)]
        titles = frozenset(printable(line).strip() for text in headlines for line in text.splitlines())
        return Report(lines, [self.program.path_is_result(spec) for spec in self.specs], titles)

    def panels(self) -> list[Panel]:
        """The plot, of the sections that succeeded."""
        panels = []
        for number, (section, outcome) in enumerate(zip(self.result.sections, self.outcomes, strict=True), 1):
            name = (section.title or f"Section {number}") if len(self.outcomes) > 1 else ""
            with np.errstate(all="ignore"):
                own = () if outcome.failure else outcome.panels()
            for panel in own:
                panels.append(panel._replace(title=": ".join(filter(None, (name, panel.title)))))
        return panels

    def _lines(self) -> Iterator[str]:
        cover = self.program.cover
        yield from cover(self.specs[0]) if cover else [f"QLEST {self.result.program.upper()}"]
        yield from map(printable, self.result.title.splitlines())
        for number, (section, outcome) in enumerate(zip(self.result.sections, self.outcomes, strict=True), 1):
            if len(self.outcomes) > 1 or self.program.always_numbered:
                yield from ("", "", f"SECTION {number}")
            yield from map(printable, section.title.splitlines())
            yield from outcome.text()
            for warning in outcome.warnings:
                lines = ["", *wrapped(warning, "WARNING: ")]
                yield from path(lines) if is_path(warning) else lines
            if outcome.failure:
                yield from ("", *wrapped(outcome.failure.cause, "FAILED: "))
                yield from wrapped(outcome.failure.remedy, " " * len("FAILED: "))


def run_deck(
    document: Document,
    overrides: Sequence[Override] = (),
    asked: str | None = None,
    mapper: Mapper = in_this_process,
    tell: Callable[[str], object] = str,
    has_workers: bool = False,
) -> Run:
    """Raises DeckError for a bad deck. A solver's failure is part of the Run."""
    name = program_name(document, list(PROGRAMS), asked)
    program = load(name)
    title, sections = read_sections(document, program.keys, overrides)
    context: Context[Any] = Context(map=mapper, tell=tell, has_workers=has_workers)
    outcomes, size = [], 0
    # Solvers test their numbers for being finite; NumPy's warnings would only repeat that.
    with np.errstate(all="ignore"):
        refuse_long_output(section.values for section in sections)
        specs = [program.read(section.values) for section in sections]
        closing = program.closing(specs, [section.title for section in sections])
        for section, spec in zip(sections, specs, strict=True):
            outcome = _solve(program, spec, context)
            refuse_past_limit(size := size + values_in(outcome), section.values.start)
            # What was read shows in the answers, so `check` need not hold a golden to the reader's words.
            doubts = path(section.warnings())
            outcomes.append(replace(outcome, warnings=(*doubts, *outcome.warnings)))
            context = Context(spec, outcomes[-1], mapper, tell, has_workers)
        if closing:
            outcomes.append(closing.outcome(outcomes))
            sections.append(sections[-1]._replace(title=closing.title, expects_failure=False))
            specs.append(specs[-1])  # for `check`, it is of the same kind
    pairs = list(zip(sections, outcomes, strict=True))
    result = Result(name, title, tuple(as_section(section.title, outcome) for section, outcome in pairs))
    surprises = (
        _surprise(section, outcome, f"section {number}: " if len(pairs) > 1 else "")
        for number, (section, outcome) in enumerate(pairs, 1)
        if section.expects_failure != bool(outcome.failure)
    )
    return Run(result, tuple(surprises), program, tuple(specs), tuple(outcomes))


def _solve(program: Program[Any], spec: Any, context: Context[Any]) -> Outcome:
    try:
        outcome = program.solve(spec, context)
    except SolverError as error:
        return Outcome(failure=error)
    points = outcome.tables.get("residuals", {})  # has a fit's variables, in which `inf` is a steady state
    solution = {name: c for name, c in outcome.tables.get("solution", {}).items() if name not in points}
    overflowed = [
        name for name, c in solution.items() if np.asarray(c).dtype.kind == "f" and np.isinf(c).any()
    ]
    if overflowed and not outcome.failure:
        failure = SolverError(f"`{overflowed[0]}` is infinite at a printed point", "Check the model there.")
        return replace(Outcome(failure=failure), warnings=outcome.warnings)
    return outcome


def _surprise(section: DeckSection, outcome: Outcome, which: str) -> str:
    failure = outcome.failure
    if failure is None:
        return f"{section.values.place('expect')}: {which}a failure was expected, but the solve succeeded."
    place = failure.place or section.values.start
    return f"{place}: {which}{explain(failure)}"
