"""`assay.call` on plates with a planted truth: how often is a call right, at each confidence?

    python scripts/trials/plates.py [--plates 1000] [--first-seed 100000]

Seeds below 100,000 served to develop the caller. The plates do not come from its model: their clusters are skewed,
bent and heavy-tailed, and their noise is partly common to the channels.
"""

import argparse
import logging
import time
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from scanfit import assay

STATES = np.array(["none", "first", "second", "mixed"], object)
NONE, FIRST, SECOND, MIXED = range(4)
SURE = 0.95
BANDS = (0, 0.5, 0.7, 0.8, 0.9, 0.95, 0.99, 1.001)
POPULATIONS = {
    "outbred": 0.4,
    "rare allele": 0.15,
    "inbred": 0.1,
    "two genotypes": 0.15,
    "one genotype": 0.1,
    "any": 0.1,
}


@dataclass(frozen=True, kw_only=True)
class Plate:
    readings: np.ndarray
    truth: np.ndarray
    marked: np.ndarray
    traits: tuple[str, ...]


def genotypes(rng, population, wells):
    three = np.array([FIRST, MIXED, SECOND])
    if population == "rare allele":
        common, other = rng.permutation([FIRST, SECOND])
        rare = [MIXED] * rng.integers(1, 3) + [other] * rng.integers(0, 3)
        return np.array(rare + [common] * (wells - len(rare)))
    if population in ("outbred", "inbred"):
        p = rng.uniform(0.05, 0.95)
        heterozygous = 2 * p * (1 - p) * (1 if population == "outbred" else rng.uniform(0, 0.15))
        return rng.choice(three, wells, p=[p - heterozygous / 2, heterozygous, 1 - p - heterozygous / 2])
    present = rng.permutation(three)[: {"one genotype": 1, "two genotypes": 2, "any": 3}[population]]
    return rng.choice(present, wells, p=rng.dirichlet(np.full(len(present), 2)))


def amounts(rng, wells):
    """Of product in each well: even, skewed, or with a long tail of poor samples."""
    kind = rng.integers(3)
    if kind == 0:
        return np.maximum(rng.normal(1, rng.uniform(0.02, 0.12), wells), 0.3)
    if kind == 1:
        return rng.gamma(shape := rng.uniform(12, 100), 1 / shape, wells)
    template = rng.lognormal(rng.uniform(0.5, 2), rng.uniform(0.4, 1), wells)
    return np.maximum(template / (1 + template), 0.12)


def by_angles(rng, truth):
    """Three rays, anywhere in the quadrant."""
    low, high = rng.uniform(0, 0.55), np.pi / 2 - rng.uniform(0, 0.55)
    centres = np.array([0, low, high, low + (high - low) * rng.uniform(0.35, 0.65)])
    lengths = np.array([0, *rng.uniform(0.85, 1.15, 2), rng.uniform(0.7, 1.3)])
    skewed = (rng.gamma(4, 1, len(truth)) - 4) / 2 * rng.choice([-1, 1], 4)[truth]
    scatter = skewed if rng.random() < 0.5 else rng.standard_t(4, len(truth))
    angles = centres[truth] + rng.uniform(0.005, 0.04) * rng.uniform(0.7, 1.5, 4)[truth] * scatter
    return (lengths[truth] * amounts(rng, len(truth)))[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])


def by_chemistry(rng, truth):
    """Two probes that compete, cross-react and saturate, so that the rays bend."""
    doses = np.array([[0, 0], [1, 0], [0, 1], rng.uniform(0.45, 0.8) * rng.lognormal(0, 0.12, 2)])[truth]
    leaks = rng.uniform(0, 0.3, 2)
    bound = doses @ np.array([[1, leaks[0]], [leaks[1], 1]]) * amounts(rng, len(truth))[:, None]
    bound *= rng.lognormal(0, rng.uniform(0.01, 0.08), bound.shape)
    saturation = rng.uniform(0, 0.8)
    return bound * (1 + saturation) / (1 + saturation * bound)


