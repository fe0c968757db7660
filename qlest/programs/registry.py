"""The programs by name. Each is imported only when a deck asks for it."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from qlest.programs.base import Program

# Name: (module that defines PROGRAM, one line for `qlest --help`).
PROGRAMS = {
    "fit": ("fit.program", "Estimate a model's parameters from data."),
    "filter": ("filter.program", "Estimate states and parameters reading by reading."),
    "ivp": ("ivp", "Solve an initial-value problem."),
    "steady": ("steady", "Solve algebraic equations, or find a steady state."),
    "bvp": ("bvp", "Solve a boundary-value problem."),
    "pde": ("pde.program", "Solve PDEs in time and one space variable."),
    "elliptic": ("elliptic", "Solve a steady PDE on a rectangle."),
    "integral": ("integral", "Evaluate a definite integral."),
    "column": ("column.program", "Simulate batch or continuous distillation."),
    "de1": ("cards.kjaer.de1", "Kjær 1965, DE-1: simultaneous ODEs."),
    "de2": ("cards.kjaer.de2", "Kjær 1965, DE-2: profiles in a catalyst bed."),
    "stream-fit": ("cards.hwang.stream_fit", "Hwang 1970: stream constants by quasilinearization."),
    "stream-filter": ("cards.hwang.stream_filter", "Hwang 1970: stream constants by invariant imbedding."),
    "reactor": ("cards.kallianpur.reactor", "Kallianpur 1978: a tubular reactor with axial mixing."),
    "drying": ("cards.kallianpur.drying", "Kallianpur 1978: the diffusivity of drying concrete."),
    "press": ("cards.press.program", "The 1976 wet-press report: compression of a wet mat."),
}


def load(name: str) -> Program[Any]:
    return import_module(f"qlest.programs.{PROGRAMS[name][0]}").PROGRAM
