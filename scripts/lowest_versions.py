"""Install scanfit with the lowest release of each dependency that it declares, and run a smoke test there.

Usage: python scripts/lowest_versions.py, with the lowest Python that scanfit supports. It takes some minutes.
"""

import os
import re
import subprocess
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SMOKE_TESTS = [
    "tests/test_releases.py",  # a run of each command
    "tests/io/test_store.py",  # stored results, and their plots
    "tests/io/test_table.py",
    "tests/qtl/test_scans.py",
    "tests/runtime/test_cluster.py",
    "tests/runtime/test_guest.py",
]


def lowest_requirements() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [each for name, extra in project["optional-dependencies"].items() for each in extra if name != "dev"]
    bounded = [re.match(r"([\w-]+)>=([\d.]+)", each) for each in project["dependencies"] + extras]
    return [f"{match[1]}=={match[2]}" for match in bounded if match]


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python = Path(folder, "Scripts" if os.name == "nt" else "bin", "python")
        requirements = lowest_requirements()
        print(*requirements, flush=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", ROOT, "pytest", "pandas", *requirements], check=True)
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        subprocess.run([python, "-m", "pytest", "-q", *SMOKE_TESTS], cwd=ROOT, env=environment, check=True)


if __name__ == "__main__":
    main()
