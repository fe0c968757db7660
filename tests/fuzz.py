"""Damaged input for every reader. Each trial must end in a result or in one of qlest's own errors.

`test_fuzz.py` runs a few trials of each kind. For a long run, which also finds hangs:

    python tests/fuzz.py solve 0 5000 [--only PART_OF_A_DECKS_PATH]
"""

import argparse
import io
import random
import re
import warnings
import zipfile
from collections import Counter
from functools import cache, partial
from pathlib import Path

import numpy as np
from support import DECKS, GOLDEN

from qlest.batch.cases import plan_study
from qlest.deck import yaml_reader
from qlest.deck.kinds import Choice, Site
from qlest.deck.nodes import Entries, Items
from qlest.deck.sections import program_name, read_sections
from qlest.deck.tables import TableOf
from qlest.errors import DeckError, QlestError
from qlest.files import decode
from qlest.programs.formats import SUFFIXES, rendered
from qlest.programs.registry import PROGRAMS, load
from qlest.programs.runner import run_deck
from qlest.regression.compare import compare
from qlest.regression.golden import read_golden, record
from qlest.report.marks import Report

NUMBERS = "0 -0 1 -1 2 3 0.5 1e-9 -1e-9 1e-300 5e-324 1e9 -1e9 1e300 -1e308 1e999 100 1e5 nan inf 1/0 2^2^99"
WORDS = (
    "t x y y' y'' y1 k1 k99 y_x y_xx u pi e exp log sqrt abs sign min if div not and α x² 1 0 2 1e308 1e-320"
)
SIGNS = "+ - * / ^ ** ( ) , = < >= ' _ ."
DEBRIS = [
    *(bytes([c]) for c in b"\"',;:\t \n\r#.-e/0&*!|>%[]{}?\\\0\xff"),
    "²٣\u2028\ufeff".encode(),
    b"9" * 400,
]
TABLES = (
    b"Survey\nt,B,D\nd,mg/l,mg/l\n0,30,1\n0.5,-2.25,\n# gap\n2,1250.5,NA\n",
    b't;B (mg/l);note\n0;1.234,5;"a\nb"\n0,5;2;\n',
    b"t  B  D\n-  -  -\n0  1  2\n1     3\n",
    b"t,B\n2024-01-02 10:00+01:00,1\n3 Jan 2024 1:00 PM Z,2\n",
    b"t\tB\n8:00\t1\n9:30:15\t2\n",
    b"t,B\n13/02/24,1\n14/02/24,2\n",
)
TABLE_OPTIONS = (
    *("time_unit: h", "time_unit: s, date_order: dmy", "time_unit: d, time_origin: 1/2/3", "sheet: 2"),
    *("time_unit: h, time_origin: '9:00'", "decimal: comma", "separator: space", "missing: [-, 0]"),
    *("columns: [t, B]", "columns: {t: 2}", "columns: {t: ²}"),
    *("lines: [1, 3]", "where: {t: [0, 1]}", "names_from: t, values_from: B", "columns: {B: [2, 3]}"),
    *("encoding: utf-16", "encoding: idna", "encoding: unicode_escape"),
)


def damaged(raw, rng):
    raw = bytearray(raw)
    for _ in range(rng.randint(1, 3)):
        at, other = rng.randrange(len(raw) + 1), rng.randrange(len(raw) + 1)
        raw[at : at + rng.choice([0, 1, 1, 2, 20])] = rng.choice([*DEBRIS, b"", b"", raw[other : other + 30]])
    return bytes(raw)


def formula(rng, words, depth=3):
    if depth == 0 or rng.random() < 0.25:
        return rng.choice(words)
    a, b, c = (formula(rng, words, depth - 1) for _ in range(3))
    function = rng.choice(["exp", "log", "sqrt", "abs", "sign", "tan", "asin", "erf", "cosh", "-"])
    forms = f"({a}{rng.choice('+-*/^')}{b})", f"{function}({a})", f"max({a}, {b})", f"if({a} < {b}, {c}, {a})"
    return rng.choices(forms, [5, 3, 1, 1])[0]


def edited(text, rng, words):
    """A formula with one token changed, dropped or doubled."""
    tokens = re.findall(r"[\w.]+'*|\S", text) or [""]
    at = rng.randrange(len(tokens))
    options = (
        "",
        tokens[at] + "'",
        rng.choice(SIGNS.split()),
        rng.choice(NUMBERS.split()),
        formula(rng, words, 2),
    )
    tokens[at] = rng.choice([*options, rng.choice(words), rng.choice(tokens)])
    return " ".join(tokens)


