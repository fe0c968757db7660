"""The derivatives S of a delay equation's solution by its parameters.

A delayed value y(w) is a hidden state, whose derivative is S(w) + y'(w) (w_y S + w_p). With that as an
algebraic row, the linear pass is again Radau IIA on the given mesh. But S(w) comes from the cubics of earlier
intervals, or of the interval itself, so they are solved one after another. Where w passes an event, S jumps
as it does at a switch (Baker and Paul 1997, Math. Models Methods Appl. Sci. 7).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from qlest.estimation.forward.sensitivities import Nodes, Sensitivities
from qlest.formula.compiler import ArrayFunction, for_arrays
from qlest.formula.derivative import flat_jacobian
from qlest.formula.tree import Expr
from qlest.numerics.arrays import Array, Indices
from qlest.numerics.linear import solve_dense
from qlest.numerics.radau import DIFFERENTIATION, NODES
from qlest.solvers.ivp.dynamics import Segment
from qlest.solvers.ivp.regimes import Regime
from qlest.solvers.marching.delayed import History

# Powers of a share of an interval, times this, weigh S at its start and its three nodes.
_LAGRANGE = np.linalg.inv(np.vander(np.append(0, NODES)))


class DelaySensitivities(Sensitivities):
    """For a system with delays. It holds the state of the pass that is under way."""

    _history: History
    _jumps: list[
        tuple[float, Array, Array, Array]
    ]  # each one's time, its derivatives, and y before and after

    @cached_property
    def _whens(self) -> tuple[Expr, ...]:
        return tuple(past.when for past in self.system.pasts)

    @cached_property
    def _times(self) -> ArrayFunction:
        """The delayed times, and then their derivatives by the states and parameters."""
        slopes = flat_jacobian(self._whens, (*self.system.states, *self.names))
        return for_arrays([*self._whens, *slopes], *self.system.arguments)

    def along(self, nodes: Nodes, wanted: Indices, S: Array) -> Array:
        assert nodes.segments[0].history
        self._history, self._jumps = nodes.segments[0].history, []
        size, n, first = len(S), len(self.system.marched), S
        columns, across = np.array([past.state for past in self.system.pasts]), self._crossings(nodes)
        J, F, whens = self._linearised(nodes)
        # Where each node reads from: an interval, and the weights of its cubic. Before the start, the first.
        starts = nodes.t[:, 0] - NODES[0] * nodes.h
        read = np.minimum(starts.searchsorted(whens, side="right") - 1, np.arange(len(starts))[:, None, None])
        weights = ((whens - starts[read]) / nodes.h[read])[..., None] ** np.arange(3, -1, -1) @ _LAGRANGE
        weights[read < 0] = 1, 0, 0, 0
        cubics = np.zeros((len(starts) + 1, size, 4, S.shape[1]))
        cubics[-1, :, 0] = first
        inertia = np.kron(DIFFERENTIATION, np.diag(np.arange(size) < n)).reshape(3, size, 3, size)
        found = [S := across[0](S) if 0 in across else S]
        for k, h in enumerate(nodes.h.tolist()):
            cubics[k, :, 0] = S
            matrix, right = inertia / h, F[k] + inertia.sum(axis=2) @ S / h
            matrix[range(3), :, range(3)] -= J[k]
            right[:, n:] += (weights[k, :, :, None] @ cubics[read[k], columns])[:, :, 0]
            for node, past in np.argwhere(read[k] == k).tolist():
                matrix[node, n + past, :, columns[past]] -= weights[k, node, past, 1:]
            stages = solve_dense(matrix.reshape(3 * size, -1), right.reshape(3 * size, -1)).reshape(
                right.shape
            )
            cubics[k, :, 1:] = stages.swapaxes(0, 1)
            found.append(S := across[k + 1](stages[2]) if k + 1 in across else stages[2])
        return np.array(found)[wanted]

    def _linearised(self, nodes: Nodes) -> tuple[Array, Array, Array]:
        """At each node: [f_y, f_p], with the hidden states' rows but for S(w); and the delayed times."""
        size, n, count = len(self.system.states), len(self.system.marched), len(self._whens)
        matrix = np.zeros((*nodes.t.shape, size, size + len(self.names)))
        for offset, entries in zip((0, size), self._entries(nodes), strict=True):
            matrix[:, :, entries.rows, offset + entries.columns] = entries.values.transpose(1, 2, 0)
        parameters = np.array(nodes.segments[0].regime.known[: len(self.moves)])
        found = self._times(nodes.t, nodes.y.transpose(2, 0, 1), parameters).transpose(1, 2, 0)
        whens, slopes = found[..., :count], found[..., count:].reshape(matrix[:, :, n:].shape)
        for k, past in enumerate(self.system.pasts):
            if slopes[:, :, k].any():
                speeds = [self._history.slope(when, past.state) for when in whens[..., k].ravel().tolist()]
                matrix[:, :, n + k] = np.reshape(speeds, (-1, 3, 1)) * slopes[:, :, k]
            matrix[:, :, n + k, n + k] -= 1
        return matrix[..., :size], matrix[..., size:], whens

    def _rates(self, regime: Regime, t: float, y: Array) -> Array:
        """Those of the hidden states too."""
        rates = np.append(super()._rates(regime, t, y), np.zeros(len(self._whens)))
        whens, by_time, by_states, _ = self._gradient(self._whens, t, y, regime.known)
        speeds = [
            self._history.slope(w, past.state) for w, past in zip(whens, self.system.pasts, strict=True)
        ]
        rates[len(self.system.marched) :] = speeds * (by_time + by_states @ rates)
        return rates

    def _may_jump(self, segment: Segment) -> bool:
        return True

    def _after(self, segment: Segment, following: Segment | None, S: Array) -> tuple[Array, Array]:
        t, y, regime = segment.end, segment.arrival, segment.regime
        whens, by_time, by_states, by_parameters = self._gradient(self._whens, t, y, regime.known)
        moved, speeds = by_states @ S + by_parameters, by_time + by_states @ self._rates(regime, t, y)
        S, timing = super()._after(segment, following, S)
        if following is None:
            return S, timing
        n = len(self.system.marched)
        for time, own, before, after in self._jumps:
            for k in np.flatnonzero(np.abs(whens - time) < self._instant(t)):
                sides = np.array([following.y, following.y])
                sides[:, n + k] = before[self.system.pasts[k].state], after[self.system.pasts[k].state]
                old, new = (self._rates(following.regime, t, side)[:n] for side in sides)
                S[:n] += np.outer(old - new, (own - moved[k]) / speeds[k])
        if (y[:n] != following.y[:n]).any():
            self._jumps.append((t, timing, y, following.y))
        return S, timing
