"""`elliptic` against exact solutions, published values and the course notes' grids."""

import numpy as np
import pytest
from numpy import cos, exp, pi, sin
from scipy.special import i0
from support import DECKS, cli, failed, measured_order, run, solved

from qlest.errors import DeckError
from qlest.solvers.elliptic import refinement
from qlest.solvers.elliptic.axis import Axis
from qlest.solvers.elliptic.differences import Differences

LAPLACIAN = "u_xx + u_yy"


def deck(equations, conditions, **keys):
    square = {"x": [0, 1], "y": [0, 1]}
    return {"program": "elliptic", "domain": square, "equations": equations, "conditions": conditions} | keys


def sides(*values):
    """Left, right, bottom and top, or one for all."""
    places = "0, y", "1, y", "x, 0", "x, 1"
    return [f"u({place}) = {value}" for place, value in zip(places, values * 4, strict=False)]


def error(section, exact, name="u"):
    table = section.tables["solution"]
    truth = exact(table["x"], table["y"])
    return np.abs(table[name] - truth).max() / np.abs(truth).max()


def hot_lid(x, y):
    """1 on the top and 0 on the other sides, by images."""
    images = (
        np.arctan2(sin(pi * x), np.sinh(pi * (m - y))) - np.arctan2(sin(pi * x), np.sinh(pi * (m + y)))
        for m in range(1, 15, 2)
    )
    return np.where((y == 1) & (x % 1 == 0), 0.5, 2 / pi * sum(images))


MIXED = deck(
    f"{LAPLACIAN} = 0",
    [
        "u_x(0, y) = u(0, y)",
        "u_x(1, y) + u(1, y)^3 = exp(1)*sin(y) + (exp(1)*sin(y))^3",
        "u(x, 0) = 0",
        "u_y(x, 1) = exp(x)*cos(1)",
    ],
)
ON_AXIS = ["u(1, y) = sin(pi*y)", "u(x, 0) = 0", "u(x, 1) = 0"]


def bessel(x, y):
    return i0(pi * x) / i0(pi) * sin(pi * y)


def disc(x, y):
    s = (x - 0.5) ** 2 + (y - 0.5) ** 2
    return np.minimum(s, 0.09) + 0.09 * np.log(np.maximum(s / 0.09, 1))


