"""Which chromosomes are X, and which do not recombine. A name suggests it, and the calls have the last word.

X is also the Roman ten, and M, X and Y are also linkage groups in a lettered series.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from scanfit.qtl.cross import AA, AB, BB, INBRED, NO_CALL
from scanfit.qtl.reading.draft import Draft
from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.errors import InputError, counted, unknown

_UNIPARENTAL = ("Y", "M", "MT", "MITO", "PT", "CP")  # Y, mitochondria and plastids
# Half of an autosome's calls are heterozygous in an F2 or a backcross, in either sex. Distortion
# seldom halves that; and typing errors seldom give a hemizygous sex more than a few in a hundred.
_DIPLOID_SHARE = 0.25
_HEMIZYGOUS_SHARE = 0.05
_AUTOSOME_SHARE = 0.38  # halfway from the 25% of an F2's X in both sexes to an autosome's 50%
_LEAST_CLASS = 0.1  # a genotype that is rarer than this is not segregating
_LEAST_IN_SEX = 5  # individuals, for a sex to count as evidence on a chromosome called X
_LEAST_TO_DOUBT = 18  # so many have no heterozygote by chance on fewer than 1 chromosome in 100,000
_THREE_GENOTYPES = 0.005  # of the calls; 40 cM of an F2's autosome give twice that, and X only errors
_CROSSOVERS_EXPECTED = 7  # where a map predicts as many, to see none has a chance of 1 in 1,000


def bare(chromosome: str) -> str:
    return chromosome.upper().removeprefix("CHROMOSOME").removeprefix("CHR").lstrip("_ -.")


def has_telling_name(chromosome: str) -> bool:
    return bare(chromosome) in ("X", *_UNIPARENTAL)


def stated_x(x_chr: Sequence[str], chromosomes: Collection[str]) -> tuple[str, ...]:
    """The cross's own spelling of the names that the user gave. "none" gives none."""
    if [name.lower() for name in x_chr] == ["none"]:
        return ()
    found = []
    for name in x_chr:
        alike = [name] if name in chromosomes else [own for own in chromosomes if bare(own) == bare(name)]
        if len(alike) != 1:
            raise InputError(f"--x-chr: {unknown('chromosome', name, [*chromosomes, 'none'])}")
        found += alike
    return tuple(found)


def names_an_x(chromosomes: Collection[str]) -> bool:
    return "X" in map(bare, chromosomes) and not _is_in_a_series(chromosomes)


def _is_in_a_series(chromosomes: Collection[str]) -> bool:
    """Whether X has the neighbours of a Roman numeral or of a letter."""
    present = set(map(bare, chromosomes))
    return bool(present & {"IX", "XI"}) or {"V", "W"} <= present


def guess_x(draft: Draft, calls: Mapping[str, Array], cross_type: str) -> tuple[str, ...]:
    """Those chromosomes called X that the calls, or else their neighbours' names, do not show to be autosomes."""
    found = []
    for name in (name for name in calls if bare(name) == "X"):
        sex_linked = _looks_sex_linked(draft, calls[name], cross_type)
        if sex_linked is False:
            draft.warn_about(
                [name],
                f"Took chromosome {name} as an autosome, since its calls segregate as one and cannot be those of X. "
                f"Settle it with --x-chr none or --x-chr {name}.",
            )
        elif sex_linked is None and _is_in_a_series(calls):
            draft.warn_about(
                [name],
                f"Took chromosome {name} as an autosome, since the chromosomes go by Roman numerals or letters. "
                f"Settle it with --x-chr none or --x-chr {name}.",
            )
        else:
            found.append(name)
    return tuple(found)


def doubt_autosomes(draft: Draft, calls: Mapping[str, Array], cross_type: str) -> None:
    """Warn of chromosomes that are taken as autosomes, unasked, and seem to be X."""
    sexes = [sex for sex in _sexes(draft) if sex.sum() >= _LEAST_TO_DOUBT]
    # In selfed lines and doubled haploids, X is analysed like any other chromosome.
    undeclared = draft.x_chromosomes == () and names_an_x(calls) and cross_type not in ("riself", "dh")
    for name, own in calls.items():
        way_out = f"Settle it with --x-chr {name} or --x-chr none."
        if cross_type not in INBRED and _one_is_hemizygous(_heterozygous_shares(own, sexes, _LEAST_TO_DOUBT)):
            draft.warn_about(
                [name],
                f"Chromosome {name} is analysed as an autosome, but one sex has next to no heterozygous calls there, "
                f"as on X. A difference between the sexes would pass for a locus. {way_out}",
            )
        elif undeclared and bare(name) == "X" and _looks_sex_linked(draft, own, cross_type) is not False:
            draft.warn_about(
                [name], f"The control file has no x_chr, so chromosome {name} is analysed as an autosome. {way_out}"
            )


