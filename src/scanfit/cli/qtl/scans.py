"""The commands that scan every position, or every pair."""

from typing import Annotated, Any

from typer import Option

from scanfit.cli.common import (
    LongOutput,
    Reading,
    grouped,
)
from scanfit.cli.qtl.flags import Covariates, Perms, Phenos, Source, analyse_traits
from scanfit.cli.qtl.tables import Drop, LongTableOutput
from scanfit.cli.qtl.trait_models import NormalOrBinary, ScanModel


@grouped
def scan(
    source: Source,
    pheno: Phenos,
    covariates: Covariates,
    trait_model: ScanModel,
    reading: Reading,
    output: LongTableOutput,
    perms: Perms = 0,
    drop: Drop = 1.5,
    prob: Annotated[float, Option(help="The probability of the Bayes intervals.")] = 0.95,
    min_lod: Annotated[
        float, Option(help="What a chromosome's further peaks must reach; with many traits, all but each one's best.")
    ] = 3.0,
    peak_drop: Annotated[
        float | None, Option(help="List several peaks on a chromosome, if the LOD falls this far between them.")
    ] = None,
    x_threshold: Annotated[bool, Option(help="With --perms, give a sex-linked X its own threshold.")] = True,
) -> None:
    """Scan the genome for one locus, for one trait or thousands."""
    options: dict[str, Any] = {"drop": drop, "min_lod": min_lod, "peak_drop": peak_drop, "x_threshold": x_threshold}
    options["model"] = trait_model.given()
    analyse_traits("scan", source, pheno, covariates, output, perms=perms, for_one={"prob": prob}, **options)


@grouped
def scan2(
    source: Source,
    pheno: Phenos,
    covariates: Covariates,
    reading: Reading,
    output: LongOutput,
    perms: Perms = 0,
    model: NormalOrBinary = "normal",
) -> None:
    """Scan every pair of loci, for R/qtl's five LODs, for one trait or many."""
    given = {} if model == "normal" else {"model": model}
    analyse_traits("scan2", source, pheno, covariates, output, perms=perms, model=given)
