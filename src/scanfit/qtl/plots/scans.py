"""Pictures along the genome: LOD curves, the pair heat map, peaks of many traits, and call quality."""

import json
from itertools import pairwise

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from scanfit.io.result import draws
from scanfit.qtl import significance
from scanfit.qtl.commands.scan import ScanResult
from scanfit.qtl.commands.scan2 import Scan2Result
from scanfit.qtl.commands.scan_traits import TraitsResult
from scanfit.qtl.commands.summary import DISTORTION_LEVEL, SummaryResult
from scanfit.qtl.genetics.genome import boundaries
from scanfit.qtl.plots.labels import short_names
from scanfit.runtime.arrays import Array, Floats

_MOST_PIXELS = 700
MOST_NAMED_TRAITS = 30  # whose names fit beside the picture
_AXIS_CHARACTERS = 110  # that fit side by side along the genome, at the size of its labels
_AXIS_LINES = 60  # that fit one above the other, or turned upright
_DARK_ENOUGH = ListedColormap(colormaps["plasma"](np.linspace(0.8, 0, 200)))  # yellow dots would fade beside grey ones
_SMALLEST_SCALE = 0.5  # LOD, from one end of a colour bar to the other


class GenomeAxis:
    """Chromosomes laid end to end on one axis."""

    def __init__(self, chromosomes: Array, positions_cm: Floats, gap_share: float = 0.008) -> None:
        self.spans = [slice(*ends) for ends in pairwise(boundaries(chromosomes))]
        self.names = [chromosomes[span.start] for span in self.spans]
        self.x = positions_cm.copy()
        self.gap = gap_share * sum(np.ptp(positions_cm[span]) for span in self.spans) + 1e-3
        for before, span in pairwise(self.spans):
            self.x[span] += self.x[before.stop - 1] + self.gap - self.x[span.start]
        self.ends = [(self.x[span.start], self.x[span.stop - 1]) for span in self.spans]

    def name(self, axis: Axis) -> None:
        if len(self.spans) == 1:
            axis.set_label_text(f"Position on chromosome {self.names[0]} (cM)")
        else:
            labels, pattern = short_names(self.names)
            self._label_chromosomes(axis, labels)
            axis.set_tick_params(length=0)
            axis.set_label_text(f"Chromosome {pattern}".strip())

    def _label_chromosomes(self, axis: Axis, labels: list[str]) -> None:
        """Turn the names upright if they would overprint, and leave out those that still would."""
        centres = np.array([(low + high) / 2 for low, high in self.ends])
        length = self.x[-1] - self.x[0]
        widths = np.array([len(label) for label in labels]) * length / _AXIS_CHARACTERS
        horizontal = axis.axis_name == "x"  # type: ignore[attr-defined]
        side_by_side = horizontal and (np.diff(centres) >= (widths[1:] + widths[:-1]) / 2).all()
        shown = [0]
        for number in range(1, len(labels)):
            if side_by_side or centres[number] - centres[shown[-1]] >= length / _AXIS_LINES:
                shown.append(number)
        rotation = 90 if horizontal and not side_by_side else 0
        axis.set_ticks(centres[shown], [labels[number] for number in shown], fontsize=8, rotation=rotation)

    def mark(self, axes: Axes, points: Array) -> None:
        """A tick at the foot for each of these grid points."""
        axes.vlines(self.x[points], 0, 0.015, color="0.3", linewidth=0.5, transform=axes.get_xaxis_transform())

    def decorate(self, axes: Axes) -> None:
        for low, high in self.ends[1::2]:
            axes.axvspan(low - self.gap / 2, high + self.gap / 2, color="0.94", linewidth=0, zorder=0)
        axes.set_xlim(self.x[0] - self.gap / 2, self.x[-1] + self.gap / 2)
        self.name(axes.xaxis)


def draw_threshold(axes: Axes, threshold: float) -> None:
    axes.axhline(threshold, color="C3", linestyle="--", linewidth=1, label=f"5% threshold, {threshold:.2f}")
    axes.legend(frameon=False, fontsize=8)


@draws(ScanResult)
def draw_scan(figure: Figure, result: ScanResult) -> None:
    figure.set_size_inches(10, 3.8)
    axes, genome = figure.subplots(), GenomeAxis(result.chromosomes, result.positions_cm)
    for span in genome.spans:
        axes.plot(
            genome.x[span],
            result.lod[span],
            color="C0",
            linewidth=1.3,
            marker="." if span.stop - span.start == 1 else "",
        )
    _draw_model(axes, genome, result)
    genome.mark(axes, result.markers != "")
    if result.part_maxima:
        _draw_part_thresholds(axes, genome, result)
    elif len(result.maxima):
        draw_threshold(axes, result.threshold())
    genome.decorate(axes)
    axes.set(ylabel="LOD", title=f"One-locus scan of {result.trait}{result._model_name}", ylim=(0, None))


def _draw_model(axes: Axes, genome: GenomeAxis, result: ScanResult) -> None:
    """The two parts of a two-part LOD, and the cofactors of a composite one."""
    parts = {"The chance of the spike": (result.lod_p, "C2"), "The others' mean": (result.lod_mu, "C4")}
    for name, (lod, colour) in parts.items():
        if lod is not None:
            for span in genome.spans:
                axes.plot(genome.x[span], lod[span], color=colour, linewidth=0.8, label=None if span.start else name)
    if result.cofactors:
        at = np.isin(result.markers, result.cofactors)
        axes.plot(genome.x[at], result.lod[at], "v", color="C2", markersize=5, label="Cofactors")
    if result.cofactors or result.lod_p is not None:
        axes.legend(frameon=False, fontsize=8)