def _sexes(draft: Draft) -> list[Array]:
    """A mask for each sex, however they are coded."""
    cells = draft.cells("sex")
    return [] if cells is None else [cells == code for code in sorted(set(cells.tolist()) - {""})]


def _heterozygous_shares(calls: Array, groups: Sequence[Array], least: int) -> list[float]:
    """For each group with enough individuals that are typed here."""
    if not groups:
        return []
    typed = np.count_nonzero((calls != NO_CALL) & (calls <= BB), axis=0)
    heterozygous = np.count_nonzero(calls == AB, axis=0)
    # Each individual counts once: one with many calls tells little more than one with few.
    shares = heterozygous / np.maximum(typed, 1)
    members = [group & (typed > 0) for group in groups]
    return [float(shares[own].mean()) for own in members if own.sum() >= least]


def _one_is_hemizygous(shares: Sequence[float]) -> bool:
    return len(shares) == 2 and min(shares) < _HEMIZYGOUS_SHARE and max(shares) > _DIPLOID_SHARE


def _genotype_shares(calls: Array) -> Floats:
    """Of AA, AB and BB."""
    counts = np.array([np.count_nonzero(calls == call) for call in (AA, AB, BB)])
    return np.asarray(counts / max(counts.sum(), 1))


def _looks_sex_linked(draft: Draft, calls: Array, cross_type: str) -> bool | None:
    """None where the calls cannot tell."""
    if cross_type in INBRED:
        return None
    by_sex = _heterozygous_shares(calls, _sexes(draft), _LEAST_IN_SEX)
    if _one_is_hemizygous(by_sex):
        return True
    shares = _genotype_shares(calls)
    if cross_type == "bc":  # only males on X have the second homozygote
        return True if shares[2] > _LEAST_CLASS else None
    if shares.min() < _LEAST_CLASS or shares[1] < _DIPLOID_SHARE:
        return None
    if len(by_sex) == 2:
        return False if min(by_sex) > _DIPLOID_SHARE else None
    if shares[1] < _AUTOSOME_SHARE:
        return None
    if (directions := draft.cells("pgm")) is not None:  # on X, the females of one direction lack a homozygote
        codes, counts = np.unique(directions, return_counts=True)
        if commonest := codes[np.argmax(counts)]:
            return False if _genotype_shares(calls[:, directions == commonest]).min() > _LEAST_CLASS else None
    # On X each individual has two genotypes at most.
    rarest = np.min([np.count_nonzero(calls == call, axis=0) for call in (AA, AB, BB)], axis=0)
    return False if rarest.sum() > _THREE_GENOTYPES * np.count_nonzero(calls) else None


def leaves_out(draft: Draft, name: str, calls: Array, positions_cm: Floats, cross_type: str) -> bool:
    """Whether this is a Y or an organelle, by its name and its calls alike. If so, it says why."""
    if bare(name) not in _UNIPARENTAL or not (sign := _sign_of_one_parent(draft, calls, positions_cm, cross_type)):
        return False
    size = f"{counted(len(calls), 'marker')}, {counted(np.count_nonzero(calls), 'call')}"
    draft.warn_about([name], f"Left out chromosome {name} ({size}), which does not recombine: {sign}.")
    return True


def _sign_of_one_parent(draft: Draft, calls: Array, positions_cm: Floats, cross_type: str) -> str:
    shares = _genotype_shares(calls)
    partial = np.count_nonzero(calls > BB) > _DIPLOID_SHARE * np.count_nonzero(calls)
    if partial:  # dominant markers
        return ""
    if shares.max() > 1 - _LEAST_CLASS or not shares.any():
        return "its calls do not segregate"
    if cross_type not in INBRED and shares[1] < _LEAST_CLASS:
        return "it has next to no heterozygous calls"
    typed = np.count_nonzero(calls, axis=0) > 0
    by_sex = [typed[sex].mean() for sex in _sexes(draft) if sex.sum() >= _LEAST_IN_SEX]
    if _one_is_hemizygous(by_sex):
        return "only one sex has calls there"
    both = (calls[1:] != NO_CALL) & (calls[:-1] != NO_CALL)
    gaps_cm = np.diff(positions_cm)
    if both.any() and not (both & (calls[1:] != calls[:-1])).any():
        predicted = both.sum(axis=1) @ gaps_cm / 100
        if predicted > _CROSSOVERS_EXPECTED or not gaps_cm.any():
            return "its markers never differ"
    return ""
