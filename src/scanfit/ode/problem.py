"""A problem file, read and checked."""

import math
import os
import re
import tomllib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from scanfit.formula.parse import Term, name_term, number_term, parse, with_pi
from scanfit.io.table import decode, read_bytes
from scanfit.runtime.errors import InputError, listing, unknown

WEIGHTS = ("normalised", "none", "range")
_SECTIONS = (
    "data",
    "constants",
    "definitions",
    "equations",
    "observables",
    "parameters",
    "states",
    "experiments",
    "fit",
)
_DATA_KEYS = ("file", "dataset", "columns", "time", "initial_time", "experiment")


@dataclass(frozen=True)
class Quantity:
    """A parameter or a state. `guess` is the range that random starts are drawn from."""

    low: float = -math.inf
    high: float = math.inf
    guess: tuple[float, float] | None = None
    private: bool = False


@dataclass(frozen=True)
class Observable:
    """`sigma` and `weight` are numbers, or the names of columns."""

    term: Term
    column: str
    sigma: float | str = 1.0
    weight: float | str = 1.0


@dataclass(frozen=True)
class Experiment:
    constants: Mapping[str, float] = field(default_factory=dict)
    initial: Mapping[str, Term | None] = field(default_factory=dict)
    initial_time: float | None = None
    file: str | None = None


class Places:
    """Finds the line on which a problem file says something."""

    def __init__(self, name: str, text: str = "") -> None:
        self._lines: dict[str, int] = {}
        self.name, section = name, ""
        for number, line in enumerate(text.split("\n"), 1):
            if header := re.match(r"\s*\[+([^\]=]+)\]+\s*(#|$)", line):
                section = header[1].replace('"', "").strip()
                self._lines.setdefault(section, number)
            elif key := re.match(r"""\s*["']?([^=#"']+?)["']?\s*=""", line):
                self._lines.setdefault(f"{section}.{key[1]}".lstrip("."), number)

    def __call__(self, *keys: str) -> str:
        paths = (".".join(keys[:count]) for count in range(len(keys), 0, -1))
        line = next((self._lines[path] for path in paths if path in self._lines), None)
        return f"{self.name}, {f'line {line}, ' if line else ''}[{keys[0]}] {'.'.join(keys[1:])}".rstrip()


