"""Pictures of wells, their thresholds, a calibration and a posterior."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from scanfit.assay.calibration import CalibrationResult
from scanfit.assay.calling import CallResult
from scanfit.assay.inference import InferenceResult, noise_density, state_weights
from scanfit.assay.plates import STATES
from scanfit.assay.simulation import SimulationResult
from scanfit.io.figures import panels
from scanfit.io.result import draws
from scanfit.runtime.arrays import Array, Floats

_COLOURS = dict(zip((*STATES, ""), ("0.45", "C0", "C1", "C2", "C3"), strict=True))
_MOST_GROUPS = 24


def _scatter(axes: Axes, readings: Floats, states: Array, channels: tuple[str, ...]) -> None:
    for state, colour in _COLOURS.items():
        if (own := states == state).any():
            axes.plot(
                *readings[own].T,
                "o" if state else "x",
                color=colour,
                markersize=3.5 if len(states) < 2000 else 1,
                label=state or "not called",
                rasterized=True,
            )
    axes.set(xlabel=channels[0], ylabel=channels[1])
    axes.legend(frameon=False, fontsize=7, loc="upper right")


@draws(SimulationResult)
def draw_simulation(figure: Figure, result: SimulationResult) -> None:
    _scatter(panels(figure, 1, (5.5, 5))[0], result.readings, result.states, ("X", "Y"))


@draws(CallResult)
def draw_calls(figure: Figure, result: CallResult) -> None:
    if len(result.groups) > _MOST_GROUPS:
        figure.suptitle(f"The first {_MOST_GROUPS} of {len(result.groups):,} groups")
    for number, axes in enumerate(panels(figure, min(len(result.groups), _MOST_GROUPS), (4, 3.7))):
        own = result.group == number
        _scatter(axes, result.wells.readings[own], result.states[own], result.wells.channels)
        axes.set_title(
            result.groups[number]
            + (": failed" if result.problems[number] else f", confidence {result.total_confidence[number]:.3f}"),
            fontsize=9,
        )
        # Zero is in view, and so are readings below it.
        axes.set(xlim=(min(axes.get_xlim()[0], 0), None), ylim=(min(axes.get_ylim()[0], 0), None), autoscale_on=False)
        if not result.problems[number]:
            _draw_thresholds(axes, result, number)


def _draw_thresholds(axes: Axes, result: CallResult, number: int) -> None:
    """The border of the empty wells; and the two rays, with their intervals dotted."""
    origin = result.origins[number]
    if result.background_radii is None:
        centre, radii = np.zeros(2), np.full(2, result.thresholds[number, 0])
    else:
        centre, radii = origin, result.background_radii[number]
    turn = np.linspace(0, 2 * np.pi, 200)
    axes.plot(*(centre + radii * np.column_stack([np.cos(turn), np.sin(turn)])).T, color="k", linewidth=0.7)
    reach = np.linspace(0, np.hypot(np.ptp(axes.get_xlim()), np.ptp(axes.get_ylim())), 800)
    for angles, style in ((result.thresholds[number, 1:], "-"), (result.intervals[number, 1:].ravel(), ":")):
        for angle in angles:
            ray = origin + np.multiply.outer(reach, [np.cos(angle), np.sin(angle)])
            outside = np.hypot(*((ray - centre) * radii[::-1]).T) >= radii.prod()
            axes.plot(*ray[outside].T, style, color="k", linewidth=0.7)


@draws(CalibrationResult)
def draw_calibration(figure: Figure, result: CalibrationResult) -> None:
    model, x = result.model, result.concentrations
    background = np.exp(np.array(model.noise_mu) + np.array(model.noise_sigma) ** 2 / 2)
    *series, residuals = panels(figure, 3, (4.1, 3.6))
    for allele, axes in enumerate(series):
        alone = (x[:, 1 - allele] == x[:, 1 - allele].min()) & (x[:, allele] > 0)
        grid = np.full((200, 2), x[:, 1 - allele].min())
        grid[:, allele] = np.geomspace(x[x > 0].min(), x.max(), 200)
        for j, channel in enumerate(result.channels):
            axes.loglog(x[alone, allele], result.readings[alone, j], "o", color=f"C{j}", markersize=4, label=channel)
            axes.loglog(grid[:, allele], model.signal(grid)[:, j] + background[j], color=f"C{j}")
        axes.set(xlabel=f"Concentration of allele {allele + 1}, alone", ylabel="Fluorescence")
        axes.legend(frameon=False)
    predicted = model.signal(x) + background
    residuals.semilogx(predicted, result.readings - predicted, "o", markersize=2.5)
    residuals.axhline(0, color="0.5", linewidth=0.6)
    residuals.set(xlabel="Predicted fluorescence, all wells", ylabel="Residual")


@draws(InferenceResult)
def draw_inference(figure: Figure, result: InferenceResult) -> None:
    well, model = result.shown - 1, result.model
    scatter, *marginals = panels(figure, 3, (4.1, 3.8))
    _scatter(scatter, result.wells.readings, result.states, result.wells.channels)
    scatter.plot(*result.wells.readings[well], "o", color="k", markerfacecolor="none", markersize=10)
    if result.wells.flags[well] or model.prior_prevalence is None or model.prior_capacity is None:
        figure.suptitle(f"Well {result.shown}: {result.wells.flags[well]}")
        return
    figure.suptitle(
        f"Well {result.shown}: "
        + ", ".join(f"{state} {p:.3f}" for state, p in zip(STATES, result.probabilities[well], strict=True))
    )
    grids = []
    for _, low, high in result.concentrations[well]:
        margin = (high - low) or 0.03 * model.prior_capacity
        grids.append(np.linspace(max(low - margin, 0), min(high + margin, model.prior_capacity), 300))
    x = np.stack(np.meshgrid(*(np.append(0, grid) for grid in grids), indexing="ij"), axis=-1)
    likelihood = noise_density(model, result.wells.readings[well] - model.signal(x)).prod(axis=-1) * (
        x.sum(axis=-1) <= model.prior_capacity
    )
    weights = state_weights(model.prior_prevalence, model.prior_capacity)
    for allele, (axes, own) in enumerate(zip(marginals, (likelihood, likelihood.T), strict=True)):
        density = weights[1 + allele] * own[1:, 0] + weights[3] * np.trapezoid(own[1:, 1:], grids[1 - allele], axis=1)
        present = result.probabilities[well, [1 + allele, 3]].sum()
        mean, low, high = result.concentrations[well, allele]
        axes.plot(grids[allele], density * present / (np.trapezoid(density, grids[allele]) or 1.0), color=f"C{allele}")
        axes.axvspan(low, high, color=f"C{allele}", alpha=0.15, linewidth=0)
        axes.set(xlabel=f"Concentration of allele {allele + 1}", ylabel="Posterior density", ylim=(0, None))
        axes.set_title(f"Absent with probability {1 - present:.3f}; mean {mean:.3g}", fontsize=9)
