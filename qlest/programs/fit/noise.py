"""What a deck says of the noise in its readings: `sigma`, `weights` and `distribution`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qlest.deck.data.reader import Columns
from qlest.deck.kinds import Group
from qlest.errors import DeckError, quoted, suggest
from qlest.estimation.distributions import LAPLACE, LOGLAPLACE, LOGNORMAL, NORMAL, POISSON
from qlest.estimation.sigmas import FITTED, varies
from qlest.formula.compiler import for_arrays
from qlest.formula.names import RESERVED, as_symbols, resolve
from qlest.formula.parser import Source, parse
from qlest.formula.tree import Expr, call, node, rewrite, symbol, symbols
from qlest.model.scope import Scope
from qlest.numerics.arrays import Array, Indices
from qlest.report.layout import general

_ESTIMATE = "estimate"


class Noise(NamedTuple):
    """Each key's value: one for all columns, a Group of them by column, or None."""

    sigma: Any
    weights: Any
    distribution: Any

    def sigma_of(self, column: str) -> Source | None:
        return self._of(self.sigma, column)

    def weight_of(self, column: str) -> Source | None:
        return self._of(self.weights, column)

    def _of(self, given: Any, column: str) -> Source | None:
        if isinstance(given, Group):
            return given.get(column)
        return None if self.distribution_of(column) == POISSON else given  # counts have their own scatter

    def distribution_of(self, column: str) -> str:
        given = self.distribution
        return (given.get(column) if isinstance(given, Group) else given) or NORMAL

    def is_estimated(self, column: str) -> bool:
        sigma = self.sigma_of(column)
        return sigma is not None and _says_estimate(sigma)

    def names(self) -> list[str]:
        """Those that the formulas use."""
        sources = [
            source
            for given in (self.sigma, self.weights)
            if given
            for source in (given.values() if isinstance(given, Group) else [given])
        ]
        used = symbols(*(parse(source) for source in sources if not _says_estimate(source)))
        return [name for name in used if name not in RESERVED]

    def described(self, columns: Sequence[str]) -> tuple[str, ...]:
        """The likelihood in words: a phrase for each set of columns that share one."""
        sharing: dict[str, list[str]] = {}
        for column in columns:
            sharing.setdefault(self._phrase(column), []).append(column)
        if len(sharing) == 1:
            return tuple(sharing)
        return tuple(f"{', '.join(names)}: {phrase}" for phrase, names in sharing.items())

    def _phrase(self, column: str) -> str:
        distribution, sigma, weight = (
            self.distribution_of(column),
            self.sigma_of(column),
            self.weight_of(column),
        )
        if distribution == POISSON:
            return "Poisson counts"
        if distribution in (LAPLACE, LOGLAPLACE) and sigma:
            return f"Laplace{' in the logarithm' * (distribution == LOGLAPLACE)}, with scale {sigma.text}"
        kind = "normal, with " if distribution == NORMAL else "normal in the logarithm, with "
        if sigma and not _says_estimate(sigma):
            return f"{kind}sigma = {sigma.text}"
        weighted = f" and weights {weight.text}" if weight else ""
        return f"{kind}{'a sigma estimated for each column' if sigma else 'one estimated sigma'}{weighted}"

    def refuse_strangers(self, columns: Sequence[str], quantities: Sequence[str]) -> None:
        for key, given in zip(self._fields, self, strict=True):
            for name in given if isinstance(given, Group) else ():
                if name not in quantities:
                    cause = f"`{key}` names `{name}`, which is not a measured column"
                    raise given.error(name, cause, suggest(name, columns))

    def refuse_for_counts(self, columns: Sequence[str]) -> None:
        """A `sigma` or `weights` that could apply only to counts would be ignored."""
        counts = [name for name in columns if self.distribution_of(name) == POISSON]
        for given in filter(None, (self.sigma, self.weights)):
            if isinstance(given, Group):
                sources = [given[name] for name in counts if name in given]
            else:
                sources = [given] if len(counts) == len(columns) else []
            for source in sources:
                raise source.error(
                    "a Poisson count has no `sigma` or `weights`: its variance is its mean",
                    "Remove it. For counts that scatter more, remove `distribution` instead, and write "
                    "`sigma: s*sqrt(fitted)` with a parameter s.",
                )


def _says_estimate(source: Source) -> bool:
    return source.text.strip().casefold() == _ESTIMATE


class Scatter(NamedTuple):
    """Of one column's readings. See `Readings`."""

    weights: Array
    sigma: Expr | None = None


