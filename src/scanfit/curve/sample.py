"""The data's columns as the points that a model is fitted to."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from scanfit.curve.model import CurveModel
from scanfit.curve.options import Noise
from scanfit.io.frame import Frame, read_frame
from scanfit.io.labels import missing_levels
from scanfit.io.numbers import MISSING, number
from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import InputError, Notes


class Columns(Mapping[str, Floats]):
    """A frame's numeric columns; and for a text column such as `sex`, an indicator such as `sex.M` for each value."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame

    def _indicator(self, name: str) -> Floats | None:
        column, _, level = name.rpartition(".")
        if column not in self.frame.columns or level not in (cells := self.frame.text(column)):
            return None
        return np.where(np.isin(cells, list(missing_levels(cells))), np.nan, cells == level)

    def levels(self, column: str) -> tuple[list[str], bool]:
        """A column's distinct values, and whether they are numbers."""
        cells = self.frame.text(column)
        missing = missing_levels(cells)
        levels = [cell for cell in dict.fromkeys(cells.tolist()) if cell not in missing]
        return levels, all(cell in MISSING or number(cell, self.frame.decimal) is not None for cell in levels)

    def __contains__(self, name: object) -> bool:
        return name in self.frame.columns or self._indicator(str(name)) is not None

    def __getitem__(self, name: str) -> Floats:
        indicator = None if name in self.frame.columns else self._indicator(name)
        return self.frame.numeric(name) if indicator is None else indicator

    def __iter__(self) -> Any:
        return iter(self.frame.columns)

    def __len__(self) -> int:
        return len(self.frame.columns)


def read_columns(data: Any, dataset: str | None, notes: Notes) -> Columns:
    frame = read_frame(data, dataset, headerless=True)
    if frame.headerless:
        notes.info(
            f"{frame.name} has no header: took its columns as "
            f"{', '.join(name for name in frame.columns if name != 'x')}."
        )
    return Columns(frame)


def response_of(model: CurveModel, columns: Mapping[str, Any]) -> Floats:
    """The left side of the formula. It is infinite where it cannot be taken of a value that is there."""
    raw = {name: np.asarray(columns[name], float) for name in model.response.names}
    if not raw:
        raise InputError("The left side of the formula must name a column.")
    y = np.asarray(model.response.evaluate(raw))
    return y if model.response.kind == "name" else np.where(np.isnan(y) & ~np.isnan(sum(raw.values())), np.inf, y)


def family_of(y: Floats, noise: Noise, notes: Notes) -> str:
    if noise.family or noise.trials or noise.sigma or noise.weights:
        return noise.family or ("binomial" if noise.trials else "normal")
    zeros, ones = np.count_nonzero(y == 0), np.count_nonzero(y == 1)
    if zeros and ones and zeros + ones == np.count_nonzero(~np.isnan(y)):
        notes.info(
            "The response is 0 or 1, so it is fitted as Bernoulli, by maximum likelihood. For least squares, "
            "use --family normal."
        )
        return "binomial"
    return "normal"


def weighted(y: Floats, noise: Noise, columns: Mapping[str, Any]) -> tuple[Floats, Floats]:
    """The response and the weights as the kernel takes them. A weight that cannot be used is negative."""
    name = noise.trials or noise.sigma or noise.weights
    if name is None:
        return y, np.empty(0)
    given = np.broadcast_to(np.asarray(columns[name], float), y.shape)
    with np.errstate(all="ignore"):
        if noise.trials:
            return np.where((given == 0) & (y != 0), np.inf, y / given), np.array(given)
        return y, np.where(given <= 0, -1.0, given**-2.0) if noise.sigma else np.array(given)


def require_sound(
    frame: Frame, model: CurveModel, family: str, noise: Noise, y: Floats, weights: Floats, used: Any
) -> None:
    """Name the first row that the family cannot take."""
    faults = {f"the response {model.response.text} is not finite": np.isinf(y)}
    if len(weights):
        what = "sigma must be positive" if noise.sigma else f"'{noise.trials or noise.weights}' must not be negative"
        faults = {f"{what} and finite": (weights < 0) | np.isinf(weights)} | faults
    if family != "normal":
        faults["a count cannot be negative"] = y < 0
    if family == "binomial":
        faults[
            "the count is above the number of trials" if noise.trials else "a binomial response above 1 needs --trials"
        ] = y > 1
        count = y * (weights if len(weights) else 1)
        with np.errstate(invalid="ignore"):
            faults["a binomial response must be a whole count, with --trials if it can exceed 1"] = (
                np.abs(count - count.round()) > 1e-6
            )
    for fault, rows in faults.items():
        for row in np.flatnonzero(rows & used)[:1]:
            raise InputError(f"{frame.place(row)}: {fault}.")
