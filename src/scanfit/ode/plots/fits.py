"""Pictures of a model beside its data."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scanfit.io import figures
from scanfit.io.result import draws
from scanfit.ode.evaluation import EvaluationResult
from scanfit.ode.inference.path import Path
from scanfit.ode.inference.profiles import Profiles
from scanfit.ode.plots.parts import (
    INCHES,
    MOST_FIELDS,
    TimeAxis,
    colour_of,
    field,
    legend,
    legend_of_experiments,
    lines,
    needs_log,
)
from scanfit.ode.problem.definition import STATED
from scanfit.ode.result import FitResult, Measurements
from scanfit.ode.solving.curves import Curves
from scanfit.runtime.arrays import Array, Floats

_MOST_OBSERVABLES = 23
_MOST_PROFILES = 16
_MOST_BARS = 400  # in a panel: more would hide the points
_LOG_MARGIN = 3.0  # the factor by which a log axis reaches beyond the data, where the model may dive to zero
_PROFILE_HEIGHT = 1.6  # times the threshold
_RATIOS_SHOWN = (-3, 4)  # of a niche's value to the fit's; at low lambda it can be anything


@draws(FitResult)
def draw_fit(figure: Figure, result: FitResult) -> None:
    figure.suptitle(_title(result) + ("" if result.converged else " (not converged)"))
    path = None if result.shows_identities is False else result.path
    profiled = np.unique(result.profiles.parameter)[:_MOST_PROFILES] if result.profiles else np.zeros(0, np.int64)
    if result.space_name:
        rest = _draw_fields(figure, result, result.discrete, 3 if path else 0)
    else:
        rest = _draw_courses(figure, result, result.integrated, len(profiled) + (4 if path else 0))
    if result.profiles:
        for axes, index in zip(rest, profiled, strict=False):
            _draw_profile(axes, result, result.profiles, index)
    if path:
        _draw_path(rest[-3:], result, path)
    if path and not result.space_name:
        curves = result.integrated
        lines(rest[-4], curves.times, curves.experiment, curves.states, result.states, linewidth=1.2)
        rest[-4].set(xlabel=result.time_name, ylabel="States")


@draws(EvaluationResult)
def draw_evaluation(figure: Figure, result: EvaluationResult) -> None:
    figure.suptitle(_title(result))
    (_draw_fields if result.space_name else _draw_courses)(figure, result, result.curves, 0)


def _title(result: FitResult | EvaluationResult) -> str:
    return f"Negative log-likelihood {result.nllh:.6g}" if result.weights == STATED else f"Misfit {result.misfit:.6g}"


def _draw_courses(figure: Figure, result: FitResult | EvaluationResult, curves: Curves, extra: int) -> list[Axes]:
    """A panel for each observable, and one of residuals. Returns the `extra` panels."""
    data, names = result.data, result.observables[:_MOST_OBSERVABLES]
    panels = figures.panels(figure, len(names) + 1 + extra, INCHES)
    for j, (axes, name) in enumerate(zip(panels, names, strict=False)):
        rows = data.observable == j
        if len(np.unique(data.times[rows])) == 1 and len(result.experiments) > 1:
            _draw_endpoints(axes, result, j)
        else:
            _draw_course(axes, result, curves, j)
        axes.set_ylabel(name)
        if needs_log(data.values[rows]) or (data.on_log_scale is not None and data.on_log_scale[j]):
            axes.set_yscale("log")
            axes.set_ylim(bottom=max(axes.get_ylim()[0], data.values[rows].min() / _LOG_MARGIN))
    residuals, time = panels[len(names)], TimeAxis(data.times, result.time_name)
    several = len(result.experiments) > 1
    for j, name in enumerate(result.observables):
        rows = data.observable == j
        residuals.scatter(
            time(data.times[rows]),
            data.weighted_residuals[rows],
            12,
            [
                colour_of(e if several else j, len(result.experiments if several else names))
                for e in data.experiment[rows]
            ],
            marker="os^vDP*X"[j % 8],
            linewidths=0,
            label=name if len(names) > 1 else None,
        )
    residuals.axhline(0, color="0.5", linewidth=0.6)
    residuals.set_ylabel("Weighted residual" if data.residuals is None else "Residual / sigma")
    time.apply(residuals)
    legend(residuals)
    if several and (shown := residuals.get_legend()):  # colours then stand for experiments
        for handle in shown.legend_handles:
            handle.set_color("0.3")  # type: ignore[union-attr]
    legend_of_experiments(figure, result.experiments)
    return panels[len(names) + 1 :]


def _draw_points(axes: Axes, data: Measurements, rows: Array, places: Floats, colour: Any) -> None:
    axes.plot(places, data.values[rows], "o", color=colour, markersize=3, zorder=3)
    if data.error_bars is not None and np.sum(data.observable == data.observable[rows][0]) <= _MOST_BARS:
        reach = np.nan_to_num(np.abs(data.error_bars[rows].T - data.values[rows]), posinf=0)
        axes.errorbar(places, data.values[rows], reach, fmt="none", ecolor=colour, elinewidth=0.7)


def _draw_course(axes: Axes, result: FitResult | EvaluationResult, curves: Curves, j: int) -> None:
    """Only the experiments in which it was measured, each as far as it was."""
    data, count = result.data, len(result.experiments)
    time = TimeAxis(data.times[data.observable == j], result.time_name)
    for e in np.unique(data.experiment[data.observable == j]):
        rows, colour = (data.observable == j) & (data.experiment == e), colour_of(e, count)
        _draw_points(axes, data, rows, time(data.times[rows]), colour)
        last = data.times[rows & np.isfinite(data.times)].max(initial=-np.inf)
        own, ink = (curves.experiment == e) & (curves.times <= last), colour if count > 1 else "0.2"
        axes.plot(curves.times[own], curves.observed[own, j], color=ink, linewidth=1.2)
        steady = rows & (data.times == np.inf)
        axes.plot(time(data.times[steady]), data.fitted[steady], "_", color=ink, markersize=12)
        if isinstance(result, FitResult) and result.on_a_grid:
            nodes = (result.discrete.experiment == e) & (result.discrete.times <= last)
            axes.plot(result.discrete.times[nodes], result.discrete.observed[nodes, j], ":", color=ink, linewidth=1.2)
            axes.set_title("Dotted: on the grid", loc="right", fontsize=7)
    time.apply(axes)


def _draw_endpoints(axes: Axes, result: FitResult | EvaluationResult, j: int) -> None:
    """What was measured at just one time, as in a dose response, against the experiments."""
    data = result.data
    own = np.unique(data.experiment[data.observable == j])
    for place, e in enumerate(own):
        rows, colour = (data.observable == j) & (data.experiment == e), colour_of(e, len(result.experiments))
        places = np.full(rows.sum(), float(place))
        _draw_points(axes, data, rows, places, colour)
        axes.plot(places, data.fitted[rows], "_", color="0.2", markersize=12)
    axes.set_xticks(range(len(own)), [result.experiments[e] for e in own], rotation=45, ha="right", fontsize=7)
    when = data.times[data.observable == j][0]
    axes.set_xlabel("At the steady state" if when == np.inf else f"At {result.time_name} = {when:g}")


def _draw_profile(axes: Axes, result: FitResult, profiles: Profiles, index: int) -> None:
    own = profiles.parameter == index
    at, rise = profiles.at[own], profiles.rise[own]
    if needs_log(at[at != 0]):
        at, rise = at[at != 0], rise[at != 0]
        axes.set_xscale("log")
    axes.plot(at, rise, ".-", color="0.2", linewidth=1.0, markersize=4)
    axes.axhline(profiles.threshold, color="C3", linewidth=0.8, linestyle="--")
    top = _PROFILE_HEIGHT * profiles.threshold
    axes.set(xlabel=result.names[index], ylabel="2 x loss of log-likelihood", ylim=(min(rise.min(), 0) - top / 20, top))
    if axes.get_xscale() == "linear":
        axes.locator_params(axis="x", nbins=5)


def _draw_fields(figure: Figure, result: FitResult | EvaluationResult, curves: Curves, extra: int) -> list[Axes]:
    """A row of data, fit and residual for each observable in each experiment. Returns the `extra` panels."""
    data = result.data
    names = (result.time_name, result.space_name or "")
    assert data.positions is not None and curves.positions is not None
    pairs = np.unique(np.column_stack([data.experiment, data.observable]), axis=0)[:MOST_FIELDS]
    panels = figures.panels(figure, 3 * len(pairs) + extra, INCHES, columns=3)
    for row, (e, j) in enumerate(pairs):
        own = (data.experiment == e) & (data.observable == j)
        nodes = curves.experiment == e
        where = (data.times[own], data.positions[own])
        residuals = (data.values - data.fitted)[own]
        scale = {"vmin": data.values[own].min(), "vmax": data.values[own].max()}
        most = np.abs(residuals).max()
        field(panels[3 * row], *where, data.values[own], names, **scale)
        field(
            panels[3 * row + 1], curves.times[nodes], curves.positions[nodes], curves.observed[nodes, j], names, **scale
        )
        field(panels[3 * row + 2], *where, residuals, names, cmap="RdBu_r", vmin=-most, vmax=most)
        for axes, what in zip(panels[3 * row :], ("data", "fit", "data - fit"), strict=False):
            axes.set_title(f"{result.observables[j]} {result.experiments[e]}".strip() + f": {what}", fontsize=10)
    return panels[3 * len(pairs) :]


def _draw_path(panels: list[Axes], result: FitResult, path: Path) -> None:
    homotopy, values, defects = panels
    odds = path.lambdas / (1 - path.lambdas)
    for series, name in (
        (path.r, "r"),
        (path.ry, "data, ry"),
        (path.ry_hat, "interpolated data"),
        (path.r_dx, "equations, r_dx"),
    ):
        if series.any():
            homotopy.loglog(odds, series, label=name)
    homotopy.set(xlabel="λ / (1 - λ)", ylabel="Least residuals")
    shown = [a for a, name in enumerate(result.names) if "(0)" not in name] or list(range(len(result.names)))
    for a in shown:
        size = abs(result.values[a]) or np.abs(path.values[:, a]).max() or 1.0
        values.semilogx(odds, path.values[:, a] / size, label=result.names[a])
    values.set(xlabel="λ / (1 - λ)", ylabel="Value / fitted value", ylim=np.clip(values.get_ylim(), *_RATIOS_SHOWN))
    if path.positions is None:
        lines(defects, path.times, path.experiment, path.defects, result.states, linewidth=1.0)
        defects.set(xlabel=result.time_name, ylabel="Equation residual as λ → 0")
    else:
        own = path.experiment == 0
        worst = int(np.argmax(np.abs(path.defects).max(axis=0)))
        names = (result.time_name, result.space_name or "")
        most = np.abs(path.defects[own, worst]).max()
        field(
            defects,
            path.times[own],
            path.positions[own],
            path.defects[own, worst],
            names,
            cmap="RdBu_r",
            vmin=-most,
            vmax=most,
        )
        defects.set_title(f"{result.states[worst]}: equation residual as λ → 0", fontsize=10)
    legend(homotopy)
    legend(values)
