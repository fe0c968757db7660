"""The YAML of an imported deck, laid out as a person would type it. Imported text is only ever a quoted
value or a comment.
"""

from __future__ import annotations

import json
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence

from qlest.errors import DeckError
from qlest.exchange.algebra import text
from qlest.exchange.model import ImportedEvent, ImportedModel
from qlest.formula.tree import NAN, ONE, ZERO, Expr, symbols

WIDTH = 110
_PLAIN = re.compile(r"(?!null$|Null$|NULL$|- )[\w(.-][\w ()+*/^.,<>=!'-]*(?<! )")


def scalar(value: str, in_brackets: bool = False) -> str:
    """Text that YAML reads back as it is, in quotes only where it needs them."""
    if _PLAIN.fullmatch(value) and value != "-" and not (in_brackets and "," in value):
        return value
    return json.dumps(_printable(value), ensure_ascii=False)


def comment(remark: str, indent: str = "") -> list[str]:
    return [f"{indent}# {line}" for line in textwrap.wrap(_printable(remark), WIDTH - 2 - len(indent))]


def aside(remark: str) -> str:
    """A comment for the end of a line."""
    return f"  # {_printable(remark)[:WIDTH]}".rstrip() if remark.strip() else ""


def _printable(value: str) -> str:
    return "".join(c if c.isprintable() else " " for c in value)


def inline(entries: Mapping[str, Expr | str]) -> str:
    """A map in braces. A value that is not a formula is YAML already."""
    pairs = (f"{scalar(name, True)}: {value_text(value, True)}" for name, value in entries.items())
    return f"{{{', '.join(pairs)}}}"


def mapping(key: str, entries: Mapping[str, Expr | str], indent: str = "") -> list[str]:
    """A key with its map: on one line if that is short, and not at all if the map is empty."""
    line = f"{indent}{key}: {inline(entries)}"
    if len(line) <= WIDTH and line.count("{") == 1:
        return [line] if entries else []
    deeper = " " * (len(indent) + 2)
    return [f"{indent}{key}:", *(f"{deeper}{scalar(name)}: {value_text(v)}" for name, v in entries.items())]


def value_text(value: Expr | str, in_brackets: bool = False) -> str:
    return value if isinstance(value, str) else scalar(text(value), in_brackets)


def heading(program: str, title: str, remarks: Iterable[str], model: ImportedModel) -> list[str]:
    renamed = [f"{id_} is called {name} here." for id_, name in model.names.items() if id_ != name]
    lines = [line for remark in (*remarks, *model.credit, *renamed) for line in comment(remark)]
    return [*lines, f"program: {program}", *([f"title: {scalar(title[:200])}"] if title.strip() else [])]


def model_lines(model: ImportedModel, observables: Mapping[str, Expr] | None = None) -> list[str]:
    """`equations`, `conditions`, `guess` and `events`."""
    rates, starts = model.rates, model.starts
    if not rates:
        clock = model.names.fresh("clock")
        rates, starts = {clock: ONE}, {clock: ZERO}
    groups = {
        "": [f"{name}' = {text(rate)}" for name, rate in rates.items()],
        "Algebraic rules": [f"0 = {text(expr)}" for expr in model.algebraic],
        "Reaction rates": _definitions(model.reactions),
        "Assignment rules": _definitions(model.rules),
        "Observables": _definitions(observables or {}),
    }
    lines = ["equations:"]
    for label, equations in groups.items():
        lines += comment(label, "  ") if equations else []
        lines += _items(equations)
    for name in (name for name, start in starts.items() if start is NAN):
        raise DeckError(f"the model gives `{name}` no initial value", "Give it one.")
    lines += ["conditions:", *_items(f"{name}(0) = {text(start)}" for name, start in starts.items())]
    return [*lines, *mapping("guess", model.guess), *event_lines(model.events)]


def _definitions(formulas: Mapping[str, Expr]) -> list[str]:
    return [f"{name} = {text(expr)}" for name, expr in formulas.items()]


def _items(equations: Iterable[str]) -> Iterator[str]:
    """A long formula runs on over several lines, which YAML joins with spaces."""
    for equation in equations:
        terms: list[str] = []
        for term in re.split(r" (?=[-+] )", scalar(equation)):
            last = terms[-1] if terms else ""
            if last.count("(") > last.count(")") and len(last) < WIDTH // 2:  # keep a short bracket whole
                terms[-1] += f" {term}"
            else:
                terms.append(term)
        line = f"  - {terms[0]}"
        for term in terms[1:]:
            if len(line) + len(term) >= WIDTH:
                yield line
                line = " " * 5
            line += f" {term}"
        yield line


def event_lines(events: Sequence[ImportedEvent], indent: str = "") -> list[str]:
    lines = [f"{indent}events:"] if events else []
    for event in events:
        keys = {
            "at": event.at,
            "whenever": event.whenever,
            "initially": event.initially and "true",
            "persistent": not event.persistent and "false",
            "priority": event.priority,
            "stop": event.stop and "true",
            "set": event.changes and inline(event.changes),
        }
        given = {key: value for key, value in keys.items() if isinstance(value, Expr | str)}
        lines.append(f"{indent}  - {inline(given)}{aside(event.remark)}")
    return lines


def formulas(model: ImportedModel) -> list[Expr]:
    """All but those of the constants."""
    groups = (model.rates, model.starts, model.reactions, model.rules, model.guess)
    found = [*model.algebraic, *(expr for group in groups for expr in group.values())]
    return found + [expr for event in model.events for expr in event.formulas]


def valued(constants: Mapping[str, Expr], users: Sequence[Expr]) -> dict[str, Expr]:
    """The constants that have a finite value. Any other must be one that nothing uses."""
    lacking = {name for name, value in constants.items() if text(value).lstrip("-") in ("(0/0)", "(1/0)")}
    for name in (name for name in symbols(*users, *constants.values()) if name in lacking):
        raise DeckError(f"the model gives `{name}` no finite value", "Give it one.")
    return {name: value for name, value in constants.items() if name not in lacking}