EXACT = {
    "mixed and nonlinear sides": (MIXED, lambda x, y: exp(x) * sin(y)),
    "corners that disagree": (deck(f"{LAPLACIAN} = 0", sides(0, 0, 0, 1)), hot_lid),
    "close to such a corner": (
        deck(f"{LAPLACIAN} = 0", sides(0, 0, 0, 1), output={"x": [0.002, 0.5], "y": [0.999]}),
        hot_lid,
    ),
    "a jump along a side": (
        deck(
            [f"{LAPLACIAN} = 0", "angle = acos((x - 0.37)/sqrt((x - 0.37)^2 + y^2))"],
            sides("angle", "angle", "if(x < 0.37, pi, 0)", "angle"),
        ),
        lambda x, y: np.arctan2(y, x - 0.37),
    ),
    "a value meets a flux": (
        deck(
            [f"{LAPLACIAN} = 0", "s = sqrt(sqrt((x - 0.5)^2 + y^2) + x - 0.5)"],
            ["u(0, y) = s", "u(1, y) = s", "u(x, 1) = s", "if(x < 0.5, u(x, 0), u_y(x, 0)) = 0"],
            tolerance=2e-3,
        ),
        lambda x, y: np.sqrt(np.hypot(x - 0.5, y) + x - 0.5),
    ),
    "a round source": (
        deck(
            ["s = (x - 0.5)^2 + (y - 0.5)^2", f"{LAPLACIAN} = if(s < 0.09, 4, 0)"],
            sides("0.09 + 0.09*log(s/0.09)"),
            tolerance=1e-3,
        ),
        disc,
    ),
    "a boundary layer": (
        deck(f"0.002*({LAPLACIAN}) = u_x", sides("exp(500*(x - 1)) + y"), output={"x": [0.5, 0.998]}),
        lambda x, y: exp(500 * (x - 1)) + y,
    ),
    "a conductivity that varies": (
        deck("(exp(5*u)*u_x)_x + (exp(5*u)*u_y)_y = 0", sides("log(1 + 20*x*y)/5")),
        lambda x, y: np.log(1 + 20 * x * y) / 5,
    ),
    "Scherk's minimal surface": (
        deck("(1 + u_y^2)*u_xx - 2*u_x*u_y*u_xy + (1 + u_x^2)*u_yy = 0", sides("log(cos(y)/cos(x))")),
        lambda x, y: np.log(cos(y) / cos(x)),
    ),
    "a reactant that runs out": (
        deck(f"{LAPLACIAN} = 48*sqrt(u)", ["u(0, y) = 0", "u(1, y) = 1", "u_y(x, 0) = u_y(x, 1) = 0"]),
        lambda x, y: np.maximum(2 * x - 1, 0) ** 4,
    ),
    "periodic sides": (
        deck(f"{LAPLACIAN} = 0", ["u(0, y) = u(1, y)", "u(x, 0) = 0", "u(x, 1) = sin(2*pi*x + 1)"]),
        lambda x, y: sin(2 * pi * x + 1) * np.sinh(2 * pi * y) / np.sinh(2 * pi),
    ),
    "periodic both ways": (
        deck(
            f"{LAPLACIAN} - u = -(1 + 8*pi^2)*sin(2*pi*(x + y) + 1)",
            ["u(0, y) = u(1, y)", "u(x, 0) = u(x, 1)"],
        ),
        lambda x, y: sin(2 * pi * (x + y) + 1),
    ),
    "an axis, by div": (deck("div(u_x) + u_yy = 0", ON_AXIS, geometry="cylinder"), bessel),
    "an axis, written out": (deck("u_xx + u_x/x + u_yy = 0", [*ON_AXIS, "u_x(0, y) = 0"]), bessel),
    "an axis, in a bracket": (deck("(x*u_x)_x/x + u_yy = 0", ON_AXIS), bessel),
    "SI scales, and a reversed domain": (
        deck(
            f"1e-14*({LAPLACIAN}) = 4e-20",
            ["u(0, y) = 1e-6*y^2", "u_x(1e-6, y) = 2e-12", "u(x, 0) = 1e-6*x^2", "u_y(x, 1e-6) = 2e-12"],
            domain={"x": [1e-6, 0], "y": [0, 1e-6]},
        ),
        lambda x, y: 1e-6 * (x**2 + y**2),
    ),
}


@pytest.mark.parametrize(("problem", "exact"), EXACT.values(), ids=EXACT)
def test_the_default_keeps_its_tolerance(problem, exact):
    section, tolerance = solved(problem), problem.get("tolerance", 1e-4)
    assert error(section, exact) < tolerance / 2
    assert section.values["estimated_error"] < tolerance


def test_a_conductivity_that_underflows_near_zero_still_has_an_axis_and_a_flux():
    # In w = exp(-1000/u + 2) the problem is linear, and w = 2 - x^2/4.
    equations = ["w = exp(2 - 1000/u)", "k = w*1000/u^2", "div(k*u_x) + (k*u_y)_y = -1"]
    conditions = ["u(1, y) = 1000/(2 - log(1.75))", "k(x, 0)*u_y(x, 0) = 0", "u_y(x, 1) = 0"]
    section = solved(deck(equations, conditions, geometry="cylinder"))
    assert error(section, lambda x, y: 1000 / (2 - np.log(2 - x * x / 4))) < 1e-5


def test_a_tight_tolerance_is_kept():
    assert error(solved(MIXED | {"tolerance": 1e-6}), lambda x, y: exp(x) * sin(y)) < 1e-6


@pytest.mark.parametrize("name", ["mixed and nonlinear sides", "periodic sides", "an axis, written out"])
def test_a_fixed_grid_is_of_second_order(name):
    (problem, exact), counts = EXACT[name], np.array([20, 40])
    errors = [error(solved(problem | {"steps": int(count)}), exact) for count in counts]
    assert measured_order(1 / counts, errors) == pytest.approx(2, abs=0.1)


def test_the_notes_laplace_example():
    u = run(DECKS / "course-notes" / "laplace.yaml").result.sections[0].tables["solution"]["u"].reshape(4, 4)
    assert u[1:3, 1:3].ravel() == pytest.approx([0.625, 0.5, 2, 1.375], abs=1e-12)
    assert u[3] == pytest.approx([4.5, 6, 3, 0], abs=1e-12)


