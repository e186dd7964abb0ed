"""Map quantitative trait loci, one or several at once, in crosses of two inbred strains.

The names listed here are the public interface. The modules behind them are internal.
"""

from scanfit.qtl.cross import Cross
from scanfit.qtl.describe import SummaryResult, summary
from scanfit.qtl.models.fit import FitResult, fit
from scanfit.qtl.models.search import SearchResult, search
from scanfit.qtl.models.stepwise import StepwiseResult, stepwise
from scanfit.qtl.options import Design, Grid
from scanfit.qtl.preparation import Probabilities, genotype_probabilities, prepare
from scanfit.qtl.reading.arrays import cross_from_arrays
from scanfit.qtl.reading.files import read_cross
from scanfit.qtl.scans.scan import ScanResult, scan
from scanfit.qtl.scans.scan2 import Scan2Result, scan2
from scanfit.qtl.scans.traits import TraitsResult, scan_traits
from scanfit.qtl.simulation import Locus, Simulation, simulate, simulate_benchmark

__all__ = [
    "Cross",
    "Design",
    "FitResult",
    "Grid",
    "Locus",
    "Probabilities",
    "Scan2Result",
    "ScanResult",
    "SearchResult",
    "Simulation",
    "StepwiseResult",
    "SummaryResult",
    "TraitsResult",
    "cross_from_arrays",
    "fit",
    "genotype_probabilities",
    "prepare",
    "read_cross",
    "scan",
    "scan2",
    "scan_traits",
    "search",
    "simulate",
    "simulate_benchmark",
    "stepwise",
    "summary",
]
