"""The data cards of EXPL and CN1 (the 1976 wet-press report)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from qlest.deck.kinds import Choice, Group, Integer, Key, Number, Record
from qlest.deck.tables import TableOf
from qlest.formula.compiler import for_arrays
from qlest.formula.functions import Lookup
from qlest.numerics.arrays import Array
from qlest.programs.cards.press.compressibility import POSITIVE, check_law, sampled_stresses
from qlest.programs.cards.press.mat import MAT_KEYS, Mat, read_mat, require
from qlest.programs.cards.press.record import RECORD_KEYS, Pressing, read_pressing
from qlest.report.layout import general

MAX_STEPS = 1_000_000
MAX_CELLS = 200_000_000  # intervals times steps: a minute or two
MAX_PRINTED = 1_000_000
DEFAULT_REPORTS = 10
# A lambda of six or seven digits may put the last step this far, relatively, from the last card.
END_SLACK = 1e-5

_STEPS = Integer(least=1, most=MAX_STEPS)
KEYS = (
    Key(
        "calculation",
        Choice("compression", "inertia", "static", "tridiagonal"),
        "A wet mat in time; the load less inertia (Table III); the static thickness (Table IV); or TRI.",
        default="compression",
    ),
    Key(
        "method",
        Choice("explicit", "crank-nicolson", aliases={"expl": "explicit", "cn": "crank-nicolson"}),
        "Program EXPL, or programs CN1 to CN3.",
        default="crank-nicolson",
    ),
    Key(
        "intervals", Integer(least=2, most=100_000), "Card 1, L: intervals from plate to piston.", default=20
    ),
    Key("report_every", _STEPS, "Card 1, IND: steps between reports. By default, a tenth of them."),
    Key(
        "steps",
        _STEPS,
        "Card 1, MAX: stop at the first report from this step on. By default, where `load` ends.",
    ),
    Key("initial_stress", POSITIVE, "Card 2, PREV (dyn/cm2). By default, the first load of the table."),
    Key("lambda", POSITIVE, "Card 2, ALPHA or QLAM: the time step over (QMT/L)^2."),
    Key("time_step", POSITIVE, "In s, in place of `lambda`."),
    Key("basis_weight", POSITIVE, "Card 2, QMT: the mass of fibre per area (g/cm2)."),
    Key(
        "tolerance",
        Number(least=1e-24, most=1e-2),
        "Card 2, TEST: the sum of squared relative corrections that ends Newton's iteration.",
        default=1e-12,
    ),
    Key(
        "max_iterations", Integer(least=1, most=1000), "The limit on that iteration in one step.", default=25
    ),
    *MAT_KEYS,
    Key(
        "ramp",
        Record(
            Key("time", POSITIVE, "TX (s).", required=True),
            Key("load", POSITIVE, "PX (dyn/cm2).", required=True),
        ),
        "Card 5: a load that rises from 0, then stays. In place of `load`.",
        merge=True,
    ),
    *RECORD_KEYS,
    Key(
        "report",
        Choice("full", "table"),
        "The programs' printout, or Table V: a row for each row of `load`, beside the measurements.",
        default="full",
    ),
    Key("system", TableOf(), "For TRI: a table of A, B and C, the three diagonals, and the right side R."),
)


@dataclass(frozen=True)
class Compression:
    method: str
    intervals: int
    report_every: int
    steps: int
    initial_stress: float
    time_step: float
    basis_weight: float
    tolerance: float
    max_iterations: int
    mat: Mat
    load: Lookup
    pressing: Pressing | None  # None under a ramp
    report: str

    @property
    def lam(self) -> float:
        return self.time_step / (self.basis_weight / self.intervals) ** 2

    @property
    def times(self) -> Array:
        return self.load.x[0] + self.time_step * np.arange(self.steps + 1)

    @property
    def reported_steps(self) -> list[int]:
        return [*range(0, self.steps, self.report_every), self.steps]

    @property
    def loads(self) -> Array:
        """The stress at the piston after each step, and at the start."""
        return np.append(self.initial_stress, self.load.on_arrays(self.times[1:]))

    def sampled(self) -> tuple[Array, Array, Array]:
        """Stresses over the range of this run, with the density and B at each."""
        u = sampled_stresses(self.loads)
        density, b = for_arrays([self.mat.compressibility.density, self.mat.coefficients[1]], "u")(u)
        return u, density, b


def read_compression(values: Group) -> Compression:
    """Raises DeckError for anything that can be known without solving."""
    require(values, "a compression", "basis_weight", "compressibility", "fiber_density", "resistance")
    _one_of(values, "lambda", "time_step")
    _one_of(values, "ramp", "load")
    time_step = values["time_step"] or values["lambda"] * (values["basis_weight"] / values["intervals"]) ** 2
    pressing = None
    if ramp := values["ramp"]:
        require(values, "a ramp", "steps", "initial_stress")
        load = Lookup("P", (0.0, ramp["time"]), (0.0, ramp["load"]))
    else:
        pressing = read_pressing(values)
        load = _tabulated_load(values, pressing)
    steps, report_every = _schedule(values, time_step, load.x[-1] - load.x[0] if pressing else math.inf)
    spec = Compression(
        method=values["method"],
        intervals=values["intervals"],
        report_every=report_every,
        steps=steps,
        initial_stress=values["initial_stress"] or load.y[0],
        time_step=time_step,
        basis_weight=values["basis_weight"],
        tolerance=values["tolerance"],
        max_iterations=values["max_iterations"],
        mat=read_mat(values),
        load=load,
        pressing=pressing,
        report=values["report"],
    )
    if spec.steps * spec.intervals > MAX_CELLS:
        cause = f"`intervals` times the steps is above the limit of {MAX_CELLS}"
        raise values.error("intervals", cause, "Use a coarser grid.")
    if len(spec.reported_steps) * spec.intervals > MAX_PRINTED:
        cause = f"the reports would hold more than the limit of {MAX_PRINTED} points"
        raise values.error("report_every", cause, "Raise `report_every`.")
    _check_mat(values, spec)
    return spec


def _one_of(values: Group, first: str, second: str) -> None:
    if values.given(first) and values.given(second):
        remedy = "Keep one. In a section, `null` removes a key of the section before."
        raise values.error(second, f"`{first}` and `{second}` are both given", remedy)
    if not values.given(first) and not values.given(second):
        raise values.error(first, f"`{first}` or `{second}` is missing", "Add one of them.")


def _tabulated_load(values: Group, pressing: Pressing) -> Lookup:
    """A row without a load only carries measurements."""
    known = ~np.isnan(pressing["P"])
    t, load = pressing["t"][known], pressing["P"][known]
    if t[0] == t[-1]:
        raise values.error("load", "the table has a load at only one time", "Give at least two.")
    not_positive = pressing["P"] <= 0
    if values["initial_stress"] and load[0] == 0:
        not_positive[known.argmax()] = False
    pressing.refuse(
        not_positive,
        "the load is not above 0, and the mat cannot bear a zero or negative stress",
        "Give a small positive load. Only the first may be 0, and then `initial_stress` is needed.",
    )
    return Lookup("P", tuple(t.tolist()), tuple(load.tolist()))


def _schedule(values: Group, time_step: float, duration: float) -> tuple[int, int]:
    """The number of steps, and the steps between reports. `duration` is that of the load."""
    covered = duration / time_step
    steps, every = values["steps"], values["report_every"]
    if steps is None:
        if not 1 - END_SLACK <= covered <= MAX_STEPS:
            cause = f"the load lasts {general(duration)} s, which is {covered:.3g} time steps"
            key = "lambda" if values["lambda"] else "time_step"
            raise values.error(
                key, cause, f"Choose `{key}` for 1 to {MAX_STEPS} steps; times are in seconds."
            )
        steps = (
            round(covered) if math.isclose(round(covered), covered, rel_tol=END_SLACK) else math.ceil(covered)
        )
    elif every:
        steps = math.ceil(steps / every) * every
    if values["steps"] and steps > covered * (1 + END_SLACK):
        needed = general(steps * time_step)
        cause = f"the load table ends after {general(duration)} s, but {steps} steps take {needed} s"
        raise values.error(
            "steps", cause, "Extend `load`, or leave out `steps` to stop where the table ends."
        )
    return steps, every or math.ceil(steps / DEFAULT_REPORTS)


def _check_mat(values: Group, spec: Compression) -> None:
    law, loads = spec.mat.compressibility, spec.loads
    if not spec.pressing:
        # A ramp starts from zero, below any table. That is at the piston alone, where the schemes do not
        # use the law, so it matters only for the steps that are reported.
        loads = np.append(loads[loads >= law.span[0]], loads[spec.reported_steps])
    check_law(values, law, loads)
    u, density, b = spec.sampled()
    if (solid := density >= values["fiber_density"]).any():
        cause = f"under a stress of {u[solid][0]:.3g} the mat would be denser than its fibres"
        raise values.error("compressibility", cause, "Check the constants and the load: the units are cgs.")
    if (faulty := ~(np.isfinite(b) & (b > 0))).any():
        porosity = 1 - density[faulty][0] / values["fiber_density"]
        key = "permeability" if spec.mat.permeability else "resistance"
        cause = f"the permeability is not a positive number at a porosity of {porosity:.3g}"
        raise values.error(key, cause, f"Correct `{key}`; it must hold over the whole range of the load.")
