"""Physical positions, in whatever unit they come, as Mb."""

import re
from collections.abc import Sequence

import numpy as np

from scanfit.io.numbers import number
from scanfit.runtime.arrays import Floats

LONGEST_MB = 5000.0  # of a chromosome; a larger position is in base pairs
_PER_MB = {"bp": 1e6, "kb": 1e3, "kbp": 1e3, "mb": 1.0, "mbp": 1.0}


def physical_unit(heading: str) -> str | None:
    """The unit that a heading such as "pos_Mb" or "Position (bp)" names."""
    return next((word for word in re.findall(r"[a-z]+", heading.lower()) if word in _PER_MB), None)


def megabases(cells: Sequence[str], heading: str, decimal: str) -> Floats | None:
    """NaN where a cell holds no number, and None if none does. With no unit in the heading, their size tells it."""
    values = np.array([number(cell, decimal) for cell in cells], float)
    values[np.isinf(values)] = np.nan
    if np.isnan(values).all():
        return None
    unit = physical_unit(heading) or ("bp" if np.nanmax(values) > LONGEST_MB else "mb")
    return values / _PER_MB[unit]
