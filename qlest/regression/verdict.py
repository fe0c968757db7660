"""What checking a deck found, in words and as JUnit XML."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from qlest.errors import Place, counted
from qlest.regression.values import Difference

MAX_SHOWN = 20
_MAX_QUOTED = 200


@dataclass(frozen=True)
class Verdict:
    deck: str
    problems: tuple[str, ...] = ()
    exit_code: int = 0
    is_source: bool = False
    updated: bool = False
    counts: Counter[str] = field(default_factory=Counter)
    changes: tuple[str, ...] = ()  # what --update changed


def described(differences: Sequence[Difference], golden: str, is_source: bool) -> tuple[str, ...]:
    """Each difference with its place in the golden and in the report."""
    word = "printed" if is_source else "recorded"
    lines = [
        ": ".join(filter(None, (str(Place(golden, d.line)), d.where, _difference(d, word))))
        for d in differences[:MAX_SHOWN]
    ]
    if len(differences) > MAX_SHOWN:
        lines.append(f"and {len(differences) - MAX_SHOWN} more")
    return tuple(lines)


def _difference(difference: Difference, word: str) -> str:
    expected, computed = difference.expected[:_MAX_QUOTED], difference.computed[:_MAX_QUOTED]
    if difference.tolerance:
        return f"{word} {expected}, computed {computed}, tolerance {difference.tolerance}"
    if not computed:
        return f"the report has lost {expected}"
    return (
        f"expected {expected}\n    but found {computed}" if expected else f"the report has gained {computed}"
    )


def summary(verdicts: Sequence[Verdict], orphans: int = 0) -> list[str]:
    """The counts of values, printed and recorded ones apart, and of decks."""
    lines = []
    for is_source, kind in (True, "printed"), (False, "recorded"):
        chosen = [verdict.counts for verdict in verdicts if verdict.is_source == is_source and verdict.counts]
        total = sum(chosen, Counter[str]())
        if chosen:
            lines.append(
                f"{counted(total['compared'], f'{kind} value')} compared "
                f"in {counted(len(chosen), 'golden')}: "
                f"{total['exact']} match in every digit, {total['skipped']} skipped"
            )
        if total["fitted"]:
            lines.append(f"  and {total['fitted']} that rest on inputs fitted to those same values")
        if total["repeated"]:
            lines.append(f"  and {counted(total['repeated'], 'repeat')} of values that are counted already")
    failed = sum(bool(verdict.problems) for verdict in verdicts)
    updated = sum(verdict.updated for verdict in verdicts)
    tally = f"{counted(len(verdicts), 'deck')}: {len(verdicts) - failed - updated} passed, {failed} failed"
    tally += f", {updated} recorded" if updated else ""
    return [*lines, tally + (f"; {counted(orphans, 'golden')} with no deck" if orphans else "")]


def as_junit(verdicts: Sequence[Verdict]) -> bytes:
    from xml.etree import ElementTree

    tags = [None if not v.problems else "failure" if v.exit_code == 1 else "error" for v in verdicts]
    root = ElementTree.Element("testsuites")
    totals = {"tests": len(verdicts), "failures": tags.count("failure"), "errors": tags.count("error")}
    suite = ElementTree.SubElement(
        root, "testsuite", {key: str(n) for key, n in totals.items()}, name="qlest"
    )
    for verdict, tag in zip(verdicts, tags, strict=True):
        case = ElementTree.SubElement(
            suite, "testcase", classname="qlest.check", name=_xml_safe(verdict.deck)
        )
        if tag:
            problem = ElementTree.SubElement(case, tag, message=_xml_safe(verdict.problems[0]))
            problem.text = _xml_safe("\n".join(verdict.problems))
    ElementTree.indent(root)
    return ElementTree.tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"


def _xml_safe(text: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)
