"""Pictures of results. Imported, with Matplotlib, only when one is drawn."""

from scanfit.qtl.plots import effects, maps, models, scans, traits

__all__ = ["effects", "maps", "models", "scans", "traits"]
