"""`scanfit qtl`."""

import json
import re
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from scanfit.cli.common import (
    Json,
    LongOutput,
    Output,
    Quiet,
    Reading,
    Seed,
    Threads,
    check_outputs,
    command_group,
    grouped,
    print_notes,
    run_options,
    split,
    split_numbers,
)
from scanfit.runtime.errors import InputError

if TYPE_CHECKING:
    from scanfit.qtl import Cross, Design, Locus

app = command_group("Map quantitative trait loci in experimental crosses.")

Text = str | None
Pheno = Annotated[str, Option(help="The trait.")]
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
    na: Annotated[Text, Option(help="More spellings of a missing value or call.")] = None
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


def _analyse(name: str, source: Source, pheno: str, covariates: Covariates, output: Output, **options: Any) -> None:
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


@app.command()
@grouped
def summary(source: Source, reading: Reading, output: Output) -> None:
    """Count calls and missing values, and look for signs of trouble."""
    from scanfit import qtl

    output.store_and_deliver(qtl.summary(source.read(output)))


@app.command()
@grouped
def prepare(
    source: Source,
    reading: Reading,
    out: Annotated[Path, Option(help="The HDF5 file to write.")],
    as_json: Json = False,
    threads: Threads = None,
    quiet: Quiet = False,
) -> None:
    """Write the map, the genotype grid, its cubic polynomials and the traits to HDF5."""
    from scanfit import qtl

    check_outputs([out], [source.cross, source.pheno_file])
    cross = qtl.prepare(source.read(), out, run=run_options(threads, quiet))
    print_notes(cross.notes, quiet)
    print(json.dumps(_described(cross) | {"grid": asdict(cross.grid)}) if as_json else f"Wrote {out}. {cross}")


def _described(cross: "Cross") -> dict[str, Any]:
    return {
        "cross_type": cross.cross_type,
        "n": cross.n_individuals,
        "markers": len(cross.markers),
        "chromosomes": cross.chromosomes,
        "notes": cross.notes,
    }


@app.command()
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


@app.command()
@grouped
def scan2(
    source: Source, pheno: Pheno, covariates: Covariates, reading: Reading, output: LongOutput, perms: Perms = 0
) -> None:
    """Scan every pair of loci, for R/qtl's five LODs."""
    _analyse("scan2", source, pheno, covariates, output, perms=perms)


@app.command()
@grouped
def search(
    source: Source,
    pheno: Pheno,
    loci: Annotated[int, Option(help="How many loci.")],
    covariates: Covariates,
    reading: Reading,
    output: LongOutput,
    interactions: Interactions = "none",
    method: Annotated[
        str,
        Option(help="auto, direct, direct-direct, direct-sd, direct-qn, forward, exhaustive or certified."),
    ] = "auto",
    min_distance: MinDistance = 5.0,
    perms: Perms = 0,
    effort: Annotated[
        float | None,
        Option(help="The limit on certifying; 1 is about a second of one core.  [default: 5; 600 for certified]"),
    ] = None,
    patience: Annotated[float, Option(help="A factor on how long DIRECT waits for an improvement.")] = 1.0,
) -> None:
    """Search for the best model of several loci at once."""
    options = {
        "interactions": interactions,
        "method": method,
        "min_distance": min_distance,
        "effort": effort,
        "patience": patience,
    }
    _analyse("search", source, pheno, covariates, output, loci=loci, perms=perms, **options)


@app.command()
@grouped
def fit(
    source: Source,
    pheno: Pheno,
    at: Annotated[str, Option(help="The loci, such as 1@68.3,4@29.5; or marker names.")],
    covariates: Covariates,
    reading: Reading,
    output: Output,
    interactions: Interactions = "none",
) -> None:
    """Fit given loci: effects, standard errors and a drop-one table."""
    from scanfit import qtl

    output.store_and_deliver(
        qtl.fit(source.read(output), pheno, at=at, interactions=interactions, design=covariates.design())
    )


@app.command()
@grouped
def stepwise(
    source: Source,
    pheno: Pheno,
    covariates: Covariates,
    reading: Reading,
    output: LongOutput,
    penalties: Annotated[
        Text, Option(help="MAIN,HEAVY,LIGHT. By default they come from two-locus permutations.")
    ] = None,
    max_loci: Annotated[int, Option(help="Where the forward pass stops.")] = 10,
    additive_only: Annotated[bool, Option("--additive-only", help="Leave interactions out.")] = False,
    min_distance: MinDistance = 5.0,
    perms: Annotated[int, Option(help="Permutations for the penalties.")] = 1000,
    level: Annotated[float, Option(help="Their significance level.")] = 0.05,
) -> None:
    """Choose the loci and their interactions by penalised LOD."""
    given = None if penalties is None else split_numbers(penalties, "--penalties")
    options = {
        "max_loci": max_loci,
        "additive_only": additive_only,
        "min_distance": min_distance,
        "perms": perms,
        "level": level,
    }
    _analyse("stepwise", source, pheno, covariates, output, penalties=given, **options)


