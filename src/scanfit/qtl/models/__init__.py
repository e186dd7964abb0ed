"""Multi-locus models: one fitted in full, its LOD profiles, and stepwise selection among them."""
