"""The observables of a problem file, with their noise."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from scanfit.formula.parse import Term, name_term, number_term
from scanfit.ode.problem.definition import INITIAL_VALUE, STATED, WEIGHTS, Quantity
from scanfit.ode.problem.formulas import Formulas, row_name
from scanfit.ode.problem.noise import COUNTS, LAPLACE, NEGATIVE_BINOMIAL, NORMAL, POISSON, Noise
from scanfit.ode.problem.tables import Tables
from scanfit.runtime.errors import InputError, Notes, listing, unknown

NOISE_KEYS = ("noise", "sigma", "size")
_FITTED = ("fit", "free", "fitted", "estimate")
_NOISES = {
    "normal": (NORMAL, "linear"),
    "log-normal": (NORMAL, "log"),
    "log10-normal": (NORMAL, "log10"),
    "laplace": (LAPLACE, "linear"),
    "log-laplace": (LAPLACE, "log"),
    "log10-laplace": (LAPLACE, "log10"),
    "poisson": (POISSON, "linear"),
    "negative-binomial": (NEGATIVE_BINOMIAL, "linear"),
}
_SPELLINGS = {name.replace("-", ""): name for name in _NOISES} | {"gaussian": "normal", "negbin": "negative-binomial"}


@dataclass(frozen=True, kw_only=True)
class Measured:
    """An observable as the file gives it. `weight` is a number, or a column.

    `rows` names the column behind each placeholder of the noise. The noise is `plain` if the file gives no more than
    a sigma that is a number or a column, which can also serve as a weight in least squares.
    """

    term: Term
    column: str
    weight: float | str = 1.0
    noise: Noise | None = None
    rows: Mapping[str, str]
    plain: bool = True


class ObservableReader:
    """`fit` is that section of the file, whose noise holds for each observable that states none."""

    def __init__(self, formulas: Formulas, tables: Tables, fit: Mapping[str, Any], notes: Notes) -> None:
        self._formulas = formulas
        self._settings = formulas.settings
        self._tables = tables
        self._fit = fit
        self._notes = notes

    def read(self, name: str, entry: Any) -> Measured:
        formulas, keys = self._formulas, ("observables", name)
        entry = self._settings.table(
            entry if isinstance(entry, Mapping) else {"formula": entry},
            ("formula", "column", "weight", *NOISE_KEYS),
            *keys,
        )
        if "formula" not in entry and not formulas.knows(name):
            raise InputError(f"{self._settings.at(*keys)}: give a `formula`. {unknown('state', name, formulas.states)}")
        term = formulas.term(entry.get("formula", f"`{name}`"), *keys)
        allowed = [*formulas.states, *formulas.inputs, *self._tables.coordinates]
        formulas.restrict(term, allowed, "an observable may use no derivative, such as", keys)
        weight = entry.get("weight", 1.0)
        if not isinstance(weight, str):
            weight = self._settings.number(weight, *keys, "weight")
        measured = Measured(term=term, column=str(entry.get("column", name)), weight=weight, rows={})
        own = {key: entry[key] for key in NOISE_KEYS if key in entry}
        shared = {key: self._fit[key] for key in NOISE_KEYS if key in self._fit}
        if "noise" in own:  # another distribution's sigma would mean something else
            shared = {}
        if not own and shared:
            return self._with_noise(name, measured, shared, ("fit",))
        if own:
            inherited = {"noise": shared["noise"]} if "noise" in shared else {}
            return self._with_noise(name, measured, inherited | own, keys)
        return measured

    def _with_noise(self, name: str, measured: Measured, entry: Mapping[str, Any], keys: tuple[str, ...]) -> Measured:
        where = self._settings.at(*keys, *list(entry)[:1]) if keys == ("fit",) else self._settings.at(*keys)
        spelling = re.sub(r"[-_ ]", "", str(entry.get("noise", "normal")).lower())
        if spelling not in _SPELLINGS:
            raise InputError(f"{where}: {unknown('noise', entry['noise'], _NOISES)}")
        distribution, scale = _NOISES[_SPELLINGS[spelling]]
        if "size" in entry and (distribution != NEGATIVE_BINOMIAL or "sigma" in entry):
            raise InputError(f'{where}: `size` goes with noise = "negative-binomial", in place of `sigma`.')
        if distribution == POISSON:
            if "sigma" in entry:
                raise InputError(f'{where}: Poisson counts have no sigma. For more scatter, use "negative-binomial".')
            return replace(measured, noise=Noise(POISSON, number_term(1)), plain=False)
        key = "size" if "size" in entry else "sigma"
        sigma, rows = self._sigma(name, measured.term, entry.get(key, "fit"), (*keys, key))
        plain = "noise" not in entry and (sigma.kind == "number" or sigma.value in rows)
        if key == "size":
            sigma = Term("^", (sigma, number_term(-0.5)), text=sigma.text)
        return replace(measured, noise=Noise(distribution, sigma, scale), rows=rows, plain=plain)

    def _sigma(self, name: str, observed: Term, value: Any, keys: tuple[str, ...]) -> tuple[Term, dict[str, str]]:
        """A column's name means that column. In a formula, the observable's own name stands for the model's value."""
        formulas, where = self._formulas, self._settings.at(*keys)
        if isinstance(value, str):
            columns = self._columns(value)
            if value in columns:
                return name_term(row_name(value)), {row_name(value): value}
            if value in _FITTED and not formulas.knows(value):
                return self._fitted(f"{keys[-1]}_{name}"), {}
            if value.isidentifier() and not formulas.knows(value) and "parameters" in self._settings.contents:
                raise InputError(
                    f"{where}: {unknown('column or parameter', value, [*columns, *formulas.parameters])} To have it "
                    f'fitted, write {keys[-1]} = "fit".'
                )
            local = {column: name_term(row_name(column)) for column in columns} | {name: observed}
            sigma = formulas.term(value, *keys, local=local)
            rows = {row_name(column): column for column in columns if row_name(column) in sigma.names}
        else:
            sigma, rows = formulas.term(value, *keys), {}
        allowed = [*formulas.states, *formulas.inputs, *self._tables.coordinates, *rows]
        formulas.restrict(sigma, allowed, "the noise may use no derivative, such as", keys)
        if not sigma.names:
            sigma = number_term(float(sigma.evaluate({})))
            if not 0 < sigma.value < math.inf:
                raise InputError(f"{where}: the {keys[-1]} of '{name}' must be a finite positive number.")
        return sigma, rows

    def _columns(self, sigma: str) -> list[str]:
        """Where there are no data yet, as in a simulation, a word with no other meaning is taken to be a column."""
        if self._tables.readable or self._tables.needed:
            return [name for sheet in self._tables.sheets for name in sheet.frame.columns]
        is_formula = re.search(r"[-+*/^]|^[\d.]|\w\(", sigma)
        return [] if is_formula or sigma in _FITTED or self._formulas.knows(sigma) else [sigma]

    def _fitted(self, name: str) -> Term:
        """A parameter for the noise, which the file may declare to bound it."""
        formulas = self._formulas
        if not formulas.knows(name):
            if callable(self._settings.contents.get("equations")) and formulas.constants:
                raise InputError(
                    f"{self._settings.at('parameters')}: list {name} here. It would otherwise move the constants in "
                    "the function's `p`."
                )
            formulas.parameters[name] = Quantity(low=0.0, scale="log")
        return formulas.term(f"`{name}`", "parameters", name)

    def settled(self, observables: Mapping[str, Measured], kind: str) -> tuple[str, dict[str, Measured]]:
        """How the fit weighs the data; and the observables, all with their noise if it is by likelihood."""
        where = self._settings.at("fit", "weights")
        weights = str(self._fit.get("weights", WEIGHTS[0])).replace("normalized", "normalised")
        if weights not in WEIGHTS:
            raise InputError(f"{where}: {unknown('weights', weights, WEIGHTS)}")
        lacking = [name for name, entry in observables.items() if entry.noise is None]
        if all(entry.plain for entry in observables.values()) and (lacking or "weights" in self._fit):
            if self._tables.needed and weights != "none" and len(lacking) < len(observables):
                remedy = f'give {listing(lacking)} a sigma too, or sigma = "fit"' if lacking else "remove `weights`"
                self._notes.warn(
                    f"The weights '{weights}' scale each observable by its data, which cancels the size of its "
                    f"sigmas. To use them as stated, {remedy}."
                )
            return weights, dict(observables)
        if weights != "none" and "weights" in self._fit:
            raise InputError(f"{where}: the noise is stated, and so says how the data are weighed. Remove `weights`.")
        if lacking:
            self._notes.info(
                f"No noise is stated for {listing(lacking)}: took it as normal, with a sigma to be fitted."
            )
        stated = {
            name: self._with_noise(name, entry, {}, ("observables", name)) if name in lacking else entry
            for name, entry in observables.items()
        }
        return STATED, {name: self._weighted(name, entry, kind) for name, entry in stated.items()}

    def _weighted(self, name: str, entry: Measured, kind: str) -> Measured:
        """With the weight taken into the sigma."""
        noise, where = entry.noise, self._settings.at("observables", name)
        assert noise is not None
        if kind != INITIAL_VALUE and not noise.is_known(entry.rows):
            raise InputError(
                f"{where}: a PDE or a boundary-value problem takes only normal noise with a sigma that is a number or "
                "a column, for every observable or none."
            )
        if entry.weight == 1:
            return entry
        if noise.distribution in COUNTS:
            raise InputError(f"{where}: counts take no `weight`. To leave one out, leave its cell blank.")
        rows = dict(entry.rows)
        if isinstance(entry.weight, str):
            rows[row_name(entry.weight)] = entry.weight
        weight = name_term(row_name(entry.weight)) if isinstance(entry.weight, str) else number_term(entry.weight)
        sigma = Term("/", (noise.sigma, Term("sqrt", (weight,), text=weight.text)), text=noise.sigma.text)
        return replace(entry, noise=replace(noise, sigma=sigma), rows=rows)
