"""A trait that is 0 or 1, by Fisher's scoring. With s the logistic function, its chance of being 1 is

    regression:  s(o_i + z_i . gamma + x_i . beta)                    x: expected scores, times each layer
    mixture:     sum over g of p_ig s(o_i + z_i . gamma + l_i . beta_g)

in the terms of `normal_kernels`; o is the null model's log-odds. The mixture is that of Xu and Atchley (1996).
Scoring reaches the maximum that EM does, in fewer steps.

Where genotypes separate the 0s from the 1s, the likelihood rises towards a limit as effects grow without end.
Each step is damped in proportion to the gradient's length. That bounds the step, keeps the fast convergence
near a true maximum, and follows a separation until the limit is reached.
"""

import math
from typing import NamedTuple

import numpy as np

from scanfit.optimize.cholesky import eliminate_lanes
from scanfit.qtl.likelihoods.blocks import (
    CONVERGED,
    SMALLEST_GAIN,
    UNBOUNDED,
    UNFINISHED,
    add_logs,
    copy_rows,
    predict,
    solve_lanes,
    times_likelihood,
)
from scanfit.runtime.arrays import Array, Floats
from scanfit.runtime.hints import keep_compact
from scanfit.runtime.jit import inline, kernel, leaf
from scanfit.runtime.lane_exp import bounded_exp
from scanfit.runtime.lanes import WIDE, Vector, load, minimum, splat, store, where_above

# A step is at most 1/damping long, in log-odds. A mixture's stay short, since a genotype whose chance is
# thrown to 0 has no gradient to come back by. A regression is concave, so its steps may grow while they pay.
_MIXTURE_DAMPING = 0.125
_FIRST_DAMPING = 0.05
_LEAST_DAMPING = 1e-6
_CHANGE = 4.0  # the factor on the damping after a step, and on the length of one that failed
# Over a step this short the likelihood is quadratic, to the gain times the step's length. It is taken on trust.
_SHORT_STEP = 0.01
_UNCHECKED = 8  # factors between checks of a product. Only a step that would be refused anyway can underflow it.
_PIVOT = 1e-13  # for each individual: information that is rounding error
# Separation: some individual's chance is within 1 in 3,000 of 0 or 1, with odds 150 times the null model's.
EXTREME_LOG_ODDS = 8.0
EXTREME_CHANGE = 5.0


class BinaryTrait(NamedTuple):
    """Covariates and layers have a mean square of about 1."""

    values: Floats  # (individuals,)
    offset: Floats  # (individuals,)
    covariates: Floats  # orthogonal
    layers: Floats


class BinaryWork(NamedTuple):
    """Scratch space, each with WIDE last, that starts on a cache line."""

    columns: Floats  # (parameters, individuals): the model's, or a mixture's derivatives
    slopes: Floats  # (3, individuals): the factors on a column in the gradient and in the information; scratch
    posterior: Floats  # (blocks or 1, genotypes, individuals): a mixture's, not yet scaled to sum to 1


