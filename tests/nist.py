"""NIST's StRD nonlinear regression problems, read from their own files."""

import re
from dataclasses import dataclass

import numpy as np


@dataclass
class Problem:
    name: str
    formula: str
    data: dict
    starts: list
    values: np.ndarray
    errors: np.ndarray


def read(path):
    lines = path.read_text().splitlines()
    head = "\n".join(lines[:60])
    formula = re.search(r"^\s*((?:y|log\[y\])\s*=.*?)\+\s*e\s*$", head, re.MULTILINE | re.DOTALL)[1]
    rows = np.array([match.split() for match in re.findall(r"^\s*b\d+\s*=(.*)$", head, re.MULTILINE)], float)
    data = dict(zip(lines[59].split()[1:], np.loadtxt(lines[60:]).T, strict=True))
    starts = [{f"b{i + 1}": value for i, value in enumerate(column)} for column in rows.T[:2]]
    return Problem(
        path.stem, " ".join(formula.replace("[", "(").replace("]", ")").split()), data, starts, rows[:, 2], rows[:, 3]
    )


def digits(found, certified):
    with np.errstate(divide="ignore"):
        return float(np.nan_to_num(-np.log10(np.abs(found / certified - 1)), posinf=16).min())
