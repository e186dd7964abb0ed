"""Which kind of cross the calls show, and whether that is the kind that was stated."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from scanfit.qtl.cross import AA, AB, BB, CHECK_CROSS_TYPE, CROSS_TYPES, INBRED, NO_CALL, NOT_AA, NOT_BB
from scanfit.qtl.reading.draft import Draft
from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.errors import InputError, counted, unknown

SUPPORTED = "scanfit analyses crosses of two inbred strains: " + ", ".join(CROSS_TYPES) + "."
_ALIASES = {
    "backcross": "bc",
    "intercross": "f2",
    "ril-self": "riself",
    "ril-sib": "risib",
    "doubled-haploid": "dh",
    "haploid": "dh",
}
_REFUSED = {
    r"4-?way|four-?way": "a four-way cross",
    r"ri(self|sib)\d+|ri\d+(self|sib)|genril\d*|magic\d*|do(f1|pk)?|hs(f1|pk)?|genail\d*|ail3|cc": (
        "a multi-parent population"
    ),
    r"ail(pk)?": "an advanced intercross",
    r"bcsft": "a BCsFt cross",
}

# Shares of the autosomes' calls:
_STRAY = 0.02  # a genotype that is rarer than this comes from typing errors
_DOMINANT = 0.2  # more partial calls than this are dominant markers, which only an F2 has
_RESIDUAL_HETEROZYGOSITY = 0.15  # inbred lines have less: an F4 has 12.5%, and an F3 25%
_MOST_IMPOSSIBLE = {"bc": 0.1} | dict.fromkeys(INBRED, 0.2)  # more cannot be errors, or lines not quite inbred
# A four-way cross has each code in a quarter of its calls, so its "AB" is as common as its "AA". An
# F2 has twice as many AB, however many of both are called only in part.
_FOUR_WAY_LEAST = 0.15
_FOUR_WAY_RATIO = 1.5
_TALLY_ROWS = 512  # markers at a time


def cross_type_name(name: str) -> str:
    key = _ALIASES.get(name.lower(), name.lower())
    for pattern, description in _REFUSED.items():
        if re.fullmatch(pattern, key):
            raise InputError(f"The cross type '{name}' is {description}, which cannot be analysed. {SUPPORTED}")
    if key not in CROSS_TYPES:
        raise unknown("cross type", name, CROSS_TYPES)
    return key


def four_way_error(where: str) -> InputError:
    return InputError(
        f"{where} has four genotypes at a marker, as a four-way cross does. {SUPPORTED} To map one parent's "
        "alleles, recode the calls by that parent alone (A, H) and analyse them as a backcross."
    )


def tally(values: Array, size: int) -> Array:
    """How often each small integer occurs, without a wide copy of the whole matrix."""
    blocks = (values[i : i + _TALLY_ROWS].ravel() for i in range(0, len(values), _TALLY_ROWS))
    return sum((np.bincount(block, minlength=size) for block in blocks), np.zeros(size, np.int64))


def is_heterozygote(code: str) -> bool | None:
    """What a code's spelling says, if anything: H, AB, Aa and 0/1 are heterozygous, and AA and 1/1 are not."""
    if code.upper() in ("H", "HET", "HETERO", "HETEROZYGOUS"):
        return True
    pair = re.fullmatch(r"([A-Za-z])[/:|]?([A-Za-z])", code) or re.fullmatch(r"(\w+)[/:|](\w+)", code)
    return pair[1] != pair[2] if pair else None


def settle_cross_type(
    draft: Draft, calls: Array, names: list[str], stated: str | None, *, autosomal: Array, has_x: bool
) -> str:
    """The cross type, stated or recognised. `calls` and `names` are changed to suit it."""
    evidence = calls if autosomal.all() or not autosomal.any() else calls[autosomal]
    counts = tally(evidence, NOT_AA + 1)
    share = counts / max(counts[AA:].sum(), 1)
    _refuse_four_way(draft, evidence, share)
    cross_type = stated or _recognised(draft, share, names, has_x)
    if not autosomal.any():  # X alone cannot contradict a type: males are homozygous there in every cross
        return cross_type
    rarest = AA + int(np.argmin(counts[AA : BB + 1]))
    partial = share[NOT_BB:].sum()
    shares = ", ".join(
        f"{share[call]:.0%} {names[call - 1] or label}" for call, label in enumerate(("AA", "AB", "BB"), 1)
    )
    if cross_type == "f2":
        if share[rarest] < _STRAY and partial < _DOMINANT:
            draft.notes.warn(f"This is analysed as an F2, but its calls are {shares}. {CHECK_CROSS_TYPE}")
        return cross_type
    if share[rarest] + partial > _MOST_IMPOSSIBLE[cross_type]:
        raise InputError(
            f"A {CROSS_TYPES[cross_type]} has two genotypes, but the calls in {draft.name} are {shares}. "
            "Check --cross-type and --genotypes."
        )
    if rarest != _absent(cross_type):
        _relabel(calls, names, rarest, cross_type)
        _doubt_spelling(draft, names, cross_type)
    return cross_type


