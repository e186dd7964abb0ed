"""A program that was written against any release works with this one."""

import json
from pathlib import Path

import pytest
import surface

RELEASES = sorted(Path(__file__).with_name("releases").glob("*.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    return surface.outputs(tmp_path_factory.mktemp("surface"))


def assert_compatible(name, old, new):
    """What had a default keeps it, and nothing new is required."""
    for key, how in old.items():
        assert key in new, f"{name} has lost {key}"
        assert new[key] == how or how.endswith("required"), f"{name}: {key} was {how}, and is {new[key]}"
    assert not [key for key, how in new.items() if key not in old and how.endswith("required")], name


def test_every_call_is_still_valid(released):
    now = surface.signatures()
    for name, old in released["signatures"].items():
        assert_compatible(name, old, now[name])
        positional = [key for key, how in old.items() if how.startswith("POSITIONAL")]
        assert [key for key, how in now[name].items() if how.startswith("POSITIONAL")][: len(positional)] == positional


def test_every_command_line_is_still_valid(released):
    now = surface.flags()
    for command, old in released["flags"].items():
        assert_compatible(command, old, now[command])


@pytest.mark.parametrize("part", ["keys", "columns"])
def test_new_keys_and_columns_come_after_the_old(released, outputs, part):
    for name, old in released[part].items():
        assert outputs[part][name][: len(old)] == old, name


def test_results_keep_their_attributes(released, outputs):
    for name, old in released["attributes"].items():
        assert set(old) <= set(outputs["attributes"][name]), name
