"""Map quantitative trait loci, one or several at once, in crosses of two inbred strains.

The names listed here are the public interface. The modules behind them are internal. To follow a command, start
at its file in `commands/`. The folders are stages, and each imports only from those before it:

    reading/     files and arrays -> a checked `Cross`
    genetics/    calls -> expected genotypes anywhere on a chromosome
    linkage/     calls -> the map's distances, and what does not fit it
    setup/       a trait and a design -> the individuals used, the null model, the permutations
    scanning/    every position, or every pair of positions
    searching/   the best model of several loci, without trying them all
    models/      one model in full, the best of a form and its tests, and stepwise selection
    likelihoods/ EM, and the binary, rank, two-part and composite models; imported only when asked for
    commands/    the public functions and their results
    plots/       pictures of those results

`cross.py`, `options.py` and `significance.py` serve all stages, and import none.
"""

from typing import TYPE_CHECKING

from scanfit.runtime.lazy import lazy_names

if TYPE_CHECKING:
    from scanfit.qtl.commands.effects import EffectsResult, effects
    from scanfit.qtl.commands.fit import FitResult, fit
    from scanfit.qtl.commands.map import MapResult, estimate_map
    from scanfit.qtl.commands.prepare import Probabilities, genotype_probabilities, prepare
    from scanfit.qtl.commands.scan import ScanResult, scan
    from scanfit.qtl.commands.scan2 import Scan2Result, scan2
    from scanfit.qtl.commands.scan2_traits import Scan2TraitsResult, scan2_traits
    from scanfit.qtl.commands.scan_traits import TraitsResult, scan_traits
    from scanfit.qtl.commands.search import SearchResult, search
    from scanfit.qtl.commands.search_traits import SearchTraitsResult, search_traits
    from scanfit.qtl.commands.simulate import Locus, Simulation, simulate, simulate_benchmark
    from scanfit.qtl.commands.stepwise import StepwiseResult, stepwise
    from scanfit.qtl.commands.summary import SummaryResult, summary
    from scanfit.qtl.cross import Cross
    from scanfit.qtl.options import Design, Grid
    from scanfit.qtl.reading.arrays import cross_from_arrays
    from scanfit.qtl.reading.files import read_cross
    from scanfit.qtl.reading.replicates import line_means
    from scanfit.qtl.reading.subsets import subset
else:
    __getattr__, __dir__ = lazy_names(__name__)

__all__ = [
    "Cross",
    "Design",
    "EffectsResult",
    "FitResult",
    "Grid",
    "Locus",
    "MapResult",
    "Probabilities",
    "Scan2Result",
    "Scan2TraitsResult",
    "ScanResult",
    "SearchResult",
    "SearchTraitsResult",
    "Simulation",
    "StepwiseResult",
    "SummaryResult",
    "TraitsResult",
    "cross_from_arrays",
    "effects",
    "estimate_map",
    "fit",
    "genotype_probabilities",
    "line_means",
    "prepare",
    "read_cross",
    "scan",
    "scan2",
    "scan2_traits",
    "scan_traits",
    "search",
    "search_traits",
    "simulate",
    "simulate_benchmark",
    "stepwise",
    "subset",
    "summary",
]
