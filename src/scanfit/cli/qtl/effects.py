"""The command for effects along the chromosomes."""

from scanfit.cli.common import Output, Reading, grouped
from scanfit.cli.qtl.flags import Covariates, Pheno, Source


@grouped
def effects(source: Source, pheno: Pheno, covariates: Covariates, reading: Reading, output: Output) -> None:
    """Estimate one locus's effects at every position, with standard errors."""
    from scanfit import qtl

    output.store_and_deliver(qtl.effects(source.read(output), pheno, design=covariates.design()))