def plain(node):
    if isinstance(node, Entries):
        return {key: plain(entry.node) for key, entry in node.entries.items()}
    return [plain(item) for item in node.items] if isinstance(node, Items) else node.text


def slots(value):
    """Each (container, key) of a deck, with few from any long list."""
    keys = list(value) if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    for key in keys if isinstance(value, dict) or len(keys) < 5 else (0, 1, -1):
        yield value, key
        yield from slots(value[key])


def invented(kind, rng, words):
    """A value of roughly the right shape for a key that the deck may not use."""
    if isinstance(kind, Choice):
        return rng.choice(kind.options)
    value = rng.choice([*NUMBERS.split(), "true", rng.choice(words), formula(rng, words, 1)])
    if keys := kind.nested_keys():
        chosen = [key for key in keys if key.required or rng.random() < 0.3]
        value = {key.name: invented(key.kind, rng, words) for key in chosen}
    return rng.choice([value, value, value, [value, value], {rng.choice(words): value}])


def mutated(path, rng):
    """A shipped deck, cut to a few sections, with a slip or two."""
    deck = plain(yaml_reader.from_path(path).root)
    keys = load(deck["program"]).keys
    if "sections" in deck:
        deck["sections"] = deck["sections"][: rng.randint(1, 3)]
    texts = [str(part) for box, key in slots(deck) if key != "title" for part in (key, box[key])]
    words = sorted(set(re.findall(r"\b[A-Za-z]\w{0,3}\b", " ".join(texts)))) + rng.sample(WORDS.split(), 3)
    for _ in range(rng.choice([1, 1, 2, 3])):
        every = [(box, key) for box, key in slots(deck) if key not in ("program", "title")] or [
            (deck, "program")
        ]
        (box, key), (other, other_key), roll = rng.choice(every), rng.choice(every), rng.random()
        if roll < 0.2:
            new = rng.choice(keys)
            deck[new.name] = invented(new.kind, rng, words)
        elif roll < 0.3:
            del box[key]
        elif roll < 0.36:
            box[key] = plain(yaml_reader.from_mapping({"copy": other[other_key]}).root)["copy"]
        elif roll < 0.42 and isinstance(box, dict):
            box[rng.choice(words)] = box.pop(key)
        elif isinstance(old := box[key], list):
            box[key] = rng.choice([[], old[:1], old[::-1], old + old[:1], old[1:]])
        elif isinstance(old, str) and not re.fullmatch(r"[-+.\deE]+", old):
            box[key] = edited(old, rng, words)
        else:
            box[key] = rng.choice([*NUMBERS.split(), None, "", {}])
    return deck


def read_only(document):
    program = load(program_name(document, list(PROGRAMS)))
    with np.errstate(all="ignore"):
        for section in read_sections(document, program.keys)[1]:
            program.read(section.values)


def solve_fully(document):
    run = run_deck(document)
    for form in SUFFIXES:
        rendered(run, form)
    run.panels()


@cache
def shipped(folder, pattern, only):
    return [path for path in sorted(folder.rglob(pattern)) if only in str(path)]


@cache
def decks_by_program(only):
    groups = {}
    for path in shipped(DECKS, "*.yaml", only):
        groups.setdefault(program_name(yaml_reader.from_path(path), list(PROGRAMS)), []).append(path)
    return list(groups.values())


def some_deck(rng, only):
    """Each program gets the same share, however many decks it has."""
    return rng.choice(rng.choice(decks_by_program(only)))


def text_trial(rng, only):
    raw = damaged(some_deck(rng, only).read_bytes(), rng)
    return raw, lambda: read_only(yaml_reader.from_bytes(raw, "deck.yaml", Path()))


def deck_trial(rng, only, use=read_only):
    deck = mutated(some_deck(rng, only), rng)
    return deck, lambda: use(yaml_reader.from_mapping(deck))


def de1_trial(derivative):
    deck = {"program": "de1", "zones": 1, "initial": 1, "tolerances": 1e-3, "constants": [0, 1e300]}
    deck["derivatives"] = [derivative]
    return deck, lambda: solve_fully(yaml_reader.from_mapping(deck))


def formula_trial(rng, only):
    text = formula(rng, ["x", "y1", "k1", "k2", "pi", "2", "0.5", "1e-320"], 4)
    return de1_trial(edited(text, rng, WORDS.split()) if rng.random() < 0.5 else text)


