from types import ModuleType

import numpy as np

from scanfit.formula.snapshot import snapshot

RATE, SETTINGS = 1.0, ModuleType("settings")


def test_a_snapshot_changes_with_all_that_a_function_reads(monkeypatch):
    table = np.ones(3)

    def make(shift):
        return lambda x: np.exp(RATE * x) + shift + table[0] + SETTINGS.gain

    seen = [snapshot(make(0.0))]
    assert snapshot(make(0.0)) == seen[0]
    seen.append(snapshot(make(1.0)))
    table[0] = 2
    seen.append(snapshot(make(1.0)))
    monkeypatch.setitem(globals(), "RATE", 2.0)
    seen.append(snapshot(make(1.0)))
    monkeypatch.setattr(SETTINGS, "gain", 3, raising=False)
    seen.append(snapshot(make(1.0)))
    assert len(set(seen)) == 5