@kernel
def fit_binary(
    genotypes: Floats,
    mixture: bool,
    trait: BinaryTrait,
    tolerance: float,
    most_steps: int,
    work: BinaryWork,
    parameters: Floats,
    heights: Floats,
    status: Array,
) -> None:
    """Fit each block.

    Parameters
    ----------
    genotypes : shape (blocks, genotypes or scores, individuals, WIDE)
        A mixture's probabilities, or a regression's scores.
    tolerance
        A regression drops a column that has a smaller mean square, after the columns before it.
    most_steps
        With 0, the parameters are only evaluated.
    parameters : shape (blocks, covariates + effects, WIDE)
        The start, and then the fit. A regression's effects are those of orthogonalised columns.
    heights, status : shape (blocks, WIDE)
        The log-likelihood, and how each fit ended.
    """
    keep_compact()
    size, n = parameters.shape[1], len(trait.values)
    logs, extremes, scale = np.empty((2, WIDE)), np.empty((1, WIDE)), np.empty((1, WIDE))
    information, gradient = np.empty((size, size, WIDE)), np.empty((size, WIDE))
    trial, step, newton = np.empty((size, WIDE)), np.empty((size, WIDE)), np.empty((size, WIDE))
    damping, promised = np.empty(WIDE), np.empty(WIDE)
    plain = mixture and most_steps > 0 and len(trait.covariates) == len(trait.layers) == 1
    chances = np.empty((2, 3, WIDE))
    true_curvature = plain or not mixture  # and not just the expected one
    least_damping = _MIXTURE_DAMPING if mixture else _LEAST_DAMPING
    for block in range(len(genotypes)):
        best = parameters[block]
        posterior = work.posterior[block if len(work.posterior) > 1 else 0]
        if not mixture:
            _set_columns(genotypes[block], trait, tolerance, scale, work.columns)
        copy_rows(best, trial)
        for lane in range(WIDE):
            heights[block, lane] = -math.inf
            status[block, lane] = UNFINISHED
            damping[lane] = max(_FIRST_DAMPING, least_damping)
        for _ in range(most_steps + 1):
            if plain:
                _score_plain_mixture(genotypes[block], trait, trial, chances, logs, extremes, gradient, information)
            else:
                if mixture:
                    _evaluate_mixture(genotypes[block], trait, trial, work, posterior, logs, extremes)
                else:
                    _evaluate_regression(trait, trial, work, logs, extremes)
                _score(work.columns, work.slopes, gradient, information)
            _damp(gradient, damping, information)
            eliminate_lanes(information, 0, size, size, _PIVOT * n)
            copy_rows(gradient, newton)
            solve_lanes(information, size, newton)
            finished = True
            for lane in range(WIDE):
                if status[block, lane] != UNFINISHED:
                    continue
                if logs[0, lane] >= heights[block, lane]:
                    heights[block, lane] = logs[0, lane]
                    damping[lane] = max(damping[lane] / _CHANGE, least_damping)
                    promised[lane] = length = 0.0
                    for j in range(size):
                        best[j, lane] = trial[j, lane]
                        step[j, lane] = newton[j, lane]
                        promised[lane] += newton[j, lane] * gradient[j, lane]
                        length += abs(newton[j, lane])
                    if true_curvature and length < _SHORT_STEP and promised[lane] * length < SMALLEST_GAIN:
                        heights[block, lane] += promised[lane] / 2
                        promised[lane] = 0.0
                        for j in range(size):
                            best[j, lane] += newton[j, lane]
                else:
                    damping[lane] *= _CHANGE
                    promised[lane] /= _CHANGE
                    for j in range(size):
                        step[j, lane] /= _CHANGE
                if promised[lane] > SMALLEST_GAIN:
                    finished = False
                    for j in range(size):
                        trial[j, lane] = best[j, lane] + step[j, lane]
                else:
                    status[block, lane] = UNBOUNDED if extremes[0, lane] > 0 else CONVERGED
            if finished:
                break


@leaf
def _set_columns(scores: Floats, trait: BinaryTrait, tolerance: float, scale: Floats, columns: Floats) -> None:
    """The covariates, and then each score times each layer, made orthogonal and scaled to a mean square of 1."""
    keep_compact()
    covariates, layers = trait.covariates, trait.layers
    n = columns.shape[1]
    for c in range(len(covariates)):
        for i in range(n):
            store(columns, (c, i, 0), splat(covariates[c, i], WIDE))
    for j in range(len(covariates), len(columns)):
        score, layer = divmod(j - len(covariates), len(layers))
        for i in range(n):
            store(columns, (j, i, 0), load(scores, (score, i, 0), WIDE) * layers[layer, i])
        for t in range(j):
            share = _product(columns, j, columns, t) * (1.0 / n)
            for i in range(n):
                store(columns, (j, i, 0), load(columns, (j, i, 0), WIDE) - share * load(columns, (t, i, 0), WIDE))
        square = _product(columns, j, columns, j) * (1.0 / n)
        store(scale, (0, 0), where_above(square, tolerance, 1.0 / square))
        for lane in range(WIDE):
            scale[0, lane] = math.sqrt(scale[0, lane])
        for i in range(n):
            store(columns, (j, i, 0), load(columns, (j, i, 0), WIDE) * load(scale, (0, 0), WIDE))


@inline
def _product(first: Floats, a: int, second: Floats, b: int) -> Vector:
    value = splat(0.0, WIDE)
    for i in range(first.shape[1]):
        value += load(first, (a, i, 0), WIDE) * load(second, (b, i, 0), WIDE)
    return value


