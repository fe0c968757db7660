"""The collocation engine on y'' = p y^3 (1 + x) + s(x), with y(0) = 1 and y(1)^2 = q e^2.

The source s makes y = exp(x) the solution for p = q = 1.
"""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import measured_order

from qlest.errors import Place
from qlest.formula.parser import Source
from qlest.model.conditions import read_conditions
from qlest.model.equations import read_system
from qlest.model.scope import Scope
from qlest.numerics.grading import halved
from qlest.solvers.bvp.collocation import Collocation
from qlest.solvers.bvp.curve import STAGES, scheme, through
from qlest.solvers.bvp.mesh import remeshed
from qlest.solvers.bvp.problem import boundary_problem


def problem_of(equation, conditions, end, parameters=()):
    scope = Scope({"x": (0.0, end)}, parameters=parameters)
    system = read_system([Source(equation, PLACE)], scope)
    sources = [Source(text, PLACE) for text in conditions]
    return boundary_problem(system, read_conditions(sources, system, PLACE), free=False)


PLACE = Place("test")
PROBLEM = problem_of(
    "y'' = (p*y^3 - exp(3*x))*(1 + x) + exp(x)", ["y(0) = 1", "y(1)^2 = q*exp(2)"], 1.0, ("p", "q")
)
X = np.linspace(0, 1, 401)
FAMILIES = ["gauss", "forward", "backward"]


def equations(intervals, family="gauss", parameters=(1.0, 1.0)):
    mesh = np.linspace(0, 1, intervals + 1)
    line = through(lambda x: np.c_[1 + 2 * x, 2 + 0 * x], scheme(family), mesh, np.array(parameters))
    return Collocation(PROBLEM, line)


def solution(*args, **options):
    return equations(*args, **options).solve(1e-13)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_order_is_six_everywhere(family):
    counts = np.array([8, 12, 16])
    errors = [np.abs(solution(n, family).at(X)[:, 0] - np.exp(X)).max() for n in counts]
    assert measured_order(1 / counts, errors) == pytest.approx(STAGES + 1, abs=0.2)


@pytest.mark.parametrize(("family", "order"), [("gauss", 10), ("forward", 9), ("backward", 9)])
def test_the_order_at_the_mesh_points(family, order):
    """On y' = (6 - x) y, which grows fast enough to keep the errors above rounding."""
    problem = problem_of("y' = (6 - x)*y", ["y(0) = 1"], 2.0)
    counts, errors = np.array([14, 18, 22]), []
    for n in counts:
        start = through(lambda x: np.ones((len(x), 1)), scheme(family), np.linspace(0, 2, n + 1), np.empty(0))
        curve = Collocation(problem, start).solve(1e-13)
        errors.append(abs(curve.nodes[-1, 0] / np.exp(10) - 1))
    assert measured_order(1 / counts, errors) == pytest.approx(order, abs=0.2)


def test_the_factors_invert_the_residuals_own_jacobian():
    system = equations(3)
    here = system.vector(system.start)
    change = np.random.default_rng(1).normal(size=len(here))
    effect = (system.residual(here + 1e-6 * change) - system.residual(here - 1e-6 * change)) / 2e-6
    assert system.factor(here)(effect) == pytest.approx(change, abs=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_sensitivities_match_differences(family):
    system = equations(6, family)
    system.factor(system.vector(system.solve(1e-13)))
    response = system.factors.sensitivities().at(X)
    for k, step in enumerate(1e-5 * np.eye(2)):  # one in the equation, one in a condition
        above, below = (solution(6, family, 1 + sign * step).at(X) for sign in (1, -1))
        assert response[..., k] == pytest.approx((above - below) / 2e-5, abs=1e-7)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_polynomial_survives_a_change_of_mesh(family):
    def quintic(x):
        return ((2 * x - 0.7) ** STAGES)[:, None]

    curve = through(quintic, scheme(family), np.array([0, 0.2, 1]), np.empty(0))
    assert curve.on(halved(np.array([0, 0.9, 1]))).at(X) == pytest.approx(quintic(X), abs=1e-11)


@given(st.integers(0, 1000))
def test_a_new_mesh_ascends_keeps_the_fixed_points_and_refines_the_worst_place(seed):
    rng = np.random.default_rng(seed)
    mesh = np.cumsum(10 ** rng.uniform(-6, 0, 21))
    fixed, rough = mesh[[0, 7, 20]], 10 ** rng.uniform(-12, -6, 20)
    rough[worst := rng.integers(20)] = 0.1
    new = remeshed(mesh, rough, 1e-5, fixed)
    assert (np.diff(new) > 0).all()
    assert np.isin(fixed, new).all()
    assert ((new > mesh[worst]) & (new < mesh[worst + 1])).sum() >= 3
