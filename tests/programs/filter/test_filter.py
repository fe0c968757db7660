"""`filter`, against closed forms, and against `fit` on the readings so far."""

import numpy as np
import pytest
from support import DECKS, cli, failed, run, solved

from qlest.errors import DeckError
from qlest.estimation.filtering import track


def data(**columns):
    rows = np.column_stack(list(columns.values())).tolist()
    return {"columns": list(columns), "rows": [[x if x == x else None for x in row] for row in rows]}


def uneven(count, end, seed=1):
    rng = np.random.default_rng(seed)
    return np.sort(rng.uniform(0, end, count)), rng.normal(size=(2, count))


def linear(t, y, **keys):
    """y = a exp(-t) + b (1 - exp(-t))."""
    model = {"domain": {"t": [0, 6]}, "equations": ["y' = b - y"], "conditions": ["y(0) = a"]}
    return {"program": "filter", **model, "parameters": {"a": 0, "b": 0}, "data": data(t=t, y=y), **keys}


def design(t):
    return np.column_stack([np.exp(-t), 1 - np.exp(-t)])


def sag(t, B, D, **keys):
    return {
        "program": "filter",
        "domain": {"t": [0, 2]},
        "equations": ["B' = -(K1 + 0.03)*B + 0.15", "D' = K1*B - K2*D - 0.85"],
        "conditions": ["B(0) = 7", "D(0) = 5.7"],
        "parameters": {"K1": 0.1, "K2": 0.5},
        "data": data(t=t, B=B, D=D),
        **keys,
    }


def sag_record(count):
    t, noise = uneven(count, 2)
    steady, K1, K2 = 0.15 / 0.34, 0.31, 1.02
    level, share = (K1 * steady - 0.85) / K2, K1 * (7 - steady) / (K2 - 0.34)
    B = steady + (7 - steady) * np.exp(-0.34 * t)
    D = level + share * np.exp(-0.34 * t) + (5.7 - level - share) * np.exp(-K2 * t)
    return t, B + 0.35 * noise[0], D + 0.25 * noise[1]


def pair(table, row, names="ab"):
    return np.array([table[name][row] for name in names])


@pytest.mark.parametrize("sigma", [0.1, 1e-6, 1e-12])
def test_on_a_linear_model_every_row_is_the_batch_fit_however_small_the_noise(sigma):
    t, noise = uneven(60, 4)
    y = design(t) @ [3, 1] + sigma * noise[0]
    tables = solved(linear(t, y, sigma=sigma)).tables
    for k in range(1, 60):
        inverse = np.linalg.pinv(design(t[: k + 1]))
        errors = sigma * np.linalg.norm(inverse, axis=1)
        assert pair(tables["solution"], k) == pytest.approx(
            inverse @ y[: k + 1], rel=1e-5, abs=errors.min() / 100
        )
        assert pair(tables["std_errors"], k) == pytest.approx(errors, rel=1e-4, abs=0)
    assert np.isnan(pair(tables["std_errors"], 0)).all()


def test_with_a_prior_it_is_kalmans_filter_and_forecast():
    t, noise = uneven(25, 4)
    y = design(t) @ [3, 1] + 0.2 * noise[0]
    tables = solved(linear(t, y, sigma=0.2, prior={"a": 2, "b": 0.5})).tables
    times = tables["solution"]["t"]
    assert times == pytest.approx([*t, *np.linspace(t[-1], 6, 11)[1:]])
    e, q = np.zeros(2), np.diag([4, 0.25])  # for (y, b)
    for k, step in enumerate(np.diff(times, prepend=0)):
        F = np.array([[np.exp(-step), 1 - np.exp(-step)], [0, 1]])
        e, q = F @ e, F @ q @ F.T
        if k < len(t):
            gain = q[0] / (q[0, 0] + 0.04)
            e, q = e + gain * (y[k] - e[0]), q - np.outer(gain, q[0])
        assert pair(tables["solution"], k, "yb") == pytest.approx(e, abs=1e-3)
        assert pair(tables["std_errors"], k, "yb") == pytest.approx(np.sqrt(q.diagonal()), rel=1e-4)


@pytest.mark.parametrize("keys", [{}, {"sigma": {"B": 0.35, "D": 0.25}}, {"sigma": "estimate"}])
def test_with_uneven_repeated_and_missing_readings_each_row_is_the_fit_so_far(keys):
    t, B, D = sag_record(60)
    t[20], B[::3], D[1::3] = t[19], np.nan, np.nan
    tables = solved(sag(t[::-1], B[::-1], D[::-1], **keys)).tables
    for count in 21, 45, 60:
        batch = solved(sag(t[:count], B[:count], D[:count], program="fit", **keys)).tables["parameters"]
        found, errors = (pair(tables[name], count - 2, ["K1", "K2"]) for name in ("solution", "std_errors"))
        assert (np.abs(found - batch["estimate"]) < 0.1 * batch["std_error"]).all()
        assert errors == pytest.approx(batch["std_error"], rel=0.1)
    assert tables["parameters"]["estimate"] == pytest.approx(batch["estimate"], rel=1e-5)


