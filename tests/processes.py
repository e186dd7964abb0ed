"""Programs in a process of their own, for what cannot be undone within one."""

import os
import subprocess
import sys
import textwrap


def python(code, *, status=0, **environment):
    """What the program prints. The time limit only turns a hang into a failure."""
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env=os.environ | {name: str(value) for name, value in environment.items()},
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert done.returncode == status, done.stderr
    return (done.stdout if status == 0 else done.stderr).strip()
