"""A `sigma` that names other quantities of the model, against the exact solution of A -> B."""

import numpy as np
import pytest
from fit_support import deck, errors, estimates, noise, table
from scipy import stats
from support import run, solved

from qlest import DeckError
from qlest.estimation.objective import Objective

T = np.linspace(0.2, 5, 16)
DOSES = (2, 5)
SIGMA = {"B": "s*fitted(A) + 0.02*fitted", "C": "s*sqrt(fitted(B)*fitted(flux))"}


def laws(dose, k, s):
    A = dose * np.exp(-k * T)
    B = dose - A
    return {"B": stats.norm(B, s * A + 0.02 * B), "C": stats.norm(A + 2 * B, s * np.sqrt(B * k * A))}


READINGS = {
    dose: {
        name: law.mean() + law.std() * noise(len(T), dose + i)
        for i, (name, law) in enumerate(laws(dose, 0.6, 0.1).items())
    }
    for dose in DOSES
}
DECK = deck(
    ["A' = -flux", "B' = flux", "flux = k*A", "C = A + 2*B"],
    {"k": 0.4, "s": 0.2},
    None,
    ["A(0) = dose", "B(0) = 0"],
    domain={"t": [0, 5]},
    experiments=[{"constants": {"dose": dose}, "data": table(t=T, **READINGS[dose])} for dose in DOSES],
    sigma=SIGMA,
)


def likelihood(p):
    return sum(law.logpdf(READINGS[d][name]).sum() for d in DOSES for name, law in laws(d, *p).items())


def test_the_estimates_maximise_the_likelihood_and_a_new_reading_has_that_noise():
    section = solved(DECK | {"band": "prediction"})
    p, spread = (np.array(list(each(section).values())) for each in (estimates, errors))
    assert section.values["log_likelihood"] == pytest.approx(likelihood(p), abs=1e-4)
    slopes = [(likelihood(p + h) - likelihood(p - h)) / 2e-4 for h in np.diag(1e-4 * spread)]
    assert slopes == pytest.approx([0, 0], abs=1e-3)
    new, curve = (
        section.tables[kind]["B upper"] - section.tables["solution"]["B"] for kind in ("prediction", "band")
    )
    widths = np.sqrt(new**2 - curve**2) / np.concatenate([laws(dose, *p)["B"].std() for dose in DOSES])
    assert widths == pytest.approx(np.full(len(widths), 2.01), rel=0.01)


@pytest.mark.parametrize("each", [False, True])
def test_the_gradient_against_differences(each):
    k = {"start": 0.4, "each": each, "prior": {"median": 0.5, "log_scale": 2, "linear": True}}
    problem = run(DECK | {"parameters": {"k": k, "s": 0.2}, "iterations": 0}).specs[0].problem
    objective, x = Objective(problem, problem.forward_choices[0], 1e-10), problem.space.x(problem.space.start)
    at = objective(x, None)
    slopes = [
        (objective(x + h, None).cost - objective(x - h, None).cost) / 2e-5 for h in 1e-5 * np.eye(len(x))
    ]
    assert 2 * at.residuals @ at.jacobian == pytest.approx(slopes, rel=1e-5)


def test_with_no_parameters_the_likelihood_is_reported():
    given = {key: value for key, value in DECK.items() if key != "parameters"}
    section = solved(given | {"constants": {"k": 0.6, "s": 0.1}})
    assert section.values["log_likelihood"] == pytest.approx(likelihood([0.6, 0.1]), abs=1e-4)


@pytest.mark.parametrize(
    ("sigma", "words"),
    [("0.1*A", r"write fitted\(A\)"), ("fitted(k)", "one quantity"), ("fitted(2*A)", "one quantity")],
)
def test_a_quantity_must_be_named_as_fitted(sigma, words):
    with pytest.raises(DeckError, match=words):
        run(DECK | {"sigma": sigma})