def test_the_notes_nonlinear_example():
    u = run(DECKS / "course-notes" / "nonlinear-elliptic.yaml").result.sections[0].tables["solution"]["u"]
    assert u[[0, 1, 4]] == pytest.approx([0.9608192, 0.9504875, 0.9367758], abs=1e-7)
    for steps, centre in (8, 0.934377), (16, 0.9337298):
        section = solved(deck(f"{LAPLACIAN} = u^2", sides(1), steps=steps, output={"x": 0.5, "y": 0.5}))
        assert section.tables["solution"]["u"] == pytest.approx([centre], abs=1e-7)


def test_a_flux_side_is_the_notes_ghost_node():
    """Their fin, with nothing varying across it."""
    conditions = ["u(0, y) = 1", "u_x(1, y) = 0", "u_y(x, 0) = u_y(x, 1) = 0"]
    u = solved(deck(f"{LAPLACIAN} = 16*u", conditions, steps={"x": 4, "y": 2})).tables["solution"]["u"]
    assert 47 * u == pytest.approx([47, 18, 7, 3, 2] * 3)


def test_the_flux_is_continuous_between_two_materials():
    equations = ["k = if(x <= 0.3, 1, 100)", "(k*u_x)_x + (k*u_y)_y = 0", "q = k*u_x"]
    assert error(solved(deck(equations, sides("(x - 0.3)/k*y"))), lambda x, y: y, "q") < 1e-6


def test_totals_over_the_rectangle_and_along_a_side():
    equations = [f"{LAPLACIAN} = -1", "m = mean(u)", "out = integral(u_y(x, 0))"]
    table = solved(deck(equations, sides(0))).tables["solution"]
    n = np.arange(1, 200, 2)
    mean = 1 / 12 - 16 / pi**5 * (np.tanh(n * pi / 2) / n**5).sum()
    assert [table["m"][0], table["out"][0]] == pytest.approx([mean, 0.25], rel=1e-4)


def test_a_narrow_source_is_not_overlooked():
    source = "if(abs(x - 0.336) + abs(y - 0.464) < 0.009, 1, 0)"
    equations = [f"{LAPLACIAN} = -{source}", "out = integral(u_x(0, y))"]
    conditions = ["u(0, y) = 0", "u_x(1, y) = 0", "u_y(x, 0) = u_y(x, 1) = 0"]
    table = solved(deck(equations, conditions, tolerance=0.01)).tables["solution"]
    assert table["out"][0] == pytest.approx(2 * 0.009**2, rel=0.01)


def test_a_clamped_plate_as_a_system():
    """Timoshenko's 0.00126 at the centre. Both conditions of each side are on one of the two unknowns."""
    clamped = [*sides(0), "u_x(0, y) = u_x(1, y) = 0", "u_y(x, 0) = u_y(x, 1) = 0"]
    section = solved(deck([f"{LAPLACIAN} = w", "w_xx + w_yy = 1"], clamped, output={"x": 0.5, "y": 0.5}))
    assert section.tables["solution"]["u"] == pytest.approx([0.00126], abs=1e-5)


def test_a_guess_picks_the_solution():
    """Bratu's problem across a strip has u = 2 log cosh(a) in the middle, where a = cosh(a)/2."""
    strip = deck(f"{LAPLACIAN} = -2*exp(u)", ["u(0, y) = u(1, y) = 0", "u_y(x, 0) = u_y(x, 1) = 0"])
    for guess, a in (0, 0.5893878), ("3*sin(pi*x)", 2.1267999):
        top = solved(strip | {"guess": {"u": guess}}).tables["solution"]["u"].max()
        assert top == pytest.approx(2 * np.log(np.cosh(a)), rel=1e-4)


def test_a_first_grid_that_has_no_solution_is_halved():
    """Bratu's problem on a square runs away at 6.808, but on ten steps at 6.79."""
    square = deck(f"{LAPLACIAN} = -6.8*exp(u)", sides(0))
    assert "found no solution" in failed(square | {"steps": 10}).message
    assert 1.3 < solved(square | {"tolerance": 0.01}).tables["solution"]["u"].max() < 1.39


@pytest.mark.parametrize(("source", "level"), [("u^3 - 8", 2), ("log(u/3)", 3)], ids=["false time", "bump"])
def test_a_start_at_which_newton_is_singular_or_undefined(source, level):
    closed = ["u_x(0, y) = u_x(1, y) = 0", "u_y(x, 0) = u_y(x, 1) = 0"]
    assert solved(deck(f"{LAPLACIAN} = {source}", closed)).tables["solution"]["u"] == pytest.approx(level)


