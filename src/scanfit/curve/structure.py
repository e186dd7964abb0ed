"""What a model is like, whatever the response: its linear parameters, and those that no response would determine."""

from collections.abc import Collection

import numpy as np

from scanfit.curve.inference import Directions, sharpness
from scanfit.curve.model import CurveModel
from scanfit.curve.search.chance import Chance
from scanfit.curve.search.draws import Draws
from scanfit.curve.search.sample import Sample
from scanfit.formula.parse import Term
from scanfit.runtime.arrays import Array, Floats

_PROBES = 48  # draws, of which one nearly always has every part of the curve at work
_STRAIGHT = 1e-9  # of the values: a bend that is only rounding
_MOST_POINTS = 2000


def linear_parameters(model: CurveModel, inputs: Floats) -> Array:
    """A mask of parameters in which the curve is jointly linear. A function that has no formula is probed."""
    linear = np.zeros(len(model.free), bool)
    probes = [] if model.curve else _wide_probes(model, inputs)
    for a in range(len(linear)):
        linear[a] = True
        if model.curve:
            linear[a] = _degree(model.curve, [name for name, own in zip(model.free, linear, strict=True) if own]) == 1
        else:
            linear[a] = _is_straight(model, probes, linear, a)
    return linear


def _degree(term: Term, names: Collection[str]) -> int:
    """0 if the term has none of the names, 1 if it is linear in them, and otherwise more."""
    if term.kind == "name":
        return int(term.value in names)
    degrees = [_degree(argument, names) for argument in term.arguments]
    if term.kind in ("+", "-", "neg"):
        return max(degrees)
    if term.kind == "*":
        return sum(degrees)
    if term.kind == "/":
        return degrees[0] + 2 * degrees[1]
    if term.kind == "where":
        return max(2 * degrees[0], *degrees[1:])
    return 2 * sum(degrees)


def _wide_probes(model: CurveModel, inputs: Floats) -> list[tuple[Floats, Floats]]:
    rng, p = np.random.default_rng(0), len(model.free)
    reach = float(np.abs(inputs).max(initial=0)) or 1.0
    plain = np.broadcast_to(np.linspace(0.5, 2, inputs.shape[1]), inputs.shape)
    probes = [(plain, rng.uniform(0.5, 1.5, p)) for _ in range(2)]
    return probes + [(inputs, rng.choice([1, reach, 1 / reach], p) * rng.uniform(0.2, 0.9, p)) for _ in range(6)]


def _is_straight(model: CurveModel, probes: list[tuple[Floats, Floats]], mask: Array, a: int) -> bool:
    """Whether the curve follows parameter `a`, and follows all of the mask in a straight line, through zero too."""
    moves = False
    for inputs, at in probes:
        step = np.where(mask, np.where(at == 0, 1.0, at) * (1.3 + 0.1 * np.arange(len(at))), 0.0)
        with model.probing():
            middle = model.values(inputs, at)
            if not np.isfinite(middle).all():
                continue
            down, up = model.values(inputs, at - step), model.values(inputs, at + step)
            size = np.abs(up).max() + np.abs(middle).max()
            if not np.abs(up + down - 2 * middle).max() <= _STRAIGHT * size:
                return False
            alone = model.values(inputs, at + step * (np.arange(len(at)) == a))
            moves |= bool(np.abs(alone - middle).max() > _STRAIGHT**0.5 * size)
    return moves


def is_pointwise(model: CurveModel, inputs: Floats) -> bool:
    """Whether a function is seen to give each point's value without regard to the other points."""
    n = inputs.shape[1]
    at = np.where(np.isnan(model.start), 1.0, model.start)
    parts = (np.arange(n - 1, n // 2 - 1, -1), np.arange(n // 2), np.arange(0, n, 2))
    with model.probing():
        whole = model.values(inputs, at)
        if not (n > 3 and np.isfinite(whole).all() and (whole[1:] != whole[:-1]).mean() > 0.25):
            return False
        rounding = _STRAIGHT * np.ptp(whole)
        return all((np.abs(model.values(inputs[:, part], at) - whole[part]) <= rounding).all() for part in parts)


def count_redundant(model: CurveModel, linear: Array, inputs: Floats) -> int:
    """The parameters that can move while the curve stays the same, wherever they are."""
    if not model.whole_arrays:
        chosen = np.random.default_rng(0).permutation(inputs.shape[1])  # even steps might meet one point of each curve
        inputs = inputs[:, np.sort(chosen[:_MOST_POINTS])]
    p, n = len(model.free), inputs.shape[1]
    if n < p:
        return 0
    least = p + 1 if np.isnan(model.start).any() else _count_lost(model, inputs, model.start)
    if least:
        sample = Sample(inputs[None], np.ones((1, n)), np.ones((1, n)))
        with np.errstate(all="ignore"):
            draws = Draws(model, linear, n).fresh(Chance(sample, sample.y, _PROBES, 0), np.full(p, np.nan))[0]
        draws[:, linear] = np.random.default_rng(0).uniform(0.5, 1.5, (_PROBES, linear.sum()))
        for at in draws:
            if not (least := min(least, _count_lost(model, inputs, at))):
                break
    return least if least <= p else 0


def _count_lost(model: CurveModel, inputs: Floats, at: Floats) -> int:
    with model.probing():
        slopes = model.evaluate(inputs, at)[1]
        if not np.isfinite(slopes).all():
            return len(at) + 1
        return int(Directions(slopes, sharpness(model)).undetermined.sum())
