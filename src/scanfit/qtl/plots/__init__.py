"""Pictures of results. Imported, with Matplotlib, only when one is drawn."""

from scanfit.qtl.plots import models, scans, traits

__all__ = ["models", "scans", "traits"]
