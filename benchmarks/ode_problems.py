"""Classic ODE problems, each as a deck and as a SciPy user would code it.

T1 to T33 are from Cash and Mazzia's test set for boundary-value solvers. ROBER, VDPOL, HIRES and
OREGO are from Hairer and Wanner (1996), and the Arenstorf orbit from Hairer, Nørsett and Wanner (1993).
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy import cos, exp, pi, sin, sinh, sqrt


class Boundary(NamedTuple):
    """The first unknown is `y`. `guess` and `start` are given to SciPy as they are to qlest."""

    deck: dict[str, Any]
    rates: Callable[..., Any]
    conditions: Callable[..., Any]
    guess: Callable[[Any], Any]
    options: dict[str, Any]


class Initial(NamedTuple):
    deck: dict[str, Any]
    rates: Callable[..., Any]
    start: Sequence[float]


def _deck(span: Sequence[float], equations: str, conditions: str, **keys: Any) -> dict[str, Any]:
    model = {"equations": equations.split("; "), "conditions": conditions.split("; ")}
    return {"program": "bvp", "domain": {"x": list(span)}, **model, **keys}


def _between(
    span: Sequence[float], ends: Sequence[float], eps: float, equation: str, second: Callable[..., Any]
) -> Boundary:
    """y'' = second(x, y, y', eps) with y given at both ends. SciPy starts from the straight line."""
    (a, b), (left, right) = span, map(float, ends)
    slope = (right - left) / (b - a)
    return Boundary(
        _deck(span, equation, f"y({a}) = {left}; y({b}) = {right}", constants={"eps": eps}),
        lambda x, y: np.vstack([y[1], second(x, y[0], y[1], eps)]),
        lambda ya, yb: np.array([ya[0] - left, yb[0] - right]),
        lambda x: np.vstack([left + slope * (x - a), slope + 0 * x]),
        {},
    )


def _lagerstrom_cole(left: float, right: float) -> Boundary:
    return _between(UNIT, (left, right), 1e-3, "eps*y'' + y*y' - y = 0", lambda x, y, v, e: y * (1 - v) / e)


UNIT, BOTH = (0, 1), (-1, 1)
_WAVE = "(1 + eps*pi^2)*cos(pi*x)"

# fmt: off
BOUNDARY = {
    "T1": _between(UNIT, (1, 0), 1e-6, "eps*y'' = y", lambda x, y, v, e: y / e),
    "T2": _between(UNIT, (1, 0), 1e-4, "eps*y'' = y'", lambda x, y, v, e: v / e),
    "T3": _between(
        BOTH, (-1, -1), 1e-5, f"eps*y'' + (2 + cos(pi*x))*(y' + pi*sin(pi*x)) - y = -{_WAVE}",
        lambda x, y, v, e: (y - (2 + cos(pi*x)) * (v + pi*sin(pi*x)) - (1 + e*pi**2) * cos(pi*x)) / e),
    "T5": _between(
        BOTH, (-1, -1), 1e-5, f"eps*y'' - x*(y' + pi*sin(pi*x)) - y = -{_WAVE}",
        lambda x, y, v, e: (y + x * (v + pi*sin(pi*x)) - (1 + e*pi**2) * cos(pi*x)) / e),
    "T7": _between(
        BOTH, (-1, 1), 1e-6, f"eps*y'' + x*(y' + pi*sin(pi*x)) - y = -{_WAVE}",
        lambda x, y, v, e: (y - x * (v + pi*sin(pi*x)) - (1 + e*pi**2) * cos(pi*x)) / e),
    "T9": _between(
        BOTH, (1 / 1.0001, 1 / 1.0001), 1e-4, "(eps + x^2)*y'' + 4*x*y' + 2*y = 0",
        lambda x, y, v, e: -(4*x*v + 2*y) / (e + x*x)),
    "T10": _between(BOTH, (0, 2), 1e-6, "eps*y'' + x*y' = 0", lambda x, y, v, e: -x * v / e),
    "T14": _between(
        BOTH, (0, 0), 1e-6, f"eps*y'' - y = -{_WAVE}",
        lambda x, y, v, e: (y - (1 + e*pi**2) * cos(pi*x)) / e),
    "T15": _between(BOTH, (1, 1), 1e-4, "eps*y'' = x*y", lambda x, y, v, e: x * y / e),
    "T16": _between(
        UNIT, (0, sin(pi / 0.022)), 0.011, "eps^2*y'' + pi^2*y/4 = 0", lambda x, y, v, e: -(pi/2/e)**2 * y),
    "T19": _between(
        UNIT, (0, 0), 1e-3, "eps*y'' + exp(y)*y' = pi/2*sin(pi*x/2)*exp(2*y)",
        lambda x, y, v, e: (pi/2 * sin(pi*x/2) * exp(2*y) - exp(y) * v) / e),
    "T21": _between(
        UNIT, (1, 0), 1e-6, "eps*y'' = y + y^2 - exp(-2*x/sqrt(eps))",
        lambda x, y, v, e: (y + y*y - exp(-2*x / sqrt(e))) / e),
    "T23, Troesch": _between(UNIT, (0, 1), 10, "y'' = eps*sinh(eps*y)", lambda x, y, v, e: e * sinh(e * y)),
    "T24": _between(
        UNIT, (0.9129, 0.375), 5e-3,
        "eps*(1 + x^2)*y*y'' - (1.2 - 2*eps*x)*y*y' + y'/y + 2*x/(1 + x^2)*(1 - 0.2*y^2) = 0",
        lambda x, y, v, e: ((1.2 - 2*e*x)*y*v - v/y - 2*x / (1 + x*x) * (1 - 0.2*y*y)) / (e * (1 + x*x) * y)),
    "T26": _lagerstrom_cole(1, -1 / 3),
    "T28": _lagerstrom_cole(1, 1.5),
    "T30": _lagerstrom_cole(-7 / 6, 1.5),
    "T33, swirling flow": Boundary(
        _deck(UNIT, "0.001*y'' = y*z' - z*y'; 0.001*z'''' = -z*z''' - y*y'",
              "y(0) = -1; y(1) = 1; z(0) = 0; z'(0) = 0; z(1) = 0; z'(1) = 0"),
        lambda x, y: np.vstack(
            [y[1], 1e3 * (y[0]*y[3] - y[2]*y[1]), y[3], y[4], y[5], -1e3 * (y[2]*y[5] + y[0]*y[1])]),
        lambda a, b: np.array([a[0] + 1, b[0] - 1, a[2], a[3], b[2], b[3]]),
        lambda x: np.vstack([2*x - 1, 2 + 0*x, *[0*x] * 4]), {}),
    "Bratu": _between(UNIT, (0, 0), 1, "y'' + eps*exp(y) = 0", lambda x, y, v, e: -e * exp(y)),
    "Lane-Emden": Boundary(
        _deck(UNIT, "y'' + 2/x*y' + y^5 = 0", "y'(0) = 0; y(1) = sqrt(3/4)"),
        lambda x, y: np.vstack([y[1], -y[0]**5]),
        lambda a, b: np.array([a[1], b[0] - sqrt(0.75)]),
        lambda x: np.vstack([sqrt(0.75) + 0*x, 0*x]), {"S": np.diag([0.0, -2.0])}),
    "Mathieu": Boundary(
        _deck((0, pi), "y'' + (a - 10*cos(2*x))*y = 0", "y'(0) = 0; y'(pi) = 0; y(0) = 1",
              parameters={"a": 15}, guess={"y": "cos(4*x)"}),
        lambda x, y, p: np.vstack([y[1], (10 * cos(2*x) - p[0]) * y[0]]),
        lambda a, b, p: np.array([a[1], b[1], a[0] - 1]),
        lambda x: np.vstack([cos(4*x), -4 * sin(4*x)]), {"p": [15.0]}),
}
# fmt: on


def _initial(end: float, rates: Sequence[str], start: Sequence[float]) -> Initial:
    """The unknowns are a, b, c, ... These rates are Python too, but for `^`."""
    names = "abcdefgh"[: len(rates)]
    deck = {
        "program": "ivp",
        "domain": {"t": [0, end]},
        "equations": [f"{name}' = {rate}" for name, rate in zip(names, rates, strict=True)],
        "conditions": [f"{name}(0) = {value}" for name, value in zip(names, start, strict=True)],
        "output": {"t": [end]},
    }
    namespace: dict[str, Any] = {}
    exec(f"def f(t, y):\n {', '.join(names)} = y\n return [{', '.join(rates).replace('^', '**')}]", namespace)
    return Initial(deck, namespace["f"], start)


_MOON, _EARTH = 0.012277471, 0.987722529
_FROM_EARTH, _FROM_MOON = f"((a + {_MOON})^2 + b^2)^1.5", f"((a - {_EARTH})^2 + b^2)^1.5"

INITIAL = {
    "ROBER": _initial(1e11, ["-0.04*a + 1e4*b*c", "0.04*a - 3e7*b^2 - 1e4*b*c", "3e7*b^2"], [1, 0, 0]),
    "VDPOL": _initial(2000, ["b", "1000*(1 - a^2)*b - a"], [2, 0]),
    "HIRES": _initial(
        321.8122,
        [
            "-1.71*a + 0.43*b + 8.32*c + 0.0007",
            "1.71*a - 8.75*b",
            "-10.03*c + 0.43*d + 0.035*e",
            "8.32*b + 1.71*c - 1.12*d",
            "-1.745*e + 0.43*f + 0.43*g",
            "-280*f*h + 0.69*d + 1.71*e - 0.43*f + 0.69*g",
            "280*f*h - 1.81*g",
            "-280*f*h + 1.81*g",
        ],
        [1, 0, 0, 0, 0, 0, 0, 0.0057],
    ),
    "OREGO": _initial(
        360, ["77.27*(b + a*(1 - 8.375e-6*a - b))", "(c - (1 + a)*b)/77.27", "0.161*(a - c)"], [1, 2, 3]
    ),
    "Arenstorf": _initial(
        17.065216560157964,
        [
            "c",
            "d",
            f"a + 2*d - {_EARTH}*(a + {_MOON})/{_FROM_EARTH} - {_MOON}*(a - {_EARTH})/{_FROM_MOON}",
            f"b - 2*c - {_EARTH}*b/{_FROM_EARTH} - {_MOON}*b/{_FROM_MOON}",
        ],
        [0.994, 0, 0, -2.0015851063790824],
    ),
}
