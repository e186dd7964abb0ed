import io
from types import SimpleNamespace

import pytest

from scanfit.runtime import progress
from scanfit.runtime.progress import Progress


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def work(clock, total, wanted=True):
    shown = Progress(wanted)
    with shown.stage("Permuting", total, True):
        for _ in range(100):
            clock.now += 1
            with shown.stage("Inner", 5, True):
                shown.advance(5)
            shown.advance(10)


def test_a_log_gets_a_plain_line_every_half_minute(clock, capsys):
    work(clock, 1000)
    assert capsys.readouterr().err.split("\n") == [
        "Permuting: 30% after 0:00:30, about 0:01:10 to go",
        "Permuting: 60% after 0:01:00, about 0:00:40 to go",
        "Permuting: 90% after 0:01:30, about 0:00:10 to go",
        "",
    ]
    work(clock, None)
    assert capsys.readouterr().err.startswith("Permuting: 300 after 0:00:30\n")
    work(clock, 1000, wanted=False)
    assert capsys.readouterr().err == ""


def test_a_terminal_gets_one_bar(clock, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr("sys.stderr", terminal := Terminal())
    work(clock, 1000)
    assert "\rPermuting:" in terminal.getvalue() and "Inner" not in terminal.getvalue()
