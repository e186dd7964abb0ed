"""Interval mapping of a normal trait (Lander and Botstein 1989), by EM.

Individual i has genotype g with the chance p_ig that the markers give, and then

    y_i = z_i . gamma + l_i . beta_g + error,    beta_0 = 0,

where z is the null model's columns, and l the *layers* in which the locus has an effect of its own: the
mean, the interactive covariates, the groups on X. The likelihood can have several maxima. As in R/qtl, EM
starts from the null model; its steps are extrapolated as by Varadhan and Roland (2008).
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
from scanfit.runtime.lanes import WIDE, Vector, load, minimum, splat, store

_PIVOT = 1e-10  # columns have a squared length of at most 1; one with less left than this has no effect
_LEAST_VARIANCE = 1e-12  # of the null model's; less would be mostly rounding error
_FIRST_REACH = 2.0  # the longest extrapolation, in steps of EM. Short at first, to stay on EM's own hill,
_REACH_GROWTH = 2.0  # and longer after each one that pays
_PLAIN_EXPONENT = 100.0  # well within LARGEST_EXPONENT
_LEAP = 3  # its row in a cycle's path


class NormalTrait(NamedTuple):
    """All rows are weighted, and are zero for individuals that do not count."""

    values: Floats  # (1, individuals): the null model's residual, of length 1
    covariates: Floats  # orthonormal
    layers: Floats
    n: int  # the individuals that count


class _Work(NamedTuple):
    logs: Floats
    gram: Floats
    overlaps: Floats  # of each effect's column with each covariate, and last with the trait
    effects: Floats


@kernel
def fit_mixtures(
    priors: Floats,
    trait: NormalTrait,
    from_null: bool,
    most_cycles: int,
    parameters: Floats,
    posterior: Floats,
    gains: Floats,
    status: Array,
) -> None:
    """Fit each block.

    Parameters
    ----------
    priors : shape (blocks, genotypes, individuals, WIDE)
    from_null
        Whether the start is the null model, which saves a step.
    most_cycles
        Of three steps each. With 0, the parameters are only evaluated.
    parameters : shape (blocks, covariates + effects + 1, WIDE)
        The start, and then the fit: gamma, beta, and the variance as a share of the null model's.
    posterior
        As `priors`, given the trait too, after an evaluation. One of a single block is only scratch space.
    gains, status : shape (blocks, WIDE)
        The log-likelihood less the null model's, and how each fit ended.
    """
    keep_compact()
    size = parameters.shape[1]
    n_effects = size - 1 - len(trait.covariates)
    work = _Work(
        logs=np.empty((2, WIDE)),
        gram=np.empty((n_effects, n_effects, WIDE)),
        overlaps=np.empty((n_effects, len(trait.covariates) + 1, WIDE)),
        effects=np.empty((n_effects, WIDE)),
    )
    path = np.empty((4, size, WIDE))  # the start of a cycle, two steps of EM, and the leap
    heights = np.empty((3, WIDE))
    reach, before = np.empty(WIDE), np.empty(WIDE)  # `before` is the height one step of EM earlier
    most_steps = 3 * most_cycles
    plain = most_cycles > 0 and len(trait.covariates) == len(trait.layers) == 1
    largest = 0.0  # of an individual's layer times its trait, its covariate or the layer itself
    for i in range(priors.shape[2]):
        layer = abs(trait.layers[0, i])
        largest = max(largest, layer * max(abs(trait.values[0, i]), abs(trait.covariates[0, i]), layer))
    for block in range(len(priors)):
        weights = posterior[block if len(posterior) > 1 else 0]
        copy_rows(parameters[block], path[0])
        for lane in range(WIDE):
            reach[lane] = _FIRST_REACH
            before[lane] = -math.inf
        stage = 0
        for step in range(most_steps + 1):
            here = path[_LEAP if stage == 2 else stage]
            if step == 0 and from_null:  # where the trait says nothing of genotypes
                store(heights, (0, 0), splat(0.0, WIDE))
                _sum(priors[block], trait, work)
            elif plain and _moderate(here, trait.n, largest):
                _expect_and_sum(priors[block], trait, here, work, heights[stage])
            else:
                _expect(priors[block], trait, here, weights, work.logs, heights[stage])
                _sum(weights, trait, work)
            if stage < 2 and (_judge(here, heights[stage], before, status[block]) or step == most_steps):
                break
            _maximise(work, path[(stage + 1) % 3])
            for lane in range(WIDE):
                before[lane] = heights[stage, lane]
            if stage == 1:
                _leap(path, reach)
            elif stage == 2:
                _keep_or_undo(path, heights, before, reach)
            stage = (stage + 1) % 3
        copy_rows(path[stage], parameters[block])
        for lane in range(WIDE):
            gains[block, lane] = heights[stage, lane]


@leaf
def _judge(at: Floats, height: Floats, before: Floats, status: Array) -> bool:
    """Set each lane's status from what one step of EM gained, and say whether all have ended."""
    keep_compact()
    finished = True
    for lane in range(WIDE):
        status[lane] = CONVERGED
        if at[len(at) - 1, lane] <= _LEAST_VARIANCE:
            status[lane] = UNBOUNDED
        elif height[lane] - before[lane] > SMALLEST_GAIN:
            status[lane] = UNFINISHED
            finished = False
    return finished


