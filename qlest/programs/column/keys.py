"""The keys of a `column` deck."""

from __future__ import annotations

from typing import Any

from qlest.deck.kinds import Choice, Either, Integer, Key, ListOf, MapOf, Number, Record, Site, Text
from qlest.deck.nodes import Entries, Items, Scalar
from qlest.programs.column.mixture import FRACTIONS, MIXTURE_KEYS

MAX_TRAYS = 2000
MAX_PHASES = 200
MAX_POINTS = 10_001
STEADY = 1e-7  # how near, relatively, every mole fraction is to its final value in a steady column
# The controller's default gain, and its integral time in turnovers of the trays and drum. They were tuned
# for a small overshoot on columns of 5 to 30 trays and purities from 0.8 to 0.999.
GAIN, TURNOVERS = 0.5, 3.0
# No plant is outside these in any units, and within them no product of a few values overflows.
_SMALLEST, _LARGEST = 1e-15, 1e15


class _NumberOr(Number):
    """A number, or a word that stands for `meaning`."""

    def __init__(self, word: str, meaning: float, **limits: float):
        super().__init__(**limits)
        self.word, self.meaning = word, meaning
        self.noun = f"`{word}`, or {self.noun}"

    def convert(self, node: Any, site: Site) -> float:
        return self.meaning if node.text.strip().lower() == self.word else super().convert(node, site)

    def json_schema(self) -> dict[str, Any]:
        return {"anyOf": [super().json_schema(), {"enum": [self.word, self.word == "true"]}]}


class _Mixtures(ListOf):
    """A list of compositions, in which a list of bare numbers is one composition."""

    def __init__(self) -> None:
        super().__init__(FRACTIONS, most=MAX_POINTS)
        self.shapes, self.noun = (Items, Entries), "a list of compositions, such as [[0.5, 0.5]]"

    def convert(self, node: Any, site: Site) -> tuple[Any, ...]:
        if isinstance(node, Entries) or (node.items and isinstance(node.items[0], Scalar)):
            node = Items([node], node.place)
        return super().convert(node, site)


_POSITIVE = Number(least=_SMALLEST, most=_LARGEST)
_AMOUNT = Number(least=0, most=_LARGEST)
_PURITY = MapOf(Number(above=0, most=1), names=Text())
_MIXTURES = _Mixtures()
_EFFICIENCY = Number(above=0, most=1)

_FEED_KEYS = (
    Key("rate", _AMOUNT, "The feed rate."),
    Key("composition", FRACTIONS, "Its mole fractions."),
    Key(
        "quality",
        Number(least=-10, most=10),
        "q: 1 at the bubble point, the default; 0 at the dew point; above 1 if subcooled.",
    ),
)
_SETTINGS = (
    Key("boilup", _POSITIVE, "The vapour rate from the still."),
    Key("duty", _POSITIVE, "Or, with an energy balance, the heat to the still per unit of time."),
    Key("reflux", _NumberOr("total", float("inf"), least=0, most=_LARGEST), "The reflux rate, or `total`."),
    Key("reflux_ratio", _AMOUNT, "Or the ratio of reflux to distillate."),
    Key("distillate", _AMOUNT, "Or the distillate rate."),
)
_UNTIL = Record(
    Key("time", _POSITIVE, "The phase has lasted this long."),
    Key("amount", _POSITIVE, "This much distillate has been collected in the phase."),
    Key("still_amount", _POSITIVE, "Only this much is left in the still."),
    Key("distillate_falls_to", _PURITY, "A mole fraction in the drum falls to a value: {hexane: 0.9}."),
    Key("distillate_rises_to", _PURITY, "It rises to a value."),
    Key("cut_falls_to", _PURITY, "The mean over what the phase has collected falls to a value."),
    Key("still_falls_to", _PURITY, "A mole fraction in the still falls to a value."),
    Key("still_rises_to", _PURITY, "It rises to a value."),
    Key("reflux_ratio", Number(above=0, most=1000), "With `purity`: the ratio has risen to this."),
    Key(
        "steady",
        _NumberOr("true", STEADY, least=STEADY, most=0.5),
        f"Every mole fraction is within this share of its final value; `true` is {STEADY:g}.",
    ),
)
_CONTROLLER = Record(
    Key("gain", _POSITIVE, "The change of D/V for an error as large as the impurity allowed.", default=GAIN),
    Key("integral_time", _POSITIVE, "Default: 3 times the holdup of trays and drum, over the boil-up."),
)
_PHASE = Record(
    Key("name", Text(), "A name for the phase and its cut."),
    *(key._replace(help="As above.") for key in _SETTINGS),
    Key("purity", _PURITY, "Or a mole fraction to hold in the distillate by PI control: {hexane: 0.95}."),
    Key("controller", _CONTROLLER, "The tuning for `purity`."),
    Key("feed", Record(*(key._replace(help="As above.") for key in _FEED_KEYS)), "A step in the feed."),
    Key(
        "until",
        Either(Choice("steady"), _UNTIL),
        "`steady`, or a map of ends, of which the first that is met counts. Default: `steady` at total "
        "reflux or with a feed; with `purity`, when the distillate has dwindled to nothing.",
    ),
)
_HOLDUP = Record(
    Key(
        "still", _POSITIVE, "In the still, or reboiler: for a batch, the amount charged to it.", required=True
    ),
    Key("tray", _AMOUNT, "On each tray; 0 if negligible. The dimensions of a weir take its place."),
    Key("drum", _AMOUNT, "In the reflux drum; 0 if negligible.", required=True),
)
_WEIR = Record(
    Key("time_constant", _POSITIVE, "In the deck's unit of time. Default: a third of holdup/flow."),
    Key(
        "flow",
        _POSITIVE,
        "The reflux at which trays have their holdup; the feed's liquid is added below. Default: a batch's "
        "first boil-up, or the steady flows.",
    ),
    Key("diameter", _POSITIVE, "Or the column's diameter, in `units.length`, for Francis's formula itself."),
    Key("length", _POSITIVE, "With it, the length of a weir."),
    Key("height", _POSITIVE, "And its height."),
)
_BY_STAGE = Record(
    Key("still", _AMOUNT, "For the still.", default=0.0), Key("tray", _AMOUNT, "For each tray.", default=0.0)
)
_LEVELS = Record(
    Key("drum", _POSITIVE, "The gain: extra outflow for each unit of extra holdup.", required=True),
    Key("still", _POSITIVE, "Likewise for the bottoms.", required=True),
)
_STAGE = Key("stage", Integer(least=0), "The stage that is fed: 0 is the still, 1 the lowest tray.")
_TIMES = Either(ListOf(_AMOUNT, most=MAX_POINTS), Record(Key("step", _POSITIVE, "Or a step.", required=True)))

