"""What a search says of its permutations: beforehand how long they take, and afterwards what they show."""

import math
import sys

import numpy as np

from scanfit.io.output import Columns, text_table
from scanfit.qtl import significance
from scanfit.qtl.models.gains import Gains
from scanfit.runtime.errors import counted, logger
from scanfit.runtime.run import Run

CERTIFIED, SAME_SEARCH = "certified", "same search"
_UNITS = (("hour", 3600), ("minute", 60), ("second", 1))
_LEAST_UNITS = 2  # a time is told in the largest unit of which it has so many


def basis(certified: bool | np.bool_) -> str:
    """What a p-value rests on."""
    return CERTIFIED if certified else SAME_SEARCH


def announce(run: Run | None, work: str, certifying: bool, seconds: float) -> None:
    """Say on stderr, if the run shows its progress, what is about to be done."""
    message = f"{'Certifying' if certifying else 'Searching'} {work}: {_duration(seconds)} of one core."
    logger.info(message)
    if run and run.progress and sys.stderr is not None:
        print(message, file=sys.stderr, flush=True)


def _duration(seconds: float) -> str:
    for unit, length in _UNITS:
        if seconds >= _LEAST_UNITS * length:
            count = seconds / length
            return f"about {counted(round(count, -math.floor(math.log10(count / _LEAST_UNITS))), unit)}"
    return "a second or two"


def gain_columns(gains: Gains) -> Columns:
    p = np.array(list(map(significance.p_value, gains.maxima, gains.lod)))
    return {
        "term": gains.terms,
        "gain": gains.lod,
        "threshold": [significance.threshold(maxima, significance.LEVEL) for maxima in gains.maxima],
        "p": p,
        "needed": p <= significance.LEVEL,
        "smaller_lod": gains.smaller_lod,
        "smaller_model": gains.smaller_models,
        "certified": gains.certified,
    }


def gain_text(gains: Gains, n_loci: int, n_interactions: int) -> str:
    columns = gain_columns(gains)
    table = {
        "with one fewer": columns["term"],
        "best lod": columns["smaller_lod"],
        "gain": columns["gain"],
        "5% threshold": columns["threshold"],
        "p": columns["p"],
        "search": ["certified" if certified else "not certified" for certified in gains.certified],
        "model": columns["smaller_model"],
    }
    lines = ["Is all of it needed? The gain over the best smaller model", text_table(table, {"p": ".3g"})]
    if 1 / (gains.maxima.shape[1] + 1) > significance.LEVEL:
        return "\n".join([*lines, "There are too few permutations to tell."])
    claims = {
        "locus": f"more than {n_loci - 1} loci" if n_loci > 2 else "more than one locus",
        "interaction": f"more than {counted(n_interactions - 1, 'interaction')}"
        if n_interactions > 1
        else "an interaction",
    }
    for term, needed in zip(gains.terms, columns["needed"], strict=True):
        if needed:
            lines.append(f"There is evidence of {claims[term]}: the gain is beyond chance.")
        else:
            lines.append(f"There is no evidence of {claims[term]}: chance alone can give such a gain.")
    return "\n".join(lines)
