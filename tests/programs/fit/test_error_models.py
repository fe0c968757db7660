"""Likelihoods other than least squares, against SciPy's densities and closed forms."""

import numpy as np
import pytest
from fit_support import deck, errors, estimates, noise, table, warned
from scipy import stats
from support import failed, run, solved

from qlest import DeckError
from qlest.estimation.objective import Objective

T = np.linspace(0.2, 6, 24)
TRUE = 40 * np.exp(-0.5 * T)
NOISY = TRUE + np.hypot(0.5, 0.1 * TRUE) * noise(24)
COUNTS = np.random.default_rng(1).poisson(TRUE).astype(float)
POSITIVE = TRUE * np.exp(0.2 * noise(24))


def decay(values, limits=(-np.inf, np.inf), parameters=None, **keys):
    low, high = limits
    cells = [f"<{low}" if y < low else f">{high}" if y > high else y for y in values.tolist()]
    data = {"columns": ["t", "y"], "rows": [list(row) for row in zip(T.tolist(), cells, strict=True)]}
    return deck(["y = c*exp(-k*t)"], {"c": 30, "k": 0.3} | (parameters or {}), data, **keys)


def censored(law, values, low=-np.inf, high=np.inf):
    if isinstance(law.dist, stats.rv_discrete):
        plain, below = law.logpmf(values), law.logcdf(low - 1)
    else:
        plain, below = law.logpdf(values), law.logcdf(low)
    return np.where(values < low, below, np.where(values > high, law.logsf(high), plain)).sum()


