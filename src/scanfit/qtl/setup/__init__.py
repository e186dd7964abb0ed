"""What every analysis starts from: the individuals used, the null model, the permutations and the genome."""
