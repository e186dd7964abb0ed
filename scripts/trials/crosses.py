"""How often the checks of a QTL scan speak: on clean crosses, on planted faults, and on public data.

    python scripts/trials/crosses.py [--clean 1000] [--each 50] [--seed 1] [--data FOLDER]

A clean cross is of any type, with 30 to 1,000 individuals and 1 to 20 chromosomes. Its map is up to a quarter off,
and it may have typing errors, missing calls, selective genotyping, dominant markers, distorted segregation and X.
Its trait is normal, skewed, heavy-tailed, rounded, censored, a count or a score. A fault is planted in such a cross.
"""

import argparse
import logging
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from scanfit import InputError, qtl

TYPES = ("bc", "f2", "riself", "risib", "dh")
CODES = np.array(list("-AHBDC"))
TRAITS = {
    "normal": lambda z, rng: z,
    "measured": lambda z, rng: (50 + 12 * z).round(1),
    "rounded": lambda z, rng: (100 + 15 * z).round(),
    "skewed": lambda z, rng: np.exp(rng.uniform(0.5, 1.5) * z).round(3),
    "heavy-tailed": lambda z, rng: z / np.sqrt(rng.chisquare(3, len(z)) / 3),
    "count": lambda z, rng: rng.poisson(rng.choice([1, 4, 30]) * np.exp(0.7 * z)),
    "score": lambda z, rng: np.clip((3 + 1.2 * z).round(), 1, 5),
    "percent": lambda z, rng: np.clip((70 + 25 * z).round(), 0, 100),
    "censored": lambda z, rng: np.minimum(150 * np.exp(0.5 * z), 264).round(1),
}
PUBLIC = {
    "hyper.csv": None,
    "listeria.csv": None,
    "sug.csv": None,
    "gutlength.csv": None,
    "multitrait.csv": None,
    "iron.zip": None,
    "grav2.zip": None,
    "b6btbr.zip": None,
    "bxd.zip": None,
    "ColKas_geno.csv": "ColKas_pheno.csv",
    "BXD.txt": "trait.txt",
    "AXB.geno": None,
}


@dataclass
class Trial:
    """A cross as a user would hand it over. `calls` has the shape (individuals, markers)."""

    cross_type: str
    calls: np.ndarray
    chromosomes: np.ndarray
    positions: np.ndarray
    traits: dict
    ids: list = field(default_factory=list)

    def warnings(self):
        try:
            cross = qtl.cross_from_arrays(
                CODES[self.calls],
                chromosomes=self.chromosomes,
                positions_cm=self.positions,
                traits=self.traits,
                ids=self.ids or None,
                cross_type=self.cross_type,
                genotypes=list("AHBDC"),
            )
            notes = qtl.scan(cross, "y", grid=qtl.Grid(step=0)).notes
        except InputError as error:
            return [f"Error: {error}"]
        return [note for note in notes if note.startswith("Warning") and "no calls at all" not in note]


def gametes(rng, n, positions_cm, cross_type, on_x=False):
    r = 0.5 * (1 - np.exp(-np.diff(positions_cm) / 50))
    if cross_type == "riself":
        r = 2 * r / (1 + 2 * r)
    elif cross_type == "risib":
        r = 8 / 3 * r / (1 + 4 * r) if on_x else 4 * r / (1 + 6 * r)
    return np.logical_xor.accumulate(rng.random((n, len(positions_cm))) < np.append(0.5, r), axis=1).astype(int)


def autosome(rng, n, positions_cm, cross_type, survival):
    """Calls 1 to 3. Individuals with AA at one marker survive with this chance."""
    first, second = (gametes(rng, 2 * n, positions_cm, cross_type) for _ in range(2))
    calls = 1 + first + {"f2": second, "bc": 0}.get(cross_type, first)
    weights = np.where(calls[:, rng.integers(len(positions_cm))] == 1, survival, 1.0)
    return calls[rng.choice(2 * n, n, p=weights / weights.sum(), replace=False)]


