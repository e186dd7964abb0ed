"""From the niches to the fit: the search, the limit problems and the independent integration."""
