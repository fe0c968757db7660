"""The one Levenberg-Marquardt iteration behind every fit: bounded, free of units, and aware of rank.

It is the trust-region form of Moré (1978), with three additions. A poor step is bent back into a curved
valley with the curvature that it revealed, much as in Transtrum and Sethna (2012). A step that robs a
parameter of its influence is refused, since that leads onto a plateau. And where changes in the sum of
squares drown in the model's own error, steps are judged by the gradient instead.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from qlest.errors import SolverError
from qlest.numerics.arrays import Array, Deferred
from qlest.numerics.curvature import held_to_strides, updated, with_curvature
from qlest.numerics.trust_region import LinearModel, TrialStep, bounded_step, linear_model

# Shares of the predicted gain: below the first a step is refused; below the second the radius shrinks;
# above the third it grows.
_ACCEPTED, _POOR, _GOOD = 1e-3, 0.25, 0.7
_LONGEST_BEND = 0.6  # of the step's own length
_INFLUENCE_LOST = 0.02  # a column that one step shrinks to this share has all but vanished
_PLATEAU_REFUSALS = 12  # after so many, the minimum evidently does lie that way
_FLAT = 1e-4  # the cosine between the residuals and a column, below which the gradient is nil
_SLOW = (
    0.2  # a step that gains less than this share of the sum of squares shows that the residuals stay large
)
_NOISE_RATIO = 2.5  # about the 95% point of F
_STALE = 1e-6
_CRAWL = 10  # steps that together must gain something


@dataclass(frozen=True, eq=False)
class Evaluation:
    """`cost` has the gradient 2 J'r. It is |r|^2, unless the weights depend on the residuals."""

    cost: float
    residuals: Array
    differentiate: Deferred  # a trial that is refused never needs it
    noise: float = 0.0  # the length of the error in the residuals
    rank_tolerance: float = 1e-13  # the relative error of the Jacobian
    state: Any = None  # the caller's own

    @property
    def jacobian(self) -> Array:
        """Raises SolverError where there is none."""
        return self.differentiate()

    @cached_property
    def size(self) -> float:
        return math.sqrt(self.residuals @ self.residuals)

    @property
    def variance(self) -> float:
        """Of one residual, roughly."""
        return self.size**2 / len(self.residuals)

    @property
    def cost_error(self) -> float:
        """The error in the cost."""
        return (2 * self.size + self.noise) * self.noise + 1e-14 * abs(self.cost)


# (x, an evaluation nearby) -> the evaluation at x. Raises SolverError where there is none.
Evaluate = Callable[[Array, Evaluation | None], Evaluation]
Ending = Literal["converged", "stalled", "exhausted"]


class Descent(NamedTuple):
    """`obstacle` is why the last steps could not be evaluated, if that is what stalled it. `ahead` is
    where the next step would lead: the best place to go on from, at a tighter precision. One that
    `is_level` converged because nothing more was to be gained, though a full step would still be long.
    """

    x: Array
    at: Evaluation
    ending: Ending
    obstacle: SolverError | None = None
    ahead: Array | None = None
    is_level: bool = False
    evaluations: int = 1


class _Point(NamedTuple):
    x: Array
    at: Evaluation
    model: LinearModel


def minimise(
    evaluate: Evaluate,
    x: Array,
    bounds: tuple[Array, Array],
    precision: float,
    max_iterations: int,
    near: Evaluation | None = None,
    visit: Callable[[Array, Evaluation], object] = lambda x, at: None,
    strides: Array | float = math.inf,
    least_gain: float = 0.0,
) -> Descent:
    """Descend until a full step would move the unknowns by less than `precision` standard errors.

    `visit` sees the start and each accepted point. `strides` are the long steps of those unknowns that
    have a natural scale, as a logarithm does. Ten steps that gain less than `least_gain` variances of a
    residual may end it too. Raises SolverError only if the start has no evaluation.
    """
    at = evaluate(x, near)
    if not max_iterations:
        visit(x, at)
        return Descent(x, at, "exhausted")
    walk = _Walk(evaluate, bounds, strides, x, at)
    costs: list[float] = []
    ending: Ending = "exhausted"
    for _ in range(max_iterations + 1):
        x, at, model = walk.here
        visit(x, at)
        costs.append(at.cost)
        if model.offset <= precision * math.sqrt(at.variance):
            return Descent(x, at, "converged", ahead=walk.ahead(), evaluations=walk.evaluations)
        gain = costs[-_CRAWL] - at.cost if len(costs) > _CRAWL and walk.damped else math.inf
        nothing = gain < max(precision**2, 1e-9) * at.size**2 and walk.is_flat(precision)
        if (nothing or gain < least_gain * at.variance) and walk.promises_only_noise():
            ending = "converged"
            break
        if len(costs) <= max_iterations and not (walk.advance() or walk.advance_afresh()):
            ending = "converged" if walk.is_flat(precision) else "stalled"
            break
    x, at, _ = walk.here
    obstacle = walk.obstacle if ending == "stalled" else None
    return Descent(x, at, ending, obstacle, None, ending == "converged", walk.evaluations)