def clean(rng, cross_type=None, trait=None, dominant=True, least_chromosomes=1):
    cross_type = cross_type or rng.choice(TYPES)
    n = int(np.exp(rng.uniform(np.log(30), np.log(1000))))
    n_chromosomes = max(rng.choice([1, 2, 5, 10, 20]), least_chromosomes)
    spacing, error, off = rng.choice([1, 5, 10, 20]), rng.choice([0, 0.002, 0.01]), rng.uniform(0.8, 1.25)
    sex, has_x = rng.integers(2, size=n), n_chromosomes > 2 and rng.random() < 0.4
    blocks, names, places = [], [], []
    for number in range(n_chromosomes):
        length = rng.uniform(40, 150)
        at = np.sort(rng.uniform(0, length, max(int(length / spacing), 3))).round(1)
        on_x = has_x and number == n_chromosomes - 1
        if on_x:
            allele = gametes(rng, n, at * off, cross_type, on_x)
            calls = 1 + allele * (1 + sex[:, None] if cross_type in ("bc", "f2") else 2)
        else:
            calls = autosome(rng, n, at * off, cross_type, rng.choice([1, 1, 1, 0.6, 0.4]))
            genotypes = {"f2": [1, 2, 3], "bc": [1, 2]}.get(cross_type, [1, 3])
            shift = rng.integers(1, len(genotypes), calls.shape) * (rng.random(calls.shape) < error)
            calls = np.array(genotypes)[(np.searchsorted(genotypes, calls) + shift) % len(genotypes)]
        blocks.append(calls)
        names += ["X" if on_x else str(number + 1)] * len(at)
        places += at.tolist()
    calls, chromosomes = np.hstack(blocks), np.array(names)
    z = rng.standard_normal(n) + 0.4 * (calls[:, 0] - calls[:, 0].mean())
    if cross_type == "f2" and dominant:
        kind = rng.integers(4, 6, len(names)) * (rng.random(len(names)) < rng.choice([0, 0, 0.3, 1]))
        kind[chromosomes == "X"] = 0
        calls = np.where(((kind == 4) & (calls != 3)) | ((kind == 5) & (calls != 1)), kind, calls)
    calls[rng.random(calls.shape) < rng.choice([0, 0.02, 0.2])] = 0
    if rng.random() < 0.2:  # the middle of the trait's range is typed on the first chromosome only
        middle = np.abs(z) < np.median(np.abs(z))
        calls[np.ix_(middle, chromosomes != "1")] = 0
    y = np.asarray(TRAITS[trait or rng.choice(list(TRAITS))](z, rng), float)
    y[rng.random(n) < rng.choice([0, 0.1])] = np.nan
    return Trial(cross_type, calls, chromosomes, np.array(places), {"y": y, "sex": sex})


def replicated(rng, with_ids):
    trial = clean(rng, rng.choice(TYPES[2:]))
    rows = np.repeat(np.arange(len(trial.calls)), rng.integers(2, 5, len(trial.calls)))
    trial.calls = trial.calls[rows]
    trial.traits = {"y": rng.standard_normal(len(rows))}
    trial.ids = [f"line{row}" for row in rows] if with_ids else []
    return trial


def rescaled(rng, factor):
    trial = clean(rng, dominant=False)
    trial.positions = trial.positions * factor
    return trial


def numbered(rng):
    trial = clean(rng, dominant=False)
    while np.median(np.diff(trial.positions)) < 2:  # numbers would be about right for such a map
        trial = clean(rng, dominant=False)
    for name in set(trial.chromosomes):
        trial.positions[trial.chromosomes == name] = 1 + np.arange(np.sum(trial.chromosomes == name))
    return trial


def later_generation(rng, cross_type):
    """An F3, or a second backcross: on each chromosome, half of the individuals lose their heterozygous calls."""
    trial = clean(rng, cross_type, dominant=False)
    for name in set(trial.chromosomes) - {"X"}:
        shape = len(trial.calls), 1
        lost = (trial.calls == 2) & (trial.chromosomes == name) & (rng.random(shape) < 0.5)
        trial.calls = np.where(lost, rng.choice([1, 3] if cross_type == "f2" else [1], shape), trial.calls)
    return trial


