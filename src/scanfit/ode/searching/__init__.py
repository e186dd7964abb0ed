"""The search of an initial-value problem, by the homotopy's niches and by shooting, each feeding the other."""