class _Walk:
    """The changing state of one descent."""

    def __init__(
        self,
        evaluate: Evaluate,
        bounds: tuple[Array, Array],
        strides: Array | float,
        x: Array,
        at: Evaluation,
    ) -> None:
        self.evaluate, (self.lower, self.upper) = evaluate, bounds
        self.here = self._point(x, at)
        self.strides = strides
        self.scale = np.maximum(self.here.model.lengths, at.size / strides)
        # At first, no unknown may move further than would explain all the residuals by itself.
        self.radius, self.ceiling = at.size, math.inf
        self.damped = False
        self.S, self.curved = np.zeros((len(x) * (self.here.model.R_inverse is not None),) * 2), False
        self.refusals, self.evaluations = 0, 1
        self.obstacle: SolverError | None = None

    def _point(self, x: Array, at: Evaluation) -> _Point:
        model = linear_model(at.residuals, at.jacobian, self.lower - x, self.upper - x, at.rank_tolerance)
        return _Point(x, at, model)

    def ahead(self) -> Array | None:
        x, _, model = self.here
        model = with_curvature(model, self.S) if self.curved else model
        step = bounded_step(model, self.scale, min(self.radius, self.here.at.size) or 1.0)
        inside = ((step.s > model.below) & (step.s < model.above)) | ~model.free
        return x + step.s if inside.all() and not step.damped else None

    def is_flat(self, precision: float) -> bool:
        """Whether the gradient vanishes. At a singular minimum it does, though a full step is still long."""
        _, at, model = self.here
        steepest = np.abs(model.gradient[model.free] / self.scale[model.free]).max(initial=0)
        return bool(steepest <= max(max(_FLAT, precision) * at.size, 3 * math.sqrt(at.cost_error)))

    def promises_only_noise(self) -> bool:
        """Whether a full step would gain no more than fitting noise does: the relative offset of Bates and
        Watts (1981). Steps also shrink in a curved valley that is still far from its lowest point.
        """
        _, at, model = self.here
        rank, promised = len(model.q), model.offset**2
        return promised * (len(at.residuals) - rank) <= _NOISE_RATIO * rank * (at.size**2 - promised)

    def advance(self) -> bool:
        """Take one step, shortening it until it is good. False if none is."""
        model, cost_error = self.here.model, self.here.at.cost_error
        model = with_curvature(model, self.S) if self.curved else model
        held, step = self._first_step(model)
        self.obstacle, unmeasured = None, 0
        while unmeasured < 2 and (expected := model.gain(step.s)) > 0:
            unmeasured += expected <= cost_error
            length = float(np.linalg.norm(self.scale * step.s))
            try:
                trial, share = self._tried(step, expected, length)
            except SolverError as error:  # it has values, but no Jacobian
                self.obstacle, trial, share = error, None, -math.inf
            self._resize(share, expected, length)
            if trial:
                self._rescale(trial)
                self._learn(trial)
                is_held = held is not model and 2 * expected < model.offset**2
                self.here, self.damped = trial, step.damped or bool(is_held)
                return True
            if self.curved:
                held = self.here.model if held is model else held_to_strides(self.here.model, self.strides)
                self.curved, model, unmeasured = False, self.here.model, 0
            step = bounded_step(held, self.scale, self.radius)
        return False

    def _first_step(self, model: LinearModel) -> tuple[LinearModel, TrialStep]:
        """And the model that it was taken in. One too short to be measured is lengthened, but not beyond the
        `ceiling`, where the model is known to fail.
        """
        held, measurable = held_to_strides(model, self.strides), 10 * self.here.at.cost_error
        step = bounded_step(held, self.scale, self.radius)
        if held is not model and model.gain(step.s) < measurable:
            held, step = model, bounded_step(model, self.scale, self.radius)
        while step.damped and model.gain(step.s) < measurable and self.radius < self.ceiling:
            self.radius = min(10 * self.radius, self.ceiling)
            step = bounded_step(held, self.scale, self.radius)
        return held, step

    def _resize(self, share: float, expected: float, length: float) -> None:
        """After a step of this length, which gave this share of the expected gain."""
        if share < _POOR:
            self.radius = length * (0.5 if share > -1 else 0.25)
            if (1 - share) * expected > self.here.at.cost_error:
                self.ceiling = self.radius
        elif share > _GOOD:
            self.radius = max(self.radius, length * (10 if abs(share - 1) < 0.01 else 2.5))
            self.ceiling = max(self.ceiling, self.radius)

    def _rescale(self, trial: _Point) -> None:
        """An unknown that has lost influence is not trusted to take longer steps for it."""
        shrinkage = min(trial.at.size / self.here.at.size, 1.0)
        self.scale = np.maximum(self.scale * shrinkage, trial.model.lengths)
        self.scale = np.maximum(self.scale, trial.at.size / self.strides)
        self.radius *= shrinkage or 1.0
        self.ceiling *= shrinkage or 1.0

    def advance_afresh(self) -> bool:
        """An unknown that grows by decades along a valley loses influence as it does, and the scale that
        remembers its old influence ends up holding it still. So that is forgotten, if much is promised.
        """
        remembered, (_, at, model) = self.scale, self.here
        fresh = np.where(model.free, np.maximum(model.lengths, at.size / self.strides), remembered)
        if self.promises_only_noise() or (fresh > _STALE * remembered)[model.free].all():
            return False
        self.scale, self.radius, self.ceiling = fresh, at.size, math.inf
        if self.advance() and at.cost - self.here.at.cost > 10 * at.cost_error:
            return True
        self.scale = remembered
        return False

    def _learn(self, trial: _Point) -> None:
        x, at, _ = self.here
        gain, s = at.cost - trial.at.cost, trial.x - x
        if gain > _SLOW * at.size**2 or not self.S.size:  # a block-arrow Jacobian has no room for S
            self.S, self.curved = 0 * self.S, False
            return
        old, new = at.jacobian, trial.at.jacobian
        change = trial.at.residuals @ new - at.residuals @ old
        explained = (old @ s @ old + new @ s @ new) / 2
        # S is judged by the change of gradient, which is still accurate when that of the cost is not.
        missed = s @ (change - explained)
        self.curved = bool(
            (abs(missed - s @ self.S @ s) <= abs(missed) and not self.damped)
            or abs(missed - s @ self.S @ s) < abs(missed) / 2
        )
        self.S = updated(self.S, s, change, explained)

    def _tried(self, step: TrialStep, expected: float, length: float) -> tuple[_Point | None, float]:
        """The point to move to, if the step is good, and the share of the expected gain that it gave."""
        _, at, model = self.here
        if not (found := self._evaluated(step.s, at)):
            return None, -math.inf
        x, trial = found
        if expected <= at.cost_error and abs(at.cost - trial.cost) <= at.cost_error:
            point = self._point(x, trial)
            # The offset also falls when an unknown leaps so far out on a plateau that its column underflows.
            better = point.model.offset < 0.98 * model.offset and point.model.lengths[model.free].all()
            return (point, 0.5) if better else (None, 0.0)
        if at.cost - trial.cost < _GOOD * expected and len(trial.residuals) == len(at.residuals):
            bend = -step.solve((trial.residuals - at.residuals - at.jacobian @ step.s) @ at.jacobian)
            bent_gain = at.cost - trial.cost + trial.size**2
            bent_gain -= float(np.sum((trial.residuals + at.jacobian @ bend) ** 2))
            promising = bent_gain > max(at.cost - trial.cost, 0) + _POOR * expected
            if promising and np.linalg.norm(self.scale * bend) < _LONGEST_BEND * length:
                found = self._evaluated(step.s + bend, trial)
                x, trial = found if found and found[1].cost < trial.cost else (x, trial)
        share = (at.cost - trial.cost) / expected
        if share < _ACCEPTED:
            return None, share
        point = self._point(x, trial)
        lost = point.model.lengths * at.size < _INFLUENCE_LOST * model.lengths * trial.size
        if (lost & model.free).any() and self.refusals < _PLATEAU_REFUSALS:
            self.refusals += 1
            return None, 0.0
        return point, share

    def _evaluated(self, s: Array, near: Evaluation) -> tuple[Array, Evaluation] | None:
        model = self.here.model
        # Rounding must not leave an unknown a hair's breadth from its bound.
        x = np.where(s <= model.below, self.lower, np.where(s >= model.above, self.upper, self.here.x + s))
        self.evaluations += 1
        try:
            return x, self.evaluate(x, near)
        except SolverError as error:
            self.obstacle = error
            return None
