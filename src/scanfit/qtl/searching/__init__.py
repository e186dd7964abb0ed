"""Searches for the best model of several loci."""
