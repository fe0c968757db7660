"""A fitting problem: parameters, experiments and their readings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlest.estimation.binding import Binding
from qlest.estimation.distributions import LAPLACE, LOGLAPLACE, LOGNORMAL, NORMAL, POISSON
from qlest.estimation.forward.model import ForwardModel, Model, Sample
from qlest.estimation.priors import NO_PRIORS, Draw, Priors
from qlest.estimation.sigmas import FITTED, VaryingSigma, consulted, varies
from qlest.formula.tree import Expr, symbols
from qlest.numerics.arrays import Array, Indices, Mask
from qlest.numerics.arrow import Arrow, Matrix

_LOG_RANGE = 690.0  # exp of more would overflow
_MOST_OWN_IN_FULL = 50  # parameters of single experiments; more make the Jacobian a block-arrow matrix
DEFAULT_ITERATIONS = 400
MAX_PARAMETERS, MAX_EXPERIMENTS = 500, 1000  # that a deck may list


class Space(NamedTuple):
    """The parameters. The iteration moves x, which is the logarithm of those on a `log` scale."""

    names: tuple[str, ...]
    start: Array
    lower: Array
    upper: Array
    log: NDArray[np.bool_]

    def x(self, parameters: Array) -> Array:
        if not self.log.any():
            return parameters.copy()
        logarithms = np.log(np.maximum(parameters, 1e-320))
        return np.where(self.log, np.clip(logarithms, -_LOG_RANGE, _LOG_RANGE), parameters)

    def parameters(self, x: Array) -> Array:
        if not self.log.any():
            return x
        return np.clip(np.where(self.log, np.exp(np.minimum(x, _LOG_RANGE)), x), self.lower, self.upper)

    def slopes(self, parameters: Array) -> Array:
        """Of each parameter by its x."""
        return np.where(self.log, parameters, 1.0)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """Of x."""
        return self.x(self.lower), self.x(self.upper)


@dataclass(frozen=True, eq=False)
class Readings:
    """Reading i is of `sample.quantities[columns[i]]` at row `rows[i]`; its residual is multiplied by
    `weights[i]`, which is 1/sigma or the root of the user's weight. A column's readings are together.

    `sigmas` has the formula of a column's standard deviation, or of what that is in proportion to. Where it
    varies during the fit the weights are 1. `covariates` are the data columns in those formulas.
    """

    sample: Sample
    rows: Indices
    columns: Indices
    values: Array
    weights: Array
    sides: Array | None = None  # -1 where the value is an upper limit, as in <5; 1 where a lower; else 0
    sigmas: Mapping[str, Expr] = field(default_factory=dict)
    covariates: Mapping[str, Array] = field(default_factory=dict)

    @cached_property
    def consulted(self) -> list[tuple[str, str]]:
        """Each column whose sigma names a quantity of the model, with that quantity."""
        named = ((column, self.sigmas[column]) for column in self.sample.quantities if column in self.sigmas)
        return [(column, quantity) for column, formula in named for quantity in consulted(formula)]

    @cached_property
    def asked(self) -> Sample:
        """What the model must give: the measured quantities, and then the others that are consulted."""
        quantities = dict.fromkeys((*self.sample.quantities, *(quantity for _, quantity in self.consulted)))
        return replace(self.sample, quantities=tuple(quantities)) if self.consulted else self.sample

    @cached_property
    def consulted_cells(self) -> tuple[Indices, Indices]:
        """The rows and columns of `asked` that hold each of `consulted` in turn, at its column's readings."""
        place = self.asked.quantities.index
        rows = [self.rows[self.columns == place(column)] for column, _ in self.consulted]
        columns = [place(quantity) for _, quantity in self.consulted]
        return np.concatenate(rows), np.repeat(columns, list(map(len, rows)))

    def thinned(self, stride: int) -> Readings:
        """Every so-many-th reading of each column, and the first few, where things change fastest."""
        rank = np.arange(len(self.values)) - self.columns.searchsorted(self.columns)
        kept = (rank % stride == 0) | (rank < 50)
        used, rows = np.unique(self.rows[kept], return_inverse=True)
        sample = replace(self.sample, points={name: x[used] for name, x in self.sample.points.items()})
        sides = None if self.sides is None else self.sides[kept]
        covariates = {name: x[kept] for name, x in self.covariates.items()}
        numbers = self.columns[kept], self.values[kept], self.weights[kept]
        return Readings(sample, rows, *numbers, sides, self.sigmas, covariates)


