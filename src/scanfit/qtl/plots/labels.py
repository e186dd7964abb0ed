"""Chromosome names, made to fit a picture."""

import re
from collections.abc import Sequence
from itertools import takewhile

_LONGEST = 20  # characters along an axis; longer names would take the room of the picture
_LEAST_SHARED = 4  # characters: "LG" and "chr" are as short as a note on them would be
_PANEL_CHARACTERS = 24  # that fit under a small panel


def short_names(names: Sequence[str]) -> tuple[list[str], str]:
    """Labels that tell the chromosomes apart; and what all names share, such as "Gm…_v2", if they leave that out."""
    # A number stays whole, so that scaffold_101 and scaffold_102 do not become 1 and 2.
    start = re.sub(r"\d+\Z", "", _shared_start(names))
    end = re.sub(r"\A\d+", "", _shared_start([name[len(start) :][::-1] for name in names])[::-1])
    own = [name[len(start) : len(name) - len(end)] for name in names]
    pattern = f"{start}…{end}"
    if len(start + end) < _LEAST_SHARED or not all(own):
        own, pattern = list(names), ""
    half = _LONGEST // 2
    cut = [name if len(name) <= _LONGEST else f"{name[: half - 1]}…{name[-half:]}" for name in own]
    return (cut if len(set(cut)) == len(cut) else own), pattern


def _shared_start(texts: Sequence[str]) -> str:
    agreeing = takewhile(lambda letters: len(set(letters)) == 1, zip(*texts, strict=False))
    return "".join(letters[0] for letters in agreeing)


def wrapped(label: str) -> str:
    """In lines that fit a small panel, broken after a space or a mark such as _ where there is one."""
    lines = [""]
    for piece in re.findall(rf"[^ _|@-]{{0,{_PANEL_CHARACTERS - 1}}}.", label):
        if len(lines[-1] + piece.rstrip()) > _PANEL_CHARACTERS:
            lines.append("")
        lines[-1] += piece
    return "\n".join(line.rstrip() for line in lines)