def swapped_codes(rng):
    trial = clean(rng, "f2", dominant=False)
    trial.calls = np.array([0, 1, 3, 2])[trial.calls]
    return trial


def four_way(rng):
    trial = clean(rng, "f2", dominant=False)
    mother, father = (gametes(rng, len(trial.calls), np.cumsum(np.full(len(trial.positions), 10)), "bc") for _ in "12")
    trial.calls = 1 + mother + 2 * father
    return trial


def binary(rng):
    trial = clean(rng, trait="normal")
    trial.traits["y"] = (trial.traits["y"] > rng.uniform(-0.5, 0.8)) * 1.0
    return trial


def coded_missing(rng):
    trial = clean(rng)
    code = rng.choice([-9, -99, -100, -999, -9999, 999, 9999])
    trial.traits["y"][rng.choice(len(trial.calls), rng.choice([1, 2, len(trial.calls) // 5]), replace=False)] = code
    return trial


def unnamed_x(rng):
    trial = clean(rng, rng.choice(["bc", "f2"]), least_chromosomes=5)
    while "X" not in trial.chromosomes:
        trial = clean(rng, trial.cross_type, least_chromosomes=5)
    trial.chromosomes = np.where(trial.chromosomes == "X", "23", trial.chromosomes)
    return trial


# Each fault, and the words of which a message must have one to count as having found it.
FAULTS = {
    "repeated IDs": (lambda rng: replicated(rng, True), ["IDs repeat"]),
    "replicates without IDs": (lambda rng: replicated(rng, False), ["replicates"]),
    "map in Morgans": (lambda rng: rescaled(rng, 0.01), ["Morgans"]),
    "map in base pairs": (lambda rng: rescaled(rng, 2e6), ["base pairs"]),
    "map in Mb, 4 cM each": (lambda rng: rescaled(rng, 0.25), ["Mb", "Morgans"]),
    "map in Mb, 0.5 cM each": (lambda rng: rescaled(rng, 2), ["Mb"]),
    "map of order numbers": (numbered, ["order numbers"]),
    "F3 as F2": (lambda rng: later_generation(rng, "f2"), ["Check the cross type"]),
    "second backcross as first": (lambda rng: later_generation(rng, "bc"), ["Check the cross type"]),
    "codes of AB and BB swapped": (swapped_codes, ["Check the cross type"]),
    "four-way as F2": (four_way, ["four-way"]),
    "X under a number": (unnamed_x, ["--x-chr"]),
    "0/1 trait": (binary, ["only the values"]),
    "code for missing": (coded_missing, ["--na"]),
}


def false_alarms(count, seed):
    """The warnings of each clean cross that has any."""
    return [found for i in range(count) if (found := clean(np.random.default_rng([seed, i])).warnings())]


def detections(fault, count, seed):
    plant, words = FAULTS[fault]
    messages = (" ".join(plant(np.random.default_rng([seed, i])).warnings()) for i in range(count))
    return sum(any(word in message for word in words) for message in messages)


def public_warnings(folder):
    """For each public cross, what a scan of all its traits warns of beyond what reading has."""
    for name, traits in PUBLIC.items():
        cross = qtl.read_cross(folder / name, pheno_file=traits and folder / traits)
        result = qtl.scan_traits(cross, grid=qtl.Grid(step=0)) if cross.traits.names else qtl.summary(cross)
        yield name, [note for note in result.notes if note.startswith("Warning") and note not in cross.notes]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--clean", type=int, default=1000, help="clean crosses")
    parser.add_argument("--each", type=int, default=50, help="crosses for each fault")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--data", type=Path, help="the folder of public crosses")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    alarms = false_alarms(options.clean, options.seed)
    print(f"Clean crosses with a warning: {len(alarms)} of {options.clean}")
    for message, count in Counter(note[:150] for found in alarms for note in found).most_common():
        print(f"  {count:3} {message}")
    for fault in FAULTS if options.each else ():
        print(f"{fault:28} found in {detections(fault, options.each, options.seed)} of {options.each}", flush=True)
    for name, notes in public_warnings(options.data) if options.data else ():
        print(name, *(note[:150] for note in notes), sep="\n  ")


if __name__ == "__main__":
    main()
