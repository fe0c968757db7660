"""What can be wrong with a PDE model that shows only in a march, in the model's own words."""

from __future__ import annotations

import numpy as np

from qlest.errors import SolverError, quoted
from qlest.formula.tree import ZERO, Expr, call, walk
from qlest.model.pde.boundaries import edge_example
from qlest.model.pde.fields import is_root
from qlest.model.pde.transport import coefficient, storage, velocities
from qlest.numerics.arrays import Array
from qlest.numerics.radau import StalledError
from qlest.solvers.pde.semidiscrete import Discretisation, Semidiscrete

_OVERSHOOT = 0.02  # of a root's argument: further below zero is the model's doing, not the mesh's
_TRICKLE = 0.02  # an inflow slower than this share of the fastest speed is overshoot, too
_RUNAWAY = 1e3  # times the size that a field had for most of the march


class ModelError(SolverError):
    """A failure that a finer mesh would not mend."""


class Checks:
    """The arguments of roots, which the scheme keeps from going negative, the speeds of what is only
    carried along, and the diffusivities.
    """

    def __init__(self, scheme: Discretisation) -> None:
        problem, stencils = scheme.problem, scheme.stencils
        self.roots: dict[Expr, str] = {}
        for unknown in problem.fields.unknowns:
            found = walk(problem.fields.reached([problem.residual(unknown)]))
            chosen = set(walk(branch for expr in found if expr.op == "if" for branch in expr.args[1:]))
            self.roots |= {
                e.args[0]: unknown
                for e in found
                if is_root(e) and e not in chosen and problem.fields.held(e.args[0])
            }
        matrix = velocities(problem)
        self.carried = [
            u for u, order in problem.orders.items() if order == 1 == problem.space_order(problem.residual(u))
        ]
        if scheme.boundaries.periodic or not any(
            (u, v) in matrix for u in self.carried for v in self.carried
        ):
            self.carried = []
        speeds = [matrix.get((u, v), ZERO) for u in self.carried for v in self.carried]
        self.kernel = scheme.kernel([stencils.nodes(expr) for expr in (*self.roots, *speeds)])
        self.diffusing = [
            u
            for u, order in problem.orders.items()
            if order == 1 and problem.space_order(problem.residual(u), of=u) == 2
        ]
        diffusivities = [
            -problem.sign * coefficient(problem, u, u, 2) * call("sign", storage(problem, u))
            for u in self.diffusing
        ]
        self._diffusivities = scheme.kernel([stencils.nodes(expr) for expr in diffusivities])

    def backward_diffusion(
        self, system: Semidiscrete, t: float, y: Array, certain: bool = False
    ) -> ModelError | None:
        """With `certain`, only where no other term of as high an order could make up for it."""
        problem = system.scheme.problem
        arguments = system.arguments(np.array([t]), y[None, None], np.zeros((1, 1, len(y))))
        for unknown, values in zip(
            self.diffusing, system.bound(self._diffusivities)(*arguments), strict=True
        ):
            if np.min(values) < -_OVERSHOOT * np.abs(values).max():
                held = problem.fields.held(problem.fields.expanded(problem.residual(unknown)))
                if certain and sum(by.count(problem.space) > 1 for _, by in held) > 1:
                    continue
                when = f"{'by' if t else 'at'} {_when(system, t)}"
                cause = f"the problem is ill posed: the diffusivity of `{unknown}` is negative {when}"
                remedy = "Check its sign, and that the initial condition is at the start of the march."
                return ModelError(cause, remedy, problem.source(unknown).place)
        return None


