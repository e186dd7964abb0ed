#!/usr/bin/env bash
# Runs every benchmark beside its peer, which takes over an hour. See docs/benchmarks.md for what it needs.
extras=bench
source "$(dirname "$0")/setup.sh"
failed=0
for job in machine startup qtl qtl_models significance ode curve assay runs; do
  python "scripts/benchmarks/$job.py" || failed=1
done
exit $failed
