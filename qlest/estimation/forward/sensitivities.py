"""The derivatives S of an initial-value solution by its parameters, along a trajectory that is known.

Between switches S' = f_y S + f_p, which is one linear pass. Where the rates or the states jump at a time
tau that moves with the parameters, S jumps too (Rozenvasser 1967; Galán, Feehery and Barton 1999):

    S+ = A_y (S- + f- tau_p) + A_t tau_p + A_p - f+ tau_p,    for an event y+ = A(t, y-, p).
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qlest.formula.compiler import ArrayFunction, for_arrays, for_point
from qlest.formula.derivative import sparse_jacobian
from qlest.formula.switches import switches
from qlest.formula.tree import Expr, depends_on, symbol, symbols
from qlest.model.events import earlier_names
from qlest.model.initial_value import InitialValueProblem
from qlest.numerics.arrays import Array, Indices
from qlest.numerics.linear import solve_dense
from qlest.numerics.linear_pass import AtNodes, linear_pass
from qlest.solvers.ivp.consistency import consistency
from qlest.solvers.ivp.dynamics import Segment
from qlest.solvers.ivp.regimes import Field, Regime, switching

_INSTANT = 1e-9  # of the domain: switches that are this near to a breakpoint happen there
_LONG_STEP = 1e7  # in fastest time scales: as long an implicit step as rounding allows


class Nodes(NamedTuple):
    """A trajectory at the Radau nodes of a mesh: `t` is (intervals, 3), and `y` (intervals, 3, states).

    Segment i ends at point `ends[i]` of the mesh.
    """

    h: Array
    t: Array
    y: Array
    segments: Sequence[Segment]
    ends: Indices


class _Coefficients(NamedTuple):
    """The entries of [f_y, f_p] that are not zero."""

    places: Indices  # a row and a column each; those of f_y come first
    evaluate: ArrayFunction


class Sensitivities:
    """For one problem. S has a column for each parameter that `moves` the states, and is not `fixed`."""

    def __init__(self, problem: InitialValueProblem, fixed: Collection[str] = ()) -> None:
        self.problem, self.system, self.switching = problem, problem.system, switching(problem.system)
        used = set(symbols(*problem.formulas))
        self.reaches = np.array([name in used for name in self.system.scope.parameters], dtype=bool)
        used.difference_update(fixed)
        self.moves = np.array([name in used for name in self.system.scope.parameters], dtype=bool)
        self.names = [name for name in self.system.scope.parameters if name in used]
        self._starts_fixed = used.isdisjoint(symbols(*problem.start))
        self._timed: list[Expr] = []  # zero at the jumps that the parameters alone move
        self.corners: list[Expr] = []  # zero where f_y or f_p jumps though f does not, as for max(y, 0)
        for switch in switches(self.system.written):
            if depends_on(switch.argument, self.system.states):
                self.corners += () if switch.jumps else switch.surfaces()
            elif switch.jumps and depends_on(switch.argument, self.names):
                self._timed += switch.surfaces()
        self._coefficients: dict[Field, _Coefficients] = {}
        self._gradients: dict[tuple[Expr, ...], Callable[[float, Array, list[float]], Array]] = {}

    def along(self, nodes: Nodes, wanted: Indices, S: Array) -> Array:
        """From S at the start to S at the ascending `wanted` points, after all that happens there."""
        return linear_pass(nodes.h, *self._entries(nodes), S, wanted, self._crossings(nodes))

    def _crossings(self, nodes: Nodes) -> dict[int, Callable[[Array], Array]]:
        """What becomes of S at those points of the mesh where it may jump."""
        changes: dict[int, list[tuple[Segment, Segment | None]]] = {}
        for end, pair in zip(nodes.ends.tolist(), pairwise([*nodes.segments, None]), strict=True):
            if pair[0] and self._may_jump(pair[0]):
                changes.setdefault(end, []).append((pair[0], pair[1]))
        found: dict[int, Callable[[Array], Array]] = {}
        # A corner in an algebraic equation is a jump in the rates that no switch marks.
        for k in (
            range(len(nodes.h)) if any(not each.jumps for each in switches(self.system.invariants)) else ()
        ):
            known = nodes.segments[int(nodes.ends.searchsorted(k, side="right"))].regime.known
            found[k + 1] = partial(self._on_invariants, nodes.t[k, -1], nodes.y[k, -1], known)
        return found | {end: partial(self._across, pairs) for end, pairs in changes.items()}

    def _may_jump(self, segment: Segment) -> bool:
        return bool(segment.changes or segment.cause or self._timed or self.system.invariants)

    def _entries(self, nodes: Nodes) -> tuple[AtNodes, AtNodes]:
        """f_y and f_p."""
        n, count = len(self.system.states), len(self.moves)
        regimes = [segment.regime for segment in nodes.segments]
        owner = nodes.ends.searchsorted(np.arange(len(nodes.h)), side="right")
        known = np.array([regime.known for regime in regimes])
        fields = {field: self._compiled(field) for field in dict.fromkeys(regime.field for regime in regimes)}
        parameters, modes, y = known[0, :count], known[owner, count:].T[..., None], nodes.y.transpose(2, 0, 1)
        if len(fields) == 1:
            ((places, evaluate),) = fields.values()
            values = evaluate(nodes.t, y, parameters, modes)
        else:  # it slides for a part of the way
            every = {(i, j) for each in fields.values() for i, j in each.places.tolist()}
            order = sorted(every, key=lambda place: place[1])
            places = np.array(order, dtype=int).reshape(-1, 2)
            values = np.zeros((len(places), *nodes.t.shape))
            for field, (own, evaluate) in fields.items():
                at = np.flatnonzero(np.array([regime.field is field for regime in regimes])[owner])
                entries = np.array([order.index((i, j)) for i, j in own.tolist()], dtype=int)
                values[np.ix_(entries, at)] = evaluate(nodes.t[at], y[:, at], parameters, modes[:, at])
        if not np.isfinite(values.sum()):  # as for sqrt(y) while y stays at zero
            values = np.where(np.isfinite(values), values, 0.0)
        (rows, columns), k = places.T, int(np.count_nonzero(places[:, 1] < n))
        return AtNodes(rows[:k], columns[:k], values[:k]), AtNodes(rows[k:], columns[k:] - n, values[k:])

    def _compiled(self, field: Field) -> _Coefficients:
        if field not in self._coefficients:
            n, by_parameters = len(field.rates), sparse_jacobian(field.rates, self.names)
            entries = field.state_jacobian | {(i, n + j): entry for (i, j), entry in by_parameters.items()}
            evaluate = for_arrays(list(entries.values()), *self.system.arguments, self.switching.frozen.names)
            self._coefficients[field] = _Coefficients(
                np.array(list(entries), dtype=int).reshape(-1, 2), evaluate
            )
        return self._coefficients[field]

    def _gradient(
        self, exprs: Sequence[Expr], t: float, y: Array, known: list[float]
    ) -> tuple[Array, Array, Array, Array]:
        """The values of some formulas, and their derivatives by time, the states and the parameters.

        For an event that recalls earlier states, `y` has those after the present ones.
        """
        key, n = tuple(exprs), len(y)
        if key not in self._gradients:
            variable, states = (
                self.system.variable,
                (*self.system.states, *earlier_names(self.system.states))[:n],
            )
            entries = sparse_jacobian(exprs, (variable, *states, *self.names))
            evaluate = for_point([*exprs, *entries.values()], variable, states, self.switching.known)
            rows, columns = [*range(len(key)), *(i for i, _ in entries)], [0] * len(key)
            columns += [1 + j for _, j in entries]

            def dense(t: float, y: Array, known: list[float]) -> Array:
                matrix = np.zeros((len(key), 2 + n + len(self.names)))
                matrix[rows, columns] = evaluate(t, y, known)
                return matrix

            self._gradients[key] = dense
        found = self._gradients[key](t, y, known)
        return found[:, 0], found[:, 1], found[:, 2 : 2 + n], found[:, 2 + n :]

    def at_start(self, first: Segment, steady: Array | None) -> Array:
        """`steady` is S at the end of the prelude, if there is one, with a column for every parameter."""
        conditions, parameters = self.problem.implicit, first.regime.known[: len(self.moves)]
        if steady is not None:
            *_, by_states, by_parameters = self._gradient(
                self.problem.resumed, first.t, first.y, first.regime.known
            )
            return by_states[:, : len(steady)] @ steady[:, self.moves] + by_parameters
        if conditions is None and self._starts_fixed:
            return np.zeros((len(self.problem.start), len(self.names)))
        if conditions is None:
            return self._gradient(self.problem.start, first.t, first.y, first.regime.known)[3]
        unknowns = conditions.symbols(self.system)
        entries = sparse_jacobian(conditions.residuals, (*unknowns, *self.names))
        matrix, n = np.zeros((len(unknowns), len(unknowns) + len(self.names))), len(unknowns)
        evaluate = for_point(list(entries.values()), unknowns, self.system.scope.parameters)
        matrix[tuple(zip(*entries, strict=True))] = evaluate(first.y, parameters)
        return -solve_dense(matrix[:, :n], matrix[:, n:])

    def _across(self, pairs: Sequence[tuple[Segment, Segment | None]], S: Array) -> Array:
        for segment, following in pairs:
            S, _ = self._after(segment, following, S)
            if self.system.invariants:
                t, known = segment.end + self._sign * self._instant(segment.end), segment.regime.known
                restored = partial(consistency(self.system).restored, t, parameters=known[: len(self.moves)])
                S = self._on_invariants(
                    t, following.y if following else restored(self._departure(segment)), known, S
                )
        return S

    def _on_invariants(self, t: float, y: Array, known: list[float], S: Array) -> Array:
        """Algebraic unknowns follow from the others after a jump, and so do their derivatives."""
        owner, parameters = consistency(self.system), known[: len(self.moves)]
        *_, by_states, by_parameters = self._gradient(self.system.invariants, t, y, known)
        (step,) = owner.step(np.array([t]), y[None], parameters, (by_states @ S + by_parameters)[None])
        return np.concatenate([S[: len(step)] + step, S[len(step) :]])

    def _departure(self, segment: Segment) -> Array:
        """The state after the events at its end."""
        if not segment.changes:
            return segment.arrival
        return self._change(*segment.changes[-1], segment.end, segment.regime.known)[0]

    def _change(
        self, number: int, y: Array, earlier: Array, t: float, known: list[float]
    ) -> tuple[Array, Array, Array, Array]:
        """The `_gradient` of the state after an event."""
        event = self.problem.events[number]
        return self._gradient(
            event.recalling or event.after, t, np.append(y, earlier) if event.recalling else y, known
        )

    def settled(self, last: Segment, S: Array) -> Array:
        """The limit of S while the state stays where it is. S lags behind a state that began there."""
        n, columns = len(self.system.marched), [past.state for past in self.system.pasts]
        *_, J, F = self._gradient(last.regime.field.rates[:n], last.end, last.arrival, last.regime.known)
        present = np.eye(n)[[*range(n), *columns]]  # a delayed value has become the present one
        J, F = (self._sign * np.nan_to_num(each, posinf=0, neginf=0) for each in (J @ present, F))
        S, fastest = S[:n], np.abs(np.linalg.eigvals(J)).max()
        if self.system.invariants:  # no rate pulls S back to them, so the long steps would let it drift
            t, y, known = last.end, last.arrival, last.regime.known
            *_, by_states, by_parameters = self._gradient(self.system.invariants, t, y, known)
            misses = np.hstack([by_states[:, :n], by_parameters])[None]
            (back,) = consistency(self.system).step(np.array([t]), y[None], known[: len(self.moves)], misses)
            J, F = J + fastest * back[:, :n], F + fastest * back[:, n:]
        for _ in range(2 if fastest else 0):
            S = S + solve_dense(np.eye(n) * fastest / _LONG_STEP - J, J @ S + F)
        return present @ S

    def _after(self, segment: Segment, following: Segment | None, S: Array) -> tuple[Array, Array]:
        """From S at the end of one segment to S at the start of the next; and that time's derivatives."""
        t, y, regime = segment.end, segment.arrival, segment.regime
        events = [self.problem.events[number] for number, *_ in segment.changes]
        timing = np.zeros(len(self.names))
        if cause := segment.cause or (events[0].surface if events and t != self.system.span[0] else None):
            (timing,) = self._timings([cause], t, y, regime, S)
        else:
            S = S + self._switched(t, y, regime)
            regime = self._just_after(regime, t, y)
        # Between the first line and the last, S is the change of a state that is read as the jump happens.
        S = S + np.outer(self._rates(regime, t, y), timing)
        stages: dict[int, Array] = {}  # S in each state that an event began from
        for event, (number, before, earlier) in zip(events, segment.changes, strict=True):
            if event.times:
                gaps = [symbol(self.system.variable) - time for time in event.times]
                own = next(iter(self._timings_now(gaps, t, before, regime)), 0 * timing)
                S, timing = (
                    S + np.outer(self._rates_after(regime, t, before), own - timing),
                    own,
                )
            stages.setdefault(id(before), S)
            _, by_time, by_states, by_parameters = self._change(number, before, earlier, t, regime.known)
            S = np.vstack([S, stages[id(earlier)]]) if event.recalling else S
            S = by_states @ S + np.outer(by_time, timing) + by_parameters
        for stopped, before in segment.rests:
            *_, by_states, by_parameters = self._gradient(stopped, t, before, regime.known)
            S = by_states @ S + by_parameters
        if not timing.any():
            return S, timing
        if following:
            return S - np.outer(self._rates(following.regime, t, following.y), timing), timing
        return S - np.outer(self._rates_after(regime, t, self._departure(segment)), timing), timing

    def _timings(self, surfaces: Sequence[Expr], t: float, y: Array, regime: Regime, S: Array) -> Array:
        """The derivatives of the times at which these formulas pass zero."""
        _, by_time, by_states, by_parameters = self._gradient(surfaces, t, y, regime.known)
        timings = (
            -(by_states @ S + by_parameters) / (by_time + by_states @ self._rates(regime, t, y))[:, None]
        )
        return np.where(np.isfinite(timings), timings, 0.0)  # a surface that a jump has crossed has no time

    def _timings_now(self, surfaces: Sequence[Expr], t: float, y: Array, regime: Regime) -> Array:
        """Likewise for formulas in time alone, of those that pass zero now."""
        gaps, by_time, _, by_parameters = self._gradient(surfaces, t, y, regime.known)
        now = np.abs(gaps) < np.abs(by_time) * self._instant(t) / 4
        return -by_parameters[now] / by_time[now, None]

    def _switched(self, t: float, y: Array, regime: Regime) -> Array:
        """The jump in S from switches at set times. Several may coincide and yet move apart, so the
        parameters are nudged to hold back each in turn.
        """
        jump = np.zeros((len(y), len(self.names)))
        if not self._timed or not len(timings := self._timings_now(self._timed, t, y, regime)):
            return jump
        timings, prompt = np.unique(timings, axis=0), self._rates_after(regime, t, y)
        nudges = np.zeros((len(timings), len(self.moves)))
        nudges[:, self.moves] = 2 * self._instant(t) * self._sign * np.linalg.pinv(timings).T
        for timing, nudge in zip(timings, nudges, strict=True):
            jump += np.outer(self._rates_after(regime, t, y, nudge) - prompt, timing)
        return jump

    def _rates(self, regime: Regime, t: float, y: Array) -> Array:
        rates = np.array(regime.ode().rates(t, y))
        return np.where(np.isfinite(rates), rates, 0.0)

    def _rates_after(self, regime: Regime, t: float, y: Array, nudge: Array | float = 0.0) -> Array:
        """Just after t, with the parameters nudged."""
        if self.system.invariants:
            nudged = (np.array(regime.known[: len(self.moves)]) + nudge).tolist()
            y = consistency(self.system).restored(t + self._sign * self._instant(t), y, nudged)
        return self._rates(self._just_after(regime, t, y, nudge), t, y)

    def _just_after(self, regime: Regime, t: float, y: Array, nudge: Array | float = 0.0) -> Regime:
        parameters = regime.known[: len(self.moves)]
        later, nudged = t + self._sign * self._instant(t), (np.array(parameters) + nudge).tolist()
        return regime._replace(known=parameters + self.switching.modes(t, later, y, nudged))

    @property
    def _sign(self) -> float:
        return 1.0 if self.system.span[1] > self.system.span[0] else -1.0

    def _instant(self, t: float) -> float:
        return _INSTANT * abs(self.system.span[1] - self.system.span[0]) + 1e-14 * abs(t)
