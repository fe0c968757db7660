"""What Hwang's two programs share: the Camp-Dobbins model, and its data, measured or generated."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from qlest.deck.kinds import Choice, Group, Integer, Key, ListOf, Number, Record
from qlest.deck.tables import TableOf
from qlest.formula.compiler import for_point
from qlest.formula.tree import Expr
from qlest.numerics.arrays import Array
from qlest.numerics.runge_kutta import RK4, runge_kutta_step
from qlest.programs.cards.hwang.randu import MODULUS, deviates
from qlest.programs.cards.survey import DEFAULT_STEPS, MAX_POINTS, Survey, read_rates, read_survey
from qlest.report.layout import fixed, general, scientific
from qlest.report.panels import Panel, Series

# B is the biochemical oxygen demand, and D the oxygen deficit.
MODEL = {"B": "-(K1 + K3)*B + R", "D": "K1*B - K2*D - A"}
STATES = tuple(MODEL)
MEANINGS = {
    "K1": "The deoxygenation rate constant.",
    "K2": "The reaeration rate constant.",
    "K3": "The sedimentation and absorption rate constant.",
    "A": "The oxygen produced by plants, less that taken by bottom deposits.",
    "R": "The rate at which BOD is added.",
}
MNEMONICS = {"K1": "G1", "K2": "G2", "K3": "G3", "A": "A", "R": "R"}
SEEDS = (53471, 31353)
RELATIVE_SHARE = 0.1  # Appendix 1 multiplies by 1 + 0.1 × the deviate
RK4_LIMIT = 2.785  # of step × decay rate, beyond which the integration is unstable


def per_state(least: float | None = None) -> Record:
    """The kind of a key with a number for B and one for D."""
    return Record(
        Key("B", Number(least=least), "For the biochemical oxygen demand.", required=True),
        Key("D", Number(least=least), "For the dissolved-oxygen deficit.", required=True),
    )


PER_CONSTANT = Record(*(Key(name, Number(), meaning) for name, meaning in MEANINGS.items()))
NOISE = Record(
    Key("sigma", per_state(least=0), "S1, S2: the standard deviation of each deviate V.", required=True),
    Key("mean", Number(), "B1 in Appendix 1, AM in Appendix 2: the mean of V.", default=0.0),
    Key("kind", Choice("additive", "relative"), "value + V, or value*(1 + 0.1*V).", default="additive"),
    Key("seeds", ListOf(Integer(least=1, most=MODULUS - 1), least=2, most=2), "IX for B and for D.", SEEDS),
    Key(
        "seed_precision",
        Choice("exact", "single"),
        "`single` cuts RANDU's state to six hexadecimal digits after each draw, as for Table 5.",
        default="exact",
    ),
)
DATA = Key("data", TableOf(), "Not on the cards: measured t, B and D, in place of generated data.")


@dataclass(frozen=True)
class Stream:
    """A section's model and data. `clean` holds generated data before the noise, and is None for measured."""

    constants: Mapping[str, float]
    starts: Mapping[str, float]
    initial: tuple[float, ...]
    noise: Group | None
    survey: Survey
    clean: Array | None
    warnings: tuple[str, ...]

    @property
    def unknowns(self) -> list[str]:
        return list(self.starts)

    def rates(self) -> list[Expr]:
        return read_rates(MODEL, self.unknowns, self.constants)

    def panels(self, curves: Array) -> list[Panel]:
        survey = self.survey
        return [
            Panel(
                "t",
                name,
                [
                    Series("data", survey.times, survey.values[:, i], "points"),
                    Series("estimate", survey.grid, curves[:, i]),
                ],
            )
            for i, name in enumerate(STATES)
        ]

    def data_table(self) -> dict[str, Array]:
        table = {"t": self.survey.times, **dict(zip(STATES, self.survey.values.T, strict=True))}
        if self.clean is not None:
            table |= {f"{name}_clean": column for name, column in zip(STATES, self.clean.T, strict=True)}
        return table


