"""One well's posterior under the four-state prior: a point mass, two lines and a triangle.

At high signal the likelihood is far narrower than any fixed grid, so the integrals are cut where the
noise that a channel would need crosses given levels, found through the model's inverse. Each allele's
marginal is integrated adaptively, with Gauss-Legendre panels across the other allele.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from scanfit.runtime.arrays import Floats
from scanfit.runtime.jit import inline, leaf
from scanfit.runtime.tasks import DONE, STOP, task

LEVELS = np.array([7.0, 4.5, 3.0, 1.8, 0.7, -0.4, -1.5, -2.8, -6.5])  # of the noise's logarithm, in standard deviations
TABLE_SIZE = 1 << 13
WELLS_IN_TASK = 128
_TOLERANCE = 2e-4  # of a well's evidence, in each panel; it leaves errors of about 3e-5 in the probabilities
_NEGLIGIBLE = 0.3 * _TOLERANCE  # a panel that holds less than this cannot be wrong by the tolerance
_MOST_PANELS = 400
_NODE = math.sqrt(0.6)  # of the three-point Gauss-Legendre rule
_USUAL = 5  # the index of the level nearest the noise's mode
_APART = 0.3  # of the peak's width between the levels on either side of that: a shift that needs cuts of its own
_WIDEST_CUT = 2.5  # the ratio of a panel's ends, where the PCR saturates


class Assay(NamedTuple):
    half: float  # the concentration that gives half the PCR's maximum
    mixing: Floats  # see `model.ligation`
    maximum: Floats
    exponent: float
    noises: Floats  # (channels, levels), falling
    density: Floats  # (channels, TABLE_SIZE + 2): of the noise, from 0 to the highest level
    capacity: float
    prior: Floats  # each state's probability, over the length or the area of its support


class Batch(NamedTuple):
    assay: Assay
    readings: Floats
    evidence: Floats  # (wells, 4): the likelihood's integral over each state's support
    summaries: Floats  # (wells, alleles, 3): the mean, and the 2.5% and 97.5% points


class _Work(NamedTuple):
    products: Floats  # (channels, levels): the ligation product, over its midpoint, that leaves each noise
    cuts: Floats
    panels: Floats  # rows (start, end, the line at three points, the triangle at three points)
    stack: Floats


@task
def infer_wells(data: Any, number: int, pulse: Any) -> float:
    batch: Batch = data[0]
    work = _Work(
        np.empty((2, len(LEVELS))),
        np.empty((2, 3 * len(LEVELS) + 24)),
        np.empty((2 * _MOST_PANELS + 200, 8)),
        np.empty((200, 8)),
    )
    for well in range(number * WELLS_IN_TASK, min((number + 1) * WELLS_IN_TASK, len(batch.readings))):
        if pulse[STOP] == 0:
            _infer(batch.assay, batch.readings[well], work, batch.evidence[well], batch.summaries[well])
    pulse[DONE] += WELLS_IN_TASK
    return 1.0


@inline
def _likelihood(assay: Assay, y: Floats, first: float, second: float) -> float:
    """At these PCR yields. It is zero where a prediction is above its reading."""
    likelihood = 1.0
    for j in range(2):
        u = assay.mixing[j, 0] * first + assay.mixing[j, 1] * second
        u = u * u if assay.exponent == 2.0 else u**assay.exponent
        at = min(max((y[j] - assay.maximum[j] * u / (1.0 + u)) * (TABLE_SIZE / assay.noises[j, 0]), 0.0), TABLE_SIZE)
        cell = np.uint64(at)
        likelihood *= assay.density[j, cell] + (at - cell) * (
            assay.density[j, cell + np.uint64(1)] - assay.density[j, cell]
        )
    return likelihood


@inline
def _concentration(assay: Assay, share: float) -> float:
    return assay.half * share / (1.0 - share) if share < 1.0 else math.inf


@inline
def _insert(cuts: Floats, count: int, value: float) -> int:
    """Add a value to the sorted cuts, if it lies between the first and the last."""
    if not cuts[0] < value < cuts[count - 1]:
        return count
    i = count
    while cuts[i - 1] > value:
        cuts[i] = cuts[i - 1]
        i -= 1
    cuts[i] = value
    return count + 1


@inline
def _insert_doublings(assay: Assay, cuts: Floats, count: int) -> int:
    """Where the PCR saturates, the concentration runs far while the signal hardly moves."""
    x = assay.half
    while x < cuts[count - 1] and count < len(cuts):
        count = _insert(cuts, count, x)
        x *= _WIDEST_CUT
    return count


@leaf
def _across(assay: Assay, y: Floats, products: Floats, cuts: Floats, allele: int, x: float) -> tuple[float, float]:
    """The likelihood with the other allele absent; and its integral over the other allele."""
    other = 1 - allele
    own = x / (x + assay.half)
    last = len(LEVELS) - 1
    line = _likelihood(assay, y, own * other, own * allele)
    cuts[0], cuts[1] = 0.0, assay.capacity - x
    for j in range(2):
        base, gain = assay.mixing[j, allele] * own, assay.mixing[j, other] + 1e-300
        cuts[0] = max(cuts[0], _concentration(assay, max((products[j, 0] - base) / gain, 0.0)))
        cuts[1] = min(cuts[1], _concentration(assay, max((products[j, last] - base) / gain, 0.0)))
    if not cuts[0] < cuts[1]:
        return line, 0.0
    count = 2
    for j in range(2):
        base, gain = assay.mixing[j, allele] * own, assay.mixing[j, other] + 1e-300
        for level in range(1, last):
            if products[j, level] > base:
                count = _insert(cuts, count, _concentration(assay, (products[j, level] - base) / gain))
    area = 0.0
    for i in range(_insert_doublings(assay, cuts, count) - 1):
        middle, half = 0.5 * (cuts[i] + cuts[i + 1]), 0.5 * (cuts[i + 1] - cuts[i])
        for node in range(-1, 2):
            at = middle + node * _NODE * half
            share = at / (at + assay.half)
            area += (
                half
                * (5 / 9 if node else 8 / 9)
                * _likelihood(assay, y, share if allele else own, own if allele else share)
            )
    return line, area


@inline
def _simpson(panel: Floats, first: int) -> float:
    return float((panel[1] - panel[0]) * (panel[first] + 4 * panel[first + 1] + panel[first + 2]) / 6)


@leaf
def _marginal(assay: Assay, y: Floats, work: _Work, allele: int, floor: float, panels: Floats) -> int:
    """Simpson panels, in order, of one allele's line and of its marginal in the triangle. Returns their number.

    `floor` is an evidence, weighted by the prior, beside which errors need only be small.
    """
    products = work.products
    cuts = work.cuts[0]
    inner = work.cuts[1]
    stack = work.stack
    last = len(LEVELS) - 1
    other = 1 - allele
    own = assay.mixing[allele, allele]  # this allele in its channel
    leak = assay.mixing[allele, other]  # the other allele in this one's channel
    into = assay.mixing[other, allele]  # this allele in the other's channel
    theirs = assay.mixing[other, other]
    most = assay.capacity / (assay.capacity + assay.half)
    cuts[0] = _concentration(
        assay, max(products[allele, 0] - leak * min(products[other, last] / theirs, most), 0.0) / own
    )
    cuts[1] = min(
        assay.capacity,
        _concentration(assay, min(products[allele, last] / own, products[other, last] / (into + 1e-300))),
    )
    if not cuts[0] < cuts[1]:
        return 0
    count = 2
    for level in range(last + 1):
        # The other allele's yield, if its channel has the usual noise.
        usual = (products[other, _USUAL] - into * products[allele, level] / own) / (theirs - into * leak / own)
        usual = min(max(usual, 0.0), most)
        shift = leak * usual / own
        count = _insert(cuts, count, _concentration(assay, products[allele, level] / own - shift))
        if shift > _APART * (products[allele, _USUAL + 1] - products[allele, _USUAL - 1]) / own:
            # The line's peak is apart from the triangle's.
            count = _insert(cuts, count, _concentration(assay, products[allele, level] / own))
        if level % 2:
            count = _insert(cuts, count, _concentration(assay, products[other, level] / (into + 1e-300)))
    depth = _insert_doublings(assay, cuts, count) - 1
    total = floor
    line_weight, area_weight = assay.prior[1 + allele], assay.prior[3]
    for i in range(depth):  # the leftmost panel ends on top of the stack
        panel = stack[depth - 1 - i]
        panel[0], panel[1] = cuts[i], cuts[i + 1]
        for point in range(3):
            if point == 0 and i > 0:
                panel[2], panel[5] = stack[depth - i, 4], stack[depth - i, 7]
            else:
                panel[2 + point], panel[5 + point] = _across(
                    assay, y, products, inner, allele, cuts[i] + 0.5 * point * (cuts[i + 1] - cuts[i])
                )
        total += line_weight * _simpson(panel, 2) + area_weight * _simpson(panel, 5)
    done = 0
    while depth > 0:
        whole, right, left = stack[depth - 1], stack[depth], stack[depth + 1]
        before = line_weight * _simpson(whole, 2), area_weight * _simpson(whole, 5)
        if before[0] + before[1] < _NEGLIGIBLE * total or done + depth > _MOST_PANELS or depth > len(stack) - 4:
            for c in range(8):
                panels[done, c] = whole[c]
            done, depth = done + 1, depth - 1
            continue
        middle = 0.5 * (whole[0] + whole[1])
        left[0], left[1] = whole[0], middle
        right[0], right[1] = middle, whole[1]
        for c in (2, 5):
            left[c], left[c + 2] = whole[c], whole[c + 1]
            right[c], right[c + 2] = whole[c + 1], whole[c + 2]
        for half in (left, right):
            half[3], half[6] = _across(assay, y, products, inner, allele, 0.5 * (half[0] + half[1]))
        error = abs(line_weight * (_simpson(left, 2) + _simpson(right, 2)) - before[0]) + abs(
            area_weight * (_simpson(left, 5) + _simpson(right, 5)) - before[1]
        )
        settled = error < _TOLERANCE * total
        for c in range(8):
            if settled:
                panels[done, c], panels[done + 1, c] = left[c], right[c]
            else:
                stack[depth - 1, c], stack[depth, c] = right[c], left[c]
        done, depth = (done + 2, depth - 1) if settled else (done, depth + 1)
    return done


@leaf
def _infer(assay: Assay, y: Floats, work: _Work, evidence: Floats, summaries: Floats) -> None:
    for j in range(2):
        for level in range(len(LEVELS)):
            share = max(y[j] - assay.noises[j, level], 0.0) / assay.maximum[j]
            odds = share / (1.0 - share) if share < 1.0 else 1e100
            work.products[j, level] = math.sqrt(odds) if assay.exponent == 2.0 else odds ** (1 / assay.exponent)
    evidence[0] = _likelihood(assay, y, 0.0, 0.0)
    for state in range(1, 4):
        evidence[state] = 0.0
    half = len(work.panels) // 2
    first = second = 0  # the numbers of the two alleles' panels
    for allele in range(2):
        panels = work.panels[allele * half :]
        floor = assay.prior[0] * evidence[0] + assay.prior[1] * evidence[1]
        first, second = second, _marginal(assay, y, work, allele, floor, panels)
        for i in range(second):
            evidence[1 + allele] += _simpson(panels[i], 2)
            evidence[3] += 0.5 * _simpson(panels[i], 5)
    for allele in range(2):
        absent = assay.prior[0] * evidence[0] + assay.prior[2 - allele] * evidence[2 - allele]
        _summarise(
            work.panels[allele * half : allele * half + (second if allele else first)],
            absent,
            assay.prior[1 + allele],
            assay.prior[3],
            summaries[allele],
        )


@leaf
def _summarise(panels: Floats, absent: float, line_weight: float, area_weight: float, out: Floats) -> None:
    """The mean and the two quantiles of a point mass at 0 and a density that is quadratic on each panel."""
    total, moment = absent, 0.0
    for i in range(len(panels)):
        panel = panels[i]
        for point in range(3):
            panel[2 + point] = line_weight * panel[2 + point] + area_weight * panel[5 + point]
        total += _simpson(panel, 2)
        moment += (
            (panel[1] - panel[0])
            * (panel[0] * panel[2] + 2 * (panel[0] + panel[1]) * panel[3] + panel[1] * panel[4])
            / 6
        )
    out[0] = moment / total
    for end in range(2):
        wanted, i = (0.975 if end else 0.025) * total - absent, 0
        while i < len(panels) - 1 and wanted > _simpson(panels[i], 2):
            wanted, i = wanted - _simpson(panels[i], 2), i + 1
        out[1 + end] = 0.0
        if wanted > 0.0 and len(panels):
            a, b, c = panels[i, 2], panels[i, 3], panels[i, 4]
            width = panels[i, 1] - panels[i, 0]
            t = 0.5  # the quantile's place in the panel, by bisection
            for halving in range(2, 16):
                below = width * t * (a + t * ((4 * b - 3 * a - c) / 2 + t * 2 * (a - 2 * b + c) / 3))
                t += 0.5**halving if below < wanted else -(0.5**halving)
            out[1 + end] = panels[i, 0] + t * width
