"""The results of `fit` and `simulate`."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from scanfit.io.output import Columns, records, text_table
from scanfit.io.result import Result
from scanfit.io.store import axes
from scanfit.ode.inference.path import Path
from scanfit.ode.solving.curves import Curves
from scanfit.runtime.arrays import Array, Floats, Ints


@dataclass(frozen=True, eq=False)
class Measurements:
    """The data, with the discrete solution's value at each. `weights` are those of the misfit."""

    experiment: Ints = axes("measurement")
    observable: Ints = axes("measurement")
    times: Floats = axes("measurement", units="time")
    values: Floats = axes("measurement")
    weights: Floats = axes("measurement")
    fitted: Floats = axes("measurement")
    positions: Floats | None = axes("measurement", units="length")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FitResult(Result):
    """A fitted model.

    Attributes
    ----------
    converged, message
        Whether the fit can be relied on, and what to do if not.
    names, values, errors, intervals
        The free parameters, and then the fitted initial values, called `x(0)`; their standard
        errors; and their 95% bootstrap intervals (NaN without a bootstrap).
    at_bound, undetermined
        Masks over `names`.
    misfit, misfit_integrated
        Of the discrete solution, and of an adaptive integration from the fitted values. A boundary-value
        problem cannot be integrated, so it is solved again at those values on a finer grid.
    n_fitted
        The number of fitted values, with those of free initial profiles and free boundaries.
    discrete, integrated
        Those two solutions.
    path
        The best individual at each lambda; None for the single-niche method.
    """

    kind: ClassVar[str] = "ode.fit"
    converged: bool
    message: str
    names: tuple[str, ...] = axes("parameter")
    values: Floats = axes("parameter")
    errors: Floats = axes("parameter")
    intervals: Floats = axes("parameter", "low, high")
    samples: Floats = axes("resample", "parameter")
    at_bound: Array = axes("parameter")
    undetermined: Array = axes("parameter")
    misfit: float
    misfit_integrated: float
    n_fitted: int | None
    weights: str
    scheme: str
    generations: int
    steps: int
    time_name: str
    space_name: str | None
    experiments: tuple[str, ...] = axes("experiment")
    states: tuple[str, ...] = axes("state")
    observables: tuple[str, ...] = axes("observable")
    durbin_watson: Floats = axes("observable")
    data: Measurements
    discrete: Curves
    integrated: Curves
    path: Path | None

    @property
    def parameters(self) -> dict[str, float]:
        """Each fitted value by name, initial values included."""
        return dict(zip(self.names, self.values.tolist(), strict=True))

    def _columns(self) -> Columns:
        columns: dict[str, Any] = {"parameter": self.names, "value": self.values, "se": self.errors}
        if len(self.samples):
            columns |= {"low": self.intervals[:, 0], "high": self.intervals[:, 1]}
        return columns | {"note": np.select([self.undetermined, self.at_bound], ["undetermined", "on a bound"], "")}

    def _summary(self) -> dict[str, Any]:
        rows = {
            row.pop("parameter"): row
            for row in records({name: column for name, column in self._columns().items() if name != "note"})
        }
        initial = {name.replace("(0)", "", 1): rows.pop(name) for name in self.names if "(0)" in name}
        names = np.array(self.names, object)
        summary = {
            name: getattr(self, name)
            for name in ("converged", "message", "misfit", "misfit_integrated", "weights", "scheme", "generations")
        }
        summary |= {
            "parameters": rows,
            "initial": initial,
            "at_bound": names[self.at_bound],
            "undetermined": names[self.undetermined],
        }
        summary |= {
            "nodes": len(self.discrete.times),
            "durbin_watson": dict(zip(self.observables, self.durbin_watson, strict=True)),
            "seed": self.provenance.seed,
        }
        if self.path is not None:
            sides = self.path.identities
            summary |= {"identities": {"conservation": sides[:3], "lambda_to_0": sides[3:5], "lambda_to_1": sides[5:]}}
            if self.path.durbin_watson is not None:
                summary |= {"durbin_watson_equations": dict(zip(self.states, self.path.durbin_watson, strict=True))}
        return summary

    def _text(self) -> str:
        def pairs(names: tuple[str, ...], values: Floats) -> str:
            return ", ".join(f"{name} {value:.2f}" for name, value in zip(names, values, strict=True))

        lines = [
            self.message,
            f"Misfit {self.misfit:.8g} (weights: {self.weights}); by an independent solution "
            f"{self.misfit_integrated:.8g}",
            f"{len(self.data.values):,} measurements; {self.scheme} on {len(self.discrete.times):,} nodes; "
            f"{self.generations} generations, seed {self.provenance.seed}",
            "",
            text_table(self._columns(), {"value": ".6g", "se": ".3g", "low": ".5g", "high": ".5g"}),
            "",
            f"Durbin-Watson (2 for independent residuals): {pairs(self.observables, self.durbin_watson)}",
        ]
        if self.path is not None and self.path.durbin_watson is not None:
            lines.append(
                f"The same for the equations, as lambda goes to 0: {pairs(self.states, self.path.durbin_watson)}"
            )
        if self.path is not None and np.isfinite(self.path.identities).all():
            sides = [f"{side:.3g}" for side in self.path.identities]
            lines.append(
                f"Identities, whose sides should agree: {' = '.join(sides[:3])}; {' = '.join(sides[3:5])}; "
                f"{' = '.join(sides[5:])}"
            )
        return "\n".join(lines)


@dataclass(frozen=True, eq=False)
class Carried:
    """Columns of the data that the problem needs beside its observables: constants, inputs and sigmas."""

    names: tuple[str, ...] = axes("column")
    values: Floats = axes("point", "column")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SimulationResult(Result):
    """A model's solution. Its table is data that `fit` can read, with the same problem file.

    Attributes
    ----------
    curves
        The states and the observables, without noise.
    measured : shape (points, observables)
        The observables with their noise.
    """

    kind: ClassVar[str] = "ode.simulation"
    time_name: str
    space_name: str | None
    experiment_name: str
    experiments: tuple[str, ...] = axes("experiment")
    states: tuple[str, ...] = axes("state")
    observables: tuple[str, ...] = axes("observable")
    curves: Curves
    measured: Floats = axes("point", "observable")
    carried: Carried | None = None

    def _columns(self) -> Columns:
        columns: dict[str, Any] = {}
        if self.experiment_name:
            columns[self.experiment_name] = np.array(self.experiments, object)[self.curves.experiment]
        columns[self.time_name] = self.curves.times
        if self.space_name:
            columns[self.space_name] = self.curves.positions
        columns |= dict(zip(self.observables, self.measured.T, strict=True))
        if self.carried:
            columns |= dict(zip(self.carried.names, self.carried.values.T, strict=True))
        return columns

    def _summary(self) -> dict[str, Any]:
        return {
            "data": self._columns(),
            "states": dict(zip(self.states, self.curves.states.T, strict=True)),
            "seed": self.provenance.seed,
        }

    def _text(self) -> str:
        return text_table(self._columns(), dict.fromkeys(self._columns(), ".6g"), most=25)
