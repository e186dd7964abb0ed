"""The commands that describe, store or simulate a cross."""

import json
import os
import re
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from scanfit.cli.common import (
    Json,
    Output,
    Quiet,
    Reading,
    Seed,
    Threads,
    check_outputs,
    grouped,
    print_notes,
    run_options,
    split,
    split_numbers,
)
from scanfit.cli.qtl.flags import Source, Text
from scanfit.runtime.errors import InputError

if TYPE_CHECKING:
    from scanfit.qtl import Cross, Locus


@grouped
def summary(source: Source, reading: Reading, output: Output) -> None:
    """Count calls and missing values, and look for signs of trouble."""
    from scanfit import qtl

    output.store_and_deliver(qtl.summary(source.read(output)))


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

    check_outputs([out], source.inputs)
    cross = qtl.prepare(source.read(), out, run=run_options(threads, quiet))
    print_notes(cross.notes, quiet)
    print(json.dumps(_described(cross) | {"grid": asdict(cross.grid)}) if as_json else f"Wrote {out}. {cross}")


@grouped
def estimate_map(
    source: Source,
    reading: Reading,
    output: Output,
    loci: Annotated[
        Text, Option("--qtl", help="QTL to draw: stored results, markers or positions such as 4@29.5.")
    ] = None,
    min_error_lod: Annotated[float, Option(help="List the calls whose error LOD reaches this.")] = 4.0,
    pairs: Annotated[Path | None, Option(help="Write each pair's recombination fraction to this CSV file.")] = None,
) -> None:
    """Estimate, check and draw the map. The markers' order is taken as given."""
    from scanfit import load, qtl

    stored = {
        name: Path(name) for name in split(loci) if name.lower().endswith((".h5", ".hdf5")) or os.path.isfile(name)
    }
    output.check(*source.inputs, *stored.values())
    check_outputs([pairs], [*source.inputs, *stored.values(), output.out, output.csv, output.plot])
    drawn = [load(name) if name in stored else name for name in split(loci)]
    result = qtl.estimate_map(source.read(), loci=drawn, min_error_lod=min_error_lod, run=output.run)
    if pairs:
        result.pairs_to_csv(pairs)
    output.store_and_deliver(result)


def _described(cross: "Cross") -> dict[str, Any]:
    return {
        "cross_type": cross.cross_type,
        "n": cross.n_individuals,
        "markers": len(cross.markers),
        "chromosomes": cross.chromosomes,
        "notes": cross.notes,
    }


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
        for number, locus in enumerate(truth.loci, 1):
            print(
                f"QTL {number}: {locus.chromosome}@{locus.position_cm:.1f}, additive {locus.additive:.3g}, "
                f"dominance {locus.dominance:.3g}"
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
