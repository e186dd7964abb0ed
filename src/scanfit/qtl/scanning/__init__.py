"""Scans of every position, and of every pair of positions."""
