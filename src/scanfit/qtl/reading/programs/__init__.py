"""Readers of other programs' formats. `formats.py` imports each only when it meets a file of that kind."""
