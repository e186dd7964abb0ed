"""Pictures of a simulation, a comparison and an extraction."""

import numpy as np
from matplotlib.figure import Figure

from scanfit.io import figures
from scanfit.io.result import draws
from scanfit.ode.comparison import ComparisonResult
from scanfit.ode.extraction import ExtractionResult
from scanfit.ode.plots.parts import (
    INCHES,
    MOST_FIELDS,
    TimeAxis,
    colour_of,
    field,
    legend,
    legend_of_experiments,
    needs_log,
)
from scanfit.ode.result import SimulationResult

_MOST_RIVALS = 6  # whose residuals can be told apart in one panel


@draws(SimulationResult)
def draw_simulation(figure: Figure, result: SimulationResult) -> None:
    curves = result.curves
    if curves.positions is not None:
        pairs = list(np.ndindex(len(result.experiments), len(result.observables)))[:MOST_FIELDS]
        for axes, (e, j) in zip(figures.panels(figure, len(pairs), INCHES), pairs, strict=True):
            own = curves.experiment == e
            names = (result.time_name, result.space_name or "")
            field(axes, curves.times[own], curves.positions[own], result.measured[own, j], names)
            axes.set_title(f"{result.observables[j]} {result.experiments[e]}", fontsize=10)
        return
    time = TimeAxis(curves.times, result.time_name)
    for j, (axes, name) in enumerate(
        zip(figures.panels(figure, len(result.observables), INCHES), result.observables, strict=True)
    ):
        for e in range(len(result.experiments)):
            own, colour = curves.experiment == e, colour_of(e, len(result.experiments))
            passing = own & np.isfinite(curves.times)
            axes.plot(curves.times[passing], curves.observed[passing, j], color=colour)
            axes.plot(time(curves.times[own]), result.measured[own, j], ".", color=colour)
        axes.set(ylabel=name, yscale="log" if needs_log(result.measured[:, j]) else "linear")
        time.apply(axes)
    legend_of_experiments(figure, result.experiments)


@draws(ComparisonResult)
def draw_comparison(figure: Figure, result: ComparisonResult) -> None:
    data = result.data
    ranking, *panels = figures.panels(figure, 1 + len(result.observables), (4.6, max(3.2, 0.22 * len(result.labels))))
    ranking.barh(np.arange(len(result.labels)), result.aic - np.nanmin(result.aic), tick_label=result.labels)
    ranking.set(xlabel="AIC above the best")
    ranking.invert_yaxis()
    for j, (axes, name) in enumerate(zip(panels, result.observables, strict=True)):
        own = data.observable == j
        time = TimeAxis(data.times[own], result.time_name)
        for label, fitted in list(zip(result.labels, result.fitted, strict=True))[:_MOST_RIVALS][::-1]:
            axes.plot(time(data.times[own]), (data.values - fitted)[own], ".", markersize=3, label=label)
        axes.set(ylabel=f"{name}: data - fit")
        time.apply(axes)
        legend(axes)


@draws(ExtractionResult)
def draw_extraction(figure: Figure, result: ExtractionResult) -> None:
    from matplotlib.patches import Circle

    course, chart = figures.panels(figure, 2, (5.0, 3.8))
    for name, mean, error in zip(result.names, result.means.T, result.errors.T, strict=True):
        course.errorbar(result.times, mean, error, label=name, linewidth=1.0)
    course.set(xlabel="t", ylabel="Mean in the disk")
    legend(course)
    figure.colorbar(chart.imshow(result.unevenness, norm="log"), ax=chart, label="Unevenness")
    chart.add_patch(Circle((result.centre[1], result.centre[0]), result.radius, fill=False, color="red"))
    chart.set(xlabel="Column", ylabel="Row")
