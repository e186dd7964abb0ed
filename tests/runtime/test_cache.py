import shutil
from pathlib import Path

import pytest
from processes import python

import scanfit
from scanfit.runtime import cache, fingerprints

# One small kernel and one formula. It prints their results, and how many functions it had to compile.
PROGRAM = """
import numpy as np
from numba.core import event
from scanfit.formula.compile import compile_formulas
from scanfit.formula.parse import Term
with event.install_recorder("numba:run_pass") as passes:
    square = compile_formulas([Term("name", value="x")], ["x"], [], [])
    print(square(np.array([[1.0, 2.0]]), np.zeros(0)).tolist(), "compiled" if passes.buffer else "loaded")
"""
COMPILED, LOADED = "[[1.0, 2.0]] compiled", "[[1.0, 2.0]] loaded"


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cache")
    assert python(PROGRAM, SCANFIT_CACHE_DIR=folder) == COMPILED
    return folder


def entries(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def test_damaged_entries_are_made_again(filled, tmp_path):
    folder = shutil.copytree(filled, tmp_path / "copy")
    damages = [lambda whole: b"", lambda whole: whole[:-40], lambda whole: whole[:99] + bytes(9) + whole[108:]]
    for damage, path in zip(damages, entries(folder), strict=True):
        path.write_bytes(damage(path.read_bytes()))
    assert python(PROGRAM, SCANFIT_CACHE_DIR=folder) == COMPILED
    assert python(PROGRAM, SCANFIT_CACHE_DIR=folder) == LOADED


def test_a_full_cache_stops_no_run_and_keeps_no_scraps(tmp_path):
    pytest.importorskip("resource")
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (50, 50))"
    assert python(limit + PROGRAM, SCANFIT_CACHE_DIR=tmp_path) == COMPILED
    assert not entries(tmp_path)


def test_a_read_only_cache_is_used_and_what_it_lacks_goes_to_the_users_own(filled, tmp_path):
    """Root may write anything, so the program is told by `os.access` that it may not."""
    refusal = f"import os; os.access = lambda path, mode: not str(path).startswith({str(filled)!r})"
    before, folders = entries(filled), {"SCANFIT_CACHE_DIR": filled, "NUMBA_CACHE_DIR": tmp_path}
    other = "from scanfit.runtime import cache; cache.write('new', b'1'); assert cache.read('new') == b'1'"
    assert python(refusal + PROGRAM + other, **folders) == LOADED
    assert entries(filled) == before and entries(tmp_path) == [tmp_path / "scanfit" / "new"]


def test_two_kinds_of_processor_share_a_cache(filled, tmp_path):
    folder = shutil.copytree(filled, tmp_path / "copy")
    assert python(PROGRAM, SCANFIT_CACHE_DIR=folder, NUMBA_CPU_NAME="generic") == COMPILED
    assert python(PROGRAM, SCANFIT_CACHE_DIR=folder, NUMBA_CPU_NAME="generic") == LOADED
    assert python(PROGRAM, SCANFIT_CACHE_DIR=folder) == LOADED


def test_writers_at_once_leave_only_whole_entries(tmp_path, monkeypatch):
    from concurrent.futures import ThreadPoolExecutor

    monkeypatch.setattr(cache, "folders", lambda: (tmp_path,))
    contents = [bytes([n]) * 200_000 for n in range(4)]

    def write_and_read(content):
        cache.write("entry", content)
        return cache.read("entry")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, contents * 20)) <= set(contents)
    assert entries(tmp_path) == [tmp_path / "entry"]


def test_a_kernel_is_matched_by_its_own_code_and_its_callees_wherever_they_lie(tmp_path, monkeypatch):
    def fingerprint(place, callee, other):
        package = tmp_path / place / "scanfit"
        (package / "job").mkdir(parents=True)
        (package / "job" / "kernel.py").write_text("from scanfit.job import (\n    middle,\n)\n")
        (package / "job" / "middle.py").write_text("from scanfit.callee import f\n")
        (package / "callee.py").write_text(callee)
        (package / "other.py").write_text(other)
        monkeypatch.setattr(fingerprints, "_PACKAGE", package)
        kernel = fingerprints.module_fingerprint(str(package / "job" / "kernel.py"))
        return kernel, fingerprints.package_fingerprint.__wrapped__()

    kernel, package = fingerprint("a", "f = 1", "g = 1")
    assert fingerprint("b", "f = 1", "g = 1") == (kernel, package)
    assert fingerprint("c", "f = 2", "g = 1")[0] != kernel
    changed = fingerprint("d", "f = 1", "g = 2")
    assert changed[0] == kernel and changed[1] != package


def test_compile_names_what_stands_in_its_way(cli, tmp_path, monkeypatch):
    assert "Did you mean 'curve'" in cli.refuses("compile", "curves")
    (tmp_path / "file").touch()
    monkeypatch.setattr(cache, "folders", lambda: (tmp_path / "file" / "cache", tmp_path))
    with pytest.raises(scanfit.InputError, match="Cannot write the cache"):
        scanfit.precompile("assay")


def test_after_compile_no_job_needs_a_kernel_that_it_did_not_make():
    """The cache may be warm already, so this compares what is asked of it."""
    program = f"""
    import sys
    sys.path.insert(0, {str(Path(__file__).parents[1])!r})
    import jobs, scanfit
    from scanfit.runtime import cache
    asked, read = set(), cache.read
    cache.read = lambda name: asked.add(name) or read(name)
    scanfit.precompile()
    made = set(asked)
    for job in jobs.all_jobs().values():
        job()
    print(sorted(name for name in asked - made if "formula" not in name and "/evaluate-" not in name))
    """
    assert python(program) == "[]"
