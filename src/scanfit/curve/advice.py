"""What a user should know of a fit, with its cause where that can be told."""

import numpy as np

from scanfit.curve.inference import Fitted
from scanfit.curve.model import CurveModel
from scanfit.curve.options import Solver
from scanfit.curve.search.clues import pattern
from scanfit.curve.search.sample import Sample
from scanfit.curve.solving import far_from_zero, needs_doses, swapped
from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import InputError, Notes, listing

_SURE_PATTERN = 4.0  # standard deviations; independent noise gets there less than once in 10,000 fits
_EXACT = 1e-12  # of the spread: residuals this small are the data's own rounding, which has patterns
_FLAT = 1e-6  # of the residuals' size: a curve that varies less is a constant
_UNLIKELY = 0.001  # a deviance with this chance is reported


def require_doses(model: CurveModel, inputs: Floats) -> None:
    if not (model.argument and needs_doses(model)):
        return
    doses = model.argument.evaluate(dict(zip(model.predictors, inputs, strict=True)))
    if (doses < 0).any():
        text = model.argument.text
        text = text if text.isidentifier() else f"`{text}`" if model.argument.kind == "name" else f"({text})"
        raise InputError(
            f"{model.ready_made} needs doses of 0 or more, but {text} goes down to {np.nanmin(doses):g}. If those "
            f"are logarithms, write {model.ready_made}(10^{text})."
        )


def origin_for(model: CurveModel, solver: Solver, inputs: Floats) -> float:
    """Where a ready-made exponential may be measured from, if its amplitude at zero is beyond all numbers; or 0."""
    if model.ready_made != "exponential" or model.rule < 0 or model.origin:
        return 0.0
    x = inputs[0, ~np.isnan(inputs[0])]
    meant = "amplitude" in (*solver.start, *solver.fixed, *solver.bounds)
    return float(x.min()) if len(x) and far_from_zero(x) and not meant else 0.0


def note_origin(model: CurveModel, notes: Notes) -> None:
    if model.origin:
        notes.warn(
            f"The amplitude is that at {model.predictors[0]} = {model.origin:.15g}. At 0 it would be too large or "
            "too small to compute."
        )


def explain_failure(model: CurveModel, inputs: Floats, notes: Notes) -> None:
    """Name what it is about the predictors that may have kept a fit from converging."""
    for name, x in zip(model.predictors, inputs[:, ~np.isnan(inputs).any(axis=0)], strict=True):
        if not len(x):
            return
        if far_from_zero(x) and _needs_origin(model, name):
            notes.warn(
                f"'{name}' lies far from 0 for its range, so a parameter may have to be too large or too small to "
                f"compute. Subtract its first value, as in ({name} - {x.min():.15g})."
            )
        powers = [term for term in model.curve.walk() if term.kind == "^"] if model.curve else []
        if x.min() < 0 and any(name in term.arguments[0].names and term.arguments[1].names for term in powers):
            notes.warn(
                f"'{name}' has negative values, and the model takes a power of it. If those are logarithms, write "
                f"10^{name} in its place."
            )


def _needs_origin(model: CurveModel, name: str) -> bool:
    """Whether the predictor is anywhere used without something being subtracted from it."""
    if model.curve is None:
        return True
    users = [term for term in model.curve.walk() if any(part.value == name for part in term.arguments)]
    return any(term.kind not in ("+", "-") for term in users)


def advise(fitted: Fitted, converged: bool, first: Floats, nonlinear: bool, notes: Notes) -> None:
    """`first` is the start from which the fit was made in the end."""
    model, names = fitted.model, np.array(fitted.model.free, object)
    restarted = not np.isnan(model.start).any() and not np.array_equal(first, model.start)
    if not converged:
        if model.predictors and (np.ptp(fitted.mean) <= _FLAT * np.ptp(fitted.y) or not np.ptp(fitted.y)):
            notes.warn("The fitted curve is flat: the model found no change in the response that it could follow.")
        explain_failure(model, fitted.inputs, notes)
    if fitted.undetermined.any():
        notes.warn(f"The data do not determine {listing(names[fitted.undetermined])}: other values fit as well.")
    if fitted.held.any():
        notes.warn(
            f"On a bound: {listing(names[fitted.held])}. The other errors are those with "
            f"{'it' if fitted.held.sum() == 1 else 'them'} held there."
        )
    if model.plateaus_bounded and swapped(model, fitted.values):
        notes.warn(swap_warning(model))
    if restarted:
        notes.warn("The fit from the given start failed, so this one is from a start that was searched for.")
    if converged and (restarted or np.isnan(model.start).any()) and nonlinear and _has_pattern(fitted):
        notes.warn(
            "Neighbouring residuals are alike, far beyond chance. The model lacks something, or the noise is not "
            "independent, or the search missed a better fit. Look at the plot, and give a start if you know one."
        )
    if not fitted.estimated_scale and fitted.df > 0 and (fitted.family != "binomial" or fitted.weights.min() > 1):
        from scipy.special import chdtrc

        if chdtrc(fitted.df, fitted.deviance) < _UNLIKELY:
            notes.warn(
                f"The deviance is {fitted.deviance / fitted.df:.1f} times its degrees of freedom: the model "
                "lacks something, and the errors are too small."
            )


def swap_warning(model: CurveModel) -> str:
    low, high = (model.free[a] for a in model.plateaus)
    return (
        f"{low} lies above {high}, so their bounds do not hold the plateaus that they seem meant for. No fit was "
        "found with them in order: check the sign of the slope."
    )


def _has_pattern(fitted: Fitted) -> bool:
    sample = Sample(fitted.inputs[None], fitted.y[None], np.sqrt(fitted.weights)[None])
    if fitted.family != "normal" or not fitted.deviance > _EXACT * sample.spread[0]:
        return False
    with np.errstate(all="ignore"):
        return bool(pattern(sample, (sample.y - fitted.mean) * sample.roots, cautious=True)[0] > _SURE_PATTERN)
