"""The keys of a `fit` deck."""

from __future__ import annotations

from typing import Any

from qlest.deck.kinds import Choice, Either, Flag, Formula, Integer, Key, ListOf, MapOf, Record, Site, Text
from qlest.deck.tables import TableOf
from qlest.estimation.distributions import DISTRIBUTIONS
from qlest.estimation.losses import LOSSES
from qlest.estimation.problem import MAX_EXPERIMENTS
from qlest.programs.common import keys
from qlest.programs.common.derived import DERIVED
from qlest.programs.common.ode_deck import CONDITIONS, EVENTS, HISTORY
from qlest.programs.common.pde_deck import GEOMETRY

MAX_GROUPS = 10_000
MAX_ITERATIONS = 100_000
MAX_STARTS = 100_000
MAX_REPLICATES = 100_000

PREDICTION = "prediction"


class _Band(Flag):
    """A flag, or PREDICTION."""

    noun = f"true, false or {PREDICTION}"

    def convert(self, node: Any, site: Site) -> Any:
        return PREDICTION if node.text.strip().casefold() == PREDICTION else super().convert(node, site)

    def json_schema(self) -> dict[str, Any]:
        return {"anyOf": [super().json_schema(), {"enum": [PREDICTION]}]}


_BY_COLUMN = Either(Formula(), MapOf(Formula()))
DOMAIN = keys.DOMAIN._replace(
    required=False, help=f"{keys.DOMAIN.help} A model with no derivative needs none."
)
DATA = Key("data", TableOf(), "The measurements: a file, or `columns` and `rows`. Columns match by name.")
SIGMA = Key(
    "sigma",
    _BY_COLUMN,
    "Standard deviations, for all columns or by column: a number, `estimate`, or a formula of the data, "
    "of parameters, of `fitted` and of another quantity's fitted(B).",
)
DISTRIBUTION = Key(
    "distribution",
    Either(Choice(*DISTRIBUTIONS), MapOf(Choice(*DISTRIBUTIONS))),
    "Of the readings, for all columns or by column. By default `normal`.",
)
_PRIOR = Record(
    Key("mean", Formula(), "Of a normal prior."),
    Key("sd", Formula(), "Its standard deviation."),
    Key("median", Formula(), "Or, of a log-normal prior."),
    Key("log_sd", Formula(), "The standard deviation of its natural logarithm."),
    Key("scale", Formula(), "In place of `sd`, for a Laplace prior."),
    Key("log_scale", Formula(), "In place of `log_sd`, likewise."),
    Key("linear", Flag(), "Take it per unit of the parameter, and not of its logarithm.", default=False),
)
_STARTS = Record(
    Key("min", Formula(), "The lower end of an even spread, on the parameter's scale."),
    Key("max", Formula(), "Its upper end."),
    *_PRIOR.nested_keys(),
)
_PARAMETER = Record(
    *keys.PARAMETER.nested_keys(),
    Key("each", Flag(), "Fit one for each experiment.", default=False),
    Key("prior", _PRIOR, "What was known of it before these data."),
    Key("starts", _STARTS, "Where its other starts are drawn: `min` and `max`, or as for `prior`."),
)
PARAMETERS = keys.PARAMETERS._replace(kind=MapOf(Either(Formula(), _PARAMETER)))
WEIGHTS = Key("weights", _BY_COLUMN, "Or relative weights of the squared residuals: a number or a formula.")
EXPERIMENTS = Key(
    "experiments",
    ListOf(
        Record(
            Key("name", Text(), "For the report. By default, its number."),
            DATA._replace(help="Its measurements, as for the deck's `data`.", required=True),
            keys.CONSTANTS._replace(
                help="Its own constants, beside or instead of the deck's. Here one may be a formula of "
                "parameters, or fix a parameter."
            ),
            CONDITIONS._replace(
                help="Its own conditions. Those of the deck that it does not restate still hold."
            ),
            DOMAIN._replace(help="Its own domain."),
            keys.INPUTS._replace(help="Its own inputs, beside or instead of the deck's."),
            HISTORY._replace(help="Its own history, instead of the deck's."),
            EVENTS._replace(help="Its own events, instead of the deck's."),
        ),
        most=MAX_EXPERIMENTS,
    ),
    "Several runs of one model, fitted to shared parameters.",
)

KEYS = (
    DOMAIN,
    GEOMETRY,
    keys.EQUATIONS,
    CONDITIONS,
    keys.CONSTANTS,
    PARAMETERS,
    DATA,
    SIGMA,
    WEIGHTS,
    DISTRIBUTION,
    EXPERIMENTS,
    Key("group", Text(), "Or a column of `data`, each of whose values makes an experiment."),
    keys.INPUTS,
    EVENTS,
    HISTORY,
    keys.GUESS._replace(
        help="Curves to start from, for a boundary-value model, an unmeasured state or an algebraic unknown."
    ),
    keys.OUTPUT._replace(
        help="Where to print the fitted model, if not at the data: {t: [0, 1, 5]}, or evenly."
    ),
    Key(
        "loss",
        Choice("squares", *LOSSES),
        "`huber` resists outliers; `cauchy` all but ignores them.",
        default="squares",
    ),
    Key(
        "starts",
        Integer(least=1, most=MAX_STARTS),
        "The number of starting points, for a global search.",
        default=1,
    ),
    Key(
        "iterations",
        Integer(least=0, most=MAX_ITERATIONS),
        "The most iterations. 0 reports and plots the model at its starts.",
    ),
    Key("seed", Integer(least=0, most=2**53), "The seed of the starts and of the bootstrap.", default=0),
    Key("profile", Flag(), "Add 95% intervals by profile likelihood.", default=False),
    Key(
        "bootstrap",
        Integer(least=0, most=MAX_REPLICATES),
        "Add 95% intervals from so many refits to made-up data.",
        default=0,
    ),
    Key(
        "band",
        _Band(),
        "`true` adds a 95% confidence band for the fitted curves; `prediction` also one for a new reading.",
        default=False,
    ),
    DERIVED,
    Key(
        "compare",
        Flag(),
        "End with a comparison of the sections, which fit the same readings.",
        default=False,
    ),
    Key(
        "method",
        Choice("auto"),
        "A fit picks collocation or marching, and falls back on the other.",
        default="auto",
    ),
    keys.TOLERANCE,
)
