"""A picture of one locus's effects along the chromosomes."""

import numpy as np
from matplotlib.figure import Figure

from scanfit.io.result import draws
from scanfit.qtl.commands.effects import EffectsResult
from scanfit.qtl.plots.scans import GenomeAxis


@draws(EffectsResult)
def draw_effects(figure: Figure, result: EffectsResult) -> None:
    figure.set_size_inches(10, 4.2)
    axes, genome = figure.subplots(), GenomeAxis(result.chromosomes, result.positions_cm)
    axes.axhline(0, color="0.3", linewidth=0.6)
    for number, term in enumerate(result.terms):
        label = term.replace("effect_", "on X, ").replace("_", " ")
        for span in genome.spans:
            x, values, errors = genome.x[span], result.values[span, number], result.errors[span, number]
            if np.isnan(values).all():
                continue
            if len(x) == 1:
                axes.errorbar(x, values, errors, fmt=".", color=f"C{number}", label=label)
            else:
                axes.fill_between(x, values - errors, values + errors, color=f"C{number}", alpha=0.2, linewidth=0)
                axes.plot(x, values, color=f"C{number}", linewidth=1.3, label=label)
            label = ""  # once in the legend
    genome.decorate(axes)
    genome.mark(axes, result.markers != "")
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside right upper", frameon=False, fontsize=8)
    axes.set_title(
        f"effect: {result.coding}.\nAbove zero, the allele of {result.parents[1]} raises the trait.", fontsize=8
    )
    figure.suptitle(f"Effects of one locus on {result.trait}")
    axes.set_ylabel("Estimate ± 1 SE")