class Experiment(NamedTuple):
    """One run. A fit to plain data has one, whose name is empty."""

    name: str
    model: Model
    readings: Readings


@dataclass(frozen=True, eq=False)
class Problem:
    """With `known_sigma` the weights are absolute, but for the columns whose sigma is `estimated`.

    If some of the declared parameters are each experiment's own, `places[i]` says where in the space
    experiment i finds each. Its model has just those parameters, unless it has a binding.
    """

    space: Space
    experiments: tuple[Experiment, ...]
    tolerance: float
    known_sigma: bool = False
    estimated: frozenset[str] = frozenset()
    loss: str = "squares"
    distributions: Mapping[str, str] = field(default_factory=dict)  # of the columns that are not normal
    priors: Priors = NO_PRIORS
    places: Indices | None = None
    bindings: Mapping[int, Binding] = field(default_factory=dict)  # by experiment
    iterations: int = DEFAULT_ITERATIONS  # the most in one descent
    draws: Mapping[int, Draw] = field(default_factory=dict)  # by parameter, where the deck says

    def declared_values(self, parameters: Array, experiment: int) -> Array:
        """The values that the declared parameters have in that experiment."""
        return parameters if self.places is None else parameters[self.places[experiment]]

    def own(self, parameters: Array, experiment: int) -> Array:
        """The parameters of that experiment's model."""
        return self.bound(self.declared_values(parameters, experiment), experiment)

    def bound(self, declared: Array, experiment: int) -> Array:
        """The same, from the declared ones."""
        return self.bindings[experiment](declared) if experiment in self.bindings else declared

    def chained(self, derivatives: Array, declared: Array, experiment: int) -> Array:
        """Derivatives by the parameters of that experiment's model, as derivatives by the declared ones."""
        own = self.bindings.get(experiment)
        return own.chained(derivatives, declared) if own else derivatives

    def spread_out(self, derivatives: Array, owners: Indices | int) -> Matrix:
        """Rows of derivatives by the declared parameters of their `owners`, as rows by the whole space."""
        if self.places is None:
            return derivatives
        blocks = np.broadcast_to(owners, len(derivatives))
        if self.is_own.sum() * len(self.experiments) > _MOST_OWN_IN_FULL:
            return Arrow(derivatives, blocks, self.places, self.is_own, len(self.space.names))
        whole = np.zeros((len(derivatives), len(self.space.names)))
        whole[np.arange(len(whole))[:, None], self.places[blocks]] = derivatives
        return whole

    @property
    def identity(self) -> Matrix:
        """The gradient of each parameter itself."""
        return self.spread_out(np.eye(len(self.declared))[self.declared_as], self.owners)

    @cached_property
    def owners(self) -> Indices:
        """For each parameter, its experiment; for a shared one, any."""
        owners = np.zeros(len(self.space.names), dtype=int)
        if self.places is not None:
            owners[self.places] = np.arange(len(self.places))[:, None]
        return owners

    @property
    def declared(self) -> tuple[str, ...]:
        """The names of the parameters as the deck declares them."""
        count = len(self.space.names) if self.places is None else self.places.shape[1]
        return self.experiments[0].model.scope.parameters[:count]

    @cached_property
    def modelled(self) -> frozenset[str]:
        """The names that the models use, directly or through their bindings."""
        used: set[str] = set()
        for i, (_, model, _) in enumerate(self.experiments):
            names = set(symbols(*model.formulas))
            used |= self.bindings[i].needed(model.scope.parameters, names) if i in self.bindings else names
        return frozenset(used)

    @cached_property
    def declared_as(self) -> Indices:
        """For each parameter of the space, its place in the models' list."""
        declared = np.arange(len(self.space.names))
        if self.places is not None:
            declared[self.places] = np.arange(self.places.shape[1])
        return declared

    @cached_property
    def is_own(self) -> Mask:
        """For each of the models' parameters, whether every experiment has its own."""
        return np.bincount(self.declared_as) > 1

    @cached_property
    def experiment_of(self) -> Indices:
        """For each reading."""
        return np.repeat(np.arange(len(self.experiments)), [len(e.readings.values) for e in self.experiments])

    @cached_property
    def row_owners(self) -> Indices:
        """The experiment that each row of the likelihood belongs to; for a shared prior, any."""
        readings = self.experiment_of
        return np.concatenate(
            [
                readings,
                readings[self.varying_readings],
                self.owners[self.bent],
                self.owners[self.priors.places],
            ]
        )

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The measured quantities."""
        return tuple(dict.fromkeys(q for each in self.experiments for q in each.readings.sample.quantities))

    @cached_property
    def column_of(self) -> Indices:
        """For each reading of each experiment in turn, its place in `columns`."""
        places = (
            np.array([self.columns.index(name) for name in readings.sample.quantities])[readings.columns]
            for _, _, readings in self.experiments
        )
        return np.concatenate(list(places))

    @cached_property
    def values(self) -> Array:
        return np.concatenate([each.readings.values for each in self.experiments])

    @cached_property
    def weights(self) -> Array:
        return np.concatenate([each.readings.weights for each in self.experiments])

    @cached_property
    def sides(self) -> Array:
        """As in `Readings`, for every reading in turn."""
        parts = (np.zeros(len(r.values)) if r.sides is None else r.sides for _, _, r in self.experiments)
        return np.concatenate(list(parts))

    @cached_property
    def is_logarithmic(self) -> Mask:
        """For each reading."""
        return self._distributed(LOGNORMAL, LOGLAPLACE)[self.column_of]

    @cached_property
    def is_laplace(self) -> Mask:
        """For each reading."""
        return self._distributed(LAPLACE, LOGLAPLACE)[self.column_of]

    @cached_property
    def is_count(self) -> Mask:
        """For each reading."""
        return self._distributed(POISSON)[self.column_of]

    def _distributed(self, *names: str) -> Mask:
        return np.array([self.distributions.get(column, NORMAL) in names for column in self.columns])

    @cached_property
    def transformed(self) -> Array:
        """The values on a scale where their noise is about normal: logarithms, or twice a count's root."""
        values = self.values.copy()
        values[self.is_logarithmic] = np.log(values[self.is_logarithmic])
        values[self.is_count] = 2 * np.sqrt(values[self.is_count])
        return values

    @cached_property
    def varying_sigmas(self) -> tuple[VaryingSigma, ...]:
        """Readings that share a formula are evaluated together, whichever experiments they are in.

        The predicted values are the fitted ones of all the readings, and then each experiment's
        `consulted_cells`.
        """
        sharing: dict[Expr, list[tuple[dict[str, Indices], dict[str, Array]]]] = {}
        declared, end = self.declared, len(self.values)
        for (_, _, readings), column, span in self.series:
            if column in readings.sigmas and varies(formula := readings.sigmas[column], declared):
                places, count = {FITTED: np.r_[span]}, span.stop - span.start
                for quantity in consulted(formula):
                    places[FITTED + quantity], end = np.arange(end, end + count), end + count
                own = readings.columns == readings.sample.quantities.index(column)
                data = {name: x[own] for name, x in readings.covariates.items() if name in symbols(formula)}
                sharing.setdefault(formula, []).append((places, data))
        found = []
        for formula, parts in sharing.items():
            fitted, covariates = (
                {name: np.concatenate([part[name] for part in kind]) for name in kind[0]}
                for kind in zip(*parts, strict=True)
            )
            rows, names = fitted[FITTED], symbols(formula)
            owners = self.experiment_of[rows]
            parameters = {
                name: (j, np.full(len(rows), j) if self.places is None else self.places[owners, j])
                for j, name in enumerate(declared)
                if name in names
            }
            found.append(VaryingSigma(formula, rows, fitted, covariates, parameters))
        return tuple(found)

    @cached_property
    def varying_readings(self) -> Indices:
        """Those whose sigma varies, in the order of `varying_sigmas`."""
        return np.concatenate([np.empty(0, dtype=int), *(each.readings for each in self.varying_sigmas)])

    @cached_property
    def bent(self) -> Indices:
        """The parameters in which a sigma is not linear."""
        places = (each.parameters[name][1] for each in self.varying_sigmas for name in each.bends)
        return np.unique(np.concatenate([np.empty(0, dtype=int), *places]))

    @cached_property
    def is_least_squares(self) -> bool:
        """Whether the cost is the sum of squares that is reported, or of the loss."""
        kinds = {self.distributions.get(column, NORMAL) for column in self.columns}
        extra = self.estimated or self.varying_sigmas or self.sides.any() or len(self.priors.places)
        return not extra and kinds <= {NORMAL, LOGNORMAL} and (self.known_sigma or len(kinds) == 1)

    @property
    def is_standardised(self) -> bool:
        """Whether the residuals that the fit works with are in standard deviations."""
        return self.known_sigma or not self.is_least_squares

    @cached_property
    def pools(self) -> tuple[Mask, ...]:
        """For each sigma that is estimated along the way, the columns that share it. Plain least squares
        needs none; any other likelihood that is given no sigma has one for each distribution.
        """
        if self.known_sigma or self.is_least_squares:
            return tuple(np.eye(len(self.columns), dtype=bool)[self.is_estimated])
        return tuple(own for name in (NORMAL, LOGNORMAL) if (own := self._distributed(name)).any())

    @cached_property
    def is_noise_measured(self) -> Mask:
        """For each reading, whether the size of its noise comes from the readings themselves."""
        measured = self.is_estimated[self.column_of] | (not self.known_sigma)
        for each in self.varying_sigmas:
            measured[each.readings] = bool(each.parameters)
        return measured & ~self.is_count

    @property
    def is_noise_known(self) -> bool:
        """Whether the standard errors owe nothing to the size of the residuals."""
        return self.loss == "squares" and not self.is_noise_measured.any()

    @cached_property
    def is_of_noise(self) -> Mask:
        """For each parameter, whether only `sigma` uses it."""
        names = {name for each in self.varying_sigmas for name in each.parameters}
        return np.array([name in names and name not in self.modelled for name in self.declared])[
            self.declared_as
        ]

    def as_least_squares(self) -> Problem:
        """With only the weights left of its likelihood: a limit counts as a reading."""
        plain = self.with_readings([replace(r, sides=None, sigmas={}) for _, _, r in self.experiments])
        return replace(plain, estimated=frozenset(), distributions={}, priors=NO_PRIORS)

    def described(self, reading: int) -> str:
        """`y` at t = 2 in experiment B, for messages."""
        number = self.experiment_of[reading]
        name, _, readings = self.experiments[number]
        row = readings.rows[reading - self.experiment_of.searchsorted(number)]
        point = ", ".join(
            f"{v} = {x[row]:.6G}" for v, x in readings.sample.points.items() if x[row] == x[row]
        )
        where = f" at {point}" * bool(point) + f" in experiment {name}" * bool(name)
        return f"`{self.columns[self.column_of[reading]]}`{where}"

    @cached_property
    def series(self) -> list[tuple[Experiment, str, slice]]:
        """Each column of each experiment, with the span of its readings."""
        found, first = [], 0
        for experiment in self.experiments:
            counts = np.bincount(experiment.readings.columns).tolist()
            for name, count in zip(experiment.readings.sample.quantities, counts, strict=True):
                found.append((experiment, name, slice(first, first + count)))
                first += count
        return found

    @cached_property
    def is_estimated(self) -> NDArray[np.bool_]:
        """For each column."""
        return np.array([name in self.estimated for name in self.columns])

    @property
    def is_exact(self) -> bool:
        """Whether the model is plain formulas, which are cheap and have no error to confirm."""
        return all(each.model.is_exact for each in self.experiments)

    @cached_property
    def forward_choices(self) -> list[tuple[ForwardModel, ...]]:
        """Each experiment's first forward model; then its second, or its last again; and so on."""
        choices = [model.forwards_for(readings.sample) for _, model, readings in self.experiments]
        return [tuple(own[min(i, len(own) - 1)] for own in choices) for i in range(max(map(len, choices)))]

    def sizes(self, numbers: Array) -> Array:
        """The root mean square over each column's readings."""
        return np.sqrt(self.by_column(numbers**2) / np.bincount(self.column_of))

    def by_column(self, numbers: Array) -> Array:
        """The sums, over each column's readings."""
        return np.bincount(self.column_of, numbers, len(self.columns)).astype(float)

    def with_readings(self, readings: Sequence[Readings]) -> Problem:
        pairs = zip(self.experiments, readings, strict=True)
        return replace(self, experiments=tuple(each._replace(readings=new) for each, new in pairs))

    def with_numbers(self, values: Array, weights: Array, sides: Array | None = None) -> Problem:
        """The same problem with other values and weights, and perhaps sides, for every reading in turn."""
        cuts = np.cumsum([len(each.readings.values) for each in self.experiments])[:-1]
        columns = (np.split(x, cuts) for x in (values, weights, self.sides if sides is None else sides))
        parts = zip(self.experiments, *columns, strict=True)
        return self.with_readings([replace(e.readings, values=v, weights=w, sides=s) for e, v, w, s in parts])