AB = {"a": {"start": 1, "min": 0}, "b": {"start": 0.3, "min": 0}}
COMBINED = {"parameters": AB, "sigma": "sqrt(a^2 + (b*fitted)^2)"}
# The deck, and the log-likelihood from the fitted values and the parameters of the noise.
CASES = {
    "combined": (
        decay(NOISY, **COMBINED),
        lambda f, a, b: censored(stats.norm(f, np.hypot(a, b * f)), NOISY),
    ),
    "combined and censored": (
        decay(NOISY, (3, 30), **COMBINED),
        lambda f, a, b: censored(stats.norm(f, np.hypot(a, b * f)), NOISY, 3, 30),
    ),
    "known share": (decay(NOISY, sigma="0.2*fitted"), lambda f: censored(stats.norm(f, 0.2 * f), NOISY)),
    "censored": (
        decay(NOISY, (5, 30), sigma="estimate"),
        lambda f, s: censored(stats.norm(f, s), NOISY, 5, 30),
    ),
    "log-normal": (
        decay(POSITIVE, (4, np.inf), {"s": 1}, distribution="lognormal", sigma="s"),
        lambda f, s: censored(stats.lognorm(s, scale=f), POSITIVE, 4),
    ),
    "counts": (decay(COUNTS, distribution="poisson"), lambda f: censored(stats.poisson(f), COUNTS)),
    "censored counts": (
        decay(COUNTS, (5, 25), distribution="poisson"),
        lambda f: censored(stats.poisson(f), COUNTS, 5, 25),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_the_estimates_maximise_the_likelihood_that_is_reported(name):
    given, density = CASES[name]
    section = solved(given)
    p, spread = (np.array(list(each(section).values())) for each in (estimates, errors))
    if "sigma" in section.tables:  # which is reported with an allowance for the two parameters
        plain = (section.tables["residuals"]["censored"] == "").sum()
        sigma = section.tables["sigma"]["sigma"] * np.sqrt((plain - 2) / plain)
        p, spread = np.append(p, sigma), np.append(spread, sigma / 5)

    def likelihood(p):
        return density(p[0] * np.exp(-p[1] * T), *p[2:])

    assert section.values["log_likelihood"] == pytest.approx(likelihood(p), abs=1e-8)
    assert section.values["aic"] == pytest.approx(2 * len(p) - 2 * likelihood(p))
    slopes = [(likelihood(p + h) - likelihood(p - h)) / 2e-4 for h in np.diag(1e-4 * spread)]
    assert slopes == pytest.approx(np.zeros(len(p)), abs=1e-4)


@pytest.mark.parametrize("name", CASES)
def test_the_gradient_of_the_cost_is_twice_the_residuals_times_the_jacobian(name):
    given = CASES[name][0]
    priors = {"k": {"start": 0.3, "prior": {"median": 0.4, "log_sd": 0.2}}}
    problem = run(given | {"parameters": given["parameters"] | priors, "iterations": 0}).specs[0].problem
    objective, x = Objective(problem, problem.forward_choices[0], 1e-9), problem.space.x(problem.space.start)
    at = objective(x, None)
    slopes = [
        (objective(x + h, None).cost - objective(x - h, None).cost) / 2e-6 for h in 1e-6 * np.eye(len(x))
    ]
    assert 2 * at.residuals @ at.jacobian == pytest.approx(slopes, rel=1e-5)


def test_a_sigma_that_is_a_parameter_gives_the_errors_of_least_squares():
    plain, fitted = solved(decay(NOISY)), solved(decay(NOISY, parameters={"s": 100}, sigma="s"))
    assert {name: errors(fitted)[name] for name in "ck"} == pytest.approx(errors(plain), rel=1e-5)
    for key in ("log_likelihood", "aic", "aicc", "bic", "ssr", "degrees_of_freedom"):
        assert fitted.values[key] == pytest.approx(plain.values[key])


@pytest.mark.parametrize("floor", [1, {"start": 1, "min": 0}])
def test_a_floor_that_the_noise_lacks_settles_at_zero(floor):
    values = TRUE * (1 + np.resize([0.1, -0.1], 24) * np.where(T > 4, 0.5, 1))
    section = solved(decay(values, parameters={"a": floor, "b": 0.3}, sigma=COMBINED["sigma"]))
    plain = solved(decay(values, parameters={"b": 0.3}, sigma="b*fitted"))
    assert estimates(section) == pytest.approx(estimates(plain) | {"a": 0}, abs=1e-6)
    assert not warned(section, "corner")


def test_log_normal_readings_are_least_squares_on_the_logarithms():
    section = solved(decay(POSITIVE, distribution="lognormal", band="prediction"))
    logs = solved(
        deck(["y = log(c) - k*t"], {"c": 30, "k": 0.3}, table(t=T, y=np.log(POSITIVE)), band="prediction")
    )
    assert errors(section) == pytest.approx(errors(logs))
    assert section.values["log_likelihood"] == pytest.approx(
        logs.values["log_likelihood"] - np.log(POSITIVE).sum()
    )
    assert np.log(section.tables["prediction"]["y upper"]) == pytest.approx(
        logs.tables["prediction"]["y upper"]
    )


def test_the_mean_of_counts_has_poissons_error_and_scatter_beyond_it_is_flagged():
    counts = np.array([0, 3, 1, 0, 2, 6.0])
    section = solved(deck(["y = m"], {"m": 10}, table(y=counts), distribution="poisson"))
    assert (estimates(section)["m"], errors(section)["m"]) == pytest.approx((2, np.sqrt(2 / 6)))
    assert warned(solved(decay(20 * COUNTS, distribution="poisson")), "Poisson counts allow")


@pytest.mark.parametrize(
    ("counts", "is_on_bound"), [([0, 0, 1, 1, 4, 3, 7], True), ([0, 6, 5, 7, 4, 6, 5], False)]
)
def test_a_background_of_counts_can_reach_zero_and_leave_it(counts, is_on_bound):
    parameters = {"a": 1, "b": {"start": float(is_on_bound), "min": 0, "prior": {"mean": 0, "sd": 1000}}}
    section = solved(deck(["y = a*t + b"], parameters, table(t=range(7), y=counts), distribution="poisson"))
    assert estimates(section)["b"] == 0 if is_on_bound else estimates(section)["b"] > 1


def test_a_normal_prior_gives_the_conjugate_posterior_and_the_report_says_who_decides():
    def mean(sd):
        prior = {"m": {"start": 0, "prior": {"mean": 1, "sd": sd}}}
        return solved(deck(["y = m"], prior, table(y=[2.0, 3, 4, 3]), sigma=2))

    section = mean(0.5)  # a precision of 4 against the readings' 1
    assert (estimates(section)["m"], errors(section)["m"]) == pytest.approx((1.4, 5**-0.5))
    assert section.values["log_likelihood"] == pytest.approx(stats.norm(1.4, 2).logpdf([2, 3, 4, 3]).sum())
    assert warned(section, "m rests mostly on its prior", "80%")
    assert not warned(mean(2), "prior")


def test_a_prior_keeps_its_own_width_when_the_noise_is_estimated():
    parameters = {"a": 0.1, "k": {"start": 0.3, "prior": {"median": 0.2, "log_sd": 0.1}}}
    section = solved(decay(1000 * NOISY, parameters=parameters) | {"equations": ["y = c*exp(-(k + a)*t)"]})
    assert (estimates(section)["k"], errors(section)["k"]) == pytest.approx((0.2, 0.02), rel=1e-4)


def test_no_iterations_report_the_model_at_its_starts():
    given = decay(NOISY, iterations=0, sigma=2, domain={"t": [0, 6]})
    done = run(given | {"equations": ["y' = -k*y"], "conditions": ["y(0) = c"]})
    (section,) = done.result.sections
    assert estimates(section) == {"c": 30, "k": 0.3}
    assert np.isnan(list(errors(section).values())).all()
    exact = stats.norm(30 * np.exp(-0.3 * T), 2).logpdf(NOISY).sum()
    assert section.values["log_likelihood"] == pytest.approx(exact, rel=1e-6)
    assert "NOT FITTED" in done.text()
    assert [series.label for series in done.panels()[0].series] == ["data", "at the starts"]


def test_a_fit_that_needs_more_iterations_than_it_may_have_fails():
    assert "Raise `iterations`" in failed(decay(NOISY, iterations=1)).message
    assert solved(decay(NOISY, iterations=30)).values["iterations"] > 1


def test_a_sigma_of_zero_names_the_reading():
    given = deck(["y = a*t"], {"a": 1, "b": 0.1}, table(t=[0, 1, 2, 3], y=[0, 1, 2.2, 2.9]), sigma="b*fitted")
    assert "the sigma of `y` at t = 0 is 0" in failed(given).message


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (decay(TRUE - 3, distribution="lognormal"), "must be above zero"),
        (decay(TRUE, distribution="poisson"), "whole number"),
        (decay(COUNTS, distribution="poisson", sigma=1), "no `sigma`"),
        (decay(COUNTS, distribution={"z": "poisson"}), "names `z`"),
        (decay(NOISY, (99, 100)), "every reading of `y` is censored"),
        (decay(NOISY, (5, 100), loss="huber"), "cannot be used with"),
        (decay(NOISY, weights="1/fitted"), "Write it as a `sigma`"),
        (decay(NOISY, parameters={"k": {"start": 1, "prior": {"mean": 1, "log_sd": 1}}}), "not a pair"),
        (decay(NOISY, parameters={"k": {"start": 1, "prior": {"mean": 1, "sd": 0}}}), "must be positive"),
        (decay(NOISY, (5, 100)) | {"program": "filter"}, "none censored"),
    ],
)
def test_a_mistake_is_refused(given, words):
    with pytest.raises(DeckError) as caught:
        run(given)
    assert words in str(caught.value)


