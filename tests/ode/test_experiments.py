"""Doses, events, inputs and steady states from a problem file, against closed forms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from scanfit import ode

DATA = Path(__file__).parents[2] / "data"
T = np.linspace(0, 10, 21)
TURNOVER = {"equations": {"x": "s*u - k*x"}, "parameters": {"s": {"min": 0}, "k": {"min": 0}}, "states": {"x": 0}}
RATES = {"s": 2.0, "k": 0.5}


def after(start):
    return np.exp(-0.5 * np.maximum(T - start, 0))


def simulated(change, times=T):
    return ode.simulate(TURNOVER | {"constants": {"u": 0}} | change, RATES, times=times).measured[:, 0]


@pytest.mark.parametrize("measured", ["before", "after"])
def test_a_measurement_at_a_dose(measured):
    dose = {"state": "x", "amount": [3, 1], "at": [0, 4], "measured": measured}
    given = np.greater if measured == "before" else np.greater_equal
    assert simulated({"doses": dose}) == pytest.approx(3 * after(0) * given(T, 0) + after(4) * given(T, 4), rel=1e-7)


def test_an_infusion():
    dose = {"state": "x", "amount": 6, "duration": "s", "at": 1.2}
    assert simulated({"doses": dose}) == pytest.approx(6 * (after(3.2) - after(1.2)), rel=1e-7)


def test_an_event_on_a_condition():
    period = 2 * np.log(4)
    events = {"when": "x > 3 and t < 6", "set": {"x": 0}}
    resets = period * np.minimum(T // period, 2)
    assert simulated({"constants": {"u": 1}, "events": events}) == pytest.approx(4 - 4 * after(resets), rel=1e-6)


def test_steady_states_before_and_after():
    change = {"constants": {"u": 3}, "steady_state": {"constants": {"u": 1}}}
    assert simulated(change, [*T, np.inf]) == pytest.approx([*(12 - 8 * after(0)), 12], rel=1e-6)


def test_a_dose_response_at_steady_state_and_a_time_course_are_fitted_together(tmp_path):
    levels = pd.DataFrame({"run": ["low", "high"], "t": np.inf, "u": [0.5, 4], "x": [2, 16]})
    table = pd.concat([levels, pd.DataFrame({"run": "course", "t": T, "u": 1, "x": 4 - 4 * after(0)})])
    problem = TURNOVER | {"data": {"experiment": "run"}}
    fit = ode.fit(problem, table, seed=1)
    assert fit.converged and fit.parameters == pytest.approx(RATES, rel=1e-6)
    assert [text.get_text() for text in fit.plot().axes[0].texts] == ["\N{INFINITY}"]
    table.to_csv(tmp_path / "runs.csv", index=False)
    again = ode.simulate(problem | {"data": {"experiment": "run", "file": tmp_path / "runs.csv"}}, RATES).to_frame()
    assert ode.evaluate(problem, RATES, again).misfit < 1e-15


def test_the_dosing_example_finds_what_was_planted_and_its_plot_hides_nothing():
    fit = ode.fit(DATA / "dosing.toml", search=ode.Search(method="shooting"), profile=["ka"], seed=1)
    truth = np.array([1.3, 0.11, 0.45, 0.3, 0.08])
    assert fit.converged and (np.abs(fit.values - truth) < 3 * fit.errors).all()
    figure = fit.plot()
    figure.draw_without_rendering()
    legends = [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]
    assert legends and not any(
        legend.get_window_extent().padded(-1).overlaps(axes.get_window_extent())
        for legend in legends
        for axes in figure.axes
        if axes.get_visible()
    )
    assert figure.axes[0].get_yscale() == "log" and len(figure.axes[0].containers) == 3  # bars for each subject


def test_only_what_was_measured_is_drawn():
    table = {"run": list("aabb"), "t": [0, 1, 0, 2], "x": [0, 1, None, None], "y": [0, 1, 0, 2]}
    problem = TURNOVER | {"data": {"experiment": "run"}, "constants": {"u": 1}, "observables": {"x": "x", "y": "2*x"}}
    panels = ode.evaluate(problem, RATES, table).plot().axes
    ends = [[line.get_xdata()[-1] for line in axes.lines if len(line.get_xdata()) > 2] for axes in panels[:2]]
    assert ends == [[1], [1, 2]]


def test_a_pde_is_evaluated_with_its_sigmas():
    t, x = (own.ravel() for own in np.meshgrid([0, 0.5, 1], np.linspace(0, np.pi, 5)))
    problem = {
        "data": {"space": "x"},
        "equations": {"u": "D*u_xx"},
        "states": {"u": "cos(x)"},
        "boundaries": {"both": "no-flux"},
        "fit": {"sigma": 0.5},
    }
    found = ode.evaluate(problem, {"D": 0.3}, {"t": t, "x": x, "u": np.exp(-0.3 * t) * np.cos(x) + 0.1})
    assert (found.chi2, found.nllh) == pytest.approx((0.6, 0.3 + 15 * np.log(0.5 * np.sqrt(2 * np.pi))), rel=1e-4)
