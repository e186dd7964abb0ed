"""Candidate starts for a model: wholly new ones, and the best so far with one of its parts drawn again."""

import numpy as np

from scanfit.curve.model import WAVES, CurveModel
from scanfit.curve.search.by_formula import FormulaDraw, summands
from scanfit.curve.search.by_units import draw_by_units, units_of
from scanfit.curve.search.chance import Chance
from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.properties import cached_property

_BY_UNITS = 0.15  # of a formula's draws, for the formulas whose parts mislead
_LARGEST_PART = 4  # parameters; a peak or a damped wave has no more that are not linear
_PROBED_POINTS = 40


class Draws:
    """`n_points` is the length of a curve, which only a function of whole arrays can insist on."""

    def __init__(self, model: CurveModel, linear: Array, n_points: int) -> None:
        self._model = model
        self._linear = linear
        self._phases = phases_of(model)
        self._n_points = n_points if model.whole_arrays else _PROBED_POINTS

    def fresh(self, chance: Chance, given: Floats) -> Floats:
        """Shape (curves, draws, free). Those parameters that are `given`, and not NaN, keep that value."""
        model = self._model
        drawn = np.isnan(given) & ~self._linear
        values = np.empty((*chance.shape, len(given)))
        values[:] = np.where(np.isnan(given), 1.0, given)
        for a in np.flatnonzero(drawn):
            values[..., a] = draw_by_units(self._units[:, a], model.periodic, chance)
        if model.curve and model.predictors and drawn.any():
            names = np.array(model.free, object)
            plain = dict(zip(model.free, np.moveaxis(values.copy(), 2, 0), strict=True))
            draw = FormulaDraw(model.predictors, plain | model.fixed, names[drawn], names[self._linear], chance)
            draw.walk(model.curve)
            by_units = chance.often(_BY_UNITS)
            for a in np.flatnonzero(drawn):
                values[..., a] = np.where(by_units, values[..., a], draw.values[model.free[a]])
        # A huge phase has so few digits left that it can fit the noise, and no descent can move it.
        values[..., drawn & self._phases] = np.remainder(values[..., drawn & self._phases] + np.pi, 2 * np.pi) - np.pi
        for a in np.flatnonzero(drawn):
            values[..., a] = _within(values[..., a], model.limits.lower[a], model.limits.upper[a], chance)
        return values

    @cached_property
    def parts(self) -> Array:
        """A mask for each set of parameters that may be drawn again while the others stay, such as a peak's."""
        model, others = self._model, np.flatnonzero(~self._linear).tolist()
        if model.curve:
            sets = [
                {a for a in others if model.free[a] in term.names}
                for term in model.curve.walk()
                if not set(term.names).isdisjoint(model.predictors)
            ]
        else:  # a function's arguments that belong together mostly stand together
            sets = [set(others[i : i + size]) for size in (1, 2, 3) for i in range(len(others))]
        whole = [own for own in sets if 0 < len(own) <= min(_LARGEST_PART, len(others) - 1)]
        if model.curve:
            whole = [own for own in whole if not any(own < other and self._is_one(other) for other in whole)]
        chosen = sorted({tuple(sorted(own)) for own in whole or [{a} for a in others]})
        return np.array([np.isin(np.arange(len(model.free)), own) for own in chosen])

    def _is_one(self, parameters: set[int]) -> bool:
        """Whether some function or power holds all of these, which are thus not of several components."""
        assert self._model.curve
        names = {self._model.free[a] for a in parameters}
        return any(term.kind not in ("+", "-", "*") and names <= set(term.names) for term in self._model.curve.walk())

    @cached_property
    def _units(self) -> Floats:
        return units_of(self._model, self._linear, self._n_points)


def phases_of(model: CurveModel) -> Array:
    """A mask of the parameters that are used only as terms of a wave's argument, so that a whole turn is no change."""
    parts = list(model.curve.walk()) if model.curve else []
    uses = [part.value for part in parts if part.kind == "name"]
    added = [term.value for part in parts if part.kind in WAVES for term, _ in summands(part.arguments[0])]
    return np.array([added.count(name) == uses.count(name) > 0 for name in model.free])


def _within(values: Floats, lower: float, upper: float, chance: Chance) -> Floats:
    if np.isfinite(upper - lower):
        inside = lower + chance.uniform() * (upper - lower)
        if lower > 0:
            inside = np.where(chance.often(0.5), inside, lower * (upper / lower) ** chance.uniform())
    else:
        inside = lower + np.abs(values) if np.isfinite(lower) else upper - np.abs(values)
    mirrored = np.where((lower <= -values) & (-values <= upper), -values, inside)
    return np.where((lower <= values) & (values <= upper), values, mirrored)
