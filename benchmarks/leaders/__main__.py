"""Fit each PEtab problem in a folder with qlest, AMICI and COPASI, from the same starts.

Times are processor seconds on one thread. Exits 1 if a target is missed. Results and compiled models are kept
in the work folder, so that a run which is stopped can go on; docs/benchmarks.md has the method.
"""

from __future__ import annotations

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import zlib
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np

from leaders.problem import Descent, Problem, Values, processor_seconds, tables
from leaders.with_qlest import confirmed_level

NEAR = 0.1  # of the best log-likelihood
PEERS = {"amici": "amici", "copasi": "basico"}  # each with the module that it needs
BIN = Path(sys.executable).parent
ENVIRONMENT = os.environ | {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",  # AMICI builds with the cmake and swig beside it
}


class Run(NamedTuple):
    """One setting of one tool. Its first descent is from the nominal values."""

    set_up: float
    descents: list[Descent]


class Score(NamedTuple):
    """Of the random starts, `hits` come near the best. `arriving` is the time spent on them all, over that
    number, if each hit is stopped as it arrives; `finishing` if each runs to its own end.
    """

    hits: int
    arriving: float
    finishing: float
    whole: float  # from the files to the answer, from the nominal values


def random_starts(table: Any, count: int, spread: float, seed: int) -> list[Values]:
    """The nominal values, then starts that are even on each parameter's scale: within its bounds, and
    within `spread` decades of its nominal value.
    """
    table = table[table["estimate"] == 1]
    nominal, lower, upper = (
        table[key].to_numpy(float) for key in ("nominalValue", "lowerBound", "upperBound")
    )
    with np.errstate(all="ignore"):
        ends = np.sort([nominal * 10.0**-spread, nominal * 10.0**spread], axis=0)
        low, high = np.where(nominal != 0, np.clip(ends, lower, upper), [lower, upper])
        shares = np.random.default_rng(seed).random((count, len(table)))
        drawn = np.where(
            table["parameterScale"] == "lin", low + shares * (high - low), low * (high / low) ** shares
        )
    return [dict(zip(table.index, row.tolist(), strict=True)) for row in (nominal, *drawn)]


def runs(tool: str, job: dict[str, Any], again: bool) -> list[Run]:
    found = []
    for setting in import_module(f"leaders.with_{tool}").SETTINGS:
        text = json.dumps(job | {"tool": tool, "setting": setting})
        stem = Path(job["work"], f"{Path(job['path']).stem}-{tool}-{zlib.crc32(text.encode()):08x}")
        asked, answered = Path(f"{stem}.job"), Path(f"{stem}.json")
        if again or not answered.exists():
            asked.write_text(text)
            with Path(f"{stem}.log").open("w") as log:
                command = [sys.executable, "-m", "leaders.run_tool", asked, answered]
                subprocess.run(command, env=ENVIRONMENT, stdout=log, stderr=log, check=True)
        result = json.loads(answered.read_text())
        if "cannot" in result:
            print(f"  {tool}: {result['cannot']}", file=sys.stderr)
            return []
        found.append(Run(result["set_up"], [Descent(*each) for each in result["descents"]]))
    return found


def level(descent: Descent) -> float:
    return max((value for _, value in descent.trace if math.isfinite(value)), default=-math.inf)


def arrival(descent: Descent, best: float) -> float:
    return next((seconds for seconds, value in descent.trace if value >= best - NEAR), math.inf)


def score(own: list[Run], best: float) -> Score:
    """Each figure is that of the setting which proves best for it."""
    scores = [Score(0, math.inf, math.inf, math.inf)]
    for set_up, (nominal, *others) in own:
        arrivals, ends = np.array([(arrival(descent, best), descent.seconds) for descent in others]).T
        hits = int(np.isfinite(arrivals).sum())
        times = (spent.sum() / hits if hits else math.inf for spent in (np.minimum(arrivals, ends), ends))
        scores.append(Score(hits, *times, set_up + nominal.seconds))
    hits, *times = zip(*scores, strict=True)
    return Score(max(hits), *map(min, times))


def qlest_from_files(path: Path, work: Path) -> float:
    """The two commands that a user types."""
    folder, began = tempfile.mkdtemp(dir=work), processor_seconds()
    for words in ("import", path, "-o", folder), ("solve", Path(folder, "deck.yaml")):
        done = subprocess.run([sys.executable, "-m", "qlest", *words], env=ENVIRONMENT, capture_output=True)
    return math.inf if done.returncode else processor_seconds() - began


