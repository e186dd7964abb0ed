"""Which model is asked for, and whether it is offered."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

from scanfit.qtl.options import Design, names
from scanfit.runtime.errors import InputError, unknown

# Each model's methods, the default first.
METHODS = {"normal": ("hk", "em"), "binary": ("hk", "em"), "np": (), "2part": ("em",)}
SPIKES = ("low", "high")
DEFAULT_WINDOW_CM = 10.0  # R/qtl's


@dataclass(frozen=True, kw_only=True)
class Choice:
    """The checked options of `scan`. Those that do not apply are None."""

    model: str
    method: str | None
    spike: str | None
    cofactors: int | tuple[str, ...] | None
    window: float | None


def choose(
    design: Design | None,
    *,
    model: str,
    method: str | None = None,
    spike: str | None = None,
    cofactors: int | str | Sequence[str] | None = None,
    window: float | None = None,
) -> Choice:
    """Fill in the defaults, and refuse by name each combination that is not offered."""
    if model not in METHODS:
        raise unknown("model", model, METHODS)
    if method is not None and method not in METHODS["normal"]:
        raise unknown("method", method, METHODS["normal"])
    if method is not None and method not in METHODS[model]:
        why = "is fitted by EM only" if METHODS[model] else "is a test on ranks, and has no method"
        raise InputError(f"--method {method} is not offered with --model {model}, which {why}. Leave --method out.")
    if spike is not None and model != "2part":
        raise InputError(f"--spike belongs to --model 2part, not to --model {model}.")
    if spike is not None and spike not in SPIKES:
        raise unknown("spike", spike, SPIKES)
    _require_design(design or Design(), model)
    if cofactors is None and window is not None:
        raise InputError("--window belongs to composite interval mapping. Give --cofactors too.")
    if cofactors is not None:
        if model != "normal":
            raise InputError(f"--cofactors is not offered with --model {model}. Give the markers with --covar instead.")
        window = DEFAULT_WINDOW_CM if window is None else float(window)
        if math.isnan(window) or window < 0:
            raise InputError(f"The window must be 0 or a positive number of cM, not {window}.")
    return Choice(
        model=model,
        method=method or next(iter(METHODS[model]), None),
        spike=spike,
        cofactors=_cofactors(cofactors),
        window=window,
    )


def require_binary(command: str, model: str, design: Design | None) -> None:
    """For a command whose only model besides the normal one is the binary."""
    choose(design, model=model)
    if model != "binary":
        raise InputError(f"--model {model} is offered by `scan` only. `{command}` has the normal and the binary model.")


def _require_design(design: Design, model: str) -> None:
    if design.weights is not None and model != "normal":
        raise InputError(f"--weights is not offered with --model {model}: weights are for the normal model.")
    if design.transform != "none" and model == "binary":
        raise InputError(f"--transform {design.transform} is not offered with --model binary.")
    if design.intcovar and model == "np":
        raise InputError(
            "--intcovar is not offered with --model np. Use --transform rank-normal with the normal model instead."
        )


def _cofactors(given: int | str | Sequence[str] | None) -> int | tuple[str, ...] | None:
    if given is None:
        return None
    if isinstance(given, Integral):
        return int(given)
    markers = names([name.strip() for name in given.split(",") if name.strip()] if isinstance(given, str) else given)
    if not markers:
        raise InputError("Give at least one cofactor, or the number to choose.")
    return markers