@leaf
def _keep_or_undo(path: Floats, heights: Floats, before: Floats, reach: Floats) -> None:
    """Where the leap lost height, the next cycle starts where EM alone had got to."""
    keep_compact()
    for lane in range(WIDE):
        if heights[2, lane] >= heights[1, lane]:
            reach[lane] *= _REACH_GROWTH
        else:
            reach[lane] = _FIRST_REACH
            before[lane] = heights[1, lane]
            for j in range(path.shape[1]):
                path[0, j, lane] = path[2, j, lane]


@leaf
def _leap(path: Floats, reach: Floats) -> None:
    """Extrapolate `path[:3]` into `path[_LEAP]`, to where steps that shrink at a constant rate would end."""
    keep_compact()
    size = path.shape[1]
    for lane in range(WIDE):
        speed = bend = 0.0
        for j in range(size):
            speed += (path[1, j, lane] - path[0, j, lane]) ** 2
            bend += (path[2, j, lane] - 2 * path[1, j, lane] + path[0, j, lane]) ** 2
        length = min(max(math.sqrt(speed / bend), 1.0), reach[lane]) if bend > 0 else 1.0
        for j in range(size):
            first, second = path[1, j, lane] - path[0, j, lane], path[2, j, lane] - path[1, j, lane]
            path[_LEAP, j, lane] = path[0, j, lane] + 2 * length * first + length * length * (second - first)
        variance = size - 1  # which must stay positive
        path[_LEAP, variance, lane] = max(path[_LEAP, variance, lane], path[2, variance, lane] / 2)


@leaf
def _expect(priors: Floats, trait: NormalTrait, at: Floats, weights: Floats, logs: Floats, height: Floats) -> None:
    """The genotypes' posterior `weights` at these parameters, and the log-likelihood less the null model's."""
    keep_compact()
    n_genotypes, n = priors.shape[:2]
    values, covariates, layers = trait.values, trait.covariates, trait.layers
    variance = len(at) - 1
    scale = 0.5 * trait.n / load(at, (variance, 0), WIDE)
    store(logs, (0, 0), splat(0.0, WIDE))
    product, misfit = splat(1.0, WIDE), splat(0.0, WIDE)
    for i in range(n):
        residual = values[0, i] - predict(at, 0, covariates, i)
        nearest = residual * residual  # densities are taken relative to the highest, so that none underflows
        store(weights, (0, i, 0), nearest)
        for g in range(1, n_genotypes):
            own = residual - predict(at, len(covariates) + (g - 1) * len(layers), layers, i)
            store(weights, (g, i, 0), own * own)
            nearest = minimum(nearest, own * own)
        likelihood = splat(0.0, WIDE)
        for g in range(n_genotypes):
            joint = load(priors, (g, i, 0), WIDE) * bounded_exp((nearest - load(weights, (g, i, 0), WIDE)) * scale)
            store(weights, (g, i, 0), joint)
            likelihood += joint
        inverse = 1.0 / likelihood
        for g in range(n_genotypes):
            store(weights, (g, i, 0), load(weights, (g, i, 0), WIDE) * inverse)
        misfit += nearest
        product = times_likelihood(product, likelihood, logs)
    store(logs, (0, 0), load(logs, (0, 0), WIDE) - misfit * scale)
    store(logs, (1, 0), product)
    add_logs(logs)
    for lane in range(WIDE):
        height[lane] = logs[0, lane] + 0.5 * trait.n * (1.0 - math.log(at[variance, lane]))


@leaf
def _moderate(at: Floats, n: int, largest: float) -> bool:
    """Whether no genotype's density is above exp(_PLAIN_EXPONENT) times the first one's, or below 1 over that."""
    keep_compact()
    variance = len(at) - 1
    for lane in range(WIDE):
        for g in range(1, variance):
            beta = abs(at[g, lane])
            if n * beta * largest * (1.0 + abs(at[0, lane]) + beta / 2) > _PLAIN_EXPONENT * at[variance, lane]:
                return False
    return True


