"""Running the cases that are not up to date."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count

from qlest.batch.cases import Case, Study
from qlest.batch.folder import Folder
from qlest.batch.job import Job, packed
from qlest.batch.outcome import CaseOutcome, solve_case, without_result
from qlest.deck.overrides import UnusedSetting
from qlest.errors import DeckError
from qlest.workers.executors import Executor

# Told of each case, its outcome, and whether that is from an earlier run.
Observer = Callable[[Case, CaseOutcome, bool], None]


def run_study(study: Study, folder: Folder, executor: Executor, observe: Observer) -> None:
    running: dict[int, Case] = {}
    positions = count()

    def jobs() -> Iterator[Job]:
        for case in study:
            if outcome := folder.up_to_date(case):
                folder.settle(case, outcome)
                observe(case, outcome, True)
            else:
                running[next(positions)] = case
                yield case.job if executor.shares_files else packed(case.job)

    for position, result in executor.completed(partial(solve_case, style=folder.style), jobs()):
        if isinstance(result, UnusedSetting) and len(study.decks) == 1:
            raise result  # a misspelt key would fail every case alike
        case = running.pop(position)
        folder.summary.retire()
        outcome = _kept(case, result, folder)
        folder.settle(case, outcome)
        observe(case, outcome, False)


def _kept(case: Case, result: tuple[CaseOutcome, bytes] | Exception, folder: Folder) -> CaseOutcome:
    if not isinstance(result, Exception):
        try:
            folder.keep(case, *result)
        except DeckError as error:
            result = error
        else:
            return result[0]
    folder.discard(case)
    return without_result(result)
