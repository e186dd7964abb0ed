"""From calls to expected genotypes anywhere on a chromosome."""
