"""Pictures of results. Imported, with Matplotlib, only when one is drawn."""

from scanfit.qtl.plots import models, scans

__all__ = ["models", "scans"]