class Problem:
    """The checked contents of a problem file, or of a mapping with the same structure.

    `initial[state]` is None where the initial value is fitted. `function` stands in for `equations`
    where the user gave a Python function.
    """

    def __init__(self, source: Any) -> None:
        self.folder, self.hashes, self.text = Path(), {}, ""
        if isinstance(source, str | os.PathLike):
            path = Path(source)
            file = decode(path.name, read_bytes(path))
            try:
                settings = tomllib.loads(file.text)
            except tomllib.TOMLDecodeError as error:
                raise InputError(f"{path.name} is not valid TOML: {error}.") from None
            self.folder, self.hashes, self.text, self.at = (
                path.parent,
                {path.name: file.sha256},
                file.text,
                Places(path.name, file.text),
            )
        elif isinstance(source, Mapping):
            settings, self.at = dict(source), Places("The problem")
        else:
            raise InputError("A problem must be the path of a TOML file, or a mapping with the same structure.")
        for section in settings:
            if section not in _SECTIONS:
                raise InputError(f"{self.at(section)}: {unknown('section', section, _SECTIONS)}")
        self.function: Callable[..., Any] | None = (
            settings.pop("equations") if callable(settings.get("equations")) else None
        )
        self._read({name: self._table(settings.get(name, {}), (), name) for name in _SECTIONS})

    def _read(self, sections: dict[str, dict[str, Any]]) -> None:
        self.data = self._table(sections["data"], _DATA_KEYS, "data")
        for key in ("file", "dataset", "time", "experiment"):
            if not isinstance(self.data.get(key, ""), str | os.PathLike):
                raise InputError(f"{self.at('data', key)}: this must be text in quotation marks.")
        self.time = str(self.data.get("time", "t"))
        self.initial_time = (
            self._number(self.data["initial_time"], "data", "initial_time") if "initial_time" in self.data else None
        )
        fit = self._table(sections["fit"], ("weights", "constraints"), "fit")
        self.weights = str(fit.get("weights", "normalised")).replace("normalized", "normalised")
        if self.weights not in WEIGHTS:
            raise InputError(f"{self.at('fit', 'weights')}: {unknown('weights', self.weights, WEIGHTS)}")
        self.constants = {name: self._number(value, "constants", name) for name, value in sections["constants"].items()}
        self.parameters: dict[str, Quantity] = {}
        for name, entry in sections["parameters"].items():
            entry = self._table(
                entry if isinstance(entry, Mapping) else {"guess": entry},
                ("min", "max", "guess", "private"),
                "parameters",
                name,
            )
            self.parameters[name] = self._quantity(entry, "parameters", name)
        state_names = list(sections["states"] if self.function else sections["equations"])
        if not state_names:
            raise InputError(
                f"{self.at.name} has no "
                f"{'[states], which must name the states of the function' if self.function else '[equations]'}."
            )
        self._check_distinct(state_names, sections)
        self._definitions: dict[str, Term] = {}
        self._known = [*state_names, *self.parameters, *self.constants]
        for name, text in sections["definitions"].items():
            self._definitions[name] = self._term(text, "definitions", name)
        self.equations = {name: self._term(text, "equations", name) for name, text in sections["equations"].items()}
        self._read_states(state_names, sections["states"])
        self.observables = {name: self._observable(name, entry) for name, entry in sections["observables"].items()}
        self.experiments = {name: self._experiment(name, entry) for name, entry in sections["experiments"].items()}
        texts = fit.get("constraints", [])
        self.constraints = [
            side for text in ([texts] if isinstance(texts, str) else texts) for side in self._inequalities(str(text))
        ]

    def _table(self, value: Any, allowed: Sequence[str], *keys: str) -> dict[str, Any]:
        if not isinstance(value, Mapping):
            raise InputError(f"{self.at(*keys)}: this must be a table of `name = value` pairs.")
        for key in value:
            if allowed and key not in allowed:
                raise InputError(f"{self.at(*keys, key)}: {unknown('setting', key, allowed)}")
        return {str(key): item for key, item in value.items()}

    def _number(self, value: Any, *keys: str, infinite: bool = False) -> float:
        if (
            isinstance(value, bool | str)
            or not hasattr(value, "__float__")
            or not (math.isfinite(value) or (infinite and value == value))
        ):
            raise InputError(f"{self.at(*keys)}: expected a finite number, not {value!r}.")
        return float(value)

    def _quantity(self, entry: Mapping[str, Any], *keys: str) -> Quantity:
        low, high = (
            self._number(entry.get(key, usual), *keys, key, infinite=True)
            for key, usual in (("min", -math.inf), ("max", math.inf))
        )
        if low > high or low == math.inf or high == -math.inf:
            raise InputError(f"{self.at(*keys)}: the bounds are crossed: min is {low:g} and max is {high:g}.")
        guess = entry.get("guess")
        if guess is not None:
            ends = [
                self._number(value, *keys, "guess")
                for value in (guess if isinstance(guess, list | tuple) else [guess, guess])
            ]
            if len(ends) != 2 or ends[0] > ends[1] or ends[1] < low or ends[0] > high:
                raise InputError(f"{self.at(*keys)}: guess must be a number or a range [low, high] within the bounds.")
            guess = max(ends[0], low), min(ends[1], high)
        return Quantity(low, high, guess, bool(entry.get("private", False)))

    def _check_distinct(self, state_names: Sequence[str], sections: Mapping[str, Mapping[str, Any]]) -> None:
        taken = {self.time: "the time"}
        for section, names in (
            ("equations", state_names),
            *((name, sections[name]) for name in ("parameters", "constants", "definitions")),
        ):
            for name in names:
                if name in taken:
                    raise InputError(f"{self.at(section, name)}: '{name}' is already the name of {taken[name]}.")
                taken[name] = f"one of the {'states' if section == 'equations' else section}"

    def _term(self, text: Any, *keys: str) -> Term:
        """A formula in states, parameters, constants and the time, which also goes by `t`."""
        if not isinstance(text, str):
            return number_term(self._number(text, *keys))
        known = [*self._known, self.time]
        term = with_pi(parse(text, self.at(*keys)).substitute(self._definitions), known)
        term = term if "t" in known else term.substitute({"t": name_term(self.time)})
        for name in term.names:
            if name not in known:
                raise InputError(f"{self.at(*keys)}: {unknown('name', name, [*known, *self._definitions])}")
        return term

    def _initial(self, value: Any, *keys: str) -> Term | None:
        if value is None or (isinstance(value, str) and value == "free" and "free" not in self._known):
            return None
        term = self._term(value, *keys)
        if states := [name for name in term.names if name not in (*self.parameters, *self.constants)]:
            raise InputError(
                f"{self.at(*keys)}: an initial value may use parameters and constants, but not {listing(states)}."
            )
        return term

    def _read_states(self, names: Sequence[str], entries: Mapping[str, Any]) -> None:
        for name in entries:
            if name not in names:
                raise InputError(f"{self.at('states', name)}: {unknown('state', name, names)}")
        self.states: dict[str, Quantity] = {}
        self.initial: dict[str, Term | None] = {}
        for name in names:
            entry = entries.get(name, {})
            entry = self._table(
                entry if isinstance(entry, Mapping) else {"initial": entry},
                ("initial", "min", "max", "guess"),
                "states",
                name,
            )
            state = self.states[name] = self._quantity(entry, "states", name)
            term = self.initial[name] = self._initial(entry.get("initial"), "states", name)
            if term is not None and not term.names and not state.low <= term.evaluate({}) <= state.high:
                raise InputError(f"{self.at('states', name)}: the initial value is outside the bounds.")

    def _observable(self, name: str, entry: Any) -> Observable:
        keys = "observables", name
        entry = self._table(
            entry if isinstance(entry, Mapping) else {"formula": entry},
            ("formula", "column", "sigma", "weight"),
            *keys,
        )
        sizes = {
            key: entry[key] if isinstance(entry[key], str) else self._number(entry[key], *keys, key)
            for key in ("sigma", "weight")
            if key in entry
        }
        return Observable(self._term(entry.get("formula", f"`{name}`"), *keys), str(entry.get("column", name)), **sizes)

    def _experiment(self, name: str, entry: Any) -> Experiment:
        keys = "experiments", name
        entry = self._table(entry, ("constants", "initial", "initial_time", "file"), *keys)
        constants = self._table(
            entry.get("constants", {}), [*self.constants, *self.parameters] or [""], *keys, "constants"
        )
        initial = self._table(entry.get("initial", {}), list(self.states), *keys, "initial")
        return Experiment(
            {key: self._number(value, *keys, "constants", key) for key, value in constants.items()},
            {key: self._initial(value, *keys, "initial", key) for key, value in initial.items()},
            self._number(entry["initial_time"], *keys, "initial_time") if "initial_time" in entry else None,
            str(entry["file"]) if "file" in entry else None,
        )

    def _inequalities(self, text: str) -> list[Term]:
        """Terms that must not be positive, from a chain such as `a <= b <= 2*c`."""
        parts = re.split(r"(<=?|>=?)", text)
        if len(parts) < 3:
            raise InputError(f"{self.at('fit', 'constraints')}: '{text}' is not an inequality, such as 'k1 <= 2*k2'.")
        sides = [self._term(part, "fit", "constraints") for part in parts[::2]]
        if states := [name for side in sides for name in side.names if name not in (*self.parameters, *self.constants)]:
            raise InputError(
                f"{self.at('fit', 'constraints')}: an inequality may use parameters and constants, but not "
                f"{listing(states)}."
            )
        return [
            Term("-", (a, b) if sign[0] == "<" else (b, a), text=text)
            for a, sign, b in zip(sides, parts[1::2], sides[1:], strict=False)
        ]