def _absent(cross_type: str) -> int:
    return BB if cross_type == "bc" else AB


def _refuse_four_way(draft: Draft, calls: Array, share: Floats) -> None:
    """An F2's dominant marker shows one homozygote and "not that", never all three genotypes and a fourth code."""
    fourth = NOT_BB + int(np.argmax(share[NOT_BB:]))
    codes = [AA, AB, BB, fourth]
    if share[codes].min() < _FOUR_WAY_LEAST or share[AB] > _FOUR_WAY_RATIO * share[AA if fourth == NOT_BB else BB]:
        return
    has_all = np.all([(calls == code).any(axis=1) for code in codes], axis=0)
    if has_all.mean() > 0.5:
        raise four_way_error(draft.name)


def _recognised(draft: Draft, share: Floats, names: Sequence[str], has_x: bool) -> str:
    if share[NOT_BB:].sum() > _DOMINANT:
        return "f2"
    if share[AB] < _RESIDUAL_HETEROZYGOSITY:
        guess = draft.likely_inbred or ("risib" if has_x else "riself")
        draft.notes.warn(
            f"The lines are inbred, and the file does not say how: took them as {CROSS_TYPES[guess]}. "
            "Settle it with --cross-type riself, risib or dh (or bc, if one code is a heterozygote's)."
        )
        return guess
    if min(share[AA], share[BB]) >= _STRAY:
        return "f2"
    if not (names[2] or any(map(is_heterozygote, names[:2]))):
        draft.notes.warn(
            f"The codes {names[0]} and {names[1]} do not say which cross this is: took it as a backcross. "
            "Settle it with --cross-type bc, riself, risib or dh."
        )
    return "bc"


def _relabel(calls: Array, names: list[str], rarest: int, cross_type: str) -> None:
    """Give the two genotypes that do occur the numbers of the two that this cross has."""
    order = [call for call in (AA, AB, BB) if call != rarest]
    if rarest == AA and cross_type == "bc":
        order.reverse()
    order.insert(_absent(cross_type) - 1, rarest)
    partial = (NOT_AA, NOT_BB) if rarest == AA else (NOT_BB, NOT_AA)
    calls[:] = np.array([NO_CALL, *(np.argsort(order) + 1), *partial], np.int8)[calls]
    names[:] = [names[call - 1] for call in order]


def _doubt_spelling(draft: Draft, names: Sequence[str], cross_type: str) -> None:
    used = names[:2] if cross_type == "bc" else names[::2]
    spelled = [is_heterozygote(name) for name in used]
    if cross_type == "bc" and spelled == [False, False]:
        other = "inbred lines"
    elif cross_type in INBRED and any(spelled):
        other = "a backcross"
    else:
        return
    draft.notes.warn(
        f"This is analysed as a {CROSS_TYPES[cross_type]}, but its codes {used[0]} and {used[1]} are those of {other}. "
        f"Correct --cross-type, or confirm the codes with --genotypes {','.join(used)}."
    )


def drop_impossible_calls(
    draft: Draft, calls: Mapping[str, Array], x_names: Collection[str], names: Sequence[str], cross_type: str
) -> None:
    """Set to missing, in each chromosome's calls, the genotypes that a cross with two of them cannot have."""
    if cross_type == "f2":
        return
    lost = {}
    for chromosome, own in calls.items():
        if cross_type == "bc" and chromosome in x_names:
            continue
        impossible = (own == _absent(cross_type)) | (own > BB)
        if count := np.count_nonzero(impossible):
            own[impossible] = NO_CALL
            lost[chromosome] = count
    if lost:
        what = f"{names[2] or 'BB'} or partial call" if cross_type == "bc" else "heterozygous or partial call"
        draft.warn_about(
            list(lost), f"Set {counted(sum(lost.values()), what)} to missing, as a {CROSS_TYPES[cross_type]} has none."
        )