def compared(*sections):
    return decay(NOISY, compare=True, sections=[{"title": "first order"}, *sections])


def test_a_comparison_is_a_last_section_with_akaikes_weights():
    offset = {"title": "offset", "equations": ["y = c*exp(-k*t) + d"], "parameters": {"d": 0}}
    done = run(compared(offset, {"title": "apart", "compare": False}))
    *fits, _, last = done.result.sections
    found, aic = last.tables["comparison"], np.array([each.values["aic"] for each in fits])
    assert list(found) == ["title", "log_likelihood", "aic", "aicc", "bic", "weight"]
    assert found["title"].tolist() == ["first order", "offset"]
    assert found["weight"] == pytest.approx(np.exp(-aic / 2) / np.exp(-aic / 2).sum())
    assert "COMPARISON" in done.text()


def test_a_comparison_refuses_other_readings_and_passes_over_a_failure():
    with pytest.raises(DeckError, match=r"fit different readings \(24 and 23 values\)"):
        run(compared({"weights": "if(t > 5.9, 0, 1)"}))
    with pytest.raises(DeckError, match="only one fit"):
        run(compared())
    last = run(compared({"title": "cut short", "iterations": 1})).result.sections[-1]
    assert last.tables["comparison"]["weight"] == pytest.approx([1, np.nan], nan_ok=True)
    assert warned(last, "leave out cut short")
