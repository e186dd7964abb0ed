"""How a solver ended, and what to do about it."""

import numpy as np

from scanfit.runtime.arrays import Array, Floats

(
    ABSOLUTE_FUNCTION,
    RELATIVE_FUNCTION,
    RELATIVE_GRADIENT,
    RELATIVE_STEP,
    SINGULAR,
    FALSE_CONVERGENCE,
    ITERATION_LIMIT,
    NOT_FINITE,
    TOO_FEW_POINTS,
    BAD_DATA,
) = range(10)

STATUSES = {
    "absolute-function": "Converged: the residuals are zero, to rounding.",
    "relative-function": "Converged: a Newton step promises no further decrease.",
    "relative-gradient": "Converged: the gradient is zero, relative to the sizes of the value and the parameters.",
    "relative-step": "Converged: a Newton step would not change the parameters.",
    "singular": (
        "Stopped where the function is flat or curves down in some direction: a parameter may be running off to "
        "infinity, or two may have merged. Try another start, bounds, or a simpler model."
    ),
    "false-convergence": (
        "No step lowers the value, though the gradient is not zero. The function may be noisy, have a kink or a "
        "jump, or be undefined just ahead. Try bounds, or another start."
    ),
    "iteration-limit": "Still moving at the limit on iterations. Raise the limit, or try a better start.",
    "not-finite": "The function or its derivatives are not finite at the start. Give another start, or bounds.",
    "too-few-points": "There are fewer usable points than parameters.",
    "bad-data": "The data hold a value that the model cannot take, such as an infinite one or a zero error.",
}
NAMES = tuple(STATUSES)


@np.errstate(over="ignore")  # a vanishing column has an infinite variance
def covariance_of(jacobian: Floats, tolerance: float = 1e-9) -> tuple[Floats, Array]:
    """The inverse of J'J, and a mask of the parameters that J does not determine.

    Those have NaN in their rows and columns, and the others keep their errors. Units do not matter:
    a direction is flat if its singular value is below `tolerance` once the columns have length 1.
    """
    lengths = np.linalg.norm(jacobian, axis=0)
    lengths[lengths == 0] = np.inf
    n = jacobian.shape[1]
    _, values, directions = np.linalg.svd(np.vstack([jacobian / lengths, np.zeros((n, n))]), full_matrices=False)
    flat = values <= tolerance
    undetermined = np.linalg.norm(directions[flat], axis=0) > 0.1 * tolerance**0.5
    root = directions[~flat] / values[~flat, None] / lengths
    covariance = root.T @ root
    covariance[undetermined] = covariance[:, undetermined] = np.nan
    return covariance, undetermined
