"""How a phase ended, in words: for the report if it was completed, and as a failure if not."""

from __future__ import annotations

import numpy as np

from qlest.distillation.history import PhaseResult
from qlest.distillation.plant import Column, PurityControl
from qlest.distillation.schedule import LARGEST_RATIO, Goal
from qlest.errors import SolverError
from qlest.programs.column.mixture import Mixture
from qlest.report.layout import bound, general, wrapped

_SHORTFALL = 0.1  # of the impurity allowed: a controlled cut that misses its purity by more gets a warning
_SHARPER = "Ask for less, or add trays or reflux."
_SOONER = "End the phase on a higher purity, or on an amount or a time."


def ending_text(mixture: Mixture, result: PhaseResult) -> str:
    """What ended a phase that was completed."""
    if isinstance(result.ending, Goal):
        return _goal_text(mixture, result.ending)
    words = {
        "time": "its time is up",
        "steady": "the column is steady",
        "dwindled": "the distillate has dwindled",
    }
    return words[str(result.ending)]


def control_lines(mixture: Mixture, result: PhaseResult) -> list[str]:
    """How near a controller kept to its purity, once it had begun to draw."""
    policy = result.phase.operation.reflux
    if not isinstance(policy, PurityControl) or not result.has_cut:
        return []
    drawn = result.curves.x[np.argmax(result.curves.distillate > 0) :, 1, policy.component]
    mean, name = result.cut[policy.component] / result.cut.sum(), mixture.names[policy.component]
    span = f"from {drawn.min():.4f} to {drawn.max():.4f}"
    return wrapped(f"{name} in the distillate ranges {span}, and the cut averages {mean:.4f}", "  ")


def failure(mixture: Mixture, column: Column, result: PhaseResult, tolerance: float) -> SolverError | None:
    """Why the phase is no result, if it is none."""
    ending, policy = result.ending, result.phase.operation.reflux
    when = f"at t = {general(result.curves.t[-1], 4)} {mixture.units.time}"
    if isinstance(policy, PurityControl) and ending not in ("dry", "no vapour") and result.duration:
        name, best = mixture.names[policy.component], result.curves.x[:, 1, policy.component].max()
        if best < policy.target and not result.has_cut and not isinstance(ending, SolverError):
            cause = f"the column cannot reach {general(policy.target)} {name} in the distillate"
            limit = "total reflux gives" if ending == "never" else "in the time allowed, total reflux gives"
            return SolverError(f"{cause}: {limit} {best:.6f} at best", "Ask for less, or add trays.")
        if ending == "dwindled" and not result.completed:
            cause = f"{general(policy.target)} {name} can no longer be held {when}"
            remedy = "End the phase sooner, as with `until: {reflux_ratio: 20}`, or ask for less."
            return SolverError(f"{cause}: the reflux ratio has passed {LARGEST_RATIO:g}", remedy)
    if isinstance(ending, SolverError):
        return SolverError(
            f"{ending.cause} {when}", "Look in the history for a flow or holdup that is amiss."
        )
    if ending == "no vapour":
        stage = np.argmin(result.profile.vapour)
        return SolverError(
            f"no vapour leaves stage {stage} {when}", "Give the still more heat, or warm the feed."
        )
    if ending == "dry":
        return _dry(mixture, column, result, when)
    if ending == "never":
        if missed := _missed(mixture, result):
            return SolverError(f"the column cannot end the phase, since {missed[0]}", missed[1])
        return SolverError("the phase never comes to its end", "Check its settings, or end it on a `time`.")
    if result.error > tolerance:
        size = (
            f"it changes by {bound(result.error)}" if np.isfinite(result.error) else "the second run failed"
        )
        cause = f"the history could not be confirmed at a second tolerance: {size}"
        return SolverError(cause, "Raise `tolerance`, or lower a controller's `gain` if it oscillates.")
    return None


def warnings(mixture: Mixture, result: PhaseResult) -> list[str]:
    """What is surprising about a phase that was completed."""
    if isinstance(result.ending, Goal) and not result.duration:
        return ["it ended at once, since its end was met when it began"]
    found = [
        _missed_text(mixture, goal, best)
        for goal, best in zip(result.phase.goals, result.nearest, strict=True)
        if _never_above(goal, best) and goal != result.ending
    ]
    if isinstance(policy := result.phase.operation.reflux, PurityControl) and result.has_cut:
        mean = result.cut[policy.component] / result.cut.sum()
        if mean < policy.target - _SHORTFALL * (1 - policy.target):
            found.append(f"the controller lags, and the cut averages only {mean:.4f}; tune `controller`")
    return found


def _dry(mixture: Mixture, column: Column, result: PhaseResult, when: str) -> SolverError:
    vessel = int(np.argmin(result.profile.holdup / column.holdup))
    if vessel == len(column.holdup) - 1:
        remedy = (
            "More is drawn than is condensed: lower `reflux` or `distillate`, or give the still more heat."
        )
        return SolverError(f"the drum runs dry {when}", remedy)
    if vessel:
        remedy = "Raise the reflux or `holdup.tray`, or lower `weir.time_constant`."
        return SolverError(f"tray {vessel} runs dry {when}", remedy)
    if missed := _missed(mixture, result):
        return SolverError(f"the still runs dry {when}, and {missed[0]}", missed[1])
    fed = result.phase.operation.feed
    remedy = (
        "Give it less heat, or raise the feed or the reflux."
        if fed
        else "End the phase sooner, or charge more."
    )
    return SolverError(f"the still runs dry {when}", remedy)


def _never_above(goal: Goal, best: float) -> bool:
    return goal.must_cross and not goal.rising and best <= goal.value


def _missed(mixture: Mixture, result: PhaseResult) -> tuple[str, str] | None:
    """The first purity that the phase was to end on, and what to do about it."""
    for goal, best in zip(result.phase.goals, result.nearest, strict=True):
        if goal.quantity in ("distillate", "cut", "still"):
            too_pure = goal.must_cross and not _never_above(goal, best)
            return _missed_text(mixture, goal, best), _SOONER if too_pure else _SHARPER
    return None


def _missed_text(mixture: Mixture, goal: Goal, best: float) -> str:
    subject = f"{mixture.names[goal.component]} in the {goal.quantity}"
    if goal.must_cross and not _never_above(goal, best):
        return f"{subject} never falls to {general(goal.value)}"
    return f"{subject} never reaches {general(goal.value)}: the nearest is {best:.4f}"


def _goal_text(mixture: Mixture, goal: Goal) -> str:
    value, unit = general(goal.value), mixture.units.amount
    if goal.quantity == "amount":
        return f"{value} {unit} is collected"
    if goal.quantity == "still_amount":
        return f"{value} {unit} is left in the still"
    subject = f"{mixture.names[goal.component]} in the {goal.quantity}"
    subject = "the reflux ratio" if goal.quantity == "reflux_ratio" else subject
    return f"{subject} has {'risen' if goal.rising else 'fallen'} to {value}"
