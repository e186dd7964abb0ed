"""Time courses of the four Min models, simulated from the fitted values of Carlquist (2019, chapter 4).

The measurements behind those values are not public, and the thesis gives no initial states: these are
chosen to start one pulse. Run this to write the series to data/min/.
"""

from pathlib import Path

import numpy as np

from scanfit import ode

FOLDER = Path(__file__).resolve().parents[1] / "data" / "min"
TIMES, NOISE = 3.0 * np.arange(170), 20.0  # as in the thesis, whose errors are 5 to 30 per square micrometre
# Tables 4.1, 4.2, 4.4 and 4.5, and then the initial states.
VALUES = {
    "modified": """
        Cd=317.88 Ce=249 cmax=5480 D_to_d=6.31e-06 D_to_d_by_d=0.247 E_d_to_de=0.00623 d_e_to_de=1.23
        de_to_D_E=0.00243 de_to_D_e=0.0781 e_to_E=0.0454 cd=5 cde=0 ce=0
    """,
    "extended": """
        Cd=317.88 Ce=0 fixed=7.5e-08 cmax=5380 cs=29.5 D_to_d=0.0326 D_to_d_by_d=0.488 D_to_d_by_de=0.0648
        E_d_to_de=9.08e-05 E_d_to_de_by_de=0 E_d_to_de_by_e=0.00368 d_e_to_de=0.000517 d_to_D=0.315 de_to_D_E=0.113
        de_to_D_e=0.0175 de_to_d_e=1.1e-06 e_to_E=0.00622 cd=30 cde=15 ce=80
    """,
    "symmetric": """
        Cd=317.88 Ce=191 fixed=0 cmax=5380 cs=53.1 D_to_d=0 D_to_d_by_d=0.262 D_to_d_by_de=0 D_to_d_by_ede=0
        E_d_to_de=0.00101 E_d_to_de_by_de=0 E_d_to_de_by_e=0.000817 E_d_to_de_by_ede=0 E_de_to_ede=0
        E_de_to_ede_by_de=0 E_de_to_ede_by_e=0.0811 E_de_to_ede_by_ede=0 d_e_to_de=0 d_ede_to_de_de=0.000169
        d_to_D=0.315 de_de_to_d_ede=0.000317 de_e_to_ede=0.00674 de_to_d_e=0 e_to_E=0.0155 ede_to_D_e_e=0.000167
        ede_to_E_D_E=0.229 ede_to_E_D_e=0.0412 ede_to_de_e=3.08e-07 cd=60 cde=10 cede=0 ce=20
    """,
    "asymmetric": """
        Cd=74.7 Ce=0.623 fixed=0.0108 cmax=5300 cs=115 D_to_d=8.77e-05 D_to_d_by_d=0.373 D_to_d_by_de=0.2
        D_to_d_by_ded=0.42 E_d_to_de=0.00328 E_d_to_de_by_de=2.11e-09 E_d_to_de_by_ded=8.5e-10 E_d_to_de_by_e=1.9
        E_ded_to_de_de=1.86e-13 E_ded_to_de_de_by_de=1.45e-05 E_ded_to_de_de_by_ded=2.1e-05
        E_ded_to_de_de_by_e=0.164 d_de_to_ded=4.86e-05 d_e_to_de=0.616 d_to_D=0.315 de_de_to_ded_e=0.000659
        de_to_D_E=0.2 de_to_D_e=3.4e-06 de_to_d_e=0.0664 ded_e_to_de_de=9.34 ded_to_d_de=1.52e-13 e_to_E=0.0539 cd=5
        cde=0 cded=0 ce=0
    """,
}


def values(name):
    return {key: float(value) for key, value in (pair.split("=") for pair in VALUES[name].split())}


def simulated(name, seed):
    return ode.simulate(FOLDER / f"{name}.toml", values(name), times=TIMES, noise=NOISE, seed=seed).to_dict()["data"]


if __name__ == "__main__":
    for name in VALUES:
        table = simulated(name, 1)
        rows = np.column_stack(list(table.values()))
        np.savetxt(FOLDER / f"{name}.csv", rows, ["%g", "%.1f", "%.1f"], ",", header=",".join(table), comments="")