# These mean nothing without `trays`.
COLUMN_KEYS = (
    Key(
        "efficiency",
        ListOf(_EFFICIENCY, most=MAX_TRAYS),
        "The Murphree vapour efficiency, at most 1; or one for each tray, from the lowest. Default: 1.",
    ),
    Key("pressure_drop", _AMOUNT, "The rise in pressure from each stage to the one below.", default=0.0),
    Key(
        "holdup",
        _HOLDUP,
        "The liquid in each vessel at the start. A steady state alone can do without.",
        merge=True,
    ),
    Key(
        "weir",
        _WEIR,
        "A tray spills flow + (amount - holdup)/time_constant, or by its dimensions.",
        merge=True,
    ),
    Key("vapour_holdup", _BY_STAGE, "The amount of vapour above the liquid. Default: none.", merge=True),
    Key("heat_loss", _BY_STAGE, "The heat lost in a unit of time. Default: none.", merge=True),
    Key(
        "energy_balance",
        Choice("full", "constant-enthalpy", "no-accumulation", "constant-molar-flow"),
        "What sets the vapour rates. The default is full, which needs `cp`; constant volatilities imply "
        "constant-molar-flow. The two shortcuts take dh/dt = 0 and d(m h)/dt = 0.",
    ),
    Key(
        "charge",
        FRACTIONS,
        "The mole fractions in every vessel at the start. With a feed, leave it out to start steady.",
    ),
    Key("feed", Record(_STAGE, *_FEED_KEYS), "Makes the column continuous.", merge=True),
    *_SETTINGS[:-1],
    _SETTINGS[-1]._replace(
        help="Or the distillate rate. A steady state may give two of these three in place of the boil-up."
    ),
    Key(
        "level_control", Either(Choice("perfect"), _LEVELS), "With a feed: `perfect`, the default, or gains."
    ),
    Key(
        "phases",
        ListOf(_PHASE, most=MAX_PHASES),
        "The schedule: a batch's start-up and cuts, or the steps that a continuous column meets. Each phase "
        "keeps the settings that it does not restate.",
    ),
    Key(
        "output",
        Record(Key("t", _TIMES, "A list of times from the start of the run.", required=True)),
        "When to print, besides each phase's ends. Default: about ten round times in each phase.",
    ),
    Key(
        "tolerance",
        Number(least=1e-8, most=1e-2),
        "The error allowed in a history's mole fractions.",
        default=1e-6,
    ),
)
KEYS = (
    *MIXTURE_KEYS,
    Key("bubble", _MIXTURES, "Liquids whose bubble points are wanted: [[0.5, 0.5], [0.2, 0.8]]."),
    Key("dew", _MIXTURES, "Vapours whose dew points are wanted."),
    Key("txy", Integer(least=2, most=MAX_POINTS), "The number of rows of a T-x-y table, for two components."),
    Key(
        "trays",
        Integer(least=0, most=MAX_TRAYS),
        "The number of trays, apart from the still and the total condenser. Without it there is no column.",
    ),
    *COLUMN_KEYS,
)
