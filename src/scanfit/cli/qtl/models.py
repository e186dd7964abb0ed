"""The commands for models of several loci."""

from typing import Annotated, Any

from typer import Option

from scanfit.cli.common import (
    Reading,
    grouped,
    split_numbers,
)
from scanfit.cli.qtl.flags import (
    Covariates,
    Interactions,
    MinDistance,
    Perms,
    Pheno,
    Phenos,
    Source,
    Text,
    analyse,
    analyse_traits,
)
from scanfit.cli.qtl.tables import Drop, LongTableOutput, TableOutput
from scanfit.cli.qtl.trait_models import NormalOnly, NormalOrBinary, require_normal


@grouped
def search(
    source: Source,
    pheno: Phenos,
    loci: Annotated[int, Option(help="How many loci.")],
    covariates: Covariates,
    reading: Reading,
    output: LongTableOutput,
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
    gains: Annotated[
        bool, Option(help="With --perms, also test whether the last locus and the last interaction are needed.")
    ] = True,
    drop: Drop = 1.5,
    model: NormalOnly = "normal",
) -> None:
    """Search for the best model of several loci at once, for one trait or thousands."""
    require_normal("search", model)
    options: dict[str, Any] = {
        "interactions": interactions,
        "method": method,
        "min_distance": min_distance,
        "effort": effort,
        "patience": patience,
        "gains": gains,
    }
    analyse_traits(
        "search",
        source,
        pheno,
        covariates,
        output,
        loci=loci,
        perms=perms,
        drop=drop,
        for_many={"table": bool(output.table)},
        **options,
    )


@grouped
def fit(
    source: Source,
    pheno: Pheno,
    at: Annotated[str, Option(help="The loci, such as 1@68.3,4@29.5; or marker names.")],
    covariates: Covariates,
    reading: Reading,
    output: TableOutput,
    interactions: Interactions = "none",
    drop: Drop = 1.5,
    model: NormalOrBinary = "normal",
) -> None:
    """Fit given loci: effects, standard errors and a drop-one table."""
    from scanfit import qtl

    output.store_and_deliver(
        qtl.fit(
            source.read(output),
            pheno,
            at=at,
            interactions=interactions,
            drop=drop,
            model=model,
            design=covariates.design(),
        )
    )


@grouped
def stepwise(
    source: Source,
    pheno: Pheno,
    covariates: Covariates,
    reading: Reading,
    output: LongTableOutput,
    penalties: Annotated[
        Text, Option(help="MAIN,HEAVY,LIGHT. By default they come from two-locus permutations.")
    ] = None,
    max_loci: Annotated[int, Option(help="Where the forward pass stops.")] = 10,
    additive_only: Annotated[bool, Option("--additive-only", help="Leave interactions out.")] = False,
    min_distance: MinDistance = 5.0,
    perms: Annotated[int, Option(help="Permutations for the penalties.")] = 1000,
    level: Annotated[float, Option(help="Their significance level.")] = 0.05,
    drop: Drop = 1.5,
    model: NormalOnly = "normal",
) -> None:
    """Choose the loci and their interactions by penalised LOD."""
    require_normal("stepwise", model)
    given = None if penalties is None else split_numbers(penalties, "--penalties")
    options = {
        "max_loci": max_loci,
        "additive_only": additive_only,
        "min_distance": min_distance,
        "perms": perms,
        "level": level,
        "drop": drop,
    }
    analyse("stepwise", source, pheno, covariates, output, penalties=given, **options)