def read_scatter(
    found: Columns, name: str, rows: Indices, noise: Noise, scope: Scope, quantities: Sequence[str]
) -> Scatter:
    """For the readings of this column in these rows, which must suit its distribution. `quantities` are the
    model's.
    """
    distribution = noise.distribution_of(name)
    sigma, weight = noise.sigma_of(name), noise.weight_of(name)
    if noise.sigma is not None and sigma is None and distribution != POISSON:
        remedy = f"Add one, or `{name}: estimate`; a sum of squares cannot mix known and unknown units."
        raise DeckError(f"`sigma` has nothing for the measured column `{name}`", remedy, noise.sigma.start)
    known = sigma if sigma and not noise.is_estimated(name) else None
    if known and weight:
        raise weight.error(
            f"`{name}` has both a known `sigma` and `weights`",
            "Keep one: `sigma` is absolute, `weights` are relative.",
        )
    if distribution in (LAPLACE, LOGLAPLACE) and (not known or name in found.censored):
        remedy = "Give `sigma` as a number or as a parameter, and use `normal` for readings such as <5."
        raise DeckError(
            f"`{name}` has Laplace noise, which needs a scale and plain readings",
            remedy,
            found.place(rows[0]),
        )
    scatter = Scatter(np.ones(len(rows)))
    if source := known or weight:
        expr = _resolved(source, found, scope, quantities)
        scatter = _from_formula(source, expr, bool(known), found, name, rows, scope)
    _check_values(found, name, rows[scatter.weights > 0], distribution)
    return scatter


def _from_formula(
    source: Source, expr: Expr, is_sigma: bool, found: Columns, name: str, rows: Indices, scope: Scope
) -> Scatter:
    columns = {used: found.values[used][rows] for used in symbols(expr) if used in found.values}
    what = f"{'the sigma' if is_sigma else 'the weight'} of `{name}`, {quoted(source.text)},"
    if varies(expr, scope.parameters):
        if not is_sigma:
            remedy = "Write it as a `sigma`, such as s*fitted with a parameter s."
            raise source.error("weights cannot depend on parameters or on `fitted`", remedy)
        for used, column in columns.items():
            for row in rows[np.isnan(column)][:1]:
                raise DeckError(f"{what} needs `{used}` in this row", "Fill it in.", found.place(row))
        return Scatter(np.ones(len(rows)), expr)
    arguments = np.reshape(list(columns.values()), (-1, len(rows)))
    numbers = for_arrays([expr], list(columns))(arguments)[0]
    good = ((numbers > 1e-150) | ((numbers == 0) & (not is_sigma))) & (numbers < 1e300)
    for i in np.flatnonzero(~good)[:1]:
        cause = f"{what} is {general(numbers[i]) if numbers[i] == numbers[i] else 'not defined'} in this row"
        remedy = "It must be a positive number. Fill in what it needs, or give it a floor with max()."
        raise DeckError(
            cause, remedy, source.place if (numbers == numbers[0]).all() else found.place(rows[i])
        )
    return Scatter(1 / numbers, expr) if is_sigma else Scatter(np.sqrt(numbers), 1 / call("sqrt", expr))


def _resolved(source: Source, found: Columns, scope: Scope, quantities: Sequence[str]) -> Expr:
    def quantity(old: Expr, args: list[Expr]) -> Expr:
        if old.op != "apply" or old.value != "fitted":
            return node(old.op, *args, value=old.value)
        if len(args) != 1 or args[0].op != "symbol" or args[0].value not in quantities:
            remedy = suggest(str(args[0]), quantities, "Name an unknown or a defined quantity.")
            raise source.error("`fitted(...)` takes one quantity of the model", remedy)
        return symbol(FITTED + args[0].value)

    if _says_estimate(source):
        raise source.error("weights cannot be estimated", "Write `sigma: estimate` instead.")
    (expr,) = rewrite([parse(source)], quantity)
    declared = {name: expr for name, expr in scope.names().items() if name not in scope.domain}
    own = (name for name in symbols(expr) if name in found.values or name.startswith(FITTED))
    names = {"fitted": symbol(FITTED)} | declared | as_symbols(*own)
    for name in symbols(expr):
        if name not in names and name not in RESERVED:
            remedy = suggest(
                name, [*names, *found.values, *found.unused], "Add the column, or correct the name."
            )
            remedy = f"For the model's value, write fitted({name})." if name in quantities else remedy
            raise source.error(f"`{name}` is not a constant or a column of the data, nor a parameter", remedy)
    return resolve(expr, source, names, scope.callables())


def _check_values(found: Columns, name: str, rows: Indices, distribution: str) -> None:
    values = found.values[name][rows]
    sides = found.censored[name][rows] if name in found.censored else np.zeros(len(rows))
    if distribution in (LOGNORMAL, LOGLAPLACE):
        wrong, kind = values <= 0, "a log-normal reading must be above zero"
        remedy = "Leave it out, or give the limit of detection, as in <0.01."
    elif distribution == POISSON:
        wrong = (values < 0) | np.where(sides == 0, values % 1 != 0, (sides < 0) & (values == 0))
        kind = "a count must be a whole number, and not negative"
        remedy = "Give what was counted, and scale the model and not the readings."
    else:
        return
    for i in np.flatnonzero(wrong)[:1]:
        raise DeckError(f"`{name}` is {general(values[i])} here, and {kind}", remedy, found.place(rows[i]))
