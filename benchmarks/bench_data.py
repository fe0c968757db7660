"""Reading a data file: a million rows against 100,000, in processor time and in memory."""

from __future__ import annotations

import datetime
import json
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from subprocess import check_output

from timing import Figure

_START = datetime.datetime(2024, 1, 1)
# The header, each row, and the deck's keys.
LAYOUTS: dict[str, tuple[str, Callable[[int], str], str]] = {
    "plain": ("t,B,D", lambda i: f"{i / 8},{i % 977 / 7:.6f},{i % 89 / 3:.6f}", ""),
    "decimal commas, labels and gaps": (
        "sample;t;B;D",
        lambda i: f"S{i};{i};{i % 977 / 7:.4f};{i % 89 if i % 10 else 'NA'}".replace(".", ","),
        "",
    ),
    "dates": ("t,B", lambda i: f"{_START + datetime.timedelta(seconds=i)},{i % 977}", "time_unit: h"),
    "long, one subject of ten": (
        "who,name,t,value",
        lambda i: f"{i % 10},{'BD'[i // 10 % 2]},{i // 20},{i % 977}",
        "where: {who: 3}, names_from: name, values_from: value",
    ),
}
_READ = """
import sys, time
from pathlib import Path
from qlest.deck.kinds import Site
from qlest.deck.tables import TableOf
from qlest.deck.yaml_reader import parse_yaml
def used():
    status = Path("/proc/self/status")  # the peak that getrusage gives may be the parent's
    peak = int(status.read_text().split("VmHWM:")[1].split()[0]) if status.exists() else 0
    return time.process_time(), peak / 1024
before = used()
TableOf().read(parse_yaml(sys.argv[1], "deck"), Site("data", Path())).read(["t"], ["B", "D"])
print([after - start for after, start in zip(used(), before)])
"""


def figures(reference: Path | None) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        for name, (header, row, keys) in LAYOUTS.items():
            costs = []
            for count in 100_000, 1_000_000:
                path.write_text("\n".join([header, *map(row, range(count))]))
                command = [sys.executable, "-c", _READ, f"{{file: {json.dumps(str(path))}, {keys}}}"]
                costs.append(json.loads(check_output(command)))
            for what, unit, small, large in zip(("time", "memory"), ("s", "MB"), *costs, strict=True):
                if small:
                    label = f"{name}: {what}, a million rows / 100,000"
                    yield Figure(label, large / small, at_most=13, note=f"{large:.3g} {unit}")
