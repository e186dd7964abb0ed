"""The grids, the homotopy r(p, x; lambda) on them, its descents and its niches."""
