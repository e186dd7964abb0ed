"""The scratch assays of Jin et al. (2016), as Lagergren et al. (2020) fitted them."""

import numpy as np

PUBLISHED = [(0.00743, 1.048), (0.00609, 1.051), (0.01636, 1.159), (0.01298, 1.177), (0.01766, 1.296), (0.02348, 1.559)]
PROBLEM = {
    "data": {"space": "x"},
    "equations": {"u": "D*u_xx + r*u*(1 - u/1700)"},
    "parameters": {"D": {"min": 0}, "r": {"min": 0}},
    "states": {"u": {"initial": "data", "min": 0}},
    "boundaries": {"both": "no-flux"},
    "fit": {"weights": "none"},
}


def tables(folder):
    """For each seeding density, in days, millimetres and cells per square millimetre."""
    rows = np.genfromtxt(folder / "ode" / "scratch_assay.csv", delimiter=",", names=True)
    for seeded in np.unique(rows["cells_seeded"]):
        own = rows[(rows["cells_seeded"] == seeded) & (rows["x_um"] > 25)]
        yield {"t": own["t_h"] / 24, "x": own["x_um"] / 1e3, "u": own["mean"] * 1e6}
