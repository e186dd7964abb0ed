"""`write_petab`: values, and the model's at each measurement, as PEtab's tables."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from scanfit.io.output import replacing, require_writable
from scanfit.ode.problem.loading import is_petab
from scanfit.ode.problem.model import CompiledModel
from scanfit.ode.problem.values import free_values
from scanfit.ode.solving.likelihood import Likelihood
from scanfit.runtime.errors import InputError, Notes

if TYPE_CHECKING:
    from scanfit.ode.problem.petab.reading import PetabProblem

_PARAMETERS, _SIMULATIONS = "parameters.tsv", "simulations.tsv"


class _Unsaid(Notes):
    """The fit or the evaluation has already said all that reading the problem brings up."""

    def info(self, message: str) -> None:
        pass

    def warn(self, message: str) -> None:
        pass


def write_petab(
    problem: str | os.PathLike[str],
    values: Mapping[str, float] | None,
    folder: str | os.PathLike[str],
    *,
    data: Any = None,
) -> None:
    """Write `parameters.tsv` and `simulations.tsv`, in the problem's version of PEtab.

    The first is the problem's parameter table, with these values as the nominal ones. The second is its measurement
    table, row for row, with the model's values in place of the measured ones.

    Parameters
    ----------
    problem, data
        As for `fit`. The problem must be PEtab's YAML file.
    values
        As for `evaluate`. A fit's `parameters` will do.
    folder
        It is made if need be. No file of the problem is ever replaced.
    """
    read = _prepared(problem, folder, data)
    from pandas import DataFrame

    from scanfit.ode.problem.petab.library import write_parameter_df, write_simulation_df

    observed = {name: entry.term for name, entry in read.data.observables.items()}
    model = CompiledModel(read.problem, read.data.experiments, observed, _Unsaid(), read.data)
    free = free_values(model, values or {})
    likelihood = Likelihood(model, read.data)
    if (at := likelihood.evaluate(free, exactly=False)).failure:
        at = likelihood.independent(free)
    if not np.isfinite(at.fitted).all():
        raise InputError("At these values the model is not finite at every measurement, so no table was written.")
    nominal = dict(zip(model.names, free.tolist(), strict=True))
    parameters = [
        row.plain | ({"nominalValue": repr(nominal[name])} if name in nominal else {})
        for name, row in read.files.parameters.items()
    ]
    simulations = [
        {column: cell for column, cell in row.plain.items() if column != "simulation"} | {"measurement": repr(fitted)}
        for row, fitted in zip(read.files.measurements, at.fitted[read.places].tolist(), strict=True)
    ]
    with replacing(Path(folder, _PARAMETERS)) as first, replacing(Path(folder, _SIMULATIONS)) as second:
        write_parameter_df(DataFrame(parameters), first)
        write_simulation_df(DataFrame(simulations).rename(columns={"measurement": "simulation"}), second)


def require_petab_folder(problem: Any, folder: str | os.PathLike[str], data: Any) -> None:
    """So that a long fit does not end in a refusal."""
    _prepared(problem, folder, data)


def _prepared(problem: Any, folder: str | os.PathLike[str], data: Any) -> "PetabProblem":
    if not is_petab(problem):
        raise InputError("PEtab's tables can be written only for a PEtab problem, which is a .yaml file.")
    from scanfit.ode.problem.petab.reading import read_petab

    read = read_petab(problem, data, _Unsaid())
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    for name in (_PARAMETERS, _SIMULATIONS):
        _require_no_input(Path(folder, name), read.files.paths)
        require_writable(Path(folder, name))
    return read


def _require_no_input(target: Path, inputs: Iterable[Path]) -> None:
    if target.exists() and any(target.samefile(path) for path in inputs):
        raise InputError(f"Cannot write {target}: it is part of the problem. Choose another folder.")
