"""A model's text, read against the data's columns, with a message for each usual slip."""

import re
from collections.abc import Collection
from typing import NamedTuple

from scanfit.curve.ready_made import READY_MADE
from scanfit.formula.parse import Term, parse, with_pi
from scanfit.runtime.errors import InputError, Notes, listing, unknown

WHERE = "The model"
_OTHER_NAMES = {"mm": "michaelis_menten", "4pl": "logistic4"}
_ANY_READY_MADE = re.compile(rf"\b({'|'.join(READY_MADE)})\s*\(")


class Reading(NamedTuple):
    response: Term
    curve: Term
    ready_made: str = ""
    argument: Term | None = None  # of a ready-made model


def read_model(text: str, columns: Collection[str], origin: float, notes: Notes) -> Reading:
    """`origin` is subtracted from a ready-made model's argument."""
    unquoted = _unquoted_columns(text, columns)
    hint = f"A column's name with spaces or signs goes in backticks: {listing(f'`{name}`' for name in unquoted)}."
    try:
        reading = _read(text, columns, origin)
    except InputError as error:
        raise InputError(f"{error} {hint}" if unquoted else str(error)) from None
    names = {*reading.response.names, *reading.curve.names}
    for name in unquoted:
        if name not in names and not any(word in columns for word in re.findall(r"\w+", name)):
            notes.warn(f"'{name}' in the model is read as a formula of parameters. {hint}")
    return reading


def _unquoted_columns(text: str, columns: Collection[str]) -> list[str]:
    bare = re.sub(r"`[^`]*`", "`", text)
    return [
        name
        for name in columns
        if name in bare
        and re.search(r"[^\W\d]", name)
        and not re.fullmatch(r"[^\W\d][\w.]*'*", name)
        and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", bare)
    ]


def _read(text: str, columns: Collection[str], origin: float) -> Reading:
    sides = re.fullmatch(r"((?:`[^`]*`|[^~=`])*)[~=](.*)", text, re.DOTALL)
    left, right = sides.groups() if sides else ("y", text)
    response = with_pi(parse(left, WHERE), columns)
    call = re.fullmatch(r"\s*([\w-]+)\s*(?:\((.*)\))?\s*", right)
    key = _OTHER_NAMES.get(call[1].lower(), call[1].lower().replace("-", "_")) if call else ""
    inner = (call[2] or "x").strip() if call else ""
    whole = bool(call) and (call[2] is not None or not sides) and _balanced(inner)  # type: ignore[index]
    if not (key in READY_MADE and whole):
        if used := _ANY_READY_MADE.search(re.sub(r"`[^`]*`", "", right)):
            raise InputError(
                f"{WHERE}: the ready-made model {used[1]} must be the whole right side. To build on it, write it "
                f"out: {READY_MADE[used[1]]}."
            )
        return Reading(response, with_pi(parse(right, WHERE), columns))
    if inner in columns and not inner.isidentifier():
        inner = f"`{inner}`"
    argument = with_pi(parse(inner, WHERE), columns)
    for name in argument.names or [inner]:
        if name not in columns:
            raise InputError(
                f"{WHERE}: {unknown('column', name, columns)} Name the columns as in 'response ~ {key}(dose)'."
            )
    if taken := [name for name in parse(READY_MADE[key], WHERE).names if name != "x" and name in columns]:
        raise InputError(f"{WHERE}: {listing(taken)} is both a column and a parameter of {key}. Rename the column.")
    if origin:
        inner = f"({inner} {'-' if origin > 0 else '+'} {repr(abs(origin)).removesuffix('.0')})"
    elif argument.kind != "name":
        inner = f"({inner})"
    curve = with_pi(parse(re.sub(r"\bx\b", lambda _: inner, READY_MADE[key]), WHERE), columns)
    return Reading(response, curve, key, argument)


def _balanced(text: str) -> bool:
    """Whether no bracket closes before it opens, as in the `x) + gaussian(x` of a sum of two calls."""
    depth = 0
    for letter in re.sub(r"`[^`]*`", "", text):
        depth += (letter == "(") - (letter == ")")
        if depth < 0:
            return False
    return True
