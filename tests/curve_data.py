"""The small tables of Fahlman's report, and the slides' Michaelis-Menten data."""

from pathlib import Path

import numpy as np

DATA = Path(__file__).parents[1] / "data"
CONTINUOUS, BINARY = DATA / "fahlman_table1.txt", DATA / "fahlman_table2.txt"
X = np.linspace(0.05, 6, 25)
SLIDES = {"x": X, "y": 2 * X / (0.5 + X) + 0.15 * np.cos(2 * X * np.exp(X / 16))}
MICHAELIS = "y ~ b1*x/(b2 + x)"