def test_a_vague_start_does_not_overflow():
    """The 1970 program overflowed on such a record with 100 on the diagonal of q."""
    vague = {"parameters": {"K1": 5, "K2": 0}, "prior": {"K1": 1e6, "K2": 1e6}}
    tables = solved(sag(*sag_record(101), sigma=0.3, **vague)).tables
    assert all(np.isfinite(column).all() for column in tables["solution"].values())
    assert (
        np.abs(tables["parameters"]["estimate"] - [0.31, 1.02]) < 3 * tables["parameters"]["std_error"]
    ).all()


def test_later_readings_change_no_earlier_row():
    t, B, D = sag_record(30)
    before, after = (solved(sag(t, B + shift * (t > t[20]), D)).tables["solution"]["K1"] for shift in (0, 2))
    errors = solved(sag(t, B, D)).tables["std_errors"]["K1"]
    assert (np.abs(after - before)[3:21] < 0.1 * errors[3:21]).all()
    assert abs(after[29] - before[29]) > 5 * errors[29]


def test_a_parameter_has_no_error_until_a_reading_depends_on_it():
    t = np.linspace(0.1, 4, 40)
    y = np.exp(-t) + np.where(t > 2.05, 3 * np.exp(2.05 - t), 0) + 0.01 * uneven(40, 1)[1][0]
    dose = {"equations": ["y' = -y"], "events": [{"at": [2.05], "set": {"y": "y + b"}}]}
    tables = solved(linear(t, y, sigma=0.01, **dose)).tables
    assert np.isnan(tables["std_errors"]["b"][:40]).tolist() == (t < 2.05).tolist()
    assert tables["solution"]["b"][[19, 20]] == pytest.approx([0, 3], abs=0.04)


def test_bounds_and_a_log_scale_hold_in_every_row():
    t, noise = uneven(40, 4)
    limits = {"a": {"start": 100, "scale": "log"}, "b": {"start": 1, "min": 0}}
    found = solved(linear(t, design(t) @ [3, 0] + 0.1 * noise[0], parameters=limits)).tables["solution"]
    assert found["b"].min() == 0
    assert found["a"][10:] == pytest.approx(3, abs=0.3)


def test_backwards_and_at_chosen_times():
    t = np.linspace(5, 2, 13)
    keys = {"domain": {"t": [6, 0]}, "conditions": ["y(6) = a"], "output": {"t": [0, 3.1, 5.5]}}
    tables = solved(linear(t, 1 + np.exp(-t), sigma=1e-4, **keys)).tables
    assert tables["solution"]["y"] == pytest.approx([2, 1 + np.exp(-3.1), 0], abs=1e-5)
    assert np.isnan(tables["std_errors"]["y"]).tolist() == [False, False, True]


def test_a_long_record_needs_few_refits(monkeypatch):
    steps, settled = [], track.Refits._settled
    monkeypatch.setattr(track.Refits, "_settled", lambda *args: steps.append(args[1]) or settled(*args))
    t, noise = uneven(5000, 4)
    y = design(t) @ [3, 1] + 0.1 * noise[0]
    found = solved(linear(t, y, sigma=0.1)).tables["solution"]
    assert pair(found, 2999) == pytest.approx(np.linalg.lstsq(design(t[:3000]), y[:3000])[0], abs=1e-4)
    assert len(steps) < 60


def test_rows_that_were_not_checked_are_owned_up_to(monkeypatch):
    monkeypatch.setattr(track, "_MOST_REFITS", 0)
    monkeypatch.setattr(track, "_ARRIVAL", 0.0)
    assert any("some rows are rough" in warning for warning in solved(sag(*sag_record(30))).warnings)


def test_failures():
    t = np.linspace(0.1, 0.5, 5)
    growth = {"equations": ["y' = b*y^2"], "parameters": {"a": 1, "b": 0.5}}
    assert "as far as the forecast asks" in failed(linear(t, 1 / (1 - t), **growth)).message
    assert "at the starting values" in failed(linear(t, t, equations=["y' = b + log(-1 - y^2)"])).message


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"prior": {"a": 1}}, "Give `sigma`"),
        ({"prior": {"c": 1}, "sigma": 1}, "`c` is not a parameter"),
        ({"prior": {"a": 0}, "sigma": 1}, "must be positive"),
        ({"loss": "huber"}, "no robust `loss`"),
        ({"experiments": [{"data": data(t=[1], y=[1])}]}, "follows one record"),
        ({"equations": ["y = a + b"], "conditions": None, "domain": None}, "by one variable"),
    ],
)
def test_deck_mistakes(keys, said):
    with pytest.raises(DeckError, match=said):
        run(linear([1, 2, 3], [1, 2, 3], **keys))


def test_the_plot_has_each_quantity_and_parameter(tmp_path):
    deck = DECKS / "examples/oxygen-sag-filter.yaml"
    panels = run(deck).panels()
    assert [panel.y_label for panel in panels] == ["B", "D", "K1", "K2"]
    assert {"data", "forecast"} < {series.label for series in panels[0].series}
    assert cli("filter", deck, "--plot", tmp_path / "plot.svg").exit_code == 0
    assert "K2" in (tmp_path / "plot.svg").read_text(encoding="utf-8")
