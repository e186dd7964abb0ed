"""Pictures of the results."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scanfit.io import figures
from scanfit.io.result import draws
from scanfit.ode.comparison import ComparisonResult
from scanfit.ode.extraction import ExtractionResult
from scanfit.ode.inference.path import Path
from scanfit.ode.result import FitResult, SimulationResult
from scanfit.runtime.arrays import Floats, Ints

_MOST_IN_LEGEND = 12
_MOST_FIELDS = 12
_MOST_RIVALS = 6  # whose residuals can be told apart in one panel
_MOST_CELLS_PER_VALUE = 4  # an image that would be emptier is drawn as dots
_RATIOS_SHOWN = (-3, 4)  # of a niche's value to the fit's; at low lambda it can be anything
_INCHES = (4.1, 3.0)


def _legend(axes: Axes) -> None:
    if 0 < len(axes.get_legend_handles_labels()[0]) <= _MOST_IN_LEGEND:
        axes.legend(frameon=False, fontsize=7)


def _lines(
    axes: Axes, times: Floats, experiment: Ints, values: Floats, names: tuple[str, ...], linewidth: float
) -> None:
    """A colour for each column of `values`, with a break between experiments."""
    breaks = np.flatnonzero(np.diff(experiment)) + 1
    axes.plot(
        np.insert(times, breaks, np.nan),
        np.insert(values, breaks, np.nan, axis=0),
        label=list(names) if len(names) > 1 else names[0],
        linewidth=linewidth,
    )
    _legend(axes)


def _field(axes: Axes, times: Floats, positions: Floats, values: Floats, names: tuple[str, str], **style: Any) -> None:
    """Values over space and time: as an image if they fill a grid, and as dots if not."""
    (rows, when), (columns, where) = (np.unique(column, return_inverse=True) for column in (times, positions))
    if len(rows) * len(columns) <= _MOST_CELLS_PER_VALUE * len(values):
        cells = when * len(columns) + where
        size = len(rows) * len(columns)
        with np.errstate(invalid="ignore"):
            image = np.bincount(cells, values, size) / np.bincount(cells, minlength=size)
        drawn: Any = axes.pcolormesh(columns, rows, image.reshape(len(rows), -1), rasterized=True, **style)
    else:
        drawn = axes.scatter(positions, times, 12, values, **style)
    axes.figure.colorbar(drawn, ax=axes)
    axes.set(xlabel=names[1], ylabel=names[0])


def _draw_fields(figure: Figure, result: FitResult) -> None:
    """A row of data, fit and residual for each observable in each experiment."""
    data = result.data
    curves = result.discrete
    names = (result.time_name, result.space_name or "")
    assert data.positions is not None and curves.positions is not None
    pairs = np.unique(np.column_stack([data.experiment, data.observable]), axis=0)[:_MOST_FIELDS]
    rows = len(pairs) if result.path is None else len(pairs) + 1
    panels = figures.panels(figure, 3 * rows, _INCHES, columns=3)
    for row, (e, j) in enumerate(pairs):
        own = (data.experiment == e) & (data.observable == j)
        nodes = curves.experiment == e
        where = (data.times[own], data.positions[own])
        residuals = (data.values - data.fitted)[own]
        scale = {"vmin": data.values[own].min(), "vmax": data.values[own].max()}
        most = np.abs(residuals).max()
        _field(panels[3 * row], *where, data.values[own], names, **scale)
        _field(
            panels[3 * row + 1], curves.times[nodes], curves.positions[nodes], curves.observed[nodes, j], names, **scale
        )
        _field(panels[3 * row + 2], *where, residuals, names, cmap="RdBu_r", vmin=-most, vmax=most)
        for axes, what in zip(panels[3 * row :], ("data", "fit", "data - fit"), strict=False):
            axes.set_title(f"{result.observables[j]} {result.experiments[e]}".strip() + f": {what}", fontsize=10)
    if result.path is not None:
        _draw_path(panels[-3:], result, result.path)


@draws(FitResult)
def draw_fit(figure: Figure, result: FitResult) -> None:
    figure.suptitle(f"Misfit {result.misfit:.6g}" + ("" if result.converged else " (not converged)"))
    if result.space_name:
        _draw_fields(figure, result)
    else:
        _draw_courses(figure, result)


def _draw_courses(figure: Figure, result: FitResult) -> None:
    count = len(result.observables)
    data = result.data
    curves = result.integrated
    for_path = 0 if result.path is None else 3
    panels = figures.panels(figure, count + 2 + for_path, _INCHES)
    residuals, states = panels[count : count + 2]
    for j, (axes, name) in enumerate(zip(panels, result.observables, strict=False)):
        for e, label in enumerate(result.experiments):
            rows = (data.observable == j) & (data.experiment == e)
            colour = f"C{e % 10}"
            axes.plot(data.times[rows], data.values[rows], "o", color=colour, markersize=3, label=label or "data")
            for solution, style in ((result.discrete, "-"), (curves, ":")):
                own = solution.experiment == e
                axes.plot(
                    solution.times[own],
                    solution.observed[own, j],
                    style,
                    color=colour if label else "0.2",
                    linewidth=1.2,
                    label=None if label else {"-": "fit", ":": "integrated"}[style],
                )
        axes.set(xlabel=result.time_name, ylabel=name)
        rows = data.observable == j
        residuals.plot(
            data.times[rows],
            ((data.values - data.fitted) * np.sqrt(data.weights))[rows],
            ".",
            label=f"{name}, DW {result.durbin_watson[j]:.2f}",
        )
    residuals.axhline(0, color="0.5", linewidth=0.6)
    residuals.set(xlabel=result.time_name, ylabel="Weighted residual")
    _legend(panels[0])
    _legend(residuals)
    _lines(
        states, result.discrete.times, result.discrete.experiment, result.discrete.states, result.states, linewidth=1.2
    )
    states.set(xlabel=result.time_name, ylabel="States")
    if result.path is not None:
        _draw_path(panels[count + 2 :], result, result.path)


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
        _lines(defects, path.times, path.experiment, path.defects, result.states, linewidth=1.0)
        defects.set(xlabel=result.time_name, ylabel="Equation residual as λ → 0")
    else:
        own = path.experiment == 0
        worst = int(np.argmax(np.abs(path.defects).max(axis=0)))
        names = (result.time_name, result.space_name or "")
        most = np.abs(path.defects[own, worst]).max()
        _field(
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
    _legend(homotopy)
    _legend(values)


@draws(SimulationResult)
def draw_simulation(figure: Figure, result: SimulationResult) -> None:
    curves = result.curves
    if curves.positions is not None:
        pairs = list(np.ndindex(len(result.experiments), len(result.observables)))[:_MOST_FIELDS]
        for axes, (e, j) in zip(figures.panels(figure, len(pairs), _INCHES), pairs, strict=True):
            own = curves.experiment == e
            names = (result.time_name, result.space_name or "")
            _field(axes, curves.times[own], curves.positions[own], result.measured[own, j], names)
            axes.set_title(f"{result.observables[j]} {result.experiments[e]}", fontsize=10)
        return
    for j, (axes, name) in enumerate(
        zip(figures.panels(figure, len(result.observables), _INCHES), result.observables, strict=True)
    ):
        for e, label in enumerate(result.experiments):
            own = curves.experiment == e
            axes.plot(curves.times[own], curves.observed[own, j], color=f"C{e % 10}", label=label or None)
            axes.plot(curves.times[own], result.measured[own, j], ".", color=f"C{e % 10}")
        axes.set(xlabel=result.time_name, ylabel=name)
        _legend(axes)


@draws(ComparisonResult)
def draw_comparison(figure: Figure, result: ComparisonResult) -> None:
    data = result.data
    ranking, *panels = figures.panels(figure, 1 + len(result.observables), (4.6, max(3.2, 0.22 * len(result.labels))))
    ranking.barh(np.arange(len(result.labels)), result.aic - np.nanmin(result.aic), tick_label=result.labels)
    ranking.set(xlabel="AIC above the best")
    ranking.invert_yaxis()
    for j, (axes, name) in enumerate(zip(panels, result.observables, strict=True)):
        own = data.observable == j
        for label, fitted in list(zip(result.labels, result.fitted, strict=True))[:_MOST_RIVALS][::-1]:
            axes.plot(data.times[own], (data.values - fitted)[own], ".", markersize=3, label=label)
        axes.set(xlabel=result.time_name, ylabel=f"{name}: data - fit")
        _legend(axes)


@draws(ExtractionResult)
def draw_extraction(figure: Figure, result: ExtractionResult) -> None:
    from matplotlib.patches import Circle

    course, chart = figures.panels(figure, 2, (5.0, 3.8))
    for name, mean, error in zip(result.names, result.means.T, result.errors.T, strict=True):
        course.errorbar(result.times, mean, error, label=name, linewidth=1.0)
    course.set(xlabel="t", ylabel="Mean in the disk")
    _legend(course)
    figure.colorbar(chart.imshow(result.unevenness, norm="log"), ax=chart, label="Unevenness")
    chart.add_patch(Circle((result.centre[1], result.centre[0]), result.radius, fill=False, color="red"))
    chart.set(xlabel="Column", ylabel="Row")