def read_stream(values: Group, every: int = 1) -> Stream:
    """Generated data are kept at one point in `every`."""
    constants, starts = _stated(values["constants"]), _stated(values["parameters"])
    if not starts:
        raise values.error("parameters", "`parameters` names no unknown", "Give a start, as in {K1: 0.1}.")
    measured = values["data"] is not None
    for name in MEANINGS:
        if name not in constants and not (measured and name in starts):
            remedy = (
                "Give its value there, or a start under `parameters`."
                if measured
                else "Data are generated from all five true values: give it, or give measured `data`."
            )
            raise values.error("constants", f"`constants` has no {name}", remedy)
    initial = pair(values["initial"] or values["guess"])
    if not measured:
        if not values["initial"]:
            raise values.error(
                "initial", "`initial` is missing", "Give the true B and D at t = 0, or `data`."
            )
        return Stream(constants, starts, initial, values["noise"], *_generated(values, constants, every), ())
    for key in "noise", "points", "every":
        if key in values and values.given(key):
            cause = f"`{key}` is for generated data, but the deck has measured `data`"
            raise values.error(key, cause, f"Remove it, or write `{key}: null` in this section.")
    unused = values["data"].read(["t"], STATES).unused
    warnings = (f"These columns of `data` are not t, B or D, and are not used: {', '.join(unused)}.",)
    known = {name: value for name, value in constants.items() if name not in starts}
    return Stream(known, starts, initial, None, read_survey(values, STATES), None, warnings if unused else ())


def pair(group: Group | None) -> tuple[float, ...]:
    """B and D from such a key, if it is given."""
    return tuple(group[name] for name in STATES) if group else ()


def _stated(group: Group | None) -> dict[str, float]:
    return {name: value for name, value in (group or {}).items() if value is not None}


def _generated(values: Group, true: Mapping[str, float], every: int) -> tuple[Survey, Array]:
    step, count = values["step"], values["points"] or DEFAULT_STEPS + 1
    if step is None:
        raise values.error("step", "`step` is missing", "Give the step of the generated data, or `data`.")
    if step * (fastest := max(true["K1"] + true["K3"], true["K2"])) > RK4_LIMIT:
        cause = "the step is so long that Runge-Kutta would be unstable"
        raise values.error("step", cause, f"Make it well below {1 / fastest:.3g}.")
    rates = for_point(read_rates(MODEL, (), true), STATES)
    curves = [np.array(pair(values["initial"]))]
    for _ in range(count - 1):
        curves.append(runge_kutta_step(RK4, lambda _, z: np.array(rates(z)), 0.0, curves[-1], step))
    points = np.arange(0, count, every)
    noisy = clean = np.array(curves)[points]
    if noise := values["noise"]:
        single = noise["seed_precision"] == "single"
        draws = np.column_stack([deviates(seed, len(points), single) for seed in noise["seeds"]])
        errors = draws * pair(noise["sigma"]) + noise["mean"]
        noisy = clean + errors if noise["kind"] == "additive" else clean * (1 + RELATIVE_SHARE * errors)
    if not np.isfinite(noisy).all():
        raise values.error("constants", "the generated data overflow", "Check the signs of the constants.")
    return Survey(step * np.arange(count), points, noisy), clean


def points_key(card: str) -> Key:
    """The key `points`, which the two programs have on different cards."""
    return Key(
        "points", Integer(least=2, most=MAX_POINTS), f"{card}, N: the grid points of generated data; 101."
    )


def field(value: float) -> str:
    """The listings' D14.6."""
    return " " + scientific(value, 5, 13)


def echo(*lines: Sequence[tuple[str, float]]) -> Iterator[str]:
    """Inputs as NAME=F5.2, with more digits where the value has them."""
    for line in filter(None, lines):
        yield "    " + "".join(f"  {name}={_echoed(value)}" for name, value in line)


def noise_echo(noise: Group | None) -> list[tuple[str, float]]:
    """The noise's constants, under the listings' names."""
    return list(zip(("S1", "S2"), pair(noise["sigma"]), strict=True)) if noise else []


def _echoed(value: float) -> str:
    if isinstance(value, int):
        return f"{value:5d}"
    fits = abs(value) < 100_000 and math.isclose(round(value, 2), value)
    return fixed(value, 2, 5) if fits else f" {general(value)}"
