#!/usr/bin/env bash
# Sets up .venv and runs the tests. Arguments go to pytest.
extras=dev
source "$(dirname "$0")/setup.sh"
python -m pytest "$@"