def _draw_part_thresholds(axes: Axes, genome: GenomeAxis, result: ScanResult) -> None:
    """Each chromosome has the line that holds for it."""
    parts = result.part_maxima
    assert parts is not None
    on_x = np.isin(genome.names, parts.x_chromosomes)
    for is_x, name, colour in ((False, "the autosomes", "C3"), (True, "X", "C1")):
        level = parts.threshold(significance.LEVEL, is_x)
        changes = np.flatnonzero(np.diff(np.concatenate([[False], on_x == is_x, [False]])))
        low = [genome.ends[first][0] - genome.gap / 2 for first in changes[::2]]
        high = [genome.ends[stop - 1][1] + genome.gap / 2 for stop in changes[1::2]]
        label = f"5% threshold of {name}, {level:.2f}"
        axes.hlines([level] * len(low), low, high, color=colour, linestyle="--", linewidth=1, label=label)
    axes.legend(frameon=False, fontsize=8)


@draws(Scan2Result)
def draw_pairs(figure: Figure, result: Scan2Result) -> None:
    """Each pixel shows the highest LOD among its grid points, so that no peak falls between pixels."""
    figure.set_size_inches(9.6, 8)
    axes, genome = figure.subplots(), GenomeAxis(result.chromosomes, result.positions_cm, 0.0)
    edges = np.linspace(genome.x[0], genome.x[-1], _MOST_PIXELS + 1)
    starts = np.minimum(np.searchsorted(genome.x, edges[:-1]), len(genome.x) - 1)
    full = np.triu(result.surface)
    layers = (
        (full, "viridis", "Full model, LOD (below the diagonal)"),
        (np.maximum(full - np.triu(result.surface.T), 0), "magma", "Interaction, LOD (above the diagonal)"),
    )
    for side, (values, colours, text) in enumerate(layers):
        pixels = np.maximum.reduceat(np.maximum.reduceat(values, starts, axis=0), starts, axis=1)
        pixels = np.where(np.tri(_MOST_PIXELS, dtype=bool), np.nan, pixels)
        extent = (edges[0], edges[-1]) * 2
        image = axes.imshow(
            pixels.T if side else pixels,
            origin="lower",
            extent=extent,
            cmap=colours,
            vmin=0,
            interpolation="nearest",
        )
        figure.colorbar(image, ax=axes, label=text, shrink=0.7, pad=0.02)
    for low, _ in genome.ends[1:]:
        axes.axhline(low, color="white", linewidth=0.4)
        axes.axvline(low, color="white", linewidth=0.4)
    genome.name(axes.xaxis)
    genome.name(axes.yaxis)
    axes.set_title(f"Two-locus scan of {result.trait}")


@draws(TraitsResult)
def draw_traits(figure: Figure, result: TraitsResult) -> None:
    figure.set_size_inches(10, 5.5)
    axes = figure.subplots()
    genome = GenomeAxis(result.chromosomes, result.positions_cm)
    peaks = result.peak_table
    few = len(result.traits) <= MOST_NAMED_TRAITS
    x, y, size = genome.x[peaks.point], peaks.trait + 1, 40 if few else 6
    min_lod = json.loads(result.provenance.options)["min_lod"]
    if result.provenance.seed is not None:  # there were permutations
        stands_out = peaks.p <= significance.LEVEL
        labels = "Significant: p ≤ 0.05 for its trait", "Not significant"
    else:
        stands_out = peaks.lod >= min_lod
        labels = f"LOD of {min_lod:g} or more; untested, without permutations", "Lower"
    order = np.argsort(peaks.lod)
    order = order[stands_out[order]]
    dots = axes.scatter(
        x[order],
        y[order],
        c=peaks.lod[order],
        s=size,
        cmap=_DARK_ENOUGH,
        linewidths=0,
        zorder=3,
        label=f"{labels[0]} ({len(order):,})",
    )
    rest = ~stands_out
    axes.scatter(
        x[rest],
        y[rest],
        color="0.7",
        s=size / 3,
        marker="x" if few else ".",
        linewidths=0.8 if few else 0,
        label=f"{labels[1]} ({rest.sum():,})",
    )
    if len(order):
        low, high = np.quantile(peaks.lod[order], [0, 0.99])
        dots.set_clim(low, max(high, low + _SMALLEST_SCALE))
        figure.colorbar(dots, ax=axes, label="LOD", extend="max", pad=0.02)
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=8, markerscale=1 if few else 3)
    if few:
        axes.set_yticks(range(1, len(result.traits) + 1), result.traits, fontsize=8)
    genome.decorate(axes)
    title = f"Each trait's highest peak, and its others from LOD {min_lod:g} up"
    axes.set(ylabel="Trait", title=title, ylim=(len(result.traits) + 0.7, 0.3))


@draws(SummaryResult)
def draw_summary(figure: Figure, result: SummaryResult) -> None:
    figure.set_size_inches(10, 5.5)
    genome = GenomeAxis(result.chromosomes, result.positions_cm)
    top, bottom = figure.subplots(2)
    top.plot(genome.x, 100 * result.counts[:, 0] / result.counts.sum(axis=1), ".", markersize=4)
    top.set(ylabel="Missing calls (%)", title="Markers")
    bottom.plot(genome.x, -np.log10(np.maximum(result.distortion_p, 1e-300)), ".", markersize=4)
    bottom.set_ylabel("Segregation distortion, -log10 p")
    draw_threshold(bottom, -np.log10(DISTORTION_LEVEL / len(result.markers)))
    for axes in (top, bottom):
        genome.decorate(axes)
