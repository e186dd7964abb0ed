import ast
import graphlib
import re
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "src" / "scanfit"
LAYERS = [{"cli"}, {"qtl", "ode", "curve", "assay"}, {"formula"}, {"optimize"}, {"io"}, {"runtime"}]
FILES = {
    ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in SOURCE.rglob("*.py")
}


def imported_by(path):
    """Every import, also within functions and under TYPE_CHECKING, as a module's name and perhaps a name in it."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.fixture(scope="module")
def imports():
    """The files of scanfit that each one imports."""
    return {
        module: {name if name in FILES else name.rpartition(".")[0] for name in imported_by(path)} & set(FILES)
        for module, path in FILES.items()
    }


def assert_no_circle(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        pytest.fail(f"A circle of imports: {' <- '.join(error.args[1])}")


def test_imports_point_down_and_the_jobs_do_not_import_one_another(imports):
    depth = {name: level for level, names in enumerate(LAYERS) for name in names}
    for module, others in imports.items():
        own = [*module.split("."), ""][1]
        for other in {[*name.split("."), ""][1] for name in others} & set(depth) if own in depth else ():
            assert other == own or depth[other] > depth[own], f"{module} imports {other}"


def test_no_files_import_one_another_in_a_circle(imports):
    assert_no_circle(imports)


def test_no_folders_import_one_another_in_a_circle(imports):
    """Within a package, each folder counts as one with all that it holds."""
    graph = {}
    for module, others in imports.items():
        for other in others:
            ours, theirs = module.split("."), other.split(".")
            parted = next((i for i, pair in enumerate(zip(ours, theirs, strict=False)) if pair[0] != pair[1]), None)
            if parted is not None:
                graph.setdefault(".".join(ours[: parted + 1]), set()).add(".".join(theirs[: parted + 1]))
    assert_no_circle(graph)


def test_numbas_private_parts_are_listed_and_pinned():
    listed = set(re.findall(r"^`([\w/]+\.py)`", FILES["scanfit.runtime.compiler"].read_text(), re.MULTILINE))
    using = {
        path.relative_to(SOURCE).as_posix()
        for path in FILES.values()
        for name in imported_by(path)
        if re.match(r"numba\.(core|np|cpython|misc|parfors)\b", name) and not name.startswith("numba.core.errors")
    }
    assert using == listed
    assert re.search(r'"numba>=[\d.]+,<[\d.]+"', (SOURCE.parents[1] / "pyproject.toml").read_text())


def test_one_file_opens_hdf5_for_reading_and_one_for_writing():
    opening = {module for module, path in FILES.items() if "h5py.File(" in path.read_text(encoding="utf-8")}
    assert opening == {"scanfit.io.hdf5", "scanfit.io.store"}


def test_no_file_changes_the_warning_filters():
    """They are the whole process's, so that even `catch_warnings` leaks between threads."""
    for path in FILES.values():
        assert not re.search(r"(catch_warnings|simplefilter|filterwarnings)\(", path.read_text(encoding="utf-8")), path


def test_no_kernel_calls_isfinite():
    """Numba computes it from x - x, which our fast-math flags let LLVM fold to 0. Write abs(x) < math.inf."""
    for path in FILES.values():
        text = path.read_text(encoding="utf-8")
        has_kernels = re.search(r"^@(leaf|inline|kernel|routine|task|\w+_function)\b", text, re.MULTILINE)
        assert not (has_kernels and "isfinite" in text), path


def test_no_file_takes_a_lock_that_a_fork_could_leave_held():
    """Python 3.11's cached property has one. Use that of `runtime/properties.py`."""
    assert not [module for module, path in FILES.items() if "functools.cached_property" in imported_by(path)]
