"""The flags that the `scanfit qtl` commands share."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from scanfit.cli.common import (
    Output,
    split,
)

if TYPE_CHECKING:
    from scanfit.qtl import Cross, Design

Text = str | None
Pheno = Annotated[str, Option(help="The trait.")]
Phenos = Annotated[str, Option(help="The trait; or several, such as a,b,c; or all.")]
Perms = Annotated[int, Option(help="Permutations, for thresholds and adjusted p-values.")]
Interactions = Annotated[str, Option(help="none, pairs (all of them), or chosen pairs of loci such as 1:2,3:4.")]
MinDistance = Annotated[float, Option(help="The least distance in cM between loci on one chromosome.")]


@dataclass(kw_only=True)
class Source:
    cross: Annotated[
        Path,
        Argument(help="R/qtl csv in any layout, a qtl2 control file or zip, a .geno file, or a prepared HDF5 file."),
    ]
    pheno_file: Annotated[Path | None, Option(help="A table of traits, joined on the individuals' IDs.")] = None
    cross_type: Annotated[Text, Option(help="bc, f2, riself, risib or dh. Recognised by default.")] = None
    genotypes: Annotated[Text, Option(help="The codes for AA,AB,BB. Recognised by default.")] = None
    na: Annotated[Text, Option(help="More spellings of a missing value or call; COLUMN=0 for one column.")] = None
    x_chr: Annotated[Text, Option(help="The X chromosome, or several, or none. Recognised by default.")] = None
    chr: Annotated[Text, Option(help="Only these chromosomes, such as 1,4.")] = None
    skip_chr: Annotated[Text, Option(help="Not these chromosomes.")] = None
    step: Annotated[float | None, Option(help="Grid step in cM; 0 for markers only.  [default: 1]")] = None
    error_prob: Annotated[float | None, Option(help="The chance that a call is wrong.  [default: 1e-4]")] = None
    map_function: Annotated[Text, Option(help="haldane, kosambi, morgan or carter-falconer.  [default: haldane]")] = (
        None
    )

    def read(self, output: Output | None = None) -> "Cross":
        from scanfit import qtl

        if output:
            output.check(self.cross, self.pheno_file)
        cross = qtl.read_cross(
            self.cross,
            pheno_file=self.pheno_file,
            cross_type=self.cross_type,
            genotypes=split(self.genotypes),
            na=split(self.na),
            x_chr=split(self.x_chr) or None,
        )
        if self.chr or self.skip_chr:
            cross = cross.select(split(self.chr), skip=split(self.skip_chr))
        given: dict[str, Any] = {
            "step": self.step,
            "error_prob": self.error_prob,
            "map_function": self.map_function,
        }
        return replace(
            cross,
            grid=replace(cross.grid, **{name: value for name, value in given.items() if value is not None}),
        )


@dataclass(kw_only=True)
class Covariates:
    covar: Annotated[Text, Option(help="Additive covariates, such as sex,age. Text becomes indicators.")] = None
    intcovar: Annotated[Text, Option(help="Covariates that also interact with the loci.")] = None
    factor: Annotated[Text, Option(help="Numeric covariates to read as categories.")] = None
    weights: Annotated[Text, Option(help="A column of weights.")] = None
    strata: Annotated[Text, Option(help="Permute within the groups that these columns define.")] = None
    transform: Annotated[str, Option(help="none, log or rank-normal.")] = "none"

    def design(self) -> "Design":
        from scanfit import qtl

        factors = split(self.factor)
        covar = split(self.covar) + factors
        return qtl.Design(
            covar=covar,
            intcovar=split(self.intcovar),
            factors=factors,
            weights=self.weights,
            strata=split(self.strata),
            transform=self.transform,
        )


def analyse(name: str, source: Source, pheno: str, covariates: Covariates, output: Output, **options: Any) -> None:
    from scanfit import qtl

    analysis = getattr(qtl, name)
    output.store_and_deliver(
        analysis(
            source.read(output),
            pheno,
            design=covariates.design(),
            seed=output.seed,
            run=output.run,
            **options,
        )
    )


def analyse_traits(
    name: str,
    source: Source,
    pheno: str,
    covariates: Covariates,
    output: Output,
    *,
    for_one: Mapping[str, Any] | None = None,
    for_many: Mapping[str, Any] | None = None,
    **options: Any,
) -> None:
    """As `analyse`; or if `pheno` is "all" or a list, the analysis of that name for many traits."""
    from scanfit import qtl

    cross = source.read(output)
    options |= {"design": covariates.design(), "seed": output.seed, "run": output.run}
    if pheno in cross.traits.names or (pheno != "all" and "," not in pheno):
        output.store_and_deliver(getattr(qtl, name)(cross, pheno, **options, **for_one or {}))
    else:
        traits = None if pheno == "all" else split(pheno)
        output.deliver(getattr(qtl, f"{name}_traits")(cross, traits, out=output.out, **options, **for_many or {}))