def test_an_infinite_flux_is_left_out_at_its_corner():
    section = solved(deck([f"{LAPLACIAN} = 0", "q = u_y"], sides(0, 0, 0, 1), output={"x": [0, 0.5], "y": 1}))
    below = hot_lid(np.array(0.5), np.array(1 - 1e-6))
    assert section.tables["solution"]["q"] == pytest.approx([np.nan, 1e6 * (1 - below)], 1e-4, nan_ok=True)
    assert "`q` is infinite" in section.warnings[0]


def test_the_jacobian_agrees_with_differences():
    equations = ["((1 + u^2)*u_x + w_y)_x + if(x < y, 1, 2)*u_yy = u*w_x", "w_xx + w_yy + u_xy/4 = sin(u)"]
    conditions = [*MIXED["conditions"], "w(0, y) = w(1, y)", "w_y(x, 0) = u*w", "w(x, 1) = u"]
    problem = run(deck(equations, conditions, steps=2)).specs[0].problem
    random = np.random.default_rng(3)
    axes = [Axis(np.r_[0, np.sort(random.random(n)), 1], np.empty(0)) for n in (4, 5)]
    grid = Differences(problem, axes, smoothed=True)
    state, move = random.random((2, np.prod(grid.shape)))
    change = (grid.residual(state + 1e-6 * move) - grid.residual(state - 1e-6 * move)) / 2e-6
    assert grid.jacobian(state) @ move == pytest.approx(change, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (deck(f"{LAPLACIAN} = 1", ["u_x(0, y) = u_x(1, y) = 0", "u_y(x, 0) = u_y(x, 1) = 0"]), "no unique"),
        (deck(f"{LAPLACIAN} = -9*exp(u)", sides(0), steps=6), "found no solution"),
        (deck(f"{LAPLACIAN} + 2*pi^2*u = 1", sides(0)), "does not settle"),
        (deck([f"{LAPLACIAN} = 0", "Q = integral(u_y(x, 1))"], sides(0, 0, 0, 1)), "error of `Q`"),
        (deck(f"{LAPLACIAN} = 0", sides(0, "log(y - 0.5)", 0, 0)), "`u(1, y) = log(y - 0.5)` has no finite"),
    ],
)
def test_a_problem_without_an_answer_fails(problem, message, monkeypatch):
    monkeypatch.setattr(refinement, "MAX_WORK", 20_000)
    assert message in failed(problem).message


@pytest.mark.parametrize(
    ("equation", "changes", "message"),
    [
        ("u_xx - u_yy = 0", {}, "not elliptic"),
        ("u_xx = u_y", {}, "second derivatives in both"),
        ("u_xxxx + u_yyyy = 0", {}, "more than second order"),
        (f"{LAPLACIAN} = mean(u)", {}, "cannot be part"),
        (f"{LAPLACIAN} = 1", {"conditions": sides(0)[:3]}, "no condition at y = 1"),
        (f"{LAPLACIAN} = 1", {"conditions": [*sides(0), "u_x(0, y) = 1"]}, "too many conditions"),
        (f"{LAPLACIAN} = 1", {"geometry": "cylinder"}, "are a slab's"),
        (f"{LAPLACIAN} = 1", {"steps": {"x": 4}}, "steps in y is missing"),
        (f"{LAPLACIAN} = 1", {"steps": 1}, "too few steps"),
        (f"{LAPLACIAN} = 1", {"steps": 5000}, "past the limit"),
        (f"{LAPLACIAN} = 1", {"steps": 4, "tolerance": 1e-3}, "cannot keep"),
        (f"{LAPLACIAN} = 1", {"guess": {"v": 1}}, "not an unknown"),
    ],
)
def test_a_bad_deck_is_explained(equation, changes, message):
    with pytest.raises(DeckError, match=message):
        run(deck(equation, sides(0)) | changes)


def test_the_plot_is_a_map_the_right_way_up(tmp_path):
    (panel,) = run(deck(f"{LAPLACIAN} = 0", sides("x + 2*y"), steps=3)).panels()
    _, x, y, values = panel.contours
    assert values == pytest.approx(x + 2 * y[:, None])
    pytest.importorskip("matplotlib")
    assert (
        cli("elliptic", DECKS / "course-notes" / "laplace.yaml", "--plot", tmp_path / "u.svg").exit_code == 0
    )
    assert "<svg" in (tmp_path / "u.svg").read_text()
