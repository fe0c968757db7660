import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qlest.numerics.crossings import first_crossing, sign_changes
from qlest.solvers.marching.automatic import Automatic
from qlest.solvers.marching.integrator import MarchError, WorkLimitError
from qlest.solvers.marching.leg import integrate, march
from qlest.solvers.marching.ode import MAX_EVALUATIONS, Accuracy, Ode

TIGHT = Accuracy(1e-10, 1e-13)
CIRCLE = Ode(lambda t, y: [y[1], -y[0]])
TOP = np.array([1.0, 0.0])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("accuracy", [TIGHT, TIGHT._replace(explicit=True)])
def test_rows_are_the_solution_forwards_and_backwards(sign, accuracy):
    times = sign * np.array([0.5, 2.0, 7.0])
    leg = integrate(CIRCLE, 0.0, TOP, times, accuracy)
    assert leg.rows == pytest.approx(np.c_[np.cos(times), -np.sin(times)], abs=1e-8)


def test_the_explicit_method_reaches_the_last_digits():
    leg = integrate(CIRCLE, 0.0, TOP, np.array([10.0]), Accuracy(3e-16, 1e-20, explicit=True))
    assert leg.y[0] == pytest.approx(np.cos(10), abs=1e-14)


def test_the_end_is_never_passed():
    leg = integrate(Ode(lambda t, y: [1.0 if t <= 1 + 1e-14 else np.nan]), 0.0, TOP[:1], np.ones(1), TIGHT)
    assert leg.y[0] == pytest.approx(2)


def test_a_stiff_problem_is_cheap():
    stiff = Ode(lambda t, y: [-1e8 * (y[0] - np.sin(t)) + np.cos(t)], lambda t, y: np.array([[-1e8]]))
    leg = integrate(stiff, 0.0, np.zeros(1), np.array([10.0]), TIGHT._replace(max_evaluations=5000))
    assert leg.y[0] == pytest.approx(np.sin(10), abs=1e-8)


def test_a_watch_ends_the_leg_just_past_its_zero():
    leg = integrate(CIRCLE, 0.0, TOP, np.array([1.0, 2.0]), TIGHT, lambda t, y: np.array([t - 5, y[0]]))
    assert (leg.crossed, len(leg.rows)) == ((1,), 1)
    assert leg.t == pytest.approx(np.pi / 2, abs=1e-8)
    assert leg.y[0] <= 0


def test_an_undefined_rate_is_a_failure_that_says_where():
    with pytest.raises(MarchError) as caught:
        integrate(Ode(lambda t, y: [np.sqrt(1 - t)]), 0.0, np.zeros(1), np.array([0.5, 2.0]), TIGHT)
    assert caught.value.leg.t == pytest.approx(1)
    assert len(caught.value.leg.rows) == 1


def test_a_pace_that_cannot_arrive_is_given_up_early():
    integrator = Automatic(CIRCLE, TIGHT, 0.0, 1e9)
    with pytest.raises(WorkLimitError):
        march(integrator, 0.0, TOP, np.array([1e9]))
    assert integrator.system.evaluations < MAX_EVALUATIONS / 50


@given(st.floats(0.05, 0.9), st.floats(1e-6, 0.05))
def test_two_close_crossings_do_not_cancel(first, gap):
    found = first_crossing(
        lambda t: ((t - first) * (t - first - gap))[None], np.array([0.0, 1.0]), np.ones(1)
    )
    assert found.at == pytest.approx(first, abs=1e-14)


def test_a_near_miss_is_no_crossing():
    assert first_crossing(lambda t: ((t - 0.3) ** 2 + 1e-12)[None], np.array([0.0, 1.0]), np.ones(1)) is None


def test_sign_changes_are_found_to_rounding():
    assert sign_changes(np.cos, np.linspace(0, 10, 9)) == pytest.approx(np.pi * np.r_[0.5:3], abs=1e-14)
