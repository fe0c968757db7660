import numpy as np
import pytest
from support import measured_order, solved

from qlest.numerics.sparse import Pattern
from qlest.solvers.marching import bdf, implicit
from qlest.solvers.marching.automatic import Automatic
from qlest.solvers.marching.integrator import MarchError
from qlest.solvers.marching.leg import integrate, march
from qlest.solvers.marching.ode import Accuracy, Metered, Ode, SparseJacobian, UnsuitedError

SPEEDS = np.geomspace(1, 1e8, 9)
PHASES = np.arange(9.0)


def refused(t, y):
    raise AssertionError("the dense Jacobian was asked for")


def drawn_to_waves(sign=1):
    """Nonlinear, stiff and coupled in a ring, with the solution y = 2 + sin(t + PHASES)."""
    speeds, i = sign * SPEEDS, np.arange(9)

    def rates(t, y):
        gap = y**2 - (2 + np.sin(t + PHASES)) ** 2
        return np.cos(t + PHASES) - speeds * (gap - 0.2 * np.roll(gap, 1))

    def entries(t, y):
        return np.r_[-2 * speeds * y, 0.4 * speeds * np.roll(y, 1)]

    jacobian = SparseJacobian(Pattern(np.r_[i, i], np.r_[i, np.roll(i, 1)], 9), entries)
    return Ode(rates, refused, sparse=lambda: jacobian)


def work_and_error(tolerance, sign=1):
    times = sign * np.linspace(0.1, 20, 200)
    integrator = Automatic(drawn_to_waves(sign), Accuracy(tolerance, tolerance), 0.0, times[-1])
    rows = march(integrator, 0.0, 2 + np.sin(PHASES), times).rows
    return integrator.system.evaluations, np.abs(rows - 2 - np.sin(times[:, None] + PHASES)).max()


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("tolerance", [1e-5, 1e-10])
def test_the_error_is_near_the_tolerance_forwards_and_backwards(tolerance, sign):
    work, error = work_and_error(tolerance, sign)
    assert error < 20 * tolerance
    assert work < 3000


@pytest.mark.parametrize("order", range(1, 6))
def test_each_formula_has_its_order(order, monkeypatch):
    """y' = -2 t y^2 at a fixed step, from the exact values of 1/(1 + t^2)."""
    monkeypatch.setattr(bdf._Stepper, "_choose", lambda self: None)
    jacobian = SparseJacobian(Pattern(np.r_[0], np.r_[0], 1), lambda t, y: -4 * t * y)
    system = Metered(Ode(lambda t, y: -2 * t * y**2, sparse=lambda: jacobian), 0.0, 2.0, 10**6)

    def error(h):
        stepper = bdf._Stepper(system, Accuracy(1.0, 1.0), 0.0, np.ones(1), 2.0)
        earlier = 1 / (1 + (h * np.arange(-order, 1)) ** 2)
        stepper.D[: order + 1, 0] = [np.diff(earlier, j)[-1] for j in range(order + 1)]
        stepper.h, stepper.order = h, order
        errors = []
        while stepper.advance():
            errors.append(abs(stepper.D[0, 0] - 1 / (1 + stepper.t**2)))
        return max(errors)

    steps = [1 / 64, 1 / 128, 1 / 256]
    assert measured_order(steps, [error(h) for h in steps]) == pytest.approx(order, abs=0.2)


def test_a_crossing_is_found_on_the_interpolant():
    accuracy, times = Accuracy(1e-10, 1e-10), np.array([1.0, 9.0])
    leg = integrate(drawn_to_waves(), 0.0, 2 + np.sin(PHASES), times, accuracy, lambda t, y: y[:1] - 1.5)
    assert (leg.crossed, leg.t) == ((0,), pytest.approx(7 * np.pi / 6, abs=1e-8))
    assert leg.rows[0] == pytest.approx(2 + np.sin(1 + PHASES), abs=1e-8)


