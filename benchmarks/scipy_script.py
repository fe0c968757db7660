"""The usual SciPy script: an integrator inside MINPACK or `least_squares`, with a Jacobian by differences.

    python scipy_script.py DECK.json

It reads a `fit` deck of first-order equations with initial values, saved as JSON, and runs the deck's
formulas as Python, so give it only decks that you trust. The functions that it builds are those that
one would type. It imports nothing of qlest.
"""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import odeint, solve_ivp
from scipy.optimize import least_squares, leastsq

TOLERANCE = 1e-8  # of the integrator


class Script(NamedTuple):
    residuals: Callable[[Any], Any]
    start: list[float]
    lower: list[float]
    upper: list[float]
    logarithmic: bool  # whether the deck puts every parameter on that scale


def script(deck: dict[str, Any], integrator: str = "solve_ivp", tolerance: float = TOLERANCE) -> Script:
    ((variable, span),) = deck["domain"].items()
    states, rates = zip(*(map(str.strip, text.split("' =")) for text in deck["equations"]), strict=True)
    first = {text.split("(")[0]: text.split("=")[1] for text in deck["conditions"]}
    names = ", ".join(deck["parameters"])
    scope = vars(math) | {name: float(value) for name, value in deck.get("constants", {}).items()}
    source = f"""
def rates({variable}, _y, {names}):
    {", ".join(states)}, = _y
    return [{", ".join(rates)}]
def initial({names}):
    return [{", ".join(first[state] for state in states)}]
"""
    exec(source.replace("^", "**"), scope)
    table = np.array(deck["data"]["rows"], dtype=float)
    times, measured = table[:, 0], [states.index(name) for name in deck["data"]["columns"][1:]]

    def residuals(p: Any) -> Any:
        p = tuple(p.tolist())
        options = {"args": p, "rtol": tolerance, "atol": tolerance}
        if integrator == "odeint":
            y0 = scope["initial"](*p)
            y = odeint(scope["rates"], y0, [span[0], *times], tfirst=True, mxstep=5000, **options)[1:]
        else:
            y = solve_ivp(scope["rates"], span, scope["initial"](*p), t_eval=times, **options).y.T
        return (y[:, measured] - table[:, 1:]).ravel()

    given = [p if isinstance(p, dict) else {"start": p} for p in deck["parameters"].values()]
    limits = (("start", 0), ("min", -math.inf), ("max", math.inf))
    start, lower, upper = ([float(p.get(key, other)) for p in given] for key, other in limits)
    return Script(residuals, start, lower, upper, all(p.get("scale") == "log" for p in given))


def fit(problem: Script) -> tuple[float, Any]:
    """The sum of squares and the estimates: by MINPACK, unless there are bounds."""
    if not np.isinf([problem.lower, problem.upper]).all():
        found = least_squares(problem.residuals, problem.start, bounds=(problem.lower, problem.upper))
        return 2 * found.cost, found.x
    start, parameters, options = np.array(problem.start), np.asarray, {}
    if problem.logarithmic:
        # MINPACK's differences and its first step are relative to the unknowns, so those are kept near ten.
        start, parameters = 10 + np.log(start), lambda x: np.exp(x - 10)
        options = {"epsfcn": 1e-12, "factor": 0.1}
    x, _, report, *_ = leastsq(lambda x: problem.residuals(parameters(x)), start, full_output=True, **options)
    return report["fvec"] @ report["fvec"], parameters(x)


if __name__ == "__main__":
    with open(sys.argv[1], encoding="utf-8") as file:
        ssr, estimates = fit(script(json.load(file)))
    print(ssr, *estimates)