def codes_trial(rng, only):
    def postfix(depth):
        if depth == 0 or rng.random() < 0.2:
            return rng.choice([[6], [7], [8, 1], [8, 2], [9, 1]])
        code = rng.choice([*range(1, 6), *range(10, 18)])
        return [*postfix(depth - 1), *(postfix(depth - 1) if code < 6 else []), code]

    codes = postfix(4)
    if rng.random() < 0.5:
        at = rng.randrange(len(codes))
        codes[at : at + rng.randint(0, 2)] = rng.choice(
            [[], [rng.randint(-1, 19)], [1e30], [0.5], [6] * 11, [[]]]
        )
    return de1_trial(codes)


@cache
def workbook():
    import openpyxl

    book = openpyxl.Workbook()
    for row in ["t", "B", "D"], [0, 1.5, "=B2"], [1, True, None]:
        book.active.append(row)
    book.save(stream := io.BytesIO())
    with zipfile.ZipFile(stream) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def damaged_workbook(rng):
    victim = rng.choice(
        [name for name in workbook() if "sheet" in name or "workbook" in name or "String" in name]
    )
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, content in workbook().items():
            archive.writestr(name, damaged(content, rng) if name == victim else content)
    return stream.getvalue()


def data_trial(rng, only):
    raw = damaged_workbook(rng) if rng.random() < 0.05 else damaged(rng.choice(TABLES), rng)
    options = rng.choice(TABLE_OPTIONS) if rng.random() < 0.5 else ""

    def read():
        node = yaml_reader.parse_yaml(f"{{file: a.csv, {options}}}", "deck.yaml")
        table = TableOf().read(node, Site("data", Path(), lambda *_: raw))
        columns = table.read_pair("t", "B") if len(table.headers) == 2 else table.read(["t"], ["B", "D"])
        assert all(len(v) == len(columns.lines) and not np.isinf(v).any() for v in columns.values.values())

    return (raw, options), read


def sweep_trial(rng, only):
    sweep = decode(damaged(b"constants.K=1,[2, 3],max(a,b)", rng).replace(b"\0", b""), "sweep", "latin-1")

    def plan():
        for case in plan_study([DECKS / "kjaer-1965/de1.yaml"], [], [sweep], None):
            assert case.name.count("/") == 1
            case.job.settings[0].override()

    return sweep, plan


def golden_trial(rng, only):
    whole = b"\n".join(rng.choice(shipped(GOLDEN, "*.txt", only)).read_bytes().split(b"\n")[:40])
    raw, report = damaged(whole, rng), re.sub(r"(?m)^(#.*|\.\.\.)$", "", whole.decode()).replace("*", "0")

    def check():
        text = decode(raw, "golden.txt")
        compare(read_golden(text, "golden.txt"), Report(report.split("\n")))
        as_report = Report(text.split("\n"))
        compare(read_golden(record(as_report, text), "golden.txt"), as_report)

    return raw, check


READERS = {
    "text": text_trial,
    "deck": deck_trial,
    "formula": formula_trial,
    "codes": codes_trial,
    "data": data_trial,
    "sweep": sweep_trial,
    "golden": golden_trial,
}
TRIALS = READERS | {"solve": partial(deck_trial, use=solve_fully)}


def attempt(kind, only, seed):
    """`accepted` or `refused`. Any other ending raises, with the input in a note."""
    given, use = TRIALS[kind](random.Random(seed), only)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            use()
    except QlestError as error:
        assert error.remedy or not isinstance(error, DeckError), f"no remedy: {error}"
        return "refused"
    except Exception as error:
        error.add_note(f"{kind} {seed}: {given!r}")
        raise
    return "accepted"


def main():
    import logging

    import fuzz  # under this name, so that the workers can find `attempt`

    from qlest.workers.executors import Pool

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=TRIALS)
    parser.add_argument("seeds", type=int, nargs=2, help="the first, and one past the last")
    parser.add_argument("--only", default="")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=60)
    asked = parser.parse_args()
    logging.disable()
    seeds, tally = range(*asked.seeds), Counter()
    with Pool(asked.jobs, asked.seconds) as pool:
        for position, result in pool.completed(partial(fuzz.attempt, asked.kind, asked.only), seeds):
            tally[result if isinstance(result, str) else "faults"] += 1
            if isinstance(result, Exception):
                given, _ = TRIALS[asked.kind](random.Random(seeds[position]), asked.only)
                where = re.findall(r'File "(.*)", line (\d+)', getattr(result, "__notes__", [""])[-1])[-3:]
                print(
                    f"FAULT {seeds[position]} {result!r:.200} {' '.join(map(':'.join, where))}\n  {given!r}",
                    flush=True,
                )
    print(asked.kind, dict(tally))
    return bool(tally["faults"])


if __name__ == "__main__":
    raise SystemExit(main())
