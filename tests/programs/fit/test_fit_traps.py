"""Fits that could pass for a success and mislead."""

import numpy as np
import pytest
from fit_support import deck, errors, estimates, noise, table, warned
from support import solved

from qlest import DeckError

X = np.linspace(1, 5, 12)


@pytest.mark.parametrize("domain", [None, {"x": [0, 9]}, {"x": [0, 9], "z": [0, 9]}])
@pytest.mark.parametrize(("above", "below"), [("drop", "dx"), ("d2", "dz"), ("u_x", "dist")])
def test_a_quotient_of_columns_is_no_derivative(above, below, domain):
    data = table(x=X, z=X, y=3 * X / (1 + X), **{above: X, below: 1 + X})
    section = solved(deck([f"y = a*{above}/{below}"], {"a": 1}, data, domain=domain))
    assert estimates(section)["a"] == pytest.approx(3)


def test_the_slope_of_an_input_is_no_differential_equation():
    keys = {"domain": {"x": [0, 9]}, "inputs": {"P": table(x=[0, 9], P=[0, 18])}}
    assert estimates(solved(deck(["y = a*P'(x)*x"], {"a": 1}, table(x=X, y=6 * X), **keys)))[
        "a"
    ] == pytest.approx(3)


@pytest.mark.parametrize(
    ("equation", "domain", "words"),
    [
        ("dy/dx = -a*y", None, "`domain` is missing"),
        ("d2y/dx2 = -a*y", None, "`domain` is missing"),
        ("dy/dtime = -a*y", None, "`domain` is missing"),
        ("d/dx(y) = -a*y", {"x": [0, 9]}, "needs 1 condition"),
        ("y_x = a*y_zz", {"z": [0, 1], "x": [0, 9]}, "condition"),
    ],
)
def test_a_derivative_is_one_in_any_notation(equation, domain, words):
    with pytest.raises(DeckError, match=words):
        solved(deck([equation], {"a": 1}, table(x=X, y=X), domain=domain))


def test_a_bound_does_not_hide_that_two_parameters_are_confounded():
    data = table(x=X, y=np.exp(0.4 * X) + 0.02 * noise(12))
    parameters = {"birth": {"start": 0.1, "min": 0, "max": 0.41}, "death": {"start": 0, "min": 0, "max": 1}}
    section = solved(deck(["y = exp((2*birth - death)*x)"], parameters, data))
    assert np.isnan(errors(section)["birth"])
    assert warned(section, "cannot separate birth and death", "2*birth - death")


def test_a_bound_that_the_data_press_on_leaves_the_other_errors_alone():
    data = table(x=X, y=2 * X - 1 + 0.02 * noise(12))
    section = solved(deck(["y = a*x + b"], {"a": 1, "b": {"start": 1, "min": 0}}, data))
    assert errors(section)["a"] == pytest.approx(errors(solved(deck(["y = a*x"], {"a": 1}, data)))["a"])
    assert not warned(section, "too narrow")


def test_a_bound_that_narrows_another_interval_is_pointed_out():
    x = np.linspace(10, 12, 12)
    data = table(x=x, y=2 * x - 0.01 + 0.05 * np.resize([1, -1, -1, 1], 12))
    section = solved(deck(["y = a*x + b"], {"a": 1, "b": {"start": 1, "min": 0}}, data))
    assert warned(section, "b well off its bound", "interval of a")


def growth(start, parameters=None):
    t = np.arange(12.0)
    data = table(t=t, y=40 * np.exp(0.45 * t + 0.05 * noise(12)))
    return solved(
        deck(["y' = r*y"], {"r": 0.3} | (parameters or {}), data, [f"y(0) = {start}"], domain={"t": [0, 11]})
    )


def test_an_initial_value_that_the_first_reading_contradicts_is_flagged():
    assert warned(growth(4), "fix y at t = 0 as 4", "contradicts the first reading")
    assert not warned(growth(40), "contradicts")
    assert not warned(growth("c", {"c": 4}), "contradicts")


@pytest.mark.parametrize(("offset", "is_flagged"), [(0.0, False), (0.4, True)])
def test_a_start_from_zero_is_judged_by_the_scatter(offset, is_flagged):
    t = np.linspace(0, 5, 20)
    data = table(t=t, y=1 - (1 - offset) * np.exp(-t) + 0.01 * noise(20))
    section = solved(deck(["y' = k*(c - y)"], {"k": 2, "c": 2}, data, ["y(0) = 0"], domain={"t": [0, 5]}))
    assert warned(section, "contradicts") == is_flagged


@pytest.mark.parametrize(
    ("formula", "named"),
    [
        ("a*b*x", "only a*b = "),
        ("a/b^2*x", "only a/b^2 = "),
        ("(a - b)*x", "only a - b = "),
        ("(a + 1270*b)*x", "only 1 combination of them"),
        ("(a + exp(b))*x", "only 1 combination of them"),
        ("(a + b^2/2)*x", "only 1 combination of them"),
    ],
)
def test_only_a_simple_combination_is_named(formula, named):
    data = table(x=X, y=3 * X + 0.01 * noise(12))
    assert warned(
        solved(deck([f"y = {formula}"], {"a": 2.5, "b": 1}, data)), "cannot separate a and b", named
    )


def test_a_volume_is_not_added_to_a_rate():
    t = np.linspace(0.99, 1.01, 12)  # near t = 1 and V = 1, their errors are alike in size
    data = table(t=t, y=np.exp(-0.5 * t) + 0.01 * np.resize([1, -1, -1, 1], 12))
    section = solved(deck(["y = exp(-k*t)/V"], {"k": 0.5, "V": 1}, data))
    assert warned(section, "hardly k or V alone")
    assert not warned(section, "k + V")
