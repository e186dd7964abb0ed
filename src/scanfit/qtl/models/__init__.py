"""Multi-locus models: fitted at given loci, searched for, or selected."""
