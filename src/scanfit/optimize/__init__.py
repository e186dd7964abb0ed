"""Compiled numerics that know no biology. Internal."""
