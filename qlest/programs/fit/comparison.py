"""`compare`: a last section that ranks the models of the others."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from qlest.errors import DeckError, SolverError, quoted
from qlest.estimation.criteria import Criteria, akaike_weights
from qlest.programs.base import Closing
from qlest.programs.fit.deck import Fit
from qlest.report.layout import block, fixed, listed, table_lines, wrapped
from qlest.report.marks import Within, path
from qlest.report.result import Outcome, Table

_CRITERIA = {"aic": "AIC", "aicc": "AICc", "bic": "BIC"}
_CLOSE = 2  # a difference in a criterion that is no evidence


def closing(specs: Sequence[Fit], titles: Sequence[str]) -> Closing | None:
    """Raises DeckError unless the sections that ask for it fit the same readings."""
    chosen = [i for i, spec in enumerate(specs) if spec.compared]
    if not chosen:
        return None
    names = [titles[i] or f"Section {i + 1}" for i in chosen]
    first = specs[chosen[0]]
    if len(chosen) == 1:
        raise DeckError(
            "there is only one fit to compare", "List each model under `sections`.", first.compared
        )
    for i, name in zip(chosen, names, strict=True):
        if not np.array_equal(_readings(specs[i]), _readings(first)):
            counts = f"{len(first.problem.values)} and {len(specs[i].problem.values)} values"
            raise DeckError(
                f"{quoted(names[0])} and {quoted(name)} fit different readings ({counts}), so their "
                "likelihoods cannot be compared",
                "Fit the same cells in both. To fit logarithms, keep the data and write `distribution: "
                "lognormal`.",
                specs[i].compared,
            )
    priors = any(len(specs[i].problem.priors.places) for i in chosen)
    return Closing("Comparison", partial(_compared, chosen, names, priors))


def _readings(spec: Fit) -> list[tuple[float, float]]:
    """In an order that owes nothing to how the model names or groups them."""
    return sorted(zip(spec.problem.values.tolist(), spec.problem.sides.tolist(), strict=True))


def _compared(
    chosen: Sequence[int], names: Sequence[str], priors: bool, outcomes: Sequence[Outcome]
) -> Outcome:
    own = [outcomes[i] for i in chosen]
    columns = {
        key: np.array([each.values.get(key, math.nan) for each in own], float) for key in Criteria._fields
    }
    lost = [name for name, aic in zip(names, columns["aic"], strict=True) if math.isnan(aic)]
    if len(lost) == len(names):
        return Outcome(failure=SolverError("no section has a likelihood to compare", "See why, above."))
    table: Table = {"title": names, **columns, "weight": akaike_weights(columns["aic"])}
    warnings = [f"The weights leave out {listed(lost)}, which failed or fitted exactly."] if lost else []
    if priors:
        warnings.append("A fit with priors stops short of the greatest likelihood, which counts against it.")
    change = max(each.within["values"]["aic"].absolute for each in own if not each.failure)
    marks = dict.fromkeys([*columns, "weight"], Within(change))

    def text() -> Iterator[str]:
        formats = dict.fromkeys(columns, lambda v: fixed(v, 2)) | {"weight": lambda v: fixed(v, 3)}
        yield from block("COMPARISON", table_lines(table, formats, within=marks))
        yield from path(["", *wrapped(_verdict(names, columns), "  ")])

    return Outcome({}, {"comparison": table}, text, warnings=warnings, within={"comparison": marks})


def _verdict(names: Sequence[str], columns: Table) -> str:
    winners: dict[str, list[str]] = {}
    for key, label in _CRITERIA.items():
        values = np.asarray(columns[key])
        if not np.isnan(values).all():
            winners.setdefault(names[int(np.nanargmin(values))], []).append(label)
    lowest = "; ".join(f"{name} has the lowest {listed(labels)}" for name, labels in winners.items())
    return (
        f"Lower is better, and a difference below {_CLOSE} says little: {lowest}. The weights are from AIC."
    )
