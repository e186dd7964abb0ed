"""Pictures of the results. Importing this package says how each is drawn."""

from scanfit.ode.plots import fits, others

__all__ = ["fits", "others"]
