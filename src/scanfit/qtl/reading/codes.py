"""What a file's genotype codes mean, and which kind of cross they show."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from scanfit.qtl.cross import AA, AB, BB, CROSS_TYPES, INBRED, NO_CALL, NOT_AA, NOT_BB
from scanfit.qtl.reading.draft import Draft
from scanfit.runtime.arrays import Array
from scanfit.runtime.errors import InputError, counted, listing, unknown

_NO_CALLS = frozenset({"_", "--", "__", "??", "./.", "-/-"})
_LETTERS = {"A": AA, "H": AB, "B": BB, "D": NOT_BB, "C": NOT_AA}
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
_SUPPORTED = "scanfit analyses crosses of two inbred strains: " + ", ".join(CROSS_TYPES) + "."


def cross_type_name(name: str) -> str:
    key = _ALIASES.get(name.lower(), name.lower())
    for pattern, description in _REFUSED.items():
        if re.fullmatch(pattern, key):
            raise InputError(f"The cross type '{name}' is {description}, which cannot be analysed. {_SUPPORTED}")
    if key not in CROSS_TYPES:
        raise unknown("cross type", name, CROSS_TYPES)
    return key


def tally(values: Array, size: int) -> Array:
    """How often each small integer occurs, without a wide copy of the whole matrix."""
    blocks = (np.bincount(values[i : i + 512].ravel(), minlength=size) for i in range(0, len(values), 512))
    return sum(blocks, np.zeros(size, np.int64))


def decode_calls(draft: Draft, genotypes: Sequence[str], cross_type: str | None) -> tuple[Array, list[str]]:
    """The calls, and the file's names for AA, AB and BB ("" where it has none)."""
    declared = _stated(genotypes, cross_type) if genotypes else draft.meanings
    missing = {code.upper() for code in (draft.missing | _NO_CALLS).difference(declared or ())}
    frequencies = tally(draft.tokens, 256)
    counts = {
        code: int(frequencies[token])
        for code, token in draft.codebook.items()
        if frequencies[token] and code.upper() not in missing
    }
    if not counts:
        raise InputError(f"{draft.name} holds no genotype calls.")
    meanings = declared or _guessed(counts, draft)
    relaxed = {_spelling(code): call for code, call in meanings.items()}
    exact_only = len(relaxed) < len(meanings)  # letter case tells these codes apart
    lookup = np.zeros(256, np.int8)
    for code in counts:
        lookup[draft.codebook[code]] = meanings.get(code) or (0 if exact_only else relaxed.get(_spelling(code), 0))
    if strangers := {code: count for code, count in counts.items() if lookup[draft.codebook[code]] == NO_CALL}:
        _report_unknown(draft, strangers, sum(counts.values()), meanings)
    names = [next((code for code, call in meanings.items() if call == wanted), "") for wanted in (AA, AB, BB)]
    return lookup[draft.tokens], names


def _spelling(code: str) -> str:
    """One spelling for `ab`, `BA` and `A/B`, and for `not AA` and `notAA`."""
    code = code.upper().replace(" ", "")
    pair = re.fullmatch(r"([A-Z])[/:|]?([A-Z])", code)
    return "".join(sorted(pair.groups())) if pair else code


def _stated(genotypes: Sequence[str], cross_type: str | None) -> dict[str, int]:
    if not 2 <= len(genotypes) <= 5 or len(set(genotypes)) < len(genotypes):
        raise InputError("Give 2 to 5 different genotype codes, in the order AA, AB, BB, not BB, not AA.")
    if len(genotypes) > 2:
        return dict(zip(genotypes, range(AA, NOT_AA + 1), strict=False))
    first, second = genotypes
    homozygous = len(second) == 2 and second[0] == second[1] and second.isalpha()
    if cross_type in INBRED or (cross_type is None and (homozygous or (first, second) == ("A", "B"))):
        return {first: AA, second: BB}
    other = second.replace(first[0], "") if len(first) == len(second) == 2 else ""
    return {first: AA, second: AB} | ({other * 2: BB} if len(other) == 1 else {})  # males on X


def _guessed(counts: Mapping[str, int], draft: Draft) -> dict[str, int]:
    """The scheme of codes that the common ones belong to. A rare stray must not sway it."""
    total = sum(counts.values())
    spelled: Counter[str] = Counter()
    for code, count in counts.items():
        spelled[_spelling(code)] += count
    common = [code for code, count in spelled.most_common() if count > 0.03 * total]
    if common and all(re.fullmatch("[A-Z]{2}", code) for code in common):
        return _allele_pairs(counts, common, draft.name)
    if set(common) == set("ABCD") and not spelled["H"]:
        is_code = [np.isin(draft.tokens, _tokens(draft, letter)).any(axis=1) for letter in "ABCD"]
        if np.all(is_code, axis=0).any():  # an F2's dominant marker shows A and C, or B and D
            raise InputError(f"{draft.name} has four genotypes at a marker, as a four-way cross does. {_SUPPORTED}")
    if set(common) <= set("AHB") or (set("AB") <= set(common) <= set(_LETTERS)):
        return dict(_LETTERS)
    if set(common) in ({"1", "2", "3"}, {"1", "3"}):
        return {"1": AA, "2": AB, "3": BB}
    parents = sorted(code for code in common if code != "H")
    if len(parents) == 2 and all(code[0].isalpha() for code in parents):
        return {parents[0]: AA, "H": AB, parents[1]: BB}
    four_way = " If they are those of a four-way cross, it cannot be analysed." if len(common) > 3 else ""
    raise InputError(
        f"{draft.name} has unknown genotype codes: {listing(sorted(counts))}. Give their meaning with "
        f"--genotypes, in the order AA,AB,BB, and any code for a missing call with --na.{four_way}"
    )


