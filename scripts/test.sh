#!/usr/bin/env bash
# Sets up .venv and runs the tests. Arguments go to pytest.
# Most of the time goes to compiling, so each process starts on its own part of the suite.
extras=dev
source "$(dirname "$0")/setup.sh"
python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal "$@"
