import re
from pathlib import Path

SOURCE = Path(__file__).parents[1] / "src" / "scanfit"
LAYERS = [{"cli"}, {"qtl", "ode", "curve", "assay"}, {"formula"}, {"optimize"}, {"io"}, {"runtime"}]


def test_imports_point_down_and_the_jobs_do_not_import_one_another():
    depth = {name: level for level, names in enumerate(LAYERS) for name in names}
    for path in SOURCE.glob("*/**/*.py"):
        own = path.relative_to(SOURCE).parts[0]
        for other in set(re.findall(r"(?:from scanfit(?:\.| import )|import scanfit\.)(\w+)", path.read_text())) & set(
            depth
        ):
            assert other == own or depth[other] > depth[own], f"{path} imports {other}"


def test_no_kernel_calls_isfinite():
    """Numba computes it from x - x, which our fast-math flags let LLVM fold to 0. Write abs(x) < math.inf."""
    for path in SOURCE.rglob("*.py"):
        text = path.read_text()
        assert not (
            re.search(r"^@(leaf|inline|kernel|routine|task|\w+_function)\b", text, re.MULTILINE) and "isfinite" in text
        ), path
