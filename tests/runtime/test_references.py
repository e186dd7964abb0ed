from typing import NamedTuple

import numba
import numpy as np

from scanfit.runtime.pointers import keep
from scanfit.runtime.references import refer_to


class Pair(NamedTuple):
    first: np.ndarray
    second: np.ndarray


class Record(NamedTuple):
    flag: bool
    pair: Pair
    strided: np.ndarray
    scale: float


@numba.njit
def scale_rows(pair, strided):
    for row in range(len(strided)):  # each record takes the place of the last on the stack
        record = Record(row != 1, pair, strided[row], row + 1.0)
        at = refer_to(record)
        if at.flag:
            at.pair.second[row] = at.scale * at.strided[-1] + at.pair.first[row]
        keep(record)


def test_a_reference_reads_every_kind_of_field_as_it_was_last_written():
    pair = Pair(np.array([0.1, 0.2, 0.3]), np.zeros(3))
    scale_rows(pair, np.arange(12.0).reshape(3, 4)[:, ::2])
    np.testing.assert_allclose(pair.second, [2.1, 0, 30.3])
