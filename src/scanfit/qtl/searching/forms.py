"""The forms of model that have one term fewer than a given one. A form is a number of loci and their interactions."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from scanfit.qtl.searching.wiring import Pairs, relabelled, wirings_of


class Start(NamedTuple):
    """How a larger model becomes one of a smaller form."""

    source: int  # which of the larger forms
    loci: tuple[int, ...]  # which of its loci play the smaller form's parts


class Form(NamedTuple):
    n_loci: int
    pairs: Pairs
    starts: list[Start]


def less_a_locus(n_loci: int, larger: Sequence[Pairs]) -> list[Form]:
    """What is left of these forms when any one locus goes, and takes its interactions with it."""
    left = []
    for source, pairs in enumerate(larger):
        for gone in range(n_loci):
            kept = tuple(j for j in range(n_loci) if j != gone)
            own = tuple((kept.index(a), kept.index(b)) for a, b in pairs if gone not in (a, b))
            left.append((Start(source, kept), own))
    return _widest(n_loci - 1, left)


def less_an_interaction(n_loci: int, pairs: Pairs) -> list[Form]:
    whole = Start(0, tuple(range(n_loci)))
    return _widest(n_loci, [(whole, tuple(pair for pair in pairs if pair != gone)) for gone in pairs])


def _widest(n_loci: int, left: Iterable[tuple[Start, Pairs]]) -> list[Form]:
    """A form that fits within another, however its loci are numbered, cannot be the better. It is only a start."""
    forms: list[tuple[Form, dict[Pairs, tuple[int, ...]]]] = []
    for start, pairs in sorted(left, key=lambda each: -len(each[1])):
        homes = (
            (form, ranks) for form, wirings in forms for wiring, ranks in wirings.items() if set(pairs).issubset(wiring)
        )
        if home := next(homes, None):
            form, ranks = home
            form.starts.append(Start(start.source, tuple(start.loci[rank] for rank in ranks)))
        else:
            own = relabelled(pairs, range(n_loci))
            forms.append((Form(n_loci, own, [start]), wirings_of(own, n_loci)))
    return [form for form, _ in forms]