@inline
def _is_extreme(change: Vector, log_odds: Vector) -> Vector:
    """Positive in the lanes that show separation."""
    return where_above(log_odds * log_odds, EXTREME_LOG_ODDS**2, where_above(change * change, EXTREME_CHANGE**2, 1.0))


@leaf
def _evaluate_regression(trait: BinaryTrait, at: Floats, work: BinaryWork, logs: Floats, extremes: Floats) -> None:
    """The log-likelihood in `logs[0]`, and the slopes."""
    keep_compact()
    columns, slopes, values, offset = work.columns, work.slopes, trait.values, trait.offset
    store(logs, (0, 0), splat(0.0, WIDE))
    product, extreme = splat(1.0, WIDE), splat(0.0, WIDE)
    for i in range(len(values)):
        change = splat(0.0, WIDE)
        for j in range(len(columns)):
            change += load(at, (j, 0), WIDE) * load(columns, (j, i, 0), WIDE)
        extreme += _is_extreme(change, change + offset[i])
        sign = 2.0 * values[i] - 1.0
        against = bounded_exp((change + offset[i]) * -sign)  # the odds against what was seen
        seen = 1.0 / (1.0 + against)
        store(slopes, (0, i, 0), against * seen * sign)
        store(slopes, (1, i, 0), against * seen * seen)
        product = times_likelihood(product, seen, logs)
    store(extremes, (0, 0), extreme)
    store(logs, (1, 0), product)
    add_logs(logs)


@leaf
def _evaluate_mixture(
    priors: Floats, trait: BinaryTrait, at: Floats, work: BinaryWork, posterior: Floats, logs: Floats, extremes: Floats
) -> None:
    """As `_evaluate_regression`. The columns become the derivatives of each individual's chance of a 1."""
    keep_compact()
    columns, slopes, values, offset = work.columns, work.slopes, trait.values, trait.offset
    covariates, layers = trait.covariates, trait.layers
    store(logs, (0, 0), splat(0.0, WIDE))
    product, extreme = splat(1.0, WIDE), splat(0.0, WIDE)
    for i in range(len(values)):
        sign = 2.0 * values[i] - 1.0
        shared = predict(at, 0, covariates, i)
        seen = unseen = derivative = splat(0.0, WIDE)
        for g in range(len(priors)):
            first = len(covariates) + (g - 1) * len(layers)
            change = shared + predict(at, first, layers, i) if g else shared
            extreme += _is_extreme(change, change + offset[i])
            against = bounded_exp((change + offset[i]) * -sign)
            chance = 1.0 / (1.0 + against)
            joint = load(priors, (g, i, 0), WIDE) * chance
            store(posterior, (g, i, 0), joint)
            seen += joint
            unseen += joint * against
            own = joint * against * chance
            derivative += own
            if g:
                for layer in range(len(layers)):
                    store(columns, (first + layer, i, 0), own * layers[layer, i])
        for c in range(len(covariates)):
            store(columns, (c, i, 0), derivative * covariates[c, i])
        precision = 1.0 / (seen * unseen)
        store(slopes, (0, i, 0), precision * unseen * sign)
        store(slopes, (1, i, 0), precision)
        product = times_likelihood(product, minimum(seen, 1.0), logs)
    store(extremes, (0, 0), extreme)
    store(logs, (1, 0), product)
    add_logs(logs)