@leaf
def _expect_and_sum(priors: Floats, trait: NormalTrait, at: Floats, work: _Work, height: Floats) -> None:
    """`_expect` and `_sum` in one pass, and in half the time, for one covariate and one layer.

    Densities are taken relative to the first genotype's, so the effects must be `_moderate`.
    """
    keep_compact()
    three, variance = len(priors) == 3, len(at) - 1
    gamma, scale = load(at, (0, 0), WIDE), trait.n / load(at, (variance, 0), WIDE)
    beta_b, beta_c = load(at, (1, 0), WIDE), load(at, (variance - 1, 0), WIDE)
    slope_b, slope_c = beta_b * scale, beta_c * scale
    logs = work.logs
    store(logs, (0, 0), -0.5 * scale * (1.0 + gamma * gamma))  # the trait is orthogonal to the covariate
    product = splat(1.0, WIDE)
    b_z = b_y = b_l = c_z = c_y = c_l = splat(0.0, WIDE)  # the second and third genotypes' sums
    for i in range(priors.shape[1]):
        layer = trait.layers[0, i]
        ly, lz, ll = layer * trait.values[0, i], layer * trait.covariates[0, i], layer * layer
        residual = ly - gamma * lz
        b = load(priors, (1, i, 0), WIDE) * bounded_exp(slope_b * (residual - beta_b * (0.5 * ll)))
        c = splat(0.0, WIDE)
        if three:
            c = load(priors, (2, i, 0), WIDE) * bounded_exp(slope_c * (residual - beta_c * (0.5 * ll)))
        likelihood = load(priors, (0, i, 0), WIDE) + b + c
        inverse = 1.0 / likelihood
        b *= inverse
        b_z += b * lz
        b_y += b * ly
        b_l += b * ll
        if three:
            c *= inverse
            c_z += c * lz
            c_y += c * ly
            c_l += c * ll
        product = times_likelihood(product, likelihood, logs)
    store(logs, (1, 0), product)
    add_logs(logs)
    for lane in range(WIDE):
        height[lane] = logs[0, lane] + 0.5 * trait.n * (1.0 - math.log(at[variance, lane]))
    store(work.overlaps, (0, 0, 0), b_z)
    store(work.overlaps, (0, 1, 0), b_y)
    store(work.gram, (0, 0, 0), b_l)
    if three:
        store(work.overlaps, (1, 0, 0), c_z)
        store(work.overlaps, (1, 1, 0), c_y)
        store(work.gram, (1, 0, 0), splat(0.0, WIDE))
        store(work.gram, (1, 1, 0), c_l)


@leaf
def _sum(weights: Floats, trait: NormalTrait, work: _Work) -> None:
    """The sums of products for least squares, with each individual shared among the genotypes by these weights."""
    keep_compact()
    covariates, layers = trait.covariates, trait.layers
    for j in range(len(work.effects)):
        g, layer = 1 + j // len(layers), j % len(layers)
        for c in range(len(covariates)):
            store(work.overlaps, (j, c, 0), _weighted_sum(weights, g, layers, layer, covariates, c))
        store(work.overlaps, (j, len(covariates), 0), _weighted_sum(weights, g, layers, layer, trait.values, 0))
        for t in range(j + 1):
            entry = splat(0.0, WIDE)
            if t >= j - layer:  # of the same genotype
                entry = _weighted_sum(weights, g, layers, layer, layers, t - (j - layer))
            store(work.gram, (j, t, 0), entry)


@leaf
def _maximise(work: _Work, out: Floats) -> None:
    """Least squares from the sums. The covariates are eliminated first."""
    keep_compact()
    gram, overlaps, effects = work.gram, work.overlaps, work.effects
    n_covariates, n_effects = overlaps.shape[1] - 1, len(effects)
    for j in range(n_effects):
        store(effects, (j, 0), load(overlaps, (j, n_covariates, 0), WIDE))
        for t in range(j + 1):
            entry = load(gram, (j, t, 0), WIDE)
            for c in range(n_covariates):
                entry -= load(overlaps, (j, c, 0), WIDE) * load(overlaps, (t, c, 0), WIDE)
            store(gram, (j, t, 0), entry)
    eliminate_lanes(gram, 0, n_effects, n_effects, _PIVOT)
    solve_lanes(gram, n_effects, effects)
    for c in range(n_covariates + 1):
        value = splat(0.0, WIDE)
        for j in range(n_effects):
            value -= load(overlaps, (j, c, 0), WIDE) * load(effects, (j, 0), WIDE)
        if c < n_covariates:
            store(out, (c, 0), value)
        else:
            store(out, (len(out) - 1, 0), 0.0 - minimum(-1.0 - value, -_LEAST_VARIANCE))
    for j in range(n_effects):
        store(out, (n_covariates + j, 0), load(effects, (j, 0), WIDE))


@inline
def _weighted_sum(weights: Floats, g: int, first: Floats, a: int, second: Floats, b: int) -> Vector:
    value = splat(0.0, WIDE)
    for i in range(weights.shape[1]):
        value += load(weights, (g, i, 0), WIDE) * (first[a, i] * second[b, i])
    return value
