#!/usr/bin/env bash
# Installs scanfit into .venv, and searches the example cross for three loci, two of which act only together.
extras=
source "$(dirname "$0")/setup.sh"
mkdir -p quickstart-output
scanfit qtl search data/backcross.csv --pheno y --loci 3 --interactions 1:2 --perms 200 --seed 1 \
  --csv quickstart-output/loci.csv --plot quickstart-output/loci.png --out quickstart-output/search.h5
echo
echo "The table, the plot and the HDF5 file are in quickstart-output/. To go on: source .venv/bin/activate"
