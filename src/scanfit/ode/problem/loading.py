"""From what the user names to a checked problem with its measurements."""

from typing import Any

from scanfit.ode.problem.data import Data
from scanfit.ode.problem.definition import Problem
from scanfit.ode.problem.file import ProblemFile
from scanfit.ode.problem.measurements import read_data
from scanfit.runtime.errors import Notes


def load(source: Any, data: Any, notes: Notes) -> tuple[Problem, Data]:
    """`source` is a problem file, or a mapping with its structure. `data`, unless None, stand in for its own."""
    file = ProblemFile(source)
    measured = read_data(file, data, notes)
    return file.checked(measured.observables), measured
