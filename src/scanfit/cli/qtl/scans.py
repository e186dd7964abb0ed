"""The commands that scan every position, or every pair."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from scanfit.cli.common import (
    LongOutput,
    Reading,
    grouped,
    split,
)
from scanfit.cli.qtl.flags import Covariates, Perms, Pheno, Source, analyse

if TYPE_CHECKING:
    pass


@grouped
def scan(
    source: Source,
    pheno: Annotated[str, Option(help="The trait; or several, such as a,b,c; or all.")],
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
    from scanfit import qtl

    cross = source.read(output)
    options: dict[str, Any] = {
        "design": covariates.design(),
        "perms": perms,
        "seed": output.seed,
        "drop": drop,
        "run": output.run,
    }
    if pheno in cross.traits.names or (pheno != "all" and "," not in pheno):
        output.store_and_deliver(qtl.scan(cross, pheno, prob=prob, **options))
    else:
        output.deliver(
            qtl.scan_traits(cross, None if pheno == "all" else split(pheno), min_lod=min_lod, out=output.out, **options)
        )


@grouped
def scan2(
    source: Source, pheno: Pheno, covariates: Covariates, reading: Reading, output: LongOutput, perms: Perms = 0
) -> None:
    """Scan every pair of loci, for R/qtl's five LODs."""
    analyse("scan2", source, pheno, covariates, output, perms=perms)