def make_plate(seed):
    rng = np.random.default_rng(seed)
    wells = rng.choice([24, 48, 96, 192, 384, 1536], p=[0.12, 0.2, 0.38, 0.12, 0.16, 0.02])
    blanks = rng.choice(["no blanks", "unmarked blanks", "marked blanks"], p=[0.3, 0.35, 0.35])
    count = 0 if blanks == "no blanks" else rng.integers(1, 5 if wells < 96 else 9)
    population = rng.choice(list(POPULATIONS), p=list(POPULATIONS.values()))
    truth = np.append(np.full(count, NONE), genotypes(rng, population, wells - count))
    if rng.random() < 0.4:  # wells that failed to amplify
        truth[rng.random(wells) < rng.uniform(0, 0.12)] = NONE
    make = by_angles if rng.random() < 0.5 else by_chemistry
    signals = make(rng, truth)
    if rng.random() < 0.3:  # bubbles and dust: the reading says nothing of the genotype
        wild = (rng.random(wells) < rng.uniform(0, 0.02)) & (np.arange(wells) >= count)
        signals[wild] = rng.uniform(0, 1.4, (wild.sum(), 2))
    level = rng.choice([0, rng.uniform(-0.05, 0.15), rng.uniform(0.15, 1)], p=[0.3, 0.35, 0.35])
    volumes = (
        rng.lognormal(0, rng.uniform(0, 0.04), (wells, 1)) + rng.uniform(0, 0.05) * np.linspace(0, 1, wells)[:, None]
    )
    noise = rng.uniform(0.002, 0.02) * rng.standard_t(5, (wells, 2))
    gains = 10 ** rng.uniform(-1, 4) * rng.lognormal(0, rng.choice([0.05, 0.25, 0.6]), 2)
    readings = gains * ((signals + level * rng.lognormal(0, 0.25, 2)) * volumes + noise)
    marked = (np.arange(wells) < count) & (blanks == "marked blanks")
    traits = (str(population), str(blanks), make.__name__.replace("_", " "), f"{wells} wells")
    return Plate(readings=readings, truth=STATES[truth], marked=marked, traits=traits)


def call(plate):
    data = {"X": plate.readings[:, 0], "Y": plate.readings[:, 1], "blank": plate.marked.astype(int)}
    layout = assay.Layout(blanks="blank" if plate.marked.any() else None)
    return assay.call(data, ("X", "Y"), layout=layout, bootstrap=20, seed=1)


@dataclass(frozen=True, kw_only=True)
class Outcome:
    traits: tuple[str, ...]
    right: np.ndarray
    confidence: np.ndarray  # NaN where a well is not called
    failed: bool
    warned: bool


def run_trial(seeds):
    outcomes = []
    for plate in map(make_plate, seeds):
        result = call(plate)
        outcomes.append(
            Outcome(
                traits=plate.traits,
                right=result.states == plate.truth,
                confidence=result.confidence,
                failed=bool(result.problems[0]),
                warned=any(note.startswith("Warning") for note in result.notes),
            )
        )
    return outcomes


def pooled(outcomes):
    return np.concatenate([each.right for each in outcomes]), np.concatenate([each.confidence for each in outcomes])


def report(outcomes):
    print("| Plates | Number | Failed | Warned | Wells right | Called at 95% | Right of those |\n" + "| --- " * 7 + "|")
    for trait in ["all", *sorted({trait for each in outcomes for trait in each.traits})]:
        own = [each for each in outcomes if trait in ("all", *each.traits)]
        right, confidence = pooled(own)
        sure = confidence >= SURE
        failed, warned = sum(each.failed for each in own), sum(each.warned for each in own)
        shares = f"{right.mean():.1%} | {sure.mean():.1%} | {right[sure].mean():.2%}"
        print(f"| {trait} | {len(own)} | {failed} | {warned} | {shares} |")
    right, confidence = pooled(outcomes)
    print("\n| Confidence | Wells | Mean confidence | Right |\n" + "| --- " * 4 + "|")
    for low, high in pairwise(BANDS):
        if (own := (confidence >= low) & (confidence < high)).any():
            band = f"{low:g} to {min(high, 1):g}"
            print(f"| {band} | {own.sum():,} | {confidence[own].mean():.2%} | {right[own].mean():.2%} |")
    silent = sum(not each.warned and each.right.mean() < 0.9 for each in outcomes)
    print(f"\n{silent} plates have over a tenth of their wells wrong, and no warning.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--plates", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=100_000)
    options = parser.parse_args()
    logging.disable()
    report(run_trial(range(options.first_seed, options.first_seed + options.plates)))
    print(f"{time.process_time():.0f} s of processor time")
