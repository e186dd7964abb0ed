"""The commands that scan every position, or every pair."""

from typing import Annotated

from typer import Option

from scanfit.cli.common import (
    LongOutput,
    Reading,
    grouped,
)
from scanfit.cli.qtl.flags import Covariates, Perms, Phenos, Source, analyse_traits


@grouped
def scan(
    source: Source,
    pheno: Phenos,
    covariates: Covariates,
    reading: Reading,
    output: LongOutput,
    perms: Perms = 0,
    drop: Annotated[float, Option(help="The LOD drop of the support intervals.")] = 1.5,
    prob: Annotated[float, Option(help="The probability of the Bayes intervals.")] = 0.95,
    min_lod: Annotated[
        float, Option(help="With many traits: list each one's best peak, and others from this LOD up.")
    ] = 3.0,
) -> None:
    """Scan the genome for one locus, for one trait or thousands."""
    own = {"for_one": {"prob": prob}, "for_many": {"min_lod": min_lod}}
    analyse_traits("scan", source, pheno, covariates, output, perms=perms, drop=drop, **own)


@grouped
def scan2(
    source: Source, pheno: Phenos, covariates: Covariates, reading: Reading, output: LongOutput, perms: Perms = 0
) -> None:
    """Scan every pair of loci, for R/qtl's five LODs, for one trait or many."""
    analyse_traits("scan2", source, pheno, covariates, output, perms=perms)
