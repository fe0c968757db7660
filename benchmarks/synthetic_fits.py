"""Synthetic `fit` decks: reaction networks of any size, and small models. All have noisy readings."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy_script

TIMES = [0.25, 0.5, 1, 1.5, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20]
NOISE = 0.004


def cascade(states: int, seed: int = 0) -> dict[str, Any]:
    """A tree of saturating activations under a fading signal, with feedback from its last leaf."""
    random, equations, truth = np.random.default_rng(seed), [], {}
    for i in range(1, states + 1):
        signal = f"x{i // 2}" if i > 1 else f"exp(-t/6)/(1 + 2*x{states})"
        equations.append(f"x{i}' = a{i}*{signal}*(1 - x{i})/(1.5 - x{i}) - d{i}*x{i}/(0.5 + x{i})")
        truth |= {f"a{i}": random.uniform(1, 2), f"d{i}": random.uniform(0.3, 0.7)}
    return _deck(equations, [0.05] * states, truth, random)


def binding(states: int, seed: int = 0) -> dict[str, Any]:
    """A tree of monomers whose dimers form a thousand times faster than anything else, so it is stiff."""
    random, equations, truth = np.random.default_rng(seed), [], {}
    for pair in range(1, states // 2 + 1):
        one, two = 2 * pair - 1, 2 * pair
        signal, net = f"x{pair // 2 * 2}" if pair > 1 else "exp(-t/4)", f"1000*(x{one}^2 - x{two})"
        equations.append(f"x{one}' = f{one}*{signal} - g{one}*x{one} - 2*{net}")
        equations.append(f"x{two}' = {net} - h{two}*x{two}")
        truth |= {f"f{one}": random.uniform(1, 2)}
        truth |= {f"g{one}": random.uniform(0.2, 0.5), f"h{two}": random.uniform(0.2, 0.5)}
    return _deck(equations, [0.1] * states, truth, random)


def textbook() -> dict[str, dict[str, Any]]:
    """Small models of the kinds that first courses fit."""
    models = {
        "consecutive": (["x1' = -a*x1", "x2' = a*x1 - b*x2", "x3' = b*x2"], [1, 0, 0], [0.6, 0.2]),
        "enzyme": (["x1' = -a*x1/(b + x1)", "x2' = a*x1/(b + x1) - c*x2"], [1, 0], [0.3, 0.4, 0.1]),
        "epidemic": (["x1' = -a*x1*x2", "x2' = a*x1*x2 - b*x2"], [0.99, 0.01], [1.2, 0.3]),
        "predation": (["x1' = a*x1 - b*x1*x2", "x2' = c*x1*x2 - d*x2"], [1, 0.3], [0.3, 0.6, 0.4, 0.3]),
        "cracking": (["x1' = -(a + c)*x1^2", "x2' = a*x1^2 - b*x2"], [1, 0], [1.2, 0.8, 0.1]),
    }
    return {
        name: _deck(equations, first, dict(zip("abcd", truth, strict=False)), np.random.default_rng(0))
        for name, (equations, first, truth) in models.items()
    }


def _deck(equations: list[str], first: list[float], truth: dict[str, float], random: Any) -> dict[str, Any]:
    """The starts are up to twice off."""
    names = [f"x{i + 1}" for i in range(len(equations))]
    table = np.zeros((len(TIMES), 1 + len(names)))
    table[:, 0] = TIMES
    deck = {
        "program": "fit",
        "domain": {"t": [0, TIMES[-1]]},
        "equations": equations,
        "conditions": [f"{name}(0) = {value}" for name, value in zip(names, first, strict=True)],
        "parameters": {
            name: {"start": round(value * 2 ** random.uniform(-1, 1), 3), "scale": "log"}
            for name, value in truth.items()
        },
        "data": {"columns": ["t", *names], "rows": table},
    }
    script = scipy_script.script(deck, "odeint", 1e-10)
    exact = script.residuals(np.array(list(truth.values()))).reshape(len(TIMES), -1)
    table[:, 1:] = (exact + NOISE * random.standard_normal(exact.shape)).round(4)
    return deck | {"data": {"columns": ["t", *names], "rows": table.tolist()}}
