"""Pictures of many traits' best models: a line for each trait, with its loci along the genome."""

import numpy as np
from matplotlib.figure import Figure

from scanfit.io.result import draws
from scanfit.qtl import significance
from scanfit.qtl.commands.scan2_traits import Scan2TraitsResult
from scanfit.qtl.commands.search_traits import SearchTraitsResult
from scanfit.qtl.commands.trait_rows import TraitRows
from scanfit.qtl.plots.scans import MOST_NAMED_TRAITS, GenomeAxis
from scanfit.qtl.searching.wiring import form_of
from scanfit.runtime.arrays import Floats


@draws(SearchTraitsResult)
def draw_models(figure: Figure, result: SearchTraitsResult) -> None:
    genome, best = GenomeAxis(result.chromosomes, result.positions_cm), result.best
    shifts = np.array([genome.x[span.start] - result.positions_cm[span.start] for span in genome.spans])
    x = best.position_cm + shifts[best.chromosome]
    title = f"Each trait's best model of {form_of(x.shape[1], len(result.interactions))}"
    _draw_loci(figure, result, genome, x, best.lod, best.p, title)


@draws(Scan2TraitsResult)
def draw_best_pairs(figure: Figure, result: Scan2TraitsResult) -> None:
    genome, best = GenomeAxis(result.chromosomes, result.positions_cm), result.by_full
    title = "Each trait's best pair of loci, with their interaction"
    _draw_loci(figure, result, genome, genome.x[best.full], best.lods[:, 0], best.p[:, 0], title)


def _draw_loci(
    figure: Figure, result: TraitRows, genome: GenomeAxis, x: Floats, lod: Floats, p: Floats, title: str
) -> None:
    """`x` has each trait's loci on the genome's axis. Beside them stand the models' LODs."""
    figure.set_size_inches(11, 5.5)
    loci, lods = figure.subplots(1, 2, sharey=True, width_ratios=(5, 1))
    done, few = result._done, len(result.traits) <= MOST_NAMED_TRAITS
    size = 30 if few else 5
    by_chance = p[done] > significance.LEVEL
    labels = ("p ≤ 0.05", "p > 0.05") if result.perms else ("", "")
    for own, colour, label in zip((done[~by_chance], done[by_chance]), ("C0", "0.7"), labels, strict=True):
        if few:
            loci.hlines(own + 1, x[own].min(axis=1), x[own].max(axis=1), color=colour, linewidth=0.5)
        loci.scatter(x[own], np.repeat(own + 1, x.shape[1]), color=colour, s=size, linewidths=0)
        lods.scatter(lod[own], own + 1, color=colour, s=size, linewidths=0, label=label)
    if result.perms:
        figure.legend(
            title="Whole model,\nagainst no QTL", loc="outside right upper", frameon=False, fontsize=8, title_fontsize=8
        )
    if few:
        loci.set_yticks(range(1, len(result.traits) + 1), result.traits, fontsize=8)
    genome.decorate(loci)
    loci.set(ylabel="Trait", title=title, ylim=(len(result.traits) + 0.7, 0.3))
    lods.set(xlabel="LOD of the model", xlim=(0, 1.1 * lod[done].max()))
