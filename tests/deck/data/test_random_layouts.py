"""One table, written in random layouts, reads back as itself."""

import csv
import datetime
import io
import math
from random import Random

import pytest
from table_support import read, xlsx

PREAMBLES = [
    [["Tank 3, second fill"]],
    [["Operator", "Åsa"], ["Samples", "6", "6"], ["Date", "2024/03/01"], ["Gain", "1.5"]],
    [["# exported by a logger"], []],
    [["B against t"], [], ["Wavelength", "405"], []],
]
TRAILERS = [[[], ["End of run"]], [["Operator", "AB"]], [[], ["slope", "r2"], ["1.5", "0.99"]], [[], []]]
HEADERS = [str, str.upper, "{} (mg/l)".format, "{} [d]".format, " {} ".format]
DATES = [
    "%Y-%m-%d %H:%M",
    "%Y-%m-%dT%H:%M:%S",
    "%d.%m.%Y %H:%M",
    "%d/%m/%Y %H:%M",
    "%m/%d/%y %I:%M %p",
    "%a, %d %b %Y %H:%M",
    "%A %B %d, %Y %I:%M:%S %p",
    "%H:%M %d-%b-%y",
    "%Y-%m-%d|%H:%M",
    "%H:%M|%d.%m.%y",
    "%m/%d/%Y|%a|%I:%M|%p",
]


def readings(rng):
    """(t, name, value) for two quantities, of which the second has gaps."""
    times = [0, *sorted(rng.sample(range(1, 400), rng.randint(3, 12)))]

    def value():
        return float(f"{rng.uniform(-2, 9) * 10 ** rng.randint(-4, 4):.5g}")

    return [
        (t / 4, name, value()) for t in times for name in "BD" if name == "B" or not t or rng.random() < 0.8
    ]


def arranged(rng, truth):
    """The header, the rows, and the deck's keys, for a table that is wide, long, side by side or stacked."""
    value = {(t, name): v for t, name, v in truth}
    times = sorted({t for t, _, _ in truth})
    wide = [[t, value[t, "B"], value.get((t, "D"))] for t in times]
    match rng.choice(["wide", "wide", "long", "series", "replicates", "subjects"]):
        case "long":
            rows = [list(reading) for reading in truth] + [[0.0, "pH", 7.5]]
            return ["t", "what", "value"], rows, ["names_from: what", "values_from: value"]
        case "series":
            second = [[t, v] for t, name, v in truth if name == "D"] + [[None, None]] * len(times)
            return ["t", "B", "t", "D"], [row[:2] + more for row, more in zip(wide, second, strict=False)], []
        case "replicates":
            rows = [[t, *([b, None] if row % 3 else [None, b]), d] for row, (t, b, d) in enumerate(wide)]
            return ["t", "A1", "A2", "D"], rows, ["columns: {B: [A1, A2]}"]
        case "subjects":
            rows = [
                [who, *(row if who == "007" else [1.5, 2.5, 3.5])] for row in wide for who in ("8", "007")
            ]
            return ["who", "t", "B", "D"], rows, ["where: {who: 007}"]
    return ["t", "B", "D"], wide, []


def with_other_columns(rng, header, rows):
    if rng.random() < 0.5:
        label = rng.choice(["S{}", "#{}", "{}", "Köln-{}"])
        header, rows = ["sample", *header], [[label.format(i + 1), *row] for i, row in enumerate(rows)]
    if rng.random() < 0.5:
        remarks = ["ok", "rain, then sun", 'the "old" probe', "moved\n2,5 min lost", "mean wind; 3", None]
        header, rows = [*header, "remark"], [[*row, rng.choice(remarks)] for row in rows]
    if header.count("t") == 1 and rng.random() < 0.3:
        order = rng.sample(range(len(header)), len(header))
        header, *rows = ([row[i] for i in order] for row in (header, *rows))
    return header, rows


def with_dates(rng, header, rows, keys):
    """The times as moments, over a turn of the month that shows the order of day and month."""
    form, at = rng.choice(DATES), header.index("t")
    start = datetime.datetime(2024, 1, 31, 7, 30)
    extra = ["Clock", "Part", "Half"][: form.count("|")]
    moments = [(start + datetime.timedelta(hours=row[at])).strftime(form).split("|") for row in rows]
    rows = [[*row[:at], *moment, *row[at + 1 :]] for row, moment in zip(rows, moments, strict=True)]
    return [*header[: at + 1], *extra, *header[at + 1 :]], rows, [*keys, "time_unit: h"]


def as_text(rng, lines):
    mark = rng.choice(",;\t| ")
    decimal = rng.choice(".,") if mark in ";\t" else "."
    gap = rng.choice(["NA", "NaN", "n/a", "-"] + ([] if mark == " " else ["", "", "#N/A"]))
    form = rng.choice(["{:.13f}", "{:.5e}", "{:.5E}", "{:+.13f}"])

    def cell(value):
        return (
            gap
            if value is None
            else form.format(value).replace(".", decimal)
            if isinstance(value, float)
            else value
        )

    width = max(map(len, lines)) if mark != " " and rng.random() < 0.3 else 0  # as a spreadsheet pads them
    rows = [[cell(value) for value in line] + [""] * (width - len(line)) for line in lines]
    if mark == " ":
        rows = [[" ".join(text.replace('"', "").split()) for text in row] for row in rows]
    quoting = csv.QUOTE_ALL if rng.random() < 0.2 else csv.QUOTE_MINIMAL
    ending = rng.choice(["\n", "\r\n"])
    csv.writer(stream := io.StringIO(), delimiter=mark, quoting=quoting, lineterminator=ending).writerows(
        rows
    )
    return stream.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def written(rng, truth):
    header, rows, keys = arranged(rng, truth)
    header, rows = with_other_columns(rng, header, rows)
    if header.count("t") == 1 and rng.random() < 0.3:
        header, rows, keys = with_dates(rng, header, rows, keys)
    if rng.random() < 0.3:
        rows.insert(rng.randrange(1, len(rows)), rng.choice([[], ["# paused"], ["-----"]]))
    spelt = list(map(rng.choice(HEADERS), header))
    units = [["(unit)"] * len(header)] if rng.random() < 0.2 else []
    above, below = (rng.choice(choices) if rng.random() < 0.5 else [] for choices in (PREAMBLES, TRAILERS))
    lines = [*above, spelt, *units, *rows, *below]
    return xlsx(Data=lines) if rng.random() < 0.05 else as_text(rng, lines), ", ".join(keys)


@pytest.mark.parametrize("first", range(0, 600, 200))
def test_a_table_reads_back_whatever_its_layout(first):
    for seed in range(first, first + 200):
        rng = Random(seed)
        truth = readings(rng)
        content, keys = written(rng, truth)
        values = read(content, keys).values
        found = [
            (t, n, v) for n in "BD" for t, v in zip(values["t"], values[n], strict=True) if not math.isnan(v)
        ]
        assert sorted(found) == truth, seed
