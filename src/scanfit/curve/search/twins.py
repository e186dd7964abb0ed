"""Of fits that are equally good, the plainest: no alias of a wave, no needless minus sign, a phase within a turn."""

import numpy as np

from scanfit.curve.model import CurveModel
from scanfit.curve.search.descents import NO_STEPS, SAME, Descender, Found, rounding_of
from scanfit.curve.search.draws import phases_of
from scanfit.curve.search.sample import Sample
from scanfit.runtime.arrays import Array, Floats

_SWINGS = 1.5  # times the misfit between the points of a smoother curve; noise alone changes it far less


def smoothest(found: Found, sample: Sample, descender: Descender) -> Floats:
    """On evenly spaced points, endless faster waves fit as well as the true one. They do not fit points in between."""
    share = 0.2 + 0.6 * np.sin(np.arange(1.0, sample.n)) ** 2  # uneven, or aliases would remain

    def with_points_between(values: Floats) -> Floats:
        return np.hstack([values, values[:, :-1] + share * np.diff(values, axis=1)])

    dense = Sample(
        inputs=with_points_between(sample.rising[:, 0])[:, None],
        y=with_points_between(sample.along(0, sample.y)),
        roots=with_points_between(sample.along(0, sample.roots)),
    )
    least = found.squares.min(axis=1, keepdims=True)
    as_good = found.squares <= least * (1 + 1 / sample.n) + rounding_of(sample)[:, None]
    between = np.where(as_good, descender.descend(dense, found.values, NO_STEPS).squares, np.inf)
    smooth = as_good & (between <= _SWINGS * between.min(axis=1, keepdims=True))
    return found.taken(np.where(smooth, found.squares, np.inf).argmin(axis=1)[:, None]).values[:, 0]


def plainest(values: Floats, model: CurveModel, sample: Sample, descender: Descender) -> Floats:
    """Change signs and turn phases, for as long as the fit stays as good and gets plainer."""
    turns = np.where(phases_of(model), 2 * np.pi, 0.0)
    signs, shifts = _moves(descender.shape.others.tolist(), turns)
    values, active = values.copy(), np.arange(len(values))
    for _ in range(len(turns)):
        active = active[(_oddness(values[active], model, turns) > 0) | turns.any()]
        if not len(active):
            break
        twins = values[active, None] * signs + shifts
        twins = np.where(turns > 0, twins - turns * np.round(twins / turns), twins)
        twins = np.hstack([values[active, None], twins])
        found = descender.descend(sample[active], twins, NO_STEPS)
        allowed = found.squares <= found.squares[:, :1] * (1 + SAME) + rounding_of(sample[active])[:, None]
        allowed &= ((model.limits.lower <= found.values) & (found.values <= model.limits.upper)).all(axis=2)
        chosen = np.where(allowed, _oddness(found.values, model, turns), np.inf).argmin(axis=1)
        values[active] = found.values[np.arange(len(active)), chosen]
        active = active[chosen > 0]
    return values


def _oddness(values: Floats, model: CurveModel, turns: Floats) -> Array:
    oddness = np.where(turns > 0, 2 * (np.abs(values) > turns / 2), values < 0).sum(axis=-1)
    if model.plateaus:  # this outweighs any number of signs
        oddness += 2 * len(turns) * (values[..., model.plateaus[0]] > values[..., model.plateaus[1]])
    return np.asarray(oddness)


def _moves(others: list[int], turns: Floats) -> tuple[Floats, Floats]:
    """Factors and shifts: nothing, one sign, or two signs; each also with half a turn of each phase."""
    unit = np.eye(len(turns))
    flips = [0 * turns, *(unit[a] for a in others), *(unit[a] + unit[b] for a in others for b in others if b < a)]
    halves = [0 * turns, *(unit[a] * turns / 2 for a in np.flatnonzero(turns))]
    return np.repeat(1 - 2 * np.array(flips), len(halves), axis=0), np.tile(halves, (len(flips), 1))
