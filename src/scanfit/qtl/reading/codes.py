"""What a file's genotype codes mean."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from scanfit.qtl.cross import AA, AB, BB, INBRED, NO_CALL, NOT_AA, NOT_BB
from scanfit.qtl.reading.cross_types import SUPPORTED, four_way_error, is_heterozygote, tally
from scanfit.qtl.reading.draft import MOST_CODES, Draft
from scanfit.runtime.arrays import Array
from scanfit.runtime.errors import InputError, counted, listing

_NO_CALLS = frozenset({"_", "--", "__", "??", "./.", "-/-"})
LETTERS = {"A": AA, "H": AB, "B": BB, "D": NOT_BB, "C": NOT_AA}
_HOMOZYGOUS_PAIRS = ({"0", "2"}, {"1", "3"}, {"-1", "1"})  # numbers that leave room for a heterozygote between them
_COMMON = 0.03  # a code in fewer of the calls may be a slip, and does not decide the scheme
_MOST_UNLISTED = 0.25  # with more calls than this unlisted, a control file's codes are simply wrong


def decode_calls(draft: Draft, genotypes: Sequence[str], cross_type: str | None) -> tuple[Array, list[str]]:
    """The calls, and the file's names for AA, AB and BB ("" where it has none)."""
    declared = _stated(genotypes, cross_type) if genotypes else draft.meanings
    if declared and not genotypes and draft.na_strings:  # in qtl2, these go before the genotypes' codes
        declared = {code: call for code, call in declared.items() if code not in draft.na_strings}
    missing = {code.upper() for code in (draft.missing | _NO_CALLS).difference(declared or ())}
    frequencies = tally(draft.tokens, MOST_CODES)
    counts = {
        code: int(frequencies[token])
        for code, token in draft.codebook.items()
        if frequencies[token] and (code in (declared or ()) or code.upper() not in missing)
    }
    if not counts:
        raise InputError(f"{draft.name} holds no genotype calls.")
    meanings = declared or _guessed(counts, draft)
    relaxed = {_spelling(code): call for code, call in meanings.items()}
    exact_only = len(relaxed) < len(meanings)  # letter case tells these codes apart
    lookup = np.zeros(MOST_CODES, np.int8)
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
    if cross_type in INBRED or (cross_type is None and _both_homozygous(first, second)):
        return {first: AA, second: BB}
    other = second.replace(first[0], "") if len(first) == len(second) == 2 else ""
    return {first: AA, second: AB} | ({other * 2: BB} if len(other) == 1 else {})  # males on X


def _both_homozygous(first: str, second: str) -> bool:
    """Whether two codes look like those of two parents: A and B, AA and BB, or 0 and 2."""
    if is_heterozygote(first) or is_heterozygote(second):
        return False
    letters = all(len(code) == 1 and code.isalpha() for code in (first, second))
    return letters or is_heterozygote(second) is False or {first, second} in _HOMOZYGOUS_PAIRS


def _guessed(counts: Mapping[str, int], draft: Draft) -> dict[str, int]:
    """The scheme of codes that the common ones belong to. A rare stray must not sway it."""
    total = sum(counts.values())
    spelled: Counter[str] = Counter()
    for code, count in counts.items():
        spelled[_spelling(code)] += count
    common = [code for code, count in spelled.most_common() if count > _COMMON * total]
    if common and all(re.fullmatch("[A-Z]{2}", code) for code in common):
        return _allele_pairs(counts, common, draft.name)
    if set(common) == set("ABCD") and not spelled["H"]:
        is_code = [np.isin(draft.tokens, _tokens(draft, letter)).any(axis=1) for letter in "ABCD"]
        if np.all(is_code, axis=0).any():  # an F2's dominant marker shows A and C, or B and D
            raise four_way_error(draft.name)
    if set(common) <= set("AHB") or (set("AB") <= set(common) <= set(LETTERS)):
        return dict(LETTERS)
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
            f"multi-parent cross does. {SUPPORTED} Recode nucleotide calls by parent, and name a code "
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
    if draft.unlisted_are_missing and sum(strangers.values()) < _MOST_UNLISTED * total:
        draft.notes.warn(f"Codes that the control file does not list were set to missing: {described}.")
        return
    first = np.argmax(draft.tokens == draft.codebook[next(iter(strangers))])
    raise InputError(
        f"Unknown genotype codes: {described}; the first is in "
        f"{draft.place(*divmod(int(first), draft.tokens.shape[1]))}. "
        f"The known codes are {listing(meanings)}. Give others with --genotypes, or with --na if they mean missing."
    )
