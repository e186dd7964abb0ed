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
from scanfit.runtime.errors import InputError

if TYPE_CHECKING:
    from scanfit.qtl import Cross, Design

Text = str | None
Texts = list[str] | None  # a flag that may be repeated
Pheno = Annotated[str, Option(help="The trait.")]
Phenos = Annotated[str, Option(help="The trait; or several, such as a,b,c; or all.")]
Perms = Annotated[int, Option(help="Permutations, for thresholds and adjusted p-values.")]
Interactions = Annotated[str, Option(help="none, pairs (all of them), or chosen pairs of loci such as 1:2,3:4.")]
MinDistance = Annotated[float, Option(help="The least distance in cM between loci on one chromosome.")]


@dataclass(kw_only=True)
class Source:
    cross: Annotated[
        Path,
        Argument(
            help="R/qtl csv in any layout, qtl2, .geno, MapMaker, QTL Cartographer, JoinMap, VCF, HapMap, a table of "
            "markers, or a prepared HDF5 file."
        ),
    ]
    pheno_file: Annotated[Path | None, Option(help="A table of traits, joined on the individuals' IDs.")] = None
    cross_type: Annotated[Text, Option(help="bc, f2, riself, risib or dh. Recognised by default.")] = None
    genotypes: Annotated[Text, Option(help="The codes for AA,AB,BB. Recognised by default.")] = None
    na: Annotated[Text, Option(help="More spellings of a missing value or call; COLUMN=0 for one column.")] = None
    x_chr: Annotated[Text, Option(help="The X chromosome, or several, or none. Recognised by default.")] = None
    genetic_map: Annotated[
        Path | None, Option("--map", help="A map: marker, chr, cM and perhaps bp or Mb; or another program's map file.")
    ] = None
    parents: Annotated[Text, Option(help="The names of the AA and BB parents. In VCF and HapMap, two samples.")] = None
    replicates: Annotated[
        Text, Option(help="With several rows a line: mean, adjusted for environment; or separate, by environment.")
    ] = None
    environment: Annotated[Text, Option(help="The columns that give it, or none. Recognised by default.")] = None
    where: Annotated[Texts, Option(help="Only individuals with such values: sex=f, site=a,b, 'age>10'.")] = None
    ids: Annotated[Texts, Option(help="Only these individuals; or @FILE, with one on each line.")] = None
    drop_ids: Annotated[Texts, Option(help="Not these individuals; or @FILE.")] = None
    drop_markers: Annotated[Texts, Option(help="Not these markers; or @FILE.")] = None
    chr: Annotated[Text, Option(help="Only these chromosomes, such as 1,4.")] = None
    skip_chr: Annotated[Text, Option(help="Not these chromosomes.")] = None
    step: Annotated[float | None, Option(help="Grid step in cM; 0 for markers only.  [default: 1]")] = None
    error_prob: Annotated[float | None, Option(help="The chance that a call is wrong.  [default: 1e-4]")] = None
    map_function: Annotated[Text, Option(help="haldane, kosambi, morgan or carter-falconer.  [default: haldane]")] = (
        None
    )

    @property
    def inputs(self) -> list[Path | None]:
        lists = [*(self.ids or ()), *(self.drop_ids or ()), *(self.drop_markers or ())]
        return [self.cross, self.pheno_file, self.genetic_map, *(Path(own[1:]) for own in lists if own.startswith("@"))]

    def read(self, output: Output | None = None) -> "Cross":
        from scanfit import qtl

        if output:
            output.check(*self.inputs)
        cross = qtl.read_cross(
            self.cross,
            pheno_file=self.pheno_file,
            cross_type=self.cross_type,
            genotypes=split(self.genotypes),
            na=split(self.na),
            x_chr=split(self.x_chr) or None,
            genetic_map=self.genetic_map,
            parents=split(self.parents),
            where=self.where or (),
            ids=_listed(self.ids) if self.ids else None,
            drop_ids=_listed(self.drop_ids),
            replicates=self.replicates,
            environment=split(self.environment) or None,
        )
        if self.drop_markers:
            cross = qtl.subset(cross, drop_markers=_listed(self.drop_markers))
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


def _listed(texts: Texts) -> list[str]:
    """The names that flags give, between commas or in files."""
    found: list[str] = []
    for text in texts or ():
        if text.startswith("@"):
            from scanfit.io.source import read_source

            lines = (line.strip().strip('"') for line in read_source(Path(text[1:])).text.split("\n"))
            found += filter(None, lines)
        else:
            found += split(text)
    return found


@dataclass(kw_only=True)
class Covariates:
    covar: Annotated[Text, Option(help="Additive covariates, such as sex,age; or a marker, or 6@21.")] = None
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


def _by_environment(cross: "Cross", pheno: str) -> list[str]:
    """The columns that these traits became, if `--replicates separate` has split any of them; or none."""
    found: list[str] = []
    for name in split(pheno):
        parts = [own for own in cross.traits.names if own.lower().startswith(f"{name.lower()}:")]
        found += [name] if cross.traits.has(name) or not parts else parts
    return [] if found == split(pheno) else found


def analyse_traits(
    name: str,
    source: Source,
    pheno: str,
    covariates: Covariates,
    output: Output,
    *,
    for_one: Mapping[str, Any] | None = None,
    for_many: Mapping[str, Any] | None = None,
    model: Mapping[str, Any] | None = None,
    **options: Any,
) -> None:
    """As `analyse`; or if `pheno` is "all" or a list, the analysis of that name for many traits.

    `model` holds the options that ask for a model of the trait, which many traits do not have.
    """
    from scanfit import qtl

    cross = source.read(output)
    options |= {"design": covariates.design(), "seed": output.seed, "run": output.run}
    apart = _by_environment(cross, pheno)
    if not apart and (pheno in cross.traits.names or (pheno != "all" and "," not in pheno)):
        output.store_and_deliver(getattr(qtl, name)(cross, pheno, **options, **for_one or {}, **model or {}))
    elif model:
        asked = " ".join(f"--{flag} {value}" for flag, value in model.items())
        raise InputError(f"{asked} is not offered for many traits at once. Give --pheno one trait.")
    else:
        traits = None if pheno == "all" else apart or split(pheno)
        output.deliver(getattr(qtl, f"{name}_traits")(cross, traits, out=output.out, **options, **for_many or {}))
