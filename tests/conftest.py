import json
import os
from pathlib import Path

import pytest

from scanfit.cli import main

SHARED = Path(os.environ.get("SCANFIT_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def shared():
    """The public data sets, which are not part of the project."""
    if not SHARED.is_dir():
        pytest.skip("the public data sets are absent; set SCANFIT_DATA to their folder")
    return SHARED


class Command:
    def __init__(self, capsys):
        self.capsys = capsys

    def __call__(self, *arguments, status=0):
        with pytest.raises(SystemExit) as exit:
            main([str(argument) for argument in arguments])
        printed = self.capsys.readouterr()
        assert exit.value.code == status, printed.err
        return printed

    def json(self, *arguments, status=0):
        return json.loads(self(*arguments, "--json", status=status).out, parse_constant=pytest.fail)

    def refuses(self, *arguments):
        """The one line that bad input gets."""
        printed = self(*arguments, "--quiet", status=2)
        assert printed.out == ""
        lines = printed.err.splitlines()
        assert len(lines) == 1 and lines[0].startswith("Error: ")
        return lines[0]


@pytest.fixture
def cli(capsys):
    return Command(capsys)