def _tokens(draft: Draft, spelling: str) -> list[int]:
    return [token for code, token in draft.codebook.items() if _spelling(code) == spelling]


def _allele_pairs(counts: Mapping[str, int], common: Sequence[str], where: str) -> dict[str, int]:
    alleles = sorted(set("".join(common)))
    if len(alleles) > 2:
        raise InputError(
            f"{where} has genotypes with {len(alleles)} alleles ({listing(common)}), as a four-way or "
            f"multi-parent cross does. {_SUPPORTED} Recode nucleotide calls by parent, and name a code "
            "for missing calls with --na."
        )
    if len(alleles) == 1:
        upper, lower = alleles[0], alleles[0].lower()
        return {upper * 2: AA, upper + lower: AB, lower + upper: AB, lower * 2: BB}
    written = [code for code in counts if _spelling(code) == "".join(alleles)]
    if written and max(written, key=counts.__getitem__)[0].upper() == alleles[1]:
        alleles.reverse()  # the heterozygote is written with the first parent's allele first
    a, b = alleles
    return {a + a: AA, a + b: AB, b + b: BB, f"not {b}{b}": NOT_BB, f"not {a}{a}": NOT_AA}


def _report_unknown(draft: Draft, strangers: Mapping[str, int], total: int, meanings: Mapping[str, int]) -> None:
    described = listing(f"'{code}' ({counted(count, 'call')})" for code, count in strangers.items())
    if draft.unlisted_are_missing and sum(strangers.values()) < 0.25 * total:
        draft.notes.warn(f"Codes that the control file does not list were set to missing: {described}.")
        return
    first = np.argmax(draft.tokens == draft.codebook[next(iter(strangers))])
    raise InputError(
        f"Unknown genotype codes: {described}; the first is in "
        f"{draft.place(*divmod(int(first), draft.tokens.shape[1]))}. "
        f"The known codes are {listing(meanings)}. Give others with --genotypes, or with --na if they mean missing."
    )


def settle_cross_type(draft: Draft, calls: Array, autosomal: Array, names: list[str], stated: str | None) -> str:
    """The cross type, stated or recognised. `calls` and `names` are changed to suit it."""
    counts = tally(calls if autosomal.all() or not autosomal.any() else calls[autosomal], 6)
    share = counts / max(counts[AA:].sum(), 1)
    # X alone cannot contradict a stated type: males are homozygous there in every cross.
    cross_type = stated or _recognised(draft, share, has_x=not autosomal.all())
    rarest = AA + int(np.argmin(counts[AA : BB + 1]))
    shares = ", ".join(
        f"{share[call]:.0%} {names[call - 1] or label}" for call, label in enumerate(("AA", "AB", "BB"), 1)
    )
    if cross_type == "f2":
        if share[rarest] < 0.02 and share[NOT_BB:].sum() < 0.2 and autosomal.any():
            draft.notes.warn(f"This is analysed as an F2, but its calls are {shares}. Check the cross type.")
        return cross_type
    absent = BB if cross_type == "bc" else AB
    if autosomal.any() and share[rarest] + share[NOT_BB:].sum() > (0.1 if cross_type == "bc" else 0.2):
        raise InputError(
            f"A {CROSS_TYPES[cross_type]} has two genotypes, but the calls in {draft.name} are {shares}. "
            "Check --cross-type and --genotypes."
        )
    if rarest != absent and autosomal.any():  # the two genotypes that do occur go by other codes
        order = [call for call in (AA, AB, BB) if call != rarest]
        order = order[::-1] if rarest == AA and cross_type == "bc" else order
        order.insert(absent - 1, rarest)
        relabel = np.array([NO_CALL, *(np.argsort(order) + 1), NOT_AA, NOT_BB], np.int8)
        if rarest != AA:
            relabel[NOT_BB:] = NOT_BB, NOT_AA
        calls[:] = relabel[calls]
        names[:] = [names[call - 1] for call in order]
    impossible = (calls == absent) | (calls > BB)
    if cross_type == "bc":
        impossible[~autosomal] = False
    if count := int(impossible.sum()):
        calls[impossible] = NO_CALL
        what = "heterozygous or partial" if absent == AB else f"{names[2] or 'BB'} or partial"
        draft.notes.warn(f"Set {counted(count, f'{what} call')} to missing, as a {CROSS_TYPES[cross_type]} has none.")
    return cross_type


def _recognised(draft: Draft, share: Array, has_x: bool) -> str:
    if share[NOT_BB:].sum() > 0.2:
        return "f2"
    if share[AB] < 0.15:
        guess = draft.likely_inbred or ("risib" if has_x else "riself")
        draft.notes.warn(
            f"The lines are inbred, and the file does not say how: took them as {CROSS_TYPES[guess]}. "
            "Settle it with --cross-type riself, risib or dh."
        )
        return guess
    return "bc" if min(share[AA], share[BB]) < 0.02 else "f2"
