"""A first pass over an SBML file's XML, for what libSBML should not be given or would pass over."""

from typing import Any
from xml.parsers import expat

from scanfit.runtime.errors import InputError

_DEEPEST = 1000  # libSBML reads by recursion, and would overflow its stack
_INERT = ("listOfPorts", "port")  # they only offer a model's parts to other models
_REMARKS = ("annotation", "notes")


def survey(name: str, text: str) -> None:
    """Refuse a document type, which can name other files; deep nesting; and any use of a required package.

    Some editors declare a package as required in every file, so a declaration alone is no fault.
    """
    parser = expat.ParserCreate(namespace_separator=" ")
    path: list[str] = []
    required: set[str] = set()

    def descend(element: str, attributes: dict[str, str]) -> None:
        path.append(element.rpartition(" ")[2])
        if len(path) > _DEEPEST:
            raise InputError(f"{name} is nested more than {_DEEPEST:,} deep.")
        if len(path) == 1:
            stated = {key.rpartition(" "): value.strip() for key, value in attributes.items()}
            required.update(key[0] for key, value in stated.items() if key[2] == "required" and value in ("true", "1"))
        elif required and not any(part in (*_INERT, *_REMARKS) for part in path):
            for package in required.intersection(each.rpartition(" ")[0] for each in (element, *attributes)):
                raise InputError(
                    f"{name}, line {parser.CurrentLineNumber}: the SBML package '{_short(package)}' is not supported."
                )

    def refuse(*_: Any) -> None:
        raise InputError(f"{name} has a DOCTYPE, which SBML has no use for. Remove it.")

    parser.StartElementHandler = descend
    parser.EndElementHandler = lambda _: path.pop()
    parser.StartDoctypeDeclHandler = refuse
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(f"{name} is not an SBML file, as it is not valid XML: {error}.") from None


def _short(namespace: str) -> str:
    """A package's namespace ends in its name and its version."""
    parts = namespace.split("/")
    return parts[-2] if len(parts) > 2 and parts[-1].startswith("version") else namespace
