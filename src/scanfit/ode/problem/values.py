"""The free values that a user gives, in the model's order."""

from collections.abc import Collection, Mapping

import numpy as np

from scanfit.ode.problem.model import CompiledModel, initial_name
from scanfit.runtime.arrays import Floats
from scanfit.runtime.errors import InputError, listing, unknown


def free_values(model: CompiledModel, values: Mapping[str, float], needless: Collection[str] = ()) -> Floats:
    """A value that is private to each experiment can be given once for all of them.

    One that is left out takes its nominal value, or its guess if that is one number; or 1, if it is `needless`.
    """
    given = {}
    for name, value in values.items():
        stem, bracket, rest = name.partition("[")
        given[(initial_name(stem) if stem in model.states else stem) + bracket + rest] = float(value)
    for name in given:
        if name not in {*model.names, *(known.partition("[")[0] for known in model.names)}:
            raise unknown("free parameter or initial value", name, model.names)

    def value_of(name: str) -> float:
        stem, quantity = name.partition("[")[0], model.free[name]
        single = quantity.guess[0] if quantity.guess and quantity.guess[0] == quantity.guess[1] else None
        choices = given.get(name), given.get(stem), quantity.nominal, single, 1.0 if stem in needless else np.nan
        return next(choice for choice in choices if choice is not None)

    free = np.array([value_of(name) for name in model.names], float)
    if lacking := [name for name, value in zip(model.names, free, strict=True) if not np.isfinite(value)]:
        raise InputError(f"Give a value for {listing(lacking, 40)}.")
    return free
