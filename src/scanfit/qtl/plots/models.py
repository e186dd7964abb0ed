"""Pictures of a multi-locus model: LOD profiles, effects and interactions."""

import math
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from scanfit.io.result import draws
from scanfit.qtl.commands.fit import FitResult
from scanfit.qtl.commands.search import SearchResult
from scanfit.qtl.commands.stepwise import StepwiseResult
from scanfit.qtl.models.profiles import Profiles
from scanfit.qtl.models.regression import Means
from scanfit.qtl.plots.labels import wrapped
from scanfit.qtl.plots.scans import draw_threshold

_MOST_COLUMNS = 6
_DODGE = 0.06  # between the lines of an interaction, so that their error bars do not overlap
_MOST_JOINED = 3  # genotypes; more are the groups on X, which have no order


@draws(FitResult)
def draw_fit(figure: Figure, result: FitResult) -> None:
    _draw_model(figure, result, _profiles(result, None))


@draws(SearchResult)
def draw_search(figure: Figure, result: SearchResult) -> None:
    _draw_model(figure, result, _profiles(result, result.profiles), result.threshold() if len(result.maxima) else None)


@draws(StepwiseResult)
def draw_stepwise(figure: Figure, result: StepwiseResult) -> None:
    _draw_model(figure, result, _profiles(result, result.profiles))


def _profiles(result: FitResult, whole: Profiles | None) -> Profiles | None:
    """The LOD that each locus adds to the others. An older file has at most the `whole` model's LOD."""
    if support := result.support:
        return Profiles(locus=support.locus, positions_cm=support.positions_cm, lod=support.gain)
    if whole is None:
        return None
    return replace(whole, lod=whole.lod - (result.lod - result.drop_one.lod[whole.locus - 1]))


def _draw_model(figure: Figure, result: FitResult, profiles: Profiles | None, threshold: float | None = None) -> None:
    """The `threshold` is the whole model's, so it bears on a profile only if there is one locus."""
    n_loci, n_pairs = len(result.chromosomes), len(result.interactions)
    title = f"{result.trait}: LOD {result.lod:.2f}" if n_loci else f"{result.trait}: no locus"
    figure.suptitle(title if threshold is None else f"{title}; its 5% threshold is {threshold:.2f}")
    if not n_loci:
        return
    columns = min(max(n_loci, n_pairs), _MOST_COLUMNS)
    counts = [n_loci, n_pairs] if n_pairs else [n_loci]  # of the panels in each band
    if profiles is not None:
        counts.insert(0, n_loci)
    heights = [math.ceil(count / columns) for count in counts]
    figure.set_size_inches(max(2.3 * columns + 0.8, 5), 2.5 * sum(heights) + 0.4)
    bands = figure.subfigures(len(counts), 1, height_ratios=heights, squeeze=False)[:, 0]
    panels = [
        _panels(band, rows, min(columns, count), count)
        for band, rows, count in zip(bands, heights, counts, strict=True)
    ]
    if profiles is not None:
        for j, axes in enumerate(panels.pop(0)):
            _draw_profile(axes, result, profiles, j)
            axes.set_ylabel("" if j % columns else "LOD that the locus adds")
            if threshold is not None and n_loci == 1:
                draw_threshold(axes, threshold)
        axes.set_ylim(0, None)
    means = result.means
    for band, paired in zip(panels, (False, True), strict=False):
        terms = dict.fromkeys(
            term for term, second in zip(means.terms, means.second, strict=True) if bool(second) == paired
        )
        for j, (axes, term) in enumerate(zip(band, terms, strict=False)):
            _draw_means(axes, means, term)
            what = "chance" if result.model == "binary" else "mean"
            axes.set_ylabel("" if j % columns else f"{result.trait}, {what} and SE")


def _draw_profile(axes: Axes, result: FitResult, profiles: Profiles, j: int) -> None:
    own = profiles.locus == j + 1
    axes.plot(profiles.positions_cm[own], profiles.lod[own])
    axes.plot(result.positions_cm[j], result.drop_one.lod[j], "o", color="C1", markersize=5)
    title = f"Locus {j + 1}"
    if result.support and result.details:
        axes.axvspan(result.support.low_cm[j], result.support.high_cm[j], color="C0", alpha=0.12, linewidth=0)
        title += f", near {result.details.marker[j]}"
    axes.set_title(wrapped(title), fontsize=10)
    axes.set_xlabel(wrapped(f"Chromosome {result.chromosomes[j]} (cM)"))


def _panels(band: SubFigure, rows: int, columns: int, count: int) -> list[Axes]:
    panels = list(band.subplots(rows, columns, sharey=True, squeeze=False).flat)
    for spare in panels[count:]:
        spare.set_visible(False)
    return panels[:count]


def _draw_means(axes: Axes, means: Means, term: str) -> None:
    rows = [i for i, name in enumerate(means.terms) if name == term]
    genotypes = list(dict.fromkeys(means.first[i] for i in rows))
    lines = list(dict.fromkeys(means.second[i] for i in rows))
    for number, line in enumerate(lines):
        own = [i for i in rows if means.second[i] == line]
        x = np.array([genotypes.index(means.first[i]) for i in own]) + _DODGE * (number - (len(lines) - 1) / 2)
        axes.errorbar(
            x,
            means.values[own],
            means.errors[own],
            fmt="o-" if len(genotypes) <= _MOST_JOINED else "o",
            markersize=4,
            capsize=2,
            label=line,
        )
    first, _, second = term.partition(":") if lines != [""] else (term, "", "")
    axes.set_xticks(range(len(genotypes)), genotypes, fontsize=8 if len(genotypes) <= _MOST_JOINED else 6)
    axes.set(xlabel=wrapped(first), xlim=(-0.4, len(genotypes) - 0.6))
    if second:
        axes.legend(title=wrapped(second), frameon=False, fontsize=7, title_fontsize=8)
