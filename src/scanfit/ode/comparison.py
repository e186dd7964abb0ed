"""`compare`: rival models on the same data."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from scanfit.io.output import Columns, records, text_table
from scanfit.io.result import Result
from scanfit.io.store import axes, provenance
from scanfit.ode.fitting import Fitter
from scanfit.ode.problem.data import Data
from scanfit.ode.problem.definition import Quantity
from scanfit.ode.problem.loading import load
from scanfit.ode.problem.noise import COUNTS
from scanfit.ode.result import Measurements
from scanfit.ode.scoring import aic_of
from scanfit.ode.solving.search import Search
from scanfit.ode.solving.solution import Solution
from scanfit.runtime.arrays import Array, Floats, Ints
from scanfit.runtime.checkpoint import resumed_seed
from scanfit.runtime.errors import InputError, Notes, listing, unknown
from scanfit.runtime.run import Run
from scanfit.runtime.seeds import resolve_seed
from scanfit.runtime.workers import Workers, workers_for

_SAME = 1e-9  # data that differ by a smaller share differ by rounding
_BETTER = 0.999  # a refit must beat its whole model by more than the error of the fits
_LIKELIER = 0.01  # or where the noise is stated, by this much log-likelihood


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ComparisonResult(Result):
    """Fits in the order of their AIC, the best first.

    Attributes
    ----------
    models, zeroed
        Each fit's model, and the parameter that was set to zero in it, or "".
    chi_squared
        The weighted sum of squared residuals.
    aic
        n ln(chi_squared / n) + 2 (n_fitted + 1), which takes the size of the noise as unknown. Where the noise
        is stated, 2 nllh + 2 n_fitted.
    nllh
        Minus the log-likelihood, without priors, where the noise is stated.
    names, values
        The free values of all the models, with NaN where a fit lacks one.
    """

    kind: ClassVar[str] = "ode.comparison"
    models: tuple[str, ...] = axes("fit")
    zeroed: tuple[str, ...] = axes("fit")
    chi_squared: Floats = axes("fit")
    aic: Floats = axes("fit")
    n_fitted: Ints = axes("fit")
    fit_converged: Array = axes("fit")
    names: tuple[str, ...] = axes("parameter")
    values: Floats = axes("fit", "parameter")
    fitted: Floats = axes("fit", "measurement")
    time_name: str
    observables: tuple[str, ...] = axes("observable")
    data: Measurements
    nllh: Floats | None = field(default=None, metadata={"dimensions": ("fit",)})

    @property
    def converged(self) -> bool:
        return bool(self.fit_converged.all())

    @property
    def labels(self) -> list[str]:
        return [f"{model}, {name} = 0" if name else model for model, name in zip(self.models, self.zeroed, strict=True)]

    def _columns(self) -> Columns:
        """A whole model is set against the best whole model, and a refit against its own."""
        whole = {model: row for row, model in enumerate(self.models) if not self.zeroed[row]}
        base = [
            whole[model] if name else min(whole.values()) for model, name in zip(self.models, self.zeroed, strict=True)
        ]
        with np.errstate(invalid="ignore", divide="ignore"):
            against = {"chi2_ratio": self.chi_squared / self.chi_squared[base], "delta_aic": self.aic - self.aic[base]}
        sizes = {"fitted": self.n_fitted, "chi2": self.chi_squared, "aic": self.aic}
        columns = {"model": self.models, "zero": self.zeroed, **sizes, **against, "converged": self.fit_converged}
        return columns if self.nllh is None else columns | {"nllh": self.nllh}

    def _summary(self) -> dict[str, Any]:
        rows = records(self._columns())
        for row, values in zip(rows, self.values, strict=True):
            row["parameters"] = {
                name: value for name, value in zip(self.names, values, strict=True) if not np.isnan(value)
            }
        return {
            "converged": self.converged,
            "n": len(self.data.values),
            "models": [row for row in rows if not row["zero"]],
            "refits": [row for row in rows if row["zero"]],
            "seed": self.provenance.seed,
        }

    def _text(self) -> str:
        columns = {name: np.array(column) for name, column in self._columns().items()}
        if self.nllh is not None:  # a fitted sigma makes every chi-squared alike
            del columns["chi2_ratio"]
        refit = np.array(self.zeroed) != ""
        formats = {"chi2": ".5g", "chi2_ratio": ".3f", "aic": ".1f", "delta_aic": ".1f", "nllh": ".7g"}
        lines = [
            f"{len(self.data.values):,} measurements, seed {self.provenance.seed}. A lower AIC is better.\n",
            text_table({name: column[~refit] for name, column in columns.items() if name != "zero"}, formats),
        ]
        if refit.any():
            lines += ["\nWith one parameter at zero, against the whole model:\n"]
            lines += [text_table({name: column[refit] for name, column in columns.items()}, formats)]
        return "\n".join(lines)


def compare(
    problems: Sequence[Any] | Mapping[str, Any],
    data: Any = None,
    *,
    zero: Sequence[str] = (),
    scheme: str = "auto",
    refine: int | None = None,
    search: Search | None = None,
    seed: int | None = None,
    run: Run | None = None,
) -> ComparisonResult:
    """Fit several models to the same data, and rank them by chi-squared and AIC.

    Parameters
    ----------
    problems
        Problems as `fit` takes them: in a list, or in a mapping from their names.
    data
        For all of them. Without it, their own data must be the same.
    zero
        Parameters to remove. Each model that has one is refitted with it at zero, whatever its bounds.
    scheme, refine, search, seed
        As for `fit`.
    """
    seed = resolve_seed(resumed_seed(seed, run))
    notes = Notes()
    search = search or Search()
    zero = [zero] if isinstance(zero, str) else zero
    loaded = {name: load(source, data, notes) for name, source in _named(problems).items()}
    checked = {name: problem for name, (problem, _) in loaded.items()}
    known = dict.fromkeys(name for problem in checked.values() for name in problem.parameters)
    for name in zero:
        if name not in known:
            raise unknown("parameter", name, known)
    if len(checked) + len(zero) < 2:
        raise InputError("There is nothing to compare: give two models, or parameters to set to zero.")
    measured = {name: own for name, (_, own) in loaded.items()}
    _require_same(measured)

    def fitter(model: str, name: str) -> Fitter:
        problem = checked[model]
        if name:
            problem = replace(problem, parameters={**problem.parameters, name: Quantity(low=0.0, high=0.0)})
        return Fitter(problem, measured[model], notes, scheme=scheme, refine=refine, search=search, seed=seed)

    fitters = {
        (model, name): fitter(model, name)
        for model in checked
        for name in ["", *zero]
        if name in ("", *checked[model].parameters)
    }
    identity = next(iter(fitters.values())).identity | {"problem": [each.origin.contents for each in checked.values()]}
    with workers_for(run, job=ComparisonResult.kind, zero=zero, **identity) as workers:
        _solve_all(fitters, workers)
    fits = {key: each.result() for key, each in fitters.items()}
    # A discrete solution that its check does not bear out can undercut every true one.
    chi = np.array([np.fmax(fit.misfit, fit.misfit_integrated if scheme == "auto" else 0) for fit in fits.values()])
    n_fitted = np.array([fit.n_fitted for fit in fits.values()])
    n = len(next(iter(measured.values())).values)
    stated = next(iter(checked.values())).by_likelihood
    # On a grid the sigmas are known, and what its check adds to chi-squared it adds to twice nllh.
    nllh = [
        fit.nllh + ((own - fit.misfit) / 2 if fit.on_a_grid else 0) if stated and fit.nllh is not None else None
        for fit, own in zip(fits.values(), chi, strict=True)
    ]
    aic = np.array([aic_of(own, misfit, n, count) for own, misfit, count in zip(nllh, chi, n_fitted, strict=True)])
    if any(fit.prior_cost is not None for fit in fits.values()):
        notes.info("The AIC is that of the likelihood at each fit. It leaves out the priors.")
    order = np.argsort(aic, kind="stable")
    keys = [list(fits)[row] for row in order]
    ranked = [fits[key] for key in keys]
    names = tuple(dict.fromkeys(name for fit in fits.values() for name in fit.names))
    for (model, name), fit in fits.items():
        if not fit.converged:
            label = f"{model} with {name} = 0" if name else model
            notes.warn(f"{label}: {fit.message}")
    options = {"problems": {name: each.origin.text for name, each in checked.items()}, "zero": zero, "scheme": scheme}
    hashes = {name: digest for own in measured.values() for name, digest in own.hashes.items()}
    rows = {model: _order(own) for model, own in measured.items()}
    back = np.argsort(rows[keys[0][0]])
    return ComparisonResult(
        models=tuple(model for model, _ in keys),
        zeroed=tuple(name for _, name in keys),
        chi_squared=chi[order],
        aic=aic[order],
        n_fitted=n_fitted[order],
        fit_converged=np.array([fit.converged for fit in ranked]),
        names=names,
        values=np.array([[fit.parameters.get(name, np.nan) for name in names] for fit in ranked]),
        fitted=np.array([fits[key].data.fitted[rows[key[0]]][back] for key in keys]),
        time_name=ranked[0].time_name,
        observables=ranked[0].observables,
        data=ranked[0].data,
        nllh=np.array(nllh, float)[order] if stated else None,
        notes=tuple(notes),
        provenance=provenance(options | {"refine": refine, "search": search}, json.dumps(hashes), seed),
    )


def _named(problems: Any) -> dict[str, Any]:
    if isinstance(problems, Mapping) and "equations" not in problems and "sbml" not in problems:
        return {str(name): source for name, source in problems.items()}
    sources = [problems] if isinstance(problems, str | os.PathLike | Mapping) else list(problems)
    for name_of in (lambda path: Path(path).stem, str):
        names = [f"model {i}" if isinstance(each, Mapping) else name_of(each) for i, each in enumerate(sources, 1)]
        if len(set(names)) == len(names):
            return dict(zip(names, sources, strict=True))
    raise InputError(f"A model is given twice, among {listing(names)}.")


def _order(data: Data) -> Ints:
    """An order of the measurements that does not depend on how a problem lists its observables."""
    return np.lexsort((data.weights, data.values, data.positions, data.times))


def _require_same(measured: Mapping[str, Data]) -> None:
    (first, theirs), *others = measured.items()
    remedies = {"times": "--data", "values": "--data", "weights": "the same `weights` and `sigma`"}

    def ordered(data: Data, part: str) -> Floats:
        column = data.weights * data.unit if part == "weights" else getattr(data, part)
        return np.asarray(column[_order(data)])

    def kinds(data: Data) -> list[str]:
        noises = [entry.noise for entry in data.observables.values()]
        own = [
            "weights" if not noise else "counts" if noise.distribution in COUNTS else "densities" for noise in noises
        ]
        return sorted(np.array(own)[data.observable])

    if "weights" not in kinds(theirs):  # likelihoods can be compared whatever their sigmas
        del remedies["weights"]
    for name, ours in others:
        if len(ours.values) == len(theirs.values) and kinds(ours) != kinds(theirs):
            raise InputError(
                f"{first} and {name} cannot be compared, since their noise is unlike in kind. State it in both or in "
                "neither, and as counts in both or in neither."
            )
        for part, remedy in remedies.items():
            a, b = ordered(ours, part), ordered(theirs, part)
            if a.shape != b.shape or not np.allclose(a, b, rtol=_SAME, atol=0):
                raise InputError(
                    f"{first} and {name} cannot be compared, since the {part} of their measurements differ. "
                    f"Use {remedy}."
                )


def _beats(refit: Solution, whole: Solution) -> bool:
    if whole.model.problem.by_likelihood and refit.evaluation and whole.evaluation:
        return refit.evaluation.nllh < whole.evaluation.nllh - _LIKELIER
    return refit.ry_integrated < _BETTER * whole.ry_integrated


def _solve_all(fitters: Mapping[tuple[str, str], Fitter], workers: Workers) -> None:
    """A refit starts from the whole model's fit. If it does better, the whole model starts again from it."""
    with workers.stage("Fitting models", len(fitters)):
        for (model, name), fitter in fitters.items():
            whole = fitters[model, ""]
            fitter.solve(workers, whole if name else None)
            if name and _beats(fitter.best.solution, whole.best.solution):
                whole.solve(workers, fitter)
            workers.advance(1)