def test_radau_goes_on_with_sparse_factors_where_bdf_gives_up(monkeypatch):
    monkeypatch.setattr(bdf, "_ITERATIONS", 0)
    monkeypatch.setattr(implicit, "_DensePencil", None)
    assert work_and_error(1e-6)[1] < 1e-4


def test_a_solution_that_ends_is_a_failure_with_the_part_that_was_done():
    waves = drawn_to_waves()
    ode = waves._replace(rates=lambda t, y: waves.rates(t, y) + 0 * np.sqrt(3 - t))
    with pytest.raises(MarchError) as caught:
        integrate(ode, 0.0, 2 + np.sin(PHASES), np.array([1.0, 5.0]), Accuracy(1e-8, 1e-8))
    assert caught.value.leg.t == pytest.approx(3)
    assert caught.value.leg.rows == pytest.approx(2 + np.sin(1 + PHASES)[None], abs=1e-6)


def test_a_large_stiff_deck_has_its_exact_solution_through_a_dose(monkeypatch):
    """Each of many sites exchanges with one pool, so the sum is kept but for the dose."""
    used, sites = [], range(1, 200)
    monkeypatch.setattr(bdf, "_Stepper", lambda *a, make=bdf._Stepper: used.append(1) or make(*a))
    speeds = np.geomspace(1e-1, 1e6, len(sites))
    flows = [f"{speed!r}*(x0 - x{i})" for i, speed in zip(sites, speeds.tolist(), strict=True)]
    deck = {
        "program": "ivp",
        "domain": {"t": [0, 2]},
        "equations": ["x0' = -" + " - ".join(flows), *(f"x{i}' = {flows[i - 1]}" for i in sites)],
        "conditions": ["x0(0) = 100", *(f"x{i}(0) = 0" for i in sites)],
        "events": [{"at": 1, "set": {"x1": "x1 + 50"}}],
    }
    table = solved(deck).tables["solution"]
    A = -np.diag(np.r_[speeds.sum(), speeds])
    A[0, 1:] = A[1:, 0] = speeds
    values, vectors = np.linalg.eigh(A)
    exact = vectors @ (100 * np.exp(2 * values) * vectors[0] + 50 * np.exp(values) * vectors[1])
    assert [table[f"x{i}"][-1] for i in range(200)] == pytest.approx(exact, rel=1e-6)
    assert sum(table[f"x{i}"][-1] for i in range(200)) == pytest.approx(150, rel=1e-8)
    assert used


def test_where_lsoda_gives_up_a_small_system_goes_on_with_dense_factors(monkeypatch):
    def giving_up(*_):
        raise UnsuitedError

    monkeypatch.setattr(Automatic, "_compiled_steps", giving_up)
    ode = Ode(lambda t, y: [np.cos(t) - 1e6 * (y[0] - np.sin(t))], lambda t, y: np.array([[-1e6]]))
    leg = integrate(ode, 0.0, np.zeros(1), np.array([10.0]), Accuracy(1e-8, 1e-8, 5000))  # too few for Radau
    assert leg.y[0] == pytest.approx(np.sin(10), abs=1e-7)


def test_a_sparse_system_is_left_to_adams_until_it_turns_stiff():
    jacobian = SparseJacobian(Pattern(np.r_[0], np.r_[0], 1), lambda t, y: [-(t**8)])
    ode = Ode(lambda t, y: [np.cos(t) - t**8 * (y[0] - np.sin(t))], refused, sparse=lambda: jacobian)
    for end, is_stiff in (1.0, False), (10.0, True):
        (*_, step) = Automatic(ode, Accuracy(1e-9, 1e-9), 0.0, end).steps(0.0, np.zeros(1), end, [], None)
        assert isinstance(step, bdf._Steps) == is_stiff
        assert step.states(np.array([end]))[0] == pytest.approx(np.sin(end), abs=1e-7)
