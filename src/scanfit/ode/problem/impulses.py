"""Doses that are written into an equation, as in `-k*x + 100*dirac(t - 12)`."""

import re
from collections.abc import Collection
from itertools import accumulate

from scanfit.formula.parse import Term, number_term
from scanfit.runtime.errors import InputError

_CALL = re.compile(r"(?<![\w.`])(?:dirac|Dirac|DiracDelta)\s*\(")


def mark_impulses(text: str) -> tuple[str, dict[str, str]]:
    """The formula with a name in place of each call of `dirac`, and the argument that goes with each name."""
    arguments = {}
    while call := _CALL.search(text):
        depths = list(accumulate(((letter == "(") - (letter == ")") for letter in text[call.end() :]), initial=1))
        if 0 not in depths:
            break
        end = call.end() + depths.index(0)
        argument = text[call.end() : end - 1].strip()
        name = f"dirac[{argument.replace('`', '')}]"
        arguments[name] = argument
        text = f"{text[: call.start()]}`{name}`{text[end:]}"
    return text, arguments


def split_impulses(term: Term, impulses: Collection[str], where: str) -> tuple[Term, dict[str, Term]]:
    """The term without the impulses, and the factor of each."""

    def split(part: Term) -> dict[str, Term]:
        """By impulse, and under "" the rest."""
        holding = [any(name in impulses for name in argument.names) for argument in part.arguments]
        if part.kind == "name" and part.value in impulses:
            return {part.value: number_term(1)}
        if not any(holding):
            return {"": part}
        if part.kind in ("+", "-", "neg"):
            sides = [{}, *map(split, part.arguments)][-2:]
            if part.kind != "+":
                sides[1] = {name: Term("neg", (own,), text=own.text) for name, own in sides[1].items()}
            both = {
                name: Term("+", (sides[0][name], own), text=part.text)
                for name, own in sides[1].items()
                if name in sides[0]
            }
            return sides[0] | sides[1] | both
        if part.kind in ("*", "/") and holding == [True, False]:
            factor = part.arguments[1]
        elif part.kind == "*" and holding == [False, True]:
            factor = part.arguments[0]
        else:
            raise InputError(
                f"{where}: dirac may only be scaled and added, as in 100*dirac(t - 12), not '{part.text}'."
            )
        inner = split(part.arguments[holding.index(True)])
        return {name: Term(part.kind, (own, factor), text=part.text) for name, own in inner.items()}

    parts = split(term)
    return parts.pop("", number_term(0)), parts


def impulse_time(argument: Term, time: str, where: str) -> Term:
    """When an argument such as `t - 12 - lag` is zero."""

    def signs(part: Term) -> list[int]:
        """Of each place where the time is added; 0 for one where it is used otherwise."""
        if time not in part.names:
            return []
        if part.kind == "name":
            return [1]
        if part.kind not in ("+", "-", "neg"):
            return [0]
        last = [sign if part.kind == "+" else -sign for sign in signs(part.arguments[-1])]
        return last if part.kind == "neg" else signs(part.arguments[0]) + last

    found = signs(argument)
    if found not in ([1], [-1]):
        raise InputError(
            f"{where}: dirac takes the time less that of the dose, as in dirac(t - 12), not '{argument.text}'. For a "
            "jump on a condition, use `when` under [[events]]."
        )
    rest = argument.substitute({time: number_term(0)})
    return Term("neg", (rest,), text=argument.text) if found == [1] else rest
