"""Pictures of results. Imported, with Matplotlib, only when one is drawn."""