class Monitor:
    """The checks on one march."""

    def __init__(self, checks: Checks, system: Semidiscrete) -> None:
        self.checks = checks
        self.move_to(system)
        self._largest, self._lowest = np.zeros(len(checks.roots)), [(0.0, 0.0)] * len(checks.roots)
        self._fastest, self._inflows = 0.0, [(0.0, 0.0), (0.0, 0.0)]

    def move_to(self, system: Semidiscrete) -> None:
        self._system, self._evaluate = system, system.bound(self.checks.kernel)

    def look(self, t: float, y: Array, rate: Array) -> None:
        checks, system, count = self.checks, self._system, len(self.checks.carried)
        if not (checks.roots or count):
            return
        values = self._evaluate(*system.arguments(np.array([t]), y[None, :1], rate[None, None]))
        for i, base in enumerate(values[: len(checks.roots)]):
            self._largest[i] = max(self._largest[i], np.abs(base).max())
            self._lowest[i] = min(self._lowest[i], (float(base.min()), t))
        speeds = values[len(checks.roots) :]
        for end, edge in enumerate(system.scheme.boundaries.edges if count else ()):
            matrix = np.nan_to_num([speed.flat[-end] for speed in speeds]).reshape(count, count)
            inward = np.sort((1 - 2 * end) * (np.linalg.eigvals(matrix).real if count > 1 else matrix[0]))[
                ::-1
            ]
            own = np.abs(speeds[0]).max() if count == 1 else 0.0
            self._fastest = max(self._fastest, np.abs(inward).max(), own)
            if (given := sum(map(edge.served.count, checks.carried))) < count:
                self._inflows[end] = max(self._inflows[end], (float(inward[given]), -t))

    def conclude(self) -> None:
        problem = self._system.scheme.problem
        for unknown, largest, (lowest, t) in zip(
            self.checks.roots.values(), self._largest, self._lowest, strict=True
        ):
            if lowest < -_OVERSHOOT * largest:
                source = problem.source(unknown)
                when = _when(self._system, t)
                cause = f"{quoted(source.text)} takes a fractional power of a negative number by {when}"
                raise SolverError(cause, "Check the signs; max(u, 0) guards a root.", source.place)
        for end, (speed, t) in enumerate(self._inflows):
            if speed > _TRICKLE * self._fastest:
                served = self._system.scheme.boundaries.edges[end].served
                unknown = next(u for u in self.checks.carried if u not in served)
                cause = (
                    f"a wave enters at {problem.space} = {problem.edge_name(end)} by "
                    f"{_when(self._system, -t)}, but no condition says what it brings"
                )
                raise ModelError(
                    cause, f"Add one such as {edge_example(problem, unknown, end)} = 0.", problem.place
                )


def _when(system: Semidiscrete, elapsed: float) -> str:
    return f"{system.scheme.problem.time} = {system.time(elapsed):.4G}"


def _where(system: Semidiscrete, node: int) -> str:
    return f"{system.scheme.problem.space} = {system.mesh.x[node]:.3G}"


def check_start(system: Semidiscrete, y: Array) -> None:
    problem = system.scheme.problem
    for state, profile in zip(problem.states, system.numbering.split(y[0]), strict=True):
        for node in np.flatnonzero(~np.isfinite(profile))[:1]:
            remedy = "Look for a zero divisor, or a root or logarithm of a negative number."
            raise ModelError(
                f"`{state}` has no finite starting value at {_where(system, node)}", remedy, problem.place
            )


def explained(stall: StalledError, checks: Checks, system: Semidiscrete, usual_sizes: Array) -> SolverError:
    problem, when = system.scheme.problem, _when(system, stall.t)
    owners = [held[0] for state in problem.states if (held := problem.fields.split(state))]
    if backward := checks.backward_diffusion(system, stall.t, stall.y):
        return backward
    for state, profile, size in zip(owners, system.numbering.split(stall.y), usual_sizes, strict=False):
        if np.abs(profile).max() > _RUNAWAY * size > 0:
            cause = f"`{state}` grows without bound near {when}"
            return SolverError(
                cause, "The solution may blow up there. Check the signs, or end the domain earlier."
            )
    for y in stall.y, stall.trial:
        residuals = system.residual(np.array([stall.t]), y[None, None], np.zeros((1, 1, len(y))))[0, 0]
        for owner, row in zip(owners, system.numbering.split(residuals), strict=False):
            for node in np.flatnonzero(~np.isfinite(row))[:1] if np.isfinite(y).all() else ():
                source, at_edge = problem.source(owner), np.isfinite(row[1:-1]).all()
                what = quoted(source.text) + (" or its condition" if at_edge else "")
                remedy = (
                    "Look for a zero divisor, an overflow, or a logarithm of a number that is not positive."
                )
                cause = f"{what} has no finite value at {_where(system, node)}, {when}"
                return SolverError(cause, remedy, source.place)
    if stall.t == 0:
        remedy = "Check that the conditions determine every unknown, and can be met."
        if not all(problem.orders.values()):
            remedy += " An initial condition for an unknown without a time derivative is taken as a guess."
        return SolverError(f"the equations and conditions cannot be satisfied at the start, {when}", remedy)
    remedy = (
        "The solution may blow up or jump there, or a coefficient may vanish. Check the model near that time."
    )
    return SolverError(f"the march cannot pass {when}, however short its step", remedy)
