"""Run the benchmarks: every bench_NAME.py here, or those named. A target that is missed is marked.

Each has `figures(reference)`, which yields Figures. `reference` is a folder of public problem
sets, or None.
"""

from __future__ import annotations

import argparse
import compileall
import os
import sys
from importlib import import_module
from pathlib import Path

from timing import ROOT


def main() -> int:
    known = sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    parser.add_argument(
        "--reference", type=Path, help="a folder with fits.json, networks.json and sloppy.json"
    )
    parser.add_argument("--strict", action="store_true", help="exit with 1 if a target is missed")
    arguments = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"  # before NumPy is loaded
    compileall.compile_dir(ROOT / "qlest", quiet=1)  # as pip does on installing
    missed = 0
    for name in arguments.names or known:
        print(f"\n{name}")
        for figure in import_module(f"bench_{name}").figures(arguments.reference):
            target = (
                f"<= {figure.at_most:g}"
                if figure.at_most
                else f">= {figure.at_least:g}"
                if figure.at_least
                else ""
            )
            verdict = "MISSED" if figure.missed else ""
            print(
                f"  {figure.name:<66} {figure.value:8.3g}  {target:<8} {verdict:<6} {figure.note}".rstrip(),
                flush=True,
            )
            missed += figure.missed
    print(f"\ntargets missed: {missed}")
    return 1 if missed and arguments.strict else 0


if __name__ == "__main__":
    sys.exit(main())