def best_level(path: Path, work: Path, found: dict[str, list[Run]]) -> float:
    """From the nominal values. AMICI's loose tolerances can flatter a point, so its own are solved again."""
    return max(
        confirmed_level(Problem(path, work, {}), run.descents[0].values)
        if tool == "amici"
        else level(run.descents[0])
        for tool, own in found.items()
        for run in own
    )


def compared(path: Path, options: argparse.Namespace) -> tuple[float, float, dict[str, Score]]:
    """The best log-likelihood from the nominal values, qlest's, and each tool's score."""
    starts = random_starts(tables(path).parameter_df, options.starts, options.spread, options.seed)
    limit = options.limit * max(1, len(starts[0]) / 25)
    job = {"path": str(path), "work": str(options.work), "starts": starts, "limit": limit, "noise": {}}
    found: dict[str, list[Run]] = {}
    for tool in options.tools:
        # COPASI is told the noise of AMICI's best fit, or else the nominal one.
        fits = [run.descents[0] for run in found.get("amici", ())] if tool == "copasi" else []
        noise = max(fits, key=level).values if fits else {}
        found[tool] = runs(tool, job | {"noise": noise}, again=tool in options.again)
    best = best_level(path, options.work, found)
    scores = {tool: score(own, best) for tool, own in found.items()}
    if "qlest" not in found:
        return best, math.nan, scores
    scores["qlest"] = scores["qlest"]._replace(whole=qlest_from_files(path, options.work))
    return best, level(found["qlest"][0].descents[0]), scores


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m leaders", description=__doc__)
    parser.add_argument("folder", type=Path, help="holds a folder for each problem, with its YAML file")
    parser.add_argument("names", nargs="*", metavar="NAME", help="only the problems whose names begin so")
    parser.add_argument("--work", type=Path, help="by default, a temporary folder")
    parser.add_argument("--starts", type=int, default=8)
    parser.add_argument("--spread", type=float, default=0.5, help="in decades; inf for the whole bounds")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--limit", type=float, default=5, help="seconds a fit, for each 25 parameters")
    present = [tool for tool, module in PEERS.items() if find_spec(module)]
    parser.add_argument("--tools", nargs="+", choices=[*PEERS, "qlest"], default=[*present, "qlest"])
    parser.add_argument("--again", nargs="+", default=[], metavar="TOOL", help="do not use its kept results")
    options = parser.parse_args()
    options.work = (options.work or Path(tempfile.mkdtemp())).resolve()
    (options.work / "amici").mkdir(parents=True, exist_ok=True)
    return options


def main() -> int:
    options = arguments()
    paths = sorted(options.folder.resolve().glob("*/*.yaml"))
    ratios, missed = [], 0
    alone: dict[str, list[float]] = {}
    print(
        "problem, best log-likelihood, qlest's; then hits, seconds a hit to arrive and to finish, and whole"
    )
    for path in (path for path in paths if path.stem.startswith(tuple(options.names or [""]))):
        best, reached, scores = compared(path, options)
        print(f"{path.stem}  {best:.3f}  {reached:.3f}")
        for tool, (hits, *times) in scores.items():
            print(f"  {tool:<7} {hits:3}/{options.starts}", *(f"{time:9.3g}" for time in times), flush=True)
        if (own := scores.pop("qlest", None)) and scores:
            missed += "amici" in scores and own.whole >= scores["amici"].whole
            _, arriving, finishing, _ = map(min, zip(*scores.values(), strict=True))
            for tool in (tool for tool, peer in scores.items() if peer.hits and own.hits):
                alone.setdefault(tool, []).append(scores[tool].arriving / own.arriving)
            if math.isfinite(arriving) and own.hits:
                ratios.append((arriving / own.arriving, finishing / own.finishing))
            missed += math.isfinite(arriving) and not own.hits
    if ratios:
        arriving, finishing = map(geometric_mean, zip(*ratios, strict=True))
        print(f"Speed over the faster peer, on the {len(ratios)} problems that qlest and a peer both reach:")
        print(f"  to arrive {arriving:.3g} (target: 1), to finish {finishing:.3g}")
        missed += arriving < 1
    for tool, own_ratios in alone.items():
        print(
            f"To arrive, over {tool} alone, on {len(own_ratios)} problems: {geometric_mean(own_ratios):.3g}"
        )
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
