from collections import Counter

import numpy as np
from processes import python
from scipy import stats

from scanfit.runtime.seeds import permutations


def test_permutations_are_uniform_within_strata():
    orders = permutations(1, 0, 24_000, np.array([0, 1, 0, 0, 1, 0]))
    counts = Counter(map(tuple, orders.tolist()))
    assert len(counts) == 48 and all({order[1], order[4]} == {1, 4} and len(set(order)) == 6 for order in counts)
    assert stats.chisquare(list(counts.values())).pvalue > 0.001


def test_a_permutation_does_not_depend_on_its_batch():
    strata = np.zeros(50, np.int64)
    assert np.array_equal(permutations(3, 0, 20, strata)[7:12], permutations(3, 7, 12, strata))


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "file").touch()
    code = (
        "import numpy; from scanfit.runtime.seeds import permutations; print(sorted(permutations(1, 0, 1, "
        "numpy.zeros(3, int))[0].tolist()))"
    )
    nowhere = tmp_path / "file" / "cache"
    assert python(code, SCANFIT_CACHE_DIR=nowhere, NUMBA_CACHE_DIR=nowhere) == "[0, 1, 2]"