@app.command()
def simulate(
    out: Annotated[
        Path | None,
        Option(help="Write the cross here: prepared HDF5 if the name ends in .h5, otherwise R/qtl csv."),
    ] = None,
    csv: Annotated[Path | None, Option(help="Write the cross here as R/qtl csv.")] = None,
    cross_type: Annotated[str, Option(help="bc, f2, riself, risib or dh.")] = "f2",
    paper: Annotated[
        int | None,
        Option(metavar="LOCI", help="A test set of Ljungberg et al. (2010), appendix A, with 2 to 6 loci."),
    ] = None,
    individuals: Annotated[int | None, Option(help="How many individuals.  [default: 250]")] = None,
    genetic_map: Annotated[
        Path | None,
        Option("--map", help="A cross, or a table of marker, chromosome and cM, whose map to use."),
    ] = None,
    lengths: Annotated[
        Text, Option(help="Or chromosome lengths in cM, such as 100,80,60. With neither, a mouse-like map.")
    ] = None,
    spacing: Annotated[float, Option(help="With --lengths, the distance in cM between markers.")] = 10.0,
    loci: Annotated[Text, Option("--qtl", help="CHR@POS:ADDITIVE[:DOMINANCE], such as 1@30:0.5,4@12:0.4:0.2.")] = None,
    interactions: Annotated[Text, Option(help="Effects of pairs of those, such as 1:2=0.8.")] = None,
    heritability: Annotated[
        float | None, Option(help="The genetic share of the variance. By default the noise has variance 1.")
    ] = None,
    missing: Annotated[float, Option(help="The share of calls that are missing.")] = 0.0,
    error_prob: Annotated[float, Option(help="The share of calls that are wrong.")] = 0.0,
    seed: Seed = None,
    as_json: Json = False,
    quiet: Quiet = False,
) -> None:
    """Simulate a cross, with a trait called y."""
    from scanfit import qtl

    if not (out or csv):
        raise InputError("Say where the cross should go, with --out or --csv.")
    check_outputs([out, csv], [genetic_map])
    if paper is not None:
        if any((individuals, genetic_map, lengths, loci, interactions, heritability, missing, error_prob)):
            raise InputError(
                "--paper sets the individuals, the map and the effects itself. Give only --cross-type and "
                "--seed with it."
            )
        truth = qtl.simulate_benchmark(cross_type, paper, seed=seed)
    else:
        truth = qtl.simulate(
            cross_type,
            250 if individuals is None else individuals,
            genetic_map=genetic_map or _even_map(lengths, spacing),
            loci=[_locus(text) for text in split(loci)],
            interactions=[_interaction(text) for text in split(interactions)],
            heritability=heritability,
            missing=missing,
            error_prob=error_prob,
            seed=seed,
        )
    for path in filter(None, (out, csv)):
        if path is out and path.suffix.lower() in (".h5", ".hdf5"):
            qtl.prepare(truth.cross, path, run=run_options(None, quiet))
        else:
            truth.to_csv(path)
    planted = [
        {
            "chr": locus.chromosome,
            "pos": locus.position_cm,
            "additive": locus.additive,
            "dominance": locus.dominance,
        }
        for locus in truth.loci
    ]
    if as_json:
        print(
            json.dumps(
                _described(truth.cross) | {"seed": truth.seed, "loci": planted, "interactions": truth.interactions}
            )
        )
    else:
        print(f"{truth.cross}; seed {truth.seed}")
        print(
            *(
                f"QTL {i + 1}: {{chr}}@{{pos:.1f}}, additive {{additive:.3g}}, dominance {{dominance:.3g}}".format(
                    **row
                )
                for i, row in enumerate(planted)
            ),
            sep="\n",
        )
        for a, b, effect in truth.interactions:
            print(f"Interaction {a}:{b}: {effect:.3g}")


def _even_map(lengths: Text, spacing: float) -> dict[str, list[float]] | None:
    if lengths is None:
        return None
    values = split_numbers(lengths, "--lengths")
    if not (spacing > 0 and values and all(0 <= length <= 1e6 * spacing for length in values)):
        raise InputError("--spacing must be positive, and each of --lengths from 0 to a million spacings.")
    return {
        str(i + 1): [round(spacing * j, 9) for j in range(int(length / spacing + 1e-9) + 1)]
        for i, length in enumerate(values)
    }


def _locus(text: str) -> "Locus":
    from scanfit import qtl

    name, _, rest = text.rpartition("@")
    if not name or not 2 <= len(values := split_numbers(rest.replace(":", ","), "--qtl")) <= 3:
        raise InputError(f"Cannot read the QTL '{text}'. Write CHR@POS:ADDITIVE or CHR@POS:ADDITIVE:DOMINANCE.")
    return qtl.Locus(name, *values)


def _interaction(text: str) -> tuple[int, int, float]:
    if not (match := re.fullmatch(r"(\d+):(\d+)=(\S+)", text)):
        raise InputError(f"Cannot read the interaction '{text}'. Write two loci and an effect, such as 1:2=0.8.")
    return int(match[1]), int(match[2]), split_numbers(match[3], "--interactions")[0]
