"""The map with its QTL, the recombination fractions of all pairs, and the crossovers."""

from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from scanfit.io.result import draws
from scanfit.qtl.commands.map import MapResult
from scanfit.qtl.genetics.genome import boundaries

# Across a chromosome's unit of width:
_GIVEN_X = 0.0
_ESTIMATED_X = -0.4
_TICK = 0.06
_QTL_ROOM = (0.16, 0.46)
_GIVEN_COLOUR = "0.1"
_ESTIMATED_COLOUR = "0.55"
_QTL_COLOURS = ("C3", "C0", "C2", "C1", "C4", "C9", "C5", "C6", "C8")
_MOST_IN_LEGEND = 18
_AXIS_CHARACTERS = 100  # that fit side by side along the picture
_MOST_NAMED = 45  # markers of a chromosome whose names fit beside it
_MOST_NAMED_CHROMOSOMES = 5
_MOST_LINKS = 60  # between a chromosome's two maps; more would be a grey band
_FULL_LOD = 12.0  # the darkest colour


@draws(MapResult)
def draw_map(figure: Figure, result: MapResult) -> None:
    figure.set_size_inches(11, 10.5)
    rows = figure.add_gridspec(2, 1, height_ratios=(6, 4.5))
    top, bottom = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
    _draw_chromosomes(top.subplots(), result)
    pairs, crossovers = bottom.subplots(1, 2, width_ratios=(3, 2))
    _draw_pairs(pairs, result)
    counts = result.crossovers
    width = max(int(np.ptp(counts)) // 40, 1)
    crossovers.hist(counts, np.arange(counts.min(), counts.max() + width + 1, width) - 0.5, color=_ESTIMATED_COLOUR)
    crossovers.set(xlabel="Crossovers", ylabel="Individuals")
    crossovers.xaxis.set_major_locator(MaxNLocator(integer=True))


def _draw_chromosomes(axes: Axes, result: MapResult) -> None:
    spans = [slice(*ends) for ends in pairwise(boundaries(result.chromosomes))]
    names = [result.chromosomes[span.start] for span in spans]
    is_named = len(spans) <= _MOST_NAMED_CHROMOSOMES and max(own.stop - own.start for own in spans) <= _MOST_NAMED
    scale = 0.55 if is_named else 1.0  # of the widths, to leave room for the names
    deepest = 0.0
    for x, span in enumerate(spans):
        given = result.given_cm[span]
        estimated = result.positions_cm[span] + given[0]
        deepest = max(deepest, given[-1], estimated[-1])
        left, right, tick = x + scale * _ESTIMATED_X, x + scale * _GIVEN_X, scale * _TICK
        for middle, positions, colour in ((right, given, _GIVEN_COLOUR), (left, estimated, _ESTIMATED_COLOUR)):
            axes.vlines(middle, positions[0], positions[-1], colour, linewidth=1.2)
            axes.hlines(positions, middle - tick, middle + tick, colour, linewidth=0.7)
        every = -(-len(given) // _MOST_LINKS)
        links = [[(left + tick, a), (right - tick, b)] for a, b in zip(estimated[::every], given[::every], strict=True)]
        axes.add_collection(LineCollection(links, colors="0.8", linewidths=0.5))
    if is_named:
        for x, span in enumerate(spans):
            _name_markers(axes, result, span, x, scale, deepest)
    handles = [
        Line2D([], [], color=_ESTIMATED_COLOUR, label="estimated (left)"),
        Line2D([], [], color=_GIVEN_COLOUR, label="given (right)"),
        *_draw_loci(axes, result, names, scale),
    ]
    axes.legend(handles=handles[:_MOST_IN_LEGEND], loc="upper center", bbox_to_anchor=(0.5, 0), ncols=6, frameon=False)
    upright = len(names) * (max(map(len, names)) + 1) > _AXIS_CHARACTERS
    axes.set_xticks(np.arange(len(names)) + scale * _ESTIMATED_X / 2, names, rotation=90 if upright else 0)
    axes.tick_params(axis="x", length=0, labeltop=True, labelbottom=False)
    axes.spines["bottom"].set_visible(False)
    axes.set(xlim=(-0.6, len(names) - 0.3), ylabel="Position (cM)")
    axes.invert_yaxis()


def _name_markers(axes: Axes, result: MapResult, span: slice, x: int, scale: float, deepest: float) -> None:
    """Names that would overlap are pushed apart, and a line leads to each."""
    given = result.given_cm[span]
    room = np.arange(len(given)) * max(deepest - result.given_cm.min(), 1.0) / _MOST_NAMED
    heights = np.minimum(np.maximum.accumulate(given - room), max(deepest - room[-1], given[0])) + room
    start = x + scale * (_QTL_ROOM[1] + _TICK)
    for name, position, height in zip(result.markers[span], given, heights, strict=True):
        axes.plot([x + scale * _TICK, start], [position, height], color="0.85", linewidth=0.5, zorder=0)
        axes.text(start, height, name, fontsize=7, va="center")


def _draw_loci(axes: Axes, result: MapResult, names: list[str], scale: float) -> list[Line2D]:
    """Each with its interval, to the right of the given map. Returns the entries for the legend."""
    loci = result.loci
    colours = {label: _QTL_COLOURS[i % len(_QTL_COLOURS)] for i, label in enumerate(dict.fromkeys(loci.labels))}
    for name in set(loci.chromosomes):
        own = [i for i, chromosome in enumerate(loci.chromosomes) if chromosome == name]
        lanes = np.linspace(*_QTL_ROOM, max(len(own), 3))
        for i, lane in zip(own, lanes, strict=False):
            position, low, high = loci.positions_cm[i]
            x = names.index(name) + scale * lane
            axes.plot([x, x], [low, high], color=colours[loci.labels[i]], linewidth=2, solid_capstyle="butt")
            axes.plot(x, position, "<", color=colours[loci.labels[i]], markersize=6)
    return [Line2D([], [], color=colour, marker="<", label=f"QTL: {label}") for label, colour in colours.items()]


def _draw_pairs(axes: Axes, result: MapResult) -> None:
    upper = np.triu(np.ones(result.rf.shape, bool), 1)
    figure = axes.figure
    lods = axes.imshow(np.where(upper, result.lod, np.nan), cmap="Blues", vmin=0, vmax=_FULL_LOD, origin="lower")
    fractions = axes.imshow(np.where(upper.T, result.rf, np.nan), cmap="RdGy", vmin=0, vmax=1, origin="lower")
    figure.colorbar(lods, ax=axes, label="LOD (below the diagonal)", extend="max", shrink=0.8)
    figure.colorbar(fractions, ax=axes, label="Recombination fraction (above)", shrink=0.8)
    chromosomes = result.chromosomes[result.paired]
    ends = boundaries(chromosomes)
    middles = (ends[:-1] + ends[1:] - 1) / 2
    names = chromosomes[ends[:-1]]
    least_apart = len(chromosomes) / 28  # as many names as fit along an axis
    shown: list[int] = []
    for i, middle in enumerate(middles):
        if not shown or middle - middles[shown[-1]] >= least_apart:
            shown.append(i)
    axes.set_xticks(middles[shown], names[shown], fontsize=7, rotation=90 if max(map(len, names)) > 2 else 0)
    axes.set_yticks(middles[shown], names[shown], fontsize=7)
    for end in ends[1:-1] - 0.5:
        axes.axhline(end, color="0.6", linewidth=0.3)
        axes.axvline(end, color="0.6", linewidth=0.3)
    axes.set_xlabel("Markers, by chromosome")
