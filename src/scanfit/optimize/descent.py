"""Local descent in a box, with finite-difference gradients: steepest descent and BFGS.

These are the local steps of Ljungberg et al. (2010). A component of the gradient that points out of
the box is set to zero, and steps satisfy the Armijo condition.
"""

import math

from scanfit.optimize.linesearch import ARMIJO, shorter
from scanfit.optimize.objective import Problem, objective
from scanfit.optimize.region import project
from scanfit.runtime.arrays import Floats
from scanfit.runtime.hints import keep_compact
from scanfit.runtime.jit import leaf

WORK_ROWS = 6  # `work` has this many rows, and one more for each dimension
_GRADIENT, _PREVIOUS, _DIRECTION, _TRIAL, _STEP, _PRODUCT = range(WORK_ROWS)
_MOST_STEPS = 50  # of a descent, and of one line search; both normally end long before
# As shares of the shortest step that counts:
_DIFFERENCE = 1e-4  # the step of a finite difference
_FUTILE = 0.05  # a line search gives up at this length
_ON_FACE = 1e-6  # a point this share of a side from a face stands on it


@leaf
def descend(
    problem: Problem,
    tag: int,
    box: Floats,
    gap: float,
    x: Floats,
    value: float,
    quasi_newton: bool,
    shortest: float,
    work: Floats,
) -> tuple[float, int]:
    """Move x downhill until a step is under `shortest`. Returns the value and the evaluations used."""
    keep_compact()
    d = len(x)
    gradient = work[_GRADIENT]
    previous = work[_PREVIOUS]
    direction = work[_DIRECTION]
    trial = work[_TRIAL]
    step = work[_STEP]
    product = work[_PRODUCT]
    inverse = work[WORK_ROWS:]  # of the Hessian; it holds something only while `curved`
    used, curved = 0, False
    for iteration in range(_MOST_STEPS):
        for k in range(d):
            previous[k] = gradient[k]
        used += _gradient(problem, tag, box, x, value, _DIFFERENCE * shortest, gradient)
        if quasi_newton and iteration > 0:
            curved = _update(inverse, step, gradient, previous, product, curved)
        reach = _direction(box, x, gradient, inverse, curved, direction)
        if reach == 0.0 and curved:
            curved = False
            reach = _direction(box, x, gradient, inverse, False, direction)
        if reach == 0.0:
            break
        t = min(1.0, reach) if curved else reach
        for attempt in range(_MOST_STEPS + 1):
            for k in range(d):
                trial[k] = x[k] + t * direction[k]
            project(box, gap, trial)
            slope = length = 0.0
            for k in range(d):
                step[k] = trial[k] - x[k]
                slope += gradient[k] * step[k]
                length = max(length, abs(step[k]))
            if not length >= _FUTILE * shortest or attempt == _MOST_STEPS:
                return value, used
            if slope >= 0.0:
                t *= 0.5
                continue
            reached = objective(problem, tag, trial)
            used += 1
            if reached <= value + ARMIJO * slope:
                break
            t *= shorter(slope, 1.0, reached - value, 0.0, 0.0)
        value = reached
        for k in range(d):
            x[k] = trial[k]
        if length < shortest and t < reach:  # a step that the box cut short says nothing about convergence
            break
    return value, used


@leaf
def _gradient(problem: Problem, tag: int, box: Floats, x: Floats, value: float, h: float, gradient: Floats) -> int:
    """Forward differences taken inwards, since the function may have a kink on the box's faces."""
    keep_compact()
    used = 0
    for k in range(len(x)):
        gradient[k] = 0.0
        if box[1, k] - box[0, k] > 2 * h:
            at = x[k]
            signed = h if at + h <= box[1, k] else -h
            x[k] = at + signed
            slope = (objective(problem, tag, x) - value) / signed
            x[k] = at
            used += 1
            if abs(slope) < math.inf and not _blocked(box, x, k, -slope):
                gradient[k] = slope
    return used


@leaf
def _blocked(box: Floats, x: Floats, k: int, heading: float) -> bool:
    margin = _ON_FACE * (box[1, k] - box[0, k])
    return x[k] >= box[1, k] - margin if heading > 0.0 else x[k] <= box[0, k] + margin


@leaf
def _direction(box: Floats, x: Floats, gradient: Floats, inverse: Floats, curved: bool, direction: Floats) -> float:
    """The search direction, and the step along it at which its longest component meets the box (0: no descent)."""
    keep_compact()
    d = len(x)
    slope = longest = reach = 0.0
    for k in range(d):
        heading = -gradient[k]
        if curved and heading != 0.0:
            heading = 0.0
            for j in range(d):
                heading -= inverse[k, j] * gradient[j]
        direction[k] = 0.0 if _blocked(box, x, k, heading) else heading
        slope += direction[k] * gradient[k]
        if abs(direction[k]) > longest:
            longest = abs(direction[k])
            reach = (box[1 if heading > 0.0 else 0, k] - x[k]) / heading
    return reach if slope < 0.0 else 0.0


@leaf
def _update(inverse: Floats, step: Floats, gradient: Floats, change: Floats, product: Floats, started: bool) -> bool:
    """The BFGS update of the inverse Hessian. `change` enters as the previous gradient.

    False if the curvature condition fails, after which the approximation starts afresh.
    """
    keep_compact()
    d = len(step)
    sy = yy = 0.0
    for k in range(d):
        change[k] = gradient[k] - change[k] if gradient[k] != 0.0 and step[k] != 0.0 else 0.0
        sy += step[k] * change[k]
        yy += change[k] * change[k]
    if not sy > 0.0:
        return False
    yhy = 0.0
    for k in range(d):
        product[k] = 0.0
        for j in range(d):
            if not started:
                inverse[k, j] = sy / yy if j == k else 0.0
            product[k] += inverse[k, j] * change[j]
        yhy += change[k] * product[k]
    for k in range(d):
        for j in range(d):
            inverse[k, j] += ((1.0 + yhy / sy) * step[k] * step[j] - step[k] * product[j] - product[k] * step[j]) / sy
    return True
