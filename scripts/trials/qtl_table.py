"""How often the table of QTL is wrong: false alarms on X and elsewhere, and intervals that miss a planted locus."""

import argparse
import logging
from dataclasses import replace

import numpy as np

from scanfit import qtl

MAP = {name: range(0, 81, 10) for name in "123456789X"}
GRID = qtl.Grid(step=2)
LEVEL = 0.05
LEAST_LOD = 3.5  # of a peak that a user would report


def false_alarms(count, perms, seed):
    """Traits without a QTL, in an F2 whose X has three degrees of freedom."""
    cross = qtl.simulate("f2", 150, genetic_map=MAP, seed=seed).cross
    values = np.random.default_rng(seed).normal(size=(count, 150))
    traits = replace(cross.traits, names=tuple(f"t{i}" for i in range(count)), values=values)
    for own in (True, False):
        peaks = qtl.scan_traits(replace(cross, traits=traits), grid=GRID, perms=perms, seed=seed, x_threshold=own).peaks
        alarms = [peak for peak in peaks if peak["p"] <= LEVEL]
        on_x = len({peak["trait"] for peak in alarms if peak["chr"] == "X"}) / count
        anywhere = len({peak["trait"] for peak in alarms}) / count
        print(f"{'Own' if own else 'One'} threshold: false alarms for {anywhere:.2%} of traits, on X for {on_x:.2%}")
    print(f"X's due, with a tenth of the map, is {1 - (1 - LEVEL) ** 0.1:.2%}")


def planted(cross_type, effect, count, seed):
    rng, found = np.random.default_rng(seed), []
    for _ in range(count):
        locus = qtl.Locus("1", rng.uniform(0, 80), effect * rng.choice([-1, 1]))
        options = {"genetic_map": {"1": MAP["1"]}, "loci": [locus], "seed": int(rng.integers(2**31))}
        peak = qtl.scan(qtl.simulate(cross_type, 200, **options).cross, "y").peaks[0]
        if peak["lod"] >= LEAST_LOD:
            inside = peak["drop_low"] <= locus.position_cm <= peak["drop_high"]
            flanked = peak["left_pos"] <= locus.position_cm <= peak["right_pos"]
            right = peak["raises"] == ("B" if locus.additive > 0 else "A")
            found.append([inside, flanked, right, peak["effect"] / locus.additive])
    inside, flanked, right, ratio = np.mean(found, axis=0)
    print(
        f"{cross_type}, {len(found)} found: in the interval {inside:.1%}, between the markers {flanked:.1%}, "
        f"right parent {right:.1%}, effect {ratio:.2f} times the true one"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--traits", type=int, default=4000)
    parser.add_argument("--perms", type=int, default=400)
    parser.add_argument("--crosses", type=int, default=500)
    parser.add_argument("--seed", type=int, default=2026)
    arguments = parser.parse_args()
    logging.disable()
    false_alarms(arguments.traits, arguments.perms, arguments.seed)
    for cross_type, effect in (("bc", 0.7), ("f2", 0.5), ("riself", 0.35)):
        planted(cross_type, effect, arguments.crosses, arguments.seed)
