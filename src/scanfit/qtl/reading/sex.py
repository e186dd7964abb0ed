"""Sex and cross direction, and the X calls that they allow."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from scanfit.qtl.cross import AA, AB, BB, FEMALE, MALE, NO_CALL, NOT_AA, NOT_BB, UNKNOWN_SEX
from scanfit.qtl.reading.draft import Draft
from scanfit.runtime.arrays import Array
from scanfit.runtime.errors import counted, listing

_SEXES = {"f": FEMALE, "female": FEMALE, "0": FEMALE, "m": MALE, "male": MALE, "1": MALE}
_DIRECTIONS = {"0": 0, "1": 1}
_HOW = "Give a column 'sex' that holds f or m (or 0 for female, 1 for male)."
_MOST_LOST = 0.2  # of the calls on X; more than typing errors and a few wrongly sexed individuals explain
_STRAYS = 0.1  # a minority smaller than this is put down to errors

Warn = Callable[[str], None]


class UnusableX(Exception):
    """The file does not say enough for X to be analysed. The autosomes still can be."""


def settle_x(draft: Draft, calls: Array, x_names: Sequence[str], cross_type: str) -> tuple[Array, Array]:
    """Each individual's sex and direction. `calls`, those on X, lose any that these rule out."""
    warn = partial(draft.warn_about, x_names)
    sex = _sex(draft.cells("sex"), calls, cross_type, warn)
    direction = np.zeros(len(sex), np.int8)
    if cross_type == "f2":
        direction = _direction(draft.cells("pgm"), calls, sex, warn)
    elif not (calls[:, sex == MALE] == BB).any():  # backcross males often share the females' two codes
        calls[(calls == AB) & (sex == MALE)] = BB
    # What each call becomes for forward females, reverse females and males:
    allowed = np.zeros((4, 6), np.int8)
    allowed[0, [AA, AB, NOT_AA]] = AA, AB, AB
    allowed[1, [AB, BB, NOT_BB]] = AB, BB, AB
    allowed[2, [AA, BB, NOT_BB, NOT_AA]] = AA, BB, AA, BB
    kept = allowed[np.select([sex == FEMALE, sex == MALE], [direction, 2], 3), calls]
    if lost := int(((kept == NO_CALL) & (calls != NO_CALL) & (sex != UNKNOWN_SEX)).sum()):
        if lost > _MOST_LOST * np.count_nonzero(calls):
            raise UnusableX(
                f"{lost:,} of its {np.count_nonzero(calls):,} calls do not fit the individual's sex and "
                "direction. Males must be typed as homozygotes; females with pgm 0 are AA or AB, with pgm 1 BB or AB."
            )
        warn(f"Set {counted(lost, 'call')} on X to missing that sex and direction do not allow.")
    calls[:] = kept
    return sex, direction


def _coded(cells: Array, codes: Mapping[str, int], name: str, advice: str) -> Array:
    if strangers := sorted(set(cells.tolist()) - {"", *codes}):
        raise UnusableX(f"the column '{name}' holds {listing(strangers)}. {advice}")
    return np.array([codes.get(cell, -1) for cell in cells], np.int8)


def _sex(cells: Array | None, calls: Array, cross_type: str, warn: Warn) -> Array:
    heterozygous = (calls == AB).any(axis=0)
    if cells is None:
        if heterozygous.any() and (calls == AA).any() and (calls == BB).any():
            raise UnusableX(f"its calls show both sexes or both directions, and sex is not given. {_HOW}")
        sex = FEMALE if heterozygous.any() else MALE
        warn(f"Sex is not given: took all individuals as {'male' if sex else 'female'} on X.")
        return np.full(len(heterozygous), sex, np.int8)
    codes = _SEXES
    if set(cells.tolist()) - {""} == {"1", "2"}:  # either may mean female, but only females are heterozygous
        rates = {code: heterozygous[cells == code].mean() for code in "12"}
        male, female = sorted(rates, key=rates.__getitem__)
        if rates[male] >= _STRAYS * rates[female]:
            raise UnusableX(f"sex is coded 1 and 2, and the calls do not show which is female. {_HOW}")
        warn(f"Sex is coded 1 and 2: took {female} as female, since only those are heterozygous on X.")
        codes = {female: FEMALE, male: MALE}
    sexes = _coded(cells, codes, "sex", _HOW)
    if cross_type == "f2":
        sexes[(sexes == UNKNOWN_SEX) & heterozygous] = FEMALE
    if count := int((sexes == UNKNOWN_SEX).sum()):
        warn(f"Sex is missing for {counted(count, 'individual')}, whose calls on X are not used.")
    return sexes


def _direction(cells: Array | None, calls: Array, sex: Array, warn: Warn) -> Array:
    """R/qtl's `pgm`. A female whose direction stays unknown is given an unknown sex."""
    female = sex == FEMALE
    lean = (calls == BB).sum(axis=0) - ((calls == AA) | (calls == NOT_BB)).sum(axis=0)  # > 0: reverse
    reverse, forward = int((female & (lean > 0)).sum()), int((female & (lean < 0)).sum())
    if cells is None:
        if min(reverse, forward) > _STRAYS * (reverse + forward):
            raise UnusableX(
                "its females are of both cross directions, and these are not given. Give a column 'pgm' "
                "that holds 0 where females are AA or AB, and 1 where they are BB or AB."
            )
        return np.full(len(sex), reverse > forward, np.int8)
    direction = _coded(cells, _DIRECTIONS, "pgm", "It must hold 0 or 1.")
    telling = female & (direction >= 0) & (lean != 0)
    if telling.any() and np.mean(direction[telling] != (lean[telling] > 0)) > 1 - _STRAYS:
        warn("The females' calls on X show pgm 0 and 1 the other way round: swapped them.")
        direction = np.where(direction < 0, direction, 1 - direction)
    unknown = female & (direction < 0)
    direction[unknown] = lean[unknown] > 0
    if count := int((unknown & (lean == 0)).sum()):
        sex[unknown & (lean == 0)] = UNKNOWN_SEX
        warn(f"The direction is unknown for {counted(count, 'female')}, whose calls on X are not used.")
    return np.maximum(direction, 0)
