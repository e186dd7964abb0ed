import multiprocessing
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from scanfit.ode.solving.lsoda import lsoda

TIMES = np.linspace(0, 2, 9)


def solved(slope):
    return lsoda(slope, np.ones(1), TIMES, np.ones(1), 1e-9)[0][:, 0]


def decay(rate):
    def slope(x, _):
        time.sleep(0)  # lets another thread in
        return -rate * x

    return solved(slope)


def test_concurrent_threads_give_the_serial_results_and_leave_the_filters():
    rates = np.linspace(0.5, 2, 4)
    serial = [decay(rate) for rate in rates]
    filters = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_array_equal(list(pool.map(decay, rates)), serial)
    np.testing.assert_allclose(serial, np.exp(-np.outer(rates, TIMES)), rtol=1e-6)
    assert warnings.filters == filters


@pytest.mark.filterwarnings("error")
def test_a_failure_is_quiet_and_keeps_what_came_before():
    states = solved(lambda x, _: 1.1 * x**2)
    np.testing.assert_allclose(states[:4], 1 / (1 - 1.1 * TIMES[:4]), rtol=1e-6)
    assert not np.isfinite(states[4:]).any()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_that_is_forked_during_an_integration_can_integrate():
    under_way = threading.Event()

    def slow(x, t):
        if t > 0 and not under_way.is_set():
            under_way.set()
            time.sleep(0.2)
        return -x

    thread = threading.Thread(target=solved, args=(slow,))
    thread.start()
    assert under_way.wait(60)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        found = pool.apply_async(decay, (1.0,)).get(60)
    thread.join()
    np.testing.assert_array_equal(found, decay(1.0))
