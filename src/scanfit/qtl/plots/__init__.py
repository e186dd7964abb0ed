"""Pictures of results. Imported, with Matplotlib, only when one is drawn."""

from scanfit.qtl.plots import effects, models, scans, traits

__all__ = ["effects", "models", "scans", "traits"]
