"""Pictures of a fit with its diagnostics, and of a simulation."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scanfit.io import figures
from scanfit.ode.diagnostics import Path
from scanfit.ode.result import FitResult, SimulationResult
from scanfit.runtime.arrays import Floats, Ints

_MOST_IN_LEGEND = 12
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


def draw_fit(figure: Figure, result: FitResult) -> None:
    count, data, curves = len(result.observables), result.data, result.integrated
    panels = figures.panels(figure, count + 2 + 3 * (result.path is not None), _INCHES)
    figure.suptitle(f"Misfit {result.misfit:.6g}" + ("" if result.converged else " (not converged)"))
    residuals, states = panels[count : count + 2]
    for j, (axes, name) in enumerate(zip(panels, result.observables, strict=False)):
        for e, label in enumerate(result.experiments):
            rows, colour = (data.observable == j) & (data.experiment == e), f"C{e % 10}"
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
    values.set(xlabel="λ / (1 - λ)", ylabel="Value / fitted value", ylim=np.clip(values.get_ylim(), -3, 4))
    _lines(defects, path.times, path.experiment, path.defects, result.states, linewidth=1.0)
    defects.set(xlabel=result.time_name, ylabel="Equation residual as λ → 0")
    _legend(homotopy)
    _legend(values)


def draw_simulation(figure: Figure, result: SimulationResult) -> None:
    curves = result.curves
    for j, (axes, name) in enumerate(
        zip(figures.panels(figure, len(result.observables), _INCHES), result.observables, strict=True)
    ):
        for e, label in enumerate(result.experiments):
            own = curves.experiment == e
            axes.plot(curves.times[own], curves.observed[own, j], color=f"C{e % 10}", label=label or None)
            axes.plot(curves.times[own], result.measured[own, j], ".", color=f"C{e % 10}")
        axes.set(xlabel=result.time_name, ylabel=name)
        _legend(axes)
