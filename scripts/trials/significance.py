"""How often the 5% tests of `qtl search` reject, on simulated traits whose loci are known.

Each trait has a cross and permutations of its own. A rate in brackets is a power: the term is really there. Any
other is an error rate. Exits non-zero if the whole model's is not near 5%, or if a gain's is above it.
All cases take about twenty minutes of one core; see --only.
"""

import argparse
import logging
import math
import sys
from contextlib import nullcontext
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
from scipy.stats import binom

from scanfit import Run, qtl
from scanfit.qtl.searching.permutations import Permutations, Route

LEVEL = 0.05
AUTOSOMES = {str(number): np.arange(0, 61, 12.0) for number in range(1, 6)}
PLACES = (("1", 17), ("3", 41), ("5", 24))
EFFECT = 0.9  # a LOD of about 6 for a main effect in a backcross
BEYOND_CHANCE = 0.001


@dataclass(frozen=True)
class Case:
    """`real` loci, with these `joined`, are searched with these options. `there` names the tests that should reject."""

    options: dict
    real: int = 0
    joined: tuple = ()
    there: tuple = ()
    cross_type: str = "bc"
    genetic_map: dict = field(default_factory=lambda: AUTOSOMES)


THREE, ONE_PAIR, ALL_PAIRS = ({"loci": 3, "interactions": wiring} for wiring in ("none", "1:2", "pairs"))
TWO_JOINED = {"loci": 2, "interactions": "pairs"}
QUICK = {"effort": 1e-9, "patience": 0.05}  # a search that certifies nothing, and often misses
CASES = {
    "no QTL; 3 loci": Case(THREE),
    "no QTL; 3 loci, all pairs": Case(ALL_PAIRS),
    "no QTL; 4 loci, uncertified": Case({"loci": 4} | QUICK),
    "no QTL; 3 loci, all pairs, uncertified": Case(ALL_PAIRS | QUICK),
    "no QTL; 3 loci, direct-qn": Case(THREE | {"method": "direct-qn"}),
    "no QTL; F2 with X and a covariate, 2 loci": Case(
        {"loci": 2, "design": qtl.Design(covar="age")}, cross_type="f2", genetic_map=AUTOSOMES | {"X": [0, 20, 40]}
    ),
    "1 real; 2 loci": Case({"loci": 2}, real=1, there=("whole",)),
    "1 real; 3 loci": Case(THREE, real=1, there=("whole",)),
    "2 real; 3 loci": Case(THREE, real=2, there=("whole",)),
    "3 real; 4 loci, uncertified": Case({"loci": 4} | QUICK, real=3, there=("whole",)),
    "1 real; F2, 2 loci that interact": Case(TWO_JOINED, real=1, there=("whole",), cross_type="f2"),
    "2 real; 3 loci, 1:2": Case(ONE_PAIR, real=2, there=("whole",)),
    "2 real that interact; 3 loci, all pairs": Case(ALL_PAIRS, real=2, joined=((1, 2),), there=("whole",)),
    "2 real that interact; 3 loci, all pairs, uncertified": Case(
        ALL_PAIRS | QUICK, real=2, joined=((1, 2),), there=("whole",)
    ),
    "3 real; 3 loci, 1:2": Case(ONE_PAIR, real=3, there=("whole", "locus")),
    "3 real, 1:2; 3 loci, 1:2": Case(ONE_PAIR, real=3, joined=((1, 2),), there=("whole", "locus", "interaction")),
}


def trial(case, seed, perms):
    """Each test's p-value, and whether all was certified."""
    scale = 1.0 if case.cross_type == "bc" else 0.7  # an F2's additive score varies twice as much
    simulated = qtl.simulate(
        case.cross_type,
        150,
        genetic_map=case.genetic_map,
        loci=[qtl.Locus(*place, scale * EFFECT) for place in PLACES[: case.real]],
        interactions=[(*pair, 2 * EFFECT) for pair in case.joined],
        missing=0.05,
        seed=seed,
    ).cross
    age = np.random.default_rng([seed, 1]).normal(size=simulated.n_individuals)
    traits = {name: simulated.traits[name] for name in simulated.traits.names} | {"age": age}
    if "design" in case.options:
        traits["y"] = traits["y"] + age
    cross = qtl.cross_from_arrays(
        np.array(list("-AHB"))[simulated.calls.T],
        chromosomes=simulated.marker_chromosomes,
        positions_cm=simulated.positions_cm,
        traits=traits,
        cross_type=case.cross_type,
    )
    result = qtl.search(cross, "y", grid=qtl.Grid(step=4), perms=perms, seed=seed, run=Run(threads=1), **case.options)
    return {"whole": result.p_value} | {
        test["term"]: test["p"] for test in result.needed
    }, result.p_basis == "certified"


def rejections(case, seeds, perms):
    """How many traits each test rejects, and how many were certified."""
    # On so small a cross the smaller models would be certified all the same, as they cannot be on a large one.
    too_large = mock.patch.object(Permutations, "exact", return_value=Route(seconds=math.inf, certifies=True, run=None))
    with too_large if "effort" in case.options else nullcontext():
        outcomes = [trial(case, seed, perms) for seed in seeds]
    counts = {test: sum(p[test] <= LEVEL for p, _ in outcomes) for test in outcomes[0][0]}
    return counts, sum(certified for _, certified in outcomes)


def faults(case, counts, n_traits):
    low, high = binom.interval(1 - BEYOND_CHANCE, n_traits, LEVEL)
    errors = {test: count for test, count in counts.items() if test not in case.there}
    return [test for test, count in errors.items() if count > high or (test == "whole" and count < low)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--traits", type=int, default=1000, help="in each case without a QTL")
    parser.add_argument("--real-traits", type=int, default=500, help="in each other case")
    parser.add_argument(
        "--perms", type=int, default=19, help="one less than a multiple of 20 gives a level of just 5%%"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help="the cases whose names hold this text")
    options = parser.parse_args()
    logging.disable()
    print("| Truth; search | Certified | Whole model | Last locus | Last interaction |\n" + "| --- " * 5 + "|")
    failed = False
    for number, (name, case) in enumerate(CASES.items()):
        if options.only not in name:
            continue
        n_traits = options.real_traits if case.real else options.traits
        first = (options.seed * len(CASES) + number) * max(options.traits, options.real_traits)
        counts, certified = rejections(case, range(first, first + n_traits), options.perms)
        rates = {test: f"{count / n_traits:.1%}" for test, count in counts.items()}
        cells = [
            f"({rates[test]})" if test in case.there else rates.get(test, "")
            for test in ("whole", "locus", "interaction")
        ]
        print(f"| {name} | {certified / n_traits:.0%} | {' | '.join(cells)} |", flush=True)
        failed |= bool(faults(case, counts, n_traits))
    sys.exit(failed)


if __name__ == "__main__":
    main()
