# Sourced by the other scripts: makes .venv if need be, installs scanfit with the given extras, and activates it.
# PYTHON chooses the interpreter.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
if [ ! -x .venv/bin/pip ]; then
  "${PYTHON:-python3}" -c 'import sys; sys.exit("scanfit needs Python 3.11 or later; set PYTHON to one." if sys.version_info < (3, 11) else 0)'
  "${PYTHON:-python3}" -m venv .venv
fi
.venv/bin/python -m pip install --quiet --disable-pip-version-check --editable ".${extras:+[$extras]}"
export PATH="$PWD/.venv/bin:$PATH"