@leaf
def _score_plain_mixture(
    priors: Floats,
    trait: BinaryTrait,
    at: Floats,
    chances: Floats,
    logs: Floats,
    extremes: Floats,
    gradient: Floats,
    information: Floats,
) -> None:
    """`_evaluate_mixture` and `_score` in one pass, for a null model that has only the mean.

    Each genotype then has one chance of a 1, so no individual needs an exponential; and the likelihood is
    linear in those chances, so its own curvature in them is as cheap as the expected one. `chances` is scratch.
    """
    keep_compact()
    three = len(priors) == 3
    mean, layer = trait.covariates[0, 0], trait.layers[0, 0]
    extreme = splat(0.0, WIDE)
    for g in range(len(priors)):
        change = load(at, (0, 0), WIDE) * mean + load(at, (g, 0), WIDE) * (layer if g else 0.0)
        extreme += _is_extreme(change, change + trait.offset[0])
        odds = bounded_exp(change + trait.offset[0])
        store(chances, (0, g, 0), 1.0 / (1.0 + odds))
        store(chances, (1, g, 0), odds / (1.0 + odds))
    store(extremes, (0, 0), extreme)
    store(logs, (0, 0), splat(0.0, WIDE))
    product = splat(1.0, WIDE)
    # The sums of a, b and c, which are the genotypes' priors over the likelihood, and of their products.
    sum_a = sum_b = sum_c = aa = ab = bb = ac = bc = cc = splat(0.0, WIDE)
    for i in range(len(trait.values)):
        value = int(trait.values[i])
        sign = 2.0 * trait.values[i] - 1.0
        a, b = load(priors, (0, i, 0), WIDE), load(priors, (1, i, 0), WIDE)
        seen = a * load(chances, (value, 0, 0), WIDE) + b * load(chances, (value, 1, 0), WIDE)
        if three:
            seen += load(priors, (2, i, 0), WIDE) * load(chances, (value, 2, 0), WIDE)
        product = product * seen if i % _UNCHECKED else times_likelihood(product, seen, logs)
        inverse = sign / seen
        a *= inverse
        b *= inverse
        sum_a += a
        sum_b += b
        aa += a * a
        ab += a * b
        bb += b * b
        if three:
            c = load(priors, (2, i, 0), WIDE) * inverse
            sum_c += c
            ac += a * c
            bc += b * c
            cc += c * c
    store(logs, (1, 0), product)
    add_logs(logs)
    # From chances to log-odds. The first parameter moves every genotype's, and each other one its own.
    slope_a = load(chances, (0, 0, 0), WIDE) * load(chances, (1, 0, 0), WIDE)
    slope_b = load(chances, (0, 1, 0), WIDE) * load(chances, (1, 1, 0), WIDE)
    slope_c = load(chances, (0, 2, 0), WIDE) * load(chances, (1, 2, 0), WIDE) if three else splat(0.0, WIDE)
    with_a = slope_a * (slope_a * aa + slope_b * ab + slope_c * ac)
    with_b = slope_b * (slope_a * ab + slope_b * bb + slope_c * bc)
    with_c = slope_c * (slope_a * ac + slope_b * bc + slope_c * cc)
    store(gradient, (0, 0), (slope_a * sum_a + slope_b * sum_b + slope_c * sum_c) * mean)
    store(gradient, (1, 0), slope_b * sum_b * layer)
    store(information, (0, 0, 0), (with_a + with_b + with_c) * (mean * mean))
    store(information, (1, 0, 0), with_b * (mean * layer))
    store(information, (1, 1, 0), slope_b * slope_b * bb * (layer * layer))
    if three:
        store(gradient, (2, 0), slope_c * sum_c * layer)
        store(information, (2, 0, 0), with_c * (mean * layer))
        store(information, (2, 1, 0), slope_b * slope_c * bc * (layer * layer))
        store(information, (2, 2, 0), slope_c * slope_c * cc * (layer * layer))


@leaf
def _score(columns: Floats, slopes: Floats, gradient: Floats, information: Floats) -> None:
    keep_compact()
    for j in range(len(columns)):
        first = second = splat(0.0, WIDE)
        for i in range(columns.shape[1]):
            column = load(columns, (j, i, 0), WIDE)
            weighted = column * load(slopes, (1, i, 0), WIDE)
            store(slopes, (2, i, 0), weighted)
            first += column * load(slopes, (0, i, 0), WIDE)
            second += column * weighted
        store(gradient, (j, 0), first)
        store(information, (j, j, 0), second)
        for t in range(j):
            store(information, (j, t, 0), _product(slopes, 2, columns, t))


@leaf
def _damp(gradient: Floats, damping: Floats, information: Floats) -> None:
    keep_compact()
    for lane in range(WIDE):
        square = 0.0
        for j in range(len(gradient)):
            square += gradient[j, lane] ** 2
        for j in range(len(gradient)):
            information[j, j, lane] += damping[lane] * math.sqrt(square)
